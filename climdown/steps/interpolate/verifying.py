"""Recomputing from an output and its input what `interpolate` promises."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import load
from climdown.dataset import Described
from climdown.errors import InputError
from climdown.stations import as_grid
from climdown.steps.interpolate.pieces import over_runs
from climdown.steps.interpolate.schedule import Schedule, Series, Timetable
from climdown.variables.calendars import DAY
from climdown.variables.conservation import Residual, Verdict, judge, out_of_bounds
from climdown.variables.quantity import Kind, Timing
from climdown.variables.timeaxis import time_axis

_CELLS_AT_ONCE = 1 << 23
_LONGEST_RUN = 24  # input steps that are compared as one


def verify(output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
    """A verdict on each series of `data`. `options` are those that the output records."""
    output = as_grid(output)
    asked = options["step"], options["at"], options["max_gap"], options.get("deaccumulate", False)
    table = Timetable.of(data.with_stations(), *asked)
    series = table.series
    if not set(series) & set(output.variables):
        raise InputError(f"the output holds none of the input's {', '.join(series)}; is that the right input?")
    verdicts = []
    for name, one in series.items():
        schedule, variable = table.schedules[one.axis.dim], output.variables.get(name)
        axis = None if variable is None else time_axis(output, variable)
        if variable is None or axis is None:
            verdicts.append(Verdict(name, "", Residual(), ("it is not in the output",)))
        elif (
            len(axis.seconds) != len(schedule.stamps)
            or np.abs(axis.seconds - schedule.stamps).max() > 1
            or any(variable.sizes.get(dim) != size for dim, size in list(one.field.variable.sizes.items())[1:])
        ):
            verdicts.append(Verdict(name, "", Residual(), ("its times or its grid do not follow from this input",)))
        else:
            verdicts.append(_verdict(one, schedule, variable.transpose(..., *one.field.variable.dims)))
    return verdicts


def residual_of(
    one: Series,
    schedule: Schedule,
    given: np.ndarray,
    steps: slice,
    values: np.ndarray,
    made: slice,
    own: slice,
) -> Residual:
    """Over the comparisons that begin in the output steps `own`.

    `given` holds the input `steps`, `values` the output's `made`.
    """
    runs = _comparisons(one, schedule, own)
    runs = runs[(runs[:, 0] >= steps.start) & (runs[:, 1] <= steps.stop) & (runs[:, 3] <= made.stop)]
    expected, found = _totals(one, schedule, runs, given, steps, values, made)
    return Residual.of(found - expected, expected)


def _comparisons(one: Series, schedule: Schedule, own: slice) -> np.ndarray:
    """Input and output steps that must agree: equal stamps, or spans between edges that the two have in common.

    Each row is the start and stop of a run of input steps, and those of its output steps.
    """
    if one.intervals is None or schedule.edges is None:
        _, firsts, starts = np.intersect1d(
            one.axis.seconds, schedule.stamps[own], assume_unique=True, return_indices=True
        )
        return np.stack([firsts, firsts + 1, starts + own.start, starts + own.start + 1], 1)
    _, firsts, starts = np.intersect1d(
        one.intervals[:, 0], schedule.edges[own], assume_unique=True, return_indices=True
    )
    stops = np.searchsorted(schedule.edges, one.intervals[:, 1]).clip(0, len(schedule.edges) - 1)
    (closing,) = np.nonzero(np.r_[schedule.edges[stops] == one.intervals[:, 1], True])
    lasts, stretch = closing[np.searchsorted(closing, firsts)], np.r_[0, np.cumsum(~one.joined), -1]
    whole = (stretch[lasts] == stretch[firsts]) & (lasts - firsts < _LONGEST_RUN)
    return np.stack([firsts[whole], lasts[whole] + 1, starts[whole] + own.start, stops[lasts[whole]]], 1)


def _totals(
    one: Series, schedule: Schedule, runs: np.ndarray, given: np.ndarray, steps: slice, values: np.ndarray, made: slice
) -> tuple[np.ndarray, np.ndarray]:
    """What each of the `runs` comes to, in the input `steps` that are `given` and in the output steps `made`."""
    inputs, outputs = runs[:, :2].T - steps.start, runs[:, 2:].T - made.start
    if one.intervals is None or schedule.edges is None or one.field.quantity.kind in (Kind.CATEGORY, Kind.DIRECTION):
        return given[inputs[0]].astype("f8"), values[outputs[0]].astype("f8")

    def total(array: np.ndarray, lengths: np.ndarray, firsts: np.ndarray, lasts: np.ndarray) -> np.ndarray:
        if one.timing is not Timing.SUM:
            return over_runs(array, lengths, firsts, lasts, one.timing)
        counts = (lasts - firsts).reshape(-1, *[1] * (array.ndim - 1))
        return np.asarray(over_runs(array, np.ones(len(array)), firsts, lasts, one.timing) * counts)

    lengths = np.diff(one.intervals[steps])[:, 0], np.diff(schedule.edges[made.start : made.stop + 1])
    return total(given, lengths[0], *inputs), total(values, lengths[1], *outputs)


def _verdict(one: Series, schedule: Schedule, variable: xr.Variable) -> Verdict:
    residual, faults, summed = Residual(), set(), 1
    source, count = one.field.variable, len(schedule.stamps)
    for member in np.ndindex(variable.shape[: variable.ndim - source.ndim]):
        made = variable[member]
        at_once = max(_CELLS_AT_ONCE // source[0].size, 1)
        for start in range(0, count, at_once):
            if len(runs := _comparisons(one, schedule, slice(start, min(start + at_once, count)))):
                inputs, outputs = slice(runs[0, 0], runs[-1, 1]), slice(runs[0, 2], runs[-1, 3])
                given = load(source[inputs]).astype(made.dtype)
                expected, found = _totals(one, schedule, runs, given, inputs, load(made[outputs]), outputs)
                summed = max(summed, int((runs[:, 3] - runs[:, 2]).max()))
                residual += Residual.of(found - expected, expected)
                if (np.isnan(expected) != np.isnan(found)).any():
                    faults.add("its missing cells are not the input's")
            steps = slice(start, start + at_once + 1)
            faults |= _shape_faults(
                one, schedule.stamps[steps], load(made[steps]), abs(variable.encoding.get("scale_factor", 0))
            )
    return judge(one.field.name, variable, residual, sorted(faults), summed=summed)


def _shape_faults(one: Series, stamps: np.ndarray, values: np.ndarray, rounding: float) -> set[str]:
    """Bounds and monotony, each held to no more than the input keeps."""
    first, last = np.searchsorted(one.axis.seconds, stamps[[0, -1]])
    steps = slice(max(first - 2, 0), last + 2)
    given = load(one.field.variable[steps])
    faults = {"it leaves its bounds"} if out_of_bounds(values, given, one.field.quantity) else set()
    if one.timing is Timing.RUNNING_TOTAL:
        falls, given_falls = (
            np.nanmax(-np.diff(v, axis=0)[~(one.sampling.resets & (t[:-1] % DAY == 0))], initial=0)
            for v, t in ((values, stamps), (given, one.axis.seconds[steps]))
        )
        faults |= (
            {"the running total falls"}
            if falls > 1.001 * given_falls + rounding + 1e-6 * np.nanmax(given, initial=0)
            else set()
        )
    return faults
