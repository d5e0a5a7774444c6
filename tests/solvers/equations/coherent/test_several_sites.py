"""Coherences beside islands and further molecules, against QuTiP and the rate equation."""

import numpy as np
import pytest
import qutip
import xarray as xr
from scipy import sparse
from scipy.sparse.linalg import splu

import fcblock
import solvers
from fcblock import Contact, molecules
from fcblock.waveforms import PiecewiseLinear, Step
from solvers.equations.coherent import evolution
from tests.solvers.equations.coherent.circuits import junction, serial_dots, spin_valve

pytestmark = pytest.mark.filterwarnings("ignore:.*which is switched off")

HOPPING, GAMMA, G, BIAS, SENSOR_BIAS = 0.01, 0.02, 0.004, 6.0, 3.0
C_PIN, C_MUTUAL, C_JUNCTION = 1.0, 0.3, 0.03


def close(expected, rel=1e-8):
    return pytest.approx(np.asarray(expected), rel=rel, abs=1e-13)


def with_sensor(circuit, mutual=C_MUTUAL, voltage=SENSOR_BIAS):
    circuit.source("S", voltage)
    circuit.island("sensor", background_charge=0.3)
    circuit.junction("in", "S", "sensor", conductance=G, capacitance=C_JUNCTION)
    circuit.junction("out", "ground", "sensor", conductance=G, capacitance=C_JUNCTION)
    circuit.capacitor("coupling", "sensor", "m", capacitance=mutual)
    return circuit


def sensed_dots(**sensor):
    return with_sensor(junction(serial_dots(HOPPING, 0.01, repulsion=2), bias=BIAS), **sensor)


def by_qutip(voltage=SENSOR_BIAS):
    """`sensed_dots` from its free energy, with the island's charges −8 to 8 as a register."""
    charges = np.arange(-8, 9)
    a, b = qutip.fdestroy(2, 0), qutip.fdestroy(2, 1)
    dots = (
        0.01 * a.dag() * a + HOPPING * (a.dag() * b + b.dag() * a) + 2 * a.dag() * a * b.dag() * b
    )
    number = np.rint((a.dag() * a + b.dag() * b).diag()).astype(int)
    energy, vectors = np.linalg.eigh(dots.full() + 1e3 * np.diag(number))
    number = np.sort(number)
    energy -= 1e3 * number
    own = C_PIN + C_MUTUAL
    elastance = np.linalg.inv([[own, -C_MUTUAL], [-C_MUTUAL, C_MUTUAL + 2 * C_JUNCTION]])

    def electrostatic(n, k):
        q = np.array([-n, 0.3 - k + C_JUNCTION * voltage])
        return q @ elastance @ q / 2 - n**2 / (2 * own)

    def register(final, initial, matrix):
        table = np.zeros((len(charges),) * 2)
        table[final + 8, initial + 8] = 1
        return qutip.Qobj(np.kron(table, matrix)).to("csr")

    jumps = []
    for k in charges:
        free = energy + [electrostatic(n, k) for n in number]
        for name, d, volts in (("m.L", a, BIAS / 2), ("m.R", b, -BIAS / 2)):
            removal = vectors.conj().T @ d.full() @ vectors
            for sign, matrix in ((1, removal), (-1, removal.conj().T)):
                cost = free[:, None] - free - sign * volts
                jumps.append(
                    (name, sign, register(k, k, matrix * np.sqrt(GAMMA / (1 + np.exp(cost)))))
                )
        for name, volts in (("in", voltage), ("out", 0)):
            for sign in (s for s in (1, -1) if abs(k - s) <= 8):
                cost = np.array([electrostatic(n, k - sign) - electrostatic(n, k) for n in number])
                cost -= sign * volts
                jumps.append(
                    (name, sign, register(k - sign, k, np.diag(np.sqrt(G * cost / np.expm1(cost)))))
                )
    hamiltonian = sum(register(k, k, np.diag(energy)) for k in charges)
    liouvillian = qutip.liouvillian(hamiltonian, [jump for _, _, jump in jumps])
    meters = {
        name: sum(sign * x.dag() * x for other, sign, x in jumps if other == name)
        for name in ("m.L", "m.R", "in", "out")
    }
    return liouvillian, jumps, meters


def test_a_charge_sensor_against_qutip():
    liouvillian, jumps, meters = by_qutip()
    rho = qutip.steadystate(liouvillian)
    asked = {"approach": "lindblad", "lamb_shift": False}
    found = solvers.steady_state(sensed_dots(), cumulants=2, **asked)
    assert found.current.values == close([qutip.expect(x, rho) for x in meters.values()])
    whole = rho.full().reshape(17, 4, 17, 4)
    reduced = np.einsum("kakb->ab", whole)
    assert np.hypot(found.density_matrix, found.density_matrix_imag).values == close(abs(reduced))
    sensor = found.charge_probability.sel(site="sensor", electron_number=range(-2, 3))
    assert sensor.values == close(np.einsum("kaka->k", whole).real[6:11])

    kicks = [
        sum(sign * qutip.sprepost(x, x.dag()) for other, sign, x in jumps if other == name)
        for name in ("m.L", "in")
    ]
    *kicks, matrix = (x.to("csr").data_as("csr_matrix") for x in (*kicks, liouvillian))
    vector, trace, omega = rho.full().ravel("F"), np.eye(68).ravel(), 0.013
    system = splu((-1j * omega * sparse.identity(68**2) - matrix).tocsc())
    later = np.array([[trace @ a @ system.solve(b @ vector) for b in kicks] for a in kicks])
    spectrum = solvers.noise_spectrum(sensed_dots(), omega=[0, omega], **asked)
    cross = spectrum.sel(contact="m.L", other_contact="in", omega=omega)
    expected = 2 * (later[0, 1] + later[1, 0].conj())
    assert [cross.cross_noise, cross.cross_noise_imag] == close(
        [expected.real, expected.imag], 1e-6
    )
    assert spectrum.noise[:, 0].values == close(2 * found.cumulant[1].values)


def test_a_step_of_the_sensor_against_qutip():
    start = qutip.steadystate(by_qutip(0.0)[0])
    liouvillian, _, meters = by_qutip()
    times = [0, 20, 100, 400]
    options = {"atol": 1e-12, "rtol": 1e-10, "nsteps": 10**6}
    expected = qutip.mesolve(liouvillian, start, times, e_ops=[*meters.values()], options=options)
    circuit = sensed_dots(voltage=Step(time=0, before=0, after=SENSOR_BIAS))
    found = solvers.evolve(circuit, times=times, approach="lindblad", lamb_shift=False)
    assert close(np.real(expected.expect), 1e-6) == found.current.values.T


@pytest.mark.parametrize("approach", ["lindblad", "redfield"])
def test_a_sensor_that_is_not_coupled_changes_nothing(approach):
    asked = {"approach": approach, "cumulants": 3, "heat": True, "params": {"bias": [5, 20]}}
    alone = solvers.steady_state(spin_valve(), **asked)
    both = solvers.steady_state(with_sensor(spin_valve(), mutual=0), **asked)
    for name in ("cumulant", "heat_current", "density_matrix", "density_matrix_imag"):
        assert both[name].reindex_like(alone[name]).values == close(alone[name])
    with pytest.warns(fcblock.ValidityWarning):
        sensor = solvers.steady_state(with_sensor(spin_valve(), mutual=0), cumulants=3)
    assert both.cumulant.sel(bias=20)[:, 2:].values == close(sensor.cumulant[:, 2:])


def in_series(electrostatics="orthodox", voltage="bias"):
    """Two molecules without coherences, in series with an island, and a junction across all."""
    circuit = fcblock.Circuit(
        kT=0.2, hbar=1e-3, parameters={"bias": 2.0}, electrostatics=electrostatics
    )
    circuit.source("L", voltage, kT=0.3)
    circuit.island("island", background_charge=0.2)
    circuit.junction("j", "L", "island", conductance=0.7, capacitance=0.3)
    circuit.junction("leak", "L", "ground", conductance=0.01, capacitance=0)
    for name, molecule in (
        ("a", molecules.Orbital(level=-0.4, charging=1.5)),
        ("b", molecules.Orbital(level=0.3, spinless=True)),
    ):
        contacts = {
            "up": Contact("island", gamma=1, capacitance=0.2),
            "down": Contact("ground", gamma=0.5, capacitance=0.4),
        }
        circuit.molecule(name, molecule, contacts)
    return circuit


@pytest.mark.filterwarnings("ignore:.*lumped electrostatics")
@pytest.mark.parametrize("electrostatics", ["orthodox", "lumped"])
@pytest.mark.parametrize(
    ("solve", "arguments"),
    [
        (solvers.steady_state, {"cumulants": 4, "heat": True, "conductance": "bias"}),
        (solvers.noise_spectrum, {"omega": [0, 0.5]}),
        (solvers.waiting_times, {"times": [0.1, 3], "direction": 1}),
        (solvers.counting_statistics, {"window": 5, "contacts": "a.up"}),
        (solvers.evolve, {"times": [0.3, 9], "initial": {"island": 4, "a": 2}}),
    ],
)
def test_without_coherences_it_is_the_rate_equation(electrostatics, solve, arguments):
    circuit = in_series(electrostatics)
    rates, found = solve(circuit, **arguments), solve(circuit, approach="lindblad", **arguments)
    assert found.status.item() == "ok"
    skipped = {"status", "residual", "probability", "edge_probability"}
    rates, found = xr.align(rates, found, join="inner", exclude=["state"])
    for name in set(rates.data_vars) - skipped:
        assert found[name].values == pytest.approx(rates[name].values, rel=1e-6, abs=1e-9), name


def test_an_islands_range_grows_with_what_happens_between_the_times(monkeypatch):
    """A pulse drives the charge far out, and it is back by the first time that is asked for."""
    pulse = PiecewiseLinear(times=[1, 1, 3, 3], values=[0, 9, 9, 0])
    monkeypatch.setattr(evolution, "estimate_ranges", lambda *_: np.zeros((2, 1, 3), int))
    rates, found = (
        solvers.evolve(in_series(voltage=pulse), times=[50], approach=name)
        for name in ("pauli", "lindblad")
    )
    assert found.transferred.values == close(rates.transferred, 1e-6)


def test_to_qutip_takes_one_molecule():
    with pytest.raises(fcblock.InputError, match=r"to_qutip.*island"):
        fcblock.to_qutip(sensed_dots())


def two_double_dots():
    circuit = junction(serial_dots(0.01, 0.02))
    contacts = {side: Contact(side, gamma=0.03) for side in "LR"}
    circuit.molecule("n", serial_dots(0.004, spinless=False), contacts)
    circuit.capacitor("pin n", "n", "ground", capacitance=1)
    return circuit


def test_each_of_two_molecules_keeps_its_coherences():
    both = solvers.steady_state(two_double_dots(), approach="lindblad", cumulants=2)
    each = {
        "m": junction(serial_dots(0.01, 0.02)),
        "n": junction(serial_dots(0.004, spinless=False), gamma_left=0.03, gamma_right=0.03),
    }
    for name, circuit in each.items():
        alone = solvers.steady_state(circuit, approach="lindblad", cumulants=2)
        assert both.cumulant.sel(contact=f"{name}.L").values == close(alone.cumulant[:, 0])
        size = alone.sizes["eigenstate"]
        own = both.density_matrix_imag.sel(molecule=name)
        assert own[:size, :size].values == close(alone.density_matrix_imag)


def test_the_sensors_current_does_not_vouch_for_a_blocked_molecule():
    circuit = with_sensor(junction(serial_dots(HOPPING, 80, repulsion=2, level=90), bias=BIAS))
    with pytest.warns(fcblock.AccuracyWarning, match="unresolved"):
        found = solvers.steady_state(circuit, approach="redfield")
    assert abs(found.current.sel(contact="in")) > found.current_resolution


def test_island_ranges_are_kept_and_their_ends_are_warned_of():
    with pytest.warns(fcblock.TruncationWarning, match="range of island 'sensor'"):
        found = solvers.steady_state(
            sensed_dots(), approach="lindblad", island_ranges={"sensor": (0, 1)}
        )
    assert np.unique(found.state_electrons.sel(site="sensor")).tolist() == [0, 1]


def test_too_many_charges_are_refused_by_name():
    circuit = sensed_dots()
    circuit.capacitor("large", "sensor", "ground", capacitance=1e4)
    with pytest.raises(fcblock.SolverError, match="populations; the limit"):
        solvers.steady_state(circuit, approach="lindblad")
