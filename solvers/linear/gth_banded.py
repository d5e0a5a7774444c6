"""Solve (s − W) x = b for a rate matrix W, as implicit time steps and noise spectra need.

States are eliminated in turn, with s as a *killing* rate: one at which probability leaves every
state. Each pivot is then a sum of rates, never a difference, so slow rates survive beside fast ones
(Grassmann, Taksar and Heyman). The rate from i to j is kept in band[i, j − i + width].
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.jit import lean
from solvers.linear.types import Floats, Integers


class Band:
    """Where each jump's rate belongs in the banded matrix."""

    def __init__(self, size: int, origin: NDArray[Any], target: NDArray[Any]) -> None:
        origin, target = origin.astype(int), target.astype(int)
        self.width = int(np.abs(origin - target).max(initial=0))
        self.shape = (size, 2 * self.width + 1)
        self.cell = origin * self.shape[1] + target - origin + self.width
        last = np.arange(size)
        np.maximum.at(last, np.minimum(origin, target), np.maximum(origin, target))
        self.last: Integers = np.maximum.accumulate(last)
        """[state] The highest state that it is joined to when its turn comes."""

    @property
    def work(self) -> float:
        """The multiplications in one reduction."""
        return float(((self.last - np.arange(len(self.last))) ** 2.0).sum())

    def filled(self, rate: Floats) -> Floats:
        cells = np.bincount(self.cell, rate, self.shape[0] * self.shape[1])
        return cells.astype(float, copy=False).reshape(self.shape)


@lean
def reduce_states(
    band: NDArray[Any], last: Integers, killing: Any, mass: NDArray[Any], pivot: NDArray[Any]
) -> None:
    """Remove the states in order. Each row becomes the probabilities of where to go next.

    State i is killed at the rate killing · mass[i], and `mass` is overwritten. Columns keep the
    rates into the removed state.
    """
    width = band.shape[1] // 2
    for k in range(len(mass)):
        count = last[k] - k
        row = band[k, width + 1 : width + 1 + count]
        total = killing * mass[k]
        for j in range(count):
            total += row[j]
        pivot[k] = total
        if count == 0:
            continue
        inverse = 1 / total
        for j in range(count):
            row[j] *= inverse
        time = mass[k] * inverse
        for step in range(1, count + 1):
            rate = band[k + step, width - step]
            if rate != 0:
                mass[k + step] += rate * time
                other = band[k + step, width - step + 1 : width - step + 1 + count]
                for j in range(count):
                    other[j] += rate * row[j]


@lean
def solve_forward(
    band: NDArray[Any], last: Integers, pivot: NDArray[Any], source: NDArray[Any]
) -> None:
    """Turn `source` into the time spent in each state before being killed. Nothing is negative."""
    width = band.shape[1] // 2
    for k in range(len(source)):
        for step in range(1, last[k] - k + 1):
            source[k + step] += source[k] * band[k, width + step]
    for k in range(len(source) - 1, -1, -1):
        total = source[k]
        for step in range(1, last[k] - k + 1):
            total += source[k + step] * band[k + step, width - step]
        source[k] = total / pivot[k]


@lean
def solve_backward(
    band: NDArray[np.complex128],
    last: Integers,
    mass: NDArray[np.complex128],
    pivot: NDArray[np.complex128],
    reward: NDArray[np.complex128],
) -> None:
    """Turn a `reward` per time in each state into the mean total from there until being killed.

    The last state's total is subtracted, so that the result stays finite as the killing rate
    vanishes.
    """
    width, end = band.shape[1] // 2, len(reward) - 1
    for k in range(end):
        earned = reward[k] / pivot[k]
        for step in range(1, last[k] - k + 1):
            reward[k + step] += band[k + step, width - step] * earned
    mean = reward[end] / mass[end]
    reward[end] = 0
    for k in range(end - 1, -1, -1):
        total = (reward[k] - mean * mass[k]) / pivot[k]
        for step in range(1, last[k] - k + 1):
            total += band[k, width + step] * reward[k + step]
        reward[k] = total
