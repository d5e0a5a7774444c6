"""Effects that a circuit leaves out, and whether they matter at the voltages that it has reached.

Each check returns messages by their cause, as `validity.invalid_reasons` does.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fcblock.model.checks.cotunneling_estimate import estimable, estimate_cotunneling
from fcblock.model.checks.weak_tunneling import MIN_RESISTANCE, worst_of
from fcblock.model.drives import Shape, Wave
from fcblock.model.model import Model
from fcblock.model.numbers import Floats
from fcblock.model.structure import ISLAND

MAX_SHARE = 0.01
"""Of the largest current, for cotunnelling. Also of kT, for an energy that is left out."""
MAX_RATIO = 0.2
"""Of the voltage across a part, for noise on it or for a charging energy that is left out."""
MAX_QUANTUM = 0.5
"""ħω of a waveform, against kT."""

_MAX_SOLVED = 100


def cotunneling_reasons(
    model: Model, electrons: Floats, terminals: Floats, current: float, conductance: float
) -> dict[str, str]:
    """`current` and `conductance` are the largest of the call; the latter is inf if it has none."""
    found = estimate_cotunneling(model, electrons, terminals)
    name, estimate, largest = "current", found.current, current
    if estimate <= MAX_SHARE * current or estimate <= 1e-12 * found.conductance * model.kT:
        name, estimate, largest = "conductance", found.conductance, conductance
        if estimate <= MAX_SHARE * conductance:
            return {}
    kind = "island" if model.site_spectrum[found.site] == ISLAND else "molecule"
    size = f"about {100 * estimate / largest:.0f}% of" if estimate < largest else "more than"
    if found.is_chain:
        return {
            "chain": f"island {model.sites[found.site]!r} and those in series with it: "
            f"cotunnelling through all of them at once would carry {size} the largest {name} "
            "found. cotunneling=True crosses only one island at a time, so this is a lower bound."
        }
    own = model.contacts_of(found.site)
    is_mixed = np.ptp(model.numbers.law_values("kT")[0, : len(own)][own]) > 0
    is_mixed |= kind == "island" and not model.is_junction[own].all()
    remedy = (
        "cotunneling=True does not cover such a site"
        if is_mixed
        else 'Add it with cotunneling=True, which needs the default approach="pauli"'
    )
    return {
        "cotunnelling": f"{kind} {model.sites[found.site]!r}: cotunnelling, which is switched off, "
        f"would carry {size} the largest {name} found. {remedy}."
    }


def wire_reasons(model: Model, terminals: Floats) -> dict[str, str]:
    """Wires are classical, and unless their resistors are noisy, cold."""
    if not model.wires:
        return {}
    count, messages = len(model.wires), {}
    conductance = model.wire_conductance[:, -count:].diagonal()
    bias = _biases(model, terminals)[-count:]
    charging = 0.5 / model.electrostatics.wire_capacitance[:, -count:].diagonal()
    is_kicked = abs(model.electrostatics.wire_charge).sum(axis=1) > 0
    in_quanta = 2 * math.pi * (model.hbar or 0) * conductance
    for wire in np.flatnonzero((in_quanta * MIN_RESISTANCE > 1) & is_kicked)[:_MAX_SOLVED]:
        # A small resistor may only lead to a large one.
        matrix = model.wire_conductance[:, -count:] + sparse.diags_array(
            1e-12 * conductance + 1e-300
        )
        resistance = np.atleast_1d(spsolve(matrix.tocsc(), 1.0 * (np.arange(count) == wire)))[wire]
        in_quanta[wire] /= resistance * conductance[wire]
    too_low = (in_quanta * MIN_RESISTANCE > 1) & is_kicked
    too_low &= charging > MAX_SHARE * np.maximum(model.kT, bias)
    if too_low.any():
        wire = int((in_quanta * too_low).argmax())
        messages["environment"] = (
            f"{worst_of('wire', model.wires[wire], too_low)}: its resistance is not large against "
            f"h/e² (it is {1 / in_quanta[wire]:.2g} h/e²), so it cannot hold a charge as it does "
            "here, and the Coulomb blockade that it causes is not real. If the resistance is far "
            "lower, make it a source, or fix it with circuit.hold."
        )
    noise = _missing_noise(model) * ~too_low
    if (too_cold := noise > MAX_RATIO * bias).any():
        messages["noise"] = (
            f"{worst_of('wire', model.wires[(noise * too_cold).argmax()], too_cold)}: its Johnson "
            "noise √(kT/C) is not small against the applied voltage. Without it the wire is colder "
            "than the rest, and can even drive a current. Give its resistors noisy=True."
        )
    return messages


def _missing_noise(model: Model) -> Floats:
    """[wire] The rms voltage that noiseless resistors would add, if any rate would notice it."""
    count, network = len(model.wires), model.electrostatics
    silent = model.conductance_of(np.logical_not(model.noisy))[:, -count:].diagonal()
    share = silent / np.maximum(model.wire_conductance[:, -count:].diagonal(), 1e-300)
    variance = share * model.kT / network.wire_capacitance[:, -count:].diagonal()
    lever = abs(network.drop_per_volt[:, -count:]).max(axis=0).toarray().ravel()
    return np.sqrt(variance) * (lever**2 * variance / 2 > MAX_SHARE * model.kT**2)


def _biases(model: Model, terminals: Floats) -> Floats:
    """[node] The voltage across the part that it conducts in; for a gate, the largest of them."""
    groups, sites = model.groups, len(model.sites)
    peaks = [1.0 if isinstance(s, Wave) else np.abs(s.values).max() for s in model.shapes]
    swing = np.append(
        abs(model.source_voltage.weights) @ np.array(peaks), np.zeros(len(model.wires))
    )
    top, bottom = np.full((2, groups.max() + 1), -np.inf)
    np.maximum.at(top, groups[sites:], terminals + swing)
    np.maximum.at(bottom, groups[sites:], swing - terminals)
    conducts = np.bincount(groups) > 1
    bias = np.maximum(top + bottom, 0) * conducts
    return np.where(conducts, bias, bias.max())[groups]


def _missing_charging(model: Model) -> Floats:
    """[site] The charging energy that lumped electrostatics leaves out, if rates would notice."""
    energy = 0.5 / model.numbers.networks.capacitance.diagonal()[: len(model.sites)]
    is_lumped = (model.site_spectrum == ISLAND) & (not model.orthodox)
    return energy * (is_lumped & (energy > MAX_SHARE * model.kT))


def lumped_reasons(model: Model, terminals: Floats) -> dict[str, str]:
    if model.orthodox or not (energy := _missing_charging(model)).any():
        return {}
    if not (matters := energy > MAX_RATIO * _biases(model, terminals)[: len(energy)]).any():
        return {}
    return {
        "lumped": f"{worst_of('island', model.sites[(energy * matters).argmax()], matters)}: its "
        "charging energy, which lumped electrostatics leaves out of the rates, is not small "
        'against kT or the applied voltage. Use electrostatics="orthodox".'
    }


def waveform_reasons(model: Model) -> dict[str, str]:
    if model.hbar is None or not model.driven:
        return {}
    used = np.unique(model.source_voltage.weights.indices)
    quantum = model.hbar * max(_angular_frequency(model.shapes[index]) for index in used)
    if quantum <= MAX_QUANTUM * model.coldest:
        return {}
    ratio = f" (it is {quantum / model.coldest:.2g} kT)" if model.coldest else " = 0"
    return {
        "photons": f"A waveform's ħω is not small against kT{ratio}. Photon-assisted tunnelling, "
        "which is left out, would turn each threshold into steps of ħω. Lower the frequency or "
        "raise kT."
    }


def _angular_frequency(shape: Shape) -> float:
    """For straight lines, that of a sine which turns round as often."""
    if isinstance(shape, Wave):
        return abs(shape.angular_frequency)
    is_periodic = bool(shape.period) and shape.repeats > 1
    steps: NDArray = np.sign(np.diff(shape.values + shape.values[: int(is_periodic)]))
    steps = steps[steps != 0]
    turns = np.count_nonzero(np.diff(np.append(steps, steps[: int(is_periodic)])))
    duration = shape.period if is_periodic else shape.times[-1] - shape.times[0]
    return math.pi * turns / duration if duration else 0.0


def unchecked(model: Model, knows_state: bool) -> list[str]:
    """What may be wrong although there is no warning, in sentences."""
    notes, is_plain = [], ~model.cotunnels
    needs_hbar = {
        "level widths against kT and the level spacing": bool(model.molecules),
        "junctions' resistances against h/e²": model.is_junction.any(),
        "wires' resistances against h/e²": bool(model.wires and model.resistors),
        "waveforms' ħω against kT": bool(model.driven),
        "the size of cotunnelling": is_plain.any(),
    }
    if model.hbar is None:
        missing = "; ".join(name for name, applies in needs_hbar.items() if applies)
        notes += [f"Without hbar, these were not checked: {missing}."] * bool(missing)
    elif is_plain.any() and not (knows_state and estimable(model)[is_plain].all()):
        notes.append("The size of cotunnelling was not checked for every site.")
    if model.hbar and is_plain.any() and np.less(*model.numbers.temperatures(model.conducts))[0]:
        notes.append("Cotunnelling that a difference of temperature drives was not checked.")
    if model.numbers.has_law("gap").any():
        notes.append(
            "Andreev reflection and Josephson currents are left out, and were not checked."
        )
    if model.wires and _missing_noise(model).any():
        notes.append("Johnson noise is left out, and not small against kT: compare noisy=True.")
    if not model.orthodox and _missing_charging(model).any():
        notes.append('Charging energies are left out: compare electrostatics="orthodox".')
    return notes
