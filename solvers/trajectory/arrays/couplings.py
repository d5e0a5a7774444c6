"""Tabulate how an electron on each island shifts each junction, and bound what the tables omit."""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra

from fcblock.errors import InputError
from fcblock.jit import lean
from solvers.trajectory.arrays.layout import NO_TILE, Couplings, Factor, Table
from solvers.trajectory.arrays.potentials import factorise, solve_many
from solvers.trajectory.arrays.tiles import TILE, aligned_zeros

MAX_TABLE_BYTES = 1_200_000_000
MAX_WORK = 4e10
"""Islands times entries of the factor."""

# These set the speed, not the results. The first two are shares of a typical charging energy.
_NEAR, _FAR = 1e-4, 1e-8
_REACH = 8
_LANDMARKS = 4
_BATCH = 64
_LARGEST_DRIFT = 2.0**31 - 1


class Tabulated(NamedTuple):
    couplings: Couplings
    grain: float
    reach: int
    charging: NDArray[np.float64]
    """[junction] The cost of a hop without a drop."""
    slack: NDArray[np.float64]
    far_slack: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Geometry:
    """An array's islands and junctions in the kernel's order. It holds for any voltages."""

    site_order: NDArray[np.int64]
    contact_order: NDArray[np.int64]
    factor: Factor
    ends: NDArray[np.int64]
    """[2, junction] Their nodes. The padding joins the first source to itself."""
    node_count: int

    @classmethod
    def of(cls, among_sites: sparse.csr_array, ends: Table, node_count: int) -> "Geometry":
        site_order, factor = factorise(among_sites)
        count = len(site_order)
        contact_order = _tile_order(among_sites, np.minimum(ends.min(axis=0), count - 1))
        renumbered = np.append(np.argsort(site_order), np.arange(count, node_count))
        padding = ((0, 0), (0, -len(contact_order) % TILE))
        padded = np.pad(renumbered[ends[:, contact_order]], padding, constant_values=count)
        return cls(site_order, contact_order, factor, np.ascontiguousarray(padded), node_count)

    def responses(self, gained: Table, lost: Table | None = None) -> NDArray[np.float64]:
        """[node, case] The potentials of an electron on one node, and of a hole on another."""
        x = np.zeros((self.node_count, len(gained)))
        x[gained, np.arange(len(gained))] = -1
        if lost is not None:
            x[lost, np.arange(len(lost))] += 1
        x[len(self.site_order) :] = 0
        solve_many(self.factor, x)
        return x


def _tile_order(among_sites: sparse.csr_array, site: Table) -> NDArray[np.int64]:
    """An order of the junctions, each of which is beside `site`, in which tiles are compact.

    Distances from a few far-flung islands serve as coordinates, along which they are halved.
    """
    graph = abs(among_sites)
    part = connected_components(graph, directed=False)[1]
    coordinates, nearest = [part * float(len(part))], np.zeros(len(part))
    for _ in range(_LANDMARKS + 1):
        order = np.lexsort((-nearest, part))
        farthest = order[np.unique(part[order], return_index=True)[1]]
        coordinates.append(dijkstra(graph, indices=farthest, unweighted=True, min_only=True))
        nearest = np.min(coordinates[1:], axis=0)
    places = np.array(coordinates)[:, site]

    def halved(members: NDArray[np.int64]) -> list[NDArray[np.int64]]:
        if len(members) <= TILE:
            return [members]
        own = places[:, members]
        members = members[np.argsort(own[np.ptp(own, axis=1).argmax()], kind="stable")]
        middle = TILE * (-(-len(members) // TILE) // 2)
        return halved(members[:middle]) + halved(members[middle:])

    return np.concatenate(halved(np.arange(len(site))))


class EnergyScales(NamedTuple):
    """What a sample of the islands and junctions says of the tables."""

    energy: float
    """A typical charging energy."""
    influence: float
    """The largest drift of a junction if every island gains or loses one electron."""


def estimate_scales(geometry: Geometry) -> EnergyScales:
    """Also refuses, in a moment, an array whose tables would be too large."""
    count, (first, second) = len(geometry.site_order), geometry.ends
    if count * len(geometry.factor.values) > MAX_WORK:
        raise InputError(
            f"These {count:,} islands are too richly connected: finding their interactions would "
            "take minutes. Use fewer islands, or fewer links between distant ones."
        )
    sample = np.random.default_rng(0).permutation
    inner = np.flatnonzero(np.minimum(first, second) < count)
    junctions, cases = sample(inner)[:_BATCH], np.arange(min(len(inner), _BATCH))
    dipoles = geometry.responses(first[junctions], second[junctions])
    charging = (dipoles[second[junctions], cases] - dipoles[first[junctions], cases]) / 2
    energy = float(np.median(charging)) if len(inner) else 1.0
    single = geometry.responses(sample(count)[:_BATCH])
    largest = abs(single[first] - single[second]).reshape(-1, TILE, single.shape[1]).max(axis=1)
    # The far rows are held twice while they are sorted.
    rows = np.mean((largest > _FAR * energy) * (2 - (largest > _NEAR * energy))) * len(largest)
    if (size := 4 * TILE * count * rows) > MAX_TABLE_BYTES:
        raise InputError(
            f"The interactions among these {count:,} islands need about {size / 1e9:.1f} GB, and "
            f"the limit is {MAX_TABLE_BYTES / 1e9} GB. Use fewer islands, or screen them with more "
            "capacitance to ground."
        )
    return EnergyScales(energy, max(float(abs(dipoles).sum(axis=0).max(initial=0)), energy))


class _Tables(NamedTuple):
    near_starts: Table
    near_tiles: Table
    near_rows: Table
    far_places: Table
    """[row] Its site and its tile."""
    far_rows: Table
    sums: Table
    """[3, junction] Over all islands, the size of: the near rows, their error, the far error."""
    used: Table
    """The near rows and the far rows."""


@lean
def _add_island(tables: _Tables, site: int, drops: Table, grain: float, energy: float) -> None:
    """Enter `drops` [tile, junction], those of one electron on `site`."""
    near, far = tables.used[0], tables.used[1]
    tables.near_starts[site] = near
    sizes, errors, far_errors = tables.sums[0], tables.sums[1], tables.sums[2]
    for tile in range(len(drops)):
        own, is_near, is_far = drops[tile], False, False
        for lane in range(TILE):
            is_near |= abs(own[lane]) > _NEAR * energy
            is_far |= abs(own[lane]) > _FAR * energy
        if is_near:
            for lane in range(TILE):
                grains = np.rint(own[lane] / grain)
                tables.near_rows[near, lane] = min(max(grains, -_LARGEST_DRIFT), _LARGEST_DRIFT)
                sizes[tile, lane] += abs(grains)
                own[lane] -= grains * grain
            tables.near_tiles[near], near = tile, near + 1
        for lane in range(TILE):
            errors[tile, lane] += abs(own[lane])
        if is_far and not is_near:
            for lane in range(TILE):
                tables.far_rows[far, lane] = own[lane] / grain
                own[lane] -= tables.far_rows[far, lane] * grain
            tables.far_places[far, 0], tables.far_places[far, 1], far = site, tile, far + 1
        for lane in range(TILE):
            far_errors[tile, lane] += abs(own[lane])
    tables.near_tiles[near] = NO_TILE
    tables.used[0], tables.used[1] = near + 1, far


@lean
def _find_drops(potentials: Table, ends: Table, drops: Table) -> None:
    for junction in range(len(drops)):
        first, second = np.uint64(ends[0, junction]), np.uint64(ends[1, junction])
        drops[junction] = potentials[first] - potentials[second]


def tabulate(geometry: Geometry) -> Tabulated:
    energy, influence = estimate_scales(geometry)
    while True:
        grain = 1.5 * _REACH * influence / _LARGEST_DRIFT
        tables, charging = _fill(geometry, grain, energy)
        sizes, errors, far_errors = tables.sums.reshape(3, -1)
        reach = int(min(_REACH, _LARGEST_DRIFT / max(sizes.max(), 1)))
        if reach >= _REACH // 2:
            break
        influence = sizes.max() * grain  # The sample missed a junction that drifts much further.
    near, far = tables.used
    sites, tiles = tables.far_places[:far].T
    order = np.argsort(tiles, kind="stable")
    starts = np.searchsorted(tiles[order], np.arange(len(sizes) // TILE + 1))
    values = np.empty((TILE, far), np.float32)
    for low, high in pairwise(starts):
        values[:, low:high] = tables.far_rows[order[low:high]].T
    near_tiles, near_rows = tables.near_tiles[:near], tables.near_rows[:near]
    couplings = Couplings(
        tables.near_starts, near_tiles, near_rows, starts, sites[order].astype(np.uint32), values
    )
    return Tabulated(
        couplings, grain, reach, charging, reach * errors + grain, reach * far_errors + grain
    )


def _fill(geometry: Geometry, grain: float, energy: float) -> tuple[_Tables, NDArray[np.float64]]:
    count, ends = len(geometry.site_order), geometry.ends
    tiles = ends.shape[1] // TILE
    # Memory is taken only as the rows are written. Sources share row 0, which ends at once.
    room = min(count * (tiles + 1), int(1.5 * MAX_TABLE_BYTES) // (4 * TILE)) + tiles + 2
    tables = _Tables(
        near_starts=np.zeros(geometry.node_count, np.int64),
        near_tiles=np.zeros(room, np.int32),
        near_rows=aligned_zeros((room, TILE), np.int32),
        far_places=np.zeros((room, 2), np.int32),
        far_rows=np.zeros((room, TILE), np.float32),
        sums=np.zeros((3, tiles, TILE)),
        used=np.array([1, 0]),
    )
    tables.near_tiles[0] = NO_TILE
    charging, drops = np.zeros(ends.shape[1]), np.empty(ends.shape[1])
    for low in range(0, count, _BATCH):
        sites = np.arange(low, min(low + _BATCH, count))
        potentials = np.ascontiguousarray(geometry.responses(sites).T)
        for side, sign in ((0, -0.5), (1, 0.5)):
            own = np.flatnonzero((ends[side] >= low) & (ends[side] <= sites[-1]))
            case = ends[side, own] - low
            charging[own] += sign * (
                potentials[case, ends[0, own]] - potentials[case, ends[1, own]]
            )
        for site, own in zip(sites.tolist(), potentials, strict=True):
            if tables.used.max() + tiles + 1 > room:
                raise InputError(
                    f"The interactions among these {count:,} islands need more than "
                    f"{MAX_TABLE_BYTES / 1e9} GB. Use fewer islands."
                )
            _find_drops(own, ends, drops)
            _add_island(tables, site, drops.reshape(tiles, TILE), grain, energy)
    return tables, charging
