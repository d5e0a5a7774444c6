"""Run a call with some features, and find the same numbers in an independent way.

Trajectories check every other solver, and the master equation checks them. A conductance is
checked against a difference of currents, and spikes against a count in the sampled voltage.
"""

import dataclasses
import functools
import tempfile
import warnings
from pathlib import Path

import numpy as np
import qutip
import xarray as xr

import fcblock
import solvers
from fcblock import analysis
from tests.combinations.cases import COHERENT, KEYWORDS, WARMUP

BATCHES = 128
SEED = 1

_FLUCTUATIONS = {
    "noise_spectrum": ({"omega": [0.7, 3.0]}, "noise"),
    "waiting_times": ({"times": [0.5, 2.0]}, "waiting_survival"),
    "counting_statistics": ({"window": 2.0}, "transfer_probability"),
}
_DURATION, _TRANSIENT, _RUNS = 1e5, 3.0, 20_000
_SERIES_RESISTANCE = 1.0


def _numbers(result, *names):
    """{(variable, label, ...): (value, standard error)}"""
    found = {}
    for name in (name for name in names if name in result):
        values = result[name]
        errors = result[f"{name}_error"] if f"{name}_error" in result else 0 * values
        labels = [[str(x).split("dot.")[-1] for x in values[dim].values] for dim in values.dims]
        for index in np.ndindex(values.shape):
            key = (name, *(own[i] for own, i in zip(labels, index, strict=True)))
            found[key] = float(values.values[index]), float(errors.values[index])
    return found


def _stationary_numbers(result):
    return _numbers(
        result, "current", "mean_electrons", "fano", "heat_current", "conductance", "expectation"
    )


def _steady_state(case):
    return _stationary_numbers(case.run(solvers.steady_state))


def _evolve(case):
    result = case.run(solvers.evolve, times=[0, _TRANSIENT / 2, _TRANSIENT])
    return _numbers(result.isel(time=-1), "transferred")


def _ensemble(case):
    warmup = 0 if "initial" in case.features else 15
    runs = case.run(
        solvers.simulate,
        duration=_TRANSIENT,
        warmup=warmup,
        trajectories=_RUNS,
        batches=4,
        seed=SEED,
    )
    charge = _TRANSIENT * runs.current
    mean, spread = charge.mean("trajectory"), charge.std("trajectory", ddof=1)
    found = xr.Dataset({"transferred": mean, "transferred_error": spread / _RUNS**0.5})
    return _numbers(found, "transferred")


def _long_run(case, **keywords):
    keywords = {"duration": _DURATION, "warmup": WARMUP, "batches": BATCHES} | keywords
    return case.run(solvers.simulate, seed=SEED, **keywords)


def _simulate(case):
    if case.is_transient:
        return _ensemble(case)
    keywords = {"duration": 30 * _DURATION} if "rtol" in case.features else {}
    with tempfile.TemporaryDirectory() as folder:
        if "stream" in case.features:
            keywords |= {"stream": Path(folder, "run.nc"), "record": 100.0}
        with _long_run(case, **keywords) as result:
            found = _stationary_numbers(result)
            duration = result.duration.item()
            if "stream" in case.features:  # The file's record must tell the same currents.
                assert keywords["stream"].exists()
                slope = result.transferred.isel(time=-1) / result.time[-1]
                streamed = result.assign(current=slope.drop_vars("time"))
                if "estimator" not in case.features:  # Whose errors are not those of counts.
                    found |= _numbers(streamed, "current")
            if "rtol" in case.features:
                assert duration < keywords["duration"]
            if "spikes" in case.features:
                count = result.spike_count.sel(node="load").item()
                found["firing_rate", "load"] = count / duration, count**0.5 / duration
    return found


def _counted_spikes(case):
    """From the voltage of a shorter run, sampled finely enough to miss only a few percent."""
    duration, (threshold, rearm) = 1e3, KEYWORDS["spikes"]["spikes"]["load"]
    watched = {"record": 2e-3, "variables": "voltage", "select": "load"}
    run = _long_run(case.solved_by("simulate", "spikes"), duration=duration, **watched)
    voltage = run.voltage.sel(node="load").values
    side = (voltage < threshold).astype(int) - (voltage > rearm)
    count = np.count_nonzero(np.diff(side[side != 0]) > 0)
    detected = run.spike_count.item()
    assert 0.85 * detected - 3 <= count <= detected + 1
    return {("firing_rate", "load"): (count / duration, (count + 1) ** 0.5 / duration)}


def _fluctuations(case):
    arguments, name = _FLUCTUATIONS[case.call.solver]
    result = case.run(getattr(solvers, case.call.solver), contacts=_watched(case), **arguments)
    return _numbers(_common_counts(result), name)


def _sampled_fluctuations(case):
    arguments, name = _FLUCTUATIONS[case.call.solver]
    run = _long_run(case.solved_by("simulate"), record="events", variables="transferred")
    result = getattr(analysis, case.call.solver)(run, contacts=_watched(case), **arguments)
    return _numbers(_common_counts(result), name)


def _watched(case):
    if "junction" in case.features:
        return "shunt"
    return "dot.out" if "molecule" in case.features else "out"


def _common_counts(result):
    """The errors of rare counts are not Gaussian."""
    return result.sel(transfer_number=[0, 1]) if "transfer_number" in result.dims else result


def _rare_events(case):
    result = case.run(solvers.rare_events, seed=SEED, **KEYWORDS["rtol"])
    found = _numbers(result, "current")
    if "spikes" in case.features:
        found |= _numbers(result.sel(node=["load"]), "firing_rate")
    return found


def _to_qutip(case):
    model = fcblock.to_qutip(case.circuit())
    state = qutip.steadystate(*model)
    return {
        ("current", name.removeprefix("dot.")): (qutip.expect(operator, state), 0.0)
        for name, operator in model.current.items()
    }


def _driven_in_qutip(case):
    """Quantum jumps take no waveform. So hold the voltage over each of many short steps."""
    circuit, (start, end), count = case.circuit(), case.values.ramp, 12
    steps = [((end - start) / count, (i + 0.5) / count) for i in range(count)]
    state = qutip.steadystate(*fcblock.to_qutip(circuit, {"drive": 0}))
    charge = dict.fromkeys(("in", "out"), 0.0)
    for length, share in [*steps, (_TRANSIENT - end, 1)]:
        model = fcblock.to_qutip(circuit, {"drive": share * case.values.ramp_height})
        times, currents = np.linspace(0, length, 41), [model.current[f"dot.{x}"] for x in charge]
        options = {"store_final_state": True, "nsteps": 10**5}
        run = qutip.mesolve(
            model.hamiltonian, state, times, model.jumps, e_ops=currents, options=options
        )
        state = run.final_state
        for name, current in zip(charge, run.expect, strict=True):
            charge[name] += np.trapezoid(current.real, times)
    return {("transferred", name): (value, 5e-4) for name, value in charge.items()}


def _slopes(case):
    step = 0.05 if "wire" in case.features else 1e-4
    plain = case.solved_by("steady_state")
    if "redfield" in case.features:
        plain = plain._replace(call=plain.call.without("lindblad").adding("redfield"))
    above, below = (solve(plain.at_bias(change)) for change in (step, -step))
    found = {}
    for key in (key for key in above if key[0] == "current"):
        slope = (above[key][0] - below[key][0]) / (2 * step)
        error = (above[key][1] + below[key][1]) / (2 * step) + max(step**2, 1e-5) * (
            abs(slope) + 0.1
        )
        found["conductance", key[1]] = slope, error
    return found


def fit(case, measured=None):
    """Recover one number from two biases of the circuit `measured`, starting from a wrong one."""
    measured, changes = measured or case, np.array([0.0, 0.5])
    name = "conductance" if "conductance" in case.features else "current"
    source = _slopes if name == "conductance" else lambda at: solve(at.solved_by("simulate"))
    contact = _watched(case).removeprefix("dot.")
    if not case.call.refusals():
        points = [measured.at_bias(change) for change in changes]
        values, errors = np.transpose([source(point)[name, contact] for point in points])
    else:
        values, errors = np.ones((2, 2))
    bias, guess = case.values.bias + changes, case
    if "series_resistance" in case.features:
        if name == "conductance" and not case.call.refusals():
            plain = (solve(point.solved_by("steady_state")) for point in points)
            bias = bias + _SERIES_RESISTANCE * np.abs([x["current", contact][0] for x in plain])
            values = values / (1 + _SERIES_RESISTANCE * np.abs(values))
        else:
            bias = bias + _SERIES_RESISTANCE * np.abs(values)
    else:
        guess = case._replace(values=dataclasses.replace(case.values, gamma_in=1.3))
    data = xr.DataArray(values, {"bias": bias, "error": ("bias", errors)}, "bias", name)
    keywords = {"vary": {"gamma_in": (0.05, 20)}} | case.keywords()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "χ² is")  # The misfits have a test of their own.
        if measured != case:
            warnings.simplefilter("ignore", fcblock.AccuracyWarning)
        result = solvers.fit(
            guess.circuit(), data, contact=_watched(case), effort=0, seed=SEED, **keywords
        )
    found = _numbers(result, *keywords["vary"])
    # The other point tests the shape: what the fit cannot absorb stays in the residuals.
    misfit = result.model.values - values
    return found | {(name, f"misfit {i}"): (misfit[i], errors[i]) for i in range(2)}


def _true_parameters(case):
    name = "conductance" if "conductance" in case.features else "current"
    truth = {("gamma_in",): (case.values.gamma_in, 0.0)}
    if "series_resistance" in case.features:
        truth = {("series_resistance",): (_SERIES_RESISTANCE, 0.0)}
    return truth | {(name, f"misfit {i}"): (0.0, 0.0) for i in range(2)}


SOLVERS = {
    "steady_state": _steady_state,
    **dict.fromkeys(_FLUCTUATIONS, _fluctuations),
    "fit": fit,
    "evolve": _evolve,
    "simulate": _simulate,
    "rare_events": _rare_events,
    "to_qutip": _to_qutip,
}


@functools.cache
def solve(case):
    return SOLVERS[case.call.solver](case)


def reference(case):
    """The numbers of `solve`, found in another way."""
    solver = case.call.solver
    if solver in _FLUCTUATIONS:
        return _sampled_fluctuations(case)
    if solver == "fit":
        return _true_parameters(case)
    if case.is_transient and "waveform" in case.features and case.features & COHERENT:
        return _driven_in_qutip(case)
    if case.is_transient:
        return solve(case.solved_by("simulate" if solver == "evolve" else "evolve", "initial"))
    if solver == "rare_events" and "spikes" in case.features:
        run = _long_run(case.solved_by("simulate"), spikes=case.keywords()["spikes"])
        count = run.spike_count.sel(node="load").item()
        rate = {("firing_rate", "load"): (count / _DURATION, (2 * count) ** 0.5 / _DURATION)}
        return _stationary_numbers(run) | rate
    if solver != "simulate":
        found = solve(case.solved_by("simulate", "cumulants", "heat"))
        return found | (_slopes(case) if "conductance" in case.features else {})
    settled = case
    if "waveform" in case.features:  # It has ended during the warm-up.
        settled = case.without("waveform").at_bias(case.values.ramp_height)
    found = solve(settled.solved_by("steady_state", "cumulants", "heat"))
    return found | (_counted_spikes(case) if "spikes" in case.features else {})
