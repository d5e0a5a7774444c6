"""The part of the two commands that parses, shows progress, saves and prints."""

import argparse
import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

import fcblock
from fcblock.disk.paths import as_path, check_writable, replacing
from fcblock.errors import InputError, SolverError, unknown_name
from paper.tasks import Claim, Settings, Task, TaskOutput
from solvers.api.trajectories import choose_seed
from solvers.execution.executors import worker_count

_DPI = 150
_WIDTH_IN_A_PIPE = 120


def parser_for(what: str, tasks: Mapping[str, Task], description: str) -> argparse.ArgumentParser:
    listing = (
        f"  {name:<12}{(task.__doc__ or '').splitlines()[0]}" for name, task in tasks.items()
    )
    parser = argparse.ArgumentParser(
        prog=f"python -m paper.{what}",
        description=description,
        epilog="\n".join([f"{what}:", *listing]),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"which {what} (default: all)")
    parser.add_argument(
        "--out",
        type=as_path,
        default=what,
        metavar="DIR",
        help="where to write (default: %(default)s)",
    )
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="default: %(default)s")
    parser.add_argument("--workers", type=int, metavar="N", help="default: all cores")
    return parser


def run(
    tasks: Mapping[str, Task],
    names: Sequence[str],
    folder: Path,
    settings: Settings,
    gate: Callable[[], Any] | None = None,
) -> int:
    """Do the named tasks if the gate's report passes. Returns the exit status."""
    log = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
    try:
        chosen = _checked(tasks, names, folder, settings)
        with _compile_notice(log):
            if gate is not None:
                with _step(log, "checking the solvers"):
                    report = gate()
                print(report.summary if report.passed else report, flush=True)
                if not report.passed:
                    log.print("The solvers did not pass their checks, so nothing was drawn.")
                    return 1
            findings = {}
            for number, name in enumerate(chosen, 1):
                with _step(log, f"{number}/{len(chosen)} {name}") as progress:
                    own = settings.checkpoint and settings.checkpoint / name
                    outcome = tasks[name](replace(settings, progress=progress, checkpoint=own))
                    _save(outcome, folder, name, settings.seed)
                findings[name] = outcome.findings
    except (InputError, SolverError, OSError) as error:
        log.print(f"error: {error}")
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        log.print(f"Interrupted. What was finished is in {folder}.")
        return 130
    print(f"Wrote {', '.join(chosen)} to {folder} (seed {settings.seed}, {settings.rates} rates).")
    _print_findings(findings)
    return 0


def _checked(
    tasks: Mapping[str, Task], names: Sequence[str], folder: Path, settings: Settings
) -> list[str]:
    for name in names:
        if name not in tasks:
            raise unknown_name("name", name, tasks)
    choose_seed(settings.seed)
    worker_count(settings.workers)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {folder}: {error.strerror}.") from None
    chosen = [name for name in tasks if name in names or not names]
    for name in chosen:
        for suffix in ("png", "pdf", "nc"):
            check_writable(folder / f"{name}.{suffix}")
    return chosen


@contextlib.contextmanager
def _compile_notice(log: Console) -> Iterator[None]:
    """Say so the first time that numba finds a kernel missing from its cache."""
    from numba.core import event

    class Notice(event.Listener):
        is_given = False

        def on_start(self, _: Any) -> None:
            if not self.is_given:
                self.is_given = True
                log.print("Compiling the kernels. This is needed once, and takes under a minute.")

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


@contextlib.contextmanager
def _step(log: Console, label: str) -> Iterator[Callable[[float], None]]:
    """A bar for the current run on a terminal, and then one line anywhere."""
    start = time.monotonic()
    columns = TextColumn("{task.description}"), BarColumn(), TimeElapsedColumn()
    with Progress(*columns, console=log, transient=True, disable=not log.is_terminal) as bar:
        task = bar.add_task(label, total=None)
        yield lambda fraction: bar.update(task, total=1, completed=min(fraction, 0.999))
    log.print(f"{label}: {time.monotonic() - start:.1f} s")


def _save(outcome: TaskOutput, folder: Path, name: str, seed: int) -> None:
    verdicts = "\n".join(f"{row.claim}: {row.verdict} ({row.measured})" for row in outcome.findings)
    for stem, dataset in outcome.data.items():
        attrs = {"findings": verdicts} if stem == name and verdicts else {}
        fcblock.save(
            dataset.assign_attrs(attrs | {"command_seed": seed}),
            folder / f"{stem}.nc",
            overwrite=True,
        )
    for suffix in ("png", "pdf"):
        with replacing(folder / f"{name}.{suffix}") as temporary:
            outcome.figure.savefig(temporary, dpi=_DPI)
        outcome.figure.set_layout_engine("none")  # The first layout serves both files.


def _print_findings(findings: Mapping[str, Sequence[Claim]]) -> None:
    table = Table("From", "Claim", "Measured", "Verdict", show_lines=True)
    for column in (0, 3):
        table.columns[column].no_wrap = True
    for name, rows in findings.items():
        for row in rows:
            table.add_row(name, row.claim, row.measured, row.verdict)
    if table.rows:
        width = None if sys.stdout.isatty() else _WIDTH_IN_A_PIPE
        console = Console(markup=False, highlight=False, emoji=False, width=width)
        with console.capture() as capture:
            console.print(table)
        encoding = sys.stdout.encoding or "utf-8"
        print(capture.get().encode(encoding, "replace").decode(encoding), end="")
