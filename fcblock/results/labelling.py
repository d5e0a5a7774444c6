"""Units on the way into the solvers and on the way out. In between, all numbers are reduced."""

import itertools
import json
import re
from collections.abc import Container, Mapping
from typing import Any

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile import unit_inference
from fcblock.compile.arguments import scales_for, unit_system
from fcblock.compile.unit_inference import first_units
from fcblock.results.assembly import Array
from fcblock.units import notation
from fcblock.units.conversion import kind_of, unit_size
from fcblock.units.kinds import Kind, Value
from fcblock.units.scales import KINDS, Scales
from fcblock.units.values import Column, as_written, axis_numbers

_SURVEYED_UNITS = 10_000
_TIMING_ARGUMENTS = ("duration", "times", "window", "record", "warmup")


def _shown_units(
    circuit: Circuit, params: Mapping[str, Value], arguments: Mapping[str, Any]
) -> dict[str, str]:
    """For each kind, the first unit that the user wrote for it, or else the usual one."""
    written = first_units(unit_inference.units_of(params)) | circuit.contents.derived(_own_units)
    shown = {str(kind): written.get(kind, about.usual_unit) for kind, about in KINDS.items()}
    if shown["voltage"].isalpha():
        shown["per_voltage"] = f"{shown['voltage']}^-1"
    return _with_timing(shown, arguments)


def _own_units(circuit: Circuit) -> dict[Kind, str]:
    return first_units(itertools.islice(unit_inference.circuit_units(circuit), _SURVEYED_UNITS))


def _with_timing(shown: Mapping[str, str], arguments: Mapping[str, Any]) -> dict[str, str]:
    """Times, rates and frequencies follow the arguments of the call."""
    timing = [as_written(arguments.get(name)) for name in _TIMING_ARGUMENTS]
    shown = {
        **shown,
        "time": first_units(unit_inference.units_of(timing)).get("time", shown["time"]),
    }
    if re.fullmatch(notation.DIVISOR, shown["time"]):
        shown |= {"rate": f"1/{shown['time']}", "angular_frequency": f"rad/{shown['time']}"}
    for text in itertools.islice(unit_inference.units_of(as_written(arguments.get("omega"))), 1):
        shown["angular_frequency"] = text
    return shown


def output_unit(
    circuit: Circuit,
    params: Mapping[str, Value] | None,
    kind: Kind,
    arguments: Mapping[str, Any] | None = None,
) -> tuple[float, str]:
    """The factor from reduced numbers to those that `label_units` shows, and their unit."""
    scales = scales_for(circuit)
    if not scales.takes_units:
        return 1.0, KINDS[kind].reduced_unit
    label = _shown_units(circuit, _written(params), arguments or {})[kind]
    return 1 / unit_size(scales, label, kind), label


def slope_unit(
    result: xr.Dataset, current: xr.DataArray, voltage: xr.DataArray
) -> tuple[float, str]:
    """The factor from `current` over `voltage` to a conductance, and the unit of that."""
    scales, shown = unit_system(result)
    above, below = (array.attrs.get("units", "1") for array in (current, voltage))
    is_reduced = (above, below) == (KINDS["current"].reduced_unit, KINDS["voltage"].reduced_unit)
    if not (is_reduced or (scales.takes_units and voltage.attrs.get("kind") == "voltage")):
        return 1.0, above if below == "1" else f"{above}/{below}"
    label = shown.get("conductance", KINDS["conductance"].reduced_unit)
    ratio = unit_size(scales, above, "current") / unit_size(scales, below, "voltage")
    return ratio / unit_size(scales, label, "conductance"), label


def _written(params: Mapping[str, Value] | None) -> dict[str, Value]:
    return {name: as_written(value) for name, value in (params or {}).items()}


def _in_units(item: Array | xr.Variable, scales: Scales, shown: Mapping[str, str]) -> Array:
    """In the `shown` unit of its `kind`, or else the reduced one. Without a kind it stays."""
    data, attrs = item.data, item.attrs
    if (kind := attrs.get("kind")) is None:
        return Array(item.dims, data, attrs)
    label = shown.get(kind, KINDS[kind].reduced_unit)
    before = attrs.get("units", KINDS[kind].reduced_unit)
    if before != label:
        sizes = unit_size(scales, before, kind), unit_size(scales, label, kind)
        data = np.asarray(data * sizes[0] if sizes[1] == 1 else data / (sizes[1] / sizes[0]))
    return Array(item.dims, data, {**attrs, "units": label})


def _converted(
    dataset: xr.Dataset, scales: Scales, shown: Mapping[str, str], skip: Container[Any] = ()
) -> xr.Dataset:
    variables = {
        name: item if name in skip or "kind" not in item.attrs else _in_units(item, scales, shown)
        for name, item in dataset.variables.items()
    }
    coords = {name: variables.pop(name) for name in dataset.coords}
    return xr.Dataset(variables, coords, dataset.attrs)


def _axis_attributes(circuit: Circuit, name: str, params: Mapping[str, Value]) -> dict[str, str]:
    axis = axis_numbers(params[name])
    if axis is None:
        return {}
    kind, label = unit_inference.parameter_kind(circuit, name, params), axis[1]
    if kind is None and label and kind_of(label) != "number":
        kind = kind_of(label)
    if kind is None:
        return {"units": label} if label else {}
    return {"kind": kind, "units": label or KINDS[kind].reduced_unit}


def label_units(
    variables: dict[Any, Array],
    circuit: Circuit,
    params: Mapping[str, Value],
    arguments: Mapping[str, Any],
) -> dict[str, str]:
    """Convert `variables` to the user's units in place, and label the swept parameters among them.

    Returns the attributes from which a result's units can later be converted back.
    """
    scales, params = scales_for(circuit), _written(params)
    shown = _shown_units(circuit, params, arguments) if scales.takes_units else {}
    for name, item in variables.items():
        item = _in_units(item, scales, shown)
        if isinstance(params.get(name), list | tuple | range | np.ndarray | Column):
            item = item._replace(attrs={**item.attrs, **_axis_attributes(circuit, name, params)})
        variables[name] = item
    if not scales.takes_units:
        return {}
    system = {"meV": scales.energy, "per_ns": scales.rate, "takes_bare": scales.takes_bare}
    return {"unit_system": json.dumps(system | {"shown": shown})}


def reduced_result(result: xr.Dataset) -> xr.Dataset:
    """A result with the numbers that the solvers work with."""
    scales = scales_for(result)
    return _converted(result, scales, {}) if scales.takes_units else result


def label_like(
    dataset: xr.Dataset, source: xr.Dataset, arguments: Mapping[str, Any] | None = None
) -> xr.Dataset:
    """As `label_units`, for what was derived from `reduced_result(source)`."""
    scales, shown = unit_system(source)
    inherited = {}
    if scales.takes_units:  # Taken over as they are, since a conversion and back would round them.
        shown = _with_timing(shown, arguments) if arguments else shown
        originals = xr.Dataset(coords=source.coords)
        for name, coordinate in _converted(originals, scales, {}).variables.items():
            if name in dataset.coords and coordinate.equals(dataset.variables[name]):
                inherited[name] = source.variables[name]
    dataset = _converted(dataset, scales, shown, inherited).assign_coords(inherited)
    if scales.takes_units:
        dataset.attrs["unit_system"] = source.attrs["unit_system"]
    return dataset
