"""Find the coarsest grid: where it lies, where its nodes go, and how many states it must keep."""

from typing import NamedTuple

import numpy as np

from solvers.equations.rates.build import TooLargeError
from solvers.equations.wires.grid import Axis, too_large
from solvers.equations.wires.growth import (
    LEAST_FLUX,
    MAX_STATES,
    GridSolution,
    GridSolver,
    TruncatedDistribution,
)
from solvers.equations.wires.motion import AXES, Motion
from solvers.equations.wires.wells import Valley, deepest_valley
from solvers.linear.types import Floats

_SHARE = 1e-3  # The flux to leave out at first, over rtol times the smallest current.
_AGREEMENT = 0.03  # Of rtol.
_NEAR = 100  # The most electrons by which a wire may have to move in one stage of `_located`.
_MAX_RESTING_POINTS = 3
_LIKELY = 0.01
_CHEAP = 3000  # States.
_DEEPER = (1e-5, 1e-15, 1e-40, 1e-100)


class CoarsestGrid(NamedTuple):
    """The solution from which all finer grids start."""

    solved: GridSolution
    errors: dict[str, Floats]
    """Of each quantity, from truncation: its change when far more states were kept."""
    valley: Valley | None


def find_coarsest_grid(solver: GridSolver, limit: int) -> CoarsestGrid:
    """`limit` is the most states that the coarsest grid may have."""
    motion, share = solver.motion, _SHARE * solver.goal.rtol * solver.goal.depth
    solved = _located(solver, share, limit)
    axes = _through_resting_points(motion, solved.kept)
    if axes is not None:
        solved = solver.solve(solver.seed(axes, solved.kept), share, limit)

    # A rare move matters if it leads to a long stay, as in a latch. Only following it can tell.
    deep = solved
    for factor in _DEEPER:
        try:
            deep = _deepened(solver, deep, share * factor, 4 * limit)
        except TooLargeError:
            if deep is solved:
                raise
            break
        if len(deep.kept.states) > _CHEAP:
            break
    valley = deepest_valley(deep.kept)
    if valley:  # On finer grids it is far deeper, and the wells must stay joined.
        share = max(share * valley.probability**3, LEAST_FLUX)
        solved = deep = _deepened(solver, deep, share, 4 * limit)
    for factor in (1e-2, 1e-2, 0.0):
        if _agree(solved, deep, _AGREEMENT * solver.goal.rtol):
            break
        solved = _deepened(solver, solved, solved.share * factor, 4 * limit) if factor else deep
    errors = {
        name: np.abs(found.value - deep.measures.quantities[name].value)
        for name, found in solved.measures.quantities.items()
    }
    return CoarsestGrid(solver.trimmed(solved), errors, valley)


def _deepened(solver: GridSolver, solved: GridSolution, share: float, limit: int) -> GridSolution:
    budget = max(solved.kept.budget * share / solved.share, LEAST_FLUX)
    return solver.solve(solved.kept._replace(budget=budget), share, limit)


def _agree(first: GridSolution, second: GridSolution, rtol: float) -> bool:
    pairs = zip(*(x.measures.quantities.values() for x in (first, second)), strict=True)
    return all(
        (np.abs(a.value - b.value) <= rtol * b.scale + a.error + b.error).all() for a, b in pairs
    )


def _located(solver: GridSolver, share: float, limit: int) -> GridSolution:
    """Solve with one node to an electron.

    A large wire may settle millions of electrons from its start. So it is first made smaller, which
    changes its mean voltage little, and then grown in steps.
    """
    motion = solver.motion
    stretch = 4.0 ** np.ceil(np.log(np.maximum(motion.reach / _NEAR, 1)) / np.log(4))
    origin, kept = np.zeros(AXES), None
    while True:
        axes = [Axis(np.zeros(1), *x) for x in zip(motion.periods, origin, stretch, strict=True)]
        solved = solver.solve(solver.seed(axes, kept), share, limit)
        if (stretch == 1).all():
            return solved
        size, stages = len(solved.kept.states), np.log(stretch.max()) / np.log(4)
        # The spread of a wire's charge doubles with each stage, unless nothing stirs it.
        is_growing = kept is not None and size > max(1.5 * len(kept.states), _CHEAP)
        if is_growing and size * 2**stages > 2 * limit:
            raise too_large(motion, f"over {MAX_STATES:,} states")
        kept = solved.kept
        origin, stretch = kept.charges[kept.likeliest], np.maximum(stretch / 4, 1)


def _through_resting_points(motion: Motion, kept: TruncatedDistribution) -> list[Axis] | None:
    """Axes with a node wherever a likely state lets the wires rest, or None if they have that.

    A wire that rests between two nodes hops from one to the other, and that would fake noise.
    """
    is_floating = any(np.isin(group, motion.moving).any() for group in motion.floating)
    if is_floating or not motion.induced.any() or (0, 1) in motion.refinements:
        return None
    electrons, which = np.unique(kept.chain.electrons, axis=0, return_inverse=True)
    weight = np.bincount(which.ravel()[kept.states], kept.probability, len(electrons))
    likely = np.argsort(-weight, kind="stable")[: max(np.count_nonzero(weight > _LIKELY), 1)]
    resting = motion.resting_charges(electrons[likely])
    centre = kept.charges[kept.likeliest]
    axes = []
    for axis, old in enumerate(kept.axes):
        turns = (resting[:, axis] - resting[0, axis]) / old.period
        apart = max(motion.sharpness[axis] / old.period, 1 / 64)
        phases = [0.0]
        for phase in turns % 1:
            is_new = np.abs((phase - np.array(phases) + 0.5) % 1 - 0.5).min() > apart
            if is_new and len(phases) < _MAX_RESTING_POINTS and not motion.flows.diffusion[axis]:
                phases.append(phase)
        whole = np.rint((centre[axis] - resting[0, axis]) / old.period) * old.period
        axes.append(Axis(np.sort(phases), old.period, resting[0, axis] + whole))
    return axes
