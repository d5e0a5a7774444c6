"""Fit a circuit's parameters to measured currents or conductances."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from fcblock import __version__
from fcblock.circuit import Circuit
from fcblock.errors import InputError, unknown_name, warn
from fcblock.files.datasets import RESULT_FORMAT
from fcblock.files.provenance import describe_call
from fcblock.units.kinds import Value, check_number
from fcblock.units.values import as_dict
from solvers.api.steady import steady_state
from solvers.execution.blas import one_blas_thread
from solvers.execution.checkpoints import choose_seed, open_checkpoint, sole_use
from solvers.execution.executors import Progress, worker_count
from solvers.execution.points import Sweep
from solvers.fitting.data import data_sets
from solvers.fitting.preparation import prepare
from solvers.fitting.procedure import run_fit
from solvers.fitting.report import RESULT_NAMES, listing, searched_values, slots_of
from solvers.fitting.steps import Steps
from solvers.fitting.unknowns import check_vary

_NOT_PASSED_ON = ("points", "joint", "cumulants", "heat")


def fit(
    circuit: Circuit,
    data: Any,
    *,
    vary: Mapping[str, Any],
    contact: str | None = None,
    params: Mapping[str, Value] | None = None,
    error: Any = None,
    separate: Sequence[str] = (),
    conductance: str | None = None,
    effort: float = 1,
    seed: int | None = None,
    workers: int | None = None,
    cluster: Any = None,
    checkpoint: Any = None,
    progress: Progress | None = None,
    **solver: Any,
) -> xr.Dataset:
    """Find the parameters with which a circuit best gives a measured current or conductance.

    Minimises χ² = Σ ((measured − model)/error)² over all that lies within the bounds, with the
    model from `steady_state`. No first guess is needed.

    Parameters
    ----------
    circuit : Circuit
        Any that `steady_state` solves.
    data : DataArray, or a list or dict of them
        Named `current` or `conductance`, with parameters of the circuit as coordinates, and units
        in the attributes `units`. NaN is skipped.
    vary : dict
        The bounds of each parameter to fit, such as ``{"kT": ("10 mK", "1 K")}``. These names, here
        or in `params`, describe the instrument:

        - `gain`, `offset`: measured = gain · model + offset. Their bounds may be None.
        - `X_scale`, `X_offset`, for a coordinate X: the circuit gets X_scale · (X − X_offset).
        - `series_resistance`: takes its share of the bias.
        - `modulation`: the lock-in's root-mean-square voltage, added to the bias.
    contact : str, optional
        Whose current was measured. By default the data's `contact`, or the first of only two.
    params : dict, optional
        Single values for other parameters. For one in `vary`, a guess that the search tries too.
    error : number, quantity or DataArray, or one for each data set, optional
        The standard deviation of each point: bare in the data's unit, or like "2 pA" or "1 %". By
        default it is the data's coordinate `error`, or else is estimated from the residuals.
    separate : list of str, default ()
        Parameters in `vary` that take their own value in each data set. The others are shared.
    conductance : str, default "bias"
        The voltage by which a conductance is the derivative. The series resistance and the
        modulation act on it too.
    effort : float, default 1
        Scales the length of the global search. With 0, only the circuit's own values are refined.
    seed : int, optional
        Fixes the search's random numbers. The result records the one that was used.
    workers : int, optional
        How many threads to use. By default, one for each core. It does not change the result.
    cluster : dask.distributed.Client or str, optional
        A client or a scheduler's address, to use in place of local threads.
    checkpoint : path, optional
        A folder to save each step to. The same call resumes from it.
    progress : callable, optional
        Is called with the fraction done.
    **solver
        Go to `steady_state`, such as `approach`, `initial` or `rtol`.

    Returns
    -------
    xarray.Dataset
        Each parameter in the unit of its bounds, and its standard error as `NAME_error`;
        `measured`, `model` and `residual`; `correlation`; `reduced_chi_square` and other measures
        of goodness; and the `minima` that fit equally well.

    Examples
    --------
    >>> import numpy as np, fcblock, solvers
    >>> device, sweep = fcblock.presets.single_electron_transistor(), np.linspace(0, 2, 30)
    >>> iv = solvers.steady_state(device, params={"bias": sweep, "kT": 0.1}).current
    >>> found = solvers.fit(device, iv, vary={"kT": (0.01, 1)}, contact="source", seed=1)
    >>> round(float(found["kT"]), 4)
    0.1
    """
    if not isinstance(circuit, Circuit):
        raise InputError(
            f"Expected a Circuit first and the data second, not a {type(circuit).__name__}."
        )
    vary = as_dict(vary, "vary", "{'kT': ('10 mK', '1 K')}")
    check_vary(vary)
    effort = check_number(effort, "non_negative", "effort")
    workers = worker_count(workers)
    if not (progress is None or callable(progress)):
        raise InputError(f"progress must be a function of the fraction done, not {progress!r}.")
    keywords = {*inspect.signature(steady_state).parameters, *inspect.signature(fit).parameters}
    for name in solver.keys() - (known := keywords - {*_NOT_PASSED_ON, "solver"}):
        raise unknown_name("keyword", name, sorted(known), "fit")
    sweep = Sweep(params)
    for name in sweep.axes:
        raise InputError(f"params[{name!r}] must be one value. Sweeps are the data's coordinates.")
    sets = data_sets(circuit, data, error, contact)
    taken = RESULT_NAMES | {f"{name}_error" for name in vary}
    for name in taken & {*vary, *(name for each in sets for name in each.settings)} - {"point"}:
        raise InputError(f"The result of a fit uses the name {name!r}. Rename the parameter.")
    solve = functools.partial(steady_state, **solver)
    problem = prepare(solve, circuit, sets, vary, separate, sweep.fixed, conductance)

    seed = choose_seed(seed, checkpoint)
    arguments = {"vary": vary, "separate": separate, "conductance": conductance, "effort": effort}
    about_data = [[each.label, each.quantity, each.unit, each.contact] for each in sets]
    arguments |= {"seed": seed, "data": [problem.table.digest(), about_data], "solver": solver}
    record = describe_call(circuit, params, "fit", **arguments)
    with sole_use(checkpoint), one_blas_thread():
        steps = Steps(workers, cluster, open_checkpoint(checkpoint, record), progress)
        try:
            report = run_fit(problem, effort, seed, steps)
            doubts = report.warnings()
        except KeyboardInterrupt as interrupt:
            if steps.best is not None and problem.unknowns:
                values = searched_values(problem.unknowns, steps.best.place)
                interrupt.add_note(f"The best so far is {listing(slots_of(problem), values)}.")
            raise
    steps.report(1.0)
    attrs = {"format_version": RESULT_FORMAT, "version": __version__, **record, "seed": seed}
    attrs["warnings"] = "\n".join(map(str, doubts))
    result = xr.Dataset(*report.variables(), attrs).copy(deep=True)  # It holds the data too.
    for doubt in doubts:
        warn(str(doubt), type(doubt))
    return result
