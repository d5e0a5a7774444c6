"""Vibrational modes: their energies at each charge, and their Franck–Condon overlaps.

Energies are in units of the mode's ħω, and x = b + b† for the empty molecule.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.errors import InputError
from fcblock.memo import cached
from fcblock.molecules.eigenstates import (
    MAX_BASIS,
    Eigenstates,
    Sparse,
    eigenstates,
    matrix_elements,
)
from fcblock.molecules.operators import exact_qutip, to_sparse

CONVERGED = 1e-12  # The largest amplitude of a state on the last basis states.
_MISSING_WEIGHT = 1e-20  # Virtual states with smaller squared overlaps are left out.
GROWTH = 1.3


class Ladder(NamedTuple):
    """A mode's lowest states at each charge."""

    energy: NDArray[np.float64]
    """[..., electrons, q] The ground states with no and one electron are put at zero."""
    overlap: NDArray[np.float64]
    """[..., electrons, q, q′] ⟨n, q|n + 1, q′⟩"""

    def between(self, initial: int, final: int) -> NDArray[np.float64]:
        """[..., q initial, q final] The overlaps between two neighbouring charges."""
        overlap = self.overlap[..., min(initial, final), :, :]
        return overlap if final > initial else overlap.swapaxes(-1, -2)


class Mode(Protocol):
    def ladder(self, top_charge: int, kept: int, virtual: bool) -> Ladder:
        """The lowest `kept` states. `virtual` adds all that tunnelling reaches from those."""


@dataclass(frozen=True)
class HarmonicMode:
    """H = b†b + λ n x + (r² − 1)(x + 2λn)²/4, with the frequency r = 1 + n·stiffening."""

    coupling: float
    stiffening: float = 0.0

    @cached
    def ladder(self, top_charge: int, kept: int, virtual: bool) -> Ladder:
        if self._frequency(top_charge) <= 0:
            raise InputError(
                f"the frequency changes by the same step with each electron, and would not be "
                f"positive with {top_charge}. Raise charged_vibron_energy, or set charging=inf."
            )
        if not virtual:
            return self._lowest_states(top_charge, kept, kept)
        count = self.reach(top_charge, kept)
        while True:
            energy, overlap = self._lowest_states(top_charge, checked_size(count), kept)
            adding, removing = overlap[:, :kept], overlap[:, :, :kept].swapaxes(1, 2)
            weight = np.maximum(adding**2, removing**2).max(axis=(0, 1))
            needed = np.flatnonzero(weight > _MISSING_WEIGHT).max(initial=kept - 1) + 1
            if needed + 2 <= len(weight):
                return Ladder(energy[:, :needed], overlap[:, :needed, :needed])
            count *= GROWTH

    def reach(self, top_charge: int, count: int) -> float:
        """Roughly how many Fock states of one charge span the lowest `count` of the next."""
        ratio = max(self._frequency(1), 1 / self._frequency(1))
        shift = abs(self.coupling) * math.sqrt(max(1, self._frequency(top_charge)))
        radius = math.sqrt(ratio * count) + shift + 3.5
        return radius * radius

    def _frequency(self, electrons: int) -> float:
        return 1 + electrons * self.stiffening

    def _lowest_states(self, top_charge: int, count: int, kept: int) -> Ladder:
        """`count` states. Above `kept` they enter only sums, where tiny overlaps are lost."""
        size = checked_size(self.reach(top_charge, count))
        energy, overlap = np.zeros((top_charge + 1, count)), np.zeros((top_charge, count, count))
        for n in range(top_charge):
            upper = self._in_fock_basis(n + 1, n, size, count, kept)
            while np.abs(upper.vectors[-2:]).max() > CONVERGED:
                size = checked_size(size * GROWTH)
                upper = self._in_fock_basis(n + 1, n, size, count, kept)
            lower = self._in_fock_basis(n, n, size, count, kept)
            energy[n : n + 2], overlap[n] = (lower.energy, upper.energy), overlaps(lower, upper)
            overlap[n] *= np.copysign(1, overlap[n, 0, 0])  # Ground states have no node.
        return Ladder(without_addition_energy(energy), overlap)

    def _in_fock_basis(
        self, electrons: int, frame: int, size: int, count: int, kept: int
    ) -> Eigenstates:
        """The lowest states, in the Fock basis of the oscillator with `frame` electrons.

        In that basis the overlaps with the states of `frame` are components of eigenvectors. In
        any other they are sums whose terms cancel, which would cost their relative accuracy.
        """
        own, basis = self._frequency(electrons), self._frequency(frame)
        shift = self.coupling * (electrons - frame)
        with exact_qutip() as qutip:
            b, number = qutip.destroy(size, dtype="csr"), qutip.num(size, dtype="csr")
            x = (b + b.dag()) / math.sqrt(basis)
            x_squared = (b * b + b.dag() * b.dag() + 2 * number + 1) / basis
            hamiltonian = (
                basis * number
                + own**2 * shift * x
                + (own**2 - basis**2) / 4 * x_squared
                + ((basis - 1) / 2 + (own * shift) ** 2 - (self.coupling * electrons) ** 2)
            )
        states = eigenstates(to_sparse(hamiltonian), kept).take(slice(count))
        # Cotunnelling adds paths through different charges, so signs must agree between bases.
        return with_positive_steps(states, to_sparse(x))


def with_positive_steps(states: Eigenstates, position: Sparse) -> Eigenstates:
    """The states with the signs that make every ⟨q + 1|position|q⟩ positive."""
    steps = np.sum(states.vectors[:, 1:] * (position @ states.vectors[:, :-1]), axis=0)
    signs = np.cumprod(np.append(1, np.where(steps < 0, -1, 1)))
    return states._replace(vectors=states.vectors * signs)


def overlaps(first: Eigenstates, second: Eigenstates) -> NDArray[np.float64]:
    return matrix_elements(first, sparse.eye_array(len(first.vectors), format="csr"), second)[0]


def checked_size(size: float) -> int:
    if size > MAX_BASIS:
        raise InputError(
            f"a vibrational mode needs a basis of more than {MAX_BASIS:,} states, which is the "
            "limit. Lower `coupling` or `q_max`."
        )
    return math.ceil(size)


def without_addition_energy(energy: NDArray[np.float64]) -> NDArray[np.float64]:
    """Make the ground states with no electron and with one both lie at zero."""
    energy = energy - energy[0, 0]
    return energy - energy[1, 0] * np.arange(len(energy))[:, None]
