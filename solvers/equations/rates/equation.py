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
from solvers.equations.interface import EPSILON, Complexes, Equation, Jump, JumpFilter, Step
from solvers.equations.rates.characteristic import Characteristic
from solvers.equations.rates.multistep import propagate_resting, survivors
from solvers.execution.executors import Progress
from solvers.linear.futures import Futures
from solvers.linear.gth_banded import Band, reduce_states, solve_backward
from solvers.linear.network import SMALLEST_CURRENT, Network
from solvers.linear.squaring import propagate
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats, Integers

MAX_SQUARED = 2000
"""The most states whose matrix is squared. More are followed in steps."""
MAX_BAND_ENTRIES = 40_000_000
MAX_BAND_WORK = 3e10

_STIFF = 1e7  # Hops per elapsed time beyond which a current is better taken from a difference.
_SPREAD = 1e-5
_RTOL = 1e-8  # Of the steps, where the caller names none.
_WORK_PER_MOVE = 1000  # What multigrid costs, in multiplications of an elimination.
_SMALL_WORK = 3e8  # An elimination that takes under a second.
_CONVERGED = 1e-9  # The relative change in the last refinement of an iterated solution.
_CHUNK = 200_000  # Moves.


class RateEquation(Equation):
    """dp/dt = W p. The network's weights are its rates, and its counters are the contacts."""

    resolution = 1e-12
    noise_tolerance = 1e-6

    def __init__(
        self,
        network: Network,
        probability: Floats | None = None,
        check_interrupt: Callable[[], None] = lambda: None,
    ) -> None:
        """`probability` is the stationary one, which the solvers for many points find best."""
        self.network, self.trace = network, np.ones(network.size)
        self._check_interrupt, self._future_error = check_interrupt, EPSILON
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
        return self.network.meters(self.network.moves.weight)

    @functools.cached_property
    def _flux(self) -> Floats:
        """[transition] In the stationary state."""
        return self.stationary[self.network.moves.origin] * self.network.moves.weight

    @functools.cached_property
    def _gauge(self) -> Floats:
        return self.network.gauge(self._flux, self.stationary)

    @functools.cached_property
    def _net_meters(self) -> Floats:
        """[contact, state] The currents, counted where the fewest hops cancel."""
        origin, _, _, rate = self.network.moves
        counts = (self.network.gauged(k, self._gauge) for k in range(self.contact_count))
        return np.reshape([sum_by(origin, rate * n, self.size) for n in counts], (-1, self.size))

    def ammeters(self, s: complex, contacts: Sequence[int]) -> NDArray[Any]:
        return self._net_meters[list(contacts)] - s * self._gauge.T[list(contacts)]

    @functools.cached_property
    def _joined(self) -> Integers:
        """The states that rates join to the likeliest, by their falling distance from it."""
        graph = self.network.graph(self.network.moves.weight)
        order = breadth_first_order(graph, self.stationary.argmax(), False, False)[::-1]
        if np.delete(self.stationary, order).sum() > SMALLEST_CURRENT:
            raise SolverError(
                "The stationary state is a mixture of classes of states that no rate joins, so it "
                "has no single spectrum. Give an initial state that lies within one of them."
            )
        return order

    @functools.cached_property
    def _band(self) -> tuple[Band, Floats] | None:
        """That of the `_joined` states in their order, and their rates. None if too wide."""
        origin, target, _, rate = self.network.restricted(self._joined).moves
        band = Band(len(self._joined), origin, target)
        fits = band.shape[0] * band.shape[1] <= MAX_BAND_ENTRIES and band.work <= MAX_BAND_WORK
        return (band, rate) if fits else None

    @functools.cached_property
    def _futures(self) -> tuple[Integers, Futures]:
        states = np.sort(self._joined[self.stationary[self._joined] > 0])
        return states, Futures(self.network.restricted(states), self.stationary[states])

    def solve(self, s: complex, rows: NDArray[Any]) -> NDArray[Any]:
        future = np.zeros(rows.shape, dtype=complex)
        cheap = _SMALL_WORK + _WORK_PER_MOVE * len(rows) * len(self.network.moves.kind)
        if self._band is None or self._band[0].work > cheap:
            states, futures = self._futures
            future[:, states], error = futures.solve(s, rows[:, states], self._check_interrupt)
            if error <= _CONVERGED:
                self._future_error = max(error, EPSILON)
                return future
        if self._band is None:
            raise SolverError(
                f"The iteration for the noise spectrum of {self.size:,} states did not converge, "
                "and they are too many to eliminate. Keep fewer states, or use solvers.simulate "
                "with fcblock.analysis.noise_spectrum."
            )
        (band, rate), order, self._future_error = self._band, self._joined, EPSILON
        reduced, (mass, pivot) = (
            band.filled(rate).astype(complex),
            np.ones((2, len(order)), complex),
        )
        reduce_states(reduced, band.last, complex(s), mass, pivot)
        for row, found in zip(rows, future, strict=True):
            reward = row[order].astype(complex)
            solve_backward(reduced, band.last, mass, pivot, reward)
            found[order] = reward
        return future

    @functools.cached_property
    def _chunks(self) -> list[tuple[Any, Any, Floats, Floats]]:
        """A few moves at a time: their ends, √flux, and their net counts [contact, move]."""
        chunks, gauge = [], self._gauge.T
        for first in range(0, len(self._flux), _CHUNK):
            part = slice(first, first + _CHUNK)
            origin, target, kind, _ = self.network.moves.select(part)
            counts = self.network.counts.T[:, kind] + gauge[:, target] - gauge[:, origin]
            chunks.append((origin, target, np.sqrt(self._flux[part]), counts))
        return chunks

    def covariance(self, future: Complexes, contacts: Sequence[int]) -> tuple[Complexes, Floats]:
        """As a sum of squares, it cannot be negative, and loses nothing where hops cancel."""
        total, error = np.zeros((len(future), len(future)), complex), np.zeros(len(future))
        for origin, target, weight, counts in self._chunks:
            after, before = future.take(target, axis=1), future.take(origin, axis=1)
            amplitude = weight * (counts[list(contacts)] + (after - before))
            rounding = self._future_error * weight * (origin != target) * (abs(after) + abs(before))
            total += amplitude @ amplitude.conj().T
            error += (rounding**2).sum(axis=1)
        return total, error

    def arrivals(self, is_chosen: JumpFilter) -> tuple[Floats, Floats]:
        origin, target, kind, rate = self.network.moves
        chosen = is_chosen(self.network.counts)[kind]
        after = sum_by(target, self._flux * chosen, self.size)
        return after, sum_by(origin, rate * chosen, self.size)

    def propagate_until(
        self, is_final: JumpFilter, start: Floats, times: Floats, report: Progress
    ) -> tuple[Floats, Floats]:
        moves, ends_wait = self.network.moves, is_final(self.network.counts)
        # In one more state, the wait has ended.
        target = np.where(ends_wait[moves.kind], np.int32(self.size), moves.target)
        network = Network(self.size + 1, moves._replace(target=target), ends_wait[:, None] * 1.0)
        if self.size > MAX_SQUARED:
            states = survivors(network, np.append(start, 0), times, _RTOL, report)
        else:
            states, _ = propagate(network.dense(moves.weight), np.append(start, 0), times, report)
        return states[:, :-1], states[:, -1]

    def counting(self, contact: int, window: float, report: Progress) -> Callable[..., Complexes]:
        counted = dataclasses.replace(self.network, counts=self.network.counts[:, [contact]])
        return Characteristic(counted, self.stationary, window, report).deficit

    def propagate(self, start: Floats, times: Floats, report: Progress) -> Iterator[Step]:
        if self.size > MAX_SQUARED:
            return propagate_resting(self.network, start, times, _RTOL, report)
        return (step for step, _ in self.propagate_dwelling(start, times, report))

    def propagate_dwelling(
        self, start: Floats, times: Floats, report: Progress
    ) -> Iterator[tuple[Step, Floats]]:
        """By squaring. Each step, and [state] the time that it spends in each."""
        network, (origin, _, _, rate) = self.network, self.network.moves
        is_stiff = times * self.leaving.max() > _STIFF
        around = np.outer(times[is_stiff], [1 - _SPREAD, 1 + _SPREAD]).ravel()
        every = np.append(times, around)
        states, dwells = propagate(network.dense(rate), start, every, report, integrate=True)
        pairs = iter(states[len(times) :].reshape(-1, 2, self.size))
        earlier: tuple[Floats | float, ...] = (0.0, 0.0, 0.0)
        for time, state, dwell, stiff in zip(times, states, dwells, is_stiff, strict=False):
            hops, flux = dwell[origin] * rate, state[origin] * rate
            counts, gauge = network.accurate_counts(hops, state)
            transferred = hops @ counts - (state - start) @ gauge
            rounding = EPSILON * hops @ np.abs(counts)
            current = flux @ network.move_counts
            if stiff:
                # Hops to and fro may outnumber the net current by more than doubles resolve. By
                # then the charge that they store changes only on the scale of the elapsed time.
                before, after = next(pairs)
                counts, gauge = network.accurate_counts(flux * time * _SPREAD, after)
                current = flux @ counts - (after - before) @ gauge / (2 * _SPREAD * time)
            step = Step(state, current, transferred - earlier[1], rounding - earlier[2])
            yield step, np.maximum(dwell - earlier[0], 0)
            earlier = dwell, transferred, rounding
