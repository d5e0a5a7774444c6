"""The tables of a circuit file, and what is said when one is wrong."""

import functools
import inspect
import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError, create_model

from fcblock.circuit import Circuit
from fcblock.errors import InputError, unknown_name

Choice = TypeVar("Choice")

_TYPES: dict[Any, Any] = {str: str, Iterable[str]: list[str]}
_WANTED = {
    "string_type": "text in quotes",
    "dict_type": "a table",
    "list_type": "a list",
    "int_type": "a whole number",
}


class Schema(BaseModel):
    """A field of type Any is a value, which is checked against its rule when it is evaluated."""

    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)


class Definition(Schema):
    name: str = "circuit"
    kT: Any = 0
    electrostatics: str = "orthodox"
    hbar: Any = None
    energy_unit: Any = None
    rate_unit: Any = None
    parameters: dict[str, Any] = {}
    hold: dict[str, Any] = {}
    element: list[dict[str, Any]] = []


class Document(Definition):
    format: int
    kT: Any
    circuits: dict[str, dict[str, Any]] = {}


class Preset(Schema):
    preset: str
    parameters: dict[str, Any] = {}


class _Element(Schema):
    type: str
    name: str


class _MoleculeEntry(_Element):
    molecule: dict[str, Any]
    contacts: dict[str, dict[str, Any]]
    cotunneling: Any = False
    reorganization: Any = 0
    broadening: Any = 0


class _SubcircuitEntry(_Element):
    circuit: str
    connect: dict[str, str] = {}
    params: dict[str, Any] = {}


class TableFile(Schema):
    file: str
    columns: list[Any] | None = None
    time_unit: str | None = None
    value_unit: str | None = None
    period: Any = None
    decimal: str | None = None
    encoding: str | None = None


@functools.cache
def schema_of(build: Callable[..., Any], base: type[Schema] = Schema) -> type[Schema]:
    """The schema of a table that holds the arguments of a class, or of a method of `Circuit`."""
    fields: dict[str, Any] = {
        name: (_TYPES.get(each.annotation, Any), ... if each.default is each.empty else None)
        for name, each in inspect.signature(build).parameters.items()
        if name != "self"
    }
    return create_model(build.__name__, __base__=base, **fields)


_PLAIN = ("source", "island", "wire", "junction", "capacitor", "resistor", "current_source")
ELEMENTS = {name: schema_of(getattr(Circuit, name), _Element) for name in _PLAIN}
ELEMENTS |= {"molecule": _MoleculeEntry, "subcircuit": _SubcircuitEntry}


def check(schema: type[Schema], table: Mapping[str, Any]) -> None:
    try:
        schema.model_validate(table)
    except ValidationError as error:
        # A misspelt field is also a missing one, and the misspelling is the more useful news.
        problem = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
        field = ".".join(str(p + 1 if isinstance(p, int) else p) for p in problem["loc"])
        if problem["type"] == "extra_forbidden":
            raise unknown_name("field", field, schema.model_fields) from None
        if problem["type"] == "missing":
            raise InputError(f"the field {field!r} is missing. Add it.") from None
        if field == "element":
            raise InputError("start each element with [[element]], in double brackets.") from None
        wanted = _WANTED.get(problem["type"], "of another type")
        found = reprlib.repr(problem["input"])
        raise InputError(f"{field} must be {wanted}, but is {found}.") from None


def choose(table: Mapping[str, Any], field: str, choices: Mapping[str, Choice]) -> Choice:
    """The choice that a table names in `field`."""
    if field not in table:
        raise InputError(f"the field {field!r} is missing. Choose from {', '.join(choices)}.")
    if not isinstance(table[field], str) or table[field] not in choices:
        raise unknown_name(field, table[field], choices)
    return choices[table[field]]
