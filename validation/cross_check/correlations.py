"""The estimates of `fcblock.analysis` against the master equation's noise and distributions.

Their errors come from the scatter between batches, so the test is Student's. A run that happens
to be quiet also has a small scatter, so errors are raised to match the expected value.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import xarray as xr

import solvers
from fcblock import analysis
from fcblock.analysis.batches import BATCHES
from fcblock.results import labelling
from validation.cross_check.case import Case
from validation.cross_check.experiment import RUNS, WINDOW_IN_MEMORIES, Experiment
from validation.cross_check.fluctuations import Fluctuation
from validation.significance import ENOUGH_EVENTS, Finding, Label, measured, optional, untested

_FEWEST_WINDOWS = 512
_MOST_WINDOWS = 2**17
_RESOLVED_CURRENT = 30
"""In standard errors. A smaller current cannot serve as the Fano factor's denominator."""
_RECORDED_EVENTS = 3e6
_RECORDED_NUMBERS = 2e7
_FEWEST_PERIODS = 2000
_SURVIVALS = (0.8, 0.5, 0.2)
_LIKELIEST_COUNTS = 5
_TOO_SHORT = "too few independent events"


def _student(
    label: Label, expected: float, observed: float, error: float, growth: float
) -> Finding:
    """`growth` is the error that the expected value implies, over that which the observed does."""
    error *= growth if 1 < growth < math.inf else 1
    return measured(label, expected, observed, error, BATCHES - 1)


def _ratio(top: float, bottom: float) -> float:
    return abs(top / bottom) if bottom else math.inf


def _proportion(label: Label, expected: float, observed: float, error: float) -> Finding:
    growth = math.sqrt(_ratio(expected * (1 - expected), observed * (1 - observed)))
    return _student(label, expected, observed, error, growth)


def _cumulants(experiment: Experiment, run: xr.Dataset, window: float, order: int) -> xr.Dataset:
    length = experiment.case.argument(window, "time")
    estimate = analysis.cumulants(run, order=order, window=length, contacts=experiment.resolved)
    return labelling.reduced_result(estimate)


def _cumulant(
    experiment: Experiment, estimate: xr.Dataset, contact: str, order: int, duration: float
) -> Finding:
    expected = experiment.steady.cumulant.sel(contact=contact).values
    observed, error = (
        estimate[x].sel(contact=contact).values for x in ("cumulant", "cumulant_error")
    )
    # The rare large avalanches that set this error may be missing from the run.
    least = math.sqrt(abs(expected[2 * order - 1]) / duration)
    return _student(
        Label("cumulant", f"cumulant {order} {contact}", "rate"),
        expected[order - 1],
        observed[order - 1],
        error[order - 1],
        max(_ratio(expected[1], observed[1]) ** (order / 2), _ratio(least, error[order - 1])),
    )


def fano(experiment: Experiment) -> Iterator[Finding]:
    """Where the current vanishes, the second cumulant takes the Fano factor's place."""
    window, duration = experiment.window, experiment.duration
    tested = experiment.resolved if duration >= _FEWEST_WINDOWS * window else []
    estimate = _cumulants(experiment, experiment.run, window, 2) if tested else xr.Dataset()
    for contact, charge in experiment.charge.items():
        label, steady = (
            Label("fano", f"Fano factor {contact}"),
            experiment.steady.sel(contact=contact),
        )
        expected = steady.fano.item()
        if contact not in tested:
            finding = untested(label, expected, _TOO_SHORT)
        elif abs(steady.current.item()) < _RESOLVED_CURRENT * experiment.scatter(charge).error:
            finding = _cumulant(experiment, estimate, contact, 2, duration)
            finding = replace(finding, note="too little current for a Fano factor")
        else:
            observed, error = (
                estimate[x].sel(contact=contact).item() for x in ("fano", "fano_error")
            )
            finding = _student(label, expected, observed, error, _ratio(expected, observed))
        yield replace(finding, is_required=contact in experiment.major)


def cumulants(experiment: Experiment) -> Iterator[Finding]:
    """The third and fourth, from a run of their own: their errors grow fast with the window."""
    shortest = 1 / (experiment.chain.jump_rate or 1)
    window = max(1.25 * WINDOW_IN_MEMORIES * experiment.memory, shortest)
    windows = RUNS * math.floor(min(experiment.duration / window, _MOST_WINDOWS) / RUNS)
    duration = windows * window

    @functools.cache
    def estimate() -> xr.Dataset:
        record = experiment.sampled(window)
        run = experiment.simulate("cumulants", duration, select=experiment.resolved, **record)
        return _cumulants(experiment, run, window, 4)

    for order, contact in itertools.product((3, 4), experiment.columns):
        need = 3 ** (order - 2)
        if windows >= need * _FEWEST_WINDOWS and experiment.has_enough(contact, duration, need):
            yield _cumulant(experiment, estimate(), contact, order, duration)
        else:
            expected = experiment.steady.cumulant.sel(contact=contact, order=order).item()
            label = Label("cumulant", f"cumulant {order} {contact}", "rate")
            yield from optional([untested(label, expected, _TOO_SHORT)])


def recorded_duration(duration: float, jump_rate: float, contacts: int) -> float:
    """As much of it as a record of every hop may cover."""
    most = min(_RECORDED_EVENTS, _RECORDED_NUMBERS / (1 + contacts))
    return min(duration, most / (jump_rate or 1e-300))


def spectra(
    case: Case,
    contacts: Sequence[str],
    rates: tuple[float, float],
    duration: float,
    both: Callable[..., tuple[xr.Dataset, xr.Dataset]],
) -> Iterator[Finding]:
    """At three frequencies that span the slowest and the fastest of the `rates`.

    `both` gives the master equation's spectra and their estimate from a record of this `duration`.
    """
    low = max(rates[0] / 2, 2 * math.pi * _FEWEST_PERIODS / duration)
    omega = np.geomspace(low, max(4 * rates[1], 16 * low), 3)
    expected, observed = both(omega=case.argument(omega, "angular_frequency"), contacts=contacts)
    pairs = list(itertools.combinations_with_replacement(range(len(contacts)), 2))
    for (a, b), (index, frequency) in itertools.product(pairs, enumerate(omega)):
        powers = (x.noise.values[[a, b], index].prod() for x in (expected, observed))
        growth = math.sqrt(_ratio(*powers))
        where = f"(ω = {case.text(frequency, 'angular_frequency')})"
        parts = {"cross_noise": "Re S", "cross_noise_imag": "Im S"} if a != b else {"noise": "S"}
        names = ", ".join(dict.fromkeys([contacts[a], contacts[b]]))
        at = (a, b, index) if a != b else (a, index)
        for name, symbol in parts.items():
            error = f"{name}_error"  # The master equation has one on a grid.
            yield _student(
                Label(name, f"{symbol}{where} {names}", "noise"),
                expected[name].values[at],
                observed[name].values[at],
                math.hypot(*(x[error].values[at] for x in (expected, observed) if error in x)),
                growth,
            )


class Sampled(Protocol):
    """An experiment on the stationary state, by rates or by quantum jumps."""

    case: Case
    duration: float
    hops: dict[str, Fluctuation]
    """For each contact to test, that of its hops in either direction."""

    def simulate(self, purpose: str, duration: float, **arguments: Any) -> xr.Dataset: ...


class Hops:
    """The quantities that need the time of every hop, from one record that fits in memory."""

    def __init__(self, experiment: Sampled, jump_rate: float, **asked: Any) -> None:
        """`asked` are further arguments of the master equation's solvers."""
        self.experiment, self.case, self.asked = experiment, experiment.case, asked
        self.duration = recorded_duration(experiment.duration, jump_rate, len(experiment.hops))
        self.contacts = [
            name
            for name, hops in experiment.hops.items()
            if hops.scatter(self.duration, RUNS).events >= ENOUGH_EVENTS
        ]

    @functools.cached_property
    def run(self) -> xr.Dataset:
        return self.experiment.simulate(
            "hops", self.duration, record="events", variables="transferred", select=self.contacts
        )

    def _both(self, name: str, **arguments: object) -> tuple[xr.Dataset, xr.Dataset]:
        """The solver's result and the estimate of the same name."""
        expected = self.case.solve(getattr(solvers, name), **self.asked, **arguments)
        return expected, labelling.reduced_result(getattr(analysis, name)(self.run, **arguments))

    def _left_out(self, quantity: str, words: str) -> list[Finding]:
        return optional(
            untested(Label(quantity, f"{words} {name}"), math.nan, _TOO_SHORT)
            for name in self.experiment.hops
            if name not in self.contacts
        )

    def noise(self) -> Iterator[Finding]:
        yield from self._left_out("noise", "noise")
        if not self.contacts:
            return
        hops = [self.experiment.hops[name] for name in self.contacts]
        slowest = 1 / max(max(found.memory, 1 / found.size) for found in hops)
        rates = slowest, max(found.size for found in hops)
        both = functools.partial(self._both, "noise_spectrum")
        yield from spectra(self.case, self.contacts, rates, self.duration, both)

    def waiting_times(self) -> Iterator[Finding]:
        yield from self._left_out("waiting_survival", "waiting times")
        for contact in self.contacts:
            times = np.geomspace(4.0**-10, 4, 23) / self.experiment.hops[contact].size
            expected, observed = (
                result.isel(contact=0)
                for result in self._both(
                    "waiting_times", times=self.case.argument(times, "time"), contacts=[contact]
                )
            )
            mean, found = expected.mean_waiting_time.item(), observed.mean_waiting_time.item()
            label = Label("mean_waiting_time", f"mean wait {contact}", "time")
            error = observed.mean_waiting_time_error.item()
            yield _student(label, mean, found, error, _ratio(mean, found) ** 1.5)
            survival = expected.waiting_survival.values
            for index in np.unique(np.abs(survival[:, None] - _SURVIVALS).argmin(axis=0)):
                if 0.05 < survival[index] < 0.95:
                    name = f"P(wait > {self.case.text(times[index].item(), 'time')}) {contact}"
                    yield _proportion(
                        Label("waiting_survival", name),
                        survival[index],
                        observed.waiting_survival.values[index],
                        observed.waiting_survival_error.values[index],
                    )

    def counting(self) -> Iterator[Finding]:
        yield from self._left_out("transfer_probability", "counting statistics")
        for contact in self.contacts:
            hops = self.experiment.hops[contact]
            window = max(4 / hops.size, self.duration / _MOST_WINDOWS)
            expected, observed = (
                result.isel(contact=0)
                for result in self._both(
                    "counting_statistics",
                    window=self.case.argument(window, "time"),
                    contacts=[contact],
                )
            )
            observed = observed.reindex(transfer_number=expected.transfer_number, fill_value=0)
            probability, within = (
                expected.transfer_probability.values,
                self.case.text(window, "time"),
            )
            trials = self.duration / max(window, hops.memory)
            for rank, index in enumerate(np.argsort(-probability)[:_LIKELIEST_COUNTS]):
                number, share = expected.transfer_number.values[index], probability[index]
                label = Label("transfer_probability", f"P(N = {number} in {within}) {contact}")
                if trials * min(share, 1 - share) >= ENOUGH_EVENTS:
                    error = observed.transfer_probability_error.values[index]
                    yield _proportion(
                        label, share, observed.transfer_probability.values[index], error
                    )
                elif rank == 0:
                    yield from optional([untested(label, share, _TOO_SHORT)])
