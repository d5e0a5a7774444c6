"""Values as users hold them, turned into plain numbers and text.

Every argument goes through `as_written`, so no other module need know of pandas, xarray or the
libraries of units.
"""

import array
import collections
import dataclasses
import datetime
import decimal
import functools
import math
import numbers
import operator
import reprlib
from collections.abc import KeysView, Mapping, ValuesView
from typing import Any

import numpy as np

from fcblock.errors import InputError
from fcblock.units import notation
from fcblock.units.libraries import split_quantity

_PLAIN = frozenset({str, float, int, bool, type(None), range})
_SEQUENCES = (list, tuple, array.array, collections.deque, KeysView, ValuesView)
_NO_UNIT = ("", "1", "-", "e", "dimensionless")
_TIME_UNITS = ("s", "ms", "us", "ns", "ps", "fs", "as")
_MAX_DEPTH = 32


@dataclasses.dataclass(frozen=True, eq=False)
class Column:
    """The values of one parameter at many points, which are evaluated all at once."""

    values: Any
    """Numbers, or text such as "3 mV"."""
    unit: str = ""
    """That of an array of numbers, which then need not be written as text and read back."""
    ndim = 1

    @classmethod
    def of(cls, values: Any) -> "Column":
        return values if isinstance(values, cls) else cls(values)

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Any) -> Any:
        """One value as a user would write it, or the column of several rows."""
        if not isinstance(rows, int | np.integer):
            return Column(self.values[rows], self.unit)
        value = self.values[rows]
        return notation.with_unit(float(value), self.unit) if self.unit else value

    def written(self) -> Any:
        """All values as a user would write them."""
        return notation.with_unit(self.values, self.unit) if self.unit else self.values


def as_written(value: Any, where: str = "") -> Any:
    """`value` as the user could have typed it, with its units and its gaps.

    What comes out is a number, text such as "3.0 mV", a list or tuple of those, or a plain numpy
    array. Anything like an array is read by position, and a gap in it becomes NaN. A dict, a
    waveform, a molecule or an element is read item by item. Whatever is none of these comes back
    as it is, for the check of its field to refuse. `where` starts the message of an error.
    """
    if type(value) in _PLAIN:
        return value
    try:
        return _read(value, 0)
    except InputError as error:
        raise InputError(f"{where}: {error}" if where else str(error)) from None


def numbers_and_unit(value: Any, where: str = "") -> tuple[Any, str]:
    """As `as_written`, but an array's common unit stays apart, and is "" if it has none.

    For long arrays, this saves turning each number into text.
    """
    try:
        return _split(value, 0)
    except InputError as error:
        raise InputError(f"{where}: {error}" if where else str(error)) from None


def as_swept(value: Any, where: str) -> Any:
    """As `as_written`, but a flat array of finite numbers with a unit becomes a `Column`."""
    if isinstance(value, float | int | str):
        return as_written(value)
    if isinstance(value, Column):
        numbers, unit = value.values, value.unit
    else:
        numbers, unit = numbers_and_unit(value, where)
    if unit and np.ndim(numbers) == 1 and np.isfinite(numbers).all():
        return Column(np.asarray(numbers, dtype=float), unit)
    return notation.with_unit(numbers, unit) if unit else numbers


def as_dict(values: Any, where: str, example: str) -> dict[Any, Any]:
    """Named values, each `as_written`: from a dict, or a Series or DataArray labelled with names.

    None gives an empty dict. `example` shows the user a right one.
    """
    if values is None:
        return {}
    if isinstance(values, Mapping):
        return {name: as_written(item, f"{where}[{name!r}]") for name, item in values.items()}
    if getattr(values, "ndim", None) == 1:
        indexes = getattr(values, "indexes", {0: getattr(values, "index", ())})
        names = list(next(iter(indexes.values()), ()))
        if names and all(isinstance(name, str) for name in names) and len({*names}) == len(names):
            items = as_written(values, where)
            items = items.tolist() if isinstance(items, np.ndarray) else items
            return dict(zip(map(str, names), items, strict=True))
    if hasattr(values, "columns"):
        raise InputError(f"{where} must be a dict such as {example}. A table belongs in points=.")
    raise InputError(f"{where} must be a dict such as {example}, but is {reprlib.repr(values)}.")


def _read(value: Any, depth: int) -> Any:
    if type(value) in _PLAIN:
        return value
    if isinstance(value, np.generic) and value.dtype.kind in "biufU" and value.itemsize <= 8:
        return value.item()
    magnitude, unit = _split(value, depth)
    return notation.with_unit(magnitude, unit) if unit else magnitude


def _split(value: Any, depth: int) -> tuple[Any, str]:
    if type(value) in _PLAIN or isinstance(value, type | Column) or depth > _MAX_DEPTH:
        return value, ""
    if fields := _measured_names(value.__class__):
        new = {name: _field(value, name, depth) for name in fields}
        changes = {name: item for name, item in new.items() if item is not getattr(value, name)}
        return dataclasses.replace(value, **changes) if changes else value, ""
    if isinstance(value, _SEQUENCES):
        return _items(value, depth), ""
    if isinstance(value, Mapping):
        return {key: _read(item, depth + 1) for key, item in value.items()}, ""
    if parts := split_quantity(_inner_quantity(value)):
        magnitude, factor, unit = parts
        magnitude = _real(_read(magnitude, depth + 1), value)
        return magnitude if factor == 1 else magnitude * factor, unit
    label = _label(value)
    plain, unit = _unwrapped(value, depth)
    if label and not unit:
        notation.unit(label)  # Refuses what is no unit.
        return _real(plain, value), label
    return plain, unit


@functools.cache
def _measured_names(kind: type) -> list[str]:
    fields = dataclasses.fields(kind) if dataclasses.is_dataclass(kind) else ()
    return [field.name for field in fields if "measure" in field.metadata]


def _field(record: Any, name: str, depth: int) -> Any:
    try:
        return _read(getattr(record, name), depth + 1)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def _items(values: Any, depth: int) -> Any:
    is_own = type(values) in (list, tuple)
    if is_own and _PLAIN.issuperset(map(type, values)):
        return values
    items = [_read(item, depth + 1) for item in values]
    if is_own and all(map(operator.is_, items, values)):
        return values
    return tuple(items) if isinstance(values, tuple) else items


def _own(value: Any, name: str) -> Any:
    """An attribute, but not an item: pandas and xarray offer those as attributes too."""
    is_own = hasattr(type(value), name) or name in getattr(value, "__dict__", ())
    return getattr(value, name, None) if is_own else None


def _inner_quantity(value: Any) -> Any:
    """The quantity inside a DataArray, a Series of pint-pandas or an astropy column, or `value`."""
    if _own(value, "dims") is not None and _own(value, "attrs") is not None:
        return getattr(value, "data", value)
    column = _own(value, "array") if _own(value, "iloc") is not None else value
    if _own(column, "unit") is None and not hasattr(getattr(column, "dtype", None), "units"):
        return value
    quantity = _own(column, "quantity")
    if quantity is not None and np.ma.is_masked(value):
        return np.where(value.mask, np.nan, 1.0) * quantity
    return value if quantity is None else quantity


def _label(value: Any) -> str:
    """The unit that is written on an array, as xarray, HDF5 and QCoDeS do it."""
    if (
        isinstance(value, datetime.timedelta)
        or getattr(getattr(value, "dtype", 0), "kind", 0) == "m"
    ):
        return ""
    attrs = _own(value, "attrs")
    labels = [attrs.get("units"), attrs.get("unit")] if isinstance(attrs, Mapping) else []
    if _own(value, "__array__") or _own(value, "__float__"):
        # Brian2 calls its unit `dim`, and to others that is a method.
        labels += [_own(value, name) for name in ("units", "unit", "dim")]
    for label in labels:
        label = label.decode(errors="replace") if isinstance(label, bytes) else label
        if label is None or callable(label) or isinstance(label, numbers.Integral):
            continue
        if not isinstance(label, str):
            kind = f"{type(value).__module__.partition('.')[0]}.{type(value).__name__}"
            raise InputError(
                f"the unit {str(label)[:40]!r} of a {kind} cannot be read. Use text such as "
                "'3 mV', or a quantity of pint, astropy, unyt or quantities."
            )
        is_reduced = "ε0" in label or "Γ0" in label  # The result of a circuit in reduced units.
        if label.strip() not in _NO_UNIT and not is_reduced:
            return label.strip()
    return ""


def _unwrapped(value: Any, depth: int) -> tuple[Any, str]:
    """The numbers in a container. Only a span of time brings a unit of its own."""
    if isinstance(value, datetime.timedelta):
        value = getattr(value, "asm8", None) or np.timedelta64(value)  # pandas counts nanoseconds.
    if type(value).__name__ in ("NAType", "NaTType") or value is np.ma.masked:
        return math.nan, ""
    if not hasattr(value, "__array__") or hasattr(value, "isoper"):
        value = _own(value, "nominal_value") if hasattr(value, "std_dev") else value
        return float(value) if _is_other_number(value) else value, ""
    plain = np.asarray(value)
    if plain.dtype.kind == "M":
        raise InputError("a date is no time since the start. Subtract the first one.")
    unit = ""
    if plain.dtype.kind == "m":
        unit = np.datetime_data(plain.dtype)[0]
        if unit == "generic":
            raise InputError("a timedelta64 needs a unit, such as 'ns'.")
        unit = unit if unit in _TIME_UNITS else "s"
        plain = np.asarray(plain / np.timedelta64(1, unit))  # type: ignore[call-overload]
    if np.ma.is_masked(value):
        kept = plain if plain.dtype.kind in "iuf" else plain.astype(object)
        plain = np.where(np.ma.getmaskarray(value), np.nan, kept)
    if plain.dtype == object:
        items = plain.tolist()
        return (value if items is value else _read(items, depth + 1)), unit
    if plain.dtype == np.longdouble:
        plain = plain.astype(float)
    return plain if plain.ndim else plain.item(), unit


def _is_other_number(value: Any) -> bool:
    """Such as a Fraction, or a number of mpmath or sympy."""
    if isinstance(value, float | int):
        return False
    is_real: bool = isinstance(value, numbers.Real)
    return isinstance(value, decimal.Decimal) or (is_real and abs(value) < 1e308)


def _real(magnitude: Any, origin: Any) -> Any:
    plain = np.asarray(magnitude)
    if plain.dtype.kind not in "iuf":
        raise InputError(f"a quantity must hold real numbers, but is {reprlib.repr(origin)}.")
    return plain.astype(float, copy=False) if plain.ndim else float(plain)


def axis_numbers(values: Any) -> tuple[np.ndarray, str] | None:
    """Swept values as numbers in the first unit among them, or None if they have no common one."""
    if isinstance(values, Column):
        return (values.values, values.unit) if values.unit else axis_numbers(values.values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        return values, ""
    is_number = int | float | np.number | np.bool_
    if all(isinstance(value, is_number) for value in values):
        return np.array(list(values)), ""
    literals: list[tuple[Any, str] | None] = [
        (value, "") if isinstance(value, is_number) else notation.split_literal(value)
        for value in values
    ]
    points = [each for each in literals if each is not None]
    if len(points) < len(literals):
        return None
    label = next((text for _, text in points if text), "")
    factors = {label: 1.0}
    for text in {text for number, text in points if text or 0 < abs(number) < np.inf} - {label}:
        if (ratio := notation.ratio(text or "1", label)) is None:
            for name in (text or "1", label):
                notation.unit(name)  # Refuses what is no unit.
            return None
        factors[text] = ratio
    return np.array([number * factors.get(text, 1.0) for number, text in points]), label


def literal(value: Any, where: str) -> tuple[float, str]:
    """The number and the unit of one value."""
    value = as_written(value)
    found = None if isinstance(value, bool | list | tuple) else axis_numbers([value])
    if found is None:
        raise InputError(f"{where} must be one number, with or without a unit, but is {value!r}.")
    return float(found[0][0]), found[1]
