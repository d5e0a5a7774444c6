"""Draw a result on axes that may hold others already, so that none of them is misread.

The axes remember each result as a *layer*. A later one takes the units of the first and colours of
its own, the limits cover all, and the labels and the legend say what sets them apart.
"""

import functools
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import xarray as xr

from fcblock.errors import InputError
from fcblock.plots import style
from fcblock.units import notation

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass
class _Layer:
    styles: int = 0
    units: dict[str, str] = field(default_factory=dict)
    labels: tuple[str, str] = ("", "")
    note: str = ""
    names: list[str] = field(default_factory=list)
    """Those of its bars or rows."""
    is_negative: bool = False
    artists: list[Any] = field(default_factory=list)
    entries: list[tuple[Any, str]] = field(default_factory=list)
    """The artists that the legend shows, and their own labels."""


class Overlay:
    """One result on its way onto `ax`, or onto a new figure."""

    def __init__(self, ax: "Axes | None") -> None:
        self._given = None if ax is None else style.axes_or_new(ax)
        self._before = set() if ax is None else set(ax.get_children())
        self._handles = [] if ax is None else ax.get_legend_handles_labels()[0]
        layers = getattr(ax, "_fcblock_layers", ())
        self.earlier = [layer for layer in layers if self._before.intersection(layer.artists)]
        self._limits = ax.get_xlim() if ax is not None and self.earlier else None
        self.layer = _Layer()

    @functools.cached_property
    def ax(self) -> "Axes":
        """Made only when needed, so that bad input leaves no empty figure behind."""
        return style.axes_or_new(self._given)

    def next_style(self) -> int:
        """The index of a colour, and of a marker, that the axes do not have yet."""
        self.layer.styles += 1
        return sum(layer.styles for layer in self.earlier) + self.layer.styles - 1

    def factor(self, array: xr.DataArray, axis: str) -> float:
        """What turns `array` into the unit of the "x" or "y" axis, if it measures the same."""
        own = self.layer.units[axis] = str(array.attrs.get("units", "1"))
        for unit in (layer.units.get(axis, own) for layer in self.earlier):
            if unit == own:
                break
            if ratio := notation.ratio(own, unit):
                self.layer.units[axis] = unit
                return ratio
        return 1.0

    def converted(self, array: xr.DataArray, axis: str) -> xr.DataArray:
        factor = self.factor(array, axis)
        if factor == 1:
            return array
        scaled = xr.DataArray(array.values * factor, array.coords, array.dims, array.name)
        return scaled.assign_attrs(array.attrs, units=self.layer.units[axis])

    def is_log(self, asked: bool, values: xr.DataArray) -> bool:
        """A logarithmic axis would hide the negative values of a curve that did not expect it."""
        if self._given is not None and self._given.get_yscale() == "log":
            return True
        if asked and any(layer.is_negative for layer in self.earlier):
            raise InputError(
                "The axes hold negative values on a linear scale. Give log=True to all."
            )
        self.layer.is_negative = not asked and bool((values < 0).any())
        return asked

    def set_xlim(self, low: float, high: float) -> None:
        self.ax.set_xlim(min(low, *self._limits or [low]), max(high, *self._limits or [high]))

    def finish(self, x_label: str, y_label: str, note: str = "", beside: bool = False) -> "Axes":
        ax, layer = self.ax, self.layer
        layer.labels, layer.note = (x_label, y_label), note
        layer.artists = [artist for artist in ax.get_children() if artist not in self._before]
        layer.entries = [
            (handle, label)
            for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)
            if not any(handle is old for old in self._handles)
        ]
        if not layer.entries:  # Alone it needs no legend, but beside another it does.
            boxes = [
                box for box in ax.containers if not self._before.intersection(box.get_children())
            ]
            drawn = [*boxes[::-1], *(line for line in ax.lines if line not in self._before)]
            layer.entries = [(artist, "") for artist in drawn[:1]]
        layers = ax._fcblock_layers = [*self.earlier, layer]  # type: ignore[attr-defined]
        if self.earlier:
            note = _tell_apart(layers)
            x_label, y_label = (
                "\n".join(dict.fromkeys(labels))
                for labels in zip(*(each.labels for each in layers), strict=True)
            )
        return style.finish(ax, x_label, y_label, note, beside)


def _tell_apart(layers: list[_Layer]) -> str:
    """Add to each entry of the legend what only its layer has. Returns the note that all share."""
    facts = [
        [*(" ".join(text.split()) for text in layer.labels), *style.plain(layer.note).splitlines()]
        for layer in layers
    ]
    shared = set(facts[0]).intersection(*facts)
    labels = [
        [
            ", ".join(filter(None, [label, *(f for f in own if f not in shared)]))
            for _, label in layer.entries
        ]
        for layer, own in zip(layers, facts, strict=True)
    ]
    every = [label for own in labels for label in own]
    is_numbered = "" in every or len(set(every)) < len(every)
    for number, (layer, own) in enumerate(zip(layers, labels, strict=True), 1):
        for (handle, _), label in zip(layer.entries, own, strict=True):
            handle.set_label(", ".join(filter(None, [label, f"result {number}" * is_numbered])))
    return "\n".join(line for line in layers[0].note.splitlines() if style.plain(line) in shared)
