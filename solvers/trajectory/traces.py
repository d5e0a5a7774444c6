"""Which columns the kernel records, and how they become the variables that users see."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from fcblock.results.selection import matching
from fcblock.results.variables import shared_variables, variable
from solvers.trajectory.kernel import layout
from solvers.trajectory.kernel.layout import Table
from solvers.trajectory.request import Request
from solvers.trajectory.setup.preparation import Prepared, terminal_voltages


def selection(model: Model, request: Request) -> dict[str, NDArray[np.int64]]:
    """The positions that `select` keeps along each dimension."""
    names = model.contacts + model.nodes
    keep = np.full(len(names), request.select is None)
    if request.select is not None:
        keep[matching(request.select, names, "contact or node", "select")] = True
    contacts, nodes = np.split(keep, [len(model.contacts)])
    return {
        "contact": np.flatnonzero(contacts),
        "site": np.flatnonzero(nodes[: len(model.sites)]),
        "molecule": np.flatnonzero(nodes[model.molecule_sites]),
        "node": np.flatnonzero(nodes),
        "observable": np.flatnonzero(nodes[[site for site, _ in model.observed]]),
    }


@dataclass(frozen=True, eq=False)
class Traces:
    prepared: Prepared
    request: Request
    keep: dict[str, NDArray[np.int64]]

    def _kept(self, dim: str, *names: str) -> NDArray[np.int64]:
        is_wanted = self.request.is_recorded and set(names) & set(self.request.traces)
        return self.keep[dim] if is_wanted else self.keep[dim][:0]

    @cached_property
    def _voltage_terms(self) -> tuple[NDArray[np.float64], Any, Any]:
        """The kept nodes' potentials: a constant, and matrices for electrons and for signals."""
        model, modes = self.prepared.model, self.prepared.modes
        fixed = terminal_voltages(model, modes, np.zeros(len(modes.terminals)))
        return self._terms_of(fixed, modes.terminals)

    def _terms_of(self, fixed: Table, moving: Any) -> tuple[NDArray[np.float64], Any, Any]:
        """`fixed` is [terminal] the voltages, with zero for the `moving` terminals."""
        model, nodes = self.prepared.model, self._kept("node", "voltage")
        constant, network = (
            model.potentials(np.zeros(len(model.sites)), fixed),
            model.electrostatics,
        )
        return constant[nodes], network.per_electron[nodes], network.per_volt[nodes][:, moving]

    @cached_property
    def _columns(self) -> dict[int, NDArray[np.int64]]:
        """For each kind of probe, the model's contacts, sites or signals that it is needed for."""
        return self._common_columns()

    def _common_columns(self) -> dict[int, NDArray[np.int64]]:
        _, per_electron, per_signal = self._voltage_terms
        molecules = self.prepared.model.molecule_sites[self._kept("molecule", "vibrons")]
        sites = np.concatenate([self._kept("site", "electrons"), molecules, per_electron.indices])
        signals = np.unique(per_signal.indices)
        return {
            layout.TRANSFERRED: self._kept("contact", "transferred"),
            layout.HEAT: self._kept("contact", "heat"),
            layout.SITE_STATE: np.unique(sites),
            layout.SIGNAL: signals,
            layout.SIGNAL_BEFORE: signals if self.request.record_events else signals[:0],
        }

    def probes(self) -> Table:
        if not self.request.is_recorded:  # Finding that out below takes a tenth of a short call.
            return np.zeros(0, layout.PROBE)
        blocks = self.prepared.blocks
        contacts, sites = np.argsort(blocks.contact_order), np.argsort(blocks.site_order)
        renumber = {layout.TRANSFERRED: contacts, layout.HEAT: contacts, layout.SITE_STATE: sites}
        columns = self._columns
        probes = np.zeros(sum(map(len, columns.values())), layout.PROBE)
        probes["kind"] = np.repeat(list(columns), list(map(len, columns.values())))
        probes["index"] = np.concatenate(
            [
                renumber[kind][items] if kind in renumber else items
                for kind, items in columns.items()
            ]
        )
        return probes

    @cached_property
    def row_bytes(self) -> int:
        """What one row takes in a result."""
        empty = self.expand(np.zeros((0, 1 + len(self.probes()))), "time")
        return 8 * sum(int(np.prod(item.shape[1:])) for item in empty.values())

    def expand(
        self, rows: NDArray[np.float64], dim: str, previous: NDArray[np.float64] | None = None
    ) -> dict[str, xr.Variable]:
        """The variables for some rows. `previous` is the row before them, if there is one."""
        model, columns = self.prepared.model, self._columns
        rows = np.concatenate([rows[:1] if previous is None else [previous], rows])
        bounds = np.cumsum([1, *map(len, columns.values())])
        part = {
            kind: rows[:, a:b] for kind, a, b in zip(columns, bounds[:-1], bounds[1:], strict=True)
        }
        sites, states = columns[layout.SITE_STATE], part[layout.SITE_STATE].astype(int)
        is_molecule = model.site_spectrum[sites] != ISLAND
        levels = (
            states[:, is_molecule]
            + model.tables.first_level[model.site_spectrum[sites[is_molecule]]]
        )
        electrons = states
        electrons[:, is_molecule] = model.tables.levels["electrons"][levels]
        constant, per_electron, per_signal = self._voltage_terms
        static = constant + (per_electron[:, sites] @ electrons.T).T

        def voltages(fixed: Table, signals: Table) -> Table:
            if not signals.shape[1]:  # A long record is spared a table of zeros.
                return np.copy(fixed)
            return fixed + (per_signal[:, columns[layout.SIGNAL]] @ signals.T).T

        data = {
            "transferred": part[layout.TRANSFERRED].astype(int),
            "electrons": electrons[:, np.searchsorted(sites, self._kept("site", "electrons"))],
            "vibrons": self._vibrons(part, levels),
            "voltage": voltages(static, part[layout.SIGNAL]),
        }
        wanted = self.request.traces
        variables = shared_variables([dim], **{k: v[1:] for k, v in data.items() if k in wanted})
        variables["time"] = variable(dim, rows[1:, 0].copy(), "time", "time")
        if "heat" in wanted:
            heat = part[layout.HEAT][1:].copy()
            variables["heat"] = variable((dim, "contact"), heat, "energy", "heat released")
        if "voltage" in wanted and self.request.record_events:
            before = voltages(static[:-1], part[layout.SIGNAL_BEFORE][1:])
            variables |= shared_variables([dim], voltage_before=before)
        return variables

    def _vibrons(self, part: dict[int, Table], levels: Table) -> NDArray[np.float64]:
        """`levels` is [row, recorded molecule] their rows in the model's table."""
        model, sites = self.prepared.model, self._columns[layout.SITE_STATE]
        recorded = sites[model.site_spectrum[sites] != ISLAND]
        kept = model.molecule_sites[self._kept("molecule", "vibrons")]
        return model.tables.levels["vibrons"][levels[:, np.searchsorted(recorded, kept)]]

    def time_constants(self) -> xr.Variable:
        """With `voltage` and `voltage_before`, this gives the exact curve between two events."""
        return shared_variables(time_constant=self._time_constants())["time_constant"]

    def _time_constants(self) -> NDArray[np.float64]:
        modes, per_signal = self.prepared.modes, self._voltage_terms[2]
        terms = (abs(per_signal) @ abs(modes.of_modes)).tocoo()
        decay = modes.decay.copy()
        decay[len(self.prepared.model.wires) :] = np.nan
        decay[np.diff(modes.drivers.indptr) > 0] = np.nan
        slowest, fastest = np.full(terms.shape[0], np.inf), np.zeros(terms.shape[0])
        with np.errstate(invalid="ignore", divide="ignore"):
            np.minimum.at(slowest, terms.row, decay[terms.col])
            np.maximum.at(fastest, terms.row, decay[terms.col])
            has_waves = (abs(per_signal) @ abs(modes.of_waves)).sum(axis=1) > 0
            has_noise = (abs(per_signal) @ abs(self.prepared.noise.of_noises)).sum(axis=1) > 0
            is_single = (fastest <= slowest * (1 + 1e-12)) & ~has_waves & ~has_noise
            return np.where(is_single, 1 / fastest, np.nan)
