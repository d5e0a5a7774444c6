"""Molecules for `Circuit.molecule`: ready-made ones, and your own from a QuTiP Hamiltonian."""

from fcblock.molecules.custom import Custom
from fcblock.molecules.multi_orbital import MultiOrbital
from fcblock.molecules.ready_made import Distorted, Holstein, Morse, Orbital

__all__ = ["Custom", "Distorted", "Holstein", "Morse", "MultiOrbital", "Orbital"]
