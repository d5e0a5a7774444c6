"""How much current would cotunnel where that is switched off, to within a factor of about three.

The estimate starts from each site's ground state at the mean charges and voltages. It adds the
amplitudes of the virtual states that lie outside the bias window, in the manner of Averin and
Nazarov. A molecule counts only its elastic paths.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import exprel

from fcblock.model.model import Model
from fcblock.model.numbers import Floats
from fcblock.model.structure import ISLAND

_MARGIN = 3.0  # In kT. Temperature rounds off the pole of a state that is nearer than this.
_MAX_SITES = 64  # A larger circuit is a network of like parts, and its first and last must do.


class LargestCotunneling(NamedTuple):
    """The largest of a circuit."""

    current: float
    conductance: float
    site: int
    is_chain: bool = False
    """Whether it passes several islands at once, which no keyword adds."""


def estimable(model: Model) -> NDArray[np.bool_]:
    """[site] Whether all its contacts are normal metals and its levels are sharp."""
    unusual = model.numbers.law_features[0] != 0
    touched = np.concatenate([model.electrode[unusual], model.device[unusual]])
    return ~np.isin(np.arange(len(model.sites)), touched)


def estimate_cotunneling(model: Model, electrons: Floats, terminals: Floats) -> LargestCotunneling:
    """From the mean `electrons` [site] and voltages [terminal]."""
    network, charges = model.electrostatics, np.floor(electrons + 0.5)
    drops = network.drop_per_electron @ charges + network.drop_per_volt @ terminals
    drops += model.drop_offset
    sites = np.flatnonzero(estimable(model))
    if len(sites) > _MAX_SITES:
        sites = np.concatenate([sites[: _MAX_SITES // 2], sites[-_MAX_SITES // 2 :]])
    found = []
    for site in sites[~model.cotunnels[sites]].tolist():
        current, conductance = _across(model, site, int(charges[site]), drops)
        # Without a bias, such hops only let the site settle.
        found.append(
            LargestCotunneling(
                min(current, conductance * _bias(model, site, terminals)), conductance, site
            )
        )
    found += _chains(model, sites, terminals)
    return max(found, default=LargestCotunneling(0.0, 0.0, 0))


def _bias(model: Model, site: int, terminals: Floats) -> float:
    voltages = terminals[model.groups[len(model.sites) :] == model.groups[site]]
    return float(np.ptp(voltages)) if voltages.size else 0.0


def _across(model: Model, site: int, charge: int, drops: Floats) -> tuple[float, float]:
    """The current and the conductance between the pair of contacts that passes the most."""
    is_island = model.site_spectrum[site] == ISLAND
    own = np.flatnonzero(
        model.contacts_of(site) & model.conducts & (model.is_junction == is_island)
    )
    leaving = np.where(model.device[own] == site, 1, -1)
    mutual = model.electrostatics.interaction[own].toarray()[:, own] * np.outer(leaving, leaving)
    entering_cost, leaving_cost = (
        mutual.diagonal() / 2 + s * leaving * drops[own] for s in (1, -1)
    )
    temperatures = model.numbers.law_values("kT")[0, own]
    best = 0.0, 0.0
    for pair in itertools.combinations(range(len(own)), 2):
        kT, rates, total = float(temperatures[list(pair)].max()), [], 0.0
        for a, b in (pair, pair[::-1]):
            total = entering_cost[a] + leaving_cost[b] - mutual[a, b]
            costs, weights = np.array([entering_cost[a], leaving_cost[b]]), np.ones(2)
            if not is_island:
                ports = own[[a, b]] - model.first_contact[site]
                costs, weights = _virtual_states(model, site, charge, ports, costs)
            is_virtual = np.minimum(costs, costs - total) > 0
            before, after = (
                np.maximum(x[is_virtual], _MARGIN * kT) for x in (costs, costs - total)
            )
            amplitude = (weights[is_virtual] / np.sqrt(before * after)).sum()
            room = (total**2 + (2 * math.pi * kT) ** 2) / 6 if is_island else 1.0
            ohmic = kT / exprel(total / kT) if kT else max(-total, 0.0)
            rates.append(room * ohmic * amplitude**2)
        scale = model.numbers.hbar[0] * model.strength[own[list(pair)]].prod() / (2 * math.pi)
        window = max(abs(total), 2 * kT) or math.inf
        best = max(best, (scale * abs(rates[0] - rates[1]), scale * sum(rates) / window))
    return best


def _virtual_states(
    model: Model, site: int, charge: int, ports: NDArray[np.int64], costs: Floats
) -> tuple[Floats, Floats]:
    """[level] The cost of reaching it, and the product of the amplitudes there and back."""
    spectrum, (way_in, way_out) = model.spectrum_of(site), ports
    ground, hops = int(np.searchsorted(spectrum.electrons, charge)), spectrum.tunneling
    gains = spectrum.electrons > charge
    weights = np.where(
        gains,
        hops[way_in, ground] * hops[way_out, :, ground],
        hops[way_out, ground] * hops[way_in, :, ground],
    )
    return spectrum.energy - spectrum.energy[ground] + np.where(gains, *costs), np.sqrt(weights)


def _chains(model: Model, sites: NDArray[np.int64], terminals: Floats) -> list[LargestCotunneling]:
    """Each island of a blocked chain passes a share (ħG/12π)(V² + (2πkT)²)/E_C² of the current."""
    groups, found = model.groups, []
    for group in np.unique(groups[sites]):
        members = np.flatnonzero(groups[: len(model.sites)] == group)
        if len(members) < 2 or (model.site_spectrum[members] != ISLAND).any():
            continue
        bias = _bias(model, members[0], terminals)
        own = model.strength[(groups[model.device] == group) & model.conducts]
        typical = math.exp(np.log(own).mean())
        charging = 0.5 / model.numbers.networks.capacitance.diagonal()[members]
        room = (bias / len(members)) ** 2 + (2 * math.pi * model.kT) ** 2
        shares = (
            model.numbers.hbar[0] * typical / (12 * math.pi) * np.minimum(room / charging**2, 1)
        )
        conductance = typical * float(shares.prod())
        found.append(
            LargestCotunneling(conductance * bias, conductance, int(members[0]), is_chain=True)
        )
    return found
