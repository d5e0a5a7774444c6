"""The estimators, on made-up records whose statistics are known in closed form."""

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import fcblock
from fcblock import AccuracyWarning, InputError, analysis
from fcblock.results.variables import shared_variables, variable
from tests.fcblock.results.made_up import finish

CIRCUIT = fcblock.presets.single_electron_transistor()


def result(variables, record="events", **coords):
    return finish(xr.Dataset(variables, coords), CIRCUIT, None, "simulate", record=record)


def hops(times, duration, steps=1):
    """A record of one contact."""
    count = np.cumsum(np.broadcast_to(steps, len(times)))
    count = np.concatenate([[0], count, count[-1:] if len(times) else [0]])
    time = variable("time", np.concatenate([[0], times, [duration]]), "time", "time")
    return result(shared_variables(["time"], transferred=count[:, None]), time=time, contact=["a"])


def clusters(rng, duration, size=20, width=1.0):
    """Clusters at the rate 0.01, each of a Poisson number of hops with exponential delays."""
    starts = rng.uniform(-50 * width, duration, rng.poisson(0.01 * (duration + 50 * width)))
    times = np.repeat(starts, rng.poisson(size, len(starts)))
    times = np.sort(times + rng.exponential(width, len(times)))
    return hops(times[(times > 0) & (times < duration)], duration)


def score(estimate, name, expected):
    return ((estimate[name] - expected) / estimate[f"{name}_error"]).values.ravel()


def test_errors_are_honest_for_strongly_bunched_hops():
    """Poisson errors would be 4.6 times too small here."""
    rng, omega, scores = np.random.default_rng(1), np.array([0, 1, 8]), []
    for _ in range(40):
        run = clusters(rng, 1e5)
        counts = analysis.cumulants(run, window=20)
        noise = analysis.noise_spectrum(run, omega=omega)
        spectrum = 2 * 0.2 * (1 + 20 / (1 + omega**2))
        parts = (
            score(counts, "current", 0.2),
            score(counts, "fano", 21),
            score(noise, "noise", spectrum),
        )
        scores.append(np.concatenate(parts))
    # Forty scores of unit variance give a mean of 0 ± 0.16 and a spread of 1 ± 0.11.
    assert np.abs(np.mean(scores, axis=0)).max() < 0.7
    assert_allclose(np.std(scores, axis=0), 1, atol=0.45)


def test_cumulants_find_their_window():
    estimate = analysis.cumulants(clusters(np.random.default_rng(2), 1e6, 5, 10), order=4)
    # Those of a compound Poisson process are the rate times the moments of the size.
    expected = xr.DataArray(0.01 * np.array([5, 30, 205, 1555]), dims="order")
    assert np.abs(score(estimate, "cumulant", expected)).max() < 4.5
    assert estimate.window > 40
    assert estimate.fano_error < 0.1 * estimate.fano


def test_a_record_shorter_than_the_memory_is_reported():
    with pytest.warns(AccuracyWarning, match="longer"):
        analysis.cumulants(clusters(np.random.default_rng(3), 2e4, 2000, 300))


def test_a_silent_record_has_no_fano_factor_and_no_certain_zeros():
    run = hops([], 100.0)
    estimate = analysis.cumulants(run)
    assert estimate.current == 0
    assert estimate.active_batches == 0
    assert estimate.fano.isnull().all()
    assert analysis.waiting_times(run, times=[1, 2]).waiting_survival.isnull().all()
    assert analysis.counting_statistics(run, window=1).transfer_probability_error > 0
    assert analysis.avalanches(run, "a", gap=1).sizes["avalanche"] == 0


def test_waits_in_short_records_are_not_biased_towards_short_ones():
    rng, count = np.random.default_rng(4), 1500
    time, transferred = np.full((2, count, 20), np.nan)
    for row, number in enumerate(rng.poisson(3, count)):
        time[row, : number + 2] = [0, *np.sort(rng.uniform(0, 3, number)), 3]
        transferred[row, : number + 2] = [*range(number + 1), number]
    dims = ["trajectory", "event"]
    run = result(
        shared_variables(dims, transferred=transferred[..., None]),
        time=variable(dims, time, "time", "time"),
        contact=["a"],
    )
    waits = analysis.waiting_times(run, times=[0.5, 1, 1.5])
    assert np.abs(score(waits, "waiting_survival", np.exp(-waits.time))).max() < 4.5
    density = -np.diff(np.exp(-np.array([0.5, 0.75, 1.25, 1.5]))) / [0.25, 0.5, 0.25]
    assert np.abs(score(waits, "waiting_density", density)).max() < 4.5
    assert abs(score(waits, "mean_waiting_time", 1)) < 4.5


def test_avalanches_are_cut_at_gaps():
    times = [0.5, 1, 10, 10.5, 11.4, 12, 20, 20.1, 30, 30.2, 30.3, 39.8]
    steps = [-1, -1, -1, -1, -1, -1, 1, -1, -1, -1, -1, -1]
    found = analysis.avalanches(hops(times, 40, steps), "a", gap=1)
    assert_array_equal(found.avalanche_start, [10, 30])
    assert_array_equal(found.avalanche_size, [4, 3])
    assert_allclose(found.avalanche_duration, [2, 0.3])
    assert_array_equal(found.avalanche_delay, [np.nan, 18])
    assert (found.mean_size, found.mean_delay, found.avalanche_rate) == (3.5, 18, 2 / 40)


def voltages():
    """A wire that is kicked at 1, 2 and 6, and from 6 on relaxes towards −4."""
    after = np.array([0, 2, 2, 2, -4 + 6 * np.exp(-4)])
    before = np.array([0, 0, 0.8, 0.1, after[-1]])
    return result(
        {
            "voltage": variable(["time", "node"], np.outer(after, [1, 0]), "voltage", ""),
            "voltage_before": variable(["time", "node"], np.outer(before, [1, 0]), "voltage", ""),
            "time_constant": variable("node", [1, np.nan], "time", ""),
        },
        time=variable("time", [0.0, 1, 2, 6, 10], "time", "time"),
        node=["n.out", "ground"],
    )


def test_spikes_need_rearming_and_may_fall_between_events():
    run = voltages()
    assert_array_equal(analysis.spikes(run, {"*.out": 1}).spike_time, [1, 6])
    assert_array_equal(analysis.spikes(run, {"n.out": (1, 0.9)}).spike_time, [1, 2, 6])
    falling = analysis.spikes(run, {"n.out": -1})
    assert_allclose(falling.spike_time, [6 + np.log(2)])
    assert_array_equal(falling.spike_count, [1, np.nan])


def test_rates_intervals_and_rasters():
    found = analysis.spikes(voltages(), {"*": (1, 0.9)})
    rates = analysis.firing_rates(found)
    assert_allclose(rates.firing_rate, [0.3, 0])
    assert_array_equal(rates.active_batches, [3, 0])
    assert rates.firing_rate_error[1] == pytest.approx(0.1, rel=1e-6, abs=0)
    intervals = analysis.spike_intervals(found)
    assert_array_equal(intervals.interval, [[1, 4], [np.nan] * 2])
    assert_allclose(intervals.mean_interval, [2.5, np.nan])
    assert intervals.interval_cv[0] == pytest.approx(np.std([1, 4], ddof=1) / 2.5, rel=1e-6, abs=0)
    assert_array_equal(analysis.raster(found).spike_time, [[1, 2, 6], [np.nan] * 3])


def test_conductance_propagates_independent_errors():
    bias = np.array([0, 1, 2, 4, 5.0])
    currents = {"current": bias[:, None] ** 2, "current_error": np.full((5, 1), 0.1)}
    sweep = result(shared_variables(["bias"], **currents), None, bias=bias, contact=["a"])
    found = analysis.conductance(sweep, "bias")
    assert_allclose(found.conductance[1:-1, 0], 2 * bias[1:-1])
    weights = np.gradient(np.eye(5), bias, axis=0)
    assert_allclose(found.conductance_error[:, 0], 0.1 * np.linalg.norm(weights, axis=1))


def test_a_selection_can_be_analysed():
    run = clusters(np.random.default_rng(5), 1e4)
    whole = analysis.cumulants(run, window=10)
    xr.testing.assert_allclose(analysis.cumulants(run.sel(contact="a"), window=10), whole, atol=0)
    part = run.sel(time=slice(5e3, None))
    expected = np.ptp(part.transferred.values) / np.ptp(part.time.values)
    assert analysis.cumulants(part, order=1).current == pytest.approx(expected, rel=1e-6, abs=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda run: analysis.cumulants(run.transferred), "Dataset"),
        (lambda run: analysis.cumulants(run.drop_vars("transferred")), "record="),
        (lambda run: analysis.cumulants(run, order=0), "order"),
        (lambda run: analysis.cumulants(run, contacts="b"), "unknown contact"),
        (lambda run: analysis.counting_statistics(run, window=5), "only 2 separate windows"),
        (lambda run: analysis.counting_statistics(run, window=1e-12), "longer window"),
        (lambda run: analysis.cumulants(run.expand_dims(window=[1, 2])), "name 'window'"),
        (lambda run: analysis.avalanches(run, "a", gap=-1), "gap"),
        (lambda run: analysis.trajectory_average(run), "trajectories="),
        (lambda run: analysis.heat_current(run), "heat=True"),
        (lambda run: analysis.firing_rates(run), "spikes="),
        (lambda _: analysis.spikes(voltages(), {"out": 1}), "unknown node"),
        (
            lambda _: analysis.firing_rates(analysis.raster(analysis.spikes(voltages(), {"*": 1}))),
            "no variable 'spike_count'",
        ),
        (lambda _: analysis.spikes(voltages(), {"n.out": 0}), "rearm"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(InputError, match=message):
        call(hops([1.0, 2.0], 10))
