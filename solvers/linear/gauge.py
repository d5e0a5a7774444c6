"""Count charge so that hops back and forth cancel exactly."""

from typing import Any

import numpy as np

from fcblock.jit import lean
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers


def tree_potentials(moves: Transitions, flux: Floats, counts: Floats, size: int) -> Floats:
    """[state, counter] φ such that count + φ[target] − φ[origin] is zero on the busiest moves.

    Adding such a difference changes no cumulant. With it zero on the spanning tree of greatest
    flux, only moves that close a loop are counted, and each is the rarest step of its loop. So
    what is left to subtract is whole loops, forwards and backwards. `counts` is [kind, counter].
    """
    potential = np.zeros((size, counts.shape[1]))
    offset = np.zeros_like(potential)
    parent, members = np.arange(size), np.ones(size, dtype=np.int64)
    busiest = np.argsort(-flux)
    _kruskal(moves, busiest, np.ascontiguousarray(counts), parent, members, offset, potential)
    return potential


@lean
def _kruskal(
    moves: Transitions,
    busiest: Integers,
    counts: Floats,
    parent: Integers,
    members: Integers,
    offset: Floats,
    potential: Floats,
) -> None:
    """Union-find in which `offset` is a state's potential less that of its parent."""
    for move in busiest:
        origin, target = np.int64(moves.origin[move]), np.int64(moves.target[move])
        low, high = origin, target
        while parent[low] != low:
            low = parent[low]
        while parent[high] != high:
            high = parent[high]
        if low == high:
            continue
        child, root, sign = (low, high, 1.0) if members[low] < members[high] else (high, low, -1.0)
        for counter in range(counts.shape[1]):
            step = _height(target, counter, parent, offset) + counts[moves.kind[move], counter]
            offset[child, counter] = sign * (step - _height(origin, counter, parent, offset))
        parent[child] = root
        members[root] += members[child]
    for state in range(len(parent)):
        for counter in range(counts.shape[1]):
            potential[state, counter] = _height(state, counter, parent, offset)


@lean
def _height(state: Any, counter: int, parent: Integers, offset: Floats) -> float:
    total = 0.0
    while parent[state] != state:
        total += offset[state, counter]
        state = parent[state]
    return total
