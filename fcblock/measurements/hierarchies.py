"""HDF5 and NetCDF files, among them those of Quantify and the exports of QCoDeS."""

import re
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from fcblock.disk.headings import distinct, name_and_unit, tidy_unit
from fcblock.disk.paths import PathLike, as_path
from fcblock.errors import InputError, unknown_name
from fcblock.measurements.grids import is_even, is_monotonic, swept_columns
from fcblock.measurements.limits import check_count

_DAMAGE = (OSError, ValueError, KeyError, TypeError, RuntimeError, AttributeError, IndexError)
_LISTED_GROUPS = 8


def read_hierarchy(path: PathLike, is_classic: bool, group: str | int | None) -> xr.Dataset:
    try:
        if is_classic:
            return _read_netcdf(path, "scipy")
        import h5py

        with h5py.File(as_path(path), "r") as file:
            arrays = _arrays(file, group)
            if not any("DIMENSION_LIST" in array.attrs for array in arrays.values()):
                return _read_plain(arrays)
            parents = sorted({array.parent.name for array in arrays.values()})
            for name in file[parents[0]]:
                if isinstance(file[parents[0]].get(name, getlink=True), h5py.ExternalLink):
                    raise InputError(f"{name!r} is kept in another file. Read that one.")
        if len(parents) > 1:
            raise InputError(f"it has the groups {parents[:_LISTED_GROUPS]}. Choose with part=.")
        return _read_netcdf(path, "h5netcdf", group=parents[0], phony_dims="access")
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it is damaged, or still open in another program ({error}).") from None


def _arrays(file: Any, group: str | int | None) -> dict[str, Any]:
    """The arrays of numbers in a group and below it, by their paths. No link is followed."""
    import h5py

    found: dict[str, Any] = {}
    file.visititems(lambda path, item: found.update({path: item}))
    groups = [path for path, item in found.items() if isinstance(item, h5py.Group)]
    prefix = "" if group is None else str(group).strip("/")
    if prefix and prefix not in groups:
        raise unknown_name("group", prefix, groups)
    arrays = {
        path: item
        for path, item in found.items()
        if isinstance(item, h5py.Dataset) and (not prefix or path.startswith(prefix + "/"))
    }
    if group is not None:  # Its own arrays, if it has any.
        own = {path: x for path, x in arrays.items() if path.rpartition("/")[0] == prefix}
        arrays = own or arrays
    for path, array in arrays.items():
        if array.is_virtual or array.external:
            raise InputError(f"{path!r} is kept in another file. Read that one.")
    check_count(sum((x.size or 0) * max(1, x.dtype.itemsize // 8) for x in arrays.values()))
    arrays = {
        p: x for p, x in arrays.items() if x.size and (x.dtype.kind in "iufc" or x.dtype.names)
    }
    if not arrays:
        raise InputError("it holds no array of numbers.")
    return arrays


def _read_netcdf(path: PathLike, engine: str, **options: Any) -> xr.Dataset:
    with xr.open_dataset(
        as_path(path).absolute(),
        engine=engine,
        decode_times=False,
        decode_timedelta=False,
        **options,
    ) as opened:
        check_count(sum(item.size for item in opened.variables.values()))
        data = opened.load().drop_encoding()
    for item in data.variables.values():
        if unit := _unit(item.attrs):
            item.attrs["units"] = unit
        else:
            item.attrs.pop("units", None)
    for dim in list(data.dims):
        if dim in data.coords and "compress" in data[dim].attrs:
            return _unpacked(data, dim)
    is_quantify = all(re.fullmatch(r"[xy]\d+", str(name)) for name in data.variables)
    if is_quantify and len(data.dims) == 1:
        keys = sorted(map(str, data.variables), key=lambda key: (key[0], int(key[1:])))
        names = distinct(str(data[key].attrs.get("name", key)) for key in keys)
        pairs = list(zip(keys, names, strict=True))
        columns = {name: ("point", data[key].values, data[key].attrs) for key, name in pairs}
        swept = [name for key, name in pairs if key[0] == "x"]
        return xr.Dataset(columns, attrs=data.attrs).set_coords(swept[::-1])  # x0 is the fastest.
    if len(data.dims) == 1 and "index" in data.dims and len(data.coords) > 1:
        return data.drop_vars("index", errors="ignore").rename_dims(index="point")
    return data


def _unpacked(data: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """QCoDeS exports an unfinished map as the numbers of the cells that it has reached."""
    axes = data[dim].attrs["compress"].split()
    places = np.unravel_index(data[dim].values, [data.sizes[axis] for axis in axes])
    coords = {
        axis: ("point", data[axis].values[at], data[axis].attrs)
        for axis, at in zip(axes, places, strict=True)
    }
    return data.drop_vars([dim, *axes]).rename_dims({dim: "point"}).assign_coords(coords)


def _unit(attrs: Any) -> str:
    for key in ("units", "unit", "Units", "Unit"):
        text = np.ravel(attrs.get(key, ""))
        if text.size == 1 and text.dtype.kind in "SUO" and text[0]:
            word = text[0].decode("utf-8", "replace") if isinstance(text[0], bytes) else text[0]
            return tidy_unit(str(word))
    return ""


def _read_plain(arrays: dict[str, Any]) -> xr.Dataset:
    """Plain HDF5 does not say what belongs together, so this goes by the arrays' lengths."""
    endings = Counter(path.rpartition("/")[2] for path in arrays)
    found = []
    for path, array in arrays.items():
        ending = path.rpartition("/")[2]
        heading, values = ending if endings[ending] == 1 else path.replace("/", "."), array[()]
        fields = {field: values[field] for field in array.dtype.names or ()} or {heading: values}
        for field, numbers in fields.items():
            if numbers.dtype.kind in "iufc":
                name, unit = name_and_unit(field)
                found.append((name, np.squeeze(numbers), _unit(array.attrs) or unit))
    variables = {}
    for name, (_, values, unit) in zip(distinct(x[0] for x in found), found, strict=True):
        dims = distinct(f"axis_{length}" for length in values.shape)
        numbers = values.astype(np.result_type(values.dtype, float))
        variables[name] = xr.Variable(dims, numbers, {"units": unit} if unit else {})
    data = xr.Dataset(variables)
    if len(data.dims) == 1:
        data = data.rename_dims(dict.fromkeys(data.dims, "point"))
        table = data[[name for name in data if data[name].ndim and data[name].dtype.kind == "f"]]
        if any(array.dtype.names for array in arrays.values()):
            return data.set_coords(swept_columns(table))
        return data.set_coords(_sweep(table, list(table)))
    for dim in list(data.dims):
        is_square = f"{dim}_2" in data.dims  # Then either side may be either sweep.
        lists = [each for each in data if data[each].dims == (dim,)]
        for sweep in () if is_square else _sweep(data, lists):
            data = data.swap_dims({dim: sweep})
    return data


def _sweep(data: xr.Dataset, names: Sequence[Hashable]) -> list[Hashable]:
    """The one of these lists that can be the setting, if there is no doubt."""
    for test in (is_monotonic, is_even):
        names = [n for n in names if data[n].dtype.kind == "f" and test(data[n].values)]
        if len(names) == 1:
            return list(names)
    return []
