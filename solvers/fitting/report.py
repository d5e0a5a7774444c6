"""The result of a fit as a Dataset, and the warnings about it."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fcblock.errors import AccuracyWarning
from solvers.fitting.objective import Minimum, Objective
from solvers.fitting.preparation import FitProblem
from solvers.fitting.refinement import NOISE_FLOOR
from solvers.fitting.uncertainty import is_systematic, neighbour_correlation, spread_of
from solvers.fitting.unknowns import Unknown, values_at
from solvers.linear.types import Floats

_ABOUT = {
    "chi_square": "sum of the squared residuals, each over its error",
    "degrees_of_freedom": "points less parameters",
    "reduced_chi_square": "χ² per degree of freedom",
    "p_value": "chance of a larger χ², if the model and the errors are right",
    "r_squared": "share of the data's variance that the model explains",
    "residual_correlation": "correlation of neighbouring residuals: 0 for noise",
    "search_hits": "descents of the search that reached this minimum",
}
RESULT_NAMES = frozenset(
    {*_ABOUT, "measured", "model", "residual", "rms_residual", "measurement_error", "correlation"}
    | {"parameter", "other_parameter", "parameter_units", "parameter_status", "minimum", "minima"}
    | {"minimum_excess", "dataset", "dataset_units", "dataset_quantity", "of_dataset", "point"}
)

_AT_BOUND = 1e-3
_LOOSE = 0.25
"""An error of this share of the bounds' width says no more than the bounds."""
_EQUAL_EXCESS = 9.0
"""In χ²: three standard deviations."""
_IMPLAUSIBLE = 1e-4


class Slot(NamedTuple):
    """One fitted number."""

    unknown: Unknown
    label: str
    unit: str


def slots_of(problem: FitProblem) -> list[Slot]:
    slots = []
    for each in (*problem.unknowns, *problem.linear.unknowns):
        is_linear = any(each is other for other in problem.linear.unknowns)
        unit = problem.linear_units[each.name] if is_linear else each.unit
        labels = [f"[{data.label}]" for data in problem.sets if data.label and each.is_separate]
        slots += [Slot(each, each.name + label, unit) for label in labels or [""]]
    return slots


def searched_values(unknowns: Sequence[Unknown], place: Floats, slopes: bool = False) -> Floats:
    """[slot] The values at a place, or their derivatives by it."""
    found = np.empty(len(place))
    for each in unknowns:
        found[each.slots] = (each.slope if slopes else each.value)(place[each.slots])
    return found


def listing(slots: Sequence[Slot], values: Floats) -> str:
    pairs = zip(slots, values, strict=False)
    return ", ".join(f"{slot.label} = {value:.4g} {slot.unit}".rstrip() for slot, value in pairs)


class FitSummary:
    """`hits` is None if there was no search."""

    def __init__(
        self, problem: FitProblem, objective: Objective, minima: Sequence[Minimum], hits: int | None
    ) -> None:
        self.problem, self.objective, self.best, self.hits = problem, objective, minima[0], hits
        table, place, sigma = objective.table, self.best.place, objective.sigma
        self.slots = slots_of(problem)
        self.signal = objective.signals(place[None])[0]
        self.model, linear = objective.model(self.signal)
        self.residuals = (table.value - self.model) / sigma
        self.values = np.append(searched_values(problem.unknowns, place), linear)
        self.is_known = np.isfinite(table.error)
        self.is_exact = bool(
            (np.abs(self.residuals * sigma) < 100 * NOISE_FLOOR * table.spread()).all()
        )

        derivatives = objective.derivatives(place, self.signal) * objective.gains(linear)[:, None]
        jacobian = np.hstack([derivatives, objective.design(self.signal)]) / sigma[:, None]
        self.signal_to_noise = np.linalg.norm(self.signal * objective.gains(linear) / sigma)
        floors = np.append(np.full(len(place), self.signal_to_noise), np.zeros(len(linear)))
        guessed = None if self.is_known.all() or self.is_exact else self.residuals
        self.spread = spread_of(jacobian, guessed, floors)
        deviations = np.sqrt(np.diag(self.spread.covariance))
        slopes = np.append(searched_values(problem.unknowns, place, True), np.ones(len(linear)))
        self.errors = np.where(self.spread.is_open, np.inf, deviations * slopes)
        with np.errstate(all="ignore"):
            self.correlation = self.spread.covariance / np.outer(deviations, deviations)
        self.correlation[self.spread.is_open] = self.correlation[:, self.spread.is_open] = np.nan
        self.status = [self._status(index, slope) for index, slope in enumerate(slopes)]

        self.freedom = len(sigma) - len(self.slots)
        self.chi_square = float(self.residuals @ self.residuals)
        self.likeness = neighbour_correlation(table, self.residuals)
        self.minima = [(self.values, 0.0), *self._rivals(minima[1:])]

    def _status(self, index: int, slope: float) -> str:
        unknown, value, error = self.slots[index].unknown, self.values[index], self.errors[index]
        if index >= len(self.best.place):
            place = {unknown.low: 0.0, unknown.high: 1.0}.get(value, 0.5)
            is_loose = error > _LOOSE * (unknown.high - unknown.low) or math.isinf(error)
        else:
            place = self.best.place[index]
            is_loose = error > _LOOSE * slope or (unknown.is_logarithmic and error > value)
        if math.isinf(error) or _AT_BOUND < place < 1 - _AT_BOUND:
            return "not fixed" if is_loose else "ok"
        return "at lower bound" if place < 0.5 else "at upper bound"

    def _rivals(self, others: Sequence[Minimum]) -> list[tuple[Floats, float]]:
        """The values and the excess χ² of other minima that fit as well, beyond the errors."""
        found = [(self.values, 0.0)]
        variance = max(1.0, self.chi_square / max(self.freedom, 1))
        for other in others:
            signal = self.objective.signals(other.place[None])[0]
            residuals = self.objective.residuals(signal)
            excess = (residuals @ residuals - self.chi_square) / variance
            values = searched_values(self.problem.unknowns, other.place)
            values = np.append(values, self.objective.model(signal)[1])
            is_new = all((np.abs(values - known) > 3 * self.errors).any() for known, _ in found)
            if excess < _EQUAL_EXCESS and is_new:
                found.append((values, float(excess)))
        return found[1:]

    @property
    def p_value(self) -> float:
        has_meaning = self.is_known.all() and self.freedom > 0
        return float(special.chdtrc(self.freedom, self.chi_square)) if has_meaning else math.nan

    def variables(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """The result's variables and coordinates."""
        variables: dict[str, Any] = {}
        for name in dict.fromkeys(slot.unknown.name for slot in self.slots):
            own = [index for index, slot in enumerate(self.slots) if slot.unknown.name == name]
            unknown, label, unit = self.slots[own[0]]
            dims, at = (("dataset",), own) if label != name else ((), own[0])
            attrs = {"units": unit or "1"}
            bounds = {"long_name": name, "bounds_of_fit": [unknown.low, unknown.high]}
            variables[name] = (dims, self.values[at], attrs | bounds)
            about = {"long_name": f"standard error of {name}"}
            variables[f"{name}_error"] = (dims, self.errors[at], attrs | about)
        data, coords = self._data()
        labels = [slot.label for slot in self.slots]
        coords |= {"parameter": labels, "other_parameter": labels}
        coords["parameter_units"] = ("parameter", [slot.unit or "1" for slot in self.slots])
        values, excesses = zip(*self.minima, strict=True)
        variables |= data | {
            "parameter_status": ("parameter", self.status),
            "correlation": (("parameter", "other_parameter"), self.correlation),
            "minima": (("minimum", "parameter"), np.array(values)),
            "minimum_excess": ("minimum", list(excesses), {"long_name": "χ² above the best fit's"}),
        }
        return variables | self._goodness(), coords

    def _goodness(self) -> dict[str, Any]:
        table, weights = self.objective.table, self.objective.sigma**-2
        owner = table.reading_owner
        means = np.bincount(owner, weights * table.value) / np.bincount(owner, weights)
        variance = weights @ (table.value - means[owner]) ** 2
        chi_square = self.chi_square if self.is_known.all() else math.nan
        numbers = {
            "chi_square": chi_square,
            "degrees_of_freedom": self.freedom,
            "reduced_chi_square": chi_square / self.freedom if self.freedom else math.nan,
            "p_value": self.p_value,
            "r_squared": 1 - self.chi_square / variance if variance else math.nan,
            "residual_correlation": self.likeness[0],
            "search_hits": self.hits or 0,
        }
        return {
            name: ((), x, {"long_name": _ABOUT[name], "units": "1"}) for name, x in numbers.items()
        }

    def _data(self) -> tuple[dict[str, Any], dict[str, Any]]:
        """In the shape of a lone data set. Several lie one after another along `point`."""
        sets, table = self.problem.sets, self.objective.table
        owner, misfit = table.reading_owner, table.value - self.model
        readings = {"measured": table.value, "model": self.model, "residual": misfit}
        readings["measurement_error"] = self.objective.sigma
        rms = np.sqrt(np.bincount(owner, misfit**2) / np.bincount(owner))
        units = [each.array.attrs.get("units", "1") for each in sets]
        quantities = [each.quantity for each in sets]
        quantity = " or ".join(dict.fromkeys(quantities))
        attrs = {"units": " or ".join(dict.fromkeys(units)), "quantity": quantity}
        if sets[0].label:
            dims: Any = ("point",)
            labels = np.array([each.label for each in sets])
            coords: dict[Any, Any] = {
                name: (dims, values[table.setting], {"units": table.units[name] or "1"})
                for name, values in table.columns.items()
                if any(name in each.settings for each in sets)
            }
            coords |= {"dataset": labels, "of_dataset": (dims, labels[owner])}
            coords |= {
                "dataset_units": ("dataset", units),
                "dataset_quantity": ("dataset", quantities),
            }
        else:
            array, dims = sets[0].array, sets[0].array.dims
            coords = {name: x.variable for name, x in array.coords.items()}
            coords = {
                n: x for n, x in coords.items() if x.ndim or n in (*sets[0].settings, "contact")
            }
            for name, values in readings.items():
                readings[name] = np.full(array.shape, np.nan)
                readings[name].flat[sets[0].used] = values
        about = {"measured": f"measured {quantity}", "model": f"fitted {quantity}"}
        about |= {"residual": "measured − model", "measurement_error": "error of a point"}
        data = {name: (dims, x, attrs | {"long_name": about[name]}) for name, x in readings.items()}
        attrs = {"units": attrs["units"], "long_name": "root mean square of the residual"}
        data["rms_residual"] = ("dataset", rms, attrs) if sets[0].label else ((), rms[0], attrs)
        return data, coords

    def warnings(self) -> list[Warning]:
        """The solver's own for the best fit, and then those about the fit."""
        instrument, table = self.objective.instrument, self.objective.table
        values = values_at(self.problem.unknowns, self.best.place)
        slope_by = instrument.bias if instrument.is_slope.any() else ""
        found, share = instrument.device.doubts(instrument.inner_columns(values, table), slope_by)
        texts = [*self._parameter_doubts(), *self._fit_doubts()]
        if share * self.signal_to_noise > 1:
            texts.append(
                f"The grid of the free wires leaves a relative error of {share:.1g} in the "
                "currents, which may move the parameters by more than their errors. Lower rtol."
            )
        if instrument.may_switch(values, table):
            texts.append(
                "The circuit's negative conductance outweighs the series resistor's, so some "
                "biases have several stable currents. The model follows only one of them."
            )
        if instrument.is_slope.any() or "modulation" in instrument.factors:
            finer = dataclasses.replace(self.objective, instrument=instrument.finer())
            change = finer.model(finer.signals(self.best.place[None])[0])[0] - self.model
            if (np.abs(change) > np.maximum(self.objective.sigma, 1e-3 * table.spread())).any():
                texts.append(
                    "The current has steps too sharp for its derivative, or for its average over "
                    "the modulation, to be accurate. Raise the lower bound of kT."
                )
        return [*found, *map(AccuracyWarning, texts)]

    def _parameter_doubts(self) -> list[str]:
        texts = []
        pairs = list(zip(self.slots, self.status, strict=True))
        if bound := [f"{slot.label} is {text}" for slot, text in pairs if "bound" in text]:
            texts.append(
                f"{', '.join(bound).replace(' at ', ' at its ')}. Widen the bounds or fix the "
                "value: a standard error means little there."
            )
        if loose := [slot.label for slot, text in pairs if text == "not fixed"]:
            texts.append(
                f"The data cannot fix {', '.join(loose)}: other values within the bounds fit as "
                "well. Fix a parameter, or add data that depend on it."
            )
        if len(self.minima) > 1:
            values, excess = self.minima[1]
            differs = np.flatnonzero(np.abs(values - self.values) > 3 * self.errors)
            texts.append(
                f"{len(self.minima)} different minima fit equally well. The next, whose χ² is "
                f"higher by {abs(excess):.1f}, has "
                f"{listing([self.slots[index] for index in differs], values[differs])}. The "
                "variable `minima` lists them. Narrow the bounds to choose."
            )
        return texts

    def _fit_doubts(self) -> list[str]:
        texts = []
        is_misfit = is_systematic(*self.likeness) and not self.is_exact
        if is_misfit:
            texts.append(
                f"The residuals are not noise: neighbours correlate by {self.likeness[0]:.2f}. "
                "The model misses something, or the noise drifts or is filtered. The standard "
                "errors do not include that, and are too small."
            )
        if self.p_value < _IMPLAUSIBLE:
            ratio = self.chi_square / self.freedom
            texts.append(
                f"χ² is {ratio:.3g} per degree of freedom, so the model does not fit within the "
                f"given errors. If those are too small, so are the fit's, {ratio**0.5:.2g}-fold."
            )
        if self.hits is not None and self.hits < 2 and (is_misfit or self.p_value < _IMPLAUSIBLE):
            texts.append(
                "The search reached this minimum only once, so it may have missed a better one. "
                "Raise effort, or narrow the bounds."
            )
        if not self.best.is_settled:
            texts.append(
                "The refinement had not settled when it ran out of steps. Fix one of the most "
                "strongly correlated parameters."
            )
        return texts
