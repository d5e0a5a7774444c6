"""A result as a few tables, with units and standard errors."""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from rich.text import Text

from fcblock.circuit.display import aligned
from fcblock.files.datasets import table_columns
from fcblock.plots import selection
from fcblock_cli.terminal import heading, printable
from solvers.execution.status import Verdict, verdicts_of

Lines = Iterator[str | Text]

ROUGH_BATCHES = 8
"""With a net transfer in fewer batches, a current's error is itself uncertain."""

_TABLES = {
    "contact": ("current", "conductance", "fano", "heat_current"),
    "site": ("mean_electrons",),
    "molecule": ("mean_vibrons", "bath_heat_current"),
    "observable": ("expectation",),
    "node": ("node_current", "mean_voltage", "node_heat_current", "spike_count", "firing_rate"),
}
_COUNTS = ("events", "spike_count", "active_batches")
_WATCHED = ("spike_count", "firing_rate")
"""These are NaN on the nodes that are not watched for spikes."""
_MAX_PARTS = 24
_MAX_COLUMNS = 4
_MAX_ROWS = {True: 30, False: 2000}
"""Of a sweep, by whether its numbers also go to a file."""
_ROUGH = f"* Rough error: fewer than {ROUGH_BATCHES} batches had a net transfer. Run for longer."
_UNSEEN = "? No net transfer was seen, so the error is unknown. Run for longer, or try --rare."
_METHODS = {
    "steady_state": "steady state of the master equation",
    "simulate": "trajectories",
    "rare_events": "rare events",
}


def with_error(value: float, error: float) -> str:
    """Both to the second digit of the error, as in (1.234 ± 0.056)e-05."""
    if not (math.isfinite(value) and 0 < error < math.inf) or error < 1e-12 * abs(value):
        return f"{value + 0.0:.6g}" + " ± ?" * (math.isfinite(value) and not math.isfinite(error))
    last = int(f"{error:.1e}".partition("e")[2]) - 1
    power = int(f"{max(abs(value), error):e}".partition("e")[2])
    if last <= 0 and power >= -2:
        return f"{value:z.{-last}f} ± {error:.{-last}f}"
    scale, digits = 10.0 ** max(power, -307), max(power - last, 1)
    return f"({value / scale:z.{digits}f} ± {error / scale:.{digits}f})e{max(power, -307):+03d}"


def pooled(result: xr.Dataset) -> xr.Dataset:
    """The variables of the tables over all trajectories: counts added, and the rest averaged."""
    joined = {}
    for name in filter(result.__contains__, _COUNTS):
        count = result[name]
        runs = [dim for dim in count.dims if dim == "trajectory"]
        joined[name] = count.sum(runs, skipna=False, keep_attrs=True)
    for name in itertools.chain(*_TABLES.values()):
        if name in result and name not in _COUNTS:
            found = selection.Plotted(result[name], result.get(f"{name}_error"))
            joined[name], error, _ = selection.pooled(found, result)
            if error is not None:
                joined[f"{name}_error"] = error
    return xr.Dataset(joined)


def _title(array: xr.DataArray, part: str = "") -> str:
    unit = array.attrs.get("units", "1")
    return f"{array.name}{f'[{part}]' if part else ''}{'' if unit == '1' else f' ({unit})'}"


def _label(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _cells(result: xr.Dataset, name: str, dims: Sequence[str], notes: set[str]) -> list[str]:
    """One variable as text, with the last of `dims` running fastest."""

    def flat(variable: str) -> list[Any]:
        return result[variable].transpose(*dims).values.ravel().tolist()

    if name in _COUNTS:
        cells = [f"{count:.0f}" for count in flat(name)]
    elif f"{name}_error" in result:
        cells = list(map(with_error, flat(name), flat(f"{name}_error")))
    else:
        cells = [f"{value + 0.0:.6g}" for value in flat(name)]
    if name in _WATCHED:
        return ["" if cell == "nan" else cell for cell in cells]
    if "contact" in dims and "active_batches" in result:
        for index, active in enumerate(flat("active_batches")):
            if active == 0 and name == "current":
                cells[index] = "0 ± ?"
                notes.add(_UNSEEN)
            elif 0 < active < ROUGH_BATCHES:
                cells[index] += " *"
                notes.add(_ROUGH)
    return cells


def _table(columns: Sequence[Sequence[str]], left: int) -> Lines:
    """Each column starts with its heading. The first `left` of them are text."""
    rows = [[printable(cell) for cell in row] for row in zip(*columns, strict=True)]
    header, *body = aligned(rows, range(left, len(columns)))
    yield ""
    yield heading(header)
    yield from body


def _point_table(result: xr.Dataset, dim: str, names: Sequence[str], notes: set[str]) -> Lines:
    columns = [[_title(result[name]), *_cells(result, name, [dim], notes)] for name in names]
    yield from _table([[dim, *result[dim].values], *columns], 1)


def _sweep_table(
    result: xr.Dataset, axes: Sequence[str], dim: str, names: Sequence[str], notes: set[str]
) -> Lines:
    """One row for each point, or for each point and part if that would be too wide."""
    parts = result[dim].values.tolist()
    is_wide = len(parts) * len(names) <= _MAX_COLUMNS
    down = [*axes] if is_wide else [*axes, dim]
    positions = np.indices([result.sizes[key] for key in down]).reshape(len(down), -1)
    columns = [
        [_title(result[label]), *map(_label, result[label].values[at].tolist())]
        for key, at in zip(down, positions, strict=True)
        for label in [key, *(table_columns(result) if key == "point" else ())]
    ]
    for name in names:
        cells = _cells(result, name, [*axes, dim], notes)
        if is_wide:
            columns += [
                [_title(result[name], part), *cells[index :: len(parts)]]
                for index, part in enumerate(parts)
            ]
        else:
            columns.append([_title(result[name]), *cells])
    yield from _table(columns, 0)


def _range_table(result: xr.Dataset, dim: str, names: Sequence[str], notes: set[str]) -> Lines:
    columns = [[dim, *result[dim].values]]
    for name in names:
        rows = result[name].transpose(dim, ...).values.reshape(result.sizes[dim], -1)
        ends = zip(np.fmin.reduce(rows, axis=1), np.fmax.reduce(rows, axis=1), strict=True)
        columns.append([_title(result[name]), *(f"{a + 0.0:.4g} to {b:.4g}" for a, b in ends)])
    if dim == "contact" and "active_batches" in result:
        rough = int((result.active_batches < ROUGH_BATCHES).any(dim).sum())
        if rough:
            notes.add(f"At {rough:,} points an error is rough or unknown: see active_batches.")
    yield from _table(columns, 1)


def _about_run(result: xr.Dataset) -> Iterator[str]:
    if "trajectory" in result.dims:
        yield f"mean of {result.sizes['trajectory']:,} trajectories"
    if "duration" in result:
        span = dict.fromkeys(f"{end:.4g}" for end in (result.duration.min(), result.duration.max()))
        yield f"duration {' to '.join(span)} ({result.duration.attrs['units']})"
    if "events" in result:
        yield f"{int(result.events.sum()):,} events"
    if "excursions" in result:
        yield f"{int(result.excursions.sum()):,} excursions"
    if "stop_reason" in result:
        reasons, counts = np.unique(result.stop_reason.values.astype(str), return_counts=True)
        tally = [f"{reason} ({count:,})" for reason, count in zip(reasons, counts, strict=True)]
        yield "stopped by: " + (reasons[0] if len(reasons) == 1 else ", ".join(tally))
    if "seed" in result.attrs:
        yield f"seed {result.attrs['seed']}"


def summary(result: xr.Dataset, name: str, axes: Sequence[str], is_saved: bool) -> Lines:
    """`axes` are the swept parameters, and `is_saved` says whether any file was written."""
    points = math.prod(result.sizes[axis] for axis in axes)
    grid = " × ".join(f"{result.sizes[axis]:,} {axis}" for axis in axes)
    grid += "s" * (result.sizes["point"] > 1) if axes and axes[-1] == "point" else " values"
    method = _METHODS[result.attrs["method"]]
    yield heading(f"{name}: {method}{f', over {grid}' if axes else ''}")
    if about := ", ".join(_about_run(result)):
        yield about

    means = pooled(result)
    notes: set[str] = {result.attrs["unchecked"]} if "unchecked" in result.attrs else set()
    if Verdict.PARTIAL in verdicts_of(result):
        notes.add("What is nan depends on where the circuit starts. Choose with --initial.")
    for dim, wanted in _TABLES.items():
        names = [name for name in wanted if name in means and means[name].size]
        part = means
        if set(names) & set(_WATCHED) and (axes or means.sizes[dim] > _MAX_PARTS):
            part = means.isel(node=means[names[-1]].notnull().any(axes))
        elif axes and dim not in ("contact", "observable") and means.sizes.get("contact"):
            continue  # A sweep shows those and spikes, or else what --select has left.
        if not names or not part.sizes[dim]:
            continue
        hidden, part = part.sizes[dim] - _MAX_PARTS, part.isel({dim: slice(_MAX_PARTS)})
        is_wide = part.sizes[dim] * len(names) <= _MAX_COLUMNS
        if not axes:
            yield from _point_table(part, dim, names, notes)
        elif points * (1 if is_wide else part.sizes[dim]) <= _MAX_ROWS[is_saved]:
            yield from _sweep_table(part, axes, dim, names, notes)
        else:
            yield from _range_table(part, dim, names, notes)
            if not is_saved:
                notes.add("These are the ranges. For every point, add -o FILE or --json.")
        if hidden > 0:
            yield f"... and {hidden:,} more. Choose with --select."
        if dim == "contact" and not axes and result.sizes.get("order", 0) > 2:
            yield from _cumulant_table(result.cumulant.isel(contact=slice(_MAX_PARTS)))
    if notes:
        yield from ("", *sorted(notes))


def _cumulant_table(cumulant: xr.DataArray) -> Lines:
    columns = [
        [_title(cumulant, str(order)), *map(_label, cumulant.sel(order=order).values.tolist())]
        for order in cumulant.order.values
    ]
    yield from _table([["contact", *cumulant.contact.values], *columns], 1)
