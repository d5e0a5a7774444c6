"""`steady_state` with free wires, against closed forms, trajectories and the reference values."""

import math

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import optimize

import fcblock
from fcblock import Circuit, Contact, presets
from fcblock.errors import AccuracyWarning, InputError, SolverError, TruncationWarning
from fcblock.molecules import Holstein, Orbital
from solvers import simulate, steady_state
from solvers.equations.wires import refinement
from validation.reference.neuron_checks import references

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*Johnson noise"
)  # These wires are cold on purpose.

BOTH = pytest.mark.parametrize("electrostatics", ["orthodox", "lumped"])


def fed_junction(current=0.03, kT=0, resistance=None, noisy=False, electrostatics="orthodox"):
    circuit = Circuit("fed", kT=kT, electrostatics=electrostatics, parameters={"I": current})
    circuit.wire("w", capacitance=1)
    circuit.current_source("feed", "ground", "w", current="I")
    circuit.junction("j", "w", "ground", conductance=1, capacitance=0)
    if resistance:
        circuit.resistor("R", "w", "ground", resistance=resistance, noisy=noisy)
    return circuit


def loaded(molecule, supply=3, C=20, R=50, noisy=False, cotunneling=False, **options):
    circuit = Circuit("loaded", **({"kT": 0.05} | options))
    circuit.source("top", supply)
    circuit.wire("w", capacitance=C)
    circuit.resistor("load", "w", "ground", resistance=R, noisy=noisy)
    ends = {"source": "top", "drain": "w"}
    contacts = {side: Contact(node, gamma=1, capacitance=1) for side, node in ends.items()}
    circuit.molecule("m", molecule, contacts, cotunneling=cotunneling)
    return circuit


def two_stages(electrostatics, bridge=None, noisy=False):
    """A transistor charges wire a, which is the gate of a second one that charges wire b."""
    circuit = Circuit("stages", kT=0.1, electrostatics=electrostatics)
    circuit.source("top", 2)
    for wire, gate, level in (("a", "ground", -0.9), ("b", "a", -0.3)):
        circuit.wire(wire, capacitance=2)
        circuit.resistor(f"R_{wire}", wire, "ground", resistance=8)
        ends = {"source": "top", "drain": wire}
        contacts = {side: Contact(node, gamma=0.5, capacitance=0.2) for side, node in ends.items()}
        circuit.molecule(f"m_{wire}", Orbital(level=level, charging=math.inf), contacts)
        circuit.capacitor(f"gate_{wire}", gate, f"m_{wire}", capacitance=0.3)
    circuit.capacitor("stray", "a", "b", capacitance=0.4)
    if bridge:
        circuit.resistor("bridge", "a", "b", resistance=bridge, noisy=noisy)
    return circuit


def at(result, name, **labels):
    return tuple(result[name + end].sel(labels).item() for end in ("", "_error"))


def moments(result, wire):
    density = result.voltage_density.sel(wire=wire)
    voltage = density.bin_voltage
    total, mean, square = ((density * voltage**n).integrate("bin_voltage").item() for n in range(3))
    assert total == pytest.approx(1, rel=1e-9, abs=0)
    assert density.min() >= 0
    return mean, square - mean**2


@pytest.mark.parametrize("rtol", [3e-2, 1e-3, 1e-4])
@pytest.mark.parametrize("current", [0.003, 0.03])
def test_single_electron_oscillations_have_averin_and_likharevs_voltage(current, rtol):
    result = steady_state(fed_junction(current), cumulants=2, rtol=rtol)
    voltage, error = at(result, "mean_voltage", node="w")
    assert abs(voltage - math.sqrt(math.pi * current / 2)) <= error <= rtol * 0.4
    assert result.current.item() == pytest.approx(current, rel=1e-14, abs=0)
    assert abs(result.fano.item()) <= result.fano_error.item() <= rtol  # The source is silent.


def test_a_saturated_level_gives_filtered_shot_noise():
    """The rates 2 in and 1 out do not feel the wire, so its spectrum is the level's times RC's."""
    circuit = loaded(Orbital(charging=math.inf), supply=200, C=2, R=3, electrostatics="lumped")
    result = steady_state(circuit, cumulants=3)
    assert result.current.values == pytest.approx([2 / 3, -2 / 3], rel=1e-5, abs=0)
    assert result.fano.values == pytest.approx([5 / 9, 5 / 9], rel=1e-4, abs=0)
    assert result.cumulant.sel(order=3)[0] == pytest.approx(2 / 3 * 7 / 27, rel=1e-3, abs=0)
    variance = 2 / 3 * 3 / (2 * 2) * (1 - 4 / 3 / (3 + 1 / 6))
    assert moments(result, "w") == pytest.approx((2, variance), rel=0.03, abs=0)


def test_a_noisy_resistor_and_a_junction_reach_equilibrium():
    result = steady_state(fed_junction(0, kT=0.3, resistance=2, noisy=True), cumulants=2)
    assert moments(result, "w")[1] == pytest.approx(0.3, rel=5e-3, abs=0)
    assert abs(result.current.item()) <= result.current_error.item() < 1e-9
    # Nyquist's noise, with the conductance of the loop through both.
    biased = fed_junction(0.003, kT=0.3, resistance=2, noisy=True)
    conductance = steady_state(biased).current.item() / (0.003 * 2)
    assert result.cumulant.sel(order=2).item() == pytest.approx(0.6 * conductance, rel=2e-3, abs=0)


def test_a_noisy_resistor_between_wires_keeps_their_equilibrium():
    circuit = Circuit("pair", kT=0.5)
    circuit.wire("a", capacitance=2)
    circuit.wire("b", capacitance=4)
    circuit.junction("j", "b", "ground", conductance=0.1, capacitance=0)
    circuit.resistor("Ra", "a", "ground", resistance=3, noisy=True)
    circuit.resistor("bridge", "a", "b", resistance=1, noisy=True)
    result = steady_state(circuit)
    for wire, capacitance in (("a", 2), ("b", 4)):
        assert moments(result, wire)[1] == pytest.approx(0.5 / capacitance, rel=0.02, abs=0)


def test_a_wire_that_rests_below_the_threshold_never_fires():
    assert steady_state(fed_junction(0.049, resistance=10)).current.item() == 0
    assert steady_state(fed_junction(0.051, resistance=10)).current.item() > 1e-4


@BOTH
def test_an_exponentially_small_current_keeps_its_digits(electrostatics):
    circuit = loaded(Orbital(level=-3.5, charging=math.inf), 2, 1e6, electrostatics=electrostatics)
    current, error = at(steady_state(circuit), "current", contact="m.source")
    held = steady_state(circuit.hold({"w": 0})).current[0].item()
    assert 0 < held < 1e-20
    assert current == pytest.approx(held, rel=1e-3, abs=0)
    assert error < 1e-3 * held


def test_a_large_wire_sits_where_the_held_current_meets_the_load():
    circuit = loaded(Orbital(level=0.5, charging=math.inf), C=2e4, R=5, kT=0.2)

    def surplus(voltage):
        return steady_state(circuit.hold({"w": voltage})).current[0].item() - voltage / 5

    voltage = steady_state(circuit).mean_voltage.sel(node="w").item()
    assert voltage == pytest.approx(optimize.brentq(surplus, 0, 3), rel=1e-3, abs=0)


def assert_like_trajectories(circuit, duration, **options):
    result = steady_state(circuit, **options)
    run = simulate(
        circuit,
        duration=duration,
        warmup=duration / 10,
        trajectories=24,
        seed=1,
        heat=options.get("heat", False),
    )
    for name in ("current", "mean_voltage", "mean_electrons", "heat_current"):
        if name in result:
            error = run[name].std("trajectory", ddof=1) / math.sqrt(24)
            allowed = 5 * error + result.get(f"{name}_error", 1e-3 * abs(result[name])) + 1e-12
            assert (abs(run[name].mean("trajectory") - result[name]) <= allowed).all(), name
    return result


@BOTH
@pytest.mark.parametrize("noisy", [False, True])
def test_a_transistor_with_a_load(electrostatics, noisy):
    molecule = Holstein(coupling=1.5, relaxation=0.1, q_max=14, charging=math.inf)
    circuit = loaded(molecule, C=2, noisy=noisy, electrostatics=electrostatics)
    result = assert_like_trajectories(circuit, 5e4, heat=True)
    through_load = result.mean_voltage.sel(node="w").item() / 50
    assert result.current.values == pytest.approx([through_load, -through_load], rel=1e-12, abs=0)


def test_cotunnelling_charges_a_wire():
    molecule = Orbital(level=3, charging=math.inf)
    circuit = loaded(molecule, supply=1, C=3, R=2e4, cotunneling=True, hbar=0.002)
    assert assert_like_trajectories(circuit, 2e7).mean_voltage.sel(node="w") > 0.1


@pytest.mark.parametrize(
    ("electrostatics", "bridge", "noisy"),
    [
        ("lumped", None, False),
        ("orthodox", None, False),
        ("orthodox", 6, False),
        ("lumped", 6, True),
    ],
)
def test_two_coupled_wires(electrostatics, bridge, noisy):
    assert_like_trajectories(two_stages(electrostatics, bridge, noisy), 2e4)


def test_elimination_and_iteration_agree():
    circuit = loaded(Holstein(coupling=1, relaxation=0.1, q_max=10, charging=math.inf), C=4)
    direct, iterated = (
        steady_state(circuit, cumulants=2, algorithm=name) for name in ("direct", "iterative")
    )
    for name in ("current", "fano", "mean_voltage"):
        xr.testing.assert_allclose(direct[name], iterated[name], rtol=2e-4, atol=0)


@pytest.mark.parametrize("rate", [1e-30, 1e-60])
def test_a_long_stay_behind_a_very_rare_move_is_found(rate):
    """The molecule `slow` hardly ever changes, but it spends a third of all time empty."""
    circuit = fed_junction()
    circuit.source("high", 50)
    ends = {"source": "high", "drain": "ground"}
    contacts = {side: Contact(node, gamma=rate, capacitance=1) for side, node in ends.items()}
    circuit.molecule("slow", Orbital(charging=math.inf), contacts)
    result = steady_state(circuit, contacts="j")
    assert result.mean_electrons.item() == pytest.approx(2 / 3, rel=1e-6, abs=0)


def test_a_symmetric_latch_spends_half_its_time_in_either_state():
    circuit = Circuit("latch", kT=0.05, electrostatics="lumped")
    circuit.source("top", 2)
    for wire, gate in ("ab", "ba"):
        circuit.wire(wire, capacitance=8)
        circuit.resistor(f"R_{wire}", wire, "ground", resistance=6)
        contacts = {"source": Contact("top", gamma=1), "drain": Contact(wire, gamma=1)}
        circuit.molecule(f"m_{wire}", Orbital(level=-1.4, charging=math.inf), contacts)
        circuit.capacitor(f"gate_{wire}", gate, f"m_{wire}", capacitance=1)
    result = steady_state(circuit, initial={"m_a": 0, "m_b": 1})
    density = result.voltage_density.sel(wire="a")
    low = density.where(density.bin_voltage < 0.7, 0).integrate("bin_voltage").item()
    assert low == pytest.approx(0.5, abs=5e-3)


@pytest.mark.parametrize("current", [-6e-4, -3e-4, 0.0])
def test_the_neuron_has_the_reference_values(current):
    reference = next(
        r for r in references() if (r["rates"], r["params"]) == ("exact", {"I_in": current})
    )
    result = steady_state(presets.neuron(I_in=current), rtol=0.06)
    found = {
        "current_fc_source": at(result, "current", contact="fc.source"),
        "current_aux1_drain": at(result, "current", contact="aux1.drain"),
        "current_aux2_drain": at(result, "current", contact="aux2.drain"),
        "mean_voltage_in": at(result, "mean_voltage", node="in"),
        "mean_dot_electrons": at(result, "mean_electrons", site="dot"),
    }
    for name, (value, error) in found.items():
        mean, scatter = reference[name]
        unseen = 1 / reference["simulated_time"]
        assert abs(value - mean) <= 4 * scatter + min(error, 0.03 * abs(mean)) + unseen, name
    assert result.charge_probability.min() >= 0
    assert result.charge_probability.sum("electron_number").values == pytest.approx(1, abs=1e-12)


def test_laboratory_units_a_sweep_and_a_file(tmp_path):
    circuit = Circuit("lab", kT="0 K", parameters={"I": "1 pA"})
    circuit.wire("w", capacitance="1 fF")
    circuit.current_source("feed", "ground", "w", current="I")
    circuit.junction("j", "w", "ground", conductance="1 µS", capacitance="0 fF")
    circuit.source("spare", "1 µV")
    fcblock.save(circuit, tmp_path / "lab.toml")
    result = steady_state(fcblock.load(tmp_path / "lab.toml"), params={"I": ["1 pA", "4 pA"]})
    microvolts = 1e6 * np.sqrt(math.pi / 2 * np.array([1e-12, 4e-12]) * 1e6 * 1.602176634e-4)
    assert result.mean_voltage.sel(node="w").values == pytest.approx(microvolts, rel=3e-3, abs=0)
    assert result.voltage_density.units == "µV^-1"
    assert moments(result.isel(I=1), "w")[0] == pytest.approx(microvolts[1], rel=0.03, abs=0)
    fcblock.save(result, tmp_path / "lab.nc")
    xr.testing.assert_identical(fcblock.load(tmp_path / "lab.nc"), result)


def test_wires_that_nothing_moves_do_not_count():
    circuit = fed_junction()
    for index in range(3):
        circuit.wire(f"still{index}", capacitance=1)
        circuit.resistor(f"R{index}", f"still{index}", "ground", resistance=2)
        circuit.current_source(f"I{index}", "ground", f"still{index}", current=index)
    voltages = steady_state(circuit).mean_voltage.values[1:]
    assert voltages == pytest.approx([math.sqrt(math.pi * 0.015), 0, 2, 4], rel=1e-3, abs=1e-15)


def test_three_wires_are_refused():
    with pytest.raises(InputError, match=r"at most two free wires.*simulate.*hold"):
        steady_state(presets.neuron_chain(n=2))


def test_a_wire_that_charges_without_end_is_refused():
    circuit = Circuit("runaway", kT=0.1)
    circuit.wire("w", capacitance=1)
    circuit.current_source("feed", "ground", "w", current=1)
    circuit.junction("j", "w", "ground", conductance=0, capacitance=0)
    with pytest.raises(SolverError, match="without end"):
        steady_state(circuit)


def test_a_grid_past_the_limit_is_refused_or_rough(monkeypatch):
    monkeypatch.setattr(refinement, "MAX_STATES", 400)
    with pytest.raises(SolverError, match=r"grid for 'a' and 'b'.*simulate.*hold"):
        steady_state(two_stages("lumped"))
    with pytest.warns(AccuracyWarning, match="rough"):
        result = steady_state(fed_junction(), rtol=1e-4)
    voltage, error = at(result, "mean_voltage", node="w")
    assert abs(voltage - math.sqrt(math.pi * 0.015)) < error


def test_a_given_range_that_is_too_narrow_is_reported():
    circuit = Circuit("array", kT=0.1)
    circuit.source("top", 4)
    circuit.island("dot")
    circuit.wire("w", capacitance=3)
    circuit.resistor("load", "w", "ground", resistance=1)
    for name, node in (("left", "top"), ("right", "w")):
        circuit.junction(name, node, "dot", conductance=1, capacitance=0.5)
    assert_like_trajectories(circuit, 5e3)
    with pytest.warns(TruncationWarning, match="range of island 'dot'"):
        steady_state(circuit, island_ranges={"dot": (0, 1)})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rtol": 0}, "rtol must be"),
        ({"rtol": 2}, "rtol must be from"),
        ({"contacts": "k"}, "unknown contact"),
        ({"island_ranges": {"w": (0, 1)}}, "unknown island"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        steady_state(fed_junction(), **options)


def test_the_density_is_drawn_for_each_point_on_its_own_bins():
    result = steady_state(fed_junction(), params={"I": [0.03, 0.3]})
    figure = fcblock.plots.overview(result, "voltage_density", figure=Figure())
    for line, current in zip(figure.axes[0].lines, result.I.values, strict=True):
        assert (line.get_xdata() == result.bin_voltage.sel(I=current, wire="w")).all()
    single = fcblock.plots.overview(result.isel(I=0), figure=Figure())
    assert "probability density" in single.axes[-1].get_ylabel()
