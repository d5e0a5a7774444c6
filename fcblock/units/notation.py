"""How units are written. pint knows their sizes, and is imported only when one is met."""

import functools
import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fcblock.errors import InputError, unknown_name
from fcblock.units.quantities import (
    ENERGY,
    PLAIN,
    Dimension,
    Quantity,
    from_terms,
    is_frequency,
    terms_of,
)

# The exact values that define the SI.
_ELEMENTARY_CHARGE = 1.602176634e-19
_MEV = 1e-3 * _ELEMENTARY_CHARGE
_NANOSECOND = 1e-9
_BOLTZMANN = 1.380649e-23
_LIGHT_SPEED = 299792458.0
_AVOGADRO = 6.02214076e23
_PLANCK = 6.62607015e-34
PLANCK = _PLANCK / _MEV / _NANOSECOND
"""h in meV·ns."""

NUMBER = r"(?:[0-9]++\.?+[0-9]*+|\.[0-9]++)(?:[eE][-+]?[0-9]++)?+"
DIVISOR = r"(?:[afpnuµμm]?s|sec|seconds?|[kMGT]?Hz|cm)(?![^\W⁰¹²³])"
"""The units that may follow a slash. Any other name there is a parameter."""
_WORD = r"(?:°?[^\W\d⁰¹²³]++|%|°)"
_POWER = r"(?:(?:\^|\*\*)(?:-?[0-9.]++|\(-?[0-9.]++\))|⁻?[¹²³]|(?<=[sml])-1(?=\s*$))"
_E_SQUARED = r"e(?:²|\^2|\*\*2)"
_RATIO = (
    rf"(?:{_E_SQUARED}\s*+/\s*+(?:hbar|h|ħ)|(?:hbar|h|ħ)\s*+/\s*+{_E_SQUARED}"
    r"|[km]?(?:cal|J)\s*+/\s*+mol)(?![\w.^]|\*\*)"
)
RATIO = re.compile(_RATIO)
"""Whole units in which another name follows the slash. Only here is h Planck's constant."""
UNIT = (
    rf"(?:{_RATIO}|{_WORD}{_POWER}?(?:\s++{_WORD}{_POWER}?)*+|(?<=\s)1(?=/{DIVISOR}))"
    rf"(?:\s*+/\s*+{DIVISOR}{_POWER}?)*+"
)
_FACTOR = re.compile(rf"(/\s*)?({_WORD})({_POWER})?")
_LITERAL = re.compile(rf"\s*+([-+]?{NUMBER})\s*+({UNIT}|/\s*+{DIVISOR})?\s*")
_WHOLE_UNIT = re.compile(rf" {UNIT}")
_DECIMAL_COMMA = re.compile(r"\s*+[-+]?([0-9]++),([0-9]++)(?=[^,]*$)")
TYPOGRAPHY = str.maketrans({"−": "-", "–": "-", "‑": "-", "×": "*", "·": "*", "\u2126": "Ω"})
_EXPONENT = str.maketrans("⁻¹²³", "-123", "^*()")
_SI = {
    "[mass]": "kg",
    "[length]": "m",
    "[time]": "s",
    "[current]": "A",
    "[temperature]": "K",
    "[substance]": "mol",
}
_PLAIN_UNITS = ("radian", "milliradian", "degree", "percent", "mole")
_WHOLE_TURNS = re.compile(r"turn|cy(?:cle)?|circle|rev(?:olution)?|rp[ms]")
_USUAL_UNITS = (
    "meV eV µeV K mK THz GHz MHz kHz Hz mV V µV aF fF pF fA pA nA µA Ω kΩ MΩ GΩ nS µS ps ns µs ms s"
    " T mT"
)


def tidy(text: str) -> str:
    """Replace typographic signs, and a decimal comma that cannot be a thousands separator."""
    if not text.isascii():
        text = text.translate(TYPOGRAPHY)
    if "," in text and (match := _DECIMAL_COMMA.match(text)):
        whole, fraction = match.groups()
        if len(fraction) == 3 and len(whole) <= 3 and whole[0] != "0":
            raise InputError(
                f"the comma is ambiguous. Write {whole}.{fraction} or {whole}{fraction}."
            )
        return text.replace(",", ".")
    return text


def split_literal(value: object) -> tuple[float, str] | None:
    """The number and the unit of text such as "3 mV". None for anything else."""
    try:
        match = _LITERAL.fullmatch(tidy(value)) if isinstance(value, str) else None
    except InputError:
        return None
    if match is None:
        return None
    unit_text = match[2] or ""
    return float(match[1]), "1/" + unit_text[1:].strip() if unit_text[:1] == "/" else unit_text


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry()


def _unit_name(word: str) -> str:
    import pint

    if re.fullmatch("[MP](?:eV|[VAFKSs])", word):  # No circuit has these, but a shift key slips.
        prefix = "mega" if word[0] == "M" else "peta"
        raise InputError(
            f"{word} has the prefix {prefix}. Did you mean {word[0].lower() + word[1:]!r}?"
        )
    if word in ("i", "j"):
        raise InputError(
            f"expressions are real, so {word} is no imaginary unit. Write a phase with cos and "
            "sin. To multiply by a parameter, write a * before it."
        )
    spelling = re.sub(r"(?i)ohms?$", "ohm", word).replace("μ", "µ")
    spelling = {"°": "degree", "%": "percent", "°C": "degC", "°F": "degF"}.get(spelling, spelling)
    try:
        name = _registry().get_name(spelling)
        has_dimension = name != "mole" and type(size_of([(_own_unit(name), 1)])) is Quantity
    except InputError:
        raise
    except (pint.PintError, ValueError):
        name, has_dimension = "", False
    # pint also knows constants: neither "2 alpha" nor "10 k" (Boltzmann's) may pass as a number.
    if not has_dimension and name not in _PLAIN_UNITS:
        error = unknown_name("unit", word, _USUAL_UNITS.split())
        raise InputError(f"{error} To multiply by a parameter, write a * before it.")
    return name


@functools.lru_cache(maxsize=1024)
def unit(text: str) -> Any:
    """The size of a unit such as "mV" or "cm^-1": a `Quantity`, or a float for "1" or "deg"."""
    text = tidy(text).strip()
    if text == "1":
        return 1.0
    if len(text) > 100 or not _WHOLE_UNIT.fullmatch(" " + text):
        raise InputError(f"{text[:80]!r} is not a unit. Write it like 'mV', '1/ns' or 'cm^-1'.")
    powers: dict[str, float] = {}
    for slash, word, exponent in _FACTOR.findall(text):
        try:
            power = float(exponent.translate(_EXPONENT) or 1)
        except ValueError:
            raise InputError(f"the unit {text!r} has a malformed exponent.") from None
        name = "planck_constant" if word == "h" and RATIO.match(text) else _unit_name(word)
        powers[name] = powers.get(name, 0) + (-power if slash else power)
    return size_of((_own_unit(name), power) for name, power in powers.items())


class NamedUnit(NamedTuple):
    """A unit with a name of its own, such as mV, as any library of units can describe it."""

    symbol: str
    size: float
    """In the `base` units."""
    base: Mapping[str, float]
    """The powers of kg, m, s, A, K, mol and rad."""
    is_linear: bool = True
    """False for °C and dB."""


def pint_unit(pint_quantity: Any, name: str) -> NamedUnit:
    """The unit as the registry of the class `pint_quantity` defines it."""
    one = pint_quantity(1.0, name)
    symbol, base = f"{one.units:~}", {_SI.get(k, k): v for k, v in one.dimensionality.items()}
    if name.endswith("gauss"):  # pint keeps it in the Gaussian system, apart from the tesla.
        tesla = pint_unit(pint_quantity, "tesla")
        return tesla._replace(symbol=symbol, size=1e-4 * float(one.to("gauss").magnitude))
    is_linear = pint_quantity(0.0, name).to_root_units().magnitude == 0
    if base.keys() - _SI.values() or not is_linear:
        return NamedUnit(symbol, 1.0, base, is_linear)
    size = float(one.to(" * ".join(f"{key} ** {value}" for key, value in base.items())).magnitude)
    angle = dict(one.to_root_units().unit_items()).get("radian", 0)
    return NamedUnit(symbol, size, base | {"rad": angle})


def _own_unit(name: str) -> NamedUnit:
    return pint_unit(_registry().Quantity, name)


def size_of(powers: Iterable[tuple[NamedUnit, float]]) -> Any:
    """The `Quantity` for a product of powers of units."""
    size, exponents, in_hertz = 1.0, dict.fromkeys([*_SI.values(), "rad"], 0.0), False
    turns = 0.0
    try:
        for named, power in powers:
            if not named.is_linear:
                raise InputError(
                    f"{named.symbol} has an offset or is logarithmic. Use kelvin or volts."
                )
            if named.base.keys() - exponents.keys():
                raise InputError(f"{named.symbol} measures nothing in a circuit.")
            if named.base.get("kg", 0) % 1:
                raise InputError(
                    f"{named.symbol} is a Gaussian unit. Use SI units, such as tesla for a "
                    "magnetic field: 1 Oe or 1 G corresponds to '0.1 mT'."
                )
            size *= named.size**power
            for key, value in named.base.items():
                exponents[key] += value * power
            in_hertz |= named.symbol.endswith("Hz") and power > 0
            turns += power * bool(_WHOLE_TURNS.fullmatch(named.symbol))
        mass, length, time, current, temperature, moles, angle = exponents.values()
        length -= 2 * mass
        dimension = Dimension(mass + temperature - length, time + 2 * mass - current, current)
        size *= _MEV**-mass * _NANOSECOND**-dimension.time * _ELEMENTARY_CHARGE**-current
        size *= (_BOLTZMANN / _MEV) ** temperature * (_MEV / _PLANCK / _LIGHT_SPEED) ** length
        size *= _AVOGADRO**moles
        if is_frequency(dimension) and turns:  # A turn per second is a hertz.
            size, angle, in_hertz = size / (2 * math.pi) ** turns, angle - turns, True
    except ArithmeticError:
        size = 0.0
    if not isinstance(size, float) or not 0 < size < np.inf:
        raise InputError("the power of the unit is too large.")
    if moles and (moles != -1 or dimension != ENERGY):
        raise InputError("mol is understood only in an energy per mole, such as kJ/mol.")
    if angle and length:
        raise InputError("an angle per length leaves a factor 2π open. Give 1/λ, as in cm^-1.")
    if is_frequency(dimension):
        dimension = dimension._replace(mark="rad" if angle else "Hz" if in_hertz else "")
    rounded = float(f"{size:.3g}")  # A prefix is exact, whatever the way here has rounded.
    return from_terms({dimension: rounded if abs(rounded / size - 1) < 1e-14 else size})


def with_unit(numbers: Any, unit_text: str) -> Any:
    """A number or an array of them as text such as "3.0 mV", in nested tuples."""

    def written(item: Any) -> Any:
        if isinstance(item, list):
            return tuple(map(written, item))
        return f"{item!r} {unit_text}" if unit_text and math.isfinite(item) else item

    return written(np.asarray(numbers, dtype=float).tolist())


def dimension_of(unit_text: str) -> Dimension:
    size = unit(unit_text)
    return size.single()[0] if type(size) is Quantity else PLAIN


def ratio(unit_text: str, target: str) -> float | None:
    """One unit in terms of another. None if their dimensions differ, or if either is no unit."""
    try:
        ours, theirs = terms_of(unit(unit_text)), terms_of(unit(target))
    except InputError:
        return None
    return next((size / theirs[key] for key, size in ours.items() if key in theirs), None)
