"""Memory: hysteresis of the molecule alone, and avalanches that outlast the gate."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock import presets
from fcblock.plots.style import COLOURS, band
from fcblock.waveforms import Sine, Step
from paper import neuron
from paper.estimates import Uncertain, all_of, estimate, mean_of, ratio_of, with_errors
from paper.layout import TIME, VOLTS, panels, points
from paper.neuron import I_OFF, I_ON
from paper.tasks import Claim, Settings, TaskOutput

_AMPLITUDE, _PHASES, _BATCHES = 3.0, 48, 25
_LOOP_PERIOD = 1e6
_RELAXATIONS = (0.0, 1.0)

_WATCHED, _SAMPLE = 1e7, 2e4
_SETTLED = 1e5
"""Ten RC times after the switch, the gate has long reached its OFF voltage."""
_LEVELS = (I_OFF, 0.0)
_STATES = ("vibrating", "still, empty", "still, filled")
"""Of the FC molecule at the switch. The last is the state in which an OFF neuron rests."""


def run(settings: Settings) -> TaskOutput:
    """Hysteresis under a periodic bias, and avalanches that outlast the gate."""
    loops, tails = _hysteresis(settings), _persistence(settings)
    free, damped = (
        estimate(loops.sel(period=_LOOP_PERIOD, relaxation=r), "lag") for r in _RELAXATIONS
    )
    findings = [
        Claim(
            "The molecule is hysteretic: a falling bias passes more charge than a rising one",
            f"at the period {_LOOP_PERIOD:.0e}, (falling − rising)/sum = {free}; with fast "
            f"relaxation, {damped}",
            free.exceeds(0),
        )
    ]
    for current in _LEVELS:
        part = tails.sel(I_off=current)
        late = [estimate(part.sel(state=state), "late_electrons") for state in _STATES]
        listed = "; ".join(f"{state}: {n}" for state, n in zip(_STATES, late, strict=True))
        firing = estimate(part, "late_firing")
        findings += [
            Claim(
                f"Avalanches outlast a switch from ON to I_in = {current:g}",
                f"electrons between {_SETTLED:.0e} and {_WATCHED:.0e} after it, by the molecule's "
                f"state at the switch. {listed}",
                all_of(late[0].exceeds(neuron.AVALANCHE_SIZE), late[0].minus(late[-1]).exceeds(0)),
            ),
            Claim(
                f"Nine runs in ten stop firing within ten RC times of a switch to {current:g}",
                f"{firing.times(100)} % fire later; {estimate(part, 'late_spikes')} late spikes "
                "per run",
                firing.is_below(0.1),
            ),
        ]
    return TaskOutput(_draw(loops, tails), {"memory": loops, "memory_gate": tails}, findings)


def lag(charges: NDArray[np.float64]) -> Uncertain:
    """(falling − rising)/(falling + rising) of the charge [batch, phase] that a sine drives."""
    quarters = charges.reshape(len(charges), 4, -1).sum(axis=2)
    rising, falling = quarters[:, 0] - quarters[:, 2], quarters[:, 1] - quarters[:, 3]
    return ratio_of(falling - rising, falling + rising)


def _hysteresis(settings: Settings) -> xr.Dataset:
    cycles = settings.size(
        {1e4: 50_000, 1e5: 50_000, 1e6: 40_000, 1e7: 4000, 1e8: 400}, {1e6: 10_000}
    )
    currents, lags = [], []
    for period, count in cycles.items():
        run = settings.simulate(
            f"loop {period}",
            presets.transistor(bias=Sine(_AMPLITUDE, 1 / period)),
            params={"relaxation": list(_RELAXATIONS)},
            duration=count * period,
            record=period / _PHASES,
            variables="transferred",
        )
        # The mean of the two contacts leaves out the charge that only sits on the molecule.
        through = run.transferred.sel(contact="fc.source") - run.transferred.sel(contact="fc.drain")
        charges = np.diff(through.values / 2).reshape(2, _BATCHES, -1, _PHASES).mean(axis=2)
        currents.append(
            [[mean_of(phase * _PHASES / period) for phase in part.T] for part in charges]
        )
        lags.append([lag(part) for part in charges])
    phase = (np.arange(_PHASES) + 0.5) * 2 * np.pi / _PHASES
    return xr.Dataset(
        with_errors("current", ("period", "relaxation", "phase"), currents, "e Γ0")
        | with_errors("lag", ("period", "relaxation"), lags, "1"),
        {
            "period": ("period", list(cycles), {"units": "1/Γ0"}),
            "relaxation": ("relaxation", list(_RELAXATIONS), {"units": "Γ0"}),
            "phase": phase,
            "bias": ("phase", _AMPLITUDE * np.sin(phase), {"units": "ε0/e"}),
        },
    )


def _persistence(settings: Settings) -> xr.Dataset:
    """Switch many runs from ON to OFF, and sort them by the molecule's state at that moment."""
    parts = []
    for level in _LEVELS:
        runs = settings.simulate(
            f"gate {level}",
            presets.neuron(I_in=Step(0, I_ON, level)),
            duration=_WATCHED,
            trajectories=settings.size(600, 120),
            record=_SAMPLE,
            variables=["transferred", "electrons", "vibrons"],
            select=["fc", "fc.source", "out"],
            spikes=neuron.OUTPUT_SPIKES,
        )
        passed, time = -runs.transferred.values[..., 0], runs.time.values
        late = passed[:, -1] - passed[:, round(_SETTLED / _SAMPLE)]
        is_still, is_empty = runs.vibrons.values[:, 0, 0] == 0, runs.electrons.values[:, 0, 0] == 0
        groups = ~is_still, is_still & is_empty, is_still & ~is_empty
        spikes = runs.spike_time.values
        late_spikes = (spikes > _SETTLED).sum(axis=1)
        electrons = [[mean_of(column) for column in passed[group].T] for group in groups]
        fired = [mean_of((spikes <= moment).sum(axis=1)) for moment in time]
        parts.append(
            xr.Dataset(
                with_errors("electrons", ("state", "time"), electrons, "1")
                | with_errors("late_electrons", "state", [mean_of(late[g]) for g in groups], "1")
                | with_errors("spikes", "time", fired, "1")
                | with_errors("late_firing", (), mean_of(late_spikes > 0), "1")
                | with_errors("late_spikes", (), mean_of(late_spikes), "1")
            )
        )
    return xr.concat(parts, "I_off", data_vars="all").assign_coords(
        I_off=("I_off", list(_LEVELS), {"units": "e Γ0"}),
        state=list(_STATES),
        time=("time", time, {"units": "1/Γ0"}),
    )


def _band(ax: Any, part: xr.Dataset, name: str, colour: str, label: str) -> None:
    ax.plot(part.time / 1e6, part[name], color=colour, label=label)
    band(ax, part.time / 1e6, part[name], part[f"{name}_error"], colour)


def _draw(loops: xr.Dataset, tails: xr.Dataset) -> Any:
    figure, ((loop, size), (passed, firing)) = panels(2, 2, (10, 7.5))
    cycle = loops.sel(period=_LOOP_PERIOD, relaxation=0)
    is_rising = np.cos(cycle.phase) * cycle.bias > 0
    closed = cycle.isel(phase=[*range(_PHASES), 0])
    loop.plot(closed.bias, 1e4 * closed.current, color="0.6", linewidth=0.8)
    for index, label, chosen in (
        (2, "|bias| rising", is_rising),
        (3, "|bias| falling", ~is_rising),
    ):
        part = cycle.isel(phase=chosen.values)
        points(loop, part.bias, 1e4 * part, "current", index, linestyle="none", label=label)
    loop.set(xlabel=f"bias ({VOLTS})", ylabel=r"current ($10^{-4}\,e\Gamma_0$)")
    loop.set_title(
        rf"the molecule alone, period $10^{np.log10(_LOOP_PERIOD):.0f}/\Gamma_0$", fontsize="medium"
    )
    for index, label in enumerate(("no relaxation", r"relaxation $\Gamma_0$")):
        points(size, loops.period, loops.isel(relaxation=index), "lag", index, label=label)
    size.axhline(0, color="black", linewidth=0.6)
    size.set(xscale="log", xlabel=f"period ({TIME})", ylabel="charge: (falling − rising) / sum")
    for colour, state in zip(COLOURS, _STATES, strict=False):
        _band(passed, tails.sel(I_off=I_OFF, state=state), "electrons", colour, state)
    names = [rf"$I_\mathrm{{in}} = {I_OFF * 1e4:g} \times 10^{{-4}}$", r"$I_\mathrm{in} = 0$"]
    for colour, level, name in zip(COLOURS[3:], _LEVELS, names, strict=False):
        _band(firing, tails.sel(I_off=level), "spikes", colour, f"to {name}")
    passed.set_title(f"the neuron, from ON to {names[0]}", fontsize="medium")
    firing.set_title("the neuron, all runs", fontsize="medium")
    for ax, label in (
        (passed, "electrons through the FC molecule"),
        (firing, "output spikes since the switch, per run"),
    ):
        ax.set(xlabel=r"time since the switch ($10^6/\Gamma_0$)", ylabel=label, ylim=(0, None))
    for ax in (loop, size, firing):
        ax.legend(fontsize="small")
    passed.legend(title="molecule at the switch", fontsize="small", title_fontsize="small")
    return figure
