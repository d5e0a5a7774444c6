"""Fluctuations in the stationary state: noise spectra, waiting times and counting statistics."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.arguments import axis, single
from fcblock.errors import SolverError
from fcblock.model.dissipators import PAULI, Approach
from fcblock.model.model import Model
from fcblock.results.statistics import (
    check_correlated,
    check_direction,
    chosen_contacts,
    spectrum_variables,
    statistics_variables,
)
from fcblock.units.kinds import Value
from solvers.api.pointwise import from_every_class
from solvers.equations.coherent import dynamics as coherent
from solvers.equations.rates.island_ranges import Piece
from solvers.equations.rates.jumps import Jumps, jumps_of
from solvers.equations.rates.noise import noise_matrix
from solvers.equations.rates.problem import Request
from solvers.equations.rates.state_space import read_initial, require_fixed_voltages
from solvers.equations.rates.variables import describe
from solvers.equations.rates.windows import transfer_distribution, waiting_distribution
from solvers.execution.blocks import Variables
from solvers.execution.driver import Driver, Execution, part_of, point_by_point
from solvers.execution.executors import Progress
from solvers.execution.points import Sweep
from solvers.linear.network import LOOSE_TOLERANCE
from solvers.linear.types import Floats

MAX_SPAN = 20_000_000
_KEPT = (
    "current",
    "activity",
    "mean_electrons",
    "cotunneling_omitted",
    "island_cotunneling_omitted",
)

Statistic = Callable[[Jumps, Floats, Progress], Variables]


def noise_spectrum(
    circuit: Circuit,
    *,
    omega: Value,
    approach: Literal["pauli", "lindblad", "redfield"] = "pauli",
    lamb_shift: bool = True,
    contacts: str | Sequence[str] | None = None,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    initial: Mapping[str, Any] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Find the spectrum of the currents' noise, and their cross-correlations.

    It is S_ab(ω) = 2 ∫ dt exp(iωt) ⟨δI_a(t) δI_b(0)⟩, for the currents of the tunnelling electrons
    without displacement currents. With the factor 2, Poisson noise is 2e|I| and thermal noise
    4kT·G.

    Parameters
    ----------
    circuit : Circuit
        It must have no free wire and no waveform.
    omega : array of angular frequency [Γ0]
        In laboratory units, write ``"1e9 rad/s"``. Hertz is refused as ambiguous.
    approach : {"pauli", "lindblad", "redfield"}, default "pauli"
        The rate equation, or one that keeps the coherences of a molecule.
    lamb_shift : bool, default True
        Whether a coherent approach includes the level shifts that the electrodes cause.
    contacts : str or list of str, optional
        Names or patterns of contacts and junctions. By default, all.
    params, points : optional
        The points to solve, as for `steady_state`. By default, the circuit's own values.
    initial : dict, optional
        As for `steady_state`. Needed only if the circuit can be trapped in several sets of states.
    workers, cluster, checkpoint, progress : optional
        As for `steady_state`. By default, all cores of this machine, with nothing saved or shown.

    Returns
    -------
    xarray.Dataset
        `noise` is S_aa along `omega`. `cross_noise` and `cross_noise_imag` are the parts of S_ab.

    Examples
    --------
    At zero frequency the noise is 2e|I| times the Fano factor, here that of two equal barriers.

    >>> device = fcblock.presets.single_electron_transistor(bias=0.6, gate=2.5)
    >>> found = solvers.noise_spectrum(device, omega=[0]).sel(contact="source")
    >>> round((found.noise / (2 * found.current)).item(), 3)
    0.5
    """
    equation = Approach.read(approach, lamb_shift)
    frequencies = axis(circuit, omega, "angular_frequency", "omega")
    statistic = functools.partial(
        coherent.noise if equation.is_coherent else _spectrum, frequencies
    )
    arguments = {"omega": omega, "contacts": contacts, "initial": initial, **equation.arguments}
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("noise_spectrum", circuit, Sweep(params, points), how)
    return _run(driver, statistic, arguments, equation)


def waiting_times(
    circuit: Circuit,
    *,
    times: Value,
    direction: int = 0,
    contacts: str | Sequence[str] | None = None,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    initial: Mapping[str, Any] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Find the distribution of the time from one hop through a contact to the next.

    Its density is w(τ) = Σ J exp[(W − J)τ] J p / Σ J p. W holds all rates, J those of the hops that
    count, and p is the stationary state.

    Parameters
    ----------
    circuit : Circuit
        It must have no free wire and no waveform.
    times : array of time [1/Γ0]
        The lengths τ of the wait.
    direction : {0, 1, -1}, default 0
        Count all hops, or only those that raise or that lower `transferred`.
    contacts : str or list of str, optional
        Names or patterns of contacts and junctions. By default, all.
    params, points : optional
        The points to solve, as for `steady_state`. By default, the circuit's own values.
    initial : dict, optional
        As for `steady_state`. Needed only if the circuit can be trapped in several sets of states.
    workers, cluster, checkpoint, progress : optional
        As for `steady_state`. By default, all cores of this machine, with nothing saved or shown.

    Returns
    -------
    xarray.Dataset
        `waiting_density` and `waiting_survival` = P(wait > τ) along `time`, and
        `mean_waiting_time`.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=0.6, gate=2.5)
    >>> waits = solvers.waiting_times(device, times=[1, 10]).sel(contact="source")
    >>> round((waits.mean_waiting_time * waits.activity).item(), 9)
    1.0
    """
    waits = axis(circuit, times, "time", "times")
    statistic = functools.partial(_waits, waits, check_direction(direction))
    arguments = {"times": times, "direction": direction, "contacts": contacts, "initial": initial}
    how = Execution(workers, cluster, checkpoint, progress)
    return _run(Driver("waiting_times", circuit, Sweep(params, points), how), statistic, arguments)


def counting_statistics(
    circuit: Circuit,
    *,
    window: Value,
    contacts: str | Sequence[str] | None = None,
    params: Mapping[str, Value] | None = None,
    points: Any = None,
    initial: Mapping[str, Any] | None = None,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
) -> xr.Dataset:
    """Find the probability that N electrons pass a contact within a time window.

    It is P(N) = ∫ dχ/2π exp(−iχN) Σ exp[W(χ)·window] p, with the counting field χ in the rates W.

    Parameters
    ----------
    circuit : Circuit
        It must have no free wire and no waveform.
    window : time [1/Γ0]
        How long to count, in the stationary state.
    contacts : str or list of str, optional
        Names or patterns of contacts and junctions. By default, all.
    params, points : optional
        The points to solve, as for `steady_state`. By default, the circuit's own values.
    initial : dict, optional
        As for `steady_state`. Needed only if the circuit can be trapped in several sets of states.
    workers, cluster, checkpoint, progress : optional
        As for `steady_state`. By default, all cores of this machine, with nothing saved or shown.

    Returns
    -------
    xarray.Dataset
        `transfer_probability` along `transfer_number`, the change of `transferred`. It resolves
        1e-12 of P(N ≠ 0), and is zero where it would be less.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=0.6, gate=2.5)
    >>> counts = solvers.counting_statistics(device, window=100).sel(contact="source")
    >>> counts.transfer_probability.idxmax().item()
    15.0
    """
    statistic = functools.partial(_counts, single(circuit, window, "time", "window"))
    arguments = {"window": window, "contacts": contacts, "initial": initial}
    how = Execution(workers, cluster, checkpoint, progress)
    return _run(
        Driver("counting_statistics", circuit, Sweep(params, points), how), statistic, arguments
    )


def _run(
    driver: Driver, statistic: Any, arguments: Mapping[str, Any], approach: Approach = PAULI
) -> xr.Dataset:
    arguments = {**arguments, "initial": read_initial(arguments["initial"])}
    if not approach.is_coherent:
        require_fixed_voltages(driver.model)
    names = chosen_contacts(arguments["contacts"], driver.model.contacts)
    if driver.method == "noise_spectrum":
        check_correlated(names)
    columns = [driver.model.contacts.index(name) for name in names]
    solve: Any = (statistic, approach) if approach.is_coherent else (_solve, statistic)
    solver = point_by_point(functools.partial(*solve, columns, arguments["initial"]), approach)
    result = driver.run(solver, arguments, coords={"other_contact": np.array(names)})
    return result.sel(contact=names)


def _solve(
    statistic: Statistic, columns: list[int], initial: Any, model: Model, _: int, report: Progress
) -> Variables:
    require_fixed_voltages(model)
    voltages, request = model.source_voltage.constant, Request(initial=initial)
    solve = functools.partial(_statistic_of, statistic, columns, model, request)
    return from_every_class(model, voltages, request, solve, report, LOOSE_TOLERANCE)


def _statistic_of(
    statistic: Statistic,
    columns: list[int],
    model: Model,
    request: Request,
    piece: Piece,
    report: Progress,
) -> Variables:
    block = describe(piece, piece.rows, request)
    variables = {name: block.variables[name][0] for name in _KEPT if name in block.variables}
    variables["status"] = xr.Variable((), block.status[0])
    variables["truncation"] = xr.Variable("site", block.notes["truncation"][0])

    probability = piece.solution.probability[0]
    visited = np.flatnonzero(probability > 0)
    jumps = jumps_of(piece.chain, piece.numbers, piece.shift).among(visited)
    jumps = jumps._replace(counts=np.ascontiguousarray(jumps.counts[:, columns]))
    # The warnings need every contact's activity, so the others are dropped only after them.
    position = np.zeros(len(model.contacts), dtype=int)
    position[columns] = np.arange(len(columns))
    found = statistic(jumps, probability[visited], report)
    return variables | {
        name: values.isel(contact=position, missing_dims="ignore") for name, values in found.items()
    }


def _spectrum(omega: Floats, jumps: Jumps, probability: Floats, report: Progress) -> Variables:
    spectrum = noise_matrix(jumps, probability, omega, report)
    return statistics_variables(omega=omega) | spectrum_variables(spectrum)


def _waits(
    times: Floats, direction: int, jumps: Jumps, probability: Floats, report: Progress
) -> Variables:
    results = []
    for index, counts in enumerate(jumps.counts.T):
        counted = counts * direction > 0 if direction else counts != 0
        tell = part_of(report, index, jumps.counts.shape[1])
        results.append(waiting_distribution(jumps, probability, counted, times, tell))
    density, survival, mean = (np.array(parts) for parts in zip(*results, strict=True))
    return statistics_variables(
        time=times, waiting_density=density, waiting_survival=survival, mean_waiting_time=mean
    )


def _counts(window: float, jumps: Jumps, probability: Floats, report: Progress) -> Variables:
    results = [
        transfer_distribution(
            jumps._replace(counts=counts[:, None].copy()),
            probability,
            window,
            part_of(report, index, jumps.counts.shape[1]),
        )
        for index, counts in enumerate(jumps.counts.T)
    ]
    low = min(first for first, _ in results)
    high = max(first + len(values) for first, values in results)
    if high - low > MAX_SPAN:
        raise SolverError(
            f"The contacts' charges span {high - low:,} values; the limit is {MAX_SPAN:,}. Ask for "
            "one contact at a time."
        )
    table = np.zeros((len(results), high - low))
    for row, (first, values) in zip(table, results, strict=True):
        row[first - low : first - low + len(values)] = values
    return statistics_variables(transfer_number=np.arange(low, high), transfer_probability=table)
