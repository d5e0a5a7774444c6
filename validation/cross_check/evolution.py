"""The mean of many short trajectories against the master equation's time evolution."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

import solvers
from fcblock import analysis
from fcblock.errors import InputError
from fcblock.model.drives import Wave
from fcblock.model.initial_state import initial_state
from fcblock.model.model import Model
from fcblock.results import labelling
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.island_ranges import solve_within_ranges
from solvers.equations.timeline import Timeline, source_terms
from solvers.equations.wires.motion import Motion
from solvers.linear.types import Floats
from validation.cross_check.case import Case
from validation.cross_check.fluctuations import Fluctuations
from validation.significance import (
    ENOUGH_EVENTS,
    Finding,
    Label,
    Scatter,
    measured,
    optional,
    predicted,
    untested,
)

_MOST_TRAJECTORIES = 1000
_FEWEST_TRAJECTORIES = 32
_TIMES = 5
_STEPS = 12
"""Per compared time, for counting the events."""
_PERIODS = 2.3  # Not a whole number, so that the compared times differ in phase.
_RELAXATION_TIMES = 5
_GRID_RTOL = 0.02  # A thousand trajectories scatter by more.
_ROUNDING = 1e-5
"""The error of `evolve`."""


def is_driven(model: Model) -> bool:
    return bool(source_terms(model)[1].any())


def _span(model: Model, contacts: Sequence[str], initial: Any) -> float:
    """A time that shows a few periods of each waveform, or its corners, or else the relaxation."""
    ends = [0.0]
    for shape, weight in zip(model.shapes, abs(source_terms(model)[1]).sum(0), strict=True):
        if not weight:
            continue
        if isinstance(shape, Wave):
            ends.append(_PERIODS * 2 * math.pi / shape.angular_frequency)
        elif shape.period:
            ends.append(max(shape.times[0], 0) + _PERIODS * shape.period)
        else:
            ends.append(shape.times[-1] + max(shape.times[0], shape.times[-1] / _TIMES))
    if model.wires:
        constants = Motion(model, {}, Timeline(model, 0.0, 0.0)).time_constants
        ends.append(_RELAXATION_TIMES * constants[np.isfinite(constants)].max(initial=0))
        if not max(ends):
            raise InputError("No resistor or waveform sets a time to follow. Give a duration.")
    if max(ends) > 0:
        return max(ends)
    chain = Fluctuations(model, initial, Timeline(model, 0.0, 0.0).voltages(0.0))
    return _RELAXATION_TIMES * chain.relaxation_time(map(model.contacts.index, contacts))


def evolution(
    case: Case, contacts: Sequence[str], initial: Any, duration: float | None, events: float
) -> Iterator[Finding]:
    duration = duration or _span(case.model, contacts, initial)
    timeline, start, wires = Timeline(case.model, 0.0, duration), initial or {}, case.model.wires
    if not wires:
        start = case.as_initial(initial_state(case.model, timeline.voltages(0, before=True), start))
    grid = np.linspace(0, duration, _TIMES * _STEPS + 1)
    times = case.argument(grid, "time")
    path = case.solve(solvers.evolve, times=times, initial=start, grid_rtol=_GRID_RTOL)
    # An upper sum, because the activity can fall steeply within a step.
    activity = path.activity.values.sum(axis=1)
    cost = np.maximum(activity[1:], activity[:-1]).sum() * grid[1]
    count = int(min(_MOST_TRAJECTORIES, events / max(cost, 1e-9)))
    if count < _FEWEST_TRAJECTORIES:
        why = f"a trajectory has up to {cost:.2g} events; raise `events` or shorten `duration`"
        yield untested(Label("evolution", "time evolution"), math.nan, why)
        return
    run = case.simulate(
        "evolution",
        duration,
        trajectories=count,
        initial=start,
        record=case.argument(duration / _TIMES, "time"),
        variables=("transferred", "electrons", "vibrons", *["voltage"] * bool(wires)),
        batches=4,
    )
    average = labelling.reduced_result(analysis.trajectory_average(run))
    if wires:  # The variance over the mean stands in for the stationary state's cumulants.
        last = average.isel(time=-1)
        clumps = np.maximum(
            count * last.transferred_error**2 / (abs(last.transferred) + 1), 1
        ).values
    else:
        clumps = _clump_sizes(case.model, timeline, start)
    for index in range(1, _TIMES + 1):
        expected, observed = path.isel(time=index * _STEPS), average.isel(time=index)
        when = f"at t = {case.text(grid[index * _STEPS], 'time')}"
        for contact in contacts:
            clump = clumps[case.model.contacts.index(contact)]
            label = Label("transferred", f"transferred {contact} {when}")
            pair = (result.sel(contact=contact) for result in (expected, observed))
            yield from optional([_transferred(label, *pair, clump=clump, count=count)])
        yield from optional(_occupations(case.model, expected, observed, when, count))
        yield from optional(_voltages(case.model, expected, observed, when, count))


def _clump_sizes(model: Model, timeline: Timeline, initial: Any) -> Floats:
    """[contact] The size of the avalanches, √(c₄/c₂), at the extremes of the voltages."""
    sizes = np.ones(len(model.contacts))
    extremes = model.numbers.at(timeline.extremes())
    for piece in solve_within_ranges(
        model.structure, extremes, SteadyRequest(order=4, initial=initial)
    ):
        second, fourth = (piece.solution.cumulants[:, order - 1] for order in (2, 4))
        with np.errstate(all="ignore"):
            ratio = np.where(second > 0, np.abs(fourth / second), 0)
        sizes = np.fmax(sizes, np.sqrt(np.fmax.reduce(ratio)))
    return sizes


def _transferred(label: Label, *results: xr.Dataset, clump: float, count: int) -> Finding:
    expected, observed = (result.transferred.item() for result in results)
    variance = results[1].transferred_error.item() ** 2
    # The avalanches that would make up the difference would also have added to the scatter.
    missed = clump * abs(observed - expected) / count
    error = math.sqrt(variance + missed) + _ROUNDING * max(abs(expected), 1)
    error += _grid_error(results[0], "transferred")
    finding = measured(label, expected, observed, error, count - 1)
    events = count * max(abs(expected) / clump, variance * count / clump**2)
    if events >= ENOUGH_EVENTS:
        return finding
    return replace(finding, is_conclusive=False, note="too few independent events")


def _grid_error(expected: xr.Dataset, name: str, **labels: str) -> float:
    error = expected.get(f"{name}_error")
    return 0.0 if error is None else error.sel(labels).item()


def _voltages(
    model: Model, expected: xr.Dataset, observed: xr.Dataset, when: str, count: int
) -> Iterator[Finding]:
    for index, wire in enumerate(model.wires):
        own, found = (result.sel(node=wire) for result in (expected, observed))
        centre, mean = own.mean_voltage.item(), found.mean_voltage.item()
        # As for the charge, the hops that would make up the difference would add to the scatter.
        kick = 1 / model.electrostatics.wire_capacitance[index, len(model.sources) + index]
        missed = kick * abs(mean - centre) / count
        error = math.sqrt(found.mean_voltage_error.item() ** 2 + missed)
        error += own.mean_voltage_error.item() + _ROUNDING * abs(centre)
        label = Label("mean_voltage", f"mean voltage {wire} {when}", "voltage")
        yield measured(label, centre, mean, error, count - 1)


def _occupations(
    model: Model, expected: xr.Dataset, observed: xr.Dataset, when: str, count: int
) -> Iterator[Finding]:
    """The master equation gives the whole distribution, and so the scatter of its mean."""
    vibrating = [
        model.sites[site]
        for site in model.molecule_sites
        if model.spectra[model.site_spectrum[site]].vibrons.any()
    ]
    for mean, distribution, dim, names in (
        ("mean_electrons", expected.charge_probability, "site", model.sites),
        ("mean_vibrons", expected.vibron_probability, "molecule", vibrating),
    ):
        for name in names:
            weights = distribution.sel({dim: name})
            centre, found = (x[mean].sel({dim: name}).item() for x in (expected, observed))
            offsets = weights[weights.dims[0]].values - centre
            second, third, fourth = (float(weights.values @ offsets**k) for k in (2, 3, 4))
            error = math.sqrt(second / count) + _grid_error(expected, mean, **{dim: name})
            scatter = Scatter(0.0, 0.0, 0.0, error + _ROUNDING)
            if second / count > (10 * _ROUNDING) ** 2:
                skewness = third / second**1.5 / math.sqrt(count)
                events = count / max(1, third**2 / second**3, abs(fourth / second**2 - 3))
                scatter = Scatter(error, skewness, events, scatter.bound)
            label = Label(mean, f"{mean.replace('_', ' ')} {name} {when}")
            yield predicted(label, centre, found, scatter)
