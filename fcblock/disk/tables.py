"""The one reader of tables: measurements, waveforms and tables of points all come through here.

`table_cells` splits the text and reads a cell, and `headings` reads a heading. This module finds
where the numbers start, which rows head them, and each column's numbers and unit.
"""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fcblock.disk.headings import is_unit, tidy_unit
from fcblock.disk.table_cells import (
    MISSING,
    TextRow,
    decimal_mark,
    is_number,
    is_text,
    plain_numbers,
    read_number,
)
from fcblock.errors import InputError
from fcblock.units import notation

SAMPLED_ROWS = 200

_HEADER_ROWS = 4
_NUMERAL = re.compile(r"[-+.,() ]*+\d[-+.,() \deE]*+")


class Table(NamedTuple):
    header: list[TextRow]
    """All rows above the numbers, titles and comments too."""
    body: list[TextRow]
    columns: Sequence[int]
    """The positions of those that hold numbers."""
    width: int
    """How many cells a row has."""
    delimiter: str
    has_gaps: bool
    """Whether a number may be missing, as in a measurement. It is then NaN."""

    @classmethod
    def find(
        cls,
        rows: list[TextRow],
        columns: Sequence[int],
        width: int,
        delimiter: str,
        *,
        has_gaps: bool,
    ) -> "Table":
        """Part the header from the numbers. A first row with a typo is one of the numbers."""
        start = first_numbers(rows, columns, has_gaps)
        has_typo = _has_typo_among_gaps if has_gaps else _has_typo
        while start and has_typo(rows[start - 1], rows[max(start - 2, 0)], columns):
            start -= 1
        repeated = [row.cells for row in rows[:start] if any(map(is_text, row.cells))][-2:]
        body = [row for row in rows[start:] if not row.is_comment and row.cells not in repeated]
        return cls(rows[:start], body, columns, width, delimiter, has_gaps)

    def check_lengths(self, *, may_be_short: bool) -> None:
        if not self.body:
            raise InputError("it has headings, but no numbers below them.")
        for row in self.body:
            if len(row.cells) > self.width and any(map(is_number, row.cells[self.width :])):
                raise InputError(
                    f"line {row.line} has more numbers than the others. If a comma is a decimal "
                    "mark there, write a point."
                )
        usual = Counter(map(_filled_length, self.body[:SAMPLED_ROWS])).most_common(1)[0][0]
        for row in () if may_be_short else self.body[:-1]:  # A measurement may stop in its last.
            if len(row.cells) < usual and any(map(is_number, row.cells)):
                raise InputError(
                    f"line {row.line} has fewer cells than the others, so it is unclear which is "
                    "missing. Write NaN in its place, or start the line with #."
                )

    def decimal_mark(self) -> str:
        return decimal_mark(self.body, self.columns, self.delimiter)

    def numbers(self, column: int, mark: str, unit: str) -> tuple[np.ndarray, str]:
        """A column's numbers and their one unit: `unit`, or else the first that a cell carries."""
        if (numbers := plain_numbers(self.body, column, mark)) is not None:
            return numbers, unit
        cells = [
            (np.nan, "")
            if self.has_gaps and (not row.cell(column) or MISSING.fullmatch(row.cell(column)))
            else read_number(row, column, mark)
            for row in self.body
        ]
        common = unit or next((own for _, own in cells if own), "")
        factors = {common: 1.0}
        for row, (number, own) in zip(self.body, cells, strict=True):
            if own in factors or not (own or abs(number) > 0):
                continue
            if not (own or unit):
                raise InputError(f"line {row.line}, column {column + 1} has no unit, as others do.")
            factors[own] = cell_factor(row, column, own, common)
        return np.array([number * factors.get(own, 1.0) for number, own in cells]), common

    def headings(self) -> tuple[list[str], list[str], int]:
        """Each column's heading and longer label, and how many the file says were swept."""
        header, columns, width, delimiter = self.header, self.columns, self.width, self.delimiter
        blank = [""] * len(columns)
        near = header[-_HEADER_ROWS:]
        if delimiter == " ":  # There, a title cannot be told from headings but by its length.
            near = [row for row in near if len(row.cells) == width or row is near[-1]]
        lines = [[row.cell(column) for column in columns] for row in near]
        if len(near) >= 3 and near[-1].is_comment:  # QCoDeS gives names, labels and the shape.
            shape = list(filter(None, near[-1].cells))
            if 0 < len(shape) < len(columns) and all(map(str.isdecimal, shape)) and all(lines[-3]):
                return lines[-3], lines[-2], len(shape)
        lines = [
            cells
            for row, cells in zip(near, lines, strict=True)
            if not any(map(is_number, cells)) and (delimiter != " " or len(row.cells) == width)
        ]
        names = [cells for cells in lines if sum(map(bool, cells)) >= max(2, len(columns) - 2)]
        for above, below in zip(
            names, lines[lines.index(names[0]) + 1 :] if names else (), strict=False
        ):
            if any(map(is_unit, below)) and all(is_unit(x) or len(x) < 2 for x in below):
                pairs = zip(above, below, strict=True)
                return [f"{a} ({tidy_unit(b)})" if is_unit(b) else a for a, b in pairs], blank, 0
        if not names and header and delimiter == " " and len(header[-1].cells) > width:
            units = re.findall(r"[(\[][^()\[\]]*[)\]]", " ".join(header[-1].cells))
            if any(map(is_unit, units)):
                raise InputError(
                    f"line {header[-1].line} has more words than there are columns, so its units "
                    "cannot be placed. Put each heading in quotes, or separate them by tabs."
                )
        return names[-1] if names else blank, blank, 0


def cell_factor(row: TextRow, column: int, own: str, unit: str) -> float:
    """What turns a cell's `own` unit, if it has one, into its column's."""
    factor = notation.ratio(own, unit) if own and own != unit else 1.0
    if factor is None:
        raise InputError(
            f"line {row.line}, column {column + 1} mixes {unit} with {own}. Use one throughout."
        )
    return factor


def first_numbers(rows: list[TextRow], columns: Sequence[int], has_gaps: bool) -> int:
    """The position of the first row that has no text in these columns."""
    for position, row in enumerate(rows):
        cells = [row.cell(column) for column in columns]
        is_begun = has_gaps and not any(map(is_text, cells)) and sum(map(bool, cells)) > 1
        if not row.is_comment and (is_begun or all(map(is_number, cells))):
            return position
    raise InputError("every row has text among its numbers. Remove it.")


def _has_typo(row: TextRow, above: TextRow, columns: Sequence[int]) -> bool:
    """Whether a row above the numbers is one of them with a typo, and not "Points,1000"."""
    first, *others = map(row.cell, columns)
    if row.is_comment or not any(map(is_number, (first, *others))):
        return False
    is_name = re.fullmatch(r"[^\W\d]{2}\D*", first) and first.lower() not in ("nan", "inf")
    is_headed = all(cell and not is_number(cell) for cell in map(above.cell, columns))
    return is_headed or not is_name


def _has_typo_among_gaps(row: TextRow, above: TextRow, columns: Sequence[int]) -> bool:
    """The same for a measurement, above which an instrument lists settings of any name."""
    cells = [row.cell(column) for column in columns]
    numerals = [bool(_NUMERAL.fullmatch(cell)) for cell in cells]
    if row.is_comment or not any(numerals) or sum(map(bool, cells)) < 2:
        return False
    is_headed = above is not row and all(
        is_text(above.cell(column)) and not _NUMERAL.fullmatch(above.cell(column))
        for column in columns
    )
    return is_headed or sum(numerals) > 2 or bool(re.search(r"^[-+.(]*\d|\d[.,]\d", cells[0]))


def _filled_length(row: TextRow) -> int:
    return max((position for position, cell in enumerate(row.cells, 1) if cell), default=0)
