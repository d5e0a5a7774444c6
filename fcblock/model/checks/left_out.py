"""Effects that a circuit leaves out, and whether they matter at the voltages that it reaches."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import spsolve

from fcblock.model.checks.cotunneling_estimate import estimable, estimate_cotunneling
from fcblock.model.checks.doubt import Doubt, Unchecked
from fcblock.model.checks.weak_tunneling import MIN_RESISTANCE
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
) -> list[Doubt]:
    """`current` and `conductance` are the largest of the call; the latter is inf if it has none."""
    found = estimate_cotunneling(model, electrons, terminals)
    name, estimate, largest = "current", found.current, current
    if estimate <= MAX_SHARE * current or estimate <= 1e-12 * found.conductance * model.kT:
        name, estimate, largest = "conductance", found.conductance, conductance
        if estimate <= MAX_SHARE * conductance:
            return []
    element, share = model.site_label(found.site), estimate / largest if largest else math.inf
    if found.is_chain:
        return [Doubt("chain", element, float(share), details={"quantity": name})]
    own = model.contacts_of(found.site)
    is_mixed = np.ptp(model.numbers.law_values("kT")[0, : len(own)][own]) > 0
    is_mixed |= model.site_spectrum[found.site] == ISLAND and not model.is_junction[own].all()
    details = {"quantity": name, "is_covered": not is_mixed}
    return [Doubt("cotunnelling", element, float(share), details=details)]


def wire_reasons(model: Model, terminals: Floats) -> list[Doubt]:
    """Wires are classical, and unless their resistors are noisy, cold."""
    if not model.wires:
        return []
    count = len(model.wires)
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
    noise = _missing_noise(model) * ~too_low
    return [
        *Doubt.of_largest("environment", "wire", model.wires, in_quanta, too_low),
        *Doubt.of_largest("noise", "wire", model.wires, *_against(noise, bias)),
    ]


def _against(energy: Floats, bias: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Their ratio, and where that is too large."""
    ratio = np.divide(energy, bias, out=np.full(len(energy), np.inf), where=bias > 0)
    return ratio, energy > MAX_RATIO * bias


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


def lumped_reasons(model: Model, terminals: Floats) -> list[Doubt]:
    if model.orthodox or not (energy := _missing_charging(model)).any():
        return []
    bias = _biases(model, terminals)[: len(energy)]
    return Doubt.of_largest("lumped", "island", model.sites, *_against(energy, bias))


def waveform_reasons(model: Model) -> list[Doubt]:
    if model.hbar is None or not model.driven:
        return []
    used = np.unique(model.source_voltage.weights.indices)
    quantum = model.hbar * max(_angular_frequency(model.shapes[index]) for index in used)
    if quantum <= MAX_QUANTUM * model.coldest:
        return []
    return [Doubt("photons", size=float(quantum / model.coldest) if model.coldest else math.inf)]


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


def unchecked(model: Model, knows_state: bool) -> set[Unchecked]:
    """What may be wrong although there is no warning."""
    is_plain = ~model.cotunnels
    found: dict[Unchecked, object] = {
        Unchecked.COOPER_PAIRS: model.numbers.has_law("gap").any(),
        Unchecked.JOHNSON_NOISE: model.wires and _missing_noise(model).any(),
        Unchecked.CHARGING: not model.orthodox and _missing_charging(model).any(),
    }
    if model.hbar is None:
        found |= {
            Unchecked.LEVEL_WIDTHS: model.molecules,
            Unchecked.JUNCTION_RESISTANCES: model.is_junction.any(),
            Unchecked.WIRE_RESISTANCES: model.wires and model.resistors,
            Unchecked.PHOTONS: model.driven,
            Unchecked.COTUNNELING: is_plain.any(),
        }
    elif is_plain.any():
        least, greatest = model.numbers.temperatures(model.conducts)
        found[Unchecked.SOME_COTUNNELING] = not (knows_state and estimable(model)[is_plain].all())
        found[Unchecked.THERMAL_COTUNNELING] = least[0] < greatest[0]
    return {item for item, applies in found.items() if applies}
