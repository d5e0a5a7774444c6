"""What a circuit's values reveal without unfolding it: its scales and its parameters' kinds."""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from fcblock.circuit.builder import Circuit, Subcircuit
from fcblock.circuit.elements import MoleculeSite
from fcblock.compile.molecule_values import counts_in_own_unit
from fcblock.compile.parameters import Scope
from fcblock.errors import InputError
from fcblock.units import expressions, notation
from fcblock.units.kinds import Kind, Measure, Value, measured_fields, paired_fields
from fcblock.units.quantities import PLAIN, Quantity
from fcblock.units.scales import KINDS, LABORATORY, REDUCED, Scales
from fcblock.units.values import Column, as_written
from fcblock.waveforms.shapes import UNIT_FIELDS, PiecewiseLinear, Waveform

_SCALE_RANGE = 1e30
_MAX_DEPTH = 8
_MAX_ALIASES = 200


def scales_of(circuit: Circuit) -> Scales:
    """The scales that the circuit states, or else the kind of numbers that its kT is given in.

    No `params` can change them, so they hold for all points of a sweep and for solver arguments.
    """
    if circuit.energy_unit is not None or circuit.rate_unit is not None:
        return stated_scales(circuit.energy_unit, circuit.rate_unit)
    try:
        kT = Scope(circuit.parameters, {}).evaluate(circuit.kT, "kT")
    except InputError:
        kT = None  # Reported when the circuit is flattened, unless `params` mend it.
    if isinstance(kT, float) and kT != 0:
        return REDUCED
    if type(kT) is Quantity or any(map(_has_dimension, circuit_units(circuit))):
        return LABORATORY
    return REDUCED


def stated_scales(energy_unit: Value, rate_unit: Value) -> Scales:
    if energy_unit is None or rate_unit is None:
        raise InputError("Give both energy_unit and rate_unit, such as '30 meV' and '1e10 /s'.")
    scope, sizes = Scope({}, {}, LABORATORY), []
    for name, value, measure in (
        ("energy_unit", energy_unit, Measure("energy", "positive")),
        ("rate_unit", rate_unit, Measure("rate", "positive")),
    ):
        sizes.append(scope.measure(value, measure, name))
        if abs(math.log(sizes[-1])) > math.log(_SCALE_RANGE):
            raise InputError(f"{name} = {value!r} is far from any laboratory's. Check its unit.")
    return Scales(True, True, *sizes)


def _has_dimension(unit_text: str) -> bool:
    """Whether a unit commits a circuit to laboratory units, as degrees and e do not."""
    try:
        return unit_text != "e" and notation.dimension_of(unit_text) != PLAIN
    except InputError:
        return False


def has_units(values: Iterable[Value]) -> bool:
    return any(_has_dimension(text) for value in values for text in units_of(as_written(value)))


def units_of(value: Any, depth: int = 0) -> Iterator[str]:
    """The units that are written in a value, or in the first items of a collection of them."""
    if isinstance(value, str):
        yield from expressions.units_in(str(value))
    elif isinstance(value, float | int) or depth > _MAX_DEPTH:
        return
    elif isinstance(value, Column):
        yield from units_of(value[0], depth + 1)
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from units_of(item, depth + 1)
    elif isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        for item in value[:100]:
            yield from units_of(item, depth + 1)
    elif isinstance(value, Waveform):
        if isinstance(value, PiecewiseLinear):
            yield from filter(None, (getattr(value, name) for name in UNIT_FIELDS.values()))
        for name, _, _ in measured_fields(value):
            yield from units_of(getattr(value, name), depth + 1)


def circuit_units(circuit: Circuit) -> Iterator[str]:
    """The units that are written in a circuit, outermost first."""
    queue, seen = [circuit], set()
    for part in queue:
        yield from units_of(part.parameters)
        for value, _ in fields_of(part):
            yield from units_of(value)
        for element in part.contents.elements:
            if isinstance(element, Subcircuit):
                yield from units_of(element.params)
                if id(element.circuit) not in seen:
                    seen.add(id(element.circuit))
                    queue.append(element.circuit)


def fields_of(circuit: Circuit) -> Iterator[tuple[Value, Kind | None]]:
    """The value and, if it is certain, the kind of each field of the circuit's own elements."""
    yield circuit.kT, "temperature"
    yield circuit.hbar, "number"
    for voltage in circuit.contents.held.values():
        yield voltage, "voltage"
    for element in circuit.contents.elements:
        records: list[Any] = [element]
        if isinstance(element, MoleculeSite):
            records += [element.molecule, *element.contacts.values()]
            for name, measure in paired_fields(element.molecule):
                kind = None if counts_in_own_unit(element.molecule) else measure.kind
                yield from ((value, kind) for _, value in getattr(element.molecule, name))
        for record in records:
            for name, measure, _ in measured_fields(record):
                yield getattr(record, name), measure.kind


def _kind_within(value: Value, name: str, kind: Kind, depth: int = 0) -> Kind | None:
    """The kind that a parameter has, if it is a summand of `value` or of one of its fields."""
    if isinstance(value, str):
        return kind if name in value and name in expressions.summands(str(value)) else None
    parts: Iterable[tuple[Value, Kind]] = ()
    if isinstance(value, tuple) and depth < _MAX_DEPTH:
        parts = ((item, kind) for item in value if not isinstance(item, float))
    elif isinstance(value, Waveform):
        parts = (
            (getattr(value, field), kind if measure.kind == "signal" else measure.kind)
            for field, measure, _ in measured_fields(value)
        )
    return next(filter(None, (_kind_within(v, name, k, depth + 1) for v, k in parts)), None)


def parameter_kind(
    circuit: Circuit, name: str, params: Mapping[str, Value] | None = None
) -> Kind | None:
    """What a parameter measures, judging by the fields that it enters. None if they do not tell."""
    # Each entry is a circuit and one of its parameters that has the kind sought.
    queue, seen = [(circuit, name)], {(id(circuit), name)}
    for part, parameter in queue:
        for value, field_kind in fields_of(part):
            if field_kind and (kind := _kind_within(value, parameter, field_kind)):
                return kind
        overrides = (params or {}) if part is circuit else {}
        uses = [(part, key, value) for key, value in {**part.parameters, **overrides}.items()]
        for sub in part.contents.elements:
            if isinstance(sub, Subcircuit):
                uses += [(sub.circuit, key, value) for key, value in sub.params.items()]
                if parameter.startswith(sub.name + "."):
                    uses.append((sub.circuit, parameter[len(sub.name) + 1 :], None))
        for owner, key, value in uses:
            is_nested = value is None and owner is not part and parameter.endswith("." + key)
            kind = "signal" if is_nested else _kind_within(value, parameter, "signal")
            if kind not in (None, "signal"):
                return kind
            if kind and (id(owner), key) not in seen and len(seen) < _MAX_ALIASES:
                seen.add((id(owner), key))
                queue.append((owner, key))
    return None


_FOLLOWED: tuple[Kind, ...] = ("voltage", "current", "capacitance", "conductance", "time", "power")
"""The kinds that results give in the unit that the user wrote."""


def first_units(unit_texts: Iterable[str]) -> dict[Kind, str]:
    kinds = {KINDS[kind].dimension: kind for kind in _FOLLOWED}
    found: dict[Kind, str] = {}
    for text in dict.fromkeys(unit_texts):
        try:
            kind = kinds.get(notation.dimension_of(text))
        except InputError:  # Text such as a file's name may look like a quantity.
            continue
        if kind is not None:
            found.setdefault(kind, text)
    return found
