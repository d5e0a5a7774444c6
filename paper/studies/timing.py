"""Whether the input sets the delay between avalanches or their duration."""

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock import presets
from paper import neuron
from paper.estimates import Uncertain, estimate, ratio_of, with_errors
from paper.layout import INPUT, PER_INPUT, TIME, panels, points
from paper.tasks import Claim, Settings, TaskOutput

_DEFINITIONS = {
    "excursion": "from leaving $q = 0$ to the return",
    "burst": r"hops with no pause above $5 \times 10^4/\Gamma_0$",
}


def run(settings: Settings) -> TaskOutput:
    """Does the input change the delay between avalanches rather than their duration?"""
    lengths = settings.size(
        {-3.5e-4: 5e8, -4e-4: 1.5e8, -4.5e-4: 1e8, -5e-4: 1e8, -5.5e-4: 5e7, -6e-4: 5e7},
        {-4e-4: 2e8, -6e-4: 1e7},
    )
    table = np.array([_measure(settings, current, length) for current, length in lengths.items()])
    dims = ("I_in", "definition")
    data = xr.Dataset(
        with_errors("delay", dims, table[:, :, 0], "1/Γ0")
        | with_errors("duration", dims, table[:, :, 1], "1/Γ0"),
        {"I_in": ("I_in", list(lengths), {"units": "e Γ0"}), "definition": list(_DEFINITIONS)},
    )

    figure, axes = panels(1, 2, (9, 4), sharey=True)
    findings = []
    for ax, (definition, title) in zip(axes, _DEFINITIONS.items(), strict=True):
        part = data.sel(definition=definition)
        for index, name in enumerate(("delay", "duration")):
            points(ax, part.I_in * PER_INPUT, part, name, index, label=name)
        ax.set(yscale="log", xlabel=INPUT)
        ax.set_title(f"{definition}: {title}", fontsize="small")
        ax.legend(fontsize="small")
        delay, length = (
            estimate(part.isel(I_in=0), name).over(estimate(part.isel(I_in=-1), name))
            for name in ("delay", "duration")
        )
        change = length if length.value > 1 else Uncertain(1, 0).over(length)
        findings.append(
            Claim(
                f"The delay between {definition}s changes at least twice as much as their duration",
                f"from I_in = {part.I_in[-1].item():g} to {part.I_in[0].item():g}: "
                f"delay × {delay}, duration × {length}",
                delay.over(change).exceeds(2),
            )
        )
    axes[0].set_ylabel(f"mean time ({TIME})")
    return TaskOutput(figure, {"timing": data}, findings)


def _measure(settings: Settings, current: float, length: float) -> list[list[Uncertain]]:
    """[definition, delay or duration], from independent runs, because avalanches cluster.

    The mean delay is the quiet time per avalanche. A mean over the delays that a run contains
    would miss the longest ones.
    """
    totals = []
    for number in range(settings.size(24, 12)):
        run = settings.simulate(
            f"timing {current} {number}",
            presets.neuron(I_in=current),
            duration=length,
            record="events",
            variables=["transferred", "vibrons"],
            select=["fc", "fc.source"],
        )
        found = (
            excursions(run.time.values, run.vibrons.values[:, 0], run.transferred.values[:, 0]),
            neuron.avalanches(run).avalanche_duration.values,
        )
        totals.append([(len(durations), durations.sum()) for durations in found])
    return [
        [ratio_of(length - busy, count), ratio_of(busy, count)]
        for count, busy in np.transpose(totals, (1, 2, 0))
    ]


def excursions(
    time: NDArray[np.float64], vibrons: NDArray[np.float64], transferred: NDArray[np.int64]
) -> NDArray[np.float64]:
    """The durations of the complete stays at q > 0 that pass an avalanche's electrons."""
    change = np.diff((vibrons > 0).astype(np.int8))
    starts, ends = np.flatnonzero(change == 1) + 1, np.flatnonzero(change == -1) + 1
    ends = ends[1:] if vibrons[0] > 0 else ends
    starts = starts[: len(ends)]
    kept = abs(transferred[ends] - transferred[starts - 1]) >= neuron.AVALANCHE_SIZE
    return time[ends[kept]] - time[starts[kept]]
