"""Check a fit's arguments against the circuit, and set up its model of the measurement."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.compiler import reshaping_parameters
from fcblock.compile.netlist import written_parameters
from fcblock.compile.unit_inference import parameter_kind, scales_of
from fcblock.errors import InputError, collected_warnings, unknown_name
from fcblock.model.features import refuse
from fcblock.results.labelling import output_unit
from fcblock.units.conversion import factor, unit_size
from fcblock.units.kinds import Value
from fcblock.units.notation import with_unit
from fcblock.units.values import literal
from solvers.fitting.data import DataSet, Readings, tabulate
from solvers.fitting.device import Device
from solvers.fitting.instrument import (
    LINEAR,
    MODULATION,
    OFFSET,
    RESISTANCE,
    SCALE,
    Instrument,
    instrument_names,
)
from solvers.fitting.objective import Linear
from solvers.fitting.unknowns import Unknown, count_slots, read_unknowns, values_at
from solvers.linear.types import Floats

_SEARCH_PHASES = 12


class FitProblem(NamedTuple):
    sets: Sequence[DataSet]
    table: Readings
    instrument: Instrument
    unknowns: list[Unknown]
    linear: Linear
    linear_units: dict[str, str]
    start: Floats
    """The place of the circuit's own values, or the middle where those are out of bounds."""
    costly: list[str]
    """The unknowns that change the eigenstates."""
    has_wires: bool


def prepare(
    solve: Callable[..., xr.Dataset],
    circuit: Circuit,
    sets: Sequence[DataSet],
    vary: Mapping[str, Any],
    separate: Any,
    params: Mapping[str, Value],
    bias: str | None,
) -> FitProblem:
    coordinates = list(dict.fromkeys(name for each in sets for name in each.settings))
    reserved = instrument_names([*coordinates, bias or "bias"])
    reserved = [name for name in reserved if name not in circuit.parameters]
    for what, names in (("vary", vary), ("params", params)):
        for name in names:
            if name not in (known := [*written_parameters(circuit, name), *reserved]):
                raise unknown_name("parameter", name, known, what)
            if name in coordinates and (what == "vary" or all(name in s.settings for s in sets)):
                raise InputError(
                    f"{name!r} is in {what}, and is also a coordinate of the data. Remove one, or "
                    f"fit {name}{OFFSET}."
                )
    unknowns, linear = read_unknowns(vary, separate, len(sets), set(LINEAR) & set(reserved))
    given = {n: literal(x, f"params[{n!r}]") for n, x in params.items() if n in reserved}
    given = {n: x for n, x in given.items() if x[0] or n == "gain" or n.endswith(SCALE)}
    own = {name: unit for name, (_, unit) in given.items()}
    own |= {each.name: each.unit for each in (*unknowns, *linear) if each.name in reserved}
    fixed = {name: x for name, x in params.items() if name not in reserved and name not in vary}

    is_slope = np.array([each.quantity == "conductance" for each in sets])
    moves_bias = own.keys() & {RESISTANCE, MODULATION, *instrument_names([bias or "bias"])[-2:]}
    bias = _bias(circuit, bias, coordinates, fixed) if is_slope.any() or moves_bias else ""
    table = tabulate(circuit, sets, fixed, [bias] if bias and bias not in vary else [])
    slots = count_slots(unknowns) + count_slots(linear)
    if len(table.value) <= slots - np.isfinite(table.error).all():
        raise InputError(f"{len(table.value)} points cannot fix {slots} parameters. Vary fewer.")
    units = table.units | {each.name: each.unit for each in unknowns if each.name not in own}
    device = Device(solve, circuit, {n: x for n, x in fixed.items() if n not in units}, units)

    middle = {each.name: each.value(0.5) for each in unknowns if each.name not in own}
    middle |= {name: values[0] for name, values in table.columns.items()}
    _try_bounds(device, middle, unknowns)
    model = device.model(middle)
    options = {"conductance": is_slope.any(), "series_resistance": RESISTANCE in own}
    refuse(model, model.numbers, ["fit", *(name for name, is_on in options.items() if is_on)])
    sizes, labels = zip(*(_data_size(device, each, "gain" in own) for each in sets), strict=True)
    bias_size = unit_size(scales_of(circuit), units[bias], "voltage", repr(bias)) if bias else 1.0
    lowest = {name: x for name, (x, _) in given.items()} | {x.name: x.low for x in unknowns}
    instrument = Instrument(
        device,
        {name: x for name, (x, _) in given.items() if name not in (*LINEAR, *vary)},
        {
            name: _factor(device, name, unit, lowest[name], bias, bias_size)
            for name, unit in own.items()
            if name not in LINEAR
        },
        bias,
        bias_size,
        np.array([_contact(each, model.contacts) for each in sets]),
        is_slope,
        np.array(sizes),
        np.ones(len(sets)),
    )
    centre = values_at(unknowns, np.full(count_slots(unknowns), 0.5))
    instrument = instrument.tuned(centre, table, _SEARCH_PHASES)
    if RESISTANCE in own:
        instrument = dataclasses.replace(instrument, polarity=_polarity(instrument, middle, table))
    # The solver refuses here what it cannot solve at all. Later that counts as a bad candidate.
    instrument.read({name: x[None] for name, x in centre.items()}, table.take(np.arange(1)))

    if own.get("gain"):
        raise InputError(f"gain must be a bare number, but is in {own['gain']}.")
    offset_unit = own.get("offset") or sets[0].unit
    offset_size = [
        factor(scales_of(circuit), offset_unit, each.unit, each.quantity, "offset")
        if own.get("offset") or ("offset" in own and each.quantity == sets[0].quantity)
        else 1.0
        for each in sets
    ]
    gain, offset = (
        0.0 if any(each.name == name for each in linear) else given.get(name, (default, ""))[0]
        for name, default in (("gain", 1.0), ("offset", 0.0))
    )
    return FitProblem(
        sets,
        table,
        instrument,
        unknowns,
        Linear(linear, gain, offset, np.array(offset_size)),
        {"gain": labels[0], "offset": offset_unit},
        _start(circuit, unknowns, params),
        _costly(device, middle, unknowns),
        bool(model.wires),
    )


def _bias(
    circuit: Circuit, name: str | None, coordinates: Sequence[str], fixed: Mapping[str, Value]
) -> str:
    if name is None:
        voltages = [x for x in coordinates if parameter_kind(circuit, x, fixed) == "voltage"]
        if "bias" not in circuit.parameters and len(voltages) != 1:
            raise InputError("It is unclear which parameter is the bias. Name it in conductance=.")
        name = "bias" if "bias" in circuit.parameters else voltages[0]
    if name not in (known := written_parameters(circuit, name)):
        raise unknown_name("parameter", name, known, "conductance")
    if parameter_kind(circuit, name, fixed) not in ("voltage", None):
        raise InputError(f"conductance={name!r} must name a parameter that is a voltage.")
    return name


def _try_bounds(device: Device, middle: dict[str, float], unknowns: Sequence[Unknown]) -> None:
    try:
        device.model(middle)
    except InputError as error:
        raise InputError(f"With each parameter in the middle of its bounds: {error}") from None
    for each in (each for each in unknowns if each.name in middle):
        for place, end in ((1e-6, "lower"), (1 - 1e-6, "upper")):
            try:
                device.model(middle | {each.name: each.value(place)})
            except InputError as error:
                raise InputError(f"At the {end} bound of {each.name!r}: {error}") from None


def _contact(data: DataSet, contacts: Sequence[str]) -> int:
    if data.contact is None and len(contacts) != 2:
        raise InputError(f"Say whose current was measured with contact=, from {list(contacts)}.")
    if data.contact is not None and data.contact not in contacts:
        raise unknown_name("contact", data.contact, contacts)
    return 0 if data.contact is None else contacts.index(data.contact)


def _data_size(device: Device, data: DataSet, has_gain: bool) -> tuple[float, str]:
    """The unit of the readings at a gain of 1, in reduced units; and the unit of the gain."""
    scales, where = scales_of(device.circuit), f"The measured {data.quantity}"
    try:
        return unit_size(scales, data.unit, data.quantity, where), ""
    except InputError as error:
        if not has_gain:
            cause = error if data.unit else f"{where} has no unit, but the circuit has units."
            raise InputError(
                f"{cause} State its unit, as in read_measurement(path, units=...). If it is an "
                "amplifier's output, give a gain, or vary that."
            ) from None
    per_reduced, label = output_unit(device.circuit, device.fixed, data.quantity)
    return 1 / per_reduced, f"{data.unit or 1}/{label if label.isalpha() else f'({label})'}"


def _factor(
    device: Device, name: str, unit: str, lowest: float, bias: str, bias_size: float
) -> float:
    scales = scales_of(device.circuit)
    if name in (RESISTANCE, MODULATION) and lowest < 0:
        raise InputError(f"{name} cannot be negative, but goes down to {lowest:g}.")
    if name == RESISTANCE:
        return unit_size(scales, unit, "resistance", name) / bias_size
    if name == MODULATION:
        return unit_size(scales, unit, "voltage", name) / bias_size
    coordinate = name.rpartition("_")[0]
    if coordinate not in device.units:
        raise InputError(f"{name} needs {coordinate!r} as a coordinate of the data.")
    if not name.endswith(OFFSET):
        return factor(scales, unit, "", "number", name)
    kind = parameter_kind(device.circuit, coordinate, device.fixed)
    return factor(scales, unit, device.units[coordinate], kind, name)


def _polarity(instrument: Instrument, middle: dict[str, float], table: Readings) -> Floats:
    """[data set] The sign of its current at a positive bias that is beyond any blockade."""
    bias, signs = instrument.bias, np.zeros(len(instrument.contact))
    reach = max(np.abs(table.columns.get(bias, 0)).max(), 1000 * instrument.step)
    for size in reach * 4.0 ** np.arange(6):
        columns = {name: np.full(2 * len(signs), value) for name, value in middle.items()}
        columns[bias] = np.repeat([size, -size], len(signs))
        currents = instrument.device.currents(columns, np.tile(instrument.contact, 2))
        signs = np.sign(np.subtract(*currents.reshape(2, -1)))
        if (np.abs(signs) == 1).all():
            return signs
    raise InputError(f"{RESISTANCE} needs a contact whose current {bias!r} drives. Check contact=.")


def _start(circuit: Circuit, unknowns: Sequence[Unknown], params: Mapping[str, Value]) -> Floats:
    start = np.full(count_slots(unknowns), 0.5)
    for each in unknowns:
        neutral = 1.0 if each.name.endswith(SCALE) else 0.0
        value = {**written_parameters(circuit, each.name), **params}.get(each.name, neutral)
        try:
            number, unit = literal(value, each.name)
            kind = parameter_kind(circuit, each.name)
            number *= factor(scales_of(circuit), unit, each.unit, kind, each.name) if number else 1
        except InputError:  # An expression has no place within the bounds.
            continue
        if not math.isnan(place := each.place(number)):
            start[each.slots] = place
    return start


def _costly(device: Device, middle: dict[str, float], unknowns: Sequence[Unknown]) -> list[str]:
    columns = {
        each.name: [with_unit(each.value(place), each.unit) for place in (0.4, 0.6)]
        for each in unknowns
        if each.name in middle
    }
    with collected_warnings():
        return reshaping_parameters(device.circuit, device.point(middle), columns)
