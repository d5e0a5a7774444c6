"""Laws that hold for every orthodox circuit, on random ones."""

import numpy as np
import pytest
from scipy.special import softmax

import fcblock
from fcblock.compile.compiler import compile_circuit
from fcblock.molecules import Holstein
from solvers import steady_state

pytestmark = pytest.mark.filterwarnings("ignore::fcblock.errors.TruncationWarning")
SEEDS = range(6)


class Random:
    """A molecule and two islands between two leads, with the energies worked out separately."""

    def __init__(self, seed, kT=None):
        rng = np.random.default_rng(seed)
        self.kT, self.level, self.gate = kT or rng.uniform(0.03, 0.1), *rng.uniform(-0.3, 0.3, 2)
        self.background = rng.uniform(-0.5, 0.5, 2)
        self.circuit = circuit = fcblock.Circuit(kT=self.kT, parameters={"bias": 0})
        circuit.source("left", "0.7 * bias")
        circuit.source("right", "-0.3 * bias")
        circuit.source("gate", self.gate)
        for name, charge in zip("ab", self.background, strict=True):
            circuit.island(name, background_charge=charge)
        self.links = []

        def link(first, second):
            self.links.append((first, second, rng.uniform(0.1, 0.5)))
            return self.links[-1][2]

        contacts = {
            key: fcblock.Contact(node, gamma=10 ** rng.uniform(-2, 1), capacitance=link(node, "m"))
            for key, node in (("source", "left"), ("drain", "a"))
        }
        coupling, relaxation = rng.uniform(0.5, 2), rng.choice([0, 0.1])
        molecule = Holstein(
            level=self.level,
            coupling=coupling,
            vibron_energy=0.4,
            charging=np.inf,
            q_max=2,
            relaxation=relaxation,
        )
        circuit.molecule("m", molecule, contacts)
        extra = [("left", "b"), ("a", "right"), ("b", "a")][seed % 3]
        for index, ends in enumerate([("a", "b"), ("b", "right"), extra]):
            conductance = 10 ** rng.uniform(-3, 1)
            circuit.junction(f"j{index}", *ends, conductance=conductance, capacitance=link(*ends))
        circuit.capacitor("g", "gate", "b", capacitance=link("gate", "b"))
        self.model = compile_circuit(circuit)

    def free_energy(self, result):
        """[state] at zero bias."""
        names = ["m", "a", "b", "gate", "left", "right"]
        maxwell = np.zeros((6, 6))
        for first, second, capacitance in self.links:
            ends = [names.index(first), names.index(second)]
            maxwell[np.ix_(ends, ends)] += capacitance * np.array([[1, -1], [-1, 1]])
        electrons = result.state_electrons.sel(site=names[:3]).values
        charge = np.append(0, self.background) - electrons - maxwell[:3, 3] * self.gate
        energy = np.einsum("si,ij,sj->s", charge, np.linalg.inv(maxwell[:3, :3]), charge) / 2
        energy -= electrons[:, 0] ** 2 / (2 * maxwell[0, 0])  # That is the Hamiltonian's.
        energy += electrons[:, 0] * (self.level - self.kT * np.log(2))
        return energy + 0.4 * result.state_excitation.sel(site="m").values

    def into_nodes(self, current):
        """[node] The current that the contacts deliver."""
        size, model = len(self.model.nodes), self.model
        return np.bincount(model.device, current, size) - np.bincount(
            model.electrode, current, size
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_equilibrium_is_boltzmann_with_no_current(seed):
    case = Random(seed)
    result = steady_state(case.circuit, cumulants=3, heat=True)
    expected = softmax(-case.free_energy(result) / case.kT)
    assert result.probability.values == pytest.approx(expected, rel=1e-10, abs=1e-280)
    assert (result.cumulant.sel(order=[1, 3]) == 0).all()
    assert (result.heat_current == 0).all()
    assert result.fano.isnull().all()
    # Those zeros are set by a rule. The computed currents must approach them, too.
    near = steady_state(case.circuit, params={"bias": [-1e-4, 1e-4]}).current
    assert (abs(near.sum("bias")) < 1e-2 * abs(near).sum("bias")).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_charge_and_energy_are_conserved(seed):
    case, bias = Random(seed), 0.3 + 0.3 * seed
    result = steady_state(case.circuit, params={"bias": bias}, heat=True)
    delivered = case.into_nodes(result.current.values)
    assert np.abs(delivered[:3]).max() < 1e-11 * abs(result.current).max()
    power = bias * delivered[case.model.nodes.index("right")]
    heat = result.heat_current.sum() + result.bath_heat_current.sum()
    assert power > 0
    assert heat.item() == pytest.approx(power, rel=1e-9, abs=0)
    assert result.residual < 1e-13


@pytest.mark.parametrize("seed", [2, 5, 8])  # Only j1 touches the right lead.
def test_johnson_nyquist(seed):
    case = Random(seed)
    result = steady_state(case.circuit, cumulants=2, conductance="bias").sel(contact="j1")
    variance = result.cumulant.sel(order=2).item()
    assert variance == pytest.approx(2 * case.kT * result.conductance.item(), rel=1e-7, abs=0)


@pytest.mark.parametrize("seed", [2, 5, 8])
def test_fluctuation_theorem(seed):
    """θ(χ) = θ(−A − χ) with A = V/kT, so θ(−A) = 0 and θ′(−A) = −θ′(0)."""
    case, affinity = Random(seed), 0.2
    result = steady_state(case.circuit, params={"bias": affinity * case.kT}, cumulants=10)
    cumulants = result.cumulant.sel(contact="j1").values
    series = np.polynomial.Polynomial([0, *cumulants / np.cumprod(np.arange(1, 11))])
    assert abs(series(-affinity)) < 1e-9 * affinity * cumulants[0]
    assert series.deriv()(-affinity) == pytest.approx(-cumulants[0], rel=1e-8, abs=0)


@pytest.mark.parametrize(
    ("circuit", "params"),
    [
        (Random(0, 0.1).circuit, {"bias": 1.5}),
        (Random(1, 0.01).circuit, {"bias": 0.2}),
        (Random(2, 0.02).circuit, {"bias": 1.0}),
        (fcblock.presets.transistor(), {"bias": -3, "level": -3.6}),
        (fcblock.presets.neuron(q_max=5).hold({"in": -12.5, "out": 0}), {}),
    ],
)
def test_the_two_algorithms_agree(circuit, params):
    direct, iterative = (
        steady_state(circuit, params=params, cumulants=3, algorithm=algorithm)
        for algorithm in ("direct", "iterative")
    )
    assert iterative.cumulant.values == pytest.approx(direct.cumulant.values, rel=1e-7, abs=0)
    expected = pytest.approx(direct.probability.values, rel=1e-8, abs=1e-230)
    assert iterative.probability.values == expected
    assert iterative.residual < 1e-11
