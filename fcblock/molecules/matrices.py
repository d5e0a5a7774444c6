"""A user's operator as an immutable value: compared by content, and written as plain data."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from fcblock.errors import InputError
from fcblock.molecules.eigenstates import MAX_BASIS, Sparse
from fcblock.molecules.operators import to_sparse
from fcblock.units.values import numbers_and_unit

MAX_DIMENSION = 4 * MAX_BASIS


@dataclass(frozen=True, repr=False)
class Matrix:
    """The nonzero entries of a square operator, row by row."""

    dims: tuple[int, ...]
    """The dimension of each factor of the tensor product."""
    positions: bytes
    values: bytes

    def __repr__(self) -> str:
        return f"<operator on {list(self.dims)} with {len(self.positions) // 8} entries>"

    @property
    def size(self) -> int:
        return math.prod(self.dims)

    @classmethod
    def of(cls, operator: Any, where: str) -> "Matrix":
        """From a Qobj, a NumPy array or a SciPy sparse matrix."""
        if isinstance(operator, Matrix):
            return operator
        is_qobj = hasattr(operator, "isoper") and hasattr(operator, "full")
        if not is_qobj and hasattr(operator, "__array__"):
            operator, unit = numbers_and_unit(operator, where)
            if unit:
                raise InputError(
                    f"{where} has the unit {unit}. Give its bare numbers, and for a Hamiltonian "
                    f"hamiltonian_unit='1 {unit}'."
                )
        is_array = isinstance(operator, np.ndarray) or sparse.issparse(operator)
        if not (is_qobj or (is_array and operator.dtype.kind in "biufc")):
            raise InputError(
                f"{where} must be a constant QuTiP operator, but is of type "
                f"{type(operator).__name__}."
            )
        shape = operator.shape
        if len(shape) != 2 or shape[0] != shape[1] or (is_qobj and operator.issuper):
            kind = f"is a {operator.type}" if is_qobj else f"has the shape {shape}"
            raise InputError(f"{where} must be a square operator, but {kind}.")
        _check_size(shape[0], where)
        dims = tuple(map(int, operator.dims[0])) if is_qobj else shape[:1]
        if math.prod(dims) != shape[0]:  # A space with a restricted number of excitations.
            dims = shape[:1]
        return cls.from_sparse(to_sparse(operator) if is_qobj else operator, dims, where)

    @classmethod
    def from_sparse(cls, entries: Any, dims: tuple[int, ...], where: str) -> "Matrix":
        matrix = sparse.coo_array(entries.astype(complex))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        if not np.isfinite(matrix.data).all():
            raise InputError(
                f"{where} has an entry that is not finite. To forbid a charge, set its `keep` to 0."
            )
        positions = matrix.row.astype(np.int64) * matrix.shape[0] + matrix.col
        order = np.argsort(positions)
        values = matrix.data[order] + 0j  # Adding zero turns −0 into 0.
        return cls(dims, positions[order].astype("<i8").tobytes(), values.astype("<c16").tobytes())

    def check_space(self, hamiltonian: "Matrix", where: str) -> None:
        """Refuse an operator that does not act on the Hamiltonian's space."""
        factorised = len(self.dims) > 1 and len(hamiltonian.dims) > 1
        if self.size != hamiltonian.size or (factorised and self.dims != hamiltonian.dims):
            raise InputError(
                f"{where} acts on the space {list(self.dims)}, but the Hamiltonian on "
                f"{list(hamiltonian.dims)}. Build both from the same tensor product."
            )

    def sparse(self) -> Sparse:
        rows, columns = np.divmod(np.frombuffer(self.positions, "<i8"), self.size)
        values = np.frombuffer(self.values, "<c16")
        entries = values if values.imag.any() else values.real
        return sparse.csr_array((entries.copy(), (rows, columns)), shape=(self.size, self.size))

    def to_data(self) -> dict[str, list[Any]]:
        rows, columns = np.divmod(np.frombuffer(self.positions, "<i8"), self.size)
        values = np.frombuffer(self.values, "<c16")
        data = {"dims": self.dims, "rows": rows, "columns": columns, "real": values.real}
        if values.imag.any():
            data["imag"] = values.imag
        return {key: np.asarray(entries).tolist() for key, entries in data.items()}

    @classmethod
    def from_data(cls, data: Any, where: str) -> "Matrix":
        required = {"dims", "rows", "columns", "real"}
        if not isinstance(data, Mapping) or set(data) - {"imag"} != required:
            raise InputError(
                f"{where} must be a table with the lists dims, rows, columns, real and, if it "
                "is complex, imag."
            )
        for key, entries in data.items():
            kinds = (int, float) if key in ("real", "imag") else (int,)
            if not isinstance(entries, list | tuple) or any(
                type(x) not in kinds or (type(x) is int and abs(x) > 2**62) for x in entries
            ):
                what = "numbers" if float in kinds else "whole numbers"
                raise InputError(f"{where}: {key} must be a list of {what}.")
        dims = tuple(data["dims"])
        if not 0 < len(dims) <= 32 or min(dims) < 1:
            raise InputError(f"{where}: dims must list 1 to 32 dimensions, each 1 or above.")
        size = math.prod(dims)
        _check_size(size, where)
        if len({len(entries) for key, entries in data.items() if key != "dims"}) > 1:
            raise InputError(f"{where}: rows, columns, real and imag must have the same length.")
        indices = np.array([data["rows"], data["columns"]], dtype=np.int64)
        if np.any((indices < 0) | (indices >= size)):
            raise InputError(f"{where}: rows and columns must lie between 0 and {size - 1}.")
        values = np.array(data["real"], dtype=complex)
        values.imag = data.get("imag", 0)
        entries = sparse.coo_array((values, tuple(indices)), shape=(size, size))
        return cls.from_sparse(entries, dims, where)


def _check_size(size: int, where: str) -> None:
    if not 0 < size <= MAX_DIMENSION:
        raise InputError(
            f"{where} has the dimension {size:,}, and the limit is {MAX_DIMENSION:,}. Use a "
            "smaller basis."
        )
