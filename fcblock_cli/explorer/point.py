"""What goes on at one point: the levels with their occupations, and a trajectory."""

import base64
import io
import secrets
import threading
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from fcblock import plots
from fcblock.compile.compiler import compile_circuit
from fcblock.compile.unit_inference import scales_of
from fcblock.errors import collected_warnings
from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from fcblock.results.labelling import output_unit
from fcblock.units.kinds import Value
from fcblock_cli.explorer.scene import Scene
from solvers.api.steady import steady_state
from solvers.api.trajectories import simulate
from solvers.linear.types import Floats, Integers

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_WANTED_HOPS = 300
_MAX_EVENTS = 300_000
_SEARCH_SECONDS = 0.5
_DRAWING = threading.Lock()  # matplotlib's fonts and formulae are not safe for threads.


class Levels(NamedTuple):
    """Those of one molecule or island."""

    electrons: Integers
    energy: Floats
    """Less the electrons times the mean chemical potential of the site's electrodes, with the
    other sites at their mean charge. The lowest is zero."""
    probability: Floats


class OperatingPoint(NamedTuple):
    sites: dict[str, Levels]
    energy_unit: str
    current: float
    current_unit: str


def solve_point(scene: Scene, progress: Any = None) -> OperatingPoint:
    circuit = scene.circuit(held=True)
    result = steady_state(circuit, joint=True, workers=1, progress=progress)
    model, (factor, unit) = compile_circuit(circuit), output_unit(circuit, None, "energy")
    sites = {name: _levels(model, result, site, factor) for site, name in enumerate(model.sites)}
    current = result.current.sel(contact=scene.contact)
    return OperatingPoint(sites, unit, current.item(), current.attrs["units"])


def _levels(model: Model, result: xr.Dataset, site: int, factor: float) -> Levels:
    states = np.column_stack([result.state_electrons[:, site], result.state_excitation[:, site]])
    kept, which = np.unique(states, axis=0, return_inverse=True)
    electrons, excitation = kept.T
    energy = np.zeros(len(kept))
    if model.site_spectrum[site] != ISLAND:
        spectrum = model.spectrum_of(site)
        energy += spectrum.energy[np.searchsorted(spectrum.electrons, electrons) + excitation]
    # A drop counts from the electrode to the device, and an island may be on either side.
    sides = (model.device == site) * 1.0 - (model.electrode == site)
    weights = sides / max(np.count_nonzero(sides), 1)
    mean = result.mean_electrons.values
    drop = weights @ model.numbers.drops(mean[None])[0, :-1]
    stiffness = (weights @ model.electrostatics.drop_per_electron)[site]
    excess = electrons - mean[site]
    energy += drop * excess + stiffness * excess**2 / 2
    probability = np.bincount(which, result.probability.values).astype(float)
    return Levels(electrons, factor * (energy - energy.min()), probability)


def sample_trajectory(scene: Scene, duration: Value, progress: Any = None) -> xr.Dataset:
    """With `duration` None, one long enough for many hops through the scene's contact."""
    circuit, seed = scene.circuit(held=False), secrets.randbelow(10**6)

    def run(length: Value, **options: Any) -> xr.Dataset:
        return simulate(circuit, duration=length, seed=seed, progress=progress, **options)

    def trial(length: Value) -> xr.Dataset:
        with collected_warnings():  # The last run gives them again.
            return run(length)

    if duration is None:
        rate = compile_circuit(circuit).strength.max(initial=0) or 1
        scales = scales_of(circuit)
        for step, length in enumerate(100 / rate * 4.0 ** np.arange(25)):
            duration = float(f"{length:.1g}") if scales.takes_bare else _with_time_unit(length)
            start = time.monotonic()
            found = trial(duration)
            hops = (found.activity * found.duration).sel(contact=scene.contact).item()
            if hops >= _WANTED_HOPS or (step and time.monotonic() - start > _SEARCH_SECONDS):
                break
    else:
        found = trial(duration)
    interval = f"({duration}) / 5000" if isinstance(duration, str) else duration / 5000
    return run(duration, record="events" if found.events <= _MAX_EVENTS else interval)


def _with_time_unit(nanoseconds: float) -> str:
    power = int(np.clip(np.log10(nanoseconds) // 3, 0, 3))
    return f"{float(f'{nanoseconds / 1000**power:.1g}'):g} {('ns', 'µs', 'ms', 's')[power]}"


def trajectory_picture(scene: Scene, run: xr.Dataset) -> str:
    def draw(figure: "Figure") -> None:
        second = ("voltage", list(scene.wires[:6])) if scene.wires else ("electrons", None)
        top, bottom = figure.subplots(2, sharex=True)
        plots.traces(run, "transferred", select=scene.contact, ax=top).label_outer()
        plots.traces(run, second[0], select=second[1], ax=bottom)

    return picture(draw)


def picture(draw: Callable[["Figure"], object]) -> str:
    """A figure as the address of an image, which holds the image itself."""
    from matplotlib.figure import Figure

    with _DRAWING, io.BytesIO() as file:
        figure = Figure(figsize=(10, 4), layout="constrained")
        draw(figure)
        figure.savefig(file, format="png", dpi=100)
        return "data:image/png;base64," + base64.b64encode(file.getvalue()).decode()
