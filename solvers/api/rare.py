"""`rare_events`: its arguments, its sweep and its warnings."""

import functools
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.unit_inference import scales_of
from fcblock.errors import InputError
from fcblock.model.features import refuse
from fcblock.model.model import Model
from fcblock.units.kinds import Value, check_number
from fcblock.units.values import as_dict
from solvers.api.trajectories import MAX_POINTS, simulate
from solvers.equations.coherent.doubts import reasons_against_rates
from solvers.execution.blas import one_blas_thread
from solvers.execution.blocks import Answer
from solvers.execution.checkpoints import choose_seed
from solvers.execution.driver import Driver, Execution, point_by_point
from solvers.execution.executors import Progress, worker_count
from solvers.execution.points import Sweep
from solvers.rare.sampler import Sampling, solve_point
from solvers.rare.space import check_size
from solvers.rare.variables import describe
from solvers.trajectory.job import Job
from solvers.trajectory.request import Request, read_request


def rare_events(
    circuit: Circuit,
    *,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    rtol: float = 0.05,
    seed: int | None = None,
    workers: int | None = None,
    contacts: str | Iterable[str] | None = None,
    max_seconds: float = 60.0,
    spikes: Mapping[str, Value] | None = None,
    cluster: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> xr.Dataset:
    """Estimate the stationary currents of a circuit that rests almost all the time, wires included.

    The master equation solves the resting states and gives the exact rate of each way out of them.
    Trajectories sample only the excursions from there back to rest.

    Parameters
    ----------
    circuit : Circuit
        It must have no waveform, and its wires must settle between excursions.
    params, points : optional
        The points to solve, as for `steady_state`. By default, the circuit's own values.
    rtol : float, default 0.05
        Stop once the currents of `contacts` have this relative standard error.
    seed : int, optional
        Fixes the result for any `workers` or `cluster`, unless the time budget ends the run. By
        default one is drawn, which the result stores.
    contacts : str or list of str, optional
        Names or patterns of the contacts whose currents matter. The smallest current sets the cost.
        By default, all but dead ends, which carry no steady current.
    max_seconds : float, default 60
        The time budget for sampling each point, in seconds. Compiling and the survey come on top.
    spikes : dict, optional
        For wires or patterns, a threshold voltage [ε0/e] or (threshold, rearm). Adds `firing_rate`,
        which `rtol` does not cover. By default, none.
    workers, cluster, checkpoint, progress : optional
        As for `steady_state`. A checkpoint holds finished points only.

    Returns
    -------
    xarray.Dataset
        `current` and the means, each with its standard error, and the `stop_reason`.

    Examples
    --------
    >>> blockaded = fcblock.presets.transistor(bias=1, level=1)
    >>> found = solvers.rare_events(blockaded, rtol=0.1, seed=1).sel(contact="fc.source")
    >>> f"{found.current.item():.0e}", found.stop_reason.item()
    ('9e-11', 'rtol')
    """
    sweep, seed = Sweep(params, points), choose_seed(seed, checkpoint)
    call = {"rtol": rtol, "seed": seed, "contacts": contacts, "max_seconds": max_seconds}
    call |= {"spikes": None if spikes is None else as_dict(spikes, "spikes", "{'out': 2}")}
    if sweep.size > MAX_POINTS:
        raise InputError(f"The sweep has {sweep.size:,} points; the limit is {MAX_POINTS:,}.")
    rtol = check_number(rtol, "positive", "rtol")
    max_seconds = check_number(max_seconds, "positive", "max_seconds")
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("rare_events", circuit, sweep, how)
    for model in driver.models(reasons_against_rates):
        refuse(model, model.numbers, ["rare_events"])
        check_size(model)
    request = _request(circuit, driver.model, call)
    threads = 1 if cluster is not None else max(worker_count(workers) // sweep.size, 1)
    solve = functools.partial(_solve, request, rtol, max_seconds, seed, threads)
    with one_blas_thread():  # Also for one point, which samples on all cores.
        return driver.run(point_by_point(solve, reasons_against_rates), call)


def _request(circuit: Circuit, model: Model, call: dict[str, Any]) -> Request:
    """`contacts` and `spikes` mean what they do in `simulate`. Excursions ignore the duration."""
    arguments = (simulate.__kwdefaults__ or {}) | call
    return read_request(
        circuit, model, arguments | {"duration": "1 s" if scales_of(circuit).takes_units else 1}
    )


def _solve(
    request: Request,
    rtol: float,
    max_seconds: float,
    seed: int,
    threads: int,
    model: Model,
    row: int,
    report: Progress,
) -> Answer:
    sampling = Sampling(Job(model, request), rtol, max_seconds, seed, row, threads)
    return describe(solve_point(sampling, report))
