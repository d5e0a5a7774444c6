"""Small Hamiltonians against 200 digits."""

import mpmath as mp
import numpy as np
import pytest

from fcblock.levels import Port
from fcblock.molecules import MultiOrbital
from fcblock.molecules.jacobi import small_eigenstates

PORTS = (Port("source"), Port("drain"))
SERIES = {"source": (1, 0), "drain": (0, 1)}


def graded(rng, size, dtype):
    """A chain with a few more links, of any size down to 1e-18. Two sites are near resonance."""
    links = np.eye(size, k=1) + np.triu(rng.random((size, size)) < 0.15, 2)
    links = links * 10 ** rng.uniform(-18, 0.5, links.shape) * rng.choice([-1, 1], links.shape)
    if dtype is complex:
        links = links * np.exp(1j * rng.uniform(0, 6, links.shape))
    energies = rng.normal(size=size) * 10 ** rng.uniform(-1, 3, size)
    energies[[0, 2]] = 0.3, 0.3001
    return links + links.conj().T + np.diag(energies)


@pytest.mark.parametrize("dtype", [float, complex])
def test_tiny_components_keep_their_digits_and_their_errors_hold(dtype):
    rng = np.random.default_rng(0)
    matrices = np.array([graded(rng, 6, dtype) for _ in range(25)])
    found = small_eigenstates(matrices, np.zeros(len(matrices)), np.zeros(6, int))
    for matrix, energy, vectors, error in zip(matrices, *found, strict=True):
        with mp.workdps(200):
            values, exact = mp.eigh(mp.matrix(matrix))
        expected = np.array(exact.apply(abs).tolist(), float)
        np.testing.assert_allclose(energy, np.array(list(values), float), rtol=1e-11)
        np.testing.assert_allclose(np.abs(vectors), expected, rtol=1e-10)
        assert (np.abs(np.abs(vectors) - expected) <= 8 * error).all()
        assert (8 * error < 1e-3 * expected).all()  # So none is taken for a zero.


@pytest.mark.parametrize("offset", [0, 1e-3, -1])
def test_a_tiny_exchange_neither_mixes_spins_nor_lifts_a_selection_rule(offset):
    hopping, charging = 2e-5, 400
    molecule = MultiOrbital(
        energies=(offset, offset), hopping=hopping, charging=charging, contacts=SERIES
    )
    spectrum = molecule.spectrum(PORTS)
    assert spectrum.degeneracy.tolist() == [1, 2, 2, 1, 3, 1, 1, 2, 2, 1]
    exchange = spectrum.energy[4] - spectrum.energy[3]
    assert exchange == pytest.approx(4 * hopping**2 / charging, rel=1e-12, abs=5e-16 * abs(offset))
    # The triplet has no doubly occupied part, and the singlet has 2t/U of it.
    to_singlet = (1 + np.array([1, -1]) * 2 * hopping / charging) ** 2 / 4
    np.testing.assert_allclose(spectrum.tunneling[0, 1:3, 3], to_singlet, rtol=1e-12)
    np.testing.assert_allclose(spectrum.tunneling[0, 1:3, 4], 0.75, rtol=1e-12)


def test_a_dark_state_is_exactly_dark():
    ring = MultiOrbital(
        energies=(0.3, 0.3, 1),
        hopping=0.7,
        spinless=True,
        contacts={"source": (1, 1, 0), "drain": (0, 0, 1)},
    )
    weights = ring.spectrum(PORTS).tunneling[:, 0, 1:4]
    assert (weights == 0).sum(axis=1).tolist() == [1, 1]
