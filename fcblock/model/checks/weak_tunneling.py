"""Checks of weak tunnelling, which need only the circuit: narrow levels, and large resistances."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.levels import Spectrum
from fcblock.model.checks.doubt import Doubt
from fcblock.model.numbers import Floats, Numbers
from fcblock.model.structure import Structure

MAX_WIDTH = 0.2
"""Of a level, against kT and against the level spacing."""
MIN_RESISTANCE = 10.0
"""Of a junction, in h/e²."""

_DEGENERATE = 1e-10  # Relative to the largest energy of that charge.


def invalid_reasons(model: Structure, numbers: Numbers) -> list[Doubt]:
    """Each assumption of weak tunnelling that fails, with its worst element."""
    doubts = _superposed_levels(model, numbers) + _broadened_in_series(model, numbers)
    if np.isnan(numbers.hbar).all():
        return doubts
    width = numbers.hbar[:, None] * numbers.strength[:, : len(model.contacts)]
    kT = numbers.law_values("kT")[:, : width.shape[1]] + numbers.smearing
    return (
        _broad_levels(model, numbers, width, kT)
        + _open_junctions(model, width)
        + _attracting_molecules(model)
        + doubts
    )


def without_coherences(doubts: list[Doubt]) -> list[Doubt]:
    """Without those that only guess whether coherences matter."""
    return [doubt for doubt in doubts if doubt.cause not in ("spacing", "superposition")]


def _broadened_in_series(model: Structure, numbers: Numbers) -> list[Doubt]:
    if len(model.sites) + len(model.wires) < 2:
        return []
    is_broad = numbers.has_law("broadening").any(axis=0)
    source = model.electrode - len(model.sites)
    is_broad &= model.conducts & ((source < 0) | (source >= len(model.sources)))
    return Doubt.of_largest("broadening", "contact", model.contacts, 0, is_broad)


def _superposed_levels(model: Structure, numbers: Numbers) -> list[Doubt]:
    for index in range(len(model.spectra)):
        spectrum, points = numbers.stack(model, index)
        if spectrum.superposed:
            electrons, energy = spectrum.superposed[0], np.array(spectrum.superposed[1])[points][-1]
            element = model.site_label(int(np.argmax(model.site_spectrum == index)))
            details = {"electrons": int(electrons), "energy": float(energy)}
            return [Doubt("superposition", element, details=details)]
    return []


def _broad_levels(
    model: Structure, numbers: Numbers, widths: NDArray, temperatures: NDArray
) -> list[Doubt]:
    """`widths` is ħ·strength. It and `temperatures` are [point, contact]."""
    sites = model.molecule_sites
    if not len(sites):
        return []
    kind = model.site_spectrum[sites]
    weights, spacings = zip(
        *(weights_and_spacing(*numbers.stack(model, index)) for index in range(len(model.spectra))),
        strict=True,
    )
    ports, count = np.array([x.shape[1] for x in weights]), len(numbers.variant)
    weights = tuple(
        np.broadcast_to(x, (count, x.shape[1])) if len(x) < count else x for x in weights
    )
    # The molecules' contacts come first among the contacts, in the order of their sites.
    owner = np.repeat(np.arange(len(sites)), ports[kind])
    port = np.arange(len(owner)) - model.first_contact[sites][owner]
    weight = np.hstack(weights)[:, (np.cumsum(ports) - ports)[kind[owner]] + port]
    width = np.zeros((max(len(widths), count), len(sites)))
    np.add.at(width.T, owner, (weight * widths[:, : len(owner)]).T)
    kT = np.full((len(temperatures), len(sites)), np.inf)
    np.minimum.at(kT.T, owner, temperatures[:, : len(owner)].T)
    with np.errstate(divide="ignore", invalid="ignore"):
        per_kT = np.where(width > 0, width / kT, 0).max(axis=0)
    crowding = (width / np.column_stack(np.broadcast_arrays(*spacings))[:, kind]).max(axis=0)
    # At kT = 0 all are infinite, and the broadest comes first.
    order = np.argsort(-width.max(axis=0), kind="stable")
    names, per_kT, crowding = [model.molecules[i] for i in order], per_kT[order], crowding[order]
    return [
        *Doubt.of_largest("temperature", "molecule", names, per_kT, per_kT > MAX_WIDTH),
        *Doubt.of_largest("spacing", "molecule", names, crowding, crowding > MAX_WIDTH),
    ]


def _open_junctions(model: Structure, widths: NDArray) -> list[Doubt]:
    source = np.array([model.electrode, model.device]) - len(model.sites)
    can_block = ((source < 0) | (source >= len(model.sources))).any(axis=0) & model.is_junction
    conductance = 2 * math.pi * widths.max(axis=0) * can_block  # In e²/h.
    too_open = conductance * MIN_RESISTANCE > 1
    return Doubt.of_largest("resistance", "junction", model.contacts, conductance, too_open)


def _attracting_molecules(model: Structure) -> list[Doubt]:
    """Those with cotunnelling in which a second electron costs less than the first."""
    repulsion = np.array([_least_repulsion(spectrum) for spectrum in model.spectra])
    if not (repulsion < 0).any():
        return []
    repulsion = repulsion[model.site_spectrum[model.molecule_sites]]
    return Doubt.of_largest("pairs", "molecule", model.molecules, -repulsion, repulsion < 0)


@functools.lru_cache(maxsize=64)
def _least_repulsion(spectrum: Spectrum) -> float:
    """The least E(N+1) − 2E(N) + E(N−1) among the ground states of a cotunnelling molecule."""
    if spectrum.virtual is None:
        return math.inf
    ground = spectrum.energy[np.unique(spectrum.electrons, return_index=True)[1]]
    rounding = _DEGENERATE * np.abs(spectrum.energy).max()
    return float(np.diff(ground, 2).min(initial=math.inf) + rounding)


def weights_and_spacing(spectrum: Spectrum, points: Any) -> tuple[Floats, Floats]:
    """[point, port] The largest summed weight out of a level; [point] the least gap at one charge.

    The arguments are those from `Numbers.stack`.
    """
    weights, spacing = (_kept_extremes if points is None else _extremes)(spectrum)
    return weights[points], spacing[points]


def _extremes(spectrum: Spectrum) -> tuple[Floats, Floats]:
    spacings = []
    for charge in np.unique(spectrum.electrons):
        energy = spectrum.energy[..., spectrum.electrons == charge]
        gaps = np.diff(energy)
        is_split = gaps > _DEGENERATE * np.abs(energy).max(axis=-1, keepdims=True)
        spacings.append(gaps.min(axis=-1, initial=math.inf, where=is_split))
    return np.einsum("...f->...", spectrum.tunneling).max(axis=-1), np.asarray(
        np.min(spacings, axis=0)
    )


_kept_extremes = functools.lru_cache(maxsize=64)(_extremes)
