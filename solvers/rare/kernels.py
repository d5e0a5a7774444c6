"""The compiled parts of `rare_events`: list the rates out of states, and simulate excursions."""

import math
from typing import Any, NamedTuple

import numpy as np

from fcblock.jit import lean
from fcblock.jit.pointer import pointer_to
from fcblock.jit.subroutine import inlined, int64
from solvers.trajectory.kernel.layout import (
    BUFFER_FULL,
    FINISHED,
    NONE,
    RUNNING,
    Plan,
    Scratch,
    State,
    Table,
    record,
)
from solvers.trajectory.kernel.thinning import advance
from solvers.trajectory.kernel.transitions import (
    is_cotunneling,
    list_transitions,
    rate_now,
    second_hop,
)

NO_WAY_BACK = -1
"""The status of an excursion that has ended for ever outside the resting states."""

_NEVER = 1e300
_STEP_WORK = 8

# A molecule's `site` moves by `step` levels. `kind` is a row of `SiteSpace.counts`.
MOVE = record("rate", "origin site step kind")
CURSOR = record("stride elapsed stepped_at", "excursion is_open is_waiting")
OUTCOME = record("time", "end events")
# What a slot of `State.dwell` stands for
SLOT = record("electrons vibrons edge", "site")


@lean
def list_moves(arrays: tuple[Plan, State, Scratch], states: Table, moves: Table) -> int:
    """Fill `moves` with the transitions out of states [state, site], at the present voltages.

    Their `kind` is left as `hop_code` gives it. Returns their number.
    """
    plan, state, scratch = pointer_to(arrays[0]), pointer_to(arrays[1]), pointer_to(arrays[2])
    count, contacts = 0, len(plan.contacts)
    for origin in range(len(states)):
        for site in range(len(state.sites)):
            state.sites[site].state = states[origin, site]
        for block in range(len(plan.blocks)):
            place = plan.blocks[block]
            for index in range(list_transitions(plan, state, block, scratch.transitions, int64(0))):
                transition, move = scratch.transitions[index], moves[count]
                move.rate = rate_now(plan, state, scratch.drops, transition)
                move.origin, move.site, move.step = origin, 0, 0
                contact, way_out = place.first_contact + transition.contact, NONE
                if transition.channel != NONE:
                    move.site = place.first_site + transition.site
                if transition.channel >= 0:
                    move.step = plan.channels[transition.channel].final - states[origin, move.site]
                if is_cotunneling(plan, transition):
                    way_out = place.first_contact + second_hop(plan, transition)[0]
                first = (2 * contact + (transition.direction > 0)) * (contacts + 1)
                move.kind = NONE if transition.contact == NONE else first + way_out + 1
                count += move.rate != 0
    return count


def hop_code(contacts: int, contact: int, direction: int, way_out: int) -> int:
    """One number for a hop and, in cotunnelling, the contact of the second. A bath has NONE."""
    return (2 * contact + (direction > 0)) * (contacts + 1) + way_out + 1


class Endpoints(NamedTuple):
    """Where excursions start and end."""

    memory: Table
    """The trajectory's `State` as raw memory, but for its random numbers."""
    fresh: Table
    """The same memory with the circuit at rest."""
    states: Table
    """[resting state, site]"""
    multipliers: Table
    keys: Table
    """The sorted keys of the resting states."""
    key_states: Table
    steps: Table
    """[kind, site] The electrons that islands gain."""
    kicks: Table
    """[kind, mode]"""
    rest: Table
    """[mode] Its value at rest."""
    tolerance: Table
    slots: Table


class Log(NamedTuple):
    """What the excursions did. Each field but the cursor is [excursion, ...]."""

    cursor: Table
    exits: Table
    outcomes: Table
    hops: Table
    spikes: Table
    sites: Table
    """[excursion, 4, site] ∫electrons, ∫vibrons, the time at the edge, and omitted events."""


@inlined
def _begin(state: State, endpoints: Endpoints, move: Any) -> None:
    memory, fresh = endpoints.memory, endpoints.fresh
    for word in range(len(memory)):
        memory[word] = fresh[word]
    for site in range(len(state.sites)):
        state.sites[site].state = (
            endpoints.states[move.origin, site] + endpoints.steps[move.kind, site]
        )
    if move.step:
        state.sites[move.site].state += move.step
    for mode in range(len(state.modes)):
        state.modes[mode].value += endpoints.kicks[move.kind, mode]


@inlined
def _settling_end(plan: Plan, state: State, endpoints: Endpoints) -> float:
    """A time by which undisturbed wires are well at rest, or zero if they are at rest now."""
    latest = 0.0
    for index in range(len(state.modes)):
        mode, tolerance = state.modes[index], endpoints.tolerance[index]
        offset = abs(mode.value - endpoints.rest[index])
        if offset > tolerance:
            lifetime = 1 / plan.modes[index].decay
            due = mode.since + math.log(offset / tolerance) * lifetime
            if due > state.clock[0].now:
                latest = max(latest, due + lifetime)
    return latest


@inlined
def _resting_state(state: State, endpoints: Endpoints) -> int:
    key = np.uint64(0)
    for site in range(len(state.sites)):
        key += np.uint64(state.sites[site].state) * endpoints.multipliers[site]
    low, high = 0, len(endpoints.keys)
    while high - low > 1:
        middle = (low + high) >> 1
        if endpoints.keys[middle] <= key:
            low = middle
        else:
            high = middle
    return endpoints.key_states[low] if endpoints.keys[low] == key else NONE


@inlined
def _write(state: State, endpoints: Endpoints, log: Log, end: int) -> None:
    cursor, clock = log.cursor[0], state.clock[0]
    row = cursor.excursion
    outcome, sums = log.outcomes[row], log.sites[row]
    outcome.time, outcome.end, outcome.events = cursor.elapsed + clock.now, end, clock.events
    for counter in range(len(state.hops)):
        log.hops[row, counter] = state.hops[counter]
    for index in range(len(state.sites)):
        site = state.sites[index]
        state.dwell[site.histogram + site.state] += clock.now - site.since
        sums[3, index] = state.omitted[index]
    for index in range(len(state.dwell)):
        if state.dwell[index] > 0:
            slot, time = endpoints.slots[index], state.dwell[index]
            sums[0, slot.site] += time * slot.electrons
            sums[1, slot.site] += time * slot.vibrons
            sums[2, slot.site] += time * slot.edge


@lean
def follow(arrays: Any, tables: tuple[Endpoints, Log], work: int) -> int:
    """Simulate an excursion from each of the log's exits, for about `work`. Returns a status.

    `arrays` are those that `advance` takes. The trajectory runs freely until the wires could have
    settled. After that any event may be the last, so it makes one at a time or, while they come
    quickly, runs for the cursor's `stride`. Stopping late costs time but no accuracy.
    """
    plan, state, scratch = pointer_to(arrays[0]), pointer_to(arrays[1]), pointer_to(arrays[2])
    endpoints, log = pointer_to(tables[0]), pointer_to(tables[1])
    cursor, clock = log.cursor[0], state.clock[0]
    while work > 0:
        if not cursor.is_open:
            if cursor.excursion == len(log.exits):
                return FINISHED
            _begin(state, endpoints, log.exits[cursor.excursion])
            cursor.is_open, cursor.is_waiting, cursor.elapsed = True, False, 0.0
            cursor.stepped_at = -math.inf
        if not cursor.is_waiting:
            # Without waveforms the origin is only a label, and at zero it costs no precision.
            cursor.elapsed += clock.origin + clock.origin_rest
            clock.origin = clock.origin_rest = 0.0
            settled = _settling_end(plan, state, endpoints)
            end = NONE if settled else _resting_state(state, endpoints)
            if end != NONE:
                _write(state, endpoints, log, end)
                cursor.excursion += 1
                cursor.is_open = False
                continue
            time = cursor.elapsed + clock.now
            # A step that only moved the origin leaves the clock negative.
            if settled == 0 and clock.now >= 0 and time - cursor.stepped_at < cursor.stride / 4:
                settled = clock.now + cursor.stride
            cursor.is_waiting, clock.span = settled > 0, settled if settled else _NEVER
            cursor.stepped_at = -math.inf if settled else time
        clock.status = RUNNING
        advance(arrays, work if cursor.is_waiting else 1)
        work -= clock.work + _STEP_WORK
        for index in range(clock.spikes):
            log.spikes[cursor.excursion, scratch.spikes[index].detector] += 1
        clock.spikes = 0
        if clock.status == FINISHED:
            if not cursor.is_waiting:
                return NO_WAY_BACK
            cursor.is_waiting = False
        elif clock.status != RUNNING and clock.status != BUFFER_FULL:
            return clock.status
    return RUNNING
