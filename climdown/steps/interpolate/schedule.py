"""When each variable's values stand, the new times that are asked for, and the output's time coordinate."""

from __future__ import annotations

import logging
import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from climdown.dataset import Described, Field
from climdown.errors import InputError
from climdown.grids.recognition import referenced, role_of
from climdown.io.cf import free_name, refined_attributes
from climdown.variables.calendars import DAY, HOUR, TimeUnits, format_duration, parse_duration
from climdown.variables.extremes import Ordered, find_ordered
from climdown.variables.quantity import Family, Timing
from climdown.variables.timeaxis import TimeAxis
from climdown.variables.timing import Sampling, intervals_of

_log = logging.getLogger(__name__)
_MOST_STEPS = 20_000_000
_UNITS = ("days", "hours", "minutes", "seconds")


@dataclass(frozen=True, eq=False)
class Series:
    """A variable in time. `joined` says, between each step and the next, that there is no hole.

    `intervals` is (steps, 2) for values that cover intervals, and None for instants and running totals.
    """

    field: Field
    axis: TimeAxis
    sampling: Sampling
    joined: np.ndarray
    intervals: np.ndarray | None

    @property
    def timing(self) -> Timing:
        return self.sampling.timing


@dataclass(frozen=True, eq=False)
class Schedule:
    """The new times. `edges` bound their intervals, and are None if no variable covers intervals."""

    stamps: np.ndarray
    edges: np.ndarray | None


def read_series(data: Described, max_gap: str | None) -> tuple[xr.Dataset, dict[str, Series], list[Ordered]]:
    """The dataset sorted by time, its variables with several steps, and its sets of daily temperatures."""
    data = data.in_time_order()
    ds, fields = data.ds, data.fields
    timed = {name: (f, f.time) for name, f in fields.items() if f.time is not None and len(f.time.seconds) > 1}
    if not timed:
        raise InputError(
            "the input has one time step or none, or its times have no units like 'hours since 2024-01-01'; "
            "interpolation needs two steps or more"
        )
    samplings = {name: field.sampling for name, (field, _) in timed.items()}
    daily = {
        name: f.variable
        for name, (f, axis) in timed.items()
        if f.quantity.family is Family.TEMPERATURE and axis.dated and np.median(np.diff(axis.seconds)) == DAY
    }
    cycles = [
        order
        for order in find_ordered(daily)
        if order.low and order.high and not any(name in data.selection.kinds for name in order)
    ]
    for order in cycles:
        samplings |= {
            name: Sampling(timing)
            for name, timing in zip(order, (Timing.MINIMUM, Timing.MEAN, Timing.MAXIMUM), strict=True)
            if name
        }

    series = {}
    for name, (field, axis) in timed.items():
        if field.grid.moving:
            raise InputError("the grid moves with time, so a cell is not one place; remap it to a fixed grid first")
        joined, intervals = _joined(axis.seconds, max_gap), None
        if samplings[name].timing not in (Timing.INSTANT, Timing.RUNNING_TOTAL):
            intervals = intervals_of(axis, samplings[name].stamped_at_end, joined)
            if (np.diff(intervals) <= 0).any() or (intervals[1:, 0] < intervals[:-1, 1] - 1).any():
                raise InputError(
                    f"the time bounds of {name} are empty or overlap; mend them, or say --kind {name}=instant"
                )
            joined = intervals[1:, 0] <= intervals[:-1, 1] + 1
        series[name] = Series(field, axis, samplings[name], joined, intervals)
    return ds, series, cycles


def make_schedule(series: Mapping[str, Series], step: str | None, at: Sequence[str]) -> Schedule:
    """For variables on one time axis.

    Steps count from the first stamp, or if all cover intervals, from the first edge.
    """
    axis = next(iter(series.values())).axis
    covering = {name: s.intervals for name, s in series.items() if s.intervals is not None}
    if step is None:
        return _at(axis, at, list(covering))
    seconds, usual = parse_duration(step), float(np.median(np.diff(axis.seconds)))
    if seconds > usual:
        raise InputError(
            f"--step {step} is longer than the input's {format_duration(usual)}; "
            "to make a series coarser use cdo or xarray's resample"
        )
    first = min([axis.seconds[0], *(intervals[0, 0] for intervals in covering.values())])
    last = max([axis.seconds[-1], *(intervals[-1, 1] for intervals in covering.values())])
    if (last - first) / seconds > _MOST_STEPS:
        raise InputError(
            f"--step {step} gives {(last - first) / seconds:,.0f} steps, and the limit is {_MOST_STEPS:,}; "
            "cut the period with --time"
        )
    mixed = len(covering) < len(series)
    origin = axis.seconds[0] if mixed else first
    marks = origin + seconds * np.arange(
        math.ceil((first - origin) / seconds - 1e-9), math.floor((last - origin) / seconds + 1e-9) + 1
    )
    if not covering:
        return Schedule(marks, None)
    edges = np.unique(np.r_[first, marks, last])
    if mixed:
        edges = np.r_[first - seconds, edges] if first == axis.seconds[0] else edges
        return Schedule(edges[1:], edges)
    example = next(iter(covering.values()))[0]
    place = (
        round(2 * (axis.seconds[0] - example[0]) / (example[1] - example[0])) / 2
    )  # start, middle or end, as in the input
    return Schedule(edges[:-1] + min(max(place, 0), 1) * np.diff(edges), edges)


def report_gaps(series: Mapping[str, Series], schedule: Schedule) -> None:
    """Say where the output is left missing."""
    for one in series.values():
        (holes,) = np.nonzero(~one.joined)
        if len(holes):
            start, end = (one.axis.units.format(t) for t in one.axis.seconds[holes[0] : holes[0] + 2])
            more = f" and {len(holes) - 1} more" if len(holes) > 1 else ""
            _log.warning(
                "the hole from %s to %s%s is left missing (for instants, a longer --max-gap fills it)",
                start,
                end,
                more,
            )
    instants = [name for name, s in series.items() if s.intervals is None]
    seconds = next(iter(series.values())).axis.seconds
    if instants and (outside := int(((schedule.stamps < seconds[0]) | (schedule.stamps > seconds[-1])).sum())):
        _log.warning(
            "sums and means reach %d steps beyond the given times; there the instants (%s) are missing",
            outside,
            ", ".join(instants),
        )


def _at(axis: TimeAxis, texts: Sequence[str], covering: Sequence[str]) -> Schedule:
    if covering:
        raise InputError(
            f"{covering[0]} covers intervals, so it has no value at a single time; use --step, "
            "or choose others with --var"
        )
    stamps = np.unique([axis.units.period(text)[0] for text in texts])
    if stamps[0] < axis.seconds[0] or stamps[-1] > axis.seconds[-1]:
        raise InputError(
            "--at must lie within the input, which runs from "
            f"{' to '.join(axis.units.format(t) for t in axis.seconds[[0, -1]])}"
        )
    return Schedule(stamps, None)


def _joined(seconds: np.ndarray, max_gap: str | None) -> np.ndarray:
    """By default a hole is a gap of over 12 hours that is more than twice the usual one and the one before."""
    gaps = np.diff(seconds)
    if max_gap is not None:
        return np.asarray(gaps <= parse_duration(max_gap))
    usual = np.sort(gaps)[(len(gaps) - 1) // 2]
    joined = gaps <= max(2 * usual, 12 * HOUR)
    for index in np.nonzero(~joined)[0]:  # a forecast's steps grow longer with lead time
        joined[index] = index > 0 and joined[index - 1] and gaps[index] <= 2 * gaps[index - 1]
    return np.asarray(joined)


def on_schedule(ds: xr.Dataset, axis: TimeAxis, schedule: Schedule, fields: Collection[str]) -> xr.Dataset:
    """`ds` without those fields, and with all else along the axis brought to the new times."""
    old = ds.variables[axis.name]
    outdated = {n for v in ds.variables.values() if v.dims == old.dims for n in referenced(v, "bounds", "climatology")}
    along = {n: v for n, v in ds.variables.items() if axis.dim in v.dims and n not in fields and n not in outdated}
    variables = {name: _resampled(str(name), variable, axis, schedule.stamps) for name, variable in along.items()}
    result = ds.drop_dims(axis.dim)

    written = old.dtype.kind not in "fiu" or not old.attrs.get("units") or "%" in str(old.attrs["units"])
    name, attrs = (axis.dim, {}) if written else (axis.name, refined_attributes(old.attrs))
    units = axis.units
    if written or TimeUnits.of(old):
        units = _exact_units(
            axis.units, schedule.stamps if schedule.edges is None else np.r_[schedule.stamps, schedule.edges]
        )
        attrs = {"standard_name": "time", "calendar": units.calendar, **attrs, "units": units.text}
    attrs = {
        key: value
        for key, value in attrs.items()
        if key not in ("bounds", "climatology", "valid_range", "valid_min", "valid_max", "delta_t")
    }
    if schedule.edges is not None:
        attrs["bounds"] = bounds = old.attrs.get("bounds", f"{name}_bnds")
        edges = units.numbers(schedule.edges)
        variables[bounds] = xr.Variable((axis.dim, free_name(result, "bnds", 2)), np.stack([edges[:-1], edges[1:]], 1))
    if old.dtype.kind in "SUO":  # WRF's times as text
        texts = [f"{axis.units.format(stamp)}:00"[:19].replace("T", "_") for stamp in schedule.stamps]
        variables[axis.name] = xr.Variable(axis.dim, np.array(texts, "S19"), old.attrs, old.encoding)
    variables[name] = xr.Variable(axis.dim, units.numbers(schedule.stamps), attrs)
    return result.assign(variables)


def _exact_units(units: TimeUnits, seconds: np.ndarray) -> TimeUnits:
    """The input's units, or shorter ones where an hour would become 0.041666... days."""
    origin = units.text.split(None, 2)[2]
    for candidate in (units, *(TimeUnits(f"{unit} since {origin}", units.calendar) for unit in _UNITS)):
        if candidate.unit is not None and not (candidate.numbers(seconds) * 8 % 1).any():
            return candidate
    return candidate


def _resampled(name: str, variable: xr.Variable, axis: TimeAxis, stamps: np.ndarray) -> xr.Variable:
    """Other clocks and lead times run on; measurements are interpolated; labels are the next given step's."""
    if variable.ndim > 1 and role_of(name, variable):  # WRF repeats its latitudes at every time
        return variable.isel({axis.dim: 0})
    following = np.searchsorted(axis.seconds, stamps).clip(0, len(axis.seconds) - 1)
    result = variable.to_base_variable().isel({axis.dim: following})
    if (
        variable.ndim > 1
        or variable.dtype.kind not in "fiu"
        or variable.attrs.get("standard_name") == "forecast_reference_time"
    ):
        return result
    values = variable.values.astype("f8")
    slopes = np.diff(values) / np.diff(axis.seconds)
    slope = float(np.median(slopes))
    clock = TimeUnits.of(variable) or variable.attrs.get("standard_name") == "forecast_period" or name == axis.dim
    if clock and slope > 0:
        values = values[following] + slope * (stamps - axis.seconds[following])
    elif variable.dtype.kind == "f":
        values = np.interp(stamps, axis.seconds, values)
    else:
        return result
    attrs: dict[Hashable, object] = {k: v for k, v in variable.attrs.items() if k != "bounds"}
    return xr.Variable(axis.dim, np.round(values, 9) if clock else values, attrs)
