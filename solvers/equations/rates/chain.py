"""A circuit between fixed voltages as a Markov chain: its states, its transitions and their rates.

The rate of a transition is its weight times the factor of its *kind*. Only the factors depend on
the circuit's numbers, and there are far fewer kinds than transitions. Where the points differ in a
molecule's Hamiltonian, its transitions have the weight one, and the true weight is in the factor.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from fcblock.jit import inline, lean
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from fcblock.rates.laws import LawTable, rate_of
from solvers.equations.rates.second_order import fill_cotunneling
from solvers.linear.network import Network
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers

KIND = np.dtype(
    [
        ("gap", "f8"),  # The molecule's final energy less its initial one.
        ("reservoir", "i4"),  # Its contact or, after the contacts, the bath of its site.
        ("site", "i4"),  # The molecule, an island that is crossed, or −1 for a junction.
        ("contact", "i4"),  # −1 for a bath. In cotunnelling, where the electron enters.
        ("direction", "i4"),  # +1: the electrode gains the electron.
        ("contact_out", "i4"),  # Where a cotunnelling electron leaves, or −1.
        ("direction_out", "i4"),
        ("path", "i4"),  # That of a molecule's cotunnelling, or −1.
        ("state", "i4"),  # One of the states in which it occurs.
        ("channel", "i4"),  # Its molecule's, if `gap` and the weight differ by point. Else −1.
    ],
    align=True,
)


@dataclass(frozen=True, eq=False)
class Chain:
    """All combinations of the sites' `values`, with the last site fastest."""

    model: Structure
    values: tuple[Integers, ...]
    """[site] A molecule's kept levels, or an island's consecutive numbers of electrons."""
    kinds: NDArray[np.void]
    transitions: Transitions
    escapes: Transitions
    """Those that would leave an island's range. `target` is 2·site, plus 1 at the upper end."""
    gap_spread: float
    """The largest difference between gaps that were taken as equal."""

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(values) for values in self.values)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @functools.cached_property
    def states(self) -> Integers:
        """[state, site] A molecule's level, or an island's electrons."""
        return product_table(self.values)

    @functools.cached_property
    def electrons(self) -> Integers:
        """[state, site]"""
        return product_table(site_electrons(self.model, self.values))

    @functools.cached_property
    def kind_counts(self) -> Floats:
        """[kind, contact] The electrons that the contact's electrode gains."""
        counts = np.zeros((len(self.kinds), len(self.model.contacts) + 1))
        rows = np.arange(len(self.kinds))
        counts[rows, self.kinds["contact"]] += self.kinds["direction"]
        counts[rows, self.kinds["contact_out"]] += self.kinds["direction_out"]
        return counts[:, :-1]

    def counts(self, contact: int) -> Floats:
        """[transition] The change of `transferred` at one contact."""
        return self.kind_counts[:, contact][self.transitions.kind]

    def index(self, state: Integers) -> int:
        """The number of the state [site], which must be one of the chain's."""
        digits = [values.tolist().index(s) for values, s in zip(self.values, state, strict=True)]
        return int(np.ravel_multi_index(digits, self.shape)) if digits else 0

    @functools.cached_property
    def _varying(self) -> list[tuple[int, Integers, Integers]]:
        """Each spectrum that differs between the points, with its kinds and their channels."""
        kinds = np.flatnonzero(self.kinds["channel"] >= 0)
        spectra = self.model.site_spectrum[self.kinds["site"][kinds]]
        parts = ((index, kinds[spectra == index]) for index in np.unique(spectra).tolist())
        return [(index, own, self.kinds["channel"][own].astype(np.int64)) for index, own in parts]

    @functools.cached_property
    def _gaps(self) -> Floats:
        return self.kinds["gap"][None].copy()

    def gaps(self, numbers: Numbers) -> Floats:
        """[point, kind] The molecule's final energy less its initial one."""
        return self._by_point(numbers, "gap", self._gaps) if self._varying else self._gaps

    def _by_point(self, numbers: Numbers, name: str, others: Floats | float) -> Floats:
        """[point, kind] A table of `Variants`, with `others` for the kinds that do not vary."""
        values = np.full((len(numbers.variant), len(self.kinds)), others)
        for index, kinds, channels in self._varying:
            table = getattr(numbers.variants[index], name)
            _gather(table, numbers.variant[:, index].copy(), channels, kinds, values)
        return values

    def costs(self, numbers: Numbers, shift: Integers | None = None) -> Floats:
        """[..., kind] The free energy that a transition takes from its electrode or bath.

        `shift` [..., site] adds electrons to every state's islands, which moves their ranges.
        """
        drops, dense = numbers.drops(shift), numbers.networks.dense
        costs = np.empty((len(drops), len(self.kinds)))
        matrices = dense("drop_per_electron"), dense("interaction")
        work = np.empty((3, len(self.kinds)))
        _fill_costs(
            self.kinds,
            self.gaps(numbers),
            self.electrons,
            *matrices,
            numbers.network,
            drops,
            work,
            costs,
        )
        return costs.reshape(*numbers.voltages.shape[:-1], len(self.kinds))

    def signed_factors(self, numbers: Numbers, shift: Integers | None = None) -> Floats:
        """[..., kind] Those of cotunnelling can be negative."""
        factors = self._first_order(numbers, self.costs(numbers, shift))
        if self.has_cotunneling:
            rows = factors.reshape(-1, len(self.kinds))
            fill_cotunneling(rows, self.model, self.kinds, self.electrons, numbers, shift)
        return factors

    def downhill_factors(self, numbers: Numbers, costs: Floats) -> Floats:
        """[..., kind] Those of first order at −|cost|. See `balance_temperatures` for uphill."""
        return self._first_order(numbers, -np.abs(costs))

    def balance_temperatures(self, numbers: Numbers) -> Floats:
        """[point, kind] The kT for which uphill is e^(−cost/kT) times downhill, or else zero."""
        kT = numbers.law_values("kT") * numbers.law_values("balanced")
        return kT[:, self.kinds["reservoir"]] * ~self.is_second_order

    def _first_order(self, numbers: Numbers, costs: Floats) -> Floats:
        """Overwrites the costs."""
        if costs.size:
            law, strength = (
                np.ascontiguousarray(numbers.law),
                np.ascontiguousarray(numbers.strength),
            )
            rows = costs.reshape(-1, len(self.kinds))
            _apply_laws(self._first_order_reservoirs, numbers.laws, law, strength, rows)
            if self._varying:
                rows *= self._by_point(numbers, "weight", 1.0)
        return costs

    @functools.cached_property
    def _first_order_reservoirs(self) -> Integers:
        return np.where(self.is_second_order, -1, self.kinds["reservoir"]).astype(np.int64)

    def rates(self, numbers: Numbers, shift: Integers | None = None) -> Floats:
        """[..., transition] Negative cotunnelling rates are left out: see `omitted`."""
        factors = np.maximum(self.signed_factors(numbers, shift), 0)
        return factors[..., self.transitions.kind] * self.transitions.weight

    def omitted(self, signed_factors: Floats, probability: Floats, islands: bool = False) -> Floats:
        """[..., molecule] The flux of the negative rates, or with `islands`, [..., site] theirs."""
        is_island = self.model.site_spectrum == ISLAND
        owners = np.equal.outer(self.kinds["site"], np.arange(len(is_island)))
        owners = owners & is_island if islands else owners[:, ~is_island]
        if not self.has_cotunneling:
            return np.zeros((*probability.shape[:-1], owners.shape[1]))
        return self.flux(np.maximum(-signed_factors, 0), probability) @ owners

    def flux(self, factors: Floats, probability: Floats) -> Floats:
        """[..., kind] The transitions per time."""
        origin, _, kind, weight = self.transitions
        weights = sparse.csr_array((weight, (origin, kind)), shape=(self.size, len(self.kinds)))
        return factors * (probability @ weights)

    def network(self, rates: Floats | None = None) -> Network:
        """With a counter for each contact, and with these `rates` [transition] as its weights."""
        network = Network(self.size, self.transitions, self.kind_counts)
        return network if rates is None else network.with_weights(rates)

    @functools.cached_property
    def is_second_order(self) -> NDArray[np.bool_]:
        """[kind]"""
        return self.kinds["contact_out"] >= 0

    @functools.cached_property
    def has_cotunneling(self) -> bool:
        return bool(self.is_second_order.any())

    @property
    def has_free_energy(self) -> bool:
        """Lumped electrostatics has one only if there is no island."""
        return self.model.orthodox or len(self.model.molecules) == len(self.values)

    def marginal(self, probability: Floats, site: int) -> Floats:
        """[..., value] from [..., state]"""
        shape = self.shape
        split = (math.prod(shape[:site]), shape[site], math.prod(shape[site + 1 :]))
        if shape[site] == self.size:
            return probability
        return probability.reshape(*probability.shape[:-1], *split).sum(axis=(-3, -1))

    def marginals(self, probability: Floats) -> list[tuple[int, Floats]]:
        """In the form that `fcblock.results.variables.occupation_variables` takes."""
        marginals = []
        for site, index in enumerate(self.model.site_spectrum):
            kept = self.marginal(probability, site)
            if index == ISLAND:
                marginals.append((int(self.values[site][0]), kept))
            else:
                full = np.zeros((*kept.shape[:-1], len(self.model.spectra[index].energy)))
                full[..., self.values[site]] = kept
                marginals.append((0, full))
        return marginals

    @functools.cached_property
    def _is_edge(self) -> Floats:
        masks = [
            np.isin(values, values[[0, -1]])
            if index == ISLAND
            else self.model.spectra[index].edge[values]
            for index, values in zip(self.model.site_spectrum, self.values, strict=True)
        ]
        return product_table(masks).astype(float)

    def at_edge(self, weight: Floats) -> Floats:
        """[..., site] The sum of [..., state] over the top of a ladder or the ends of a range."""
        return weight @ self._is_edge


def product_table(columns: Sequence[NDArray]) -> Integers:
    """[combination, column] with the last column fastest."""
    size = math.prod(len(column) for column in columns)
    table = np.empty((size, len(columns)), dtype=np.int64)
    stride = size
    for position, column in enumerate(columns):
        stride //= len(column)
        table[:, position] = np.resize(np.repeat(column, stride), size)
    return table


def site_electrons(model: Structure, values: Sequence[Integers]) -> list[Integers]:
    return [
        kept if index == ISLAND else model.spectra[index].electrons[kept]
        for index, kept in zip(model.site_spectrum, values, strict=True)
    ]


@lean
def _fill_costs(
    kinds: NDArray[np.void],
    gaps: Floats,
    electrons: Integers,
    drop_per_electron: Floats,
    interaction: Floats,
    networks: Integers,
    drops: Floats,
    work: Floats,
    costs: Floats,
) -> None:
    fixed, induced, induced_out = work[0], work[1], work[2]
    prepared = -1
    for point in range(len(costs)):
        network = networks[min(point, len(networks) - 1)]
        if network != prepared:  # The part that does not depend on the voltages.
            prepared, response, mutual = network, drop_per_electron[network], interaction[network]
            for index in range(len(kinds)):
                kind = kinds[index]
                first, second, charges = (
                    kind["contact"],
                    kind["contact_out"],
                    electrons[kind["state"]],
                )
                charging = induced[index] = induced_out[index] = 0.0
                if first >= 0:
                    charging, induced[index] = mutual[first, first], _dot(response[first], charges)
                if second >= 0:
                    signs = kind["direction"] * kind["direction_out"]
                    charging += mutual[second, second] + 2 * signs * mutual[first, second]
                    induced_out[index] = _dot(response[second], charges)
                fixed[index] = charging / 2
        gap = gaps[min(point, len(gaps) - 1)]
        for index in range(len(kinds)):
            kind = kinds[index]
            gain = kind["direction"] * (induced[index] + drops[point, kind["contact"]])
            if kind["contact_out"] >= 0:
                drop = induced_out[index] + drops[point, kind["contact_out"]]
                gain += kind["direction_out"] * drop
            costs[point, index] = gap[index] + fixed[index] - gain


@lean
def _gather(
    table: Floats, rows: Integers, columns: Integers, places: Integers, out: Floats
) -> None:
    """out[:, places] = table[rows][:, columns], without the copies in between."""
    for point in range(len(rows)):
        for index in range(len(places)):
            out[point, places[index]] = table[rows[point], columns[index]]


@inline
def _dot(response: Floats, electrons: Integers) -> float:
    total = 0.0
    for site in range(len(electrons)):
        total += response[site] * electrons[site]
    return total


@lean
def _apply_laws(
    reservoirs: Integers, laws: LawTable, law: Integers, strength: Floats, costs: Floats
) -> None:
    for point in range(len(costs)):
        rows, strengths = law[min(point, len(law) - 1)], strength[min(point, len(strength) - 1)]
        for kind in range(len(reservoirs)):
            if reservoirs[kind] >= 0:
                own = np.uint64(reservoirs[kind])
                costs[point, kind] = strengths[own] * rate_of(laws, rows[own], costs[point, kind])
