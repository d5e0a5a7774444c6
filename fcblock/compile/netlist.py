"""Flatten a circuit: subcircuits unfolded, names made global, and every value a checked number."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fcblock.circuit.builder import Circuit, Subcircuit
from fcblock.circuit.elements import (
    GROUND,
    Branch,
    CurrentSource,
    Island,
    Junction,
    MoleculeSite,
    Node,
    Resistor,
    Source,
    Wire,
    label,
)
from fcblock.compile.molecule_values import resolve_molecule
from fcblock.compile.parameters import Scope
from fcblock.compile.unit_inference import scales_of
from fcblock.errors import InputError, unknown_name
from fcblock.units.expressions import names_in
from fcblock.units.kinds import Kind, Measure, Value

MAX_ELEMENTS = 5_000_000
MAX_SUBCIRCUIT_DEPTH = 16

_Overrides = dict[str, tuple[Value, Scope | None]]


@dataclass
class Netlist:
    """Where a parameter is a `Column`, the values that depend on it are arrays over the points."""

    kT: Any
    hbar: Any
    orthodox: bool
    varying: set[Kind] = field(compare=False)
    """The kinds of those values."""
    nodes: dict[str, Node] = field(default_factory=lambda: {GROUND: Source(GROUND, 0.0)})
    branches: dict[str, Branch] = field(default_factory=dict)


def flatten(circuit: Circuit, params: Mapping[str, Value] | None = None) -> Netlist:
    """Evaluate `circuit` with single values for `params`. ``"sub.x"`` reaches a subcircuit."""
    if not isinstance(circuit, Circuit):
        raise InputError(
            f"Expected a Circuit, but got {circuit!r}. Call a preset, or use fcblock.load."
        )
    if circuit.contents.derived(_element_count) > MAX_ELEMENTS:
        raise InputError(f"The circuit has more than {MAX_ELEMENTS:,} elements. Make it smaller.")
    overrides: _Overrides = {name: (value, None) for name, value in (params or {}).items()}
    scope = Scope(circuit.parameters, overrides, circuit.contents.derived(scales_of))
    netlist = _settings(circuit, scope)
    _Unfolder(netlist).unfold(circuit, scope, overrides, "", {})
    _check_connections(netlist)
    return netlist


def written_parameters(circuit: Circuit, name: object) -> dict[str, Value]:
    """The defaults of the circuit's parameters, and of the subcircuits' that `name` leads to."""
    written = dict(circuit.parameters)
    for sub in circuit.contents.elements:
        if isinstance(sub, Subcircuit) and str(name).startswith(prefix := f"{sub.name}."):
            inner = written_parameters(sub.circuit, str(name).removeprefix(prefix))
            written |= {prefix + key: value for key, value in {**inner, **sub.params}.items()}
    return written


def defining_parameters(circuit: Circuit, name: str) -> list[str]:
    """Those in the expression that the circuit gives for a parameter, by their full names."""
    written = circuit.parameters.get(name)
    for sub in circuit.contents.elements:
        if isinstance(sub, Subcircuit) and name.startswith(prefix := f"{sub.name}."):
            if (inner := name.removeprefix(prefix)) not in sub.params:
                return [prefix + each for each in defining_parameters(sub.circuit, inner)]
            written = sub.params[inner]
    return [each for each in names_in(written) if each in circuit.parameters]


def _element_count(circuit: Circuit) -> int:
    return _extent(circuit, {}, 0)[0]


def _extent(circuit: Circuit, known: dict[int, tuple[int, int]], depth: int) -> tuple[int, int]:
    """The elements and the levels of nesting, counted without unfolding.

    Nesting can make a short file describe a huge circuit.
    """
    if id(circuit) not in known and depth <= MAX_SUBCIRCUIT_DEPTH:
        inner = [
            _extent(element.circuit, known, depth + 1)
            for element in circuit.contents.elements
            if isinstance(element, Subcircuit)
        ]
        count = len(circuit.contents.elements) + sum(count for count, _ in inner)
        known[id(circuit)] = count, max((levels + 1 for _, levels in inner), default=0)
    if depth + known.get(id(circuit), (0, 0))[1] > MAX_SUBCIRCUIT_DEPTH:
        raise InputError(f"Subcircuits are nested more than {MAX_SUBCIRCUIT_DEPTH} deep.")
    return known[id(circuit)]


def _settings(circuit: Circuit, scope: Scope) -> Netlist:
    try:
        electrostatics = scope.evaluate(circuit.electrostatics, "electrostatics")
    except InputError as error:
        raise type(error)(f"{error} The electrostatics are 'orthodox' or 'lumped'.") from None
    if not isinstance(electrostatics, str):
        raise InputError(f"electrostatics must be 'orthodox' or 'lumped', not {electrostatics!r}.")
    return Netlist(
        kT=scope.measure(circuit.kT, Measure("temperature", "non_negative"), "kT", many=True),
        hbar=_hbar(circuit, scope),
        orthodox=electrostatics == "orthodox",
        varying=scope.varying,
    )


def _hbar(circuit: Circuit, scope: Scope) -> Any:
    scales, measure = scope.scales, Measure("number", "positive")
    given = scope.measure(circuit.hbar, measure, "hbar", optional=True, many=not scales.takes_units)
    if not scales.takes_units:
        return given
    if given is None or (scales.takes_bare and math.isclose(given, scales.hbar, rel_tol=1e-2)):
        return scales.hbar
    derived = f", as {scales.hbar:.6g}" if scales.takes_bare else ""
    raise InputError(f"hbar follows from the circuit's units{derived}. Leave it out.")


class _Unfolder:
    def __init__(self, netlist: Netlist) -> None:
        self.netlist = netlist

    def unfold(
        self,
        circuit: Circuit,
        scope: Scope,
        overrides: _Overrides,
        prefix: str,
        connect: Mapping[str, str],
    ) -> None:
        def node(name: str) -> str:
            return GROUND if name == GROUND else connect.get(name) or f"{prefix}{name}"

        nested = self._nested_overrides(circuit, scope, overrides, prefix)
        for name in overrides.keys() & circuit.parameters.keys() if prefix else circuit.parameters:
            scope.lookup(name)  # A bad value is an error even if nothing uses it.
        for element in circuit.contents.elements:
            name = prefix + element.name
            if isinstance(element, Subcircuit):
                self._include(element, scope, nested.get(element.name, {}), name, node)
            elif isinstance(element, Node):
                if element.name not in connect:
                    resolved = _resolve_node(element, scope, prefix, node)
                    _add_once(self.netlist.nodes, name, resolved)
            else:
                ends = {"first": node(element.first), "second": node(element.second)}
                branch = scope.resolve(element, f"{label(element)} {name!r}", name=name, **ends)
                _add_once(self.netlist.branches, name, branch)
        for wire, voltage in circuit.contents.held.items():
            if wire not in connect:
                self._hold(prefix + wire, voltage, scope)

    def _nested_overrides(
        self, circuit: Circuit, scope: Scope, overrides: _Overrides, prefix: str
    ) -> dict[str, _Overrides]:
        nested: dict[str, _Overrides] = {}
        for name, (value, origin) in overrides.items():
            if name in circuit.parameters:
                continue
            head, _, rest = str(name).partition(".")
            while rest and not circuit.contents.subcircuit(head):
                more, _, rest = rest.partition(".")
                head = f"{head}.{more}"
            if not rest:
                where = f"subcircuit {prefix[:-1]!r}" if prefix else ""
                raise unknown_name("parameter", name, circuit.parameters, where)
            nested.setdefault(head, {})[rest] = (value, origin or scope)
        return nested

    def _include(
        self,
        sub: Subcircuit,
        outer: Scope,
        from_above: _Overrides,
        name: str,
        node: Callable[[str], str],
    ) -> None:
        inner, where = sub.circuit, f"subcircuit {name!r}"
        for port in sub.connect:
            if not isinstance(inner.contents.node(port), Source | Wire):
                ports = (e.name for e in inner.contents.elements if isinstance(e, Source | Wire))
                raise unknown_name("source or wire", port, ports, f"{where}: connect")
        overrides: _Overrides = {key: (value, outer) for key, value in sub.params.items()}
        overrides |= from_above
        scope = Scope(inner.parameters, overrides, outer.scales, outer.varying)
        states_scales = inner.energy_unit is not None or inner.rate_unit is not None
        if states_scales and not scales_of(inner).is_close(outer.scales):
            raise InputError(
                f"{where} states energy_unit and rate_unit. The outer circuit must state the same."
            )
        for setting, common in (("kT", "kT"), ("hbar", "hbar"), ("electrostatics", "orthodox")):
            parameter = getattr(inner, setting)
            is_set = isinstance(parameter, str) and parameter in overrides
            own = getattr(_settings(inner, scope), common) if is_set else None
            if is_set and np.any(own != getattr(self.netlist, common)):
                raise InputError(f"{where} cannot have its own {setting}. Set the outer circuit's.")
        connect = {port: node(target) for port, target in sub.connect.items()}
        self.unfold(inner, scope, overrides, name + ".", connect)

    def _hold(self, name: str, voltage: Value, scope: Scope) -> None:
        nodes = self.netlist.nodes
        if not isinstance(wire := nodes.get(name), Wire):
            wires = (key for key, node in nodes.items() if isinstance(node, Wire))
            raise unknown_name("wire", name, wires, "hold")
        source = scope.resolve(Source(name, voltage), f"held wire {name!r}")
        nodes[name] = replace(source, kT=wire.kT)


def _add_once(table: dict, name: str, element: Node | Branch) -> None:
    if name in table:
        raise InputError(f"Two elements are called {name!r}. Rename one.")
    table[name] = element


def _resolve_node(element: Node, scope: Scope, prefix: str, node: Callable[[str], str]) -> Node:
    name = prefix + element.name
    where = f"{label(element)} {name!r}"
    if isinstance(element, Wire):
        loaded_by = tuple(f"{prefix}{capacitor}" for capacitor in element.loaded_by)
        return scope.resolve(element, where, name=name, loaded_by=loaded_by)
    if isinstance(element, MoleculeSite):
        contacts = {
            key: scope.resolve(contact, f"contact '{name}.{key}'", node=node(contact.node))
            for key, contact in element.contacts.items()
        }
        cotunnels = scope.measure(
            element.cotunneling, Measure("number", "flag"), f"{where}: cotunneling"
        )
        molecule = resolve_molecule(element.molecule, scope, where, cotunnels)
        return scope.resolve(element, where, name=name, molecule=molecule, contacts=contacts)
    return scope.resolve(element, where, name=name)


def _check_connections(netlist: Netlist) -> None:
    def check(name: str, forbidden: tuple[type, ...], where: str, remedy: str) -> None:
        if name not in netlist.nodes:
            raise unknown_name("node", name, netlist.nodes, where)
        if isinstance(netlist.nodes[name], forbidden):
            raise InputError(f"{where} cannot join {label(netlist.nodes[name])} {name!r}. {remedy}")

    contacts: set[str] = set()
    for site in netlist.nodes.values():
        if not isinstance(site, MoleculeSite):
            continue
        for key, contact in site.contacts.items():
            name = f"{site.name}.{key}"
            remedy = "Put coupled molecules into one Hamiltonian."
            check(contact.node, (MoleculeSite,), f"contact {name!r}", remedy)
            if name in netlist.branches or name in contacts:
                raise InputError(f"Two contacts or branches are called {name!r}. Rename one.")
            contacts.add(name)
    for branch in netlist.branches.values():
        where = f"{label(branch)} {branch.name!r}"
        forbidden: tuple[type, ...] = ()
        remedy = ""
        if isinstance(branch, Junction):
            forbidden, remedy = (MoleculeSite,), "Give the molecule a contact instead."
        elif isinstance(branch, Resistor | CurrentSource):
            forbidden = (MoleculeSite, Island)
            remedy = "Its charge changes only by tunnelling: use a junction or a contact."
        check(branch.first, forbidden, where, remedy)
        check(branch.second, forbidden, where, remedy)
        if branch.first == branch.second:
            raise InputError(f"{where} joins {branch.first!r} to itself. Give it two nodes.")
