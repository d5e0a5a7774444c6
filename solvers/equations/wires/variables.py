"""The variables of a result, from the estimates at a step of zero."""

import itertools

import numpy as np
from numpy.typing import NDArray

from fcblock.model.structure import ISLAND
from fcblock.results.statistics import statistics_variables
from fcblock.results.variables import occupation_variables, shared_variables, variable
from solvers.equations.formulation import SteadyRequest
from solvers.equations.rates.heat import heat_variables
from solvers.equations.wires.grid import charges_at
from solvers.equations.wires.motion import Motion
from solvers.equations.wires.refinement import Refined
from solvers.execution.blocks import Variables, with_point
from solvers.linear.network import fano_of
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats
from solvers.observables.cumulants import current_variables

BINS = 256

_TAIL, _BULK = 1e-9, 1e-5  # The least and the most probability beyond an end of `voltage_density`.
_END = 100  # The flux through an end, over that which was left out.


def naming_errors(variables: Variables) -> Variables:
    """Says of each error that it is the grid's, and no standard error."""
    for name, item in variables.items():
        if name.endswith("_error"):
            described = variables[name.removesuffix("_error")].attrs["long_name"]
            item.attrs["long_name"] = f"grid's error of the {described}"
    return variables


def _means(motion: Motion, refined: Refined, sources: Floats, **leading: int) -> Variables:
    """Those of both a stationary state and an evolution. `sources` is [..., source]."""
    model, (kept, measures, _), estimates = motion.model, refined.finest, refined.estimates
    variables = occupation_variables(model, kept.chain.marginals(refined.joint), leading)
    electrons, voltage = variables["mean_electrons"].values, estimates["voltage"]
    electrons_error = estimates["electrons"].error + abs(electrons - estimates["electrons"].value)
    terminals_error, network = np.hstack([0 * sources, voltage.error]), model.electrostatics
    voltage_error = abs(network.per_electron) @ electrons_error.T
    values = {
        "mean_voltage": model.potentials(electrons, np.hstack([sources, voltage.value])),
        "edge_probability": kept.chain.at_edge(refined.joint),
        "mean_electrons_error": electrons_error,
        "mean_voltage_error": (voltage_error + abs(network.per_volt) @ terminals_error.T).T,
    }
    for name in filter(estimates.__contains__, ("current", "transferred", "activity")):
        values |= {name: estimates[name].value, f"{name}_error": estimates[name].error}
    if means := estimates.get("expectation"):
        shift = abs(variables["expectation"].values - means.value)
        values["expectation_error"] = means.error + shift
    if any(spectrum.virtual for spectrum in model.spectra):
        values["cotunneling_omitted"] = measures.omitted[..., model.molecule_sites]
    if len(model.pairs):
        values["island_cotunneling_omitted"] = measures.omitted * (model.site_spectrum == ISLAND)
    size = variable((), len(kept.states) * 1.0, "number", "states of the finest grid")
    return shared_variables(tuple(leading), **values) | variables | {"grid_states": size}


def evolution_variables(
    motion: Motion, refined: Refined, times: Floats, sources: Floats
) -> Variables:
    """`sources` are the voltages [time, source]."""
    variables = _means(motion, refined, sources, time=len(times))
    return naming_errors(statistics_variables(time=times) | variables)


def steady_variables(motion: Motion, refined: Refined, request: SteadyRequest) -> Variables:
    """With the dimension `point`."""
    model, estimates = motion.model, refined.estimates
    variables, current = _means(motion, refined, motion.sources), estimates["current"]
    cumulants = current.value[None]
    if request.order > 1:
        higher = estimates["cumulants"]
        cumulants = np.vstack([cumulants, higher.value])
        size = np.where(np.abs(current.value) > current.error, np.abs(current.value), np.nan)
        fano = np.where(size > 0, fano_of(cumulants.T), np.nan)
        error = (higher.error[0] + np.abs(fano) * current.error) / size
        variables |= shared_variables(fano=fano, fano_error=error)
    if request.heat:
        heat, uneven = np.split(estimates["heat"].value[None], [len(model.is_live)], axis=1)
        released = heat_variables(model, heat, uneven)
        variables |= shared_variables((), **{name: x[0] for name, x in released.items()})
    if slope := estimates.get("conductance"):
        for name, data in (("conductance", slope.value), ("conductance_error", slope.error)):
            variables[name] = variable("contact", data, "conductance", "differential conductance")

    centres, density = np.swapaxes(
        [_density(motion, refined, wire) for wire in range(len(model.wires))], 0, 1
    )
    dims = ("wire", "voltage_bin")
    variables["voltage_density"] = variable(dims, density, "per_voltage", "probability density")
    variables["bin_voltage"] = variable(dims, centres, "voltage", "voltage")
    residual = np.array([refined.finest.measures.residual])
    found = current_variables(cumulants[None], estimates["activity"].value[None], residual)
    return found | with_point(naming_errors(variables))


def _within(values: Floats, tail: float) -> NDArray[np.bool_]:
    """False at either end, for as long as the values there add up to less than `tail`."""
    return (np.cumsum(values) > tail) & (np.cumsum(values[::-1])[::-1] > tail)


def _density(motion: Motion, refined: Refined, wire: int) -> tuple[Floats, Floats]:
    """[bin] Centres and density. Each node's probability is spread evenly over its step."""
    kept = refined.finest_along[int(np.abs(motion.elastance[wire]).argmax())]
    voltages = motion.voltages(kept.charges)[:, wire]
    voltages += (kept.chain.electrons @ motion.induced[wire])[kept.states]
    spans = charges_at(kept.axes, kept.nodes + 1) - charges_at(kept.axes, kept.nodes - 1)
    widths = (spans / 2 * np.abs(motion.elastance[wire])).max(axis=1)
    if wire not in motion.moving:
        widths[:] = 1e-3 * (motion.model.kT or abs(voltages[0]) or 1)
    pieces, which = np.unique(voltages + 1j * widths, return_inverse=True)
    weight, flux = sum_by(which, kept.probability), sum_by(which, kept.outflow)
    # Probability piles up in the last states that are kept, so the ends are left out.
    inner = _within(weight, _TAIL) & _within(flux, _END * kept.budget) | _within(weight, _BULK)
    weight, width = weight[inner], pieces.imag[inner]
    start = pieces.real[inner] - width / 2
    # An empty bin at either end lets any rule of integration give one.
    low, high = start.min(), (start + width).max()
    edges = low + (high - low) * (np.arange(BINS + 1) - 1) / (BINS - 2)
    mass = [
        weight @ (np.maximum(np.minimum(b, start + width) - np.maximum(a, start), 0) / width)
        for a, b in itertools.pairwise(edges)
    ]
    return (edges[:-1] + edges[1:]) / 2, np.array(mass) / (np.diff(edges) * weight.sum())
