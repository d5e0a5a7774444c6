"""The parameter values that a solver visits: a grid, a table of points, or the two crossed."""

import itertools
import math
from collections.abc import Collection, Container, Mapping
from typing import Any

import numpy as np

from fcblock.compile.compiler import identity, take
from fcblock.errors import AccuracyWarning, InputError, warn
from fcblock.units.kinds import Value
from fcblock.units.values import Column, as_dict, as_swept, axis_numbers
from solvers.linear.types import Integers

MAX_POINTS = 10_000_000

_RESULT_NAMES = frozenset(
    {"contact", "site", "molecule", "node", "time", "trajectory", "event", "spike", "state"}
    | {"current", "voltage", "electrons", "vibrons", "transferred", "events", "fano", "activity"}
    | {"omega", "other_contact", "duration", "status"}
    | {"electron_number", "vibron_number", "transfer_number"}
)


class TrialPoints(dict[str, Any]):
    """`points` that a search tries, and of whose result it reads only the numbers.

    The result neither records nor labels them, and is not checked for effects that are left out.
    """


class Sweep:
    """A solver's `params`, `points` and `trajectories`, read once.

    Each array in `params` is a dimension. After those come `point`, along the table of `points`,
    and `trajectory`. A *row* is one position in all of them, counted with the last one fastest.
    A quantity becomes text such as "3.0 mV", and an array of them a `Column`. Any worker can read
    those.
    """

    def __init__(
        self, params: Mapping[str, Value] | None, points: Any = None, trajectories: int = 0
    ) -> None:
        given = params
        if isinstance(params, Mapping):
            given = {name: as_swept(value, f"params[{name!r}]") for name, value in params.items()}
        self.params = as_dict(given, "params", "{'bias': 3}")
        self.is_trial = isinstance(points, TrialPoints)
        self.written = dict(self.params)
        """Every parameter that was given, in the user's order."""
        self.fixed = {name: v for name, v in self.written.items() if not _dimensions(v)}
        self.axes = {
            name: _sequence(values, f"params[{name!r}]", "one value or a flat, non-empty list")
            for name, values in self.written.items()
            if name not in self.fixed
        }
        if len(self.axes) > 1 and isinstance(params, Mapping):
            _warn_if_paired({name: params[name] for name in self.axes})
        self.sizes = {name: len(values) for name, values in self.axes.items()}
        self.table = {} if points is None else _table(points, self.written)
        self.swept = self.axes | self.table
        self.shown = self.axes if self.is_trial else self.swept
        """The swept parameters that become coordinates."""
        self.refuse_names(_RESULT_NAMES | {"point"} if self.table else _RESULT_NAMES)
        if self.table:
            self.written |= self.table
            self.sizes["point"] = len(next(iter(self.table.values())))
        if (count := math.prod(self.sizes.values())) > MAX_POINTS:
            raise InputError(f"The sweep has {count:,} points; the limit is {MAX_POINTS:,}.")
        if trajectories:
            self.sizes["trajectory"] = trajectories
        self.repeats = trajectories or 1
        self.shape, self.size = tuple(self.sizes.values()), count * self.repeats

    def refuse_names(self, taken: Container[Any]) -> None:
        """A swept parameter cannot share its name with a variable or a dimension of the result."""
        for name in self.shown:
            if name in taken:
                raise InputError(
                    f"Results use the name {name!r}. Rename the parameter to sweep it."
                )

    def recorded(self) -> dict[str, Any]:
        """The table of `points`, if there is one, as an argument that a result records."""
        columns = {}
        for name, values in self.table.items() if not self.is_trial else ():
            if isinstance(values, Column):
                values = list(values.written())
            columns[name] = list(values) if getattr(values, "dtype", None) == "O" else values
        return {"points": columns} if columns else {}

    def _positions(self, rows: Any) -> dict[str, Any]:
        """Where in each swept parameter's values these rows are."""
        if not self.swept:
            return {}
        along = dict(zip(self.sizes, np.unravel_index(rows, self.shape), strict=True))
        return {name: along[name if name in self.axes else "point"] for name in self.swept}

    def point(self, row: int) -> dict[str, Value]:
        """The value of each parameter in one row."""
        return self.fixed | {name: self.swept[name][i] for name, i in self._positions(row).items()}

    def columns(self, rows: Integers) -> dict[str, Any]:
        """The values of each swept parameter in several rows."""
        return {name: take(self.swept[name], at) for name, at in self._positions(rows).items()}

    def split(self, size: int, apart: Collection[str] = ()) -> list[Integers]:
        """All rows, in groups of at most `size` that agree in the parameters named in `apart`."""
        parts = [np.arange(self.size)]
        if apart and size > 1:
            at = self._positions(parts[0])
            keys = np.array([_first_equal(self.swept[name])[at[name]] for name in apart])
            order = np.lexsort(keys[::-1])
            parts = np.split(order, 1 + np.flatnonzero(np.diff(keys[:, order]).any(axis=0)))
        return [piece for part in parts for piece in cut(part, size)]

    def coords(self) -> dict[str, tuple[str, Any]]:
        """The dimension and the values of each coordinate, as yet without units."""
        counters = {d: (d, np.arange(n)) for d, n in self.sizes.items() if d not in self.axes}
        return {
            name: (name if name in self.axes else "point", _coordinate(values))
            for name, values in self.shown.items()
        } | counters

    def where(self, affected: Any) -> str:
        """' at 3 of 100 points (the first is bias=0.1)', from a flag for each row."""
        if not self.sizes:
            return ""
        row = int(affected.argmax())
        values = self.point(row)
        first = [f"{name}={values[name]}" for name in self.swept]
        first += [f"trajectory {row % self.repeats}"] * ("trajectory" in self.sizes)
        what = "runs" if "trajectory" in self.sizes else "points"
        return f" at {affected.sum():,} of {self.size:,} {what} (the first is {', '.join(first)})"


def cut(rows: Integers, size: int) -> list[Integers]:
    """As few pieces of at most `size` as possible, all about equally long."""
    count = -(-len(rows) // size)
    ends = [len(rows) * piece // count for piece in range(count + 1)]
    return [rows[a:b] for a, b in itertools.pairwise(ends)]


def _warn_if_paired(axes: Mapping[str, Any]) -> None:
    """Arrays along one dimension of xarray, or from one table of pandas, look like one line."""
    for first, second in itertools.combinations(axes, 2):
        a, b = axes[first], axes[second]
        if hasattr(a, "iloc") and hasattr(b, "iloc"):
            is_paired = (
                None not in (a.name, b.name) and a.name != b.name and a.index.equals(b.index)
            )
        else:
            dims = getattr(a, "dims", None)
            is_paired = dims not in (None, ("dim_0",)) and dims == getattr(b, "dims", None)
        if is_paired and len(a) == len(b) > 1:
            warn(
                f"{first!r} and {second!r} seem to belong together row by row, but params solves "
                f"all {len(a)} × {len(b)} combinations. For the {len(a)} pairs, give them as "
                "points=. For the grid, give plain arrays.",
                AccuracyWarning,
            )
            return


def _dimensions(value: Any) -> int:
    return 1 if isinstance(value, list | tuple | range) else getattr(value, "ndim", 0)


def _sequence(values: Any, where: str, demand: str) -> Any:
    if _dimensions(values) != 1 or len(values) == 0:
        raise InputError(f"{where} must be {demand}.")
    if isinstance(values, Column):
        return values
    is_array = isinstance(values, np.ndarray)
    if not isinstance(values, range) and not (is_array and values.dtype.kind != "f"):
        gaps = np.isnan(values) if is_array else [isinstance(v, float) and v != v for v in values]
        if np.any(gaps):
            raise InputError(
                f"{where} must be finite, but is NaN or missing at position "
                f"{np.argmax(gaps) + 1}. Leave such values out."
            )
    types = set(map(type, values)) if isinstance(values, list | tuple) else set()
    is_text = str in types and types <= {str, int, float}
    return np.array(values, dtype=object) if is_text else values


def _table(points: Any, params: Container[str]) -> dict[str, Any]:
    if fields := getattr(getattr(points, "dtype", None), "names", None):
        points = {name: points[name] for name in fields}  # As from numpy.genfromtxt.
    if not isinstance(points, Mapping) and not hasattr(points, "columns"):
        raise InputError(
            "points must be a DataFrame or a dict of equally long lists, such as "
            f"{{'bias': [1, 2], 'gate': [0, 0.5]}}, but is a {type(points).__name__}."
        )
    names = list(points if isinstance(points, Mapping) else points.columns)
    if not names:
        raise InputError("points has no column. Give one for each parameter, or leave it out.")
    table = {}
    for name in names:
        if not isinstance(name, str):
            raise InputError(f"points has a column {name!r}. Name each after its parameter.")
        if names.count(name) > 1:
            raise InputError(f"points has two columns {name!r}. Remove one.")
        if name in params:
            raise InputError(f"{name!r} is in both params and points. Remove it from one.")
        where, demand = f"points[{name!r}]", "a flat, non-empty list. Put single values in params"
        table[name] = _sequence(as_swept(points[name], where), where, demand)
    if len({len(values) for values in table.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(values):,}" for name, values in table.items())
        raise InputError(
            f"The columns of points must be equally long, but {lengths}. For every combination "
            "of the values, give them in params."
        )
    return table


def _first_equal(values: Any) -> Integers:
    """For each value, the first position that holds the same. True and 1 are not the same."""
    first: dict[Any, int] = {}
    values = values.values if isinstance(values, Column) else values
    return np.array([first.setdefault(identity(value), at) for at, value in enumerate(values)])


def _coordinate(values: Any) -> Any:
    axis = axis_numbers(values)
    return np.array([str(value) for value in values] if axis is None else axis[0])
