import contextlib
import functools
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

import fcblock
import solvers
import validation
from fcblock import AccuracyWarning, InputError, presets
from fcblock.files.provenance import recover
from fcblock.units.values import Column
from solvers.execution.points import Sweep

ISLAND = presets.single_electron_transistor()
TABLE = {"bias": [0.3, 0.2, 0.3], "kT": [0.02, 0.03, 0.04]}
SAMPLES = Path(__file__).parents[2] / "samples"
EXACT = {
    "steady_state": solvers.steady_state,
    "evolve": functools.partial(solvers.evolve, times=[0, 1.0]),
    "noise_spectrum": functools.partial(solvers.noise_spectrum, omega=[0, 1.0]),
    "waiting_times": functools.partial(solvers.waiting_times, times=[0.1, 1.0]),
    "counting_statistics": functools.partial(solvers.counting_statistics, window=1),
}
SOLVERS = EXACT | {
    "simulate": functools.partial(solvers.simulate, duration=1e3, seed=1),
    "rare_events": functools.partial(solvers.rare_events, rtol=0.3, seed=1),
}
LONGER = {"simulate": {"duration": 1e6}, "evolve": {"times": [0, 1e5]}}


@pytest.mark.parametrize("name", EXACT)
def test_each_row_crossed_with_a_grid_is_that_point_alone(name):
    result = EXACT[name](ISLAND, params={"gate": [0.0, 0.1]}, points=TABLE)
    assert result.status.dims == ("gate", "point")
    for row, point in enumerate(pd.DataFrame(TABLE).to_dict("records")):
        alone = EXACT[name](ISLAND, params=point | {"gate": 0.1}).drop_vars("status")
        part = result.isel(gate=1, point=row).reset_coords(drop=True).sel(alone.indexes)
        for key in alone.keys() - {"probability", "state_electrons", "residual"}:
            if "state" not in alone[key].dims:
                xr.testing.assert_allclose(part[key], alone[key], rtol=1e-7, atol=1e-14)


@pytest.mark.parametrize("name", SOLVERS)
def test_a_frame_keeps_its_order_and_is_recorded(name, tmp_path):
    result = SOLVERS[name](ISLAND, points=pd.DataFrame(TABLE, index=[7, 0, 3]))
    assert result.status.values.tolist() == ["ok"] * 3
    # The Dataset is put together without xarray's constructor.
    xr.testing.assertions._assert_internal_invariants(result, check_default_indexes=True)
    fcblock.save(result, tmp_path / "result.nc")
    loaded = fcblock.load(tmp_path / "result.nc")
    xr.testing.assert_equal(loaded, result)
    recorded = recover(loaded).arguments["points"]
    for column, values in TABLE.items():
        assert loaded[column].values.tolist() == list(recorded[column]) == values


@pytest.mark.parametrize("solver", [*SOLVERS.values(), validation.compare])
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"points": {"bias": [1, 2], "gate": [0]}}, "'bias' has 2, 'gate' has 1"),
        ({"points": {"bais": [1, 2]}}, "unknown parameter 'bais'"),
        ({"points": {"bias": [1]}, "params": {"bias": 2}}, "in both params and points"),
        ({"points": [[1, 2]]}, "DataFrame or a dict"),
        ({"points": {"bias": 1}}, "non-empty list"),
    ],
)
def test_a_bad_table_is_refused(solver, arguments, message):
    with pytest.raises(InputError, match=message):
        solver(ISLAND, **arguments)


@pytest.mark.parametrize("name", sorted(SOLVERS.keys() - {"rare_events"}))
def test_warnings_point_at_the_callers_line(name):
    short_ladder = presets.transistor(q_max=2)
    with pytest.warns(fcblock.TruncationWarning) as caught:
        SOLVERS[name](short_ladder, points={"bias": [40, 50]}, **LONGER.get(name, {}))
    assert {warning.filename for warning in caught} == {__file__}


@pytest.mark.parametrize("name", sorted(EXACT.keys() - {"evolve"}))
def test_a_point_that_fails_leaves_the_others(name):
    hot = {"kT": [0.1, 1e13]}
    with pytest.warns(AccuracyWarning, match="No result at 1 of 2 points") as caught:
        result = SOLVERS[name](ISLAND, points=hot)
    assert {warning.filename for warning in caught} == {__file__}
    assert [text[:6] for text in result.status.values] == ["ok", "failed"]


@pytest.mark.filterwarnings("ignore:.*which is switched off:fcblock.errors.ValidityWarning")
def test_a_row_in_laboratory_units_is_replayed(tmp_path):
    table = pd.DataFrame({"bias": ["90 mV", "0.12 V"], "gate": ["0 mV", "5 mV"]})
    circuit = presets.transistor(kT="10 K")
    result = solvers.simulate(circuit, points=table, duration="1 us", trajectories=2)
    fcblock.save(result, tmp_path / "result.nc")
    one = fcblock.load(tmp_path / "result.nc").isel(point=1, trajectory=1)
    assert (one.bias.item(), one.bias.units) == (pytest.approx(120, rel=1e-12, abs=0), "mV")
    np.testing.assert_array_equal(solvers.replay(one, record="events").current, one.current)


def test_a_checkpoint_serves_only_its_own_table(tmp_path):
    solvers.steady_state(ISLAND, points={"bias": ["1", "2"]}, checkpoint=tmp_path)
    with pytest.raises(InputError, match="different points"):
        solvers.steady_state(ISLAND, points={"bias": ["1", "3"]}, checkpoint=tmp_path)


def test_the_saved_checkpoint_of_format_2_resumes(tmp_path):
    """The first row in it is finished, and the other has stopped part way."""
    shutil.copytree(SAMPLES / "checkpoint_v2", tmp_path / "saved")
    whole = fcblock.load(SAMPLES / "checkpoint_v2.nc")
    arguments = {"duration": 3e5, "record": 1e4, "points": {"I_in": [-6e-4, -9e-4]}}
    resumed = solvers.simulate(recover(whole).circuit, checkpoint=tmp_path / "saved", **arguments)
    xr.testing.assert_allclose(resumed[list(whole)], whole, atol=0)


@pytest.mark.parametrize("name", ["simulate", "evolve"])
def test_a_run_that_fails_leaves_the_others(name, monkeypatch):
    from solvers.equations.rates import evolution
    from solvers.trajectory.walker import Walker

    owner, step = (Walker, "advance") if name == "simulate" else (evolution, "follow")
    original, errors = getattr(owner, step), [fcblock.SolverError("Too hard.")]

    def fail_once(*arguments, **keywords):
        if errors:
            raise errors.pop()
        return original(*arguments, **keywords)

    monkeypatch.setattr(owner, step, fail_once)
    with pytest.warns(AccuracyWarning, match="1 of 3 points.*bias=0.3, kT=0.02") as caught:
        result = SOLVERS[name](ISLAND, points=TABLE, workers=1)
    assert {warning.filename for warning in caught} == {__file__}
    assert result.status.values.tolist() == ["failed: Too hard.", "ok", "ok"]
    assert [bool(row.isnull().all()) for row in result.current] == [True, False, False]


def test_changing_one_results_labels_spares_the_next():
    first, second = solvers.steady_state(ISLAND), solvers.steady_state(ISLAND)
    expected = second.copy(deep=True)
    first.electron_number.attrs["note"] = "mine"
    for name in first.indexes:
        with contextlib.suppress(ValueError):  # Read-only.
            first[name].values[:] = 99
    xr.testing.assert_identical(solvers.steady_state(ISLAND), expected)


@pytest.mark.parametrize("argument", ["params", "points"])
@pytest.mark.parametrize("name", ["steady_state", "simulate"])
def test_an_array_with_a_unit_goes_in_as_numbers_and_gives_what_text_gives(
    name, argument, tmp_path
):
    diode = fcblock.Circuit(kT="4 K", parameters={"bias": "1 V"})
    diode.source("top", "bias")
    diode.junction("barrier", "top", "ground", conductance="1 µS")
    solve = getattr(solvers, name)
    options = {"duration": "9 ns", "seed": 1} if name == "simulate" else {"conductance": "bias"}
    numbers = np.array([0, 1 / 3, 2])
    text = tuple(f"{number!r} mV" for number in numbers.tolist())
    expected = solve(diode, **{argument: {"bias": text}}, checkpoint=tmp_path, **options)
    for values in (Column(numbers, "mV"), numbers * pint.get_application_registry().mV):
        given = {"params": None, argument: {"bias": values}}
        assert isinstance(Sweep(**given).swept["bias"], Column)
        xr.testing.assert_identical(solve(diode, **given, **options), expected)
        xr.testing.assert_identical(solve(diode, **given, checkpoint=tmp_path, **options), expected)
