"""From the words of a command to a circuit and the arguments of a solver."""

import contextlib
import inspect
import math
import os
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

import fcblock
from fcblock import presets
from fcblock.circuit import Circuit
from fcblock.compile import unit_inference
from fcblock.compile.arguments import MAX_AXIS
from fcblock.compile.netlist import written_parameters
from fcblock.errors import InputError, unknown_name
from fcblock.units import notation
from fcblock.units.kinds import Value
from fcblock.units.values import axis_numbers

_WHOLE = r"\s*([-+]?[0-9]{1,15})\s*"


def pairs(flag: str, items: Iterable[str] | None, example: str) -> dict[str, str]:
    found = {}
    for item in items or ():
        name, _, text = (part.strip() for part in item.rpartition("="))
        if not name or not text:
            raise InputError(
                f'{flag} needs a name and a value, as in {flag} "{example}", but got {item!r}.'
            )
        if name in found:
            raise InputError(f"{flag} gives {name!r} twice. Remove one.")
        found[name] = text
    return found


def values(flag: str, items: Iterable[str] | None, example: str) -> dict[str, Value]:
    return {name: parse_value(text) for name, text in pairs(flag, items, example).items()}


def value(text: str | None) -> Value:
    return None if text is None else parse_value(text)


def _count(text: str) -> float:
    """The points of a range, which may be far too many to make."""
    count = parse_value([*text.split(":"), "1", "1"][2])
    return 1.0 if isinstance(count, str) else float(count)


def _axis(text: str) -> Any:
    parts = [part.strip() for part in text.split(":")]
    if len(parts) == 1 and "," in text and all(item.strip() for item in text.split(",")):
        return [parse_value(item) for item in text.split(",")]
    if len(parts) < 3 or parts[3:] not in ([], ["log"]):
        raise InputError("Write START:STOP:COUNT, START:STOP:COUNT:log, or a list A,B,C.")
    count = parse_value(parts[2])
    if isinstance(count, str) or count % 1 != 0:
        raise InputError(f"COUNT is the number of points, not a step, but is {parts[2]!r}.")
    axis = linspace(parts[0], parts[1], int(count))
    if not parts[3:]:
        return axis
    ends, unit = axis_numbers(parts[:2]) or (np.zeros(2), "")
    if np.sign(ends).prod() <= 0:
        raise InputError("The ends of a logarithmic sweep must be nonzero, and of one sign.")
    numbers = np.geomspace(ends[0], ends[1], int(count))
    return np.array(notation.with_unit(numbers, unit)) if unit else numbers


def sweeps(items: Iterable[str] | None) -> dict[str, Any]:
    axes, texts = {}, pairs("--sweep", items, "bias=-6:6:301")
    if len(texts) > 1 and (size := math.prod(map(_count, texts.values()))) > MAX_AXIS:
        raise InputError(f"The sweep has {size:,.0f} points; the limit is {MAX_AXIS:,}.")
    for name, text in texts.items():
        try:
            axes[name] = _axis(text)
        except InputError as error:
            raise InputError(f"--sweep {name}={text}: {error}") from None
    return axes


def initial(items: Iterable[str] | None) -> dict[str, Value] | None:
    states = {}
    for name, text in pairs("--initial", items, "fc=1").items():
        pair = re.fullmatch(f"{_WHOLE},{_WHOLE}", text)
        states[name] = (int(pair[1]), int(pair[2])) if pair else parse_value(text)
    return states or None


def levels(flag: str, items: Iterable[str] | None, example: str) -> dict[str, Value] | None:
    """One value for each name, or several if colons part them."""
    found = {}
    for name, text in pairs(flag, items, example).items():
        parts = tuple(map(parse_value, text.split(":")))
        found[name] = parts if len(parts) > 1 else parts[0]
    return found or None


def _preset(name: str, keywords: dict[str, Value], others: Iterable[Value]) -> Circuit:
    build = getattr(presets, name)
    if unit_inference.has_units(others) and not unit_inference.has_units(keywords.values()):
        # Only keywords select laboratory units. These two leave the defaults as they are.
        has_bias = "bias" in inspect.signature(build).parameters
        keywords = ({"bias": "0 mV"} if has_bias else {"vibron_energy": "30 meV"}) | keywords
    return build(**keywords)


def _file(name: str) -> Circuit:
    if re.fullmatch(r"[\w-]+", name) and not os.path.lexists(name):
        known = [*presets.__all__, *filter(os.path.isfile, [f"{name}.toml"])]
        raise unknown_name("preset or file", name, known)
    circuit = fcblock.load(name)
    if not isinstance(circuit, Circuit):
        raise InputError(f"{name} holds a result, not a circuit. Draw it with fcblock plot.")
    return circuit


def has_parameter(circuit: str, name: str) -> bool:
    """Whether a name that looks like a unit, or ends in one, is a parameter."""
    if circuit in presets.__all__ or not re.fullmatch(r"[\w.-]+", name):
        return name == "kT"  # No preset has another of that kind.
    return name in written_parameters(_file(circuit), name)


def naming_file(name: str | None) -> contextlib.AbstractContextManager[None]:
    """Add the circuit's file to the errors that only a solver finds."""
    if name is None or name in presets.__all__:
        return contextlib.nullcontext()
    from fcblock.files.from_document import within

    return within(name)


def problem(
    name: str,
    set_items: Iterable[str] | None,
    sweep_items: Iterable[str] | None,
    table: Mapping[str, Any],
    holds: Mapping[str, Value],
    times: Iterable[Value] = (),
) -> tuple[Circuit, dict[str, Value]]:
    """The circuit, not yet held, and its `params`. A unit in `times` counts as one in any value."""
    fixed, axes = values("--set", set_items, "kT=4.2 K"), sweeps(sweep_items)
    for both in sorted(fixed.keys() & axes.keys()):
        raise InputError(f"{both!r} is both set and swept. Remove one.")
    for both in sorted(table.keys() & (fixed | axes).keys()):
        flag = "--set" if both in fixed else "--sweep"
        raise InputError(f"{both!r} is in both {flag} and --points. Remove it from one.")
    if name not in presets.__all__:
        return _file(name), fixed | axes
    of_holds = {"V_" + re.sub(r"\W", "_", wire) for wire in holds}
    params = {key: fixed.pop(key) for key in list(fixed) if "." in key or key in of_holds} | axes
    return _preset(name, fixed, [params, table, holds, *times]), params


def parse_value(text: str) -> Value:
    """A value from the command line: a number if it is one, and otherwise the text."""
    literal, word = notation.split_literal(text), text.strip().lower()
    if word == "inf":
        return np.inf
    if literal is None or literal[1]:
        return word if word in ("true", "false", "none") else text.strip()
    return int(literal[0]) if re.fullmatch(r"\s*[-+]?[0-9]{1,15}\s*", text) else literal[0]


def linspace(start: str, stop: str, count: int) -> np.ndarray:
    """Evenly spaced values from "-6" to "6", or from "-6 mV" to "6 mV", for `params`."""
    if not 1 <= count <= MAX_AXIS:
        raise InputError(f"A sweep has between 1 and {MAX_AXIS:,} points, not {count:,}.")
    ends = axis_numbers([start, stop])
    if ends is None or not np.isfinite(float(ends[0][1]) - float(ends[0][0])):
        raise InputError(
            f"Cannot sweep from {start!r} to {stop!r}. Give two finite numbers, either both "
            "with the same kind of unit or both without."
        )
    numbers = np.linspace(ends[0][0], ends[0][1], count)
    return np.array(notation.with_unit(numbers, ends[1])) if ends[1] else numbers
