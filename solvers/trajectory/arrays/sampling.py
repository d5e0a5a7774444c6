"""The array kernel: hops are proposed in proportion to the weights, and thinned to their rates.

A proposal draws a level between zero and its junction's bound. The forward hop takes the levels
from the bottom, and the backward hop those from the top, each as many as its rate. The drop is
found only as precisely as it takes to tell which holds, so every decision is the exact one.
"""

import numpy as np

from fcblock.jit import lean
from fcblock.jit.pointer import pointer_to
from fcblock.jit.subroutine import at, inlined, int64, subroutine
from fcblock.rates.laws import ohmic, rate_range
from solvers.trajectory.arrays.bounds import (
    drop_across,
    far_drop,
    find_potentials,
    hop,
    move_reference,
    near_drop,
    restore,
    weigh_all,
)
from solvers.trajectory.arrays.drives import begin_stretch, driven_drop
from solvers.trajectory.arrays.layout import Plan, Scratch, State
from solvers.trajectory.arrays.recording import make_stop, next_stop, write_row
from solvers.trajectory.arrays.tiles import TILE, pick_in_tile
from solvers.trajectory.kernel.bookkeeping import shift_origin
from solvers.trajectory.kernel.layout import BAD_RATE, RUNNING, Row
from solvers.trajectory.kernel.rng import (
    Words,
    exponential,
    next_bits,
    next_exponential,
    read_words,
    write_words,
)

_UNDECIDED = 2
_ROUNDING = 1e-6
_RESOLVED = 2.0**30
"""The origin of time moves up once it is this many mean waits behind."""
_LONGEST_STRETCH = 1e300


@inlined
def _ticket(words: Words, count: int) -> tuple[int, Words]:
    """One of `count` whole numbers, which are fewer than 2³², from all 64 bits."""
    bits, words = next_bits(words)
    half, size = np.uint64(32), np.uint64(count)
    low = (bits & np.uint64(2**32 - 1)) * size
    return int64(((bits >> half) * size + (low >> half)) >> half), words


@inlined
def _share(words: Words) -> tuple[float, Words]:
    """Between 0 and 1, and neither of them."""
    bits, words = next_bits(words)
    return (np.int64(bits >> np.uint64(12)) + 0.5) * 2.0**-52, words


@inlined
def _total_weight(scratch: Scratch) -> int:
    total = 0
    for group in range(len(scratch.group_sums)):
        total += scratch.group_sums[group]
    return total


@inlined
def _propose(scratch: Scratch, total: int, words: Words) -> tuple[int, int, Words]:
    """A junction, drawn in proportion to its weight, and that weight."""
    group = tile = 0
    if len(scratch.group_sums) > 1:
        share, words = _share(words)
        left = min(int64(share * total), total - 1)
        for index in range(len(scratch.group_sums)):
            left -= scratch.group_sums[index]
            group += left >= 0
        total = at(scratch.group_sums, group)
    if len(scratch.weights) > 1:
        ticket, words = _ticket(words, total)
        place = pick_in_tile(scratch.tile_sums, group, ticket)
        tile, total = group * TILE + place, scratch.tile_sums[np.uint64(group), np.uint64(place)]
    ticket, words = _ticket(words, total)
    lane = pick_in_tile(scratch.weights, tile, ticket)
    return tile * TILE + lane, scratch.weights[np.uint64(tile), np.uint64(lane)], words


@inlined
def _rates(
    plan: Plan, junction: Row, cost: float, slack: float, level: float
) -> tuple[float, float]:
    """Bounds on a hop's rate per conductance, which need be close only if they are near `level`."""
    kT = plan.settings[0].kT
    if not junction.is_ohmic or kT == 0:
        return rate_range(plan.laws, junction.law, cost, slack)
    least = cost - slack
    scaled = abs(least) / kT  # The series of the exponential is cut short, to spare calling it.
    upper = max(-least, 0.0) + kT / (1 + scaled * (1 / 2 + scaled * (1 / 6 + scaled / 24)))
    if level >= upper:
        return 0.0, upper
    upper = ohmic(least, kT)  # Its slope is at most 1, and that of its logarithm at most 1/kT.
    return upper - 2 * slack * min(1.0, upper / kT), upper


@subroutine
def _judge(
    plan: Plan, state: State, index: int, drop: float, slack: float, level: float, bound: float
) -> int:
    """The direction of the hop, zero for none, or _UNDECIDED if that depends on the slack."""
    junction, verdict = at(plan.junctions, index), 0
    for direction in (1, -1):
        own = (level if direction > 0 else bound - level) / junction.conductance
        lower, upper = _rates(plan, junction, junction.charging - direction * drop, slack, own)
        if not (upper >= 0 and lower * junction.conductance <= bound * (1 + _ROUNDING)):
            state.clock[0].status = BAD_RATE
            return 0
        if own < lower:
            return direction
        if own < upper:
            verdict = _UNDECIDED
    return verdict


@subroutine
def _decide(
    plan: Plan, state: State, scratch: Scratch, index: int, drop: float, level: float, bound: float
) -> int:
    """Judge by the near islands, then with the far ones, and at last by the exact potentials."""
    junction = at(plan.junctions, index)
    if junction.conductance == 0:
        return 0
    if state.bounds[0].is_tight:
        return _judge(plan, state, index, drop, 0.0, level, bound)
    verdict = _judge(plan, state, index, drop, junction.slack, level, bound)
    if verdict == _UNDECIDED:
        drop += far_drop(plan, scratch, index)
        verdict = _judge(plan, state, index, drop, junction.far_slack, level, bound)
    if verdict == _UNDECIDED:
        find_potentials(plan, state, scratch, False)
        drop = drop_across(scratch, junction) + driven_drop(plan, state, index)
        verdict = _judge(plan, state, index, drop, 0.0, level, bound)
    return verdict


@inlined
def _sure_direction(settings: Row, junction: Row, drop: float, level: float, bound: float) -> int:
    """Most ohmic proposals are settled by the rate's tangents, gain and kT + gain/2. Else zero."""
    lift = -junction.charging - junction.slack
    forward = max(lift + drop, settings.kT + (lift + drop) / 2) * junction.conductance
    backward = max(lift - drop, settings.kT + (lift - drop) / 2) * junction.conductance
    return (int64(level < forward) - int64(bound - level < backward)) * junction.is_ohmic


@inlined
def _move(state: State, scratch: Scratch, node: int, step: int, now: float) -> float:
    """Returns how far the node then is from its reference."""
    if node >= len(state.sites):
        return 0.0
    site = at(state.sites, node)
    state.dwell[np.uint64(site.histogram + site.state)] += now - site.since
    site.since = now
    site.state += step
    scratch.excess[np.uint64(node)] += step
    return abs(at(scratch.excess, node))


@inlined
def _waste_limit(plan: Plan) -> int:
    """About as many rejections as it costs to begin a stretch."""
    return 8 + len(plan.junctions) // 8


@inlined
def _quantum(bounds: Row) -> float:
    return bounds.tight_quantum if bounds.is_tight else bounds.quantum


@subroutine
def _draw_wait(state: State, scratch: Scratch) -> None:
    """Proposals have no memory, so the next may be drawn anew whenever the bounds change."""
    clock, bounds = state.clock[0], state.bounds[0]
    rate = _total_weight(scratch) * _quantum(bounds)
    if clock.now * rate > _RESOLVED:
        shift, clock.now = clock.now, 0.0
        shift_origin(clock, shift)
        bounds.horizon -= shift
        bounds.stretch_start -= shift
        for site in state.sites:
            site.since -= shift
    clock.due = clock.now + exponential(state.rng) / rate


@subroutine
def _after_rejections(plan: Plan, state: State, scratch: Scratch) -> None:
    """Tighten bounds that keep being rejected: deep in a blockade, or under a wide swing."""
    clock, bounds = state.clock[0], state.bounds[0]
    if bounds.wasted >= 2 * _waste_limit(plan):
        bounds.stretch = (clock.now - bounds.stretch_start) / 2
        begin_stretch(plan, state)
    else:
        bounds.is_tight, bounds.rejections = True, 0
        move_reference(plan, state, scratch)
    weigh_all(plan, state, scratch)


@subroutine
def _end_stretch(plan: Plan, state: State, scratch: Scratch) -> None:
    bounds = state.bounds[0]
    if bounds.wasted < _waste_limit(plan) // 2:
        longer = max(bounds.stretch, 2 * (bounds.horizon - bounds.stretch_start))
        bounds.stretch = min(longer, _LONGEST_STRETCH)
    begin_stretch(plan, state)
    weigh_all(plan, state, scratch)


@inlined
def _run(plan: Plan, state: State, scratch: Scratch, until: float, work: int) -> None:
    """Handle the proposal that is due, and the next ones before `until` while nothing is amiss."""
    clock, bounds, settings = state.clock[0], state.bounds[0], plan.settings[0]
    words, total, quantum = read_words(state.rng), _total_weight(scratch), _quantum(bounds)
    is_full = is_far = is_wasteful = False
    while True:
        now = clock.now = clock.due
        index, weight, words = _propose(scratch, total, words)
        share, words = _share(words)
        junction, bound = at(plan.junctions, index), weight * quantum
        drop = near_drop(plan, scratch, index) + driven_drop(plan, state, index)
        direction = _sure_direction(settings, junction, drop, share * bound, bound)
        if direction == 0:
            direction = _decide(plan, state, scratch, index, drop, share * bound, bound)
        if direction == 0:
            bounds.rejections += 1
            bounds.wasted += len(plan.shapes) > 0
            is_wasteful = bounds.rejections >= 16 * _waste_limit(
                plan
            ) or bounds.wasted >= 2 * _waste_limit(plan)
        else:
            if settings.count_heat:
                gain = direction * (drop + far_drop(plan, scratch, index)) - junction.charging
                state.heat[index] += gain
            swap = (junction.first ^ junction.second) & (direction >> 1)
            origin, target = junction.second ^ swap, junction.first ^ swap
            is_full = hop(plan, state, scratch, origin, target) or bounds.is_tight
            farthest = max(
                _move(state, scratch, origin, -1, now), _move(state, scratch, target, 1, now)
            )
            is_far, total = farthest >= settings.reach, _total_weight(scratch)
            state.hops[np.uint64(2 * index + (direction > 0))] += 1
            clock.events += 1
            bounds.rejections = 0
            if settings.record_events and clock.batch > 0:
                write_row(plan, state, scratch, clock.origin + (clock.origin_rest + now))
        clock.work += settings.event_work
        rate = total * quantum
        if is_full or is_far or is_wasteful or now * rate > _RESOLVED:
            break
        wait, words = next_exponential(words)
        clock.due = now + wait / rate
        if clock.due > until or clock.work >= work or clock.status != RUNNING:
            write_words(state.rng, words)
            return
    write_words(state.rng, words)
    if is_wasteful:
        _after_rejections(plan, state, scratch)
    elif is_full or is_far:
        bounds.is_tight = False
        if is_far:
            move_reference(plan, state, scratch)
        weigh_all(plan, state, scratch)
    _draw_wait(state, scratch)


@lean
def advance(arrays: tuple[Plan, State, Scratch], work: int, is_restored: bool) -> None:
    """Run until the status changes, or for about `work` times the cost of one quick event.

    The scratch `is_restored` if it is as the last call left it, for this very state.
    """
    plan, state, scratch = pointer_to(arrays[0]), pointer_to(arrays[1]), pointer_to(arrays[2])
    clock, bounds = state.clock[0], state.bounds[0]
    clock.work = 0
    if not clock.started:
        begin_stretch(plan, state)
        move_reference(plan, state, scratch)
        weigh_all(plan, state, scratch)
        _draw_wait(state, scratch)
        clock.started = True
    elif not is_restored:
        restore(plan, state, scratch)
    while clock.status == RUNNING:
        stop = next_stop(state)
        if clock.due <= min(stop, bounds.horizon):
            _run(plan, state, scratch, min(stop, bounds.horizon), work)
        elif bounds.horizon <= stop:
            clock.now = bounds.horizon
            _end_stretch(plan, state, scratch)
            _draw_wait(state, scratch)
        else:
            clock.now = stop
            make_stop(plan, state, scratch)
        if clock.work >= work:
            return
