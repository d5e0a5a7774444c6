"""The shape of a circuit: its parts, how they are joined, and its molecules' transitions."""

import functools
from collections import Counter
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from fcblock.levels import Spectrum
from fcblock.memo import cached
from fcblock.model.transitions import Channels

ISLAND = -1
"""The spectrum index of a site that is not a molecule."""


@dataclass(frozen=True, eq=False)
class Structure:
    """What stays the same when a voltage, a temperature, a rate or a capacitance changes.

    A *site* is a molecule or an island. The discrete state is one integer per site: a molecule's
    level within its spectrum, or an island's number of electrons. Nodes are numbered sites first,
    then sources, then wires. *Reservoirs* are numbered contacts first, and then one bath per site.
    """

    orthodox: bool
    sites: tuple[str, ...]
    sources: tuple[str, ...]
    wires: tuple[str, ...]
    contacts: tuple[str, ...]
    """Each molecule's contacts in the order of its ports, and then the junctions."""
    driven: tuple[str, ...]
    """The sources that follow a waveform."""

    spectra: tuple[Spectrum, ...]
    """Those of the distinct molecules, with `level` at zero and `relaxation` scaled to one.

    Where the points differ in a Hamiltonian, it is only a pattern: see `Numbers.stack`.
    """
    tables: Channels
    site_spectrum: NDArray[np.int64]
    """[site] An index into `spectra`, or ISLAND."""
    first_contact: NDArray[np.int64]
    """[site] The contact that is a molecule's port 0."""

    electrode: NDArray[np.int64]
    """[contact] A node: a molecule's electrode, or a junction's first node."""
    device: NDArray[np.int64]
    """[contact] A node: the molecule, or a junction's second node."""
    is_junction: NDArray[np.bool_]
    """[contact]"""
    is_live: NDArray[np.bool_]
    """[reservoir] Whether its strength is above zero."""
    pairs: NDArray[np.void]
    """The ordered pairs of junctions that cotunnel across an island, as `transitions.PAIR`."""

    @property
    def nodes(self) -> tuple[str, ...]:
        return self.sites + self.sources + self.wires

    @property
    def conducts(self) -> NDArray[np.bool_]:
        """[contact]"""
        return self.is_live[: len(self.contacts)]

    @functools.cached_property
    def molecule_sites(self) -> NDArray[np.int64]:
        return np.flatnonzero(self.site_spectrum != ISLAND)

    @functools.cached_property
    def molecules(self) -> tuple[str, ...]:
        return tuple(self.sites[site] for site in self.molecule_sites)

    @functools.cached_property
    def observed(self) -> list[tuple[int, int]]:
        """[observable] Its site, and its place among that molecule's observables."""
        sites = self.molecule_sites.tolist() if any(x.observables for x in self.spectra) else []
        return [(site, k) for site in sites for k in range(len(self.spectrum_of(site).observables))]

    @functools.cached_property
    def observables(self) -> tuple[str, ...]:
        """Their names. One that several molecules have starts with its molecule's."""
        own = [(site, self.spectrum_of(site).observables[k]) for site, k in self.observed]
        uses = Counter(name for _, name in own)
        return tuple(x if uses[x] == 1 else f"{self.sites[site]}.{x}" for site, x in own)

    @functools.cached_property
    def cotunnels(self) -> NDArray[np.bool_]:
        """[site] Whether electrons cotunnel across it."""
        by_spectrum = [spectrum.virtual is not None for spectrum in self.spectra]
        found = np.array([*by_spectrum, False])[self.site_spectrum]
        found[self.pairs["site"]] = True
        return found

    @functools.cached_property
    def groups(self) -> NDArray[np.int64]:
        """[node] The same number for nodes between which electrons can pass."""
        ends = np.array([self.electrode, self.device], np.int64)[:, self.conducts]
        return _components(ends.tobytes(), len(self.nodes))

    def reservoirs_of(self, site: int) -> NDArray[np.int64]:
        """[port] A molecule's contacts, and last, so also as port −1, its bath."""
        ports = self.first_contact[site] + np.arange(len(self.spectrum_of(site).tunneling))
        return np.append(ports, len(self.contacts) + site)

    def spectrum_of(self, site: int) -> Spectrum:
        return self.spectra[self.site_spectrum[site]]

    def contacts_of(self, site: int) -> NDArray[np.bool_]:
        """[contact] Whether it has an end on this site."""
        return (self.device == site) | (self.electrode == site)

    def site_label(self, site: int) -> str:
        """What messages call it, such as "island 'dot'"."""
        kind = "island" if self.site_spectrum[site] == ISLAND else "molecule"
        return f"{kind} {self.sites[site]!r}"


@cached
def _components(ends: bytes, size: int) -> NDArray[np.int64]:
    first, second = np.frombuffer(ends, np.int64).reshape(2, -1)
    links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(size, size))
    return connected_components(links, directed=False)[1]
