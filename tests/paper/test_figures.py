import importlib
import types

import numpy as np
import pytest
import xarray as xr

import fcblock
import solvers
import validation
from paper import figures
from paper.estimates import Uncertain, all_of, mean_of
from paper.figures import dynamics
from paper.tasks import Settings


@pytest.fixture
def gate(monkeypatch):
    """The real gate has its own tests."""
    report = types.SimpleNamespace(passed=True, summary="the gate's summary")
    monkeypatch.setattr(validation, "check", lambda **_: report)
    return report


def finding(outcome, words):
    (match,) = [row for row in outcome.findings if words in row.claim]
    return match


def test_a_failed_gate_stops_everything(gate, tmp_path):
    gate.passed = False
    assert figures.main(["--out", str(tmp_path)]) == 1
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["swiching"], "Did you mean 'switching'"),
        (["--seed", "-1"], "seed must"),
        (["--workers", "0"], "workers must"),
        (["--out", "file"], "Cannot make the folder"),
    ],
)
def test_bad_input_stops_before_the_gate(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(validation, "check", None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert figures.main(arguments) == 2
    assert message in capsys.readouterr().err


def test_the_command_writes_a_figure_its_data_and_its_claims(gate, tmp_path, capsys):
    assert figures.main(["on", "--out", str(tmp_path), "--seed", "7", "--rates", "frozen"]) == 0
    assert {path.name for path in tmp_path.iterdir()} == {"on.png", "on.pdf", "on.nc"}
    saved = fcblock.load(tmp_path / "on.nc")
    again = solvers.simulate(
        fcblock.presets.neuron(), duration=1e7, warmup=5e6, seed=7, rates="frozen", record="events"
    )
    xr.testing.assert_allclose(saved.voltage, again.voltage.sel(node=saved.node), atol=0)
    output = capsys.readouterr()
    assert all(text in output.out for text in (gate.summary, "0.59928", "does not hold"))
    assert "1/1 on" in output.err


def test_the_claims_fail_for_a_silent_neuron(monkeypatch):
    monkeypatch.setattr(dynamics, "I_ON", 0.0)
    monkeypatch.setattr(dynamics, "DURATION", 1e6)
    outcome = dynamics.on(Settings())
    assert [finding(outcome, words).holds for words in ("Most", "prefers", "fires")] == [False] * 3
    close_up = dynamics.avalanche(Settings())
    assert finding(close_up, "vibrates").verdict == "undecided"
    assert "no complete avalanche" in close_up.figure.axes[0].get_title()


def test_the_off_claim_fails_for_a_firing_neuron(monkeypatch):
    monkeypatch.setattr(dynamics, "I_OFF", -6e-4)
    assert [row.holds for row in dynamics.off(Settings()).findings] == [True, False]


def test_the_close_up_is_one_avalanche_of_the_on_run():
    outcome = dynamics.avalanche(Settings())
    part = outcome.data["avalanche"]
    count = part.transferred.sel(contact="fc.source").values
    hops = part.time.values[1:][np.diff(count) != 0]
    assert np.diff(hops).max() <= 5e4
    assert f" {abs(count[-1] - count[0])} electrons" in outcome.figure.axes[0].get_title()
    assert finding(outcome, "vibrates").holds


def test_the_switching_curve_meets_the_reference(monkeypatch):
    module = importlib.import_module("paper.figures.switching")
    monkeypatch.setattr(module, "POINTS", 2)
    monkeypatch.setattr(module, "LONG_DURATION", 2e7)
    monkeypatch.setattr(module, "_QUIET_DURATION", 1e7)
    runs = module.switching(Settings()).data["switching"].sel(I_in=-6e-4)
    error = np.sqrt((runs.current_error**2).sum("trajectory")) / module.RUNS * 5e7
    for contact, current in (("aux1.drain", -1.11539e-5), ("aux2.drain", -1.39804e-5)):
        drawn = runs.N_out.sel(contact=contact).mean()
        assert abs(drawn - current * 5e7) < 5 * error.sel(contact=contact)


def test_the_ensemble_figure_shows_both_solvers(monkeypatch):
    module = importlib.import_module("paper.figures.ensemble")
    monkeypatch.setattr(module, "_RTOL", 0.1)
    outcome = module.ensemble(Settings())
    assert [data.attrs["method"] for data in outcome.data.values()] == ["steady_state", "simulate"]
    assert all(ax.containers and ax.lines for ax in outcome.figure.axes)


def test_the_schematics_name_the_parts_and_their_values():
    def labels(name):
        axes = figures.FIGURES[name](Settings()).figure.axes
        return " ".join(text.get_text() for ax in axes for text in ax.texts)

    assert all(name in labels("circuit") for name in ("aux 2", "barrier"))
    assert "12.9" in labels("details")


def test_estimates():
    assert mean_of([1, 2, 3, 6]) == pytest.approx((3, np.sqrt(14 / 12)), rel=1e-6, abs=0)
    assert Uncertain(6, 1.8).over(Uncertain(2, 0.8)) == pytest.approx((3, 1.5), rel=1e-6, abs=0)
    assert [Uncertain(3, 1).exceeds(limit) for limit in (0, 2, 6)] == [True, None, False]
    assert [Uncertain(3, 1).is_below(limit) for limit in (0, 2, 6)] == [False, None, True]
    assert Uncertain(1, 1).over(Uncertain(0, 0)).exceeds(0) is None
    assert [all_of(True, True), all_of(True, None), all_of(None, False)] == [True, None, False]
    assert str(Uncertain(-1.2345e-5, 6.7e-8)) == "(-1.2345 ± 0.0067)e-5"
    assert str(Uncertain(180.4, 12)) == "180 ± 12"
