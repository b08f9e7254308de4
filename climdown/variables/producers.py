"""What producers' guides say of their files, where the files do not say it, and what a file tells of its making."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.variables.calendars import DAY, HOUR, TimeUnits, unit_seconds
from climdown.variables.quantity import Timing
from climdown.variables.timeaxis import TimeAxis

# Names a variable along time with the length of each value's interval, which ends at its stamp. CF has one pair of
# bounds for all variables of an axis; GRIB has one for each message.
LENGTH = "interval_length"

_ECMWF = {
    Timing.MINIMUM: r"mn2t\d*|mntpr",
    Timing.MAXIMUM: r"mx2t\d*|mxtpr|fg10|10fg",
    Timing.SUM: r"tp|cp|lsp|sf|csf|lsf|e|pev|es|eva(bs|ow|tc|vt)|ro|sro|ssro|smlt|ssrd?c?|strd?c?|tsrc?|ttrc?|tisr"
    r"|fdir|cdir|uvb|sshf|slhf|ewss|nsss|tot_prec",
    Timing.MEAN: r"avg_\w+|m(tpr|er|sshf|slhf|[st](n|dw|dr)[sl]wrf(cs)?)",
}
_WRF_TOTALS = r"RAIN(N?C|SH)|(SNOW|GRAUPEL|HAIL)NC|(SF|UD)ROFF|AC(SNO[MW]|HFX|LHF|GRDFLX|[SL]W(UP|DN)[TB]C?)"
_WRF_SUMS = r"(PREC|SNOW)_ACC_N?C"
_STEP_TYPES = {"accum": Timing.SUM, "avg": Timing.MEAN, "max": Timing.MAXIMUM, "min": Timing.MINIMUM}
_SEASONAL = {"fcmean": Timing.MEAN, "fcmax": Timing.MAXIMUM, "fcmin": Timing.MINIMUM}
_OPERATION = ("online_operation", "statistic", "Grib_Statistical_Interval_Type")  # of XIOS, NOAA PSL and THREDDS
_OPERATIONS = {
    r"inst|individual": Timing.INSTANT,
    r"ave|(long term )?mean": Timing.MEAN,
    r"accum": Timing.SUM,
    r"(t_)?max": Timing.MAXIMUM,
    r"(t_)?min": Timing.MINIMUM,
}
_DAILY_EXTREMES = {
    Timing.MAXIMUM: (r"\w+max(adjust)?|max_?te?mp\w*|tx|tmmx|trefhtmx", r"\bmax(imum)?\b"),
    Timing.MINIMUM: (r"\w+min(adjust)?|min_?te?mp\w*|tn|tmmn|trefhtmn", r"\bmin(imum)?\b"),
}
_RATE = (
    r"/ ?\(?(m\S*[ .*])?\d* ?(s|h|d|min|mon|y|pentad|week)|\bper (s|h|d|min|mon|y|pentad|week)"
    r"|\b(s|hr?|hour|d|day|month|yr|year)(\*\*|\^)?-1|^w(?!ater|h)"
)
_PERIOD = (
    r"\s*(?:(?:/|\bper\b)\s*(\d*)\s*(h|hr|hour|d|day|pentad|dekad|week|mon|month|yr|year)s?"
    r"|[ .*](h|hr|hour|d|day|month|yr|year)(?:\*\*|\^)?-1)\s*$"
)
_DAYS = {"pentad": 5, "dekad": 10, "mon": 30.4, "month": 30.4, "yr": 365, "year": 365}


@dataclass(frozen=True, eq=False)
class Origin:
    """What the rest of a file says about the variables on one time axis.

    `lengths` are the seconds in the variables that `LENGTH` names, and `references` the start of each step's forecast.
    `peers` are the variables that accumulate by their name, with time first and the grid last. `degrees` is the grid's
    spacing. A `download` is as the Climate Data Store sent it; `aggregated` files were made of hours by a known tool.
    """

    lengths: Mapping[str, np.ndarray] = field(default_factory=dict)
    references: np.ndarray | None = None
    peers: Mapping[str, xr.Variable] = field(default_factory=dict)
    degrees: float | None = None
    frequency: str = ""
    centre: str = ""  # GRIB's
    snapshots: bool = False  # from a source that has no daily means: WRF, or GRIB by way of grib_to_netcdf
    download: bool = False
    aggregated: bool = False
    simulation_start: float | None = None
    refined_apart: bool = False  # by revision 1, which refined each of a running total's steps on its own

    @classmethod
    def of(cls, ds: xr.Dataset, axis: TimeAxis, peers: Mapping[str, xr.Variable], degrees: float | None) -> Origin:
        along = {str(n): v for n, v in ds.variables.items() if v.dims in ((), (axis.dim,))}
        named = {str(v.attrs[LENGTH]) for v in ds.variables.values() if LENGTH in v.attrs}
        lengths = {
            name: np.round(np.broadcast_to(along[name].values * unit, axis.seconds.shape), 3)
            for name in named & along.keys()
            if (unit := unit_seconds(str(along[name].attrs.get("units"))))
        }
        history = str(ds.attrs.get("history", ""))
        reduced = re.search(r"daily_reduce|resample|\b(day|mon)(sum|mean|avg|max|min)\b", history)
        return cls(
            lengths,
            _references(along, axis),
            peers,
            degrees,
            str(ds.attrs.get("frequency", "")).lower(),
            str(ds.attrs.get("GRIB_centre", "")),
            "grib_to_netcdf" in history or "SIMULATION_START_DATE" in ds.attrs or axis.name in ("XTIME", "Times"),
            ds.attrs.get("GRIB_centre") == "ecmf" and "expver" in along and along["expver"].ndim == 1,
            bool(reduced) or "time_shift" in ds.variables[axis.name].attrs,
            _date(axis.units, str(ds.attrs.get("SIMULATION_START_DATE", ""))),
            ds.attrs.get("climdown_operation") == "downscale"
            and '"revision"' not in ds.attrs.get("climdown_options", ""),
        )

    def averaged_since(self, stamps: np.ndarray) -> np.ndarray | None:
        """When a forecast's means begin: NCEP's every six hours, and DWD's once. None for other centres."""
        if self.references is None or self.centre not in ("kwbc", "edzw"):
            return None
        buckets = (np.ceil((stamps - self.references) / (6 * HOUR)) - 1).clip(0)
        return self.references + (6 * HOUR * buckets if self.centre == "kwbc" else 0)

    def has_grid_of(self, degrees: float) -> bool:
        """ERA5 comes on cells of 0.25 degrees, and ERA5-Land on 0.1."""
        return self.degrees is not None and abs(self.degrees - degrees) < 1e-3


def interval_lengths(name: str, dims: str | tuple[str, ...], hours: np.ndarray) -> xr.Variable:
    """The coordinate that a variable's attribute `LENGTH` names."""
    return xr.Variable(dims, hours, {"long_name": f"length of the interval that {name} covers", "units": "hours"})


def by_name(name: str, variable: xr.Variable) -> Timing | None:
    """By the names that ECMWF, DWD and WRF give to what is no instant."""
    if is_wrf_total(name, variable):
        return Timing.RUNNING_TOTAL
    timing = next((timing for timing, names in _ECMWF.items() if re.fullmatch(names, name.lower())), None)
    timing = Timing.SUM if re.fullmatch(_WRF_SUMS, name) else timing
    units = str(variable.attrs.get("units", "")).lower()
    return None if timing is Timing.SUM and (is_rate(units) or "pa" in units) else timing


def is_wrf_total(name: str, variable: xr.Variable) -> bool:
    """WRF accumulates these from the start of the simulation."""
    return bool(re.fullmatch(_WRF_TOTALS, name.upper())) and not is_rate(str(variable.attrs.get("units", "")))


def is_ecmwf_sum(name: str, variable: xr.Variable) -> bool:
    """An accumulation with ECMWF's name, units and labels, so that ECMWF's conventions likely hold."""
    units = str(variable.attrs.get("units", "")).lower()
    labelled = variable.attrs.get("long_name", name) != name or "GRIB_stepType" in variable.attrs
    return labelled and by_name(name, variable) is Timing.SUM and bool(re.match(r"m$|m of|j |n m", units))


def by_attributes(variable: xr.Variable) -> Timing | None:
    """By GRIB's step type, unless that is `instant`, and by the attributes that some models and archives write."""
    step_type = str(variable.attrs.get("GRIB_stepType", ""))
    operation = next((str(variable.attrs[key]).lower() for key in _OPERATION if key in variable.attrs), "")
    return (
        _SEASONAL.get(str(variable.attrs.get("GRIB_dataType")))
        or next((timing for start, timing in _STEP_TYPES.items() if step_type.startswith(start)), None)
        or next((timing for pattern, timing in _OPERATIONS.items() if re.match(pattern, operation)), None)
    )


def is_seasonal(variable: xr.Variable) -> bool:
    """A monthly statistic of a seasonal forecast, which is valid at its month's end."""
    return str(variable.attrs.get("GRIB_dataType")) in _SEASONAL


def daily_extreme(name: str, variable: xr.Variable) -> Timing | None:
    """Whether its name is that of a day's maximum or minimum."""
    for timing, (names, phrase) in _DAILY_EXTREMES.items():
        if re.fullmatch(names, name.lower()) or re.search(phrase, words_of(variable)):
            return timing
    return None


def words_of(variable: xr.Variable) -> str:
    """Its standard name, long name and description, in lower case."""
    labels = (str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name", "description"))
    return " ".join(labels).replace("_", " ").lower()


def is_rate(units: str) -> bool:
    """Whether they are for each unit of time."""
    return bool(re.search(_RATE, units.lower()))


def amount_and_period(units: str) -> tuple[str, float] | None:
    """`mm/day` as `mm` and 86400 seconds. None for other units, and for rates by the second."""
    match = re.search(_PERIOD, units, re.IGNORECASE)
    if not match:
        return None
    unit = (match[2] or match[3]).lower()
    return units[: match.start()], int(match[1] or 1) * (unit_seconds(unit) or _DAYS[unit] * DAY)


def _references(along: Mapping[str, xr.Variable], axis: TimeAxis) -> np.ndarray | None:
    if axis.forecast and unit_seconds(str(along[axis.name].attrs.get("units"))):  # the axis is the lead time
        return np.broadcast_to(axis.units.seconds(np.array(0)), axis.seconds.shape)
    for name, variable in sorted(along.items(), key=lambda item: -item[1].ndim):
        standard, found = variable.attrs.get("standard_name"), None
        if standard == "forecast_period" and (unit := unit_seconds(str(variable.attrs.get("units")))):
            found = axis.seconds - variable.values * unit
        elif standard == "forecast_reference_time" and name != axis.name and (units := TimeUnits.of(variable)):
            found = np.broadcast_to(units.seconds(variable.values), axis.seconds.shape)
        if found is not None and (found < axis.seconds).any() and (found <= axis.seconds).all():
            return np.asarray(found)
    return None


def _date(units: TimeUnits, text: str) -> float | None:
    try:
        return units.period(text.replace("_", "T"))[0]
    except InputError:
        return None
