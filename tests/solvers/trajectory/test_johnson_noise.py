"""Noisy resistors, against closed forms for the Ornstein-Uhlenbeck process and for equilibrium."""

import numpy as np
import pytest
import xarray as xr
from scipy import integrate, linalg, special, stats

import fcblock
import solvers
from fcblock import InputError, networks, presets, waveforms
from fcblock.compile.compiler import compile_circuit
from solvers.trajectory import run as run_module
from solvers.trajectory.setup import preparation

pytestmark = pytest.mark.filterwarnings("ignore::fcblock.ValidityWarning")
KT = 0.3


def assert_mean(samples, expected, batches=40):
    means = np.array([part.mean(axis=0) for part in np.array_split(samples, batches)])
    error = means.std(axis=0, ddof=1) / np.sqrt(batches)
    assert (abs(means.mean(axis=0) - expected) < 5 * error).all(), (means.mean(axis=0), error)


def lone_wire(kT=KT, supply=0, conductance=0):
    """RC is 1."""
    circuit = fcblock.Circuit(kT=kT, parameters={"noisy": True})
    circuit.source("supply", supply)
    circuit.wire("w", capacitance=2)
    circuit.resistor("R", "supply", "w", resistance=0.5, noisy="noisy")
    circuit.junction("j", "w", "ground", conductance=conductance)
    return circuit


def voltages(circuit, nodes, **arguments):
    run = solvers.simulate(circuit, seed=1, variables="voltage", workers=1, **arguments)
    return run.voltage.sel(node=nodes).values


@pytest.mark.parametrize("interval", [1e-4, 0.7, 41.0, 1e9])
def test_a_lone_wire_is_an_ornstein_uhlenbeck_process_on_every_scale(interval):
    v = voltages(lone_wire(), "w", duration=2e5 * interval, warmup=50, record=interval)
    spread = np.sqrt(KT / 2 * -np.expm1(-2 * interval))
    steps = (v[1:] - np.exp(-interval) * v[:-1]) / spread
    assert_mean(steps**2, 1)
    assert_mean(steps[1:] * steps[:-1], 0)
    assert stats.kstest(steps, "norm").pvalue > 1e-5


@pytest.mark.parametrize("noisy", [(1, 1, 1), (1, 0, 0), (0, 1, 0), (0, 1, 1)])
def test_coupled_wires_obey_the_lyapunov_equation_whichever_resistors_are_noisy(noisy):
    circuit = fcblock.Circuit(kT=KT)
    for name, capacitance in zip("abc", (2, 0.5, 0.02), strict=True):
        circuit.wire(name, capacitance=capacitance)
    circuit.junction("closed", "a", "b", conductance=0, capacitance=1)
    branches = np.array([[1, 0, 0], [1, -1, 0], [0, 1, -1]])
    for ends, flag in zip((("a", "ground"), "ab", "bc"), noisy, strict=True):
        circuit.resistor("".join(ends), *ends, resistance=1, noisy=bool(flag))
    elastance = np.linalg.inv([[3, -1, 0], [-1, 1.5, 0], [0, 0, 0.02]])
    drift = -elastance @ branches.T @ branches
    intensity = 2 * KT * elastance @ branches.T @ np.diag(noisy) @ branches @ elastance
    covariance = linalg.solve_continuous_lyapunov(drift, -intensity)
    if all(noisy):
        np.testing.assert_allclose(covariance, KT * elastance, atol=1e-12)
    v = voltages(circuit, list("abc"), duration=7e4, warmup=100, record=0.7)
    assert_mean(v[:, :, None] * v[:, None], covariance)
    assert_mean(v[1:, :, None] * v[:-1, None], linalg.expm(0.7 * drift) @ covariance)


def test_noise_between_floating_wires_keeps_their_charge():
    circuit = fcblock.Circuit(kT=KT)
    circuit.wire("a", capacitance=1)
    circuit.wire("b", capacitance=3)
    circuit.resistor("R", "a", "b", resistance=1, noisy=True)
    circuit.junction("closed", "a", "b", conductance=0)
    a, b = voltages(circuit, ["a", "b"], duration=5e4, warmup=20, record=1).T
    np.testing.assert_allclose(a + 3 * b, 0, atol=1e-12)
    assert_mean((a - b) ** 2, KT / 0.75)


def test_the_noise_grows_from_the_initial_voltage_around_the_driven_course():
    circuit = lone_wire(supply=waveforms.Sine(1, 0.2))
    arguments = {"duration": 3, "record": 0.5, "initial": {"w": 1.5}}
    smooth = voltages(circuit, "w", params={"noisy": False}, **arguments)
    noise = voltages(circuit, "w", trajectories=1500, **arguments) - smooth
    np.testing.assert_allclose(noise[:, 0], 0, atol=1e-12)
    assert_mean(noise[:, 1:], 0)
    assert_mean(noise[:, 1:] ** 2, KT / 2 * -np.expm1(-np.arange(1, 7)))


def test_an_unbiased_transistor_carries_no_current_and_no_heat():
    circuit = fcblock.Circuit(kT="77 K", parameters={"noisy": True})
    circuit.source("gate", "50 mV")
    circuit.island("island")
    circuit.wire("load", capacitance="1 aF")
    for name, node in (("source", "ground"), ("drain", "load")):
        circuit.junction(name, node, "island", conductance="1 µS", capacitance="1 aF")
    circuit.capacitor("gate", "gate", "island", capacitance="1 aF")
    circuit.resistor("R", "load", "ground", resistance="10 MΩ", noisy="noisy")
    run = solvers.simulate(circuit, duration="6 µs", seed=1, heat=True, record="50 ps")
    assert (abs(run.current) < 4.5 * run.current_error).all()
    assert (run.current_error < 0.023 / 5).all()  # Without noise, the current is −0.023 nA.
    assert (abs(run.heat_current) < 4.5 * run.heat_current_error).all()
    # Boltzmann's distribution of the island's charge, with the wire grounded through its resistor.
    number = np.arange(-3, 4)
    charge = 1.602176634e-19 * number - 50e-21
    weights = np.exp(-(charge**2) / (2 * 3e-18) / (1.380649e-23 * 77))
    found = run.electrons.sel(site="island").values[:, None] == np.array([0, 1])
    assert_mean(found, weights[3:5] / weights.sum())


def test_spikes_come_at_the_rate_of_first_passages_between_the_two_levels():
    def passage(start, end):
        """Siegert's mean time from one voltage up to another, in standard deviations."""
        integral, _ = integrate.quad(lambda x: special.erfcx(-x / np.sqrt(2)), start, end)
        return np.sqrt(np.pi / 2) * integral

    spread = np.sqrt(KT / 2)
    levels = (2 * spread, -1.5 * spread)
    run = solvers.simulate(lone_wire(), duration=3e4, seed=1, spikes={"w": levels})
    assert_mean(np.diff(run.spike_time), passage(-1.5, 2) + passage(-2, 1.5))


def test_levels_that_the_noise_alone_can_bridge_give_a_warning():
    circuit = lone_wire()
    circuit.wire("far", capacitance=1)
    circuit.resistor("quiet", "w", "far", resistance=1)
    spread = voltages(circuit, "far", duration=1e5, warmup=50, record=1).std()
    solvers.simulate(circuit, duration=1, spikes={"far": (4 * spread, 0.9 * spread)})
    with pytest.warns(fcblock.AccuracyWarning, match=r"'far' are only 2.[89] standard"):
        solvers.simulate(circuit, duration=1, spikes={"far": (4 * spread, 1.15 * spread)})


def test_observing_a_noisy_run_does_not_change_it(monkeypatch):
    monkeypatch.setattr(preparation, "_REBASE_AFTER", 2.0**6)
    circuit, arguments = lone_wire(supply=0.5, conductance=0.1), {"duration": 3e4, "seed": 1}
    plain = solvers.simulate(circuit, **arguments)
    for more in ({"record": 0.37}, {"spikes": {"w": (1.5, 0)}}, {"record": "events", "heat": True}):
        seen = solvers.simulate(circuit, **arguments, **more)
        assert seen.events == plain.events
        assert seen.mean_voltage.sel(node="w") == plain.mean_voltage.sel(node="w")
    assert np.isnan(seen.time_constant.sel(node="w"))


def test_moving_the_zero_of_time_leaves_the_path_as_it_is(monkeypatch):
    circuit = lone_wire(conductance=1)
    expected = voltages(circuit, "w", duration=500, record=0.5)
    monkeypatch.setattr(preparation, "_REBASE_AFTER", 2.0**4)
    np.testing.assert_allclose(
        voltages(circuit, "w", duration=500, record=0.5), expected, atol=1e-7
    )


def test_a_noisy_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    circuit = lone_wire(supply=0.5, conductance=0.1)
    arguments = {"duration": 3e5, "seed": 1, "record": 1e3, "workers": 1}
    original, slices = run_module._Trajectory._add, iter(range(1))

    def add(self, *records):
        original(self, *records)
        next(slices)

    with monkeypatch.context() as patch:
        patch.setattr(run_module, "CHECKPOINT_SECONDS", 0)
        patch.setattr(run_module._Trajectory, "_add", add)
        with pytest.raises((StopIteration, RuntimeError)):
            solvers.simulate(circuit, checkpoint=tmp_path, **arguments)
    assert (tmp_path / "partial-0.npz").exists()
    resumed = solvers.simulate(circuit, checkpoint=tmp_path, **arguments)
    xr.testing.assert_equal(resumed, solvers.simulate(circuit, **arguments))


def test_at_zero_temperature_a_noisy_resistor_is_silent():
    circuit = lone_wire(kT=0, supply=1, conductance=1)
    noisy, quiet = (
        solvers.simulate(circuit, params={"noisy": flag}, duration=1e3, seed=1)
        for flag in (True, False)
    )
    assert noisy.events > 100
    xr.testing.assert_equal(noisy, quiet)


def test_what_cannot_follow_noise_refuses_it():
    with pytest.raises(InputError, match=r"frozen.*Johnson noise"):
        solvers.simulate(lone_wire(), duration=1, rates="frozen")
    with pytest.raises(InputError, match=r"Johnson noise \(wire 'in'"):
        solvers.rare_events(presets.neuron(I_in=-3e-4, noisy=True))
    with pytest.raises(InputError, match="noisy"):
        solvers.simulate(lone_wire(), duration=1, params={"noisy": 0.5})
    ladder = lone_wire()
    for index, before in enumerate(["w", *map("n{}".format, range(39))]):
        ladder.wire(f"n{index}", capacitance=1)
        ladder.resistor(f"R{index}", before, f"n{index}", resistance=1)
    with pytest.raises(InputError, match="both noisy and noiseless"):
        solvers.simulate(ladder, duration=1)


def test_one_keyword_makes_every_resistor_of_a_network_noisy(tmp_path):
    network = networks.network([[0, 1], [-1, 0]], R_load=1e5, noisy=True)
    fcblock.save(network, tmp_path / "network.toml")
    loaded = fcblock.load(tmp_path / "network.toml")
    assert compile_circuit(loaded).noisy == (True,) * 9
    assert compile_circuit(loaded, {"noisy": False}).noisy == (False,) * 9
    assert compile_circuit(networks.inhibitory_synapse(noisy=True)).noisy == (True,)


def test_a_vibrating_molecule_that_cotunnels_into_a_noisy_wire_carries_no_current():
    circuit = fcblock.Circuit(kT=0.2, hbar=0.01, parameters={"noisy": True})
    circuit.wire("load", capacitance=1)
    circuit.resistor("R", "load", "ground", resistance=3, noisy="noisy")
    contacts = {
        "a": fcblock.Contact("ground", gamma=1, capacitance=1),
        "b": fcblock.Contact("load", gamma=1, capacitance=0.2),
    }
    molecule = fcblock.molecules.Holstein(level=-0.5, coupling=0.5, q_max=4)
    circuit.molecule("m", molecule, contacts, cotunneling=True)
    with pytest.warns(fcblock.AccuracyWarning):  # Of the short ladder, which keeps the balance.
        run = solvers.simulate(circuit, duration=2e5, params={"noisy": [True, False]}, seed=1)
    noisy, quiet = abs(run.current / run.current_error).sel(contact="m.a").values
    assert noisy < 4.5 < quiet
