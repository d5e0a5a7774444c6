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

_NEGLIGIBLE = 1e-180  # Of the largest entry. What is left below this cannot enter a rate.
_LARGE = 0.01  # A pass removes the elements above this share of the largest one.
_MAX_PASSES = 1000
_CLOSE = 1e-12  # Two states are close if rounding may mix them by more than this.


def small_eigenstates(
    hamiltonians: NDArray[Any], floor: NDArray[np.float64], block: NDArray[np.int64]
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
        error += _refine(hamiltonians, vectors, shift, group, EPSILON * terms)
    order = np.argsort(group * size + block, kind="stable")
    vectors, error = (x[variant, :, order].swapaxes(1, 2) for x in (vectors, error))
    return Eigenstates(means_within(group, energy)[variant, order], vectors, error)


def _refine(
    hamiltonians: NDArray[Any], vectors: NDArray[Any], shift: Any, group: Any, rounding: Any
) -> NDArray[np.float64]:
    """Correct `vectors` in place, and bound their errors. `rounding` is that of H·`vectors`."""
    diagonal = np.einsum("vii->vi", hamiltonians).real
    links = hamiltonians * ~np.eye(diagonal.shape[1], dtype=bool)
    detuning = (diagonal[:, :, None] - diagonal[:, None]) - shift[:, None]  # [basis, state]
    gap = detuning + shift[:, :, None]  # [other state, state]
    magnitude = np.abs(vectors)
    per_gap = np.divide(1, gap, out=np.zeros_like(gap), where=group[:, :, None] != group[:, None])
    is_close = (magnitude.swapaxes(1, 2) @ rounding) * np.abs(per_gap) > _CLOSE
    per_far_gap = np.where(is_close | is_close.swapaxes(1, 2), 0, per_gap)
    for _ in range(2):
        residual = links @ vectors + detuning * vectors
        vectors -= vectors @ ((vectors.conj().swapaxes(1, 2) @ residual) * per_far_gap)

    # What is left of the residual, and the rounding, act through each state's Green's function.
    force = np.abs(links @ vectors + detuning * vectors) + rounding
    mixing = (magnitude.swapaxes(1, 2) @ force) * np.abs(per_gap - per_far_gap)
    error, adjoint = (
        magnitude @ np.minimum(mixing, MAX_MIXING),
        vectors.conj().swapaxes(1, 2).copy(),
    )
    for state in range(diagonal.shape[1]):
        green = (vectors * per_far_gap[:, None, :, state]) @ adjoint
        error[:, :, state] += np.einsum("vab,vb->va", np.abs(green), force[:, :, state])
    return error


@lean
def _rotate_all(matrices: NDArray[Any], vectors: NDArray[Any], shifts: NDArray[Any]) -> bool:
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
def _rotate(
    matrix: NDArray[Any], vectors: NDArray[Any], shift: NDArray[Any], p: int, q: int
) -> None:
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
