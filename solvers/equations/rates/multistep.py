"""Integrate a large rate equation by Gear's backward differentiation formulas, of orders 1 to 5.

A step solves (s − W) p = b once. The polynomial through the earlier steps predicts p so well that a
few multigrid cycles correct it, and the size of that correction gives the step's error. The same
polynomial gives the output times, which therefore cost no steps.
"""

import functools
import math
from collections.abc import Callable, Iterator

import numpy as np

from fcblock.errors import SolverError
from solvers.equations.interface import Step
from solvers.equations.rates.stepper import Passage, interpolation
from solvers.equations.timeline import Stretch
from solvers.execution.executors import Progress
from solvers.linear.network import Network
from solvers.linear.resolvent import Resolvent
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats

MAX_TRIALS = 20_000
"""Between two output times or corners of a waveform."""
LEAST_SURVIVAL = 1e-12
"""A smaller probability that a wait goes on is given as zero."""
FAINT_SHARE, FAINTEST_SHARE = 1e-6, 1e-13
"""A current below the first share of all moves is held only to that absolute size. With a
`least_current`, the share goes down to the second."""

_MAX_ORDER = 5
_GROWTH = (10, 10, 2, 1.5, 1.25, 1.12)  # [order] Steps that grow any faster are unstable.
_STEP_SHARE = 0.3  # Of rtol, since the errors of many steps add up.
_SOLVER_SHARE = 0.02  # Of a step's error. Predicting amplifies what the solver leaves.
_MINOR = 1e-3  # Smaller currents, against the largest, have the absolute error of one this large.
_NOISE = 3e-14  # The relative rounding error of a probability, as predicting amplifies it.
_SHORTEST = 1e-13  # Of the time. At kT = 0 a rate jumps, and no step is short enough for that.
_STIFFEST = 1e-15  # One step, over the hops in it, at which rounding can hide slow changes.
_MAX_SETBACKS = 60
_TINY = 1e-280


def current_floor(current: Floats, activity: Floats, rtol: float) -> float:
    """The error that any current of an evolution may have, however small it is."""
    return rtol * max(
        _MINOR * np.abs(current).max(initial=0), FAINT_SHARE * activity.max(initial=0)
    )


class Multistep:
    """An adaptive integrator for sources that rest or move.

    A *row* holds the probabilities at one time, the currents, and the transferred charges.
    """

    def __init__(
        self,
        network: Network,
        rates_at: Callable[[Floats], Floats],
        rtol: float,
        watch: Callable[[Passage], None],
        least_current: float = math.inf,
    ) -> None:
        """Currents down to `least_current` matter, however many other moves there are."""
        self._least_current = least_current
        self._network, self._rates_at, self._watch = network, rates_at, watch
        self._tolerance = _STEP_SHARE * rtol
        self._resolvent = Resolvent(network.size, network.moves)
        size, contacts = network.size, network.counts.shape[1]
        self._state, self._current = slice(size), slice(size, size + contacts)
        self._charge = slice(size + contacts, None)
        self._rows = np.zeros((_MAX_ORDER + 2, size + 2 * contacts))
        self._slots: list[int] = []
        """Which of the rows hold the last steps, newest first."""
        self._voltages: Floats | None = None
        self._ended: tuple[Stretch, float, Floats] | None = None
        """The stretch, the time in it and the state of the last output."""
        self._hops = 0.0
        """The mean number since the beginning. `_recent_hops` counts from the last restart."""

    def advance(
        self, stretch: Stretch, start: Floats, times: Floats, report: Progress
    ) -> Iterator[Step]:
        """One step to each of `times`, which count from the beginning of the stretch."""
        if not self._continues(stretch, start):
            self._restart(stretch, start)
        now, end = 0.0, times[-1]
        for time in times:
            # What is too rare to matter by the next output need not be followed closely.
            if self._recent_hops >= 1:
                self._activity_ahead = 0.0
            elif now < time:
                self._set_voltages(stretch.voltages(time))
                latest = self._rows[self._slots[0], self._state]
                self._activity_ahead = float(self._leaving @ latest)
            trials = self._setbacks = 0
            while now < time:
                if (trials := trials + 1) > MAX_TRIALS:
                    raise SolverError(
                        f"The time evolution of {len(start):,} states needs over {MAX_TRIALS:,} "
                        "steps between two times. Loosen rtol, or use solvers.simulate."
                    )
                now = self._try_step(stretch, now, time, end, functools.partial(report, now / end))
            step = self._output(now - time)
            self._ended = stretch, time, step.state
            yield step

    def _continues(self, stretch: Stretch, start: Floats) -> bool:
        """Whether the sources go on smoothly, as from one quarter of a sine to the next."""
        if self._ended is None or self._ended[2] is not start:
            return False
        before, end, _ = self._ended
        lags = np.array([0, -0.5, -1]) * end
        mismatch = np.abs(stretch.voltages(lags) - before.voltages(end + lags))
        return bool((mismatch <= 1e-9 * np.ptp(stretch.voltages(lags), axis=0)).all())

    def _restart(self, stretch: Stretch, start: Floats) -> None:
        """At order zero, where the whole change in a step counts as its error."""
        self._set_voltages(stretch.voltages(0.0))
        self._slots, self._ages = [0], np.zeros(1)
        self._rows[0] = np.concatenate([start, *np.outer([1, 0], self._meters[0] @ start)])
        self._order = self._used_order = self._steps_at_order = 0
        self._noise = np.zeros(len(self._meters[0]))
        self._elapsed = self._recent_hops = 0.0
        self._passed, self._rounding = np.zeros((2, self._network.counts.shape[1]))
        activity = float(self._leaving @ start)
        self._length = self._tolerance / activity if activity else math.inf

    def _set_voltages(self, voltages: Floats) -> None:
        if self._voltages is None or (voltages != self._voltages).any():
            self._voltages, rates = voltages, np.ascontiguousarray(self._rates_at(voltages))
            self._resolvent.set_rates(rates)
            self._meters, self._leaving = self._network.meters(rates), self._resolvent.leaving

    def _combined(self, weights: Floats) -> Floats:
        """[..., entry] The sum of the newest rows with `weights` [..., step]."""
        spread = np.zeros((*weights.shape[:-1], len(self._rows)))
        spread[..., self._slots[: weights.shape[-1]]] = weights
        return spread @ self._rows

    def _output(self, age: float) -> Step:
        """At a time that lies this far before the newest step."""
        row = self._combined(interpolation(self._ages[: max(self._used_order, 1) + 1], age))
        self._rows[:, self._charge] -= row[self._charge]
        state = np.maximum(row[self._state], 0)  # This can only lessen the interpolation's error.
        rounding, self._rounding = self._rounding, self._noise * age
        current, charge = row[self._current].copy(), row[self._charge].copy()
        return Step(state / state.sum(), current, charge, rounding - self._rounding)

    def _try_step(
        self, stretch: Stretch, now: float, output: float, end: float, report: Callable[[], None]
    ) -> float:
        """Returns the time after it, which is `now` if the step was too long."""
        shortest = _SHORTEST * now + _TINY
        length = max(self._length, shortest)
        if stretch.amplitude.any():
            length = min(length, 0.5 / stretch.angular_frequency.max())
        later = end if length >= end - now else now + min(length, (end - now) / 2)
        length, order = later - now, self._order
        self._set_voltages(stretch.voltages(later))
        # The predictions of this order and its neighbours, and the b of (s − W) p = b.
        ages = self._ages + length
        orders = [k for k in (order - 1, order, order + 1) if min(order, 1) <= k < len(ages)]
        orders = [k for k in orders if k <= _MAX_ORDER]
        weights = np.zeros((len(orders) + 1, len(ages)))
        for weight, k in zip(weights, orders, strict=False):
            weight[: k + 1] = interpolation(ages[: k + 1], 0)
        used = ages[: max(order, 1)]
        s, weights[-1, : len(used)] = (1 / used).sum(), interpolation(used, 0) / used
        *predictions, source = self._combined(weights)

        before = self._rows[self._slots[0]]
        predicted, previous = predictions[orders.index(order)], before[self._state]
        # In far tails a polynomial is no guide, and would let the solver's errors grow.
        guess = np.clip(predicted[self._state], previous / 2, 2 * previous)
        guess /= guess.sum()
        allowed = self._allowed(guess, predicted[self._current], length, output - now)
        state, has_converged = self._solve(s, source[self._state], guess, allowed, report)
        current = self._meters[0] @ state
        row = np.concatenate([state, current, (source[self._charge] + current) / s])
        negative = np.minimum(state, 0)  # It is replaced by zero, and counts as an error.
        errors = {
            k: self._error(np.abs(row - prediction) * (length / ages[k]), negative, allowed)
            for k, prediction in zip(orders, predictions, strict=True)
        }
        if not (has_converged and math.isfinite(errors[order])):
            self._note_setback()
            self._length, self._order = length / 4, min(order, max(order - 1, 1))
            return now
        is_accepted = errors[order] <= 1 or length <= 2 * shortest
        self._choose_next(errors, length, is_accepted)
        if not is_accepted:
            may_be_threshold = not stretch.is_constant and length < 1e-4 * now
            if s < _STIFFEST * (self._leaving @ guess) and not may_be_threshold:
                self._note_setback()
            return now
        row[self._state] = (state - negative) / (state - negative).sum()
        self._accept(row, length, order)
        return later

    def _note_setback(self) -> None:
        """A step has failed by its solve or by rounding, and not by its length."""
        self._setbacks += 1
        if self._setbacks > _MAX_SETBACKS:
            raise SolverError(
                f"The time evolution of {self._network.size:,} states does not converge, as "
                "happens where rates that matter are over 16 orders of magnitude apart. Evolve for "
                "a shorter time, or keep fewer states."
            )

    def _allowed(self, state: Floats, current: Floats, length: float, ahead: float) -> Floats:
        """The error allowed in the probabilities, the activity, each current and each charge."""
        activity, elapsed = float(self._leaving @ state), self._elapsed + length
        activity = max(activity, _MINOR * self._recent_hops / elapsed)
        greatest = max(activity, self._activity_ahead)
        # Until the first hop is likely, errors count in proportion to its probability.
        moved = min(1.0, self._hops + greatest * max(ahead, length))
        self._noise = _NOISE * (self._meters[1] @ state)
        # A current that passes through zero, or dies away, cannot keep its relative accuracy.
        lately = np.abs(self._rows[self._slots, self._current]).max(axis=0)
        current = np.max([np.abs(current), lately, _MINOR * self._passed / elapsed], axis=0)
        faint = np.clip(self._least_current, FAINTEST_SHARE * greatest, FAINT_SHARE * greatest)
        current = np.maximum(current, max(_MINOR * current.max(initial=0), faint))
        activity = max(activity, 1e-6 * greatest)
        scales = np.concatenate(
            [[moved, 100 * activity], current, np.maximum(current * length, moved)]
        )
        floors = np.concatenate([np.zeros(2), self._noise, self._noise * length])
        return self._tolerance * scales + floors + _TINY

    def _error(self, row: Floats, negative: Floats, allowed: Floats) -> float:
        """That of a `row` of absolute errors, in units of what is allowed."""
        previous = self._rows[self._slots[0], self._state]
        state = np.maximum(row[self._state] - negative - _NOISE * previous, 0)
        errors = np.concatenate([[state.sum(), state @ self._leaving], row[len(state) :]])
        return float((errors / allowed).max())

    def _solve(
        self, s: float, source: Floats, guess: Floats, allowed: Floats, report: Callable[[], None]
    ) -> tuple[Floats, bool]:
        limits = _SOLVER_SHARE * allowed[: 2 + len(self._noise)]
        limits[0] += _SOLVER_SHARE * _NOISE

        def error_of(change: Floats) -> float:
            report()
            size, currents = np.abs(change), np.abs(self._meters[0] @ change)
            return float((np.append([size.sum(), size @ self._leaving], currents) / limits).max())

        self._resolvent.prepare(s, self._resolvent.smoothed(s, guess))
        residual = (source - s * guess) + self._resolvent.change(guess)
        change, has_converged = self._resolvent.solve(residual, error_of, 1e-10)
        return guess + change, has_converged

    def _choose_next(self, errors: dict[int, float], length: float, is_accepted: bool) -> None:
        """The order that allows the longest step, and that step."""
        order = self._order
        self._steps_at_order += 1
        factors = {
            k: min((0.4 / max(error, 1e-20)) ** (1 / (k + 1)), _GROWTH[k] if is_accepted else 0.8)
            for k, error in errors.items()
            if k <= order or (is_accepted and self._steps_at_order > order)
        }
        best = max(factors, key=lambda k: factors[k] * (1.03 if k == order else 1))
        self._length = length * max(factors[best], 0.1)
        self._order = max(best, int(is_accepted))
        self._steps_at_order *= self._order == order

    def _accept(self, row: Floats, length: float, order: int) -> None:
        before, state = self._rows[self._slots[0]], row[self._state]
        dwell = length * (before[self._state] + state) / 2
        departures, charge = dwell * self._leaving, row[self._charge] - before[self._charge]
        self._hops += departures.sum()
        self._recent_hops += departures.sum()
        self._elapsed += length
        self._passed += np.abs(charge)
        self._rounding = self._rounding + self._noise * length
        slot = self._slots.pop() if len(self._slots) == len(self._rows) else len(self._slots)
        self._rows[slot], self._used_order = row, order
        self._slots.insert(0, slot)
        self._ages = np.append(0, self._ages + length)[: len(self._slots)]
        assert self._voltages is not None
        step = Step(state, row[self._current], charge)
        self._watch(Passage(step, self._voltages, dwell, departures))


def propagate_resting(
    network: Network, start: Floats, times: Floats, rtol: float, report: Progress
) -> Iterator[Step]:
    """One step to each of the rising `times`, for a network whose weights are its rates."""
    multistep = Multistep(network, lambda _: network.moves.weight, rtol, lambda _: None)
    return multistep.advance(Stretch.resting(np.zeros(0)), start, times, report)


def survivors(
    network: Network, start: Floats, times: Floats, rtol: float, report: Progress
) -> Floats:
    """[time, state] The probabilities, for a network whose last state is never left.

    Each time that most has gone there, the rest is followed afresh, and so keeps its relative
    accuracy. Once less than `LEAST_SURVIVAL` is left, it is given as zero.
    """
    found, now, share = np.zeros((len(times), network.size)), 0.0, 1.0
    found[:, -1], found[times == 0] = 1, start
    lifetime = 1 / sum_by(network.moves.origin, network.moves.weight).max()

    def report_decay(_: float) -> None:
        report(math.log(share, LEAST_SURVIVAL))

    while share > LEAST_SURVIVAL and (left := times.max() - now) > 0:
        checks = lifetime * 1.2 ** np.arange(math.log(left / lifetime, 1.2))
        stops = np.union1d(times[times > now] - now, checks[checks < left])
        steps = propagate_resting(network, start, stops, rtol, report_decay)
        for stop, (state, *_) in zip(stops, steps, strict=True):
            waiting, ended = state[:-1], 1 - share + share * state[-1]
            if share * waiting.sum() > LEAST_SURVIVAL:
                found[times - now == stop] = np.append(share * waiting, ended)
            if waiting.sum() < 1e-2:
                break
        else:
            break
        start, now, share = np.append(waiting / waiting.sum(), 0), now + stop, share * waiting.sum()
    return found
