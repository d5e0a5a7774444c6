"""The one way from a solver's call to its Dataset.

A solver is a function from a `Group` of points to `Block`s of arrays. `Driver` does the rest: it
reads `params` and `points`, spreads the groups over threads or a cluster, keeps the checkpoint,
reports progress, gives the warnings, and joins the blocks into a labelled result.
"""

import contextlib
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.compiler import compile_circuit, compile_points, take
from fcblock.compile.usage import check_effect
from fcblock.errors import InputError, SolverError
from fcblock.files.provenance import describe_call
from fcblock.model.checks.doubt import Doubt
from fcblock.model.checks.left_out import waveform_reasons
from fcblock.model.checks.wording import unchecked_note, warn_of
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.results.assembly import Array
from fcblock.results.variables import labelled_result, labels
from fcblock.units.kinds import Value
from solvers.execution.blas import one_blas_thread
from solvers.execution.blocks import Answer, Block, Variables, failed, join, single
from solvers.execution.checkpoints import Checkpoint, open_checkpoint, sole_use
from solvers.execution.diagnostics import check_omissions, noted_doubts, report_status
from solvers.execution.executors import Progress, part_of, run_tasks
from solvers.execution.points import Sweep
from solvers.execution.status import Verdict, in_words
from solvers.linear.types import Integers

_STATUS = {"long_name": '"ok", or what went wrong'}
_has_run: set[str] = set()
"""The solvers that are past their first call, which may have to compile."""


class Execution(NamedTuple):
    """The arguments of every solver that say how to compute a result, and do not change it."""

    workers: int | None = None
    cluster: Any = None
    checkpoint: Any = None
    progress: Progress | None = None


class Group(NamedTuple):
    """The rows of a sweep that one task solves."""

    circuit: Circuit
    rows: Integers
    fixed: dict[str, Value]
    """The parameters that have one value in the whole sweep."""
    columns: dict[str, Any]
    """For each of the others, its value in each row."""
    checkpoint: Checkpoint | None
    first: Model | None
    """The model of the first row, if this process has it already."""

    def point(self, index: int) -> dict[str, Value]:
        """The parameters of ``rows[index]``."""
        return self.fixed | {name: values[index] for name, values in self.columns.items()}

    def model(self, index: int) -> Model:
        """Compiled where the task runs, because a model holds addresses of its own process."""
        if index == 0 and self.first is not None:
            return self.first
        return compile_circuit(self.circuit, self.point(index))

    def compiled(self, stacks: bool = False) -> Iterator[tuple["Group", Structure, Numbers]]:
        """Each part of the group whose points share a structure, with their numbers.

        With `stacks`, the caller reads energies and weights through `Numbers.stack`.
        """
        if len(self.rows) == 1:
            model = self.model(0)
            yield self._replace(fixed=self.point(0), columns={}), model.structure, model.numbers
            return
        for at, structure, numbers in compile_points(
            self.circuit, self.fixed, self.columns, stacks
        ):
            columns = {name: take(values, at) for name, values in self.columns.items()}
            yield self._replace(rows=self.rows[at], columns=columns, first=None), structure, numbers


Solver: TypeAlias = Callable[[Group, Progress], Iterable[Block]]
"""Must be picklable, must not warn, and calls its second argument often, which raises to cancel."""
Completion: TypeAlias = Callable[[Variables, Variables, Sequence[Block]], None]
"""May change the joined variables and coordinates, given all the blocks."""
Check: TypeAlias = Callable[[Structure, Numbers], list[Doubt]]
"""Gives the reasons to doubt a solver's approximations."""


class Driver:
    """One call of the solver named `method`."""

    def __init__(self, method: str, circuit: Circuit, sweep: Sweep, how: Execution) -> None:
        self.method, self.circuit, self.sweep, self.how = method, circuit, sweep, how
        self._known_doubts: set[str] = set()
        self._models: list[Model] = []
        try:
            self.model = compile_circuit(circuit, sweep.point(0))
            """That of the first point. All points have the same names for their parts."""
        except InputError as error:
            origin = circuit.contents.origin if isinstance(circuit, Circuit) else None
            cause = str(error).removeprefix(f"{origin}: ")
            if any(cause.startswith(f"unknown parameter {name!r}") for name in sweep.table):
                raise InputError(f"A column of points is an {cause}") from None
            raise
        check_effect(circuit, sweep.written)
        sweep.refuse_names({"observable"} if self.model.observed else ())

    def models(self, check: Check) -> list[Model]:
        """Compile every point and warn of doubtful rates now, before a run that may take hours."""
        rows = range(self.sweep.repeats, self.sweep.size, self.sweep.repeats)
        models = [self.model, *(compile_circuit(self.circuit, self.sweep.point(r)) for r in rows)]
        doubts = [doubt for model in models for doubt in _reasons(check, model)]
        warn_of(doubts)
        self._known_doubts.update(doubt.cause for doubt in doubts)
        self._models = models
        return models

    def _model_of(self, point: int) -> Model:
        if self._models or point == 0:
            return (self._models or [self.model])[point]
        return compile_circuit(self.circuit, self.sweep.point(point * self.sweep.repeats))

    def run(
        self,
        solver: Solver,
        arguments: Mapping[str, Any],
        *,
        groups: Sequence[Integers] | None = None,
        coords: Mapping[str, Any] | None = None,
        complete: Completion | None = None,
        is_brief: bool = False,
    ) -> xr.Dataset:
        """Solve every row, and return the result in the user's units.

        Parameters
        ----------
        solver
            Is called once for each group.
        arguments
            Those that the result depends on, as the user gave them, and the seed that is used.
            The result records them, and a checkpoint is resumed only if they are the same.
        groups
            The rows of each task, as from `Sweep.split`. By default each row is a task.
        coords
            Labels for dimensions, besides or in place of the names of the circuit's parts.
        complete
            A last step for what cannot be done block by block.
        is_brief
            Whether the whole call takes only milliseconds once the kernels are compiled.
        """
        sweep = self.sweep
        table = sweep.recorded()
        record = describe_call(self.circuit, sweep.params, self.method, **arguments, **table)
        groups = sweep.split(1) if groups is None else groups
        with sole_use(self.how.checkpoint):
            blocks = self._solve(solver, groups, record, is_brief and self.method in _has_run)
        _has_run.add(self.method)
        status = np.empty(sweep.size, dtype=object)
        for block in blocks:
            status[block.points] = block.status
        is_lone_failure = (
            sweep.size == 1 and not sweep.sizes and status[0].verdict == Verdict.FAILED
        )
        if is_lone_failure or not any(block.variables for block in blocks):
            raise SolverError(status[0].reason)

        variables, own_coords = join(blocks, sweep.size)
        has_failed = report_status(sweep, status)
        noted = noted_doubts(sweep, self.model, blocks)
        warn_of(doubt for doubt in noted if doubt.cause not in self._known_doubts)
        if complete:
            complete(variables, own_coords, blocks)
        sweep.refuse_names(variables | own_coords)
        for item in variables.values() if has_failed.any() else ():
            if item.dtype.kind == "f":
                item.data[has_failed] = np.nan
        if not sweep.is_trial:
            doubts, unchecked = check_omissions(
                self.model, self._model_of, variables, sweep.repeats
            )
            warn_of(doubts)
            record |= {"unchecked": unchecked_note(unchecked)} if unchecked else {}

        dims = {dim for item in variables.values() for dim in item.dims}
        names = {
            d: (d, v) for d, v in {**labels(self.model), **(coords or {})}.items() if d in dims
        }
        arrays = {name: _unfolded(item, sweep) for name, item in variables.items()}
        text = in_words(status) if sweep.sizes else status.astype(str)  # A lone text is no object.
        arrays["status"] = _unfolded(Array(("point",), text, _STATUS), sweep)
        all_coords = {
            name: Array((dim,), np.asarray(values), {})
            for name, (dim, values) in (sweep.coords() | names).items()
        } | {name: _unfolded(item, sweep) for name, item in own_coords.items()}
        params = sweep.params if sweep.is_trial else sweep.written
        return labelled_result(arrays, all_coords, self.circuit, params, arguments, record)

    def _solve(
        self, solver: Solver, groups: Sequence[Integers], record: dict[str, str], is_brief: bool
    ) -> list[Block]:
        """The blocks that the checkpoint has, and those of all other rows, in the rows' order."""
        sweep, (workers, cluster, folder, progress) = self.sweep, self.how
        checkpoint = open_checkpoint(folder, record)
        blocks = checkpoint.finished(self.method) if checkpoint else []
        is_open = np.ones(sweep.size, dtype=bool)
        for block in blocks:
            is_open[block.points] = False
        tasks = [
            Group(
                self.circuit,
                rows,
                sweep.fixed,
                sweep.columns(rows),
                checkpoint,
                self.model if rows[0] == 0 and cluster is None else None,
            )
            for rows in (group[is_open[group]] for group in groups)
            if len(rows)
        ]
        # BLAS's threads can change the last digits, so a resumed run must use as many as before.
        with one_blas_thread() if len(groups) > 1 and cluster is None else contextlib.nullcontext():
            results = run_tasks(
                functools.partial(_run_group, solver),
                tasks,
                workers=workers,
                cluster=cluster,
                progress=progress,
                done_before=len(groups) - len(tasks),
                is_brief=is_brief,
                keep=checkpoint.keep if checkpoint else None,
            )
        blocks += [block for result in results for block in result]
        return sorted(blocks, key=lambda block: block.points[0])


def _reasons(check: Check, model: Model) -> list[Doubt]:
    return check(model, model.numbers) + waveform_reasons(model)


def _run_group(solver: Solver, group: Group, report: Progress) -> list[Block]:
    return list(solver(group, report))


def _unfolded(item: Array | xr.Variable, sweep: Sweep) -> Array:
    """With the sweep's dimensions in place of the list of rows."""
    dims, data = item.dims, item.data
    if dims[0] == "point":
        dims, data = (*sweep.sizes, *dims[1:]), data.reshape(sweep.shape + data.shape[1:])
    return Array(dims, data, item.attrs)


def point_by_point(solve: Callable[[Model, int, Progress], Answer], check: Check) -> Solver:
    """A solver from ``solve(model, row, report)``. A SolverError fails only its own point."""
    return functools.partial(_solve_each, solve, check)


def _solve_each(
    solve: Callable[..., Answer], check: Check, group: Group, report: Progress
) -> Iterator[Block]:
    for index, row in enumerate(group.rows.tolist()):
        model = group.model(index)
        try:
            found = solve(model, row, part_of(report, index, len(group.rows)))
        except SolverError as error:
            yield failed(row, error)
        else:
            yield single(row, found, reasons=_reasons(check, model))
