"""The averages of finished trajectories, with standard errors from the means of their batches.

Many runs are averaged at once. Each one's numbers are rounded the same whichever others are there,
so that a resumed or replayed run gives the very same result.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import sparse

from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from fcblock.results.standard_errors import jackknife
from fcblock.results.variables import occupation_variables, shared_variables, variable
from solvers.trajectory.request import Request
from solvers.trajectory.walker import Numbered, histogram_layout

_RUN = ("point",)


def batch_totals(prepared: Numbered, state: Any) -> dict[str, NDArray[np.float64]]:
    """[..., batch, item] What each batch has added up, in the model's order."""
    blocks = prepared.blocks
    contacts, sites = np.argsort(blocks.contact_order), np.argsort(blocks.site_order)
    bounds = np.cumsum([len(contacts), len(contacts), len(sites), len(sites)])
    bounds = np.append(bounds, state.totals.shape[-1] - len(prepared.model.observed))
    transferred, heat, electrons, vibrons, signals, observables = np.split(
        np.diff(state.totals, axis=-2), bounds, axis=-1
    )
    return {
        "transferred": transferred.take(contacts, axis=-1),
        "heat": heat.take(contacts, axis=-1),
        "electrons": electrons.take(sites, axis=-1),
        "vibrons": vibrons.take(sites, axis=-1),
        "signals": signals,
        "observables": observables,
    }


def standard_error(batches: NDArray[np.float64]) -> NDArray[np.float64]:
    """[..., item] That of the mean of [..., batch, item]."""
    return batches.std(axis=-2, ddof=1) / np.sqrt(batches.shape[-2])


def fano_factor(counts: NDArray[np.float64]) -> tuple[Any, Any]:
    """Variance over the size of the mean, and its jackknife error. NaN without a net current."""
    centre = counts.mean(axis=1, keepdims=True)  # Squares about it do not cancel.

    def fano(size: Any, total: Any, squares: Any) -> Any:
        return (squares - total**2 / size) / (size - 1) / abs(centre + total / size)

    deviation = counts - centre
    value, error = jackknife(fano, np.ones_like(counts), deviation, deviation**2, axis=1)
    return np.where(centre[:, 0] == 0, np.nan, value), np.where(centre[:, 0] == 0, np.nan, error)


def _marginals(prepared: Numbered, states: Any) -> list[tuple[int, NDArray[np.float64]]]:
    """Each site's lowest state, and its probabilities from there as [run, 1, state].

    The middle dimension makes numpy multiply each run by itself, and so always round it alike.
    """
    clock, sites, model = states.clock, states.sites, prepared.model
    first, starts = histogram_layout(prepared, int(clock["island_window"][0, 0]))
    dwell, runs = states.dwell.copy(), np.arange(len(clock))[:, None]
    dwell[runs, sites["histogram"] + sites["state"]] += clock["now"] - sites["since"]
    dwell /= clock["span"]
    marginals = []
    for spectrum, site in zip(
        model.site_spectrum, np.argsort(prepared.blocks.site_order), strict=True
    ):
        low, values = int(first[site]), dwell[:, starts[site] : starts[site + 1]]
        if spectrum == ISLAND:
            seen = np.flatnonzero(values.any(axis=0))
            low, values = low + seen[0], values[:, seen[0] : seen[-1] + 1]
        marginals.append((low, values[:, None]))
    return marginals


def _occupations(prepared: Numbered, states: Any) -> dict[str, xr.Variable]:
    model, marginals, runs = prepared.model, _marginals(prepared, states), len(states.clock)
    variables = {
        name: item if item.ndim == 1 else item.isel(alone=0)
        for name, item in occupation_variables(
            model, marginals, {"point": runs, "alone": 1}
        ).items()
    }
    # Summed in order, so that the zeros for charges that only other runs reach change nothing.
    terms = variables["charge_probability"].data * variables["electron_number"].data
    electrons = terms.cumsum(axis=-1)[..., -1] if terms.size else terms.sum(axis=-1)
    edge = np.zeros((runs, len(model.sites)))
    for site in model.molecule_sites:
        edge[:, [site]] = marginals[site][1] @ model.spectra[model.site_spectrum[site]].edge
    return variables | shared_variables(_RUN, mean_electrons=electrons, edge_probability=edge)


def node_currents(model: Model, currents: NDArray[np.float64]) -> dict[str, xr.Variable]:
    """The current that each node sends into its junctions, from [run, batch, contact] theirs.

    Its error cannot be had from those of the junctions, whose currents are correlated.
    """
    sent = (incidence(model).T @ currents.reshape(-1, len(model.contacts)).T).T
    sent = np.ascontiguousarray(sent).reshape(*currents.shape[:2], -1)
    return shared_variables(
        _RUN, node_current=sent.mean(axis=1), node_current_error=standard_error(sent)
    )


def incidence(model: Model) -> sparse.csr_array:
    """[contact, node] +1 at a junction's first node, and −1 at its second."""
    count, ends = len(model.contacts), np.column_stack([model.electrode, model.device])
    entries = np.tile([1.0, -1.0], count), ends.ravel(), 2 * np.arange(count + 1)
    return sparse.csr_array(entries, shape=(count, len(model.nodes)))


def averages(
    prepared: Numbered, request: Request, states: Any, terminals: Any, potentials_of: Callable
) -> dict[str, xr.Variable]:
    """Each array of `states` has the run as its first dimension, which becomes `point`.

    `terminals` is [run, batch, terminal] their mean voltages, and `potentials_of` is like
    `Model.potentials`.
    """
    model, molecules, clock = prepared.model, prepared.model.molecule_sites, states.clock
    duration, totals = clock["span"], batch_totals(prepared, states)
    means = {name: x * (request.batches / duration[..., None]) for name, x in totals.items()}
    rows = len(clock) * request.batches
    potentials = potentials_of(means["electrons"].reshape(rows, -1), terminals.reshape(rows, -1))
    # With the batches adjacent in memory they are summed in pairs, so a constant stays exact.
    potentials = np.ascontiguousarray(potentials.T).reshape(-1, len(clock), request.batches)
    potentials = potentials.transpose(1, 2, 0)
    hops = states.hops[:, ::2] + states.hops[:, 1::2]
    shared = {
        "current": totals["transferred"].sum(axis=1) / duration,
        "current_error": standard_error(means["transferred"]),
        "activity": hops[:, np.argsort(prepared.blocks.contact_order)] / duration,
        "mean_electrons_error": standard_error(means["electrons"]),
        "mean_vibrons_error": standard_error(means["vibrons"].take(molecules, axis=-1)),
        "mean_voltage": potentials.mean(axis=1),
        "mean_voltage_error": standard_error(potentials),
    }
    if model.observed:
        shared["expectation_error"] = standard_error(means["observables"])
    if request.fano:
        shared["fano"], shared["fano_error"] = fano_factor(totals["transferred"])
    if request.heat:
        shared["heat_current"] = means["heat"].mean(axis=1)
        shared["heat_current_error"] = standard_error(means["heat"])
    if len(model.tables.paths.path):
        omitted = states.omitted[:, np.argsort(prepared.blocks.site_order)[molecules]]
        shared["cotunneling_omitted"] = omitted / duration
    if len(model.pairs):
        omitted = states.omitted[:, np.argsort(prepared.blocks.site_order)]
        shared["island_cotunneling_omitted"] = omitted * (model.site_spectrum == ISLAND) / duration
    active = np.count_nonzero(totals["transferred"], axis=1)
    variables = _occupations(prepared, states) | shared_variables(_RUN, **shared)
    return variables | {
        "active_batches": variable(
            (*_RUN, "contact"), active, "number", "batches with a net transfer"
        ),
        "events": variable(_RUN, clock["events"][:, 0].copy(), "number", "tunnelling events"),
        "duration": variable(_RUN, duration[:, 0].copy(), "time", "duration after the warm-up"),
    }
