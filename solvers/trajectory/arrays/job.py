"""The trajectories of an array, behind the interface that `run` uses for any circuit."""

import math
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.model.model import Model
from fcblock.results.variables import shared_variables
from solvers.execution.blocks import Variables
from solvers.trajectory.arrays import layout, sampling
from solvers.trajectory.arrays.layout import Factor, Plan, Scratch, State
from solvers.trajectory.arrays.potentials import factorise, solve_many
from solvers.trajectory.arrays.preparation import PreparedArray
from solvers.trajectory.arrays.tiles import FULL, TILE, aligned_zeros
from solvers.trajectory.arrays.traces import ArrayTraces
from solvers.trajectory.averages import averages, batch_totals, incidence, standard_error
from solvers.trajectory.job import BaseJob
from solvers.trajectory.kernel.layout import SPIKE
from solvers.trajectory.request import Request
from solvers.trajectory.walker import BaseWalker, common_state, row_buffer

_LEAST_RELAXATIONS = 100
"""With `rtol`, the rates of shorter batches are too alike for their scatter to mean much."""
_LEAK = 1e-12


def suits_array_kernel(model: Model, request: Request) -> bool:
    """It knows islands, sources and first-order hops. Only it can sum the rates."""
    is_possible = bool(model.sites) and not (model.wires or model.molecules or len(model.pairs))
    return is_possible and (model.numbers.networks.is_array or request.sums_rates)


class ArrayWalker(BaseWalker):
    def __init__(self, prepared: PreparedArray, plan: Plan, state: State) -> None:
        self.prepared, self.plan = prepared, plan
        count = len(plan.junctions)
        tiles, groups = count // TILE, -(-count // TILE**2)
        self.scratch = Scratch(
            excess=np.zeros(len(state.sites)),
            drops=np.zeros(count),
            drift=aligned_zeros((tiles, TILE), np.int32),
            terms=aligned_zeros((tiles, 3, TILE), np.float32),
            steps=np.zeros(count, np.int32),
            weights=aligned_zeros((tiles, TILE), np.int32),
            tile_sums=aligned_zeros((groups, TILE), np.int32),
            group_sums=np.zeros(groups, np.int64),
            potentials=np.zeros(len(plan.fixed)),
            uppers=np.zeros(count),
            rows=row_buffer(1 + len(plan.probes)),
        )
        self.spikes, self._kernel = np.zeros(0, SPIKE), sampling.advance
        self.restart(state)

    def restart(self, state: State) -> None:
        self.state, self._is_restored = state, False

    @property
    def is_stuck(self) -> bool:
        return bool(self.state.bounds["is_stuck"][0])

    def _call_kernel(self, work: int) -> None:
        self._kernel((self.plan, self.state, self.scratch), work, self._is_restored)
        self._is_restored = True


class ArrayJob(BaseJob):
    prepared: PreparedArray

    def __init__(self, model: Model, request: Request) -> None:
        super().__init__(model, request)
        self.prepared = PreparedArray(model, request.warmup, request.initial)
        self.traces = ArrayTraces(self.prepared, request, self.keep)  # type: ignore[arg-type]
        self._probes = self.traces.probes()

    @property
    def columns(self) -> int:
        return 1 + len(self._probes)

    def walker(self, state: State) -> ArrayWalker:
        return ArrayWalker(self.prepared, self.prepared.plan(self.request, self._probes), state)

    def _starting_state(self, rng: NDArray[np.uint64]) -> State:
        prepared, request = self.prepared, self.request
        bounds = np.zeros(1, layout.BOUNDS)  # The kernel adapts these two first guesses.
        bounds["stretch"] = prepared.relaxation_time
        bounds["quantum"] = TILE**2 / (FULL * prepared.relaxation_time)
        bounds["rates_due"] = 0 if request.sums_rates else math.inf
        expected = np.zeros(len(prepared.model.contacts) * request.sums_rates)
        return State(
            **common_state(prepared, prepared.start_time, request.batches, len(expected)),
            rng=rng,
            bounds=bounds,
            reference=prepared.start_sites.copy(),
            shapes=prepared.starting_shapes(),
            expected=expected,
        )

    def _averages(self, states: State) -> Variables:
        model, length = self.prepared.model, self._batch_length(states)
        drive, batches = model.source_voltage, self.request.batches
        edges = length[..., 0] * np.arange(batches + 1)
        voltages = np.tile(drive.constant, (len(length), batches, 1))
        for shape, weights in zip(model.shapes, drive.weights.T.toarray(), strict=True):
            voltages += np.diff(shape.integral(edges))[..., np.newaxis] / length * weights
        found = averages(self.prepared, self.request, states, voltages, self.prepared.potentials)
        if self.request.sums_rates:
            currents = self._charges(states) / length
            mean, error = currents.mean(axis=1), standard_error(currents)
            found |= shared_variables(("point",), current=mean, current_error=error)
        return found

    @cached_property
    def _resistor_network(self) -> tuple[Any, Any, Factor]:
        """[site, contact] to sum what leaves an island, [contact, site] Ohm's law, and a factor."""
        model = self.prepared.model
        ends = incidence(model)[:, : len(model.sites)]
        ohm = sparse.csr_array(ends.multiply(model.strength[:, np.newaxis]))
        matrix = ends.T @ ohm
        own = matrix.diagonal()  # A leak makes it solvable where no path leads to a source.
        order, factor = factorise(matrix + sparse.diags_array(np.where(own > 0, _LEAK * own, 1)))
        return ends.T.tocsr()[order], ohm[:, order], factor

    def _charges(self, state: Any) -> NDArray[np.float64]:
        """With the rates as the estimator, no charge is let pile up on an island.

        What would pile up, which is nothing on average, is led off as if the junctions were
        resistors. Thus the part of the rates that follows Ohm's law has no noise at all.
        """
        if not self.request.sums_rates:
            return super()._charges(state)
        leaving, ohm, factor = self._resistor_network
        found = batch_totals(self.prepared, state)["signals"]
        charges = found.take(np.argsort(self.prepared.blocks.contact_order), axis=-1)
        piled = np.ascontiguousarray(leaving @ charges.reshape(-1, charges.shape[-1]).T)
        solve_many(factor, piled)
        return charges - np.ascontiguousarray((ohm @ piled).T).reshape(charges.shape)

    def _meets_rtol(self, state: Any) -> bool:
        if self.request.sums_rates:
            is_long = self._batch_length(state) > _LEAST_RELAXATIONS * self.prepared.relaxation_time
            if not (is_long and state.clock["events"] > self.request.batches * len(state.heat)):
                return False
        return super()._meets_rtol(state)
