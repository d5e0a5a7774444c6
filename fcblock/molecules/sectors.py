"""From a Hamiltonian and its operators to levels and weights, for many variants at once."""

import dataclasses
import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.array_tools import equal_rows, sums_from
from fcblock.errors import InputError, TruncationWarning
from fcblock.levels import MAX_COHERENT_STATES, Amplitudes, Port, Spectrum, VirtualStates
from fcblock.molecules.degeneracy import EigenOperators, Partition, UnlikeVariantsError, turned
from fcblock.molecules.eigenstates import (
    EPSILON,
    Eigenstates,
    Sparse,
    matrix_elements,
    means_within,
    runs,
)
from fcblock.molecules.system import Sector, System

MAX_LEVELS = 4000
"""The most levels of one molecule: the solvers get dense tables of their transitions."""
MAX_AMPLITUDES = 10**8
"""The most amplitudes between kept and virtual states."""

_UNCONVERGED = 1e-8  # A state's weight on the last state of an oscillator's basis.
_BATCH = 1_000_000  # Variants times the pairs of their states.

VariantIndices = NDArray[np.int64]


class LevelPairs(NamedTuple):
    """The pairs of levels that one bath connects, and |⟨final|X|initial⟩|² for each."""

    initial: NDArray[np.int64]
    final: NDArray[np.int64]
    weight: NDArray[np.float64]
    """[..., pair]"""


class Eigensystem(NamedTuple):
    """A diagonalised molecule. `finish` adds `level` and `relaxation`, which move no eigenstate."""

    spectrum: Spectrum
    baths: tuple[LevelPairs, ...]
    warnings: tuple[tuple[type[Warning], str], ...]

    def take(self, variants: Any) -> "Eigensystem":
        """As `Spectrum.take`."""
        baths = tuple(bath._replace(weight=bath.weight[variants]) for bath in self.baths)
        return Eigensystem(self.spectrum.take(variants), baths, self.warnings)

    def finish(self, level: float, relaxation: Sequence[float], unit: Any = 1) -> Spectrum:
        """Scale the energies by `unit` [...], add level·n, and give each bath its rate."""
        spectrum, virtual = self.spectrum, self.spectrum.virtual
        bath = spectrum.bath.copy() if any(relaxation) else spectrum.bath
        for rate, (initial, final, weight) in zip(relaxation, self.baths, strict=True):
            if not rate:
                continue
            if weight[spectrum.energy[..., initial] == spectrum.energy[..., final]].any():
                raise InputError(
                    "a bath connects two levels of equal energy, where its Bose factor is "
                    "infinite. Split them in the Hamiltonian, for example by a Zeeman field."
                )
            bath[..., initial, final] += rate * weight
        if virtual is not None:
            shifted = unit * virtual.energy + level * virtual.electrons
            virtual = dataclasses.replace(virtual, energy=shifted)
        energy = np.asarray(unit)[..., None] * spectrum.energy + level * spectrum.electrons
        superposed = spectrum.superposed and (spectrum.superposed[0], unit * spectrum.superposed[1])
        return dataclasses.replace(
            spectrum,
            energy=energy,
            bath=bath,
            virtual=virtual,
            relaxation=tuple(relaxation),
            superposed=superposed,
        )


def phasor(angle: Any) -> Any:
    """exp(i·angle), exact at multiples of π/2 so that rounding lifts no selection rule."""
    angle = 0.0 if angle is None else angle
    real, imag = (x * (abs(x) > 2 * EPSILON * abs(angle)) for x in (np.cos(angle), np.sin(angle)))
    return real + 1j * imag if imag.any() else real


def polarised(spins: Sequence[Any], port: Port) -> list[Any]:
    """The operators for spin up and down along the port's axis, weighted by 1 ± polarization."""
    up, down = spins
    if port.polarization and port.angle:
        half, twist = phasor(port.angle / 2), phasor(port.azimuth)
        up, down = (
            half.real * up + half.imag * twist.conjugate() * down,
            half.real * down - half.imag * twist * up,
        )
    return [up * np.sqrt(1 + port.polarization), down * np.sqrt(1 - port.polarization)]


def check_size(count: int, what: str, limit: int, remedy: str) -> None:
    if count > limit:
        shown = f"{count:,}" if count < 10**15 else "over 1e15"
        raise InputError(f"it would have {shown} {what}, and the limit is {limit:,}. {remedy}")


def diagonalise(
    system: System,
    coefficients: NDArray[np.float64],
    leads: Sequence[NDArray[Any]],
    keep: Mapping[int, int],
    virtual: bool,
) -> Iterator[tuple[VariantIndices, Eigensystem]]:
    """The levels of H = Σ c_k H_k, as stacks of the variants whose degeneracies are the same.

    Parameters
    ----------
    coefficients
        [variant, term]
    leads
        Per port, [channel, operator, variant] how much of each of `system.removal` a channel has.
    keep
        With n electrons, the lowest `keep[n]` energies are kept. By default all are.
    """
    step = max(1, _BATCH // sum(len(sector.basis) ** 2 for sector in system.sectors))
    for first in range(0, len(coefficients), step):
        chosen = coefficients[first : first + step]
        floor = system.resolution(chosen)
        solved = [_solve_sector(system, s, chosen, floor, keep) for s in system.sectors]
        pending = equal_rows(np.hstack([2 * sector.rank + sector.edge for sector in solved]))
        while pending:
            variants = pending.pop()
            states = sum(int((sector.rank[variants[0]] >= 0).sum()) for sector in solved)
            check_size(states, "states", MAX_LEVELS, "Lower `keep`.")
            if len(variants) > (most := max(1, _BATCH // states**2)):
                pending += np.array_split(variants, -(-len(variants) // most))
                continue
            sectors = [sector.take(variants) for sector in solved]
            try:
                found = _levels(system, sectors, [x[..., first + variants] for x in leads], virtual)
            except UnlikeVariantsError as error:
                pending += [variants[part] for part in equal_rows(error.outcome)]
            else:
                yield first + variants, found


class _SolvedSector(NamedTuple):
    electrons: int
    states: Eigenstates
    rank: NDArray[np.int64]
    """[variant, state] The number of lower energies, or −1 for a state that is not kept."""
    edge: NDArray[np.bool_]
    """[variant, state]"""
    unconverged: NDArray[np.float64]
    """[variant] The largest weight of a last Fock state in a kept state, if worth a warning."""

    @property
    def kept(self) -> int:
        return int((self.rank[0] >= 0).sum())

    def take(self, variants: VariantIndices) -> "_SolvedSector":
        states = Eigenstates._make(values[variants] for values in self.states)
        return _SolvedSector._make([self.electrons, states, *(x[variants] for x in self[2:])])


def _solve_sector(
    system: System, sector: Sector, coefficients: Any, floor: Any, keep: Mapping[int, int]
) -> _SolvedSector:
    count = keep.get(sector.electrons, len(sector.basis))
    states = sector.eigenstates(coefficients, count, floor)
    rank = runs(states.energy, 0.0)
    is_kept, on_rim = rank < count, np.zeros(rank.shape)
    if system.rim is not None and system.rim.any():
        weight = np.sum(np.abs(states.vectors[:, system.rim[sector.basis]]) ** 2, axis=1)
        on_rim = means_within(rank, weight)
        on_rim[(on_rim < _UNCONVERGED) | ~is_kept] = 0
    is_whole = is_kept[:, -1]
    edge = (on_rim > 0) | ((rank == count - 1) & ~is_whole[:, None])
    # If every state is kept, the top ones are bound to be unconverged: they are just the edge.
    relied_on = np.where(is_whole, on_rim[:, 0], on_rim.max(axis=1))
    return _SolvedSector(sector.electrons, states, np.where(is_kept, rank, -1), edge, relied_on)


def _levels(
    system: System, sectors: Sequence[_SolvedSector], leads: Sequence[NDArray[Any]], virtual: bool
) -> Eigensystem:
    """The stack of variants whose kept states have the same ranks and edges."""
    kept = [sector.states.take(slice(sector.kept)) for sector in sectors]
    electrons = np.repeat([s.electrons for s in sectors], [s.kept for s in sectors])
    energy = np.hstack([states.energy for states in kept])
    group = np.cumsum(np.append(0, (np.diff(energy[0]) != 0) | (np.diff(electrons) != 0)))

    def within_sectors(operator: Sparse) -> EigenOperators:
        return _between(system, kept, kept, [operator], 0, [np.ones((1, 1, 1))])[0]

    contacts = _between(system, kept, kept, system.removal, 1, leads)
    baths = list(map(within_sectors, system.baths))
    # Between degenerate states a bath exchanges no energy, so that part must not split them.
    inelastic = [
        EigenOperators(b.value * (group[:, None] != group)[..., None], b.noise) for b in baths
    ]
    observed = list(map(within_sectors, system.observables.values()))
    number = [] if system.vibrons is None else [within_sectors(system.vibrons)]
    selecting = len(contacts) + len(baths)
    couplings = [*contacts, *inelastic, *baths, *observed, *number]
    partition = Partition(group, couplings)
    partition.split_by_rates(selecting)
    coherent = partition.first_coherent(selecting)
    if coherent is not None and number:
        # No basis is exact, so prefer the one that any detuning of the modes would select.
        partition = Partition(group, couplings)
        partition.split_by_value(-1)
        partition.split_by_rates(selecting)

    level, values = partition.level, [coupling.value for coupling in partition.couplings]
    removal, others = values[: len(contacts)], values[selecting:]
    exchanged, observables = others[: len(baths)], others[len(baths) :][: len(observed)]
    starts = np.flatnonzero(np.diff(level, prepend=-1))
    degeneracy, count = np.bincount(level), len(starts)

    def weights(value: NDArray[Any]) -> NDArray[np.float64]:
        squares = sums_from(starts, np.einsum("o...,o...->...", value, value.conj()).real)
        return sums_from(starts, squares.swapaxes(0, 1)).transpose(2, 1, 0)

    def means(value: NDArray[Any]) -> NDArray[np.float64]:
        return np.add.reduceat(value[0].diagonal().real, starts, axis=1) / degeneracy

    tunneling = np.zeros((len(energy), len(removal), count, count))
    for port, removing in enumerate(map(weights, removal)):
        tunneling[:, port] = (removing + removing.swapaxes(1, 2)) / degeneracy[:, None]
    transitions = []
    for value in exchanged:
        both_ways = np.triu(weights(value), 1)
        both_ways = (both_ways + both_ways.swapaxes(1, 2)) / degeneracy[:, None]
        initial, final = np.nonzero(both_ways.any(axis=0))
        transitions.append(LevelPairs(initial, final, both_ways[:, initial, final]))
    vibrons = means(values[-1]) if number else np.zeros((len(energy), count))
    amplitudes = functools.partial(
        Amplitudes,
        level,
        tuple(np.moveaxis(value, -1, 0) for value in removal),
        *(tuple(np.moveaxis(x[0], -1, 0) for x in each) for each in (exchanged, observables)),
    )
    superposed = None
    if coherent is not None:
        lowest = np.searchsorted(electrons, electrons[coherent])
        superposed = int(electrons[coherent]), energy[:, coherent] - energy[:, lowest]
    spectrum = Spectrum(
        electrons=electrons[starts],
        energy=energy[:, starts],
        degeneracy=degeneracy,
        vibrons=np.where(np.abs(vibrons - np.rint(vibrons)) < 1e-9, np.rint(vibrons), vibrons),
        edge=np.concatenate([s.edge[0, : s.kept] for s in sectors])[starts],
        tunneling=tunneling,
        bath=np.zeros((len(energy), count, count)),
        virtual=_virtual_states(system, sectors, leads, partition) if virtual else None,
        amplitudes=amplitudes if len(level) <= MAX_COHERENT_STATES else None,
        superposed=superposed,
        observables=tuple(system.observables),
        expectation=tuple(map(means, observables)),
    )
    warnings = [(TruncationWarning, _unconverged(s)) for s in sectors if s.unconverged.any()]
    return Eigensystem(spectrum, tuple(transitions), tuple(warnings))


def _unconverged(sector: _SolvedSector) -> str:
    return (
        f"an oscillator's basis is too small for the states with {sector.electrons} electrons: "
        f"one has the weight {sector.unconverged.max():.1g} on its last basis state, so energies "
        "and overlaps are off. Enlarge the basis, or lower `keep` for this charge."
    )


def _between(
    system: System,
    finals: Sequence[Eigenstates],
    initials: Sequence[Eigenstates],
    operators: Sequence[Sparse],
    removes: int,
    shares: Sequence[NDArray[Any]],
) -> list[EigenOperators]:
    """The matrix elements of sums of `operators`, between some eigenstates of each sector.

    Each coupling has its `shares` [sum, operator, variant].
    """
    rows, columns = (
        np.cumsum([0, *(states.energy.shape[1] for states in side)]) for side in (finals, initials)
    )
    dtype = np.result_type(*shares, *(x.dtype for x in operators), *(x.vectors for x in finals))
    shapes = [(len(own), rows[-1], columns[-1], len(finals[0].energy)) for own in shares]
    couplings = [EigenOperators(np.zeros(shape, dtype), np.zeros(shape)) for shape in shapes]
    terms = [np.argwhere(own.any(axis=2)).tolist() for own in shares]
    for f, i, matrix in system.parts(operators, removes):
        split = rows[f + 1] - rows[f], len(operators), columns[i + 1] - columns[i]
        elements, errors = (
            x.reshape(len(x), *split).transpose(2, 1, 3, 0).copy()
            for x in matrix_elements(finals[f], matrix, initials[i])
        )
        for coupling, own, used in zip(couplings, shares, terms, strict=True):
            value, noise = (
                x[:, rows[f] : rows[f + 1], columns[i] : columns[i + 1]] for x in coupling
            )
            for channel, index in used:
                value[channel] += own[channel, index] * elements[index]
                noise[channel] += np.abs(own[channel, index]) * errors[index]
            if len(used) > len({channel for channel, _ in used}):  # The terms of a sum may cancel.
                value[np.abs(value) <= noise] = 0
    return couplings


def _virtual_states(
    system: System,
    sectors: Sequence[_SolvedSector],
    leads: Sequence[NDArray[Any]],
    partition: Partition,
) -> VirtualStates:
    """Cotunnelling's intermediate states: the kept eigenstates in order, then all the others."""
    count = len(partition.level) * len(system.electrons) * sum(map(len, leads))
    check_size(count, "cotunnelling amplitudes", MAX_AMPLITUDES, "Lower `keep`.")
    kept = [sector.states.take(slice(sector.kept)) for sector in sectors]
    rest = [sector.states.take(slice(sector.kept, None)) for sector in sectors]
    amplitudes: list[NDArray[Any]] = []
    for lead, (among_kept, _) in zip(leads, partition.couplings, strict=False):
        removing, adding = (
            _between(system, *ends, system.removal, 1, [lead])[0].value
            for ends in ((rest, kept), (kept, rest))
        )
        into_rest = (removing + adding.conj().swapaxes(1, 2)).astype(among_kept.dtype)
        for states, axes in partition.turns:
            into_rest[:, :, states] = turned(into_rest[:, :, states], axes)
        joined = np.concatenate([among_kept + among_kept.conj().swapaxes(1, 2), into_rest], axis=1)
        amplitudes.append(np.ascontiguousarray(joined.transpose(3, 0, 2, 1)))
    everything = [*kept, *rest]
    sizes = [states.energy.shape[1] for states in everything]
    return VirtualStates(
        level=partition.level,
        energy=np.hstack([states.energy for states in everything]),
        electrons=np.repeat([sector.electrons for sector in sectors] * 2, sizes),
        amplitudes=tuple(amplitudes),
    )
