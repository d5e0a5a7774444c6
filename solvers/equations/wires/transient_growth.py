"""Evolve on one grid, keeping the states that the whole transient passes through."""

import numpy as np

from fcblock.model.structure import ISLAND
from solvers.equations.formulation import EvolutionRequest
from solvers.equations.rates.dynamics import RateDynamics
from solvers.equations.rates.multistep import FAINT_SHARE, FAINTEST_SHARE
from solvers.equations.rates.stepper import Passage
from solvers.equations.timeline import Timeline
from solvers.equations.wires import kernels
from solvers.equations.wires.false_noise import masked_noise
from solvers.equations.wires.grid import Box
from solvers.equations.wires.growth import (
    LEAST_FLUX,
    GridGrowth,
    GridSolver,
    TruncatedDistribution,
    mixture,
)
from solvers.equations.wires.measures import CANCELLED, Measures, Quantity, observed_means
from solvers.equations.wires.motion import AXES, DIRECTIONS
from solvers.equations.wires.refinement import MINOR, is_major
from solvers.linear.growth import Cutoff, Loss
from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.types import Floats
from solvers.observables.evolution import follow

_LOSS_SHARE = 0.02  # Of rtol.
_STATES_PER_SINK = 32  # One sink for all would spoil the band of the matrix.
_TIME_STEPS = 3  # The error of all steps in time together, over that allowed in one.
_LEAST_SHARE = 0.1  # Of the largest current. Steps in time follow it closely from here on.


class TransientGrowth(GridGrowth):
    """Growth by the fluxes' means over time. Moves that are left out lead into sinks.

    So the sinks hold just the probability that a run has left the kept states. `times` [2, time]
    begins with those of the `request`, and has a slightly later time below each.

    Hops may be far rarer than the moves of drift, and then carry next to no probability. So the
    flux of those that are left out is watched too, against the currents.
    """

    def __init__(
        self,
        solver: GridSolver,
        timeline: Timeline,
        request: EvolutionRequest,
        times: Floats,
        start: TruncatedDistribution,
        guess: TruncatedDistribution | None,
        limit: int,
        largest_current: float,
    ) -> None:
        self.largest_current = largest_current
        """That of the last round, and before the first a guess or infinity."""
        self._motion, self._timeline, self._times = solver.motion, timeline, times
        self._rtol, self._count = request.rtol, len(request.times)
        self._duration = timeline.end - timeline.start or 1.0
        self._start = start._replace(outflow=start.probability / self._duration)
        self._drives = list(self._motion.extremes)
        share = 1e-3 * _LOSS_SHARE * solver.goal.rtol
        guess = guess or self._start._replace(budget=share / self._duration)
        super().__init__(solver, solver.around(guess, start), guess, share, limit)

    def cases(self, box: Box) -> list[Box]:
        return [box.under(self._motion.at(drive)) for drive in self._drives]

    def widen(self, cutoff: Cutoff) -> None:
        """A state of the start is kept if it is likely enough, however soon it is left."""
        start = self._start._replace(probability=np.full(len(self._start.states), LEAST_FLUX))
        self.kept = mixture(self.box.chain, [self.kept, start], [1, 1])
        super().widen(cutoff)

    def solve(self) -> Loss:
        box, size, check = self.box, len(self.keys), self.solver.request.check_interrupt
        self.links, self._number_of, self._driven = self._links(), box.numbering(self.keys), box
        self._first_link, self._voltages = self.links.starts(size), box.voltages(self.keys)
        network = box.network(int(self.links.target.max()) + 1, self.links)
        places = self._number_of[self._start.keys(box)] - 1
        self._state = sum_by(
            np.where(places < 0, size, places), self._start.probability, network.size
        )
        self._dwell, self._worst = np.zeros(network.size), (0.0, self._motion.drive)
        self.work = 0
        """States times steps."""
        # In steps at any size. A grid is never exact, and is solved far too often for squaring.
        least_current = _LEAST_SHARE * self.largest_current
        self._dynamics = RateDynamics(network, self._rates, self._rtol, self._watch, least_current)
        times, self._rows = np.unique(self._times, return_inverse=True)
        self._path = follow(
            self._dynamics, self._timeline, self._state, times, lambda _: check(), keep=self._sums
        )

        # A rate need not be greatest at the extremes of the sources.
        if not any(np.array_equal(self._worst[1], drive) for drive in self._drives):
            self._drives.append(self._worst[1])
        self._find_scales()
        shares = self._scale["current"] / np.maximum(self._meters, self._scale["current"] + 1e-300)
        allowed = _LOSS_SHARE * self.solver.goal.rtol * shares[self._meters > 0].min(initial=1)
        dwell = self._dwell if self._dwell.any() else self._state
        visits = self._dynamics.departures + self._state
        means = np.array([dwell[:size], visits[:size]]) / self._duration
        (probability, outflow), (nodes, states) = (
            np.maximum(means, LEAST_FLUX),
            box.places(self.keys),
        )
        budget = max(allowed / self._duration, LEAST_FLUX)
        excess = self._state[size:].sum() / (self._duration * budget)
        currents = self._scale["current"]
        if self._meters.any():
            rare = max(
                _LOSS_SHARE * self.solver.goal.rtol * currents[is_major(currents)].min(), LEAST_FLUX
            )
            missed = self._missed[self._rows[0, : self._count]].max()
            excess, budget = max(excess, missed / rare), min(budget, rare)
        self.kept = TruncatedDistribution(
            box.axes, box.chain, nodes, states, probability, outflow, budget
        )
        is_followed = min(least_current, FAINT_SHARE * self._moves) <= self.largest_current
        return Loss(excess * budget, budget, is_followed)

    def _links(self) -> Transitions:
        """Those of any case, and after those of each state, one into a sink."""
        size, kinds = len(self.keys), len(self.box.chain.kinds) + 1
        states = np.arange(size)
        codes = [(states * (size + 1) + size) * kinds + kinds - 1]
        for case in self.cases(self.box):
            origin, target, kind, rate = self.link(case)[0]
            codes.append(((origin.astype(int) * (size + 1) + target) * kinds + kind)[rate > 0])
        merged = np.sort(np.concatenate(codes))
        ends, kinds_of = np.divmod(merged[np.diff(merged, prepend=-1) > 0], kinds)
        origins, targets = np.divmod(ends, size + 1)
        targets[targets == size] += states // _STATES_PER_SINK
        origin, target, kind = np.array([origins, targets, kinds_of], dtype=np.int32)
        return Transitions(origin, target, kind, np.ones(len(kind)))

    def _under(self, drive: Floats) -> Box:
        if (drive != self._driven.motion.drive).any():
            self._driven = self._driven.under(self._motion.at(drive))
        return self._driven

    def _rates(self, drive: Floats) -> Floats:
        """[link]"""
        box, links = self._under(drive), self.links._replace(weight=np.zeros(len(self.links.kind)))
        kernels.fill_rates(
            *(box.tables, box.room_for_moves(), self.keys, self._number_of, self._first_link),
            *(links, np.zeros(len(self.keys), dtype=np.int64)),
        )
        return links.weight

    def _watch(self, passage: Passage) -> None:
        lost = (passage.step.state - self._state)[len(self.keys) :].sum()
        if lost > self._worst[0]:
            self._worst = lost, passage.voltages
        self.work += len(self.keys)
        self._dwell += passage.dwell
        self._state = passage.step.state

    def _sums(self, states: Floats, drives: Floats) -> Floats:
        """[time, sum] All that is needed of the probabilities, as `along_time` takes it apart."""
        chain, size, rows = self.box.chain, len(self.keys), []
        owner, sites = chain.kinds["site"], self.box.places(self.keys)[1]
        for whole, drive in zip(states, drives, strict=True):
            # An early round may have lost everything to the sinks.
            state, motion = whole[:size] / (whole[:size].sum() or 1), self._motion.at(drive)
            voltages = self._voltages + (motion.base - self._motion.base)
            currents = motion.flows.feed - voltages @ motion.flows.conductance.T
            omitted, factors = np.zeros(len(chain.values)), self._under(drive).factors
            if chain.has_cotunneling:
                flux = self.box.flux(self.keys, state, np.maximum(-factors, 0))
                omitted = sum_by(owner[owner >= 0], flux[owner >= 0], len(omitted))
            flux = self.box.flux(self.keys, whole[:size], np.maximum(factors, 0))
            totals = whole[size:].sum(), (flux @ np.abs(chain.kind_counts)).sum()
            means = state @ voltages, state @ voltages**2, state @ abs(currents) @ abs(DIRECTIONS)
            rows.append([*totals, *means, omitted, sum_by(sites, state, chain.size)])
        return np.array([np.hstack(row) for row in rows])

    def _find_scales(self) -> None:
        """Those of the currents and charges, and the most that any state adds to each current."""
        path, elapsed = self._path, self._times.max() or self._duration
        asked = self._rows[0, : self._count]
        meters = [self._dynamics.at(drive).meters[1].max(axis=1) for drive in self._drives]
        self._meters = np.max(meters, axis=0)
        current, charge, hops = (
            np.abs(x[asked]).max(axis=0) for x in (path.current, path.transferred, path.activity)
        )
        current = np.max([current, charge / elapsed, CANCELLED * hops], axis=0)
        self._missed = np.maximum(path.states[:, 1] - path.activity.sum(axis=1), 0)
        """[time] The flux of the hops that are left out, at all contacts."""
        self._moves = self._dynamics.departures.sum() / self._duration
        largest, faint = (
            max(current.max(initial=0), self._missed[asked].max()),
            FAINTEST_SHARE * self._moves,
        )
        self.is_faint = 0 < largest < faint
        """Whether all currents are below the size to which they are held."""
        self.largest_current = max(largest, faint)
        current = np.maximum(current, max(faint, self._missed[asked].max(), MINOR / 10 * largest))
        self._scale = {
            "current": current,
            "transferred": np.maximum(charge, 1e-2 * current * elapsed),
            "activity": np.maximum(hops, current),
        }

    def along_time(self, start: Measures | None) -> Measures:
        """Give those of a stationary `start`, whose errors count too.

        Each quantity has its "slope" beside it. Two more are [axis, time] and tell of the false
        noise: "blur" is the standard deviation that it gives to the time at which drift brings a
        wire somewhere, and "damping" the exponent by which it has damped an oscillation of one
        electron.
        """
        from scipy.integrate import cumulative_trapezoid

        path, chain, wires = self._path, self.box.chain, len(self._voltages.T)
        (now, later), asked = self._rows, self._rows[0, : self._count]
        widths = np.cumsum([1, 1, wires, wires, AXES, len(chain.values)])
        lost, _, voltage, square, speed, omitted, joint = np.hsplit(path.states, widths)
        electrons = joint @ chain.electrons
        scales = self._scale | {
            "voltage": np.sqrt(square[asked].max(axis=0)),
            "electrons": np.maximum(np.abs(electrons[asked]).max(axis=0), 1),
        }
        share = _TIME_STEPS * self._rtol
        if start:
            _, scale, error, _ = start.quantities["voltage"]
            share += (error / np.where(scale > 0, scale, 1)).max()
        quantities, delay = {}, np.diff(self._times, axis=0).T
        # A hop that is left out may set off others, and at any contact.
        missed, elapsed = 2 * self._missed[:, None], np.abs(path.times[:, None])
        uncounted = np.maximum.accumulate(missed) * elapsed + path.rounding
        # The last of each is the most by which the kept states differ in it.
        rows = [
            ("current", path.current, missed, self._meters),
            ("transferred", path.transferred, uncounted, elapsed * self._meters),
            ("activity", path.activity, missed, self._meters),
            ("voltage", voltage, 0, np.ptp(self._voltages, axis=0)),
            ("electrons", electrons, 0, np.ptp(chain.electrons, axis=0)),
        ]
        if chain.model.observed:
            means = observed_means(chain)
            largest = np.abs(means).max(axis=1)
            scales["expectation"] = largest + (largest == 0)
            rows.append(("expectation", joint @ means.T, 0, np.ptp(means, axis=1)))
        for name, values, further, spread in rows:
            scale = np.broadcast_to(scales[name], values.shape)
            # Early on, a charge cannot be further off than the currents have had time for.
            reach = np.minimum(scale, spread) if name == "transferred" else scale
            error = 2 * lost * spread + share * reach + further
            quantities[name] = Quantity(values[now], scale[now], error[now])
            slope = (values[later] - values[now]) / np.where(delay > 0, delay, 1)
            quantities[f"{name} slope"] = Quantity(slope, scale[now], 0 * slope)
        elapsed = self._times[0, :, None] - self._timeline.start
        memory = np.minimum(elapsed, self._motion.time_constants)
        steps = np.array([axis.widest_step for axis in self.box.axes])
        blur = memory / np.sqrt(np.maximum(memory * speed[now] / steps, 1))
        drifted = cumulative_trapezoid(speed, path.times, axis=0, initial=0)[now]
        damping = 2 * np.pi**2 * drifted * steps * self._motion.is_kicked
        quantities |= {"blur": Quantity(*3 * [blur.T]), "damping": Quantity(*3 * [damping.T])}
        edge = np.maximum(self._edge_shares(joint), start.truncation if start else 0)
        masked = np.max(
            [masked_noise(case, self.keys, self.kept.probability) for case in self.cases(self.box)],
            axis=0,
        )
        return Measures(quantities, joint[asked], omitted[asked], edge, 0.0, masked)

    def _edge_shares(self, joint: Floats) -> Floats:
        """[site] The greatest probability at the top of a ladder, or its share of the hops."""
        chain, links = self.box.chain, self.links
        hops = self._rates(self._path.voltages[-1]) * (links.kind < len(chain.kinds))
        sites = self.box.places(self.keys)[1][links.origin]
        hops = sum_by(sites, hops * self._dwell[links.origin], chain.size)
        share = np.maximum(
            chain.at_edge(joint).max(axis=0), chain.at_edge(hops) / (hops.sum() or 1)
        )
        return share * (chain.model.site_spectrum != ISLAND)
