"""The output against the input, and the claims that need many avalanches."""

import numpy as np
import xarray as xr

from fcblock import presets
from fcblock.plots.style import point_style
from paper import neuron
from paper.estimates import Uncertain, estimate, mean_of
from paper.layout import INPUT, PER_INPUT, panels
from paper.neuron import I_OFF, I_ON
from paper.tasks import Claim, Settings, TaskOutput

DURATION, RUNS, POINTS = 5e7, 32, 25
LONG_DURATION = 3e8
_QUIET_DURATION = 3e9
"""In the OFF state, rare avalanches carry the output. Shorter runs miss them, and so does
their error bar."""
_I_WEAK = -4e-4
_DRAINS = {"aux1.drain": "aux 1: the output line", "aux2.drain": "aux 2: the input line"}


def switching(settings: Settings) -> TaskOutput:
    """The switching curve, with error bars."""
    runs = settings.simulate(
        "switching",
        presets.neuron(),
        params={"I_in": np.linspace(0, I_ON, POINTS).round(12)},
        duration=DURATION,
        trajectories=RUNS,
        select=["fc.source", *_DRAINS],
    )
    runs["N_out"] = (runs.current * DURATION).round()
    runs.N_out.attrs = {"long_name": "electrons gained by the electrode in one run", "units": "1"}

    figure, axes = panels(1, 2, (9, 4), sharey=True)
    x = runs.I_in.values * PER_INPUT
    for index, (ax, (contact, title)) in enumerate(zip(axes, _DRAINS.items(), strict=True)):
        drawn = -runs.N_out.sel(contact=contact).values
        ax.plot(
            np.repeat(x, RUNS), drawn.ravel(), ".", color="0.7", markersize=3, label="single runs"
        )
        mean, error = np.transpose([mean_of(row) for row in drawn])
        label = f"mean of {RUNS} ± standard error"
        ax.errorbar(x, mean, error, label=label, linewidth=1, capsize=2, **point_style(index))
        ax.set_title(title, fontsize="medium")
        ax.set_xlabel(INPUT)
        ax.legend(loc="upper left", fontsize="small")
    axes[0].set_ylabel(r"$-N_\mathrm{out}$: electrons drawn in $5 \times 10^7/\Gamma_0$")

    quiet = settings.simulate(
        "quiet",
        presets.neuron(I_in=I_OFF),
        duration=_QUIET_DURATION,
        trajectories=RUNS,
        rates="exact",  # Frozen rates would take a hundred times as long.
    )
    off, on = (mean_of(r.current.sel(contact="aux1.drain")) for r in (quiet, runs.sel(I_in=I_ON)))
    leak = off.over(on).times(100)
    inactive = Claim(
        f"The neuron is still inactive (under 2% of the ON output) at I_in = {I_OFF:g}",
        f"{leak} %",
        leak.is_below(2),
    )
    statistics, findings = _avalanche_findings(settings)
    data = {"switching": runs, "switching_off": quiet, "switching_avalanches": statistics}
    return TaskOutput(figure, data, [inactive, *findings])


def _avalanche_findings(settings: Settings) -> tuple[xr.Dataset, list[Claim]]:
    cases = {
        "on": presets.neuron(I_in=I_ON),
        "weak input": presets.neuron(I_in=_I_WEAK),
        "no feedback": presets.neuron(I_in=I_ON, gamma_aux2=0),
    }
    found = {}
    for name, circuit in cases.items():
        run = settings.simulate(
            name,
            circuit,
            duration=LONG_DURATION,
            record="events",
            variables="transferred",
            select="fc.source",
        )
        found[name] = neuron.avalanches(run).drop_dims("avalanche")

    def ratio(case: str, name: str) -> Uncertain:
        return estimate(found[case], name).over(estimate(found["on"], name))

    size = ratio("no feedback", "mean_size")
    delay, length = ratio("weak input", "mean_delay"), ratio("weak input", "mean_duration")
    change = length if length.value > 1 else Uncertain(1, 0).over(length)
    findings = [
        Claim(
            "Feedback does not choke the avalanches (their size falls by less than half)",
            f"without aux 2 they are {size} times as large",
            size.is_below(2),
        ),
        Claim(
            "The input changes the delay between avalanches more than their duration",
            f"from I_in = {I_ON:g} to {_I_WEAK:g}: delay × {delay}, duration × {length}",
            delay.over(change).exceeds(1),
        ),
    ]
    table = xr.concat(found.values(), "case", combine_attrs="drop_conflicts", data_vars="all")
    return table.assign_coords(case=list(found)), findings
