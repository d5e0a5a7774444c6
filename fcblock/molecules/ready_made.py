"""Ready-made molecules: orbitals whose total charge n displaces vibrational modes."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from fcblock.errors import InputError
from fcblock.levels import Port
from fcblock.molecules.base import Diagonalised, Solved
from fcblock.molecules.displaced import DisplacedMode
from fcblock.molecules.morse import MorseMode
from fcblock.molecules.observables import check_orbital_observables, read_observables
from fcblock.molecules.orbitals import (
    diagonalise_orbitals,
    one_orbital,
    single,
)
from fcblock.molecules.sectors import Eigensystem, VariantIndices
from fcblock.molecules.vibrations import HarmonicMode, Mode
from fcblock.molecules.vibronic import Vibration, vibronic_stacks, with_vibrations
from fcblock.units.kinds import Value, measured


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
            "charging": any(np.isfinite(x).any() for x in flattened(self.charging)),
            "zeeman": any(map(np.any, flattened(self.zeeman))),
            "exchange": any(map(np.any, flattened(getattr(self, "exchange", 0)))),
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
    observables : list of str, or dict, default ()
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own.

    Examples
    --------
    >>> anderson = fcblock.molecules.Orbital(level="-2 meV", charging="5 meV")
    """


@dataclass(frozen=True, kw_only=True)
class Vibrating(_ReadyMade):
    """Orbitals with the fields of their modes."""

    coupling: Value = measured("number", default=4)
    vibron_energy: Value = measured("energy", "positive", 1)
    q_max: Value = measured("number", "count", 30)
    relaxation: Value = measured("rate", "non_negative", 0)

    _PER_MODE: ClassVar[tuple[str, ...]] = ("coupling", "vibron_energy", "q_max", "relaxation")

    def stackable(self) -> tuple[str, ...]:
        # Only the modes that are displaced and no more have a closed form.
        is_closed_form = self._PER_MODE == Vibrating._PER_MODE
        return (*super().stackable(), *("coupling", "vibron_energy") * is_closed_form)

    def _solve_variants(
        self, ports: tuple[Port, ...], count: int
    ) -> Iterator[tuple[VariantIndices, Solved]]:
        if any(isinstance(x, np.ndarray) for x in flattened((self.charging, self.zeeman))):
            return super()._solve_variants(ports, count)
        bare = self._electronic(ports, True).take(None).take(np.zeros(count, int))
        return self._with_modes(np.arange(count), bare)

    def _with_modes(
        self, variants: VariantIndices, bare: Eigensystem
    ) -> Iterator[tuple[VariantIndices, Solved]]:
        """From the stack of these variants' orbitals."""
        vibrations, relaxation = zip(
            *(self.variant(k)._vibrations() for k in variants), strict=True
        )
        for part, solved in vibronic_stacks(bare, vibrations):
            yield variants[part], (solved, solved.finish(self._single("level"), relaxation[0]))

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
class Holstein(Vibrating):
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
    observables : list of str, or dict, default ()
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own.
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
class Distorted(Vibrating):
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
    observables : list of str, or dict, default ()
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own.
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

    _PER_MODE = (*Vibrating._PER_MODE, "charged_vibron_energy")

    def _mode(self, values: dict[str, Any]) -> Mode:
        ratio = values["charged_vibron_energy"] / values["vibron_energy"]
        return HarmonicMode(values["coupling"], ratio - 1)


@dataclass(frozen=True, kw_only=True)
class Morse(Vibrating):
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
    observables : list of str, or dict, default ()
        What to report as `expectation`: "n", "double", "Sx", "Sy", "Sz" or "S2", and for one
        orbital names such as "n_0". A dict gives each a label of your own.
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

    _PER_MODE = (*Vibrating._PER_MODE, "anharmonicity")

    def _mode(self, values: dict[str, Any]) -> Mode:
        return MorseMode(values["coupling"], values["anharmonicity"])


def flattened(value: Any) -> list[Any]:
    """The entries of nested tuples."""
    return [x for entry in value for x in flattened(entry)] if isinstance(value, tuple) else [value]
