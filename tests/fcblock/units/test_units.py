"""Laboratory units, against scipy's constants and against the same circuits in reduced units."""

import math
import pickle
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pint
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.constants import c, e, h, hbar, k

import solvers
from fcblock import Circuit, Contact, InputError, ValidityWarning, presets
from fcblock.compile import unit_inference
from fcblock.compile.arguments import reduced
from fcblock.compile.compiler import compile_circuit, compile_points, reshaping_parameters
from fcblock.compile.netlist import flatten
from fcblock.molecules import Holstein, MultiOrbital
from fcblock.results import labelling
from fcblock.waveforms import PiecewiseLinear, PulseTrain, Sine, Step
from fcblock_cli.inputs import linspace, parse_value
from solvers.execution.points import Sweep

ENERGY, RATE = 0.03 * e, 1e10
SCALES = {"energy_unit": "30 meV", "rate_unit": "1e10 /s"}
STATED = Circuit(kT=0.05, **SCALES)
LAB = Circuit(kT="4.2 K")


@pytest.fixture(scope="module")
def ureg():
    registry = pint.UnitRegistry(system="cgs")
    registry.define("notch = 3 mV")
    return registry


@pytest.fixture(autouse=True)
def _any_validity():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ValidityWarning)  # Only circuits with units know hbar.
        yield


@pytest.mark.parametrize(
    ("texts", "kind", "expected"),
    [
        (["30 meV", "0.03eV", "3e4 ueV", "3e4 µeV", "3e4 μeV"], "energy", 1),
        (["1.2 THz", "1200 GHz"], "energy", h * 1.2e12 / ENERGY),
        (["1e13 rad/s", "10 rad / ps"], "energy", hbar * 1e13 / ENERGY),
        (
            ["240 cm^-1", "240/cm", "240 1/cm", "240 cm⁻¹", "240 cm-1"],
            "energy",
            h * c * 24e3 / ENERGY,
        ),
        (["4.2 K", "4200 mK", "4,2 K", "4.2\xa0kelvin"], "temperature", k * 4.2 / ENERGY),
        (["-3 mV", "−3 mV", "–3 mV", "1 mV-4 mV", "-3 meV / 1 e"], "voltage", -0.1),
        (["5.3 aF"], "capacitance", 5.3e-18 * ENERGY / e**2),
        (["100 fA"], "current", 1e-13 / (e * RATE)),
        (["1 GΩ", "1 G\u2126", "1 Gohm", "1000 MOhms"], "resistance", 1e9 * e**2 * RATE / ENERGY),
        (["1 uS", "1/(1 MΩ)", "1 nA / 1 mV"], "conductance", 1e-6 * ENERGY / (e**2 * RATE)),
        (["1e9/s", "1 GHz", "1 /ns", "1 ns^-1", "1/(1 ns)"], "rate", 0.1),
        (["1 µeV"], "rate", 1e-6 * e / hbar / RATE),
        (["1 GHz", "2*pi * 1 rad/ns"], "frequency", 0.1),
        (["1e9 rad/s", "1e9/s"], "angular_frequency", 0.1),
        (["5 ns", "sqrt(25 ns^2)", "max(5 ns, 0)", "abs(-5000 ps)"], "time", 50),
        (["90 deg", "90°"], "number", math.pi / 2),
        (["1 K / 1 meV"], "number", k / (1e-3 * e)),
        (["0.3 e", "0.3"], "charge", 0.3),
        # The same sum counts h·f in an energy and ħ·Γ in a rate.
        (["1 meV + 1 THz"], "energy", (1e-3 * e + h * 1e12) / ENERGY),
        (["1 meV + 1 THz"], "rate", (1e-3 * e / hbar + 1e12) / RATE),
        (["1 + 30 meV"], "energy", 2),
    ],
)
def test_conversion(texts, kind, expected):
    assert_allclose(reduced(STATED, texts, kind, "x"), expected, rtol=1e-13)


@pytest.mark.parametrize(
    ("circuit", "value", "kind", "message"),
    [
        (LAB, "3 meV", "voltage", "must be a voltage.*unit of energy"),
        (LAB, "1 GΩ", "conductance", "must be a conductance.*unit of resistance"),
        (LAB, "1e12/s", "energy", "2π"),
        (LAB, "1 GHz", "angular_frequency", "rad/s"),
        (LAB, 3, "voltage", "bare number"),
        (LAB, "1 + 3 mV", "voltage", "bare number"),
        (LAB, "0 K", "voltage", "must be a voltage"),
        (LAB, "3 mev", "energy", "Did you mean 'meV'"),
        (LAB, "2 alpha", "number", "unknown unit 'alpha'"),
        (STATED, "10 k", "resistance", "unknown unit 'k'"),
        (LAB, "-269 °C", "temperature", "kelvin"),
        (LAB, "1,234 mV", "voltage", "comma is ambiguous"),
        (LAB, "exp(1 mV)", "number", "no unit"),
        (Circuit(kT=4.2), "3 mV", "voltage", "kT is a bare number"),
    ],
)
def test_errors_name_the_field(circuit, value, kind, message):
    with pytest.raises(InputError, match=f"the_field.*{message}"):
        reduced(circuit, value, kind, "the_field")


@pytest.mark.parametrize(("keyword", "unit"), [("level", "MeV"), ("bias", "MV"), ("kT", "MK")])
def test_mega_is_taken_for_a_slip(keyword, unit):
    with pytest.raises(InputError, match=f"{keyword}.*Did you mean 'm{unit[1:]}'"):
        presets.transistor(**{keyword: f"5 {unit}"})


def test_zero_and_infinity_need_no_unit():
    assert reduced(LAB, 0, "time", "warmup") == 0
    assert reduced(LAB, math.inf, "energy", "U", "finite_or_inf") == math.inf
    circuit = Circuit(kT=0, parameters={"gate": 0})
    circuit.island("dot", background_charge="2 aF * gate")
    assert flatten(circuit).nodes["dot"].background_charge == 0
    charge = flatten(circuit, {"gate": "1 mV"}).nodes["dot"].background_charge
    assert charge == pytest.approx(2e-21 / e, rel=1e-13, abs=0)


def test_a_parameter_may_be_called_like_a_unit():
    circuit = Circuit(kT="1/s", parameters={"s": 4})
    assert flatten(circuit).kT == 0.25
    with pytest.raises(InputError, match="both a unit and a parameter"):
        flatten(Circuit(kT="1 K * 1 ns/s", parameters={"s": "1 ns"}))


def test_quantities_of_the_users_registry_become_text(ureg):
    circuit = presets.transistor(bias=2 * ureg.notch, kT=4.2 * ureg.K, level=240 / ureg.cm)
    circuit.source("ramp", PiecewiseLinear([0, 2] * ureg.ns, np.array([0, 1]) * ureg.notch))
    circuit.source("wave", Sine(1 * ureg.mV, 2 * math.pi * ureg("rad/ns")))
    mode = Holstein(coupling=[1, 1], vibron_energy=[1, 2] * ureg.THz, q_max=1)
    circuit.molecule("m", mode, {"a": Contact("ramp", gamma=1 * ureg.ueV)})
    assert b"pint" not in pickle.dumps(circuit)
    netlist = flatten(circuit)
    assert netlist.nodes["source"].voltage == pytest.approx(3, rel=1e-6, abs=0)
    assert netlist.nodes["ramp"].voltage(1.0) == pytest.approx(1.5, rel=1e-6, abs=0)
    assert netlist.nodes["wave"].voltage(0.25) == pytest.approx(1, rel=1e-6, abs=0)
    assert netlist.nodes["fc"].molecule.level == pytest.approx(
        h * c * 24e3 / e * 1e3, rel=1e-6, abs=0
    )
    assert netlist.nodes["m"].molecule.vibron_energy[1] == pytest.approx(
        2e15 * h / e, rel=1e-6, abs=0
    )


def test_waveforms_take_units():
    pulses = PulseTrain(high="30 mV", width="1 ns", period="1/(250 MHz)")
    circuit = Circuit(kT=0.05, parameters={"pulses": pulses, "on": Step("1 ns", 0, 1)}, **SCALES)
    circuit.source("a", "pulses/2 + 3 mV + on * 60 mV")
    assert_allclose(flatten(circuit).nodes["a"].voltage([5, 15, 45]), [0.6, 2.1, 2.6])
    circuit.current_source("b", "ground", "a", current="pulses")
    with pytest.raises(InputError, match=r"current source 'b'.*must be a current"):
        flatten(circuit)


@pytest.mark.parametrize(
    ("waveform", "field"), [(Step(5, 0, "1 mV"), "time"), (Step("5 ns", 2, "1 mV"), "voltage")]
)
def test_a_bare_number_in_a_waveform_is_refused(waveform, field):
    circuit = LAB.copy()
    circuit.source("a", waveform)
    with pytest.raises(InputError, match=f"source 'a'.*{field} has a bare number"):
        flatten(circuit)


def test_hbar_follows_from_the_scales():
    assert flatten(STATED).hbar == pytest.approx(hbar * RATE / ENERGY, rel=1e-13, abs=0)
    with pytest.raises(InputError, match="hbar follows"):
        flatten(Circuit(kT=0.05, hbar=0.01, **SCALES))
    with pytest.raises(InputError, match="both energy_unit and rate_unit"):
        flatten(Circuit(kT=0.05, energy_unit="30 meV"))


def test_a_subcircuit_cannot_change_the_meaning_of_bare_numbers():
    outer = Circuit(kT=0.05, energy_unit="1 meV", rate_unit="1e10 /s")
    outer.include("inner", STATED)
    with pytest.raises(InputError, match="subcircuit 'inner' states"):
        flatten(outer)


def test_presets_name_a_bare_keyword():
    with pytest.raises(InputError, match="kT has a bare number"):
        presets.transistor(vibron_energy="73 meV", kT=0.05)
    with pytest.raises(InputError, match=r"source 'source'.*bias.*bare number"):
        flatten(presets.transistor(kT="4.2 K"), {"bias": 3})
    with pytest.raises(InputError, match="Did you mean 'bias'"):
        presets.transistor(bais=3)


def test_untouched_defaults_follow_the_given_scales():
    parameters = presets.transistor(vibron_energy="73 meV", gamma_source="1.46 meV").parameters
    assert (parameters["gamma_drain"], parameters["charging"]) == ("1.46 meV", "36500 meV")


def test_ready_made_molecules_need_no_unit_for_what_they_do_not_use():
    circuit = LAB.copy()
    dimer = MultiOrbital(energies=["1 meV", "2 meV"], contacts={"a": [1, 0]})
    circuit.molecule("m", dimer, {"a": Contact("ground", gamma="1 GHz", capacitance="1 aF")})
    assert_allclose(compile_circuit(circuit).spectra[0].energy[:3], [0, 1, 2], atol=1e-12)


def test_cotunneling_does_not_depend_on_the_scales():
    """Three ways to write one device, which the solver sees with different numbers."""
    common = {"coupling": 1.5, "q_max": 10, "cotunneling": True}
    energy, rate, bias = 73e-3 * e, 0.2e-3 * e / hbar, np.array([-0.7, 0.4, 2.5])
    reduced = presets.transistor(kT=k * 40 / energy, level=0.5, hbar=0.2 / 73, **common)
    expected = solvers.steady_state(reduced, params={"bias": bias}, cumulants=2, workers=1)
    lab = presets.transistor(
        vibron_energy="73 meV", kT="40 K", level="36.5 meV", gamma_source="0.2 meV", **common
    )
    odd = lab.copy()
    odd.energy_unit, odd.rate_unit = "1e-19 J", "1 /s"
    for circuit in (lab, odd):
        params = {"bias": [f"{0.073 * value} V" for value in bias]}
        result = solvers.steady_state(circuit, params=params, cumulants=2, workers=1)
        assert (result.current.units, result.bias.units) == ("nA", "V")
        assert_allclose(result.bias, 0.073 * bias)
        assert_allclose(result.current * 1e-9, expected.current * e * rate, rtol=1e-8)
        assert_allclose(result.fano, expected.fano, rtol=1e-8)


def laboratory_neuron():
    """The paper's numbers, converted here and not by the preset."""
    farad, ohm = e**2 / ENERGY, ENERGY / (e**2 * RATE)
    capacitances = {
        name: f"{value * farad * 1e18} aF"
        for name, value in presets.neuron().parameters.items()
        if name.startswith("C_")
    }
    return presets.neuron(
        I_in=f"{-6e-4 * e * RATE * 1e15} fA",
        vibron_energy="30 meV",
        kT=f"{0.05 * ENERGY / k} K",
        epsilon_fc="387 meV",
        epsilon_aux1="-108 meV",
        epsilon_aux2="-0.165 eV",
        gamma_barrier=f"1/({100 * ohm} ohm)",
        gamma_fc="1/(100 ps)",
        gamma_aux1="20 GHz",
        gamma_aux2=f"{2 * RATE * hbar / e} eV",
        V_bias1="-90 mV",
        V_bias2="90 mV",
        R_in=f"{16667 * ohm} Ω",
        R_out=f"{16667 * ohm} Ω",
        **dict.fromkeys(["U_fc", "U_aux1", "U_aux2"], "15 eV"),
        **capacitances,
    )


@pytest.mark.filterwarnings("ignore::fcblock.TruncationWarning")  # Both are cut alike, for speed.
@pytest.mark.parametrize("build", [laboratory_neuron, lambda: presets.neuron(V_bias1="-90 mV")])
def test_the_held_neuron_gives_the_reduced_results(build):
    options = {"params": {"q_max": 4}, "workers": 1}
    expected = solvers.steady_state(presets.neuron().hold({"in": -9, "out": 0.5}), **options)
    result = solvers.steady_state(build().hold({"in": "-270 mV", "out": "15 mV"}), **options)
    ampere = {"fA": 1e-15, "pA": 1e-12}[result.current.units]
    assert_allclose(result.current * ampere, expected.current * e * RATE, rtol=1e-8)
    assert_allclose(result.mean_voltage, 30 * expected.mean_voltage, rtol=1e-8)
    assert_allclose(result.mean_vibrons, expected.mean_vibrons, rtol=1e-8)


def test_the_running_neuron_gives_the_reduced_results():
    expected = solvers.simulate(presets.neuron(), duration=4e8, seed=1, workers=1)
    result = solvers.simulate(laboratory_neuron(), duration="40 ms", seed=2, workers=1)
    assert (result.duration.units, result.duration.item()) == (
        "ms",
        pytest.approx(40, rel=1e-6, abs=0),
    )
    for name, factor in (("current", e * RATE * 1e15), ("mean_voltage", 30)):
        error = np.hypot(result[f"{name}_error"], factor * expected[f"{name}_error"])
        assert (abs(result[name] - factor * expected[name]) <= 5 * error + 1e-9).all()
    assert result.current_error.sel(contact="aux1.drain") < 0.2 * abs(
        result.current.sel(contact="aux1.drain")
    )


def test_a_sweep_with_units_compiles_once(ureg):
    circuit = presets.transistor(kT="4.2 K")
    for values in (np.array([0, 2, 4]) * ureg.mV, [0, "2 mV", "0.004 V"]):
        sweep = Sweep({"bias": values})
        ((_, _, numbers),) = compile_points(circuit, {}, sweep.axes)
        voltages = numbers.voltages
        assert_allclose(voltages[:, 1], [0, 1, 2])
        assert_allclose(sweep.coords()["bias"][1], [0, 2, 4])
    assert not reshaping_parameters(circuit, {}, {"kT": ["1 K", "2 K"]})


def test_a_results_coordinate_can_be_swept_again():
    circuit = presets.single_electron_transistor(kT="10 K")
    params = {"bias": linspace("-0.2 V", "300 mV", 3), "kT": ["10 K", "20 K"]}
    first = solvers.steady_state(circuit, params=params, workers=1)
    assert_allclose(first.bias, [-0.2, 0.05, 0.3])
    again = solvers.steady_state(circuit, params={"bias": first.bias, "kT": first.kT}, workers=1)
    xr.testing.assert_equal(first, again)

    reduced = labelling.reduced_result(first)
    assert_allclose(reduced.kT, np.array([10, 20]) * k / (1e-3 * e))
    assert_allclose(reduced.current * e * 1e9, first.current * 1e-9)
    restored = labelling.label_like(reduced, first)
    xr.testing.assert_identical(restored.kT, first.kT)
    xr.testing.assert_allclose(restored, first, rtol=1e-14, atol=0)


def test_the_kind_of_a_parameter_is_found_through_subcircuits_and_waveforms():
    outer = Circuit(kT=1, parameters={"a": 1, "b": 1, "f": 1, "x": 1, "wave": Sine("b", "f")})
    outer.include(
        "n",
        presets.neuron(),
        params={"R_in": "9 - (a + 1)/2", "I_in": "-wave", "C_out": "x*x + 1/(x) + sqrt(x)"},
    )
    kinds = [
        unit_inference.parameter_kind(outer, name) for name in ("a", "b", "f", "x", "n.epsilon_fc")
    ]
    assert kinds == ["resistance", "current", "frequency", None, "energy"]


def test_command_line_values():
    texts = ["3", "−0.5", "3 mV", "bias/2"]
    assert [parse_value(text) for text in texts] == [3, -0.5, "3 mV", "bias/2"]
    assert linspace("0", "2 mV", 3).tolist() == ["0.0 mV", "1.0 mV", "2.0 mV"]
    for ends in (("-6", "6 mV"), ("1 mV", "2 K"), ("a", "2"), ("-1e308", "1e308")):
        with pytest.raises(InputError, match="Cannot sweep"):
            linspace(*ends, 3)


def test_plain_numbers_import_neither_pint_nor_pydantic():
    root = Path(__file__).parents[3]
    code = (
        "import sys, xarray, fcblock.presets\n"
        "from tests.fcblock.results.made_up import finish\n"
        "from fcblock.units import notation\n"
        "result = xarray.Dataset(coords={'bias': [1, 2]})\n"
        "finish(result, fcblock.presets.transistor(), {'bias': [1, 2]}, 'm')\n"
        "sys.exit('pydantic' in sys.modules or notation._registry.cache_info().misses)"
    )
    assert subprocess.run([sys.executable, "-c", code], check=False, cwd=root).returncode == 0
