"""Find the features of a compiled circuit, and refuse those that the table does not combine."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.combinations import FEATURES, REFUSALS, Refusal
from fcblock.errors import InputError
from fcblock.model.model import Model
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from fcblock.rates.interface import LAW_FEATURES


class Place(NamedTuple):
    """Where a circuit has a feature."""

    element: str
    site: int | None = None


def _sites(model: Structure, chosen: NDArray[np.bool_]) -> Iterator[Place]:
    return (Place(model.site_label(site), site) for site in chosen.nonzero()[0].tolist())


def _contacts(model: Structure, chosen: NDArray[np.bool_]) -> Iterator[Place]:
    """Each contact at both of its ends."""
    for contact in chosen.nonzero()[0]:
        kind = "junction" if model.is_junction[contact] else "contact"
        for node in (model.device[contact], model.electrode[contact]):
            yield Place(f"{kind} {model.contacts[contact]!r}", int(node))


def _with_law(name: str, model: Structure, numbers: Numbers) -> Iterable[Place]:
    if not np.count_nonzero(numbers.law_features):
        return ()
    # A contact that is switched off has no heat to tell.
    counts = model.conducts if name in ("broadening", "unknown_heat") else True
    return _contacts(model, np.logical_and(numbers.has_law(name).any(axis=0), counts))


def _temperatures(model: Structure, numbers: Numbers) -> Iterator[Place]:
    if np.array_equal(*numbers.temperatures(np.ones(len(model.contacts), dtype=bool))):
        return
    for site in range(len(model.sites)):
        least, greatest = numbers.temperatures(model.contacts_of(site))
        if (least < greatest).any():
            yield Place(model.site_label(site), site)


def _island_electrodes(model: Structure, _: Numbers) -> Iterator[Place]:
    electrodes = model.electrode[~model.is_junction]
    return _sites(model, np.isin(np.arange(len(model.sites)), electrodes))


def _waveforms(model: Structure, _: Numbers) -> Iterator[Place]:
    yield from (Place(f"source {name!r}") for name in model.driven)
    if model.wires and isinstance(model, Model) and model.shapes:
        for wire in np.flatnonzero(abs(model.injection.weights).sum(axis=1)):
            yield Place(f"the current into wire {model.wires[wire]!r}")


def _noise(model: Structure, _: Numbers) -> Iterator[Place]:
    if isinstance(model, Model) and model.has_noise:
        yield Place(f"wire {model.wires[model.conductance_of(model.noisy).tocoo().row[0]]!r}")


_FINDERS: dict[str, Callable[[Structure, Numbers], Iterable[Place]]] = {
    **{name: functools.partial(_with_law, name) for name in LAW_FEATURES},
    "molecule": lambda model, _: _sites(model, model.site_spectrum != ISLAND),
    "molecules": lambda model, _: (Place(f"molecule {name!r}") for name in model.molecules[1:]),
    "junction": lambda model, _: _contacts(model, model.is_junction),
    "island": lambda model, _: _sites(model, model.site_spectrum == ISLAND),
    "island_electrode": _island_electrodes,
    "wire": lambda model, _: (Place(f"wire {name!r}") for name in model.wires),
    "noise": _noise,
    "waveform": _waveforms,
    "hbar": lambda _, numbers: () if np.isnan(numbers.hbar).any() else [Place("")],
    "cotunneling": lambda model, _: _sites(model, model.cotunnels),
    "temperatures": _temperatures,
}
"""For each feature of a circuit that a refusal names."""


def refuse(model: Structure, numbers: Numbers, asked: Iterable[str] = ()) -> None:
    """Raise the first refusal that applies.

    `asked` names the call's solver, approach and options. Without them it tests the circuit alone,
    as the compiler does. Noise and the currents into wires are seen only in a `Model`.
    """
    if message := obstacle(model, numbers, asked):
        raise InputError(message)


def obstacle(model: Structure, numbers: Numbers, asked: Iterable[str] = ()) -> str | None:
    """The message that `refuse` would raise."""

    def places(name: str) -> Iterator[Place]:
        is_asked = FEATURES[name].kind != "circuit"
        return iter([Place("")] if is_asked else _FINDERS[name](model, numbers))

    has = functools.cache(lambda name: next(places(name), None) is not None)
    for refusal, names in _candidates(frozenset(asked)):
        if not all(map(has, names)) or (refusal.unless and has(refusal.unless)):
            continue
        found: Iterable[Place] | None = [next(places(name)) for name in names]
        if refusal.scope == "site":
            found = _at_one_site(*map(places, names))
        if found:
            return refusal.message(
                [
                    FEATURES[name].title + f" ({place.element})" * bool(place.element)
                    for name, place in zip(names, found, strict=True)
                ]
            )
    return None


def _at_one_site(first: Iterable[Place], second: Iterable[Place]) -> tuple[Place, Place] | None:
    by_site = {place.site: place for place in first}
    return next(((by_site[other.site], other) for other in second if other.site in by_site), None)


@functools.cache
def _candidates(asked: frozenset[str]) -> list[tuple[Refusal, tuple[str, ...]]]:
    """The refusals that this call may meet, once for each choice of their features."""
    assert asked <= FEATURES.keys(), asked
    found = []
    for refusal in REFUSALS:
        for names in itertools.product(*refusal.choices) if refusal.scope != "contact" else ():
            needed = {name for name in names if FEATURES[name].kind != "circuit"}
            if needed <= asked and bool(needed) == bool(asked):
                found.append((refusal, names))
    return found
