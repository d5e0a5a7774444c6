"""Molecules from a user's QuTiP operators."""

import dataclasses
import json
import math
import pickle

import numpy as np
import pytest
import qutip
from scipy.stats import unitary_group

from fcblock import AccuracyWarning, InputError, TruncationWarning
from fcblock.levels import Port
from fcblock.molecules import Custom, Holstein
from fcblock.molecules.vibrations import HarmonicMode

PORTS = (Port("source"), Port("drain"))
UP, DOWN = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
N = UP.dag() * UP + DOWN.dag() * DOWN
ANDERSON = 0.5 * N + 3 * UP.dag() * UP * DOWN.dag() * DOWN
BOTH = {"source": [UP, DOWN], "drain": [UP, DOWN]}


def hand_written(coupling, size, charging=500, **fields):
    up, down = (qutip.tensor(d, qutip.qeye(size)) for d in (UP, DOWN))
    b = qutip.tensor(qutip.qeye([2, 2]), qutip.destroy(size))
    n = up.dag() * up + down.dag() * down
    hamiltonian = (
        coupling**2 * n
        + charging * up.dag() * up * down.dag() * down
        + b.dag() * b
        + coupling * n * (b + b.dag())
    )
    polaron = b + coupling * n
    return Custom(
        hamiltonian=hamiltonian,
        contacts={"source": [up, down], "drain": [up, down]},
        vibrons=polaron.dag() * polaron,
        baths=[b],
        **{"relaxation": 0.25} | fields,
    )


def assert_same(found, expected, rtol=1e-10, atol=0):
    for name in ("electrons", "degeneracy", "vibrons", "edge"):
        np.testing.assert_array_equal(getattr(found, name), getattr(expected, name), err_msg=name)
    np.testing.assert_allclose(found.energy, expected.energy, rtol=0, atol=1e-12)
    np.testing.assert_allclose(found.tunneling, expected.tunneling, rtol=rtol, atol=atol)
    np.testing.assert_allclose(found.bath, expected.bath, rtol=rtol)


@pytest.mark.parametrize(("coupling", "size", "charging"), [(4, 330, 500), (8, 320, math.inf)])
def test_hand_written_molecule_matches_the_ready_made_one(coupling, size, charging):
    keep = 31 if charging < math.inf else (31, 31, 0)
    found = hand_written(coupling, size, keep=keep, level=0.1).spectrum(PORTS)
    ready = Holstein(coupling=coupling, charging=charging, relaxation=0.25, level=0.1)
    assert_same(found, ready.spectrum(PORTS))


def test_virtual_states_match_the_ready_made_ones():
    """|⟨f|d (H − z)⁻¹ d†|i⟩ ± ...|², summed over each level, is free of all conventions."""

    def second_order(molecule):
        virtual = molecule.spectrum(PORTS, virtual=True).virtual
        a = virtual.amplitudes[0]
        paths = np.einsum("cfv,civ,v->cif", a.conj(), a, 1 / (virtual.energy + 0.4))
        members = np.eye(virtual.level.max() + 1)[virtual.level]
        return members.T @ np.abs(paths.sum(axis=0)) ** 2 @ members

    custom = hand_written(1, 70, charging=9, keep=3)
    ready = Holstein(coupling=1, charging=9, q_max=2)
    np.testing.assert_allclose(second_order(custom), second_order(ready), rtol=1e-10, atol=1e-25)


def test_a_basis_that_is_too_small_is_reported():
    with pytest.warns(TruncationWarning, match="basis is too small"):
        hand_written(4, 31, keep=10).spectrum(PORTS)
    spectrum = hand_written(0.3, 16).spectrum(PORTS)
    assert spectrum.edge[spectrum.electrons == 1].tolist()[::15] == [False, True]


def test_a_large_spin_is_not_taken_for_an_oscillator():
    d = qutip.tensor(qutip.destroy(2), qutip.qeye(7))
    x, _, z = (qutip.tensor(qutip.qeye(2), s) for s in qutip.jmat(3))
    hamiltonian = -z * z + 0.3 * z + 0.2 * x + 0.1 * x * x * d.dag() * d
    spectrum = Custom(hamiltonian=hamiltonian, contacts={"source": d}).spectrum(PORTS[:1])
    assert not spectrum.edge.any()


def rotated(seed, hamiltonian, contacts, charge, mix_charges, **others):
    """The same molecule in a random basis."""
    values = np.zeros(charge.shape[0]) if mix_charges else charge.diag()
    turn = np.zeros(charge.shape, complex)
    rng = np.random.default_rng(seed)
    for value in np.unique(values):
        where = np.flatnonzero(values == value)
        block = unitary_group.rvs(len(where), random_state=rng) if len(where) > 1 else 1j
        turn[np.ix_(where, where)] = block

    def apply(operator):
        return turn @ operator.full() @ turn.conj().T

    return Custom(
        hamiltonian=apply(hamiltonian),
        contacts={name: [apply(d) for d in spins] for name, spins in contacts.items()},
        charge=apply(charge) if mix_charges else None,
        **{name: apply(operator) for name, operator in others.items()},
    )


def dimer(hopping, charging=4):
    d = [qutip.fdestroy(4, mode) for mode in range(4)]
    n = [x.dag() * x for x in d]
    hop = d[0].dag() * d[2] + d[1].dag() * d[3]
    hamiltonian = hopping * (hop + hop.dag()) + charging * (n[0] * n[1] + n[2] * n[3])
    return hamiltonian, {"source": d[:2], "drain": d[2:]}, sum(n)


@pytest.mark.parametrize("mix_charges", [False, True])
@pytest.mark.parametrize("polarization", [0, 1e-4, 1])
@pytest.mark.parametrize("seed", range(3))
def test_results_do_not_depend_on_the_basis(seed, polarization, mix_charges):
    hamiltonian, contacts, charge = dimer(0.7)
    ports = (Port("source", polarization), Port("drain", -polarization / 2))
    expected = Custom(hamiltonian=hamiltonian, contacts=contacts).spectrum(ports)
    assert len(expected.energy) == (16 if polarization else 10)
    found = rotated(seed, hamiltonian, contacts, charge, mix_charges).spectrum(ports)
    assert_same(found, expected)  # With no absolute tolerance: zeros stay zeros.


@pytest.mark.parametrize("seed", range(3))
def test_rounding_between_close_multiplets_does_not_split_them(seed):
    hamiltonian, contacts, charge = dimer(0.7, charging=1e4)
    spectrum = rotated(seed, hamiltonian, contacts, charge, True).spectrum(PORTS)
    assert spectrum.degeneracy.tolist() == [1, 2, 2, 1, 3, 1, 1, 2, 2, 1]


@pytest.mark.parametrize("seed", range(3))
def test_crossed_magnets_are_noted_and_still_ignore_the_basis(seed):
    tilted = [(UP + DOWN) * 0.9, (UP - DOWN) * 0.2]
    contacts = {"source": [UP, 0.3 * DOWN], "drain": tilted}
    expected = Custom(hamiltonian=ANDERSON, contacts=contacts).spectrum(PORTS)
    found = rotated(seed, ANDERSON, contacts, N, True).spectrum(PORTS)
    assert found.superposed == expected.superposed == (1, 0)
    assert_same(found, expected)


def test_commensurate_modes_are_told_apart_by_their_vibrons():
    sizes = [2, 18, 14]
    d, a, b = (qutip.expand_operator(qutip.destroy(s), sizes, i) for i, s in enumerate(sizes))
    a, b = a + 0.3 * d.dag() * d, b + 0.2 * d.dag() * d
    molecule = Custom(
        hamiltonian=a.dag() * a + 2 * b.dag() * b,
        contacts={"source": d},
        vibrons=a.dag() * a + b.dag() * b,
        keep=3,
    )
    spectrum = molecule.spectrum(PORTS[:1])
    assert spectrum.superposed
    assert spectrum.vibrons.tolist() == [0, 1, 2, 1] * 2
    poisson = np.array([1, 0.09, 0.09**2 / 2, 0.04]) * math.exp(-0.13)
    np.testing.assert_allclose(spectrum.tunneling[0, 0, 4:], poisson, rtol=1e-10)


def test_a_bath_flips_spins():
    s_z = (UP.dag() * UP - DOWN.dag() * DOWN) / 2
    flip = UP.dag() * DOWN
    for operator in (flip, flip + flip.dag(), flip - flip.dag()):
        molecule = Custom(hamiltonian=ANDERSON + s_z, contacts=BOTH, baths=operator, relaxation=0.3)
        np.testing.assert_array_equal(
            molecule.spectrum(PORTS).bath, np.diag([0, 0.3, 0], 1) + np.diag([0, 0.3, 0], -1)
        )
    degenerate = Custom(hamiltonian=ANDERSON, contacts=BOTH, baths=flip, relaxation=0.3)
    assert not degenerate.spectrum(PORTS).bath.any()
    with pytest.raises(InputError, match="equal energy"):
        degenerate.spectrum((Port("source", 0.5),))


@pytest.mark.parametrize("layout", ["csr", "dia", "dense"])
def test_energies_in_joules_survive(layout):
    joule = 1.6e-22
    hamiltonian, contacts, _ = dimer(0.7)
    expected = Custom(hamiltonian=hamiltonian, contacts=contacts).spectrum(PORTS)
    tiny = hamiltonian.to(layout) * joule
    assert_same(
        Custom(hamiltonian=tiny, contacts=contacts, hamiltonian_unit=1 / joule).spectrum(PORTS),
        expected,
    )
    with pytest.raises(InputError, match="not Hermitian"):
        Custom(hamiltonian=tiny * (1 + 1e-6j), contacts=contacts)
    with pytest.raises(InputError, match="does not conserve charge"):
        Custom(hamiltonian=(ANDERSON + 1e-6 * (UP + UP.dag())).to(layout) * joule, contacts=BOTH)


def test_qutips_settings_are_left_alone():
    before = dict(qutip.settings.core.options)
    overlap = HarmonicMode(1e-20).ladder(1, 2, False).overlap
    assert overlap[0, 0, 1] == pytest.approx(1e-20, rel=1e-14, abs=0)
    assert qutip.settings.core.options == before


def test_a_hamiltonian_that_qutip_has_zeroed_is_reported():
    zeroed = 1e-21 * N.to("csr") + 1e-20 * ANDERSON.to("csr")
    with pytest.warns(AccuracyWarning, match="is zero.*joules"):
        Custom(hamiltonian=zeroed, contacts=BOTH).spectrum(PORTS)
    with pytest.warns(AccuracyWarning, match="may be lost"):
        Custom(
            hamiltonian=1e-15 * N.to("csr") + 1e-13 * (UP.dag() * UP).to("csr"), contacts=BOTH
        ).spectrum(PORTS)


def test_a_weak_link_keeps_its_tiny_weight():
    hamiltonian = np.array([[0, 0, 0], [0, 1, 1e-40], [0, 1e-40, 3]])
    left, right = np.zeros((2, 3, 3))
    left[0, 1] = right[0, 2] = 1
    molecule = Custom(hamiltonian=hamiltonian, contacts={"source": left, "drain": right})
    weights = molecule.spectrum(PORTS).tunneling[:, 0, 1:]
    np.testing.assert_allclose(weights, [[1, 0.25e-80], [0.25e-80, 1]], rtol=1e-12)


def test_a_state_that_only_a_weak_link_reaches_gets_its_charge():
    hamiltonian = np.array([[0, 0, 0], [0, 1, 1e-40], [0, 1e-40, 3]])
    molecule = Custom(hamiltonian=hamiltonian, contacts={"source": np.diag([1, 0], 1)})
    spectrum = molecule.spectrum(PORTS[:1])
    assert spectrum.electrons.tolist() == [0, 1, 1]
    np.testing.assert_allclose(spectrum.tunneling[0, 0], [0, 1, 0.25e-80], rtol=1e-12)


def test_cotunnelling_needs_fermion_signs():
    spins = [qutip.expand_operator(qutip.destroy(2), [2, 2], spin) for spin in (0, 1)]
    molecule = Custom(hamiltonian=ANDERSON, contacts={"source": spins, "drain": spins})
    assert_same(
        molecule.spectrum(PORTS), Custom(hamiltonian=ANDERSON, contacts=BOTH).spectrum(PORTS)
    )
    with pytest.warns(AccuracyWarning, match="fdestroy"):
        molecule.spectrum(PORTS, virtual=True)


def test_a_dense_hamiltonian_agrees_with_numpy():
    rng = np.random.default_rng(0)
    hamiltonian, d = np.zeros((2, 501, 501))
    hamiltonian[1:, 1:] = rng.standard_normal((500, 500))
    hamiltonian += hamiltonian.T
    d[0, 1] = 1
    spectrum = Custom(hamiltonian=hamiltonian, contacts={"source": d}, keep=40).spectrum(PORTS[:1])
    values, vectors = np.linalg.eigh(hamiltonian[1:, 1:])
    np.testing.assert_allclose(spectrum.energy[1:], values[:40], rtol=1e-13)
    np.testing.assert_allclose(spectrum.tunneling[0, 0, 1:], vectors[0, :40] ** 2, rtol=1e-7)


def test_plain_data_and_equality():
    flip = 1j * UP.dag() * DOWN
    operators = {"hamiltonian": ANDERSON + flip + flip.dag(), "charge": N, "baths": [N * N]}
    molecule = Custom(contacts=BOTH, relaxation="rate", keep=[1, 2, 1], **operators)
    data = json.loads(json.dumps(molecule.to_data()))
    copies = [
        Custom.from_data(data, relaxation="rate", keep=(1, 2, 1)),
        pickle.loads(pickle.dumps(molecule)),
        dataclasses.replace(molecule, hamiltonian=operators["hamiltonian"].to("dense")),
    ]
    assert {molecule, *copies} == {molecule}
    assert dataclasses.replace(molecule, hamiltonian=ANDERSON) != molecule


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"rows": [9, 0, 0]}, "between 0 and 3"),
        ({"rows": [0.5]}, "whole numbers"),
        ({"real": [1]}, "same length"),
        ({"real": "abc"}, "list of numbers"),
        ({"real": [1, 2, math.nan]}, "not finite"),
        ({"dims": [10**9, 10**9]}, "limit"),
        ({"dims": [-2, -2]}, "1 or above"),
        ({"extra": []}, "must be a table"),
    ],
)
def test_damaged_data_is_refused(change, message):
    data = Custom(hamiltonian=ANDERSON, contacts=BOTH).to_data()
    data["hamiltonian"] |= change
    with pytest.raises(InputError, match=message):
        Custom.from_data(data)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"hamiltonian": UP.dag() * DOWN}, "hamiltonian is not Hermitian"),
        ({"hamiltonian": UP * DOWN + (UP * DOWN).dag()}, "hamiltonian does not conserve charge"),
        ({"hamiltonian": UP + UP.dag(), "charge": N}, "hamiltonian does not conserve charge"),
        ({"hamiltonian": qutip.basis(4, 0)}, "square operator, but is a ket"),
        ({"hamiltonian": [ANDERSON, [N, math.cos]]}, "a number or an expression"),
        ({"hamiltonian": qutip.qeye(10**5)}, "limit"),
        ({"contacts": [UP, DOWN]}, "must map each contact"),
        ({"contacts": {"source": []}}, "no operator"),
        ({"contacts": {"source": UP + UP.dag()}}, "does not remove one electron"),
        ({"contacts": {"source": UP.dag()}, "charge": N}, "does not remove one electron"),
        ({"contacts": {"source": qutip.destroy(2)}}, "acts on the space"),
        ({"contacts": {"Source": [UP, DOWN]}}, "Did you mean 'Source'"),
        ({"contacts": {"source": UP}}, "needs two operators"),
        ({"charge": N / 2}, "eigenvalue 0.5"),
        ({"vibrons": -N}, "negative"),
        ({"baths": [UP], "relaxation": 1}, r"baths\[0\] does not conserve charge"),
        ({"baths": [N]}, "Give `relaxation`"),
        ({"relaxation": 1}, "needs an operator in `baths`"),
        ({"baths": [N], "relaxation": (1, 2)}, "one for each bath"),
        ({"keep": (1, 1)}, r"charges \[0, 1, 2\]"),
        ({"keep": 0}, "leaves no level"),
        ({"hamiltonian_unit": -1}, "hamiltonian_unit must be"),
    ],
)
def test_impossible_operators_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        Custom(**{"hamiltonian": ANDERSON, "contacts": BOTH} | fields).spectrum(
            (Port("source", 0.5),)
        )
