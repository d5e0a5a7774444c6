"""Eigenstates of a sparse Hermitian matrix, with even their tiniest components accurate.

A dense diagonaliser leaves an error of 1e-16 in every component, and a Franck–Condon overlap can
be far smaller than that. Inverse iteration on the banded matrix removes the error: rounding in a
banded factorisation only couples neighbours, so each component is good relative to those near it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse
from scipy.sparse import csgraph

from fcblock.errors import SolverError

Sparse: TypeAlias = Any

MAX_BASIS = 4000
"""The most basis states of one charge."""

EPSILON = float(np.finfo(float).eps)
# Energies, as fractions of the size of the terms that make them up.
DEGENERATE = 1e-12
_CLUSTERED = 1e-5
_SHIFT = 1e-13
_RESIDUAL = 1e-10

_NEGLIGIBLE = 1e-155  # Its square underflows, so it cannot enter a rate.
_MAX_ITERATIONS = 40
_ERROR_SAMPLES = 4
_SAFETY = 8
MAX_MIXING = 1e-6  # Larger matrix elements are never put down to rounding.
_COSTLY = 1e8  # Operations per factorisation.
UNRESOLVED = (
    "the molecule's eigenstates cannot be resolved: its energies span too many orders of "
    "magnitude. Leave out the states of very high energy, instead of giving them a huge one."
)


class Eigenstates(NamedTuple):
    """In order of energy. Degenerate states have exactly equal energies."""

    energy: NDArray[np.float64]
    """[..., state]"""
    vectors: NDArray[Any]
    """[..., basis, state]"""
    error: NDArray[np.float64]
    """[..., basis, state] An estimate of the rounding error of each component."""

    def take(self, states: Any) -> "Eigenstates":
        return Eigenstates._make(values[..., states] for values in self)


def matrix_elements(
    final: Eigenstates, operator: Sparse, initial: Eigenstates
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """[..., f, i] ⟨f|operator|i⟩, and the size below which it cannot be told from zero.

    Elements below that size are exactly zero: rounding must not lift a selection rule.
    Several operators may be given as one, with their rows in turn. Then i runs over each in turn.
    """
    shape = (
        *final.vectors.shape[:-1],
        operator.shape[0] // final.vectors.shape[-2] * initial.energy.shape[-1],
    )

    def between(left: NDArray[Any], matrix: Sparse, right: NDArray[Any]) -> NDArray[Any]:
        is_batch = right.ndim > 2 and sparse.issparse(matrix)
        applied = np.array([matrix @ each for each in right]) if is_batch else matrix @ right
        return left.swapaxes(-1, -2) @ applied.reshape(shape)

    value, size = between(final.vectors.conj(), operator, initial.vectors), abs(operator)
    noise = between(final.error, size, np.abs(initial.vectors))
    noise += between(np.abs(final.vectors), size, initial.error)
    noise *= _SAFETY
    value[np.abs(value) <= noise] = 0
    return value, noise


def eigenstates(hamiltonian: Sparse, refined: int | None = None, floor: float = 0) -> Eigenstates:
    """All eigenstates, with tiny components accurate in the lowest `refined` distinct energies.

    By default all are refined. Energies are equal if they agree to rounding, or within `floor`.
    """
    hamiltonian = sparse.csr_array(hamiltonian, copy=True)
    hamiltonian.eliminate_zeros()
    size = hamiltonian.shape[0]
    # A power of two scales exactly, and keeps inverse iteration in range in any unit of energy.
    unit = np.ldexp(1.0, max(np.frexp(abs(hamiltonian).max())[1] - 1, -1000))
    hamiltonian = hamiltonian / unit
    energy = hamiltonian.diagonal().real.copy()
    scale = np.abs(energy)
    vectors = np.eye(size, dtype=hamiltonian.dtype)
    error = EPSILON * np.eye(size)
    blocks = [(basis, hamiltonian[basis][:, basis]) for basis in _blocks(hamiltonian)]
    for basis, block in blocks:
        where = np.ix_(basis, basis)
        energy[basis], vectors[where], scale[basis] = _diagonalise(block)
        error[where] = 4 * EPSILON
    order = np.argsort(energy, kind="stable")
    group = np.empty(size, dtype=np.int64)
    group[order] = runs(energy[order], DEGENERATE * scale[order] + floor / unit)

    for basis, block in blocks:
        solver_at, magnitude = _shifted_solver(block), abs(block)
        costly = len(basis) * _bandwidth(block) ** 2 > _COSTLY
        for cluster in _clusters(energy[basis], scale[basis]):
            members = basis[cluster]
            where = np.ix_(basis, members)
            if refined is not None and group[members].min() >= refined:
                break
            if costly and np.abs(vectors[where]).min() > 1e-8:  # Nothing tiny to refine.
                gap = np.abs(energy[np.delete(basis, cluster), None] - energy[members])
                error[where] += EPSILON / gap.min(initial=1)
                continue
            vectors[where], error[where] = _refine(
                block, magnitude, solver_at, energy[members], vectors[where], scale[members].max()
            )
    return Eigenstates(unit * means_within(group[None], energy[None])[0], vectors, error).take(
        order
    )


def runs(values: NDArray[np.float64], tolerance: Any) -> NDArray[np.int64]:
    """Label sorted `values` 0, 1, 2..., with one label for neighbours within `tolerance`."""
    if np.ndim(tolerance) and tolerance.shape[-1] > 1:
        tolerance = np.maximum(tolerance[..., 1:], tolerance[..., :-1])
    label = np.zeros(values.shape, np.int64)
    label[..., 1:] = np.abs(values[..., 1:] - values[..., :-1]) > tolerance
    return label.cumsum(axis=-1)


def means_within(group: NDArray[np.int64], values: NDArray[np.float64]) -> NDArray[np.float64]:
    """[variant, state] Each value replaced by the mean over its group."""
    label = group + group.shape[1] * np.arange(len(group))[:, None]
    return np.bincount(label.ravel(), values.ravel())[label] / np.bincount(label.ravel())[label]


def _blocks(hamiltonian: Sparse) -> list[NDArray[np.int64]]:
    """The sets of two or more basis states that are connected, each ordered for a narrow band."""
    graph = sparse.csr_array(hamiltonian != 0)
    _, label = csgraph.connected_components(graph, directed=False)
    sizes = np.bincount(label)
    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    return [order[label[order] == block] for block in np.flatnonzero(sizes > 1)]


def _bandwidth(block: Sparse) -> int:
    rows, columns = block.nonzero()
    return int(np.abs(rows - columns).max())


def _clusters(energy: NDArray[np.float64], scale: NDArray[np.float64]) -> list[NDArray[np.int64]]:
    """The sets of states that lie so close in energy that rounding mixes them."""
    order = np.argsort(energy, kind="stable")
    cluster = runs(energy[order], _CLUSTERED * scale[order])
    return np.split(order, np.flatnonzero(np.diff(cluster)) + 1)


def _diagonalise(block: Sparse) -> tuple[NDArray[np.float64], NDArray[Any], NDArray[np.float64]]:
    """The energies, the vectors, and the size of the terms of each H·v."""
    if _bandwidth(block) == 1 and block.dtype == float:
        energy, vectors = linalg.eigh_tridiagonal(block.diagonal(), block.diagonal(1))
    else:
        energy, vectors = linalg.eigh(block.toarray(), driver="evd")
    scale = np.linalg.norm(abs(block) @ np.abs(vectors), axis=0)
    # Rayleigh–Ritz removes the error that the largest entries leave in every eigenvalue.
    clusters = [c for c in _clusters(energy, np.full_like(scale, scale.max())) if len(c) > 1]
    energy += np.sum(vectors.conj() * (block @ vectors - vectors * energy), axis=0).real
    for members in clusters:
        close, centre = vectors[:, members], energy[members].mean()
        offsets, axes = np.linalg.eigh(close.conj().T @ (block @ close - centre * close))
        energy[members], vectors[:, members] = centre + offsets, close @ axes
        scale[members] = scale[members].max()
    return energy, vectors, scale


def _shifted_solver(block: Sparse) -> Callable[[float], Callable[[NDArray], NDArray]]:
    """A function of E that factorises block − E and gives the solver of that system."""
    width = _bandwidth(block)
    entries = block.tocoo()
    entries.eliminate_zeros()
    band = np.zeros((3 * width + 1, block.shape[0]), dtype=block.dtype, order="F")
    band[2 * width + entries.row - entries.col, entries.col] = entries.data
    factorise, substitute = linalg.get_lapack_funcs(("gbtrf", "gbtrs"), (band,))

    def solver_at(shift: float) -> Callable[[NDArray], NDArray]:
        shifted = band.copy(order="F")
        shifted[2 * width] -= shift
        factors, pivots, singular = factorise(shifted, width, width, overwrite_ab=True)
        if singular:
            raise SolverError(UNRESOLVED)
        return lambda right: substitute(factors, width, width, right, pivots)[0]

    return solver_at


def _orthonormal(vectors: NDArray[Any]) -> NDArray[Any]:
    """The nearest orthonormal vectors."""
    vectors = vectors / np.linalg.norm(vectors, axis=0)
    if vectors.shape[1] == 1:
        return vectors
    weights, axes = np.linalg.eigh(vectors.conj().T @ vectors)
    if weights[0] < 1e-4:
        raise SolverError(UNRESOLVED)
    return vectors @ ((axes / np.sqrt(weights)) @ axes.conj().T)


def _refine(
    block: Sparse,
    magnitude: Sparse,
    solver_at: Callable[[float], Callable[[NDArray], NDArray]],
    energy: NDArray[np.float64],
    vectors: NDArray[Any],
    scale: float,
) -> tuple[NDArray[Any], NDArray[np.float64]]:
    """Refine a cluster of close eigenstates, and estimate the error of their components."""
    scale = max(scale, EPSILON**2)
    degenerate = runs(energy, DEGENERATE * scale)
    solvers = []
    for index in range(degenerate[-1] + 1):
        members = degenerate == index
        # Off resonance by more than their spread, degenerate states all grow at a like rate.
        shift = energy[members][0] - np.ptp(energy[members]) - _SHIFT * scale
        solve = solver_at(shift)
        solvers += [solve] * members.sum()
        current = vectors[:, members]
        for _ in range(_MAX_ITERATIONS):
            previous, current = current, _orthonormal(solve(current))
            before, after = (np.linalg.norm(x, axis=1) for x in (previous, current))
            if np.all(np.abs(after - before) <= 1e-3 * after + _NEGLIGIBLE):
                break
        vectors[:, members] = _orthonormal(solve(current))
    vectors = _orthonormal(vectors)
    size = np.abs(vectors)
    terms = magnitude @ size
    residual = np.linalg.norm(block @ vectors - vectors * energy)
    if not residual <= _RESIDUAL * np.linalg.norm(terms) + _NEGLIGIBLE:
        raise SolverError(UNRESOLVED)

    # The error is the response of each state to random rounding of the terms of H·v.
    def outside_cluster(x: NDArray) -> NDArray:
        return x - vectors @ (vectors.conj().T @ x)

    rounding = EPSILON * terms
    signs = np.random.default_rng(0).standard_normal((len(vectors), _ERROR_SAMPLES))
    error = np.empty_like(size)
    for state, solve in enumerate(solvers):
        response = outside_cluster(solve(outside_cluster(rounding[:, [state]] * signs)))
        error[:, state] = np.abs(response).max(axis=1)
    # Within the cluster, rounding mixes two states by its size over their distance in energy.
    gap = np.where(degenerate[:, None] == degenerate, scale, np.abs(energy[:, None] - energy))
    return vectors, error + size @ np.minimum(EPSILON * scale / gap, MAX_MIXING)
