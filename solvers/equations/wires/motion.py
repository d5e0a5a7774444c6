"""How the free wires move, in terms of the charge that each has been given.

A wire's *charge* counts what contacts, resistors and current sources have brought, and not what the
sites induce. So a hop changes it by one electron or not at all, in either kind of electrostatics.
"""

import copy
import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fcblock.errors import InputError, SolverError
from fcblock.model.drives import Wave
from fcblock.model.initial_state import initial_state
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND
from solvers.equations.timeline import Timeline, source_terms
from solvers.linear.types import Floats, Integers

AXES = 2
"""The grid always has two axes. One that no wire needs has a single node."""
DIRECTIONS = np.array([[1, 0], [0, 1], [1, -1]])
"""[flow, axis] The ways in which charge can flow: onto either wire, or from one to the other."""

_ROUNDING = 1e-12


class Flows(NamedTuple):
    """The steady currents along `DIRECTIONS`: feed − conductance @ the wires' voltages."""

    feed: Floats
    conductance: Floats
    """[flow, wire]"""
    diffusion: Floats
    """[flow] kT times the noisy part of the conductance."""


def moving_wires(model: Model, displaced: NDArray[np.bool_] | bool = False) -> Integers:
    """The wires that do not just sit at rest. More than two are refused.

    `displaced` [wire] marks those that do not start there.
    """
    first = len(model.sources)
    network = model.electrostatics
    coupling = abs(network.wire_capacitance[:, first:]) + abs(model.wire_conductance[:, first:])
    group = connected_components(coupling, directed=False)[1]
    disturbed = abs(network.wire_charge) @ (model.conducts * 1.0) > 0
    disturbed |= _diffusion(model).diagonal(first) > 0
    constant, weights = source_terms(model)
    for members in _floating_groups(model):
        disturbed[members] |= _has_net_feed((_feed_per_source(model) @ constant)[members])
    if weights.any():
        disturbed |= (_current_per_source(model) @ weights).any(axis=1)
    disturbed |= displaced
    moving = np.flatnonzero(np.isin(group, group[disturbed]))
    if len(moving) > AXES:
        names = [model.wires[wire] for wire in moving]
        listed = ", ".join(map(repr, names[:4])) + ", ..." * (len(names) > 4)
        raise InputError(
            f"The master equation follows at most two free wires, but {len(names)} move: {listed}. "
            f"Use solvers.simulate, or hold the others, as in circuit.hold({{{names[-1]!r}: 0}})."
        )
    return moving


def _diffusion(model: Model) -> sparse.csr_array:
    """[wire, terminal]"""
    return model.kT * model.conductance_of(model.noisy)


def _feed_per_source(model: Model) -> sparse.csr_array:
    """[wire, source of a `Timeline`] The current into each wire while all are at zero volts."""
    to_sources = model.wire_conductance[:, : len(model.sources)]
    return sparse.hstack([-to_sources, sparse.eye_array(len(model.wires))], format="csr")


def _voltage_per_source(model: Model) -> Floats:
    """[wire, source of a `Timeline`] How far capacitors take each wire along, at a fixed charge."""
    to_sources, own = np.hsplit(
        model.electrostatics.wire_capacitance.toarray(), [len(model.sources)]
    )
    return np.hstack([-np.linalg.solve(own, to_sources), 0 * own])


def _current_per_source(model: Model) -> Floats:
    """[wire, source of a `Timeline`] The current into each wire, at a fixed charge."""
    among_wires = model.wire_conductance[:, len(model.sources) :]
    return _feed_per_source(model) - among_wires @ _voltage_per_source(model)


def _has_net_feed(feed: Floats) -> bool:
    return bool(abs(feed.sum()) > _ROUNDING * np.abs(feed).sum())


def _floating_groups(model: Model) -> list[Integers]:
    """Wires that resistors join to one another, but to no source."""
    first = len(model.sources)
    group = connected_components(model.wire_conductance[:, first:], directed=False)[1]
    leak = np.bincount(group, -model.wire_conductance[:, :first].sum(axis=1))
    return [np.flatnonzero(group == index) for index in np.flatnonzero(leak == 0)]


class Motion:
    """voltages[wire] = base + elastance @ charges[axis] + induced @ electrons[site]

    The charges are zero where the wires start, while the sites are in their initial state. That
    is at rest, unless there is both a `timeline` and `initial`, which may then name wires too.
    """

    def __init__(
        self, model: Model, initial: Mapping[str, Any] | None, timeline: Timeline | None = None
    ) -> None:
        self.model, self._timeline = model, timeline
        first, sites, network = len(model.sources), len(model.sites), model.electrostatics
        self.capacitance = network.wire_capacitance[:, first:].toarray()
        self.conductance = model.wire_conductance[:, first:].toarray()
        self.floating = _floating_groups(model)
        self._feed_per_source = _feed_per_source(model).toarray()
        self._voltage_per_source = _voltage_per_source(model)

        self.drive = source_terms(model)[0]
        """[source of a `Timeline`] The values for which the other attributes hold."""
        self.extremes = self.drive[None]
        """[case, source] Those after the start with the least and greatest drops and currents."""
        if timeline:
            self.drive = timeline.voltages(timeline.start, before=True)
            terminals = np.vstack([np.eye(first, len(self.drive)), self._voltage_per_source])
            responses = network.drop_per_volt @ terminals, _current_per_source(model)
            after_start = Timeline(model, np.nextafter(timeline.start, np.inf), timeline.end)
            self.extremes = after_start.extremes(np.vstack(responses))

        stated, voltages = dict(initial or {}), self.rest
        is_stationary = timeline is None or initial is None
        if timeline and not is_stationary:
            voltages = voltages + self._lag(timeline)
            for index, wire in enumerate(model.wires):
                voltages[index] = stated.pop(wire, voltages[index])
        self.moving = moving_wires(model, self.conductance @ (voltages - self.rest) != 0)

        self._place = np.zeros((len(model.wires), AXES))  # [wire, axis]
        self._place[self.moving, np.arange(len(self.moving))] = 1
        inverse = np.linalg.inv(self.capacitance)
        self.elastance = inverse @ self._place
        self._lever = network.per_volt[:sites, first:].toarray().T * model.orthodox
        self.induced = -inverse @ self._lever
        nodes = sites + first + np.arange(len(model.wires))
        delivered = np.equal.outer(model.device, nodes) * 1 - np.equal.outer(model.electrode, nodes)
        self.delivered: Integers = delivered * model.conducts[:, None]
        """[contact, wire] The charge that a hop in direction +1 brings."""
        self.kicks = (self.delivered @ self._place).astype(np.int64)
        """[contact, axis]"""
        self._flows = self._flows_per_source()
        if is_stationary:
            self._refuse_runaway()

        self.start = initial_state(model, np.append(self.sources, voltages), stated)
        self._start_electrons = np.array(
            [
                state if index == ISLAND else model.spectra[index].electrons[state]
                for index, state in zip(model.site_spectrum, self.start, strict=True)
            ]
        )
        self._start_drive, self._start_voltages = self.drive, voltages

    def at(self, drive: Floats) -> "Motion":
        """While the sources have other values. The wires' charges keep their meaning."""
        _ = self.numbers, self.refinements, self.periods  # So that all copies share them.
        other = copy.copy(self)
        other.drive = drive
        return other

    def like(self, model: Model) -> "Motion":
        """That of a circuit with slightly other values, whose grid has moved with its rest."""
        other = Motion(model, None)
        if other.moving.tolist() != self.moving.tolist() or other.refinements != self.refinements:
            raise SolverError(
                "Beside this point a wire moves that here does not, so no grid fits both. Sweep "
                "the bias and use fcblock.analysis.conductance."
            )
        other._start_electrons = self._start_electrons
        return other

    @property
    def sources(self) -> Floats:
        """[source] Their voltages."""
        return self.drive[: len(self.model.sources)]

    @property
    def feed(self) -> Floats:
        """[wire] The current into each while all are at zero volts."""
        return self._feed_per_source @ self.drive

    @property
    def flows(self) -> Flows:
        return self._flows._replace(feed=self._flows.feed @ self.drive)

    @property
    def base(self) -> Floats:
        """[wire]"""
        return self._uncharged - self.induced @ self._start_electrons

    @property
    def _uncharged(self) -> Floats:
        """[wire] The voltages where the charges are zero, with the sites in their initial state."""
        return self._start_voltages + self._voltage_per_source @ (self.drive - self._start_drive)

    def _refuse_runaway(self) -> None:
        for members in self.floating:
            if _has_net_feed(self.feed[members]) and not self.delivered[:, members].sum(1).any():
                raise SolverError(
                    f"A current source charges wire {self.model.wires[members[0]]!r} without end, "
                    "so there is no steady state. Add a resistor, or use solvers.simulate."
                )

    @property
    def rest(self) -> Floats:
        """[wire] The voltages at which no current flows into them."""
        return self._settled(self.drive, self.drive - source_terms(self.model)[0])

    def _settled(self, drive: Floats, waveforms: Floats) -> Floats:
        """A group with no resistor to a source is uncharged, as at the start of a trajectory.

        Only the `waveforms`' part of the `drive` has then moved it.
        """
        matrix, right = self.conductance.copy(), self._feed_per_source @ drive
        for members in self.floating:
            matrix[members[0]] = self.capacitance[members].sum(axis=0)
            right[members[0]] = matrix[members[0]] @ self._voltage_per_source @ waveforms
        return np.linalg.solve(matrix, right)

    def _lag(self, timeline: Timeline) -> Floats:
        """[wire] A trajectory starts with the wires' periodic response to sines, not at rest."""
        lag = np.zeros(len(self.model.wires))
        for shape, weights in zip(self.model.shapes, source_terms(self.model)[1].T, strict=True):
            if isinstance(shape, Wave):
                omega = shape.angular_frequency
                charging = 1j * omega * self.capacitance
                current = (self._feed_per_source + charging @ self._voltage_per_source) @ weights
                phasor = np.linalg.solve(self.conductance + charging, current)
                phasor -= self._settled(weights, weights)
                lag += (phasor * np.exp(1j * (omega * timeline.start + shape.phase))).imag
        return lag

    def _flows_per_source(self) -> Flows:
        """Its `feed` is [flow, source of a `Timeline`]."""
        first, place = len(self.model.sources), self._place
        noise = place.T @ _diffusion(self.model)[:, first:].toarray() @ place
        feed, conductance = place.T @ self._feed_per_source, place.T @ self.conductance
        feeds, conductances = (np.vstack([rows, 0 * rows[0]]) for rows in (feed, conductance))
        flows = Flows(feeds, conductances, np.append(noise.sum(1), 0))
        # Charge that passes between the wires must do so in one move if it is noisy, or if their
        # sum is conserved. Otherwise the net current of each wire makes less false noise.
        is_fed = any(map(_has_net_feed, np.vstack([self.drive, self.extremes]) @ feed.T))
        is_isolated = not (conductance.sum(axis=1).any() or is_fed)
        if noise[0, 1] or (is_isolated and len(self.moving) == AXES):
            bridge = -(conductance @ place)[0, 1] * (place @ DIRECTIONS[2])
            flows.conductance[:] += np.outer([-1, 1, 1], bridge)
            flows.feed[:] += np.outer([-1, 1, 1], feed[0]) * is_isolated
            flows.diffusion[2] = -noise[0, 1]
        return flows

    @functools.cached_property
    def refinements(self) -> list[tuple[int, ...]]:
        """The sets of axes whose steps are halved together. Without drift, any step is exact."""
        feeds = np.vstack([self.drive, self.extremes]) @ self._flows.feed.T
        drifts = np.count_nonzero(np.hstack([feeds.T, self._flows.conductance]), axis=1)
        return [(0, 1)] if drifts[2] else [(axis,) for axis in range(AXES) if drifts[axis]]

    @functools.cached_property
    def numbers(self) -> Numbers:
        """Those of the model, with drops that include what the sites induce on the wires."""
        numbers, network = self.model.numbers, self.model.electrostatics
        per_volt = network.drop_per_volt[:, len(self.sources) :]
        response = sparse.csr_array(network.drop_per_electron + per_volt @ self.induced)
        network = dataclasses.replace(network, drop_per_electron=response)
        networks = dataclasses.replace(numbers.networks, solve=lambda: network, _dense={})
        return numbers._replace(networks=networks)

    def voltages(self, charges: Floats) -> Floats:
        """[..., wire] from [..., axis], without what the sites' electrons induce."""
        return self.base + charges @ self.elastance.T

    def numbers_at(self, charges: Floats) -> Numbers:
        """With a point for each row of [point, axis]."""
        sources = np.broadcast_to(self.sources, (len(charges), len(self.sources)))
        return self.numbers.at(np.hstack([sources, self.voltages(charges)]))

    def resting_charges(self, electrons: Integers) -> Floats:
        """[..., axis] Where the wires settle if the sites keep [..., site]."""
        induced = (electrons - self._start_electrons) @ self._lever.T
        return (induced + self.capacitance @ (self.rest - self._uncharged)) @ self._place

    @functools.cached_property
    def slopes(self) -> Floats:
        """[contact, axis] The size of the change in a contact's drop, per charge."""
        per_volt = self.model.electrostatics.drop_per_volt[:, len(self.sources) :]
        return np.abs(per_volt @ self.elastance) * self.model.conducts[:, None]

    @functools.cached_property
    def sharpness(self) -> Floats:
        """[axis] The charge that can change a rate by the factor e."""
        slope = self.slopes.max(axis=0, initial=0)
        return np.divide(self.model.coldest, slope, out=np.full(AXES, np.inf), where=slope > 0)

    @property
    def time_constants(self) -> Floats:
        """[axis] Its RC time while the other wire keeps its charge. Infinite without a resistor."""
        decay = np.diagonal(self._place.T @ self.conductance @ self.elastance)
        return np.divide(1, decay, out=np.full(AXES, np.inf), where=decay > 0)

    @property
    def thermal_spread(self) -> Floats:
        """[axis] The standard deviation of the charge from Johnson noise, or zero."""
        diffusion = self.flows.diffusion @ np.abs(DIRECTIONS)
        return np.sqrt(diffusion * np.where(diffusion > 0, self.time_constants, 0))

    @functools.cached_property
    def periods(self) -> Floats:
        """[axis] One electron, or where no hop reaches a wire, about the charge that moves it."""
        own = self._place.T @ self.capacitance @ self._place
        mutual = np.abs(own[0, 1] / own.diagonal()[::-1]) if own[0, 1] else np.zeros(AXES)
        thermal = np.sqrt(self.model.kT * own.diagonal()) * (self.flows.diffusion[:AXES] > 0)
        induced = np.abs(self._place.T @ self._lever).max(axis=1, initial=0)
        swing = self._swing()
        spread = np.max([mutual, thermal, induced, swing], axis=0)
        is_bridged = (self._place.T @ self.conductance @ self._place)[0, 1] != 0
        is_bridged |= (0, 1) in self.refinements
        common = 1.0 if self.is_kicked.any() else swing.max() or 1.0
        return np.where(self.is_kicked | is_bridged | (spread == 0), common, spread)

    def _swing(self) -> Floats:
        """[axis] A fraction of the charge that the sources may bring, or a start away from rest."""
        if self._timeline is None:
            return np.zeros(AXES)
        currents = (self.extremes - self.drive) @ _current_per_source(self.model).T
        currents += self.conductance @ (self.rest - self._uncharged)
        for members in self.floating:
            currents[:, members] += self.feed[members].mean()
        time = np.minimum(self.time_constants, self._timeline.end - self._timeline.start)
        return np.abs(currents @ self._place).max(axis=0) * time / 4

    @property
    def is_kicked(self) -> NDArray[np.bool_]:
        """[axis]"""
        return np.asarray(self.kicks.any(axis=0))

    @property
    def reach(self) -> Floats:
        """[axis] The electrons that would take a wire across all the circuit's voltages."""
        span = np.ptp(np.append(self.sources, self.rest))
        return span * (self.capacitance.diagonal() @ self._place) * self.is_kicked
