"""One call of each kind, in turns with an older checkout, to show that none has become slower.

git worktree add OLDER c109bd0
python -m benchmarks.releases OLDER
"""

import contextlib
import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.rounds import alternate, ratio
from benchmarks.start_up import read_checkouts

PROGRAM = """
import sys, warnings
import numpy as np
import fcblock, solvers
from benchmarks import coherences, cotunneling, free_wires, large_circuits, laws
from fcblock import molecules, presets, waveforms

warnings.simplefilter("ignore")
transistor, neuron = presets.transistor(bias=3), presets.neuron()
grid = {"bias": np.linspace(-6, 6, 100), "gate": np.linspace(-3, 3, 100)}
line, times = {"bias": np.linspace(2, 22, 101)}, np.geomspace(1, 1e4, 30)
dots = coherences.junction(molecules.MultiOrbital(
    energies=(0, 0.5, -0.3), hopping=1, charging=20, mutual_charging=5,
    contacts={"L": (1, 0, 0), "R": (0, 0, 1)},
), 0.02, 1, 2)
vibrating = coherences.junction(molecules.Holstein(coupling=2, q_max=30), 0.05, 0.05)
chain = presets.junction_chain(99, bias=60, kT=0.01)
wide = large_circuits.array(3, 5, 10)
ranges = {f"island{k}": (-23, 23) for k in range(3)}
steady, simulate = solvers.steady_state, solvers.simulate
for call in sys.stdin:
    solver, circuit, options = eval(call)
    solver(circuit, workers=1, **options)
    print(flush=True)
"""
CALLS = {
    "Neuron, trajectory": "simulate, neuron, dict(duration=2e9, seed=1)",
    "Transistor, trajectory": "simulate, transistor, dict(duration=2e8, seed=1)",
    "100 junctions, trajectory": "simulate, chain, dict(duration=2e4, seed=1)",
    "Quantum jumps": "simulate, dots, dict(duration=1e7, seed=1, params={'bias': 9}, "
    "approach='lindblad')",
    "Rare events": "solvers.rare_events, presets.neuron(I_in=-3e-4), dict(seed=1)",
    "Stability diagram": "steady, transistor, dict(params=grid)",
    "The same with Fano factors": "steady, transistor, dict(params=grid, cumulants=2)",
    "The same with a gap": "steady, laws.molecule(laws.LEADS['gap']), dict(params=grid)",
    "The same for an island": "steady, laws.island({}), dict(params=grid)",
    "Sweep of kT": "steady, transistor, dict(params={'kT': np.linspace(0.02, 0.2, 4000)})",
    "Cotunnelling": "steady, cotunneling.device(), dict(params={'bias': cotunneling.BIAS})",
    "1e5 states": "steady, wide, dict(island_ranges=ranges)",
    "Triple dot, Lindblad": "steady, dots, dict(params=line, approach='lindblad')",
    "Vibrating level, Lindblad": "steady, vibrating, dict(params={'bias': times[:9]}, "
    "approach='lindblad')",
    "One free wire": "steady, free_wires.loaded_transistor(), {}",
    "Neuron, free wires": "steady, neuron, {}",
    "Noise spectrum": "solvers.noise_spectrum, transistor, dict(omega=np.geomspace(1e-6, 1, 200))",
    "Waiting times": "solvers.waiting_times, transistor, dict(times=times)",
    "Evolution under a sine": "solvers.evolve, transistor, dict(times=np.arange(20), "
    "params={'gate': waveforms.Sine(0.3, 0.1)})",
}


def start(checkout: Path) -> subprocess.Popen[str]:
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    command, pipe = [sys.executable, "-c", PROGRAM], subprocess.PIPE
    return subprocess.Popen(
        command, cwd=checkout, env=environment, stdin=pipe, stdout=pipe, text=True
    )


def run(process: subprocess.Popen[str], call: str) -> int:
    assert process.stdin
    assert process.stdout
    print(call, file=process.stdin, flush=True)
    if not process.stdout.readline():
        raise SystemExit(f"This call failed: {call}")
    return 1


def main() -> None:
    checkouts, count = read_checkouts(__doc__, rounds=7)
    with contextlib.ExitStack() as stack:
        processes = {name: stack.enter_context(start(path)) for name, path in checkouts.items()}
        for label, call in CALLS.items():
            runs = {name: functools.partial(run, x, call) for name, x in processes.items()}
            old, new = alternate(runs, count).values()
            print(f"{label}: {np.median(new):.3g} s, {ratio(old, new)} times as fast", flush=True)


if __name__ == "__main__":
    main()
