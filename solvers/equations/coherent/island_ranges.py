"""The charges that each island may have beside molecules with coherences."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fcblock.errors import SolverError
from fcblock.model.dissipators import Approach
from fcblock.model.initial_state import stated_states
from fcblock.model.joint_blocks import JointBlocks, blocks_within, own_blocks
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from solvers.equations.coherent.generator import Generator, Layout
from solvers.equations.coherent.stationary import Stationary, batches
from solvers.equations.coherent.variables import at_edge
from solvers.equations.formulation import SteadyRequest
from solvers.equations.interface import MAX_DENSE
from solvers.equations.rates.island_ranges import first_ranges
from solvers.linear.types import Floats, Integers

MAX_ELEMENTS = 1_100_000
EDGE_PROBABILITY = 1e-14
"""What the end of a range may have. These equations resolve no smaller share of the hops."""


def blocks_for(
    model: Structure, low: Integers, high: Integers, numbers: Numbers | None = None
) -> JointBlocks:
    """With each island from `low` to `high` [site]. A SolverError if they would be too large."""
    islands = np.flatnonzero(model.site_spectrum == ISLAND)
    sizes = [[len(rows) for rows in own.levels] for own in own_blocks(model, numbers).values()]
    charges = math.prod((high - low + 1)[islands].tolist())
    for power, limit, what in ((1, MAX_DENSE, "populations"), (2, MAX_ELEMENTS, "elements")):
        count = charges * math.prod(sum(size**power for size in own) for own in sizes)
        if count > limit:
            raise SolverError(
                f"The density matrix would have {count:,} {what}; the limit is {limit:,}. Keep "
                'fewer levels or sites, or use solvers.simulate or approach="pauli".'
            )
    ranges = tuple(zip(low[islands].tolist(), high[islands].tolist(), strict=True))
    return blocks_within(model, ranges, numbers)


def widening(
    layout: Layout, states: Floats, free: Any, limit: float = EDGE_PROBABILITY
) -> Integers:
    """[point, end, site] How far the ends of the `free` islands' ranges should move outwards."""
    low, high = layout.states.min(axis=0), layout.states.max(axis=0)
    ends = at_edge(layout) & (layout.states == np.array([low, high])[:, None])
    weight = np.einsum("pa,eas->pes", np.abs(states[:, layout.diagonal]), ends * 1.0)
    is_free = np.isin(np.arange(len(low)), free)
    return (weight > limit) * is_free * (1 + (high - low) // 4)


def stationary_within_ranges(
    model: Structure, numbers: Numbers, approach: Approach, request: SteadyRequest
) -> Iterator[tuple[Integers, Stationary | SolverError]]:
    """Some points at a time, and their solution, once no island's range is too narrow."""
    low, high, _, free = first_ranges(model, numbers, request)
    start: Mapping[int, int] = stated_states(model, request.initial or {})
    pending = np.arange(numbers.size)
    while pending.size:
        ends = np.hstack([low, high])[pending]
        is_alike = (ends == ends[0]).all(axis=1)
        points, pending = pending[is_alike], pending[~is_alike]
        try:
            blocks = blocks_for(model, low[points[0]], high[points[0]], numbers)
        except SolverError as error:
            yield points, error
            continue
        for rows, generator in batches(blocks, numbers.take(points), approach):
            request.check_interrupt()
            own = points[rows]
            with np.errstate(all="ignore"):
                stationary = Stationary(generator, start)
            if free:
                moves = widening(stationary.layout, stationary.state, free)
                low[own], high[own] = low[own] - moves[:, 0], high[own] + moves[:, 1]
                again = moves.any(axis=(1, 2))
                pending, own = np.append(pending, own[again]), own[~again]
                if own.size and again.any():
                    with np.errstate(all="ignore"):
                        stationary = Stationary(
                            Generator(blocks, numbers.take(own), approach), start
                        )
            if own.size:
                yield own, stationary
