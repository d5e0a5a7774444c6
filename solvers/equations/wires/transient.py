"""`evolve` on a series of grids, to be extrapolated to a step of zero.

The grid's false noise can hide two things so well that halving the step shows no change:

- It smears a steep front over a time that falls only as the root of the step. A value within the
  front then hardly changes, but its slope does. So the slope's error counts too.
- It erases the phase of a wire's charge within one electron, and so damps single-electron
  oscillations. So a late time has at least the error of the time at which the phase is being lost.
"""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from solvers.equations.formulation import EvolutionRequest, SteadyRequest
from solvers.equations.timeline import Timeline
from solvers.equations.wires.extrapolation import Cross, Estimate, Levels
from solvers.equations.wires.grid import Axis, too_large
from solvers.equations.wires.growth import GridSolution, GridSolver, TruncatedDistribution
from solvers.equations.wires.measures import Goal
from solvers.equations.wires.motion import Motion
from solvers.equations.wires.refinement import Refiner, Series, StationaryRefiner, is_major
from solvers.equations.wires.transient_growth import TransientGrowth
from solvers.execution.executors import Progress
from solvers.linear.growth import Ending
from solvers.linear.types import Floats

MAX_STATES = 400_000
MAX_WORK = 1e8
"""States times steps in time, beyond which no grid is refined."""

_NAMES = ("current", "transferred", "activity", "voltage", "electrons")
_START_DEPTH = 1e-2  # The errors of the start enter every value, and it costs little.
_LATER = 1e-2  # Of the time, or of the wires' time constant.
_MAX_CORNERS = 6  # At which the phase may be set.
_OCTAVES = 24  # How often it is watched after each.
_HALF_LOST = 0.5  # The exponent by which the false noise has damped an oscillation.
_BLUR = 4
"""A jump that is smeared over a time σ has an error of up to 3.3 σ times that of its slope."""


class TransientRefiner(Refiner):
    """Each quantity is [time, ...]."""

    def __init__(
        self,
        motion: Motion,
        timeline: Timeline,
        request: EvolutionRequest,
        rtol: float,
        report: Progress,
    ) -> None:
        super().__init__(motion, Goal(rtol, None, _START_DEPTH), motion.refinements)
        self.limit, self._timeline, self._request = MAX_STATES, timeline, request
        self._work, self._largest_current = 1, math.inf
        self.is_faint = False
        """See `TransientGrowth`."""
        corners = np.unique(np.hstack([timeline.start, *(times for times, _, _ in timeline.lines)]))
        corners = corners[(corners >= timeline.start) & (corners <= timeline.end)]
        corners = corners[np.unique(np.linspace(0, len(corners) - 1, _MAX_CORNERS).astype(int))]
        shares = np.append(0, 0.5 ** np.arange(_OCTAVES, 0, -1))
        self._watched = corners[:, None] + np.outer(timeline.end - corners, shares)
        """[corner, octave] Times at which errors are found besides those of the result."""
        self._times = self._with_later_times(np.append(request.times, self._watched))
        # The number of grids is not known beforehand, so progress only serves to interrupt.
        steady = SteadyRequest(check_interrupt=lambda: report(0.0))
        self._solver, self._stationary = GridSolver(motion, steady, self.goal), None
        if request.initial is None:
            self._stationary = StationaryRefiner(self._solver)
            self.sets = self._stationary.sets
            self._stationary.regrid(self._through_rest)
        else:
            seed = self._solver.seed([Axis(np.zeros(1), x, 0.0) for x in motion.periods], None)
            self._seed = seed._replace(axes=self._through_rest(seed))
        coarsest = (0,) * len(self.sets)
        self._solved[coarsest] = self._solve(coarsest, None)

    def _with_later_times(self, times: Floats) -> Floats:
        """[2, time] These, and a little after each, within the same stretch."""
        start = self._timeline.start
        delay = _LATER * np.minimum(times - start, self.motion.time_constants.min())
        cuts = Timeline(self.motion.model, start, (times + 2 * delay).max()).cuts
        following = np.append(cuts, np.inf)[cuts.searchsorted(times, "right")]
        return np.array([times, np.minimum(times + delay, (times + following) / 2)])

    def _through_rest(self, kept: TruncatedDistribution) -> tuple[Axis, ...]:
        """Its axes, with a node where the likeliest state lets the wires rest in the end."""
        motion, last = self.motion, self._timeline.stretch(self._timeline.end, before=True)
        if motion.floating or (0, 1) in self.sets or not last.is_constant:
            return kept.axes
        electrons = kept.chain.electrons[kept.states[kept.likeliest]]
        resting = motion.at(last.level).resting_charges(electrons)
        return tuple(
            axis.through(resting[k], motion.sharpness[k] / 2)
            if (k,) in self.sets and not motion.thermal_spread[k]
            else axis
            for k, axis in enumerate(kept.axes)
        )

    def _solve(self, levels: Levels, guess: TruncatedDistribution | None) -> GridSolution:
        if self._stationary:
            start, measures, _ = self._stationary.solved(levels)
        else:
            start, measures = self._seed._replace(axes=(guess or self._seed).axes), None
        timeline = Timeline(self.motion.model, self._timeline.start, self._times.max())
        growth = TransientGrowth(
            self._solver,
            timeline,
            self._request,
            self._times,
            start,
            guess,
            self.limit,
            self._largest_current,
        )
        ending = growth.grow(growth.kept.budget)
        if ending is Ending.FULL:
            raise too_large(self.motion, f"over {self.limit:,} states for this evolution")
        if ending is Ending.UNSETTLED:
            raise SolverError(
                "The range of the wires' voltages kept changing. Use solvers.simulate, or evolve "
                "for a shorter time."
            )
        self._work = max(self._work, growth.work)
        self._largest_current, self.is_faint = growth.largest_current, growth.is_faint
        return GridSolution(growth.kept, growth.along_time(measures), 0.0)

    def estimates(self, cross: Cross) -> dict[str, Estimate]:
        estimates, count = {}, len(self._request.times)
        blur, damping = (self._by_part(name, cross) for name in ("blur", "damping"))
        for name in _NAMES + ("expectation",) * bool(self.motion.model.observed):
            value, error, scale, parts = self._estimate(name, cross, Series.PEAKED)
            slope = self._estimate(f"{name} slope", cross, Series.SMOOTH)
            wider = parts + _BLUR * blur[..., None] * slope.parts
            for own, exponent in zip(wider, damping, strict=True):
                own[:count] = np.maximum(own[:count], self._inherited(own, exponent))
            error = error + (wider - parts).sum(axis=0)
            estimates[name] = Estimate(
                value[:count], error[:count], scale[:count], wider[:, :count]
            )
        return estimates | (self._stationary.wells(cross) if self._stationary else {})

    def _room(self, cross: Cross) -> tuple[float, float]:
        """A steep front must cross every node in turn, so a halving may also double the steps.

        An error may fall abruptly once such a front is resolved, so none is out of reach.
        """
        return min(super()._room(cross)[0], math.log(MAX_WORK / self._work, 4)), math.inf

    def _by_part(self, name: str, cross: Cross) -> Floats:
        """[part, time] from a quantity [axis, time], on the finest grid along each axis."""
        found = np.zeros((len(self.sets) + (len(self.sets) > 1), len(self._times.T)))
        for index, members in enumerate(self.sets):
            value = self.solved(cross.tip(index)).measures.quantities[name].value
            found[index] = value[list(members)].max(axis=0)
        return found

    def _inherited(self, error: Floats, damping: Floats) -> Floats:
        """[time of the result, ...] The `error` of the earlier times that lose the phase."""
        times, count = self._request.times, len(self._request.times)
        damping = damping[count:].reshape(self._watched.shape)
        order = np.cumsum(damping - damping[:, :1] > _HALF_LOST, axis=1).ravel()
        inherited = np.zeros(error[:count].shape)
        for index in count + np.flatnonzero((order == 1) | (order == 2)):
            is_later = times > self._times[0, index]
            inherited[is_later] = np.maximum(inherited[is_later], error[index])
        return inherited

    def _steering(
        self, estimates: dict[str, Estimate], minor: bool
    ) -> Iterator[tuple[Estimate, NDArray[np.bool_]]]:
        for name, found in estimates.items():
            if name in ("current", "transferred"):
                yield found, is_major(found.scale)
            elif name != "activity":
                yield found, np.ones(found.value.shape, dtype=bool)
