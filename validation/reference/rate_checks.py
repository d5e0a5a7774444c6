"""The rates against formulae. Both solvers read the same rates, so their agreement says nothing."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock import presets
from fcblock.circuit import Circuit
from fcblock.compile.compiler import compile_circuit
from fcblock.model.structure import ISLAND
from solvers.equations.rates.build import build_chain
from validation.reference import formulae
from validation.reference.formulae import Floats
from validation.significance import Finding, Label, exact

_TOLERANCE = 1e-8
_NODE = 1e-16
"""Overlaps vanish at the zeros of the Laguerre polynomials, where no relative error exists."""
_UNDERFLOW = 1e-280
_BATH = -1

_UNEVEN_NEURON: dict[str, Any] = {
    "coupling": 1.3, "epsilon_fc": -2.9, "vibron_energy": 0.8, "kT": 0.4, "q_max": 3,
    "U_fc": 4.1, "U_aux1": 1.7, "U_aux2": 2.3, "gamma_fc": 0.7, "gamma_aux2": 3.1, "V_bias2": 2.6,
    "C_fc_source": 0.9, "C_fc_gate": 1.2, "C_aux1_drain": 0.05, "C_aux2_source": 0.02,
    "C_aux2_gate": 0.13, "C_barrier": 1.1,
}  # fmt: skip
"""No two values are alike and double occupancy is in reach, so that every term shows."""


class Compiled:
    """All of a circuit's states, and the rates between them as the solvers get them."""

    def __init__(self, circuit: Circuit, island: range = range(0)) -> None:
        self.model = model = compile_circuit(circuit)
        values = [
            np.array(island) if index == ISLAND else np.arange(len(model.spectra[index].energy))
            for index in model.site_spectrum
        ]
        self._chain = build_chain(model, values, model.numbers)
        self._rates = self._chain.rates(model.numbers)[0]

    def electrons(self, site: str) -> NDArray:
        return self._chain.electrons[:, self.model.sites.index(site)]

    def vibrons(self, molecule: str) -> NDArray:
        site = self.model.sites.index(molecule)
        spectrum = self.model.spectra[self.model.site_spectrum[site]]
        return np.rint(spectrum.vibrons[self._chain.states[:, site]]).astype(int)

    def change(self, site: str) -> NDArray:
        """[from, to] of its electrons."""
        return self.electrons(site) - self.electrons(site)[:, None]

    def only(self, *sites: str) -> NDArray[np.bool_]:
        """[from, to] Whether all other sites stay as they are."""
        others = np.delete(self._chain.states, [self.model.sites.index(s) for s in sites], axis=1)
        return (others == others[:, None]).all(axis=-1)

    def rates(self, contact: str | None) -> Floats:
        """[from, to] through one contact, or with None through the baths."""
        origin, target, kind, _ = self._chain.transitions
        index = _BATH if contact is None else self.model.contacts.index(contact)
        own = self._chain.kinds["contact"][kind] == index
        table = np.zeros((self._chain.size, self._chain.size))
        np.add.at(table, (origin[own], target[own]), self._rates[own])
        return table


def deviation(name: str, found: Floats, expected: Floats, floor: Any = 0.0) -> Finding:
    """The largest relative deviation, which should be zero."""
    worst = np.max(np.abs(found - expected) / (np.abs(expected) + floor + _UNDERFLOW))
    return exact(Label("rates", name), 0.0, float(worst), _TOLERANCE)


def _spectrum(coupling: float) -> Iterator[Finding]:
    spectrum = compile_circuit(presets.transistor(coupling=coupling)).spectra[0]
    n, q = spectrum.electrons, np.rint(spectrum.vibrons).astype(int)
    energy = formulae.VibratingLevel(coupling**2, 500, coupling).energy(n, q)
    yield deviation(f"energies, λ = {coupling}", spectrum.energy, energy, 1.0)
    overlaps = formulae.franck_condon(q[n == 1, None], q[n == 0], coupling)
    found = spectrum.tunneling[0][np.ix_(n == 1, n == 0)]
    yield deviation(f"overlaps, λ = {coupling}", found, overlaps, _NODE)


def _sum_rules() -> Iterator[Finding]:
    """Σ_f |⟨f|d†|i⟩|² = 2 − n and Σ_f |⟨f|d|i⟩|² = n, with a mean gain of λ² vibrons."""
    spectrum = compile_circuit(presets.transistor(coupling=1.5, q_max=40)).spectra[0]
    low = spectrum.vibrons <= 3  # These reach nothing beyond the kept levels.
    weights, n, q = spectrum.tunneling[0][low], spectrum.electrons, spectrum.vibrons
    sums = [(weights * (n == n[low, None] + step)).sum(axis=1) for step in (1, -1)]
    yield deviation("sum rule, weight", np.array(sums), np.array([2 - n[low], n[low]]), 1.0)
    yield deviation("sum rule, vibrons", weights @ q / 2, q[low] + 1.5**2)


def _transistor() -> Iterator[Finding]:
    values = {"bias": 3, "gate": 0.2, "level": -0.1, "gamma_drain": 0.6, "relaxation": 0.01}
    compiled = Compiled(presets.transistor(**values))
    molecule = formulae.VibratingLevel(values["level"] + 4**2, 500, 4)
    n, q = compiled.electrons("fc"), compiled.vibrons("fc")
    for side, gamma, voltage in (("source", 1, 1.5), ("drain", values["gamma_drain"], -1.5)):
        envelope, overlaps = molecule.tunneling(n, q, values["gate"], voltage, 0.05)
        found = compiled.rates(f"fc.{side}") / gamma
        yield deviation(f"transistor, fc.{side}", found, envelope * overlaps, _NODE * envelope)
    expected = values["relaxation"] * molecule.relaxation(n, q, 0.05)
    yield deviation("transistor, relaxation", compiled.rates(None), expected)


def _neuron() -> Iterator[Finding]:
    circuit, v_in, v_out = presets.neuron(**_UNEVEN_NEURON), -9.7, 0.4
    p: dict[str, Any] = dict(circuit.parameters)
    compiled = Compiled(circuit.hold({"in": v_in, "out": v_out}), range(-5, -2))
    potentials = formulae.neuron_potentials(p, compiled.electrons("dot"), v_in, v_out)
    v_dot, into_dot = potentials["dot"][:, None], compiled.change("dot")
    for name, coupling, electrodes in (
        ("fc", p["coupling"], (p["V_bias1"], v_dot)),
        ("aux1", 0, (p["V_bias2"], v_out)),
        ("aux2", 0, (p["V_bias2"], v_in)),
    ):
        molecule = formulae.VibratingLevel(
            p[f"epsilon_{name}"], p[f"U_{name}"], coupling, p["vibron_energy"]
        )
        state = compiled.electrons(name), compiled.vibrons(name), potentials[name][:, None]
        others_stay = compiled.only(name, "dot")
        for side, voltage in zip(("source", "drain"), electrodes, strict=True):
            envelope, overlaps = molecule.tunneling(*state, voltage, p["kT"])
            passed_on = -compiled.change(name) if voltage is v_dot else 0
            expected = (
                p[f"gamma_{name}"] * envelope * overlaps * others_stay * (into_dot == passed_on)
            )
            yield deviation(f"neuron, {name}.{side}", compiled.rates(f"{name}.{side}"), expected)
    hops = compiled.only("dot") * (np.abs(into_dot) == 1)
    expected = p["gamma_barrier"] * formulae.barrier_rate(-into_dot * v_dot, p["kT"]) * hops
    yield deviation("neuron, barrier", compiled.rates("barrier"), expected)

    free = compile_circuit(circuit)
    wires = [len(free.sources) + free.wires.index(name) for name in ("in", "out")]
    found = free.electrostatics.wire_capacitance.toarray()[:, wires].sum(axis=0)
    expected = np.array([formulae.input_capacitance(p), p["C_out"]])
    yield deviation("neuron, C_in and C_out", found, expected)


def _island() -> Iterator[Finding]:
    """The orthodox rate, with E(n) = (Q_induced − en)²/2C."""
    circuit = presets.single_electron_transistor(
        bias=0.7, gate=1.1, kT=0.1, C_source=0.5, C_drain=0.3, G_drain=0.4, background_charge=0.15
    )
    p: dict[str, Any] = dict(circuit.parameters)
    compiled = Compiled(circuit, range(-3, 5))
    induced = p["background_charge"] + p["C_gate"] * p["gate"]
    induced += (p["C_source"] - p["C_drain"]) * p["bias"] / 2
    total = p["C_source"] + p["C_drain"] + p["C_gate"]
    energy, step = (
        (induced - compiled.electrons("island")) ** 2 / 2 / total,
        compiled.change("island"),
    )
    for side, voltage in (("source", p["bias"] / 2), ("drain", -p["bias"] / 2)):
        rate = formulae.barrier_rate(energy - energy[:, None] + step * voltage, p["kT"])
        expected = p[f"G_{side}"] * rate * (np.abs(step) == 1)
        yield deviation(f"orthodox island, {side}", compiled.rates(side), expected)


def _detailed_balance() -> Iterator[Finding]:
    """g_i exp(−E_i/kT) R_ij is symmetric when both electrodes are at zero."""
    compiled = Compiled(
        presets.transistor(level=-0.4, coupling=2, charging=9, kT=0.5, relaxation=0.1)
    )
    n, q = compiled.electrons("fc"), compiled.vibrons("fc")
    weight = (1 + (n == 1)) * np.exp(-formulae.VibratingLevel(3.6, 9, 2).energy(n, q) / 0.5)
    flux = weight[:, None] * (compiled.rates("fc.source") + compiled.rates(None))
    yield deviation("detailed balance", flux, flux.T)


def check_rates() -> Iterator[Finding]:
    for coupling in (1, 4):
        yield from _spectrum(coupling)
    for check in (_sum_rules, _detailed_balance, _transistor, _neuron, _island):
        yield from check()
