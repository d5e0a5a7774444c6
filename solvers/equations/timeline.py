"""The sources against time, cut into stretches within which they are smooth.

Here `source` runs over the voltage sources, and then over the currents fed into any free wires.
"""

import math
from typing import NamedTuple

import numpy as np

from fcblock.errors import InputError
from fcblock.model.drives import Polyline, Wave
from fcblock.model.model import Model
from solvers.linear.types import Floats

MAX_CORNERS = 1_000_000


def source_terms(model: Model) -> tuple[Floats, Floats]:
    """[source] The constants, and [source, shape] the weights of `model.shapes`."""
    drives = model.source_voltage, model.injection
    return np.hstack([x.constant for x in drives]), np.vstack([x.weights.toarray() for x in drives])


class Stretch(NamedTuple):
    """Voltages against the time since the stretch began.

    A short edge after a long idle time thus keeps all its digits.
    """

    level: Floats
    """[source]"""
    slope: Floats
    """[source]"""
    amplitude: Floats
    """[wave, source]"""
    angular_frequency: Floats
    """[wave]"""
    phase: Floats
    """[wave]"""

    @classmethod
    def resting(cls, level: Floats) -> "Stretch":
        return cls(level, 0 * level, np.zeros((0, len(level))), np.zeros(0), np.zeros(0))

    @property
    def is_constant(self) -> bool:
        return not (self.slope.any() or self.amplitude.any())

    def voltages(self, elapsed: Floats | float) -> Floats:
        """[..., source]"""
        time = np.asarray(elapsed)[..., None]
        waves = np.sin(self.angular_frequency * time + self.phase) @ self.amplitude
        return self.level + self.slope * time + waves


class Timeline:
    """All that the sources do from `start` to `end`."""

    def __init__(self, model: Model, start: float, end: float) -> None:
        self.model, self.start, self.end = model, start, end
        self.constant, weights = source_terms(model)
        used = [(s, c) for s, c in zip(model.shapes, weights.T, strict=True) if c.any()]
        self.lines = [(*self._unrolled(s), c) for s, c in used if isinstance(s, Polyline)]
        waves = [(s, column) for s, column in used if isinstance(s, Wave)]
        self.amplitude = np.reshape([c for _, c in waves], (len(waves), len(self.constant)))
        self.angular_frequency = np.array([wave.angular_frequency for wave, _ in waves])
        self.phase = np.array([wave.phase for wave, _ in waves])

        corners = [times for times, _, _ in self.lines] + [self._quarters(s) for s, _ in waves]
        cuts = np.unique(np.concatenate([[start, end], *corners]))
        self.cuts: Floats = cuts[(cuts >= start) & (cuts <= end)]

    def _check(self, corners: float) -> None:
        if corners > MAX_CORNERS:
            raise InputError(
                f"A waveform has {corners:.3g} corners or quarter periods in this time; the limit "
                f"is {MAX_CORNERS:,}. Evolve for a shorter time."
            )

    def _quarters(self, wave: Wave) -> Floats:
        """The zeros and extremes, so that no step can pass over a crest."""
        quarter = math.pi / 2
        ends = (wave.angular_frequency * np.array([self.start, self.end]) + wave.phase) / quarter
        self._check(ends[1] - ends[0])
        angles = np.arange(np.ceil(ends[0]), ends[1]) * quarter
        return (angles - wave.phase) / wave.angular_frequency

    def _unrolled(self, line: Polyline) -> tuple[Floats, Floats]:
        times, values = np.array(line.times, dtype=float), np.array(line.values, dtype=float)
        if not line.period:
            return times, values
        ends = (np.array([self.start, self.end]) - times[0]) // line.period + [-1, 1]
        first, last = np.clip(ends, 0, line.repeats - 1)
        self._check((last - first) * len(times))
        cycles = times + line.period * np.arange(first, last + 2)[:, None]
        # The last value holds until the next cycle begins.
        held = np.column_stack([cycles[:-1], cycles[1:, 0]])
        held = np.minimum(held, held[:, -1:])
        return held.ravel(), np.tile(np.append(values, values[-1]), len(held))

    def stretch(self, time: float, *, before: bool = False) -> Stretch:
        """The stretch that goes on from `time`, or with `before` the one that leads up to it."""
        level, slope = self.constant.copy(), np.zeros(len(self.constant))
        for times, values, weights in self.lines:
            after = int(np.searchsorted(times, time, side="left" if before else "right"))
            corner, rise = max(after - 1, 0), 0.0
            if 0 < after < len(times):
                rise = (values[after] - values[corner]) / (times[after] - times[corner])
            at_end = 0 < after < len(times) and time == times[after]
            level += weights * (
                values[after] if at_end else values[corner] + rise * (time - times[corner])
            )
            slope += weights * rise
        phase = np.mod(self.phase + self.angular_frequency * time, 2 * math.pi)
        return Stretch(level, slope, self.amplitude, self.angular_frequency, phase)

    def voltages(self, time: float, *, before: bool = False) -> Floats:
        return self.stretch(time, before=before).voltages(0.0)

    def extremes(self, response: Floats | None = None) -> Floats:
        """[case, source] Values that give each contact its least and its greatest drop.

        Give the `response` [quantity, source] of any other quantities, to have their extremes.
        """
        spans = [(-1.0, 1.0)] * len(self.amplitude)
        for times, values, _ in self.lines:
            inside = values[(times >= self.start) & (times <= self.end)]
            reached = np.append(inside, np.interp([self.start, self.end], times, values))
            spans.append((reached.min(), reached.max()))
        if not spans:
            return self.constant[None]
        low, high = np.transpose(spans)
        weights = np.vstack([self.amplitude, *(weights for _, _, weights in self.lines)])
        levers = self.model.electrostatics.drop_per_volt if response is None else response
        raises = levers @ weights.T > 0
        cases = np.vstack([np.where(raises, high, low), np.where(raises, low, high)])
        return self.constant + np.unique(cases, axis=0) @ weights
