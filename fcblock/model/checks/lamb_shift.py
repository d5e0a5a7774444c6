"""The checks of an equation that keeps coherences, whose level shifts need every state."""

import math
from typing import Any

import numpy as np

from fcblock.model.checks.doubt import Doubt
from fcblock.model.checks.weak_tunneling import invalid_reasons, without_coherences
from fcblock.model.dissipators import Approach, contracted
from fcblock.model.joint_blocks import own_blocks
from fcblock.model.numbers import Floats, Numbers
from fcblock.model.structure import Structure
from fcblock.model.symmetry import Blocks

_NOTICEABLE = 3e-3  # The angle by which an uncertain level shift may mix two states.


def coherent_reasons(model: Structure, numbers: Numbers, approach: Approach) -> list[Doubt]:
    """As `invalid_reasons`, for an approach that keeps coherences."""
    misses = np.zeros(len(model.sites), dtype=bool)
    for site, blocks in own_blocks(model, numbers).items() if approach.lamb_shift else ():
        widths = numbers.hbar[:, None] * numbers.strength[:, model.reservoirs_of(site)[:-1]]
        points = numbers.stack(model, model.site_spectrum[site])[1]
        misses[site] = _misses_states(blocks, widths, points)
    doubts = without_coherences(invalid_reasons(model, numbers))
    return doubts + Doubt.of_largest("missing states", "molecule", model.sites, 0, misses)


def _misses_states(blocks: Blocks, widths: Floats, points: Any) -> bool:
    """Whether Σ γ A†A tells electronic states apart. With all states kept it is a constant.

    `widths` is [point, port] ħγ, and `points` is the index from `Numbers.stack`.
    """
    spectrum, widths = blocks.spectrum, np.unique(widths, axis=0) if points is None else widths
    energies, vibrons = spectrum.energy[points], spectrum.vibrons[points][0]
    for block, levels in enumerate(blocks.levels):
        is_low = vibrons[levels] < 0.5
        if spectrum.edge[levels].any() and not vibrons.any():  # An unnamed ladder.
            is_low = energies[0, levels] == energies[0, levels].min()
        if (count := int(is_low.sum())) < 2:
            continue
        width = np.zeros((max(len(widths), len(energies)), count, count), complex)
        for hop in (hop for hop in blocks.hops if hop.initial == block and hop.direction.all()):
            own = hop.amplitude[points][..., is_low]
            width += contracted(own, own * widths[:, hop.reservoir, None, None])
        mean = np.einsum("paa->p", width).real[:, None, None] / count
        identity, energy = np.eye(count), energies[:, levels[is_low]]
        uneven = np.abs(width - mean * identity) / (2 * math.pi)
        splitting = np.abs(energy[:, :, None] - energy[:, None])
        nearest = np.where(identity, np.inf, splitting).min(axis=2, keepdims=True)
        if (uneven > _NOTICEABLE * np.hypot(splitting + identity * nearest, mean)).any():
            return True
    return False
