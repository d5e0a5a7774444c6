"""One contact's waiting-time distribution, and its full counting statistics in a window of time."""

import math
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from solvers.equations.rates.jumps import Jumps, check_states
from solvers.linear.squaring import normalised, propagate, short_step, step_matrix
from solvers.linear.types import Floats

MAX_WAITING_STATES = 2000
MAX_COUNTING_STATES = 500
MAX_NUMBERS = 2**20
MAX_COUNTING_WORK = 2e10
"""The number of possible charges times the cube of the number of states."""

RESOLUTION = 1e-12
_ALIASED = 100  # The weight that may lie outside the range, in units of the resolution.
_PROBES = np.array([0.6180339887, 1.4142135624])  # In units of the spacing of the angles.
_CHUNK_ENTRIES = 2**15
_VECTOR_DOUBLINGS = 4


def waiting_distribution(
    jumps: Jumps,
    probability: Floats,
    counted: NDArray[np.bool_],
    times: Floats,
    report: Callable[[float], None],
) -> tuple[Floats, Floats, float]:
    """The density [time] of the wait between `counted` jumps, P(wait > time), and the mean."""
    check_states(jumps.size, MAX_WAITING_STATES, "waiting times", "waiting_times")
    ending = jumps.rate * counted
    arrivals = np.bincount(jumps.target, probability[jumps.origin] * ending, jumps.size + 1)
    frequency = arrivals.sum()
    if frequency == 0:  # There is never a hop to wait from.
        return np.full(len(times), np.nan), np.full(len(times), np.nan), math.inf
    rates = np.zeros((jumps.size + 1, jumps.size + 1))  # In the last state, the wait has ended.
    rates[:-1, :-1] = jumps.dense(jumps.rate * ~counted)
    rates[:-1, -1] = np.bincount(jumps.origin, ending, jumps.size)
    state, _ = propagate(rates, arrivals / frequency, times, report)
    waiting = state[:, :-1].sum(axis=1)
    return state @ rates[:, -1], waiting / (waiting + state[:, -1]), 1 / frequency


def transfer_distribution(
    jumps: Jumps, probability: Floats, window: float, report: Callable[[float], None]
) -> tuple[int, Floats]:
    """The distribution of the charge N through the only contact in `jumps`: the lowest N, and P(N).

    P is the Fourier transform of ⟨exp(iχN)⟩ on ever more values of the counting field χ, the
    *angles*, until it also predicts two angles off the grid. It resolves RESOLUTION times P(N ≠ 0).
    Anything smaller is given as zero.
    """
    check_states(jumps.size, MAX_COUNTING_STATES, "counting statistics", "counting_statistics")
    characteristic = _Characteristic(jumps, probability, window, report)
    limit = min(MAX_NUMBERS, 2 ** int(math.log2(MAX_COUNTING_WORK / jumps.size**3)))
    too_wide = SolverError(
        f"The charge in this window spreads over more than {limit:,} values, the limit for "
        f"{jumps.size} states. Shorten the window, or use steady_state's cumulants."
    )
    # Within the limit, the phases at this angle would all lie within π/8 of each other's middle.
    if not abs(1 - characteristic.deficit(np.array([math.pi / 4 / limit]))[0]) > 0.9:
        raise too_wide
    size = 16
    deficit = characteristic.deficit(2 * math.pi * np.arange(size // 2 + 1) / size)
    while True:
        scale = np.abs(deficit).max() / 2
        # A phase χ·N carries a rounding error in proportion to its size.
        resolution = RESOLUTION + 10 * np.finfo(float).eps * abs(characteristic.mean) / size
        numbers, values = _unwrapped(deficit, characteristic.mean, resolution * scale)
        probes = 2 * math.pi * _PROBES / size
        predicted = -np.expm1(1j * np.outer(probes, numbers)) @ values
        missing = np.abs(predicted - characteristic.deficit(probes)).max()
        if missing <= _ALIASED * resolution * scale:
            break
        size *= 2
        if size > limit:
            raise too_wide
        between = characteristic.deficit(2 * math.pi * np.arange(1, size // 2, 2) / size)
        deficit = np.insert(deficit, np.arange(1, len(deficit)), between)

    floor = np.where(numbers == 0, 1, scale) * resolution
    if not (values >= -floor).all():
        raise SolverError("Rounding errors dominate the counting statistics. Shorten the window.")
    resolved = np.flatnonzero(values > floor)
    values = np.where(values > floor, values, 0)
    return int(numbers[resolved[0]]), values[resolved[0] : resolved[-1] + 1]


def _unwrapped(
    deficit: NDArray[np.complex128], mean: float, floor: float
) -> tuple[NDArray[np.int64], Floats]:
    """N and P(N). The transform is periodic: cut it in its widest gap, and match the mean."""
    values = -np.fft.irfft(deficit.conj())
    values[0] += 1
    size, occupied = len(values), np.flatnonzero(values > floor)
    gaps = np.diff(occupied, append=occupied[0] + size)
    cut = int(occupied[gaps.argmax()] + (gaps.max() + 1) // 2)
    numbers, values = cut + np.arange(size), np.roll(values, -cut)
    return numbers + size * round(float(mean - numbers @ values) / size), values


class _Characteristic:
    """The *deficit* 1 − ⟨exp(iχN)⟩, which unlike ⟨exp(iχN)⟩ keeps its digits when hops are rare.

    A jump that carries charge keeps the share exp(iχ·count) of its rate and sends the rest to one
    extra state. The matrix is then complex, but its rows still sum to one.
    """

    def __init__(
        self, jumps: Jumps, probability: Floats, window: float, report: Callable[[float], None]
    ) -> None:
        flux = probability[jumps.origin] * jumps.rate
        counts, gauge = (part[:, 0] for part in jumps.gauged(flux))
        self.mean = float(flux @ counts) * window
        rate = jumps.rate * ((jumps.origin != jumps.target) | (counts != 0))
        leaving = np.bincount(jumps.origin, rate, jumps.size)
        self.doublings = math.ceil(math.log2(window / short_step(leaving.max(), window)))
        step = window / 2.0**self.doublings
        self.counts = np.union1d(counts, [0])
        self.parts = np.array([jumps.dense(rate * step * (counts == c)) for c in self.counts])
        self.parts[self.counts == 0] += np.diag(leaving.max() - leaving) * step
        self.total = leaving.max() * step
        # N is the gauged count, plus the gauge of the first state, less that of the last.
        self.levels, level = np.unique(gauge, return_inverse=True)
        self.members = np.equal.outer(np.arange(len(self.levels)), level) * 1.0
        self.start = np.pad(self.members * probability, ((0, 0), (0, 1)))
        self.report = report

    def deficit(self, angles: Floats) -> NDArray[np.complex128]:
        chunks = math.ceil(len(angles) * self.parts[0].size / _CHUNK_ENTRIES)
        parts = np.array_split(angles, min(chunks, len(angles)))
        return np.concatenate([self._deficit(part) for part in parts])

    def _deficit(self, angles: Floats) -> NDArray[np.complex128]:
        self.report(0.0)
        size = self.parts.shape[1]
        phase = 1j * np.outer(angles, self.counts)
        jumps = np.zeros((len(angles), size + 1, size + 1), dtype=complex)
        jumps[:, :-1, :-1] = np.tensordot(np.exp(phase), self.parts, 1)
        jumps[:, :-1, -1] = -np.expm1(phase) @ self.parts.sum(axis=2)
        jumps[:, -1, -1] = self.total
        matrix = step_matrix(jumps)
        on_vectors = min(self.doublings, _VECTOR_DOUBLINGS)
        for _ in range(self.doublings - on_vectors):
            matrix = normalised(matrix @ matrix)
        state = self.start
        for _ in range(2**on_vectors):
            state = state @ matrix
        turn = 1j * np.multiply.outer(angles, np.subtract.outer(self.levels, self.levels))
        lost = (state[..., :-1] @ self.members.T * -np.expm1(turn)).sum(axis=(1, 2))
        return lost + state[..., -1].sum(axis=1)
