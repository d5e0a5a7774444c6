"""The cumulants of a current, from the perturbation series of a generator's leading eigenvalue."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from solvers.linear.transitions import Transitions, sum_by

CountedJumps: TypeAlias = Sequence[tuple[int, Callable[[NDArray], NDArray]]]
"""For each number of electrons that a jump can carry: that number, and the jumps' operator."""


def cumulant_series(
    jumps: CountedJumps,
    vector: NDArray,
    dual: NDArray,
    solve: Callable[[NDArray, NDArray], tuple[NDArray, NDArray]],
    order: int,
) -> tuple[list[Any], list[Any]]:
    """Cumulants per time, and their errors in units of the relative error of the rates.

        [L + Σ_n (exp(nχ) − 1) J_n] u = θ(χ) u

    defines the cumulant generating function θ. Each power of χ gives one term of θ as a mean, and
    then one of u from `solve`, which finds −L u = b from b and its error, and returns both for u.

    `vector` and `dual` are the stationary state and the trace, or the reverse if the operators act
    from the right. They may have leading dimensions, and hold floats or decimals.
    `gth_kernel.expand` is the compiled form, for eight points at once.
    """

    def mean(values: NDArray) -> NDArray:
        return (dual * values).sum(axis=-1, keepdims=True)

    u, u_error = [vector], [abs(vector)]
    jumped: list[list[tuple[int, NDArray, NDArray]]] = []
    theta: list[Any] = []
    theta_error: list[Any] = []
    for n in range(1, order + 1):
        jumped.append([(count, jump(u[-1]), abs(jump(u_error[-1]))) for count, jump in jumps])
        gain = error = 0 * vector
        for m in range(1, n + 1):
            for count, value, bound in jumped[n - m]:
                gain = gain + value * count**m / math.factorial(m)
                error = error + bound * abs(count) ** m / math.factorial(m)
        for m in range(1, n):
            gain = gain - theta[m - 1] * u[n - m]
            error = error + abs(theta[m - 1]) * u_error[n - m] + theta_error[m - 1] * abs(u[n - m])
        theta.append(mean(gain))
        theta_error.append(mean(error))
        if n < order:
            found = solve(gain - theta[-1] * vector, error + theta_error[-1] * u_error[0])
            u.append(found[0])
            u_error.append(found[1])
    return (
        [math.factorial(n) * value[..., 0][()] for n, value in enumerate(theta, 1)],
        [math.factorial(n) * value[..., 0][()] for n, value in enumerate(theta_error, 1)],
    )


def chain_cumulants(
    moves: Transitions,
    rate: NDArray,
    count: NDArray,
    probability: NDArray,
    accumulate: Callable[[NDArray, NDArray], tuple[NDArray, NDArray]],
    order: int,
) -> tuple[list[Any], list[Any]]:
    """`cumulant_series` for rates w, where `accumulate` solves Σ_j w_ij (u_i − u_j) = b_i."""

    def operator(chosen: NDArray) -> Callable[[NDArray], NDArray]:
        origin, target, own = moves.origin[chosen], moves.target[chosen], rate[chosen]
        return lambda u: sum_by(origin, own * u[target], len(u))

    jumps = [(int(n), operator(count == n)) for n in np.unique(count[count != 0])]
    return cumulant_series(jumps, 0 * probability + 1, probability, accumulate, order)
