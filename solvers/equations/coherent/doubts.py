"""The warning that a rate equation is not enough, from solving Lindblad's equation beside it.

Bounds on how far the contacts can mix the levels come first, so that a molecule whose coherences
cannot matter costs nothing. Of a large sweep, only a sample of the points is solved.
"""

import functools
import math

import numpy as np

from fcblock.levels import Spectrum
from fcblock.model.checks.weak_tunneling import invalid_reasons, weights_and_spacing
from fcblock.model.dissipators import Approach
from fcblock.model.features import obstacle
from fcblock.model.joint_blocks import JointBlocks, blocks_within
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.model.symmetry import find_blocks
from solvers.equations.coherent.currents import MARGIN, forbidden_current, measure
from solvers.equations.coherent.generator import layout_of
from solvers.equations.coherent.stationary import Stationary, batches, is_small
from solvers.equations.interface import MAX_DENSE
from solvers.linear.types import Floats

TOLERATED = 0.1
"""The share of the current by which coherences may change it without a warning."""

_CROWDED = 0.05  # The width of a level over the spacing, from which any coherence may matter.
_NEGLIGIBLE = 1e-5  # The same ratio, below which not even a dark state gains 1e-10 of gamma.
_MIXED = 0.03  # The relative change of an amplitude from which it may matter.
_SPURIOUS = 2  # A difference within this many times the forbidden current is a flaw of Lindblad.
_LINDBLAD = Approach("lindblad", True)
_GOLDEN = (math.sqrt(5) - 1) / 2


def reasons_against_rates(model: Structure, numbers: Numbers) -> dict[str, str]:
    """`invalid_reasons`, with a test in place of its guesses about coherences, if there is one."""
    reasons = invalid_reasons(model, numbers)
    if math.isnan(numbers.hbar[0]) or len(model.sites) != 1 or not model.spectra:
        return reasons
    spectrum, ports = model.spectra[0], len(model.spectra[0].tunneling)
    widths = (numbers.hbar[:, None] * numbers.strength[:, :ports]).max(axis=0)
    if _is_plain(spectrum, widths) or spectrum.amplitudes is None or model.is_junction.any():
        return reasons
    if obstacle(model, numbers, ["steady_state", "lindblad"]):
        return reasons
    with np.errstate(all="ignore"):
        closest, gain = _mixing(spectrum)
        width = weights_and_spacing(spectrum, None)[0][0] @ widths
        may_matter = width > _CROWDED * closest or widths.max() * gain > _MIXED
        ratio = _first_difference(blocks_within(model), numbers) if may_matter else None
    if ratio is not None and math.isnan(ratio):
        return reasons
    reasons = {
        cause: text for cause, text in reasons.items() if cause not in ("spacing", "superposition")
    }
    if ratio is not None:
        where = "at one point, " if numbers.size > 1 else ""
        reasons["coherences"] = (
            f"molecule {model.sites[0]!r}: coherences and level shifts, which rate equations leave "
            f"out, change the current by over {TOLERATED:.0%} ({where}by the factor {ratio:.3g}). "
            'Use approach="lindblad".'
        )
    return reasons


def _is_plain(spectrum: Spectrum, widths: Floats) -> bool:
    """Whether the levels alone show that coherences cannot matter. `widths` is ħγ for each port."""
    weights, spacing = weights_and_spacing(spectrum, None)
    limit = _CROWDED if _is_one_ladder(spectrum) else _NEGLIGIBLE
    return not spectrum.superposed and bool(weights @ widths < limit * spacing)


@functools.lru_cache(maxsize=64)
def _is_one_ladder(spectrum: Spectrum) -> bool:
    """Whether each charge has one electronic level. This is far quicker than finding the blocks."""
    return bool(np.diff(spectrum.electrons[spectrum.vibrons < 0.5]).all())


@functools.lru_cache(maxsize=64)
def _mixing(spectrum: Spectrum) -> tuple[float, float]:
    """The least splitting within a block; and per ħγ, a bound on the relative change of amplitudes.

    A nearly dark state gains much from a small admixture of a bright one. What counts is the sum
    over the final states up to some energy, which a bias opens together. Vibrational ladders are
    left out: their small overlaps change only in proportion.
    """
    blocks = find_blocks(spectrum)
    energies = [spectrum.energy[levels] for levels in blocks.levels]
    closest = min(np.diff(energy).min(initial=math.inf) for energy in energies)
    if closest in (0, math.inf):
        return closest, 0.0
    low = [spectrum.vibrons[levels] < 0.5 for levels in blocks.levels]
    angles = [np.zeros((own.sum(), own.sum())) for own in low]
    ways: dict[tuple[int, int, int], list[tuple[int, Floats]]] = {}
    for hop in blocks.hops:
        for port in np.unique(hop.reservoir[hop.direction != 0]).tolist():
            size = np.linalg.norm(hop.amplitude[hop.reservoir == port], axis=0)
            size = size[np.ix_(low[hop.final], low[hop.initial])]
            ways.setdefault((hop.initial, port, hop.direction[0]), []).append((hop.final, size))
            angles[hop.initial] += size.T @ size
    for angle, energy, own in zip(angles, energies, low, strict=True):
        angle /= np.abs(energy[own, None] - energy[own]) + np.diag(np.full(len(angle), np.inf))
    gain = 0.0
    for (initial, _, _), ends in ways.items():
        order = np.argsort(np.concatenate([energies[final][low[final]] for final, _ in ends]))
        sizes = [size for _, size in ends]
        changes = [angles[final] @ size + size @ angles[initial] for final, size in ends]
        before, added = (np.cumsum(np.concatenate(x)[order] ** 2, axis=0) for x in (sizes, changes))
        gain = max(gain, np.sqrt(added[added > 0] / before[added > 0]).max(initial=0))
    return closest, gain


def _first_difference(blocks: JointBlocks, numbers: Numbers) -> float | None:
    """Lindblad's current over Pauli's at a point where they differ. NaN if none can be solved."""
    layout = layout_of(blocks)
    count = int(np.clip(2e6 / (layout.size + 10) ** 2, 32, 512))
    if not is_small(layout):
        count = 8 if layout.size <= MAX_DENSE else 2
    if numbers.size > count:  # These steps fall in with no row of a grid.
        numbers = numbers.take((np.arange(count) * _GOLDEN % 1 * numbers.size).astype(int))
    # At zero bias there is no current, but a conductance, which a small bias stands in for.
    nudge = np.zeros((numbers.size, numbers.level.shape[1]))
    is_level = np.ptp(numbers.drops()[:, :-1], axis=1) == 0
    kT = numbers.law_values("kT")[:, :-1]
    nudge[:, 0] = kT[:, 0] * is_level * (np.ptp(kT, axis=1) == 0)
    is_solved = False
    for _, generator in batches(blocks, numbers._replace(level=numbers.level + nudge), _LINDBLAD):
        stationary = Stationary(generator)
        coherent, plain = measure(stationary), measure(Stationary(generator, secular=True))
        difference = np.abs(coherent.current - plain.current)
        size = np.minimum(np.abs(coherent.current), np.abs(plain.current)).max(axis=1)
        rounding = (coherent.rounding + plain.rounding).max(axis=1)
        doubt = MARGIN * rounding + _SPURIOUS * forbidden_current(stationary).max(axis=1)
        differs = np.flatnonzero(difference.max(axis=1) > np.maximum(TOLERATED * size, doubt))
        if differs.size:
            where = differs[0], difference[differs[0]].argmax()
            return float(coherent.current[where] / plain.current[where])
        is_solved |= bool(np.isfinite(difference).any())
    return None if is_solved else math.nan
