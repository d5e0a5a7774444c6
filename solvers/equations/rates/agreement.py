"""What all closed classes of states agree on, which is known wherever the circuit starts."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.island_ranges import SolvedPoints
from solvers.equations.rates.problem import Solution
from solvers.equations.rates.variables import describe
from solvers.execution.blocks import Block, Variables
from solvers.linear.closed_classes import common
from solvers.linear.network import TOLERANCE
from solvers.linear.types import Integers

_EXACT_WHEN_SMALL = ("current", "activity", "cumulant", "fano", "heat_current")
"""Any other variable may be off by the rounding error of its largest entry."""
_MAX_NUMBERS = 5_000_000


def described(solved: SolvedPoints, points: Integers, request: SteadyRequest) -> Iterator[Block]:
    """As `describe`, also for points with several classes. `points` labels `solved.rows`."""
    is_unique = np.equal(solved.solution.classes, np.array(None))
    if is_unique.all():
        yield describe(solved, points[solved.rows], request)
        return
    if is_unique.any():
        yield from described(solved.take(is_unique), points, request)
    by_chain: dict[int, list[int]] = {}
    for index in np.flatnonzero(~is_unique).tolist():
        by_chain.setdefault(id(solved.solution.classes[index].chain), []).append(index)
    for indices in by_chain.values():
        size = sum(solved.solution.classes[index].each.probability.size for index in indices)
        for part in np.array_split(indices, min(1 + size // _MAX_NUMBERS, len(indices))):
            yield _agreed_block(solved.take(part), points, request)


def by_class(solved: SolvedPoints) -> tuple[SolvedPoints, Integers]:
    """The same with a point for each class of each point, and where each one's classes start."""
    classes = solved.solution.classes
    counts = [len(found.each.residual) for found in classes]
    each = Solution._make(map(np.concatenate, zip(*(found.each for found in classes), strict=True)))
    repeated = solved.take(np.repeat(np.arange(len(counts)), counts))
    return repeated._replace(chain=classes[0].chain, solution=each), np.cumsum([0, *counts[:-1]])


def agreed(variables: Variables, starts: Integers, tolerance: float = TOLERANCE) -> Variables:
    """Each run of points from one of `starts` as one point, with NaN where they differ."""

    def merged(name: str, item: xr.Variable) -> xr.Variable:
        if name == "residual":
            return xr.Variable(item.dims, np.maximum.reduceat(item.data, starts), item.attrs)
        floor = 0.0 if name in _EXACT_WHEN_SMALL else tolerance * 1e-3
        return xr.Variable(item.dims, common(item.data, starts, tolerance, floor), item.attrs)

    return {n: merged(n, item) if "point" in item.dims else item for n, item in variables.items()}


def _agreed_block(solved: SolvedPoints, points: Integers, request: SteadyRequest) -> Block:
    each, starts = by_class(solved)
    block = describe(each, points[each.rows], request)
    probability, keys, _ = block.notes["joint"]
    notes = {
        "joint": (common(probability, starts, TOLERANCE), keys, solved.shift),
        # What all classes agree on is as good as it is in the class that is least cut short.
        "truncation": np.minimum.reduceat(block.notes["truncation"], starts),
    }
    variables = agreed(block.variables, starts)
    return Block(points[solved.rows], solved.solution.status, variables, {**block.notes, **notes})
