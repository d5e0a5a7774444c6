"""Ready-made molecules: orbitals whose total charge n displaces vibrational modes."""

import cmath
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fcblock.errors import InputError, unknown_name
from fcblock.levels import Port
from fcblock.molecules.base import Diagonalised, Solved, as_tuples
from fcblock.molecules.displaced import DisplacedMode
from fcblock.molecules.morse import MorseMode
from fcblock.molecules.observables import check_orbital_observables, read_observables
from fcblock.molecules.orbitals import (
    Electrons,
    Table,
    diagonalise_orbitals,
    one_orbital,
    orbital_stacks,
    single,
)
from fcblock.molecules.sectors import Eigensystem, Variants, phasor
from fcblock.molecules.vibrations import HarmonicMode, Mode
from fcblock.molecules.vibronic import Vibration, with_vibrations
from fcblock.units.kinds import Value, check_number, measured, paired

MAX_ORBITALS = 5
"""With spin. Without it, twice as many."""
_MAX_STACKED = 4


@dataclass(frozen=True, kw_only=True)
class _ReadyMade(Diagonalised):
    level: Value = measured("energy", default=0)
    charging: Value = measured("energy", "finite_or_inf", math.inf)
    zeeman: Value = measured("energy", default=0)
    spinless: Value = measured("number", "flag", None)
    observables: Any = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        observables = read_observables(self.observables, type(self).__name__, named=True)
        object.__setattr__(self, "observables", observables)

    def stackable(self) -> tuple[str, ...]:
        return "charging", "zeeman"

    def _electronic(self, ports: tuple[Port, ...], virtual: bool) -> Eigensystem:
        """The orbitals without the modes. `virtual` says whether they need their virtual states."""
        spinless = self._is_spinless(ports)
        values = self._single("charging"), self._single("zeeman")
        if not spinless and not self.observables:
            return one_orbital(*values, ports)
        check_orbital_observables(self.observables, 1, spinless)
        electrons = single(*values, len(ports))
        electrons = electrons._replace(spinless=spinless, observables=self.observables)
        return diagonalise_orbitals(electrons, ports, virtual)

    def _is_spinless(self, ports: tuple[Port, ...]) -> bool:
        if not self._single("spinless"):
            return False
        needing_spin = {
            "charging": any(np.isfinite(x).any() for x in _flat(self.charging)),
            "zeeman": any(map(np.any, _flat(self.zeeman))),
            "exchange": any(map(np.any, _flat(getattr(self, "exchange", 0)))),
            "polarization": any(port.polarization for port in ports),
        }
        for name in (name for name, is_given in needing_spin.items() if is_given):
            raise InputError(f"{name} acts on spin, but the molecule is spinless. Leave it out.")
        return True

    def _vibrations(self) -> tuple[tuple[Vibration, ...], tuple[float, ...]]:
        """The modes, and the rate at which each relaxes."""
        return (), ()

    def _solve(self, ports: tuple[Port, ...], virtual: bool) -> Solved:
        vibrations, relaxation = self._vibrations()
        solved = self._electronic(ports, virtual or bool(vibrations))
        if solved.spectrum.virtual:  # From which this builds the amplitudes, also without modes.
            solved = with_vibrations(solved, vibrations, virtual)
        return solved, solved.finish(self._single("level"), relaxation)


@dataclass(frozen=True, kw_only=True)
class Orbital(_ReadyMade):
    """One orbital that does not vibrate: H = level·n + charging·n↑n↓ + zeeman·S_z.

    Parameters
    ----------
    level : energy [ε0], default 0
        The energy to add the first electron, between the ground states.
    charging : energy [ε0], default inf
        The bare repulsion U of two electrons. Infinity removes double occupancy.
    zeeman : energy [ε0], default 0
        The energy of spin up, less that of spin down.
    spinless : bool, optional
        Whether an orbital has one state instead of two. By default it has two.
    observables : list of str, or dict, optional
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own. By default, none.

    Examples
    --------
    >>> anderson = fcblock.molecules.Orbital(level="-2 meV", charging="5 meV")
    """


@dataclass(frozen=True, kw_only=True)
class _Vibrating(_ReadyMade):
    coupling: Value = measured("number", default=4)
    vibron_energy: Value = measured("energy", "positive", 1)
    q_max: Value = measured("number", "count", 30)
    relaxation: Value = measured("rate", "non_negative", 0)

    _PER_MODE: ClassVar[tuple[str, ...]] = ("coupling", "vibron_energy", "q_max", "relaxation")

    def stackable(self) -> tuple[str, ...]:
        # Only the modes that are displaced and no more have a closed form.
        is_closed_form = self._PER_MODE == _Vibrating._PER_MODE
        return (*super().stackable(), *("coupling", "vibron_energy") * is_closed_form)

    def _mode(self, values: dict[str, Any]) -> Mode:
        return DisplacedMode(values["coupling"])

    def _vibrations(self) -> tuple[tuple[Vibration, ...], tuple[float, ...]]:
        given = [getattr(self, name) for name in self._PER_MODE]
        count = max((len(value) for value in given if isinstance(value, tuple)), default=1)
        columns = [self._each(name, count, "mode") for name in self._PER_MODE]
        modes = [dict(zip(self._PER_MODE, row, strict=True)) for row in zip(*columns, strict=True)]
        return (
            tuple(Vibration(self._mode(m), m["vibron_energy"], m["q_max"] + 1) for m in modes),
            tuple(m["relaxation"] for m in modes),
        )


@dataclass(frozen=True, kw_only=True)
class Holstein(_Vibrating):
    """One orbital whose charge displaces harmonic modes.

    H = (level + λ²ħω) n + U n↑n↓ + zeeman·S_z + ħω b†b + λħω n (b + b†)

    So `level` includes the polaron shift, and the second electron costs level + U − 2λ²ħω. For
    several modes, give the last four fields as tuples with one entry per mode.

    Parameters
    ----------
    level : energy [ε0], default 0
        The energy to add the first electron, between the ground states.
    charging : energy [ε0], default inf
        The bare repulsion U of two electrons. Infinity removes double occupancy.
    zeeman : energy [ε0], default 0
        The energy of spin up, less that of spin down.
    spinless : bool, optional
        Whether an orbital has one state instead of two. By default it has two.
    observables : list of str, or dict, optional
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own. By default, none.
    coupling : number, default 4
        λ: each electron moves the minimum by 2λ times the zero-point amplitude.
    vibron_energy : energy [ε0], default 1
        ħω.
    q_max : int, default 30
        Each electronic state keeps the vibrational levels 0 to `q_max`.
    relaxation : rate [Γ0], default 0
        Level q falls at relaxation · q · (1 + n_B), and rises at relaxation · (q + 1) · n_B.

    Examples
    --------
    >>> one_mode = fcblock.molecules.Holstein(coupling=2, vibron_energy="5 meV")
    >>> two_modes = fcblock.molecules.Holstein(coupling=(2, 0.5), vibron_energy=(1, 2.4), q_max=9)
    """


@dataclass(frozen=True, kw_only=True)
class Distorted(_Vibrating):
    """`Holstein`, with a frequency that changes with charge: ω_n = ω + n (ω′ − ω).

    Each electron moves the minimum as far as in `Holstein`, so λ is measured with the empty
    molecule's frequency. `level` includes the change of zero-point energy.

    Parameters
    ----------
    level : energy [ε0], default 0
        The energy to add the first electron, between the ground states.
    charging : energy [ε0], default inf
        The bare repulsion U of two electrons. Infinity removes double occupancy.
    zeeman : energy [ε0], default 0
        The energy of spin up, less that of spin down.
    spinless : bool, optional
        Whether an orbital has one state instead of two. By default it has two.
    observables : list of str, or dict, optional
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own. By default, none.
    coupling : number, default 4
        λ: each electron moves the minimum by 2λ times the zero-point amplitude.
    vibron_energy : energy [ε0], default 1
        ħω.
    q_max : int, default 30
        Each electronic state keeps the vibrational levels 0 to `q_max`.
    relaxation : rate [Γ0], default 0
        Level q falls at relaxation · q · (1 + n_B), and rises at relaxation · (q + 1) · n_B.
    charged_vibron_energy : energy [ε0]
        ħω′, that of the molecule with one electron.

    Examples
    --------
    >>> softened = fcblock.molecules.Distorted(coupling=3, charged_vibron_energy=0.9)
    """

    charged_vibron_energy: Value = measured("energy", "positive")

    _PER_MODE = (*_Vibrating._PER_MODE, "charged_vibron_energy")

    def _mode(self, values: dict[str, Any]) -> Mode:
        ratio = values["charged_vibron_energy"] / values["vibron_energy"]
        return HarmonicMode(values["coupling"], ratio - 1)


@dataclass(frozen=True, kw_only=True)
class Morse(_Vibrating):
    """`Holstein`, in a Morse potential with the levels E_q = ħω (q + ½) − χħω (q + ½)².

    Each electron moves the well as far as in `Holstein`: a positive `coupling` lengthens the bond.
    Levels up to `q_max` must be bound, and dissociation is left out.

    Parameters
    ----------
    level : energy [ε0], default 0
        The energy to add the first electron, between the ground states.
    charging : energy [ε0], default inf
        The bare repulsion U of two electrons. Infinity removes double occupancy.
    zeeman : energy [ε0], default 0
        The energy of spin up, less that of spin down.
    spinless : bool, optional
        Whether an orbital has one state instead of two. By default it has two.
    observables : list of str, or dict, optional
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own. By default, none.
    coupling : number, default 4
        λ: each electron moves the minimum by 2λ times the zero-point amplitude.
    vibron_energy : energy [ε0], default 1
        ħω.
    q_max : int, default 30
        Each electronic state keeps the vibrational levels 0 to `q_max`.
    relaxation : rate [Γ0], default 0
        Level q falls at relaxation · q · (1 + n_B), and rises at relaxation · (q + 1) · n_B.
    anharmonicity : number
        χ, which is ħω/4D for a well of depth D.

    Examples
    --------
    >>> bond = fcblock.molecules.Morse(coupling=2, anharmonicity=0.005)
    """

    anharmonicity: Value = measured("number", "non_negative")

    _PER_MODE = (*_Vibrating._PER_MODE, "anharmonicity")

    def _mode(self, values: dict[str, Any]) -> Mode:
        return MorseMode(values["coupling"], values["anharmonicity"])


@dataclass(frozen=True, kw_only=True)
class MultiOrbital(_Vibrating):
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
    observables : list of str, or dict, optional
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own. By default, none.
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
    ) -> Iterator[tuple[Variants, Solved]]:
        has_modes, level = self.vibron_energy is not None, self._single("level")
        for variants, bare in orbital_stacks(self._electrons(ports), ports, has_modes, count):
            if not has_modes:
                yield variants, (bare, bare.finish(level, self._vibrations()[1]))
                continue
            for place, index in enumerate(variants.tolist()):
                vibrations, relaxation = self.variant(index)._vibrations()
                solved = with_vibrations(bare.take(place), vibrations, False)
                yield np.array([index]), (solved, solved.finish(level, relaxation).take(None))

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
        if any(map(np.any, _flat((self.coupling, self.q_max, self.relaxation)))):
            raise InputError("coupling, q_max and relaxation need a mode. Give vibron_energy.")
        return (), ()

    def _pairs(self, name: str, sign: int = 1) -> Table:
        value, count = getattr(self, name), len(self.energies)
        if not isinstance(value, tuple):
            return ((value,) * count,) * count
        rows = [row for row in value if isinstance(row, tuple) and len(row) == count]
        is_square = len(rows) == len(value) == count and len(_flat(value)) == count**2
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
    if not any(_flat(found)):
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


def _flat(value: Any) -> list[float]:
    return [x for entry in value for x in _flat(entry)] if isinstance(value, tuple) else [value]
