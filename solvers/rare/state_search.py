"""Find the states that matter, from the master equation with the wires held at rest.

The survey only decides which states are solved and which are sampled. If it is poor, the result
takes longer, and `missed_events` foresees less.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from solvers.execution.executors import Progress
from solvers.linear.gauge import tree_potentials
from solvers.linear.gth_dense import Reduction, TrapError
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers
from solvers.rare.space import Space
from solvers.trajectory.kernel.layout import NONE, Table

ROUNDING = 1e-13
"""The relative error of a flux."""

_FEW_STATES, _MAX_STATES = 100, 800
_MAX_MOVES = 1_000_000
_DEPTH = 1e-9
"""Beyond the first few, states are sought down to an influx of this share of the least current."""
_LEAK = 1e-3
"""Of the moves to unknown states, this share restarts at the likeliest state. The rest stay put."""
_VISITS_PER_BURST, _VISITS_PER_ELECTRON = 3.0, 30.0
"""A state counts as resting if it is visited more often than this, both per burst of the current
and per net electron that it carries. Sampling so many visits would be wasted work."""
_MOST_VISITS = 3e4
"""Per burst. A state that is busier still is too costly to sample, whatever it carries."""
_LONGEST_RETURN = 1e5
"""In events. A state that is further from rest than this, on average, rests too."""
_HOPELESS = 1e-9


@dataclass(frozen=True, eq=False)
class Survey:
    """Each is [state, ...] unless it says otherwise. State 0 is the likeliest."""

    states: Integers
    moves: Table
    target: Integers
    """[move] NONE if it lies beyond the survey."""
    probability: Floats
    gauge: Floats
    """[state, contact] Its differences, added to the counts, cancel hops to and fro."""
    is_resting: NDArray[np.bool_]
    reduction: Reduction
    floor: float
    """A flux too small to look at."""


def survey(space: Space, contacts: Integers, report: Progress) -> Survey:
    """Grow the set of states along the greatest fluxes, until the currents of `contacts` are in."""
    states = space.job.prepared.start_sites[np.newaxis]
    moves = space.moves(states)
    reached = space.reached(states, moves)
    limit = min(_MAX_STATES, max(_MAX_MOVES // max(space.most_moves, 1), 20))
    tried = set()
    while True:
        report(0.0)
        keys = space.keys(states)
        try:
            found = _solve(space, states, moves, positions(keys, reached), contacts)
            reference = int(found.probability.argmax())
            reference *= bool(found.probability[reference] > 2 * found.probability[0])
        except TrapError as trap:
            reference = trap.state
        if reference:
            if (keys[reference], len(keys)) in tried:
                raise SolverError(
                    "The circuit can be trapped in several separate sets of states, so its "
                    "current depends on where it starts. Use solvers.simulate with `initial`."
                )
            tried.add((keys[reference], len(keys)))
            order = np.arange(len(states))
            order[[0, reference]] = reference, 0
            states, moves["origin"] = states[order], order[moves["origin"]]
            continue

        leaving = np.flatnonzero((found.target == NONE) & (moves["rate"] > 0))
        _, first, group = np.unique(reached[leaving], return_index=True, return_inverse=True)
        influx = np.bincount(
            group, found.probability[moves["origin"][leaving]] * moves["rate"][leaving]
        )
        best = np.argsort(-influx, kind="stable")[: min(4 + len(keys) // 2, limit - len(keys))]
        best = best[influx[best] > (found.floor if len(keys) >= _FEW_STATES else 0)]
        if not best.size:
            _require_rest(space, found)
            return replace(found, is_resting=found.is_resting | _is_sticky(found))
        new = space.targets(states, moves[leaving[first[best]]])
        new_moves = space.moves(new)
        reached = np.concatenate([reached, space.reached(new, new_moves)])
        new_moves["origin"] += len(states)
        states, moves = np.concatenate([states, new]), np.concatenate([moves, new_moves])


def positions(keys: NDArray[np.uint64], wanted: NDArray[np.uint64]) -> Integers:
    """NONE for those that are not among the keys."""
    order = np.argsort(keys)
    nearest = order[np.minimum(np.searchsorted(keys[order], wanted), len(keys) - 1)]
    return np.where(keys[nearest] == wanted, nearest, NONE)


def _solve(
    space: Space, states: Integers, moves: Table, target: Integers, contacts: Integers
) -> Survey:
    size, rates = len(states), np.maximum(moves["rate"], 0)
    is_known = target != NONE
    reduction = Reduction(
        size, moves["origin"], target * is_known, np.where(is_known, rates, _LEAK * rates)
    )
    probability = reduction.weight / reduction.weight.sum()
    flux = probability[moves["origin"]] * rates
    visits = np.bincount(moves["origin"], flux, size)

    inside = np.flatnonzero(is_known & (flux > 0))
    origin, end, kind = (
        x[inside].astype(np.int32) for x in (moves["origin"], target, moves["kind"])
    )
    rate, flux = rates[inside], flux[inside]
    gauge = tree_potentials(Transitions(origin, end, kind, rate), flux, space.counts, size)

    is_resting, floors = np.arange(size) == 0, [np.inf]
    for contact in contacts:
        count = space.counts[:, contact][kind] + gauge[:, contact][end] - gauge[:, contact][origin]
        current, gross = flux @ count, flux * abs(count)
        scale = max(abs(current), ROUNDING * gross.sum())
        prospect = reduction.prospects(np.bincount(origin, rate * count, size) - current)
        noise = flux @ (count + prospect[end] - prospect[origin]) ** 2
        fano = max(noise / scale, 1) if scale else 1.0
        burst = scale / fano
        net = gross * (scale / (gross.sum() or 1))
        carried = np.bincount(origin, net, size) + np.bincount(end, net, size)
        # A steady leak must not crowd the bursts out of the sample.
        carried[_VISITS_PER_ELECTRON * (abs(prospect) + 1) < fano] = 0
        is_resting |= visits > np.clip(
            _VISITS_PER_ELECTRON * carried, _VISITS_PER_BURST * burst, _MOST_VISITS * burst
        )
        floors.append(min(_DEPTH * scale, burst / 10))
    return Survey(states, moves, target, probability, gauge, is_resting, reduction, min(floors))


def _is_sticky(found: Survey) -> NDArray[np.bool_]:
    """[state] Whether the way back to rest is too long to simulate, as behind a slow trap."""
    size, origin, rates = len(found.states), found.moves["origin"], found.moves["rate"].clip(0)
    goes_on = (found.target != NONE) & ~found.is_resting[found.target]
    returning = Reduction(size, origin, found.target * goes_on, rates)
    events = returning.prospects(np.bincount(origin, rates, size).astype(float))
    return events > _LONGEST_RETURN


def _require_rest(space: Space, found: Survey) -> None:
    """Refuse a circuit whose wires are kicked again long before they have settled."""
    moves = found.moves
    kicks = np.maximum(moves["rate"], 0) * space.settling[moves["kind"]]
    calm = np.exp(-np.bincount(moves["origin"], kicks, len(found.states)))
    if found.probability @ calm < _HOPELESS:
        kind = np.bincount(moves["kind"], found.probability[moves["origin"]] * kicks).argmax()
        contact = space.model.contacts[space.contact_order[abs(space.counts[kind]).argmax()]]
        raise SolverError(
            f"The circuit never rests: hops through {contact!r} move its wires again long before "
            "they have settled. Use solvers.simulate."
        )
