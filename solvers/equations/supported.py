"""The equations that `approach=` can name."""

from collections.abc import Callable
from typing import Any, TypeAlias

from fcblock.errors import unknown_name
from fcblock.model.dissipators import Approach
from fcblock.model.structure import Structure
from fcblock.units.kinds import check_number
from solvers.equations.coherent.doubts import reasons_against_rates
from solvers.equations.coherent.formulation import Coherences
from solvers.equations.formulation import Formulation
from solvers.equations.rates.formulation import Rates
from solvers.equations.wires.solve import Wires

Choice: TypeAlias = Callable[[Structure, bool], Formulation]
"""Gives the formulation for a circuit, with or without the Lamb shift."""

APPROACHES: dict[str, Choice] = {
    "pauli": lambda model, _: Wires() if model.wires else Rates(reasons_against_rates),
    "lindblad": lambda _, lamb_shift: Coherences(Approach("lindblad", lamb_shift)),
    "redfield": lambda _, lamb_shift: Coherences(Approach("redfield", lamb_shift)),
}


def formulation_for(
    model: Structure, approach: Any = "pauli", lamb_shift: Any = True
) -> Formulation:
    if not isinstance(approach, str) or approach not in APPROACHES:
        raise unknown_name("approach", approach, APPROACHES)
    return APPROACHES[approach](model, check_number(lamb_shift, "flag", "lamb_shift"))
