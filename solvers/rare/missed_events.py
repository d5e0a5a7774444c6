"""Widen the standard errors for events that the survey expects but the sample may have missed.

A sample's own spread says nothing about an event that it never met. Three kinds can be foreseen:
rare moves that change the prospects greatly, bursts that must begin before a kick's excursion has
ended, and currents that flow, or are set off, only because a wire is displaced. No mean is changed.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from solvers.execution.executors import Progress
from solvers.linear.gth_dense import Reduction
from solvers.linear.types import Floats, Integers
from solvers.rare.resting import Resting
from solvers.rare.state_search import ROUNDING, Survey, positions
from solvers.trajectory.kernel.layout import NONE, Table

FEW = 3
"""What is expected no more often than this may well be absent from the sample."""

_GREATEST_OCTAVE, _OCTAVES = 1024, 1200
_MOST_KICKS = 8
_NEGLIGIBLE, _TINY = 1e-3, 1e-300
_NUDGE, _STEEPEST = 0.1, 100.0


class RareMoves:
    """A histogram of the moves' fluxes, by the size of the jump that they make in the prospects."""

    def __init__(self, flux: Floats, columns: Iterable[Floats], least: float) -> None:
        """`flux` and each column of sizes are [move]. Sizes up to `least` are left out."""
        table = np.reshape([_by_octave(flux, size, least) for size in columns], (-1, 2, _OCTAVES))
        is_used = table[:, 0].any(axis=0)
        self.flux: Floats = table[:, 0, is_used].T
        """[octave, column] The greatest jumps first."""
        self.size: Floats = table[:, 1, is_used].T
        """[octave, column] The root mean square."""

    def error(self, weight: float) -> Floats:
        """[column] The error from the moves expected only FEW times, at `weight` flux a sample."""
        above = np.cumsum(self.flux, axis=0) - self.flux
        few = np.clip(FEW * weight - above, 0, self.flux)
        spread = np.hypot.reduce(np.sqrt(weight) * np.sqrt(few) * self.size, axis=0, initial=0)
        return np.minimum(spread, (few * self.size).sum(axis=0))


def _by_octave(flux: Floats, size: Floats, least: float) -> tuple[Floats, Floats]:
    is_kept = (size > least) & np.isfinite(size)
    flux, (mantissa, exponent) = flux[is_kept], np.frexp(size[is_kept])
    row = np.minimum(_GREATEST_OCTAVE - exponent, _OCTAVES - 1)
    total, squares = (np.bincount(row, x, _OCTAVES) for x in (flux, flux * mantissa**2))
    mean = np.sqrt(squares / np.where(total > 0, total, 1))
    return total.astype(float), np.ldexp(mean, _GREATEST_OCTAVE - np.arange(_OCTAVES))


class Unseen:
    def __init__(
        self, resting: Resting, survey: Survey, contacts: Integers, report: Progress
    ) -> None:
        space = resting.space
        self._space, self._survey, self._report = space, survey, report
        moves, size = survey.moves, len(survey.states)
        inside = (survey.target != NONE) & (moves["rate"] > 0)
        moves, end = moves[inside], survey.target[inside]
        origin, counts = moves["origin"], self._gauged(moves, end)
        flux = survey.probability[origin] * moves["rate"]
        self._current = abs(flux @ counts)
        gains = np.zeros((size, counts.shape[1]))
        np.add.at(gains, origin, moves["rate"][:, np.newaxis] * counts)
        prospects = self._prospects = survey.reduction.prospects(gains - flux @ counts)
        jumps = abs(counts + prospects[end] - prospects[origin])
        # [contact] The Fano factor with the wires at rest
        self._burst = np.maximum(flux @ jumps**2 / (self._current + (self._current == 0)), 1)

        is_sampled = ~(survey.is_resting[origin] & survey.is_resting[end])
        self._jumps = RareMoves(flux[is_sampled], jumps[is_sampled].T, least=1)
        # In the order of the columns of electrons and vibrons
        stays = self._stays().T
        start, stop = origin[is_sampled], end[is_sampled]
        self._stay_jumps = RareMoves(
            flux[is_sampled], (abs(x[stop] - x[start]) for x in stays), least=0
        )

        self._is_kick = resting.is_kick
        self._calm: dict[float, Floats] = {}
        """For each lifetime, the [state] weights with the wires at rest."""
        # [stratum, contact] Roughly the mean electrons that follow a kick, and how many at a time
        self._stake, sizes = self._per_kick(contacts)[:, resting.kind]
        self._kick_burst = np.maximum(sizes, self._burst)
        if resting.is_kick.any():
            noise = np.zeros_like(gains)
            np.add.at(noise, origin, moves["rate"][:, np.newaxis] * jumps**2)
            interrupted = self._interrupted(moves, end, space.settling.max(), survey.is_resting)
            ahead = interrupted.prospects(np.insert(noise, 0, 0, axis=0))[1:] / self._burst
            end = positions(space.keys(survey.states), space.reached(resting.states, resting.exits))
            known = (end != NONE) & resting.is_kick[resting.stratum]
            shares = (resting.exits["rate"] / resting.rate[resting.stratum])[known, np.newaxis]
            np.add.at(self._stake, resting.stratum[known], shares * ahead[end[known]])

    def error(self, flux: Floats, count: Floats, current: Floats) -> Floats:
        """[contact] From each stratum's flux and number of excursions, and the currents found."""
        weight = flux / count
        jumps = self._jumps.error(self._plain_weight(weight))
        # What follows a kick is in doubt as a whole, or by one burst, or less once many have come.
        bursts = count[:, np.newaxis] * self._stake / self._kick_burst
        doubt = np.minimum(bursts, FEW / np.maximum(bursts, FEW))
        kicks = np.hypot.reduce(weight[:, np.newaxis] * self._kick_burst * doubt, axis=0, initial=0)
        # Moving wires cut bursts short. Scale the error down if the current is below the survey's.
        error = np.hypot(jumps, kicks)
        return error * np.divide(
            abs(current) + error,
            self._current,
            out=np.ones_like(error),
            where=abs(current) + error < self._current,
        )

    def occupation_error(self, flux: Floats, count: Floats) -> Floats:
        """[electrons and vibrons of each site] From long stays that the sample may have missed."""
        return self._stay_jumps.error(self._plain_weight(flux / count))

    def _plain_weight(self, weight: Floats) -> float:
        """The most flux that one excursion stands for, among the strata that move no wire."""
        return weight[~self._is_kick].max(initial=0)

    def _stays(self) -> Floats:
        """[state, electrons and vibrons of each site] The prospects of their integrals in time."""
        survey = self._survey
        table = np.hstack(list(self._space.occupations(survey.states)[:2]))
        excess = table - table[0]
        return survey.reduction.prospects(excess - survey.probability @ excess)

    def mean_squares(self, flux: Floats, least: Floats) -> Floats:
        """[stratum, contact] The predicted mean square score, 0 for kicks below `least` current."""
        squares = self._stake * self._kick_burst * (flux[:, np.newaxis] * self._stake > least)
        plain = flux[~self._is_kick].sum() or np.inf
        squares[~self._is_kick] = (self._jumps.flux * self._jumps.size**2).sum(axis=0) / plain
        return squares

    def _per_kick(self, contacts: Integers) -> Floats:
        """[2, kind, contact] Electrons that pass only because of the kick, and a burst's size."""
        space, survey = self._space, self._survey
        extra = np.zeros((2, *space.counts.shape))
        kinds = np.flatnonzero(space.is_kick)
        every = survey.probability[survey.moves["origin"]] * np.maximum(survey.moves["rate"], 0)
        kind_flux = np.bincount(survey.moves["kind"], every, len(space.counts))
        floor = _NEGLIGIBLE * self._current[contacts].min(initial=np.inf)
        kicks, group = np.unique(space.kicks[kinds], axis=0, return_inverse=True)
        for index in range(len(kicks)):
            alike = kinds[group.ravel() == index]
            extra[:, alike] = self._pile_up(alike, float(kind_flux[alike].sum()), floor)[:, None]
        return extra

    def _gauged(self, moves: Table, end: Integers) -> Floats:
        gauge = self._survey.gauge
        return self._space.counts[moves["kind"]] + gauge[end] - gauge[moves["origin"]]

    def _pile_up(self, alike: Integers, flux: float, floor: float) -> Floats:
        """[2, contact] `_per_kick` for the kinds `alike`, whose kicks may add up."""
        kick, lifetime = self._space.kicks[alike[0]], float(self._space.kick_lifetimes[alike[0]])
        (total, squares), before, chance = np.zeros((2, len(self._current))), self._current, 1.0
        moves = self._survey.moves
        fastest = np.bincount(moves["origin"], abs(moves["rate"]), 1).max()
        most = lifetime * fastest + abs(self._prospects).max(initial=0)
        for number in range(1, _MOST_KICKS + 1):
            if flux * chance * most <= floor:
                break
            current, size, kind_flux = self._set_off(number * kick, lifetime)
            stay = 1 / (1 / lifetime + kind_flux[self._space.kicks @ kick < 0].sum())
            is_more = current > (1 + _NEGLIGIBLE) * before
            if is_more.any():
                # A current that rises by e^b per kick needs each within a lifetime/b of now.
                nearby = self._set_off((number - _NUDGE) * kick, lifetime)[0]
                with np.errstate(divide="ignore", invalid="ignore"):
                    slope = np.clip((np.log(current) - np.log(nearby)) / _NUDGE, 1, _STEEPEST)
                more = np.where(is_more, chance * stay * (current - before) / slope**number, 0)
                total, squares = total + more, squares + more * size
            before = np.maximum(before, current)
            chance *= min(float(kind_flux[alike].sum() * stay), 1)
        return np.array([total, squares / np.where(total > 0, total, 1)])

    def _interrupted(
        self, moves: Table, end: Integers, time: float, where: ArrayLike = True
    ) -> Reduction:
        """The chain plus a state 0 that resets it, reached after a mean `time` spent `where`."""
        size = len(self._survey.states)
        own, extra = np.arange(1, size + 1), np.zeros(size, np.int64)
        return Reduction(
            size + 1,
            np.concatenate([moves["origin"] + 1, own, extra]),
            np.concatenate([end + 1, extra, own]),
            np.concatenate([moves["rate"], np.full(size, where) / time, self._survey.probability]),
        )

    def _set_off(self, offset: Floats, lifetime: float) -> tuple[Floats, Floats, Floats]:
        """With the wires displaced by `offset`: [contact] |current| and burst size, [kind] flux.

        The currents include what the states reached, such as a filled trap, bring afterwards.
        """
        if lifetime not in self._calm:
            self._calm[lifetime] = self._displaced(0 * offset, lifetime)[1]
        calm = self._calm[lifetime]
        during, weight, kind_flux = self._displaced(offset, lifetime)
        sizes, gained = abs(self._prospects), np.maximum(weight - calm, 0)
        after = abs((weight - calm) @ self._prospects) - ROUNDING * (weight @ sizes)
        current = during + np.maximum(after, 0) / lifetime
        parts = gained[:, np.newaxis] * sizes
        burst = (parts / np.maximum(parts.sum(axis=0), _TINY) * sizes).sum(axis=0)
        return current, burst * (1 - during / np.maximum(current, _TINY)), kind_flux

    def _displaced(self, offset: Floats, lifetime: float) -> tuple[Floats, Floats, Floats]:
        """The [contact] currents' sizes, [state] weights and [kind] fluxes, for one lifetime."""
        self._report(0.0)
        space, states = self._space, self._survey.states
        moves = space.moves(states, offset)
        moves = moves[moves["rate"] > 0]
        end = positions(space.keys(states), space.reached(states, moves))
        is_inside = end != NONE
        inside, end = moves[is_inside], end[is_inside]
        weight = self._interrupted(inside, end, lifetime).weight[1:]
        weight /= weight.sum()
        flux = weight[moves["origin"]] * moves["rate"]
        counts, within = self._gauged(inside, end), flux[is_inside]
        current = np.maximum(abs(within @ counts) - ROUNDING * (within @ abs(counts)), 0)
        return current, weight, np.bincount(moves["kind"], flux, len(space.counts)).astype(float)
