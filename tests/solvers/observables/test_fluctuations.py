"""Noise spectra, waiting times and counting statistics of the master equation."""

import math

import mpmath as mp
import numpy as np
import pytest
import qutip
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats

import fcblock
import solvers
from fcblock import Contact, InputError, SolverError
from fcblock.molecules import Orbital
from fcblock.presets import single_electron_transistor, transistor

SOURCE, DRAIN = "fc.source", "fc.drain"


def level(gamma_source=1.0, gamma_drain=1.0, bias=2.0, kT=0.0, gate=0.0):
    """One orbital. At kT = 0 it fills from the drain at 2·gamma_drain and empties to the source."""
    return transistor(bias, gate, 0, 0, kT, gamma_source, gamma_drain, charging=math.inf, q_max=0)


def junction(bias, kT):
    circuit = fcblock.Circuit("junction", kT=kT)
    circuit.source("left", bias)
    circuit.junction("gap", "left", "ground", conductance=1, capacitance=1)
    return circuit


def telegraph(slow):
    """A fast orbital that a slow one, switching at the rate `slow` each way, shuts off."""
    circuit = fcblock.Circuit("telegraph", kT=0)
    for name, voltage in {"plus": 5, "minus": -5, "high": 100, "low": -100}.items():
        circuit.source(name, voltage)
    orbital = Orbital(level=0, charging=math.inf)
    circuit.molecule(
        "fc", orbital, {"source": Contact("plus", gamma=1), "drain": Contact("minus", gamma=0.5)}
    )
    circuit.molecule(
        "trap",
        orbital,
        {"source": Contact("high", gamma=slow), "drain": Contact("low", gamma=slow / 2)},
    )
    for name in ("fc", "trap"):
        circuit.capacitor(f"{name}.gate", name, "ground", capacitance=0.03)
    circuit.capacitor("mutual", "fc", "trap", capacitance=0.03)
    return circuit


def ladder_jumps(bias, coupling, kT, q_max, gammas=(1, 1)):
    """(origin, target, rate, [count at source, at drain]) from the closed-form overlaps."""
    g, jumps = mp.mpf(coupling) ** 2, []
    for q in range(q_max + 1):
        for r in range(q_max + 1):
            low, step = min(q, r), abs(q - r)
            overlap = mp.exp(-g) * g**step / mp.rf(low + 1, step) * mp.laguerre(low, step, g) ** 2
            for side, mu in enumerate((-bias / 2, bias / 2)):
                x, count = (r - q - mp.mpf(mu)) / kT, np.eye(2, dtype=int)[side]
                rate = gammas[side] * overlap
                jumps.append((q, q_max + 1 + r, 2 * rate / (mp.exp(x) + 1), -count))
                jumps.append((q_max + 1 + r, q, rate / (mp.exp(-x) + 1), count))
    return jumps


def matrix(jumps, weight):
    size = max(jump[0] for jump in jumps) + 1
    result = mp.zeros(size)
    for origin, target, rate, count in jumps:
        result[target, origin] += rate * weight([int(c) for c in count])
    return result


def generator_and_state(jumps):
    generator = matrix(jumps, lambda _: 1)
    for i in range(generator.rows):
        generator[i, i] -= sum(generator[:, i])
    system = generator.copy()
    system[0, :] = mp.ones(1, system.cols)
    return generator, mp.lu_solve(system, mp.eye(system.rows)[:, 0])


@pytest.mark.parametrize("ratio", [1.0, 0.1, 1e-20])
def test_noise_of_one_level_is_a_lorentzian(ratio):
    fill, empty = 2 * ratio, 1.0
    omega = np.array([0, 1e-22, 0.3, 2, 1e4])
    result = solvers.noise_spectrum(level(empty, ratio), omega=omega)
    current = fill * empty / (fill + empty)
    expected = 2 * current * (1 - 2 * fill * empty / ((fill + empty) ** 2 + omega**2))
    assert_allclose(result.noise, [expected, expected], rtol=1e-12)
    assert_allclose(result.current, [current, -current], rtol=1e-12)
    assert result.cross_noise.sel(contact=SOURCE, other_contact=DRAIN)[0] == pytest.approx(
        -expected[0], rel=1e-12, abs=0
    )


def test_a_trap_twenty_orders_slower_gives_its_telegraph_noise():
    slow, on = 1e-20, 0.5
    omega = np.array([0, 1e-20, 1e-19, 1e-15, 1e-10, 1e-5])
    result = solvers.noise_spectrum(telegraph(slow), omega=omega, contacts=SOURCE)
    switching = 2 * (on**2 / 4) * 2 * (2 * slow) / ((2 * slow) ** 2 + omega**2)
    shot = 2 * (on / 2) * 0.5
    assert_allclose(result.noise[0], switching + shot, rtol=1e-8)


@pytest.mark.parametrize(
    ("bias", "coupling", "kT", "gammas"),
    [(3, 6.5, 0.05, (1, 1)), (0.1, 2, 0.3, (1, 1e-40)), (0, 1.3, 0.5, (1, 0.2))],
)
def test_cross_spectra_agree_with_high_precision(bias, coupling, kT, gammas):
    omega = [1e-30, 1e-18, 1e-9, 0.7]
    circuit = transistor(bias, 0, 0, coupling, kT, *gammas, charging=math.inf, q_max=2)
    with pytest.warns(fcblock.TruncationWarning):
        result = solvers.noise_spectrum(circuit, omega=omega)
    with mp.workdps(120):
        jumps = ladder_jumps(bias, coupling, kT, 2, gammas)
        generator, state = generator_and_state(jumps)
        currents = [matrix(jumps, lambda count, a=a: count[a]) for a in range(2)]

        def later(a, b, frequency):
            source = currents[b] * state
            resolvent = mp.mpc(0, -frequency) * mp.eye(6) - generator
            return sum(currents[a] * mp.lu_solve(resolvent, source - state * sum(source)))

        def spectrum(a, b, frequency):
            own = sum(matrix(jumps, lambda count: count[a] * count[b]) * state)
            return complex(2 * (own + later(a, b, frequency) + later(b, a, -frequency)))

        expected = [[[spectrum(a, b, w) for w in omega] for b in range(2)] for a in range(2)]
    assert_allclose(result.cross_noise + 1j * result.cross_noise_imag, expected, rtol=1e-8)


def test_noise_agrees_with_qutip():
    omega = np.array([0, 0.05, 0.5, 3])
    circuit = transistor(2.5, 0, 0, 1.3, 0.3, 1, 0.4, charging=math.inf, q_max=2)
    with pytest.warns(fcblock.TruncationWarning):
        result = solvers.noise_spectrum(circuit, omega=omega)
    jumps = ladder_jumps(2.5, 1.3, 0.3, 2, (1, 0.4))
    operators = [math.sqrt(rate) * qutip.projection(6, j, i) for i, j, rate, _ in jumps]
    liouvillian = qutip.liouvillian(None, operators)
    # QuTiP counts each jump operator's clicks, so count the two directions apart and subtract.
    kinds = [(side, sign) for side in range(2) for sign in (1, -1)]
    clicks = [
        sum(
            qutip.sprepost(operator, operator.dag())
            for operator, jump in zip(operators, jumps, strict=True)
            if jump[3][side] == sign
        )
        for side, sign in kinds
    ]
    current, noise, *_ = qutip.countstat_current_noise(liouvillian, [], omega, J_ops=clicks)
    signs = np.array([[1, -1, 0, 0], [0, 0, 1, -1]])
    assert_allclose(result.current, signs @ current, rtol=1e-9)
    expected = 2 * np.einsum("ai,ijw,bj->abw", signs, noise, signs)
    assert_allclose(result.cross_noise, expected, rtol=1e-8)


@pytest.mark.parametrize(
    "circuit",
    [
        transistor(bias=3),
        transistor(bias=-3, level=-3.6),
        transistor(bias=3, relaxation=1e-3),
        transistor(bias=0.5, gate=-2.2, coupling=2, q_max=6, cotunneling=True, hbar=1e-3),
        single_electron_transistor(bias=2, gate=0.7),
    ],
    ids=["avalanches", "blockade", "bath", "cotunnelling", "island"],
)
def test_all_three_agree_with_the_stationary_cumulants(circuit):
    steady = solvers.steady_state(circuit, cumulants=2)
    noise = solvers.noise_spectrum(circuit, omega=0).noise[:, 0]
    assert_allclose(noise, 2 * steady.fano * abs(steady.current), rtol=1e-8)
    waits = solvers.waiting_times(circuit, times=0)
    assert_allclose(waits.mean_waiting_time, 1 / steady.activity, rtol=1e-8)
    counts = solvers.counting_statistics(circuit, window=20)
    mean = (counts.transfer_probability * counts.transfer_number).sum("transfer_number")
    assert_allclose(mean, 20 * steady.current, rtol=1e-6)


def test_a_junction_has_white_noise_and_skellam_counts():
    bias, kT, window = 0.4, 0.3, 50
    forward, backward = bias / -math.expm1(-bias / kT), bias / math.expm1(bias / kT)
    noise = solvers.noise_spectrum(junction(bias, kT), omega=[0, 5]).noise
    assert_allclose(noise, 2 * bias / math.tanh(bias / (2 * kT)), rtol=1e-12)
    counts = solvers.counting_statistics(junction(bias, kT), window=window)
    expected = stats.skellam.pmf(counts.transfer_number, forward * window, backward * window)
    assert_allclose(counts.transfer_probability[0], expected, atol=1e-14)
    assert expected.sum() == pytest.approx(1, abs=1e-11)
    for direction, rate in ((1, forward), (-1, backward), (0, forward + backward)):
        waits = solvers.waiting_times(junction(bias, kT), times=[0, 2, 300], direction=direction)
        assert_allclose(waits.waiting_survival[0], np.exp(-rate * waits.time), rtol=1e-11)


@pytest.mark.parametrize("ratio", [0.2, 1e-20])
def test_waits_of_one_level_are_the_sum_of_two_exponentials(ratio):
    slow, fast = 2 * ratio, 1.0
    times = np.unique(np.outer([1, 1 / slow], [1e-9, 0.3, 5, 200]))
    result = solvers.waiting_times(level(fast, ratio), times=times, contacts=SOURCE)
    rising = -np.expm1(-(fast - slow) * times) * slow / (fast - slow)
    assert_allclose(result.waiting_density[0], fast * np.exp(-slow * times) * rising, rtol=1e-11)
    assert_allclose(result.waiting_survival[0], np.exp(-slow * times) * (1 + rising), rtol=1e-11)


def test_waits_in_deep_blockade_agree_with_high_precision():
    times = [1e3, 1e12, 1e17, 1e19]
    circuit = transistor(3, 0, 0, 6.5, 0.05, charging=math.inf, q_max=2)
    with pytest.warns(fcblock.TruncationWarning):
        result = solvers.waiting_times(circuit, times=times, direction=1, contacts=SOURCE)
    with mp.workdps(80):
        jumps = ladder_jumps(3, 6.5, 0.05, 2)
        generator, state = generator_and_state(jumps)
        click = matrix(jumps, lambda count: count[0] == 1)
        after = [mp.expm((generator - click) * time) * click * state for time in times]
        expected = [float(sum(click * vector) / sum(click * state)) for vector in after]
    assert_allclose(result.waiting_density[0], expected, rtol=1e-9)


@pytest.mark.parametrize("window", [1e-3, 3e20])
def test_counts_behind_a_bottleneck_of_twenty_orders(window):
    """The orbital is in equilibrium with the source, and the drain takes Poisson hops from it."""
    bias, kT = 0.2, 0.3
    source, drain = (1 / (math.exp(-mu / kT) + 1) for mu in (-bias / 2, bias / 2))
    filled = 2 * source / (1 + source)
    rates = 1e-20 * np.array([filled * (1 - drain), 2 * (1 - filled) * drain])
    result = solvers.counting_statistics(level(1, 1e-20, bias, kT), window=window, contacts=DRAIN)
    numbers = result.transfer_number.values
    assert {-1, 0, 1} <= set(numbers)
    gained, lost = (stats.poisson(rate * window) for rate in rates)
    expected = [gained.pmf(n + np.arange(60)) @ lost.pmf(np.arange(60)) for n in numbers]
    assert_allclose(
        result.transfer_probability[0], expected, 1e-10, 1e-13 * min(1, rates[0] * window)
    )


def test_counts_of_avalanches_spread_as_the_fano_factor_says():
    circuit = transistor(bias=3, coupling=2.2, q_max=10, relaxation=0.05)
    steady = solvers.steady_state(circuit, cumulants=3).sel(contact=SOURCE)

    def moments(window):
        result = solvers.counting_statistics(circuit, window=window, contacts=SOURCE)
        deviation = result.transfer_number - window * steady.current
        return np.array([(result.transfer_probability * deviation**k).sum() for k in (2, 3)])

    assert_allclose((moments(2000) - moments(1500)) / 500, steady.cumulant[1:], rtol=1e-6)


def test_counts_with_two_distant_peaks_are_not_folded():
    result = solvers.counting_statistics(telegraph(1e-20), window=4096, contacts=SOURCE)
    probability, number = result.transfer_probability[0], result.transfer_number
    assert (probability >= 0).all()
    assert probability.sel(transfer_number=0) == pytest.approx(0.5, abs=1e-12)
    assert (probability * number).sum() == pytest.approx(1024, rel=1e-9, abs=0)
    # The open half has the mean 2048 and the variance 1024 + 1/8.
    assert (probability * (number - 2048) ** 2)[1:].sum() == pytest.approx(
        512.0625, rel=1e-7, abs=0
    )


def test_sweeps_match_single_points_and_mark_failures():
    params = {"bias": [-1.0, 3.0], "gamma_source": [0.0, 1.0], "gamma_drain": 0.5}
    circuit = level(kT=0.1)
    sweep = solvers.counting_statistics(circuit, window=30, params=params)
    point = solvers.counting_statistics(level(1, 0.5, -1, 0.1), window=30)
    found = sweep.transfer_probability.sel(bias=-1, gamma_source=1, drop=True)
    xr.testing.assert_allclose(
        found.sel(transfer_number=point.transfer_number), point.transfer_probability, atol=0
    )
    assert_allclose(sweep.transfer_probability.sum("transfer_number"), 1, rtol=1e-10)

    isolated = level(0, 0, kT=0.1)
    assert (solvers.noise_spectrum(isolated, omega=1).noise == 0).all()
    assert (solvers.noise_spectrum(isolated, omega=[0, 1], initial={"fc": 1}).noise == 0).all()
    result = solvers.waiting_times(isolated, times=1, params={"gamma_drain": 1})
    assert result.mean_waiting_time.sel(contact=SOURCE) == math.inf
    blocked = fcblock.presets.transistor(bias=0.2, level=2.5)
    with pytest.warns(fcblock.AccuracyWarning, match="No result at 1 of 2"):
        result = solvers.waiting_times(blocked, times=1, params={"kT": [1e-15, 0.1]})
    assert result.mean_waiting_time.sel(contact=DRAIN).notnull().values.tolist() == [False, True]


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (solvers.noise_spectrum, {"omega": [-1, 1]}, "omega"),
        (solvers.noise_spectrum, {"omega": []}, "empty"),
        (solvers.noise_spectrum, {"omega": 1, "contacts": "fc.sorce"}, "'fc.source'"),
        (solvers.waiting_times, {"times": [2, 1]}, "must increase"),
        (solvers.waiting_times, {"times": 1, "direction": "in"}, "direction"),
        (solvers.counting_statistics, {"window": 0}, "window"),
        (solvers.counting_statistics, {"window": [1, 2]}, "one value"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(InputError, match=message):
        function(level(), **arguments)


def test_sizes_beyond_the_limits_are_refused():
    with pytest.raises(SolverError, match="limit"):
        solvers.counting_statistics(single_electron_transistor(kT=1e4), window=1)
    with pytest.raises(SolverError, match="Shorten the window"):
        solvers.counting_statistics(level(), window=1e14)
