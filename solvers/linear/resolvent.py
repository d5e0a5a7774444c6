"""Solve (s − W) x = b for a large rate matrix W, as implicit time steps and noise spectra need.

States are merged along their greatest fluxes, about four at a time, until the chain is narrow
enough for banded elimination. One multigrid cycle over these levels gives a rough solution, and the
generalised conjugate residual method combines such solutions. A chain that is narrow to begin with
is solved at once. Every x here sums to zero, so s may be as small as one likes.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fcblock.jit import inline, lean
from solvers.linear.gth_banded import Band, reduce_states, solve_forward
from solvers.linear.lanes import flush_subnormals, restore_mode
from solvers.linear.multigrid import FLOOR, Indices, Level, paired, relax, restrict
from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.types import Floats, Integers

Vector: TypeAlias = NDArray[Any]
"""[state] Real or complex, as s is."""

_MAX_CYCLES = 30
_COARSENING = 0.4  # If pairing leaves a greater share of the states, the pairs are paired.
_DAMPED = 0.25  # A state that is left at a lower rate than this times |s| is mostly killed.
_MILD = 4  # If no state is left at a higher rate than this times |s|, sweeps alone converge fast.
_RANGE = 5  # The groups serve while s stays within this factor.
_NONE = np.int32(-1)
_BAND_WORK = 200  # Multiplications for each link, at which elimination costs as much as cycles.
_MAX_BAND_ENTRIES = 50_000_000
_REGROUP = 100  # Cycles, which cost several times as much as grouping the states anew.


class _Links:
    """The pattern of one level, sorted by target and then by origin."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        self.size = pattern.shape[0]
        self.start, self.origin = pattern.indptr.astype(np.int32), pattern.indices.astype(np.int32)
        self.middle = self.start[:-1] + np.bincount(
            self.target[self.origin < self.target], minlength=self.size
        ).astype(np.int32)
        """[state] Its first link from a later state."""

    @functools.cached_property
    def target(self) -> Indices:
        return np.repeat(np.arange(self.size, dtype=np.int32), np.diff(self.start))

    def matrix(self, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, self.origin, self.start), shape=(self.size, self.size))

    def banded(self, budget: float, solves: int) -> tuple[Integers, Band] | None:
        """An order of elimination and its band, if that and the `solves` are within the budget."""
        if len(self.origin) ** 2 / self.size > 4 * budget:  # The band holds at least the links.
            return None
        order = reverse_cuthill_mckee(self.matrix(np.ones(len(self.origin), bool)))
        place = np.argsort(order).astype(np.int32)
        band = Band(self.size, place[self.origin], place[self.target])
        entries = band.shape[0] * band.shape[1]
        fits = band.work + solves * entries <= budget and entries <= _MAX_BAND_ENTRIES
        return (order, band) if fits else None

    def coarser(self, flux: Floats, killed: Floats) -> tuple[Level, "_Links", Floats]:
        """The way to the next level, its links, and their fluxes. `killed` [state] is |s| p.

        A state that is mostly killed does not follow its neighbours, and would hold them back.
        """
        coarse, group, merged = self.matrix(flux), np.arange(self.size), None
        for _ in range(2):
            level, coarse = paired(coarse, coarse.sum(axis=0) < _DAMPED * sum_by(group, killed))
            group = level.group[group]
            merged = level.merged if merged is None else np.append(level.merged, _NONE)[merged]
            if coarse.shape[0] <= _COARSENING * self.size:
                break
        numbers = (np.arange(coarse.nnz), coarse.indices, coarse.indptr)
        pattern = sparse.csr_array(numbers, shape=coarse.shape).sorted_indices()
        place = np.full(coarse.nnz + 1, -1, np.int32)  # The extra entry takes −1 to −1.
        place[pattern.data] = np.arange(coarse.nnz)
        level = Level(self.start, self.origin, group, place[merged])
        return level, _Links(pattern), coarse.data[pattern.data]


class _System(NamedTuple):
    """s − W on one level."""

    start: Indices
    middle: Indices
    origin: Indices
    rate: Floats
    inverse: Vector
    """[state] Of the diagonal."""


class Resolvent:
    """For one set of moves, whose rates may change between solves."""

    def __init__(self, size: int, moves: Transitions) -> None:
        moving = moves.origin != moves.target
        ends = moves.target[moving], moves.origin[moving]
        pattern = sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape=(size, size))
        self._links = [_Links(pattern)]
        self._link_of = np.zeros(len(moving), np.int32)
        _find_links(self._links[0].start, self._links[0].origin, moves, self._link_of)
        self._bottom = self._links[0].banded(_BAND_WORK * pattern.nnz + 1e6, 6)
        self._is_narrow = self._bottom is not None
        self._levels: list[Level] = []
        self._s_range = (0.0, 0.0)
        self._wear = math.inf
        """The cycles since the states were grouped. Poor ones count several times."""
        self._gain = 1.0
        """By how much a cycle has lately underestimated an error."""

    def set_rates(self, rates: Floats) -> None:
        """[transition]"""
        links = self._links[0]
        self._rate, self.leaving = np.zeros(len(links.origin)), np.zeros(links.size)
        _collect(self._link_of, links.origin, rates, self._rate, self.leaving)

    def change(self, probability: Floats) -> Floats:
        """W p, summed in twice the precision, so that slow flows survive beside fast ones."""
        links, (total, lost) = self._links[0], np.zeros((2, len(probability)))
        _net_flow(links.start, links.origin, self._rate, probability, total, lost)
        return total + lost

    def smoothed(self, s: float, probability: Floats) -> Floats:
        """Weights for `prepare` from a rough probability, whose holes would make false traps."""
        if self._is_narrow or self.leaving.max() <= _MILD * s:
            return probability
        links, source, weight = self._links[0], s * probability, probability.copy()
        level = Level(links.start, links.origin, links.start, links.origin)  # Groups play no part.
        relax(level, self._rate, s + self.leaving, source, weight, 2)
        return weight / weight.sum()

    def prepare(self, s: complex, probability: Floats) -> None:
        """Set s. The solutions should be nearly in proportion to `probability` among neighbours."""
        self._weight = np.maximum(probability, FLOOR)
        self._systems: list[_System] = []
        self._shares: list[Floats] = []
        self._eliminated: Callable[[Vector, complex], Vector] | None = None
        weight, rate, leaving = self._weight, self._rate, self.leaving
        is_stale = self._wear >= _REGROUP or not self._s_range[0] <= abs(s) <= self._s_range[1]
        if is_stale and not self._is_narrow and leaving.max() > _MILD * abs(s):
            self._group(abs(s))
        for depth in range(len(self._links)):
            links = self._links[depth]
            if depth == len(self._levels) and self._bottom:
                self._eliminated = _eliminated(*self._bottom, rate, s, weight, leaving)
            with np.errstate(divide="ignore", invalid="ignore"):  # Only where elimination serves.
                inverse = 1 / (s + leaving)
            self._systems.append(_System(links.start, links.middle, links.origin, rate, inverse))
            if self._eliminated or leaving.max() <= _MILD * abs(s):
                return
            level, coarse = self._levels[depth], self._links[depth + 1]
            grouped, coarse_rate = sum_by(level.group, weight), np.zeros(len(coarse.origin))
            self._shares.append(weight / grouped[level.group])
            restrict(level, rate, self._shares[-1], coarse_rate)
            weight, rate = grouped, coarse_rate
            leaving = sum_by(coarse.origin, rate, coarse.size)

    def _group(self, killing: float) -> None:
        del self._links[1:], self._levels[:]
        self._wear, self._gain, self._bottom = 0.0, 1.0, None
        self._s_range, killed = (killing / _RANGE, killing * _RANGE), killing * self._weight
        flux = np.maximum(self._rate * self._weight[self._links[0].origin], 1e-305)
        budget = 0.1 * _BAND_WORK * len(flux) + 1e6
        while self._bottom is None:
            level, links, flux = self._links[-1].coarser(flux, killed)
            killed = sum_by(level.group, killed)
            self._levels.append(level)
            self._links.append(links)
            self._bottom = links.banded(budget if len(flux) else np.inf, 8 * 2 ** len(self._levels))

    def solve(
        self, b: Vector, error_of: Callable[[Vector], float], negligible: float
    ) -> tuple[Vector, bool]:
        """x for a `b` that sums to zero, and whether `error_of` its error is at most one.

        Errors count in relation to each state's probability, unless the state has a `negligible`
        share of both the probability and the flux.
        """
        activity = self.leaving @ self._weight + FLOOR
        unit = np.sqrt(self._weight + negligible * activity / (activity + self.leaving))
        x, rough = np.zeros_like(b), self._rough(b)
        steps, effects = np.empty((2, _MAX_CYCLES, len(b)), b.dtype)
        self._gain = max(1.0, 0.9 * self._gain)
        for count in range(_MAX_CYCLES):
            error = self._gain * error_of(rough)
            # One cycle alone cannot tell how good a cycle is.
            if error <= (1 if count else 1e-2) or not math.isfinite(error):
                break
            step, image = rough / np.abs(rough / unit).max(), np.empty_like(b)
            _apply(self._systems[0], step, image)
            effect = self._rough(image) / unit
            overlap = (effects[:count] @ effect.conj()).conj()
            effect -= overlap @ effects[:count]
            length = np.linalg.norm(effect)
            effects[count] = effect / length
            steps[count] = (step - overlap @ steps[:count]) / length
            self._gain = max(self._gain, float(np.linalg.norm(steps[count] / unit)))
            amount = np.vdot(effects[count], rough / unit)
            x += amount * steps[count]
            rough = rough - amount * unit * effects[count]
        self._wear += (count + 1) * max(1.0, self._gain / 5) if error <= 1 else math.inf
        return x + rough, error <= 1

    def _rough(self, b: Vector) -> Vector:
        x = self._cycle(b - b.sum() * self._weight, 0.0, 0)
        return x - x.sum() * self._weight

    def _cycle(self, b: Vector, total: complex, depth: int) -> Vector:
        """Roughly the solution on one level. Its `total` is given, as Σb/s would lose it."""
        system, last = self._systems[depth], len(self._systems) - 1
        if depth == last and self._eliminated:
            return self._eliminated(b, total)
        x, residual = np.empty_like(b), np.empty_like(b)
        _sweep_up(system, b, x, residual)
        if depth < last:
            group, coarse = self._levels[depth].group, self._systems[depth + 1]
            coarse_b, missing = np.zeros(len(coarse.inverse), b.dtype), total - x.sum()
            np.add.at(coarse_b, group, residual)
            correction = self._cycle(coarse_b, missing, depth + 1)
            if depth + 1 < last:
                image = np.empty_like(coarse_b)
                _apply(coarse, correction, image)
                correction += self._cycle(coarse_b - image, missing - correction.sum(), depth + 1)
            x += self._shares[depth] * correction[group]
        _sweep_down(system, b, x)
        return x


def _eliminated(
    order: Integers, band: Band, rate: Floats, s: complex, weight: Floats, leaving: Floats
) -> Callable[[Vector, complex], Vector]:
    """A function that gives the exact solution from b and the solution's sum.

    The likeliest state gets a drain, which keeps the matrix regular. What that takes is fed back.
    """
    killing, anchor = np.full(len(order), s), weight[order].argmax()
    killing[anchor] += leaving[order[anchor]] + abs(s) or 1.0
    reduced, pivot = band.filled(rate).astype(killing.dtype, copy=False), np.empty_like(killing)
    reduce_states(reduced, band.last, killing.dtype.type(1), killing, pivot)
    fed = np.zeros_like(pivot)
    fed[anchor] = 1
    solve_forward(reduced, band.last, pivot, fed)
    fed /= fed.sum()

    def solve(b: Vector, total: complex) -> Vector:
        ordered, x = b[order], np.empty_like(b)
        solve_forward(reduced, band.last, pivot, ordered)
        x[order] = ordered + (total - ordered.sum()) * fed
        return x

    return solve


@lean
def _find_links(start: Indices, origin: Indices, moves: Transitions, link_of: Indices) -> None:
    """By bisection. A move that ends where it starts gets −1."""
    for move in range(len(link_of)):
        low, high = start[moves.target[move]], start[moves.target[move] + 1]
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if origin[middle] <= moves.origin[move] else (low, middle)
        link_of[move] = -1 if moves.origin[move] == moves.target[move] else low


@lean
def _collect(
    link_of: Indices, origin: Indices, rates: Floats, rate: Floats, leaving: Floats
) -> None:
    for move in range(len(rates)):
        if link_of[move] >= 0:
            rate[np.uint32(link_of[move])] += rates[move]
    for link in range(len(rate)):
        leaving[np.uint32(origin[link])] += rate[link]


@lean
def _net_flow(
    start: Indices, origin: Indices, rate: Floats, x: Floats, total: Floats, lost: Floats
) -> None:
    """`lost` collects the rounding errors of `total`, by Knuth's exact sum of two numbers."""
    mode = flush_subnormals()
    for state in range(len(x)):
        gained = error = 0.0
        for link in range(np.uint64(start[state]), np.uint64(start[state + 1])):
            source = np.uint32(origin[link])
            flow = rate[link] * x[source]
            gained, rounding = _two_sum(gained, flow)
            error += rounding
            total[source], rounding = _two_sum(total[source], -flow)
            lost[source] += rounding
        total[state], rounding = _two_sum(total[state], gained)
        lost[state] += error + rounding
    restore_mode(mode)


@inline
def _two_sum(a: float, b: float) -> tuple[float, float]:
    total = a + b
    part = total - a
    return total, (a - (total - part)) + (b - part)


@inline
def _inflow(system: _System, first: int, end: int, x: Vector) -> Any:
    total = 0 * system.inverse[0]
    for link in range(np.uint64(first), np.uint64(end)):
        total += system.rate[link] * x[np.uint32(system.origin[link])]
    return total


@lean
def _apply(system: _System, x: Vector, image: Vector) -> None:
    mode = flush_subnormals()
    for i in range(len(x)):
        gain = _inflow(system, system.start[i], system.start[i + 1], x)
        image[i] = x[i] / system.inverse[i] - gain
    restore_mode(mode)


@lean
def _sweep_up(system: _System, b: Vector, x: Vector, residual: Vector) -> None:
    """Gauss-Seidel from x = 0, and what it leaves of b."""
    mode = flush_subnormals()
    for i in range(len(x)):
        x[i] = (b[i] + _inflow(system, system.start[i], system.middle[i], x)) * system.inverse[i]
    for i in range(len(x)):
        residual[i] = _inflow(system, system.middle[i], system.start[i + 1], x)
    restore_mode(mode)


@lean
def _sweep_down(system: _System, b: Vector, x: Vector) -> None:
    mode = flush_subnormals()
    for i in range(len(x) - 1, -1, -1):
        x[i] = (b[i] + _inflow(system, system.start[i], system.start[i + 1], x)) * system.inverse[i]
    restore_mode(mode)
