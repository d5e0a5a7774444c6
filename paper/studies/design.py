"""A neuron that works with all the physics switched on, and how warm it may be."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fcblock import presets
from fcblock.plots.style import BLUE, GREY, point_style
from paper.estimates import all_of, estimate, with_errors
from paper.layout import TIME, VOLTS, panels, points
from paper.neuron import I_OFF, I_ON, JOULES, SPIKE_END, SPIKE_HEIGHT
from paper.studies.design_space import BOUNDS, START, Design, parameters, quieter, warmer
from paper.studies.search import search
from paper.studies.trial import MAX_LEAK, table
from paper.studies.tuning import share_working
from paper.studies.wafer import SCATTERED, Device, Probe, probe, scattered
from paper.tasks import Claim, Settings, TaskOutput

TARGET, SPREAD = 0.8, 0.05
GENERATIONS = {77: 20, 150: 12, 225: 12, 300: 12}
"""By temperature in kelvin. Each search starts from the result of the one before."""

_KINDS = ("as found", "with quieter lines")
_DURATION, _SECOND_RUN = 1e7, 6
_AVALANCHES = 10
"""A Fano factor above this means avalanches."""


class Batch(NamedTuple):
    name: str
    probes: Sequence[Probe]

    @property
    def share(self) -> tuple[float, float, float, float]:
        return share_working([one.trial.works for one in self.probes])

    @property
    def quiet_share(self) -> float:
        """Of devices that work, and whose input line also meets the limit on the leak."""
        leaks = (one.input_off_rate.over(one.trial.input_rate) for one in self.probes)
        pairs = zip(self.probes, leaks, strict=True)
        return float(np.mean([bool(all_of(p.trial.works, x.value < MAX_LEAK)) for p, x in pairs]))

    def finding(self, claim: str, note: str = "") -> Claim:
        share, undecided, low, high = self.share
        missed = Counter(
            name for one in self.probes for name, met in one.trial.requirements.items() if not met
        )
        text = (
            f"{share:.1%} of {len(self.probes)} work and {undecided:.1%} are undecided "
            f"(95% interval {low:.0%} to {high:.0%}); {self.quiet_share:.1%} also "
            "keep the input line quiet when OFF"
        )
        if missed:
            text += ". Not met: " + ", ".join(f"{name} ({n})" for name, n in missed.most_common())
        if warned := sum(bool(one.trial.warning) for one in self.probes):
            text += f". The solver warned of {warned} devices; see the data"
        return Claim(claim, text + note, None if low <= TARGET <= high else share > TARGET)


def manufacture(
    settings: Settings, name: str, design: Device, count: int, spread: float, offsets: bool = False
) -> Batch:
    """Draw devices and judge each, with draws and seeds that no search has seen."""
    random, probes = np.random.default_rng(settings.seed_for(f"draws for {name}")), []
    quiet, duration = replace(settings, progress=None), settings.size(_DURATION, _DURATION / 2)
    for index in range(count):
        device = scattered(design, np.exp(random.normal(scale=spread, size=len(SCATTERED))))
        device["offset_charge"] = random.uniform(-0.5, 0.5) if offsets else 0
        (found,) = probe(quiet, f"{name} {index}", [device], duration)
        if found.trial.works is None:
            (found,) = probe(quiet, f"{name} {index} longer", [device], _SECOND_RUN * duration)
        probes.append(found)
        if settings.progress:
            settings.progress(len(probes) / count)
    return Batch(name, probes)


def run(settings: Settings) -> TaskOutput:
    """Which values work with all the physics on, at 77 K and above?"""
    shipped, count = presets.robust_neuron().parameters, settings.size(80, 1)
    batches = [
        manufacture(settings, "robust_neuron", shipped, settings.size(200, 3), SPREAD),
        manufacture(settings, "robust_neuron with offset charges", shipped, count, SPREAD, True),
        manufacture(settings, "robust_neuron at 10%", shipped, count, 2 * SPREAD),
    ]
    claims = ("at 5% scatter", "with a random offset charge on the dot too", "at 10% scatter")
    findings = [
        batch.finding(f"{TARGET:.0%} of robust neurons work at 77 K {claim}")
        for batch, claim in zip(batches, claims, strict=True)
    ]
    nominal, said = _nominal(settings)
    findings += said

    generations = settings.size(GENERATIONS, {77: 1})
    design, before, rows = START, 77, []
    for kelvin, steps in generations.items():
        start = warmer(design, before, kelvin)
        design, before = search(settings, f"search at {kelvin} K", start, kelvin, steps), kelvin
        for kind, values in zip(_KINDS, (design, quieter(design, kelvin)), strict=True):
            batch, row, finding = _assess(settings, kind, values, kelvin, count)
            batches.append(batch)
            rows.append(row.expand_dims(temperature=[kelvin], kind=[kind]))
            findings.append(finding)
    summary = xr.merge(rows, join="outer", compat="no_conflicts")
    summary.temperature.attrs["units"] = "K"
    trials = table([one.trial for batch in batches for one in batch.probes], "device")
    trials["batch"] = "device", [batch.name for batch in batches for _ in batch.probes]
    data = {"design": summary, "design_devices": trials, "design_neuron": nominal}
    return TaskOutput(_draw(summary, nominal), data, findings)


def _assess(
    settings: Settings, kind: str, design: Design, kelvin: float, count: int
) -> tuple[Batch, xr.Dataset, Claim]:
    name, device = f"for {kelvin} K, {kind}", parameters(design, kelvin)
    batch = manufacture(settings, name, device, count, SPREAD)
    (best,) = probe(settings, name, [device], settings.size(1e8, 3e6))
    energy = best.power.over(best.trial.on_rate).times(JOULES * 1e18)
    numbers = {key: value for key, value in device.items() if type(value) in (int, float)}
    row = xr.Dataset(
        dict(
            zip(("device_yield", "undecided", "yield_low", "yield_high"), batch.share, strict=True)
        )
        | with_errors("spike_energy", (), energy, "aJ")
        | with_errors("spike_rate", (), best.trial.on_rate, "Γ0")
        | {"value": ("parameter", list(numbers.values()))},
        {"parameter": list(numbers)},
    )
    edges = ", ".join(key for key, bounds in BOUNDS.items() if bounds.is_at_edge(design[key]))
    note = f". {energy} aJ per spike. Near a bound: {edges or 'none'}. {best.trial}"
    return batch, row, batch.finding(f"{TARGET:.0%} work at 5% scatter: the design {name}", note)


def _nominal(settings: Settings) -> tuple[xr.Dataset, list[Claim]]:
    """The shipped neuron without scatter: a trace, and the noise of its FC molecule."""
    cell, batches = presets.robust_neuron(), settings.size(128, 16)
    trace = settings.simulate(
        "robust trace",
        cell,
        params={"I_in": [I_ON, I_OFF]},
        duration=1e6,
        warmup=1e6,
        record=500,
        variables="voltage",
        select="out",
    )
    noise = settings.simulate(
        "robust noise", cell, duration=batches * 1e6, batches=batches, cumulants=2
    )
    fc, output = (estimate(noise.sel(contact=name), "fano") for name in ("fc.source", "aux1.drain"))
    data = trace[["voltage"]].assign(with_errors("fano", (), fc, "1"))
    measured = f"The Fano factor is {fc} for the FC molecule, and {output} for the output"
    return data, [Claim("It fires by avalanches", measured, fc.exceeds(_AVALANCHES))]


def _draw(summary: xr.Dataset, nominal: xr.Dataset) -> Any:
    figure, (trace, share, energy) = panels(1, 3, (12, 3.8), width_ratios=[1.6, 1, 1])
    for current, colour, label in ((I_OFF, GREY, "OFF"), (I_ON, BLUE, "ON")):
        volts = nominal.voltage.sel(I_in=current, node="out")
        trace.plot(nominal.time / 1e6, volts, color=colour, linewidth=0.6, label=label)
    for level, style in ((SPIKE_HEIGHT, "--"), (SPIKE_END, ":")):
        trace.axhline(level, color="black", linestyle=style, linewidth=0.7)
    trace.set(xlabel=f"time ($10^6$ × {TIME})", ylabel=f"output at 77 K ({VOLTS})", xlim=(0, 1))
    trace.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small")
    for index, kind in enumerate(_KINDS):
        part, kelvin = summary.sel(kind=kind), summary.temperature + 4 * index - 2
        found = 100 * part.device_yield.values
        errors = abs(100 * np.array([part.yield_low, part.yield_high]) - found)
        share.errorbar(kelvin, found, errors, capsize=3, linewidth=0.8, **point_style(index))
        points(energy, kelvin, part, "spike_energy", index, label=kind)
    energy.legend(fontsize="small")
    share.axhline(100 * TARGET, color=GREY, linestyle="--", linewidth=0.8)
    share.set(ylim=(0, 102), ylabel="yield at 5% scatter (%), with 95% intervals")
    energy.set(ylim=(0, None), ylabel="energy per spike (aJ)")
    for ax in (share, energy):
        ax.set(xlabel="temperature of the design (K)", xticks=summary.temperature.values)
    return figure
