"""Evaluate the fields of a molecule. In a sweep, some may come out as arrays over the points."""

import dataclasses
from typing import Any

import numpy as np

from fcblock.array_tools import map_arrays
from fcblock.compile.parameters import ReshapingError, Scope
from fcblock.errors import InputError
from fcblock.levels import Molecule
from fcblock.units.kinds import Measure, Value, measured_fields, paired_fields
from fcblock.units.quantities import PLAIN, Quantity

_MAX_TUPLE_DEPTH = 4
_OUTSIDE_HAMILTONIAN = ("level", "relaxation")
"""While they are one value, these leave the eigenstates alone."""


def resolve_molecule(molecule: Any, scope: Scope, where: str, cotunnels: bool) -> Molecule:
    """A copy in which every value is a number in reduced units, or an array of them."""
    changes: dict[str, Any] = {}
    for name, measure in paired_fields(molecule):
        pairs, field = getattr(molecule, name), f"{where}: {name}"
        if name == "hamiltonian":
            changes |= _coefficients(molecule, scope, where)
        else:
            changes[name] = tuple((key, _measure_all(x, scope, measure, field)) for key, x in pairs)
    for name, measure, optional in measured_fields(molecule):
        value, field = getattr(molecule, name), f"{where}: {name}"
        if isinstance(value, tuple):
            changes[name] = _measure_all(value, scope, measure, field)
        elif name not in changes and not (value is None and optional):
            changes[name] = scope.measure(value, measure, field, optional, many=True)
    # A molecule would take an array for one value per mode, so it is built for the first point.
    first = {name: x if type(x) is float else map_arrays(_first, x) for name, x in changes.items()}
    try:
        resolved = dataclasses.replace(molecule, **first)
    except InputError as error:
        raise InputError(f"{where}: {error}") from None
    for name, value in changes.items():
        if value is not first[name]:
            is_outside = name in _OUTSIDE_HAMILTONIAN and not isinstance(value, tuple)
            if not is_outside and (cotunnels or name not in resolved.stackable()):
                raise ReshapingError(f"{where}: {name} needs one number.")
            object.__setattr__(resolved, name, value)
    return resolved


def _first(values: Any) -> float:
    return float(values[0])


def _measure_all(values: Any, scope: Scope, measure: Measure, where: str, depth: int = 0) -> Any:
    if isinstance(values, tuple) and depth < _MAX_TUPLE_DEPTH:
        return tuple(_measure_all(value, scope, measure, where, depth + 1) for value in values)
    return scope.measure(values, measure, where, many=True)


def counts_in_own_unit(molecule: Any) -> bool:
    """Whether it states a `hamiltonian_unit`, so that a bare coefficient is no energy in ε0."""
    return bool(getattr(molecule, "hamiltonian_unit", 1) != 1)


def _coefficients(molecule: Any, scope: Scope, where: str) -> dict[str, Any]:
    """`hamiltonian` with all its coefficients in `hamiltonian_unit`, and that unit."""
    field, has_unit = f"{where}: a coefficient of hamiltonian", counts_in_own_unit(molecule)
    terms = []
    for matrix, written in molecule.hamiltonian:
        found = scope.evaluate(written, field)
        is_energy = type(found) is Quantity
        size = scope.measure(
            written, Measure("energy" if is_energy else "number", "finite"), field, many=True
        )
        bare = found.terms.get(PLAIN, 0.0) if is_energy else size
        if has_unit and np.any(bare) and (is_energy or _usually_has_unit(written, scope)):
            raise InputError(
                f"{field} = {written!r} mixes values with and without a unit, and a bare number "
                "there would count in hamiltonian_unit. Give all of them their units."
            )
        terms.append((matrix, size, is_energy))
    unit: Any = 1.0
    if has_unit or any(np.any(size) for _, size, is_energy in terms if not is_energy):
        measure = Measure("energy", "positive")
        unit = scope.measure(
            molecule.hamiltonian_unit, measure, f"{where}: hamiltonian_unit", many=True
        )
    pairs = tuple((matrix, size / unit if is_energy else size) for matrix, size, is_energy in terms)
    return {"hamiltonian": pairs, "hamiltonian_unit": unit}


def _usually_has_unit(written: Value, scope: Scope) -> bool:
    try:
        return type(scope.without_overrides().evaluate(written, "")) is Quantity
    except InputError:
        return False
