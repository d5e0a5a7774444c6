"""How much the edge of the kept states matters to a steady state."""

import dataclasses

import numpy as np

from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.dispatch import solve_chain
from solvers.equations.rates.island_ranges import SolvedPoints, smallest_current
from solvers.equations.rates.problem import Points, problem_on
from solvers.execution.diagnostics import LADDER_SHARE
from solvers.linear.types import Floats, Integers


def edge_shares(solved: SolvedPoints, request: SteadyRequest) -> Floats:
    """[point, site] The share of the probability, the flux or the current that the edge makes."""
    model, solution = solved.chain.model, solved.solution
    edge, escape = solved.chain.at_edge(solution.probability), solution.escape.sum(axis=2)
    with np.errstate(over="ignore"):
        share = np.maximum(escape / smallest_current(solution)[:, None], edge * (escape > 0))
    for site in model.molecule_sites:
        # An electron that crosses a molecule uses two contacts, so the second busiest limits it.
        own = solution.activity[:, (model.device == site) & ~model.is_junction]
        through = np.sort(own, axis=1)[:, -2:][:, 0] if own.size else np.zeros(len(own))
        flux = solution.edge_flux[:, site]
        share[:, site] = np.maximum(
            edge[:, site], flux / np.where(through > 1e-280, through, np.inf)
        )
        # A long avalanche may end by way of a level that takes almost none of its hops. That
        # can matter only if enough of the excursions from the likeliest state get there.
        reached = flux > LADDER_SHARE * solution.rest_flux[:, site]
        rows = np.flatnonzero(reached & (through > 1e-280) & (share[:, site] <= LADDER_SHARE))
        if rows.size:
            points = Points(solved.numbers, solved.shift, solved.start)
            change = _change_without_edge(solved, site, points, rows, request)
            share[rows, site] = np.fmax(share[rows, site], change)
    return share


def _change_without_edge(
    solved: SolvedPoints, site: int, points: Points, rows: Integers, request: SteadyRequest
) -> Floats:
    """[row] The relative change of a molecule's currents when its top levels are taken away."""
    model, values = solved.chain.model, list(solved.chain.values)
    is_top = model.spectra[model.site_spectrum[site]].edge[values[site]]
    values[site] = values[site][~is_top | (values[site] == points.start[0, site])]
    request = dataclasses.replace(request, order=1, heat=False)
    shorter = solve_chain(problem_on(model, values, points.numbers), points.take(rows), request)
    own = model.device == site
    current = solved.solution.cumulants[rows, 0][:, own]
    change = np.abs(shorter.cumulants[:, 0, own] - current).max(axis=1)
    size = np.abs(current).max(axis=1)
    return change / np.where(size > 1e-280, size, np.inf)
