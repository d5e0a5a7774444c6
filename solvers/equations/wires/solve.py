"""The solvers for a circuit with free wires, one point at a time."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from fcblock.errors import SolverError
from fcblock.model.model import Model
from fcblock.model.structure import Structure
from solvers.equations.formulation import (
    STATIONARY_CONTEXT,
    EvolutionRequest,
    Formulation,
    Observable,
    SteadyRequest,
    in_context,
)
from solvers.equations.rates.state_space import check_least_size
from solvers.equations.rates.variables import state_keys
from solvers.equations.timeline import Timeline
from solvers.equations.wires.conductance import Conductance
from solvers.equations.wires.growth import GridSolver, Probe
from solvers.equations.wires.measures import Goal
from solvers.equations.wires.motion import Motion, moving_wires
from solvers.equations.wires.noise import Noise, NoiseRefiner
from solvers.equations.wires.refinement import Refined, StationaryRefiner
from solvers.equations.wires.transient import TransientRefiner
from solvers.equations.wires.variables import evolution_variables, naming_errors, steady_variables
from solvers.execution.blocks import Answer, Block, failed, first_answer
from solvers.execution.driver import Group
from solvers.execution.executors import Progress
from solvers.execution.status import OK, Status, Verdict, worst
from solvers.observables.conductance import Bias

DEFAULT_RTOL = (1e-3, 1e-3, 1e-2)
"""By the number of wires that move."""
UNDECIDED = Status(
    Verdict.BISTABLE,
    "the wires have two stable states, and switch too seldom for the grid to tell how "
    "time divides between them. These values may describe only one. Use solvers.simulate from each",
)

_FAINT = Status(
    Verdict.ROUGH,
    "hops are so much rarer than the wires' moves on the grid that the currents may miss "
    "grid_rtol. The voltages do not. See current_error, or drive a source in place of the wire",
)
_CONDUCTANCE_DEPTH = 1e-3  # The flux that is left out changes far faster than the current.
_MEANS = (*STATIONARY_CONTEXT, "mean_voltage", "grid_states")
_CONTEXT = {*_MEANS, *(f"{name}_error" for name in _MEANS)}


class Wires(Formulation):
    """Solves each point on grids of its own."""

    gives_conductance = True

    def check_size(self, model: Structure, solver: str) -> None:
        check_least_size(model)
        if isinstance(model, Model):
            moving_wires(model)

    def stationary_states(self, group: Group, request: SteadyRequest) -> Iterator[Block]:
        for index, row in enumerate(group.rows.tolist()):
            model = group.model(index)
            self.check(model, model.numbers, request.asked)
            try:
                motion, probe = Motion(model, request.initial), None
                if request.conductance is not None:
                    point = group._replace(
                        rows=np.zeros(1, int), fixed=group.point(index), columns={}, first=model
                    )
                    probe = Conductance(motion, Bias(point, request.conductance))
                block = _stationary(StationaryRefiner(_solver(motion, request, probe)), row)[0]
            except SolverError as error:
                yield failed(row, error)
                continue
            block.status[0] = worst([probe.status if probe else OK, block.status[0]])
            notes = {**block.notes, "reasons": self.reasons(model, model.numbers)}
            if notes["joint"][0].size > request.joint_numbers:
                del notes["joint"]
            yield block._replace(notes=notes)

    def observe(
        self, model: Model, observable: Observable, request: SteadyRequest, report: Progress
    ) -> Answer:
        """The table of combinations lets only the noise come here."""
        contacts = request.contacts or ()
        named = contacts if len(contacts) < len(model.contacts) else None
        steady = dataclasses.replace(request, contacts=named, check_interrupt=lambda: report(0.0))
        probe = Noise(observable, contacts)
        solver = _solver(Motion(model, request.initial), steady, probe)
        block, refined = _stationary(NoiseRefiner(solver, probe), 0)
        found = refined.estimates["noise"]
        spectra = probe.variables(found.value) | probe.variables(found.error, "_error")
        answer = probe.last._replace(variables=probe.last.variables | naming_errors(spectra))
        return in_context(answer, first_answer(block, _CONTEXT), request)

    def evolve(self, model: Model, request: EvolutionRequest, report: Progress) -> Answer:
        timeline = Timeline(model, request.start, request.times[-1])
        motion = Motion(model, request.initial, timeline)
        rtol = request.grid_rtol or DEFAULT_RTOL[len(motion.moving)]
        refiner = TransientRefiner(motion, timeline, request, rtol, report)
        refined = refiner.run()
        sources = np.array([timeline.voltages(time) for time in request.times])
        variables = evolution_variables(
            motion, refined, request.times, sources[:, : len(model.sources)]
        )
        status = worst([_FAINT if refiner.is_faint else OK, _status(refined, rtol, "grid_rtol")])
        return Answer(variables, status, refined.finest.measures.truncation)


def _solver(motion: Motion, request: SteadyRequest, probe: Probe | None) -> GridSolver:
    model, named = motion.model, request.contacts
    contacts = None if named is None else np.isin(np.arange(len(model.contacts)), named)
    rtol = request.rtol or DEFAULT_RTOL[len(motion.moving)]
    goal = Goal(rtol, contacts, 1.0 if request.conductance is None else _CONDUCTANCE_DEPTH)
    return GridSolver(motion, request, goal, probe)


def _stationary(refiner: StationaryRefiner, row: int) -> tuple[Block, Refined]:
    motion, request, rtol = refiner.motion, refiner.solver.request, refiner.goal.rtol
    model, refined = motion.model, refiner.run()
    chain = refined.finest.kept.chain
    no_shift = np.zeros((1, len(model.sites)), dtype=np.int64)
    notes = {
        "joint": (refined.joint[None], state_keys(model, chain.values), no_shift),
        "truncation": refined.finest.measures.truncation[None],
    }
    status, variables = _status(refined, rtol, "rtol"), steady_variables(motion, refined, request)
    return Block(np.array([row]), status.repeated(1), variables, notes), refined


def _status(refined: Refined, rtol: float, keyword: str) -> Status:
    if "wells" in refined.estimates and refined.estimates["wells"].error > rtol:
        return UNDECIDED
    if refined.excess <= 1:
        return OK
    return Status(
        Verdict.ROUGH,
        f"the finest grid that fits leaves relative errors of up to {refined.excess * rtol:.2g} "
        f"where {keyword} is {rtol:g}. See current_error and the like",
    )
