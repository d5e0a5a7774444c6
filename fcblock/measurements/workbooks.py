"""Excel workbooks. Only stored values are read: no formula or macro is run."""

import warnings
import zipfile
from typing import Any
from xml.etree.ElementTree import ParseError

import xarray as xr

from fcblock.disk.paths import PathLike, as_path
from fcblock.disk.table_cells import TextRow
from fcblock.errors import InputError, unknown_name
from fcblock.measurements.limits import MAX_BYTES, check_count
from fcblock.measurements.tables import from_rows


def read_workbook(
    path: PathLike, sheet: str | int | None, layout: str | None, decimal: str | None
) -> xr.Dataset:
    try:
        import openpyxl
    except ImportError:
        raise InputError(
            "Excel files need openpyxl. Install it with: pip install 'fcblock[excel]'"
        ) from None
    try:
        with as_path(path).open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # Of styles that it passes over.
            size = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
            if size > MAX_BYTES:
                raise InputError(f"it unpacks to {size:,} bytes; the limit is {MAX_BYTES:,}.")
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            rows = _rows(_chosen(book, sheet))
    except InputError:
        raise
    except (zipfile.BadZipFile, KeyError, ValueError, TypeError, OSError, ParseError) as error:
        raise InputError(f"it is damaged, or is no .xlsx workbook ({error}).") from None
    return from_rows(rows, "\t", layout, decimal)


def _chosen(book: Any, sheet: str | int | None) -> Any:
    sheets = {each.title: each for each in book.worksheets}
    for each in sheets.values():
        each.reset_dimensions()  # Some programs state them wrongly.
    if sheet is not None:
        if str(sheet) not in sheets:
            raise unknown_name("sheet", str(sheet), sheets)
        return sheets[str(sheet)]
    filled = [
        title
        for title, each in sheets.items()
        if any(isinstance(value, int | float) for row in each.values for value in row)
    ]
    if len(filled) > 1:
        raise InputError(f"the sheets {filled} all hold numbers. Choose one with part=.")
    return sheets[filled[0]] if filled else book.worksheets[0]


def _rows(sheet: Any) -> list[TextRow]:
    rows, count = [], 0
    for line, values in enumerate(sheet.values, 1):
        count += len(values) + 1
        check_count(count)
        cells = ["" if value is None else str(value).strip() for value in values]
        if any(cells):
            is_comment = cells[0].startswith("# ")
            rows.append(TextRow(line, [cells[0].removeprefix("# "), *cells[1:]], is_comment))
    width = max((len(row.cells) for row in rows), default=0)
    check_count(width * len(rows))
    return [row._replace(cells=row.cells + [""] * (width - len(row.cells))) for row in rows]
