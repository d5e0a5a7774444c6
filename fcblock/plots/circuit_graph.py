"""A circuit as nodes and links. Nothing is evaluated, so a faulty circuit has a graph too."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from fcblock.circuit import Circuit, display, elements
from fcblock.circuit.builder import Subcircuit
from fcblock.circuit.elements import GROUND
from fcblock.errors import InputError

MAX_ELEMENTS = 200_000


class Vertex(NamedTuple):
    kind: str
    """That of an element, or "ground", or "unknown" for a name that no node has."""
    details: tuple[str, ...] = ()
    fault: str = ""


class Link(NamedTuple):
    name: str
    kind: str
    """That of a branch, or "contact", or "port" for the connection of a subcircuit."""
    first: str
    second: str
    details: tuple[str, ...] = ()
    fault: str = ""


@dataclass
class Graph:
    vertices: dict[str, Vertex] = field(default_factory=dict)
    links: list[Link] = field(default_factory=list)

    def around(self, names: set[str]) -> "Graph":
        """These vertices, their links, and what is at the other ends."""
        links = [link for link in self.links if {link.first, link.second} & names]
        kept = names | {end for link in links for end in (link.first, link.second)}
        return Graph({name: v for name, v in self.vertices.items() if name in kept}, links)


def unfolded_size(circuit: Circuit) -> int:
    """The number of elements, with those of all subcircuits."""
    return _size(circuit, {})


def _size(circuit: Circuit, known: dict[int, int]) -> int:
    if id(circuit) not in known:
        known[id(circuit)] = sum(
            _size(element.circuit, known) if isinstance(element, Subcircuit) else 1
            for element in circuit.contents.elements
        )
    return known[id(circuit)]


def circuit_graph(circuit: Circuit, unfold: bool) -> Graph:
    """With `unfold` the subcircuits' elements are shown, and without it each is one vertex."""
    if unfold and unfolded_size(circuit) > MAX_ELEMENTS:
        raise InputError(f"The circuit has over {MAX_ELEMENTS:,} elements. Draw it folded.")
    graph = Graph()
    _add(graph, circuit, "", {}, {}, unfold)
    graph.links = [_attached(graph, circuit, link) for link in graph.links]
    degree = Counter(end for link in graph.links for end in (link.first, link.second))
    for name, vertex in graph.vertices.items():
        if not degree[name]:
            graph.vertices[name] = vertex._replace(fault="not connected")
    return graph


def _add(
    graph: Graph,
    circuit: Circuit,
    prefix: str,
    connect: Mapping[str, str],
    held: Mapping[str, object],
    unfold: bool,
) -> None:
    def node(name: str) -> str:
        return GROUND if name == GROUND else connect.get(name, prefix + name)

    held = {**held, **{prefix + wire: name for wire, name in circuit.contents.held.items()}}
    for element in circuit.contents.elements:
        name, kind = prefix + element.name, elements.label(element)
        if isinstance(element, Subcircuit):
            ports = {port: node(target) for port, target in element.connect.items()}
            faults = {
                port: "" if _is_port(element.circuit, port) else "no such source or wire"
                for port in ports
            }
            if unfold:
                _add(graph, element.circuit, f"{name}.", ports, held, unfold)
                graph.links += [
                    Link(port, "port", f"{name}.{port}", ports[port], (), fault)
                    for port, fault in faults.items()
                    if fault
                ]
            else:
                graph.vertices[_box(name)] = Vertex(kind, (element.circuit.name,))
                graph.links += [
                    Link(port, "port", _box(name), ports[port], (), faults[port]) for port in ports
                ]
        elif isinstance(element, elements.Branch):
            ends = node(element.first), node(element.second)
            graph.links.append(Link(name, kind, *ends, _values(element)))
        elif isinstance(element, elements.MoleculeSite):
            graph.vertices[name] = Vertex(kind, (type(element.molecule).__name__,))
            graph.links += [
                Link(f"{name}.{key}", "contact", node(contact.node), name, _values(contact))
                for key, contact in element.contacts.items()
            ]
        elif element.name not in connect:
            details = (f"held at {held[name]}",) if name in held else _values(element)
            graph.vertices[name] = Vertex(kind, details)


def _box(name: str) -> str:
    """A subcircuit may share its name with a node."""
    return f"{name}.*"


def _is_port(circuit: Circuit, name: str) -> bool:
    return isinstance(circuit.contents.node(name), elements.Source | elements.Wire)


def _has_node(circuit: Circuit, name: str) -> bool:
    return circuit.contents.node(name) is not None or any(
        _has_node(sub.circuit, name[at + 1 :])
        for at, sign in enumerate(name)
        if sign == "." and (sub := circuit.contents.subcircuit(name[:at]))
    )


def _attached(graph: Graph, circuit: Circuit, link: Link) -> Link:
    """Lead each end to a vertex: its own, the subcircuit that holds it, or one marked unknown."""
    ends = [link.first, link.second]
    for side, end in enumerate(ends):
        if end in graph.vertices:
            continue
        boxes = [_box(end[:at]) for at, sign in enumerate(end) if sign == "."]
        box = next((name for name in boxes if name in graph.vertices), None)
        if end == GROUND:
            graph.vertices[end] = Vertex("ground")
        elif box and _has_node(circuit, end):
            ends[side], link = box, link._replace(details=(f"at {end}", *link.details))
        else:
            graph.vertices[end] = Vertex("unknown", (), "no such node")
    kinds = {graph.vertices[end].kind for end in ends}
    if link.first == link.second:
        link = link._replace(fault="joins a node to itself")
    elif link.kind in ("resistor", "current source") and kinds & {"island", "molecule"}:
        link = link._replace(fault="needs wires or sources")
    elif link.kind == "junction" and "molecule" in kinds:
        link = link._replace(fault="a molecule needs a contact")
    elif link.kind == "contact" and kinds == {"molecule"}:
        link = link._replace(fault="joins two molecules")
    return link._replace(first=ends[0], second=ends[1])


_SYMBOLS = {"capacitance": "C", "conductance": "G", "resistance": "R", "gamma": "Γ"}
_SYMBOLS |= {"voltage": "V", "current": "I", "background_charge": "Q₀"}


def _values(record: object) -> tuple[str, ...]:
    pairs = (text.partition(" = ") for text in display._fields(record))
    return tuple(f"{_SYMBOLS.get(name, name)} = {value}" for name, _, value in pairs)
