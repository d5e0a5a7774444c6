"""A law that is registered from outside runs in both solvers."""

import math

import numpy as np
import pytest

import fcblock
from fcblock import Contact, waveforms
from fcblock.errors import InputError
from fcblock.molecules import Orbital
from fcblock.rates import registry
from fcblock.rates.registry import Law, Terms
from solvers import evolve, simulate, steady_state

WIDTH = 0.7


def band_rate(cost, settings):
    """Fermi's function times a Gaussian band, so the rate first rises and then falls."""
    kT, width = settings[0], settings[1]
    return math.exp(-((cost / width) ** 2)) / (math.exp(min(cost / kT, 700)) + 1)


def band_extreme(low, high, side, settings):
    kT, width = settings[0], settings[1]
    nearest = min(max(0.0, low), high)
    distance = nearest if side > 0 else max(-low, high)
    cost = low if side > 0 else high
    return math.exp(-((distance / width) ** 2)) / (math.exp(min(cost / kT, 700)) + 1)


def band_terms(reservoir):
    if reservoir.electrode.name != "band":
        return None
    kT = reservoir.kT_of(reservoir.electrode)
    return Terms(kT, (kT, WIDTH), balanced=True)


BAND = Law("a narrow band", "contact", band_terms, band_rate, band_extreme)


@pytest.fixture
def circuit(monkeypatch):
    monkeypatch.setattr(registry, "LAWS", [*registry.LAWS, BAND])
    circuit = fcblock.Circuit(kT=0.1, parameters={"bias": 0.8, "hot": 0.25, "level": 0.3})
    circuit.source("band", "-bias", kT="hot")
    contacts = {"in": Contact("band", gamma=2), "out": Contact("ground", gamma=0.5, capacitance=1)}
    circuit.molecule("dot", Orbital(level="level"), contacts)
    return circuit


def exact_current(bias, hot, level=0.3):
    """Electrons per time into ground, with two spins to enter and no double occupancy."""
    band = 2 * np.exp(-(((level - bias) / WIDTH) ** 2))
    filled, other = 1 / (np.exp((level - bias) / hot) + 1), 1 / (np.exp(level / 0.1) + 1)
    fill, empty = 2 * (band * filled + 0.5 * other), band * (1 - filled) + 0.5 * (1 - other)
    return 0.5 * (fill * (1 - other) - empty * 2 * other) / (fill + empty)


def test_the_master_equation_follows_a_new_law_and_each_temperature(circuit):
    bias, hot = np.linspace(-1, 2, 7), np.array([0.05, 0.25])
    result = steady_state(circuit, params={"bias": bias, "hot": hot})
    expected = exact_current(bias[:, None], hot)
    np.testing.assert_allclose(result.current.sel(contact="dot.out"), expected, rtol=1e-12)


def test_trajectories_follow_a_new_law(circuit):
    result = simulate(circuit, duration=2e5, seed=1).sel(contact="dot.out")
    assert abs(result.current - exact_current(0.8, 0.25)) < 4.5 * result.current_error
    assert result.current_error < 0.01 * abs(result.current)


def test_both_solvers_agree_on_a_new_law_under_a_waveform(circuit):
    """Only here do trajectories need the law's bounds."""
    circuit.parameter("bias", waveforms.Sine(1.5, 0.2))
    start = {"initial": {"dot": 0}}
    runs = simulate(circuit, duration=200, trajectories=400, seed=2, **start)
    counts = 200 * runs.current.sel(contact="dot.out").values
    expected = evolve(circuit, times=[0, 200], **start).transferred.sel(contact="dot.out")[-1]
    assert abs(counts.mean() - expected) < 4.5 * counts.std(ddof=1) / 20


def test_two_laws_for_one_contact_are_refused(circuit):
    registry.LAWS.append(Law("another band", "contact", band_terms, band_rate, band_extreme))
    with pytest.raises(InputError, match=r"a narrow band \(contact .* with another band"):
        steady_state(circuit)
