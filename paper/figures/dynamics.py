"""Single runs: the ON state, one of its avalanches, and the two OFF states."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import constants

from fcblock import analysis, plots, presets
from paper import neuron
from paper.layout import TIME, VOLTS, panels, relabel
from paper.neuron import DEFAULTS, I_OFF, I_ON
from paper.tasks import Claim, Settings, TaskOutput

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DURATION = 1e7
_KEPT = ("fc.source", "aux?.drain", "fc", "dot", "in", "out")
_QUOTED_C_IN, _QUOTED_FARADS = 0.599, 1e-19
_SOURCE, _V_IN, _V_OUT = r"$N_{\mathrm{FC},s}$", r"$V_\mathrm{in}$", r"$V_\mathrm{out}$"


def _on_run(settings: Settings) -> xr.Dataset:
    return _recorded(settings, "on", I_ON, seed=settings.seed)


def _recorded(settings: Settings, purpose: str, current: Any, **arguments: Any) -> xr.Dataset:
    return settings.simulate(
        purpose,
        presets.neuron(),
        params={"I_in": current},
        duration=DURATION,
        record="events",
        select=_KEPT,
        **arguments,
    )


def _spikes(run: xr.Dataset, current: float) -> tuple[int, int]:
    """How many there are on the input and on the output."""
    counts = analysis.spikes(run, neuron.spike_levels(current * DEFAULTS["R_in"])).spike_count
    return int(counts.sel(node="in")), int(counts.sel(node="out"))


def _draw_run(run: xr.Dataset, current: float, axes: Sequence["Axes"]) -> None:
    relabel(plots.traces(run, "transferred", select="fc.source", ax=axes[0]), _SOURCE)
    relabel(plots.traces(run, "electrons", select="dot", ax=axes[1]), r"$N_\mathrm{dot}$")
    plots.traces(run, "voltage", select=["in", "out"], ax=axes[2])
    above = {"loc": "lower right", "bbox_to_anchor": (1, 0.96), "ncols": 2, "frameon": False}
    relabel(axes[2], f"voltage ({VOLTS})", [_V_IN, _V_OUT], **above)
    if current == 0:  # The two lines coincide.
        axes[2].lines[1].set_linestyle((0, (5, 5)))
    amount = rf"{current * 1e4:g} \times 10^{{-4}}\,e\Gamma_0" if current else "0"
    axes[0].set_title(rf"$I_\mathrm{{in}} = {amount}$", fontsize="medium")
    _label_time(axes)


def _label_time(axes: Sequence["Axes"]) -> None:
    for ax in axes:
        ax.set_xlabel(f"time ({TIME})" if ax is axes[-1] else "")


def on(settings: Settings) -> TaskOutput:
    """The ON state."""
    run = _on_run(settings)
    figure, axes = panels(3, 1, (8, 6), sharex="col")
    _draw_run(run, I_ON, axes)
    figure.align_ylabels()
    return TaskOutput(figure, {"on": run}, _scale_findings(run) + _on_findings(run))


def _scale_findings(run: xr.Dataset) -> list[Claim]:
    time_constant = run.time_constant.sel(node="in").item()
    capacitance = time_constant / DEFAULTS["R_in"]
    farads = constants.e**2 / neuron.JOULES
    wait = DURATION / run.events.item()
    return [
        Claim(
            f"The input capacitance is {_QUOTED_C_IN} C0",
            f"{capacitance:.5f} C0",
            round(capacitance, 3) == _QUOTED_C_IN,
        ),
        Claim(
            "These results belong to C0 = 0.1 aF at ε0 = 30 meV (to a factor of 2)",
            f"they need C0 = e²/ε0 = {farads * 1e18:.2f} aF",
            0.5 < farads / _QUOTED_FARADS < 2,
        ),
        Claim(
            "A wait is short (under 10%) against the RC time",
            f"mean wait {wait:.0f}, RC time {time_constant:.0f}",
            wait < 0.1 * time_constant,
        ),
    ]


def _on_findings(run: xr.Dataset) -> list[Claim]:
    found = neuron.avalanches(run)
    total = abs(run.transferred.sel(contact="fc.source")[-1].item())
    carried, busy = found.avalanche_size.sum().item(), found.avalanche_duration.sum() / DURATION
    dot = run.charge_probability.sel(site="dot")
    likeliest = dot.sortby(-dot)[:2]
    charges = run.electrons.sel(site="dot")
    top = int(run.vibrons.sel(molecule="fc").max())
    inward, outward = _spikes(run, I_ON)
    feedback = abs(run.current.sel(contact="aux2.drain").item() / DEFAULTS["I_in"])
    return [
        Claim(
            "Most electrons flow in avalanches, which fill under half of the time",
            f"{carried:.0f} of {total} electrons, in {found.sizes['avalanche']} complete "
            f"avalanches and {busy.item():.0%} of the time",
            bool(carried > total / 2 and busy < 0.5),
        ),
        Claim(
            "The dot prefers −4 and −5 electrons",
            ", ".join(f"{p.electron_number.item()}: {p.item():.0%}" for p in likeliest),
            set(likeliest.electron_number.values) == {-4, -5},
        ),
        Claim(
            "The dot's charge stays small (within 10 e)",
            f"from {int(charges.min())} to {int(charges.max())} electrons",
            bool(abs(charges).max() <= 10),
        ),
        Claim(
            "The neuron fires into both lines",
            f"{inward} spikes on the input, {outward} on the output",
            inward > 0 and outward > 0,
        ),
        Claim(
            "The feedback current is small (under 10% of the input)",
            f"{feedback:.1%} on average",
            feedback < 0.1,
        ),
        Claim("The ladder's top, q = 30, is never reached", f"q ≤ {top}", top < DEFAULTS["q_max"]),
    ]


def avalanche(settings: Settings) -> TaskOutput:
    """The largest avalanche of the ON state, close up."""
    run = _on_run(settings)
    found = neuron.avalanches(run)
    starts = found.avalanche_start.values
    ends = starts + found.avalanche_duration.values
    span, title = (0.0, DURATION), "This run has no complete avalanche"
    if len(starts):
        largest = int(found.avalanche_size.values.argmax())
        margin = neuron.AVALANCHE_GAP
        span = (starts[largest] - margin, ends[largest] + margin)
        size = found.avalanche_size.max().item()
        title = f"The largest of {len(starts)} avalanches: {size:.0f} electrons"

    figure, axes = panels(4, 1, (8, 7), sharex="col", height_ratios=[3, 3, 1, 3])
    for ax, variable, select, label in (
        (axes[0], "transferred", "fc.source", _SOURCE),
        (axes[1], "voltage", "in", f"{_V_IN} ({VOLTS})"),
        (axes[2], "electrons", "fc", "$n_d$"),
        (axes[3], "vibrons", "fc", "$q$"),
    ):
        relabel(plots.traces(run, variable, select=select, span=span, ax=ax), label)
    closed = I_OFF * DEFAULTS["R_in"]
    line = axes[1].axhline(closed, color="0.4", linestyle="--", linewidth=0.8)
    above = {"loc": "lower right", "bbox_to_anchor": (1, 0.96), "frameon": False}
    axes[1].legend([line], ["gate voltage of the OFF state"], fontsize="small", **above)
    axes[2].set(yticks=[0, 1], ylim=(-0.2, 1.2))
    axes[0].set_title(title, fontsize="medium")
    _label_time(axes)
    figure.align_ylabels()

    time = run.time.values
    first, last = np.searchsorted(time, span)
    excited = np.append(
        0, np.cumsum(np.diff(time) * (run.vibrons.sel(molecule="fc").values[:-1] > 0))
    )
    during = np.interp(ends, time, excited) - np.interp(starts, time, excited)
    share = during.sum() / (ends - starts).sum() if len(starts) else None
    peak = run.voltage.sel(node="in").max().item()
    findings = [
        Claim(
            f"V_in reaches values at which the neuron is OFF (above {closed:.1f})",
            f"its peak in the run is {peak:.2f}",
            peak > closed,
        ),
        Claim(
            "The molecule vibrates (q ≥ 1) for most of an avalanche",
            "no avalanche" if share is None else f"{share:.0%} of the time, over all {len(starts)}",
            None if share is None else bool(share > 0.5),
        ),
    ]
    return TaskOutput(
        figure, {"avalanche": run.isel(time=slice(max(first - 1, 0), last + 1))}, findings
    )


def off(settings: Settings) -> TaskOutput:
    """The OFF states, without input and with half the input of the ON state."""
    currents = [0.0, I_OFF]
    runs = _recorded(settings, "off", currents)
    figure, axes = panels(3, 2, (10, 6), sharex="col", sharey="row")
    findings = []
    for column, current in zip(axes.T, currents, strict=True):
        run = runs.sel(I_in=current)
        _draw_run(run, current, list(column))
        passed = abs(round(run.current.sel(contact="fc.source").item() * DURATION))
        spikes = sum(_spikes(run, current))
        findings.append(
            Claim(
                f"The neuron does not fire in a run at I_in = {current:g}",
                f"{spikes} spikes; {passed} electrons through the FC molecule",
                spikes == 0,
            )
        )
    for ax in axes[:, 1]:
        ax.set_ylabel("")
    for ax, (bottom, top) in ((axes[0, 0], (-1.2, 1.2)), (axes[2, 0], (-6, 1))):
        low, high = ax.get_ylim()
        ax.set_ylim(min(low, bottom), max(high, top))
    figure.align_ylabels()
    return TaskOutput(figure, {"off": runs}, findings)
