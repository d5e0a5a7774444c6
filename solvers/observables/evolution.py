"""The state and the currents against time."""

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
"""Output times times elements."""

_ROUNDED = Status(
    Verdict.INACCURATE,
    "rounding errors of the hops in opposite directions exceed rtol in `transferred`",
)


class Evolution(NamedTuple):
    """Each has the time as its first dimension."""

    times: Floats
    states: Floats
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
) -> Evolution:
    """From `state` at the start of the timeline. Give its `current` if that is known accurately."""
    if len(state) * len(times) > MAX_NUMBERS:
        raise InputError(
            f"{len(times):,} times of {len(state):,} states are more than {MAX_NUMBERS:,} "
            "numbers. Ask for fewer times."
        )
    transferred = rounding = np.zeros(len(timeline.model.contacts))
    now, wanted, rows = timeline.start, set(times.tolist()), []

    def note() -> None:
        if now in wanted:
            voltages = timeline.voltages(now)
            measured, activity = dynamics.at(voltages).meters @ state
            has_jumped = (voltages != timeline.voltages(now, before=True)).any()
            present = measured if has_jumped or current is None else current
            rows.append((now, state, voltages, present, activity, transferred, rounding))

    def report_time(_: float) -> None:
        report((now - timeline.start) / (timeline.end - timeline.start))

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
    return Evolution._make(np.array(column) for column in zip(*rows, strict=True))
