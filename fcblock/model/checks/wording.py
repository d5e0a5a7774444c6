"""The words for all that the checks find: warnings, and a result's note of what is unchecked."""

import math
from collections.abc import Callable, Collection, Iterable

from fcblock.errors import TruncationWarning, ValidityWarning, manual_page, percent, warn
from fcblock.model.checks.doubt import Cause, Doubt, Unchecked, worst_of_each


def _in_kT(doubt: Doubt) -> str:
    return f" (it is {doubt.size:.2g} kT)" if doubt.size < math.inf else " = 0"


def _of_largest(doubt: Doubt) -> str:
    share = f"about {100 * doubt.size:.0f}% of" if doubt.size < 1 else "more than"
    return f"{share} the largest {doubt.details['quantity']} found"


def _cotunneling(doubt: Doubt) -> str:
    remedy = 'Add it with cotunneling=True, which needs the default approach="pauli"'
    if not doubt.details["is_covered"]:
        remedy = "cotunneling=True does not cover such a site"
    return f"cotunnelling, which is switched off, would carry {_of_largest(doubt)}. {remedy}."


def _negative_rates(doubt: Doubt) -> str:
    affected, points = doubt.details["points"]
    where = f" at {affected} of {points} points" if points > 1 else ""
    return (
        "negative cotunnelling rates, which are left out, amount to as much as "
        f"{100 * doubt.size:.1f}% of the flux through it{where}. Sequential tunnelling is open "
        "there, and its corrections of order ħΓ are incomplete. The variable "
        f"{doubt.details['variable']} shows where. Weaken the tunnelling or raise kT."
    )


# Each follows the name of the element.
_INVALID: dict[Cause, Callable[[Doubt], str]] = {
    "temperature": lambda doubt: (
        f"the level width ħΓ is not small against kT{_in_kT(doubt)}. Near a threshold, real "
        "features are broader and lower than these. Add broadening=, raise kT or lower gamma."
    ),
    "spacing": lambda doubt: (
        f"the level width ħΓ is not small against the level spacing (it is {doubt.size:.2g} of "
        "the smallest). Rates leave out the coherences between such levels. Lower gamma, or use "
        'approach="lindblad".'
    ),
    "superposition": lambda doubt: (
        f"it has degenerate states (with {doubt.details['electrons']} electrons, "
        f"{doubt.details['energy']:.6g} above the lowest such state) that a contact or bath fills "
        "in superposition, in whichever basis they are taken. Rate equations drop that coherence, "
        "and miss its interference unless the states are split by much more than ħΓ. With hbar, "
        'approach="lindblad" keeps it.'
    ),
    "coherences": lambda doubt: (
        "coherences and level shifts, which rate equations leave out, change the current by over "
        f"{doubt.details['tolerated']:.0%} ({'at one point, ' * doubt.details['is_swept']}by the "
        f'factor {doubt.details["factor"]:.3g}). Use approach="lindblad".'
    ),
    "missing states": lambda _: (
        "the Lamb shift depends on states that are left out, as by an infinite `charging`, and "
        "grows with the logarithm of their energy. Include them, or set lamb_shift=False."
    ),
    "resistance": lambda doubt: (
        f"the resistance is not large against h/e² (it is {1 / doubt.size:.2g} h/e²). Quantum "
        "fluctuations of charge, which are left out, weaken the Coulomb blockade. Lower the "
        "conductance."
    ),
    "pairs": lambda _: (
        "its electrons attract each other, so pair tunnelling, which is left out, can carry more "
        "current than cotunnelling. Raise `charging` above twice the polaron shift."
    ),
    "broadening": lambda _: (
        "broadening breaks detailed balance, so into an island or a wire it can drive a current "
        "that is not real, even at zero bias. Join the molecule to sources, or use reorganization."
    ),
    "cotunnelling": _cotunneling,
    "chain": lambda doubt: (
        "it is in series with others, and cotunnelling through all of them at once would carry "
        f"{_of_largest(doubt)}. cotunneling=True crosses only one island at a time, so this is a "
        "lower bound."
    ),
    "negative rates": _negative_rates,
    "negative island rates": _negative_rates,
    "environment": lambda doubt: (
        f"its resistance is not large against h/e² (it is {1 / doubt.size:.2g} h/e²), so it cannot "
        "hold a charge as it does here, and the Coulomb blockade that it causes is not real. If "
        "the resistance is far lower, make it a source, or fix it with circuit.hold."
    ),
    "noise": lambda _: (
        "its Johnson noise √(kT/C) is not small against the applied voltage. Without it the wire "
        "is colder than the rest, and can even drive a current. Give its resistors noisy=True."
    ),
    "lumped": lambda _: (
        "its charging energy, which lumped electrostatics leaves out of the rates, is not small "
        'against kT or the applied voltage. Use electrostatics="orthodox".'
    ),
    "photons": lambda doubt: (
        f"A waveform's ħω is not small against kT{_in_kT(doubt)}. Photon-assisted tunnelling, "
        "which is left out, would turn each threshold into steps of ħω. Lower the frequency or "
        "raise kT."
    ),
}
_EDGES: dict[Cause, str] = {"top level": "top kept level", "island range": "end of the range"}


def in_words(doubt: Doubt) -> str:
    if "sentence" in doubt.details:  # From the checkpoint of an earlier release.
        return doubt.details["sentence"]
    if doubt.cause in _EDGES:
        return (
            f"The {_EDGES[doubt.cause]} of {doubt.element} matters{doubt.details['where']}: it "
            f"accounts for up to {percent(doubt.size)} of the probability, the flux or the "
            f"current. {doubt.details['remedy']}."
        )
    subject = doubt.element + f" (the worst of {doubt.affected})" * (doubt.affected > 1)
    return f"{subject}: " * bool(subject) + _INVALID[doubt.cause](doubt)


def warn_of(doubts: Iterable[Doubt]) -> None:
    """Warn once for each cause, of its worst case."""
    for doubt in worst_of_each(doubts):
        if doubt.cause in _EDGES:
            warn(in_words(doubt), TruncationWarning)
        else:
            warn(f"{in_words(doubt)} See {manual_page('approximations')}", ValidityWarning)


_NEED_HBAR = {
    Unchecked.LEVEL_WIDTHS: "level widths against kT and the level spacing",
    Unchecked.JUNCTION_RESISTANCES: "junctions' resistances against h/e²",
    Unchecked.WIRE_RESISTANCES: "wires' resistances against h/e²",
    Unchecked.PHOTONS: "waveforms' ħω against kT",
    Unchecked.COTUNNELING: "the size of cotunnelling",
}
_UNCHECKED = {
    Unchecked.SOME_COTUNNELING: "The size of cotunnelling was not checked for every site.",
    Unchecked.THERMAL_COTUNNELING: (
        "Cotunnelling that a difference of temperature drives was not checked."
    ),
    Unchecked.COOPER_PAIRS: (
        "Andreev reflection and Josephson currents are left out, and were not checked."
    ),
    Unchecked.JOHNSON_NOISE: (
        "Johnson noise is left out, and not small against kT: compare noisy=True."
    ),
    Unchecked.CHARGING: 'Charging energies are left out: compare electrostatics="orthodox".',
    Unchecked.WIRES: "The wires were not checked, as the result lacks their voltages.",
}


def unchecked_note(unchecked: Collection[Unchecked]) -> str:
    """The text of a result's attribute `unchecked`."""
    missing = "; ".join(text for item, text in _NEED_HBAR.items() if item in unchecked)
    sentences = [f"Without hbar, these were not checked: {missing}."] * bool(missing)
    return " ".join(sentences + [text for item, text in _UNCHECKED.items() if item in unchecked])
