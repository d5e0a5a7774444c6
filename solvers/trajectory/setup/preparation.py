"""Turn a model into the kernels' plan and starting state."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.model.drives import Polyline
from fcblock.model.initial_state import initial_state
from fcblock.model.model import Model
from solvers.trajectory.kernel import layout
from solvers.trajectory.kernel.layout import NONE, Plan, Table
from solvers.trajectory.kernel.noise import FARTHEST
from solvers.trajectory.setup.blocks import CoupledSites, find_blocks, list_moves
from solvers.trajectory.setup.wire_modes import Modes, find_modes
from solvers.trajectory.setup.wire_noise import WireNoise, find_noise

_CELL_IN_KT = 10.0
"""A cell is so wide that the most sensitive energy changes by about this many kT across it."""
_CELLS_PER_SWING = 256
"""At low temperature, cells stop narrowing at this share of a signal's expected swing."""
_BINS_PER_CELL = 64
"""Rates are tabulated in so many bins for the energy across a cell."""
_MOST_INPUT_TERMS = 32
_DISTANT_REST = 1e4
_REBASE_AFTER = 2.0**30
"""In units of the circuit's shortest time, which is thus resolved to seven digits."""


@dataclass(frozen=True, eq=False)
class Prepared:
    """A model made ready for the kernels, at the start of its warm-up."""

    model: Model
    modes: Modes
    noise: WireNoise
    blocks: CoupledSites
    plan: Plan
    """Without probes or detectors."""
    start_time: float
    start_sites: NDArray[np.int64]
    """In the kernels' order."""
    start_modes: Table
    start_lines: Table
    start_signals: NDArray[np.float64]


def prepare(
    model: Model, warmup: float = 0.0, initial: Mapping[str, Any] | None = None
) -> Prepared:
    """`initial` maps sites to states, as `initial_state` describes, and wires to voltages."""
    modes, time = find_modes(model), -warmup
    initial = dict(initial or {})
    voltages = {i: initial.pop(wire) for i, wire in enumerate(model.wires) if wire in initial}
    start_modes, start_lines = _starting_modes(modes, time, voltages)
    signals = modes.signals(start_modes["value"], time)
    terminals = terminal_voltages(model, modes, signals)
    sites = initial_state(model, terminals, initial)

    moved = (abs(modes.of_modes) @ abs(modes.kicks)).T.tocsr()  # [contact, signal]
    lever = _row_max(model.electrostatics.drop_per_volt[:, modes.terminals].T)
    widths = _cell_widths(model, modes, signals, lever)
    blocks = find_blocks(model, modes.terminals, sites, np.diff(moved.indptr) > 0)
    settings = np.zeros(1, layout.SETTINGS)
    settings["hbar"] = model.hbar or 0.0
    settings["bins_per_cost"] = _BINS_PER_CELL / ((lever * widths).max(initial=0) or 1)
    settings["rebase_after"] = _REBASE_AFTER / _fastest_rate(model, modes, terminals)
    noise = find_noise(model, modes)
    plan = _plan(model, modes, noise, blocks, moved, settings)
    plan.signals["cell_width"] = widths
    plan.signals["widest_cell"] = np.maximum(
        widths, 2 * FARTHEST * abs(noise.of_noises).sum(axis=1)
    )
    plan.signals["decay"] = _row_max(modes.of_modes.sign().multiply(modes.decay))
    with np.errstate(divide="ignore"):
        plan.signals["settling_time"] = 1 / plan.signals["decay"]
    # Counting from a very distant resting value would lose digits.
    plan.signals["relaxes"] &= (
        abs(modes.of_modes) @ abs(plan.modes["rest"]) < _DISTANT_REST * widths
    )
    plan.signals["is_exponential"] &= plan.signals["relaxes"]
    plan = plan._replace(input_terms=_input_terms(plan, modes, blocks.inputs))
    return Prepared(
        model,
        modes,
        noise,
        blocks,
        plan,
        time,
        sites[blocks.site_order],
        start_modes,
        start_lines,
        signals,
    )


def terminal_voltages(
    model: Model, modes: Modes, signals: NDArray[np.float64]
) -> NDArray[np.float64]:
    """[..., terminal] from [..., signal]"""
    voltages = np.zeros((*signals.shape[:-1], len(model.sources) + len(model.wires)))
    voltages[..., : len(model.sources)] = model.source_voltage.constant
    voltages[..., modes.terminals] = signals
    return voltages


def _starting_modes(
    modes: Modes, time: float, voltages: Mapping[int, float]
) -> tuple[Table, Table]:
    """Wires start at rest under the sources of that moment, unless `voltages` says otherwise."""
    wires = len(modes.decay) - len(modes.lines)
    start, positions = (
        np.zeros(len(modes.decay), layout.MODE),
        np.zeros(len(modes.lines), layout.LINE_POSITION),
    )
    first_corner = 0
    for index, line in enumerate(modes.lines):
        cycle, corner, value, slope = _just_before(line, time)
        positions[index] = (cycle, first_corner + corner)
        start["value"][wires + index], start["force"][wires + index] = value, slope
        first_corner += len(line.times)
    start["force_slope"] = modes.drivers @ start["force"]
    start["force"] += modes.force + modes.drivers @ start["value"]
    decays = modes.decay > 0
    start["value"][decays] = start["force"][decays] / modes.decay[decays]
    if voltages:
        resting = modes.signals(start["value"], time)[len(modes.terminals) - wires :]
        offset = np.zeros(wires)
        offset[list(voltages)] = np.array(list(voltages.values())) - resting[list(voltages)]
        start["value"][:wires] += modes.from_wires @ offset
    return start, positions


def _just_before(line: Polyline, time: float) -> tuple[float, int, float, float]:
    """The cycle and the index of the first corner from `time` on, and the value and the slope."""
    cycle = 0.0
    if line.period:
        cycle = min(max(math.ceil((time - line.times[0]) / line.period) - 1, 0), line.repeats - 1)
    folded = time - cycle * line.period
    corner = int(np.searchsorted(line.times, folded))
    if corner == 0:
        return cycle, 0, line.values[0], 0.0
    if corner == len(line.times):
        restarts = cycle + 1 < line.repeats
        return cycle + restarts, 0 if restarts else corner, line.values[-1], 0.0
    rise, run = (
        np.diff(line.values[corner - 1 : corner + 1]),
        np.diff(line.times[corner - 1 : corner + 1]),
    )
    slope = float(rise[0] / run[0])
    return cycle, corner, line.values[corner] - slope * (line.times[corner] - folded), slope


def _row_max(matrix: sparse.csr_array) -> NDArray[np.float64]:
    entries, largest = matrix.tocoo(), np.zeros(matrix.shape[0])
    np.maximum.at(largest, entries.row, np.abs(entries.data))
    return largest


def _cell_widths(
    model: Model, modes: Modes, signals: NDArray[np.float64], lever: NDArray[np.float64]
) -> NDArray[np.float64]:
    """These set the speed, not the results. Powers of two let similar blocks share entries."""
    ranges = np.zeros(len(modes.decay))
    ranges[len(model.wires) :] = [np.ptp(line.values) for line in modes.lines]
    ranges += (abs(modes.drivers) @ ranges) / np.where(modes.decay > 0, modes.decay, np.inf)
    swing = abs(modes.of_modes) @ (ranges + 4 * _row_max(modes.kicks)) + 2 * abs(
        modes.of_waves
    ).sum(axis=1)
    width = np.maximum(
        _CELL_IN_KT * model.coldest / np.where(lever > 0, lever, 1), swing / _CELLS_PER_SWING
    )
    width = np.where(width > 0, width, np.where(signals != 0, abs(signals), 1) / _CELLS_PER_SWING)
    return 2.0 ** np.floor(np.log2(width))


def _fastest_rate(model: Model, modes: Modes, terminals: NDArray[np.float64]) -> float:
    """A rough upper estimate, for choosing how finely time must be resolved."""
    network, channels = model.electrostatics, model.tables.channels
    voltage = abs(terminals).max() + sum(max(map(abs, line.values)) for line in modes.lines)
    kT = model.numbers.temperatures(model.is_live)[1][0]
    energy = kT + voltage + _row_max(network.drop_per_electron) + network.interaction.diagonal()
    rates = np.concatenate(
        [
            model.strength * np.where(model.is_junction, energy, 1),
            model.numbers.strength[0, len(model.contacts) :]
            * channels["weight"][channels["port"] == NONE].max(initial=0),
            modes.decay,
            [wave.angular_frequency for wave in modes.waves],
            [1 / line.period for line in modes.lines if line.period],
        ]
    )
    return max(float(rates.max()), 1e-290)


def _input_terms(plan: Plan, modes: Modes, inputs: sparse.csr_array) -> Table:
    """Also sets the blocks' ranges in this table."""
    signals, lengths = plan.signals, np.diff(modes.of_modes.indptr)
    is_plain = (
        (signals["relaxes"] > 0) & (lengths > 0) & (signals["noises"] == signals["noises_end"])
    )
    counts = (inputs @ lengths).astype(int)
    is_quick = (inputs @ ~is_plain == 0) & (counts <= _MOST_INPUT_TERMS)
    ends = np.cumsum(counts * is_quick)
    plan.blocks["terms"], plan.blocks["terms_end"] = np.where(is_quick, ends - counts, NONE), ends
    block = np.repeat(np.arange(len(counts)), np.diff(inputs.indptr))
    kept = np.flatnonzero(is_quick[block])
    signal, column = inputs.indices[kept], kept - inputs.indptr[block[kept]]
    own = np.repeat(np.arange(len(signal)), lengths[signal])
    place = np.arange(len(own)) - (np.cumsum(lengths[signal]) - lengths[signal])[own]
    links = plan.links[signals["modes"][signal[own]] + place]
    terms = np.zeros(len(own), layout.INPUT_TERM)
    terms["signal"], terms["column"], terms["is_first"] = signal[own], column[own], place == 0
    terms["signal_rest"] = signals["rest"][signal[own]]
    terms["mode"], terms["weight"] = links["index"], links["weight"]
    for name in ("rest", "decay"):
        terms[name] = plan.modes[name][links["index"]]
    return terms


def _plan(
    model: Model,
    modes: Modes,
    noise: WireNoise,
    blocks: CoupledSites,
    moved: sparse.csr_array,
    settings: Table,
) -> Plan:
    links: list[Table] = []

    def link(table: Table, name: str, matrix: sparse.csr_array) -> None:
        """Store the matrix's rows as the table's ranges `name`."""
        matrix, first = matrix.tocsr().sorted_indices(), sum(map(len, links))
        table[name], table[f"{name}_end"] = first + matrix.indptr[:-1], first + matrix.indptr[1:]
        links.append(np.zeros(matrix.nnz, layout.LINK))
        links[-1]["index"], links[-1]["weight"] = matrix.indices, matrix.data

    link(blocks.blocks, "inputs", blocks.inputs)
    contacts = np.zeros(len(model.contacts), layout.CONTACT)
    link(contacts, "kicks", modes.kicks.T.tocsr()[blocks.contact_order])
    link(contacts, "signals", moved[blocks.contact_order])

    signals = np.zeros(len(modes.terminals), layout.SIGNAL_TERMS)
    link(signals, "modes", modes.of_modes)
    link(signals, "readers", blocks.inputs.T)
    link(signals, "noises", noise.of_noises)
    owners = np.repeat(np.arange(len(signals)), np.diff(noise.of_noises.indptr))
    links[-1] = links[-1][np.lexsort((abs(links[-1]["weight"]), owners))]
    relaxes = (modes.decay > 0) & (np.diff(modes.drivers.indptr) == 0)
    rest = modes.force / np.where(relaxes, modes.decay, np.inf)
    has_waves = np.diff(modes.of_waves.indptr) > 0
    signals["relaxes"] = ~has_waves & (abs(modes.of_modes) @ ~relaxes == 0)
    is_quiet = np.diff(noise.of_noises.indptr) == 0
    signals["is_exponential"] = is_quiet & (np.diff(modes.of_modes.indptr) == 1)
    signals["rest"] = modes.constant + modes.of_modes @ rest
    signals["constant"], signals["detector"] = modes.constant, NONE
    signals["waves"], signals["waves_end"] = modes.of_waves.indptr[:-1], modes.of_waves.indptr[1:]
    waves = np.zeros(modes.of_waves.nnz, layout.WAVE)
    waves["amplitude"], waves["phase"] = abs(modes.of_waves.data), np.angle(modes.of_waves.data)
    waves["angular_frequency"] = [modes.waves[i].angular_frequency for i in modes.of_waves.indices]

    laws = np.zeros(len(modes.decay), layout.MODE_LAW)
    laws["decay"], laws["force"], laws["rest"] = modes.decay, modes.force, rest
    laws["lifetime"] = 1 / np.where(modes.decay > 0, modes.decay, np.inf)
    link(laws, "drivers", modes.drivers)

    lines, first_line = np.zeros(len(modes.lines), layout.LINE), len(model.wires)
    lines["mode"] = first_line + np.arange(len(lines))
    lines["period"] = [line.period for line in modes.lines]
    lines["repeats"] = [line.repeats for line in modes.lines]
    lengths = [len(line.times) for line in modes.lines]
    lines["corners_end"] = np.cumsum(lengths)
    lines["corners"] = lines["corners_end"] - lengths
    corners = np.zeros(sum(lengths), layout.CORNER)
    corners["time"] = [time for line in modes.lines for time in line.times]
    corners["value"] = [value for line in modes.lines for value in line.values]
    driven = modes.drivers[:, first_line:]
    link(lines, "driven", driven.T)
    link(
        lines,
        "signals",
        (abs(modes.of_modes[:, first_line:]) + abs(modes.of_modes) @ abs(driven)).T,
    )

    return Plan(
        settings=settings,
        levels=model.tables.levels,
        channels=model.tables.channels,
        paths=model.tables.paths,
        pairs=blocks.pairs,
        laws=model.numbers.laws,
        blocks=blocks.blocks,
        templates=blocks.templates,
        template_sites=blocks.sites,
        template_contacts=blocks.contacts,
        moves=list_moves(blocks),
        numbers=blocks.numbers,
        contacts=contacts,
        signals=signals,
        input_terms=np.zeros(0, layout.INPUT_TERM),
        waves=waves,
        modes=laws,
        noises=noise.noises,
        noise_groups=noise.groups,
        noise_numbers=noise.numbers,
        lines=lines,
        corners=corners,
        links=np.concatenate(links, dtype=layout.LINK),
        detectors=np.zeros(0, layout.DETECTOR),
        probes=np.zeros(0, layout.PROBE),
        observed=_observed(model, blocks.site_order),
    )


def _observed(model: Model, site_order: NDArray[np.int64]) -> Table:
    rows: list[tuple[float, int, int, int]] = []
    place = np.argsort(site_order)
    for column, (site, own) in enumerate(model.observed):
        means = model.spectrum_of(site).expectation[own]
        rows += [(mean, place[site], level, column) for level, mean in enumerate(means) if mean]
    return np.array(rows, layout.OBSERVED)
