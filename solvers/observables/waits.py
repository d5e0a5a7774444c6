"""The distribution of the time from one hop through a contact to the next."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fcblock.results.statistics import statistics_variables
from solvers.equations.interface import Equation
from solvers.execution.blocks import Answer
from solvers.execution.executors import Progress, part_of
from solvers.execution.status import OK, Status, Verdict
from solvers.linear.types import Floats
from solvers.observables.evolution import check_numbers

NEGATIVE = Status(
    Verdict.UNPHYSICAL,
    "this equation gives a negative probability, which is left as it is. Lower gamma, or use "
    'approach="lindblad"',
)


def waiting_times(
    times: Floats, direction: int, equation: Equation, contacts: Sequence[int], report: Progress
) -> Answer:
    """Hops count if they have this `direction`, or for 0, either."""
    check_numbers(len(times), equation.size)
    results = [
        _distribution(equation, contact, direction, times, part_of(report, index, len(contacts)))
        for index, contact in enumerate(contacts)
    ]
    density, survival, mean = (np.array(parts) for parts in zip(*results, strict=True))
    variables = statistics_variables(
        time=times, waiting_density=density, waiting_survival=survival, mean_waiting_time=mean
    )
    floor = -equation.resolution
    is_negative = (density * mean[:, None] < floor).any() or (survival < floor).any()
    return Answer(variables, NEGATIVE if is_negative or (mean < 0).any() else OK)


def _distribution(
    equation: Equation, contact: int, direction: int, times: Floats, report: Progress
) -> tuple[Floats, Floats, float]:
    """The density [time] of the wait, P(wait > time), and the mean."""

    def is_counted(counts: Floats) -> Any:
        own = counts[..., contact]
        return own * direction > 0 if direction else own != 0

    after_hop, hop_rate = equation.arrivals(is_counted)
    frequency = float(equation.trace @ after_hop)
    if frequency == 0:  # There is never a hop to wait from.
        return np.full(len(times), np.nan), np.full(len(times), np.nan), math.inf
    states, ended = equation.propagate_until(is_counted, after_hop / frequency, times, report)
    waiting = states @ equation.trace
    return states @ hop_rate, waiting / (waiting + ended), 1 / frequency
