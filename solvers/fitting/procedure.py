"""A fit from start to end: search on a sample, refine on all the data, and report."""

import numpy as np

from fcblock.errors import SolverError
from solvers.fitting.data import Readings
from solvers.fitting.objective import GRID_STEP, STEP, Minimum, Objective
from solvers.fitting.preparation import FitProblem
from solvers.fitting.refinement import refine
from solvers.fitting.report import FitSummary
from solvers.fitting.search import search
from solvers.fitting.steps import Steps
from solvers.fitting.uncertainty import is_systematic, neighbour_correlation
from solvers.linear.types import Floats

_SETTINGS_PER_UNKNOWN = 24
_FEWEST_SETTINGS, _FEWEST_PER_SET = 96, 32
_CHECKED_SETTINGS = 2000


def run_fit(problem: FitProblem, effort: float, seed: int, steps: Steps) -> FitSummary:
    random, table, sets = np.random.default_rng(seed), problem.table, len(problem.sets)
    count = max(_FEWEST_SETTINGS, _SETTINGS_PER_UNKNOWN * len(problem.unknowns))
    rough = _rough(problem, table.thinned(max(count // sets, _FEWEST_PER_SET), random))
    minima, hits = [Minimum(problem.start, 0.0)], None
    if effort and problem.unknowns:
        check = _rough(problem, table.thinned(_CHECKED_SETTINGS // sets + 1, random))
        check = check.on(workers=steps.workers)

        def is_noise(place: Floats) -> bool:
            residuals = check.residuals(check.signals(place[None])[0])
            is_exact = bool(np.abs(residuals).max() < 0.01)
            return is_exact or not is_systematic(*neighbour_correlation(check.table, residuals))

        minima = search(rough, problem.start, problem.costly, effort, is_noise, random, steps)
        if not minima:
            raise SolverError(
                "The solver fails for every candidate within the bounds. Try solvers.steady_state "
                "at the data's points to see why."
            )
        hits = minima[0].hits
    objective, minima = refine(rough.on(workers=steps.workers), minima, table, random, steps)
    return FitSummary(problem, objective, minima, hits)


def _rough(problem: FitProblem, table: Readings) -> Objective:
    """No error counts as below 1% of the signal: far from the fit, the tails would mislead."""
    sigma = np.hypot(np.nan_to_num(table.error), table.spread() / 100)
    step = GRID_STEP if problem.has_wires else STEP
    return Objective(problem.instrument, problem.unknowns, problem.linear, table, sigma, True, step)
