"""Handwritten digits, read by a network of robust neurons at 77 K."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock import analysis
from fcblock.plots.style import BLUE, GREY, point_style
from paper.extras import need
from paper.layout import letter
from paper.neuron import JOULES, SECONDS
from paper.studies import digits_network as network
from paper.studies.digits_training import CLASSES, Surrogate, answers, measure, train
from paper.studies.tuning import share_working
from paper.tasks import Claim, Settings, TaskOutput

TARGET, AIM = 0.85, 0.95
HELD_OUT = 400
"""So many images are never trained or tuned on, whatever the seed."""
SPREADS = (0.05, 0.1)

_SPLIT_SEED = 0
_SYNAPSES = 200
_CHIPS = 20
_DURATION = 4e6
_SHARES = np.array([0.05, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1])


class Images(NamedTuple):
    pixels: NDArray
    labels: NDArray

    def part(self, rows: Any) -> "Images":
        return Images(self.pixels[rows], self.labels[rows])


def split() -> tuple[Images, Images]:
    """scikit-learn's digits: those to train on, and those held out."""
    every = Images(*need("sklearn.datasets", "The study `digits`").load_digits(return_X_y=True))
    order = np.random.default_rng(_SPLIT_SEED).permutation(len(every.labels))
    return every.part(order[HELD_OUT:]), every.part(order[:HELD_OUT])


def run(settings: Settings) -> TaskOutput:
    """Can a network of robust neurons read handwritten digits?"""
    training, held_out = split()
    test = held_out.part(slice(settings.size(200, 2)))
    times = _SHARES * settings.size(_DURATION, _DURATION / 2)
    random = np.random.default_rng(settings.seed_for("training"))
    response = measure(settings, settings.size(6e7, 3e6))
    model = Surrogate(response, training.pixels, _DURATION)
    weights = train(model, training.labels, _SYNAPSES, settings.size(2000, 200), random)
    design = network.build(weights, model.centre)

    reading = network.read(settings, "test", design, test.pixels, times)
    is_right = answers(reading.spikes) == test.labels[:, None]
    share, low, high = np.transpose([_share(column) for column in is_right.T])
    plain = need("sklearn.linear_model", "The study `digits`").LogisticRegression(max_iter=1000)
    plain.fit(training.pixels / training.pixels.max(), training.labels)
    is_plain_right = plain.predict(test.pixels / training.pixels.max()) == test.labels

    # Each image gets a chip of its own, so that the answers are independent.
    spreads, chips = settings.size(SPREADS, SPREADS[-1:]), settings.size(_CHIPS, 1)
    scattered = np.zeros((len(spreads), chips), int)
    for row, chip in np.ndindex(scattered.shape):
        purpose = f"chip {chip} at {spreads[row]}"
        draws = np.random.default_rng(settings.seed_for(f"{purpose} draws"))
        made = network.scatter(design, weights, spreads[row], draws)
        spikes = network.read(settings, purpose, made, test.pixels[[chip]], times).spikes[0, -1]
        scattered[row, chip] = answers(spikes) == test.labels[chip]

    everyone = network.INPUTS + network.OUTPUTS
    example = network.show(settings, "raster", design, test.pixels[:1], times[-1], everyone)
    fired = analysis.raster(example).spike_time.isel(point=0)
    fired = fired.sel(node=[f"{name}.out" for name in everyone])
    data = xr.Dataset(
        {
            "weight": (("pixel", "digit"), weights),
            "pixels": (("image", "pixel"), test.pixels),
            "label": ("image", test.labels),
            "spikes": (("image", "time", "digit"), reading.spikes),
            "power": ("image", reading.power * JOULES / SECONDS, {"units": "W"}),
            "accuracy": ("time", share),
            "accuracy_low": ("time", low),
            "accuracy_high": ("time", high),
            "plain_is_right": ("image", is_plain_right.astype(int)),
            "model_accuracy": Surrogate(response, test.pixels, times[-1]).accuracy(
                weights, test.labels, random
            ),
            "chip_is_right": (("spread", "chip"), scattered),
            "unscattered_accuracy": is_right[:chips, -1].mean(),
            "raster": (("node", "spike"), fired.values * SECONDS, {"units": "s"}),
        },
        {
            "time": ("time", times * SECONDS, {"units": "s"}),
            "spread": list(spreads),
            "node": everyone,
            "digit": range(CLASSES),
        },
    )
    return TaskOutput(_draw(data), {"digits": data}, _findings(data))


def _share(is_right: NDArray) -> tuple[float, float, float]:
    """With its 95% interval."""
    share, _, low, high = share_working(is_right.astype(bool).tolist())
    return share, low, high


def _findings(data: xr.Dataset) -> list[Claim]:
    def judged(claim: str, limit: float, found: Sequence[float], note: str) -> Claim:
        share, low, high = found
        text = f"{share:.1%} (95% interval {low:.1%} to {high:.1%}) {note}"
        return Claim(claim, text, None if low <= limit <= high else share > limit)

    last = data.isel(time=-1)
    found = [last[name].item() for name in ("accuracy", "accuracy_low", "accuracy_high")]
    plain, low, high = _share(data.plain_is_right.values)
    ties = int((answers(last.spikes.values) < 0).sum())
    cost = (
        f"of {data.sizes['image']} images, in {last.time.item() * 1e6:.0f} µs and "
        f"{(last.power.mean() * last.time).item() * 1e15:.1f} fJ each, with "
        f"{np.count_nonzero(data.weight)} synapses. Ties count as wrong: {ties}"
    )
    others = (
        f"against {plain:.1%} ({low:.1%} to {high:.1%}) for logistic regression, and "
        f"{data.model_accuracy.item():.1%} for the model that it was trained on"
    )
    return [
        judged(f"The circuit reads {TARGET:.0%} of unseen digits", TARGET, found, cost),
        judged(f"It reads {AIM:.0%}", AIM, found, others),
        *(
            judged(
                f"It reads {TARGET:.0%} if all parts scatter by {spread:.0%}",
                TARGET,
                _share(shares),
                f"on {len(shares)} chips, of images of which it reads "
                f"{data.unscattered_accuracy.item():.0%} without scatter",
            )
            for spread, shares in zip(data.spread.values, data.chip_is_right.values, strict=True)
        ),
    ]


def _draw(data: xr.Dataset) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(12, 7.5), layout="constrained")
    axes = figure.subplot_mosaic("ABB\nACC\nDDE", height_ratios=[2, 1.1, 2.6])
    letter(axes.values())
    image, inputs, outputs, spread, time = (axes[key] for key in "ABCED")
    image.imshow(data.pixels[0].values.reshape(8, 8), cmap="gray_r")
    image.set(xticks=[], yticks=[], xlabel=f"the first test image, a {data.label[0].item()}")
    trains, end = 1e6 * data.raster.values, 1e6 * data.time.values[-1]
    for ax, rows, label in (
        (inputs, trains[: network.PIXELS], "pixel"),
        (outputs, trains[network.PIXELS :], "digit"),
    ):
        ax.eventplot([row[~np.isnan(row)] for row in rows], linelengths=0.8, color=BLUE, lw=0.8)
        ax.set(ylabel=f"neuron of {label}", xlim=(0, end), ylim=(len(rows) - 0.4, -0.6))
    outputs.set(xlabel="time (µs)", yticks=range(CLASSES))
    outputs.tick_params(axis="y", labelsize="x-small")

    look = {"capsize": 3, "linewidth": 0.8, **point_style(0)}
    bounds = abs(np.array([data.accuracy_low, data.accuracy_high]) - data.accuracy.values)
    time.errorbar(1e6 * data.time, 100 * data.accuracy, 100 * bounds, label="circuit", **look)
    time.set(xlabel="time per image (µs)", xlim=(0, None))
    per_time = 1e9 * data.power.mean().item()
    top = time.secondary_xaxis("top", functions=(lambda t: t * per_time, lambda e: e / per_time))
    top.set_xlabel("energy per image (fJ), at the mean power")
    rows = [[data[name].values[-1] for name in ("accuracy", "accuracy_low", "accuracy_high")]]
    share, *ends = 100 * np.transpose([*rows, *map(_share, data.chip_is_right.values)])
    percents = 100 * np.append(0, data.spread)
    spread.errorbar(percents, share, abs(ends - share), **look)
    spread.set(xlabel="scatter of every part (%)", xticks=percents)
    for ax in (time, spread):
        ax.axhline(
            100 * data.plain_is_right.mean(), color=GREY, ls="--", label="logistic regression"
        )
        ax.set(ylim=(0, 102), ylabel="correct (%), with 95% intervals")
    time.legend(loc="lower right", fontsize="small")
    return figure
