"""Read a run of quantum jumps from a checkpoint of format 2, in which it had a form of its own."""

from typing import Any

import numpy as np

from solvers.trajectory.jumps.layout import VIBRONS, Plan, State
from solvers.trajectory.jumps.tables import VisitedBlocks
from solvers.trajectory.kernel.layout import HEAT, SITE_STATE, SPIKE, TRANSFERRED


def run_of_format_2(
    saved: dict[str, Any], fresh: State, plan: Plan, visited: VisitedBlocks
) -> dict[str, Any]:
    """As `run` saves one now. That format knew only one molecule between sources.

    It had the counts [batch, (charge, heat, hops), contact] and the dwell [batch, level] of each
    batch by itself, and the molecule's state as the weights of its decaying modes.
    """
    (old,), rng, weights, counts, dwell, _ = saved["state"]
    state, batch = State._make(array.copy() for array in fresh), old["batch"]
    clock, levels = state.clock[0], plan.levels
    clock["origin"], clock["now"] = old["since"], old["now"] - old["since"]
    clock["due"], clock["events"], clock["started"] = old["wait"], old["events"], True
    # The last batch is closed once more, which changes nothing and ends the run.
    clock["batch"], clock["sample"] = min(batch, len(counts) - 1), old["sample"]
    state.rng[:], state.key[:] = rng, old["block"]

    slot = visited.slot_of((int(old["block"]),))
    tables = visited.tables
    size, first_row, square = (tables.blocks[name][slot] for name in ("size", "rows", "square"))
    vector = tables.modes[square : square + size**2].reshape(size, size) @ weights[:size]
    state.vector[:size] = vector / np.linalg.norm(vector)
    state.sites["state"] = tables.states[first_row]

    counts[0] = dwell[0] = 0  # The warm-up.
    charge, heat, hops = np.moveaxis(counts.cumsum(axis=0), 1, 0)
    means = dwell.cumsum(axis=0) @ np.column_stack([levels["electrons"], levels["vibrons"]])
    state.totals[:batch] = np.hstack([charge, heat, means])[:batch]
    state.hops[::2], state.hops[1::2] = (hops[-1] - charge[-1]) / 2, (hops[-1] + charge[-1]) / 2
    state.heat[:], state.dwell[:] = heat[-1], dwell.sum(axis=0)

    # A row had the time, the electrons, the vibrons, and each contact's charge and then its heat.
    rows = saved["rows"].copy()
    rows[:, 1] = np.searchsorted(levels["electrons"], rows[:, 1])
    first = {SITE_STATE: 1, VIBRONS: 2, TRANSFERRED: 3, HEAT: 3 + len(state.heat)}
    rows = rows[:, [0, *(first[kind] + index for kind, index in plan.probes.tolist())]]
    record = {"rows": rows, "row_count": len(rows), "spikes": np.zeros(0, SPIKE)}
    return {"format": 2, "state": state._asdict()} | record
