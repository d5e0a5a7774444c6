import csv
from pathlib import Path

import numpy as np
import pytest

import solvers
from fcblock import plots, presets


@pytest.mark.parametrize(
    "text",
    [
        "bias (mV),gate [V]\n90,0\n120.5,0.005\n",
        "# A cut\nbias,gate\n90 mV,0 V\n\n0.1205 V,5 mV\n",
        "\ufeffpoint;bias (mV);gate (mV)\r\n0;90;0\r\n1;120,5;5\r\n",
    ],
)
def test_units_stand_in_the_headings_or_the_cells(run, text):
    Path("p.csv").write_text(text, encoding="utf-8")
    table = {"bias": ["90 mV", "120.5 mV"], "gate": ["0 mV", "5 mV"]}
    expected = solvers.steady_state(presets.transistor(bias="0 mV"), points=table)
    found = run("steady transistor --points p.csv --json").data("current")
    np.testing.assert_allclose(found, expected.current, rtol=1e-10)


def test_every_row_of_the_output_names_its_point_and_can_be_read_again(run):
    Path("p.csv").write_text("bias,gate\n3,0\n2,0.25\n")
    shown = run("steady transistor --points p.csv --sweep kT=0.05,0.1 -o a.csv -o a.png").out
    assert "2 kT × 2 points" in shown
    assert "0.25" in shown
    rows = list(csv.reader(Path("a.csv").read_text(encoding="utf-8-sig").splitlines()))
    assert [row[1:4] for row in rows[1:]] == [["0", "3", "0.0"], ["1", "2", "0.25"]] * 2
    Path("again.csv").write_text("\n".join(",".join(row[:4]) for row in rows), encoding="utf-8")
    again = run("steady transistor --points again.csv --json").data("current")
    column = next(i for i, name in enumerate(rows[0]) if name.startswith("current["))
    np.testing.assert_allclose(np.array(again)[:, 0], [float(row[column]) for row in rows[1:]])


@pytest.mark.parametrize(
    "verb", ["simulate --duration 1e3 --trajectories 2 -o a.png", "simulate --rare", "validate"]
)
def test_the_other_verbs_take_a_table(run, verb):
    Path("p.csv").write_text("bias\n0.75\n1.25\n" if "rare" not in verb else "bias\n0.2\n0.125\n")
    assert "25" in run(f"{verb} single_electron_transistor --points p.csv --seed 1").out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "a line of names"),
        ("1,2\n3,4", "a line of names"),
        ("bias,gate\n1,2\n3", "line 3 needs one value"),
        ("bias,gate\n1,\n", "line 2 needs one value"),
        ("bias,bias\n1,2", "two columns"),
        ("bais\n1", "unknown parameter 'bais'"),
        ("kT\n1", "both --set and --points"),
        ("bias (mV)\n1 nA", "mixes mV with nA"),
        ("bias (mV)\n2*gate", "must be a number"),
        ("bias;gate\n1,000;2", "thousands"),
    ],
)
def test_a_bad_table_is_refused(run, text, message):
    Path("p.csv").write_text(text)
    assert message in " ".join(run("steady transistor --set kT=0.1 --points p.csv", 2).err.split())


def test_a_curve_runs_along_a_column_or_the_rows():
    from matplotlib.figure import Figure

    def horizontal(table, **choices):
        result = solvers.steady_state(presets.transistor(), points=table)
        ax = plots.iv_curve(result, ax=Figure().add_subplot(), **choices)
        return ax.get_xlabel().split()[0]

    assert horizontal({"bias": [3, 2], "gate": [0, 0]}) == "bias"
    assert horizontal({"bias": [3, 2], "gate": [0, 1]}) == "point"
    assert horizontal({"bias": [3, 2], "gate": [0, 1]}, x="gate") == "gate"
