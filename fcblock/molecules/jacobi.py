"""Eigenstates of many small Hermitian matrices at once, by Jacobi's rotations.

Each rotation removes one off-diagonal element, and the largest go first, so a weak link enters only
through products. First-order corrections then restore the tiny components in which terms cancelled.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from fcblock.jit import lean
from fcblock.molecules.eigenstates import (
    DEGENERATE,
    EPSILON,
    MAX_MIXING,
    UNRESOLVED,
    Eigenstates,
    means_within,
    runs,
)

Array = NDArray[Any]

_NEGLIGIBLE = 1e-180  # Of the largest entry. What is left below this cannot enter a rate.
_LARGE = 0.01  # A pass removes the elements above this share of the largest one.
_MAX_PASSES = 1000
_CLOSE = 1e-12  # Two states are close if rounding may mix them by more than this.


def small_eigenstates(
    hamiltonians: Array, floor: NDArray[np.float64], block: NDArray[np.int64]
) -> Eigenstates:
    """Those of [variant, basis, basis]. Energies within `floor` [variant] count as equal.

    Degenerate states come in the order of the `block` [basis] that they lie in.
    """
    count, size, _ = hamiltonians.shape
    vectors = np.tile(np.eye(size, dtype=hamiltonians.dtype), (count, 1, 1))
    diagonal, shift = np.einsum("vii->vi", hamiltonians).real, np.zeros((count, size))
    is_diagonal = block.max() == size - 1  # Then nothing need be compiled.
    if not (is_diagonal or _rotate_all(hamiltonians.copy(), vectors, shift)):
        raise SolverError(UNRESOLVED)
    energy, terms = diagonal + shift, np.abs(hamiltonians) @ np.abs(vectors)
    scale = np.hypot.reduce(terms, axis=1)
    variant = np.arange(count)[:, None]
    order = np.argsort(energy, kind="stable")
    group = np.empty_like(order)
    tolerance = DEGENERATE * scale[variant, order] + floor[:, None]
    group[variant, order] = runs(energy[variant, order], tolerance)
    error = EPSILON * np.abs(vectors)
    if not is_diagonal:
        work = np.empty((2, size, size), vectors.dtype), np.empty((2, size, size))
        _refine_all(hamiltonians, vectors, shift, group, EPSILON * terms, error, *work)
    order = np.argsort(group * size + block, kind="stable")
    vectors, error = (x[variant, :, order].swapaxes(1, 2) for x in (vectors, error))
    return Eigenstates(means_within(group, energy)[variant, order], vectors, error)


@lean
def _refine_all(
    matrices: Array,
    vectors: Array,
    shifts: Array,
    groups: Array,
    roundings: Array,
    errors: Array,
    work: Array,
    real_work: Array,
) -> None:
    """Correct the vectors, and add bounds on their errors. `roundings` are those of H·vectors."""
    size = matrices.shape[1]
    for variant in range(len(matrices)):
        matrix, states, shift = matrices[variant], vectors[variant], shifts[variant]
        rounding, error, group = roundings[variant], errors[variant], groups[variant]
        far, close = real_work[0], real_work[1]  # [other state, state] One over the gap.
        for s in range(size):
            for j in range(s + 1):
                one = other = 0.0
                for k in range(size):
                    one += abs(states[k, j]) * rounding[k, s]
                    other += abs(states[k, s]) * rounding[k, j]
                gap = (matrix[j, j].real - matrix[s, s].real) + (shift[j] - shift[s])
                per_gap = 1 / gap if one > 0 and group[j] != group[s] else 0.0
                is_close = max(one, other) * abs(per_gap) > _CLOSE
                far[j, s], far[s, j] = (0.0, 0.0) if is_close else (per_gap, -per_gap)
                close[j, s] = close[s, j] = abs(per_gap) * is_close
        for s in range(size):
            _refine(matrix, states, shift[s], s, far, close, rounding, error, work)


@lean
def _refine(
    matrix: Array,
    states: Array,
    shift: float,
    s: int,
    far: Array,
    close: Array,
    rounding: Array,
    error: Array,
    work: Array,
) -> None:
    """For state s, whose energy is its diagonal element plus `shift`."""
    size, green, residual = len(matrix), work[0], work[1, 0]
    green[:] = 0
    for j in range(size):
        for i in range(size if far[j, s] else 0):
            for k in range(size if states[i, j] else 0):
                green[i, k] += states[i, j] * far[j, s] * states[k, j].conjugate()
    for corrections in range(3):
        for i in range(size):
            total = (matrix[i, i] - matrix[s, s] - shift) * states[i, s]
            for k in range(size):
                total += matrix[i, k] * states[k, s] * (k != i)
            residual[i] = total
        for i in range(size if corrections < 2 else 0):
            for k in range(size):
                states[i, s] -= green[i, k] * residual[k]
    # What is left of the residual, and the rounding, act through the Green's function.
    for k in range(size):
        force = abs(residual[k]) + rounding[k, s]
        for i in range(size if force else 0):
            error[i, s] += abs(green[i, k]) * force
    for j in range(size):
        mixing = 0.0
        for k in range(size if close[j, s] else 0):
            mixing += abs(states[k, j]) * (abs(residual[k]) + rounding[k, s]) * close[j, s]
        for i in range(size if mixing else 0):
            error[i, s] += abs(states[i, j]) * min(mixing, MAX_MIXING)


@lean
def _rotate_all(matrices: Array, vectors: Array, shifts: Array) -> bool:
    """Whether all converge. The changes of the diagonal go into `shifts`.

    Kept apart, they resolve a splitting such as 4t²/U, however large the diagonal itself is.
    """
    size = matrices.shape[1]
    for variant in range(len(matrices)):
        matrix, floor = matrices[variant], 0.0
        for p in range(size):
            for q in range(p, size):
                floor = max(floor, _NEGLIGIBLE * abs(matrix[p, q]))
        for passes in range(_MAX_PASSES + 1):
            largest = 0.0
            for p in range(size):
                for q in range(p + 1, size):
                    largest = max(largest, abs(matrix[p, q].real), abs(matrix[p, q].imag))
            if largest <= floor:
                break
            if passes == _MAX_PASSES:
                return False
            for p in range(size):
                for q in range(p + 1, size):
                    if max(abs(matrix[p, q].real), abs(matrix[p, q].imag)) > _LARGE * largest:
                        _rotate(matrix, vectors[variant], shifts[variant], p, q)
    return True


@lean
def _rotate(matrix: Array, vectors: Array, shift: Array, p: int, q: int) -> None:
    link = abs(matrix[p, q])
    half_gap = ((matrix[q, q].real - matrix[p, p].real) + (shift[q] - shift[p])) / 2
    tangent = math.copysign(link / (abs(half_gap) + math.hypot(half_gap, link)), half_gap)
    cosine = 1 / math.sqrt(1 + tangent * tangent)
    sine = tangent * cosine * (matrix[p, q] / link)
    shift[p] -= tangent * link
    shift[q] += tangent * link
    matrix[p, q] = matrix[q, p] = 0
    for row in range(len(matrix)):
        first, second = vectors[row, p], vectors[row, q]
        vectors[row, p] = cosine * first - sine.conjugate() * second
        vectors[row, q] = sine * first + cosine * second
        if row != p and row != q:
            first, second = matrix[row, p], matrix[row, q]
            matrix[row, p] = cosine * first - sine.conjugate() * second
            matrix[row, q] = sine * first + cosine * second
            matrix[p, row], matrix[q, row] = matrix[row, p].conjugate(), matrix[row, q].conjugate()
