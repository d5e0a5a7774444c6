"""The row of controls for one parameter, and text that stays text."""

import html
import math
from collections.abc import Callable
from typing import Any

from bokeh import layouts, models

from fcblock.units.kinds import Value
from fcblock_cli.explorer.knobs import Knob

_STEPS = 200


def named(name: str) -> dict[str, Any]:
    """How programs and screen readers find a widget."""
    return {"name": name, "html_attributes": {"aria-label": name}}


def on_value(listen: Callable[[Any], Any]) -> Callable[[str, Any, Any], None]:
    """A callback for Bokeh from a function of the new value."""
    return lambda attr, old, new: listen(new)


def words(content: str = "", **options: Any) -> Any:
    return models.Div(text=content, render_as_text=True, disable_math=True, **options)


def markup(**options: Any) -> Any:
    """For HTML in which all that comes from the user has been escaped."""
    return models.Div(disable_math=True, sizing_mode="stretch_width", **options)


def notice(kind: str, message: str) -> str:
    border, fill = {"Error": ("#C00", "#FDECEA"), "Warning": ("#E69F00", "#FFF7E3")}[kind]
    look = f"border-left:4px solid {border};background:{fill};padding:4px 8px;margin:3px 0"
    return f'<p style="{look}"><b>{kind}.</b> {html.escape(message)}</p>'


def image(address: str, description: str) -> str:
    return f'<img src="{address}" alt="{html.escape(description)}" style="max-width:100%">'


class Control:
    """A name with its unit, a slider, and a field that takes any value. Flags get a box to tick."""

    def __init__(self, knob: Knob, value: Value, changed: Callable[[str, Value], None]) -> None:
        self.knob, self._default, self._changed, self._is_showing = knob, value, changed, False
        label = words(knob.label, width=135, align="center", margin=(0, 2))
        self.slider: Any = None
        if knob.style == "flag":
            self.field = models.Checkbox(margin=(6, 2), **named(knob.name))
            self.field.on_change("active", self._listener(bool))
        else:
            width = 218 if knob.style == "text" else 84
            self.field = models.TextInput(width=width, margin=(1, 2), **named(knob.name))
            self.field.on_change("value", self._listener(self._typed))
        if knob.style not in ("flag", "text"):
            self.slider = models.Slider(start=0, end=1, value=0, show_value=False, width=118)
            self.slider.update(
                tooltips=False, align="center", margin=(0, 8), **named(f"{knob.name} slider")
            )
            self.slider.on_change("value", self._listener(self._slid))
        self.layout = layouts.row(*filter(None, (label, self.slider, self.field)))
        self.show(knob, value)

    def _listener(self, read: Callable[[Any], Value]) -> Callable[[str, Any, Any], None]:
        return on_value(lambda new: self._is_showing or self._changed(self.knob.name, read(new)))

    def _typed(self, content: str) -> Value:
        return self.knob.parse(content) if content.strip() else self._default

    def _slid(self, position: float) -> Value:
        if self.knob.style == "log":
            return self.knob.written(float(f"{10**position:.3g}"))
        return self.knob.near(position, 10 * _STEPS)

    @property
    def _step(self) -> float:
        return 1 if self.knob.style == "count" else (self.knob.high - self.knob.low) / _STEPS

    def show(self, knob: Knob, value: Value) -> None:
        self.knob, self._is_showing = knob, True
        try:
            number = knob.number(value)
            if knob.style == "flag":
                self.field.active = bool(value)
            else:
                self.field.value = knob.text(value)
            if self.slider is not None:
                self._place_slider(number)
        finally:
            self._is_showing = False

    def _place_slider(self, number: float | None) -> None:
        knob, is_log = self.knob, self.knob.style == "log"
        position = math.log10 if is_log else float
        start, end = position(knob.low), position(knob.high)
        self.slider.update(start=start, end=end, step=0.01 if is_log else self._step)
        # Moving it to where it is already, but for rounding, would fight with the user's drag.
        if number is not None and knob.number(self._slid(self.slider.value)) != number:
            self.slider.value = position(min(max(number, knob.low), knob.high))
