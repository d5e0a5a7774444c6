"""Whatever is done to one result changes no other result, no input, and none of its own parts."""

import itertools

import numpy as np
import pytest
import xarray as xr

import solvers
from fcblock import analysis, presets
from fcblock.errors import collected_warnings

DEVICE = presets.transistor(bias=3, coupling=1, q_max=4)
BOX = presets.single_electron_transistor(bias=2)
CONTACT = "fc.source"


def measured(x):
    line = solvers.steady_state(BOX, params={"bias": x}).current.isel(contact=0, drop=True)
    return line.copy(data=line.values * (1 + 0.01 * np.cos(9 * x)))


CALLS = {
    "one point": lambda x: solvers.steady_state(DEVICE, cumulants=2, heat=True),
    "grid": lambda x: solvers.steady_state(DEVICE, params={"bias": x}, conductance="bias"),
    "table": lambda x: solvers.steady_state(DEVICE, points={"bias": x, "gate": x}),
    "island": lambda x: solvers.steady_state(BOX),
    "coherent": lambda x: solvers.steady_state(
        presets.transistor(bias=3, q_max=2, hbar=0.01), approach="lindblad"
    ),
    "evolve": lambda x: solvers.evolve(DEVICE, times=x),
    "noise": lambda x: solvers.noise_spectrum(DEVICE, omega=x),
    "waits": lambda x: solvers.waiting_times(DEVICE, times=x),
    "counts": lambda x: solvers.counting_statistics(DEVICE, window=2),
    "simulate": lambda x: solvers.simulate(DEVICE, duration=9, record=1, seed=1),
    "events": lambda x: solvers.simulate(DEVICE, duration=9, record="events", seed=1),
    "ensemble": lambda x: solvers.simulate(
        DEVICE, duration=9, params={"bias": x}, trajectories=2, seed=1
    ),
    "replay": lambda x: solvers.replay(CALLS["simulate"](x)),
    "rare": lambda x: solvers.rare_events(DEVICE, rtol=0.3, seed=1),
}
ANALYSES = {
    "average": lambda run, x: analysis.trajectory_average(run, times=x),
    "cumulants": lambda run, x: analysis.cumulants(run, window=5),
    "counts": lambda run, x: analysis.counting_statistics(run, window=5),
    "noise": lambda run, x: analysis.noise_spectrum(run, omega=x),
    "waits": lambda run, x: analysis.waiting_times(run, times=x),
    "avalanches": lambda run, x: analysis.avalanches(run, CONTACT, gap=1),
    "heat": lambda run, x: analysis.heat_current(run),
    "slope": lambda run, x: analysis.conductance(run, "bias"),
}


def spoil(result):
    """Change in place all that can be changed."""
    for (a, first), (b, second) in itertools.combinations(result.variables.items(), 2):
        assert not np.shares_memory(first.values, second.values), (a, b)
        assert first.attrs is not second.attrs, (a, b)
    for name, item in result.variables.items():
        for value in item.attrs.values():
            if not isinstance(value, str | int | float):
                value[0] = 7
        item.attrs["long_name"] = "spoilt"
        if name not in result.indexes:
            item.values[...] = 7
    for index in result.indexes.values():
        index.name = "spoilt"
    result.attrs["method"] = "spoilt"


def assert_intact(result, copy):
    xr.testing.assert_identical(result, copy)
    assert all(index.name == name for name, index in result.indexes.items())


def check(call):
    x = np.array([1.0, 2.0, 3.0])
    with collected_warnings():
        # The first result of a layout is built in another way than the later ones.
        earlier, result = call(x), call(x)
        copy = earlier.copy(deep=True)
        spoil(result)
        assert x.tolist() == [1, 2, 3]
        assert_intact(call(x), copy)
    x[:] = 0
    assert_intact(earlier, copy)


@pytest.mark.parametrize("name", CALLS)
def test_a_solver_shares_nothing(name):
    check(CALLS[name])


@pytest.mark.parametrize("name", ANALYSES)
def test_an_analysis_shares_nothing(name):
    options = {"record": "events", "trajectories": 2, "heat": True, "seed": 1}
    with collected_warnings():
        run = solvers.simulate(DEVICE, duration=500, params={"bias": [3, 4, 5]}, **options)
    copy = run.copy(deep=True)
    check(lambda x: ANALYSES[name](run, x))
    assert_intact(run, copy)


def test_a_fit_shares_nothing():
    data = measured(np.linspace(1, 3, 9))
    copy = data.copy(deep=True)
    check(lambda _: solvers.fit(BOX, data, vary={"gate": (-0.2, 0.2)}, effort=0.1, seed=1))
    assert_intact(data, copy)
