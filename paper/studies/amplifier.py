"""Whether the circuit can amplify.

No direct current enters the gate, so the current gain is the voltage gain times R_in/R_out. Either
can be bought at the other's cost, and the verdict is on their product, at the paper's R_in.
"""

from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fcblock import presets
from fcblock.plots.style import GREY, point_style
from paper.estimates import Uncertain, estimate, with_errors
from paper.layout import VOLTS, panels
from paper.neuron import DEFAULTS, WARMUP
from paper.tasks import Claim, Settings, TaskOutput

_STEP = 0.5
"""The swing of R_in·I_in over which the gain is taken."""


class _Design(NamedTuple):
    changes: dict[str, Any]
    duration: float

    @property
    def load(self) -> float:
        return self.changes.get("R_out", DEFAULTS["R_out"]) / DEFAULTS["R_in"]


_DESIGNS = {
    "the paper's values": _Design({}, 4e8),
    # The paper's own suggestion. The small load, at the same RC time, lets the current flow.
    "a fast aux 1": _Design({"gamma_aux1": 20, "R_out": 100, "C_out": 100}, 4e8),
    "weak coupling": _Design({"gamma_aux2": 0, "coupling": 2, "epsilon_fc": 0.9}, 4e6),
}


def run(settings: Settings) -> TaskOutput:
    """Does the paper's amplifier mode exist?"""
    drive = -np.arange(4, 11.1, _STEP)
    curves, gains, findings = [], [], []
    for name, design in _DESIGNS.items():
        duration = design.duration * settings.size(1, 0.2)
        curve = _response(settings, name, design, drive, duration)
        # The largest of several noisy slopes is too large, so a new run measures it again.
        steepest = drive[np.diff([point.value for point in curve]).argmax() :][:2]
        low, high = _response(settings, f"{name} again", design, steepest, 5 * duration)
        gain = high.minus(low).times(1 / _STEP)
        current = gain.times(1 / design.load)
        power = Uncertain(gain.value * current.value, 2 * abs(gain.value) * current.error)
        changes = ", ".join(f"{key} = {number:g}" for key, number in design.changes.items())
        findings.append(
            Claim(
                f"The power gain exceeds 1 with {name}" + (f" ({changes})" if changes else ""),
                f"{power}: voltage gain {gain} and current gain {current}, inverting, for "
                f"R_in·I_in from {steepest[0]:g} to {steepest[1]:g}",
                gain.exceeds(design.load**0.5),
            )
        )
        curves.append(curve)
        gains.append((gain, current, power))
    variables = with_errors("output", ("design", "drive"), curves, "ε0/e")
    for kind, *estimates in zip(("voltage", "current", "power"), *gains, strict=True):
        variables |= with_errors(f"{kind}_gain", "design", estimates, "1")
    data = xr.Dataset(
        variables, {"design": list(_DESIGNS), "drive": ("drive", drive, {"units": "ε0/e"})}
    )
    return TaskOutput(_draw(data), {"amplifier": data}, findings)


def _response(
    settings: Settings, purpose: str, design: _Design, drive: Any, duration: float
) -> list[Uncertain]:
    run = settings.simulate(
        purpose,
        presets.neuron(**design.changes),
        params={"I_in": drive / DEFAULTS["R_in"]},
        duration=duration,
        warmup=min(WARMUP, duration / 2),
        select="out",
    )
    return [estimate(run.isel(I_in=index), "mean_voltage") for index in range(len(drive))]


def _draw(data: xr.Dataset) -> Any:
    figure, (voltage, current, gain) = panels(1, 3, (12, 4))
    x = -data.drive.values
    for index, (name, design) in enumerate(_DESIGNS.items()):
        value, error = data.output.values[index], data.output_error.values[index]
        look = point_style(index) | {"linewidth": 0.8, "label": name}
        voltage.errorbar(x, value, error, **look)
        scale = 1e4 / (design.load * DEFAULTS["R_in"])
        current.errorbar(x, scale * value, scale * error, **look)
        scale = 1 / (_STEP * design.load**0.5)
        slope, slope_error = scale * np.diff(value), scale * np.hypot(error[1:], error[:-1])
        gain.errorbar(x[1:] - _STEP / 2, slope, slope_error, **look)
    dashes: dict[str, Any] = {"color": GREY, "linestyle": "--", "linewidth": 0.8}
    current.plot(x, 1e4 * x / DEFAULTS["R_in"], label="size of the input current", **dashes)
    gain.axhline(1, **dashes)
    labels = (
        rf"mean $V_\mathrm{{out}}$ ({VOLTS})",
        r"current in the load ($10^{-4}\,e\Gamma_0$)",
        "square root of the power gain, signed",
    )
    for ax, label in zip(figure.axes, labels, strict=True):
        ax.set(xlabel=rf"input $-R_\mathrm{{in}} I_\mathrm{{in}}$ ({VOLTS})", ylabel=label)
    current.legend(fontsize="small")
    return figure
