"""The steady state of the master equation."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.compiler import molecule_parameters
from fcblock.errors import InputError, unknown_name
from fcblock.model.initial_state import MAX_ISLAND_ELECTRONS
from fcblock.model.structure import ISLAND
from fcblock.results.statistics import chosen_contacts
from fcblock.units.kinds import Value, check_number
from fcblock.units.values import as_dict
from solvers.equations.formulation import Formulation, SteadyRequest
from solvers.equations.rates.state_space import read_initial
from solvers.equations.rates.variables import MAX_JOINT_NUMBERS, complete
from solvers.equations.supported import formulation_for
from solvers.execution.blocks import Block
from solvers.execution.driver import Driver, Execution, Group
from solvers.execution.executors import Progress
from solvers.execution.points import Sweep

MAX_ORDER = 12

_ALGORITHMS = ("auto", "direct", "iterative")
_RTOL_RANGE = (1e-9, 0.5)
_OWN_STRUCTURE = 2e5  # The points of one Hamiltonian times its transitions.
_STACK_WORK = 2e7  # Points times eigenstates squared.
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
        The last two keep the coherences of molecules, and need `hbar`. They add
        `density_matrix`, which `joint` governs too, and `current_resolution`.
    lamb_shift : bool, default True
        Whether those two include the level shifts that the electrodes cause.
    cumulants : int, default 1
        The highest order of `cumulant`. From 2 on there is also `fano`.
    workers : int, optional
        How many threads to use. By default, one for each core.
    conductance : str, optional
        A parameter that is a voltage. Adds the derivative of `current` by it, through sources,
        levels and whatever else it enters.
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
        `voltage_density`, and the grid's errors as `current_error`, `conductance_error` and so on.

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
    ranges, rtol = _checked_ranges(island_ranges), checked_rtol(rtol)
    sweep = Sweep(params, points)
    sweep.refuse_names({"order"})
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("steady_state", circuit, sweep, how)
    model = driver.model
    formulation = formulation_for(model, approach, lamb_shift)
    joint_numbers = {None: MAX_JOINT_NUMBERS / sweep.size, True: math.inf, False: 0}[joint]
    request = SteadyRequest(
        order, heat, algorithm, initial, ranges, conductance, rtol, joint_numbers=joint_numbers
    )
    formulation.check(model, model.numbers, request.asked)
    arguments: dict[str, Any] = {
        "cumulants": order,
        "conductance": conductance,
        "heat": heat,
        "initial": initial,
        "island_ranges": ranges,
        "joint": joint,
        "algorithm": algorithm,
        **formulation.arguments,
    }
    if model.wires:
        sweep.refuse_names({"wire", "voltage_bin", "bin_voltage"})
        arguments |= {"rtol": rtol, "contacts": contacts}
        if contacts is not None:
            named = map(model.contacts.index, chosen_contacts(contacts, model.contacts))
            request = dataclasses.replace(request, contacts=tuple(named))
    size, apart = _task_shape(driver, formulation.task_size(model))
    is_bounded = ISLAND not in model.site_spectrum  # An island's range may grow vastly.
    return driver.run(
        functools.partial(_solve, formulation, request, apart),
        arguments,
        groups=sweep.split(size, apart),
        coords={"wire": np.array(model.wires, dtype=str)},
        is_brief=is_bounded and sweep.size * _BRIEF_SHARE <= size,
        complete=functools.partial(complete, joint, workers),
    )


def _task_shape(driver: Driver, size: int) -> tuple[int, list[str]]:
    """The most points in a task, and the parameters that have one value in each."""
    sweep, model = driver.sweep, driver.model
    if size == 1 or not sweep.swept:
        return size, []
    apart, stackable = molecule_parameters(driver.circuit, sweep.fixed, sweep.swept)
    if not stackable:
        return size, apart
    # With its own structure a Hamiltonian shares rates between equal gaps, which pays in a map.
    variants = (
        len(sweep.split(sweep.size, apart + stackable))
        if sweep.table
        else math.prod(sweep.sizes[name] for name in apart + stackable)
    )
    if sweep.size / variants * len(model.tables.channels) > _OWN_STRUCTURE:
        return size, apart + stackable
    states = sum(int(spectrum.degeneracy.sum()) ** 2 for spectrum in model.spectra)
    return min(size, max(8, int(_STACK_WORK / states))), apart


def checked_rtol(rtol: Any, name: str = "rtol") -> float | None:
    """That of a grid of wires."""
    if rtol is None:
        return None
    rtol = check_number(rtol, "positive", name)
    if not _RTOL_RANGE[0] <= rtol <= _RTOL_RANGE[1]:
        raise InputError(
            f"{name} must be from {_RTOL_RANGE[0]} to {_RTOL_RANGE[1]}, but is {rtol}."
        )
    return float(rtol)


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


def _solve(
    formulation: Formulation,
    request: SteadyRequest,
    apart: list[str],
    group: Group,
    report: Progress,
) -> Iterator[Block]:
    """The parameters named in `apart` have one value in the group."""
    settled = {name: group.columns[name][0] for name in apart}
    columns = {name: values for name, values in group.columns.items() if name not in apart}
    group = group._replace(fixed=group.fixed | settled, columns=columns)
    return formulation.steady(group, request, report)
