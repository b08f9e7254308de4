"""Making fine data coarse, in space or in time, so that refining it again can be scored."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr

from climdown.arrays import Region, derived, load
from climdown.dataset import Field, even_step
from climdown.errors import InputError
from climdown.grids.grid import Grid, shares
from climdown.grids.recognition import referenced
from climdown.grids.tiles import split_cells
from climdown.io.cf import free_name
from climdown.steps.downscale.output import coordinates_of
from climdown.steps.interpolate.schedule import Series
from climdown.steps.interpolate.splitting import combined
from climdown.variables.calendars import DAY, HOUR, TimeUnits, format_duration, parse_duration
from climdown.variables.physical import Physical
from climdown.variables.quantity import Timing, word_for


@dataclass(frozen=True, eq=False)
class Case:
    """Refining `coarse` should give `truth`, which is its variable `name`.

    `kinds` names the variables that are refined together, each with its words of `--kind`. `seconds` are the times
    of the truth's steps, and `leads` label those steps in hours, NaN where one is given.
    """

    name: str
    coarse: xr.Dataset
    kinds: Mapping[str, tuple[str, ...]]
    truth: xr.Variable
    field: Field
    grid: Grid
    seconds: np.ndarray | None
    leads: np.ndarray | None
    step: str | None = None


def coarse_in_space(ds: xr.Dataset, field: Field, factor: int) -> Case:
    """Block means by area; rows and columns that fill no block are dropped."""
    rows, columns = (size // factor for size in field.grid.shape)
    if min(rows, columns) < 2:
        raise InputError(
            f"{field.name} has {field.grid.describe()}, too few cells to coarsen by {factor}; use a smaller --factor"
        )
    fine = field.grid.cut(slice(rows * factor), slice(columns * factor))
    truth = field.variable[..., : rows * factor, : columns * factor]
    sizes = dict(truth.sizes) | dict(zip(fine.dims, (rows, columns), strict=True))
    share = shares(fine, (factor, factor), slice(0, rows), slice(0, columns))
    coarse = derived(truth, partial(_block_means, truth, share, factor), sizes, "f4")

    rest = ds.drop_dims(fine.dims)
    coordinates = coordinates_of(fine.pooled(factor), ds, rest)
    for producer in coordinates.producers:
        shape = coordinates.variables[producer.names[0]].shape
        for name, values in producer.compute(tuple(slice(0, size) for size in shape)).values.items():
            coordinates.variables[name] = coordinates.variables[name].copy(data=values)
    coarse.attrs |= coordinates.attributes | {
        "coordinates": " ".join([*referenced(truth, "coordinates"), coordinates.attributes["coordinates"]])
    }
    leads = None if field.time is None else (field.time.seconds - field.time.seconds[0]) / HOUR
    return Case(
        field.name,
        rest.assign({**coordinates.variables, field.name: coarse}),
        {field.name: (word_for(field.quantity),)},
        truth,
        field,
        fine,
        None if field.time is None else field.time.seconds,
        leads,
    )


def coarse_in_both(ds: xr.Dataset, fields: Sequence[Field], factor: int, time_factor: int) -> list[Case]:
    """Block means of every so many steps. Each case holds all the fields, for a model that takes them together."""
    step, axis = even_step(fields), fields[0].time
    assert axis is not None
    count = (len(axis.seconds) - 1) // time_factor * time_factor + 1
    if count < 2:
        raise InputError(f"{fields[0].name} has too few steps to take one in {time_factor}; give a longer period")
    cases = [coarse_in_space(ds, field, factor) for field in fields]
    coarse = cases[0].coarse.assign({case.name: case.coarse.variables[case.name] for case in cases})
    coarse, leads = coarse.isel({axis.dim: slice(0, count, time_factor)}), np.arange(count) % time_factor * step / HOUR
    return [
        replace(
            case, coarse=coarse, truth=case.truth[:count], seconds=axis.seconds[:count], leads=leads, step=f"{step}s"
        )
        for case in cases
    ]


def coarse_in_time(ds: xr.Dataset, series: Sequence[Series], every: str) -> list[Case]:
    """Instants are picked from the first whole multiple of `every` on; sums, means and extremes are combined.

    Days are made as climate models write them: instants become means, and air temperature gets its minimum and
    maximum too. Variables whose coarse steps coincide share one dataset, so that each can inform the others.
    """
    seconds = parse_duration(every)
    groups: defaultdict[tuple[object, ...], list[_Steps]] = defaultdict(list)
    for one in series:
        steps = _Steps.of(one, every)
        groups[one.field.grid, one.axis.dim, steps.start, steps.picked].append(steps)
    cases = {case.name: case for group in groups.values() for case in _together(ds, group, seconds)}
    return [cases[one.field.name] for one in series]


@dataclass(frozen=True, eq=False)
class _Steps:
    """The fine steps of a variable from the time `start` on. They are `step` seconds apart, `ratio` to a coarse one."""

    series: Series
    values: xr.Variable
    timing: Timing
    start: float
    step: float
    ratio: int

    @classmethod
    def of(cls, series: Series, every: str) -> _Steps:
        field, axis, seconds = series.field, series.axis, parse_duration(every)
        gaps = np.diff(axis.seconds)
        ratio = round(seconds / gaps[0])
        if np.ptp(gaps) > 1:
            raise InputError(f"the steps of {field.name} are uneven; choose an unbroken period with --time")
        if ratio < 2 or abs(ratio * gaps[0] - seconds) > 1:
            raise InputError(f"--every {every} must be two or more of the input's steps of {format_duration(gaps[0])}")
        marks = axis.seconds if series.intervals is None else series.intervals[:, 0]
        first, values, timing = int(np.argmax(marks[:ratio] % seconds == 0)), field.variable, series.timing
        if seconds == DAY and timing is Timing.INSTANT and Timing.INSTANT not in field.kinds:
            sizes = dict(values.sizes) | {axis.dim: len(values) - 1}
            values, timing = derived(values, partial(_means_between, values), sizes, "f4"), Timing.MEAN
        steps = cls(series, values[first:], timing, float(marks[first]), float(gaps[0]), ratio)
        if steps.count < (1 if steps.picked else 2):
            raise InputError(f"{field.name} is too short to take every {every}; give a longer period")
        return steps

    @property
    def picked(self) -> bool:
        return self.timing in (Timing.INSTANT, Timing.RUNNING_TOTAL)

    @property
    def count(self) -> int:
        """Of whole coarse intervals."""
        return (len(self.values) - self.picked) // self.ratio

    def coarse(self, count: int, timing: Timing) -> xr.Variable:
        if self.picked:
            return self.values[: count * self.ratio + 1 : self.ratio]
        sizes = dict(self.values.sizes) | {self.series.axis.dim: count}
        result = derived(
            self.values, partial(_combined_steps, self.values[: count * self.ratio], self.ratio, timing), sizes, "f4"
        )
        result.attrs["cell_methods"] = f"time: {timing}"
        return result


def _together(ds: xr.Dataset, group: Sequence[_Steps], seconds: float) -> list[Case]:
    first, count = group[0], min(steps.count for steps in group)
    axis, grid = first.series.axis, first.series.field.grid
    fixed = {
        n: v.isel({axis.dim: 0}, missing_dims="ignore")
        for n, v in ds.variables.items()
        if axis.dim not in v.dims or n in (grid.lat_name, grid.lon_name)
    }
    coarse = xr.Dataset(
        {
            n: v
            for n, v in fixed.items()
            if not TimeUnits.of(v) and not (set(grid.dims) <= set(v.dims) and "coordinates" in v.attrs)
        }
    )
    units, edges = TimeUnits(calendar=axis.units.calendar), first.start + seconds * np.arange(count + 1)
    attrs = (
        {"units": units.text, "calendar": units.calendar}
        if axis.dated
        else {"units": "seconds", "standard_name": "time"}
    )
    variables: dict[str, object] = {axis.dim: (axis.dim, edges, attrs)}
    if not first.picked:
        bounds = (axis.dim, free_name(coarse, "bnds", 2)), np.stack([edges[:-1], edges[1:]], 1)
        variables = {axis.dim: (axis.dim, edges[1:], attrs | {"bounds": "time_bnds"}), "time_bnds": bounds}

    kinds: dict[str, tuple[str, ...]] = {}
    for steps in group:
        field = steps.series.field
        variables[field.name] = steps.coarse(count, steps.timing)
        kinds[field.name] = word_for(field.quantity), str(steps.timing)
        extremes = {f"{field.name}min": Timing.MINIMUM, f"{field.name}max": Timing.MAXIMUM}
        daily_mean = seconds == DAY and steps.timing is Timing.MEAN
        if daily_mean and field.quantity.physical is Physical.AIR_TEMPERATURE and not extremes.keys() & ds.variables:
            variables |= {name: steps.coarse(count, timing) for name, timing in extremes.items()}
            kinds |= dict.fromkeys([field.name, *extremes], ())  # with a --kind they would not make a daily cycle

    number = np.arange(count * first.ratio + first.picked)
    leads = np.where(number % first.ratio, number % first.ratio, np.nan) if first.picked else number % first.ratio + 1
    coarse, times = coarse.assign(variables), first.start + first.step * number
    return [
        Case(
            steps.series.field.name,
            coarse,
            kinds,
            steps.values[: len(number)],
            steps.series.field,
            grid,
            times,
            leads * first.step / HOUR,
            f"{first.step:.0f}s",
        )
        for steps in group
    ]


def _means_between(instants: xr.Variable, key: Region) -> np.ndarray:
    """The mean over each step, as that of its two ends."""
    steps = np.arange(*key[0].indices(len(instants) - 1))
    first, last = steps.min(initial=len(instants) - 2), steps.max(initial=0)
    ends = load(instants[(slice(first, last + 2), *key[1:])]).astype("f4")
    return np.asarray((ends[steps - first] + ends[steps - first + 1]) / 2)


def _block_means(fine: xr.Variable, share: np.ndarray, factor: int, key: Region) -> np.ndarray:
    cells = split_cells(load(fine[key[:-2]]), (factor, factor))
    return np.asarray(np.einsum("...yxp,yxp->...yx", cells, share)[..., key[-2], key[-1]])


def _combined_steps(fine: xr.Variable, ratio: int, timing: Timing, key: Region) -> np.ndarray:
    blocks = [
        load(fine[(slice(step * ratio, (step + 1) * ratio), *key[1:])])
        for step in range(*key[0].indices(len(fine) // ratio))
    ]
    return np.stack(
        [combined(block, np.ones(ratio), timing) * (ratio if timing is Timing.SUM else 1) for block in blocks]
    )
