"""Widen the standard errors for events that the survey expects but the sample may have missed.

A sample's own spread says nothing about an event that it never met. Three kinds can be foreseen:
rare moves that change the prospects greatly, bursts that must begin before a kick's excursion has
ended, and currents that flow, or are set off, only because a wire is displaced. No mean is changed.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from solvers.execution.executors import Progress
from solvers.linear.growth import OUTSIDE
from solvers.linear.gth_dense import Reduction
from solvers.linear.network import Network
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats, Integers
from solvers.rare.resting import RestingStates, gauged
from solvers.rare.state_search import ROUNDING, Survey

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
        """[column] From the greatest jumps, as many as the sample should hold FEW of in all.

        `weight` is the flux that one excursion stands for.
        """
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


class MissedEvents:
    """What the survey expects of rare events, against which a sample's size is judged."""

    def __init__(
        self, resting: RestingStates, survey: Survey, contacts: Integers, report: Progress
    ) -> None:
        space = resting.space
        self._space, self._survey, self._report = space, survey, report
        network = survey.network
        origin, end, kind, rate = network.moves
        counts = gauged(space.counts[kind], survey.gauge, origin, end)
        flux = survey.probability[origin] * rate
        self._current = abs(flux @ counts)
        gains = network.per_time(counts)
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
        self._undisplaced: dict[float, Floats] = {}
        """For each lifetime, the [state] weights with the wires at rest."""
        # [stratum, contact] Roughly how many electrons a kick sets off on average, and per burst
        self._electrons, sizes = self._per_kick(contacts)[:, resting.kind]
        self._kick_burst = np.maximum(sizes, self._burst)
        if resting.is_kick.any():
            noise = network.per_time(jumps**2)
            interrupted = self._interrupted(network, space.settling.max(), survey.is_resting)
            ahead = interrupted.prospects(np.insert(noise, 0, 0, axis=0))[1:] / self._burst
            end = resting.exit_target
            known = (end != OUTSIDE) & resting.is_kick[resting.stratum]
            shares = (resting.exits["rate"] / resting.rate[resting.stratum])[known, np.newaxis]
            np.add.at(self._electrons, resting.stratum[known], shares * ahead[end[known]])

    def error(self, flux: Floats, count: Floats, current: Floats) -> Floats:
        """[contact] From each stratum's flux and number of excursions, and the currents found."""
        weight = flux / count
        jumps = self._jumps.error(self._plain_weight(weight))
        # If the sample should hold less than one burst after a kick, all of their current is
        # uncertain. Then it is that of one burst, and less once more than FEW should have come.
        bursts = count[:, np.newaxis] * self._electrons / self._kick_burst
        share = np.minimum(bursts, FEW / np.maximum(bursts, FEW))
        kicks = np.hypot.reduce(weight[:, np.newaxis] * self._kick_burst * share, axis=0, initial=0)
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
        """[stratum, contact] The predicted mean square score.

        It is zero for kicks that set off a current below `least` [contact].
        """
        squares = (
            self._electrons * self._kick_burst * (flux[:, np.newaxis] * self._electrons > least)
        )
        plain = flux[~self._is_kick].sum() or np.inf
        squares[~self._is_kick] = (self._jumps.flux * self._jumps.size**2).sum(axis=0) / plain
        return squares

    def _per_kick(self, contacts: Integers) -> Floats:
        """[2, kind, contact] Electrons that pass only because of the kick, and a burst's size."""
        space, survey = self._space, self._survey
        extra = np.zeros((2, *space.counts.shape))
        kinds = np.flatnonzero(space.is_kick)
        origin, _, kind, rate = survey.listing.moves
        kind_flux = sum_by(kind, survey.probability[origin] * rate.clip(0), len(space.counts))
        floor = _NEGLIGIBLE * self._current[contacts].min(initial=np.inf)
        kicks, group = np.unique(space.kicks[kinds], axis=0, return_inverse=True)
        for index in range(len(kicks)):
            alike = kinds[group.ravel() == index]
            extra[:, alike] = self._pile_up(alike, float(kind_flux[alike].sum()), floor)[:, None]
        return extra

    def _pile_up(self, alike: Integers, flux: float, floor: float) -> Floats:
        """[2, contact] `_per_kick` for the kinds `alike`, whose kicks may add up."""
        kick, lifetime = self._space.kicks[alike[0]], float(self._space.kick_lifetimes[alike[0]])
        (total, squares), before, chance = np.zeros((2, len(self._current))), self._current, 1.0
        moves = self._survey.listing.moves
        fastest = sum_by(moves.origin, abs(moves.weight), 1).max()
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

    def _interrupted(self, network: Network, time: float, where: ArrayLike = True) -> Reduction:
        """The network plus a state 0 that resets it, reached after a mean `time` spent `where`."""
        rates = np.pad(network.dense(network.moves.weight), (1, 0))
        rates[1:, 0], rates[0, 1:] = np.divide(where, time), self._survey.probability
        return Reduction(rates)

    def _set_off(self, offset: Floats, lifetime: float) -> tuple[Floats, Floats, Floats]:
        """With the wires displaced by `offset`: [contact] |current| and burst size, [kind] flux.

        The currents include what the states reached, such as a filled trap, bring afterwards.
        """
        if lifetime not in self._undisplaced:
            self._undisplaced[lifetime] = self._displaced(0 * offset, lifetime)[1]
        calm = self._undisplaced[lifetime]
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
        space, survey = self._space, self._survey
        listing = space.moves(survey.states, offset).among(space.keys(survey.states))
        network = Network(len(survey.states), listing.inside(), space.counts)
        weight = self._interrupted(network, lifetime).weight[1:]
        weight /= weight.sum()
        origin, end, kind, rate = network.moves
        counts, flux = gauged(space.counts[kind], survey.gauge, origin, end), weight[origin] * rate
        current = np.maximum(abs(flux @ counts) - ROUNDING * (flux @ abs(counts)), 0)
        origin, _, kind, rate = listing.moves
        return current, weight, sum_by(kind, weight[origin] * rate.clip(0), len(space.counts))
