"""Energy per spike, idle power and latency, for ε0 = 30 meV and 1/Γ0 = 100 ps."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import constants

from fcblock import presets
from fcblock.plots.style import COLOURS
from fcblock.waveforms import Step
from paper import neuron
from paper.estimates import Uncertain, estimate, mean_of, ratio_of, with_errors
from paper.layout import panels, points
from paper.neuron import DEFAULTS, I_OFF, I_ON, JOULES, SECONDS
from paper.tasks import Claim, Settings, TaskOutput

_WATTS = JOULES / SECONDS
_SUPPLIES = {
    "fc.source": DEFAULTS["V_bias1"],
    "aux1.source": DEFAULTS["V_bias2"],
    "aux2.source": DEFAULTS["V_bias2"],
}
_WAIT = 1e7
"""How long to wait for the first spike."""


def run(settings: Settings) -> TaskOutput:
    """Energy per spike, idle power and latency in SI units."""
    data = _power(settings).merge(_latency(settings))
    leaky = _power_with_cotunneling(settings)
    data = data.assign(with_errors("cotunneling_idle_power", (), leaky, "W"))
    on, off, idle = (data.sel(I_in=current) for current in (I_ON, I_OFF, 0))
    share = estimate(on, "supply_power").over(estimate(on, "power"))
    supplied = estimate(on, "supply_power").over(estimate(on, "spike_rate"))
    standby = estimate(off, "power").over(estimate(on, "power"))
    rc_time = DEFAULTS["R_out"] * DEFAULTS["C_out"] * SECONDS
    latency = estimate(data.sel(I_before=0), "mean_latency")
    primed = estimate(data.sel(I_before=I_OFF), "mean_latency")
    missed = int(data.latency.isnull().sum())
    censored = f". {missed} runs without a spike count as {_WAIT * SECONDS * 1e6:.0f} µs"
    findings = [
        Claim(
            "Most of the energy per spike comes from the bias supplies, and not from the input",
            f"{estimate(on, 'power').times(1e15)} fW at {estimate(on, 'spike_rate').times(1e-3)} "
            f"kHz is {estimate(on, 'spike_energy').times(1e18)} aJ per spike. The supplies give "
            f"{supplied.times(1e18)} aJ",
            share.exceeds(0.5),
        ),
        Claim(
            f"Idling at I_in = {I_OFF:g} takes under a tenth of the ON power",
            f"{estimate(off, 'power').times(1e15)} fW",
            standby.is_below(0.1),
        ),
        Claim(
            "Idling without input takes under 1% of the ON power",
            f"{estimate(idle, 'power').times(1e18)} aW",
            estimate(idle, "power").over(estimate(on, "power")).is_below(0.01),
        ),
        Claim(
            "With cotunnelling it still takes under 1% of that ON power",
            f"{leaky.times(1e15)} fW",
            leaky.over(estimate(on, "power")).is_below(0.01),
        ),
        Claim(
            f"The first spike follows a step to ON within ten RC times ({1e7 * rc_time:.0f} µs)",
            f"after {latency.times(1e6)} µs on average from I_in = 0, and {primed.times(1e6)} µs "
            f"from {I_OFF:g}{censored if missed else ''}",
            latency.is_below(10 * rc_time),
        ),
    ]
    return TaskOutput(_draw(data), {"energy": data}, findings)


def _work(result: xr.Dataset, suffix: str = "") -> tuple[xr.DataArray, xr.DataArray]:
    """The terms of P = Σ V_bias ⟨I⟩ + I_in ⟨V_in⟩ in watts, or of their errors."""
    biases = xr.DataArray(list(_SUPPLIES.values()), {"contact": list(_SUPPLIES)})
    gate = result[f"mean_voltage{suffix}"].sel(node="in", drop=True)
    return _WATTS * biases * result[f"current{suffix}"], _WATTS * result.I_in * gate


def _power(settings: Settings) -> xr.Dataset:
    """Plain runs miss the rare avalanches up to the OFF input, and with them their energy."""
    weak = settings.size([0, -0.5e-4, -1e-4, -1.5e-4, -2e-4, -2.5e-4, I_OFF], [0, I_OFF])
    strong = settings.size([-4e-4, -4.5e-4, -5e-4, -5.5e-4, I_ON], [I_ON])
    rare = settings.rare_events(
        "idle",
        presets.neuron(),
        params={"I_in": weak},
        contacts="aux1.source",
        rtol=settings.size(0.05, 0.3),
    )
    # The terms rise and fall together, so their errors add in full.
    (terms, drive), (term_errors, drive_error) = _work(rare), _work(rare, "_error")
    supply, error = terms.sum("contact"), abs(term_errors).sum("contact")
    supplies = list(map(Uncertain, supply.values, error.values))
    powers = list(map(Uncertain, (supply + drive).values, (error + abs(drive_error)).values))
    rates, energies = ([Uncertain(np.nan, np.nan)] * len(weak) for _ in range(2))

    duration = settings.size(1e8, 1e7)
    runs = settings.simulate(
        "power",
        presets.neuron(),
        params={"I_in": strong},
        duration=duration,
        trajectories=settings.size(24, 12),
        spikes=neuron.OUTPUT_SPIKES,
    )
    terms, drive = _work(runs)
    supply = terms.sum("contact")
    hertz = runs.spike_count.sel(node="out") / (duration * SECONDS)
    for current in strong:
        part, whole, rate = (x.sel(I_in=current) for x in (supply, supply + drive, hertz))
        supplies.append(mean_of(part))
        powers.append(mean_of(whole))
        rates.append(mean_of(rate))
        energies.append(ratio_of(whole, rate))
    return xr.Dataset(
        with_errors("power", "I_in", powers, "W")
        | with_errors("supply_power", "I_in", supplies, "W")
        | with_errors("spike_rate", "I_in", rates, "Hz")
        | with_errors("spike_energy", "I_in", energies, "J"),
        {"I_in": ("I_in", weak + strong, {"units": "e Γ0"})},
    )


def _power_with_cotunneling(settings: Settings) -> Uncertain:
    runs = settings.simulate(
        "idle with cotunnelling",
        presets.neuron(cotunneling=True, hbar=neuron.HBAR),
        params={"I_in": [0.0]},
        duration=settings.size(1e7, 1e6),
        warmup=settings.size(neuron.WARMUP, 1e5),
        trajectories=settings.size(16, 6),
    )
    return mean_of(_work(runs)[0].sum("contact"))


def _latency(settings: Settings) -> xr.Dataset:
    before, count = [0.0, I_OFF], settings.size(400, 30)
    times = []
    for current in before:
        runs = settings.simulate(
            f"latency {current}",
            presets.neuron(I_in=Step(0, current, I_ON)),
            duration=_WAIT,
            trajectories=count,
            spikes=neuron.OUTPUT_SPIKES,
            select="out",
        )
        times.append(np.fmin.reduce(runs.spike_time.values, axis=1, initial=np.nan) * SECONDS)
    means = [mean_of(np.nan_to_num(row, nan=_WAIT * SECONDS)) for row in times]
    return xr.Dataset(
        {"latency": (("I_before", "trajectory"), times, {"units": "s"})}
        | with_errors("mean_latency", "I_before", means, "s"),
        {"I_before": ("I_before", before, {"units": "e Γ0"})},
    )


def _draw(data: xr.Dataset) -> Any:
    figure, (power, per_spike, latency) = panels(1, 3, (12, 4))
    picoamperes = -1e12 * constants.e / SECONDS
    x = data.I_in * picoamperes
    points(power, x, data.where(data.power > 0), "power", label="all sources")
    points(power, x, data.where(data.supply_power > 0), "supply_power", 1, label="bias supplies")
    firing = data.sel(I_in=data.I_in < I_OFF)
    points(per_spike, firing.I_in * picoamperes, 1e18 * firing, "spike_energy")
    power.set(yscale="log", ylabel="power (W)")
    per_spike.set(ylabel="energy per spike (aJ)", ylim=(0, None))
    for ax in (power, per_spike):
        ax.set_xlabel(r"input $-I_\mathrm{in}$ (pA)")
    for colour, current, times in zip(
        COLOURS, data.I_before.values, data.latency.values, strict=False
    ):
        waiting = 1 - np.arange(len(times) + 1) / len(times)
        label = f"from {current * picoamperes + 0:.2g} pA"
        latency.step(
            np.append(0, 1e6 * np.sort(times)), waiting, where="post", color=colour, label=label
        )
    latency.set(
        xlabel="time since the step to ON (µs)",
        ylabel="share of runs without a spike yet",
        xlim=(0, None),
        ylim=(0, 1),
    )
    for ax in (power, latency):
        ax.legend(fontsize="small")
    return figure
