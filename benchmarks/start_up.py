"""Time a command as a whole process, and a sweep of `coupling`, against an older checkout.

git worktree add OLDER c109bd0
python -m benchmarks.start_up OLDER
"""

import argparse
import functools
import os
import subprocess
import sys
from pathlib import Path

import numpy as np

from benchmarks.rounds import alternate, ratio

COMMAND = ("steady", "transistor", "--set", "bias=3")
SWEEP = """
import time
import numpy as np
import solvers
from fcblock import presets

circuit = presets.transistor(bias=3)
solvers.steady_state(circuit, params={"coupling": [1, 1.5]}, workers=1)
start = time.perf_counter()
solvers.steady_state(circuit, params={"coupling": np.linspace(2, 4, 60)}, workers=1)
print((time.perf_counter() - start) / 60)
"""


def python(checkout: Path, *arguments: str) -> str:
    """What Python prints when it runs in `checkout`, with bytecode cached as in an installation."""
    environment = {**os.environ, "PYTHONPATH": str(checkout)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=checkout, env=environment, text=True
    )


def run_command(checkout: Path) -> int:
    python(checkout, "-m", "fcblock_cli", *COMMAND)
    return 1


def read_checkouts(about: str, rounds: int) -> tuple[dict[str, Path], int]:
    """The older checkout and this one, and the number of rounds, from the command line."""
    parser = argparse.ArgumentParser(description=about.splitlines()[0])
    parser.add_argument("older", type=Path, help="the folder of the checkout to compare with")
    parser.add_argument("--rounds", type=int, default=rounds)
    given = parser.parse_args()
    if not (given.older / "fcblock_cli").is_dir():
        parser.error(f"{given.older} is not a checkout of fcblock.")
    checkouts = {"older": given.older.resolve(), "this": Path(__file__).resolve().parents[1]}
    return checkouts, given.rounds


def main() -> None:
    checkouts, count = read_checkouts(__doc__, rounds=7)
    runs = {name: functools.partial(run_command, path) for name, path in checkouts.items()}
    old, new = alternate(runs, count).values()
    print(f"fcblock {' '.join(COMMAND)}: {np.median(new):.2f} s against {np.median(old):.2f} s,")
    print(f"  {ratio(old, new)} times as fast")

    rounds = [[float(python(path, "-c", SWEEP)) for path in checkouts.values()] for _ in range(3)]
    old, new = 1e3 * np.transpose(rounds)
    print(
        f"A point of a sweep of coupling: {np.median(new):.2f} ms against {np.median(old):.1f} ms,"
    )
    print(f"  {ratio(old, new)} times as fast")


if __name__ == "__main__":
    main()
