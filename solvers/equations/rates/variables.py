"""The variables of `steady_state`: made for each part of a sweep, and then completed."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fcblock.array_tools import as_slice
from fcblock.model.structure import ISLAND, Structure
from fcblock.results.variables import occupation_variables, shared_variables, variable
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.chain import product_table
from solvers.equations.rates.heat import divided_heat
from solvers.equations.rates.island_ranges import SolvedPoints
from solvers.equations.rates.truncation import edge_shares
from solvers.execution.blocks import Block, Variables, check_memory
from solvers.execution.executors import Progress, run_tasks
from solvers.linear.types import Floats, Integers
from solvers.observables.cumulants import current_variables

MAX_JOINT_NUMBERS = 30_000_000
"""Beyond this many points times states, `probability` is left out unless asked for."""

_POINT = ("point",)
_MAX_LEVELS = 2**20  # A site's state is electrons · this + the level within that charge.


class Joint(NamedTuple):
    probability: Floats
    keys: list[Integers]
    """[site] The chain's values, in a form that does not depend on the model."""
    shift: Integers


def describe(solved: SolvedPoints, points: Integers, request: SteadyRequest) -> Block:
    chain, shift, solution = solved.chain, solved.shift, solved.solution
    model = chain.model
    marginals = [
        _shifted(values, shift[:, site]) if model.site_spectrum[site] == ISLAND else (0, values)
        for site, (_, values) in enumerate(chain.marginals(solution.probability))
    ]
    variables = occupation_variables(model, marginals, {"point": len(shift)}, solved.numbers)
    electrons = variables["mean_electrons"].values.reshape(shift.shape)
    shared = {
        "mean_voltage": solved.numbers.potentials(electrons),
        "edge_probability": chain.at_edge(solution.probability),
    }
    if any(spectrum.virtual for spectrum in model.spectra):
        shared["cotunneling_omitted"] = solution.omitted
    if len(model.pairs):
        factors = chain.signed_factors(solved.numbers, shift)
        shared["island_cotunneling_omitted"] = chain.omitted(factors, solution.probability, True)
    currents = solution.cumulants, solution.activity, solution.residual, solution.fano
    variables = current_variables(*currents) | shared_variables(_POINT, **shared) | variables
    if request.heat:
        variables |= shared_variables(_POINT, **divided_heat(solved))
    notes = {"joint": (solution.probability, state_keys(model, chain.values), shift)}
    truncation = edge_shares(solved, request)
    return Block(points, solution.status, variables, {**notes, "truncation": truncation})


def _shifted(marginal: Floats, shift: Integers) -> tuple[int, Floats]:
    check_memory(len(shift) * (int(np.ptp(shift)) + marginal.shape[1]))
    table = np.zeros((len(shift), np.ptp(shift) + marginal.shape[1]))
    columns = (shift - shift.min())[:, None] + np.arange(marginal.shape[1])
    np.put_along_axis(table, columns, marginal, axis=1)
    return int(shift.min()), table


def state_keys(model: Structure, values: Sequence[Integers]) -> list[Integers]:
    """[site] Its states, in a form that does not depend on the model."""
    keys = []
    for index, kept in zip(model.site_spectrum, values, strict=True):
        if index == ISLAND:
            keys.append(kept * _MAX_LEVELS)
        else:
            electrons = model.spectra[index].electrons
            above = kept - np.searchsorted(electrons, electrons[kept])
            keys.append(electrons[kept] * _MAX_LEVELS + above)
    return keys


def complete(
    joint: bool | None,
    workers: int | None,
    variables: Variables,
    coords: Variables,
    blocks: Sequence[Block],
) -> None:
    """Add what depends on the whole sweep: the cumulants' orders, and the joint `probability`."""
    size, orders = variables["cumulant"].shape[:2]
    coords["order"] = variable("order", 1 + np.arange(orders), "number", "order of the cumulant")
    if "bin_voltage" in variables:  # That of free wires, which differs from point to point.
        coords["bin_voltage"] = variables.pop("bin_voltage")
    sound = [block for block in blocks if block.variables]
    if all("joint" in block.notes for block in sound):
        joints = [(block.points, Joint(*block.notes["joint"])) for block in sound]
        _add_joint(variables, coords, size, joints, bool(joint), workers)


def _add_joint(
    tables: dict,
    coords: dict,
    size: int,
    joints: list[tuple[Integers, Joint]],
    required: bool,
    workers: int | None,
) -> None:
    """The states are all combinations of the sites' states that occur anywhere in the sweep."""
    union = []
    for site in range(len(joints[0][1].keys)):
        parts = [
            np.add.outer(np.unique(joint.shift[:, site]) * _MAX_LEVELS, joint.keys[site]).ravel()
            for _, joint in joints
        ]
        union.append(np.unique(np.concatenate(parts)))
    states = math.prod(len(keys) for keys in union)
    if size * states > MAX_JOINT_NUMBERS and not required:
        return
    check_memory(states * (size + 3 * len(union)))
    table = np.zeros((size, states))

    def fill(part: tuple[Integers, Joint], _: Progress) -> None:
        points, (probability, keys, shift) = part
        if probability.shape[1] == states:
            table[as_slice(points)] = probability
            return
        columns = np.zeros((len(points), 1), dtype=np.int64)
        for site, known in enumerate(union):
            digit = np.searchsorted(known, shift[:, [site]] * _MAX_LEVELS + keys[site])
            columns = (columns[:, :, None] * len(known) + digit[:, None]).reshape(len(points), -1)
        table[points[:, None], columns] = probability

    if len(joints) > 1:
        run_tasks(fill, joints, workers=workers)  # On one core, this is 5% of a map's time.
    else:
        fill(joints[0], lambda _: None)
    tables["probability"] = variable(("point", "state"), table, "number", "probability")
    electrons, excitation = np.divmod(product_table(union), _MAX_LEVELS)
    dims = ("state", "site")
    coords["state_electrons"] = variable(dims, electrons, "number", "electrons")
    coords["state_excitation"] = variable(
        dims, excitation, "number", "levels above the lowest one of that charge"
    )
