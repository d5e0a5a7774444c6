"""What the general kernel adds to `bookkeeping`: the voltages that move between events.

Recording never changes the course of a run.
"""

from fcblock.jit.subroutine import subroutine
from solvers.trajectory.kernel import bookkeeping
from solvers.trajectory.kernel.layout import (
    FINISHED,
    SIGNAL,
    SIGNAL_BEFORE,
    SITE_STATE,
    Plan,
    Row,
    Scratch,
    State,
)
from solvers.trajectory.kernel.noise import shift_noise
from solvers.trajectory.kernel.voltages import mode_integral, signal_integral, signal_value


@subroutine
def write_signals_before(plan: Plan, state: State, scratch: Scratch) -> None:
    """Begin the next row with the voltages that an event is about to change."""
    clock = state.clock[0]
    for column in range(len(plan.probes)):
        probe = plan.probes[column]
        if probe.kind == SIGNAL_BEFORE:
            scratch.rows[clock.rows, 1 + column] = signal_value(plan, state, probe.index, clock.now)


@subroutine
def write_row(plan: Plan, state: State, scratch: Scratch, label: float, time: float) -> None:
    """Record the probes at the kernel's `time`, under the user's time `label`."""
    clock = state.clock[0]
    row = scratch.rows[clock.rows]
    for column in range(len(plan.probes)):
        probe = plan.probes[column]
        if probe.kind <= SITE_STATE:
            row[1 + column] = bookkeeping.common_probe(state, probe)
        elif probe.kind == SIGNAL:
            row[1 + column] = signal_value(plan, state, probe.index, time)
    bookkeeping.close_row(clock, scratch.rows, label)
    clock.work += len(plan.probes)


@subroutine
def _end_batch(plan: Plan, state: State, label: float) -> None:
    clock = state.clock[0]
    if clock.batch == 0:
        bookkeeping.forget_warmup(state)
        for index in range(len(state.omitted)):
            state.omitted[index] = 0
        for index in range(len(state.modes)):
            mode = state.modes[index]
            mode.integral = 0.0
            mode.integral = -mode_integral(mode, plan.modes[index].decay, clock.now)
    for block in plan.blocks:
        template = plan.templates[block.template]
        for local in range(template.site_count):
            kind = plan.template_sites[template.sites + local]
            bookkeeping.total_site(state, block.first_site + local, kind, plan.levels)
    for signal in range(len(plan.signals)):
        integral = signal_integral(plan, state, signal, clock.now, label)
        bookkeeping.total_integral(state, signal, integral)
    totals = state.totals[clock.batch]
    first = 2 * (len(state.heat) + len(state.sites)) + len(plan.signals)
    for column in range(first, len(totals)):
        totals[column] = 0.0
    for row in plan.observed:
        dwell = bookkeeping.time_in(state, state.sites[row.site], row.level)
        totals[first + row.column] += dwell * row.mean
    bookkeeping.close_batch(state)
    clock.work += len(state.dwell) // 4 + len(totals)


@subroutine
def schedule_stop(state: State) -> None:
    batch, sample = bookkeeping.due_times(state)
    state.clock[0].next_stop = bookkeeping.kernel_time(state.clock[0], min(batch, sample))


@subroutine
def make_stop(plan: Plan, state: State, scratch: Scratch) -> None:
    """Take the sample, or end the batch, that is due at `next_stop`."""
    clock = state.clock[0]
    batch, sample = bookkeeping.due_times(state)
    clock.now = clock.next_stop
    if sample <= batch:
        write_signals_before(plan, state, scratch)
        write_row(plan, state, scratch, sample, clock.now)
        clock.sample += 1
    else:
        _end_batch(plan, state, batch)
    if clock.status != FINISHED:
        schedule_stop(state)


@subroutine
def move_origin(plan: Plan, state: State, shift: float) -> None:
    """Move the zero of time on by `shift`, and with it all the times that the state holds."""
    clock: Row = state.clock[0]
    bookkeeping.shift_origin(clock, shift)
    clock.now -= shift
    for site in state.sites:
        site.since -= shift
    for mode in state.modes:
        mode.since -= shift
    shift_noise(plan, state, shift)
    clock.work += len(state.sites) + len(state.modes)
    schedule_stop(state)
