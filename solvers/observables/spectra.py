"""The spectra of the currents' fluctuations in the stationary state."""

from collections.abc import Sequence

import numpy as np

from fcblock.errors import SolverError
from fcblock.results.statistics import spectrum_variables, statistics_variables
from solvers.equations.interface import Complexes, Equation
from solvers.execution.blocks import Answer
from solvers.execution.executors import Progress
from solvers.execution.status import OK, Status, Verdict
from solvers.linear.types import Floats


def spectrum(
    equation: Equation, contacts: Sequence[int], omega: Floats, report: Progress
) -> tuple[Complexes, Floats]:
    """[contact, other contact, omega] S_ab, and [contact, omega] the rounding error of S_aa.

    Each jump adds to the Fourier transform of a current both at once and by changing its future.
    """
    values = np.empty((len(contacts), len(contacts), len(omega)), dtype=complex)
    errors = np.empty(values.shape[1:])
    for index, frequency in enumerate(omega):
        report(index / len(omega))
        s = complex(0, -frequency)
        future = equation.solve(s, equation.ammeters(s, contacts))
        values[..., index], errors[:, index] = equation.covariance(future, contacts)
    return 2 * values, 2 * errors


def noise(omega: Floats, equation: Equation, contacts: Sequence[int], report: Progress) -> Answer:
    values, errors = spectrum(equation, contacts, omega, report)
    own = np.abs(np.einsum("aaw->aw", values))
    if not (is_finite := np.isfinite(own).all(axis=0)).all():
        raise SolverError(
            f"The noise at omega = {omega[~is_finite][0]:.3g} (reduced units) overflows, because "
            "the rates span too many orders of magnitude. Try other frequencies."
        )
    status = OK
    if not (errors <= equation.noise_tolerance * own).all():
        status = Status(
            Verdict.INACCURATE,
            "rounding errors of the hops in opposite directions may exceed "
            f"{equation.noise_tolerance:g} of the noise",
        )
    return Answer(statistics_variables(omega=omega) | spectrum_variables(values), status)
