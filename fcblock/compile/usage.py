"""Parameters that have no effect, so that changing one never passes in silence."""

import functools
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from fcblock.circuit.builder import SETTINGS, Circuit, Subcircuit
from fcblock.compile.unit_inference import fields_of
from fcblock.errors import AccuracyWarning, InputError, did_you_mean, warn
from fcblock.units.kinds import Value, measured_fields
from fcblock.waveforms.shapes import Waveform

_MAX_DEPTH = 8


def check_effect(circuit: Circuit, params: Mapping[str, Value]) -> None:
    """Warn of a parameter that nothing uses, if it was given a value or looks like a misspelling.

    One in `params` that moved a setting such as kT, until that was assigned to, is an error.
    """
    idle = _unused(circuit, params)
    for name in params:
        setting = circuit.contents.replaced_parameters.get(name)
        if setting in SETTINGS:
            raise InputError(
                f"params cannot change {setting}: the circuit's {setting} is "
                f"{getattr(circuit, setting)!r}, and does not follow the parameter {name!r}. Set "
                f"circuit.{setting} = {name!r}, and give a default with circuit.parameter()."
            )
    for name in idle:
        hint = did_you_mean(name, (key for key in circuit.parameters if key not in idle))
        if hint or name in params or name in circuit.contents.added_parameters:
            where = f"{origin}: nothing" if (origin := circuit.contents.origin) else "Nothing"
            message = f"{where} uses the parameter {name!r}, so it has no effect. {hint}"
            warn(message.strip(), AccuracyWarning)
    for name in params.keys() - circuit.parameters.keys():
        if _is_unused_within(circuit, name, params):
            warn(f"Nothing uses the parameter {name!r}, so it has no effect.", AccuracyWarning)


def _is_unused_within(circuit: Circuit, name: str, params: Mapping[str, Value]) -> bool:
    """For a name such as "n3.I_in", which reaches into a subcircuit."""
    for dot in re.finditer(r"\.", name):
        if sub := circuit.contents.subcircuit(name[: dot.start()]):
            inner, prefix = name[dot.end() :], name[: dot.end()]
            given = {key.removeprefix(prefix): None for key in params if key.startswith(prefix)}
            if inner in sub.circuit.parameters:
                return inner in _unused(sub.circuit, dict.fromkeys(sub.params) | given)
            return _is_unused_within(sub.circuit, inner, given)
    return False


def _unused(circuit: Circuit, params: Mapping[str, Value]) -> list[str]:
    """Only the words in the values matter, so calls that differ in numbers share the answer."""
    words = ((name, " ".join(sorted(set(_words(value, 0))))) for name, value in params.items())
    return circuit.contents.derived(_find_unused, *words)


def _find_unused(circuit: Circuit, *given: tuple[str, str]) -> list[str]:
    unused, params = dict(circuit.parameters), dict(given)

    def follow(value: Any) -> None:
        queue = [value]
        while queue:
            for word in _words(queue.pop(), 0):
                if word in unused:
                    queue.append(params.get(word, unused.pop(word)))

    for value in _uses(circuit, params):
        if not unused:
            break
        if not isinstance(value, float | int | None):
            follow(value)
    return list(unused)


def _uses(circuit: Circuit, params: Mapping[str, Value]) -> Iterator[Any]:
    """Every value in which a parameter of this circuit may stand."""
    yield circuit.electrostatics
    yield from (value for value, _ in fields_of(circuit))
    yield from (value for name, value in params.items() if name not in circuit.parameters)
    for element in circuit.contents.elements:
        if isinstance(element, Subcircuit):
            yield from element.params.values()


def _words(value: Any, depth: int) -> Iterator[str]:
    """Whatever may be the name of a parameter."""
    if isinstance(value, str):
        yield from _words_of_text(value)
    elif isinstance(value, Waveform) and depth < _MAX_DEPTH:
        for name, _, _ in measured_fields(value):
            yield from _words(getattr(value, name), depth + 1)
    elif isinstance(value, list | tuple) or (
        isinstance(value, np.ndarray) and value.dtype.kind in "OU"
    ):
        for item in value if depth < _MAX_DEPTH else ():
            if not isinstance(item, float):
                yield from _words(item, depth + 1)


@functools.lru_cache(maxsize=4096)
def _words_of_text(text: str) -> list[str]:
    return re.findall(r"[^\W\d]\w*", text)
