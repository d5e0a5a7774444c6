"""Work done beside the page, of which only the latest request matters."""

import threading
import time
import traceback
from collections.abc import Callable
from typing import TypeAlias

from fcblock.errors import InputError, SolverError, collected_warnings


class SupersededError(Exception):
    """The work is no longer wanted."""


Job: TypeAlias = Callable[["Turn"], None]


class Turn:
    """One job's view of its lane."""

    def __init__(self, lane: "Lane", warnings: list[Warning]) -> None:
        self._lane, self._warnings, self._start = lane, warnings, time.monotonic()

    @property
    def is_outdated(self) -> bool:
        return self._lane.waiting is not None

    def check(self, _fraction: float = 0) -> None:
        """A solver's `progress`. A quick job may finish, so that the page follows a drag."""
        if self.is_outdated and time.monotonic() - self._start > self._lane.patience:
            raise SupersededError

    def report_warnings(self) -> None:
        """Show those that have come since the last call, in place of the lane's earlier ones."""
        self._lane.report("", list(dict.fromkeys(map(str, self._warnings))))
        self._warnings.clear()


class Lane:
    """A thread that runs one job at a time. A new job replaces the one that waits.

    `report` is given a job's error, or else "", and its warnings. A running job is stopped for
    a new one once it has had `patience` seconds.
    """

    def __init__(self, report: Callable[[str, list[str]], None], patience: float) -> None:
        self.report, self.patience = report, patience
        self.waiting: Job | None = None
        self._lock = threading.Lock()
        self._thread: threading.Thread | None = None

    def submit(self, job: Job) -> None:
        with self._lock:
            self.waiting = job
            if self._thread is None:
                self._thread = threading.Thread(target=self._work, daemon=True)
                self._thread.start()

    def cancel(self) -> None:
        self.submit(lambda _: None)

    def join(self) -> None:
        while thread := self._thread:
            thread.join()

    def _work(self) -> None:
        while True:
            with self._lock:
                job, self.waiting = self.waiting, None
                if job is None:
                    self._thread = None
                    return
            try:
                with collected_warnings() as warnings:
                    job(Turn(self, warnings))
            except SupersededError:
                pass
            except (InputError, SolverError) as error:
                self.report(str(error), [])
            except (
                Exception
            ) as error:  # A fault of fcblock must not leave a stale picture unmarked.
                traceback.print_exc()
                self.report(f"fcblock failed with {type(error).__name__}: {error}", [])
