"""The variables that both solvers report, and the record that lets a result be repeated."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from fcblock import __version__
from fcblock.circuit import Circuit
from fcblock.files.datasets import RESULT_FORMAT
from fcblock.model.numbers import Numbers
from fcblock.model.structure import ISLAND, Structure
from fcblock.results.assembly import Array, assembled
from fcblock.results.labelling import label_units
from fcblock.units.kinds import Kind, Value

VariableTable = Mapping[str, tuple[tuple[str, ...], Kind, str]]
"""For each name: the dimensions, the kind and the description."""

_SHARED: VariableTable = {
    "current": (("contact",), "current", "current"),
    "node_current": (("node",), "current", "current from the node into its junctions"),
    "fano": (("contact",), "number", "Fano factor"),
    "activity": (("contact",), "rate", "tunnelling events per time, in either direction"),
    "mean_electrons": (("site",), "number", "mean number of electrons"),
    "mean_vibrons": (("molecule",), "number", "mean vibrational quantum number"),
    "expectation": (("observable",), "number", "expectation value"),
    "mean_voltage": (("node",), "voltage", "mean potential"),
    "charge_probability": (("site", "electron_number"), "number", "probability"),
    "vibron_probability": (("molecule", "vibron_number"), "number", "probability"),
    "edge_probability": (("site",), "number", "probability at the edge of the kept states"),
    "cotunneling_omitted": (("molecule",), "rate", "flux of omitted negative cotunnelling rates"),
    "island_cotunneling_omitted": (("site",), "rate", "flux of an island's omitted negative rates"),
    "node_heat_current": (("node",), "power", "heat released per time into the node"),
    "bath_heat_current": (("molecule",), "power", "heat released per time into the baths"),
    "heat_current": (("contact",), "power", "heat released per time"),
    "transferred": (("contact",), "number", "electrons gained by the electrode"),
    "electrons": (("site",), "number", "electrons"),
    "vibrons": (("molecule",), "number", "vibrational quantum number"),
    "voltage": (("node",), "voltage", "potential"),
    "voltage_before": (("node",), "voltage", "potential just before the event"),
    "time_constant": (("node",), "time", "time constant between events"),
}


def variable(
    dims: str | Sequence[str], data: ArrayLike, kind: Kind, description: str
) -> xr.Variable:
    """A variable in reduced units. `labelled_result` gives it the user's."""
    return xr.Variable(dims, data, {"kind": kind, "long_name": description})


def shared_variables(leading: Sequence[str] = (), **data: ArrayLike) -> dict[str, xr.Variable]:
    """Variables under the names that all methods use."""
    return tabled_variables(_SHARED, leading, data)


def tabled_variables(
    table: VariableTable, leading: Sequence[str], data: Mapping[str, ArrayLike]
) -> dict[str, xr.Variable]:
    """Variables under the table's names, or those names with ``_error``."""
    variables = {}
    for name, values in data.items():
        dims, kind, description = table[name.removesuffix("_error")]
        if name.endswith("_error"):
            description = f"standard error of the {description}"
        variables[name] = variable((*leading, *dims), values, kind, description)
    return variables


def labels(model: Structure) -> dict[str, NDArray[np.str_]]:
    """The coordinates that name a circuit's parts."""
    names = {
        "contact": model.contacts,
        "site": model.sites,
        "molecule": model.molecules,
        "node": model.nodes,
        "observable": model.observables,
    }
    return {dim: np.array(values, dtype=str) for dim, values in names.items()}


def occupation_variables(
    model: Structure,
    marginals: Sequence[tuple[int, NDArray[np.float64]]],
    leading: Mapping[str, int] | None = None,
    numbers: Numbers | None = None,
) -> dict[str, xr.Variable]:
    """Means and distributions of charge and vibrons, their coordinates, and `expectation`.

    `marginals` gives for each site its lowest state and the probabilities [..., state] from there.
    `leading` has the names and the sizes of the dimensions before the state. If that is the
    point, and the points differ in a Hamiltonian, give their `numbers`.
    """
    leading = leading or {}
    shape = tuple(leading.values())
    by_charge = []
    by_vibrons: list[tuple[int, NDArray[np.float64]]] = []
    mean_vibrons = np.empty((*shape, len(model.molecules)))
    expectation = []
    sorters = [(_sorter(s.electrons), _sorter(s.vibrons)) for s in model.spectra]
    for index, (first, probabilities) in zip(model.site_spectrum, marginals, strict=True):
        if index == ISLAND:
            by_charge.append((first, probabilities))
        else:
            spectrum, points = (
                numbers.stack(model, index) if numbers else (model.spectra[index], None)
            )
            mean_vibrons[..., len(by_vibrons)], *means = (
                probabilities @ x if points is None else (probabilities * x[points]).sum(axis=-1)
                for x in (spectrum.vibrons, *spectrum.expectation)
            )
            expectation += means
            by_charge.append((0, probabilities @ sorters[index][0]))
            by_vibrons.append((0, probabilities @ sorters[index][1]))
    electron_number, charge_probability = _aligned(by_charge, shape)
    vibron_number, vibron_probability = _aligned(by_vibrons, shape)
    return {
        "electron_number": variable("electron_number", electron_number, "number", "electrons"),
        "vibron_number": variable("vibron_number", vibron_number, "number", "vibrons"),
    } | shared_variables(
        tuple(leading),
        mean_electrons=charge_probability @ electron_number,
        mean_vibrons=mean_vibrons,
        charge_probability=charge_probability,
        vibron_probability=vibron_probability,
        **({"expectation": np.stack(expectation, axis=-1)} if expectation else {}),
    )


def _sorter(numbers: NDArray[Any]) -> NDArray[np.float64]:
    """[level, whole number] One where the level's number is nearest."""
    rounded = np.rint(numbers).astype(int)
    return np.equal.outer(rounded, np.arange(rounded.max() + 1)).astype(float)


def _aligned(
    distributions: Sequence[tuple[int, NDArray[np.float64]]], shape: tuple[int, ...]
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    low = min((first for first, _ in distributions), default=0)
    high = max((first + values.shape[-1] for first, values in distributions), default=0)
    table = np.zeros((*shape, len(distributions), high - low))
    for row, (first, values) in enumerate(distributions):
        table[..., row, first - low : first - low + values.shape[-1]] = values
    return np.arange(low, high), table


def labelled_result(
    variables: Mapping[Any, Array | xr.Variable],
    coords: Mapping[Any, Array | xr.Variable],
    circuit: Circuit,
    params: Mapping[str, Value],
    arguments: Mapping[str, Any],
    record: Mapping[str, str],
) -> xr.Dataset:
    """A result in the user's units, from variables in reduced ones and `describe_call`'s record.

    It takes over the data of `variables`. The `coords`, which may be the user's, are copied.
    """
    attrs: dict[str, Any] = {"format_version": RESULT_FORMAT, "version": __version__, **record}
    if isinstance(seed := arguments.get("seed"), int | np.integer):
        attrs["seed"] = int(seed) if seed < 2**63 else str(seed)  # NetCDF has 64 bits.
    arrays = {name: Array(item.dims, item.data, item.attrs) for name, item in variables.items()}
    arrays |= {
        name: Array(item.dims, item.data.copy(), item.attrs) for name, item in coords.items()
    }
    attrs |= label_units(arrays, circuit, params, arguments)
    coordinates = [name for name, item in arrays.items() if name in coords or item.dims == (name,)]
    return assembled(arrays, coordinates, attrs)
