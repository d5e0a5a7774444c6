"""exp(L t) of a dense generator whose entries may have any sign, as with coherences."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solvers.linear.types import Floats

_TERMS, _FIRST_STEP = 8, 1 / 32  # Taylor's series is then exact to rounding.


def evolved(
    matrix: NDArray[Any],
    trace: Floats,
    start: Floats,
    times: Floats,
    report: Callable[[float], None],
) -> NDArray[Any]:
    """[time, element] exp(matrix · time) start, for a matrix that conserves trace · vector.

    Each time is put together from its binary digits. The steps are kept as exp − 1, in which a slow
    rate is not lost beside a fast oscillation.
    """

    def series(vectors: NDArray[Any], lengths: Any) -> NDArray[Any]:
        total = vectors
        for order in range(_TERMS, 1, -1):
            total = vectors + matrix @ total * (lengths / order)
        return matrix @ total * lengths

    step = 2.0 ** math.floor(math.log2(_FIRST_STEP / max(np.abs(matrix).sum(axis=0).max(), 1e-100)))
    counts, remainder = np.divmod(times, step)
    vectors = np.tile(start[:, None], len(times))
    vectors = vectors + series(vectors, remainder)
    change, populations = series(np.eye(len(matrix)), step), np.flatnonzero(trace)
    weights, digits = trace[populations, None], int(counts.max()).bit_length()
    for place in range(digits):
        report(place / digits)
        if place:
            change = 2 * change + change @ change
        # Squaring would double any error of the trace, so it is spread over the populations.
        flows = change[populations] * weights
        shares = np.abs(flows) / np.maximum(np.abs(flows).sum(axis=0), 1e-300)
        change[populations] -= shares * flows.sum(axis=0) / weights
        counts, digit = np.divmod(counts, 2)
        vectors[:, digit > 0] += change @ vectors[:, digit > 0]
    return vectors.T
