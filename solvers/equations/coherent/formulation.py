"""The equations that keep coherences, for circuits."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import InputError, SolverError
from fcblock.model.checks.doubt import Doubt
from fcblock.model.checks.lamb_shift import coherent_reasons
from fcblock.model.dissipators import SINGULAR, Approach, check_coherent_size
from fcblock.model.joint_blocks import own_blocks
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.results.variables import shared_variables, variable
from solvers.equations.coherent.currents import (
    MARGIN,
    Currents,
    cumulants,
    measure,
    spurious_current,
    uneven_heat,
)
from solvers.equations.coherent.equation import CoherentEquation
from solvers.equations.coherent.evolution import evolve_from
from solvers.equations.coherent.island_ranges import stationary_within_ranges
from solvers.equations.coherent.stationary import LEAK, Stationary
from solvers.equations.coherent.variables import (
    NEGATIVE,
    UNPHYSICAL,
    at_edge,
    joint_probability,
    site_values,
    state_variables,
)
from solvers.equations.formulation import (
    EvolutionRequest,
    Formulation,
    Observable,
    SteadyRequest,
    observed,
)
from solvers.equations.interface import MAX_DENSE
from solvers.equations.rates.heat import heat_variables
from solvers.equations.rates.variables import state_keys
from solvers.equations.timeline import Timeline
from solvers.execution.blocks import Answer, Block, failed
from solvers.execution.driver import Group
from solvers.execution.executors import Progress
from solvers.execution.status import OK, Status, Verdict, worst
from solvers.linear.types import Floats, Integers
from solvers.observables.cumulants import current_variables

UNRESOLVED = Status(
    Verdict.UNRESOLVED,
    "a current is below `current_resolution`, so rounding errors or the flaws of this approach "
    'may make up over a tenth of it. In a blockade, use approach="pauli" with cotunneling',
)
UNDETERMINED = Status(
    Verdict.UNDETERMINED,
    f"the circuit takes over {1 / LEAK:.0e} times its shortest lifetime to forget where it "
    "started, or never does, so this is its state that long after a start in a level of low "
    "energy. Give `initial`, or a way to relax",
)
_BOTH = Status(
    Verdict.UNPHYSICAL_AND_UNRESOLVED,
    "Redfield's equation gives a negative probability, and a current below `current_resolution`. "
    'Both are left as they are. Use approach="lindblad" or "pauli"',
)
_POINT = ("point",)
_USUAL_CHARGES = 5  # Of an island.


@dataclass(frozen=True)
class Coherences(Formulation):
    approach: Approach

    @property
    def arguments(self) -> dict[str, Any]:
        return self.approach.arguments

    @property
    def feature(self) -> str:
        return self.approach.name

    def check_size(self, model: Structure, solver: str) -> None:
        check_coherent_size(model)
        if solver != "steady_state" and (size := _least_size(model)) > MAX_DENSE:
            raise InputError(
                f"The density matrix of {' and '.join(map(repr, model.molecules))} has {size:,} "
                f"independent elements, and {solver} follows up to {MAX_DENSE:,}. Keep fewer "
                'levels, or use solvers.simulate with approach="lindblad".'
            )

    def reasons(self, model: Structure, numbers: Numbers) -> list[Doubt]:
        return coherent_reasons(model, numbers, self.approach)

    def task_size(self, model: Structure) -> int:
        """Points that take a second or less."""
        size = _least_size(model) * _USUAL_CHARGES ** (len(model.sites) - len(model.molecules))
        return int(np.clip(2e7 / (size + 10) ** 2, 8, 4096))

    def stationary_states(self, group: Group, request: SteadyRequest) -> Iterator[Block]:
        for part, model, numbers in _compiled(group):
            self.check(model, numbers, request.asked)
            reasons = self.reasons(model, numbers)
            for own, found in stationary_within_ranges(model, numbers, self.approach, request):
                if isinstance(found, SolverError):
                    yield from (failed(row, found) for row in part.rows[own])
                    continue
                block = self._describe(found, part.rows[own], request)
                yield block._replace(notes={**block.notes, "reasons": reasons})

    def currents(self, group: Group, request: SteadyRequest) -> Floats:
        currents = np.full((len(group.rows), len(group.model(0).contacts)), np.nan)
        for part, model, numbers in _compiled(group):
            for own, found in stationary_within_ranges(model, numbers, self.approach, request):
                if not isinstance(found, SolverError):
                    with np.errstate(all="ignore"):
                        currents[part.rows[own]] = measure(found).current
        return currents

    def _stationary(self, model: Model, voltages: Floats, request: SteadyRequest) -> Stationary:
        numbers = model.numbers.at(voltages[None])
        ((_, found),) = stationary_within_ranges(model.structure, numbers, self.approach, request)
        if isinstance(found, SolverError):
            raise found
        if not np.isfinite(found.state).all():
            raise SolverError(SINGULAR)
        return found

    def observe(
        self, model: Model, observable: Observable, request: SteadyRequest, report: Progress
    ) -> Answer:
        stationary = self._stationary(model, model.source_voltage.constant, request)
        if stationary.leak[0]:
            raise SolverError(
                "The circuit has several stationary states, or relaxes too slowly to tell, so its "
                "fluctuations depend on where it starts. Give it a way to relax."
            )
        block = self._describe(stationary, np.arange(1), request)
        equation = CoherentEquation(stationary.generator, stationary.state[0])
        return observed(block, equation, observable, request, report)

    def evolve(self, model: Model, request: EvolutionRequest, report: Progress) -> Answer:
        timeline, stationary = Timeline(model, request.start, request.times[-1]), None
        if not request.initial:
            before = timeline.voltages(request.start, before=True)
            stationary = self._stationary(model, before, SteadyRequest())
        answer = evolve_from(timeline, request, self.approach, stationary, report)
        if stationary is not None and stationary.leak[0]:
            return answer._replace(status=worst([answer.status, UNDETERMINED]))
        return answer

    @np.errstate(all="ignore")
    def _describe(self, stationary: Stationary, rows: Integers, request: SteadyRequest) -> Block:
        generator, layout, found = stationary.generator, stationary.layout, measure(stationary)
        model, numbers, state = layout.blocks.model, generator.numbers, stationary.state
        outflow = np.abs(generator.own_change.real * state)[:, layout.diagonal]
        imbalance = np.abs(stationary.residual[:, layout.diagonal]) / outflow
        residual = np.where(outflow > 0, imbalance, 0).max(axis=1)
        counted = cumulants(stationary, found, request.order)
        variables = current_variables(counted, found.activity, residual)
        variables |= state_variables(numbers, layout, state, "point", request.joint_numbers)
        least = MARGIN * (found.rounding + spurious_current(stationary, found))
        variables["current_resolution"] = variable(
            _POINT, least.max(axis=1), "current", "least current that this approach resolves"
        )
        if request.heat:
            uneven = uneven_heat(stationary)
            variables |= shared_variables(_POINT, **heat_variables(model, found.heat, uneven))

        status, is_resolved = OK.repeated(len(rows)), _is_resolved(model, found, least)
        is_idle = (found.is_idle[:, None] | ~_contacts_by_site(model)).all(axis=2)
        status[~(is_resolved | is_idle).all(axis=1)] = UNRESOLVED
        if not request.initial:
            status[stationary.leak > 0] = UNDETERMINED
        if self.approach.name == "redfield":
            is_negative = variables["least_eigenvalue"].values < NEGATIVE
            is_both = is_negative & (status == UNRESOLVED)
            status[is_negative], status[is_both] = UNPHYSICAL, _BOTH
        status[~np.isfinite(state).all(axis=1)] = Status.failure(SINGULAR)

        notes: dict[str, Any] = {"truncation": _edge_shares(stationary, found, is_resolved)}
        values = site_values(layout)
        if math.prod(map(len, values)) <= request.joint_numbers:
            probability = joint_probability(layout, state).reshape(len(rows), -1)
            no_shift = np.zeros((len(rows), len(values)), int)
            notes["joint"] = (probability, state_keys(model, values), no_shift)
        return Block(rows, status, variables, notes)


def _compiled(group: Group) -> Iterator[tuple[Group, Structure, Numbers]]:
    """In stacks, unless their variants need blocks of their own."""
    for part, model, numbers in group.compiled(stacks=True):
        check_coherent_size(model)
        if all(own.suits_all for own in own_blocks(model, numbers).values()):
            yield part, model, numbers
        else:
            yield from part.compiled()


def _least_size(model: Structure) -> int:
    """The elements of the density matrix for each combination of the islands' charges."""
    each = (sum(len(rows) ** 2 for rows in own.levels) for own in own_blocks(model).values())
    return math.prod(each)


def _contacts_by_site(model: Structure) -> NDArray[np.bool_]:
    """[site, contact]"""
    return np.array([model.contacts_of(site) for site in range(len(model.sites))])


def _is_resolved(model: Structure, found: Currents, least: Floats) -> NDArray[np.bool_]:
    """[point, site] A sensor's large current must not vouch for that of the molecule beside it."""
    own = _contacts_by_site(model)
    largest, needed = ((x[:, None] * own).max(axis=2) for x in (np.abs(found.current), least))
    return largest >= needed


def _edge_shares(stationary: Stationary, found: Currents, is_resolved: Any) -> Floats:
    """[point, site] The share of the probability or of the flux that the edge's states have."""
    layout, model = stationary.layout, stationary.layout.blocks.model
    probability, edge = np.abs(stationary.state[:, layout.diagonal]), at_edge(layout)
    shares = probability @ edge
    for site in (site for site in layout.blocks.own if edge[:, site].any()):
        reservoirs = model.reservoirs_of(site)
        rates = stationary.generator.meters[:, :2, reservoirs].sum(axis=(1, 2))
        flux = (probability * rates[:, layout.diagonal]) @ edge[:, site]
        # An electron that crosses a molecule uses two contacts, so the second busiest limits it.
        through = np.sort(found.activity[:, reservoirs[:-1]], axis=1)[:, -2:][:, 0]
        share = np.where(is_resolved[:, site] & (through > 0), flux / through, 0)
        shares[:, site] = np.maximum(shares[:, site], share)
    return shares
