"""Follow excursions from their exits back to rest, and keep the sums that estimates need."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from fcblock.model.structure import ISLAND
from solvers.linear.types import Floats, Integers
from solvers.rare.kernels import CURSOR, NO_WAY_BACK, OUTCOME, SLOT, Endpoints, Log, follow
from solvers.rare.resting import RestingStates, gauged
from solvers.trajectory.kernel import layout
from solvers.trajectory.kernel.layout import State, Table
from solvers.trajectory.walker import Walker, histogram_layout, starting_state

MAX_EVENTS = 200_000_000
"""In one excursion."""

_WORK_PER_SLICE = 3_000_000
_MAX_WINDOW = 1 << 16
_STRIDE = 1e-3
"""An excursion may overrun its end by this share of the shortest stay in a resting state."""


class Tally(NamedTuple):
    """Sums over the excursions of each pair of a stratum and the state in which they ended.

    Squares and products are in `RestingStates.time_unit` and `RestingStates.gain_unit`.
    """

    pair: Integers
    """stratum · resting states + end"""
    number: Floats
    time: Floats
    time_squared: Floats
    gain: Floats
    """[pair, column]"""
    gain_squared: Floats
    """[pair, measured column]"""
    gain_time: Floats
    most: Floats
    """[pair, measured column] The greatest single gain."""
    least: Floats


def merged(tallies: Sequence[Tally]) -> Tally:
    pair, *columns = (np.concatenate(column) for column in zip(*tallies, strict=True))
    order = np.argsort(pair, kind="stable")
    pairs, first = np.unique(pair[order], return_index=True)
    rules = [np.add] * (len(columns) - 2) + [np.maximum, np.minimum]
    return Tally(
        pairs, *(rule.reduceat(x[order], first) for rule, x in zip(rules, columns, strict=True))
    )


def sample(
    resting: RestingStates,
    strata: Integers,
    exits: Table,
    rng: NDArray[np.uint64],
    check_deadline: Callable[[], None],
) -> Tally:
    """Follow one excursion from each of the exits. `check_deadline` is called often."""
    prepared, window = resting.space.job.prepared, layout.ISLAND_WINDOW
    is_island = resting.space.spectrum == ISLAND
    reach = abs(resting.states - prepared.start_sites)[:, is_island].max(initial=0)
    while window <= _MAX_WINDOW:
        # The same random numbers lead the same way, so starting again changes nothing.
        if window > reach + 2:
            log = _follow_all(resting, exits, rng.copy(), window, check_deadline)
            if log:
                return _tally(resting, strata, log)
        window *= 2
    raise SolverError(f"An island's charge has moved by {_MAX_WINDOW} electrons. Make it a wire.")


def _follow_all(
    resting: RestingStates,
    exits: Table,
    rng: NDArray[np.uint64],
    window: int,
    check_deadline: Callable[[], None],
) -> Log | None:
    """None if an island has left the `window` of its histogram."""
    job, count = resting.space.job, len(exits)
    state, endpoints = _endpoints(resting, rng, window)
    log = Log(
        cursor=np.zeros(1, CURSOR),
        exits=np.ascontiguousarray(exits),
        outcomes=np.zeros(count, OUTCOME),
        hops=np.zeros((count, len(state.hops))),
        spikes=np.zeros((count, len(job.plan.detectors))),
        sites=np.zeros((count, 4, len(state.sites))),
    )
    log.cursor["stride"] = _STRIDE / (resting.fastest_rate or np.inf)
    with Walker(job.prepared, job.plan, state) as walker:
        arrays = (job.plan, state, walker.scratch, walker.entries)
        while (status := follow(arrays, (endpoints, log), _WORK_PER_SLICE)) == layout.RUNNING:
            check_deadline()
            if walker.clock["events"] > MAX_EVENTS:
                raise SolverError(
                    f"The circuit has not come back to rest after {MAX_EVENTS:,} events. "
                    "Use solvers.simulate."
                )
    if status == NO_WAY_BACK:
        raise SolverError(
            "An excursion ended in a state with no way back to rest, so the current depends on "
            "the circuit's history. Use solvers.simulate."
        )
    if status == layout.BAD_RATE:
        raise SolverError(
            "A rate was infinite, undefined or outside its bound. Check for extreme parameters, "
            "or for cotunnelling on a resonance at kT = 0."
        )
    return log if status == layout.FINISHED else None


def _endpoints(
    resting: RestingStates, rng: NDArray[np.uint64], window: int
) -> tuple[State, Endpoints]:
    space = resting.space
    prepared = space.job.prepared
    state = starting_state(prepared, space.job.plan, rng, batches=1)
    first, starts = histogram_layout(prepared, window)
    state.sites["histogram"] = starts[:-1] - first
    state.clock["island_window"], state.clock["batch"] = window, 1
    state, memory = _in_one_buffer(state._replace(dwell=np.zeros(starts[-1])))

    slots = np.zeros(starts[-1], SLOT)
    for site, own in enumerate(np.split(slots, starts[1:])[:-1]):
        electrons, vibrons, own["edge"] = space.occupation(site, first[site] + np.arange(len(own)))
        own["electrons"], own["vibrons"] = (electrons, vibrons) - resting.baseline[:, [site]]
        own["site"] = site
    keys = space.keys(resting.states)
    return state, Endpoints(
        memory=memory,
        fresh=memory.copy(),
        states=resting.states,
        multipliers=space.multipliers,
        keys=np.sort(keys),
        key_states=np.argsort(keys),
        steps=space.steps,
        kicks=space.kicks,
        rest=prepared.start_modes["value"].copy(),
        tolerance=np.where(space.tolerance > 0, space.tolerance, np.inf),
        slots=slots,
    )


def _in_one_buffer(state: State) -> tuple[State, NDArray[np.uint64]]:
    """The same state, which one copy can reset. Only the random numbers go on."""
    arrays = {name: array for name, array in state._asdict().items() if name != "rng"}
    starts = np.cumsum([0, *(-(-array.nbytes // 8) for array in arrays.values())])
    memory = np.zeros(starts[-1], np.uint64)
    for (name, array), start in zip(arrays.items(), starts, strict=False):
        arrays[name] = np.ndarray(array.shape, array.dtype, memory[start:])
        arrays[name][...] = array
    return state._replace(**arrays), memory


def _tally(resting: RestingStates, strata: Integers, log: Log) -> Tally:
    columns, end, time = resting.columns, log.outcomes["end"], log.outcomes["time"]
    first = resting.space.hops[log.exits["kind"]]
    hops, gain = log.hops + first, np.empty((len(end), columns.count))
    net = hops[:, 1::2] - hops[:, ::2]
    gain[:, columns.transferred] = gauged(net, resting.gauge, log.exits["origin"], end)
    gain[:, columns.spikes] = log.spikes
    for row, column in enumerate(
        (columns.electrons, columns.vibrons, columns.edge_time, columns.omitted)
    ):
        gain[:, column] = log.sites[:, row]
    gain[:, columns.hops] = hops[:, 1::2] + hops[:, ::2]
    gain[:, columns.edge_visits] = log.sites[:, 2] > 0
    gain[:, columns.events.start] = log.outcomes["events"] + first.any(axis=1)
    columns.add_voltage(gain)
    measured = gain[:, : columns.measured]
    gains, times = measured / resting.gain_unit, time / resting.time_unit
    products = gains**2, gains * times[:, np.newaxis]
    pair = strata * resting.size + end
    singles = Tally(pair, np.ones(len(end)), time, times**2, gain, *products, measured, measured)
    return merged([singles])
