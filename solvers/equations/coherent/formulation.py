"""The equations that keep coherences, for circuits."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcblock.errors import InputError, SolverError
from fcblock.model.dissipators import SINGULAR, Approach, check_coherent_size, coherent_reasons
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.model.symmetry import find_blocks
from fcblock.results.variables import shared_variables, variable
from solvers.equations.coherent.currents import (
    MARGIN,
    Currents,
    cumulants,
    measure,
    spurious_current,
)
from solvers.equations.coherent.equation import CoherentEquation
from solvers.equations.coherent.generator import Generator, layout_of
from solvers.equations.coherent.stationary import LEAK, Stationary, batches, is_small
from solvers.equations.coherent.variables import (
    NEGATIVE,
    UNPHYSICAL,
    starting_level,
    state_variables,
)
from solvers.equations.formulation import (
    EvolutionRequest,
    Formulation,
    Observable,
    SteadyRequest,
    observed,
)
from solvers.equations.interface import MAX_DENSE, Dynamics
from solvers.equations.rates.heat import heat_variables
from solvers.equations.rates.variables import state_keys
from solvers.equations.timeline import Timeline
from solvers.execution.blocks import Answer, Block
from solvers.execution.driver import Group
from solvers.execution.executors import Progress
from solvers.execution.status import OK, Status, Verdict
from solvers.linear.types import Floats, Integers
from solvers.observables.cumulants import current_variables
from solvers.observables.evolution import follow

UNRESOLVED = Status(
    Verdict.UNRESOLVED,
    "the current is below `current_resolution`, so rounding errors or the flaws of this approach "
    'may make up over a tenth of it. In a blockade, use approach="pauli" with cotunneling',
)
UNDETERMINED = Status(
    Verdict.UNDETERMINED,
    f"the molecule takes over {1 / LEAK:.0e} times its shortest lifetime to forget where it "
    "started, or never does, so this is its state that long after a start in a level of low "
    "energy. Give `initial`, or a way to relax",
)
_BOTH = Status(
    Verdict.UNPHYSICAL_AND_UNRESOLVED,
    "Redfield's equation gives a negative probability, and a current below `current_resolution`. "
    'Both are left as they are. Use approach="lindblad" or "pauli"',
)
_POINT = ("point",)


@dataclass(frozen=True)
class Coherences(Formulation):
    approach: Approach

    @property
    def arguments(self) -> dict[str, Any]:
        return self.approach.arguments

    def equation(self, model: Model, voltages: Floats) -> CoherentEquation:
        blocks, numbers = find_blocks(model.spectra[0]), model.numbers.at(voltages[None])
        return CoherentEquation(Generator(blocks, numbers, self.approach))

    @property
    def feature(self) -> str:
        return self.approach.name

    def check_size(self, model: Structure, solver: str) -> None:
        check_coherent_size(model)
        size = layout_of(find_blocks(model.spectra[0])).size
        if solver != "steady_state" and size > MAX_DENSE:
            raise InputError(
                f"The density matrix of molecule {model.sites[0]!r} has {size:,} independent "
                f"elements, and {solver} follows up to {MAX_DENSE:,}. Keep fewer levels, or use "
                'solvers.simulate with approach="lindblad".'
            )

    def reasons(self, model: Structure, numbers: Numbers) -> dict[str, str]:
        return coherent_reasons(model, numbers, self.approach)

    def task_size(self, model: Structure) -> int:
        """Points that take a second or less."""
        layout = layout_of(find_blocks(model.spectra[0]))
        return int(np.clip(2e7 / (layout.size + 10) ** 2, 8, 4096) if is_small(layout) else 8)

    def _solved(
        self, model: Structure, numbers: Numbers, request: SteadyRequest
    ) -> Iterator[tuple[slice, Stationary]]:
        start = starting_level(model, request.initial)
        for rows, generator in batches(find_blocks(model.spectra[0]), numbers, self.approach):
            request.check_interrupt()
            with np.errstate(all="ignore"):
                stationary = Stationary(generator, start)
            yield rows, stationary

    def stationary_states(self, group: Group, request: SteadyRequest) -> Iterator[Block]:
        for part, model, numbers in group.compiled():
            self.check(model, numbers, request.asked)
            reasons = self.reasons(model, numbers)
            for rows, stationary in self._solved(model, numbers, request):
                with np.errstate(all="ignore"):
                    block = self._describe(model, stationary, part.rows[rows], request)
                yield block._replace(notes={**block.notes, "reasons": reasons})

    def currents(self, group: Group, request: SteadyRequest) -> Floats:
        rows, currents = [], []
        for part, model, numbers in group.compiled():
            for own, stationary in self._solved(model, numbers, request):
                rows.append(part.rows[own])
                with np.errstate(all="ignore"):
                    currents.append(measure(stationary).current)
        return np.concatenate(currents)[np.concatenate(rows).argsort()]

    def observe(
        self, model: Model, observable: Observable, request: SteadyRequest, report: Progress
    ) -> Answer:
        ((_, stationary),) = self._solved(model, model.numbers, request)
        if not np.isfinite(stationary.state).all():
            raise SolverError(SINGULAR)
        if stationary.leak[0]:
            raise SolverError(
                "The molecule has several stationary states, or relaxes too slowly to tell, so its "
                "fluctuations depend on where it starts. Give it a way to relax."
            )
        with np.errstate(all="ignore"):
            block = self._describe(model, stationary, np.arange(1), request)
        equation = CoherentEquation(stationary.generator, stationary.state[0])
        return observed(block, equation, observable, request, report)

    def evolve(self, model: Model, request: EvolutionRequest, report: Progress) -> Answer:
        timeline, status = Timeline(model, request.start, request.times[-1]), OK
        layout = layout_of(find_blocks(model.spectra[0]))
        if (level := starting_level(model, request.initial)) is not None:
            start = layout.mixture(level)
        else:
            before = model.numbers.at(timeline.voltages(request.start, before=True)[None])
            ((_, stationary),) = self._solved(model.structure, before, SteadyRequest())
            start, status = stationary.state[0], UNDETERMINED if stationary.leak[0] else OK
        dynamics = Dynamics(lambda voltages: self.equation(model, voltages), request.rtol)
        path = follow(dynamics, timeline, start, request.times, report)
        if not (np.isfinite(path.states).all() and np.isfinite(path.current).all()):
            raise SolverError(SINGULAR)
        numbers = model.numbers.at(path.voltages)
        variables = path.answer(request.rtol).variables
        variables |= state_variables(
            model, numbers, layout, path.states, "time", request.joint_numbers
        )
        floor = min(NEGATIVE, -10 * request.rtol) if model.driven else NEGATIVE
        if self.approach.name == "redfield" and variables["least_eigenvalue"].data.min() < floor:
            status = UNPHYSICAL
        return Answer(variables, status, np.abs(variables["edge_probability"].data).max(axis=0))

    def _describe(
        self, model: Structure, stationary: Stationary, rows: Integers, request: SteadyRequest
    ) -> Block:
        generator, layout, found = stationary.generator, stationary.layout, measure(stationary)
        spurious = spurious_current(stationary, found, starting_level(model, request.initial))
        resolution = MARGIN * (found.rounding + spurious)
        counted = cumulants(stationary, found, request.order)
        counted[found.is_idle, ::2] = 0
        outflow = np.abs(generator.own_change.real * stationary.state)[:, layout.diagonal]
        imbalance = np.abs(stationary.residual[:, layout.diagonal]) / outflow
        residual = np.where(outflow > 0, imbalance, 0).max(axis=1)
        variables = current_variables(counted, found.activity, residual)
        variables |= state_variables(
            model, generator.numbers, layout, stationary.state, "point", request.joint_numbers
        )
        variables["current_resolution"] = variable(
            _POINT, resolution, "current", "least current that this approach resolves"
        )
        if request.heat:
            variables |= shared_variables(_POINT, **heat_variables(model, found.heat, 0.0))

        status = OK.repeated(len(rows))
        is_resolved = np.abs(found.current).max(axis=1) >= resolution
        status[~(is_resolved | found.is_idle)] = UNRESOLVED
        if not request.initial:
            status[stationary.leak > 0] = UNDETERMINED
        if self.approach.name == "redfield":
            is_negative = variables["least_eigenvalue"].values < NEGATIVE
            is_both = is_negative & (status == UNRESOLVED)
            status[is_negative], status[is_both] = UNPHYSICAL, _BOTH
        status[~np.isfinite(stationary.state).all(axis=1)] = Status.failure(SINGULAR)

        notes: dict[str, Any] = {"truncation": _edge_share(stationary, found, is_resolved)}
        levels = np.arange(len(model.spectra[0].energy))
        if len(levels) <= request.joint_numbers:
            probability, shift = layout.by_level(stationary.state), np.zeros((len(rows), 1), int)
            notes["joint"] = (probability, state_keys(model, [levels]), shift)
        return Block(rows, status, variables, notes)


def _edge_share(stationary: Stationary, found: Currents, is_resolved: Any) -> Floats:
    """[point, site] The share of the probability or of the flux that the top kept levels have."""
    layout = stationary.layout
    edge = layout.diagonal[layout.blocks.spectrum.edge[layout.level]]
    probability = np.abs(stationary.state[:, edge])
    flux = (probability * -stationary.generator.own_change[:, edge].real).sum(axis=1)
    through = np.sort(found.activity, axis=1)[:, -2:][:, 0]
    share = np.where(is_resolved & (through > 0), flux / through, 0)
    return np.maximum(probability.sum(axis=1), share)[:, None]
