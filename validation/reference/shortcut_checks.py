"""The closed forms that the ready-made molecules use, against their Hamiltonians in QuTiP."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fcblock.levels import Port, Spectrum
from fcblock.molecules import displaced, orbitals
from fcblock.molecules.vibrations import HarmonicMode
from validation.significance import Finding, Label, exact

_TOLERANCE = 1e-10
_UNDERFLOW = 1e-145  # The square of a smaller overlap is lost in any rate.

_MODES = (
    (1e-6, 6, False),
    (1, 31, False),
    (4, 31, False),
    (-2.5, 8, True),
    (displaced.MAX_COUPLING, displaced.MAX_KEPT, False),
)
"""The coupling, the levels kept, and whether virtual states follow. λ = 1 has exact zeros."""
_ORBITALS = (
    (math.inf, 0.0, (0.0, 0.0)),
    (500.0, 0.0, (0.0, 0.0)),
    (-2.0, 0.3, (0.0, 0.5)),
    (3.0, -0.3, (1.0, 0.0)),
    (math.inf, 0.0, (0.2, -0.7)),
    (3.0, 0.0, (0.7, -0.2)),
)
"""U, the Zeeman energy, and the polarisation of each contact."""


def _deviation(name: str, *triples: tuple[Any, Any, Any]) -> Finding:
    """The largest deviation among (found, expected, scale), in units of the scale."""
    worst = [
        np.max(np.abs(found - expected) / scale) if found.shape == expected.shape else math.inf
        for found, expected, scale in triples
    ]
    return exact(Label("rates", name), 0.0, float(np.max(worst)), _TOLERANCE)


def _mode(coupling: float, kept: int, virtual: bool) -> Finding:
    found = displaced.DisplacedMode(coupling).ladder(2, kept, virtual)
    expected = HarmonicMode(coupling).ladder(2, kept, virtual)
    # Virtual states enter only sums. Other overlaps are held to their own size, however small,
    # or near a node of the wave function to that of the smaller neighbour.
    size = np.abs(expected.overlap)
    beside = np.pad(size, ((0, 0), (0, 0), (1, 1)), mode="edge")
    scale = np.maximum(size, np.minimum(beside[..., :-2], beside[..., 2:])) + _UNDERFLOW
    return _deviation(
        f"displaced mode, λ = {coupling:g}, {kept} levels" + " and virtual ones" * virtual,
        (found.energy, expected.energy, 1 + np.abs(expected.energy)),
        (found.overlap, expected.overlap, 1 if virtual else scale),
    )


def _observables(spectrum: Spectrum) -> list[Any]:
    """All that a solver reads, in a form that the phases of the eigenstates do not change."""
    states = spectrum.virtual
    assert states is not None
    hops = np.concatenate(states.amplitudes)
    paths = np.einsum("aiv,bfv->abifv", hops, hops.conj())
    paths = paths + paths.swapaxes(0, 1)  # Out then in interferes with in then out.
    by_level = np.eye(len(spectrum.energy))[states.level]
    # Sums over virtual states, with a weight that depends on their energy and their charge.
    weight = 1 / (states.energy + states.electrons + 1j)
    cotunneling = by_level.T @ np.abs(paths @ weight) ** 2 @ by_level
    return [cotunneling, *(v for v in vars(spectrum).values() if isinstance(v, np.ndarray))]


def _orbital(charging: float, zeeman: float, polarizations: tuple[float, ...]) -> Finding:
    ports = tuple(Port(f"contact {index}", p) for index, p in enumerate(polarizations))
    electrons = orbitals.single(charging, zeeman, len(ports))
    found = _observables(orbitals.one_orbital(charging, zeeman, ports).spectrum)
    expected = _observables(orbitals.diagonalise_orbitals(electrons, ports, True).spectrum)
    return _deviation(
        f"one orbital, U = {charging:g}, zeeman = {zeeman:g}, p = {polarizations}",
        *((1.0 * a, 1.0 * b, 1 + np.abs(b)) for a, b in zip(found, expected, strict=True)),
    )


def check_shortcuts() -> Iterator[Finding]:
    """One finding for each mode and each orbital: the largest relative deviation."""
    yield from (_mode(*case) for case in _MODES)
    yield from (_orbital(*case) for case in _ORBITALS)
