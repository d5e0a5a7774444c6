"""Halve the grid's steps until the results, extrapolated to a step of zero, reach `rtol`."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from solvers.equations.rates.build import TooLargeError
from solvers.equations.wires.coarsest import find_coarsest_grid
from solvers.equations.wires.extrapolation import (
    Cross,
    Estimate,
    Levels,
    changed,
    conserving,
    extrapolate,
    extrapolate_flux,
)
from solvers.equations.wires.grid import renumbering, too_large
from solvers.equations.wires.growth import (
    MAX_STATES,
    GridSolution,
    GridSolver,
    TruncatedDistribution,
)
from solvers.equations.wires.measures import Quantity
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats

MINOR = 1e-3
"""Unless it is asked for, a current below this share of the largest need not reach `rtol`."""

_FIRST_LEVEL = 2
_LAST_LEVEL = 24
_RESOLVED = 4
"""A step of this many times `Motion.sharpness` still follows a Fermi function smoothly."""
_AMPLIFICATION = 2  # Of the errors that are not the step's, by extrapolating.
_CHEAP = 40_000  # Up to this many states, minor currents are refined too.
_SMOOTH_NODES, _VERY_CHEAP = 1000, 4000


class Refined(NamedTuple):
    finest: GridSolution
    finest_along: list[TruncatedDistribution]
    """[axis] The one with the most nodes along it."""
    estimates: dict[str, Estimate]
    joint: Floats
    """[state of the finest chain]"""
    excess: float
    """The largest error over the one that was asked for."""


class Refiner:
    def __init__(self, solver: GridSolver) -> None:
        self.solver, self.motion, self.goal = solver, solver.motion, solver.goal
        self.sets = self.motion.refinements
        growth = 2 ** (_FIRST_LEVEL * sum(map(len, self.sets)))
        self.coarsest = find_coarsest_grid(solver, MAX_STATES // growth)
        if self.coarsest.valley and len(self.sets) > 1:
            self.sets = [(0, 1)]
        self._solved = {(0,) * len(self.sets): self.coarsest.solved}

    def solved(self, levels: Levels) -> GridSolution:
        if levels not in self._solved:
            parents = {i: changed(levels, i, level - 1) for i, level in enumerate(levels) if level}
            index = max(parents, key=lambda i: (parents[i] in self._solved, levels[i]))
            kept = self.solved(parents[index]).kept
            for axis in self.sets[index]:
                kept = kept.halved(axis)
            self._solved[levels] = self.solver.solve(kept, self.coarsest.solved.share)
        return self._solved[levels]

    def run(self) -> Refined:
        cross = Cross(*2 * [(_FIRST_LEVEL,) * len(self.sets)])
        estimates = self._estimates(cross)
        while (finer := self._next(cross, estimates)) is not None:
            try:
                cross, estimates = finer, self._estimates(finer)
            except TooLargeError:
                break
        excess = max(
            self._excess(found, found.error)[matters].max(initial=0)
            for found, matters in self._steering(estimates, minor=False)
        )
        tips = {axis: cross.tip(i) for i, members in enumerate(self.sets) for axis in members}
        finest_along = [self.solved(tips.get(axis, cross.base)).kept for axis in (0, 1)]
        return Refined(
            self._finest(cross), finest_along, estimates, self._joint(cross), float(excess)
        )

    def _finest(self, cross: Cross) -> GridSolution:
        grids = [cross.base, *map(cross.tip, range(len(self.sets)))]
        return max(map(self.solved, grids), key=lambda solved: len(solved.kept.states))

    def _excess(self, found: Estimate, error: Floats) -> Floats:
        allowed = self.goal.rtol * found.scale
        return np.divide(error, allowed, out=np.zeros(error.shape), where=allowed > 0)

    def _steering(
        self, estimates: dict[str, Estimate], minor: bool
    ) -> Iterator[tuple[Estimate, NDArray[np.bool_]]]:
        """The quantities that `rtol` covers, and which of their entries.

        Hops to and fro peak within kT of a resonance, so `activity` would need a far finer grid.
        """
        contacts, scale = self.goal.contacts, np.abs(estimates["current"].value)
        if contacts is None:
            contacts = minor | (scale >= MINOR * scale.max(initial=0))
        for name, found in estimates.items():
            if name in ("current", "cumulants"):
                yield found, np.broadcast_to(contacts, found.value.shape)
            elif name in ("heat", "wells") or (name != "activity" and self.goal.contacts is None):
                yield found, np.ones(found.value.shape, dtype=bool)

    def _next(self, cross: Cross, estimates: dict[str, Estimate]) -> Cross | None:
        if not self.sets:
            return None
        kept = self._finest(cross).kept
        halvings = math.log2(MAX_STATES / len(kept.states)) / len(self.sets[0])
        within_reach = 8 * 4**halvings  # Errors fall as the step squared, and at first faster.
        current = estimates["current"]
        excess = self._excess(current, current.parts.sum(axis=0))
        if excess.size and excess[np.abs(current.value).argmax()] > within_reach and halvings > 1:
            need = f"far over {MAX_STATES:,} states to reach rtol={self.goal.rtol:g}"
            raise too_large(self.motion, need)
        worst = np.zeros(len(current.parts))
        for found, matters in self._steering(estimates, minor=len(kept.states) < _CHEAP):
            total, parts = self._excess(found, found.error), self._excess(found, found.parts)
            is_open = matters & (total > 1) & (total < within_reach) & (parts.sum(axis=0) > 0.2)
            worst = np.maximum(worst, parts[:, is_open].max(axis=1, initial=0))
        if halvings < 1 or max(cross.top) >= _LAST_LEVEL:
            return None
        if worst.any():
            return cross.refined(int(worst.argmax()))
        # One wire costs so little that its density may as well be smooth.
        likely = kept.nodes[kept.probability > 1e-6 * kept.probability.max()]
        is_coarse = 0 < np.ptp(likely[:, 0]) < _SMOOTH_NODES and cross.top[0] < 10
        is_cheap = len(self.motion.moving) == 1 and len(kept.states) < _VERY_CHEAP
        return cross.refined(0) if is_cheap and is_coarse else None

    def _is_resolved(self, cross: Cross) -> list[bool]:
        widest = _RESOLVED * self.motion.sharpness
        return [
            all(self.solved(cross.tip(i)).kept.axes[k].widest_step <= widest[k] for k in members)
            for i, members in enumerate(self.sets)
        ]

    def _estimates(self, cross: Cross) -> dict[str, Estimate]:
        estimates = {name: self._estimate(name, cross) for name in self.coarsest.errors}
        estimates["current"], estimates["voltage"] = conserving(
            self.motion, estimates["current"], estimates["voltage"]
        )
        if (valley := self.coarsest.valley) and self.sets:
            is_resolved = self._is_resolved(cross)
            estimates["wells"] = valley.occupation_error(
                lambda at: self.solved(at).kept, cross, is_resolved
            )
        return estimates

    def _estimate(self, name: str, cross: Cross) -> Estimate:
        coarsest = self.coarsest.solved.measures.quantities[name]
        used: list[Quantity] = []

        def quantity_at(levels: Levels) -> Quantity:
            used.append(self.solved(levels).measures.quantities[name])
            return used[-1]

        is_resolved = self._is_resolved(cross)
        if name in ("current", "activity"):
            value, parts = extrapolate_flux(quantity_at, cross, is_resolved)
        else:
            value, parts = extrapolate(lambda at: quantity_at(at).value, cross, is_resolved)
        # The other errors are carried over as shares, since a coarse grid may be far off.
        scale = self._finest(cross).measures.quantities[name].scale
        shares = [x.error / np.where(x.scale > 0, x.scale, 1) for x in used]
        truncation_share = self.coarsest.errors[name] / np.where(
            coarsest.scale > 0, coarsest.scale, 1
        )
        rest = _AMPLIFICATION * (np.max(shares, axis=0) + truncation_share) * scale
        return Estimate(value, parts.sum(axis=0) + rest, scale, parts)

    def _joint(self, cross: Cross) -> Floats:
        finest = self._finest(cross)
        chain, last = finest.kept.chain, finest.measures.joint

        def value_at(levels: Levels) -> Floats:
            kept, measures, _ = self.solved(levels)
            states = renumbering(kept.chain, chain)
            return sum_by(states[states >= 0], measures.joint[states >= 0], chain.size)

        value = extrapolate(value_at, cross, self._is_resolved(cross))[0]
        # Where a straight line would head below zero, an exponential takes over.
        with np.errstate(over="ignore"):
            fall = np.divide(value, last, out=np.zeros(chain.size), where=last > 0)
        joint = np.where(fall > 0.5, value, last / 2 * np.exp(2 * np.minimum(fall, 0.5) - 1))
        return joint / joint.sum()
