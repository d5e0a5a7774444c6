"""The master equation against time."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import quad, solve_ivp
from scipy.special import expit

import fcblock
import solvers
from fcblock import InputError
from fcblock.presets import single_electron_transistor, transistor
from fcblock.waveforms import PiecewiseLinear, PulseTrain, Sine, Step

SOURCE, DRAIN = "fc.source", "fc.drain"


def level(**values):
    return transistor(**{"coupling": 0, "charging": math.inf, "q_max": 0} | values)


def reference(gate, times, *, bias, kT, gammas, start):
    """Occupation, transferred and current of one orbital, from SciPy's integrator."""

    def currents(time, filled):
        fermi = expit((gate(time) + np.array([-bias, bias]) / 2) / kT)
        return np.array(gammas) * (filled * (1 - fermi) - 2 * (1 - filled) * fermi)

    def slope(time, y):
        return [-currents(time, y[0]).sum(), *currents(time, y[0])]

    span = (0, times[-1])
    y = solve_ivp(
        slope, span, [start, 0, 0], "DOP853", times, rtol=1e-11, atol=1e-13, max_step=0.1
    ).y
    return y[0], y[1:].T, [currents(*point) for point in zip(times, y[0], strict=True)]


@pytest.mark.parametrize("slow", [0.3, 1e-20])
def test_a_level_fills_exponentially(slow):
    times = np.array([0, 1e-12, 0.4, 3, 1e10, 1e20, 1e24])
    circuit = level(bias=2, kT=0, gamma_drain=slow)
    result = solvers.evolve(circuit, times=times, initial={"fc": 0})
    total = 2 * slow + 1
    filled = 2 * slow / total * -np.expm1(-total * times)
    assert_allclose(result.mean_electrons[:, 0], filled, rtol=1e-12)
    assert_allclose(result.current, np.transpose([filled, -2 * slow * (1 - filled)]), rtol=1e-12)
    entered = 2 * slow * (times + filled) / total
    assert_allclose(result.transferred.sel(contact=DRAIN), -entered, rtol=1e-12)


def test_a_tiny_current_survives_1e20_hops_back_and_forth():
    circuit = level(bias=0.2, kT=0.3, gamma_drain=1e-20)
    steady = solvers.steady_state(circuit)
    result = solvers.evolve(circuit, times=[1e20, 1e22], initial={"fc": 0})
    assert_allclose(result.current, [steady.current] * 2, rtol=1e-8)
    source = steady.current[0] * result.time - steady.mean_electrons[0]
    assert_allclose(result.transferred.sel(contact=SOURCE), source, rtol=1e-10)


@pytest.mark.parametrize(
    "circuit",
    [
        transistor(bias=-3, level=-3.6),
        transistor(bias=3, relaxation=1e-3),
        transistor(bias=0.5, gate=-2.2, coupling=2, q_max=6, cotunneling=True, hbar=1e-3),
    ],
    ids=["blockade", "bath", "cotunnelling"],
)
def test_the_stationary_state_stays_and_attracts(circuit):
    steady = solvers.steady_state(circuit)
    stays = solvers.evolve(circuit, times=[0, 1, 1e25])
    assert_allclose(stays.current, [steady.current] * 3, rtol=1e-8)
    assert_allclose(stays.transferred, np.outer(stays.time, steady.current), rtol=1e-8)
    arrives = solvers.evolve(circuit, times=1e30, initial={"fc": (1, 2)}).isel(time=0)
    assert_allclose(arrives.vibron_probability, steady.vibron_probability, rtol=1e-9)


@pytest.mark.parametrize(
    ("waveform", "function"),
    [
        (Sine(1.5, 0.2, phase=1), lambda t: 1.5 * np.sin(0.4 * np.pi * t + 1)),
        (PiecewiseLinear([1, 4, 6], [-3, 2, 0]), lambda t: np.interp(t, [1, 4, 6], [-3, 2, 0])),
        (
            PulseTrain(low=-1, high=1, width=1, edge=0.5, period=4),
            lambda t: np.interp(t % 4, [0, 0.5, 1.5, 2], [-1, 1, 1, -1]),
        ),
    ],
    ids=["sine", "ramp", "pulses"],
)
def test_waveforms_agree_with_a_fine_integration(waveform, function):
    times = np.array([0, 0.7, 3.1, 5.8, 9.9])
    circuit = level(gate=waveform, bias=0.6, kT=0.1, gamma_drain=0.4)
    filled, transferred, current = reference(
        function, times, bias=0.6, kT=0.1, gammas=(1, 0.4), start=1
    )
    for rtol in (1e-4, 1e-8):
        result = solvers.evolve(circuit, times=times, initial={"fc": 1}, rtol=rtol)
        assert_allclose(result.mean_electrons[:, 0], filled, atol=3 * rtol)
        assert_allclose(result.transferred, transferred, atol=3 * rtol)
        assert_allclose(result.current, current, atol=3 * rtol)
    assert_allclose(result.mean_voltage.sel(node="gate"), function(times), atol=1e-14)


def test_a_short_pulse_after_a_long_idle_time_is_not_missed():
    pulse = PulseTrain(low=-50, high=50, start=2.0**40, width=0.25, edge=0.125)
    circuit = level(gate=pulse, kT=0, gamma_source=0.5, gamma_drain=0.5)
    result = solvers.evolve(circuit, times=[2.0**40 + 1, 2.0**41])
    # It fills at the rate 2 from the middle of one edge to that of the other, and empties at 1.
    expected = -math.expm1(-2 * 0.375) * math.exp(-(1 - 0.4375))
    assert_allclose(result.mean_electrons[:, 0], [expected, 0], rtol=1e-5)


def test_a_ramp_out_of_deep_blockade_keeps_relative_accuracy():
    ramp, kT = PiecewiseLinear([0, 100], [-10, 0]), 0.05
    times = np.array([20, 50, 80])
    result = solvers.evolve(level(gate=ramp, kT=kT, gamma_drain=0), times=times, initial={"fc": 0})
    # The filling rate is 2·exp(2t − 200), and the level empties at the rate 1.
    assert_allclose(result.mean_electrons[:, 0], 2 / 3 * np.exp(2 * times - 200.0), rtol=1e-4)
    assert_allclose(result.current[:, 0], -4 / 3 * np.exp(2 * times - 200.0), rtol=1e-4)


def test_an_adiabatic_ramp_carries_the_change_of_the_equilibrium_charge():
    """The ramp is 1e20 times slower than tunnelling, and the drain is as slow as the ramp."""
    kT, bias, length = 0.2, 0.4, 1e20
    circuit = level(
        gate=PiecewiseLinear([0, length], [-1, 1]), kT=kT, bias=bias, gamma_drain=3 / length
    )
    result = solvers.evolve(circuit, times=[0.6 * length]).isel(time=0)

    def filled(x):
        return expit((2 * x - 1 - bias / 2) / kT + math.log(2))

    def drain(x):
        fermi = expit((2 * x - 1 + bias / 2) / kT)
        return 3 * (filled(x) * (1 - fermi) - 2 * (1 - filled(x)) * fermi)

    through, stored = quad(drain, 0, 0.6)[0], filled(0.6) - filled(0)
    assert_allclose(result.transferred, [-through - stored, through], rtol=1e-5)
    storing = 2 / kT * filled(0.6) * (1 - filled(0.6))
    assert_allclose(result.current * length, [-drain(0.6) - storing, drain(0.6)], rtol=1e-5)


def test_no_threshold_is_missed_at_zero_temperature():
    """The rates then change only where the bias passes 2 and 4, so steps must give the same."""
    ramp = PiecewiseLinear([0, 400], [1, 5])
    steps = PiecewiseLinear([100, 100, 300, 300], [1, 3, 3, 5])
    stepped, exact = (
        solvers.evolve(transistor(bias, coupling=2, kT=0, relaxation=0.01), times=[101, 400])
        for bias in (ramp, steps)
    )
    assert_allclose(stepped.transferred, exact.transferred, rtol=1e-6)
    assert_allclose(stepped.current, exact.current, rtol=1e-5)


def test_a_step_at_zero_starts_from_the_state_before_it():
    result = solvers.evolve(level(gate=Step(0, -5, 5), kT=0.01), times=[0, 0.3])
    assert_allclose(result.mean_electrons[:, 0], [0, -math.expm1(-1.2)], atol=1e-14)
    assert_allclose(result.current[0], [-2, -2], rtol=1e-12)


def test_the_warmup_shifts_time_and_restarts_the_count():
    circuit = level(gate=Sine(1, 0.25), bias=1, kT=0.2)
    plain = solvers.evolve(circuit, times=[8, 9], initial={"fc": 0})
    warmed = solvers.evolve(circuit, times=[0, 1], warmup=8, initial={"fc": 0})
    assert_allclose(warmed.mean_electrons, plain.mean_electrons, atol=1e-6)
    assert_allclose(warmed.transferred, plain.transferred - plain.transferred[0], atol=1e-6)


def test_an_island_discharges_from_far_outside_its_stationary_range():
    circuit = single_electron_transistor(kT=0, G_source=0.5, G_drain=0.5)
    result = solvers.evolve(circuit, times=[0.2, 0.5], initial={"island": 60})
    # With RC = 1, the island loses electrons at the rate n − 1/2.
    assert_allclose(result.mean_electrons[:, 0], 0.5 + 59.5 * np.exp(-result.time), rtol=1e-10)
    assert_allclose(result.transferred.sum("contact"), 60 - result.mean_electrons[:, 0], rtol=1e-10)


def test_a_driven_ladder_conserves_charge_and_probability():
    circuit = transistor(bias=Sine(3, 0.01), coupling=2, q_max=20, relaxation=0.1)
    result = solvers.evolve(circuit, times=np.linspace(0, 40, 5), rtol=1e-4)
    lost = result.mean_electrons[0, 0] - result.mean_electrons[:, 0]
    assert_allclose(result.transferred.sum("contact"), lost, atol=1e-7)
    assert (result.vibron_probability >= 0).all()
    assert result.mean_vibrons[2, 0] > 0.01


def test_a_waveform_parameter_can_be_swept():
    circuit = level(gate=Step("relaxation", -5, 5), kT=0.01)
    result = solvers.evolve(circuit, times=[1], params={"relaxation": [0.25, 0.5]})
    assert_allclose(result.mean_electrons[:, 0, 0], -np.expm1([-3, -2]), rtol=1e-12)


def test_what_cannot_be_trusted_is_reported():
    with pytest.warns(fcblock.TruncationWarning):
        solvers.evolve(transistor(bias=Step(1, 0, 8), coupling=1, q_max=2), times=[0, 50])
    with pytest.warns(fcblock.AccuracyWarning, match="ounding"):
        solvers.evolve(level(kT=1), times=1e20)
    with pytest.raises(InputError, match="limit"):
        solvers.evolve(level(gate=Sine(1, 1)), times=1e12)
    with pytest.raises(InputError, match="rtol"):
        solvers.evolve(level(), times=1, rtol=1e-15)


def test_a_bare_junction_obeys_ohms_law_at_each_time():
    circuit = fcblock.Circuit(kT=0.1)
    circuit.source("s", Step(1, 2, -3))
    circuit.junction("j", "s", "ground", conductance=0.5)
    result = solvers.evolve(circuit, times=[0, 0.5, 2])
    assert_allclose(result.current[:, 0], [1, 1, -1.5], rtol=1e-12)
    assert_allclose(result.transferred[:, 0], [0, 0.5, -0.5], rtol=1e-9)
