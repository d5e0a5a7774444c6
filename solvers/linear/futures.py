"""What a meter will read from now on, for a start in each of very many states."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

from fcblock.jit import lean
from solvers.linear.network import Network
from solvers.linear.resolvent import Resolvent, Vector
from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.types import Floats

_MAX_REFINEMENTS = 12
_REDUCTION = 1e-4  # Of the error, by one refinement.
_REFINED = 1e-10  # The relative change at which to stop.


class Futures:
    """Solves φ (s − W) = rows, less their stationary mean, for one closed class of states.

    For x = p φ this is the equation of the chain that runs backwards in time.
    """

    def __init__(self, network: Network, probability: Floats) -> None:
        origin, target, kind, rate = self._moves = network.moves
        self._probability = probability / probability.sum()
        backwards = Transitions(
            target, origin, kind, rate * (probability[origin] / probability[target])
        )
        self._resolvent = Resolvent(network.size, backwards)
        self._resolvent.set_rates(backwards.weight)
        # The same as the reversed chain's, but only as far as p is stationary.
        self._resolvent.leaving = sum_by(origin, rate * (origin != target), network.size)
        outflow = self._probability * self._resolvent.leaving
        self._importance = self._probability + outflow / (outflow.sum() or 1)

    def solve(
        self, s: complex, rows: NDArray[Any], check_interrupt: Callable[[], None]
    ) -> tuple[NDArray[Any], float]:
        """[row, state] φ, and the largest relative change in the last refinement of a row."""
        s = complex(s) if s.imag or np.iscomplexobj(rows) else float(s.real)
        self._resolvent.prepare(s, self._probability)
        futures, error = np.zeros(rows.shape, type(s)), 0.0
        for row, future in zip(rows, futures, strict=True):
            change = np.inf
            for _ in range(_MAX_REFINEMENTS):
                residual = row - s * future
                _add_differences(self._moves, future, residual)
                step = self._correction(residual - self._probability @ residual, check_interrupt)
                future += step
                before, change = change, self._norm(step) / (self._norm(future) or 1)
                if not _REFINED < change < 0.5 * before:
                    break
            error = np.maximum(error, change)
        return futures, float(error)

    def _norm(self, future: Vector) -> float:
        return float(scipy.linalg.norm(np.sqrt(self._importance) * future, check_finite=False))

    def _correction(self, residual: Vector, check_interrupt: Callable[[], None]) -> Vector:
        sizes, scale = [], self._norm(residual) or 1.0

        def error_of(x: Vector) -> float:
            check_interrupt()
            sizes.append(self._norm(x / self._probability))
            return sizes[-1] / (_REDUCTION * sizes[0] or 1)

        x, _ = self._resolvent.solve(self._probability * (residual / scale), error_of, 0.0)
        return x / self._probability * scale


@lean
def _add_differences(moves: Transitions, future: Vector, total: Vector) -> None:
    for move in range(len(moves.weight)):
        origin, target = moves.origin[move], moves.target[move]
        total[origin] += moves.weight[move] * (future[target] - future[origin])
