"""A rate equation at one point, whose every method avoids subtraction.

Slow rates then survive beside fast ones, and a tiny current beside many hops to and fro.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order

from fcblock.errors import SolverError
from solvers.equations.interface import (
    EPSILON,
    Complexes,
    Equation,
    Jump,
    JumpFilter,
    Step,
    check_size,
)
from solvers.equations.rates.characteristic import Characteristic
from solvers.execution.executors import Progress
from solvers.linear.gth_banded import Band, reduce_states, solve_backward
from solvers.linear.network import SMALLEST_CURRENT, Network
from solvers.linear.squaring import propagate
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats, Integers

MAX_SQUARED = 2000
"""The most states whose matrix is squared."""
MAX_BAND_ENTRIES = 40_000_000
MAX_BAND_WORK = 3e10

_STIFF = 1e7  # Hops per elapsed time beyond which a current is better taken from a difference.
_SPREAD = 1e-5


class RateEquation(Equation):
    """dp/dt = W p. The network's weights are its rates, and its counters are the contacts."""

    resolution = 1e-12
    noise_tolerance = 1e-6

    def __init__(self, network: Network, probability: Floats | None = None) -> None:
        """`probability` is the stationary one, which the solvers for many points find best."""
        self.network, self.trace = network, np.ones(network.size)
        self.contact_count = network.counts.shape[1]
        if probability is not None:
            self.stationary = probability

    @functools.cached_property
    def leaving(self) -> Floats:
        """[state] The total rate of its hops."""
        return sum_by(self.network.moves.origin, self.network.moves.weight, self.size)

    def matrix(self) -> Floats:
        return self.network.dense(self.network.moves.weight).T - np.diag(self.leaving)

    def jumps(self) -> Sequence[Jump]:
        _, _, kind, rate = self.network.moves
        distinct, which = np.unique(self.network.counts, axis=0, return_inverse=True)
        return [
            Jump(counts.astype(int), self.network.dense(rate * (which.ravel()[kind] == index)).T)
            for index, counts in enumerate(distinct)
            if counts.any()
        ]

    @functools.cached_property
    def meters(self) -> Floats:
        charges = self.network.moves.weight[:, None] * self.network.move_counts
        return np.array([self.network.per_origin(x) for x in (charges, np.abs(charges))])

    @functools.cached_property
    def _flux(self) -> Floats:
        """[transition] In the stationary state."""
        return self.stationary[self.network.moves.origin] * self.network.moves.weight

    @functools.cached_property
    def _net_counts(self) -> tuple[Floats, Floats]:
        counts, gauge = self.network.net_counts(self._flux)
        return counts, gauge - gauge[self.stationary.argmax()]

    def ammeters(self, s: complex, contacts: Sequence[int]) -> NDArray[Any]:
        counts, gauge = (x[:, list(contacts)] for x in self._net_counts)
        return self.network.per_origin(self.network.moves.weight[:, None] * counts) - s * gauge.T

    @functools.cached_property
    def _band(self) -> tuple[Integers, Band, Floats]:
        """The states in the order of their elimination, and their rates as a band."""
        # The likeliest state goes last, and the rest by their distance from it.
        graph = self.network.graph(self.network.moves.weight)
        order = breadth_first_order(graph, self.stationary.argmax(), False, False)[::-1]
        if np.delete(self.stationary, order).sum() > SMALLEST_CURRENT:
            raise SolverError(
                "The stationary state is a mixture of classes of states that no rate joins, so it "
                "has no single spectrum. Give an initial state that lies within one of them."
            )
        origin, target, _, rate = self.network.restricted(order).moves
        band = Band(len(order), origin, target)
        if band.shape[0] * band.shape[1] > MAX_BAND_ENTRIES or band.work > MAX_BAND_WORK:
            raise SolverError(
                f"The noise spectrum of {len(order):,} states in a band {band.shape[1]:,} wide is "
                f"beyond the limits of {MAX_BAND_ENTRIES:,} entries and {MAX_BAND_WORK:.0e} "
                "operations. Keep fewer levels, or use solvers.simulate with "
                "fcblock.analysis.noise_spectrum."
            )
        return order, band, band.filled(rate)

    def solve(self, s: complex, rows: NDArray[Any]) -> NDArray[Any]:
        order, band, rates = self._band
        reduced, (mass, pivot) = rates.astype(complex), np.ones((2, len(order)), dtype=complex)
        reduce_states(reduced, band.last, complex(s), mass, pivot)
        future = np.zeros(rows.shape, dtype=complex)
        for row, found in zip(rows, future, strict=True):
            reward = row[order].astype(complex)
            solve_backward(reduced, band.last, mass, pivot, reward)
            found[order] = reward
        return future

    def covariance(self, future: Complexes, contacts: Sequence[int]) -> tuple[Complexes, Floats]:
        """As a sum of squares, it cannot be negative, and loses nothing where hops cancel."""
        origin, target = self.network.moves[:2]
        after, before, weight = future[:, target], future[:, origin], np.sqrt(self._flux)
        amplitude = weight * (self._net_counts[0].T[list(contacts)] + (after - before))
        rounding = EPSILON * weight * (origin != target) * (abs(after) + abs(before))
        return amplitude @ amplitude.conj().T, (rounding**2).sum(axis=1)

    def arrivals(self, is_chosen: JumpFilter) -> tuple[Floats, Floats]:
        origin, target, kind, rate = self.network.moves
        chosen = is_chosen(self.network.counts)[kind]
        after = sum_by(target, self._flux * chosen, self.size)
        return after, sum_by(origin, rate * chosen, self.size)

    def propagate_until(
        self, is_final: JumpFilter, start: Floats, times: Floats, report: Progress
    ) -> tuple[Floats, Floats]:
        _, _, kind, rate = self.network.moves
        rates = np.zeros((self.size + 1, self.size + 1))  # In the last state, the wait has ended.
        rates[:-1, :-1] = self.network.dense(rate * ~is_final(self.network.counts)[kind])
        rates[:-1, -1] = self.arrivals(is_final)[1]
        states, _ = propagate(rates, np.append(start, 0), times, report)
        return states[:, :-1], states[:, -1]

    def counting(self, contact: int, window: float, report: Progress) -> Callable[..., Complexes]:
        counted = dataclasses.replace(self.network, counts=self.network.counts[:, [contact]])
        return Characteristic(counted, self.stationary, window, report).deficit

    def propagate(self, start: Floats, times: Floats, report: Progress) -> Iterator[Step]:
        return (step for step, _ in self.propagate_dwelling(start, times, report))

    def propagate_dwelling(
        self, start: Floats, times: Floats, report: Progress
    ) -> Iterator[tuple[Step, Floats]]:
        """Each step, and [state] the time that it spends in each."""
        check_size(self.size, MAX_SQUARED, "time evolution", "trajectory_average")
        network, (origin, _, _, rate) = self.network, self.network.moves
        is_stiff = times * self.leaving.max() > _STIFF
        around = np.outer(times[is_stiff], [1 - _SPREAD, 1 + _SPREAD]).ravel()
        every = np.append(times, around)
        states, dwells = propagate(network.dense(rate), start, every, report, integrate=True)
        pairs = iter(states[len(times) :].reshape(-1, 2, self.size))
        earlier: tuple[Floats | float, ...] = (0.0, 0.0, 0.0)
        for time, state, dwell, stiff in zip(times, states, dwells, is_stiff, strict=False):
            hops, flux = dwell[origin] * rate, state[origin] * rate
            counts, gauge = accurate_counts(network, hops, state)
            transferred = hops @ counts - (state - start) @ gauge
            rounding = EPSILON * hops @ np.abs(counts)
            current = flux @ network.move_counts
            if stiff:
                # Hops to and fro may outnumber the net current by more than doubles resolve. By
                # then the charge that they store changes only on the scale of the elapsed time.
                before, after = next(pairs)
                counts, gauge = accurate_counts(network, flux * time * _SPREAD, after)
                current = flux @ counts - (after - before) @ gauge / (2 * _SPREAD * time)
            step = Step(state, current, transferred - earlier[1], rounding - earlier[2])
            yield step, np.maximum(dwell - earlier[0], 0)
            earlier = dwell, transferred, rounding


def accurate_counts(network: Network, hops: Floats, probability: Floats) -> tuple[Floats, Floats]:
    """The charge that each move counts, and a gauge: `net_counts` if most `hops` [move] cancel."""
    counts = network.move_counts
    if (hops @ np.abs(counts) <= 1e3 * np.maximum(np.abs(hops @ counts), 1)).all():
        return counts, np.zeros((network.size, counts.shape[1]))
    counts, gauge = network.net_counts(hops)
    return counts, gauge - gauge[probability.argmax()]
