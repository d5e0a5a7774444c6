"""What each verb does, given its options. Each returns the exit status."""

import functools
import io
import os
import sys
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import SimpleNamespace as Options
from typing import Any

import xarray as xr

import fcblock
from fcblock.circuit import Circuit
from fcblock.disk.paths import as_path, check_writable, free_name, replacing
from fcblock.errors import InputError, SolverError
from fcblock.files.templates import template
from fcblock.plots.maps import with_conductance
from fcblock.units.kinds import Value
from fcblock_cli import guard, inputs, narrowing, outputs, terminal
from fcblock_cli.point_table import read_points
from fcblock_cli.summary import summary
from solvers.execution.status import Verdict, verdicts_of

_FLAGS = {"sets": "--set", "sweeps": "--sweep", "holds": "--hold", "quantities": "--quantity"}
_FLAGS |= {"contacts": "--contact", "variables": "--variable"}
_EXECUTION = ("workers", "checkpoint", "cluster")
_APPROACH = ("approach", "no_lamb_shift")
_NOT_RARE = (
    *_APPROACH,
    *("duration", "warmup", "trajectories", "record", "variables", "cumulants", "heat"),
    *("initial", "rates", "estimator", "batches", "stream", "memory_limit"),
)


def _given(options: Options, *names: str) -> dict[str, Any]:
    """Those of the options that the user gave. The defaults are the library's."""
    values = {name: getattr(options, name) for name in names}
    return {k: v for k, v in values.items() if v is not None and v is not False and v != []}


def _refuse(options: Options, names: Sequence[str], reason: str) -> None:
    for name in _given(options, *names):
        flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
        raise InputError(f"{flag} {reason}")


def _approach(options: Options) -> dict[str, Any]:
    return _given(options, "approach") | ({"lamb_shift": False} if options.no_lamb_shift else {})


def _holds(options: Options) -> dict[str, Value]:
    return inputs.values("--hold", options.holds, "out=0 mV")


def _read(options: Options, *times: Value) -> tuple[Circuit, dict[str, Any]]:
    """The circuit, not yet held, and the solver's `params` and `points`."""
    table = None
    if options.points is not None:
        is_parameter = functools.partial(inputs.has_parameter, options.circuit)
        table = read_points(options.points, is_parameter)
    circuit, params = inputs.problem(
        options.circuit, options.sets, options.sweeps, table or {}, _holds(options), times
    )
    return circuit, {"params": params, "points": table}


def _problem(options: Options, *times: Value) -> tuple[Circuit, dict[str, Any]]:
    holds, (circuit, sweep) = _holds(options), _read(options, *times)
    with inputs.naming_file(options.circuit):
        return circuit.hold(holds) if holds else circuit, sweep


def _solved(
    origin: str,
    solver: Callable[..., xr.Dataset],
    circuit: Circuit,
    sweep: Mapping[str, Any],
    patterns: Sequence[str] | None = None,
    **arguments: Any,
) -> xr.Dataset:
    """Call a solver under a progress bar, and keep the parts that fit the `patterns`."""
    from fcblock.compile.compiler import compile_circuit
    from fcblock.results.variables import labels
    from solvers.execution.points import Sweep

    kept = {}
    try:
        with inputs.naming_file(origin), terminal.progress("Solving") as progress:
            if patterns:  # A misspelt name must not cost the computation.
                names = labels(compile_circuit(circuit, Sweep(**sweep).point(0)))
                kept = narrowing.selection(names, patterns)
            result = solver(circuit, progress=progress, **sweep, **arguments)
    except KeyboardInterrupt as interrupt:
        if arguments.get("checkpoint"):
            interrupt.add_note(f"The same command resumes from {arguments['checkpoint']}.")
        raise
    return result.isel(kept, missing_dims="ignore") if kept else result


def _deliver(
    options: Options,
    circuit: Circuit,
    sweep: Mapping[str, Any],
    result: xr.Dataset,
    paths: Sequence[str],
    streamed: Sequence[str] = (),
    failures: Sequence[Exception] = (),
) -> int:
    """Files come first, so that a closed pipe loses none. The summary follows even if they fail."""
    written = [*streamed]
    try:
        outputs.save(result, paths, options.force, written, failures)
    finally:
        if options.json:
            extra = {"warnings": guard.shown_warnings, "files": written}
            outputs.print_json({"circuit": circuit.name} | outputs.as_plain(result) | extra)
        else:
            axes = [name for name in sweep["params"] if name in result.dims]
            axes += ["point"] * bool(sweep["points"])
            given = ", ".join([*(options.sets or ()), *(options.holds or ())])
            name = f"{circuit.name} ({given})" if given else circuit.name
            terminal.show(summary(result, name, axes, bool(written)))
            _list_files(written)
    return guard.FAILED if Verdict.FAILED in verdicts_of(result) else 0


def _list_files(paths: Sequence[str]) -> None:
    if paths:
        terminal.show(["", f"Wrote {', '.join(paths)}"])


def new(options: Options) -> int:
    paths = outputs.checked(_given(options, "output").values(), options.force, [".toml"])
    keywords = inputs.values("--set", options.sets, "kT=4.2 K")
    for name in keywords.keys() & {"name", "laboratory"}:  # The template's own arguments.
        raise InputError(f"--set: {options.preset} has no parameter {name!r}.")
    text = template(options.preset, options.laboratory, **keywords)
    if paths:
        with replacing(paths[0], overwrite=options.force) as temporary:
            temporary.write_text(text, encoding="utf-8")
        terminal.show([f"Wrote {paths[0]}"])
    else:
        if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
            sys.stdout.reconfigure(encoding="utf-8")  # TOML is UTF-8, whatever the locale.
        terminal.show([text.rstrip()])
    return 0


def steady(options: Options) -> int:
    paths = outputs.checked(options.outputs, options.force)
    circuit, sweep = _problem(options)
    import solvers

    result = _solved(
        options.circuit,
        solvers.steady_state,
        circuit,
        sweep,
        options.select,
        joint=options.joint,
        initial=inputs.initial(options.initial),
        island_ranges=inputs.levels("--island-range", options.island_ranges, "dot=-5:5"),
        **_given(options, "cumulants", "conductance", "heat", "algorithm", *_EXECUTION),
        **_given(options, "rtol", "contacts"),
        **_approach(options),
    )
    return _deliver(options, circuit, sweep, result, paths)


def _streamed(
    run: Callable[..., xr.Dataset], path: str, force: bool
) -> tuple[xr.Dataset, list[str], list[Exception]]:
    """The averages, and either the file that holds the record or the reason why it does not.

    The solver takes only a new file, and a checkpoint needs the same name each time.
    """
    with tempfile.TemporaryDirectory(".stream", ".", check_writable(path).parent) as folder:
        fresh = Path(folder, f"{as_path(path).stem}.nc")
        with run(stream=fresh) as lazy:
            result = lazy.drop_dims(["time", "event"], errors="ignore").load()
        if not fresh.exists():  # The solver's warning says what became of it.
            return result, [], [SolverError(f"{path} was not written.")]
        taken = as_path(path).exists() and not (force and os.access(as_path(path), os.W_OK))
        target = str(free_name(as_path(path))) if taken else path
        try:
            with replacing(target) as temporary:
                os.replace(fresh, temporary)
        except OSError as error:
            return result, [], [error]
    return result, [target], []


def simulate(options: Options) -> int:
    if options.rare:
        return _rare_events(options)
    _refuse(options, ["max_seconds"], "belongs to --rare. Limit a plain run with --duration.")
    if options.duration is None:
        raise InputError('Say how long to observe, as in --duration 1e7 or --duration "5 us".')
    streams = outputs.checked(_given(options, "stream").values(), options.force, [".nc"])
    paths = outputs.checked([*streams, *(options.outputs or ())], options.force)[len(streams) :]
    times = _given(options, "duration", "warmup", "record")
    times = {name: inputs.value(text) for name, text in times.items()}
    circuit, sweep = _problem(options, *times.values())
    import solvers

    run = functools.partial(
        _solved,
        options.circuit,
        solvers.simulate,
        circuit,
        sweep,
        initial=inputs.initial(options.initial),
        spikes=inputs.levels("--spikes", options.spikes, "out=2"),
        **times,
        **_given(options, "seed", "trajectories", "variables", "select", "cumulants", "heat"),
        **_given(options, "estimator"),
        **_given(options, "rtol", "contacts", "rates", "batches", "memory_limit", *_EXECUTION),
        **_approach(options),
    )
    if not streams:
        return _deliver(options, circuit, sweep, run(), paths)
    result, streamed, failures = _streamed(run, streams[0], options.force)
    return _deliver(options, circuit, sweep, result, paths, streamed, failures)


def _rare_events(options: Options) -> int:
    _refuse(options, _NOT_RARE, "does not apply to --rare, which gives stationary currents.")
    paths = outputs.checked(options.outputs, options.force)
    circuit, sweep = _problem(options)
    import solvers

    result = _solved(
        options.circuit,
        solvers.rare_events,
        circuit,
        sweep,
        options.select,
        spikes=inputs.levels("--spikes", options.spikes, "out=2"),
        **_given(options, "seed", "rtol", "contacts", "max_seconds", *_EXECUTION),
    )
    return _deliver(options, circuit, sweep, result, paths)


def validate(options: Options) -> int:
    paths = outputs.checked(options.outputs, options.force, outputs.DATA)
    import validation

    common, own = _given(options, "seed", "workers"), ("quantities", "contacts", "conductance")
    if options.circuit is None:
        names = ("sets", "sweeps", "points", "holds", "initial", "duration", "events", *own)
        _refuse(options, (*names, *_APPROACH), "needs a circuit. Name a file or a preset.")
        check = functools.partial(validation.check, full=options.full)
    else:
        _refuse(options, ["full"], "checks fcblock itself. For a circuit, use --quantity all.")
        holds, duration = _holds(options), inputs.value(options.duration)
        circuit, sweep = _read(options, duration)
        check = functools.partial(
            validation.compare,
            circuit,
            **sweep,
            hold=holds or None,
            duration=duration,
            initial=inputs.initial(options.initial),
            **_given(options, "events", *own),
            **_approach(options),
        )
    with inputs.naming_file(options.circuit), terminal.progress("Checking"):
        report = check(**common)
    written: list[str] = []
    try:
        outputs.save(report.to_dataset(), paths, options.force, written)
    finally:
        if options.json:
            extra = {"warnings": guard.shown_warnings, "files": written}
            outputs.print_json(report.to_dict() | extra)
        else:
            terminal.show(map(guard.with_flags, str(report).splitlines()))
            _list_files(written)
    return report.exit_status


def _saved_result(path: str, variable: str | None) -> xr.Dataset:
    is_preset = path in fcblock.presets.__all__ and not os.path.isfile(path)
    result = None if is_preset else fcblock.load(path)
    if not isinstance(result, xr.Dataset):
        raise InputError(
            f"{path} is a circuit, not a result. Solve it first: fcblock steady {path} -o FILE.nc."
        )
    return with_conductance(result) if variable == "conductance" else result


def plot(options: Options) -> int:
    sources = list(_given(options, "result", "other").values())
    results = [_saved_result(path, options.variable) for path in sources]
    places = inputs.pairs("--at", options.at, "gate=0.5")
    default = str(as_path(options.result).with_suffix(".png"))
    suffixes = outputs.PICTURES + (outputs.DATA if len(results) == 1 else ())
    paths = outputs.checked(options.outputs or [default], options.force, suffixes, sources)
    choices: dict[str, Any] = {"select": options.select or None} | _given(options, "variable")

    def draw(figure: Any) -> None:
        if len(results) == 1:
            part, span = narrowing.for_picture(results[0], places)
            fcblock.plots.overview(part, figure=figure, log=options.log, span=span, **choices)
            return
        parts = (narrowing.narrowed(result, places) for result in results)
        exact, sampled = sorted(parts, key=lambda part: "seed" in part.attrs)
        if "seed" in exact.attrs or "seed" not in sampled.attrs:
            raise InputError("To compare, give one result of steady and one of simulate.")
        ax = figure.add_subplot()
        fcblock.plots.comparison(exact, sampled, ax=ax, log=bool(options.log), **choices)

    # Chosen first, so that bad input leaves no file behind.
    tables = {
        path: narrowing.numbers(results[0], places, options.variable, options.select)
        for path in paths
        if not outputs.is_picture(path)
    }
    outputs.save_pictures(draw, list(filter(outputs.is_picture, paths)), options.force)
    for path, numbers in tables.items():
        fcblock.save(numbers, path, overwrite=options.force)
    terminal.show([f"Wrote {', '.join(paths)}"])
    return 0
