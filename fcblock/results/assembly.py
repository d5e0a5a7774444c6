"""From arrays to a Dataset. xarray's constructor aligns and indexes for as long as a small solve.

Repeated calls give results of one layout, so a blank Dataset is made once and then copied.
"""

import functools
import io
import itertools
import pickle
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

_MAX_BLANK_SIZE = 10_000


class Array(NamedTuple):
    """A variable on its way into a result. It is made many times as fast as an `xr.Variable`."""

    dims: tuple[Any, ...]
    data: np.ndarray
    attrs: Mapping[Any, Any]


def assembled(arrays: Mapping[Any, Array], coordinates: Sequence[Any], attrs: Any) -> xr.Dataset:
    """A Dataset of `arrays`, of which some are `coordinates`. It shares nothing with any other."""
    labels = {name: x.data for name, x in arrays.items() if x.dims == (name,)}
    is_large = any(x.data.size > _MAX_BLANK_SIZE for x in arrays.values())
    if is_large or any(x.dtype.hasobject for x in labels.values()):
        return _constructed(dict(arrays), coordinates, attrs)
    layout = (
        tuple((name, x.dims, x.data.shape) for name, x in arrays.items()),
        tuple((name, x.dtype.str, x.tobytes()) for name, x in labels.items()),
        tuple(coordinates),
    )
    if next(_counter(layout)) == 0:  # A blank does not pay for a layout that comes only once.
        return _constructed(dict(arrays), coordinates, attrs)
    result = _Copier(*_blank(*layout)).load()
    for name, item in result.variables.items():
        item.attrs = arrays[name].attrs
        if name not in labels:
            item.data = arrays[name].data
    result.attrs = attrs
    return result


def _constructed(variables: dict[Any, Any], coordinates: Sequence[Any], attrs: Any) -> xr.Dataset:
    coords = {name: variables.pop(name) for name in coordinates}
    return xr.Dataset(variables, coords, attrs)


@functools.lru_cache(maxsize=64)
def _counter(_: Hashable) -> Iterator[int]:
    return itertools.count()


@functools.lru_cache(maxsize=64)
def _blank(
    shapes: tuple[tuple[Any, Any, tuple[int, ...]], ...],
    labels: tuple[tuple[Any, str, bytes], ...],
    coordinates: tuple[Any, ...],
) -> tuple[bytes, list[Any]]:
    """A pickled Dataset with these names, dimensions, shapes and labels, and its pandas indexes.

    Unpickling is the fastest deep copy of all but the indexes, which are therefore left out.
    """
    variables = {name: (dims, np.zeros(shape, bool)) for name, dims, shape in shapes}
    variables |= {name: (name, np.frombuffer(content, dtype)) for name, dtype, content in labels}
    blank = _constructed(variables, coordinates, None)
    indexes = list(blank.indexes.values())
    positions = {id(index): position for position, index in enumerate(indexes)}

    class Pickler(pickle.Pickler):
        def persistent_id(self, item: Any) -> int | None:
            return positions.get(id(item))

    Pickler(stream := io.BytesIO(), protocol=4).dump(blank)
    return stream.getvalue(), indexes


class _Copier(pickle.Unpickler):
    def __init__(self, pickled: bytes, indexes: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._copies = [index.copy(deep=True) for index in indexes]

    def persistent_load(self, position: int) -> Any:
        return self._copies[position]
