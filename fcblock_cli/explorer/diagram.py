"""The stability diagram of a scene: coarse at first if it is slow, and then finer."""

import functools
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fcblock.plots import style
from fcblock.plots.maps import _colour_scale, with_conductance
from fcblock.units import notation
from fcblock_cli.explorer.knobs import Knob
from fcblock_cli.explorer.lanes import Turn
from fcblock_cli.explorer.scene import Scene
from solvers.api.steady import steady_state
from solvers.linear.types import Floats

SIDES = (2, 5, 12, 25, 50, 100)
"""The points along each axis, pass by pass."""
QUANTITIES = {"conductance": "dI/dV", "current": "current", "fano": "Fano factor"}
_PROMPT_SECONDS = 0.45
_LATE_SECONDS = 1.0
_MAX_SECONDS = 120


class Diagram(NamedTuple):
    scene: Scene
    x: Floats
    y: Floats
    values: Floats
    """[y, x]"""
    label: str
    unit: str
    seconds: float
    is_final: bool


class _LateError(Exception):
    """The first pass has turned out to be too fine."""


class Painter:
    """Remembers what a point took last time, to choose how fine the first pass can be."""

    def __init__(self) -> None:
        self.seconds_per_point = np.inf

    def passes(self, scene: Scene, turn: Turn) -> Iterator[Diagram]:
        side: int | None = self._finest(_PROMPT_SECONDS) or SIDES[0]
        is_first = True
        while side:
            deadline = time.monotonic() + _LATE_SECONDS if is_first and side > SIDES[0] else np.inf
            try:
                found = solve_map(scene, side, functools.partial(_check, turn, deadline))
            except _LateError:
                side = SIDES[0]
                continue
            self.seconds_per_point, is_first = found.seconds / side**2, False
            finer = [n for n in SIDES if n > side and self._seconds(n) < _MAX_SECONDS]
            # The coarsest pass may have waited for the compiler, so it says little of the next.
            finer = finer or [SIDES[1]] * (side == SIDES[0])
            side = max(finer[0], self._finest(_PROMPT_SECONDS)) if finer else None
            yield found._replace(is_final=side is None)
            if turn.is_outdated:
                return

    def _seconds(self, side: int) -> float:
        return side**2 * self.seconds_per_point

    def _finest(self, seconds: float) -> int:
        return max((side for side in SIDES if self._seconds(side) <= seconds), default=0)


def _check(turn: Turn, deadline: float, done: float) -> None:
    turn.check()
    if done < 0.5 and time.monotonic() > deadline:
        raise _LateError


def solve_map(scene: Scene, side: int, progress: Any = None) -> Diagram:
    start = time.monotonic()
    (x, x_values), (y, y_values) = (_axis(scene.knobs[name], side) for name in (scene.x, scene.y))
    result = steady_state(
        scene.circuit(held=True),
        params={scene.y: y_values, scene.x: x_values},
        cumulants=2 if scene.quantity == "fano" else 1,
        joint=False,
        progress=progress,
    )
    result = result[["fano" if scene.quantity == "fano" else "current"]]
    shown = _quantity(result, scene).sel(contact=scene.contact).transpose(scene.y, scene.x)
    unit = style.unit_of(shown)
    label = shown.attrs["long_name"] if scene.quantity == "conductance" else ""
    label = (label or QUANTITIES[scene.quantity]) + f" ({unit})" * bool(unit)
    seconds = time.monotonic() - start
    return Diagram(scene, x, y, shown.values, label, shown.attrs["units"], seconds, True)


def _axis(knob: Knob, side: int) -> tuple[Floats, Any]:
    numbers = np.linspace(knob.low, knob.high, side)
    return numbers, np.array(notation.with_unit(numbers, knob.unit)) if knob.unit else numbers


def _quantity(result: xr.Dataset, scene: Scene) -> xr.DataArray:
    """dI/dV is from differences, as exact slopes would miss a line between two points."""
    if scene.quantity != "conductance":
        return result[scene.quantity]
    if result[scene.y].attrs.get("kind") == "voltage":
        return with_conductance(result, scene.y)["conductance"]
    above, below = result.current.attrs["units"], result[scene.y].attrs.get("units", "1")
    units = above if below == "1" else f"{above} / ({below})"
    slope = result.current.differentiate(scene.y)
    return slope.assign_attrs(long_name=f"dI/d({scene.y})", units=units)


class Shading:
    """The colours of a map, chosen as by `plots.stability_diagram`."""

    def __init__(self, diagram: Diagram) -> None:
        is_current = diagram.scene.quantity == "current"
        _, self.is_size, colours = _colour_scale(diagram.values, diagram.scene.log, is_current)
        self.norm = colours["norm"]
        shades = colours["cmap"](np.linspace(0, 1, 256), bytes=True)
        self.palette = [f"#{r:02x}{g:02x}{b:02x}" for r, g, b, _ in shades]
        self.label = f"size of {diagram.label}" if self.is_size else diagram.label

    def __call__(self, values: Floats) -> np.ndarray:
        """From 0 to 1, and NaN where the values are."""
        low, high = self.norm.vmin, self.norm.vmax
        inside = np.clip(np.nan_to_num(abs(values) if self.is_size else values), low, high)
        return np.where(np.isfinite(values), self.norm(inside), np.nan).astype(np.float32)

    def ticks(self) -> dict[float, str]:
        from matplotlib import colors, ticker

        low, high = self.norm.vmin, self.norm.vmax
        locator: ticker.Locator = ticker.MaxNLocator(6, steps=[1, 2, 5, 10])
        if isinstance(self.norm, colors.LogNorm):
            locator = ticker.LogLocator(numticks=8)
        elif isinstance(self.norm, colors.SymLogNorm):
            locator = ticker.SymmetricalLogLocator(linthresh=self.norm.linthresh, base=10)
        values = [value for value in locator.tick_values(low, high) if low <= value <= high]
        labels = (f"{value:.3g}".replace("-", "−") for value in values)
        return dict(zip(self.norm(np.array(values)).tolist(), labels, strict=True))
