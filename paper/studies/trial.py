"""What it means for a neuron to work, and the test of one set of parameters."""

import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import xarray as xr

from fcblock import AccuracyWarning, analysis, presets
from paper import neuron
from paper.estimates import Uncertain, all_of, estimate, with_errors
from paper.neuron import I_OFF, I_ON
from paper.tasks import Settings

MIN_RATE = 1e-6
"""Spikes per time on each line when ON: about a quarter of the paper's neuron's. The output must
also pass as many electrons, because one that hops to and fro can fake spikes on a small C_out."""
MAX_LEAK = 0.1
"""The most that the output's spike rate and mean voltage may be when OFF, relative to ON."""
LEAST_LEAK = 0.01
"""Below this, a run meets too few clusters of false spikes for its leak or the error to hold."""

_LONGEST = 6e8
"""False spikes come in rare clusters of up to about 100. The leak allowed must hold several."""
_RTOL = 0.08
"""A run ends once its output current is known this well, so only the quiet, cheap ones are long."""
_WARMUP = 1e6
_SECOND_RUN = 6
"""The relative effort of the trial that replaces an undecided one."""


class Trial(NamedTuple):
    on_rate: Uncertain
    input_rate: Uncertain
    on_current: Uncertain
    off_rate: Uncertain
    on_voltage: Uncertain
    off_voltage: Uncertain
    warning: str = ""
    """What the solver warned of. A search visits circuits at the edge of the model."""

    @property
    def _rates(self) -> list[Uncertain]:
        return [self.on_rate, self.input_rate, self.on_current]

    @property
    def _leaks(self) -> list[Uncertain]:
        if self.on_rate.value <= 0 or self.on_voltage.value <= 0:
            return [Uncertain(math.inf, 0.0)]
        return [self.off_rate.over(self.on_rate), self.off_voltage.over(self.on_voltage)]

    @property
    def leak(self) -> Uncertain:
        """The ratio of OFF to ON that may be the larger. Infinite if there is no ON output."""
        return max(self._leaks, key=sum)

    @property
    def margin(self) -> float:
        """The factor by which the tightest requirement is met, less one standard error."""
        rate = min(value - error for value, error in self._rates)
        return min(rate / MIN_RATE, MAX_LEAK / sum(self.leak))

    @property
    def requirements(self) -> dict[str, bool | None]:
        """Whether each is met."""
        names = ("output rate", "input rate", "output current")
        met = {name: rate.exceeds(MIN_RATE) for name, rate in zip(names, self._rates, strict=True)}
        return met | {"leak": all_of(*(leak.is_below(MAX_LEAK) for leak in self._leaks))}

    @property
    def works(self) -> bool | None:
        return all_of(*self.requirements.values())

    def __str__(self) -> str:
        outward, inward = (
            rate.times(1e6) if rate.value else "none" for rate in (self.on_rate, self.input_rate)
        )
        text = f"ON spikes per 1e6: out {outward}, in {inward}"
        if self.leak.value < LEAST_LEAK:
            text += f"; leak too small to measure, about {LEAST_LEAK:.0%} or less"
        elif math.isfinite(self.leak.value):
            text += f"; leak {self.leak.times(100)} %"
        return f"{text}. Warning: {self.warning}" if self.warning else text


def judge(settings: Settings, purpose: str, changes: Mapping[str, Any], effort: float) -> Trial:
    """A trial, or a longer one in its place if it cannot tell."""
    first = trial(settings, purpose, changes, effort)
    if first.works is not None:
        return first
    return trial(settings, f"{purpose} longer", changes, _SECOND_RUN * effort)


def trial(settings: Settings, purpose: str, changes: Mapping[str, Any], effort: float) -> Trial:
    """Run the changed neuron at the paper's ON and OFF inputs. `effort` scales the time."""
    circuit = presets.neuron(**changes)
    spikes = neuron.spike_levels(I_ON * circuit.parameters["R_in"])
    # Only the exact kernel finds spikes as it goes.
    is_exact = settings.rates == "exact"
    watch = {"spikes": spikes} if is_exact else {"record": "events", "variables": "voltage"}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        run = settings.simulate(
            purpose,
            circuit,
            params={"I_in": [I_ON, I_OFF]},
            duration=_LONGEST * effort,
            rtol=_RTOL / math.sqrt(effort),
            contacts="aux1.drain",
            warmup=_WARMUP,
            select=["in", "out", "aux1.drain"],
            **watch,
        )
    rates = analysis.firing_rates(run if is_exact else analysis.spikes(run, spikes))

    def of(result: xr.Dataset, name: str, point: int, node: str = "out") -> Uncertain:
        place = point, result.indexes["node"].get_loc(node)
        return Uncertain(result[name].values[place], result[f"{name}_error"].values[place])

    return Trial(
        of(rates, "firing_rate", 0),
        of(rates, "firing_rate", 0, "in"),
        estimate(run.isel(I_in=0), "current").times(-1),
        of(rates, "firing_rate", 1),
        of(run, "mean_voltage", 0),
        of(run, "mean_voltage", 1),
        " ".join(dict.fromkeys(str(warning.message) for warning in caught)),
    )


def table(trials: Sequence[Trial], dim: str) -> xr.Dataset:
    words = {True: "works", False: "fails", None: "undecided"}
    variables: dict[str, Any] = {
        "verdict": (dim, [words[one.works] for one in trials]),
        "warning": (dim, [one.warning for one in trials]),
    }
    units = ("Γ0", "Γ0", "e Γ0", "Γ0", "ε0/e", "ε0/e")
    for name, unit in zip(Trial._fields, units, strict=False):
        variables |= with_errors(name, dim, [getattr(one, name) for one in trials], unit)
    return xr.Dataset(variables)
