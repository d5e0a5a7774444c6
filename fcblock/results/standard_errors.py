"""Standard errors: from the batches of a record, and from several trajectories."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray


def jackknife(
    statistic: Callable[..., NDArray[Any]], *sums: ArrayLike, axis: int = 0
) -> tuple[NDArray[Any], NDArray[Any]]:
    """A function of totals, and its standard error from leaving out each batch in turn.

    Each of `sums` has the batches along `axis`, and `statistic` must keep that dimension.
    """
    parts = [np.asarray(part) for part in sums]
    totals = [part.sum(axis=axis, keepdims=True) for part in parts]
    with np.errstate(divide="ignore", invalid="ignore"):  # Nothing observed gives NaN.
        value = statistic(*totals).take(0, axis)
        replicas = statistic(*(total - part for total, part in zip(totals, parts, strict=True)))
        scale = math.sqrt(replicas.shape[axis] - 1)
        error = scale * replicas.real.std(axis=axis)
        if np.iscomplexobj(replicas):
            error = error + 1j * scale * replicas.imag.std(axis=axis)
    return value, error


def pooled_mean(
    value: xr.DataArray, error: xr.DataArray | None, result: xr.Dataset
) -> tuple[xr.DataArray, xr.DataArray | None]:
    """The mean over the trajectories of `result`, each weighted by its duration, and its error.

    The error is that from the batches or from the scatter of the trajectories, whichever is larger:
    only the second shows runs that stay in different states.
    """
    if "trajectory" not in value.dims:
        return value, error
    weight = result.get("duration", 1.0) * xr.ones_like(value, dtype=float)
    weight = weight / weight.sum("trajectory")

    def total(array: xr.DataArray, power: int) -> xr.DataArray:
        return ((array * weight) ** power).sum("trajectory", skipna=False)

    mean, count = total(value, 1), value.sizes["trajectory"]
    error = None if error is None else total(error, 2) ** 0.5
    if count > 1:
        scatter = (total(value - mean, 2) * count / (count - 1)) ** 0.5
        error = scatter if error is None else error.where(~(scatter > error), scatter)
    mean.attrs = value.attrs
    return mean.rename(value.name), error
