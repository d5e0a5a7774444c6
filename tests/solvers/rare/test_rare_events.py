import numpy as np
import pytest
import xarray as xr
from scipy.integrate import quad
from scipy.special import expit

import fcblock
import solvers
from fcblock import AccuracyWarning, Circuit, Contact, InputError, SolverError, TruncationWarning
from fcblock.molecules import Holstein, Orbital
from fcblock.presets import neuron, single_electron_transistor, transistor
from fcblock.waveforms import PiecewiseLinear
from solvers.rare.sampler import allot

SIGMAS = 4.5


def assert_agree(first, second, *names):
    for name in names:
        error = np.hypot(first[f"{name}_error"], second.get(f"{name}_error", 0))
        slack = 1e-12 * abs(second[name])
        excess = abs(first[name] - second[name]) - SIGMAS * error - slack
        assert excess.notnull().any()
        assert not (excess > 0).any(), (first[name], second[name])


def loaded_transistor(electrostatics, resistance=3000):
    """Avalanches charge a wire, which throttles them."""
    circuit = Circuit(kT=0.05, electrostatics=electrostatics, parameters={"R": resistance})
    circuit.source("source", 1.5)
    circuit.source("drain", -1.5)
    circuit.wire("load", capacitance=20)
    if resistance:
        circuit.resistor("R", "load", "drain", resistance="R")
    contacts = {side: Contact(side, gamma=1, capacitance=0.1) for side in ("source", "load")}
    circuit.molecule("fc", Holstein(level=0, coupling=4, q_max=20), contacts)
    circuit.capacitor("gate", "ground", "fc", capacitance=1)
    return circuit


def relay(sender, receiver):
    """Each electron through `a` lifts a wire by 1 for a time of 100, which helps `b` to conduct."""
    circuit = Circuit(kT=0.05, electrostatics="lumped")
    circuit.source("bias", 3)
    circuit.wire("link", capacitance=1)
    circuit.resistor("R", "link", "ground", resistance=100)
    for name, level, lead, gamma, gate in (
        ("a", -1.9, "link", sender, "ground"),
        ("b", 1.2, "ground", receiver, "link"),
    ):
        contacts = {"in": Contact(lead, gamma=gamma), "out": Contact("bias", gamma=1)}
        circuit.molecule(name, Orbital(level=level), contacts)
        circuit.capacitor(f"{name}.gate", gate, name, capacitance=1)
    return circuit


def relayed_current(sender, receiver):
    """Through `b.out`, if both rates are so small that kicks never overlap and `b` is empty."""
    at_rest = expit(-1.2 / 0.05)
    extra = quad(lambda t: expit((np.exp(-t / 100) - 1.2) / 0.05) - at_rest, 0, 300, epsabs=0)[0]
    return 2 * receiver * (at_rest + 2 * sender * extra)


@pytest.mark.parametrize(
    "circuit",
    [
        transistor(bias=3),
        transistor(bias=3, relaxation=0.01),
        transistor(bias=1, level=1),
        transistor(bias=0.05, level=0.5),  # A third as many electrons go backwards.
        transistor(bias=-3, level=-2.5),
        transistor(bias=-3, level=-2.8),  # 1e-15
        transistor(bias=-3, level=-3.6),  # 2e-22
        single_electron_transistor(bias=0.2),
        single_electron_transistor(bias=0.1, kT=0.001),  # 2e-196: waits whose squares overflow
        transistor(bias=1, kT=0.01, level=5),  # 5e-199
    ],
)
def test_sampled_blockade_agrees_with_the_master_equation(circuit):
    result = solvers.rare_events(circuit, seed=1, workers=1)
    exact = solvers.steady_state(circuit)
    assert_agree(result, exact, "current", "mean_electrons", "mean_voltage")
    assert result.stop_reason == "rtol"
    relative = result.current_error / abs(result.current)
    assert ((relative > 0.002) & (relative <= 0.05)).all()  # So it was sampled, not solved.
    np.testing.assert_allclose(result.activity, exact.activity, rtol=SIGMAS * 0.05)


def test_intervals_cover_the_true_current_95_times_in_100():
    circuit = transistor(bias=-3, level=-2.8)
    true = solvers.steady_state(circuit).current[0]
    runs = solvers.rare_events(circuit, params={"gate": np.zeros(100)}, rtol=0.1, seed=2, workers=1)
    scores = ((runs.current[:, 0] - true) / runs.current_error[:, 0]).to_numpy()
    assert (abs(scores) < 1.96).sum() >= 86  # Four binomial standard deviations.
    assert 0.7 < scores.std() < 1.35
    assert abs(runs.current[:, 0].mean() - true) < SIGMAS * runs.current[:, 0].std() / 10


def test_avalanches_behind_a_busy_island_agree_with_the_master_equation():
    held = neuron(q_max=14).hold({"in": -3.3, "out": 0})
    result = solvers.rare_events(held, rtol=0.1, contacts=["fc.source", "barrier"], seed=3)
    exact = solvers.steady_state(held)
    assert_agree(result, exact, "current", "mean_electrons", "mean_vibrons")
    assert result.activity.sel(contact="barrier") > 1e6 * abs(result.current.sel(contact="barrier"))


@pytest.mark.parametrize("gamma", [1e-6, 1e-18])
def test_a_slow_trap_that_switches_a_large_current_is_found(gamma):
    circuit = Circuit(kT=0.05)
    circuit.source("bias", 1)
    for name, level, rate in (("channel", -0.5, 1), ("trap", -0.7, gamma)):
        contacts = {side: Contact(side, gamma=rate) for side in ("bias", "ground")}
        circuit.molecule(name, Orbital(level=level), contacts)
        circuit.capacitor(f"{name}.gate", "ground", name, capacitance=0.3)
    circuit.capacitor("coupling", "channel", "trap", capacitance=0.1)
    exact = solvers.steady_state(circuit)
    assert exact.mean_electrons.sel(site="trap") > 0.2
    result = solvers.rare_events(circuit, contacts="channel.bias", seed=23)
    assert result.stop_reason != "time budget"
    assert_agree(result.sel(contact=["channel.bias"]), exact, "current")


def test_two_traps_are_refused():
    circuit = Circuit(kT=0)
    for name in "ab":  # Either takes an electron for good, and then keeps the other empty.
        circuit.molecule(name, Orbital(level=-1), {"lead": Contact("ground", gamma=1)})
        circuit.capacitor(f"{name}.gate", "ground", name, capacitance=0.1)
    circuit.capacitor("coupling", "a", "b", capacitance=0.1)
    with pytest.raises(SolverError, match="2 separate sets"):
        solvers.rare_events(circuit)


def test_a_trap_that_the_sample_misses_stands_in_the_errors_of_the_means():
    circuit = single_electron_transistor(bias=0.8)
    circuit.island("trap", background_charge=0.49)
    circuit.junction("slow", "trap", "ground", conductance=1e-8, capacitance=1)
    circuit.capacitor("coupling", "trap", "island", capacitance=0.01)
    exact = solvers.steady_state(circuit)
    assert abs(exact.mean_electrons.sel(site="trap")) > 0.1
    result = solvers.rare_events(circuit, seed=24)  # The dead end `slow` must not hold it up.
    assert result.stop_reason != "time budget"
    assert_agree(result, exact, "current", "mean_electrons", "mean_voltage")


def test_a_trap_whose_hop_barely_kicks_a_wire_is_still_sampled():
    circuit = Circuit(kT=0.1)
    circuit.source("bias", 0.92)
    circuit.wire("load", capacitance=10)
    circuit.resistor("R", "load", "ground", resistance=0.1)
    contacts = {
        "in": Contact("bias", gamma=0.6, capacitance=0.1),
        "out": Contact("load", gamma=0.04, capacitance=0.1),
    }
    circuit.molecule("m", Orbital(level=1.44, charging=50), contacts)
    circuit.island("trap", background_charge=0.31)
    circuit.junction("slow", "trap", "ground", conductance=6e-4, capacitance=1)
    circuit.capacitor("coupling", "trap", "m", capacitance=0.3)
    plain = solvers.simulate(circuit, duration=3e11, seed=25).sel(contact=["m.out"])
    for seed in range(4):  # Without the trap's bursts, the current is 9% smaller.
        result = solvers.rare_events(circuit, contacts="m.out", seed=seed)
        assert_agree(result.sel(contact=["m.out"]), plain, "current")


def test_a_current_that_a_kick_sets_off_too_seldom_to_sample_is_reported():
    def circuit(conductance):
        """Shot noise on a wire fills a trap, which opens `m` until it empties."""
        circuit = Circuit(kT=0.02)
        circuit.source("pump", -3)
        circuit.source("bias", -0.1)
        circuit.wire("noisy", capacitance=0.3)
        circuit.resistor("R", "noisy", "ground", resistance=2)
        circuit.junction("kick", "pump", "noisy", conductance=2e-3, capacitance=0.01)
        circuit.island("trap")
        circuit.junction("slow", "trap", "ground", conductance=conductance, capacitance=0.5)
        circuit.capacitor("pickup", "noisy", "trap", capacitance=0.5)
        contacts = {side: Contact(side, gamma=0.01) for side in ("bias", "ground")}
        circuit.molecule("m", Orbital(level=0.35, charging=50), contacts)
        for gate in ("trap", "ground"):
            circuit.capacitor(f"{gate}.gate", gate, "m", capacitance=0.05)
        return circuit

    # The trap's conductance scales its filling and emptying alike, and so not the mean current.
    plain = solvers.simulate(circuit(0.01), duration=1e8, seed=26)
    true = plain.current.sel(contact="m.ground")
    with pytest.warns(AccuracyWarning, match="rough"):
        result = solvers.rare_events(circuit(1e-6), contacts="m.ground", max_seconds=3, seed=27)
    assert true / 3 < result.current_error.sel(contact="m.ground") < 3 * true


def test_cotunneling_agrees_with_the_master_equation():
    circuit = transistor(bias=1.5, level=3, coupling=1, q_max=10, cotunneling=True, hbar=1e-4)
    result = solvers.rare_events(circuit, seed=4)
    assert_agree(result, solvers.steady_state(circuit), "current", "mean_vibrons")
    assert "cotunneling_omitted" in result


@pytest.mark.parametrize("electrostatics", ["lumped", "orthodox"])
def test_a_wire_that_acts_back_agrees_with_plain_sampling(electrostatics):
    circuit = loaded_transistor(electrostatics)
    result = solvers.rare_events(circuit, rtol=0.02, seed=5)
    plain = solvers.simulate(circuit, duration=3e9, seed=6)
    assert_agree(result, plain, "current", "mean_voltage", "mean_electrons", "mean_vibrons")
    held = solvers.steady_state(circuit.hold({"load": -1.5}))
    assert held.current[0] > 2 * result.current[0]


def test_the_neuron_agrees_with_plain_sampling():
    circuit, spikes = neuron(I_in=-4e-4), {"out": 3.0}
    result = solvers.rare_events(circuit, contacts="fc.source", spikes=spikes, seed=7)
    plain = solvers.simulate(circuit, duration=1e10, spikes=spikes, seed=8)
    assert_agree(result, plain, "current", "mean_voltage", "mean_electrons", "mean_vibrons")
    rate, error = (result[name].sel(node="out") for name in ("firing_rate", "firing_rate_error"))
    counted = plain.spike_count.sel(node="out") / 1e10
    assert abs(rate - counted) < SIGMAS * np.sqrt(2) * error < rate


def test_the_neuron_without_input_leaks_as_the_reference_does():
    result = solvers.rare_events(neuron(I_in=0), contacts="aux1.drain", seed=9)
    current, error = (result[x].sel(contact="aux1.drain") for x in ("current", "current_error"))
    assert abs(current + 6.97e-9) < SIGMAS * np.hypot(error, 2.7e-10)
    assert result.mean_voltage.sel(node="out") == pytest.approx(
        -16667 * current.item(), rel=1e-6, abs=0
    )


def test_a_current_that_flows_only_after_a_kick_agrees_with_quadrature():
    result = solvers.rare_events(relay(1e-9, 1e-2), contacts="b.out", rtol=0.1, seed=19)
    own = result.sel(contact="b.out")
    assert own.stop_reason == "rtol"
    assert abs(own.current - relayed_current(1e-9, 1e-2)) < SIGMAS * own.current_error


def test_such_a_current_is_reported_when_it_is_too_rare_to_sample():
    with pytest.warns(AccuracyWarning, match="rough"):
        result = solvers.rare_events(relay(1e-8, 1e-9), contacts="b.out", max_seconds=1, seed=20)
    own, true = result.sel(contact="b.out"), relayed_current(1e-8, 1e-9)
    assert own.current < true / 10
    assert true / 2 < own.current_error < 2 * true


def test_a_contact_that_was_not_chosen_allows_for_the_bursts_that_were_missed():
    circuit = transistor(bias=3)
    circuit.source("lead", 0.3)
    contacts = {side: Contact(side, gamma=1) for side in ("lead", "ground")}
    circuit.molecule("busy", Orbital(level=0), contacts)
    circuit.capacitor("busy.gate", "ground", "busy", capacitance=1)
    result = solvers.rare_events(circuit, contacts="busy.lead", seed=21)
    assert_agree(result, solvers.steady_state(circuit), "current")


def test_a_seed_fixes_the_result_for_any_workers():
    arguments = {"rtol": 0.2, "contacts": "fc.source"}
    one, three, other = (
        solvers.rare_events(neuron(I_in=-3.5e-4), seed=seed, workers=workers, **arguments)
        for seed, workers in ((10, 1), (10, 3), (11, 1))
    )
    xr.testing.assert_identical(one, three)
    assert one.current[0] != other.current[0]


def test_a_sweep_resumes_from_its_checkpoint_and_can_be_saved(tmp_path):
    arguments = {"params": {"bias": [1, 2]}, "checkpoint": tmp_path / "saved"}
    first = solvers.rare_events(transistor(), **arguments)
    (tmp_path / "saved" / "finished-1.npz").unlink()
    fractions = []
    again = solvers.rare_events(transistor(), progress=fractions.append, **arguments)
    xr.testing.assert_identical(first, again)
    assert fractions[-1] == 1
    fcblock.save(first, tmp_path / "rare.nc")
    xr.testing.assert_equal(fcblock.load(tmp_path / "rare.nc").current, first.current)


def test_laboratory_units():
    circuit = transistor(bias="90 mV")
    result, exact = solvers.rare_events(circuit, seed=12), solvers.steady_state(circuit)
    assert result.current.units == result.current_error.units == exact.current.units
    assert_agree(result, exact, "current")


def test_the_time_budget_is_reported():
    result = solvers.rare_events(transistor(bias=1), rtol=1e-9, max_seconds=1, seed=13)
    assert result.stop_reason == "time budget"
    assert_agree(result, solvers.steady_state(transistor(bias=1)), "current")


@pytest.mark.parametrize("scale", [1e-9, 1e-3, 1])
def test_a_round_spends_its_work_on_what_lacks_however_the_shares_are_scaled(scale):
    costs, counts = np.array([30.0, 100, 1000]), np.array([10**6, 1000, 100])
    more = allot(scale * np.array([1, 1, 1.0]), counts, costs, work=1e6, least=0)
    assert more[0] == 0 < more[1:].min()
    assert abs(more @ costs - 1e6) < 2 * costs.sum()


def test_a_loose_tolerance_still_needs_many_avalanches():
    result = solvers.rare_events(transistor(bias=-3, level=-3.6), rtol=10, seed=14)
    assert (result.current_error < 0.15 * abs(result.current)).all()


def test_equilibrium_stops_at_rounding():
    result = solvers.rare_events(transistor(bias=0), seed=15)
    assert result.stop_reason == "rounding"
    assert (abs(result.current) < result.current_error).all()
    assert (result.current_error < 1e-11 * result.activity).all()


def test_a_current_that_nearly_cancels_is_resolved():
    result = solvers.rare_events(transistor(bias=1e-5), seed=22)
    assert result.stop_reason == "rtol"
    assert_agree(result, solvers.steady_state(transistor(bias=1e-5)), "current")


def test_nothing_is_sampled_where_nothing_leaves_the_resting_states():
    frozen = solvers.rare_events(single_electron_transistor(bias=0.2, kT=0))
    assert frozen.stop_reason == "exact"
    assert frozen.events == 0
    np.testing.assert_array_equal([frozen.current, frozen.current_error], 0)
    circuit = Circuit(kT=0.1)
    circuit.source("a", 0.3)
    circuit.junction("j", "a", "ground", conductance=2)
    assert solvers.rare_events(circuit).current.item() == pytest.approx(0.6, rel=1e-6, abs=0)


def test_a_short_ladder_is_reported():
    with pytest.warns(TruncationWarning, match="q_max"):
        solvers.rare_events(transistor(bias=3, q_max=4), seed=16)


def test_a_circuit_that_never_rests_is_sent_to_simulate():
    with pytest.raises(SolverError, match=r"never rests.*'fc.source'.*simulate"):
        solvers.rare_events(loaded_transistor("orthodox", resistance=1e5))
    with pytest.warns(AccuracyWarning, match="never rests") as caught:
        swept = solvers.rare_events(loaded_transistor("orthodox"), points={"R": [300, 1e5]})
    assert {warning.filename for warning in caught} == {__file__}
    assert [text[:6] for text in swept.status.values] == ["ok", "failed"]
    assert swept.current.isnull().all("contact").values.tolist() == [False, True]


def test_a_budget_too_short_for_any_estimate_is_an_error():
    with pytest.raises(SolverError, match="max_seconds"):
        solvers.rare_events(transistor(bias=3), max_seconds=1e-9)


@pytest.mark.parametrize(
    ("circuit", "arguments", "message"),
    [
        (transistor(bias=PiecewiseLinear([0, 1], [0, 1])), {}, "waveform .source 'source'"),
        (neuron(I_in=PiecewiseLinear([0, 1], [0, 1])), {}, "waveform .* into wire 'in'"),
        (loaded_transistor("lumped", resistance=0), {}, "No resistor leads from wire 'load'"),
        (transistor(), {"rtol": 0}, "rtol"),
        (transistor(), {"max_seconds": -1}, "max_seconds"),
        (transistor(), {"contacts": "fc.sorce"}, "Did you mean 'fc.source'"),
        (neuron(), {"spikes": {"out": (1, -1)}}, "must re-arm between"),
    ],
)
def test_bad_input_is_refused_by_name(circuit, arguments, message):
    with pytest.raises(InputError, match=message):
        solvers.rare_events(circuit, **arguments)


def test_independent_parts_are_each_resolved():
    circuit = Circuit(kT=0.05)
    circuit.source("bias", 0.3)
    for name, level in (("a", 0.9), ("b", 1.5)):
        contacts = {side: Contact(side, gamma=1) for side in ("bias", "ground")}
        circuit.molecule(name, Orbital(level=level), contacts)
        circuit.capacitor(f"{name}.gate", "ground", name, capacitance=1)
    result = solvers.rare_events(circuit, seed=18)
    assert_agree(result, solvers.steady_state(circuit), "current")
    assert (result.current_error <= 0.05 * abs(result.current)).all()
