import numpy as np
import pytest

import fcblock
from fcblock import presets
from fcblock.compile.compiler import compile_circuit
from fcblock.errors import ValidityWarning
from fcblock.model.checks.weak_tunneling import invalid_reasons
from fcblock.model.checks.wording import warn_of
from solvers.execution.diagnostics import negative_rates


def messages(circuit):
    model = compile_circuit(circuit)
    with pytest.warns(ValidityWarning) as caught:
        warn_of(invalid_reasons(model, model.numbers))
    return [str(warning.message) for warning in caught]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("preset", "arguments"),
    [
        (presets.transistor, {"gamma_source": 1e6}),
        (presets.transistor, {"hbar": 1e-3}),
        (presets.transistor, {"hbar": 1e-3, "coupling": 1, "charging": 2, "cotunneling": True}),
        (presets.transistor, {"hbar": 1e-3, "coupling": 1, "charging": 1}),
        (presets.neuron, {"hbar": 2.2e-4}),
        (presets.single_electron_transistor, {"hbar": 0.01}),
    ],
)
def test_silent_where_valid_or_hbar_is_unknown(preset, arguments):
    model = compile_circuit(preset(**arguments))
    assert not invalid_reasons(model, model.numbers)


def test_the_width_is_that_of_both_spins_through_all_contacts():
    (message,) = messages(presets.transistor(coupling=0, gamma_source=3, hbar=0.005))
    assert "molecule 'fc': the level width ħΓ is not small against kT (it is 0.8 kT)" in message


def test_zero_temperature_is_never_large_against_the_width():
    (message,) = messages(presets.transistor(kT=0, hbar=1e-9))
    assert "kT = 0" in message


def test_width_against_level_spacing():
    (message,) = messages(presets.transistor(coupling=0, kT=10, vibron_energy=0.1, hbar=0.01))
    assert "level spacing (it is 0.4 of the smallest)" in message


def test_one_warning_names_the_worst_molecule():
    (message,) = messages(presets.neuron(hbar=0.002, gamma_aux2=5))
    assert message.startswith("molecule 'aux2' (the worst of 2)")


def test_junction_near_the_resistance_quantum():
    circuit = presets.single_electron_transistor(G_source=0.01, G_drain=2, hbar=1 / (8 * np.pi))
    (message,) = messages(circuit)
    assert message.startswith("junction 'drain': ")
    assert "it is 2 h/e²" in message


def test_attraction_names_pair_tunneling():
    circuit = presets.transistor(coupling=1, charging=1, q_max=2, cotunneling=True, hbar=1e-4)
    (message,) = messages(circuit)
    assert "pair tunnelling" in message


def warn_if_omitted(flux, activity):
    circuit = fcblock.Circuit(kT=1)
    circuit.source("lead", 1)
    circuit.junction("junction", "lead", "ground", conductance=1)
    ends = {"in": "lead", "out": "ground"}
    for name in ("a", "a.b"):
        contacts = {key: fcblock.Contact(ends[key], gamma=1, capacitance=1) for key in ends}
        circuit.molecule(name, fcblock.molecules.Orbital(level=0), contacts)
    model = compile_circuit(circuit)
    warn_of(negative_rates(model, "cotunneling_omitted", np.array(flux), np.array(activity)))


@pytest.mark.filterwarnings("error")
def test_small_omissions_and_failed_points_are_silent():
    warn_if_omitted([[0.009, 0], [np.nan, np.nan]], [[1, 1, 0, 0, 0], [np.nan] * 5])


def test_a_busy_contact_does_not_hide_an_omission():
    activity = [50, 50, 1000, 1, 50]
    with pytest.warns(ValidityWarning, match=r"'a\.b'.* 3\.0% .* at 1 of 2 points"):
        warn_if_omitted([[0, 0.03], [0, 0]], [activity] * 2)
    with pytest.warns(ValidityWarning, match=r"3\.0% of the flux through it\. "):
        warn_if_omitted([[0, 0.03]], [activity])
