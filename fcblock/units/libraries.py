"""The quantities of pint, astropy, unyt and quantities (which Neo uses), in fcblock's own terms.

None of these is imported here: whoever holds a quantity has imported its library already.
"""

import functools
import math
import re
import sys
from collections.abc import Callable
from typing import Any, TypeAlias

from fcblock.errors import InputError
from fcblock.units import notation
from fcblock.units.notation import NamedUnit
from fcblock.units.quantities import PLAIN, terms_of

_Parts: TypeAlias = tuple[Any, float, list[tuple[NamedUnit, float]]]
"""A quantity's magnitude, a factor in its unit, and the powers of named units that remain."""

_SAME_SIZE = 1e-6
"""Some libraries still have the electronvolt of before 2019. It is an electronvolt all the same."""
_UNYT_BASE = {"mass": "kg", "length": "m", "time": "s", "current_mks": "A", "temperature": "K"}
_UNYT_BASE |= {"angle": "rad"}
_ANGLE_NAME = re.compile(r".*radian|arc.*|turn|revolutions_per.*")

_pint_unit = functools.lru_cache(maxsize=256)(notation.pint_unit)


def _of_pint(quantity: Any) -> _Parts:
    kind = quantity.__class__  # Each registry has its own.
    return quantity.magnitude, 1.0, [(_pint_unit(kind, n), p) for n, p in quantity.unit_items()]


def _of_astropy(quantity: Any) -> _Parts:
    def named(unit: Any) -> NamedUnit:
        si = unit.decompose()
        base = {str(part): float(power) for part, power in zip(si.bases, si.powers, strict=True)}
        return NamedUnit(str(unit), si.scale, base, not base.keys() & {"deg_C", "deg_F", "dex"})

    unit = quantity.unit
    if not hasattr(unit, "bases"):  # Such as dB(mW).
        return quantity.value, 1.0, [(NamedUnit(str(unit), 1.0, {}, is_linear=False), 1)]
    powers = zip(unit.bases, unit.powers, strict=True)
    return quantity.value, unit.scale, [(named(part), float(power)) for part, power in powers]


@functools.lru_cache(maxsize=256)
def _unyt_unit(kind: Any, symbol: str, registry: Any) -> NamedUnit:
    if symbol == "mol":  # To unyt, it is a plain number.
        return NamedUnit(symbol, 1.0, {symbol: 1})
    unit = kind(symbol, registry=registry)
    powers = {str(k).strip("()"): v for k, v in unit.dimensions.as_powers_dict().items() if k != 1}
    base = {_UNYT_BASE.get(name, name): float(power) for name, power in powers.items()}
    is_linear = not unit.base_offset and "logarithmic" not in base
    return NamedUnit(symbol, unit.base_value, base, is_linear)


def _of_unyt(quantity: Any) -> _Parts:
    unit, factor, powers = quantity.units, 1.0, []
    for part, power in unit.expr.as_powers_dict().items():
        if part.is_number:
            factor *= float(part**power)
        else:
            powers.append((_unyt_unit(unit.__class__, str(part), unit.registry), float(power)))
    return quantity.value, factor, powers


def _of_quantities(quantity: Any) -> _Parts:
    def named(unit: Any) -> NamedUnit:
        si = unit.simplified
        base = {part.symbol: power for part, power in si.dimensionality.items()}
        # This library counts an angle as a number, and a degree Celsius as a kelvin.
        base["rad"] = int(bool(_ANGLE_NAME.fullmatch(unit.name)))
        is_linear = unit.name not in ("Celsius", "Fahrenheit", "decibel")
        return NamedUnit(unit.symbol, float(si.magnitude), base, is_linear)

    powers = quantity.dimensionality.items()
    return quantity.magnitude, 1.0, [(named(unit), power) for unit, power in powers]


_LIBRARIES: tuple[tuple[str, str, Callable[[Any], _Parts]], ...] = (
    ("pint", "Quantity", _of_pint),
    ("astropy.units", "Quantity", _of_astropy),
    ("unyt", "unyt_array", _of_unyt),
    ("quantities", "Quantity", _of_quantities),
)


def split_quantity(value: Any) -> tuple[Any, float, str] | None:
    """The magnitude of a quantity, a factor for it, and its unit as text. None for anything else.

    The text needs neither the user's library nor the units that they have defined in it.
    """
    for module, name, parts in _LIBRARIES:
        if isinstance(value, getattr(sys.modules.get(module), name, ())):
            magnitude, scale, powers = parts(value)
            factor, text = _spelling(powers)
            return magnitude, scale * factor, text
    return None


def _spelling(powers: list[tuple[NamedUnit, float]]) -> tuple[float, str]:
    """A factor and a unit that say the same: the user's own symbols, where fcblock has them."""
    ((dimension, size),) = terms_of(notation.size_of(powers)).items()
    if dimension == PLAIN:
        return size, ""
    text = _product([(named.symbol, power) for named, power in powers])
    try:
        if math.isclose(terms_of(notation.unit(text)).get(dimension, 0), size, rel_tol=_SAME_SIZE):
            return 1.0, text
    except InputError:
        pass  # A unit of the user's own.
    energy, time, charge, mark = dimension
    marked = {"Hz": [("GHz", -time)], "rad": [("rad", -time), ("ns", time)]}
    return size, _product(marked.get(mark, [("meV", energy), ("ns", time), ("e", charge)]))


def _product(powers: list[tuple[str, float]]) -> str:
    return " ".join(name if power == 1 else f"{name}^{power:g}" for name, power in powers if power)
