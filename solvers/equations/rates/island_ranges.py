"""Solve at many points, widening each island's range until its ends carry nothing."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import InputError, unknown_name
from fcblock.model.initial_state import stated_states
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.build import TooLargeError
from solvers.equations.rates.chain import Chain
from solvers.equations.rates.dispatch import solve_chain
from solvers.equations.rates.problem import Points, Problem, Solution, problem_on
from solvers.equations.rates.state_space import choose_values, estimate_ranges
from solvers.linear.lanes import LANES
from solvers.linear.network import SMALLEST_CURRENT
from solvers.linear.types import Floats, Integers

EDGE_WEIGHT = 1e-12
"""What the end of a range may carry: as probability, and as flux over the smallest current."""

_MAX_ROUNDS = 40
_CHUNK_TRANSITIONS = 20_000_000
_MAX_CHUNK = 4096


class SolvedPoints(NamedTuple):
    """The points that were solved together."""

    rows: Integers
    chain: Chain
    numbers: Numbers
    shift: Integers
    start: Integers
    solution: Solution

    def take(self, which: NDArray | list[int]) -> "SolvedPoints":
        points = Points(self.numbers, self.shift, self.start).take(which)
        return SolvedPoints(self.rows[which], self.chain, *points, self.solution.take(which))


def solve_within_ranges(
    model: Structure, numbers: Numbers, request: SteadyRequest
) -> Iterator[SolvedPoints]:
    """Each point is in one of the solutions."""
    low, high, start, free = first_ranges(model, numbers, request)
    pending = np.arange(numbers.size)
    unfinished: list[SolvedPoints] = []
    for _ in range(_MAX_ROUNDS):
        width = (high - low)[pending].max(axis=0)
        low[pending] -= (width - (high - low)[pending]) // 2
        high[pending] = low[pending] + width
        points = Points(numbers, low.copy(), start)
        try:
            problem = _problem(model, points.take(pending), width)
        except TooLargeError:
            if not unfinished:
                raise
            break
        unfinished = []
        fitting = _CHUNK_TRANSITIONS // (len(problem.chain.transitions.kind) + 1)
        step = min(_MAX_CHUNK, max(fitting - fitting % LANES, LANES if fitting > 15 else 1))
        for first in range(0, len(pending), step):
            request.check_interrupt()
            rows = pending[first : first + step]
            chosen = points.take(rows)
            solution = solve_chain(problem, chosen, request)
            solved = SolvedPoints(rows, problem.chain, *chosen, solution)
            moves = _range_moves(solved, free, may_shrink=not request.initial)
            again = np.asarray(moves.any(axis=(1, 2)))
            if not again.any():
                yield solved
                continue
            low[rows] -= moves[:, :, 0]
            high[rows] += moves[:, :, 1]
            unfinished.append(solved.take(again))
            if not again.all():
                yield solved.take(~again)
        if not unfinished:
            return
        pending = np.concatenate([solved.rows for solved in unfinished])
    yield from unfinished  # Their edge weights tell the caller to warn.


def _problem(model: Structure, points: Points, width: Integers) -> Problem:
    keep = {site: [points.start[0, site]] for site in model.molecule_sites}
    keep = {site: levels for site, levels in keep.items() if levels[0] >= 0}
    values = choose_values(model, points.numbers, 0 * width, width, shift=points.shift, keep=keep)
    return problem_on(model, values, points.numbers)


def first_ranges(
    model: Structure, numbers: Numbers, request: SteadyRequest
) -> tuple[Integers, Integers, Integers, list[int]]:
    """[point, site] The ends of the ranges and the initial state; and the islands left to us."""
    low, high = estimate_ranges(model, numbers)
    is_island = model.site_spectrum == ISLAND
    start = np.where(is_island, (low + high) // 2, -1)
    if request.initial:
        for site, state in stated_states(model, request.initial).items():
            start[:, site] = state
        low = np.where(is_island, np.minimum(low, start - 1), 0)
        high = np.where(is_island, np.maximum(high, start + 1), 0)
    free = {model.sites[site]: int(site) for site in np.flatnonzero(is_island)}
    islands = list(free)
    for name, (least, most) in (request.ranges or {}).items():
        if name not in free:
            raise unknown_name("island", name, islands, "island_ranges")
        site = free.pop(name)
        low[:, site], high[:, site] = least, most
        if name in (request.initial or {}) and not least <= start[0, site] <= most:
            raise InputError(f"initial[{name!r}] lies outside island_ranges[{name!r}]. Widen that.")
        start[:, site] = np.clip(start[:, site], least, most)
    return low, high, start, list(free.values())


def smallest_current(solution: Solution) -> Floats:
    """[point] The least current that flows, or where none does, the least activity."""
    current = np.abs(solution.cumulants[:, 0])
    flows = np.where(current > 0, current, solution.activity)
    return np.maximum(np.where(flows > 0, flows, np.inf).min(axis=1), SMALLEST_CURRENT)


def _range_moves(solved: SolvedPoints, free: list[int], may_shrink: bool) -> Integers:
    """[point, site, end] How far outwards each end should move."""
    solution = solved.solution
    moves = np.zeros(solution.escape.shape, dtype=np.int64)
    for site in free:
        marginal = solved.chain.marginal(solution.probability, site)
        for end, inwards in enumerate((marginal, marginal[:, ::-1])):
            escape = solution.escape[:, site, end]
            with np.errstate(all="ignore"):
                weight = np.maximum(inwards[:, 0], escape / smallest_current(solution))
                steps = np.log(weight / EDGE_WEIGHT) / np.log(inwards[:, 1] / inwards[:, 0])
            steps = np.where(steps > 0, np.minimum(steps, marginal.shape[1]), marginal.shape[1])
            steps = np.where(inwards[:, 0] < 1e-4, steps, np.minimum(steps, marginal.shape[1] // 2))
            moves[:, site, end] = np.where((weight > EDGE_WEIGHT) & (escape > 0), np.ceil(steps), 0)
        # A range that is far off moves rather than grows.
        for end, inwards in enumerate((marginal, marginal[:, ::-1])):
            far_off = may_shrink & (inwards[:, -1] > 0.01) & (moves[:, site, 1 - end] > 0)
            spare = np.maximum((np.cumsum(inwards, axis=1) < EDGE_WEIGHT**2).sum(axis=1) - 1, 0)
            moves[:, site, end] -= np.where(far_off & (moves[:, site, end] == 0), spare, 0)
    return moves
