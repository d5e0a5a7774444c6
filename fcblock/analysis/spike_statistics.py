"""Spikes: their times, rates and intervals."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.analysis.batches import batch_edges, batch_index, ratio, with_error
from fcblock.analysis.records import (
    Trace,
    Variables,
    has_all_events,
    labelled,
    opened,
    over_sweep,
    stacked,
    traces,
    trajectories,
)
from fcblock.compile.arguments import reduced
from fcblock.errors import InputError
from fcblock.results.selection import matching
from fcblock.results.standard_errors import jackknife
from fcblock.results.variables import variable
from fcblock.units.kinds import Value

_TO_DETECT = "Simulate with spikes={wire: threshold}, or pass the result of analysis.spikes"


def spikes(run: xr.Dataset, thresholds: Mapping[str, Value]) -> xr.Dataset:
    """Find spikes in recorded voltages, in the form that ``simulate(spikes=...)`` gives them.

    A node fires when it reaches the threshold from the side of `rearm`, and must then return to
    `rearm`. A sampled record misses what happens between its samples.

    Parameters
    ----------
    run : xarray.Dataset
        A recorded result of `solvers.simulate`, or a selection of one.
    thresholds : dict
        For nodes or patterns, a threshold voltage [ε0/e], or (threshold, rearm). By default `rearm`
        is half the threshold.

    Returns
    -------
    xarray.Dataset
        `spike_time` and `spike_node` along `spike`, and the `spike_count` of each node.

    Examples
    --------
    >>> run = solvers.simulate(fcblock.presets.neuron(), duration=5e6, record="events", seed=1)
    >>> fcblock.analysis.spikes(run, {"out": 2}).spike_time.dims
    ('spike',)
    """
    record = opened(run, "voltage")
    levels = _levels(run, record, thresholds)

    def detect(point: xr.Dataset) -> Variables:
        found = [_spike_table(part, levels) for part in trajectories(point)]
        return dict(stacked(found, "trajectory") if "trajectory" in point.dims else found[0])

    return labelled(over_sweep(record, "voltage", detect), run, "spikes", thresholds=thresholds)


def _levels(
    run: xr.Dataset, record: xr.Dataset, thresholds: Mapping[str, Value]
) -> dict[str, tuple[float, float]]:
    """`record` is `run` in reduced units."""
    nodes = record.node.values.tolist()
    if not isinstance(thresholds, Mapping) or not thresholds:
        raise InputError(f"thresholds must be a dict such as {{'out': 2}}, but is {thresholds!r}.")
    levels: dict[str, tuple[float, float]] = {}
    for pattern, value in thresholds.items():
        where = f"thresholds[{pattern!r}]"
        matches = [nodes[index] for index in matching([pattern], nodes, "node", "thresholds")]
        pair = np.atleast_1d(reduced(run, value, "voltage", where)).tolist()
        if len(pair) == 1 and pair[0] != 0:
            pair.append(pair[0] / 2)
            for node in matches:
                if (record.voltage.sel(node=node) / pair[0]).min() > 0.5:
                    raise InputError(
                        f"{where}: node {node!r} stays beyond half the threshold, so it would "
                        "never re-arm there. Give (threshold, rearm)."
                    )
        if len(pair) != 2 or pair[0] == pair[1]:
            raise InputError(
                f"{where} must be a threshold other than zero, or a pair (threshold, rearm) of "
                f"different values, but is {value!r}."
            )
        levels |= dict.fromkeys(matches, (pair[0], pair[1]))
    return levels


def _spike_table(single: xr.Dataset, levels: Mapping[str, tuple[float, float]]) -> xr.Dataset:
    nodes = single.node.values
    (after,) = traces(single, "voltage")
    before, time_constant = after, np.full(len(nodes), np.nan)
    if has_all_events(single) and "voltage_before" in single:
        (before,) = traces(single, "voltage_before")
        time_constant = single.time_constant.values
    watched = np.flatnonzero(np.isin(nodes, list(levels))).tolist()
    found = [_crossings(before, after, k, *levels[nodes[k]], time_constant[k]) for k in watched]
    count = np.full(len(nodes), np.nan)
    count[watched] = [len(times) for times in found]
    time, node = np.concatenate(found), np.repeat(nodes[watched], count[watched].astype(int))
    order = np.argsort(time, kind="stable")
    return xr.Dataset(
        {
            "spike_time": variable("spike", time[order], "time", "time of the spike"),
            "spike_node": ("spike", node[order].astype(object)),
            "spike_count": variable("node", count, "number", "spikes"),
            "duration": variable((), after.duration, "time", "duration"),
            "start": variable((), after.time[0], "time", "start of the record"),
        }
    )


def _crossings(
    before: Trace, after: Trace, node: int, threshold: float, rearm: float, time_constant: float
) -> NDArray[np.float64]:
    time = np.repeat(after.time, 2)[1:]
    voltage = np.column_stack([before.values[:, node], after.values[:, node]]).ravel()[1:]
    height = (voltage - rearm) / (threshold - rearm)
    armed = height <= 0
    armed[0] = height[0] < 1
    decisive = np.flatnonzero(armed | (height >= 1))
    rows = decisive[1:][armed[decisive[:-1]] & ~armed[decisive[1:]]]
    # Unless a hop caused it, the crossing lies on the way from the row before.
    fraction = (1 - height[rows - 1]) / (height[rows] - height[rows - 1])
    step = time[rows] - time[rows - 1]
    if not 0 < time_constant < np.inf:
        return time[rows - 1] + fraction * step
    with np.errstate(divide="ignore"):
        delay = -time_constant * np.log1p(fraction * np.expm1(-step / time_constant))
    return time[rows - 1] + np.minimum(delay, step)


class _Train(NamedTuple):
    """One trajectory's spikes, sorted by node and then by time."""

    node: NDArray[np.int64]
    time: NDArray[np.float64]
    span: tuple[float, float]

    @property
    def intervals(self) -> NDArray[np.float64]:
        """[spike] The time to the node's next spike, or NaN after its last."""
        same_node = np.diff(self.node, append=-1) == 0
        return np.where(same_node, np.diff(self.time, append=np.nan), np.nan)


def _trains(point: xr.Dataset) -> list[_Train]:
    index = {name: position for position, name in enumerate(point.node.values.tolist())}
    trains = []
    for single in trajectories(point):
        names = single.spike_node.values.tolist()
        node = np.array([index.get(name, -1) for name in names], dtype=int)
        time = single.spike_time.values
        start, end = _span(single)
        node[(time < start) | (time > end)] = -1
        order = np.lexsort((time, node))[np.count_nonzero(node < 0) :]
        trains.append(_Train(node[order], time[order], (start, end)))
    return trains


def _span(single: xr.Dataset) -> tuple[float, float]:
    """The time observed. Selecting a part of the record leaves the list of spikes whole."""
    start = float(single.get("start", 0.0))
    end = start + float(single["duration"])
    if "time" not in single.coords or not single.time.ndim:
        return start, end
    times = single.time.values[~np.isnan(single.time.values)]
    if len(times) < 2:  # As in a run shorter than its sampling interval.
        if times.tolist() != [start]:
            raise InputError("The selection holds fewer than two times. Select a longer part.")
        return start, end
    # A whole record may stop up to one sampling interval short of the end.
    slack = 0.0 if has_all_events(single) else (times[1] - times[0]) * (1 - 1e-6)
    return times[0], end if times[-1] + slack >= end * (1 - 1e-12) else times[-1]


def _per_batch(trains: Sequence[_Train], nodes: int, weights: Sequence[Any]) -> NDArray[Any]:
    """[batch, node] The sum of each spike's weight."""
    sums = []
    edges = batch_edges([train.span for train in trains])
    for train, cuts, weight in zip(trains, edges, weights, strict=True):
        cell = batch_index(cuts, train.time) * nodes + train.node
        sums.append(np.bincount(cell, np.nan_to_num(weight), (len(cuts) - 1) * nodes))
    return np.concatenate(sums).reshape(-1, nodes)


def _rows(point: xr.Dataset, trains: Sequence[_Train], values: Sequence[Any]) -> tuple[Any, Any]:
    """The dimensions and data of a table with a row for each node, padded with NaN."""
    ranks = [np.arange(len(t.node)) - np.searchsorted(t.node, t.node) for t in trains]
    width = max(
        rank[~np.isnan(v)].max(initial=-1) + 1 for rank, v in zip(ranks, values, strict=True)
    )
    table = np.full((len(trains), point.sizes["node"], width + 1), np.nan)
    for rows, train, rank, value in zip(table, trains, ranks, values, strict=True):
        rows[train.node, rank] = value
    if "trajectory" in point.dims:
        return ("trajectory", "node", "spike"), table[..., :-1]
    return ("node", "spike"), table[0, :, :-1]


def firing_rates(run: xr.Dataset) -> xr.Dataset:
    """Estimate the spikes per time of each watched node.

    Parameters
    ----------
    run : xarray.Dataset
        From ``solvers.simulate(spikes=...)``, or from `spikes`.

    Returns
    -------
    xarray.Dataset
        `firing_rate` with its standard error, which with no spike is that of one. Spikes come in
        bursts: with fewer than about eight `active_batches`, the error can be far too small.

    Examples
    --------
    >>> neuron = fcblock.presets.neuron()
    >>> run = solvers.simulate(neuron, warmup=3e6, duration=3e6, spikes={"out": 2}, seed=1)
    >>> rate = fcblock.analysis.firing_rates(run).firing_rate.sel(node="out")
    >>> round(rate.item() * 3e6) == run.spike_count.sel(node="out").item()
    True
    """

    def estimate(point: xr.Dataset) -> Variables:
        trains = _trains(point)
        counts = _per_batch(trains, point.sizes["node"], [np.ones(len(t.time)) for t in trains])
        lengths = np.concatenate([np.diff(cuts) for cuts in batch_edges([t.span for t in trains])])
        rate, error = ratio(counts, lengths)
        error = np.where(rate == 0, 1 / lengths.sum(), error)
        active = variable("node", np.count_nonzero(counts, axis=0), "number", "batches with spikes")
        rates = with_error("firing_rate", "node", (rate, error), "rate", "firing rate")
        return rates | {"active_batches": active}

    return _by_node(run, estimate, "firing_rates")


def spike_intervals(run: xr.Dataset) -> xr.Dataset:
    """Measure the times between each node's spikes.

    Only complete intervals count, which favours short ones in a record of few spikes.

    Parameters
    ----------
    run : xarray.Dataset
        From ``solvers.simulate(spikes=...)``, or from `spikes`.

    Returns
    -------
    xarray.Dataset
        `interval` along `node` and `spike`, and with standard errors its `mean_interval` and
        `interval_cv`, the standard deviation over the mean.

    Examples
    --------
    >>> neuron = fcblock.presets.neuron()
    >>> run = solvers.simulate(neuron, warmup=3e6, duration=3e6, spikes={"out": 2}, seed=1)
    >>> fcblock.analysis.spike_intervals(run).interval.dims
    ('node', 'spike')
    """

    def spread(count: NDArray, total: NDArray, squares: NDArray) -> NDArray:
        variance = np.maximum(squares - total**2 / count, 0) / (count - 1)
        return np.where(count > 1, np.sqrt(variance) * count / total, np.nan)

    def estimate(point: xr.Dataset) -> Variables:
        trains = _trains(point)
        intervals = [train.intervals for train in trains]
        count, total, squares = (
            _per_batch(trains, point.sizes["node"], [x**k * np.isfinite(x) for x in intervals])
            for k in range(3)
        )
        variation = jackknife(spread, count, total, squares)
        return (
            {"interval": variable(*_rows(point, trains, intervals), "time", "interval")}
            | with_error("mean_interval", "node", ratio(total, count), "time", "mean interval")
            | with_error("interval_cv", "node", variation, "number", "coefficient of variation")
        )

    return _by_node(run, estimate, "spike_intervals")


def raster(run: xr.Dataset) -> xr.Dataset:
    """Arrange the spike times in one row for each watched node.

    Parameters
    ----------
    run : xarray.Dataset
        From ``solvers.simulate(spikes=...)``, or from `spikes`.

    Returns
    -------
    xarray.Dataset
        `spike_time` along `node` and `spike`, padded with NaN, and the `duration`.

    Examples
    --------
    >>> neuron = fcblock.presets.neuron()
    >>> run = solvers.simulate(neuron, warmup=3e6, duration=3e6, spikes={"out": 2}, seed=1)
    >>> fcblock.analysis.raster(run).node.values.tolist()
    ['out']
    """

    def table(point: xr.Dataset) -> Variables:
        trains = _trains(point)
        rows = _rows(point, trains, [train.time for train in trains])
        return {
            "spike_time": variable(*rows, "time", "time of the spike"),
            "duration": variable(point.duration.dims, point.duration.values, "time", "duration"),
        }

    return _by_node(run, table, "raster")


def watched_trains(
    run: xr.Dataset,
) -> Iterator[tuple[dict[str, int], tuple[float, float], dict[str, NDArray[np.float64]]]]:
    """For each trajectory: its indices in the sweep, the time observed, and each node's spikes."""
    record = _watched(run)
    sizes = {str(dim): size for dim, size in record.spike_count.sizes.items() if dim != "node"}
    for indices in np.ndindex(*sizes.values()):
        place = dict(zip(sizes, indices, strict=True))
        (train,) = _trains(record.isel(place))
        rows = np.split(train.time, np.searchsorted(train.node, range(1, record.sizes["node"])))
        yield place, train.span, dict(zip(record.node.values.tolist(), rows, strict=True))


def _watched(run: xr.Dataset) -> xr.Dataset:
    """`run` in reduced units, with only the nodes that had a spike detector."""
    record = opened(run, "spike_count", _TO_DETECT)
    counts = record.spike_count
    return record.isel(node=counts.notnull().any([d for d in counts.dims if d != "node"]).values)


def _by_node(run: xr.Dataset, function: Any, name: str) -> xr.Dataset:
    """Apply `function` at each point of the sweep, to the watched nodes."""
    record = _watched(run)
    result = over_sweep(record, "spike_count", function)
    return labelled(result.assign_coords(node=record.node), run, name)
