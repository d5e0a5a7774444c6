"""The characteristic function of a counted charge, without subtraction."""

import math

import numpy as np
from numpy.typing import NDArray

from solvers.execution.executors import Progress
from solvers.linear.network import Network
from solvers.linear.squaring import normalised, short_step, step_matrix
from solvers.linear.types import Floats

_CHUNK_ENTRIES = 2**15
_VECTOR_DOUBLINGS = 4


class Characteristic:
    """The *deficit* 1 − ⟨exp(iχN)⟩, which unlike ⟨exp(iχN)⟩ keeps its digits when hops are rare.

    A jump that carries charge keeps the share exp(iχ·count) of its rate and sends the rest to one
    extra state. The matrix is then complex, but its rows still sum to one.
    """

    def __init__(
        self, network: Network, probability: Floats, window: float, report: Progress
    ) -> None:
        """`network` has the one counter whose charge is N."""
        origin, target, _, rate = network.moves
        flux = probability[origin] * rate
        counts, gauge = (part[:, 0] for part in network.net_counts(flux, probability))
        rate = rate * ((origin != target) | (counts != 0))
        leaving = np.bincount(origin, rate, network.size)
        self.doublings = math.ceil(math.log2(window / short_step(leaving.max(), window)))
        step = window / 2.0**self.doublings
        self.counts = np.union1d(counts, [0])
        self.parts = np.array([network.dense(rate * step * (counts == c)) for c in self.counts])
        self.parts[self.counts == 0] += np.diag(leaving.max() - leaving) * step
        self.total = leaving.max() * step
        # N is the gauged count, plus the gauge of the first state, less that of the last.
        self.levels, level = np.unique(gauge, return_inverse=True)
        self.members = np.equal.outer(np.arange(len(self.levels)), level) * 1.0
        self.start = np.pad(self.members * probability, ((0, 0), (0, 1)))
        self.report = report

    def deficit(self, fields: Floats) -> NDArray[np.complex128]:
        chunks = math.ceil(len(fields) * self.parts[0].size / _CHUNK_ENTRIES)
        parts = np.array_split(fields, min(chunks, len(fields)))
        return np.concatenate([self._deficit(part) for part in parts])

    def _deficit(self, fields: Floats) -> NDArray[np.complex128]:
        self.report(0.0)
        size = self.parts.shape[1]
        phase = 1j * np.outer(fields, self.counts)
        jumps = np.zeros((len(fields), size + 1, size + 1), dtype=complex)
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
        turn = 1j * np.multiply.outer(fields, np.subtract.outer(self.levels, self.levels))
        lost = (state[..., :-1] @ self.members.T * -np.expm1(turn)).sum(axis=(1, 2))
        return lost + state[..., -1].sum(axis=1)
