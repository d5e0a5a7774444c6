"""The paper's closed forms, and the textbook's for an island, sharing no code with the solvers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

Floats = NDArray[np.float64]

_SPIN_SUMS = np.array([[0, 2, 0], [1, 0, 1], [0, 2, 0]])
"""[n, n′] Σ_σ |D^σ|², summed over the final spin."""


def franck_condon(q: NDArray, other: NDArray, coupling: float) -> Floats:
    """|F|² = q<!/q>! · λ^(2(q> − q<)) · exp(−λ²) · L_q<^(q> − q<)(λ²)²"""
    low, high = np.minimum(q, other), np.maximum(q, other)
    factorials = np.exp(special.gammaln(low + 1) - special.gammaln(high + 1) - coupling**2)
    laguerre = special.eval_genlaguerre(low, high - low, coupling**2)
    return factorials * float(coupling) ** (2 * (high - low)) * laguerre**2


class VibratingLevel(NamedTuple):
    epsilon: float
    """The bare energy."""
    repulsion: float
    coupling: float = 0.0
    quantum: float = 1.0

    def energy(self, n: NDArray, q: NDArray, potential: Any = 0.0) -> Floats:
        """E = (ε − eV − λ²ħω) n + (U/2 − λ²ħω) n (n − 1) + ħω q"""
        shift = self.coupling**2 * self.quantum
        pairs = (self.repulsion / 2 - shift) * n * (n - 1)
        return (self.epsilon - potential - shift) * n + pairs + self.quantum * q

    def tunneling(
        self, n: NDArray, q: NDArray, potential: Any, electrode: Any, kT: float
    ) -> tuple[Floats, Floats]:
        """[from, to] f(E′ − E ± eV) Σ_σ|D^σ|² and |F|², whose product is the rate over Γ.

        Potentials are those of the state [from, 1] before the hop.
        """
        before = n[:, None], q[:, None]
        cost = self.energy(n, q, potential) - self.energy(*before, potential)
        occupation = special.expit(-(cost + (n - before[0]) * electrode) / kT)
        ladder = np.arange(q.max() + 1)
        overlaps = franck_condon(ladder[:, None], ladder, self.coupling)
        return occupation * _SPIN_SUMS[before[0], n], overlaps[before[1], q]

    def relaxation(self, n: NDArray, q: NDArray, kT: float) -> Floats:
        """[from, to] q (1 + n_B) down and (q + 1) n_B up."""
        bose, step = 1 / np.expm1(self.quantum / kT), q - q[:, None]
        return (n == n[:, None]) * (q[:, None] * (1 + bose) * (step == -1) + q * bose * (step == 1))


def barrier_rate(cost: Any, kT: float) -> Floats:
    """cost / (exp(cost/kT) − 1), per unit of conductance."""
    return kT / special.exprel(cost / kT)


def neuron_potentials(
    p: Mapping[str, Any], dot_electrons: NDArray, v_in: float, v_out: float
) -> dict[str, Floats]:
    """The paper's four equations for the potentials of the three molecules and the dot."""
    fc, one, two = (
        [p[f"C_{name}_{side}"] for side in ("source", "drain", "gate")]
        for name in ("fc", "aux1", "aux2")
    )
    links = [fc[1], one[2], two[2]]
    matrix = np.diag(np.array([sum(fc), sum(one), sum(two), sum(links) + p["C_barrier"]], float))
    matrix[3, :3] = matrix[:3, 3] = np.negative(links)
    charges = np.broadcast_arrays(
        fc[0] * p["V_bias1"] + fc[2] * v_in,
        one[0] * p["V_bias2"] + one[1] * v_out,
        two[0] * p["V_bias2"] + two[1] * v_in,
        -dot_electrons,
    )
    potentials = np.linalg.solve(matrix, np.array(charges))
    return dict(zip(("fc", "aux1", "aux2", "dot"), potentials, strict=True))


def input_capacitance(p: Mapping[str, Any]) -> float:
    """C_in = C_g (1 − ∂V_FC/∂V_in)"""
    low, high = (neuron_potentials(p, np.zeros(1), v_in, 0)["fc"][0] for v_in in (0, 1))
    return float(p["C_fc_gate"] * (1 - (high - low)))
