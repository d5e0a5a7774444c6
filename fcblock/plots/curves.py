"""A variable against one axis: sweeps, spectra, distributions and the two solvers together."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from fcblock.errors import InputError, unknown_name
from fcblock.plots import off_scale, style
from fcblock.plots.densities import draw_density
from fcblock.plots.overlay import Overlay
from fcblock.plots.selection import (
    NUMBERS,
    Plotted,
    Select,
    curves,
    cuts,
    first_present,
    part_of,
    pooled,
    quantity,
    settings,
    sweeps,
    without_mirrors,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

DISTRIBUTIONS = (
    *("transfer_probability", "waiting_survival", "waiting_density", "avalanche_size", "interval"),
    *("voltage_density", "charge_probability", "vibron_probability"),
)
_SAMPLES = ("trajectory", "avalanche", "spike")
_MAX_MARKERS = 80
_LOG_DECADES = 30


def iv_curve(
    result: xr.Dataset,
    variable: str = "current",
    *,
    x: str | None = None,
    select: Select = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw any variable against a swept parameter, with error bars where it has them.

    Other sweeps become curves. A result without a sweep gives one point for each contact or site.

    Parameters
    ----------
    result : xarray.Dataset
        From any solver.
    variable : str, default "current"
        What to draw.
    x : str, optional
        A swept parameter, or a column of `points`. By default, the longest sweep.
    select : str or list of str, optional
        Names or patterns of contacts, sites or nodes. By default, up to 8.
    log : bool, default False
        Whether to show the variable's size on a logarithmic scale.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The plot. ``ax.figure.savefig`` writes it to a file.

    Examples
    --------
    >>> iv = solvers.steady_state(fcblock.presets.transistor(), params={"bias": np.linspace(0, 6)})
    >>> fcblock.plots.iv_curve(iv, log=True).get_xlabel()
    'bias (ε₀/e)'
    """
    found = pooled(quantity(result, variable, select), result).along_column(x)
    overlay = Overlay(ax)
    log = overlay.is_log(log, found.value) and _has_logarithm(found)
    if x is None and not sweeps(found.value):
        return _points_by_name(_in_units(found, None, overlay), log, overlay)
    if select is None:
        found = without_mirrors(found)
    x = _horizontal(found.value, x)
    found = _in_units(found, x, overlay)
    named, note = curves(found, [x], select)
    limit = off_scale.limit(found.value, log)
    is_marked = found.error is not None or found.value.sizes[x] < 12 or x in NUMBERS
    for label, curve in named:
        look = style.line_style(index := overlay.next_style())
        if is_marked and found.value.sizes[x] <= _MAX_MARKERS:
            look |= style.point_style(index) | {"linewidth": 0.8}
        _curve(overlay.ax, curve, x, log, limit, label, look)
    return _finish(overlay, found, x, log, note)


def spectrum(
    result: xr.Dataset, *, select: Select = None, log: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Draw the noise against angular frequency.

    Parameters
    ----------
    result : xarray.Dataset
        From `solvers.noise_spectrum` or `fcblock.analysis.noise_spectrum`.
    select : str or list of str, optional
        Names or patterns of contacts, sites or nodes. By default, up to 8.
    log : bool, default False
        Whether to show the variable's size on a logarithmic scale.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The plot. ``ax.figure.savefig`` writes it to a file.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=2)
    >>> noise = solvers.noise_spectrum(device, omega=np.geomspace(0.01, 100, 20))
    >>> fcblock.plots.spectrum(noise).get_xscale()
    'log'
    """
    name = first_present(result, ["noise"], "Use solvers.noise_spectrum or analysis.noise_spectrum")
    return iv_curve(result, name, x="omega", select=select, log=log, ax=ax)


def distribution(
    result: xr.Dataset,
    variable: str | None = None,
    *,
    select: Select = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw a distribution of charges, vibrons, voltages, waits, avalanches or intervals.

    Parameters
    ----------
    result : xarray.Dataset
        From a solver or from `fcblock.analysis`.
    variable : str, optional
        Which distribution. By default, the first that the result has.
    select : str or list of str, optional
        Names or patterns of contacts, sites or nodes. By default, up to 8.
    log : bool, default False
        Whether to show the variable's size on a logarithmic scale.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The plot. ``ax.figure.savefig`` writes it to a file.

    Examples
    --------
    >>> state = solvers.steady_state(fcblock.presets.transistor(bias=3))
    >>> fcblock.plots.distribution(state, "vibron_probability", log=True).get_yscale()
    'log'
    """
    variable = variable or first_present(result, DISTRIBUTIONS, "It holds no distribution")
    found = quantity(result, variable, select)
    if "voltage_bin" in found.value.dims:
        return draw_density(found, select, log, ax)
    if {"avalanche", "spike"} & set(found.value.dims):
        return _histogram(found, select, log, ax)
    if not {*NUMBERS, "time"} & set(found.value.dims):
        raise InputError(f"{variable!r} is no distribution. Draw it with iv_curve.")
    return iv_curve(result, variable, select=select, log=log, ax=ax)


def comparison(
    ensemble: xr.Dataset,
    trajectory: xr.Dataset,
    variable: str = "current",
    *,
    x: str | None = None,
    select: Select = None,
    log: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the master equation as lines, and trajectories as points with their standard errors.

    Parameters
    ----------
    ensemble : xarray.Dataset
        A sweep of the master equation.
    trajectory : xarray.Dataset
        A sweep of the same parameter by `solvers.simulate`, at any values.
    variable : str, default "current"
        What to draw.
    x : str, optional
        A swept parameter, or a column of `points`. By default, the longest sweep.
    select : str or list of str, optional
        Names or patterns of contacts, sites or nodes. By default, up to 8.
    log : bool, default False
        Whether to show the variable's size on a logarithmic scale.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The plot. ``ax.figure.savefig`` writes it to a file.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor()
    >>> exact = solvers.steady_state(device, params={"bias": np.linspace(0, 3)})
    >>> sampled = solvers.simulate(device, params={"bias": [1.5, 2.5]}, duration=1e3, seed=1)
    >>> fcblock.plots.comparison(exact, sampled).figure.savefig("both.png")
    """
    sampled = pooled(quantity(trajectory, variable, select), trajectory).along_column(x)
    if select is None:
        sampled = without_mirrors(sampled)
    exact = quantity(ensemble, variable, None).along_column(x)
    if not sweeps(sampled.value):
        raise InputError(f"{variable!r} has no axis here. For one point, use validation.compare.")
    x = _horizontal(sampled.value, x)
    _horizontal(exact.value, x)
    overlay = Overlay(ax)
    log = overlay.is_log(log, sampled.value) and _has_logarithm(exact)
    for ours, theirs in ((exact.value, sampled.value), (exact.value[x], sampled.value[x])):
        if style.unit_of(ours) != style.unit_of(theirs):
            raise InputError(
                f"The two results give {ours.name!r} in different units, {style.unit_of(ours)} and "
                f"{style.unit_of(theirs)}. Write the arguments of both in the same units."
            )
    for name in set(cuts(exact.value)) & set(cuts(sampled.value)):
        places = [style.setting(part.value[name]) for part in (exact, sampled)]
        if places[0] != places[1]:
            raise InputError(
                f"The ensemble has {places[0]}, but the trajectories have {places[1]}. Choose a "
                "value that both sweeps hold."
            )
    sampled, exact = (_in_units(found, x, overlay) for found in (sampled, exact))
    named, note = curves(sampled, [x], select)
    lines = [_counterpart(exact.value, curve.value, x) for _, curve in named]
    limits = [off_scale.limit(found.value, log) for found in (exact, sampled)]
    for (label, curve), line in zip(named, lines, strict=True):
        look = style.line_style(index := overlay.next_style()) | {"linewidth": 1.2}
        _curve(overlay.ax, Plotted(line, None), x, log, limits[0], None, look)
        points = style.point_style(index) | {"linestyle": "none", "markerfacecolor": "white"}
        _curve(overlay.ax, curve, x, log, limits[1], label, points)
    note = f"lines: master equation\npoints: trajectories\n{note}".strip()
    return _finish(overlay, sampled, x, log, note)


def _has_logarithm(found: Plotted) -> bool:
    """A variable that is zero everywhere is drawn on a linear scale."""
    return bool((np.isfinite(found.value) & (found.value != 0)).any())


def _in_units(found: Plotted, x: str | None, overlay: Overlay) -> Plotted:
    """In the units of an earlier result on the same axes."""
    coords = {} if x is None else {x: overlay.converted(found.value[x], "x").variable}
    error = found.error
    if error is not None:
        error = (error * overlay.factor(found.value, "y")).assign_coords(coords)
    return Plotted(overlay.converted(found.value, "y").assign_coords(coords), error, found.note)


def _counterpart(exact: xr.DataArray, curve: xr.DataArray, x: str) -> xr.DataArray:
    try:
        others = [dim for dim in exact.dims if dim != x]
        distinct = exact.drop_duplicates([dim for dim in others if dim in exact.indexes])
        return distinct.sel({dim: curve[dim].item() for dim in others})
    except (KeyError, ValueError):
        raise InputError(
            f"Apart from {x!r}, the ensemble must have the same contacts and sweeps as the "
            "trajectories. Narrow it with result.sel(...)."
        ) from None


def _horizontal(value: xr.DataArray, x: str | None) -> str:
    axes = sweeps(value)
    if x is None:
        inner = [dim for dim in axes if dim in (*NUMBERS, "time", "omega")]
        return (inner or sorted(axes, key=lambda dim: (-value.sizes[dim], dim != "bias")))[0]
    if x not in axes:
        raise unknown_name("axis", x, axes, f"x of {value.name!r}")
    return x


def _curve(
    ax: "Axes", curve: Plotted, x: str, log: bool, limit: float, label: Any, look: dict[str, Any]
) -> None:
    curve = curve.sorted_by(x)
    places, values = style.positions(ax.xaxis, curve.value[x]), curve.value.values
    errors = None if curve.error is None else curve.error.values
    if log or x in NUMBERS:  # A distribution is padded with zeros beyond its range.
        values = np.where(values == 0, np.nan, abs(values))
    is_far = abs(values) >= limit
    far, values = values[is_far], np.where(is_far, np.nan, values)
    if "marker" in look:
        ax.errorbar(places, values, errors, label=label or None, **look)
    else:
        ax.plot(places, values, label=label or None, **look)
        if errors is not None:
            style.band(ax, places, values, errors, look["color"])
    off_scale.mark(ax, places[is_far], far, look["color"])


def _finish(overlay: Overlay, found: Plotted, x: str, log: bool, note: str) -> "Axes":
    ax = overlay.ax
    if x in NUMBERS:
        ax.locator_params(axis="x", integer=True, min_n_ticks=1)
        weight = found.value.fillna(0).max([dim for dim in found.value.dims if dim != x])
        seen = weight[x].values[weight.values > (0 if log else 1e-4 * float(weight.max()))]
        if seen.size:
            overlay.set_xlim(seen.min() - 0.5, seen.max() + 0.5)
        if not log:
            ax.update_datalim([(0, 0)], updatex=False)
            ax.autoscale_view(scalex=False)
    elif style.is_geometric(found.value[x]) and not overlay.earlier:
        ax.set_xscale("log")
    elif ax.get_xscale() == "log" and not (
        style.is_numeric(found.value[x]) and found.value[x].min() > 0
    ):
        ax.set_xscale("linear")
    if log:
        _log_scale(ax)
    y_label = style.axis_label(found.value, size=log and bool((found.value < 0).any()))
    return overlay.finish(style.axis_label(found.value[x]), y_label, _noting_gaps(found, note))


def _noting_gaps(found: Plotted, note: str) -> str:
    return f"{note}\nundefined everywhere".strip() if found.value.isnull().all() else note


def _log_scale(ax: "Axes") -> None:
    ax.set_yscale("log")
    largest = ax.dataLim.y1
    if ax.get_ylim()[0] < largest * 10.0**-_LOG_DECADES:
        ax.set_ylim(largest * 10.0**-_LOG_DECADES, largest * 10, auto=None)


def _points_by_name(found: Plotted, log: bool, overlay: Overlay) -> "Axes":
    """Bars, or points on top of the bars of an earlier result."""
    part = part_of(found.value)
    if found.value.ndim > 1 or (found.value.ndim and part is None):
        raise InputError(f"{found.value.name!r} has no sweep to draw. Try plots.overview.")
    values = np.atleast_1d(abs(found.value.values) if log else found.value.values)
    errors = None if found.error is None else np.atleast_1d(found.error.values)
    own = overlay.layer.names = found.value[part].values.tolist() if part else [""]
    names = list(
        dict.fromkeys(n for layer in (*overlay.earlier, overlay.layer) for n in layer.names)
    )
    position = {name: index for index, name in enumerate(names)}
    ax, places, is_far = overlay.ax, np.array([position[name] for name in own]), np.isinf(values)
    shown, look = np.where(is_far, np.nan, values), style.point_style(overlay.next_style())
    if overlay.earlier:
        look.update(linestyle="none", markersize=6)
        ax.errorbar(places, shown, errors, **look)
    else:
        ax.bar(places, shown, 0.6, yerr=errors, color=look["color"])
    off_scale.mark(ax, places[is_far], values[is_far], look["color"])
    every = -(-len(names) // 16)
    turned: dict[str, Any] = {"rotation": 40, "ha": "right"} if len(names) > 3 else {}
    ax.set_xticks(range(0, len(names), every), [style.plain(n) for n in names[::every]], **turned)
    if log:
        _log_scale(ax)
    elif not overlay.earlier:
        ax.axhline(0, color=style.BLACK, linewidth=0.6)
    note = _noting_gaps(found, "\n".join(settings(found.value)))
    return overlay.finish(part or "", style.axis_label(found.value, size=log), note)


def _histogram(found: Plotted, select: Select, log: bool, ax: "Axes | None") -> "Axes":
    overlay = Overlay(ax)
    found = found._replace(value=overlay.converted(found.value, "x"))
    named, note = curves(found, _SAMPLES, select)
    values = found.value.values[np.isfinite(found.value.values)]
    edges = np.histogram_bin_edges(values, int(np.clip(np.sqrt(values.size), 5, 60)))
    if values.size and (values == np.rint(values)).all():  # Each bin holds equally many integers.
        width = np.ceil(edges[1] - edges[0])
        edges = np.arange(values.min() - 0.5, values.max() + width, width)
    ax = overlay.ax
    for label, curve in named:
        samples = curve.value.values
        counts = np.histogram(samples[np.isfinite(samples)], edges)[0]
        ax.stairs(
            counts,
            edges,
            label=label or None,
            linewidth=1.4,
            **style.line_style(overlay.next_style()),
        )
    if log and values.size:
        ax.set_yscale("log")
    return overlay.finish(style.axis_label(found.value), "count", note)
