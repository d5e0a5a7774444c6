"""Circuits as TOML text."""

import functools
import re
import tomllib
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import tomli_w

from fcblock.circuit import Circuit
from fcblock.compile.netlist import flatten
from fcblock.disk.paths import PathLike, as_path
from fcblock.disk.text import UNKNOWN, UNKNOWN_ADVICE, read_text
from fcblock.errors import InputError
from fcblock.files.to_document import Table, to_document

MAX_BYTES = 100_000_000
MAX_NESTING = 20

_WIDTH = 100
_BARE_KEY = re.compile(r"[A-Za-z0-9_-]+")
# Strings and comments first, so that the other alternatives are found only outside them.
_PIECE = re.compile(
    r'''"""(?:[^\\"]++|\\.|"(?!""))*+"{0,5}|\'\'\'(?:[^']++|'(?!''))*+'{0,5}'''
    r"""|"(?:[^"\\\n]++|\\.)*+"|"[^"“”\n]*+[”“]?|'[^'\n]*+'?|#[^\n]*+"""
    r"""|[“”„][^"“”\n]*+["“”]?|[‘’][^'‘’\n]*+['‘’]?|[^\x00-\x7f]""",
    re.DOTALL,
)
_STRAIGHT = dict.fromkeys("“”„", '"') | dict.fromkeys("‘’", "'") | dict.fromkeys("−–‑", "-")
# tomllib's time grows as the square of the parts of a key. No expression has this many points.
_LONG_KEY = re.compile(r"(?:^|[{,])(?:[^.=\n#,{]++\.){1001}", re.MULTILINE)


def read_circuit(path: PathLike, encoding: str | None = None, check: bool = True) -> Circuit:
    circuit = loads(read_text(path, MAX_BYTES, encoding), as_path(path).parent, str(path), check)
    return circuit.copy(origin=str(path))


def write_circuit(circuit: Circuit, path: PathLike) -> None:
    data = dumps(circuit).encode()
    if len(data) > MAX_BYTES:
        raise InputError(f"The circuit takes more than {MAX_BYTES:,} bytes. Use subcircuits.")
    as_path(path).write_bytes(data)


def loads(
    text: str, folder: Path | None = None, origin: str = "circuit file", check: bool = True
) -> Circuit:
    """Read and check a circuit. Messages name `origin`; tables are looked for in `folder`."""
    from fcblock.files.from_document import from_document, within

    with within(origin):
        circuit = from_document(_parse(text), folder)
        if check:
            flatten(circuit)
    return circuit


def _straightened(match: re.Match[str]) -> str:
    """Undo a word processor's quotes, minus signs and spaces. Text in quotes stays as it is."""
    piece = match.group()
    if piece[0] == "#":
        return "#"
    if UNKNOWN in piece:
        line = match.string.count("\n", 0, match.start()) + 1
        raise InputError(f"line {line} {UNKNOWN_ADVICE}")
    if len(piece) == 1:
        return " " if piece.isspace() or piece == "\u200b" else _STRAIGHT.get(piece, piece)
    return _STRAIGHT.get(piece[0], piece[0]) + piece[1:-1] + _STRAIGHT.get(piece[-1], piece[-1])


def _parse(text: str) -> Table:
    plain = (
        text if text.isascii() else _PIECE.sub(_straightened, unicodedata.normalize("NFC", text))
    )
    if _LONG_KEY.search(plain):
        raise InputError(f"tables are nested more than {MAX_NESTING} deep.")
    try:
        document = tomllib.loads(plain)
    except tomllib.TOMLDecodeError as error:
        raise InputError(_syntax_message(str(error), text)) from None
    except RecursionError:
        raise InputError(f"tables or lists are nested more than {MAX_NESTING} deep.") from None
    except ValueError:
        raise InputError("it holds a whole number with thousands of digits.") from None
    _check_size(document, 0)
    return document


def _check_size(container: Any, depth: int) -> None:
    if depth > MAX_NESTING:
        raise InputError(f"tables or lists are nested more than {MAX_NESTING} deep.")
    for item in container.values() if isinstance(container, dict) else container:
        if type(item) in (dict, list):
            _check_size(item, depth + 1)
        elif type(item) is int and item.bit_length() > 1000:
            raise InputError("it holds a whole number with hundreds of digits.")


def _syntax_message(message: str, text: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)$", message)
    lines = text.split("\n")
    number = min(int(place[1]), len(lines)) if place else len(text.rstrip().split("\n"))
    line, cause = lines[number - 1].strip(), message[: place.start()] if place else message
    advice = ""
    if "=" not in line and not line.startswith(("[", "]")):
        advice = " Start a title or a remark with #."
    elif re.search(r"=\s*(?:True|False|TRUE|FALSE|Inf|INF)\b", line):
        advice = " Write true, false and inf in lower case."
    elif re.search(r"=\s*[-+−]?[0-9]+,[0-9]", line):
        advice = " Write numbers with a decimal point and no commas."
    elif cause.startswith(("Invalid value", "Expected newline", "Unclosed")):
        advice = ' Put quantities and expressions in quotes, as in "4.2 K", and write 0.5 for .5.'
    elif cause.startswith(("Cannot overwrite", "Cannot declare", "Duplicate")):
        advice = " This name is given twice. Remove one."
    return f"line {number} is not valid TOML ({cause}): {line[:80]!r}.{advice}"


def dumps(circuit: Circuit, comments: Mapping[str, str] | None = None) -> str:
    """`comments` go beside the parameters that they name, or above ``"type name"`` elements."""
    document = to_document(circuit)
    definitions = document.pop("circuits", {})
    lines = list(_circuit_lines(document, "", comments or {}))
    for key, table in definitions.items():
        path = f"circuits.{_key(key)}"
        lines += ["", f"[{path}]", *_circuit_lines(table, path + ".", comments or {})]
    return "\n".join(lines) + "\n"


def _circuit_lines(table: Table, path: str, comments: Mapping[str, str]) -> Iterator[str]:
    sections = ("parameters", "hold", "element")
    yield from (_pair(key, entry) for key, entry in table.items() if key not in sections)
    for section in sections[:2]:
        if section in table:
            yield f"\n[{path}{section}]"
            for key, entry in table[section].items():
                line = _pair(key, entry)
                yield f"{line:31} # {comments[key]}" if key in comments else line
    for element in table.get("element", ()):
        comment = comments.get(f"{element['type']} {element['name']}")
        yield "".join(f"\n# {line}" for line in (comment or "").splitlines())
        yield f"[[{path}element]]"
        for key, entry in element.items():
            if key in ("molecule", "contacts"):
                yield f"\n[{path}element.{key}]"
                yield from (_pair(name, item) for name, item in entry.items())
            else:
                yield _pair(key, entry)


@functools.lru_cache(maxsize=1024)
def _string(text: str) -> str:
    if not (text.isascii() or text.encode(errors="replace").decode() == text):
        raise InputError(f"The text {text!r} is not valid Unicode.")
    quoted = tomli_w.dumps({"x": text}).removeprefix("x = ").rstrip()
    if UNKNOWN in text or not unicodedata.is_normalized("NFC", text):  # The reader would mend it.
        return "".join(sign if sign.isascii() else rf"\U{ord(sign):08x}" for sign in quoted)
    return quoted


def _key(key: str) -> str:
    return key if _BARE_KEY.fullmatch(key) else _string(str(key))


def _pair(key: str, entry: Any) -> str:
    return f"{_key(key)} = {_inline(entry)}"


def _inline(entry: Any) -> str:
    """tomli_w lays out whole documents, without comments or inline tables: it does the strings."""
    if isinstance(entry, str):
        return _string(str(entry))
    if isinstance(entry, dict):
        return "{ " + ", ".join(_pair(key, item) for key, item in entry.items()) + " }"
    if isinstance(entry, list):
        items = [_inline(item) for item in entry]
        if sum(map(len, items)) + 2 * len(items) < _WIDTH:
            return "[" + ", ".join(items) + "]"
        step = max(1, _WIDTH // (max(map(len, items)) + 2))
        rows = (", ".join(items[start : start + step]) for start in range(0, len(items), step))
        return "[\n    " + ",\n    ".join(rows) + ",\n]"
    return repr(entry).lower()
