"""When each variable's values stand, and the new times that a request asks for."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.io.selecting import Field, Selection, select
from climdown.variables.calendars import DAY, HOUR, format_duration, parse_duration
from climdown.variables.extremes import Ordered, find_ordered
from climdown.variables.kinds import Timing
from climdown.variables.quantity import Family
from climdown.variables.timeaxis import TimeAxis, time_axis
from climdown.variables.timing import Meaning, intervals_of, meaning_of

_log = logging.getLogger(__name__)
_MOST_STEPS = 20_000_000


@dataclass(frozen=True, eq=False)
class Series:
    """A variable in time. `joined` says, between each step and the next, that there is no hole.

    `intervals` is (steps, 2) for values that cover intervals, and None for instants and running totals.
    """

    field: Field
    axis: TimeAxis
    meaning: Meaning
    joined: np.ndarray
    intervals: np.ndarray | None

    @property
    def timing(self) -> Timing:
        return self.meaning.timing


@dataclass(frozen=True, eq=False)
class Schedule:
    """The new times. `edges` bound their intervals, and are None if no variable covers intervals."""

    stamps: np.ndarray
    edges: np.ndarray | None


def read_series(
    ds: xr.Dataset, selection: Selection, max_gap: str | None
) -> tuple[xr.Dataset, dict[str, Series], list[Ordered]]:
    """The dataset cut and sorted by time, its variables with several steps, and its sets of daily temperatures."""
    ds, fields = select(_sorted(ds), selection)
    timed = {name: (f, f.time) for name, f in fields.items() if f.time is not None and len(f.time.seconds) > 1}
    if not timed:
        raise InputError(
            "the input has one time step or none, or its times have no units like 'hours since 2024-01-01'; "
            "interpolation needs two steps or more"
        )
    meanings = {
        name: meaning_of(name, f.variable, f.quantity, axis, selection.kinds.get(name, ()))
        for name, (f, axis) in timed.items()
    }
    daily = {
        name: f.variable
        for name, (f, axis) in timed.items()
        if f.quantity.family is Family.TEMPERATURE and axis.dated and np.median(np.diff(axis.seconds)) == DAY
    }
    cycles = [
        order
        for order in find_ordered(daily)
        if order.low and order.high and not any(name in selection.kinds for name in order)
    ]
    for order in cycles:
        meanings |= {
            name: Meaning(timing)
            for name, timing in zip(order, (Timing.MINIMUM, Timing.MEAN, Timing.MAXIMUM), strict=True)
            if name
        }

    series = {}
    for name, (field, axis) in timed.items():
        if field.grid.moving:
            raise InputError("the grid moves with time, so a cell is not one place; remap it to a fixed grid first")
        joined, intervals = _joined(axis.seconds, max_gap), None
        if meanings[name].timing not in (Timing.INSTANT, Timing.RUNNING_TOTAL):
            intervals = intervals_of(axis, meanings[name].stamped_at_end, joined)
            if (np.diff(intervals) <= 0).any() or (intervals[1:, 0] < intervals[:-1, 1] - 1).any():
                raise InputError(
                    f"the time bounds of {name} are empty or overlap; mend them, or say --kind {name}=instant"
                )
            joined = intervals[1:, 0] <= intervals[:-1, 1] + 1
        series[name] = Series(field, axis, meanings[name], joined, intervals)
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


def _sorted(ds: xr.Dataset) -> xr.Dataset:
    shapes = {(v.dims, str(v.attrs.get("coordinates"))): v for v in ds.data_vars.variables.values() if v.ndim >= 3}
    for axis in {axis.dim: axis for variable in shapes.values() if (axis := time_axis(ds, variable))}.values():
        order = np.argsort(axis.seconds, kind="stable")
        if not np.isfinite(axis.seconds).all():
            raise InputError(f"some values of {axis.name} are missing; drop those steps first")
        if (repeated := np.diff(axis.seconds[order]) == 0).any():
            when = axis.units.format(axis.seconds[order][repeated.argmax()])
            raise InputError(f"the time {when} is repeated, so it is unclear which values hold; drop one of them first")
        ds = ds if (np.diff(order) == 1).all() else ds.isel({axis.dim: order})
    return ds
