"""What the solvers know of a molecule: its levels and the matrix elements between them."""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MAX_COHERENT_STATES = 1024
"""The most eigenstates of a molecule whose coherences can be followed."""


class Port(NamedTuple):
    """One contact, as the molecule sees it."""

    name: str
    polarization: float = 0.0
    """Spin up tunnels with weight 1 + polarization, and spin down with 1 − polarization."""
    angle: float | None = None
    """The polar angle of the axis along which spin is up for this contact."""
    azimuth: float | None = None


class Amplitudes(NamedTuple):
    """The matrix elements between the kept eigenstates, which are sorted by level."""

    level: NDArray[np.int64]
    """[state]"""
    removal: tuple[NDArray[np.inexact], ...]
    """Per port, [..., channel, f, i]: ⟨f|d|i⟩."""
    baths: tuple[NDArray[np.inexact], ...]
    """Per bath, [..., f, i]: ⟨f|X|i⟩ of its Hermitian operator."""
    observables: tuple[NDArray[np.inexact], ...] = ()
    """Per observable, [..., f, i]."""


@dataclass(frozen=True, eq=False)
class VirtualStates:
    """Amplitudes into a converged set of intermediate states, for cotunnelling."""

    level: NDArray[np.int64]
    """[state] The level that each kept eigenstate belongs to."""
    energy: NDArray[np.float64]
    """[..., virtual]"""
    electrons: NDArray[np.int64]
    """[virtual]"""
    amplitudes: tuple[NDArray[np.inexact], ...]
    """Per port, [..., operator, state, virtual]: ⟨virtual|d†|state⟩ where the virtual state has one
    electron more, ⟨virtual|d|state⟩ where it has one fewer, and zero elsewhere."""


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The kept levels of a molecule, sorted by charge and then by energy.

    A level is a set of degenerate eigenstates that no contact or bath tells apart, such as a
    spin doublet. A weight from level i to level f is summed over f and averaged over i.

    A *variant* is the molecule at one choice of its parameters. A *stack* is the spectrum of
    several variants with the same levels: there, [...] stands for a first dimension [variant].
    """

    electrons: NDArray[np.int64]
    """[level]"""
    energy: NDArray[np.float64]
    """[..., level] At zero potential."""
    degeneracy: NDArray[np.int64]
    """[level]"""
    vibrons: NDArray[np.float64]
    """[..., level] The vibrational quantum number, summed over modes."""
    edge: NDArray[np.bool_]
    """[level] Whether it is the highest kept level, as at `q_max`, with more left out above."""
    tunneling: NDArray[np.float64]
    """[..., port, i, f] Σ|⟨f|d|i⟩|², or the same of d† where f has one electron more."""
    bath: NDArray[np.float64]
    """[..., i, f] The rate from i to f is this times 1 + n_B downhill, and times n_B uphill."""
    virtual: VirtualStates | None = None
    remedy: str = "Keep more levels"
    """What a warning advises if the `edge` matters."""
    amplitudes: Callable[[], Amplitudes] | None = None
    """Builds what coherences need. None if there are more than MAX_COHERENT_STATES states."""
    relaxation: tuple[float, ...] = ()
    """The rate of each bath, which `bath` includes and `amplitudes` does not."""
    superposed: tuple[int, Any] | None = None
    """The electrons and [...] the excitation energy of equal levels that hops fill coherently."""
    observables: tuple[str, ...] = ()
    expectation: tuple[NDArray[np.float64], ...] = ()
    """Per observable, [..., level] its mean over the states of a level."""

    def take(self, variants: Any) -> "Spectrum":
        """Some variants of a stack. One number gives a plain spectrum, and None a stack of one."""
        return _combined([self], functools.partial(_taken, variants))


def stack_of(stacks: Sequence[Spectrum]) -> Spectrum:
    """One stack of the variants of several, which must have the same levels."""
    return stacks[0] if len(stacks) == 1 else _combined(stacks, np.concatenate)


def _taken(variants: Any, arrays: Sequence[Any]) -> Any:
    return np.asarray(arrays[0])[variants]


def _combined(spectra: Sequence[Spectrum], combine: Callable[[Any], Any]) -> Spectrum:
    """With `combine` applied to each list of their arrays that may differ between variants."""
    first = spectra[0]
    changes: dict[str, Any] = {
        name: combine([getattr(spectrum, name) for spectrum in spectra])
        for name in ("energy", "vibrons", "tunneling", "bath")
    }
    changes["expectation"] = _each(combine, [spectrum.expectation for spectrum in spectra])
    if first.superposed:
        energies = [spectrum.superposed[1] for spectrum in spectra if spectrum.superposed]
        changes["superposed"] = first.superposed[0], combine(energies)
    if first.amplitudes:
        builders = tuple(spectrum.amplitudes for spectrum in spectra)
        changes["amplitudes"] = functools.partial(_combined_amplitudes, builders, combine)
    if first.virtual:
        states = [spectrum.virtual for spectrum in spectra if spectrum.virtual]
        changes["virtual"] = replace(
            first.virtual,
            energy=combine([each.energy for each in states]),
            amplitudes=_each(combine, [each.amplitudes for each in states]),
        )
    return replace(first, **changes)


def _each(combine: Callable[[Any], Any], tuples: Sequence[tuple[Any, ...]]) -> tuple[Any, ...]:
    return tuple(map(combine, zip(*tuples, strict=True)))


def _combined_amplitudes(builders: Sequence[Any], combine: Callable[[Any], Any]) -> Amplitudes:
    levels, *operators = zip(*(build() for build in builders), strict=True)
    return Amplitudes(levels[0], *(_each(combine, tuples) for tuples in operators))


class Molecule(ABC):
    """A molecule's Hamiltonian. Subclasses are frozen, hashable dataclasses.

    Their `measured` fields may hold expressions. Compiling a circuit replaces those with plain
    numbers in reduced units, and then asks for the spectrum once per distinct molecule.
    """

    @abstractmethod
    def spectrum(self, ports: tuple[Port, ...], *, virtual: bool = False) -> Spectrum:
        """Diagonalise. With `virtual`, include the intermediate states for cotunnelling."""

    def stackable(self) -> tuple[str, ...]:
        """The fields in which a sweep may put arrays, as their variants are solved together."""
        return ()
