"""Numbers with standard errors."""

import math
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike


class Uncertain(NamedTuple):
    value: float
    error: float

    def times(self, factor: float) -> "Uncertain":
        return Uncertain(self.value * factor, self.error * abs(factor))

    def minus(self, other: "Uncertain") -> "Uncertain":
        """The difference from an independent estimate."""
        return Uncertain(self.value - other.value, math.hypot(self.error, other.error))

    def over(self, other: "Uncertain") -> "Uncertain":
        """The ratio to an independent estimate."""
        if not other.value:
            return Uncertain(math.nan, math.nan)
        ratio = self.value / other.value
        return Uncertain(ratio, math.hypot(self.error, ratio * other.error) / abs(other.value))

    def exceeds(self, limit: float) -> bool | None:
        """None unless the estimate is more than two standard errors from the limit."""
        return bool(self.value > limit) if abs(self.value - limit) > 2 * self.error else None

    def is_below(self, limit: float) -> bool | None:
        return self.times(-1).exceeds(-limit)

    def __str__(self) -> str:
        """Rounded to two digits of the error."""
        if not math.isfinite(self.value):
            return "not seen"
        if not 0 < self.error < math.inf:
            return f"{self.value:.3g}"
        power = math.floor(math.log10(max(abs(self.value), self.error)))
        power = 0 if -3 < power < 4 else power
        digits = max(0, 1 - math.floor(math.log10(self.error)) + power)
        text = " ± ".join(f"{number / 10**power:.{digits}f}" for number in self)
        return f"({text})e{power}" if power else text


def estimate(result: xr.Dataset, name: str) -> Uncertain:
    """A variable of one point, with its `_error`."""
    return Uncertain(result[name].item(), result[f"{name}_error"].item())


def mean_of(samples: ArrayLike) -> Uncertain:
    """Of independent samples."""
    values = np.asarray(samples, dtype=float).ravel()
    if len(values) < 2:
        return Uncertain(values[0] if len(values) else math.nan, math.nan)
    return Uncertain(values.mean(), values.std(ddof=1) / math.sqrt(len(values)))


def ratio_of(numerators: ArrayLike, denominators: ArrayLike) -> Uncertain:
    """The ratio of two sums over independent pairs of samples."""
    top, bottom = np.asarray(numerators, dtype=float), np.asarray(denominators, dtype=float)
    if not bottom.sum():
        return Uncertain(math.nan, math.nan)
    ratio = top.sum() / bottom.sum()
    return Uncertain(ratio, mean_of(top - ratio * bottom).error / abs(bottom.mean()))


def with_errors(name: str, dims: Any, estimates: ArrayLike, units: str) -> dict[str, Any]:
    """An array of estimates, as a Dataset's variable and its `_error`."""
    numbers = np.asarray(estimates, dtype=float)
    return {
        name: (dims, numbers[..., 0], {"units": units}),
        f"{name}_error": (dims, numbers[..., 1], {"units": units}),
    }


def all_of(*verdicts: bool | None) -> bool | None:
    """False if any is false, or else None if any is undecided."""
    if any(verdict is not None and not verdict for verdict in verdicts):
        return False
    return None if None in verdicts else True
