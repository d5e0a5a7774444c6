"""Trials of many neurons side by side in one circuit, which shares the cost of setting them up."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock import AccuracyWarning, Circuit, analysis, presets
from paper import neuron
from paper.estimates import Uncertain
from paper.neuron import DEFAULTS, I_OFF, I_ON
from paper.studies.trial import Trial
from paper.studies.tuning import PARAMETERS
from paper.tasks import Settings

Device = Mapping[str, Any]
"""Keywords of `presets.neuron`, and optionally the dot's `offset_charge`."""

SCATTERED = (*PARAMETERS, "relaxation")

_SHARED = ("kT", "hbar", "electrostatics")
_SUPPLIES = {"fc.source": "V_bias1", "aux1.source": "V_bias2", "aux2.source": "V_bias2"}
_WARMUP = 1e6
_TRAP = 1e-4
"""The capacitance through which the offset charge acts, too small to load the dot."""


class Probe(NamedTuple):
    trial: Trial
    input_off_rate: Uncertain
    """Johnson noise could fire the input line by itself, and would then do so when OFF too."""
    power: Uncertain
    """Of the input and both supplies, when ON."""


def scattered(device: Device, factors: NDArray[np.float64]) -> dict[str, Any]:
    """`factors` has one entry for each name in `SCATTERED`."""
    values = {**DEFAULTS, **device}
    return values | {name: values[name] * f for name, f in zip(SCATTERED, factors, strict=True)}


def probe(
    settings: Settings,
    purpose: str,
    devices: Sequence[Device],
    duration: float,
) -> list[Probe]:
    """Run an ON and an OFF copy of each device, all at the temperature of the first."""
    devices = [{**DEFAULTS, **device} for device in devices]
    cell = presets.neuron()
    cell.parameter("offset_charge", 0)
    cell.source("trap", f"offset_charge / {_TRAP}")
    cell.capacitor("trap", "trap", "dot", capacitance=_TRAP)
    wafer = Circuit("wafer", **{name: devices[0][name] for name in _SHARED})
    spikes: dict[str, tuple[float, float]] = {}
    for index, device in enumerate(devices):
        own = {name: value for name, value in device.items() if name not in _SHARED}
        for state, current in (("on", I_ON), ("off", I_OFF)):
            wafer.include(f"{state}{index}", cell, params=own | {"I_in": current})
            levels = neuron.spike_levels(current * device["R_in"])
            spikes |= {f"{state}{index}.{line}": pair for line, pair in levels.items()}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        run = settings.simulate(purpose, wafer, duration=duration, warmup=_WARMUP, spikes=spikes)
    warning = " ".join(dict.fromkeys(str(warning.message) for warning in caught))

    def by_name(result: Any, name: str) -> dict[str, Uncertain]:
        pairs = map(Uncertain, result[name].values, result[f"{name}_error"].values)
        return dict(zip(result[result[name].dims[0]].values, pairs, strict=True))

    rate, flow = by_name(analysis.firing_rates(run), "firing_rate"), by_name(run, "current")
    mean = by_name(run, "mean_voltage")

    def of(device: Device, on: str, off: str) -> Probe:
        trial = Trial(
            on_rate=rate[f"{on}.out"],
            input_rate=rate[f"{on}.in"],
            on_current=flow[f"{on}.aux1.drain"].times(-1),
            off_rate=rate[f"{off}.out"],
            on_voltage=mean[f"{on}.out"],
            off_voltage=mean[f"{off}.out"],
            warning=warning,
        )
        terms = [flow[f"{on}.{name}"].times(device[bias]) for name, bias in _SUPPLIES.items()]
        terms.append(mean[f"{on}.in"].times(I_ON))
        power = sum(term.value for term in terms)
        error = sum(term.error for term in terms)  # They rise and fall together.
        return Probe(trial, rate[f"{off}.in"], Uncertain(power, error))

    return [of(device, f"on{index}", f"off{index}") for index, device in enumerate(devices)]
