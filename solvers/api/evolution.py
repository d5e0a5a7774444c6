"""The master equation against time."""

import functools
from collections.abc import Mapping
from typing import Any, Literal

import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.arguments import axis, single
from fcblock.errors import InputError
from fcblock.model.model import Model
from fcblock.units.kinds import Value, check_number
from solvers.api.steady import checked_rtol
from solvers.equations.formulation import EvolutionRequest, Formulation
from solvers.equations.rates.state_space import read_initial
from solvers.equations.rates.variables import MAX_JOINT_NUMBERS
from solvers.equations.supported import formulation_for
from solvers.execution.blocks import Answer
from solvers.execution.driver import Driver, Execution, point_by_point
from solvers.execution.executors import Progress
from solvers.execution.points import Sweep

_TOLERANCES = (1e-10, 1e-2)


def evolve(
    circuit: Circuit,
    *,
    times: Value,
    warmup: Value = 0,
    rtol: float = 1e-6,
    grid_rtol: float | None = None,
    approach: Literal["pauli", "lindblad", "redfield"] = "pauli",
    lamb_shift: bool = True,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    initial: Mapping[str, Any] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Follow the mean currents and occupations in time, as after a pulse or under a drive.

    Solves dp/dt = W(t) p for the probabilities p of the circuit's states, with W the rates.

    Parameters
    ----------
    circuit : Circuit
        Its sources may follow waveforms. At most two free wires may move.
    times : array of time [1/Γ0]
        When to report. `transferred` counts from time zero, as in `simulate`.
    warmup : time [1/Γ0], default 0
        The circuit starts this long before time zero.
    rtol : float, default 1e-6
        The error allowed in each step while voltages change. While they rest, up to 2,000 states
        need no steps and are exact (400 if `rtol` is 1e-5 or more).
    grid_rtol : float, optional
        The relative error that the grid of free wires may leave: by default 1e-3 for one wire and
        1e-2 for two. Without free wires there is no grid.
    approach : {"pauli", "lindblad", "redfield"}, default "pauli"
        The rate equation, or one that keeps the coherences of molecules.
    lamb_shift : bool, default True
        Whether a coherent approach includes the level shifts that the electrodes cause.
    params, points : optional
        The points to solve, as for `steady_state`. By default, the circuit's own values.
    initial : dict, optional
        Sites' electrons, or (electrons, k) for a molecule's k-th level above the lowest, and the
        voltages [ε0/e] of wires. The rest then starts as in `simulate`. By default the circuit is
        in the stationary state of the sources just before the start.
    workers, cluster, checkpoint, progress : optional
        As for `steady_state`. By default, all cores of this machine, with nothing saved or shown.

    Returns
    -------
    xarray.Dataset
        `current`, `transferred`, the means and the distributions, along `time`. Free wires add the
        grid's errors, as `current_error` and the like.

    Examples
    --------
    >>> step = fcblock.waveforms.Step(time=0, before=0, after=2)
    >>> device = fcblock.presets.single_electron_transistor(bias=step)
    >>> solvers.evolve(device, times=[0.1, 1, 10]).current.dims
    ('time', 'contact')
    """
    instants = axis(circuit, times, "time", "times")
    start = 0.0 - single(circuit, warmup, "time", "warmup", "non_negative")
    tolerance = check_number(rtol, "positive", "rtol")
    if not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
        raise InputError(f"rtol must be from {_TOLERANCES[0]} to {_TOLERANCES[1]}, but is {rtol}.")
    initial = read_initial(initial)
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("evolve", circuit, Sweep(params, points), how)
    formulation, wires = formulation_for(driver.model, approach, lamb_shift), driver.model.wires
    joint_numbers = MAX_JOINT_NUMBERS / (driver.sweep.size * len(instants))
    grid_rtol = checked_rtol(grid_rtol, "grid_rtol")
    stated = initial and {
        name: single(circuit, x, "voltage", f"initial[{name!r}]", "finite") if name in wires else x
        for name, x in initial.items()
    }
    request = EvolutionRequest(start, instants, tolerance, stated, joint_numbers, grid_rtol)
    formulation.check(driver.model, driver.model.numbers, request.asked)
    arguments = {"times": times, "warmup": warmup, "rtol": rtol, "initial": initial}
    arguments |= {"grid_rtol": grid_rtol} if wires else {}
    return driver.run(
        point_by_point(functools.partial(_solve, formulation, request), formulation.reasons),
        arguments | formulation.arguments,
    )


def _solve(
    formulation: Formulation, request: EvolutionRequest, model: Model, _: int, report: Progress
) -> Answer:
    formulation.check(model, model.numbers, request.asked)
    return formulation.evolve(model, request, report)
