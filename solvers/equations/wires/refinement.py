"""Halve the grid's steps until the results, extrapolated to a step of zero, reach `rtol`."""

import enum
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from solvers.equations.rates.build import TooLargeError
from solvers.equations.wires.coarsest import CoarsestGrid, find_coarsest_grid
from solvers.equations.wires.extrapolation import (
    Cross,
    Estimate,
    Levels,
    changed,
    conserving,
    extrapolate,
    extrapolate_flux,
)
from solvers.equations.wires.grid import Axis, renumbering, too_large
from solvers.equations.wires.growth import (
    MAX_STATES,
    GridSolution,
    GridSolver,
    TruncatedDistribution,
)
from solvers.equations.wires.measures import Goal, Quantity
from solvers.equations.wires.motion import Motion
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


class Series(enum.Enum):
    """How a quantity approaches its limit as the step shrinks."""

    SMOOTH = enum.auto()
    FLUX = enum.auto()
    """See `extrapolate_flux`."""
    PEAKED = enum.auto()
    """See `may_peak` of `extrapolate`."""
    RIPPLED = enum.auto()
    """Peaked, and so irregular that the whole term of first order counts as an error."""


_SERIES = dict.fromkeys(("current", "activity"), Series.FLUX)
_SERIES |= {"conductance": Series.PEAKED, "noise": Series.RIPPLED}


class Refined(NamedTuple):
    finest: GridSolution
    finest_along: list[TruncatedDistribution]
    """[axis] The one with the most nodes along it."""
    estimates: dict[str, Estimate]
    joint: Floats
    """[..., state of the finest chain]"""
    excess: float
    """The largest error over the one that was asked for."""


class Refiner(ABC):
    """A series of grids, each made from a coarser one. `sets` are as `Motion.refinements`."""

    def __init__(self, motion: Motion, goal: Goal, sets: list[tuple[int, ...]]) -> None:
        self.motion, self.goal, self.sets = motion, goal, sets
        self.limit = MAX_STATES
        """The most states of a grid."""
        self._solved: dict[Levels, GridSolution] = {}

    @abstractmethod
    def _solve(self, levels: Levels, guess: TruncatedDistribution) -> GridSolution: ...

    @abstractmethod
    def estimates(self, cross: Cross) -> dict[str, Estimate]: ...

    @abstractmethod
    def _steering(
        self, estimates: dict[str, Estimate], minor: bool
    ) -> Iterator[tuple[Estimate, NDArray[np.bool_]]]:
        """The quantities that `rtol` covers, and which of their entries.

        Hops to and fro peak within kT of a resonance, so `activity` would need a far finer grid.
        """

    def solved(self, levels: Levels) -> GridSolution:
        if levels not in self._solved:
            parents = {i: changed(levels, i, level - 1) for i, level in enumerate(levels) if level}
            index = max(parents, key=lambda i: (parents[i] in self._solved, levels[i]))
            kept = self.solved(parents[index]).kept
            for axis in self.sets[index]:
                kept = kept.halved(axis)
            self._solved[levels] = self._solve(levels, kept)
        return self._solved[levels]

    def run(self) -> Refined:
        cross = self._first_cross()
        estimates = self.estimates(cross)
        while (finer := self._next(cross, estimates)) is not None:
            try:
                cross, estimates = finer, self.estimates(finer)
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

    def _first_cross(self) -> Cross:
        """A step far beyond the spread from Johnson noise hides that noise, even when halved."""
        base, spread = (_FIRST_LEVEL,) * len(self.sets), self.motion.thermal_spread
        steps = np.array([axis.widest_step for axis in self.solved((0,) * len(base)).kept.axes])
        needed = np.ceil(np.log2(steps / np.where(spread > 0, spread, steps)))
        top = (max(_FIRST_LEVEL, *(int(needed[axis]) for axis in members)) for members in self.sets)
        return Cross(base, tuple(top))

    def _finest(self, cross: Cross) -> GridSolution:
        grids = [cross.base, *map(cross.tip, range(len(self.sets)))]
        return max(map(self.solved, grids), key=lambda solved: len(solved.kept.states))

    def _excess(self, found: Estimate, error: Floats) -> Floats:
        allowed = self.goal.rtol * found.scale
        return np.divide(error, allowed, out=np.zeros(error.shape), where=allowed > 0)

    def _room(self, cross: Cross) -> tuple[float, float]:
        """The halvings that still fit, and the factor by which they may lessen an error."""
        halvings = math.log2(self.limit / len(self._finest(cross).kept.states)) / len(self.sets[0])
        return halvings, 8 * 4**halvings  # Errors fall as the step squared, and at first faster.

    def _next(self, cross: Cross, estimates: dict[str, Estimate]) -> Cross | None:
        if not self.sets:
            return None
        halvings, within_reach = self._room(cross)
        is_cheap = len(self._finest(cross).kept.states) < _CHEAP
        worst = np.zeros(len(estimates["current"].parts))
        for found, matters in self._steering(estimates, minor=is_cheap):
            total, parts = self._excess(found, found.error), self._excess(found, found.parts)
            is_open = matters & (total > 1) & (total < within_reach) & (parts.sum(axis=0) > 0.2)
            worst = np.maximum(worst, parts[:, is_open].max(axis=1, initial=0))
        if halvings < 1 or max(cross.top) >= _LAST_LEVEL or not worst.any():
            return None
        return cross.refined(int(worst.argmax()))

    def is_resolved(self, cross: Cross) -> list[bool]:
        widest = _RESOLVED * self.motion.sharpness
        return [
            all(self.solved(cross.tip(i)).kept.axes[k].widest_step <= widest[k] for k in members)
            for i, members in enumerate(self.sets)
        ]

    def _estimate(
        self, name: str, cross: Cross, series: Series, truncation: Floats | float = 0.0
    ) -> Estimate:
        """`truncation` is a further error, as a share of the quantity's scale."""
        used: list[Quantity] = []

        def quantity_at(levels: Levels) -> Quantity:
            used.append(self.solved(levels).measures.quantities[name])
            return used[-1]

        is_irregular = series is Series.RIPPLED and len(self.sets) == 1  # Two have their margin.
        is_resolved = [x and not is_irregular for x in self.is_resolved(cross)]
        masked = [
            self.solved(cross.tip(index)).measures.masked_noise[list(members)].max()
            for index, members in enumerate(self.sets)
        ]
        if series is Series.FLUX:
            value, parts = extrapolate_flux(quantity_at, cross, is_resolved, masked)
        else:
            may_peak = series is not Series.SMOOTH
            value, parts = extrapolate(
                lambda x: quantity_at(x).value, cross, is_resolved, may_peak, masked
            )
        for index, members in enumerate(self.sets):
            if (hidden := quantity_at(cross.tip(index)).hidden) is not None:
                parts[index] += hidden[list(members)].sum(axis=0)
        # The other errors are carried over as shares, since a coarse grid may be far off.
        scale = self._finest(cross).measures.quantities[name].scale
        shares = [x.error / np.where(x.scale > 0, x.scale, 1) for x in used]
        rest = _AMPLIFICATION * (np.max(shares, axis=0) + truncation) * scale
        return Estimate(value, parts.sum(axis=0) + rest, scale, parts)

    def _joint(self, cross: Cross) -> Floats:
        finest = self._finest(cross)
        chain, last = finest.kept.chain, finest.measures.joint

        def value_at(levels: Levels) -> Floats:
            kept, measures, _ = self.solved(levels)
            states, joint = renumbering(kept.chain, chain), np.zeros(last.shape)
            joint[..., states[states >= 0]] = measures.joint[..., states >= 0]
            return joint

        value = extrapolate(value_at, cross, self.is_resolved(cross))[0]
        # Where a straight line would head below zero, an exponential takes over.
        with np.errstate(over="ignore"):
            fall = np.divide(value, last, out=np.zeros(last.shape), where=last > 0)
        joint = np.where(fall > 0.5, value, last / 2 * np.exp(2 * np.minimum(fall, 0.5) - 1))
        return joint / joint.sum(axis=-1, keepdims=True)


def is_major(scale: Floats) -> NDArray[np.bool_]:
    """[..., contact] Against the largest of the contacts."""
    return scale >= MINOR * scale.max(axis=-1, keepdims=True, initial=0)


class StationaryRefiner(Refiner):
    has_density = True
    """Whether the result shows the wires' densities, which should then be smooth."""

    def __init__(self, solver: GridSolver) -> None:
        super().__init__(solver.motion, solver.goal, solver.motion.refinements)
        self.solver = solver
        growth = 2 ** (_FIRST_LEVEL * sum(map(len, self.sets)))
        self.coarsest: CoarsestGrid = find_coarsest_grid(solver, MAX_STATES // growth)
        if self.coarsest.valley and len(self.sets) > 1:
            self.sets = [(0, 1)]
        self._solved[(0,) * len(self.sets)] = self.coarsest.solved

    def regrid(self, axes_for: Callable[[TruncatedDistribution], Sequence[Axis]]) -> None:
        """Start from other axes, which `axes_for` makes of those of the coarsest grid."""
        kept, _, share = self.coarsest.solved
        axes = axes_for(kept)
        if any(new is not old for new, old in zip(axes, kept.axes, strict=True)):
            nodes = kept.nodes.copy()
            for own, new, old in zip(nodes.T, axes, kept.axes, strict=True):
                turns, within = np.divmod(own, len(old.phases))
                own[:] = turns * len(new.phases) + new.phases.searchsorted(old.phases)[within]
            guess = kept._replace(axes=tuple(axes), nodes=nodes)
            self._solved = {(0,) * len(self.sets): self.solver.solve(guess, share)}

    def _solve(self, levels: Levels, guess: TruncatedDistribution) -> GridSolution:
        return self.solver.solve(guess, self.coarsest.solved.share)

    def _first_cross(self) -> Cross:
        cross = super()._first_cross()
        return cross if self.solver.probe else cross._replace(top=cross.base)

    def _steering(
        self, estimates: dict[str, Estimate], minor: bool
    ) -> Iterator[tuple[Estimate, NDArray[np.bool_]]]:
        named = self.goal.contacts
        major = minor | is_major(np.abs(estimates["current"].value))
        for name, found in estimates.items():
            if name in ("conductance", "noise") and named is None:
                yield found, minor | is_major(found.scale)
            elif name in ("current", "cumulants", "conductance"):
                yield found, np.broadcast_to(major if named is None else named, found.value.shape)
            elif name in ("heat", "wells", "noise") or (name != "activity" and named is None):
                yield found, np.ones(found.value.shape, dtype=bool)

    def _next(self, cross: Cross, estimates: dict[str, Estimate]) -> Cross | None:
        if not self.sets:
            return None
        kept, (halvings, within_reach) = self._finest(cross).kept, self._room(cross)
        current = estimates["current"]
        excess = self._excess(current, current.parts.sum(axis=0))
        if excess.size and excess[np.abs(current.value).argmax()] > within_reach and halvings > 1:
            need = f"far over {MAX_STATES:,} states to reach rtol={self.goal.rtol:g}"
            raise too_large(self.motion, need)
        if finer := super()._next(cross, estimates):
            return finer
        # One wire costs so little that its density may as well be smooth.
        likely = kept.nodes[kept.probability > 1e-6 * kept.probability.max()]
        is_coarse = 0 < np.ptp(likely[:, 0]) < _SMOOTH_NODES and cross.top[0] < 10
        is_cheap = len(self.motion.moving) == 1 and len(kept.states) < _VERY_CHEAP
        return cross.refined(0) if self.has_density and is_cheap and is_coarse else None

    def estimates(self, cross: Cross) -> dict[str, Estimate]:
        estimates = {}
        for name, error in self.coarsest.errors.items():
            scale = self.coarsest.solved.measures.quantities[name].scale
            series = _SERIES.get(name, Series.SMOOTH)
            estimates[name] = self._estimate(name, cross, series, error / np.where(scale, scale, 1))
        estimates["current"], estimates["voltage"] = conserving(
            self.motion, estimates["current"], estimates["voltage"]
        )
        return estimates | self.wells(cross)

    def wells(self, cross: Cross) -> dict[str, Estimate]:
        """That of how time divides between two stable states, if there are such."""
        if not (self.coarsest.valley and self.sets):
            return {}
        error = self.coarsest.valley.occupation_error
        return {"wells": error(lambda at: self.solved(at).kept, cross, self.is_resolved(cross))}
