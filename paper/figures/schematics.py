"""The circuit diagram and its details."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from fcblock.plots.style import BLUE, GREY
from paper.layout import panels
from paper.neuron import DEFAULTS
from paper.tasks import Settings, TaskOutput

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Point = tuple[float, float]

_RADIUS, _ARM = 0.42, 2.0
_NAMES = {"fc": "FC", "aux1": "aux 1", "aux2": "aux 2"}


class _Sheet:
    """A schemdraw drawing, with the symbols that it lacks."""

    def __init__(self, ax: "Axes") -> None:
        import schemdraw
        from schemdraw import elements, segments

        self.ax, self.elements, self.segments = ax, elements, segments
        self.drawing = schemdraw.Drawing(canvas=ax, show=False, lw=1.3)

    def between(self, kind: str, start: Point, end: Point) -> None:
        self.drawing.add(getattr(self.elements, kind)().endpoints(start, end))

    def wire(self, *points: Point) -> None:
        self.shape(self.segments.Segment(points))

    def shape(self, *segments: Any) -> None:
        element = self.elements.Element()
        element.segments += segments
        self.drawing.add(element.at((0, 0)).theta(0))

    def node(self, at: Point, *, is_terminal: bool = False) -> None:
        self.drawing.add(self.elements.Dot(radius=0.11, open=is_terminal).at(at))

    def ground(self, at: Point) -> None:
        self.drawing.add(self.elements.Ground().at(at).theta(0))

    def text(self, at: Point, text: str, align: str = "center", **look: Any) -> None:
        look.setdefault("fontsize", 11)
        self.ax.text(*at, text, ha=align, va="center", **look)

    def junction(self, x: float, start: float, end: float) -> None:
        """An upright tunnel junction: a split box."""
        y, line = (start + end) / 2, self.segments.Segment
        box = [(x - 0.36, y - 0.2), (x + 0.36, y - 0.2), (x + 0.36, y + 0.2), (x - 0.36, y + 0.2)]
        self.wire((x, min(start, end)), (x, y - 0.2))
        self.wire((x, y + 0.2), (x, max(start, end)))
        self.shape(line([*box, box[0]]), line([(x - 0.36, y), (x + 0.36, y)]))

    def dot(self, at: Point) -> None:
        self.shape(self.segments.SegmentCircle(at, _RADIUS, fill="black"))

    def transistor(self, name: str, at: Point, gate_side: int) -> None:
        """A molecule between two upright junctions. Only the FC molecule has a ladder of levels."""
        x, y = at
        self.shape(self.segments.SegmentCircle(at, _RADIUS, color=BLUE))
        for height in (-0.18, 0, 0.18) if name == "fc" else (0,):
            level = [(x - 0.22, y + height), (x + 0.22, y + height)]
            self.shape(self.segments.Segment(level, color=BLUE))
        for side in (-1, 1):
            self.junction(x, y + side * _RADIUS, y + side * _ARM)
        self.between("Capacitor", (x + gate_side * _RADIUS, y), (x + gate_side * _ARM, y))

    def frame(self, name: str, at: Point, gate_side: int) -> None:
        x, y = at
        near, far = x - gate_side * 0.8, x + gate_side * 1.75
        corners = [(near, y - 1.75), (far, y - 1.75), (far, y + 1.75), (near, y + 1.75)]
        self.shape(self.segments.Segment([*corners, corners[0]], ls=":", color=GREY))
        self.text((x + gate_side * 1.08, y + 1.4), _NAMES[name], color=BLUE, fontsize=10)

    def finish(self, x: Point, y: Point) -> None:
        self.drawing.draw(show=False)
        self.ax.set(xlim=x, ylim=y, aspect="equal")
        self.ax.set_axis_off()


def _symbol(letter: str, index: str) -> str:
    return rf"${letter}_\mathrm{{{index.replace(' ', chr(92) + ',')}}}$"


def _parameters() -> xr.Dataset:
    numbers = {k: float(v) for k, v in DEFAULTS.items() if type(v) in (int, float)}
    return xr.Dataset(numbers, attrs={"title": "The neuron's parameters, in reduced units"})


def circuit(settings: Settings) -> TaskOutput:
    """The circuit diagram."""
    figure, ax = panels(1, 1, (9, 5.4))
    ax.set_title("", loc="left")
    sheet = _Sheet(ax)
    for name, at, gate_side in (("fc", (8, 0), -1), ("aux2", (4.4, 4), 1), ("aux1", (11.6, 4), -1)):
        sheet.transistor(name, at, gate_side)
        sheet.frame(name, at, gate_side)
    for x, y, source, side in ((8, -2.6, 1, -1), (4.4, 6.6, 2, 1), (11.6, 6.6, 2, 1)):
        sheet.wire((x, y), (x, y - 0.6 * side))
        sheet.node((x, y), is_terminal=True)
        sheet.text((x, y + 0.5 * side), _symbol("V", f"bias {source}"))

    sheet.wire((6.4, 4), (9.6, 4))
    sheet.wire((8, 2), (8, 4))
    sheet.dot((8, 4))
    sheet.text((8.35, 3.35), "dot", "left")
    sheet.junction(8, 4 + _RADIUS, 6.2)
    sheet.text((7.5, 5.3), "barrier", "right", fontsize=10)
    sheet.wire((8, 6.2), (8, 6.9), (9, 6.9))
    sheet.ground((9, 6.9))

    sheet.wire((0, 0), (6, 0))
    sheet.wire((4.4, 2), (4.4, 0))
    sheet.wire((11.6, 2), (11.6, 0), (16, 0))
    sheet.node((4.4, 0))
    for x, kind, letter, line in (
        (2.4, "Resistor", "R", "in"),
        (12.4, "Resistor", "R", "out"),
        (14.4, "Capacitor", "C", "out"),
    ):
        sheet.node((x, 0))
        sheet.between(kind, (x, 0), (x, -2.2))
        sheet.ground((x, -2.2))
        sheet.text((x + 0.4, -1.1), _symbol(letter, line), "left")
    for x, line in ((0, "in"), (16, "out")):
        sheet.node((x, 0), is_terminal=True)
        sheet.text((x, -0.5), _symbol("V", line))
    sheet.between("Arrow", (0.4, 0.4), (1.7, 0.4))
    sheet.text((1.05, 0.85), _symbol("I", "in"))
    sheet.finish((-0.7, 16.7), (-3.5, 7.5))
    return TaskOutput(figure, {"circuit": _parameters()})


def details(settings: Settings) -> TaskOutput:
    """The three transistors, with the quantities that describe them."""
    figure, axes = panels(1, 3, (11, 5.6))
    ends = {
        "fc": ("bias 1", "dot", "in"),
        "aux1": ("bias 2", "out", "dot"),
        "aux2": ("bias 2", "in", "dot"),
    }
    for ax, (name, (source, drain, gate)) in zip(axes, ends.items(), strict=True):
        sheet, index = _Sheet(ax), _NAMES[name]
        sheet.transistor(name, (0, 0), -1)
        for y, side in ((1.21, "source"), (-1.21, "drain")):
            capacitance = _value(_symbol("C", f"{index},{side[0]}"), f"C_{name}_{side}", "C_0")
            rate = _value(_symbol(r"\Gamma", index), f"gamma_{name}", r"\Gamma_0")
            sheet.text((0.55, y), f"{capacitance}\n{rate}", "left", fontsize=10)
        level = _value(_symbol(r"\epsilon", index), f"epsilon_{name}", r"\epsilon_0")
        sheet.text((0.55, 0), f"{_symbol('V', index)},  {level}", "left", color=BLUE, fontsize=10)
        capacitance = _value(_symbol("C", f"{index},g") + "\n", f"C_{name}_gate", "C_0")
        sheet.text((-1.3, 0.75), capacitance, fontsize=10)
        sheet.node((0, _ARM), is_terminal=True)
        sheet.text((0, _ARM + 0.4), _symbol("V", source))
        sheet.node((-_ARM, 0), is_terminal=True)
        sheet.text((-_ARM, -0.45), _symbol("V", gate))
        if name == "fc":
            _dot_and_barrier(sheet)
        else:
            sheet.node((0, -_ARM), is_terminal=True)
            sheet.text((0, -_ARM - 0.45), _symbol("V", drain))
        sheet.finish((-2.5, 3.6), (-5.5, 2.8))
    return TaskOutput(figure, {"details": _parameters()})


def _value(symbol: str, parameter: str, unit: str) -> str:
    number = DEFAULTS[parameter]
    return rf"{symbol}$\,= {'' if number == 1 else f'{number:g}'}\,{unit}$"


def _dot_and_barrier(sheet: _Sheet) -> None:
    centre = -_ARM - _RADIUS
    sheet.dot((0, centre))
    sheet.text((0.55, centre), f"{_symbol('V', 'dot')},  {_symbol('N', 'dot')}", "left")
    sheet.junction(0, centre - _RADIUS, centre - _ARM)
    capacitance = _value(_symbol("C", "barrier"), "C_barrier", "C_0")
    rate = _value(_symbol(r"\gamma", "barrier"), "gamma_barrier", r"\Gamma_0/\epsilon_0")
    sheet.text((0.55, centre - 1.21), f"{capacitance}\n{rate}", "left", fontsize=10)
    sheet.ground((0, centre - _ARM))
