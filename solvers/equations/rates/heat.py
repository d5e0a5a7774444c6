"""Where the heat of a steady state goes: into each electrode, island and bath."""

import numpy as np

from fcblock.jit import lean
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.rates.laws import LawTable, electrode_heat
from solvers.equations.rates.island_ranges import SolvedPoints
from solvers.linear.types import Floats, Integers


def divided_heat(solved: SolvedPoints) -> dict[str, Floats]:
    """The variables of ``heat=True``, each [point, ...]."""
    heat = solved.solution.heat
    if not solved.numbers.laws.rows["heat"].any():
        return heat_variables(solved.chain.model, heat, 0.0)
    # In equilibrium the solver has set all heat to zero, and only rounding would be added.
    least, greatest = solved.numbers.temperatures(solved.chain.model.is_live)
    uneven = _uneven_part(solved) * (heat.any(axis=1) | (least < greatest))[:, None]
    return heat_variables(solved.chain.model, heat, uneven)


def heat_variables(model: Structure, heat: Floats, uneven: Floats | float) -> dict[str, Floats]:
    """From the heat [point, reservoir], and the flux of `excess_heat` [point, contact]."""
    total, baths = heat[:, : len(model.contacts)], heat[:, len(model.contacts) :]
    into_electrode = total * np.where(model.is_junction, 0.5, 1) + uneven
    nodes = np.eye(len(model.nodes))
    by_node = (
        into_electrode @ nodes[model.electrode] + (total - into_electrode) @ nodes[model.device]
    )
    by_node[:, : len(model.sites)] += baths
    return {
        "heat_current": np.where(model.is_junction, total, into_electrode),
        "bath_heat_current": by_node[:, model.molecule_sites],
        "node_heat_current": by_node,
    }


def _uneven_part(solved: SolvedPoints) -> Floats:
    """[point, contact]"""
    chain, numbers, model = solved.chain, solved.numbers, solved.chain.model
    flux = chain.flux(chain.signed_factors(numbers, solved.shift), solved.solution.probability)
    hops = np.flatnonzero(chain.kinds["contact"] >= 0)
    contact, costs = chain.kinds["contact"][hops], chain.costs(numbers, solved.shift)[:, hops]
    excess = excess_heat(model, numbers, contact, costs)
    return (flux[:, hops] * excess) @ np.eye(len(model.contacts))[contact]


def excess_heat(model: Structure, numbers: Numbers, contact: Integers, costs: Floats) -> Floats:
    """[point, hop] The heat that an electrode gets beyond all, or half at a junction."""
    rows = np.broadcast_to(numbers.law[:, contact], costs.shape).flatten()
    shares = costs.flatten()
    _share_out(numbers.laws, rows, shares)
    excess = shares.reshape(costs.shape) + costs * np.where(model.is_junction[contact], 0.5, 1)
    return excess * (numbers.law_values("heat")[:, contact] != 0)


@lean
def _share_out(laws: LawTable, rows: Integers, costs: Floats) -> None:
    """Overwrites the costs."""
    for index in range(len(costs)):
        costs[index] = electrode_heat(laws, rows[index], costs[index], False)
