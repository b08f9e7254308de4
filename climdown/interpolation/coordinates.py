"""The output's time coordinate, its bounds, and whatever else runs along time."""

from __future__ import annotations

from collections.abc import Collection, Hashable

import numpy as np
import xarray as xr

from climdown.grids.recognition import referenced, role_of
from climdown.interpolation.schedule import Schedule
from climdown.io.cf import free_name, refined_attributes
from climdown.variables.calendars import TimeUnits
from climdown.variables.timeaxis import TimeAxis

_UNITS = ("days", "hours", "minutes", "seconds")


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
