"""The checks of a finished sweep. Tasks only take notes, since a worker's warning is lost."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.errors import AccuracyWarning, warn
from fcblock.model.checks import left_out
from fcblock.model.checks.doubt import Cause, Doubt, Unchecked
from fcblock.model.model import Model
from fcblock.model.structure import ISLAND, Structure
from solvers.execution.blocks import Block, Variables, join
from solvers.execution.points import Sweep
from solvers.execution.status import Statuses, Verdict, verdicts
from solvers.linear.types import Floats

LADDER_SHARE = 1e-3
"""Warn if more than this share of a molecule's probability, flux or current is its top level's."""
RANGE_SHARE = 1e-6
"""The same for the ends of an island's range."""
MAX_OMITTED = 0.01
"""The omitted cotunnelling flux, against the flux through the molecule."""

_OMITTED: dict[str, Cause] = {
    "cotunneling_omitted": "negative rates",
    "island_cotunneling_omitted": "negative island rates",
}
_BLOCKED = 1e-3  # Of the largest current. Cotunnelling is strongest at the edge of a blockade.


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


def noted_doubts(sweep: Sweep, model: Model, blocks: Sequence[Block]) -> Iterator[Doubt]:
    """What the blocks' notes tell, each of which is optional:

    - `truncation`: [point, site] how much the edge of the kept states matters, from 0 to 1.
    - `reasons`: a list of `Doubt`, from the checks of the block's circuits.
    - `omitted`: `activity` and the omitted fluxes for all parts, if the result keeps only some.
    """
    yield from _truncations(sweep, model, [b for b in blocks if "truncation" in b.notes])
    for block in blocks:
        yield from block.notes.get("reasons", ())
    for name in _OMITTED:
        found = [(block, block.notes.get("omitted") or block.variables) for block in blocks]
        parts = [
            block._replace(variables={n: whole[n] for n in (name, "activity")})
            for block, whole in found
            if name in whole
        ]
        if parts:
            fluxes = xr.Dataset(join(parts, sweep.size)[0])
            if sweep.repeats > 1:
                fluxes = fluxes.coarsen({"point": sweep.repeats}).reduce(np.nansum)
            fluxes = fluxes.mean("time") if "time" in fluxes.dims else fluxes
            yield from negative_rates(model, name, fluxes[name].values, fluxes.activity.values)


def _truncations(sweep: Sweep, model: Model, blocks: Sequence[Block]) -> Iterator[Doubt]:
    if not any((block.notes["truncation"] > RANGE_SHARE).any() for block in blocks):
        return
    share = np.zeros((sweep.size, len(model.sites)))
    for block in blocks:
        share[block.points] = np.minimum(np.nan_to_num(block.notes["truncation"]), 1)
    for is_island, limit in ((False, LADDER_SHARE), (True, RANGE_SHARE)):
        own = share * ((model.site_spectrum == ISLAND) == is_island)
        if (exceeded := own > limit).any():
            site = int(own.max(axis=0).argmax())
            remedy = "Widen island_ranges, or use solvers.simulate"
            details = {
                "where": sweep.where(exceeded.any(axis=1)),
                "remedy": remedy if is_island else model.spectrum_of(site).remedy,
            }
            cause: Cause = "island range" if is_island else "top level"
            count = int(exceeded.any(axis=0).sum())
            yield Doubt(cause, model.site_label(site), float(own.max()), count, details)


def negative_rates(model: Structure, name: str, flux: Floats, activity: Floats) -> list[Doubt]:
    """Whether the negative cotunnelling rates that were left out would have mattered.

    `flux` is [point, molecule or site], the variable `name`, and `activity` is [point, contact].
    The yardstick is the activity of a site's second busiest contact, since whatever crosses the
    site uses two. That is the current at high bias, and about 2kT times the conductance at zero
    bias, where the current vanishes but the error of the conductance does not.
    """
    kind = "island" if name.startswith("island") else "molecule"
    sites = np.arange(len(model.sites)) if kind == "island" else model.molecule_sites
    share = np.zeros(flux.shape)
    for index in np.flatnonzero((flux > 0).any(axis=0)).tolist():
        through = np.sort(activity[:, model.contacts_of(sites[index])], axis=1)[:, -2:]
        if through.size:
            known = (flux[:, index] > 0) & (through[:, 0] > 0)
            np.divide(flux[:, index], through[:, 0], out=share[:, index], where=known)
    largest, names = share.max(axis=0), [model.sites[site] for site in sites]
    points = int((share > MAX_OMITTED).any(axis=1).sum()), len(flux)
    found = Doubt.of_largest(_OMITTED[name], kind, names, largest, largest > MAX_OMITTED)
    return [doubt._replace(details={"points": points, "variable": name}) for doubt in found]


def check_omissions(
    first: Model, model_of: Callable[[int], Model], variables: Variables, repeats: int
) -> tuple[list[Doubt], set[Unchecked]]:
    """Test a few telling points for effects that the circuit leaves out; and what is unchecked.

    `model_of` compiles a point. Each point has `repeats` consecutive rows in `variables`.
    """
    electrons = _kept(variables, "mean_electrons", len(first.sites))
    voltages = _kept(variables, "mean_voltage", len(first.nodes))
    knows_state = electrons is not None and (voltages is not None or not first.wires)
    knows_state &= "current" in variables and not first.driven
    knows_state &= not first.numbers.networks.is_array
    unchecked = left_out.unchecked(first, knows_state)
    if first.hbar is None and first.orthodox and not first.wires:
        return [], unchecked

    currents = _sizes(variables, "current", repeats)
    doubts: list[Doubt] = []
    largest = float(currents.max())
    conductance = (
        _sizes(variables, "conductance", 1).max() if "conductance" in variables else math.inf
    )
    blocked = np.where(currents <= _BLOCKED * largest, currents, -1).argmax()
    weakest = (
        np.where(currents >= 0, currents, np.inf).argmin()
        if first.wires or not first.orthodox
        else blocked
    )
    for point in dict.fromkeys(
        [int(currents.argmax()), int(blocked), int(weakest), len(currents) - 1]
    ):
        if currents[point] < 0:
            continue
        model = model_of(point)
        terminals = np.append(model.numbers.voltages[0], np.zeros(len(model.wires)))
        rows = slice(point * repeats, (point + 1) * repeats)
        if voltages is not None:
            first_wire = len(model.nodes) - len(model.wires)
            terminals[len(model.sources) :] = voltages[rows, first_wire:].mean(axis=0)
        if voltages is not None or not model.wires:
            doubts += left_out.wire_reasons(model, terminals)
            doubts += left_out.lumped_reasons(model, terminals)
        else:
            unchecked.add(Unchecked.WIRES)
        unchecked |= left_out.unchecked(model, knows_state) if point else set()
        if model.hbar and knows_state and electrons is not None:
            state = electrons[rows].mean(axis=0), terminals
            if np.isfinite(np.concatenate(state)).all():
                doubts += left_out.cotunneling_reasons(model, *state, largest, float(conductance))
    return doubts, unchecked


def _kept(variables: Variables, name: str, count: int) -> Floats | None:
    """[row, part] At the last time, if there are several. None unless every part was kept."""
    if name not in variables or variables[name].shape[-1] != count:
        return None
    values = variables[name].data
    return values[:, -1] if values.ndim == 3 else values


def _sizes(variables: Variables, name: str, repeats: int) -> Floats:
    """[point] The largest magnitude, or −1 where there is none."""
    if name not in variables:
        return np.zeros(1)
    values = variables[name].data
    values = np.abs(values.reshape(len(values) // repeats, repeats, values[0].size).mean(axis=1))
    return np.fmax.reduce(values, axis=1, initial=-1 if values.size else 0)
