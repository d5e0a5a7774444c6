"""Part a column's heading, such as ``Bias (mV)`` or ``bias / mV``, into a name and a unit."""

import re
from collections.abc import Iterable

from fcblock.disk.text import UNKNOWN

_SYMBOL = rf"[afpnuµμmkMG{UNKNOWN}]?(?:eV|Hz|[VASKTFWsmΩ]|(?i:ohms?|volts?|amps?|amperes?))"
_OTHER = r"2?\s?e(?:\^?2|²)/h|G_?[0₀]|a\.? ?u\.?|arb\.?(?: ?units?|\. ?u\.)?|deg|°C?|rad|dBm?|%"
_REDUCED = r"[^()]*[εΓ]0[^()]*"
_UNIT = re.compile(rf"{_SYMBOL}(?:rms)?(?:/{_SYMBOL})?|{_OTHER}|{_REDUCED}|1/{_SYMBOL}")
_PLACES = (
    re.compile(r"\s*+[(\[]\s*+(?:in )?([^()\[\]]++)[)\]]"),
    re.compile(r"(?<!^I)(?:\s*+/\s*+|,\s*+| in )(\S++)$"),
    re.compile(r"(?<=^I)\s*+/\s*+(.?A)$"),  # I/V is a ratio.
    re.compile(r"[ _]([fpnuµμm][VAS]|mK)$"),  # Without a prefix, the S of V_S names a contact.
)
BRACKETS = re.compile(r"[(\[]\s*+(?:in )?([^()\[\]]*+)[)\]]$")
"""Those that end a heading."""
_WORDS = {"volt": "V", "amp": "A", "ampere": "A", "ohm": "Ω"}


def is_unit(text: str) -> bool:
    return bool(_UNIT.fullmatch(text.strip("()[] ")))


def tidy_unit(text: str) -> str:
    text = text.strip().replace("μ", "µ")
    if text[:1] + text[-1:] in ("()", "[]"):
        text = text[1:-1].strip()
    return _WORDS.get(text.lower().removesuffix("s"), text)


def name_and_unit(heading: str, *, any_unit: bool = False) -> tuple[str, str]:
    """Brackets that hold none of the usual units, as in ``Current [bwd] (A)``, stay in the name.

    With `any_unit`, those at the end hold the unit, whatever it is. That is for numbers which go
    straight into a circuit, where a unit that is not understood must be refused.
    """
    if any_unit and (match := BRACKETS.search(heading)):
        return heading[: match.start()].strip(), match[1].strip()
    heading = " ".join(heading.split())[:200]
    for place in _PLACES:
        for match in place.finditer(heading):
            name = (heading[: match.start()] + heading[match.end() :]).strip()
            if name and is_unit(match[1]):
                return name, tidy_unit(match[1])
    return heading, ""


def distinct(names: Iterable[str]) -> list[str]:
    """A name that is taken gets a number, and an empty one is that of its column."""
    found: dict[str, None] = {}
    for position, name in enumerate(names, 1):
        base = candidate = name or f"column_{position}"
        count = 1
        while candidate in found:
            count += 1
            candidate = f"{base}_{count}"
        found[candidate] = None
    return list(found)
