"""One trajectory in progress: its state, and the loop that hands it to a kernel slice by slice."""

import threading
from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from solvers.trajectory.kernel import frozen, layout, thinning
from solvers.trajectory.kernel.layout import NONE, Plan, Scratch, State, Table
from solvers.trajectory.kernel.rate_bounds import Entries, capacity, empty_entries
from solvers.trajectory.kernel.timers import first_due, idle_timers
from solvers.trajectory.setup.preparation import Prepared

_WORK_PER_SLICE = 3_000_000
"""A few hundredths of a second, after which Python can look for Ctrl-C."""
_BUFFER_VALUES = 1 << 19
_MAX_HISTOGRAM = 1 << 27

_idle_stores: list[tuple[Plan, Entries]] = []
"""Stores of bounds that no walker is using, each with the plan that it was filled for."""
_idle_lock = threading.Lock()


class Numbered(Protocol):
    """A model as a kernel counts its parts."""

    @property
    def model(self) -> Model: ...

    @property
    def blocks(self) -> Any:
        """Has `site_order` and `contact_order`: the model's numbers, in the kernel's order."""

    @property
    def start_sites(self) -> NDArray[np.int64]: ...


def _borrow_entries(prepared: Prepared) -> Entries:
    plan = prepared.plan
    size = capacity(plan, int(prepared.blocks.transition_counts.max()))
    with _idle_lock:
        _idle_stores.sort(key=lambda store: (len(store[1].index) == 2 * size, store[0] is plan))
        owner, entries = _idle_stores.pop() if _idle_stores else (None, None)
    if entries is None or len(entries.index) != 2 * size:
        entries = empty_entries(size)
    elif owner is not plan:
        entries.usage["entries"] = size  # A store that looks full is emptied when next searched.
        entries.recent["entry"] = NONE
    return entries._replace(current=np.full(len(plan.blocks), NONE))


def common_state(
    prepared: Numbered, time: float, batches: int, more_totals: int
) -> dict[str, Table]:
    """The arrays of a starting state that all kernels have, except for the generator."""
    clock = np.zeros(1, layout.CLOCK)
    clock["origin"], clock["island_window"] = time, layout.ISLAND_WINDOW
    sites = np.zeros(len(prepared.start_sites), layout.SITE)
    sites["state"] = prepared.start_sites
    first, starts = histogram_layout(prepared, layout.ISLAND_WINDOW)
    sites["histogram"] = starts[:-1] - first
    contacts = len(prepared.model.contacts)
    return {
        "clock": clock,
        "sites": sites,
        "dwell": np.zeros(starts[-1]),
        "hops": np.zeros(2 * contacts, np.int64),
        "heat": np.zeros(contacts),
        "totals": np.zeros((batches + 1, 2 * (contacts + len(sites)) + more_totals)),
    }


def row_buffer(columns: int) -> Table:
    return np.empty((max(_BUFFER_VALUES // columns, 16), columns))


def starting_state(prepared: Prepared, plan: Plan, rng: NDArray[np.uint64], batches: int) -> State:
    """The caller still has to set the clock's `span` and `duration`, and any samples."""
    detectors = plan.detectors
    beyond = prepared.start_signals[detectors["signal"]] - detectors["threshold"]
    return State(
        **common_state(
            prepared, prepared.start_time, batches, len(plan.signals) + len(prepared.model.observed)
        ),
        rng=rng,
        modes=prepared.start_modes.copy(),
        noise=np.zeros(len(plan.noise_groups), layout.NOISE_PLACE),
        noise_paths=np.zeros(plan.noise_groups["path_end"].max(initial=0)),
        lines=prepared.start_lines.copy(),
        cells=np.zeros(len(plan.signals), layout.CELL),
        blocks=np.zeros(len(plan.blocks), layout.BLOCK_STATE),
        timers=idle_timers(len(plan.blocks) + len(plan.signals) + len(plan.lines) + len(detectors)),
        armed=beyond * (detectors["threshold"] - detectors["rearm"]) < 0,
        pending=np.zeros(1, layout.TRANSITION),
        omitted=np.zeros(len(prepared.start_sites), np.int64),
    )


def histogram_layout(
    prepared: Numbered, window: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Each site's lowest state, and where its part of `dwell` starts, in the kernels' order."""
    spectrum = prepared.model.site_spectrum[prepared.blocks.site_order]
    is_island = spectrum == ISLAND
    lengths = np.append(np.diff(prepared.model.tables.first_level), 0)[spectrum]
    lengths[is_island] = 2 * window + 1
    first = np.where(is_island, prepared.start_sites - window, 0)
    return first, np.concatenate([[0], np.cumsum(lengths)])


class BaseWalker(ABC):
    """What the walkers of all kernels share. Use one in a `with` block."""

    prepared: Numbered
    state: Any
    scratch: Any
    spikes: Table
    _kernel: Any

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        return None

    @abstractmethod
    def restart(self, state: Any) -> None:
        """Go on with another trajectory of the same plan."""

    @property
    @abstractmethod
    def is_stuck(self) -> bool:
        """Whether nothing can ever happen again."""

    @abstractmethod
    def _call_kernel(self, work: int) -> None: ...

    @property
    def clock(self) -> Any:
        return self.state.clock[0]

    @property
    def time(self) -> float:
        return float(self.clock["origin"] + self.clock["now"])

    @property
    def is_finished(self) -> bool:
        return bool(self.clock["status"] == layout.FINISHED)

    def advance(self, work: int = _WORK_PER_SLICE) -> tuple[Table, Table]:
        """Do one slice of work. Returns the rows and the spikes that it recorded."""
        clock = self.clock
        clock["status"] = layout.RUNNING
        self._call_kernel(work)
        # A walker's types never change, and checking them takes longer than a short run.
        if len(compiled := getattr(self._kernel, "overloads", {})) == 1:
            self._kernel = next(iter(compiled.values())).entry_point
        if clock["status"] == layout.BAD_RATE:
            raise SolverError(
                f"At time {self.time:.6g} a rate was infinite, undefined or outside its bound. "
                "Check for extreme parameters, or for cotunnelling on a resonance at kT = 0."
            )
        if clock["status"] == layout.WINDOW_FULL:
            self._widen_histograms()
        rows = self.scratch.rows[: clock["rows"]].copy()
        spikes = self.spikes[: clock["spikes"]].copy()
        clock["rows"] = clock["spikes"] = 0
        return rows, spikes

    def _widen_histograms(self) -> None:
        window = int(self.clock["island_window"])
        old_first, old_starts = histogram_layout(self.prepared, window)
        first, starts = histogram_layout(self.prepared, 2 * window)
        if starts[-1] > _MAX_HISTOGRAM:
            raise SolverError(
                f"An island's charge has moved by {window} electrons. Make it a wire."
            )
        dwell = np.zeros(starts[-1])
        shift = (starts[:-1] - first) - (old_starts[:-1] - old_first)
        dwell[np.arange(old_starts[-1]) + np.repeat(shift, np.diff(old_starts))] = self.state.dwell
        self.state.sites["histogram"] += shift
        self.state = self.state._replace(dwell=dwell)
        self.clock["island_window"] = 2 * window


class Walker(BaseWalker):
    """That of the general kernel. After its `with` block, the next inherits its store of bounds."""

    prepared: Prepared

    def __init__(self, prepared: Prepared, plan: Plan, state: State, is_exact: bool = True) -> None:
        self.prepared, self.plan, self.state = prepared, plan, state
        counts, columns = prepared.blocks.transition_counts, 1 + len(plan.probes)
        self.scratch = Scratch(
            transitions=np.zeros(
                1 + (counts.max() if is_exact else counts.sum()), layout.TRANSITION
            ),
            drops=np.zeros(plan.templates["contact_count"].max(), layout.DROP),
            offsets=np.zeros(plan.templates["input_count"].max()),
            dirty=np.zeros(len(plan.blocks), np.int64),
            rows=row_buffer(columns),
            spikes=np.empty(4 * len(plan.detectors) + 4096, layout.SPIKE),
        )
        self.spikes = self.scratch.spikes
        self.entries = _borrow_entries(prepared) if is_exact else None
        self._kernel: Any = thinning.advance if is_exact else frozen.advance

    def __exit__(self, error: type[BaseException] | None, *details: object) -> None:
        if self.entries is not None and error is None:
            with _idle_lock:
                _idle_stores.append((self.prepared.plan, self.entries))

    def restart(self, state: State) -> None:
        self.state = state
        if self.entries is not None:
            self.entries.current.fill(NONE)

    @property
    def is_stuck(self) -> bool:
        due = self.clock["due"] if self.entries is None else first_due(self.state.timers)[0]
        return bool(due == np.inf)

    def _call_kernel(self, work: int) -> None:
        arrays = (self.plan, self.state, self.scratch)
        self._kernel(arrays if self.entries is None else (*arrays, self.entries), work)
