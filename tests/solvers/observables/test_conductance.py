"""The conductance by a bias that enters more than the sources, against closed forms."""

import numpy as np
import pytest
from scipy.special import expit

import fcblock
import solvers
import validation
from fcblock import molecules
from tests.solvers.equations.coherent.circuits import junction, serial_dots

pytestmark = pytest.mark.filterwarnings("ignore:.*which is switched off")


def derivative(function, x):
    """Exact to rounding, by a complex step."""
    return function(x + 1e-30j).imag / 1e-30


def level_current(bias, level, left=0.02, right=0.02, kT=1):
    """Through one spinless level, whose electrodes lie at ∓bias/2."""
    filled = (1 / (1 + np.exp((level + sign * bias / 2) / kT)) for sign in (-1, 1))
    return left * right / (left + right) * np.subtract(*filled)


@pytest.mark.parametrize("approach", ["pauli", "lindblad", "redfield"])
@pytest.mark.parametrize("lever", [0.3, -40])
def test_a_bias_that_shifts_the_level(approach, lever):
    molecule = molecules.Orbital(level=f"2 + {lever}*bias + 0.01*bias**2", spinless=True)
    bias = np.array([-0.1, 0, 0.05, 0.2])
    found = solvers.steady_state(
        junction(molecule), params={"bias": bias}, conductance="bias", approach=approach
    )
    expected = derivative(lambda v: level_current(v, 2 + lever * v + 0.01 * v**2), bias)
    assert found.conductance[:, 0].values == pytest.approx(expected, rel=1e-7, abs=0)


def test_deep_in_blockade_with_a_rate_that_follows_the_bias():
    circuit = junction(molecules.Orbital(level="200 - 0.2*bias", spinless=True))
    asked = {"params": {"bias": 30, "gamma_left": "0.02*exp(bias/50)"}, "conductance": "bias"}
    expected = derivative(lambda v: level_current(v, 200 - 0.2 * v, 0.02 * np.exp(v / 50)), 30)
    found = solvers.steady_state(circuit, **asked).conductance[0].item()
    assert found == pytest.approx(expected, rel=1e-7, abs=0)


def test_a_resonance_far_narrower_than_kt():
    """Stoof and Nazarov's current, with a detuning in proportion to the bias."""
    gamma, hopping = 1e-4, 1e-4
    dots = serial_dots(hopping, "0.1*(bias - 100)")
    bias = 100 + np.array([-0.003, 0.001, 0.01])
    found = solvers.steady_state(
        junction(dots, gamma_left=gamma, gamma_right=gamma),
        params={"bias": bias},
        conductance="bias",
        approach="lindblad",
        lamb_shift=False,
    )
    expected = derivative(
        lambda v: gamma * hopping**2 / (3 * hopping**2 + gamma**2 / 4 + (0.1 * (v - 100)) ** 2),
        bias,
    )
    assert found.conductance[:, 0].values == pytest.approx(expected, rel=1e-5, abs=0)


def test_a_gate_that_is_no_source_in_laboratory_units():
    circuit = fcblock.Circuit(kT="100 ueV", parameters={"gate": "1 mV"})
    circuit.source("L", "0.15 mV")
    contacts = {
        name: fcblock.Contact(node, gamma="1e8 /s", capacitance=f"{size} aF")
        for name, node, size in (("L", "L", 0), ("R", "ground", 1))
    }
    circuit.molecule("m", molecules.Orbital(level="-0.1 e * gate", spinless=True), contacts)
    found = solvers.steady_state(circuit, conductance="gate").conductance.sel(contact="m.L")
    slope = [expit(x) * expit(-x) for x in (1, -0.5)]
    siemens = 1.602176634e-19 * 0.5e8 * (slope[0] - slope[1]) * 0.1 / 100e-6
    assert (found.item(), found.units) == (pytest.approx(1e6 * siemens, rel=1e-7, abs=0), "µS")


def test_against_trajectories():
    device = fcblock.presets.transistor(coupling=1, q_max=12, kT=0.2, level="0.4*bias", bias=2)
    report = validation.compare(device, quantities="conductance", events=2e6, seed=1)
    assert report.passed


@pytest.mark.parametrize(("name", "instead"), [("b.bias", "V"), ("a.bias", "a.u"), ("W", "V")])
def test_a_parameter_that_is_an_expression_points_to_its_own(name, instead):
    inner = fcblock.Circuit(kT=1, parameters={"u": 1, "bias": "u/2"})
    inner.source("L", "bias")
    contacts = {x: fcblock.Contact(x, gamma=1, capacitance=1) for x in ("L", "ground")}
    inner.molecule("m", molecules.Orbital(), contacts)
    outer = fcblock.Circuit(kT=1, parameters={"V": 1, "W": "V + pi"})
    outer.include("a", inner)
    outer.include("b", inner, params={"bias": "2*V"})
    with pytest.raises(fcblock.InputError, match=f"Name '{instead}' instead"):
        solvers.steady_state(outer, conductance=name)
    for remedy in ({"conductance": instead}, {"conductance": "b.bias", "params": {"b.bias": 2}}):
        assert solvers.steady_state(outer, **remedy).conductance.any()
