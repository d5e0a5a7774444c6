"""Temperatures, gaps, environments and islands' cotunnelling, through both solvers."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import fcblock
from fcblock import Contact, waveforms
from fcblock.errors import InputError
from fcblock.molecules import Holstein, Orbital
from solvers import evolve, simulate, steady_state

pytestmark = pytest.mark.filterwarnings("ignore::fcblock.errors.TruncationWarning")
REFERENCES = json.loads((Path(__file__).parents[2] / "reference/electrodes.json").read_text())
LEADS = {"bias": 0, "kT": 0.1, "kT_source": "kT", "kT_drain": "kT", "gap": 0, "dynes": 0}


def molecule(cotunneling=False, hbar=None, **values):
    defaults = {"level": 0.3, "coupling": 1, "q_max": 6, "relaxation": 0, "gamma_drain": 1}
    parameters = LEADS | defaults | {"reorganization": 0, "broadening": 0} | values
    circuit = fcblock.Circuit(kT="kT", hbar=hbar, parameters=parameters)
    circuit.source("source", "bias/2", kT="kT_source", gap="gap", dynes="dynes")
    circuit.source("drain", "-bias/2", kT="kT_drain")
    circuit.molecule(
        "m",
        Holstein(**{name: name for name in ("level", "coupling", "q_max", "relaxation")}),
        {"source": Contact("source", gamma=1), "drain": Contact("drain", gamma="gamma_drain")},
        cotunneling=cotunneling,
        reorganization="reorganization",
        broadening="broadening",
    )
    circuit.capacitor("gate", "m", "ground", capacitance=1)
    return circuit


def island(cotunneling=False, hbar=None, **values):
    defaults = {"gate": 0.3, "C_source": 0.3, "C_drain": 0.3, "C_gate": 0.4}
    parameters = LEADS | defaults | {"G_source": 1, "G_drain": 1} | values
    circuit = fcblock.Circuit(kT="kT", hbar=hbar, parameters=parameters)
    circuit.island("island", cotunneling=cotunneling)
    circuit.source("gate", "gate")
    circuit.capacitor("gate", "gate", "island", capacitance="C_gate")
    for side, voltage in (("source", "bias/2"), ("drain", "-bias/2")):
        circuit.source(side, voltage, kT=f"kT_{side}", gap="gap", dynes="dynes")
        ends = (side, "island") if side == "source" else ("island", side)
        circuit.junction(side, *ends, conductance=f"G_{side}", capacitance=f"C_{side}")
    return circuit


DEVICES = {"molecule": molecule, "island": island}


@pytest.mark.parametrize("case", REFERENCES)
def test_both_solvers_match_the_reference_values(case):
    circuit, expected = DEVICES[case["device"]](**case["params"]), case["current_source"]
    exact = steady_state(circuit, cumulants=2).isel(contact=0)
    assert exact.current.item() == pytest.approx(expected, rel=1e-7, abs=0)
    duration = min(2e5 / exact.activity.item(), 1e5 / abs(expected))
    sampled = simulate(circuit, duration=duration, warmup=duration / 50, seed=1).isel(contact=0)
    assert abs(sampled.current - expected) < 4.5 * np.sqrt(exact.cumulant[1] / duration)


@pytest.mark.parametrize(
    ("level", "charging", "bias", "current", "heat", "variance"),
    [  # From QmeQ 1.2 (Kiršanskas et al.), with approach Pauli.
        (3, 20, 0, 0.0024216993924774635, 0.007265515851824894, 0.0035497974207719996),
        (4, 100, 1, 0.0012432517474747593, 0.005594632863636417, 0.0021689607824725305),
        (-20, 40, 0, 0, 1.8158323019480682e-05, 9.079985933795816e-07),
    ],
)
def test_a_dot_between_two_temperatures(level, charging, bias, current, heat, variance):
    circuit = fcblock.Circuit(kT=1)
    circuit.source("hot", bias / 2, kT=2)
    circuit.source("cold", -bias / 2)
    contacts = {side: Contact(side, gamma=0.02, capacitance=1e9) for side in ("hot", "cold")}
    circuit.molecule("dot", Orbital(level=level, charging=charging), contacts)
    result = steady_state(circuit, heat=True, cumulants=2).sel(contact="dot.hot")
    found = -result.current, -result.heat_current, result.cumulant[1]
    np.testing.assert_allclose(found, [current, heat, variance], rtol=1e-8, atol=1e-20)


THERMAL = [
    (molecule, {"relaxation": 0.1}),
    (molecule, {"gap": 0.3, "dynes": 0.01}),
    (molecule, {"reorganization": 0.4, "relaxation": 0.1}),
    (island, {}),
    (island, {"gap": 0.3, "dynes": 0.01}),
]


@pytest.mark.parametrize(("device", "values"), THERMAL)
def test_onsagers_relation(device, values):
    """The heat that a voltage carries is kT times the charge that a temperature does."""
    step, kT = 2e-6, 0.1  # Far below the width of the gap's edge.
    points = {"bias": [step, -step, 0, 0], "kT_source": kT + step * np.array([0, 0, 1, -1])}
    result = steady_state(device(**values), points=points, heat=True)
    heat, current = -result.node_heat_current.sel(node="source"), result.current[:, 0]
    assert (heat[0] - heat[1]).item() == pytest.approx(
        kT * (current[2] - current[3]).item(), 1e-5, 0
    )
    assert abs(heat[0] - heat[1]) > 1e-3 * step


@pytest.mark.parametrize(("device", "values"), THERMAL)
def test_energy_is_conserved_and_entropy_never_falls(device, values):
    grid = {"bias": np.linspace(-1, 1, 21), "kT_source": [0.1, 0.25], "kT_drain": [0.05, 0.1]}
    result = steady_state(device(**values), params=grid, heat=True)
    heat = result.node_heat_current
    xr.testing.assert_allclose(
        heat.sum("node"), (result.current[..., 0] * result.bias).drop_vars("contact"), atol=1e-11
    )
    kT = xr.where(
        heat.node == "source", heat.kT_source, xr.where(heat.node == "drain", heat.kT_drain, 0.1)
    )
    entropy = (heat / kT).sum("node")
    in_equilibrium = (result.bias == 0) & (result.kT_source == 0.1) & (result.kT_drain == 0.1)
    assert xr.where(in_equilibrium, entropy == 0, entropy > 0).all()


def test_a_bare_junction_conducts_heat_as_wiedemann_and_franz_say():
    circuit = fcblock.Circuit(kT=1)
    circuit.source("hot", 0, kT=2)
    circuit.junction("j", "hot", "ground", conductance=3)
    heat = steady_state(circuit, heat=True).node_heat_current.sel(node=["hot", "ground"])
    np.testing.assert_allclose(heat, np.array([-3, 3]) * np.pi**2 / 6 * (2**2 - 1), rtol=1e-9)


def test_a_superconducting_junction_cools_the_normal_side():
    """Its best power is 0.59 (kT/Δ)^1.5 GΔ² at low kT, by the expansion about the gap's edge."""
    circuit = fcblock.Circuit(kT=0.002, parameters={"bias": 0})
    circuit.source("aluminium", "bias", gap=1)
    circuit.junction("barrier", "aluminium", "ground", conductance=1)
    result = steady_state(circuit, params={"bias": np.linspace(0.99, 1, 101)}, heat=True)
    cooling = -result.node_heat_current.sel(node="ground").min().item()
    assert cooling == pytest.approx(0.59 * 0.002**1.5, rel=0.015, abs=0)


@pytest.mark.parametrize(
    ("device", "name", "values"),
    [
        (molecule, "gap", [0, 0.3]),
        (molecule, "reorganization", [0, 0.2, 0.5]),
        (molecule, "broadening", [0, 0.1]),
        (island, "kT_source", [0, 0.1, 0.2]),
        (island, "gap", [0.3, 0]),
    ],
)
def test_a_sweep_may_change_the_law(device, name, values):
    swept = steady_state(device(bias=1.1), params={name: values})
    singles = [steady_state(device(bias=1.1, **{name: value})).current for value in values]
    np.testing.assert_allclose(swept.current, singles, rtol=1e-9)


@pytest.mark.parametrize(
    "circuit",
    [molecule(broadening=0.1, gamma_drain=3), island(gate=0, kT_source=0.3), island(gap=0.5)],
    ids=["broadening", "symmetry", "gap"],
)
def test_a_current_that_vanishes_is_no_cause_for_doubt(circuit):
    result = steady_state(circuit)
    assert result.status == "ok"
    assert abs(result.current).max() <= 1e-12 * result.activity.max()


@pytest.mark.parametrize(
    "circuit",
    [
        molecule(bias=waveforms.Sine(2, 0.1, offset=1), gap=0.5, dynes=0.01, q_max=2),
        island(bias=waveforms.Sine(2, 0.1, offset=1), gap=0.4, kT_source=0.2),
    ],
    ids=["molecule", "island"],
)
def test_trajectories_follow_the_ensemble_across_a_gap(circuit):
    start = {"initial": {"m" if "level" in circuit.parameters else "island": 0}}
    counts = 20 * simulate(circuit, duration=20, trajectories=3000, seed=1, **start).current[:, 0]
    expected = evolve(circuit, times=[0, 20], rtol=1e-4, **start).transferred[-1, 0]
    assert abs(counts.mean() - expected) < 4.5 * counts.std() / np.sqrt(3000)


def test_an_island_in_blockade_follows_averin_and_nazarov():
    bias, kT = np.array([0, 1e-4, 2e-3]), 2e-4
    circuit = island(True, 1e-3, kT=kT, gate=0.25, G_drain=3)
    result = steady_state(circuit, params={"bias": bias}, cumulants=2).sel(contact="source")
    amplitude = 1 / 0.4 + 1 / 0.6
    expected = 3e-3 / (12 * np.pi) * amplitude**2 * bias * (bias**2 + (2 * np.pi * kT) ** 2)
    np.testing.assert_allclose(result.current, expected, rtol=1e-4)
    np.testing.assert_allclose(result.fano[1:], 1 / np.tanh(bias[1:] / (2 * kT)), rtol=1e-9)


def test_an_islands_cotunnelling_is_a_small_correction_above_the_threshold():
    bias = np.linspace(0, 2, 401)
    with_it, without = (
        steady_state(island(flag, 1e-3, kT=0.005, gate=0), params={"bias": bias})
        for flag in (True, False)
    )
    change = (with_it.current - without.current)[:, 0]
    assert (with_it.current[:, 0].diff("bias") > 0).all()
    assert 1e-4 < change.max() < 2e-3
    assert 0 < with_it.island_cotunneling_omitted.max() < 2e-3 * with_it.current.max()


@pytest.mark.parametrize(
    ("circuit", "keywords", "message"),
    [
        (molecule(gap=-1), {}, "gap = 'gap' must be a finite number, zero or above"),
        (molecule(dynes=-1), {}, "dynes"),
        (molecule(kT_source=-1), {}, "source 'source': kT"),
        (molecule(reorganization=-1), {}, "reorganization"),
        (molecule(broadening=np.inf), {}, "broadening"),
        (molecule(gap=1, broadening=0.1), {}, "gap .* with broadening"),
        (molecule(gap=1, reorganization=0.1), {}, "gap .* with reorganization"),
        (molecule(broadening=0.1), {"heat": True}, "with broadening, a hop has no mean energy"),
        (molecule(True, 1e-3, kT_source=1), {}, r"cotunneling \(molecule 'm'\) .* kT"),
        (molecule(True, 1e-3, reorganization=1), {}, "cotunneling .* with reorganization"),
        (molecule(gap=1, bias=waveforms.Sine(1, 1)), {}, "dynes above zero"),
        (island(True, 1e-3, gap=1), {}, r"cotunneling \(island 'island'\) .* gap"),
        (island(True), {}, r"cotunneling \(island 'island'\) needs hbar"),
        (molecule(True, 1e-3, q_max=1), {"heat": True}, "with cotunnelling"),
    ],
)
def test_what_cannot_be_got_right_is_refused_by_name(circuit, keywords, message):
    with pytest.raises(InputError, match=message):
        steady_state(circuit, **keywords)
    with pytest.raises(InputError, match=message):
        simulate(circuit, duration=1, **keywords)


def test_laboratory_units_and_a_file(tmp_path):
    circuit = fcblock.Circuit(kT="77 K")
    circuit.source("tip", "0.4 V", kT="100 K")
    contacts = {
        side: Contact(side, gamma="1 /ns", capacitance="1 aF") for side in ("tip", "ground")
    }
    circuit.molecule(
        "m", Orbital(level="50 meV"), contacts, reorganization="0.1 eV", broadening="1 meV"
    )
    circuit.source("lead", "30 mV", gap="20 meV", dynes=1e-3)
    circuit.junction("j", "lead", "ground", conductance="1 nS")
    fcblock.save(circuit, tmp_path / "device.toml")
    loaded = steady_state(fcblock.load(tmp_path / "device.toml"))
    xr.testing.assert_equal(loaded, steady_state(circuit))
    kelvin = 0.08617333262
    table = fcblock.rates.convolved._junction_table(77 * kelvin, 20.0, 0.02, 77 * kelvin, 0.0, 0.0)
    millivolts = np.subtract(*(fcblock.rates.tables.rate(cost, table) for cost in (-30.0, 30.0)))
    assert loaded.current.attrs["units"] == "nA"
    assert loaded.current.sel(contact="j").item() == pytest.approx(millivolts / 1e3, 1e-8, 0)
