"""The one table of moves between states, which all compiled code reads."""

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from solvers.linear.types import Floats, Integers


class Transitions(NamedTuple):
    """The rate of a transition is its weight, times a factor that all of its kind share.

    A transition may end where it starts and still carry charge.
    """

    origin: NDArray[np.int32]
    target: NDArray[np.int32]
    kind: NDArray[np.int32]
    weight: Floats

    def select(self, which: NDArray | slice) -> "Transitions":
        return Transitions._make(column[which] for column in self)

    def joined(self, other: "Transitions") -> "Transitions":
        pairs: list[Any] = list(zip(self, other, strict=True))
        return Transitions._make(np.concatenate(pair) for pair in pairs)

    def starts(self, size: int) -> Integers:
        """[state + 1] Where the transitions out of each state begin, if sorted by origin."""
        return np.searchsorted(self.origin, np.arange(size + 1, dtype=np.int32))


def sum_by(index: NDArray, values: NDArray, size: int = 0) -> NDArray:
    """`np.bincount`, for decimals too, and never with whole numbers as its result."""
    if values.dtype != object:
        return np.bincount(index, values, size).astype(float, copy=False)
    totals = np.full(size, Decimal(0), dtype=object)
    np.add.at(totals, index, values)
    return totals
