"""Run independent tasks on all cores, with progress and a prompt answer to Ctrl-C."""

import contextvars
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, CancelledError, ThreadPoolExecutor, wait
from typing import Any, TypeAlias, TypeVar

from numba.core import event

from fcblock.errors import InputError, warning_as_here
from fcblock.units.kinds import check_number
from solvers.execution.cluster import run_on_cluster

Task = TypeVar("Task")
Result = TypeVar("Result")

Progress: TypeAlias = Callable[[float], None]
"""Is told the fraction of the work that is done."""

_POLL_SECONDS = 0.1


def worker_count(workers: int | None) -> int:
    if workers is None:
        affinity = getattr(os, "sched_getaffinity", None)
        return len(affinity(0)) if affinity else os.cpu_count() or 1
    count = check_number(workers, "count", "workers")
    if count == 0:
        raise InputError("workers must be at least 1, or None for all cores, but is 0.")
    return count


def run_tasks(
    function: Callable[[Task, Progress], Result],
    tasks: Sequence[Task],
    *,
    workers: int | None = None,
    progress: Progress | None = None,
    cluster: Any = None,
    done_before: int = 0,
    keep: Callable[[Result], None] | None = None,
    is_brief: bool = False,
) -> list[Result]:
    """Return ``[function(task, report) for task in tasks]``.

    A long task calls ``report(fraction)`` a few times a second, which raises once the run is
    cancelled. On a cluster, functions, tasks and results must be picklable. `keep` is given each
    result as soon as it is there. `progress` also counts `done_before` tasks of an earlier run.
    One task that `is_brief` runs in the calling thread, since starting another would take as long.
    """
    threads = worker_count(workers)
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function of the fraction done, not {progress!r}.")
    results: list[Any] = [None] * len(tasks)
    done = [0.0] * len(tasks)

    def deliver(index: int, result: Result) -> None:
        if keep:
            keep(result)
        results[index], done[index] = result, 1.0

    def show_progress() -> None:
        if progress and (tasks or done_before):
            progress((done_before + sum(done)) / (done_before + len(tasks)))

    if cluster is None:
        function = warning_as_here(function)
    if is_brief and cluster is None and len(tasks) == 1:
        # In an empty context, as on a thread, the caller's np.errstate has no effect.
        deliver(0, contextvars.Context().run(function, tasks[0], lambda _: None))
        show_progress()
    elif cluster is None or not tasks:
        _run_on_threads(function, tasks, threads, done, deliver, show_progress)
    else:
        run_on_cluster(cluster, function, tasks, done, deliver, show_progress)
    return results


class _StopCompiling(event.Listener):
    """Interrupts these threads between the compiler's passes, as they make no reports there."""

    def __init__(self, threads: set[int]) -> None:
        self.threads = threads

    def on_start(self, _: Any) -> None:
        if threading.get_ident() in self.threads:
            raise KeyboardInterrupt

    def on_end(self, _: Any) -> None:
        pass


def _run_on_threads(
    function: Callable[[Task, Progress], Result],
    tasks: Sequence[Task],
    threads: int,
    done: list[float],
    deliver: Callable[[int, Result], None],
    show_progress: Callable[[], None],
) -> None:
    """The calling thread only waits, so that it is always free to receive Ctrl-C."""
    cancelled = threading.Event()
    queue = iter(range(len(tasks)))
    working: set[int] = set()

    def work() -> None:
        working.add(threading.get_ident())
        for index in queue:

            def report(fraction: float, index: int = index) -> None:
                done[index] = fraction
                if cancelled.is_set():
                    raise CancelledError

            report(0.0)
            deliver(index, function(tasks[index], report))

    threads = max(1, min(threads, len(tasks)))
    with ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(work) for _ in range(threads)}
            while pending:
                finished, pending = wait(pending, _POLL_SECONDS, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
                show_progress()
        except BaseException:
            cancelled.set()
            with event.install_listener("numba:run_pass", _StopCompiling(working)):
                pool.shutdown()
            raise


def part_of(report: Progress, index: int, count: int) -> Progress:
    """Reports the progress of one of `count` equal parts as that of the whole."""
    return lambda fraction: report((index + fraction) / count)
