"""The operators whose means a result reports, and the named ones of the ready-made molecules."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from fcblock.errors import InputError, unknown_name
from fcblock.molecules.charges import hermitian
from fcblock.molecules.eigenstates import Sparse
from fcblock.molecules.matrices import Matrix
from fcblock.molecules.operators import to_sparse

Observables: TypeAlias = tuple[tuple[str, Any], ...]
"""Each label, with a `Matrix` or the name of an operator."""

_OF_SPIN = ("double", "Sx", "Sy", "Sz", "S2")


def read_observables(given: Any, owner: str, *, named: bool) -> Observables:
    """From a mapping, pairs or, with `named`, a list of names. Operators may be a file's tables."""
    given = () if given is None else [given] if isinstance(given, str) else given
    entries = list(given.items()) if isinstance(given, Mapping) else given
    found: dict[str, Any] = {}
    for entry in entries if isinstance(entries, list | tuple) else [None]:
        match (entry, entry) if isinstance(entry, str) else entry:
            case (str(), str(name)) if not named:
                raise InputError(
                    f"{owner}: observables must be a dict of operators, such as {{{name!r}: "
                    "operator}. Only the ready-made molecules know operators by name."
                )
            case (str(label), operator):
                if not label.strip() or "." in label or label in found:
                    raise InputError(
                        f"{owner}: observables need names that differ, are not empty and have no "
                        f"dot. Rename or remove {label!r}."
                    )
                where = f"{owner}: observables[{label!r}]"
                found[label] = operator if isinstance(operator, str) else _operator(operator, where)
            case _:
                names = 'a list of names, such as ["n", "Sz"], or ' if named else ""
                raise InputError(
                    f"{owner}: observables must be {names}a dict from names to operators, such as "
                    '{"Sz": Sz}.'
                )
    return tuple(found.items())


def _operator(given: Any, where: str) -> Matrix:
    if isinstance(given, Matrix):
        return given
    matrix = (Matrix.from_data if isinstance(given, Mapping) else Matrix.of)(given, where)
    return Matrix.from_sparse(hermitian(matrix.sparse(), where), matrix.dims, where)


def check_orbital_observables(observables: Observables, count: int, spinless: bool) -> None:
    """Refuse those that a ready-made molecule of `count` orbitals does not have."""
    endings = ["", *(f"_{orbital}" for orbital in range(count))]
    known = [kind + ending for ending in endings for kind in ("n", *_OF_SPIN)]
    modes = count * (1 if spinless else 2)
    for label, operator in observables:
        if isinstance(operator, Matrix):
            if operator.size != 2**modes:
                raise InputError(
                    f"observables[{label!r}] has the dimension {operator.size}, but the orbitals "
                    f"have {2**modes} states. Build it from qutip.fdestroy({modes}, k)."
                )
        elif operator not in known:
            raise unknown_name("observable", operator, known)
        elif spinless and operator.startswith(_OF_SPIN):
            raise InputError(f"the observable {operator!r} needs spin, but the molecule has none.")


def orbital_observables(
    observables: Observables, n: Sequence[Any], s_z: Sequence[Any], s_plus: Sequence[Any]
) -> dict[str, Sparse]:
    """Their matrices, from each orbital's operators in QuTiP."""

    def built(name: str) -> Any:
        kind, _, orbital = name.partition("_")
        own = slice(int(orbital), int(orbital) + 1) if orbital else slice(None)
        z, plus = (sum(each[own], 0 * n[0]) for each in (s_z, s_plus))
        x, y = (plus + plus.dag()) / 2, (plus - plus.dag()) / 2j
        double = sum(each * (each - 1) / 2 for each in n[own])
        squared = x * x + y * y + z * z
        return {"n": sum(n[own]), "double": double, "Sx": x, "Sy": y, "Sz": z, "S2": squared}[kind]

    return {
        label: operator.sparse() if isinstance(operator, Matrix) else to_sparse(built(operator))
        for label, operator in observables
    }
