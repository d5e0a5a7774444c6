"""Quantum jumps against Lindblad's equation for the ensemble.

Errors come from the scatter between independent trajectories, and for the current and its noise
from the ensemble's cumulants.
"""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import solvers
from fcblock.errors import InputError, SolverError
from fcblock.model.dissipators import Approach
from fcblock.model.initial_state import initial_state
from fcblock.results.labelling import reduced_result
from fcblock.units.kinds import Kind
from solvers.equations.coherent.island_ranges import stationary_within_ranges
from solvers.equations.formulation import SteadyRequest
from validation.cross_check.case import Case
from validation.cross_check.correlations import Hops
from validation.cross_check.experiment import RUNS
from validation.cross_check.fluctuations import Fluctuation
from validation.significance import (
    ENOUGH_EVENTS,
    Finding,
    Label,
    Scatter,
    measured,
    needing_one,
    optional,
    predicted,
    untested,
)

_OF_HOPS = ("noise", "waiting_times", "counting")
QUANTITIES = ("current", "fano", "distributions", "heat", *_OF_HOPS, "evolution")

_RUNS = 64
_WANTED_JUMPS = 2e6
_WARMUP, _WINDOW = 20, 50  # In relaxation times. A window's variance is then short by 2% at most.
_MOST_WINDOWS = 128  # Of one run. More would resolve that shortfall.
_STARTS, _TIMES = 1000, 4
_FEW = "too few independent events"


class JumpExperiment:
    def __init__(
        self,
        case: Case,
        approach: Approach,
        contacts: Sequence[str],
        initial: Any,
        duration: float | None,
        events: float,
    ) -> None:
        self.case, self.asked, self.contacts, self.initial = (
            case,
            approach.arguments,
            contacts,
            initial,
        )
        # This raises the error for what quantum jumps do not cover, before any long computation.
        case.simulate("check", 1e-30, batches=4, **self.asked)
        self.steady = case.solve(
            solvers.steady_state, cumulants=4, heat=True, joint=False, **self.asked
        )
        model = case.model
        ((_, stationary),) = stationary_within_ranges(
            model.structure, model.numbers, approach, SteadyRequest()
        )
        assert not isinstance(stationary, SolverError)  # `steady_state` has raised that.
        decays = np.sort(-np.linalg.eigvals(stationary.matrix[0]).real)[1:]
        if stationary.leak[0] or not decays.size or decays[0] <= 0:
            raise SolverError("The circuit does not forget its start, so no run samples its state.")
        self.memory = float(1 / decays[0])
        """The slowest relaxation time."""
        self.jump_rate = float(stationary.mean(stationary.generator.meters)[0, :2].sum())
        # Within a window, far more must pass a contact than the sites can take up or give back.
        majors = [own for own, is_major in map(self._cumulants, contacts) if is_major]
        window = _WINDOW * max([self.memory, *(self._swing**2 / own[1] for own in majors)])
        wanted = max(_WANTED_JUMPS, 2 * ENOUGH_EVENTS * window * self.jump_rate)
        self.duration = duration or min(wanted, events) / max(self.jump_rate, 1e-30 / self.memory)
        self.length = self.duration / _RUNS
        self.windows = 2 * int(np.clip(self.length / (2 * window), 2, _MOST_WINDOWS / 2))
        activities = self.steady.activity.sel(contact=list(contacts)).values.tolist()
        self.hops = dict(zip(contacts, map(self._hops_at, activities), strict=True))
        self._record = Hops(self, self.jump_rate, **self.asked)

    def _hops_at(self, rate: float) -> Fluctuation:
        """At worst, the hops within one relaxation time are a single independent event."""
        renewal = max(self.memory, 1 / rate) if rate > 0 else math.inf
        return Fluctuation(max(rate, 0), renewal, 0.0, 0.0, self.memory, rate)

    def simulate(
        self, purpose: str, duration: float, trajectories: int = RUNS, **arguments: Any
    ) -> xr.Dataset:
        """Trajectories that last `duration` together."""
        length, asked = duration / trajectories, {"trajectories": trajectories, **self.asked}
        warmup = min(_WARMUP * self.memory, length)
        return self.case.simulate(purpose, length, warmup, **asked, **arguments)

    @functools.cached_property
    def run(self) -> xr.Dataset:
        asked = {"heat": True, "batches": self.windows}
        return reduced_result(self.simulate("jumps", self.duration, _RUNS, **asked))

    def findings(self, name: str) -> list[Finding]:
        test = getattr(self._record, name) if name in _OF_HOPS else getattr(self, f"_{name}")
        try:
            found = list(test())
        except SolverError as error:  # Such as too many states for this one quantity.
            return [untested(Label(name, name), math.nan, str(error))]
        if name != "evolution" and self.length < _WARMUP * self.memory:  # The start may still show.
            return [replace(x, z=math.nan, is_conclusive=False, note=_FEW) for x in found]
        return needing_one(found)

    def _cumulants(self, contact: str) -> tuple[list[float], bool]:
        """A contact's, and whether the report needs it.

        That is judged site by site, as a sensor may carry far more than the molecule beside it.
        """
        model = self.case.model
        device = dict(zip(model.contacts, model.device, strict=True))
        beside = [name for name in self.contacts if device[name] == device[contact]]
        second = self.steady.cumulant.sel(order=2, contact=beside)
        own = self.steady.cumulant.sel(contact=contact).values.tolist()
        return own, bool(own[1] > 1e-3 * second.max() and own[1] > 1e-12 * self.jump_rate)

    def _current(self) -> Iterator[Finding]:
        for contact in self.contacts:
            (mean, second, third, fourth), is_major = self._cumulants(contact)
            spread = math.sqrt(max(second, 0) * self.duration)
            bound = (spread + 2 * math.sqrt(_RUNS) * self._swing) / self.duration
            scatter = Scatter(0.0, 0.0, 0.0, bound)
            if is_major:
                clump = max(1, (third / second) ** 2, abs(fourth / second), _RUNS * self._swing**2)
                scatter = Scatter(
                    spread / self.duration, third / second / spread, spread**2 / clump, bound
                )
            observed = self.run.current.sel(contact=contact).mean().item()
            finding = predicted(
                Label("current", f"current {contact}", "current"), mean, observed, scatter
            )
            yield replace(finding, is_required=is_major)
            hops = self.steady.activity.sel(contact=contact).item() * self.duration
            yield from optional([self._mean("activity", "rate", hops, contact=contact)])

    @property
    def _swing(self) -> float:
        """How far the sites' charges may differ between the ends of a run."""
        spread = (
            self.steady.charge_probability
            * (self.steady.electron_number - self.steady.mean_electrons) ** 2
        )
        return math.sqrt(2 * abs(spread.sum().item())) + 1e-9

    def _fano(self) -> Iterator[Finding]:
        """Where the current vanishes, the second cumulant takes the Fano factor's place."""
        freedom, window = _RUNS * (self.windows - 1), self.length / self.windows
        for contact in self.contacts:
            (mean, second, _, fourth), is_major = self._cumulants(contact)
            if not is_major:
                continue
            observed = (
                self.run.current_error.sel(contact=contact) ** 2
            ).mean().item() * self.length
            # A window's variance also holds a constant, of the size of what one memory adds.
            shortfall = (second * self.memory + self._swing**2) / window
            error = math.hypot(
                math.sqrt((2 * second**2 + abs(fourth) / window) / freedom), shortfall
            )
            label, unit = Label("cumulant", f"cumulant 2 {contact}", "rate"), 1.0
            if abs(mean) > 1e-3 * second:
                label, unit = Label("fano", f"Fano factor {contact}"), abs(mean)
            events = min(freedom, 2 * (second / error) ** 2)
            scatter = Scatter(error / unit, math.sqrt(8 / freedom), events, error / unit)
            yield predicted(label, second / unit, observed / unit, scatter)

    def _distributions(self) -> Iterator[Finding]:
        steady, visits = self.steady, self.duration * min(1 / self.memory, self.jump_rate)
        for site, electrons in itertools.product(steady.site.values, steady.electron_number.values):
            where = {"site": site, "electron_number": electrons}
            p = steady.charge_probability.sel(where).item()
            if visits * p * (1 - p) > ENOUGH_EVENTS:
                yield self._mean("charge_probability", "number", visits * p, **where)
        for name, vibrons in zip(steady.molecule.values, steady.mean_vibrons.values, strict=True):
            if vibrons > 0:
                events = visits * min(vibrons, 1)
                yield from optional([self._mean("mean_vibrons", "number", events, molecule=name)])
        for name in steady.observable.values if "expectation" in steady else ():
            yield from optional([self._mean("expectation", "number", visits, observable=name)])

    def _heat(self) -> Iterator[Finding]:
        for contact in self.contacts:
            hops = self.steady.activity.sel(contact=contact).item() * self.duration
            yield from optional([self._mean("heat_current", "power", hops, contact=contact)])

    def _mean(self, name: str, kind: Kind, events: float, **where: Any) -> Finding:
        label = Label(name, " ".join([name.replace("_", " "), *map(str, where.values())]), kind)
        events = min(events, self.duration / self.memory)
        rounding = 1e-12 * self.jump_rate * self.case.model.kT * (kind == "power")
        # An island's charge that no run has reached is missing from the result.
        observed = self.run[name].reindex({dim: [x] for dim, x in where.items()}, fill_value=0)
        return _student(label, self.steady[name].sel(where).item(), observed, events, rounding)

    def _evolution(self) -> Iterator[Finding]:
        """From one level, for the time of a few jumps, in which coherences build up."""
        case, model = self.case, self.case.model
        start = case.as_initial(initial_state(model, model.source_voltage.constant, self.initial))
        step = min(self.memory, 1.5 / (model.strength[~model.is_junction].max() or 1)) / 2
        times = step * np.arange(_TIMES + 1)
        path = case.solve(
            solvers.evolve, times=case.argument(times, "time"), initial=start, **self.asked
        )
        asked = {"trajectories": _STARTS, "record": case.argument(step, "time"), "batches": 4}
        run = reduced_result(
            case.simulate("evolution", times[-1], initial=start, **asked, **self.asked)
        )
        for index in range(1, _TIMES + 1):
            when = f"at t = {case.text(times[index], 'time')}"
            for contact in self.contacts:
                charges = run.transferred.isel(time=index).sel(contact=contact)
                expected = path.transferred.isel(time=index).sel(contact=contact).item()
                label = Label("transferred", f"transferred {contact} {when}")
                # The share of runs that differ from the commonest outcome sets the statistics.
                events = 4 * (_STARTS - np.unique(charges, return_counts=True)[1].max())
                yield from optional([_student(label, expected, charges, events)])


def _student(
    label: Label, expected: float, samples: xr.DataArray, events: float, rounding: float = 0
) -> Finding:
    values = samples.values.ravel()
    error = values.std(ddof=1) / math.sqrt(len(values)) + 1e-9 * abs(expected) + rounding
    finding = measured(label, expected, float(values.mean()), error, len(values) - 1)
    if events >= ENOUGH_EVENTS:
        return finding
    return replace(finding, z=math.nan, is_conclusive=False, note=_FEW)


def compare_jumps(
    case: Case, approach: Approach, quantities: Sequence[str] | None, notes: list[str], *plan: Any
) -> list[Finding]:
    """Those at one point. `quantities` is None for all, and `plan` is for `JumpExperiment`."""
    for name in set(quantities or ()) - set(QUANTITIES):
        raise InputError(
            f"Cannot compare {name!r} for quantum jumps. Choose from {', '.join(QUANTITIES)}."
        )
    try:
        experiment = JumpExperiment(case, approach, *plan)
    except SolverError as error:
        return [untested(Label("steady_state", "steady state"), math.nan, str(error))]
    findings = [
        finding for name in quantities or QUANTITIES for finding in experiment.findings(name)
    ]
    events = experiment.duration * experiment.jump_rate
    notes.append(f"Duration {case.text(experiment.duration, 'time')}, about {events:.2g} jumps.")
    return case.in_units(findings)
