"""Closed classes: the sets of states that the system can enter but never leave."""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from fcblock.errors import SolverError
from solvers.linear.gth import reduce_network
from solvers.linear.network import SMALLEST_CURRENT, Network
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers


def closed_classes(
    network: Network, possible: NDArray[np.bool_], start: int | None = None
) -> list[Integers]:
    """The closed classes that `start` can reach by `possible` transitions, as sorted states."""
    ends = network.moves.origin[possible], network.moves.target[possible]
    shape = network.size, network.size
    return closed_classes_of(sparse.csr_array((np.ones(len(ends[0]), bool), ends), shape), start)


def closed_classes_of(graph: sparse.sparray, start: int | None = None) -> list[Integers]:
    """The same for a matrix [origin, target] with an entry for each possible move."""
    # Reversing all moves leaves the components as they are, and saves converting the matrix.
    count, label = connected_components(
        graph.T if graph.format == "csc" else graph, connection="strong"
    )
    if count == 1:
        return [np.arange(len(label))]
    origin, target = (label[ends] for ends in graph.tocoo(copy=False).coords)
    closed = np.ones(count, dtype=bool)
    closed[origin[origin != target]] = False
    if start is not None:
        reached = breadth_first_order(graph, start, return_predecessors=False)
        closed &= np.bincount(label[reached], minlength=count) > 0
    members = np.flatnonzero(closed[label])
    members = members[np.argsort(label[members], kind="stable")]
    return np.split(members, np.flatnonzero(np.diff(label[members])) + 1)


def class_network(network: Network, possible: NDArray[np.bool_], states: Integers) -> Network:
    if len(states) == network.size and possible.all():
        return network
    member = np.zeros(network.size, dtype=bool)
    member[states] = True
    return network.restricted(states, possible & member[network.moves.origin])


def absorption(network: Network, rate: Floats, classes: list[Integers], start: int) -> Floats:
    """[class] The probability that a system which begins in `start` ends in each closed class.

    These are the stationary weights of a chain in which each class is one state that leads to
    `start`.
    """
    if len(classes) == 1:
        return np.ones(1)
    size, count = network.size, len(classes)
    node = np.arange(size)
    for index, states in enumerate(classes):
        node[states] = size + index
    moving = (rate > 0) & (node[network.moves.origin] < size)
    origin = np.append(network.moves.origin[moving], size + np.arange(count)).astype(np.int32)
    target = np.append(node[network.moves.target[moving]], [start] * count).astype(np.int32)
    weight = np.append(rate[moving], np.ones(count))
    moves = Transitions(origin, target, np.zeros_like(origin), weight)
    loop = Network(size + count, moves, np.zeros((1, 0)), network.rounding, underflows=False)
    everything = np.ones(len(origin), dtype=bool)
    (states,) = closed_classes(loop, everything, start)
    result = reduce_network(
        class_network(loop, everything, states),
        np.ones((1, 1)),
        np.searchsorted(states, [start]),
        order=1,
        reversible=np.zeros(1, dtype=bool),
    )
    weights = result.probability[0, -count:]
    if not (np.isfinite(result.flux_error[0]) and weights.sum() > 0):
        raise SolverError(
            "The initial state can end in several closed classes of states, and their weights "
            "could not be found. Start in one of them, or use solvers.simulate."
        )
    return weights / weights.sum()


def common(values: Floats, starts: Integers, tolerance: float, floor: float = 0.0) -> Floats:
    """For each run of rows from one of `starts`, their value, or NaN where they differ.

    They may differ by `tolerance` of their size, or by `floor` of the run's largest entry.
    """
    least, most = np.minimum.reduceat(values, starts), np.maximum.reduceat(values, starts)
    size = np.nan_to_num(np.maximum(abs(least), abs(most)), posinf=0)
    largest = size.max(axis=tuple(range(1, size.ndim)), keepdims=True, initial=0)
    slack = tolerance * size + floor * largest + SMALLEST_CURRENT
    return np.where(most <= least + slack, values[starts], np.nan)
