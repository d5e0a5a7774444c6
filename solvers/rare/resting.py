"""The part of a circuit that is solved exactly, and the ways out of it."""

import itertools

import numpy as np
from scipy import sparse

from solvers.linear.types import Floats, Integers
from solvers.rare.space import Space
from solvers.rare.state_search import Survey
from solvers.trajectory.kernel.layout import NONE


class Columns:
    """Where each quantity stands in a row of gains. The first `measured` have standard errors."""

    def __init__(self, space: Space) -> None:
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


class Resting:
    """The resting states, with the likeliest first.

    A move that leads elsewhere, or moves a wire, is an *exit*. A *stratum* holds the exits of one
    state that move no wire, or else those of one state and one kind.
    """

    def __init__(self, space: Space, survey: Survey) -> None:
        self.space, self.columns = space, Columns(space)
        kept = survey.is_resting
        self.states, self.gauge = survey.states[kept], survey.gauge[kept]
        self.size = len(self.states)
        number = np.append(np.where(kept, np.cumsum(kept) - 1, NONE), NONE)
        own = kept[survey.moves["origin"]]
        moves, target = survey.moves[own], number[survey.target[own]]
        moves["origin"] = number[moves["origin"]]
        is_exit = (target == NONE) | space.is_kick[moves["kind"]]
        is_real = moves["rate"] > 0
        self.inner, self.inner_target = moves[is_real & ~is_exit], target[is_real & ~is_exit]

        exits, kinds = moves[is_real & is_exit], len(space.counts)
        label = exits["origin"] * kinds + exits["kind"] * space.is_kick[exits["kind"]]
        order = np.lexsort((exits["rate"], label))
        labels, first = np.unique(label[order], return_index=True)
        self.exits = exits[order]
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

        self.fastest_rate = float(np.bincount(moves["origin"], abs(moves["rate"]), 1).max())
        self.time_unit = float(self.surveyed_flux.sum() or 1) ** -0.5
        """Midway between a hop and the wait for an exit, so that neither square overflows."""
        self.gain_unit: Floats = np.ones(self.columns.measured)
        """[measured column] All but the counts are integrals in time."""
        self.gain_unit[self.columns.electrons.start :] = self.time_unit

        occupation = space.occupations(self.states)
        self.baseline: Floats = occupation[:2, 0]
        """[2, site] The electrons and vibrons of state 0. Gains count from these."""
        self.gains, self.gross = self._gains(occupation, moves[is_real], moves[~is_real])

    def _gains(
        self, occupation: Floats, real: np.ndarray, negative: np.ndarray
    ) -> tuple[Floats, Floats]:
        """[state, column] The rates of gain at rest, and [state, contact] the counts' sizes."""
        space, columns, inner = self.space, self.columns, self.inner
        gains = np.zeros((self.size, columns.count))
        entries = (inner["rate"], (inner["origin"], np.arange(len(inner))))
        rates = sparse.csr_array(entries, shape=(self.size, len(inner)))
        counts = self.gauged(space.counts[inner["kind"]], inner["origin"], self.inner_target)
        hops = space.hops[:, ::2] + space.hops[:, 1::2]
        gains[:, columns.transferred] = rates @ counts
        gains[:, columns.hops] = rates @ hops[inner["kind"]]
        gains[:, columns.electrons], gains[:, columns.vibrons] = (
            occupation[:2] - self.baseline[:, np.newaxis]
        )
        gains[:, columns.edge_time] = occupation[2]
        departures = np.bincount(real["origin"], real["rate"], self.size)
        gains[:, columns.edge_visits] = occupation[2] * departures[:, np.newaxis]
        omitted = gains[:, columns.omitted]
        np.add.at(omitted, (negative["origin"], negative["site"]), -negative["rate"])
        columns.add_voltage(gains)
        return gains, rates @ abs(counts)

    def gauged(self, counts: Floats, origin: Integers, end: Integers) -> Floats:
        """[..., contact] The same mean currents, with nothing left to cancel in a shuttle."""
        return counts + self.gauge[end] - self.gauge[origin]

    def draw(self, counts: Integers, rng: np.random.Generator) -> tuple[Integers, np.ndarray]:
        """So many exits of each stratum, in proportion to their rates: their strata, and them."""
        chosen = [
            first + np.searchsorted(rates, rng.random(count) * rates[-1])
            for first, rates, count in zip(self._first, self._cumulative, counts, strict=False)
        ]
        return np.repeat(np.arange(len(counts)), counts), self.exits[np.concatenate(chosen)]
