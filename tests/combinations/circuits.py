"""A small circuit with any set of the table's features.

Electrons pass from a biased source through the site "dot" to ground. The dot is a molecule if the
features have one, and otherwise their island. Features of electrodes and laws meet at the contact
"in". `Values` holds every number, so that random circuits can draw their own.
"""

import contextlib
import math
from dataclasses import dataclass
from unittest import mock

import fcblock
from fcblock import Contact, molecules, waveforms
from fcblock.rates import registry
from fcblock.rates.interface import Law, Terms

BUILT = {
    *("molecule", "vibrations", "orbitals", "magnets", "parameters", "observables", "molecules"),
    *("junction", "island", "island_electrode", "wire", "noise", "lumped", "waveform"),
    *("hbar", "cotunneling", "temperatures", "gap", "sharp_gap", "reorganization", "broadening"),
    *("added_law", "unknown_heat"),
}
"""The features that `circuit_with` knows."""


@dataclass(frozen=True)
class Values:
    """In reduced units. With the defaults, the dot conducts well."""

    kT: float = 0.25
    bias: float = 1.5
    gamma_in: float = 1.0
    gamma_out: float = 1.5
    capacitance: float = 0.6
    level: float = 0.0
    second_level: float = 0.0
    background_charge: float = 0.1
    coupling: float = 0.9
    vibron_energy: float = 0.7
    q_max: int = 3
    relaxation: float = 0.5
    hbar: float = 1e-3
    cotunneling_hbar: float = 0.8
    hopping: float = 4e-4
    detuning: float = 5e-4
    field: float = 1.2
    polarization: float = 0.8
    angle: float = 2.4
    mutual_capacitance: float = 1.0
    wire_capacitance: float = 1.0
    resistance: float = 1.0
    ramp: tuple = (0.0, 1.5)
    """The times between which the waveform rises."""
    ramp_height: float = 0.8
    hot: float = 0.7
    gap: float = 0.6
    dynes: float = 0.25
    reorganization: float = 0.4
    broadening: float = 0.6


def circuit_with(features, values=Values(), apart=()):
    """The circuit has the parameters "bias", "drive" (which adds to it), "gamma_in" and "field".

    `features` must include those that they imply. Of "cotunneling", "gap" and "added_law", those in
    `apart` go to a second site, which shares only a capacitor with the dot.
    """
    assert BUILT.issuperset(features), set(features) - BUILT

    def on(name, value, otherwise=0):
        return value if name in features and name not in apart else otherwise

    c = values.capacitance
    parameters = {
        "bias": values.bias,
        "drive": on("waveform", waveforms.PiecewiseLinear(values.ramp, [0, values.ramp_height])),
        "gamma_in": values.gamma_in,
        "field": on("parameters", values.field),
    }
    circuit = fcblock.Circuit(
        kT=values.kT,
        parameters=parameters,
        electrostatics=on("lumped", "lumped", "orthodox"),
        hbar=on(
            "hbar", values.cotunneling_hbar if "cotunneling" in features else values.hbar, None
        ),
    )
    source = on("unknown_heat", "unbalanced", on("added_law", "halved", "source"))
    circuit.source(
        source,
        "-bias - drive",
        kT=on("temperatures", values.hot, None),
        gap=on("gap", values.gap),
        dynes=on("sharp_gap", 0, values.dynes),
    )
    drain = "ground"
    if "wire" in features:
        circuit.wire("load", capacitance=values.wire_capacitance)
        noisy = "noise" in features
        circuit.resistor("leak", "load", drain, resistance=values.resistance, noisy=noisy)
        drain = "load"
    if "junction" in features:
        circuit.junction("shunt", source, drain, conductance="gamma_in / 2")

    def island(name, ends, cotunneling=False):
        """`ends` gives the other node and the conductance of each junction."""
        circuit.island(name, background_charge=values.background_charge, cotunneling=cotunneling)
        for junction, (node, conductance) in ends.items():
            circuit.junction(junction, node, name, conductance=conductance, capacitance=c)

    if "island_electrode" in features:
        island("grain", {"onward": (drain, values.gamma_out)}, on("cotunneling", True))
        drain = "grain"
    if "molecule" in features:
        magnet = {"polarization": on("magnets", values.polarization), "capacitance": c}
        angle = on("magnets", values.angle, None)
        circuit.molecule(
            "dot",
            _molecule(features, values),
            {
                "in": Contact(source, gamma="gamma_in", **magnet),
                "out": Contact(drain, gamma=values.gamma_out, angle=angle, **magnet),
            },
            cotunneling=on("cotunneling", True),
            reorganization=on("reorganization", values.reorganization),
            broadening=on("broadening", values.broadening),
        )
    elif "island" in features:
        ends = {"in": (source, "gamma_in"), "out": (drain, values.gamma_out)}
        island("dot", ends, on("cotunneling", True))

    neighbours = []
    has_sensor = {"island", "molecule"} <= set(features) and "island_electrode" not in features
    if has_sensor or apart:
        gap = values.gap * ("gap" in apart)
        probe = "halved" if "added_law" in apart else "probe"
        circuit.source(probe, "-bias", gap=gap, dynes=values.dynes)
        ends = {"sensor_in": (probe, "gamma_in"), "sensor_out": ("ground", values.gamma_out)}
        island("sensor", ends, "cotunneling" in apart)
        neighbours.append("sensor")
    if "molecules" in features:
        contacts = {
            "second_in": Contact(source, gamma=values.gamma_out, capacitance=c),
            "second_out": Contact("ground", gamma="gamma_in", capacitance=c),
        }
        circuit.molecule(
            "second", molecules.Orbital(level=values.second_level, spinless=True), contacts
        )
        neighbours.append("second")
    for name in neighbours:
        circuit.capacitor(f"to_{name}", "dot", name, capacitance=values.mutual_capacitance)
    return circuit


def _molecule(features, values):
    keywords = {"level": values.level}
    if "parameters" in features:
        keywords["zeeman"] = "field"
    if "observables" in features:
        keywords["observables"] = ["n_0", "Sz"]
    if "vibrations" in features:
        modes = ("coupling", "vibron_energy", "q_max", "relaxation")
        keywords |= {name: getattr(values, name) for name in modes}
    if "orbitals" in features:
        return molecules.MultiOrbital(
            energies=(0, values.detuning),
            hopping=values.hopping,
            mutual_charging=math.inf,
            contacts={"in": (1, 0), "out": (0, 1)},
            **keywords,
        )
    return (molecules.Holstein if "vibrations" in features else molecules.Orbital)(**keywords)


def _half_fermi(cost, settings):
    return 0.5 / (math.exp(min(cost / settings[0], 700)) + 1)


def _half_ohmic(cost, settings):
    x = min(cost / settings[0], 700)
    return 0.5 * settings[0] * (x / math.expm1(x) if x else 1)


def _added_terms(reservoir):
    if reservoir.electrode.name not in ("halved", "unbalanced"):
        return None
    kT = reservoir.kT_of(reservoir.electrode)
    is_balanced = reservoir.electrode.name == "halved"
    return Terms(kT, (kT if is_balanced else 4 * kT,), balanced=is_balanced)


_ADDED = [
    Law("an added rate law", "contact", _added_terms, _half_fermi),
    Law("an added rate law", "junction", _added_terms, _half_ohmic),
]


@contextlib.contextmanager
def added_laws():
    """Circuits with the feature "added_law" must be solved within this."""
    with mock.patch.object(registry, "LAWS", [*registry.LAWS, *_ADDED]):
        yield
