"""Compile a circuit into what the solvers read: a structure, and numbers for each point.

Every call evaluates the circuit afresh. What is kept between calls is looked up by the values that
it was made from, so a circuit that has changed can never meet an old answer.
"""

import contextlib
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fcblock.array_tools import equal_rows
from fcblock.circuit import Circuit
from fcblock.circuit.elements import MoleculeSite
from fcblock.compile.netlist import Netlist, flatten
from fcblock.compile.parameters import ReshapingError
from fcblock.compile.variants import BareMolecule, diagonalise_sites, swept_values
from fcblock.compile.wiring import Wiring
from fcblock.errors import InputError
from fcblock.levels import Spectrum
from fcblock.memo import remembered
from fcblock.model.drives import Signal
from fcblock.model.features import refuse
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from fcblock.model.transitions import junction_pairs, tabulate_channels
from fcblock.rates.registry import by_point, choose_laws
from fcblock.units.kinds import Value
from fcblock.units.values import Column

Rows = NDArray[np.int64]


@contextlib.contextmanager
def _naming_file(circuit: Circuit) -> Iterator[None]:
    """Start the message of an error with the file that the circuit was loaded from."""
    try:
        yield
    except InputError as error:
        origin = circuit.contents.origin if isinstance(circuit, Circuit) else None
        if origin and not str(error).startswith(f"{origin}: "):
            error.args = (f"{origin}: {error}",)
        raise


def compile_circuit(circuit: Circuit, params: Mapping[str, Value] | None = None) -> Model:
    """Compile `circuit` with single values for `params`."""
    with _naming_file(circuit):
        wiring = Wiring(flatten(circuit, params))
        ((_, structure, numbers),) = _compile(wiring, np.arange(1))
    shape = {name: getattr(structure, name) for name in Structure.__dataclass_fields__}
    terminals: Any = {"resistors": tuple(wiring.resistors()), "feeds": tuple(wiring.feeds())}
    terminals["noisy"] = tuple(wiring.noisy())
    return Model(**shape, structure=structure, numbers=numbers, **terminals)


def compile_points(
    circuit: Circuit, fixed: Mapping[str, Value], columns: Mapping[str, Any], stacks: bool = False
) -> Iterator[tuple[Rows, Structure, Numbers]]:
    """Compile many points at once: each set of rows that share a structure, with their numbers.

    `columns` gives some parameters a value for each row, and `fixed` gives others one for all.
    With `stacks`, such rows may differ in their Hamiltonians: see `Numbers.variants`.
    """
    rows = np.arange(len(next(iter(columns.values()), "1")))
    netlist = _flatten_columns(circuit, fixed, columns)
    if netlist is not None and (stacks or not _has_variants(netlist)):
        with _naming_file(circuit):
            yield from _compile(Wiring(netlist), rows)
        return
    reshaping, stackable = molecule_parameters(circuit, fixed, columns)
    reshaping = reshaping + stackable * (not stacks) or list(columns)
    groups: dict[Any, list[int]] = {}
    for row in rows.tolist():
        groups.setdefault(tuple(identity(columns[name][row]) for name in reshaping), []).append(row)
    for group in groups.values():
        settled = {**fixed, **{name: columns[name][group[0]] for name in reshaping}}
        rest = {name: take(v, group) for name, v in columns.items() if name not in reshaping}
        if rest:
            for part, structure, numbers in compile_points(circuit, settled, rest, stacks):
                yield np.array(group)[part], structure, numbers
        else:
            with _naming_file(circuit):
                yield from _compile(Wiring(flatten(circuit, settled)), np.array(group))


def reshaping_parameters(
    circuit: Circuit, fixed: Mapping[str, Value], columns: Mapping[str, Any]
) -> list[str]:
    """The columns that change eigenstates or the structure, as `coupling` does and `level` not."""
    reshaping, stackable = molecule_parameters(circuit, fixed, columns)
    return reshaping + stackable


def molecule_parameters(
    circuit: Circuit, fixed: Mapping[str, Value], columns: Mapping[str, Any]
) -> tuple[list[str], list[str]]:
    """Those columns in two lists: each value needs its own structure, or may join a stack."""
    first = {**fixed, **{name: values[0] for name, values in columns.items()}}
    netlists = {name: _flatten_columns(circuit, first, {name: columns[name]}) for name in columns}
    return (
        [name for name, netlist in netlists.items() if netlist is None],
        [name for name, netlist in netlists.items() if netlist and _has_variants(netlist)],
    )


def _has_variants(netlist: Netlist) -> bool:
    sites = (node for node in netlist.nodes.values() if isinstance(node, MoleculeSite))
    return any(swept_values(BareMolecule.of(site.molecule).molecule) for site in sites)


def moves_only_sources(circuit: Circuit, fixed: Mapping[str, Value], name: str, value: Any) -> bool:
    """Whether a parameter enters nothing but the voltages of sources."""
    netlist = _flatten_columns(circuit, fixed, {name: [value]})
    return netlist is not None and netlist.varying <= {"voltage"}


def _flatten_columns(
    circuit: Circuit, fixed: Mapping[str, Value], columns: Mapping[str, Any]
) -> Netlist | None:
    try:
        with _naming_file(circuit):
            return flatten(circuit, {**fixed, **{k: Column.of(v) for k, v in columns.items()}})
    except ReshapingError:
        return None


def identity(value: Value) -> Any:
    """Equal only for values that a circuit cannot tell apart, as it can True and 1."""
    return (type(value), value) if isinstance(value, str | int | float | np.generic) else id(value)


def take(values: Any, rows: Any) -> Any:
    """Some rows of a column, which is an array or a list."""
    is_array = isinstance(values, np.ndarray | Column)
    return values[rows] if is_array else [values[row] for row in rows]


def _voltages(wiring: Wiring, count: int) -> NDArray[np.float64]:
    voltages = np.empty((count, len(wiring.sources)))
    for column, source in enumerate(wiring.sources):
        is_driven = isinstance(source.voltage, Signal)
        voltages[:, column] = source.voltage.offset if is_driven else source.voltage
    return voltages


def _compile(wiring: Wiring, rows: Rows) -> Iterator[tuple[Rows, Structure, Numbers]]:
    netlist, contacts = wiring.netlist, wiring.contacts
    networks, network = wiring.networks()
    molecules = {
        s.name: BareMolecule.of(s.molecule) for s in wiring.sites if isinstance(s, MoleculeSite)
    }
    nothing = (None, 0.0, 0.0)
    strength = [c.element.gamma if c.kind == "contact" else c.element.conductance for c in contacts]
    strength += [molecules.get(site.name, nothing)[2] for site in wiring.sites]
    numbers = Numbers(
        voltages=_voltages(wiring, len(rows)),
        kT=np.atleast_1d(netlist.kT),
        hbar=np.atleast_1d(math.nan if netlist.hbar is None else netlist.hbar),
        strength=by_point(strength),
        level=by_point([molecules.get(c.device.name, nothing)[1] for c in contacts]),
        network=network,
        networks=networks,
        **choose_laws(wiring.reservoirs())._asdict(),
    )
    site_spectrum, diagonalised = diagonalise_sites(wiring.sites, molecules, len(rows))
    layout = (
        netlist.orthodox,
        *(
            tuple(x.name for x in xs)
            for xs in (wiring.sites, wiring.sources, wiring.wires, contacts)
        ),
        tuple(source.name for source in wiring.sources if _moves(source.voltage)),
        tuple(
            i for i, site in enumerate(wiring.sites) if site.cotunneling and site_spectrum[i] < 0
        ),
    )
    for at, spectra, variants, variant in diagonalised:
        own = numbers if len(at) == len(rows) else numbers.take(at)
        if any(variants):
            own = own._replace(variants=variants, variant=np.column_stack(variant))
        # A strength or a temperature of zero removes transitions, so such points are solved apart.
        flags = np.hstack(np.broadcast_arrays(own.strength > 0, own.law_values("kT") > 0))
        for alike in equal_rows(flags):
            live = flags[alike[0], : len(strength)].tobytes()
            structure = _structure(
                layout, spectra, site_spectrum, wiring.electrode, wiring.device, live
            )
            refuse(structure, numbers)
            part = slice(None) if len(alike) == len(flags) else alike
            yield rows[at[part]], structure, own.take(part)


def _moves(voltage: Any) -> bool:
    """A waveform may have no amplitude, or cancel against another."""
    weights: Counter[Any] = Counter()
    for weight, shape in getattr(voltage, "terms", ()):
        weights[shape] += weight
    return any(weights.values())


@remembered
def _structure(
    layout: tuple[Any, ...],
    spectra: tuple[Spectrum, ...],
    site_spectrum: tuple[int, ...],
    electrode: tuple[int, ...],
    device: tuple[int, ...],
    live: bytes,
) -> Structure:
    kinds, ends = np.array(site_spectrum, dtype=int), np.array(device)
    is_junction = ~np.isin(ends, np.flatnonzero(kinds != ISLAND))
    orthodox, sites, sources, wires, contacts, driven, crossed = layout
    conducts = np.frombuffer(live, bool)[: len(contacts)]
    return Structure(
        orthodox,
        sites,
        sources,
        wires,
        contacts,
        driven,
        spectra=spectra,
        tables=tabulate_channels(spectra),
        site_spectrum=kinds,
        first_contact=np.searchsorted(ends[~is_junction], np.arange(len(kinds))),
        electrode=np.array(electrode),
        device=ends,
        is_junction=is_junction,
        is_live=np.frombuffer(live, bool),
        pairs=junction_pairs(crossed, *np.where(conducts, [electrode, device], -1)),
    )
