"""Lindblad's or Redfield's equation at one point."""

import functools
from collections.abc import Sequence

import numpy as np

from fcblock.errors import SolverError
from fcblock.model.dissipators import SINGULAR
from solvers.equations.coherent.generator import Generator
from solvers.equations.interface import Equation, Jump
from solvers.linear.types import Floats


class CoherentEquation(Equation):
    """Its elements are those of the generator's `Layout`."""

    def __init__(self, generator: Generator, state: Floats | None = None) -> None:
        """`state` is the stationary one, which `Stationary` finds best."""
        self.generator, self.trace = generator, generator.layout.trace
        self.contact_count = generator.numbers.level.shape[1]
        self.is_positive = generator.parts.approach.name == "lindblad"
        if state is not None:
            self.stationary = state

    def matrix(self) -> Floats:
        matrix = self.generator.dense()[0]
        if not np.isfinite(matrix).all():
            raise SolverError(SINGULAR)
        return matrix

    def jumps(self) -> Sequence[Jump]:
        return [
            Jump(direction * counts, self.generator.dense_jumps(contact, direction)[0])
            for contact, counts in enumerate(np.eye(self.contact_count, dtype=int))
            for direction in (1, -1)
        ]

    @functools.cached_property
    def meters(self) -> Floats:
        leaving, entering = self.generator.meters[0, :2, : self.contact_count]
        return np.array([leaving - entering, leaving + entering])
