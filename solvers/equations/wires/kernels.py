"""The moves of the joint chain of sites and wires, whose states are far too many to list in full.

A *cell* is one node of each wire. A joint state's *key* is cell · states of the sites + state.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.jit import inline, lean
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers

SMALLEST_RATE = 1e-250

_FAINT_FLUX = 1e-3  # Of the threshold.
_FAINT_RATE = 1e-4  # Of a state's total.


class Tables(NamedTuple):
    shape: Integers
    """[axis] The nodes of the box."""
    start: Integers
    """[state + 1]"""
    hops: Transitions
    """A hop out of the box has the target −1 − side. Sides are 2 · axis, plus 1 at the upper end,
    and the sites count as further axes."""
    factors: Floats
    """[cell, kind]"""
    kicks: Integers
    """[kind, axis] In nodes."""
    directions: Integers
    """[flow, axis]"""
    cell_current: Floats
    """[cell, flow] The current is this plus `state_current`."""
    state_current: Floats
    steps: Floats
    """[cell, flow, 2] The charge to the next node, forwards and backwards."""
    slope: Floats
    """[flow] The current's derivative by the charge that it has carried."""
    diffusion: Floats
    """[flow]"""
    rounding: Floats
    """[flow] A smaller current is zero."""


class Moves(NamedTuple):
    """Room for the moves out of one state. Drift has the kind after the last."""

    target: Integers
    kind: Integers
    rate: Floats


@inline
def drift_rate(current: float, step: float, other_step: float, slope: float, noise: float) -> float:
    """The rate of a move by `step`, for a `current` that is counted in the same direction.

    Without noise the mean motion is exact, and a wire never passes its resting point. With noise,
    this is Scharfetter and Gummel's rate, for which Boltzmann's distribution is exact.
    """
    if noise == 0:
        return max(current, 0.0) / step
    push = (current + slope * step / 2) * step / noise
    bias = 1.0 if push == 0 else -push / math.expm1(-push) if push > -700 else 0.0
    return bias * noise / (step * (step + other_step) / 2)


@inline
def _key_at(shape: Integers, states: int, row: int, column: int, state: int) -> int:
    if state < 0:
        return state
    if not 0 <= row < shape[0]:
        return -1 if row < 0 else -2
    if not 0 <= column < shape[1]:
        return -3 if column < 0 else -4
    return (row * shape[1] + column) * states + state


@lean
def _list_moves(tables: Tables, key: int, moves: Moves) -> tuple[int, float]:
    """Returns their number, and the rate of leaving. Cotunnelling can give negative rates."""
    shape, hops, states = tables.shape, tables.hops, len(tables.start) - 1
    cell, state = divmod(key, states)
    row, column = divmod(cell, shape[1])
    count, leaving, factors = 0, 0.0, tables.factors[cell]
    for hop in range(tables.start[state], tables.start[state + 1]):
        kind = hops.kind[hop]
        rate = factors[kind] * hops.weight[hop]
        if abs(rate) > SMALLEST_RATE:
            down, across = tables.kicks[kind, 0], tables.kicks[kind, 1]
            target = _key_at(shape, states, row + down, column + across, int(hops.target[hop]))
            moves.target[count], moves.kind[count], moves.rate[count] = target, kind, rate
            count += 1
            if rate > 0 and target != key:
                leaving += rate
    for flow in range(len(tables.slope)):
        current = tables.cell_current[cell, flow] + tables.state_current[state, flow]
        if abs(current) <= tables.rounding[flow]:
            current = 0.0
        for way in range(2):
            sign, step = 1 - 2 * way, tables.steps[cell, flow]
            rate = drift_rate(
                sign * current, step[way], step[1 - way], tables.slope[flow], tables.diffusion[flow]
            )
            if rate > SMALLEST_RATE:
                down, across = sign * tables.directions[flow, 0], sign * tables.directions[flow, 1]
                moves.target[count] = _key_at(shape, states, row + down, column + across, state)
                moves.kind[count], moves.rate[count] = len(factors), rate
                count += 1
                leaving += rate
    return count, leaving


@lean
def spread(
    tables: Tables,
    moves: Moves,
    keys: Integers,
    probability: Floats,
    count: int,
    threshold: float,
    influx: Floats,
    escape: Floats,
) -> int:
    """Append to the first `count` states all that then receive a flux above `threshold`.

    Returns the new count. `influx` [key] starts as zeros, and `escape` [side] gets the flux out of
    the box. A new state's probability is a first guess.
    """
    known, index = count, 0
    for old in range(known):
        influx[keys[old]] = np.inf
    while index < count:
        number, leaving = _list_moves(tables, keys[index], moves)
        if index >= known:
            probability[index] = min(influx[keys[index]] / leaving, 0.1)
        for move in range(number):
            target, flux = moves.target[move], probability[index] * moves.rate[move]
            if flux <= 0:
                continue
            if target < 0:
                escape[-1 - target] += flux
                continue
            before = influx[target]
            influx[target] += flux
            if before <= threshold < influx[target] and count < len(keys):
                keys[count] = target
                count += 1
        index += 1
    return count


@lean
def link_states(
    tables: Tables,
    moves: Moves,
    keys: Integers,
    probability: Floats,
    number_of: NDArray[np.int32],
    threshold: float,
    is_wall: NDArray[np.bool_],
    links: Transitions,
    left_out: Floats,
) -> int:
    """Fill `links` and return their number. `number_of` [key] is one more than a state's number.

    `left_out` [state, column] gets the rates of the other moves: in column 0 those that are left
    out for being rare, and in column 1 + wall those that a side marked `is_wall` stops. Negative
    rates are listed as links that end where they start.
    """
    count = 0
    for state in range(len(keys)):
        number, leaving = _list_moves(tables, keys[state], moves)
        faint = min(_FAINT_FLUX * threshold / probability[state], _FAINT_RATE * leaving)
        for move in range(number):
            key, rate = moves.target[move], moves.rate[move]
            if rate > 0 and key < 0 and is_wall[-1 - key]:
                left_out[state, is_wall[:-key].sum()] += rate
            elif rate > 0 and (key < 0 or not number_of[key] or rate < faint):
                left_out[state, 0] += rate
            else:
                links.origin[count], links.kind[count] = state, moves.kind[move]
                links.target[count] = number_of[key] - 1 if rate > 0 else state
                links.weight[count] = rate
                count += 1
    return count


@lean
def fill_rates(
    tables: Tables,
    moves: Moves,
    keys: Integers,
    number_of: NDArray[np.int32],
    start: Integers,
    links: Transitions,
    first_to: Integers,
) -> None:
    """Add each move's rate to the weight of its link, or else to the last link of its state.

    The links of a state begin at `start`, and are sorted by target. `first_to` [state] is room.
    """
    for state in range(len(keys)):
        last = start[state + 1] - 1
        for link in range(last - 1, start[state] - 1, -1):
            first_to[links.target[link]] = link
        for move in range(_list_moves(tables, keys[state], moves)[0]):
            if moves.rate[move] <= 0:
                continue
            key, found = moves.target[move], last
            if key >= 0 and number_of[key]:
                target = number_of[key] - 1
                link = first_to[target]
                while start[state] <= link < last and links.target[link] == target:
                    if links.kind[link] == moves.kind[move]:
                        found = link
                        break
                    link += 1
            links.weight[found] += moves.rate[move]
