"""A molecule's operators, cut into sectors of one charge. All its variants share them."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from fcblock.errors import InputError
from fcblock.molecules.eigenstates import EPSILON, Eigenstates, Sparse, eigenstates

OVERFLOW = "its energies or rates overflow. Check the sizes and units of its fields."

_MAX_SMALL = 100
_MAX_DENSE = 40
_MAX_STEPS = 12  # Basis states further apart than this form a ladder, whose tails need more care.


class Sector(NamedTuple):
    """The terms of a Hamiltonian among the basis states of one charge."""

    electrons: int
    basis: NDArray[np.int64]
    positions: tuple[NDArray[np.int64], NDArray[np.int64]]
    """The row and the column of each entry that any term has."""
    entries: Sparse
    """[entry, term]"""
    block: NDArray[np.int64] | None
    """[basis] The same number for connected states. None if the sector is large or a ladder."""

    def eigenstates(
        self, coefficients: NDArray[np.float64], refined: int | None, floor: NDArray[np.float64]
    ) -> Eigenstates:
        """Those of Σ c_k H_k for each row of `coefficients`. See `eigenstates.eigenstates`."""
        values, size = (self.entries @ coefficients.T).T, len(self.basis)
        if not np.isfinite(values).all():
            raise InputError(OVERFLOW)
        values = values if values.imag.any() else values.real
        if size == 1:
            vectors = np.ones((len(values), 1, 1))
            return Eigenstates(values.real.sum(axis=1, keepdims=True), vectors, EPSILON * vectors)
        if self.block is None:
            matrices = (sparse.csr_array((row, self.positions), (size, size)) for row in values)
            each = [eigenstates(h, refined, x) for h, x in zip(matrices, floor, strict=True)]
            return Eigenstates(*map(np.array, zip(*each, strict=True)))
        from fcblock.molecules.jacobi import small_eigenstates  # It imports numba.

        hamiltonians = np.zeros((len(values), size, size), values.dtype)
        hamiltonians[:, *self.positions] = values
        return small_eigenstates(hamiltonians, floor, self.block)


class SectorOperator(NamedTuple):
    """The part of some operators that leads from one sector to another."""

    final: int
    initial: int
    matrix: Any
    """[final basis state · operator, initial basis state]"""


@dataclass(frozen=True, eq=False)
class System:
    """A molecule's operators, in a basis in which every state has a definite charge."""

    terms: Sequence[Sparse]
    """The H_k of H = Σ c_k H_k."""
    electrons: NDArray[np.int64]
    """[basis]"""
    removal: Sequence[Sparse]
    """Operators d that take an electron off. Each channel of a lead is a sum of these."""
    baths: Sequence[Sparse] = ()
    vibrons: Sparse | None = None
    observables: Mapping[str, Sparse] = field(default_factory=dict)
    rim: NDArray[np.bool_] | None = None
    """[basis] Whether an oscillator is in the last Fock state of its truncated basis."""
    rounding: float = 0.0
    """The error of a term's entries, as a share of its largest."""
    _parts: dict[tuple[int, ...], list[SectorOperator]] = field(default_factory=dict)

    @functools.cached_property
    def sectors(self) -> list[Sector]:
        size, terms = len(self.electrons), [term.tocoo() for term in self.terms]
        term = np.repeat(np.arange(len(terms)), [x.nnz for x in terms])
        row, column, value = (
            np.concatenate([getattr(x, name) for x in terms]) for name in ("row", "col", "data")
        )
        sectors = []
        for charge in np.unique(self.electrons).tolist():
            basis, own = np.flatnonzero(self.electrons == charge), self.electrons[row] == charge
            places = np.searchsorted(basis, row[own]) * size + np.searchsorted(basis, column[own])
            places, entry = np.unique(places, return_inverse=True)
            entries = sparse.csr_array((value[own], (entry, term[own])), (len(places), len(terms)))
            positions = np.divmod(places, size)
            sectors.append(
                Sector(charge, basis, positions, entries, _blocks(len(basis), positions))
            )
        return sectors

    @property
    def is_small(self) -> bool:
        """Whether many variants of it are diagonalised faster together than one by one."""
        return all(sector.block is not None for sector in self.sectors)

    def resolution(self, coefficients: NDArray[np.float64]) -> NDArray[np.float64]:
        """[variant] Energies that differ by less are equal."""
        if not self.rounding:
            return np.zeros(len(coefficients))
        return self.rounding * np.abs(coefficients) @ [abs(term).max() for term in self.terms]

    def parts(self, operators: Sequence[Sparse], removes: int) -> list[SectorOperator]:
        """What some of its own operators do between sectors whose charges differ by `removes`."""
        if (key := tuple(map(id, operators))) not in self._parts:
            index = {sector.electrons: place for place, sector in enumerate(self.sectors)}
            together, parts = sparse.csr_array(sparse.vstack(operators)), []
            starts = len(self.electrons) * np.arange(len(operators))
            for initial, sector in enumerate(self.sectors):
                if (final := index.get(sector.electrons - removes)) is not None:
                    rows = self.sectors[final].basis
                    matrix = together[np.add.outer(rows, starts).ravel()][:, sector.basis]
                    if matrix.nnz:
                        is_small = max(len(rows), len(sector.basis)) <= _MAX_DENSE
                        parts.append(
                            SectorOperator(final, initial, matrix.toarray() if is_small else matrix)
                        )
            self._parts[key] = parts
        return self._parts[key]


def _blocks(size: int, positions: tuple[Any, Any]) -> NDArray[np.int64] | None:
    if size > _MAX_SMALL:
        return None
    links = np.zeros((size, size))
    links[positions] = 1
    steps = csgraph.shortest_path(links, directed=False, unweighted=True)
    is_connected = np.isfinite(steps)
    if steps[is_connected].max() > _MAX_STEPS:
        return None
    return np.unique(is_connected.argmax(axis=1), return_inverse=True)[1]
