"""`compare`: the two solvers against each other, on any circuit."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from fcblock.circuit import Circuit
from fcblock.compile.arguments import single
from fcblock.compile.netlist import written_parameters
from fcblock.errors import AccuracyWarning, InputError, SolverError, unknown_name
from fcblock.model.dissipators import PAULI, Approach
from fcblock.model.features import obstacle
from fcblock.results.statistics import chosen_contacts
from fcblock.units.kinds import Value, check_number
from fcblock.units.values import as_dict
from solvers.api.trajectories import choose_seed
from solvers.equations.rates.state_space import read_initial
from solvers.execution.points import Sweep
from validation.cross_check import averages, correlations
from validation.cross_check.case import Case
from validation.cross_check.evolution import evolution, is_driven
from validation.cross_check.experiment import Experiment
from validation.cross_check.free_wires import FreeExperiment, reason_to_hold
from validation.cross_check.holding import held_at_means
from validation.cross_check.quantum_jumps import compare_jumps
from validation.report import FALSE_ALARM, Report, judge
from validation.significance import Finding, Label, grouped, needing_one, untested

QUICK = ("current", "fano", "distributions")
QUANTITIES = (
    *QUICK,
    "cumulants",
    "heat",
    "noise",
    "waiting_times",
    "counting",
    "conductance",
    "evolution",
)
MAX_POINTS = 1000

_BOTH_FREE = "The wires were free in both solvers. The errors include that of the grid."
_NEED_TRANSPORT = ("fano", "cumulants", "heat", "conductance")


class ComparisonSettings(NamedTuple):
    """What to compare at each point."""

    quantities: tuple[str, ...] | None
    """None stands for all that apply."""
    events: float
    duration: float | None = None
    contacts: str | Sequence[str] | None = None
    conductance: str | None = None
    initial: Mapping[str, Any] | None = None
    approach: Approach = PAULI


def compare(
    circuit: Circuit,
    *,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    quantities: str | Iterable[str] | None = None,
    duration: Value = None,
    events: float = 5e7,
    seed: int | None = None,
    workers: int | None = None,
    contacts: str | Sequence[str] | None = None,
    hold: Mapping[str, Value] | None = None,
    conductance: str | None = None,
    initial: Mapping[str, Any] | None = None,
    false_alarm: float = FALSE_ALARM,
    approach: str = "pauli",
    lamb_shift: bool = True,
) -> Report:
    """Check the two solvers against each other on your circuit.

    Estimates from trajectories are held against the master equation. The solvers share their rates,
    so this tests the solving, and cannot reveal a wrong circuit.

    Parameters
    ----------
    circuit : Circuit
        What to check.
    params, points : optional
        As for `solvers.steady_state`. All points go into one report.
    quantities : str or list of str, optional
        "all", or names out of current, fano, distributions, cumulants, heat, noise, waiting_times,
        counting, conductance and evolution. By default the first three, or evolution if a source
        follows a waveform.
    duration : time [1/Γ0], optional
        How long to simulate. By default, long enough to detect an error of 1% in a current.
    events : float, default 5e7
        The most events that a run of such a chosen duration may take.
    seed : int, optional
        Fixes the report. By default one is drawn, which the report states.
    workers : int, optional
        How many threads to use. By default, one for each core.
    contacts : str or list of str, optional
        Names or patterns of the contacts to test. By default, all.
    hold : dict, optional
        The voltages [ε0/e] at which to fix free wires. Up to two that are left out stay free, for
        the default quantities, noise and evolution. Otherwise they are fixed at their means.
    conductance : str, optional
        The parameter to differentiate by. By default, `bias`.
    initial : dict, optional
        Where the evolution starts, and which closed set of states to test if there are several.
    approach : {"pauli", "lindblad"}, default "pauli"
        "lindblad" holds quantum jumps against the density matrix, in all quantities but
        cumulants and conductance.
    lamb_shift : bool, default True
        Whether "lindblad" includes the level shifts that the electrodes cause.
    false_alarm : float, default 1e-3
        The probability that the report fails although both solvers are right.

    Returns
    -------
    Report
        A row for each quantity and contact, and the verdict.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=1.5, kT=0.1)
    >>> validation.compare(device, events=1e5, seed=1).passed
    True
    """
    if not isinstance(circuit, Circuit):
        raise InputError(
            f"Expected a Circuit, but got {circuit!r}. Call a preset, or fcblock.load."
        )
    false_alarm = check_number(false_alarm, "positive", "false_alarm")
    if not 1e-12 <= false_alarm <= 0.5:
        raise InputError(f"false_alarm must be from 1e-12 to 0.5, but is {false_alarm}.")
    initial = read_initial(initial)
    sweep, seed = Sweep(params, points), choose_seed(seed)
    if sweep.size > MAX_POINTS:
        raise InputError(f"The sweep has {sweep.size:,} points; compare takes {MAX_POINTS:,}.")
    hold = as_dict(hold, "hold", "{'out': 0}")
    circuit = circuit.hold(hold) if hold else circuit
    if conductance is not None:
        known = tuple(written_parameters(circuit, conductance))
        if conductance not in known:
            raise unknown_name("parameter", conductance, known, "conductance")
    length = None if duration is None else single(circuit, duration, "time", "duration")
    equation = Approach.read(approach, lamb_shift)
    budget = check_number(events, "positive", "events")

    findings: list[Finding] = []
    notes = [f"Held wires: {', '.join(f'{w!r} at {v}' for w, v in hold.items())}."] if hold else []
    for index in range(sweep.size):
        point = sweep.point(index)
        case = Case(circuit, point, (seed, index), workers, duration)
        chosen = _chosen(quantities, conductance, is_driven(case.model))
        group = ", ".join(f"{name} = {_shown(point[name])}" for name in sweep.swept)
        with _collected_warnings() as remarks:
            plan = ComparisonSettings(
                chosen, budget, length, contacts, conductance, initial, equation
            )
            found = compare_case(case, plan, remarks)
        findings += grouped(group, found)
        notes += [f"{group}: {remark}" if group else remark for remark in remarks]
    title = f"Trajectories (observed) against the master equation (expected): {circuit.name}"
    return judge(title, findings, notes, seed, false_alarm)


def _shown(value: Value) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _chosen(quantities: Any, conductance: str | None, driven: bool) -> tuple[str, ...] | None:
    if quantities is None:
        quantities = ("evolution",) if driven else QUICK
    is_several = isinstance(quantities, Iterable) and not isinstance(quantities, str)
    names = list(quantities) if is_several else [quantities]
    if not names:
        raise InputError("quantities is empty. Name at least one, or give 'all'.")
    for name in names:
        if name not in (*QUANTITIES, "all"):
            raise unknown_name("quantity", name, (*QUANTITIES, "all"), "quantities")
    names += ["conductance"] * (conductance is not None)
    return None if "all" in names else tuple(name for name in QUANTITIES if name in names)


@contextlib.contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """The solvers' warnings about accuracy become notes, and any others pass through."""
    remarks: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        yield remarks
    for warning in caught:
        if issubclass(warning.category, AccuracyWarning):
            remarks.append(f"Warning: {warning.message}")
        else:
            warnings.warn(warning.message, stacklevel=2)


def _obstacles(case: Case, parameter: str) -> dict[str, str]:
    """Why each quantity that does not apply to this circuit does not."""
    if is_driven(case.model):
        why = "a source follows a waveform, so there is no steady state; compare 'evolution'"
        return {name: why for name in QUANTITIES if name != "evolution"}
    obstacles = {}
    if refusal := obstacle(case.model, case.model.numbers, ["heat"]):
        obstacles["heat"] = refusal.rstrip(".")
    if parameter not in written_parameters(case.circuit, parameter):
        obstacles["conductance"] = "name the voltage to differentiate by, as conductance='...'"
    elif case.model.coldest == 0:
        obstacles["conductance"] = "at kT = 0 the current has steps, which no slope describes"
    return obstacles


def compare_case(case: Case, plan: ComparisonSettings, notes: list[str]) -> list[Finding]:
    """The findings at one point. What the reader must know beside them is added to `notes`."""
    contacts = chosen_contacts(plan.contacts, case.model.contacts)
    if plan.approach.is_coherent:
        how = contacts, plan.initial, plan.duration, plan.events
        return compare_jumps(case, plan.approach, plan.quantities, notes, *how)
    if wires := case.model.wires:
        reason = reason_to_hold(case, plan.quantities, plan.initial)
        try:
            if reason is None and not is_driven(case.model):
                return _with_free_wires(case, plan, contacts, notes)
            if reason is None and plan.quantities in (None, ("evolution",)):
                found = list(evolution(case, contacts, plan.initial, plan.duration, plan.events))
                notes.append(_BOTH_FREE)
                return case.in_units(found)
        except SolverError as error:
            reason = str(error)
        if reason is not None:
            case, note = held_at_means(case, plan.initial, reason)
            notes.append(note)
            kept = {name: x for name, x in (plan.initial or {}).items() if name not in wires}
            plan = plan._replace(initial=kept or None)
    parameter = plan.conductance or "bias"
    obstacles, driven = _obstacles(case, parameter), is_driven(case.model)
    for name in obstacles.keys() & set(plan.quantities or ()):
        raise InputError(f"Cannot compare {name!r}: {obstacles[name]}.")
    names = plan.quantities or tuple(name for name in QUANTITIES if name not in obstacles)
    if driven:
        test = functools.partial(
            evolution, case, contacts, plan.initial, plan.duration, plan.events
        )
        return case.in_units(_attempt("evolution", test))
    if plan.quantities is None:
        notes += [f"Left out {name!r}: {why}." for name, why in obstacles.items()]

    try:
        experiment = Experiment(case, names, contacts, plan.initial, plan.duration, plan.events)
    except SolverError as error:
        return [untested(Label("steady_state", "steady state"), math.nan, str(error))]
    idle = [name for name in names if name in _NEED_TRANSPORT]
    if idle and experiment.chain.jump_rate and not experiment.major:
        names = tuple(name for name in names if name not in idle)
        notes.append(f"Left out {', '.join(map(repr, idle))}: electrons only hop to and fro.")
    hops = correlations.Hops(experiment, experiment.chain.jump_rate, initial=plan.initial)
    tests: dict[str, Callable[[], Iterable[Finding]]] = {
        "current": lambda: averages.currents(experiment),
        "fano": lambda: correlations.fano(experiment),
        "distributions": lambda: averages.distributions(experiment),
        "cumulants": lambda: correlations.cumulants(experiment),
        "heat": lambda: averages.heat(experiment),
        "noise": hops.noise,
        "waiting_times": hops.waiting_times,
        "counting": hops.counting,
        "conductance": lambda: averages.conductance(experiment, parameter),
        "evolution": lambda: evolution(case, contacts, plan.initial, None, plan.events),
    }
    findings = [finding for name in names for finding in _attempt(name, tests[name])]
    events = experiment.duration * experiment.chain.jump_rate
    factor, unit = case.unit("time")
    notes.append(
        f"Duration {experiment.duration * factor:.3g} ({unit}), about {events:.2g} events."
    )
    if not events:
        notes.append("The circuit comes to rest in one state, so there is nothing to sample.")
    elif any(finding.is_required and not finding.is_conclusive for finding in findings):
        longer = "duration" if plan.duration else "events"
        notes.append(f"For a verdict, raise `{longer}`, or test fewer contacts or quantities.")
    return case.in_units(findings)


def _with_free_wires(
    case: Case, plan: ComparisonSettings, contacts: Sequence[str], notes: list[str]
) -> list[Finding]:
    experiment = FreeExperiment(case, contacts, plan.initial, plan.duration, plan.events)
    findings = []
    for name in plan.quantities or ():
        found = _attempt(name, functools.partial(experiment.findings, name))
        findings += found
        if not found:
            notes.append(f"Left out {name!r}: the circuit gives nothing to compare.")
    events, (factor, unit) = experiment.duration * experiment.hop_rate, case.unit("time")
    notes.append(_BOTH_FREE)
    notes.append(
        f"Duration {experiment.duration * factor:.3g} ({unit}), about {events:.2g} events."
    )
    return case.in_units(findings)


def _attempt(quantity: str, test: Callable[[], Iterable[Finding]]) -> list[Finding]:
    """A quantity that a solver cannot give is inconclusive, and the others survive."""
    try:
        return needing_one(test())
    except SolverError as error:
        return [untested(Label(quantity, quantity), math.nan, str(error))]
