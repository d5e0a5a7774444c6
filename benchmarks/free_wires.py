"""`steady_state` with free wires: its accuracy, and its time beside sampling, on one core.

python -m benchmarks.free_wires            # speed, half a minute
python -m benchmarks.free_wires neuron     # against the reference values, two minutes
python -m benchmarks.free_wires orthodox   # the orthodox neuron's switching curve, five minutes
python -m benchmarks.free_wires errors     # whether the stated errors hold, for each quantity
python -m benchmarks.free_wires step       # the neuron's response to a step, as neuron-step.png

`errors` may be followed by a quantity, and by how many circuits with one wire and with two to try.
"""

import functools
import math
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

import solvers
from fcblock import Circuit, Contact, analysis
from fcblock.errors import AccuracyWarning
from fcblock.molecules import Holstein, Orbital
from fcblock.presets import neuron
from fcblock.waveforms import Step
from validation.reference.neuron_checks import references

CONTACTS = ("fc.source", "aux1.drain", "aux2.drain")
RANDOM_CIRCUITS = {"current": (40, 30), "conductance": (12, 3), "noise": (8, 3), "evolve": (6, 3)}
"""With one wire and with two."""
TOLERANCES = ((1e-5, 0.1, 1e-2, 1e-3), (2e-3, 0.1, 2e-2))
"""Likewise. The first gives the true value."""
COSTLY_TOLERANCES = ((3e-4, 0.1, 1e-2), (1e-2, 0.3, 0.1))
"""For noise and evolution."""


def timed(solver: Callable[..., xr.Dataset], circuit: Circuit, **options: Any) -> tuple[Any, float]:
    start = time.process_time()
    return solver(circuit, workers=1, **options), time.process_time() - start


def current(result: xr.Dataset, contact: str) -> tuple[float, float]:
    own = result.sel(contact=contact)
    return own.current.item(), own.current_error.item()


def text(value: float, error: float) -> str:
    return f"{value:11.4e} ± {error:7.1e}"


def fed_junction() -> Circuit:
    circuit = Circuit("fed junction", kT=0)
    circuit.wire("w", capacitance=1)
    circuit.current_source("feed", "ground", "w", current=0.03)
    circuit.junction("j", "w", "ground", conductance=1, capacitance=0)
    return circuit


def loaded_transistor() -> Circuit:
    circuit = Circuit("loaded transistor", kT=0.05)
    circuit.source("top", 3)
    circuit.wire("w", capacitance=20)
    circuit.resistor("load", "w", "ground", resistance=50)
    ends = {"source": "top", "drain": "w"}
    contacts = {side: Contact(node, gamma=1, capacitance=1) for side, node in ends.items()}
    circuit.molecule("fc", Holstein(coupling=2, relaxation=0.1), contacts)
    return circuit


def speed() -> None:
    for name in ("direct", "iterative"):  # Load the kernels.
        timed(solvers.steady_state, loaded_transistor(), algorithm=name, rtol=0.1)
    timed(solvers.simulate, neuron(), duration=1e6)
    result, seconds = timed(solvers.steady_state, fed_junction())
    off = result.mean_voltage.sel(node="w").item() / math.sqrt(math.pi * 0.015) - 1
    print(f"fed junction: {seconds:.2f} s, off the closed form by {off:.1e}")
    for circuit, duration in ((loaded_transistor(), 5e7), (neuron(), 1e10)):
        result, seconds = timed(solvers.steady_state, circuit)
        run, sampling = timed(
            solvers.simulate, circuit, duration=duration, warmup=duration / 1000, seed=1
        )
        exact, sampled = current(result, "fc.source"), current(run, "fc.source")
        equal = sampling * (sampled[1] / exact[1]) ** 2
        print(f"{circuit.name}: {text(*exact)} in {seconds:.2f} s")
        print(f"  simulate: {text(*sampled)} in {sampling:.2f} s; {equal:.1f} s for the same error")


def against_references() -> None:
    for row in sorted(references(), key=lambda row: -row["params"]["I_in"]):
        if row["rates"] == "exact":
            result, seconds = timed(solvers.steady_state, neuron(**row["params"]))
            print(f"{row['params']}: {seconds:.1f} s, {result.grid_states.item():,.0f} states")
            for contact in CONTACTS:
                expected = row[f"current_{contact.replace('.', '_')}"]
                print(f"  {contact:11}{text(*current(result, contact))}   {text(*expected)}")
            for name, found in (
                ("mean_voltage_in", result.mean_voltage.sel(node="in")),
                ("mean_dot_electrons", result.mean_electrons.sel(site="dot")),
                ("mean_vibrons", result.mean_vibrons.sel(molecule="fc")),
            ):
                print(f"  {name:20}{found.item():11.4e}   {text(*row[name])}", flush=True)
    off = neuron(I_in=-2e-4)
    result, seconds = timed(solvers.steady_state, off)
    rare, sampling = timed(solvers.rare_events, off, contacts=CONTACTS[:2], rtol=0.02, seed=1)
    print(f"I_in = -2e-4: {seconds:.1f} s, and {sampling:.1f} s for rare_events")
    for contact in CONTACTS[:2]:
        print(f"  {contact:11}{text(*current(result, contact))}   {text(*current(rare, contact))}")


def orthodox() -> None:
    for value in np.linspace(-2e-4, -6e-4, 9):
        circuit = neuron(I_in=value, electrostatics="orthodox")
        result, seconds = timed(solvers.steady_state, circuit, contacts=CONTACTS[:2])
        line = "   ".join(text(*current(result, contact)) for contact in CONTACTS[:2])
        print(f"{value:.1e}  {seconds:5.1f} s  {line}  {result.status.item()}", flush=True)
        if value < -3.4e-4:
            run, seconds = timed(solvers.simulate, circuit, duration=1e10, warmup=5e6, seed=1)
            line = "   ".join(text(*current(run, contact)) for contact in CONTACTS[:2])
            print(f"simulate  {seconds:5.1f} s  {line}", flush=True)


def random_circuit(wires: int, random: np.random.Generator) -> Circuit:
    """Each wire is the load of a transistor, and the first is the gate of the second."""

    def between(low: float, high: float) -> float:
        return math.exp(random.uniform(math.log(low), math.log(high)))

    kind = str(random.choice(["lumped", "orthodox"]))
    kT, values = between(0.02, 0.3), {"supply": between(0.7, 3)}
    circuit = Circuit("random", kT=kT, electrostatics=kind, parameters=values)
    circuit.source("top", "supply")
    for gate, wire in [("ground", "a"), ("a", "b")][:wires]:
        circuit.wire(wire, capacitance=between(0.5, 5))
        noisy = random.random() < 0.25
        circuit.resistor(f"R_{wire}", wire, "ground", resistance=between(2, 300), noisy=noisy)
        contacts = {
            side: Contact(node, gamma=between(0.1, 2), capacitance=between(0.05, 0.5))
            for side, node in (("source", "top"), ("drain", wire))
        }
        circuit.molecule(
            f"m_{wire}", Orbital(level=random.uniform(-0.5, 0.5), charging=math.inf), contacts
        )
        circuit.capacitor(f"gate_{wire}", gate, f"m_{wire}", capacitance=between(0.1, 1))
    return circuit


def solution(quantity: str, circuit: Circuit, rtol: float) -> tuple[xr.Dataset, float]:
    if quantity == "evolve":
        step = Step(time=0, before=0.5, after=circuit.parameters["supply"])
        options = {"times": [0.3, 1, 3, 10, 30], "params": {"supply": step}}
        return timed(solvers.evolve, circuit, grid_rtol=rtol, **options)
    if quantity == "noise":
        return timed(solvers.noise_spectrum, circuit, omega=[0, 0.03, 0.3, 3], rtol=rtol)
    slope = "supply" if quantity == "conductance" else None
    return timed(solvers.steady_state, circuit, conductance=slope, rtol=rtol)


def errors_of(quantity: str, counts: tuple[int, ...]) -> None:
    """The true error is taken as the distance to a far more accurate solution."""
    names = {
        "noise": ("cross_noise", "cross_noise_imag"),
        "evolve": ("current", "transferred", "mean_voltage", "mean_electrons"),
    }.get(quantity, (quantity,))
    random = np.random.default_rng(2)
    for wires, count in enumerate(counts, 1):
        tight, *loose = (COSTLY_TOLERANCES if len(names) > 1 else TOLERANCES)[wires - 1]
        ratios, seconds = [], []
        for _ in range(count):
            solve = functools.partial(solution, quantity, random_circuit(wires, random))
            exact = solve(tight)[0]
            for rtol in loose:
                found, spent = solve(rtol)
                for name in names:
                    ratio = abs(found[name] - exact[name]) / found[f"{name}_error"]
                    ratios += ratio.values[np.isfinite(ratio.values)].tolist()
            seconds.append(spent)
        if ratios:
            print(
                f"{quantity}, {wires} wires, {len(ratios)} values: true over stated error has the "
                f"median {np.median(ratios):.2f} and the maximum {max(ratios):.2f}; "
                f"{sum(ratio > 1 for ratio in ratios)} are above one. At {loose[-1]:g} the median "
                f"time is {np.median(seconds):.2f} s, and the longest {max(seconds):.2f} s",
                flush=True,
            )


def errors(quantity: str | None = None, *counts: str) -> None:
    warnings.simplefilter("ignore", AccuracyWarning)  # A rough result must hold its errors too.
    for name in [quantity] if quantity else RANDOM_CIRCUITS:
        errors_of(name, tuple(map(int, counts)) or RANDOM_CIRCUITS[name])


def step_response() -> None:
    """The input steps from OFF to ON, after the trajectories have had time to settle."""
    import matplotlib.pyplot as plt

    circuit, end, interval = neuron(I_in=Step(time=0, before=-3e-4, after=-6e-4)), 1.2e5, 4e3
    times = np.linspace(0, end, 61)
    path, seconds = timed(solvers.evolve, circuit, times=times, rtol=1e-4)
    print(f"evolve: {seconds:.0f} s, {path.grid_states.item():,.0f} states, {path.status.item()}")
    options = {"warmup": 2e6, "record": interval, "trajectories": 20_000, "seed": 1}
    run, seconds = timed(solvers.simulate, circuit, duration=end, **options)
    print(f"simulate: {seconds:.0f} s for {options['trajectories']} trajectories")
    mean = analysis.trajectory_average(run)
    panels = (
        ("mean_voltage", {"node": "in"}, "voltage of in (ε₀/e)"),
        ("transferred", {"contact": "fc.source"}, "electrons through fc.source"),
        ("mean_electrons", {"site": "dot"}, "electrons on dot"),
        ("mean_voltage", {"node": "out"}, "voltage of out (ε₀/e)"),
    )
    figure, axes = plt.subplots(2, 2, figsize=(9, 5.6), sharex=True, layout="constrained")
    for ax, (name, place, label) in zip(axes.flat, panels, strict=True):
        (value, error), (sampled, scatter) = (
            (x[name].sel(place), x[f"{name}_error"].sel(place)) for x in (path, mean)
        )
        ax.fill_between(times / 1e3, value - error, value + error, alpha=0.3, linewidth=0)
        ax.plot(times / 1e3, value, label="evolve, with the grid's error")
        ax.errorbar(mean.time / 1e3, sampled, scatter, fmt=".", label="mean of trajectories")
        ax.set(ylabel=label, xlabel="time (10³/Γ₀)" if ax in axes[-1] else None)
        # Before the input has settled, too few runs have fired for their scatter to mean much.
        z = ((value - sampled) / np.hypot(scatter, error)).sel(time=slice(2e4, None))
        print(
            f"{label}: {len(z)} z-scores with the root mean square {np.sqrt((z**2).mean()):.2f} "
            f"and the largest {abs(z).max():.2f}; the grid's error is at most "
            f"{(error.max() / abs(value).max()).item():.2%} of the largest value"
        )
    axes[0, 0].legend()
    figure.savefig("neuron-step.png", dpi=110)


if __name__ == "__main__":
    modes: dict[str, Callable[..., None]] = {
        "speed": speed,
        "neuron": against_references,
        "orthodox": orthodox,
        "errors": errors,
        "step": step_response,
    }
    modes[sys.argv[1] if len(sys.argv) > 1 else "speed"](*sys.argv[2:])
