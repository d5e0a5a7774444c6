"""The cumulants of the current, and the fewest contacts at which to count electrons for them."""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import null_space

from fcblock.memo import remembered
from fcblock.model.structure import Structure
from solvers.linear.transitions import Transitions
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


def sum_by(index: NDArray, values: NDArray, size: int) -> NDArray:
    """`np.bincount`, for decimals too."""
    totals = np.zeros(size, dtype=values.dtype)
    np.add.at(totals, index, values)
    return totals


def recur(
    moves: Transitions,
    rate: NDArray,
    count: NDArray,
    probability: NDArray,
    accumulate: Callable[[NDArray, NDArray], tuple[NDArray, NDArray]],
    order: int,
) -> tuple[list[Any], list[Any]]:
    """Cumulants per time, and their errors in units of the relative error of the rates.

        Σ_j w_ij (e^{χ d_ij} u_j − u_i) = θ(χ) u_i

    defines the cumulant generating function θ, for rates w and counted charges d. Each power of χ
    gives θ_n as a stationary mean, and then u_n from `accumulate`, which solves Σ_j w_ij (u_i −
    u_j) = b_i and bounds the error. This serves floats and decimals; `gth_kernel.expand` is the
    compiled form.
    """
    counted = np.flatnonzero(count)
    origin, target, size = moves.origin[counted], moves.target[counted], len(probability)
    terms = [rate[counted] * count[counted]]
    u, u_error = [np.ones_like(probability)], [np.ones_like(probability)]
    theta: list[Any] = []
    theta_error: list[Any] = []
    for n in range(1, order + 1):
        gain = error = np.zeros_like(probability)
        for m, term in enumerate(terms, 1):
            gain = gain + sum_by(origin, term * u[n - m][target], size)
            error = error + sum_by(origin, abs(term) * u_error[n - m][target], size)
        for m in range(1, n):
            gain = gain - theta[m - 1] * u[n - m]
            error = error + abs(theta[m - 1]) * u_error[n - m] + theta_error[m - 1] * abs(u[n - m])
        theta.append(probability @ gain)
        theta_error.append(probability @ error)
        if n < order:
            vector, vector_error = accumulate(gain - theta[-1], error + theta_error[-1])
            u.append(vector)
            u_error.append(vector_error)
            terms.append(terms[-1] * count[counted] / (n + 1))
    return (
        [math.factorial(n) * value for n, value in enumerate(theta, 1)],
        [math.factorial(n) * value for n, value in enumerate(theta_error, 1)],
    )
