"""Lρ = 0 at some points, and how far rounding errors reach.

One population, the *anchor*, is held at one, and its equation is dropped. The other elements then
keep their relative accuracy even in a blockade, which they would not beside an equation for the
trace. Small systems are factorised whole. In large ones that is done for the *slow* elements, the
populations and the coherences between close levels, and GMRES adds those that oscillate fast.
"""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
from scipy.linalg import lapack

from fcblock.model.dissipators import Approach
from fcblock.model.joint_blocks import JointBlocks
from fcblock.model.numbers import Numbers
from solvers.equations.coherent.generator import Generator, Layout, layout_of
from solvers.equations.interface import EPSILON, MAX_DENSE
from solvers.linear.types import Floats, Integers

LEAK = 1e-10
"""Where the state is not determined, it returns to the anchor at this share of the fastest rate."""

_INVERTED = 32  # Up to this many elements, it is fastest to invert all points in one call.
_BATCH_ENTRIES = 7e5
_SLOW = 2.0  # A slow coherence oscillates no faster than this times the rate of its decay.
_UNDETERMINED = 1e-5  # The relative error of ρ beyond which it counts as not determined.
_TINY = 1e-300


def is_small(layout: Layout) -> bool:
    """Whether a factorisation beats iterations, each of which visits every pair of blocks."""
    return layout.size <= min(250 + 12 * len(layout.blocks.hops), 1200)


def batches(
    blocks: JointBlocks, numbers: Numbers, approach: Approach
) -> Iterator[tuple[slice, Generator]]:
    """The generators of as many points at a time as the processor's cache holds."""
    layout = layout_of(blocks)
    step = math.ceil(_BATCH_ENTRIES / (layout.size + 10) ** 2) if is_small(layout) else 1
    for start in range(0, numbers.size, step):
        rows = slice(start, start + step)
        yield rows, Generator(blocks, numbers.take(rows), approach)


class Stationary:
    """The stationary state `state` [point, element]. Use it with numpy's errors ignored."""

    def __init__(
        self, generator: Generator, start: Mapping[int, int] | None = None, *, secular: bool = False
    ) -> None:
        """`start` gives some sites' levels or charges, which decide between stationary states.

        With `secular`, the coherences are dropped, which leaves Pauli's rate equation.
        """
        self.generator, self.layout, self.start = generator, generator.layout, start
        self.points = np.arange(generator.count)
        self.slow = self.layout.diagonal if secular else _slow_elements(generator)
        self.is_direct = secular or len(self.slow) == self.layout.size
        self.matrix = generator.dense(self.slow)
        self.magnitude = np.abs(self.matrix)
        self.fastest = -generator.own_change[:, self.layout.diagonal].real.min(axis=1) + _TINY
        self.leak = np.zeros(generator.count)
        """[point] Above zero where the state is not determined."""

        guess = self.anchor = self._likeliest_by_rates()
        doubtful = self._settle()
        if doubtful.any():  # The anchor may be a state that the molecule leaves for good.
            sizes = np.nan_to_num(np.abs(self.state[:, self.layout.diagonal]))
            self.anchor = np.where(doubtful, self.layout.diagonal[sizes.argmax(axis=1)], guess)
            doubtful = self._settle()
        if doubtful.any():
            self.leak[doubtful] = LEAK * self.fastest[doubtful]
            self.anchor = np.where(doubtful, guess, self.anchor)
            source = None
            if start:  # A level may have several rows, which need their mixture.
                source = self.layout.mixture(self.layout.states[self._lowest(start)])
                self.anchor[doubtful] = source.argmax(axis=1)[doubtful]
            self._settle(source)

    def _lowest(self, stated: Mapping[int, int]) -> Integers:
        """[point] The population with the `stated` states, and else with low energies.

        An island that is not stated is in the middle of its range.
        """
        blocks, states, numbers = self.layout.blocks, self.layout.states, self.generator.numbers
        is_candidate, middle = np.ones(len(states), dtype=bool), states.sum(axis=0) // len(states)
        middle[list(blocks.own)] = 0
        for site, column in enumerate(states.T):
            if site in stated or site not in blocks.own:
                is_candidate &= column == stated.get(site, middle[site])
        energy, drops = np.where(is_candidate, 0, np.inf), numbers.drops(middle[None])
        for site, own in blocks.own.items():
            drop = drops[:, blocks.model.reservoirs_of(site)[:-1]].mean(axis=1)
            level = states[:, site]
            bare = own.spectrum.energy[blocks.points(numbers, site)]
            energy = energy + bare[:, level] + np.outer(drop, own.spectrum.electrons[level])
        order = np.lexsort(states.T)  # So that ties do not go by the order of the blocks.
        return np.broadcast_to(order[energy[..., order].argmin(axis=-1)], len(self.points))

    def _likeliest_by_rates(self) -> Integers:
        """[point] By the rate equation, a long time after a start in a state of low energy."""
        own = np.searchsorted(self.slow, self.layout.diagonal)
        rates = np.nan_to_num(self.matrix[:, own[:, None], own] / self.fastest[:, None, None])
        start = np.equal.outer(self._lowest({}), np.arange(len(own))).astype(float)
        dwell = np.linalg.solve(1e-13 * np.eye(len(own)) - rates, start[..., None])
        return self.layout.diagonal[dwell[..., 0].argmax(axis=1)]

    def _settle(self, source: Floats | None = None) -> Any:
        """Solve with the present anchors. Returns [point] whether the state is in doubt."""
        points, place = self.points, np.searchsorted(self.slow, self.anchor)
        pinned = self.matrix.swapaxes(1, 2).copy().swapaxes(1, 2)  # In the order of LAPACK.
        pinned[points, place], pinned[points, :, place] = 0, 0
        diagonal = np.einsum("paa->pa", pinned)
        diagonal -= self.leak[:, None] + 4 * EPSILON * np.abs(diagonal) + _TINY
        diagonal[points, place] = -1
        self._factors = _factorise(pinned)

        state = np.zeros((len(points), self.layout.size))
        state[points, self.anchor] = 1
        for _ in range(2 if self.is_direct else 4):
            state -= (step := self._correction(self._imbalance(state, source)))
            if not self.is_direct and (np.abs(step) <= 1e-3 * np.abs(state))[:, self.slow].all():
                break
        self.state = state / (state @ self.layout.trace)[:, None]
        self.residual = self._imbalance(self.state, source)

        # Rounding errors grow by the number of hops on the way to the anchor. The uneven weights
        # keep the signs of a dark state's coherences from cancelling that number.
        uneven = np.where(self.layout.trace, 1, np.sqrt(np.arange(self.layout.size) + 2) % 0.01)
        hops = np.zeros(state.shape)
        hops[:, self.slow] = (self.magnitude.sum(axis=1) + 1e20 * _TINY) * uneven[self.slow]
        growth = np.abs(self._approximate(hops, transposed=True)).max(axis=1)
        return ~(EPSILON * growth <= _UNDETERMINED) | ~np.isfinite(self.state).all(axis=1)

    def _imbalance(self, vectors: Floats, source: Floats | None = None) -> Floats:
        """Lx with the leak, which refills `source`, and without the anchor's equation."""
        if self.is_direct:
            change = np.zeros(vectors.shape)
            change[:, self.slow] = (self.matrix @ vectors[:, self.slow, None])[..., 0]
        else:
            change = self.generator.apply(vectors)
        change -= self.leak[:, None] * vectors
        if source is not None:
            change += (self.leak * (vectors @ self.layout.trace))[:, None] * source
        change[self.points, self.anchor] = 0
        return change

    def _approximate(self, right: Floats, *, transposed: bool = False) -> Floats:
        """Solve with the slow part of L, and each fast element's own oscillation and decay."""
        result = np.zeros(right.shape)
        if not self.is_direct:
            inverse = 1 / self.generator.own_change
            turning = inverse.imag * (-1 if transposed else 1)
            result = inverse.real * right + turning * right[:, self.layout.mirror]
        right = right.copy()
        right[self.points, self.anchor] = 0
        result[:, self.slow] = self._factors(right[:, self.slow], transposed)
        return result

    def _correction(self, right: Floats) -> Floats:
        guess = self._approximate(right)
        if self.is_direct or not 0 < (size := np.abs(guess).max()) < np.inf:
            return guess
        from scipy.sparse.linalg import LinearOperator, gmres

        def product(vector: Floats) -> Floats:
            return self._approximate(self._imbalance(vector[None]))[0]

        system = LinearOperator((self.layout.size,) * 2, product, dtype=float)
        return size * gmres(system, guess[0] / size, rtol=1e-7, restart=80, maxiter=2)[0][None]

    def solve(self, right: Floats, *, roughly: bool = False) -> Floats:
        """The x of zero trace with Lx = right, which must have none either."""
        vectors = self._correction(right)
        if not roughly:
            vectors += self._correction(right - self._imbalance(vectors))
        return vectors - self.state * (vectors @ self.layout.trace)[:, None]

    def mean(self, meters: Floats) -> Floats:
        """[point, ...] The mean of operators [point, ..., element]."""
        return np.einsum("p...e,pe->p...", meters, self.state)

    @functools.cached_property
    def _uncertain(self) -> Floats:
        """[point, element] By how much each equation may be unbalanced."""
        size = np.abs(self.state)
        terms = np.abs(self.generator.own_change) * (size + size[:, self.layout.mirror])
        terms[:, self.slow] = (self.magnitude @ size[:, self.slow, None])[..., 0]
        return np.abs(self.residual) + 4 * EPSILON * terms

    def error(self, meter: Floats) -> Floats:
        """[point] A bound on the rounding error in the mean of an operator [point, element]."""
        excess = meter - np.outer(self.mean(meter), self.layout.trace)
        response = np.abs(self._approximate(excess, transposed=True))
        direct = 4 * EPSILON * np.abs(meter * self.state)
        return (response * self._uncertain + direct).sum(axis=1)


def _slow_elements(generator: Generator) -> Integers:
    layout: Layout = generator.layout
    if is_small(layout):
        return np.arange(layout.size)
    decay = np.nan_to_num(-generator.own_change.real).max()
    frequency = np.abs(generator.frequency[0]) - layout.trace
    beyond = np.sort(frequency)[MAX_DENSE] if layout.size > MAX_DENSE else np.inf
    return np.flatnonzero((frequency <= _SLOW * decay) & (frequency < beyond))


def _factorise(matrices: Floats) -> Callable[[Floats, bool], Floats]:
    """A solver of [point, element], also for the transposes. What is singular gives inf or NaN."""
    if matrices.shape[1] <= _INVERTED:
        try:
            inverse = np.linalg.inv(matrices)
            return lambda right, transposed: np.einsum(
                "pba,pb->pa" if transposed else "pab,pb->pa", inverse, right
            )
        except np.linalg.LinAlgError:
            pass  # One singular point must not cost the others.
    factors = [lapack.dgetrf(matrix, overwrite_a=True)[:2] for matrix in matrices]
    return lambda right, transposed: np.array(
        [
            lapack.dgetrs(*own, x, trans=int(transposed))[0]
            for own, x in zip(factors, right, strict=True)
        ]
    )
