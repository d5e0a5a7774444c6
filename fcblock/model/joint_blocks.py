"""The blocks of a whole circuit's density matrix.

An island's charge is classical. A block is therefore one charge for each island, together with the
product of one block of each molecule. Its *key* lists those charges and the molecules' blocks.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fcblock.levels import Spectrum
from fcblock.memo import remembered
from fcblock.model.model import Model
from fcblock.model.numbers import Floats, Numbers
from fcblock.model.structure import ISLAND, Structure
from fcblock.model.symmetry import Blocks, Hop, Integers, find_blocks

Key: TypeAlias = tuple[int, ...]
"""[site] An island's electrons, or the number of a molecule's own block."""
Ranges: TypeAlias = tuple[tuple[int, int], ...]
"""[island] Its fewest and its most electrons."""


@dataclass(frozen=True, eq=False)
class JointBlocks:
    """Some blocks, and the hops among them. Within a block, the last molecule's row is fastest."""

    model: Structure
    own: dict[int, Blocks]
    """For each site that is a molecule, its own blocks."""
    keys: tuple[Key, ...]

    def shape(self, key: Key) -> list[int]:
        """[molecule] The rows of its own block."""
        return [len(blocks.levels[key[site]]) for site, blocks in self.own.items()]

    @functools.cached_property
    def states(self) -> list[Integers]:
        """Per block, [row, site] a molecule's level, or an island's electrons."""
        return [
            np.array(list(itertools.product(*self._values(key))), dtype=np.int64)
            for key in self.keys
        ]

    def _values(self, key: Key) -> list[Sequence[int]]:
        return [
            self.own[site].levels[value].tolist() if site in self.own else [value]
            for site, value in enumerate(key)
        ]

    @functools.cached_property
    def electrons(self) -> Integers:
        """[block, site]"""
        table = np.array([states[0] for states in self.states])
        for site, blocks in self.own.items():
            table[:, site] = blocks.spectrum.electrons[table[:, site]]
        return table

    @functools.cached_property
    def degeneracy(self) -> list[int]:
        """[block] How many eigenstates each of its rows stands for."""
        return [
            math.prod(blocks.states[key[site]].shape[1] for site, blocks in self.own.items())
            for key in self.keys
        ]

    def moves(self, key: Key) -> Iterator[tuple[Key, Hop]]:
        """All hops out of a block, in an order that depends on nothing else, and where they end.

        Their reservoirs are numbered as in the circuit. Their `initial` and `final` mean nothing.
        """
        model, shape = self.model, self.shape(key)
        for place, site in enumerate(self.own):
            before, after = math.prod(shape[:place]), math.prod(shape[place + 1 :])
            for hop in self._molecule_hops[site].get(key[site], ()):
                final = self._charged(key, hop.reservoir[0], hop.direction[0])
                if before * after > 1:
                    hop = hop._replace(
                        amplitude=_between(np.eye(before), hop.amplitude, np.eye(after)),
                        gap=_between(np.ones((before,) * 2), hop.gap, np.ones((after,) * 2)),
                    )
                yield (*final[:site], hop.final, *final[site + 1 :]), hop
        identity = np.eye(math.prod(shape))
        for contact in np.flatnonzero(model.is_junction & model.conducts).tolist():
            for direction in (1, -1):
                ends = np.array([contact]), np.array([direction])
                hop = Hop(0, 0, *ends, identity[None], 0 * identity)
                yield self._charged(key, contact, direction), hop

    @functools.cached_property
    def _molecule_hops(self) -> dict[int, dict[int, list[Hop]]]:
        """By site and own block. Operators stay together only if they charge the same island."""
        model = self.model
        found: dict[int, dict[int, list[Hop]]] = {}
        is_island = np.append(model.site_spectrum == ISLAND, [False] * len(model.nodes))
        reservoir_islands = np.where(is_island[model.electrode], model.electrode, -1)
        island_of = np.append(reservoir_islands, [-1] * len(model.sites))
        for site, blocks in self.own.items():
            reservoirs, hops = model.reservoirs_of(site), found.setdefault(site, {})
            stack = int(model.site_spectrum[site]) if blocks.spectrum.energy.ndim > 1 else None
            for hop in blocks.hops:
                own = reservoirs[hop.reservoir]
                for island in np.unique(island_of[own[model.is_live[own]]]):
                    kept = model.is_live[own] & (island_of[own] == island)
                    parts = own[kept], hop.direction[kept], hop.amplitude[..., kept, :, :]
                    hops.setdefault(hop.initial, []).append(
                        Hop(0, hop.final, *parts, hop.gap, stack)
                    )
        return found

    def _charged(self, key: Key, contact: int, direction: int) -> Key:
        """After an electron has passed a contact, as far as the islands are concerned."""
        values = list(key)
        if direction:
            for ends, gain in ((self.model.electrode, direction), (self.model.device, -direction)):
                if ends[contact] < len(key) and ends[contact] not in self.own:
                    values[ends[contact]] += int(gain)
        return tuple(values)

    @functools.cached_property
    def _hops_and_exits(self) -> tuple[tuple[Hop, ...], tuple[tuple[int, Key], ...]]:
        number, hops, exits = {key: index for index, key in enumerate(self.keys)}, [], []
        for initial, key in enumerate(self.keys):
            for final, hop in self.moves(key):
                if final in number:
                    hops.append(hop._replace(initial=initial, final=number[final]))
                else:
                    exits.append((initial, final))
        return tuple(hops), tuple(exits)

    @property
    def hops(self) -> tuple[Hop, ...]:
        """Those that end in one of these blocks, sorted by the block that they leave."""
        return self._hops_and_exits[0]

    @property
    def exits(self) -> tuple[tuple[int, Key], ...]:
        """For each other hop, the block that it leaves and the key that it would lead to."""
        return self._hops_and_exits[1]

    @functools.cached_property
    def transitions(self) -> tuple[Floats, list[Integers]]:
        """The distinct [reservoir, direction, block, gap], and per hop, [operator, f, i] which.

        A ladder has far fewer gaps than pairs of levels, and one block stands for all with the same
        charges. Pairs that a bath skips get any other's.
        """
        _, example, charges = np.unique(self.electrons, True, True, axis=0)
        present = (
            hop.amplitude != 0 if hop.stack is None else hop.amplitude.any(axis=0)
            for hop in self.hops
        )
        used = [
            x | (hop.direction != 0)[:, None, None]
            for x, hop in zip(present, self.hops, strict=True)
        ]
        tables = [np.zeros((0, 4))]
        for hop, (k, f, i) in zip(self.hops, map(np.nonzero, used), strict=True):
            block = np.full(len(k), example[charges.ravel()[hop.initial]])
            tables.append(
                np.column_stack([hop.reservoir[k], hop.direction[k], block, hop.gap[f, i]])
            )
        rows = np.concatenate(tables)
        order = np.lexsort(rows.T)
        is_new = np.append(True, np.diff(rows[order], axis=0).any(axis=1))[: len(rows)]
        found = np.empty(len(rows), dtype=np.int64)
        found[order] = np.cumsum(is_new) - 1
        which, start = [], 0
        for mask, table in zip(used, tables[1:], strict=True):
            which.append(np.full(mask.shape, found[start]))
            which[-1][mask] = found[start : start + len(table)]
            start += len(table)
        return rows[order[is_new]].T.copy(), which

    def gaps(self, numbers: Numbers) -> Floats:
        """[point, transition]"""
        reservoir, *_, gap = self.transitions[0]
        gaps = np.tile(gap, (len(numbers.variant), 1))
        for site, blocks in self.own.items():
            if blocks.spectrum.energy.ndim > 1:
                energy = numbers.energies(self.model, self.model.site_spectrum[site])
                own = np.isin(reservoir, self.model.reservoirs_of(site))
                final, initial = np.divmod(gap[own].astype(int), energy.shape[1])
                gaps[:, own] = energy[:, final] - energy[:, initial]
        return gaps

    def points(self, numbers: Numbers, site: int) -> Any:
        """The index that leads from the arrays of a molecule's own blocks to [point, ...]."""
        return numbers.stack(self.model, self.model.site_spectrum[site])[1]


def _between(before: Floats, matrices: NDArray[Any], after: Floats) -> NDArray[Any]:
    """The Kronecker product, for [..., f, i]."""
    return np.kron(np.kron(before, matrices), after)


def own_blocks(model: Structure, numbers: Numbers | None = None) -> dict[int, Blocks]:
    """By site. The `numbers` are needed only if their points differ in a Hamiltonian."""
    return _own_blocks(model, _spectra(model, numbers))


def _spectra(model: Structure, numbers: Numbers | None) -> tuple[Spectrum, ...]:
    indices = range(len(model.spectra))
    return tuple(numbers.stack(model, index)[0] for index in indices) if numbers else model.spectra


def _own_blocks(model: Structure, spectra: tuple[Spectrum, ...]) -> dict[int, Blocks]:
    sites = model.molecule_sites.tolist()
    return {site: find_blocks(spectra[model.site_spectrum[site]]) for site in sites}


def blocks_within(
    model: Structure, ranges: Ranges = (), numbers: Numbers | None = None
) -> JointBlocks:
    """All blocks whose islands lie within their ranges. See `own_blocks` for the `numbers`."""
    structure = model.structure if isinstance(model, Model) else model
    return _blocks_within(structure, ranges, _spectra(model, numbers))


@remembered
def _blocks_within(model: Structure, ranges: Ranges, spectra: tuple[Spectrum, ...]) -> JointBlocks:
    own, ends = _own_blocks(model, spectra), iter(ranges)
    choices = [
        range(len(own[site].levels)) if site in own else range(*np.add(next(ends), (0, 1)))
        for site in range(len(model.sites))
    ]
    return JointBlocks(model, own, tuple(itertools.product(*choices)))
