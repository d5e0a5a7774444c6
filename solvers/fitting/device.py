"""The circuit's currents for a table of parameters, which is all that a fit asks of the solver."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.compiler import compile_circuit
from fcblock.compile.unit_inference import scales_of
from fcblock.errors import InputError, SolverError, collected_warnings
from fcblock.model.model import Model
from fcblock.units.conversion import unit_size
from fcblock.units.kinds import Value
from fcblock.units.notation import with_unit
from fcblock.units.values import Column
from solvers.execution.executors import Progress
from solvers.execution.points import TrialPoints
from solvers.linear.types import Floats, Integers

_ROWS_AT_ONCE = 20_000
"""The solver keeps much more than the currents for each."""


@dataclasses.dataclass(frozen=True)
class Device:
    solve: Callable[..., xr.Dataset]
    circuit: Circuit
    fixed: Mapping[str, Value]
    units: Mapping[str, str]
    """Those of the columns that it will be given."""
    workers: int | None = 1
    report: Progress | None = None
    """Is called often, and raises to cancel."""

    def point(self, values: Mapping[str, Any]) -> dict[str, Value]:
        return {**self.fixed, **{n: with_unit(x, self.units[n]) for n, x in values.items()}}

    def model(self, values: Mapping[str, Any]) -> Model:
        with collected_warnings():
            return compile_circuit(self.circuit, self.point(values))

    def currents(self, columns: Mapping[str, Floats], contact: Integers) -> Floats:
        """[row] In reduced units, and NaN where the solver fails. It gives no warning."""
        found = np.full(len(contact), np.nan)
        for first in range(0, len(contact), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            try:
                with collected_warnings():
                    result = self._solve({n: x[rows] for n, x in columns.items()}, is_trial=True)
            except SolverError:
                continue
            current = result.variables["current"]
            size = unit_size(scales_of(self.circuit), current.attrs["units"], "current")
            found[rows] = size * np.take_along_axis(current.values, contact[rows, None], 1)[:, 0]
        return found

    def _solve(self, columns: Mapping[str, Floats], is_trial: bool, **more: Any) -> xr.Dataset:
        swept = [name for name, values in columns.items() if np.ptp(values)]
        swept = swept or list(columns)[: int(is_trial)]  # A trial needs a result for each row.
        params = self.point({name: x[0] for name, x in columns.items() if name not in swept})
        table = {name: Column(columns[name], self.units[name]) for name in swept}
        points = TrialPoints(table) if is_trial else table or None
        how = {"workers": self.workers, "progress": self.report, "joint": False}
        return self.solve(self.circuit, params=params, points=points, **how, **more)

    def doubts(self, columns: Mapping[str, Floats], slope_by: str) -> tuple[list[Warning], float]:
        """The solver's warnings in the user's names and units, and its currents' relative error.

        If the data are a conductance, the solver judges what it leaves out against that too.
        """
        with collected_warnings() as found:
            try:
                result = self._solve(columns, is_trial=False, conductance=slope_by or None)
            except InputError:  # It differentiates only by a bias that moves nothing but sources.
                result = self._solve(columns, is_trial=False)
        error = np.nansum(np.square(np.asarray(result.get("current_error", 0))))
        share = np.sqrt(error / (np.nansum(result["current"].values ** 2) or 1))
        return list({str(each): each for each in found}.values()), float(share)
