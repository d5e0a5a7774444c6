"""Plots against time: recorded traces, and rasters of spikes."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fcblock import analysis
from fcblock.analysis.records import checked
from fcblock.errors import InputError
from fcblock.plots import decimation, style
from fcblock.plots.overlay import Overlay
from fcblock.plots.selection import Plotted, Select, curves, first_present, quantity
from fcblock.results.selection import matching

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RECORDED = ("voltage", "transferred", "electrons", "vibrons", "heat")
AVERAGED = ("current", "mean_voltage", "mean_electrons", "mean_vibrons", "expectation")
_BETWEEN_EVENTS = ("voltage_before", "time_constant")
_MAX_TRAJECTORIES = 10
_MAX_NAMED_ROWS = 24


def is_timed(result: xr.Dataset, name: str) -> bool:
    return name in result.data_vars and bool(
        {"time", "event"} & set(result[name].dims) and result[name].size
    )


def varies(trace: xr.DataArray) -> xr.DataArray:
    """Whether each of these traces changes in time."""
    rows = "event" if "event" in trace.dims else "time"
    return trace.max(rows) > trace.min(rows)


def traces(
    run: xr.Dataset,
    variable: str | None = None,
    *,
    select: Select = None,
    span: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a recorded or averaged variable against time.

    Counts are steps. In a record of events, a voltage follows its exponential from each event to
    the next. A long trace is thinned, but keeps the extremes of every 2000th of the span.

    Parameters
    ----------
    run : xarray.Dataset
        From ``solvers.simulate(record=...)``, `solvers.evolve` or `trajectory_average`.
    variable : str, optional
        What to draw. By default, the first variable that depends on time.
    select : str or list of str, optional
        Names or patterns of contacts, sites or nodes. By default, up to 8.
    span : (float, float), optional
        The first and the last time to show, in the result's unit of time. By default, all.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The plot. ``ax.figure.savefig`` writes it to a file.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=2)
    >>> run = solvers.simulate(device, duration=2e4, record="events", seed=1)
    >>> fcblock.plots.traces(run, "electrons", span=(0, 20)).figure.savefig("trace.png")
    """
    if variable is None:
        timed = [name for name in RECORDED + AVERAGED if is_timed(checked(run), name)]
        if not timed:
            raise InputError("The result has no trace. Simulate with record='events'.")
        variable = timed[0]
    found = quantity(run, variable, select)
    if not is_timed(run, variable):
        raise InputError(f"{variable!r} does not depend on time here. Draw it with iv_curve.")
    rows = "event" if "event" in found.value.dims else "time"
    if variable == "voltage" and set(_BETWEEN_EVENTS) <= run.data_vars.keys():
        # As coordinates, these follow the voltage through every selection.
        extras = {name: quantity(run, name, select).value for name in _BETWEEN_EVENTS}
        found = found._replace(value=found.value.assign_coords(extras))
    is_stepped = variable in RECORDED[1:] and not any(is_timed(run, name) for name in AVERAGED)
    if select is None and variable.endswith("voltage"):
        found = _lines_of_interest(found, run, rows)
    named, note = curves(found, (rows, "trajectory"), select)
    count = found.value.sizes.get("trajectory", 1)
    if count > _MAX_TRAJECTORIES:
        note = f"{note}\nfirst {_MAX_TRAJECTORIES} of {count} trajectories".strip()
    span = time_span(run.time, span)
    overlay = Overlay(ax)
    ax, per_time, per_value = (
        overlay.ax,
        overlay.factor(run.time, "x"),
        overlay.factor(found.value, "y"),
    )
    for label, curve in named:
        look: dict[str, Any] = style.line_style(overlay.next_style())
        look |= {"linewidth": 0.9, "alpha": 1 if count == 1 else 0.6}
        for trajectory in range(min(count, _MAX_TRAJECTORIES)):
            single = curve.at(
                {"trajectory": trajectory} if "trajectory" in curve.value.dims else {}
            )
            x, y = _outline(single.value, span, is_stepped)
            ax.plot(x * per_time, y * per_value, label=None if trajectory else label, **look)
        if curve.error is not None and count == 1:
            band = curve.value * per_value, curve.error * per_value
            style.band(ax, curve.value.time * per_time, *band, look["color"])
    overlay.set_xlim(span[0] * per_time, span[1] * per_time)
    if variable in ("transferred", "electrons", "vibrons"):
        ax.locator_params(axis="y", integer=True, min_n_ticks=1)
    units = overlay.layer.units
    x_label = style.axis_label(run.time.assign_attrs(units=units["x"]))
    y_label = style.axis_label(found.value.assign_attrs(units=units["y"]), width=22)
    return overlay.finish(x_label, y_label, note, beside=True)


def _lines_of_interest(found: Plotted, run: xr.Dataset, rows: str) -> Plotted:
    """The wires and sources that move, or else the sites that do."""
    value = found.value
    if "node" not in value.dims:
        return found
    moves = varies(value).any([dim for dim in value.dims if dim not in (rows, "node")])
    is_site = np.isin(value.node, run.get("site", []))
    for chosen in (moves.values & ~is_site, moves.values):
        if chosen.any():
            return found.at({"node": np.flatnonzero(chosen)})
    return found


def time_span(time: xr.DataArray, span: Any) -> tuple[float, float]:
    first, last = float(time.min()), float(time.max())
    if span is None:
        if not first < last:
            raise InputError("A trace needs at least two times. Draw one with plots.overview.")
        return first, last
    try:
        start, end = map(float, span)
    except (TypeError, ValueError):
        start = end = np.nan
    if not (-np.inf < start < end < np.inf and start < last and end > first):
        raise InputError(
            f"span must be two numbers (start, end) that overlap the record, from {first:g} to "
            f"{last:g} {style.unit_of(time)}, but is {span!r}."
        )
    return start, end


def _outline(
    trace: xr.DataArray, span: tuple[float, float], is_stepped: bool
) -> tuple[np.ndarray, np.ndarray]:
    time = trace.time.values
    time = time[: np.count_nonzero(~np.isnan(time))]
    first = max(int(np.searchsorted(time, span[0], side="right")) - 1, 0)
    rows = slice(first, min(int(np.searchsorted(time, span[1])) + 1, len(time)))
    time, values = time[rows], trace[rows].values.astype(float)
    if "voltage_before" in trace.coords:
        before, time_constant = trace.voltage_before[rows].values, float(trace.time_constant)
        time, values = decimation.relaxations(time, values, before, time_constant, span)
    elif is_stepped:
        time, values = decimation.steps(time, values)
    return decimation.thinned(time, values, span)


def raster(
    run: xr.Dataset,
    *,
    select: Select = None,
    span: tuple[float, float] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw one tick per spike, in a row for each watched node, trajectory and point of a sweep.

    Parameters
    ----------
    run : xarray.Dataset
        From ``solvers.simulate(spikes=...)``, or from `spikes` or `raster` of `fcblock.analysis`.
    select : str or list of str, optional
        Names or patterns of nodes. By default, all that were watched.
    span : (float, float), optional
        The first and the last time to show, in the result's unit of time. By default, all.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The plot. ``ax.figure.savefig`` writes it to a file.

    Examples
    --------
    >>> neuron = fcblock.presets.neuron()
    >>> run = solvers.simulate(neuron, warmup=3e6, duration=3e6, spikes={"out": 2}, seed=1)
    >>> fcblock.plots.raster(run).figure.savefig("raster.png")
    """
    first_present(run, ["spike_count", "spike_time"], "Simulate with spikes={wire: threshold}")
    if "spike_node" in run:
        run = analysis.raster(run)
    overlay = Overlay(ax)
    times, per_time = overlay.converted(run.spike_time, "x"), overlay.factor(run.spike_time, "x")
    above = [name for layer in overlay.earlier for name in layer.names]
    if select is not None:
        names = np.atleast_1d(times.node.values).tolist()
        chosen = matching(select, names, "watched node", "select")
        times = times.isel(node=chosen) if "node" in times.dims else times
    dims = sorted((str(dim) for dim in times.dims if dim != "spike"), key=lambda dim: dim != "node")
    times = times.transpose(*dims, "spike")
    count = int(np.prod(times.shape[:-1]))
    table = times.values.reshape(count, times.sizes["spike"])
    row, column = np.nonzero(~np.isnan(table))
    # One line with gaps draws a million ticks far faster than a collection does.
    x = np.repeat(table[row, column], 3)
    y = (len(above) + row[:, None] + np.array([-0.4, 0.4, np.nan])).ravel()
    end = float(np.max(x / per_time, initial=float(run.duration.max())))
    span = time_span(xr.DataArray([0, end], attrs=run.spike_time.attrs), span)
    ax, colour = overlay.ax, style.line_style(overlay.next_style())["color"]
    ax.plot(x, y, color=colour, linewidth=0.8, rasterized=len(row) > 20_000)
    varying = [dim for dim in dims if times.sizes[dim] > 1] or dims[:1]
    texts = [[style.value_text(value) for value in times[dim].values.tolist()] for dim in varying]
    overlay.layer.names = [style.plain(", ".join(parts)) for parts in itertools.product(*texts)]
    names = above + overlay.layer.names
    every = -(-len(names) // _MAX_NAMED_ROWS)
    ax.set_yticks(range(0, len(names), every), names[::every])
    ax.set_ylim(len(names) - 0.5, -0.5)
    overlay.set_xlim(span[0] * per_time, span[1] * per_time)
    rows = ", ".join(style.axis_label(times[dim]) for dim in varying)
    return overlay.finish(style.axis_label(times.assign_attrs(long_name="time")), rows)
