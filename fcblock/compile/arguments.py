"""A solver's arguments, checked and in the reduced units of a circuit or a result."""

import json
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.circuit import Circuit
from fcblock.compile import unit_inference
from fcblock.compile.parameters import Scope
from fcblock.errors import InputError
from fcblock.units.kinds import Kind, Measure, Rule, Value, check_number
from fcblock.units.scales import REDUCED, Scales
from fcblock.units.values import as_written

MAX_AXIS = 10_000_000


def scales_for(source: Circuit | xr.Dataset) -> Scales:
    if isinstance(source, Circuit):
        return source.contents.derived(unit_inference.scales_of)
    if not isinstance(source, xr.Dataset | xr.DataArray):
        raise InputError(
            f"Expected a Circuit, but got {source!r}. Call a preset, or use fcblock.load."
        )
    return unit_system(source)[0]


def unit_system(result: xr.Dataset) -> tuple[Scales, dict[str, str]]:
    if "unit_system" not in result.attrs:
        return REDUCED, {}
    system = json.loads(result.attrs["unit_system"])
    return Scales(system["takes_bare"], True, system["meV"], system["per_ns"]), system["shown"]


def reduced(
    source: Circuit | xr.Dataset, value: Value, kind: Kind, where: str, rule: Rule = "finite"
) -> Any:
    """An argument, one value or an array of them, in the reduced units of a circuit or result."""
    scope, measure = Scope({}, {}, scales_for(source)), Measure(kind, rule)

    def convert(item: Value) -> Any:
        if isinstance(item, list | tuple):
            raise InputError(f"{where} must be a number or a flat list, but has more dimensions.")
        return check_number(scope.measure(item, measure, where), rule, where)

    value = as_written(value, where)
    if not isinstance(value, list | tuple | range | np.ndarray):
        return convert(value)
    if len(value) > MAX_AXIS:
        raise InputError(f"{where} has {len(value):,} values; the limit is {MAX_AXIS:,}.")
    items = value.tolist() if isinstance(value, np.ndarray) else value
    return np.array([convert(item) for item in items])


def axis(source: Any, values: Value, kind: Kind, where: str) -> NDArray[np.float64]:
    """Times or frequencies, in reduced units. `source` is a circuit or a result."""
    points = np.atleast_1d(reduced(source, values, kind, where, "non_negative")).astype(float)
    if not points.size:
        raise InputError(f"{where} is empty. Give at least one value.")
    backwards = np.flatnonzero(np.diff(points) <= 0)
    if backwards.size:
        raise InputError(f"{where} must increase, but does not at position {backwards[0] + 2}.")
    return points


def single(source: Any, value: Value, kind: Kind, where: str, rule: Rule = "positive") -> float:
    """One value in reduced units. `source` is a circuit or a result."""
    number = reduced(source, value, kind, where, rule)
    if np.ndim(number):
        raise InputError(f"{where} must be one value, but is a list of {len(number)}.")
    return float(number)
