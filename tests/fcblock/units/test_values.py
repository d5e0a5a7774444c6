"""The same numbers give the same result, in whatever container, order or unit they come."""

import array
import collections
import datetime
import decimal
import fractions
import pickle

import astropy.table
import astropy.units as au
import astropy.utils.masked
import lmfit
import numpy as np
import pandas as pd
import pint
import pytest
import quantities as pq
import uncertainties
import unyt
import xarray as xr
from numpy.testing import assert_allclose

import fcblock
import solvers
from fcblock import AccuracyWarning, InputError, analysis, networks, presets
from fcblock.compile.netlist import flatten
from fcblock.molecules import Custom, Holstein
from fcblock.units.values import as_written
from fcblock.waveforms import PiecewiseLinear, Step

pytestmark = pytest.mark.filterwarnings("ignore::fcblock.ValidityWarning")
UREG = pint.get_application_registry()


def shuffled_index(numbers):
    return pd.Series(numbers, index=np.roll(np.arange(len(numbers)), 1))


def pint_column(numbers, unit):
    pytest.importorskip("pint_pandas")
    return shuffled_index(numbers).astype(f"pint[{unit}]")


BARE = {
    "list": lambda x: x.tolist(),
    "tuple of numpy's numbers": tuple,
    "deque": collections.deque,
    "array.array": lambda x: array.array("d", x),
    "dict values": lambda x: dict(enumerate(x)).values(),
    "objects": lambda x: x.astype(object),
    "big-endian": lambda x: x.astype(">f8"),
    "long doubles": lambda x: x.astype(np.longdouble),
    "masked": lambda x: np.ma.masked_array(x, False),
    "Series": shuffled_index,
    "filtered Series": lambda x: pd.Series([-1, *x])[1:],
    "nullable Series": lambda x: shuffled_index(x).astype("Float64"),
    "categories": lambda x: shuffled_index(x).astype("category"),
    "Index": pd.Index,
    "DataArray": lambda x: xr.DataArray(x, coords={"row": np.arange(len(x))[::-1]}),
    "astropy column": astropy.table.Column,
    "fractions": lambda x: [fractions.Fraction(v) for v in x],
    "decimals": lambda x: [decimal.Decimal(v) for v in x],
    "lmfit": lambda x: [lmfit.Parameter("p", v) for v in x],
    "uncertainties": lambda x: [uncertainties.ufloat(v, 0.1) for v in x],
}
WITH_UNIT = {
    "text": lambda x, unit: [f"{v!r} {unit}" for v in x.tolist()],
    "Series of text": lambda x, unit: shuffled_index([f"{v!r} {unit}" for v in x.tolist()]),
    "pint": UREG.Quantity,
    "list of pint": lambda x, unit: list(UREG.Quantity(x, unit)),
    "pint-pandas": pint_column,
    "pint in a DataArray": lambda x, unit: xr.DataArray(UREG.Quantity(x, unit)),
    "units attribute": lambda x, unit: xr.DataArray(x, attrs={"units": unit}),
    "unit attribute": lambda x, unit: xr.Variable("row", x, {"unit": unit}),
    "astropy": au.Quantity,
    "list of astropy": lambda x, unit: list(au.Quantity(x, unit)),
    "astropy column": lambda x, unit: astropy.table.Column(x, unit=unit),
    "unyt": unyt.unyt_array,
    "quantities": pq.Quantity,
}
UNITS = {  # The sizes are those of the first unit.
    "bias": {"mV": 1, "V": 1e3, "uV": 1e-3},
    "kT": {"K": 1, "mK": 1e-3},
    "times": {"ns": 1, "ps": 1e-3, "us": 1e3},
}


def device(**keywords):
    return presets.transistor(coupling=1, **keywords)


def answers(circuit, bias, kT, times):
    """Through `params`, `points`, a solver's own argument and a waveform."""
    grid = solvers.steady_state(circuit, params={"bias": bias, "kT": kT}, workers=1)
    line = solvers.steady_state(circuit, points={"bias": bias, "kT": kT}, workers=1)
    waits = solvers.waiting_times(circuit, times=times, workers=1)
    ramp = flatten(circuit, {"gate": PiecewiseLinear(times, bias)}).nodes["gate"].voltage
    return grid, line, waits.waiting_survival.values, ramp(np.linspace(0, 1, 9))


@pytest.mark.filterwarnings("ignore:.*seem to belong together")
@pytest.mark.parametrize(
    ("name", "has_unit"), [*((name, False) for name in BARE), *((name, True) for name in WITH_UNIT)]
)
def test_the_same_numbers_in_any_container_order_or_unit(name, has_unit):
    rng = np.random.default_rng(list(name.encode()))
    # ε0 = 1 mV and Γ0 = 1/ns, so bare voltages and times are in mV and ns.
    circuit = presets.single_electron_transistor(bias=1.5, kT=0.1)
    circuit.energy_unit, circuit.rate_unit = "1 meV", "1 /ns"
    numbers = {key: np.sort(rng.uniform(0.1, 1, 3)) for key in UNITS}
    order = rng.permutation(3)
    plain, given = {}, {}
    for key, values in numbers.items():
        values = values if key == "times" else values[order]
        unit = str(rng.choice(list(UNITS[key])))
        plain[key] = WITH_UNIT["text"](values, next(iter(UNITS[key]))) if has_unit else values
        scaled = values / UNITS[key][unit]
        given[key] = WITH_UNIT[name](scaled, unit) if has_unit else BARE[name](values)
    grid, line, *others = answers(circuit, **given)
    _, _, *expected = answers(circuit, **plain)
    for found, wanted in zip(others, expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-10)
    for row in range(3):  # One point alone has no order to lose.
        alone = solvers.steady_state(
            circuit, params={key: plain[key][row] for key in ("bias", "kT")}
        )
        assert_allclose(grid.activity[row, row] / line.activity[row], 1, rtol=1e-10)
        assert_allclose(line.activity[row], alone.activity, rtol=1e-10)
    for key in ("bias", "kT"):
        assert_allclose(grid[key] / grid[key][0], numbers[key][order] / numbers[key][order[0]])
    assert fcblock.files.provenance.recover(grid).params.keys() == {"bias", "kT"}


@pytest.mark.parametrize("solve", [solvers.steady_state, solvers.simulate])
def test_sorted_and_filtered_columns_are_read_by_position(solve):
    options = {"duration": 100, "seed": 1} if solve is solvers.simulate else {}
    frame = pd.DataFrame({"V": [-1, 0.5, 0.2, 0.05]})
    for column in (frame.V[1:].reset_index(drop=True).sort_values(), frame[frame.V > 0].V):
        found, wanted = (
            solve(device(bias=1), params={"kT": values}, **options)
            for values in (column, column.to_numpy())
        )
        xr.testing.assert_identical(found, wanted)


def test_times_may_be_a_series_or_spans_of_time():
    circuit = device(kT="4 K", bias=Step(0, 0, "90 mV"))
    wanted = solvers.evolve(circuit, times=["0 ns", "1 ns"]).current.values
    for times in (
        pd.Series(["0 ns", "1 ns"], index=[1, 0]),
        np.array([0, 1000], "m8[ps]"),
        pd.to_timedelta([0, 1], "ns"),
        [datetime.timedelta(0), pd.Timedelta(1, "ns")],
    ):
        assert_allclose(solvers.evolve(circuit, times=times).current, wanted, rtol=1e-9)
    assert solvers.evolve(device(bias=1), times=pd.Series([0.0, 1.0])).time.size == 2
    with pytest.raises(InputError, match="times: a date"):
        solvers.evolve(circuit, times=pd.date_range("2026-01-01", periods=2))


def test_one_value_of_a_result_or_a_fit_is_a_value():
    result = solvers.steady_state(device(kT="4 K"), params={"bias": ["10 mV", "90 mV"]})
    again = solvers.steady_state(device(kT="4 K", bias=result.bias[1]))
    assert_allclose(again.current, result.current[1], rtol=1e-12)
    assert device(bias=result.bias[1]).parameters["kT"].endswith("K")

    fitted = lmfit.create_params(bias=3.0)
    circuit = device(bias=fitted["bias"])
    wanted = solvers.steady_state(device(bias=3)).current
    assert_allclose(solvers.steady_state(device(), params=fitted).current, wanted, rtol=1e-12)
    fitted["bias"].value = 1  # The circuit has the value of the moment at which it was made.
    assert_allclose(solvers.steady_state(circuit).current, wanted, rtol=1e-12)


def test_named_values_may_be_labelled_arrays(tmp_path):
    neuron = presets.neuron()
    run = solvers.simulate(neuron, duration=1e4, seed=1, record=1e3)
    wires = run.mean_voltage.sel(node=["out", "in"])
    named = dict(zip(["out", "in"], wires.values.tolist(), strict=True))
    assert neuron.hold(wires).parameters == neuron.hold(named).parameters

    def simulate(**arguments):
        return solvers.simulate(neuron, **arguments).drop_attrs()

    found = simulate(
        duration=run.duration,
        seed=xr.DataArray(2),
        batches=np.array(8),
        initial=pd.Series({"dot": -3, "in": -8.5}),
        spikes=pd.Series({"out": 2.0}),
        params=pd.DataFrame({"I_in": [0, -7e-4]}).iloc[1],
        select=run.node[-2:],
    )
    wanted = simulate(
        duration=1e4,
        seed=2,
        batches=8,
        initial={"dot": -3, "in": -8.5},
        spikes={"out": 2},
        params={"I_in": -7e-4},
        select=run.node.values[-2:].tolist(),
    )
    xr.testing.assert_identical(found, wanted)
    times = pd.Series([2e3, 1e3]).sort_values()
    many = solvers.simulate(neuron, duration=1e4, seed=1, record=1e3, trajectories=2)
    assert analysis.trajectory_average(many, times=times).time.values.tolist() == [1e3, 2e3]


@pytest.mark.parametrize(
    "values",
    [
        np.ma.masked_array([1, 2, 3], [False, True, False]),
        np.ma.masked_array([1.0, 2, 3], [False, True, False]) * UREG.mV,
        UREG.Quantity(np.ma.masked_array([1.0, 2, 3], [False, True, False]), "mV"),
        astropy.table.MaskedColumn([1.0, 2, 3], mask=[False, True, False], unit="mV"),
        astropy.utils.masked.Masked([1.0, 2, 3] * au.mV, [False, True, False]),
        pd.Series([1, None, 3], dtype="Int64"),
        [1, pd.NA, 3],
    ],
)
def test_a_gap_is_refused_with_its_position(values):
    circuit = device()
    circuit.energy_unit, circuit.rate_unit = "1 meV", "1 /ns"
    with pytest.raises(InputError, match=r"params\['bias'\].*missing at position 2"):
        solvers.steady_state(circuit, params={"bias": values})
    with pytest.raises(InputError, match=r"values.* must be.*finite"):
        flatten(circuit, {"bias": PiecewiseLinear([0, 1, 2], values)})
    with pytest.raises(InputError, match=r"times.* must be a finite"):
        solvers.evolve(circuit, times=values if isinstance(values, list) else [np.ma.masked])


def test_arrays_along_one_dimension_make_a_grid_and_a_warning():
    frame = pd.DataFrame({"bias": [1.0, 2], "gate": [0, 0.1]})
    for table in (frame, frame.to_xarray()):
        with pytest.warns(AccuracyWarning, match="2 × 2 combinations.*points="):
            grid = solvers.steady_state(device(), params={name: table[name] for name in frame})
        assert grid.current.dims == ("bias", "gate", "contact")
    solvers.steady_state(device(), params={"bias": grid.bias, "gate": grid.gate})
    with pytest.raises(InputError, match="points="):
        solvers.steady_state(device(), params=frame)
    for table in (
        frame.to_xarray(),
        frame.to_records(index=False),
        astropy.table.Table.from_pandas(frame),
    ):
        line = solvers.steady_state(device(), points=table)
        assert_allclose(line.current[1], grid.current[1, 1], rtol=1e-12)


def test_molecules_and_networks_read_columns_and_units():
    modes = pd.Series([2.0, 1.0]).sort_values()
    molecule = Holstein(coupling=modes, vibron_energy=[10, 20] * unyt.meV)
    assert (molecule.coupling, molecule.vibron_energy) == ((1, 2), ("10.0 meV", "20.0 meV"))
    lowering = np.array([[0, 1], [0, 0]])
    with pytest.raises(InputError, match="hamiltonian_unit='1 meV'"):
        Custom(hamiltonian=np.diag([0, 1]) * au.meV, contacts={"a": lowering})
    with pytest.raises(InputError, match="weights must hold plain"):
        networks.network(lowering * unyt.mV)
    network = networks.network(lowering, kT="20 K", I_in=[1, 2] * pq.pA)
    assert network.contents.subcircuit("n1").params["I_in"] == "2.0 pA"


def test_circuits_keep_nothing_of_the_users_libraries(tmp_path):
    circuit = device(kT=4 * au.K, bias=Step(1 * unyt.ns, 0, 3 * pq.mV))
    circuit.capacitor("c", "gate", "ground", capacitance=1 * au.aF)
    assert not any(name in pickle.dumps(circuit) for name in (b"astropy", b"unyt", b"quantities"))
    fcblock.save(circuit, tmp_path / "c.toml")
    assert flatten(fcblock.load(tmp_path / "c.toml")) == flatten(circuit)


def test_the_unit_of_an_unknown_library_is_refused_by_name():
    class Volts(np.ndarray):
        dim = ("volt",)

    with pytest.raises(InputError, match=r"bias: the unit .*volt.* of a .*Volts cannot be read"):
        as_written(np.ones(2).view(Volts), "bias")
    with pytest.raises(InputError, match=r"bias: 'arb. u.' is not a unit"):
        as_written(xr.DataArray([1.0], attrs={"units": "arb. u."}), "bias")
