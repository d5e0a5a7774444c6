"""The whole switching curve: threshold, width, false firing and the clamp."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

import solvers
from fcblock import analysis, presets
from fcblock.plots.style import COLOURS, GREY, point_style
from paper import neuron
from paper.estimates import Uncertain, all_of, estimate
from paper.layout import INPUT, PER_INPUT, VOLTS, panels, points
from paper.neuron import DEFAULTS, I_OFF, I_ON
from paper.tasks import Claim, Settings, TaskOutput

_OUTPUT, _FEEDBACK = "aux1.drain", "aux2.drain"
_CONTACTS = {_OUTPUT: "output (aux 1)", _FEEDBACK: "feedback (aux 2)", "fc.source": "FC molecule"}
_RESAMPLES = 500
_AGREEMENT = 4.5  # In combined errors, which are themselves uncertain.
_I_CLAMPED = -9e-4


def run(settings: Settings) -> TaskOutput:
    """The switching curve to I_in = -1.2e-3: threshold, width, false firing and clamp."""
    # Below 4, plain runs see too few clusters of avalanches for an honest error.
    weak = np.concatenate([np.arange(0, 3.5, 0.25), np.arange(3.5, 4, 0.125)])
    strong = np.concatenate(
        [np.arange(4, 6, 0.125), np.arange(6, 8, 0.25), np.arange(8, 12.1, 0.5)]
    )
    if settings.quick:
        weak, strong = np.array([0, 3, 3.5]), np.array([4, 5, 6, 7, 9, 12])
    tail = settings.rare_events(
        "tail",
        presets.neuron(),
        params={"I_in": weak / PER_INPUT},
        contacts=[_OUTPUT, "fc.source"],
        rtol=settings.size(0.04, 0.3),
        spikes=neuron.OUTPUT_SPIKES,
    )
    curve = settings.simulate(
        "curve",
        presets.neuron(),
        params={"I_in": strong / PER_INPUT},
        duration=settings.size(2e9, 4e8),
        spikes=neuron.OUTPUT_SPIKES,
        select=[*_CONTACTS, "in", "out"],
    )
    curve = curve.assign(analysis.firing_rates(curve)[["firing_rate", "firing_rate_error"]])
    curve = curve.drop_dims("spike")
    inputs = (
        np.array([3.5, 6]) if settings.quick else np.concatenate([weak[:12:2], weak[12:], strong])
    )
    ensemble = solvers.steady_state(
        presets.neuron(),
        params={"I_in": inputs / PER_INPUT},
        rtol=settings.size(0.1, 0.5),
        joint=False,
        workers=settings.workers,
        progress=settings.progress,
    )
    random = np.random.default_rng(settings.seed_for("resampling"))
    findings = [
        *_shape_findings(curve, tail, random),
        *_off_findings(curve, tail),
        *_clamp_findings(curve, random),
        _agreement(ensemble, curve, tail),
    ]
    data = {"threshold": curve, "threshold_tail": tail, "threshold_ensemble": ensemble}
    return TaskOutput(_draw(curve, tail, ensemble), data, findings)


def crossing(x: NDArray[np.float64], y: NDArray[np.float64], level: float) -> float:
    """Where the straight lines through (x, y) first rise to `level`; NaN if outside them."""
    first = int(np.argmax(y >= level))
    return (
        float(np.interp(level, y[first - 1 : first + 1], x[first - 1 : first + 1]))
        if first
        else np.nan
    )


def _resampled(
    measure: Callable[[NDArray[np.float64]], float], part: xr.Dataset, random: np.random.Generator
) -> Uncertain:
    """A function of the currents' sizes, and its scatter as they vary within their errors."""
    size, error = -part.current.values, part.current_error.values
    values = np.array([measure(random.normal(size, error)) for _ in range(_RESAMPLES)])
    found = values[np.isfinite(values)]
    return Uncertain(measure(size), found.std() if len(found) > 1 else np.nan)


def _shape_findings(
    curve: xr.Dataset, tail: xr.Dataset, random: np.random.Generator
) -> list[Claim]:
    parts = [part[["current", "current_error"]].sel(contact=_OUTPUT) for part in (tail, curve)]
    output = xr.concat(parts, "I_in")
    x = -output.I_in.values
    on = int(np.abs(x + I_ON).argmin())

    def at(y: NDArray[np.float64], share: float) -> float:
        return crossing(x, y, share * y[on])

    start = _resampled(lambda y: at(y, 0.1), output, random)
    half = _resampled(lambda y: at(y, 0.5), output, random)
    width = _resampled(lambda y: at(y, 0.9) - at(y, 0.1), output, random)
    relative = _resampled(lambda y: at(y, 0.9) / at(y, 0.1) - 1, output, random)
    return [
        Claim(
            "The threshold, where the output reaches 10% of ON, lies between the OFF and ON inputs",
            f"−I_in = {start}; half of ON at {half}",
            all_of(start.exceeds(-I_OFF), start.is_below(-I_ON)),
        ),
        Claim(
            "Switching is narrow: from 10% to 90% takes under a fifth of the threshold",
            f"the width is {width}, or {relative.times(100)} % of the threshold",
            relative.is_below(0.2),
        ),
    ]


def _at(result: xr.Dataset, current: float, name: str, **labels: str) -> Uncertain:
    return estimate(result.sel(I_in=current, method="nearest").sel(labels), name)


def _off_findings(curve: xr.Dataset, tail: xr.Dataset) -> list[Claim]:
    on_rate = _at(curve, I_ON, "firing_rate", node="out")
    false_rate = _at(tail, I_OFF, "firing_rate", node="out")
    leak = _at(tail, 0, "current", contact=_OUTPUT).times(-1)
    return [
        Claim(
            f"False firing at I_in = {I_OFF:g} is under 1% of the ON rate",
            f"{false_rate} spikes per time, against {on_rate}: "
            f"{false_rate.over(on_rate).times(100)} %",
            false_rate.over(on_rate).is_below(0.01),
        ),
        Claim(
            "No current reaches the output at I_in = 0",
            f"{leak} electrons per time",
            False if leak.exceeds(0) else None,
        ),
    ]


def _clamp_findings(curve: xr.Dataset, random: np.random.Generator) -> list[Claim]:
    x, last = -curve.I_in.values, curve.I_in[-1].item()
    start = _resampled(lambda y: crossing(x, y / x, 0.05), curve.sel(contact=_FEEDBACK), random)
    first, final = (_at(curve, i, "mean_voltage", node="in") for i in (_I_CLAMPED, last))
    slope = final.minus(first).times(1 / (DEFAULTS["R_in"] * (last - _I_CLAMPED)))
    strongest, on = (_at(curve, i, "current", contact=_OUTPUT) for i in (last, I_ON))
    return [
        Claim(
            "A strong input is clamped: V_in follows under a fifth of a change in R_in·I_in",
            f"aux 2 takes 5% of the input from −I_in = {start}. V_in is {first} at "
            f"{_I_CLAMPED:g} and {final} at {last:g}, a slope of {slope}",
            slope.is_below(0.2),
        ),
        Claim(
            f"The output at I_in = {last:g} keeps 80% of its ON value",
            f"{strongest.over(on).times(100)} %",
            strongest.over(on).exceeds(0.8),
        ),
    ]


def _agreement(ensemble: xr.Dataset, curve: xr.Dataset, tail: xr.Dataset) -> Claim:
    parts = [part[["current", "current_error"]].sel(contact=_OUTPUT) for part in (tail, curve)]
    sampled = xr.concat(parts, "I_in").sel(I_in=ensemble.I_in)
    solved = ensemble.sel(contact=_OUTPUT)
    error = np.hypot(sampled.current_error, solved.current_error)
    worst = float(abs((sampled.current - solved.current) / error).max())
    return Claim(
        "The master equation gives the output current that the trajectories do",
        f"at {ensemble.sizes['I_in']} inputs they differ by at most {worst:.1f} combined errors",
        worst < _AGREEMENT,
    )


def _draw(curve: xr.Dataset, tail: xr.Dataset, ensemble: xr.Dataset) -> Any:
    figure, (linear, logarithmic, gate) = panels(1, 3, (12, 4))
    inputs = ensemble.I_in * PER_INPUT
    lines = [{"color": colour, "linewidth": 1} for colour in COLOURS]
    for name, line in zip(_CONTACTS, lines, strict=False):
        logarithmic.plot(inputs, -ensemble.current.sel(contact=name), **line)
    output = -1e6 * ensemble.current.sel(contact=_OUTPUT)
    linear.plot(inputs, output, label="master equation", **lines[0])
    gate.plot(inputs, ensemble.mean_voltage.sel(node="in"), **lines[0])
    for result, fill in ((curve, {}), (tail, {"markerfacecolor": "white"})):
        x, out = result.I_in * PER_INPUT, result.sel(node="out")
        series = {
            label: (-result.current.sel(contact=name), result.current_error.sel(contact=name))
            for name, label in _CONTACTS.items()
        } | {"output spikes": (out.firing_rate, out.firing_rate_error)}
        for index, (label, (value, error)) in enumerate(series.items()):
            look = (
                point_style(index) | fill | {"linestyle": "none", "label": None if fill else label}
            )
            logarithmic.errorbar(x, value.where(value > 2 * error), error, **look)
            if index == 0:
                look["label"] = None if fill else "trajectories"
                linear.errorbar(x, 1e6 * value, 1e6 * error, **look)
        look = fill | {"linestyle": "none", "label": None if fill else "mean"}
        points(gate, x, result.sel(node="in"), "mean_voltage", 0, **look)
    for name, current in (("OFF", I_OFF), ("ON", I_ON)):
        linear.axvline(current * PER_INPUT, color=GREY, linewidth=0.6, linestyle=":")
        place = linear.get_xaxis_transform()
        linear.text(current * PER_INPUT, 1.01, name, transform=place, ha="center", size="small")
    linear.set_ylabel(r"output current ($10^{-6}\,e\Gamma_0$)")
    linear.legend(fontsize="small")
    logarithmic.set(yscale="log", ylabel=r"electrons or spikes per time ($\Gamma_0$)")
    logarithmic.legend(title="open: rare-event sampling", fontsize="small", title_fontsize="small")
    free = np.array([0, curve.I_in[-1]])
    label = r"$R_\mathrm{in} I_\mathrm{in}$"
    gate.plot(free * PER_INPUT, free * DEFAULTS["R_in"], "--", color=GREY, label=label, zorder=0)
    gate.set_ylabel(rf"$V_\mathrm{{in}}$ ({VOLTS})")
    gate.legend(fontsize="small")
    for ax in figure.axes:
        ax.set_xlabel(INPUT)
    return figure
