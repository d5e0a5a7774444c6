"""The stationary variables of many points that share a structure."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np

from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.results.variables import variable
from solvers.equations.rates.agreement import described
from solvers.equations.rates.build import TooLargeError
from solvers.equations.rates.island_ranges import solve_pieces
from solvers.equations.rates.problem import OK, PARTIAL, Request
from solvers.equations.rates.variables import Block
from solvers.linear.types import Floats
from solvers.observables.conductance import UNEVEN, differentiate


def solve_points(
    model: Structure,
    points: np.ndarray,
    numbers: Numbers,
    direction: Floats | None,
    request: Request,
) -> Iterator[Block]:
    try:
        pieces = list(solve_pieces(model, numbers, request))
    except TooLargeError as error:
        if len(points) == 1:
            yield Block(points, np.array([f"failed: {error}"], dtype=object), {})
            return
        for half in np.array_split(np.arange(len(points)), 2):  # Some points may need fewer.
            along = None if direction is None else direction[half]
            yield from solve_points(model, points[half], numbers.take(half), along, request)
        return
    if direction is not None:
        currents = functools.partial(_currents, model, numbers, request)
        kT = numbers.temperatures(model.conducts)[0]
        slope, smooth = differentiate(currents, numbers.voltages, direction, kT)
    for rows, block in (found for piece in pieces for found in described(piece, points, request)):
        if direction is not None:
            block.variables["conductance"] = variable(
                ("point", "contact"), slope[rows], "conductance", "differential conductance"
            )
            block.status[~smooth[rows] & _is_sound(block.status)] = UNEVEN
        yield block


def _is_sound(status: np.ndarray) -> np.ndarray:
    return (status == OK) | (status == PARTIAL)


def _currents(model: Structure, numbers: Numbers, request: Request, voltages: Floats) -> Floats:
    """[point, contact] NaN where they are not accurate."""
    currents = np.full((len(voltages), len(model.contacts)), np.nan)
    try:
        for piece in solve_pieces(
            model, numbers.at(voltages), dataclasses.replace(request, order=1, heat=False)
        ):
            good = _is_sound(piece.solution.status)
            currents[piece.rows[good]] = piece.solution.cumulants[good, 0]
    except TooLargeError:
        pass  # The status then says that the conductance is missing.
    return currents
