"""Choose the method for each point: doubles, then wide numbers, then decimals; or iteration."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from fcblock.model.structure import ISLAND
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates import gth_decimal
from solvers.equations.rates.chain import Chain, product_table
from solvers.equations.rates.problem import (
    AMBIGUOUS,
    MIXED,
    PARTIAL,
    Classes,
    Points,
    Problem,
    Solution,
    is_balanced,
    is_direct,
    problem_on,
)
from solvers.execution.status import OK, Statuses, worst
from solvers.linear.closed_classes import (
    absorption,
    class_network,
    closed_classes,
    common,
)
from solvers.linear.gth import MAX_ENTRIES, reduce_network
from solvers.linear.iterative import SMALLEST_RATE, iterate
from solvers.linear.network import TOLERANCE, Network, Statistics, blank_statistics
from solvers.linear.types import Floats, Integers
from solvers.linear.wide import narrow, widen

_MAX_WIDE_STATES = 30_000
_MAX_EXPONENT = 1e12
_WIDE_CHUNK = 512
_MAX_CLASS_NUMBERS = 5_000_000  # Classes times states.


def solve_chain(
    problem: Problem, points: Points, request: SteadyRequest, wide: bool = False
) -> Solution:
    """A point that fails has NaN, and its reason as its status."""
    count, chain, network = points.numbers.size, problem.chain, problem.network
    references = problem.references(points)
    try:
        factors = chain.signed_factors(points.numbers, points.shift)
        if is_direct(network, references[0], request.algorithm):
            usable = _usable(chain, points, factors, wide)
            reversible = problem.reversible(points.numbers)
            statistics = reduce_network(network, usable, references, request.order, reversible)
        else:
            statistics = blank_statistics(network, count, request.order)
    except SolverError as error:
        if count == 1:
            return problem.failure(error, request.order)
        singles = [solve_chain(problem, points.take([row]), request, wide) for row in range(count)]
        return Solution._make(np.concatenate(parts) for parts in zip(*singles, strict=True))
    with np.errstate(invalid="ignore", over="ignore"):
        solution, accurate = problem.observe(statistics, points, factors, request)

    sound = np.isfinite(statistics.flux_error)
    # Where the currents of opposite loops cancel, as for a thermocurrent at a point of symmetry,
    # such laws allow no more digits. They promise a fraction of those loops' flux instead.
    as_promised = sound & ~statistics.underflowed & ~is_balanced(chain.model, points.numbers)
    solution.status[as_promised] = OK
    hard = ~accurate & ~as_promised
    if network.underflows and not wide and (tiny := hard & statistics.underflowed).any():
        hard &= ~tiny
        rows = np.flatnonzero(tiny)
        try:
            for part in np.array_split(rows, -(-len(rows) // _WIDE_CHUNK)):
                request.check_interrupt()
                solution.put(part, _solve_wide(problem, points.take(part), request))
        except SolverError as error:
            solution.put(rows[~sound[rows]], problem.failure(error, request.order))
    # Otherwise more digits cannot take the rounding out of the rates.
    hard &= ~sound | _has_exact_balance(chain, points)
    if request.every_class and not request.initial and (rows := np.flatnonzero(hard & ~sound)).size:
        for part, found in _solve_every_class(problem, points.take(rows), request, wide):
            solution.put(rows[part], found)
            hard[rows[part]] = False
    for row in np.flatnonzero(hard).tolist():
        request.check_interrupt()
        try:
            solution.put([row], _solve_classes(problem, points.take([row]), request, wide))
        except SolverError as error:
            solution.put([row], problem.failure(error, request.order))
    return solution


def _has_exact_balance(chain: Chain, points: Points) -> NDArray[np.bool_]:
    """[point] Whether all rates follow from one free energy and each reservoir's temperature."""
    balanced = is_balanced(chain.model, points.numbers)
    return np.logical_and(balanced, chain.has_free_energy and not chain.has_cotunneling)


def _usable(chain: Chain, points: Points, factors: Floats, wide: bool) -> NDArray:
    """The factors without the negative ones, and as wide numbers if asked."""
    factors = np.maximum(factors, 0) if chain.has_cotunneling else factors
    if not wide:
        return factors
    costs = chain.costs(points.numbers, points.shift)
    kT = chain.balance_temperatures(points.numbers)
    exponents = np.divide(costs, kT, out=np.zeros_like(costs), where=kT > 0)
    if np.abs(exponents).max(initial=0) > _MAX_EXPONENT:
        raise SolverError("kT is too small to tell the slowest rates apart. Raise it, or use 0.")
    mantissa = np.where(exponents > 0, chain.downhill_factors(points.numbers, costs), factors)
    return widen(mantissa, -np.maximum(exponents, 0))


def _solve_wide(problem: Problem, points: Points, request: SteadyRequest) -> Solution:
    """Where rates underflow, a way through the pruned levels may be no slower than the others."""
    chain, model = problem.chain, problem.chain.model
    every = [
        kept if index == ISLAND else np.arange(len(model.spectra[index].energy))
        for index, kept in zip(model.site_spectrum, chain.values, strict=True)
    ]
    shape = tuple(len(kept) for kept in every)
    if shape == chain.shape:
        return solve_chain(problem, points, request, wide=True)
    if math.prod(shape) > _MAX_WIDE_STATES:
        raise _UnderflowError(math.prod(shape))
    whole = problem_on(model, every, points.numbers)
    if not is_direct(whole.network, whole.references(points)[0], request.algorithm):
        raise _UnderflowError(whole.chain.size)
    solution = solve_chain(whole, points, request, wide=True)
    digits = [np.searchsorted(a, b) for a, b in zip(every, chain.values, strict=True)]
    kept = np.ravel_multi_index(tuple(product_table(digits).T), shape)
    return solution._replace(probability=solution.probability[:, kept])


class _UnderflowError(SolverError):
    def __init__(self, size: int) -> None:
        super().__init__(
            f"Some states are left only at rates that underflow, and {size:,} states are too many "
            "for extended range. Raise kT, add relaxation, keep fewer states, or try "
            "algorithm='direct'."
        )


def _ways(chain: Chain, points: Points) -> tuple[Floats, NDArray[np.bool_]]:
    """[point, kind] The factors, and whether a transition can happen at all."""
    factors = chain.signed_factors(points.numbers, points.shift)
    costs = chain.costs(points.numbers, points.shift)
    activated = (costs > 0) & (chain.balance_temperatures(points.numbers) > 0)
    # An uphill rate that has only underflowed is still a way out.
    return factors, (factors > 0) | (
        activated & (chain.downhill_factors(points.numbers, costs) > 0)
    )


def _leaky(chain: Chain, factors: Floats) -> NDArray[np.bool_]:
    """[state] Whether an island would leave its range from there."""
    leaky = np.zeros(chain.size, dtype=bool)
    leaky[chain.escapes.origin[factors[chain.escapes.kind] > 0]] = True
    return leaky


def _solve_classes(problem: Problem, point: Points, request: SteadyRequest, wide: bool) -> Solution:
    chain, network = problem.chain, problem.network
    factors, has_way = _ways(chain, point)
    possible = has_way[0, network.moves.kind]
    reference = int(problem.references(point)[0])
    if request.initial:
        start = _start_index(chain, point, reference)
        classes = closed_classes(network, possible, start)
        weights = absorption(network, network.rates(factors[0]), classes, start)
    else:
        classes, weights = closed_classes(network, possible), np.ones(1)
        if not network.underflows:
            leaky = _leaky(chain, factors[0])
            classes = _without_leaky(classes, leaky) or closed_classes(network, possible, reference)
        if len(classes) > 1:
            raise _several_classes(chain, classes, point.shift[0])
    solutions = [
        _solve_class(problem, point, factors, possible, states, request, wide) for states in classes
    ]
    return _mixture(solutions, weights)


def _solve_class(
    problem: Problem,
    point: Points,
    factors: Floats,
    possible: NDArray[np.bool_],
    states: Integers,
    request: SteadyRequest,
    wide: bool,
) -> Solution:
    chain, heat = problem.chain, None
    part = class_network(problem.network, possible, states)
    local = int(np.abs(states - problem.references(point)[0]).argmin())
    if is_direct(part, local, request.algorithm):
        usable = _usable(chain, point, factors, wide)
        found, heat = _reduce(problem, point, usable, part, states, local, request)
    else:
        found = _iterate(part, factors[0], _leaky(chain, factors[0])[states], request)
    return problem.observe(_embedded(found, states, chain.size), point, factors, request, heat)[0]


def _solve_every_class(
    problem: Problem, points: Points, request: SteadyRequest, wide: bool
) -> Iterator[tuple[Integers, Solution]]:
    """The points that have several closed classes. Those with the same ones are solved together."""
    chain, network = problem.chain, problem.network
    factors, has_way = _ways(chain, points)
    alike: dict[bytes, list[int]] = {}
    for row, ways in enumerate(has_way):
        alike.setdefault(ways.tobytes(), []).append(row)
    for rows in map(np.array, alike.values()):
        possible = has_way[rows[0], network.moves.kind]
        classes = closed_classes(network, possible)
        if not network.underflows:
            classes = _without_leaky(classes, _leaky(chain, factors[rows[0]]))
        fits = 1 < len(classes) <= _MAX_CLASS_NUMBERS / chain.size
        if fits and not _may_be_incomplete(chain, classes):
            group = problem, points.take(rows), factors[rows], possible
            solutions = [_solve_class_at_all(*group, states, request, wide) for states in classes]
            yield rows, _undecided(chain, solutions)


def _may_be_incomplete(chain: Chain, classes: list[Integers]) -> bool:
    """Whether further classes, with other currents, may lie beyond the range of an island.

    That is so if the classes differ in an island's charges, and reach to the end of its range.
    """
    model = chain.model
    if not model.is_live[: len(model.contacts)].any():
        return False
    for site in np.flatnonzero(model.site_spectrum == ISLAND):
        charges = [chain.states[states, site] for states in classes]
        spans = {(own.min(), own.max()) for own in charges}
        if len(spans) > 1 and {*chain.values[site][[0, -1]]} & {*np.ravel(list(spans))}:
            return True
    return False


def _solve_class_at_all(
    problem: Problem,
    points: Points,
    factors: Floats,
    possible: NDArray[np.bool_],
    states: Integers,
    request: SteadyRequest,
    wide: bool,
) -> Solution:
    """As `_solve_class`, for many points."""
    request.check_interrupt()
    chain, part = problem.chain, class_network(problem.network, possible, states)
    found = blank_statistics(part, len(factors), request.order)
    with contextlib.suppress(SolverError):  # Each point then gets its own reason below.
        if is_direct(part, 0, request.algorithm):
            local = np.searchsorted(states[:-1], problem.references(points))
            usable = _usable(chain, points, factors, wide)
            reversible = problem.reversible(points.numbers)
            found = reduce_network(part, usable, local, request.order, reversible)
    with np.errstate(invalid="ignore", over="ignore"):
        statistics = _embedded(found, states, chain.size)
        solution, accurate = problem.observe(statistics, points, factors, request)
    for row in np.flatnonzero(~accurate).tolist():
        point = problem, points.take([row]), factors[[row]], possible
        try:
            solution.put([row], _solve_class(*point, states, request, wide))
        except SolverError as error:
            solution.put([row], problem.failure(error, request.order))
    return solution


def _undecided(chain: Chain, solutions: list[Solution]) -> Solution:
    """The classes' own solutions, and beside them their mean, to steer the islands' ranges."""
    each = Solution._make(np.stack(parts, axis=1) for parts in zip(*solutions, strict=True))
    *numbers, statuses, classes = each
    mean = Solution._make(
        [*(x.mean(axis=1) for x in numbers), _worst_of_each(statuses), classes[:, 0].copy()]
    )
    starts = np.arange(0, statuses.size, len(solutions))
    mean.cumulants[:] = common(np.concatenate(each.cumulants), starts, TOLERANCE)
    is_fine, differs = mean.status == OK, np.isnan(mean.cumulants[:, 0]).any(axis=1)
    mean.status[is_fine & differs], mean.status[is_fine & ~differs] = AMBIGUOUS, PARTIAL
    for row in np.flatnonzero(~mean.failed).tolist():
        mean.classes[row] = Classes(chain, Solution._make(values[row] for values in each))
    return mean


def _iterate(
    network: Network, factors: Floats, leaky: NDArray[np.bool_], request: SteadyRequest
) -> Statistics:
    alive = network.rates(factors) > SMALLEST_RATE
    classes = closed_classes(network, alive)
    classes = _without_leaky(classes, leaky) or classes
    if len(classes) > 1:
        raise _UnderflowError(network.size)
    whole = len(classes[0]) == network.size
    part = network if whole else class_network(network, alive, classes[0])
    found = iterate(part, factors, request.order, request.check_interrupt)
    return _embedded(found, classes[0], network.size)


def _reduce(
    problem: Problem,
    point: Points,
    usable: NDArray,
    network: Network,
    states: Integers,
    reference: int,
    request: SteadyRequest,
) -> tuple[Statistics, Floats | None]:
    """One closed class, in decimals if need be. Those also give the heat."""
    chain, factors, reversible = problem.chain, narrow(usable), problem.reversible(point.numbers)
    found = reduce_network(network, usable, np.array([reference]), request.order, reversible)
    with np.errstate(invalid="ignore", over="ignore"):
        if problem.observe(_embedded(found, states, chain.size), point, factors, request)[1][0]:
            return found, None
    fits = _has_exact_balance(chain, point)[0] and network.size <= gth_decimal.MAX_STATES
    plan = network.plan(reference, MAX_ENTRIES) if fits else None
    if plan is None or plan.work > gth_decimal.MAX_WORK:
        if not np.isfinite(found.flux_error[0]):
            raise _UnderflowError(network.size)
        return found, None
    costs = chain.costs(point.numbers, point.shift)[0]
    exact = gth_decimal.Point(chain, point.numbers, costs, factors[0], bool(reversible[0]))
    found, heat = gth_decimal.reduce_exactly(
        exact, network, _degeneracy(chain)[states], plan, request.order, request.heat
    )
    return found, heat[None]


def _without_leaky(classes: list[Integers], leaky: NDArray[np.bool_]) -> list[Integers]:
    """A class that only the end of an island's range closes is not one of the circuit's."""
    return [states for states in classes if not leaky[states].any()]


def _embedded(statistics: Statistics, states: Integers, size: int) -> Statistics:
    probability, outflow = np.zeros((2, len(statistics.flux), size))
    probability[:, states], outflow[:, states] = statistics.probability, statistics.outflow
    return statistics._replace(probability=probability, outflow=outflow)


def _mixture(solutions: list[Solution], weights: Floats) -> Solution:
    if len(solutions) == 1:
        return solutions[0]
    *numbers, statuses, classes = (np.array(parts) for parts in zip(*solutions, strict=True))
    means = (np.tensordot(weights, values, 1) for values in numbers)
    mixed = Solution._make([*means, _worst_of_each(statuses.T), classes[0]])
    cumulants = np.array([solution.cumulants for solution in solutions])
    if cumulants.shape[2] > 1 and not np.allclose(cumulants, cumulants[0], rtol=1e-9, atol=0):
        mixed.cumulants[:, 1:], mixed.fano[:], mixed.status[:] = np.nan, np.nan, MIXED
    return mixed


def _worst_of_each(statuses: Statuses) -> Statuses:
    """[point] from [point, class]"""
    return np.array([worst(row) for row in statuses], dtype=object)


def _start_index(chain: Chain, point: Points, reference: int) -> int:
    unstated = (chain.model.site_spectrum != ISLAND) & (point.start[0] < 0)
    return chain.index(np.where(unstated, chain.states[reference], (point.start - point.shift)[0]))


def _degeneracy(chain: Chain) -> Floats:
    model = chain.model
    columns = [
        np.ones_like(kept) if index == ISLAND else model.spectra[index].degeneracy[kept]
        for index, kept in zip(model.site_spectrum, chain.values, strict=True)
    ]
    return product_table(columns).prod(axis=1).astype(float)


def _several_classes(chain: Chain, classes: list[Integers], shift: Integers) -> SolverError:
    model, example = chain.model, {}
    state = chain.states[min(states[0] for states in classes)] + shift
    for name, index, value in zip(model.sites, model.site_spectrum, state.tolist(), strict=True):
        example[name] = value
        if index != ISLAND:
            electrons = model.spectra[index].electrons
            charge = int(electrons[value])
            example[name] = (charge, value - int(np.searchsorted(electrons, charge)))
    return SolverError(
        f"There are several closed classes of states ({len(classes)} among those kept), so the "
        f"steady state depends on where the circuit starts. Give that, as in initial={example}."
    )
