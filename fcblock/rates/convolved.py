"""The laws in which two sides share the cost of a hop: Marcus theory, and unusual junctions.

    molecule:   rate = ∫ P(E) f(cost + E) dE, with a Gaussian P of mean λ and variance 2λkT
    junction:   rate = ∫ N_a(E) N_b(E − cost) f_a(E) [1 − f_b(E − cost)] dE

Each is integrated once for each choice of its settings, into a table.
"""

import dataclasses
import itertools
import math
from typing import Any

import numpy as np

from fcblock.errors import InputError
from fcblock.memo import remembered
from fcblock.rates import tables
from fcblock.rates.broadening import smearing_of
from fcblock.rates.interface import Law, Reservoir, Terms
from fcblock.rates.laws import UNDERFLOW
from fcblock.rates.quadrature import BROADENED, GAUSSIAN, METAL, Side, convolve
from fcblock.rates.superconductor import gap_of


@remembered
def _marcus_table(kT: float, bath_kT: float, reorganization: float, width: float) -> tables.Floats:
    spread = math.sqrt(2 * reorganization * bath_kT)
    electrode = Side(BROADENED if width else METAL, kT, 0.0, width)
    environment = Side(GAUSSIAN, bath_kT, -reorganization, spread)
    return tables.tabulate(
        lambda costs: convolve(costs, electrode, environment),
        [(-reorganization, spread + kT + width)],
        math.inf if width else UNDERFLOW * max(kT, bath_kT),
        kT * (kT == bath_kT and not width),
    )


def _marcus_terms(reservoir: Reservoir, is_broad: bool) -> Terms | None:
    site, kT = reservoir.device, reservoir.kT_of(reservoir.electrode)
    applies = (site.reorganization > 0) & ((site.broadening > 0) == is_broad)
    if applies is False:
        return None
    settings = kT, reservoir.kT, site.reorganization, site.broadening / 2
    terms = _between(kT, reservoir.kT, settings, applies, -site.reorganization)
    spread = (2 * site.reorganization * reservoir.kT) ** 0.5
    terms = terms._replace(smearing=spread + smearing_of(site))
    return terms._replace(balanced=False, closed_above=math.inf) if is_broad else terms


def _between(kT: Any, other_kT: Any, settings: tuple, applies: Any, open_below: Any) -> Terms:
    least, most = np.minimum(kT, other_kT), np.maximum(kT, other_kT)
    return Terms(most, settings, applies, least == most, open_below, UNDERFLOW * most, least)


@remembered
def _junction_table(*settings: float) -> tables.Floats:
    first, second = Side(METAL, *settings[:3]), Side(METAL, *settings[3:])
    bends = [
        [(0.0, side.kT), *[(sign * side.centre, side.width) for sign in (-1, 1) if side.centre]]
        for side in (first, second)
    ]
    return tables.tabulate(
        lambda costs: convolve(costs, first, second),
        [(a + b, v + w) for (a, v), (b, w) in itertools.product(*bends)],
        UNDERFLOW * max(first.kT, second.kT),
        first.kT * (first.kT == second.kT),
    )


def _junction_terms(reservoir: Reservoir, superconductors: int) -> Terms | None:
    ends = reservoir.electrode, reservoir.device
    kT, other_kT = (reservoir.kT_of(node) for node in ends)
    (gap, width), (other_gap, other_width) = map(gap_of, ends)
    applies: Any = (gap > 0) & (other_gap > 0)
    if superconductors == 0:
        applies = (gap == 0) & (other_gap == 0) & (kT != other_kT)
    elif superconductors == 1:
        applies = (gap > 0) ^ (other_gap > 0)
    elif applies is not False and np.any(applies & (width + other_width == 0)):
        raise InputError(
            f"junction {reservoir.name!r}: between two superconductors with sharp gaps the rate "
            "diverges. Give one of them dynes above zero, such as 1e-4."
        )
    if applies is False:
        return None
    settings = kT, gap, width, other_kT, other_gap, other_width
    return _between(kT, other_kT, settings, applies, -gap - other_gap)


MARCUS = Law(
    "reorganization",
    "contact",
    lambda reservoir: _marcus_terms(reservoir, is_broad=False),
    tables.rate,
    tabulate=_marcus_table,
    heat=tables.heat,
    features=("reorganization",),
)
BROAD_MARCUS = Law(
    "reorganization and broadening",
    "contact",
    lambda reservoir: _marcus_terms(reservoir, is_broad=True),
    tables.rate,
    tabulate=_marcus_table,
    features=("reorganization", "broadening"),
)
TWO_TEMPERATURES = Law(
    "a junction between two temperatures",
    "junction",
    lambda reservoir: _junction_terms(reservoir, 0),
    tables.rate,
    None,  # The normal side's f only falls, and so does any convolution with it.
    _junction_table,
    tables.heat,
    features=("temperatures",),
)
ONE_SUPERCONDUCTOR = dataclasses.replace(
    TWO_TEMPERATURES,
    name="a junction with a gap",
    terms=lambda reservoir: _junction_terms(reservoir, 1),
    features=("gap",),
)
TWO_SUPERCONDUCTORS = dataclasses.replace(
    ONE_SUPERCONDUCTOR,
    name="a junction between superconductors",
    terms=lambda reservoir: _junction_terms(reservoir, 2),
    extreme=tables.extreme,
)
