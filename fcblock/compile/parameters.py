"""The values of a circuit's parameters, and the evaluation of fields against them."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, TypeVar

import numpy as np

from fcblock.errors import InputError, unknown_name
from fcblock.model.drives import Signal
from fcblock.units import expressions, notation, quantities
from fcblock.units.kinds import Kind, Measure, Value, check_number, measured_fields
from fcblock.units.quantities import PLAIN, Quantity, terms_of
from fcblock.units.scales import REDUCED, Scales
from fcblock.units.values import Column, as_written
from fcblock.waveforms.shapes import UNIT_FIELDS, PiecewiseLinear, Waveform

Record = TypeVar("Record")

MAX_PARAMETER_CHAIN = 30
MAX_SIGNAL_TERMS = 10_000
_DRIVEN_KINDS = ("voltage", "current")
_MAGNET = ("angle", "azimuth")  # A contact's, which change its molecule's amplitudes.
_STRUCTURAL_RULES = ("flag", "count", "fraction")
_PLAIN_NUMBERS = {int, float, np.int64, np.float64}
_REQUIRED: Any = object()


class ReshapingError(InputError):
    """A whole column of values reached a field on which the circuit's structure depends."""


class Scope:
    """The parameters of one circuit or subcircuit. Each is evaluated once, when first needed."""

    def __init__(
        self,
        defaults: Mapping[str, Value],
        overrides: Mapping[str, tuple[Value, "Scope | None"]],
        scales: Scales = REDUCED,
        varying: set[Kind] | None = None,
    ) -> None:
        """An override comes with the scope that its names belong to, or None for this one."""
        self.scales = scales
        self.varying = set() if varying is None else varying
        """The kinds of the fields that a `Column` has reached."""
        self._defaults = defaults
        self._overrides = overrides
        self._values: dict[str, Any] = {}
        self._pending: list[str] = []

    def without_overrides(self) -> "Scope":
        """With the values that the circuit itself gives its parameters."""
        return Scope(self._defaults, {}, self.scales)

    def lookup(self, name: str, default: Any = _REQUIRED) -> Any:
        if name in self._values:
            return self._values[name]
        if name not in self._defaults:
            if default is _REQUIRED:
                raise unknown_name("parameter", name, self._defaults)
            return default
        if name in self._pending:
            raise InputError(f"parameter {name!r} depends on itself. Give it a value.")
        if len(self._pending) >= MAX_PARAMETER_CHAIN:
            raise InputError(f"parameters are defined more than {MAX_PARAMETER_CHAIN} deep.")
        value, scope = self._overrides.get(name, (self._defaults[name], None))
        self._pending.append(name)
        try:
            self._values[name] = result = (scope or self).evaluate(value, f"parameter {name!r}")
        finally:
            self._pending.pop()
        return result

    def evaluate(self, value: Value, where: str) -> Any:
        """A float, flag, keyword, None, `Signal`, array from a `Column`, or `Quantity`."""
        if isinstance(value, str):
            if value in self._values:
                return self._values[value]
            return self._evaluate_text(str(value), where)
        if value is None:
            return None
        if isinstance(value, bool | np.bool_):
            return bool(value)
        if isinstance(value, float | np.floating) and math.isinf(value):
            return float(value)
        if isinstance(value, float | int):
            return check_number(value, "finite", where)
        if isinstance(value, Waveform):
            return self._evaluate_waveform(value, f"{where}, {type(value).__name__}")
        if isinstance(value, Column):
            numbers = self._evaluate_column(value.values, where)
            if not value.unit:
                return numbers
            return quantities.multiply(numbers, self.evaluate(f"1 {value.unit}", where))
        value = as_written(value, where)
        if isinstance(value, str | float | int):
            return self.evaluate(value, where)
        if isinstance(value, list | tuple | np.ndarray):
            raise InputError(f"{where} must be one value. To sweep, give a solver `params`.")
        return check_number(value, "finite", where)

    def _evaluate_text(self, text: str, where: str) -> Any:
        try:
            if text in self._defaults:
                return self.lookup(text)
            with np.errstate(all="ignore"):  # The field's rule rejects NaN and inf by name.
                result = expressions.parse(text)(self.lookup)
            if type(result) is float:
                return result
            for part in terms_of(result).values():
                if isinstance(part, Signal) and len(part.terms) > MAX_SIGNAL_TERMS:
                    raise InputError(f"it adds more than {MAX_SIGNAL_TERMS:,} waveforms.")
            return float(result) if isinstance(result, np.floating) else result
        except InputError as error:
            raise type(error)(f"{where} = {text[:80]!r}: {error}") from None
        except (ArithmeticError, TypeError, RecursionError) as error:
            cause = {
                ZeroDivisionError: "it divides by zero",
                OverflowError: "it overflows",
                RecursionError: "it is nested too deeply",
            }.get(type(error), "it needs numbers; a waveform can only be added or scaled")
            raise InputError(f"{where} = {text[:80]!r} cannot be evaluated: {cause}.") from None

    def _evaluate_column(self, values: Any, where: str) -> Any:
        is_numeric = isinstance(values, np.ndarray) and values.dtype.kind in "iuf"
        if is_numeric or set(map(type, values)) <= _PLAIN_NUMBERS:
            numbers = np.asarray(values, dtype=float)
            if np.isnan(numbers).any():
                check_number(math.nan, "finite", where)
            return numbers
        which: Any = slice(None)
        if isinstance(values, np.ndarray) and values.dtype.kind == "U":
            values, which = np.unique(values, return_inverse=True)  # A grid repeats its values.
        literals = [
            (value, "") if type(value) in _PLAIN_NUMBERS else notation.split_literal(value)
            for value in values
        ]
        if None in literals:
            raise ReshapingError(f"{where} must be evaluated point by point.")
        numbers, units = (np.array(part)[which] for part in zip(*literals, strict=True))
        terms: dict[Any, Any] = {}
        for unit in np.unique(units).tolist():
            ((dimension, size),) = terms_of(self.evaluate(f"1 {unit}", where)).items()
            terms[dimension] = terms.get(dimension, 0) + np.where(units == unit, size * numbers, 0)
        # A bare zero may stand among quantities. Any other mixture is checked point by point.
        if len(terms) > 2 or (len(terms) == 2 and np.any(terms.pop(PLAIN, 1))):
            raise ReshapingError(f"{where} mixes kinds of values.")
        return quantities.from_terms(terms)

    def _points(self, values: Any, where: str) -> Any:
        """Many single values as an array, or as a quantity of arrays."""
        if set(map(type, values)) == {float}:  # A measured table may be long.
            return np.array(values)
        points = [self.evaluate(value, where) for value in values]
        for point in points:
            for part in terms_of(point).values():
                if not isinstance(part, float):
                    error = ReshapingError if isinstance(part, np.ndarray) else InputError
                    raise error(f"{where} takes only single numbers or quantities.")
        return quantities.stack(points)

    def _evaluate_waveform(self, waveform: Waveform, where: str) -> Any:
        """A waveform is linear in its values, so their unit becomes that of the signal."""
        timing, levels = {}, {}
        is_table = isinstance(waveform, PiecewiseLinear)
        for name, measure, optional in measured_fields(waveform):
            value, field = getattr(waveform, name), f"{where}: {name}"
            if is_table and name in UNIT_FIELDS:
                points = self._column(waveform, name, field)
                if measure.kind == "signal":
                    levels[name] = terms_of(points)
                else:
                    with np.errstate(all="ignore"):
                        timing[name] = _finite(self.scales.reduce(points, "time", field), field)
            elif measure.kind == "signal":
                levels[name] = terms_of(self._points([value], field))
            else:
                timing[name] = self.measure(value, measure, field, optional)
        dimensions = dict.fromkeys(
            dimension
            for terms in levels.values()
            for dimension, part in terms.items()
            if dimension != PLAIN or part.any()
        )
        signals = {}
        for dimension in dimensions or [PLAIN]:
            changes = dict(timing)
            for name, terms in levels.items():
                zeros = np.zeros_like(next(iter(terms.values())))
                points = _finite(terms.get(dimension, zeros), f"{where}: {name}")
                changes[name] = points if is_table else points.item()
            try:
                signals[dimension] = dataclasses.replace(waveform, **changes)._signal()  # type: ignore[type-var]
            except InputError as error:
                raise InputError(f"{where}: {error}") from None
        return quantities.from_terms(signals) if dimensions or self.scales.takes_bare else 0.0

    def _column(self, table: Waveform, name: str, where: str) -> Any:
        points, unit = self._points(getattr(table, name), where), getattr(table, UNIT_FIELDS[name])
        try:
            with np.errstate(all="ignore"):
                return points if unit is None else quantities.multiply(points, notation.unit(unit))
        except InputError as error:
            raise InputError(f"{where}: {error}") from None

    def measure(
        self, value: Value, measure: Measure, where: str, optional: bool = False, many: bool = False
    ) -> Any:
        """Evaluate a field, convert it to reduced units, and check it against its rule.

        With `many`, it may come out as an array over the points.
        """
        if type(value) is int and value == 0:  # As most defaults are. It needs no unit.
            return check_number(value, measure.rule, where)
        result = self.evaluate(value, where)
        if result is None and optional:
            return None
        if isinstance(value, str):
            where = f"{where} = {str(value)!r}"
        if type(result) is bool and measure.rule != "flag":
            raise InputError(f"{where} must be a number, but is {str(result).lower()}.")
        if type(result) is Quantity or not (self.scales.takes_bare or result is None):
            try:
                result = self.scales.reduce(result, measure.kind, where)
            except InputError as error:
                if type(result) is Quantity and (inputs := self._inputs(value, {})):
                    raise InputError(f"{error} Check the unit of {', '.join(inputs)}.") from None
                raise
        if isinstance(result, np.ndarray):
            if not many or measure.rule in _STRUCTURAL_RULES:
                raise ReshapingError(f"{where} needs one number.")
            for extreme in (result.min(), result.max()):  # Either is NaN if any value is.
                check_number(extreme, measure.rule, where)
            self.varying.add(measure.kind)
            return result
        if isinstance(result, Signal):
            return _checked_signal(result, measure.kind, where)
        return check_number(result, measure.rule, where)

    def _inputs(self, value: Value, seen: dict[tuple[int, str], list[str]]) -> list[str]:
        """For a message: the parameters that an expression rests on, through any others."""
        found: list[str] = []
        for name in filter(self._values.__contains__, expressions.names_in(value)):
            if (key := (id(self), name)) not in seen:
                given, scope = self._overrides.get(name, (self._defaults[name], None))
                note = "" if type(self._values[name]) is Quantity else " (a bare number)"
                seen[key] = (scope or self)._inputs(given, seen) or [f"{name!r}{note}"]
            found += seen[key]
        return list(dict.fromkeys(found))

    def resolve(self, record: Record, where: str, **changes: Any) -> Record:
        """A copy of a dataclass in which every measured field is evaluated."""
        for name, measure, optional in measured_fields(record):
            value, field = getattr(record, name), f"{where}: {name}"
            if value is not None or not optional:
                changes[name] = self.measure(value, measure, field, optional, name not in _MAGNET)
        try:
            return dataclasses.replace(record, **changes)  # type: ignore[type-var]
        except InputError as error:
            raise InputError(f"{where}: {error}") from None


def _finite(points: Any, where: str) -> Any:
    if not np.isfinite(points).all():
        position = int(np.argmin(np.isfinite(points)))
        at = f" at position {position + 1}" if len(points) > 1 else ""
        raise InputError(f"{where} must be finite, but is {points[position]}{at}.")
    return points


def _checked_signal(signal: Signal, kind: Kind, where: str) -> Signal:
    if kind not in _DRIVEN_KINDS:
        raise InputError(f"{where} is a waveform, but only voltage and current sources take one.")
    for number in (signal.offset, *(weight for weight, _ in signal.terms)):
        if isinstance(number, np.ndarray):
            raise ReshapingError(f"{where} needs one finite number.")
        check_number(number, "finite", where)
    return signal
