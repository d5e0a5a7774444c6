"""The master equation against time."""

import functools
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.arguments import axis, single
from fcblock.errors import InputError
from fcblock.model.dissipators import Approach
from fcblock.model.initial_state import initial_state
from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from fcblock.results.statistics import statistics_variables
from fcblock.results.variables import occupation_variables, shared_variables
from fcblock.units.kinds import Value, check_number
from solvers.api.pointwise import from_every_class
from solvers.equations.coherent import dynamics as coherent
from solvers.equations.rates.build import build_chain
from solvers.equations.rates.chain import Chain, product_table
from solvers.equations.rates.evolution import Evolution, evolve_chain
from solvers.equations.rates.island_ranges import EDGE_WEIGHT, Piece
from solvers.equations.rates.problem import Request
from solvers.equations.rates.state_space import (
    choose_values,
    estimate_ranges,
    read_initial,
    require_fixed_voltages,
)
from solvers.equations.rates.truncation import edge_shares
from solvers.equations.timeline import Timeline
from solvers.execution.blocks import Variables
from solvers.execution.driver import Driver, Execution, point_by_point
from solvers.execution.executors import Progress
from solvers.execution.points import Sweep
from solvers.linear.types import Floats, Integers

MAX_NUMBERS = 100_000_000
"""Output times times states."""

_TOLERANCES = (1e-10, 1e-2)
_ROUNDED = (
    "inaccurate: rounding errors of the hops in opposite directions exceed rtol in `transferred`"
)
_TIME = ("time",)


def evolve(
    circuit: Circuit,
    *,
    times: Value,
    warmup: Value = 0,
    rtol: float = 1e-6,
    approach: Literal["pauli", "lindblad", "redfield"] = "pauli",
    lamb_shift: bool = True,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    initial: Mapping[str, Any] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Follow the mean currents and occupations in time, as after a pulse or under a drive.

    Solves dp/dt = W(t) p for the probabilities p of the circuit's states, with W the rates.

    Parameters
    ----------
    circuit : Circuit
        Its sources may follow waveforms. It must have no free wire.
    times : array of time [1/Γ0]
        When to report. `transferred` counts from time zero, as in `simulate`.
    warmup : time [1/Γ0], default 0
        The circuit starts this long before time zero.
    rtol : float, default 1e-6
        The error allowed in each step while voltages change. While they rest there are no steps,
        and the solution is exact.
    approach : {"pauli", "lindblad", "redfield"}, default "pauli"
        The rate equation, or one that keeps the coherences of a molecule.
    lamb_shift : bool, default True
        Whether a coherent approach includes the level shifts that the electrodes cause.
    params, points : optional
        The points to solve, as for `steady_state`. By default, the circuit's own values.
    initial : dict, optional
        Sites' electrons, or (electrons, k) for a molecule's k-th level above the lowest. By default
        the circuit is in the stationary state of the voltages just before the start.
    workers, cluster, checkpoint, progress : optional
        As for `steady_state`. By default, all cores of this machine, with nothing saved or shown.

    Returns
    -------
    xarray.Dataset
        `current`, `transferred`, the means and the distributions, along `time`.

    Examples
    --------
    >>> step = fcblock.waveforms.Step(time=0, before=0, after=2)
    >>> device = fcblock.presets.single_electron_transistor(bias=step)
    >>> solvers.evolve(device, times=[0.1, 1, 10]).current.dims
    ('time', 'contact')
    """
    instants = axis(circuit, times, "time", "times")
    start = 0.0 - single(circuit, warmup, "time", "warmup", "non_negative")
    tolerance = check_number(rtol, "positive", "rtol")
    if not _TOLERANCES[0] <= tolerance <= _TOLERANCES[1]:
        raise InputError(f"rtol must be from {_TOLERANCES[0]} to {_TOLERANCES[1]}, but is {rtol}.")
    initial = read_initial(initial)
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("evolve", circuit, Sweep(params, points), how)
    equation = Approach.read(approach, lamb_shift)
    solve = functools.partial(_solve, start, instants, tolerance, initial)
    if equation.is_coherent:
        solve = functools.partial(coherent.evolve, equation, driver.sweep.size, *solve.args)
    else:
        require_fixed_voltages(driver.model, waveforms=True)
    return driver.run(
        point_by_point(solve, equation),
        {"times": times, "warmup": warmup, "rtol": rtol, "initial": initial, **equation.arguments},
    )


def _solve(
    start: float, times: Floats, rtol: float, initial: Any, model: Model, _: int, report: Progress
) -> Variables:
    timeline = Timeline(model, start, times[-1])
    solve = functools.partial(_evolve_from, times, rtol, initial, model, timeline)
    if initial is not None:
        return solve(None, report)
    voltages = timeline.voltages(start, before=True)
    return from_every_class(model, voltages, Request(), solve, report, 10 * rtol)


def _evolve_from(
    times: Floats,
    rtol: float,
    initial: Any,
    model: Model,
    timeline: Timeline,
    piece: Piece | None,
    report: Progress,
) -> Variables:
    """`piece` is the steady state to start in, if there is no `initial`."""
    values, probability, share = _start(model, timeline, initial, piece)
    extremes, is_island = model.numbers.at(timeline.extremes()), model.site_spectrum == ISLAND
    low, high = estimate_ranges(model, extremes)
    low, high = low.min(axis=0), high.max(axis=0)
    for site in np.flatnonzero(is_island):
        low[site] = min(low[site], values[site][0] - 1)
        high[site] = max(high[site], values[site][-1] + 1)
    keep = {int(site): values[site].tolist() for site in model.molecule_sites}
    while True:  # Until no island tries to leave its range, or there are too many states.
        chain = build_chain(
            model.structure,
            choose_values(model.structure, extremes, low, high, keep=keep),
            extremes,
        )
        if chain.size * len(times) > MAX_NUMBERS:
            raise InputError(
                f"{len(times):,} times of {chain.size:,} states are more than {MAX_NUMBERS:,} "
                "numbers. Ask for fewer times."
            )
        embedded = _embedded(chain, values, probability)
        path = evolve_chain(
            chain, timeline, embedded, times, rtol, report, stationary=initial is None
        )
        too_narrow = path.escapes.reshape(-1, 2) > EDGE_WEIGHT * min(1, path.departures.sum())
        if not too_narrow.any():
            return _describe(model, chain, path, times, rtol, share)
        margin = 1 + (high - low) // 4
        low, high = low - margin * too_narrow[:, 0], high + margin * too_narrow[:, 1]


def _start(
    model: Model, timeline: Timeline, initial: Any, piece: Piece | None
) -> tuple[list[Integers], Floats, Floats]:
    """The sites' starting values, the probability of each combination, and the edges' shares."""
    if piece is None:
        state = initial_state(model, timeline.voltages(timeline.start), initial)
        return list(state[:, None]), np.ones(1), np.zeros(len(state))
    values = [kept + shift for kept, shift in zip(piece.chain.values, piece.shift[0], strict=True)]
    return values, piece.solution.probability[0], edge_shares(piece, Request())[0]


def _embedded(chain: Chain, values: list[Integers], probability: Floats) -> Floats:
    digits = [np.searchsorted(a, b) for a, b in zip(chain.values, values, strict=True)]
    embedded = np.zeros(chain.size)
    states = np.ravel_multi_index(tuple(product_table(digits).T), chain.shape) if digits else [0]
    embedded[states] = probability
    return embedded


def _describe(
    model: Model, chain: Chain, path: Evolution, times: Floats, rtol: float, start_share: Floats
) -> Variables:
    activity, omitted, on_islands = [], [], []
    origin, _, kind, weight = chain.transitions
    for voltages, probability in zip(path.voltages, path.probability, strict=True):
        factors = chain.signed_factors(model.numbers.at(voltages))
        flux = np.bincount(kind, probability[origin] * weight, len(factors))
        activity.append(flux * np.maximum(factors, 0) @ np.abs(chain.kind_counts))
        omitted.append(chain.omitted(factors, probability))
        on_islands.append(chain.omitted(factors, probability, islands=True))
    variables = statistics_variables(time=times) | shared_variables(
        _TIME,
        current=path.current,
        transferred=path.transferred,
        activity=np.array(activity),
        mean_voltage=model.potentials(path.probability @ chain.electrons, path.voltages),
        edge_probability=chain.at_edge(path.probability),
    )
    variables |= occupation_variables(
        model, chain.marginals(path.probability), {"time": len(times)}
    )
    if len(model.pairs):
        variables |= shared_variables(_TIME, island_cotunneling_omitted=np.array(on_islands))
    if len(model.tables.paths.path):
        variables |= shared_variables(_TIME, cotunneling_omitted=np.array(omitted))
    passing = chain.at_edge(path.departures) / (path.departures.sum() or 1)
    share = np.max([path.edge, passing, start_share], axis=0) * (model.site_spectrum != ISLAND)
    variables["truncation"] = xr.Variable("site", share)
    if (path.rounding > rtol * np.maximum(np.abs(path.transferred), 1)).any():
        variables["status"] = xr.Variable((), _ROUNDED)
    return variables
