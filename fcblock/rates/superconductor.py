"""A molecule's contact to a superconductor: rate = N(cost) f(cost), for quasiparticles."""

import dataclasses
import math

import numpy as np
from numpy.typing import NDArray

from fcblock.jit import inline
from fcblock.rates.interface import Law, Reservoir, Terms
from fcblock.rates.laws import UNDERFLOW, fermi

_ROUNDING = 1e-12  # A hop and its reverse must agree on whether they are at a sharp edge.


@inline
def density_of_states(beyond: float, gap: float, width: float) -> float:
    """|Re z/√(z² − Δ²)| with z = |E| + i·width, at |E| = Δ + `beyond`.

    Without a width it diverges just outside the gap. The edge itself counts as inside.
    """
    energy = max(gap + beyond, 0.0)
    real = beyond * (energy + gap) - width * width
    if width == 0:
        return energy / math.sqrt(real) if real > 0 else 0.0
    imaginary = 2 * energy * width
    size = math.sqrt(real * real + imaginary * imaginary)
    larger = math.sqrt((size + abs(real)) / 2)
    smaller = imaginary / (2 * larger)
    root = (larger, smaller) if real >= 0 else (smaller, larger)
    return (energy * root[0] + width * root[1]) / size


def _rate(cost: float, settings: NDArray[np.float64]) -> float:
    kT, gap, width = settings[0], settings[1], settings[2]
    occupation, beyond = fermi(cost, kT), abs(cost) - gap
    if not occupation or (width == 0 and beyond < _ROUNDING * gap):
        return 0.0
    return occupation * density_of_states(beyond, gap, width)


def _extreme(low: float, high: float, side: float, settings: NDArray[np.float64]) -> float:
    """N rises with |E| up to one peak, and then falls."""
    kT, gap, width = settings[0], settings[1], settings[2]
    nearest, farthest = max(low, -high, 0.0) - gap, max(-low, high) - gap
    if width == 0 and nearest < _ROUNDING * gap:
        return math.inf if side > 0 and farthest > 0 else 0.0
    if side < 0:
        ends = density_of_states(nearest, gap, width), density_of_states(farthest, gap, width)
        return min(ends) * fermi(high, kT)
    peak = (width + math.sqrt(4 * width * width + 3 * gap * gap)) / math.sqrt(3) - gap
    return density_of_states(min(max(peak, nearest), farthest), gap, width) * fermi(low, kT)


def gap_of(node: object) -> tuple[float, float]:
    """A node's Δ and dynes·Δ. Only a source can have them."""
    gap = getattr(node, "gap", 0.0)
    return gap, gap * getattr(node, "dynes", 0.0)


def _terms(reservoir: Reservoir, is_sharp: bool) -> Terms | None:
    gap, width = gap_of(reservoir.electrode)
    applies = (gap > 0) & ((width == 0) == is_sharp)
    if applies is False:
        return None
    kT = reservoir.kT_of(reservoir.electrode)
    return Terms(kT, (kT, gap, width), applies, True, -gap * is_sharp, UNDERFLOW * kT)


CONTACT = Law(
    "a superconductor's gap",
    "contact",
    lambda reservoir: _terms(reservoir, is_sharp=False),
    _rate,
    _extreme,
    features=("gap",),
)
SHARP_CONTACT = dataclasses.replace(
    CONTACT, terms=lambda reservoir: _terms(reservoir, is_sharp=True), features=("gap", "sharp_gap")
)
