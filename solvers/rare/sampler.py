"""One point of a sweep: survey, make a trial run, and sample in rounds until `rtol` is met."""

import contextlib
import itertools
import time
from dataclasses import dataclass

import numpy as np

from fcblock.errors import SolverError
from solvers.equations.rates.counters import find_counters
from solvers.execution.executors import Progress, run_tasks
from solvers.linear.gth_dense import SingularError
from solvers.linear.types import Floats, Integers
from solvers.rare.estimate import SampledMeans, estimate
from solvers.rare.excursions import Tally, merged, sample
from solvers.rare.missed_events import MissedEvents
from solvers.rare.resting import RestingStates
from solvers.rare.space import SiteSpace
from solvers.rare.state_search import survey
from solvers.trajectory.job import Job
from solvers.trajectory.kernel.rng import seeded

_FIRST_EXCURSIONS = 100
_LEAST_PER_STRATUM, _WELL_SAMPLED = 2, 10_000
_EXCURSION_COST = 30
"""Starting and ending an excursion takes about as long as this many events."""
_TRIAL, _FIRST_ROUND, _LARGEST_ROUND, _TASK = 1e5, 3e5, 2e7, 5e5  # In events.
_TRUST = 0.1
"""The share of the survey's variance that is assumed at least. Moving wires often lower it."""
_MOST_INFLUENCE = 0.03
"""No single excursion may carry more than this share of a current, nor more than rtol/2."""


@dataclass(frozen=True)
class Sampling:
    """What to sample at one point of a sweep, and until when."""

    job: Job
    rtol: float
    max_seconds: float
    seed: int
    index: int
    threads: int


@dataclass(frozen=True, eq=False)
class Outcome:
    """Where the sampling of one point ended."""

    resting: RestingStates
    estimate: SampledMeans
    stop_reason: str
    is_reliable: bool
    """Whether the chosen currents rest on enough excursions for their errors to hold."""


class _OutOfTimeError(Exception):
    pass


def solve_point(sampling: Sampling, report: Progress) -> Outcome:
    return _Sampler(sampling, report).run()


def allot(shares: Floats, counts: Integers, costs: Floats, work: float, least: int) -> Integers:
    """[stratum] Further excursions that cost about `work` and bring `counts` towards `shares`."""
    if not np.isfinite(shares).all():
        raise SolverError("The rates span too many orders of magnitude. Use solvers.steady_state.")
    wanted = shares * ((counts @ costs + work) / (shares @ costs))
    lacking = np.maximum(wanted - counts, 0)
    more = np.maximum(np.rint(lacking * (work / (lacking @ costs))), least).astype(np.int64)
    more[lacking.argmax()] += 1
    return more


class _Sampler:
    def __init__(self, sampling: Sampling, report: Progress) -> None:
        self.sampling, self.report = sampling, report
        space = SiteSpace(sampling.job)
        # A contact of zero rate, or one into a dead end, has no current to resolve.
        chosen = sampling.job.rtol_contacts
        live = chosen[
            find_counters(space.model, space.model.strength.argsort(kind="stable")).counter[chosen]
            >= 0
        ]
        self.contacts = np.argsort(space.contact_order)[live]
        found = survey(space, self.contacts, report)
        self.resting = RestingStates(space, found)
        self.missed = MissedEvents(self.resting, found, self.contacts, report)
        self.rounds, self.done = itertools.count(), 0.0
        exits = self.resting.exits[:0]
        self.nothing = sample(
            self.resting, exits["origin"], exits, seeded(0, ()), self._check_deadline
        )
        self.deadline = time.monotonic() + sampling.max_seconds  # Compiling is over by now.

    def run(self) -> Outcome:
        if not len(self.resting.rate):
            return Outcome(
                self.resting, estimate(self.resting, self.missed, self.nothing), "exact", True
            )
        outcome = None
        with contextlib.suppress(_OutOfTimeError):
            # The trial run's samples are dropped: a stratum's own luck must not set their weight.
            trial = found = self._trial()
            outcome = Outcome(self.resting, trial, "time budget", is_reliable=False)
            costs, counts = trial.events + _EXCURSION_COST, np.zeros(len(trial.flux), np.int64)
            tally, work, least = self.nothing, _FIRST_ROUND, _LEAST_PER_STRATUM
            while True:
                more = allot(self._shares(trial, found), counts, costs, work, least)
                tally, counts, least = merged([tally, *self._round(more, costs)]), counts + more, 1
                with contextlib.suppress(SingularError):
                    found = estimate(self.resting, self.missed, tally)
                    least = 0
                    needed, reason, is_reliable = self._judge(found)
                    if needed <= 1:
                        return Outcome(self.resting, found, reason, is_reliable)
                    outcome = Outcome(self.resting, found, "time budget", is_reliable)
                    self.done = max(self.done, 1 / needed)
                    growth = min(max(1.05 * needed - 1, 0.1), 1)
                    work = min(growth * float(counts @ costs), _LARGEST_ROUND)
        if outcome is None:
            raise SolverError(
                f"Too few excursions came back to rest within max_seconds="
                f"{self.sampling.max_seconds:g}. Raise that, or use solvers.steady_state if there "
                "is no free wire, or solvers.simulate if the circuit is often active."
            )
        return outcome

    def _check_deadline(self) -> None:
        """Report the progress, and raise if the time is up."""
        left = (self.deadline - time.monotonic()) / self.sampling.max_seconds
        self.report(min(max(self.done, 1 - left), 1.0))
        if left < 0:
            raise _OutOfTimeError

    def _round(self, counts: Integers, costs: Floats) -> list[Tally]:
        """The tasks and their random numbers do not depend on the number of threads."""
        seed, stream = self.sampling.seed, (self.sampling.index, next(self.rounds))
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(*stream, 0)))
        strata, exits = self.resting.draw(counts, rng)
        tasks = min(2 * int(1 + counts @ costs / (2 * _TASK)), len(exits))

        def run_task(task: int, _: Progress) -> Tally:
            self._check_deadline()
            own, bits = slice(task, None, tasks), seeded(seed, (*stream, 1 + task))
            return sample(self.resting, strata[own], exits[own], bits, self._check_deadline)

        return run_tasks(run_task, range(tasks), workers=self.sampling.threads)

    def _trial(self) -> SampledMeans:
        flux = self.resting.surveyed_flux * ~self.resting.is_kick
        shares = flux / (flux.sum() or 1)
        tally, costs = self.nothing, np.full(len(flux), _EXCURSION_COST)
        size, least = _FIRST_EXCURSIONS, _LEAST_PER_STRATUM
        while True:
            counts = least + (size * shares).astype(np.int64)
            tally, least = merged([tally, *self._round(counts, costs)]), 1
            events = tally.gain[:, self.resting.columns.events].sum()
            if events + _EXCURSION_COST * tally.number.sum() < _TRIAL and flux.any():
                size *= 3
                continue
            with contextlib.suppress(SingularError):
                return estimate(self.resting, self.missed, tally)

    def _shares(self, trial: SampledMeans, latest: SampledMeans) -> Floats:
        """[stratum] Relative numbers of excursions: Neyman's flux · spread / √cost, made cautious.

        A few excursions say little about a stratum's spread. So each is also given that of its
        whole class: the exits that move no wire, or those that do and then carry the current.
        """
        is_plain, flux = ~self.resting.is_kick, latest.flux
        squares, costs = trial.mean_square[:, self.contacts], trial.events + _EXCURSION_COST
        # The trial run fixes each stratum's variance. It is lowered only if many later samples show
        # it to be far too high, as when a state was by chance almost a trap in the trial run.
        is_known = latest.count >= _WELL_SAMPLED
        ceiling = latest.mean_square[is_known][:, self.contacts] / _TRUST
        squares[is_known] = np.minimum(squares[is_known], ceiling)
        for column, contact in enumerate(self.contacts):
            for members in (is_plain, trial.carries[:, contact] & ~is_plain):
                if flux[members].any():
                    pooled = np.average(latest.mean_square[members, contact], weights=flux[members])
                    squares[members, column] = np.maximum(squares[members, column], max(pooled, 1))
        if flux[is_plain].any():
            costs[is_plain] = np.average(costs[is_plain], weights=flux[is_plain])
        # Excursions that fill much of the time must also sample the other events during them.
        is_long = flux * trial.duration > self.sampling.rtol / 10
        squares += np.outer(trial.duration * is_long, flux @ squares)
        least = self.sampling.rtol / 10 * abs(latest.mean[self.resting.columns.transferred])
        foreseen = self.missed.mean_squares(flux, least)[:, self.contacts]
        squares = np.maximum(squares, _TRUST * foreseen)
        scale = np.maximum(abs(latest.mean[self.contacts]), latest.error[self.contacts])
        needs = flux[:, np.newaxis] * np.sqrt(squares / costs[:, np.newaxis])
        needs /= np.where(scale > 0, scale, np.inf)
        shares = needs.max(axis=1, initial=0)
        return shares / shares.max() if shares.any() else np.ones(len(costs))

    def _judge(self, found: SampledMeans) -> tuple[float, str, bool]:
        """The factor by which the sample must grow, a `stop_reason`, and whether errors hold."""
        chosen, rtol = self.contacts, self.sampling.rtol
        size, error = abs(found.mean[chosen]), found.error[chosen]
        rounding, influence = found.rounding[chosen], found.influence[chosen]
        is_rounded = (rounding > rtol * size / 2) & (error <= 2 * rounding)
        size, error, influence = (x[~is_rounded] for x in (size, error, influence))
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            share = np.nan_to_num(influence / size, nan=np.inf).max(initial=0)
            variance = np.nan_to_num(error / size / rtol, nan=np.inf).max(initial=0) ** 2
            needed = max(variance, share / min(rtol / 2, _MOST_INFLUENCE))
        is_guessed = found.foreseen[chosen][~is_rounded] > np.maximum(error / 2, rtol * size)
        is_reliable = bool(share <= 3 * _MOST_INFLUENCE and not is_guessed.any())
        return min(float(needed), 1e30), "rounding" if is_rounded.any() else "rtol", is_reliable
