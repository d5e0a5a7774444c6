"""What lies between the circuit and the recorded number: leads, lever arms and a lock-in.

Each part is a parameter with a reserved name, which is fixed or varied as the circuit's own are.
"""

import dataclasses
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from solvers.fitting.data import Readings
from solvers.fitting.device import Device
from solvers.linear.types import Floats, Integers

LINEAR = ("gain", "offset")
"""reading = gain · (current or conductance) + offset"""
RESISTANCE, MODULATION = "series_resistance", "modulation"
SCALE, OFFSET = "_scale", "_offset"
"""After a coordinate's name: the circuit's value = scale · (coordinate − offset)."""

_THERMAL_STEP = 0.003  # In kT. The error of the central difference goes as its square.
_SMALLEST_STEP = 1e-7  # Of the largest bias, for kT near 0.
_DROP_TOLERANCE = 1e-6  # Of the step.
_MAX_ITERATIONS = 80


def instrument_names(coordinates: Iterable[str]) -> list[str]:
    of_coordinates = [name + ending for name in coordinates for ending in (SCALE, OFFSET)]
    return [*LINEAR, RESISTANCE, MODULATION, *of_coordinates]


@dataclasses.dataclass(frozen=True)
class Instrument:
    """Gives the readings, before gain and offset, for many candidates at once."""

    device: Device
    fixed: Mapping[str, float]
    """Its parameters that are given and not varied."""
    factors: Mapping[str, float]
    """Has all its parameters. They turn offsets into the unit of their coordinate, the modulation
    into that of the bias, and the resistance into that unit per reduced current."""
    bias: str
    bias_size: float
    """The unit of the bias, in reduced units."""
    contact: Integers
    """[data set]"""
    is_slope: Any
    """[data set] Whether it is a conductance."""
    size: Floats
    """[data set] The unit of its readings, in reduced units."""
    polarity: Floats
    """[data set] −1 if a positive bias drives a negative current through its contact."""
    step: float = 0.0
    """Of the bias, for a derivative."""
    phases: int = 0
    """At which half a period of the modulation is sampled."""

    def on(self, **how: Any) -> "Instrument":
        return dataclasses.replace(self, device=dataclasses.replace(self.device, **how))

    def tuned(
        self, values: Mapping[str, Floats], table: Readings, most_phases: int
    ) -> "Instrument":
        """With a step and phases that resolve kT, for these values of the unknowns."""
        if not self.bias:
            return self
        columns, own = self.columns({name: x[None] for name, x in values.items()}, table)
        ends = ({name: end(x) for name, x in columns.items()} for end in (np.min, np.max))
        models = map(self.device.model, ends)
        kT = min(float(m.numbers.temperatures(m.conducts)[0].min()) for m in models)
        width = kT / self.bias_size
        step = max(_THERMAL_STEP * width, _SMALLEST_STEP * (np.abs(columns[self.bias]).max() or 1))
        # The error of Chebyshev's rule falls as exp(−2π · phases · kT / amplitude).
        amplitude = math.sqrt(2) * np.max(own.get(MODULATION, 0))
        phases = min(most_phases, 4 + math.ceil(2 * amplitude / max(width, step)))
        return dataclasses.replace(self, step=step, phases=phases)

    def finer(self) -> "Instrument":
        return dataclasses.replace(self, step=self.step / 2, phases=2 * self.phases)

    def columns(
        self, values: Mapping[str, Floats], table: Readings
    ) -> tuple[dict[str, Floats], dict[str, Floats]]:
        """The circuit's parameters and the instrument's own, for each candidate and setting.

        `values` are [candidate, data set].
        """
        count = len(next(iter(values.values()), [0]))
        columns = {name: np.tile(x, count) for name, x in table.columns.items()}
        columns |= {name: np.full(count * len(table.owner), x) for name, x in self.fixed.items()}
        columns |= {name: x[:, table.owner].ravel() for name, x in values.items()}
        own = {name: columns.pop(name) * size for name, size in self.factors.items()}
        for name in table.columns:
            columns[name] = own.get(name + SCALE, 1) * (columns[name] - own.get(name + OFFSET, 0))
        if MODULATION in own:
            own[MODULATION] = own[MODULATION] * np.abs(own.get(self.bias + SCALE, 1))
        return columns, own

    def read(self, values: Mapping[str, Floats], table: Readings) -> Floats:
        """[candidate, setting] In each data set's unit."""
        columns, own = self.columns(values, table)
        owner = np.resize(table.owner, len(next(iter(columns.values()))))
        found = np.empty(len(owner))
        for is_slope in (False, True):
            if (rows := np.flatnonzero(self.is_slope[owner] == is_slope)).size:
                outer, inner = ({n: x[rows] for n, x in each.items()} for each in (own, columns))
                found[rows] = self._signal(inner, outer, owner[rows], is_slope)
        # A conductance is by the recorded bias, as a lock-in divides by what it sends.
        per_bias = own.get(self.bias + SCALE, 1) / self.bias_size
        found *= np.where(self.is_slope[owner], per_bias, 1) / self.size[owner]
        return found.reshape(-1, len(table.owner))

    def _signal(
        self, columns: dict[str, Floats], own: dict[str, Floats], owner: Integers, is_slope: bool
    ) -> Floats:
        """The current, or its derivative by the bias."""
        load = own[RESISTANCE] * self.polarity[owner] if RESISTANCE in own else None
        if MODULATION in own:
            cosines = np.cos(np.pi * (np.arange(self.phases) + 0.5) / self.phases)[:, None]
            amplitude = np.maximum(math.sqrt(2) * own[MODULATION], self.step)
            current = self._around(columns, owner, amplitude * cosines, load)
            if is_slope:  # The first harmonic.
                return 2 * (current * cosines).mean(axis=0) / amplitude
            return current.mean(axis=0)
        if not is_slope:
            return self._loaded(columns, owner, load)[1]
        if load is not None:
            columns = columns | {self.bias: self._loaded(columns, owner, load)[0]}
        low, high = self._around(columns, owner, np.array([[-self.step], [self.step]]), None)
        slope = (high - low) / (2 * self.step)
        return slope if load is None else slope / (1 + load * slope)

    def _around(
        self, columns: dict[str, Floats], owner: Integers, shifts: Floats, load: Floats | None
    ) -> Floats:
        """[shift, row] The currents with the bias moved."""
        count = len(shifts)
        moved = {name: np.tile(x, count) for name, x in columns.items()}
        moved[self.bias] = (columns[self.bias] + shifts).ravel()
        load = None if load is None else np.tile(load, count)
        return self._loaded(moved, np.tile(owner, count), load)[1].reshape(count, -1)

    def _loaded(
        self, columns: dict[str, Floats], owner: Integers, load: Floats | None
    ) -> tuple[Floats, Floats]:
        """The bias v that reaches the circuit, and its current: v + load · I(v) = applied bias.

        Secant steps, with bisection if one leaves the interval known to hold the answer.
        """
        contact, applied = self.contact[owner], columns.get(self.bias, np.zeros(len(owner)))
        rows = np.flatnonzero(np.isfinite(applied))  # Not where an earlier solution has failed.
        bias, current = applied.copy(), np.full(len(owner), np.nan)
        current[rows] = self.device.currents(
            {n: x[rows] for n, x in columns.items()}, contact[rows]
        )
        if load is None:
            return bias, current
        low, high = np.full(len(bias), -np.inf), np.full(len(bias), np.inf)
        with np.errstate(all="ignore"):
            slope = current / bias
            for _ in range(_MAX_ITERATIONS):
                excess = bias + load * current - applied
                low, high = np.where(excess < 0, bias, low), np.where(excess > 0, bias, high)
                slope = np.where(np.isfinite(slope) & (1 + load * slope > 0), slope, 0)
                move = -excess / (1 + load * slope)
                tolerance = np.maximum(_DROP_TOLERANCE * self.step, 1e-14 * np.abs(applied))
                rows = np.flatnonzero((np.abs(move) > tolerance) & (high - low > tolerance))
                if not rows.size:
                    return bias + move, current + slope * move
                trial = bias + move
                trial = np.where((low < trial) & (trial < high), trial, (low + high) / 2)[rows]
                part = {name: x[rows] for name, x in columns.items()} | {self.bias: trial}
                found = self.device.currents(part, contact[rows])
                slope[rows] = (found - current[rows]) / (trial - bias[rows])
                bias[rows], current[rows] = trial, found
        bias[rows] = current[rows] = np.nan
        return bias, current

    def inner_columns(self, values: Mapping[str, Floats], table: Readings) -> dict[str, Floats]:
        """The parameters that reach the circuit, for one candidate."""
        columns, own = self.columns({name: x[None] for name, x in values.items()}, table)
        if RESISTANCE in own:
            load = own[RESISTANCE] * self.polarity[table.owner]
            columns[self.bias] = self._loaded(columns, table.owner, load)[0]
        return columns

    def may_switch(self, values: Mapping[str, Floats], table: Readings) -> bool:
        """Whether a negative conductance outweighs the resistor's, so the bias is not unique."""
        columns, own = self.columns({name: x[None] for name, x in values.items()}, table)
        if RESISTANCE not in own:
            return False
        slope = self._signal(columns, {}, table.owner, True)
        return bool((own[RESISTANCE] * self.polarity[table.owner] * slope < -1).any())
