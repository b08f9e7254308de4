"""A variable's times, whichever way its file gives them."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import numpy as np
import xarray as xr

from climdown.variables.calendars import TimeUnits, calendar_of, time_name, unit_seconds


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """`seconds` and `bounds` count from the calendar's 1970. An axis that is not `dated` counts from its own zero."""

    dim: str
    name: str
    units: TimeUnits
    seconds: np.ndarray
    bounds: np.ndarray | None = None
    dated: bool = True
    forecast: bool = False  # whether the times are steps from a reference time
    climatology: np.ndarray | None = None  # (steps, 2): from each step's start in the first year to its end in the last

    def cut(self, steps: slice | np.ndarray) -> TimeAxis:
        """With only those steps."""
        bounds, climatology = (None if edges is None else edges[steps] for edges in (self.bounds, self.climatology))
        return replace(self, seconds=self.seconds[steps], bounds=bounds, climatology=climatology)


def time_axis(ds: xr.Dataset, variable: xr.Variable) -> TimeAxis | None:
    """From CF times, forecast steps, WRF's text, or dates written as whole numbers. None if there is no axis."""
    name = time_name(ds, variable)
    dated = ds.variables[name] if name else None
    units = TimeUnits.of(dated) if dated is not None else None
    along = [(str(n), v) for n, v in ds.variables.items() if v.ndim == 1 and v.dims[0] in variable.dims]
    steps = next(((n, v) for n, v in along if _is_period(n, v)), None)

    if name and dated is not None and units and dated.ndim and (steps is None or steps[1].dims == dated.dims):
        bounds, climatology = (_edges(ds, dated, key, units) for key in ("bounds", "climatology"))
        seconds = units.seconds(dated.values)
        return TimeAxis(str(dated.dims[0]), name, units, seconds, bounds, True, steps is not None, climatology)
    for key, values in along:
        if (dates := written_dates(key, values)) is not None:
            edges = ds.variables.get(values.attrs.get("bounds"))
            bounds = None if edges is None or edges.ndim != 2 else _written_edges(key, values, edges)
            return TimeAxis(str(values.dims[0]), key, TimeUnits(calendar=calendar_of(values)), dates, bounds)
    if steps is None:
        return None
    key, values = steps
    unit = str(values.attrs["units"])
    known = dated is not None and units is not None and dated.size == 1
    start = float(units.seconds(dated.values).ravel()[0]) if known and units and dated is not None else 0.0
    base = units if known and units else TimeUnits()
    counted = TimeUnits(f"{unit} since {base.format(start)}", base.calendar)
    edges = ds.variables.get(values.attrs.get("bounds"))
    bounds = None if edges is None else np.sort(counted.seconds(edges.values))
    return TimeAxis(str(values.dims[0]), key, counted, counted.seconds(values.values), bounds, known, True)


def _edges(ds: xr.Dataset, times: xr.Variable, attribute: str, units: TimeUnits) -> np.ndarray | None:
    edges = ds.variables.get(times.attrs.get(attribute))
    if edges is None or edges.ndim != 2 or times.dims[0] not in edges.dims:
        return None
    return np.sort(units.seconds(edges.transpose(*times.dims, ...).values))


def _written_edges(name: str, times: xr.Variable, edges: xr.Variable) -> np.ndarray | None:
    flat = xr.Variable("edges", edges.transpose(*times.dims, ...).values.ravel(), times.attrs)
    seconds = written_dates(name, flat)
    return None if seconds is None else np.sort(seconds.reshape(len(times), -1))


def _is_period(name: str, variable: xr.Variable) -> bool:
    named = re.fullmatch(r"step|time|t|lead_?time|forecast_period|prediction_timedelta", name.lower())
    marked = variable.attrs.get("standard_name") in ("forecast_period", "time")
    return bool(named or marked) and unit_seconds(str(variable.attrs.get("units", ""))) is not None


def written_dates(name: str, variable: xr.Variable) -> np.ndarray | None:
    """The seconds of dates that are written out, as text or as numbers like 20010230.5. None if they are not."""
    absolute = "%Y%m%d" in str(variable.attrs.get("units"))  # CDO's
    named = name.lower() in ("times", "time", "date") and variable.dtype.kind in "SUOiu"
    if not (absolute or named) or TimeUnits.of(variable):
        return None
    stamps, units = [], TimeUnits(calendar=calendar_of(variable))
    for value in np.atleast_1d(variable.values):
        text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        if absolute and variable.dtype.kind in "fiu":  # a model's early years have fewer than four digits
            text = f"{value:015.6f}"
        match = re.fullmatch(r"(\d{4})-?(\d\d)-?(\d\d)(?:[_T ](\d\d:\d\d(?::\d\d)?)|(\.\d*))?", text.strip())
        if not match:
            return None
        start = units.period(f"{match[1]}-{match[2]}-{match[3]}T{match[4] or '00:00'}")[0]
        stamps.append(start + round(float(f"0{match[5] or ''}") * 86400))
    return np.array(stamps)
