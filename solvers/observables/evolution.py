"""The state and the currents against time."""

from collections.abc import Callable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fcblock.errors import InputError
from fcblock.results.statistics import statistics_variables
from fcblock.results.variables import shared_variables
from solvers.equations.interface import Dynamics
from solvers.equations.timeline import Timeline
from solvers.execution.blocks import Answer
from solvers.execution.executors import Progress
from solvers.execution.status import OK, Status, Verdict
from solvers.linear.types import Floats

MAX_NUMBERS = 100_000_000
"""Output times, times the numbers that are kept of each state."""

_BATCH = 2_000_000  # Numbers.
_ROUNDED = Status(
    Verdict.INACCURATE,
    "rounding errors of the hops in opposite directions exceed rtol in `transferred`",
)


class Evolution(NamedTuple):
    """Each has the time as its first dimension."""

    times: Floats
    states: Floats
    """Or what was kept of them."""
    voltages: Floats
    """[time, source]"""
    current: Floats
    activity: Floats
    transferred: Floats
    """[time, contact] Since time zero."""
    rounding: Floats
    """[time, contact] What rounding errors may have added to `transferred`."""

    def answer(self, rtol: float) -> Answer:
        """What every equation gives."""
        variables = statistics_variables(time=self.times) | shared_variables(
            ("time",), current=self.current, transferred=self.transferred, activity=self.activity
        )
        is_rounded = (self.rounding > rtol * np.maximum(np.abs(self.transferred), 1)).any()
        return Answer(variables, _ROUNDED if is_rounded else OK)


def follow(
    dynamics: Dynamics,
    timeline: Timeline,
    state: Floats,
    times: Floats,
    report: Progress,
    current: Floats | None = None,
    keep: Callable[[Floats, Floats], Floats] = lambda states, _: states,
) -> Evolution:
    """From `state` at the start of the timeline. Give its `current` if that is known accurately.

    `keep` reduces states [time, element] at voltages [time, source] to what is needed of them.
    """
    transferred = rounding = np.zeros(len(timeline.model.contacts))
    now, wanted, rows = timeline.start, set(times.tolist()), []
    reached = now
    batch: list[tuple[Floats, Floats]] = []
    kept: list[Floats] = []

    def note() -> None:
        if now in wanted:
            voltages = timeline.voltages(now)
            measured, activity = dynamics.at(voltages).meters @ state
            has_jumped = (voltages != timeline.voltages(now, before=True)).any()
            present = measured if has_jumped or current is None else current
            rows.append((voltages, present, activity, transferred, rounding))
            batch.append((state, voltages))
            if len(batch) * len(state) > _BATCH or len(rows) == len(wanted):
                kept.append(keep(*map(np.array, zip(*batch, strict=True))))
                batch.clear()
                check_numbers(len(times), kept[0].shape[1])

    def report_time(fraction: float) -> None:
        nonlocal reached
        reached = max(reached, now, begin + fraction * (end - begin))
        report((reached - timeline.start) / (timeline.end - timeline.start))

    note()
    for begin, end in pairwise(np.union1d(timeline.cuts, [0.0])):
        stops = np.append(
            times[np.searchsorted(times, begin, "right") : times.searchsorted(end)], end
        )
        steps = dynamics.advance(timeline.stretch(begin), state, stops - begin, report_time)
        for stop, step in zip(stops, steps, strict=True):
            now, state, current = stop, step.state, step.current
            if begin >= 0:
                transferred, rounding = transferred + step.transferred, rounding + step.rounding
            note()
    columns = (np.array(column) for column in zip(*rows, strict=True))
    return Evolution(np.unique(times), np.concatenate(kept), *columns)


def check_numbers(times: int, numbers: int) -> None:
    if times * numbers > MAX_NUMBERS:
        raise InputError(
            f"{times:,} times with {numbers:,} probabilities each are more than {MAX_NUMBERS:,} "
            "numbers. Ask for fewer times."
        )
