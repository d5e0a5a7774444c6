"""The tables from which `kernel.noise` builds the Johnson noise of the wires' normal modes.

With noisy conductances G, modes x = Mᵀ C V obey dx/dt = −decay · x + white noise of intensity
2 kT Mᵀ G M. If every resistor is noisy, that is diagonal, and each mode has the variance kT.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fcblock.errors import InputError
from fcblock.model.model import Model
from solvers.trajectory.kernel import layout
from solvers.trajectory.kernel.layout import Table
from solvers.trajectory.setup.wire_modes import Modes

_SPAN = 64.0
"""In RC times. The ends of a span have the correlation exp(−64), which is left out."""
_DEPTH = 26
"""So many halvings of a span make a leaf of 2⁻²⁰ RC times."""
_MOST_DEPTH = 48
_MOST_CORRELATED = 32
_INDEPENDENT_SHARE = 1e-7
"""Of correlated noises. Without it, modes that share one resistor have a singular covariance."""
_SILENT = 1e-20  # A variance, in kT, that only rounding gives a mode which no noise reaches.


@dataclass(frozen=True, eq=False)
class WireNoise:
    noises: Table
    groups: Table
    numbers: NDArray[np.float64]
    of_noises: sparse.csr_array
    """[signal, noise] The volts for a noise of one standard deviation."""

    def spreads(self, signals: NDArray[np.int64]) -> NDArray[np.float64]:
        """The standard deviations of some signals' noise."""
        weights = self.of_noises[signals]
        variance = (weights**2).sum(axis=1)
        for index in np.flatnonzero(self.groups["size"] > 1):
            size, first = self.groups[["size", "numbers"]][index].item()
            own = weights[:, np.flatnonzero(self.noises["group"] == index)]
            factor = self.numbers[first : first + size**2].reshape(size, size)
            variance += ((own @ factor) ** 2).sum(axis=1) - (own**2).sum(axis=1)
        return np.sqrt(abs(variance))


def find_noise(model: Model, modes: Modes) -> WireNoise:
    """The tables, which are empty for a circuit without noise."""
    if not model.has_noise:
        empty = np.zeros(0, layout.NOISE), np.zeros(0, layout.NOISE_GROUP), np.zeros(0)
        return WireNoise(*empty, sparse.csr_array((len(modes.terminals), 0)))
    chosen, variance, correlation = _sources(model, modes)
    count, label = connected_components(correlation, directed=False)
    sizes, decay = np.bincount(label, minlength=count), modes.decay[chosen]
    order, starts = np.argsort(label, kind="stable"), np.cumsum(sizes) - sizes
    groups = np.zeros(count, layout.NOISE_GROUP)
    groups["size"], groups["depth"] = sizes, _DEPTH
    groups["span_rate"] = np.minimum.reduceat(decay[order], starts) / _SPAN

    numbers = [_halvings(np.array([_SPAN]), np.ones((1, 1)), _DEPTH)]  # All lone modes share it.
    filled = len(numbers[0])
    for index in np.flatnonzero(sizes > 1):
        group, members = groups[index], order[starts[index] : starts[index] + sizes[index]]
        rates = decay[members] / group["span_rate"]
        group["depth"] += math.ceil(math.log2(rates.max() / rates.min()))
        _check_group(model, modes, chosen[members], group["depth"])
        numbers.append(_halvings(rates, correlation[members][:, members].toarray(), group["depth"]))
        group["numbers"], filled = filled, filled + len(numbers[-1])
    lengths = 2 * sizes * (groups["depth"] + 1)
    groups["path_end"], groups["leaves"] = np.cumsum(lengths), 2.0 ** groups["depth"]
    groups["path"] = groups["path_end"] - lengths

    noises = np.zeros(len(chosen), layout.NOISE)
    noises["mode"], noises["group"], noises["spread"] = chosen, label, np.sqrt(variance)
    noises["member"][order] = np.arange(len(chosen)) - starts[label[order]]
    noises["roughness"] = np.sqrt(decay / groups["span_rate"][label] / 2)
    of_noises = modes.of_modes[:, chosen] @ sparse.diags_array(noises["spread"])
    return WireNoise(noises, groups, np.concatenate(numbers), of_noises.tocsr())


def _sources(
    model: Model, modes: Modes
) -> tuple[NDArray[np.int64], NDArray[np.float64], sparse.csr_array]:
    """The modes that have noise, their variances, and the correlation of what drives them."""
    wires, is_noisy = len(model.wires), np.array(model.noisy)
    vectors, decay = modes.of_modes[-wires:, :wires], modes.decay[:wires]
    quiet, noisy = (model.conductance_of(part)[:, -wires:] for part in (~is_noisy, is_noisy))
    # Where no quiet resistor takes part the answer is known, and rounding would blur its zeros.
    is_mixed = abs(vectors).T @ quiet.diagonal() > 0
    mixed = vectors @ sparse.diags_array(is_mixed * 1.0)
    intensity = (mixed.T @ noisy @ mixed + sparse.diags_array(decay * ~is_mixed)).tocsr()
    own = intensity.diagonal()
    chosen = np.flatnonzero((decay > 0) & (own > _SILENT * decay))
    scale = sparse.diags_array(own[chosen] ** -0.5)
    correlation = (scale @ intensity[chosen][:, chosen] @ scale).tocsr()
    correlation.eliminate_zeros()
    return chosen, model.kT * own[chosen] / decay[chosen], correlation


def _check_group(model: Model, modes: Modes, members: NDArray[np.int64], depth: int) -> None:
    if len(members) <= _MOST_CORRELATED and depth <= _MOST_DEPTH:
        return
    wire = model.wires[abs(modes.of_modes[-len(model.wires) :, members]).sum(axis=1).argmax()]
    raise InputError(
        f"The wires coupled to {wire!r} have both noisy and noiseless resistors. That works for up "
        f"to {_MOST_CORRELATED} wires, whose time constants span up to "
        f"{2.0 ** (_MOST_DEPTH - _DEPTH):.0e}. Make all of their resistors noisy, or none."
    )


def _halvings(
    rates: NDArray[np.float64], correlation: NDArray[np.float64], depth: int
) -> NDArray[np.float64]:
    """A group's part of `Plan.noise_numbers`, for these rates of decay per span."""
    correlation = correlation + _INDEPENDENT_SHARE * (np.eye(len(rates)) - correlation)
    sums = np.add.outer(rates, rates)
    stationary = correlation * 2 * np.sqrt(np.outer(rates, rates)) / sums
    half = 0.5 ** np.arange(1, depth + 1)[:, np.newaxis, np.newaxis]
    step, decay = stationary * -np.expm1(-half * sums), np.exp(-half * rates) * np.eye(len(rates))
    # The middle is a step from the left end, conditioned on a second step reaching the right one.
    from_right = np.linalg.solve(decay @ step @ decay + step, decay @ step).mT
    kept = np.eye(len(rates)) - from_right @ decay
    covariance = kept @ step @ kept.mT + from_right @ step @ from_right.mT
    levels = np.stack([kept @ decay, from_right, np.linalg.cholesky(covariance)], axis=-1)
    return np.concatenate([np.linalg.cholesky(stationary).ravel(), levels.swapaxes(1, 2).ravel()])
