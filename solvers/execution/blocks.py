"""What a solver returns for some rows of a sweep, and how the pieces are joined."""

import math
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from fcblock.array_tools import as_slice
from fcblock.errors import InputError
from solvers.execution.status import OK, Status, Statuses
from solvers.linear.types import Floats, Integers

Variables: TypeAlias = dict[str, xr.Variable]

MAX_NUMBERS = 500_000_000

_RANGES = frozenset({"electron_number", "vibron_number", "transfer_number"})
"""Coordinates that count whole numbers, over a range that may differ from block to block."""
_LONG_RECORD = 100_000  # From this many numbers on, a lone record is not copied.


class Block(NamedTuple):
    """The results for some rows of a sweep. Several blocks may share out one row's variables."""

    points: Integers
    """The rows."""
    status: Statuses
    """[point] Where a point has failed, all is NaN."""
    variables: Variables
    """In reduced units. One whose first dimension is not `point` is a coordinate."""
    notes: Mapping[str, Any] = {}
    """Arrays, lists and text that are not for the result. See `diagnostics.noted_doubts`."""


class Answer(NamedTuple):
    """The results for one point."""

    variables: Variables
    """In reduced units, without the dimension `point`."""
    status: Status = OK
    truncation: Floats | None = None
    """[site] How much the edge of the kept states matters, from 0 to 1."""


def solved(rows: Any, variables: Variables, **notes: Any) -> Block:
    """A block whose rows all went well."""
    return Block(np.asarray(rows), OK.repeated(len(rows)), variables, notes)


def failed(row: int, error: Exception) -> Block:
    return Block(np.array([row]), Status.failure(error).repeated(1), {})


def single(row: int, answer: Answer, **notes: Any) -> Block:
    if answer.truncation is not None:
        notes["truncation"] = answer.truncation[np.newaxis]
    return Block(np.array([row]), answer.status.repeated(1), with_point(answer.variables), notes)


def first_answer(block: Block, names: Container[str]) -> Answer:
    """That of a block's first row, with only the variables of these names."""
    variables = {name: item[0] for name, item in block.variables.items() if name in names}
    return Answer(variables, block.status[0], block.notes.get("truncation", [None])[0])


def with_point(variables: Mapping[str, xr.Variable]) -> Variables:
    """One row's variables with the dimension `point` before their own."""
    return {
        name: item
        if item.dims == (name,)
        else xr.Variable(("point", *item.dims), item.data[np.newaxis], item.attrs)
        for name, item in variables.items()
    }


def check_memory(numbers: float) -> None:
    if numbers > MAX_NUMBERS:
        raise InputError(
            f"One variable of the result would take {8e-9 * numbers:.0f} GB. Sweep fewer points "
            "or a narrower range, and do not ask for joint=True."
        )


def join(blocks: Sequence[Block], size: int) -> tuple[Variables, Variables]:
    """The variables over all `size` rows, and the coordinates.

    Where lengths differ, a distribution is padded with zero, and anything else with NaN or "".
    """
    holders: dict[str, list[Block]] = {}
    for block in blocks:
        for name in block.variables:
            holders.setdefault(name, []).append(block)
    coords = {}
    for name, having in holders.items():
        items = [block.variables[name] for block in having]
        if items[0].dims[0] != "point":
            coords[name] = _spanning(items) if name in _RANGES and len(items) > 1 else items[0]
    variables = {
        name: _joined(name, having, size, coords)
        for name, having in holders.items()
        if name not in coords
    }
    return variables, coords


def _spanning(ranges: Sequence[xr.Variable]) -> xr.Variable:
    numbers = np.concatenate([item.data for item in ranges])
    span = np.arange(numbers.min(), numbers.max() + 1) if numbers.size else numbers
    return xr.Variable(ranges[0].dims, span, ranges[0].attrs)


def _joined(name: str, blocks: Sequence[Block], size: int, coords: Variables) -> xr.Variable:
    template = blocks[0].variables[name]
    dims, parts = template.dims, [block.variables[name].data for block in blocks]
    if size == 1:  # The copy keeps variables from sharing memory with each other or a cache.
        data = parts[0] if parts[0].size > _LONG_RECORD else parts[0].copy()
        return xr.Variable(dims, data, template.attrs)
    shapes, last = {part.shape[1:] for part in parts}, str(dims[-1])
    shape = [max(lengths) for lengths in zip(*shapes, strict=True)]
    if last in _RANGES:
        shape[-1] = coords[last].size
    if not {"time", "event"}.intersection(dims):  # Records have a limit of their own.
        check_memory(size * math.prod(shape))
    dtype = np.result_type(*{part.dtype for part in parts})
    # A point without cotunnelling omits none of it.
    if last in _RANGES or name.endswith("cotunneling_omitted") or dtype.kind == "U":
        table = np.zeros((size, *shape), dtype)
    elif len(shapes) == 1 and sum(map(len, parts)) == size:
        table = np.empty((size, *shape), dtype)
    else:
        table = np.full((size, *shape), np.nan)
    for block, part in zip(blocks, parts, strict=True):
        window = [slice(length) for length in part.shape[1:]]
        if last in _RANGES and part.size:
            first = block.variables[last].data[0] - coords[last].data[0]
            window[-1] = slice(first, first + part.shape[-1])
        index: tuple[Any, ...] = (as_slice(block.points), *window)
        table[index] = part
    return xr.Variable(dims, table, template.attrs)
