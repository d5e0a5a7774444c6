"""The values of a circuit at many points of a sweep, as arrays in reduced units."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fcblock.levels import Spectrum
from fcblock.model.electrostatics import Networks
from fcblock.model.structure import Structure
from fcblock.model.transitions import Variants
from fcblock.rates.interface import feature_bits
from fcblock.rates.laws import LawTable

Floats: TypeAlias = NDArray[np.float64]


class Numbers(NamedTuple):
    """With a `Structure`, all that the master equation needs.

    The first dimension of each array is the point. Except in `voltages`, it has length one for
    values that all points share.
    """

    voltages: Floats
    """[point, source] Without the part that waveforms add."""
    kT: Floats
    """[point] The circuit's. Rates follow each reservoir's own: see `law_values`."""
    hbar: Floats
    """[point] NaN if the circuit does not state it."""
    strength: Floats
    """[point, reservoir] A contact's gamma, a junction's conductance or a bath's relaxation."""
    level: Floats
    """[point, contact] That of the contact's molecule. It acts just like a drop in voltage."""
    smearing: Floats
    """[point, contact] The kT that would hide a level's width as well as its environment does."""
    law: NDArray[np.int64]
    """[point, reservoir] A row of `laws`."""
    law_features: NDArray[np.int64]
    """[point, contact] Those of its law, as bits. Zero for the usual laws."""
    network: NDArray[np.int64]
    """[point] One of the `networks`."""
    laws: LawTable
    networks: Networks
    variants: tuple[Variants | None, ...] = ()
    """Per spectrum, if its Hamiltonian differs between the points. Empty if none does."""
    variant: NDArray[np.int64] = np.zeros((1, 0), np.int64)
    """[point, spectrum] Which of those `variants` a point has."""

    @property
    def size(self) -> int:
        return len(self.voltages)

    def take(self, rows: Any) -> "Numbers":
        """Some of the points."""
        arrays: list[Any] = [x if len(x) == 1 else x[rows] for x in (*self[1:-4], self.variant)]
        return Numbers._make([self.voltages[rows], *arrays[:-1], *self[-4:-1], arrays[-1]])

    def stack(self, model: Structure, index: int) -> tuple[Spectrum, Any]:
        """One of the model's spectra with its true numbers, and the index that leads to the points.

        So ``spectrum.energy[index]`` is [point, level], whether or not the points differ in it.
        """
        if self.variants and (own := self.variants[index]):
            return own.stack, self.variant[:, index]
        return model.spectra[index], np.newaxis

    def energies(self, model: Structure, index: int) -> Floats:
        """[point, level] Those of one spectrum."""
        spectrum, points = self.stack(model, index)
        return spectrum.energy[points]

    def at(self, voltages: Floats) -> "Numbers":
        """With other voltages. A single point takes [..., source], and results have that shape."""
        return self._replace(voltages=voltages)

    def law_values(self, name: str) -> NDArray[Any]:
        """[point, reservoir] A column of the table of laws, such as "kT" or "balanced"."""
        return self.laws.rows[name][self.law]

    def has_law(self, feature: str) -> NDArray[np.bool_]:
        """[point, contact] Whether its law has a feature, such as "gap"."""
        return self.law_features & feature_bits(feature) != 0

    def temperatures(self, which: NDArray[np.bool_]) -> tuple[Floats, Floats]:
        """[point] The least and the greatest kT of some reservoirs; without any, the circuit's."""
        laws = self.laws.rows.take(self.law.compress(which, axis=1))
        if not laws.shape[1]:
            return self.kT, self.kT
        return laws["least_kT"].min(axis=1), laws["kT"].max(axis=1)

    def matrix(self, name: str) -> Floats:
        """[point, ...] A field of `Electrostatics`, as a dense array."""
        return self.networks.dense(name)[self.network]

    def potentials(self, electrons: NDArray[Any]) -> Floats:
        """[point, node] from [point, site]"""
        applied = times(self.matrix("per_volt"), self.voltages)
        return times(self.matrix("per_electron"), electrons) + applied + self.matrix("offset")

    def drops(self, electrons: NDArray[Any] | None = None) -> Floats:
        """[point, contact + 1] The voltage across each contact, with the molecules' levels.

        The sites hold `electrons` [point, site], or none. A last zero serves baths, as contact −1.
        """
        applied = times(
            self.matrix("drop_per_volt"), self.voltages.reshape(-1, self.voltages.shape[-1])
        )
        drops = np.zeros((len(applied), applied.shape[1] + 1))
        drops[:, :-1] = applied + (self.matrix("drop_offset") + self.level)
        if electrons is not None and electrons.any():
            drops[:, :-1] += times(self.matrix("drop_per_electron"), electrons)
        return drops


def times(matrices: NDArray[Any], vectors: NDArray[Any]) -> Floats:
    """[point, i] from [point, i, j] and [point, j], rounded alike for any number of points."""
    return np.einsum("...ij,...j->...i", matrices, vectors)
