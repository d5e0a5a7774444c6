"""The rate equation between set voltages: many points at once, and each closed class of states."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from fcblock.errors import SolverError
from fcblock.model.checks.doubt import Doubt
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from solvers.equations.formulation import (
    EvolutionRequest,
    Formulation,
    Observable,
    SteadyRequest,
    observed,
)
from solvers.equations.rates.agreement import agreed, by_class, described
from solvers.equations.rates.build import TooLargeError
from solvers.equations.rates.equation import RateEquation
from solvers.equations.rates.evolution import evolve_from
from solvers.equations.rates.island_ranges import SolvedPoints, solve_within_ranges
from solvers.equations.rates.problem import AMBIGUOUS, PARTIAL
from solvers.equations.rates.state_space import check_least_size
from solvers.equations.rates.variables import describe
from solvers.equations.timeline import Timeline
from solvers.execution.blocks import Answer, Block, failed, join, single
from solvers.execution.driver import Check, Group
from solvers.execution.executors import Progress, part_of
from solvers.execution.status import OK, Verdict, verdicts, worst
from solvers.linear.network import LOOSE_TOLERANCE
from solvers.linear.types import Floats, Integers

_TASK_WORK = 5e7  # Points times states squared.
_MAX_TASK = 4096


@dataclass(frozen=True)
class Rates(Formulation):
    doubts: Check
    """Tests the rates against an equation that keeps coherences."""

    def check_size(self, model: Structure, solver: str) -> None:
        check_least_size(model)

    def reasons(self, model: Structure, numbers: Numbers) -> list[Doubt]:
        return self.doubts(model, numbers)

    def task_size(self, model: Structure) -> int:
        states = math.prod(
            10.0 if index == ISLAND else float(len(model.spectra[index].energy))
            for index in model.site_spectrum
        )
        if states > 30_000:
            return 1
        slow = any(spectrum.virtual for spectrum in model.spectra)
        return int(min(max(_TASK_WORK / states**2, 8), 64 if slow else _MAX_TASK)) // 8 * 8

    def stationary_states(self, group: Group, request: SteadyRequest) -> Iterator[Block]:
        request = dataclasses.replace(request, every_class=True)
        for part, model, numbers in group.compiled(stacks=True):
            self.check(model, numbers, request.asked)
            reasons = self.reasons(model, numbers)
            for rows, found in _solved_parts(model, part.rows, numbers, request):
                if isinstance(found, SolverError):
                    yield failed(rows[0], found)
                    continue
                for block in described(found, rows, request):
                    notes = {**block.notes, "reasons": reasons}
                    if notes["joint"][0].shape[1] > request.joint_numbers:
                        del notes["joint"]
                    yield block._replace(notes=notes)

    def currents(self, group: Group, request: SteadyRequest) -> Floats:
        request, currents = dataclasses.replace(request, every_class=True), None
        for part, model, numbers in group.compiled(stacks=True):
            if currents is None:
                currents = np.full((len(group.rows), len(model.contacts)), np.nan)
            for rows, found in _solved_parts(model, part.rows, numbers, request):
                if not isinstance(found, SolverError):
                    is_sound = verdicts(found.solution.status) <= Verdict.PARTIAL
                    currents[rows[found.rows[is_sound]]] = found.solution.cumulants[is_sound, 0]
        assert currents is not None
        return currents

    def observe(
        self, model: Model, observable: Observable, request: SteadyRequest, report: Progress
    ) -> Answer:
        def solve(point: SolvedPoints, report: Progress) -> Answer:
            block = describe(point, point.rows, request)
            return observed(block, _equation(point, request), observable, request, report)

        voltages = model.source_voltage.constant
        return _from_every_class(model, voltages, request, solve, report, LOOSE_TOLERANCE)

    def evolve(self, model: Model, request: EvolutionRequest, report: Progress) -> Answer:
        timeline = Timeline(model, request.start, request.times[-1])

        def solve(point: SolvedPoints | None, report: Progress) -> Answer:
            return evolve_from(timeline, request, point, report)

        if request.initial is not None:
            return solve(None, report)
        voltages = timeline.voltages(request.start, before=True)
        return _from_every_class(model, voltages, SteadyRequest(), solve, report, 10 * request.rtol)


def _solved_parts(
    model: Structure, rows: Integers, numbers: Numbers, request: SteadyRequest
) -> Iterator[tuple[Integers, SolvedPoints | SolverError]]:
    """Each solution or failure, with the rows that its own `rows` index."""
    try:
        solutions = list(solve_within_ranges(model, numbers, request))
    except TooLargeError as error:
        if len(rows) == 1:
            yield rows, error
            return
        for half in np.array_split(np.arange(len(rows)), 2):  # Some points may need fewer states.
            yield from _solved_parts(model, rows[half], numbers.take(half), request)
    else:
        yield from ((rows, found) for found in solutions)


def stationary_point(model: Model, voltages: Floats, request: SteadyRequest) -> SolvedPoints:
    """The steady state at voltages [source]."""
    (point,) = solve_within_ranges(model.structure, model.numbers.at(voltages[None]), request)
    if point.solution.failed[0]:
        raise SolverError(point.solution.status[0].reason)
    return point


def _equation(point: SolvedPoints, request: SteadyRequest) -> RateEquation:
    """Among the states that the stationary state visits."""
    probability = point.solution.probability[0]
    visited = np.flatnonzero(probability > 0)
    network = point.chain.network(point.chain.rates(point.numbers, point.shift).ravel())
    return RateEquation(network.restricted(visited), probability[visited], request.check_interrupt)


def _from_every_class(
    model: Model,
    voltages: Floats,
    request: SteadyRequest,
    solve: Callable[[SolvedPoints, Progress], Answer],
    report: Progress,
    tolerance: float,
) -> Answer:
    """What `solve` finds from each steady state, with NaN for what differs between them."""
    point = stationary_point(model, voltages, dataclasses.replace(request, every_class=True))
    if point.solution.classes[0] is None:
        return solve(point, report)
    each, starts = by_class(point)
    count = len(each.rows)
    answers = [solve(each.take([k]), part_of(report, k, count)) for k in range(count)]
    variables, coords = join([single(*pair) for pair in enumerate(answers)], count)
    found = {name: item[0] for name, item in agreed(variables, starts, tolerance).items()}
    status = worst(answer.status for answer in answers)
    if status == OK:
        status = AMBIGUOUS if np.isnan(found["current"].data).any() else PARTIAL
    truncation = np.min(np.array([answer.truncation for answer in answers]), axis=0)
    return Answer(found | coords, status, truncation)
