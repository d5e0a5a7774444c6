"""A toy equation, added in this file alone, gets every observable. Each is held to a closed form.

The toy is one spinless level that the source can only fill and the drain can only empty. The bias
sets the first rate. Its two elements are no probabilities: they are the trace, and p₁ − p₀.
"""

import numpy as np
import pytest
from scipy import integrate, sparse, stats

import fcblock
import solvers
from fcblock.compile.compiler import compile_circuit
from fcblock.results.variables import variable
from fcblock.waveforms import PiecewiseLinear, Step
from solvers.equations import supported
from solvers.equations.formulation import SteadyRequest
from solvers.equations.interface import Equation, Jump
from solvers.equations.point_by_point import PointByPoint
from solvers.execution.blocks import Answer

TO_ELEMENTS = np.array([[1.0, 1.0], [-1.0, 1.0]])


class Toy(Equation):
    trace = np.array([1.0, 0.0])
    contact_count = 2

    def __init__(self, model, voltages):
        self.fill, self.empty = model.strength * [np.ptp(voltages), 1]

    def in_elements(self, rates):
        return TO_ELEMENTS @ np.array(rates) @ np.linalg.inv(TO_ELEMENTS)

    def matrix(self):
        return self.in_elements([[-self.fill, self.empty], [self.fill, -self.empty]])

    def jumps(self):
        return [
            Jump(np.array([-1, 0]), self.in_elements([[0, 0], [self.fill, 0]])),
            Jump(np.array([0, 1]), self.in_elements([[0, self.empty], [0, 0]])),
        ]


@pytest.fixture(autouse=True)
def _toy(monkeypatch):
    monkeypatch.setitem(supported.APPROACHES, "toy", lambda *_: PointByPoint("toy", Toy))


A, B = 2.0, 3.0
CURRENT, TOTAL = A * B / (A + B), A + B


def level(bias=1, drain=B):
    return fcblock.presets.transistor(
        bias=bias, coupling=0, q_max=0, gamma_source=A, gamma_drain=drain
    )


def close(expected, rel=1e-9):
    return pytest.approx(expected, rel=rel, abs=1e-12)


def test_current_cumulants_and_conductance():
    found = solvers.steady_state(
        level(), approach="toy", params={"bias": [1, 2]}, cumulants=3, conductance="bias"
    ).sel(contact="fc.drain")
    asymmetry = (A - B) / TOTAL
    assert found.current.values == close([CURRENT, 2 * A * B / (2 * A + B)])
    assert found.conductance.values == close([A * B**2 / (A * v + B) ** 2 for v in (1, 2)])
    assert found.fano[0].item() == close((1 + asymmetry**2) / 2)
    assert found.cumulant[0, 2].item() == close(CURRENT * (1 + 3 * asymmetry**4) / 4)


def test_noise():
    omega = np.array([0, 1, 5, 50])
    found = solvers.noise_spectrum(level(), approach="toy", omega=omega)
    expected = 2 * CURRENT * (1 - 2 * A * B / (TOTAL**2 + omega**2))
    assert found.noise.values == close(np.array([expected, expected]))
    assert found.cross_noise[0, 1, 0].item() == close(-expected[0])


def test_waiting_times():
    times = np.array([0.1, 1, 4])
    found = solvers.waiting_times(level(), approach="toy", times=times, contacts="fc.drain")
    density = A * B / (B - A) * (np.exp(-A * times) - np.exp(-B * times))
    assert found.waiting_density[0].values == close(density)
    assert found.mean_waiting_time.item() == close(1 / CURRENT)


def test_counting_statistics():
    """With equal rates, every second hop of a Poisson process leaves through the drain."""
    found = solvers.counting_statistics(level(drain=A), approach="toy", window=3)
    probability = found.transfer_probability.sel(contact="fc.drain", transfer_number=range(8))
    hops, n = stats.poisson(3 * A).pmf, np.arange(8)
    assert probability.values == close(hops(2 * n) + (hops(2 * n - 1) + hops(2 * n + 1)) / 2)


def test_evolution_after_a_step():
    times, rate = np.array([0.05, 0.2, 3]), 2 * A + B
    step = Step(time=0, before=1, after=2)
    found = solvers.evolve(level(step), approach="toy", times=times).sel(contact="fc.drain")
    final, excess = 2 * A / rate, A / TOTAL - 2 * A / rate
    assert found.current.values == close(B * (final + excess * np.exp(-rate * times)))
    charge = B * (final * times - excess * np.expm1(-rate * times) / rate)
    assert found.transferred.values == close(charge)


def test_evolution_under_a_ramp():
    def filled(time):
        def decay(t):
            return np.exp(TOTAL * (t - time) + A * (t**2 - time**2) / 2)

        return decay(0) * A / TOTAL + integrate.quad(lambda t: A * (1 + t) * decay(t), 0, time)[0]

    times, ramp = [0.2, 1, 3], PiecewiseLinear(times=[0, 4], values=[1, 5])
    found = solvers.evolve(level(ramp), approach="toy", times=times).sel(contact="fc.drain")
    assert found.current.values == close([B * filled(time) for time in times], 1e-5)


def test_what_it_lacks_is_refused_by_name():
    with pytest.raises(fcblock.InputError, match="added approach cannot be combined with heat"):
        solvers.steady_state(level(), approach="toy", heat=True)


def test_trajectories_say_what_they_can_follow():
    with pytest.raises(fcblock.InputError, match="only approach='pauli' or 'lindblad', and not"):
        solvers.simulate(level(), approach="toy", duration=1)


def add_variant(monkeypatch, **members):
    variant = PointByPoint("variant", type("Variant", (Toy,), members))
    monkeypatch.setitem(supported.APPROACHES, "variant", lambda *_: variant)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"matrix": lambda self: Toy.matrix(self).T}, "does not conserve probability"),
        ({"matrix": lambda self: Toy.matrix(self) - 1e-9 * np.eye(2)}, "does not conserve"),
        ({"matrix": lambda self: Toy.matrix(self) + 0j}, "needs a real"),
        ({"contact_count": 3}, "contact_count = 3, but the circuit has 2"),
        ({"trace": np.ones(3)}, r"trace of length 3, but matrix\(\)"),
        ({"trace": [1, 0]}, "needs a trace"),
        ({"jumps": lambda _: [Jump(np.ones(3), np.eye(2))]}, "jump without 2 counts"),
        ({"jumps": lambda _: [Jump(np.ones(2), np.eye(1))]}, "a jump's matrix has the shape"),
    ],
)
def test_a_faulty_equation_is_refused(monkeypatch, members, message):
    add_variant(monkeypatch, **members)
    with pytest.raises(fcblock.InputError, match=message):
        solvers.steady_state(level(), approach="variant")
    with pytest.raises(fcblock.InputError, match=message):
        solvers.evolve(level(), approach="variant", times=[1])


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
def test_sparse_matrices(monkeypatch, kind):
    add_variant(monkeypatch, in_elements=lambda self, rates: kind(Toy.in_elements(self, rates)))
    for solver, arguments, name in (
        (solvers.steady_state, {"cumulants": 3}, "cumulant"),
        (solvers.noise_spectrum, {"omega": [0, 1]}, "noise"),
        (solvers.waiting_times, {"times": [1]}, "waiting_density"),
        (solvers.counting_statistics, {"window": 1}, "transfer_probability"),
        (solvers.evolve, {"times": [1]}, "transferred"),
    ):
        found, dense = (solver(level(), approach=x, **arguments)[name] for x in ("variant", "toy"))
        assert found.values == close(dense.values)


@pytest.mark.parametrize("approach", ["toy", "pauli"])
def test_an_observable_speaks_only_for_its_contacts(approach):
    model = compile_circuit(level())

    def observe(contacts, values=lambda asked: [10 + contact for contact in asked]):
        def observable(equation, asked, report):
            return Answer({"label": variable("contact", values(asked), "number", "label")})

        formulation, request = (
            supported.formulation_for(model, approach),
            SteadyRequest(contacts=contacts),
        )
        return formulation.observe(model, observable, request, lambda _: None).variables["label"]

    np.testing.assert_array_equal(observe((0,)), [10, np.nan])
    np.testing.assert_array_equal(observe((1,)), [np.nan, 11])
    np.testing.assert_array_equal(observe((1, 0)), [10, 11])
    np.testing.assert_array_equal(observe(None), [10, 11])
    with pytest.raises(fcblock.InputError, match="for 2 contacts, but was asked for 1"):
        observe((1,), lambda _: [10, 11])


@pytest.mark.parametrize(
    "option", [{"joint": True}, {"initial": {"fc": 0}}, {"algorithm": "direct"}]
)
def test_an_option_that_an_added_equation_would_ignore_is_refused(option):
    with pytest.raises(fcblock.InputError, match=f"{next(iter(option))}="):
        solvers.steady_state(level(), approach="toy", **option)
