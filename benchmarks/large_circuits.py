"""Time, memory and residual of the master equation from 1e3 to 1e5 states.

Each case runs in its own process, so that its peak memory is its own. Name families on the command
line to run only those. With `time` first, it gives `evolve`, `noise_spectrum` and `waiting_times`
on about 1e5 states instead; name questions too, to ask only those.
"""

import itertools
import sys
import time
import warnings
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import fcblock
import solvers
from benchmarks.processes import in_new_process, peak_megabytes
from fcblock.errors import TruncationWarning
from fcblock.molecules import Holstein
from fcblock.waveforms import PiecewiseLinear, PulseTrain, Sine, Step, Waveform
from solvers.linear.resolvent import Resolvent
from solvers.linear.transitions import Transitions


def array(
    islands: int, kT: float, bias: float, molecules: int = 0, left: Waveform | None = None
) -> fcblock.Circuit:
    """Islands in series. Each of the first links is a vibrating molecule, the rest junctions."""
    circuit = fcblock.Circuit("array", kT=kT)
    circuit.source("left", left or bias / 2)
    circuit.source("right", -bias / 2)
    nodes = ["left", *(f"island{k}" for k in range(islands)), "right"]
    for k, name in enumerate(nodes[1:-1]):
        circuit.island(name, background_charge=0.13 * k)
        circuit.capacitor(f"gate{k}", name, "ground", capacitance=0.6)
    for k, (first, second) in enumerate(itertools.pairwise(nodes)):
        if k < molecules:
            ends = {"source": first, "drain": second}
            contacts = {
                key: fcblock.Contact(node, gamma=1, capacitance=0.2) for key, node in ends.items()
            }
            circuit.molecule(f"fc{k}", Holstein(level=0, coupling=4, charging=np.inf), contacts)
        else:
            conductance = (1e-3 if molecules else 1) / (1 + k)
            circuit.junction(f"link{k}", first, second, conductance=conductance, capacitance=0.2)
    return circuit


# family: (islands, molecules, [(charges per island, kT, bias)])
FAMILIES: dict[str, tuple[int, int, list[tuple[int, float, float]]]] = {
    "2-islands": (2, 0, [(32, 3, 3), (100, 30, 30), (318, 300, 300)]),
    "3-islands": (3, 0, [(10, 0.2, 2), (22, 1, 3), (47, 5, 10)]),
    "5-islands": (5, 0, [(4, 0.02, 0.6), (7, 0.05, 2), (10, 0.2, 3)]),
    "molecule-2-islands": (2, 1, [(4, 0.02, 1), (13, 0.05, 4), (41, 1, 6)]),
    "2-molecules-island": (1, 2, [(3, 0.05, 1), (27, 0.1, 6)]),
}


def measure(family: str, charges: int, kT: float, bias: float, cumulants: int) -> str:
    islands, molecules, _ = FAMILIES[family]
    circuit = array(islands, kT, bias, molecules)
    low = -(charges // 2)
    ranges = {f"island{k}": (low, low + charges - 1) for k in range(islands)}
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore", TruncationWarning)  # The sizes are set, not found.
        for algorithm in ("direct", "iterative"):  # Load the kernels.
            solvers.steady_state(array(1, 1, 1), algorithm=algorithm)
        start = time.process_time()
        result = solvers.steady_state(circuit, island_ranges=ranges, cumulants=cumulants)
        seconds = time.process_time() - start
    return (
        f"{family:20}{result.sizes['state']:8}{cumulants:10}{seconds:9.2f}{peak_megabytes():7.0f}"
        f"{float(result.residual):10.0e}  {result.status.item()[:10]}"
    )


# family: (kT, bias, a time in which the charges relax)
IN_TIME = {
    "2-islands": (200, 200, 1),
    "3-islands": (6, 10, 1),
    "5-islands": (0.2, 2, 1),
    "molecule-2-islands": (3, 8, 300),
}
QUESTIONS = ("step", "initial", "ramp", "pulses", "sine", "noise", "waits")


def ask(family: str, question: str) -> None:
    """For 100 times, or 5 frequencies. A step and `initial` go on far beyond the relaxation."""
    (islands, molecules, _), (kT, bias, unit) = FAMILIES[family], IN_TIME[family]
    drives = {
        "step": Step(0, 0, bias / 2),
        "ramp": PiecewiseLinear([0, 5 * unit], [0, bias / 2]),
        "pulses": PulseTrain(low=0, high=bias / 2, width=unit, edge=unit / 10, period=2.5 * unit),
        "sine": Sine(bias / 2, 0.4 / unit),
    }
    circuit = array(islands, kT, bias, molecules, drives.get(question))
    decades, contact = np.geomspace(1e-3, 1e9, 100) * unit, f"link{islands}"
    if question == "noise":
        result = solvers.noise_spectrum(
            circuit, omega=np.geomspace(0.01, 100, 5) / unit, contacts=contact
        )
    elif question == "waits":
        result = solvers.waiting_times(circuit, times=decades / 1e3, contacts=contact)
    else:
        times = decades if question in ("step", "initial") else np.linspace(0, 5 * unit, 100)
        initial = {"island0": 2} if question == "initial" else None
        result = solvers.evolve(circuit, times=times, initial=initial)
    assert result.status.item() == "ok", result.status.item()


def measure_in_time(family: str, question: str) -> str:
    sizes, create = [0], Resolvent.__init__

    def counted(self: Resolvent, size: int, moves: Transitions) -> None:
        sizes.append(size)
        create(self, size, moves)

    with threadpool_limits(1), mock.patch.object(Resolvent, "__init__", counted):
        start = time.process_time()
        ask(family, question)
        seconds = time.process_time() - start
    return f"{family:20}{question:10}{sizes[-1]:8}{seconds:9.1f}{peak_megabytes():7.0f}"


def main() -> None:
    if sys.argv[1:2] == ["time"]:
        print(f"{'circuit':20}{'question':10}{'states':>8}{'CPU s':>9}{'MB':>7}")
        named = ([x for x in names if x in sys.argv] or names for names in (IN_TIME, QUESTIONS))
        for pair in itertools.product(*named):
            print(in_new_process(measure_in_time, *pair), flush=True)
        return
    print(f"{'circuit':20}{'states':>8}{'cumulants':>10}{'CPU s':>9}{'MB':>7}{'residual':>10}")
    for family in sys.argv[1:] or FAMILIES:
        cases = FAMILIES[family][2]
        for case, cumulants in [*((case, 1) for case in cases), (cases[-1], 2)]:
            print(in_new_process(measure, family, *case, cumulants), flush=True)


if __name__ == "__main__":
    main()
