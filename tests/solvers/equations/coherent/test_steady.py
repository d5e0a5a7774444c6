"""The stationary density matrix, against QmeQ, QuTiP, closed forms and the rate equation."""

import numpy as np
import pytest
import qutip
import xarray as xr

import fcblock
import solvers
from fcblock import AccuracyWarning, Contact, InputError, ValidityWarning, molecules, presets
from fcblock.compile.compiler import compile_circuit
from fcblock.model.symmetry import find_blocks
from tests.solvers.equations.coherent.circuits import (
    REFERENCE,
    everything_at_once,
    from_reference,
    junction,
    serial_dots,
    spin_valve,
)

APPROACHES = {
    "pauli": {},
    "lindblad": {"approach": "lindblad", "lamb_shift": False},
    "lindblad_lamb_shift": {"approach": "lindblad"},
    "redfield": {"approach": "redfield"},
}
# In a blockade, the cotunnelling that first order leaves out is rightly warned of.
pytestmark = pytest.mark.filterwarnings("ignore:.*which is switched off")
QUIET = pytest.mark.filterwarnings("ignore::fcblock.AccuracyWarning")


def density_matrix(result):
    return result.density_matrix.values + 1j * result.density_matrix_imag.values


@QUIET
@pytest.mark.parametrize("name", REFERENCE)
def test_against_qmeq(name):
    case = REFERENCE[name]
    circuit = from_reference(case["model"])
    tolerance = 1e-3 if case["model"]["kind"] == "holstein" else 1e-6
    for approach, expected in case["results"].items():
        if approach == "pauli" and name == "spin_valve_90deg":
            continue  # Between degenerate levels it depends on the basis.
        found = solvers.steady_state(circuit, heat=True, cumulants=2, **APPROACHES[approach])
        for variable in ("current", "heat_current"):
            wanted = [-expected[variable][side] for side in "LR"]
            np.testing.assert_allclose(found[variable], wanted, rtol=tolerance, atol=1e-17)
        if "second_cumulant_L" in expected:
            second = found.cumulant.sel(order=2, contact="m.L")
            np.testing.assert_allclose(second, expected["second_cumulant_L"], rtol=tolerance)


@pytest.mark.parametrize("approach", ["lindblad", "redfield"])
def test_serial_dots_follow_stoof_and_nazarov(approach):
    hopping, left, right = 0.004, 0.02, 0.05
    detuning = np.array([-0.1, 0, 0.03])
    circuit = junction(serial_dots(hopping, "d"), d=0, bias=-200, gamma_right=right)
    found = solvers.steady_state(
        circuit, params={"d": detuning}, approach=approach, lamb_shift=False
    )
    expected = hopping**2 * right / (hopping**2 * (2 + right / left) + right**2 / 4 + detuning**2)
    np.testing.assert_allclose(found.current.sel(contact="m.R"), expected, rtol=1e-12)


def test_a_spin_valve_without_exchange_field_follows_braun_koenig_and_martinek():
    angles = np.linspace(0, np.pi, 5)
    circuit = spin_valve(angle="turn", charging=1e3, bias=1e-4, turn=0)
    found = solvers.steady_state(
        circuit, params={"turn": angles}, approach="lindblad", lamb_shift=False
    )
    current = found.current.sel(contact="m.L").values
    np.testing.assert_allclose(current / current[0], 1 - 0.81 * np.sin(angles / 2) ** 2, rtol=1e-4)


@QUIET
@pytest.mark.parametrize("lamb_shift", [False, True])
def test_against_qutip(lamb_shift):
    circuit = everything_at_once()
    found = solvers.steady_state(circuit, approach="lindblad", lamb_shift=lamb_shift, cumulants=2)
    model = fcblock.to_qutip(circuit, lamb_shift=lamb_shift)
    state = qutip.steadystate(*model)
    np.testing.assert_allclose(density_matrix(found), state.full(), atol=1e-12)
    currents = [qutip.expect(model.current[name], state) for name in found.contact.values]
    np.testing.assert_allclose(found.current, currents, rtol=1e-10)
    assert found.mean_electrons.item() == pytest.approx(
        qutip.expect(model.electrons, state), rel=1e-10, abs=0
    )
    np.testing.assert_allclose(found.least_eigenvalue, state.eigenenergies()[0], rtol=1e-6)


@QUIET
def test_iterations_against_qutip():
    molecule = molecules.Holstein(coupling=1.5, q_max=12, spinless=True, relaxation=0.01)
    circuit = junction(molecule, kT=0.2, bias=3, gamma_left=0.1)
    found = solvers.steady_state(circuit, approach="lindblad")
    state = qutip.steadystate(*fcblock.to_qutip(circuit))
    np.testing.assert_allclose(density_matrix(found), state.full(), atol=1e-11)


@pytest.mark.parametrize("approach", ["lindblad", "redfield"])
@pytest.mark.parametrize(
    "molecule",
    [
        molecules.Orbital(level=0.4, charging=1, zeeman=0.3),
        molecules.Morse(coupling=1, anharmonicity=0.01, q_max=12, relaxation=1e-9),
    ],
    ids=["orbital", "morse"],
)
def test_weak_coupling_gives_the_rate_equation(approach, molecule):
    circuit = junction(molecule, kT=0.2, hot=0.3, gamma_left=1e-9, gamma_right=3e-9)
    asked = {"params": {"bias": [-1, 2.5]}, "cumulants": 4, "heat": True, "conductance": "bias"}
    expected = solvers.steady_state(circuit, **asked).drop_vars(
        ["residual", "status", "edge_probability"]
    )
    found = solvers.steady_state(circuit, approach=approach, **asked)
    for name in expected.data_vars:
        scale = 1e-6 * abs(expected[name]).max().item()
        xr.testing.assert_allclose(found[name], expected[name], rtol=1e-5, atol=scale)


def test_three_terminals_conserve_charge_and_energy():
    molecule = molecules.MultiOrbital(
        energies=(0, 0.02),
        spinless=True,
        mutual_charging=3,
        contacts={"a": (1, 1j), "b": (1, -0.5), "c": (0, 1)},
    )
    circuit = fcblock.Circuit(kT=1, hbar=1)
    voltages = {"a": 4, "b": -3, "c": 1}
    for name, voltage in voltages.items():
        circuit.source(name, voltage)
    circuit.molecule("m", molecule, {x: Contact(x, gamma=0.02, capacitance=1) for x in voltages})
    found = solvers.steady_state(
        circuit, approach="lindblad", lamb_shift=False, heat=True, cumulants=2
    )
    power = found.current.values @ list(voltages.values())
    assert found.heat_current.sum().item() == pytest.approx(power, rel=1e-12, abs=0)
    spectrum = solvers.noise_spectrum(circuit, omega=[0], approach="lindblad", lamb_shift=False)
    np.testing.assert_allclose(spectrum.noise[:, 0], 2 * found.cumulant[1], rtol=1e-10)
    np.testing.assert_allclose(spectrum.cross_noise.sum("contact"), 0, atol=1e-15)


def test_symmetries_are_found_in_any_basis():
    model = REFERENCE["triple_dot_chain"]["model"]
    blocks = find_blocks(compile_circuit(from_reference(model)).spectra[0])
    assert sum(len(levels) ** 2 for levels in blocks.levels) == 175  # Of 924 at fixed charge.

    circuit = junction(serial_dots(0.3, spinless=False, repulsion=2))
    plain = fcblock.to_qutip(circuit, lamb_shift=False)
    turn = qutip.rand_unitary(16, seed=3)
    scrambled = molecules.Custom(
        hamiltonian=turn * plain.hamiltonian * turn.dag(),
        contacts={x: [turn * d * turn.dag() for d in plain.removal[f"m.{x}"]] for x in "LR"},
        charge=turn * plain.electrons * turn.dag(),
    )
    blocks = find_blocks(compile_circuit(junction(scrambled)).spectra[0])
    assert sorted(own.shape for own in blocks.states) == [
        (1, 1),
        (1, 1),
        (1, 3),
        (2, 2),
        (2, 2),
        (3, 1),
    ]
    found, expected = (
        solvers.steady_state(c, approach="redfield") for c in (junction(scrambled), circuit)
    )
    np.testing.assert_allclose(found.current, expected.current, rtol=1e-10)


def test_a_deep_blockade_keeps_its_digits():
    circuit = junction(serial_dots(0.5, level=200), bias=10, gamma_left=1e-7, gamma_right=1e-7)
    found = solvers.steady_state(circuit, approach="lindblad", lamb_shift=False)
    assert 0 < found.current[0] < 1e-85
    np.testing.assert_allclose(found.current, solvers.steady_state(circuit).current, rtol=1e-9)


def test_no_bias_drives_no_current():
    found = solvers.steady_state(spin_valve(bias=0), approach="redfield", cumulants=2)
    assert not found.current.any()
    assert found.fano.isnull().all()


def test_a_current_at_no_bias_is_unresolved():
    circuit = from_reference(
        REFERENCE["complex_amplitudes_testsuite"]["model"]
        | {"mu": {"L": 0, "R": 0}, "T": {"L": 1, "R": 1}}
    )
    with pytest.warns(AccuracyWarning, match="unresolved"):
        found = solvers.steady_state(circuit, approach="lindblad")
    assert 0 < abs(found.current[0]) < found.current_resolution


@pytest.mark.parametrize("approach", ["lindblad", "redfield"])
def test_a_leak_through_the_blockade_is_unresolved(approach):
    circuit = presets.transistor(coupling=2, q_max=20, hbar=1e-3, bias=0.5)
    params = {"level": np.linspace(0, 2, 9)}
    with pytest.warns(AccuracyWarning, match="The result is un(resolved|physical)"):
        found = solvers.steady_state(circuit, params=params, approach=approach)
    error = abs(found.current / solvers.steady_state(circuit, params=params).current - 1)[:, 0]
    is_ok = ~found.status.str.contains("unresolved")
    assert is_ok[0]
    assert error[is_ok].max() < 0.15
    assert error[~is_ok].max() > 1e3


def test_negative_probabilities_are_reported_and_kept():
    molecule = molecules.Holstein(coupling=1.5, q_max=12, level=1)
    circuit = junction(molecule, kT=0.05, bias=0.5, gamma_left=1e-3, gamma_right=1e-3)
    with pytest.warns(AccuracyWarning, match="negative probability"):
        found = solvers.steady_state(circuit, approach="redfield")
    assert found.least_eigenvalue < -1e-9
    assert found.probability.min() < -1e-9
    assert found.probability.sum().item() == pytest.approx(1, rel=1e-12, abs=0)


def test_a_decoupled_state_depends_on_the_start():
    contacts = {"L": (1, 1), "R": (1, 1)}
    twins = molecules.MultiOrbital(
        energies=("d", 0), spinless=True, mutual_charging=500, contacts=contacts
    )
    circuit = junction(twins, d=0, bias=100)
    with pytest.warns(AccuracyWarning, match="undetermined at 1 of 2"):
        solvers.steady_state(circuit, params={"d": [0, 0.1]}, approach="lindblad")
    bright = solvers.steady_state(circuit, approach="lindblad", initial={"m": 0})
    assert bright.current[0].item() == pytest.approx(0.02, rel=1e-8, abs=0)


def test_an_infinite_repulsion_leaves_the_lamb_shift_open():
    with pytest.warns(ValidityWarning, match="states that are left out"):
        solvers.steady_state(spin_valve(charging=np.inf), approach="lindblad")
    solvers.steady_state(spin_valve(charging=np.inf), approach="lindblad", lamb_shift=False)


@pytest.mark.filterwarnings("ignore::fcblock.ValidityWarning")
def test_a_threshold_at_zero_temperature_fails_alone():
    with pytest.warns(AccuracyWarning, match="Lamb shift is infinite"):
        found = solvers.steady_state(
            spin_valve(kT=0), params={"bias": [20, 60]}, approach="lindblad"
        )
    assert found.current.notnull().values[:, 0].tolist() == [True, False]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (presets.transistor, "needs hbar"),
        (lambda: presets.neuron(hbar=1e-4), "free wire"),
        (
            lambda: presets.transistor(hbar=1e-3, q_max=2, coupling=1, cotunneling=True),
            "cotunneling",
        ),
        (
            lambda: junction(
                molecules.Holstein(coupling=(1, 1), vibron_energy=(1, 1.37), q_max=19)
            ),
            "1,024 states",
        ),
    ],
)
def test_refusals(build, message):
    circuit = build()
    for call in (
        lambda: solvers.steady_state(circuit, approach="redfield"),
        lambda: solvers.evolve(circuit, times=[1], approach="lindblad"),
        lambda: solvers.noise_spectrum(circuit, omega=[1], approach="lindblad"),
        lambda: solvers.simulate(circuit, duration=1, approach="lindblad"),
        lambda: fcblock.to_qutip(circuit),
    ):
        with pytest.raises(InputError, match=message):
            call()


def test_a_misspelt_approach():
    with pytest.raises(InputError, match="Did you mean 'lindblad'"):
        solvers.steady_state(spin_valve(), approach="Linblad")


def test_a_checkpoint_resumes_only_its_own_approach(tmp_path):
    asked = {"params": {"bias": [10, 20]}, "checkpoint": tmp_path / "saved"}
    first = solvers.steady_state(spin_valve(), approach="lindblad", **asked)
    xr.testing.assert_identical(
        solvers.steady_state(spin_valve(), approach="lindblad", **asked), first
    )
    with pytest.raises(InputError, match="different approach"):
        solvers.steady_state(spin_valve(), **asked)
    fcblock.save(first, tmp_path / "result.nc")
    xr.testing.assert_equal(
        fcblock.load(tmp_path / "result.nc").density_matrix, first.density_matrix
    )


def test_laboratory_units_give_the_same_numbers():
    circuit = fcblock.Circuit(kT="0.1 meV")
    circuit.source("L", "1 mV")
    circuit.source("R", "-1 mV")
    gamma = "0.002 meV"
    magnets = {"L": {}, "R": {"angle": np.pi / 2}}
    contacts = {
        x: Contact(x, gamma=gamma, polarization=0.9, capacitance="1 aF", **magnets[x]) for x in "LR"
    }
    circuit.molecule("m", molecules.Orbital(charging="3 meV"), contacts)
    found, expected = (
        solvers.steady_state(c, approach="lindblad", cumulants=2) for c in (circuit, spin_valve())
    )
    np.testing.assert_allclose(density_matrix(found), density_matrix(expected), atol=1e-9)
    np.testing.assert_allclose(found.fano, expected.fano, rtol=1e-8)
    assert found.current_resolution.attrs["units"] == found.current.attrs["units"]
