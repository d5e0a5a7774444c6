"""The stationary currents, and their cumulants."""

import numpy as np

from fcblock.results.variables import shared_variables, variable
from solvers.equations.interface import Equation
from solvers.execution.blocks import Variables
from solvers.linear.perturbation import cumulant_series
from solvers.linear.types import Floats

_POINT = ("point",)


def cumulants(equation: Equation, order: int) -> Floats:
    """[order, contact] Those per time of the electrons that each electrode gains."""
    jumps, found = equation.jumps(), np.zeros((order, equation.contact_count))

    def solve(right: Floats, _: Floats) -> tuple[Floats, Floats]:
        (future,) = equation.solve(0, right[None]).real
        return future - future @ equation.stationary * equation.trace, 0 * future

    for contact in range(equation.contact_count):
        own = [(int(n[contact]), matrix.T.dot) for n, matrix in jumps if n[contact]]
        series = cumulant_series(own, equation.trace, equation.stationary, solve, order)
        found[:, contact] = series[0]
    return found


def current_variables(
    cumulants: Floats, activity: Floats, residual: Floats, fano: Floats | None = None
) -> Variables:
    """From cumulants [point, order, contact]. Give `fano` if it is known better than from those."""
    current = cumulants[:, 0]
    variables = shared_variables(_POINT, current=current, activity=activity)
    if cumulants.shape[1] > 1:
        if fano is None:
            fano = cumulants[:, 1] / np.where(current != 0, np.abs(current), np.nan)
        variables |= shared_variables(_POINT, fano=fano)
    return variables | {
        "cumulant": variable(
            ("point", "order", "contact"),
            cumulants,
            "rate",
            "cumulant per time of the electrons gained by the electrode",
        ),
        "residual": variable(
            _POINT, residual, "number", "largest |inflow − outflow|/outflow of a state"
        ),
    }
