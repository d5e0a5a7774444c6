"""The table of what combines with what.

A *feature* is something that a circuit has, or that a call asks for. Any features combine, unless
a row of `REFUSALS` names them. `fcblock.model.features` finds those of a circuit, and raises the
refusals. The same table gives docs/combinations.md, and the cases of a test of every pair.
"""

from collections.abc import Sequence
from typing import Literal, NamedTuple


class Feature(NamedTuple):
    title: str
    """What messages and the manual call it."""
    kind: Literal["circuit", "solver", "approach", "option"] = "circuit"
    implies: tuple[str, ...] = ()
    """The features that a circuit with this one has too."""
    solvers: tuple[str, ...] = ()
    """Those that take this approach or option."""


_FLUCTUATIONS = ("noise_spectrum", "waiting_times", "counting_statistics")
_STATIONARY = ("steady_state", *_FLUCTUATIONS, "fit")
_EQUATIONS = (*_STATIONARY, "evolve")
_SOLVERS = (*_EQUATIONS, "simulate", "rare_events", "to_qutip")
_COHERENT = ("lindblad", "redfield", "to_qutip")
_MOLECULE = ("molecule",)


def _option(title: str, *solvers: str) -> Feature:
    return Feature(title, "option", solvers=solvers)


FEATURES = {
    "molecule": Feature("a molecule"),
    "vibrations": Feature("vibrations", implies=_MOLECULE),
    "orbitals": Feature("several orbitals", implies=_MOLECULE),
    "magnets": Feature("magnetic contacts", implies=_MOLECULE),
    "parameters": Feature("a Hamiltonian with parameters", implies=_MOLECULE),
    "observables": Feature("observables", implies=_MOLECULE),
    "molecules": Feature("several molecules", implies=_MOLECULE),
    "junction": Feature("a junction"),
    "island": Feature("an island"),
    "island_electrode": Feature("an island as an electrode", implies=("molecule", "island")),
    "wire": Feature("a free wire"),
    "noise": Feature("Johnson noise", implies=("wire",)),
    "lumped": Feature("lumped electrostatics"),
    "waveform": Feature("a waveform"),
    "hbar": Feature("hbar"),
    "cotunneling": Feature("cotunneling", implies=("hbar",)),
    "temperatures": Feature("electrodes at different kT"),
    "gap": Feature("a superconductor's gap"),
    "sharp_gap": Feature("a sharp gap at a molecule", implies=("gap", "molecule")),
    "reorganization": Feature("reorganization", implies=_MOLECULE),
    "broadening": Feature("broadening", implies=_MOLECULE),
    "added_law": Feature("an added rate law"),
    "unknown_heat": Feature("an added rate law without a heat", implies=("added_law",)),
    **{name: Feature(name, "solver") for name in _SOLVERS},
    "pauli": Feature('approach="pauli"', "approach", (), (*_EQUATIONS, "simulate")),
    "lindblad": Feature('approach="lindblad"', "approach", (), (*_EQUATIONS, "simulate")),
    "redfield": Feature('approach="redfield"', "approach", (), (*_EQUATIONS, "simulate")),
    "added_approach": Feature("an added approach", "approach", (), _EQUATIONS),
    "cumulants": _option("cumulants=2", "steady_state", "simulate"),
    "heat": _option("heat=True", "steady_state", "simulate"),
    "conductance": _option("conductance=", "steady_state", "fit"),
    "algorithm": _option("algorithm=", "steady_state", "fit"),
    "island_ranges": _option("island_ranges=", "steady_state", "fit"),
    "initial": _option("initial=", *_EQUATIONS, "simulate"),
    "rtol": _option(
        "rtol=", "steady_state", "noise_spectrum", "fit", "evolve", "simulate", "rare_events"
    ),
    "frozen": _option('rates="frozen"', "simulate"),
    "estimator": _option('estimator="rates"', "simulate"),
    "stream": _option("stream=", "simulate"),
    "spikes": _option("spikes=", "simulate", "rare_events"),
    "series_resistance": _option("series_resistance", "fit"),
}


class Refusal(NamedTuple):
    """Features that cannot be had together."""

    features: tuple[str | tuple[str, ...], ...]
    """All of these. A tuple among them stands for any one of its members."""
    reason: str
    remedy: str
    scope: Literal["circuit", "site", "contact"] = "circuit"
    """Where the features must meet."""
    unless: str = ""
    """A feature of the circuit that lifts the refusal."""

    @property
    def choices(self) -> list[tuple[str, ...]]:
        """`features`, each as a tuple."""
        return [(names,) if isinstance(names, str) else names for names in self.features]

    def message(self, titles: Sequence[str]) -> str:
        """`titles` name one feature of each choice, with the element that has it."""
        first, others = titles[0], " and ".join(titles[1:])
        if self.unless:
            fault = f"{' with '.join(titles)} needs {FEATURES[self.unless].title}"
        else:
            fault = f"{first} cannot be combined with {others}"
        return f"{fault}: {self.reason}. {self.remedy}."


_HOLD = "Hold the wires with circuit.hold({name: voltage})"
_BY_RATES = 'or solve by rates, with approach="pauli"'

ONE_LAW = Refusal(
    (("gap", "added_law"), ("reorganization", "broadening", "gap")),
    "no rate law has both",
    "Leave out one of them",
    scope="contact",
)
"""Raised as the laws are chosen, whenever two apply to one contact at one point of a sweep."""

# The first row that applies gives the message.
REFUSALS = (
    # Whatever the call.
    ONE_LAW,
    Refusal(
        ("cotunneling",),
        "its rates are of second order in ħΓ",
        "Give the circuit an hbar (ħΓ0/ε0)",
        unless="hbar",
    ),
    Refusal(
        ("cotunneling", "island_electrode"),
        "cotunnelling across an island joins two junctions, and no molecule's contact",
        "Switch it off for this island",
        scope="site",
    ),
    Refusal(
        ("cotunneling", ("gap", "reorganization", "broadening", "temperatures", "added_law")),
        "its rates are for normal metals at one temperature, and for sharp levels",
        "Leave out one or the other",
        scope="site",
    ),
    Refusal(
        ("sharp_gap", ("waveform", "wire")),
        "a moving level would pass the gap's edge, where its rate is infinite",
        "Give the superconductor dynes above zero, such as 1e-4",
    ),
    # Coherences.
    Refusal(
        ("redfield", "simulate"),
        "Redfield's equation has no quantum jumps, since its rates can be negative",
        'Use approach="lindblad", or solvers.steady_state',
    ),
    Refusal(
        (_COHERENT, "wire"),
        "coherences are followed at given voltages only",
        f"{_HOLD}, {_BY_RATES}",
    ),
    Refusal(
        ("to_qutip", ("island", "junction", "molecules")),
        "its operators are those of one molecule between sources",
        'Use the solvers with approach="lindblad"',
    ),
    Refusal(
        (_COHERENT,),
        "only a molecule's states have coherences",
        'Use approach="pauli"',
        unless="molecule",
    ),
    Refusal(
        (_COHERENT,),
        "coherences depend on how energies compare with rates",
        f"Give the circuit an hbar (ħΓ0/ε0), {_BY_RATES}",
        unless="hbar",
    ),
    Refusal(
        (_COHERENT, "cotunneling"),
        "the equation is of first order in the tunnelling",
        f"Switch cotunneling off, {_BY_RATES}",
    ),
    Refusal(
        (_COHERENT, ("gap", "reorganization", "broadening", "added_law")),
        "the equation is for normal electrodes and sharp levels",
        f"Leave that out, {_BY_RATES}",
    ),
    Refusal(
        (("lindblad", "redfield", "added_approach"), "algorithm"),
        "that option steers the solution of a rate equation",
        "Leave it out",
    ),
    Refusal(
        ("to_qutip", "waveform"),
        "its operators are those at constant voltages",
        'Give the source one value, or use solvers.evolve with approach="lindblad"',
    ),
    Refusal(
        ("simulate", "lindblad", "waveform"),
        "quantum jumps need constant voltages",
        'Use solvers.evolve with approach="lindblad"',
    ),
    Refusal(
        ("lindblad", ("frozen", "estimator")),
        "between quantum jumps the state moves, and its rates with it",
        "Leave out that option",
    ),
    # The master equation.
    Refusal(
        (_STATIONARY, "waveform"),
        "a driven circuit has no steady state",
        "Use solvers.evolve or solvers.simulate, or give it a constant value",
    ),
    Refusal(
        (("waiting_times", "counting_statistics"), "wire"),
        "its distribution is found at fixed voltages only",
        f"{_HOLD}, or use solvers.simulate",
    ),
    Refusal(
        ("fit", ("conductance", "series_resistance"), "wire"),
        "the currents on a grid are too rough for that",
        "Fit the current, and put any resistor into the circuit",
    ),
    Refusal(
        ("added_approach", ("heat", "wire")),
        "an equation alone gives only currents and their fluctuations, at given voltages",
        "Leave that out",
    ),
    Refusal(
        ("added_approach", ("initial", "island_ranges")),
        "an equation alone has its own states, and starts in the stationary one",
        "Leave out that option",
    ),
    # Heat.
    Refusal(
        ("heat", "cotunneling"),
        "with cotunnelling, rates do not say how heat divides between the electrodes",
        "Leave out one or the other",
    ),
    Refusal(
        ("heat", "broadening"),
        "with broadening, a hop has no mean energy",
        "Leave out one or the other",
    ),
    Refusal(
        ("heat", "unknown_heat"),
        "without detailed balance, a rate does not say how much heat a hop releases",
        "Leave out heat, or give the law its function `heat`",
    ),
    # Trajectories.
    Refusal(
        ("frozen", ("waveform", "noise", "spikes")),
        "frozen rates do not notice what happens between events",
        'Use rates="exact"',
    ),
    Refusal(
        ("estimator", ("molecule", "wire", "cotunneling")),
        "rates are summed only for first-order hops among islands and sources",
        'Use estimator="counts"',
    ),
    Refusal(
        ("estimator",),
        "rates are summed only along the charges of islands",
        'Use estimator="counts"',
        unless="island",
    ),
    Refusal(
        ("spikes",),
        "it watches the voltages of wires",
        "Record the voltages, and use fcblock.analysis.spikes",
        unless="wire",
    ),
    Refusal(
        ("rare_events", "waveform"),
        "a driven circuit has no resting state",
        "Use solvers.simulate, or give it a constant value",
    ),
    Refusal(
        ("rare_events", "noise"),
        "a noisy wire never rests, and what its noise sets off would be missed",
        "Use solvers.simulate, or set noisy=False",
    ),
)
