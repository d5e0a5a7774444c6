"""How much a trajectory's averages must scatter, according to the master equation.

Any sum along a trajectory is its mean, plus a boundary term φ(start) − φ(end), plus one surprise
u = count + φ[target] − φ[origin] per jump, where φ solves Poisson's equation on the chain. The
cumulants of the surprises give the error of an average, and say when it is normally distributed.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from fcblock.errors import SolverError
from fcblock.model.model import Model
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.formulation import stationary_point
from solvers.linear.types import Floats
from validation.significance import Scatter

MAX_STATES = 50_000
_NEGLIGIBLE = 1e-18
"""A share of the time, or of the jumps, that no simulation will meet."""
_ROUNDING = 1e-9
_SELDOM = 1e-3


class Fluctuation(NamedTuple):
    """Of one sum along a trajectory."""

    noise: float
    """Its variance per time."""
    renewal: float
    """The time in which it gains one independent event."""
    skew: float
    """The third cumulant over the second."""
    boundary: float
    """The standard deviation of φ."""
    memory: float
    """The time over which its increments are correlated, weighted towards the slowest."""
    size: float
    """Its growth per time if nothing cancelled."""

    def scatter(self, duration: float, runs: int) -> Scatter:
        """Of the mean over `runs` trajectories that last `duration` together."""
        spread, ends = math.sqrt(self.noise * duration), self.boundary * math.sqrt(runs)
        bound = (spread + 2 * ends) / duration + _ROUNDING * self.size + _NEGLIGIBLE / duration
        if not spread > 0:
            return Scatter(0.0, 0.0, 0.0, bound)
        events = duration / max(self.renewal, runs * self.boundary**2 / self.noise)
        return Scatter(spread / duration, self.skew / spread, events, bound)


class Fluctuations:
    """A circuit's stationary chain, reduced to the states that a trajectory could meet."""

    def __init__(self, model: Model, initial: Any, voltages: Floats | None = None) -> None:
        voltages = model.source_voltage.constant if voltages is None else voltages
        piece = stationary_point(model, voltages, SteadyRequest(initial=initial))
        chain, shift, probability = piece.chain, piece.shift[0], piece.solution.probability[0]
        origin, target, kind, _ = chain.transitions
        rate = chain.rates(piece.numbers, piece.shift)[0]
        leaving = np.bincount(origin, rate, chain.size)
        visits = probability * leaving
        self.jump_rate = float(visits.sum())
        """Jumps per time, those that baths cause included."""

        kept = np.flatnonzero((probability > _NEGLIGIBLE) | (visits > _NEGLIGIBLE * visits.sum()))
        if len(kept) > MAX_STATES:
            raise SolverError(
                f"A trajectory can meet {len(kept):,} states, and compare handles {MAX_STATES:,}. "
                "Compare a part of the circuit."
            )
        kept = kept[np.argsort(-visits[kept], kind="stable")]
        # The busiest state comes first. It anchors φ, and stands in for the states left out.
        number = np.zeros(chain.size, dtype=int)
        number[kept] = np.arange(len(kept))
        jumps = np.isin(origin, kept) & (rate > _NEGLIGIBLE * leaving[origin])
        self._clock = self.jump_rate or 1.0  # Time counts in jumps, so that no power overflows.
        self._origin, self._target = number[origin[jumps]], number[target[jumps]]
        self._rate, self._kind = rate[jumps] / self._clock, kind[jumps]
        self._probability = probability[kept]
        self._flux = self._probability[self._origin] * self._rate
        self._factorise()

        self.states = chain.states[kept] + shift
        """[state, site] A molecule's level, or an island's electrons."""
        self.electrons = chain.electrons[kept] + shift
        """[state, site]"""
        self.likeliest = self.states[self._probability.argmax()]
        self.counts = chain.kind_counts
        """[kind, contact]"""
        self.heat = -chain.costs(piece.numbers, piece.shift).T * np.abs(self.counts)
        """[kind, contact]"""

    def relaxation_time(self, contacts: Iterable[int]) -> float:
        """The longest memory of the hops through these contacts, and at least one wait."""
        hops = [self.of_jumps(np.abs(self.counts[:, contact])) for contact in contacts]
        busiest = max((found.size for found in hops), default=0.0)
        memories = [found.memory for found in hops if found.size > _SELDOM * busiest]
        return max([1 / self._clock, *memories])

    def _factorise(self) -> None:
        size, moves = len(self._probability), self._origin != self._target
        origin, target, rate = self._origin[moves], self._target[moves], self._rate[moves]
        self._leaving = np.bincount(origin, rate, size)
        # Branching ratios stay well scaled when the rates span many orders of magnitude.
        branching = sparse.csc_array((rate / self._leaving[origin], (origin, target)), (size, size))
        try:
            self._factors = splu((sparse.eye_array(size) - branching).tocsc()[1:, 1:])
        except RuntimeError:
            raise SolverError(
                "The circuit has groups of states between which a trajectory would never pass."
            ) from None

    def _potential(self, source: Floats) -> Floats:
        """φ of mean zero, with Σ rate · (φ[target] − φ[origin]) = mean(source) − source."""
        excess = source - self._probability @ source
        potential = np.append(0.0, self._factors.solve(excess[1:] / self._leaving[1:]))
        return potential - self._probability @ potential

    def _per_state(self, values: Floats) -> Floats:
        sums = np.bincount(self._origin, self._rate * values, len(self._probability))
        return np.asarray(sums, dtype=float)

    def _step(self, potential: Floats) -> Floats:
        return potential[self._target] - potential[self._origin]

    def of_jumps(self, counts: Floats) -> Fluctuation:
        """Of the sum of [kind] over the jumps."""
        counts = counts[self._kind]
        size = float(self._flux @ np.abs(counts)) * self._clock
        return self._describe(self._potential(self._per_state(counts)), counts, size)

    def of_states(self, values: Floats) -> Fluctuation:
        """Of the time integral of [state]."""
        unit, size = 1 / self._clock, float(np.abs(values).max())
        found = self._describe(self._potential(values), np.zeros(len(self._rate)), size)
        return found._replace(
            noise=found.noise * unit * unit, skew=found.skew * unit, boundary=found.boundary * unit
        )

    def _describe(self, potential: Floats, counts: Floats, size: float) -> Fluctuation:
        flux, probability = self._flux, self._probability
        surprise = counts + self._step(potential)
        square = surprise**2
        second, boundary = float(flux @ square), math.sqrt(probability @ potential**2)
        if not second > 1e-100:
            return Fluctuation(0.0, math.inf, 0.0, boundary, 0.0, size)
        # Perturbation theory for the leading eigenvalue of the tilted generator.
        shape = self._potential(self._per_state(square))
        cubic = surprise * (square + 3 * self._step(shape))
        third = flux @ cubic
        fourth = flux @ (
            square * (square + 6 * shape[self._target])
            + 4 * surprise * self._step(self._potential(self._per_state(cubic)))
        )
        # Cumulants can vanish by accident, but the fourth moment of the surprises cannot.
        clump = max((third / second) ** 2, abs(fourth) / second, flux @ square**2 / second)
        memory = np.cbrt(2 * (probability @ self._potential(potential) ** 2) / second)
        return Fluctuation(
            noise=second * self._clock,
            renewal=float(clump / second) / self._clock,
            skew=float(third / second),
            boundary=boundary,
            memory=float(memory) / self._clock,
            size=size,
        )
