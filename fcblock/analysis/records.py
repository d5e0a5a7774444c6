"""Take a result apart into plain traces in reduced units, and put the answers back together."""

import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.errors import InputError
from fcblock.results import labelling
from fcblock.results.statistics import chosen_contacts

Variables: TypeAlias = Mapping[Any, Any]

_PARTS = ("contact", "site", "molecule", "node")
_INNER = frozenset({"trajectory", "time", "event", "spike", "observable", *_PARTS})
_PADDED = ("spike", "avalanche")
_FILL = {"transfer_probability": 0, "spike_node": ""}
_GRID_TOLERANCE = 1e-6


class Trace(NamedTuple):
    """One trajectory, or a stretch of one."""

    time: NDArray[np.float64]
    """[row] From the start to the end."""
    values: NDArray[Any]
    """[row, column] Each row holds until the next, if all events were recorded."""
    interval: float
    """The sampling interval, or zero for a record of all events."""

    @property
    def duration(self) -> float:
        return float(self.time[-1] - self.time[0])

    def at(self, time: NDArray[np.float64]) -> NDArray[Any]:
        """[time, column]"""
        late = time + _GRID_TOLERANCE * self.interval
        return self.values[np.searchsorted(self.time, late, side="right") - 1]

    def between(self, start: float, end: float) -> "Trace":
        """The stretch from `start` to `end`, which a sampled trace rounds down to its samples."""
        late = np.array([start, end]) + _GRID_TOLERANCE * self.interval
        first, last = np.searchsorted(self.time, late, side="right")
        time, values = self.time[first - 1 : last], self.values[first - 1 : last]
        if not self.interval:
            time = np.concatenate([[start], time[1:], [end]])
            values = np.concatenate([values, values[-1:]])
        return Trace(time, values, self.interval)

    def whole_intervals(self, length: Any, where: str) -> None:
        """Refuse times that fall between samples."""
        if self.interval:
            count = np.asarray(length) / self.interval
            if np.any(np.abs(count - np.rint(count)) > _GRID_TOLERANCE * np.minimum(count, 1)):
                raise InputError(
                    f"{where} must be a multiple of the record's sampling interval. "
                    "Choose such a value, or simulate with record='events'."
                )


def checked(run: object) -> xr.Dataset:
    if not isinstance(run, xr.Dataset):
        raise InputError(f"Expected a solver's result (a Dataset), but got {type(run).__name__}.")
    return run


def opened(run: xr.Dataset, name: str, remedy: str = "Simulate with record='events'") -> xr.Dataset:
    """`run` in reduced units, once it is known to hold the variable `name`."""
    if name not in checked(run):
        raise InputError(f"The result has no variable {name!r}. {remedy}.")
    run = labelling.reduced_result(run)
    for dim in _PARTS:  # A selection such as run.sel(contact="x") has dropped the dimension.
        if dim in run.coords and dim not in run.dims:
            run = run.drop_vars(dim).assign(
                {
                    key: run[key].expand_dims({dim: [run[dim].item()]})
                    for key in run.data_vars
                    if _dimension_of(str(key)) == dim
                }
            )
    return run


def _dimension_of(name: str) -> str | None:
    words = {
        "contact": ("transferred", "heat", "current"),
        "site": ("electrons",),
        "molecule": ("vibrons",),
        "node": ("voltage", "time_constant", "spike_count"),
    }
    return next((dim for dim in words if any(word in name for word in words[dim])), None)


def contact_record(run: xr.Dataset, contacts: str | Sequence[str] | None) -> xr.Dataset:
    """The transferred charge of the chosen contacts."""
    record = opened(run, "transferred")[["transferred"]]
    names = chosen_contacts(contacts, record.contact.values.tolist())
    return record.sel(contact=names)


def has_all_events(run: xr.Dataset) -> bool:
    if "arguments" not in run.attrs:
        raise InputError(
            "The result has lost the attributes that say how it was recorded. Pass it as "
            "simulate returned it, or a selection from it."
        )
    return bool(json.loads(run.attrs["arguments"]).get("record") == "events")


def trajectories(point: xr.Dataset) -> list[xr.Dataset]:
    if "trajectory" not in point.dims:
        return [point]
    return [point.isel(trajectory=index) for index in range(point.sizes["trajectory"])]


def traces(point: xr.Dataset, name: str) -> list[Trace]:
    """The trajectories at one point of a sweep, without their padding."""
    values, time = point[name].variable, point["time"].variable
    rows = "event" if "event" in values.dims else "time"
    if values.sizes.get(rows, 0) < 2:
        raise InputError(f"The record of {name!r} has fewer than two times. Record a longer run.")
    count = point.sizes.get("trajectory", 1)
    all_values = values.transpose("trajectory", rows, ..., missing_dims="ignore").values
    all_values = all_values.reshape(count, values.sizes[rows], -1)
    all_times = np.broadcast_to(time.transpose(..., rows).values, all_values.shape[:2])
    sampled = not has_all_events(point)
    found = []
    for times, data in zip(all_times, all_values, strict=True):
        end = np.count_nonzero(~np.isnan(times) & ~np.isnan(data[:, :1]).any(axis=1))
        if end > 1:
            interval = (times[end - 1] - times[0]) / (end - 1) if sampled else 0.0
            if sampled and np.ptp(np.diff(times[:end])) > _GRID_TOLERANCE * interval:
                raise InputError("The record's times are not evenly spaced. Select a plain slice.")
            found.append(Trace(times[:end], data[:end], interval))
    if not found:
        raise InputError(f"The record of {name!r} is empty. Record a longer run.")
    return found


def over_sweep(
    run: xr.Dataset, name: str, function: Callable[[xr.Dataset], Variables]
) -> xr.Dataset:
    """Apply `function` at each point of the sweep that the variable `name` spans."""
    outer = [dim for dim in run[name].dims if dim not in _INNER]
    if not outer:
        return xr.Dataset(function(run))
    points = [
        over_sweep(run.isel({outer[0]: index}, drop=True), name, function)
        for index in range(run.sizes[outer[0]])
    ]
    return stacked(points, str(outer[0]))


def over_traces(record: xr.Dataset, estimate: Callable[..., Variables], *extra: Any) -> xr.Dataset:
    """Apply `estimate` to the traces of the transferred charge, at each point of the sweep."""
    return over_sweep(record, "transferred", lambda p: estimate(traces(p, "transferred"), *extra))


def stacked(points: Sequence[xr.Dataset], dim: str) -> xr.Dataset:
    """Join along a new dimension, padding those whose length varies."""
    if dim in points[0].variables:
        raise InputError(f"This analysis uses the name {dim!r}. Rename that dimension of the run.")
    padded = [name for name in _PADDED if name in points[0].dims]
    numbered = [p.assign_coords({n: np.arange(p.sizes[n]) for n in padded}) for p in points]
    joined = xr.concat(
        numbered, dim, "all", "minimal", compat="override", join="outer", fill_value=_FILL
    )
    return joined.drop_vars(padded)


def labelled(result: xr.Dataset, run: xr.Dataset, analysis: str, **arguments: Any) -> xr.Dataset:
    """Give an estimate the units, the sweep's coordinates and the provenance of its `run`."""
    result.attrs = run.attrs | {
        "analysis": analysis,
        "analysis_arguments": json.dumps(arguments, default=str),
    }
    inherited = {
        dim: run[dim].variable
        for dim in result.dims
        if dim in run.coords and dim not in result.coords
    }
    # The copy shares no array and no index with the run.
    return labelling.label_like(result, run, arguments).assign_coords(inherited).copy(deep=True)
