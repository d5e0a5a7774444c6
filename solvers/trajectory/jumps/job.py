"""`simulate` with coherences: trajectories of quantum jumps, and their averages and records."""

import functools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from fcblock.errors import SolverError
from fcblock.model.checks.doubt import Doubt
from fcblock.model.checks.lamb_shift import coherent_reasons
from fcblock.model.dissipators import (
    SINGULAR,
    Approach,
    Dissipators,
    check_coherent_size,
)
from fcblock.model.features import refuse
from fcblock.model.initial_state import initial_state
from fcblock.model.joint_blocks import blocks_within
from fcblock.model.model import Model
from fcblock.model.symmetry import find_blocks
from fcblock.results.variables import labels, occupation_variables, shared_variables, variable
from solvers.execution.blocks import Block, Variables, failed, solved
from solvers.execution.checkpoints import Checkpoint
from solvers.execution.driver import Driver, Group
from solvers.execution.executors import Progress, part_of
from solvers.execution.points import cut
from solvers.linear.types import Floats
from solvers.trajectory.averages import fano_factor, standard_error
from solvers.trajectory.jumps.kernel import CLOCK, Schedule, State, Tables, advance
from solvers.trajectory.kernel.rng import seeded
from solvers.trajectory.request import Request
from solvers.trajectory.run import CHECKPOINT_SECONDS, MemoryLimitError
from solvers.trajectory.traces import selection

_SLICE_WORK = 2e6  # Jumps times a block's elements, between two looks at the progress.
_TASK_HOPS, _MOST_RUNS = 1e6, 100  # Short trajectories share a task, and its tables.
_RUN = ("point",)
_ROWS = 1 << 14
_ILL_CONDITIONED = 1e6


def simulate_jumps(
    driver: Driver,
    approach: Approach,
    request: Request,
    call: Mapping[str, Any],
    dim: str,
    memory: float,
) -> xr.Dataset:
    """`call` holds the arguments that the result records."""
    driver.models(functools.partial(_reasons, approach, request))
    sweep, keep = driver.sweep, selection(driver.model, request)
    hops = (request.warmup + request.duration) * driver.model.strength.sum()
    size = int(np.clip(_TASK_HOPS / (hops + 1), 1, _MOST_RUNS))
    points = np.arange(sweep.size).reshape(-1, sweep.repeats)
    solver = QuantumJumps(
        approach, request, sweep.repeats, call["seed"], call.get("replay_of"), dim, memory
    )
    return driver.run(
        solver,
        call,
        groups=[group for rows in points for group in cut(rows, size)],
        coords={d: names[keep[d]] for d, names in labels(driver.model).items()},
        complete=_time_as_coordinate,
    )


def _reasons(approach: Approach, request: Request, model: Any, numbers: Any) -> list[Doubt]:
    refuse(model, numbers, (*request.asked, approach.name))
    check_coherent_size(model)
    return coherent_reasons(model, numbers, approach)


def _time_as_coordinate(variables: Variables, coords: Variables, _: Sequence[Block]) -> None:
    if "time" in variables:
        coords["time"] = variables.pop("time")


def _padded(arrays: Any, width: int, dims: int, dtype: Any) -> Any:
    table = np.zeros((len(arrays), *[width] * dims), dtype)
    for row, array in zip(table, arrays, strict=True):
        row[tuple(map(slice, array.shape))] = array
    return table


def tabulate(model: Model, approach: Approach) -> Tables:
    blocks = find_blocks(model.spectra[0])
    parts, spectrum = Dissipators(blocks_within(model), model.numbers, approach), blocks.spectrum
    if not all(np.isfinite(damping).all() for damping in parts.damping):
        raise SolverError(SINGULAR)
    jumps = [
        (
            hop.initial,
            hop.final,
            reservoir,
            direction,
            matrix,
            hop.gap - direction * model.numbers.drops()[0, reservoir],
        )
        for hop, outer in zip(parts.blocks.hops, parts.outer, strict=True)
        for reservoir, direction, matrix in zip(hop.reservoir, hop.direction, outer[0], strict=True)
        if matrix.any()
    ]
    initial, final, contact, direction = (
        np.array([jump[:4] for jump in jumps], int).reshape(-1, 4).T.copy()
    )
    growths, modes = [], []
    for block, (levels, damping) in enumerate(zip(blocks.levels, parts.damping, strict=True)):
        energy = spectrum.energy[levels] - spectrum.energy[levels[0]]
        growth, vectors = _modes(damping[0] - 1j * np.diag(energy / model.numbers.hbar[0]))
        # As a sum of squares, a slow decay keeps its digits beside a fast oscillation.
        rates = [np.abs(jump[4] @ vectors) ** 2 for jump in jumps if jump[0] == block]
        growths.append(1j * (growth - growth[0]).imag - sum(rate.sum(axis=0) for rate in rates) / 2)
        modes.append(vectors)
    width = max(map(len, blocks.levels))
    return Tables(
        size=np.array([len(levels) for levels in blocks.levels]),
        electrons=np.array([spectrum.electrons[levels[0]] for levels in blocks.levels], float),
        level=_padded(blocks.levels, width, 1, np.int64),
        vibrons=_padded([spectrum.vibrons[levels] for levels in blocks.levels], width, 1, float),
        observables=np.array([_padded(x, width, 2, complex) for x in blocks.observables]),
        growth=_padded(growths, width, 1, complex),
        modes=_padded(modes, width, 2, complex),
        inverse=_padded([np.linalg.inv(vectors) for vectors in modes], width, 2, complex),
        first=np.searchsorted(initial, np.arange(len(modes) + 1)),
        final=final,
        contact=contact,
        direction=direction,
        operators=_padded([jump[4] for jump in jumps], width, 2, complex),
        costs=_padded([jump[5] for jump in jumps], width, 2, float),
    )


def _modes(matrix: Any) -> tuple[Any, Any]:
    """Eigenvalues and unit eigenvectors. At critical damping two merge, so it is just avoided."""
    uneven = np.diag(np.sqrt(np.arange(len(matrix)))) * np.abs(matrix.diagonal().real).max()
    for detuning in (0, 1e-10, 1e-8, 1e-6):
        growth, vectors = np.linalg.eig(matrix - 1j * detuning * uneven)
        if np.linalg.cond(vectors) < _ILL_CONDITIONED:
            return growth, vectors
    raise SolverError("the modes of the decay cannot be told apart. Change gamma slightly.")


@dataclass(frozen=True)
class QuantumJumps:
    """The solver behind `simulate`. All rows of a group must belong to one point."""

    approach: Approach
    request: Request
    repeats: int
    seed: int
    replay_of: Sequence[int] | None
    """The point and the trajectory whose random numbers to use, if not the row's own."""
    dim: str
    """The dimension along a record."""
    memory: float
    """Each trajectory's share of the memory limit."""

    def __call__(self, group: Group, report: Progress) -> Iterator[Block]:
        model, request, rows = group.model(0), self.request, group.rows.tolist()
        try:
            tables = tabulate(model, self.approach)
        except SolverError as error:
            yield from (failed(row, error) for row in rows)
            return
        spectrum, keep = model.spectra[0], selection(model, request)
        edges = np.linspace(0, request.duration, request.batches + 1)
        interval, has_ladder = (
            request.sample_interval or request.duration,
            spectrum.vibrons.any() or spectrum.edge.any(),
        )
        plan = Schedule(
            edges,
            float(interval),
            request.sample_count,
            request.record_events,
            bool(has_ladder or model.observed),
        )
        level = int(initial_state(model, model.source_voltage.constant, request.initial)[0])
        states, records = [], []
        for index, row in enumerate(rows):
            start, tell = self._start(model, tables, level, row), part_of(report, index, len(rows))
            state, record = self._walk(
                tables, plan, start, f"partial-{row}", group.checkpoint, tell
            )
            states.append(state)
            records.append(record)

        def selected(variables: Variables) -> Variables:
            if request.select is None:
                return variables
            return {name: v.isel(keep, missing_dims="ignore") for name, v in variables.items()}

        found = _averages(model, request, State._make(map(np.array, zip(*states, strict=True))))
        yield solved(rows, selected(found), truncation=found["edge_probability"].values)
        if request.record_events:  # Only these differ in length.
            for row, record in zip(rows, records, strict=True):
                yield solved([row], selected(_traces(model, request, record[None], self.dim)))
        elif request.is_recorded:
            yield solved(rows, selected(_traces(model, request, np.array(records), self.dim)))

    def _start(self, model: Model, tables: Tables, level: int, row: int) -> State:
        request, contacts = self.request, len(model.contacts)
        rng = seeded(self.seed, tuple(self.replay_of or divmod(row, self.repeats)))
        is_row = np.arange(tables.level.shape[1]) < tables.size[:, None]
        choices = np.argwhere(is_row & (tables.level == level))
        block, place = choices[int(rng[0] >> np.uint64(32)) % len(choices)]
        clock = np.zeros(1, CLOCK)
        clock["now"] = clock["since"] = -request.warmup
        clock["wait"], clock["block"] = -1, block
        return State(
            clock,
            rng,
            weights=tables.inverse[block, :, place].copy(),
            counts=np.zeros((request.batches + 1, 3, contacts)),
            dwell=np.zeros(
                (request.batches + 1, len(model.spectra[0].energy) + len(model.observed))
            ),
            totals=np.zeros((2, contacts)),
        )

    def _walk(
        self,
        tables: Tables,
        plan: Schedule,
        state: State,
        name: str,
        checkpoint: Checkpoint | None,
        report: Progress,
    ) -> tuple[State, Floats]:
        """The final state, and the rows of the record."""
        request, width = self.request, tables.level.shape[1]
        buffer = np.empty((_ROWS if request.is_recorded else 1, 3 + state.totals.size))
        record, count = [buffer[:0]], 0
        if checkpoint and checkpoint.has(name):
            saved = checkpoint.load(name)
            state = State._make(
                x.astype(y.dtype) for x, y in zip(saved["state"], state, strict=True)
            )
            record, count = [saved["rows"]], len(saved["rows"])

        def save() -> None:
            if checkpoint:
                checkpoint.save(name, {"state": list(state), "rows": np.concatenate(record)})

        work, chances = np.zeros((3, width), complex), np.zeros(len(tables.final))
        budget, clock, last_saved = (
            int(_SLICE_WORK / (width**2 + 20)) + 1,
            state.clock[0],
            time.monotonic(),
        )
        while clock["batch"] < len(plan.edges):
            written = advance(tables, plan, state, budget, buffer, work, chances)
            record.append(buffer[:written].copy())
            count += written
            try:
                if 2 * count * buffer[0].nbytes > self.memory:
                    raise MemoryLimitError.of(self.memory)
                report((request.warmup + clock["now"]) / (request.warmup + request.duration))
            except Exception:
                save()
                raise
            if time.monotonic() - last_saved > CHECKPOINT_SECONDS:
                save()
                last_saved = time.monotonic()
        return state, np.concatenate(record)


def _potentials(model: Model, electrons: Floats) -> Floats:
    """[..., node] from [...]"""
    return model.numbers.potentials(electrons.reshape(-1, 1)).reshape(*electrons.shape, -1)


def _averages(model: Model, request: Request, states: State) -> Variables:
    """Each array of `states` has the run as its first dimension, which becomes `point`."""
    spectrum, length, runs = model.spectra[0], request.duration / request.batches, len(states.clock)
    charge, heat, hops = np.moveaxis(states.counts[:, 1:], 2, 0)
    dwell, observed = np.split(states.dwell[:, 1:] / length, [len(spectrum.energy)], axis=-1)
    electrons, probability = dwell @ spectrum.electrons, dwell.mean(axis=1)
    means = {"current": charge / length, "mean_voltage": _potentials(model, electrons)}
    means |= {"heat_current": heat / length} if request.heat else {}
    means |= {"expectation": observed} if model.observed else {}
    shared = {name: values.mean(axis=1) for name, values in means.items()}
    means |= {
        "mean_electrons": electrons[..., None],
        "mean_vibrons": dwell @ spectrum.vibrons[:, None],
    }
    shared |= {f"{name}_error": standard_error(x - x[:, :1]) for name, x in means.items()}
    shared["activity"] = hops.sum(axis=1) / request.duration
    shared["edge_probability"] = probability @ spectrum.edge[:, None]
    if request.fano:
        shared["fano"], shared["fano_error"] = fano_factor(charge)
    active, duration = np.count_nonzero(charge, axis=1), np.full(runs, request.duration)
    return {
        **occupation_variables(model, [(0, probability)], {"point": runs}),
        **shared_variables(_RUN, **shared),
        "active_batches": variable(
            (*_RUN, "contact"), active, "number", "batches with a net transfer"
        ),
        "events": variable(
            _RUN, states.clock["events"][:, 0].copy(), "number", "tunnelling events"
        ),
        "duration": variable(_RUN, duration, "time", "duration after the warm-up"),
        "stop_reason": xr.Variable(
            _RUN, np.full(runs, "duration"), {"long_name": "why the run ended"}
        ),
    }


def _traces(model: Model, request: Request, rows: Floats, dim: str) -> Variables:
    """`rows` is [run, row, column]."""
    dims, (charge, heat) = (*_RUN, dim), np.split(rows[..., 3:], 2, axis=-1)
    data = {
        "transferred": charge.astype(int),
        "electrons": rows[..., [1]].astype(int),
        "vibrons": rows[..., [2]],
    }
    if "voltage" in request.traces:
        data["voltage"] = _potentials(model, rows[..., 1])
    variables = shared_variables(dims, **{k: v for k, v in data.items() if k in request.traces})
    times = rows[0, :, 0] if dim == "time" else rows[..., 0]
    variables["time"] = variable(dims[-times.ndim :], times.copy(), "time", "time")
    if "heat" in request.traces:
        variables["heat"] = variable((*dims, "contact"), heat.copy(), "energy", "heat released")
    return variables
