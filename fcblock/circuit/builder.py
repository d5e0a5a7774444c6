"""The circuit builder."""

import copy
import re
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, TypeAlias, TypeVar

from fcblock.circuit import display, elements
from fcblock.circuit.elements import GROUND, Contact
from fcblock.errors import AccuracyWarning, InputError, did_you_mean, warn
from fcblock.levels import Molecule
from fcblock.units.expressions import CONSTANTS
from fcblock.units.kinds import Value
from fcblock.units.values import as_dict, as_written

SETTINGS = ("kT", "electrostatics", "hbar", "energy_unit", "rate_unit")
"""The attributes of a circuit that may be assigned, besides its name."""

_PARAMETER_NAME = re.compile(r"[^\W\d]\w*")
_PRINTABLE = re.compile(r"[^\S\x00-\x1f\x85\u2028\u2029]|[\u200c\u200d]")
"""Spaces and joiners of other scripts, which `str.isprintable` rejects."""


@dataclass(frozen=True)
class Subcircuit:
    name: str
    circuit: "Circuit"
    connect: Mapping[str, str]
    params: Mapping[str, Value]


Element: TypeAlias = elements.Node | elements.Branch | Subcircuit
_Derived = TypeVar("_Derived")


class Contents:
    """What a circuit is made of, for reading only. It follows later changes to the circuit."""

    __slots__ = ("_circuit",)

    def __init__(self, circuit: "Circuit") -> None:
        self._circuit = circuit

    @property
    def elements(self) -> Collection[Element]:
        """In the order in which they were added."""
        return self._circuit._elements.values()

    def node(self, name: str) -> Element | None:
        """The source, island, wire or molecule of this name, if there is one."""
        return self._circuit._elements.get((True, name))

    def subcircuit(self, name: str) -> Subcircuit | None:
        element = self._circuit._elements.get((False, name))
        return element if isinstance(element, Subcircuit) else None

    @property
    def held(self) -> Mapping[str, str]:
        """For each wire that is held, the parameter that is its voltage."""
        return MappingProxyType(self._circuit._held)

    @property
    def origin(self) -> str | None:
        """The file that the circuit was loaded from, for messages."""
        return self._circuit._origin

    @property
    def added_parameters(self) -> frozenset[str]:
        """Those that were added after the circuit was made."""
        return self._circuit._added

    @property
    def replaced_parameters(self) -> Mapping[str, str]:
        """For each parameter that an assignment has taken out of a setting, that setting."""
        return MappingProxyType(self._circuit._replaced)

    def derived(self, function: Callable[..., _Derived], *arguments: Hashable) -> _Derived:
        """``function(circuit, *arguments)``, which is remembered until the circuit changes."""
        known, key = self._circuit._derived, (function, *arguments)
        if key not in known:
            known[key] = function(self._circuit, *arguments)
        return known[key]


def _key(element: Element) -> tuple[bool, str]:
    """A branch or a subcircuit may share its name with a node."""
    return isinstance(element, elements.Node), element.name


def _check_name(name: object, what: str) -> None:
    if not isinstance(name, str) or not name.strip() or not _PRINTABLE.sub("", name).isprintable():
        raise InputError(f"The name of {what} must be printable text, but is {name!r}.")


def _named(mapping: Mapping[str, Value] | None, what: str) -> dict[str, Value]:
    named = as_dict(mapping, what, "{'name': value}")
    if not all(isinstance(key, str) for key in named):
        raise InputError(f"{what} must be a dict with names as its keys, but is {mapping!r}.")
    return named


def _check_references(element: Element) -> None:
    for name in _references(element):
        if not isinstance(name, str) or not name:
            where = f"{elements.label(element)} {element.name!r}"
            raise InputError(f"{where}: other elements are given by name, not as {name!r}.")


def _references(element: Element) -> Iterable[object]:
    if isinstance(element, elements.Branch):
        return element.first, element.second
    if isinstance(element, elements.MoleculeSite):
        return [contact.node for contact in element.contacts.values()]
    if isinstance(element, Subcircuit):
        return element.connect.values()
    return getattr(element, "loaded_by", ())


class Circuit:
    """Nodes, the branches between them, and the parameters that their values depend on.

    Any value may be a number, a quantity such as ``"3 mV"`` or an expression such as ``"-bias/2"``;
    that of a source may also be a waveform. The node ``"ground"`` always exists. Values are all
    bare numbers in reduced units, or all quantities. A circuit prints as a table, and each argument
    below is also an attribute.

    Parameters
    ----------
    name : str, default "circuit"
        For titles and files.
    kT : temperature [ε0]
        That of every electrode that has none of its own. With a unit, it selects laboratory units.
    parameters : dict, optional
        Names for expressions to use, with their defaults. Solvers can set or sweep them.
    electrostatics : {"orthodox", "lumped"}, default "orthodox"
        "orthodox" is the full capacitance network. "lumped" is the rule of the neuron's paper,
        which has no charging energy in the rates.
    hbar : number, optional
        ħΓ0/ε0, which cotunnelling and validity warnings need in reduced units. Units fix it.
    energy_unit, rate_unit : str, optional
        ε0 and Γ0, such as ``"30 meV"`` and ``"1e10 /s"``. A circuit that states both may mix bare
        numbers and quantities. By default it may not.

    Examples
    --------
    >>> diode = fcblock.Circuit("one junction", kT="4 K", parameters={"bias": "1 mV"})
    >>> diode.source("top", "bias")
    >>> diode.junction("barrier", "top", "ground", conductance="1 µS")
    >>> current = solvers.steady_state(diode).current
    >>> round(current.item(), 9), current.units
    (1.0, 'nA')
    """

    _origin: str | None = None
    _added: frozenset[str] = frozenset()
    _replaced: Mapping[str, str] = MappingProxyType({})

    def __init__(
        self,
        name: str = "circuit",
        *,
        kT: Value,
        parameters: Mapping[str, Value] | None = None,
        electrostatics: str = "orthodox",
        hbar: Value = None,
        energy_unit: Value = None,
        rate_unit: Value = None,
    ) -> None:
        self._parameters: dict[str, Value] = {}
        self.name = name
        self.kT = kT
        self.electrostatics = electrostatics
        self.hbar = hbar
        self.energy_unit = energy_unit
        self.rate_unit = rate_unit
        self._elements: dict[tuple[bool, str], Element] = {}
        self._held: dict[str, str] = {}
        self._derived: dict[Hashable, Any] = {}
        for parameter, value in _named(parameters, "parameters").items():
            self.parameter(parameter, value)
        self._added = frozenset()

    def __setattr__(self, name: str, value: Value) -> None:
        """Only the name and the settings can be assigned. A parameter would not notice."""
        if name in SETTINGS:
            value = as_written(value, name)
            self._note_replaced(name, value)
            self._derived = {}
        elif name == "name":
            _check_name(value, "a circuit")
            self._derived = {}
        elif not name.startswith("_") and type(self) is Circuit:
            if name in self._parameters:
                raise InputError(
                    f"{name} is a parameter, and no attribute. Change it with "
                    f"circuit.parameter({name!r}, value), or give a solver `params`."
                )
            hint = did_you_mean(name, [*SETTINGS, *self._parameters])
            advice = (
                f"A circuit has no setting {name!r}. {hint} Use circuit.parameter(name, value)."
            )
            if hint or hasattr(Circuit, name):
                raise InputError(" ".join(advice.split()))
            warn(
                f"Assigning has no effect on any result. {' '.join(advice.split())}",
                AccuracyWarning,
            )
        super().__setattr__(name, value)

    def _note_replaced(self, setting: str, value: Value) -> None:
        old, new = (
            set(_PARAMETER_NAME.findall(text)) if isinstance(text, str) else set()
            for text in (getattr(self, setting, None), value)
        )
        followed = new & self._parameters.keys()
        # If the setting still follows some parameter, that may in turn follow the old one.
        kept = {key: s for key, s in self._replaced.items() if s != setting or not followed}
        lost = () if followed else old & self._parameters.keys()
        self._replaced = kept | dict.fromkeys(lost, setting)

    @property
    def parameters(self) -> Mapping[str, Value]:
        """The parameters and their default values."""
        return MappingProxyType(self._parameters)

    @property
    def contents(self) -> Contents:
        """A view, for reading only, whose `elements` are the records of what has been added."""
        return Contents(self)

    def parameter(self, name: str, value: Value) -> None:
        """Add a parameter, or change its default.

        Parameters
        ----------
        name : str
            Of letters, digits and underscores.
        value : number, quantity, expression, bool or waveform
            In the unit of whatever it enters.

        Examples
        --------
        >>> device = fcblock.presets.transistor()
        >>> device.parameter("gate", "bias/10")
        >>> device.parameters["gate"]
        'bias/10'
        """
        if not isinstance(name, str) or not _PARAMETER_NAME.fullmatch(name) or name in CONSTANTS:
            raise InputError(
                f"{name!r} cannot name a parameter. Use letters, digits and underscores, start "
                f"with a letter, and avoid the constants {', '.join(CONSTANTS)}."
            )
        if name not in self._parameters:
            self._added |= {name}
        self._parameters[name] = as_written(value, f"parameter {name!r}")
        self._derived = {}

    def source(
        self, name: str, voltage: Value, *, kT: Value = None, gap: Value = 0, dynes: Value = 0
    ) -> None:
        """Add a node at a set voltage: a normal or a superconducting electrode, or a gate.

        A superconductor takes quasiparticles only. Its density of states, against a normal
        metal's, is N(E) = |Re z/√(z² − Δ²)| with z = E + i·dynes·Δ.

        Parameters
        ----------
        name : str
            By which other elements and results refer to it.
        voltage : voltage [ε0/e]
            Against ground. It may be a waveform.
        kT : temperature [ε0], optional
            Its own temperature. By default the circuit's.
        gap : energy [ε0], default 0
            The superconducting gap Δ. It does not follow the temperature.
        dynes : number, default 0
            The broadening of the gap's edges, as a fraction of Δ.

        Examples
        --------
        >>> import fcblock
        >>> circuit = fcblock.Circuit(kT="100 mK")
        >>> circuit.source("lead", "0.1 mV", gap="200 µeV", dynes=1e-4)
        """
        self._add(elements.Source(name, voltage, kT, gap, dynes))

    def island(
        self,
        name: str,
        *,
        background_charge: Value = 0,
        kT: Value = None,
        cotunneling: Value = False,
    ) -> None:
        """Add a floating piece of metal, whose charge is background_charge − e · electrons.

        Parameters
        ----------
        name : str
            By which other elements and results refer to it.
        background_charge : charge [e], default 0
            The offset charge.
        kT : temperature [ε0], optional
            Its own temperature. By default the circuit's.
        cotunneling : bool, default False
            Adds inelastic cotunnelling between each two of its junctions. It needs `hbar`.

        Examples
        --------
        >>> import fcblock
        >>> circuit = fcblock.Circuit(kT="1 K")
        >>> circuit.island("dot", background_charge=0.2, cotunneling=True)
        """
        self._add(elements.Island(name, background_charge, kT, cotunneling))

    def wire(
        self, name: str, *, capacitance: Value = 0, loaded_by: Iterable[str] = (), kT: Value = None
    ) -> None:
        """Add a node whose charge is continuous, and whose voltage moves by Kirchhoff's law.

        Parameters
        ----------
        name : str
            By which branches and contacts find it.
        capacitance : capacitance [e²/ε0], default 0
            To ground.
        loaded_by : list of str, default ()
            In lumped electrostatics a wire feels no island or molecule. Each capacitor to one that
            is named here then adds C · (1 − ∂V_site/∂V_wire) to the wire's capacitance.
        kT : temperature [ε0], optional
            That of its electrons. By default, the circuit's.

        Examples
        --------
        >>> circuit = fcblock.Circuit(kT=0.05)
        >>> circuit.wire("out", capacitance=20)
        """
        is_list = isinstance(loaded_by, Iterable) and not isinstance(loaded_by, str)
        names: tuple = tuple(loaded_by) if is_list else (loaded_by,)
        self._add(elements.Wire(name, capacitance, names, kT))

    def molecule(
        self,
        name: str,
        molecule: Molecule,
        contacts: Mapping[str, Contact],
        *,
        cotunneling: Value = False,
        reorganization: Value = 0,
        broadening: Value = 0,
    ) -> None:
        """Add a molecule or a quantum dot, with its tunnel contacts.

        A hop of cost c has the rate weight · gamma · ∫ P(E) f(c + E) dE, where f is its
        electrode's Fermi function. By default P is sharp at zero.

        Parameters
        ----------
        name : str
            By which other elements and results refer to it.
        molecule : Molecule
            One of `fcblock.molecules`.
        contacts : dict of Contact
            Results call each ``"name.key"``.
        cotunneling : bool, default False
            Adds tunnelling of second order. It needs `hbar`.
        reorganization : energy [ε0], default 0
            Marcus's λ. P is a Gaussian of mean λ and variance 2λkT.
        broadening : energy [ε0], default 0
            P is convolved with a Lorentzian of this full width at half maximum.

        Examples
        --------
        >>> import fcblock
        >>> circuit = fcblock.Circuit(kT="77 K")
        >>> circuit.source("tip", "0.5 V")
        >>> contacts = {"tip": fcblock.Contact("tip", gamma="1 /ns", capacitance="1 aF")}
        >>> level = fcblock.molecules.Orbital(level="0.1 eV")
        >>> circuit.molecule("porphyrin", level, contacts, reorganization="0.2 eV")
        """
        if not isinstance(molecule, Molecule):
            raise InputError(
                f"molecule {name!r} must be one of fcblock.molecules, but is of type "
                f"{type(molecule).__name__}. Wrap a QuTiP Hamiltonian in molecules.Custom."
            )
        if not isinstance(contacts, Mapping) or not all(
            isinstance(contact, Contact) for contact in contacts.values()
        ):
            raise InputError(
                f"molecule {name!r}: contacts must look like "
                f"{{'source': fcblock.Contact('left', gamma=1)}}, but is {contacts!r}."
            )
        for key in contacts:
            _check_name(key, f"a contact of molecule {name!r}")
        where = f"molecule {name!r}"
        parts = as_written(molecule, where), as_written(contacts, where)
        self._add(elements.MoleculeSite(name, *parts, cotunneling, reorganization, broadening))

    def junction(
        self, name: str, first: str, second: str, *, conductance: Value, capacitance: Value = 0
    ) -> None:
        """Add a tunnel barrier between islands, wires or sources.

        Between normal metals, a hop that costs the energy Δ has the rate G Δ / e² (exp(Δ/kT) − 1).

        Parameters
        ----------
        name : str
            Results list it as a contact.
        first, second : str
            The names of the two nodes. The current counts from `first` to `second`.
        conductance : conductance [e² Γ0/ε0]
            G. For a resistance, write ``"1/(100 kohm)"``.
        capacitance : capacitance [e²/ε0], default 0
            Across the barrier.

        Examples
        --------
        >>> circuit = fcblock.Circuit(kT=0.05)
        >>> circuit.source("top", 2)
        >>> circuit.junction("barrier", "top", "ground", conductance=3)
        >>> solvers.steady_state(circuit).current.round(9).item()
        6.0
        """
        self._add(elements.Junction(name, first, second, conductance, capacitance))

    def capacitor(self, name: str, first: str, second: str, *, capacitance: Value) -> None:
        """Add a capacitor between any two nodes.

        Parameters
        ----------
        name : str
            Results and messages use it.
        first, second : str
            The names of the two nodes.
        capacitance : capacitance [e²/ε0]
            Its size.

        Examples
        --------
        >>> device = fcblock.presets.single_electron_transistor()
        >>> device.capacitor("stray", "island", "ground", capacitance=0.1)
        """
        self._add(elements.Capacitor(name, first, second, capacitance))

    def resistor(
        self, name: str, first: str, second: str, *, resistance: Value, noisy: Value = False
    ) -> None:
        """Add a resistor between wires or sources.

        Parameters
        ----------
        name : str
            Results and messages use it.
        first, second : str
            The names of the two nodes.
        resistance : resistance [ε0/(e² Γ0)]
            R, which must be above zero.
        noisy : bool, default False
            Whether it also drives Johnson's white current noise, of spectral density 4 kT / R at
            the circuit's kT. A lone wire then has the variance kT/C.

        Examples
        --------
        >>> neuron = fcblock.presets.neuron()
        >>> neuron.resistor("load", "out", "ground", resistance=1e5)
        """
        self._add(elements.Resistor(name, first, second, resistance, noisy))

    def current_source(self, name: str, first: str, second: str, *, current: Value) -> None:
        """Drive a current out of `first` and into `second`, which are wires or sources.

        Parameters
        ----------
        name : str
            Results and messages use it.
        first, second : str
            The names of the two nodes.
        current : current [e Γ0]
            It may be a waveform.

        Examples
        --------
        >>> neuron = fcblock.presets.neuron()
        >>> neuron.current_source("extra", "ground", "in", current=-1e-4)
        """
        self._add(elements.CurrentSource(name, first, second, current))

    def include(
        self,
        name: str,
        circuit: "Circuit",
        *,
        connect: Mapping[str, str] | None = None,
        params: Mapping[str, Value] | None = None,
    ) -> None:
        """Add a copy of another circuit, whose element ``x`` becomes ``"name.x"``.

        Ground is shared, and kT, hbar and electrostatics are always those of the outermost circuit.

        Parameters
        ----------
        name : str
            The prefix of the copy's elements and parameters.
        circuit : Circuit
            What to copy. Later changes to it have no effect here.
        connect : dict, optional
            For some of its sources or wires, the nodes of this circuit that replace them.
        params : dict, optional
            Values for its parameters, which may use this circuit's. By default, its own.

        Examples
        --------
        >>> pair = fcblock.Circuit(kT=0.02, parameters={"V": 2})
        >>> device = fcblock.presets.single_electron_transistor()
        >>> for name in "ab":
        ...     pair.include(name, device, params={"bias": "V"})
        >>> solvers.steady_state(pair).site.values.tolist()
        ['a.island', 'b.island']
        """
        if not isinstance(circuit, Circuit):
            raise InputError(f"subcircuit {name!r} must be a Circuit, but is {circuit!r}.")
        # Thousands of instances share one snapshot, which later edits to `circuit` cannot reach.
        snapshot = circuit.contents.derived(type(circuit).copy)
        values = _named(params, f"subcircuit {name!r}: params")
        ports = _named(connect, f"subcircuit {name!r}: connect")
        self._add(Subcircuit(name, snapshot, ports, values))

    def hold(self, voltages: Mapping[str, Value]) -> "Circuit":
        """Make a copy in which some wires are sources, at fixed voltages.

        Parameters
        ----------
        voltages : dict
            The voltage [ε0/e] of each wire to hold.

        Returns
        -------
        Circuit
            In it the voltage of wire ``x`` is the parameter ``V_x``, with underscores for dots.

        Examples
        --------
        >>> fcblock.presets.neuron().hold({"in": -9, "out": 0}).parameters["V_in"]
        -9
        """
        held = self.copy()
        for wire, voltage in _named(voltages, "hold: voltages").items():
            parameter = "V_" + re.sub(r"\W", "_", wire)
            if parameter in held._parameters and wire not in held._held:
                raise InputError(
                    f"Holding wire {wire!r} needs the parameter name {parameter!r}, which is "
                    "taken. Rename that parameter."
                )
            held.parameter(parameter, voltage)
            held._held[wire] = parameter
        return held

    def copy(self, *, changed: Iterable[Element] = (), origin: str | None = None) -> "Circuit":
        """Make a circuit that can be extended without changing this one.

        Parameters
        ----------
        changed : list, default ()
            Elements that take the place of those with the same names. Make them from
            ``contents.elements`` with `dataclasses.replace`.
        origin : str, optional
            The file that messages about the copy name. By default, the same as for this circuit.

        Returns
        -------
        Circuit
            With the same elements and parameters.

        Examples
        --------
        >>> device = fcblock.presets.transistor()
        >>> device.copy().parameter("bias", 3)
        >>> device.parameters["bias"]
        0
        """
        twin = copy.copy(self)
        twin._parameters = dict(self._parameters)
        twin._elements = dict(self._elements)
        twin._held = dict(self._held)
        twin._origin = origin or self._origin
        for element in changed:
            if not isinstance(element, Element) or _key(element) not in self._elements:
                name = getattr(element, "name", element)
                raise InputError(f"changed: the circuit has no such element as {name!r}.")
            twin._put(element)
        return twin

    def __getstate__(self) -> dict[str, Any]:
        """A copy, also in another process, starts with nothing remembered."""
        return vars(self) | {"_derived": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"_derived": {}} | state)  # What an earlier release pickled lacks it.

    def __repr__(self) -> str:
        return display.as_text(self._listing())

    def _repr_html_(self) -> str:
        return display.as_html(self._listing())

    def _listing(self) -> display.Overview:
        settings = {name: getattr(self, name) for name in SETTINGS}
        parts = self._elements.values()
        return display.Overview(self.name, settings, self._parameters, parts, self._held)

    def _add(self, element: Element) -> None:
        kind = elements.label(element)
        _check_name(element.name, f"a {kind}")
        if (key := _key(element)) in self._elements or key == (True, GROUND):
            raise InputError(f"The name of {kind} {element.name!r} is taken. Choose another.")
        self._put(element)

    def _put(self, element: Element) -> None:
        _check_references(element)
        self._elements[_key(element)] = (
            element
            if isinstance(element, Subcircuit)
            else as_written(element, f"{elements.label(element)} {element.name!r}")
        )
        self._derived = {}
