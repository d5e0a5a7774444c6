"""Algebraic multigrid for the master equation: a cycle costs a few passes over the transitions.

States are paired along their greatest probability flux, and the pairs again, down to one state.
Each such coarser chain is a *level*. Fast clusters thus merge before slow links are touched, and a
slow link is never added to a fast one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.jit import lean
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats

FLOOR = 1e-290
"""Probabilities and rates stay above this, so that no state drops out."""

FAINT_FLUX = 1e-220
"""Smaller fluxes feel the floor, and so need not balance."""

_STRONG = 0.25  # Of a state's greatest flux.
_SMALL_LEVEL = 30
_ISOLATED = 1e-3

Indices = NDArray[np.int32]


class Level(NamedTuple):
    """One chain of the hierarchy, as links sorted by the state that they enter."""

    start: Indices
    origin: Indices
    group: Indices
    """[state] Its state on the next level."""
    merged: Indices
    """[link] Its link on the next level, or −1 within a group."""


def build_levels(flux: sparse.csr_array) -> list[Level]:
    """The hierarchy of ever coarser chains, from the fluxes [target, origin] of a closed class."""
    levels = []
    while True:
        level, coarse = paired(flux)
        levels.append(level)
        if flux.shape[0] == 1:
            return levels
        flux = coarse


def paired(
    flux: sparse.csr_array, pooled: NDArray[np.bool_] | None = None
) -> tuple[Level, sparse.csr_array]:
    """The level of these fluxes [target, origin], and the fluxes between its groups.

    The states that are `pooled` make one group, whatever their links.
    """
    start, origin = flux.indptr.astype(np.int32), flux.indices.astype(np.int32)
    group, merged = np.full(flux.shape[0], -1, np.int32), np.empty(len(origin), np.int32)
    if pooled is not None:
        group[pooled] = 0
    level, both = Level(start, origin, group, merged), flux + flux.T
    busiest = np.argsort(-both.sum(axis=1), kind="stable")
    pattern = both.indptr.astype(np.int32), both.indices.astype(np.int32)
    groups = _pair(*pattern, both.data, busiest, group, int(group.max()) + 1)
    del both, pattern
    coarse_start, coarse_origin = np.zeros(groups + 1, np.int32), np.empty_like(origin)
    members, slot = np.argsort(group, kind="stable"), np.full(groups, -1, np.int32)
    _merge_links(level, members, slot, coarse_start, coarse_origin)
    links = coarse_start[-1]
    summed = sum_by(merged + 1, flux.data, links + 1)[1:]
    entries = (summed, coarse_origin[:links].copy(), coarse_start)
    return level, sparse.csr_array(entries, shape=(groups, groups))


@lean
def _pair(
    start: Indices, other: Indices, flux: Floats, busiest: NDArray, group: Indices, groups: int
) -> int:
    """Pair each state with its strongest free neighbour, or else join its strongest one."""
    for state in busiest:
        if group[state] >= 0:
            continue
        best = free = -1
        for link in range(start[state], start[state + 1]):
            if best < 0 or flux[link] > flux[best]:
                best = link
            if group[other[link]] < 0 and (free < 0 or flux[link] > flux[free]):
                free = link
        if free >= 0 and flux[free] >= _STRONG * flux[best]:
            group[state] = group[other[free]] = groups
            groups += 1
        elif best >= 0:
            group[state] = group[other[best]]
        else:
            group[state] = groups
            groups += 1
    return groups


@lean
def _merge_links(
    level: Level, members: NDArray, slot: Indices, start: Indices, origin: Indices
) -> None:
    count = 0
    for state in members:
        own = level.group[state]
        for link in range(level.start[state], level.start[state + 1]):
            source = level.group[level.origin[link]]
            if source != own and slot[source] < start[own]:
                slot[source], origin[count] = count, source
                count += 1
            level.merged[link] = -1 if source == own else slot[source]
        start[own + 1] = count


@lean
def relax(level: Level, rate: Floats, out: Floats, gain: Floats, x: Floats, sweeps: int) -> None:
    """Gauss-Seidel on out_i x_i = gain_i + Σ_j rate_ji x_j, forwards and backwards in turn."""
    size = len(x)
    for sweep in range(sweeps):
        for step in range(size):
            state = size - 1 - step if sweep % 2 else step
            total = gain[state]
            for link in range(np.uint64(level.start[state]), np.uint64(level.start[state + 1])):
                total += rate[link] * x[np.uint32(level.origin[link])]
            x[state] = total / out[state]


@lean
def restrict(level: Level, rate: Floats, x: Floats, coarse: Floats) -> None:
    """Add rate · x[origin] to each link's link on the next level."""
    for link in range(len(rate)):
        if level.merged[link] >= 0:
            coarse[np.uint32(level.merged[link])] += rate[link] * x[np.uint32(level.origin[link])]


def _coarse(levels: list[Level], depth: int, rate: Floats, x: Floats) -> Floats:
    coarse = np.zeros(len(levels[depth + 1].origin))
    restrict(levels[depth], rate, x, coarse)
    return coarse


def _schedule(depth: int, size: int) -> tuple[int, int]:
    """The sweeps on a level, and its visits to the next: a W cycle over pairs of levels."""
    return (20, 1) if size < _SMALL_LEVEL else (2, 1 + depth % 2)


def balance_cycle(levels: list[Level], rate: Floats, probability: Floats, depth: int = 0) -> Floats:
    """Better probabilities, with the same sum. Nothing is subtracted (Horton and Leutenegger)."""
    level, size, total = levels[depth], len(probability), probability.sum()
    if size == 1:
        return probability
    sweeps, visits = _schedule(depth, size)
    out, nothing = sum_by(level.origin, rate, size), np.zeros(size)

    def relaxed(x: Floats) -> Floats:
        relax(level, rate, out, nothing, x, sweeps)
        return np.maximum(x * (total / x.sum()), FLOOR)

    probability = relaxed(probability.copy())
    grouped = sum_by(level.group, probability)
    share = probability / grouped[level.group]
    coarse_rate = np.maximum(_coarse(levels, depth, rate, share), FLOOR)
    for _ in range(visits):
        grouped = balance_cycle(levels, coarse_rate, grouped, depth + 1)
    return relaxed(share * grouped[level.group])


class LinearCycle:
    """Solves Σ_j F_ji x_j − x_i Σ_j F_ij + gain_i = 0 for balanced fluxes F, up to a constant."""

    def __init__(self, flux: sparse.csr_array, probability: Floats) -> None:
        self.levels = build_levels(flux)
        self.flux: list[Floats] = [flux.data]
        self.out: list[Floats] = []
        self.target: list[Indices] = []
        self.anchor = [int(probability.argmax())]
        self.unseen_time = 0.0
        """Probability times dwell time, summed over the groups that are left uncorrected."""
        for depth, level in enumerate(self.levels[:-1]):
            size, anchor = len(level.group), self.anchor[-1]
            self.target.append(np.repeat(np.arange(size, dtype=np.int32), np.diff(level.start)))
            out = sum_by(self.target[depth], self.flux[depth], size)
            if depth:
                # The gains within the likeliest cluster cancel. Where little leaves it, their
                # rounding would swamp the other states, so its value stays put.
                if out[anchor] < _ISOLATED * self.out[0].max():
                    out[anchor] = np.inf
                faint = out < FAINT_FLUX
                self.unseen_time += (probability[faint] ** 2 / out[faint]).sum()
                out[faint] = np.inf
            self.out.append(out)
            self.anchor.append(level.group[anchor])
            self.flux.append(_coarse(self.levels, depth, self.flux[depth], np.ones(size)))
            probability = sum_by(level.group, probability)

    def __call__(
        self, gain: Floats, x: Floats, flow: Floats | None = None, depth: int = 0
    ) -> Floats:
        """Improve `x` by one cycle.

        `flow` [link] is what the finer levels' values carry. Kept by link, it cancels exactly
        within a group, where a residual by state would leave the rounding errors of fast fluxes.
        """
        level, size = self.levels[depth], len(x)
        if size == 1:
            return x
        sweeps, visits = _schedule(depth, size)
        flux, x, total = self.flux[depth], x.copy(), gain
        if flow is not None:
            total = gain + sum_by(self.target[depth], flow, size)
            total -= sum_by(level.origin, flow, size)
        relax(level, flux, self.out[depth], total, x, sweeps)
        coarse_flow = _coarse(self.levels, depth, flux, x)
        if flow is not None:
            restrict(level, flow, np.ones(size), coarse_flow)
        coarse_gain = sum_by(level.group, gain)
        correction = np.zeros(len(coarse_gain))
        for _ in range(visits):
            correction = self(coarse_gain, correction, coarse_flow, depth + 1)
        x += (correction - correction[self.anchor[depth + 1]])[level.group]
        relax(level, flux, self.out[depth], total, x, sweeps)
        return x
