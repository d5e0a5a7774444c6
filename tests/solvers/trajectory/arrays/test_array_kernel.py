"""The array kernel against the master equation, dense linear algebra and the general kernel."""

import math
from itertools import pairwise

import numpy as np
import pytest
import xarray as xr

import fcblock
import solvers
from fcblock import InputError, analysis, memo, presets
from fcblock.compile.compiler import compile_circuit
from fcblock.model import electrostatics
from fcblock.rates import registry
from fcblock.rates.registry import Law, Terms
from fcblock.waveforms import PiecewiseLinear, PulseTrain, Sine
from solvers.trajectory import run, walker
from solvers.trajectory.arrays import couplings
from solvers.trajectory.arrays.job import ArrayJob
from solvers.trajectory.arrays.tiles import FULL
from solvers.trajectory.kernel.rng import seeded
from solvers.trajectory.request import read_request

DISORDER = {"offset_disorder": 1, "G_disorder": 0.5, "C_disorder": 0.2}
SMALL = presets.junction_graph(
    [(0, 1), (0, 2), (1, 2)],
    electrodes={"left": [0, 1], "right": 2},
    gates={"g": [0, 2]},
    **{"bias": 1.2, "kT": 0.03, "V_g": 0.3, **DISORDER},
)
SIGMAS = 5.5  # Of a t distribution with 31 degrees of freedom, 5e-6 lies beyond.


def assert_agrees(sampled, exact, *names):
    for name in names:
        variance = sampled[f"{name}_error"] ** 2 + exact.get(f"{name}_error", 0) ** 2
        assert (abs(sampled[name] - exact[name]) <= SIGMAS * variance**0.5 + 1e-9).all(), name


def master(circuit, **arguments):
    """With stated ranges, which spare the search. It warns if they are too narrow."""
    ranges = dict.fromkeys(compile_circuit(circuit).sites, (-6, 4))
    return solvers.steady_state(circuit, island_ranges=ranges, **arguments)


def job_of(circuit, **arguments):
    model = compile_circuit(circuit)
    arguments = solvers.simulate.__kwdefaults__ | {"duration": 1e9} | arguments
    return run.job_for(model, read_request(circuit, model, arguments))


@pytest.fixture(autouse=True)
def small_arrays(monkeypatch):
    """Give the kernel even those arrays that the master equation solves in a moment."""
    monkeypatch.setattr(electrostatics, "MIN_ARRAY_ISLANDS", 3)
    memo.forget()
    yield
    memo.forget()


@pytest.fixture
def general_kernel(monkeypatch):
    def simulate(circuit, **arguments):
        with monkeypatch.context() as patch:
            patch.setattr(run, "suits_array_kernel", lambda *_: False)
            return solvers.simulate(circuit, **arguments)

    return simulate


@pytest.fixture
def coarse_tables(monkeypatch):
    """Returns a switch to tables that leave out so much that the slack decides most hops."""

    def switch(near, far):
        monkeypatch.setattr(couplings, "_NEAR", near)
        monkeypatch.setattr(couplings, "_FAR", far)
        memo.forget()

    return switch


def peaked_rate(cost, settings):
    return 1 / (1 + ((cost + 0.3) / 0.05) ** 2) / (1 + math.exp(min(cost / 0.03, 700)))


def peaked_extreme(low, high, side, settings):
    distance = min(max(-0.3, low), high) + 0.3 if side > 0 else max(-0.3 - low, high + 0.3)
    cost = low if side > 0 else high
    return 1 / (1 + (distance / 0.05) ** 2) / (1 + math.exp(min(cost / 0.03, 700)))


def peaked_terms(reservoir):
    return Terms(reservoir.kT) if reservoir.name in ("i0-i2", "i1-i2") else None


def renamed_ohmic(cost, settings):
    return cost / math.expm1(min(cost / 0.01, 700))


PEAKED = Law("a resonance", "junction", peaked_terms, peaked_rate, peaked_extreme)


def test_arrays_get_their_kernel_and_other_circuits_do_not():
    loaded = presets.junction_chain(10)
    loaded.wire("load", capacitance=1)
    assert isinstance(job_of(SMALL), ArrayJob)
    for circuit in (loaded, presets.single_electron_transistor(), presets.transistor()):
        assert not isinstance(job_of(circuit), ArrayJob)
    with pytest.raises(InputError, match="islands and sources"):
        solvers.simulate(loaded, duration=1, estimator="rates")


@pytest.mark.parametrize("params", [{}, {"kT": 0}, {"bias": 0.45, "C_ground": 0.002}])
@pytest.mark.parametrize("estimator", ["counts", "rates"])
def test_a_small_array_agrees_with_the_master_equation(params, estimator):
    arguments = {"params": params, "heat": True}
    exact = master(SMALL, **arguments)
    found = solvers.simulate(
        SMALL, duration=4e5, warmup=100, seed=1, estimator=estimator, **arguments
    )
    assert_agrees(found, exact, "current", "mean_electrons", "mean_voltage", "heat_current")
    assert found.current_error[0] < 0.01 * found.current[0]


@pytest.mark.parametrize(("near", "far"), [(10, 1e-8), (10, 10)])
def test_what_the_tables_omit_still_acts(near, far, coarse_tables):
    exact = master(SMALL)
    coarse_tables(near, far)
    found = solvers.simulate(SMALL, duration=2e4, warmup=100, seed=1)
    assert_agrees(found, exact, "current", "mean_electrons")


def test_the_fano_factor_agrees_with_the_master_equation():
    found = solvers.simulate(SMALL, duration=4e5, warmup=100, seed=1, cumulants=2, batches=2000)
    assert_agrees(found, master(SMALL, cumulants=2), "fano")


def test_a_law_with_a_peak_agrees_with_the_master_equation(monkeypatch):
    ohmic = master(SMALL)
    monkeypatch.setattr(registry, "LAWS", [*registry.LAWS, PEAKED])
    exact = master(SMALL)
    found = solvers.simulate(SMALL, duration=3e5, warmup=100, seed=1)
    assert_agrees(found, exact, "current", "mean_electrons")
    assert abs(ohmic.current - exact.current)[0] > 10 * SIGMAS * found.current_error[0]


def test_superconducting_and_hot_electrodes_agree_with_the_master_equation():
    chain = fcblock.Circuit(kT=0.03)
    chain.source("gapped", 1.6, gap=0.3, dynes=1e-3)
    chain.source("hot", 0, kT=0.1)
    nodes = ["gapped", "a", "b", "c", "hot"]
    for index, name in enumerate(nodes[1:-1]):
        chain.island(name, background_charge=0.3 * index - 0.5)
        chain.capacitor(name, name, "ground", capacitance=0.2)
    for first, second in pairwise(nodes):
        chain.junction(f"{first}-{second}", first, second, conductance=1, capacitance=1)
    found = solvers.simulate(chain, duration=4e5, warmup=100, seed=1, heat=True)
    assert_agrees(found, master(chain, heat=True), "current", "mean_electrons", "heat_current")
    assert found.current_error[0] < 0.01 * found.current[0]


def test_activated_hops_deep_in_the_blockade_have_their_rates():
    chain = presets.junction_chain(4, bias=0.1, kT=0.0035, C_ground=0.3)
    exact = master(chain)
    assert exact.activity.sum() < 1e-15
    found = solvers.simulate(chain, duration=2e4 / exact.activity.sum().item(), seed=1)
    assert_agrees(found, exact, "current")
    summed = solvers.simulate(
        chain, duration=found.duration.item() / 1e3, estimator="rates", seed=1
    )
    assert summed.events < 100  # It returns at once, although samples fall due at every RC time.
    assert found.events.item() == pytest.approx(2e4, rel=SIGMAS * (4 / 2e4) ** 0.5, abs=0)


@pytest.mark.parametrize("duration", [100, 1e30])
@pytest.mark.parametrize("bias", [0.1, PiecewiseLinear([0, 10], [0, 0.1])])
def test_a_blocked_array_at_zero_temperature_stops(bias, duration):
    chain = presets.junction_chain(50, bias=bias, kT=0)
    assert solvers.simulate(chain, params={"kT": 0.01}, duration=100).stop_reason == "duration"
    found = solvers.simulate(chain, duration=duration, seed=1)
    assert found.stop_reason == "no way out"
    assert not found.current.any()


@pytest.mark.parametrize(
    "params",
    [
        {"V_g": Sine(amplitude=1.5, frequency=0.05), "bias": 0.3},
        {"bias": PulseTrain(high=2, width=3, period=10), "kT": 0},
        {"bias": PiecewiseLinear([-100, 300, 300, 800], [0, 2, -1, 1])},
        {"bias": Sine(amplitude=2, frequency=2)},
    ],
)
def test_waveforms_agree_with_the_general_kernel(params, general_kernel):
    arguments = {"params": params, "duration": 1e3, "warmup": 13, "trajectories": 32}
    pair = solvers.simulate(SMALL, seed=1, **arguments), general_kernel(SMALL, seed=2, **arguments)
    names = ["current", "activity", "mean_electrons", "mean_voltage"]
    errors = {name: f"{name}_error" for name in names}
    found, other = (
        xr.merge([x[names].mean("trajectory"), x[names].std("trajectory").rename(errors) / 31**0.5])
        for x in pair
    )
    assert_agrees(found, other, *names)


@pytest.mark.parametrize(
    ("values", "near"),
    [({"C_ground": 1}, 1e-4), ({"C_ground": 0.002, "kT": 2}, 1e-4), ({"C_ground": 0.3}, 1e-2)],
)
def test_on_a_large_array_every_bound_holds(values, near, coarse_tables):
    """Against potentials from a dense inverse, at states that the run passes through."""
    coarse_tables(near, near**2)
    circuit = presets.junction_lattice(24, 24, bias=12, **DISORDER, **values)
    job = job_of(circuit)
    model, order = job.prepared.model, job.prepared.blocks
    matrix, count = model.numbers.networks.capacitance.toarray(), len(model.sites)
    inverse = np.pad(np.linalg.inv(matrix[:count, :count]), (0, len(model.sources)))
    a, b = model.electrode[order.contact_order], model.device[order.contact_order]
    charging = (inverse[a, a] + inverse[b, b]) / 2 - inverse[a, b]
    voltages = model.source_voltage.constant
    fixed = model.numbers.networks.background_charge - matrix[:count, count:] @ voltages
    own = job.walker(job.start(seeded(1, ())))
    junctions, scratch = own.plan.junctions[: len(a)], own.scratch
    np.testing.assert_allclose(junctions["charging"], charging, rtol=1e-10)
    for _ in range(30):
        own.advance(30_000)
        electrons = own.state.sites["state"][np.argsort(order.site_order)]
        potential = np.append(inverse[:count, :count] @ (fixed - electrons), voltages)
        drop = potential[a] - potential[b]
        known = scratch.drops + own.plan.settings["grain"] * scratch.drift.ravel()
        assert (abs(known[: len(a)] - drop) <= junctions["slack"]).all()
        costs = np.array([charging - drop, charging + drop])
        rates = junctions["conductance"] * (costs / np.expm1(np.minimum(costs / model.kT, 700)))
        bounds = scratch.weights.ravel() * own.state.bounds["quantum"]
        assert (rates.sum(axis=0) <= bounds[: len(a)]).all()
        sums = scratch.weights.sum(axis=1)
        assert (sums == scratch.tile_sums.ravel()[: len(sums)]).all()
        assert sums.max() < FULL
        assert scratch.group_sums.sum() == sums.sum()
    assert near > 1e-4 or bounds.sum() < 1.3 * rates.sum()
    assert own.clock["events"] > 5000


def test_tiles_with_different_laws_work_together(monkeypatch):
    """The ohmic rate under another name takes the path of the other laws, in some tiles only."""

    def terms(reservoir):
        return Terms(reservoir.kT) if reservoir.name.startswith(("left", "i0_")) else None

    film = presets.junction_lattice(9, 9, bias=2, **DISORDER)
    arguments = {"duration": 1e4, "warmup": 500, "select": ["left", "i0_4", "i0_4-i0_5"]}
    plain = solvers.simulate(film, seed=1, **arguments)
    monkeypatch.setattr(registry, "LAWS", [Law("renamed", "junction", terms, renamed_ohmic)])
    job = job_of(film)
    assert set(job.walker(job.start(seeded(1, ()))).plan.is_ohmic) == {False, True}
    mixed = solvers.simulate(film, seed=2, **arguments)
    assert_agrees(mixed, plain, "current", "node_current", "mean_electrons")


def test_a_large_array_does_not_depend_on_its_tables(coarse_tables):
    film = presets.junction_lattice(24, 24, bias=4, C_ground=0.5, **DISORDER)
    arguments = {"duration": 3e3, "warmup": 3e3, "select": ["left", "i12_12"]}
    fine = solvers.simulate(film, seed=1, **arguments)
    coarse_tables(1e-2, 1e-7)
    coarse = solvers.simulate(film, seed=2, **arguments)
    assert_agrees(fine, coarse, "node_current", "mean_electrons")
    assert fine.node_current_error[-1] < 0.01 * fine.node_current[-1]


def test_a_record_of_events_holds_exact_potentials_and_heat():
    params = {"V_g": Sine(amplitude=1, frequency=0.1)}
    arguments = {"params": params, "duration": 100, "warmup": 5, "seed": 1}
    found = solvers.simulate(SMALL, record="events", heat=True, **arguments)
    model = compile_circuit(SMALL, params)
    sources = found.voltage.sel(node=list(model.sources)).values
    np.testing.assert_allclose(
        found.voltage.sel(node="g"), np.sin(0.2 * np.pi * found.time), atol=1e-12
    )
    electrons, hops = found.electrons.values, found.transferred.diff("time").values
    np.testing.assert_allclose(found.voltage, model.potentials(electrons, sources), atol=1e-12)
    before = model.potentials(electrons[:-1], sources[1:])
    np.testing.assert_allclose(found.voltage_before[1:], before, atol=1e-12)
    assert abs(hops).sum(axis=1).tolist() == [1] * found.events.item() + [0]
    mean = (before + found.voltage.values[1:]) / 2  # A hop's gain is the mean of the two drops.
    gains = hops * (mean[:, model.electrode] - mean[:, model.device])
    np.testing.assert_allclose(found.heat[-1], gains.sum(axis=0), atol=1e-6 * len(hops))
    plain = solvers.simulate(SMALL, **arguments)
    assert plain.current.equals(found.current)
    assert solvers.replay(plain, record=0.5, estimator="rates").events == plain.events


@pytest.mark.parametrize(
    "extra",
    [
        {"record": "events", "trajectories": 2, "select": ["i3_3", "left-*"]},
        {"params": {"bias": Sine(amplitude=9, frequency=0.1)}, "estimator": "rates", "heat": True},
        {"params": {"bias": 0.05, "kT": 0.003, "offset_disorder": 0}, "duration": 1e14},
        {"params": {"bias": 200}, "duration": 3, "record": 0.1, "stream": "run.nc"},
    ],
)
def test_an_interrupted_run_resumes_to_the_same_bits(extra, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    film = presets.junction_lattice(7, 7, bias=4, **DISORDER)
    arguments = {"duration": 200, "warmup": 1, "workers": 1, "seed": 1} | extra
    advance, slices = walker.BaseWalker.advance, iter(range(3))

    def advance_then_stop(self):
        if next(slices, None) is None:
            raise KeyboardInterrupt
        return advance(self, 5000)

    with monkeypatch.context() as patch:
        patch.setattr(walker.BaseWalker, "advance", advance_then_stop)
        patch.setattr(run, "CHECKPOINT_SECONDS", 0)
        with pytest.raises(KeyboardInterrupt):
            solvers.simulate(film, checkpoint="saved", **arguments)
    assert list(tmp_path.glob("saved/partial*"))
    with solvers.simulate(film, checkpoint="saved", **arguments) as resumed:
        whole = solvers.simulate(film, **arguments | {"stream": None})
        xr.testing.assert_equal(resumed.load(), whole)


def test_a_run_that_began_in_the_general_kernel_ends_there(tmp_path, monkeypatch, general_kernel):
    arguments = {"duration": 1e4, "seed": 1, "workers": 1}
    with monkeypatch.context() as patch:
        patch.setattr(walker.Walker, "advance", lambda self: walker.BaseWalker.advance(self, 99))
        patch.setattr(run._Trajectory, "_result_bytes", lambda self: math.inf)
        with pytest.raises(fcblock.SolverError):
            general_kernel(SMALL, checkpoint=tmp_path, **arguments)
    resumed = solvers.simulate(SMALL, checkpoint=tmp_path, **arguments)
    xr.testing.assert_equal(resumed, general_kernel(SMALL, **arguments))


def test_short_runs_in_one_task_equal_their_replays():
    found = solvers.simulate(SMALL, duration=50, trajectories=20, seed=1, estimator="rates")
    again = solvers.replay(found, {"trajectory": 7})
    for name in ("current", "current_error", "node_current", "mean_voltage"):
        assert (again[name] == found[name][7]).all()


def test_rates_resolve_a_dip_of_one_percent_with_honest_errors():
    chain = presets.junction_chain(5, kT=13, C_ground=0)
    params = {"bias": np.linspace(-30, 30, 5)}
    runs = solvers.simulate(
        chain, params=params, duration=500, warmup=5, estimator="rates", trajectories=40, seed=1
    )
    slopes = [
        analysis.conductance(runs.isel(trajectory=k), "bias", stencil=5).sel(bias=0, node="left")
        for k in range(40)
    ]
    found, errors = (
        np.array([5 * x[f"node_conductance{e}"] for x in slopes]) for e in ("", "_error")
    )
    assert errors.max() < 1e-5
    assert found.std(ddof=1) / errors.mean() == pytest.approx(1, abs=0.5, rel=0)
    u = 2 * (5 - 1) / (5 * 2) / 13  # The dip is u/6 − u²/60 + u³/630 − ... for equal junctions.
    assert 1 - found.mean() == pytest.approx(u / 6 - u**2 / 60, abs=2e-5, rel=0)


@pytest.mark.parametrize("seed", range(3))
def test_a_chain_conducts_from_its_exact_threshold_on(seed):
    """Without junction capacitance, each island must reach the least potential above the next."""
    chain = presets.junction_chain(41, kT=0, C=0, offset_disorder=1, seed=seed)
    needed = 0.5
    for offset in compile_circuit(chain).numbers.networks.background_charge[::-1]:
        needed += (offset - needed) % 1
    sweep = {"bias": needed - 0.5 + np.array([-1e-4, 1e-4])}
    found = solvers.simulate(chain, params=sweep, duration=1e6, warmup=1e6, seed=1)
    assert found.stop_reason.values.tolist() == ["no way out", "duration"]
    assert (found.current[1] > 0).all()


def test_rtol_stops_early_with_either_estimator():
    exact = master(SMALL)
    for estimator in ("counts", "rates"):
        found = solvers.simulate(
            SMALL,
            duration=1e9,
            warmup=50,
            rtol=0.01,
            contacts="left-*",
            estimator=estimator,
            seed=1,
        )
        assert found.stop_reason == "rtol"
        assert_agrees(found, exact, "current")


def test_what_is_too_large_is_refused_by_name(monkeypatch):
    with pytest.raises(InputError, match="limit is 25,000"):
        presets.junction_lattice(1000, 1000)
    monkeypatch.setattr(couplings, "MAX_TABLE_BYTES", 1e5)
    with pytest.raises(InputError, match="capacitance to ground"):
        solvers.simulate(presets.junction_lattice(15, 15, C_ground=0), duration=1)


def test_an_array_without_an_anchor_is_refused():
    with pytest.raises(InputError, match="no capacitance to ground"):
        compile_circuit(presets.junction_chain(9, C=0, C_ground=0))


def test_a_cluster_gives_the_same_bits():
    distributed = pytest.importorskip("distributed")
    film = presets.junction_lattice(4, 4, **DISORDER)
    arguments = {"params": {"bias": [1, 2]}, "duration": 100, "seed": 1, "record": 10}
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options, set_as_default=False) as client:
        remote = solvers.simulate(film, cluster=client, **arguments)
    xr.testing.assert_equal(remote, solvers.simulate(film, **arguments))
