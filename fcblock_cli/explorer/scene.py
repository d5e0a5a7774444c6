"""The circuit on show, and the values that its controls have."""

import dataclasses
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fcblock.circuit import Circuit
from fcblock.circuit.elements import Source
from fcblock.compile.compiler import compile_circuit
from fcblock.compile.parameters import Scope
from fcblock.compile.unit_inference import scales_of
from fcblock.errors import InputError, unknown_name
from fcblock.files.toml import dumps, loads
from fcblock.model.model import Model
from fcblock.results.labelling import output_unit
from fcblock.units.kinds import Value
from fcblock_cli.explorer.knobs import Knob, knobs_of

MAX_HELD_WIRES = 8
MAX_PARAMETERS = 300


@dataclass(frozen=True)
class Scene:
    """Never changed, so a thread can solve one while the user makes the next."""

    free: Circuit
    """For trajectories."""
    held: Circuit
    """With its wires held, for the master equation."""
    knobs: Mapping[str, Knob]
    values: Mapping[str, Value]
    contacts: tuple[str, ...]
    wires: tuple[str, ...]
    x: str
    y: str
    contact: str
    quantity: str = "conductance"
    log: bool | None = None

    def with_values(self, values: Mapping[str, Value]) -> "Scene":
        knobs = dict(self.knobs)
        for name, value in values.items():
            if name not in (self.x, self.y) and (number := knobs[name].number(value)) is not None:
                knobs[name] = knobs[name].reaching(number)
        return dataclasses.replace(self, knobs=knobs, values={**self.values, **values})

    def with_range(self, name: str, ends: Sequence[Value]) -> "Scene":
        knobs = {**self.knobs, name: self.knobs[name].between(ends)}
        return dataclasses.replace(self, knobs=knobs)

    def number(self, name: str) -> float | None:
        return self.knobs[name].number(self.values[name])

    def text(self, name: str) -> str:
        return self.knobs[name].text(self.values[name])

    def circuit(self, *, held: bool) -> Circuit:
        """With the controls' values as its defaults."""
        circuit = (self.held if held else self.free).copy()
        for name in circuit.parameters:
            circuit.parameter(name, self.values[name])
        return circuit

    def circuit_file(self) -> str:
        text = dumps(self.circuit(held=False))
        loads(text)  # A file that cannot be opened again is of no use.
        return text

    def map_inputs(self) -> tuple[object, ...]:
        """All that the map depends on."""
        others = {name: repr(v) for name, v in self.values.items() if name not in (self.x, self.y)}
        axes = self.knobs[self.x], self.knobs[self.y]
        return others, axes, self.contact, self.quantity, self.log


def first_scene(
    circuit: Circuit,
    *,
    x: str | None = None,
    y: str | None = None,
    ranges: Mapping[str, Sequence[Value]] | None = None,
    contact: str | None = None,
) -> Scene:
    model = compile_circuit(circuit)
    if not model.contacts:
        raise InputError("The circuit has no contact or junction, so there is no current to show.")
    if len(circuit.parameters) > MAX_PARAMETERS:
        raise InputError(f"The explorer shows up to {MAX_PARAMETERS} parameters. Explore a part.")
    if not isinstance(ranges, Mapping | None):
        raise InputError(f"ranges must look like {{'bias': (-6, 6)}}, but is {ranges!r}.")
    held = _held(circuit, model)
    if len(_axes(knobs_of(held, {}))) < 2:
        circuit = _with_more_parameters(circuit)
        held = _held(circuit, model)
    knobs = knobs_of(held, ranges or {})
    choices = _axes(knobs)
    for name in (x, y):
        if name is not None and name not in choices:
            raise unknown_name("continuous parameter", name, choices, "x and y")
    if len(choices) < 2 or (x is not None and x == y):
        raise InputError("A map needs two different parameters that are plain numbers.")
    if contact is not None and contact not in model.contacts:
        raise unknown_name("contact", contact, model.contacts)

    def best(word: str, taken: str | None) -> str:
        def rank(name: str) -> tuple[bool, ...]:
            is_own = name in circuit.parameters  # The others hold wires.
            return knobs[name].kind != "voltage", word not in name.lower(), is_own

        return min((name for name in choices if name != taken), key=rank)

    y = y or best("bias", x or next((name for name in choices if "gate" in name.lower()), None))
    x = x or best("gate", y)
    values, contact = dict(held.parameters), contact or model.contacts[0]
    return Scene(circuit, held, knobs, values, model.contacts, model.wires, x, y, contact)


def _axes(knobs: Mapping[str, Knob]) -> list[str]:
    return [name for name, knob in knobs.items() if knob.is_continuous]


def _held(circuit: Circuit, model: Model) -> Circuit:
    """Each wire at the voltage that it would take if nothing tunnelled."""
    if not 0 < len(model.wires) <= MAX_HELD_WIRES:
        return circuit
    to_sources, to_wires = np.hsplit(model.wire_conductance.toarray(), [len(model.sources)])
    inflow = model.injection.constant - to_sources @ model.source_voltage.constant
    factor, unit = output_unit(circuit, None, "voltage")
    voltages = [float(f"{v:.4g}") for v in factor * np.linalg.lstsq(to_wires, inflow)[0]]
    values = [f"{v} {unit}" if scales_of(circuit).takes_units else v for v in voltages]
    return circuit.hold(dict(zip(model.wires, values, strict=True)))


def _with_more_parameters(circuit: Circuit) -> Circuit:
    """The same circuit, with a parameter for kT and for each source's fixed voltage."""
    circuit = circuit.copy()

    def promoted(name: str, value: Value) -> Value:
        try:
            Scope({}, {}).evaluate(value, name)
        except InputError:  # It is an expression in other parameters.
            return value
        if name in circuit.parameters:
            return value
        circuit.parameter(name, value)
        return name

    sources = [
        dataclasses.replace(e, voltage=promoted("V_" + re.sub(r"\W", "_", e.name), e.voltage))
        for e in circuit.contents.elements
        if isinstance(e, Source)
    ]
    circuit.kT = promoted("kT", circuit.kT)
    return circuit.copy(changed=sources)
