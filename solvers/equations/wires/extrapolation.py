"""From the results on several grids to those at a step of zero, with their errors."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from solvers.equations.wires.measures import Quantity
from solvers.equations.wires.motion import Motion
from solvers.linear.types import Floats

Levels: TypeAlias = tuple[int, ...]
"""A grid: for each of `Motion.refinements`, how often its step has been halved."""

_CAUTION = 3.5  # Two wires stop at coarser steps than one, where the series is less regular.
_SLOWEST = 0.9  # The ratio of two changes that is assumed where they fall even less.
_FIRM = 10  # A value this many times its error has a logarithm.


def changed(levels: Levels, index: int, level: int) -> Levels:
    return (*levels[:index], level, *levels[index + 1 :])


class Cross(NamedTuple):
    """The grids in use. Each step is refined to its `top` level while the other stays at `base`.

    The two steps' errors nearly add, so no grid needs to be fine for both wires at once.
    """

    base: Levels
    top: Levels

    def tip(self, index: int) -> Levels:
        return changed(self.base, index, self.top[index])

    def refined(self, part: int) -> "Cross":
        """With a smaller error from one step or, after those, from the two together."""
        if part < len(self.top):
            return self._replace(top=changed(self.top, part, self.top[part] + 1))
        index = min(range(part), key=lambda i: (self.base[i], -self.top[i]))
        base = changed(self.base, index, self.base[index] + 1)
        return Cross(base, tuple(map(max, base, self.top)))


class Estimate(NamedTuple):
    value: Floats
    error: Floats
    scale: Floats
    """The size against which the error counts."""
    parts: Floats
    """[part, ...] What each part of `Cross.refined` adds to the error."""


def extrapolate(
    value_at: Callable[[Levels], Floats],
    cross: Cross,
    is_resolved: Sequence[bool],
    may_peak: bool = False,
    masked: Sequence[float] = (0, 0),
) -> tuple[Floats, Floats]:
    """The value at a step of zero, and [part, ...] its errors (Richardson).

    The terms in the step and its square are both removed. The error is what removing the first
    alone changed in the last halving, which for a smooth series is far more than is left.

    A value that `may_peak`, in time or frequency, can be smeared by the false noise. Its changes
    then fall slowly or even grow, so the sum of those that are still to come is added.

    `masked` is, for each step, the ratio of `false_noise.masked_noise` on its finest grid.
    """
    centre = value_at(cross.base)
    value, errors = centre.copy(), []
    for index, top in enumerate(cross.top):
        levels = range(top, max(top - 4, -1), -1)
        series = np.array([value_at(changed(cross.base, index, level)) for level in levels])
        change = series[:-1] - series[1:]
        bend = 2 * change[:-1] - change[1:]
        value += (series[0] - centre) + change[0] + bend[0] / 3
        # The halving before guards against a bend that vanishes by accident.
        error = np.maximum(np.abs(bend[0]), np.abs(bend[-1]) / 8)
        if not is_resolved[index] or len(bend) == 1:  # Then nothing says that the series is smooth.
            error = error + np.maximum(np.abs(change[0]), np.abs(change[1]) / 2)
        error = error + 2 * masked[index] * np.maximum(np.abs(change[0]), np.abs(change[1]) / 2)
        if may_peak:
            last, before = np.abs(change[:2])
            ratio = last / np.maximum(before, last / _SLOWEST + 1e-300)
            error = error + last * np.maximum(ratio / (1 - ratio) - 1.5, 0)
        errors.append(error)
    if len(cross.top) == 2:

        def mixed(a: int, b: int) -> Floats:
            """The term in the product of the two steps."""
            fine, coarse = (value_at((a, k)) - value_at((a - 1, k)) for k in (b, b - 1))
            return fine - coarse

        last, before = mixed(*cross.base), mixed(*(level - 1 for level in cross.base))
        value += last
        errors.append(np.abs(last) + np.abs(last - before / 4))
        errors = [_CAUTION * error for error in errors]
    return value, np.reshape(errors, (len(errors), *value.shape))


def extrapolate_flux(
    quantity_at: Callable[[Levels], Quantity],
    cross: Cross,
    is_resolved: Sequence[bool],
    masked: Sequence[float],
) -> tuple[Floats, Floats]:
    """False noise changes a rare current by a factor, so it is the logarithm that is smooth."""
    sign = np.sign(quantity_at(cross.base).value)
    is_firm = sign != 0

    def plain(levels: Levels) -> Floats:
        value, _, error, _ = quantity_at(levels)
        is_firm[~(value * sign > _FIRM * error)] = False
        return value

    value, parts = extrapolate(plain, cross, is_resolved, masked=masked)
    exponent, shares = extrapolate(
        lambda levels: np.log(np.where(is_firm, sign * plain(levels), 1)),
        cross,
        is_resolved,
        masked=masked,
    )
    size, total = np.exp(np.minimum(exponent, 600)), shares.sum(axis=0)
    growth = np.expm1(np.minimum(total, 50)) / np.where(total > 0, total, 1)
    return np.where(is_firm, sign * size, value), np.where(is_firm, size * shares * growth, parts)


def conserving(motion: Motion, current: Estimate, voltage: Estimate) -> tuple[Estimate, Estimate]:
    """Make Kirchhoff's law hold at every site and wire, by giving up the least certain values.

    That also rescues a small current among hops to and fro, from a quieter contact in series.
    """
    model, contacts = motion.model, len(current.value)
    sites = np.arange(len(model.sites))[:, None]
    into_sites = ((model.device == sites) * 1 - (model.electrode == sites)) * model.conducts
    # Each row times (currents, voltages, 1) is zero.
    laws = np.vstack(
        [
            np.hstack([into_sites, np.zeros((len(sites), len(model.wires) + 1))]),
            np.column_stack([motion.delivered.T, -motion.conductance, motion.feed])[motion.moving],
        ]
    )
    value, error, scale, parts = (
        np.concatenate(pair, axis=-1) for pair in zip(current, voltage, strict=True)
    )
    derived: dict[int, int] = {}
    for _ in laws:
        weight = np.abs(laws[:, :-1]) * (error + 1e-300)
        weight[list(derived)] = 0
        if not weight.any():
            break
        row, column = np.unravel_index(weight.argmax(), weight.shape)
        laws[row] /= laws[row, column]
        removed = np.outer(laws[:, column], laws[row])
        removed[row] = 0
        laws = np.where(np.abs(laws - removed) > 1e-13 * np.abs(removed), laws - removed, 0)
        derived[int(row)] = int(column)
    for row, column in derived.items():
        others = -laws[row, :-1]
        others[column] = 0
        terms = np.append(others * value, -laws[row, -1])
        value[column], parts[:, column] = terms.sum() + 0.0, parts @ np.abs(others)
        error[column] = error @ np.abs(others) + 1e-15 * np.abs(terms).sum()
    return (
        Estimate(*(x[..., :contacts] for x in (value, error, scale, parts))),
        Estimate(*(x[..., contacts:] for x in (value, error, scale, parts))),
    )
