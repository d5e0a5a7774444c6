"""A flattened circuit's parts, sorted and numbered as the solvers count them."""

from collections.abc import Iterator, Mapping
from typing import Any

from fcblock.array_tools import distinct_rows
from fcblock.circuit.elements import (
    GROUND,
    Capacitor,
    CurrentSource,
    Island,
    Junction,
    MoleculeSite,
    Resistor,
    Source,
    Wire,
)
from fcblock.compile.netlist import Netlist
from fcblock.errors import InputError, unknown_name
from fcblock.model.electrostatics import CapacitorGraph, Networks, solve_networks
from fcblock.rates.interface import Reservoir
from fcblock.rates.registry import by_point


def _of_type(elements: Mapping[str, Any], kind: Any) -> list[Any]:
    return [element for element in elements.values() if isinstance(element, kind)]


class Wiring:
    def __init__(self, netlist: Netlist) -> None:
        self.netlist = netlist
        self.sites = _of_type(netlist.nodes, MoleculeSite | Island)
        self.sources, self.wires = _of_type(netlist.nodes, Source), _of_type(netlist.nodes, Wire)
        self.names = tuple(node.name for node in self.sites + self.sources + self.wires)
        self.index = {name: position for position, name in enumerate(self.names)}
        self.contacts = list(self._contacts())
        """Molecules' contacts, and then junctions."""
        if not self.contacts:
            raise InputError("Nothing can tunnel in this circuit. Add a junction or a contact.")
        self.electrode = tuple(self.index[contact.electrode.name] for contact in self.contacts)
        self.device = tuple(self.index[contact.device.name] for contact in self.contacts)

    def _contacts(self) -> Iterator[Reservoir]:
        nodes, kT = self.netlist.nodes, self.netlist.kT
        for site in self.sites:
            for key, contact in getattr(site, "contacts", {}).items():
                name = f"{site.name}.{key}"
                yield Reservoir("contact", name, contact, nodes[contact.node], site, kT)
        for junction in _of_type(self.netlist.branches, Junction):
            ends = nodes[junction.first], nodes[junction.second]
            yield Reservoir("junction", junction.name, junction, *ends, kT)

    def reservoirs(self) -> list[Reservoir]:
        """The contacts, and a bath for each site. That of an island has no transitions."""
        kT = self.netlist.kT
        return self.contacts + [Reservoir("bath", s.name, s, None, s, kT) for s in self.sites]

    def networks(self) -> tuple[Networks, Any]:
        """The distinct capacitance networks, solved, and [point] which of them each point has."""
        index = self.index
        plain = _of_type(self.netlist.branches, Capacitor)
        names = [contact.name for contact in self.contacts] + [part.name for part in plain]
        ends = list(zip(self.electrode, self.device, strict=True))
        ends += [(index[part.first], index[part.second]) for part in plain]
        graph = CapacitorGraph(
            names=self.names,
            is_molecule=tuple(isinstance(site, MoleculeSite) for site in self.sites),
            wire_count=len(self.wires),
            contact_count=len(self.contacts),
            ends=(*ends, *((index[wire.name], index[GROUND]) for wire in self.wires)),
            loads=tuple(self._loads(names, ends)),
            orthodox=self.netlist.orthodox,
        )
        parts = [contact.element for contact in self.contacts] + plain + self.wires
        charges = [getattr(site, "background_charge", 0.0) for site in self.sites]
        values, which = distinct_rows(by_point([part.capacitance for part in parts] + charges))
        return solve_networks(graph, values.tobytes()), which

    def _loads(self, names: list[str], ends: list[tuple[int, int]]) -> Iterator[int]:
        """The capacitors that wires name in `loaded_by`."""
        position = {name: number for number, name in enumerate(names)} if self.wires else {}
        for wire in self.wires:
            where = f"wire {wire.name!r}: loaded_by"
            for name in dict.fromkeys(wire.loaded_by):
                if name not in position:
                    raise unknown_name("capacitor", name, names, where)
                site, other = sorted(ends[position[name]])
                if other != self.index[wire.name] or site >= len(self.sites):
                    raise InputError(
                        f"{where}: {name!r} must join this wire to a molecule or island."
                    )
                yield position[name]

    def resistors(self) -> Iterator[tuple[int, int, float]]:
        for part in _of_type(self.netlist.branches, Resistor):
            yield self.index[part.first], self.index[part.second], 1 / part.resistance

    def noisy(self) -> Iterator[bool]:
        return (bool(part.noisy) for part in _of_type(self.netlist.branches, Resistor))

    def feeds(self) -> Iterator[tuple[int, Any]]:
        """See `Model.feeds`."""
        yield from enumerate(source.voltage for source in self.sources)
        for part in _of_type(self.netlist.branches, CurrentSource):
            for node, sign in ((part.first, -1.0), (part.second, 1.0)):
                if isinstance(self.netlist.nodes[node], Wire):
                    yield self.index[node] - len(self.sites), sign * part.current
