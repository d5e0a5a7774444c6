"""What a user asks of a trajectory, checked and in reduced units."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fcblock.circuit import Circuit
from fcblock.compile.arguments import reduced
from fcblock.errors import InputError, unknown_name
from fcblock.model.dissipators import Approach
from fcblock.model.model import Model
from fcblock.units.kinds import check_number
from fcblock.units.values import as_dict, as_written

TRACES = ("transferred", "electrons", "vibrons", "voltage", "heat")
_MAX_BATCHES = 1_000_000


@dataclass(frozen=True)
class Request:
    duration: float
    warmup: float
    is_exact: bool
    record_events: bool
    sample_interval: float | None
    traces: tuple[str, ...]
    select: tuple[str, ...] | None
    fano: bool
    heat: bool
    sums_rates: bool
    """Whether currents come from the rates along the way, and not from counting hops."""
    batches: int
    initial: dict[str, Any]
    spikes: dict[str, tuple[float, ...]]
    rtol: float | None
    rtol_contacts: tuple[str, ...] | None
    is_streamed: bool
    approach: Approach

    @property
    def asked(self) -> tuple[str, ...]:
        """The solver, its approach and its options, as `fcblock.combinations` names them."""
        options = {
            "frozen": not self.is_exact,
            "heat": self.heat,
            "estimator": self.sums_rates,
            "spikes": self.spikes,
            "rtol": self.rtol is not None,
            "stream": self.is_streamed,
        }
        return ("simulate", self.approach.name, *(name for name, is_on in options.items() if is_on))

    @property
    def is_recorded(self) -> bool:
        return self.record_events or self.sample_interval is not None

    @property
    def sample_count(self) -> int:
        """A record of events has two samples: its first and its last row."""
        if self.sample_interval is None:
            return 2 * self.record_events
        return int(min(self.duration / self.sample_interval * (1 + 1e-13), 2.0**62)) + 1


def _names(value: Any, where: str) -> tuple[str, ...] | None:
    if value is None:
        return None
    value = as_written(value, where)
    names = (value,) if isinstance(value, str) or not np.iterable(value) else tuple(value)
    if not names or not all(isinstance(name, str) for name in names):
        raise InputError(f"{where} must be a name or a list of names, but is {value!r}.")
    return tuple(map(str, names))


def read_request(circuit: Circuit, model: Model, arguments: Mapping[str, Any]) -> Request:
    """Check the arguments of `solvers.simulate`."""

    def time(name: str, rule: Any) -> float:
        return check_number(reduced(circuit, arguments[name], "time", name, rule), rule, name)

    def voltage(value: Any, where: str) -> float:
        return check_number(reduced(circuit, value, "voltage", where), "finite", where)

    rates, record, rtol = arguments["rates"], as_written(arguments["record"]), arguments["rtol"]
    if rates not in ("exact", "frozen"):
        raise unknown_name("scheme", rates, ("exact", "frozen"), "rates")
    if (estimator := arguments["estimator"]) not in ("counts", "rates"):
        raise unknown_name("estimator", estimator, ("counts", "rates"))
    record_events = isinstance(record, str) and record == "events"
    if isinstance(record, bool) or (
        isinstance(record, str) and record.isalpha() and not record_events
    ):
        raise InputError(
            f"record must be None, 'events' or a sampling interval, but is {record!r}."
        )
    cumulants = check_number(arguments["cumulants"], "count", "cumulants")
    if cumulants not in (1, 2):
        raise InputError(
            f"cumulants must be 1 or 2, but is {cumulants}. For higher orders, record the run and "
            "use fcblock.analysis.cumulants."
        )
    batches = check_number(arguments["batches"], "count", "batches")
    if not 4 <= batches <= _MAX_BATCHES or batches % 2:
        raise InputError(f"batches must be even and from 4 to {_MAX_BATCHES:,}, but is {batches}.")
    traces = _names(arguments["variables"], "variables")
    for name in traces or ():
        if name not in TRACES:
            raise unknown_name("variable", name, TRACES, "variables")
    if record is None and (traces or arguments["stream"] is not None):
        raise InputError(
            "variables and stream need a record. Set record to 'events' or an interval."
        )
    if arguments["contacts"] is not None and rtol is None:
        raise InputError("contacts says where rtol applies. Set rtol, or use select to keep names.")
    heat = check_number(arguments["heat"], "flag", "heat") or "heat" in (traces or ())

    spikes = {}
    for name, levels in as_dict(arguments["spikes"], "spikes", "{'out': 2}").items():
        levels = levels.tolist() if isinstance(levels, np.ndarray) else levels
        is_pair = isinstance(levels, tuple | list) and len(levels) == 2
        spikes[str(name)] = tuple(
            voltage(level, f"spikes[{name!r}]") for level in (levels if is_pair else [levels])
        )
    wires = set(model.wires)
    initial = {
        name: voltage(value, f"initial[{name!r}]") if name in wires else value
        for name, value in as_dict(arguments["initial"], "initial", "{'dot': -4}").items()
    }
    return Request(
        duration=time("duration", "positive"),
        warmup=time("warmup", "non_negative"),
        is_exact=rates == "exact",
        record_events=record_events,
        sample_interval=None if record is None or record_events else time("record", "positive"),
        traces=traces or tuple(name for name in TRACES if heat or name != "heat"),
        select=_names(arguments["select"], "select"),
        fano=cumulants == 2,
        heat=heat,
        sums_rates=estimator == "rates",
        batches=batches,
        initial=initial,
        spikes=spikes,
        rtol=None if rtol is None else check_number(rtol, "positive", "rtol"),
        rtol_contacts=_names(arguments["contacts"], "contacts"),
        is_streamed=arguments["stream"] is not None,
        approach=Approach.read(arguments["approach"], arguments["lamb_shift"]),
    )
