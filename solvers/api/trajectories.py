"""`simulate` and `replay`: trajectories over sweeps, threads and clusters."""

import contextlib
import functools
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.disk.paths import as_path, check_writable
from fcblock.errors import (
    AccuracyWarning,
    InputError,
    SolverError,
    TruncationWarning,
    unknown_name,
    warn,
)
from fcblock.files.provenance import recover
from fcblock.model.structure import Structure
from fcblock.results.labelling import output_unit
from fcblock.results.variables import labels
from fcblock.units.kinds import Value, check_number
from fcblock.units.values import as_dict
from solvers.equations.coherent.doubts import reasons_against_rates
from solvers.execution.blocks import Block, Variables
from solvers.execution.checkpoints import checkpoint_folder, choose_seed, sole_use
from solvers.execution.driver import Check, Driver, Execution
from solvers.execution.executors import run_tasks
from solvers.execution.points import Sweep, cut
from solvers.linear.types import Integers
from solvers.trajectory.job import BaseJob
from solvers.trajectory.jumps.job import reasons_against_jumps
from solvers.trajectory.request import read_request
from solvers.trajectory.run import Ensemble, MemoryLimitError, job_for, runs_per_task, spool_of
from solvers.trajectory.stream import write_or_rescue, write_stream

MAX_POINTS = 100_000
MAX_TRAJECTORIES = 1_000_000

_LEAST_FOR_TRIAL = 16  # Fewer trajectories do not repay a trial run.
_EXECUTION = (*Execution._fields, "memory_limit")
"""The arguments that say how to compute a result, and have no effect on it."""
_OBSERVATION = (
    "record",
    "variables",
    "select",
    "spikes",
    "heat",
    "cumulants",
    "estimator",
    "stream",
)
"""Those that say what to observe of a trajectory, and have no effect on its course."""


def simulate(
    circuit: Circuit,
    *,
    duration: Value,
    warmup: Value = 0,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    trajectories: int | None = None,
    seed: int | None = None,
    record: Value = None,
    rates: Literal["exact", "frozen"] = "exact",
    approach: Literal["pauli", "lindblad"] = "pauli",
    lamb_shift: bool = True,
    workers: int | None = None,
    cumulants: int = 1,
    heat: bool = False,
    estimator: Literal["counts", "rates"] = "counts",
    batches: int = 32,
    initial: Mapping[str, Any] | None = None,
    variables: str | Iterable[str] | None = None,
    select: str | Iterable[str] | None = None,
    spikes: Mapping[str, Value] | None = None,
    rtol: float | None = None,
    contacts: str | Iterable[str] | None = None,
    stream: str | os.PathLike[str] | None = None,
    memory_limit: float = 2e9,
    checkpoint: str | os.PathLike[str] | None = None,
    cluster: Any = None,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Sample single time evolutions of any circuit, one tunnelling event at a time.

    There is no time step: wires and waveforms move along their exact curves between events.

    Parameters
    ----------
    circuit : Circuit
        It may have free wires and waveforms.
    duration : time [1/Γ0]
        How long to observe. Time is zero at the end of the `warmup`.
    warmup : time [1/Γ0], default 0
        How long to run first. Nothing of it is kept.
    params, points : optional
        The points to solve, as for `steady_state`. By default, the circuit's own values.
    trajectories : int, optional
        How many independent runs, along the dimension `trajectory`. By default one, without it.
    seed : int, optional
        Fixes the result for any `workers` or `cluster`, and whatever is recorded. By default one is
        drawn, which the result stores.
    record : "events" or time [1/Γ0], optional
        Keep the state after each event, or at this interval. By default only averages are kept.
    rates : {"exact", "frozen"}, default "exact"
        "exact" follows the rates between events. "frozen" holds them, as the neuron's paper does.
    approach : {"pauli", "lindblad"}, default "pauli"
        "lindblad" samples quantum jumps, and so keeps the coherences of molecules.
    lamb_shift : bool, default True
        Whether "lindblad" includes the level shifts that the electrodes cause.
    cumulants : {1, 2}, default 1
        2 adds the Fano factor, from the variance of the batches.
    heat : bool, default False
        Adds the heat released at each contact.
    estimator : {"counts", "rates"}, default "counts"
        "rates" finds the stationary currents of islands from their rates instead of by counting
        hops. That is far more precise where kT exceeds the charging energy.
    batches : int, default 32
        The run is cut into this many parts, whose scatter gives the standard errors.
    initial : dict, optional
        The electrons of sites, (electrons, level) for molecules, and the voltages [ε0/e] of wires.
        By default wires start at rest, and sites in a state of low energy.
    variables : str or list of str, optional
        Which of transferred, electrons, vibrons, voltage and heat to record. By default, all.
    select : str or list of str, optional
        Names, or patterns such as ``"*.out"``, of the contacts and nodes to keep. By default, all.
    spikes : dict, optional
        For wires or patterns, a threshold voltage [ε0/e], or (threshold, rearm). A wire can fire
        again once it is back at `rearm`, by default half the threshold. It needs no record.
    rtol : float, optional
        Stop once the currents of `contacts` have this relative error. By default, at `duration`.
    contacts : str or list of str, optional
        Names or patterns of the contacts that `rtol` applies to. By default, all.
    stream : path, optional
        Write the record to this new NetCDF file, and return that, opened lazily. By default the
        record stays in memory.
    memory_limit : float, default 2e9
        The most bytes that records in memory may take.
    workers, cluster, checkpoint, progress : optional
        As for `steady_state`. One run uses one core. A checkpoint resumes even within a run, to the
        same result.

    Returns
    -------
    xarray.Dataset
        `current` and the means with their standard errors, `events`, and what was recorded.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=0.6, gate=2.5)
    >>> run = solvers.simulate(device, duration=1e6, seed=1).sel(contact="source")
    >>> round(run.current.item(), 2), run.current_error.item() < 1e-3
    (0.15, True)
    """
    arguments = dict(locals())
    del arguments["circuit"], arguments["params"]
    return _simulate(circuit, params, arguments)


def replay(
    result: xr.Dataset, position: Mapping[str, int] | None = None, **changes: Any
) -> xr.Dataset:
    """Run one trajectory of a result of `simulate` again, event for event, to look more closely.

    Parameters
    ----------
    result : xarray.Dataset
        From `simulate`, or loaded from its file.
    position : dict, optional
        The trajectory's index along `trajectory`, `point` and each swept parameter. By default the
        result must have been narrowed to one trajectory already.
    **changes
        Keywords of `simulate` that say what to observe, such as ``record="events"``.

    Returns
    -------
    xarray.Dataset
        As from `simulate`, for that one run.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=2)
    >>> runs = solvers.simulate(device, duration=100, trajectories=3)
    >>> again = solvers.replay(runs, {"trajectory": 2}, record="events")
    >>> again.events.item() == runs.events.sel(trajectory=2).item()
    True
    """
    call = recover(result)
    if call.method != "simulate":
        raise InputError(f"replay needs a result of simulate, but this is from {call.method}.")
    for name in changes:
        if name not in _OBSERVATION + _EXECUTION:
            raise unknown_name("argument", name, _OBSERVATION + _EXECUTION, "replay")
    arguments = (simulate.__kwdefaults__ or {}) | call.arguments | {"stream": None} | changes
    del arguments["params"]
    if "replay_of" in arguments:
        _refuse_joined(result, {})
        return _same_course(result, _simulate(call.circuit, call.params, arguments))

    sweep = Sweep(call.params, arguments["points"], arguments["trajectories"] or 0)
    sizes = sweep.sizes
    _refuse_joined(result, sizes)
    indices = {name: _narrowed_index(result, name, sweep) for name in sizes}
    for name, index in (position or {}).items():
        if name not in sizes:
            raise unknown_name("dimension", name, sizes, "position")
        indices[name] = check_number(index, "count", f"position[{name!r}]")
    for name, index in indices.items():
        if index is None or index >= sizes[name]:
            is_foreign = (
                name not in (position or {}) and name in result.coords and result[name].size == 1
            )
            raise InputError(
                f"replay needs position[{name!r}], from 0 to {sizes[name] - 1}."
                + f" {_JOINED}" * is_foreign
            )
    original = result.isel(
        {name: index for name, index in indices.items() if result.sizes.get(name) == sizes[name]}
    )
    if any(_narrowed_index(original, name, sweep) != index for name, index in indices.items()):
        original = xr.Dataset()  # What is left of the result does not single that run out.
    row = int(np.ravel_multi_index(tuple(indices.values()), sweep.shape)) if indices else 0
    arguments |= {"points": None, "trajectories": None}
    arguments["replay_of"] = list(divmod(row, sweep.repeats))
    return _same_course(original, _simulate(call.circuit, sweep.point(row), arguments))


_JOINED = (
    "Results that are joined, as by xr.concat, keep only the first one's seed and arguments. "
    "Replay from the result that the trajectory came from."
)


def _refuse_joined(result: xr.Dataset, sizes: Mapping[str, int]) -> None:
    """`sizes` are those of the call that the result records."""
    for dim, size in result["events"].sizes.items() if "events" in result else ():
        if size > sizes.get(str(dim), 1):
            raise InputError(
                f"The result has {size:,} runs along {dim!r}, more than its call made. {_JOINED}"
            )


def _same_course(original: xr.Dataset, replayed: xr.Dataset) -> xr.Dataset:
    events = original.get("events")
    if events is None or events.size != 1:
        return replayed
    found = f"{replayed.events.item():,} events, but the result has {events.item():,}"
    if events.item() == replayed.events.item():  # Short runs often agree in this by chance.
        found = "other mean charges than the result"
        ours, theirs = (run.get("mean_electrons") for run in (replayed, original))
        if ours is None or theirs is None or not (abs(ours - theirs) > 1e-9).any():
            return replayed
    version = original.attrs.get("version")
    other_release = f"use the release that made it, {version}, on the same kind of processor."
    if version == replayed.attrs["version"]:
        raise SolverError(f"The replay has {found}. {_JOINED} If none were joined, {other_release}")
    raise SolverError(f"The replay has {found}. To repeat it, {other_release}")


def _narrowed_index(result: xr.Dataset, name: str, sweep: Sweep) -> Any:
    """The one index along a dimension that is left in `result`, if that is unambiguous."""
    if name not in result.coords or result[name].size != 1:
        return None
    matches = np.flatnonzero(sweep.coords()[name][1] == result[name].item())
    return int(matches[0]) if len(matches) == 1 else None


def _read_sweep(params: Mapping[str, Value] | None, points: Any, trajectories: Any) -> Sweep:
    count = 0 if trajectories is None else check_number(trajectories, "count", "trajectories")
    if count == 0 and trajectories is not None:
        raise InputError("trajectories must be at least 1, or None for a single run, but is 0.")
    sweep = Sweep(params, points, count)
    if (size := sweep.size // sweep.repeats) > MAX_POINTS or sweep.size > MAX_TRAJECTORIES:
        raise InputError(
            f"{size:,} points × {sweep.repeats:,} trajectories is beyond the limits of "
            f"{MAX_POINTS:,} points and {MAX_TRAJECTORIES:,} runs. Use fewer, longer runs."
        )
    return sweep


def _simulate(
    circuit: Circuit, params: Mapping[str, Value] | None, arguments: dict[str, Any]
) -> xr.Dataset:
    for name in ("initial", "spikes"):  # So that the result records them by name.
        if arguments[name] is not None:
            arguments[name] = as_dict(arguments[name], name, "{'out': 2}")
    sweep = _read_sweep(params, arguments["points"], arguments["trajectories"])
    how = Execution._make(arguments[name] for name in Execution._fields)
    seed, path = choose_seed(arguments["seed"], how.checkpoint), arguments["stream"]
    memory = check_number(arguments["memory_limit"], "positive", "memory_limit") / sweep.size
    if path is not None:
        if not isinstance(path, str | os.PathLike) or as_path(path).suffix.lower() != ".nc":
            raise InputError(f"stream must be the path of a NetCDF file (.nc), but is {path!r}.")
        check_writable(path, overwrite=False)
        path = as_path(path).absolute()

    driver = Driver("simulate", circuit, sweep, how)
    request = read_request(circuit, driver.model, arguments)
    is_regular = request.sample_interval is not None and request.rtol is None
    dim = "time" if sweep.size == 1 or is_regular else "event"
    unrecorded = (*_EXECUTION, "points", "approach", "lamb_shift")
    call = {name: v for name, v in arguments.items() if name not in unrecorded}
    call |= {"seed": seed, "stream": path and path.name, **request.approach.arguments}
    check: Check = reasons_against_rates
    if request.approach.is_coherent:
        check = functools.partial(reasons_against_jumps, request)
    jobs = [job_for(model, request) for model in driver.models(check)]
    if is_regular and path is None and request.sample_count * jobs[0].traces.row_bytes > memory:
        raise InputError(str(MemoryLimitError.of(memory)))
    if doubts := [job.doubt for job in jobs if job.doubt]:
        warn(doubts[0], AccuracyWarning)
    row_counts: dict[int, int] = {}
    with sole_use(how.checkpoint), _spool_folder(path, how.checkpoint) as folder:
        local = jobs if how.cluster is None else None
        replay_of = arguments.get("replay_of")
        result = driver.run(
            Ensemble(request, local, sweep.repeats, seed, replay_of, dim, memory, folder),
            call,
            groups=_groups(jobs, sweep),
            coords={d: names[jobs[0].keep[d]] for d, names in labels(driver.model).items()},
            complete=functools.partial(_complete, driver.model, row_counts),
        )
        if folder is None:
            return result
        owners = (jobs[row // sweep.repeats] for row in range(sweep.size))
        records = [
            (job.traces, spool_of(folder, row, job), row_counts[row])
            for row, job in enumerate(owners)
        ]
        unit_of = functools.partial(output_unit, circuit, sweep.written, arguments=call)
        write = functools.partial(
            write_stream, averages=result, records=records, dim=dim, unit_of=unit_of
        )
        return write_or_rescue(path, result, write) if how.checkpoint is None else write(path)


@contextlib.contextmanager
def _spool_folder(stream: Any, checkpoint: Any) -> Iterator[Path | None]:
    """Where the rows of a stream wait: in the checkpoint, or else beside the file."""
    if stream is None or checkpoint is not None:
        yield None if stream is None else checkpoint_folder(checkpoint)
    else:
        # After Ctrl-C, a cluster's task may still be writing there.
        with tempfile.TemporaryDirectory(
            ".spool", ".", stream.parent, ignore_cleanup_errors=True
        ) as folder:
            yield Path(folder)


def _groups(jobs: Sequence[BaseJob], sweep: Sweep) -> list[Integers]:
    """Short trajectories share a task, since starting one takes longer than they do."""
    if sweep.repeats < (_LEAST_FOR_TRIAL if jobs[0].expected_events is None else 2):
        return sweep.split(1)
    sizes = run_tasks(lambda job, _: runs_per_task(job), jobs, workers=1)
    rows = np.arange(sweep.size).reshape(len(jobs), -1)
    return [group for own, size in zip(rows, sizes, strict=True) for group in cut(own, size)]


def _complete(
    model: Structure,
    row_counts: dict[int, int],
    variables: Variables,
    coords: Variables,
    blocks: Sequence[Block],
) -> None:
    """Also fills in `row_counts`, the length of each run's record."""
    if "time" in variables:
        coords["time"] = variables.pop("time")
    row_counts |= {int(b.points[0]): b.notes["row_count"] for b in blocks if "row_count" in b.notes}
    if molecules := [site for block in blocks for site in block.notes.get("at_edge", ())]:
        others = len(set(molecules)) - 1
        remedy = model.spectra[model.site_spectrum[model.sites.index(molecules[0])]].remedy
        warn(
            f"Molecule {molecules[0]!r}{f' and {others} more' if others else ''} reached the top "
            f"of the kept levels; `edge_probability` says for how long. {remedy}, and see "
            "whether the result changes.",
            TruncationWarning,
        )
