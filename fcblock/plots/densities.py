"""The distribution of a free wire's voltage."""

from typing import TYPE_CHECKING

from fcblock.plots import style
from fcblock.plots.selection import Plotted, Select, curves

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_VISIBLE = 1e-4  # Of a curve's peak, on a linear scale.


def draw_density(found: Plotted, select: Select, log: bool, ax: "Axes | None") -> "Axes":
    """A curve for each wire and each point of the sweep, which all have bins of their own."""
    named, note = curves(found, ["voltage_bin"], select)
    ax = style.axes_or_new(ax)
    for index, (label, curve) in enumerate(named):
        density = curve.value.where(curve.value > (0 if log else _VISIBLE * curve.value.max()))
        look = style.line_style(index)
        ax.plot(density.bin_voltage.values, density.values, label=label or None, **look)
    if log:
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    return style.finish(
        ax, style.axis_label(found.value.bin_voltage), style.axis_label(found.value), note
    )
