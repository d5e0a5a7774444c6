"""The ready-made molecule with several orbitals."""

import cmath
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcblock.errors import InputError, unknown_name
from fcblock.levels import Port
from fcblock.molecules.base import Solved, as_tuples
from fcblock.molecules.observables import check_orbital_observables
from fcblock.molecules.orbitals import (
    Electrons,
    Table,
    diagonalise_orbitals,
    orbital_stacks,
)
from fcblock.molecules.ready_made import Vibrating, flattened
from fcblock.molecules.sectors import Eigensystem, VariantIndices, phasor
from fcblock.molecules.vibronic import Vibration
from fcblock.units.kinds import Value, check_number, measured, paired

MAX_ORBITALS = 5
"""With spin. Without it, twice as many."""
_MAX_STACKED = 4


@dataclass(frozen=True, kw_only=True)
class MultiOrbital(Vibrating):
    """Up to five orbitals with hopping, interactions and exchange, such as a double dot.

    H = Σ_i [(level + ε_i) n_i + U_i n_i↑n_i↓ + zeeman_i·S_iz]
    + Σ_{i<j} [t_ij Σ_σ (d†_iσ d_jσ + h.c.) + V_ij n_i n_j + J_ij S_i·S_j]

    t, V and J are each one value for every pair, or a symmetric table with zeros on its diagonal.

    Parameters
    ----------
    energies : tuple of energy [ε0]
        ε, one for each orbital.
    contacts : dict
        For each contact's name, its amplitudes a_i. It removes electrons by Σ_i a_i d_iσ. They
        may be expressions.
    level : energy [ε0], default 0
        Moves all orbitals.
    charging : energy [ε0], default inf
        U, one value or one per orbital. Infinity removes the states that would pay it.
    zeeman : energy [ε0], default 0
        The energy of spin up, less that of spin down: one value, or one per orbital.
    spinless : bool, optional
        Whether an orbital has one state instead of two. By default it has two.
    observables : list of str, or dict, default ()
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own.
    hopping : energy [ε0], default 0
        t. For a magnetic flux it may be a Hermitian table, and the a_i may be complex.
    mutual_charging : energy [ε0], default 0
        V, which may be infinite.
    exchange : energy [ε0], default 0
        J.
    vibron_energy : energy [ε0], optional
        ħω of modes that the total charge displaces, as in `Holstein`. By default there are none.
    coupling : number, default 0
        λ of those modes.
    q_max : int, default 0
        Their highest level.
    relaxation : rate [Γ0], default 0
        Their rate of decay.
    hopping_phase : number or table, optional
        In radians, to sweep a flux: one value for each i < j, or an antisymmetric table. By
        default, zero.
    contact_phases : table, optional
        The same for the a_i, with a row for each contact in the order of `contacts`.

    Examples
    --------
    >>> series = {"source": (1, 0), "drain": (0, 1)}
    >>> dots = fcblock.molecules.MultiOrbital(energies=(0, 0.2), hopping=0.5, contacts=series)
    """

    energies: Value = measured("energy")
    contacts: Any = paired("number")
    hopping: Value = measured("energy", default=0)
    mutual_charging: Value = measured("energy", "finite_or_inf", 0)
    exchange: Value = measured("energy", default=0)
    coupling: Value = measured("number", default=0)
    vibron_energy: Value = measured("energy", "positive", None)
    q_max: Value = measured("number", "count", 0)
    hopping_phase: Value = measured("number", default=None)
    contact_phases: Value = measured("number", default=None)

    def __post_init__(self) -> None:
        super().__post_init__()
        most = MAX_ORBITALS * (2 if self.spinless else 1)
        if not isinstance(self.energies, tuple) or not 0 < len(self.energies) <= most:
            raise InputError(
                f"MultiOrbital: energies must list 1 to {most} orbitals, but is "
                f"{self.energies!r}. For more, write the Hamiltonian for molecules.Custom."
            )
        given = list(self.contacts.items()) if isinstance(self.contacts, Mapping) else self.contacts
        contacts = {}
        for entry in as_tuples(given) if isinstance(given, list | tuple) else [given]:
            match entry:
                case (str(name), tuple(amplitudes)) if len(amplitudes) == len(self.energies):
                    contacts[name] = amplitudes
                case _:
                    raise InputError(
                        "MultiOrbital: contacts must map each contact's name to one amplitude "
                        f"per orbital ({len(self.energies)}), but holds {entry!r}."
                    )
        hopping, hopping_phase = _polar(self.hopping, self.hopping_phase, "hopping")
        sizes, phases = _polar(tuple(contacts.values()), self.contact_phases, "contacts")
        if phases is not None:
            shape = len(contacts), len(self.energies)
            if np.array(phases, dtype=object).shape != shape:
                raise InputError(
                    f"MultiOrbital: contact_phases must have {shape[0]} rows, one for each "
                    f"contact, of {shape[1]} phases, but is {phases!r}."
                )
            phases = tuple(phases[list(contacts).index(name)] for name in sorted(contacts))
        for name, row in zip(contacts, sizes, strict=True):
            where = f"MultiOrbital: an amplitude of contact {name!r}"
            contacts[name] = tuple(
                a if isinstance(a, str) else check_number(a, "finite", where) for a in row
            )
        object.__setattr__(self, "contacts", tuple(sorted(contacts.items())))
        object.__setattr__(self, "contact_phases", phases)
        object.__setattr__(self, "hopping", hopping)
        object.__setattr__(self, "hopping_phase", hopping_phase)

    def stackable(self) -> tuple[str, ...]:
        if len(self.energies) > _MAX_STACKED * (2 if self.spinless else 1):
            return ()
        own = "energies", "contacts", "hopping", "mutual_charging", "exchange"
        return (*super().stackable(), *own, "hopping_phase", "contact_phases")

    def _electronic(self, ports: tuple[Port, ...], virtual: bool) -> Eigensystem:
        return diagonalise_orbitals(self._electrons(ports), ports, virtual)

    def _solve_variants(
        self, ports: tuple[Port, ...], count: int
    ) -> Iterator[tuple[VariantIndices, Solved]]:
        has_modes, level = self.vibron_energy is not None, self._single("level")
        for variants, bare in orbital_stacks(self._electrons(ports), ports, has_modes, count):
            if has_modes:
                yield from self._with_modes(variants, bare)
            else:
                yield variants, (bare, bare.finish(level, self._vibrations()[1]))

    def _electrons(self, ports: tuple[Port, ...]) -> Electrons:
        amplitudes, count = dict(self.contacts), len(self.energies)
        for (name, sizes), phases in zip(self.contacts, self.contact_phases or (), strict=False):
            amplitudes[name] = tuple(a * phasor(x) for a, x in zip(sizes, phases, strict=True))
        for port in ports:
            if port.name not in amplitudes:
                raise unknown_name("contact", port.name, amplitudes, "MultiOrbital's contacts")
        spinless, has_phases = self._is_spinless(ports), self.hopping_phase is not None
        check_orbital_observables(self.observables, count, spinless)
        return Electrons(
            self._each("energies", count, "orbital"),
            self._each("charging", count, "orbital"),
            self._each("zeeman", count, "orbital"),
            tuple(amplitudes[port.name] for port in ports),
            hopping=self._pairs("hopping"),
            mutual_charging=self._pairs("mutual_charging"),
            exchange=self._pairs("exchange"),
            hopping_phase=self._pairs("hopping_phase", sign=-1) if has_phases else None,
            spinless=spinless,
            observables=self.observables,
        )

    def _vibrations(self) -> tuple[tuple[Vibration, ...], tuple[float, ...]]:
        if self.vibron_energy is not None:
            return super()._vibrations()
        if any(map(np.any, flattened((self.coupling, self.q_max, self.relaxation)))):
            raise InputError("coupling, q_max and relaxation need a mode. Give vibron_energy.")
        return (), ()

    def _pairs(self, name: str, sign: int = 1) -> Table:
        value, count = getattr(self, name), len(self.energies)
        if not isinstance(value, tuple):
            return ((value,) * count,) * count
        rows = [row for row in value if isinstance(row, tuple) and len(row) == count]
        is_square = len(rows) == len(value) == count and len(flattened(value)) == count**2
        if not is_square or any(
            np.any(value[i][j] != (0 if i == j else sign * value[j][i]))
            for i, j in np.ndindex(count, count)
        ):
            symmetry = "a symmetric" if sign > 0 else "an antisymmetric"
            raise InputError(
                f"{name} must be one value, or {symmetry} {count} × {count} table with zeros on "
                f"its diagonal, but is {value!r}."
            )
        return value


def _polar(value: Any, phases: Any, name: str) -> tuple[Any, Any]:
    """Complex numbers as signed sizes and phases, which files and parameters can hold."""
    sizes, found = _split(value)
    if not any(flattened(found)):
        return sizes, phases
    if phases is not None:
        raise InputError(f"MultiOrbital: {name} is complex, and has phases too. Give only one.")
    return sizes, found


def _split(value: Any) -> tuple[Any, Any]:
    if isinstance(value, tuple):
        parts = [_split(entry) for entry in value]
        return tuple(size for size, _ in parts), tuple(phase for _, phase in parts)
    if not isinstance(value, complex | np.complexfloating):
        return value, 0.0
    return cmath.polar(value) if value.imag else (float(value.real), 0.0)
