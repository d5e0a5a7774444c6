"""Text files: delimited tables, and the .dat files of QCoDeS and Nanonis."""

import re

import xarray as xr

from fcblock.disk.paths import PathLike
from fcblock.disk.table_cells import is_entry, split_rows
from fcblock.disk.text import read_text
from fcblock.measurements.limits import MAX_BYTES
from fcblock.measurements.tables import from_rows

_DATA_MARK = re.compile(r"(?im)^\"?\[DATA\]\"?[ \t;,|]*$")


def read_delimited(
    path: PathLike, layout: str | None, decimal: str | None, encoding: str | None
) -> xr.Dataset:
    text, settings = read_text(path, MAX_BYTES, encoding), {}
    if mark := _DATA_MARK.search(text):  # Nanonis lists its settings above this.
        lines = text[: mark.start()].split("\n")
        pairs = (line.partition("\t") for line in lines)
        settings = {key.strip(): value.strip() for key, _, value in pairs if value.strip()}
        text = "\n" * (len(lines) - 1) + text[mark.end() :]
    rows, _, delimiter = split_rows(text, is_entry)
    last, ends_whole = rows[-1], text[-1].isspace() or len(rows) < 3
    if not ends_whole and not last.is_comment and len(last.cells) < len(rows[-2].cells):
        rows[-1] = last._replace(cells=last.cells[:-1])  # It may be the 1.5 of 1.5e-9.
    return from_rows(rows, delimiter, layout, decimal).assign_attrs(settings)
