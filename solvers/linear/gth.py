"""Run the state reduction, and repeat it with a better reference or gauge where errors demand."""

import numpy as np
from numpy.typing import NDArray

from solvers.linear.elimination_order import PANEL
from solvers.linear.gauge import tree_potentials
from solvers.linear.gth_kernel import Counted, Output, Reduced, Scratch, solve_points
from solvers.linear.lanes import LANES, empty_lanes
from solvers.linear.network import Network, Statistics, exceeds_tolerance, fano_of
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers
from solvers.linear.wide import log_size, narrow

MAX_ENTRIES = 4_000_000
"""Filled entries on one side of the diagonal. With both sides and all lanes, that is 512 MB."""

_LOST_FLUX = 1e-300  # What underflow can lose, with a margin.
_NEGLIGIBLE_PROBABILITY = 1e-20
_ATTEMPTS = 5


def reduce_network(
    network: Network,
    factors: NDArray,
    references: Integers,
    order: int,
    reversible: NDArray[np.bool_],
) -> Statistics:
    """Solve for factors [point, kind], given a guess at each point's likeliest state.

    The factors are doubles or wide numbers, and are not negative.
    """
    plain, out = _counted(network, None), _output(network, factors, order)
    references, again = references.copy(), np.arange(len(factors))
    for attempt in range(_ATTEMPTS):
        if attempt:
            references[again] = out.trap[again]
        for reference in np.unique(references[again]):
            _run(network, factors, again[references[again] == reference], reference, plain, out)
        result = _statistics(network, out)
        again = np.flatnonzero(~result.accepted(reversible) & (out.trap != references))
        if not again.size:
            break

    cancelled = np.isfinite(result.flux_error) & ~result.underflowed
    pending = np.flatnonzero(~result.accepted(reversible) & cancelled)
    origin, _, kind, weight = network.moves
    while pending.size:
        # One point's tree often suits its neighbours in the sweep too.
        first = pending[0]
        flux = log_size(out.probability[first])[origin] + log_size(factors[first])[kind]
        flux += np.log(weight)
        potential = tree_potentials(network.moves, flux, network.counts, network.size)
        rows = pending[references[pending] == references[first]][: 4 * LANES]
        counted = _counted(network, potential)
        second = _output(network, factors[rows], order)
        _run(network, factors[rows], np.arange(len(rows)), references[first], counted, second)
        gauged = _statistics(network, second)
        done = gauged.accepted(reversible[rows]) | (rows == first)
        result.put(rows[done], gauged.take(done))
        pending = np.setdiff1d(pending, rows[done], assume_unique=True)
    return result


def _counted(network: Network, potential: Floats | None) -> Counted:
    counters = network.counts.shape[1]
    start = np.zeros((counters, network.size + 1), dtype=np.int64)
    chosen, counts, total = [np.zeros(0, dtype=np.int64)], [np.zeros(0)], 0
    for counter in range(counters):
        count = network.gauged(counter, potential)
        chosen.append(np.flatnonzero(count))
        counts.append(count[chosen[-1]])
        start[counter] = total + np.searchsorted(chosen[-1], network.start)
        total += len(chosen[-1])
    moves: Transitions = network.moves.select(np.concatenate(chosen))
    return Counted(start, moves, np.concatenate(counts))


def _output(network: Network, factors: NDArray, order: int) -> Output:
    size, points, (kinds, counters) = network.size, len(factors), network.counts.shape
    shapes = [(size,), (size,), (kinds,), (counters, order), (counters, order)]
    tables = [np.empty((points, *shape), dtype=factors.dtype) for shape in shapes]
    return Output._make([*tables, *np.empty((2, points)), np.empty(points, dtype=np.int64)])


def _run(
    network: Network,
    factors: NDArray,
    points: Integers,
    reference: int,
    counted: Counted,
    out: Output,
) -> None:
    size, order = network.size, out.theta.shape[2]
    plan = network.plan(int(reference), MAX_ENTRIES)
    if plan is None:
        for table in out[:-1]:
            table[points] = np.nan
        out.trap[points] = reference
        return
    entries, kinds = len(plan.later), len(network.counts)
    reduced = Reduced(*(empty_lanes((n,), factors.dtype) for n in (entries, entries, size)))
    shapes = [(kinds,), (kinds,), (4, size), (size * PANEL,), (2, order + 1, size), (2, order)]
    scratch = Scratch(*(empty_lanes(shape, factors.dtype) for shape in shapes))
    flat = (len(factors), out.theta[0].size)
    out = out._replace(theta=out.theta.reshape(flat), theta_error=out.theta_error.reshape(flat))
    moves = network.moves
    solve_points(plan, network.start, moves, counted, factors, points, reduced, scratch, out)


def _statistics(network: Network, out: Output) -> Statistics:
    orders = np.arange(1, out.theta.shape[2] + 1)
    factorials = np.cumprod(orders, dtype=float)
    with np.errstate(all="ignore"):
        size, bound = (log_size(x) + np.log(factorials) for x in (out.theta, out.theta_error))
        gross = bound[:, :, :1]
        if np.iscomplexobj(out.theta):
            sound = np.isfinite(out.probability.real.sum(axis=1))
            hidden = np.full_like(bound, -np.inf)
            # A Boltzmann factor inherits the rounding of its exponent.
            bound += np.log1p(np.abs(np.nan_to_num(gross, neginf=0)) / 300)
        else:
            # A lost flux may have led to a state that then holds the system for the slowest time.
            lost = _LOST_FLUX * network.max_prefactor * max(1, network.moves.weight.max(initial=0))
            sound = lost * out.slowest < _NEGLIGIBLE_PROBABILITY
            reach = np.logaddexp(0, np.log(out.slowest)[:, None, None] + gross)
            hidden = np.log(lost * factorials) + orders * reach
            hidden = np.where(network.underflows | (gross > -np.inf), hidden, -np.inf)
        bound += np.log(network.rounding)
        unresolved = exceeds_tolerance(size, np.logaddexp(bound, hidden), tight=True)
        return Statistics(
            narrow(out.probability),
            narrow(out.outflow),
            narrow(out.flux),
            narrow(out.theta) * factorials,
            2 * fano_of(out.theta),
            unresolved,
            ~sound | (unresolved & ~(hidden <= bound) | np.isposinf(bound)).any(axis=(1, 2)),
            out.residual,
            np.where(sound, network.rounding, np.inf),
        )
