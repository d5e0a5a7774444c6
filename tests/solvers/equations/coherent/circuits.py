"""Circuits for the tests of coherences. Levels do not move with the bias, and ħ = 1."""

import json
from pathlib import Path

import numpy as np
import qutip

import fcblock
from fcblock import Contact, molecules

# Computed with QmeQ 1.2.0.dev1 (github.com/maiani/qmeq, commit 7679769).
_FILE = Path(__file__).parents[3] / "reference" / "qmeq_first_order.json"
REFERENCE = {case["name"]: case for case in json.loads(_FILE.read_text(encoding="utf-8"))}


def junction(molecule, *, left=(), right=(), kT=1, hot=None, voltage="bias/2", **parameters):
    """`left` and `right` are further fields of the contacts."""
    defaults = {"bias": 20, "gamma_left": 0.02, "gamma_right": 0.02}
    circuit = fcblock.Circuit(kT=kT, hbar=1, parameters=defaults | parameters)
    circuit.source("L", voltage, kT=hot)
    circuit.source("R", "-bias/2")
    contacts = {
        "L": Contact("L", gamma="gamma_left", **dict(left)),
        "R": Contact("R", gamma="gamma_right", **dict(right)),
    }
    circuit.molecule("m", molecule, contacts)
    circuit.capacitor("pin", "m", "ground", capacitance=1)
    return circuit


def serial_dots(hopping=0.01, detuning=0, spinless=True, repulsion=500, **more):
    fields = {"spinless": True} if spinless else {"charging": 2 * repulsion}
    return molecules.MultiOrbital(
        energies=(detuning, 0),
        hopping=hopping,
        mutual_charging=repulsion,
        contacts={"L": (1, 0), "R": (0, 1)},
        **fields | more,
    )


def spin_valve(angle=np.pi / 2, charging=30, **parameters):
    magnets = {"left": {"polarization": 0.9}, "right": {"polarization": 0.9, "angle": angle}}
    return junction(molecules.Orbital(charging=charging), **magnets, **parameters)


def everything_at_once(**parameters):
    """Spin, a flux, a damped mode, and electrodes at two temperatures."""
    molecule = molecules.MultiOrbital(
        energies=(0.05, -0.02),
        hopping=0.04 + 0.03j,
        mutual_charging=np.inf,
        contacts={"L": (1, 0.3j), "R": (0.2, 1)},
        coupling=0.4,
        vibron_energy=0.7,
        q_max=2,
        relaxation=0.03,
    )
    return junction(molecule, **{"kT": 0.5, "hot": 0.8, "bias": 3, "gamma_left": 0.03} | parameters)


def from_reference(model):
    circuit = fcblock.Circuit(kT=1, hbar=1)
    for side in "LR":
        circuit.source(side, -model["mu"][side], kT=model["T"][side])
    if model["kind"] == "holstein":
        shape = {"level": model["level"], "coupling": model["coupling"]}
        molecule, gamma = molecules.Holstein(q_max=model["levels"] - 1, **shape), model["gamma"]
    else:
        molecule, gamma = _fermions(model), dict.fromkeys("LR", 2 * np.pi)
    circuit.molecule("m", molecule, {side: Contact(side, gamma=gamma[side]) for side in "LR"})
    circuit.capacitor("pin", "m", "ground", capacitance=1)
    return circuit


def _fermions(model):
    d = [qutip.fdestroy(model["nsingle"], mode) for mode in range(model["nsingle"])]
    hamiltonian = qutip.qeye_like(d[0])
    for i, j, size in model["hsingle"]:
        term = size * d[i].dag() * d[j]
        hamiltonian += term if i == j else term + term.dag()
    for m, n, k, p, size in model["coulomb"]:
        hamiltonian += size * d[m].dag() * d[n].dag() * d[k] * d[p]
    channels = {}
    for channel, mode, real, imag in model["tleads"]:
        channels[channel] = channels.get(channel, 0) + complex(real, -imag) * d[mode]
    contacts = {
        side: [x for channel, x in channels.items() if model["terminal"][channel] == side]
        for side in "LR"
    }
    return molecules.Custom(hamiltonian=hamiltonian, contacts=contacts)
