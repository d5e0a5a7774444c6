"""A measurement: which of its columns is what, its picture, and a fit to it."""

import dataclasses
import tempfile
from collections.abc import Sequence
from pathlib import Path, PurePath
from typing import Any

import numpy as np
import xarray as xr

from fcblock.errors import InputError
from fcblock.measurements.reading import read_measurement
from fcblock.results.labelling import output_unit
from fcblock.units.conversion import kind_of, unit_size
from fcblock.units.kinds import Kind
from fcblock.units.scales import KINDS
from fcblock_cli.explorer.diagram import Diagram
from fcblock_cli.explorer.knobs import Knob
from fcblock_cli.explorer.scene import Scene
from solvers.api.fitting import fit
from solvers.linear.types import Floats

_MAX_PIXELS = 300


@dataclasses.dataclass(frozen=True)
class Measurement:
    data: xr.Dataset
    value: str
    """The column that was measured."""
    kind: Kind
    """Whether that is a "current" or a "conductance"."""
    y: str = ""
    x: str = ""
    """The columns that are the map's axes. A single curve has no x."""

    @classmethod
    def read(cls, source: Any) -> "Measurement":
        if isinstance(source, xr.DataArray):
            source = source.to_dataset(name=source.name or "current")
        data = source if isinstance(source, xr.Dataset) else read_measurement(source)
        found = cls(data.squeeze(), "", "current")
        if len(found.columns) < 2:
            raise InputError("A measurement needs two columns of numbers: a setting and a value.")
        measured = [name for name in found.columns if name in data.data_vars] or found.columns
        value = min(measured, key=lambda name: (name != "current", not _kind_of(data[name])))
        return found.of(value)

    @classmethod
    def uploaded(cls, name: str, content: bytes) -> "Measurement":
        with tempfile.TemporaryDirectory() as folder:
            suffix = "".join(filter(str.isalnum, PurePath(name).suffix))[:10]
            path = Path(folder, f"upload.{suffix}")
            path.write_bytes(content)
            try:
                return cls.read(path)
            except InputError as error:
                raise InputError(str(error).replace(str(path), name)) from None

    @property
    def columns(self) -> list[str]:
        return [str(k) for k, v in self.data.variables.items() if v.ndim and v.dtype.kind in "iuf"]

    def of(self, value: str) -> "Measurement":
        return dataclasses.replace(self, value=value, kind=_kind_of(self.data[value]) or self.kind)

    def unit(self, column: str) -> str:
        return _unit(self.data[column]) if column else ""

    def with_unit(self, column: str, unit: str) -> "Measurement":
        """It replaces the file's, and converts nothing."""
        data = self.data.copy()
        data.variables[column].attrs["units"] = unit.strip()
        return dataclasses.replace(self, data=data).of(self.value)

    def on_axes(self, scene: Scene) -> "Measurement":
        """A column that has the name of an axis goes there, and else the fastest goes upwards."""
        coords = [name for name in self.columns if name in self.data[self.value].coords]
        swept = [name for name in reversed(coords) if name not in ("repeat", "point", self.value)]
        swept.sort(key=lambda name: (name != scene.y, name == scene.x, "gate" in name.lower()))
        y, x = [*swept, "", ""][:2]
        return dataclasses.replace(self, y=y, x=x)

    def assumptions(self) -> str:
        bare = [repr(c) for c in (self.value, self.y, self.x) if c and not self.unit(c)]
        return f"Without a unit, and taken in the page's: {', '.join(bare)}." * bool(bare)

    def table(self, scene: Scene) -> xr.DataArray:
        """As `solvers.fit` takes it. A column without a unit is in the one that the page shows."""
        axes = {scene.y: self.y} | ({scene.x: self.x} if self.x else {})
        if not self.y or len({self.value, *axes.values()}) <= len(axes):
            raise InputError("Choose different columns for the measured value and for each axis.")
        arrays = [self.data[name] for name in (self.value, *axes.values())]
        if any(not set(array.dims) <= set(arrays[0].dims) for array in arrays):
            raise InputError(f"{self.value!r} was not measured along these columns. Choose others.")
        values, *settings = (a.broadcast_like(arrays[0]).values.ravel() for a in arrays)
        known = np.isfinite([values, *settings]).all(axis=0)
        if np.count_nonzero(known) < 2:
            raise InputError(f"{self.value!r} has fewer than two numbers.")
        coords = {}
        for name, array, numbers in zip(axes, arrays[1:], settings, strict=True):
            knob = scene.knobs[name]
            attrs = {"units": knob.unit} if knob.unit else {}
            coords[name] = ("point", numbers[known] * _factor(array, knob), attrs)
        unit = _unit(arrays[0]) or _shown_unit(scene, self.kind)
        _size(scene, unit, self.kind, self.value)
        return xr.DataArray(values[known], coords, "point", self.kind, {"units": unit})

    def image(self, diagram: Diagram) -> tuple[Floats, Floats, Floats] | None:
        """x, y and values [y, x] on an even grid, or None if the map shows another thing."""
        scene, table = diagram.scene, self.table(diagram.scene)
        is_slope = scene.quantity == "conductance" and scene.knobs[scene.y].kind == "voltage"
        if not (is_slope or scene.quantity == self.kind == "current"):
            return None
        across = table[scene.x].values if self.x else np.zeros(table.size)
        x, y, values = _gridded(across, table[scene.y].values, table.values)
        values *= _size(scene, table.attrs["units"], self.kind, self.value)
        if is_slope and self.kind == "current":
            if len(y) < 2:
                return None
            values = np.gradient(values, y * scene.knobs[scene.y].size, axis=0)
        return x, y, values / _size(scene, diagram.unit, scene.quantity, "the map")  # type: ignore[arg-type]

    def fit(self, scene: Scene, names: Sequence[str], **options: Any) -> xr.Dataset:
        """Each parameter starts from its slider's value, and stays in its slider's range."""
        if not names:
            raise InputError("Choose at least one parameter to vary.")
        knobs = [scene.knobs[name] for name in names]
        bounds = {knob.name: (knob.written(knob.low), knob.written(knob.high)) for knob in knobs}
        circuit, table = scene.circuit(held=True), self.table(scene)
        return fit(circuit, table, vary=bounds, contact=scene.contact, seed=1, **options)


def _unit(array: xr.DataArray) -> str:
    unit = str(array.attrs.get("units", ""))
    return "" if unit == "1" else unit


def _kind_of(array: xr.DataArray) -> Kind | None:
    try:
        by_unit = kind_of(_unit(array) or "1")
    except InputError:
        by_unit = None
    kinds: tuple[Kind, ...] = ("current", "conductance")
    return next((k for k in kinds if k in (array.name, by_unit)), None)


def _shown_unit(scene: Scene, kind: Kind) -> str:
    return output_unit(scene.held, None, kind)[1]


def _size(scene: Scene, unit: str, kind: Kind, column: str) -> float:
    where = f"Column {column!r}: A variable in {unit}"
    return unit_size(scene.knobs[scene.y].scales, unit, kind, where)


def _factor(array: xr.DataArray, knob: Knob) -> float:
    unit = _unit(array)
    if not unit or (knob.kind in KINDS and unit == KINDS[knob.kind].reduced_unit and not knob.unit):
        return 1.0
    if (factor := knob.number(f"1 {unit}")) is None:
        remedy = "Choose another" if knob.scales.takes_units else "Give the circuit units"
        raise InputError(f"Column {array.name!r} is in {unit}, unlike {knob.label}. {remedy}.")
    return factor


def _gridded(x: Floats, y: Floats, values: Floats) -> tuple[Floats, Floats, Floats]:
    """The mean in each pixel. An empty pixel takes its neighbour's, unless that is far away."""
    from scipy import ndimage

    counts = [len(np.unique(axis)) for axis in (x, y)]
    if counts[0] * counts[1] > 4 * len(values):  # The points form no grid.
        counts = [min(count, int(np.sqrt(len(values))) + 1) for count in counts]
    axes, places = [], []
    for axis, count in zip((x, y), np.minimum(counts, _MAX_PIXELS), strict=True):
        axes.append(np.linspace(axis.min(), axis.max(), count))
        places.append(np.rint((axis - axis.min()) / (np.ptp(axis) or 1) * (count - 1)).astype(int))
    shape = len(axes[1]), len(axes[0])
    pixel = np.ravel_multi_index((places[1], places[0]), shape)
    hits, sums = (np.bincount(pixel, w, shape[0] * shape[1]).reshape(shape) for w in (None, values))
    distance, nearest = ndimage.distance_transform_edt(hits == 0, return_indices=True)
    means = sums[tuple(nearest)] / hits[tuple(nearest)]
    return axes[0], axes[1], np.where(distance < 1.5, means, np.nan)
