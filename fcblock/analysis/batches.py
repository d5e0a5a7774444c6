"""Standard errors from the scatter between *batches*: long, nearly independent parts of a record.

Hops come in avalanches, so errors that treat them as independent would be far too small.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from fcblock.analysis.records import Trace
from fcblock.errors import InputError
from fcblock.results.standard_errors import jackknife
from fcblock.results.variables import variable
from fcblock.units.kinds import Kind

BATCHES = 32
FEWEST_BATCHES = 8


def batch_edges(
    spans: Sequence[tuple[float, float]], shortest: float = 0.0
) -> list[NDArray[np.float64]]:
    """For each trajectory's (start, end), the times that cut it into its share of the batches."""
    total = sum(end - start for start, end in spans)
    edges = []
    for start, end in spans:
        count = max(1, round(BATCHES * (end - start) / total))
        if shortest:
            count = min(count, math.floor((end - start) / shortest + 1e-9))
        edges.append(np.linspace(start, end, count + 1))
    return edges


def spans_of(traces: Sequence[Trace]) -> list[tuple[float, float]]:
    return [(trace.time[0], trace.time[-1]) for trace in traces]


def batches(traces: Sequence[Trace], shortest: float = 0.0, what: str = "samples") -> list[Trace]:
    """About 32 stretches, or one per trajectory if there are more. None is under `shortest`."""
    edges = batch_edges(spans_of(traces), max(shortest, traces[0].interval))
    pieces = [
        trace.between(start, end)
        for trace, cuts in zip(traces, edges, strict=True)
        for start, end in pairwise(cuts)
    ]
    if len(pieces) < FEWEST_BATCHES:
        raise InputError(
            f"The record holds only {len(pieces)} separate {what}, and an error needs "
            f"{FEWEST_BATCHES}. Simulate for longer, or more trajectories."
        )
    return pieces


def batch_index(edges: NDArray[np.float64], time: NDArray[np.float64]) -> NDArray[np.int64]:
    return np.searchsorted(edges[1:-1], time)


def ratio(numerator: ArrayLike, denominator: ArrayLike) -> tuple[NDArray[Any], NDArray[Any]]:
    """Σ numerator / Σ denominator over the batches. The denominator may lack later dimensions."""
    top, bottom = np.asarray(numerator), np.asarray(denominator)
    return jackknife(np.divide, top, bottom.reshape(bottom.shape + (1,) * (top.ndim - bottom.ndim)))


def with_error(
    name: str, dims: str | Sequence[str], estimate: tuple[Any, Any], kind: Kind, description: str
) -> dict[str, xr.Variable]:
    return {
        name: variable(dims, estimate[0], kind, description),
        f"{name}_error": variable(dims, estimate[1], kind, f"standard error of the {description}"),
    }


def active_batches(pieces: Sequence[Trace]) -> dict[str, xr.Variable]:
    """Count the batches that passed any charge. Below about eight, the errors are rough."""
    active = np.count_nonzero([piece.values[-1] - piece.values[0] for piece in pieces], axis=0)
    return {"active_batches": variable("contact", active, "number", "batches with net transfer")}


def slope(pieces: Sequence[Trace]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """[column] The mean growth per time, and its error."""
    growth = [piece.values[-1] - piece.values[0] for piece in pieces]
    return ratio(growth, [piece.duration for piece in pieces])
