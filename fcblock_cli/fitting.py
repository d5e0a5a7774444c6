"""`fcblock fit`: from measured files to a table, a picture and a fitted circuit."""

import dataclasses
import itertools
import math
import os
from collections.abc import Mapping, Sequence
from types import SimpleNamespace as Options
from typing import Any

import numpy as np
import xarray as xr

import fcblock
from fcblock import presets
from fcblock.circuit import Circuit
from fcblock.circuit.builder import Subcircuit
from fcblock.circuit.display import aligned
from fcblock.compile.netlist import written_parameters
from fcblock.disk.paths import as_path
from fcblock.errors import InputError, unknown_name
from fcblock.measurements.roles import QUANTITIES, for_fit
from fcblock.units import notation
from fcblock.units.kinds import Value
from fcblock.units.values import axis_numbers
from fcblock_cli import guard, inputs, outputs, terminal
from fcblock_cli.verbs import _approach

_STRONG_CORRELATION = 0.95
_LISTED_CORRELATIONS = 5


def fit(options: Options) -> int:
    vary = _bounds(options.vary)
    labels = _labels(options.data)
    paths, circuit_paths = _paths(options, labels)
    circuit, params = _circuit(options, [vary])
    arrays = [_read(path, circuit, options) for path in options.data]
    if options.circuit in presets.__all__:  # The data's units also select laboratory units.
        units = [f"1 {x.attrs.get('units', '')}" for x in arrays[0].coords.values()]
        circuit, params = _circuit(options, [vary, units])
    import solvers

    try:
        with terminal.progress("Fitting") as progress:
            found = solvers.fit(
                circuit,
                dict(zip(labels, arrays, strict=True)) if len(arrays) > 1 else arrays[0],
                vary=vary,
                params=params,
                error=inputs.value(options.error),
                separate=options.separate or (),
                progress=progress,
                **{name: getattr(options, name) for name in ("contact", "conductance", "effort")},
                **{name: getattr(options, name) for name in ("seed", "workers", "checkpoint")},
                cluster=options.cluster,
                **_approach(options),
            )
    except KeyboardInterrupt as interrupt:
        if options.checkpoint:
            interrupt.add_note(f"The same command resumes from {options.checkpoint}.")
        raise
    written: list[str] = []
    failures: list[Exception] = []
    try:
        for path in [*circuit_paths, *(path for path in paths if path.lower().endswith(".csv"))]:
            item: Any = found[["measured", "model", "residual"]]  # The rest is in no rows.
            if path in circuit_paths:
                fitted = {name: _value(found[name], circuit_paths[path]) for name in vary}
                item = _with_values(circuit, params | fitted)
            try:
                fcblock.save(item, path, overwrite=options.force)
                written.append(path)
            except (InputError, OSError) as error:
                failures.append(error)
        others = [path for path in paths if not path.lower().endswith(".csv")]
        outputs.save(found, others, options.force, written, failures)
    finally:
        if options.json:
            extra = {"warnings": guard.shown_warnings, "files": written}
            outputs.print_json({"circuit": circuit.name} | outputs.as_plain(found) | extra)
        else:
            title = f"{circuit.name} fitted to {', '.join(options.data)} (seed {found.seed})"
            files = ["", f"Wrote {', '.join(written)}"] if written else []
            terminal.show([terminal.heading(title), "", *summary(found, list(vary)), *files])
    return 0


def _bounds(items: Sequence[str] | None) -> dict[str, Any]:
    if not items:
        raise InputError('Say what to fit, as in --vary "kT=10 mK:1 K" --vary coupling=0:4.')
    is_open = ("gain", "offset").__contains__
    ranges = [f"{item}=-inf:inf" if is_open(item) else item for item in items]
    return _ranges("--vary", ranges, "kT=10 mK:1 K")


def _ranges(flag: str, items: Sequence[str] | None, example: str) -> dict[str, Any]:
    found = {}
    for name, text in inputs.pairs(flag, items, example).items():
        if text.count(":") != 1:
            raise InputError(f'{flag} {name} needs two ends, as in {flag} "{example}".')
        ends = text.split(":")
        found[name] = tuple(-math.inf if x == "-inf" else inputs.parse_value(x) for x in ends)
    return found


def _labels(paths: Sequence[str]) -> list[str]:
    stems = [as_path(path).stem for path in paths]
    if len(set(stems)) == len(stems):
        return stems
    return [f"{stem}-{number}" for number, stem in enumerate(stems, 1)]


def _paths(options: Options, labels: Sequence[str]) -> tuple[list[str], dict[str, str]]:
    """The files of the result; and those of the circuit, each with the data set that it is for."""
    has_many = bool(options.separate) and len(labels) > 1

    def spelt_out(path: str) -> dict[str, str]:
        if has_many and path.lower().endswith(".toml"):
            return {f"{path[:-5]}-{label}.toml": label for label in labels}
        return {path: labels[0]}

    asked = options.outputs
    for ending in () if asked else itertools.chain([""], (f"-{n}" for n in itertools.count(2))):
        asked = [f"{labels[0]}-fit{ending}{suffix}" for suffix in (".png", ".toml")]
        if options.force or not any(os.path.lexists(x) for p in asked for x in spelt_out(p)):
            break
    pairs = [pair for path in asked for pair in spelt_out(path).items()]
    suffixes = (*outputs.DATA, *outputs.PICTURES, ".toml")
    sources = filter(os.path.exists, options.data)
    outputs.checked([path for path, _ in pairs], options.force, suffixes, list(sources))
    circuits = {path: label for path, label in pairs if path.lower().endswith(".toml")}
    return [path for path, _ in pairs if path not in circuits], circuits


def _circuit(options: Options, others: list[Any]) -> tuple[Circuit, dict[str, Value]]:
    """A preset takes those of `--set` that it knows. The others may be the instrument's."""
    holds, sets = inputs.values("--hold", options.holds, "out=0 mV"), options.sets or []
    values = inputs.values("--set", sets, "kT=4.2 K")
    if options.circuit in presets.__all__:
        own = getattr(presets, options.circuit)().parameters
    else:
        own = inputs.problem(options.circuit, None, None, {}, holds)[0].parameters
    keywords = [item for item, name in zip(sets, values, strict=True) if name in own]
    circuit, params = inputs.problem(options.circuit, keywords, None, {}, holds, [*others, values])
    params |= {name: value for name, value in values.items() if name not in own}
    return circuit.hold(holds) if holds else circuit, params


def _read(path: str, circuit: Circuit, options: Options) -> xr.DataArray:
    how = {name: getattr(options, name) for name in ("part", "layout", "decimal", "encoding")}
    data = fcblock.read_measurement(path, **how)
    columns = inputs.pairs("--column", options.columns, "bias=Vsd")
    order = data.attrs.get("columns", [*data.coords, *data])
    for role, name in columns.items():
        if name not in data.variables and name.isdecimal() and 0 < int(name) <= len(order):
            columns[role] = order[int(name) - 1]
    try:
        swept = [name for role, name in columns.items() if role not in (*QUANTITIES, "error")]
        if "columns" in data.attrs and any(name in data.data_vars for name in swept):
            named = [
                str(x) for x in data.variables if str(x) in circuit.parameters.keys() - columns
            ]
            data = fcblock.read_measurement(path, axes=[*swept, *named], **how)
        array = for_fit(data, circuit.parameters, columns, options.ignore or ())
        roles = {str(array.name): array, **{str(name): array[name] for name in array.coords}}
        for role, unit in inputs.pairs("--unit", options.units, "bias=mV").items():
            if role not in roles:
                raise unknown_name("column", role, roles, "--unit")
            roles[role].attrs["units"] = unit
        for name, ends in _ranges("--range", options.ranges, "bias=-1:1").items():
            if name not in array.coords:
                raise unknown_name("swept parameter", name, map(str, array.coords), "--range")
            array = _within(array, name, ends)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return array


def _within(array: xr.DataArray, name: str, ends: Sequence[Value]) -> xr.DataArray:
    unit = array[name].attrs.get("units", "")
    has_unit = any(isinstance(end, str) for end in ends)
    numbers = axis_numbers([f"1 {unit}" if has_unit else 1, *ends])
    if numbers is None:
        raise InputError(f"--range {name}: give two numbers, in the data's unit {unit!r}.")
    is_within = (array[name] >= numbers[0][1]) & (array[name] <= numbers[0][2])
    if not is_within.any():
        span = f"{array[name].min().item():g} to {array[name].max().item():g} {unit}".rstrip()
        raise InputError(f"--range {name} leaves no point. The data reach from {span}.")
    return array.where(is_within, drop=True)


def _value(fitted: xr.DataArray, label: str) -> Value:
    number = float(f"{(fitted.sel(dataset=label) if fitted.ndim else fitted).item():.10g}")
    return notation.with_unit(number, "" if fitted.units == "1" else fitted.units)


def _with_values(circuit: Circuit, values: Mapping[str, Value]) -> Circuit:
    """A copy with these defaults. The instrument is no part of a circuit."""
    fitted = circuit.copy()
    for name, value in values.items():
        if name in circuit.parameters:
            fitted.parameter(name, value)
        elif name in written_parameters(circuit, name):
            for part in fitted.contents.elements:
                if isinstance(part, Subcircuit) and name.startswith(f"{part.name}."):
                    inner = {**part.params, name.removeprefix(f"{part.name}."): value}
                    fitted = fitted.copy(changed=[dataclasses.replace(part, params=inner)])
    return fitted


def _rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two digits, and the value to the same place."""
    if not 0 < error < math.inf:
        return f"{value:.4g}", f"{error:g}"
    size = math.floor(math.log10(max(abs(value), error)))
    digits = min(size - math.floor(math.log10(error)) + 1, 9)
    if -4 < size < 6:
        places = max(digits - size, 0)
        return f"{value:.{places}f}", f"{error:.{places}f}" if digits < 9 else f"{error:.1e}"
    return f"{value:.{digits}e}", f"{error:.1e}"


def summary(found: xr.Dataset, names: Sequence[str]) -> list[str]:
    labels = found["parameter"].values.tolist()
    rows = [("parameter", "value", "error", "unit", "")]
    for name in names:
        own = [label for label in labels if label.partition("[")[0] == name]
        values, errors = (np.ravel(found[each]).tolist() for each in (name, f"{name}_error"))
        for label, value, error in zip(own, values, errors, strict=True):
            status = found["parameter_status"].sel(parameter=label).item()
            unit = "" if found[name].units == "1" else found[name].units
            rows.append((label, *_rounded(value, error), unit, "" if status == "ok" else status))
    lines = aligned(rows, right=(1, 2))

    count = int(found["measured"].count())
    lines += ["", f"points           {count:,}"]
    units = np.ravel(found.get("dataset_units", found["residual"].units)).tolist()
    pairs = zip(np.ravel(found["rms_residual"]).tolist(), units, strict=True)
    lines.append(
        "rms residual     " + ", ".join(f"{x:.3g} {u}".removesuffix(" 1") for x, u in pairs)
    )
    if np.isfinite(found["chi_square"]):
        chi = f"{found['reduced_chi_square'].item():.4g} (p = {found['p_value'].item():.2g})"
        lines.append(f"reduced χ²       {chi}")
    lines.append(f"R²               {found['r_squared'].item():.6f}")
    lines.append(f"neighbours alike {found['residual_correlation'].item():.2f} (0 for noise)")
    matrix = np.nan_to_num(np.triu(found["correlation"].values, 1))
    strong = sorted(np.argwhere(abs(matrix) > _STRONG_CORRELATION), key=lambda x: -abs(matrix[*x]))
    for first, second in strong[:_LISTED_CORRELATIONS]:
        pair = f"{labels[first]} and {labels[second]}"
        lines.append(f"correlated       {pair} ({matrix[first, second]:+.3f})")
    return lines
