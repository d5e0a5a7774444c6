"""A grid of the wires' charges, and a box on it within which all rates are tabulated."""

import copy
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.model.structure import ISLAND
from solvers.equations.rates.build import TooLargeError, build_chain
from solvers.equations.rates.chain import Chain, product_table
from solvers.equations.rates.state_space import choose_values
from solvers.equations.wires.kernels import Moves, Tables
from solvers.equations.wires.motion import AXES, DIRECTIONS, Motion
from solvers.linear.network import Network
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers

MAX_TABLE = 150_000_000
"""Cells times states, or times kinds of transition. That is 1.2 GB."""

_ROUNDING = 1e-13


def too_large(motion: Motion, need: str) -> TooLargeError:
    names = [motion.model.wires[wire] for wire in motion.moving] or motion.model.wires[:1]
    example = ", ".join(f"{name!r}: 0" for name in names)
    runaway = " If a current source feeds more than can flow off, there is no steady state."
    return TooLargeError(
        f"The grid for {' and '.join(map(repr, names))} would need {need}. Use solvers.simulate, "
        f"or fix the voltages, as in circuit.hold({{{example}}}).{runaway * bool(motion.floating)}"
    )


class Axis(NamedTuple):
    """The nodes of one wire. They repeat with each electron, so a hop goes from node to node."""

    phases: Floats
    """The nodes within one period, rising from zero to below one."""
    period: float
    origin: float
    stretch: float = 1.0
    """Above one, the wire acts as if its capacitance were this many times smaller."""

    def places(self, nodes: Integers) -> Floats:
        turns, within = np.divmod(nodes, len(self.phases))
        return (turns + self.phases[within]) * self.period

    def charges(self, nodes: Integers) -> Floats:
        return self.origin + self.stretch * self.places(nodes)

    @property
    def widest_step(self) -> float:
        return float(np.diff(self.phases, append=1).max()) * self.period

    def through(self, charge: float, apart: float) -> "Axis":
        """With a node at this charge, unless one lies within `apart` of it."""
        phase = (charge - self.origin) / self.period % 1
        if np.abs((phase - self.phases + 0.5) % 1 - 0.5).min() <= max(apart / self.period, 1 / 64):
            return self
        return self._replace(phases=np.sort(np.append(self.phases, phase)))

    def halved(self) -> "Axis":
        """Node k becomes node 2k."""
        middles = self.phases + np.diff(self.phases, append=1) / 2
        return self._replace(phases=np.column_stack([self.phases, middles]).ravel())


def charges_at(axes: Sequence[Axis], nodes: Integers) -> Floats:
    """[row, axis] from [row, axis]"""
    return np.column_stack([axis.charges(k) for axis, k in zip(axes, nodes.T, strict=True)])


def renumbering(old: Chain, new: Chain) -> Integers:
    """[state of `old`] Its number in `new`, or −1."""
    if old is new:
        return np.arange(old.size)
    number, is_there = np.zeros(old.size, dtype=np.int64), np.ones(old.size, dtype=bool)
    for values, wanted in zip(new.values, old.states.T, strict=True):
        number = number * len(values) + np.searchsorted(values, wanted)
        is_there &= np.isin(wanted, values)
    return np.where(is_there, number, -1)


class Box:
    """A range of nodes for each wire and of electrons for each island, with both ends included.

    `low` and `high` list the axes and then the sites. A molecule's entries mean nothing: it keeps
    the levels that matter at these voltages, and those of the `earlier` chains.
    """

    def __init__(
        self,
        motion: Motion,
        axes: Sequence[Axis],
        low: Integers,
        high: Integers,
        *earlier: Chain,
    ) -> None:
        self.motion, self.axes, self.low, self.high = motion, tuple(axes), low, high
        self.shape = (high - low + 1)[:AXES]
        self.chain = self._chain(earlier)
        size = math.prod(self.shape.tolist()) * max(self.chain.size, len(self.chain.kinds), 20)
        if size > MAX_TABLE:
            raise too_large(motion, f"a table of {size:.2g} numbers; the limit is {MAX_TABLE:.2g}")

    def _chain(self, earlier: Sequence[Chain]) -> Chain:
        motion, model = self.motion, self.motion.model
        corners = product_table(list(np.array([self.low, self.high]).T[:AXES]))
        charges = charges_at(self.axes, corners)
        drives = np.unique(np.vstack([motion.drive, motion.extremes]), axis=0)
        cases = [motion.at(drive).numbers_at(charges).voltages for drive in drives]
        numbers = motion.numbers.at(np.vstack(cases))
        kept: list[Any] = [chain.values for chain in earlier] or [motion.start[:, None]]
        keep = {site: np.hstack([x[site] for x in kept]).tolist() for site in model.molecule_sites}
        is_island = model.site_spectrum == ISLAND
        low, high = self.low[AXES:] * is_island, self.high[AXES:] * is_island
        values = choose_values(model, numbers, low, high, keep=keep)
        for chain in earlier:
            if all(map(np.array_equal, values, chain.values)):
                return chain
        return build_chain(model.structure, values, motion.numbers)

    def under(self, motion: Motion) -> "Box":
        """The same states, for other values of the sources or for a slightly other circuit."""
        if motion is self.motion:
            return self
        box, model = copy.copy(self), motion.model
        box.motion = motion
        box.__dict__.pop("tables", None)
        if model is not self.motion.model:
            box.chain = build_chain(model.structure, list(self.chain.values), motion.numbers)
            for name in ("_hops", "degrees"):
                box.__dict__.pop(name, None)
        if model is not self.motion.model or (motion.sources != self.motion.sources).any():
            box.__dict__.pop("factors", None)
        return box

    @property
    def size(self) -> int:
        return int(self.shape.prod()) * self.chain.size

    def keys(self, nodes: Integers, states: Integers) -> Integers:
        rows, columns = (nodes - self.low[:AXES]).T
        return (rows * self.shape[1] + columns) * self.chain.size + states

    def shifted(self, nodes: Integers) -> "Box":
        """By some nodes [axis], on the same chain."""
        box = copy.copy(self)
        box.low, box.high = self.low + nodes, self.high + nodes
        for name in ("_cells", "factors", "tables"):
            box.__dict__.pop(name, None)
        return box

    def places(self, keys: Integers) -> tuple[Integers, Integers]:
        """The nodes [key, axis] and the states [key]."""
        cells, states = np.divmod(keys, self.chain.size)
        return np.column_stack(np.divmod(cells, self.shape[1])) + self.low[:AXES], states

    def numbering(self, keys: Integers) -> NDArray[np.int32]:
        """[key] One more than its place among `keys`, or zero."""
        number_of = np.zeros(self.size, dtype=np.int32)
        number_of[keys] = 1 + np.arange(len(keys))
        return number_of

    def widened(self, sides: np.ndarray) -> "Box":
        """With more room on the marked [axis or site, end]."""
        width = self.high - self.low + 1
        least = [len(axis.phases) for axis in self.axes] + [2] * len(self.chain.values)
        more = np.maximum(width // 4, least)
        low, high = self.low - more * sides[:, 0], self.high + more * sides[:, 1]
        return Box(self.motion, self.axes, low, high, self.chain)

    @functools.cached_property
    def _cells(self) -> Integers:
        """[cell, axis]"""
        return product_table([self.low[axis] + np.arange(n) for axis, n in enumerate(self.shape)])

    def costs(self) -> Floats:
        """[cell, kind]"""
        return self.chain.costs(self.motion.numbers_at(charges_at(self.axes, self._cells)))

    @functools.cached_property
    def factors(self) -> Floats:
        """[cell, kind]"""
        return self.chain.signed_factors(self.motion.numbers_at(charges_at(self.axes, self._cells)))

    def flux(self, keys: Integers, probability: Floats, factors: Floats) -> Floats:
        """[kind] That out of some states [key], if the rates had these factors [cell, kind]."""
        (origin, _, kind, weight), size = self._hops[1], self.chain.size
        weights = sparse.csr_array((weight, (origin, kind)), (size, factors.shape[1]))
        occupied = sparse.csr_array((probability, np.divmod(keys, size)), (len(factors), size))
        return (occupied @ weights).multiply(factors).sum(axis=0)

    @functools.cached_property
    def _hops(self) -> tuple[Integers, Transitions]:
        """The transitions and the escapes together, as `Tables` wants them."""
        chain = self.chain
        escapes = chain.escapes._replace(target=-1 - 2 * AXES - chain.escapes.target)
        hops = chain.transitions.joined(escapes)
        hops = hops.select(np.argsort(hops.origin, kind="stable"))
        return hops.starts(chain.size), hops

    @functools.cached_property
    def tables(self) -> Tables:
        motion, chain, flows = self.motion, self.chain, self.motion.flows
        charges = charges_at(self.axes, self._cells)
        voltages, induced = motion.voltages(charges), chain.electrons @ motion.induced.T
        largest = np.abs(motion.base) + np.abs(voltages).max(axis=0) + np.abs(induced).max(axis=0)
        steps = [
            np.diff(axis.places(nodes[:, None] + np.array([-1, 0, 1])))[:, ::-1]
            for axis, nodes in zip(self.axes, self._cells.T, strict=True)
        ]
        per_electron = [len(axis.phases) for axis in self.axes]
        return Tables(
            self.shape,
            *self._hops,
            self.factors,
            (chain.kind_counts @ motion.kicks).astype(np.int64) * per_electron,
            DIRECTIONS,
            flows.feed - voltages @ flows.conductance.T,
            -induced @ flows.conductance.T,
            np.stack([*steps, steps[0]], axis=1),  # The third flow occurs only on even grids.
            -np.einsum("fw,wa,fa->f", flows.conductance, motion.elastance, DIRECTIONS),
            flows.diffusion,
            _ROUNDING * (np.abs(flows.conductance) @ largest),
        )

    @functools.cached_property
    def degrees(self) -> Integers:
        """[state] The most moves that it can have."""
        return np.diff(self.tables.start) + 2 * len(DIRECTIONS)

    def room_for_moves(self) -> Moves:
        most = self.degrees.max()
        return Moves(np.empty(most, np.int64), np.empty(most, np.int64), np.empty(most))

    def network(self, size: int, links: Transitions) -> Network:
        """With a counter for each contact. Drift counts at none."""
        return Network(size, links, np.pad(self.chain.kind_counts, ((0, 1), (0, 0))))

    def voltages(self, keys: Integers) -> Floats:
        """[key, wire]"""
        nodes, states = self.places(keys)
        induced = self.chain.electrons @ self.motion.induced.T
        return self.motion.voltages(charges_at(self.axes, nodes)) + induced[states]
