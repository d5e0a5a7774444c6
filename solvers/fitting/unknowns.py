"""The parameters that a fit varies, and their places in the unit cube that it searches."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fcblock.errors import InputError, unknown_name
from fcblock.units.values import as_written, axis_numbers
from solvers.linear.types import Floats, Integers

_WIDE = 5
"""Positive bounds with this ratio or more are searched on a logarithmic scale."""


class Unknown(NamedTuple):
    name: str
    low: float
    high: float
    unit: str
    slots: Integers
    """[data set] Its position among the varied numbers: the same for all, unless it is separate."""
    is_separate: bool

    @property
    def is_logarithmic(self) -> bool:
        return 0 < _WIDE * self.low <= self.high

    def value(self, place: Any) -> Any:
        if self.is_logarithmic:
            return self.low * (self.high / self.low) ** place
        return self.low + (self.high - self.low) * place

    def place(self, value: float) -> float:
        """From 0 at the lower bound to 1 at the upper one. NaN outside."""
        if not self.low <= value <= self.high:
            return math.nan
        if self.is_logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def slope(self, place: Any) -> Any:
        """The change of the value per change of the place."""
        if self.is_logarithmic:
            return self.value(place) * math.log(self.high / self.low)
        return self.high - self.low


def count_slots(unknowns: Sequence[Unknown]) -> int:
    return int(unknowns[-1].slots[-1]) + 1 if unknowns else 0


def values_at(unknowns: Sequence[Unknown], places: Floats) -> dict[str, Floats]:
    """From [..., slot] to each unknown's [..., data set]."""
    return {each.name: each.value(places[..., each.slots]) for each in unknowns}


def read_unknowns(
    vary: Any, separate: Any, sets: int, linear_names: Collection[str]
) -> tuple[list[Unknown], list[Unknown]]:
    """Those that must be searched for, and the linear ones, which are solved for directly."""
    separate = [separate] if isinstance(separate, str) else separate
    if not isinstance(separate, list | tuple | set):
        raise InputError(f"separate must be a list of names in vary, but is {separate!r}.")
    for name in separate:
        if name not in vary:
            raise unknown_name("varied parameter", name, vary, "separate")
    searched: list[Unknown] = []
    linear: list[Unknown] = []
    for name, bounds in vary.items():
        group = linear if name in linear_names else searched
        slots = count_slots(group) + np.arange(sets) * (name in separate)
        low, high, unit = _bounds(name, bounds, group is linear)
        group.append(Unknown(name, low, high, unit, slots, name in separate))
    return searched, linear


def check_vary(vary: Any) -> None:
    if not isinstance(vary, Mapping) or not vary or not all(isinstance(x, str) for x in vary):
        raise InputError(f"vary must look like {{'kT': ('10 mK', '1 K')}}, but is {vary!r}.")


def _bounds(name: str, bounds: Any, may_be_open: bool) -> tuple[float, float, str]:
    if bounds is None and may_be_open:
        return -math.inf, math.inf, ""
    pair = as_written(bounds)
    is_pair = isinstance(pair, list | tuple | np.ndarray) and len(pair) == 2
    found = axis_numbers([as_written(end) for end in pair]) if is_pair else None
    if found is not None:
        (low, high), unit = found[0].astype(float).tolist(), found[1]
        if low < high and (may_be_open or math.isfinite(high - low)):
            return low, high, unit
    raise InputError(
        f"vary[{name!r}] must be two finite bounds, the lower first, and both in the same kind of "
        f"unit, but is {bounds!r}."
    )
