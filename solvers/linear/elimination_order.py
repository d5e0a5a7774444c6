"""Choose the order in which states are eliminated, and find the matrix entries that this fills in.

Both depend only on which states are linked, so a sweep needs them once. A *step* eliminates one
state, and a *panel* is PANEL consecutive steps, which the kernel takes together for speed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from fcblock.jit import lean

Indices = NDArray[np.int32]

PANEL = 4


class EliminationPlan(NamedTuple):
    """For the state `order[step]`, its neighbours that go before it and those that go after it."""

    order: Indices
    earlier_start: Indices
    earlier: Indices
    later_start: Indices
    later: Indices
    bundled: NDArray[np.bool_]
    """[step] Whether this step and the next three have the same neighbours beyond those four."""
    panel_start: Indices
    panel: Indices
    """For each PANEL consecutive steps, the steps before them all that any of them neighbours."""

    @property
    def work(self) -> float:
        """The number of multiplications."""
        return float(np.square(np.diff(self.later_start), dtype=float).sum())


def neighbours(origin: Indices, target: Indices, size: int) -> sparse.csr_array:
    links = sparse.csr_array((np.ones(len(origin), bool), (origin, target)), shape=(size, size))
    return links + links.T


def plan_reduction(
    links: sparse.csr_array, reference: int, max_entries: int
) -> EliminationPlan | None:
    """Eliminate from the farthest state inwards to `reference`. None if that fills too much.

    This is the reverse Cuthill-McKee order. It keeps a ladder of island charges banded, and
    removes one charge state of a molecule with no fill among its levels.
    """
    size = links.shape[0]
    if links.nnz > 2 * max_entries + size:
        return None
    connected = breadth_first_order(links, reference, return_predecessors=False)
    apart = np.setdiff1d(np.arange(size), connected, assume_unique=True)
    order = np.concatenate([apart, connected[::-1]]).astype(np.int32)
    step_of = np.argsort(order).astype(np.int32)
    start = np.zeros(size + 1, np.int32)
    steps = np.empty(min(max_entries, size * size // 2), np.int32)
    parent, seen = np.full((2, size), -1, np.int32)
    pattern = links.indptr.astype(np.int32), step_of[links.indices]
    if not _fill(*pattern, order, parent, seen, start, steps):
        return None
    entries = (np.ones(start[-1], bool), steps[: start[-1]], start)
    later = sparse.csr_array(entries, shape=(size, size)).tocsc()
    earlier = later.tocsr()  # Converting back sorts each row.
    first = np.repeat(np.arange(size) // PANEL, np.diff(earlier.indptr))
    before = earlier.indices < PANEL * first
    pairs = first[before], earlier.indices[before]
    panel = sparse.csr_array((earlier.data[before], pairs), shape=(size // PANEL + 1, size))
    return EliminationPlan(
        order,
        earlier.indptr.astype(np.int32),
        order[earlier.indices],
        later.indptr.astype(np.int32),
        order[later.indices],
        _bundles(later.indptr, later.indices),
        panel.indptr.astype(np.int32),
        panel.indices.astype(np.int32),
    )


def _bundles(start: Indices, later: Indices) -> NDArray[np.bool_]:
    length = np.diff(start)
    step = np.repeat(np.arange(len(length)), length)
    differs = later != later[np.arange(len(later)) - length[step]]
    ends_like_previous = np.bincount(step[differs], minlength=len(length)) == 0
    leads_to_next = np.append(later, -1)[start[:-2]] == np.arange(1, len(length))
    alike = ends_like_previous[1:] & (length[:-1] - leads_to_next == length[1:])
    alike = np.append(alike, [False] * 3)
    return alike[:-2] & alike[1:-1] & alike[2:]


@lean
def _fill(
    link_start: Indices,
    link_step: Indices,
    order: Indices,
    parent: Indices,
    seen: Indices,
    start: Indices,
    steps: Indices,
) -> bool:
    """List each row's entries, by walking up the elimination tree. False if they do not fit."""
    count = 0
    for step in range(len(order)):
        seen[step] = step
        for link in range(link_start[order[step]], link_start[order[step] + 1]):
            other = link_step[link]
            while other < step and seen[other] != step:
                if count == len(steps):
                    return False
                seen[other] = step
                steps[count] = other
                count += 1
                if parent[other] < 0:
                    parent[other] = step
                other = parent[other]
        start[step + 1] = count
    return True
