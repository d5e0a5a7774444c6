"""The master equation against time: exact while the voltages rest, in steps while they move."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from fcblock.model.numbers import Numbers
from solvers.equations.rates.chain import Chain
from solvers.equations.rates.jumps import Jumps, check_states, jumps_of
from solvers.equations.rates.stepper import Step, Stepper, net_counts
from solvers.equations.timeline import Piece, Timeline
from solvers.linear.squaring import propagate
from solvers.linear.types import Floats

MAX_STATES = 2000
_EPSILON = np.finfo(float).eps
_STIFF = 1e7  # Hops per elapsed time beyond which a current is better taken from a difference.
_SPREAD = 1e-5


class Evolution(NamedTuple):
    probability: Floats
    """[time, state]"""
    voltages: Floats
    """[time, source]"""
    current: Floats
    """[time, contact]"""
    transferred: Floats
    """[time, contact] Since time zero."""
    rounding: Floats
    """[time, contact] What rounding errors may have added to `transferred`."""
    departures: Floats
    """[state] The hops out of each."""
    escapes: Floats
    """[2 · site + side] The hops that the islands' ranges have prevented."""
    edge: Floats
    """[site] The greatest probability at the edge of the kept states."""


def evolve_chain(
    chain: Chain,
    timeline: Timeline,
    probability: Floats,
    times: Floats,
    rtol: float,
    report: Callable[[float], None],
    *,
    stationary: bool,
) -> Evolution:
    """Start with `probability`, which is `stationary` or not, at the start of `timeline`."""
    check_states(chain.size, MAX_STATES, "time evolution", "trajectory_average")
    now, voltages = timeline.start, timeline.voltages(timeline.start, before=True)
    numbers = timeline.model.numbers
    jumps = jumps_of(chain, numbers.at(voltages))
    flux = probability[jumps.origin] * jumps.rate
    current = flux @ (jumps.gauged(flux)[0] if stationary else jumps.counts)
    transferred, rounding = np.zeros((2, len(current)))
    departures, escapes = np.zeros(chain.size), np.zeros(2 * len(chain.values))
    edge = chain.at_edge(probability)
    stepper = Stepper(chain, numbers, jumps, rtol)
    wanted, rows = set(times.tolist()), []

    def note() -> None:
        if now not in wanted:
            return
        after, present = timeline.voltages(now), current
        if (after != timeline.voltages(now, before=True)).any():
            present = (probability[jumps.origin] * chain.rates(numbers.at(after))) @ jumps.counts
        rows.append((probability, after, present, transferred.copy(), rounding.copy()))

    def tell(_: float = 0.0) -> None:
        report((now - timeline.start) / (timeline.end - timeline.start))

    note()
    for start, end in pairwise(np.union1d(timeline.cuts, [0.0])):
        piece = timeline.piece(start)
        inside = times[np.searchsorted(times, start, "right") : np.searchsorted(times, end)]
        stops = np.append(inside, end)
        resting = _rest(chain, numbers, piece, probability, stops - start, tell)
        for stop in stops:
            span = now - start, stop - start
            moving = stepper.steps(piece, *span, probability, departures.sum())
            for step in [next(resting)] if piece.is_constant else moving:
                tell()
                probability, current = step.probability, step.current
                departures += step.departures
                edge = np.maximum(edge, chain.at_edge(probability))
                escapes += _escapes(chain, numbers, step)
                if start >= 0:
                    transferred += step.transferred
                    rounding += step.rounding
            now = stop
            note()
    columns = [np.array(column) for column in zip(*rows, strict=True)]
    return Evolution._make([*columns, departures, escapes, edge])


def _escapes(chain: Chain, numbers: Numbers, step: Step) -> Floats | float:
    origin, side, kind, weight = chain.escapes
    if not origin.size:
        return 0.0
    rate = weight * np.maximum(chain.signed_factors(numbers.at(step.voltages)), 0)[kind]
    return np.bincount(side, step.dwell[origin] * rate, 2 * len(chain.values)).astype(float)


def _rest(
    chain: Chain,
    numbers: Numbers,
    piece: Piece,
    start: Floats,
    times: Floats,
    report: Callable[[float], None],
) -> Iterator[Step]:
    """One exact step to each of `times`, at constant voltages."""
    jumps = jumps_of(chain, numbers.at(piece.level))
    rates = jumps.dense(jumps.rate)
    leaving = rates.sum(axis=1)
    is_stiff = times * leaving.max() > _STIFF
    around = np.outer(times[is_stiff], [1 - _SPREAD, 1 + _SPREAD]).ravel()
    states, dwells = propagate(rates, start, np.append(times, around), report, integrate=True)
    pairs = iter(states[len(times) :].reshape(-1, 2, jumps.size))
    earlier: tuple[Floats | float, ...] = (0.0, 0.0, 0.0)
    for time, state, dwell, stiff in zip(times, states, dwells, is_stiff, strict=False):
        hops, flux = (weight[jumps.origin] * jumps.rate for weight in (dwell, state))
        counts, gauge = net_counts(jumps, hops, state)
        transferred = hops @ counts - (state - start) @ gauge
        rounding = _EPSILON * hops @ np.abs(counts)
        current = _current(jumps, flux, time, *next(pairs)) if stiff else flux @ jumps.counts
        spent = np.maximum(dwell - earlier[0], 0)
        yield Step(
            probability=state,
            dwell=spent,
            voltages=piece.level,
            current=current,
            transferred=transferred - earlier[1],
            rounding=rounding - earlier[2],
            departures=spent * leaving,
        )
        earlier = dwell, transferred, rounding


def _current(jumps: Jumps, flux: Floats, time: float, before: Floats, after: Floats) -> Floats:
    """[contact] At `time`, from the probabilities a little before and after it.

    Hops back and forth may outnumber the net current by more than doubles can resolve. By then the
    charge that they store changes only on the scale of `time`, so its difference is accurate.
    """
    counts, gauge = net_counts(jumps, flux * time * _SPREAD, after)
    return flux @ counts - (after - before) @ gauge / (2 * _SPREAD * time)
