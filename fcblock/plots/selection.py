"""Pick the curves of a figure from a result. A *part* is a contact, site, molecule or node."""

import itertools
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from fcblock.analysis.records import checked
from fcblock.errors import InputError, unknown_name
from fcblock.files.datasets import table_columns
from fcblock.plots.style import COLOURS, MAX_CURVES, plain, setting
from fcblock.results.selection import fits, matching
from fcblock.results.standard_errors import pooled_mean

Select: TypeAlias = str | Iterable[str] | None

PARTS = ("contact", "other_contact", "site", "molecule", "node", "wire", "observable")
NUMBERS = ("electron_number", "vibron_number", "transfer_number")
RECORDS = ("trajectory", "event", "spike", "avalanche")
SLOPE = "dI/dV"
"""Stands for the variable `conductance` in a result whose swept parameter has that name."""
_VARIABLE_OF_PART = {"observable": "expectation", "site": "mean_electrons", "node": "mean_voltage"}
"""What shows a part of the circuit that has no current."""
_NOT_SWEPT = (*PARTS, *NUMBERS, *RECORDS, "order", "state", "time", "time_constant")


class Plotted(NamedTuple):
    value: xr.DataArray
    error: xr.DataArray | None
    note: str = ""
    """Says what was left out for lack of room."""

    def at(self, index: dict) -> "Plotted":
        error = None if self.error is None else self.error.isel(index)
        return Plotted(self.value.isel(index), error, self.note)

    def along_column(self, x: str | None) -> "Plotted":
        """With a column of `points` for the rows' numbers: `x`, or else the only one to vary."""
        columns = table_columns(self.value)
        distinct = {name: np.unique(self.value[name]).size for name in columns}
        varying = [name for name in columns if distinct[name] > 1]
        if x is None and len(varying) == 1 and distinct[varying[0]] == self.value.sizes["point"]:
            x = varying[0]
        if x not in columns:
            return self
        value, error = (
            None if array is None else array.swap_dims(point=x).drop_vars("point", errors="ignore")
            for array in (self.value, self.error)
        )
        assert value is not None
        return Plotted(value, error, self.note)

    def sorted_by(self, dim: str) -> "Plotted":
        values = self.value[dim].values
        return (
            self.at({dim: np.argsort(values, kind="stable")})
            if values.dtype.kind in "iuf"
            else self
        )


def first_present(result: xr.Dataset, names: Sequence[str], remedy: str) -> str:
    for name in names:
        if name in checked(result).data_vars and result[name].size:
            return name
    raise InputError(f"The result has none of {', '.join(names)}. {remedy}.")


def quantity(result: xr.Dataset, name: str, select: Select) -> Plotted:
    """A variable and its standard error, for the selected parts of the circuit."""
    if name == "conductance" and SLOPE in checked(result).data_vars:
        name = SLOPE
    if not isinstance(name, str) or name not in checked(result).data_vars:
        raise unknown_name("variable", name, map(str, result.data_vars))
    value, error = result[name], result.data_vars.get(f"{name}_error")
    if value.dtype.kind not in "biuf" or not value.size:
        raise InputError(f"The variable {name!r} holds no numbers to draw.")
    found = Plotted(value, error)
    if select is None:
        return found
    part = part_of(value)
    if part is None:
        single = [str(value[dim].item()) for dim in PARTS if dim in value.coords]
        matching(select, single, "name", "select")
        return found
    names = value[part].values.tolist()
    for pattern in select if isinstance(select, list | tuple) else [select]:
        if other := variable_showing(result, pattern, names):
            raise InputError(
                f"select: {pattern!r} is no {part} of {name!r}. To draw it, name the variable "
                f"{other!r}."
            )
    return found.at({part: matching(select, names, part, "select")})


def variable_showing(result: xr.Dataset, pattern: object, shown: Sequence[str]) -> str | None:
    """A variable for the parts that fit a pattern, if none of those `shown` does."""
    if isinstance(pattern, str) and not any(fits(name, pattern) for name in shown):
        for part, variable in _VARIABLE_OF_PART.items():
            has_parts = variable in result.data_vars and part in result.coords
            if has_parts and any(fits(str(x), pattern) for x in result[part].values.flat):
                return variable
    return None


def part_of(array: xr.DataArray) -> str | None:
    return next((dim for dim in PARTS if dim in array.dims), None)


def pooled(found: Plotted, result: xr.Dataset) -> Plotted:
    return Plotted(*pooled_mean(found.value, found.error, result), found.note)


def without_mirrors(found: Plotted) -> Plotted:
    """Leave out a contact whose numbers repeat the one before it, as a drain's do a source's."""
    if "contact" not in found.value.dims:
        return found
    size = abs(found.value)
    slack = (
        1e-9 * size
        + 1e-13 * size.where(size < np.inf).max().fillna(0)
        + (0 if found.error is None else 0.1 * found.error)
    )
    differs = abs(size - size.shift(contact=1)) > slack
    differs |= (size == np.inf) != (size.shift(contact=1) == np.inf)
    differs |= size.isnull() != size.shift(contact=1).isnull()
    keep = differs.any([dim for dim in size.dims if dim != "contact"]).values.copy()
    keep[0] = True
    return found.at({"contact": np.flatnonzero(keep)})


def sweeps(array: xr.DataArray) -> list[str]:
    """The dimensions that can be an axis."""
    return [str(dim) for dim in array.dims if dim not in PARTS + RECORDS]


def curves(
    found: Plotted, along: Sequence[str], select: Select
) -> tuple[list[tuple[str, Plotted]], str]:
    """One named curve for each value of the other dimensions, and a note of any left out."""
    others = [str(dim) for dim in found.value.dims if dim not in along]
    part, note = part_of(found.value), found.note
    if part in others and select is None:
        count = found.value.sizes[part]
        rest = math.prod(found.value.sizes[dim] for dim in others) // count
        room = max(1, len(COLOURS) // rest)
        if count > room:
            found, note = found.at({part: slice(room)}), f"first {room} of {count} {part}s"
    shape = [found.value.sizes[dim] for dim in others]
    if math.prod(shape) > MAX_CURVES:
        sizes = " × ".join(f"{size} {dim}" for dim, size in zip(others, shape, strict=True))
        raise InputError(
            f"{sizes} would be {math.prod(shape)} curves, and the limit is {MAX_CURVES}. Choose "
            "some with select= or result.isel(...), or draw a stability_diagram."
        )
    named, columns = [], table_columns(found.value) or ["point"]
    shown = [name for dim in others for name in (columns if dim == "point" else [dim])]
    for index in itertools.product(*map(range, shape)):
        curve = found.at(dict(zip(others, index, strict=True)))
        named.append((plain(describe(curve.value, shown)), curve))
    return named, "\n".join([*settings(found.value), note]).strip()


def cuts(array: xr.DataArray) -> list[str]:
    """The swept parameters that have been narrowed to one value."""
    single = (str(name) for name, coordinate in array.coords.items() if not coordinate.ndim)
    return [name for name in single if name not in _NOT_SWEPT]


def settings(array: xr.DataArray) -> list[str]:
    return [setting(array[name]) for name in cuts(array)]


def describe(array: xr.DataArray, dims: Sequence[str]) -> str:
    """The part that `array` belongs to, and its values along these dimensions."""
    parts = [str(array[dim].item()) for dim in PARTS if dim in array.coords and not array[dim].ndim]
    return ", ".join(parts + [setting(array[dim]) for dim in dims if dim not in PARTS])
