"""The steady state and its cumulants by elimination of states, for eight points of a sweep at once.

Eliminating state k gives each pair i, j the further rate w_ik w_kj / Σ_l w_kl. Nothing is ever
subtracted, so every probability keeps its relative accuracy (Grassmann, Taksar and Heyman). The
*reference* is the state left at the end. Arrays end in the dimension `lane`: one for each point.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.jit import jit_with, lean
from solvers.linear.elimination_order import PANEL, EliminationPlan
from solvers.linear.lanes import (
    LANES,
    add_to,
    flush_subnormals,
    load,
    restore_mode,
    size_of,
    splat,
    store,
)
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers

# Entry points for Python would take longer to compile than these functions do.
_step = jit_with(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True)
_within = jit_with(_nrt=False, no_cfunc_wrapper=True, no_cpython_wrapper=True, forceinline=True)


class Reduced(NamedTuple):
    """The triangular factors of the rate matrix, for eight points."""

    entering: Floats
    """[entry of Plan.earlier] The rate into a state at its elimination."""
    leaving: Floats
    """[entry of Plan.later] The probability of each way out at that time."""
    dwell: Floats
    """[state] One over the total rate out at that time."""


@_within
def _plain(number: complex) -> float:
    """A float, or a wide number as one."""
    return number.real * 2.0**number.imag


@_within
def _column(rows: Floats, state: int) -> tuple[Any, Any, Any, Any]:
    first = PANEL * state
    return load(rows, first), load(rows, first + 1), load(rows, first + 2), load(rows, first + 3)


@_within
def _plus(sums: tuple, rates: tuple, share: Any) -> tuple[Any, Any, Any, Any]:
    return (
        sums[0] + rates[0] * share,
        sums[1] + rates[1] * share,
        sums[2] + rates[2] * share,
        sums[3] + rates[3] * share,
    )


@_within
def _set_column(rows: Floats, state: int, sums: tuple) -> None:
    store(rows, PANEL * state, sums[0])
    store(rows, PANEL * state + 1, sums[1])
    store(rows, PANEL * state + 2, sums[2])
    store(rows, PANEL * state + 3, sums[3])


@_step
def _reroute(plan: EliminationPlan, leaving: Floats, rows: Floats, panel: int) -> None:
    """Redirect the rates from a panel's states into eliminated states to where those lead.

    Four rows and four eliminated states at once need an eighth of the memory traffic.
    """
    order, start, later = plan.order, plan.later_start, plan.later
    entry = np.int64(plan.panel_start[panel])
    while entry < plan.panel_start[panel + 1]:
        first = plan.panel[entry]
        width = 4 if plan.bundled[first] and first + 3 < PANEL * panel else 1
        shared = start[first + 4] - start[first + 3] if width == 4 else 0
        for via in range(first, first + width):
            a = _column(rows, order[via])
            for onward in range(np.uint64(start[via]), np.uint64(start[via + 1] - shared)):
                sums = _plus(_column(rows, later[onward]), a, load(leaving, onward))
                _set_column(rows, later[onward], sums)
        if shared:
            a, b = _column(rows, order[first]), _column(rows, order[first + 1])
            c, d = _column(rows, order[first + 2]), _column(rows, order[first + 3])
            end = start[first + 4]
            to_a, to_b = start[first + 1] - end, start[first + 2] - end
            for onward in range(np.uint64(end - shared), np.uint64(end)):
                state, here = later[onward], np.int64(onward)
                sums = _plus(_column(rows, state), a, load(leaving, here + to_a))
                sums = _plus(sums, b, load(leaving, here + to_b))
                sums = _plus(sums, c, load(leaving, here - shared))
                _set_column(rows, state, _plus(sums, d, load(leaving, here)))
        entry += width


@_step
def eliminate(
    plan: EliminationPlan,
    start: Integers,
    moves: Transitions,
    factor: Floats,
    reduced: Reduced,
    rows: Floats,
) -> None:
    """Factorise the rate matrix into `reduced`. `rows` is working space [state · PANEL]."""
    order, earlier_start, earlier, later_start, later = plan[:5]
    entering, leaving, dwell = reduced
    _, target, kind, weight = moves
    zero = splat(rows, 0.0)
    for index in range(len(rows)):
        store(rows, index, zero)
    for first in range(0, len(order), PANEL):
        height = min(PANEL, len(order) - first)
        for row in range(height):
            state = order[first + row]
            for move in range(np.uint64(start[state]), np.uint64(start[state + 1])):
                rate = load(factor, kind[move]) * splat(rows, weight[move])
                add_to(rows, PANEL * target[move] + row, rate)
        _reroute(plan, leaving, rows, first // PANEL)
        for row in range(height):
            step, state = first + row, order[first + row]
            for entry in range(np.uint64(earlier_start[step]), np.uint64(earlier_start[step + 1])):
                store(entering, entry, load(rows, PANEL * earlier[entry] + row))
                store(rows, PANEL * earlier[entry] + row, zero)
            store(rows, PANEL * state + row, zero)
            total = zero
            for entry in range(np.uint64(later_start[step]), np.uint64(later_start[step + 1])):
                total += load(rows, PANEL * later[entry] + row)
            time = splat(rows, 1.0) / total
            store(dwell, state, time)
            into = _column(rows, state)
            for entry in range(np.uint64(later_start[step]), np.uint64(later_start[step + 1])):
                share = load(rows, PANEL * later[entry] + row) * time
                store(leaving, entry, share)
                _set_column(rows, later[entry], _plus(_column(rows, later[entry]), into, share))
                store(rows, PANEL * later[entry] + row, zero)


@_step
def weigh(plan: EliminationPlan, reduced: Reduced, probability: Floats) -> None:
    """The stationary probabilities."""
    order, earlier_start, earlier = plan.order, plan.earlier_start, plan.earlier
    size = len(order)
    for state in range(size):
        store(probability, state, splat(probability, 0.0))
    total = splat(probability, 0.0)
    for step in range(size - 1, -1, -1):
        state = order[step]
        weight = splat(probability, 1.0)
        if step < size - 1:
            weight = load(probability, state) * load(reduced.dwell, state)
        store(probability, state, weight)
        total += weight
        for entry in range(np.uint64(earlier_start[step]), np.uint64(earlier_start[step + 1])):
            add_to(probability, earlier[entry], weight * load(reduced.entering, entry))
    for state in range(size):
        store(probability, state, load(probability, state) / total)


@_step
def accumulate(plan: EliminationPlan, reduced: Reduced, values: Floats) -> None:
    """Replace a rate of gain in each state by the mean gain until the reference is reached."""
    order, earlier_start, earlier, later_start, later = plan[:5]
    last = len(order) - 1
    for step in range(last):
        total = load(values, order[step])
        for entry in range(np.uint64(earlier_start[step]), np.uint64(earlier_start[step + 1])):
            total += load(reduced.entering, entry) * load(values, earlier[entry])
        store(values, order[step], total * load(reduced.dwell, order[step]))
    store(values, order[last], splat(values, 0.0))
    for step in range(last - 1, -1, -1):
        total = load(values, order[step])
        for entry in range(np.uint64(later_start[step]), np.uint64(later_start[step + 1])):
            total += load(reduced.leaving, entry) * load(values, later[entry])
        store(values, order[step], total)


@_step
def tally(
    start: Integers,
    moves: Transitions,
    factor: Floats,
    probability: Floats,
    flux: Floats,
    outflow: Floats,
    inflow: Floats,
) -> None:
    """The flux of each kind, and that out of and into each state."""
    _, target, kind, weight = moves
    for index in range(len(flux)):
        store(flux, index, splat(flux, 0.0))
    for state in range(len(probability)):
        store(inflow, state, splat(flux, 0.0))
    for state in range(len(probability)):
        occupied, total = load(probability, state), splat(flux, 0.0)
        for move in range(np.uint64(start[state]), np.uint64(start[state + 1])):
            flow = load(factor, kind[move]) * splat(flux, weight[move]) * occupied
            add_to(flux, kind[move], flow)
            if target[move] != state:
                add_to(inflow, target[move], flow)
                total += flow
        store(outflow, state, total)


class Counted(NamedTuple):
    """For each counter, the transitions that change it, sorted by origin."""

    start: Integers
    """[counter, state + 1]"""
    moves: Transitions
    charge: Floats


@_step
def expand(
    plan: EliminationPlan,
    reduced: Reduced,
    counted: Counted,
    start: Integers,
    factor: Floats,
    probability: Floats,
    vectors: Floats,
    theta: Floats,
    theta_error: Floats,
) -> None:
    """One counter's cumulants over n!, θ_n, and their rounding errors; see `cumulants.recur`.

    `vectors` is working space [2, order + 1, state] for the u_n and their errors.
    """
    _, target, kind, weight = counted.moves
    size, u, u_error = len(probability), vectors[0], vectors[1]
    for state in range(size):
        store(u, state, splat(theta, 1.0))
        store(u_error, state, splat(theta, 1.0))
    for n in range(1, len(theta) + 1):
        mean = mean_error = splat(theta, 0.0)
        for state in range(size):
            gain = error = splat(theta, 0.0)
            for move in range(np.uint64(start[state]), np.uint64(start[state + 1])):
                term = load(factor, kind[move]) * splat(theta, weight[move] * counted.charge[move])
                row = (n - 1) * size + target[move]
                gain += term * load(u, row)
                error += size_of(term) * load(u_error, row)
                for m in range(2, n + 1):
                    term *= splat(theta, counted.charge[move] / m)
                    row -= size
                    gain += term * load(u, row)
                    error += size_of(term) * load(u_error, row)
            for m in range(1, n):
                row = (n - m) * size + state
                gain -= load(theta, m - 1) * load(u, row)
                error += size_of(load(theta, m - 1)) * load(u_error, row)
                error += load(theta_error, m - 1) * size_of(load(u, row))
            store(u, n * size + state, gain)
            store(u_error, n * size + state, error)
            mean += load(probability, state) * gain
            mean_error += load(probability, state) * error
        store(theta, n - 1, mean)
        store(theta_error, n - 1, mean_error)
        if n < len(theta):
            for row in range(n * size, (n + 1) * size):
                store(u, row, load(u, row) - mean)
                add_to(u_error, row, mean_error)
            accumulate(plan, reduced, u[n])
            accumulate(plan, reduced, u_error[n])


class Output(NamedTuple):
    """Each is [point, ...]."""

    probability: Floats
    outflow: Floats
    flux: Floats
    theta: Floats
    """[point, counter, order], which the kernel takes as [point, counter · order]."""
    theta_error: Floats
    residual: Floats
    slowest: Floats
    """The longest mean time to reach the reference."""
    trap: NDArray[np.int64]
    """A better reference: the likeliest state, or one that the reference cannot be reached from."""


class Scratch(NamedTuple):
    factor: Floats
    flux: Floats
    by_state: Floats
    """[4, state]"""
    rows: Floats
    vectors: Floats
    theta: Floats
    """[2, order]"""


@_step
def _unpack(block: Floats, table: Floats, points: Integers, column: int) -> None:
    for lane in range(len(points)):
        destination = table[points[lane], column:]
        for row in range(len(block)):
            destination[row] = block[row, lane]


@lean
def solve_points(
    plan: EliminationPlan,
    start: Integers,
    moves: Transitions,
    counted: Counted,
    factors: Floats,
    chosen: Integers,
    reduced: Reduced,
    scratch: Scratch,
    out: Output,
) -> None:
    """Fill `out` at the `chosen` points of factors [point, kind]."""
    mode = flush_subnormals()
    factor, flux, by_state, rows, vectors, theta = scratch
    probability, outflow, inflow, time = by_state[0], by_state[1], by_state[2], by_state[3]
    size = len(probability)
    for first in range(0, len(chosen), LANES):
        points = chosen[first : first + LANES]
        for lane in range(LANES):
            point = points[min(lane, len(points) - 1)]
            for kind in range(len(factor)):
                factor[kind, lane] = factors[point, kind]
        eliminate(plan, start, moves, factor, reduced, rows)
        weigh(plan, reduced, probability)
        tally(start, moves, factor, probability, flux, outflow, inflow)
        for state in range(size):
            store(time, state, splat(flux, 1.0))
            imbalance = size_of(load(inflow, state) - load(outflow, state))
            store(inflow, state, imbalance / (load(outflow, state) + splat(flux, 1e-280)))
        accumulate(plan, reduced, time)
        for counter in range(len(counted.start)):
            own = counted.start[counter]
            expand(plan, reduced, counted, own, factor, probability, vectors, theta[0], theta[1])
            _unpack(theta[0], out.theta, points, counter * theta.shape[1])
            _unpack(theta[1], out.theta_error, points, counter * theta.shape[1])
        _unpack(probability, out.probability, points, 0)
        _unpack(outflow, out.outflow, points, 0)
        _unpack(flux, out.flux, points, 0)

        for lane in range(len(points)):
            residual = slowest = 0.0
            best, greatest = plan.order[size - 1], 0.0
            for state in range(size):
                residual = max(residual, _plain(inflow[state, lane]))
                slowest = max(slowest, _plain(time[state, lane]))
                if not time[state, lane].real + probability[state, lane].real < np.inf:
                    slowest = np.inf
                if _plain(probability[state, lane]) > greatest:
                    best, greatest = state, _plain(probability[state, lane])
            for step in range(size - 1 if greatest == 0 else 0):
                dwell = _plain(reduced.dwell[plan.order[step], lane])
                if dwell > greatest:
                    best, greatest = plan.order[step], dwell
            out.residual[points[lane]], out.slowest[points[lane]] = residual, slowest
            out.trap[points[lane]] = best
    restore_mode(mode)
