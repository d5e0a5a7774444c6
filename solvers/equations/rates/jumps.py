"""A chain at given voltages, reduced to the jumps that can happen and the charge they carry."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.errors import SolverError
from fcblock.model.numbers import Numbers
from solvers.equations.rates.chain import Chain
from solvers.linear.gauge import tree_potentials
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers


class Jumps(NamedTuple):
    """A jump may end where it starts and still carry charge."""

    size: int
    origin: NDArray[np.int32]
    target: NDArray[np.int32]
    rate: Floats
    counts: Floats
    """[jump, contact] The change of `transferred`."""

    def among(self, states: Integers) -> "Jumps":
        """The jumps of non-zero rate between `states`, renumbered in that order."""
        number = np.full(self.size, -1, dtype=np.int32)
        number[states] = np.arange(len(states))
        origin, target = number[self.origin], number[self.target]
        kept = (origin >= 0) & (target >= 0) & (self.rate > 0)
        return Jumps(len(states), origin[kept], target[kept], self.rate[kept], self.counts[kept])

    def graph(self, weight: Floats) -> sparse.csr_array:
        """[origin, target] The sum of the weights above zero."""
        kept = weight > 0
        ends = self.origin[kept], self.target[kept]
        return sparse.csr_array((weight[kept], ends), shape=(self.size, self.size))

    def dense(self, weight: Floats) -> Floats:
        """[origin, target] The sum of the weights."""
        cell = self.origin.astype(int) * self.size + self.target
        return np.bincount(cell, weight, self.size**2).astype(float).reshape(self.size, self.size)

    def per_origin(self, weight: Floats) -> Floats:
        """[state, column] The sum of [jump, column] over the jumps out of each state."""
        sums = [np.bincount(self.origin, column, self.size) for column in weight.T]
        return np.column_stack(sums).astype(float)

    def gauged(self, flux: Floats) -> tuple[Floats, Floats]:
        """Counts [jump, contact] that vanish on the busiest jumps, and the gauge [state, contact].

        The new counts are counts + gauge[target] − gauge[origin]: see `tree_potentials`. Hops back
        and forth then cancel exactly, so that tiny currents keep their digits.
        """
        each = np.arange(len(self.rate), dtype=np.int32)
        moves = Transitions(self.origin, self.target, each, self.rate)
        gauge = tree_potentials(moves, flux, self.counts, self.size)
        return self.counts + gauge[self.target] - gauge[self.origin], gauge


def jumps_of(chain: Chain, numbers: Numbers, shift: Integers | None = None) -> Jumps:
    """At a single point."""
    origin, target, kind, _ = chain.transitions
    rates = chain.rates(numbers, shift).ravel()
    return Jumps(chain.size, origin, target, rates, chain.kind_counts[kind])


def check_states(size: int, limit: int, quantity: str, estimator: str) -> None:
    if size > limit:
        raise SolverError(
            f"The circuit can reach {size:,} states; the limit for {quantity} is {limit:,}. Keep "
            f"fewer levels, or use solvers.simulate with fcblock.analysis.{estimator}."
        )
