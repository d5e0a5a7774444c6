"""The blocks of a molecule's density matrix, found from its amplitudes alone.

Two levels share a *block* if hops can leave a coherence between them. That finds whatever is
conserved, such as the charge and S_z. Where no contact tells the g states of a level apart, as in a
spin multiplet, a block is ρ ⊗ 1/g, and the hops act on ρ through reduced amplitudes, as in the
theorem of Wigner and Eckart. That form is tested, and if it fails each state gets its own row.

The variants of a stack share their blocks: two levels share one if they do so in any variant.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.array_tools import sums_from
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
    """[..., channel, f, i]"""


class Hop(NamedTuple):
    """All operators that lead from one block to another."""

    initial: int
    final: int
    reservoir: Integers
    """[operator]"""
    direction: Integers
    """[operator]"""
    amplitude: NDArray[Any]
    """[..., operator, f, i]"""
    gap: NDArray[np.float64]
    """[f, i] The final energy less the initial one. A stack has f · levels + i in its place."""
    stack: int | None = None
    """Among `JointBlocks`, the spectrum of the circuit whose variants `amplitude` has."""


@dataclass(frozen=True, eq=False)
class Blocks:
    """A molecule as the coherent solvers see it. Each row of a block stands for g eigenstates."""

    spectrum: Spectrum
    levels: tuple[Integers, ...]
    """Per block, [row] the level of the spectrum."""
    states: tuple[Integers, ...]
    """Per block, [row, g] the columns of `rotation`."""
    rotation: NDArray[Any]
    """[..., eigenstate, aligned state] Turns the multiplets of a block to common axes."""
    hops: tuple[Hop, ...]
    suits_all: bool = True
    """False if some variant by itself has multiplets that its stack had to take apart."""

    @functools.cached_property
    def reach(self) -> NDArray[np.float64]:
        """[...] The most energy that a hop through a contact takes."""
        energy, hops = self.spectrum.energy, self.spectrum.tunneling
        initial, final = np.nonzero(hops.reshape(-1, *hops.shape[-2:]).any(axis=0))
        return np.asarray(np.max(energy[..., final] - energy[..., initial], axis=-1, initial=0))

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
        couplings += [Coupling(port, 1, d), Coupling(port, -1, d.conj().swapaxes(-1, -2))]
    gap = spectrum.energy[..., level, None] - spectrum.energy[..., None, level]
    for rate, x in zip(spectrum.relaxation, baths, strict=True):
        for side in (gap < 0, gap > 0) if rate else ():
            couplings.append(Coupling(len(removal), 0, np.sqrt(rate) * (x * side)[..., None, :, :]))
    return level, couplings


def one_block(spectrum: Spectrum) -> Blocks:
    """All eigenstates together, with each channel's own operator."""
    level, couplings = _couplings(spectrum)
    parts = [c._replace(amplitude=a[None]) for c in couplings for a in c.amplitude if a.any()]
    hops = (_hop(0, 0, parts, spectrum, level, level),) if parts else ()
    return Blocks(spectrum, (level,), (np.arange(len(level))[:, None],), np.eye(len(level)), hops)


@remembered
def find_blocks(spectrum: Spectrum) -> Blocks:
    level, couplings = _couplings(spectrum)
    search = _Search(level, couplings)
    suits_all, leading = search.close(), spectrum.energy.shape[:-1]
    if not suits_all:
        suits_all = not (leading and _Search(*_couplings(spectrum.take(0))).close())
        search = _Search(np.arange(len(level)), couplings)
        search.close()
    states = tuple(search.states(block) for block in np.unique(search.block))
    levels = tuple(level[own[:, 0]] for own in states)
    block_of = np.unique(search.block, return_inverse=True)[1]
    parts: dict[tuple[int, int], list[Coupling]] = {}
    for coupling, amplitude, leads in zip(couplings, search.amplitudes, search.leads, strict=True):
        final, initial = np.nonzero(leads)
        for pair in np.unique(block_of[initial] * len(states) + block_of[final]).tolist():
            i, f = divmod(pair, len(states))
            reduced = _reduced(amplitude[:, states[f][:, :, None, None], states[i]])
            reduced = reduced if leading else reduced[0]
            parts.setdefault((i, f), []).append(coupling._replace(amplitude=reduced))
    hops = [
        _hop(i, f, own, spectrum, levels[i], levels[f]) for (i, f), own in sorted(parts.items())
    ]
    rotation = np.moveaxis(search.rotation, -1, 0) if leading else search.rotation[..., 0]
    rotation = np.broadcast_to(rotation, leading + rotation.shape[-2:])  # Also with no contact.
    return Blocks(spectrum, levels, states, rotation, tuple(hops), suits_all)


def _hop(
    initial: int, final: int, parts: list[Coupling], spectrum: Spectrum, before: Any, after: Any
) -> Hop:
    """`before` and `after` are the levels of the two blocks."""
    counts, energy = [part.amplitude.shape[-3] for part in parts], spectrum.energy
    is_stack = energy.ndim > 1
    return Hop(
        initial,
        final,
        np.repeat([part.reservoir for part in parts], counts),
        np.repeat([part.direction for part in parts], counts),
        np.concatenate([part.amplitude for part in parts], axis=-3),
        after[:, None] * energy.shape[1] + before
        if is_stack
        else energy[after, None] - energy[before],
    )


def _reduced(amplitude: NDArray[Any]) -> NDArray[Any]:
    """The fewest operators that act on ρ as [channel, f, m, i, m′, variant] does on ρ ⊗ 1/g.

    They are [variant, k, f, i].
    """
    _, finals, _, initials, g, count = amplitude.shape
    table = amplitude.transpose(1, 3, 0, 2, 4, 5).reshape(finals * initials, -1, count)
    table = np.moveaxis(table[:, table.any(axis=(0, 2))], -1, 0)
    # Each element is projected by itself, so that tiny overlaps keep their digits.
    size = np.abs(table).max(axis=2, keepdims=True)
    rows = table / np.where(size > 0, size, 1)
    # Usually one operator is enough, which is far quicker to test than to find out.
    axes = rows[np.arange(count), size[..., 0].argmax(axis=1), None]
    axes = axes / np.maximum(np.linalg.norm(axes, axis=2, keepdims=True), 1)
    rest = rows - np.einsum("vem,vkm->vek", rows, axes.conj()) * axes
    if np.linalg.norm(rest, axis=(1, 2)).max() > _RELATIVE:
        _, weight, axes = np.linalg.svd(rows, full_matrices=False)
        axes = (axes * (weight > _RELATIVE)[..., None])[:, : (weight > _RELATIVE).sum(axis=1).max()]
    reduced = np.einsum("vkm,vem->vke", axes.conj(), table) / np.sqrt(g)
    return reduced.reshape(count, -1, finals, initials)


class _Search:
    """Joins blocks until no hop leads from a random matrix of this form to one of another.

    The last dimension of its matrices is the variant.
    """

    def __init__(self, row: Integers, couplings: list[Coupling]) -> None:
        """`row` [state] numbers, in order, the sets of states that are to act as one."""
        self.row, self.size = row, np.bincount(row)
        self.first = np.cumsum(self.size) - self.size
        self.member = np.arange(len(row)) - self.first[row]
        self.block = np.arange(len(self.size))
        self.amplitudes = [
            np.moveaxis(x.reshape(-1, *x.shape[-3:]), 0, -1).astype(complex, order="C")
            for *_, x in couplings
        ]
        self.leads = [_by_rows(x.any(axis=(0, 3)), self.first) > 0 for x in self.amplitudes]
        """Per coupling, [final row, initial row] whether it has any element there."""
        count = self.amplitudes[0].shape[-1] if couplings else 1
        self.rotation = np.repeat(np.eye(len(row), dtype=complex)[..., None], count, axis=-1)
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
            for coupling in range(len(self.amplitudes)):
                for kept, absorbed in self._follow(coupling, int(self.block[source])):
                    if kept < 0:
                        return False
                    waiting.discard(absorbed)
                    waiting.add(kept)
        return True

    def _follow(self, coupling: int, source: int) -> Iterator[tuple[int, int]]:
        """Each pair of blocks that it joins, or −1 if a hop tells the states of a row apart."""
        is_reached = self.leads[coupling][:, self.block == source].any(axis=1)
        rows, states = np.flatnonzero(is_reached), np.flatnonzero(is_reached[self.row])
        if not rows.size or (len(rows) == len(states) and np.ptp(self.block[rows]) == 0):
            return
        row = np.searchsorted(rows, self.row[states])
        starts = np.flatnonzero(self.member[states] == 0)
        after = self._after_hop(self.amplitudes[coupling], self.states(source), states)
        size = np.sqrt(sums_from(starts, np.einsum("aav->av", after).real))
        noise = _RELATIVE * size[:, None] * size + _ABSOLUTE * size.max(0) * (size[:, None] + size)
        noise += np.finfo(float).tiny
        links = np.sqrt(_by_rows(np.abs(after) ** 2, starts)) / noise
        # Rows are aligned through the link that is strongest in its weakest variant.
        strength = np.where(links.max(axis=2) > 1, 1 + links.min(axis=2), 0)
        while (apart := strength * (self.block[rows, None] != self.block[rows])).any():
            a, b = np.unravel_index(apart.argmax(), apart.shape)
            kept, absorbed = int(self.block[rows[a]]), int(self.block[rows[b]])
            if self.size[kept] != self.size[absorbed]:
                yield -1, -1
            if self.size[kept] > 1:
                turn, moved = _aligning(after[np.ix_(row == a, row == b)]), self.states(absorbed)
                self.rotation[:, moved] = _turned(self.rotation[:, moved], turn)
                for matrices in self.amplitudes:
                    _rotate(matrices, moved, turn)
                _rotate(after, np.searchsorted(states, moved[np.isin(moved[:, 0], states)]), turn)
            self.block[self.block == absorbed] = kept
            yield kept, absorbed
        alike = (self.member[states, None] == self.member[states])[..., None]
        mean = _by_rows(after * alike, starts)
        mean /= np.minimum.outer(self.size[rows], self.size[rows])[..., None]
        uneven = np.abs(after - mean[row[:, None], row] * alike) ** 2
        if (np.sqrt(_by_rows(uneven, starts)) > 3 * noise).any():
            yield -1, -1

    def _after_hop(self, amplitude: NDArray[Any], start: Integers, states: Integers) -> Any:
        """[state, state, variant] What a random matrix on the rows `start` becomes."""
        mixing = self.random.normal(size=(len(start), len(start), 2)) @ [1, 1j]
        landing = np.tensordot(amplitude[:, states[:, None, None], start.T], mixing, (3, 0))
        landing = landing.transpose(3, 1, 0, 2, 4).reshape(amplitude.shape[-1], len(states), -1)
        landing /= np.abs(landing).max(axis=(1, 2), keepdims=True) + np.finfo(float).tiny
        return np.ascontiguousarray(np.moveaxis(landing @ landing.conj().swapaxes(1, 2), 0, -1))


def _by_rows(values: Any, starts: Integers) -> Any:
    """[row, row, ...] The sums of [state, state, ...]."""
    return sums_from(starts, sums_from(starts, values).swapaxes(0, 1)).swapaxes(0, 1)


def _aligning(coherence: NDArray[Any]) -> NDArray[Any]:
    """[m, m, variant] The turn of one multiplet that makes its coherence with another positive."""
    left, _, right = np.linalg.svd(np.moveaxis(coherence, -1, 0))
    return np.ascontiguousarray((left @ right).conj().T)


def _turned(values: NDArray[Any], turn: NDArray[Any]) -> NDArray[Any]:
    return np.einsum("...mv,mnv->...nv", values, turn)


def _rotate(matrices: NDArray[Any], states: Integers, turn: NDArray[Any]) -> None:
    """Change the basis within each row of `states` [row, g], in place."""
    for view, axes in ((matrices, turn), (matrices.swapaxes(-2, -3), turn.conj())):
        view[..., states, :] = _turned(view[..., states, :], axes)
