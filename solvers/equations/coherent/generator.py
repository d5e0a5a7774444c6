"""The Liouvillian L of dρ/dt = Lρ, as a real matrix.

A Hermitian block ρ is stored as the real matrix Re ρ + Im ρ, whose symmetric and antisymmetric
parts give ρ back. The blocks, row by row, form one vector, and Tr(Oρ) is a dot product.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.memo import remembered
from fcblock.model.dissipators import Approach, Dissipators, adjoint
from fcblock.model.joint_blocks import JointBlocks
from fcblock.model.numbers import Numbers
from fcblock.model.symmetry import Hop
from solvers.linear.types import Floats, Integers


class Layout:
    """Where each element of the blocks lies in the vector."""

    def __init__(self, blocks: JointBlocks) -> None:
        self.blocks = blocks
        self.sizes = [len(states) for states in blocks.states]
        self.bounds = np.cumsum([0, *(size**2 for size in self.sizes)]).tolist()
        self.size: int = self.bounds[-1]
        places = [self.block(np.arange(self.size), b) for b in range(len(self.sizes))]
        self.mirror = np.concatenate([place.T.ravel() for place in places])
        """[element] That with its row and column swapped."""
        self.diagonal = np.concatenate([place.diagonal() for place in places])
        """[population] Its element."""
        self.states = np.concatenate(blocks.states)
        """[population, site] A molecule's level, or an island's electrons."""
        self.row = np.repeat(np.arange(len(self.states)), np.repeat(self.sizes, self.sizes))
        """[element] The population in its row."""
        self.trace = np.zeros(self.size)
        self.trace[self.diagonal] = 1

    def splitting(self, numbers: Numbers) -> Floats:
        """[point, element] E_a − E_b, summed by molecule so that a small one keeps its digits."""
        model, total = self.blocks.model, np.zeros((1, self.size))
        for site in self.blocks.own:
            energy = numbers.energies(model, model.site_spectrum[site])
            energy = energy[:, self.states[self.row, site]]
            total = total + (energy - energy[:, self.mirror])
        return total

    def block(self, vectors: NDArray[Any], index: int) -> NDArray[Any]:
        """[..., a, b] A view of one block of [..., element]."""
        part = vectors[..., self.bounds[index] : self.bounds[index + 1]]
        return part.reshape(*part.shape[:-1], self.sizes[index], self.sizes[index])

    def matrices(self, vectors: Floats) -> list[NDArray[np.complex128]]:
        """Per block, [..., a, b] ρ."""
        joined = ((1 + 1j) * vectors + (1 - 1j) * vectors[..., self.mirror]) / 2
        return [self.block(joined, index) for index in range(len(self.sizes))]

    def add_both(self, vectors: Floats, index: int, half: NDArray[Any]) -> None:
        """Add Y + Y† to one block."""
        part = self.block(vectors, index)
        part += half.real + half.imag + (half.real - half.imag).swapaxes(-1, -2)

    def mixture(self, states: Integers) -> Floats:
        """[..., element] With the rows of the levels and charges [..., site] equally likely."""
        vectors = np.zeros((*states.shape[:-1], self.size))
        is_own = (self.states == states[..., None, :]).all(axis=-1)
        vectors[..., self.diagonal] = is_own / is_own.sum(axis=-1, keepdims=True)
        return vectors

    def reduced(self, vectors: Floats, site: int) -> list[NDArray[np.complex128]]:
        """Per own block of a molecule, [point, a, b] ρ with all other sites traced out."""
        blocks, place = self.blocks, list(self.blocks.own).index(site)
        found = [np.zeros((len(vectors), len(x), len(x)), complex) for x in blocks.own[site].levels]
        for key, matrix in zip(blocks.keys, self.matrices(vectors), strict=True):
            shape = blocks.shape(key)
            split = math.prod(shape[:place]), shape[place], math.prod(shape[place + 1 :])
            found[key[site]] += np.einsum("pxayxby->pab", matrix.reshape(-1, *split, *split))
        return found


@remembered
def layout_of(blocks: JointBlocks) -> Layout:
    return Layout(blocks)


class Generator:
    """L at some points. Vectors are [point, element]."""

    def __init__(self, blocks: JointBlocks, numbers: Numbers, approach: Approach) -> None:
        self.layout, self.parts = layout_of(blocks), Dissipators(blocks, numbers, approach)
        self.numbers, self.count = numbers, len(self.parts.drops)
        self.frequency = self.layout.splitting(numbers) / numbers.hbar[:, None]
        """[point, element]"""

    def _hops(self) -> Iterator[tuple[Hop, NDArray[Any], NDArray[Any]]]:
        return zip(self.layout.blocks.hops, self.parts.outer, self.parts.inner, strict=True)

    def apply(self, vectors: Floats) -> Floats:
        layout, matrices = self.layout, self.layout.matrices(vectors)
        change = -self.frequency * vectors[:, layout.mirror]
        for index, (damping, matrix) in enumerate(zip(self.parts.damping, matrices, strict=True)):
            layout.add_both(change, index, damping @ matrix)
        for hop, outer, inner in self._hops():
            half = (inner @ matrices[hop.initial][:, None] @ adjoint(outer)).sum(axis=1)
            layout.add_both(change, hop.final, half)
        return change

    def jumped(self, vectors: Floats, contact: int, direction: int) -> Floats:
        """Jρ: the part of Lρ in which an electron has left (+1) or entered (−1) at a contact."""
        matrices, result = self.layout.matrices(vectors), np.zeros(vectors.shape)
        for hop, outer, inner in self._hops():
            if (own := (hop.reservoir == contact) & (hop.direction == direction)).any():
                half = inner[:, own] @ matrices[hop.initial][:, None] @ adjoint(outer[:, own])
                self.layout.add_both(result, hop.final, half.sum(axis=1))
        return result

    @functools.cached_property
    def meters(self) -> Floats:
        """[point, 3, reservoir, element] The operators of the rate at which electrons leave, of
        that at which they enter, and of the power that molecules and capacitors take up."""
        rows = np.zeros((self.count, 3, self.numbers.strength.shape[1], self.layout.size))
        for index, (hop, outer, inner) in enumerate(self._hops()):
            rate, power = (adjoint(outer) @ x for x in (inner, inner * self.parts.energies(index)))
            for k, (reservoir, direction) in enumerate(
                zip(hop.reservoir, hop.direction, strict=True)
            ):
                self.layout.add_both(
                    rows[:, int(direction < 0), reservoir], hop.initial, rate[:, k]
                )
                self.layout.add_both(rows[:, 2, reservoir], hop.initial, power[:, k])
        return rows

    @functools.cached_property
    def ammeters(self) -> Floats:
        """[point, contact, element] The operators of the currents."""
        contacts = self.parts.drops.shape[1]
        return self.meters[:, 0, :contacts] - self.meters[:, 1, :contacts]

    @functools.cached_property
    def own_change(self) -> NDArray[np.complex128]:
        """[point, element] The rate at which ρ_ab changes itself, in units of ρ_ab."""
        diagonals = [np.einsum("paa->pa", damping) for damping in self.parts.damping]
        parts = [(x[:, :, None] + x[:, None].conj()).reshape(self.count, -1) for x in diagonals]
        return np.concatenate(parts, axis=1) - 1j * self.frequency

    def dense(self, kept: Integers | None = None) -> Floats:
        """[point, kept, kept] L among some elements, which are in order and have their mirrors."""
        layout = self.layout
        kept = np.arange(layout.size) if kept is None else kept
        mirror, cuts = (
            np.searchsorted(kept, layout.mirror[kept]),
            np.searchsorted(kept, layout.bounds),
        )
        spans = [slice(*cuts[b : b + 2]) for b in range(len(layout.sizes))]
        pairs = [divmod(kept[s] - layout.bounds[b], layout.sizes[b]) for b, s in enumerate(spans)]
        matrix = np.zeros((self.count, len(kept), len(kept)))
        matrix[:, np.arange(len(kept)), mirror] = -self.frequency[:, kept]

        def add(initial: int, final: int, inner: NDArray[Any], outer: NDArray[Any]) -> None:
            target = matrix[:, spans[final], spans[initial]]
            if target[0].size == (inner.shape[2] * inner.shape[3]) ** 2:
                target += _whole_sandwich(inner, outer)
                return
            half = _sandwich(inner, outer, pairs[final], pairs[initial])
            rows, columns = (mirror[spans[b]] - cuts[b] for b in (final, initial))
            both = half + half[:, rows][:, :, columns].conj()
            target += both.real + both.imag[:, :, columns]

        for index, damping in enumerate(self.parts.damping):
            add(index, index, damping[:, None], np.eye(layout.sizes[index])[None, None])
        for hop, outer, inner in self._hops():
            add(hop.initial, hop.final, inner, outer)
        return matrix

    def dense_jumps(self, contact: int, direction: int) -> Floats:
        """[point, element, element] The matrix of `jumped`."""
        bounds = self.layout.bounds
        matrix = np.zeros((self.count, self.layout.size, self.layout.size))
        for hop, outer, inner in self._hops():
            if (own := (hop.reservoir == contact) & (hop.direction == direction)).any():
                rows, columns = (slice(*bounds[b : b + 2]) for b in (hop.final, hop.initial))
                matrix[:, rows, columns] += _whole_sandwich(inner[:, own], outer[:, own])
        return matrix


def _sandwich(inner: NDArray[Any], outer: NDArray[Any], rows: Any, columns: Any) -> NDArray[Any]:
    """[point, ab, cd] Σ Λ_ac conj(B_bd) over the operators, for some pairs ab and cd."""
    (a, b), (c, d) = rows, columns
    terms = (
        inner[:, k, a[:, None], c] * outer[:, k, b[:, None], d].conj()
        for k in range(inner.shape[1])
    )
    return functools.reduce(np.add, terms)


def _whole_sandwich(inner: NDArray[Any], outer: NDArray[Any]) -> Floats:
    """[point, ab, cd] The real matrix of ρ → Σ (ΛρB† + BρΛ†), with all pairs."""
    count, operators, finals, initials = inner.shape
    left, right = (x.reshape(len(x), operators, -1) for x in (inner, outer.conj()))
    half = left.swapaxes(1, 2) @ right  # [point, ac, bd]
    shape = count, finals, initials, finals, initials
    real = (half.real + half.real.swapaxes(1, 2)).reshape(shape).transpose(0, 1, 3, 2, 4)
    imag = (half.imag - half.imag.swapaxes(1, 2)).reshape(shape).transpose(0, 1, 3, 4, 2)
    return np.add(real, imag, order="C").reshape(count, finals**2, initials**2)
