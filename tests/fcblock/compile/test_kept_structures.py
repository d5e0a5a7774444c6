"""What is kept between calls must never show in a result."""

import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import fcblock
from fcblock import Contact, memo, presets
from fcblock.molecules import Holstein
from solvers import steady_state

pytestmark = pytest.mark.filterwarnings("ignore::fcblock.errors.TruncationWarning")

CHOICES = {
    "bias": [0.5, 1.5, -2.0],
    "kT": [0.03, 0.1, 0.4],
    "hot": [0.03, 0.2],
    "level": [-0.3, 0.0, 0.4],
    "coupling": [0.5, 1.0],
    "gamma": [0.3, 1.0, 2.0],
    "relaxation": [0.0, 0.1, 1.0],
    "charging": [3.0, np.inf],
    "C": [0.1, 0.3],
    "G": [0.0, 0.5, 2.0],
    "offset": [0.0, 0.3],
}


def device():
    defaults = {name: values[0] for name, values in CHOICES.items()}
    circuit = fcblock.Circuit(kT="kT", parameters=defaults)
    circuit.source("left", "bias", kT="hot")
    circuit.island("island", background_charge="offset")
    names = ("level", "coupling", "relaxation", "charging")
    contacts = {
        "in": Contact("left", gamma="gamma", capacitance=1),
        "out": Contact("island", gamma=1, capacitance="C"),
    }
    circuit.molecule("m", Holstein(q_max=2, **{name: name for name in names}), contacts)
    circuit.junction("drain", "island", "ground", conductance=1, capacitance=0.5)
    circuit.junction("shunt", "island", "ground", conductance="G")
    return circuit


def changes():
    parameter = st.sampled_from(list(CHOICES)).flatmap(
        lambda name: st.tuples(st.just(name), st.sampled_from(CHOICES[name]))
    )
    element = st.tuples(st.sampled_from(["+capacitor", "+junction"]), st.sampled_from([0.1, 0.2]))
    setting = st.tuples(st.just("electrostatics"), st.sampled_from(["lumped", "orthodox"]))
    return st.lists(parameter | element | setting, min_size=1, max_size=4)


def change(circuit, step, what, value):
    if what == "+capacitor":
        circuit.capacitor(f"c{step}", "left", "island", capacitance=value)
    elif what == "+junction":
        circuit.junction(f"j{step}", "ground", "island", conductance=value)
    elif what == "electrostatics":
        circuit.electrostatics = value
    else:
        circuit.parameter(what, value)


@pytest.mark.filterwarnings("ignore:.*lumped:fcblock.errors.ValidityWarning")
@settings(max_examples=30, deadline=None, derandomize=True, database=None)
@given(changes())
def test_a_changed_circuit_gives_what_a_new_process_would(steps):
    circuit, results = device(), []
    steady_state(circuit)
    for step, (what, value) in enumerate(steps):
        change(circuit, step, what, value)
        results.append(steady_state(circuit))
    for count, result in enumerate(results, 1):
        fresh = device()
        for step, (what, value) in enumerate(steps[:count]):
            change(fresh, step, what, value)
        memo.forget()
        xr.testing.assert_equal(result, steady_state(fresh))


@pytest.mark.parametrize("name", CHOICES)
def test_a_sweep_of_any_parameter_equals_its_single_points(name):
    swept = steady_state(device(), params={name: CHOICES[name]}, cumulants=2, heat=True)
    for index, value in enumerate(CHOICES[name]):
        single = steady_state(device(), params={name: value}, cumulants=2, heat=True)
        for variable in ("cumulant", "heat_current", "mean_voltage"):
            np.testing.assert_allclose(swept[variable][index], single[variable], 1e-8, 1e-14)


def test_changing_a_result_does_not_reach_the_next():
    circuit = presets.transistor(bias=3, coupling=1)
    first = steady_state(circuit)
    expected = pickle.loads(pickle.dumps(first))  # In older xarray, a deep copy shares labels.
    for variable in first.variables.values():
        if variable.dtype.kind in "fi" and variable.ndim and variable.values.flags.writeable:
            variable.values[...] = 7
    xr.testing.assert_equal(steady_state(circuit), expected)


def test_the_cache_is_bounded_by_count_and_by_memory():
    calls = []

    @memo.remembered
    def table(size, tag):
        calls.append((size, tag))
        return np.zeros(size)

    for size, count in ((1, 200), (2**20, 10)):
        for tag in (*range(count), count - 1, 0):
            table(size, tag)
        assert calls.count((size, count - 1)) == 1
        assert calls.count((size, 0)) == 2
