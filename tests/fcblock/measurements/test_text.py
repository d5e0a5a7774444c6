import numpy as np
import pytest
import xarray as xr

import fcblock
from fcblock import InputError
from fcblock.disk.headings import name_and_unit
from fcblock.measurements import delimited

CURVE = "Vsd (mV),I (µA)\n-1.5,-0.25\n0,0.0125\n1.5,0.5\n"
MATRIX = "\t0.1\t0.2\t0.3\n-1\t1\t2\t3\n1\t4\t5\t6\n"


@pytest.fixture
def read(tmp_path):
    def call(text, written="utf-8", **options):
        path = tmp_path / "data.dat"
        path.write_bytes(text.encode(written))
        return fcblock.read_measurement(path, **options)

    return call


def lines(rows):
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (CURVE, "utf-8"),
        (CURVE, "utf-16"),
        (CURVE, "cp1252"),
        (CURVE.replace("\n", "\r\n"), "utf-8-sig"),
        (CURVE.replace(",", ";").replace(".", ","), "utf-8"),
        (CURVE.replace(",", "\t").replace(".", ","), "utf-8"),
        (CURVE.replace(",", "   "), "utf-8"),
        (CURVE.replace(",", " | ").replace("-", "−"), "utf-8"),
        (CURVE.replace("\n", "\n\n,\n"), "utf-8"),
        (CURVE.replace("\n", ",\n"), "utf-8"),
        ("Cooldown 3, sample B\nPoints,3\n\n" + CURVE, "utf-8"),
        ("I (µA),Vsd (mV)\n-0.25,-1.5\n0.0125,0\n0.5,1.5\n", "utf-8"),
        ("# " + CURVE + "# end\n", "utf-8"),
        (CURVE.replace("Vsd (mV),I (µA)", "Vsd,I\nmV,µA"), "utf-8"),
        (CURVE.replace("Vsd (mV),I (µA)", '"Vsd [mV]","I / μA"'), "utf-8"),
        (CURVE.replace("0,0.0125", "Vsd (mV),I (µA)\n0,0.0125"), "utf-8"),
        ("Vsd,I\n-1.5 mV,-0.25 µA\n0 mV,0.0125 µA\n1.5 mV,0.5 µA\n", "utf-8"),
        ("Time,Vsd (mV),I (µA)\n9:01,1.5,0.5\n9:02,0,0.0125\n9:03,-1.5,-0.25", "utf-8"),
    ],
)
def test_a_curve_is_the_same_however_it_was_saved(read, text, encoding):
    data = read(text, encoding)
    assert list(data) == ["I"]
    assert data["I"].dims == ("Vsd",)
    assert (data["Vsd"].values.tolist(), data["Vsd"].units) == ([-1.5, 0, 1.5], "mV")
    assert (data["I"].values.tolist(), data["I"].units) == ([-0.25, 0.0125, 0.5], "µA")


@pytest.mark.parametrize(
    ("heading", "parts"),
    [
        ("Input 3 (A) [bwd]", ("Input 3 [bwd]", "A")),
        ("G (2e^2/h)", ("G", "2e^2/h")),
        ("dI/dV [nA/V]", ("dI/dV", "nA/V")),
        ("U/V", ("U", "V")),
        ("I/nA", ("I", "nA")),
        ("bias_mV", ("bias", "mV")),
        ("Gate in volts", ("Gate", "V")),
        *((name, (name, "")) for name in ("dI/dV", "I/V", "V_S", "Current (forward)", "V")),
    ],
)
def test_headings(heading, parts):
    assert name_and_unit(heading) == parts


def test_columns_without_headings_take_names_and_units(read):
    data = read("1 5 8\n2 6 9\n", names=["bias", "current", "T"], units={"bias": "mV"})
    assert data["current"].sel(bias=2) == 6
    assert data["bias"].units == "mV"
    assert list(read("1 5 8\n2 6 9\n")) == ["column_2", "column_3"]


@pytest.mark.parametrize("is_snake", [False, True])
@pytest.mark.parametrize("count", [12, 10, 5])
@pytest.mark.parametrize("slow_first", [False, True])
def test_a_map_in_columns_may_snake_and_stop_early(read, is_snake, count, slow_first):
    rows = [
        (*[gate, bias][:: 1 if slow_first else -1], 10 * gate + bias)
        for gate in (1, 2, 3)
        for bias in [0, 1, 2, 3][:: -1 if is_snake and gate == 2 else 1]
    ]
    data = read(("g b I\n" if slow_first else "b g I\n") + lines(rows[:count]))["I"]
    assert data.dims == ("g", "b")
    assert data.count() == count
    assert not (abs(data - 10 * data["g"] - data["b"]) > 0).any()


def test_the_settings_of_a_map_may_follow_its_readings(read):
    rows = [(10 * gate + bias, bias, gate) for gate in (1, 2) for bias in (0, 1, 2)]
    assert read("I b g\n" + lines(rows))["I"].dims == ("g", "b")


def test_there_and_back_keeps_both_ways(read):
    there, back = np.linspace(0, 0.9, 10), np.linspace(0.9, 0, 10)[1:]  # These round differently.
    data = read(lines([*zip(there, there + 1, strict=True), *zip(back, back + 2, strict=True)]))
    assert data["column_2"].shape == (2, 10)
    np.testing.assert_allclose(data["column_2"], [there + 1, [*there[:-1] + 2, np.nan]])


def test_points_on_no_grid_keep_their_order(read):
    data = read("V I\n0 1\n1.01 2\n2 3\n0.99 4\n0.02 5\n")
    assert data["V"].dims == data["I"].dims == ("point",)
    assert data["I"].values.tolist() == [1, 2, 3, 4, 5]


def test_axes_may_be_named(read):
    text = "id T I V\n1 4 0.3 5\n2 4 0.1 6\n3 4 0.2 7\n"
    assert read(text, axes="V")["I"].sel(V=6) == 0.1
    assert dict(read(text, axes=[]).sizes) == {"point": 3}
    assert read("id T V I\n1 4 5 0.3\n2 4 6 0.1\n")["I"].dims == ("V",)


@pytest.mark.parametrize(
    "text",
    [
        MATRIX,
        MATRIX[1:],
        MATRIX.replace("\t", " "),
        "A title\n\n" + MATRIX.replace("\t", ";").replace(".", ","),
        "nan" + MATRIX,
    ],
)
def test_a_matrix(read, text):
    data = read(text)
    assert data["value"].values.tolist() == [[1, 2, 3], [4, 5, 6]]
    assert data["row"].values.tolist() == [-1, 1]
    assert data["column"].values.tolist() == [0.1, 0.2, 0.3]


def test_matrices_with_names_with_a_number_in_the_corner_and_without_settings(read):
    named = read("Vsd (mV) \\ Vg (V)" + MATRIX)
    assert (named["value"].dims, named["Vg"].units) == (("Vsd", "Vg"), "V")
    xr.testing.assert_equal(read("3" + MATRIX, layout="matrix"), read(MATRIX))
    values = np.random.default_rng(1).normal(size=(6, 20))
    assert (read(lines(values))["value"] == values).all()
    framed = np.block([[np.zeros((1, 1)), np.arange(20)], [np.arange(6)[:, None], values]])
    assert (read(lines(framed))["value"] == values).all()
    values[:, 0] = np.arange(6) ** 3
    with pytest.raises(InputError, match="Give layout="):
        read(lines(values))


def test_a_last_line_that_was_cut_short_gives_no_half_number(read):
    data = read(MATRIX + "2\t7e-9\t8.5")["value"]
    np.testing.assert_array_equal(data[-1], [7e-9, np.nan, np.nan])


def test_missing_values_are_nan(read):
    data = read("V,I,G\n1,NaN,1\n2,,2\n3,#N/A,3\n4,5,-inf\n")
    np.testing.assert_array_equal(data.to_dataarray(), [[np.nan] * 3 + [5], [1, 2, 3, np.nan]])


def test_qcodes(read):
    head = '# g_set\tb_set\tamp\n# "Gate (mV)"\t"Bias (uV)"\t"Current (nA)"\n# 2\t3\n'
    data = read(head + "5\t1\t0.1\n5\t2\t0.2\n5\t3\t0.3\n\n6\t1\t0.4\n6\t2\tnan\nnan\tnan\tnan\n")
    np.testing.assert_array_equal(data["amp"], [[0.1, 0.2, 0.3], [0.4, np.nan, np.nan]])
    assert data["amp"].attrs == {"units": "nA", "long_name": "Current"}
    assert (data["amp"].dims, data["b_set"].units) == (("g_set", "b_set"), "uV")


def test_nanonis(read):
    data = read(
        "Experiment\tbias spectroscopy\t\nOrder\t6\t\nLimits\t1\t2\t\n\n[DATA]\n"
        "Bias (V)\tCurrent (A)\tCurrent [bwd] (A)\n-1E-3\t-5E-12\tNaN\n1E-3\t5E-12\t6E-12\n"
    )
    assert data["Current [bwd]"].sel(Bias=1e-3) == 6e-12
    assert (data["Current"].units, data.attrs["Order"]) == ("A", "6")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("V;I\n1,500;2,250\n2,500;3,250\n", {}, "decimal mark or a thousands"),
        (CURVE.replace("0.0125", "0.O125"), {}, "line 3, column 2 holds '0.O125'"),
        (CURVE.replace("-0.25", "-0.2S5"), {}, "line 2, column 2"),
        (CURVE.replace("-1.5", "-l.5"), {}, "line 2, column 1"),
        (CURVE.replace("0.0125", "0,0125"), {}, "line 3 has more numbers"),
        ("1 2 3\n4 5 6\n7 9\n10 11 12\n13 14 15\n", {}, "line 3 has fewer cells"),
        ("V,I\n1 mV,1\n2 A,2\n", {}, "line 3, column 1 mixes mV with A"),
        ("Gate voltage (mV) Drain current (nA)\n1 2\n3 4\n", {}, "more words than"),
        ("(1.5)\t(2)\n0\t1\n1\t2\n", {}, "line 1, column 1"),
        ("about 1.5\t2\n2\t1\n3\t2\n", {}, "line 1, column 1"),
        (MATRIX.replace("0.2", "O.2").replace("\n", "\t7\n"), {}, "line 1, column 3"),
        ("", {}, "no line holds two numbers"),
        ("1\n2\n3\n", {}, "no line holds two numbers"),
        (CURVE, {"names": {"vsd": "bias"}}, "Did you mean 'Vsd'"),
        (CURVE, {"names": ["bias"]}, "a name for each of"),
        (CURVE, {"names": {"Vsd": "I"}}, "distinct"),
        (CURVE, {"units": ["mV"]}, "units must look like"),
        (CURVE, {"axes": ["V"]}, "unknown column"),
        (CURVE, {"layout": "grid"}, "unknown layout"),
        (CURVE, {"part": 2}, "only one part"),
    ],
)
def test_a_doubt_is_named(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_keywords_settle_the_doubts(read):
    assert read("V;I\n1,500;2,250\n", decimal=",")["I"].item() == 2.25
    with pytest.raises(InputError, match="code page"):
        read("Напряжение,I\n1,2\n3,4\n", "cp1251")
    assert "Напряжение" in read("Напряжение,I\n1,2\n3,4\n", "cp1251", encoding="cp1251").dims


def test_a_large_file_is_refused_unread(tmp_path):
    with (tmp_path / "large.csv").open("wb") as file:
        file.truncate(delimited.MAX_BYTES + 1)
    with pytest.raises(InputError, match="the limit is 100,000,000"):
        fcblock.read_measurement(tmp_path / "large.csv")
