"""What the results say of a density matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.model.dissipators import adjoint
from fcblock.model.numbers import Numbers
from fcblock.results.variables import (
    VariableTable,
    occupation_variables,
    shared_variables,
    tabled_variables,
)
from solvers.equations.coherent.generator import Layout
from solvers.execution.blocks import Variables, check_memory
from solvers.execution.status import Status, Verdict
from solvers.linear.types import Floats, Integers

NEGATIVE = -1e-10
"""A probability below this is not put down to rounding."""
UNPHYSICAL = Status(
    Verdict.UNPHYSICAL,
    "Redfield's equation gives a negative probability, which is left as it is; "
    '`least_eigenvalue` says how negative. Lower gamma, or use approach="lindblad"',
)

_PAIRS = ("eigenstate", "other_eigenstate")
_VARIABLES: VariableTable = {
    "density_matrix": (_PAIRS, "number", "real part of the density matrix"),
    "density_matrix_imag": (_PAIRS, "number", "imaginary part of the density matrix"),
    "eigenstate_electrons": (("eigenstate",), "number", "electrons"),
    "eigenstate_energy": (("eigenstate",), "energy", "energy at zero potential"),
    "least_eigenvalue": ((), "number", "least eigenvalue of the density matrix"),
}


def site_values(layout: Layout) -> list[Integers]:
    """[site] A molecule's levels, or an island's charges."""
    return [np.arange(column.min(), column.max() + 1) for column in layout.states.T]


def joint_probability(layout: Layout, states: Floats) -> Floats:
    """[point, ...] With a dimension for each site, along its `site_values`."""
    shape = [len(values) for values in site_values(layout)]
    table = np.zeros((*shape, len(states)))
    places = tuple((layout.states - layout.states.min(axis=0)).T)
    np.add.at(table, places, states[:, layout.diagonal].T)
    return np.moveaxis(table, -1, 0)


def at_edge(layout: Layout) -> NDArray[np.bool_]:
    """[population, site] Whether it is at the top of a ladder, or could leave an island's range."""
    blocks = layout.blocks
    is_end = np.zeros((len(blocks.keys), len(blocks.model.sites)), dtype=bool)
    low, high = layout.states.min(axis=0), layout.states.max(axis=0)
    for block, final in blocks.exits:
        is_end[block] |= (final < low) | (final > high)
    found = np.repeat(is_end, layout.sizes, axis=0)
    for site, own in blocks.own.items():
        found[:, site] = own.spectrum.edge[layout.states[:, site]]
    return found


def state_variables(
    numbers: Numbers, layout: Layout, states: Floats, dim: str, most: float
) -> Variables:
    """Those of `states` [dim, element]. The density matrices may take `most` numbers."""
    blocks, joint = layout.blocks, joint_probability(layout, states)
    marginals = [
        (int(values[0]), joint.sum(axis=tuple(k for k in range(1, joint.ndim) if k != site + 1)))
        for site, values in enumerate(site_values(layout))
    ]
    variables = occupation_variables(blocks.model, marginals, {dim: len(states)}, numbers)
    variables |= shared_variables(
        (dim,),
        mean_voltage=numbers.potentials(variables["mean_electrons"].values),
        edge_probability=states[:, layout.diagonal] @ at_edge(layout),
    )
    if blocks.model.observed:  # With the coherences, which the levels' probabilities lack.
        means = [_expectation(numbers, layout, states, site) for site in blocks.own]
        variables |= shared_variables((dim,), expectation=np.hstack(means))
    matrices = layout.matrices(np.nan_to_num(states))
    least = [
        np.linalg.eigvalsh(x)[:, 0] / g for x, g in zip(matrices, blocks.degeneracy, strict=True)
    ]
    variables |= tabled_variables(_VARIABLES, (dim,), {"least_eigenvalue": np.min(least, axis=0)})
    size = max((own.rotation.shape[-1] for own in blocks.own.values()), default=0)
    if not 0 < 2 * len(blocks.own) * size**2 <= most:
        return variables
    check_memory(len(states) * len(blocks.own) * size**2)
    each = [_density_matrix(numbers, layout, states, site) for site in blocks.own]
    if len(each) == 1:
        return variables | tabled_variables(_VARIABLES, (dim,), each[0])
    stacked = {name: np.stack([_padded(x[name], size) for x in each], axis=1) for name in each[0]}
    return variables | tabled_variables(_VARIABLES, (dim, "molecule"), stacked)


def _expectation(numbers: Numbers, layout: Layout, states: Floats, site: int) -> Floats:
    """[point, observable] Tr(Oρ) for those of one molecule."""
    own, points = layout.blocks.own[site], layout.blocks.points(numbers, site)
    if not own.spectrum.observables:
        return np.zeros((len(states), 0))
    pairs = zip(own.observables, layout.reduced(states, site), strict=True)
    return np.sum([np.einsum("poab,pba->po", x[points], rho).real for x, rho in pairs], axis=0)


def _density_matrix(numbers: Numbers, layout: Layout, states: Floats, site: int) -> dict[str, Any]:
    """Of one molecule, between all its eigenstates."""
    own, model = layout.blocks.own[site], layout.blocks.model
    points = layout.blocks.points(numbers, site)
    whole = np.zeros((len(states), *own.rotation.shape[-2:]), complex)
    for members, matrix in zip(own.states, layout.reduced(states, site), strict=True):
        rows, g = members.ravel(), members.shape[1]
        turn = own.rotation[..., rows[:, None], rows][points]
        whole[:, rows[:, None], rows] = turn @ np.kron(matrix, np.eye(g) / g) @ adjoint(turn)
    level = np.repeat(np.arange(len(own.spectrum.electrons)), own.spectrum.degeneracy)
    electrons = np.tile(own.spectrum.electrons[level], (len(states), 1))
    shift = numbers.level[:, [model.first_contact[site]]] * electrons
    return {
        "density_matrix": whole.real,
        "density_matrix_imag": whole.imag,
        "eigenstate_electrons": electrons,
        "eigenstate_energy": own.spectrum.energy[points][:, level] + shift,
    }


def _padded(values: NDArray[Any], size: int) -> Floats:
    """Up to `size` eigenstates: a matrix with zeros, and a label with NaN."""
    widths = [(0, 0)] + [(0, size - values.shape[1])] * (values.ndim - 1)
    return np.pad(values * 1.0, widths, constant_values=0 if values.ndim > 2 else np.nan)
