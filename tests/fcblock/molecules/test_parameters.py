"""Hamiltonians with parameters. A point of a sweep must give what it gives alone."""

import json
import math
import warnings

import numpy as np
import pint
import pytest
import qutip

import fcblock
import solvers
from fcblock import Contact, InputError
from fcblock.molecules import Custom, Holstein, MultiOrbital, Orbital

D = [qutip.fdestroy(4, mode) for mode in range(4)]
N = [d.dag() * d for d in D]
LEFT, RIGHT = N[0] + N[1], N[2] + N[3]
HOP = D[0].dag() * D[2] + D[1].dag() * D[3]
DOUBLE = N[0] * N[1] + N[2] * N[3]
CONTACTS = {"L": D[:2], "R": D[2:]}
SERIES = {"L": (1, 0), "R": (0, 1)}


def junction(molecule, magnets=({}, {}), kT=0.3, hbar=None, gamma=1, **parameters):
    circuit = fcblock.Circuit(kT=kT, hbar=hbar, parameters={"bias": 3, "x": 0} | parameters)
    circuit.source("L", "bias/2")
    circuit.source("R", "-bias/2")
    contacts = {x: Contact(x, gamma=gamma, **own) for x, own in zip("LR", magnets, strict=True)}
    circuit.molecule("m", molecule, contacts)
    circuit.capacitor("pin", "m", "ground", capacitance="1 F" if isinstance(kT, str) else 1e20)
    return circuit


def dots(**fields):
    usual = {"energies": (0.2, -0.4), "hopping": 0.5, "charging": 4, "mutual_charging": 1}
    return MultiOrbital(**usual | {"contacts": SERIES, "observables": ["n_0"]} | fields)


def own(*terms, **fields):
    hamiltonian = [4 * DOUBLE + LEFT * RIGHT - 0.4 * RIGHT, *terms]
    return Custom(hamiltonian=hamiltonian, contacts=CONTACTS, **fields)


def vibrating():
    d, b = (qutip.expand_operator(qutip.destroy(n), [2, 9], k) for k, n in enumerate((2, 9)))
    return Custom(
        hamiltonian=[b.dag() * b, (d.dag() * d * (b + b.dag()), "x")],
        contacts={"L": d, "R": d},
        vibrons=b.dag() * b,
        baths=[b],
        relaxation=0.2,
        keep=4,
    )


COLLINEAR = {"polarization": 0.6}, {"polarization": -0.3}
CROSSED = {"polarization": 0.6}, {"polarization": 0.5, "angle": 1, "azimuth": 2}
SWEEPS = {
    "detuning": (dots(energies=("x", -0.4)), [-9, -0.4, 0, 0.1, 2.6, 7]),
    "hopping": (dots(energies=(0, 0), hopping="x"), [0, 1e-9, 1e-4, -0.5, 0.5, 3]),
    "blockade": (dots(energies=("x", -30), hopping=2e-5, charging=400), [-31, -30.5, -20, -1]),
    "zeeman": (dots(zeeman=("x", "2*x")), [-1, 0, 0.01, 0.3, 2]),
    "charging": (dots(charging=("x", 3)), [0, 3, math.inf, 8]),
    "amplitude": (dots(contacts={"L": (1, "x"), "R": ("1 - x", 1)}), [-1, 0, 0.3, 1]),
    "flux": (dots(hopping_phase="x", contacts={"L": (1, 1), "R": (1, 2)}), [0, 1, math.pi / 2]),
    "collinear": (dots(energies=("x", -0.4)), [-2, -0.4, 0, 0.1, 3], COLLINEAR),
    "crossed": (dots(exchange="x"), [-2, 0, 0.1, 3], CROSSED),
    "triangle": (  # Two of its orbitals are always degenerate.
        dots(
            energies=(0, 0, 0),
            hopping="x",
            charging=math.inf,
            mutual_charging=math.inf,
            contacts={"L": (1, 0, 0), "R": (0, 1, 0)},
        ),
        [-0.3, 0.2, 0.5, 0.6],
    ),
    "modes": (dots(hopping="x", coupling="x/2", vibron_energy=2.3, q_max=1), [0, 0.3, 0.4]),
    "coupling": (Holstein(coupling="x", q_max=5, relaxation=0.1), [0, 0.5, 1, 1.2]),
    "quantum": (Holstein(coupling=1, vibron_energy="x", zeeman=1, q_max=3), [0.5, 0.7, 1, 2]),
    "one orbital": (Orbital(zeeman="x", charging="2 + x"), [-1, 0, 0.5, 0.6]),
    "own": (own((LEFT, "x"), (HOP + HOP.dag(), "x/2"), keep=2), [-2, -0.4, 0, 0.1, 0.2]),
    "own unit": (own(HOP + HOP.dag(), hamiltonian_unit="x"), [0.5, 1, 2]),
    "own mode": (vibrating(), [0, 0.05, 0.1, 0.15]),
}


def solved(circuit, values, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solvers.steady_state(circuit, params={"x": values}, **options)
    # A warning starts with its cause. That of cotunnelling goes by a sweep's largest current.
    valid = (str(w.message) for w in caught if w.category is fcblock.ValidityWarning)
    return result, {text[:45] for text in valid if "cotunnelling" not in text}


@pytest.mark.parametrize("approach", ["pauli", "lindblad"])
@pytest.mark.parametrize("case", SWEEPS)
def test_a_sweep_equals_its_single_points(case, approach):
    molecule, values, *magnets = SWEEPS[case]
    circuit = junction(molecule, *magnets, hbar=0.02 if approach == "lindblad" else None)
    options = {"approach": approach, "cumulants": 2, "heat": True}
    (swept, all_warnings), seen = solved(circuit, values, **options), set()
    for index, value in enumerate(values):
        single, warned = solved(circuit, value, **options)
        point, seen = swept.isel(x=index), seen | warned
        assert point.status.item() == single.status.item()
        floor = single.current_resolution.item() if approach == "lindblad" else 0
        np.testing.assert_allclose(point.current, single.current, 1e-9, 1e-3 * floor)
        for name in {"cumulant", "heat_current", "mean_vibrons", "expectation"} & set(single):
            np.testing.assert_allclose(point[name], single[name], 1e-8, 1e-13, err_msg=name)
    assert all_warnings == seen


def test_a_map_of_two_molecules_and_an_island():
    circuit = junction(dots(energies=("x", -0.4)), y=0)
    circuit.island("island")
    circuit.junction("out", "island", "R", conductance=1, capacitance=1)
    contacts = {"in": Contact("L", gamma=1, capacitance=1), "on": Contact("island", gamma=2)}
    circuit.molecule("other", Orbital(zeeman="y"), contacts)
    grid = {"x": [-1, 0.3], "bias": [2, 3], "y": [0, 0.4, 0.5]}
    swept = solvers.steady_state(circuit, params=grid).current
    for point in ({"x": -1, "bias": 3, "y": 0.5}, {"x": 0.3, "bias": 2, "y": 0}):
        single = solvers.steady_state(circuit, params=point).current
        np.testing.assert_allclose(swept.sel(point), single, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::fcblock.errors.TruncationWarning")
@pytest.mark.parametrize("options", [{}, {"initial": {"m": (1, 2)}}, {"conductance": "bias"}])
def test_a_table_of_couplings_in_a_cold_blockade(options):
    """Rates underflow at some rows, others need many digits, and `q_max` splits the table."""
    molecule = Holstein(coupling="x + bias/9", q_max="top", level=0.4)
    circuit = junction(molecule, kT=4e-4, top=8)
    table = {"x": [1, 3, 9, 2, 4], "bias": [0.3, 1e-9, 2.5, 3, 1], "top": [8, 8, 8, 8, 5]}
    swept = solvers.steady_state(circuit, points=table, cumulants=2, **options)
    for row in range(5):
        point = {name: values[row] for name, values in table.items()}
        single = solvers.steady_state(circuit, params=point, cumulants=2, **options)
        for name in {"cumulant", "fano", "mean_vibrons", "conductance"} & set(single):
            np.testing.assert_allclose(swept[name][row], single[name], rtol=1e-8, err_msg=name)


def test_a_large_sweep_is_tested_against_lindblads_equation():
    """Coherences change the current of two weakly joined dots at just one point, on resonance."""
    circuit = junction(dots(energies=("x", 0), hopping=0.004), hbar=0.005)
    with pytest.warns(fcblock.ValidityWarning, match="coherences and level shifts"):
        solvers.steady_state(circuit, params={"x": np.linspace(-6, 4, 301)})
    solvers.steady_state(circuit, params={"x": np.linspace(0.3, 1, 301)})


@pytest.mark.filterwarnings("ignore::fcblock.errors.ValidityWarning")
@pytest.mark.parametrize("approach", ["lindblad", "redfield"])
def test_coherent_dots_beside_a_sensor(approach):
    circuit = junction(dots(energies=("x", -0.4), charging=math.inf, spinless=True), hbar=0.02)
    circuit.island("sensor", background_charge=0.4)
    circuit.junction("in", "L", "sensor", conductance=0.3, capacitance=0.1)
    circuit.junction("out", "sensor", "R", conductance=0.3, capacitance=0.1)
    values = [-1, -0.4, 0.3]
    swept = solvers.steady_state(circuit, params={"x": values}, approach=approach)
    for index, value in enumerate(values):
        single = solvers.steady_state(circuit, params={"x": value}, approach=approach)
        for name in ("current", "expectation", "density_matrix", "eigenstate_energy"):
            np.testing.assert_allclose(swept[name][index], single[name], 1e-9, 1e-14, err_msg=name)


def test_a_list_of_terms_is_their_sum():
    listed = own([LEFT, "x"], (HOP, "2*t"), (HOP.dag(), "2*t"), (1j * RIGHT, -0.1j), (LEFT, 0.5))
    values = [-1, 0.3]
    found = solvers.steady_state(junction(listed, t=0.25), params={"x": values}).current
    for x, current in zip(values, found, strict=True):
        ready = junction(dots(energies=(x + 0.5, -0.3)))
        np.testing.assert_allclose(current, solvers.steady_state(ready).current, rtol=1e-12)


def in_laboratory(molecule, **parameters):
    return junction(molecule, kT="0.3 meV", gamma="1 /ns", bias="3 mV", **parameters)


def test_a_coefficient_with_a_unit_takes_the_place_of_the_hamiltonians():
    expected = solvers.steady_state(junction(dots(energies=("x", -0.4))), params={"x": [0, 0.2]})
    terms = [(4 * DOUBLE + LEFT * RIGHT - 0.4 * RIGHT, "1 meV"), (HOP + HOP.dag(), "500 µeV")]
    for molecule, values in (
        (own((LEFT, "x"), (HOP + HOP.dag(), 0.5), hamiltonian_unit="1 meV"), [0, 0.2]),
        (own((LEFT, "x"), (HOP + HOP.dag(), "0.5 meV"), hamiltonian_unit="1 meV"), [0, "200 µeV"]),
        (Custom(hamiltonian=[*terms, (LEFT, "x")], contacts=CONTACTS), [0, "0.2 meV"]),
        (
            Custom(hamiltonian=[*terms, (LEFT, "x")], contacts=CONTACTS, hamiltonian_unit="1 eV"),
            [0, 2e-4],
        ),
    ):
        found = solvers.steady_state(in_laboratory(molecule), params={"x": values})
        np.testing.assert_allclose(found.mean_electrons, expected.mean_electrons, rtol=1e-12)


@pytest.mark.parametrize(
    ("term", "unit", "default", "value", "message"),
    [
        ((LEFT, "x"), "1 eV", "1 meV", 0.2, "would count in hamiltonian_unit"),
        ((LEFT, "x"), 1, "1 meV", "1 meV", "hamiltonian_unit has a bare number"),
        ((LEFT, "x"), "1 eV", 0, "1 mV", "must be an energy"),
        ((LEFT, "x"), "1 eV", 0, "1 T", "2\\*mu_B\\*B"),
        ((LEFT, "cos(t)"), "1 eV", 0, 0, "unknown parameter 't'"),
        ((HOP, "x"), "1 eV", 0, 0, "term 2 of hamiltonian is not Hermitian"),
        ((D[0] + D[0].dag(), "x"), "1 eV", 0, 0, "term 2 of hamiltonian does not conserve"),
        ((qutip.sigmax(), "x"), "1 eV", 0, 0, "acts on the space"),
        ((LEFT, "x"), "1 eV", 0, [1, 1e308], "overflow"),
    ],
)
def test_doubtful_terms_are_refused(term, unit, default, value, message):
    def solve():
        circuit = in_laboratory(own(term, hamiltonian_unit=unit), x=default)
        solvers.steady_state(circuit, params={"x": value})

    with pytest.raises(InputError, match=message):
        solve()


def test_a_field_in_tesla():
    magneton = 9.2740100657e-24 / 1.602176634e-22  # In meV/T.
    fields = np.array([0, 0.5, 2])
    for zeeman, others in (
        ("2*mu_B*x", {}),
        (f"{2 * magneton} meV/T * x", {}),
        ("2*mu_B*x/T", {"mu_B": f"{3 * magneton} meV", "T": "3 T"}),  # The circuit's own names.
    ):
        circuit = in_laboratory(Orbital(zeeman=zeeman, level="-9 meV", observables="Sz"), **others)
        found = solvers.steady_state(circuit, params={"x": [0, "500 mT", "2 T"], "bias": 0})
        np.testing.assert_allclose(
            found.expectation[:, 0], -np.tanh(magneton * fields / 0.3) / 2, rtol=1e-9
        )
        assert found.x.attrs["units"] == "mT"


@pytest.mark.parametrize(
    "molecule",
    [
        own((LEFT, "x"), (HOP + HOP.dag(), 0.5), observables={"flow": 1j * (HOP - HOP.dag())}),
        dots(
            zeeman=("x", 0),
            contacts={"L": (1, "x"), "R": (0, 1)},
            observables={"a": "Sz", "b": LEFT},
        ),
    ],
)
def test_files_hold_terms_and_observables(molecule, tmp_path):
    circuit = junction(molecule)
    fcblock.save(circuit, tmp_path / "dots.toml")
    expected, found = (
        solvers.steady_state(each, params={"x": [0.1, 0.4]})
        for each in (circuit, fcblock.load(tmp_path / "dots.toml"))
    )
    assert found.equals(expected)
    assert found.attrs["circuit"] == expected.attrs["circuit"]


def test_a_molecule_without_observables_is_recorded_without_that_key():
    recorded = solvers.steady_state(junction(Orbital(level="x"))).attrs["circuit"]
    assert "observables" not in json.loads(recorded)["element"][2]["molecule"]


def test_a_hopping_is_fitted():
    circuit = junction(own((LEFT, "x"), (HOP + HOP.dag(), "t")), t=0.37)
    data = solvers.steady_state(circuit, params={"x": np.linspace(-3, 3, 30)}).current
    fit = solvers.fit(circuit, data.sel(contact="m.L"), vary={"t": (0.1, 1)}, seed=1)
    assert fit.t.item() == pytest.approx(0.37, rel=1e-5, abs=0)


@pytest.mark.filterwarnings("ignore::fcblock.ValidityWarning")
def test_a_field_in_gauss():
    circuit = in_laboratory(Orbital(zeeman="2*mu_B*x", level="-9 meV", observables="Sz"))
    tesla = solvers.steady_state(circuit, params={"x": ["0.01 T", "1 T"]})
    for fields in (["100 G", "10 kG"], ["100 gauss", "1 T"], [100, 1e4] * pint.Unit("gauss")):
        found = solvers.steady_state(circuit, params={"x": fields})
        np.testing.assert_allclose(found.expectation, tesla.expectation, rtol=1e-12)
        np.testing.assert_allclose(found.x, [100, 1e4])


@pytest.mark.parametrize(
    ("field", "message"),
    [
        ("1 Oe", "Oe is a Gaussian unit.*tesla"),
        ("1 statV", "Gaussian unit"),
        ([0, 2], r"Give the field its unit.*'x' \(a bare number\)"),
        ("1 mV", "Check the unit of 'x'"),
    ],
)
def test_a_wrong_field_is_named(field, message):
    circuit = in_laboratory(Orbital(zeeman="splitting"), splitting="2*mu_B*x")
    with pytest.raises(InputError, match=message):
        solvers.steady_state(circuit, params={"x": field})


def test_the_magneton_in_reduced_units():
    with pytest.raises(InputError, match="reduced units, so write the Zeeman energy itself"):
        solvers.steady_state(junction(Orbital(zeeman="2*mu_B*x"), x=1))


@pytest.mark.parametrize(
    ("terms", "x", "message"),
    [
        ([(HOP, "exp(1j*x)"), (HOP.dag(), "exp(-1j*x)")], 1, r"are real.*cos\(phi\)"),
        ([(HOP, "exp(1j*x)"), (HOP.dag(), "exp(1j*x)")], 1, "are real.*cos and sin"),
        ([(HOP + HOP.dag(), "1j*x")], 1, "are real.*cos and sin"),
        ([(HOP, "x"), (HOP.dag(), "x")], np.array([1j, 1]), "parameter 'x'|params"),
    ],
)
def test_a_complex_coefficient_is_refused(terms, x, message):
    with pytest.raises(InputError, match=message):
        solvers.steady_state(junction(own(*terms)), params={"x": x})
