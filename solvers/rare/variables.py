"""The variables of one point, in the model's order."""

from typing import Any

import numpy as np
import xarray as xr

from fcblock.model.structure import ISLAND
from fcblock.results.variables import shared_variables, variable
from solvers.execution.blocks import Answer
from solvers.execution.status import OK, Status, Verdict
from solvers.rare.sampler import Outcome
from solvers.trajectory.setup.preparation import terminal_voltages

_UNRELIABLE = Status(
    Verdict.ROUGH,
    "the time budget ended before enough excursions had carried a current, so its error may "
    "be too small. Raise max_seconds, name fewer contacts, or use solvers.simulate if the circuit "
    "is often active",
)


def describe(outcome: Outcome) -> Answer:
    """Its `truncation` is how often a ladder's top is reached, per hop of its molecule."""
    resting, found = outcome.resting, outcome.estimate
    space, columns, mean, error = resting.space, resting.columns, found.mean, found.error
    model, prepared = space.model, space.job.prepared
    contacts, sites = np.argsort(space.contact_order), np.argsort(space.site_order)
    molecules = sites[model.molecule_sites]
    electrons, vibrons = resting.baseline
    terminals = terminal_voltages(model, prepared.modes, prepared.start_signals)
    activity = mean[columns.hops][contacts]
    variables: dict[str, Any] = shared_variables(
        current=mean[columns.transferred][contacts],
        current_error=error[columns.transferred][contacts],
        activity=activity,
        mean_electrons=(electrons + mean[columns.electrons])[sites],
        mean_electrons_error=error[columns.electrons][sites],
        mean_vibrons=(vibrons + mean[columns.vibrons])[molecules],
        mean_vibrons_error=error[columns.vibrons][molecules],
        mean_voltage=model.potentials(electrons[sites], terminals) + mean[columns.voltage],
        mean_voltage_error=error[columns.voltage],
        edge_probability=mean[columns.edge_time][sites],
    )
    if len(model.tables.paths.path):
        variables |= shared_variables(cotunneling_omitted=mean[columns.omitted][molecules])
    if len(model.pairs):
        omitted = mean[columns.omitted][sites] * (model.site_spectrum == ISLAND)
        variables |= shared_variables(island_cotunneling_omitted=omitted)
    if len(signals := space.job.plan.detectors["signal"]):
        for name, values, description in (
            ("firing_rate", mean, "firing rate"),
            ("firing_rate_error", error, "standard error of the firing rate"),
        ):
            rates = np.full(len(model.nodes), np.nan)
            rates[len(sites) + prepared.modes.terminals[signals]] = values[columns.spikes]
            variables[name] = variable("node", rates, "rate", description)
    hops = np.bincount(model.device, activity, len(model.nodes))[: len(sites)]
    truncation = mean[columns.edge_visits][sites] / np.where(hops > 0, hops, np.inf)
    events, excursions = round(float(found.events @ found.count)), round(found.count.sum())
    variables |= {
        "events": variable((), events, "number", "tunnelling events sampled"),
        "excursions": variable((), excursions, "number", "excursions sampled"),
        "stop_reason": xr.Variable((), outcome.stop_reason, {"long_name": "why the run ended"}),
    }
    return Answer(variables, OK if outcome.is_reliable else _UNRELIABLE, truncation)
