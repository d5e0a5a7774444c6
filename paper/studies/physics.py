"""Whether the neuron survives what the paper's model leaves out, and what restores it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import constants

from fcblock import presets
from fcblock.plots.style import GREEN, GREY, point_style
from paper import neuron
from paper.estimates import Uncertain, estimate, with_errors
from paper.layout import panels
from paper.neuron import DEFAULTS
from paper.studies.trial import LEAST_LEAK, MAX_LEAK, MIN_RATE, Trial, judge, table, trial
from paper.tasks import Claim, Settings, TaskOutput

Changes = Mapping[str, Any]


class Variant(NamedTuple):
    changes: Changes
    remedies: Sequence[Sequence[Changes]] = ()
    """If the neuron fails, every combination of one entry from each list is tried."""
    rates: Literal["exact", "frozen"] = "exact"
    shorter: float = 1
    """Divides the effort of a case that is slow to compute."""


class _VariantResult(NamedTuple):
    case: str
    remedy: str
    result: Trial
    fano: Uncertain
    """Of the FC molecule when ON, if the neuron works. Avalanches make it large."""

    def __str__(self) -> str:
        return f"{self.result}; Fano factor {self.fano}" if self.result.works else str(self.result)


_BATCH = 4e6
"""Ten times the delay between avalanches, so that it holds nearly all of their noise."""
_LEVEL = DEFAULTS["epsilon_fc"] - DEFAULTS["coupling"] ** 2
_GATE = DEFAULTS["I_in"] * DEFAULTS["R_in"]


def _values(names: str, *values: float) -> list[Changes]:
    return [dict.fromkeys(names.split(), value) for value in values]


def _couplings(*values: float) -> list[Changes]:
    """At the same addition energy."""
    return [{"coupling": value, "epsilon_fc": _LEVEL + value**2} for value in values]


def _lever(molecule: str, terminal: str) -> float:
    total = sum(DEFAULTS[f"C_{molecule}_{name}"] for name in ("source", "drain", "gate"))
    return DEFAULTS[f"C_{molecule}_{terminal}"] / total


def _levels(*, swing: float = 1, depth: float = 0) -> Changes:
    """Multiply the gate's swing and keep the levels when ON, and lower the aux levels."""
    extra = _GATE * (swing - 1)
    changes = {
        "R_in": DEFAULTS["R_in"] * swing,
        "epsilon_fc": DEFAULTS["epsilon_fc"] + extra * _lever("fc", "gate"),
        "epsilon_aux1": DEFAULTS["epsilon_aux1"] - depth,
        "epsilon_aux2": DEFAULTS["epsilon_aux2"] + extra * _lever("aux2", "drain") - depth,
    }
    return {name: round(value, 2) for name, value in changes.items() if value != DEFAULTS[name]}


def _at(kelvin: float) -> dict[str, Any]:
    return {"kT": kelvin * constants.k / neuron.JOULES, "noisy": True}


_AUX_RATES = "gamma_aux1 gamma_aux2"
_COTUNNELING = {"cotunneling": True, "hbar": neuron.HBAR}
_ORTHODOX: dict[str, Any] = {"electrostatics": "orthodox"}
_ALL_THREE = _ORTHODOX | _COTUNNELING | {"relaxation": 1}
CASES = {
    "frozen rates": Variant({}, rates="frozen", shorter=8),
    "exact rates": Variant({}),
    "orthodox electrostatics": Variant(_ORTHODOX),
    "relaxation 1e-5": Variant({"relaxation": 1e-5}),
    "relaxation 1e-4": Variant({"relaxation": 1e-4}, [_couplings(3.75, 3.5)]),
    "relaxation 1e-2": Variant({"relaxation": 1e-2}, [_couplings(3.25, 3, 2.75)]),
    "relaxation 1": Variant({"relaxation": 1}, [_couplings(2.75, 2.5, 2.25)]),
    "cotunnelling": Variant(
        _COTUNNELING, [_values(_AUX_RATES, 0.1, 0.05), [_levels(swing=s) for s in (1, 1.5)]]
    ),
    "orthodox, cotunnelling, relaxation 1": Variant(
        _ALL_THREE, [_couplings(2.4, 2.2), _values(_AUX_RATES, 0.1, 0.03)]
    ),
    "Johnson noise": Variant({"noisy": True}, shorter=4),
    "35 K": Variant(
        _at(35),
        [[_levels(depth=d) for d in (0.5, 0.75)], _values("gamma_barrier", 0.01, 0.003)],
        shorter=4,
    ),
    "77 K": Variant(_at(77), shorter=16),  # The study `design` restores it.
}
_QUICK = {
    "frozen rates": Variant({}, rates="frozen"),
    "relaxation 1": Variant({"relaxation": 1}, [_couplings(3, 2.5)]),
    "cotunnelling": Variant(_COTUNNELING),
}


def run(settings: Settings) -> TaskOutput:
    """Does the neuron survive better physics, and what restores it?"""
    cases = settings.size(CASES, _QUICK)
    rows, findings = [], []
    for name, case in cases.items():
        effort = settings.size(4, 0.25) / case.shorter
        row = _row(replace(settings, rates=case.rates), name, case, {}, effort)
        rows.append(row)
        claim = f"The neuron works {'at' if 'kT' in case.changes else 'with'} {name}"
        findings.append(Claim(claim, str(row), row.result.works))
        if row.result.works or not case.remedies:
            continue
        remedies = [
            {key: value for part in parts for key, value in part.items()}
            for parts in itertools.product(*case.remedies)
        ]
        margins = [
            trial(settings, f"{name} {index}", {**case.changes, **remedy}, effort / 4).margin
            for index, remedy in enumerate(remedies)
        ]
        # The best of several noisy trials flatters itself, so a new run gives the verdict.
        row = _row(settings, name, case, remedies[int(np.argmax(margins))], effort)
        rows.append(row)
        claim = f"The best of {len(remedies)} retunings restores it: {row.remedy}"
        findings.append(Claim(claim, str(row), row.result.works))
    names, texts, trials, fanos = map(list, zip(*rows, strict=True))
    data = table(trials, "trial").assign(with_errors("fano", "trial", fanos, "1"))
    data = data.assign_coords(case=("trial", names), remedy=("trial", texts))
    return TaskOutput(_draw(list(cases), rows), {"physics": data}, findings)


def _row(
    settings: Settings, name: str, case: Variant, remedy: Changes, effort: float
) -> _VariantResult:
    changes = {**case.changes, **remedy}
    text = ", ".join(f"{key} = {value:.6g}" for key, value in remedy.items())
    result = judge(settings, f"{name} {text}", changes, effort)
    if not result.works:
        return _VariantResult(name, text, result, Uncertain(math.nan, math.nan))
    batches = settings.size(64, 8)
    run = settings.simulate(
        f"{name} {text} noise",
        presets.neuron(**changes),
        duration=batches * _BATCH,
        batches=batches,
        cumulants=2,
        select="fc.source",
    )
    return _VariantResult(name, text, result, estimate(run, "fano"))


def _draw(names: list[str], rows: Sequence[_VariantResult]) -> Any:
    figure, axes = panels(1, 3, (11, 5), sharey=True)
    scales = (
        ("ON spike rate of the slower line ($\\Gamma_0$)", (1e-7, 2e-4), (MIN_RATE, 1)),
        ("leak: OFF output / ON output", (LEAST_LEAK, 3), (1e-9, MAX_LEAK)),
        ("Fano factor, where it works", (0.3, 500), None),
    )
    handles = {}
    for name, remedy, result, fano in rows:
        values = min(result.on_rate, result.input_rate), result.leak, fano
        row, look = names.index(name) + (0.15 if remedy else -0.15), point_style(bool(remedy))
        for ax, (_, (low, high), _), (value, error) in zip(axes, scales, values, strict=True):
            if low < value < high:
                handle = ax.errorbar(
                    value, row, xerr=error, linestyle="none", **look | {"markersize": 5}
                )
                handles["retuned" if remedy else "the paper's values"] = handle
            elif np.isfinite(value):
                edge, arrow = (low, "<") if value <= low else (high, ">")
                ax.plot(edge, row, arrow, color=look["color"], clip_on=False)
    for ax, (label, limits, required) in zip(axes, scales, strict=True):
        ax.set(xscale="log", xlim=limits, xlabel=label, ylim=(len(names) - 0.5, -0.5))
        for row in range(1, len(names)):
            ax.axhline(row - 0.5, color="0.85", linewidth=0.6)
        if required:
            handles["required"] = ax.axvspan(*required, color=GREEN, alpha=0.12, linewidth=0)
    (handles["off the scale"],) = axes[0].plot([], "<", color=GREY)
    axes[0].set_yticks(range(len(names)), names)
    figure.legend(handles.values(), handles, loc="outside upper center", ncols=4, frameon=False)
    return figure
