"""From one unit to another, for numbers that come with a label: results, data and sliders."""

import functools
import re
from typing import Any

from fcblock.errors import InputError
from fcblock.units import notation
from fcblock.units.kinds import Kind
from fcblock.units.scales import KINDS, Scales

_BARE = {about.reduced_unit for about in KINDS.values()} | {""}
_QUANTUM = re.compile(r"(2?)\s?e(?:\^?2|²)/h|(G_?[0₀])")
_CURRENT_PER_VOLTAGE = re.compile(r"(.?A)/(.?V)")


def plain_unit(label: Any) -> str:
    """Empty for bare numbers, whether they are labelled as reduced or not at all."""
    return "" if label is None or str(label) in _BARE else str(label)


def kind_of(unit: str) -> Kind | None:
    """What a unit measures. Of kinds that share it, as energy and temperature do, the first."""
    dimension = notation.dimension_of(unit)[:3]
    return next((kind for kind, about in KINDS.items() if about.dimension[:3] == dimension), None)


@functools.lru_cache(maxsize=256)
def unit_size(scales: Scales, unit: str, kind: Kind, where: str = "") -> float:
    """One `unit` in reduced units. A conductance may also be in G0, 2e²/h or such as nA/V.

    An empty `unit` is a bare number, which a circuit in laboratory units refuses.
    """
    if unit == KINDS[kind].reduced_unit:
        return 1.0
    where = where or f"A variable in {unit or 'bare numbers'}"
    count = 1
    if kind == "conductance" and (quantum := _QUANTUM.fullmatch(unit)):
        count, unit = 2 if any(quantum.groups()) else 1, "e²/h"
    elif kind == "conductance" and (parts := _CURRENT_PER_VOLTAGE.fullmatch(unit)):
        above = unit_size(scales, parts[1], "current", where)
        return above / unit_size(scales, parts[2], "voltage", where)
    return count * float(scales.reduce(notation.unit(unit or "1"), kind, where))


def factor(scales: Scales, unit: str, target: str, kind: Kind | None, where: str) -> float:
    """What turns numbers in `unit` into numbers in `target`.

    The `kind` is needed only between different dimensions, as from GHz or bare numbers to meV.
    """
    if unit == target:
        return 1.0
    if unit and target and (ratio := notation.ratio(unit, target)):
        return ratio
    if kind is not None:
        try:
            return unit_size(scales, unit, kind) / unit_size(scales, target, kind)
        except InputError:
            pass
    raise InputError(
        f"{where} is in {unit or 'bare numbers'}, which cannot be converted to "
        f"{target or 'bare numbers'}. Give it that unit."
    )
