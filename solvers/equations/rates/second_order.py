"""The factors of a chain's cotunnelling transitions."""

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import InputError, SolverError
from fcblock.jit import lean
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.rates.cotunneling_table import cotunneling_rates
from fcblock.rates.island_cotunneling import island_rate
from solvers.linear.types import Floats, Integers


def fill_cotunneling(
    factors: Floats,
    model: Structure,
    kinds: NDArray[np.void],
    electrons: Integers,
    numbers: Numbers,
    shift: Integers | None,
) -> None:
    """Set those columns of `factors` [point, kind]. `electrons` is [state, site]."""
    applied, count = numbers.drops(shift), len(factors)
    if len(model.pairs):
        _fill_islands(factors, kinds, electrons, numbers, applied)
    for site in np.unique(kinds["site"][kinds["path"] >= 0]):
        spectrum = model.spectrum_of(site)
        ports = model.first_contact[site] + np.arange(len(spectrum.tunneling))
        own = np.flatnonzero((kinds["site"] == site) & (kinds["path"] >= 0))
        first_path = np.searchsorted(model.tables.paths.path["spectrum"], model.site_spectrum[site])
        interaction = numbers.matrix("interaction")[:, ports][:, :, ports]
        charging = np.einsum("pii->pi", interaction) / 2
        response = numbers.matrix("drop_per_electron")[:, ports]
        kT = np.broadcast_to(numbers.law_values("kT")[:, ports[0]], count)
        # States that differ only in charges that this molecule does not feel share their rates.
        states, state_of = np.unique(kinds["state"][own], return_inverse=True)
        induced = np.einsum("pcs,ks->kpc", response, electrons[states])
        settings, setting_of = np.unique(induced, axis=0, return_inverse=True)
        for setting, extra in enumerate(settings):
            drops = applied[:, ports] + extra
            cost_in, cost_out = charging + drops, charging - drops
            total = cost_in[:, :, None] + cost_out[:, None, :] - interaction
            try:
                rates = cotunneling_rates(spectrum, cost_in, cost_out, total, kT)
            except InputError as error:  # It spoils one point of a sweep, not the circuit.
                raise SolverError(f"molecule {model.sites[site]!r}: {error}") from None
            here = own[setting_of.ravel()[state_of] == setting]
            entering, leaving = (
                numbers.strength[:, kinds[end][here]] for end in ("contact", "contact_out")
            )
            strength = numbers.hbar[:, None] * entering * leaving
            factors[:, here] = strength * rates[:, kinds["path"][here] - first_path]


def _fill_islands(
    factors: Floats, kinds: NDArray[np.void], electrons: Integers, numbers: Numbers, drops: Floats
) -> None:
    own = np.flatnonzero((kinds["contact_out"] >= 0) & (kinds["path"] < 0))
    kinds, interaction = kinds[own], numbers.matrix("interaction")
    first, second, charges = kinds["contact"], kinds["contact_out"], electrons[kinds["state"]]
    costs = []
    for contact, direction in ((first, kinds["direction"]), (second, kinds["direction_out"])):
        induced = np.einsum("pks,ks->pk", numbers.matrix("drop_per_electron")[:, contact], charges)
        drop = drops[:, contact] + induced
        costs.append(interaction[:, contact, contact] / 2 - direction * drop)
    mutual = kinds["direction"] * kinds["direction_out"] * interaction[:, first, second]
    strengths, hbar = (
        (numbers.strength[:, first], numbers.strength[:, second]),
        numbers.hbar[:, None],
    )
    cutoff, kT = hbar * sum(strengths) / (2 * np.pi), numbers.law_values("kT")[:, first]
    arguments = np.array(np.broadcast_arrays(*costs, costs[0] + costs[1] + mutual, kT, cutoff))
    rates = np.empty(arguments.shape[1:])
    _island_rates(arguments.reshape(5, -1), rates.reshape(-1))
    factors[:, own] = hbar * strengths[0] * strengths[1] * rates


@lean
def _island_rates(arguments: Floats, rates: Floats) -> None:
    for index in range(len(rates)):
        x = arguments[:, index]
        rates[index] = island_rate(x[0], x[1], x[2], x[3], x[4])
