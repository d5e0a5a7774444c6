"""Check a finished sweep, at a few telling points, for effects that its circuit leaves out."""

import math
from collections.abc import Callable

import numpy as np

from fcblock.model.checks import left_out
from fcblock.model.model import Model
from solvers.execution.blocks import Variables
from solvers.linear.types import Floats

_BLOCKED = 1e-3  # Of the largest current. Cotunnelling is strongest at the edge of a blockade.


def check_omissions(
    first: Model, model_of: Callable[[int], Model], variables: Variables, repeats: int
) -> tuple[dict[str, str], str]:
    """The reasons for warnings, and a text that says what could not be checked.

    `model_of` compiles a point. Each point has `repeats` consecutive rows in `variables`.
    """
    electrons = _kept(variables, "mean_electrons", len(first.sites))
    voltages = _kept(variables, "mean_voltage", len(first.nodes))
    knows_state = electrons is not None and (voltages is not None or not first.wires)
    knows_state &= "current" in variables and not first.driven
    knows_state &= not first.numbers.networks.is_array
    notes = left_out.unchecked(first, knows_state)
    if first.hbar is None and first.orthodox and not first.wires:
        return {}, " ".join(notes)

    currents = _sizes(variables, "current", repeats)
    reasons: dict[str, str] = {}
    largest = float(currents.max())
    conductance = (
        _sizes(variables, "conductance", 1).max() if "conductance" in variables else math.inf
    )
    blocked = np.where(currents <= _BLOCKED * largest, currents, -1).argmax()
    weakest = (
        np.where(currents >= 0, currents, np.inf).argmin()
        if first.wires or not first.orthodox
        else blocked
    )
    for point in dict.fromkeys(
        [int(currents.argmax()), int(blocked), int(weakest), len(currents) - 1]
    ):
        if currents[point] < 0:
            continue
        model = model_of(point)
        terminals = np.append(model.numbers.voltages[0], np.zeros(len(model.wires)))
        rows = slice(point * repeats, (point + 1) * repeats)
        if voltages is not None:
            first_wire = len(model.nodes) - len(model.wires)
            terminals[len(model.sources) :] = voltages[rows, first_wire:].mean(axis=0)
        found = {}
        if voltages is not None or not model.wires:
            found = left_out.wire_reasons(model, terminals)
            found |= left_out.lumped_reasons(model, terminals)
        else:
            notes.append("The wires were not checked, as the result lacks their voltages.")
        notes += left_out.unchecked(model, knows_state) if point else []
        if model.hbar and knows_state and electrons is not None:
            state = electrons[rows].mean(axis=0), terminals
            if np.isfinite(np.concatenate(state)).all():
                found |= left_out.cotunneling_reasons(model, *state, largest, float(conductance))
        reasons = found | reasons
    return reasons, " ".join(dict.fromkeys(notes))


def _kept(variables: Variables, name: str, count: int) -> Floats | None:
    """[row, part] At the last time, if there are several. None unless every part was kept."""
    if name not in variables or variables[name].shape[-1] != count:
        return None
    values = variables[name].data
    return values[:, -1] if values.ndim == 3 else values


def _sizes(variables: Variables, name: str, repeats: int) -> Floats:
    """[point] The largest magnitude, or −1 where there is none."""
    if name not in variables:
        return np.zeros(1)
    values = variables[name].data
    values = np.abs(values.reshape(len(values) // repeats, repeats, values[0].size).mean(axis=1))
    return np.fmax.reduce(values, axis=1, initial=-1 if values.size else 0)
