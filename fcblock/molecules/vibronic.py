"""Combine electronic and vibrational states: the terms of H_electronic + Σ H_mode(n) commute."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.array_tools import equal_rows
from fcblock.levels import MAX_COHERENT_STATES, Amplitudes, Spectrum, VirtualStates
from fcblock.memo import cached
from fcblock.molecules.degeneracy import mixtures, superposed
from fcblock.molecules.eigenstates import runs
from fcblock.molecules.sectors import (
    MAX_AMPLITUDES,
    MAX_LEVELS,
    Eigensystem,
    LevelPairs,
    VariantIndices,
    check_size,
)
from fcblock.molecules.vibrations import Ladder, Mode

_DEGENERATE = 1e-12
_BATCH = 200_000  # Variants times the pairs of their levels.


class Vibration(NamedTuple):
    """One mode of a molecule."""

    mode: Mode
    quantum: Any
    """[...] ħω"""
    kept: int
    """q_max + 1"""


@cached
def with_vibrations(
    electronic: Eigensystem, vibrations: tuple[Vibration, ...], virtual: bool
) -> Eigensystem:
    """Make a level of each electronic level with each combination of the modes' quanta."""
    return _with_ladders(electronic, vibrations, _ladders(electronic.spectrum, vibrations), virtual)


def vibronic_stacks(
    electronic: Eigensystem, vibrations: Sequence[tuple[Vibration, ...]]
) -> Iterator[tuple[VariantIndices, Eigensystem]]:
    """As `with_vibrations`, for a stack and the modes of each of its variants."""
    electrons = electronic.spectrum.electrons
    rows = math.prod(vibration.kept for vibration in vibrations[0])
    step = max(1, _BATCH // (rows * len(electrons)) ** 2)
    for chosen in np.split(np.arange(len(vibrations)), range(step, len(vibrations), step)):
        each = [_ladders(electronic.spectrum, vibrations[index]) for index in chosen]
        ladders = [
            Ladder(*map(np.array, zip(*own, strict=True))) for own in zip(*each, strict=True)
        ]
        quanta = np.array([[mode.quantum for mode in vibrations[index]] for index in chosen]).T
        modes = [mode._replace(quantum=x) for mode, x in zip(vibrations[0], quanta, strict=True)]
        energy = _energies(electronic.spectrum.energy[chosen], electrons, modes, ladders)
        charges = np.repeat(electrons, rows)
        order = np.lexsort((energy, np.broadcast_to(charges, energy.shape)))
        steps = np.diff(np.take_along_axis(energy, order, axis=1))[:, np.diff(charges) == 0]
        # Equal levels may be filled coherently, which is tested for each variant by itself.
        has_ties = (steps <= 4 * _DEGENERATE * np.abs(energy).max(axis=1, keepdims=True)).any(
            axis=1
        )
        alone = np.where(has_ties, chosen, -1)
        for part in equal_rows(np.column_stack([order, alone, *map(_is_displaced, ladders)])):
            if len(part) == 1:
                first = chosen[part[0]]
                solved = with_vibrations(electronic.take(first), vibrations[first], False).take(
                    None
                )
            else:
                own = [Ladder(energy[part], overlap[part]) for energy, overlap in ladders]
                own_modes = [mode._replace(quantum=mode.quantum[part]) for mode in modes]
                solved = _with_ladders(electronic.take(chosen[part]), own_modes, own, False)
            yield chosen[part], solved


def _ladders(bare: Spectrum, vibrations: Sequence[Vibration]) -> list[Ladder]:
    count = len(bare.electrons) * math.prod(vibration.kept for vibration in vibrations)
    check_size(count, "levels", MAX_LEVELS, "Lower `q_max`.")
    return [v.mode.ladder(int(bare.electrons[-1]), v.kept, False) for v in vibrations]


def _is_displaced(steps: Ladder) -> Any:
    """[...] Whether a hop can change the quanta of a mode that keeps only its ground state."""
    return (np.abs(steps.overlap[..., 0, 0]) < 1 - _DEGENERATE).any(axis=-1)


def _with_ladders(
    electronic: Eigensystem,
    vibrations: Sequence[Vibration],
    ladders: Sequence[Ladder],
    virtual: bool,
) -> Eigensystem:
    """In a stack, the levels must come in one order, and no two of a charge may be equal."""
    bare = electronic.spectrum
    assert bare.virtual is not None
    shape = (len(bare.electrons), *(vibration.kept for vibration in vibrations))
    energy, leading = (
        _energies(bare.energy, bare.electrons, vibrations, ladders),
        bare.energy.shape[:-1],
    )
    parent, *quanta = np.indices(shape).reshape(len(shape), -1)
    order = np.lexsort((energy[0] if leading else energy, bare.electrons[parent]))
    position = np.argsort(order)
    labels = np.array([parent, *quanta]).T[order]

    tunneling = _dressed(bare.tunneling, bare.electrons, ladders, vibrations, power=2)
    if (order[1:] < order[:-1]).any():  # Seldom so, and the copy is costly.
        tunneling = tunneling[..., order[:, None], order]
    baths, edge = [], np.zeros(len(order), dtype=bool)
    for axis, (q, vibration, steps) in enumerate(zip(quanta, vibrations, ladders, strict=True)):
        upper = np.flatnonzero(q)
        lower = upper - math.prod(shape[axis + 2 :])
        pairs, weight = position[np.array([upper, lower])], np.array([q[upper]] * 2, dtype=float)
        weight = np.broadcast_to(weight.ravel(), (*leading, weight.size))
        baths.append(LevelPairs(pairs.ravel(), pairs[::-1].ravel(), weight))
        # The top level marks a truncation, unless it is a ground state that no hop can excite.
        if vibration.kept > 1 or _is_displaced(steps).any():
            edge |= q == vibration.kept - 1
    electrons, degeneracy = bare.electrons[parent[order]], bare.degeneracy[parent[order]]
    coherent = bare.superposed
    if not (coherent or leading):
        # Counted from the lowest state of each charge, or a huge U would round the quanta away.
        lowest = bare.energy[np.searchsorted(bare.electrons, bare.electrons)]
        excitation = _energies(bare.energy - lowest, bare.electrons, vibrations, ladders)[order]
        coherent = _superposed(electrons, excitation, labels, bare.virtual, ladders)
    amplitudes = functools.partial(_amplitudes, bare, vibrations, ladders, position)
    spectrum = Spectrum(
        electrons=electrons,
        energy=energy[..., order],
        degeneracy=degeneracy,
        vibrons=np.broadcast_to(labels[:, 1:].sum(axis=1, dtype=float), energy.shape),
        edge=edge[order],
        tunneling=tunneling,
        bath=np.broadcast_to(0.0, (*energy.shape, len(order))),
        virtual=_virtual_states(bare, vibrations, position) if virtual else None,
        amplitudes=amplitudes if degeneracy.sum() <= MAX_COHERENT_STATES else None,
        superposed=coherent,
        observables=bare.observables,
        expectation=tuple(means[..., labels[:, 0]] for means in bare.expectation),
    )
    return Eigensystem(spectrum, tuple(baths), electronic.warnings)


def _energies(
    energy: NDArray[np.float64],
    electrons: NDArray[np.int64],
    vibrations: Sequence[Vibration],
    ladders: Sequence[Ladder],
) -> NDArray[np.float64]:
    """The total energies, by electronic state and then by the quanta of each mode."""
    total = energy[..., None]
    for vibration, steps in zip(vibrations, ladders, strict=True):
        added = np.asarray(vibration.quantum)[..., None, None] * steps.energy[..., electrons, :]
        total = (total[..., None] + added[..., None, :]).reshape(*energy.shape, -1)
    return total.reshape(*energy.shape[:-1], -1)


def _dressed(
    elements: NDArray[Any],
    electrons: NDArray[np.int64],
    ladders: Sequence[Ladder],
    vibrations: Sequence[Vibration],
    power: int,
) -> NDArray[Any]:
    """Multiply electronic elements [..., operator, i, f] by the modes' overlaps to a `power`."""
    rows = math.prod(vibration.kept for vibration in vibrations)
    columns = math.prod(steps.energy.shape[-1] for steps in ladders)
    count, leading = len(electrons), elements.shape[:-2]
    result = np.zeros((*leading, count, rows, count, columns), elements.dtype)
    overlaps: dict[tuple[int, int], NDArray[Any]] = {}
    for i, f in np.argwhere(elements.any(axis=tuple(range(len(leading))))).tolist():
        if (hop := (electrons[i], electrons[f])) not in overlaps:
            each = [
                s.between(*hop)[..., : v.kept, :] for s, v in zip(ladders, vibrations, strict=True)
            ]
            overlaps[hop] = functools.reduce(_kron, each or [np.ones((1, 1))]) ** power
        result[..., i, :, f, :] = elements[..., i, f, None, None] * overlaps[hop][..., None, :, :]
    return result.reshape(*leading, count * rows, count * columns)


def _kron(first: NDArray[Any], second: NDArray[Any]) -> NDArray[Any]:
    """The Kronecker product of the last two dimensions."""
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.reshape(*product.shape[:-4], -1, first.shape[-1] * second.shape[-1])


def _virtual_states(
    bare: Spectrum, vibrations: Sequence[Vibration], position: NDArray[np.int64]
) -> VirtualStates:
    states = bare.virtual
    assert states is not None
    ladders = [v.mode.ladder(int(bare.electrons.max()), v.kept, True) for v in vibrations]
    rows = math.prod(vibration.kept for vibration in vibrations)
    columns = math.prod(steps.energy.shape[1] for steps in ladders)
    count = rows * columns * sum(amplitude.size for amplitude in states.amplitudes)
    check_size(count, "cotunnelling amplitudes", MAX_AMPLITUDES, "Lower `q_max`.")
    level = position[(states.level[:, None] * rows + np.arange(rows)).ravel()]
    order = np.argsort(level, kind="stable")
    return VirtualStates(
        level=level[order],
        energy=_energies(states.energy, states.electrons, vibrations, ladders),
        electrons=np.repeat(states.electrons, columns),
        amplitudes=tuple(
            _dressed(a, states.electrons, ladders, vibrations, power=1)[:, order]
            for a in states.amplitudes
        ),
    )


def _amplitudes(
    bare: Spectrum,
    vibrations: Sequence[Vibration],
    ladders: Sequence[Ladder],
    position: NDArray[np.int64],
) -> Amplitudes:
    """A bath couples to b + b†, with b counted from the minimum of each charge's own well."""
    states = bare.virtual
    assert states is not None
    sizes = [len(states.level), *(vibration.kept for vibration in vibrations)]
    rows = math.prod(sizes[1:])
    level = position[(states.level[:, None] * rows + np.arange(rows)).ravel()]
    order = np.argsort(level, kind="stable")
    removes = states.electrons[:, None] > states.electrons
    removal = (
        _dressed(both * removes, states.electrons, ladders, vibrations, power=1).swapaxes(-1, -2)
        for both in states.amplitudes
    )
    baths = []
    for axis in range(1, len(sizes)):
        lowering = np.diag(np.sqrt(np.arange(1.0, sizes[axis])), 1)
        before, after = np.eye(math.prod(sizes[:axis])), np.eye(math.prod(sizes[axis + 1 :]))
        baths.append(np.kron(np.kron(before, lowering + lowering.T), after)[order[:, None], order])
    electronic = bare.amplitudes().observables if bare.amplitudes else ()
    return Amplitudes(
        level[order],
        tuple(d[..., order[:, None], order] for d in removal),
        tuple(np.broadcast_to(x, bare.energy.shape[:-1] + x.shape) for x in baths),
        tuple(_kron(x, np.eye(rows))[..., order[:, None], order] for x in electronic),
    )


def _superposed(
    electrons: NDArray[np.int64],
    excitation: NDArray[np.float64],
    labels: NDArray[np.int64],
    states: VirtualStates,
    ladders: Sequence[Ladder],
) -> tuple[int, float] | None:
    """The electrons and the energy of two equal levels in whose superposition a hop can end."""

    @functools.cache
    def electronic(first: int, second: int) -> bool:
        starts = np.flatnonzero(np.diff(states.level, prepend=-1))
        members = np.flatnonzero((states.level == first) | (states.level == second))
        pairs = np.ix_(states.level[members] == first, states.level[members] == second)
        found = (mixtures(amplitude[:, members], starts) for amplitude in states.amplitudes)
        return any(superposed(mixture)[pairs].any() for mixture in found)

    @functools.cache
    def vibrational(mode: int, n: int) -> NDArray[np.bool_]:
        steps = ladders[mode]
        neighbours = [m for m in (n - 1, n + 1) if 0 <= m < len(steps.energy)]
        reached = np.hstack([steps.between(n, m) != 0 for m in neighbours]).astype(float)
        return reached @ reached.T > 0

    for n in range(electrons[-1] + 1):
        levels = np.flatnonzero(electrons == n)
        levels = levels[np.argsort(excitation[levels], kind="stable")]
        energy = excitation[levels]
        tolerance = _DEGENERATE * max(-energy[0], energy[-1])
        if (energy[1:] - energy[:-1] > tolerance).all():
            continue
        group = runs(energy, tolerance)
        for index in np.flatnonzero(np.bincount(group) > 1):
            for (a, *q), (b, *r) in itertools.combinations(labels[levels[group == index]], 2):
                if electronic(a, b) and all(vibrational(m, n)[q[m], r[m]] for m in range(len(q))):
                    return n, float(energy[group == index][0] - energy[0])
    return None
