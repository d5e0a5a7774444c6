"""Bistable wires, as in a latch.

The two wells' weights depend exponentially on the grid's false noise. So one well can have all the
probability on every grid that was tried, and the other at a step of zero, with no error to show it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from solvers.equations.wires.extrapolation import Cross, Estimate, Levels, extrapolate
from solvers.equations.wires.growth import Cloud
from solvers.linear.types import Floats

_DEPTH = 10  # The lesser peak over the valley.
_UNSEEN = 1e-2  # A well with less weight than this hardly shows in the other quantities' errors.


class Valley(NamedTuple):
    axis: int
    charge: float
    probability: float

    def log_odds(self, cloud: Cloud) -> Floats:
        """[1] Of being above the valley. Infinite if the grid has lost a well."""
        is_above = cloud.charges[:, self.axis] > self.charge
        with np.errstate(divide="ignore"):
            return np.diff(np.log(np.bincount(is_above, cloud.probability, 2)))

    def doubt(
        self, cloud_at: Callable[[Levels], Cloud], cross: Cross, is_resolved: Sequence[bool]
    ) -> Estimate:
        """Its error is how much weight may still move into a well that has next to none.

        All steps must be refined together, since uneven ones would favour one well.
        """
        with np.errstate(invalid="ignore"):
            odds, parts = extrapolate(lambda at: self.log_odds(cloud_at(at)), cross, is_resolved)
            seen = expit(self.log_odds(cloud_at(cross.top)))
            ends = expit(odds + np.array([-1, 1]) * parts.sum())
        if not np.isfinite(odds + parts.sum()).all():  # No finer grid would tell, either.
            return Estimate(seen, np.ones(1), np.ones(1), np.zeros(parts.shape))
        error = np.abs(ends - seen).max(keepdims=True) * (np.minimum(seen, 1 - seen) < _UNSEEN)
        return Estimate(seen, error, np.ones(1), error[None])


def deepest_valley(cloud: Cloud) -> Valley | None:
    """Between two peaks of a wire's distribution, if it has such."""
    found, deepest = None, np.log(_DEPTH)
    for index, axis in enumerate(cloud.axes):
        turns = cloud.nodes[:, index] // len(axis.phases)
        weight = np.log(np.bincount(turns - turns.min(), cloud.probability) + 1e-300)
        left, right = np.maximum.accumulate(weight), np.maximum.accumulate(weight[::-1])[::-1]
        depth = np.minimum(left, right) - weight
        # A shallow dip far out in a tail is more likely a ripple than a second well.
        depth[(depth < 3 * np.log(_DEPTH)) & (np.minimum(left, right) < np.log(_UNSEEN))] = 0
        if depth.max() > deepest:
            node = (turns.min() + depth.argmax()) * len(axis.phases)
            found = Valley(index, float(axis.charges(node)), np.exp(weight[depth.argmax()]))
            deepest = depth.max()
    return found
