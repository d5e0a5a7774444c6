"""The three plots: the map, its cut at the pointer, and the levels there."""

from typing import Any

import numpy as np
from bokeh import events, models
from bokeh.plotting import figure

from fcblock.plots.style import BLUE, GREY, VERMILION
from fcblock_cli.explorer.diagram import Diagram, Shading
from fcblock_cli.explorer.point import Levels
from solvers.linear.types import Floats

_HEIGHT = 440
_TICK_LABEL = "return labels[places.indexOf(tick)] ?? ''"
_VISIBLE = 1e-4  # The least probability for which the plot of levels makes room.

# The cut is taken in the browser, so that it follows the pointer however busy the solver is.
_TAKE_CUT = """
for (const [map, cut] of [[model, model_cut], [measured, measured_cut]]) {
  const xs = map.data.xs[0] ?? [], ys = map.data.ys[0] ?? []
  const step = xs.length > 1 ? xs[1] - xs[0] : Infinity
  const column = xs.length > 1 ? Math.round((marker.location - xs[0]) / step) : 0
  const rows = column >= 0 && column < xs.length ? Array.from(ys) : []
  cut.data = {y: rows, value: rows.map((_, row) => map.data.values[0][row * xs.length + column])}
}
"""


def _label(model: Any, name: str, words: str) -> None:
    """As plain text, since Bokeh would read dollars as the start of a formula."""
    # Each new text makes Bokeh walk the whole page, so one that is the same is left alone.
    if getattr(getattr(model, name), "text", None) != words:
        setattr(model, name, models.PlainText(text=words))


def _figure(**options: Any) -> Any:
    plot = figure(height=_HEIGHT, **options)
    plot.toolbar.logo = None
    plot.axis.axis_label_text_font_style = "normal"
    plot.title.text_font_style, plot.grid.visible = "normal", False
    return plot


def _no_image() -> dict[str, list[Any]]:
    return {name: [] for name in ("shade", "values", "xs", "ys", "x", "y", "dw", "dh")}


class MapPanel:
    """The map, with a measurement laid over it, and the vertical cut through both."""

    def __init__(self) -> None:
        ranges = {"x_range": models.Range1d(0, 1), "y_range": models.Range1d(0, 1)}
        self.plot = _figure(name="map", tools="box_zoom,reset,save", title=" ", **ranges)
        self.plot.update(toolbar_location="above", min_width=400, sizing_mode="stretch_width")
        self.model = models.ColumnDataSource(_no_image(), name="model")
        self.measured = models.ColumnDataSource(_no_image(), name="measured")
        self.colours = models.LinearColorMapper(["white"], low=0, high=1, nan_color="#999999")
        self._clear = models.LinearColorMapper(["white"], low=0, high=1, nan_color=(0, 0, 0, 0))
        self.plot.image("shade", source=self.model, color_mapper=self.colours)
        self.overlay = self.plot.image("shade", source=self.measured, color_mapper=self._clear)
        self.bar = models.ColorBar(
            color_mapper=self.colours, ticker=models.FixedTicker(), width=12, padding=4
        )
        self.bar.formatter = models.CustomJSTickFormatter(
            code=_TICK_LABEL, args={"places": [], "labels": []}
        )
        self.bar.title_text_font_style = "normal"
        self.plot.add_layout(self.bar, "right")
        line = {"line_color": "#00C2A8", "line_width": 1.5}
        self.marker = models.Span(dimension="height", location=0, name="marker", **line)
        self.level = models.Span(dimension="width", location=0, line_dash="dotted", **line)

        self.cut = _figure(name="cut", tools="", title="Cut at the pointer", width=260)
        self.cut.y_range, self.cut.toolbar_location = self.plot.y_range, None
        self.cut.xaxis.formatter = models.PrintfTickFormatter(format="%.2g")
        self.cut.xaxis.ticker.desired_num_ticks = 3
        cuts = [
            models.ColumnDataSource({"y": [], "value": []}, name=name, syncable=False)
            for name in ("model_cut", "measured_cut")
        ]
        self.cut.scatter("value", "y", source=cuts[1], color=VERMILION, size=4)
        self.cut.line("value", "y", source=cuts[0], color=BLUE, line_width=2)
        self.plot.add_layout(self.marker)
        self.plot.add_layout(self.level)
        sources = {"model": self.model, "measured": self.measured, "marker": self.marker}
        sources |= {"model_cut": cuts[0], "measured_cut": cuts[1]}
        take_cut = models.CustomJS(args=sources, code=_TAKE_CUT)
        self.model.js_on_change("data", take_cut)
        self.measured.js_on_change("data", take_cut)
        self.marker.js_on_change("location", take_cut)
        follow = "marker.location = cb_obj.x; level.location = cb_obj.y"
        spans = {"marker": self.marker, "level": self.level}
        self.plot.js_on_event(events.MouseMove, models.CustomJS(args=spans, code=follow))
        self._extent: tuple[float, ...] = ()

    def show(self, diagram: Diagram, measured: tuple[Floats, Floats, Floats] | None) -> None:
        """`measured` is x, y and values [y, x] in the diagram's units."""
        scene, shading = diagram.scene, Shading(diagram)
        self.model.data = _image(diagram.x, diagram.y, diagram.values, shading)
        if measured or self.measured.data["x"]:
            self.measured.data = _image(*measured, shading) if measured else _no_image()
        self.overlay.visible = measured is not None and min(measured[2].shape) > 1
        if list(self.colours.palette) != shading.palette:
            self.colours.palette = self._clear.palette = shading.palette
        ticks = shading.ticks()
        self.bar.ticker.ticks = list(ticks)
        self.bar.formatter.args = {"places": list(ticks), "labels": list(ticks.values())}
        _label(self.cut.xaxis[0], "axis_label", diagram.label)
        _label(self.bar, "title", shading.label)
        _label(self.plot.title, "text", f"Through {scene.contact}")
        _label(self.plot.xaxis[0], "axis_label", scene.knobs[scene.x].label)
        _label(self.plot.yaxis[0], "axis_label", scene.knobs[scene.y].label)
        extent = (*diagram.x[[0, -1]].tolist(), *diagram.y[[0, -1]].tolist())
        if extent != self._extent:  # Otherwise the user's zoom stays.
            self._extent = extent
            for axis, (start, end) in zip("xy", (extent[:2], extent[2:]), strict=True):
                limits = {"start": start, "end": end, "reset_start": start, "reset_end": end}
                getattr(self.plot, f"{axis}_range").update(**limits)

    def pin(self, x: float | None, y: float | None) -> None:
        self.marker.location, self.level.location = x, y


def _image(x: Floats, y: Floats, values: Floats, shading: Shading) -> dict[str, list[Any]]:
    """Each point is the centre of its pixel."""
    dx, dy = (np.ptp(axis) / max(len(axis) - 1, 1) for axis in (x, y))
    corner = {"x": x[0] - dx / 2, "y": y[0] - dy / 2, "dw": len(x) * dx, "dh": len(y) * dy}
    arrays = {"shade": shading(values), "values": values.ravel(), "xs": x, "ys": y}
    return {name: [item] for name, item in (arrays | corner).items()}


class LevelPanel:
    """A line for each level of one site, and on it a bar as long as its probability."""

    def __init__(self) -> None:
        ranges = {"x_range": models.Range1d(0, 1), "y_range": models.Range1d(0, 1)}
        self.plot = _figure(name="levels", tools="", title=" ", width=260, **ranges)
        self.plot.toolbar_location = None
        names = ("electrons", "energy", "probability", "left", "right", "filled")
        self.source = models.ColumnDataSource({name: [] for name in names}, name="occupations")
        lines = self.plot.segment("left", "energy", "right", "energy", source=self.source)
        lines.glyph.line_color = GREY
        self.plot.segment(
            "left", "energy", "filled", "energy", source=self.source, color=BLUE, line_width=6
        )
        tips = [("energy", "@energy{%.4g}"), ("probability", "@probability{%.3g}")]
        formats = {"@energy": "printf", "@probability": "printf"}
        self.plot.add_tools(models.HoverTool(tooltips=tips, formatters=formats, renderers=[lines]))
        self.plot.xaxis.axis_label = "electrons N (bars: probability)"
        self.plot.xaxis.ticker = models.BasicTicker(min_interval=1, num_minor_ticks=0)

    def show(self, site: str, levels: Levels, unit: str) -> None:
        left = levels.electrons - 0.42
        ends = {"left": left, "right": left + 0.84, "filled": left + 0.84 * levels.probability}
        self.source.data = levels._asdict() | ends
        lowest = np.sort(levels.energy)[:4]
        if len(lowest) > 2 and 0 < 30 * lowest[-2] < lowest[-1]:  # Such as a double occupancy.
            lowest = lowest[:-1]
        top = max(lowest[-1], levels.energy[levels.probability > _VISIBLE].max(initial=0)) or 1
        charges = levels.electrons[levels.energy <= top]
        self.plot.x_range.update(start=charges.min() - 0.6, end=charges.max() + 0.6)
        self.plot.y_range.update(start=-0.05 * top, end=1.25 * top)
        _label(self.plot.title, "text", f"Levels of {site}")
        _label(self.plot.yaxis[0], "axis_label", f"E − μN ({unit.replace('ε0', 'ε₀')})")
