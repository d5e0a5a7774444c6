"""The noise spectrum on a series of grids.

A wire that drifts back after each hop times the next one, which puts ripples into the spectrum. The
grid's false noise damps those at high frequencies so well that halving the step shows no change. So
a high frequency has at least the error of those at which the ripples are being lost.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.csgraph import connected_components

from fcblock.results.statistics import spectrum_variables
from solvers.equations.formulation import Observable
from solvers.equations.rates.equation import RateEquation
from solvers.equations.wires.extrapolation import Cross, Estimate
from solvers.equations.wires.growth import GridGrowth, GridSolver
from solvers.equations.wires.measures import INFLUENCE, Quantity
from solvers.equations.wires.motion import DIRECTIONS
from solvers.equations.wires.refinement import StationaryRefiner
from solvers.execution.blocks import Answer, Variables
from solvers.linear.types import Floats, Integers
from solvers.observables.spectra import spectrum

_WATCHED = (np.zeros(0), 2 * np.sqrt(2) ** np.arange(16), np.array([2.8, 5.6, 11.2]))
"""Frequencies for each wire, over the periods it drifts per time. By the wires that move."""
_MAX_STATES = (60_000, 60_000, 400_000)  # Likewise. Each frequency is a solve of its own.
_LOSING = (0.4, 3.2)  # The exponents of the damping between which a ripple is being lost.


class Noise:
    """The spectra on one grid, as [real or imaginary, omega, pair of contacts].

    The frequencies are those of the `observable`, and then the watched ones.
    """

    last: Answer
    """The observable's on the last grid."""
    watched: tuple[Integers, Floats] | None = None
    """[watched] The axis that each is for, and the frequency."""
    speeds: Floats
    """[axis] The typical current, while a wire drifts."""

    def __init__(self, observable: Observable, contacts: Sequence[int]) -> None:
        self._observable, self._contacts = observable, list(contacts)

    def __call__(self, grid: GridGrowth) -> dict[str, Quantity]:
        equation, flow, check = _equation(grid), grid.flow, grid.solver.request.check_interrupt
        self.last = self._observable(equation, self._contacts, lambda _: check())
        self.watched = self.watched or self._to_watch(grid)
        real, imag = (self.last.variables[x].data for x in ("cross_noise", "cross_noise_imag"))
        further = spectrum(equation, self._contacts, self.watched[1], lambda _: check())[0]
        spectra = np.dstack([real + 1j * imag, further]).T
        own, current = np.einsum("waa->wa", spectra.real), flow.scale[self._contacts]
        size = np.sqrt(np.maximum(own, current))
        # Moves that are left out change the noise by the same share as the current.
        share = INFLUENCE * flow.lost / np.maximum(current, own.min(axis=0) / 2 + 1e-300)
        doubt = size * np.sqrt(share + grid.found.error + equation.noise_tolerance)
        value = np.reshape([spectra.real, spectra.imag], (2, len(own), -1))
        scale, error = (
            np.broadcast_to((x[:, :, None] * x[:, None]).reshape(len(own), -1), value.shape)
            for x in (size, doubt)
        )
        return {"noise": Quantity(value, scale, error)}

    @property
    def omega(self) -> Floats:
        return self.last.variables["omega"].data

    def _to_watch(self, grid: GridGrowth) -> tuple[Integers, Floats]:
        motion, probability = grid.box.motion, grid.found.probability
        feed, conductance, _ = motion.flows
        drift = np.abs(feed - grid.box.voltages(grid.keys) @ conductance.T) @ np.abs(DIRECTIONS)
        self.speeds = probability @ drift**2 / (probability @ drift + 1e-300)
        omega = np.outer(self.speeds / motion.periods, _WATCHED[len(motion.moving)])
        is_needed = (omega > 0) & (omega < 4 * np.abs(self.omega).max())
        return np.nonzero(is_needed)[0], omega[is_needed]

    def variables(self, value: Floats, suffix: str = "") -> Variables:
        count = len(self._contacts)
        return spectrum_variables((value[0] + 1j * value[1]).reshape(-1, count, count).T, suffix)


class NoiseRefiner(StationaryRefiner):
    has_density = False

    def __init__(self, solver: GridSolver, noise: Noise) -> None:
        super().__init__(solver)
        self._noise, self.limit = noise, min(self.limit, _MAX_STATES[len(self.motion.moving)])

    def estimates(self, cross: Cross) -> dict[str, Estimate]:
        estimates, noise = super().estimates(cross), self._noise
        value, error, scale, parts = estimates["noise"]
        assert noise.watched is not None
        (owner, watched), count, wider = noise.watched, len(noise.omega), parts.copy()
        shares = (parts / np.where(scale > 0, scale, 1)).max(axis=1)  # [part, omega, pair]
        for index, members in enumerate(self.sets):
            for axis in np.intersect1d(members, owner):
                grid = self.solved(cross.tip(index)).kept.axes[axis]
                # Half the variance of the time that it takes to drift through one period.
                blur = grid.widest_step * grid.period / (2 * noise.speeds[axis] ** 2)
                damping = blur * np.append(noise.omega, watched) ** 2
                is_losing = (damping > _LOSING[0]) & (damping <= _LOSING[1])
                is_losing &= np.append(np.zeros(count, dtype=bool), owner == axis)
                least = shares[index, is_losing].max(axis=0, initial=0) * scale
                least *= (damping > _LOSING[0] / 2)[:, None]
                wider[index] = np.maximum(wider[index], least)
        found = value, error + (wider - parts).sum(axis=0), scale, wider
        return estimates | {"noise": Estimate._make(x[..., :count, :] for x in found)}


def _equation(grid: GridGrowth) -> RateEquation:
    """Among the states that lead back to the likeliest, without the moves that were left out."""
    network, probability = grid.box.network(len(grid.keys), grid.links), grid.found.probability
    label = connected_components(network.graph(grid.links.weight), connection="strong")[1]
    states = np.flatnonzero(label == label[probability.argmax()])
    return RateEquation(network.restricted(states), probability[states] / probability[states].sum())
