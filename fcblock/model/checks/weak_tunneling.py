"""Warnings for parameters at which the rates stop describing a real device."""

import functools
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.levels import Spectrum
from fcblock.model.numbers import Floats, Numbers
from fcblock.model.structure import Structure

MAX_WIDTH = 0.2
"""Of a level, against kT and against the level spacing."""
MIN_RESISTANCE = 10.0
"""Of a junction, in h/e²."""

_DEGENERATE = 1e-10  # Relative to the largest energy of that charge.


def invalid_reasons(model: Structure, numbers: Numbers) -> dict[str, str]:
    """For each assumption of weak tunnelling that fails, a message naming the worst element.

    The keys are the causes, so that the messages of a sweep's points can be merged.
    """
    if np.isnan(numbers.hbar).all():
        return _superposed_levels(model, numbers) | _broadened_in_series(model, numbers)
    width = numbers.hbar[:, None] * numbers.strength[:, : len(model.contacts)]
    return (
        _broad_levels(
            model, numbers, width, numbers.law_values("kT")[:, : width.shape[1]] + numbers.smearing
        )
        | _open_junctions(model, width)
        | _attracting_molecules(model)
        | _superposed_levels(model, numbers)
        | _broadened_in_series(model, numbers)
    )


def _broadened_in_series(model: Structure, numbers: Numbers) -> dict[str, str]:
    if len(model.sites) + len(model.wires) < 2:
        return {}
    is_broad = numbers.has_law("broadening").any(axis=0)
    source = model.electrode - len(model.sites)
    is_broad &= model.conducts & ((source < 0) | (source >= len(model.sources)))
    if not is_broad.any():
        return {}
    return {
        "broadening": f"{worst_of('contact', model.contacts[is_broad.argmax()], is_broad)}: "
        "broadening breaks detailed balance, so into an island or a wire it can drive a current "
        "that is not real, even at zero bias. Join the molecule to sources, or use reorganization."
    }


def _superposed_levels(model: Structure, numbers: Numbers) -> dict[str, str]:
    for index in range(len(model.spectra)):
        spectrum, points = numbers.stack(model, index)
        if spectrum.superposed:
            electrons, energy = spectrum.superposed[0], np.array(spectrum.superposed[1])[points][-1]
            name = model.sites[int(np.argmax(model.site_spectrum == index))]
            return {
                "superposition": f"molecule {name!r} has degenerate states (with {electrons} "
                f"electrons, {energy:.6g} above the lowest such state) that a contact or bath "
                "fills in superposition, in whichever basis they are taken. Rate equations drop "
                "that coherence, and miss its interference unless the states are split by much "
                'more than ħΓ. With hbar, approach="lindblad" keeps it.'
            }
    return {}


def _broad_levels(
    model: Structure, numbers: Numbers, widths: NDArray, temperatures: NDArray
) -> dict[str, str]:
    """`widths` is ħ·strength. It and `temperatures` are [point, contact]."""
    sites = model.molecule_sites
    if not len(sites):
        return {}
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
    width = width.max(axis=0)

    messages = {}
    too_broad = per_kT > MAX_WIDTH
    if too_broad.any():
        broadest = model.sites[sites[np.lexsort((width, per_kT))[-1]]]
        ratio = f" (it is {per_kT.max():.2g} kT)" if per_kT.max() < np.inf else " = 0"
        messages["temperature"] = (
            f"{worst_of('molecule', broadest, too_broad)}: the level "
            f"width ħΓ is not small against kT{ratio}. Near a threshold, real features are "
            "broader and lower than these. Add broadening=, raise kT or lower gamma."
        )
    if crowding.max() > MAX_WIDTH:
        messages["spacing"] = (
            f"{worst_of('molecule', model.sites[sites[crowding.argmax()]], crowding > MAX_WIDTH)}: "
            f"the level width ħΓ is not small against the level spacing (it is "
            f"{crowding.max():.2g} of the smallest). Rates leave out the coherences between "
            'such levels. Lower gamma, or use approach="lindblad".'
        )
    return messages


def _open_junctions(model: Structure, widths: NDArray) -> dict[str, str]:
    source = np.array([model.electrode, model.device]) - len(model.sites)
    can_block = ((source < 0) | (source >= len(model.sources))).any(axis=0) & model.is_junction
    conductance = 2 * math.pi * widths.max(axis=0) * can_block  # In e²/h.
    too_open = conductance * MIN_RESISTANCE > 1
    if not too_open.any():
        return {}
    worst = worst_of("junction", model.contacts[conductance.argmax()], too_open)
    return {
        "resistance": f"{worst}: the resistance is not large against h/e² (it is "
        f"{1 / conductance.max():.2g} h/e²). Quantum fluctuations of charge, which are left out, "
        "weaken the Coulomb blockade. Lower the conductance."
    }


def _attracting_molecules(model: Structure) -> dict[str, str]:
    """Those with cotunnelling in which a second electron costs less than the first."""
    repulsion = np.array([_least_repulsion(spectrum) for spectrum in model.spectra])
    if not (repulsion < 0).any():
        return {}
    sites = model.molecule_sites
    repulsion = repulsion[model.site_spectrum[sites]]
    worst = worst_of("molecule", model.sites[sites[repulsion.argmin()]], repulsion < 0)
    return {
        "pairs": f"{worst}: its electrons attract each other, so pair tunnelling, which is left "
        "out, can carry more current than cotunnelling. Raise `charging` above twice the polaron "
        "shift."
    }


@functools.lru_cache(maxsize=64)
def _least_repulsion(spectrum: Spectrum) -> float:
    """The least E(N+1) − 2E(N) + E(N−1) among the ground states of a cotunnelling molecule."""
    if spectrum.virtual is None:
        return math.inf
    ground = spectrum.energy[np.unique(spectrum.electrons, return_index=True)[1]]
    rounding = _DEGENERATE * np.abs(spectrum.energy).max()
    return float(np.diff(ground, 2).min(initial=math.inf) + rounding)


def worst_of(kind: str, name: str, affected: NDArray[np.bool_]) -> str:
    count = np.count_nonzero(affected)
    return f"{kind} {name!r}" + (f" (the worst of {count})" if count > 1 else "")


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
    return spectrum.tunneling.sum(axis=-1).max(axis=-1), np.asarray(np.min(spacings, axis=0))


_kept_extremes = functools.lru_cache(maxsize=64)(_extremes)
