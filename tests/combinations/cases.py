"""A call with some features, made concrete: its circuit, its numbers and its keywords."""

import contextlib
import dataclasses
import warnings
from typing import NamedTuple
from unittest import mock

import fcblock
from solvers.equations import supported
from solvers.equations.formulation import SteadyRequest
from solvers.equations.point_by_point import PointByPoint
from solvers.equations.rates import formulation
from tests.combinations.circuits import Values, added_laws, circuit_with
from tests.combinations.pairs import Call, of_kind

KEYWORDS = {
    "pauli": {"approach": "pauli"},
    "lindblad": {"approach": "lindblad"},
    "redfield": {"approach": "redfield"},
    "added_approach": {"approach": "added"},
    "cumulants": {"cumulants": 2},
    "heat": {"heat": True},
    "conductance": {"conductance": "bias"},
    "algorithm": {"algorithm": "iterative"},
    "island_ranges": {"island_ranges": None},
    "initial": {"initial": {"dot": 1}},
    "rtol": {"rtol": 4e-3},
    "frozen": {"rates": "frozen"},
    "estimator": {"estimator": "rates"},
    "stream": {"stream": None},
    "spikes": {"spikes": {"load": (-0.9, -0.2)}},
    "series_resistance": {
        "vary": {"series_resistance": (0.01, 4)},
        "params": {"series_resistance": 0.8},
    },
}
"""How to ask for each approach and option. None is filled in for the call."""

OPERATING_POINTS = (
    {},
    {"level": 0.8, "mutual_capacitance": 4.0, "wire_capacitance": 0.3, "background_charge": 0.3},
    {"level": 1.4, "kT": 0.1, "capacitance": 0.2, "wire_capacitance": 0.3, "field": 0.6},
    {"level": -0.9, "mutual_capacitance": 4.0, "capacitance": 0.3, "resistance": 2.0, "kT": 0.5},
)
"""Open, at a threshold, blockaded, and nearly full. No one of them shows every feature."""

COHERENT = {"lindblad", "redfield", "to_qutip"}
_LONG_RUN = {"cumulants", "heat", "rtol", "stream", "spikes", "frozen", "estimator"}
WARMUP = 200.0


def _rate_equation(model, voltages):
    request = SteadyRequest()
    return formulation._equation(formulation.stationary_point(model, voltages, request), request)


@contextlib.contextmanager
def extended():
    """With the added laws and approach. Both sides share a model, so it need not be realistic."""
    added = {"added": lambda *_: PointByPoint("added", _rate_equation)}
    with added_laws(), mock.patch.dict(supported.APPROACHES, added), warnings.catch_warnings():
        warnings.simplefilter("ignore", fcblock.ValidityWarning)
        warnings.filterwarnings("ignore", ".*(top kept level|top of the kept)")
        warnings.filterwarnings("ignore", "spikes: the threshold")
        yield


class Case(NamedTuple):
    """A call, with the numbers of its circuit."""

    call: Call
    values: Values
    is_transient: bool
    """Whether it follows the first moments, and not the stationary state."""
    apart: tuple = ()
    is_swept: bool = True
    """Whether the Hamiltonian's parameter is swept, so that its variants are solved together."""

    @classmethod
    def of(cls, call, point=0):
        """With what else it takes for the features to show."""

        def adding_first(*names):
            allowed = [more for more in map(call.adding, names) if not more.refusals()]
            return allowed[0] if allowed else call

        if call.features & COHERENT:
            call = call.adding("molecule")
        if "island_ranges" in call.features:
            call = call.adding("island")
        if "lumped" in call.features and not call.features & {"island", "wire"}:
            call = adding_first("island_electrode", "wire")
        if not call.features & {"molecule", "island"}:
            call = call.adding("molecule")
        if call.features & COHERENT:
            call = call.adding("orbitals")
        is_transient = call.solver == "evolve" or (
            call.solver == "simulate"
            and bool(call.features & {"waveform", "initial"})
            and not call.features & _LONG_RUN
        )
        if is_transient:
            is_driven_coherently = "waveform" in call.features and call.features & COHERENT
            call = call if is_driven_coherently else adding_first("initial", "waveform")
        values = Values(**OPERATING_POINTS[point])
        if not is_transient:
            values = dataclasses.replace(values, ramp=(-WARMUP, 1 - WARMUP))
        if call.solver == "rare_events":  # A wire must come to rest between hops.
            values = dataclasses.replace(values, resistance=1e-3)
        if "frozen" in call.features:  # It must hardly move between them.
            values = dataclasses.replace(values, wire_capacitance=30.0)
        return cls(call, values, is_transient)

    @property
    def features(self):
        return self.call.features

    def circuit(self):
        return circuit_with(of_kind("circuit", self.features), self.values, self.apart)

    def keywords(self):
        found = {}
        for name in of_kind("approach", self.features) + of_kind("option", self.features):
            found |= KEYWORDS[name]
        if "island_ranges" in found:
            island = "grain" if "island_electrode" in self.features else "sensor"
            found["island_ranges"] = {island if "molecule" in self.features else "dot": (-7, 9)}
        if "spikes" in found and self.call.solver == "rare_events":
            found["spikes"] = {"load": -0.3}
        return found

    def run(self, solver, **keywords):
        keywords = self.keywords() | keywords
        if not self.is_swept or "parameters" not in self.features:
            return solver(self.circuit(), **keywords)
        fields = [0, 0.3, self.values.field]
        return solver(self.circuit(), params={"field": fields}, **keywords).isel(field=-1)

    def without(self, name):
        """The same case as if this feature were ignored."""
        call = self.call.without(name, *["island_ranges"] * (name == "island"))
        if not call.features & {"molecule", "island"}:
            call = call.adding("molecule" if name == "island" else "island")
        return self._replace(call=call)

    def solved_by(self, solver, *options):
        """The same circuit in another call, with the options that change the numbers."""
        kept = {*of_kind("circuit", self.features), *self.features.intersection(options), solver}
        if self.features & COHERENT:
            kept.add("lindblad")
        return self._replace(call=Call(solver, frozenset(kept)), is_swept=False)

    def at_bias(self, change):
        return self._replace(
            values=dataclasses.replace(self.values, bias=self.values.bias + change)
        )
