"""Warnings about a result."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from fcblock.errors import ValidityWarning, manual_page, warn
from fcblock.model.checks.weak_tunneling import worst_of
from fcblock.model.structure import Structure

LADDER_SHARE = 1e-3
"""Warn if more than this share of a molecule's probability, flux or current is its top level's."""
RANGE_SHARE = 1e-6
"""The same for the ends of an island's range."""
MAX_OMITTED = 0.01
"""The omitted cotunnelling flux, against the flux through the molecule."""
OMITTED = ("cotunneling_omitted", "island_cotunneling_omitted")


def warn_of(reasons: Mapping[str, str]) -> None:
    for message in reasons.values():
        _warn(message)


def _warn(message: str) -> None:
    warn(f"{message} See {manual_page('approximations')}", ValidityWarning)


def warn_if_omitted(dataset: xr.Dataset, model: Structure, name: str) -> None:
    """Warn if the negative cotunnelling rates that were left out would have mattered.

    The yardstick is the activity of a molecule's second busiest contact, since whatever crosses
    the molecule uses two. That is the current at high bias, and about 2kT times the conductance
    at zero bias, where the current vanishes but the error of the conductance does not.
    Call it while both variables are in the same units.
    """
    if not (dataset[name] > 0).any():
        return
    dim = "site" if "site" in dataset[name].dims else "molecule"
    omitted = dataset[name].transpose(..., dim)
    activity = dataset.activity.transpose(*omitted.dims[:-1], "contact")
    flux, busy = omitted.values, activity.values
    if "trajectory" in omitted.dims:
        axis = omitted.dims.index("trajectory")
        flux, busy = flux.mean(axis), busy.mean(axis)
    flux, busy = flux.reshape(-1, flux.shape[-1]), busy.reshape(-1, busy.shape[-1])

    sites = np.arange(len(model.sites)) if dim == "site" else model.molecule_sites
    share = np.zeros(flux.shape)
    for index in np.flatnonzero((flux > 0).any(axis=0)).tolist():
        own = model.contacts_of(sites[index])
        through = np.sort(busy[:, own], axis=1)[:, -2:]
        if through.size:
            known = (flux[:, index] > 0) & (through[:, 0] > 0)
            np.divide(flux[:, index], through[:, 0], out=share[:, index], where=known)
    largest, exceeded = share.max(axis=0), share > MAX_OMITTED
    if exceeded.any():
        kind = "island" if dim == "site" else "molecule"
        worst = worst_of(kind, model.sites[sites[largest.argmax()]], largest > MAX_OMITTED)
        where = f" at {exceeded.any(axis=1).sum()} of {len(flux)} points" if len(flux) > 1 else ""
        _warn(
            f"{worst}: negative cotunnelling rates, which are left out, amount to as much as "
            f"{100 * share.max():.1f}% of the flux through it{where}. Sequential tunnelling is "
            "open there, and its corrections of order ħΓ are incomplete. The variable "
            f"{name} shows where. Weaken the tunnelling or raise kT."
        )
