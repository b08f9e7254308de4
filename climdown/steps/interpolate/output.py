"""The empty output of a job that refines in time: its time coordinate, and what each variable says that it covers."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from climdown.grids.recognition import referenced, role_of, text
from climdown.io.cf import free_name, refined_attributes
from climdown.steps.covering import Covering, with_coverings
from climdown.steps.interpolate.schedule import Schedule, Series, Timetable
from climdown.variables.calendars import DAY, TimeUnits
from climdown.variables.intervals import folded, years_later
from climdown.variables.producers import LENGTH
from climdown.variables.quantity import Timing
from climdown.variables.timeaxis import TimeAxis, time_axis, written_dates

_UNITS = ("days", "hours", "minutes", "seconds")
_OF_THE_OLD_TIMES = ("bounds", "climatology", "valid_range", "valid_min", "valid_max", "delta_t", "time_shift")
_OF_THE_OLD_STEPS = ("GRIB_stepRange", "GRIB_startStep", "time_step", LENGTH)


def series_attributes(one: Series) -> dict[Hashable, Any]:
    """Those that still hold at the new times."""
    return {k: v for k, v in refined_attributes(one.field.variable.attrs).items() if k not in _OF_THE_OLD_STEPS}


def template_of(table: Timetable, variables: Mapping[str, xr.Variable]) -> xr.Dataset:
    """The input at the new times, with `variables` in place of its series, each saying what its values cover."""
    ds = table.ds
    for dim, axis in table.axes.items():
        ds = on_schedule(ds, axis, table.schedules[dim], table.series)
    ds = ds.assign(variables)
    ds.attrs = {k: v for k, v in ds.attrs.items() if k not in ("frequency", "time_coverage_resolution")}
    axes: dict[str, TimeAxis] = {}
    coverings = {}
    for name, one in table.series.items():
        new = axes.get(one.axis.dim) or time_axis(ds, ds.variables[name])
        assert new is not None
        axes[one.axis.dim], coverings[name] = new, _covering(one, new, table.step)
    ds = with_coverings(ds, coverings, {})
    for name, one in table.series.items():
        if one.sampling.daily and table.step != DAY:
            attrs, dim = ds.variables[name].attrs, one.axis.dim
            over_days = f"{dim}: {one.sampling.daily} within days {dim}: mean over days"
            attrs["cell_methods"] = attrs["cell_methods"].replace(f"{dim}: mean", over_days, 1)
    return ds


def _covering(one: Series, axis: TimeAxis, step: float | None) -> Covering:
    stamps = axis.seconds
    if one.sampled is not None and one.sampled.intervals is not None:
        summed = one.sampled.timing is Timing.SUM and step
        length = step if summed else np.ptp(one.sampled.intervals[0])
        return Covering(axis, one.sampled.timing, stamps[:, None] - np.array([length, 0]))
    if one.timing is Timing.RUNNING_TOTAL and one.sampling.intervals is not None:
        following = np.searchsorted(one.axis.seconds, stamps - 0.5).clip(0, len(one.axis.seconds) - 1)
        starts = one.sampling.intervals[following, 0]
        starts = np.where(starts > stamps, one.sampling.intervals[np.maximum(following - 1, 0), 0], starts)
        return Covering(axis, one.timing, np.stack([np.minimum(starts, stamps), stamps], 1))
    return Covering(axis, one.sampling.daily if one.sampling.daily and step == DAY else one.timing)


def on_schedule(ds: xr.Dataset, axis: TimeAxis, schedule: Schedule, fields: Collection[str]) -> xr.Dataset:
    """`ds` without those fields, and with all else along the axis brought to the new times."""
    old = ds.variables[axis.name]
    outdated = {n for v in ds.variables.values() if v.dims == old.dims for n in referenced(v, "bounds", "climatology")}
    outdated |= {n for v in ds.variables.values() if axis.dim in v.dims for n in referenced(v, LENGTH)}
    along = {n: v for n, v in ds.variables.items() if axis.dim in v.dims and n not in fields and n not in outdated}
    variables = {name: _resampled(str(name), variable, axis, schedule.stamps) for name, variable in along.items()}
    result = ds.drop_dims(axis.dim).drop_vars(outdated, errors="ignore")

    written = old.dtype.kind not in "fiu" or not old.attrs.get("units") or "%" in str(old.attrs["units"])
    name, attrs = (axis.dim, {}) if written else (axis.name, refined_attributes(old.attrs))
    units = axis.units
    if written or TimeUnits.of(old):
        units = _exact_units(
            axis.units, schedule.stamps if schedule.edges is None else np.r_[schedule.stamps, schedule.edges]
        )
        attrs = {"standard_name": "time", "calendar": units.calendar, **attrs, "units": units.text}
        if str(attrs["calendar"]).isdigit():  # the IRI library's, which CF does not know
            attrs["calendar"] = units.calendar
    attrs = {key: value for key, value in attrs.items() if key not in _OF_THE_OLD_TIMES}
    if schedule.edges is not None:
        key, edges = "bounds", np.stack([schedule.edges[:-1], schedule.edges[1:]], 1)
        edges[0, 0] = edges[0, int(schedule.opens)]
        if axis.climatology is not None and not np.array_equal(folded(axis), axis.climatology):
            key, edges = "climatology", _unfolded(axis, edges)
        attrs[key] = text(old, key) or f"{name}_bnds"
        variables[attrs[key]] = xr.Variable((axis.dim, free_name(result, "bnds", 2)), units.numbers(edges))
    variables[name] = xr.Variable(axis.dim, units.numbers(schedule.stamps), attrs)
    return result.assign(variables)


def _unfolded(axis: TimeAxis, edges: np.ndarray) -> np.ndarray:
    """The bounds of a climatology for shorter intervals: from the same first year, or day, to the same last one."""
    assert axis.climatology is not None
    parts = folded(axis)
    parents = (np.searchsorted(parts[:, 1], edges[:, 0], "right")).clip(0, len(parts) - 1)
    shifts = (axis.climatology - parts)[parents]
    if np.ptp(parts[0]) < DAY:
        return edges + shifts
    years = np.round(shifts / (365.25 * DAY if axis.units.calendar != "360_day" else 360 * DAY)).astype(int)
    return np.stack([years_later(axis, edges[:, side], years[:, side]) for side in (0, 1)], 1)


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
    if (dates := _rewritten(name, variable, axis, stamps)) is not None:
        return dates
    following = np.searchsorted(axis.seconds, stamps).clip(0, len(axis.seconds) - 1)
    result, standard = variable.to_base_variable().isel({axis.dim: following}), text(variable, "standard_name")
    clock = TimeUnits.of(variable) or standard == "forecast_period" or name == axis.dim
    if (variable.ndim > 1 and not clock) or variable.dtype.kind not in "fiu" or standard == "forecast_reference_time":
        return result
    given = variable.transpose(..., axis.dim)
    values = given.values.astype("f8")
    slope = float(np.nanmedian(np.diff(values) / np.diff(axis.seconds)))
    if clock and slope > 0:
        values = np.round(values[..., following] + slope * (stamps - axis.seconds[following]), 9)
    elif variable.dtype.kind == "f" and variable.ndim == 1:
        values = np.interp(stamps, axis.seconds, values)
    else:
        return result
    attrs = {k: v for k, v in variable.attrs.items() if k != "bounds"}
    return xr.Variable(given.dims, values, attrs).transpose(*variable.dims)


def _rewritten(name: str, variable: xr.Variable, axis: TimeAxis, stamps: np.ndarray) -> xr.Variable | None:
    """Times that are written out: WRF's `Times`, and CAM's `date` and `datesec`."""
    if variable.ndim != 1 or not axis.dated:
        return None
    if name == "datesec":
        return xr.Variable(axis.dim, (stamps % DAY).astype(variable.dtype), variable.attrs)
    calendar = xr.Variable(variable.dims, variable.data, {**variable.attrs, "calendar": axis.units.calendar})
    if (name == axis.dim and variable.dtype.kind in "iuf") or written_dates(name, calendar) is None:
        return None
    texts = [f"{axis.units.format(stamp)}:00"[:19] for stamp in stamps]
    if variable.dtype.kind in "iuf":
        return xr.Variable(axis.dim, np.array([int(t[:10].replace("-", "")) for t in texts], "i4"), variable.attrs)
    encoding = {key: value for key, value in variable.encoding.items() if key == "char_dim_name"}
    return xr.Variable(axis.dim, np.array([t.replace("T", "_") for t in texts], "S19"), variable.attrs, encoding)
