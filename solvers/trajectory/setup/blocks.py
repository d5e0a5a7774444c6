"""Split a model into blocks, and let identical blocks share one template."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fcblock.model.model import Model
from fcblock.model.structure import ISLAND
from solvers.trajectory.kernel.layout import (
    BLOCK,
    MOVE,
    NONE,
    TEMPLATE,
    TEMPLATE_CONTACT,
    TEMPLATE_SITE,
    Table,
)


@dataclass(frozen=True, eq=False)
class CoupledSites:
    site_order: NDArray[np.int64]
    """[kernel's site] The model's site."""
    contact_order: NDArray[np.int64]
    inputs: sparse.csr_array
    """[block, signal] Non-zero where the block's rates depend on the signal."""
    blocks: Table
    templates: Table
    sites: Table
    contacts: Table
    numbers: NDArray[np.float64]
    pairs: Table
    transition_counts: NDArray[np.int64]
    """[block] The most transitions that any of its states has."""


def _block_labels(model: Model) -> tuple[int, NDArray[np.int64], NDArray[np.int64]]:
    """The number of blocks, and the block of each site and of each contact."""
    sites, contacts = len(model.sites), np.arange(len(model.contacts))
    felt = model.electrostatics.drop_per_electron.tocoo()
    contact = np.concatenate([felt.row, contacts, contacts])
    node = np.concatenate([felt.col, model.electrode, model.device])
    edges = (sites + contact[node < sites], node[node < sites])
    size = sites + len(contacts)
    graph = sparse.csr_array((np.ones(len(edges[0])), edges), shape=(size, size))
    count, labels = connected_components(graph, directed=False)
    return count, labels[:sites], labels[sites:]


def _grouped(labels: NDArray[np.int64], count: int) -> tuple[Any, Any, Any]:
    """The items in the order of their blocks, where each block starts, and each item's place."""
    order = np.argsort(labels, kind="stable")
    starts = np.searchsorted(labels[order], np.arange(count + 1))
    place = np.empty(len(labels), dtype=int)
    place[order] = np.arange(len(labels)) - starts[labels[order]]
    return order, starts, place


def _starts(lengths: NDArray[np.int64]) -> NDArray[np.int64]:
    return np.concatenate([[0], np.cumsum(lengths, dtype=int)])


def find_blocks(
    model: Model,
    signal_terminals: NDArray[np.int64],
    start: NDArray[np.int64],
    moves_signals: NDArray[np.bool_],
) -> CoupledSites:
    network, tables = model.electrostatics, model.tables
    count, site_block, contact_block = _block_labels(model)
    site_order, site_starts, site_place = _grouped(site_block, count)
    contact_order, contact_starts, contact_place = _grouped(contact_block, count)
    site_counts, contact_counts = np.diff(site_starts), np.diff(contact_starts)

    per_signal = network.drop_per_volt[:, signal_terminals].tocoo()
    per_signal.sum_duplicates()  # Fixes the order of the entries, which scipy may otherwise change.
    pairs, pair = np.unique(
        contact_block[per_signal.row].astype(int) * len(signal_terminals) + per_signal.col,
        return_inverse=True,
    )
    inputs = sparse.csr_array(
        (np.ones(len(pairs)), np.divmod(pairs, max(len(signal_terminals), 1))),
        shape=(count, len(signal_terminals)),
    )
    input_counts = np.diff(inputs.indptr)

    molecules = model.molecule_sites
    spectrum = model.site_spectrum[molecules]
    sites = np.zeros(len(model.sites), TEMPLATE_SITE)
    sites["first_level"] = NONE
    sites["first_level"][molecules] = tables.first_level[spectrum]
    sites["level_count"][molecules] = np.diff(tables.first_level)[spectrum]
    sites["first_contact"][molecules] = np.append(contact_place, 0)[model.first_contact[molecules]]
    law, baths = model.numbers.law[0], slice(len(model.contacts), None)
    sites["relaxation"], sites["law"] = model.numbers.strength[0, baths], law[baths]
    sites["start"] = np.where(model.site_spectrum == ISLAND, start, 0)

    fixed = np.concatenate([model.source_voltage.constant, np.zeros(len(model.wires))])
    fixed[signal_terminals] = 0
    place_of_node = np.concatenate([site_place, np.full(len(fixed), NONE)])
    contacts = np.zeros(len(model.contacts), TEMPLATE_CONTACT)
    contacts["strength"], contacts["is_junction"] = model.strength, model.is_junction
    contacts["drop"] = model.drop_offset + network.drop_per_volt @ fixed
    contacts["charging"] = network.interaction.diagonal() / 2
    contacts["electrode"] = place_of_node[model.electrode]
    contacts["device"] = place_of_node[model.device]
    contacts["moves_signals"], contacts["law"] = moves_signals, law[: len(contacts)]

    # Each block's dense matrices, one after the other: drops, then interactions.
    has_pairs = np.bincount(site_block, model.cotunnels, count) > 0
    row_length = site_counts + input_counts
    drop_sizes = contact_counts * row_length
    number_starts = _starts(drop_sizes + has_pairs * contact_counts**2)
    numbers = np.zeros(number_starts[-1])
    row_start = number_starts[contact_block] + contact_place * row_length[contact_block]
    per_site = network.drop_per_electron.tocoo()
    numbers[row_start[per_site.row] + site_place[per_site.col]] = per_site.data
    block = contact_block[per_signal.row]
    column = site_counts[block] + pair - inputs.indptr[block]
    numbers[row_start[per_signal.row] + column] = per_signal.data
    mutual = network.interaction.tocoo()
    block = contact_block[mutual.row]
    position = contact_place[mutual.row] * contact_counts[block] + contact_place[mutual.col]
    needed = has_pairs[block] & (block == contact_block[mutual.col])
    numbers[(number_starts[block] + drop_sizes[block] + position)[needed]] = mutual.data[needed]

    pair_order, pair_starts, _ = _grouped(site_block[model.pairs["site"]], count)
    crossings = model.pairs[pair_order]
    crossings["site"] = site_place[crossings["site"]]
    for name in ("contact", "contact_out"):
        crossings[name] = contact_place[crossings[name]]

    parts = [
        (sites[site_order], site_starts),
        (contacts[contact_order], contact_starts),
        (numbers, number_starts),
        (crossings, pair_starts),
    ]
    template, examples = _distinct(parts, count)
    blocks = np.zeros(count, BLOCK)
    blocks["template"] = template
    blocks["first_site"], blocks["first_contact"] = site_starts[:-1], contact_starts[:-1]
    templates = np.zeros(len(examples), TEMPLATE)
    kept = []
    for name, (values, starts) in zip(("sites", "contacts", "drops", "pairs"), parts, strict=True):
        templates[name] = _starts(np.diff(starts)[examples])[:-1]
        kept.append(
            np.concatenate(
                [values[starts[b] : starts[b + 1]] for b in examples], dtype=values.dtype
            )
        )
    templates["site_count"], templates["contact_count"] = (
        site_counts[examples],
        contact_counts[examples],
    )
    templates["input_count"] = input_counts[examples]
    templates["pairs_end"] = templates["pairs"] + np.diff(pair_starts)[examples]
    templates["moves"] = 2 * templates["contacts"] + templates["sites"]
    templates["interactions"] = templates["drops"] + drop_sizes[examples]

    channels = tables.levels["end_channel"] - tables.levels["first_channel"]
    most = np.maximum.reduceat(channels, tables.first_level[:-1]) if len(channels) else channels
    transitions = np.bincount(site_block[molecules], most[spectrum], count)
    transitions = transitions + 2 * np.bincount(contact_block, model.is_junction, count)
    transitions = transitions + np.diff(pair_starts)
    return CoupledSites(
        site_order,
        contact_order,
        inputs,
        blocks,
        templates,
        kept[0],
        kept[1],
        kept[2],
        kept[3],
        transitions.astype(int),
    )


def list_moves(blocks: CoupledSites) -> Table:
    templates, contacts = blocks.templates, blocks.contacts
    moves = np.zeros(2 * len(contacts) + len(blocks.sites), MOVE)
    owner = np.repeat(templates, templates["contact_count"])
    is_alone = contacts["device"] == NONE
    row = (np.arange(len(contacts)) - owner["contacts"]) * (
        owner["site_count"] + owner["input_count"]
    )
    for direction in (-1, 1):
        counter = 2 * (np.arange(len(contacts)) - owner["contacts"]) + (direction > 0)
        hops = np.zeros(len(contacts), MOVE)
        hops["counter"], hops["is_hop"], hops["moves_signals"] = (
            counter,
            1,
            contacts["moves_signals"],
        )
        hops["site"] = np.where(is_alone, contacts["electrode"], contacts["device"])
        hops["step"] = np.where(is_alone, direction, -direction)
        hops["other_site"] = np.where(is_alone, NONE, contacts["electrode"])
        hops["other_step"], hops["law"] = direction, contacts["law"]
        hops["direction"], hops["levers"] = direction, owner["drops"] + row + owner["site_count"]
        moves[owner["moves"] + counter] = hops
    owner = np.repeat(templates, templates["site_count"])
    site = np.arange(len(blocks.sites)) - owner["sites"]
    baths = owner["moves"] + 2 * owner["contact_count"] + site
    moves["site"][baths], moves["other_site"][baths] = site, NONE
    moves["law"][baths] = blocks.sites["law"]
    return moves


def _distinct(parts: list[tuple[Any, Any]], count: int) -> tuple[list[int], list[int]]:
    """Each block's template, and the first block of each template."""
    known: dict[tuple[bytes, ...], int] = {}
    templates: list[int] = []
    examples: list[int] = []
    for block in range(count):
        key = tuple(values[starts[block] : starts[block + 1]].tobytes() for values, starts in parts)
        templates.append(known.setdefault(key, len(known)))
        if templates[-1] == len(examples):
            examples.append(block)
    return templates, examples
