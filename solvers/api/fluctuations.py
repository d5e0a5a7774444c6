"""Fluctuations in the stationary state: noise spectra, waiting times and counting statistics."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.arguments import axis, single
from fcblock.model.model import Model
from fcblock.results.statistics import check_correlated, check_direction, chosen_contacts
from fcblock.units.kinds import Value
from solvers.api.steady import checked_rtol
from solvers.equations.formulation import Formulation, Observable, SteadyRequest
from solvers.equations.rates.state_space import read_initial
from solvers.equations.supported import formulation_for
from solvers.execution.blocks import Answer
from solvers.execution.driver import Driver, Execution, point_by_point
from solvers.execution.executors import Progress
from solvers.execution.points import Sweep
from solvers.observables import counting, spectra, waits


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
    rtol: float | None = None,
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
        It must have no waveform, and at most two free wires that move.
    omega : array of angular frequency [Γ0]
        In laboratory units, write ``"1e9 rad/s"``. Hertz is refused as ambiguous.
    approach : {"pauli", "lindblad", "redfield"}, default "pauli"
        The rate equation, or one that keeps the coherences of molecules.
    lamb_shift : bool, default True
        Whether a coherent approach includes the level shifts that the electrodes cause.
    contacts : str or list of str, optional
        Names or patterns of contacts and junctions. By default, all.
    params, points : optional
        The points to solve, as for `steady_state`. By default, the circuit's own values.
    initial : dict, optional
        As for `steady_state`. Needed only if the circuit can be trapped in several sets of states.
    rtol : float, optional
        The relative error that the grid of free wires may leave, as for `steady_state`.
    workers, cluster, checkpoint, progress : optional
        As for `steady_state`. By default, all cores of this machine, with nothing saved or shown.

    Returns
    -------
    xarray.Dataset
        `noise` is S_aa along `omega`. `cross_noise` and `cross_noise_imag` are the parts of S_ab.
        Free wires add the grid's errors, as `noise_error` and the like.

    Examples
    --------
    At zero frequency the noise is 2e|I| times the Fano factor, here that of two equal barriers.

    >>> device = fcblock.presets.single_electron_transistor(bias=0.6, gate=2.5)
    >>> found = solvers.noise_spectrum(device, omega=[0]).sel(contact="source")
    >>> round((found.noise / (2 * found.current)).item(), 3)
    0.5
    """
    frequencies = axis(circuit, omega, "angular_frequency", "omega")
    arguments = {"omega": omega, "contacts": contacts, "initial": initial}
    rtol = checked_rtol(rtol)
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("noise_spectrum", circuit, Sweep(params, points), how)
    check_correlated(chosen_contacts(contacts, driver.model.contacts))
    observable = functools.partial(spectra.noise, frequencies)
    arguments |= {"rtol": rtol} if driver.model.wires else {}
    return _run(driver, observable, arguments, approach, lamb_shift)


def waiting_times(
    circuit: Circuit,
    *,
    times: Value,
    direction: int = 0,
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
    approach : {"pauli", "lindblad", "redfield"}, default "pauli"
        The rate equation, or one that keeps the coherences of molecules.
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
        `waiting_density` and `waiting_survival` = P(wait > τ) along `time`, and
        `mean_waiting_time`.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=0.6, gate=2.5)
    >>> waits = solvers.waiting_times(device, times=[1, 10]).sel(contact="source")
    >>> round((waits.mean_waiting_time * waits.activity).item(), 9)
    1.0
    """
    lengths = axis(circuit, times, "time", "times")
    observable = functools.partial(waits.waiting_times, lengths, check_direction(direction))
    arguments = {"times": times, "direction": direction, "contacts": contacts, "initial": initial}
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("waiting_times", circuit, Sweep(params, points), how)
    return _run(driver, observable, arguments, approach, lamb_shift)


def counting_statistics(
    circuit: Circuit,
    *,
    window: Value,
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
    """Find the probability that N electrons pass a contact within a time window.

    It is P(N) = ∫ dχ/2π exp(−iχN) Σ exp[W(χ)·window] p, with the counting field χ in the rates W.

    Parameters
    ----------
    circuit : Circuit
        It must have no free wire and no waveform.
    window : time [1/Γ0]
        How long to count, in the stationary state.
    approach : {"pauli", "lindblad", "redfield"}, default "pauli"
        The rate equation, or one that keeps the coherences of molecules.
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
        `transfer_probability` along `transfer_number`, the change of `transferred`. It resolves
        1e-12 of P(N ≠ 0), and is zero where it would be less.

    Examples
    --------
    >>> device = fcblock.presets.single_electron_transistor(bias=0.6, gate=2.5)
    >>> counts = solvers.counting_statistics(device, window=100).sel(contact="source")
    >>> counts.transfer_probability.idxmax().item()
    15.0
    """
    length = single(circuit, window, "time", "window")
    observable = functools.partial(counting.counting_statistics, length)
    arguments = {"window": window, "contacts": contacts, "initial": initial}
    how = Execution(workers, cluster, checkpoint, progress)
    driver = Driver("counting_statistics", circuit, Sweep(params, points), how)
    return _run(driver, observable, arguments, approach, lamb_shift)


def _run(
    driver: Driver,
    observable: Observable,
    arguments: Mapping[str, Any],
    approach: str,
    lamb_shift: bool,
) -> xr.Dataset:
    model, initial = driver.model, read_initial(arguments["initial"])
    formulation = formulation_for(model, approach, lamb_shift)
    formulation.check(model, model.numbers, [driver.method, *["initial"] * bool(initial)])
    names = chosen_contacts(arguments["contacts"], model.contacts)
    chosen = tuple(map(model.contacts.index, names))
    request = SteadyRequest(initial=initial, rtol=arguments.get("rtol"), contacts=chosen)
    solve = functools.partial(_solve, driver.method, formulation, observable, request)
    result = driver.run(
        point_by_point(solve, formulation.reasons),
        {**arguments, "initial": initial, **formulation.arguments},
        coords={"other_contact": np.array(names)},
    )
    return result.sel(contact=names)


def _solve(
    method: str,
    formulation: Formulation,
    observable: Observable,
    request: SteadyRequest,
    model: Model,
    _: int,
    report: Progress,
) -> Answer:
    formulation.check(model, model.numbers, [method])
    return formulation.observe(model, observable, request, report)
