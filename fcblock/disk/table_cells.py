"""Split an exported table into cells and numbers, whatever its delimiter and decimal mark."""

import csv
import re
from collections import Counter
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fcblock.errors import InputError
from fcblock.units.notation import TYPOGRAPHY

_DELIMITERS = ("\t", ";", "|", ",", " ")
_SAMPLED_LINES = 200
# A spreadsheet's #N/A, #REF! or ##### is a failed cell, and starts no comment.
_COMMENT = re.compile(r"\s*+(?!#(?:N/?[AVD]\b|[A-Z/0]++[!?])|#{3,}+[,;\t])(?:#|%|//|!)+")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
_SPACES = str.maketrans("\xa0\u202f\u2009’", "   '", "\u200b")
_BRACKETS = r"[(\[][^()\[\]]*+[)\]]"
_WORD = re.compile(rf'"[^"]*+"|{_BRACKETS}|[^\s(\[]++(?:\s*+{_BRACKETS})?|\S')

SHORT_UNIT = r"[afpnuµμmk]?[sVA]"
MISSING = re.compile(r"(?i)[-+]?(?:nan|inf(?:inity)?)|#?n/?[avd]|#[A-Z/0]+[!?]|null|none|-{1,3}")


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"[1-9][0-9]{{0,2}}(?:[{grouping} '][0-9]{{3}})++|[0-9]++"
    ending = "*" if decimal == "." else "+"  # "1," is a number and its delimiter.
    mantissa = rf"(?:{whole})(?:[{decimal}][0-9]{ending})?|[{decimal}][0-9]++"
    return re.compile(rf"([-+]?(?:{mantissa})(?:[eE][-+]?[0-9]++)?) ?({SHORT_UNIT})?")


_NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_CLEANING = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


class TextRow(NamedTuple):
    line: int
    cells: list[str]
    is_comment: bool

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def is_entry(cell: str) -> bool:
    """Whether a cell holds a number, or a word that stands for a missing one."""
    return is_number(cell) or bool(MISSING.fullmatch(cell))


def is_text(cell: str) -> bool:
    return bool(cell) and not is_entry(cell)


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return [word.strip('"') for word in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]
    return [cell.strip() for cell in cells]


def _lines(text: str) -> list[tuple[int, str]]:
    if not text.isascii():
        text = text.translate(TYPOGRAPHY | _SPACES | _FULL_WIDTH)
    return [(n + 1, line) for n, line in enumerate(text.split("\n")) if line.strip(' \t;,|"')]


def _rows(lines: list[tuple[int, str]], delimiter: str) -> list[TextRow]:
    rows = []
    for number, line in lines:
        comment = _COMMENT.match(line)
        cells = _split(line[comment.end() :] if comment else line, delimiter)
        rows.append(TextRow(number, cells, bool(comment)))
    return rows


def split_like_first_line(text: str) -> tuple[list[TextRow], str]:
    """The rows that are no comments, and the delimiter. They need not hold any number."""
    lines = [(number, line) for number, line in _lines(text) if not _COMMENT.match(line)]
    delimiter = next((mark for _, line in lines[:1] for mark in "\t;" if mark in line), ",")
    return _rows(lines, delimiter), delimiter


def split_rows(
    text: str, is_entry: Callable[[str], bool] = is_number
) -> tuple[list[TextRow], tuple[int, ...], str]:
    """The rows that are not empty, the columns that hold numbers, and the delimiter."""
    lines = _lines(text)
    data = [line for _, line in lines[-_SAMPLED_LINES:] if not _COMMENT.match(line)]
    best: tuple[tuple[int, int], tuple[int, ...], str] = ((0, 0), (), "")
    for delimiter in _DELIMITERS:
        layouts: Counter[tuple[int, ...]] = Counter()
        clean = 0
        for line in reversed(data):
            cells = _split(line[:10_000], delimiter)
            layout = tuple(column for column, cell in enumerate(cells) if is_entry(cell))
            is_clean = len(layout) == sum(map(bool, cells))
            if len(layout) >= 2 and (is_clean or delimiter != " "):
                layouts[layout] += 1
                clean += is_clean
        if layouts and (clean, layouts.total()) > best[0]:
            best = ((clean, layouts.total()), layouts.most_common(1)[0][0], delimiter)
    _, layout, delimiter = best
    if not layout:
        raise InputError("no line holds two numbers. Give a column of settings and one of values.")
    return _rows(lines, delimiter), layout, delimiter


def decimal_mark(rows: Sequence[TextRow], columns: Sequence[int], delimiter: str) -> str:
    """The one mark with which all cells can be read. A cell that rules out the other decides."""
    undecided = None
    for row in rows:
        for cell in map(row.cell, columns):
            if "." in cell or "," in cell:
                marks = [mark for mark, pattern in _NUMBERS.items() if pattern.fullmatch(cell)]
                if len(marks) == 1:
                    return marks[0]
                if marks and undecided is None and ("," in cell or delimiter == ";"):
                    undecided = f"line {row.line}: {cell!r}"
    if undecided:
        raise InputError(
            f"{undecided} may have a decimal mark or a thousands separator. Give decimal = ',' "
            "or decimal = '.'."
        )
    return "."


def plain_numbers(rows: Sequence[TextRow], column: int, mark: str) -> np.ndarray | None:
    """A whole column at once, if it has only the simplest numbers. A record may be long."""
    text = "\n".join([row.cell(column) for row in rows])
    if not re.fullmatch(rf"[-+0-9eE{mark}\n]*+", text):
        return None
    try:
        numbers = np.array(list(map(float, text.replace(",", ".").split("\n"))))
    except ValueError:
        return None
    return numbers if np.isfinite(numbers).all() else None


def read_number(row: TextRow, column: int, mark: str) -> tuple[float, str]:
    """A cell's number, and its unit if it has one."""
    cell = row.cell(column)
    match = _NUMBERS[mark].fullmatch(cell)
    if match is None:
        fault = f"holds {cell[:40]!r}, which is not a number" if cell else "is empty"
        if is_number(cell):
            fault += f" with the decimal mark {mark!r} of the other rows"
        raise InputError(
            f"line {row.line}, column {column + 1} {fault}. Mend it, or start the line with #."
        )
    number = float(match[1].translate(_CLEANING[mark]))
    if abs(number) == float("inf"):
        raise InputError(f"line {row.line}, column {column + 1}: {cell[:40]!r} is too large.")
    return number, match[2] or ""
