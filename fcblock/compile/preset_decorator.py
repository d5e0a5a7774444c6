"""Let a preset that is written with reduced defaults take keywords in laboratory units."""

import functools
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import ParamSpec

from fcblock.circuit import Circuit
from fcblock.compile import unit_inference
from fcblock.compile.netlist import flatten
from fcblock.compile.parameters import Scope
from fcblock.compile.unit_inference import first_units
from fcblock.errors import InputError, unknown_name
from fcblock.units import notation
from fcblock.units.conversion import unit_size
from fcblock.units.kinds import Kind, Measure, Value
from fcblock.units.scales import KINDS, LABORATORY, Scales
from fcblock.units.values import as_written

Arguments = ParamSpec("Arguments")

DEFAULT_UNITS: dict[Kind, str] = {
    "current": "pA",
    "rate": "1/ns",
    "time": "ns",
    "frequency": "GHz",
}


def preset(
    *, energy: Sequence[str], rate: Sequence[str]
) -> Callable[[Callable[Arguments, Circuit]], Callable[Arguments, Circuit]]:
    """Check a preset's keywords at once, and convert its defaults if any keyword has a unit.

    `energy` and `rate` list the keywords that set ε0 and Γ0, and last the value without them.
    """

    def decorate(build: Callable[Arguments, Circuit]) -> Callable[Arguments, Circuit]:
        signature = inspect.signature(build)

        @functools.wraps(build)
        def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Circuit:
            for name in kwargs.keys() - signature.parameters.keys():
                raise unknown_name("parameter", name, signature.parameters, build.__name__)
            bound = signature.bind(*args, **kwargs)
            given = bound.arguments
            for name, value in given.items():
                given[name] = as_written(value, f"{build.__name__}: {name}")
            circuit = build(*bound.args, **bound.kwargs)
            if unit_inference.has_units(given.values()):
                convert_defaults(circuit, given, energy, rate)
            flatten(circuit)
            return circuit

        return checked

    return decorate


def convert_defaults(
    circuit: Circuit, given: Mapping[str, Value], energy: Sequence[str], rate: Sequence[str]
) -> None:
    """Rewrite each default that is not among the `given` keywords as a quantity."""
    if circuit.hbar in circuit.parameters and circuit.hbar not in given:
        circuit.parameter(circuit.hbar, None)  # It follows from the units.
    kinds = {name: unit_inference.parameter_kind(circuit, name) for name in circuit.parameters}
    kinds = {name: kind for name, kind in kinds.items() if kind not in ("number", "charge")}
    scope = Scope({name: circuit.parameters[name] for name in given}, {}, LABORATORY)
    for name, value in given.items():
        if (kind := kinds.get(name)) and not isinstance(value, str | bool):
            where = f"{circuit.name}: {name}"
            LABORATORY.reduce(Scope(circuit.parameters, {}, LABORATORY).lookup(name), kind, where)

    labels = DEFAULT_UNITS | first_units(unit_inference.units_of(given))

    def size(choices: Sequence[str], kind: Kind) -> float:
        for name in choices[:-1]:
            if name in given:
                value = scope.measure(given[name], Measure(kind, "non_negative"), name)
                if value > 0:
                    if literal := notation.split_literal(circuit.parameters[name]):
                        labels[kind] = literal[1]
                    return value
        return scope.measure(choices[-1], Measure(kind, "positive"), kind)

    scales = Scales(True, True, size(energy, "energy"), size(rate, "rate"))
    for name, kind in kinds.items():
        default = circuit.parameters[name]
        if kind and name not in given and isinstance(default, int | float) and default != 0:
            label = labels.get(kind, KINDS[kind].usual_unit)
            number = default / unit_size(scales, label, kind)
            if not abs(number) < float("inf"):
                raise InputError(f"{circuit.name}: the default of {name} overflows. Give it.")
            circuit.parameter(name, f"{number:.14g} {label}".replace(" 1/", " /"))
