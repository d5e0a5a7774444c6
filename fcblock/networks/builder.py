"""Build a network of neurons from its weights."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from fcblock.circuit import Circuit
from fcblock.circuit.elements import Wire
from fcblock.compile.netlist import flatten
from fcblock.compile.parameters import Scope
from fcblock.errors import InputError, unknown_name
from fcblock.networks import parts
from fcblock.networks.neuron import neuron as paper_neuron
from fcblock.networks.parts import LOADS, add_load, complete, like, shared
from fcblock.networks.weights import by_index, is_several, read_names, read_weights
from fcblock.units.kinds import Value
from fcblock.units.scales import LABORATORY
from fcblock.units.values import as_written

_CHECKED_AT_ONCE = 200
"""In a network with more neurons and synapses, the solver is the first to check single values."""


def network(
    weights: Any,
    *,
    neuron: Circuit | None = None,
    names: Sequence[str] | None = None,
    parameters: Mapping[str, Value] | None = None,
    **settings: Value,
) -> Circuit:
    """Join copies of a neuron by synapses, from a matrix of weights.

    Each setting is also a parameter, and ``"n3.I_in"`` or ``"s0_1.weight"`` reaches a single neuron
    or synapse.

    Parameters
    ----------
    weights : square matrix, dense or from scipy.sparse
        ``weights[i, j]`` is that of the synapse ``s{i}_{j}``. The first index is presynaptic: row i
        lists what neuron i drives. Positive weights excite and negative ones inhibit.
    neuron : Circuit, optional
        Any circuit with the wires `in` and `out`. By default, ``presets.neuron(I_in=0)``. For
        `presets.robust_neuron`, the synapses take defaults that suit it.
    names : sequence of str, optional
        One for each neuron. By default, ``n0``, ``n1``, ...
    parameters : dict, optional
        Further parameters, for the settings to refer to.
    **settings
        Any parameter of the neuron or the synapses; `C_dendrite` and `R_dendrite`; and `R_load` and
        `C_load`, which join `out` to ground. All but the synapses' may also be a sequence with a
        value for each neuron, or a dict ``{index: value}`` for some.

    Returns
    -------
    Circuit
        The parts of neuron 3 are `n3.in`, `n3.out` and so on.

    Examples
    --------
    >>> pair = fcblock.networks.network([[0, 1], [0, 0]], names=["eye", "hand"], I_in={0: -6e-4})
    >>> pair.parameters["gamma_synapse"]
    0.1
    """
    count, synapses = read_weights(weights)
    return assemble("network", read_names(names, count), synapses, neuron, parameters, settings)


def assemble(
    name: str,
    names: Sequence[str],
    synapses: Sequence[tuple[int, int, Value]],
    neuron: Circuit | None,
    parameters: Mapping[str, Value] | None,
    settings: Mapping[str, Value],
    own_values: Mapping[str, Mapping[int, Value]] | None = None,
) -> Circuit:
    """Build a network. `own_values` override a setting of the same name for single neurons."""
    neuron, count = _checked(neuron), len(names)
    extra = dict(Circuit(kT=0, parameters=parameters).parameters)
    common, own = _split(name, count, neuron, extra, settings)
    # A parameter that no neuron follows would let a sweep do nothing, unnoticed.
    unused = {key for key, singles in own.items() if len(singles) == count}
    own |= own_values or {}
    singles = [value for values in own.values() for value in values.values()]
    values = complete(name, neuron, common | extra, singles)

    inhibits = [isinstance(weight, float) and weight < 0 for _, _, weight in synapses]
    needed = [*_independent(neuron), *common, *extra]
    needed += [*parts.DENDRITE, *parts.EXCITATORY] if synapses else []
    needed += parts.INHIBITORY if any(inhibits) else []
    circuit = like(neuron, name, {key: values[key] for key in needed if key not in unused})
    _add_neurons(circuit, names, {post for _, post, _ in synapses}, neuron, values, own)

    kinds = parts.excitatory(1, values), parts.inhibitory(-1, values)
    settable = parts.EXCITATORY, [*parts.INHIBITORY, "noisy"]
    follows = [shared(known, circuit.parameters) for known in settable]
    for (pre, post, weight), kind in zip(synapses, inhibits, strict=True):
        ports = {"pre": f"{names[pre]}.out", "post": f"{names[post]}.dendrite"}
        params = {"weight": weight} | follows[kind]
        circuit.include(f"s{pre}_{post}", kinds[kind], connect=ports, params=params)
    if count + len(synapses) <= _CHECKED_AT_ONCE:
        flatten(circuit)
    return circuit


def _checked(neuron: Circuit | None) -> Circuit:
    if neuron is None:
        return paper_neuron(I_in=0)
    if not isinstance(neuron, Circuit):
        raise InputError(f"neuron must be a Circuit, such as presets.neuron(), but is {neuron!r}.")
    for port in ("in", "out"):
        if not isinstance(neuron.contents.node(port), Wire) or port in neuron.contents.held:
            raise InputError(f"neuron has no wire {port!r}. Synapses need `in` and `out`.")
    for key in neuron.parameters.keys() & {*parts.DENDRITE, *parts.INHIBITORY, *LOADS}:
        raise InputError(
            f"The network needs the name of the neuron's parameter {key!r}. Rename it."
        )
    return neuron


def _split(
    name: str, count: int, neuron: Circuit, extra: Iterable[str], settings: Mapping[str, Value]
) -> tuple[dict[str, Value], dict[str, Mapping[int, Value]]]:
    """The settings with one value for all neurons, and those with several."""
    known = [*neuron.parameters, *parts.DENDRITE, *parts.INHIBITORY, *LOADS]
    for key in set(extra) & set(known):
        raise InputError(f"parameters: {key!r} is a setting of the network. Give it as a keyword.")
    common: dict[str, Value] = {}
    own: dict[str, Mapping[int, Value]] = {}
    for key, value in settings.items():
        if key not in known:
            raise unknown_name("parameter", key, [*known, *extra], name)
        if not is_several(value):
            common[key] = as_written(value, f"{name}: {key}")
        elif key in (*parts.INHIBITORY, "noisy", neuron.kT, neuron.hbar, neuron.electrostatics):
            raise InputError(
                f"{name}: {key} must be one value for the whole network. To sweep it, give a "
                "solver `params`."
            )
        else:
            own[key] = by_index(value, count, f"{name}: {key}")
    return common, own


def _independent(neuron: Circuit) -> list[str]:
    """The neuron's parameters that are no expressions in others. Each neuron derives the rest."""
    names = []
    for name, value in neuron.parameters.items():
        try:
            Scope({}, {}, LABORATORY).evaluate(value, name)
        except InputError:
            if name not in (neuron.kT, neuron.hbar):
                continue
        names.append(name)
    return names


def _add_neurons(
    circuit: Circuit,
    names: Sequence[str],
    targets: set[int],
    neuron: Circuit,
    values: Mapping[str, Value],
    own: Mapping[str, Mapping[int, Value]],
) -> None:
    plain = neuron.copy()
    for key in neuron.parameters:
        plain.parameter(key, values[key])
    cells = plain, parts.with_dendrite(plain, values)
    follows = [shared(cell.parameters, circuit.parameters) for cell in cells]
    for index, name in enumerate(names):
        kind = index in targets
        mine = {key: singles[index] for key, singles in own.items() if index in singles}
        params = {key: value for key, value in mine.items() if key in cells[kind].parameters}
        circuit.include(name, cells[kind], params=follows[kind] | params)
        for load in LOADS:
            if load in mine or (load in circuit.parameters and load not in own):
                add_load(circuit, name, load, mine.get(load, load))
