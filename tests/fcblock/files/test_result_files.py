import csv
import errno
import signal
from pathlib import Path

import numpy as np
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import fcblock
import solvers
from fcblock import Circuit, InputError, molecules, presets
from fcblock.compile.netlist import flatten
from fcblock.disk.paths import replacing
from fcblock.files.provenance import recover
from fcblock.waveforms import PiecewiseLinear
from tests.fcblock.results.made_up import finish

SAMPLES = Path(__file__).parents[2] / "samples"


@pytest.fixture(scope="module")
def sweep():
    circuit = presets.transistor(coupling=1, q_max=8, kT="20 K")
    params = {"bias": ["0 mV", "10 mV", "20 mV"], "gate": ["0 V", "0.005 V"]}
    return solvers.steady_state(circuit, params=params, workers=1)


def rows(path):
    with path.open(encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def test_the_saved_samples_open_whole_and_repeat(tmp_path):
    saved = fcblock.load(SAMPLES / "result_v1.nc")
    call = recover(saved)
    assert call.params == {"bias": ["0 mV", "10 mV", "20 mV"], "gate": "5 mV"}
    again = getattr(solvers, call.method)(call.circuit, params=call.params, **call.arguments)
    for name in ("bias", "current", "fano", "activity", "mean_voltage", "vibron_probability"):
        xr.testing.assert_allclose(saved[name], again[name], rtol=1e-9, atol=0)
        assert saved[name].units == again[name].units
    fcblock.save(saved, tmp_path / "again.csv")
    assert rows(tmp_path / "again.csv") == rows(SAMPLES / "result_v1.csv")


def test_netcdf_keeps_everything(sweep, tmp_path):
    circuit = presets.single_electron_transistor(bias="300 mV")
    run = solvers.simulate(
        circuit, duration="50 ps", record="events", trajectories=2, seed=1, workers=1
    )
    for result in (sweep, run):
        fcblock.save(result, tmp_path / "résultat.nc", overwrite=True)
        xr.testing.assert_identical(fcblock.load(tmp_path / "résultat.nc"), result)


def test_the_call_is_recovered_exactly(tmp_path):
    circuit = presets.neuron(I_in="-1 pA").hold({"out": "3 mV"})
    wave = PiecewiseLinear([0, 0.1], [1 / 3, 2], time_unit="ns", value_unit="pA")
    params = {"I_in": wave, "coupling": np.array([0.1, 1 / 3]), "q_max": np.int64(3), "hbar": None}
    arguments = {
        "duration": 0.1 * pint.UnitRegistry().ms,
        "initial": {"fc": (1, 0), "$tuple": [np.float32(0.5)]},
        "seed": 2**100,
        "stream": Path("a.nc"),
        "progress": print,
    }
    result = finish(xr.Dataset(), circuit, params, "simulate", **arguments)
    fcblock.save(result, tmp_path / "a.nc")
    call = recover(fcblock.load(tmp_path / "a.nc"))
    assert flatten(call.circuit) == flatten(circuit)
    np.testing.assert_equal(call.params, params)
    assert call.method == "simulate"
    assert call.arguments == arguments | {"duration": "0.1 ms", "stream": "a.nc", "progress": None}


def test_a_class_of_the_users_own_costs_only_the_replay():
    class Mine(molecules.Orbital):
        pass

    circuit = Circuit(kT=1)
    circuit.molecule("m", Mine(), {"a": fcblock.Contact("ground", gamma=1, capacitance=1)})
    result = solvers.steady_state(circuit, workers=1)
    assert result.mean_electrons.item() == pytest.approx(2 / 3, rel=1e-6, abs=0)
    with pytest.raises(InputError, match="Mine is a class of your own"):
        recover(result)


def test_other_files_are_refused(sweep, tmp_path):
    path = tmp_path / "a.nc"
    fcblock.save(sweep.assign_attrs(format_version=2), path)
    with pytest.raises(InputError, match=r"format 2.*Upgrade"):
        fcblock.load(path)
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match=r"a\.nc is damaged"):
        fcblock.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(InputError, match="not a result of fcblock"):
        fcblock.load(path)
    with pytest.raises(InputError, match=r"must end in \.nc or \.csv"):
        fcblock.save(sweep, tmp_path / "a.toml")
    with pytest.raises(InputError, match="damaged"):
        recover(sweep.assign_attrs(params="[1"))


def test_csv_has_a_row_per_point_and_units_in_its_header(sweep, tmp_path):
    fcblock.save(sweep, tmp_path / "a.csv")
    table = rows(tmp_path / "a.csv")
    assert [(row["bias (mV)"], row["gate (V)"]) for row in table][:3] == [
        ("0.0", "0.0"),
        ("0.0", "0.005"),
        ("10.0", "0.0"),
    ]
    currents = [float(row["current[fc.drain] (nA)"]) for row in table]
    assert currents == sweep.current.sel(contact="fc.drain").to_numpy().ravel().tolist()


def test_csv_keeps_means_beside_a_trace(tmp_path):
    trace = xr.Dataset(
        {"voltage": (("time", "node"), [[1.0], [np.nan]]), "events": 7},
        {"time": [0, 1], "node": ["out"]},
    )
    fcblock.save(trace, tmp_path / "a.csv")
    table = [tuple(row.values()) for row in rows(tmp_path / "a.csv")]
    assert table == [("", "", "7"), ("0", "1.0", ""), ("1", "", "")]


@pytest.mark.parametrize("count", [4, 3000])
def test_no_name_becomes_a_formula(tmp_path, count):
    names = ["=1+1", '@a,"b', "x;-2", " +3", *map(str, range(count - 4))]
    result = xr.Dataset(
        {"current": ("contact", -np.ones(count)), "spike_node": ("=spike", names[:4])},
        {"contact": names},
    )
    fcblock.save(result, tmp_path / "a.csv")
    table = rows(tmp_path / "a.csv")
    texts = [*table[0], *(cell for row in table for cell in row.values() if cell != "-1.0")]
    pieces = [piece.strip() for text in texts for piece in text.split(";")]
    assert not [piece for piece in pieces if piece.startswith(tuple("=+-@"))]
    assert "'@a,\"b" in texts


def test_saving_does_not_overwrite_unless_asked(sweep, tmp_path):
    path, link = tmp_path / "a.csv", tmp_path / "link.csv"
    path.write_text("precious")
    path.chmod(0o640)
    link.symlink_to(path)
    with pytest.raises(InputError, match="exists"):
        fcblock.save(sweep, path)
    assert path.read_text() == "precious"
    fcblock.save(sweep.current, link, overwrite=True)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o640
    assert_allclose(float(rows(path)[-1]["current[fc.source] (nA)"]), sweep.current[-1, -1, 0])
    with pytest.raises(InputError, match="folder does not exist"):
        fcblock.save(sweep, tmp_path / "absent" / "a.csv")


def test_an_interruption_leaves_the_earlier_file(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("precious")

    def interrupted():
        with replacing(path) as temporary:
            temporary.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [file.read_text() for file in tmp_path.iterdir()] == ["precious"]


@pytest.mark.parametrize("name", ["a.nc", "a.csv"])
def test_a_full_disk_leaves_the_earlier_file(sweep, tmp_path, name):
    resource = pytest.importorskip("resource")
    fcblock.save(sweep, tmp_path / name)
    before = (tmp_path / name).read_bytes()
    large = sweep.assign(trace=("time", np.arange(5e5)))
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1_000_000, limits[1]))
    try:
        with pytest.raises(OSError, match=rf"Errno {errno.EFBIG}"):
            fcblock.save(large, tmp_path / name, overwrite=True)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert [file.read_bytes() for file in tmp_path.iterdir()] == [before]
