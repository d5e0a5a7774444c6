"""A circuit as plain tables and lists, which is what TOML files and results' attributes hold."""

import dataclasses
import functools
import json
import numbers
import reprlib
from typing import Any

import numpy as np

from fcblock.circuit import elements
from fcblock.circuit.builder import SETTINGS, Circuit, Element, Subcircuit
from fcblock.compile.netlist import MAX_SUBCIRCUIT_DEPTH
from fcblock.errors import InputError
from fcblock.units.kinds import Value
from fcblock.units.values import as_written
from fcblock.waveforms.shapes import Waveform

CIRCUIT_FORMAT = 1
MAX_LIST_DEPTH = 4
TEXT_FIELDS = ("name", "first", "second", "node", "loaded_by", "time_unit", "value_unit")

Table = dict[str, Any]
_fields = functools.cache(dataclasses.fields)


def to_document(circuit: Circuit) -> Table:
    """Each distinct subcircuit is defined once, under ``circuits``."""
    definitions = _Definitions()
    document = {"format": CIRCUIT_FORMAT} | definitions.describe(circuit, 0)
    return document | ({"circuits": definitions.tables} if definitions.tables else {})


class _Definitions:
    def __init__(self) -> None:
        self.tables: dict[str, Table] = {}
        self._key_by_identity: dict[int, str] = {}
        self._key_by_content: dict[str, str] = {}

    def describe(self, circuit: Circuit, depth: int) -> Table:
        if depth > MAX_SUBCIRCUIT_DEPTH:
            raise InputError(f"Subcircuits are nested more than {MAX_SUBCIRCUIT_DEPTH} deep.")
        table: Table = {"name": circuit.name}
        for name in SETTINGS:
            if getattr(circuit, name) is not None or name in circuit.parameters or name == "kT":
                table[name] = to_entry(getattr(circuit, name))
        parameters = {name: to_entry(value) for name, value in circuit.parameters.items()}
        held = {wire: parameters.pop(name) for wire, name in circuit.contents.held.items()}
        described = [self._element(element, depth) for element in circuit.contents.elements]
        sections = {"parameters": parameters, "hold": held, "element": described}
        return table | {name: section for name, section in sections.items() if section}

    def _key(self, circuit: Circuit, depth: int) -> str:
        if id(circuit) not in self._key_by_identity:
            table = self.describe(circuit, depth)
            content = json.dumps(table)
            if content not in self._key_by_content:
                key = circuit.name
                while key in self.tables:
                    key += f"_{len(self.tables) + 1}"
                self.tables[key], self._key_by_content[content] = table, key
            self._key_by_identity[id(circuit)] = self._key_by_content[content]
        return self._key_by_identity[id(circuit)]

    def _element(self, element: Element, depth: int) -> Table:
        table: Table = {"type": elements.label(element).replace(" ", "_"), "name": element.name}
        if isinstance(element, Subcircuit):
            table["circuit"] = self._key(element.circuit, depth + 1)
            params = {name: to_entry(value) for name, value in element.params.items()}
            sections = {"connect": dict(element.connect), "params": params}
            return table | {name: section for name, section in sections.items() if section}
        if isinstance(element, elements.MoleculeSite):
            return table | {
                **_record(element, skip=("molecule", "contacts")),
                "molecule": _molecule(element.molecule),
                "contacts": {key: _record(contact) for key, contact in element.contacts.items()},
            }
        return table | {key: entry for key, entry in _record(element).items() if entry != []}


def _record(record: Any, skip: Any = ()) -> Table:
    """Defaults are written too, so that a file keeps its meaning if one of them changes."""
    return {
        field.name: to_entry(value)
        for field in _fields(record.__class__)
        if field.name not in skip
        and ((value := getattr(record, field.name)) is not None or field.default is not None)
    }


def _check_known(record: object, module: Any) -> str:
    name = type(record).__name__
    if getattr(module, name, None) is not type(record):
        raise InputError(
            f"{name} is a class of your own, and a file holds no code. Use one of "
            f"{module.__name__} instead."
        )
    return name


def _molecule(molecule: Any) -> Table:
    from fcblock import molecules

    table: Table = {"type": _check_known(molecule, molecules)}
    others = [f.name for f in dataclasses.fields(molecule) if "measure" not in f.metadata]
    table |= _record(molecule, others)
    if hasattr(molecule, "to_data"):
        return table | molecule.to_data()
    # What is not measured is a mapping, kept as pairs so that it can be hashed.
    for name in others:
        if (pairs := getattr(molecule, name)) or name != "observables":
            table[name] = {
                k: x.to_data() if hasattr(x, "to_data") else to_entry(x) for k, x in pairs
            }
    return table


def to_entry(value: Value, depth: int = 0) -> Any:
    """A value as a number, a flag, text, a list, or the table of a waveform."""
    if type(value) in (str, float, bool):
        return value
    if value is None:
        return "none"
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        return to_entry(value.tolist(), depth)
    if isinstance(value, int) and value.bit_length() < 64:
        return int(value)
    if isinstance(value, numbers.Real) and abs(value) < 1e308:  # type: ignore[operator]
        return float(value)
    if isinstance(value, list | tuple) and depth < MAX_LIST_DEPTH:
        if set(map(type, value)) == {float}:
            return list(value)
        return [to_entry(item, depth + 1) for item in value]
    if isinstance(value, Waveform):
        from fcblock import waveforms

        return {"waveform": _check_known(value, waveforms)} | _record(value)
    if isinstance(plain := as_written(value), str | float):
        return plain
    raise InputError(f"The value {reprlib.repr(value)} cannot be written to a file.")
