"""Time what a solver's call costs beyond its physics, against an older checkout.

git worktree add OLDER c109bd0
python -m benchmarks.calls OLDER
"""

import json

import numpy as np

from benchmarks.rounds import ratio
from benchmarks.start_up import python, read_checkouts

PROGRAM = """
import json
import time
import numpy as np
import solvers
from fcblock import presets

circuit = presets.transistor(bias=3)

def calls(count):
    for bias in np.linspace(3, 4, count):
        solvers.steady_state(circuit, params={"bias": bias}, workers=1)

def trajectories(count):
    solvers.simulate(circuit, duration=1, trajectories=count, seed=1, workers=1)

def sweep(count):
    solvers.steady_state(circuit, params={"bias": np.linspace(-6, 6, count)}, workers=1)

costs = []
for work, count in (calls, 60), (trajectories, 2000), (sweep, 10_000):
    work(20)
    start = time.perf_counter()
    work(count)
    costs.append((time.perf_counter() - start) / count)
print(json.dumps(costs))
"""
WORK = ("A repeated call for one point", "Each of 2,000 short trajectories", "A point of bias")


def main() -> None:
    checkouts, count = read_checkouts(__doc__, rounds=5)
    rounds = [
        [json.loads(python(path, "-c", PROGRAM)) for path in checkouts.values()]
        for _ in range(count)
    ]
    for name, (old, new) in zip(WORK, 1e3 * np.transpose(rounds), strict=True):
        print(f"{name}: {np.median(new):.3g} ms against {np.median(old):.3g} ms,")
        print(f"  {ratio(old, new)} times as fast")


if __name__ == "__main__":
    main()
