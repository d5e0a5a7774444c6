"""The blocks of a molecule's density matrix, found from its amplitudes alone.

Two levels share a *block* if hops can leave a coherence between them. That finds whatever is
conserved, such as the charge and S_z. Where no contact tells the g states of a level apart, as in a
spin multiplet, a block is ρ ⊗ 1/g, and the hops act on ρ through reduced amplitudes, as in the
theorem of Wigner and Eckart. That form is tested, and if it fails each state gets its own row.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.levels import Spectrum
from fcblock.memo import remembered

Integers = NDArray[np.int64]

_RELATIVE = 1e-9  # A coherence below this share of its two populations is rounding.
_ABSOLUTE = 1e-13  # So is an amplitude below this share of the largest.


class Coupling(NamedTuple):
    """The operators of one contact or bath, in one direction."""

    reservoir: int
    """A port, or for a bath, the number of ports."""
    direction: int
    """+1 if an electron leaves, −1 if one enters, and 0 for a bath."""
    amplitude: NDArray[Any]
    """[channel, f, i]"""


class Hop(NamedTuple):
    """All operators that lead from one block to another."""

    initial: int
    final: int
    reservoir: Integers
    """[operator]"""
    direction: Integers
    """[operator]"""
    amplitude: NDArray[Any]
    """[operator, f, i]"""
    gap: NDArray[np.float64]
    """[f, i] The final energy less the initial one."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """A molecule as the coherent solvers see it. Each row of a block stands for g eigenstates."""

    spectrum: Spectrum
    levels: tuple[Integers, ...]
    """Per block, [row] the level of the spectrum."""
    states: tuple[Integers, ...]
    """Per block, [row, g] the columns of `rotation`."""
    rotation: NDArray[Any]
    """[eigenstate, aligned state] Turns the multiplets of a block to common axes."""
    hops: tuple[Hop, ...]

    @functools.cached_property
    def reach(self) -> float:
        """The most energy that a hop through a contact takes."""
        initial, final = np.nonzero(self.spectrum.tunneling.any(axis=0))
        return float(np.max(self.spectrum.energy[final] - self.spectrum.energy[initial], initial=0))

    @functools.cached_property
    def observables(self) -> list[NDArray[Any]]:
        """Per block, [..., observable, a, b] O, such that the sum of Tr(Oρ) is its mean."""
        if not self.spectrum.observables:
            return [np.zeros((0, len(own), len(own))) for own in self.levels]
        assert self.spectrum.amplitudes is not None
        matrices, found = np.stack(self.spectrum.amplitudes().observables, axis=-3), []
        for states in self.states:
            own = ..., states.reshape(-1, 1), states.ravel()
            turn = self.rotation[own][..., None, :, :]
            aligned = turn.conj().swapaxes(-1, -2) @ matrices[own] @ turn
            aligned = aligned.reshape(*aligned.shape[:-2], *states.shape, *states.shape)
            found.append(np.einsum("...ambm->...ab", aligned) / states.shape[1])
        return found


def _couplings(spectrum: Spectrum) -> tuple[Integers, list[Coupling]]:
    """[state] The level of each eigenstate, and the operators between them."""
    assert spectrum.amplitudes is not None
    level, removal, baths, _ = spectrum.amplitudes()
    couplings = []
    for port, d in enumerate(removal):
        couplings += [Coupling(port, 1, d), Coupling(port, -1, d.conj().swapaxes(1, 2))]
    gap = spectrum.energy[level, None] - spectrum.energy[level]
    for rate, x in zip(spectrum.relaxation, baths, strict=True):
        for side in (gap < 0, gap > 0) if rate else ():
            couplings.append(Coupling(len(removal), 0, np.sqrt(rate) * (x * side)[None]))
    return level, couplings


def one_block(spectrum: Spectrum) -> Blocks:
    """All eigenstates together, with each channel's own operator."""
    level, couplings = _couplings(spectrum)
    parts = [c._replace(amplitude=a[None]) for c in couplings for a in c.amplitude if a.any()]
    hops = (_hop(0, 0, parts, spectrum.energy[level], spectrum.energy[level]),) if parts else ()
    return Blocks(spectrum, (level,), (np.arange(len(level))[:, None],), np.eye(len(level)), hops)


@remembered
def find_blocks(spectrum: Spectrum) -> Blocks:
    level, couplings = _couplings(spectrum)
    search = _Search(level, couplings)
    if not search.close():
        search = _Search(np.arange(len(level)), couplings)
        search.close()
    states = tuple(search.states(block) for block in np.unique(search.block))
    levels = tuple(level[own[:, 0]] for own in states)
    block_of = np.unique(search.block, return_inverse=True)[1][search.row]
    parts: dict[tuple[int, int], list[Coupling]] = {}
    for coupling, amplitude in zip(couplings, search.amplitudes, strict=True):
        final, initial = np.nonzero(amplitude.any(axis=0))
        for pair in np.unique(block_of[initial] * len(states) + block_of[final]).tolist():
            i, f = divmod(pair, len(states))
            reduced = _reduced(amplitude[:, states[f][:, :, None, None], states[i]])
            parts.setdefault((i, f), []).append(coupling._replace(amplitude=reduced))
    energy = [spectrum.energy[own] for own in levels]
    hops = tuple(_hop(i, f, own, energy[i], energy[f]) for (i, f), own in sorted(parts.items()))
    return Blocks(spectrum, levels, states, search.rotation, hops)


def _hop(initial: int, final: int, parts: list[Coupling], before: Any, after: Any) -> Hop:
    counts = [len(part.amplitude) for part in parts]
    return Hop(
        initial,
        final,
        np.repeat([part.reservoir for part in parts], counts),
        np.repeat([part.direction for part in parts], counts),
        np.concatenate([part.amplitude for part in parts]),
        after[:, None] - before,
    )


def _reduced(amplitude: NDArray[Any]) -> NDArray[Any]:
    """The fewest operators [k, f, i] that act on ρ as [channel, f, m, i, m′] does on ρ ⊗ 1/g."""
    _, finals, _, initials, g = amplitude.shape
    table = amplitude.transpose(1, 3, 0, 2, 4).reshape(finals * initials, -1)
    # Each element is projected by itself, so that tiny overlaps keep their digits.
    size = np.abs(table).max(axis=1)
    _, weight, axes = np.linalg.svd(table[size > 0] / size[size > 0, None], full_matrices=False)
    reduced = axes[weight > _RELATIVE].conj() @ table.T / np.sqrt(g)
    return reduced.reshape(-1, finals, initials)


class _Search:
    """Joins blocks until no hop leads from a random matrix of this form to one of another."""

    def __init__(self, row: Integers, couplings: list[Coupling]) -> None:
        """`row` [state] numbers, in order, the sets of states that are to act as one."""
        self.row, self.size = row, np.bincount(row)
        self.first = np.cumsum(self.size) - self.size
        self.member = np.arange(len(row)) - self.first[row]
        self.block = np.arange(len(self.size))
        self.amplitudes = [coupling.amplitude.astype(complex) for coupling in couplings]
        self.rotation = np.eye(len(row), dtype=complex)
        self.random = np.random.default_rng(0)

    def states(self, block: int) -> Integers:
        """[row, g]"""
        return self.first[self.block == block, None] + np.arange(self.size[block])

    def close(self) -> bool:
        """Whether the states of each row do act as one."""
        waiting = set(self.block.tolist())
        while waiting:
            source = min(waiting)
            waiting.remove(source)
            for amplitude in self.amplitudes:
                for kept, absorbed in self._follow(amplitude, int(self.block[source])):
                    if kept < 0:
                        return False
                    waiting.discard(absorbed)
                    waiting.add(kept)
        return True

    def _follow(self, amplitude: NDArray[Any], source: int) -> Iterator[tuple[int, int]]:
        """Each pair of blocks that it joins, or −1 if a hop tells the states of a row apart."""
        start = self.states(source)
        is_reached = amplitude[:, :, start.ravel()].any(axis=(0, 2))
        rows = np.unique(self.row[is_reached])
        if not rows.size:
            return
        states = np.flatnonzero(np.isin(self.row, rows))
        row, starts = (
            np.searchsorted(rows, self.row[states]),
            np.flatnonzero(self.member[states] == 0),
        )
        mixing = self.random.normal(size=(len(start), len(start), 2)) @ [1, 1j]
        landing = (amplitude[:, states[:, None, None], start.T] @ mixing).swapaxes(0, 1)
        landing = landing.reshape(len(states), -1) / np.abs(landing).max()
        after = landing @ landing.conj().T

        def by_rows(values: NDArray[Any]) -> NDArray[Any]:
            return np.add.reduceat(np.add.reduceat(values, starts, axis=0), starts, axis=1)

        size = np.sqrt(np.add.reduceat(after.diagonal().real, starts))
        noise = _RELATIVE * np.outer(size, size) + _ABSOLUTE * size.max() * (size[:, None] + size)
        links = np.sqrt(by_rows(np.abs(after) ** 2)) / noise
        while (apart := links * (self.block[rows, None] != self.block[rows])).max() > 1:
            a, b = np.unravel_index(apart.argmax(), apart.shape)
            kept, absorbed = int(self.block[rows[a]]), int(self.block[rows[b]])
            if self.size[kept] != self.size[absorbed]:
                yield -1, -1
            if self.size[kept] > 1:
                left, _, right = np.linalg.svd(after[np.ix_(row == a, row == b)])
                turn = (left @ right).conj().T
                moved = self.states(absorbed)
                self.rotation[:, moved] = self.rotation[:, moved] @ turn
                for matrices in self.amplitudes:
                    _rotate(matrices, moved, turn)
                _rotate(after, np.searchsorted(states, moved[np.isin(moved[:, 0], states)]), turn)
            self.block[self.block == absorbed] = kept
            yield kept, absorbed
        alike = self.member[states, None] == self.member[states]
        mean = by_rows(after * alike) / np.minimum.outer(self.size[rows], self.size[rows])
        if (
            np.sqrt(by_rows(np.abs(after - mean[row[:, None], row] * alike) ** 2)) > 3 * noise
        ).any():
            yield -1, -1


def _rotate(matrices: NDArray[Any], states: Integers, turn: NDArray[Any]) -> None:
    """Change the basis within each row of `states` [row, g], in place."""
    matrices[..., states] = matrices[..., states] @ turn
    matrices[..., states, :] = turn.conj().T @ matrices[..., states, :]
