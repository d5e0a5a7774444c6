"""States and the moves between them, and what a stationary method finds out about them."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.jit import lean
from fcblock.memo import remembered
from solvers.linear.elimination_order import EliminationPlan, neighbours, plan_reduction
from solvers.linear.gauge import tree_potentials
from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.types import Floats, Integers
from solvers.linear.wide import quotient

TOLERANCE = 1e-8
"""The relative accuracy promised for currents and second cumulants."""
LOOSE_TOLERANCE = 1e-6
"""That for higher cumulants, for heat, and for all that the iterative method gives."""
SMALLEST_CURRENT = 1e-280
"""Errors below this do not count."""

_CACHED_ENTRIES = 2_000_000
_SHARED_MOVES = 100_000


@remembered
def _shared_plan(
    ends: bytes, size: int, reference: int, max_entries: int
) -> EliminationPlan | None:
    """Molecules that differ only in their weights, as in a sweep of `coupling`, share a plan."""
    origin, target = np.frombuffer(ends, np.int32).reshape(2, -1)
    return plan_reduction(neighbours(origin, target, size), reference, max_entries)


@dataclass(frozen=True, eq=False)
class Network:
    """States, transitions and counters, with nothing of the circuit behind them.

    The weights of the moves are their rates, unless a method is also given factors for their kinds.
    """

    size: int
    moves: Transitions
    counts: Floats
    """[kind, counter]"""
    rounding: float = 0.0
    """The relative error of a rate, with a margin for that of the reduction."""
    underflows: bool = False
    """Whether a rate of zero may stand for a positive one."""
    max_prefactor: float = 1.0
    """The largest prefactor of a rate, which bounds the error from underflow."""
    _plans: dict[tuple[int, int], EliminationPlan | None] = field(default_factory=dict, init=False)

    @functools.cached_property
    def start(self) -> Integers:
        return self.moves.starts(self.size)

    @functools.cached_property
    def _links(self) -> sparse.csr_array:
        return neighbours(self.moves.origin, self.moves.target, self.size)

    def plan(self, reference: int, max_entries: int) -> EliminationPlan | None:
        if len(self.moves.kind) > 2 * max_entries:
            return None
        try:
            return self._plans[reference, max_entries]
        except KeyError:
            if len(self.moves.kind) <= _SHARED_MOVES:
                ends = np.array(self.moves[:2], np.int32).tobytes()
                plan = _shared_plan(ends, self.size, reference, max_entries)
            else:
                plan = plan_reduction(self._links, reference, max_entries)
        if plan and len(plan.later) * len(self._plans) > _CACHED_ENTRIES:
            self._plans.clear()
        self._plans[reference, max_entries] = plan
        return plan

    def rates(self, factors: Floats) -> Floats:
        return np.maximum(factors, 0)[self.moves.kind] * self.moves.weight

    def gauged(self, counter: int, potential: Floats | None) -> Floats:
        """[transition] The counts, plus the differences of a potential [state, counter]."""
        count = self.counts[:, counter][self.moves.kind]
        if potential is not None:
            count += potential[self.moves.target, counter] - potential[self.moves.origin, counter]
        return count

    def restricted(self, states: Integers, kept: NDArray[np.bool_] | None = None) -> "Network":
        """The part on `states`, numbered in their order. By default all its rates are `kept`."""
        number = np.full(self.size, -1, np.int32)
        number[states] = np.arange(len(states))
        moves = self.moves._replace(
            origin=number[self.moves.origin], target=number[self.moves.target]
        )
        if kept is None:
            kept = (moves.origin >= 0) & (moves.target >= 0) & (moves.weight > 0)
        return dataclasses.replace(self, size=len(states), moves=moves.select(kept))

    def with_weights(self, weight: Floats) -> "Network":
        return dataclasses.replace(self, moves=self.moves._replace(weight=weight))

    def graph(self, weight: Floats) -> sparse.csr_array:
        """[origin, target] The sum of those of `weight` [transition] that are above zero."""
        kept = weight > 0
        ends = self.moves.origin[kept], self.moves.target[kept]
        return sparse.csr_array((weight[kept], ends), shape=(self.size, self.size))

    def dense(self, weight: Floats) -> Floats:
        """[origin, target] The sum of `weight` [transition]."""
        cell = self.moves.origin.astype(int) * self.size + self.moves.target
        return sum_by(cell, weight, self.size**2).reshape(self.size, self.size)

    def per_time(self, values: Floats) -> Floats:
        """[state, column] The sum of weight · `values` [transition, column] out of each state."""
        origin, number = self.moves.origin, len(values)
        entries = self.moves.weight, (origin, np.arange(number))
        return sparse.csr_array(entries, shape=(self.size, number)) @ values

    def meters(self, rates: Floats) -> Floats:
        """[2, counter, state] The net and the gross counts per time, for `rates` [transition]."""
        meters = np.zeros((2, self.counts.shape[1], self.size))
        _add_counts(self.moves, rates, np.ascontiguousarray(self.counts, float), meters)
        return meters

    @functools.cached_property
    def move_counts(self) -> Floats:
        """[transition, counter]"""
        return self.counts[self.moves.kind]

    def net_counts(self, flux: Floats, probability: Floats) -> tuple[Floats, Floats]:
        """Counts [transition, counter] that vanish on the busiest moves, and the gauge.

        They are counts + gauge[target] − gauge[origin]. Hops back and forth then cancel exactly, so
        that tiny currents keep their digits.
        """
        gauge = self.gauge(flux, probability)
        return self.move_counts + gauge[self.moves.target] - gauge[self.moves.origin], gauge

    def accurate_counts(self, hops: Floats, probability: Floats) -> tuple[Floats, Floats]:
        """`net_counts` if most `hops` [transition] cancel, or else the plain ones and no gauge."""
        counts = self.move_counts
        if (hops @ np.abs(counts) <= 1e3 * np.maximum(np.abs(hops @ counts), 1)).all():
            return counts, np.zeros((self.size, counts.shape[1]))
        return self.net_counts(hops, probability)

    def gauge(self, flux: Floats, probability: Floats) -> Floats:
        """[state, counter] That of `net_counts`. It is zero in the likeliest state."""
        gauge = tree_potentials(self.moves, flux, self.counts, self.size)
        return gauge - gauge[probability.argmax()]


@lean
def _add_counts(moves: Transitions, rates: Floats, counts: Floats, meters: Floats) -> None:
    for move in range(len(rates)):
        origin, kind = np.uint32(moves.origin[move]), np.uint32(moves.kind[move])
        for counter in range(np.uint64(counts.shape[1])):
            charge = counts[kind, counter] * rates[move]
            meters[0, counter, origin] += charge
            meters[1, counter, origin] += abs(charge)


class Statistics(NamedTuple):
    """Each is [point, ...]."""

    probability: Floats
    outflow: Floats
    """[point, state] The flux to other states."""
    flux: Floats
    """[point, kind]"""
    cumulants: Floats
    """[point, counter, order]"""
    fano: Floats
    """[point, counter] Kept apart, as it is known even where the cumulants underflow."""
    unresolved: NDArray[np.bool_]
    """[point, counter, order] Whether the error may exceed the tolerance."""
    underflowed: NDArray[np.bool_]
    """Whether numbers too small for a double may be to blame."""
    residual: Floats
    """The largest |inflow − outflow| / outflow of a state."""
    flux_error: Floats
    """The relative error of the fluxes. Infinite where the probabilities cannot be trusted."""

    def put(self, rows: Integers | list[int], other: "Statistics") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs

    def take(self, rows: NDArray | list[int]) -> "Statistics":
        return Statistics._make(values[rows] for values in self)

    def doubts(self, reversible: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """`unresolved`, but for the odd cumulants of `reversible` points, which are zero."""
        doubts = self.unresolved.copy()
        doubts[reversible, :, ::2] = False
        return doubts

    def accepted(self, reversible: NDArray[np.bool_]) -> NDArray[np.bool_]:
        return np.isfinite(self.flux_error) & ~self.doubts(reversible).any(axis=(1, 2))


def blank_statistics(network: Network, points: int, order: int) -> Statistics:
    kinds, counters = network.counts.shape
    shapes = [(network.size,), (network.size,), (kinds,), (counters, order), (counters,), (), ()]
    numbers = [np.full((points, *shape), np.nan) for shape in shapes]
    flags = np.ones((points, counters, order), dtype=bool), np.zeros(points, dtype=bool)
    return Statistics._make([*numbers[:5], *flags, *numbers[5:]])


def exceeds_tolerance(log_size: Floats, log_error: Floats, tight: bool) -> NDArray[np.bool_]:
    """[..., order] from the logarithms of the cumulants' sizes and errors."""
    order, scale = log_size.shape[-1], log_size.copy()
    scale[..., 2:] = np.maximum(scale[..., 2:], scale[..., 1:2])  # These may pass through zero.
    allowed = scale + np.log(np.where(tight & (np.arange(order) < 2), TOLERANCE, LOOSE_TOLERANCE))
    if order == 1:
        allowed = np.maximum(allowed, np.log(SMALLEST_CURRENT))
    return ~(log_error <= allowed) | np.isposinf(scale)


def fano_of(cumulants: NDArray) -> Floats:
    if cumulants.shape[-1] < 2:
        return np.full(cumulants.shape[:-1], np.nan)
    return quotient(cumulants[..., 1], cumulants[..., 0])
