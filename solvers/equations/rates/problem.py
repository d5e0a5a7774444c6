"""The steady state of one chain at many points, by the cheapest method that is accurate."""

import functools
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from fcblock.memo import remembered
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.build import CACHED_STATES, build_chain, coldest
from solvers.equations.rates.chain import Chain
from solvers.equations.rates.counters import Counters, find_counters
from solvers.execution.status import OK, Status, Statuses, Verdict
from solvers.linear.gth import MAX_ENTRIES
from solvers.linear.network import (
    LOOSE_TOLERANCE,
    SMALLEST_CURRENT,
    Network,
    Statistics,
)
from solvers.linear.types import Floats, Integers

INACCURATE = Status(
    Verdict.INACCURATE,
    "fluxes in opposite directions cancel, so a current, cumulant or heat current may have fewer "
    "correct digits than promised",
)
MIXED = Status(
    Verdict.MIXED,
    "the initial state ends in closed classes with different statistics, so the cumulants above "
    "the first are undefined",
)
PARTIAL = Status(
    Verdict.PARTIAL,
    "there are several closed classes of states. They agree on the currents, and what depends on "
    "where the circuit starts is NaN. Give initial= to choose",
)
AMBIGUOUS = Status(
    Verdict.AMBIGUOUS,
    "there are several closed classes of states with different currents, so what depends on where "
    "the circuit starts is NaN. Give initial= to choose",
)

_ROUNDING = 1e-13
_MAX_DIRECT_WORK = 1.5e9


class Points(NamedTuple):
    """Each is [point, ...]."""

    numbers: Numbers
    shift: Integers
    """[point, site] Electrons to add to the chain's islands."""
    start: Integers
    """[point, site] The initial state, if one was given. −1 is a molecule's ground state."""

    def take(self, rows: NDArray | list[int] | slice) -> "Points":
        return Points(self.numbers.take(rows), self.shift[rows], self.start[rows])


class Solution(NamedTuple):
    """Each is [point, ...], and NaN where the point failed."""

    probability: Floats
    cumulants: Floats
    """[point, order, contact]"""
    fano: Floats
    activity: Floats
    heat: Floats
    """[point, reservoir]"""
    escape: Floats
    """[point, site, end] The flux that would leave an island's range."""
    edge_flux: Floats
    """[point, site] The flux out of the states at the edge."""
    rest_flux: Floats
    """[point, site] The flux out of the likeliest state that changes a molecule's level."""
    omitted: Floats
    residual: Floats
    status: Statuses
    classes: NDArray[np.object_]
    """None where there is one steady state, and otherwise the point's `Classes`."""

    def put(self, rows: NDArray | list[int], other: "Solution") -> None:
        for mine, theirs in zip(self, other, strict=True):
            mine[rows] = theirs

    def take(self, rows: NDArray | list[int]) -> "Solution":
        return Solution._make(values[rows] for values in self)

    @property
    def failed(self) -> NDArray[np.bool_]:
        return np.isnan(self.residual)


@dataclass(frozen=True, eq=False)
class Classes:
    """The steady states of one point that has several."""

    chain: Chain
    each: Solution
    """Each is [class, ...]."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A chain, and what all its points share."""

    chain: Chain
    weakest_first: tuple[int, ...]
    """The contacts."""
    coldest: float
    max_prefactor: float
    underflows: bool
    """This and `max_prefactor` are those of `Network`."""

    @functools.cached_property
    def counters(self) -> Counters:
        return find_counters(self.chain.model, self.weakest_first)

    @functools.cached_property
    def network(self) -> Network:
        chain = self.chain
        counts = np.ascontiguousarray(chain.kind_counts[:, self.counters.contact])
        rounding = _ROUNDING + (chain.gap_spread / self.coldest if self.coldest else 0)
        return Network(
            chain.size, chain.transitions, counts, rounding, self.underflows, self.max_prefactor
        )

    @functools.cached_property
    def _joined_source(self) -> Integers:
        """[source] The first source to which electrons can pass from it."""
        groups = self.chain.model.groups[len(self.chain.values) :]
        return np.equal.outer(groups, groups).argmax(axis=1)

    def unbiased(self, numbers: Numbers) -> NDArray[np.bool_]:
        """[point] Whether nothing drives a current: no voltage or difference of temperature."""
        level = (numbers.voltages == numbers.voltages[:, self._joined_source]).all(axis=1)
        least, greatest = numbers.temperatures(self.chain.model.is_live)
        return level & (least == greatest)

    def reversible(self, numbers: Numbers) -> NDArray[np.bool_]:
        """[point] Whether detailed balance holds."""
        model = self.chain.model
        return self.unbiased(numbers) & is_balanced(model, numbers) & self.chain.has_free_energy

    def references(self, points: Points) -> Integers:
        """[point] A guess at the likeliest state: ground states, and the middle of each range."""
        chain, model = self.chain, self.chain.model
        is_island = model.site_spectrum == ISLAND
        middle = np.where(is_island, [values[len(values) // 2] for values in chain.values], 0)
        drops = points.numbers.drops(points.shift + middle)[:, :-1]
        index = np.zeros(len(drops), dtype=np.int64)
        for site, values in enumerate(chain.values):
            digit = len(values) // 2
            if not is_island[site]:
                electrons = model.spectrum_of(site).electrons[values]
                charges, lowest = np.unique(electrons, return_index=True)
                energy = points.numbers.energies(model, model.site_spectrum[site])
                strength = points.numbers.strength[:, : drops.shape[1]] * (model.device == site)
                drop = (drops * strength).sum(axis=1) / np.maximum(strength.sum(axis=1), 1e-300)
                digit = lowest[(energy[:, values[lowest]] + np.outer(drop, charges)).argmin(axis=1)]
            index = index * len(values) + digit
        return index

    def observe(
        self,
        statistics: Statistics,
        points: Points,
        factors: Floats,
        request: SteadyRequest,
        heat: Floats | None = None,
    ) -> tuple[Solution, NDArray[np.bool_]]:
        """The solution, and [point] whether it is as accurate as promised."""
        chain, flux = self.chain, statistics.flux
        count, sites = len(flux), len(chain.values)
        unbiased = self.unbiased(points.numbers)
        reversible = unbiased & is_balanced(chain.model, points.numbers) & chain.has_free_energy
        unresolved, cumulants = statistics.doubts(reversible), statistics.cumulants.copy()
        cumulants[reversible, :, ::2] = 0
        # Without a free energy, zero bias can drive a current. Where it cancels, it drives none.
        idle = unresolved[:, :, 0] & unbiased[:, None]
        cumulants[idle, 0], unresolved[idle, 0] = 0, False
        fano = np.where(idle | reversible[:, None], np.nan, statistics.fano)
        fano = np.column_stack([fano, np.full(count, np.nan)])
        accurate = np.isfinite(statistics.flux_error) & ~unresolved.any(axis=(1, 2))
        if heat is None:
            heat = np.zeros((count, len(chain.model.is_live)))
            if request.heat:
                heat, gross = self._heat(flux, points)
                error = statistics.flux_error * gross - SMALLEST_CURRENT
                resolved = error <= LOOSE_TOLERANCE * np.abs(heat).max(axis=1)
                heat[unbiased & ~resolved] = 0
                accurate &= resolved | unbiased
        heat[reversible] = 0

        origin, end, kind, weight = chain.escapes
        leaving = statistics.probability[:, origin] * np.maximum(factors[:, kind], 0) * weight
        escape = leaving @ np.equal.outer(end, np.arange(2 * sites))
        solution = Solution(
            statistics.probability,
            self.counters.spread(cumulants),
            fano[:, self.counters.counter],
            flux @ np.abs(chain.kind_counts),
            heat,
            escape.reshape(count, sites, 2),
            chain.at_edge(statistics.outflow),
            self._rest_flux(statistics.probability, factors),
            chain.omitted(factors, statistics.probability),
            statistics.residual,
            np.array([INACCURATE, OK], dtype=object)[accurate.astype(int)],
            np.full(count, None),
        )
        return solution, accurate

    def _rest_flux(self, probability: Floats, factors: Floats) -> Floats:
        chain, start = self.chain, self.network.start
        flux, likeliest = np.empty((len(factors), len(chain.values))), probability.argmax(axis=1)
        for state in np.unique(likeliest).tolist():
            rows = np.flatnonzero(likeliest == state)
            _, target, kind, weight = chain.transitions.select(np.arange(*start[state : state + 2]))
            moves = np.equal.outer(chain.kinds["site"][kind], np.arange(len(chain.values)))
            weights = moves * (weight * (target != state))[:, None]
            rates = np.maximum(factors[rows[:, None], kind], 0) @ weights
            flux[rows] = probability[rows, state, None] * rates
        return flux

    def _heat(self, flux: Floats, points: Points) -> tuple[Floats, Floats]:
        """[point, reservoir] The heat, and [point] the size of the terms that it is the sum of."""
        chain, contacts = self.chain, len(self.chain.model.contacts)
        released = -flux * chain.costs(points.numbers, points.shift)
        to_sink = np.equal.outer(chain.kinds["reservoir"], np.arange(len(chain.model.is_live)))
        heat, gross = released @ to_sink, np.abs(released) @ to_sink
        # A bath also takes just the energy that tunnelling brings. In blockade, that is by far
        # the smaller sum.
        kinds = chain.kinds
        tunnels = np.equal.outer(kinds["site"], np.arange(len(chain.values)))
        brought = flux * (chain.gaps(points.numbers) * (kinds["contact"] >= 0))
        other_gross = np.abs(brought) @ tunnels
        smaller = other_gross < gross[:, contacts:]
        np.copyto(heat[:, contacts:], brought @ tunnels, where=smaller)
        np.copyto(gross[:, contacts:], other_gross, where=smaller)
        return heat, gross.sum(axis=1)

    def failure(self, error: SolverError, order: int) -> Solution:
        model, sites = self.chain.model, len(self.chain.values)
        contacts = len(model.contacts)
        shapes = [(self.chain.size,), (order, contacts), (contacts,), (contacts,)]
        shapes += [(len(model.is_live),), (sites, 2), (sites,), (sites,)]
        shapes += [(len(model.molecules),), ()]
        values = [np.full((1, *shape), np.nan) for shape in shapes]
        return Solution._make([*values, Status.failure(error).repeated(1), np.full(1, None)])


def problem_on(model: Structure, values: list[Integers], numbers: Numbers) -> Problem:
    """What it takes from the numbers is rounded, so that similar calls can share one."""
    chain, strength = build_chain(model, values, numbers), numbers.strength
    weakest_first = tuple(
        strength[:, : len(model.contacts)].mean(axis=0).argsort(kind="stable").tolist()
    )
    weight = max([1, *(own.weight.max(initial=0) for own in numbers.variants if own)])
    max_prefactor = 2.0 ** (8 * math.ceil(math.log2(max(strength.max() * weight, 1)) / 8))
    underflows = bool(numbers.temperatures(model.is_live)[1].max() > 0)
    make = _kept_problem if chain.size <= CACHED_STATES else Problem
    return make(chain, weakest_first, coldest(model, numbers), max_prefactor, underflows)


@remembered
def _kept_problem(*fields: Any) -> Problem:
    return Problem(*fields)


def is_balanced(model: Structure, numbers: Numbers) -> NDArray[np.bool_]:
    """[point] Whether each rate law obeys detailed balance at its own temperature."""
    return np.asarray(numbers.law_values("balanced")[:, model.is_live].all(axis=1))


def is_direct(network: Network, reference: int, algorithm: str) -> bool:
    """Whether to reduce the network rather than iterate."""
    if algorithm == "iterative" and network.size > 1:
        return False
    plan = network.plan(int(reference), MAX_ENTRIES)
    if plan is None and algorithm == "direct":
        raise SolverError(
            f"Reducing {network.size:,} states would fill more than {2 * MAX_ENTRIES:,} entries. "
            "Use algorithm='auto' or keep fewer states."
        )
    return plan is not None and (algorithm != "auto" or plan.work <= _MAX_DIRECT_WORK)
