"""What a figure or a study is given, and what it hands back."""

import re
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias, TypeVar

import numpy as np
import xarray as xr

import solvers
from fcblock import Circuit
from paper.neuron import WARMUP

if TYPE_CHECKING:
    from matplotlib.figure import Figure


Size = TypeVar("Size")


@dataclass(frozen=True)
class Settings:
    seed: int = 1
    rates: Literal["exact", "frozen"] = "exact"
    workers: int | None = None
    quick: bool = False
    progress: Callable[[float], None] | None = None
    checkpoint: Path | None = None
    """A folder, in which each run keeps its own."""
    cluster: Any = None

    def size(self, full: Size, quick: Size) -> Size:
        return quick if self.quick else full

    def seed_for(self, purpose: str) -> int:
        """Each purpose has its own stream, so no result depends on which others are computed."""
        sequence = np.random.SeedSequence([self.seed, zlib.crc32(purpose.encode())])
        return int(sequence.generate_state(1, np.uint64)[0]) >> 1

    def simulate(self, purpose: str, circuit: Circuit, **arguments: Any) -> xr.Dataset:
        common: dict[str, Any] = self._common(purpose) | {"warmup": WARMUP, "rates": self.rates}
        return solvers.simulate(circuit, **(common | arguments))

    def rare_events(self, purpose: str, circuit: Circuit, **arguments: Any) -> xr.Dataset:
        return solvers.rare_events(circuit, **self._common(purpose), **arguments)

    def _common(self, purpose: str) -> dict[str, Any]:
        name = "-".join(
            [*re.findall("[A-Za-z0-9]+", purpose)[:6], f"{zlib.crc32(purpose.encode()):x}"]
        )
        return {
            "seed": self.seed_for(purpose),
            "workers": self.workers,
            "progress": self.progress,
            "checkpoint": self.checkpoint and self.checkpoint / name,
            "cluster": self.cluster,
        }


class Claim(NamedTuple):
    claim: str
    measured: str
    holds: bool | None
    """None where the data cannot decide."""

    @property
    def verdict(self) -> str:
        return "undecided" if self.holds is None else "holds" if self.holds else "does not hold"


class TaskOutput(NamedTuple):
    figure: "Figure"
    data: Mapping[str, xr.Dataset]
    """By the names of their files."""
    findings: Sequence[Claim] = ()


Task: TypeAlias = Callable[[Settings], TaskOutput]
