"""One circuit's trajectories as a user asked for them: how they start, stop and are reported."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.errors import InputError
from fcblock.model.features import refuse
from fcblock.model.model import Model
from fcblock.results.selection import matching
from fcblock.results.variables import variable
from solvers.execution.blocks import Variables
from solvers.trajectory.averages import averages, batch_totals, node_currents, standard_error
from solvers.trajectory.kernel import layout
from solvers.trajectory.kernel.layout import State, Table
from solvers.trajectory.request import Request
from solvers.trajectory.setup.preparation import Prepared, prepare, terminal_voltages
from solvers.trajectory.traces import Traces, selection
from solvers.trajectory.walker import BaseWalker, Numbered, Walker, starting_state

_DOUBLINGS = 40
"""With `rtol`, the run is checked after 2⁻⁴⁰ of `duration` and then whenever it has doubled."""
_LEAST_HYSTERESIS = 3.0
"""The gap between a spike's two levels, in standard deviations of the wire's noise."""
_MAX_TOTALS = 1 << 28


class BaseJob(ABC):
    """What does not depend on the kernel."""

    prepared: Numbered
    traces: Any
    doubt = ""
    """What the caller should warn of before the run."""
    edge_tolerance = 0.0
    """The share of the time that a molecule may spend in its top level without a warning."""
    expected_events: float | None = None
    """About how long a run takes, in events, if that is known without a trial."""

    def __init__(self, model: Model, request: Request) -> None:
        refuse(model, model.numbers, request.asked)
        self.request = request
        self.keep = selection(model, request)
        self.rtol_contacts = self.keep["contact"]
        if request.rtol_contacts is not None:
            self.rtol_contacts = np.sort(
                matching(request.rtol_contacts, model.contacts, "contact", "contacts")
            )
        if request.rtol is not None and not len(self.rtol_contacts):
            raise InputError("rtol applies to currents, but select keeps no contact. Set contacts.")
        if request.batches * 2 * (len(model.contacts) + len(model.nodes)) > _MAX_TOTALS:
            raise InputError(f"{request.batches} batches of this circuit exceed 2 GB. Use fewer.")

    @property
    @abstractmethod
    def columns(self) -> int:
        """Those of a row of the record, the time included."""

    @abstractmethod
    def walker(self, state: Any) -> BaseWalker: ...

    @abstractmethod
    def _starting_state(self, rng: NDArray[np.uint64]) -> Any: ...

    @abstractmethod
    def _averages(self, states: Any) -> Variables: ...

    def _charges(self, state: Any) -> NDArray[np.float64]:
        """[..., batch, contact] The estimates of the charge that passed."""
        return batch_totals(self.prepared, state)["transferred"]

    def migrated(self, saved: dict[str, Any], fresh: Any) -> dict[str, Any]:
        """A run that an earlier release saved, in today's form. `fresh` is a starting state."""
        return saved

    def start(self, rng: NDArray[np.uint64]) -> Any:
        request, state = self.request, self._starting_state(rng)
        clock = state.clock[0]
        clock["duration"] = request.duration
        clock["span"] = request.duration / (2**_DOUBLINGS if request.rtol else 1)
        clock["sample_interval"] = request.sample_interval or request.duration
        clock["sample_count"] = request.sample_count
        return state

    def is_complete(self, walker: BaseWalker) -> bool:
        """If the kernel has filled its batches but the run must go on, this also arranges that."""
        if not walker.is_finished:
            return False
        clock, totals = walker.clock, walker.state.totals
        if clock["span"] < self.request.duration and not self._meets_rtol(walker.state):
            merged = totals[::2].copy()
            totals[: len(merged)] = merged
            clock["batch"], clock["span"] = len(merged), 2 * clock["span"]
        elif self.request.record_events and clock["sample"] < clock["sample_count"]:
            clock["sample_interval"] = clock["span"]  # The last row belongs at this earlier end.
        else:
            return True
        clock["status"] = layout.RUNNING
        return False

    def _meets_rtol(self, state: Any) -> bool:
        if self.request.rtol is None:
            return False
        counts = self._charges(state)[:, self.rtol_contacts]
        deviation = counts - counts.mean(axis=0)
        # The error means little while most batches are empty, or neighbours are still correlated.
        is_sampled = np.count_nonzero(counts, axis=0) >= len(counts) / 2
        correlation = (deviation[1:] * deviation[:-1]).sum(axis=0)
        is_independent = correlation <= 2 / np.sqrt(len(counts)) * (deviation**2).sum(axis=0)
        is_precise = standard_error(counts) <= self.request.rtol * abs(counts.mean(axis=0))
        return bool((is_sampled & is_independent & is_precise).all())

    def stop_reason(self, walker: BaseWalker) -> str:
        if self._meets_rtol(walker.state):
            return "rtol"
        return "no way out" if walker.is_stuck else "duration"

    def report(self, states: Any, stop_reasons: list[str]) -> tuple[Variables, dict[str, Any]]:
        """The averages of several finished runs, and the notes from which the caller warns.

        Each array of `states` has the run as its first dimension.
        """
        variables, model = self._averages(states), self.prepared.model
        has_only_islands = len(model.sites) > 1 and not (model.wires or model.molecules)
        if has_only_islands or self.request.sums_rates:
            currents = self._charges(states) / self._batch_length(states)
            variables |= node_currents(model, currents)
        about = {"long_name": "why the run ended"}
        variables["stop_reason"] = xr.Variable("point", np.array(stop_reasons), about)
        # The warnings must also cover what `select` leaves out.
        at_edge = np.flatnonzero(
            variables["edge_probability"].data.max(axis=0) > self.edge_tolerance
        )
        notes: dict[str, Any] = {"at_edge": [model.sites[site] for site in at_edge]}
        if omitted := [name for name in variables if name.endswith("cotunneling_omitted")]:
            notes["omitted"] = {name: variables[name] for name in (*omitted, "activity")}
        variables = self._selected(variables)
        if self.request.record_events and "voltage" in self.request.traces:
            constants = self.traces.time_constants()
            sizes = {"point": len(stop_reasons), "node": constants.size}
            variables["time_constant"] = constants.set_dims(sizes).copy()
        return variables, notes

    def _batch_length(self, state: Any) -> NDArray[np.float64]:
        return state.clock["span"][..., np.newaxis] / self.request.batches

    def _selected(self, variables: Variables) -> Variables:
        if self.request.select is None:
            return variables
        return {name: v.isel(self.keep, missing_dims="ignore") for name, v in variables.items()}


class Job(BaseJob):
    """Any circuit, with the general kernel."""

    prepared: Prepared

    def __init__(self, model: Model, request: Request) -> None:
        super().__init__(model, request)
        self.prepared = prepare(model, request.warmup, request.initial)
        self.traces = Traces(self.prepared, request, self.keep)
        plan = self.prepared.plan
        plan.settings["record_events"], plan.settings["count_heat"] = (
            request.record_events,
            request.heat,
        )
        detectors = self._detectors()
        self.doubt = self._chatter(detectors)
        plan.signals["detector"][detectors["signal"]] = np.arange(len(detectors))
        self.plan = plan._replace(probes=self.traces.probes(), detectors=detectors)

    def _chatter(self, detectors: Table) -> str:
        """A warning if Johnson noise can carry a wire between its two levels, or else ""."""
        model, modes = self.prepared.model, self.prepared.modes
        if not (model.has_noise and len(detectors)):
            return ""
        spread = self.prepared.noise.spreads(detectors["signal"])
        share = spread / abs(detectors["threshold"] - detectors["rearm"])
        if share.max() * _LEAST_HYSTERESIS <= 1:
            return ""
        wire = model.nodes[len(model.sites) + modes.terminals[detectors["signal"][share.argmax()]]]
        return (
            f"spikes: the threshold and the re-arming level of wire {wire!r} are only "
            f"{1 / share.max():.2g} standard deviations of its Johnson noise apart, so the noise "
            "alone adds spikes. Give (threshold, rearm) farther apart, or raise its capacitance."
        )

    def _detectors(self) -> Table:
        wires, voltages = self.prepared.model.wires, self.prepared.start_signals
        first_wire, rows = len(voltages) - len(wires), {}
        watched = {name: index for index, name in enumerate(wires)}
        for pattern, (threshold, *rearm) in self.request.spikes.items():
            found = (
                [watched[pattern]]
                if pattern in watched
                else matching([pattern], wires, "wire", "spikes")
            )
            for wire in found:
                level = rearm[0] if rearm else threshold / 2
                if level == threshold:
                    raise InputError(
                        f"spikes[{pattern!r}]: wire {wires[wire]!r} would fire and re-arm at the "
                        "same voltage. Give (threshold, rearm) with two different values."
                    )
                if not rearm and voltages[first_wire + wire] / threshold > 0.5:
                    raise InputError(
                        f"spikes[{pattern!r}]: wire {wires[wire]!r} starts beyond half the "
                        "threshold, so it might never re-arm there. Give (threshold, rearm)."
                    )
                rows[wire] = (threshold, level, first_wire + wire)
        return np.array([rows[wire] for wire in sorted(rows)], dtype=layout.DETECTOR)

    @property
    def columns(self) -> int:
        return 1 + len(self.plan.probes)

    def walker(self, state: State) -> Walker:
        return Walker(self.prepared, self.plan, state, self.request.is_exact)

    def _starting_state(self, rng: NDArray[np.uint64]) -> State:
        return starting_state(self.prepared, self.plan, rng, self.request.batches)

    def _averages(self, states: State) -> Variables:
        prepared, model = self.prepared, self.prepared.model
        per_batch = self.request.batches / states.clock["span"][..., np.newaxis]
        signals = batch_totals(prepared, states)["signals"] * per_batch
        terminals = terminal_voltages(model, prepared.modes, signals)
        return averages(prepared, self.request, states, terminals, model.potentials)

    def spike_variables(self, spikes: Table) -> Variables:
        """Those of one run."""
        model = self.prepared.model
        nodes = len(model.sites) + self.prepared.modes.terminals[self.plan.detectors["signal"]]
        counts = np.full(len(model.nodes), np.nan)
        counts[nodes] = np.bincount(spikes["detector"], minlength=len(nodes))
        names = np.array(model.nodes)[nodes][spikes["detector"]]
        return {
            "spike_time": variable("spike", spikes["time"].copy(), "time", "spike time"),
            "spike_node": xr.Variable("spike", names, {"long_name": "wire that fired"}),
            "spike_count": variable("node", counts[self.keep["node"]], "number", "spikes"),
        }
