"""The trajectories of one point as a task: from their seeds or a checkpoint to their variables."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fcblock.errors import SolverError
from fcblock.model.model import Model
from solvers.execution.blocks import Answer, Block, failed, single, solved
from solvers.execution.checkpoints import CHECKPOINT_FORMAT, Checkpoint
from solvers.execution.driver import Group
from solvers.execution.executors import Progress, part_of
from solvers.linear.types import Floats
from solvers.trajectory.arrays.job import ArrayJob, suits_array_kernel
from solvers.trajectory.job import BaseJob, Job
from solvers.trajectory.jumps.job import JumpJob
from solvers.trajectory.kernel.layout import SPIKE
from solvers.trajectory.kernel.rng import seeded
from solvers.trajectory.request import Request
from solvers.trajectory.seeds import seeded_runs
from solvers.trajectory.stream import Spool
from solvers.trajectory.walker import BaseWalker

CHECKPOINT_SECONDS = 30.0
_SPIKE_BYTES = 128
_SMALL_RECORD = 4096
_TRIAL_WORK = 300_000  # A few milliseconds.
_TASK_EVENTS, _TASK_BYTES, _MOST_RUNS = 2_000_000, 1 << 24, 1000


class MemoryLimitError(SolverError):
    """Ends the whole call, since it can be resumed with a higher limit."""

    @classmethod
    def of(cls, limit: float) -> "MemoryLimitError":
        return cls(
            f"The record would outgrow its share of memory_limit, {limit / 1e6:.3g} MB a "
            "trajectory. Sample less often, record less with `variables` and `select`, write to a "
            "file with stream='run.nc', or raise memory_limit."
        )


def job_for(model: Model, request: Request) -> BaseJob:
    """The job with the kernel that is best for this circuit."""
    if request.approach.is_coherent:
        return JumpJob(model, request)
    return (ArrayJob if suits_array_kernel(model, request) else Job)(model, request)


def _began_in_general_kernel(group: Group) -> bool:
    """As an array's run has in a checkpoint of format 1."""
    saved, names = group.checkpoint, (f"partial-{row}" for row in group.rows)
    return saved is not None and any(
        "timers" in saved.load(name)["state"] for name in names if saved.has(name)
    )


def runs_per_task(job: BaseJob) -> int:
    """How many trajectories take about a tenth of a second."""
    state = job.start(seeded(0, ()))
    by_memory = _TASK_BYTES / sum(array.nbytes for array in state)
    events = _events_by_trial(job, state) if job.expected_events is None else job.expected_events
    return max(int(min(_TASK_EVENTS / (events + 1), by_memory, _MOST_RUNS)), 1)


def _events_by_trial(job: BaseJob, state: Any) -> float:
    """Those of a whole run, judging by its start."""
    try:
        with job.walker(state) as walker:
            walker.advance(_TRIAL_WORK)
    except SolverError:
        return math.inf  # The real runs will report it.
    warmup, duration = job.request.warmup, job.request.duration
    share = 1 if walker.is_stuck else min((warmup + walker.time) / (warmup + duration), 1)
    return (int(walker.clock["events"]) + 1) / share if share > 0 else math.inf


def spool_of(folder: Path, row: int, job: BaseJob) -> Spool:
    return Spool(folder / f"rows-{row}.bin", job.columns)


@dataclass(frozen=True)
class Ensemble:
    """The solver behind `simulate`. All rows of a group must belong to one point."""

    request: Request
    jobs: Sequence[BaseJob] | None
    """[point] None on a cluster, where each task compiles its own."""
    repeats: int
    seed: int
    replay_of: Sequence[int] | None
    """The point and the trajectory whose random numbers to use, if not the row's own."""
    dim: str
    """The dimension along a record."""
    memory: float
    """Each trajectory's share of the memory limit."""
    spool_folder: Path | None

    def __call__(self, group: Group, report: Progress) -> Iterator[Block]:
        rows = group.rows.tolist()
        point = rows[0] // self.repeats
        job = self.jobs[point] if self.jobs else job_for(group.model(0), self.request)
        if isinstance(job, ArrayJob) and _began_in_general_kernel(group):
            job = Job(job.prepared.model, self.request)
        # Each run works on its own row of these arrays, so that all are averaged in one go.
        start = job.start(np.zeros(4, np.uint64))
        states = start._make(np.repeat(array[np.newaxis], len(rows), axis=0) for array in start)
        stream, *runs = self.replay_of or (point, *(group.rows % self.repeats))
        states.rng[:] = seeded_runs(self.seed, stream, runs)
        together: dict[int, str] = {}
        sampled: dict[int, Floats] = {}
        is_briefly_sampled = self._is_briefly_sampled(job)
        queue = list(enumerate(zip(rows, map(type(start), *states), strict=True)))[::-1]
        while queue:
            try:
                with job.walker(start) as walker:
                    while queue:
                        index, (row, state) = queue.pop()
                        run = _Trajectory(self, job, row, group.checkpoint)
                        run.walk(walker, state, part_of(report, index, len(rows)))
                        if walker.state is state:
                            together[index] = job.stop_reason(walker)
                        else:  # It was resumed, or its histograms have grown.
                            own = start._make(array[np.newaxis] for array in walker.state)
                            yield _averaged(job, [row], own, [job.stop_reason(walker)])
                        if is_briefly_sampled:
                            sampled[row] = np.concatenate(run.rows)
                        elif self.request.is_recorded or self.request.spikes:
                            yield run.records()
            except SolverError as error:
                if isinstance(error, MemoryLimitError) or self.spool_folder:  # A file has no gaps.
                    raise
                yield failed(row, error)
        if chosen := list(together):
            if len(chosen) < len(rows):
                states = start._make(array[chosen] for array in states)
            yield _averaged(job, group.rows[chosen], states, list(together.values()))
        if sampled:
            yield _expanded(job, sampled)

    def _is_briefly_sampled(self, job: BaseJob) -> bool:
        """Whether every run has a small record of the same times, and nothing else of its own."""
        request = self.request
        if request.sample_interval is None or request.rtol or request.spikes or self.spool_folder:
            return False
        return request.sample_count * job.columns <= _SMALL_RECORD


def _expanded(job: BaseJob, records: dict[int, Floats]) -> Block:
    """Several runs' samples in one go, since labelling each takes longer than a short run."""
    variables = job.traces.expand(np.concatenate(list(records.values())), "time")
    shape = len(records), job.request.sample_count
    times = variables.pop("time")[: shape[1]]
    for name, item in variables.items():
        data = item.data.reshape(*shape, *item.shape[1:])
        variables[name] = xr.Variable(("point", *item.dims), data, item.attrs)
    return solved(list(records), variables | {"time": times})


def _averaged(job: BaseJob, rows: Any, states: Any, stop_reasons: list[str]) -> Block:
    variables, notes = job.report(states, stop_reasons)
    return solved(rows, variables, **notes)


class _Trajectory:
    """One trajectory's record, in memory or in its spool, its spikes, and its checkpoint."""

    def __init__(
        self, call: Ensemble, job: BaseJob, row: int, checkpoint: Checkpoint | None
    ) -> None:
        self.call, self.job, self.row, self.checkpoint = call, job, row, checkpoint
        self.spool = spool_of(call.spool_folder, row, job) if call.spool_folder else None
        self.rows = [np.zeros((0, job.columns))]
        self.spikes = [np.zeros(0, SPIKE)]
        self.row_count = self.spike_count = 0

    def walk(self, walker: BaseWalker, state: Any, report: Progress) -> None:
        if self.checkpoint and self.spool:
            with self.checkpoint.writing(self.row, report) as guarded:
                self._walk(walker, state, guarded)
        else:
            self._walk(walker, state, report)

    def _walk(self, walker: BaseWalker, state: Any, report: Progress) -> None:
        job, request, memory = self.job, self.job.request, self.call.memory
        if self.checkpoint and self.checkpoint.has(f"partial-{self.row}"):
            state = self._resume(self.checkpoint.load(f"partial-{self.row}"), state)
        if self.spool:
            self.spool.rewind(self.row_count)
        walker.restart(state)
        last_saved = time.monotonic()
        while not job.is_complete(walker):
            self._add(*walker.advance())
            try:
                if self._result_bytes() > memory:
                    raise MemoryLimitError.of(memory)
                report((request.warmup + walker.time) / (request.warmup + request.duration))
            except Exception:  # Here, between slices, the state and the record agree.
                self._save(walker.state)
                raise
            if time.monotonic() - last_saved > CHECKPOINT_SECONDS:
                self._save(walker.state)
                last_saved = time.monotonic()

    def records(self) -> Block:
        """The variables whose length may differ from run to run."""
        record = self._collected()
        variables: dict[str, Any] = {}
        if isinstance(self.job, Job) and self.job.request.spikes:
            variables |= self.job.spike_variables(record["spikes"])
        if self.job.request.is_recorded and not self.spool:
            variables |= self.job.traces.expand(record["rows"], self.call.dim)
        return single(self.row, Answer(variables), row_count=self.row_count)

    def _add(self, rows: np.ndarray, spikes: np.ndarray) -> None:
        if len(rows):
            (self.spool or self.rows).append(rows)
            self.row_count += len(rows)
        if len(spikes):
            self.spikes.append(spikes)
            self.spike_count += len(spikes)

    def _result_bytes(self) -> int:
        row_bytes = self.job.traces.row_bytes if self.row_count and not self.spool else 0
        return self.row_count * row_bytes + self.spike_count * _SPIKE_BYTES

    def _collected(self) -> dict[str, Any]:
        self.rows, self.spikes = [np.concatenate(self.rows)], [np.concatenate(self.spikes)]
        if self.spool:
            self.spool.append(self.rows[0], sync=True)
        return {"rows": self.rows[0], "spikes": self.spikes[0], "row_count": self.row_count}

    def _save(self, state: Any) -> None:
        if self.checkpoint:
            saved = {"format": CHECKPOINT_FORMAT, "state": state._asdict()} | self._collected()
            self.checkpoint.save(f"partial-{self.row}", saved)

    def _resume(self, saved: dict[str, Any], fresh: Any) -> Any:
        saved = self.job.migrated(saved, fresh)
        self.rows, self.spikes = [saved["rows"]], [saved["spikes"]]
        self.row_count, self.spike_count = saved["row_count"], len(saved["spikes"])
        state = type(fresh)(
            **{k: _restored(saved["state"].get(k), v) for k, v in fresh._asdict().items()}
        )
        if saved.get("format", 1) == 1 and not self.job.request.is_exact:
            state.clock["started"] = 0  # Its next event has an old channel number. Draw it anew.
        return state


def _restored(saved: Any, fresh: Any) -> Any:
    """An array of a saved state, with the type of a fresh one. What format 1 lacks stays zero.

    Files forget that records are aligned, and numba would compile anew for that.
    """
    if saved is None or not fresh.dtype.names:
        return fresh if saved is None else saved.astype(fresh.dtype)
    array = np.zeros(saved.shape, fresh.dtype)
    for name in saved.dtype.names:
        array[name] = saved[name]
    return array
