"""What a rate law is told about its reservoir, and what it must provide.

A *reservoir* is what a transition takes its energy from: the electrode behind a molecule's contact,
the two sides of a junction, or a molecule's bath of phonons. Each follows one law at each point of
a sweep. Every number here may be an array over those points.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import unknown_name
from fcblock.jit.callback import address_of

ReservoirKind = Literal["contact", "junction", "bath"]

LAW_FEATURES = (
    "gap",
    "sharp_gap",
    "reorganization",
    "broadening",
    "temperatures",
    "added_law",
    "unknown_heat",
)
"""Those of `fcblock.combinations.FEATURES` that a law can have."""


def feature_bits(*names: str) -> int:
    """Some of the `LAW_FEATURES` as one number, with a bit for each."""
    for name in set(names).difference(LAW_FEATURES):
        raise unknown_name("feature", name, LAW_FEATURES, "rate law")
    return sum(1 << LAW_FEATURES.index(name) for name in set(names))


class Reservoir(NamedTuple):
    """What a law may look at. The elements are those of `circuit.elements`, in reduced units."""

    kind: ReservoirKind
    name: str
    element: Any
    """The contact or the junction, or for a bath, the molecule's site."""
    electrode: Any
    """A contact's node, or a junction's first. None for a bath."""
    device: Any
    """The molecule's site, or a junction's second node."""
    kT: Any
    """The circuit's."""

    def kT_of(self, node: Any) -> Any:
        """A node's own temperature, or else the circuit's."""
        return self.kT if node is None or node.kT is None else node.kT


class Terms(NamedTuple):
    """How a law applies to one reservoir. The defaults promise nothing, so they are always safe."""

    kT: Any
    """The reservoir's temperature, or the highest of its temperatures."""
    settings: tuple[Any, ...] = ()
    """The numbers that the law's functions get as an array."""
    applies: Any = True
    """False at points where another law should hold."""
    balanced: Any = False
    """Whether rate(cost) = exp(−cost/kT) · rate(−cost), which is detailed balance."""
    open_below: Any = -math.inf
    """The rate is above zero at every lower cost."""
    closed_above: Any = math.inf
    """The rate is zero, or underflows, at every higher cost. Such levels can be left out."""
    least_kT: Any = None
    """The lowest of its temperatures, if it has several."""
    smearing: Any = 0.0
    """By how much kT would have to rise to hide a level's width as well as this law does."""


@dataclass(frozen=True)
class Law:
    """The rate of a transition is its weight, times its reservoir's strength, times `rate`."""

    name: str
    kind: ReservoirKind
    terms: Callable[[Reservoir], Terms | None]
    """None if the law has nothing to do with this reservoir."""
    rate: Callable[..., float] | int
    """``rate(cost, settings)``: a plain function that numba can compile, allocating nothing."""
    extreme: Callable[..., float] | None = None
    """``extreme(low, high, side, settings)`` bounds the rate between two costs: from above for the
    side +1, and from below for −1. Leave it out only if the rate never rises with the cost."""
    tabulate: Callable[..., NDArray[np.float64]] | None = None
    """Turns the settings of one point into the array that `rate` gets, such as a table."""
    heat: Callable[..., float] | None = None
    """``heat(cost, settings)``: the mean heat that a hop releases into its electrode, which for a
    junction is the first node. Under detailed balance the default is all of −cost, or for a
    junction half of it. Otherwise heat is refused without this."""
    features: tuple[str, ...] = ("added_law",)
    """What it is, from `LAW_FEATURES`. That decides what it combines with, and which checks apply.
    The default is refused wherever a formula takes the usual law for granted."""

    def bits(self, terms: Terms) -> Any:
        """Its features for one reservoir, as in `feature_bits`."""
        if self.heat or terms.balanced is True:
            return self._bits
        return self._bits | feature_bits("unknown_heat") * np.logical_not(terms.balanced)

    @functools.cached_property
    def _bits(self) -> int:
        """Only the usual laws, which the solvers compile in, may have no feature."""
        is_usual = isinstance(self.rate, int)
        return feature_bits(*self.features or ["added_law"] * (not is_usual))

    @functools.cached_property
    def addresses(self) -> tuple[int, int, int]:
        rate = self.rate if isinstance(self.rate, int) else address_of(self.rate, 1)
        extreme = address_of(self.extreme, 3) if self.extreme else 0
        return rate, extreme, address_of(self.heat, 1) if self.heat else 0
