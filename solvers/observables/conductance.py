"""Differential conductance, from the currents at four nearby voltages."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.compile.arguments import reduced
from fcblock.compile.compiler import moves_only_sources, source_voltages
from fcblock.compile.netlist import written_parameters
from fcblock.errors import InputError, unknown_name
from fcblock.results import labelling
from fcblock.units import notation
from fcblock.units.scales import KINDS
from fcblock.units.values import as_written, axis_numbers
from solvers.execution.driver import Group
from solvers.linear.types import Floats

UNEVEN = (
    "uneven: the current has a step or a sharp bend at this voltage, or fails beside it, so the "
    "conductance is only a difference quotient"
)

_THERMAL_STEP = 0.01  # In kT. The error of the stencil goes as its fourth power.
_SMALLEST_STEP = 1e-7  # Of the largest voltage, for kT near 0.


def sensitivity(group: Group, name: Any) -> Floats:
    """[point, source] The change of each source's voltage per volt of a parameter."""
    circuit, params = group.circuit, group.point(0)
    known = written_parameters(circuit, name) | params
    if not isinstance(name, str) or name not in known:
        raise unknown_name("parameter", name, known, "conductance")
    written = group.columns.get(name, [as_written(known[name])] * len(group.rows))
    axis = axis_numbers(written)
    refusal = InputError(
        f"conductance={name!r} must name a parameter that has a plain value and sets only the "
        "voltages of sources. For another derivative, sweep it and use current.differentiate."
    )
    if axis is None or not np.isfinite(axis[0]).all():
        raise refusal
    numbers, label = axis[0].astype(float), axis[1]
    shown = labelling.output_unit(circuit, params, "voltage")[1]
    if not label and not numbers.any() and shown != KINDS["voltage"].reduced_unit:
        label = shown
    try:
        unit = reduced(circuit, f"1 {label}" if label else 1, "voltage", "conductance")
    except InputError:
        raise refusal from None
    step = 1e-5 * np.maximum(np.abs(numbers), 1 / unit)
    voltages = []
    for moved in (numbers - step, numbers + step):
        values = np.array(notation.with_unit(moved, label)) if label else moved
        voltages.append(source_voltages(circuit, params, group.columns | {name: values}))
    is_voltage = moves_only_sources(circuit, params, name, values[0])
    if voltages[0] is None or voltages[1] is None or not is_voltage:
        raise refusal
    return (voltages[1] - voltages[0]) / (2 * step * unit)[:, None]


def differentiate(
    currents: Callable[[Floats], Floats], voltages: Floats, direction: Floats, kT: Floats
) -> tuple[Floats, NDArray[np.bool_]]:
    """dI/dV = [8 (I₁ − I₋₁) − (I₂ − I₋₂)] / 12h as [point, contact], and where it is smooth."""
    size = np.abs(voltages).max(axis=1, keepdims=True)
    moved = np.maximum(_THERMAL_STEP * kT[:, None], _SMALLEST_STEP * np.where(size > 0, size, 1))
    lever = np.ptp(direction, axis=1, keepdims=True)
    step = moved / np.where(lever > 0, lever, 1)
    far_low, low, high, far_high = (
        currents(voltages + multiple * step * direction) for multiple in (-2, -1, 1, 2)
    )
    near, far = (high - low) / (2 * step), (far_high - far_low) / (4 * step)
    noise = 1e-6 * np.maximum(np.abs(low), np.abs(high)) / step
    smooth = np.abs(near - far) <= 0.01 * np.abs(near) + noise + 1e-280
    return (4 * near - far) / 3, np.asarray(smooth.all(axis=1))
