"""What the results say of a density matrix."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fcblock.model.initial_state import stated_states
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.results.variables import (
    VariableTable,
    occupation_variables,
    shared_variables,
    tabled_variables,
)
from solvers.equations.coherent.generator import Layout
from solvers.execution.blocks import Variables, check_memory
from solvers.execution.status import Status, Verdict
from solvers.linear.types import Floats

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


def starting_level(model: Structure, initial: Mapping[str, Any] | None) -> int | None:
    return stated_states(model, initial or {}).get(0)


def state_variables(
    model: Structure, numbers: Numbers, layout: Layout, states: Floats, dim: str, most: float
) -> Variables:
    """Those of `states` [dim, element]. The density matrix may take `most` numbers."""
    spectrum, probability = model.spectra[0], layout.by_level(states)
    variables = occupation_variables(model, [(0, probability)], {dim: len(states)})
    variables |= shared_variables(
        (dim,),
        mean_voltage=numbers.potentials(variables["mean_electrons"].values),
        edge_probability=(probability @ spectrum.edge)[:, None],
    )
    least = [
        np.linalg.eigvalsh(matrix)[:, 0] / own.shape[1]
        for matrix, own in zip(
            layout.matrices(np.nan_to_num(states)), layout.blocks.states, strict=True
        )
    ]
    data = {"least_eigenvalue": np.min(least, axis=0)}
    level = np.repeat(np.arange(len(spectrum.energy)), spectrum.degeneracy)
    if 2 * len(level) ** 2 <= most:
        check_memory(len(states) * len(level) ** 2)
        whole, electrons = (
            layout.expanded(states),
            np.tile(spectrum.electrons[level], (len(states), 1)),
        )
        data |= {
            "density_matrix": whole.real,
            "density_matrix_imag": whole.imag,
            "eigenstate_electrons": electrons,
            "eigenstate_energy": spectrum.energy[level] + numbers.level[:, :1] * electrons,
        }
    return variables | tabled_variables(_VARIABLES, (dim,), data)
