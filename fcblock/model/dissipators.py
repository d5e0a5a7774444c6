"""What the electrodes and baths do to a density matrix, in Lindblad's and in Redfield's equation.

Both have the form

    dρ/dt = −i[H, ρ]/ħ + Gρ + ρG† + Σ (Λ ρ B† + B ρ Λ†),   G = −Σ B†Λ − i·shift.

With A an operator's amplitudes, and f and Ψ the Fermi function and its principal value at the cost
of each element,

    Lindblad:   B = A √(γf),   Λ = B/2,                 shift = Hermitian part of Σ A†(A γΨ/2π)
    Redfield:   B = A,         Λ = A γ (f/2 + iΨ/2π),   shift = 0.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import InputError
from fcblock.jit import jit
from fcblock.levels import MAX_COHERENT_STATES
from fcblock.model.joint_blocks import JointBlocks
from fcblock.model.numbers import Floats, Numbers
from fcblock.model.structure import Structure
from fcblock.model.symmetry import Hop
from fcblock.rates.digamma import thermal_log
from fcblock.rates.laws import LawTable, rate_of
from fcblock.units.kinds import check_number

APPROACHES = ("pauli", "lindblad", "redfield")

SINGULAR = (
    "the Lamb shift is infinite for a transition that lies exactly at a Fermi level at kT = 0. "
    "Raise kT, or set lamb_shift=False"
)


class Approach(NamedTuple):
    """The equation to solve."""

    name: str
    lamb_shift: bool

    @classmethod
    def read(cls, name: Any, lamb_shift: Any) -> "Approach":
        """That of trajectories. The table of combinations refuses Redfield's, with its reason."""
        if not isinstance(name, str) or name not in APPROACHES:
            raise InputError(
                f"Trajectories follow only approach='pauli' or 'lindblad', and not {name!r}. An "
                "added approach is for the solvers of the master equation, such as steady_state."
            )
        return cls(name, check_number(lamb_shift, "flag", "lamb_shift"))

    @property
    def is_coherent(self) -> bool:
        return self.name != "pauli"

    @property
    def arguments(self) -> dict[str, Any]:
        """What a result records of it."""
        return {"approach": self.name, "lamb_shift": self.lamb_shift} if self.is_coherent else {}


PAULI = Approach("pauli", False)


def check_coherent_size(model: Structure) -> None:
    for site in model.molecule_sites:
        if (spectrum := model.spectrum_of(site)).amplitudes is None:
            raise InputError(
                f"Coherences are followed for up to {MAX_COHERENT_STATES:,} states, but "
                f"{model.site_label(site)} has {spectrum.degeneracy.sum():,}. Keep fewer levels, "
                'or use approach="pauli".'
            )


def adjoint(matrices: NDArray[Any]) -> NDArray[Any]:
    return matrices.conj().swapaxes(-1, -2)


@jit
def _rates_and_logs(laws: LawTable, rows: NDArray[np.int64], costs: Floats, logs: Floats) -> Floats:
    """Also fills `logs` with Ψ, unless it is empty."""
    rates = np.empty(len(costs))
    for k in range(len(costs)):
        rates[k] = rate_of(laws, rows[k], costs[k])
    for k in range(len(logs)):
        kT = laws.rows[rows[k]].kT
        is_singular = kT == 0 and costs[k] == 0
        logs[k] = np.nan if is_singular else thermal_log(costs[k], kT)[0]
    return rates


class Dissipators:
    """B, Λ and G at some points. Each array has the point as its first dimension.

    A junction's operator is the identity times the root of its rate, so it keeps all coherences.
    """

    def __init__(self, blocks: JointBlocks, numbers: Numbers, approach: Approach) -> None:
        self.blocks, self.numbers, self.approach = blocks, numbers, approach
        self.drops = numbers.drops()[:, :-1]
        """[point, contact] While no site holds an electron."""
        rates, shifts, self._energies = self._tables()
        self._rates = rates
        self.outer: list[NDArray[Any]] = []
        """Per hop, [point, operator, f, i] B."""
        self.inner: list[NDArray[Any]] = []
        """Per hop, [point, operator, f, i] Λ."""
        self.shift = [np.zeros((len(rates), len(x), len(x)), complex) for x in blocks.states]
        """Per block, [point, a, b] the Lamb shift over ħ, if it is not part of Λ."""
        is_lindblad = approach.name == "lindblad"
        factors = np.sqrt(rates) if is_lindblad else rates / 2 + 1j * shifts
        for hop, which in zip(blocks.hops, blocks.transitions[1], strict=True):
            amplitude = self._amplitude(hop)
            weighted = amplitude * factors[:, which]
            self.outer.append(weighted if is_lindblad else amplitude)
            self.inner.append(weighted / 2 if is_lindblad else weighted)
            if is_lindblad and approach.lamb_shift and self._shifts_levels(hop):
                half = contracted(amplitude, amplitude * shifts[:, which]) / 2
                self.shift[hop.initial] += half + adjoint(half)

    @functools.cached_property
    def damping(self) -> list[NDArray[Any]]:
        """Per block, [point, a, b] G."""
        damping = [-1j * shift for shift in self.shift]
        for hop, outer, inner in zip(self.blocks.hops, self.outer, self.inner, strict=True):
            damping[hop.initial] -= contracted(outer, inner)
        return damping

    def forbidden_shares(self) -> list[Floats]:
        """Per block, [point, a, b] the share of the hops out of b that a lacks the energy for."""
        allowed = [np.zeros(shift.shape) for shift in self.shift]
        for hop, which in zip(self.blocks.hops, self.blocks.transitions[1], strict=True):
            if self._shifts_levels(hop):
                weight = np.abs(self._amplitude(hop)) ** 2
                allowed[hop.initial] += contracted(self._rates[:, which], weight)
        totals = (np.einsum("pbb->pb", rates)[:, None] for rates in allowed)
        return [
            np.maximum(total - rates, 0) / np.maximum(total, 1e-300)
            for rates, total in zip(allowed, totals, strict=True)
        ]

    def energies(self, hop: int) -> Floats:
        """[point, operator, f, i] What molecules and capacitors take up: the cost at no drop."""
        return self._energies[:, self.blocks.transitions[1][hop]]

    def _amplitude(self, hop: Hop) -> NDArray[Any]:
        return hop.amplitude[None if hop.stack is None else self.numbers.variant[:, hop.stack]]

    def _shifts_levels(self, hop: Hop) -> bool:
        return bool(hop.direction[0]) and not self.blocks.model.is_junction[hop.reservoir[0]]

    def _tables(self) -> tuple[Floats, Any, Floats]:
        """[point, transition] γf, γΨ/2π, and the `energies`."""
        numbers, model, (*whole, _) = self.numbers, self.blocks.model, self.blocks.transitions[0]
        reservoir, direction, block = (column.astype(int) for column in whole)
        contact = reservoir * (direction != 0)  # A bath's direction of zero removes its terms.
        induced = numbers.matrix("drop_per_electron") @ self.blocks.electrons.T
        charging = numbers.matrix("interaction")[:, contact, contact] / 2
        energies = self.blocks.gaps(numbers) + (
            np.abs(direction) * charging - direction * induced[:, contact, block]
        )
        costs = energies - direction * self.drops[:, contact]
        rows = np.broadcast_to(numbers.law[:, reservoir], costs.shape).flatten()
        logs = np.empty(costs.size if self.approach.lamb_shift else 0)
        rates = _rates_and_logs(numbers.laws, rows, costs.ravel(), logs).reshape(costs.shape)
        strength = numbers.strength[:, reservoir]
        if not self.approach.lamb_shift:
            return strength * rates, 0.0, energies
        # The band's width drops out if all states are kept. If a ladder is cut, it is where the
        # missing states are taken to lie, and just beyond the kept ones is nearest the truth.
        shifts, logs = np.zeros(costs.shape), logs.reshape(costs.shape)
        for site, own in self.blocks.own.items():
            reservoirs = model.reservoirs_of(site)
            thermal = 2 * math.pi * numbers.law_values("kT")[:, reservoirs].max(axis=1)
            drops = (self.drops[:, :, None] + induced)[:, reservoirs[:-1]]
            reach = own.reach[self.blocks.points(numbers, site)]
            band = np.sqrt(reach[:, None] ** 2 + (drops**2).sum(axis=1) + thermal[:, None] ** 2)
            at = np.flatnonzero(np.isin(reservoir, reservoirs[:-1]))
            shifts[:, at] = logs[:, at] - np.log(np.maximum(band, 1e-300))[:, block[at]]
        return (
            strength * rates,
            np.where(strength != 0, strength * shifts / (2 * math.pi), 0),
            energies,
        )


def contracted(outer: NDArray[Any], inner: NDArray[Any]) -> NDArray[Any]:
    """[point, a, b] Σ B†Λ over the operators, from [point, operator, f, i]."""
    size = inner.shape[-1]
    return adjoint(outer.reshape(len(outer), -1, size)) @ inner.reshape(len(inner), -1, size)
