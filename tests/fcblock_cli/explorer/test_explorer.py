"""The explorer without a browser. `make browser` uses the page itself."""

import http.client
import queue
import re
import threading
from types import SimpleNamespace
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
import xarray as xr
from bokeh.document import Document

import fcblock
import solvers
from fcblock import InputError, presets
from fcblock.files.toml import loads
from fcblock_cli import main
from fcblock_cli.explorer import diagram
from fcblock_cli.explorer.lanes import Lane
from fcblock_cli.explorer.measured import Measurement
from fcblock_cli.explorer.page import Page
from fcblock_cli.explorer.point import solve_point
from fcblock_cli.explorer.scene import first_scene

SMALL = {"vibron_energy": "5 meV", "coupling": 1, "kT": "4 K", "q_max": 10}
SMALL |= {"gamma_source": "1 ueV", "gamma_drain": "2 ueV", "relaxation": "100 /ns"}


class Ticking(Document):
    """Stands in for the server's loop."""

    def __init__(self):
        super().__init__()
        self.due = queue.SimpleQueue()

    def add_next_tick_callback(self, callback):
        self.due.put(callback)


def settle(page):
    while True:
        for lane in page.lanes.values():
            lane.join()
        if page.document.due.empty():
            return page
        while not page.document.due.empty():
            page.document.due.get()()


@pytest.fixture
def opened(monkeypatch):
    monkeypatch.setattr(diagram, "SIDES", (2, 5, 21))

    def start(circuit, data=None, **options):
        page = Page(Ticking(), first_scene(circuit, **options))
        page.start(None if data is None else Measurement.read(data))
        return settle(page)

    return start


def shown(source):
    return source.data["values"][0].reshape(len(source.data["ys"][0]), -1)


def test_each_parameter_gets_a_control_that_suits_it():
    scene = first_scene(presets.transistor(**SMALL), ranges={"gate": ("-0.01 V", "20 mV")})
    knobs = scene.knobs
    styles = {"bias": "linear", "kT": "log", "q_max": "count", "cotunneling": "flag"}
    assert {name: knobs[name].style for name in styles} == styles
    assert (scene.x, scene.y, knobs["hbar"].style) == ("gate", "bias", "text")
    assert (knobs["bias"].label, knobs["bias"].low, knobs["bias"].high) == ("bias (mV)", -30, 30)
    assert (knobs["gate"].low, knobs["gate"].high) == (-10, 20)
    assert knobs["kT"].number(knobs["kT"].parse("300 mK")) == pytest.approx(0.3, rel=1e-12, abs=0)
    assert knobs["relaxation"].parse("3") == "3.0 /ns"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "gat"}, "Did you mean 'gate'"),
        ({"x": "bias", "y": "bias"}, "two different"),
        ({"ranges": {"bias": (3, 1)}}, "the lower first"),
        ({"ranges": {"bias": ("0 mV", "1 mV")}}, "two numbers"),
        ({"ranges": {"cotunneling": (0, 1)}}, "unknown slider"),
        ({"contact": "source"}, "fc.source"),
        ({"port": 70000}, "at most 65535"),
    ],
)
def test_bad_arguments_are_refused_before_a_server_starts(options, message):
    with pytest.raises(InputError, match=message):
        solvers.explore(presets.transistor(), **options)


def test_the_map_follows_a_slider_and_survives_a_bad_value(opened):
    page = opened(presets.transistor(**SMALL))
    page.choices["quantity"].value = "current"
    page.rows["kT"].slider.value = 1  # 10 K
    settle(page)
    params = {
        "bias": [f"{v} mV" for v in np.linspace(-30, 30, 21)],
        "gate": [f"{v} mV" for v in np.linspace(-15, 15, 21)],
    }
    expected = solvers.steady_state(presets.transistor(**SMALL | {"kT": "10 K"}), params=params)
    np.testing.assert_allclose(shown(page.map.model), expected.current[..., 0], rtol=1e-12)
    page.save()
    assert loads(page.saver.tags[1]).parameters["kT"] == "10.0 K"

    page.rows["kT"].field.value = "<b>"
    page.save()
    assert "&lt;b&gt;" in settle(page).messages.text
    assert page.saver.tags[0] == 1
    np.testing.assert_allclose(shown(page.map.model), expected.current[..., 0], rtol=1e-12)
    page.rows["kT"].field.value = "0.01"
    page.save()
    assert "Error" not in settle(page).messages.text
    assert "Warning" in page.messages.text  # The tunnel rates now exceed kT.


@pytest.mark.parametrize(
    ("circuit", "site"),
    [
        (presets.single_electron_transistor(gate=1.7, kT=0.3, background_charge=0.1), "island"),
        (presets.transistor(gate=0.4, level=0.1, coupling=1, kT=0.3, q_max=12), "fc"),
    ],
    ids=["island", "molecule"],
)
def test_the_levels_obey_boltzmann_in_equilibrium(circuit, site):
    levels = solve_point(first_scene(circuit)).sites[site]
    spin = 1 + (levels.electrons == 1) * (site == "fc")
    weights = spin * np.exp(-levels.energy / 0.3)
    np.testing.assert_allclose(levels.probability, weights / weights.sum(), rtol=1e-7, atol=1e-200)


@pytest.mark.parametrize(("keywords", "rest"), [({}, -10), ({"vibron_energy": "30 meV"}, -300)])
def test_a_held_wire_starts_at_rest(keywords, rest):
    scene = first_scene(presets.neuron(**keywords))  # I_in · R_in
    assert (scene.number("V_in"), scene.number("V_out")) == (rest, 0)


def test_wires_are_held_for_the_map_and_free_in_a_trajectory(opened):
    circuit = fcblock.Circuit("no parameters", kT=0.05)
    circuit.source("top", 2)
    circuit.island("dot")
    circuit.wire("out", capacitance=20)
    circuit.resistor("load", "out", "ground", resistance=1)
    circuit.junction("a", "top", "dot", conductance=1, capacitance=0.5)
    circuit.junction("b", "dot", "out", conductance=1, capacitance=0.5)
    page = opened(circuit)
    assert {page.scene.x, page.scene.y} == {"V_top", "V_out"}
    assert "Error" not in page.messages.text
    page.trajectory.sample()
    assert int(re.search(r"[\d,]+", settle(page).trajectory.result.text)[0].replace(",", "")) >= 300
    assert set(page.scene.circuit(held=False).parameters) == {"V_top", "kT"}
    assert not circuit.parameters


def test_a_measurement_in_other_units_lies_on_the_model_and_is_fitted(opened):
    volts = {"gate": np.linspace(-0.01, 0.01, 21), "bias": np.linspace(-0.02, 0.02, 21)}
    params = {name: [f"{v} V" for v in values] for name, values in volts.items()}
    true = presets.transistor(**SMALL | {"coupling": 1.2})
    amperes = 1e-9 * solvers.steady_state(true, params=params).current.values[..., 0]
    coords = {"Vg": ("Vg", volts["gate"], {"units": "V"})}
    coords["Vsd"] = ("Vsd", volts["bias"])
    data = xr.Dataset({"I": (("Vg", "Vsd"), amperes, {"units": "A"})}, coords)
    page = opened(presets.transistor(**SMALL), data)
    assert "'Vsd'" in page.measured.note.text
    page.measured.units["y"].value = "V"
    page.measured.vary.value = ["coupling"]
    page.measured.fit()
    assert settle(page).scene.values["coupling"] == pytest.approx(1.2, rel=1e-5, abs=0)
    for quantity in ("current", "conductance"):
        page.choices["quantity"].value = quantity
        model = shown(settle(page).map.model)
        np.testing.assert_allclose(shown(page.map.measured), model, atol=1e-4 * model.max())

    assert "Give the circuit units" in opened(presets.transistor(q_max=4), data).messages.text


def test_a_slow_circuit_is_drawn_coarsely_first(monkeypatch):
    clock, cost = SimpleNamespace(now=0.0), SimpleNamespace(per_point=2e-5)

    def solve(scene, side, progress):
        seconds = side**2 * cost.per_point
        for step in range(100):
            progress(step / 100)
            clock.now += seconds / 100
        return diagram.Diagram(scene, np.zeros(side), None, None, "", "", seconds, True)

    def sides():
        turn = SimpleNamespace(check=lambda: None, is_outdated=False)
        return [len(found.x) for found in painter.passes(None, turn)]

    monkeypatch.setattr(diagram, "solve_map", solve)
    monkeypatch.setattr(diagram, "time", SimpleNamespace(monotonic=lambda: clock.now))
    painter = diagram.Painter()
    assert (sides(), sides()) == ([2, 100], [100])
    cost.per_point = 0.1  # 100 × 100 is abandoned, and 50 × 50 would take over two minutes.
    assert sides() == [2, 5, 12, 25]


def test_a_lane_drops_all_but_the_latest_job_and_stops_the_running_one():
    done, running, lane = [], threading.Event(), Lane(lambda *_: None, patience=0)
    release = threading.Event()

    def endless(turn):
        running.set()
        release.wait()
        while True:
            turn.check()

    lane.submit(endless)
    running.wait()
    for number in range(3):
        lane.submit(lambda _, number=number: done.append(number))
    release.set()
    lane.join()
    assert done == [2]


def get(url, path):
    connection = http.client.HTTPConnection(url.hostname, url.port)
    try:
        connection.request("GET", path)
        answer = connection.getresponse()
        return answer.status, answer.read().decode()
    finally:
        connection.close()


def test_the_server_is_local_and_needs_its_key(monkeypatch):
    def listening():
        sockets = psutil.Process().net_connections()
        return [s.laddr.ip for s in sockets if s.status == "LISTEN" and s.laddr.port == url.port]

    monkeypatch.setenv("BOKEH_RESOURCES", "cdn")
    with solvers.explore(presets.transistor()) as explorer:
        url = urlsplit(explorer.url)
        assert listening() == ["127.0.0.1"]
        status, text = get(url, url.path)
        scripts = re.findall(r'(?:src|href)="([^"]*)"', text)
        assert status == 200
        assert all(script.startswith((url.path, "data:")) for script in scripts)
        assert get(url, next(s for s in scripts if ".js" in s))[0] == 200
        assert get(url, "/")[0] == 404
        assert explorer.url in explorer._repr_html_()
        with pytest.raises(InputError, match="Choose another"):
            solvers.explore(presets.transistor(), port=url.port)
    assert listening() == []


def test_the_command_serves_until_it_is_interrupted(tmp_path, monkeypatch, capsys):
    (tmp_path / "iv.csv").write_text("V (mV),I (pA)\n0,0\n1,2\n2,5\n")
    pages = []

    def visit(_seconds):
        url = urlsplit(re.search(r"http\S+", capsys.readouterr().out)[0])
        pages.append(get(url, url.path)[0])
        raise KeyboardInterrupt

    monkeypatch.setattr("fcblock_cli.viewing.time", SimpleNamespace(sleep=visit))
    assert main(["explore", "transistor", "--data", str(tmp_path / "iv.csv")]) == 0
    assert pages == [200]
    assert main(["explore", "transistor", "--range", "bias=3"]) == 2
    assert "two numbers" in capsys.readouterr().err
