"""How far the model is from the data, as a function of a place in the unit cube."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from fcblock.errors import InputError
from solvers.fitting.data import Readings
from solvers.fitting.instrument import Instrument
from solvers.fitting.unknowns import Unknown, count_slots, values_at
from solvers.linear.types import Floats

STEP, GRID_STEP = 1e-5, 1e-2
"""For derivatives, in the unit cube. A free wire's grid makes finer ones rough."""
_SOFT_FROM = 10
"""Errors."""
_FIRST_STRIDE = 0.25


class Minimum(NamedTuple):
    place: Floats
    cost: float
    """The sum of the squared residuals."""
    is_settled: bool = True
    hits: int = 1
    """How many descents have ended here."""


class Linear(NamedTuple):
    """reading = gain · signal + offset. Either may be fixed or unknown."""

    unknowns: Sequence[Unknown]
    gain: float
    offset: float
    offset_size: Floats
    """[data set] The offset's unit, in that of the data."""


@dataclasses.dataclass(frozen=True)
class Objective:
    instrument: Instrument
    unknowns: Sequence[Unknown]
    linear: Linear
    table: Readings
    sigma: Floats
    """[reading]"""
    is_soft: bool = False
    """Whether a misfit larger than the reading itself counts only by its logarithm."""
    step: float = STEP

    def on(self, **how: Any) -> "Objective":
        return dataclasses.replace(self, instrument=self.instrument.on(**how))

    def signals(self, places: Floats) -> Floats:
        """[candidate, reading] NaN for a candidate that makes the circuit impossible."""
        try:
            found = self.instrument.read(values_at(self.unknowns, places), self.table)
        except InputError:  # Each bound has been tried alone, but not each combination.
            if len(places) == 1:
                return np.full((1, len(self.sigma)), np.nan)
            return np.vstack([self.signals(half) for half in np.array_split(places, 2)])
        return found[:, self.table.setting]

    @functools.cached_property
    def _masks(self) -> tuple[Floats, Floats, Floats]:
        """[reading, slot] Where each gain acts and each offset adds; [end, slot] the bounds."""
        owner, slots = self.table.reading_owner, count_slots(self.linear.unknowns)
        gains, offsets = np.zeros((2, len(owner), slots))
        bounds, readings = np.zeros((2, slots)), np.arange(len(owner))
        for each in self.linear.unknowns:
            bounds[:, each.slots] = [[each.low], [each.high]]
            if each.name == "gain":
                gains[readings, each.slots[owner]] = 1
            else:
                offsets[readings, each.slots[owner]] = self.linear.offset_size[owner]
        return gains, offsets, bounds

    def design(self, signal: Floats) -> Floats:
        """[reading, slot] The model's derivatives by the linear unknowns."""
        return self._masks[0] * signal[:, None] + self._masks[1]

    def gains(self, linear: Floats) -> Floats:
        """[reading]"""
        return self.linear.gain + self._masks[0] @ linear

    def model(self, signal: Floats) -> tuple[Floats, Floats]:
        """The readings with the best gain and offset, and the values of those that are unknown."""
        offset = self.linear.offset * self.linear.offset_size[self.table.reading_owner]
        known, bounds = self.linear.gain * signal + offset, self._masks[2]
        if not self.linear.unknowns or not np.isfinite(signal).all():
            return known, np.zeros(bounds.shape[1])
        design = self.design(signal)
        weighted, target = design / self.sigma[:, None], (self.table.value - known) / self.sigma
        norms = np.abs(weighted).max(axis=0)
        norms[norms < 1e-100] = 1
        best = np.linalg.lstsq(weighted / norms, target, rcond=1e-12)[0] / norms
        if ((best < bounds[0]) | (best > bounds[1])).any():
            if len(best) > 1:
                best = (
                    optimize.lsq_linear(weighted / norms, target, bounds * norms, "bvls").x / norms
                )
            best = np.clip(best, *bounds)
        return known + design @ best, best

    def residuals(self, signal: Floats) -> Floats:
        misfit = (self.model(signal)[0] - self.table.value) / self.sigma
        if not self.is_soft:
            return misfit
        knee = np.maximum(np.abs(self.table.value) / self.sigma, _SOFT_FROM)
        return knee * np.arcsinh(misfit / knee)

    def costs(self, signals: Floats) -> Floats:
        """[candidate, data set]"""
        owner = self.table.reading_owner
        costs = np.array([np.bincount(owner, self.residuals(each) ** 2) for each in signals])
        return np.where(np.isfinite(costs), costs, np.inf)

    def rescaled(self, signals: Floats) -> Floats:
        """Each candidate scaled to the data's size, as faster or slower tunnelling would do."""
        weights = self.sigma**-2 / (self.sigma**-2).sum()
        has_offset = any(each.name == "offset" for each in self.linear.unknowns)
        varying = signals - has_offset * (signals @ weights)[:, None]
        with np.errstate(all="ignore"):
            scale = (varying * self.table.value) @ weights / (varying**2 @ weights)
            return signals * np.abs(scale / (self.linear.gain or 1))[:, None]

    def moved_signals(self, place: Floats, signal: Floats, steps: Floats) -> Floats:
        """[slot, reading] The signal with one slot moved by its step.

        A data set feels only its own copy of a separate unknown, so all copies move at once.
        """
        places = np.tile(place, (len(self.unknowns), 1))
        for row, each in enumerate(self.unknowns):
            places[row, each.slots] += steps[each.slots]
        moved, owner = np.tile(signal, (len(place), 1)), self.table.reading_owner
        for each, found in zip(self.unknowns, self.signals(places), strict=True):
            moved[each.slots[owner], np.arange(len(owner))] = found
        return moved

    def derivatives(self, place: Floats, signal: Floats) -> Floats:
        """[reading, slot] Of the signal, by central differences where the bounds leave room."""
        if not len(place):
            return np.zeros((len(signal), 0))
        up, down = np.minimum(self.step, 1 - place), -np.minimum(self.step, place)
        change = self.moved_signals(place, signal, up) - self.moved_signals(place, signal, down)
        return change.T / (up - down)

    def descend(
        self,
        start: Floats,
        tolerance: float,
        evaluations: int,
        may_stop: Callable[[Floats, float], bool] = lambda place, cost: False,
    ) -> Minimum:
        """Least squares, until a step lowers the cost by less than the share `tolerance`."""
        if not len(start):
            return Minimum(start, float(self.costs(self.signals(start[None])).sum()))
        start = np.clip(start, 1e-6, 1 - 1e-6)
        # SciPy takes the length of the first vector as the limit of the first step.
        origin = start - _FIRST_STRIDE / math.sqrt(len(start))

        @functools.lru_cache(maxsize=2)
        def signal_at(vector: bytes) -> Floats:
            return self.signals(np.clip(origin + np.frombuffer(vector), 0, 1)[None])[0]

        def residuals(vector: Floats) -> Floats:
            return self.residuals(signal_at(vector.tobytes()))

        def jacobian(vector: Floats) -> Floats:
            place, signal = np.clip(origin + vector, 0, 1), signal_at(vector.tobytes())
            # Each accepted step comes here. Before 1.16, SciPy has no callback for that.
            cost = float(np.square(self.residuals(signal)).sum())
            if not np.array_equal(vector, start - origin) and may_stop(place, cost):
                return np.zeros((len(self.residuals(signal)), len(place)))  # Ends the descent.
            steps = np.where(place < 0.5, self.step, -self.step)
            moved = np.array([self.residuals(x) for x in self.moved_signals(place, signal, steps)])
            return np.nan_to_num((moved - self.residuals(signal)).T / steps, posinf=0, neginf=0)

        if not np.isfinite(residuals(start - origin)).all():
            return Minimum(start, math.inf)
        with np.errstate(all="ignore"):
            found = optimize.least_squares(
                residuals,
                start - origin,
                jacobian,
                (-origin, 1 - origin),
                ftol=tolerance,
                xtol=max(tolerance / 100, self.step / 100),
                max_nfev=evaluations,
            )
        return Minimum(np.clip(origin + found.x, 0, 1), 2 * float(found.cost), found.status != 0)
