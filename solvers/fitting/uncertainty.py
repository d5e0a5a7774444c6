"""Standard errors, correlations and the goodness of a fit."""

from typing import NamedTuple

import numpy as np
from scipy import spatial

from solvers.fitting.data import Readings
from solvers.linear.types import Floats

_SINGULAR = 1e-5
"""Finite differences cannot tell a smaller singular value from zero."""
_INVOLVED = 0.01
_NO_EFFECT = 1e-7


class Spread(NamedTuple):
    covariance: Floats
    """Without the directions that the data leave open."""
    is_open: np.ndarray
    """[slot] Whether it changes along such a direction."""
    is_uneven: bool
    """Whether the covariance allows for noise that differs from point to point."""


def spread_of(jacobian: Floats, residuals: Floats | None, floor: Floats) -> Spread:
    """(JᵀJ)⁻¹, from derivatives in units of the errors. Those below `floor` are only rounding.

    If the errors were guessed, give the `residuals`. Where these show the guess of even noise to be
    wrong, each point counts with its own residual (MacKinnon and White's estimator HC2).
    """
    norms = np.linalg.norm(jacobian, axis=0)
    norms[~(norms > _NO_EFFECT * floor)] = np.inf
    left, singular, right = np.linalg.svd(np.nan_to_num(jacobian) / norms, full_matrices=False)
    kept = singular > _SINGULAR
    is_open = np.linalg.norm(right[~kept], axis=0) > _INVOLVED
    # [slot, reading] How far one error in a reading moves each parameter.
    influence = (right[kept].T / singular[kept]) @ left[:, kept].T / norms[:, None]
    covariance = influence @ influence.T
    if residuals is None:
        return Spread(covariance, is_open, False)
    leverage = np.minimum((left[:, kept] ** 2).sum(axis=1), 0.99)
    uneven = (influence * residuals**2 / (1 - leverage)) @ influence.T
    chance = np.sqrt(2 * (influence**4).sum(axis=1))
    is_uneven = bool((np.abs(np.diag(uneven) - np.diag(covariance)) > 3.5 * chance).any())
    return Spread(uneven if is_uneven else covariance, is_open, is_uneven)


def neighbour_correlation(table: Readings, residuals: Floats) -> tuple[float, float]:
    """How alike the residuals of neighbouring settings are, and that number's standard error.

    Near 0 they are noise. Near 1 the model misses something, or the noise drifts.
    """
    if len(table.owner) < 4:
        return 0.0, 1.0
    means = np.bincount(table.setting, residuals) / np.sqrt(np.bincount(table.setting))
    scaled = [x / np.ptp(x) for x in table.columns.values() if np.ptp(x)]
    places = np.column_stack([10.0 * table.owner, *scaled])
    nearest = spatial.cKDTree(places).query(places, k=2)[1][:, 1]
    total = means @ means
    if not total > 0:
        return 0.0, 1.0
    products = means * means[nearest]
    # Two settings may each be the other's nearest, which doubles the variance.
    error = np.sqrt(2 * max(products @ products / total**2, 1 / len(means)))
    return float(products.sum() / total), float(error)


def is_systematic(correlation: float, error: float) -> bool:
    return correlation > max(0.2, 3 * error)
