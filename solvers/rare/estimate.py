"""Combine the exact rates at rest and the sampled excursions into means with standard errors.

With π the stationary weights of the chain in which each exit leads at once to where its excursions
ended, r a stratum's rate, and G and T the mean gain and duration of its excursions,

    mean = (Σ π · gain at rest + Σ π r G) / (Σ π + Σ π r T).

To first order, one excursion moves this by its *score* times π r / n, where the score is
G − mean · T plus the change in the prospects that `Reduction` gives.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from solvers.linear.gth_dense import Reduction
from solvers.linear.transitions import sum_by
from solvers.linear.types import Floats
from solvers.rare.excursions import Tally
from solvers.rare.missed_events import MissedEvents
from solvers.rare.resting import RestingStates
from solvers.rare.state_search import ROUNDING


@dataclass(frozen=True, eq=False)
class SampledMeans:
    """The means so far, their standard errors, and what steers further sampling."""

    mean: Floats
    """[column]"""
    error: Floats
    """[measured column]"""
    rounding: Floats
    """[contact] The part of the error that no sampling can lower."""
    foreseen: Floats
    """[contact] The part for events that the survey expects, but too seldom to be sampled."""
    influence: Floats
    """[measured column] The most that any one excursion has contributed."""
    flux: Floats
    """[stratum] Excursions per time."""
    count: Floats
    duration: Floats
    events: Floats
    """[stratum] Per excursion."""
    carries: NDArray[np.bool_]
    """[stratum, contact] Whether any excursion has transferred charge."""
    mean_square: Floats
    """[stratum, contact] Of the scores."""


def estimate(resting: RestingStates, missed: MissedEvents, tally: Tally) -> SampledMeans:
    """Raises SingularError while no excursion from some resting state has led to state 0."""
    columns, network, strata = resting.columns, resting.network, len(resting.rate)
    measured, counted = slice(columns.measured), columns.transferred
    stratum, end = np.divmod(tally.pair, resting.size)
    origin = resting.origin[stratum]
    count = sum_by(stratum, tally.number, strata)
    pairs = np.arange(len(stratum))
    average = sparse.csr_array((1 / count[stratum], (stratum, pairs)), shape=(strata, len(pairs)))
    exit_rates = sparse.csr_array(
        (resting.rate, (resting.origin, np.arange(strata))), shape=(resting.size, strata)
    )
    rates = network.dense(network.moves.weight)
    np.add.at(rates, (origin, end), resting.rate[stratum] * tally.number / count[stratum])
    reduction = Reduction(rates)
    duration, gain = average @ tally.time, average @ tally.gain
    gains, times = resting.gains + exit_rates @ gain, 1 + exit_rates @ duration
    probability = reduction.weight / (reduction.weight @ times)
    mean, flux = probability @ gains, probability[resting.origin] * resting.rate

    level = mean[measured]
    prospects = reduction.prospects(gains[:, measured] - np.outer(times, level))
    number, time = tally.number[:, np.newaxis], tally.time[:, np.newaxis]
    unit = resting.gain_unit  # From here to the variance, as in the tally's products.
    excess, rate = (tally.gain[:, measured] - level * time) / unit, level * resting.time_unit / unit
    squares = tally.gain_squared - 2 * rate * tally.gain_time
    squares += np.outer(tally.time_squared, rate) * rate
    within = np.maximum(squares - excess**2 / number, 0)
    shift = prospects[end] - prospects[origin]
    score = excess / number + shift / unit
    mean_score = average @ (number * score)
    spread = average @ (within + number * (score - mean_score[stratum]) ** 2)
    variance = _norm(np.outer(flux, unit) * np.sqrt(spread / np.maximum(count - 1, 1)[:, None]))

    weight = (flux / count)[:, np.newaxis]
    shift -= level * time / number
    largest = np.maximum(abs(tally.most + shift), abs(tally.least + shift))

    # What has not been seen yet may still happen once in as many excursions again.
    may_count = np.ones((strata, columns.spikes.stop), dtype=bool)
    carries = average @ tally.gain_squared[:, counted] > 0
    may_count[:, counted] = carries | ~resting.is_kick[:, np.newaxis]
    single = np.zeros(columns.measured)
    single[: columns.spikes.stop] = _norm(weight * may_count)
    # While a wire settles, the rare events of the resting states occur only if they are drawn.
    blind = np.minimum(
        (flux * duration)[resting.is_kick].sum() * abs(level),
        weight[resting.is_kick].max(initial=0) * largest.max(axis=0, initial=0),
    )
    foreseen, rounding = np.zeros((2, columns.measured))
    foreseen[counted] = missed.error(flux, count, mean[counted])
    foreseen[columns.electrons.start : columns.vibrons.stop] = missed.occupation_error(flux, count)
    for part in (single, foreseen):
        part[columns.voltage] = np.hypot(
            _norm(part[counted, np.newaxis] * columns.volts_per_current),
            _norm(part[columns.electrons, np.newaxis] * columns.volts_per_electron),
        )
    rounding[counted] = ROUNDING * (probability @ resting.gross + flux @ abs(gain[:, counted]))
    return SampledMeans(
        mean=mean,
        error=_norm(np.array([variance, single, blind, foreseen, rounding])),
        rounding=rounding[counted],
        foreseen=foreseen[counted],
        influence=(weight[stratum] * largest).max(axis=0, initial=0),
        flux=flux,
        count=count,
        duration=duration,
        events=gain[:, columns.events.start],
        carries=carries,
        mean_square=(spread + mean_score**2)[:, counted],
    )


def _norm(rows: Floats) -> Floats:
    """The root of the sum of squares, which must not underflow for a current of 1e-200."""
    return np.hypot.reduce(rows, axis=0, initial=0.0)
