"""A waveform from a table, as an oscilloscope or a spreadsheet saves it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from fcblock.disk.headings import BRACKETS, name_and_unit
from fcblock.disk.paths import PathLike
from fcblock.disk.table_cells import (
    SHORT_UNIT,
    TextRow,
    is_number,
    split_rows,
)
from fcblock.disk.tables import Table
from fcblock.disk.text import UNKNOWN, UNKNOWN_ADVICE, read_text
from fcblock.errors import AccuracyWarning, InputError, unknown_name, warn
from fcblock.units import notation
from fcblock.units.conversion import plain_unit
from fcblock.units.kinds import Value
from fcblock.waveforms.shapes import PiecewiseLinear

MAX_BYTES = 100_000_000
MAX_POINTS = 2_000_000

_HEADER_ROWS = 3
_TRAILING = re.compile(rf"(?:^|[\s_/,])({SHORT_UNIT}|(?i:sec|seconds?|volts?|amperes?))$")
_TIME_NAME = re.compile(r"(?i)(?:t|time|zeit|temps)(?![^\W_])")
_TIME_UNIT = re.compile(r"(?i)[afpnuµμm]?s|[a-zµμ]*sec(?:ond)?s?")


def read_table(
    path: PathLike,
    *,
    columns: Sequence[int | str] | None = None,
    time_unit: str | None = None,
    value_unit: str | None = None,
    period: Value = None,
    decimal: str | None = None,
    encoding: str | None = None,
) -> PiecewiseLinear:
    """Read a waveform from the times and values in a CSV or text file.

    Parameters
    ----------
    path : path
        The file.
    columns : list of two str or int, optional
        The column of the times and that of the values, by heading or by position from 1. Needed if
        there are more than two.
    time_unit, value_unit : str, optional
        By default they come from headings such as ``time (ms)``. "1" takes a column as bare
        numbers.
    period : time [1/Γ0], optional
        After which the table repeats. By default it does not.
    decimal : {".", ","}, optional
        The decimal mark. Needed only if every cell fits both.
    encoding : str, optional
        Such as "cp1252". Needed only if a unit depends on the code page.

    Returns
    -------
    PiecewiseLinear
        Straight lines through the file's points.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("scope.csv").write_text("t (ns),V (mV)\\n0,0\\n2,5")
    >>> fcblock.waveforms.read_table("scope.csv").value_unit
    'mV'
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"decimal must be '.' or ',', but is {decimal!r}.")
    if not all(isinstance(unit, str | None) for unit in (time_unit, value_unit)):
        raise InputError("time_unit and value_unit must be text, such as 'ns' and 'mV'.")
    text = read_text(path, MAX_BYTES, encoding)
    try:
        if text.count("\n") > 2 * MAX_POINTS:
            raise InputError(f"the limit is {MAX_POINTS:,} rows. Thin the table out.")
        rows, layout, delimiter = split_rows(text)
        table = Table.find(rows, layout, layout[-1] + 1, delimiter, has_gaps=False)
        if len(table.body) > MAX_POINTS:
            raise InputError(f"the limit is {MAX_POINTS:,} rows. Thin the table out.")
        header = _nearest_header(table)
        chosen = _chosen_columns(columns, header, layout)
        table.check_lengths(may_be_short=True)
        mark, stated = decimal or table.decimal_mark(), _header_units(header, chosen)
        times, time_unit = _column(table, chosen[0], mark, stated[0], time_unit, "time_unit")
        values, value_unit = _column(table, chosen[1], mark, stated[1], value_unit, "value_unit")
        if (backwards := np.flatnonzero(times[1:] < times[:-1])).size:
            line = table.body[backwards[0] + 1].line
            raise InputError(f"line {line}: the times decrease. Sort them.")
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    heading = header[0].cell(chosen[1]) if header else ""
    if not (value_unit or stated[1]) and notation.ratio(unit := name_and_unit(heading)[1], unit):
        warn(
            f"{path}: the values under {heading!r} are read as bare numbers. Write their unit in "
            f"brackets at the end of the heading, or give value_unit={unit!r} or '1'.",
            AccuracyWarning,
        )
    units: dict[str, Any] = {"time_unit": time_unit, "value_unit": value_unit}
    units = {name: None if unit in ("", "1") else unit for name, unit in units.items()}
    return PiecewiseLinear(times, values, period=period, **units)


def _chosen_columns(
    columns: Sequence[int | str] | None, header: list[TextRow], layout: tuple[int, ...]
) -> tuple[int, ...]:
    names = {
        name: column
        for row in reversed(header)
        for column in layout
        if row.cell(column)
        for name in (row.cell(column), BRACKETS.sub("", row.cell(column)).strip())
    }
    short = [name_and_unit(row.cell(column))[0] for row in header[:1] for column in layout]
    names = {n: c for n, c in zip(short, layout, strict=False) if short.count(n) == 1} | names
    if columns is None:
        if len(layout) > 2:
            raise InputError(
                f"there are {len(layout)} columns of numbers. Name those of the times and the "
                f"values, as in columns = [{layout[0] + 1}, {layout[1] + 1}]. If the commas are "
                "decimal marks, separate the columns with semicolons."
            )
        timed = {column for name, column in names.items() if _TIME_NAME.match(name)}
        return layout[::-1] if timed == {layout[1]} else layout
    if not isinstance(columns, list | tuple) or len(columns) != 2:
        raise InputError(f"columns must name the times and the values, but is {columns!r}.")
    for column in columns:
        if isinstance(column, str) and column not in names:
            raise unknown_name("column", column, names)
        if not isinstance(column, str) and (type(column) is not int or column - 1 not in layout):
            positions = ", ".join(str(position + 1) for position in layout[:20])
            raise InputError(f"there are numbers in columns {positions}, but not in {column!r}.")
    return tuple(names[column] if isinstance(column, str) else column - 1 for column in columns)


def _nearest_header(table: Table) -> list[TextRow]:
    """The rows just above the numbers, nearest first."""
    header = [row for row in table.header if not is_number(row.cell(table.columns[0]))]
    header = header[::-1][:_HEADER_ROWS]
    if table.delimiter != " ":
        return header
    # Between spaces, a row must have one cell, or one unit, for each column.
    bracketed = [row._replace(cells=list(filter(BRACKETS.search, row.cells))) for row in header]
    choices = zip(bracketed, header, strict=True)
    return [row for pair in choices for row in pair if len(row.cells) == len(table.columns)]


def _header_units(header: list[TextRow], chosen: tuple[int, ...]) -> list[str]:
    """The units in the nearest heading that has any.

    One that is not in brackets counts if the times have a unit: V is a name in "t, V", but a unit
    in "s, V".
    """
    for distance, row in enumerate(header):
        headings = [row.cell(column) for column in chosen]
        in_brackets = [BRACKETS.search(heading) for heading in headings]
        found = [a or _TRAILING.search(b) for a, b in zip(in_brackets, headings, strict=True)]
        has_time = found[0] is not None and bool(_TIME_UNIT.fullmatch(found[0][1].strip()))
        if has_time or (distance == 0 and any(in_brackets) and all(headings)):
            return [x[1].strip() if x else "" for x in (found if has_time else in_brackets)]
    return ["", ""]


def _column(
    table: Table, column: int, mark: str, heading: str, given: str | None, option: str
) -> tuple[np.ndarray, str]:
    """A column's numbers, and their one unit."""
    if re.fullmatch(SHORT_UNIT, table.body[0].cell(column + 1)):
        raise InputError(f"column {column + 2} holds units. Put them in the heading instead.")
    heading = "" if given == "1" else _heading_unit(heading, given, option)
    if given and heading and notation.ratio(given, heading) != 1:
        notation.unit(given)  # Refuses what is no unit.
        raise InputError(f"{option} is {given!r}, but the heading says {heading!r}. Leave it out.")
    return table.numbers(column, mark, given or heading)


def _heading_unit(heading: str, given: str | None, option: str) -> str:
    """Oscilloscopes write units in capitals, so their case is mended."""
    if heading == "-" or not plain_unit(heading):
        return ""
    if re.fullmatch("[MP][VA]", heading):  # Milli in capitals, or mega?
        if given:
            return ""
        raise InputError(f"{heading!r} in the heading is ambiguous. Give {option}.")
    if re.search("(?i)sec|volt|amp", heading):
        heading = heading.lower()
    elif re.fullmatch(SHORT_UNIT, heading, re.IGNORECASE):
        heading = heading.lower().replace("μ", "µ").replace("v", "V")
        heading = re.sub("a$", "A", heading)
    try:
        notation.unit(heading)
    except InputError:
        if given:
            return ""
        cause = UNKNOWN_ADVICE if UNKNOWN in heading else f"is not a unit. Give {option}, or '1'."
        raise InputError(f"{heading[:40]!r} in the heading {cause}") from None
    return heading
