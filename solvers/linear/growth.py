"""Solve a rate equation with too many states to list, on just those that enough flux reaches.

Each round adds states, solves the truncated equation, and sums the flux of the moves that are still
left out. That sum decides when to stop, and measures the truncation's error.
"""

import enum
from abc import ABC, abstractmethod
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.types import Floats, Integers

Keys: TypeAlias = NDArray[np.uint64]

OUTSIDE = -1
"""The target of a move that leaves the kept states."""
SLACK = 3
"""This many times the allowed flux may be lost, since a near miss is not worth another round."""
PER_STATE = 0.02
"""A state is always worth keeping if it receives this share of the allowed flux."""

_PATIENT_ROUNDS = 3


class Cutoff(NamedTuple):
    """Which states to add in one round."""

    total: float
    """The flux that may be left out."""
    ahead: float
    """A total no greater, for a search that goes on from states that are not yet solved."""
    per_state: float
    """A state is worth keeping if it receives this share of such a total."""


class Loss(NamedTuple):
    """What one round left out."""

    flux: float
    allowed: float
    may_stop: bool = True
    """False asks for another round, however little was lost."""


class Ending(enum.Enum):
    CONVERGED = enum.auto()
    FULL = enum.auto()
    """The states that are needed do not fit."""
    UNSETTLED = enum.auto()
    """The rounds ran out, as they do if there is no stationary state."""


class Growth(ABC):
    """A set of states that grows along the greatest fluxes."""

    max_rounds = 60
    loss: Loss
    """That of the last round."""

    @property
    @abstractmethod
    def size(self) -> int: ...

    @abstractmethod
    def widen(self, cutoff: Cutoff) -> None:
        """Add states. Those that no longer pass the cutoff may be dropped."""

    @abstractmethod
    def solve(self) -> Loss:
        """Find the stationary state, with the rule of `truncation` for the moves left out."""

    @abstractmethod
    def is_full(self, threshold: float) -> bool:
        """Whether the states with a flux above `threshold` leave no room for others."""

    def grow(self, budget: float = 0.0) -> Ending:
        """`budget` is a first guess at the flux that may be left out."""
        caution = 1.0
        for attempt in range(self.max_rounds):
            # One pass from a state misses the flux that circles, so a slow search looks further.
            haste = 1e-4 ** max(attempt - _PATIENT_ROUNDS, 0)
            before = self.size
            per_state = caution / (1 / PER_STATE + 0.02 * before)
            self.widen(Cutoff(budget, budget * haste, per_state))
            lost, allowed, may_stop = self.loss = self.solve()
            if lost <= SLACK * allowed and may_stop:
                return Ending.CONVERGED
            if self.is_full(allowed * per_state):
                return Ending.FULL
            # If the growth stalls, too many states just below the cutoff are left out.
            if may_stop and budget <= 2 * allowed and self.size < 1.2 * before:
                caution *= max(0.3 * allowed / max(lost, allowed), 0.01)
            budget = max(allowed, 1e-6 * budget)
        return Ending.UNSETTLED


class Listing(NamedTuple):
    """All moves out of some states, wherever they lead."""

    moves: Transitions
    """Their weights are their rates. A negative one carries no flux."""
    reached: Keys
    """[move] The key of its target."""
    changes: NDArray
    """[move, ...] Whatever else the owner of the states needs in order to build its target."""

    def select(self, which: NDArray) -> "Listing":
        return Listing(self.moves.select(which), self.reached[which], self.changes[which])

    def among(self, keys: Keys) -> "Listing":
        """With each target set to its place in `keys`, or to OUTSIDE."""
        order = np.argsort(keys).astype(np.int32)
        nearest = order[np.minimum(np.searchsorted(keys[order], self.reached), len(keys) - 1)]
        target = np.where(keys[nearest] == self.reached, nearest, OUTSIDE)
        return self._replace(moves=self.moves._replace(target=target))

    def inside(self) -> Transitions:
        """The moves that carry flux between the kept states."""
        return self.moves.select((self.moves.target != OUTSIDE) & (self.moves.weight > 0))


class StateSpace(ABC):
    """States that are rows of whole numbers, such as each site's level or each mode's quanta."""

    @abstractmethod
    def keys(self, states: Integers) -> Keys:
        """[state] One number that tells it from all others."""

    @abstractmethod
    def moves(self, states: Integers) -> Listing:
        """Their `target` is left to `Listing.among`."""

    @abstractmethod
    def targets(self, states: Integers, listing: Listing) -> Integers:
        """[move, ...] The states that the listed moves lead to."""


class ListedGrowth(Growth):
    """Growth in a `StateSpace`, by one move a round and the greatest influx first.

    No state is dropped. A subclass gives `stationary`.
    """

    def __init__(self, space: StateSpace, start: Integers, limit: int) -> None:
        """`start` is one state, and `limit` the most states to keep."""
        self.space, self.states, self.max_rounds = space, start[np.newaxis], limit
        self.listing = space.moves(self.states).among(space.keys(self.states))
        self.probability: Floats = np.zeros(1)
        self._limit = limit
        # For each state just outside: its influx, and one of the moves that lead to it
        self._influx, self._way_in = np.zeros(0), np.zeros(0, int)

    @abstractmethod
    def stationary(self) -> tuple[Floats, float]:
        """The [state] probabilities, and the flux that may be left out."""

    @property
    def size(self) -> int:
        return len(self.states)

    def is_full(self, threshold: float) -> bool:
        return self.size >= self._limit

    def solve(self) -> Loss:
        self.probability, allowed = self.stationary()
        moves, reached, _ = self.listing
        flux = self.probability[moves.origin] * moves.weight
        leaving = np.flatnonzero((moves.target == OUTSIDE) & (flux > 0))
        _, first, group = np.unique(reached[leaving], return_index=True, return_inverse=True)
        self._influx, self._way_in = sum_by(group, flux[leaving]), leaving[first]
        return Loss(self._influx.sum(), allowed, not (self._influx > PER_STATE * allowed).any())

    def left_out(self) -> Floats:
        """[state] The total rate of its moves that lead outside."""
        moves = self.listing.moves
        return sum_by(moves.origin, moves.weight.clip(0) * (moves.target == OUTSIDE), self.size)

    def put_first(self, state: int) -> None:
        """Exchange its number with that of state 0. This is for use within `stationary`."""
        order, moves = np.arange(self.size, dtype=np.int32), self.listing.moves
        order[[0, state]] = state, 0
        self.states = self.states[order]
        moves.origin[:], moves.target[:] = (
            order[moves.origin],
            np.append(order, OUTSIDE)[moves.target],
        )

    def widen(self, cutoff: Cutoff) -> None:
        if not self._influx.size:
            return
        wanted = int(np.count_nonzero(self._influx > cutoff.total * cutoff.per_state)) or 1
        # The new states change the fluxes, so only some of those that are wanted come at once.
        count = min(wanted, 4 + self.size // 2, self._limit - self.size)
        best = self._way_in[np.argsort(-self._influx, kind="stable")[:count]]
        new = self.space.targets(self.states, self.listing.select(best))
        added = self.space.moves(new)
        added.moves.origin[:] += self.size
        self.states = np.concatenate([self.states, new])
        self.listing = Listing(
            self.listing.moves.joined(added.moves),
            np.concatenate([self.listing.reached, added.reached]),
            np.concatenate([self.listing.changes, added.changes]),
        ).among(self.space.keys(self.states))
