"""`evolve` with coherences: the islands' ranges grow until their ends stay empty."""

import functools
from collections.abc import Iterator

import numpy as np

from fcblock.errors import SolverError
from fcblock.model.dissipators import SINGULAR, Approach
from fcblock.model.initial_state import initial_state
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND
from solvers.equations.coherent.equation import CoherentEquation
from solvers.equations.coherent.generator import Generator, Layout, layout_of
from solvers.equations.coherent.island_ranges import EDGE_PROBABILITY, blocks_for, widening
from solvers.equations.coherent.stationary import Stationary
from solvers.equations.coherent.variables import NEGATIVE, UNPHYSICAL, state_variables
from solvers.equations.formulation import EvolutionRequest
from solvers.equations.interface import Dynamics, Step
from solvers.equations.rates.state_space import estimate_ranges
from solvers.equations.timeline import Stretch, Timeline
from solvers.execution.blocks import Answer
from solvers.execution.executors import Progress
from solvers.execution.status import OK
from solvers.linear.types import Floats
from solvers.observables.evolution import follow

_LOOKS = np.union1d(np.geomspace(1e-12, 1, 49), np.linspace(0, 1, 17)[1:])
"""The shares of a stretch of time at which to look at the ends of the islands' ranges."""


def evolve_from(
    timeline: Timeline,
    request: EvolutionRequest,
    approach: Approach,
    stationary: Stationary | None,
    report: Progress,
) -> Answer:
    """`stationary` is the state to start in, if the request has no `initial`."""
    model = timeline.model
    is_island = model.site_spectrum == ISLAND
    if stationary is None:
        first = initial_state(model, timeline.voltages(timeline.start), request.initial)[None]
    else:
        first = stationary.layout.states
    ends = np.vstack([*estimate_ranges(model, model.numbers.at(timeline.extremes())), first])
    low, high = ends.min(axis=0), ends.max(axis=0)
    while True:
        layout = layout_of(blocks_for(model.structure, low, high))
        start = layout.mixture(first[0]) if stationary is None else _embedded(stationary, layout)
        dynamics = _Watched(layout, model.numbers, approach, request.rtol)
        path = follow(dynamics, timeline, start, request.times, report)
        if not (np.isfinite(path.states).all() and np.isfinite(path.current).all()):
            raise SolverError(SINGULAR)
        limit = max(EDGE_PROBABILITY, 1e-4 * request.rtol)
        moves = widening(layout, dynamics.greatest[None], np.flatnonzero(is_island), limit)[0]
        if not moves.any():
            break
        low, high = low - moves[0], high + moves[1]

    numbers, most = model.numbers.at(path.voltages), request.joint_numbers
    variables = path.answer(request.rtol).variables
    variables |= state_variables(numbers, layout, path.states, "time", most)
    floor = min(NEGATIVE, -10 * request.rtol) if model.driven else NEGATIVE
    is_negative = approach.name == "redfield" and variables["least_eigenvalue"].data.min() < floor
    truncation = np.abs(variables["edge_probability"].data).max(axis=0) * ~is_island
    return Answer(variables, UNPHYSICAL if is_negative else OK, truncation)


def _embedded(stationary: Stationary, layout: Layout) -> Floats:
    """[element] The same state among more blocks."""
    vector, number = np.zeros(layout.size), {key: b for b, key in enumerate(layout.blocks.keys)}
    for index, key in enumerate(stationary.layout.blocks.keys):
        layout.block(vector, number[key])[:] = stationary.layout.block(stationary.state[0], index)
    return vector


def _equation(
    layout: Layout, numbers: Numbers, approach: Approach, voltages: Floats
) -> CoherentEquation:
    return CoherentEquation(Generator(layout.blocks, numbers.at(voltages[None]), approach))


class _Watched(Dynamics):
    """With islands, it also looks at the state between the times that are asked for."""

    def __init__(self, layout: Layout, numbers: Numbers, approach: Approach, rtol: float) -> None:
        super().__init__(functools.partial(_equation, layout, numbers, approach), rtol)
        self._has_exits = bool(layout.blocks.exits)
        self.greatest = np.zeros(layout.size)
        """[element] The greatest size that each has had."""

    def advance(
        self, stretch: Stretch, start: Floats, times: Floats, report: Progress
    ) -> Iterator[Step]:
        looks = np.union1d(times, _LOOKS * times[-1]) if self._has_exits else times
        steps, passed = super().advance(stretch, start, looks, report), np.zeros(1)
        for is_wanted, step in zip(np.isin(looks, times), steps, strict=True):
            self.greatest = np.maximum(self.greatest, np.abs(step.state))
            passed = passed + step.transferred
            if is_wanted:
                yield step._replace(transferred=passed)
                passed = np.zeros(1)
