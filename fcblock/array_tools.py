"""Small operations on arrays over many points, which numpy lacks or does slowly."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray


def map_arrays(change: Callable[[Any], Any], value: Any) -> Any:
    """With each array changed, also within nested tuples. Without any, it is `value` itself."""
    if type(value) is not tuple:
        return change(value) if isinstance(value, np.ndarray) else value
    changed = tuple([map_arrays(change, entry) for entry in value])
    return value if all(map(operator.is_, changed, value)) else changed


def sums_from(starts: NDArray[np.int64], values: NDArray[Any]) -> NDArray[Any]:
    """`np.add.reduceat` along the first dimension, which is itself slow for many variants."""
    if values[0].size < 200:
        return np.add.reduceat(values, starts)
    return np.array([part.sum(axis=0) for part in np.split(values, starts[1:])])


def distinct_rows(table: Any) -> tuple[Any, Any]:
    """The distinct rows of [point, item], and [point] which each is. A single one is just [0]."""
    varies = (table != table[0]).any(axis=0)
    if not varies.any():
        return table[:1], np.zeros(1, np.int64)
    keys = np.ascontiguousarray(table[:, varies])
    keys = keys.view(f"V{keys[0].nbytes}").ravel()  # Many times faster than axis=0.
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return table[first], which


def equal_rows(table: Any) -> list[NDArray[np.int64]]:
    """The numbers of the rows of [point, item], in sets whose rows are equal."""
    which = distinct_rows(table)[1] if len(table) > 1 else [0]
    if len(which) == 1:
        return [np.arange(len(table))]
    return np.split(np.argsort(which, kind="stable"), np.cumsum(np.bincount(which))[:-1])


def as_slice(rows: NDArray[np.int64]) -> NDArray[np.int64] | slice:
    """Consecutive rows as a slice, which takes them without a copy."""
    is_run = rows[-1] - rows[0] == len(rows) - 1 and (len(rows) < 3 or (np.diff(rows) == 1).all())
    return slice(rows[0], rows[-1] + 1) if is_run else rows
