"""A toy equation, added in this file alone, gets every observable. Each is held to a closed form.

The toy is one spinless level that the source can only fill and the drain can only empty, at rates
that grow with the bias. Its two elements are no probabilities: they are the trace, and p₁ − p₀.
"""

import numpy as np
import pytest
from scipy import stats

import fcblock
import solvers
from fcblock.waveforms import PiecewiseLinear, Step
from solvers.equations import supported
from solvers.equations.interface import Equation, Jump
from solvers.equations.point_by_point import PointByPoint

TO_ELEMENTS = np.array([[1.0, 1.0], [-1.0, 1.0]])


class Toy(Equation):
    trace = np.array([1.0, 0.0])
    contact_count = 2

    def __init__(self, model, voltages):
        self.fill, self.empty = model.strength * np.ptp(voltages)

    def in_elements(self, rates):
        return TO_ELEMENTS @ np.array(rates) @ np.linalg.inv(TO_ELEMENTS)

    def matrix(self):
        return self.in_elements([[-self.fill, self.empty], [self.fill, -self.empty]])

    def jumps(self):
        return [
            Jump(np.array([-1, 0]), self.in_elements([[0, 0], [self.fill, 0]])),
            Jump(np.array([0, 1]), self.in_elements([[0, self.empty], [0, 0]])),
        ]


@pytest.fixture(autouse=True)
def _toy(monkeypatch):
    monkeypatch.setitem(supported.APPROACHES, "toy", lambda *_: PointByPoint("toy", Toy))


A, B = 2.0, 3.0
CURRENT, TOTAL = A * B / (A + B), A + B


def level(bias=1, drain=B):
    return fcblock.presets.transistor(
        bias=bias, coupling=0, q_max=0, gamma_source=A, gamma_drain=drain
    )


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=1e-12)


def test_current_cumulants_and_conductance():
    found = solvers.steady_state(
        level(), approach="toy", params={"bias": [1, 2]}, cumulants=3, conductance="bias"
    ).sel(contact="fc.drain")
    asymmetry = (A - B) / TOTAL
    assert found.current.values == close([CURRENT, 2 * CURRENT])
    assert found.conductance.values == close([CURRENT, CURRENT])
    assert found.fano.values == close((1 + asymmetry**2) / 2)
    assert found.cumulant[0, 2].item() == close(CURRENT * (1 + 3 * asymmetry**4) / 4)


def test_noise():
    omega = np.array([0, 1, 5, 50])
    found = solvers.noise_spectrum(level(), approach="toy", omega=omega)
    expected = 2 * CURRENT * (1 - 2 * A * B / (TOTAL**2 + omega**2))
    assert found.noise.values == close(np.array([expected, expected]))
    assert found.cross_noise[0, 1, 0].item() == close(-expected[0])


def test_waiting_times():
    times = np.array([0.1, 1, 4])
    found = solvers.waiting_times(level(), approach="toy", times=times, contacts="fc.drain")
    density = A * B / (B - A) * (np.exp(-A * times) - np.exp(-B * times))
    assert found.waiting_density[0].values == close(density)
    assert found.mean_waiting_time.item() == close(1 / CURRENT)


def test_counting_statistics():
    """With equal rates, every second hop of a Poisson process leaves through the drain."""
    found = solvers.counting_statistics(level(drain=A), approach="toy", window=3)
    probability = found.transfer_probability.sel(contact="fc.drain", transfer_number=range(8))
    hops, n = stats.poisson(3 * A).pmf, np.arange(8)
    assert probability.values == close(hops(2 * n) + (hops(2 * n - 1) + hops(2 * n + 1)) / 2)


@pytest.mark.parametrize(
    ("bias", "rate", "integral"),
    [
        (Step(time=0, before=1, after=2), lambda t: 2 + 0 * t, lambda t: 2 * t),
        (PiecewiseLinear(times=[0, 4], values=[1, 5]), lambda t: 1 + t, lambda t: t + t**2 / 2),
    ],
)
def test_evolution(bias, rate, integral):
    """Both rates scale alike, so the occupation stays put and the current follows at once."""
    times = np.array([0.5, 1, 3])
    found = solvers.evolve(level(bias), approach="toy", times=times).sel(contact="fc.drain")
    assert found.current.values == close(CURRENT * rate(times), 1e-5)
    assert found.transferred.values == close(CURRENT * integral(times), 1e-5)


def test_what_it_lacks_is_refused_by_name():
    with pytest.raises(fcblock.InputError, match="added approach cannot be combined with heat"):
        solvers.steady_state(level(), approach="toy", heat=True)
