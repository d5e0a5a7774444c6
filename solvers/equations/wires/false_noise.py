"""How much Johnson noise is lost when the grid's false noise is extrapolated away.

With Scharfetter and Gummel's rates a wire diffuses by D x coth x, where D is the true diffusion and
x = |current| · step / 2D. Where drift dominates a step, that is in proportion to the step and holds
no trace of D. The series of grids then converges smoothly, but to a result without the noise.
"""

import numpy as np

from solvers.equations.wires.grid import Box
from solvers.equations.wires.motion import AXES, DIRECTIONS
from solvers.linear.types import Floats, Integers


def masked_noise(box: Box, keys: Integers, probability: Floats) -> Floats:
    """[axis] The diffusion that the extrapolation loses, over that which the last halving removed.

    A result's error from the first is about this ratio times its change in that halving.
    """
    tables, (lost, removed) = box.tables, np.zeros((2, AXES))
    cells, states = np.divmod(keys, box.chain.size)
    for flow in np.flatnonzero(tables.diffusion):
        diffusion = tables.diffusion[flow]
        current = tables.cell_current[cells, flow] + tables.state_current[states, flow]
        push = np.abs(current) * tables.steps[cells, flow].mean(axis=1) / (2 * diffusion) + 1e-300
        # Without the part in proportion to the step, which the extrapolation removes exactly.
        fine, middle, coarse = (x / np.tanh(x) - x for x in np.outer([1, 2, 4], push))
        along = diffusion * np.abs(DIRECTIONS[flow])
        lost += probability @ np.abs((8 * fine - 6 * middle + coarse) / 3 - 1) * along
        removed += probability @ (push + middle - fine) * along
    is_felt = removed > 1e-9 * tables.diffusion.max()  # Below that, both are rounding errors.
    return np.divide(lost, removed, out=np.zeros(AXES), where=is_felt)
