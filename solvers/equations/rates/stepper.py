"""Integrate the master equation while the voltages change.

Each step is taken as 1, 2, ... 6 implicit Euler steps, and extrapolated to infinitely many. An
implicit step is a state reduction, so it is accurate and non-negative however fast the rates are.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import reverse_cuthill_mckee

from fcblock.errors import SolverError
from fcblock.jit import lean
from solvers.equations.interface import Step
from solvers.equations.timeline import Stretch
from solvers.linear.gth_banded import Band, reduce_states, solve_forward
from solvers.linear.network import Network
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats, Integers

MAX_TRIALS = 200_000
"""For one smooth stretch of a waveform, between two output times."""

_ORDER = 6
_SHORTEST = 1e-14  # Of the stretch. At kT = 0 a rate jumps, and no step is short enough for that.
_NOISE = 1e-11  # Rounding errors of the rates, as extrapolation amplifies them.
_FORGOTTEN = 1e-30  # Of the greatest activity so far.


def interpolation(nodes: Floats, at: float) -> Floats:
    """[node] The weights that give a polynomial's value `at` from those at the nodes."""
    return np.array([math.prod((at - y) / (x - y) for y in nodes if y != x) for x in nodes])


_COLUMNS = np.arange(1, _ORDER + 1)
_BEST = interpolation(1 / _COLUMNS, 0)
_ERROR = _BEST - np.append(0, interpolation(1 / _COLUMNS[1:], 0))
# The rates are needed at the end of each Euler step. Two more times, at and near the start, show
# whether they are smooth there too.
_PROBE = 0.5 / _ORDER
_ENDS = [step / column for column in _COLUMNS for step in range(1, column + 1)]
_NODES, _WHICH = np.unique([*_ENDS, 0, _PROBE], return_inverse=True)
_ROUGHNESS = np.zeros(len(_NODES))
_ROUGHNESS[_WHICH[-2 - _ORDER : -1]] = interpolation(np.array([*_ENDS[-_ORDER:], 0]), _PROBE)
_ROUGHNESS[_WHICH[-1]] = -1


class Passage(NamedTuple):
    """One step, and what is needed to tell whether it has stayed within the kept states."""

    step: Step
    voltages: Floats
    """[source] At the end."""
    dwell: Floats
    """[state] The time spent in each."""
    departures: Floats
    """[state] The hops out of each."""


class Stepper:
    """An adaptive integrator, each of whose steps errs by less than `rtol`."""

    def __init__(self, network: Network, rates_at: Callable[[Floats], Floats], rtol: float) -> None:
        """`rates_at` gives [..., transition] from the sources' values [..., source]."""
        self.network, self.rates_at, self.rtol = network, rates_at, rtol
        origin, target = network.moves[:2]
        self.order = reverse_cuthill_mckee(network.graph(np.ones(len(origin))))
        self.position = np.argsort(self.order).astype(np.int32)
        self.origin = self.position[origin]
        self.band = Band(network.size, self.origin, self.position[target])
        self.room = np.empty(self.band.shape), np.empty((3, network.size))
        self.length = math.inf
        self.greatest_activity = 0.0

    def steps(
        self, stretch: Stretch, start: float, end: float, probability: Floats, hops: float
    ) -> Iterator[Passage]:
        """Yield the steps from `start` to `end` of `stretch`. `hops` is the mean number so far."""
        shortest = _SHORTEST * end
        longest = 0.5 / stretch.angular_frequency.max() if stretch.amplitude.any() else math.inf
        for _ in range(MAX_TRIALS):
            self.length = min(max(self.length, shortest), longest)
            is_last = self.length >= end - start
            length = end - start if is_last else min(self.length, (end - start) / 2)
            passage, error = self._attempt(stretch, start, length, probability, hops, is_last)
            if math.isnan(error):
                raise SolverError("The time evolution overflowed. Rescale the rates or the times.")
            factor = min(max(0.8 * max(error, 1e-9) ** (-1 / _ORDER), 0.2), 4)
            accepted = error <= 1 or length <= shortest
            # A step cut short by an output time says nothing against a longer one.
            self.length = max(length * factor, self.length if accepted and factor >= 1 else 0)
            if accepted:
                yield passage
                if is_last:
                    return
                start, probability, hops = (
                    start + length,
                    passage.step.state,
                    hops + passage.departures.sum(),
                )
        raise SolverError(
            f"The time evolution needs over {MAX_TRIALS:,} steps between two times. Loosen rtol."
        )

    def _attempt(
        self,
        stretch: Stretch,
        time: float,
        length: float,
        start: Floats,
        before: float,
        is_last: bool,
    ) -> tuple[Passage, float]:
        """One step, and its error in units of the tolerance."""
        network, origin = self.network, self.network.moves.origin
        voltages = stretch.voltages(time + length * _NODES)
        rates = np.ascontiguousarray(self.rates_at(voltages))
        states = np.tile(start[self.order], (2, _ORDER, 1))
        hops = np.zeros((_ORDER, len(origin)))
        band = self.band
        _euler_columns(
            rates, _WHICH, length, self.origin, band.cell, band.last, *self.room, states, hops
        )
        previous, ends = states[..., self.position]
        best, error = _BEST @ ends, np.abs(_ERROR @ ends)
        # Where extrapolation overshoots zero, the finest Euler result stands in, as an error.
        probability = np.where(best < 0, ends[-1], best)
        error += probability - best
        probability /= probability.sum()

        counts, gauge = network.accurate_counts(hops[-1], probability)
        transferred = hops @ counts - (ends - start) @ gauge
        flux = ends[:, origin] * rates[-1]
        current = flux @ counts - (ends - previous) @ gauge * (_COLUMNS[:, None] / length)
        gross, reach = np.abs(counts), (ends[-1] + start) @ np.abs(gauge)
        noise = _NOISE * (hops[-1] @ gross + reach)
        total = float(hops[-1].sum())
        # Until the first hop is likely, errors count in proportion to its probability.
        moved = min(1.0, before + total) + 1e-290
        charge, charge_error = _BEST @ transferred, np.abs(_ERROR @ transferred)
        allowed = self.rtol * np.maximum(np.abs(charge), moved)
        activity = flux[-1].sum()
        self.greatest_activity = max(self.greatest_activity, activity)
        faint = _FORGOTTEN * self.greatest_activity + 1e-290
        occupied = np.maximum(start, probability)[origin]
        rough = np.abs(_ROUGHNESS @ rates) / np.maximum(1 / length, rates.max(axis=0))
        errors = [
            np.maximum(error - _NOISE * probability, 0).sum() / (self.rtol * moved),
            (charge_error / (allowed + noise)).max(),
            occupied @ rough / (self.rtol * moved),
            error[origin] @ rates[-1] / (100 * self.rtol * activity + faint),
        ]
        if is_last:
            scale = np.maximum(np.abs(current[-1]), np.abs(charge) / length)
            floor = _NOISE * (flux[-1] @ gross + reach / length) + faint
            errors.append((np.abs(_ERROR @ current) / (self.rtol * scale + floor)).max())
        rounding = np.where(charge_error > allowed, charge_error, 0)
        dwell = length * (start + probability) / 2
        departures = sum_by(origin, hops[-1], network.size)
        step = Step(probability, _BEST @ current, charge, rounding)
        return Passage(step, voltages[-1], dwell, departures), float(np.max(errors))


@lean
def _euler_columns(
    rates: Floats,
    which: Integers,
    length: float,
    origin: NDArray[np.int32],
    cell: Integers,
    last: Integers,
    band: Floats,
    room: Floats,
    states: NDArray[np.float64],
    hops: Floats,
) -> None:
    """Advance states[1, k] in k + 1 steps. states[0, k] is left as it was before the last."""
    mass, pivot, dwell = room[0], room[1], room[2]
    size, span = band.shape
    taken = 0
    for column in range(hops.shape[0]):
        killing = (column + 1) / length
        for _ in range(column + 1):
            rate = rates[which[taken]]
            taken += 1
            for i in range(size):
                states[0, column, i] = dwell[i] = states[1, column, i]
                mass[i] = 1
                for j in range(span):
                    band[i, j] = 0
            for jump in range(len(rate)):
                band[origin[jump], cell[jump] - origin[jump] * span] += rate[jump]
            reduce_states(band, last, killing, mass, pivot)
            solve_forward(band, last, pivot, dwell)
            for i in range(size):
                states[1, column, i] = dwell[i] * killing
            for jump in range(len(rate)):
                hops[column, jump] += dwell[origin[jump]] * rate[jump]
