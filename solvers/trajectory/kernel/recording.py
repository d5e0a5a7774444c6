"""Write a trajectory's samples and running totals. Recording never changes its course.

A *probe* is one recorded quantity. A *batch* is one of the equal spans of time whose scatter gives
the standard errors. A *stop* is a time at which a sample is due or a batch ends.
"""

import math

from fcblock.jit.subroutine import inlined, subroutine
from solvers.trajectory.kernel.layout import (
    BUFFER_FULL,
    FINISHED,
    HEAT,
    NONE,
    RUNNING,
    SIGNAL,
    SIGNAL_BEFORE,
    SITE_STATE,
    TRANSFERRED,
    Plan,
    Row,
    Scratch,
    State,
)
from solvers.trajectory.kernel.noise import shift_noise
from solvers.trajectory.kernel.voltages import mode_integral, signal_integral, signal_value


@inlined
def _transferred(state: State, contact: int) -> int:
    return state.hops[2 * contact + 1] - state.hops[2 * contact]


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
    row[0] = label
    for column in range(len(plan.probes)):
        probe = plan.probes[column]
        if probe.kind == TRANSFERRED:
            row[1 + column] = _transferred(state, probe.index)
        elif probe.kind == HEAT:
            row[1 + column] = state.heat[probe.index]
        elif probe.kind == SITE_STATE:
            row[1 + column] = state.sites[probe.index].state
        elif probe.kind == SIGNAL:
            row[1 + column] = signal_value(plan, state, probe.index, time)
    clock.rows += 1
    clock.work += len(plan.probes)
    if clock.rows == len(scratch.rows) and clock.status == RUNNING:
        clock.status = BUFFER_FULL


@subroutine
def _end_warmup(plan: Plan, state: State, time: float) -> None:
    for index in range(len(state.dwell)):
        state.dwell[index] = 0.0
    for index in range(len(state.heat)):
        state.hops[2 * index] = state.hops[2 * index + 1] = 0
        state.heat[index] = 0.0
    for index in range(len(state.sites)):
        state.sites[index].since = time
        state.omitted[index] = 0
    for index in range(len(state.modes)):
        state.modes[index].integral = 0.0
        state.modes[index].integral = -mode_integral(
            state.modes[index], plan.modes[index].decay, time
        )
    state.clock[0].events = 0


@subroutine
def _write_totals(plan: Plan, state: State, measured: float, time: float) -> None:
    """Transferred and heat by contact, ∫electrons and ∫vibrons by site, ∫signals, ∫observables."""
    clock = state.clock[0]
    totals, contacts, sites = state.totals[clock.batch], len(state.heat), len(state.sites)
    for contact in range(contacts):
        totals[contact] = _transferred(state, contact)
        totals[contacts + contact] = state.heat[contact]
    for block in plan.blocks:
        template = plan.templates[block.template]
        for local in range(template.site_count):
            index, kind = block.first_site + local, plan.template_sites[template.sites + local]
            site = state.sites[index]
            is_island = kind.first_level == NONE
            low = kind.start - clock.island_window if is_island else 0
            high = kind.start + clock.island_window + 1 if is_island else kind.level_count
            electrons = vibrons = 0.0
            for value in range(low, high):
                dwell = state.dwell[site.histogram + value]
                dwell += time - site.since if value == site.state else 0.0
                if is_island:
                    electrons += dwell * value
                else:
                    electrons += dwell * plan.levels[kind.first_level + value].electrons
                    vibrons += dwell * plan.levels[kind.first_level + value].vibrons
            totals[2 * contacts + index] = electrons
            totals[2 * contacts + sites + index] = vibrons
    for signal in range(len(plan.signals)):
        totals[2 * (contacts + sites) + signal] = signal_integral(
            plan, state, signal, time, measured
        )
    first = 2 * (contacts + sites) + len(plan.signals)
    for column in range(first, len(totals)):
        totals[column] = 0.0
    for row in plan.observed:
        site = state.sites[row.site]
        dwell = state.dwell[site.histogram + row.level]
        dwell += time - site.since if row.level == site.state else 0.0
        totals[first + row.column] += dwell * row.mean
    clock.work += len(state.dwell) // 4 + len(totals)


@inlined
def _due_times(state: State) -> tuple[float, float]:
    """The user's times of the next batch end and the next sample. Batch 0 ends the warm-up."""
    clock = state.clock[0]
    batch = clock.span * (clock.batch / (len(state.totals) - 1))
    if clock.batch == 0 or clock.sample >= clock.sample_count:
        return batch, math.inf
    return batch, min(clock.sample * clock.sample_interval, clock.duration)


@subroutine
def schedule_stop(state: State) -> None:
    clock = state.clock[0]
    batch, sample = _due_times(state)
    clock.next_stop = (min(batch, sample) - clock.origin) - clock.origin_rest


@subroutine
def make_stop(plan: Plan, state: State, scratch: Scratch) -> None:
    """Take the sample, or end the batch, that is due at `next_stop`."""
    clock = state.clock[0]
    batch, sample = _due_times(state)
    clock.now = clock.next_stop
    if sample <= batch:
        write_signals_before(plan, state, scratch)
        write_row(plan, state, scratch, sample, clock.now)
        clock.sample += 1
    else:
        if clock.batch == 0:
            _end_warmup(plan, state, clock.now)
        _write_totals(plan, state, batch, clock.now)
        if clock.batch == len(state.totals) - 1:
            clock.status = FINISHED
            return
        clock.batch += 1
    schedule_stop(state)


@subroutine
def move_origin(plan: Plan, state: State, shift: float) -> None:
    """Move the zero of time on by `shift`, so that short waits stay resolved in a long run."""
    clock: Row = state.clock[0]
    origin = clock.origin + shift  # Its rounding error is kept in `origin_rest`.
    absorbed = origin - clock.origin
    clock.origin_rest += (clock.origin - (origin - absorbed)) + (shift - absorbed)
    clock.origin = origin
    clock.now -= shift
    for site in state.sites:
        site.since -= shift
    for mode in state.modes:
        mode.since -= shift
    shift_noise(plan, state, shift)
    clock.work += len(state.sites) + len(state.modes)
    schedule_stop(state)
