"""The conductance on one grid, as a further quantity to extrapolate."""

import numpy as np

from solvers.equations.wires.grid import Box
from solvers.equations.wires.growth import GridGrowth
from solvers.equations.wires.measures import INFLUENCE, Quantity, traffic
from solvers.equations.wires.motion import AXES, Motion
from solvers.equations.wires.refinement import is_major
from solvers.execution.driver import Group
from solvers.execution.status import OK, Status, Verdict
from solvers.linear.truncation import TruncatedSolution
from solvers.linear.types import Floats
from solvers.observables.conductance import UNEVEN, Bias, differentiate

_SOLVER_SHARE = 1e-5  # Of rtol. The currents that are subtracted differ by about 1%.
_FOLLOWS = 2
"""A step of this many times `Motion.sharpness` still follows the slope of a Fermi function."""
_STENCIL = 1e-7  # The relative error of the difference quotient, where the current is smooth.
_TOO_SHARP = Status(
    Verdict.ROUGH,
    "a rate sets in too sharply for any grid to give the conductance, which may miss all that "
    "this threshold adds. Raise kT, or sweep the bias and use fcblock.analysis.conductance",
)


class Conductance:
    """Differences of the currents on one grid, which moves with the wires' rest.

    All are found among the same states, so that the errors of the grid and of the truncation
    change smoothly with the bias.
    """

    status = OK
    """That on the last grid."""

    def __init__(self, motion: Motion, bias: Bias) -> None:
        self._motion, self._bias = motion, bias
        self._nearby: dict[float, Motion] = {}

    def _beside(self, point: Group) -> Motion:
        value = float(point.columns[self._bias.name].values[0])
        if value not in self._nearby:
            self._nearby[value] = self._motion.like(point.model(0))
        return self._nearby[value]

    def __call__(self, grid: GridGrowth) -> dict[str, Quantity]:
        request, goal, flow = grid.solver.request, grid.solver.goal, grid.flow
        guess, losses, errors = np.maximum(grid.found.probability, 1e-30 * grid.guess), [], []

        def currents(point: Group) -> Floats:
            box = grid.box.under(self._beside(point))
            links, left_out = grid.link(box)
            found = TruncatedSolution(
                *(links, left_out[:, 0], guess, _SOLVER_SHARE * goal.rtol * flow.resolution),
                *(request.algorithm, request.check_interrupt),
            )
            near = traffic(box.chain, links, found.probability, left_out[:, 0], goal)
            losses.append(near.lost)
            errors.append(found.error)
            return flow.counters.spread(near.current[None, flow.counters.contact, None])[:, 0]

        (slope,), (is_smooth,), (step,) = differentiate(currents, self._bias)
        hops = np.append(flow.activity[flow.counters.contact], 0)[flow.counters.counter]
        voltages = np.append(self._motion.sources, guess @ grid.box.voltages(grid.keys))
        span = max(np.ptp(voltages), self._motion.model.kT) or 1.0
        scale = np.maximum(np.abs(slope), flow.scale / span)
        error = (1.5 * max(errors[-4:]) * hops + INFLUENCE * np.ptp(losses[-4:]) / 4) / step
        error += INFLUENCE * flow.lost / span + _STENCIL * np.abs(slope)
        shift = self._beside(self._bias.displaced(np.array([step])))
        missed = _missed_thresholds(grid, self._lever(grid.box, shift, step), flow.activity, hops)
        self.status = OK if is_smooth else UNEVEN
        if (missed.sum(axis=0) > scale)[is_major(scale)].any():
            self.status = _TOO_SHARP
        return {"conductance": Quantity(slope, scale, error, missed)}

    def _lever(self, box: Box, shifted: Motion, step: float) -> Floats:
        """[contact] How far the bias moves its thresholds against the grid, in volts per volt."""
        before, after = (x.numbers_at(np.zeros((1, AXES))).drops() for x in (box.motion, shifted))
        return np.maximum(np.abs(after - before)[0, :-1] / step, 0 if self._bias.is_plain else 1)


def _missed_thresholds(grid: GridGrowth, lever: Floats, activity: Floats, hops: Floats) -> Floats:
    """[axis, contact] What thresholds between two nodes may add to the conductance.

    A small change of the bias moves them, but no node notices, however fine the grid at kT = 0.
    The second differences of the rates along the grid show them. `hops` [contact] is the least
    `activity` in series with each contact.
    """
    box, motion, missed = grid.box, grid.box.motion, np.zeros((AXES, len(hops)))
    for axis in {axis for members in motion.refinements for axis in members}:
        step, wider = box.axes[axis].widest_step, np.eye(len(box.low), dtype=np.int64)[axis]
        if step <= _FOLLOWS * motion.sharpness[axis]:
            continue
        bend = np.abs(box.shifted(wider).factors + box.shifted(-wider).factors - 2 * box.factors)
        abrupt = box.flux(grid.keys, grid.found.probability, bend) @ np.abs(box.chain.kind_counts)
        drop = motion.slopes[:, axis] * step
        abrupt = np.divide(abrupt * lever, drop, out=np.zeros(len(drop)), where=drop > 0)
        # Each further hop at one contact brings as many at another as the others do on average.
        effect = np.minimum(hops[:, None], INFLUENCE * activity) / (activity + 1e-300)
        missed[axis] = np.where(activity > 0, effect, INFLUENCE) @ abrupt
    return missed
