import warnings

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats

import fcblock
import solvers
from fcblock import AccuracyWarning, InputError

BIAS, GATE = np.linspace(-4, 4, 41), np.linspace(-1, 2, 7)
BOUNDS = {"level": (-3, 3), "kT": (0.01, 1)}


def assert_within_errors(found, **truth):
    for name, value in truth.items():
        assert np.all(abs(found[name] - value) < 4.5 * found[f"{name}_error"]), name
        assert np.all(found[f"{name}_error"] < 0.2 * np.abs(value)), name


@pytest.fixture
def stability(exact, measured):
    values = exact(BIAS[:, None], GATE, level=0.7, kT=0.15, left=0.4, right=2)
    return measured(values, 0.005, bias=BIAS, gate=GATE)


@pytest.fixture
def curve(exact, measured):
    return measured(exact(BIAS, level=0.7, kT=0.15), 0.005, bias=BIAS)


@pytest.mark.parametrize("error", [None, 0.004])
def test_values_errors_and_correlations_are_those_of_scipy(dot, exact, stability, error):
    vary = BOUNDS | {"gamma_source": (0.05, 20), "gamma_drain": (0.05, 20)}
    stability[3, 2] = np.nan
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = solvers.fit(dot, stability, vary=vary, error=error, seed=1, effort=bool(error))
    assert [str(each.message)[:5] for each in caught] == ["χ² is"] * bool(error)

    table = stability.to_dataframe().dropna().reset_index()
    best, covariance = optimize.curve_fit(
        lambda x, *values: exact(x.bias, x.gate, *values),
        table,
        table.current,
        [0.7, 0.15, 0.4, 2],
        np.full(len(table), error or 1),
        absolute_sigma=bool(error),
    )
    errors = np.sqrt(np.diag(covariance))
    assert (abs(np.array([found[name] for name in vary]) - best) < 0.05 * errors).all()
    np.testing.assert_allclose([found[f"{name}_error"] for name in vary], errors, rtol=0.01)
    np.testing.assert_allclose(found.correlation, covariance / np.outer(errors, errors), atol=0.01)
    xr.testing.assert_allclose(found.model + found.residual, stability, atol=1e-12)
    assert found.degrees_of_freedom == 41 * 7 - 1 - 4
    if error:
        chi_square = ((table.current - exact(table.bias, table.gate, *best)) ** 2).sum() / error**2
        assert found.chi_square.item() == pytest.approx(chi_square, rel=1e-4, abs=0)
        assert found.p_value.item() == pytest.approx(
            stats.chi2.sf(chi_square, 282), rel=0.05, abs=0
        )
    else:
        assert np.isnan(found.chi_square)


def test_errors_allow_for_noise_that_grows_with_the_signal(dot, exact, measured):
    bias = np.linspace(0, 4, 3000)
    clean = exact(bias, level=1, kT=0.1)
    found = solvers.fit(
        dot, measured(clean, 0.02 * clean, bias=bias), vary={"gain": None}, params={"level": 1}
    )
    true_error = 0.02 * np.sqrt((clean**4).sum()) / (clean**2).sum()  # Even noise gives 30% less.
    assert found.gain_error.item() == pytest.approx(true_error, rel=0.08, abs=0)


def test_the_search_finds_what_a_descent_misses():
    """Coulomb peaks: each wrong period that matches a few of them is a local minimum."""
    device = fcblock.presets.single_electron_transistor(bias=0.05, kT=0.03)
    truth = {"C_gate": 0.83, "background_charge": 0.31}
    data = solvers.steady_state(device, params=truth | {"gate": np.linspace(0, 8, 200)}).current
    data += np.random.default_rng(1).normal(0, 1e-4, data.shape)
    how = {"vary": {"C_gate": (0.1, 2), "background_charge": (0, 1)}, "contact": "source"}
    assert_within_errors(solvers.fit(device, data, seed=1, **how), **truth)
    with pytest.warns(AccuracyWarning) as caught:
        assert solvers.fit(device, data, effort=0, **how).r_squared < 0.5
    assert any("residuals are not noise" in str(each.message) for each in caught)


def test_a_combination_that_the_data_leave_open_is_named(dot, exact, measured):
    """At zero bias, the two rates enter only as their product over their sum."""
    gate = np.linspace(-1, 1, 60)
    slope = (exact(1e-5, gate, right=3) - exact(-1e-5, gate, right=3)) / 2e-5
    data = measured(slope, 0.01, "conductance", gate=gate)
    with pytest.warns(AccuracyWarning, match="cannot fix gamma_source, gamma_drain:"):
        found = solvers.fit(
            dot, data, vary=BOUNDS | {"gamma_source": (0.5, 5), "gamma_drain": (0.5, 5)}, effort=0
        )
    assert np.isinf(found.gamma_drain_error)
    assert_within_errors(found, kT=0.1)


def test_equal_minima_are_named(dot, curve):
    """With equal rates, a level gives the same curve as its mirror image about kT ln 2 / 2."""
    with pytest.warns(AccuracyWarning, match="2 different minima fit equally well"):
        found = solvers.fit(dot, curve, vary=BOUNDS, seed=1)
    levels = sorted(found.minima.sel(parameter="level").values)
    np.testing.assert_allclose(
        levels, [0.15 * np.log(2) - 0.7, 0.7], atol=5 * found.level_error.item()
    )


def test_a_bound_and_an_idle_parameter_are_named(dot, curve):
    vary = {"level": (0, 2), "kT": (0.153, 1), "relaxation": (0.1, 1)}
    with pytest.warns(AccuracyWarning) as caught:
        found = solvers.fit(dot, curve, vary=vary, params={"level": 0.7}, effort=0)
    assert "kT is at its lower bound" in str(caught[0].message)
    assert found.parameter_status.values.tolist() == ["ok", "at lower bound", "not fixed"]
    assert found.attrs["warnings"].splitlines() == [str(each.message) for each in caught]


def test_data_sets_share_parameters_and_are_weighted_by_their_own_noise(dot, exact, measured):
    bias, gate = np.random.default_rng(1).uniform(-3, 3, (2, 150))
    slope = (exact(1e-5, gate, 0.7, 0.3) - exact(-1e-5, gate, 0.7, 0.3)) / 2e-5
    data = {
        "cold": measured(exact(bias, gate, 0.7, 0.1), 0.001, bias=bias, gate=gate),
        "warm": measured(slope, 0.02, "conductance", gate=gate),
    }
    found = solvers.fit(dot, data, vary=BOUNDS, separate=["kT"], seed=1)
    assert_within_errors(found, level=0.7, kT=np.array([0.1, 0.3]))
    assert found.parameter.values.tolist() == ["level", "kT[cold]", "kT[warm]"]
    np.testing.assert_allclose(found.rms_residual, [0.001, 0.02], rtol=0.25)
    assert found.level_error < 3e-4  # Equal weights would give ten times as much.


def test_a_vibrating_molecule_in_laboratory_units_warns_once():
    device = fcblock.presets.transistor(vibron_energy="5 meV", kT="4 K", q_max=3)
    sweep = {"bias": [f"{x} V" for x in np.linspace(0, 0.04, 40)], "coupling": 1.2}
    with pytest.warns(fcblock.TruncationWarning):
        current = solvers.steady_state(device, params=sweep).current.sel(contact="fc.drain")
    current = (1000 * current).assign_attrs(units="pA")
    vary = {"coupling": (0.5, 2), "vibron_energy": ("4000 µeV", "6 meV"), "kT": ("0.1 meV", "9 K")}
    with pytest.warns(fcblock.TruncationWarning, match="bias=") as caught:
        found = solvers.fit(device, current, vary=vary, params={"coupling": 1.5}, effort=0)
    assert len(caught) == 1
    assert [found[name].units for name in (*vary, "model")] == ["1", "µeV", "meV", "pA"]
    np.testing.assert_allclose([found[name] for name in vary], [1.2, 5000, 0.344693], rtol=1e-5)


def test_a_molecule_warns_once_although_every_candidate_compiles_it(dot, curve, monkeypatch):
    original = fcblock.molecules.Holstein.spectrum

    def spectrum(*arguments, **keywords):
        fcblock.errors.warn("Doubtful levels.", fcblock.TruncationWarning)
        return original(*arguments, **keywords)

    monkeypatch.setattr(fcblock.molecules.Holstein, "spectrum", spectrum)
    with pytest.warns(fcblock.TruncationWarning) as caught:
        solvers.fit(dot, curve, vary=BOUNDS, params={"level": 0.7}, effort=0)
    assert len(caught) == 1


def test_a_circuit_with_a_free_wire(exact, measured):
    """A large capacitance holds the wire still, so that the resistor only takes its share."""
    circuit = fcblock.Circuit(kT=0.1, parameters={"bias": 0, "R": 1})
    circuit.source("supply", "bias")
    circuit.wire("lead", capacitance=300)
    circuit.resistor("load", "supply", "lead", resistance="R")
    contacts = {"in": fcblock.Contact("lead", gamma=1), "out": fcblock.Contact("ground", gamma=1)}
    circuit.molecule("m", fcblock.molecules.Orbital(level=1, charging=np.inf), contacts)
    circuit.capacitor("hold", "m", "ground", capacitance=1)
    across = np.array([-0.9, -1, -1.1])
    current = exact(across, -across / 2, level=1)
    data, vary = measured(current, bias=across + 1.5 * current), {"R": (0.5, 3)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fcblock.ValidityWarning)
        found = solvers.fit(circuit, data, vary=vary, error=0.01, effort=0)
    assert found["R"].item() == pytest.approx(1.5, rel=0.02, abs=0)
    with pytest.raises(InputError, match=r"free wire \(wire 'lead'"):
        solvers.fit(circuit, data.rename("conductance"), vary=vary)


def test_seed_workers_progress_and_checkpoint(dot, curve, tmp_path):
    fractions, vary = [], BOUNDS | {"level": (0, 3)}
    whole = solvers.fit(dot, curve, vary=vary, seed=5, workers=1, progress=fractions.append)
    assert fractions == sorted(fractions)
    assert fractions[-1] == 1

    def interrupt(fraction):
        if fraction > 0.4:
            raise KeyboardInterrupt

    how = {"vary": vary, "workers": 2, "checkpoint": tmp_path / "saved"}
    with pytest.raises(KeyboardInterrupt) as stop:
        solvers.fit(dot, curve, seed=5, progress=interrupt, **how)
    assert "The best so far is level = 0." in stop.value.__notes__[0]
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "saved").glob("step-*")}
    xr.testing.assert_identical(solvers.fit(dot, curve, **how), whole)
    assert saved
    assert saved == {path: path.stat().st_mtime_ns for path in saved}
    with pytest.raises(InputError, match="different data"):
        solvers.fit(dot, curve + 1e-9, **how)

    fcblock.save(whole, tmp_path / "fit.nc")
    xr.testing.assert_equal(fcblock.load(tmp_path / "fit.nc"), whole)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda x: x.rename("I"), {}, "named 'current' or 'conductance'"),
        (lambda x: x.values, {}, "must be a DataArray"),
        (lambda x: x.rename(bias="Bias"), {}, "Did you mean 'bias'"),
        (lambda x: x.drop_vars("bias"), {}, "no coordinate that is a parameter"),
        (lambda x: x * np.nan, {}, "only NaN"),
        (lambda x: x * np.inf, {}, "infinities"),
        (lambda x: x * 1j, {}, "real numbers"),
        (lambda x: x[:2], {}, "2 points cannot fix 2"),
        (lambda x: x.assign_attrs(units="nA"), {}, "circuit is in reduced units"),
        (lambda x: [x, x.rename("I")], {}, "data set 1"),
        (None, {"vary": {}}, "vary must look like"),
        (None, {"vary": {"kt": (0, 1)}}, "Did you mean 'kT'"),
        (None, {"vary": {"kT": (1, 0.1)}}, "the lower first"),
        (None, {"vary": {"kT": None}}, "two finite bounds"),
        (None, {"vary": {"kT": (-1, 2)}}, "At the lower bound of 'kT'"),
        (None, {"vary": {"q_max": (1, 4)}}, "whole number"),
        (None, {"vary": {"bias": (0, 1)}}, "fit bias_offset"),
        (None, {"params": {"gate": [0, 1]}}, "must be one value"),
        (None, {"params": {"series_resistance": -1}}, "cannot be negative"),
        (None, {"separate": ["gate"]}, "unknown varied parameter"),
        (None, {"contact": "source"}, "Did you mean 'fc.source'"),
        (None, {"error": 0}, "above zero"),
        (None, {"error": [1, 2]}, "the data's shape"),
        (None, {"error": "1 nA"}, "cannot be converted"),
        (None, {"conductance": "kT", "params": {"modulation": 1}}, "is a voltage"),
        (None, {"approach": "redfeld"}, "Did you mean 'redfield'"),
        (None, {"efort": 2}, "Did you mean 'effort'"),
        (None, {"algorithm": "fast"}, "unknown algorithm"),
    ],
)
def test_bad_input_is_named(dot, curve, change, options, message):
    with pytest.raises(InputError, match=message):
        solvers.fit(dot, change(curve) if change else curve, **({"vary": BOUNDS} | options))


def test_laboratory_data_need_units(curve):
    device, vary = fcblock.presets.transistor(kT="4 K"), {"coupling": (0, 1)}
    with pytest.raises(InputError, match="coordinate 'bias' has no unit"):
        solvers.fit(device, curve, vary=vary)
    curve["bias"].attrs["units"] = "mV"
    with pytest.raises(InputError, match="measured current has no unit"):
        solvers.fit(device, curve, vary=vary)


def test_only_the_best_fit_is_checked_for_omissions(dot, exact, measured, monkeypatch):
    checks = []
    monkeypatch.setattr(
        "solvers.execution.driver.check_omissions", lambda *_: checks.append(1) or ([], set())
    )
    dot.parameter("order", 0.2)  # A name that the result of a sweep has for something else.
    dot.parameter("level", "order")
    bias = np.linspace(-2, 2, 21)
    data = measured(exact(bias, level=0.3), 1e-3, bias=bias)
    found = solvers.fit(dot, data, vary={"order": (0, 1)}, effort=0.2, seed=1)
    assert abs(found.order - 0.3) < 5 * found.order_error < 0.01
    assert len(checks) == 1
