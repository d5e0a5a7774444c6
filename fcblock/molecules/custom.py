"""A molecule from the user's own QuTiP operators."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import AccuracyWarning, InputError, unknown_name
from fcblock.levels import Port
from fcblock.memo import cached
from fcblock.molecules.base import Diagonalised, Solved
from fcblock.molecules.charges import (
    Operator,
    any_commute,
    hermitian,
    in_charge_basis,
    is_hermitian,
)
from fcblock.molecules.eigenstates import MAX_BASIS, Sparse
from fcblock.molecules.matrices import Matrix
from fcblock.molecules.observables import Observables, read_observables
from fcblock.molecules.sectors import (
    MAX_LEVELS,
    Eigensystem,
    VariantIndices,
    check_size,
    diagonalise,
    polarised,
)
from fcblock.molecules.system import System
from fcblock.molecules.terms import read_terms, terms_from_data, terms_to_data
from fcblock.units.kinds import Value, measured, paired

_TIDY_UP = 1e-14
_TIDY_UP_ADVICE = (
    "QuTiP drops entries below 1e-14 when it adds or multiplies operators, which includes every "
    "energy in joules. Build the Hamiltonian in a larger unit and state that as "
    "`hamiltonian_unit`, or build it inside `with qutip.CoreOptions(auto_tidyup=False):`."
)
_NOT_FERMIONS = (
    "two of the operators that remove an electron commute, whereas those of fermions anticommute, "
    "so cotunnelling paths interfere with the wrong sign. Build them with qutip.fdestroy."
)


class _Operators(NamedTuple):
    hamiltonian: tuple[Matrix, ...]
    """Its terms."""
    contacts: tuple[tuple[str, tuple[Matrix, ...]], ...]
    charge: Matrix | None
    vibrons: Matrix | None
    baths: tuple[Matrix, ...]
    observables: Observables


@dataclass(frozen=True, kw_only=True)
class Custom(Diagonalised):
    """A molecule from your own operators: H = hamiltonian_unit · hamiltonian + level · n.

    Parameters
    ----------
    hamiltonian : qutip.Qobj, matrix or list
        It must be Hermitian and conserve charge. Its entries count in `hamiltonian_unit`. A list
        such as ``[H0, (H1, "detuning"), (H2, "2*t")]`` is the sum of its operators, each times
        its coefficient: a number, or an expression in the circuit's parameters. A coefficient
        with a unit, such as ``"0.2 meV"``, takes the place of `hamiltonian_unit` in its term.
    contacts : dict
        For each contact's name, the operators that remove an electron through it, one per
        independent channel of the lead. Their rates add, whereas terms within one operator
        interfere. A polarised contact needs two: spin up, then spin down.
    charge : operator, optional
        n, the number of electrons. By default it follows from `contacts`, and the emptiest states
        that they reach have none. Give it if basis states mix charges, or to have a d† in place of
        d refused.
    vibrons : operator, optional
        Its mean in each level is reported as the vibrational quantum number. By default, zero. A
        bare b†b counts the polaron's displacement too.
    baths : list of operators, default ()
        Each operator X drives transitions at relaxation · |⟨f|X|i⟩|², times 1 + n_B downhill and
        n_B uphill. X stands for X + X† unless it is Hermitian or anti-Hermitian.
    relaxation : rate [Γ0], optional
        One rate, or one per bath. It is needed with `baths`.
    keep : int or tuple of int, optional
        How many distinct energies to keep at each charge: one number, or one for each charge in
        rising order. By default all are kept. Cotunnelling passes through all, kept or not.
    level : energy [ε0], default 0
        Is added for each electron. Changing it needs no new diagonalisation.
    hamiltonian_unit : energy [ε0], default 1
        Multiplies `hamiltonian`, as in ``"1 meV"``.
    observables : dict, default ()
        Hermitian operators by name, whose means results give as `expectation`.

    Examples
    --------
    >>> import qutip
    >>> d = qutip.fdestroy(1, 0)
    >>> contacts = {"left": [d], "right": [d]}
    >>> level = fcblock.molecules.Custom(hamiltonian=0.3 * d.dag() * d, contacts=contacts)
    >>> n = d.dag() * d
    >>> tuned = fcblock.molecules.Custom(
    ...     hamiltonian=[0.3 * n, (n, "shift")], contacts=contacts, observables={"filled": n}
    ... )
    """

    hamiltonian: Any = paired("energy")
    contacts: Any
    charge: Any = None
    vibrons: Any = None
    baths: Any = ()
    relaxation: Value = measured("rate", "non_negative", None)
    keep: Value = measured("number", "count", None)
    level: Value = measured("energy", default=0)
    hamiltonian_unit: Value = measured("energy", "positive", 1)
    observables: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        given = {name: getattr(self, name) for name in _Operators._fields}
        given["hamiltonian"] = read_terms(self.hamiltonian)
        vars(self).update(_converted(given, Matrix.of))
        if self.baths and self.relaxation is None:
            raise InputError("Custom: baths need their rates. Give `relaxation`.")
        if self.relaxation is not None and not self.baths:
            raise InputError("Custom: relaxation needs an operator in `baths`, such as b + b†.")
        _system(self._operators)

    def to_data(self) -> dict[str, Any]:
        """The operators as tables and lists of numbers, for JSON or TOML."""
        data: dict[str, Any] = {"hamiltonian": terms_to_data(self.hamiltonian)}
        for name in ("charge", "vibrons"):
            if (matrix := getattr(self, name)) is not None:
                data[name] = matrix.to_data()
        data["contacts"] = {name: [d.to_data() for d in removal] for name, removal in self.contacts}
        if self.baths:
            data["baths"] = [matrix.to_data() for matrix in self.baths]
        if self.observables:
            data["observables"] = {name: matrix.to_data() for name, matrix in self.observables}
        return data

    @classmethod
    def from_data(cls, data: Mapping[str, Any], **values: Value) -> "Custom":
        """The molecule with the operators from `to_data`, and the other fields as keywords."""
        if not isinstance(data, Mapping) or not {"hamiltonian", "contacts"} <= set(data):
            raise InputError("Custom: its data must be a table with hamiltonian and contacts.")
        numbers = [field.name for field in fields(cls) if field.name not in _Operators._fields]
        for given, known in ((data, _Operators._fields), (values, numbers)):
            for key in given:
                if key not in known:
                    raise unknown_name("key", key, known, "Custom")
        given = {**data, "hamiltonian": terms_from_data(data["hamiltonian"])}
        return cls(**_converted(given, Matrix.from_data), **values)

    @property
    def _terms(self) -> tuple[tuple[Matrix, Value], ...]:
        return self.hamiltonian if isinstance(self.hamiltonian, tuple) else ((self.hamiltonian, 1),)

    @property
    def _operators(self) -> _Operators:
        terms = tuple(matrix for matrix, _ in self._terms)
        return _Operators(terms, *(getattr(self, name) for name in _Operators._fields[1:]))

    def stackable(self) -> tuple[str, ...]:
        return ("hamiltonian", "hamiltonian_unit") if _system(self._operators).is_small else ()

    def _remedy(self) -> str:
        larger = "uild its operators in a larger space, such as one with more Fock states"
        return f"B{larger}" if self.keep is None else f"Raise its `keep`, or b{larger}"

    def _solve(self, ports: tuple[Port, ...], virtual: bool) -> Solved:
        coefficients = tuple(coefficient for _, coefficient in self._terms)
        solved = _eigensystem(self._operators, coefficients, self._kept(), ports, virtual)
        return self._finished(solved, self._single("hamiltonian_unit"))

    def _solve_variants(
        self, ports: tuple[Port, ...], count: int
    ) -> Iterator[tuple[VariantIndices, Solved]]:
        coefficients = np.column_stack([np.broadcast_to(c, count) for _, c in self._terms])
        unit = np.broadcast_to(self._single("hamiltonian_unit"), count)
        for variants, solved in _stacks(self._operators, coefficients, self._kept(), ports, False):
            yield variants, self._finished(solved, unit[variants])

    def _finished(self, solved: Eigensystem, unit: Any) -> Solved:
        rates = self._each("relaxation", len(self.baths), "bath")
        return solved, solved.finish(self._single("level"), rates, unit)

    def _kept(self) -> tuple[tuple[int, int], ...]:
        """Each charge, and how many of its energies to keep."""
        electrons = _system(self._operators).electrons
        charges, sizes = np.unique(electrons, return_counts=True)
        keep = sizes.tolist()
        if self.keep is not None:
            keep = self._each("keep", len(charges), f"of the charges {charges.tolist()}")
        fewest = [min(count, size) for count, size in zip(keep, sizes.tolist(), strict=True)]
        if not any(fewest):
            raise InputError("keep is zero at every charge, which leaves no level.")
        check_size(sum(fewest), "states", MAX_LEVELS, "Give `keep`, or lower it.")
        return tuple(zip(charges.tolist(), fewest, strict=True))


def _converted(given: Mapping[str, Any], convert: Callable[[Any, str], Matrix]) -> dict[str, Any]:
    """The fields that hold operators, of which the Hamiltonian has been read already."""
    terms = given["hamiltonian"]
    hamiltonian = terms[0][0] if isinstance(terms, tuple) else terms

    def one(operator: Any, name: str) -> Matrix:
        matrix = convert(operator, f"Custom: {name}")
        matrix.check_space(hamiltonian, f"Custom: {name}")
        return matrix

    def several(operators: Any, name: str) -> tuple[Matrix, ...]:
        listed = operators if isinstance(operators, list | tuple) else [operators]
        return tuple(one(operator, f"{name}[{index}]") for index, operator in enumerate(listed))

    contacts = given["contacts"]
    pairs = tuple(contacts.items()) if isinstance(contacts, Mapping) else contacts
    if not (
        isinstance(pairs, tuple)
        and pairs
        and all(isinstance(p, tuple) and len(p) == 2 and isinstance(p[0], str) for p in pairs)
    ):
        raise InputError(
            "Custom: contacts must map each contact's name to the operators that remove an "
            'electron, as in {"source": [d_up, d_down], "drain": [d_up, d_down]}.'
        )
    removal = {name: several(operators, f"contacts[{name!r}]") for name, operators in pairs}
    charge, vibrons = (
        None if given.get(name) is None else one(given[name], name)
        for name in ("charge", "vibrons")
    )
    baths = several(given.get("baths", ()), "baths")
    observables = read_observables(given.get("observables", ()), "Custom", named=False)
    for name, matrix in observables:
        matrix.check_space(hamiltonian, f"Custom: observables[{name!r}]")
    found = terms, tuple(sorted(removal.items())), charge, vibrons, baths, observables
    return dict(zip(_Operators._fields, found, strict=True))


@cached
def _system(given: _Operators) -> System:
    """The checked operators, with `removal` in the order of `given.contacts`."""
    try:
        return _checked(given)
    except InputError as error:
        raise InputError(f"Custom: {error}") from None


def _checked(given: _Operators) -> System:
    count = len(given.hamiltonian)
    terms = (
        ["hamiltonian"] if count == 1 else [f"term {k + 1} of hamiltonian" for k in range(count)]
    )
    operators = [
        Operator(name, hermitian(matrix.sparse(), name))
        for name, matrix in zip(terms, given.hamiltonian, strict=True)
    ]
    removal = []
    for name, matrices in given.contacts:
        if not any(matrix.values for matrix in matrices):
            raise InputError(f"contacts[{name!r}] has no operator that is not zero. Give it one.")
        removal.append([f"contacts[{name!r}][{index}]" for index in range(len(matrices))])
        operators += [
            Operator(n, m.sparse(), 1) for n, m in zip(removal[-1], matrices, strict=True)
        ]
    baths = [f"baths[{index}]" for index in range(len(given.baths))]
    for name, bath in zip(baths, given.baths, strict=True):
        x = bath.sparse()
        if not x.nnz:
            raise InputError(f"{name} is zero. Give its rate as `relaxation`, not as a factor.")
        x = 1j * x if is_hermitian(1j * x) else x
        operators.append(Operator(name, hermitian(x, name) if is_hermitian(x) else x + x.conj().T))
    if given.vibrons is not None:
        operators.append(Operator("vibrons", hermitian(given.vibrons.sparse(), "vibrons")))
    observables = {name: f"observables[{name!r}]" for name, _ in given.observables}
    operators += [Operator(observables[name], x.sparse(), None) for name, x in given.observables]
    charge = None if given.charge is None else hermitian(given.charge.sparse(), "charge")
    electrons, matrix, rounding = in_charge_basis(operators, charge)
    largest = int(np.unique(electrons, return_counts=True)[1].max())
    check_size(largest, "basis states of one charge", MAX_BASIS, "Use a smaller basis.")
    dims = max((term.dims for term in given.hamiltonian), key=len)
    return System(
        terms=[matrix[name] for name in terms],
        electrons=electrons,
        removal=[matrix[name] for names in removal for name in names],
        baths=[matrix[name] for name in baths],
        vibrons=matrix.get("vibrons"),
        observables={name: matrix[key] for name, key in observables.items()},
        rim=None if rounding else np.any([_rim(matrix[name], dims) for name in terms], axis=0),
        rounding=rounding,
    )


def _rim(hamiltonian: Sparse, dims: tuple[int, ...]) -> NDArray[np.bool_]:
    """[basis] Whether an oscillator of the tensor product is in its last Fock state.

    An oscillator's matrix elements keep growing up its ladder, whereas those of a spin do not.
    """
    entries = hamiltonian.tocoo()
    size = np.abs(entries.data)
    rim = np.zeros(hamiltonian.shape[0], dtype=bool)
    for dimension, index in zip(dims, np.unravel_index(np.arange(len(rim)), dims), strict=True):
        if dimension > 2 and len(dims) > 1:
            raising = index[entries.row] > index[entries.col]
            strength = np.bincount(index[entries.row][raising], size[raising], dimension)
            high = min(dimension - 1, -(-3 * dimension // 4))
            if 0 < strength[high - 1] < (1 - 1e-9) * strength[high]:
                rim |= index == dimension - 1
    return rim


@cached
def _eigensystem(given: _Operators, coefficients: tuple[float, ...], *others: Any) -> Eigensystem:
    """As `_stacks`, for plain numbers."""
    ((_, solved),) = _stacks(given, np.array([coefficients], dtype=float), *others)
    return solved.take(0)


def _stacks(
    given: _Operators,
    coefficients: NDArray[np.float64],
    keep: tuple[tuple[int, int], ...],
    ports: tuple[Port, ...],
    virtual: bool,
) -> Iterator[tuple[VariantIndices, Eigensystem]]:
    system = _system(given)
    ends = np.cumsum([len(operators) for _, operators in given.contacts])
    shares = np.split(np.eye(ends[-1]), ends[:-1])
    by_name, leads = dict(zip(dict(given.contacts), shares, strict=True)), []
    for port in ports:
        if port.name not in by_name:
            raise unknown_name("contact", port.name, by_name, "Custom's contacts")
        lead = by_name[port.name]
        if port.polarization and len(lead) != 2:
            raise InputError(
                f"contact {port.name!r} is polarised, so it needs two operators, for spin up and "
                f"down, but has {len(lead)}. Otherwise, scale the operators themselves."
            )
        lead = np.array(polarised(list(lead), port)) if port.polarization else lead
        leads.append(np.broadcast_to(lead[..., None], (*lead.shape, len(coefficients))))
    warnings = _tidied(given.hamiltonian)
    used = np.any([lead.any(axis=(0, 2)) for lead in leads], axis=0)
    if virtual and any_commute([system.removal[index] for index in np.flatnonzero(used).tolist()]):
        warnings += ((AccuracyWarning, _NOT_FERMIONS),)
    for variants, solved in diagonalise(system, coefficients, leads, dict(keep), virtual):
        if solved.spectrum.vibrons.min() < 0:
            raise InputError("vibrons must count quanta, but its mean is negative in a kept level.")
        yield variants, solved._replace(warnings=warnings + solved.warnings)


def _tidied(terms: tuple[Matrix, ...]) -> tuple[tuple[type[Warning], str], ...]:
    """A warning if the Hamiltonian looks as if QuTiP has dropped entries from it."""
    sizes = np.abs(np.concatenate([np.frombuffer(term.values, "<c16") for term in terms]))
    if not sizes.size:
        advice = "If you mean it to be zero, add the identity."
        return ((AccuracyWarning, f"the Hamiltonian is zero. {_TIDY_UP_ADVICE} {advice}"),)
    if sizes.min() >= _TIDY_UP and sizes.max() < 1e4 * _TIDY_UP:
        found = f"the Hamiltonian's entries lie between {sizes.min():.1g} and {sizes.max():.1g}"
        return ((AccuracyWarning, f"{found}, so smaller ones may be lost. {_TIDY_UP_ADVICE}"),)
    return ()
