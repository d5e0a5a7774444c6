"""Which degenerate eigenstates form one level, and in which basis the others are told apart.

Let the states of a level s, with the projector P_s, be equally likely. A jump by the operators A
of a contact or bath then leaves the density matrix M = Σ A P_s A†, here called a mixture. Rate
equations are exact if each M fills the states of a level equally, and has no coherence between two
levels of equal energy. So levels are split along the eigenspaces of the M until none splits
further. The result does not depend on the basis that the diagonaliser chose.

Many variants of a molecule are treated at once. They are the last dimension, where numpy is fast.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.molecules.eigenstates import EPSILON, runs

_ALIKE = 1e-10  # Rates that differ by less than this fraction do not tell states apart.
_INCOHERENT = 1e-6


class EigenOperators(NamedTuple):
    """The operators of one contact or bath, between eigenstates."""

    value: NDArray[Any]
    """[operator, f, i, variant]"""
    noise: NDArray[np.float64]
    """[operator, f, i, variant] The size below which an element cannot be told from zero."""


class UnlikeVariantsError(Exception):
    """The variants do not all have the same levels. Those with equal rows of `outcome` may."""

    def __init__(self, outcome: NDArray[Any]) -> None:
        self.outcome = outcome.reshape(len(outcome), -1)


def _common(outcome: NDArray[Any]) -> Any:
    """What [variant, ...] is for all variants."""
    if (outcome != outcome[0]).any():
        raise UnlikeVariantsError(outcome)
    return outcome[0]


class Partition:
    """A division of eigenstates into levels. Splitting one rotates `couplings` to match."""

    def __init__(self, group: NDArray[np.int64], couplings: Sequence[EigenOperators]) -> None:
        """`group` numbers the sets of degenerate states, in order."""
        self.group = group
        self.level = group.copy()
        self._dtype = np.result_type(float, *(coupling.value for coupling in couplings))
        self.couplings = [EigenOperators(np.asarray(x, self._dtype), y) for x, y in couplings]
        self.turns: list[tuple[slice, NDArray[Any]]] = []
        """The states of each split so far, and their new axes [old state, new state, variant]."""

    def split_by_rates(self, count: int) -> None:
        """Split until the first `count` couplings tell no two states of a level apart."""
        # A list, so that every level is visited in each pass.
        while any([self._split_once(states, count) for states in _multiples(self.level)]):  # noqa: C419
            pass

    def split_by_value(self, index: int) -> None:
        """Split along the eigenspaces of the Hermitian operator `couplings[index]`."""
        for states in _multiples(self.level):
            value, noise = (part[0, states, states] for part in self.couplings[index])
            tolerance = _INCOHERENT * np.abs(value).max(axis=(0, 1)) + noise.sum(axis=(0, 1))
            self._split(states, np.moveaxis(value, -1, 0), tolerance, noise.max(axis=(0, 1)))

    def first_coherent(self, count: int) -> int | None:
        """A state whose levels of equal energy the first `count` couplings fill coherently."""
        for states in _multiples(self.group):
            level = self.level[states]
            apart = level[:, None] != level
            found = self._mixtures(states, count) if apart.any() else ()
            if found and _common(superposed(*found)[apart].any(axis=0)):
                return int(states.start)
        return None

    def _mixtures(self, states: slice, count: int) -> tuple[NDArray[Any], ...]:
        """[origin, a, b, variant] The M that each jump leaves on `states`, and its error."""
        from fcblock.molecules.mixtures import add_mixtures  # It imports numba.

        if not count:
            return ()
        size, variants = states.stop - states.start, self.couplings[0].value.shape[-1]
        origins = count, 2, self.level[-1] + 1
        found = np.zeros((*origins, size, size, variants), self._dtype)
        error, is_reached = np.zeros((*origins, variants)), np.zeros(origins, bool)
        for (value, noise), *out in zip(self.couplings, found, error, is_reached, strict=False):
            add_mixtures(value, noise, self.level, states.start, *out)
        return (found[is_reached], error[is_reached]) if is_reached.any() else ()

    def _split_once(self, states: slice, count: int) -> bool:
        if not (reached := self._mixtures(states, count)):
            return False
        found, error = reached
        size = found.shape[1]
        mean = np.einsum("oaav->ov", found).real / size
        present = mean > np.finfo(float).tiny / EPSILON
        uneven = np.abs(found / np.where(present, mean, 1)[:, None, None] - np.eye(size)[..., None])
        contrast = present * mean * np.sqrt(np.einsum("oabv,oabv->ov", uneven, uneven))
        tolerance = _ALIKE * mean + error
        contrast[contrast <= size**2 * tolerance] = 0
        if not _common(contrast.any(axis=0)):
            return False
        # Split by the most uneven M. Ties go to the first, and not to the luck of rounding.
        best = np.argmax(contrast >= (1 - _INCOHERENT) * contrast.max(axis=0), axis=0)
        chosen = (x[best, ..., np.arange(len(best))] for x in (found, tolerance, error))
        return self._split(states, *chosen)

    def _split(self, states: slice, operator: NDArray[Any], tolerance: Any, error: Any) -> bool:
        """Along the eigenspaces of `operator` [variant, state, state]."""
        values, axes = np.linalg.eigh(operator)
        values, axes = values[:, ::-1], np.moveaxis(axes[..., ::-1], 0, -1).copy()
        part = _common(runs(values, tolerance[:, None]))
        if part[-1] == 0:
            return False
        is_permutation = np.count_nonzero(axes, axis=(0, 1)) == len(axes)
        least_gap = (-np.diff(values))[:, np.diff(part) > 0].min(axis=1)
        tilt = np.where(is_permutation, 0, error / least_gap)
        if not self.turns:  # The couplings that were given stay as they are.
            self.couplings = [EigenOperators(x.copy(), y.copy()) for x, y in self.couplings]
        for value, noise in self.couplings:
            for view, doubt, turn in (
                (value[:, :, states], noise[:, :, states], axes),
                (value[:, states].swapaxes(1, 2), noise[:, states].swapaxes(1, 2), axes.conj()),
            ):
                largest = np.abs(view).max(axis=2, keepdims=True)
                doubt[:] = turned(doubt, np.abs(turn)) + tilt * largest
                view[:] = turned(view, turn)
                view[np.abs(view) <= doubt] = 0
        self.turns.append((states, axes))
        self.level[states] += part
        self.level[states.stop :] += part[-1]
        return True


def turned(elements: NDArray[Any], axes: NDArray[Any]) -> NDArray[Any]:
    """[operator, f, state, variant] in a new basis of the initial states."""
    return np.einsum("ofsv,stv->oftv", elements, axes)


def mixtures(into: NDArray[Any], starts: NDArray[np.int64]) -> NDArray[Any]:
    """[level, a, b] M after a jump from each level, given ⟨a|A|state⟩ as [A, a, state]."""
    return np.add.reduceat(np.einsum("cas,cbs->sab", into, into.conj()), starts)


def superposed(found: NDArray[Any], error: NDArray[np.float64] | None = None) -> NDArray[np.bool_]:
    """[a, b, ...] Whether any of the mixtures [level, a, b, ...] holds a coherence of a and b."""
    size = np.sqrt(np.einsum("saa...->sa...", found).real)
    floor = _INCOHERENT * size[:, :, None] * size[:, None, :] + np.finfo(float).tiny
    return np.any(
        np.abs(found) > (floor if error is None else floor + error[:, None, None]), axis=0
    )


def _multiples(label: NDArray[np.int64]) -> Iterator[slice]:
    """Each run of two or more equal labels. Later changes to `label` do not move the runs."""
    bounds = np.append(np.flatnonzero(np.diff(label, prepend=-1)), len(label))
    for index in np.flatnonzero(np.diff(bounds) > 1):
        yield slice(bounds[index], bounds[index + 1])
