"""All solvers for an equation that offers no more than the interface asks."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcblock.errors import SolverError
from fcblock.model.model import Model
from solvers.equations.formulation import (
    EvolutionRequest,
    Formulation,
    Observable,
    SteadyRequest,
    observed,
)
from solvers.equations.interface import Dynamics, Equation
from solvers.equations.timeline import Timeline
from solvers.execution.blocks import Answer, Block, failed, solved
from solvers.execution.driver import Group
from solvers.execution.executors import Progress
from solvers.linear.types import Floats
from solvers.observables.cumulants import cumulants, current_variables
from solvers.observables.evolution import follow


@dataclass(frozen=True)
class PointByPoint(Formulation):
    name: str
    """That of the approach."""
    equation: Callable[[Model, Floats], Equation]
    """Gives that of one point, with the sources at some voltages."""

    @property
    def arguments(self) -> dict[str, Any]:
        return {"approach": self.name}

    @property
    def feature(self) -> str:
        return "added_approach"

    def stationary_states(self, group: Group, request: SteadyRequest) -> Iterator[Block]:
        for index, row in enumerate(group.rows.tolist()):
            request.check_interrupt()
            model = group.model(index)
            self.check(model, model.numbers, request.asked)
            try:
                block = self._stationary(model, row, request)[1]
            except SolverError as error:
                block = failed(row, error)
            yield block._replace(notes={"reasons": self.reasons(model, model.numbers)})

    def observe(
        self, model: Model, observable: Observable, request: SteadyRequest, report: Progress
    ) -> Answer:
        equation, block = self._stationary(model, 0, request)
        return observed(block, equation, observable, request, report)

    def evolve(self, model: Model, request: EvolutionRequest, report: Progress) -> Answer:
        timeline = Timeline(model, request.start, request.times[-1])
        dynamics = Dynamics(lambda voltages: self.equation(model, voltages), request.rtol)
        start = dynamics.at(timeline.voltages(request.start, before=True)).stationary
        return follow(dynamics, timeline, start, request.times, report).answer(request.rtol)

    def _stationary(self, model: Model, row: int, request: SteadyRequest) -> tuple[Equation, Block]:
        equation = self.equation(model, model.source_voltage.constant)
        state, matrix = equation.stationary, equation.matrix()
        gross = np.abs(matrix) @ np.abs(state)
        residual = np.max(2 * np.abs(matrix @ state) / np.where(gross > 0, gross, 1), keepdims=True)
        found, activity = cumulants(equation, request.order), equation.meters[1] @ state
        return equation, solved([row], current_variables(found[None], activity[None], residual))
