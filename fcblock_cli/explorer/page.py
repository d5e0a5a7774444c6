"""The page: its widgets, and what each of them sets off."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

from bokeh import events, layouts, models

from fcblock.errors import InputError
from fcblock.plots.schematics import fit_figure, schematic
from fcblock.units.kinds import Value
from fcblock_cli.explorer import controls
from fcblock_cli.explorer.controls import Control, markup, named, words
from fcblock_cli.explorer.diagram import QUANTITIES, Diagram, Painter
from fcblock_cli.explorer.lanes import Lane, Turn
from fcblock_cli.explorer.measured import Measurement
from fcblock_cli.explorer.panels import LevelPanel, MapPanel
from fcblock_cli.explorer.point import OperatingPoint, picture, solve_point
from fcblock_cli.explorer.scene import Scene
from fcblock_cli.explorer.tabs import MeasurementTab, TrajectoryTab

_SCALES = {"automatic": None, "linear": False, "logarithmic": True}
_PATIENCE = {"map": 0.6, "point": 5.0, "trajectory": 0.0, "fit": 0.0, "drawing": 30.0}
"""For how many seconds a job may go on once there is a newer one."""
# The policy makes the browser itself refuse anything that does not come from this server.
_TEMPLATE = """{% block preamble %}
<meta http-equiv="Content-Security-Policy"
      content="default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob:">
<link rel="icon" href="data:,">
{% endblock %}{% block postamble %}<style>body {background: white}</style>{% endblock %}"""
_DOWNLOAD = """
const link = document.createElement("a")
link.href = URL.createObjectURL(new Blob([cb_obj.tags[1]], {type: "application/toml"}))
link.download = "circuit.toml"
link.click()
"""


class Page:
    """Only the server's thread touches the widgets. The lanes hand their results to `later`."""

    def __init__(
        self,
        document: Any,
        scene: Scene,
        measurement: Measurement | None = None,
        remember: Callable[[Scene], None] = lambda _: None,
    ) -> None:
        self.document, self.scene, self._remember = document, scene, remember
        self.diagram: Diagram | None = None
        self._point: OperatingPoint | None = None
        self._painter, self._is_closed, self._is_showing = Painter(), False, False
        self._reports: dict[str, tuple[str, list[str]]] = {}
        self.lanes = {
            name: Lane(functools.partial(self.later, self.report, name), patience)
            for name, patience in _PATIENCE.items()
        }
        self.map, self.levels = MapPanel(), LevelPanel()
        self.rows = {
            name: Control(knob, scene.values[name], lambda name, value: self.set({name: value}))
            for name, knob in scene.knobs.items()
        }
        self.status = words("Solving. The first use compiles, for up to a minute.", name="status")
        self.readout, self.messages = words(name="readout"), markup(name="messages")
        self.trajectory, self.measured = TrajectoryTab(self), MeasurementTab(self)
        document.title, document.template = f"{scene.free.name} · fcblock", _TEMPLATE
        self.map.plot.on_event(events.MouseMove, self._hover)
        self.map.plot.on_event(events.Tap, self._click)
        self.map.plot.on_event(events.MouseLeave, lambda _: self._visit_pinned())
        document.add_root(self._layout())
        # The browser takes the first cut only once it is listening for changes.
        document.on_event(events.DocumentReady, lambda _: self.start(measurement))

    def start(self, measurement: Measurement | None = None) -> None:
        self._show_choices()
        self._draw_map()
        if measurement is not None:
            self.measured.take(measurement)

    def later(self, update: Callable[..., None], *arguments: Any) -> None:
        if not self._is_closed:
            self.document.add_next_tick_callback(lambda: update(*arguments))

    def close(self, wait: bool = True) -> None:
        self._is_closed = True
        for lane in self.lanes.values():
            lane.patience = 0
            lane.cancel()
        for lane in self.lanes.values() if wait else ():
            lane.join()

    def set(self, values: Mapping[str, Value]) -> None:
        self.change(self.scene.with_values(values))

    def change(self, scene: Scene) -> None:
        before, self.scene = self.scene, scene
        self._remember(scene)
        for name, row in self.rows.items():
            if scene.values[name] is not before.values[name] or scene.knobs[name] != row.knob:
                row.show(scene.knobs[name], scene.values[name])
        self._show_choices()
        if scene.map_inputs() != before.map_inputs():
            self._draw_map()
        self._visit_pinned()

    def report(self, source: str, error: str = "", warnings: list[str] | None = None) -> None:
        """Replace the messages from one source."""
        self._reports[source] = error, warnings or []
        if source == "map" and error:
            self.status.text = "The picture is the last one that could be drawn." * bool(
                self.diagram
            )
        errors = dict.fromkeys(error for error, _ in self._reports.values() if error)
        doubts = dict.fromkeys(text for _, texts in self._reports.values() for text in texts)
        notices = [controls.notice("Error", text) for text in errors]
        self.messages.text = "".join(notices + [controls.notice("Warning", t) for t in doubts])

    @contextlib.contextmanager
    def reporting(self, source: str) -> Any:
        try:
            yield
        except InputError as error:
            self.report(source, str(error))
        else:
            self.report(source)

    def _layout(self) -> Any:
        scene = self.scene
        axes = [name for name, knob in scene.knobs.items() if knob.is_continuous]
        options = {
            "quantity": ("Show", list(QUANTITIES.items())),
            "contact": ("Through", list(scene.contacts)),
            "log": ("Colours", list(_SCALES)),
            "y": ("Upwards", axes),
            "x": ("Across", axes),
        }
        self.choices = {
            key: models.Select(title=title, options=items, width=110, **named(title))
            for key, (title, items) in options.items()
        }
        self.ends = {
            (axis, end): models.TextInput(title=end, width=62, **named(f"{axis} {end}"))
            for axis in "yx"
            for end in ("from", "to")
        }
        for key, select in self.choices.items():
            select.on_change("value", controls.on_value(functools.partial(self._choose, key)))
        for (axis, _), field in self.ends.items():
            field.on_change("value", controls.on_value(functools.partial(self._set_range, axis)))
        self.site = models.Select(title="Levels of", width=110, **named("Levels of"))
        self.site.on_change("value", controls.on_value(lambda _: self._show_levels()))
        bar = [self.choices[key] for key in ("quantity", "contact", "log")]
        for axis in "yx":
            bar += [self.choices[axis], self.ends[axis, "from"], self.ends[axis, "to"]]

        self._drawing = markup(name="drawing")
        pages = {"Trajectory": self.trajectory.layout, "Measurement and fit": self.measured.layout}
        tabs = [models.TabPanel(child=child, title=title) for title, child in pages.items()]
        tabs.append(models.TabPanel(child=self._drawing, title="Circuit"))
        wide = {"sizing_mode": "stretch_width"}
        self.tabs = models.Tabs(tabs=tabs, **wide)
        self.tabs.on_change("active", controls.on_value(self._draw_circuit))
        panels = layouts.row(
            self.map.plot, self.map.cut, self.levels.plot, styles={"flex-wrap": "wrap"}, **wide
        )
        top = layouts.row(*bar, self.site, styles={"flex-wrap": "wrap"}, **wide)
        lines = layouts.row(self.readout, layouts.Spacer(**wide), self.status, **wide)
        main = layouts.column(top, panels, lines, self.messages, self.tabs, **wide)
        return layouts.row(self._sidebar(), main, **wide)

    def _sidebar(self) -> Any:
        self.saver = models.Button(label="Save as a circuit file", tags=[0, ""], **named("save"))
        self.saver.js_on_change("tags", models.CustomJS(code=_DOWNLOAD))
        self.saver.on_click(self.save)
        title = words(self.scene.free.name, styles={"font-size": "18px", "font-weight": "bold"})
        hint = "Point at the map to look. Click it to set both of its parameters."
        rows = [row.layout for row in self.rows.values()]
        return layouts.column(
            title, words(hint, width=350), *rows, self.saver, width=372, margin=(4, 6)
        )

    def save(self) -> None:
        """The browser writes the file, so the server needs to touch no disk."""
        with self.reporting("save"):
            count = self.saver.tags[0] + 1  # The same text again must also be a change.
            self.saver.tags = [count, self.scene.circuit_file()]

    def _show_choices(self) -> None:
        scene, self._is_showing = self.scene, True
        for key, select in self.choices.items():
            scale = next(name for name, log in _SCALES.items() if log is scene.log)
            select.value = scale if key == "log" else getattr(scene, key)
        for (axis, end), field in self.ends.items():
            knob = scene.knobs[getattr(scene, axis)]
            field.value = f"{knob.low if end == 'from' else knob.high:.6g}"
        self._is_showing = False
        self.report("range")

    def _choose(self, key: str, choice: str) -> None:
        if self._is_showing:
            return
        changes: dict[str, Any] = {key: _SCALES[choice] if key == "log" else choice}
        if key in ("x", "y") and choice in (self.scene.x, self.scene.y):
            changes = {"x": self.scene.y, "y": self.scene.x}
        self.change(dataclasses.replace(self.scene, **changes))
        if key in ("x", "y"):
            self.measured.follow_axes()

    def _set_range(self, axis: str, _: str) -> None:
        if not self._is_showing:
            knob = self.scene.knobs[getattr(self.scene, axis)]
            ends = [knob.parse(self.ends[axis, end].value) for end in ("from", "to")]
            with self.reporting("range"):
                self.change(self.scene.with_range(knob.name, ends))

    def _draw_map(self) -> None:
        scene = self.scene
        if self.diagram:
            self.status.text = "Solving…"

        def job(turn: Turn) -> None:
            for diagram in self._painter.passes(scene, turn):
                self.later(self.show_map, diagram)
                turn.report_warnings()

        self.lanes["map"].submit(job)

    def show_map(self, diagram: Diagram | None = None) -> None:
        if diagram is not None:
            is_first, self.diagram, side = self.diagram is None, diagram, len(diagram.x)
            if is_first:
                self._visit_pinned()
            more = "" if diagram.is_final else ", refining…"
            self.status.text = f"{side} × {side} points in {diagram.seconds:.2g} s{more}"
        if self.diagram is not None:
            self.map.show(self.diagram, self.measured.image(self.diagram))

    def _at(self, event: Any) -> dict[str, Value]:
        """Rounded to a thousandth of the axes, which is finer than the pointer."""
        shown = self.diagram.scene if self.diagram else self.scene
        places = {shown.x: event.x, shown.y: event.y}
        if None in places.values():
            return {}
        return {name: shown.knobs[name].near(place, 1000) for name, place in places.items()}

    def _hover(self, event: Any) -> None:
        self._visit(self.scene.with_values(self._at(event)))

    def _click(self, event: Any) -> None:
        self.set(self._at(event))

    def _visit_pinned(self) -> None:
        self.map.pin(self.scene.number(self.scene.x), self.scene.number(self.scene.y))
        self._visit(self.scene)

    def _visit(self, scene: Scene) -> None:
        def job(turn: Turn) -> None:
            self.later(self._show_point, scene, solve_point(scene, turn.check))
            turn.report_warnings()

        if self.diagram:  # Until then libraries are loading, which two threads cannot do at once.
            self.lanes["point"].submit(job)

    def _show_point(self, scene: Scene, point: OperatingPoint) -> None:
        self._point = point
        places = [f"{scene.knobs[n].label} = {scene.text(n)}" for n in (scene.y, scene.x)]
        current = f"{point.current:.4g} {point.current_unit}".replace("Γ0", "Γ₀")
        self.readout.text = f"At {', '.join(places)}, the current is {current}."
        self.site.options = list(point.sites)
        if self.site.value not in point.sites:
            self.site.value = next(iter(point.sites), "")
        self._show_levels()

    def _show_levels(self) -> None:
        if self._point and (site := self.site.value) in self._point.sites:
            self.levels.show(site, self._point.sites[site], self._point.energy_unit)

    def _draw_circuit(self, tab: int) -> None:
        def draw(figure: Any) -> None:
            fit_figure(schematic(self.scene.free, ax=figure.add_subplot()))

        def job(_: Turn) -> None:
            drawing = controls.image(picture(draw), "The circuit")
            self.later(setattr, self._drawing, "text", drawing)

        if self.tabs.tabs[tab].child is self._drawing and not self._drawing.text:
            self.lanes["drawing"].submit(job)
