"""Quantum jumps, against closed forms and the ensemble."""

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fcblock
import solvers
from fcblock import analysis, waveforms
from tests.solvers.equations.coherent.circuits import (
    everything_at_once,
    junction,
    serial_dots,
    spin_valve,
)

SIGMAS = 5
# In a blockade, the cotunnelling that first order leaves out is rightly warned of.
pytestmark = pytest.mark.filterwarnings("ignore:.*which is switched off")


@pytest.mark.filterwarnings("ignore::fcblock.AccuracyWarning")
@pytest.mark.parametrize("build", [spin_valve, everything_at_once])
def test_averages_are_those_of_the_ensemble(build):
    asked = {"approach": "lindblad", "heat": True, "cumulants": 2}
    run = solvers.simulate(build(), duration=1e7, warmup=1e3, seed=1, batches=1000, **asked)
    exact = solvers.steady_state(build(), **asked)
    for name in ("current", "heat_current", "fano", "mean_electrons", "mean_vibrons"):
        assert (abs(run[name] - exact[name]) <= SIGMAS * run[f"{name}_error"]).all(), name
    assert (run.current_error < 0.02 * abs(exact.current)).all()


@pytest.mark.parametrize("hopping", [0.005, 0.3], ids=["critically damped", "oscillating"])
def test_the_wait_in_a_double_dot_has_its_closed_form(hopping):
    gamma = 0.02
    run = solvers.simulate(
        junction(serial_dots(hopping), bias=-200),
        approach="lindblad",
        lamb_shift=False,
        duration=4e6,
        record="events",
        seed=2,
    )
    times, electrons = run.time.values[1:-1], run.electrons.values[1:-1, 0]
    waits = np.diff(times)[electrons[:-1] == 1]

    def left(t):  # The electron starts on the left, and only the right dot decays.
        rabi = np.sqrt(hopping**2 - gamma**2 / 16 + 0j)
        sine = t * np.sinc(rabi * t / np.pi)
        norm = abs(np.cos(rabi * t) + gamma / 4 * sine) ** 2 + abs(hopping * sine) ** 2
        return 1 - np.exp(-gamma * t / 2) * norm

    assert len(waits) > 10_000
    assert stats.kstest(waits, left).pvalue > 1e-5


def test_a_dark_state_traps_for_good():
    contacts = {"L": (1, 0), "R": (1, 1)}
    dark = fcblock.molecules.MultiOrbital(
        energies=(0, 0), spinless=True, mutual_charging=5e3, contacts=contacts
    )
    run = solvers.simulate(
        junction(dark, bias=-2e3),
        approach="lindblad",
        lamb_shift=False,
        duration=1e9,
        trajectories=400,
        seed=3,
        batches=4,
    )
    passed = run.current.sel(contact="m.R") * 1e9  # Each electron gets through with the chance ½.
    assert abs(passed.mean() - 1) < SIGMAS * np.sqrt(2 / 400)
    assert (run.mean_electrons > 0.999).all()


def test_records_replays_and_workers_agree():
    asked = {"approach": "lindblad", "duration": 2e4, "seed": 4, "params": {"bias": [10, 20]}}
    runs = solvers.simulate(spin_valve(), trajectories=3, workers=2, record=100, **asked)
    xr.testing.assert_equal(
        runs, solvers.simulate(spin_valve(), trajectories=3, workers=1, record=100, **asked)
    )
    np.testing.assert_allclose(runs.transferred.isel(time=-1) / 2e4, runs.current, rtol=1e-12)
    again = solvers.replay(runs, {"bias": 1, "trajectory": 2}, record="events", heat=True)
    assert again.sizes["time"] == runs.events[1, 2] + 2
    assert (again.transferred.sum("contact") + again.electrons[:, 0]).std() == 0
    assert analysis.waiting_times(again, times=[10, 100]).mean_waiting_time.notnull().all()


def test_rtol_stops_a_run_once_its_current_is_known():
    asked = {"approach": "lindblad", "duration": 1e15, "rtol": 0.01, "contacts": "m.L", "seed": 5}
    run = solvers.simulate(spin_valve(), record="events", **asked).sel(contact="m.L")
    exact = solvers.steady_state(spin_valve(), approach="lindblad").current.sel(contact="m.L")
    assert run.stop_reason == "rtol"
    assert 0.002 < run.current_error / abs(run.current) <= 0.01
    assert abs(run.current - exact) < SIGMAS * run.current_error
    assert run.time[-1] == run.duration
    assert run.transferred[-1] / run.duration == run.current


@pytest.mark.parametrize("record", ["events", 300])
@pytest.mark.filterwarnings("ignore::fcblock.AccuracyWarning")
def test_a_stream_and_a_selection_hold_the_same_record(tmp_path, record):
    asked = {"approach": "lindblad", "lamb_shift": False, "duration": 3e3, "seed": 6}
    asked |= {"record": record, "trajectories": 3}
    whole = solvers.simulate(everything_at_once(), heat=True, **asked)
    with solvers.simulate(
        everything_at_once(), heat=True, stream=tmp_path / "a.nc", **asked
    ) as run:
        xr.testing.assert_equal(run[list(whole)].load(), whole)
    part = solvers.simulate(everything_at_once(), variables="vibrons", select="m", **asked)
    assert "electrons" not in part
    xr.testing.assert_equal(part.vibrons, whole.vibrons)


@pytest.mark.filterwarnings("ignore::fcblock.AccuracyWarning")
def test_the_recorded_vibrons_are_the_mean_of_the_superposition():
    asked = {"approach": "lindblad", "lamb_shift": False, "duration": 2e5, "seed": 7}
    run = solvers.simulate(everything_at_once(), record=5, **asked)
    assert (abs(run.vibrons - run.vibrons.round()) > 0.01).mean() > 0.1
    assert abs(run.vibrons.mean() - run.mean_vibrons) < 2 * run.mean_vibrons_error


def test_a_short_wait_is_resolved_after_a_very_long_one():
    """The level lies 46 kT above both electrodes, so it is filled once in 1e20 lifetimes."""
    circuit = junction(fcblock.molecules.Orbital(level=46, spinless=True), bias=0)
    run = solvers.simulate(circuit, approach="lindblad", duration=1e25, seed=8)
    assert run.events > 1000
    assert abs(run.mean_electrons * np.exp(46) - 1) < SIGMAS * np.sqrt(4 / run.events)


@pytest.mark.filterwarnings("ignore::fcblock.ValidityWarning")
def test_a_point_that_cannot_be_tabulated_fails_alone():
    circuit = junction(fcblock.molecules.Orbital(charging=30), kT=0)
    with pytest.warns(fcblock.AccuracyWarning, match="Lamb shift is infinite"):
        run = solvers.simulate(
            circuit, params={"bias": [0, 5]}, approach="lindblad", duration=1e3, trajectories=2
        )
    assert (run.status == "ok").values.tolist() == [[False] * 2, [True] * 2]


@pytest.mark.parametrize(
    ("voltage", "asked", "message"),
    [
        (1, {"approach": "redfield"}, "no quantum jumps"),
        (1, {"approach": "lindblad", "rates": "frozen"}, "with .*frozen"),
        (waveforms.Sine(amplitude=1, frequency=1), {"approach": "lindblad"}, "constant voltages"),
    ],
)
def test_refusals(voltage, asked, message):
    with pytest.raises(fcblock.InputError, match=message):
        solvers.simulate(spin_valve(voltage=voltage), duration=1, **asked)
