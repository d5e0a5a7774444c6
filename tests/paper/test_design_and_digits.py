"""The parts of the studies `design` and `digits`, against closed forms and conservation laws."""

import json
import sys

import distributed
import numpy as np
import pytest

import solvers
from fcblock import InputError, presets
from fcblock.compile.netlist import flatten
from paper.estimates import Uncertain
from paper.neuron import I_ON
from paper.studies import design_space, digits, digits_network, digits_training, search, wafer
from paper.studies.trial import Trial
from paper.tasks import Settings

ROBUST = presets.robust_neuron().parameters


def test_the_search_coordinates_place_the_levels():
    # At the depth zero a level lies on its supply's Fermi level. A huge dot stays at zero volts.
    start = {**design_space.START, "depth1": 0, "depth2": 0, "C_barrier": 1e4}
    values = design_space.parameters(start, 300) | {"cotunneling": False, "hbar": None}
    cell = presets.neuron(**values | {"gamma_fc": 0, "gamma_barrier": 0})
    held = cell.hold({"in": -start["gate"], "out": 0})
    found = solvers.steady_state(held, initial={"fc": 0, "dot": 0})
    # The supply fills it at gamma and empties it at gamma/2. The drain fills it at 2 gamma.
    electrons = found.mean_electrons.sel(site=["aux1", "aux2"]).values
    assert electrons == pytest.approx([3 / 3.5] * 2, abs=0.01)


def test_the_shipped_neuron_is_within_the_bounds_of_the_search():
    found = {name: ROBUST[name] for name in design_space.BOUNDS if name in ROBUST}
    found |= {"gate": -I_ON * ROBUST["R_in"], "supply1": -ROBUST["V_bias1"]}
    for name, value in (found | {"supply2": ROBUST["V_bias2"]}).items():
        assert design_space.BOUNDS[name].low <= value <= design_space.BOUNDS[name].high
    searched = design_space.parameters(design_space.START, 77)
    paper = presets.neuron().parameters
    assert all(ROBUST[name] == paper[name] for name in paper.keys() - searched.keys())


def test_devices_on_a_wafer_keep_their_own_values():
    devices = [ROBUST, {**ROBUST, "gamma_fc": 1e-12}, {**ROBUST, "epsilon_aux1": -3}]
    good, dead, leaky = wafer.probe(Settings(), "test", devices, 1e7)
    assert [one.trial.works for one in (good, dead, leaky)] == [True, False, False]
    assert (dead.trial.requirements["output rate"], leaky.trial.requirements["leak"]) == (
        False,
    ) * 2
    assert not good.trial.warning
    assert search.score(good) > 0 > max(search.score(dead), search.score(leaky))
    # With nothing tunnelling, only R_in takes power.
    assert dead.power.value == pytest.approx(I_ON**2 * ROBUST["R_in"], rel=0.01, abs=0)
    assert good.power.minus(dead.power).exceeds(0)


def test_a_line_that_noise_fires_scores_badly():
    rate, none = Uncertain(1e-5, 0), Uncertain(0, 0)
    trial = Trial(rate, rate, rate, none, Uncertain(1, 0), none)
    assert search.score(wafer.Probe(trial, none, none)) > 0.9
    assert search.score(wafer.Probe(trial, rate, none)) < -0.5


def test_no_test_image_is_trained_on():
    training, held_out = digits.split()
    assert (len(training.labels), len(held_out.labels)) == (1397, 400)
    assert not set(map(bytes, training.pixels)) & set(map(bytes, held_out.pixels))


def test_a_tie_or_silence_is_no_answer():
    assert digits_training.answers(np.array([[1, 5, 2], [4, 4, 1], [0, 0, 0]])).tolist() == [
        1,
        -1,
        -1,
    ]


def small_network():
    weights = np.zeros((64, 10))
    weights[[0, 1, 1], [3, 3, 7]] = 0.4, -0.8, 0.4
    return weights, digits_network.build(weights, bias=0.6)


def test_pixels_reach_the_answer_through_synapses():
    _, chip = small_network()
    images = np.zeros((2, 64))
    images[0, 0] = images[1, :2] = 16
    reading = digits_network.read(Settings(), "test", chip, images, np.array([1e6, 3e6]))
    assert digits_training.answers(reading.spikes[:, -1]).tolist() == [3, 7]
    assert (reading.spikes[:, 0] <= reading.spikes[:, 1]).all()
    ohmic = (digits_training.input_current(images) ** 2).sum(axis=1) + 10 * (0.6 * I_ON) ** 2
    ratio = reading.power / (ohmic * ROBUST["R_in"])
    assert ((ratio > 1) & (ratio < 1.3)).all()  # Nearly all neurons idle, and so only heat R_in.


def test_a_cluster_and_a_checkpoint_give_the_local_reading(tmp_path):
    task = "test", small_network()[1], np.full((2, 64), 16), np.array([2e5])
    local = digits_network.read(Settings(), *task)
    options = {"processes": False, "n_workers": 1, "dashboard_address": None}
    with distributed.Client(**options) as client:
        remote = digits_network.read(Settings(cluster=client, checkpoint=tmp_path), *task)
    resumed = digits_network.read(Settings(checkpoint=tmp_path), *task)
    assert local.power.tolist() == remote.power.tolist() == resumed.power.tolist()
    assert list(tmp_path.glob("*/finished-*"))


def test_scatter_reaches_every_neuron_and_synapse():
    weights, chip = small_network()
    made = digits_network.scatter(chip, weights, 0.05, np.random.default_rng(1))
    before, after = flatten(chip.circuit), flatten(made.circuit, made.params)
    logs = [
        np.log(after.branches[name].resistance / branch.resistance)
        for name, branch in before.branches.items()
        if hasattr(branch, "resistance")
    ]
    assert all(logs)
    assert np.std(logs) == pytest.approx(0.05, rel=5 / np.sqrt(2 * len(logs)), abs=0)
    assert {"s0_67.weight", "s1_67.R_inverter", "digit9.epsilon_fc"} <= made.params.keys()


def test_each_run_of_a_study_resumes_from_its_own_checkpoint(tmp_path):
    settings, device = Settings(checkpoint=tmp_path / "study"), presets.transistor(bias=3)
    purposes = ("a/b 1", "a/b, 1")
    first = [settings.simulate(purpose, device, duration=1e3, warmup=0) for purpose in purposes]
    calls = [json.loads(path.read_text()) for path in tmp_path.glob("study/*/call.json")]
    assert len(calls) == 2
    assert settings.simulate(purposes[0], device, duration=1e3, warmup=0).equals(first[0])
    with pytest.raises(InputError, match="checkpoint"):
        settings.simulate(purposes[0], device, duration=2e3, warmup=0)


def test_a_missing_library_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "sklearn.datasets", None)
    with pytest.raises(InputError, match=r"\[studies\]"):
        digits.run(Settings(quick=True))
