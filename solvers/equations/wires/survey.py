"""Find the coarsest grid: where it lies, where its nodes go, and how many states it must keep."""

from typing import NamedTuple

import numpy as np

from solvers.equations.rates.build import TooLargeError
from solvers.equations.wires.grid import Axis, too_large
from solvers.equations.wires.growth import LEAST_FLUX, MAX_STATES, Cloud, Grower, Solved
from solvers.equations.wires.motion import AXES, Motion
from solvers.equations.wires.wells import Valley, deepest_valley
from solvers.linear.types import Floats

_SHARE = 1e-3  # The flux to leave out at first, over rtol times the smallest current.
_AGREEMENT = 0.03  # Of rtol.
_NEAR = 100  # A wire is searched for over this many electrons at a time.
_MAX_RESTING_POINTS = 3
_LIKELY = 0.01
_CHEAP = 3000  # States.
_DEEPER = (1e-5, 1e-15, 1e-40, 1e-100)


class Survey(NamedTuple):
    solved: Solved
    errors: dict[str, Floats]
    """By how much each quantity changed when far less was left out."""
    valley: Valley | None


def survey(grower: Grower, limit: int) -> Survey:
    """`limit` is the most states that the coarsest grid may have."""
    motion, share = grower.motion, _SHARE * grower.goal.rtol
    solved = _located(grower, share, limit)
    axes = _through_resting_points(motion, solved.cloud)
    if axes is not None:
        solved = grower.solve(grower.seed(axes, solved.cloud), share, limit)

    # A rare move matters if it leads to a long stay, as in a latch. Only following it can tell.
    deep = solved
    for factor in _DEEPER:
        try:
            deep = _deepened(grower, deep, share * factor, 4 * limit)
        except TooLargeError:
            if deep is solved:
                raise
            break
        if len(deep.cloud.states) > _CHEAP:
            break
    valley = deepest_valley(deep.cloud)
    if valley:  # On finer grids it is far deeper, and the wells must stay joined.
        share = max(share * valley.probability**3, LEAST_FLUX)
        solved = deep = _deepened(grower, deep, share, 4 * limit)
    for factor in (1e-2, 1e-2, 0.0):
        if _agree(solved, deep, _AGREEMENT * grower.goal.rtol):
            break
        solved = _deepened(grower, solved, solved.share * factor, 4 * limit) if factor else deep
    errors = {
        name: np.abs(found.value - deep.measures.quantities[name].value)
        for name, found in solved.measures.quantities.items()
    }
    return Survey(grower.trimmed(solved), errors, valley)


def _deepened(grower: Grower, solved: Solved, share: float, limit: int) -> Solved:
    budget = max(solved.cloud.budget * share / solved.share, LEAST_FLUX)
    return grower.solve(solved.cloud._replace(budget=budget), share, limit)


def _agree(first: Solved, second: Solved, rtol: float) -> bool:
    pairs = zip(*(x.measures.quantities.values() for x in (first, second)), strict=True)
    return all(
        (np.abs(a.value - b.value) <= rtol * b.scale + a.error + b.error).all() for a, b in pairs
    )


def _located(grower: Grower, share: float, limit: int) -> Solved:
    """Solve with one node to an electron.

    A large wire may settle millions of electrons from its start. So it is first made smaller, which
    changes its mean voltage little, and then grown in steps.
    """
    motion = grower.motion
    stretch = 4.0 ** np.ceil(np.log(np.maximum(motion.reach / _NEAR, 1)) / np.log(4))
    origin, cloud = np.zeros(AXES), None
    while True:
        axes = [Axis(np.zeros(1), *x) for x in zip(motion.periods, origin, stretch, strict=True)]
        solved = grower.solve(grower.seed(axes, cloud), share, limit)
        if (stretch == 1).all():
            return solved
        size, stages = len(solved.cloud.states), np.log(stretch.max()) / np.log(4)
        # The spread of a wire's charge doubles with each stage, unless nothing stirs it.
        is_growing = cloud is not None and size > max(1.5 * len(cloud.states), _CHEAP)
        if is_growing and size * 2**stages > 2 * limit:
            raise too_large(motion, f"over {MAX_STATES:,} states")
        cloud = solved.cloud
        origin, stretch = cloud.charges[cloud.likeliest], np.maximum(stretch / 4, 1)


def _through_resting_points(motion: Motion, cloud: Cloud) -> list[Axis] | None:
    """Axes with a node wherever a likely state lets the wires rest, or None if they have that.

    A wire that rests between two nodes hops from one to the other, and that would fake noise.
    """
    is_floating = any(np.isin(group, motion.moving).any() for group in motion.floating)
    if is_floating or not motion.induced.any() or (0, 1) in motion.refinements:
        return None
    electrons, which = np.unique(cloud.chain.electrons, axis=0, return_inverse=True)
    weight = np.bincount(which.ravel()[cloud.states], cloud.probability, len(electrons))
    likely = np.argsort(-weight, kind="stable")[: max(np.count_nonzero(weight > _LIKELY), 1)]
    resting = motion.resting_charges(electrons[likely])
    centre = cloud.charges[cloud.likeliest]
    axes = []
    for axis, old in enumerate(cloud.axes):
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
