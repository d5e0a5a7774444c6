"""The trajectories of quantum jumps, behind the interface that `run` uses for any circuit."""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import InputError
from fcblock.levels import MAX_COHERENT_STATES
from fcblock.model.checks.doubt import Doubt
from fcblock.model.checks.lamb_shift import coherent_reasons
from fcblock.model.dissipators import check_coherent_size
from fcblock.model.features import refuse
from fcblock.model.initial_state import initial_state
from fcblock.model.joint_blocks import own_blocks
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from fcblock.results.variables import shared_variables
from solvers.execution.blocks import Variables
from solvers.execution.diagnostics import LADDER_SHARE
from solvers.linear.types import Floats, Integers
from solvers.trajectory.averages import averages
from solvers.trajectory.job import BaseJob
from solvers.trajectory.jumps import kernel, layout
from solvers.trajectory.jumps.layout import VIBRONS, Plan, Scratch, State
from solvers.trajectory.jumps.migration import run_of_format_2
from solvers.trajectory.jumps.tables import VisitedBlocks
from solvers.trajectory.kernel.layout import NONE, SPIKE, TEMPLATE_SITE
from solvers.trajectory.request import Request
from solvers.trajectory.traces import Traces
from solvers.trajectory.walker import BaseWalker, common_state, row_buffer

_SCRAMBLER = 0x9E3779B97F4A7C15
_EVENTS_PER_JUMP = 2
"""What a jump at the bare rates counts for, in events of the general kernel."""


def reasons_against_jumps(request: Request, model: Structure, numbers: Numbers) -> list[Doubt]:
    """What to warn of. It first raises the error for a circuit that jumps do not cover."""
    refuse(model, numbers, request.asked)
    check_coherent_size(model)
    return coherent_reasons(model, numbers, request.approach)


class _Order(NamedTuple):
    site_order: Integers
    contact_order: Integers


class PreparedJumps(NamedTuple):
    """This kernel numbers the sites and the contacts as the model does."""

    model: Model
    blocks: _Order
    start_sites: Integers


class JumpTraces(Traces):
    """No voltage moves between jumps, and the vibrons are the mean of a superposition."""

    prepared: Any

    @cached_property
    def _voltage_terms(self) -> tuple[Floats, Any, Any]:
        return self._terms_of(self.prepared.model.source_voltage.constant, [])

    @cached_property
    def _columns(self) -> dict[int, Integers]:
        molecules = self.prepared.model.molecule_sites[self._kept("molecule", "vibrons")]
        return self._common_columns() | {VIBRONS: molecules}

    def _vibrons(self, part: dict[int, Floats], levels: Integers) -> Floats:
        return part[VIBRONS].copy()

    def _time_constants(self) -> Floats:
        return np.full(len(self.keep["node"]), np.inf)


class JumpWalker(BaseWalker):
    def __init__(self, job: "JumpJob", state: State) -> None:
        self.prepared, self.plan, self.state = job.prepared, job.plan, state
        self._job, self.visited = job, VisitedBlocks(job.prepared.model, job.request.approach)
        self.scratch = Scratch(
            place=np.array([(NONE, NONE)], layout.PLACE),
            weights=np.zeros_like(state.vector),
            evolved=np.zeros_like(state.vector),
            terms=np.zeros((2, len(state.vector)), complex),
            chances=np.zeros(0),
            rows=row_buffer(job.columns),
        )
        self.spikes, self._kernel = np.zeros(0, SPIKE), kernel.advance

    def restart(self, state: State) -> None:
        self.state = state

    @property
    def is_stuck(self) -> bool:
        block = self.visited.tables.blocks[self.scratch.place["slot"][0]]
        return bool(block["operators"] == block["operators_end"])

    def _begin(self) -> None:
        """Any of the degenerate states of a molecule's initial level is as likely."""
        state, row, bits = self.state, 0, int(self.state.rng[0])
        for site, choices in self._job.initial_rows.items():
            block, own_row, size, first_level = choices[(bits >> 32) % len(choices)]
            state.key[site], state.sites["state"][site] = block, first_level
            row, bits = row * size + own_row, bits * _SCRAMBLER % 2**64
        state.vector[row], self.clock["due"], self.clock["started"] = 1, -1, True

    def _call_kernel(self, work: int) -> None:
        if not self.clock["started"]:
            self._begin()
        visited, place = self.visited, self.scratch.place
        place[0] = visited.slot_of(tuple(self.state.key.tolist())), NONE
        if len(self.scratch.chances) < visited.most_operators:
            self.scratch = self.scratch._replace(chances=np.zeros(visited.most_operators))
        self._kernel((self.plan, visited.tables, self.state, self.scratch), work)
        if (wanted := int(place["wanted"][0])) != NONE:
            visited.follow(wanted)


class JumpJob(BaseJob):
    prepared: PreparedJumps
    edge_tolerance = LADDER_SHARE  # A superposition always holds a little of every level.

    def __init__(self, model: Model, request: Request) -> None:
        super().__init__(model, request)
        own = own_blocks(model)
        self._width = math.prod(max(map(len, blocks.levels)) for blocks in own.values())
        if self._width > MAX_COHERENT_STATES:
            raise InputError(
                f"Quantum jumps follow superpositions of up to {MAX_COHERENT_STATES:,} states, but "
                f"the molecules together have one of {self._width:,}. Keep fewer levels."
            )
        start = initial_state(model, model.source_voltage.constant, request.initial)
        order = _Order(np.arange(len(model.sites)), np.arange(len(model.contacts)))
        self.prepared = PreparedJumps(model, order, start)
        self.traces = JumpTraces(self.prepared, request, self.keep)  # type: ignore[arg-type]
        self.plan = self._plan()
        self.initial_rows = {
            site: [
                (block, row, len(levels), levels[0])
                for block, levels in enumerate(blocks.levels)
                for row in np.flatnonzero(levels == start[site]).tolist()
            ]
            for site, blocks in own.items()
        }
        """For each molecule, its blocks and rows that hold the initial level, with their size and
        their first level."""
        # A trial run would have to tabulate, so the bare rates must do.
        energies = np.abs(model.numbers.drops(start[None] * (model.site_spectrum == ISLAND)))
        rates = model.strength * np.where(model.is_junction, energies[0, :-1] + model.kT, 1)
        self.expected_events = _EVENTS_PER_JUMP * rates.sum() * (request.warmup + request.duration)

    def _plan(self) -> Plan:
        model, settings = self.prepared.model, np.zeros(1, layout.SETTINGS)
        settings["record_events"] = self.request.record_events
        has_ladder = any(x.vibrons.any() or x.edge.any() for x in model.spectra)
        settings["tells_rows_apart"] = has_ladder or bool(model.observed)
        sites, first_level = np.zeros(len(model.sites), TEMPLATE_SITE), model.tables.first_level
        sites["first_level"], sites["start"] = NONE, self.prepared.start_sites
        spectra = model.site_spectrum[model.molecule_sites]
        sites["first_level"][model.molecule_sites] = first_level[spectra]
        sites["level_count"][model.molecule_sites] = np.diff(first_level)[spectra]
        return Plan(settings, sites, model.tables.levels, self.traces.probes())

    @property
    def columns(self) -> int:
        return 1 + len(self.plan.probes)

    def walker(self, state: State) -> JumpWalker:
        return JumpWalker(self, state)

    def _starting_state(self, rng: NDArray[np.uint64]) -> State:
        request, observables = self.request, len(self.prepared.model.observed)
        return State(
            **common_state(self.prepared, -request.warmup, request.batches, observables),
            rng=rng,
            key=self.prepared.start_sites.copy(),
            vector=np.zeros(self._width, complex),
            expected=np.zeros(observables),
        )

    def migrated(self, saved: dict[str, Any], fresh: State) -> dict[str, Any]:
        if "format" in saved:
            return saved
        visited = VisitedBlocks(self.prepared.model, self.request.approach)
        return run_of_format_2(saved, fresh, self.plan, visited)

    def _averages(self, states: State) -> Variables:
        model, shape = self.prepared.model, (len(states.key), self.request.batches, 1)
        voltages = np.tile(model.source_voltage.constant, shape)
        found = averages(self.prepared, self.request, states, voltages, model.potentials)
        if model.observed:  # With the coherences, which the levels' probabilities lack.
            means = states.expected / states.clock["span"]
            found |= shared_variables(("point",), expectation=means)
        return found
