"""The density matrices that jumps leave on degenerate states. See `degeneracy`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.jit import lean


@lean
def add_mixtures(
    value: NDArray[Any],
    noise: NDArray[np.float64],
    level: NDArray[np.int64],
    first: int,
    found: NDArray[Any],
    error: NDArray[np.float64],
    is_reached: NDArray[np.bool_],
) -> None:
    """Add up M [level, a, b, variant] and its error, for the states from `first` on.

    `value` and `noise` are those of a `Coupling`. Each result starts with one more dimension: for
    the jumps by its operators, and by their adjoints.
    """
    size, variants = found.shape[3:]
    for is_adjoint, operator, origin, a in np.ndindex(2, len(value), len(level), size):
        elements, doubts, own = value[operator], noise[operator], (is_adjoint, level[origin])
        one = elements[origin, first + a] if is_adjoint else elements[first + a, origin]
        for v in range(variants):
            if not one[v]:
                continue
            is_reached[own], worst = True, 0.0
            for b in range(size):
                if is_adjoint:
                    product = one[v].conjugate() * elements[origin, first + b, v]
                    worst = max(worst, doubts[origin, first + b, v])
                else:
                    product = one[v] * elements[first + b, origin, v].conjugate()
                    worst = max(worst, doubts[first + b, origin, v])
                found[is_adjoint, own[1], a, b, v] += product
            error[is_adjoint, own[1], v] += 2 * abs(one[v]) * worst
