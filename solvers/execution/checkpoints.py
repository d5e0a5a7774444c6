"""Checkpoints: a folder with the call that it belongs to, and one file for each task.

A finished task lists its own rows, so a run can be resumed however it is then cut into tasks.
Every file is replaced atomically, and holds plain arrays and JSON: loading one runs no code.
"""

import contextlib
import json
import os
import re
import secrets
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from fcblock.disk.locks import locked
from fcblock.disk.paths import as_path, check_writable, replacing
from fcblock.errors import InputError, notify
from fcblock.model.checks.doubt import Doubt
from fcblock.units.values import as_written
from solvers.execution.blocks import Block
from solvers.execution.migration import (
    blocks_of_format_1,
    same_circuit,
    with_typed_reasons,
    with_voltages_before,
)
from solvers.execution.status import read_statuses

CHECKPOINT_FORMAT = 3
_CALL_FILE = "call.json"
_OWNER_FILE = ".owner"


@dataclass(frozen=True)
class Checkpoint:
    folder: Path
    owner: str = ""
    """Names the call that opened the folder. A later call writes its own name over that."""
    _failures: list[Exception] = field(default_factory=list)

    @contextlib.contextmanager
    def writing(
        self, row: int, report: Callable[[float], None]
    ) -> Iterator[Callable[[float], None]]:
        """Be the only task to write a row's spool. Yields a `report` that raises once it must stop.

        A task on a cluster can outlive its call, and meet the task that resumes it.
        """

        def report_while_owner(fraction: float) -> None:
            report(fraction)
            if (self.folder / _OWNER_FILE).read_text(encoding="ascii") != self.owner:
                raise InputError(f"Another call has taken over the checkpoint {self.folder}.")

        with locked(self.folder / f".row-{row}.lock", lambda: report_while_owner(0.0)):
            report_while_owner(0.0)
            yield report_while_owner

    def save(self, name: str, data: Any) -> None:
        arrays: dict[str, Any] = {}
        arrays["tree"] = np.frombuffer(json.dumps(_encode(data, arrays)).encode(), np.uint8)
        with replacing(self.folder / f"{name}.npz", keep=False) as temporary:
            np.savez(temporary, **arrays)

    def has(self, name: str) -> bool:
        return (self.folder / f"{name}.npz").exists()

    def load(self, name: str) -> Any:
        path = self.folder / f"{name}.npz"
        try:
            with path.open("rb") as file, np.load(file) as arrays:
                return _decode(json.loads(arrays["tree"].tobytes()), arrays)
        except (zipfile.BadZipFile, EOFError, KeyError, ValueError) as error:
            raise InputError(f"{path} is damaged ({error}). Delete it to redo its part.") from None

    def keep(self, blocks: Sequence[Block]) -> None:
        """Save a finished task, and drop what its rows saved while they ran."""
        rows = np.unique(np.concatenate([block.points for block in blocks]))
        plain = [[b.points, list(map(str, b.status)), b.variables, dict(b.notes)] for b in blocks]
        try:
            self.save(f"finished-{rows[0]}", plain)
            for row in rows.tolist():
                (self.folder / f"partial-{row}.npz").unlink(missing_ok=True)
        except (OSError, InputError) as error:  # The result is in memory, and must not be lost.
            self._failures.append(error)
            if len(self._failures) == 1:
                notify(f"The run goes on, but its checkpoint lacks finished points: {error}")

    def finished(self, method: str) -> list[Block]:
        """The blocks of all finished tasks, whichever format they were saved in."""
        blocks = []
        for kind, task in self._tasks():
            stored = self.load(f"{kind}-{task}")
            if kind == "result":
                blocks += blocks_of_format_1(method, int(task), stored)
            else:
                blocks += [Block(r, read_statuses(s), v, n) for r, s, v, n in stored]
        return [with_voltages_before(with_typed_reasons(block)) for block in blocks]

    def _tasks(self) -> list[tuple[str, ...]]:
        found = map(re.compile(r"(result|finished)-(\d+)\.npz").fullmatch, os.listdir(self.folder))
        return [match.groups() for match in found if match]


def checkpoint_folder(folder: Any) -> Path:
    if not isinstance(folder, str | os.PathLike):
        raise InputError(f"checkpoint must be the path of a folder, but is {folder!r}.")
    return as_path(folder).absolute()


@contextlib.contextmanager
def sole_use(folder: Any) -> Iterator[None]:
    """Make the folder of a checkpoint, if there is one, and keep other calls out of it."""
    if folder is None:
        yield
        return
    path = checkpoint_folder(folder)
    if (
        _stored_call(path) is None
        and path.exists()
        and (not path.is_dir() or any(path.glob("[!.]*")))
    ):
        raise InputError(f"checkpoint {path} exists and is no checkpoint. Name a new folder.")
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot create checkpoint {path}: {error.strerror}.") from None
    check_writable(path / _CALL_FILE)

    def refuse() -> None:
        raise InputError(f"Another call is using the checkpoint {path}. Let it end, or stop it.")

    with locked(path / ".lock", refuse):
        yield


def choose_seed(seed: int | None, checkpoint: Any = None) -> int:
    """The user's seed, or else that of the checkpoint being resumed, or else a fresh one."""
    if seed is None:
        stored = None if checkpoint is None else _stored_call(checkpoint_folder(checkpoint))
        seed = json.loads(stored["arguments"]).get("seed") if stored else None
        return secrets.randbits(63) if seed is None else seed
    seed = as_written(seed, "seed")
    if not isinstance(seed, int) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 − 1, but is {seed!r}.")
    return int(seed)


def _stored_call(folder: Path) -> dict[str, Any] | None:
    """The description of the call that made a checkpoint, or None if there is none yet."""
    path = folder / _CALL_FILE
    if not path.exists():
        return None
    try:
        stored = json.loads(path.read_text(encoding="utf-8"))
        version, call = stored["checkpoint_format"], dict(stored["call"])
    except (ValueError, KeyError, TypeError):
        raise InputError(f"{path} is not a checkpoint's. Choose another folder.") from None
    if version not in range(1, CHECKPOINT_FORMAT + 1):
        raise InputError(f"{path} has format {version}, which needs a newer fcblock. Upgrade.")
    return call


def open_checkpoint(folder: Any, call: Mapping[str, str]) -> Checkpoint | None:
    """Start a checkpoint, or make sure that an existing one belongs to this very `call`.

    Call it within `sole_use`.
    """
    if folder is None:
        return None
    path = checkpoint_folder(folder)
    stored = _stored_call(path)
    if stored is not None:
        # Releases may differ, and so may arguments that only one of them knows.
        old, new = json.loads(stored["arguments"]), json.loads(call["arguments"])
        changed = [key for key in ("method", "params") if stored.get(key) != call.get(key)]
        changed += ["circuit"] * (not same_circuit(stored.get("circuit", "null"), call["circuit"]))
        changed += [key for key in old if key in new and old[key] != new[key]]
        changed += [key for key in ("points", "approach") if (key in old) != (key in new)]
        if changed:
            raise InputError(
                f"The checkpoint {path} belongs to a call with different {', '.join(changed)}. "
                "Repeat that call, or choose another folder."
            )
    # An old checkpoint now gets files of this format.
    with replacing(path / _CALL_FILE, keep=False) as temporary:
        text = json.dumps({"checkpoint_format": CHECKPOINT_FORMAT, "call": call}, indent=1)
        temporary.write_text(text, encoding="utf-8")
    owner = secrets.token_hex(8)
    (path / _OWNER_FILE).write_text(owner, encoding="ascii")
    return Checkpoint(path, owner)


def _encode(data: Any, arrays: dict[str, Any]) -> Any:
    if isinstance(data, xr.Variable):
        return {"variable": [data.dims, _encode(data.to_numpy(), arrays), data.attrs]}
    if isinstance(data, np.ndarray | np.generic):
        key = f"array{len(arrays)}"
        arrays[key] = data.astype(str) if data.dtype == object else data
        return {"array" if isinstance(data, np.ndarray) else "scalar": key}
    if isinstance(data, Doubt):
        return {"doubt": [_encode(item, arrays) for item in data]}
    if isinstance(data, dict):
        return {"dict": [[key, _encode(value, arrays)] for key, value in data.items()]}
    if type(data) in (list, tuple):
        return {type(data).__name__: [_encode(item, arrays) for item in data]}
    if isinstance(data, str | int | float | None):
        return data
    raise TypeError(f"A checkpoint cannot hold a {type(data).__name__}.")


def _decode(tree: Any, arrays: Mapping[str, Any]) -> Any:
    if not isinstance(tree, dict):
        return tree
    ((tag, content),) = tree.items()
    if tag == "variable":
        return xr.Variable(content[0], _decode(content[1], arrays), content[2])
    if tag in ("array", "scalar"):
        return arrays[content] if tag == "array" else arrays[content][()]
    if tag == "dict":
        return {key: _decode(value, arrays) for key, value in content}
    items = [_decode(item, arrays) for item in content]
    if tag == "doubt":
        return Doubt._make(items)
    return items if tag == "list" else tuple(items)
