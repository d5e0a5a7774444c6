"""Write the tables of docs/combinations.md, with ``python -m tests.combinations.page``."""

from pathlib import Path

from fcblock.combinations import FEATURES, ONE_LAW, REFUSALS
from tests.combinations.pairs import calls_with, of_kind

PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"
MARK = "<!-- `make combinations` writes the rest of this page. -->\n"

_WHERE = {"circuit": "", "site": ", at one molecule or island", "contact": ", at one contact"}


def _title(name):
    title = FEATURES[name].title
    is_code = FEATURES[name].kind != "circuit" and " " not in title
    return f"`{title}`" if is_code or name in ("hbar", "cotunneling") else title


def _capital(text):
    return text[0].upper() + text[1:]


def _cell(first, second):
    """A tick, the number of the refusal, or a dash."""
    calls = calls_with(first, second)
    if not calls:
        return "–"
    if not all(call.refusals() for call in calls):
        return "✓"
    return str(min(REFUSALS.index(row) for row in calls[0].refusals()) + 1)


def _table(*rows):
    lines = ["| " + " | ".join(row) + " |" for row in rows]
    return "\n".join([lines[0], "|" + "---|" * len(rows[0]), *lines[1:]])


def _grid(rows, columns):
    """The rows that have the same cells share a line."""
    lines = {}
    for row in rows:
        lines.setdefault(tuple(_cell(row, column) for column in columns), []).append(_title(row))
    body = [(_capital(", ".join(titles)), *cells) for cells, titles in lines.items()]
    return _table(("", *map(_title, columns)), *body)


def _exceptions(rows, columns):
    """For each row, the columns that it is refused with, unless a more general pair says so."""
    body = []
    for row in rows:
        refused = [
            f"{_title(other)} ({cell})"
            for other in columns
            if other != row
            and (cell := _cell(row, other)).isdigit()
            and all(_cell(general, other) != cell for general in FEATURES[row].implies)
            and all(_cell(row, general) != cell for general in FEATURES[other].implies)
        ]
        body += [(_capital(_title(row)), _capital(", ".join(refused)))] if refused else []
    return _table(("Feature", "Is refused with"), *body)


def _either(names):
    *others, last = map(_title, names)
    return f"{', '.join(others)} or {last}" if others else last


def _refusal(number, row):
    choices = list(map(_either, row.choices))
    if row is ONE_LAW:
        choices = ["a gap or an added rate law", "reorganization, broadening or another such law"]
    features = " **with** ".join(choices) + _WHERE[row.scope]
    features += f" **without** {_title(row.unless)}" if row.unless else ""
    return str(number), _capital(features), _capital(row.reason), row.remedy


def tables():
    circuit, solvers = of_kind("circuit"), of_kind("solver")
    approaches, options = of_kind("approach"), of_kind("option")
    refusals = [_refusal(number, row) for number, row in enumerate(REFUSALS, 1)]
    sections = {
        "Circuits and solvers": _grid(circuit, solvers),
        "Circuits and approaches": _grid(circuit, approaches),
        "Solvers and their arguments": _grid(approaches + options, solvers),
        "Within a circuit": _exceptions(circuit, circuit),
        "Options and other features": _exceptions(options, circuit + approaches + options),
        "The refusals": _table(("No.", "What is refused", "Why", "What to do"), *refusals),
    }
    return "".join(f"\n## {heading}\n\n{table}\n" for heading, table in sections.items())


def rewritten(text):
    return text[: text.index(MARK)] + MARK + tables()


if __name__ == "__main__":
    PAGE.write_text(rewritten(PAGE.read_text(encoding="utf-8")), encoding="utf-8")
