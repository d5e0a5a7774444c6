"""The fewest contacts at which to count electrons, for the cumulants of all currents."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.linalg import null_space

from fcblock.memo import remembered
from fcblock.model.structure import Structure
from solvers.linear.types import Floats, Integers


class Counters(NamedTuple):
    """Contacts in series pass the same charge in the long run, and so share one counter."""

    contact: Integers
    """[counter] The weakest of them, where the fewest hops to and fro have to cancel."""
    counter: Integers
    """[contact] −1 for a contact that lies on no path between sources, and on no loop."""
    sign: Floats
    """[contact]"""

    def spread(self, cumulants: Floats) -> Floats:
        """[..., order, contact] from [..., counter, order]"""
        padded = np.concatenate([cumulants, np.zeros((len(cumulants), 1, cumulants.shape[2]))], 1)
        powers = self.sign ** np.arange(1, cumulants.shape[2] + 1)[:, None]
        return padded[:, self.counter].swapaxes(1, 2) * powers + 0.0  # The sum turns −0 into 0.


def find_counters(model: Structure, weakest_first: Iterable[int]) -> Counters:
    live = np.array([contact for contact in weakest_first if model.conducts[contact]], dtype=int)
    ends = np.array([live, model.electrode[live], model.device[live]], np.int64)
    return _counters(ends.tobytes(), len(model.sites), len(model.nodes), len(model.contacts))


@remembered
def _counters(ends: bytes, sites: int, nodes: int, contacts: int) -> Counters:
    live, electrode, device = np.frombuffer(ends, np.int64).reshape(3, -1)
    incidence = np.zeros((nodes, len(live)))
    incidence[electrode, np.arange(len(live))] = 1
    incidence[device, np.arange(len(live))] = -1
    conserved = incidence[:sites]
    loops = null_space(conserved) if conserved.size else np.eye(len(live))
    chosen: list[int] = []
    counter, sign = np.full(contacts, -1), np.ones(contacts)
    for row, contact in enumerate(live):
        length = loops[row] @ loops[row]
        if length < 1e-9:
            continue
        for index, other in enumerate(chosen):
            overlap = loops[row] @ loops[other]
            if np.abs(loops[row] - np.sign(overlap) * loops[other]).max() < 1e-9:
                counter[contact], sign[contact] = index, np.sign(overlap)
                break
        else:
            counter[contact] = len(chosen)
            chosen.append(row)
    return Counters(live[chosen], counter, sign)
