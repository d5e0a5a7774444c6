"""Quantum jumps beside islands and further molecules."""

import numpy as np
import pytest
import qutip
import xarray as xr

import fcblock
import solvers
from fcblock import Contact, molecules
from solvers.trajectory.jumps import tables
from tests.solvers.equations.coherent.circuits import junction, serial_dots
from tests.solvers.equations.coherent.test_several_sites import (
    in_series,
    sensed_dots,
    two_double_dots,
)

SIGMAS = 5
pytestmark = pytest.mark.filterwarnings("ignore:.*which is switched off")


def assert_agree(samples, expected, name=""):
    """With the error of the mean from the scatter between the trajectories."""
    error = samples.std("trajectory", ddof=1) / np.sqrt(samples.sizes["trajectory"])
    assert (abs(samples.mean("trajectory") - expected) <= SIGMAS * error + 1e-12).all(), name


def beside_a_vibrating_level():
    circuit = junction(serial_dots(0.01, 0.02, repulsion=2, observables=["n_0"]), bias=6)
    mode = {"coupling": 0.5, "vibron_energy": 3, "q_max": 6, "relaxation": 0.05}
    ladder = molecules.Holstein(observables=["n"], **mode)
    circuit.molecule("n", ladder, {side: Contact(side, gamma=0.03) for side in "LR"})
    circuit.capacitor("pin n", "n", "ground", capacitance=1)
    circuit.capacitor("mutual", "n", "m", capacitance=1)
    return circuit


@pytest.mark.parametrize("build", [sensed_dots, two_double_dots, beside_a_vibrating_level])
def test_averages_are_those_of_the_ensemble(build):
    asked = {"approach": "lindblad", "heat": True, "cumulants": 2}
    exact = solvers.steady_state(build(), **asked)
    runs = solvers.simulate(build(), duration=2e5, warmup=2e3, trajectories=40, seed=1, **asked)
    for name in ("current", "activity", "heat_current", "fano", "mean_voltage", "mean_vibrons"):
        assert_agree(runs[name], exact[name], name)
    if "expectation" in exact:
        assert_agree(runs.expectation, exact.expectation)
    is_common = exact.charge_probability > 1e-3
    assert_agree(runs.charge_probability * is_common, exact.charge_probability * is_common)
    assert (runs.current.std("trajectory") < 0.1 * abs(exact.current)).all()


def test_two_molecules_that_block_each_other_against_qutip():
    """While an electron swings between two dots, none can enter the level beside them."""
    hopping, gamma, sensor_gamma, times = 0.05, 0.03, 0.04, np.linspace(0, 120, 7)
    circuit = fcblock.Circuit(kT=1, hbar=1)
    circuit.source("empty", 1e3)
    circuit.source("full", -20)
    dots = molecules.MultiOrbital(
        energies=(0.02, 0),
        hopping=hopping,
        spinless=True,
        mutual_charging=100,
        contacts={"L": (1, 0), "R": (0, 1)},
    )
    contacts = {"L": Contact("full", gamma=gamma), "R": Contact("empty", gamma=2 * gamma)}
    circuit.molecule("dots", dots, contacts)
    contacts = {"in": Contact("full", gamma=sensor_gamma), "out": Contact("empty", gamma=gamma)}
    circuit.molecule("sensor", molecules.Orbital(spinless=True), contacts)
    for name in ("dots", "sensor"):
        circuit.capacitor(f"pin {name}", name, "ground", capacitance=0.01)
    circuit.capacitor("mutual", "dots", "sensor", capacitance=0.01)  # It costs 33 to fill both.
    runs = solvers.simulate(
        circuit,
        approach="lindblad",
        lamb_shift=False,
        initial={"dots": 0, "sensor": 0},
        duration=120,
        record=20,
        trajectories=4000,
        seed=2,
    )

    def step(final, initial):  # Between: both empty, the left dot, the right dot, the sensor.
        return qutip.projection(4, final, initial)

    hamiltonian = 0.02 * step(1, 1) + hopping * (step(1, 2) + step(2, 1))
    rates = {(1, 0): gamma, (0, 2): 2 * gamma, (3, 0): sensor_gamma, (0, 3): gamma}
    jumps = [np.sqrt(rate) * step(*ends) for ends, rate in rates.items()]
    charges = [step(1, 1) + step(2, 2), step(3, 3)]
    expected = qutip.mesolve(hamiltonian, step(0, 0), times, jumps, e_ops=charges).expect
    assert_agree(runs.electrons, np.transpose(expected))


def test_without_coherences_they_are_plain_trajectories():
    asked = {"duration": 5e3, "warmup": 20, "trajectories": 40, "heat": True, "cumulants": 2}
    plain = solvers.simulate(in_series(), seed=3, **asked)
    jumps = solvers.simulate(in_series(), seed=4, approach="lindblad", **asked)
    assert set(plain.variables) == set(jumps.variables)
    for name in ("current", "activity", "heat_current", "fano", "mean_electrons", "events"):
        assert_agree(jumps[name] - plain[name], 0, name)


def test_an_islands_charge_has_no_range():
    circuit = sensed_dots()
    circuit.capacitor("large", "sensor", "ground", capacitance=2)
    asked = {"duration": 2e4, "initial": {"sensor": 150}, "record": "events", "seed": 5}
    run = solvers.simulate(circuit, approach="lindblad", **asked)
    charge = run.electrons.sel(site="sensor")
    assert charge[0] == 150
    assert abs(charge[-1]) < 10
    assert (charge + run.transferred.sel(contact=["in", "out"]).sum("contact") == 150).all()
    held = np.diff(run.time) @ charge.values[:-1] / 2e4
    assert run.mean_electrons.sel(site="sensor") == pytest.approx(held, rel=1e-9, abs=1e-9)


@pytest.mark.parametrize("build", [sensed_dots, beside_a_vibrating_level])
def test_the_course_does_not_depend_on_how_the_tables_have_grown(build, tmp_path, monkeypatch):
    asked = {"approach": "lindblad", "duration": 2e3, "seed": 6, "record": "events", "heat": True}
    runs = solvers.simulate(build(), trajectories=3, **asked)
    again = solvers.replay(runs, {"trajectory": 2})
    for name in ("heat_current", "mean_vibrons", "mean_electrons", "current_error"):
        np.testing.assert_array_equal(again[name], runs[name][2])

    whole = solvers.simulate(build(), **asked)
    with pytest.raises(fcblock.SolverError, match="memory_limit"):
        solvers.simulate(build(), checkpoint=tmp_path, memory_limit=500, **asked)
    assert (tmp_path / "partial-0.npz").exists()
    monkeypatch.setattr(tables, "_MAX_BYTES", 0)  # They start again at each new family.
    xr.testing.assert_equal(solvers.simulate(build(), checkpoint=tmp_path, **asked), whole)


def test_too_wide_a_superposition_is_refused():
    circuit = fcblock.Circuit(kT=1, hbar=1e-3)
    for name in "abc":
        ladder = molecules.Holstein(coupling=1, q_max=20)
        circuit.molecule(name, ladder, {"in": Contact("ground", gamma=1, capacitance=1)})
    with pytest.raises(fcblock.InputError, match="together have one of 9,261"):
        solvers.simulate(circuit, approach="lindblad", lamb_shift=False, duration=1)
