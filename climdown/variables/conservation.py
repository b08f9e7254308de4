"""How far an output is from conserving its input."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from climdown.variables.quantity import Quantity

METHOD = "conservation_method"
MAX_ERROR = "conservation_max_error"
MEAN_ERROR = "conservation_mean_error"
TOLERANCE = 2e-6  # of the input's largest magnitude: a few float32 roundings


@dataclass(frozen=True)
class Residual:
    """Absolute errors over coarse cells, as sums that add up across chunks."""

    largest: float = 0.0
    total: float = 0.0
    count: int = 0
    magnitude: float = 0.0  # the input's largest

    @classmethod
    def of(cls, error: np.ndarray, given: np.ndarray) -> Residual:
        """From the error of each coarse cell and its given value. Missing cells do not count."""
        valid = np.isfinite(error)
        if not valid.all():
            error, given = error[valid], given[valid]
        if not error.size:
            return cls()
        error = np.abs(error)
        return cls(float(error.max()), float(error.sum(dtype="f8")), error.size, float(np.abs(given).max()))

    def __add__(self, other: Residual) -> Residual:
        return Residual(
            max(self.largest, other.largest),
            self.total + other.total,
            self.count + other.count,
            max(self.magnitude, other.magnitude),
        )

    @property
    def mean(self) -> float:
        return self.total / self.count if self.count else 0.0

    def attributes(self) -> dict[str, float]:
        """The errors as a variable's attributes, in the variable's units."""
        return {MAX_ERROR: self.largest, MEAN_ERROR: self.mean}


@dataclass(frozen=True)
class Verdict:
    """What `climdown check` found for one variable. It passed if there are no `faults`."""

    name: str
    method: str
    residual: Residual
    faults: tuple[str, ...]


def judge(
    name: str, variable: xr.Variable, residual: Residual, faults: Sequence[str], exact: bool = True, summed: int = 1
) -> Verdict:
    """Hold a recomputed error against the one that the variable states, and, if `exact`, against rounding.

    `summed` is the most values that are added up in one comparison, each with its own error if they are packed.
    """
    method, found = str(variable.attrs.get(METHOD, "")), list(faults)
    rounding = TOLERANCE * residual.magnitude + summed * abs(variable.encoding.get("scale_factor", 0))
    stated = float(variable.attrs.get(MAX_ERROR, rounding if exact else np.inf))
    if method.startswith("none"):
        found.append("it was made by a model that does not conserve")
    elif residual.largest > 1.05 * stated + TOLERANCE / 8 * residual.magnitude:
        found.append(f"its error is {residual.largest:.3g}, and the file states {stated:.3g}")
    elif exact and residual.largest > rounding:
        found.append(f"its error is {residual.largest:.3g}, more than rounding explains")
    if not residual.count and not exact:
        method = "not checked: the output covers no input cell with a value in full"
    return Verdict(name, method, residual, tuple(found))


def out_of_bounds(values: np.ndarray, given: np.ndarray, quantity: Quantity) -> bool:
    """Whether `values` pass a bound by more than the input does."""
    low, high = np.nanmin(given, initial=quantity.lower + 0.0), np.nanmax(given, initial=quantity.upper + 0.0)
    return bool((values < low - 1e-6 * abs(low)).any() or (values > high + 1e-6 * abs(high)).any())
