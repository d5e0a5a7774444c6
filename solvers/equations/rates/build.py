"""Enumerate the transitions among a chosen set of states."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from fcblock.errors import SolverError
from fcblock.memo import remembered
from fcblock.model.numbers import Numbers
from fcblock.model.structure import Structure
from fcblock.model.transitions import stacked
from solvers.equations.rates.chain import KIND, Chain, product_table, site_electrons
from solvers.linear.transitions import Transitions
from solvers.linear.types import Floats, Integers

MAX_STATES = 1_000_000
MAX_TRANSITIONS = 30_000_000
CACHED_STATES = 2000

_EQUAL_GAPS = 2e-11
"""Gaps that differ by less than this times kT share one evaluation of their rate law."""

_MOVE = np.dtype([("initial", "i8"), ("final", "i8"), ("number", "i8"), ("kind", KIND)])


class TooLargeError(SolverError):
    """The master equation would not fit in memory."""


def check_size(model: Structure, shape: Sequence[int], transitions: float = 0) -> None:
    digits = sum(math.log10(length) for length in shape)
    if digits > math.log10(MAX_STATES) + 1e-9:
        size = f"{math.prod(shape):,}" if digits < 12 else f"about 1e{digits:.0f}"
        excess = f"{size} states; the limit is {MAX_STATES:,}"
    elif transitions > MAX_TRANSITIONS:
        excess = f"{transitions:,.0f} transitions; the limit is {MAX_TRANSITIONS:,}"
    else:
        return
    largest = sorted(zip(shape, model.sites, strict=True), reverse=True)[:4]
    parts = ", ".join(f"{name!r} has {length}" for length, name in largest)
    raise TooLargeError(
        f"The master equation would have {excess} (of the states, {parts}). Keep fewer levels, "
        "narrow the islands' ranges, or use solvers.simulate."
    )


def build_chain(model: Structure, values: Sequence[Integers], numbers: Numbers) -> Chain:
    """The chain on all combinations of `values` (see `state_space`), good for these numbers.

    Small chains are kept, under all that they take from the numbers.
    """
    response, kT = numbers.matrix("drop_per_electron"), coldest(model, numbers)
    felt = (response != 0).any(axis=0)
    if math.prod(len(kept) for kept in values) <= CACHED_STATES:
        return _kept_chain(
            model, tuple(tuple(kept.tolist()) for kept in values), felt.tobytes(), kT
        )
    # With one set of capacitances, different charges often give the same drop, and share a kind.
    return _build(model, values, response[0] if len(response) == 1 else felt, kT)


def coldest(model: Structure, numbers: Numbers) -> float:
    """The lowest kT, rounded down to a power of four so that similar calls share a chain."""
    kT = numbers.temperatures(model.is_live)[0].min()
    return 4.0 ** math.floor(math.log(kT, 4)) if kT > 0 else 0.0


@remembered
def _kept_chain(
    model: Structure, values: tuple[tuple[int, ...], ...], felt: bytes, kT: float
) -> Chain:
    pattern = np.frombuffer(felt, bool).reshape(len(model.contacts), len(values))
    return _build(model, [np.array(kept) for kept in values], pattern, kT)


def _build(model: Structure, values: Sequence[Integers], response: NDArray, kT: float) -> Chain:
    """`response` is [contact, site]: the drop per electron, or just whether there is one."""
    shape = [len(kept) for kept in values]
    check_size(model, shape)
    size = math.prod(shape)
    found = [_molecule_moves(model, site, values[site]) for site in model.molecule_sites]
    junctions = np.flatnonzero(model.is_junction & model.conducts)
    per_state = (
        2 * len(junctions)
        + len(model.pairs)
        + sum(
            len(moves) / shape[site]
            for site, (moves, _) in zip(model.molecule_sites, found, strict=True)
        )
    )
    check_size(model, shape, size * per_state)
    outline = _Outline(
        tuple(tuple(charges.tolist()) for charges in site_electrons(model, values)),
        tuple(model.molecule_sites.tolist()),
        tuple(model.electrode.tolist()),
        tuple(model.device.tolist()),
        tuple(junctions.tolist()),
        tuple(model.pairs.tolist()),
        response.astype(float).tobytes(),
        response.dtype == bool,
    )
    lay_out = _kept_layout if size <= CACHED_STATES else _layout
    kinds, inside, escapes, spread = lay_out(outline, kT, *(moves.tobytes() for moves, _ in found))
    weights = np.concatenate([[1.0], *(weight for _, weight in found)])
    inside, escapes = (
        part._replace(weight=weights.take(cast(Integers, part.weight)))
        for part in (inside, escapes)
    )
    return Chain(model, tuple(values), kinds, inside, escapes, spread)


class _Outline(NamedTuple):
    """All that `_layout` needs of the circuit, as a key. A sweep of `coupling` leaves it alone."""

    electrons: tuple[tuple[int, ...], ...]
    """[site, value]"""
    molecules: tuple[int, ...]
    electrode: tuple[int, ...]
    device: tuple[int, ...]
    junctions: tuple[int, ...]
    pairs: tuple[tuple[int, ...], ...]
    response: bytes
    is_pattern: bool


def _layout(
    outline: _Outline, kT: float, *tables: bytes
) -> tuple[NDArray[np.void], Transitions, Transitions, float]:
    """Kinds, transitions, escapes and the gaps' spread. In place of its weight, a transition has
    the number of its move, counted from one through all `tables`, or zero for a junction."""
    grid, spread, count = _Grid(outline), 0.0, 1
    for site, table in zip(outline.molecules, tables, strict=True):
        moves = np.frombuffer(bytearray(table), _MOVE)
        moves["number"] = count + np.arange(len(moves))
        spread, count = max(spread, _merge_gaps(moves, kT)), count + len(moves)
        for group in _by_contacts(moves):
            grid.add(group, site)
    hops = [(-1, contact, sign, -1, 0) for contact in outline.junctions for sign in (1, -1)]
    for island, contact, *rest in (*hops, *outline.pairs):
        move = np.zeros(1, _MOVE)
        move["kind"] = (0, contact, island, contact, *rest, -1, 0, -1)
        grid.add(move, None)
    return stacked(grid.kinds, KIND), _joined(grid.inside), _joined(grid.escapes), spread


_kept_layout = remembered(_layout)


def level_channels(model: Structure, site: int) -> tuple[Integers, NDArray[np.void]]:
    """The initial level of each of a molecule's channels, and the channels."""
    tables, index = model.tables, model.site_spectrum[site]
    levels = tables.levels[tables.first_level[index] : tables.first_level[index + 1]]
    channels = tables.channels[levels["first_channel"][0] : levels["end_channel"][-1]]
    counts = levels["end_channel"] - levels["first_channel"]
    return np.repeat(np.arange(len(levels)), counts), channels


def _molecule_moves(model: Structure, site: int, kept: Integers) -> tuple[NDArray[np.void], Floats]:
    """Those among the kept levels whose strength is not zero, and their weights."""
    initial, channels = level_channels(model, site)
    position = np.full(len(model.spectrum_of(site).energy), -1)
    position[kept] = np.arange(len(kept))
    reservoir = model.reservoirs_of(site)
    contact, is_live = np.append(reservoir[:-1], -1), model.is_live[reservoir]
    keep = (position[initial] >= 0) & (position.take(channels["final"]) >= 0)
    keep &= is_live.take(channels["port"]) & np.append(is_live[:-1], True).take(
        channels["port_out"]
    )
    channels = channels.compress(keep)
    moves = np.zeros(len(channels), _MOVE)
    moves["initial"], moves["final"] = position[initial[keep]], position.take(channels["final"])
    kinds = moves["kind"]
    kinds["site"], kinds["reservoir"] = site, reservoir.take(channels["port"])
    kinds["contact"], kinds["contact_out"] = (
        contact.take(channels[x]) for x in ("port", "port_out")
    )
    kinds["direction_out"] = channels["path"] >= 0
    for name in ("gap", "direction", "path"):
        kinds[name] = channels[name]
    kinds["channel"] = -1
    if np.isnan(kinds["gap"]).any():  # The spectrum is only a pattern.
        kinds["gap"], kinds["channel"] = 0, np.flatnonzero(keep)
    return moves, channels["weight"]


def _merge_gaps(moves: NDArray[np.void], kT: float) -> float:
    """Make nearly equal gaps equal, keeping each the negative of its reverse."""
    gaps = moves["kind"]["gap"]
    sizes, which = np.unique(np.abs(gaps), return_inverse=True)
    starts = np.diff(sizes, prepend=-np.inf) > _EQUAL_GAPS * kT
    merged = sizes[starts][np.cumsum(starts) - 1]
    merged = np.where(sizes - merged <= _EQUAL_GAPS * kT, merged, sizes)
    gaps[:] = np.sign(gaps) * merged[which]
    return float((sizes - merged).max(initial=0))


def _by_contacts(moves: NDArray[np.void]) -> Iterator[NDArray[np.void]]:
    """Groups of moves that carry the same charge through the same contacts."""
    kinds = moves["kind"]
    span = max(kinds["contact"].max(initial=0), kinds["contact_out"].max(initial=0)) + 2
    key = (kinds["contact"].astype(int) * span + kinds["contact_out"]) * 3 + kinds["direction"]
    for value in np.unique(key):
        yield moves.compress(key == value)


class _Grid:
    """Applies each site's moves to every state of the other sites."""

    def __init__(self, outline: _Outline) -> None:
        self.outline = outline
        self.shape = [len(charges) for charges in outline.electrons]
        self.strides = [math.prod(self.shape[site + 1 :]) for site in range(len(self.shape))]
        self.digits = product_table([np.arange(length) for length in self.shape])
        self.electrons = product_table([np.array(charges) for charges in outline.electrons])
        response = np.frombuffer(outline.response).reshape(len(outline.device), len(self.shape))
        if outline.is_pattern:  # Then number the combinations of the charges that are felt.
            response = (
                response * np.cumprod(np.append(1.0, np.ptp(self.electrons, axis=0) + 1))[:-1]
            )
        self.response = response
        self.kinds: list[NDArray[np.void]] = [np.zeros(0, KIND)]
        self.inside: list[Transitions] = []
        self.escapes: list[Transitions] = []

    def add(self, moves: NDArray[np.void], site: int | None) -> None:
        """Add moves of one molecule (or a junction) that share their contacts and direction."""
        states = np.arange(len(self.digits))
        level = np.zeros_like(states) if site is None else self.digits[:, site]
        first = np.searchsorted(moves["initial"], level)
        number = np.searchsorted(moves["initial"], level, side="right") - first
        origin = np.repeat(states, number)
        move = np.arange(len(origin)) + np.repeat(first - np.cumsum(number) + number, number)
        stride = 0 if site is None else self.strides[site]
        target = origin + ((moves["final"] - moves["initial"]) * stride)[move]

        example = moves["kind"][0]
        hops = [(example[f"contact{end}"], example[f"direction{end}"]) for end in ("", "_out")]
        hops = [(contact, int(direction)) for contact, direction in hops if contact >= 0]
        kind = self._classify(moves["kind"], move, origin, hops)
        exit_side = np.full(len(states), -1)
        for island, gain in self._island_gains(hops).items():
            target += gain * self.strides[island]
            end = self.shape[island] - 1 if gain > 0 else 0
            exit_side[self.digits[:, island] == end] = 2 * island + (gain > 0)
        leaves = (exit_side >= 0)[origin]
        target[leaves] = exit_side[origin[leaves]]
        every = Transitions(
            origin.astype(np.int32), target.astype(np.int32), kind, moves["number"][move]
        )
        self.inside.append(every.select(~leaves))
        self.escapes.append(every.select(leaves))

    def _island_gains(self, hops: Sequence[tuple[int, int]]) -> dict[int, int]:
        gains: Counter[int] = Counter()
        for contact, direction in hops:
            gains[self.outline.electrode[contact]] += direction
            gains[self.outline.device[contact]] -= direction
        islands = set(range(len(self.shape))).difference(self.outline.molecules)
        return {node: gains[node] for node in sorted(islands & gains.keys()) if gains[node]}

    def _classify(
        self, kinds: NDArray[np.void], move: Integers, origin: Integers, hops: list[tuple[int, int]]
    ) -> NDArray[np.int32]:
        """[transition] Its kind: one for each gap, or varying channel, and each drop."""
        drops = np.zeros(len(self.digits), dtype=complex)  # Two real keys in one sortable array.
        for (contact, _), part in zip(hops, (drops.real, drops.imag), strict=False):
            part[:] = self.electrons @ self.response[contact]
        drop_class = np.unique(drops, return_inverse=True)[1]
        gaps = kinds["gap"] + 1j * (kinds["path"] - kinds["channel"])
        _, example, gap_class = np.unique(gaps, return_index=True, return_inverse=True)
        pairs, kind = _renumber(drop_class[origin] * len(example) + gap_class[move])
        new = kinds.take(example[pairs % len(example)])
        new["state"][kind] = origin
        offset = sum(len(earlier) for earlier in self.kinds)
        self.kinds.append(new)
        return (kind + offset).astype(np.int32)


def _renumber(keys: Integers) -> tuple[Integers, Integers]:
    """`np.unique` with the inverse, without a sort where the keys are dense."""
    if keys.max(initial=0) > 4 * len(keys):
        return np.unique(keys, return_inverse=True)
    present = np.bincount(keys) > 0
    return np.flatnonzero(present), (np.cumsum(present) - 1)[keys]


def _joined(parts: list[Transitions]) -> Transitions:
    """Sort by origin. Empties `parts`, to halve the peak memory."""
    nothing = np.zeros(0, np.int32)
    parts.append(Transitions(nothing, nothing, nothing, np.zeros(0, np.int64)))
    joined = Transitions(*(np.concatenate(column) for column in zip(*parts, strict=True)))
    parts.clear()
    return joined.select(np.argsort(joined.origin, kind="stable"))
