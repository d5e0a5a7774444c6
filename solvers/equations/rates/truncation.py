"""How much the edge of the kept states matters to a steady state."""

import dataclasses

import numpy as np

from fcblock.results.doubts import LADDER_SHARE
from solvers.equations.rates.dispatch import solve_chain
from solvers.equations.rates.island_ranges import Piece, smallest_current
from solvers.equations.rates.problem import Points, Request, problem_on
from solvers.linear.types import Floats, Integers


def edge_shares(piece: Piece, request: Request) -> Floats:
    """[point, site] The share of the probability, the flux or the current that the edge makes."""
    model, solution = piece.chain.model, piece.solution
    edge, escape = piece.chain.at_edge(solution.probability), solution.escape.sum(axis=2)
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
            points = Points(piece.numbers, piece.shift, piece.start)
            change = _change_without_edge(piece, site, points, rows, request)
            share[rows, site] = np.fmax(share[rows, site], change)
    return share


def _change_without_edge(
    piece: Piece, site: int, points: Points, rows: Integers, request: Request
) -> Floats:
    """[row] The relative change of a molecule's currents when its top levels are taken away."""
    model, values = piece.chain.model, list(piece.chain.values)
    is_top = model.spectra[model.site_spectrum[site]].edge[values[site]]
    values[site] = values[site][~is_top | (values[site] == points.start[0, site])]
    request = dataclasses.replace(request, order=1, heat=False)
    shorter = solve_chain(problem_on(model, values, points.numbers), points.take(rows), request)
    own = model.device == site
    current = piece.solution.cumulants[rows, 0][:, own]
    change = np.abs(shorter.cumulants[:, 0, own] - current).max(axis=1)
    size = np.abs(current).max(axis=1)
    return change / np.where(size > 1e-280, size, np.inf)
