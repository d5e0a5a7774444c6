"""The stationary state of a rate equation of which only some states are kept."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fcblock.errors import SolverError
from solvers.linear import gth_banded, iterative
from solvers.linear.closed_classes import closed_classes_of
from solvers.linear.multigrid import FLOOR
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers

RETURNED = 0.01
"""This share of each left-out move leads to a likely state, the *anchor*, so that leaving moves out
never makes a trap. The rest of it does not happen."""

_ROUNDING = 1e-12
_WORK_PER_LINK = 2000  # What iterating costs, in multiplications of an elimination.
_SMALL_WORK = 1e8
_MAX_WORK = 5e10
_MAX_BAND = 100_000_000
_MAX_ORDERED = 400_000  # States, beyond which elimination is not even considered.
_MARGIN = 100  # The error, over the change in one cycle.


class TruncatedRates:
    """The `links` between the kept states, and a stand-in for the moves that are left out.

    `left_out` [state] is the total rate of those moves.
    """

    def __init__(self, links: Transitions, left_out: Floats, anchor: int) -> None:
        size, moving = len(left_out), links.origin != links.target
        entries = (links.weight[moving], (links.target[moving], links.origin[moving]))
        self.local = sparse.csr_array(entries, shape=(size, size))
        """[target, origin] The rates of the links."""
        del entries, moving
        self.returns: Floats = RETURNED * left_out
        """[state] The rate of the stand-in, which leads to the anchor."""
        self.returns[anchor] = 0
        ends = np.flatnonzero(self.returns).astype(np.int32)
        back = sparse.csr_array((self.returns[ends], (0 * ends + anchor, ends)), (size, size))
        self.gain = self.local + back
        """[target, origin] Both together."""
        classes = closed_classes_of(self.gain.T, anchor)
        if len(classes) > 1:
            raise SolverError(
                f"The circuit can be trapped in {len(classes)} separate sets of states, so it has "
                "no single steady state. Raise kT, or start in one of them with initial= of "
                "solvers.steady_state or solvers.simulate."
            )
        self.recurrent = classes[0]
        """The closed class that the anchor leads to. No other state keeps a probability."""


class TruncatedSolution:
    """The stationary state that the likeliest state of a `guess` leads to, without subtraction.

    `algorithm` is that of `steady_state`, and `tolerance` the relative error to iterate to.
    """

    def __init__(
        self,
        links: Transitions,
        left_out: Floats,
        guess: Floats,
        tolerance: float,
        algorithm: str,
        check_interrupt: Callable[[], None],
    ) -> None:
        size, rates = len(guess), TruncatedRates(links, left_out, int(guess.argmax()))
        self.states = rates.recurrent
        """Those that keep a probability."""
        local, gain, returns = rates.local, rates.gain, rates.returns
        del rates  # So that the whole matrices are freed if they are cut down.
        if len(self.states) < size:
            local, gain = (matrix[self.states][:, self.states] for matrix in (local, gain))
        self._size, self._gain, guess = size, gain, np.maximum(guess[self.states], FLOOR)
        self._check_interrupt = check_interrupt
        self._target = max(tolerance / _MARGIN, iterative.TARGET)
        self._solve: Callable[[Floats, Floats], tuple[Floats, Floats]]
        self.error = _ROUNDING
        """The relative error of the probabilities."""

        band = None
        if len(guess) == 1 or algorithm != "iterative":
            band = _Elimination.planned(local)
        if algorithm == "direct" and band is None:
            raise SolverError(
                f"{len(guess):,} states are too many to reduce. Use algorithm='auto'."
            )
        limit = _SMALL_WORK + _WORK_PER_LINK * gain.nnz if algorithm == "auto" else np.inf
        found = self._iterate(guess / guess.sum()) if band is None or band.work > limit else None
        if found is None and band is not None:
            found = band.stationary(returns[self.states], int(guess.argmax()))
            self._solve = band.accumulate
        if found is None or not np.isfinite(found).all():
            raise SolverError(
                f"The master equation on {len(guess):,} states did not converge. Use "
                "solvers.simulate, or hold the wires if there are free ones."
            )
        outflow = found * gain.sum(axis=0)
        self.residual = float(np.max(np.abs(gain @ found - outflow) / (outflow + 1e-240)))
        self.probability, self.outflow = np.zeros((2, size))
        self.probability[self.states], self.outflow[self.states] = found, outflow

    def _iterate(self, guess: Floats) -> Floats | None:
        found = guess
        for _ in range(2):  # The second time, states are grouped by better fluxes.
            with np.errstate(all="ignore"):  # An overflow ends as a failure to converge.
                found, change = iterative.balance(
                    self._gain, self._check_interrupt, found, self._target
                )
            if change < max(30 * self._target, 1e-10):
                break
            found = found if np.isfinite(found).all() else guess
        else:
            return None
        self.error += _MARGIN * change
        self._solve = iterative.Accumulator(
            self._gain, found, self.error, self._check_interrupt, self._target
        )
        return found

    def accumulate(self, values: Floats, errors: Floats) -> tuple[Floats, Floats]:
        """Solve Σ_j w_ij (u_i − u_j) = values_i, as `chain_cumulants` asks."""
        found = np.zeros((2, self._size))
        if values[self.states].any():
            found[:, self.states] = self._solve(values[self.states], errors[self.states])
        return found[0], found[1]


class _Elimination:
    """State reduction in an order that keeps the matrix within a narrow band.

    A move back to the anchor would spoil the band. So it counts as the end of a cycle,
    and the probabilities are the times that one cycle spends in each state.
    """

    def __init__(self, gain: sparse.csr_array) -> None:
        size, entries = gain.shape[0], gain.tocoo()
        self._order = reverse_cuthill_mckee(gain, symmetric_mode=False)
        self._place = np.argsort(self._order).astype(np.int32)
        ends = self._place[entries.col], self._place[entries.row]
        self._band = gth_banded.Band(size, *ends)
        self._rate, self.work = entries.data, self._band.work

    @classmethod
    def planned(cls, gain: sparse.csr_array) -> "_Elimination | None":
        """None if it would take too long, or too much memory."""
        if gain.shape[0] > _MAX_ORDERED and gain.nnz > 5 * _MAX_ORDERED:
            return None
        plan = cls(gain)
        return plan if plan.work <= _MAX_WORK and np.prod(plan._band.shape) <= _MAX_BAND else None

    def stationary(self, returns: Floats, anchor: int) -> Floats:
        band, last = self._band.filled(self._rate), self._band.last
        ending, time, pivot = returns[self._order], *np.zeros((2, len(returns)))
        # From the anchor itself, a cycle may end at any rate.
        ending[self._place[anchor]] = band[self._place[anchor]].sum() or 1.0
        time[self._place[anchor]] = ending[self._place[anchor]]
        gth_banded.reduce_states(band, last, 1.0, ending, pivot)
        gth_banded.solve_forward(band, last, pivot, time)
        self._factors: tuple[Any, Integers, Any, Any] = band, last, ending, pivot
        with np.errstate(invalid="ignore"):  # An overflow ends as a failure to converge.
            self._probability = time[self._place] / time.sum()
        return self._probability

    def accumulate(self, values: Floats, _: Floats) -> tuple[Floats, Floats]:
        reward = values[self._order]
        gth_banded.solve_backward(*self._factors, reward)
        total = reward[self._place]
        return total - self._probability @ total, np.abs(total) + self._probability @ np.abs(total)
