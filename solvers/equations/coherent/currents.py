"""The stationary currents and their cumulants, and the least current that can be trusted."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.memo import remembered
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from solvers.equations.coherent.generator import Generator
from solvers.equations.coherent.stationary import Stationary
from solvers.equations.rates.counters import find_counters
from solvers.equations.rates.heat import excess_heat
from solvers.linear.perturbation import cumulant_series
from solvers.linear.types import Floats, Integers

MARGIN = 10
"""A current is resolved if it is this many times its error."""


class Currents(NamedTuple):
    """Each is [point, ...]."""

    current: Floats
    """[point, contact]"""
    activity: Floats
    """[point, contact]"""
    heat: Floats
    """[point, reservoir]"""
    rounding: Floats
    """[point, contact] A bound on the rounding error of the current."""
    is_idle: NDArray[np.bool_]
    """[point, contact] Whether nothing drives a current there, and none is found."""
    quietest_first: Integers
    """[point, rank] The contacts, by their own rounding errors."""


def measure(stationary: Stationary) -> Currents:
    generator, model = stationary.generator, stationary.layout.blocks.model
    leaving, entering, power = stationary.mean(generator.meters).swapaxes(0, 1)
    current, ammeters = stationary.mean(generator.ammeters), generator.ammeters.swapaxes(0, 1)
    rounding = np.column_stack([stationary.error(meter) for meter in ammeters])
    ranking = np.nan_to_num(rounding).argsort(axis=1)
    for order, rows in _alike(ranking):
        derived = _from_quiet_contacts(model, order)
        current[rows] = current[rows] @ derived.T + 0.0
        rounding[rows] = rounding[rows] @ np.abs(derived.T)
    rounding += stationary.leak[:, None]

    is_idle = np.ones(current.shape, dtype=bool)
    for part in _parts(model, generator.numbers):
        is_silent = np.abs(current[:, part.contacts]) <= MARGIN * rounding[:, part.contacts]
        is_driven = (part.bias + part.temperature_difference > 0) & (len(part.contacts) > 1)
        is_idle[:, part.contacts] = (~is_driven & is_silent.all(axis=1))[:, None]
    current[is_idle] = 0
    heat, contacts = 0.0 - power, len(model.contacts)
    heat[:, :contacts] += generator.parts.drops * current
    return Currents(current, (leaving + entering)[:, :contacts], heat, rounding, is_idle, ranking)


def uneven_heat(stationary: Stationary) -> Floats:
    """[point, contact] The heat that a junction's first node gets beyond half, as it is hotter."""
    layout, parts = stationary.layout, stationary.generator.parts
    model, found = layout.blocks.model, np.zeros(parts.drops.shape)
    for index, hop in enumerate(
        layout.blocks.hops if parts.numbers.laws.rows["heat"].any() else ()
    ):
        if hop.direction[0] and model.is_junction[contact := hop.reservoir[0]]:
            probability = np.einsum("paa->p", layout.block(stationary.state, hop.initial))
            rate = 2 * (parts.outer[index] * parts.inner[index])[:, 0, 0, 0].real
            cost = parts.energies(index)[:, 0, 0, 0] - hop.direction[0] * parts.drops[:, contact]
            excess = excess_heat(model, parts.numbers, hop.reservoir, cost[:, None])[:, 0]
            found[:, contact] += probability * rate * excess
    return found


def _alike(ranking: Integers) -> Iterator[tuple[tuple[int, ...], Integers]]:
    """Each distinct row, and the points that have it."""
    points: dict[tuple[int, ...], list[int]] = {}
    for point, order in enumerate(map(tuple, ranking.tolist())):
        points.setdefault(order, []).append(point)
    return ((order, np.array(rows)) for order, rows in points.items())


@remembered
def _from_quiet_contacts(model: Structure, quietest_first: tuple[int, ...]) -> Floats:
    """[contact, contact] Each current as a sum of the quietest ones, by Kirchhoff's law.

    Hops to and fro cancel at a strong contact, whose current is better had from the others'.
    """
    sites = np.arange(len(model.sites))[:, None]
    laws = ((model.electrode == sites) * 1.0 - (model.device == sites)) * model.conducts
    derived = np.eye(len(model.contacts))
    for contact in reversed(quietest_first):
        if laws[:, contact].any():
            law = laws[np.abs(laws[:, contact]).argmax()]
            law = law / law[contact]
            laws, derived = (x - np.outer(x[:, contact], law) for x in (laws, derived))
    return derived


class _Part(NamedTuple):
    """Nodes among which electrons can pass. Other parts act on them only through capacitors."""

    contacts: Integers
    levelling: Floats
    """[point, contact] The drops to add, so that all its sources seem to have one voltage."""
    bias: Floats
    temperature_difference: Floats
    kT: Floats
    """[point] The lowest."""


def _parts(model: Structure, numbers: Numbers) -> Iterator[_Part]:
    group, sites = model.groups[model.device], len(model.sites)
    for index in np.unique(group[model.conducts]):
        own = np.flatnonzero((group == index) & model.conducts)
        ends = np.array([model.electrode[own], model.device[own]]) - sites
        voltages = (
            numbers.voltages[:, ends[ends >= 0]] if (ends >= 0).any() else numbers.voltages[:, :1]
        )
        mean = voltages.mean(axis=1)[:, None, None]
        shift = np.where(ends >= 0, mean - numbers.voltages[:, np.maximum(ends, 0)], 0)
        baths = np.flatnonzero(model.groups[:sites] == index) + len(model.contacts)
        kT = numbers.law_values("kT")[:, np.append(own, baths[model.is_live[baths]])]
        spread = np.ptp(voltages, axis=1), np.ptp(kT, axis=1)
        yield _Part(own, shift[:, 0] - shift[:, 1], *spread, kT.min(axis=1))


def forbidden_current(stationary: Stationary) -> Floats:
    """[point, contact] The current that owes its energy to Lindblad's Lamb shift, to first order.

    The shift mixes a level with higher ones, which then decay as if they had their full energy.
    """
    layout, parts = stationary.layout, stationary.generator.parts
    change = np.zeros(stationary.state.shape)
    if parts.approach != ("lindblad", True):
        return np.zeros(parts.drops.shape)
    matrices = layout.matrices(stationary.state)
    for index, share in enumerate(parts.forbidden_shares()):
        shift = parts.shift[index] * np.maximum(share, share.swapaxes(1, 2))
        layout.add_both(change, index, -1j * shift @ matrices[index])
    response = stationary.solve(change, roughly=True)
    return np.abs(np.einsum("pce,pe->pc", stationary.generator.ammeters, response))


def spurious_current(stationary: Stationary, currents: Currents) -> Floats:
    """[point, contact] An estimate of the current that comes from the equation's flaws alone."""
    generator, start = stationary.generator, stationary.start
    blocks, numbers, approach = generator.layout.blocks, generator.numbers, generator.parts.approach
    if max(generator.layout.sizes) == 1:
        return np.zeros(currents.current.shape)
    if approach.name == "redfield":
        # It has some terms of second order in gamma but not the others. Lindblad's has neither.
        other = Stationary(Generator(blocks, numbers, approach._replace(name="lindblad")), start)
        found = measure(other)
        return np.abs(currents.current - found.current) + spurious_current(other, found)

    # Detailed balance does not hold exactly, which shows where the bias is below kT.
    spurious = forbidden_current(stationary)
    is_near, levelling = np.zeros(spurious.shape, dtype=bool), np.zeros(spurious.shape)
    law = np.tile(numbers.law, (len(spurious) // len(numbers.law), 1))
    for part in _parts(blocks.model, numbers):
        is_small = (part.bias + part.temperature_difference < part.kT) & (len(part.contacts) > 1)
        is_near[:, part.contacts], levelling[:, part.contacts] = is_small[:, None], part.levelling
    for is_junction in (False, True):  # Each kind of contact gets one temperature.
        own = np.flatnonzero((blocks.model.is_junction == is_junction) & blocks.model.conducts)
        law[:, own] = law[:, own[:1]]
    if (near := np.flatnonzero(is_near.any(axis=1))).size:
        unbiased = numbers._replace(level=numbers.level + levelling, law=law).take(near)
        found = measure(Stationary(Generator(blocks, unbiased, approach), start))
        offset = np.abs(found.current) * (np.abs(found.current) > found.rounding)
        spurious[near] = np.maximum(spurious[near], offset * is_near[near])
    return spurious


def cumulants(stationary: Stationary, currents: Currents, order: int) -> Floats:
    """[point, order, contact] Contacts in series pass the same charge, so the quietest counts."""
    found = np.zeros((len(currents.current), order, currents.current.shape[1]))
    series = functools.cache(lambda contact: _expand(stationary, contact, order))
    for ranking, rows in _alike(currents.quietest_first) if order > 1 else ():
        counters = find_counters(stationary.layout.blocks.model, ranking)
        if len(counters.contact):
            own = [series(contact)[rows] for contact in counters.contact.tolist()]
            found[rows] = counters.spread(np.stack(own, axis=1))
    found[:, 0] = currents.current
    found[:, ::2] *= ~currents.is_idle[:, None]
    return found + 0.0


def _expand(stationary: Stationary, contact: int, order: int) -> Floats:
    """[point, order]"""
    generator, trace = stationary.generator, stationary.layout.trace
    jumps = [
        (sign, functools.partial(generator.jumped, contact=contact, direction=sign))
        for sign in (1, -1)
    ]

    def solve(right: Floats, _: Floats) -> tuple[Floats, Floats]:
        return stationary.solve(-right), 0 * right

    return np.column_stack(cumulant_series(jumps, stationary.state, trace, solve, order)[0])
