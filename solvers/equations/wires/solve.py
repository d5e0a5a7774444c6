"""One point of `steady_state` for a circuit with free wires, and its variables."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from fcblock.model.model import Model
from fcblock.model.structure import ISLAND, Structure
from fcblock.results.variables import occupation_variables, shared_variables, variable
from solvers.equations.formulation import Formulation, SteadyRequest
from solvers.equations.rates.heat import heat_variables
from solvers.equations.rates.state_space import check_least_size
from solvers.equations.rates.variables import state_keys
from solvers.equations.wires.grid import charges_at
from solvers.equations.wires.growth import GridSolver
from solvers.equations.wires.measures import Goal
from solvers.equations.wires.motion import Motion, moving_wires
from solvers.equations.wires.refinement import Refined, Refiner
from solvers.execution.blocks import Answer, Block, Variables, failed, with_point
from solvers.execution.driver import Group
from solvers.execution.status import OK, Status, Verdict
from solvers.linear.network import fano_of
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats
from solvers.observables.cumulants import current_variables

BINS = 256
DEFAULT_RTOL = (1e-3, 1e-3, 1e-2)
"""By the number of wires that move."""
UNDECIDED = Status(
    Verdict.BISTABLE,
    "the wires have two stable states, and switch too seldom for the grid to tell how "
    "time divides between them. These values may describe only one. Use solvers.simulate from each",
)

_TAIL, _BULK = 1e-9, 1e-5  # The least and the most probability beyond an end of `voltage_density`.
_END = 100  # The flux through an end, over that which was left out.


class Wires(Formulation):
    """Solves each point on grids of its own."""

    def observe(self, model: Model, *_: Any, **__: Any) -> Answer:
        raise AssertionError("`check` refuses this.")

    evolve = observe

    def check_size(self, model: Structure, solver: str) -> None:
        check_least_size(model)
        if isinstance(model, Model):
            moving_wires(model)

    def stationary_states(self, group: Group, request: SteadyRequest) -> Iterator[Block]:
        for index, row in enumerate(group.rows.tolist()):
            model = group.model(index)
            try:
                block = _solve(model, row, request)
            except SolverError as error:
                yield failed(row, error)
                continue
            notes = {**block.notes, "reasons": self.reasons(model, model.numbers)}
            if notes["joint"][0].size > request.joint_numbers:
                del notes["joint"]
            yield block._replace(notes=notes)


def _solve(model: Model, row: int, request: SteadyRequest) -> Block:
    named = request.contacts
    contacts = None if named is None else np.isin(np.arange(len(model.contacts)), named)
    motion = Motion(model, request.initial)
    rtol = request.rtol or DEFAULT_RTOL[len(motion.moving)]
    refined = Refiner(GridSolver(motion, request, Goal(rtol, contacts))).run()
    status = OK
    if not refined.excess <= 1:
        status = Status(
            Verdict.ROUGH,
            "the finest grid that fits leaves relative errors of up to "
            f"{refined.excess * rtol:.2g} where rtol is {rtol:g}. See current_error",
        )
    if "wells" in refined.estimates and refined.estimates["wells"].error > rtol:
        status = UNDECIDED
    chain = refined.finest.kept.chain
    no_shift = np.zeros((1, len(model.sites)), dtype=np.int64)
    notes = {
        "joint": (refined.joint[None], state_keys(model, chain.values), no_shift),
        "truncation": refined.finest.measures.truncation[None],
    }
    variables = _variables(motion, refined, request)
    return Block(np.array([row]), status.repeated(1), variables, notes)


def _variables(motion: Motion, refined: Refined, request: SteadyRequest) -> Variables:
    model, (kept, measures, _), estimates = motion.model, refined.finest, refined.estimates
    current, voltage = estimates["current"], estimates["voltage"]
    variables = occupation_variables(model, kept.chain.marginals(refined.joint))
    electrons, network = variables["mean_electrons"].values, model.electrostatics
    electrons_error = estimates["electrons"].error + np.abs(
        electrons - estimates["electrons"].value
    )
    values = {
        "current": current.value,
        "activity": estimates["activity"].value,
        "mean_voltage": model.potentials(electrons, np.append(motion.sources, voltage.value)),
        "edge_probability": kept.chain.at_edge(refined.joint),
    }
    errors = {
        "current_error": current.error,
        "activity_error": estimates["activity"].error,
        "mean_electrons_error": electrons_error,
        "mean_voltage_error": abs(network.per_electron) @ electrons_error
        + abs(network.per_volt) @ np.append(0 * motion.sources, voltage.error),
    }
    if mean := estimates.get("expectation"):
        errors["expectation_error"] = mean.error + np.abs(
            variables["expectation"].data - mean.value
        )
    cumulants = current.value[None]
    if request.order > 1:
        higher = estimates["cumulants"]
        cumulants = np.vstack([cumulants, higher.value])
        size = np.where(np.abs(current.value) > current.error, np.abs(current.value), np.nan)
        values["fano"] = np.where(size > 0, fano_of(cumulants.T), np.nan)
        errors["fano_error"] = (higher.error[0] + np.abs(values["fano"]) * current.error) / size
    if any(spectrum.virtual for spectrum in model.spectra):
        values["cotunneling_omitted"] = measures.omitted[model.molecule_sites]
    if len(model.pairs):
        values["island_cotunneling_omitted"] = measures.omitted * (model.site_spectrum == ISLAND)
    if request.heat:
        heat, uneven = np.split(estimates["heat"].value[None], [len(model.is_live)], axis=1)
        values |= {name: x[0] for name, x in heat_variables(model, heat, uneven).items()}
    variables = shared_variables((), **values, **errors) | variables
    for name in errors:
        described = variables[name.removesuffix("_error")].attrs["long_name"]
        variables[name].attrs["long_name"] = f"grid's error of the {described}"

    centres, density = np.swapaxes(
        [_density(motion, refined, wire) for wire in range(len(model.wires))], 0, 1
    )
    dims = ("wire", "voltage_bin")
    variables["voltage_density"] = variable(dims, density, "per_voltage", "probability density")
    variables["bin_voltage"] = variable(dims, centres, "voltage", "voltage")
    variables["grid_states"] = variable(
        (), len(kept.states) * 1.0, "number", "states of the finest grid"
    )
    found = cumulants[None], values["activity"][None], np.array([measures.residual])
    return current_variables(*found) | with_point(variables)


def _within(values: Floats, tail: float) -> NDArray[np.bool_]:
    """False at either end, for as long as the values there add up to less than `tail`."""
    return (np.cumsum(values) > tail) & (np.cumsum(values[::-1])[::-1] > tail)


def _density(motion: Motion, refined: Refined, wire: int) -> tuple[Floats, Floats]:
    """[bin] Centres and density. Each node's probability is spread evenly over its step."""
    kept = refined.finest_along[int(np.abs(motion.elastance[wire]).argmax())]
    voltages = motion.voltages(kept.charges)[:, wire]
    voltages += (kept.chain.electrons @ motion.induced[wire])[kept.states]
    spans = charges_at(kept.axes, kept.nodes + 1) - charges_at(kept.axes, kept.nodes - 1)
    widths = (spans / 2 * np.abs(motion.elastance[wire])).max(axis=1)
    if wire not in motion.moving:
        widths[:] = 1e-3 * (motion.model.kT or abs(voltages[0]) or 1)
    pieces, which = np.unique(voltages + 1j * widths, return_inverse=True)
    weight, flux = sum_by(which, kept.probability), sum_by(which, kept.outflow)
    # Probability piles up in the last states that are kept, so the ends are left out.
    inner = _within(weight, _TAIL) & _within(flux, _END * kept.budget) | _within(weight, _BULK)
    weight, width = weight[inner], pieces.imag[inner]
    start = pieces.real[inner] - width / 2
    # An empty bin at either end lets any rule of integration give one.
    low, high = start.min(), (start + width).max()
    edges = low + (high - low) * (np.arange(BINS + 1) - 1) / (BINS - 2)
    mass = [
        weight @ (np.maximum(np.minimum(b, start + width) - np.maximum(a, start), 0) / width)
        for a, b in itertools.pairwise(edges)
    ]
    return (edges[:-1] + edges[1:]) / 2, np.array(mass) / (np.diff(edges) * weight.sum())
