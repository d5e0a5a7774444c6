"""`steady_state` with coherences."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fcblock.compile.compiler import reshaping_parameters
from fcblock.errors import InputError
from fcblock.model.dissipators import Approach, coherent_reasons, require_coherent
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
from solvers.equations.coherent.generator import layout_of
from solvers.equations.coherent.stationary import LEAK, Stationary, batches, is_small
from solvers.equations.coherent.variables import (
    NEGATIVE,
    SINGULAR,
    UNPHYSICAL,
    starting_level,
    state_variables,
)
from solvers.equations.rates.heat import heat_variables
from solvers.equations.rates.state_space import require_fixed_voltages
from solvers.equations.rates.variables import complete, solver_variables, state_keys
from solvers.execution.blocks import OK, Block
from solvers.execution.driver import Driver, Group
from solvers.execution.executors import Progress
from solvers.linear.types import Floats, Integers
from solvers.observables.conductance import UNEVEN, differentiate, sensitivity

UNRESOLVED = (
    "unresolved: the current is below `current_resolution`, so rounding errors or the flaws of "
    'this approach may make up over a tenth of it. In a blockade, use approach="pauli" with '
    "cotunneling"
)
UNDETERMINED = (
    f"undetermined: the molecule takes over {1 / LEAK:.0e} times its shortest lifetime to forget "
    "where it started, or never does, so this is its state that long after a start in a level of "
    "low energy. Give `initial`, or a way to relax"
)

_BOTH = (
    "unphysical and unresolved: Redfield's equation gives a negative probability, and a current "
    'below `current_resolution`. Both are left as they are. Use approach="lindblad" or "pauli"'
)
_POINT = ("point",)


def check_model(model: Structure, numbers: Numbers, approach: Approach) -> None:
    require_coherent(model, numbers, approach)
    require_fixed_voltages(model)


def _task_size(model: Structure) -> int:
    """Points that take a second or less."""
    layout = layout_of(find_blocks(model.spectra[0]))
    return int(np.clip(2e7 / (layout.size + 10) ** 2, 8, 4096) if is_small(layout) else 8)


@dataclass(frozen=True)
class SteadySolver:
    """The solver behind `steady_state`."""

    approach: Approach
    order: int = 1
    heat: bool = False
    conductance: str | None = None
    initial: Mapping[str, Any] | None = None
    most: float = 0
    """The numbers that a point's probabilities, or its density matrix, may take."""

    def run(self, driver: Driver, arguments: Mapping[str, Any]) -> xr.Dataset:
        check_model(driver.model, driver.model.numbers, self.approach)
        if arguments["algorithm"] != "auto" or arguments["island_ranges"]:
            raise InputError(
                f'algorithm and island_ranges belong to approach="pauli". Leave them out with '
                f'"{self.approach.name}".'
            )
        sweep = driver.sweep
        apart = reshaping_parameters(driver.circuit, sweep.fixed, sweep.swept)
        return driver.run(
            self,
            {**arguments, **self.approach.arguments},
            groups=sweep.split(_task_size(driver.model), apart),
            complete=functools.partial(complete, arguments["joint"], driver.how.workers),
        )

    def __call__(self, group: Group, report: Progress) -> Iterator[Block]:
        done = 0
        for part, model, numbers in group.compiled():
            check_model(model, numbers, self.approach)
            reasons = coherent_reasons(model, numbers, self.approach)
            direction = None if self.conductance is None else sensitivity(part, self.conductance)
            start = starting_level(model, self.initial)
            for rows, generator in batches(find_blocks(model.spectra[0]), numbers, self.approach):
                report(done / len(group.rows))
                with np.errstate(all="ignore"):
                    block = self.describe(model, Stationary(generator, start), part.rows[rows])
                    if direction is not None:
                        self._add_conductance(block, model, generator.numbers, direction[rows])
                done += len(block.points)
                yield block._replace(notes={**block.notes, "reasons": reasons})

    def describe(self, model: Structure, stationary: Stationary, rows: Integers) -> Block:
        generator, layout, found = stationary.generator, stationary.layout, measure(stationary)
        spurious = spurious_current(stationary, found, starting_level(model, self.initial))
        resolution = MARGIN * (found.rounding + spurious)
        counted = cumulants(stationary, found, self.order)
        counted[found.is_idle, ::2] = 0
        variables = shared_variables(_POINT, current=found.current, activity=found.activity)
        if self.order > 1:
            fano = np.where(found.current != 0, counted[:, 1] / np.abs(found.current), np.nan)
            variables |= shared_variables(_POINT, fano=fano)
        variables |= state_variables(
            model, generator.numbers, layout, stationary.state, "point", self.most
        )
        variables["current_resolution"] = variable(
            _POINT, resolution, "current", "least current that this approach resolves"
        )
        outflow = np.abs(generator.own_change.real * stationary.state)[:, layout.diagonal]
        imbalance = np.abs(stationary.residual[:, layout.diagonal]) / outflow
        variables |= solver_variables(counted, np.where(outflow > 0, imbalance, 0).max(axis=1))
        if self.heat:
            variables |= shared_variables(_POINT, **heat_variables(model, found.heat, 0.0))

        status = np.full(len(rows), OK, dtype=object)
        is_resolved = np.abs(found.current).max(axis=1) >= resolution
        status[~(is_resolved | found.is_idle)] = UNRESOLVED
        if not self.initial:
            status[stationary.leak > 0] = UNDETERMINED
        if self.approach.name == "redfield":
            is_negative = variables["least_eigenvalue"].values < NEGATIVE
            status[is_negative] = np.where(status[is_negative] == UNRESOLVED, _BOTH, UNPHYSICAL)
        status[~np.isfinite(stationary.state).all(axis=1)] = f"failed: {SINGULAR}"

        notes: dict[str, Any] = {"truncation": _edge_share(stationary, found, is_resolved)}
        levels = np.arange(len(model.spectra[0].energy))
        if len(levels) <= self.most:
            probability, shift = layout.by_level(stationary.state), np.zeros((len(rows), 1), int)
            notes["joint"] = (probability, state_keys(model, [levels]), shift)
        return Block(rows, status, variables, notes)

    def _add_conductance(
        self, block: Block, model: Structure, numbers: Numbers, direction: Floats
    ) -> None:
        currents = functools.partial(self._currents, model, numbers)
        kT = numbers.temperatures(model.conducts)[0]
        slope, is_smooth = differentiate(currents, numbers.voltages, direction, kT)
        block.variables["conductance"] = variable(
            ("point", "contact"), slope, "conductance", "differential conductance"
        )
        block.status[~is_smooth & (block.status == OK)] = UNEVEN

    def _currents(self, model: Structure, numbers: Numbers, voltages: Floats) -> Floats:
        start = starting_level(model, self.initial)
        generators = batches(find_blocks(model.spectra[0]), numbers.at(voltages), self.approach)
        return np.concatenate([measure(Stationary(g, start)).current for _, g in generators])


def _edge_share(stationary: Stationary, found: Currents, is_resolved: Any) -> Floats:
    """[point, site] The share of the probability or of the flux that the top kept levels have."""
    layout = stationary.layout
    edge = layout.diagonal[layout.blocks.spectrum.edge[layout.level]]
    probability = np.abs(stationary.state[:, edge])
    flux = (probability * -stationary.generator.own_change[:, edge].real).sum(axis=1)
    through = np.sort(found.activity, axis=1)[:, -2:][:, 0]
    share = np.where(is_resolved & (through > 0), flux / through, 0)
    return np.maximum(probability.sum(axis=1), share)[:, None]
