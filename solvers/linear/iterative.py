"""The steady state of a chain too large for elimination: multigrid with Anderson acceleration."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from fcblock.errors import SolverError
from solvers.linear.gauge import tree_potentials
from solvers.linear.multigrid import (
    FAINT_FLUX,
    FLOOR,
    Level,
    LinearCycle,
    balance_cycle,
    build_levels,
)
from solvers.linear.network import (
    LOOSE_TOLERANCE,
    Network,
    Statistics,
    exceeds_tolerance,
    fano_of,
)
from solvers.linear.perturbation import chain_cumulants
from solvers.linear.types import Floats
from solvers.linear.wide import log_size

SMALLEST_RATE = 1e-280
TARGET = 3e-14
"""The change in one cycle at which to stop, unless the caller needs less."""

_MAX_CYCLES = 400
_MAX_REBUILDS = 40
_MEMORY = 12
_SETTLING = 2
_PATIENCE = 25  # Cycles without progress.
_MARGIN = 300  # The error, over the change in one cycle.
_RESOLVED = 1e-240  # Smaller probabilities feel the floor.


def iterate(
    network: Network, factors: Floats, order: int, check_interrupt: Callable[[], None]
) -> Statistics:
    """Solve one point of one closed class. `check_interrupt` runs each cycle."""
    moves, size = network.moves, network.size
    rate = network.rates(factors)
    moving = (moves.origin != moves.target) & (rate > SMALLEST_RATE)
    entries = (rate[moving], (moves.target[moving], moves.origin[moving]))
    gain = sparse.csr_array(entries, shape=(size, size))
    del entries, moving, rate
    with np.errstate(all="ignore"):  # An overflow ends as a failure to converge.
        probability, change = balance(gain, check_interrupt)
    flux_error = network.rounding + _MARGIN * change
    if not flux_error < LOOSE_TOLERANCE:
        raise SolverError(
            f"The iteration for {size:,} states did not converge: the probabilities still change "
            f"by {change:.1g} in a cycle. Raise kT, keep fewer states, or use solvers.simulate."
        )
    resolved = probability > _RESOLVED
    outflow = probability * gain.sum(axis=0)
    imbalance = np.abs(gain @ probability - outflow) / (outflow + SMALLEST_RATE)

    rate = network.rates(factors)
    flux = probability[moves.origin] * rate
    by_kind = np.bincount(moves.kind, flux, len(factors))
    potential = tree_potentials(moves, flux, network.counts, size)
    del flux
    accumulate = Accumulator(gain, probability, flux_error, check_interrupt)
    cumulants, error = np.zeros((2, network.counts.shape[1], order))
    for counter in range(len(cumulants)):
        count = network.gauged(counter, potential)
        with np.errstate(all="ignore"):  # An overflow ends as an unresolved cumulant.
            cumulants[counter], bound = chain_cumulants(
                moves, rate, count, probability, accumulate, order
            )
        error[counter] = flux_error * np.array(bound) + (0 if resolved.all() else _RESOLVED)
    parts = (
        np.where(resolved, probability, 0),
        outflow,
        by_kind,
        cumulants,
        fano_of(cumulants),
        exceeds_tolerance(log_size(cumulants), log_size(error), tight=False),
        False,
        imbalance[resolved].max(),
        flux_error,
    )
    return Statistics(*(np.array([part]) for part in parts))


def _fluxes(gain: sparse.csr_array, probability: Floats) -> sparse.csr_array:
    flux = np.maximum(gain.data * probability[gain.indices], 1e-305)
    return sparse.csr_array((flux, gain.indices, gain.indptr), shape=gain.shape)


def balance(
    gain: sparse.csr_array,
    check_interrupt: Callable[[], None],
    guess: Floats | None = None,
    target: float = TARGET,
) -> tuple[Floats, float]:
    """The probabilities, and their largest relative change in a cycle."""
    probability = np.full(gain.shape[0], 1 / gain.shape[0]) if guess is None else guess
    levels: list[Level] = []
    # The groups depend on the fluxes, so rebuild them until those are roughly right.
    for _ in range(_MAX_REBUILDS):
        levels.clear()
        levels += build_levels(_fluxes(gain, probability))
        before = probability
        for _ in range(3):
            check_interrupt()
            probability = balance_cycle(levels, gain.data, probability)
        moved = np.abs(np.log(probability / before))[probability > _RESOLVED]
        if (moved.max() if guess is None else moved.mean()) < 1:
            break

    def cycle(logarithm: Floats) -> Floats:
        check_interrupt()
        trial = np.maximum(probability * np.exp(logarithm), FLOOR)
        return np.log(balance_cycle(levels, gain.data, trial / trial.sum()) / probability)

    weight = np.where(probability > 1e-10 * _RESOLVED, 1.0, 0.0)
    logarithm, change = _anderson(cycle, weight, lambda _: 1.0, target)
    result = probability * np.exp(logarithm)
    return result / result.sum(), change


def _anderson(
    cycle: Callable[[Floats], Floats],
    weight: Floats,
    scale: Callable[[Floats], Floats | float],
    target: float,
) -> tuple[Floats, float]:
    """The fixed point of `cycle`, and the largest change that a last cycle made, over `scale`."""
    x = np.zeros(len(weight))
    steps, images = np.zeros((2, _MEMORY, len(x)))
    best, least, waited = x, np.inf, 0
    last: tuple[Floats, Floats] | None = None
    stored = 0
    unit: Floats | float = 1.0
    for cycles in range(_MAX_CYCLES):
        image = cycle(x)
        step = (image - x) * weight
        change = float(np.abs(step / scale(image)).max())
        if cycles < _SETTLING:  # From then on, fixed units keep the history consistent.
            unit = scale(image)
        step /= unit
        waited = 0 if change < 0.9 * least else waited + 1
        if change < least:
            best, least = image, change
        if least < target or waited > (_PATIENCE if least > 30 * TARGET else 3):
            break
        if not change < 1000 * least:  # The extrapolation overshot.
            x, last, stored = best, None, 0
            continue
        x = image
        if last is not None and cycles >= _SETTLING:
            length = np.linalg.norm(step - last[0]) or 1.0
            steps[stored % _MEMORY] = (step - last[0]) / length
            images[stored % _MEMORY] = (image - last[1]) / length
            stored += 1
            known = steps[:stored]
            mix = np.linalg.lstsq(known @ known.T, known @ step, rcond=1e-13)[0]
            x = image - mix @ images[:stored]
        last = step, image
    return best, least


class Accumulator:
    """Solves Σ_j w_ij (u_i − u_j) = b_i for the cumulants, by multigrid on the reversed fluxes."""

    def __init__(
        self,
        gain: sparse.csr_array,
        probability: Floats,
        unit: float,
        check_interrupt: Callable[[], None],
        target: float = TARGET,
    ) -> None:
        self.gain, self.probability, self.unit, self.check_interrupt = (
            gain,
            probability,
            unit,
            check_interrupt,
        )
        self.target = target
        self.cycle: LinearCycle | None = None

    def __call__(self, values: Floats, _: Floats) -> tuple[Floats, Floats]:
        probability = self.probability
        if self.cycle is None:
            reversed_flux = _fluxes(self.gain, probability).T.tocsr()
            self.cycle = LinearCycle(reversed_flux, probability)
        linear = self.cycle
        resolved = np.where(linear.out[0] > 1e30 * FAINT_FLUX, 1.0, 0.0)

        def cycle(u: Floats) -> Floats:
            self.check_interrupt()
            u = linear(probability * values, u)
            return u - probability @ u

        def scale(u: Floats) -> Floats:
            return (
                np.abs(u)
                + probability @ np.abs(u)
                + np.average(np.abs(u), weights=linear.out[0])
                + FLOOR
            )

        u, change = _anderson(cycle, resolved, scale, self.target)
        if linear.unseen_time * linear.out[0].max() > 1e-12:
            change = np.inf
        return u, np.abs(u) + scale(u) * _MARGIN * change / self.unit
