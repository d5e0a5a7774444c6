"""Find the minima within the bounds, on a small sample of the data.

Each round tries many candidates, and descends from the most promising. It also looks around the
best minimum so far: along each parameter, and with like parameters swapped.
"""

import functools
import itertools
import math
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from solvers.fitting.objective import Minimum, Objective
from solvers.fitting.steps import Steps
from solvers.fitting.unknowns import Unknown, count_slots
from solvers.linear.types import Floats

SEARCH_SHARE = 0.7
"""Of the progress bar."""

_CANDIDATES_PER_UNKNOWN = 64
_SHARING = 16
"""So many candidates agree in the parameters that need a new diagonalisation."""
_BATCH = 64
_DESCENTS = 6
_ROUNDS = 6
_SCAN_POINTS, _COSTLY_SCAN_POINTS = 48, 12
_TOLERANCE, _EVALUATIONS = 3e-3, 25
_NEAR, _APART = 0.02, 0.15
"""Distances in the unit cube: within one minimum, and between starts."""
_HITS_IF_NOISE, _HITS_IF_MISFIT = 2, 6


def search(
    objective: Objective,
    start: Floats,
    costly: Collection[str],
    effort: float,
    is_noise: Callable[[Floats], bool],
    random: np.random.Generator,
    steps: Steps,
) -> list[Minimum]:
    """All minima found, the best first.

    It ends when a round brings nothing better and the best has been reached often enough: a few
    times if `is_noise` says that its residuals look like noise, and otherwise more.
    """
    unknowns, looked_around = objective.unknowns, math.inf
    minima: list[Minimum] = []
    is_noise_at = functools.cache(lambda place: is_noise(np.frombuffer(place)))
    for count in range(max(2, math.ceil(_ROUNDS * effort))):
        until = SEARCH_SHARE * (1 - 0.6 ** (count + 1))
        before = minima[0].cost if minima else math.inf
        starts = [] if count else [start]
        if _is_better(before, looked_around):
            starts += _neighbours(objective, minima[0].place, costly, random, steps)
            looked_around = before
        needed = _HITS_IF_NOISE if minima and is_noise_at(minima[0].place.tobytes()) else None
        needed = math.ceil(effort * (needed or _HITS_IF_MISFIT))
        known = len(starts) if count else 0  # Those near a minimum say little by returning to it.
        if not minima or minima[0].hits < needed or not starts:
            places = _candidates(unknowns, costly, random)
            costs = _costs(objective, places, steps, (3 * steps.done + until) / 4)
            starts += _promising(places, costs.sum(axis=2))
        found = steps.run(functools.partial(_descend, minima), objective, starts, until)
        news = [Minimum(*each)._replace(hits=int(i >= known)) for i, each in enumerate(found)]
        minima = merged([*minima, *news])
        if not minima:
            continue
        steps.best = minima[0]
        if not _is_better(minima[0].cost, before) and minima[0].hits >= needed:
            break
    return minima


def _candidates(
    unknowns: Sequence[Unknown], costly: Collection[str], random: np.random.Generator
) -> Floats:
    """A Latin hypercube. The copies of a separate unknown start out equal."""
    count = _CANDIDATES_PER_UNKNOWN * len(unknowns)
    if all(each.name in costly for each in unknowns):
        count, sharing = count // 4, 1
    else:
        sharing = _SHARING
    places = np.empty((count, count_slots(unknowns)))
    for each in unknowns:
        repeats = sharing if each.name in costly else 1
        size = count // repeats
        spread = (random.permutation(size) + random.random(size)) / size
        places[:, each.slots] = np.repeat(spread, repeats)[:, None]
    return places


def _costs(objective: Objective, places: Floats, steps: Steps, until: float) -> Floats:
    """[candidate, as it is or rescaled, data set]"""
    batches = [places[first : first + _BATCH] for first in range(0, len(places), _BATCH)]
    return np.concatenate(steps.run(_try, objective, batches, until))


def _try(objective: Objective, places: Floats) -> Floats:
    signals = objective.signals(places)
    with np.errstate(all="ignore"):
        return np.stack([objective.costs(x) for x in (signals, objective.rescaled(signals))], 1)


def _promising(places: Floats, costs: Floats) -> list[Floats]:
    """In turn the best in size and shape, and the best in shape alone; no two close together."""
    chosen: list[Floats] = []
    for index in np.argsort(costs, axis=0, kind="stable").ravel():
        is_apart = all(_distance(places[index], other) > _APART for other in chosen)
        if is_apart and np.isfinite(costs[index, 0]):
            chosen.append(places[index])
        if len(chosen) == _DESCENTS:
            break
    return chosen


def _neighbours(
    objective: Objective,
    best: Floats,
    costly: Collection[str],
    random: np.random.Generator,
    steps: Steps,
) -> list[Floats]:
    """Starts in the other valleys along each parameter, and with two like parameters swapped."""
    unknowns, lines = objective.unknowns, []
    for each in unknowns:
        size = _COSTLY_SCAN_POINTS if each.name in costly else _SCAN_POINTS
        lines.append(np.tile(best, (size, 1)))
        lines[-1][:, each.slots] = ((np.arange(size) + random.random()) / size)[:, None]
    swaps = [_swapped(best, *pair) for pair in itertools.combinations(unknowns, 2)]
    swaps = [place for place in swaps if _distance(place, best) > _NEAR]
    costs = _costs(objective, np.vstack([*lines, *swaps, best]), steps, steps.done)[:, 0]
    *along, others = np.split(costs, np.cumsum([len(line) for line in lines]))
    found = list(zip(others[:-1].sum(axis=1), swaps, strict=True))
    for each, line, cost in zip(unknowns, lines, along, strict=True):
        total = np.concatenate([[np.inf], cost.sum(axis=1), [np.inf]])
        for index in np.flatnonzero((total[1:-1] < total[:-2]) & (total[1:-1] <= total[2:])):
            if _distance(line[index], best) > 1.5 / len(line):
                found.append((total[index + 1], line[index]))
        is_better = _is_better(cost.min(axis=0), others[-1])
        if each.is_separate and is_better.any():  # Each data set takes its own best value.
            place = best.copy()
            place[each.slots[is_better]] = line[cost.argmin(axis=0), each.slots][is_better]
            found.append((np.minimum(cost.min(axis=0), others[-1]).sum(), place))
    found.sort(key=lambda pair: pair[0])
    return [place for cost, place in found[: _DESCENTS // 2] if np.isfinite(cost)]


def _swapped(place: Floats, first: Unknown, second: Unknown) -> Floats:
    """With the values exchanged, if they share a unit and each is within the other's bounds."""
    swapped = place.copy()
    for one, other in ((first, second), (second, first)):
        swapped[one.slots] = [one.place(value) for value in other.value(place[other.slots])]
    return swapped if first.unit == second.unit and np.isfinite(swapped).all() else place


def _descend(known: Sequence[Minimum], objective: Objective, start: Floats) -> list:
    def is_known(place: Floats, cost: float) -> bool:
        return any(cost >= each.cost and _distance(place, each.place) < _NEAR for each in known)

    return list(objective.descend(start, _TOLERANCE, _EVALUATIONS, is_known)[:3])


def _is_better(cost: Any, other: Any) -> Any:
    """By more than an unfinished descent leaves open, or than rounding if the fit is exact."""
    return 1.05 * cost + 0.01 < other


def _distance(first: Floats, second: Floats) -> float:
    return float(np.abs(first - second).max(initial=0))


def merged(minima: Sequence[Minimum], near: float = _NEAR) -> list[Minimum]:
    """The best first, and each only once. Those as good as the best count among its hits."""
    kept: list[Minimum] = []
    for each in sorted((m for m in minima if math.isfinite(m.cost)), key=lambda m: m.cost):
        twin = next((i for i, m in enumerate(kept) if _distance(m.place, each.place) < near), None)
        credited = 0 if kept and not _is_better(kept[0].cost, each.cost) else twin
        if credited is not None:
            kept[credited] = kept[credited]._replace(hits=kept[credited].hits + each.hits)
        if twin is None:
            kept.append(each if credited is None else each._replace(hits=0))
    return kept
