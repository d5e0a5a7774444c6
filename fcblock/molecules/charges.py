"""Checks of a user's operators, and a basis in which every state has a definite charge."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

from fcblock.errors import InputError
from fcblock.molecules.eigenstates import EPSILON, MAX_BASIS, Sparse

_ROUNDING = 1e-13  # Of an operator's largest entry, so that no test depends on its units.
_MAX_ELECTRONS = 10**6


class Operator(NamedTuple):
    name: str
    matrix: Sparse
    removes: int | None = 0
    """How many electrons it must remove. None if it may do anything, as an observable may."""


def is_hermitian(matrix: Sparse) -> bool:
    return bool(abs(matrix - matrix.conj().T).max() <= _ROUNDING * abs(matrix).max())


def hermitian(matrix: Sparse, name: str, remedy: str = "Add the missing conjugate term.") -> Sparse:
    """`matrix` without the rounding that keeps it from being exactly Hermitian."""
    if not is_hermitian(matrix):
        difference = abs(matrix - matrix.conj().T)
        row, column = divmod(int(difference.argmax()), matrix.shape[0])
        raise InputError(
            f"{name} is not Hermitian: its entry [{row}, {column}] is {matrix[row, column]:.6g}, "
            f"and [{column}, {row}] is {matrix[column, row]:.6g}. {remedy}"
        )
    return matrix / 2 + matrix.conj().T / 2


def any_commute(operators: Sequence[Sparse]) -> bool:
    """Whether two of the operators are nearer to commuting than to anticommuting."""
    for a, b in itertools.combinations(operators, 2):
        forward, backward = a @ b, b @ a
        rounding = 1e-9 * abs(a).max() * abs(b).max()
        if abs(forward + backward).max() > abs(forward - backward).max() + rounding:
            return True
    return False


def in_charge_basis(
    operators: Sequence[Operator], charge: Sparse | None
) -> tuple[NDArray[np.int64], Mapping[str, Sparse], float]:
    """Each basis state's electrons, the operators by name, and their relative rounding."""
    rounding = 0.0
    if charge is None:
        electrons = _inferred([op for op in operators if op.removes is not None])
    else:
        values = charge.diagonal().real
        if abs(charge - sparse.diags_array(values)).max() > _ROUNDING * abs(charge).max():
            if len(values) > MAX_BASIS:
                raise InputError(f"charge must be diagonal in a basis of over {MAX_BASIS} states.")
            values, axes = np.linalg.eigh(charge.toarray())
            operators = [op._replace(matrix=_rotated(op.matrix, axes)) for op in operators]
            rounding = _ROUNDING
        whole = np.clip(np.rint(values), 0, _MAX_ELECTRONS)
        if np.abs(values - whole).max() > 1e-9:
            raise InputError(
                "charge must count electrons, with whole eigenvalues of zero or above, but has "
                f"the eigenvalue {values[np.abs(values - whole).argmax()]:.6g}."
            )
        electrons = whole.astype(np.int64)
    conserving = {op.name: _conserving(op, electrons, charge is None) for op in operators}
    return electrons, conserving, rounding


def _rotated(matrix: Sparse, axes: NDArray[Any]) -> Sparse:
    dense = axes.conj().T @ (matrix @ axes)
    dense[np.abs(dense) < 8 * EPSILON * abs(matrix).max()] = 0  # The rotation's own rounding.
    return sparse.csr_array(dense)


def _significant(matrix: Sparse) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    return (abs(matrix) > _ROUNDING * abs(matrix).max()).nonzero()


def _inferred(operators: Sequence[Operator]) -> NDArray[np.int64]:
    """Count each basis state's electrons from the operators, with none in the emptiest state."""
    size = operators[0].matrix.shape[0]
    links: list[list[tuple[int, int]]] = [[] for _ in range(size)]
    electrons, label = np.zeros(size, dtype=np.int64), np.arange(size)
    # The contacts first, so that a contradiction is found in the operator that causes it.
    # Tiny entries last: they may be rounding, and count only where nothing else connects.
    ordered = sorted(operators, key=lambda operator: not operator.removes)
    for entries, operator in itertools.product((_significant, sparse.find), ordered):
        final, initial = entries(operator.matrix)[:2]
        joins, first = np.unique(label[final] * size + label[initial], return_index=True)
        ends = np.array(np.divmod(joins, size), np.int32)  # SciPy 1.15 takes no longer indices.
        graph = sparse.csr_array((first + 1, tuple(ends)), shape=(size, size))
        step = operator.removes or 0
        for entry in csgraph.minimum_spanning_tree(graph).data.astype(np.int64) - 1:
            links[initial[entry]].append((final[entry], -step))
            links[final[entry]].append((initial[entry], step))
        label = csgraph.connected_components(graph, directed=False)[1].astype(np.int64)[label]
    for root in np.unique(label, return_index=True)[1]:
        found = {root: 0}
        pending = [root]
        while pending:
            state = pending.pop()
            for other, step in links[state]:
                if other not in found:
                    found[other] = found[state] + step
                    pending.append(other)
        electrons[list(found)] = np.array(list(found.values())) - min(found.values())
    return electrons


def _conserving(operator: Operator, electrons: NDArray[np.int64], inferred: bool) -> Sparse:
    """Refuse an operator that changes the charge wrongly, unless only rounding errors do so."""
    if operator.removes is None:
        return operator.matrix
    final, initial = _significant(operator.matrix)
    wrong = np.flatnonzero(electrons[initial] - electrons[final] != operator.removes)
    if wrong.size:
        row, column = final[wrong[0]], initial[wrong[0]]
        fault = "does not remove one electron" if operator.removes else "does not conserve charge"
        remedy = "Give d, and not d† or d + d†." if operator.removes else "Remove that term."
        if inferred:
            remedy += " If the basis states have no definite charge, give the operator `charge`."
        raise InputError(
            f"{operator.name} {fault}: it takes basis state {column}, with {electrons[column]} "
            f"electrons, to state {row}, with {electrons[row]}. {remedy}"
        )
    entries = operator.matrix.tocoo(copy=True)
    entries.data[electrons[entries.col] - electrons[entries.row] != operator.removes] = 0
    entries.eliminate_zeros()
    return entries.tocsr()
