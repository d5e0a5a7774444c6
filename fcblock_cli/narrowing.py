"""The parts of a result that --select and --at ask for."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fcblock.errors import InputError, unknown_name
from fcblock.plots.selection import PARTS
from fcblock.results.selection import matching
from fcblock.units import notation
from fcblock_cli.inputs import parse_value


def selection(labels: Mapping[Any, Any], patterns: Sequence[str]) -> dict[str, list[int]]:
    """The positions that the patterns keep along each dimension of `labels`."""
    names = {dim: np.asarray(labels[dim]).tolist() for dim in PARTS if dim in labels}
    known = list(dict.fromkeys(name for part in names.values() for name in part))
    kept = {known[index] for index in matching(patterns, known, "contact or node", "select")}
    return {dim: [i for i, name in enumerate(part) if name in kept] for dim, part in names.items()}


def _number(text: str, coordinate: xr.DataArray) -> float:
    """A bare number is in the unit of the coordinate."""
    value, unit = parse_value(text), coordinate.attrs.get("units", "1")
    if not isinstance(value, str):
        return value
    number, own_unit = notation.split_literal(value) or (0, "")
    if (ratio := notation.ratio(own_unit, unit)) is None:
        raise InputError(f"--at {coordinate.name}: {text!r} is not a number in the unit {unit}.")
    return number * ratio


def _positions(coordinate: xr.DataArray, text: str) -> Any:
    where, points = f"--at {coordinate.name}", coordinate.to_numpy()
    if points.dtype.kind not in "iuf":
        labels = [str(x).lower() if isinstance(x, bool) else str(x) for x in points.tolist()]
        if text not in labels:
            raise unknown_name("value", text, labels, where)
        return labels.index(text)
    ends = [_number(part, coordinate) for part in text.split(":", 1)]
    low, high = np.nanmin(points), np.nanmax(points)
    slack = 1e-9 * np.abs(points[np.isfinite(points)]).max(initial=0)
    if len(ends) == 2:
        inside = np.flatnonzero((points >= min(ends) - slack) & (points <= max(ends) + slack))
        if inside.size:
            return inside
    elif low - slack <= ends[0] <= high + slack:
        with np.errstate(invalid="ignore"):
            return int(np.nanargmin(np.where(points == ends[0], 0, abs(points - ends[0]))))
    raise InputError(f"{where}={text} meets no point. They reach from {low:g} to {high:g}.")


def narrowed(result: xr.Dataset, places: Mapping[str, str]) -> xr.Dataset:
    # The time comes last, since each run in a record of events has times of its own.
    for name, text in sorted(places.items(), key=lambda place: place[0] == "time"):
        if name not in result.dims and not (name == "time" and "event" in result.dims):
            raise unknown_name("dimension", name, map(str, result.dims), "--at")
        *others, dim = sorted(result[name].dims, key=lambda dim: dim == "event")
        if others:
            raise InputError(f"--at time: each run has its own times. Add --at {others[0]}=VALUE.")
        result = result.isel({dim: _positions(result[name], text)})
    return result


def for_picture(
    result: xr.Dataset, places: Mapping[str, str]
) -> tuple[xr.Dataset, tuple[float, float] | None]:
    """A range of times becomes a span, which a trace fills even beyond its outermost events."""
    times = result.get("time", result.get("spike_time"))
    if times is None or ":" not in places.get("time", ""):
        return narrowed(result, places), None
    start, end = sorted(
        _number(text, times.rename("time")) for text in places["time"].split(":", 1)
    )
    return narrowed(result, {k: text for k, text in places.items() if k != "time"}), (start, end)


def numbers(
    result: xr.Dataset,
    places: Mapping[str, str],
    variable: str | None,
    patterns: Sequence[str] | None,
) -> xr.Dataset:
    """What `plot` writes to a file of numbers: one variable with its error, or all."""
    result = narrowed(result, places)
    if patterns:
        labels = {dim: result[dim] for dim in result.dims}
        result = result.isel(selection(labels, patterns))
    if variable is None:
        return result
    if variable not in result:
        raise unknown_name("variable", variable, map(str, result), "--variable")
    return result[[name for name in (variable, f"{variable}_error") if name in result]]
