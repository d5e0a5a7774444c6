"""The measured data sets, checked and laid out as one table."""

import dataclasses
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fcblock.circuit import Circuit
from fcblock.compile.netlist import written_parameters
from fcblock.compile.unit_inference import parameter_kind, scales_of
from fcblock.errors import InputError, unknown_name
from fcblock.measurements.roles import QUANTITIES
from fcblock.units.conversion import factor, plain_unit
from fcblock.units.kinds import Value
from fcblock.units.values import literal, numbers_and_unit
from solvers.linear.types import Floats, Integers

_COUNTERS = ("point", "repeat", "trajectory")


class DataSet(NamedTuple):
    label: str
    array: xr.DataArray
    unit: str
    contact: str | None
    settings: dict[str, tuple[Floats, str]]
    """For each parameter among the coordinates, its value in each cell, and its unit."""
    error: Floats | None
    used: Integers
    """The cells, counted through the flattened array, in which nothing is NaN."""

    @property
    def quantity(self) -> Any:
        return self.array.name


@dataclasses.dataclass(frozen=True)
class Readings:
    """*Readings* are the measured numbers. Repeats of one *setting* share a solution."""

    columns: dict[str, Floats]
    """[setting]"""
    units: dict[str, str]
    owner: Integers
    """[setting] Its data set."""
    setting: Integers
    """[reading]"""
    value: Floats
    error: Floats
    """NaN if unknown."""

    @property
    def reading_owner(self) -> Integers:
        return self.owner[self.setting]

    def take(self, settings: Integers) -> "Readings":
        """With only these settings, which must be in rising order."""
        kept = np.isin(self.setting, settings)
        columns = {name: values[settings] for name, values in self.columns.items()}
        setting = np.searchsorted(settings, self.setting[kept])
        owner = self.owner[settings]
        return Readings(columns, self.units, owner, setting, self.value[kept], self.error[kept])

    def thinned(self, count: int, random: np.random.Generator) -> "Readings":
        """At most `count` settings of each data set, which favour peaks so as to miss none."""
        means = np.bincount(self.setting, self.value) / np.bincount(self.setting)
        chosen = []
        for owner in range(self.owner.max() + 1):
            own = np.flatnonzero(self.owner == owner)
            height = np.abs(means[own] - np.median(means[own]))
            weight = 1 + (height / height.mean() if height.any() else height)
            size = min(count, len(own))
            chosen.append(random.choice(own, size, replace=False, p=weight / weight.sum()))
        return self.take(np.sort(np.concatenate(chosen)))

    def spread(self) -> Floats:
        """[reading] The typical size of the signal in its data set."""
        owners = self.reading_owner
        parts = (self.value[owners == owner] for owner in range(owners.max() + 1))
        return np.array([part.std() or np.abs(part).max() or 1.0 for part in parts])[owners]

    def digest(self) -> str:
        arrays = (*self.columns.values(), self.owner, self.setting, self.value, self.error)
        whole = hashlib.sha256(repr(self.units).encode())
        for array in arrays:
            whole.update(array.tobytes())
        return whole.hexdigest()


def data_sets(circuit: Circuit, data: Any, error: Any, contact: str | None) -> list[DataSet]:
    """A lone array has the label ""."""
    if isinstance(data, xr.DataArray | xr.Dataset):
        return [_data_set(circuit, "", data, error, contact)]
    if not isinstance(data, Mapping | list | tuple) or not data:
        raise InputError(
            "data must be a DataArray named 'current' or 'conductance', whose coordinates are "
            f"parameters of the circuit, or a list or dict of those, not a {type(data).__name__}."
        )
    items = dict(data) if isinstance(data, Mapping) else dict(enumerate(data))
    if isinstance(error, list | tuple | Mapping):
        keys = list(error) if isinstance(error, Mapping) else list(range(len(error)))
        if set(keys) != set(items):
            raise InputError(
                f"error must be one value, or have an entry for each of {list(items)}."
            )
    errors = error if isinstance(error, list | tuple | Mapping) else dict.fromkeys(items, error)
    if len({str(key) for key in items} - {""}) < len(items):
        raise InputError(f"The data sets need distinct names, but have {list(items)}.")
    found = []
    for key, item in items.items():
        try:
            found.append(_data_set(circuit, str(key), item, errors[key], contact))
        except InputError as fault:
            raise InputError(f"data set {key!r}: {fault}") from None
    return found


def _data_set(circuit: Circuit, label: str, data: Any, error: Any, contact: str | None) -> DataSet:
    if isinstance(data, xr.Dataset):
        names = [name for name in QUANTITIES if name in data]
        if len(names) != 1:
            raise InputError(
                f"The Dataset holds {list(data)}. Give the one to fit, named 'current' or "
                "'conductance', as in data['I'].rename('current')."
            )
        data, error = data[names[0]], data.get(f"{names[0]}_error") if error is None else error
    if not isinstance(data, xr.DataArray) or data.name not in QUANTITIES:
        raise InputError(
            "The data must be a DataArray named 'current' or 'conductance', but are a "
            f"{type(data).__name__} named {getattr(data, 'name', None)!r}. Use .rename('current')."
        )
    if "contact" in data.dims:
        contacts = data["contact"].values.tolist()
        if contact not in contacts:
            raise InputError(f"The data hold the contacts {contacts}. Choose one with contact=.")
        data = data.sel(contact=contact)
        if "contact" in getattr(error, "dims", ()):
            error = error.sel(contact=contact)
    if "contact" in data.coords and not data["contact"].ndim:
        contact = contact or str(data["contact"].item())
    values, unit = _numbers(data, f"The {data.name}")
    data = data.copy(data=values).assign_attrs({"units": unit} if unit else {})
    if "error" in data.coords:
        data, error = data.drop_vars("error"), data["error"] if error is None else error

    settings = {}
    for name, coordinate in data.coords.items():
        if name in written_parameters(circuit, name):
            numbers, own_unit = _numbers(coordinate, f"The coordinate {name!r}")
            spread = xr.Variable(coordinate.dims, numbers).set_dims(dict(data.sizes))
            settings[str(name)] = spread.transpose(*data.dims).values.ravel(), own_unit
        elif coordinate.ndim and name not in _COUNTERS:
            unknown = unknown_name("parameter", name, circuit.parameters)
            raise InputError(
                f"A coordinate of the data is an {unknown} Rename it, or use .drop_vars({name!r}) "
                "if the values along it are repeats."
            )
    if not settings:
        raise InputError(
            "The data have no coordinate that is a parameter of the circuit. Say what was swept, "
            "as in read_measurement(path, names={'Vsd': 'bias'}, axes=['bias'])."
        )
    errors = None if error is None else _errors(circuit, data, unit, error)
    parts = [values.ravel(), *(x for x, _ in settings.values())]
    if any(np.isinf(part).any() for part in parts):
        raise InputError("The data hold infinities. Make them NaN, to leave those points out.")
    parts += [] if errors is None else [errors]
    used = np.flatnonzero(np.isfinite(parts).all(axis=0))
    if not used.size:
        raise InputError("The data hold only NaN.")
    if errors is not None and (errors[used] <= 0).any():
        raise InputError(
            f"error must be above zero, but is not at {(errors[used] <= 0).sum():,} points. Add "
            "the noise floor to it, or make it NaN there to leave them out."
        )
    return DataSet(label, data, unit, contact, settings, errors, used)


def _numbers(array: xr.DataArray, what: str) -> tuple[Floats, str]:
    values, unit = numbers_and_unit(array.data, what)  # The label may be any, such as "a.u.".
    unit = unit or array.attrs.get("units") or array.attrs.get("unit", "")
    values = np.asarray(values)
    if values.dtype.kind in "OU" and not values.ndim:
        number, unit = literal(values.item(), what)
        values = np.array(number)
    if values.dtype.kind not in "iuf":
        advice = " Give its .real part, or its abs()." if values.dtype.kind == "c" else ""
        raise InputError(f"{what} must hold real numbers, but is of type {values.dtype}.{advice}")
    return values.astype(float), plain_unit(unit)


def _errors(circuit: Circuit, data: xr.DataArray, unit: str, error: Any) -> Floats:
    """In the data's unit, which is also that of a bare number."""
    if isinstance(error, str):
        number, own_unit = literal(error, "error")
        if own_unit == "%":
            return np.abs(data.values.ravel()) * number / 100
        error = xr.DataArray(number, attrs={"units": own_unit})
    try:
        if not isinstance(error, xr.DataArray):
            numbers, own_unit = numbers_and_unit(error, "error")
            dims = data.dims if np.ndim(numbers) else ()
            error = xr.DataArray(numbers, dims=dims, attrs={"units": own_unit})
        numbers, own_unit = _numbers(error, "error")
        error = xr.align(data, error.copy(data=numbers), join="exact")[1]
        numbers = error.variable.set_dims(dict(data.sizes)).transpose(*data.dims).values.ravel()
    except InputError:
        raise
    except (ValueError, TypeError):
        raise InputError(
            f"error must be one value, or have the data's shape {data.shape} and coordinates."
        ) from None
    quantity: Any = data.name
    return numbers * factor(scales_of(circuit), own_unit or unit, unit, quantity, "error")


def tabulate(
    circuit: Circuit, sets: Sequence[DataSet], fixed: Mapping[str, Value], also: Sequence[str]
) -> Readings:
    """`also` names parameters that need a column even if no data set has them as a coordinate."""
    scales, units = scales_of(circuit), {}
    parts: dict[str, list[Floats]] = {}
    for name in dict.fromkeys([*(name for each in sets for name in each.settings), *also]):
        kind, found = parameter_kind(circuit, name, fixed), []
        for each in sets:
            if name in each.settings:
                values, unit = each.settings[name]
                found.append((values[each.used], unit))
            else:
                default = {**written_parameters(circuit, name), **fixed}[name]
                number, unit = literal(default, f"{name!r}, where it is no coordinate,")
                found.append((np.full(len(each.used), number), unit))
        units[name] = next((unit for _, unit in found if unit), "")
        where = f"The coordinate {name!r}"
        if not units[name] and not scales.takes_bare and kind not in (None, "number", "charge"):
            if any(values.any() for values, _ in found):
                raise InputError(
                    f"{where} has no unit, but the circuit is in laboratory units. Give it one, "
                    f"as in read_measurement(path, units={{{name!r}: ...}})."
                )
            units[name] = "mV" if kind == "voltage" else ""
        parts[name] = [
            values * factor(scales, unit, units[name], kind, where) if values.any() else values
            for values, unit in found
        ]
    owners = np.repeat(np.arange(len(sets)), [len(each.used) for each in sets])
    rows = np.column_stack([owners, *(np.concatenate(part) for part in parts.values())])
    rows, setting = np.unique(rows, axis=0, return_inverse=True)
    errors = [np.full(len(s.used), np.nan) if s.error is None else s.error[s.used] for s in sets]
    return Readings(
        dict(zip(parts, np.ascontiguousarray(rows.T[1:]), strict=True)),
        units,
        rows[:, 0].astype(int),
        setting.ravel(),
        np.concatenate([each.array.values.ravel()[each.used] for each in sets]),
        np.concatenate(errors),
    )
