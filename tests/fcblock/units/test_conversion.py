import pytest
from scipy import constants

from fcblock import InputError
from fcblock.units.conversion import factor
from fcblock.units.scales import LABORATORY, REDUCED, Scales

STATED = Scales(takes_bare=True, takes_units=True, energy=30.0, rate=10.0)
QUANTUM = constants.e**2 / constants.h


@pytest.mark.parametrize(
    ("scales", "unit", "target", "kind", "expected"),
    [
        (REDUCED, "V", "mV", None, 1e3),
        (LABORATORY, "K", "meV", "temperature", 1e3 * constants.k / constants.e),
        (LABORATORY, "THz", "meV", "energy", 1e15 * constants.h / constants.e),
        (LABORATORY, "e²/h", "S", "conductance", QUANTUM),
        (LABORATORY, "2e^2/h", "S", "conductance", 2 * QUANTUM),
        (LABORATORY, "G0", "µS", "conductance", 2e6 * QUANTUM),
        (LABORATORY, "nA/mV", "µS", "conductance", 1),
        (STATED, "", "mV", "voltage", 30),
        (STATED, "1/Γ0", "ns", "time", 0.1),
    ],
)
def test_a_factor_is_that_of_the_constants(scales, unit, target, kind, expected):
    assert factor(scales, unit, target, kind, "x") == pytest.approx(expected, rel=1e-12, abs=0)
    assert factor(scales, target, unit, kind, "x") == pytest.approx(1 / expected, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("scales", "unit", "target"), [(LABORATORY, "", "mV"), (REDUCED, "mV", ""), (STATED, "A", "V")]
)
def test_what_has_no_factor_is_refused(scales, unit, target):
    with pytest.raises(InputError, match=r"bias is in .* cannot be converted"):
        factor(scales, unit, target, "voltage", "bias")
