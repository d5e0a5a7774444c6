"""The electronic Hamiltonian of the ready-made molecules."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fcblock.array_tools import equal_rows
from fcblock.levels import Port, Spectrum, VirtualStates
from fcblock.memo import cached
from fcblock.molecules.observables import Observables, orbital_observables
from fcblock.molecules.operators import exact_qutip, to_sparse
from fcblock.molecules.sectors import Eigensystem, VariantIndices, diagonalise, phasor, polarised
from fcblock.molecules.system import System

_UNPOLARISED = 3e-10  # As in `degeneracy`, a contact this weakly polarised tells no spins apart.

Table = tuple[tuple[Any, ...], ...]


class Electrons(NamedTuple):
    """The terms of `MultiOrbital`. Tables of pairs are read above their diagonal.

    Each number may be an array over the variants.
    """

    energies: tuple[Any, ...]
    charging: tuple[Any, ...]
    zeeman: tuple[Any, ...]
    amplitudes: Table
    """[port][orbital] How strongly each contact couples to each orbital."""
    hopping: Table = ()
    mutual_charging: Table = ()
    exchange: Table = ()
    hopping_phase: Table | None = None
    spinless: bool = False
    observables: Observables = ()


def single(charging: float, zeeman: float, ports: int) -> Electrons:
    """The terms of one orbital."""
    return Electrons((0.0,), (charging,), (zeeman,), ((1.0,),) * ports)


@cached
def one_orbital(charging: float, zeeman: float, ports: tuple[Port, ...]) -> Eigensystem:
    """A shortcut past `diagonalise_orbitals`: the states |0⟩, |↑⟩, |↓⟩, |↑↓⟩ are eigenstates."""
    if any(port.polarization and port.angle for port in ports):
        return diagonalise_orbitals(single(charging, zeeman, len(ports)), ports, True)
    largest = max((abs(port.polarization) for port in ports), default=0)
    strongest = next((p for _, p, *_ in ports if abs(p) >= (1 - 1e-6) * largest), 0)
    is_split = bool(zeeman / 2) or largest > _UNPOLARISED
    has_pair = charging < math.inf
    # Saved results number the levels, so two of equal energy must come in `diagonalise`'s order.
    is_down_first = is_split and (zeeman / 2 or (strongest if has_pair else -strongest)) > 0
    states = ([0, 2, 1] if is_down_first else [0, 1, 2]) + [3] * has_pair
    energy = np.array([0, zeeman / 2, -zeeman / 2, charging])[states]
    electrons = np.array([0, 1, 1, 2])[states]
    level = np.arange(len(states)) if is_split else electrons

    removal = np.zeros((2, 4, 4))  # [spin, final, initial], with |↑↓⟩ = d†↑ d†↓|0⟩
    removal[0, 0, 1], removal[0, 2, 3], removal[1, 0, 2], removal[1, 1, 3] = 1, 1, 1, -1
    hops = (removal + removal.swapaxes(1, 2))[:, states][:, :, states]
    amplitudes = tuple(np.array(polarised(list(hops), port)) for port in ports)
    member = level == np.arange(level[-1] + 1)[:, None]  # [level, state]
    first, degeneracy, count = member.argmax(axis=1), member.sum(axis=1), len(member)
    weights = np.square(amplitudes).reshape(len(ports), *hops.shape).sum(axis=1)
    spectrum = Spectrum(
        electrons=electrons[first],
        energy=energy[first],
        degeneracy=degeneracy,
        vibrons=np.zeros(count),
        edge=np.zeros(count, dtype=bool),
        tunneling=member @ weights @ member.T / degeneracy[:, None],
        bath=np.zeros((count, count)),
        virtual=VirtualStates(level, energy, electrons, amplitudes),
    )
    return Eigensystem(spectrum, (), ())


@cached
def diagonalise_orbitals(
    electrons: Electrons, ports: tuple[Port, ...], virtual: bool
) -> Eigensystem:
    """For plain numbers."""
    ((_, solved),) = orbital_stacks(electrons, ports, virtual, 1)
    return solved.take(0)


def orbital_stacks(
    electrons: Electrons, ports: tuple[Port, ...], virtual: bool, variants: int
) -> Iterator[tuple[VariantIndices, Eigensystem]]:
    """As `diagonalise`. An infinite U or V removes the states that would pay it."""
    count, spins = len(electrons.energies), 1 if electrons.spinless else 2
    sizes = [*electrons.zeeman]  # In the order of `_system`.
    for energy, charging in zip(electrons.energies, electrons.charging, strict=True):
        sizes += [energy, charging]
    for i, j in itertools.combinations(range(count), 2):
        hop = electrons.hopping[i][j]
        if electrons.hopping_phase:
            hop = hop * phasor(electrons.hopping_phase[i][j])
        sizes += [hop.real, hop.imag, electrons.mutual_charging[i][j], electrons.exchange[i][j]]
    coefficients = np.empty((variants, len(sizes)))
    for term, size in enumerate(sizes):
        coefficients[:, term] = size
    leads = []
    for port, amplitudes in zip(ports, electrons.amplitudes, strict=True):
        row = np.array([np.broadcast_to(amplitude, variants) for amplitude in amplitudes])
        up, down = np.concatenate([row, 0 * row]), np.concatenate([0 * row, row])
        leads.append(np.array(polarised([up, down], port))[:spins, : spins * count])
    is_infinite = coefficients == math.inf
    coefficients[is_infinite] = 0
    for alike in equal_rows(is_infinite):
        system = _system(count, spins, is_infinite[alike[0]].tobytes(), electrons.observables)
        own = [lead[..., alike] for lead in leads]
        for part, solved in diagonalise(system, coefficients[alike], own, {}, virtual):
            yield alike[part], solved


@cached
def _system(count: int, spins: int, is_infinite: bytes, observables: Observables) -> System:
    """The operators from QuTiP. `removal` lists the orbitals for spin up, and then for down."""
    with exact_qutip() as qutip:
        modes = [qutip.fdestroy(spins * count, mode, dtype="csr") for mode in range(spins * count)]
        up, down = (modes, [0 * d for d in modes]) if spins == 1 else (modes[::2], modes[1::2])
        n_up, n_down = ([d.dag() * d for d in spin] for spin in (up, down))
        n = [a + b for a, b in zip(n_up, n_down, strict=True)]
        s_z = [(a - b) / 2 for a, b in zip(n_up, n_down, strict=True)]
        s_plus = [a.dag() * b for a, b in zip(up, down, strict=True)]
        terms = [*s_z]
        for i in range(count):
            terms += [n[i], n_up[i] * n_down[i]]
        for i, j in itertools.combinations(range(count), 2):
            hop = up[i].dag() * up[j] + down[i].dag() * down[j]
            flip = s_plus[i] * s_plus[j].dag()
            terms += [hop + hop.dag(), 1j * (hop - hop.dag()), n[i] * n[j]]
            terms.append(s_z[i] * s_z[j] + (flip + flip.dag()) / 2)
        forbidden = sum(
            (term for term, is_so in zip(terms, is_infinite, strict=True) if is_so), 0 * n[0]
        )
        allowed = np.flatnonzero(forbidden.diag() == 0)
        charge = np.rint(to_sparse(sum(n)).diagonal()[allowed]).astype(np.int64)
        measured = orbital_observables(observables, n, s_z, s_plus)
    return System(
        terms=[to_sparse(term)[allowed][:, allowed] for term in terms],
        electrons=charge,
        removal=[to_sparse(d)[allowed][:, allowed] for d in [*up, *down][: spins * count]],
        observables={name: matrix[allowed][:, allowed] for name, matrix in measured.items()},
    )
