"""`check`: the project's own checks, which must pass before its figures are drawn."""

import math
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from fcblock import presets
from fcblock.errors import SolverError, TruncationWarning
from fcblock.units.kinds import check_number
from solvers.api.trajectories import choose_seed
from solvers.execution.executors import worker_count
from validation.cross_check.case import Case
from validation.cross_check.comparison import QUICK, ComparisonSettings, compare_case
from validation.cross_check.free_wires import FreeExperiment
from validation.reference.ensemble_checks import check_master_equation
from validation.reference.law_checks import check_laws
from validation.reference.neuron_checks import LIMIT, check_neuron
from validation.reference.noise_checks import check_noise
from validation.reference.rate_checks import check_rates
from validation.reference.shortcut_checks import check_shortcuts
from validation.report import Report, judge
from validation.significance import Finding, Label, grouped

_FULL_FACTOR = 4
_NEURON_EVENTS = 5e7
_TRANSISTORS: dict[str, tuple[dict[str, Any], float]] = {
    "the neuron's working point": ({"bias": -3, "level": -0.2666}, 4e7),
    "high bias": ({"bias": 6}, 1.5e7),
    "weak coupling": ({"bias": 3, "coupling": 1}, 3e6),
    "low bias": ({"bias": 0.5}, 3e6),
    "warm, uneven and damped": (
        {"bias": 2, "gate": 0.3, "coupling": 2, "kT": 0.3, "gamma_source": 0.2, "relaxation": 0.02},
        3e6,
    ),
}
"""Each point's parameters, and the most events to spend on it."""


def check(*, full: bool = False, seed: int | None = 1, workers: int | None = None) -> Report:
    """Check fcblock itself: its rates, both solvers, and the neuron.

    Parameters
    ----------
    full : bool, default False
        Whether to cover every reference value of the neuron. That takes minutes instead of seconds.
    seed : int or None, default 1
        It is fixed, so that the verdict repeats. None draws one.
    workers : int, optional
        How many threads to use. By default, one for each core.

    Returns
    -------
    Report
        A row for each check, and the verdict.

    Examples
    --------
    >>> validation.check().verdict
    'passed'
    """
    full = check_number(full, "flag", "full")
    chosen, workers = choose_seed(seed), worker_count(workers)
    findings = _guarded("Rates: the largest relative deviation from the formulae", check_rates)
    findings += _guarded("Further laws: the same, against their integrals", check_laws)
    findings += _guarded("Closed forms: the largest deviation from QuTiP", check_shortcuts)
    findings += _guarded("Master equation against exact cases and QuTiP", check_master_equation)
    with warnings.catch_warnings():
        # Long runs do touch the top level, which both sides of each comparison share.
        warnings.simplefilter("ignore", TruncationWarning)
        findings += check_transistors(chosen, workers, _FULL_FACTOR if full else 1)
        noise = check_noise(chosen, workers, _FULL_FACTOR if full else 0.25)
        findings += grouped("Johnson noise against equilibrium and a closed form", noise)
        findings += check_neuron(chosen, workers, full)
        findings += check_whole_neuron(chosen, workers) if full else []
    notes = [f"The neuron's rows fail beyond {LIMIT:g} combined standard errors."] * full
    return judge("Validation of fcblock", findings, notes, chosen)


def check_transistors(seed: int, workers: int | None, effort: float = 1) -> list[Finding]:
    findings = []
    for index, (name, (params, events)) in enumerate(_TRANSISTORS.items()):
        case = Case(presets.transistor(), params, (seed, index), workers)
        plan = ComparisonSettings(QUICK, effort * events, contacts="fc.source")
        values = ", ".join(f"{key} = {value:g}" for key, value in params.items())
        findings += grouped(f"Transistor, {name}: {values}", compare_case(case, plan, []))
    return findings


def check_whole_neuron(seed: int, workers: int | None) -> list[Finding]:
    """Both solvers, with no wire held."""
    case = Case(presets.neuron(), {}, (seed, len(_TRANSISTORS)), workers)

    def checks() -> Iterator[Finding]:
        experiment = FreeExperiment(case, case.model.contacts, None, None, _NEURON_EVENTS)
        for quantity in QUICK:
            yield from experiment.findings(quantity)

    return _guarded("Neuron with free wires: trajectories against the master equation", checks)


def _guarded(group: str, checks: Callable[[], Iterable[Finding]]) -> list[Finding]:
    """On these well-behaved circuits, a solver that gives up has failed."""
    try:
        return grouped(group, checks())
    except SolverError as error:
        label = Label("error", "solver error")
        finding = Finding(
            label, math.nan, math.nan, lambda _: math.nan, is_wrong=True, note=str(error)
        )
        return grouped(group, [finding])
