"""A circuit's discrete states while its wires rest, and the moves between them.

Sites and contacts are in the order of the trajectory kernel.
"""

import itertools

import numpy as np

from fcblock.errors import InputError, SolverError
from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from solvers.linear.growth import OUTSIDE, Keys, Listing, StateSpace
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers
from solvers.rare.kernels import MOVE, hop_code, list_moves
from solvers.trajectory.job import Job
from solvers.trajectory.kernel.layout import NONE
from solvers.trajectory.kernel.rng import seeded
from solvers.trajectory.walker import Walker

MAX_CONTACTS = 200

_AT_REST = 1e-4
"""A wire rests once it is off by less than this share of both kT/e and one electron's kick."""
_ROUNDING = 1e-12


def check_size(model: Model) -> None:
    if len(model.contacts) > MAX_CONTACTS:
        raise InputError(
            f"rare_events takes up to {MAX_CONTACTS} contacts, but the circuit has "
            f"{len(model.contacts)}. Study a part of it, or use solvers.simulate."
        )


class SiteSpace(StateSpace):
    """The states [state, site] of all sites together, with rates from the trajectory kernel."""

    def __init__(self, job: Job) -> None:
        self.job, self.model = job, job.prepared.model
        prepared, model = job.prepared, self.model
        self.site_order, self.contact_order = (
            prepared.blocks.site_order,
            prepared.blocks.contact_order,
        )
        self.spectrum = model.site_spectrum[self.site_order]
        self.multipliers = np.random.SeedSequence(0).generate_state(len(model.sites), np.uint64)
        self.most_moves = int(prepared.blocks.transition_counts.sum())

        self._codes, self.hops = self._kinds()
        self.counts: Floats = self.hops[:, 1::2] - self.hops[:, ::2]
        """[kind, contact] The change of `transferred`."""
        gains = np.zeros((len(model.contacts), len(model.nodes)))
        for ends, sign in ((model.electrode, 1), (model.device, -1)):
            gains[np.arange(len(gains)), ends[self.contact_order]] += sign
        gains = gains[:, self.site_order] * (self.spectrum == ISLAND)
        self.steps: Integers = (self.counts @ gains).astype(np.int64, order="C")
        """[kind, site] The electrons that islands gain."""
        self.contact_kicks: Floats = prepared.modes.kicks.toarray()[:, self.contact_order].T
        self.kicks: Floats = np.ascontiguousarray(self.counts @ self.contact_kicks)
        """[kind, mode]"""
        largest = abs(self.contact_kicks).max(axis=0, initial=0)
        volts = abs(prepared.modes.of_modes.toarray()).max(axis=0, initial=0) * largest
        residue = max(_AT_REST * min(model.coldest / (volts.max(initial=0) or 1), 1), _ROUNDING)
        self.tolerance: Floats = residue * largest
        is_moved = abs(self.kicks) > _ROUNDING * largest
        self.is_kick = is_moved.any(axis=1)
        """[kind] Whether it moves a wire."""
        self.lifetimes = self._lifetimes()
        self.kick_lifetimes: Floats = (is_moved * self.lifetimes).max(axis=1, initial=0)
        self.settling: Floats = -np.log(residue) * self.kick_lifetimes
        """[kind] The time until its kick has died away."""
        self._check_detectors()
        walker = Walker(prepared, job.plan, job.start(seeded(0, ())), is_exact=False)
        self._arrays = (job.plan, walker.state, walker.scratch)

    def _kinds(self) -> tuple[Integers, Floats]:
        """The sorted codes of all kinds of move, and [kind, 2 · contact + (direction > 0)] hops."""
        device, count = self.model.device[self.contact_order], len(self.contact_order)
        kinds = [(contact, sign, NONE, 0) for contact in range(count) for sign in (-1, 1)]
        if len(self.model.tables.paths.path):
            ports = np.flatnonzero(~self.model.is_junction[self.contact_order]).tolist()
            pairs = itertools.product(ports, ports)
            kinds += [(a, -1, b, 1) for a, b in pairs if device[a] == device[b]]
        place = np.argsort(self.contact_order).tolist()
        kinds += [(place[a], i, place[b], o) for _, a, i, b, o in self.model.pairs.tolist()]
        kinds.sort(key=lambda kind: hop_code(count, *kind[:3]))
        hops = np.zeros((1 + len(kinds), 2 * count))
        for row, (contact, sign, way_out, sign_out) in zip(hops[1:], kinds, strict=True):
            row[2 * contact + (sign > 0)] = 1
            row[2 * way_out + (sign_out > 0)] += way_out != NONE
        return np.array([NONE, *(hop_code(count, *kind[:3]) for kind in kinds)]), hops

    def _lifetimes(self) -> Floats:
        """[mode] Zero for one that is never moved."""
        modes = self.job.prepared.modes
        drifts = (modes.decay == 0) & ((self.tolerance > 0) | (modes.force != 0))
        if drifts.any():
            wire = self.model.wires[abs(modes.of_modes.toarray()[:, drifts.argmax()]).argmax()]
            raise InputError(
                f"No resistor leads from wire {wire!r} to a source, so it has no voltage of rest. "
                "Add one, make it an island, or use solvers.simulate."
            )
        return 1 / np.where(self.tolerance > 0, modes.decay, np.inf)

    def _check_detectors(self) -> None:
        for detector in self.job.plan.detectors:
            rest = self.job.prepared.start_signals[detector["signal"]]
            if (rest - detector["rearm"]) * (detector["threshold"] - detector["rearm"]) >= 0:
                raise InputError(
                    f"spikes: wire {self.model.wires[detector['signal']]!r} must re-arm between "
                    "its threshold and its voltage of rest. Move the level, or leave it out."
                )

    def moves(self, states: Integers, offset: Floats | float = 0.0) -> Listing:
        """With the modes at `offset` from rest. Those of cotunnelling can have negative rates.

        Their `changes` are [move, 2]: a molecule's site, and the step in its level.
        """
        self._arrays[1].modes["value"] = self.job.prepared.start_modes["value"] + offset
        found = np.empty(len(states) * self.most_moves + 1, MOVE)
        found = found[: list_moves(self._arrays, np.ascontiguousarray(states), found)]
        if not np.isfinite(found["rate"]).all():
            raise SolverError(
                "A rate is infinite or undefined. Check for extreme parameters, or for "
                "cotunnelling on a resonance at kT = 0."
            )
        origin, site, step = found["origin"].astype(np.int32), found["site"], found["step"]
        kind = np.searchsorted(self._codes, found["kind"]).astype(np.int32)
        moves = Transitions(origin, np.full_like(origin, OUTSIDE), kind, found["rate"].copy())
        # Keys are linear in the states, so those of the targets take no [move, site] table.
        reached = self.keys(states)[origin] + self.keys(self.steps)[kind]
        stepped = np.flatnonzero(step)
        reached[stepped] += step[stepped].astype(np.uint64) * self.multipliers[site[stepped]]
        return Listing(moves, reached, np.column_stack([site, step]))

    def targets(self, states: Integers, listing: Listing) -> Integers:
        targets = states[listing.moves.origin] + self.steps[listing.moves.kind]
        site, step = listing.changes.T
        stepped = np.flatnonzero(step)
        targets[stepped, site[stepped]] += step[stepped]
        return targets

    def keys(self, states: Integers) -> Keys:
        """Two states share a key with a probability of about 2⁻⁶⁴."""
        return states.astype(np.uint64) @ self.multipliers

    def occupations(self, states: Integers) -> Floats:
        """[3, state, site] The three parts of `occupation`, for states [state, site]."""
        values = [self.occupation(site, column) for site, column in enumerate(states.T)]
        return np.reshape(values, (len(values), 3, len(states))).transpose(1, 2, 0)

    def occupation(self, site: int, values: Integers) -> tuple[Floats, Floats, Floats]:
        """The electrons and vibrons in a site's states, and which are at the top of its ladder."""
        if self.spectrum[site] == ISLAND:
            return values.astype(float), np.zeros(len(values)), np.zeros(len(values))
        levels = self.model.tables.levels[
            self.model.tables.first_level[self.spectrum[site]] + values
        ]
        return levels["electrons"] * 1.0, levels["vibrons"], levels["edge"] * 1.0
