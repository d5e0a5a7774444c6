"""Text for any terminal or pipe, and the progress bar. Users' text never passes for markup."""

import codecs
import contextlib
import io
import re
import sys
import traceback
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from typing import TextIO

from rich import progress as bars
from rich.console import Console
from rich.text import Text

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_SPELLINGS = {"±": "+/-", "−": "-", "–": "-", "×": "x", "·": "*", "²": "^2", "ħ": "hbar"}
_SPELLINGS |= {"µ": "u", "μ": "u", "Ω": "ohm", "ε": "eps", "≥": ">=", "≤": "<=", "∞": "inf"}


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Spell out the sign that an encoding lacks: Γ becomes Gamma."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    sign = error.object[error.start]
    spelling = _SPELLINGS.get(sign) or sign.encode("ascii", "backslashreplace").decode()
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if greek and sign not in _SPELLINGS:
        letter = greek[2].replace("LAMDA", "LAMBDA")
        spelling = letter.lower() if greek[1] == "SMALL" else letter.title()
    return spelling, error.start + 1


codecs.register_error("fcblock.spell", _spell)


def printable(text: str, stream: TextIO | None = None) -> str:
    """Text that the stream can encode, and that cannot steer a terminal."""
    encoding = getattr(stream or sys.stdout, "encoding", None) or "utf-8"
    text = _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)
    return text.encode(encoding, "fcblock.spell").decode(encoding)


def _write(stream: TextIO | None, lines: Iterable[str | Text]) -> None:
    if stream is None:  # It was closed before the command started.
        return
    # Given the stream itself, rich would answer a closed pipe in its own way.
    console = Console(file=io.StringIO(), force_terminal=stream.isatty(), soft_wrap=True)
    for line in lines:
        if isinstance(line, str):
            stream.write(printable(line, stream) + "\n")
        else:
            with console.capture() as captured:
                console.print(line)
            stream.write(captured.get())
    stream.flush()


def show(lines: Iterable[str | Text]) -> None:
    """Print to the standard output."""
    _write(sys.stdout, lines)


def heading(text: str) -> Text:
    return Text(printable(text), "bold")


def tell(label: str, message: str, colour: str) -> None:
    """One line on the standard error."""
    label_and_text = (f"{label}: ", f"bold {colour}"), printable(message, sys.stderr)
    with contextlib.suppress(OSError):
        _write(sys.stderr, [Text.assemble(*label_and_text)])


def _is_compiling() -> bool:
    """Whether any thread is inside the compiler, which kernels from the cache never enter."""
    return any(
        frame.f_globals.get("__name__") == "numba.core.compiler"
        for top in sys._current_frames().values()
        for frame, _ in traceback.walk_stack(top)
    )


class _TimeLeft(bars.ProgressColumn):
    """The time left, or why there is no progress."""

    def render(self, task: bars.Task) -> Text:
        if _is_compiling():
            return Text("compiling once, for up to a minute", "yellow")
        if not task.completed:
            return Text()
        left = f", {task.time_remaining:,.0f} s left" if task.time_remaining else ""
        return Text(f"{task.percentage:.0f}%{left}")


@contextlib.contextmanager
def progress(description: str) -> Iterator[Callable[[float], None] | None]:
    """A callback for the solvers, which moves a bar on the standard error. None in a pipe."""
    if sys.stderr is None or not sys.stderr.isatty():
        yield None
        return
    console = Console(stderr=True)
    columns = (
        bars.TextColumn(description),
        bars.BarColumn(20),
        bars.TimeElapsedColumn(),
        _TimeLeft(),
    )
    with bars.Progress(
        *columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=5
    ) as bar:
        console.show_cursor()  # A second Ctrl-C would leave no chance to restore it.
        task = bar.add_task(description, total=None)
        yield lambda fraction: bar.update(task, completed=fraction, total=1 if fraction else None)
