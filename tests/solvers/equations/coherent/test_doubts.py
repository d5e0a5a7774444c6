"""The rate equation warns where coherences matter, and only there."""

import pytest

import solvers
from fcblock import AccuracyWarning, ValidityWarning, molecules, presets
from fcblock.compile.compiler import compile_circuit
from solvers.equations.coherent import doubts
from tests.solvers.equations.coherent.circuits import (
    REFERENCE,
    from_reference,
    junction,
    serial_dots,
    spin_valve,
)

# In a blockade, the cotunnelling that first order leaves out is rightly warned of.
pytestmark = pytest.mark.filterwarnings("ignore:.*which is switched off")
ADVICE = 'over 10%.*Use approach="lindblad"'


@pytest.mark.parametrize(
    "name",
    [
        "serial_double_dot_hopping_0.01_gamma",
        "parallel_dots_splitting_0.1_gamma",
        "nearly_dark_orbital_+0.01",
    ],
)
def test_the_factor_is_that_of_qmeq(name):
    currents = {k: found["current"]["L"] for k, found in REFERENCE[name]["results"].items()}
    factor = currents["lindblad_lamb_shift"] / currents["pauli"]
    with pytest.warns(ValidityWarning, match=f"factor {factor:.3g}"):
        solvers.steady_state(from_reference(REFERENCE[name]["model"]))


@pytest.mark.parametrize(
    "name", ["serial_double_dot_hopping_10_gamma", "triple_dot_chain", "vibrating_level_weak"]
)
def test_silent_where_they_do_not_matter(name):
    assert solvers.steady_state(from_reference(REFERENCE[name]["model"])).status == "ok"


def test_every_solver_warns_even_at_zero_bias():
    circuit = junction(serial_dots(1e-3), bias=0)
    for call in (
        lambda: solvers.steady_state(circuit, conductance="bias"),
        lambda: solvers.evolve(circuit, times=[1]),
        lambda: solvers.simulate(circuit, duration=1),
    ):
        with pytest.warns(ValidityWarning, match=ADVICE):
            call()


def test_a_leak_of_lindblads_own_is_no_reason():
    molecule = molecules.Holstein(coupling=2, level=3, q_max=14, vibron_energy=1)
    circuit = junction(molecule, kT=0.1, bias=0.5, gamma_left=5e-3, gamma_right=4e-3)
    with pytest.warns(AccuracyWarning, match="unresolved"):
        assert (
            solvers.steady_state(circuit, approach="lindblad").current[0]
            > 1e3 * solvers.steady_state(circuit).current[0]
        )
    model = compile_circuit(circuit)
    assert doubts._first_difference(doubts.blocks_within(model), model.numbers) is None


def test_a_plain_molecule_costs_no_solve(monkeypatch):
    monkeypatch.setattr(doubts, "_first_difference", lambda *_: pytest.fail("it was solved"))
    solvers.steady_state(presets.transistor(hbar=1e-3, bias=1))
    solvers.steady_state(spin_valve(angle=0))
    solvers.steady_state(junction(serial_dots(1, detuning=0.3), gamma_left=1e-5, gamma_right=1e-5))


def test_without_hbar_degenerate_superpositions_always_warn():
    circuit = spin_valve()
    circuit.hbar = None
    with pytest.warns(ValidityWarning, match="fills in superposition"):
        solvers.steady_state(circuit)
