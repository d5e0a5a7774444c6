"""The charge transferred in windows of time: its distribution and its cumulants."""

import math
from collections.abc import Sequence

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from fcblock.analysis.batches import active_batches, batches, ratio, slope, with_error
from fcblock.analysis.records import Trace, Variables, contact_record, labelled, over_traces
from fcblock.compile.arguments import single
from fcblock.errors import AccuracyWarning, InputError, warn
from fcblock.results.standard_errors import jackknife
from fcblock.results.statistics import statistics_variables
from fcblock.results.variables import shared_variables, variable
from fcblock.units.kinds import Value, check_number

MAX_ORDER = 8
_MOST_WINDOWS = 2**19
_FEWEST_WINDOWS = 128
_PLATEAU_SIGMAS = 3.5
_SAFETY_DOUBLINGS = 3


def counting_statistics(
    run: xr.Dataset, *, window: Value, contacts: str | Sequence[str] | None = None
) -> xr.Dataset:
    """Count how often N electrons pass a contact within a time window.

    Parameters
    ----------
    run : xarray.Dataset
        A recorded result of `solvers.simulate`, or a selection of one.
    window : time [1/Γ0]
        How long to count. For a sampled record, a multiple of its interval.
    contacts : str or list of str, optional
        Names or patterns of contacts and junctions. By default, all.

    Returns
    -------
    xarray.Dataset
        `transfer_probability` along `transfer_number`, the change of `transferred`, and the
        `window_count`. The standard error is at least that of one count.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=2)
    >>> run = solvers.simulate(device, duration=2e4, record="events", seed=1)
    >>> counts = fcblock.analysis.counting_statistics(run, window=10, contacts="source")
    >>> round(counts.transfer_probability.sum().item(), 9)
    1.0
    """
    record = contact_record(run, contacts)
    length = single(run, window, "time", "window")
    result = over_traces(record, _distribution, length)
    numbers = np.arange(result.transfer_number[0], result.transfer_number[-1] + 1)
    result = result.reindex(transfer_number=numbers, fill_value=0)
    # A number that was never seen is not known to be impossible.
    errors = result.transfer_probability_error.fillna(0)
    result["transfer_probability_error"].data = np.maximum(errors, 1 / result.window_count).data
    result = result.assign_coords(
        statistics_variables(transfer_number=numbers) | {"contact": record.contact}
    )
    return labelled(result, run, "counting_statistics", window=window)


def _distribution(record: Sequence[Trace], window: float) -> Variables:
    record[0].whole_intervals(window, "window")
    counts = [_counts(piece, window) for piece in _pieces(record, window)]
    low = int(min(batch.min() for batch in counts))
    size = int(max(batch.max() for batch in counts)) - low + 1
    histograms = [
        [np.bincount(column.astype(int) - low, minlength=size) for column in batch.T]
        for batch in counts
    ]
    windows = [len(batch) for batch in counts]
    probability, error = ratio(histograms, windows)
    return statistics_variables(
        transfer_number=low + np.arange(size),
        transfer_probability=probability,
        transfer_probability_error=error,
    ) | {"window_count": variable((), sum(windows), "number", "windows counted")}


def _pieces(record: Sequence[Trace], window: float) -> list[Trace]:
    if sum(trace.duration for trace in record) > 1000 * _MOST_WINDOWS * window:
        raise InputError(
            f"The record holds over {1000 * _MOST_WINDOWS:,} windows. Choose a longer window, or "
            "a part of the record with run.sel(time=slice(...))."
        )
    return batches(record, window, "windows")


def _counts(piece: Trace, window: float) -> NDArray[np.float64]:
    """[window, contact] The charge in windows that overlap by about half."""
    stride = window / 2
    if piece.interval:
        stride = piece.interval * max(1, round(window / piece.interval) // 2)
    count = math.floor((piece.duration - window) / stride + 1e-6) + 1
    starts = piece.time[0] + stride * np.arange(count)
    return np.asarray(piece.at(starts + window) - piece.at(starts), dtype=float)


def cumulants(
    run: xr.Dataset,
    *,
    order: int = 2,
    window: Value = None,
    contacts: str | Sequence[str] | None = None,
) -> xr.Dataset:
    """Estimate the cumulants of the current, and its Fano factor.

    With κ_k(w) the cumulants of the charge in a window w, they are c_k = [κ_k(2w) − κ_k(w)] / w.
    Once w exceeds the circuit's correlation time, κ_k(w) = c_k·w + constant, and the difference
    removes the constant.

    Parameters
    ----------
    run : xarray.Dataset
        A recorded result of `solvers.simulate`, or a selection of one.
    order : int, default 2
        The highest k, up to 8. Errors grow quickly with it.
    window : time [1/Γ0], optional
        w. By default it is at least eight times the window at which c_2 stops changing, as far as
        the record allows, and there is a warning if c_2 does not settle.
    contacts : str or list of str, optional
        Names or patterns of contacts and junctions. By default, all.

    Returns
    -------
    xarray.Dataset
        `cumulant` along `order`, `current` and `fano`, with standard errors, and the `window` used.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=2)
    >>> run = solvers.simulate(device, duration=2e4, record="events", seed=1)
    >>> fcblock.analysis.cumulants(run, window=20).fano.item(0) < 1
    True
    """
    record = contact_record(run, contacts)
    order = check_number(order, "count", "order")
    if not 1 <= order <= MAX_ORDER:
        raise InputError(f"order must be from 1 to {MAX_ORDER}, but is {order}.")
    length = None if window is None else single(run, window, "time", "window")
    result = over_traces(record, _cumulants, order, length)
    result = result.assign_coords(contact=record.contact)
    settled = result.settled.all([dim for dim in result.settled.dims if dim != "contact"])
    if not settled.all():
        names = ", ".join(map(repr, settled.contact[~settled].values[:5].tolist()))
        warn(
            f"The Fano factor of {names} still changes at the longest window that the record "
            "allows, so it may be off by more than its error. Simulate for longer.",
            AccuracyWarning,
        )
    return labelled(result.drop_vars("settled"), run, "cumulants", order=order, window=window)


def _cumulants(record: Sequence[Trace], order: int, window: float | None) -> Variables:
    if window:
        record[0].whole_intervals(window, "window")
    pieces = _pieces(record, 2 * window) if window else batches(record, 2 * record[0].interval)
    current, current_error = slope(pieces)
    variables = shared_variables(current=current, current_error=current_error)
    variables |= active_batches(pieces)
    settled = np.ones(len(current), dtype=bool)
    if order > 1:
        windows, estimates = np.full(len(current), window or 0.0), []
        for contact in range(len(current)):
            column = [piece._replace(values=piece.values[:, [contact]]) for piece in pieces]
            if not window:
                windows[contact], settled[contact] = _plateau(column)
            estimates.append(_growth(column, windows[contact], order))
        value, error = np.moveaxis(np.array(estimates), 1, 0)
        variables |= shared_variables(fano=value[:, 0], fano_error=error[:, 0])
        variables |= with_error(
            "cumulant", ("order", "contact"), (value.T[1:], error.T[1:]), "rate", "cumulant"
        )
        variables["order"] = variable("order", np.arange(1, order + 1), "number", "order")
        variables["window"] = variable("contact", windows, "time", "counting window")
    return variables | {"settled": ("contact", settled)}


def _growth(
    pieces: Sequence[Trace], window: float, order: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """The Fano factor and then c_1 ... c_order of one contact, and their errors."""
    charge = np.array([piece.values[-1, 0] - piece.values[0, 0] for piece in pieces], dtype=float)
    time = np.array([piece.duration for piece in pieces])
    mean = charge.sum() / time.sum()

    def power_sums(length: float) -> list[NDArray[np.float64]]:
        centred = (_counts(piece, length)[:, 0] - mean * length for piece in pieces)
        return [np.vander(counts, order + 1, increasing=True).sum(axis=0) for counts in centred]

    def statistic(charge: NDArray, time: NDArray, short: NDArray, long: NDArray) -> NDArray:
        rates = (_from_power_sums(long) - _from_power_sums(short)) / window
        rates[:, 1] = charge / time
        rates[:, 0] = np.where(charge == 0, np.nan, rates[:, 2] / np.abs(rates[:, 1]))
        return rates

    return jackknife(statistic, charge, time, power_sums(window), power_sums(2 * window))


def _from_power_sums(sums: NDArray[np.float64]) -> NDArray[np.float64]:
    """[..., k] Cumulants from the moments m: κ_k = m_k − Σ C(k−1, j−1) κ_j m_{k−j}"""
    moments = sums / sums[:, :1]
    result = np.zeros_like(moments)
    for k in range(1, moments.shape[1]):
        lower = sum(math.comb(k - 1, j - 1) * result[:, j] * moments[:, k - j] for j in range(1, k))
        result[:, k] = moments[:, k] - lower
    return result


def _plateau(pieces: Sequence[Trace]) -> tuple[float, bool]:
    """A window well beyond the current's correlation time, and whether the record allows one."""
    total, interval = sum(piece.duration for piece in pieces), pieces[0].interval
    longest = min(total / _FEWEST_WINDOWS, min(piece.duration for piece in pieces) / 2)
    # There is nothing to gain from many more windows than hops.
    hops = sum(np.count_nonzero(np.diff(piece.values[:, 0])) for piece in pieces)
    shortest = max(interval, min(total / min(4 * hops + 1, _MOST_WINDOWS), longest / 16))
    windows = shortest * 2.0 ** np.arange(max(1, math.floor(math.log2(2 * longest / shortest))))
    value, error = np.transpose([_growth(pieces, window, 2) for window in windows])[2]
    # If the value at a short window [row] holds, a longer one [column] adds only Gaussian scatter.
    scatter = np.hypot(error[:, None], value[:, None] * np.sqrt(8 * windows / total))
    differs = np.abs(value - value[:, None]) > _PLATEAU_SIGMAS * scatter
    first = int(np.argmin(np.triu(differs).any(axis=1)))
    # A weak, slow tail hides in the scatter. A window that grows with the record outlasts it.
    last = len(windows) - 1
    chosen = min(max(first + _SAFETY_DOUBLINGS, (first + last) // 2), last)
    return windows[chosen], first + _SAFETY_DOUBLINGS - 1 <= last
