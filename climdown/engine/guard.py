"""The last look at every chunk: for gaps where the input has none, and for values that a quantity cannot have."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from climdown.arrays import Region, load
from climdown.dataset import Described, Field
from climdown.engine.plan import Block, Plan, Producer
from climdown.grids.recognition import text
from climdown.physics.limits import possible_range
from climdown.variables.intervals import joined_by_default
from climdown.variables.timeaxis import TimeAxis, time_axis

_MOST_READ = 1 << 25  # values of the input that are read to explain a chunk


def guarded(plan: Plan, data: Described) -> Plan:
    """The same plan, with chunks that carry a warning for each variable that has such a fault."""
    producers, given, axes = [], data.with_stations().fields, {}
    for producer in plan.producers:
        watched = {}
        for name in filter(given.get, producer.names):
            variable = plan.template.variables[name]
            if variable.dims not in axes:
                axes[variable.dims] = time_axis(plan.template, variable)
            watched[name] = _Watched.of(given[name], variable, axes[variable.dims])
        guard = _Guard(producer, watched, plan.masked, bool(data.selection.bbox))
        producers.append(replace(producer, compute=guard) if watched else producer)
    return replace(plan, producers=producers)


@dataclass(frozen=True)
class _Watched:
    """`times` is the output's axis of time, if it has one, and `reached` those of its steps that the input reaches."""

    field: Field
    units: str
    low: float
    high: float
    times: int | None
    reached: np.ndarray | None

    @classmethod
    def of(cls, field: Field, variable: xr.Variable, axis: TimeAxis | None) -> _Watched:
        seconds = float(np.diff(axis.bounds).max()) if axis and axis.bounds is not None else None
        units, times, reached = text(variable, "units"), None, None
        if field.time and axis and len(given := np.sort(field.time.seconds)):
            times, before = variable.dims.index(axis.dim), np.searchsorted(given, axis.seconds, "right") - 1
            joined = np.r_[joined_by_default(given) if len(given) > 1 else [], False].astype(bool)
            reached = (before >= 0) & (joined[before] | (given[before] == axis.seconds))
        return cls(field, units, *possible_range(field.quantity, units, seconds), times, reached)

    def missing(self, values: np.ndarray, region: Region) -> np.ndarray:
        """The gaps, without those steps that lie beyond the input's times or in a hole of them."""
        if self.times is None or self.reached is None:
            return np.isnan(values)
        return np.isnan(values.compress(self.reached[region[self.times]], self.times))


@dataclass(frozen=True)
class _Guard:
    producer: Producer
    watched: Mapping[str, _Watched]
    masked: bool
    boxed: bool

    def __call__(self, region: Region) -> Block:
        block = self.producer.compute(region)
        faults = [
            fault for name, own in self.watched.items() for fault in self._faults(own, block.values[name], region)
        ]
        return replace(block, warnings=(*block.warnings, *faults))

    def _faults(self, own: _Watched, values: np.ndarray, region: Region) -> Iterator[str]:
        """The input is read only to explain what has been found, so a sound chunk costs two passes over it."""
        if not values.size or values.dtype.kind != "f":
            return
        least, greatest = values.min(), values.max()
        gaps = False
        if np.isnan(least):
            least, greatest = np.fmin.reduce(values, None), np.fmax.reduce(values, None)
            missing = own.missing(values, self.producer.part(own.field.name, region))
            gaps = (own.times is not None and _varies(missing, own.times)) if self.masked else bool(missing.any())
        below = least < own.low - 1e-5 * abs(own.low) or least == -np.inf
        above = greatest > own.high + 1e-5 * abs(own.high) or greatest == np.inf
        if not (gaps or below or above):
            return
        name, variable = own.field.name, own.field.variable
        needs = self.producer.needs(region).get(name, {}) if self.producer.needs else {}
        if self.boxed:  # a step may read around its box, and then counts its cells on the uncut grid
            needs = {dim: part for dim, part in needs.items() if dim not in own.field.grid.dims}
        if not 0 < variable.isel(needs, missing_dims="ignore").size <= _MOST_READ:
            return
        given = load(variable.isel(needs, missing_dims="ignore")).astype("f8", copy=False)
        if gaps and _new_gaps(np.isnan(given), missing, own.times):
            yield f"{name} has missing values where the input has none"
        advice = "which it cannot be; see with `climdown info` what it was taken for, and correct that with --kind"
        if below and not np.fmin.reduce(given, None) < own.low:
            yield f"{name} falls below {own.low:g} {own.units} in places, {advice}"
        if above and not np.fmax.reduce(given, None) > own.high:
            yield f"{name} exceeds {own.high:g} {own.units} in places, {advice}"


def _new_gaps(given: np.ndarray, made: np.ndarray, times: int | None) -> bool:
    """Where the input has a fixed mask, as of land or sea, the output's must be fixed too."""
    return not given.any() or (times is not None and len(given) > 1 and not _varies(given, 0) and _varies(made, times))


def _varies(mask: np.ndarray, axis: int) -> bool:
    return bool((mask.any(axis) != mask.all(axis)).any())
