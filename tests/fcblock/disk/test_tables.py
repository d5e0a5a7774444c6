"""A heading or a cell means the same in a measurement, a waveform and a table of points."""

import numpy as np
import pytest

import fcblock
from fcblock import AccuracyWarning, InputError, presets
from fcblock.disk.headings import is_unit, name_and_unit
from fcblock.units import notation
from fcblock.units.values import axis_numbers
from fcblock_cli.point_table import read_points

TIMES, VOLTAGES = [0, 1.5, 2], [-0.25, 1200, 3]
"""In ns and mV."""
ROWS = "0,-0.25\n1.5,1200\n2,3\n"
HEADED = "t (ns),bias (mV)\n"
STYLES = ("{} ({})", "{}({})", "{} [{}]", "{} (in {})", "{}/{}", "{} / {}", "{} in {}", '"{}, {}"')
FILES = [f"{style.format('t', 'ns')},{style.format('bias', 'mV')}\n{ROWS}" for style in STYLES]
FILES += [
    f"t (ns),bias_mV\n{ROWS}",
    f"t (ns),bias mV\n{ROWS}",
    f"t,bias\nns,mV\n{ROWS}",
    f"A scan\n\n{HEADED}{ROWS}",
    f"A scan,\n% cooled twice\n{HEADED}{ROWS}# done\n",
    f"# {HEADED}{ROWS}",
    f"\ufeff{HEADED}{ROWS}".replace("\n", "\r\n").replace("-", "−"),
    *((HEADED + ROWS).replace(",", delimiter) for delimiter in "\t;| "),
    (HEADED + ROWS).replace(",", ";").replace(".", ","),
    (HEADED + ROWS).replace("1200", '"1,200.0"'),
    (HEADED + ROWS).replace("1200", "1 200"),
    (HEADED + ROWS).replace("1200", "1.2 V"),
    "t (ns),bias (volts)\n0,-2.5e-4\n1.5,1.2\n2,3e-3\n",
    "t,bias\n0 ns,-0.25mV\n1500 ps,1.2 V\n2ns,3 mV\n",
]


def measurement(path):
    data = fcblock.read_measurement(path)
    return [(data[name].values, data[name].units) for name in ("t", "bias")]


def waveform(path):
    wave = fcblock.waveforms.read_table(path, columns=["t", "bias"])
    return [(wave.times, wave.time_unit), (wave.values, wave.value_unit)]


def points(path):
    table = read_points(str(path), lambda _: False)
    assert list(table) == ["t", "bias"]
    return [axis_numbers(column) for column in table.values()]


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "a.csv").write_bytes(text.encode())
        return tmp_path / "a.csv"

    return save


@pytest.mark.parametrize("read", [measurement, waveform, points])
def test_every_spelling_gives_the_same_numbers(read, saved):
    for text in FILES:
        found = zip(read(saved(text)), ("ns", "mV"), strict=True)
        numbers = [np.multiply(x, notation.ratio(unit, wanted)) for (x, unit), wanted in found]
        np.testing.assert_allclose(numbers, [TIMES, VOLTAGES], rtol=1e-14, err_msg=text)


@pytest.mark.parametrize("read", [measurement, waveform, points])
@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEADED + ROWS.replace("1200", "2 nA"), "line 3, column 2 mixes mV with nA"),
        (HEADED + ROWS.replace("1200", "12..5"), "line 3"),
        (HEADED + ROWS + "3,4\n4,1,5\n", "line 6"),
        ("t (ns);bias (mV)\n0;1,125\n1;2,250\n", "thousands"),
    ],
)
def test_each_refuses_the_same_doubt(read, text, message, saved):
    with pytest.raises(InputError, match=message):
        read(saved(text))


def test_a_waveform_warns_of_a_unit_that_it_does_not_take(saved):
    with pytest.warns(AccuracyWarning, match="give value_unit='mV'"):
        assert waveform(saved(f"t,bias / mV\n{ROWS}"))[1][1] is None


def test_a_parameter_keeps_a_name_that_looks_like_a_unit(saved):
    table = read_points(str(saved("bias_mV,gate\nV,V\n1,2\n")), {"bias_mV", "V"}.__contains__)
    assert table == {"bias_mV": ["V", 1], "gate": ["V", 2]}
    for build in (presets.transistor, presets.robust_neuron, presets.xor_gate):
        assert [n for n in build().parameters if is_unit(n) or name_and_unit(n)[1]] == ["kT"]
