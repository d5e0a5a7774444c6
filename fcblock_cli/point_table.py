"""The table of --points: a line of parameter names, and then a line for each point."""

import contextlib
from collections.abc import Callable

from fcblock.disk.headings import is_unit, name_and_unit
from fcblock.disk.table_cells import (
    TextRow,
    is_number,
    read_number,
    split_like_first_line,
    split_rows,
)
from fcblock.disk.tables import Table, cell_factor
from fcblock.disk.text import read_text
from fcblock.errors import InputError
from fcblock.units import notation
from fcblock.units.conversion import plain_unit
from fcblock.units.kinds import Value
from fcblock_cli.inputs import parse_value

_MAX_BYTES = 200_000_000


def read_points(path: str, is_parameter: Callable[[str], bool]) -> dict[str, list[Value]]:
    """Each column's values. A unit stands in the heading, as in "bias (mV)", or in the cells."""
    text = read_text(path, _MAX_BYTES)
    try:
        return _columns(*_table(text, is_parameter), is_parameter)
    except InputError as error:
        raise InputError(f"--points {path}: {error}") from None


def _table(text: str, is_parameter: Callable[[str], bool]) -> tuple[Table, list[str]]:
    """The table and its headings.

    A cell may hold any text, such as an expression, so a first line that fits the others has the
    headings. With a title, a row of units or another delimiter, they are found as in a measurement.
    """
    rows, delimiter = split_like_first_line(text)
    # A leading ' guards text in a spreadsheet.
    rows = [row._replace(cells=[cell.removeprefix("'") for cell in row.cells]) for row in rows]
    first, second = (rows[n].cells if n < len(rows) else [] for n in (0, 1))
    has_units = any(is_unit(cell) and not is_parameter(cell) for cell in second)
    if has_units or not (1 < len(first) == len(second) and all(first)) or is_number(first[0]):
        with contextlib.suppress(InputError):
            found, columns, mark = split_rows(text)
            table = Table.find(found, columns, columns[-1] + 1, mark, has_gaps=False)
            headings = table.headings()[0]
            if all(headings) and sum(map(bool, table.body[0].cells)) == len(columns):
                return table, headings
    if not second or is_number(first[0]):
        raise InputError("give a line of names, such as bias,gate, and then one for each point.")
    return Table(rows[:1], rows[1:], range(len(first)), len(first), delimiter, False), first


def _heading(heading: str, is_parameter: Callable[[str], bool]) -> tuple[str, str]:
    name, unit = name_and_unit(heading, any_unit=True)
    if unit and is_parameter(heading):  # It may be called bias_mV.
        return heading, ""
    return name, plain_unit(unit)


def _columns(
    table: Table, headings: list[str], is_parameter: Callable[[str], bool]
) -> dict[str, list[Value]]:
    for row in table.body:
        if sum(map(bool, row.cells)) != len(headings) or not all(map(row.cell, table.columns)):
            raise InputError(
                f"line {row.line} needs one value for each of {', '.join(headings)}. Mend it, "
                "or start the line with #."
            )
    try:
        mark = table.decimal_mark()
    except InputError as error:
        raise InputError(
            f"{str(error).partition(' Give ')[0]} Write the table with decimal points, and commas "
            "between the values."
        ) from None
    found: dict[str, list[Value]] = {}
    for column, heading in zip(table.columns, headings, strict=True):
        name, unit = _heading(heading, is_parameter)
        if name in found:
            raise InputError(f"there are two columns {name!r}. Remove one.")
        found[name] = [_value(row, column, mark, unit) for row in table.body]
    found.pop("point", None)  # The rows' numbers, as a saved result has them.
    return found


def _value(row: TextRow, column: int, mark: str, unit: str) -> Value:
    cell = row.cells[column]
    if is_number(cell) and ("," in cell or mark == "," or not notation.split_literal(cell)):
        number, own_unit = read_number(row, column, mark)
        cell = f"{number!r} {own_unit}"
    value = parse_value(cell)
    if unit and isinstance(value, str):
        if (literal := notation.split_literal(value)) is None:
            raise InputError(f"line {row.line}: under the unit {unit}, {cell!r} must be a number.")
        value = literal[0] * cell_factor(row, column, literal[1], unit)
    return notation.with_unit(value, unit) if unit else value
