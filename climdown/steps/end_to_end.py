"""Verifying the output of several steps against the input of the first, with nothing that lay between them.

Means over cells and sums over time commute. So the output is gathered onto the input's own times, and what is left
to hold is the promise of one `downscale`.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import Region, derived, load
from climdown.dataset import Described, Field, Selection
from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.grids.overlap import Overlap
from climdown.io.cf import Record
from climdown.steps.accumulation import per_step
from climdown.steps.downscale.step import Downscale
from climdown.steps.interpolate.schedule import Series, Timetable
from climdown.steps.interpolate.step import Interpolate
from climdown.variables.conservation import MAX_ERROR, TOLERANCE, Residual, Verdict
from climdown.variables.physical import Physical
from climdown.variables.quantity import Kind, Timing, of_space
from climdown.variables.timeaxis import TimeAxis, time_axis

_EXTREMES = {Timing.MAXIMUM: np.max, Timing.MINIMUM: np.min}
_LOOSE = 0.25  # where cells do not nest, the mean error may be this share of the step between neighbouring cells


def verify_chain(output: xr.Dataset, data: Described, records: Sequence[Record]) -> list[Verdict]:
    """A verdict on each variable that came through all of `records`, which are steps of downscale and interpolate."""
    space, time = ([r.options for r in records if r.operation == name] for name in ("downscale", "interpolate"))
    wanted = [set(own) for record in records if (own := record.options["selection"]["variables"])]
    if len(wanted) > bool(data.selection.variables):
        names = [name for name in data.with_stations().fields if all(name in own for own in wanted)]
        data = data.select(variables=names)
    if any(record.options.get("deaccumulate") for record in records):
        data = per_step(data)
    if not space:
        return Interpolate.verify(output, data, time[-1] | {"deaccumulate": False})

    options, bbox = _as_one(records, space)
    if records[0].operation == "downscale":
        data = data.select(bbox=None)  # it reads around its box
    gathered: dict[str, _Gathered] = {}
    if time:
        table = Timetable.of(data, *(time[-1][key] for key in ("step", "at", "max_gap")))
        gathered = {n: _Gathered.of(one, table, output) for n, one in table.series.items() if n in output.variables}
        dims = {own.axis.dim for own in gathered.values()}
        output = output.drop_dims(dims).assign({name: own.found() for name, own in gathered.items()})
        expected = table.ds.assign({name: own.expected() for name, own in gathered.items()})
    else:
        expected = data.ds
    kinds = {name: of_space(words) for name, words in data.selection.kinds.items() if name in expected}
    given = Described(expected, Selection(bbox=bbox, kinds=kinds), data.quantities, data.revision)

    output = output.copy()
    for variable in output.variables.values():
        variable.attrs.pop(MAX_ERROR, None)  # it is the last step's alone
    verdicts = {verdict.name: verdict for verdict in Downscale.verify(output, given, options)}
    operations = [record.operation for record in records]
    time_first = bool(time) and "downscale" in operations[operations.index("interpolate") :]
    for name, verdict in verdicts.items():
        if not verdict.residual.count:
            verdicts[name] = replace(verdict, faults=verdict.faults or ("it shares no time or cell with the input",))
        elif time_first and name in gathered and gathered[name].series.intervals is not None:
            verdicts[name] = _after_interpolating(verdict, gathered[name], given.fields[name], output, options)
        if name in output.variables and not _exact(options) and not verdicts[name].faults:
            verdicts[name] = _loosely(verdicts[name], given.fields[name])
    return [
        replace(v, method=v.method if v.method.startswith("not") else _promise(v, gathered)) for v in verdicts.values()
    ]


def _as_one(records: Sequence[Record], space: Sequence[Mapping[str, Any]]) -> tuple[dict[str, Any], Any]:
    """The options of a single `downscale` that ends on the same grid, and its box."""
    first = next(i for i, record in enumerate(records) if record.operation == "downscale")
    options = {**space[0], "deaccumulate": False}
    if any(own.get("true_height") for own in space[1:]):
        raise InputError("--true-height in a second downscale can be checked only against that step's own input")
    cut = any(record.options["selection"]["bbox"] for record in records[first + 1 :])
    if len(space) == 1 and not cut:
        return options, space[0]["selection"]["bbox"]
    if all(map(_exact, space)) and not cut:
        return options | {"factor": math.prod(own["factor"] for own in space)}, space[0]["selection"]["bbox"]
    return options | {"factor": None, "resolution": None, "like": "the output"}, None


def _exact(options: Mapping[str, Any]) -> bool:
    return bool(options["factor"]) and not options["factor"] % 1


@dataclass(frozen=True, eq=False)
class _Gathered:
    """A series and its output, both on the input's `axis`. Both are missing at steps that the output does not tile."""

    series: Series
    axis: TimeAxis
    made: xr.Variable  # with time first
    times: TimeAxis

    @classmethod
    def of(cls, series: Series, table: Timetable, output: xr.Dataset) -> _Gathered:
        made = output.variables[series.field.name]
        if (times := time_axis(output, made)) is None or (series.intervals is not None and times.bounds is None):
            raise InputError(f"the output has lost the times of {series.field.name}; is that the right input?")
        return cls(series, table.axes[series.axis.dim], made.transpose(times.dim, ...), times)

    @cached_property
    def steps(self) -> dict[int, tuple[int, slice]]:
        """By step of `axis`: that of the series, and those of the output which make it up."""
        own, intervals = self.series.axis.seconds, self.series.intervals
        if intervals is None or self.times.bounds is None:
            (starts, ends), marks = (own, own), np.stack([self.times.seconds] * 2, 1)
        else:
            (starts, ends), marks = intervals.T, self.times.bounds
        first, last = (
            np.searchsorted(marks[:, i], t - 0.5).clip(0, len(marks) - 1) for i, t in enumerate((starts, ends))
        )
        (whole,) = np.nonzero((abs(marks[first, 0] - starts) < 1) & (abs(marks[last, 1] - ends) < 1))
        places = np.searchsorted(self.axis.seconds, own)
        return {int(places[i]): (int(i), slice(int(first[i]), int(last[i]) + 1)) for i in whole}

    def expected(self) -> xr.Variable:
        return self._on_axis(self.series.field.variable, self._read_expected)

    def found(self) -> xr.Variable:
        found = self._on_axis(self.made, self._read_found)
        if self.series.timing is Timing.SUM and "scale_factor" in found.encoding:  # each part has its own rounding
            found.encoding["scale_factor"] *= max((s.stop - s.start for _, s in self.steps.values()), default=1)
        return found

    def _on_axis(self, like: xr.Variable, read: Any) -> xr.Variable:
        sizes = dict([(self.axis.dim, len(self.axis.seconds)), *list(like.sizes.items())[1:]])
        return derived(
            like, lambda key: np.stack([read(i, key[1:]) for i in range(sizes[self.axis.dim])[key[0]]]), sizes, "f8"
        )

    def _read_expected(self, step: int, rest: Region) -> np.ndarray:
        values = load(self.series.field.variable[(self.steps.get(step, (0,))[0], *rest)]).astype("f8")
        return values if step in self.steps else values * np.nan

    def _read_found(self, step: int, rest: Region) -> np.ndarray:
        if step not in self.steps:
            return np.full(self.made[(0, *rest)].shape, np.nan)
        parts = self.steps[step][1]
        values, timing = load(self.made[(parts, *rest)]).astype("f8"), self.series.timing
        if len(values) == 1 or self.series.field.quantity.kind in (Kind.CATEGORY, Kind.DIRECTION):
            return np.asarray(values[0])
        if timing is Timing.MEAN and self.times.bounds is not None:
            return np.asarray(np.average(values, 0, np.diff(self.times.bounds[parts])[:, 0]))
        return np.asarray(_EXTREMES.get(timing, np.sum)(values, 0))


def _after_interpolating(
    verdict: Verdict, gathered: _Gathered, field: Field, output: xr.Dataset, options: Mapping[str, Any]
) -> Verdict:
    """What does not commute. An extreme is that of the cell's mean, and air moves by each hour's lapse rate."""
    if verdict.name in options.get("heights", ()) and field.quantity.physical is not Physical.PRECIPITATION:
        return Verdict(verdict.name, "not checked: it was moved in height step by step", Residual(), ())
    if (extreme := _EXTREMES.get(gathered.series.timing)) is None:
        return verdict
    overlap = Overlap.between(field.grid, grid := find_grids(output)[verdict.name])
    covered = overlap.onto_source(np.ones(grid.shape)) >= 0.999 * overlap.areas
    made, residual = (
        gathered.made.transpose(gathered.times.dim, ..., *field.variable.dims[1:-2], *grid.dims),
        Residual(),
    )
    for step, (_, parts) in gathered.steps.items():
        for index in np.ndindex(made.shape[1:-2]):
            maps = load(made[(parts, *index)]).astype("f8")
            with np.errstate(invalid="ignore", divide="ignore"):
                means = [
                    overlap.onto_source(np.nan_to_num(m)) / overlap.onto_source(np.isfinite(m) * 1.0) for m in maps
                ]
            expected = load(field.variable[(step, *index[len(index) - (field.variable.ndim - 3) :])])
            residual += Residual.of(np.where(covered, extreme(means, 0) - expected, np.nan), expected)
    rounding = TOLERANCE * residual.magnitude + abs(made.encoding.get("scale_factor", 0))
    faults = [fault for fault in verdict.faults if not fault.startswith("its error")]
    if _exact(options) and residual.largest > rounding:
        faults.append(f"its error is {residual.largest:.3g}, more than rounding explains")
    return replace(verdict, residual=residual, faults=tuple(faults))


def _loosely(verdict: Verdict, field: Field) -> Verdict:
    """The step that remapped stated its error in a file that is gone, so the input's own contrast sets the limit."""
    if field.quantity.kind is not Kind.CONTINUOUS or not verdict.residual.count:
        return verdict
    some = field.variable[:: max(len(field.variable) // 16, 1)] if field.time else field.variable
    steps = np.abs(np.diff(load(some), axis=-1))
    limit = _LOOSE * float(steps[np.isfinite(steps)].mean() if np.isfinite(steps).any() else np.inf)
    if verdict.residual.mean <= limit + 10 * TOLERANCE * verdict.residual.magnitude:
        return verdict
    return replace(verdict, faults=(f"its mean error is {verdict.residual.mean:.3g}, more than remapping explains",))


def _promise(verdict: Verdict, gathered: Mapping[str, _Gathered]) -> str:
    if verdict.name not in gathered:
        return "each input cell keeps its value"
    series = gathered[verdict.name].series
    when = "at the given times" if series.intervals is None else f"as the {series.timing} over each input interval"
    return f"each input cell keeps its value, {when}"
