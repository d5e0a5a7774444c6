"""Evolution and fluctuations with coherences, against QuTiP and the rate equation."""

import numpy as np
import pytest
import qutip
from scipy import linalg

import fcblock
import solvers
from fcblock import molecules, waveforms
from tests.solvers.equations.coherent.circuits import (
    everything_at_once,
    junction,
    serial_dots,
    spin_valve,
)

ACCURATE = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6}


@pytest.mark.filterwarnings("ignore::fcblock.AccuracyWarning")
def test_evolution_against_mesolve():
    circuit, times = everything_at_once(), np.linspace(0, 60, 121)
    found = solvers.evolve(circuit, times=times, approach="lindblad", initial={"m": 0})
    model = fcblock.to_qutip(circuit)
    start = qutip.fock_dm(model.hamiltonian.shape[0], 0)
    path = qutip.mesolve(model.hamiltonian, start, times, model.jumps, options=ACCURATE).states
    matrices = found.density_matrix + 1j * found.density_matrix_imag
    np.testing.assert_allclose(matrices, [state.full() for state in path], atol=1e-8)
    current = qutip.expect(model.current["m.L"], path)
    np.testing.assert_allclose(found.current.sel(contact="m.L"), current, rtol=1e-6)
    np.testing.assert_allclose(
        found.transferred.sum("contact"), -found.mean_electrons[:, 0], atol=1e-13
    )


def test_a_pulse_against_mesolve():
    pulse = waveforms.PiecewiseLinear([0, 20, 20, 40], [10, 10, -3, -3])
    times = [10, 20, 35, 90]
    found = solvers.evolve(spin_valve(voltage=pulse), times=times, approach="lindblad")
    before, after = (fcblock.to_qutip(spin_valve(voltage=v)) for v in (10, -3))
    start = qutip.steadystate(*before)
    path = qutip.mesolve(after.hamiltonian, start, times[1:], after.jumps, options=ACCURATE).states
    expected = [
        qutip.expect(before.current["m.L"], start),
        *qutip.expect(after.current["m.L"], path),
    ]
    np.testing.assert_allclose(found.current.sel(contact="m.L"), expected, rtol=1e-7)


@pytest.mark.parametrize("approach", ["lindblad", "redfield"])
def test_a_sine_without_coherences_gives_the_rate_equation(approach):
    sine = waveforms.Sine(amplitude=3, frequency=0.01)
    circuit = junction(molecules.Orbital(level=0.5, charging=2), voltage=sine, bias=0)
    asked = {"times": [0, 30, 75], "warmup": 10, "initial": {"m": 1}}
    found, expected = (
        solvers.evolve(circuit, approach=approach, **asked),
        solvers.evolve(circuit, **asked),
    )
    for name in ("current", "transferred", "activity", "charge_probability", "mean_voltage"):
        np.testing.assert_allclose(found[name], expected[name], rtol=2e-5, atol=1e-7)


def test_a_long_time_beside_a_fast_oscillation():
    circuit = junction(serial_dots(1.0), gamma_left=1e-7, gamma_right=1e-7, bias=100)
    found = solvers.evolve(circuit, times=[1e15], approach="lindblad", initial={"m": 0})
    current = solvers.steady_state(circuit, approach="lindblad").current
    np.testing.assert_allclose(found.current[0], current, rtol=1e-9)
    np.testing.assert_allclose(found.transferred[0], 1e15 * current, rtol=1e-7)


def test_noise_shows_the_rabi_frequency_as_in_qutip():
    circuit, omega = junction(serial_dots(0.05), bias=100), np.array([0.01, 0.1, 0.3])
    found = solvers.noise_spectrum(circuit, omega=omega, approach="lindblad", contacts="m.L")
    model = fcblock.to_qutip(circuit)
    jump = qutip.to_super(model.jumps[model.labels.index(("m.L", 1))]).full()
    state, trace = qutip.steadystate(*model).full().ravel("F"), np.eye(4).ravel()
    matrix = qutip.liouvillian(*model).full()
    later = [np.linalg.solve(-1j * w * np.eye(16) - matrix, jump @ state) for w in omega]
    expected = 2 * (trace @ jump @ (state + 2 * np.array(later)).T).real
    np.testing.assert_allclose(found.noise[0], expected, rtol=1e-8)


@pytest.mark.parametrize("approach", ["lindblad", "redfield"])
def test_noise_without_coherences_is_that_of_the_rate_equation(approach):
    circuit = junction(molecules.Orbital(level=0.5, charging=2, zeeman=1), bias=2, gamma_left=0.01)
    omega = [0, 1e-12, 0.02, 5]
    found = solvers.noise_spectrum(circuit, omega=omega, approach=approach)
    expected = solvers.noise_spectrum(circuit, omega=omega)
    for name in ("noise", "cross_noise", "cross_noise_imag"):
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-10, atol=1e-16)


def test_too_many_elements_are_refused():
    circuit = junction(molecules.Holstein(q_max=40))
    with pytest.raises(fcblock.InputError, match="3,362 independent elements"):
        solvers.evolve(circuit, times=[1], approach="lindblad")


def superoperators(circuit, contact):
    """L, the hops out and in at a contact, the trace and the stationary state, from QuTiP."""
    model = fcblock.to_qutip(circuit)
    hops = [
        sum(
            qutip.to_super(jump).full()
            for jump, label in zip(model.jumps, model.labels, strict=True)
            if label == (contact, sign)
        )
        for sign in (1, -1)
    ]
    state = qutip.steadystate(*model).full()
    return qutip.liouvillian(*model).full(), hops, np.eye(len(state)).ravel(), state.ravel("F")


@pytest.mark.parametrize("direction", [1, -1, 0])
def test_waiting_times_oscillate_as_in_qutip(direction):
    circuit, times = junction(serial_dots(0.05, 0.02), bias=5), np.array([0, 10, 30, 60, 300])
    matrix, (out, back), trace, state = superoperators(circuit, "m.L")
    hop = {1: out, -1: back, 0: out + back}[direction]
    after = [linalg.expm((matrix - hop) * t) @ hop @ state / (trace @ hop @ state) for t in times]
    found = solvers.waiting_times(
        circuit, times=times, direction=direction, approach="lindblad", contacts="m.L"
    )
    np.testing.assert_allclose(found.waiting_density[0], (after @ hop.T @ trace).real, 1e-8, 1e-14)
    np.testing.assert_allclose(found.waiting_survival[0], (after @ trace).real, 1e-8)


def test_counting_statistics_as_in_qutip():
    circuit, window = spin_valve(bias=4), 1500
    matrix, (out, back), trace, state = superoperators(circuit, "m.R")
    fields = np.exp(2j * np.pi * np.arange(128) / 128)
    tilted = (matrix + (z - 1) * out + (1 / z - 1) * back for z in fields)
    expected = np.fft.fft([trace @ linalg.expm(x * window) @ state for x in tilted]).real / 128
    found = solvers.counting_statistics(circuit, window=window, approach="lindblad")
    probability = found.transfer_probability.sel(contact="m.R")
    np.testing.assert_allclose(probability, expected[probability.transfer_number], 0, 2e-9)
    assert probability.sum().item() == pytest.approx(1, rel=1e-7, abs=0)


def test_counting_over_a_long_window_beside_a_fast_oscillation():
    circuit = junction(serial_dots(1.0), gamma_left=1e-7, gamma_right=2e-7, bias=100)
    asked = {"approach": "lindblad", "contacts": "m.L"}
    probability = solvers.counting_statistics(circuit, window=1e11, **asked).transfer_probability[0]
    numbers = probability.transfer_number
    mean = (numbers * probability).sum().item()
    variance = ((numbers - mean) ** 2 * probability).sum().item()
    expected = solvers.steady_state(circuit, approach="lindblad", cumulants=2).cumulant[:, 0]
    np.testing.assert_allclose([mean, variance], 1e11 * expected, rtol=3e-4)
