"""Sweeps of a value inside a Hamiltonian, beside QmeQ's compiled back end and an older checkout.

git worktree add OLDER c109bd0
python -m benchmarks.hamiltonians [OLDER]

QmeQ 1.2 (github.com/maiani/qmeq) must be built with Cython, and BLAS kept to one thread. The swept
values move a little from round to round, so that nothing is found in a cache.
"""

import functools
import itertools
import json
import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import qutip

import fcblock
import solvers
from benchmarks.coherences import WIDE, compiled_qmeq
from benchmarks.rounds import alternate, ratio
from benchmarks.start_up import python
from fcblock import Contact, molecules

U, V, GAMMA, KT, BIAS = 20, 5, 0.01, 0.5, 6
DEFAULTS = {"left": 0.0, "right": -3.0, "t": 0.5}
SWEEPS = {"left": np.linspace(-30, 10, 1000), "t": np.linspace(0.1, 3, 1000)}
STRIDE = 10
ROUNDS = 5

PROGRAM = """
import json
import time
import numpy as np
import solvers
from fcblock import Circuit, Contact, molecules, presets

dots = Circuit(kT=0.5, parameters={"left": 0})
dots.source("L", 3)
dots.source("R", -3)
molecule = molecules.MultiOrbital(
    energies=("left", -3), hopping=0.5, charging=20, mutual_charging=5,
    contacts={"L": (1, 0), "R": (0, 1)},
)
dots.molecule("m", molecule, {side: Contact(side, gamma=0.01) for side in "LR"})
dots.capacitor("pin", "m", "ground", capacitance=1)

costs = []
for circuit, name, low, high, count in (
    (presets.transistor(bias=3), "coupling", 3, 4.5, 200), (dots, "left", -30, 10, DOTS)
):
    solvers.steady_state(circuit, params={name: np.linspace(low, high, count) + 1e-3}, workers=1)
    start = time.perf_counter()
    solvers.steady_state(circuit, params={name: np.linspace(low, high, count)}, workers=1)
    costs.append((time.perf_counter() - start) / count)
print(json.dumps(costs))
"""


def junction(molecule: Any, hbar: float | None, polarization: float = 0) -> fcblock.Circuit:
    circuit = fcblock.Circuit(kT=KT, hbar=hbar, parameters=DEFAULTS)
    circuit.source("L", -BIAS / 2)
    circuit.source("R", BIAS / 2)
    contacts = {side: Contact(side, gamma=GAMMA, polarization=polarization) for side in "LR"}
    circuit.molecule("m", molecule, contacts)
    circuit.capacitor("pin", "m", "ground", capacitance=1)
    return circuit


def ready_made(count: int = 2, **fields: Any) -> Any:
    """Dots in series."""
    ends = np.eye(count)
    return molecules.MultiOrbital(
        energies=("left", *[0.3] * (count - 2), "right"),
        hopping=[["t" if abs(i - j) == 1 else 0 for i in range(count)] for j in range(count)],
        charging=U,
        mutual_charging=V,
        contacts={"L": ends[0], "R": ends[-1]},
        **fields,
    )


def written_out() -> Any:
    d = [qutip.fdestroy(4, mode) for mode in range(4)]
    n = [x.dag() * x for x in d]
    left, right, hop = n[0] + n[1], n[2] + n[3], d[0].dag() * d[2] + d[1].dag() * d[3]
    repulsion = U * (n[0] * n[1] + n[2] * n[3]) + V * left * right
    return molecules.Custom(
        hamiltonian=[repulsion, (left, "left"), (right, "right"), (hop + hop.dag(), "t")],
        contacts={"L": d[:2], "R": d[2:]},
    )


def sweeper(
    circuit: Any, axes: Any, found: list[Any], approach: str = "pauli"
) -> Callable[[], int]:
    rounds = itertools.count()

    def sweep() -> int:
        shift = 1e-4 * next(rounds)
        params = {name: values + shift for name, values in axes.items()}
        result = solvers.steady_state(circuit, params=params, approach=approach, workers=1)  # type: ignore[arg-type]
        found[:] = -result.current.values[::STRIDE, ..., 0]
        return result.status.size

    return sweep


def peer(name: str, approach: str, indexing: str, found: list[Any]) -> Callable[[], int]:
    """QmeQ is built once, and diagonalises at each point."""
    t, rounds = np.sqrt(GAMMA / (2 * np.pi)), itertools.count()
    places = {"left": (0, 0), "right": (1, 1), "t": (0, 1)}
    system = compiled_qmeq().Builder(
        nsingle=4,
        hsingle={places[key]: value for key, value in DEFAULTS.items()},
        coulomb={(0, 0, 0, 0): U, (1, 1, 1, 1): U, (0, 1, 1, 0): V},
        nleads=4,
        tleads={(0, 0): t, (1, 1): t},
        mulst={0: BIAS / 2, 1: -BIAS / 2},
        tlst={0: KT, 1: KT},
        dband=WIDE,
        symmetry="spin",
        indexing=indexing,
        kerntype=approach.capitalize(),
        **{"principal_part": "digamma"} if approach == "lindblad" else {},
    )

    def sweep() -> int:
        found.clear()
        for value in SWEEPS[name][::STRIDE] + 1e-4 * next(rounds):
            system.change(hsingle={places[name]: value})
            system.solve()
            found.append(system.current[0] + system.current[2])
        return len(found)

    return sweep


def race(name: str, approach: str) -> None:
    circuits = {"MultiOrbital": junction(ready_made(), 1), "Custom": junction(written_out(), 1)}
    if approach == "pauli":  # With hbar, the rates are also tested against Lindblad's equation.
        circuits["MultiOrbital without hbar"] = junction(ready_made(), None)
    indexings = ("charge", "sz", "ssq")
    found: dict[str, list[Any]] = {label: [] for label in (*circuits, *indexings)}
    sweep = functools.partial(sweeper, axes={name: SWEEPS[name]}, approach=approach)
    costs = alternate(
        {label: sweep(circuit, found=found[label]) for label, circuit in circuits.items()}
        | {label: peer(name, approach, label, found[label]) for label in indexings},
        ROUNDS,
    )
    best = min(indexings, key=lambda label: np.median(costs[label]))
    print(f"Double dot, {name}, {approach}: QmeQ ({best}) {1e3 * np.median(costs[best]):.3g} ms")
    for label in circuits:
        difference = np.abs(np.subtract(found[label], found[best])).max() / max(found[best])
        print(
            f"  {label}: {1e3 * np.median(costs[label]):.3g} ms a point, "
            f"{ratio(costs[best], costs[label])} times as fast; currents differ by {difference:.0e}"
        )


def others() -> None:
    line, side = {"left": SWEEPS["left"]}, np.linspace(-30, 10, 100)
    for label, molecule, polarization, axes in (
        ("100 points", ready_made(), 0, {"left": side}),
        ("Bias triangles, 100 × 100", ready_made(), 0, {"left": side, "right": side}),
        ("Zeeman field", ready_made(zeeman=(0.3, 0.4)), 0, line),
        ("Magnets", ready_made(), 0.6, line),
        ("Triple dot", ready_made(3), 0, line),
    ):
        sweeps = {
            f"{approach}{note}": sweeper(junction(molecule, hbar, polarization), axes, [], approach)
            for approach, hbar, note in (
                ("pauli", None, ""),
                ("pauli", 1, " with hbar"),
                ("lindblad", 1, ""),
            )
        }
        costs = (f"{name} {1e3 * np.median(x):.3g} ms" for name, x in alternate(sweeps, 1).items())
        print(f"{label}, a point: {', '.join(costs)}")


def against(older: Path) -> None:
    checkouts = ((older, 40), (Path(__file__).parents[1], 1000))
    rounds = [
        [json.loads(python(path, "-c", PROGRAM.replace("DOTS", str(n)))) for path, n in checkouts]
        for _ in range(3)
    ]
    names = "A point of the transistor's coupling", "A point of the double dot's energy"
    for name, (old, new) in zip(names, 1e3 * np.transpose(rounds), strict=True):
        print(f"{name}: {np.median(new):.3g} ms against {np.median(old):.3g} ms,")
        print(f"  {ratio(old, new)} times as fast")


def main() -> None:
    warnings.simplefilter("ignore")
    for approach, name in itertools.product(("pauli", "lindblad"), SWEEPS):
        race(name, approach)
    others()
    for older in sys.argv[1:]:
        against(Path(older))


if __name__ == "__main__":
    main()
