"""The spectra of a circuit's molecules at all points of a sweep. Equal ones are solved once."""

import contextlib
import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.array_tools import distinct_rows, map_arrays
from fcblock.circuit.elements import MoleculeSite
from fcblock.errors import InputError
from fcblock.levels import Molecule, Port, Spectrum
from fcblock.model.structure import ISLAND
from fcblock.model.transitions import Variants, pattern_of, tabulate_variants

Rows = NDArray[np.int64]


class BareMolecule(NamedTuple):
    """A molecule without the two values that leave its eigenstates alone, and those values."""

    molecule: Molecule
    level: Any
    relaxation: Any

    @classmethod
    def of(cls, molecule: Molecule) -> "BareMolecule":
        level, relaxation = getattr(molecule, "level", ()), getattr(molecule, "relaxation", None)
        bare = copy.copy(molecule)
        if isinstance(level, tuple):  # The molecule will refuse it.
            level = 0.0
        else:
            object.__setattr__(bare, "level", 0.0)
        if relaxation is None:
            return cls(bare, level, 0.0)
        if not isinstance(relaxation, tuple):
            object.__setattr__(bare, "relaxation", float(np.any(relaxation)))
            return cls(bare, level, relaxation)
        if not all(isinstance(rate, float) for rate in relaxation) or not any(relaxation):
            return cls(bare, level, 0.0)
        object.__setattr__(bare, "relaxation", tuple(rate / max(relaxation) for rate in relaxation))
        return cls(bare, level, max(relaxation))


class _Distinct(NamedTuple):
    """One of the molecules that differ, and the first site that has it."""

    site: str
    molecule: Any
    ports: tuple[Port, ...]
    virtual: bool


class Spectra(NamedTuple):
    """The molecules at some rows, at all of which they have the same levels and transitions."""

    rows: Rows
    spectra: tuple[Spectrum, ...] = ()
    """See `Structure.spectra`."""
    variants: tuple[Variants | None, ...] = ()
    variant: tuple[Rows, ...] = ()
    """Per spectrum, [row] which of its `variants` it is."""


def swept_values(molecule: Molecule) -> list[Any]:
    """The arrays among its values."""
    arrays: list[Any] = []
    map_arrays(arrays.append, tuple(vars(molecule).values()))
    return arrays


def diagonalise_sites(
    sites: Sequence[Any], molecules: Mapping[str, BareMolecule], count: int
) -> tuple[tuple[int, ...], Iterator[Spectra]]:
    """The index of each site's spectrum, and the spectra at all `count` rows."""
    distinct: dict[object, tuple[int, _Distinct]] = {}
    site_spectrum = []
    for site in sites:
        if not isinstance(site, MoleculeSite):
            site_spectrum.append(ISLAND)
            continue
        ports = tuple(
            Port(key, c.polarization, c.angle, c.azimuth) for key, c in site.contacts.items()
        )
        own = _Distinct(site.name, molecules[site.name].molecule, ports, site.cotunneling)
        try:
            index, _ = distinct.setdefault(own[1:], (len(distinct), own))
        except TypeError:  # Arrays cannot be hashed.
            key = own.molecule.with_arrays(np.ndarray.tobytes), *own[2:]
            index, _ = distinct.setdefault(key, (len(distinct), own))
        site_spectrum.append(index)
    found: Iterator[Spectra] = iter([Spectra(np.arange(count))])
    for _, own in distinct.values():
        found = _extended(found, own)
    return tuple(site_spectrum), found


def _extended(earlier: Iterator[Spectra], own: _Distinct) -> Iterator[Spectra]:
    """With one more molecule, whose patterns may divide the rows further."""
    for rows, spectra, variants, variant in earlier:
        for part, spectrum, table, which in _spectra_at(own, rows):
            chosen = (*(x[part] for x in variant), which)
            yield Spectra(rows[part], (*spectra, spectrum), (*variants, table), chosen)


def _spectra_at(
    own: _Distinct, rows: Rows
) -> Iterator[tuple[Any, Spectrum, Variants | None, Rows]]:
    molecule, arrays = own.molecule, swept_values(own.molecule)
    which = distinct_rows(np.column_stack([x[rows] for x in arrays]))[1] if arrays else [0]
    with _naming(own.site):
        if len(which) == 1:
            molecule = molecule.variant(rows[0]) if arrays else molecule
            spectrum = molecule.spectrum(own.ports, virtual=own.virtual)
            yield slice(None), spectrum, None, np.zeros(len(rows), np.int64)
            return
        # Neighbours in the sweep stay neighbours, as they tend to have the same pattern.
        first = np.unique(which, return_index=True)[1]
        first, which = np.unique(first[which], return_inverse=True)
        molecule = molecule.with_arrays(lambda values: values[rows[first]])
        for variants, stack in molecule.stacks(own.ports, len(first)):
            place = np.full(len(first), -1)
            place[variants] = np.arange(len(variants))
            part = np.flatnonzero(place[which] >= 0)
            yield part, pattern_of(stack), tabulate_variants(stack), place[which[part]]


@contextlib.contextmanager
def _naming(site: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"molecule {site!r}: {error}") from None
