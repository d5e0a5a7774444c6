import json
import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fcblock
import solvers
from fcblock import presets, waveforms
from fcblock.compile.compiler import compile_circuit
from fcblock.errors import InputError
from solvers.equations.wires import motion
from validation import compare
from validation.cross_check.fluctuations import Fluctuations
from validation.significance import Label, Scatter, predicted

ISLAND = presets.single_electron_transistor(bias=0.9, kT=0.05)


def passed(report):
    return {row.quantity for row in report.rows if row.verdict == "passed"}


def test_every_quantity_agrees_in_laboratory_units():
    circuit = presets.single_electron_transistor(bias="100 mV", gate="300 mV", kT="60 K")
    report = compare(circuit, quantities="all", events=1.5e5, seed=1)
    assert report.passed, report
    assert passed(report) == {
        *("current", "activity", "fano", "cumulant", "charge_probability", "heat_current"),
        *("noise", "cross_noise", "cross_noise_imag", "waiting_survival", "mean_waiting_time"),
        *("transfer_probability", "conductance", "transferred", "mean_electrons"),
    }
    current = solvers.steady_state(circuit).current
    assert report.rows[0].expected == pytest.approx(current.values[0], rel=1e-10, abs=0)
    assert report.rows[0].units == current.units


def test_a_waveform_gets_the_time_evolution():
    circuit = presets.single_electron_transistor(bias=2, gate=waveforms.Sine(2, 0.002))
    report = compare(circuit, events=5e4, seed=1)
    assert report.passed, report
    assert "transferred" in passed(report)
    with pytest.raises(InputError, match="waveform"):
        compare(circuit, quantities="fano")


def test_zero_bias_tests_the_thermal_noise_in_place_of_the_fano_factor():
    report = compare(presets.transistor(), seed=1)
    assert report.passed, report
    assert passed(report) == {"current", "activity", "cumulant", "charge_probability"}


def test_an_electron_box_has_no_current_to_test():
    box = presets.single_electron_transistor(gate=2, G_drain=0, kT=0.1)
    report = compare(box, seed=1)
    assert report.passed, report
    assert passed(report) == {"activity", "charge_probability"}
    assert "Left out 'fano'" in str(report)


@pytest.mark.parametrize(
    ("circuit", "arguments"),
    [
        (presets.transistor(bias=3), {"duration": 1e4}),
        (presets.transistor(bias=3), {"events": 1e5, "quantities": "current"}),
        (presets.transistor(bias=3, coupling=7, kT=0.02), {"events": 1e5}),
        (presets.single_electron_transistor(bias=0.1, kT=0), {}),
        (presets.transistor(gamma_source=0, gamma_drain=0), {}),
        (presets.transistor(bias=waveforms.Sine(3, 1e-5), coupling=0, q_max=0), {"events": 1e3}),
    ],
)
def test_too_few_events_never_pass(circuit, arguments):
    report = compare(circuit, seed=1, **arguments)
    assert (report.verdict, report.exit_status) == ("inconclusive", 1)
    assert not report.passed
    assert not report


def charged_wire(current=0.25):
    circuit = presets.single_electron_transistor(bias=0.9, kT=0.05)
    circuit.wire("w", capacitance=1)
    circuit.resistor("r", "w", "ground", resistance=2)
    circuit.current_source("i", "ground", "w", current=current)
    circuit.capacitor("c", "w", "island", capacitance=0.1)
    return circuit


def test_free_wires_stay_free():
    report = compare(charged_wire(), events=1e6, seed=1)
    assert report.passed, report
    assert "free in both solvers" in report.notes[0]
    assert "mean voltage w" in str(report)


def test_noise_and_evolution_are_compared_with_the_wires_free():
    report = compare(charged_wire(), quantities=["noise", "evolution"], events=3e5, seed=1)
    assert report.passed, report
    assert "free in both solvers" in report.notes[0]
    assert "S(ω" in str(report)


def test_a_driven_wire_stays_free_and_a_wrong_drift_is_caught(monkeypatch):
    circuit = charged_wire(waveforms.Step(time=0, before=0, after=0.5))
    report = compare(circuit, seed=1)
    assert report.passed, report
    assert "mean voltage w at" in str(report)
    feed = motion._feed_per_source
    monkeypatch.setattr(motion, "_feed_per_source", lambda model: 1.1 * feed(model))
    assert not compare(circuit, seed=1).passed


def test_a_certain_number_of_vibrons_is_no_row_with_free_wires():
    circuit = presets.transistor(bias=2, coupling=0, q_max=3, charging=math.inf)
    circuit.wire("w", capacitance=1)
    circuit.resistor("r", "w", "ground", resistance=2, noisy=True)
    circuit.capacitor("c", "w", "fc", capacitance=0.2)
    report = compare(circuit, events=1e6, seed=1)
    assert report.passed, report
    assert "P(q = 0)" not in str(report)


def test_a_wrong_drift_of_a_free_wire_is_caught(monkeypatch):
    feed = motion._feed_per_source
    monkeypatch.setattr(motion, "_feed_per_source", lambda model: 1.02 * feed(model))
    assert not compare(charged_wire(), events=1e6, seed=1).passed


def test_free_wires_are_held_for_other_quantities_and_the_report_says_where():
    options = {"quantities": ["current", "heat"], "events": 1e5, "seed": 1}
    automatic = compare(charged_wire(), **options)
    assert automatic.passed, automatic
    voltage = float(automatic.notes[0].split("'w' at ")[1].split(". ")[0])
    assert voltage == pytest.approx(0.5, abs=0.01)
    stated = compare(charged_wire(), hold={"w": voltage}, **options)
    assert f"'w' at {voltage}" in stated.notes[0]
    xr.testing.assert_equal(stated.to_dataset(), automatic.to_dataset())


def test_a_sweep_is_one_report_that_does_not_depend_on_the_workers():
    one, two = (
        compare(ISLAND, params={"bias": [0.9, 1.5]}, events=1e5, seed=3, workers=workers)
        for workers in (1, 2)
    )
    assert {row.group for row in one.rows} == {"bias = 0.9", "bias = 1.5"}
    xr.testing.assert_identical(one.to_dataset(), two.to_dataset())


def test_the_report_in_each_form(tmp_path):
    circuit = fcblock.Circuit("<i>mine</i>", kT=0.1)
    circuit.source("a", 0.3)
    circuit.junction("<b>&j", "a", "ground", conductance=2)
    report = compare(circuit, seed=1)
    assert report.passed, report
    assert report.rows[0].expected == pytest.approx(0.6, rel=1e-6, abs=0)
    assert "current <b>&j" in str(report) == repr(report)
    page = report._repr_html_()
    assert "&lt;b&gt;&amp;j" in page
    assert "<b>" not in page
    assert "<i>" not in page
    data = json.loads(json.dumps(report.to_dict(), allow_nan=False))
    assert (data["passed"], data["seed"], data["false_alarm"]) == (True, 1, 1e-3)
    report.to_dataset().to_netcdf(tmp_path / "report.nc", engine="h5netcdf")
    assert xr.load_dataset(tmp_path / "report.nc").z.values[0] == report.rows[0].z


def test_solver_warnings_become_notes():
    report = compare(presets.transistor(bias=6, coupling=1, q_max=2), events=1e5, seed=1)
    assert any("q_max" in note for note in report.notes)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quantities": "fanno"}, "Did you mean 'fano'"),
        ({"quantities": []}, "empty"),
        ({"quantities": 3}, "unknown quantity"),
        ({"contacts": "sourse"}, "Did you mean 'source'"),
        ({"conductance": "bais"}, "Did you mean 'bias'"),
        ({"params": {"biass": 1}}, "biass"),
        ({"hold": {"nothing": 1}}, "nothing"),
        ({"duration": -1}, "duration"),
        ({"events": math.nan}, "events"),
        ({"false_alarm": 2}, "false_alarm"),
        ({"seed": -1}, "seed"),
        ({"initial": 3}, "initial"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        compare(ISLAND, **arguments)


def test_predicted_scatter_matches_the_counting_statistics():
    circuit = presets.transistor(bias=3)
    _, second, third, fourth = solvers.steady_state(circuit, cumulants=4).cumulant.values[:, 0]
    chain = Fluctuations(compile_circuit(circuit), None)
    found = chain.of_jumps(chain.counts[:, 0])
    assert found.noise == pytest.approx(second, rel=1e-7, abs=0)
    assert found.skew == pytest.approx(third / second, rel=1e-7, abs=0)
    assert found.renewal == pytest.approx(
        max(third**2 / second, fourth) / second**2, rel=1e-7, abs=0
    )


def test_predicted_scatter_of_a_telegraph_signal():
    circuit = presets.transistor(bias=4, coupling=0, q_max=0, gamma_source=0.3, gamma_drain=0.8)
    chain = Fluctuations(compile_circuit(circuit), None)
    found = chain.of_states(chain.electrons[:, 0].astype(float))
    filling, emptying = 1.6, 0.3
    assert found.noise == pytest.approx(
        2 * filling * emptying / (filling + emptying) ** 3, rel=1e-6, abs=0
    )
    assert found.memory == pytest.approx(1 / (filling + emptying), rel=1e-6, abs=0)


def test_z_is_normal_far_into_the_tails_of_the_fewest_avalanches_that_count():
    mean = 300  # Avalanches of exponential size: one in six counts as an independent event.
    counts = np.arange(1, 1000)
    scatter = Scatter(math.sqrt(2 * mean), 6 / 2**1.5 / math.sqrt(mean), mean / 6, math.inf)
    for total in (200, 420):
        below = stats.poisson.pmf(counts, mean) @ stats.gamma.cdf(total, counts)
        z = predicted(Label("", ""), mean, total, scatter).z
        assert abs(z) > 4
        assert z == pytest.approx(stats.norm.ppf(below), abs=0.1)


def test_conductance_by_a_parameter_of_a_subcircuit():
    outer = fcblock.Circuit(kT=0.1)
    outer.include("a", fcblock.presets.single_electron_transistor(bias=1.5))
    report = compare(outer, quantities="conductance", conductance="a.bias", events=1e5, seed=1)
    assert report.passed
