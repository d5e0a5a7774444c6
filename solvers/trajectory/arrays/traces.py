"""Which columns the array kernel records, and how they become the variables that users see."""

from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.results.variables import shared_variables, variable
from solvers.trajectory.arrays.layout import POTENTIAL, Table
from solvers.trajectory.kernel.layout import HEAT, PROBE, SITE_STATE, TRANSFERRED
from solvers.trajectory.traces import Traces


class ArrayTraces(Traces):
    """The kernel records the potentials themselves, since each depends on every island."""

    prepared: Any

    @cached_property
    def _columns(self) -> dict[int, NDArray[np.int64]]:
        return {
            TRANSFERRED: self._kept("contact", "transferred"),
            HEAT: self._kept("contact", "heat"),
            SITE_STATE: self._kept("site", "electrons"),
            POTENTIAL: self._kept("node", "voltage"),
        }

    @cached_property
    def _per_shape(self) -> NDArray[np.float64]:
        """[shape, kept node]"""
        return self.prepared.shape_potentials()[:, self._columns[POTENTIAL]]

    def probes(self) -> Table:
        contacts, nodes = np.argsort(self.prepared.blocks.contact_order), self.prepared.node_places
        places = {TRANSFERRED: contacts, HEAT: contacts, SITE_STATE: nodes, POTENTIAL: nodes}
        columns = self._columns
        probes = np.zeros(sum(map(len, columns.values())), PROBE)
        probes["kind"] = np.repeat(list(columns), list(map(len, columns.values())))
        probes["index"] = np.concatenate([places[kind][items] for kind, items in columns.items()])
        return probes

    def expand(
        self, rows: NDArray[np.float64], dim: str, previous: NDArray[np.float64] | None = None
    ) -> dict[str, xr.Variable]:
        wanted, time = self.request.traces, rows[:, 0].copy()
        bounds = np.cumsum([1, *map(len, self._columns.values())])
        transferred, heat, electrons, static = np.split(rows, bounds, axis=1)[1:-1]
        driven = np.zeros(static.shape)
        for shape, potentials in zip(self.prepared.model.shapes, self._per_shape, strict=True):
            driven += np.outer(shape(time), potentials)
        data = {
            "transferred": transferred.astype(int),
            "electrons": electrons.astype(int),
            "vibrons": np.zeros((len(rows), 0)),
            "voltage": static + driven,
        }
        variables = shared_variables([dim], **{k: v for k, v in data.items() if k in wanted})
        variables["time"] = variable(dim, time, "time", "time")
        if "heat" in wanted:
            variables["heat"] = variable((dim, "contact"), heat.copy(), "energy", "heat released")
        if "voltage" in wanted and self.request.record_events:
            first = static[:1] if previous is None else [previous[bounds[-2] :]]
            before = np.concatenate([first, static])[:-1] + driven
            variables |= shared_variables([dim], voltage_before=before)
        return variables

    def _time_constants(self) -> NDArray[np.float64]:
        return np.where(self._per_shape.any(axis=0), np.nan, np.inf)
