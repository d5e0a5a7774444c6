"""The warning that a rate equation is not enough, from solving Lindblad's equation beside it.

Bounds on how far the contacts can mix the levels come first, so that a molecule whose coherences
cannot matter costs nothing. Of a large sweep, only a sample of the points is solved.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fcblock.levels import Spectrum
from fcblock.model.checks.doubt import Doubt
from fcblock.model.checks.weak_tunneling import (
    invalid_reasons,
    weights_and_spacing,
    without_coherences,
)
from fcblock.model.dissipators import Approach
from fcblock.model.features import obstacle
from fcblock.model.joint_blocks import JointBlocks, blocks_within
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.model.symmetry import find_blocks
from fcblock.model.transitions import tabulate_variants
from solvers.equations.coherent.currents import MARGIN, forbidden_current, measure
from solvers.equations.coherent.generator import layout_of
from solvers.equations.coherent.stationary import Stationary, batches, is_small
from solvers.equations.interface import MAX_DENSE
from solvers.linear.types import Floats, Integers

TOLERATED = 0.1
"""The share of the current by which coherences may change it without a warning."""

_CROWDED = 0.05  # The width of a level over the spacing, from which any coherence may matter.
_NEGLIGIBLE = 1e-5  # The same ratio, below which not even a dark state gains 1e-10 of gamma.
_MIXED = 0.03  # The relative change of an amplitude from which it may matter.
_SPURIOUS = 2  # A difference within this many times the forbidden current is a flaw of Lindblad.
_SAMPLED_VARIANTS = 16  # Of a stack. One in 64 of its points comes on top.
_SUSPICIOUS = 0.01  # From this difference among those, the other points are tested too.
_LINDBLAD = Approach("lindblad", True)
_GOLDEN = (math.sqrt(5) - 1) / 2


def reasons_against_rates(model: Structure, numbers: Numbers) -> list[Doubt]:
    """`invalid_reasons`, with a test in place of its guesses about coherences, if there is one."""
    reasons = invalid_reasons(model, numbers)
    if math.isnan(numbers.hbar[0]) or len(model.sites) != 1 or not model.spectra:
        return reasons
    if model.spectra[0].amplitudes is None or model.is_junction.any() or _is_plain(model, numbers):
        return reasons
    if obstacle(model, numbers, ["steady_state", "lindblad"]):
        return reasons
    with np.errstate(all="ignore"):
        sample = _sample_of_variants(model, numbers) if numbers.variants else numbers
        is_sample = sample is not numbers
        ratio = _difference(model, sample, _SUSPICIOUS if is_sample else TOLERATED)
        if is_sample and ratio is not None and not math.isnan(ratio):
            ratio = _difference(model, sample, TOLERATED) or _difference(model, numbers, TOLERATED)
    if ratio is not None and math.isnan(ratio):
        return reasons
    reasons = without_coherences(reasons)
    if ratio is not None:
        size = abs(math.log(ratio)) if ratio > 0 else math.inf
        details = {"factor": ratio, "tolerated": TOLERATED, "is_swept": numbers.size > 1}
        reasons.append(Doubt("coherences", model.site_label(0), size, details=details))
    return reasons


def _difference(model: Structure, numbers: Numbers, tolerated: float) -> float | None:
    """As `_first_difference`, where the bounds allow one."""
    spectrum, points = numbers.stack(model, 0)
    mixing = _kept_mixing(spectrum) if points is None else _mixing_in_blocks(spectrum)
    may_matter = _risk(model, numbers, *mixing) > tolerated / TOLERATED
    if not may_matter.any():
        return None
    chosen = numbers if points is None else numbers.take(may_matter)
    return _first_difference(blocks_within(model, (), numbers), chosen, tolerated)


def _widths(model: Structure, numbers: Numbers) -> tuple[Floats, Floats, Floats]:
    """[point] The largest ħγ of a port, the largest width of a level, and the least spacing."""
    weights, spacing = weights_and_spacing(*numbers.stack(model, 0))
    widths = numbers.hbar[:, None] * numbers.strength[:, : weights.shape[1]]
    return widths.max(axis=1), (weights * widths).sum(axis=1), spacing


def _is_plain(model: Structure, numbers: Numbers) -> bool:
    """Whether the levels alone show that coherences cannot matter."""
    spectrum, (_, width, spacing) = model.spectra[0], _widths(model, numbers)
    limit = _CROWDED if _is_one_ladder(spectrum) else _NEGLIGIBLE
    return not spectrum.superposed and bool((width < limit * spacing).all())


def _risk(model: Structure, numbers: Numbers, closest: Any, gain: Any) -> Floats:
    """[point] Above one where coherences may matter, given the results of `_mixing`."""
    points, (largest, width, _) = numbers.stack(model, 0)[1], _widths(model, numbers)
    return np.fmax(width / (_CROWDED * closest[points]), largest * gain[points] / _MIXED)


def _sample_of_variants(model: Structure, numbers: Numbers) -> Numbers:
    """The points most at risk and as many others, with a stack of only their variants."""
    count = _SAMPLED_VARIANTS + numbers.size // 64
    if numbers.size <= count:
        return numbers
    _, width, spacing = _widths(model, numbers)
    numbers = _only(model, numbers, width / spacing, 8 * count)
    stack = numbers.stack(model, 0)[0]
    return _only(model, numbers, _risk(model, numbers, *_mixing(stack, _multiplets(stack))), count)


def _multiplets(stack: Spectrum) -> list[Integers]:
    """The levels of each charge and degeneracy: a guess at the blocks, which are costly to find."""
    kind = stack.electrons * (stack.degeneracy.max() + 1) + stack.degeneracy
    return [np.flatnonzero(kind == each) for each in np.unique(kind)]


def _only(model: Structure, numbers: Numbers, risk: Floats, count: int) -> Numbers:
    """About `count` points, and those at which two levels come closest, as at a resonance."""
    if numbers.size <= count:
        return numbers
    stack, variants = numbers.stack(model, 0)
    closest = [np.diff(stack.energy[:, x])[variants].argmin(axis=0) for x in _multiplets(stack)]
    spread = _spread(count // 2, numbers.size)
    chosen = np.unique(np.concatenate([np.argsort(-risk)[: count // 2], spread, *closest]))
    own = tabulate_variants(stack.take(variants[chosen]))
    return numbers.take(chosen)._replace(variants=(own,), variant=np.arange(len(chosen))[:, None])


def _spread(count: int, size: int) -> Integers:
    """Some of `size` points, in steps that fall in with no row of a grid."""
    return (np.arange(count) * _GOLDEN % 1 * size).astype(int)


@functools.lru_cache(maxsize=64)
def _is_one_ladder(spectrum: Spectrum) -> bool:
    """Whether each charge has one electronic level. This is far quicker than finding the blocks."""
    return bool(np.diff(spectrum.electrons[spectrum.vibrons < 0.5]).all())


def _mixing(spectrum: Spectrum, blocks: Sequence[Integers]) -> tuple[Floats, Floats]:
    """[...] The least splitting in a block, and a bound on the amplitudes' relative change per ħγ.

    A nearly dark state gains much from a small admixture of a bright one. What counts is the sum
    over the final states up to some energy, which a bias opens together. Vibrational ladders are
    left out: their small overlaps change only in proportion.
    """
    steps = np.concatenate([np.diff(spectrum.energy[..., levels]) for levels in blocks], axis=-1)
    low = np.flatnonzero(spectrum.vibrons.reshape(-1, len(spectrum.electrons))[0] < 0.5)
    member = np.array([(low[:, None] == levels).any(axis=1) for levels in blocks], float)
    energy, electrons = spectrum.energy[..., low], spectrum.electrons[low]
    size = np.sqrt(spectrum.tunneling[..., low[:, None], low])  # [..., port, i, f]
    mixes = (member.T @ member > 0) & (low[:, None] != low)
    splitting = np.where(mixes, np.abs(energy[..., None] - energy[..., None, :]), np.inf)
    angle = ((size @ size.swapaxes(-1, -2)).sum(axis=-3) / splitting)[..., None, :, :]
    reached = (electrons[:, None] == electrons) & (low[:, None] <= low)
    before, added = (x**2 @ reached for x in (size, angle @ size + size @ angle))
    gain = np.sqrt(np.where(added > 0, added / before, 0).max(axis=(-3, -2, -1), initial=0))
    return np.asarray(steps.min(axis=-1, initial=math.inf)), np.asarray(gain)


def _mixing_in_blocks(spectrum: Spectrum) -> tuple[Floats, Floats]:
    return _mixing(spectrum, find_blocks(spectrum).levels)


_kept_mixing = functools.lru_cache(maxsize=64)(_mixing_in_blocks)


def _first_difference(
    blocks: JointBlocks, numbers: Numbers, tolerated: float = TOLERATED
) -> float | None:
    """Lindblad's current over Pauli's at a point where they differ. NaN if none can be solved."""
    layout = layout_of(blocks)
    count = int(np.clip(2e6 / (layout.size + 10) ** 2, 32, 512))
    if not is_small(layout):
        count = 8 if layout.size <= MAX_DENSE else 2
    if numbers.size > count:
        numbers = numbers.take(_spread(count, numbers.size))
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
        differs = np.flatnonzero(difference.max(axis=1) > np.maximum(tolerated * size, doubt))
        if differs.size:
            where = differs[0], difference[differs[0]].argmax()
            return float(coherent.current[where] / plain.current[where])
        is_solved |= bool(np.isfinite(difference).any())
    return None if is_solved else math.nan
