"""Conductance, noise and evolution with free wires, against closed forms and trajectories."""

import math

import numpy as np
import pytest
import xarray as xr
from scipy import optimize

import fcblock
from fcblock import Circuit, Contact, analysis
from fcblock.errors import AccuracyWarning, InputError
from fcblock.molecules import Orbital
from fcblock.waveforms import PiecewiseLinear, Sine, Step
from solvers import evolve, noise_spectrum, simulate, steady_state, waiting_times
from solvers.equations.wires import transient

pytestmark = pytest.mark.filterwarnings("ignore:.*Johnson noise")  # They are cold on purpose.


def fed_junction(current, kT=0, resistance=None, noisy=False):
    circuit = Circuit("fed", kT=kT)
    circuit.wire("w", capacitance=1)
    circuit.current_source("feed", "ground", "w", current=current)
    circuit.junction("j", "w", "ground", conductance=1, capacitance=0)
    if resistance:
        circuit.resistor("R", "w", "ground", resistance=resistance, noisy=noisy)
    return circuit


def junction_behind(resistance, bias, kT=0, noisy=False):
    circuit = Circuit("behind", kT=kT, parameters={"V": bias})
    circuit.source("top", "V")
    circuit.wire("w", capacitance=1)
    circuit.resistor("R", "top", "w", resistance=resistance, noisy=noisy)
    circuit.junction("j", "w", "ground", conductance=1, capacitance=0)
    return circuit


def loaded(supply=1.5, level=-0.3, C=2, R=10, noisy=False, stages=1, **options):
    """Each wire is the load of a transistor, and the first is the gate of the second."""
    circuit = Circuit("loaded", **({"kT": 0.1, "parameters": {"V": supply}} | options))
    circuit.source("top", "V")
    for wire in ["w", "x"][:stages]:
        circuit.wire(wire, capacitance=C)
        circuit.resistor(f"R_{wire}", wire, "ground", resistance=R, noisy=noisy)
        ends = {"source": "top", "drain": wire}
        contacts = {side: Contact(node, gamma=1, capacitance=0.3) for side, node in ends.items()}
        circuit.molecule(f"m{wire}", Orbital(level=level, charging=math.inf), contacts)
    if stages == 2:
        circuit.capacitor("gate", "w", "mx", capacitance=0.2)
    return circuit


def filtered_gate(drive, kT, coupling=0):
    """A level at 0.5 − V(w) between electrodes at 0 and 1 V, behind an RC filter of 6."""
    circuit = Circuit("filter", kT=kT, electrostatics="lumped")
    circuit.source("in", drive)
    circuit.source("top", 1)
    circuit.wire("w", capacitance=3 - coupling)
    circuit.resistor("R", "in", "w", resistance=2)
    circuit.capacitor("across", "in", "w", capacitance=coupling)
    ends = {"source": "top", "drain": "ground"}
    contacts = {side: Contact(node, gamma=1, capacitance=0) for side, node in ends.items()}
    circuit.molecule("m", Orbital(level=0.5, charging=math.inf), contacts)
    circuit.capacitor("gate", "w", "m", capacitance=1)
    return circuit


def assert_within_error(result, name, expected, at_most=np.inf, **labels):
    value, error = (result[name + end].sel(labels).values for end in ("", "_error"))
    assert (np.abs(value - expected) <= error).all()
    assert error.max() <= at_most


def largest_z(result, estimate, name):
    errors = (x[f"{name}_error"].transpose(*result[name].dims).values for x in (result, estimate))
    distance = result[name].values - estimate[name].transpose(*result[name].dims).values
    return (np.abs(distance) / (np.hypot(*errors) + 1e-12)).max()


def test_the_conductance_of_a_junction_behind_a_resistor_at_zero_temperature():
    """The wire recharges from q − 1 and fires at the rate q − ½, and then starts afresh."""

    def current(bias, resistance=5, count=1500):
        # The charge at the last hop is a Markov chain, which is summed on Gauss's nodes in time.
        time, weight = np.polynomial.legendre.leggauss(count // 10)
        time, weight = 20 * (time + 1), 20 * weight
        gap = bias - 0.5
        charge = bias - gap * np.exp(-time / resistance)
        fired = weight * (charge - 0.5) * np.exp(-gap * time + resistance * (charge - 0.5))
        return 1 / (fired @ (time + resistance * np.log((bias + 1 - charge) / gap)))

    result = steady_state(junction_behind(5, 1.2), conductance="V", rtol=1e-2)
    expected = (current(1.2001) - current(1.1999)) / 2e-4
    assert_within_error(result, "current", current(1.2))
    assert_within_error(result, "conductance", expected, at_most=1e-2 * expected)


def test_conductance_and_noise_in_equilibrium_obey_nyquist():
    circuit = junction_behind(2, 0, kT=0.3, noisy=True)
    slope, noise = steady_state(circuit, conductance="V"), noise_spectrum(circuit, omega=[0])
    error = noise.noise_error.item() + 1.2 * slope.conductance_error.item()
    assert abs(noise.noise.item() - 1.2 * slope.conductance.item()) <= error
    assert error < 2e-3 * noise.noise.item()


def test_a_large_wire_adds_its_resistor_in_series_also_if_the_bias_moves_the_level():
    circuit = loaded(level="0.2 * V - 0.6", C=2000, electrostatics="lumped")

    def current(bias):
        def held(voltage):
            return steady_state(circuit.hold({"w": voltage}), params={"V": bias}).current[0].item()

        return optimize.brentq(lambda v: 10 * held(v) - v, 0, bias, xtol=1e-9) / 10

    found = steady_state(circuit, conductance="V").conductance[0].item()
    assert found == pytest.approx((current(1.501) - current(1.499)) / 2e-3, rel=2e-3, abs=0)


@pytest.mark.parametrize(("stages", "kT"), [(1, 1e-3), (2, 0.2)])
def test_the_conductance_is_the_slope_of_the_trajectories_current(stages, kT):
    circuit = loaded(stages=stages, kT=kT, R=5)
    result = steady_state(circuit, conductance="V", rtol=0.03)
    run = simulate(circuit, params={"V": [1.45, 1.55]}, duration=1e6, warmup=200, seed=1)
    error = np.hypot(*run.current_error.values) / 0.1 + result.conductance_error.values
    assert (abs(np.diff(run.current, axis=0)[0] / 0.1 - result.conductance) < 4.5 * error).all()
    assert (error < 0.15 * abs(result.conductance)).all()


def test_a_threshold_that_no_grid_follows_is_reported():
    with pytest.warns(AccuracyWarning, match="too sharply"):
        result = steady_state(loaded(kT=0), conductance="V", rtol=0.05)
    assert (result.conductance_error > 0.1).all()  # No more than the load's own.


def test_a_saturated_level_has_its_own_spectrum():
    omega = np.array([0, 0.3, 3, 30])
    result = noise_spectrum(loaded(200, R=3, electrostatics="lumped"), omega=omega)
    expected = 4 / 3 * (1 - 4 / (9 + omega**2))
    assert_within_error(result, "noise", expected, at_most=2e-3)


def test_the_noise_of_single_electron_oscillations_between_its_lines():
    """The k-th hop comes at k/I plus an independent Rayleigh delay: a jittered clock."""
    current, omega = 0.03, np.array([0.05, 0.09, 0.28])
    delay = np.linspace(0, 40, 4001)
    density = current * delay * np.exp(-current * delay**2 / 2)
    coherent = np.abs(np.exp(1j * np.outer(omega, delay)) @ density * delay[1]) ** 2
    result = noise_spectrum(fed_junction(current), omega=omega, rtol=1e-2)
    assert_within_error(result, "noise", 2 * current * (1 - coherent), at_most=6e-4)


@pytest.mark.parametrize(("stages", "noisy"), [(1, True), (2, False)])
def test_the_spectra_are_those_of_a_trajectory(stages, noisy):
    circuit, omega = loaded(stages=stages, noisy=noisy, R=5, C=2 / stages**2), [0.2, 1, 4]
    result = noise_spectrum(circuit, omega=omega, rtol=0.03 if stages == 1 else 0.2)
    run = simulate(circuit, duration=2e5, warmup=200, record="events", seed=1)
    estimate = analysis.noise_spectrum(run, omega=omega)
    for name in ("noise", "cross_noise", "cross_noise_imag"):
        assert largest_z(result, estimate, name) < 5


def test_johnson_noise_far_below_the_first_step_is_not_missed():
    """Only that noise lifts the wire over the threshold, which the steps of 1/4 would not see."""
    circuit = junction_behind(0.1, 0.49, kT=1e-4, noisy=True)
    result = noise_spectrum(circuit, omega=[100], rtol=0.1)
    assert_within_error(result, "current", 8.33e-4, at_most=1e-4)
    assert result.noise.item() == pytest.approx(2 * 8.33e-4, rel=0.1, abs=0)


def test_a_wire_follows_a_sine_and_the_jump_through_a_capacitor():
    times, omega = np.linspace(0, 12, 5), 0.5
    result = evolve(filtered_gate(Step(0, 0, 1), 0.2, coupling=1), times=times, grid_rtol=1e-2)
    assert_within_error(result, "mean_voltage", 1 - 2 / 3 * np.exp(-times / 6), 1e-2, node="w")
    drive = Sine(amplitude=1, frequency=omega / (2 * np.pi))
    result = evolve(filtered_gate(drive, 0.2, coupling=1), times=times, initial={}, grid_rtol=0.1)
    periodic = ((1 + 2j * omega) / (1 + 6j * omega) * np.exp(1j * omega * times)).imag
    assert_within_error(result, "mean_voltage", periodic, 1e-3, node="w")


@pytest.mark.parametrize("delay", [-0.05, 1e-3, 2.0])
def test_errors_hold_where_a_smooth_voltage_passes_a_sharp_threshold(delay, monkeypatch):
    """At t = 6 ln 2 the level opens, and fills at the rate 2 while it empties at the rate 1."""
    monkeypatch.setattr(transient, "MAX_WORK", 1e6)
    circuit, time = filtered_gate(Step(0, 0, 1), kT=0), 6 * math.log(2) + delay
    with pytest.warns(AccuracyWarning, match="rough"):
        result = evolve(circuit, times=[time])
    filled = 2 / 3 * -math.expm1(-3 * max(delay, 0))
    assert_within_error(result, "mean_electrons", filled, at_most=0.05 if delay > 1 else np.inf)
    assert_within_error(result, "current", -2 * (1 - filled) * (delay > 0), contact="m.drain")


@pytest.mark.filterwarnings("ignore:.*rough")
@pytest.mark.parametrize(("time", "at_most"), [(18, 0.02), (308, 1)])
def test_errors_hold_where_the_grid_damps_single_electron_oscillations(time, at_most, monkeypatch):
    """They never die out. The wire is 0.3 above its threshold, unless it has fired."""
    monkeypatch.setattr(transient, "MAX_WORK", 3e6 if time < 100 else 1e6)
    result = evolve(fed_junction(0.1), times=[time], initial={"w": 0}, grid_rtol=0.05)
    waiting = np.exp(-(np.array([0.3, 1.3]) ** 2) / 0.2)
    assert_within_error(result, "current", waiting @ [0.3, 1], at_most)


@pytest.mark.parametrize(
    ("circuit", "initial"),
    [
        (loaded(Step(0, 1, 2), R=4), None),
        (loaded(Sine(1, 0.1, offset=1), R=4, noisy=True), {"mw": 1, "w": -0.7}),
        (loaded(Step(0, 0.5, 2), R=3, stages=2, kT=0.3, electrostatics="lumped"), {"x": 1}),
        (fed_junction(PiecewiseLinear([1, 5], [0.1, 1]), kT=0.1, resistance=3), None),
    ],
)
def test_the_evolution_is_the_mean_of_trajectories(circuit, initial):
    result = evolve(circuit, times=[0, 2, 4, 6, 8], initial=initial, grid_rtol=0.05, rtol=1e-5)
    warmup = 100 if initial is None else 0
    run = simulate(
        circuit, duration=8, warmup=warmup, record=2, trajectories=1500, initial=initial, seed=1
    )
    mean = analysis.trajectory_average(run)
    for name in ("transferred", "mean_voltage", "mean_electrons")[: 2 + bool(result.site.size)]:
        assert largest_z(result, mean, name) < 4.5
    assert (result.transferred_error[-1] < 0.05 * abs(result.transferred[-1])).all()


def test_laboratory_units_a_sweep_and_a_file(tmp_path):
    circuit = Circuit("lab", kT="1 K", parameters={"V": "3 mV", "R": "5 Mohm"})
    circuit.source("top", "V")
    circuit.wire("w", capacitance="100 aF")
    circuit.resistor("load", "top", "w", resistance="R", noisy=True)
    circuit.junction("j", "w", "ground", conductance="1 uS", capacitance="0 aF")
    sweep = {"params": {"R": ["3 Mohm", "5 Mohm"]}}
    slope = steady_state(circuit, conductance="V", rtol=0.02, **sweep)
    noise = noise_spectrum(circuit, omega=["0 rad/s"], rtol=0.02, **sweep)
    path = evolve(circuit, times=["0 ns", "9 ns"], initial={"w": "-1 mV"}, grid_rtol=0.02, **sweep)
    assert path.mean_voltage.sel(node="w")[:, 0].values == pytest.approx([-1, -1], abs=1e-6)
    assert path.current[:, 1].values == pytest.approx(slope.current.values, rel=0.02, abs=0)
    for result, name in ((slope, "conductance"), (noise, "noise"), (path, "current")):
        assert result[f"{name}_error"].units == result[name].units
        assert (result[f"{name}_error"].max() < 0.1 * result[name].max()).item()
        fcblock.save(result, tmp_path / f"{name}.nc")
        xr.testing.assert_equal(fcblock.load(tmp_path / f"{name}.nc"), result)


def test_refusals():
    driven = fed_junction(Step(0, 0, 1))
    for solve in (steady_state, lambda circuit: noise_spectrum(circuit, omega=[1])):
        with pytest.raises(InputError, match="current into wire 'w'"):
            solve(driven)
    with pytest.raises(InputError, match="free wire"):
        waiting_times(fed_junction(1), times=[1])
    with pytest.raises(InputError, match="grid_rtol must be from"):
        evolve(driven, times=[1], grid_rtol=2)
    circuit = loaded(stages=2)
    circuit.wire("third", capacitance=1)
    circuit.resistor("leak", "third", "ground", resistance=1)
    with pytest.raises(InputError, match="at most two free wires"):
        evolve(circuit, times=[1], initial={"third": 1})


def linear(source, resistance, conductance, capacitance, kT, noisy=False):
    """With lumped electrostatics the junction's mean current is G V, so the wire is linear."""
    circuit = Circuit("linear", kT=kT, electrostatics="lumped")
    circuit.source("top", source)
    circuit.wire("w", capacitance=capacitance)
    circuit.resistor("R", "top", "w", resistance=resistance, noisy=noisy)
    circuit.junction("j", "w", "ground", conductance=conductance)
    return circuit


@pytest.mark.filterwarnings("ignore:The result is rough")
def test_a_drift_that_dominates_each_step_does_not_hide_johnson_noise():
    R, C, kT, V = 10, 4, 0.02, 20
    circuit, current = linear(V, R, 1, C, kT, noisy=True), V / (1 + R)
    shot, johnson = 2 * current / (1 + R) ** 2, 4 * kT * R / (1 + R) ** 2
    spectrum = noise_spectrum(circuit, omega=[0])
    assert abs(spectrum.noise.item() - shot - johnson) <= spectrum.noise_error.item() < johnson
    state, unit = steady_state(circuit, cumulants=2, rtol=3e-4), 2 * current
    assert abs(state.fano.item() * unit - shot - johnson) <= state.fano_error.item() * unit
    assert state.fano_error.item() * unit < johnson / 4


@pytest.mark.filterwarnings("ignore::fcblock.ValidityWarning")
@pytest.mark.parametrize("conductance", [1e-7, 1e-11, 1e-17])
def test_hops_far_rarer_than_the_drift_keep_their_current(conductance, recwarn):
    circuit, times = linear(Step(time=0, before=0, after=2), 5, conductance, 2, 0.1), [1, 10, 20]
    path = evolve(circuit, times=times).sel(contact="j")
    voltage = 2 * -np.expm1(-np.array(times) / 10)
    for name, exact in (("current", voltage), ("transferred", 2 * np.array(times) - 10 * voltage)):
        assert (abs(path[name] - conductance * exact) <= path[f"{name}_error"]).all()
    is_precise = path.current_error.max() <= 2e-3 * conductance
    assert is_precise == (path.status.item() == "ok") == (conductance > 1e-13)
    assert is_precise != any("rarer" in str(warning.message) for warning in recwarn)
