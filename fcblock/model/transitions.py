"""The levels of a circuit's distinct molecules and the transitions out of each, as flat tables."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fcblock.levels import Spectrum
from fcblock.memo import cached
from fcblock.rates.cotunneling import Paths, tabulate_paths

LEVEL = np.dtype(
    [
        ("energy", "f8"),
        ("vibrons", "f8"),
        ("electrons", "i4"),
        ("first_channel", "i4"),
        ("end_channel", "i4"),
        ("edge", "?"),
    ],
    align=True,
)
CHANNEL = np.dtype(
    [
        ("weight", "f8"),
        ("gap", "f8"),  # The molecule's final energy less its initial one.
        ("final", "i4"),  # Counted within the spectrum.
        ("port", "i4"),  # −1 for a bath. In cotunnelling, where the electron enters.
        ("direction", "i4"),  # +1: the electron leaves through `port`. −1: it enters.
        ("port_out", "i4"),  # Where a cotunnelling electron leaves, or −1.
        ("path", "i4"),  # Its row in the cotunnelling paths, or −1.
    ],
    align=True,
)
PAIR = np.dtype(
    [
        ("site", "i4"),  # The island that is crossed.
        ("contact", "i4"),  # The junction through which an electron enters it.
        ("direction", "i4"),  # +1 if the island is that junction's electrode, and else −1.
        ("contact_out", "i4"),
        ("direction_out", "i4"),  # −1 if the island is that junction's electrode, and else +1.
    ]
)


class Channels(NamedTuple):
    """The table of transitions. A *channel* is one way out of a molecule's level.

    To first order its rate is weight · strength · law(gap + electrostatic cost), with the strength
    and the law of its reservoir: that of its port or, without one, the molecule's bath. A channel
    with a `path` cotunnels, at hbar · strength[port] · strength[port_out] · cotunneling_rate(path).
    """

    first_level: NDArray[np.int64]
    """[spectrum + 1] Where each spectrum starts in `levels`."""
    levels: NDArray[np.void]
    channels: NDArray[np.void]
    paths: Paths


class Variants(NamedTuple):
    """The numbers of a molecule whose Hamiltonian differs between the points of one structure."""

    stack: Spectrum
    gap: NDArray[np.float64]
    """[variant, channel] With the channels counted within the spectrum."""
    weight: NDArray[np.float64]
    """[variant, channel]"""


def tabulate_variants(stack: Spectrum) -> Variants:
    count, hops = len(stack.electrons), stack.tunneling.reshape(len(stack.energy), -1)
    origin, port, final = np.nonzero(
        np.concatenate([stack.tunneling[0], stack.bath[:1]]).swapaxes(0, 1)
    )
    gap = stack.energy.take(final, axis=1)
    gap -= stack.energy.take(origin, axis=1)
    is_bath = port == stack.tunneling.shape[1]
    places = (port * count + origin) * count + final
    weight = hops.take(places, axis=1, mode="clip") if hops.size else np.empty_like(gap)
    weight[:, is_bath] = stack.bath[:, origin[is_bath], final[is_bath]]
    return Variants(stack, gap, weight)


def pattern_of(stack: Spectrum) -> Spectrum:
    """What the variants of a stack share. Weights are 0 or 1, and energies and means are NaN."""
    levels = stack.electrons, stack.degeneracy, stack.edge, np.rint(stack.vibrons[0])
    return _pattern(
        np.array(levels, np.int64).tobytes(),
        (np.concatenate([stack.tunneling[0], stack.bath[:1]]) != 0).tobytes(),
        stack.remedy,
        stack.amplitudes and _no_amplitudes,
        stack.relaxation,
        stack.superposed and (stack.superposed[0], np.nan),
        stack.observables,
    )


@cached
def _pattern(levels: bytes, weights: bytes, *others: Any) -> Spectrum:
    electrons, degeneracy, edge, vibrons = np.frombuffer(levels, np.int64).reshape(4, -1)
    unknown = np.full(len(edge), np.nan)
    present = np.frombuffer(weights, bool).reshape(-1, len(edge), len(edge)).astype(float)
    shared = electrons, unknown, degeneracy, vibrons.astype(float), edge > 0
    return Spectrum(*shared, present[:-1], present[-1], None, *others, (unknown,) * len(others[-1]))  # type: ignore[call-arg]


def _no_amplitudes() -> Any:
    raise AssertionError("The amplitudes of a pattern are those of `Numbers.variants`.")


def stacked(tables: list[NDArray[np.void]], dtype: np.dtype) -> NDArray[np.void]:
    """`np.concatenate`, which would copy records field by field, as would indexing but `take`."""
    return np.concatenate([table.view(np.uint8) for table in tables]).view(dtype)


def _tabulate_one(spectrum: Spectrum, paths: NDArray, first_path: int) -> tuple[NDArray, NDArray]:
    """Each level's channels are its hops, port by port, then its bath's, and then its paths."""
    count, ports = len(spectrum.energy), len(spectrum.tunneling)
    weights = np.concatenate([*spectrum.tunneling, spectrum.bath], axis=1).ravel()
    found = np.flatnonzero(weights != 0)
    row = found // count
    origin, final = row // (ports + 1), found - row * count
    channels = np.zeros(len(found), CHANNEL)
    channels["weight"], channels["final"] = weights[found], final
    channels["port"] = np.tile(np.append(np.arange(ports), -1), count)[row]
    channels["gap"] = spectrum.energy[final] - spectrum.energy[origin]
    channels["direction"] = spectrum.electrons[origin] - spectrum.electrons[final]
    channels["port_out"] = channels["path"] = -1
    if len(paths):
        second = np.zeros(len(paths), CHANNEL)
        second["weight"], second["final"], second["direction"] = 1, paths["final"], -1
        second["gap"] = spectrum.energy[paths["final"]] - spectrum.energy[paths["initial"]]
        second["port"], second["port_out"] = paths["port_in"], paths["port_out"]
        second["path"] = first_path + np.arange(len(paths))
        origin = np.concatenate([origin, paths["initial"]])
        channels = stacked([channels, second], CHANNEL).take(np.argsort(origin, kind="stable"))
    levels = np.zeros(count, LEVEL)
    for name in ("energy", "vibrons", "electrons", "edge"):
        levels[name] = getattr(spectrum, name)
    counts = np.bincount(origin, minlength=count)
    levels["end_channel"] = np.cumsum(counts)
    levels["first_channel"] = levels["end_channel"] - counts
    return levels, channels


def tabulate_channels(spectra: tuple[Spectrum, ...]) -> Channels:
    paths = tabulate_paths(spectra)
    path_bounds = np.searchsorted(paths.path["spectrum"], np.arange(len(spectra) + 1))
    all_levels, all_channels = [np.zeros(0, LEVEL)], [np.zeros(0, CHANNEL)]
    channel_count = 0
    for spectrum, start, end in zip(spectra, path_bounds[:-1], path_bounds[1:], strict=True):
        levels, channels = _tabulate_one(spectrum, paths.path[start:end], start)
        levels["first_channel"] += channel_count
        levels["end_channel"] += channel_count
        channel_count += len(channels)
        all_levels.append(levels)
        all_channels.append(channels)
    return Channels(
        first_level=np.cumsum([len(levels) for levels in all_levels]),
        levels=stacked(all_levels, LEVEL),
        channels=stacked(all_channels, CHANNEL),
        paths=paths,
    )


def junction_pairs(islands: tuple[int, ...], electrode: NDArray, device: NDArray) -> NDArray:
    """The ways to cotunnel across these islands. The ends of a dead contact must be −1."""
    pairs = []
    for site in islands:
        own = np.flatnonzero((electrode == site) | (device == site)).tolist()
        gain = {contact: 1 if electrode[contact] == site else -1 for contact in own}
        pairs += [(site, a, gain[a], b, -gain[b]) for a in own for b in own if a != b]
    return np.array(pairs, PAIR)
