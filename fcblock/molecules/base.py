"""What all molecules of this package share: checked fields, and a cached spectrum."""

import copy
import dataclasses
from abc import abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, Self

import numpy as np

from fcblock.array_tools import as_slice, equal_rows, map_arrays
from fcblock.errors import InputError, warn
from fcblock.levels import Molecule, Port, Spectrum, stack_of
from fcblock.memo import cached
from fcblock.molecules.sectors import Eigensystem, VariantIndices
from fcblock.molecules.system import OVERFLOW
from fcblock.units.kinds import Rule, check_number, measured_fields, paired_fields
from fcblock.units.values import as_written

_STACKED = 300_000  # Variants times the pairs of their states.

Solved = tuple[Eigensystem, Spectrum]
"""The eigensystem, and the spectrum that `level` and `relaxation` make of it."""


@dataclasses.dataclass(frozen=True, kw_only=True)
class Diagonalised(Molecule):
    """A molecule whose levels come from its Hamiltonian.

    In a sweep, the compiler may put an array over the variants in place of any number in the
    fields that `stackable` names.
    """

    def __post_init__(self) -> None:
        for name, _, _ in measured_fields(self):
            if type(value := getattr(self, name)) not in (float, int):
                object.__setattr__(self, name, as_tuples(value, f"{type(self).__name__}: {name}"))

    def spectrum(self, ports: tuple[Port, ...], *, virtual: bool = False) -> Spectrum:
        """Diagonalise. With `virtual`, include the intermediate states for cotunnelling."""
        try:
            spectrum, notes = _spectrum(self, tuple(ports), bool(virtual))
        except TypeError:  # The cache cannot hash a field, so say which is not a number.
            self._checked(ports)
            raise
        self._warn(notes)
        return spectrum

    def stacks(
        self, ports: tuple[Port, ...], count: int
    ) -> Iterator[tuple[VariantIndices, Spectrum]]:
        """The spectra of `count` variants, in stacks whose levels and transitions are the same."""
        for batch in self._batches(ports, count):
            alike: dict[Any, list[tuple[VariantIndices, Spectrum]]] = {}
            for variants, stack in batch:
                shared = stack.electrons.tobytes(), stack.degeneracy.tobytes(), stack.edge.tobytes()
                superposed, patterns = stack.superposed and stack.superposed[0], _patterns(stack)
                for part in equal_rows(patterns):
                    key = shared, superposed, patterns[part[0]].tobytes()
                    own = stack if len(part) == len(patterns) else stack.take(as_slice(part))
                    alike.setdefault(key, []).append((variants[part], own))
            for parts in alike.values():
                stack = self._completed(stack_of([own for _, own in parts]))
                yield np.concatenate([variants for variants, _ in parts]), stack

    def _batches(
        self, ports: tuple[Port, ...], count: int
    ) -> Iterator[list[tuple[VariantIndices, Spectrum]]]:
        """Stacks as they are solved, as many at a time as may be held in memory."""
        solutions = self._solve_variants(ports, count)
        while count:
            batch, held = [], 0
            while count and held < _STACKED:
                with np.errstate(over="ignore", invalid="ignore"):
                    variants, (solved, stack) = next(solutions)
                self._warn(solved.warnings)
                batch.append((variants, stack))
                held += len(variants) * int(stack.degeneracy.sum()) ** 2
                count -= len(variants)
            yield batch

    def with_arrays(self, change: Callable[[Any], Any]) -> Self:
        """A copy in which each array over the variants has been changed."""
        changed = copy.copy(self)
        vars(changed).update({name: map_arrays(change, x) for name, x in vars(self).items()})
        return changed

    def variant(self, index: int) -> Self:
        """The molecule with plain numbers."""
        return self.with_arrays(lambda values: float(values[index]))

    def _solve_variants(
        self, ports: tuple[Port, ...], count: int
    ) -> Iterator[tuple[VariantIndices, Solved]]:
        """As `_solve`, in stacks. By default each variant is solved by itself."""
        for index in range(count):
            solved, spectrum = self.variant(index)._solve(ports, False)
            yield np.array([index]), (solved, spectrum.take(None))

    def _completed(self, spectrum: Spectrum) -> Spectrum:
        if not all(
            np.isfinite(x).all() for x in (spectrum.energy, spectrum.tunneling, spectrum.bath)
        ):
            raise InputError(OVERFLOW)
        return dataclasses.replace(spectrum, remedy=self._remedy())

    def _warn(self, notes: tuple[tuple[type[Warning], str], ...]) -> None:
        for category, message in notes:
            warn(f"{type(self).__name__}: {message}", category)

    def _checked(self, ports: tuple[Port, ...]) -> Self:
        """A copy whose fields are plain numbers that obey their rules."""
        checked = {
            name: _numbers(getattr(self, name), measure.rule, name)
            for name, measure, is_optional in measured_fields(self)
            if not (is_optional and getattr(self, name) is None)
        }
        for name, measure in paired_fields(self):
            pairs = getattr(self, name)
            checked[name] = tuple((key, _numbers(x, measure.rule, name)) for key, x in pairs)
        for port in ports:
            check_number(port.polarization, "fraction", f"contact {port.name!r}: polarization")
        return dataclasses.replace(self, **checked)

    @abstractmethod
    def _solve(self, ports: tuple[Port, ...], virtual: bool) -> Solved:
        """Diagonalise a molecule whose fields are plain numbers."""

    def _remedy(self) -> str:
        """How to keep more levels."""
        return "Keep more levels (raise q_max)"

    def _single(self, name: str) -> Any:
        value = getattr(self, name)
        if isinstance(value, tuple):
            raise InputError(f"{name} must be one value. To sweep, give a solver `params`.")
        return value

    def _each(self, name: str, count: int, what: str) -> tuple[Any, ...]:
        """A field that holds one value for all, or one for each."""
        value = getattr(self, name)
        values = value if isinstance(value, tuple) else (value,) * count
        if len(values) != count or any(isinstance(entry, tuple) for entry in values):
            raise InputError(
                f"{name} must be one value, or one for each {what} ({count}), but is {value!r}."
            )
        return values


def _patterns(stack: Spectrum) -> Any:
    """[variant, byte] Which weights are zero, and the nearest whole numbers of vibrons."""
    weights = (
        np.packbits((x != 0).reshape(len(x), -1), axis=1) for x in (stack.tunneling, stack.bath)
    )
    return np.hstack([*weights, np.rint(stack.vibrons).astype(np.int32, order="C").view(np.uint8)])


def as_tuples(value: Any, where: str = "") -> Any:
    """Lists and arrays as nested tuples, which can be hashed."""
    value = as_written(value, where)
    if isinstance(value, np.ndarray):
        value = value.tolist()
    return tuple(map(as_tuples, value)) if isinstance(value, list | tuple | range) else value


def _numbers(value: Any, rule: Rule, where: str) -> Any:
    if isinstance(value, tuple):
        return tuple(_numbers(entry, rule, where) for entry in value)
    return check_number(value, rule, where)


@cached
def _spectrum(
    molecule: Diagonalised, ports: tuple[Port, ...], virtual: bool
) -> tuple[Spectrum, tuple[tuple[type[Warning], str], ...]]:
    with np.errstate(over="ignore", invalid="ignore"):
        solved, spectrum = molecule._checked(ports)._solve(ports, virtual)
    return molecule._completed(spectrum), solved.warnings
