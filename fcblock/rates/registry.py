"""Which rate law governs each reservoir of a circuit, at each point of a sweep."""

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.combinations import ONE_LAW
from fcblock.errors import InputError
from fcblock.rates import broadening, convolved, superconductor
from fcblock.rates.interface import Law, Reservoir, Terms
from fcblock.rates.laws import BOSE, FERMI, LAW_ROW, OHMIC, UNDERFLOW, LawTable

LAWS: list[Law] = [
    superconductor.CONTACT,
    superconductor.SHARP_CONTACT,
    broadening.CONTACT,
    convolved.MARCUS,
    convolved.BROAD_MARCUS,
    convolved.TWO_TEMPERATURES,
    convolved.ONE_SUPERCONDUCTOR,
    convolved.TWO_SUPERCONDUCTORS,
]
"""Those that replace the usual law wherever they apply. To register a law, add it here."""
_COLUMNS = ("kT", "least_kT", "open_below", "closed_above", "balanced")


def _thermal(reservoir: Reservoir) -> Terms:
    """One temperature, and a flat density of states."""
    kT = reservoir.kT_of(reservoir.electrode)
    return Terms(kT, (), True, True, 0.0, UNDERFLOW * kT)


_USUAL = {
    "contact": Law("Fermi's function", "contact", _thermal, FERMI, features=()),
    "junction": Law("the ohmic rate", "junction", _thermal, OHMIC, features=()),
    "bath": Law("Bose's function", "bath", _thermal, BOSE, features=()),
}


class ChosenLaws(NamedTuple):
    """The fields of `Numbers` that the laws give."""

    laws: LawTable
    law: NDArray[np.int64]
    law_features: NDArray[np.int64]
    smearing: NDArray[np.float64]


def choose_laws(reservoirs: Iterable[Reservoir]) -> ChosenLaws:
    """A table of the laws in use, and the row that each reservoir follows at each point."""
    table, rows, features, smearing = _TableBuilder(), [], [], []
    for reservoir in reservoirs:
        chosen: Any = (-1, 0, 0.0)
        for law, terms in _governing(reservoir):
            own: Any = table.add(law, terms), law.bits(terms), terms.smearing
            if terms.applies is not True:
                own = [np.where(terms.applies, *pair) for pair in zip(own, chosen, strict=True)]
            chosen = own
        rows.append(chosen[0])
        if reservoir.kind != "bath":
            features.append(chosen[1])
            smearing.append(chosen[2])
    return ChosenLaws(
        table.finish(), by_point(rows, np.int64), by_point(features, np.int64), by_point(smearing)
    )


def by_point(values: list[Any], dtype: Any = np.float64) -> NDArray[Any]:
    """[point, item] from numbers and arrays [point]. Without any array, there is just one row."""
    if not any(type(value) is np.ndarray for value in values):
        return np.array([values], dtype)
    return np.column_stack(np.broadcast_arrays(*values)).astype(dtype, copy=False)


def _governing(reservoir: Reservoir) -> Iterator[tuple[Law, Terms]]:
    """The laws that hold at some point. No point may have two, or none."""
    taken: Any = False
    names = []
    for law in LAWS:
        terms = law.terms(reservoir) if law.kind == reservoir.kind else None
        if terms is None or terms.applies is False or not np.any(terms.applies):
            continue
        names.append(law.name)
        if np.any(taken & terms.applies):
            where = f" ({reservoir.kind} {reservoir.name!r})"
            raise InputError(ONE_LAW.message([names[0] + where, *names[1:]]))
        taken = taken | terms.applies
        yield law, terms
    if taken is False:
        yield _USUAL[reservoir.kind], _thermal(reservoir)
    elif not np.all(taken):
        yield _USUAL[reservoir.kind], _thermal(reservoir)._replace(applies=~taken)


class _TableBuilder:
    """Reservoirs with the same law and the same numbers share their rows."""

    def __init__(self) -> None:
        self.rows: list[NDArray[np.void]] = []
        self.settings: list[NDArray[np.float64]] = [np.zeros(0)]
        self.known: dict[tuple[Any, ...], Any] = {}
        self.row_count = self.setting_count = 0

    def add(self, law: Law, terms: Terms) -> Any:
        """The row, or [point] the rows."""
        least = terms.kT if terms.least_kT is None else terms.least_kT
        values = [terms.kT, least, terms.open_below, terms.closed_above, terms.balanced]
        values += terms.settings
        key = (id(law), *[x.tobytes() if type(x) is np.ndarray else x for x in values])
        if law.tabulate is not None:
            key += (np.asarray(terms.applies).tobytes(),)
        if key not in self.known:
            self.known[key] = self._append(law, by_point(values), terms.applies)
        return self.known[key]

    def _append(self, law: Law, values: NDArray[np.float64], applies: Any) -> Any:
        if len(values) == 1 and law.tabulate is None:  # The usual case, several times as fast.
            first, self.setting_count = self.setting_count, self.setting_count + values.size - 5
            row = (*law.addresses, first, self.setting_count, *values[0, :5].tolist())
            self.rows.append(np.array([row], LAW_ROW))
            self.settings.append(values[0, 5:])
            self.row_count += 1
            return self.row_count - 1
        rows = np.zeros(len(values), LAW_ROW)
        rows["rate"], rows["extreme"], rows["heat"] = law.addresses
        for name, column in zip(_COLUMNS, values.T[:5], strict=True):
            rows[name] = column
        settings, which = values[:, 5:], np.arange(len(values))
        parts, lengths = [settings.ravel()], np.full(len(values), settings.shape[1])
        if law.tabulate is not None:  # Tables are costly: make each once, and only if it is used.
            used = which[applies] if len(values) > 1 and np.ndim(applies) else which
            distinct, found = np.unique(settings[used], axis=0, return_inverse=True)
            parts = [law.tabulate(*numbers) for numbers in distinct.tolist()]
            lengths, which = np.array([len(part) for part in parts]), np.zeros_like(which)
            which[used] = found.ravel()
        rows["end"] = (self.setting_count + np.cumsum(lengths))[which]
        rows["first"] = rows["end"] - lengths[which]
        self.rows.append(rows)
        self.settings += parts
        first = self.row_count
        self.row_count += len(rows)
        self.setting_count += int(lengths.sum())
        return first if len(rows) == 1 else first + np.arange(len(rows))

    def finish(self) -> LawTable:
        rows = self.rows[0] if len(self.rows) == 1 else np.concatenate(self.rows, dtype=LAW_ROW)
        return LawTable(rows, np.concatenate(self.settings, dtype=float))
