"""Declare and check numeric fields: each one's *kind* of quantity, and the *rule* for its range."""

import dataclasses
import functools
import math
import numbers
import reprlib
from typing import Any, Literal, NamedTuple, TypeAlias

from fcblock.errors import InputError
from fcblock.units.values import as_written

Value: TypeAlias = Any
"""A number, an expression in the circuit's parameters, a quantity with units, or a waveform."""

Kind: TypeAlias = Literal[
    "number",
    "charge",
    "energy",
    "temperature",
    "voltage",
    "current",
    "capacitance",
    "conductance",
    "resistance",
    "rate",
    "frequency",
    "angular_frequency",
    "time",
    "power",
    "noise",
    "per_voltage",
    "signal",  # A waveform's value: a voltage or a current, as its source requires.
]
Rule: TypeAlias = Literal[
    "finite", "positive", "non_negative", "finite_or_inf", "count", "fraction", "flag"
]

_REQUIREMENTS = {
    "finite": ("a finite number", math.isfinite),
    "positive": ("a finite number above zero", lambda x: 0 < x < math.inf),
    "non_negative": ("a finite number, zero or above", lambda x: 0 <= x < math.inf),
    "finite_or_inf": ("a finite number or +inf", lambda x: x > -math.inf),
    "count": ("a whole number, zero or above", lambda x: 0 <= x < math.inf and x == int(x)),
    "fraction": ("between -1 and 1", lambda x: -1 <= x <= 1),
    "flag": ("true or false", lambda x: x in (0, 1)),
}


class Measure(NamedTuple):
    """What a field measures, and its rule."""

    kind: Kind
    rule: Rule


def measured(kind: Kind, rule: Rule = "finite", default: Any = dataclasses.MISSING) -> Any:
    """Declare a dataclass field that holds a `Value`, or nested tuples of them."""
    return dataclasses.field(default=default, metadata={"measure": Measure(kind, rule)})


def paired(kind: Kind) -> Any:
    """Declare a field that holds pairs, of which the second is a `Value` or a tuple of them."""
    return dataclasses.field(metadata={"paired": Measure(kind, "finite")})


def paired_fields(record: Any) -> list[tuple[str, Measure]]:
    """The name and the measure of each such field, if it does hold pairs."""
    fields = getattr(record, "__dataclass_fields__", {}).values()
    return [
        (field.name, field.metadata["paired"])
        for field in fields
        if "paired" in field.metadata and isinstance(getattr(record, field.name), tuple)
    ]


def measured_fields(record: Any) -> list[tuple[str, Measure, bool]]:
    """Each measured field's name and measure, and whether it may be left out."""
    return _measured_fields(record.__class__)


@functools.cache
def _measured_fields(record_type: type) -> list[tuple[str, Measure, bool]]:
    return [
        (field.name, field.metadata["measure"], field.default is None)
        for field in dataclasses.fields(record_type)
        if "measure" in field.metadata
    ]


def check_number(value: object, rule: Rule, where: str) -> Any:
    """Return `value` as a float (an int for a count, a bool for a flag), or say what is wrong."""
    requirement, holds = _REQUIREMENTS[rule]
    if not isinstance(value, (float, int)):  # A tuple is faster than a union, and this runs often.
        value = as_written(value, where)
    if isinstance(value, (float, int, numbers.Real)):
        try:
            number = float(value)
        except OverflowError:
            raise InputError(f"{where} must be {requirement}, but is too large.") from None
        if holds(number):
            return int(number) if rule == "count" else bool(number) if rule == "flag" else number
        value = number
    raise InputError(f"{where} must be {requirement}, but is {reprlib.repr(value)}.")
