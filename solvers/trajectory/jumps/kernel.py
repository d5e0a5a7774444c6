"""Quantum jumps: a pure state decays under H − (i/2) Σ L†L until its norm meets a random number.

The state always lies in one block, where it is a sum of decaying modes. So it is known at any time
without steps, and the time of the next jump is the root of one equation.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.jit import inline, lean
from solvers.linear.types import Floats, Integers
from solvers.trajectory.kernel.rng import exponential, uniform

Complexes = NDArray[np.complex128]

CLOCK = np.dtype(
    [
        ("now", "f8"),
        ("since", "f8"),  # The time of the last jump.
        ("wait", "f8"),  # From then to the next one. Negative until it is drawn.
        ("block", "i8"),
        ("batch", "i8"),  # Batch 0 is the warm-up.
        ("sample", "i8"),
        ("events", "i8"),
    ],
    align=True,
)
_TOLERANCE = 1e-5  # Of the last step of Newton's method, which leaves about its square.


class Tables(NamedTuple):
    """One molecule at one point. Matrices are padded to the size of the largest block."""

    size: Integers
    """[block]"""
    electrons: Floats
    """[block]"""
    level: Integers
    """[block, row]"""
    vibrons: Floats
    """[block, row]"""
    observables: Complexes
    """[block, observable, row, row]"""
    growth: Complexes
    """[block, mode] Each mode goes as exp(growth · t). The first does not oscillate."""
    modes: Complexes
    """[block, row, mode]"""
    inverse: Complexes
    """[block, mode, row]"""
    first: Integers
    """[block + 1] Where its jump operators start."""
    final: Integers
    """[operator] A block."""
    contact: Integers
    """[operator] Unused for a bath, whose direction is 0."""
    direction: Integers
    operators: Complexes
    """[operator, f, i]"""
    costs: Floats
    """[operator, f, i]"""


class Schedule(NamedTuple):
    edges: Floats
    """[batch] When each ends."""
    interval: float
    samples: int
    record_events: bool
    has_ladder: bool
    """Whether the rows within a block are worth telling apart."""


class State(NamedTuple):
    clock: NDArray[np.void]
    rng: NDArray[np.uint64]
    weights: Complexes
    """[mode] The state just after the last jump, of norm one."""
    counts: Floats
    """[batch, 3, contact] The charge transferred, the heat and the hops in each batch."""
    dwell: Floats
    """[batch, level] And after the levels, the integral of each observable."""
    totals: Floats
    """[2, contact] The charge and the heat since time zero."""


@inline
def _square(z: complex) -> float:
    return z.real * z.real + z.imag * z.imag


@inline
def _evolve(
    tables: Tables, block: int, weights: Complexes, elapsed: float, work: Complexes
) -> tuple[float, float]:
    """Put the state into work[0]. Returns its squared norm, and the rate at which that falls."""
    size, norm, loss = tables.size[block], 0.0, 0.0
    for mode in range(size):
        power = tables.growth[block, mode] * elapsed
        turn = complex(math.cos(power.imag), math.sin(power.imag)) if mode else 1 + 0j
        work[1, mode] = weights[mode] * turn * math.exp(power.real)
        work[2, mode] = work[1, mode] * tables.growth[block, mode]
    for row in range(size):
        value = slope = 0j
        for mode in range(size):
            value += tables.modes[block, row, mode] * work[1, mode]
            slope += tables.modes[block, row, mode] * work[2, mode]
        work[0, row] = value
        norm += _square(value)
        loss -= 2 * (value.real * slope.real + value.imag * slope.imag)
    return norm, loss


@inline
def _wait(
    tables: Tables, block: int, weights: Complexes, target: float, horizon: float, work: Complexes
) -> float:
    """When the squared norm has fallen to exp(−target), or infinity if not within `horizon`."""
    rate = total = 0.0
    for mode in range(tables.size[block]):
        rate -= 2 * tables.growth[block, mode].real * _square(weights[mode])
        total += _square(weights[mode])
    if tables.size[block] == 1 or not rate > 0:
        return target * total / rate if rate > 0 else math.inf
    low, high, time = 0.0, math.inf, min(target * total / rate, horizon)
    step = earlier = math.inf
    while True:  # Newton's method, or bisection wherever that is not converging.
        norm, loss = _evolve(tables, block, weights, time, work)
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


@inline
def _jump(
    tables: Tables, block: int, state: State, work: Complexes, chances: Floats
) -> tuple[int, float]:
    """Apply an operator to work[0], chosen by its rate. Returns it, and the heat released."""
    first, end, size, total = tables.first[block], tables.first[block + 1], tables.size[block], 0.0
    for k in range(first, end):
        for f in range(tables.size[tables.final[k]]):
            value = 0j
            for i in range(size):
                value += tables.operators[k, f, i] * work[0, i]
            total += _square(value)
        chances[k] = total
    chosen, drawn = first, uniform(state.rng) * total
    while chosen < end - 1 and chances[chosen] <= drawn:
        chosen += 1
    final, norm, heat = tables.final[chosen], 0.0, 0.0
    for f in range(tables.size[final]):
        value = paid = 0j
        for i in range(size):
            term = tables.operators[chosen, f, i] * work[0, i]
            value += term
            paid += term * tables.costs[chosen, f, i]
        work[1, f] = value
        norm += _square(value)
        heat -= value.real * paid.real + value.imag * paid.imag
    scale = 1 / math.sqrt(norm)
    for mode in range(tables.size[final]):
        value = 0j
        for f in range(tables.size[final]):
            value += tables.inverse[final, mode, f] * work[1, f]
        state.weights[mode] = value * scale
    return chosen, heat / norm


@lean
def _write_row(tables: Tables, state: State, time: float, row: Floats, work: Complexes) -> None:
    """The time, the electrons, the mean vibrons, and then the totals."""
    clock, vibrons = state.clock[0], 0.0
    norm, _ = _evolve(tables, clock.block, state.weights, time - clock.since, work)
    for index in range(tables.size[clock.block]):
        vibrons += tables.vibrons[clock.block, index] * _square(work[0, index]) / norm
    row[0], row[1], row[2] = time, tables.electrons[clock.block], vibrons
    contacts = state.totals.shape[1]
    for index in range(2 * contacts):
        row[3 + index] = state.totals[index // contacts, index % contacts]


@inline
def _integrate_observables(
    tables: Tables, block: int, vector: Complexes, weight: float, dwell: Floats
) -> None:
    count = tables.observables.shape[1]
    for index in range(count):
        for a in range(tables.size[block]):
            for b in range(tables.size[block]):
                term = vector[a].conjugate() * tables.observables[block, index, a, b] * vector[b]
                dwell[len(dwell) - count + index] += weight * term.real


@lean
def advance(
    tables: Tables,
    plan: Schedule,
    state: State,
    budget: int,
    rows: Floats,
    work: Complexes,
    chances: Floats,
) -> int:
    """Go on for `budget` jumps, or until the run ends or `rows` is full. Returns its filling."""
    clock, written = state.clock[0], 0
    for _ in range(budget):
        if clock.batch == len(plan.edges):
            break
        block, edge = clock.block, plan.edges[clock.batch]
        if clock.wait < 0:
            horizon = plan.edges[-1] - clock.since
            clock.wait = _wait(tables, block, state.weights, exponential(state.rng), horizon, work)
        until = min(clock.since + clock.wait, edge)
        while clock.sample < plan.samples and written < len(rows):
            time = min(clock.sample * plan.interval, plan.edges[-1])
            if time > until:
                break
            _write_row(tables, state, time, rows[written], work)
            clock.sample, written = clock.sample + 1, written + 1
        if written == len(rows):
            break

        span = until - clock.now
        if plan.has_ladder:  # The state at one random instant gives the time average without bias.
            elapsed = clock.now - clock.since + uniform(state.rng) * span
            norm, _loss = _evolve(tables, block, state.weights, elapsed, work)
            for row in range(tables.size[block]):
                state.dwell[clock.batch, tables.level[block, row]] += (
                    span * _square(work[0, row]) / norm
                )
            _integrate_observables(tables, block, work[0], span / norm, state.dwell[clock.batch])
        else:
            state.dwell[clock.batch, tables.level[block, 0]] += span
        clock.now = until
        if until == edge:
            clock.batch += 1
            continue

        if tables.size[block] > 1:
            _evolve(tables, block, state.weights, clock.wait, work)
        else:
            work[0, 0] = 1
        chosen, heat = _jump(tables, block, state, work, chances)
        clock.block, clock.since, clock.wait = tables.final[chosen], until, -1.0
        if clock.batch == 0:
            continue
        clock.events += 1
        contact, direction = tables.contact[chosen], tables.direction[chosen]
        if direction:
            state.counts[clock.batch, 0, contact] += direction
            state.counts[clock.batch, 1, contact] += heat
            state.counts[clock.batch, 2, contact] += 1
            state.totals[0, contact] += direction
            state.totals[1, contact] += heat
        if plan.record_events:
            _write_row(tables, state, until, rows[written], work)
            written += 1
    return written
