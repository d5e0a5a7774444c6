"""A circuit as plain text and as HTML. Nothing is evaluated, so a faulty circuit prints too."""

import dataclasses
import html
import itertools
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fcblock.circuit import elements
from fcblock.units.kinds import Value

_WIDTH = 100
_MAX_ELEMENTS = 24
_MAX_PARAMETERS = 60
_MAX_ITEMS = 6
_MAX_TEXT = 60
_HEADINGS = ("element", "name", "nodes", "values")


class Overview(NamedTuple):
    """What is shown of a circuit."""

    name: str
    settings: Mapping[str, Value]
    parameters: Mapping[str, Value]
    elements: Collection[Any]
    held: Mapping[str, Value]


def _width(text: str) -> int:
    """The columns that text takes in a terminal."""
    spacing = (sign for sign in text if not unicodedata.combining(sign))
    return sum(1 + (unicodedata.east_asian_width(sign) in "WF") for sign in spacing)


def aligned(rows: Sequence[Sequence[str]], right: Collection[int] = ()) -> list[str]:
    """The lines of a table. The columns in `right` are set flush right."""
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - _width(cell))
        return gap + cell if column in right else cell + gap

    return ["  ".join(itertools.starmap(padded, enumerate(row))).rstrip() for row in rows]


def html_row(tag: str, cells: Sequence[str], right: Collection[int] = (), style: str = "") -> str:
    """One row of an HTML table, in which the text is escaped."""
    parts = (
        f'<{tag} style="text-align:{"right" if i in right else "left"}">{html.escape(cell)}</{tag}>'
        for i, cell in enumerate(cells)
    )
    return f'<tr style="{style}">{"".join(parts)}</tr>'


def _packed(items: Sequence[str], width: int) -> list[str]:
    """A list with commas, broken into lines only between its items."""
    lines: list[str] = []
    for item in items:
        if lines and len(lines[-1]) + len(item) + 2 <= width:
            lines[-1] += f" {item},"
        else:
            lines.append(f"{item},")
    return [*lines[:-1], lines[-1][:-1]] if lines else [""]


def _clipped(items: Iterator[str], count: int, limit: int = _MAX_ITEMS) -> list[str]:
    rest = [f"and {count - limit:,} more"] if count > limit else []
    return [*itertools.islice(items, limit), *rest]


def _value(value: Value) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, tuple | list) or (isinstance(value, np.ndarray) and value.ndim):
        return f"[{', '.join(_clipped(map(_value, value), len(value)))}]"
    if dataclasses.is_dataclass(value):
        return f"{type(value).__name__}({', '.join(_fields(value))})"
    text = str(value)
    text = text if len(text) <= _MAX_TEXT else text[:_MAX_TEXT] + "..."
    return text if text.isprintable() else repr(text)


def _settings(values: Mapping[str, Value], limit: int = _MAX_ITEMS) -> list[str]:
    items = (f"{_value(name)} = {_value(value)}" for name, value in values.items())
    return _clipped(items, len(values), limit)


def _fields(record: Any) -> list[str]:
    """The values of an element, molecule, contact or waveform, without those left unset."""
    shown = []
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        is_unset = value is None or (
            isinstance(value, int | float)
            and value == 0
            and (field.default == 0 or field.name in ("cotunneling", "background_charge"))
        )
        if ("measure" in field.metadata or field.name.endswith("_unit")) and not is_unset:
            shown.append(f"{field.name} = {_value(value)}")
    return shown


def _rows(element: Any, held: Mapping[str, Value]) -> Iterator[tuple[str, str, str, list[str]]]:
    kind, name = elements.label(element), element.name
    if kind == "subcircuit":
        ports = ", ".join(_settings(element.connect))
        yield kind, name, ports, [element.circuit.name, *_settings(element.params, 2)]
    elif isinstance(element, elements.MoleculeSite):
        molecule = element.molecule
        own: list[str] = _fields(molecule) if dataclasses.is_dataclass(molecule) else []
        yield kind, name, "", [type(molecule).__name__, *own, *_fields(element)]
        for key, contact in itertools.islice(element.contacts.items(), _MAX_ELEMENTS):
            yield "  contact", f"{name}.{key}", contact.node, _fields(contact)
        if len(element.contacts) > _MAX_ELEMENTS:
            yield "  ...", "", "", []
    elif isinstance(element, elements.Branch):
        yield kind, name, f"{element.first}, {element.second}", _fields(element)
    elif isinstance(element, elements.Wire) and name in held:
        yield kind, name, "", [f"held at {held[name]}"]
    else:
        loads = getattr(element, "loaded_by", ())
        yield kind, name, "", _fields(element) + [f"loaded_by = {_value(loads)}"] * bool(loads)


def _table(circuit: Overview) -> tuple[list[tuple[str, str, str, list[str]]], str]:
    """The first elements, and a note on the rest."""
    count = len(circuit.elements)
    shown = count if count <= _MAX_ELEMENTS else _MAX_ITEMS
    first = itertools.islice(circuit.elements, shown)
    rows = [row for element in first for row in _rows(element, circuit.held)]
    return rows, f"... and {count - shown:,} more elements" if shown < count else ""


def _sections(circuit: Overview) -> dict[str, list[str]]:
    # A setting such as kT="kT" only points at a parameter, so it is shown among the parameters.
    given = circuit.settings.items()
    own = {k: v for k, v in given if v is not None and not (isinstance(v, str) and v == k)}
    counts = Counter(map(elements.label, circuit.elements))
    sections = {
        "Elements": [f"{n:,} {kind}{'s' * (n > 1)}" for kind, n in counts.items()] or ["none"],
        "Settings": _settings(own),
        "Parameters": _settings(circuit.parameters, _MAX_PARAMETERS),
        "Held wires": _settings(circuit.held),
    }
    return {title: items for title, items in sections.items() if items}


def as_text(circuit: Overview) -> str:
    lines = [f"Circuit {circuit.name!r}"]
    for title, items in _sections(circuit).items():
        block = _packed(items, _WIDTH - 12)
        lines += [f"{'' if i else title + ':':12}{line}" for i, line in enumerate(block)]
    rows, rest = _table(circuit)
    if rows:
        taken = max(map(_width, aligned([_HEADINGS[:3], *(row[:3] for row in rows)]))) + 2
        cells = [
            (*(("", "", "") if index else row[:3]), line)
            for row in rows
            for index, line in enumerate(_packed(row[3], max(_WIDTH - taken, 40)))
        ]
        lines += ["", *aligned([_HEADINGS, *cells])]
    return "\n".join(lines + [rest] * bool(rest))


def as_html(circuit: Overview) -> str:
    # These classes keep the notebooks' MathJax from reading dollars in names as formulae.
    lines = ['<div class="tex2jax_ignore mathjax_ignore">']
    lines.append(f"<p>Circuit <b>{html.escape(circuit.name)}</b></p>")
    for title, items in _sections(circuit).items():
        lines.append(f"<p><i>{title}:</i> {html.escape(', '.join(items))}</p>")
    rows, rest = _table(circuit)
    if rows:
        body = (html_row("td", (*row[:3], ", ".join(row[3]))) for row in rows)
        lines += ["<table>", html_row("th", _HEADINGS), *body, "</table>"]
    return "\n".join([*lines, *[f"<p>{rest}</p>"] * bool(rest), "</div>"])
