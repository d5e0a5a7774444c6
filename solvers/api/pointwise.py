"""The steady state at one point, from which the statistics and the evolution start."""

import dataclasses
from collections.abc import Callable

import numpy as np
import xarray as xr

from fcblock.errors import SolverError
from fcblock.model.model import Model
from solvers.equations.rates.agreement import agreed, by_class
from solvers.equations.rates.island_ranges import Piece, solve_pieces
from solvers.equations.rates.problem import AMBIGUOUS, OK, PARTIAL, Request
from solvers.execution.blocks import Variables, join, single
from solvers.execution.driver import part_of
from solvers.execution.executors import Progress
from solvers.linear.types import Floats


def stationary_piece(model: Model, voltages: Floats, request: Request) -> Piece:
    """The steady state at voltages [source], as a piece of one point."""
    (piece,) = solve_pieces(model.structure, model.numbers.at(voltages[None]), request)
    if piece.solution.failed[0]:
        raise SolverError(piece.solution.status[0].removeprefix("failed: "))
    return piece


def from_every_class(
    model: Model,
    voltages: Floats,
    request: Request,
    solve: Callable[[Piece, Progress], Variables],
    report: Progress,
    tolerance: float,
) -> Variables:
    """The variables that `solve` finds from the steady state, `status` and `truncation` included.

    If there are several steady states, it is given each, and what differs between them is NaN.
    """
    piece = stationary_piece(model, voltages, dataclasses.replace(request, every_class=True))
    if piece.solution.classes[0] is None:
        return solve(piece, report)
    each, starts = by_class(piece)
    count = len(each.rows)
    blocks = [
        single(index, solve(each.take([index]), part_of(report, index, count)))
        for index in range(count)
    ]
    variables, coords = join(blocks, count)
    found = {name: item[0] for name, item in agreed(variables, starts, tolerance).items()}
    status = min(block.status[0] for block in blocks)
    if status == OK:
        status = AMBIGUOUS if found["current"].isnull().any() else PARTIAL
    truncation = np.min([block.notes["truncation"][0] for block in blocks], axis=0)
    notes = {"status": xr.Variable((), status), "truncation": xr.Variable("site", truncation)}
    return found | coords | notes
