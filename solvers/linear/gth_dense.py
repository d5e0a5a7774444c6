"""Small, dense rate equations, solved without subtraction (Grassmann, Taksar and Heyman)."""

import numpy as np
from scipy.linalg import solve_triangular

from fcblock.jit import lean
from solvers.linear.lanes import flush_subnormals, restore_mode
from solvers.linear.types import Floats


class SingularError(ArithmeticError):
    """`state` reaches state 0 never, or too seldom for a double to hold their ratio."""

    def __init__(self, state: int) -> None:
        super().__init__(state)
        self.state = state


class Reduction:
    """A factorised rate matrix. Every state must be able to reach state 0, the reference."""

    def __init__(self, rates: Floats) -> None:
        """`rates` [origin, target] may be overwritten. Its diagonal does not matter."""
        self._factors = np.ascontiguousarray(rates)
        if stuck := _eliminate(self._factors):
            raise SingularError(stuck)
        self.weight: Floats = self._solve(np.eye(1, len(rates))[0], trans="T")
        """[state] The stationary probability over that of state 0."""
        if not np.isfinite(self.weight.sum()):
            raise SingularError(int(np.nan_to_num(self.weight).argmax()))

    def _solve(self, right: Floats, **how: object) -> Floats:
        return solve_triangular(self._factors, right, check_finite=False, **how)

    def prospects(self, gain: Floats) -> Floats:
        """[state, ...] The mean of ∫ gain dt from each state until state 0 is first reached."""
        per_visit = self._solve(gain)
        per_visit[0] = 0
        return self._solve(per_visit, lower=True, unit_diagonal=True)


@lean
def _eliminate(rates: Floats) -> int:
    """Eliminate from the last state down. Returns 0, or a state with no way to the earlier ones.

    This leaves each state's total rate on the diagonal, minus the rates into it above, and minus
    the probabilities out of it to the left. So the triangular solves only ever add.
    """
    mode, size, stuck = flush_subnormals(), len(rates), 0
    for state in range(size - 1, -1, -1):
        row = rates[state]
        for via in range(size - 1, state, -1):
            rate, onward = row[via], rates[via]
            if rate > 0:
                for target in range(np.uint64(via)):
                    row[target] -= rate * onward[target]
                row[via] = -rate
        total = 0.0
        for target in range(state):
            total += row[target]
        if state and not total > 0:
            stuck = state
            break
        for target in range(state):
            row[target] /= -total
        row[state] = total if state else 1.0
    restore_mode(mode)
    return stuck
