"""What the array kernel adds to `bookkeeping`: potentials, and samples of the rates.

Recording never changes the course of a run.
"""

import math

import numpy as np

from fcblock.jit.subroutine import inlined, subroutine
from fcblock.rates.laws import rate_of
from solvers.trajectory.arrays.bounds import drop_across, find_potentials
from solvers.trajectory.arrays.drives import driven_drop
from solvers.trajectory.arrays.layout import POTENTIAL, Plan, Scratch, State
from solvers.trajectory.kernel import bookkeeping
from solvers.trajectory.kernel.layout import FINISHED

_GOLDEN = (math.sqrt(5) - 1) / 2
_FINEST_STEP = 2.0**-40


@subroutine
def write_row(plan: Plan, state: State, scratch: Scratch, label: float) -> None:
    """Record the probes under the user's time `label`."""
    clock = state.clock[0]
    row = scratch.rows[clock.rows]
    if plan.settings[0].records_potentials:
        find_potentials(plan, state, scratch, False)
    for column, probe in enumerate(plan.probes):
        if probe.kind == POTENTIAL:
            row[1 + column] = scratch.potentials[probe.index]
        else:
            row[1 + column] = bookkeeping.common_probe(state, probe)
    bookkeeping.close_row(clock, scratch.rows, label)
    clock.work += len(plan.probes) // 8


@subroutine
def _present_rates(plan: Plan, state: State, scratch: Scratch, index: int) -> tuple[float, float]:
    """A junction's forward and backward rate, after `find_potentials`."""
    junction = plan.junctions[index]
    drop = drop_across(scratch, junction) + driven_drop(plan, state, index)
    forward = rate_of(plan.laws, junction.law, junction.charging - drop)
    backward = rate_of(plan.laws, junction.law, junction.charging + drop)
    return junction.conductance * forward, junction.conductance * backward


@subroutine
def _sample_rates(plan: Plan, state: State, scratch: Scratch, time: float, limit: float) -> None:
    """Let the net rates at the user's `time` stand for all the time since their last sample."""
    clock, bounds = state.clock[0], state.bounds[0]
    step = max(plan.settings[0].rate_interval, time * _FINEST_STEP)
    bounds.rate_samples += 1
    if len(plan.shapes):  # Uneven steps cannot keep in time with a waveform.
        step *= 0.5 + (bounds.rate_samples % 2**20) ** 2 * _GOLDEN % 1
    else:  # Until the next proposal, every sample would be the same as this one.
        time += step * np.floor(min(clock.due - clock.now, limit - time) / step)
    find_potentials(plan, state, scratch, False)
    for index in range(len(state.expected)):
        forward, backward = _present_rates(plan, state, scratch, index)
        state.expected[index] += (forward - backward) * (time - bounds.rates_sampled)
    bounds.rates_sampled, bounds.rates_due = time, time + step
    clock.work += 4 * len(state.expected)


@subroutine
def _is_stuck(plan: Plan, state: State, scratch: Scratch) -> bool:
    """Whether the waveforms have ended and every rate is zero, which the weights do not tell."""
    for index, shape in enumerate(plan.shapes):
        if shape.corners_end == shape.corners or state.shapes[index].corner < shape.corners_end:
            return False
    find_potentials(plan, state, scratch, False)
    for index in range(len(state.heat)):
        forward, backward = _present_rates(plan, state, scratch, index)
        if forward + backward > 0:
            return False
    return True


@subroutine
def _end_batch(plan: Plan, state: State, scratch: Scratch) -> None:
    clock = state.clock[0]
    if clock.batch == 0:
        bookkeeping.forget_warmup(state)
    for index, start in enumerate(plan.start_sites):
        bookkeeping.total_island(state, index, start)
    for index, expected in enumerate(state.expected):
        bookkeeping.total_integral(state, index, expected)
    bookkeeping.close_batch(state)
    clock.work += len(state.dwell) // 32
    if clock.status == FINISHED:
        state.bounds[0].is_stuck = _is_stuck(plan, state, scratch)


@inlined
def next_stop(state: State) -> float:
    batch, sample = bookkeeping.due_times(state)
    return bookkeeping.kernel_time(state.clock[0], min(batch, sample, state.bounds[0].rates_due))


@subroutine
def make_stop(plan: Plan, state: State, scratch: Scratch) -> None:
    """Take the sample of the record or of the rates, or end the batch, that is due now."""
    (batch, sample), rates = bookkeeping.due_times(state), state.bounds[0].rates_due
    if sample <= min(batch, rates):
        write_row(plan, state, scratch, sample)
        state.clock[0].sample += 1
        return
    if len(state.expected):
        _sample_rates(plan, state, scratch, min(batch, rates), batch)
    if batch <= rates:
        _end_batch(plan, state, scratch)
