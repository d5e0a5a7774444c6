"""Full counting statistics: the probability of each charge through a contact in a given time."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from fcblock.results.statistics import statistics_variables
from solvers.equations.interface import EPSILON, Equation, check_size
from solvers.execution.blocks import Answer
from solvers.execution.executors import Progress, part_of
from solvers.execution.status import OK
from solvers.linear.types import Floats
from solvers.observables.waits import NEGATIVE

MAX_STATES = 500
MAX_NUMBERS = 2**20
MAX_SPAN = 20_000_000
MAX_WORK = 2e10
"""The number of possible charges times the cube of the number of states."""

_ALIASED = 100  # The weight that may lie outside the range, in units of the resolution.
_PROBES = np.array([0.6180339887, 1.4142135624])  # In units of the spacing of the fields.


def counting_statistics(
    window: float, equation: Equation, contacts: Sequence[int], report: Progress
) -> Answer:
    check_size(equation.size, MAX_STATES, "counting statistics", "counting_statistics")
    results = [
        _distribution(equation, contact, window, part_of(report, index, len(contacts)))
        for index, contact in enumerate(contacts)
    ]
    low = min(first for first, _ in results)
    high = max(first + len(values) for first, values in results)
    if high - low > MAX_SPAN:
        raise SolverError(
            f"The contacts' charges span {high - low:,} values; the limit is {MAX_SPAN:,}. Ask for "
            "one contact at a time."
        )
    table = np.zeros((len(results), high - low))
    for row, (first, values) in zip(table, results, strict=True):
        row[first - low : first - low + len(values)] = values
    variables = statistics_variables(
        transfer_number=np.arange(low, high), transfer_probability=table
    )
    return Answer(variables, NEGATIVE if (table < 0).any() else OK)


def _distribution(
    equation: Equation, contact: int, window: float, report: Progress
) -> tuple[int, Floats]:
    """The lowest charge N, and P(N) from there on.

    P is the Fourier transform of ⟨exp(iχN)⟩ on ever more values of the counting field χ, until it
    also predicts two values off that grid. It resolves the equation's `resolution` times P(N ≠ 0).
    Anything smaller is given as zero.
    """
    deficit_at = equation.counting(contact, window, report)
    mean = window * float(equation.ammeters(0, [contact])[0].real @ equation.stationary)
    limit = min(MAX_NUMBERS, 2 ** int(math.log2(MAX_WORK / equation.size**3)))
    too_wide = SolverError(
        f"The charge in this window spreads over more than {limit:,} values, the limit for "
        f"{equation.size} states. Shorten the window, or use steady_state's cumulants."
    )
    # Within the limit, the phases at this field would all lie within π/8 of each other's middle.
    if not abs(1 - deficit_at(np.array([math.pi / 4 / limit]))[0]) > 0.9:
        raise too_wide
    size = 16
    deficit = deficit_at(2 * math.pi * np.arange(size // 2 + 1) / size)
    while True:
        scale = np.abs(deficit).max() / 2
        # A phase χ·N carries a rounding error in proportion to its size.
        resolution = equation.resolution + 10 * EPSILON * abs(mean) / size
        numbers, values = _unwrapped(deficit, mean, resolution * scale)
        probes = 2 * math.pi * _PROBES / size
        predicted = -np.expm1(1j * np.outer(probes, numbers)) @ values
        if np.abs(predicted - deficit_at(probes)).max() <= _ALIASED * resolution * scale:
            break
        size *= 2
        if size > limit:
            raise too_wide
        between = deficit_at(2 * math.pi * np.arange(1, size // 2, 2) / size)
        deficit = np.insert(deficit, np.arange(1, len(deficit)), between)

    floor = np.where(numbers == 0, 1, scale) * resolution
    if not np.isfinite(values).all() or (equation.is_positive and (values < -floor).any()):
        raise SolverError("Rounding errors dominate the counting statistics. Shorten the window.")
    resolved = np.flatnonzero(np.abs(values) > floor)
    values = np.where(np.abs(values) > floor, values, 0)
    return int(numbers[resolved[0]]), values[resolved[0] : resolved[-1] + 1]


def _unwrapped(
    deficit: NDArray[np.complex128], mean: float, floor: float
) -> tuple[NDArray[np.int64], Floats]:
    """N and P(N). The transform is periodic: cut it in its widest gap, and match the mean."""
    values = -np.fft.irfft(deficit.conj())
    values[0] += 1
    size, occupied = len(values), np.flatnonzero(np.abs(values) > floor)
    gaps = np.diff(occupied, append=occupied[0] + size)
    cut = int(occupied[gaps.argmax()] + (gaps.max() + 1) // 2)
    numbers, values = cut + np.arange(size), np.roll(values, -cut)
    return numbers + size * round(float(mean - numbers @ values) / size), values
