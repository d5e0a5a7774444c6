import os
import signal
import time

import numpy as np
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import fcblock
import solvers
from fcblock import InputError, SolverError, presets
from solvers.execution import cluster
from solvers.execution.executors import run_tasks
from tests.solvers.equations.coherent.test_several_sites import sensed_dots

# Dask leaves sockets to the garbage collector when a worker is killed.
pytestmark = [
    pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning"),
    pytest.mark.filterwarnings("ignore::ResourceWarning"),
]
ISLAND = presets.single_electron_transistor(bias=2)
LOCAL = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **LOCAL) as workers,
        Client(workers, set_as_default=False) as client,
    ):
        yield client


@pytest.mark.parametrize(
    ("solver", "arguments"),
    [
        (solvers.steady_state, {"cumulants": 2}),
        (solvers.noise_spectrum, {"omega": [0, 1]}),
        (solvers.simulate, {"duration": 1e3, "seed": 1, "trajectories": 2, "record": "events"}),
    ],
)
def test_a_cluster_gives_the_local_result(client, solver, arguments):
    circuit, params = presets.single_electron_transistor(), {"kT": [0.02, 0.1], "bias": [1, 2, 3]}
    local = solver(circuit, params=params, **arguments)
    address = client.scheduler.address
    xr.testing.assert_identical(local, solver(circuit, params=params, cluster=address, **arguments))


@pytest.mark.filterwarnings("ignore:.*which is switched off")
def test_quantum_jumps_on_a_cluster_are_the_local_ones(client):
    asked = {"approach": "lindblad", "duration": 1e4, "seed": 1, "trajectories": 3, "record": 1e3}
    local = solvers.simulate(sensed_dots(), **asked)
    xr.testing.assert_identical(local, solvers.simulate(sensed_dots(), cluster=client, **asked))


def test_doubts_come_back_from_a_cluster(client):
    broad = presets.transistor(coupling=0, q_max=0, hbar=0.005, bias=2)
    with pytest.warns(fcblock.ValidityWarning, match=r"it is 0\.8 kT"):
        solvers.noise_spectrum(broad, omega=[1], params={"gamma_source": [1, 3, 2]}, cluster=client)


def test_a_sweep_survives_a_killed_worker(client):
    arguments = {"duration": 1e8, "seed": 2, "params": {"I_in": np.linspace(-6e-4, -8e-4, 12)}}
    local = solvers.simulate(presets.neuron(), **arguments)
    victims, killed_at = list(client.run(os.getpid).values())[:1], []

    def kill_once(fraction):
        if fraction > 0 and victims:
            os.kill(victims.pop(), signal.SIGKILL)
            killed_at.append(fraction)

    result = solvers.simulate(presets.neuron(), cluster=client, progress=kill_once, **arguments)
    assert 0 < killed_at[0] < 1
    xr.testing.assert_identical(result, local)


def test_something_that_is_no_cluster_is_refused():
    with pytest.raises(InputError, match="Dask client"):
        solvers.simulate(presets.transistor(), duration=1, cluster=3)


def test_results_are_saved_while_a_default_client_is_open(client, tmp_path):
    arguments = {"duration": 1e3, "seed": 1, "record": "events"}
    local = solvers.simulate(ISLAND, **arguments)
    with Client(client.scheduler.address) as default:
        fcblock.save(local, tmp_path / "a.nc")
        solvers.simulate(ISLAND, stream=tmp_path / "b.nc", cluster=default, **arguments).close()
        for name in ("a.nc", "b.nc"):
            xr.testing.assert_equal(fcblock.load(tmp_path / name), local)


def test_a_stream_is_resumed_at_once_after_ctrl_c(client, tmp_path):
    arguments = {"duration": 2e7, "seed": 1, "record": 1e3, "select": "island"}
    files = {"stream": tmp_path / "run.nc", "checkpoint": tmp_path / "saved"}
    seen = []
    client.run(exec, "from solvers.execution import cluster; cluster._PROGRESS_SECONDS = 0")

    def interrupt(fraction):
        seen.append(fraction)
        if fraction:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solvers.simulate(ISLAND, cluster=client, progress=interrupt, **files, **arguments)
    assert 0 < seen[-1] < 1  # That is the progress within the one task.
    with solvers.simulate(ISLAND, cluster=client, **files, **arguments) as resumed:
        xr.testing.assert_equal(resumed.load(), solvers.simulate(ISLAND, **arguments))


def test_short_tasks_travel_together_and_long_ones_do_not_hold_them_up(client, monkeypatch):
    submit, submissions = client.submit, []
    monkeypatch.setattr(client, "submit", lambda *a, **k: submissions.append(1) or submit(*a, **k))

    def square(number, report):
        time.sleep(2.1 * (number == 100))
        return number**2

    assert run_tasks(square, range(400), cluster=client) == [n**2 for n in range(400)]
    assert len(submissions) < 80


def test_workers_with_another_release_are_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "release", lambda: "9.0")
    with pytest.raises(InputError, match=rf"fcblock 9\.0, but a worker has {fcblock.__version__}"):
        solvers.steady_state(ISLAND, cluster=client)


def test_a_cluster_without_workers_and_then_without_a_scheduler(tmp_path, monkeypatch):
    arguments = {"duration": 100, "seed": 1, "trajectories": 2, "checkpoint": tmp_path}
    whole = solvers.simulate(ISLAND, **arguments)
    (tmp_path / "finished-1.npz").unlink()
    monkeypatch.setattr(cluster, "NO_WORKER_SECONDS", 0)
    with (
        LocalCluster(n_workers=0, **LOCAL) as empty,
        Client(empty.scheduler_address, set_as_default=False, timeout=2) as client,
        pytest.warns(RuntimeWarning, match="no workers") as warned,
        pytest.raises(SolverError, match=r"scheduler was lost.*checkpoint"),
    ):
        solvers.simulate(
            ISLAND, cluster=client, progress=lambda _: warned.list and empty.close(), **arguments
        )
    assert (tmp_path / "finished-0.npz").exists()
    xr.testing.assert_identical(solvers.simulate(ISLAND, **arguments), whole)
