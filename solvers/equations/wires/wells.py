"""Bistable wires, as in a latch.

A grid's finite step adds noise, and the probabilities of two stable states depend exponentially on
noise. So one of them can be the likelier on every grid that was tried, and the other at a step of
zero, while the currents seem to have converged.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from solvers.equations.wires.extrapolation import Cross, Estimate, Levels, extrapolate
from solvers.equations.wires.growth import TruncatedDistribution
from solvers.linear.types import Floats

_DEPTH = 10  # The least ratio of the lower peak to the valley.
_UNSEEN = 1e-2  # A rarer stable state hardly shows in the other quantities' errors.


class Valley(NamedTuple):
    """The minimum of probability between two stable states, along one axis of the grid."""

    axis: int
    charge: float
    probability: float

    def log_odds(self, kept: TruncatedDistribution) -> Floats:
        """[1] Of being above the valley. Infinite if the grid has lost a stable state."""
        is_above = kept.charges[:, self.axis] > self.charge
        with np.errstate(divide="ignore"):
            return np.diff(np.log(np.bincount(is_above, kept.probability, 2)))

    def occupation_error(
        self,
        kept_at: Callable[[Levels], TruncatedDistribution],
        cross: Cross,
        is_resolved: Sequence[bool],
    ) -> Estimate:
        """The uncertainty of the rarer stable state's probability, as an estimate's error.

        It counts only if that state is too rare to show in the other quantities' errors. All
        steps must be refined together, since uneven ones would favour one well.
        """
        with np.errstate(invalid="ignore"):
            odds, parts = extrapolate(lambda at: self.log_odds(kept_at(at)), cross, is_resolved)
            seen = expit(self.log_odds(kept_at(cross.top)))
            ends = expit(odds + np.array([-1, 1]) * parts.sum())
        if not np.isfinite(odds + parts.sum()).all():  # No finer grid would tell, either.
            return Estimate(seen, np.ones(1), np.ones(1), np.zeros(parts.shape))
        error = np.abs(ends - seen).max(keepdims=True) * (np.minimum(seen, 1 - seen) < _UNSEEN)
        return Estimate(seen, error, np.ones(1), error[None])


def deepest_valley(kept: TruncatedDistribution) -> Valley | None:
    """The deepest minimum between two peaks of a wire's distribution, if there is one."""
    found, deepest = None, np.log(_DEPTH)
    for index, axis in enumerate(kept.axes):
        turns = kept.nodes[:, index] // len(axis.phases)
        weight = np.log(np.bincount(turns - turns.min(), kept.probability) + 1e-300)
        left, right = np.maximum.accumulate(weight), np.maximum.accumulate(weight[::-1])[::-1]
        depth = np.minimum(left, right) - weight
        # A shallow dip far out in a tail is more likely a ripple than a second stable state.
        depth[(depth < 3 * np.log(_DEPTH)) & (np.minimum(left, right) < np.log(_UNSEEN))] = 0
        if depth.max() > deepest:
            node = (turns.min() + depth.argmax()) * len(axis.phases)
            found = Valley(index, float(axis.charges(node)), np.exp(weight[depth.argmax()]))
            deepest = depth.max()
    return found
