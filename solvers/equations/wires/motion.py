"""How the free wires move, in terms of the charge that each has been given.

A wire's *charge* counts what contacts, resistors and current sources have brought, and not what the
sites induce. So a hop changes it by one electron or not at all, in either kind of electrostatics.
"""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fcblock.errors import InputError, SolverError
from fcblock.model.initial_state import initial_state
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND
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


def moving_wires(model: Model) -> Integers:
    """The wires that do not just sit at rest. More than two are refused."""
    first = len(model.sources)
    network = model.electrostatics
    coupling = abs(network.wire_capacitance[:, first:]) + abs(model.wire_conductance[:, first:])
    group = connected_components(coupling, directed=False)[1]
    disturbed = abs(network.wire_charge) @ (model.conducts * 1.0) > 0
    disturbed |= _diffusion(model).diagonal(first) > 0
    for members in _floating_groups(model):
        disturbed[members] |= _has_net_feed(_feed(model)[members])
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


def _feed(model: Model) -> Floats:
    """[wire] The current into each wire while all are at zero volts."""
    to_sources = model.wire_conductance[:, : len(model.sources)]
    return model.injection.constant - to_sources @ model.source_voltage.constant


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

    The charges are zero where the wires rest while the sites are in their initial state.
    """

    def __init__(self, model: Model, initial: Mapping[str, Any] | None) -> None:
        self.model, self.moving = model, moving_wires(model)
        first, sites, network = len(model.sources), len(model.sites), model.electrostatics
        self.sources = model.source_voltage.constant
        self.capacitance = network.wire_capacitance[:, first:].toarray()
        self.conductance = model.wire_conductance[:, first:].toarray()
        self.feed = _feed(model)
        self.floating = _floating_groups(model)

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
        self.flows = self._flows()
        self._refuse_runaway()

        self.rest = self._resting_voltages()
        self.start = initial_state(model, np.append(self.sources, self.rest), initial)
        self._start_electrons = np.array(
            [
                state if index == ISLAND else model.spectra[index].electrons[state]
                for index, state in zip(model.site_spectrum, self.start, strict=True)
            ]
        )
        self.base = self.rest - self.induced @ self._start_electrons

    def _refuse_runaway(self) -> None:
        for members in self.floating:
            if _has_net_feed(self.feed[members]) and not self.delivered[:, members].sum(1).any():
                raise SolverError(
                    f"A current source charges wire {self.model.wires[members[0]]!r} without end, "
                    "so there is no steady state. Add a resistor, or use solvers.simulate."
                )

    def _resting_voltages(self) -> Floats:
        """A group with no resistor to a source starts uncharged, as it does in a trajectory."""
        matrix, right = self.conductance.copy(), self.feed.copy()
        for members in self.floating:
            matrix[members[0]], right[members[0]] = self.capacitance[members].sum(axis=0), 0
        return np.linalg.solve(matrix, right)

    def _flows(self) -> Flows:
        first, place = len(self.model.sources), self._place
        noise = place.T @ _diffusion(self.model)[:, first:].toarray() @ place
        feed, conductance = place.T @ self.feed, place.T @ self.conductance
        flows = Flows(
            np.append(feed, 0), np.vstack([conductance, 0 * self.feed]), np.append(noise.sum(1), 0)
        )
        # Charge that passes between the wires must do so in one move if it is noisy, or if their
        # sum is conserved. Otherwise the net current of each wire makes less false noise.
        is_isolated = not (conductance.sum(axis=1).any() or _has_net_feed(feed))
        if noise[0, 1] or (is_isolated and len(self.moving) == AXES):
            bridge = -(conductance @ place)[0, 1] * (place @ DIRECTIONS[2])
            flows.conductance[:] += np.outer([-1, 1, 1], bridge)
            flows.feed[:] += np.array([-1, 1, 1]) * feed[0] * is_isolated
            flows.diffusion[2] = -noise[0, 1]
        return flows

    @functools.cached_property
    def refinements(self) -> list[tuple[int, ...]]:
        """The sets of axes whose steps are halved together. Without drift, any step is exact."""
        drifts = (self.flows.feed != 0) | self.flows.conductance.any(axis=1)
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
        return (electrons - self._start_electrons) @ self._lever.T @ self._place

    @functools.cached_property
    def sharpness(self) -> Floats:
        """[axis] The charge that can change a rate by the factor e."""
        per_volt = self.model.electrostatics.drop_per_volt[:, len(self.sources) :]
        slope = np.abs(per_volt @ self.elastance)[self.model.conducts].max(axis=0, initial=0)
        return np.divide(self.model.coldest, slope, out=np.full(AXES, np.inf), where=slope > 0)

    @functools.cached_property
    def periods(self) -> Floats:
        """[axis] One electron, or where no hop reaches a wire, about the charge that moves it."""
        own = self._place.T @ self.capacitance @ self._place
        mutual = np.abs(own[0, 1] / own.diagonal()[::-1]) if own[0, 1] else np.zeros(AXES)
        thermal = np.sqrt(self.model.kT * own.diagonal()) * (self.flows.diffusion[:AXES] > 0)
        induced = np.abs(self._place.T @ self._lever).max(axis=1, initial=0)
        spread = np.max([mutual, thermal, induced], axis=0)
        is_bridged = (self._place.T @ self.conductance @ self._place)[0, 1] != 0
        is_bridged |= (0, 1) in self.refinements
        return np.where(self.is_kicked | is_bridged | (spread == 0), 1.0, spread)

    @property
    def is_kicked(self) -> NDArray[np.bool_]:
        """[axis]"""
        return np.asarray(self.kicks.any(axis=0))

    @property
    def reach(self) -> Floats:
        """[axis] The electrons that would take a wire across all the circuit's voltages."""
        span = np.ptp(np.append(self.sources, self.rest))
        return span * (self.capacitance.diagonal() @ self._place) * self.is_kicked
