"""Warnings about a finished sweep. Tasks only take notes, since a worker's warning is lost."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.errors import AccuracyWarning, TruncationWarning, percent, warn
from fcblock.model.model import Model
from fcblock.results import doubts
from fcblock.results.variables import labels
from solvers.execution.blocks import Block, join
from solvers.execution.points import Sweep
from solvers.execution.status import Statuses, Verdict, verdicts


def report_status(sweep: Sweep, status: Statuses) -> NDArray[np.bool_]:
    """Warn once for each verdict that casts doubt on the result. Returns the failed rows."""
    found = verdicts(status)
    for verdict in map(Verdict, dict.fromkeys(found[found > Verdict.PARTIAL].tolist())):
        affected = found == verdict
        reason = status[affected.argmax()].reason.rstrip(".")
        opening = "No result" if verdict == Verdict.FAILED else f"The result is {verdict.word}"
        where = sweep.where(affected)
        warn(f"{opening}{where}: {reason}. See the variable `status`.", AccuracyWarning)
    return found == Verdict.FAILED


def warn_of_doubts(sweep: Sweep, model: Model, blocks: Sequence[Block], known: set[str]) -> None:
    """Warn of what the blocks' notes tell, each of which is optional:

    - `truncation`: [point, site] how much the edge of the kept states matters, from 0 to 1.
    - `reasons`: those of `validity.invalid_reasons`. The `known` causes are passed over.
    - `omitted`: `activity` and `doubts.OMITTED` for all parts, if the result keeps only some.
    """
    _warn_if_truncated(sweep, model, [block for block in blocks if "truncation" in block.notes])
    reasons = dict(item for block in blocks for item in block.notes.get("reasons", {}).items())
    doubts.warn_of({cause: text for cause, text in reasons.items() if cause not in known})
    for name in doubts.OMITTED:
        _warn_if_omitted(sweep, model, blocks, name)


def _warn_if_truncated(sweep: Sweep, model: Model, blocks: Sequence[Block]) -> None:
    if not any((block.notes["truncation"] > doubts.RANGE_SHARE).any() for block in blocks):
        return
    share = np.zeros((sweep.size, len(model.sites)))
    for block in blocks:
        share[block.points] = np.minimum(np.nan_to_num(block.notes["truncation"]), 1)
    is_molecule = np.isin(np.arange(len(model.sites)), model.molecule_sites)
    for sites, limit, edge in (
        (is_molecule, doubts.LADDER_SHARE, "top kept level of molecule"),
        (~is_molecule, doubts.RANGE_SHARE, "end of the range of island"),
    ):
        worst = (share * sites).max(axis=0)
        if (worst > limit).any():
            site, where = worst.argmax(), sweep.where((share * sites > limit).any(axis=1))
            remedy = "Widen island_ranges, or use solvers.simulate"
            if is_molecule[site]:
                remedy = model.spectra[model.site_spectrum[site]].remedy
            warn(
                f"The {edge} {model.sites[site]!r} matters{where}: it accounts for up to "
                f"{percent(worst[site])} of the probability, the flux or the current. {remedy}.",
                TruncationWarning,
            )


def _warn_if_omitted(sweep: Sweep, model: Model, blocks: Sequence[Block], name: str) -> None:
    found = [(block, block.notes.get("omitted") or block.variables) for block in blocks]
    found = [(block, whole) for block, whole in found if name in whole]
    if not found:
        return
    parts = [
        block._replace(variables={n: whole[n] for n in (name, "activity")})
        for block, whole in found
    ]
    fluxes = xr.Dataset(join(parts, sweep.size)[0], labels(model))
    if sweep.repeats > 1:
        fluxes = fluxes.coarsen({"point": sweep.repeats}).reduce(np.nansum)
    doubts.warn_if_omitted(fluxes.mean("time") if "time" in fluxes.dims else fluxes, model, name)
