"""The currents and means on one grid."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.model.structure import ISLAND
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.chain import Chain
from solvers.equations.rates.counters import Counters, find_counters
from solvers.equations.rates.heat import excess_heat
from solvers.equations.wires.false_noise import masked_noise
from solvers.equations.wires.grid import Box
from solvers.linear.perturbation import chain_cumulants
from solvers.linear.transitions import Transitions, sum_by
from solvers.linear.truncation import TruncatedSolution
from solvers.linear.types import Floats, Integers

CANCELLED = 1e-6
"""A current below this share of its hops in both directions is held only to that absolute size."""
NEGLIGIBLE = 1e-40
"""The same, for this share of all the circuit's moves."""
INFLUENCE = 30
"""The electrons by which one left-out move is taken to change the charge through a contact."""


class Goal(NamedTuple):
    rtol: float
    contacts: NDArray[np.bool_] | None
    """[contact] Those whose currents matter, if the user has named any."""
    depth: float = 1.0
    """This share of the usual flux may be left out."""


class Traffic(NamedTuple):
    flux: Floats
    """[link]"""
    current: Floats
    """[contact]"""
    activity: Floats
    counters: Counters
    scale: Floats
    """[contact] The size against which the error of the current counts."""
    smallest: float
    """The least of these that matters."""
    resolution: float
    lost: float
    """The flux of the moves that were left out."""


def traffic(
    chain: Chain, links: Transitions, probability: Floats, left_out: Floats, goal: Goal
) -> Traffic:
    flux = probability[links.origin] * links.weight
    by_kind = sum_by(links.kind, np.maximum(flux, 0), len(chain.kinds) + 1)[:-1]
    current, activity = by_kind @ chain.kind_counts, by_kind @ np.abs(chain.kind_counts)
    counters = find_counters(chain.model, np.argsort(activity, kind="stable"))
    lost = float(probability @ left_out)
    total = float(np.abs(flux).sum()) + lost
    # Contacts in series are all as well known as the quietest.
    own = np.maximum(np.abs(current), CANCELLED * activity)[counters.contact]
    scale = np.append(np.maximum(own, NEGLIGIBLE * total), total)[counters.counter]
    busy = np.append(activity[counters.contact], 0)[counters.counter]
    matters = np.ones(len(scale), dtype=bool) if goal.contacts is None else goal.contacts
    resolution = (scale[matters & (busy > 0)] / busy[matters & (busy > 0)]).min(initial=1)
    smallest = scale[matters].min(initial=total)
    return Traffic(flux, current, activity, counters, scale, smallest, resolution, lost)


class Quantity(NamedTuple):
    value: Floats
    scale: Floats
    """The size against which its error counts."""
    error: Floats
    """That of the iteration and of the left-out states, but not that of the grid's step."""
    hidden: Floats | None = None
    """[axis, ...] An error of the step that no comparison of grids would show."""


class Measures(NamedTuple):
    quantities: dict[str, Quantity]
    joint: Floats
    """[..., state of the sites] The probability, summed over the wires' charges."""
    omitted: Floats
    """[..., site] The flux of negative cotunnelling rates."""
    truncation: Floats
    """[site] How much the top of a ladder, or the end of a given range, matters."""
    residual: float
    masked_noise: Floats
    """[axis] See `false_noise`."""


def measure(
    box: Box,
    keys: Integers,
    links: Transitions,
    found: TruncatedSolution,
    flow: Traffic,
    stopped: Floats,
    request: SteadyRequest,
) -> Measures:
    """`stopped` [site] is the flux that the ends of `island_ranges` hold back."""
    chain, probability = box.chain, found.probability
    states = box.places(keys)[1]
    leak = INFLUENCE * flow.lost / (flow.smallest or 1)

    def quantity(value: Floats, scale: Floats, gross: Floats) -> Quantity:
        return Quantity(value, scale, found.error * gross + leak * scale)

    joint = sum_by(states, probability, chain.size)
    voltages = box.voltages(keys)
    voltage, electrons = probability @ voltages, joint @ chain.electrons
    spread = np.sqrt(probability @ (voltages - voltage) ** 2)
    through = INFLUENCE * flow.lost
    quantities = {
        "current": Quantity(flow.current, flow.scale, found.error * flow.activity + through),
        "activity": Quantity(
            flow.activity,
            np.maximum(flow.activity, flow.scale),
            found.error * flow.activity + through,
        ),
        "voltage": quantity(voltage, np.hypot(voltage, spread), spread),
        "electrons": quantity(electrons, np.maximum(np.abs(electrons), 1), np.abs(electrons)),
    }
    if chain.model.observed:
        means = observed_means(chain)
        largest = np.abs(means).max(axis=1)
        quantities["expectation"] = quantity(means @ joint, largest + (largest == 0), largest)
    if request.order > 1:
        value, gross = _cumulants(chain, links, found, flow.counters, request.order)
        scale = np.maximum(np.abs(value), np.maximum(np.abs(value[0]), flow.scale))
        quantities["cumulants"] = Quantity(
            value, scale, found.error * np.abs(gross) + through * scale / (flow.scale + 1e-300)
        )
    if request.heat:
        value, gross = _heat(box, keys, links, flow.flux)
        scale = max(np.abs(value).max(), CANCELLED * gross.max())
        quantities["heat"] = quantity(value, np.full(len(value), scale), gross)

    sites = np.append(chain.kinds["site"], -1)[links.kind]
    omitted = [-flow.flux[(flow.flux < 0) & (sites == s)].sum() for s in range(len(stopped))]
    truncation = _edge_shares(chain, joint, states[links.origin], sites, flow, stopped)
    masked = masked_noise(box, keys, probability)
    return Measures(quantities, joint, np.abs(omitted), truncation, found.residual, masked)


def observed_means(chain: Chain) -> Floats:
    """[observable, state of the sites]"""
    model = chain.model
    return np.array(
        [
            model.spectrum_of(site).expectation[k][chain.states[:, site]]
            for site, k in model.observed
        ]
    )


def _cumulants(
    chain: Chain, links: Transitions, found: TruncatedSolution, counters: Counters, order: int
) -> tuple[Floats, Floats]:
    """[order − 1, contact] From the second on, and the sizes of the terms that they are sums of."""
    moves, rate = links, np.maximum(links.weight, 0)
    results = np.zeros((2, len(counters.contact), order))
    for index, contact in enumerate(counters.contact):
        count = np.append(chain.kind_counts[:, contact], 0)[links.kind]
        with np.errstate(all="ignore"):  # An overflow ends as an error that is not finite.
            results[:, index] = chain_cumulants(
                moves, rate, count, found.probability, found.accumulate, order
            )
    value, gross = counters.spread(results)[:, 1:]
    return value, gross


def _heat(box: Box, keys: Integers, links: Transitions, flux: Floats) -> tuple[Floats, Floats]:
    """The heat [reservoir] followed by its uneven part [contact], and the sizes of their terms."""
    chain = box.chain
    hops = links.kind < len(chain.kinds)
    cells, kinds = keys[links.origin[hops]] // chain.size, links.kind[hops]
    costs, contact, model = box.costs()[cells, kinds], chain.kinds["contact"][kinds], chain.model
    excess = excess_heat(model, box.motion.numbers, np.maximum(contact, 0), costs[None])[0]
    released = np.tile(flux[hops], 2) * np.append(-costs, excess * (contact >= 0))
    sinks = np.append(chain.kinds["reservoir"][kinds], len(model.is_live) + contact)
    count = len(model.is_live) + len(model.contacts)
    heat, gross = (sum_by(sinks, x, count) for x in (released, np.abs(released)))
    return heat, gross


def _edge_shares(
    chain: Chain, joint: Floats, origins: Integers, sites: Integers, flow: Traffic, stopped: Floats
) -> Floats:
    """[site] `origins` and `sites` give each link's state, and the molecule that it changes."""
    model, edge = chain.model, chain.at_edge(joint)
    share = np.maximum(stopped / (flow.smallest or 1), edge * (stopped > 0))
    for site in np.flatnonzero(model.site_spectrum != ISLAND):
        if not edge[site]:
            continue
        own = sum_by(origins, flow.flux * (sites == site), chain.size)
        # An electron that crosses a molecule uses two contacts, so the second busiest limits it.
        through = np.sort(flow.activity[(model.device == site) & ~model.is_junction])[-2:]
        limit = through[0] if through.size and through[0] > 0 else np.inf
        share[site] = max(edge[site], chain.at_edge(own)[site] / limit)
    return share
