"""Solve on one grid, keeping just the states that enough probability flows through."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError, unknown_name
from fcblock.model.structure import ISLAND
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.chain import Chain
from solvers.equations.wires import kernels
from solvers.equations.wires.grid import Axis, Box, charges_at, renumbering, too_large
from solvers.equations.wires.measures import Goal, Measures, Traffic, measure, traffic
from solvers.equations.wires.motion import AXES, Motion
from solvers.equations.wires.stationary import TruncatedSolution
from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.types import Floats, Integers

MAX_STATES = 1_500_000
MAX_LINKS = 30_000_000
LEAST_FLUX = 1e-200

_MAX_ROUNDS = 60
_PATIENT_ROUNDS = 3
_WIDENINGS = 4
_SLACK = 3  # A near miss is not worth another round.
_ISLAND_REACH = 4
_SOLVER_SHARE = 0.01  # Of rtol.


class TruncatedDistribution(NamedTuple):
    """The probabilities on one grid, of just the states that were kept."""

    axes: tuple[Axis, ...]
    chain: Chain
    nodes: Integers
    """[kept, axis]"""
    states: Integers
    """[kept] Of the chain."""
    probability: Floats
    outflow: Floats
    budget: float = 0.0
    """The total flux that may be left out, if that is known yet."""
    resolution: float = 1.0
    """The least ratio of a net current to the hops in both directions."""

    @property
    def likeliest(self) -> int:
        return int(self.probability.argmax())

    @property
    def charges(self) -> Floats:
        """[kept, axis]"""
        return charges_at(self.axes, self.nodes)

    def select(self, which: NDArray) -> "TruncatedDistribution":
        arrays = ("nodes", "states", "probability", "outflow")
        return self._replace(**{name: getattr(self, name)[which] for name in arrays})

    def halved(self, axis: int) -> "TruncatedDistribution":
        """A first guess for the grid with twice the nodes on one axis."""
        nodes, shift = self.nodes.copy(), np.eye(AXES, dtype=np.int64)[axis]
        nodes[:, axis] *= 2
        nodes, states = np.vstack([nodes, nodes + shift, nodes - shift]), np.tile(self.states, 3)
        rows, columns = (nodes - nodes.min(axis=0)).T
        keys = (rows * (columns.max() + 1) + columns) * self.chain.size + states
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        probability, outflow = (
            sum_by(merged, np.outer([0.5, 0.25, 0.25], values).ravel())
            for values in (self.probability, self.outflow)
        )
        axes = tuple(old.halved() if i == axis else old for i, old in enumerate(self.axes))
        found = nodes[first], states[first], probability, outflow
        return TruncatedDistribution(axes, self.chain, *found, self.budget, self.resolution)


class GridSolution(NamedTuple):
    kept: TruncatedDistribution
    measures: Measures
    share: float
    """The flux that could be left out, over the smallest current."""


class GridSolver:
    """Solves one circuit on any grid."""

    def __init__(self, motion: Motion, request: SteadyRequest, goal: Goal) -> None:
        self.motion, self.request, self.goal = motion, request, goal
        model = motion.model
        self._is_island = model.site_spectrum == ISLAND
        self._walls = np.zeros((AXES + len(model.sites), 2), dtype=np.int64)
        self._is_wall = np.zeros(self._walls.shape, dtype=bool)
        islands = [model.sites[site] for site in np.flatnonzero(self._is_island)]
        for name, ends in (request.ranges or {}).items():
            if name not in islands:
                raise unknown_name("island", name, islands, "island_ranges")
            row = AXES + model.sites.index(name)
            self._walls[row], self._is_wall[row] = ends, True

    def seed(
        self, axes: Sequence[Axis], like: TruncatedDistribution | None
    ) -> TruncatedDistribution:
        """One state at the axes' origins: the likeliest of `like`, or the initial one."""
        state = like.chain.states[like.states[like.likeliest]] if like else self.motion.start
        place = np.append(np.zeros(AXES, dtype=np.int64), state)
        place = np.where(self._is_wall[:, 0], np.clip(place, *self._walls.T), place)
        reach = np.append(np.zeros(AXES, dtype=np.int64), _ISLAND_REACH * self._is_island)
        chain = self._box(axes, place - reach, place + reach, like.chain if like else None).chain
        states = np.array([chain.index(place[AXES:])])
        return TruncatedDistribution(
            tuple(axes), chain, place[None, :AXES], states, np.ones(1), np.ones(1)
        )

    def _box(self, axes: Sequence[Axis], low: Integers, high: Integers, chain: Chain | None) -> Box:
        low, high = np.where(self._is_wall, self._walls, np.column_stack([low, high])).T
        return Box(self.motion, axes, low, high, chain)

    def _around(self, kept: TruncatedDistribution) -> Box:
        ends = np.array([values[[0, -1]] for values in kept.chain.values], int).reshape(-1, 2)
        low = np.append(kept.nodes.min(axis=0), ends[:, 0])
        high = np.append(kept.nodes.max(axis=0), ends[:, 1])
        return self._box(kept.axes, low, high, kept.chain)

    def trimmed(self, solved: GridSolution) -> GridSolution:
        """On a chain whose islands have just the charges that occur, and one more either side."""
        kept, measures, share = solved
        states = kept.chain.states[np.unique(kept.states)]
        low = np.append(kept.nodes.min(axis=0), states.min(axis=0) - 1)
        high = np.append(kept.nodes.max(axis=0), states.max(axis=0) + 1)
        chain = self._box(kept.axes, low, high, kept.chain).chain
        kept = kept._replace(chain=chain, states=renumbering(kept.chain, chain)[kept.states])
        joint = sum_by(kept.states, kept.probability, chain.size)
        return GridSolution(kept, measures._replace(joint=joint), share)

    def solve(
        self, kept: TruncatedDistribution, share: float, limit: int = MAX_STATES
    ) -> GridSolution:
        """Add states until the flux that is left out is below `share` of the smallest current."""
        box, budget, caution = self._around(kept), kept.budget, 1.0
        if not budget:
            strength = self.motion.model.strength
            budget = 1e-3 * share * (strength.max(initial=0) or 1)
        for attempt in range(_MAX_ROUNDS):
            self.request.check_interrupt()
            # A first pass misses the flux that circles, so a slow search looks ever further ahead.
            haste = 1e-4 ** max(attempt - _PATIENT_ROUNDS, 0)
            per_state = caution / (50 + 0.02 * len(kept.states))
            keep = (kept.outflow > 0.5 * budget * per_state) | (kept.probability > share)
            sought = max(budget * haste, LEAST_FLUX)
            box, keys, guess = self._spread(
                box, kept.select(keep), (budget, sought), per_state, limit
            )
            links, left_out = self._link(box, keys, guess, sought * per_state)
            tolerance = _SOLVER_SHARE * self.goal.rtol * kept.resolution
            found = TruncatedSolution(links, left_out[:, 0], guess, tolerance, self.request)

            flow = traffic(box.chain, links, found.probability, left_out[:, 0], self.goal)
            allowed = max(share * flow.smallest, LEAST_FLUX)
            before, places = len(kept.states), box.places(keys)
            kept = (
                TruncatedDistribution(
                    box.axes, box.chain, *places, found.probability, found.outflow, allowed
                )
                ._replace(resolution=flow.resolution)
                .select(found.states)
            )
            is_precise = found.error <= max(
                3 * _SOLVER_SHARE * self.goal.rtol * flow.resolution, 1e-8
            )
            if flow.lost <= _SLACK * allowed and is_precise:
                return GridSolution(
                    kept, self._measured(box, keys, links, left_out, found, flow), share
                )
            if np.count_nonzero(kept.outflow > allowed * per_state) >= 0.9 * limit:
                raise too_large(self.motion, f"over {MAX_STATES:,} states")
            if budget <= 2 * allowed and len(kept.states) < 1.2 * before:
                caution *= max(0.3 * allowed / max(flow.lost, allowed), 0.01)
            budget = max(allowed, 1e-6 * budget)
        raise SolverError(
            "The range of the wires' voltages kept changing, so there may be no steady state. Use "
            "solvers.simulate, or hold the wires."
        )

    def _measured(
        self,
        box: Box,
        keys: Integers,
        links: Transitions,
        left_out: Floats,
        found: TruncatedSolution,
        flow: Traffic,
    ) -> Measures:
        stopped = np.zeros(self._is_wall.shape)
        stopped[self._is_wall] = found.probability @ left_out[:, 1:]
        return measure(box, keys, links, found, flow, stopped[AXES:].sum(axis=1), self.request)

    def _spread(
        self,
        box: Box,
        kept: TruncatedDistribution,
        budgets: Sequence[float],
        per_state: float,
        limit: int,
    ) -> tuple[Box, Integers, Floats]:
        """A box that is wide enough, the keys to keep in it, and a guess at their probabilities.

        The `budgets` fall, so that the states that are needed get room before those further ahead.
        """
        count = len(kept.states)
        room = max(min(2 * count + 2000, limit), count)
        for attempt in itertools.count():
            keys, guess = np.empty(room, dtype=np.int64), np.empty(room)
            keys[:count] = box.keys(kept.nodes, renumbering(kept.chain, box.chain)[kept.states])
            guess[:count], total = kept.probability, count
            for budget in dict.fromkeys(budgets):
                escape = np.zeros(self._is_wall.shape)
                total = kernels.spread(
                    *(box.tables, box.room_for_moves(), keys, guess, total),
                    *(budget * per_state, np.zeros(box.size), escape.ravel()),
                )
            sides = (escape > 0.05 * budgets[-1]) & ~self._is_wall
            if not sides.any() or attempt == _WIDENINGS or (total == room and attempt):
                break
            box = box.widened(sides)
        order = np.argsort(keys[:total])
        return box, keys[order], guess[order]

    def _link(
        self, box: Box, keys: Integers, guess: Floats, threshold: float
    ) -> tuple[Transitions, Floats]:
        most = int(box.degrees[keys % box.chain.size].sum())
        if most > 5 * MAX_LINKS:  # Most moves are too rare to keep, and take no memory.
            raise too_large(self.motion, f"over {MAX_LINKS:,} transitions")
        number_of = np.zeros(box.size, dtype=np.int32)
        number_of[keys] = 1 + np.arange(len(keys))
        origin, target, kind = np.empty((3, most), dtype=np.int32)
        links = Transitions(origin, target, kind, np.empty(most))
        left_out = np.zeros((len(keys), 1 + self._is_wall.sum()))
        count = kernels.link_states(
            *(box.tables, box.room_for_moves(), keys, guess, number_of),
            *(threshold, self._is_wall.ravel(), links, left_out),
        )
        if count > MAX_LINKS:
            raise too_large(self.motion, f"over {MAX_LINKS:,} transitions")
        return Transitions._make(column[:count] for column in links), left_out
