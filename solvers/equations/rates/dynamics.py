"""A rate equation against time: exact while the sources rest, in steps while they move."""

import functools
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import cast

import numpy as np

from solvers.equations.interface import Dynamics, Step, check_size
from solvers.equations.rates.equation import MAX_SQUARED, RateEquation
from solvers.equations.rates.stepper import Passage, Stepper
from solvers.equations.timeline import Stretch
from solvers.execution.executors import Progress
from solvers.linear.network import Network
from solvers.linear.types import Floats


class RateDynamics(Dynamics):
    def __init__(
        self,
        network: Network,
        rates_at: Callable[[Floats], Floats],
        rtol: float,
        watch: Callable[[Passage], None],
    ) -> None:
        """`rates_at` gives [..., transition] from the sources' values [..., source].

        `watch` sees every step, so that the caller can tell whether it has kept enough states.
        """
        check_size(network.size, MAX_SQUARED, "time evolution", "trajectory_average")
        super().__init__(lambda drive: RateEquation(network.with_weights(rates_at(drive))), rtol)
        self._network, self._rates_at, self._watch = network, rates_at, watch
        self.departures = np.zeros(network.size)
        """[state] The hops out of each so far."""

    @functools.cached_property
    def _stepper(self) -> Stepper:
        return Stepper(self._network, self._rates_at, self.rtol)

    def advance(
        self, stretch: Stretch, start: Floats, times: Floats, report: Progress
    ) -> Iterator[Step]:
        if stretch.is_constant:
            equation = cast(RateEquation, self.at(stretch.level))
            for step, dwell in equation.propagate_dwelling(start, times, report):
                self._note(Passage(step, stretch.level, dwell, dwell * equation.leaving))
                yield step
            return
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
