"""Read the finished tasks of earlier checkpoints. In format 1 each solver had its own form."""

import json
from typing import Any

import numpy as np

from fcblock.model.checks.doubt import Doubt
from fcblock.results.variables import shared_variables
from solvers.execution.blocks import Answer, Block, single, with_point
from solvers.execution.status import read_statuses

_LATER_SWITCHES = ("noisy", "gap", "dynes", "cotunneling", "reorganization", "broadening")
"""Keywords that circuits have gained since format 1, and that change nothing while they are off."""


def same_circuit(stored: str, present: str) -> bool:
    """Whether two circuits, as `describe_call` writes them, differ at most in unused switches."""

    def table(pairs: list[tuple[str, Any]]) -> list[tuple[str, Any]]:
        # A value that is its own keyword follows a parameter, which is compared in its place.
        return [(k, v) for k, v in pairs if k not in _LATER_SWITCHES or v not in (False, k)]

    first, second = (json.loads(text, object_pairs_hook=table) for text in (stored, present))
    return stored == present or first == second


def with_typed_reasons(block: Block) -> Block:
    """Formats 1 and 2 kept a sentence for each cause. With no size, it yields to any new one."""
    if not isinstance(sentences := block.notes.get("reasons"), dict):
        return block
    doubts = [Doubt(cause, size=-1, details={"sentence": s}) for cause, s in sentences.items()]
    return block._replace(notes={**block.notes, "reasons": doubts})


def with_voltages_before(block: Block) -> Block:
    """Up to format 2, a record of quantum jumps lacked what gives the voltages between events."""
    voltage = block.variables.get("voltage")
    if voltage is None or "event" not in voltage.dims or "voltage_before" in block.variables:
        return block
    before = np.concatenate([voltage.data[:, :1], voltage.data[:, :-1]], axis=1)
    added = shared_variables(("point", "event"), voltage_before=before)
    added |= shared_variables(("point",), time_constant=np.full(before[:, 0].shape, np.inf))
    return block._replace(variables=block.variables | added)


def blocks_of_format_1(method: str, task: int, stored: Any) -> list[Block]:
    """From ``result-TASK.npz``, in each solver's own form. Only `steady_state` had several rows."""
    if method == "steady_state":
        parts, reasons = stored
        return [_steady_block(reasons, *part) for part in parts]
    if method == "simulate":
        notes = {"at_edge": stored["at_edge"], "omitted": with_point(stored["omitted"])}
        return [single(task, _answer(stored["variables"]), row_count=stored["row_count"], **notes)]
    variables, reasons = (stored, {}) if method == "rare_events" else stored
    return [single(task, _answer(variables), reasons=reasons)]


def _answer(variables: dict[str, Any]) -> Answer:
    """Format 1 kept the status and the truncation among the variables."""
    (status,) = read_statuses([np.asarray(variables.pop("status", "ok")).item()])
    truncation = variables.pop("truncation", None)
    return Answer(variables, status, None if truncation is None else np.asarray(truncation))


def _steady_block(
    reasons: Any, rows: Any, status: list[str], variables: Any, joint: Any, truncation: Any
) -> Block:
    notes = {"joint": joint, "truncation": truncation, "reasons": reasons}
    notes = {name: note for name, note in notes.items() if note is not None}
    return Block(rows, read_statuses(status), variables, notes)
