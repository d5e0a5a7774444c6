"""Tabulate the blocks that quantum jumps visit, as they reach them.

A block is always tabulated together with the same others, its *family*: those that differ from it
only in the first molecule. So its numbers are the same to the bit, whatever was visited before.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from fcblock.errors import SolverError
from fcblock.memo import remembered
from fcblock.model.dissipators import SINGULAR, Approach, Dissipators
from fcblock.model.joint_blocks import JointBlocks, Key, own_blocks
from fcblock.model.model import Model
from fcblock.model.structure import Structure
from fcblock.model.symmetry import Hop
from solvers.execution.blas import one_blas_thread
from solvers.trajectory.jumps.layout import BLOCK, OPERATOR, BlockTables
from solvers.trajectory.kernel.layout import NONE

_ILL_CONDITIONED = 1e6
_MAX_BYTES = 1 << 28
_MAX_OPERATORS = 1 << 19


class _BlockFamily(JointBlocks):
    """Some blocks with all the hops out of them, wherever those end."""

    @functools.cached_property
    def outward(self) -> list[tuple[Key, Hop]]:
        return [
            (final, hop._replace(initial=initial))
            for initial, key in enumerate(self.keys)
            for final, hop in self.moves(key)
        ]

    @property
    def hops(self) -> tuple[Hop, ...]:
        return tuple(hop for _, hop in self.outward)

    def energies(self, block: int) -> Any:
        """[row] Above the first, summed over the molecules so that a small one keeps its digits."""
        states = self.states[block]
        each = (own.spectrum.energy[states[:, site]] for site, own in self.own.items())
        return sum(energy - energy[0] for energy in each)

    def observables(self, block: int) -> Any:
        """[observable, a, b] Each acts on the rows of its own molecule."""
        key, size = self.keys[block], len(self.states[block])
        found: list[Any] = [np.zeros((0, size, size))]
        before = 1
        for (site, own), rows in zip(self.own.items(), self.shape(key), strict=True):
            if len(matrices := own.observables[key[site]]):
                after = np.eye(size // (before * rows))
                found.append(np.kron(np.kron(np.eye(before), matrices), after))
            before *= rows
        return np.concatenate(found)


@remembered
def _family(model: Structure, keys: tuple[Key, ...]) -> _BlockFamily:
    family = _BlockFamily(model, own_blocks(model), keys)
    _ = family.transitions  # Built now, so that the cache counts their memory.
    return family


def _decay_modes(matrix: Any) -> tuple[Any, Any]:
    """Eigenvalues and unit eigenvectors. At critical damping two merge, so it is just avoided."""
    if len(matrix) == 1:
        return matrix[0], np.ones((1, 1))
    uneven = np.diag(np.sqrt(np.arange(len(matrix)))) * np.abs(matrix.diagonal().real).max()
    for detuning in (0, 1e-10, 1e-8, 1e-6):
        growth, vectors = np.linalg.eig(matrix - 1j * detuning * uneven)
        if np.linalg.cond(vectors) < _ILL_CONDITIONED:
            return growth, vectors
    raise SolverError("the modes of the decay cannot be told apart. Change gamma slightly.")


def _operators(
    parts: Dissipators, family: _BlockFamily
) -> Iterator[tuple[int, Key, int, Any, Any]]:
    """For each that is not zero: its block, its end, its move, and [f, i] amplitudes and costs."""
    for index, (final, hop) in enumerate(family.outward):
        channels = hop.reservoir.tolist(), hop.direction.tolist()
        matrices = parts.outer[index][0], parts.energies(index)[0]
        for contact, direction, amplitudes, energies in zip(*channels, *matrices, strict=True):
            if amplitudes.any():
                move = 2 * contact + (direction > 0) if direction else NONE
                drop = direction * parts.drops[0, contact] if direction else 0
                yield hop.initial, final, move, amplitudes, energies - drop


class VisitedBlocks:
    """Tables that grow. Their arrays have room to spare beyond the part that is in use."""

    def __init__(self, model: Model, approach: Approach) -> None:
        self.model, self.approach = model, approach
        self.most_operators = 0
        """Of any one block."""
        self._clear()

    def _clear(self) -> None:
        sites, observables = len(self.model.sites), len(self.model.observed)
        self.tables = BlockTables(
            blocks=np.zeros(0, BLOCK),
            keys=np.zeros((0, sites), np.int64),
            states=np.zeros((0, sites), np.int64),
            growth=np.zeros(0, complex),
            modes=np.zeros(0, complex),
            inverse=np.zeros(0, complex),
            observables=np.zeros((0, observables), complex),
            operators=np.zeros(0, OPERATOR),
            amplitudes=np.zeros(0, complex),
            costs=np.zeros(0),
        )
        self._used = dict.fromkeys(BlockTables._fields, 0)
        self._slots: dict[Key, int] = {}
        self._ends: list[Key] = []
        """[operator]"""

    def slot_of(self, key: Key) -> int:
        if key not in self._slots:
            with one_blas_thread():  # More could round differently in a replay.
                self._tabulate(key)
        return self._slots[key]

    def follow(self, operator: int) -> None:
        """Find where an operator leads. If the tables are full, they start again from there."""
        end, size = self._ends[operator], sum(array.nbytes for array in self.tables)
        if end not in self._slots and (size > _MAX_BYTES or len(self._ends) > _MAX_OPERATORS):
            self._clear()
            self.slot_of(end)
        else:
            slot = self.slot_of(end)
            self.tables.operators["final"][operator] = slot

    def _append(self, **parts: Any) -> None:
        for name, part in parts.items():
            array, used = getattr(self.tables, name), self._used[name]
            if used + len(part) > len(array):
                grown = np.zeros((2 * used + len(part) + 64, *array.shape[1:]), array.dtype)
                grown[:used], array = array[:used], grown
                self.tables = self.tables._replace(**{name: array})
            array[used : used + len(part)] = part
            self._used[name] += len(part)

    def _tabulate(self, key: Key) -> None:
        model, keys = self.model, [key]
        for site, own in list(own_blocks(model).items())[:1]:
            keys = [(*key[:site], block, *key[site + 1 :]) for block in range(len(own.levels))]
        family = _family(model.structure, tuple(keys))
        parts = Dissipators(family, model.numbers, self.approach)
        if not all(np.isfinite(damping).all() for damping in parts.damping):
            raise SolverError(SINGULAR)
        operators: list[list[Any]] = [[] for _ in keys]
        for block, *operator in _operators(parts, family):
            operators[block].append(operator)
        self._slots |= {key: slot for slot, key in enumerate(keys, len(self._slots))}
        for block, damping in enumerate(parts.damping):
            frequencies = family.energies(block) / model.numbers.hbar[0]
            self._add_block(family, block, damping[0] - 1j * np.diag(frequencies), operators[block])

    def _add_block(
        self, family: _BlockFamily, block: int, decay: Any, operators: list[Any]
    ) -> None:
        used, size = self._used, len(decay)
        growth, modes = _decay_modes(decay)
        amplitudes, costs = (
            np.concatenate([np.zeros((0, size)), *(operator[k] for operator in operators)])
            for k in (2, 3)
        )
        # As a sum of squares, a slow decay keeps its digits beside a fast oscillation.
        rates = (np.abs(amplitudes @ modes) ** 2).sum(axis=0)
        rows, first = [], used["amplitudes"]
        for end, move, matrix, _ in operators:
            rows.append((self._slots.get(end, NONE), len(matrix), first, move))
            self._ends.append(end)
            first += matrix.size
        self.most_operators = max(self.most_operators, len(rows))
        self._append(
            blocks=[(size, used["states"], used["modes"], used["operators"], len(self._ends))],
            keys=[family.keys[block]],
            states=family.states[block],
            growth=1j * (growth - growth[0]).imag - rates / 2,
            modes=modes.ravel(),
            inverse=(np.linalg.inv(modes) if size > 1 else modes).ravel(),
            observables=family.observables(block).reshape(-1, size**2).T,
            operators=rows,
            amplitudes=amplitudes.ravel(),
            costs=costs.ravel(),
        )
