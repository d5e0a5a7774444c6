"""A rate equation against time, by the method that suits its size.

A small one is exact while the sources rest, and takes extrapolated steps while they move. A large
one takes the steps of `multistep` throughout, and one in between where they are as good.
"""

import functools
import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import cast

import numpy as np

from solvers.equations.interface import Dynamics, Step
from solvers.equations.rates.equation import MAX_SQUARED, RateEquation
from solvers.equations.rates.multistep import Multistep
from solvers.equations.rates.stepper import Passage, Stepper
from solvers.equations.timeline import Stretch
from solvers.execution.executors import Progress
from solvers.linear.network import Network
from solvers.linear.types import Floats

_FEW_STATES = 400
_LOOSE = 1e-5  # With an rtol from here on, more than a few states are not worth squaring.
_MILD = 1e6  # Rate × time, up to which hops back and forth cost no digits that matter.
_MAX_NUMBERS = 30_000_000  # Squaring keeps several arrays of times × states.


class RateDynamics(Dynamics):
    def __init__(
        self,
        network: Network,
        rates_at: Callable[[Floats], Floats],
        rtol: float,
        watch: Callable[[Passage], None],
        least_current: float | None = None,
    ) -> None:
        """`rates_at` gives [..., transition] from the sources' values [..., source].

        `watch` sees every step, so that the caller can tell whether it has kept enough states.
        With a `least_current`, as `Multistep` takes it, that method serves at any size.
        """
        super().__init__(lambda drive: RateEquation(network.with_weights(rates_at(drive))), rtol)
        self._network, self._rates_at, self._watch = network, rates_at, watch
        self._least_current = least_current
        self.is_large = network.size > (_FEW_STATES if rtol >= _LOOSE else MAX_SQUARED)
        """Whether it always takes steps, so that nothing is more exact than `rtol`."""
        self.departures = np.zeros(network.size)
        """[state] The hops out of each so far."""

    @functools.cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._network, self._rates_at, self.rtol)

    @functools.cached_property
    def _multistep(self) -> Multistep:
        # Extrapolated steps stay well within rtol, and what stands in for them should too.
        rtol = self.rtol if self.is_large else self.rtol / 10
        least_current = math.inf if self._least_current is None else self._least_current
        return Multistep(self._network, self._rates_at, rtol, self._note, least_current)

    def advance(
        self, stretch: Stretch, start: Floats, times: Floats, report: Progress
    ) -> Iterator[Step]:
        if self.is_large or self._least_current is not None or self._is_mild(stretch, times[-1]):
            return self._multistep.advance(stretch, start, times, report)
        method = self._squared if stretch.is_constant else self._extrapolated
        return method(stretch, start, times, report)

    def _is_mild(self, stretch: Stretch, duration: float) -> bool:
        """Whether moving sources are followed as well by Gear's formulas, and at less cost."""
        if stretch.is_constant or self._network.size <= _FEW_STATES:
            return False
        rates = self._rates_at(stretch.voltages(np.array([0, duration])))
        return bool(rates.max() * duration < _MILD)

    def _squared(
        self, stretch: Stretch, start: Floats, times: Floats, report: Progress
    ) -> Iterator[Step]:
        equation, now = cast(RateEquation, self.at(stretch.level)), 0.0
        for first in range(0, len(times), batch := _MAX_NUMBERS // len(start)):
            part = times[first : first + batch]
            for step, dwell in equation.propagate_dwelling(start, part - now, report):
                self._note(Passage(step, stretch.level, dwell, dwell * equation.leaving))
                yield step
            start, now = step.state, part[-1]

    def _extrapolated(
        self, stretch: Stretch, start: Floats, times: Floats, report: Progress
    ) -> Iterator[Step]:
        for span in pairwise([0.0, *times]):
            transferred = rounding = np.zeros(self._network.counts.shape[1])
            for passage in self._stepper.steps(stretch, *span, start, self.departures.sum()):
                report(span[0] / times[-1])
                self._note(passage)
                start, current, passed, rounded = passage.step
                transferred, rounding = transferred + passed, rounding + rounded
            yield Step(start, current, transferred, rounding)

    def _note(self, passage: Passage) -> None:
        self.departures += passage.departures
        self._watch(passage)
