"""What a check finds. `wording` puts it into words, once the findings of a sweep are merged."""

import enum
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

Cause = Literal[
    "temperature",
    "spacing",
    "superposition",
    "coherences",
    "missing states",
    "resistance",
    "pairs",
    "broadening",
    "cotunnelling",
    "chain",
    "negative rates",
    "negative island rates",
    "environment",
    "noise",
    "lumped",
    "photons",
    "top level",
    "island range",
]
"""Checkpoints hold these names."""


class Doubt(NamedTuple):
    """One reason to doubt a result."""

    cause: Cause
    element: str = ""
    """The worst one, such as "molecule 'fc'"."""
    size: float = 0.0
    """The larger the worse. `wording` says what it measures for each cause."""
    affected: int = 1
    """How many elements are."""
    details: Mapping[str, Any] = {}
    """Plain numbers and names that the wording needs besides."""

    @classmethod
    def of_largest(
        cls, cause: Cause, kind: str, names: Sequence[str], sizes: Any, affected: NDArray[np.bool_]
    ) -> list["Doubt"]:
        """One for the largest among the affected elements, or none if there is none."""
        if not affected.any():
            return []
        sizes = np.where(affected, sizes, -np.inf)
        worst = int(sizes.argmax())
        return [cls(cause, f"{kind} {names[worst]!r}", float(sizes[worst]), int(affected.sum()))]


def worst_of_each(doubts: Iterable[Doubt]) -> list[Doubt]:
    """The largest of each cause, with the most elements that were affected at one point."""
    kept: dict[Cause, Doubt] = {}
    for doubt in doubts:
        other = kept.setdefault(doubt.cause, doubt)
        worst = doubt if doubt.size >= other.size else other
        kept[doubt.cause] = worst._replace(affected=max(doubt.affected, other.affected))
    return list(kept.values())


class Unchecked(enum.Enum):
    """What may be wrong although there is no warning."""

    # For lack of hbar.
    LEVEL_WIDTHS = enum.auto()
    JUNCTION_RESISTANCES = enum.auto()
    WIRE_RESISTANCES = enum.auto()
    PHOTONS = enum.auto()
    COTUNNELING = enum.auto()
    # For other reasons.
    SOME_COTUNNELING = enum.auto()
    THERMAL_COTUNNELING = enum.auto()
    COOPER_PAIRS = enum.auto()
    JOHNSON_NOISE = enum.auto()
    CHARGING = enum.auto()
    WIRES = enum.auto()
