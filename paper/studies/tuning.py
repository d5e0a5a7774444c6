"""How far each parameter may stray, and how many devices work when all of them do."""

import bisect
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import binomtest

from fcblock.plots.style import BLUE, SKY, point_style
from paper.layout import panels
from paper.neuron import DEFAULTS
from paper.studies.trial import Trial, judge, table
from paper.tasks import Claim, Settings, TaskOutput

PARAMETERS = tuple(
    name
    for name, value in DEFAULTS.items()
    if type(value) in (int, float) and value
    if name not in ("I_in", "q_max")
)
FACTORS = (1.005, 1.01, 1.02, 1.03, 1.05, 1.07, 1.1, 1.15, 1.2, 1.3, 1.5, 2, 3, 5, 10)
SPREADS = (0.01, 0.05, 0.1)
_LOOSE, _GOOD_YIELD = 1.1, 0.9
_YIELD = ("device_yield", "undecided", "yield_low", "yield_high")


def run(settings: Settings) -> TaskOutput:
    """Is no fine tuning needed? Working ranges, and the yield under random variation."""
    names = settings.size(PARAMETERS, ("coupling",))
    factors = settings.size(FACTORS, (1.1,))
    devices, effort = settings.size(80, 2), settings.size(1, 0.2)
    tested: list[tuple[str, float, Trial]] = []
    population: list[Trial] = []
    expected = 2 * len(names) * math.log2(len(factors) + 1) + devices * len(SPREADS)

    def try_out(purpose: str, changes: dict[str, float]) -> Trial:
        if settings.progress:
            settings.progress((len(tested) + len(population)) / expected)
        return judge(replace(settings, progress=None), purpose, changes, effort)

    def works(name: str, factor: float) -> bool | None:
        tested.append((name, factor, try_out(f"{name} {factor}", {name: DEFAULTS[name] * factor})))
        return tested[-1][2].works

    limits = np.array(
        [
            [
                bracket(functools.partial(works, name), [f**side for f in factors])
                for side in (-1, 1)
            ]
            for name in names
        ]
    )

    spreads = np.repeat(SPREADS, devices)
    random = np.random.default_rng(settings.seed_for("devices"))
    scatter = np.exp(spreads[:, None] * random.normal(size=(len(spreads), len(PARAMETERS))))
    for index, row in enumerate(scatter):
        changes = {
            name: DEFAULTS[name] * factor for name, factor in zip(PARAMETERS, row, strict=True)
        }
        population.append(try_out(f"device {index}", changes))
    verdicts = [one.works for one in population]
    shares = [share_working(verdicts[i : i + devices]) for i in range(0, len(verdicts), devices)]

    sides = ("parameter", "side")
    summary = xr.Dataset(
        {
            "works_at": (sides, limits[..., 0], {"long_name": "last factor that works"}),
            "fails_at": (sides, limits[..., 1], {"long_name": "first factor that fails"}),
        }
        | {name: ("spread", list(row)) for name, *row in zip(_YIELD, *shares, strict=True)},
        {"parameter": list(names), "side": ["smaller", "larger"], "spread": list(SPREADS)},
    )
    parameter, factor, trials = zip(*tested, strict=True)
    data = {
        "tuning": summary,
        "tuning_trials": table(trials, "trial").assign(
            parameter=("trial", list(parameter)), factor=("trial", list(factor))
        ),
        "tuning_devices": table(population, "device")
        .assign(spread=("device", spreads), factor=(("device", "parameter"), scatter))
        .assign_coords(parameter=list(PARAMETERS)),
    }
    warned = sum(bool(one.warning) for one in (*trials, *population))
    return TaskOutput(_draw(summary, factors[-1]), data, _findings(summary, devices, warned))


def bracket(works: Callable[[float], bool | None], factors: Sequence[float]) -> tuple[float, float]:
    """By bisection, the last factor that works, and the next that fails (NaN if none does)."""
    verdict = functools.cache(works)
    count = bisect.bisect(factors, False, key=lambda factor: not verdict(factor))
    failing = (factor for factor in factors[count:] if verdict(factor) is False)
    return (1.0, *factors)[count], next(failing, math.nan)


def share_working(verdicts: Sequence[bool | None]) -> tuple[float, float, float, float]:
    """The shares that work and are undecided, and a 95% interval that allows the latter both."""
    total, good, unknown = len(verdicts), verdicts.count(True), verdicts.count(None)
    low, high = (binomtest(k, total).proportion_ci(method="wilson") for k in (good, good + unknown))
    return good / total, unknown / total, low.low, high.high


def _narrowest_first(summary: xr.Dataset) -> xr.Dataset:
    reach = abs(np.log(summary.works_at.values))
    return summary.isel(parameter=np.lexsort((reach.sum(axis=1), reach.min(axis=1).round(9))))


def _findings(summary: xr.Dataset, devices: int, warned: int) -> list[Claim]:
    summary = _narrowest_first(summary)
    tight = (abs(np.log(summary.fails_at)) < math.log(_LOOSE) + 1e-9).any("side")
    loose = (abs(np.log(summary.works_at)) > math.log(_LOOSE) - 1e-9).all("side")
    listed = "; ".join(
        f"{name} {low - 1:+.1%} to {high - 1:+.1%}"
        for name, (low, high) in zip(
            summary.parameter.values[tight], summary.works_at.values[tight], strict=True
        )
    )
    unknown = summary.parameter.values[~tight & ~loose]
    note = f". Undecided: {', '.join(unknown)}" if len(unknown) else ""
    note += f". The solver warned in {warned} trials; see the data" if warned else ""
    findings = [
        Claim(
            "No fine tuning: each parameter alone may be off by 10%",
            f"{int(tight.sum())} of {tight.size} may not{': ' if listed else ''}{listed}{note}",
            False if tight.any() else True if loose.all() else None,
        )
    ]
    for spread in SPREADS:
        share, unsure, low, high = (summary[name].sel(spread=spread).item() for name in _YIELD)
        findings.append(
            Claim(
                f"{_GOOD_YIELD:.0%} of devices work if all parameters scatter by {spread:.0%}",
                f"{share:.0%} of {devices} work and {unsure:.0%} are undecided "
                f"(95% interval {low:.0%} to {high:.0%})",
                None if low <= _GOOD_YIELD <= high else share > _GOOD_YIELD,
            )
        )
    return findings


def _draw(summary: xr.Dataset, largest: float) -> Any:
    summary = _narrowest_first(summary)
    figure, (left, right) = panels(1, 2, (11, 6.5), width_ratios=[2.2, 1])
    rows = np.arange(summary.sizes["parameter"])
    inner = np.log(summary.works_at.values)
    outer = np.log(np.where(summary.fails_at.isnull(), [1 / largest, largest], summary.fails_at))
    for edges, colour, label in ((outer, SKY, "the limit lies here"), (inner, BLUE, "works")):
        left.barh(rows, edges[:, 1] - edges[:, 0], 0.65, edges[:, 0], color=colour, label=label)
    left.axvline(0, color="black", linewidth=0.6)
    left.set_xscale("asinh", linear_width=0.03)
    ticks = [factor**side for factor in (1.03, 1.1, 1.5, 3, 10) for side in (-1, 1)] + [1]
    left.set_xticks(
        np.log(ticks), [f"{tick:.3g}" if tick >= 1 else f"{tick:.2g}" for tick in ticks]
    )
    left.minorticks_off()
    left.set_yticks(rows, summary.parameter.values, fontsize="small")
    reach = math.log(largest)
    left.set(xlim=(-reach, reach), ylim=(len(rows) - 0.4, -0.6))
    left.set_xlabel("factor on the paper's value (stretched near 1)")
    left.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    share = summary.device_yield.values
    errors = abs(np.array([summary.yield_low, summary.yield_high]) - share)
    right.errorbar(
        100 * summary.spread, 100 * share, 100 * errors, capsize=3, linewidth=0.8, **point_style(0)
    )
    right.set(
        xlim=(0, 11), ylim=(0, 102), xticks=[1, 5, 10], xlabel="scatter of every parameter (%)"
    )
    right.set_ylabel("working devices (%), with 95% intervals")
    return figure
