"""What control each parameter gets: its unit, and the range of its slider."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from fcblock.circuit import Circuit
from fcblock.compile.compiler import compile_circuit
from fcblock.compile.netlist import flatten
from fcblock.compile.unit_inference import parameter_kind, scales_of
from fcblock.errors import InputError, unknown_name
from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from fcblock.results.labelling import output_unit
from fcblock.units import notation
from fcblock.units.conversion import factor, kind_of, unit_size
from fcblock.units.kinds import Kind, Value
from fcblock.units.scales import KINDS, Scales
from fcblock.units.values import as_written

Style = Literal["linear", "log", "count", "flag", "text"]

_SPREAD_OVER_DECADES = ("temperature", "rate", "capacitance", "conductance", "resistance", "time")
_WORDS = {"inf": math.inf, "none": None, "true": True, "false": False}


@dataclasses.dataclass(frozen=True)
class Knob:
    """One parameter. Its *number* is its value in `unit`, which is empty for bare numbers."""

    name: str
    style: Style
    scales: Scales
    kind: Kind | None = None
    unit: str = ""
    low: float = 0.0
    high: float = 1.0

    @property
    def is_continuous(self) -> bool:
        return self.style in ("linear", "log")

    @property
    def label(self) -> str:
        unit = self.unit or (KINDS[self.kind].reduced_unit if self.kind in KINDS else "1")
        unit = unit.replace("ε0", "ε₀").replace("Γ0", "Γ₀")
        return self.name if unit == "1" else f"{self.name} ({unit})"

    def written(self, number: float) -> Value:
        """As a circuit takes it."""
        if self.style == "count" and number == round(number):
            return round(number)
        is_quantity = self.unit and math.isfinite(number)
        return f"{number!r} {self.unit}".replace(" 1/", " /") if is_quantity else number

    def near(self, number: float, steps: int) -> Value:
        """Written with just the digits that so many steps over the range need."""
        digits = -math.floor(math.log10((self.high - self.low) / steps))
        return self.written(float(round(number, digits)) + 0.0)

    def text(self, value: Value) -> str:
        number = self.number(value)
        if number is not None:
            return f"{number:.6g}"
        return type(value).__name__ if dataclasses.is_dataclass(value) else str(value)

    def parse(self, text: str) -> Value:
        """What the user typed. A bare number is in this knob's unit."""
        if (word := text.strip().lower()) in _WORDS:
            return _WORDS[word]
        literal = notation.split_literal(text)
        return self.written(literal[0]) if literal and not literal[1] else text.strip()

    def number(self, value: Value) -> float | None:
        """None for an expression, a waveform, or a quantity of another kind."""
        literal = _literal(value)
        if literal is None or literal[1] == self.unit or literal[0] == 0:
            return literal and literal[0]
        try:
            return literal[0] * factor(self.scales, literal[1], self.unit, self.kind, self.name)
        except InputError:
            return None

    @property
    def size(self) -> float:
        """One `unit`, in the solvers' reduced units."""
        return unit_size(self.scales, self.unit, self.kind or "number") if self.unit else 1.0

    def reaching(self, number: float) -> "Knob":
        """With its range widened to hold this number, as far as its scale can."""
        if self.style == "log" and number <= 0:
            return self
        return dataclasses.replace(self, low=min(self.low, number), high=max(self.high, number))

    def between(self, ends: Sequence[Value]) -> "Knob":
        is_pair = isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2
        low, high = (self.number(as_written(end, "ranges")) for end in ends) if is_pair else (0, 0)
        if low is None or high is None or not low < high:
            unit = f" in a unit like {self.unit}" if self.unit else ""
            raise InputError(
                f"The range of {self.name} needs two numbers{unit}, the lower first, not {ends!r}."
            )
        style = "linear" if self.style == "log" and low <= 0 else self.style
        return dataclasses.replace(self, low=low, high=high, style=style)


def _literal(value: Value) -> tuple[float, str] | None:
    is_number = isinstance(value, int | float | np.number) and not isinstance(value, bool)
    literal = (float(value), "") if is_number else notation.split_literal(value)
    return literal if literal and math.isfinite(literal[0]) else None


def knobs_of(circuit: Circuit, ranges: Mapping[str, Sequence[Value]]) -> dict[str, Knob]:
    model, scales = compile_circuit(circuit), scales_of(circuit)
    kinds = {name: parameter_kind(circuit, name) for name in circuit.parameters}
    knobs = {name: _knob(circuit, model, scales, kinds, name) for name in circuit.parameters}
    for name, ends in ranges.items():
        if name not in knobs or knobs[name].style in ("flag", "text"):
            sliders = (key for key, knob in knobs.items() if knob.style not in ("flag", "text"))
            raise unknown_name("slider", name, sliders, "ranges")
        knobs[name] = knobs[name].between(ends)
    return knobs


def _knob(
    circuit: Circuit, model: Model, scales: Scales, kinds: Mapping[str, Kind | None], name: str
) -> Knob:
    value, kind = circuit.parameters[name], kinds[name]
    if isinstance(value, bool):
        return Knob(name, "flag", scales)
    literal = _literal(value)
    number, unit = literal or (0.0, "")
    siblings = [_literal(circuit.parameters[key]) for key in kinds if kind and kinds[key] == kind]
    typical, typical_unit = next((pair for pair in siblings if pair and pair[0]), (1.0, ""))
    if not unit and not scales.takes_bare and kind not in (None, "number", "charge"):
        unit = typical_unit or output_unit(circuit, None, kind)[1]
    if kind is None and unit:
        kind = kind_of(unit)
    knob = Knob(name, "linear" if literal else "text", scales, kind, unit)
    if not literal:
        return knob

    def takes(other: float) -> bool:
        try:
            flatten(circuit, {name: knob.written(other)})
        except InputError:
            return False
        return True

    is_signed = takes(-abs(number) or -1e-3)
    if not unit and number % 1 == 0 and not takes(number + 1e-3) and not takes(number - 1e-3):
        high = max(2 * number, 4) if takes(max(number, 2)) else 1
        return dataclasses.replace(knob, style="count", high=high)
    if number > 0 and (kind in _SPREAD_OVER_DECADES or not takes(0.0)):
        decade = round(math.log10(number))
        low, high = 10.0 ** (decade - 1 - (kind != "energy")), 10.0 ** (decade + 1)
        return dataclasses.replace(knob, style="log", low=low, high=high)
    if kind in ("voltage", "energy"):
        reach = _rounded(_reach(circuit, model, knob, number))
        if abs(number) < 10 * reach:
            centre = 0 if abs(number) < 0.7 * reach else number
            return dataclasses.replace(knob, low=centre - reach, high=centre + reach)
    reach = 2 * abs(number) or (abs(typical) if kind in _SPREAD_OVER_DECADES else 1)
    low = -reach if is_signed and (number <= 0 or kind == "charge") else 0
    return dataclasses.replace(knob, low=low, high=reach)


def _reach(circuit: Circuit, model: Model, knob: Knob, number: float) -> float:
    """How far the knob must move to show a few of the circuit's levels."""
    energies = [10 * model.kT]
    for site, index in enumerate(model.site_spectrum):
        if index == ISLAND:
            energies.append(abs(model.electrostatics.per_electron[site, site]))
        else:
            spectrum = model.spectra[index]
            same_charge = np.diff(spectrum.electrons) == 0
            steps = np.diff(spectrum.energy)[same_charge]
            energies.append(3 * np.median(steps) if steps.size else 0)
    step = 1e-3 * max(energies) / knob.size
    try:
        moved = compile_circuit(circuit, {knob.name: knob.written(float(number + step))})
    except InputError:
        moved = model
    change = np.abs(_drops(moved) - _drops(model)).max(initial=0) / step
    return float(max(energies) / (change if change > 1e-6 * knob.size else knob.size))


def _drops(model: Model) -> np.ndarray:
    per_volt = model.electrostatics.drop_per_volt[:, : len(model.sources)]
    return per_volt @ model.numbers.voltages[0] + model.drop_offset


def _rounded(number: float) -> float:
    return float(f"{number:.1g}" if f"{number:e}"[0] > "2" else f"{number:.2g}")
