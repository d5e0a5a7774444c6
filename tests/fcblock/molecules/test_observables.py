"""`expectation`, against Boltzmann's weights, QuTiP's solvers, and between the solvers."""

import itertools

import numpy as np
import pytest
import qutip
from matplotlib.figure import Figure

import fcblock
import solvers
from fcblock import Contact, InputError, plots
from fcblock.molecules import Custom, Holstein, MultiOrbital, Orbital

pytestmark = pytest.mark.filterwarnings("ignore::fcblock.errors.ValidityWarning")

D = [qutip.fdestroy(4, mode) for mode in range(4)]
N = [D[0].dag() * D[0] + D[1].dag() * D[1], D[2].dag() * D[2] + D[3].dag() * D[3]]
HOP = D[0].dag() * D[2] + D[1].dag() * D[3]
SERIES = {"L": (1, 0), "R": (0, 1)}


def junction(molecule, magnet=None, **settings):
    circuit = fcblock.Circuit(kT=0.5, parameters={"bias": 0}, **settings)
    circuit.source("L", "bias/2")
    circuit.source("R", "-bias/2")
    contacts = {"L": Contact("L", gamma=1, **magnet or {}), "R": Contact("R", gamma=0.7)}
    circuit.molecule("m", molecule, contacts)
    circuit.capacitor("pin", "m", "ground", capacitance=1e12)
    return circuit


def spin(pauli, orbital):
    pairs = itertools.product(range(2), repeat=2)
    return sum(pauli[a, b] / 2 * D[2 * orbital + a].dag() * D[2 * orbital + b] for a, b in pairs)


@pytest.mark.parametrize("modes", [{}, {"vibron_energy": 30, "q_max": 1}])
def test_named_observables_follow_boltzmanns_weights(modes):
    x, y, z = ([spin(s(), k) for k in (0, 1)] for s in (qutip.sigmax, qutip.sigmay, qutip.sigmaz))
    double = [n * (n - 1) / 2 for n in N]
    operators = {"n": sum(N), "n_1": N[1], "double_0": double[0], "Sz_0": z[0], "Sx": sum(x)}
    operators |= {"S2": sum(sum(s) ** 2 for s in (x, y, z)), "bond": HOP + HOP.dag()}
    hamiltonian = -N[0] - 0.6 * N[1] + 0.4 * operators["bond"] + 3 * sum(double)
    weight = (-(hamiltonian + 0.3 * z[0] - 0.1 * z[1]) / 0.5).expm()
    molecule = MultiOrbital(
        energies=(-1, -0.6),
        hopping=0.4,
        charging=3,
        zeeman=(0.3, -0.1),
        contacts=SERIES,
        observables={name: name for name in operators} | {"bond": operators["bond"]},
        **modes,
    )
    found = solvers.steady_state(junction(molecule)).expectation
    assert found.observable.values.tolist() == list(operators)
    expected = qutip.expect(list(operators.values()), weight / weight.tr())
    np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-14)


def coherent_dots():
    """A current between the dots has no diagonal elements, so it lies wholly in the coherences."""
    observables = {"n_0": "n_0", "flow": 1j * 0.2 * (HOP - HOP.dag())}
    dots = MultiOrbital(
        energies=(0, 0.1), hopping=0.2, charging=5, contacts=SERIES, observables=observables
    )
    return junction(dots, hbar=0.2)


def test_coherences_carry_the_current_between_two_dots():
    found = solvers.steady_state(
        coherent_dots(), params={"bias": 200}, approach="lindblad", lamb_shift=False
    )
    flow = found.expectation.sel(observable="flow") / 0.2
    assert abs(flow.item()) == pytest.approx(abs(found.current[0].item()), rel=1e-9, abs=0)


def test_a_precessing_spin_agrees_with_qutip():
    magnet = {"polarization": 0.8, "angle": 1.1, "azimuth": 0.4}
    molecule = Orbital(level=0.2, zeeman=0.1, charging=2, observables=["Sx", "Sy", "Sz"])
    circuit, times = junction(molecule, magnet, hbar=0.1), [0, 0.7, 2]
    model = fcblock.to_qutip(circuit, {"bias": 2})
    start = qutip.fock_dm(4, 0)
    expected = qutip.mesolve(
        model.hamiltonian, start, times, model.jumps, e_ops=list(model.observables.values())
    ).expect
    found = solvers.evolve(
        circuit, times=times, params={"bias": 2}, approach="lindblad", initial={"m": 0}
    ).expectation
    assert (np.abs(found[-1]) > 1e-3).all()
    np.testing.assert_allclose(found.T, expected, rtol=0, atol=1e-5)
    assert plots.traces(found.to_dataset(), "expectation").get_lines()


@pytest.mark.parametrize("approach", ["pauli", "lindblad"])
def test_trajectories_agree_with_the_steady_state(approach):
    call = {"params": {"bias": 3}, "approach": approach}
    expected = solvers.steady_state(coherent_dots(), **call).expectation
    run = solvers.simulate(coherent_dots(), duration=4000, warmup=20, seed=1, **call)
    assert (np.abs(run.expectation - expected) <= 5 * run.expectation_error).all()
    assert 0 < run.expectation_error[0] < 0.03


def test_a_name_that_two_molecules_have_starts_with_the_molecules():
    circuit = junction(Orbital(level=-0.2, observables=["n", "Sz"]))
    other = Holstein(coupling=0.3, q_max=12, level=0.4, observables="n")
    circuit.molecule("other", other, {"L": Contact("L", gamma=1, capacitance=1e12)})
    for found in (solvers.steady_state(circuit), solvers.simulate(circuit, duration=50, seed=1)):
        assert found.observable.values.tolist() == ["m.n", "Sz", "other.n"]
        np.testing.assert_allclose(found.expectation[::2], found.mean_electrons, rtol=1e-12)
    np.testing.assert_allclose(found.expectation_error[::2], found.mean_electrons_error, rtol=1e-9)
    chosen = solvers.simulate(circuit, duration=50, seed=1, select="other")
    assert chosen.observable.values.tolist() == ["other.n"]


def test_with_a_free_wire():
    circuit = fcblock.Circuit(kT=0.3)
    circuit.source("supply", 2)
    circuit.wire("wire", capacitance=30)
    circuit.resistor("load", "supply", "wire", resistance=2)
    contacts = {name: Contact(name, gamma=1, capacitance=1) for name in ("wire", "ground")}
    circuit.molecule("m", Orbital(level=-0.5, observables=["n"]), contacts)
    found = solvers.steady_state(circuit)
    np.testing.assert_allclose(found.expectation, found.mean_electrons, rtol=1e-12)
    assert 0 < found.expectation_error.item() < 1e-3
    path = solvers.evolve(circuit, times=[0.3, 3], initial={"m": 0}, grid_rtol=0.01)
    np.testing.assert_allclose(path.expectation, path.mean_electrons, rtol=1e-12)
    assert ((path.expectation_error > 0) & (path.expectation_error < 0.02)).all()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Orbital(observables=["Sq"]), "unknown observable 'Sq'"),
        (lambda: Orbital(observables=["n_1"]), "unknown observable 'n_1'"),
        (lambda: Orbital(observables=["n", "n"]), "names that differ"),
        (lambda: Orbital(observables=["Sz"], spinless=True), "needs spin"),
        (lambda: Orbital(observables={"x": N[0]}), r"fdestroy\(2, k\)"),
        (
            lambda: Custom(hamiltonian=N[0], contacts={"L": D[0]}, observables={"x": HOP}),
            "not Herm",
        ),
        (lambda: Custom(hamiltonian=N[0], contacts={"L": D[0]}, observables=["n"]), "dict of oper"),
        (lambda: Custom(hamiltonian=N[0], contacts={"L": D[0]}, observables=[N[0]]), "be a dict"),
        (
            lambda: Custom(
                hamiltonian=N[0], contacts={"L": D[0]}, observables={"x": qutip.sigmax()}
            ),
            "acts on the space",
        ),
    ],
)
def test_impossible_observables_are_refused(build, message):
    with pytest.raises(InputError, match=message):
        solvers.steady_state(junction(build()))


@pytest.mark.filterwarnings("ignore::fcblock.ValidityWarning")
def test_only_redfields_coherences_carry_the_whole_current_at_a_small_bias():
    d = [qutip.fdestroy(2, mode) for mode in range(2)]
    n, hop = [x.dag() * x for x in d], d[0].dag() * d[1]
    dots = Custom(
        hamiltonian=2 * n[0] * n[1] + 0.35 * (n[0] - n[1]) + 0.2 * (hop + hop.dag()),
        contacts={"L": d[0], "R": d[1]},
        observables={"flow": 0.2j * (hop - hop.dag())},
    )
    circuit = junction(dots, hbar=1e-4)

    def share(approach):
        found = solvers.steady_state(circuit, params={"bias": 1}, approach=approach)
        return abs(found.expectation.item() / 1e-4 / found.current[0].item())

    assert share("redfield") == pytest.approx(1, rel=1e-9, abs=0)
    assert abs(share("lindblad") - 1) > 0.01


def test_a_plot_finds_the_selected_observable():
    circuit = junction(Orbital(zeeman=1, observables=["n", "Sz"]))
    found = solvers.steady_state(circuit, params={"bias": [1, 2, 3]})
    (panel,) = plots.overview(found, select="Sz", figure=Figure()).axes
    np.testing.assert_array_equal(panel.lines[0].get_ydata(), found.expectation[:, 1])
    several = ["Sz", found.contact.values[0], "m"]
    assert len(plots.overview(found, select=several, figure=Figure()).axes) == 3
    with pytest.raises(InputError, match="name the variable 'expectation'"):
        plots.iv_curve(found, select="Sz")
    with pytest.raises(InputError, match="unknown name 'Sq'"):
        plots.overview(found, select=["Sz", "Sq"])
