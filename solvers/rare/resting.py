"""The part of a circuit that is solved exactly, and the ways out of it."""

import itertools

import numpy as np
from numpy.typing import NDArray

from solvers.linear.growth import OUTSIDE, Listing
from solvers.linear.network import Network
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats, Integers
from solvers.rare.kernels import MOVE
from solvers.rare.space import SiteSpace
from solvers.rare.state_search import Survey
from solvers.trajectory.kernel.layout import Table


def gauged(counts: Floats, gauge: Floats, origin: NDArray, end: NDArray) -> Floats:
    """[move, contact] Counts with the same mean currents, in which hops to and fro are zero."""
    return counts + gauge[end] - gauge[origin]


class Columns:
    """Where each quantity stands in a row of gains. The first `measured` have standard errors."""

    def __init__(self, space: SiteSpace) -> None:
        model, spikes = space.model, len(space.job.plan.detectors)
        contacts, sites, nodes = len(model.contacts), len(model.sites), len(model.nodes)
        lengths = [contacts, spikes, sites, sites, nodes, contacts, sites, sites, sites, 1]
        ends = [0, *itertools.accumulate(lengths)]
        (
            self.transferred,
            self.spikes,
            self.electrons,
            self.vibrons,
            self.voltage,
            self.hops,
            self.edge_time,
            self.edge_visits,
            self.omitted,
            self.events,
        ) = itertools.starmap(slice, itertools.pairwise(ends))
        self.measured, self.count = self.voltage.stop, ends[-1]

        # In the long run, a wire's resistors carry off just what tunnels in.
        network = model.electrostatics
        per_wire = network.per_volt[:, len(model.sources) :]
        per_mode = (per_wire @ space.job.prepared.modes.of_modes).toarray()
        self.volts_per_current: Floats = (space.contact_kicks * space.lifetimes) @ per_mode.T
        self.volts_per_electron: Floats = network.per_electron.toarray()[:, space.site_order].T

    def add_voltage(self, gains: Floats) -> None:
        gains[:, self.voltage] = (
            gains[:, self.transferred] @ self.volts_per_current
            + gains[:, self.electrons] @ self.volts_per_electron
        )


class RestingStates:
    """The resting states, with the likeliest first.

    A move that leads elsewhere, or moves a wire, is an *exit*. A *stratum* holds the exits of one
    state that move no wire, or else those of one state and one kind.
    """

    def __init__(self, space: SiteSpace, survey: Survey) -> None:
        self.space, self.columns = space, Columns(space)
        kept = survey.is_resting
        self.states, self.gauge = survey.states[kept], survey.gauge[kept]
        self.size = len(self.states)
        number = np.append(np.where(kept, np.cumsum(kept) - 1, OUTSIDE), OUTSIDE).astype(np.int32)
        own = survey.listing.select(kept[survey.listing.moves.origin])
        moves = own.moves._replace(origin=number[own.moves.origin], target=number[own.moves.target])
        is_exit, is_real = (moves.target == OUTSIDE) | space.is_kick[moves.kind], moves.weight > 0
        self.network = Network(self.size, moves.select(is_real & ~is_exit), space.counts)
        """The moves that are no exits."""

        exits, kinds = np.flatnonzero(is_real & is_exit), len(space.counts)
        label = (moves.origin.astype(int) * kinds + moves.kind * space.is_kick[moves.kind])[exits]
        order = np.lexsort((moves.weight[exits], label))
        labels, first = np.unique(label[order], return_index=True)
        exits = exits[order]
        self.exits: Table = np.empty(len(exits), MOVE)
        """As the kernel takes them, sorted by stratum."""
        self.exits["origin"], _, self.exits["kind"], self.exits["rate"] = moves.select(exits)
        self.exits["site"], self.exits["step"] = own.changes[exits].T
        self.exit_target = own.moves.target[exits]
        """[exit] Among the survey's states, or OUTSIDE."""
        self.origin: Integers = labels // kinds
        """[stratum]"""
        self.kind: Integers = labels % kinds
        """[stratum] Zero unless it moves a wire."""
        self.is_kick = self.kind > 0
        self._first = np.append(first, len(exits))
        self.stratum: Integers = np.repeat(np.arange(len(first)), np.diff(self._first))
        """[exit]"""
        self._cumulative = [
            np.cumsum(self.exits["rate"][a:b]) for a, b in itertools.pairwise(self._first)
        ]
        self.rate: Floats = np.array([rates[-1] for rates in self._cumulative])
        """[stratum]"""
        self.surveyed_flux: Floats = survey.probability[kept][self.origin] * self.rate

        self.fastest_rate = float(sum_by(moves.origin, abs(moves.weight), 1).max())
        self.time_unit = float(self.surveyed_flux.sum() or 1) ** -0.5
        """The geometric mean of 1 and the wait for an exit, so that no time's square overflows."""
        self.gain_unit: Floats = np.ones(self.columns.measured)
        """[measured column] All but the counts are integrals in time."""
        self.gain_unit[self.columns.electrons.start :] = self.time_unit

        occupation = space.occupations(self.states)
        self.baseline: Floats = occupation[:2, 0]
        """[2, site] The electrons and vibrons of state 0. Gains count from these."""
        self.gains, self.gross = self._gains(occupation, own._replace(moves=moves))

    def _gains(self, occupation: Floats, listing: Listing) -> tuple[Floats, Floats]:
        """[state, column] The rates of gain at rest, and [state, contact] the counts' sizes."""
        space, columns, inner = self.space, self.columns, self.network.moves
        gains = np.zeros((self.size, columns.count))
        counts = gauged(space.counts[inner.kind], self.gauge, inner.origin, inner.target)
        hops = space.hops[:, ::2] + space.hops[:, 1::2]
        gains[:, columns.transferred] = self.network.per_time(counts)
        gains[:, columns.hops] = self.network.per_time(hops[inner.kind])
        gains[:, columns.electrons], gains[:, columns.vibrons] = (
            occupation[:2] - self.baseline[:, np.newaxis]
        )
        gains[:, columns.edge_time] = occupation[2]
        departures = sum_by(listing.moves.origin, listing.moves.weight.clip(0), self.size)
        gains[:, columns.edge_visits] = occupation[2] * departures[:, np.newaxis]
        negative, _, changes = listing.select(listing.moves.weight < 0)
        np.add.at(gains[:, columns.omitted], (negative.origin, changes[:, 0]), -negative.weight)
        columns.add_voltage(gains)
        return gains, self.network.per_time(abs(counts))

    def draw(self, counts: Integers, rng: np.random.Generator) -> tuple[Integers, Table]:
        """Draw `counts` [stratum] exits in proportion to their rates. Returns strata and exits."""
        chosen = [
            first + np.searchsorted(rates, rng.random(count) * rates[-1])
            for first, rates, count in zip(self._first, self._cumulative, counts, strict=False)
        ]
        return np.repeat(np.arange(len(counts)), counts), self.exits[np.concatenate(chosen)]
