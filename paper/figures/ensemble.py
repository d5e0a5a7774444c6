"""The master equation against trajectories, for the FC molecule alone."""

import numpy as np

import solvers
from fcblock import plots, presets
from paper.layout import AMPERES, VOLTS, panels, relabel
from paper.tasks import Settings, TaskOutput

_RTOL, _LONGEST = 0.02, 1e13
"""Each run goes on until its current is this precise, which at low bias takes far longer."""
_BIAS = 3.0
"""The size of the neuron's V_bias1."""


def ensemble(settings: Settings) -> TaskOutput:
    """The master equation against trajectories."""
    device = presets.transistor()
    exact = solvers.steady_state(
        device,
        params={"bias": np.linspace(0.1, 6, 237).round(12)},
        cumulants=2,
        workers=settings.workers,
    ).sel(contact=["fc.source"])
    sampled = settings.simulate(
        "ensemble",
        device,
        params={"bias": np.linspace(0.5, 6, 12)},
        duration=_LONGEST,
        rtol=_RTOL,
        warmup=1e8,
        trajectories=8,
        cumulants=2,
        rates="exact",  # Without wires no rate moves between events, and the schemes are one.
    ).sel(contact=["fc.source"])

    figure, axes = panels(1, 3, (11, 3.8))
    plots.comparison(exact, sampled, "current", log=True, ax=axes[0])
    plots.comparison(exact, sampled, "fano", log=True, ax=axes[1])
    seen = sampled.sel(bias=_BIAS)
    shown = {
        "vibron_number": slice(
            int(np.flatnonzero(seen.vibron_probability.any(["trajectory", "molecule"]))[-1]) + 1
        )
    }
    plots.comparison(
        exact.sel(bias=_BIAS).isel(shown),
        seen.isel(shown),
        "vibron_probability",
        log=True,
        ax=axes[2],
    )
    for ax, label in zip(axes, (f"current ({AMPERES})", "Fano factor", "probability"), strict=True):
        relabel(ax, label)
        ax.set_xlabel(f"bias ({VOLTS})")
    axes[2].set_xlabel("vibrational quantum number $q$")
    axes[2].set_title(rf"bias = {_BIAS:g}$\,${VOLTS}", fontsize="medium")
    handles = [axes[0].lines[0], axes[0].containers[0]]
    axes[0].legend(handles, ["master equation", "trajectories ± standard error"], fontsize="small")
    return TaskOutput(figure, {"ensemble": exact, "ensemble_trajectories": sampled})
