"""`steady_state` against reference values, closed forms and plain high-precision algebra."""

import decimal
import json
import math
from decimal import Decimal
from pathlib import Path

import mpmath
import numpy as np
import pytest
from scipy.constants import Boltzmann, e, hbar

from fcblock.presets import single_electron_transistor, transistor
from solvers import steady_state

REFERENCE = Path(__file__).parents[3] / "reference"
ignore_truncation = pytest.mark.filterwarnings("ignore::fcblock.errors.TruncationWarning")


def cases(name):
    return json.loads((REFERENCE / f"{name}.json").read_text())


def close(expected, rel=1e-8):
    return pytest.approx(expected, rel=rel, abs=0)


@pytest.mark.parametrize("case", cases("transistor"))
def test_transistor_reference(case):
    result = steady_state(transistor(**case["params"]), cumulants=2)
    assert result.current.values == close(np.array([1, -1]) * case["current_fc_source"])
    assert result.fano.values == close(case["fano"])
    assert result.mean_vibrons.item() == close(case["mean_vibrons"])
    assert result.probability.min() >= 0


@pytest.mark.parametrize("case", cases("single_electron_transistor"))
def test_single_electron_transistor_reference(case):
    result = steady_state(single_electron_transistor(**case["params"]), cumulants=2)
    assert result.current.sel(contact="source").item() == close(case["current_source"])
    assert result.fano.values == close(case["fano"])
    assert result.mean_electrons.item() == pytest.approx(case["mean_electrons"], 1e-8, 1e-15)


def franck_condon(m, n, g):
    m, n = sorted((m, n))
    laguerre = sum(
        (-g) ** k * math.comb(n, m - k) / math.factorial(k) if k else Decimal(math.comb(n, m))
        for k in range(m + 1)
    )
    return (-g).exp() * g ** (n - m) * math.factorial(m) / math.factorial(n) * laguerre**2


def precise(bias, level, coupling, kT, gamma_drain, q_max, digits=350):
    """The source's current and Fano factor, by Gaussian elimination on the closed-form rates."""
    with decimal.localcontext(prec=digits, Emin=-(10**9), Emax=10**9):
        bias, level, kT, g = Decimal(bias), Decimal(level), Decimal(kT), Decimal(coupling) ** 2
        n = q_max + 1
        overlap = np.array([[franck_condon(i, j, g) for j in range(n)] for i in range(n)])
        change = np.subtract.outer(np.arange(n), np.arange(n))  # [filled, empty]
        jumps = np.zeros((2, 2, 2 * n, 2 * n), dtype=object)  # [contact, in or out, to, from]
        for contact, (gamma, voltage) in enumerate([(1, bias), (Decimal(gamma_drain), -bias)]):
            odds = np.array([((level + k + voltage / 2) / kT).exp() for k in range(1 - n, n)])
            odds = odds[change + n - 1]
            jumps[contact, 0, n:, :n] = 2 * gamma * overlap / (1 + odds)
            jumps[contact, 1, :n, n:] = (gamma * overlap * odds / (1 + odds)).T
        lu = jumps.sum(axis=(0, 1))
        lu -= np.diag(lu.sum(axis=0))
        lu[-1] = 1
        for k in range(2 * n - 1):
            lu[k + 1 :, k] /= lu[k, k]
            lu[k + 1 :, k + 1 :] -= np.outer(lu[k + 1 :, k], lu[k, k + 1 :])

        def solve(x):
            for k in range(2 * n):
                x[k] -= lu[k, :k] @ x[:k]
            for k in reversed(range(2 * n)):
                x[k] = (x[k] - lu[k, k + 1 :] @ x[k + 1 :]) / lu[k, k]
            return x

        p = solve(np.array([0] * (2 * n - 1) + [Decimal(1)]))
        net, gross = jumps[0, 1] - jumps[0, 0], jumps[0].sum(axis=0)
        current = (net @ p).sum()
        correction = solve(np.append((current * p - net @ p)[:-1], 0))
        variance = (gross @ p).sum() + 2 * (net @ correction).sum()
        return float(current), float(variance / abs(current))


def random_transistor(rng, q_max):
    kT = 10 ** rng.uniform(-2, 0)
    bias = rng.choice([-1, 1]) * 10 ** rng.uniform(-3, 1)
    depth = rng.choice([-1, 0, 1]) * rng.uniform(0, min(220 * kT, 20))
    return {
        "bias": bias,
        "level": depth + rng.uniform(-0.5, 0.5) * bias,
        "coupling": rng.uniform(0, 8),
        "kT": kT,
        "gamma_drain": 10 ** rng.uniform(-6, 6),
        "q_max": q_max,
    }


def assert_precise(params, digits=350):
    result = steady_state(transistor(charging=np.inf, **params), cumulants=2)
    current, fano = precise(**params, digits=digits)
    assert result.status == "ok"
    assert result.current[0].item() == close(current)
    assert result.fano[0].item() == close(fano)


@ignore_truncation
@pytest.mark.parametrize("seed", range(24))
def test_random_transistors_agree_with_high_precision(seed):
    assert_precise(random_transistor(np.random.default_rng(seed), 30 if seed < 2 else 8))


@ignore_truncation
@pytest.mark.parametrize(
    ("change", "digits"),
    [
        ({"bias": 1e-17}, 100),  # What rounding leaves of zero in a sweep.
        ({"bias": 1e-9, "level": -2.2}, 100),
        ({"bias": 1e-100}, 200),
        ({"level": -7.6, "kT": 0.01}, 800),  # Rates and the current underflow.
        ({"level": 12, "kT": 0.01}, 1100),
        ({"level": 2.7, "kT": 0.01, "coupling": 8}, 400),
    ],
)
def test_cancellation_and_underflow_give_the_right_answer(change, digits):
    params = {"bias": 1, "level": 0.3, "coupling": 3, "kT": 0.05, "gamma_drain": 2, "q_max": 6}
    assert_precise(params | change, digits=digits)


@pytest.mark.parametrize("bias", [3, 0.07, 1e-12])
def test_cumulants_of_a_single_level(bias):
    kT, level, gamma = 0.05, 0.1, 0.3
    device = transistor(bias, 0, level, 0, kT, gamma_drain=gamma, q_max=0)
    result = steady_state(device, cumulants=8)
    with mpmath.workdps(60):
        half = mpmath.mpf(bias) / 2
        source, drain = (1 / (1 + mpmath.exp((level + v) / kT)) for v in (half, -half))

        def generating_function(chi):
            def fill(z):
                return 2 * source / z + 2 * gamma * drain

            def empty(z):
                return (1 - source) * z + gamma * (1 - drain)

            z = mpmath.exp(chi)
            root = mpmath.sqrt((fill(1) - empty(1)) ** 2 + 4 * fill(z) * empty(z))
            return (root - fill(1) - empty(1)) / 2

        expected = np.array([float(x) for x in mpmath.diffs(generating_function, 0, 8)][1:])
    assert result.cumulant.sel(contact="fc.source").values == close(expected)
    assert result.cumulant.sel(contact="fc.drain").values == close(expected * (-1) ** result.order)


def test_conductance_of_a_single_level():
    bias, kT = np.linspace(-1, 1, 21), 0.05
    device = transistor(level=0.2, coupling=0, q_max=0)

    def current(bias, gate):
        source, drain = (1 / (1 + np.exp((0.2 - gate + v / 2) / kT)) for v in (bias, -bias))
        return (drain - source) / (1 + (source + drain) / 2)

    for name, step in (("bias", (1e-20j, 0)), ("gate", (0, 1e-20j))):
        result = steady_state(device, params={"bias": bias}, conductance=name)
        expected = current(bias + step[0], step[1]).imag / 1e-20
        assert result.conductance[:, 0].values == pytest.approx(expected, rel=1e-7, abs=1e-11)


def test_heat_of_a_single_level_is_the_energy_of_each_electron():
    result = steady_state(transistor(bias=1, level=0.2, coupling=0, q_max=0), heat=True)
    current = result.current[0].item()
    assert result.heat_current.values == close([current * 0.7, current * 0.3], 1e-12)


def test_cotunneling_current_of_a_published_benchmark():
    """Shanglong Ning's franck-condon-benchmark: ħω = 73 meV, ħΓ = 0.02 ħω and 4.2 K."""
    energy = 73e-3 * e
    settings = {"coupling": 5, "kT": 4.2 * Boltzmann / energy, "charging": np.inf, "q_max": 14}
    params = {"bias": np.array([3, 30]) / 73}
    with pytest.warns(UserWarning, match="level width|omitted"):
        total = steady_state(transistor(cotunneling=True, hbar=0.02, **settings), params=params)
    sequential = steady_state(transistor(**settings), params=params)
    amperes = (total.current - sequential.current)[:, 0] * e * 0.02 * energy / hbar
    assert amperes.values == close([1.620378e-13, 1.620512e-12], 1e-4)
