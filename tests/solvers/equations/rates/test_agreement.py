"""Without `initial`, a circuit with several closed classes has what all of them agree on."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import solvers
import validation
from fcblock import AccuracyWarning, Circuit, Contact, SolverError, TruncationWarning
from fcblock.molecules import Holstein
from fcblock.presets import single_electron_transistor, transistor
from fcblock.waveforms import Step


def test_an_uncoupled_mode_leaves_only_its_own_state_undefined():
    result = solvers.steady_state(transistor(bias=3, coupling=0), cumulants=2, heat=True)
    # Two spins enter and one leaves: I = 2/3, and F = (2² + 1²)/3².
    assert_allclose(result.current, [2 / 3, -2 / 3], rtol=1e-10)
    assert_allclose(result.fano, 5 / 9, rtol=1e-10)
    assert_allclose(result.charge_probability[0, :2], [1 / 3, 2 / 3], rtol=1e-10)
    assert_allclose(result.heat_current, 1, rtol=1e-10)
    assert result.mean_vibrons.isnull().all()
    assert result.vibron_probability.isnull().all()
    assert result.status.item().startswith("partial")


def test_blockade_at_zero_temperature_carries_no_current():
    circuit = transistor(coupling=1, kT=0, level=2.5)
    alone = solvers.steady_state(circuit, params={"bias": 0.5})
    assert (alone.current == 0).all()
    assert alone.mean_electrons == 0
    sweep = solvers.steady_state(circuit, params={"bias": [0.5, 6.5, 1.5]}, conductance="bias")
    assert [status[:2] for status in sweep.status.values] == ["pa", "ok", "pa"]
    assert (sweep.current[::2] == 0).all()
    assert (sweep.conductance[::2] == 0).all()
    open_channel = solvers.steady_state(circuit, params={"bias": 6.5})
    assert_allclose(sweep.current[1], open_channel.current, rtol=1e-10)


@pytest.mark.parametrize("kT", [0, 0.001, 0.05])
def test_a_map_has_the_currents_of_a_level_without_a_mode(kT, tmp_path):
    grid = {"bias": np.linspace(-2.1, 2, 6), "gate": np.linspace(-1.2, 1.3, 5)}
    circuit = transistor(coupling=0, kT=kT, q_max=4)
    found = solvers.steady_state(circuit, params=grid, checkpoint=tmp_path)
    wanted = solvers.steady_state(circuit, params=grid | {"relaxation": 1})
    assert_allclose(found.current, wanted.current, rtol=1e-8, atol=1e-280)
    xr.testing.assert_identical(
        found, solvers.steady_state(circuit, params=grid, checkpoint=tmp_path)
    )


@pytest.mark.parametrize(
    ("solve", "arguments", "name"),
    [
        (solvers.noise_spectrum, {"omega": [0, 1]}, "noise"),
        (solvers.waiting_times, {"times": [0, 1]}, "waiting_survival"),
        (solvers.counting_statistics, {"window": 2}, "transfer_probability"),
        (solvers.evolve, {"times": [0.5, 1], "params": {"bias": Step(0, 0, 3)}}, "transferred"),
    ],
)
def test_the_other_solvers_agree_with_a_relaxing_mode(solve, arguments, name):
    found, wanted = (
        solve(transistor(bias=3, coupling=0, q_max=3, relaxation=rate), **arguments)
        for rate in (0, 1)
    )
    assert_allclose(found[name], wanted[name], rtol=1e-6, atol=1e-11)
    assert found.status.item().startswith("partial")


def test_only_the_currents_that_differ_are_undefined():
    circuit = transistor(bias=3, coupling=0, relaxation=1, q_max=1)
    circuit.junction("leak", "source", "drain", conductance=2)
    trap = Holstein(coupling=0, q_max=0)
    circuit.molecule("trap", trap, {"none": Contact("ground", gamma=0, capacitance=0.01)})
    circuit.capacitor("to_trap", "trap", "fc", capacitance=0.01)
    circuit.capacitor("shunt", "ground", "fc", capacitance=1e-3)
    with pytest.warns(AccuracyWarning, match="ambiguous.*initial="):
        result = solvers.steady_state(circuit, params={"gate": [-1.3]})
    assert result.current.sel(contact="fc.source").isnull()
    assert_allclose(result.current.sel(contact="leak"), 6, rtol=1e-10)


def test_a_ladder_that_is_cut_short_in_every_class_is_reported():
    circuit = Circuit(kT=0.05)
    circuit.source("left", 4)
    modes = Holstein(coupling=[2, 0], vibron_energy=[1, 1.3], q_max=[2, 1])
    contacts = {
        "a": Contact("left", gamma=1, capacitance=1),
        "b": Contact("ground", gamma=1, capacitance=1),
    }
    circuit.molecule("m", modes, contacts)
    with pytest.warns(TruncationWarning):
        solvers.steady_state(circuit)


def test_an_island_that_is_cut_off():
    closed = single_electron_transistor(bias=1, G_source=0, G_drain=0)
    result = solvers.steady_state(closed)
    assert (result.current == 0).all()
    assert result.mean_electrons.isnull().all()
    gated = single_electron_transistor(bias=0.1, kT=0)
    gated.island("floating")
    gated.capacitor("a", "floating", "island", capacitance=0.001)
    gated.capacitor("b", "floating", "ground", capacitance=1)
    with pytest.raises(SolverError, match="initial="):  # Enough charge on it lifts the blockade.
        solvers.steady_state(gated)


def test_a_comparison_still_needs_one_class():
    report = validation.compare(transistor(bias=3, coupling=0, q_max=2), seed=1)
    assert not report.passed
    assert "initial" in str(report)
