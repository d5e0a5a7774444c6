"""Run the steps of a fit on all cores, and keep each in the checkpoint."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

from solvers.execution.checkpoints import Checkpoint
from solvers.execution.executors import Progress, run_tasks
from solvers.fitting.objective import Minimum, Objective


@dataclasses.dataclass
class Steps:
    """Every step follows from the seed and the steps before, so a resumed fit ends the same."""

    workers: int | None
    cluster: Any
    checkpoint: Checkpoint | None
    progress: Progress | None
    done: float = 0.0
    best: Minimum | None = None
    """So far, to tell the user who interrupts."""
    _count: int = 0

    def run(
        self,
        function: Callable[[Objective, Any], Any],
        objective: Objective,
        items: Sequence[Any],
        until: float,
    ) -> list[Any]:
        """``function(objective, item)`` for each item. Afterwards the fraction `until` is done."""
        names = [f"step-{self._count + index}" for index in range(len(items))]
        self._count += len(items)
        saved, start = self.checkpoint, self.done
        found = {name: saved.load(name) for name in names if saved and saved.has(name)}
        tasks = [task for task in zip(names, items, strict=True) if task[0] not in found]
        inner_workers = self.workers if len(tasks) == 1 else 1
        found |= run_tasks(
            functools.partial(_run_step, function, objective, inner_workers),
            tasks,
            workers=self.workers,
            cluster=self.cluster,
            progress=lambda share: self.report(start + (until - start) * share),
            done_before=len(found),
            keep=(lambda result: saved.save(*result)) if saved else None,
        )
        return [found[name] for name in names]

    def report(self, done: float) -> None:
        self.done = max(self.done, done)
        if self.progress:
            self.progress(self.done)


def _run_step(
    function: Callable[[Objective, Any], Any],
    objective: Objective,
    workers: int | None,
    task: tuple[str, Any],
    report: Progress,
) -> tuple[str, Any]:
    name, item = task
    return name, function(objective.on(workers=workers, report=lambda _: report(0.0)), item)
