"""Quantum jumps: a pure state decays under H − (i/2) Σ L†L until its norm meets a random number.

The state always lies in one block, where it is a sum of decaying modes. So it is known at any time
without steps, and the time of the next jump is the root of one equation.
"""

import math

import numpy as np

from fcblock.jit import lean
from fcblock.jit.pointer import pointer_to
from fcblock.jit.subroutine import at, inlined, subroutine
from solvers.trajectory.jumps.layout import VIBRONS, BlockTables, Plan, Scratch, State
from solvers.trajectory.kernel import bookkeeping
from solvers.trajectory.kernel.layout import BAD_RATE, NONE, RUNNING, WINDOW_FULL, Row, Table
from solvers.trajectory.kernel.rng import (
    exponential,
    next_uniform,
    read_words,
    uniform,
    write_words,
)

_TOLERANCE = 1e-5  # Of the last step of Newton's method, which leaves about its square.


@inlined
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inlined
def _scaled(z: complex, factor: float) -> complex:
    """numba would first make the factor complex, and multiply twice as often."""
    return complex(z.real * factor, z.imag * factor)


@inlined
def _overlap(a: complex, b: complex) -> float:
    return a.real * b.real + a.imag * b.imag


@inlined
def _decompose(tables: BlockTables, state: State, scratch: Scratch, block: Row) -> None:
    inverse, vector, weights, size = tables.inverse, state.vector, scratch.weights, block.size
    for mode in range(size):
        value, first = 0j, block.square + mode * size
        for row in range(size):
            value += at(inverse, first + row) * vector[row]
        weights[mode] = value


@inlined
def _evolve(
    tables: BlockTables, scratch: Scratch, block: Row, elapsed: float
) -> tuple[float, float]:
    """Fill in `evolved`. Returns its squared norm, and the rate at which that falls."""
    growth, modes = tables.growth, tables.modes
    weights, terms, evolved = scratch.weights, scratch.terms, scratch.evolved
    size, first, norm, loss = block.size, block.square, 0.0, 0.0
    for mode in range(size):
        rate = at(growth, block.rows + mode)
        term, angle = weights[mode], rate.imag * elapsed
        if angle:
            term *= complex(math.cos(angle), math.sin(angle))
        term = _scaled(term, math.exp(rate.real * elapsed))
        terms[0, mode], terms[1, mode] = term, term * rate
    for row in range(size):
        value = slope = 0j
        for mode in range(size):
            element = at(modes, first + row * size + mode)
            value += element * terms[0, mode]
            slope += element * terms[1, mode]
        evolved[row] = value
        norm += _square(value)
        loss -= 2 * _overlap(value, slope)
    return norm, loss


@inlined
def _wait(
    tables: BlockTables, scratch: Scratch, block: Row, target: float, horizon: float
) -> float:
    """When the squared norm has fallen to exp(−target), or infinity if not within `horizon`."""
    growth, rate, total = tables.growth, 0.0, 0.0
    for mode in range(block.size):
        rate -= 2 * at(growth, block.rows + mode).real * _square(scratch.weights[mode])
        total += _square(scratch.weights[mode])
    if block.size == 1 or not rate > 0:
        return target * total / rate if rate > 0 else math.inf
    low, high, time = 0.0, math.inf, min(target * total / rate, horizon)
    step = earlier = math.inf
    while True:  # Newton's method, or bisection wherever that is not converging.
        norm, loss = _evolve(tables, scratch, block, time)
        excess = -math.log(norm) - target
        if excess < 0 and time == horizon:
            return math.inf
        low, high = (time, high) if excess < 0 else (low, time)
        guess = time - excess * norm / loss
        if abs(excess) < _TOLERANCE * target and abs(guess - time) < _TOLERANCE * time:
            return guess
        if excess == 0 or high - low <= 1e-15 * low:
            return time
        if high == math.inf:
            guess = min(guess if time < guess < 8 * time else 8 * time, horizon)
        elif not (low < guess < high and abs(guess - time) < earlier / 2):
            guess = (low + high) / 2
        earlier, step, time = step, abs(guess - time), guess


@inlined
def _choose(tables: BlockTables, scratch: Scratch, block: Row, share: float) -> int:
    """The operator at this share of the total rate out of `evolved`, or NONE if there is none."""
    size, count, total = block.size, block.operators_end - block.operators, 0.0
    amplitudes, evolved, chances = tables.amplitudes, scratch.evolved, scratch.chances
    for index in range(count):
        operator = at(tables.operators, block.operators + index)
        for final in range(operator.size):
            value, first = 0j, operator.matrix + final * size
            for initial in range(size):
                value += at(amplitudes, first + initial) * evolved[initial]
            total += _square(value)
        chances[index] = total
    for index in range(count):
        if share * total < chances[index]:
            return block.operators + index
    return NONE


@inlined
def _apply(tables: BlockTables, state: State, scratch: Scratch, block: Row, operator: Row) -> float:
    """Act on `evolved`, to give the new state. Returns the heat released."""
    size, norm, heat = block.size, 0.0, 0.0
    amplitudes, costs, evolved = tables.amplitudes, tables.costs, scratch.evolved
    for final in range(operator.size):
        value = paid = 0j
        for initial in range(size):
            element = operator.matrix + final * size + initial
            term = at(amplitudes, element) * evolved[initial]
            value += term
            paid += _scaled(term, at(costs, element))
        state.vector[final] = value
        norm += _square(value)
        heat -= _overlap(value, paid)
    scale = 1 / math.sqrt(norm)
    for final in range(operator.size):
        state.vector[final] = _scaled(state.vector[final], scale)
    return heat / norm


@inlined
def _enter(plan: Plan, tables: BlockTables, state: State, scratch: Scratch, slot: int) -> None:
    clock, first = state.clock[0], np.uint64(at(tables.blocks, slot).rows)
    scratch.place[0].slot = slot
    for index in range(len(state.sites)):
        site, kind = state.sites[index], plan.sites[index]
        site.state = tables.states[first, index]
        state.key[index] = tables.keys[np.uint64(slot), index]
        if kind.first_level == NONE and abs(site.state - kind.start) >= clock.island_window:
            clock.status = WINDOW_FULL


@inlined
def _jump(plan: Plan, tables: BlockTables, state: State, scratch: Scratch, block: Row) -> None:
    """Make the jump that is due. If its end has no slot, leave the state as it is."""
    clock = state.clock[0]
    if block.size > 1:
        _evolve(tables, scratch, block, clock.due)
    else:
        scratch.evolved[0] = 1
    share, words = next_uniform(read_words(state.rng))
    chosen = _choose(tables, scratch, block, share)
    if chosen == NONE:
        clock.status = BAD_RATE
        return
    operator = at(tables.operators, chosen)
    if operator.final == NONE:
        scratch.place[0].wanted = chosen
        return
    write_words(state.rng, words)
    heat = _apply(tables, state, scratch, block, operator)
    _enter(plan, tables, state, scratch, operator.final)
    bookkeeping.shift_origin(clock, clock.due)
    clock.now, clock.due = 0.0, -1.0
    clock.events += 1
    if operator.move != NONE:
        state.hops[np.uint64(operator.move)] += 1
        state.heat[np.uint64(operator.move >> 1)] += heat
    if plan.settings[0].record_events and clock.batch > 0:
        _write_row(plan, tables, state, scratch, clock.origin + clock.origin_rest, state.vector)


@inlined
def _stay(plan: Plan, tables: BlockTables, state: State, scratch: Scratch, until: float) -> None:
    """Add the time from now `until` then to the averages."""
    clock, block = state.clock[0], at(tables.blocks, scratch.place[0].slot)
    span, by_rows, norm = until - clock.now, plan.settings[0].tells_rows_apart, 1.0
    if by_rows:  # The state at one random instant gives the time average without bias.
        norm = _evolve(tables, scratch, block, clock.now + uniform(state.rng) * span)[0]
    for index in range(len(state.sites)):
        site = state.sites[index]
        if not by_rows or plan.sites[index].first_level == NONE:
            state.dwell[np.uint64(site.histogram + site.state)] += span
            continue
        for row in range(block.size):
            level = tables.states[np.uint64(block.rows + row), index]
            share = _square(scratch.evolved[row]) / norm
            state.dwell[np.uint64(site.histogram + level)] += span * share
    for index in range(len(state.expected)):
        state.expected[index] += span * _expectation(tables, scratch, block, index) / norm
    clock.now = until


@subroutine
def _expectation(tables: BlockTables, scratch: Scratch, block: Row, index: int) -> float:
    vector, total = scratch.evolved, 0.0
    for row in range(block.size):
        value, first = 0j, block.square + row * block.size
        for column in range(block.size):
            value += tables.observables[first + column, index] * vector[column]
        total += _overlap(vector[row], value)
    return total


@subroutine
def _write_row(
    plan: Plan, tables: BlockTables, state: State, scratch: Scratch, label: float, vector: Table
) -> None:
    """Record the probes under the user's time `label`, with the molecules in the state `vector`."""
    clock, block = state.clock[0], tables.blocks[scratch.place[0].slot]
    for column, probe in enumerate(plan.probes):
        if probe.kind == VIBRONS:
            first, vibrons, norm = plan.sites[probe.index].first_level, 0.0, 0.0
            for row in range(block.size):
                level = plan.levels[first + tables.states[block.rows + row, probe.index]]
                vibrons += level.vibrons * _square(vector[row])
                norm += _square(vector[row])
            scratch.rows[clock.rows, 1 + column] = vibrons / norm
        else:
            scratch.rows[clock.rows, 1 + column] = bookkeeping.common_probe(state, probe)
    bookkeeping.close_row(clock, scratch.rows, label)


@subroutine
def _end_batch(plan: Plan, state: State) -> None:
    if state.clock[0].batch == 0:
        bookkeeping.forget_warmup(state)
        for index in range(len(state.expected)):
            state.expected[index] = 0.0
    for index, site in enumerate(state.sites):
        site.since = state.clock[0].now  # `dwell` is up to date.
        bookkeeping.total_site(state, index, plan.sites[index], plan.levels)
    for index, expected in enumerate(state.expected):
        bookkeeping.total_integral(state, index, expected)
    bookkeeping.close_batch(state)


@lean
def advance(arrays: tuple[Plan, BlockTables, State, Scratch], work: int) -> None:
    """Run until the status changes, for about `work`, or until an operator is `wanted`."""
    plan, tables = pointer_to(arrays[0]), pointer_to(arrays[1])
    state, scratch = pointer_to(arrays[2]), pointer_to(arrays[3])
    clock, place, has_jumped = state.clock[0], scratch.place[0], True
    clock.work, (batch, sample) = 0, bookkeeping.due_times(state)
    while clock.status == RUNNING and clock.work < work and place.wanted == NONE:
        block = at(tables.blocks, place.slot)
        clock.work += 20 + block.size**2
        if has_jumped:
            _decompose(tables, state, scratch, block)
        if clock.due < 0:
            horizon = max(bookkeeping.kernel_time(clock, clock.duration), 0.0)
            clock.due = _wait(tables, scratch, block, exponential(state.rng), horizon)
        stop = max(bookkeeping.kernel_time(clock, min(batch, sample)), clock.now)
        has_jumped = clock.due < stop
        # A jump that had to wait for the tables has been counted up to, and must draw no more.
        if clock.now < clock.due if has_jumped else batch < sample:
            _stay(plan, tables, state, scratch, min(clock.due, stop))
        if has_jumped:
            _jump(plan, tables, state, scratch, block)
            continue
        if batch < sample:
            _end_batch(plan, state)
        else:
            _evolve(tables, scratch, block, stop)
            _write_row(plan, tables, state, scratch, sample, scratch.evolved)
            clock.sample += 1
        batch, sample = bookkeeping.due_times(state)
