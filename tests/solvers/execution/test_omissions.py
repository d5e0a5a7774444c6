"""An effect that a circuit leaves out gives a warning where it matters, and only there."""

import warnings

import numpy as np
import pytest

import fcblock
from fcblock import Contact, presets, waveforms
from fcblock.compile.compiler import compile_circuit
from fcblock.errors import ValidityWarning
from fcblock.model.checks import left_out
from fcblock.model.checks.cotunneling_estimate import estimate_cotunneling
from fcblock.model.checks.weak_tunneling import invalid_reasons
from fcblock.model.checks.wording import unchecked_note
from fcblock.molecules import Holstein, Orbital
from solvers import evolve, noise_spectrum, simulate, steady_state


def metallic(kT="4.2 K", bias="10 mV", gate="0 V", cotunneling=False, load=None, noisy=False):
    circuit = fcblock.Circuit(kT=kT, parameters={"bias": bias})
    circuit.source("source", "bias" if load else "bias/2")
    if load:
        circuit.wire("drain", capacitance="1 aF")
        circuit.resistor("load", "drain", "ground", resistance=load, noisy=noisy)
    else:
        circuit.source("drain", "-bias/2")
    circuit.source("gate", gate)
    circuit.island("island", cotunneling=cotunneling)
    circuit.capacitor("gate", "gate", "island", capacitance="1 aF")
    for side in ("source", "drain"):
        circuit.junction(side, side, "island", conductance="1 µS", capacitance="1 aF")
    return circuit


def dot(molecule, bias, kT=1, hbar=1, gamma=0.02, **keywords):
    circuit = fcblock.Circuit(kT=kT, hbar=hbar, parameters={"bias": bias})
    circuit.source("left", "bias/2")
    circuit.source("right", "-bias/2")
    contacts = {side: Contact(side, gamma=gamma, capacitance=1) for side in ("left", "right")}
    circuit.molecule("dot", molecule, contacts, **keywords)
    return circuit


ANDERSON = Orbital(level=-50, charging=100)


def test_a_blocked_island_names_cotunnelling_which_then_gives_the_right_current():
    with pytest.warns(ValidityWarning, match="island 'island'.*cotunneling=True") as caught:
        steady_state(metallic())
    assert caught[0].filename == __file__
    current = steady_state(metallic(cotunneling=True)).current.sel(contact="source")
    # Averin and Nazarov's 6.43e-4 nA, and the next order in the bias over the charging energy.
    window = (10**2 + 4 * (2 * np.pi * 0.3619) ** 2) / 26.70**2
    assert current.item() == pytest.approx(6.429e-4 * (1 + window / 10), rel=2e-3, abs=0)


@pytest.mark.parametrize(
    "solve",
    [
        steady_state,
        lambda circuit: steady_state(circuit, params={"bias": [0, 5, 10]}),
        lambda circuit: steady_state(circuit, params={"bias": 0}, conductance="bias"),
        lambda circuit: simulate(circuit, duration=1e3, seed=1, initial={"dot": 1}),
        lambda circuit: noise_spectrum(circuit, omega=[1e-3]),
        lambda circuit: evolve(circuit, times=[0, 1]),
    ],
)
def test_every_solver_warns_of_a_blocked_dots_cotunnelling(solve):
    with pytest.warns(ValidityWarning, match="molecule 'dot'.*cotunneling=True"):
        solve(dot(ANDERSON, 10))


def test_ordinary_curves_and_equilibrium_stay_quiet():
    for result in (
        steady_state(metallic(), params={"bias": [f"{v} mV" for v in range(-120, 121, 3)]}),
        steady_state(dot(ANDERSON, 0), params={"bias": np.linspace(0, 150, 76)}),
        steady_state(dot(ANDERSON, 0)),
    ):
        assert "unchecked" not in result.attrs


@pytest.mark.parametrize(
    "build",
    [
        lambda on: dot(ANDERSON, 10, cotunneling=on),
        lambda on: dot(Orbital(level=30), 20, cotunneling=on),
        lambda on: dot(Holstein(level=2, coupling=2, q_max=20), 0.7, 0.02, 0.01, cotunneling=on),
        lambda on: dot(Holstein(level=0, coupling=5, q_max=45), 0.5, 0.02, 0.01, cotunneling=on),
        lambda on: metallic(cotunneling=on),
        lambda on: metallic(cotunneling=on, gate="40 mV", kT="1 K", bias="20 mV"),
    ],
)
def test_the_estimate_is_near_the_true_cotunnelling_current(build):
    circuit = build(False)
    with warnings.catch_warnings(action="ignore"):
        result, truth = steady_state(circuit), steady_state(build(True))
    model = compile_circuit(circuit)
    found = estimate_cotunneling(model, result.mean_electrons.values, model.numbers.voltages[0])
    in_units = (
        1 if circuit.hbar else fcblock.compile.arguments.reduced(circuit, "1 nA", "current", "")
    )
    assert 1 / 3 < found.current / (in_units * (truth.current - result.current)[0].item()) < 3


def test_a_blocked_chain_says_that_no_keyword_covers_it():
    circuit = fcblock.Circuit(kT=0.005, hbar=1e-3)
    circuit.source("left", 0.1)
    for name in "ab":
        circuit.island(name, cotunneling=True)
    for first, second in (("left", "a"), ("a", "b"), ("b", "ground")):
        circuit.junction(first, first, second, conductance=1, capacitance=0.5)
    with pytest.warns(ValidityWarning, match="through all of them at once"):
        steady_state(circuit)


def test_a_cold_resistor_names_johnson_noise_which_restores_the_second_law():
    values = {"kT": "77 K", "bias": "0 V", "gate": "50 mV", "load": "10 MΩ"}
    with pytest.warns(ValidityWarning, match="wire 'drain'.*noisy=True"):
        cold = simulate(metallic(**values), duration="20 µs", seed=1).sel(contact="drain")
    warm = simulate(metallic(**values, noisy=True), duration="20 µs", seed=1).sel(contact="drain")
    assert abs(cold.current) > 10 * cold.current_error
    assert abs(warm.current) < 4.5 * warm.current_error


def test_a_lead_of_low_resistance_cannot_block():
    circuit = fcblock.Circuit(kT="50 mK")
    circuit.source("supply", "40 µV")
    circuit.wire("lead")
    circuit.resistor("lead", "supply", "lead", resistance="50 Ω")
    circuit.junction("j", "lead", "ground", conductance="1 µS", capacitance="1 fF")
    with pytest.warns(ValidityWarning, match="wire 'lead'.*h/e².*circuit.hold"):
        simulate(circuit, duration="1 µs", seed=1)
    current = steady_state(circuit.hold({"lead": "40 µV"})).current.item()
    assert current == pytest.approx(0.04, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "shape",
    [
        waveforms.Sine,
        lambda a, f: waveforms.PiecewiseLinear([0, 0.5 / f, 1 / f], [0, a, 0], period=1 / f),
    ],
)
def test_a_fast_waveform_warns_of_photons(shape):
    slow = simulate(dot(Orbital(level=0), shape(1, 0.01)), duration=10, seed=1)
    assert "cotunnelling was not checked" in slow.attrs["unchecked"]
    with pytest.warns(ValidityWarning, match=r"ħω is not small against kT \(it is 6.3 kT\)"):
        simulate(dot(Orbital(level=0), shape(1, 1.0)), duration=10, seed=1)


def test_lumped_electrostatics_warns_where_the_charging_energy_counts():
    circuit = presets.single_electron_transistor(bias=0.5)
    circuit.electrostatics = "lumped"
    with pytest.warns(ValidityWarning, match='electrostatics="orthodox"'):
        steady_state(circuit)
    assert "orthodox" in steady_state(circuit, params={"bias": 10}).attrs["unchecked"]


def test_a_result_says_what_could_not_be_checked():
    text = simulate(presets.neuron(), duration=100, seed=1).attrs["unchecked"]
    for part in ("Without hbar", "level widths", "h/e²", "cotunnelling", "noisy=True", "orthodox"):
        assert part in text
    assert "level widths" not in steady_state(presets.single_electron_transistor()).unchecked


def test_an_environment_that_hides_the_level_width_silences_its_warning():
    with pytest.warns(ValidityWarning, match="broadening="):
        steady_state(dot(Orbital(level=0), 10, kT=0.01))
    for keyword in ({"broadening": 0.04}, {"reorganization": 10}):
        assert steady_state(dot(Orbital(level=0), 30, kT=0.01, **keyword)).status == "ok"


def test_cotunnelling_is_noticed_just_below_a_threshold():
    with pytest.warns(ValidityWarning, match="cotunneling=True"):
        steady_state(dot(ANDERSON, 95, gamma=0.045))


def test_a_fast_waveform_is_noticed_anywhere_in_a_sweep():
    circuit = dot(Orbital(level=0), waveforms.Sine(1, "f"))
    circuit.parameter("f", 0.01)
    with pytest.warns(ValidityWarning, match="ħω is not small"):
        simulate(circuit, params={"f": [1e-3, 3e-3, 1, 0.01, 0.03]}, duration=10, seed=1)


def test_a_small_resistor_behind_a_large_one_is_no_cause_for_a_warning():
    circuit = fcblock.Circuit(kT="50 mK")
    circuit.source("supply", "1 mV")
    for name, other, resistance in (("far", "supply", "10 MΩ"), ("near", "far", "50 Ω")):
        circuit.wire(name, capacitance="1 fF")
        circuit.resistor(name, other, name, resistance=resistance)
    circuit.junction("j", "near", "ground", conductance="1 µS")
    circuit.source("aluminium", "0.1 mV", gap="0.2 meV")
    circuit.junction("thermometer", "aluminium", "ground", conductance="100 µS")
    model = compile_circuit(circuit)
    assert not invalid_reasons(model, model.numbers)
    assert all(x.cause != "environment" for x in left_out.wire_reasons(model, np.zeros(5)))
    assert "Andreev" in unchecked_note(left_out.unchecked(model, True))


def test_broadening_into_an_island_warns_of_the_second_law():
    circuit = fcblock.Circuit(kT=0.02)
    circuit.island("i", background_charge=0.3)
    circuit.junction("j", "i", "ground", conductance=1e-3, capacitance=1)
    contacts = {node: Contact(node, gamma=0.01, capacitance=0.5) for node in ("ground", "i")}
    circuit.molecule("m", Orbital(level=0.1), contacts, broadening=0.02)
    with pytest.warns(ValidityWarning, match="'m.i': broadening breaks detailed balance"):
        steady_state(circuit)
