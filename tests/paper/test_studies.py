"""The short version of each study, against the reference values and the master equation."""

import functools
import math

import numpy as np
import pytest

import fcblock
import solvers
from paper import studies
from paper.estimates import Uncertain, estimate, ratio_of
from paper.studies import memory, threshold, timing, tuning
from paper.studies.trial import Trial
from paper.tasks import Settings

ON_CURRENTS = {"aux1.drain": -1.11539e-5, "aux2.drain": -1.39804e-5}
"""From an independent simulation, as in the validation's reference."""


@functools.cache
def study(name):
    return studies.STUDIES[name](Settings(quick=True))


def holds(name, words):
    (match,) = [row for row in study(name).findings if words in row.claim]
    return match.holds


def agrees(found, expected):
    return abs(found.value - expected) < 5 * found.error


def test_threshold():
    curve, tail = (study("threshold").data[name] for name in ("threshold", "threshold_tail"))
    on = curve.sel(I_in=-6e-4, method="nearest")
    for contact, current in ON_CURRENTS.items():
        assert agrees(estimate(on.sel(contact=contact), "current"), current)
    leak = estimate(tail.sel(I_in=0, contact="aux1.drain"), "current")
    assert abs(leak.value + 1 / 1.4e8) < 5 * leak.error + 3e-10  # Known to two digits.
    claims = ("The threshold", "False firing", "clamped", "narrow", "No current", "keeps 80%")
    assert [holds("threshold", words) for words in claims] == [True] * 3 + [False] * 3


def test_timing():
    data = study("timing").data["timing"]
    for definition in data.definition.values:
        weak, on = (data.sel(I_in=i, definition=definition) for i in (-4e-4, -6e-4))
        assert estimate(weak, "delay").minus(estimate(on, "delay")).exceeds(0)
        assert estimate(on, "delay").minus(estimate(on, "duration")).exceeds(0)


def test_tuning():
    data = study("tuning").data
    # A tenth of the coupling moves the level by three times the gate's swing from OFF to ON.
    assert data["tuning"].fails_at.values[0] == pytest.approx([1 / 1.1, 1.1], rel=1e-6, abs=0)
    assert holds("tuning", "No fine tuning") is False
    devices = data["tuning_devices"]
    for spread, group in devices.groupby("spread"):
        share = data["tuning"].device_yield.sel(spread=spread)
        assert share == (group.verdict == "works").mean()
    draws = np.log(devices.factor) / devices.spread
    assert abs(draws.std() - 1) < 5 / math.sqrt(2 * draws.size)


def test_the_hysteresis_is_that_of_the_master_equation():
    period = 1e6
    device = fcblock.presets.transistor(bias=fcblock.waveforms.Sine(3, 1 / period))
    exact = solvers.evolve(device, times=np.linspace(0, period, 5), warmup=3 * period, rtol=1e-3)
    charge = exact.transferred
    quarters = np.diff(charge.sel(contact="fc.source") - charge.sel(contact="fc.drain"))
    lags = study("memory").data["memory"].sel(period=period)
    assert agrees(estimate(lags.sel(relaxation=0), "lag"), memory.lag(quarters[None]).value)
    assert agrees(estimate(lags.sel(relaxation=1), "lag"), 0)
    assert holds("memory", "hysteretic")


def test_avalanches_outlast_the_gate():
    assert holds("memory", "outlast a switch from ON to I_in = -0.0003")
    assert holds("memory", "switch to -0.0003") is False


def test_amplifier():
    data = study("amplifier").data["amplifier"]
    on = estimate(data.sel(design="the paper's values", drive=-10), "output")
    assert agrees(on, -16667 * ON_CURRENTS["aux1.drain"])
    assert holds("amplifier", "paper's values") is False
    assert holds("amplifier", "weak coupling")
    fast = data.sel(design="a fast aux 1")
    assert fast.current_gain.item() == pytest.approx(
        fast.voltage_gain.item() * 16667 / 100, rel=1e-6, abs=0
    )


def test_physics():
    claims = ("frozen", "with relaxation 1", "restores it: coupling = 2.5", "cotunnelling")
    assert [holds("physics", words) for words in claims] == [True, False, True, False]
    data = study("physics").data["physics"]
    paper, damped, _, leaky = (data.isel(trial=index) for index in range(4))
    assert agrees(estimate(paper, "on_voltage"), -16667 * ON_CURRENTS["aux1.drain"])
    assert estimate(damped, "on_rate").is_below(1e-7)
    assert estimate(leaky, "off_voltage").exceeds(paper.on_voltage.item())


def test_energy():
    data = study("energy").data["energy"]
    # Idling is the ohmic loss of 0.48 pA in 312 GΩ.
    charge, seconds, volts = 1.602177e-19, 1e-10, 0.03
    amperes, ohms = 3e-4 * charge / seconds, 16667 * volts * seconds / charge
    assert data.power.sel(I_in=-3e-4).item() / (amperes**2 * ohms) == pytest.approx(1, abs=0.01)
    on = data.sel(I_in=-6e-4)
    assert (on.spike_energy * on.spike_rate / on.power).item() == pytest.approx(1, rel=1e-6, abs=0)
    assert estimate(on, "supply_power").exceeds(0)
    assert (data.latency > 0).all()
    claims = ("Most of", "a tenth", "without input", "cotunnelling", "first spike")
    assert [holds("energy", words) for words in claims] == [False, False, True, False, False]


def test_design():
    data = study("design").data
    devices = data["design_devices"]
    shipped = devices.verdict[devices.batch == "robust_neuron"]
    assert (shipped == "works").sum() >= 2  # Of three.
    assert holds("design", "avalanches") is False
    # Nearly all the power heats R_in.
    found = data["design"].sel(temperature=77, kind="as found")
    ohmic = 6e-4**2 * found.value.sel(parameter="R_in") * 30e-3 * 1.602e-19 * 1e18
    assert 1 < found.spike_energy * found.spike_rate / ohmic < 1.4


def test_digits():
    data = study("digits").data["digits"]
    assert 0 < np.count_nonzero(data.weight) <= 200
    counts = data.spikes.isel(time=-1)
    # Even a brief training makes the right output one of the busiest.
    assert (counts.sel(digit=data.label) > counts.median("digit")).all()
    # The darkest pixels fire, and the blank ones hardly.
    fired, pixels = data.raster.count("spike").values[:64], data.pixels.values[0]
    assert fired[pixels > 12].mean() > 10 * fired[pixels == 0].mean()


def test_the_command_writes_every_study(tmp_path, monkeypatch, capsys):
    outcomes = {name: study(name) for name in studies.STUDIES}

    def recall(name, settings):
        assert settings.quick
        return outcomes[name]

    tasks = {
        name: functools.update_wrapper(functools.partial(recall, name), task)
        for name, task in studies.STUDIES.items()
    }
    monkeypatch.setattr(studies, "STUDIES", tasks)
    assert studies.main(["--quick", "--out", str(tmp_path)]) == 0
    for name, outcome in outcomes.items():
        assert (tmp_path / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        saved = fcblock.load(tmp_path / f"{name}.nc").attrs["findings"]
        assert all(f"{row.claim}: {row.verdict}" in saved for row in outcome.findings)
    assert "does not hold" in capsys.readouterr().out


def test_a_wrong_name_is_refused(tmp_path, capsys):
    assert studies.main(["treshold", "--out", str(tmp_path)]) == 2
    assert "Did you mean 'threshold'" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "verdict"),
    [
        ({}, True),
        ({"input_rate": Uncertain(5e-7, 1e-7)}, False),
        ({"on_rate": Uncertain(1.1e-6, 1e-7)}, None),
        ({"on_rate": Uncertain(0, 1e-8)}, False),
        ({"on_current": Uncertain(0, 0)}, False),
        ({"off_voltage": Uncertain(0.1, 0.01)}, False),
        ({"off_rate": Uncertain(1e-7, 3e-7), "off_voltage": Uncertain(0.01, 0.001)}, None),
    ],
)
def test_a_neuron_works_only_if_every_requirement_is_clearly_met(changes, verdict):
    rate = Uncertain(4e-6, 2e-7)
    good = Trial(rate, rate, rate, Uncertain(0, 1e-8), Uncertain(0.2, 0.01), Uncertain(0, 0))
    assert good._replace(**changes).works is verdict


def test_an_undecided_trial_widens_a_range_and_a_yield():
    verdicts = {1.1: True, 1.2: True, 1.5: None, 2: False, 3: False}
    assert tuning.bracket(verdicts.get, list(verdicts)) == (1.2, 2)
    assert tuning.bracket(lambda _: True, [2, 3]) == pytest.approx(
        (3, math.nan), nan_ok=True, rel=1e-6, abs=0
    )
    found = tuning.share_working([True] * 50 + [None] * 30 + [False] * 20)
    assert found == pytest.approx((0.5, 0.3, 0.4038, 0.8666), abs=1e-4)


def test_only_complete_and_large_excursions_count():
    vibrons = np.array([2, 0, 3, 1, 0, 1, 0, 4])
    transferred = -np.array([0, 9, 10, 15, 16, 17, 18, 30])
    assert timing.excursions(np.arange(8.0) ** 2, vibrons, transferred).tolist() == [12]


def test_crossing():
    x, y = np.arange(4.0), np.array([1, 2, 6, 3.0])
    assert threshold.crossing(x, y, 3) == 1.25
    assert np.isnan([threshold.crossing(x, y, 0.5), threshold.crossing(x, y, 7)]).all()


def test_the_error_of_a_ratio_is_its_scatter():
    random = np.random.default_rng(0)
    counts = random.poisson(20, (1000, 40))
    values, errors = np.transpose([ratio_of(random.gamma(row), row) for row in counts])
    assert values.std() / errors.mean() == pytest.approx(1, abs=5 / math.sqrt(2 * 1000))
