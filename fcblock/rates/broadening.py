"""Lifetime broadening: Fermi's function convolved with a Lorentzian.

Its tails fall as 1/cost, so it does not obey detailed balance, and a hop has no mean energy.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.rates.digamma import lorentzian_fermi
from fcblock.rates.interface import Law, Reservoir, Terms

_REMOTE = 1000.0  # From here on, two terms of the tail are good to 1e-12.


def _rate(cost: float, settings: NDArray[np.float64]) -> float:
    kT, half_width = settings[0], settings[1]
    if abs(cost) < _REMOTE * (math.pi * kT + half_width):
        return lorentzian_fermi(cost, kT, half_width)
    bend = ((math.pi * kT) ** 2 - half_width**2) / (3 * cost * cost)
    return (cost < 0) + half_width / (math.pi * cost) * (1 + bend)


def smearing_of(site: Any) -> Any:
    """A level's true width is about a quarter of its fastest decay, and up to kT/5 goes unseen."""
    return 20 * site.broadening


def _terms(reservoir: Reservoir) -> Terms:
    site, kT = reservoir.device, reservoir.kT_of(reservoir.electrode)
    applies = (site.broadening > 0) & (site.reorganization == 0)
    return Terms(
        kT, (kT, site.broadening / 2), applies, open_below=math.inf, smearing=smearing_of(site)
    )


CONTACT = Law("broadening", "contact", _terms, _rate, features=("broadening",))
