"""All solvers for an equation that offers no more than the interface asks."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fcblock.errors import InputError, SolverError
from fcblock.model.model import Model
from solvers.equations.formulation import (
    EvolutionRequest,
    Formulation,
    Observable,
    SteadyRequest,
    observed,
)
from solvers.equations.interface import EPSILON, Dynamics, Equation
from solvers.equations.timeline import Timeline
from solvers.execution.blocks import Answer, Block, failed, solved
from solvers.execution.driver import Group
from solvers.execution.executors import Progress
from solvers.linear.types import Floats
from solvers.observables.cumulants import cumulants, current_variables
from solvers.observables.evolution import follow

_ROUNDING = 100 * EPSILON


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
        if request.joint_numbers == math.inf:
            raise InputError(
                f"approach={self.name!r} gives no probabilities of the sites' states. Leave out "
                "joint=True."
            )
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
        dynamics = Dynamics(lambda voltages: self._checked(model, voltages), request.rtol)
        start = dynamics.at(timeline.voltages(request.start, before=True)).stationary
        return follow(dynamics, timeline, start, request.times, report).answer(request.rtol)

    def _checked(self, model: Model, voltages: Floats) -> Equation:
        equation = self.equation(model, voltages)
        if fault := _fault(equation, len(model.contacts)):
            raise InputError(f"The equation of approach={self.name!r} {fault}")
        return equation

    def _stationary(self, model: Model, row: int, request: SteadyRequest) -> tuple[Equation, Block]:
        equation = self._checked(model, model.source_voltage.constant)
        state, matrix = equation.stationary, equation.matrix()
        gross = np.abs(matrix) @ np.abs(state)
        residual = np.max(2 * np.abs(matrix @ state) / np.where(gross > 0, gross, 1), keepdims=True)
        found, activity = cumulants(equation, request.order), equation.meters[1] @ state
        return equation, solved([row], current_variables(found[None], activity[None], residual))


def _fault(equation: Equation, contact_count: int) -> str:
    """What in an added equation breaks the interface, with the remedy. Empty if nothing does."""
    if (count := getattr(equation, "contact_count", None)) != contact_count:
        return (
            f"has contact_count = {count}, but the circuit has {contact_count} contacts. Set it to "
            "len(model.contacts), or use a circuit that the equation describes."
        )
    trace: Any = getattr(equation, "trace", None)
    if not (isinstance(trace, np.ndarray) and trace.ndim == 1 and trace.any()):
        return "needs a trace: a flat numpy array, such that trace @ x is the total probability."
    matrix, jumps = equation.matrix(), equation.jumps()
    if any(np.shape(jump.counts) != (contact_count,) for jump in jumps):
        return f"has a jump without {contact_count} counts. Give it one for each contact."
    for name, part in [("matrix()", matrix), *(("a jump's matrix", x.matrix) for x in jumps)]:
        if not (isinstance(part, np.ndarray) or sparse.issparse(part)) or np.iscomplexobj(part):
            return (
                f"needs a real numpy or sparse array as {name}. Write a complex element as its "
                "real and its imaginary part."
            )
        if part.shape != 2 * trace.shape:
            return (
                f"has a trace of length {len(trace)}, but {name} has the shape {part.shape}. Give "
                "the trace one entry, and each matrix one row and one column, for each element."
            )
    lost = np.abs(trace @ matrix).max()
    if not np.isfinite(lost):
        raise SolverError("The equation's matrix is not finite. Check its rates at this point.")
    # Against the largest entry, since in some bases a whole column is nothing but rounding.
    largest = np.abs(sparse.coo_array(matrix).data if sparse.issparse(matrix) else matrix)
    if lost > _ROUNDING * np.abs(trace).sum() * largest.max(initial=0):
        return (
            f"does not conserve probability: trace @ matrix() reaches {lost:.3g}, and must be "
            "zero. Index the matrix as [after, before], and include both the jumps and, on the "
            "diagonal, the loss that they cause."
        )
    return ""
