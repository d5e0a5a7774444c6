"""What runs only on request: a trajectory, and a fit to a measurement."""

import base64
import dataclasses
import functools
import html
from typing import Any, TypeAlias

import xarray as xr
from bokeh import layouts, models

from fcblock import plots
from fcblock.errors import InputError
from fcblock.units import notation
from fcblock_cli.explorer import controls
from fcblock_cli.explorer.controls import markup, named, on_value, words
from fcblock_cli.explorer.diagram import Diagram
from fcblock_cli.explorer.lanes import Job, Turn
from fcblock_cli.explorer.measured import Measurement
from fcblock_cli.explorer.point import picture, sample_trajectory, trajectory_picture
from fcblock_cli.explorer.scene import Scene

Page: TypeAlias = Any
"""`page.Page`, which imports this module."""

_WIDE = {"sizing_mode": "stretch_width"}


class _Tab:
    """A button that starts a job, one that stops it, a line of status and a picture."""

    def __init__(self, page: Page, lane: str, label: str) -> None:
        self.page, self._lane = page, lane
        self.start = models.Button(label=label, button_type="primary", align="end", **named(lane))
        self.stop = models.Button(label="Stop", align="end", disabled=True, **named(f"stop {lane}"))
        self.stop.on_click(lambda: page.lanes[lane].cancel())
        self.status = words(name=f"{lane} status", align="end")
        self.result = markup(name=f"{lane} result")

    def run(self, job: Job) -> None:
        def watched(turn: Turn) -> None:
            self.page.later(self._show_running, True)
            try:
                job(turn)
                turn.report_warnings()
            finally:
                self.page.later(self._show_running, False)

        self.page.lanes[self._lane].submit(watched)

    def _show_running(self, is_running: bool) -> None:
        self.stop.disabled, self.status.text = not is_running, "Running…" * is_running

    def progress(self, turn: Turn, done: float) -> None:
        turn.check()
        if done:
            self.page.later(setattr, self.status, "text", f"Running: {done:.0%}")


class TrajectoryTab(_Tab):
    def __init__(self, page: Page) -> None:
        super().__init__(page, "trajectory", "Run at the clicked point")
        self.duration = models.TextInput(
            title="Duration", placeholder="automatic", width=110, **named("Duration")
        )
        self.start.on_click(self.sample)
        row = layouts.row(self.duration, self.start, self.stop, self.status)
        self.layout = layouts.column(row, self.result, **_WIDE)

    def sample(self) -> None:
        scene, text = self.page.scene, self.duration.value.strip()
        literal = notation.split_literal(text)
        duration = literal[0] if literal and not literal[1] else text or None

        def job(turn: Turn) -> None:
            run = sample_trajectory(scene, duration, functools.partial(self.progress, turn))
            free = " The wires are free here." * bool(scene.wires)
            caption = f"<p>{run.events.item():,} events, with the seed {run.seed}.{free}</p>"
            shown = caption + controls.image(trajectory_picture(scene, run), "A trajectory")
            self.page.later(setattr, self.result, "text", shown)

        self.run(job)


class MeasurementTab(_Tab):
    def __init__(self, page: Page) -> None:
        super().__init__(page, "fit", "Fit from the sliders")
        self.measurement: Measurement | None = None
        self._is_showing = False
        self.upload = models.FileInput(title="Measured file", width=200, **named("Measured file"))
        # The name arrives after the content.
        self.upload.on_change("value", on_value(lambda _: page.later(self._read_upload)))
        titles = {"value": "Measured", "kind": "which is a", "y": "Column upwards", "x": "across"}
        self.choices = {
            key: models.Select(title=title, width=110, **named(title))
            for key, title in titles.items()
        }
        self.choices["kind"].options = ["current", "conductance"]
        for key, select in self.choices.items():
            select.on_change("value", on_value(functools.partial(self._choose, key)))
        self.units = {
            key: models.TextInput(title="in", placeholder="unit", width=50, **named(f"{key} unit"))
            for key in ("value", "y", "x")
        }
        for key, field in self.units.items():
            field.on_change("value", on_value(functools.partial(self._set_unit, key)))
        blend = models.Slider(start=0, end=1, step=0.05, value=0.5, width=160, show_value=False)
        blend.update(title="Model ↔ measurement", **named("blend"))
        blend.js_link("value", page.map.overlay.glyph, "global_alpha")
        page.map.overlay.glyph.global_alpha = blend.value
        names = [name for name, knob in page.scene.knobs.items() if knob.is_continuous]
        self.vary = models.MultiChoice(title="Vary", options=names, width=420, **named("Vary"))
        self.search = models.Checkbox(label="Search the sliders' whole range", align="end")
        self.start.on_click(self.fit)
        self.note = words(name="measurement note", **_WIDE)
        columns = [w for key in titles for w in (self.choices[key], self.units.get(key)) if w]
        first = layouts.row(self.upload, *columns, blend, styles={"flex-wrap": "wrap"}, **_WIDE)
        second = layouts.row(self.vary, self.search, self.start, self.stop, self.status)
        self.layout = layouts.column(first, self.note, second, self.result, min_height=380, **_WIDE)

    def _read_upload(self) -> None:
        name, content = self.upload.filename, self.upload.value

        def job(_: Turn) -> None:
            self.page.later(self.take, Measurement.uploaded(name, base64.b64decode(content)))

        self.run(job)

    def take(self, measurement: Measurement) -> None:
        """Turn the map to the measurement's axes, range and quantity, as far as they are known."""
        scene = self.page.scene
        measurement = measurement.on_axes(scene)
        if measurement.y == scene.x:
            scene = dataclasses.replace(scene, x=scene.y, y=scene.x)
        for axis in ("y", "x"):
            name: Any = getattr(measurement, axis)
            if name in scene.knobs and name not in (scene.x, scene.y):
                scene = dataclasses.replace(scene, **{axis: name})
        self._adopt(measurement, dataclasses.replace(scene, quantity=measurement.kind))
        self.page.tabs.active = 1

    def follow_axes(self) -> None:
        if self.measurement:
            self._adopt(self.measurement.on_axes(self.page.scene), self.page.scene)

    def _adopt(self, measurement: Measurement, scene: Scene) -> None:
        self.measurement, self._is_showing = measurement, True
        for key, select in self.choices.items():
            if key != "kind":
                select.options = [("", "none")] * (key == "x") + [
                    (c, c) for c in measurement.columns
                ]
            select.value = getattr(measurement, key)
        for key, field in self.units.items():
            field.value = measurement.unit(getattr(measurement, key))
        self._is_showing = False
        with self.page.reporting("measurement"):
            for settings in measurement.table(scene).coords.values():
                name = str(settings.name)
                if settings.min() < settings.max():
                    knob, ends = scene.knobs[name], (settings.min().item(), settings.max().item())
                    scene = scene.with_range(name, [knob.written(end) for end in ends])
        self.page.change(scene)
        self.page.show_map()

    def _choose(self, key: str, choice: str) -> None:
        if self.measurement and not self._is_showing:
            field: dict[str, Any] = {key: choice}
            changed = dataclasses.replace(self.measurement, **field)
            self._adopt(changed.of(choice) if key == "value" else changed, self.page.scene)

    def _set_unit(self, key: str, unit: str) -> None:
        if self.measurement and not self._is_showing and (column := getattr(self.measurement, key)):
            self._adopt(self.measurement.with_unit(column, unit), self.page.scene)

    def image(self, diagram: Diagram) -> Any:
        shown, scene = diagram.scene, self.page.scene
        if self.measurement is None or (shown.x, shown.y) != (scene.x, scene.y):
            return None
        found = None
        with self.page.reporting("measurement"):
            found = self.measurement.image(diagram)
            hidden = "The measurement does not give what the map shows, so it is hidden. "
            self.note.text = hidden * (found is None) + self.measurement.assumptions()
        return found

    def fit(self) -> None:
        scene, measurement, names = self.page.scene, self.measurement, list(self.vary.value)
        effort = float(self.search.active)

        def job(turn: Turn) -> None:
            if measurement is None:
                raise InputError("Open a measured file first.")
            progress = functools.partial(self.progress, turn)
            found = measurement.fit(scene, names, effort=effort, progress=progress)
            drawn = picture(lambda figure: plots.fit(found, figure=figure))
            self.page.later(self._show_fit, scene, names, found, drawn)

        self.run(job)

    def _show_fit(self, scene: Scene, names: list[str], found: xr.Dataset, drawn: str) -> None:
        knobs = [scene.knobs[name] for name in names]
        self.page.set({k.name: k.written(found[k.name].item()) for k in knobs})
        lines = (
            f"{k.label} = {found[k.name].item():.5g} ± {found[k.name + '_error'].item():.2g}"
            for k in knobs
        )
        table = "<br>".join(map(html.escape, lines))
        self.result.text = f"<p>{table}</p>{controls.image(drawn, 'Data, model and residual')}"
