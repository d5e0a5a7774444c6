"""The call that made a result, as JSON text that gives back exactly the same values."""

import json
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fcblock.circuit import Circuit
from fcblock.errors import InputError
from fcblock.files.to_document import to_document, to_entry
from fcblock.units.kinds import Value
from fcblock.units.values import Column, as_written
from fcblock.waveforms.shapes import Waveform

_MACHINERY = ("progress", "cluster")
"""Arguments that are objects of one process, and that do not change a result."""
_UNRECORDED = "$unrecorded"


class Call(NamedTuple):
    circuit: Circuit
    params: dict[str, Value]
    method: str
    arguments: dict[str, Any]


def describe_call(
    circuit: Circuit, params: Mapping[str, Value] | None, method: str, **arguments: Any
) -> dict[str, str]:
    """Text attributes that `recover` reads. What no text can hold is marked as unrecorded."""
    for name in arguments.keys() & _MACHINERY:
        arguments[name] = None
    return {
        "method": method,
        "circuit": circuit.contents.derived(_as_json),
        "params": json.dumps(_encoded(params or {})),
        "arguments": json.dumps(_encoded(arguments)),
    }


def _as_json(circuit: Circuit) -> str:
    try:
        return json.dumps(to_document(circuit))
    except InputError as error:
        return json.dumps({_UNRECORDED: str(error)})


def _encoded(value: Any) -> Any:
    """JSON, in which a table with one key that starts with $ stands for another type."""
    if value is None or type(value) in (str, int, float, bool):
        return value
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _encoded(item) for key, item in value.items()}
        return {"$mapping": [[_encoded(key), _encoded(item)] for key, item in value.items()]}
    if isinstance(value, Waveform):
        try:
            return {"$waveform": to_entry(value)}
        except InputError as error:
            return {_UNRECORDED: str(error)}
    value = as_written(value.written() if isinstance(value, Column) else value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | range | set | frozenset):
        return [
            _encoded(item) for item in (sorted(value) if "set" in type(value).__name__ else value)
        ]
    if isinstance(value, tuple):
        return {"$tuple": [_encoded(item) for item in value]}
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    array = np.asarray(value if hasattr(value, "__array__") else None)
    if array.dtype.kind in "biufU" and array.dtype != np.longdouble:
        return {"$array": [array.dtype.str, array.tolist()]} if array.ndim else array.item()
    return {_UNRECORDED: f"a {type(value).__name__} cannot be written to a file."}


def _decoded(table: dict[str, Any]) -> Any:
    from fcblock.files.from_document import Builder

    match table:
        case {"$mapping": pairs}:
            return dict(pairs)
        case {"$tuple": items}:
            return tuple(items)
        case {"$array": [str(dtype), items]}:
            return np.array(items, dtype=str if np.dtype(dtype).kind == "U" else dtype)
        case {"$waveform": entry}:
            return Builder({}, None).value(entry)
        case {"$unrecorded": reason}:
            raise InputError(reason)
    return table


def recover(result: Any) -> Call:
    """The call that made a result, also one that was saved and loaded."""
    from fcblock.files.datasets import check_version
    from fcblock.files.from_document import from_document

    attrs = getattr(result, "attrs", {})
    if not all(isinstance(attrs.get(name), str) for name in Call._fields):
        raise InputError(
            "This does not record the call that made it. Give the whole result of a solver."
        )
    check_version(attrs, "The result")
    try:
        document = json.loads(attrs["circuit"])
        if _UNRECORDED in document:
            raise InputError(document[_UNRECORDED])
        params, arguments = (
            dict(json.loads(attrs[name], object_hook=_decoded)) for name in ("params", "arguments")
        )
        return Call(from_document(document), params, attrs["method"], arguments)
    except InputError as error:
        raise InputError(f"The call that made this result cannot be recovered: {error}") from None
    except (ValueError, TypeError, AttributeError, OverflowError, RecursionError):
        raise InputError("The record of the call that made this result is damaged.") from None
