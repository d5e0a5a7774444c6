"""A molecule between electrodes as QuTiP's Hamiltonian and jump operators."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcblock.circuit import Circuit
from fcblock.compile.compiler import compile_circuit
from fcblock.errors import InputError
from fcblock.model.checks.lamb_shift import coherent_reasons
from fcblock.model.checks.wording import warn_of
from fcblock.model.dissipators import (
    Approach,
    Dissipators,
    adjoint,
    check_coherent_size,
)
from fcblock.model.features import refuse
from fcblock.model.joint_blocks import JointBlocks
from fcblock.model.symmetry import one_block
from fcblock.units.kinds import Value


@dataclass(frozen=True)
class QutipModel:
    """Operators between the molecule's eigenstates. It unpacks as ``hamiltonian, jumps``."""

    hamiltonian: Any
    """H/ħ, with the Lamb shift."""
    jumps: list[Any]
    labels: list[tuple[str, int]]
    """For each jump, its contact or "bath", and what it adds to `transferred`."""
    current: dict[str, Any]
    """For each contact, the operator whose mean is its current."""
    removal: dict[str, list[Any]]
    """For each contact, the operators d of its channels."""
    electrons: Any
    observables: dict[str, Any]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.hamiltonian, self.jumps))

    def __getitem__(self, index: int) -> Any:
        return tuple(self)[index]


def to_qutip(
    circuit: Circuit, params: Mapping[str, Value] | None = None, *, lamb_shift: bool = True
) -> QutipModel:
    """Give the equation of ``approach="lindblad"`` as QuTiP's operators.

    They enter dρ/dt = −i[H, ρ] + Σ (LρL† − ½{L†L, ρ}). The basis is that of `density_matrix`: the
    molecule's eigenstates, by charge and then by energy. Rates are in Γ0 and times in 1/Γ0, which
    is 1 ns in a circuit that has only laboratory units.

    Parameters
    ----------
    circuit : Circuit
        One molecule between sources at constant voltages, with `hbar`.
    params : dict, optional
        Single values for the circuit's parameters.
    lamb_shift : bool, default True
        Whether H includes the shifts that the electrodes cause.

    Returns
    -------
    QutipModel
        It unpacks as the `hamiltonian` H and the list of `jumps` L. It also has their `labels`,
        the operators of `electrons` and `observables`, and for each contact its `current` and
        `removal` operators.

    Examples
    --------
    >>> import fcblock, qutip
    >>> circuit = fcblock.presets.transistor(bias=3, coupling=0, q_max=0, hbar=1e-3)
    >>> model = fcblock.to_qutip(circuit)
    >>> round(qutip.expect(model.current["fc.source"], qutip.steadystate(*model)), 4)
    0.6667
    """
    import qutip

    approach, model = Approach.read("lindblad", lamb_shift), compile_circuit(circuit, params)
    refuse(model, model.numbers, ["to_qutip"])
    check_coherent_size(model)
    warn_of(coherent_reasons(model, model.numbers, approach))
    spectrum, whole = model.spectra[0], one_block(model.spectra[0])
    blocks = JointBlocks(model, {0: whole}, ((0,),))
    parts, (level,) = Dissipators(blocks, model.numbers, approach), whole.levels
    if not np.isfinite(parts.shift[0]).all():
        raise InputError(
            "The Lamb shift is infinite at this threshold. Raise kT, or set lamb_shift=False."
        )

    def operator(matrix: Any) -> Any:
        return qutip.Qobj(matrix).to("csr")

    electrons = spectrum.electrons[level]
    energy = spectrum.energy[level] + model.numbers.level[0, 0] * electrons
    jumps, labels = [], []
    current = {name: np.zeros((len(level),) * 2, complex) for name in model.contacts}
    for hop, outer in zip(blocks.hops, parts.outer, strict=True):
        for reservoir, direction, matrix in zip(
            hop.reservoir, hop.direction, outer[0], strict=True
        ):
            if matrix.any():
                jumps.append(operator(matrix))
                labels.append(((*model.contacts, "bath")[reservoir], int(direction)))
                if direction:
                    current[labels[-1][0]] += direction * adjoint(matrix) @ matrix
    assert spectrum.amplitudes is not None
    removal = zip(model.contacts, spectrum.amplitudes().removal, strict=True)
    return QutipModel(
        hamiltonian=operator(np.diag(energy / model.numbers.hbar[0]) + parts.shift[0][0]),
        jumps=jumps,
        labels=labels,
        current={name: operator((x + adjoint(x)) / 2) for name, x in current.items()},
        removal={name: [operator(d) for d in channels] for name, channels in removal},
        electrons=operator(np.diag(electrons)),
        observables=dict(zip(model.observables, map(operator, whole.observables[0]), strict=True)),
    )
