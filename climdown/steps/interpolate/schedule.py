"""When each variable's values stand, and the new times that are asked for."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from climdown.arrays import Region, derived, load
from climdown.dataset import Described, Field
from climdown.errors import InputError
from climdown.steps.accumulation import deaccumulated, per_step
from climdown.steps.covering import report_doubts
from climdown.variables import timing_revision_1
from climdown.variables.calendars import DAY, HOUR, format_duration, parse_duration, unit_seconds
from climdown.variables.extremes import Ordered, find_ordered
from climdown.variables.intervals import cadence_of, implied, joined_by_default, usual_gap
from climdown.variables.producers import amount_and_period, words_of
from climdown.variables.quantity import Family, Timing
from climdown.variables.timeaxis import TimeAxis
from climdown.variables.timing import Sampling

_log = logging.getLogger(__name__)
_MOST_STEPS = 20_000_000
_LONGEST_SAMPLE = 3 * HOUR


@dataclass(frozen=True, eq=False)
class Series:
    """A variable in time. `joined` says, between each step and the next, that there is no hole.

    `intervals` is (steps, 2) for values that cover intervals, and None for instants and running totals. Values that
    cover a short time before each of their stamps are interpolated as instants; `sampled` is what they really are.
    """

    field: Field
    axis: TimeAxis
    sampling: Sampling
    joined: np.ndarray
    intervals: np.ndarray | None
    sampled: Sampling | None = None
    opens: bool = False  # its first interval only stands in for a forecast's start

    @property
    def timing(self) -> Timing:
        return self.sampling.timing


@dataclass(frozen=True, eq=False)
class Schedule:
    """The new times. `edges` bound their intervals, and are None if no variable covers intervals.

    A schedule that `opens` a forecast has a first step for the instants, at which the sums have covered no time yet.
    """

    stamps: np.ndarray
    edges: np.ndarray | None
    opens: bool = False


@dataclass(frozen=True, eq=False)
class Timetable:
    """An input in time order, with its series, its sets of daily temperatures, and by dimension the old and new times.

    A series lacks those steps of its axis at which it covers no time. `step` is the new one in seconds, if even.
    """

    ds: xr.Dataset
    series: dict[str, Series]
    cycles: list[Ordered]
    axes: dict[str, TimeAxis]
    schedules: dict[str, Schedule]
    step: float | None

    @classmethod
    def of(
        cls, data: Described, step: str | None, at: Sequence[str], max_gap: str | None, deaccumulate: bool = False
    ) -> Timetable:
        """From the options of `interpolate`."""
        data = deaccumulated(data) if deaccumulate else data
        seconds = None if step is None else parse_duration(step)
        ds, series, cycles, axes = _read(data, max_gap, step is None, seconds)
        series = {name: _for_step(one, seconds) for name, one in series.items()}
        schedules = {
            dim: _make_schedule(axis, {name: s for name, s in series.items() if s.axis.dim == dim}, step, at)
            for dim, axis in axes.items()
        }
        return cls(ds, series, cycles, axes, schedules, seconds)

    def report(self) -> None:
        """Say what was assumed, and where the output is left missing."""
        report_doubts(one.field for one in self.series.values())
        for name, one in self.series.items():
            if one.sampled is not None and one.sampled.intervals is not None:
                _log.warning(
                    "%s covers only the %s before each stamp, so what lies between is estimated and not conserved",
                    name,
                    format_duration(np.ptp(one.sampled.intervals[0])),
                )
            if one.sampling.daily and self.step and self.step < DAY:
                _log.warning("%s is a mean of daily extremes, so its hours are too; make days first", name)
            if _over_daylight(one.field):
                _log.warning("%s is a mean over daylight alone, and the input has no day length (dayl) to "
                             "make it one over the day; its hours will be too bright", name)  # fmt: skip
        for dim, schedule in self.schedules.items():
            _report_gaps({name: s for name, s in self.series.items() if s.axis.dim == dim}, schedule)


def read_series(data: Described, max_gap: str | None) -> tuple[xr.Dataset, dict[str, Series], list[Ordered]]:
    """The dataset sorted by time, its variables with several steps, and its sets of daily temperatures."""
    return _read(data, max_gap, False, None)[:3]


def _read(
    data: Described, max_gap: str | None, at_times: bool, step: float | None
) -> tuple[xr.Dataset, dict[str, Series], list[Ordered], dict[str, TimeAxis]]:
    data = per_step(data.in_time_order(), lambda field: not _stays_a_total(field.sampling))
    timed = {name: (f, f.time) for name, f in data.fields.items() if f.time is not None and len(f.time.seconds) > 1}
    if not timed:
        raise InputError(
            "the input has one time step or none, or its times have no units like 'hours since 2024-01-01'; "
            "interpolation needs two steps or more"
        )
    if any(field.grid.moving for field, _ in timed.values()):
        raise InputError("the grid moves with time, so a cell is not one place; remap it to a fixed grid first")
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
        days = _days(*timed[str(order.low)])
        timings = zip(order, (Timing.MINIMUM, Timing.MEAN, Timing.MAXIMUM), strict=True)
        samplings |= {name: replace(days, timing=timing) for name, timing in timings if name}

    series = {}
    of_instants = {axis.dim for name, (_, axis) in timed.items() if samplings[name].timing is Timing.INSTANT}
    for name, (field, axis) in timed.items():
        sampling = samplings[name]
        guessed = sampling.assumed and sampling.implied and sampling.timing is not Timing.SUM
        if at_times and guessed and field.quantity.family is not Family.SUNSHINE:
            doubt = "{name}: taken for instants, as --at needs, though each may be the mean of its period"
            sampling = Sampling(Timing.INSTANT, assumed=True, doubt=doubt)
        opening = step if axis.dim in of_instants else None
        series[name] = _series(_in_plain_units(field, sampling, data.fields), axis, max_gap, opening)
    return data.ds, series, cycles, {axis.dim: axis for _, axis in timed.values()}


def _stays_a_total(sampling: Sampling) -> bool:
    """Running totals come out as such, but for buckets that are emptied within a day, which become sums."""
    if sampling.timing is not Timing.RUNNING_TOTAL or sampling.intervals is None or not sampling.stamped_at_end:
        return False
    emptied = ~sampling.continues[1:] & (sampling.intervals[1:, 0] == sampling.intervals[:-1, 1])
    return sampling.resets or not emptied.any()


def _days(field: Field, axis: TimeAxis) -> Sampling:
    """The days that a daily minimum covers, and its mean and maximum with it."""
    if field.revision == 1:
        return Sampling(Timing.MEAN, implied=partial(timing_revision_1.intervals_of, axis, False))
    if field.sampling.intervals is not None:
        return replace(field.sampling, doubt="", assumed=False, daily=None)
    return Sampling(Timing.MEAN, implied=partial(implied, axis, cadence_of(axis), None))


def _series(field: Field, axis: TimeAxis, max_gap: str | None, opening: float | None) -> Series:
    """Steps that cover no time are dropped. With `opening`, a first sum stays, as that of at least so many seconds."""
    sampling, gaps = field.sampling, np.diff(axis.seconds)
    joined = joined_by_default(axis.seconds) if max_gap is None else gaps <= parse_duration(max_gap)
    if sampling.timing is Timing.RUNNING_TOTAL and sampling.intervals is not None:
        emptied = sampling.intervals[1:, 0] == axis.seconds[:-1]
        return Series(field, axis, sampling, joined & (sampling.continues[1:] | emptied), None)
    if sampling.timing in (Timing.INSTANT, Timing.RUNNING_TOTAL):
        return Series(field, axis, sampling, joined, None)

    intervals = sampling.implied(joined) if sampling.implied else sampling.intervals
    assert intervals is not None
    lengths = np.diff(intervals)[:, 0]
    brief = np.ptp(lengths) == 0 and 0 < lengths[0] <= _LONGEST_SAMPLE and (gaps > lengths[0]).all()
    if field.revision > 1 and brief and sampling.stamped_at_end and usual_gap(axis.seconds) <= DAY:
        return Series(field, axis, Sampling(Timing.INSTANT), joined, None, replace(sampling, intervals=intervals))
    opens = bool(opening and sampling.timing is Timing.SUM and lengths[0] == 0 and lengths.any())
    if opening and opens:
        opening = max(opening, lengths[1])  # so that each part of the next interval is nearer to that one's middle
        intervals = np.r_[intervals[:1] - np.array([opening, 0]), intervals[1:]]
        lengths = np.r_[opening, lengths[1:]]
    if (lengths == 0).any() and (lengths > 0).any():  # the state at a model's start
        (kept,) = np.nonzero(lengths)
        steps = slice(kept[0], None) if len(kept) == len(lengths) - kept[0] else kept
        axis, intervals = axis.cut(steps), intervals[steps]
        sampling = replace(sampling, intervals=intervals, implied=None)
        field = replace(field, variable=field.variable[steps], time=axis, given_sampling=sampling)
    if (np.diff(intervals) <= 0).any() or (intervals[1:, 0] < intervals[:-1, 1] - 1).any():
        raise InputError(
            f"the time bounds of {field.name} are empty or overlap; mend them, or say --kind {field.name}=instant"
        )
    joined = intervals[1:, 0] <= intervals[:-1, 1] + 1
    joined[:1] &= not opens  # it tells nothing of the first hours' weather
    return Series(field, axis, sampling, joined, intervals, opens=opens)


def _in_plain_units(field: Field, sampling: Sampling, fields: Mapping[str, Field]) -> Field:
    """With units and values that stay true for shorter intervals."""
    variable, units = field.variable.copy(deep=False), str(field.variable.attrs.get("units", ""))
    rate = amount_and_period(units)
    if sampling.timing is Timing.SUM and rate:  # the hours of a sum in mm/day are in mm
        variable.attrs = _relabelled(variable, rate[0])
    elif sampling.daily is Timing.SUM:
        variable.attrs = variable.attrs if rate or not units else _relabelled(variable, f"{units} day-1")
        sampling = replace(sampling, daily=None)
    elif field.revision > 1 and _over_daylight(field) and (length := _day_length(field, fields)):
        read = partial(_product, field.variable, length.variable, _length_unit(length) / DAY)
        variable = derived(variable, read, dtype=np.result_type(variable.dtype, np.float32))
        variable.attrs["long_name"] = "incident shortwave radiation"
    return replace(field, variable=variable, given_sampling=sampling)


def _relabelled(variable: xr.Variable, units: str) -> dict:
    """A standard name goes with its units."""
    attrs = {key: value for key, value in variable.attrs.items() if key not in ("standard_name", "GRIB_units")}
    name = str(variable.attrs.get("standard_name", "")).replace("_", " ")
    return ({"long_name": name} if name else {}) | attrs | {"units": units}


def _over_daylight(field: Field) -> bool:
    """Daymet's short-wave is the mean from sunrise to sunset."""
    return field.quantity.family is Family.SUNSHINE and bool(re.search("daylight (av|mean)", words_of(field.variable)))


def _day_length(field: Field, fields: Mapping[str, Field]) -> Field | None:
    named = (f for f in fields.values() if f.name.lower() == "dayl" or "day length" in words_of(f.variable))
    return next((f for f in named if f.variable.sizes == field.variable.sizes and _length_unit(f)), None)


def _length_unit(field: Field) -> float:
    return unit_seconds(str(field.variable.attrs.get("units", "")).split("/")[0]) or 0


def _for_step(one: Series, seconds: float | None) -> Series:
    """A sampled sum stands for its rate, and becomes the sum over the new step."""
    if one.sampled is None or one.sampled.intervals is None or one.sampled.timing is not Timing.SUM or not seconds:
        return one
    given, scale = one.field.variable, seconds / np.ptp(one.sampled.intervals[0])
    variable = derived(given, partial(_product, given, None, scale), dtype=np.result_type(given.dtype, np.float32))
    return replace(one, field=replace(one.field, variable=variable))


def _product(variable: xr.Variable, factor: xr.Variable | None, scale: float, region: Region) -> np.ndarray:
    return np.asarray(load(variable[region]) * (1 if factor is None else load(factor[region])) * scale)


def _make_schedule(axis: TimeAxis, series: Mapping[str, Series], step: str | None, at: Sequence[str]) -> Schedule:
    """For variables on one time axis.

    Steps count from the first stamp, or if all cover intervals, from the first edge.
    """
    covering = {name: s.intervals for name, s in series.items() if s.intervals is not None}
    if step is None:
        return _at(axis, at, list(covering))
    seconds, usual = parse_duration(step), float(np.median(np.diff(axis.seconds)))
    if seconds > usual:
        raise InputError(
            f"--step {step} is longer than the input's {format_duration(usual)}; "
            "to make a series coarser use cdo or xarray's resample"
        )
    first = min([axis.seconds[0], *(intervals[0, int(series[name].opens)] for name, intervals in covering.items())])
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
        earliest = [one for one in series.values() if one.intervals is not None and one.intervals[0, 0] < origin]
        return Schedule(edges[1:], edges, bool(earliest) and all(one.opens for one in earliest))
    example = next(iter(series.values()))
    (start, end), stamp = covering[example.field.name][0], example.axis.seconds[0]
    place = round(2 * (stamp - start) / (end - start)) / 2  # start, middle or end, as in the input
    return Schedule(edges[:-1] + min(max(place, 0), 1) * np.diff(edges), edges)


def _report_gaps(series: Mapping[str, Series], schedule: Schedule) -> None:
    said = set()
    for name, one in series.items():
        (holes,) = np.nonzero(~one.joined)
        holes = holes[holes >= one.opens]
        if not len(holes):
            continue
        start, end = (one.axis.units.format(t) for t in one.axis.seconds[holes[0] : holes[0] + 2])
        hole = f"from {start} to {end}" + f" and {len(holes) - 1} more" * (len(holes) > 1)
        if (
            one.timing is Timing.RUNNING_TOTAL
            and len(one.sampling.continues)
            and not one.sampling.continues[holes[0] + 1]
        ):
            _log.warning("%s starts again, so what fell %s is unknown and left missing", name, hole)
        elif hole not in said:
            _log.warning("the hole %s is left missing (for instants, a longer --max-gap fills it)", hole)
        said.add(hole)
    instants = [name for name, s in series.items() if s.intervals is None]
    seconds = series[instants[0]].axis.seconds if instants else schedule.stamps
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
