"""The units ε0 and Γ0 of the solvers' numbers, and the conversion of quantities into them."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fcblock.errors import InputError
from fcblock.units.kinds import Kind
from fcblock.units.notation import PLANCK
from fcblock.units.quantities import ANGULAR, ENERGY, HERTZ, PER_TIME, PLAIN, Dimension, terms_of

HBAR = PLANCK / (2 * math.pi)
"""In meV·ns."""


class Description(NamedTuple):
    dimension: Dimension
    reduced_unit: str
    usual_unit: str
    """That of a laboratory result, unless the user wrote another."""
    wanted: str


KINDS: dict[Kind, Description] = {
    "number": Description(PLAIN, "1", "1", "a number without a unit"),
    "charge": Description(Dimension(charge=1), "e", "e", "a charge, such as 0.3 or '0.3 e'"),
    "energy": Description(
        ENERGY, "ε0", "meV", "an energy, such as '30 meV', '1.2 THz' or '240 cm^-1'"
    ),
    "temperature": Description(ENERGY, "ε0", "K", "a temperature, such as '4.2 K' or '0.4 meV'"),
    "voltage": Description(Dimension(1, 0, -1), "ε0/e", "mV", "a voltage, such as '3 mV'"),
    "current": Description(Dimension(0, -1, 1), "e Γ0", "nA", "a current, such as '100 fA'"),
    "capacitance": Description(
        Dimension(-1, 0, 2), "e²/ε0", "aF", "a capacitance, such as '5.3 aF'"
    ),
    "conductance": Description(
        Dimension(-1, -1, 2), "e² Γ0/ε0", "µS", "a conductance, such as '1 µS' or '1/(1 MΩ)'"
    ),
    "resistance": Description(
        Dimension(1, 1, -2), "ε0/(e² Γ0)", "MΩ", "a resistance, such as '1 GΩ'"
    ),
    "rate": Description(PER_TIME, "Γ0", "1/s", "a rate, such as '1e9 /s', or ħΓ, such as '1 µeV'"),
    "frequency": Description(PER_TIME, "Γ0", "Hz", "a frequency, such as '1 GHz'"),
    "angular_frequency": Description(
        PER_TIME, "Γ0", "rad/s", "an angular frequency, such as '6.28e9 rad/s' for 1 GHz"
    ),
    "time": Description(Dimension(time=1), "1/Γ0", "s", "a time, such as '5 ns'"),
    "power": Description(Dimension(1, -1, 0), "ε0 Γ0", "pW", "a power, such as '1 fW'"),
    "noise": Description(Dimension(0, -1, 2), "e² Γ0", "A²/Hz", "a noise power, in A²/Hz"),
    "per_voltage": Description(Dimension(-1, 0, 1), "e/ε0", "mV^-1", "a density, in mV^-1"),
}

# The 2π convention. A mode in Hz has the energy h·f, and a rate in Hz counts events per second.
_AS_ENERGY = {HERTZ: PLANCK, ANGULAR: HBAR}
_MIXED = PER_TIME._replace(mark="both")
_MAGNETIC_FIELD = Dimension(3, 1, -1)  # V s/m², where an inverse length counts as an energy.
_MAGNETIC_MOMENT = Dimension(-2, -1, 1)  # An energy per field, such as mu_B.
_EQUIVALENTS: dict[Kind, dict[Dimension, float]] = {
    "energy": _AS_ENERGY,
    "temperature": _AS_ENERGY,
    "rate": {HERTZ: 1.0, ANGULAR: 1.0, _MIXED: 1.0, ENERGY: 1 / HBAR},
    "frequency": {HERTZ: 1.0, ANGULAR: 1 / (2 * math.pi)},
    "angular_frequency": {ANGULAR: 1.0, ENERGY: 1 / HBAR},
}
_UNITLESS = ("number", "charge")


@dataclass(frozen=True)
class Scales:
    """A circuit's ε0 and Γ0, and whether it takes *bare* numbers (with no unit), units or both."""

    takes_bare: bool
    takes_units: bool
    energy: float = 1.0
    """ε0 in meV."""
    rate: float = 1.0
    """Γ0 in 1/ns."""

    @property
    def hbar(self) -> float:
        return HBAR * self.rate / self.energy

    def is_close(self, other: "Scales") -> bool:
        """Whether bare numbers mean the same in both."""
        sizes = ((self.energy, other.energy), (self.rate, other.rate))
        same_sizes = all(math.isclose(*pair, rel_tol=1e-12) for pair in sizes)
        return same_sizes and other.takes_bare and other.takes_units

    def reduce(self, value: Any, kind: Kind, where: str) -> Any:
        """An evaluated value (a number, array, signal or quantity) in reduced units."""
        total = None
        for dimension, magnitude in terms_of(value).items():
            if dimension != PLAIN:
                magnitude = magnitude * self._factor(dimension, kind, where)
            elif not (self.takes_bare or kind in _UNITLESS or _needs_no_unit(magnitude)):
                raise InputError(
                    f"{where} has a bare number, but the circuit is in laboratory units. Write "
                    f"{KINDS[kind].wanted}."
                )
            total = magnitude if total is None else total + magnitude
        return value if total is None else total

    def _factor(self, dimension: Dimension, kind: Kind, where: str) -> float:
        own = KINDS[kind].dimension
        factor = 1.0 if dimension == own else _EQUIVALENTS.get(kind, {}).get(dimension)
        if factor is None:
            found = (name for name, about in KINDS.items() if about.dimension[:3] == dimension[:3])
            actual = next(found, "another quantity")
            if dimension == PER_TIME and own == ENERGY:
                actual = "1/time, which leaves a factor 2π open. Use Hz for h·f or rad/s for ħω"
            elif dimension == _MIXED:
                actual = "1/time, from both Hz and rad/s, which leaves a factor 2π open"
            elif dimension == _MAGNETIC_FIELD:
                actual = "a magnetic field. For its Zeeman energy, write for example '2*mu_B*B'"
            elif dimension == _MAGNETIC_MOMENT:
                actual = "an energy per tesla, as mu_B has. " + (
                    "Give the field its unit, as in '0.5 T'"
                    if self.takes_units
                    else "The circuit is in reduced units, so write the Zeeman energy itself, or "
                    "define a parameter mu_B"
                )
            elif dimension == HERTZ:
                actual = "frequency"
            raise InputError(f"{where} must be {KINDS[kind].wanted}, but has the unit of {actual}.")
        if not self.takes_units and kind not in _UNITLESS:
            raise InputError(
                f"{where} has a unit, but the circuit is in reduced units, as its kT is a bare "
                "number. Give kT and all other values their units (to a preset, as its keywords), "
                "or state the circuit's energy_unit and rate_unit."
            )
        return factor * self.rate**own.time / self.energy**own.energy


def _needs_no_unit(magnitude: Any) -> bool:
    if not isinstance(magnitude, float | np.ndarray):
        return False
    return bool(np.all((magnitude == 0) | ~np.isfinite(magnitude)))


REDUCED = Scales(takes_bare=True, takes_units=False)
LABORATORY = Scales(takes_bare=False, takes_units=True)
"""With ε0 = 1 meV and Γ0 = 1/ns, the numbers in the solvers' messages are in meV, mV and ns."""
