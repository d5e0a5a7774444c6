"""The steady state of the master equation."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.combinations import check_heat
from fcblock.compile.compiler import reshaping_parameters
from fcblock.errors import InputError, unknown_name
from fcblock.model.dissipators import PAULI, Approach
from fcblock.model.initial_state import MAX_ISLAND_ELECTRONS
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from fcblock.units.kinds import Value, check_number
from fcblock.units.values import as_dict
from solvers.api.free_wires import checked_rtol, with_free_wires
from solvers.equations.coherent.doubts import reasons_against
from solvers.equations.coherent.steady import SteadySolver
from solvers.equations.rates.problem import Request
from solvers.equations.rates.solve import solve_points
from solvers.equations.rates.state_space import read_initial, require_fixed_voltages
from solvers.equations.rates.variables import MAX_JOINT_NUMBERS, complete
from solvers.execution.blocks import Block
from solvers.execution.driver import Driver, Execution, Group
from solvers.execution.executors import Progress
from solvers.execution.points import Sweep
from solvers.observables.conductance import sensitivity

MAX_ORDER = 12

_ALGORITHMS = ("auto", "direct", "iterative")
_TASK_WORK = 5e7  # Points times states squared.
_MAX_TASK = 4096
_BRIEF_SHARE = 64  # A call is brief if this many of it fit into one task.


def steady_state(
    circuit: Circuit,
    *,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    approach: Literal["pauli", "lindblad", "redfield"] = "pauli",
    lamb_shift: bool = True,
    cumulants: int = 1,
    workers: int | None = None,
    conductance: str | None = None,
    heat: bool = False,
    initial: Mapping[str, Any] | None = None,
    island_ranges: Mapping[str, Sequence[int]] | None = None,
    joint: bool | None = None,
    algorithm: Literal["auto", "direct", "iterative"] = "auto",
    rtol: float | None = None,
    contacts: str | Sequence[str] | None = None,
    cluster: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Find the stationary currents and occupations of a circuit with constant sources.

    Solves the master equation Σ_j (w_ji p_j − w_ij p_i) = 0, with w_ij the rate from state i to j.
    With free wires, a state includes their voltages, on a grid that is chosen automatically.

    Parameters
    ----------
    circuit : Circuit
        It must have no waveform, and at most two free wires that move.
    params : dict, optional
        Values for the circuit's parameters. Each array becomes a dimension of a grid.
    points : dict of equally long sequences, or DataFrame, optional
        A column for each of some other parameters. The rows become the dimension `point`.
    approach : {"pauli", "lindblad", "redfield"}, default "pauli"
        The last two keep the coherences of one molecule between sources, and need `hbar`. They add
        `density_matrix`, which `joint` governs too, and `current_resolution`.
    lamb_shift : bool, default True
        Whether those two include the level shifts that the electrodes cause.
    cumulants : int, default 1
        The highest order of `cumulant`. From 2 on there is also `fano`.
    workers : int, optional
        How many threads to use. By default, one for each core.
    conductance : str, optional
        A parameter that sets source voltages. Adds the derivative of `current` by it.
    heat : bool, default False
        Adds `heat_current`, released into a molecule's electrode or both sides of a junction, and
        `bath_heat_current`.
    initial : dict, optional
        Sites' electrons, or (electrons, k) for a molecule's k-th level above the lowest. Matters
        only if the circuit can be trapped in more than one set of states. Without it, whatever
        differs between those sets is NaN.
    island_ranges : dict, optional
        Islands' (fewest, most) electrons. By default the solver finds them.
    joint : bool, optional
        Whether to keep `probability`, that of each state of the whole circuit. By default it is
        kept up to 3e7 numbers.
    algorithm : {"auto", "direct", "iterative"}, default "auto"
        "direct" eliminates states one by one and "iterative" aggregates them. "auto" goes by size.
    rtol : float, optional
        The relative error that the grid of free wires may leave: by default 1e-3 for one wire and
        1e-2 for two. Without free wires there is no grid.
    contacts : str or sequence of str, optional
        With free wires, names or patterns of the only contacts whose currents must reach `rtol`.
    cluster : dask.distributed.Client or str, optional
        A client or a scheduler's address, to use in place of local threads.
    checkpoint : path, optional
        A folder to save finished points to. The same call resumes from it.
    progress : callable, optional
        Is called with the fraction done.

    Returns
    -------
    xarray.Dataset
        `current` for each contact, occupations and more. A point of a sweep that fails is NaN, and
        `status` gives the reason. A single point that fails raises a SolverError. Free wires add
        `voltage_density`, and the grid's errors as `current_error` and the like.

    Examples
    --------
    >>> import fcblock, solvers
    >>> line = {"bias": [1, 2, 3], "gate": [0, 0.1, 0.2]}
    >>> solvers.steady_state(fcblock.presets.transistor(), points=line).current.dims
    ('point', 'contact')
    """
    order = check_number(cumulants, "count", "cumulants")
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"cumulants must be from 1 to {MAX_ORDER}, but is {order}.")
    if algorithm not in _ALGORITHMS:
        raise unknown_name("algorithm", algorithm, _ALGORITHMS)
    initial = read_initial(initial)
    heat = check_number(heat, "flag", "heat")
    joint = None if joint is None else check_number(joint, "flag", "joint")
    request = Request(
        order, heat, algorithm, initial, _checked_ranges(island_ranges), every_class=True
    )
    rtol = checked_rtol(rtol)
    sweep = Sweep(params, points)
    sweep.refuse_names({"order"})
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("steady_state", circuit, sweep, how)
    equation = Approach.read(approach, lamb_shift)
    if not equation.is_coherent:
        _check_model(driver.model, driver.model.numbers, request)
    joint_states = {None: MAX_JOINT_NUMBERS / sweep.size, True: math.inf, False: 0}[joint]
    arguments: dict[str, Any] = {
        "cumulants": order,
        "conductance": conductance,
        "heat": heat,
        "initial": initial,
        "island_ranges": request.ranges,
        "joint": joint,
        "algorithm": algorithm,
    }
    if equation.is_coherent:
        solver = SteadySolver(equation, order, heat, conductance, initial, joint_states)
        return solver.run(driver, arguments)
    finish = functools.partial(complete, joint, workers)
    if driver.model.wires:
        arguments |= {"rtol": rtol, "contacts": contacts}
        return with_free_wires(driver, request, arguments, joint_states, finish)
    apart = reshaping_parameters(circuit, sweep.fixed, sweep.swept)
    size = _task_size(driver.model)
    is_bounded = ISLAND not in driver.model.site_spectrum  # An island's range may grow vastly.
    return driver.run(
        functools.partial(_solve, request, conductance, joint_states, apart),
        arguments,
        groups=sweep.split(size, apart),
        is_brief=is_bounded and sweep.size * _BRIEF_SHARE <= size,
        complete=finish,
    )


def _checked_ranges(ranges: Any) -> dict[str, tuple[int, int]] | None:
    if ranges is None:
        return None
    checked = {}
    for name, ends in as_dict(ranges, "island_ranges", "{'dot': (-5, 5)}").items():
        label = f"island_ranges[{name!r}]"
        is_pair = isinstance(ends, tuple | list | np.ndarray) and len(ends) == 2
        low, high = (check_number(end, "finite", label) for end in ends) if is_pair else (0, 0)
        if not -MAX_ISLAND_ELECTRONS <= low < high <= MAX_ISLAND_ELECTRONS or low % 1 or high % 1:
            raise InputError(f"{label} must be two whole numbers, the lower first, not {ends!r}.")
        checked[name] = (int(low), int(high))
    return checked


def _check_model(model: Structure, numbers: Numbers, request: Request) -> None:
    require_fixed_voltages(model, wires=True)
    if request.heat:
        check_heat(model, numbers)


def _task_size(model: Structure) -> int:
    states = math.prod(
        10.0 if index == ISLAND else float(len(model.spectra[index].energy))
        for index in model.site_spectrum
    )
    if states > 30_000:
        return 1
    slow = any(spectrum.virtual for spectrum in model.spectra)
    return int(np.clip(_TASK_WORK / states**2, 8, 64 if slow else _MAX_TASK)) // 8 * 8


def _solve(
    request: Request,
    conductance: str | None,
    joint_states: float,
    apart: list[str],
    group: Group,
    report: Progress,
) -> Iterator[Block]:
    """`joint_states` is the most states for which to keep the joint probability."""
    done = 0
    request = dataclasses.replace(request, tick=lambda: report(done / len(group.rows)))
    # These have one value in the group.
    settled = {name: group.columns[name][0] for name in apart}
    columns = {name: values for name, values in group.columns.items() if name not in apart}
    for part, model, numbers in group._replace(
        fixed=group.fixed | settled, columns=columns
    ).compiled():
        _check_model(model, numbers, request)
        reasons = reasons_against(PAULI, model, numbers)
        direction = None if conductance is None else sensitivity(part, conductance)
        for block in solve_points(model, part.rows, numbers, direction, request):
            notes = {**block.notes, "reasons": reasons}
            if "joint" in notes and notes["joint"][0].shape[1] > joint_states:
                del notes["joint"]
            done += len(block.points)
            yield block._replace(notes=notes)
