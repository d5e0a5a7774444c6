"""Differential conductance, from the currents at four nearby values of a parameter."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.compile.arguments import reduced
from fcblock.compile.compiler import moves_only_sources, take
from fcblock.compile.netlist import defining_parameters, written_parameters
from fcblock.errors import InputError, unknown_name
from fcblock.results import labelling
from fcblock.results.variables import variable
from fcblock.units.scales import KINDS
from fcblock.units.values import Column, as_written, axis_numbers
from solvers.execution.blocks import Block
from solvers.execution.driver import Group
from solvers.execution.status import Status, Verdict, verdicts
from solvers.linear.types import Floats, Integers

UNEVEN = Status(
    Verdict.UNEVEN,
    "the current has a step or a sharp bend at this voltage, or fails beside it, so the "
    "conductance is only a difference quotient",
)

_THERMAL_STEP = 0.01  # In kT. The error of the stencil goes as its fourth power.
_SMALLEST_STEP = 1e-7  # Of the largest voltage, for kT near 0.
_SMOOTH = 0.01  # The difference between the two quotients, as a share of either.
_CONVERGED = 1e-3
_SHRINKING, _MOST_SHRINKS = 8, 4


class Bias:
    """A parameter that is a voltage, at the points of a group. It may enter any value."""

    def __init__(self, group: Group, name: Any) -> None:
        circuit, params = group.circuit, group.point(0)
        known = written_parameters(circuit, name) | params
        if not isinstance(name, str) or name not in known:
            raise unknown_name("parameter", name, known, "conductance")
        refusal = InputError(
            f"conductance={name!r} must name a parameter that has a plain value and sets the "
            "voltage of a source. For another derivative, sweep it and use current.differentiate."
        )
        axis = axis_numbers(group.columns.get(name, [as_written(known[name])] * len(group.rows)))
        if axis is None and name not in params and (others := defining_parameters(circuit, name)):
            raise InputError(
                f"conductance={name!r} must name a parameter that has a plain value, but that is "
                f"{known[name]!r}. Name {' or '.join(map(repr, others))} instead, or give {name!r} "
                "a value of its own in params."
            )
        if axis is None or not np.isfinite(axis[0]).all():
            raise refusal
        self.group, self.name, self._values, self._unit = group, name, axis[0] * 1.0, axis[1]
        shown = labelling.output_unit(circuit, params, "voltage")[1]
        if not self._unit and not self._values.any() and shown != KINDS["voltage"].reduced_unit:
            self._unit = shown
        try:
            self._volts = reduced(circuit, f"1 {self._unit}".strip(), "voltage", "conductance")
        except InputError:
            raise refusal from None

        probe = 1e-5 * np.maximum(np.abs(self._values * self._volts), 1)
        before, after = _Sources(self.displaced(0 * probe)), _Sources(self.displaced(probe))
        sources = np.ptp(after.voltages - before.voltages, axis=1) / probe
        self.is_plain = moves_only_sources(circuit, params, name, params.get(name, known[name]))
        """Whether it moves nothing but the voltages of sources."""
        if not (self.is_plain or sources.any() or (self._unit and axis[1])):
            raise refusal
        lever = np.maximum(sources, np.abs(after.levels - before.levels).max(axis=1) / probe)
        size = np.abs(np.hstack([before.voltages, before.levels])).max(axis=1)
        moved = np.maximum(_THERMAL_STEP * before.kT, _SMALLEST_STEP * np.where(size > 0, size, 1))
        self.step = moved / np.where(lever > 0, lever, 1)
        """[point] A change that is small against kT, wherever it acts on a source or a level."""

    def displaced(self, change: Floats, at: Integers | None = None) -> Group:
        """The points, or those `at` some positions, with this much more voltage."""
        group, at = self.group, np.arange(len(change)) if at is None else at
        columns = {name: take(values, at) for name, values in group.columns.items()}
        columns[self.name] = Column(self._values[at] + change / self._volts, self._unit)
        fixed = {name: value for name, value in group.fixed.items() if name != self.name}
        return group._replace(rows=np.arange(len(at)), fixed=fixed, columns=columns, first=None)


class _Sources:
    """[point, ...] The voltages, the molecules' levels and the lowest kT."""

    def __init__(self, group: Group) -> None:
        parts = []
        for part, model, numbers in group.compiled(stacks=True):
            kT = numbers.temperatures(model.conducts)[0]
            columns = part.rows[:, None], kT[:, None], numbers.voltages, numbers.level
            parts.append([np.broadcast_to(x, (numbers.size, x.shape[1])) for x in columns])
        rows, kT, voltages, levels = map(np.concatenate, zip(*parts, strict=True))
        order = rows[:, 0].argsort()
        self.kT, self.voltages, self.levels = kT[order, 0], voltages[order], levels[order]


def differentiate(
    currents: Callable[[Group], Floats], bias: Bias
) -> tuple[Floats, NDArray[np.bool_], Floats]:
    """dI/dV = [8 (I₁ − I₋₁) − (I₂ − I₋₂)] / 12h as [point, contact], where it is smooth, and h.

    A bias that enters a Hamiltonian or a rate can give features far narrower than kT, such as a
    resonance between two dots. There the step shrinks until the quotients agree.
    """
    step, at = bias.step.copy(), np.arange(len(bias.step))
    slope, mismatch = _quotients(currents, bias, step, at)
    for _ in range(0 if bias.is_plain else _MOST_SHRINKS):
        at = at[mismatch[at] > _CONVERGED]
        if at.size:
            step[at] /= _SHRINKING
            slope[at], mismatch[at] = _quotients(currents, bias, step[at], at)
    return slope, mismatch <= _SMOOTH, step


def _quotients(
    currents: Callable[[Group], Floats], bias: Bias, step: Floats, at: Integers
) -> tuple[Floats, Floats]:
    """The slope, and [point] by how much of it the near and the far quotient differ."""
    far_low, low, high, far_high = (currents(bias.displaced(k * step, at)) for k in (-2, -1, 1, 2))
    near, far = (high - low) / (2 * step[:, None]), (far_high - far_low) / (4 * step[:, None])
    noise = 1e-6 * np.maximum(np.abs(low), np.abs(high)) / step[:, None]
    mismatch = np.abs(near - far) / (np.abs(near) + (noise + 1e-280) / _SMOOTH)
    return (4 * near - far) / 3, mismatch.max(axis=1)


def add_conductance(block: Block, slope: Floats, is_smooth: NDArray[np.bool_]) -> None:
    block.variables["conductance"] = variable(
        ("point", "contact"), slope, "conductance", "differential conductance"
    )
    block.status[~is_smooth & (verdicts(block.status) <= Verdict.PARTIAL)] = UNEVEN
