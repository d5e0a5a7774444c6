"""Both solvers on a whole circuit, with its wires free.

The master equation has a grid's error here, and its chain is too large to predict every scatter.
So errors come from many independent trajectories, and the grid's is added to each.
"""

import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from scipy import linalg

import solvers
from fcblock import analysis
from fcblock.analysis.batches import BATCHES
from fcblock.errors import InputError, SolverError
from fcblock.results import labelling
from solvers.equations.wires.motion import Motion, moving_wires
from solvers.equations.wires.solve import DEFAULT_RTOL
from solvers.linear.types import Floats
from validation.cross_check.case import Case
from validation.cross_check.correlations import recorded_duration, spectra
from validation.cross_check.evolution import evolution, is_driven
from validation.significance import (
    ENOUGH_EVENTS,
    Finding,
    Label,
    Scatter,
    measured,
    optional,
    predicted,
    rare,
    untested,
)

QUANTITIES = ("current", "fano", "distributions", "noise", "evolution")
"""Those that can be compared with the wires free."""

_RUNS = 64
_WINDOWS = 16  # In each trajectory.
_WARMUP_SHARE = 0.15
_SHORTEST = 100  # A trajectory's length, in the wires' slowest time constant.
_RELAXATIONS = 5  # The length of an evolution, likewise.
_WANTED_ERROR = 1.5e-3
_FEWEST_EVENTS = 1e6
_MINOR = 1e-3
_ROUNDING = 1e-13  # A probability of one scatters by less.
_RESOLVED = 30  # In standard errors.


class FreeExperiment:
    """Raises a SolverError if the wires cannot be left free."""

    def __init__(
        self,
        case: Case,
        contacts: Sequence[str],
        initial: Any,
        duration: float | None,
        events: float,
    ) -> None:
        self.case, self.motion = case, Motion(case.model, initial)
        self.initial, self.events = initial, events
        self.columns = {name: case.model.contacts.index(name) for name in contacts}
        self.steady = case.solve(solvers.steady_state, cumulants=2, initial=initial, joint=False)
        self.noise = np.maximum(self.steady.cumulant.sel(order=2).values, 0)
        current, hops = np.abs(self.steady.current.values), self.steady.activity.values
        self.hop_rate = float(hops.sum())
        chosen = list(self.columns.values())
        loudness = np.maximum(self.noise, current)
        self.is_major = loudness > _MINOR * loudness[chosen].max(initial=0)
        self.independent = hops * np.minimum(hops / (self.noise + 1e-300), 1)
        """[contact] The independent events per time: a burst of hops counts as one."""

        rates = linalg.eigvalsh(self.motion.conductance, self.motion.capacitance)
        self.slowest = slowest = 1 / rates[len(self.motion.floating) :].min(initial=math.inf)
        least = _RUNS * _SHORTEST * slowest
        if not self.hop_rate:
            raise SolverError("No electron hops once the wires have settled")
        wanted = [least, _FEWEST_EVENTS / self.hop_rate]
        for column in filter(self.is_major.__getitem__, chosen):
            scale = max(current[column], min(self.noise[column], self.independent[column]))
            wanted.append(self.noise[column] / scale / scale / _WANTED_ERROR**2)
        self.duration = duration or min(max(wanted), events / self.hop_rate)
        if self.duration < least:
            raise SolverError("The run is too short for the wires' time constants")
        length = self.duration / _RUNS
        self.window = length / _WINDOWS
        self.run = case.simulate(
            "free wires",
            length,
            _WARMUP_SHARE * length,
            trajectories=_RUNS,
            initial=initial,
            record=case.argument(self.window / 2, "time"),
            variables="transferred",
        )
        self.samples = labelling.reduced_result(self.run.drop_dims("time"))

    def findings(self, quantity: str) -> Iterator[Finding]:
        if quantity == "evolution":
            span = _RELAXATIONS * max(self.slowest, 1 / self.hop_rate)
            return evolution(self.case, list(self.columns), self.initial, span, self.events)
        tests = {"current": self._currents, "fano": self._fano, "noise": self._noise}
        return tests.get(quantity, self._distributions)()

    def _mean(self, name: str) -> tuple[xr.DataArray, xr.DataArray]:
        runs = self.samples[name]
        return runs.mean("trajectory"), runs.std("trajectory", ddof=1) / math.sqrt(_RUNS)

    def _currents(self) -> Iterator[Finding]:
        """Also the wires' mean voltages, which the currents charge."""
        observed, scatter = (x.values for x in self._mean("current"))
        # A run that misses the rare bursts scatters too little, but the master equation knows.
        foreseen = np.sqrt(self.noise / self.duration)
        errors = np.hypot(np.maximum(scatter, foreseen), self.steady.current_error.values)
        for contact, column in self.columns.items():
            events, error = self.independent[column] * self.duration, errors[column]
            finding = predicted(
                Label("current", f"current {contact}", "current"),
                self.steady.current.values[column],
                observed[column],
                Scatter(error, 0.0, events * (error > 0), 2 * error + 1 / self.duration),
            )
            yield replace(finding, is_required=bool(self.is_major[column]))
        yield from optional(self._voltages(foreseen))

    def _voltages(self, current_errors: Floats) -> Iterator[Finding]:
        motion, (observed, scatter) = self.motion, self._mean("mean_voltage")
        effects = np.abs(np.linalg.pinv(motion.conductance) @ motion.delivered.T) * current_errors
        is_seldom = self.independent * self.duration < ENOUGH_EVENTS
        for index in motion.moving:
            wire = self.case.model.wires[index]
            label = Label("mean_voltage", f"mean voltage {wire}", "voltage")
            steady = self.steady.sel(node=wire)
            expected = steady.mean_voltage.item()
            error = math.hypot(scatter.sel(node=wire), steady.mean_voltage_error, 1e-9 * expected)
            if effects[index, is_seldom].sum() > error / 10:
                yield untested(label, expected, "hops that are too rare to sample affect it")
            else:
                yield measured(label, expected, observed.sel(node=wire).item(), error, _RUNS - 1)

    def _fano(self) -> Iterator[Finding]:
        current = np.abs(self.steady.current.values)
        is_tested = current > _RESOLVED * np.sqrt(self.noise / self.duration)
        is_tested &= self.independent * self.duration > ENOUGH_EVENTS
        tested = [contact for contact, column in self.columns.items() if is_tested[column]]
        window = self.case.argument(self.window, "time")
        estimate = (
            analysis.cumulants(self.run, order=2, window=window, contacts=tested)
            if tested
            else xr.Dataset()
        )
        for contact in self.columns if tested else ():
            label, steady = (
                Label("fano", f"Fano factor {contact}"),
                self.steady.sel(contact=contact),
            )
            expected = steady.fano.item()
            if contact not in tested:
                yield from optional([untested(label, expected, "too little current")])
                continue
            observed, error = (
                estimate[x].sel(contact=contact).item() for x in ("fano", "fano_error")
            )
            # A run that happens to be quiet also has a small scatter.
            error *= min(max(abs(expected / observed), 1), 2) if observed else 1
            yield measured(
                label, expected, observed, math.hypot(error, steady.fano_error), BATCHES - 1
            )

    def _noise(self) -> Iterator[Finding]:
        duration = recorded_duration(self.duration, self.hop_rate, len(self.columns))
        is_tested = self.independent * duration >= ENOUGH_EVENTS
        tested = [contact for contact, column in self.columns.items() if is_tested[column]]
        yield from optional(
            untested(Label("noise", f"noise {contact}"), math.nan, "too few independent events")
            for contact in self.columns
            if contact not in tested
        )
        if not tested:
            return

        def both(**arguments: Any) -> tuple[xr.Dataset, xr.Dataset]:
            expected = self.case.solve(solvers.noise_spectrum, initial=self.initial, **arguments)
            run = self.case.simulate(
                *("hops", duration, _WARMUP_SHARE * duration),
                **{"initial": self.initial, "record": "events", "variables": "transferred"},
                select=tested,
            )
            return expected, labelling.reduced_result(analysis.noise_spectrum(run, **arguments))

        hops = self.steady.activity.sel(contact=tested).values
        slowest = 1 / max(self.slowest, 1 / hops.min())
        yield from spectra(self.case, tested, (slowest, hops.max()), duration, both)

    def _distributions(self) -> Iterator[Finding]:
        for name, part, symbol in (("charge", "site", "n"), ("vibron", "molecule", "q")):
            quantity = f"{name}_probability"
            tables = xr.align(
                self.steady[quantity], *self._mean(quantity), join="outer", fill_value=0
            )
            for owner in tables[0][part].values.tolist():
                rows = [table.sel({part: owner}) for table in tables]
                yield from optional(
                    self._distribution(quantity, f"P({symbol} = {{}})", owner, rows)
                )

    def _distribution(
        self, quantity: str, template: str, owner: str, rows: Sequence[xr.DataArray]
    ) -> Iterator[Finding]:
        """A row for each number that is met often enough, and one for all the others."""
        expected, observed, scatter = (row.values for row in rows)
        lesser = np.minimum(expected, 1 - expected)
        is_tested = (scatter > _ROUNDING) & (
            np.minimum(lesser, observed) > math.sqrt(ENOUGH_EVENTS) * scatter
        )
        is_other = ~is_tested & (expected < 0.5)
        others = expected[is_other].sum()
        grid = DEFAULT_RTOL[len(self.motion.moving)] * lesser
        for index in np.flatnonzero(is_tested):
            label = Label(
                quantity, f"{template.format(rows[0][rows[0].dims[0]].values[index])} {owner}"
            )
            # What was seldom met may have taken its time from this number.
            error = math.hypot(scatter[index], grid[index], min(others, lesser[index] / 20))
            yield measured(label, expected[index], observed[index], error, _RUNS - 1)
        if others or observed[is_other].any():
            label = Label(f"other_{quantity}", f"{template.format('other')} {owner}")
            yield rare(label, 2 * others + 1e-9, observed[is_other].sum())


def reason_to_hold(case: Case, quantities: Collection[str] | None, initial: Any) -> str | None:
    """Why the wires cannot be left free, as far as that is known before solving."""
    if not is_driven(case.model):
        if quantities is None or not set(quantities) <= set(QUANTITIES):
            return f"With free wires, only {', '.join(QUANTITIES)} can be compared"
        if set(initial or ()) & set(case.model.wires):
            return "A stationary state takes no initial voltage"
    try:
        moving_wires(case.model)
    except InputError:
        return "The master equation follows at most two"
    return None
