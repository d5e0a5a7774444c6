"""Sweeps, hard cases, warnings and refusals of `steady_state`."""

import functools
import itertools
import pickle
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import fcblock
from fcblock.errors import AccuracyWarning, InputError, SolverError, TruncationWarning
from fcblock.presets import neuron, single_electron_transistor, transistor
from fcblock.waveforms import PiecewiseLinear
from solvers import evolve, noise_spectrum, steady_state
from solvers.api import steady


def close(expected, rel=1e-10):
    return pytest.approx(expected, rel=rel, abs=0)


def chain_of_islands(count, kT=0.05, conductance=1.0):
    circuit = fcblock.Circuit(kT=kT, parameters={"bias": 1})
    circuit.source("lead", "bias")
    nodes = ["lead", *(f"i{k}" for k in range(count)), "ground"]
    for name in nodes[1:-1]:
        circuit.island(name)
    for k in range(count + 1):
        strength = conductance if k in (0, count) else 1
        circuit.junction(f"j{k}", *nodes[k : k + 2], conductance=strength, capacitance=0.5)
    return circuit


@pytest.mark.parametrize(
    ("circuit", "params"),
    [
        (transistor(), {"bias": [-3, 1, 2], "q_max": [12, 16], "gate": np.array([0, 0.4])}),
        (single_electron_transistor(), {"gate": [-40, 2.5, 90], "kT": (0.02, 1), "bias": [0.2, 9]}),
    ],
)
def test_a_sweep_equals_its_points(circuit, params):
    sweep = steady_state(circuit, params=params, cumulants=2)
    assert sweep.current.dims == (*params, "contact")
    for index in [(0, 0, 0), (2, 1, 0), (1, 0, 1)]:
        point = {name: values[i] for (name, values), i in zip(params.items(), index, strict=True)}
        alone, part = steady_state(circuit, params=point, cumulants=2), sweep.sel(point)
        for name in ("current", "fano", "activity", "mean_electrons", "mean_voltage"):
            assert part[name].values == pytest.approx(alone[name].values, rel=1e-9, abs=0)
        electrons = (part.probability * part.state_electrons).sum("state")
        assert electrons.values == close(alone.mean_electrons.values)
        assert part.charge_probability.sum() == close(1)


def test_workers_and_pickling_change_nothing(monkeypatch):
    params = {"bias": np.linspace(-3, 3, 20), "kT": [0.05, 0.1]}
    one = steady_state(transistor(), params=params, workers=1)
    xr.testing.assert_identical(one, steady_state(transistor(), params=params, workers=2))

    def remote(function, tasks, **_):
        function, tasks = pickle.loads(pickle.dumps((function, tasks)))
        return pickle.loads(pickle.dumps([function(task, lambda _: None) for task in tasks]))

    with monkeypatch.context() as patch:
        patch.setattr("solvers.execution.driver.run_tasks", remote)
        sent = steady_state(transistor(), params=params, cluster="elsewhere")
    xr.testing.assert_identical(one, sent)
    same_model = steady_state(transistor(), params={"bias": params["bias"]})
    assert (same_model.current == one.current.sel(kT=0.05)).all()


def test_a_checkpoint_gives_the_same_result(tmp_path, monkeypatch):
    arguments = {"params": {"bias": [0.1, 2], "kT": [0.1, 0.2]}, "checkpoint": tmp_path / "sweep"}
    first = steady_state(single_electron_transistor(), **arguments)
    monkeypatch.setattr("solvers.equations.rates.formulation.solve_within_ranges", None)
    xr.testing.assert_identical(first, steady_state(single_electron_transistor(), **arguments))


def test_conductance_in_laboratory_units():
    rates = {"gamma_source": "1e9 /s", "gamma_drain": "1e9 /s"}
    device = transistor(kT="4.2 K", vibron_energy="10 meV", charging="5 eV", **rates)
    bias = ["20.999 mV", "21 mV", "21.001 mV"]
    result = steady_state(device, params={"bias": bias}, conductance="bias")
    assert (result.current.units, result.conductance.units) == ("nA", "µS")
    slope = result.current.differentiate("bias")
    assert result.conductance[1].values == close(slope[1].values, 1e-5)


def test_joint_probability_is_left_out_of_large_results(monkeypatch):
    monkeypatch.setattr(steady, "MAX_JOINT_NUMBERS", 100)
    params = {"bias": [1, 2, 3]}
    assert "probability" not in steady_state(transistor(), params=params)
    assert steady_state(transistor(), params=params, joint=True).probability.shape == (3, 62)


def test_zero_temperature():
    level = steady_state(transistor(bias=1, kT=0, coupling=0, q_max=0), cumulants=2)
    assert (level.current[0].item(), level.fano[0].item()) == close((2 / 3, 5 / 9))
    cold, colder = (steady_state(transistor(bias=3, kT=kT), cumulants=2) for kT in (1e-3, 0))
    assert colder.cumulant.values == close(cold.cumulant.values)
    params = {"bias": 0.2, "gate": [0, 2.5]}
    island = steady_state(single_electron_transistor(kT=0), params=params, cumulants=2)
    assert island.current[:, 0].values == close([0, 0.05])
    assert island.fano[0].isnull().all()


def test_scaling_all_rates_scales_the_currents():
    slow = transistor(bias=-3, level=-3.6, gamma_source=1e-20, gamma_drain=1e-20)
    scaled, plain = (steady_state(c, cumulants=4) for c in (slow, transistor(-3, level=-3.6)))
    assert scaled.cumulant.values == close(1e-20 * plain.cumulant.values)


def test_a_contact_of_zero_rate_leaves_equilibrium_with_the_other():
    result = steady_state(transistor(bias=0.2, gamma_drain=0), cumulants=2)
    assert (result.cumulant == 0).all()
    assert result.fano.isnull().all()
    assert result.mean_electrons.item() == close(1 / (1 + np.exp(0.1 / 0.05) / 2))


def test_blockade_of_an_island_below_the_smallest_double():
    result = steady_state(single_electron_transistor(bias=0.2, kT=1e-4), cumulants=2)
    assert (result.current == 0).all()
    assert result.charge_probability.sel(electron_number=0).item() == 1
    assert result.fano.values == close(1)


def test_the_way_through_double_occupancy_counts_when_all_rates_underflow():
    """In the valley of one electron, mirror points about its middle have the same statistics."""
    device = transistor(bias=1, coupling=1, charging=42, kT=0.01, q_max=3)  # U − 2λ² = 40
    result = steady_state(device, params={"level": [-19, -21]}, cumulants=2)
    assert result.fano[0].values == close(result.fano[1].values, 1e-8)
    assert (result.mean_electrons == 1).all()


def test_an_initial_state_chooses_among_closed_classes():
    blocked = transistor(bias=0.2, level=2.5, kT=0)
    assert steady_state(blocked, initial={"fc": (0, 2)}).mean_vibrons == 2
    # From the filled ground state, the electron leaves to q = 0, 1 or 2 with Poisson weights.
    result = steady_state(blocked, initial={"fc": 1}, cumulants=2)
    weights = np.array([1, 16, 128]) / 145
    assert result.vibron_probability[0, :3].values == close(weights)
    assert (result.cumulant == 0).all()


def test_classes_with_different_currents_are_mixed():
    """An electron falls to ground, or into a trap where it gates a transistor."""
    circuit = single_electron_transistor(bias=1.5, kT=0)
    circuit.island("trap")
    circuit.capacitor("sensor", "trap", "island", capacitance=0.5)
    circuit.capacitor("shunt", "trap", "ground", capacitance=1)
    contacts = {"a": fcblock.Contact("ground", gamma=3), "b": fcblock.Contact("trap", gamma=1)}
    circuit.molecule("donor", fcblock.molecules.Orbital(level=50, charging=np.inf), contacts)
    circuit.capacitor("anchor", "donor", "ground", capacitance=1)
    ends = [steady_state(circuit, initial={"donor": 0, "trap": n}).current for n in (0, 1)]
    assert not np.allclose(*ends, rtol=1e-2, atol=0)
    with pytest.warns(AccuracyWarning, match="mixed"):
        result = steady_state(circuit, initial={"donor": 1, "trap": 0}, cumulants=2)
    assert result.current.values == close((0.75 * ends[0] + 0.25 * ends[1]).values)
    assert result.fano.isnull().all()


def test_isolated_islands_keep_their_charge():
    pair = chain_of_islands(2, conductance=0)
    with pytest.raises(SolverError, match="several closed classes"):
        steady_state(pair)
    result = steady_state(pair, initial={"i0": 21, "i1": 0})
    assert result.mean_electrons.sum().item() == close(21)
    assert abs(result.mean_electrons[0] - 10.5) < 1


def test_one_failed_point_leaves_the_others():
    circuit = single_electron_transistor(bias=1)
    circuit.parameter("leak", 1)
    circuit.island("trap")
    circuit.junction("leak", "trap", "ground", conductance="leak", capacitance=1)
    with pytest.warns(AccuracyWarning, match=r"1 of 3 points \(the first is leak=0") as caught:
        result = steady_state(circuit, params={"leak": [1, 0, 2]})
    assert len(caught) == 1
    assert result.status.values[1].startswith("failed: There are several closed classes")
    assert result.status.values[[0, 2]].tolist() == ["ok", "ok"]
    for name in ("current", "probability", "charge_probability"):
        assert result[name][1].isnull().all()
        assert result[name][[0, 2]].notnull().all()


def test_a_junction_between_sources_has_thermal_and_shot_noise():
    result = steady_state(chain_of_islands(0, kT=0.4), cumulants=3)
    assert result.cumulant[:, 0].values == close([1, 1 / np.tanh(1 / 0.8), 1])


def test_the_island_range_is_found():
    circuit = neuron(q_max=12).hold({"in": -10, "out": 0})
    found = steady_state(circuit, cumulants=2)
    wide = steady_state(circuit, cumulants=2, island_ranges={"dot": (-20, 12)})
    assert found.cumulant.values == close(wide.cumulant.values, 1e-8)
    assert found.edge_probability.sel(site="dot") < 1e-12


def test_truncation_warns_when_it_matters():
    with pytest.warns(TruncationWarning, match="molecule 'fc'.*q_max"):
        steady_state(transistor(bias=3, q_max=5))
    with pytest.warns(TruncationWarning, match="island 'island'.*island_ranges"):
        result = steady_state(single_electron_transistor(5), island_ranges={"island": (-1, 1)})
    assert result.edge_probability.item() > 0.1


@pytest.mark.filterwarnings("ignore:.*lumped:fcblock.errors.ValidityWarning")
def test_an_unresolved_current_warns():
    circuit = chain_of_islands(1)
    circuit.electrostatics = "lumped"
    assert (steady_state(circuit, params={"bias": 0}).current == 0).all()
    with pytest.warns(AccuracyWarning, match="inaccurate"):
        steady_state(circuit, params={"bias": 1e-14})


def test_conductance_at_a_step_warns():
    with pytest.warns(AccuracyWarning, match="step"):
        steady_state(transistor(1, level=0.5, kT=0, coupling=0, q_max=0), conductance="bias")


def test_too_many_states_are_refused_before_allocating():
    tracemalloc.start()
    try:
        with pytest.raises(SolverError, match=r"states; the limit is 1,000,000.*solvers.simulate"):
            steady_state(chain_of_islands(10))
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("circuit", "arguments", "message"),
    [
        (neuron(), {"conductance": "I_in"}, "sets the voltage of a source"),
        (transistor(bias=PiecewiseLinear([0, 1], [0, 1])), {}, "waveform.*solvers.evolve"),
        (transistor(), {"cumulants": 0}, "cumulants"),
        (transistor(), {"conductance": "bais"}, "Did you mean 'bias'"),
        (transistor(), {"conductance": "coupling"}, "sets the voltage of a source"),
        (transistor(), {"initial": {"cf": 1}}, "unknown molecule or island"),
        (transistor(), {"initial": 1}, "initial must be a dict"),
        (transistor(), {"algorithm": "lu"}, "unknown algorithm"),
        (transistor(), {"island_ranges": {"fc": (0, 1)}}, "unknown island"),
        (transistor(), {"island_ranges": {"fc": (2, 1)}}, "two whole numbers"),
        (transistor(), {"params": {"kT": [0.1, -1]}}, "kT"),
        (transistor(), {"params": {"bias": [0.1, np.nan]}}, "bias"),
        (transistor(q_max=2, cotunneling=True, hbar=1e-3), {"heat": True}, "cotunnelling"),
    ],
)
def test_bad_input_is_named(circuit, arguments, message):
    with pytest.raises(InputError, match=message):
        steady_state(circuit, **arguments)


def test_a_sweep_may_switch_cotunnelling():
    device = transistor(bias=3, coupling=1, q_max=12, hbar=1e-3)
    on = steady_state(device, params={"cotunneling": True})
    spectrum = functools.partial(noise_spectrum, omega=1)
    for solver, flags in itertools.product(
        (steady_state, spectrum), ([True, False], [False, True])
    ):
        omitted = solver(device, params={"cotunneling": flags}).cotunneling_omitted
        assert omitted.sel(cotunneling=False) == 0
        assert omitted.sel(cotunneling=True).item() == close(on.cotunneling_omitted.item())
    assert on.cotunneling_omitted > 0


def test_a_sweep_may_switch_electrostatics():
    held = neuron(coupling=1, epsilon_fc=-2, q_max=12).hold({"in": -10, "out": 0})
    kinds = ["lumped", "orthodox"]
    both = steady_state(held, params={"electrostatics": kinds})
    for kind in kinds:
        alone = steady_state(held, params={"electrostatics": kind})
        assert both.current.sel(electrostatics=kind).values == close(alone.current.values)


def test_conductance_by_a_parameter_of_a_subcircuit():
    middle, outer = fcblock.Circuit(kT=0.02), fcblock.Circuit(kT=0.02)
    middle.include("b", single_electron_transistor(gate=2), params={"bias": 0.3})
    outer.include("a", middle)
    for name in ("bias", "gate"):
        alone = steady_state(single_electron_transistor(bias=0.3, gate=2), conductance=name)
        nested = steady_state(outer, conductance=f"a.b.{name}")
        assert nested.conductance.values == close(alone.conductance.values, 1e-8)


@pytest.mark.parametrize("name", ["mean_voltage", "electron_number", "order", "probability"])
@pytest.mark.filterwarnings("ignore:Nothing uses the parameter")
def test_an_axis_cannot_take_a_name_of_the_result(name):
    device = single_electron_transistor()
    device.parameter(name, 0)
    with pytest.raises(InputError, match=f"Results use the name '{name}'"):
        steady_state(device, params={name: [1, 2]})


@pytest.mark.parametrize(("coupling", "bias"), [(6, 12), (7, 8.5), (8, 12)])
def test_a_top_level_that_is_seldom_met_but_ends_the_avalanches_warns(coupling, bias):
    device = transistor(bias, coupling=coupling, charging=np.inf)
    with pytest.warns(TruncationWarning, match="raise q_max"):
        short = steady_state(device)
    with pytest.warns(TruncationWarning, match="raise q_max"):
        evolve(device, times=[0, 1])
    assert short.edge_probability < 1e-6
    converged = steady_state(device, params={"q_max": 70})
    assert abs(short.current[0] / converged.current[0] - 1) > 1e-3


def test_a_top_level_that_most_avalanches_reach_without_effect_is_silent():
    device = transistor(4.5, coupling=8, charging=np.inf)
    converged = steady_state(device, params={"q_max": 70})
    assert steady_state(device).current.values == close(converged.current.values, 1e-5)
