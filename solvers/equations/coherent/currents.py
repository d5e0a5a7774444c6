"""The stationary currents and their cumulants, and the least current that can be trusted."""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from solvers.equations.coherent.generator import Generator
from solvers.equations.coherent.stationary import Stationary
from solvers.linear.perturbation import cumulant_series
from solvers.linear.types import Floats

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
    """A bound on the rounding error of the currents."""
    is_idle: NDArray[np.bool_]
    """Whether nothing drives a current, and none is found."""
    quietest: NDArray[np.int64]
    """The contact with the smallest rounding error."""


def measure(stationary: Stationary) -> Currents:
    generator, points = stationary.generator, stationary.points
    numbers, drops = generator.numbers, generator.parts.drops
    leaving, entering, power = stationary.mean(generator.meters).swapaxes(0, 1)
    current, ammeters = stationary.mean(generator.ammeters), generator.ammeters.swapaxes(0, 1)
    errors = np.column_stack([stationary.error(meter) for meter in ammeters])
    is_live = numbers.strength.max(axis=0) > 0
    ranking = np.where(is_live[:-1], np.nan_to_num(errors), np.nan).argsort(axis=1)
    # Hops to and fro cancel at a strong contact, whose current is better had from the others'.
    worst = ranking[:, max(is_live[:-1].sum() - 1, 0)]
    current[points, worst] = errors[points, worst] = 0
    current[points, worst] = 0.0 - current.sum(axis=1)
    rounding = errors.sum(axis=1) + stationary.leak

    is_idle = np.full(len(points), True)
    if is_live[:-1].sum() > 1:
        is_level = np.ptp(drops[:, :-1][:, is_live[:-1]], axis=1) == 0
        is_isothermal = np.ptp(numbers.law_values("kT")[:, is_live], axis=1) == 0
        is_idle = is_level & is_isothermal & (np.abs(current).max(axis=1) <= MARGIN * rounding)
    current[is_idle] = 0
    heat = 0.0 - power
    heat[:, :-1] += drops[:, :-1] * current
    activity = (leaving + entering)[:, :-1]
    return Currents(current, activity, heat, rounding, is_idle, ranking[:, 0])


def forbidden_current(stationary: Stationary) -> Floats:
    """[point] The current that owes its energy to Lindblad's Lamb shift, to first order.

    The shift mixes a level with higher ones, which then decay as if they had their full energy.
    """
    layout, parts = stationary.layout, stationary.generator.parts
    change = np.zeros(stationary.state.shape)
    if parts.approach != ("lindblad", True):
        return change[:, 0]
    matrices = layout.matrices(stationary.state)
    for index, share in enumerate(parts.forbidden_shares()):
        shift = parts.shift[index] * np.maximum(share, share.swapaxes(1, 2))
        layout.add_both(change, index, -1j * shift @ matrices[index])
    response = stationary.solve(change, roughly=True)
    return np.abs(np.einsum("pce,pe->pc", stationary.generator.ammeters, response)).max(axis=1)


def spurious_current(stationary: Stationary, currents: Currents, start: int | None) -> Floats:
    """[point] An estimate of the current that comes from the equation's flaws alone."""
    generator = stationary.generator
    blocks, numbers, approach = generator.layout.blocks, generator.numbers, generator.parts.approach
    if max(generator.layout.sizes) == 1:
        return np.zeros(generator.count)
    if approach.name == "redfield":
        # It has some terms of second order in gamma but not the others. Lindblad's has neither.
        other = Stationary(Generator(blocks, numbers, approach._replace(name="lindblad")), start)
        found = measure(other)
        difference = np.abs(currents.current - found.current).max(axis=1)
        return difference + spurious_current(other, found, start)

    # Detailed balance does not hold exactly, which shows where the bias is below kT.
    spurious, live = forbidden_current(stationary), (numbers.strength[:, :-1] > 0).any(axis=0)
    if live.sum() < 2:
        return spurious
    drops, kT = generator.parts.drops[:, :-1][:, live], numbers.law_values("kT")[:, :-1][:, live]
    near = np.flatnonzero(np.ptp(drops, axis=1) + np.ptp(kT, axis=1) < kT.min(axis=1))
    if near.size:
        part = numbers.take(near)
        level = part.level + drops[near].mean(axis=1, keepdims=True) - part.drops()[:, :-1]
        law = part.law.copy()
        law[:, :-1] = law[:, [live.argmax()]]
        found = measure(
            Stationary(Generator(blocks, part._replace(level=level, law=law), approach), start)
        )
        offset = np.abs(found.current).max(axis=1)
        spurious[near] = np.maximum(spurious[near], offset * (offset > found.rounding))
    return spurious


def cumulants(stationary: Stationary, currents: Currents, order: int) -> Floats:
    """[point, order, contact]"""
    found = np.zeros((len(currents.current), order, currents.current.shape[1]))
    live = np.flatnonzero((stationary.generator.numbers.strength[:, :-1] > 0).any(axis=0))
    if order > 1 and len(live) > 2:
        for contact in live.tolist():
            found[:, :, contact] = _expand(stationary, contact, order)
    elif order > 1 and len(live) == 2:  # They pass the same charge, so the quieter one counts it.
        for contact in np.intersect1d(live, currents.quietest).tolist():
            rows, own = currents.quietest == contact, _expand(stationary, contact, order)
            found[rows, :, contact] = own[rows]
            found[rows, :, live.sum() - contact] = own[rows] * (-1) ** np.arange(1, order + 1)
    found[:, 0] = currents.current
    return found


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
