"""Evolution, noise and waiting times of more states than can be squared or eliminated.

Parts that share only their sources are independent, so each behaves as it does alone, where the
methods for few states are exact.
"""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fcblock
import solvers
from fcblock import SolverError, analysis
from fcblock.molecules import Holstein
from fcblock.waveforms import PiecewiseLinear, PulseTrain, Sine, Step
from solvers.equations.rates import dynamics, equation
from solvers.equations.rates.equation import RateEquation
from solvers.equations.rates.multistep import propagate_resting
from solvers.linear import resolvent
from solvers.linear.network import Network
from solvers.linear.transitions import Transitions
from solvers.observables import evolution
from solvers.observables.spectra import spectrum

CONDUCTANCES = {"a": 1.0, "b": 0.2, "c": 3.0}


def parts(names, bias, kT=0.5):
    """Side by side: the islands a, b and c, and the molecule fc, which is far slower."""
    circuit = fcblock.Circuit(kT=kT)
    circuit.source("lead", bias)
    for name in names:
        if name == "fc":
            contacts = {
                end: fcblock.Contact(end, gamma=1, capacitance=1) for end in ("lead", "ground")
            }
            molecule = Holstein(level=-1, coupling=4, charging=math.inf, q_max=11, relaxation=1e-6)
            circuit.molecule(name, molecule, contacts)
            continue
        circuit.island(name, background_charge=0.2)
        circuit.junction(f"{name}1", "lead", name, conductance=CONDUCTANCES[name], capacitance=1)
        circuit.junction(f"{name}2", name, "ground", conductance=1, capacitance=0.5)
    return circuit


def assert_as_alone(names, bias, times, kT=0.5, initial=None, rtol=1e-6):
    whole = solvers.evolve(parts(names, bias, kT), times=times, initial=initial, rtol=rtol)
    for name in names:
        start = initial and {name: initial[name]}
        alone = solvers.evolve(parts([name], bias, kT), times=times, initial=start, rtol=1e-8)
        part = whole.sel(contact=alone.contact, site=alone.site)
        for variable in ("current", "transferred", "mean_electrons"):
            exact = alone[variable]
            scale = abs(exact).max().item() if variable == "current" else 1
            assert_allclose(part[variable], exact, rtol=5 * rtol, atol=5 * rtol * scale)
    assert (whole.charge_probability >= 0).all()
    assert_allclose(whole.charge_probability.sum("electron_number"), 1, rtol=1e-12)
    return whole


@pytest.fixture
def sizes(monkeypatch):
    """The numbers of states that the multigrid was given."""
    found, create = [], resolvent.Resolvent.__init__

    def counted(self, size, moves):
        found.append(size)
        create(self, size, moves)

    monkeypatch.setattr(resolvent.Resolvent, "__init__", counted)
    return found


@pytest.fixture
def as_if_large(monkeypatch):
    """Gear's formulas and several levels of multigrid, however few the states."""
    banded = resolvent._Links.banded

    def if_tiny(links, budget, solves):
        return banded(links, budget, solves) if links.size < 8 or budget == math.inf else None

    def switch():
        monkeypatch.setattr(resolvent._Links, "banded", if_tiny)
        monkeypatch.setattr(dynamics, "MAX_SQUARED", 0)
        monkeypatch.setattr(equation, "MAX_BAND_WORK", -1)

    return switch


def test_100_000_states_follow_a_step(sizes):
    assert_as_alone("abc", Step(0, 1, 4), np.geomspace(0.01, 1e8, 100), kT=4.5, rtol=1e-4)
    assert sizes[-1] > 100_000


@pytest.mark.filterwarnings("ignore::fcblock.TruncationWarning")  # The ladder is short on purpose.
def test_a_slow_molecule_beside_fast_islands_relaxes_from_its_initial_state(sizes):
    initial = {"fc": (1, 3), "a": 1, "b": -1}
    assert_as_alone(["fc", "a", "b"], 2, np.geomspace(1e-3, 1e20, 50), 0.05, initial)
    assert sizes[-1] > 2000


@pytest.mark.parametrize(
    ("bias", "kT"),
    [
        (Sine(1, 0.3), 0.1),
        (PulseTrain(low=0, high=1, width=1, edge=0.2, period=3), 0.1),
        (PiecewiseLinear([0, 4], [0, 1.2]), 0),
    ],
    ids=["sine", "pulses", "ramp out of blockade"],
)
def test_waveforms_drive_many_states(bias, kT, sizes):
    assert_as_alone("abc", bias, np.linspace(0, 4, 30), kT, dict.fromkeys("abc", 0), 1e-5)
    assert sizes


def test_islands_in_series_agree_with_trajectories(sizes):
    circuit = fcblock.Circuit(kT=0.3)
    circuit.source("lead", Sine(2, 0.2))
    nodes = ["lead", "a", "b", "c", "ground"]
    for name in nodes[1:-1]:
        circuit.island(name)
    for k in range(4):
        circuit.junction(f"j{k}", *nodes[k : k + 2], conductance=1 / (1 + k), capacitance=1)
    times, initial = [1, 2, 4], {"a": 2, "b": 0, "c": 0}
    exact = solvers.evolve(circuit, times=times, initial=initial, rtol=1e-4)
    runs = solvers.simulate(
        circuit, duration=4, trajectories=1000, seed=1, record="events", initial=initial
    )
    mean = analysis.trajectory_average(runs, times=times)
    assert sizes[-1] > 2000
    assert (abs(mean.transferred - exact.transferred) < 4.5 * mean.transferred_error).all()


def test_noise_and_waits_are_those_of_each_part(sizes):
    whole, alone = parts("abc", 2, kT=1), parts("b", 2, kT=1)
    omega = [0, 0.01, 1, 100]
    found = solvers.noise_spectrum(whole, omega=omega, contacts=["b1", "a1"])
    exact = solvers.noise_spectrum(alone, omega=omega, contacts="b1")
    assert len(sizes) == 1
    assert_allclose(found.noise.sel(contact=["b1"]), exact.noise, rtol=1e-8)
    assert_allclose(found.cross_noise[0, 1], 0, atol=1e-8)

    times = [0, 0.01, 1, 5, 20, 40, 1e6]
    found, exact = (
        solvers.waiting_times(circuit, times=times, contacts="b1")
        for circuit in (parts("abc", 2, 0.4), parts("b", 2, 0.4))
    )
    assert sizes[-1] > 2000
    assert 1e-12 < exact.waiting_survival[0, -2] < 1e-5
    for name in ("waiting_density", "waiting_survival", "mean_waiting_time"):
        assert_allclose(found[name], exact[name], rtol=1e-5)


def test_a_blockade_keeps_the_digits_of_its_current(as_if_large):
    circuit = fcblock.presets.transistor(bias=-3, level=-3.6)
    arguments = {"times": np.geomspace(1e-3, 1e30, 12), "initial": {"fc": (1, 2)}}
    exact = solvers.evolve(circuit, **arguments)
    as_if_large()
    found = solvers.evolve(circuit, **arguments)
    assert abs(exact.current[-1, 0]) < 1e-12
    assert_allclose(found.current, exact.current, rtol=1e-4)
    assert_allclose(found.transferred, exact.transferred, rtol=1e-5, atol=1e-6)


def test_a_current_that_drowns_in_hops_back_and_forth_is_reported(as_if_large):
    as_if_large()
    circuit = fcblock.presets.transistor(0.2, coupling=0, kT=0.3, gamma_drain=1e-20, q_max=0)
    with pytest.warns(fcblock.AccuracyWarning, match="ounding"):
        solvers.evolve(circuit, times=1e22, initial={"fc": 0})


def rough_lattice(decades):
    """12 × 12 states whose links have random strengths, so that it relaxes on every time scale."""
    random, index = np.random.default_rng(1), np.arange(144, dtype=np.int32).reshape(12, 12)
    low = np.append(index[:-1], index[:, :-1])
    high = np.append(index[1:], index[:, 1:])
    rates = 10 ** (-decades * random.random(len(low))) * random.uniform(0.3, 1, (2, len(low)))
    kind = np.add.outer([0, 1], 2 * random.integers(2, size=len(low))).astype(np.int32)
    moves = Transitions(np.append(low, high), np.append(high, low), kind.ravel(), rates.ravel())
    return Network(144, moves, np.array([[1.0], [-1], [0], [0]]))


@pytest.mark.parametrize("rtol", [1e-3, 1e-6, 1e-9])
def test_the_error_follows_rtol_with_rates_over_14_decades(rtol, as_if_large):
    network, start, times = rough_lattice(14), np.eye(144)[0], np.geomspace(1, 1e25, 30)
    exact = RateEquation(network).propagate(start, times, lambda _: None)
    as_if_large()
    found = propagate_resting(network, start, times, rtol, lambda _: None)
    for step, other in zip(found, exact, strict=True):
        assert np.abs(step.state - other.state).sum() < 10 * rtol


def test_multigrid_gives_the_noise_that_elimination_does(as_if_large):
    network, omega = rough_lattice(14), np.array([0, 1e-12, 1e-6, 1])
    (end,) = RateEquation(network).propagate(np.eye(144)[0], np.array([1e40]), lambda _: None)
    exact, _ = spectrum(RateEquation(network, end.state), [0], omega, lambda _: None)
    as_if_large()
    found, _ = spectrum(RateEquation(network, end.state), [0], omega, lambda _: None)
    assert_allclose(found, exact, rtol=1e-9)


def test_rates_too_far_apart_are_refused(as_if_large):
    as_if_large()
    steps = propagate_resting(
        rough_lattice(60), np.full(144, 1 / 144), np.array([1e60]), 1e-6, lambda _: None
    )
    with pytest.raises(SolverError, match="orders of magnitude"):
        next(steps)


def test_progress_rises_between_output_times():
    fractions = []
    network = rough_lattice(3)
    next(propagate_resting(network, np.eye(144)[0], np.array([100.0]), 1e-6, fractions.append))
    assert fractions == sorted(fractions)
    assert len(set(fractions)) > 20


def test_the_states_at_all_times_need_not_fit_into_memory(monkeypatch):
    circuit, times = parts("ab", Step(0, 0, 1), kT=0.05), np.linspace(0, 3, 50)
    at_once = solvers.evolve(circuit, times=times)
    monkeypatch.setattr(evolution, "MAX_NUMBERS", 2000)
    monkeypatch.setattr(evolution, "_BATCH", 500)
    monkeypatch.setattr(dynamics, "_MAX_NUMBERS", 1000)
    in_batches = solvers.evolve(circuit, times=times)
    for name in ("charge_probability", "mean_voltage", "transferred", "current"):
        assert_allclose(in_batches[name], at_once[name], rtol=1e-9, atol=1e-14)
    with pytest.raises(fcblock.InputError, match="fewer times"):
        solvers.evolve(circuit, times=np.linspace(0, 3, 500))


def test_a_current_too_faint_for_the_steps_is_named():
    circuit = parts("abc", Step(0, 0, 3))
    circuit.junction("leak", "lead", "a", conductance=1e-12, capacitance=0)
    with pytest.warns(fcblock.AccuracyWarning, match="'leak' is so small.*lower rtol"):
        solvers.evolve(circuit, times=[0.1, 1], rtol=1e-4)
