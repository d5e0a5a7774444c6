"""Choose the figure that suits a result."""

import functools
import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fcblock.analysis.records import checked
from fcblock.errors import InputError
from fcblock.plots import style
from fcblock.plots.curves import distribution, iv_curve
from fcblock.plots.fits import fit
from fcblock.plots.maps import map_axes, stability_diagram, swept_voltages, with_conductance
from fcblock.plots.selection import Select, part_of, quantity, sweeps, variable_showing
from fcblock.plots.timelines import AVERAGED, RECORDED, is_timed, raster, time_span, traces, varies
from fcblock.results.selection import fits, matching

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Panel = Callable[..., Any]

_STATISTICS = (
    *("noise", "waiting_survival", "transfer_probability", "avalanche_size", "avalanche_delay"),
    *("interval", "firing_rate"),
)
_AVERAGES = ("current", "conductance", "fano", "heat_current")
_DISTRIBUTIONS = ("charge_probability", "vibron_probability", "voltage_density")
_MAX_MAPS = 9


def overview(
    result: xr.Dataset,
    variable: str | None = None,
    *,
    select: Select = None,
    log: bool | None = None,
    span: tuple[float, float] | None = None,
    figure: "Figure | None" = None,
) -> "Figure":
    """Draw whatever suits a result: curves, maps, traces or distributions.

    Parameters
    ----------
    result : xarray.Dataset
        From any solver or analysis.
    variable : str, optional
        Draw only this one. By default, those that say most about the result.
    select : str or list of str, optional
        Names or patterns of contacts, sites or nodes. By default, up to 8.
    log : bool, optional
        Whether the variables have a logarithmic scale. By default each panel decides.
    span : (float, float), optional
        The first and the last time to show, in the result's unit of time. By default, all.
    figure : matplotlib.figure.Figure, optional
        An empty one to fill. By default, a new one.

    Returns
    -------
    matplotlib.figure.Figure
        With one panel for each variable.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor()
    >>> result = solvers.steady_state(device, params={"bias": np.linspace(1, 3)}, cumulants=2)
    >>> len(fcblock.plots.overview(result).axes)
    2
    """
    if getattr(result, "attrs", {}).get("method") == "fit" and not variable:
        return fit(result, log=log, figure=figure)
    if checked(result).sizes.get("time") == 1:
        result = result.isel(time=0)
    names = [variable] if variable else _variables(result)
    if "conductance" in names:
        result = with_conductance(result)
    chosen: dict[str, Select] = dict.fromkeys(names, select)
    if select is not None and not variable:
        select = [select] if isinstance(select, str) else list(select)
        shown = sorted({part for name in names for part in _parts(result, name)})
        others = {pattern: variable_showing(result, pattern, shown) for pattern in select}
        if (usual := [pattern for pattern in select if not others[pattern]]) or not select:
            matching(usual, shown, "name", "select")
        chosen = {name: _selected(result, name, select) for name in names}
        for other in filter(None, others.values()):
            chosen[other] = [pattern for pattern in select if others[pattern] == other]
        names = [name for name, parts in chosen.items() if parts]
    panels = [
        panel
        for name, parts in chosen.items()
        if variable or parts != []
        for panel in _panels(result, name, parts, log, span)
    ]
    is_stacked = all(name == "spike_time" or is_timed(result, name) for name in names)
    columns = 1 if is_stacked else 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    if figure is None:
        import matplotlib.pyplot as plt

        figure = plt.figure()
    size = (8, 1.4 + 1.7 * rows) if is_stacked else (0.8 + 4.6 * columns, 0.2 + 3.8 * rows)
    figure.set_size_inches(size)
    figure.set_layout_engine("constrained")
    for index, panel in enumerate(panels):
        shared = figure.axes[0] if is_stacked and index else None
        limits = shared and shared.get_xlim()
        ax = panel(ax=figure.add_subplot(rows, columns, index + 1, sharex=shared))
        if limits:  # The spikes cover the whole run, even if the traces have been cut.
            ax.set_xlim(limits)
        if is_stacked:
            ax.label_outer()
    return figure


def _parts(result: xr.Dataset, name: str) -> list[str]:
    if name == "spike_time" and "spike_count" in result:
        counts = result.spike_count
        is_watched = counts.notnull().any([dim for dim in counts.dims if dim != "node"])
        return result.node.values.reshape(-1)[is_watched.values.reshape(-1)].tolist()
    part = part_of(quantity(result, name, None).value)
    return result[part].values.reshape(-1).tolist() if part in result.coords else []


def _selected(result: xr.Dataset, name: str, select: list[str]) -> list[str]:
    """Those of the patterns that concern this variable."""
    parts = _parts(result, name)
    return [pattern for pattern in select if any(fits(part, pattern) for part in parts)]


def _points(array: xr.DataArray) -> int:
    """The number of points of the sweep."""
    return math.prod(array.sizes[dim] for dim in sweeps(array) if dim != "time")


def _variables(result: xr.Dataset) -> list[str]:
    def present(*names: str) -> list[str]:
        return [name for name in names if name in result.data_vars and result[name].size]

    if statistics := present(*_STATISTICS):
        return statistics
    spikes = ["spike_time"] if "spike_time" in result.data_vars else []
    averaged = [name for name in AVERAGED if is_timed(result, name)]
    timed = averaged or [name for name in RECORDED if is_timed(result, name)]
    timed = [name for name in timed if varies(result[name]).any()] or timed[:1]
    if timed and (averaged or _points(result[timed[0]]) <= len(style.COLOURS)):
        return timed + spikes
    if spikes:
        return spikes
    averages = present(*_AVERAGES)
    if not averages:  # As after `select` has left no contact.
        averages = present("mean_electrons", "mean_voltage", "cumulant", "waiting_density")[:1]
    if not averages:
        raise InputError("Cannot tell what to draw of this result. Name a variable.")
    first = result[averages[0]]
    if _points(first) == 1:
        return averages[:2] + present(*_DISTRIBUTIONS)
    if len(_long_axes(first)) == 2 and _wants_map(first):
        upwards = map_axes(first)[1]
        is_bias = "kind" in result[upwards].attrs and upwards in swept_voltages(first)
        return ["current", "conductance"] if is_bias and "current" in averages else averages[:1]
    return averages[:1] if _wants_map(first) else averages


def _long_axes(array: xr.DataArray) -> list[str]:
    """From the shortest to the longest."""
    return sorted((d for d in sweeps(array) if array.sizes[d] > 1), key=lambda d: array.sizes[d])


def _wants_map(array: xr.DataArray) -> bool:
    return math.prod(array.sizes[dim] for dim in _long_axes(array)[:-1]) > len(style.COLOURS)


def _panels(
    result: xr.Dataset, name: str, select: Select, log: bool | None, span: Any
) -> list[Panel]:
    if name == "spike_time":
        return [functools.partial(raster, result, select=select, span=span)]
    if name == "voltage_density" and span is None:  # A wire at rest makes a spike in it.
        return [functools.partial(distribution, result, name, select=select, log=log is not False)]
    array = quantity(result, name, select).value
    axes = _long_axes(array)
    is_map = "event" not in array.dims and _wants_map(array)
    if name in RECORDED + AVERAGED and is_timed(result, name) and not is_map:
        if not log:
            return [functools.partial(traces, result, name, select=select, span=span)]
        if name in RECORDED:
            raise InputError(f"A trace of {name!r} has no logarithmic scale. Leave out log.")
    if span is not None:
        if "time" not in array.dims:
            raise InputError(f"{name!r} does not depend on time here, so it takes no span.")
        start, end = time_span(result.time, span)
        result = result.isel(time=(start <= result.time) & (result.time <= end))
    if {"avalanche", "spike"} & set(array.dims):
        return [functools.partial(distribution, result, name, select=select, log=bool(log))]
    if not is_map:
        is_log = name == "waiting_survival" if log is None else log
        return [functools.partial(iv_curve, result, name, select=select, log=is_log)]
    if len(axes) == 2:
        return [functools.partial(stability_diagram, result, name, select=select, log=log)]
    # What does not fit is cut through its middle, and each map's title says where.
    for dim in axes[:-3]:
        result = result.isel({dim: array.sizes[dim] // 2})
    count = array.sizes[axes[-3]]
    indices = np.linspace(0, count - 1, min(count, _MAX_MAPS)).round().astype(int)
    points = (result.isel({axes[-3]: index}) for index in indices)
    return [functools.partial(stability_diagram, at, name, select=select, log=log) for at in points]
