"""Choose the states of the master equation: each island's range and each molecule's levels."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.array_tools import as_slice
from fcblock.errors import InputError
from fcblock.memo import remembered
from fcblock.model.initial_state import MAX_ISLAND_ELECTRONS
from fcblock.model.numbers import Numbers, times
from fcblock.model.structure import ISLAND, Structure
from fcblock.units.values import as_dict
from solvers.equations.rates.build import check_size, level_channels
from solvers.linear.types import Floats, Integers


def read_initial(initial: Any) -> dict[str, Any] | None:
    return None if initial is None else as_dict(initial, "initial", "{'fc': 1}")


def check_least_size(model: Structure) -> None:
    """Refuse a circuit that has too many states even with the narrowest ranges."""
    check_size(model, np.where(model.site_spectrum == ISLAND, 3, 1).tolist())


def estimate_ranges(model: Structure, numbers: Numbers) -> tuple[Integers, Integers]:
    """[point, site] A first guess at each island's least and most electrons; 0 for molecules.

    The centre is where the islands would float if every contact were a resistor.
    """
    count, voltages = len(model.sites), numbers.voltages
    low, high = np.zeros((2, len(voltages), count), dtype=np.int64)
    islands = np.flatnonzero(model.site_spectrum == ISLAND)
    if not islands.size:
        return low, high
    strength = numbers.strength[:, : len(model.contacts)]
    relative = strength / np.maximum(strength.max(axis=1, keepdims=True), 1e-300)
    conductance = np.maximum(relative, 1e-5) * model.conducts
    nodes = np.eye(len(model.nodes))
    ends = nodes[model.electrode] - nodes[model.device]  # [contact, node]
    network = (ends.T[:count] * conductance[:, None]) @ ends
    leak = 1e-13 * np.eye(count)  # Gives a potential to sites that no current reaches.
    per_volt = -np.linalg.solve(network[:, :, :count] + leak, network[:, :, count:])
    floating = times(per_volt, voltages)
    capacitance = -np.linalg.inv(numbers.matrix("per_electron")[:, islands][:, :, islands])
    centre = times(capacitance, (numbers.potentials(low)[:, :count] - floating)[:, islands])
    if not np.abs(centre).max() <= MAX_ISLAND_ELECTRONS:
        name = model.sites[islands[np.abs(centre).max(axis=0).argmax()]]
        raise InputError(f"island {name!r} would hold over 1e9 electrons. Lower the voltages.")
    potential = np.concatenate([floating, voltages], axis=1)
    drops = np.abs(potential[:, model.electrode] - potential[:, model.device])
    # Thermal noise, and the shot noise of a drop beyond the Coulomb gap.
    touches = np.equal.outer(model.electrode, islands) | np.equal.outer(model.device, islands)
    own, kT = np.einsum("pii->pi", capacitance), numbers.temperatures(model.is_live)[1][:, None]
    drop = (drops[:, :, None] * (touches & model.conducts[:, None])).max(axis=1)
    reach = 1 + 7.5 * np.sqrt(kT * own + np.maximum(drop * own - 0.5, 0) / 2)
    low[:, islands], high[:, islands] = np.rint(centre - reach), np.rint(centre + reach)
    return low, high


def choose_values(
    model: Structure,
    numbers: Numbers,
    low: Integers,
    high: Integers,
    *,
    shift: Integers | None = None,
    keep: Mapping[int, Sequence[int]] | None = None,
) -> list[Integers]:
    """[site] Islands from `low` to `high`, and the levels that matter at these points.

    A level is left out only if, at any voltages between the given ones, no rate leads to it and it
    has a way downhill to the others. `keep` lists levels that must stay, by site.
    """
    is_island = model.site_spectrum == ISLAND
    check_size(model, np.where(is_island, high - low + 1, 1).tolist())
    values = [np.arange(a, b + 1) for a, b in zip(low, high, strict=True)]
    fewest, most = low.copy(), high.copy()
    for site in model.molecule_sites:
        electrons = model.spectra[model.site_spectrum[site]].electrons
        values[site] = np.arange(len(electrons))
        fewest[site], most[site] = electrons.min(), electrons.max()
    if not model.molecules:
        return values
    response, applied = numbers.matrix("drop_per_electron"), numbers.drops(shift)[:, :-1]
    ends = response * fewest, response * most
    least, greatest = np.zeros((2, applied.shape[1] + 1))
    least[:-1] = (applied + np.minimum(*ends).sum(axis=2)).min(axis=0)
    greatest[:-1] = (applied + np.maximum(*ends).sum(axis=2)).max(axis=0)
    gaps = _rough_gaps(numbers, max(-least.min(), greatest.max()))
    for site in model.molecule_sites:
        kept = (keep or {}).get(site, ())
        clear = None if len(kept) else _clear_levels(model, int(site), *gaps)
        if clear is None:
            values[site] = _live_levels(model, numbers, site, least, greatest, kept)
        else:
            values[site] = clear.copy()
    return values


def _rough_gaps(numbers: Numbers, largest_drop: float) -> list[float]:
    """Three gaps: hops below the first are sure, below the second possible, above the third not.

    They are rounded to powers of two on the safe side, so that nearby voltages give the same.
    """
    laws = numbers.laws.rows.take(numbers.law)
    slack = largest_drop + abs(numbers.matrix("interaction")).max() + 1e-6
    closed, sure = laws["closed_above"], laws["open_below"].min(initial=0) - slack
    lowest, highest = closed.min() - slack, closed.max(initial=0) + slack
    lowest = _power_above(min(lowest, 1e299)) / 2 if lowest > 0 else 0
    return [-_power_above(-sure), lowest, _power_above(highest)]


def _power_above(number: float) -> float:
    return 2.0 ** math.frexp(number)[1] if number < 1e300 else math.inf


@remembered
def _clear_levels(
    model: Structure, site: int, sure: float, lowest: float, highest: float
) -> Integers | None:
    """As `_live_levels`, if the `_rough_gaps` decide it, as they do unless it is very cold."""
    spectrum, (initial, channels) = model.spectrum_of(site), level_channels(model, site)
    if not lowest or spectrum.virtual is not None or np.isnan(channels["gap"]).any():
        return None
    is_live = model.is_live[model.reservoirs_of(site)][channels["port"]]

    def moves(gap: float) -> tuple[NDArray, NDArray]:
        is_open = is_live & (channels["gap"] <= gap)
        return initial[is_open], channels["final"][is_open]

    ground = np.arange(len(spectrum.energy)) == spectrum.energy.argmin()
    live = _closure(ground, *moves(highest))
    returns = _closure(ground, *moves(lowest)) & _closure(ground, *moves(lowest)[::-1])
    drains = _closure(live, *moves(sure)[::-1])
    return np.flatnonzero(live) if (returns == live).all() and drains.all() else None


def _live_levels(
    model: Structure,
    numbers: Numbers,
    site: int,
    least: Floats,
    greatest: Floats,
    keep: Sequence[int],
) -> Integers:
    initial, channels = level_channels(model, site)
    reservoir = model.reservoirs_of(site)
    contact = np.append(reservoir[:-1], -1)
    charging = np.einsum("pii->pi", numbers.matrix("interaction")) / 2
    cheapest, dearest = (np.append(x, 0)[contact] for x in (charging.min(0), charging.max(0)))
    closed_above = numbers.law_values("closed_above").max(axis=0)[reservoir] + 1e-9
    open_below = numbers.law_values("open_below").min(axis=0)[reservoir] - 1e-9
    # [port, direction + 1] The gaps up to which a channel may be open, and is sure to be.
    work = np.multiply.outer([least[contact], greatest[contact]], [-1, 0, 1])
    limits = (
        (closed_above - cheapest)[:, None] + work.max(0),
        (open_below - dearest)[:, None] + work.min(0),
    )
    is_live = model.is_live[reservoir]
    case = 3 * channels["port"].astype(np.intp) + channels["direction"] + 1
    index = model.site_spectrum[site]
    smallest = largest = channels["gap"].copy()
    if numbers.variants and (own := numbers.variants[index]):
        gaps = own.gap[as_slice(np.unique(numbers.variant[:, index]))]
        smallest, largest = gaps.min(axis=0), gaps.max(axis=0)
    may, must = (np.where(is_live[:, None], x, -np.inf).take(case) for x in limits)
    possible, certain, final = smallest <= may, largest < must, channels["final"].astype(np.intp)
    if model.spectrum_of(site).virtual is not None:
        second = channels["path"] >= 0
        possible[second] = (is_live[channels["port"]] & is_live[channels["port_out"]])[second]
        certain[second] = False

    ports = np.flatnonzero((model.device == site) & model.conducts)
    mean_drop = (least + greatest)[ports].mean() / 2 if ports.size else 0
    free_energy = numbers.energies(model, index)[0] + mean_drop * model.spectra[index].electrons
    live = np.zeros(len(free_energy), dtype=bool)
    live[[int(free_energy.argmin()), *keep]] = True
    while True:
        live = _closure(live, initial.compress(possible), final.compress(possible))
        draining = _closure(live, final.compress(certain), initial.compress(certain))
        stuck = np.flatnonzero(~draining)
        if not stuck.size:
            return np.flatnonzero(live)
        live[stuck[free_energy[stuck].argmin()]] = True


def _closure(members: NDArray[np.bool_], start: NDArray, end: NDArray) -> NDArray[np.bool_]:
    """The `members`, and all that the moves from `start` to `end` lead to from there."""
    members, count = members.copy(), -1
    while count < (count := int(np.count_nonzero(members))):
        members[end.compress(members.take(start))] = True
    return members
