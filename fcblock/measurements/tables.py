"""From the cells of a text file or a spreadsheet to columns or a matrix."""

import re
from collections import Counter

import numpy as np
import xarray as xr

from fcblock.disk.headings import distinct, name_and_unit
from fcblock.disk.table_cells import TextRow, is_entry, is_number, is_text, read_number
from fcblock.disk.tables import SAMPLED_ROWS, Table, first_numbers
from fcblock.disk.text import UNKNOWN, UNKNOWN_ADVICE
from fcblock.errors import InputError
from fcblock.measurements.grids import is_even, is_monotonic, swept_columns
from fcblock.measurements.limits import MAX_COLUMNS

LAYOUTS = ("columns", "matrix", "values")

_MOST_UNNAMED_COLUMNS = 12


def from_rows(
    rows: list[TextRow], delimiter: str, layout: str | None, decimal: str | None
) -> xr.Dataset:
    """A matrix, or columns along `point` whose coordinates are those that seem to be swept."""
    width, columns = _numeric_columns(rows)
    position = _matrix_start(rows, columns, width, layout) if layout in (None, "matrix") else -1
    if position >= 0:
        top = _with_corner(rows[position], width)
        body = [row for row in rows[position + 1 :] if not row.is_comment]
        return _labelled_matrix(top, Table([], body, columns, width, delimiter, True), decimal)
    table = Table.find(rows, columns, width, delimiter, has_gaps=True)
    table.check_lengths(may_be_short=False)
    mark = decimal or table.decimal_mark()
    headings, labels, swept = table.headings()
    names, stated = zip(*map(name_and_unit, headings), strict=True)
    labels, labelled = map(list, zip(*map(name_and_unit, labels), strict=True))
    read = zip(columns, stated, labelled, strict=True)
    values, units = zip(*(table.numbers(c, mark, a or b) for c, a, b in read), strict=True)
    if layout in ("matrix", "values") or (layout is None and not any(headings)):
        found = _unlabelled_matrix(np.column_stack(values), layout)
        if found is not None:
            return found
    kept = [i for i, heading in enumerate(headings) if heading or np.isfinite(values[i]).any()]
    variables = {}
    for i, name in zip(kept, distinct(names[i] for i in kept), strict=True):
        if UNKNOWN in name + units[i]:
            raise InputError(f"the heading {headings[i]!r} {UNKNOWN_ADVICE}")
        attrs = {"units": units[i], "long_name": labels[i]}
        variables[name] = ("point", values[i], {key: text for key, text in attrs.items() if text})
    data = xr.Dataset(variables)
    return data.set_coords(list(data)[:swept] if swept else swept_columns(data))


def _numeric_columns(rows: list[TextRow]) -> tuple[int, list[int]]:
    """The usual length of a row of numbers, and the columns that do not hold text such as dates."""
    rows = [row for row in rows if not row.is_comment]
    sample = rows[:: max(1, len(rows) // SAMPLED_ROWS)]
    if max((len(row.cells) for row in sample), default=0) > MAX_COLUMNS:
        raise InputError(f"the limit is {MAX_COLUMNS:,} columns. Export a part of it.")
    sample = [row for row in sample if sum(map(is_entry, row.cells[:50])) >= 2]
    if not sample:
        raise InputError("no line holds two numbers. Give a column of settings and one of values.")
    lengths = Counter(len(row.cells) for row in sample)
    width = max(lengths, key=lambda length: (lengths[length], length))
    columns = []
    for column in range(width):
        cells = [row.cell(column) for row in sample]
        if 2 * sum(map(is_text, cells)) <= sum(map(bool, cells)):
            columns.append(column)
    while columns and not any(is_entry(row.cell(columns[0])) for row in rows):  # A margin.
        columns.pop(0)
    if len(columns) < 2:
        raise InputError("fewer than two columns hold numbers all the way down. Mend the others.")
    return width, columns


def _with_corner(top: TextRow, width: int) -> TextRow:
    return top._replace(cells=["", *top.cells]) if len(top.cells) == width - 1 else top


def _matrix_start(rows: list[TextRow], columns: list[int], width: int, layout: str | None) -> int:
    """The position of a matrix's row of settings, if it has no number in the corner. Else −1."""
    start = first_numbers(rows, columns, has_gaps=True)
    for position in range(max(start - 1, 0), start + 1) if len(columns) > 2 else ():
        corner, *steps = map(_with_corner(rows[position], width).cell, columns)
        while steps and not steps[-1]:
            steps.pop()
        is_named = any(all(is_text(row.cell(c)) for c in columns) for row in rows[:position][-2:])
        is_row = layout == "matrix" or (len(set(steps)) == len(steps) > 2 and not is_named)
        is_axis = is_row and all(map(is_number, steps))
        if is_axis and not rows[position].is_comment and not re.match(r"[-+.]?\d", corner):
            return position
    return -1


def _labelled_matrix(top: TextRow, table: Table, decimal: str | None) -> xr.Dataset:
    table.check_lengths(may_be_short=table.delimiter != " ")
    mark = decimal or table._replace(body=[top, *table.body]).decimal_mark()
    values = [table.numbers(column, mark, "")[0] for column in table.columns]
    corner, *others = table.columns
    steps = [read_number(top, column, mark)[0] for column in others if top.cell(column)]
    return _matrix(top.cell(corner), np.array(steps), np.column_stack(values))


def _unlabelled_matrix(numbers: np.ndarray, layout: str | None) -> xr.Dataset | None:
    """None if numbers without any heading are better read as columns."""
    numbers = numbers[:, : 1 + np.flatnonzero(np.isfinite(numbers).any(axis=0)).max(initial=0)]
    top, side = numbers[0, 1:], numbers[1:, 0]
    if layout == "matrix" or (layout is None and len(top) > 4 and is_even(top) and is_even(side)):
        return _matrix("", top, numbers[1:])
    if layout is None:
        if numbers.shape[1] <= _MOST_UNNAMED_COLUMNS or is_even(numbers[:, 0]):
            return None
        if is_monotonic(side):
            raise InputError(
                f"its {numbers.shape[1]} columns have no headings, and the first may or may not "
                "be a sweep. Give layout='columns', 'matrix' or 'values'."
            )
    coords = {"row": np.arange(len(numbers)), "column": np.arange(numbers.shape[1])}
    return xr.Dataset({"value": (("row", "column"), numbers)}, coords)


def _matrix(corner: str, top: np.ndarray, numbers: np.ndarray) -> xr.Dataset:
    """The first of the columns of `numbers` is the rows' setting. A corner "a \\ b" names both."""
    if np.isfinite(numbers[:, len(top) + 1 :]).any():
        raise InputError("the matrix has more columns than its first row has settings.")
    down, _, across = corner.partition("\\")
    parts = name_and_unit(down if is_text(down) else "row"), name_and_unit(across or "column")
    *dims, value = distinct([parts[0][0], parts[1][0], "value"])
    coords = {
        dim: (dim, steps, {"units": unit} if unit else {})
        for dim, steps, (_, unit) in zip(dims, (numbers[:, 0], top), parts, strict=True)
    }
    return xr.Dataset({value: (dims, numbers[:, 1 : len(top) + 1])}, coords)
