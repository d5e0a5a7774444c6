"""What all kernels do to keep a trajectory's clock, its record and its running totals.

A *probe* is one recorded quantity. A *batch* is one of the equal spans of time whose scatter gives
the standard errors. A *stop* is a time at which a sample is due or a batch ends. A row of the
totals holds the transferred charge and the heat by contact, ∫electrons and ∫vibrons by site, and
then whatever else the kernel integrates over time, with the observables last.

`state` is that of any kernel: these functions use only the arrays of `walker.common_state`.
"""

import math
from typing import Any

from fcblock.jit.subroutine import at, inlined
from solvers.trajectory.kernel.layout import (
    BUFFER_FULL,
    FINISHED,
    HEAT,
    RUNNING,
    TRANSFERRED,
    Row,
    Table,
)


@inlined
def kernel_time(clock: Row, time: float) -> float:
    """The user's `time`, counted from the clock's origin."""
    return (time - clock.origin) - clock.origin_rest


@inlined
def shift_origin(clock: Row, shift: float) -> None:
    """Move the zero of time on by `shift`, so that short waits stay resolved in a long run."""
    origin = clock.origin + shift  # Its rounding error is kept in `origin_rest`.
    absorbed = origin - clock.origin
    clock.origin_rest += (clock.origin - (origin - absorbed)) + (shift - absorbed)
    clock.origin = origin


@inlined
def due_times(state: Any) -> tuple[float, float]:
    """The user's times of the next batch end and the next sample. Batch 0 ends the warm-up."""
    clock = state.clock[0]
    batch = clock.span * (clock.batch / (len(state.totals) - 1))
    if clock.batch == 0 or clock.sample >= clock.sample_count:
        return batch, math.inf
    return batch, min(clock.sample * clock.sample_interval, clock.duration)


@inlined
def _transferred(state: Any, contact: int) -> int:
    return state.hops[2 * contact + 1] - state.hops[2 * contact]


@inlined
def common_probe(state: Any, probe: Row) -> float:
    """The value of a probe of the kind TRANSFERRED, HEAT or SITE_STATE."""
    if probe.kind == TRANSFERRED:
        return float(_transferred(state, probe.index))
    return state.heat[probe.index] if probe.kind == HEAT else float(state.sites[probe.index].state)


@inlined
def close_row(clock: Row, rows: Table, label: float) -> None:
    """Add the row whose probes were just written to the record, under the user's time `label`."""
    rows[clock.rows, 0] = label
    clock.rows += 1
    if clock.rows == len(rows) and clock.status == RUNNING:
        clock.status = BUFFER_FULL


@inlined
def forget_warmup(state: Any) -> None:
    for index in range(len(state.dwell)):
        state.dwell[index] = 0.0
    for index in range(len(state.heat)):
        state.hops[2 * index] = state.hops[2 * index + 1] = 0
        state.heat[index] = 0.0
    for site in state.sites:
        site.since = state.clock[0].now
    state.clock[0].events = 0


@inlined
def time_in(state: Any, site: Row, value: int) -> float:
    """How long a site has spent in one level, or with one charge."""
    so_far = state.clock[0].now - site.since if value == site.state else 0.0
    return state.dwell[site.histogram + value] + so_far


@inlined
def total_island(state: Any, index: int, start: int) -> None:
    """Write the total of an island that started with `start` electrons."""
    clock, site, electrons = state.clock[0], state.sites[index], 0.0
    dwell, first, present = state.dwell, site.histogram, site.state
    for value in range(start - clock.island_window, start + clock.island_window + 1):
        if at(dwell, first + value) or value == present:  # Most of the window is empty.
            electrons += time_in(state, site, value) * value
    state.totals[clock.batch, 2 * len(state.heat) + index] = electrons


@inlined
def total_site(state: Any, index: int, kind: Row, levels: Table) -> None:
    """Write the totals of an island or a molecule. `kind` is a `layout.TEMPLATE_SITE`."""
    if kind.first_level < 0:
        total_island(state, index, kind.start)
        return
    totals, electrons, vibrons = state.totals[state.clock[0].batch], 0.0, 0.0
    for value in range(kind.level_count):
        dwell = time_in(state, state.sites[index], value)
        electrons += dwell * levels[kind.first_level + value].electrons
        vibrons += dwell * levels[kind.first_level + value].vibrons
    totals[2 * len(state.heat) + index] = electrons
    totals[2 * len(state.heat) + len(state.sites) + index] = vibrons


@inlined
def total_integral(state: Any, index: int, value: float) -> None:
    """Write one of the kernel's own totals."""
    state.totals[state.clock[0].batch, 2 * (len(state.heat) + len(state.sites)) + index] = value


@inlined
def close_batch(state: Any) -> None:
    """Write the contacts' totals, after the others, and start the next batch or end the run."""
    clock, contacts = state.clock[0], len(state.heat)
    for contact in range(contacts):
        state.totals[clock.batch, contact] = _transferred(state, contact)
        state.totals[clock.batch, contacts + contact] = state.heat[contact]
    if clock.batch == len(state.totals) - 1:
        clock.status = FINISHED
    else:
        clock.batch += 1
