"""From the minima on a sample to those on all the data, each data set weighted by its noise."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from fcblock.errors import SolverError
from solvers.fitting.data import Readings
from solvers.fitting.objective import Minimum, Objective
from solvers.fitting.search import merged
from solvers.fitting.steps import Steps
from solvers.fitting.unknowns import count_slots, values_at
from solvers.linear.types import Floats

NOISE_FLOOR = 1e-7
"""Of the signal. Smaller residuals are the solver's rounding, not the data's noise."""

_MOST_MINIMA = 4
_MIDDLE_SIZE = 1500
"""Settings. Large maps are first refined on so many."""
_MOST_PHASES = 128
_EVALUATIONS = 60
_SMALLEST_GAIN = 0.01
"""In χ². A step that gains so little has moved no parameter by more than a tenth of its error."""
_SMALLEST_SHARE = 2e-5
"""Of χ². Only a model that misfits a large map creeps on in such steps."""
_REWEIGHTINGS = 4


def refine(
    rough: Objective,
    minima: Sequence[Minimum],
    table: Readings,
    random: np.random.Generator,
    steps: Steps,
) -> tuple[Objective, list[Minimum]]:
    """The objective on the whole `table`, and its minima, the best first."""
    tables, objective = [table], rough
    if len(table.owner) > 3 * _MIDDLE_SIZE:
        tables.insert(0, table.thinned(max(100, _MIDDLE_SIZE // (table.owner.max() + 1)), random))
    for part in tables:
        minima = _contenders(minima, len(objective.sigma))
        objective = _weighted(objective, part, minima[0].place)
        for _ in range(_REWEIGHTINGS):
            until = steps.done + (0.95 - steps.done) * (0.8 if part is table else 0.3)
            tolerance = max(_SMALLEST_GAIN / len(part.value), _SMALLEST_SHARE)
            starts = [each.place for each in minima]
            found = steps.run(functools.partial(_descend, tolerance), objective, starts, until)
            minima = merged(
                [Minimum(*each) for each in found], near=1e-3 if part is table else 1e-2
            )
            if not minima:
                raise SolverError(
                    "The solver fails at some of the data's points for every fit that was found. "
                    "Narrow the bounds, and try solvers.steady_state at those points."
                )
            steps.best, before = minima[0], objective
            objective = _weighted(before, part, minima[0].place)
            change = objective.sigma / before.sigma
            is_resolved = objective.instrument.phases <= before.instrument.phases + 1
            if change.max() < 1.05 * change.min() and is_resolved:
                minima = [m._replace(cost=m.cost / np.mean(change**2)) for m in minima]
                break
            minima = _contenders(minima, len(part.value))
    return objective, list(minima)


def _contenders(minima: Sequence[Minimum], readings: int) -> list[Minimum]:
    """Those that more data, or a more patient descent, might show to be the best."""
    limit = minima[0].cost * (1.02 + 50 / readings) + 9 * (minima[0].cost < readings)
    return [each for each in minima[:_MOST_MINIMA] if each.cost <= limit]


def _descend(tolerance: float, objective: Objective, start: Floats) -> list:
    return list(objective.descend(start, tolerance, _EVALUATIONS)[:3])


def _weighted(objective: Objective, table: Readings, place: Floats) -> Objective:
    """Where errors are unknown, they are the scatter of each data set about the model."""
    values = values_at(objective.unknowns, place)
    instrument = objective.instrument.tuned(values, table, _MOST_PHASES)
    is_known, spread = np.isfinite(table.error), table.spread()
    sigma = objective.sigma if table is objective.table else spread / 100
    sigma = np.where(is_known, table.error, sigma)
    objective = dataclasses.replace(
        objective, instrument=instrument, table=table, sigma=sigma, is_soft=False
    )
    if is_known.all():
        return objective
    misfit = objective.model(objective.signals(place[None])[0])[0] - table.value
    owner, slots = table.reading_owner, len(place) + count_slots(objective.linear.unknowns)
    freedom = np.bincount(owner) * max(1 - slots / len(owner), 1 / len(owner))
    scatter = np.sqrt(np.bincount(owner, misfit**2) / freedom)[owner]
    sigma = np.where(is_known, sigma, np.fmax(scatter, NOISE_FLOOR * spread))
    return dataclasses.replace(objective, sigma=sigma)
