"""The spectra of the currents' fluctuations in the stationary state."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from scipy.sparse.csgraph import breadth_first_order

from fcblock.errors import SolverError
from solvers.equations.rates.jumps import Jumps
from solvers.linear.gth_banded import Band, reduce_states, solve_backward
from solvers.linear.network import SMALLEST_CURRENT
from solvers.linear.types import Floats

MAX_BAND_ENTRIES = 40_000_000
MAX_WORK = 3e10
_TOLERANCE = 1e-6


def noise_matrix(
    jumps: Jumps, probability: Floats, omega: Floats, report: Callable[[float], None]
) -> NDArray[np.complex128]:
    """[contact, other contact, omega] S_ab = 2 Σ flux · u_a · conj(u_b), summed over the jumps.

    u = count + φ[target] − φ[origin] is all that a jump adds to the Fourier transform of the
    current, now and later, where (−iω − W) φ is each state's current. As a sum of squares, the
    spectrum cannot be negative and loses nothing when hops back and forth nearly cancel.
    """
    # The likeliest state goes last, and the rest by their distance from it, which keeps a band.
    graph = jumps.graph(jumps.rate)
    order = breadth_first_order(graph, probability.argmax(), False, False)[::-1]
    if np.delete(probability, order).sum() > SMALLEST_CURRENT:
        raise SolverError(
            "The stationary state is a mixture of classes of states that no rate joins, so it has "
            "no single spectrum. Give an initial state that lies within one of them."
        )
    jumps, probability = jumps.among(order), probability[order]
    band = Band(jumps)
    if band.shape[0] * band.shape[1] > MAX_BAND_ENTRIES or band.work > MAX_WORK:
        raise SolverError(
            f"The noise spectrum of {jumps.size:,} states in a band {band.shape[1]:,} wide is "
            f"beyond the limits of {MAX_BAND_ENTRIES:,} entries and {MAX_WORK:.0e} operations. "
            "Keep fewer levels, or use solvers.simulate with fcblock.analysis.noise_spectrum."
        )
    flux = probability[jumps.origin] * jumps.rate
    counts, gauge = jumps.gauged(flux)
    gauge -= gauge[-1]
    current = jumps.per_origin(jumps.rate[:, None] * counts)
    rates = band.filled(jumps.rate)
    mass, pivot = np.empty((2, jumps.size), dtype=complex)
    spectrum = np.empty((counts.shape[1], counts.shape[1], len(omega)), dtype=complex)
    for index, frequency in enumerate(omega):
        report(index / len(omega))
        reduced, killing = rates.astype(complex), complex(0, -frequency)
        mass[:] = 1
        reduce_states(reduced, band.last, killing, mass, pivot)
        future = np.ascontiguousarray((current - killing * gauge).T)
        for row in future:
            solve_backward(reduced, band.last, mass, pivot, row)
        after, before = future[:, jumps.target], future[:, jumps.origin]
        amplitude = np.sqrt(2 * flux) * (counts.T + (after - before))
        spectrum[..., index] = amplitude @ amplitude.conj().T
        moving = np.sqrt(2 * flux) * (jumps.origin != jumps.target)
        rounding = np.linalg.norm(np.finfo(float).eps * moving * (abs(after) + abs(before)), axis=1)
        _check(np.diag(spectrum[..., index]).real, rounding**2, frequency)
    return spectrum


def _check(noise: Floats, rounding: Floats, omega: float) -> None:
    if not (np.isfinite(noise) & (rounding <= _TOLERANCE * noise)).all():
        raise SolverError(
            f"Rounding errors dominate the noise at omega = {omega:.3g} (reduced units), because "
            "the rates span too many orders of magnitude. Try other frequencies."
        )
