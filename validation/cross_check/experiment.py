"""The stationary state by both solvers, with runs as long as the master equation asks for."""

import functools
import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr

import solvers
from fcblock.errors import SolverError
from solvers.execution.status import Verdict, verdicts_of
from validation.cross_check.case import Case
from validation.cross_check.fluctuations import Fluctuation, Fluctuations
from validation.significance import ENOUGH_EVENTS, Scatter

RUNS = 4
"""Trajectories that share the duration. It is fixed, so that `workers` changes no result."""
WINDOW_IN_MEMORIES = 8
"""Cumulants from a window this long are biased by about 0.1%."""

_WARMUP_SHARE = 0.02
_WANTED_ERROR = 1.5e-3  # An error of 1% in a current is then detectable.
_WANTED_MEMORIES = 3e5  # This gives the Fano factor to about 1%.
_MOST_WINDOWS = 2**15
_MINOR = 1e-3
_NO_TRANSPORT = 1e-12
_BARE_LIFETIMES = 1000


class Experiment:
    def __init__(
        self,
        case: Case,
        quantities: Collection[str],
        contacts: Sequence[str],
        initial: Any,
        duration: float | None,
        events: float,
    ) -> None:
        self.case, self.quantities, self.initial, self.events = case, quantities, initial, events
        order = 8 if "cumulants" in quantities else 4
        self.steady = case.solve(
            solvers.steady_state,
            cumulants=order,
            heat="heat" in quantities,
            initial=initial,
            joint=False,
        )
        if verdicts_of(self.steady) & {Verdict.MIXED, Verdict.PARTIAL, Verdict.AMBIGUOUS}:
            status = self.steady.status.item()
            raise SolverError(f"{status}. One trajectory cannot sample such a mixture.")
        self.chain = chain = Fluctuations(case.model, initial)
        self.columns = {name: case.model.contacts.index(name) for name in contacts}
        counts = {name: chain.counts[:, column] for name, column in self.columns.items()}
        self.charge = {name: chain.of_jumps(values) for name, values in counts.items()}
        self.hops = {name: chain.of_jumps(np.abs(values)) for name, values in counts.items()}

        loudest = max((found.noise for found in self.charge.values()), default=0.0)
        self.major = [
            name
            for name, found in self.charge.items()
            if found.noise > max(_MINOR * loudest, _NO_TRANSPORT * found.size)
        ]
        """The contacts that must be tested for the report to pass."""
        self.duration = duration or self._chosen_duration()
        self.resolved = [name for name in contacts if self.has_enough(name, self.duration)]
        self.memory = max((self.charge[name].memory for name in self.resolved), default=0.0)

    def _chosen_duration(self) -> float:
        if not self.chain.jump_rate:  # Then the trajectory must stay put, too.
            return _BARE_LIFETIMES / (self.case.model.strength.max(initial=0) or 1)
        wanted = [_WANTED_MEMORIES / self.chain.jump_rate]
        for name in self.major:
            charge, hops = self.charge[name], self.hops[name]
            current = abs(self.steady.current.sel(contact=name).item())
            # Near equilibrium, the current is measured against its thermal noise.
            scale = max(current, min(charge.noise, 1 / charge.renewal))
            wanted += [
                charge.noise / scale / scale / _WANTED_ERROR**2,
                _WANTED_MEMORIES * charge.memory,
                4 * ENOUGH_EVENTS * max(charge.renewal, hops.renewal),
            ]
        if "distributions" in self.quantities and self.chain.electrons.size:
            quickest = min(self.chain.of_states(n).renewal for n in self.chain.electrons.T)
            wanted += [25 * ENOUGH_EVENTS * quickest] * math.isfinite(quickest)
        return min(max(wanted), self.events / self.chain.jump_rate)

    def scatter(self, fluctuation: Fluctuation, duration: float | None = None) -> Scatter:
        return fluctuation.scatter(duration or self.duration, RUNS)

    def has_enough(self, contact: str, duration: float, factor: float = 1) -> bool:
        return self.scatter(self.charge[contact], duration).events >= factor * ENOUGH_EVENTS

    @property
    def window(self) -> float:
        """For the Fano factor. A trajectory lasts a whole number of these."""
        longest = self.duration / RUNS
        wanted = max(WINDOW_IN_MEMORIES * self.memory, self.duration / _MOST_WINDOWS)
        return longest / max(1, math.floor(longest / wanted))

    def simulate(self, purpose: str, duration: float, **arguments: Any) -> xr.Dataset:
        """Trajectories from the likeliest state, which last `duration` together."""
        length = duration / RUNS
        return self.case.simulate(
            purpose,
            length,
            _WARMUP_SHARE * length,
            trajectories=RUNS,
            initial=self.case.as_initial(self.chain.likeliest),
            **arguments,
        )

    def sampled(self, window: float) -> dict[str, Any]:
        """The arguments that record the charge for counting in windows."""
        return {"record": self.case.argument(window / 2, "time"), "variables": "transferred"}

    @functools.cached_property
    def run(self) -> xr.Dataset:
        """The long run."""
        record = self.sampled(self.window) if "fano" in self.quantities and self.resolved else {}
        return self.simulate("averages", self.duration, heat="heat" in self.quantities, **record)
