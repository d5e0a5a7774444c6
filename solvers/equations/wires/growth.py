"""Solve on one grid, keeping just the states that enough probability flows through."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError, unknown_name
from fcblock.model.structure import ISLAND
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.chain import Chain
from solvers.equations.wires import kernels
from solvers.equations.wires.grid import Axis, Box, charges_at, renumbering, too_large
from solvers.equations.wires.measures import Goal, Measures, Quantity, measure, traffic
from solvers.equations.wires.motion import AXES, Motion
from solvers.linear.growth import Cutoff, Ending, Growth, Loss
from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.truncation import TruncatedSolution
from solvers.linear.types import Floats, Integers

MAX_STATES = 1_500_000
MAX_LINKS = 30_000_000
LEAST_FLUX = 1e-200

_WIDENINGS = 4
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

    def keys(self, box: Box) -> Integers:
        """[kept] In a box that holds them."""
        return box.keys(self.nodes, renumbering(self.chain, box.chain)[self.states])

    def select(self, which: NDArray) -> "TruncatedDistribution":
        arrays = ("nodes", "states", "probability", "outflow")
        return self._replace(**{name: getattr(self, name)[which] for name in arrays})

    def halved(self, axis: int) -> "TruncatedDistribution":
        """A first guess for the grid with twice the nodes on one axis."""
        nodes, shift = self.nodes.copy(), np.eye(AXES, dtype=np.int64)[axis]
        nodes[:, axis] *= 2
        axes = tuple(old.halved() if i == axis else old for i, old in enumerate(self.axes))
        finer = self._replace(axes=axes)
        parts = [finer._replace(nodes=nodes + k * shift) for k in (0, 1, -1)]
        return mixture(self.chain, parts, [0.5, 0.25, 0.25])


def mixture(
    chain: Chain, parts: Sequence[TruncatedDistribution], weights: Sequence[float]
) -> TruncatedDistribution:
    """The weighted sum of parts on the same axes, and on a `chain` that has all their states."""
    nodes = np.vstack([x.nodes for x in parts])
    states = np.hstack([renumbering(x.chain, chain)[x.states] for x in parts])
    rows, columns = (nodes - nodes.min(axis=0)).T
    keys = (rows * (columns.max() + 1) + columns) * chain.size + states
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    sums: dict[str, Any] = {
        name: sum_by(
            merged, np.hstack([w * getattr(x, name) for x, w in zip(parts, weights, strict=True)])
        )
        for name in ("probability", "outflow")
    }
    return parts[0]._replace(chain=chain, nodes=nodes[first], states=states[first], **sums)


class GridSolution(NamedTuple):
    """The stationary state on one grid, and its currents and means."""

    kept: TruncatedDistribution
    measures: Measures
    share: float
    """The flux that could be left out, over the smallest current."""


Probe: TypeAlias = Callable[["GridGrowth"], dict[str, Quantity]]
"""Gives further quantities of the stationary state on one grid."""


class GridSolver:
    """Solves one circuit on any grid."""

    def __init__(
        self, motion: Motion, request: SteadyRequest, goal: Goal, probe: Probe | None = None
    ) -> None:
        self.motion, self.request, self.goal, self.probe = motion, request, goal, probe
        model = motion.model
        self._is_island = model.site_spectrum == ISLAND
        self._walls = np.zeros((AXES + len(model.sites), 2), dtype=np.int64)
        self.is_wall = np.zeros(self._walls.shape, dtype=bool)
        islands = [model.sites[site] for site in np.flatnonzero(self._is_island)]
        for name, ends in (request.ranges or {}).items():
            if name not in islands:
                raise unknown_name("island", name, islands, "island_ranges")
            row = AXES + model.sites.index(name)
            self._walls[row], self.is_wall[row] = ends, True

    def seed(
        self, axes: Sequence[Axis], like: TruncatedDistribution | None
    ) -> TruncatedDistribution:
        """One state at the axes' origins: the likeliest of `like`, or the initial one."""
        state = like.chain.states[like.states[like.likeliest]] if like else self.motion.start
        place = np.append(np.zeros(AXES, dtype=np.int64), state)
        place = np.where(self.is_wall[:, 0], np.clip(place, *self._walls.T), place)
        reach = np.append(np.zeros(AXES, dtype=np.int64), _ISLAND_REACH * self._is_island)
        chain = self._box(axes, place - reach, place + reach, *([like.chain] if like else [])).chain
        states = np.array([chain.index(place[AXES:])])
        return TruncatedDistribution(
            tuple(axes), chain, place[None, :AXES], states, np.ones(1), np.ones(1)
        )

    def _box(self, axes: Sequence[Axis], low: Integers, high: Integers, *chains: Chain) -> Box:
        low, high = np.where(self.is_wall, self._walls, np.column_stack([low, high])).T
        return Box(self.motion, axes, low, high, *chains)

    def around(self, *parts: TruncatedDistribution) -> Box:
        """The least box that holds them all."""
        corners = [
            np.append(end(x.nodes, axis=0), x.chain.states[last])
            for x in parts
            for end, last in ((np.min, 0), (np.max, -1))
        ]
        low, high = np.min(corners, axis=0), np.max(corners, axis=0)
        return self._box(parts[0].axes, low, high, *(x.chain for x in parts))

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
        growth = GridGrowth(self, self.around(kept), kept, share, limit)
        strongest = self.motion.model.strength.max(initial=0) or 1
        ending = growth.grow(kept.budget or 1e-3 * share * strongest)
        if ending is Ending.FULL:
            raise too_large(self.motion, f"over {MAX_STATES:,} states")
        if ending is Ending.UNSETTLED:
            raise SolverError(
                "The range of the wires' voltages kept changing, so there may be no steady state. "
                "Use solvers.simulate, or hold the wires."
            )
        return GridSolution(growth.kept, growth.measures(), share)


class GridGrowth(Growth):
    """Growth within a box of nodes, which widens as needed.

    Even the coarsest grid reaches dozens of moves from its likeliest state, and `ListedGrowth`
    would solve once for each. A compiled kernel instead goes on from each new state with a guess at
    its probability, so that about five solves are enough.
    """

    def __init__(
        self, solver: GridSolver, box: Box, kept: TruncatedDistribution, share: float, limit: int
    ) -> None:
        self.solver, self.box, self.kept = solver, box, kept
        self._share, self._limit = share, limit

    @property
    def size(self) -> int:
        return len(self.kept.states)

    def is_full(self, threshold: float) -> bool:
        return bool(np.count_nonzero(self.kept.outflow > threshold) >= 0.9 * self._limit)

    def widen(self, cutoff: Cutoff) -> None:
        self.solver.request.check_interrupt()
        kept, (total, ahead, per_state) = self.kept, cutoff
        ahead = max(ahead, LEAST_FLUX)
        stays = (kept.outflow > 0.5 * total * per_state) | (kept.probability > self._share)
        self.box, self.keys, self.guess = self._spread(
            kept.select(stays), (total, ahead), per_state
        )
        self._threshold = ahead * per_state

    def solve(self) -> Loss:
        box, request, goal = self.box, self.solver.request, self.solver.goal
        self.links, self.left_out = self.link(box)
        left_out, tolerance = self.left_out[:, 0], _SOLVER_SHARE * goal.rtol
        self.found = found = TruncatedSolution(
            *(self.links, left_out, self.guess, tolerance * self.kept.resolution),
            *(request.algorithm, request.check_interrupt),
        )
        self.flow = flow = traffic(box.chain, self.links, found.probability, left_out, goal)
        allowed = max(self._share * flow.smallest, LEAST_FLUX)
        self.kept = TruncatedDistribution(
            *(box.axes, box.chain, *box.places(self.keys)),
            *(found.probability, found.outflow, allowed, flow.resolution),
        ).select(found.states)
        return Loss(flow.lost, allowed, found.error <= max(3 * tolerance * flow.resolution, 1e-8))

    def measures(self) -> Measures:
        stopped = np.zeros(self.solver.is_wall.shape)
        stopped[self.solver.is_wall] = self.found.probability @ self.left_out[:, 1:]
        solution = self.box, self.keys, self.links, self.found, self.flow
        measures = measure(*solution, stopped[AXES:].sum(axis=1), self.solver.request)
        if self.solver.probe:
            measures.quantities.update(self.solver.probe(self))
        return measures

    def cases(self, box: Box) -> list[Box]:
        """The box under each setting of the sources for which it must have the states."""
        return [box]

    def _spread(
        self, kept: TruncatedDistribution, budgets: Sequence[float], per_state: float
    ) -> tuple[Box, Integers, Floats]:
        """A box that is wide enough, the keys to keep in it, and a guess at their probabilities.

        The `budgets` fall, so that the states that are needed get room before those further ahead.
        """
        box, count, is_wall = self.box, len(kept.states), self.solver.is_wall
        room = max(min(2 * count + 2000, self._limit), count)
        for attempt in itertools.count():
            keys, guess = np.empty(room, dtype=np.int64), np.empty(room)
            keys[:count] = kept.keys(box)
            guess[:count], total = kept.probability, count
            for budget in dict.fromkeys(budgets):
                escape = np.zeros(is_wall.shape)
                for case in self.cases(box):
                    total = kernels.spread(
                        *(case.tables, case.room_for_moves(), keys, guess, total),
                        *(budget * per_state, np.zeros(box.size), escape.ravel()),
                    )
            sides = (escape > 0.05 * budgets[-1]) & ~is_wall
            if not sides.any() or attempt == _WIDENINGS or (total == room and attempt):
                break
            box = box.widened(sides)
        order = np.argsort(keys[:total])
        return box, keys[order], guess[order]

    def link(self, box: Box) -> tuple[Transitions, Floats]:
        """The moves between the kept states, and the rates of the rest as `link_states` gives."""
        keys, is_wall = self.keys, self.solver.is_wall
        most = int(box.degrees[keys % box.chain.size].sum())
        if most > 5 * MAX_LINKS:  # Most moves are too rare to keep, and take no memory.
            raise too_large(box.motion, f"over {MAX_LINKS:,} transitions")
        origin, target, kind = np.empty((3, most), dtype=np.int32)
        links = Transitions(origin, target, kind, np.empty(most))
        left_out = np.zeros((len(keys), 1 + is_wall.sum()))
        count = kernels.link_states(
            *(box.tables, box.room_for_moves(), keys, self.guess, box.numbering(keys)),
            *(self._threshold, is_wall.ravel(), links, left_out),
        )
        if count > MAX_LINKS:
            raise too_large(box.motion, f"over {MAX_LINKS:,} transitions")
        return Transitions._make(column[:count] for column in links), left_out
