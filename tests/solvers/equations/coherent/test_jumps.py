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


def test_an_interrupted_run_resumes_to_the_same_result(tmp_path, monkeypatch):
    from solvers.trajectory.jumps import job as jumps

    monkeypatch.setattr(jumps, "_SLICE_WORK", 1e3)
    asked = {"approach": "lindblad", "duration": 1e5, "seed": 5, "record": "events"}
    with pytest.raises(fcblock.SolverError, match="memory_limit"):
        solvers.simulate(spin_valve(), checkpoint=tmp_path, memory_limit=2e4, **asked)
    assert (tmp_path / "partial-0.npz").exists()
    resumed = solvers.simulate(spin_valve(), checkpoint=tmp_path, **asked)
    xr.testing.assert_equal(resumed, solvers.simulate(spin_valve(), **asked))


@pytest.mark.parametrize(
    ("voltage", "asked", "message"),
    [
        (1, {"approach": "redfield"}, "no quantum jumps"),
        (1, {"approach": "lindblad", "rtol": 0.1}, "with .* rtol"),
        (waveforms.Sine(amplitude=1, frequency=1), {"approach": "lindblad"}, "constant voltages"),
    ],
)
def test_refusals(voltage, asked, message):
    with pytest.raises(fcblock.InputError, match=message):
        solvers.simulate(spin_valve(voltage=voltage), duration=1, **asked)
