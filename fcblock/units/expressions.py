"""Arithmetic on named parameters. Text is parsed and interpreted here, and never executed."""

import functools
import math
import re
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from fcblock.errors import InputError, unknown_name
from fcblock.units import notation, quantities

MAX_LENGTH = 2000
MAX_NESTING = 50

Lookup: TypeAlias = Callable[..., Any]
"""Gives a parameter's value. Like `dict.get`, it may be given a default."""
Formula: TypeAlias = Callable[[Lookup], Any]

CONSTANTS: dict[str, Any] = {
    "pi": math.pi,
    "inf": math.inf,
    "true": True,
    "false": False,
    "none": None,
    "orthodox": "orthodox",
    "lumped": "lumped",
}
_FUNCTIONS: dict[str, tuple[int, Callable[..., Any]]] = {
    "sqrt": (1, quantities.square_root),
    "exp": (1, quantities.without_units(np.exp)),
    "log": (1, quantities.without_units(np.log)),
    "sin": (1, quantities.without_units(np.sin)),
    "cos": (1, quantities.without_units(np.cos)),
    "abs": (1, quantities.keeping_units(np.abs)),
    "min": (2, quantities.keeping_units(np.minimum)),
    "max": (2, quantities.keeping_units(np.maximum)),
}
_SUMS = {"+": quantities.add, "-": quantities.subtract}
_PRODUCTS = {"*": quantities.multiply, "/": quantities.divide}
_TOKEN = re.compile(
    rf"(?P<number>{notation.NUMBER})(?:\s*+(?P<unit>{notation.UNIT}))?|(?P<name>[^\W\d]\w*)|\*\*|\S"
)
_DIVISOR = re.compile(rf"/\s*({notation.DIVISOR})")
_ANGLES = frozenset({"rad", "mrad", "radian", "radians", "deg", "degree", "degrees", "°"})
_ABSENT = object()
_TESLAS = ("T", "mT")
_MAGNETONS = ("mu_B", "µ_B", "μ_B")
_MAGNETON = 5.7883817982e-2  # Bohr's, in meV/T.


def _operand(formula: Formula, lookup: Lookup) -> Any:
    value = formula(lookup)
    if type(value) is not float:
        if value is None or isinstance(value, str):
            raise InputError(f"{str(value).lower()} is not a number.")
        if isinstance(value, bool | np.floating):  # Powers of integers could grow without bound.
            return float(value)
    return value


def _combine(operation: Callable[..., Any], *operands: Formula) -> Formula:
    return lambda lookup: operation(*[_operand(operand, lookup) for operand in operands])


def _literal(number: float, unit_text: str) -> Formula:
    value = quantities.multiply(notation.unit(unit_text), 1.0 if number == 0 else number)
    if number == 0:  # "0 mV" keeps its unit, so that a wrong one is noticed.
        value = quantities.subtract(value, value)
    divisors = _DIVISOR.findall(unit_text)

    above, _, below = (part.strip() for part in unit_text.partition("/"))
    is_ratio = notation.RATIO.fullmatch(unit_text) and below.isidentifier()

    def evaluate(lookup: Lookup) -> Any:
        if is_ratio and lookup(below, _ABSENT) is not _ABSENT:  # The circuit has its own h or mol.
            return _combine(quantities.divide, _literal(number, above), parse(below))(lookup)
        for name in divisors:
            if lookup(name, _ABSENT) is not _ABSENT:
                raise InputError(f"{name!r} is both a unit and a parameter. Rename the parameter.")
        return value

    return evaluate


def _parameter_or_unit(name: str) -> Formula:
    """A name after a slash, like the s of "1e9/s": a parameter if there is one, else a unit."""

    def evaluate(lookup: Lookup) -> Any:
        value = lookup(name, _ABSENT)
        return notation.unit(name) if value is _ABSENT else value

    return evaluate


def _parameter_or_magneton(name: str) -> Formula:
    def evaluate(lookup: Lookup) -> Any:
        if (value := lookup(name, _ABSENT)) is not _ABSENT:
            return value
        return quantities.divide(_literal(_MAGNETON, "meV")(lookup), notation.unit("T"))

    return evaluate


class _Parser:
    """Recursive descent, with Python's precedence; `^` is a power too."""

    def __init__(self, text: str) -> None:
        self.matches = list(_TOKEN.finditer(text))
        self.tokens = [(match.lastgroup, match.group()) for match in self.matches]
        self.tokens.append((None, ""))
        self.position = 0
        self.depth = 0

    def take(self, *symbols: str) -> str | None:
        token = self.tokens[self.position][1]
        if token not in symbols:
            return None
        self.position += 1
        return token

    def expect(self, symbol: str) -> None:
        if self.take(symbol) is None:
            raise self.unexpected(repr(symbol) if symbol else "an operator")

    def unexpected(self, wanted: str) -> InputError:
        token = self.tokens[self.position][1]
        return InputError(f"expected {wanted}, but found {repr(token) if token else 'the end'}.")

    def chain(self, operations: dict[str, Any], operand: Callable[[], Formula]) -> Formula:
        first = operand()
        rest = []
        while symbol := self.take(*operations):
            rest.append((operations[symbol], operand()))

        def evaluate(lookup: Lookup) -> Any:
            value = _operand(first, lookup)
            for operation, formula in rest:
                value = operation(value, _operand(formula, lookup))
            return value

        return evaluate if rest else first

    def sum(self) -> Formula:
        return self.chain(_SUMS, lambda: self.chain(_PRODUCTS, self.signed))

    def signed(self) -> Formula:
        self.depth += 1
        if self.depth > MAX_NESTING:
            raise InputError(f"nested more than {MAX_NESTING} deep. Split it into parameters.")
        if sign := self.take("+", "-"):
            formula = self.signed() if sign == "+" else _combine(quantities.negate, self.signed())
        else:
            formula = self.atom()
            if self.take("**", "^"):
                formula = _combine(quantities.power, formula, self.signed())
        self.depth -= 1
        return formula

    def atom(self) -> Formula:
        if self.take("("):
            formula = self.sum()
            self.expect(")")
            return formula
        group, token = self.tokens[self.position]
        if group is None:
            raise self.unexpected("a number or a name")
        self.position += 1
        if group == "number":
            number = float(token)
            return lambda lookup: number
        if group == "unit":
            match = self.matches[self.position - 1]
            return _literal(float(match["number"]), match["unit"])
        if self.take("("):
            return self.call(token)
        if self.tokens[self.position - 2][1] == "/" and (
            token in _TESLAS or _DIVISOR.fullmatch("/" + token)
        ):
            return _parameter_or_unit(token)
        if token in _MAGNETONS:
            return _parameter_or_magneton(token)
        if token in CONSTANTS:
            return lambda lookup: CONSTANTS[token]
        return lambda lookup: lookup(token)

    def call(self, name: str) -> Formula:
        if name not in _FUNCTIONS:
            raise unknown_name("function", name, _FUNCTIONS)
        count, function = _FUNCTIONS[name]
        arguments = [self.sum()]
        for _ in range(count - 1):
            self.expect(",")
            arguments.append(self.sum())
        self.expect(")")
        return _combine(function, *arguments)


@functools.lru_cache(maxsize=4096)
def parse(text: str) -> Formula:
    """Turn text into a function of a parameter look-up."""
    if len(text) > MAX_LENGTH:
        raise InputError(f"longer than {MAX_LENGTH} characters. Split it into parameters.")
    parser = _Parser(notation.tidy(text))
    formula = parser.sum()
    parser.expect("")
    has_angle = _ANGLES.intersection(match["unit"] for match in parser.matches)
    return (
        _without_loose_angle(formula)
        if has_angle and "sin" not in text and "cos" not in text
        else formula
    )


def _without_loose_angle(formula: Formula) -> Formula:
    """An angle is a plain number, so "90 deg / 1 ns" would pass for cycles per time."""

    def evaluate(lookup: Lookup) -> Any:
        value = formula(lookup)
        if {quantities.PER_TIME, quantities.HERTZ} & quantities.terms_of(value).keys():
            raise InputError("it leaves a factor 2π open. Write one unit, as in '6.28 rad/ns'.")
        return value

    return evaluate


@functools.lru_cache(maxsize=4096)
def units_in(text: str) -> tuple[str, ...]:
    """The units that are written in an expression."""
    if len(text) > MAX_LENGTH:
        return ()
    if literal := notation.split_literal(text):
        return (literal[1],) if literal[1] else ()
    text = text.translate(notation.TYPOGRAPHY)
    return tuple(match["unit"] for match in _TOKEN.finditer(text) if match["unit"])


def names_in(value: object) -> list[str]:
    """The names in an expression, of parameters, constants and functions. None in other values."""
    text = value[:MAX_LENGTH].translate(notation.TYPOGRAPHY) if isinstance(value, str) else ""
    return list(dict.fromkeys(match["name"] for match in _TOKEN.finditer(text) if match["name"]))


@functools.lru_cache(maxsize=4096)
def summands(text: str) -> tuple[str, ...]:
    """The parameters whose unit must be that of the whole expression, so that it can be inferred.

    In "a - (b + c)/2 + x*y" they are a, b and c.
    """
    matches = _TOKEN.finditer(text[:MAX_LENGTH].translate(notation.TYPOGRAPHY))
    return tuple(_summands(matches, 0))


def _summands(matches: Iterator[re.Match[str]], depth: int) -> list[str]:
    """Reads up to the closing bracket. A term counts if just one of its factors is no number."""
    terms: list[list[list[str]]] = [[]]
    previous = ""
    for match in matches:
        token = match.group()
        if token == ")" or depth > MAX_NESTING:
            break
        if token in _SUMS and previous not in ("*", "/", "^", "**"):
            terms.append([])
        elif token == "(":
            names = _summands(matches, depth + 1)
            terms[-1].append([] if previous == "/" else names)
        elif match.lastgroup != "number" and token not in ("*", "/", "+", "-"):
            terms[-1].append([token] if match.lastgroup == "name" and previous != "/" else [])
        previous = token
    return [name for factors in terms if len(factors) == 1 for name in factors[0]]
