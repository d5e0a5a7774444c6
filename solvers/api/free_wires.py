"""The part of `steady_state` for circuits with free wires."""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from fcblock.errors import InputError
from fcblock.results.statistics import chosen_contacts
from fcblock.units.kinds import check_number
from solvers.equations.rates.problem import Request
from solvers.equations.wires.motion import moving_wires
from solvers.equations.wires.solve import solve_group
from solvers.execution.blocks import Block, Variables
from solvers.execution.driver import Completion, Driver

_RTOL_RANGE = (1e-9, 0.5)


def checked_rtol(rtol: Any) -> float | None:
    if rtol is None:
        return None
    rtol = check_number(rtol, "positive", "rtol")
    if not _RTOL_RANGE[0] <= rtol <= _RTOL_RANGE[1]:
        raise InputError(f"rtol must be from {_RTOL_RANGE[0]} to {_RTOL_RANGE[1]}, but is {rtol}.")
    return float(rtol)


def with_free_wires(
    driver: Driver,
    request: Request,
    arguments: dict[str, Any],
    joint_states: float,
    complete: Completion,
) -> xr.Dataset:
    """Solve each point on a grid of its own. `arguments` are those to record."""
    moving_wires(driver.model)  # Refuses more than two before any task starts.
    if (parameter := arguments["conductance"]) is not None:
        raise InputError(
            f"conductance= needs fixed voltages, but wire {driver.model.wires[0]!r} is free. Sweep "
            f"{parameter!r} and use fcblock.analysis.conductance, or hold the wires."
        )
    driver.sweep.refuse_names({"wire", "voltage_bin", "bin_voltage"})
    names, chosen = driver.model.contacts, arguments["contacts"]
    contacts = None if chosen is None else np.isin(names, chosen_contacts(chosen, names))
    return driver.run(
        functools.partial(solve_group, request, arguments["rtol"], contacts, joint_states),
        arguments,
        coords={"wire": np.array(driver.model.wires, dtype=str)},
        complete=functools.partial(_complete, complete),
    )


def _complete(
    complete: Completion, variables: Variables, coords: Variables, blocks: Sequence[Block]
) -> None:
    complete(variables, coords, blocks)
    coords["bin_voltage"] = variables.pop("bin_voltage")  # It differs from point to point.
