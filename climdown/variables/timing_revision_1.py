"""How revision 1 read a variable's values in time. Frozen: its outputs are checked, and its runs finished, by this."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from climdown.variables.calendars import DAY, HOUR
from climdown.variables.conservation import METHOD
from climdown.variables.quantity import Family, Kind, Quantity, Timing
from climdown.variables.timeaxis import TimeAxis
from climdown.variables.timing import Sampling

_METHODS = {
    "point": Timing.INSTANT,
    "mean": Timing.MEAN,
    "sum": Timing.SUM,
    "maximum": Timing.MAXIMUM,
    "minimum": Timing.MINIMUM,
}
_STEP_TYPES = {"accum": Timing.SUM, "avg": Timing.MEAN, "max": Timing.MAXIMUM, "min": Timing.MINIMUM}
_ERA5 = {
    Timing.MINIMUM: r"mn2t\d*|mntpr",
    Timing.MAXIMUM: r"mx2t\d*|mxtpr|fg10|10fg",
    Timing.SUM: r"tp|cp|lsp|sf|csf|lsf|e|pev|es|ro|sro|ssro|smlt|ssrd?c?|strd?c?|tsrc?|ttrc?|tisr|fdir|cdir"
    r"|uvb|sshf|slhf|rain(n?c|sh)|snownc|tot_prec",
    Timing.MEAN: r"avg_\w+|m(tpr|er|sshf|slhf|[st](n|dw|dr)[sl]wrf(cs)?)",
}
_RATE = r"/ ?(s|h|d|min|mon|y)|\b(s|h|hr|d|day)(\*\*|\^)?-1|^w\b"
_SAMPLE_STEPS, _SAMPLE_CELLS = 48, 64


def sampling_of(
    name: str, variable: xr.Variable, quantity: Quantity, axis: TimeAxis, words: Sequence[str] = ()
) -> Sampling:
    """The variable's time dimension is its first. `words` are those given by `--kind`."""
    forced = next((Timing(word) for word in reversed(words) if word in list(Timing)), None)
    stated = re.search(
        rf"\b(?:time|{re.escape(axis.dim)}|{re.escape(axis.name)}):\s*(?:\w+:\s*)*(\w+)",
        str(variable.attrs.get("cell_methods", "")),
    )
    step_type, units = (
        str(variable.attrs.get("GRIB_stepType", "")),
        str(variable.attrs.get("units", "")).lower(),
    )
    by_name = next((timing for timing, names in _ERA5.items() if re.fullmatch(names, name.lower())), None)
    if by_name is Timing.SUM and (re.search(_RATE, units) or "pa" in units):
        by_name = None
    by_step_type = next((timing for start, timing in _STEP_TYPES.items() if step_type.startswith(start)), None)
    by_family = None
    if quantity.family in (Family.PRECIPITATION, Family.SUNSHINE) and units:
        by_family = Timing.SUM if not re.search(_RATE, units) else Timing.MEAN if axis.bounds is not None else None
    extreme = by_name if by_name in (Timing.MINIMUM, Timing.MAXIMUM) else None  # the CDS gives mn2t the step type "max"
    timing = (
        forced
        or (stated and _METHODS.get(stated[1]))
        or extreme
        or by_step_type
        or by_name
        or by_family
        or Timing.INSTANT
    )
    if quantity.kind in (Kind.CATEGORY, Kind.DIRECTION):
        timing = Timing.INSTANT if timing is Timing.INSTANT or axis.bounds is None else Timing.MEAN

    at_end = timing is Timing.SUM or bool(by_name or by_step_type)
    unbounded = axis.bounds is None or np.ptp(axis.bounds[:, 0]) == 0
    grows = timing is Timing.SUM and unbounded
    if forced is Timing.RUNNING_TOTAL or (
        not forced and (grows or (timing is Timing.INSTANT and by_name is Timing.SUM))
    ):
        resets = _running(variable, axis, quantity)
        if resets is not None or forced or (axis.bounds is not None and np.ptp(axis.bounds[:, 0]) == 0):
            return Sampling(Timing.RUNNING_TOTAL, resets=bool(resets), stamped_at_end=True)
    implied = None if timing is Timing.INSTANT else partial(intervals_of, axis, at_end)
    return Sampling(timing, stamped_at_end=at_end, implied=implied)


def intervals_of(axis: TimeAxis, at_end: bool, joined: np.ndarray) -> np.ndarray:
    """(steps, 2): the file's bounds, or else what its stamps imply. A gap that is not `joined` is a hole.

    Daily and monthly values stand for the day or month of their stamp. Other stamps end their interval if
    `at_end`, as ECMWF's do, and otherwise mark its middle.
    """
    if axis.bounds is not None:
        return axis.bounds
    stamps, gaps = axis.seconds, np.diff(axis.seconds)
    usual = float(np.sort(gaps)[(len(gaps) - 1) // 2])
    if axis.dated and 28 * DAY <= usual <= 31 * DAY:
        return np.array([axis.units.period(axis.units.format(stamp).rsplit("-", 1)[0]) for stamp in stamps])
    if (
        axis.dated
        and usual == DAY
        and not (at_end and stamps[0] % DAY != DAY / 2 and (stamps[0] % DAY or axis.forecast))
    ):
        return stamps[:, None] // DAY * DAY + np.array([0, DAY])
    gaps = np.where(joined, gaps, usual)
    before, after = np.r_[gaps[0], gaps], np.r_[gaps, gaps[-1]]
    return np.stack([stamps - before, stamps] if at_end else [stamps - before / 2, stamps + after / 2], 1)


def _running(variable: xr.Variable, axis: TimeAxis, quantity: Quantity) -> bool | None:
    """None if the values are separate sums.

    Else they only ever grow, and the answer is whether that is within each day.
    """
    stride = math.ceil(max(variable.shape[-2:]) / _SAMPLE_CELLS)
    thinned = variable[(slice(None), *[0] * (variable.ndim - 3), slice(None, None, stride), slice(None, None, stride))]
    for start in range(0, min(len(thinned) - 1, 8 * _SAMPLE_STEPS), _SAMPLE_STEPS):
        steps = slice(start, start + _SAMPLE_STEPS + 1)
        values, stamps = thinned[steps].values.astype("f8"), axis.seconds[steps]
        change, noise = np.diff(np.abs(values), axis=0), 1e-3 * np.nanmax(np.abs(values), initial=0)
        rises, falls = (change > noise).sum((1, 2)), (change < -noise).sum((1, 2))
        if rises.sum() + falls.sum() < 8:
            continue
        if METHOD in variable.attrs:  # refining in space leaves many falls, but tiny ones: weigh them by size
            falls = np.nansum((-change).clip(0), (1, 2)) * rises.sum() / max(np.nansum(change.clip(0)), 1e-300)
        # A signed total, such as evaporation with its dew, may shrink now and then, and so may one refined in space.
        allowed = 0.002 if quantity.lower == 0 and METHOD not in variable.attrs else 0.12
        if falls.sum() <= allowed * rises.sum() and (len(values) > 2 or axis.forecast):
            return False
        within_day = stamps[:-1] % DAY != 0
        daily = np.median(np.diff(stamps)) <= 8 * HOUR and within_day.sum() >= 2 and rises[within_day].sum() >= 8
        return True if daily and falls[within_day].sum() <= allowed * rises[within_day].sum() else None
    return None
