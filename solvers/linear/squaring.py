"""Evolve under constant rates W, however widely they differ: exp(W t) by scaling and squaring.

A short step's matrix is a series of non-negative terms, and so is each square. Dividing every row
by its sum restores the diagonal, which cannot hold a loss of 1e-20 by itself, and stops rounding
errors from doubling with each squaring. Small entries therefore keep their relative accuracy.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solvers.linear.types import Floats

_TERMS = 12
_STEP = 0.25  # In units of the shortest lifetime. The series then converges to rounding.


def short_step(fastest: float, longest: float) -> float:
    """The time step to square: a power of two, so that any time splits into it exactly."""
    limit = min(_STEP / fastest if fastest else math.inf, longest / 4)
    return 2.0 ** math.floor(math.log2(limit))


def normalised(matrix: NDArray[Any]) -> NDArray[Any]:
    matrix *= 1 / matrix.sum(axis=-1, keepdims=True)
    return matrix


def step_matrix(jumps: NDArray[Any]) -> NDArray[Any]:
    """exp(A), with rows that sum to one, for matrices A [..., from, to] of equal row sums ≤ 1/4."""
    identity = np.eye(jumps.shape[-1])
    square = jumps @ jumps
    powers = (identity, jumps, square, square @ jumps)
    fourth = square @ square
    result = fourth / math.factorial(_TERMS)
    for first in range(_TERMS - 4, -1, -4):  # Paterson and Stockmeyer: five products in all.
        for offset, power in enumerate(powers):
            result += power * (1 / math.factorial(first + offset))
        if first:
            result = result @ fourth
    return normalised(result)


def uniformised(rates: Floats) -> tuple[Floats, float]:
    """Add jumps from each state to itself until all leave at one rate. Returns that rate too."""
    rates = rates.copy()
    np.fill_diagonal(rates, 0)
    leaving = rates.sum(axis=1)
    fastest = float(leaving.max())
    np.fill_diagonal(rates, fastest - leaving)
    return rates, fastest


def propagate(
    rates: Floats,
    start: Floats,
    times: Floats,
    report: Callable[[float], None],
    *,
    integrate: bool = False,
) -> tuple[Floats, Floats]:
    """[time, state] p(t) for rates [from, to], and ∫₀ᵗ p dt if asked for, or else zeros."""
    state = np.tile(start, (len(times), 1))
    if not times.max() > 0:
        return state, np.zeros_like(state)
    jumps, fastest = uniformised(rates)
    step = short_step(fastest, times.max())
    whole, remainder = np.divmod(times, step)
    dwell = _dwell(jumps, fastest, state, remainder) if integrate else np.zeros_like(state)
    state = _series(jumps, state, remainder)

    matrix, size = step_matrix(jumps * step), len(start)
    integral = _dwell(jumps, fastest, np.eye(size), np.full(size, step)) if integrate else None
    doublings = math.floor(math.log2(whole.max()))
    for level in range(doublings + 1):
        report(level / (doublings + 1))
        if level:
            if integral is not None:
                integral = integral + matrix @ integral
            matrix = normalised(matrix @ matrix)
        whole, bit = np.divmod(whole, 2)
        rows = np.flatnonzero(bit)
        if integral is not None:
            dwell[rows] += state[rows] @ integral
        state[rows] = state[rows] @ matrix
    return normalised(state), dwell


def _series(jumps: Floats, start: Floats, times: Floats) -> Floats:
    """[time, state] p(t) within one short step."""
    term, total = start, start.copy()
    for order in range(1, _TERMS + 1):
        term = term @ jumps * (times[:, None] / order)
        total += term
    return normalised(total)


def _dwell(jumps: Floats, fastest: float, start: Floats, times: Floats) -> Floats:
    """∫₀ᵗ p dt = t e^{−x} Σ_k start·(jumps·t)^k Σ_m x^m/(k + m + 1)!, with x = fastest·t."""
    term, total = start, np.zeros_like(start)
    for order in range(_TERMS + 1):
        weights = [1 / math.factorial(order + m + 1) for m in range(_TERMS, -1, -1)]
        total += term * np.polyval(weights, fastest * times)[:, None]
        term = term @ jumps * times[:, None]
    return normalised(total) * times[:, None]
