"""A Hamiltonian as a list in QuTiP's style: operators, each with a coefficient."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from fcblock.errors import InputError
from fcblock.molecules.charges import hermitian, is_hermitian
from fcblock.molecules.matrices import Matrix
from fcblock.units.kinds import Value, check_number
from fcblock.units.values import as_written

Terms: TypeAlias = Matrix | tuple[tuple[Matrix, Value], ...]
"""One constant operator, or pairs of a Hermitian operator and its coefficient."""

_WHERE = "Custom: hamiltonian"
_PAIRING = (
    "It needs its conjugate with the very same coefficient, since expressions are real. For a "
    'phase, write (hop + hop.dag(), "t*cos(phi)") and (1j * (hop - hop.dag()), "t*sin(phi)").'
)


def read_terms(given: Any) -> Terms:
    """Operators that are not Hermitian are added to the others that have the same coefficient."""
    if not isinstance(given, list | tuple):
        return Matrix.of(given, _WHERE)
    if not given:
        raise InputError(f'{_WHERE} is an empty list. Write it like [H0, (H1, "detuning")].')
    if type(given) is tuple and all(map(_is_read, given)):
        return given
    if len(given) == 2 and isinstance(given[1], str):  # QuTiP takes a lone pair too.
        given = [given]
    terms: list[tuple[Matrix, Value]] = []
    unmatched: dict[Value, int] = {}
    for index, entry in enumerate(given):
        matrix, coefficient = _term(entry, f"{_WHERE}[{index}]")
        matrix.check_space(terms[0][0] if terms else matrix, f"{_WHERE}[{index}]")
        if not is_hermitian(matrix.sparse()):
            place = unmatched.setdefault(coefficient, len(terms))
            if place < len(terms):
                total = terms[place][0].sparse() + matrix.sparse()
                terms[place] = Matrix.from_sparse(total, matrix.dims, _WHERE), coefficient
                continue
        terms.append((matrix, coefficient))
    if any(isinstance(coefficient, str) for coefficient in unmatched):
        for place in unmatched.values():
            hermitian(
                terms[place][0].sparse(), f"Custom: term {place + 1} of hamiltonian", _PAIRING
            )
    return tuple(terms)


def _is_read(entry: Any) -> bool:
    is_pair = type(entry) is tuple and len(entry) == 2
    return is_pair and isinstance(entry[0], Matrix) and type(entry[1]) in (str, float)


def _term(entry: Any, where: str) -> tuple[Matrix, Value]:
    is_pair = isinstance(entry, list | tuple) and len(entry) == 2
    operator, coefficient = entry if is_pair else (entry, 1.0)
    matrix, coefficient = Matrix.of(operator, where), as_written(coefficient, where)
    if isinstance(coefficient, complex | np.complexfloating):
        return Matrix.from_sparse(coefficient * matrix.sparse(), matrix.dims, where), 1.0
    if isinstance(coefficient, str):
        return matrix, coefficient
    if not isinstance(coefficient, int | float):
        raise InputError(
            f"{where}: a coefficient must be a number or an expression in the circuit's "
            f'parameters, such as "2*t", but is of type {type(coefficient).__name__}.'
        )
    return matrix, check_number(coefficient, "finite", f"{where}: its coefficient")


def terms_to_data(terms: Terms) -> Any:
    """A table, or a list of tables that each have a `coefficient`."""
    if isinstance(terms, Matrix):
        return terms.to_data()
    return [{"coefficient": coefficient, **matrix.to_data()} for matrix, coefficient in terms]


def terms_from_data(data: Any) -> Terms:
    if not isinstance(data, list):
        return Matrix.from_data(data, _WHERE)
    pairs = []
    for index, entry in enumerate(data):
        table = dict(entry) if isinstance(entry, Mapping) else {}
        coefficient = table.pop("coefficient", 1.0)
        pairs.append((Matrix.from_data(table, f"{_WHERE}[{index}]"), coefficient))
    return read_terms(pairs)
