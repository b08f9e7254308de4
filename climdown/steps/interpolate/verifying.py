"""Recomputing from an output and its input what `interpolate` promises."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import load
from climdown.dataset import Described
from climdown.errors import InputError
from climdown.steps.interpolate.schedule import Schedule, Series, make_schedule, read_series
from climdown.steps.interpolate.splitting import combined
from climdown.variables.calendars import DAY
from climdown.variables.conservation import Residual, Verdict, judge, out_of_bounds
from climdown.variables.quantity import Kind, Timing
from climdown.variables.timeaxis import time_axis

_CELLS_AT_ONCE = 1 << 23


def verify(output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
    """A verdict on each series of `data`. `options` are those that the output records."""
    _, series, _ = read_series(data, options["max_gap"])
    if not set(series) & set(output.variables):
        raise InputError(f"the output holds none of the input's {', '.join(series)}; is that the right input?")
    verdicts = []
    for name, one in series.items():
        alike = {other: s for other, s in series.items() if s.axis.dim == one.axis.dim}
        schedule, variable = make_schedule(alike, options["step"], options["at"]), output.variables.get(name)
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
    total = Residual()
    for inputs, outputs in _comparisons(one, schedule, own):
        if inputs.start >= steps.start and inputs.stop <= steps.stop and outputs.stop <= made.stop:
            some = given[inputs.start - steps.start : inputs.stop - steps.start]
            expected, found = _totals(
                one,
                schedule,
                some,
                inputs,
                values[outputs.start - made.start : outputs.stop - made.start],
                outputs,
            )
            total += Residual.of(found - expected, expected)
    return total


def _comparisons(one: Series, schedule: Schedule, own: slice) -> Iterator[tuple[slice, slice]]:
    """Input and output steps that must agree: equal stamps, or spans between edges that the two have in common."""
    if one.intervals is None or schedule.edges is None:
        _, inputs, outputs = np.intersect1d(
            one.axis.seconds, schedule.stamps[own], assume_unique=True, return_indices=True
        )
        yield from ((slice(i, i + 1), slice(o, o + 1)) for i, o in zip(inputs, outputs + own.start, strict=True))
        return
    _, inputs, outputs = np.intersect1d(
        one.intervals[:, 0], schedule.edges[own], assume_unique=True, return_indices=True
    )
    for first, start in zip(inputs, outputs + own.start, strict=True):
        for last in range(first, min(first + 24, len(one.intervals))):
            stop = int(np.searchsorted(schedule.edges, one.intervals[last, 1]))
            if schedule.edges[stop] == one.intervals[last, 1]:
                yield slice(first, last + 1), slice(start, stop)
                break
            if not one.joined[last : last + 1].all():
                break


def _totals(
    one: Series, schedule: Schedule, given: np.ndarray, inputs: slice, values: np.ndarray, outputs: slice
) -> tuple[np.ndarray, np.ndarray]:
    given, values = given.astype("f8"), values.astype("f8")
    if one.intervals is None or schedule.edges is None or one.field.quantity.kind in (Kind.CATEGORY, Kind.DIRECTION):
        return given[0], values[0]
    if one.timing is Timing.SUM:
        return given.sum(0), values.sum(0)
    lengths = np.diff(one.intervals[inputs])[:, 0], np.diff(schedule.edges[outputs.start : outputs.stop + 1])
    return combined(given, lengths[0], one.timing), combined(values, lengths[1], one.timing)


def _verdict(one: Series, schedule: Schedule, variable: xr.Variable) -> Verdict:
    residual, faults, summed = Residual(), set(), 1
    source, count = one.field.variable, len(schedule.stamps)
    for member in np.ndindex(variable.shape[: variable.ndim - source.ndim]):
        made = variable[member]
        for inputs, outputs in _comparisons(one, schedule, slice(0, count)):
            expected, found = _totals(
                one, schedule, load(source[inputs]).astype(made.dtype), inputs, load(made[outputs]), outputs
            )
            summed = max(summed, outputs.stop - outputs.start)
            residual += Residual.of(found - expected, expected)
            faults |= (
                {"its missing cells are not the input's"} if (np.isnan(expected) != np.isnan(found)).any() else set()
            )
        at_once = max(_CELLS_AT_ONCE // source[0].size, 1)
        for start in range(0, count, at_once):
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
