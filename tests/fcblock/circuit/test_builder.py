import dataclasses

import numpy as np
import pytest

import fcblock
from fcblock import Circuit, Contact, InputError, presets
from fcblock.compile.compiler import compile_circuit, compile_points, reshaping_parameters
from fcblock.molecules import Orbital
from fcblock.waveforms import PiecewiseLinear, PulseTrain, Sine, Step
from solvers.equations.timeline import Timeline


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"kT": -1}, "kT.*zero or above"),
        ({"bias": float("nan")}, "bias.*finite"),
        ({"biass": 1}, "'biass'. Did you mean 'bias'"),
        ({"gamma_source": -1}, "gamma_source.*zero or above"),
        ({"q_max": 2.5}, "q_max.*whole number"),
        ({"bias": "gate", "gate": "bias"}, "depends on itself"),
        ({"cotunneling": True}, "needs hbar"),
        ({"kT": Step(1, 0.1, 0.2)}, "kT.*waveform"),
    ],
)
def test_impossible_parameters_are_named(params, message):
    with pytest.raises(InputError, match=message):
        compile_circuit(presets.transistor(), params)


@pytest.mark.parametrize(
    ("add", "message"),
    [
        (lambda c: c.capacitor("c", "islnd", "ground", capacitance=1), "Did you mean 'island'"),
        (lambda c: c.resistor("r", "island", "ground", resistance=1), "'r' cannot join island"),
        (lambda c: c.capacitor("c", "island", "island", capacitance=1), "to itself"),
        (lambda c: c.source("ground", 1), "'ground' is taken"),
        (lambda c: c.wire("w", loaded_by=["gate"]), "must join this wire"),
        (lambda c: c.molecule("m", Orbital(), {"a": Contact("m", gamma=1)}), "one Hamiltonian"),
    ],
)
def test_impossible_connections_are_named(add, message):
    def build():
        circuit = presets.single_electron_transistor()
        add(circuit)
        compile_circuit(circuit)

    with pytest.raises(InputError, match=message):
        build()


def test_only_parameters_that_change_eigenstates_need_another_structure():
    transistor = presets.transistor()
    ((_, _, numbers),) = compile_points(transistor, {"gate": 0.5}, {"bias": [1, 4]})
    voltages = numbers.voltages
    np.testing.assert_array_equal(voltages, [[0, 0.5, -0.5, 0.5], [0, 2, -2, 0.5]])
    columns = {name: [1, 4] for name in ("level", "kT", "coupling", "gamma_drain", "relaxation")}
    assert reshaping_parameters(transistor, {}, columns) == ["coupling"]


def test_holding_leaves_the_original_free():
    neuron = presets.neuron()
    held = compile_circuit(neuron.hold({"in": -10, "out": 0}), {"V_in": -7})
    assert held.wires == ()
    assert held.source_voltage.constant[held.sources.index("in")] == -7
    assert compile_circuit(neuron).wires == ("in", "out")


@pytest.mark.parametrize(
    ("waveform", "expected"),
    [
        (Step(2, -1, 3), [-1, -1, 3, 3, 3]),
        (PiecewiseLinear([1, 3], [4, 8]), [4, 5, 6, 8, 8]),
        (PiecewiseLinear([0, 2], [0, 2], period=3), [0, 1.5, 2, 1.25, 1]),
        (PulseTrain(high=2, start=1, width=0.5, edge=1, period=3, count=2), [0, 1, 2, 0.5, 0]),
        (Sine(2, 0.25, offset=1), [-1, 1 + 2**0.5, 1, 1 + 2 * np.sin(np.pi / 8), 1]),
    ],
)
def test_waveforms_pass_through_arithmetic(waveform, expected):
    circuit = Circuit(kT=0, parameters={"w": waveform})
    circuit.source("s", "1 - w/2")
    circuit.junction("j", "s", "ground", conductance=1)
    model = compile_circuit(circuit)
    values = [Timeline(model, -1, 11).voltages(time)[1] for time in (-1, 1.5, 2, 4.25, 10)]
    np.testing.assert_allclose(values, 1 - np.array(expected) / 2, atol=1e-12)


def test_the_public_names_exist():
    assert all(getattr(fcblock, name) for name in fcblock.__all__)


def test_a_changed_copy_leaves_the_original_and_its_order():
    device = presets.single_electron_transistor()
    source = next(iter(device.contents.elements))
    twin = device.copy(changed=[dataclasses.replace(source, voltage=np.float64(7))])
    assert device.contents.node(source.name) is source
    assert [e.name for e in twin.contents.elements] == [e.name for e in device.contents.elements]
    assert compile_circuit(twin).numbers.voltages.max() == 7
    with pytest.raises(InputError, match="no such element as 'other'"):
        device.copy(changed=[dataclasses.replace(source, name="other")])
    with pytest.raises(TypeError):
        device.contents.held["in"] = "bias"
