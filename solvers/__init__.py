"""Two solvers that check each other: a master equation and a Monte Carlo."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from fcblock_cli.explorer.server import explore as explore
    from solvers.api.evolution import evolve as evolve
    from solvers.api.fitting import fit as fit
    from solvers.api.fluctuations import counting_statistics as counting_statistics
    from solvers.api.fluctuations import noise_spectrum as noise_spectrum
    from solvers.api.fluctuations import waiting_times as waiting_times
    from solvers.api.rare import rare_events as rare_events
    from solvers.api.steady import steady_state as steady_state
    from solvers.api.trajectories import replay as replay
    from solvers.api.trajectories import simulate as simulate

_MODULE_OF = {
    "counting_statistics": "fluctuations",
    "evolve": "evolution",
    "explore": "fcblock_cli.explorer.server",
    "fit": "fitting",
    "noise_spectrum": "fluctuations",
    "rare_events": "rare",
    "replay": "trajectories",
    "simulate": "trajectories",
    "steady_state": "steady",
    "waiting_times": "fluctuations",
}
__all__ = list(_MODULE_OF)


def __getattr__(name: str) -> Any:
    """Import each solver on first use, so that a program pays only for those that it calls."""
    if name not in _MODULE_OF:
        raise AttributeError(f"module 'solvers' has no attribute {name!r}")
    path = _MODULE_OF[name]
    module = importlib.import_module(path if "." in path else f"solvers.api.{path}")
    return globals().setdefault(name, getattr(module, name))


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
