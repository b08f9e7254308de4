"""Making fine data coarse, in space or in time, so that refining it again can be scored."""

from __future__ import annotations

from collections.abc import Sequence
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
from climdown.variables.calendars import HOUR, TimeUnits, format_duration, parse_duration
from climdown.variables.quantity import Timing, word_for


@dataclass(frozen=True, eq=False)
class Case:
    """Refining `coarse` should give `truth`. `leads` labels each step of its first dimension, NaN where it is given."""

    name: str
    coarse: xr.Dataset
    kinds: tuple[str, ...]
    truth: xr.Variable
    grid: Grid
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
        (word_for(field.quantity),),
        truth,
        fine,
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
    return [replace(case, coarse=coarse, truth=case.truth[:count], leads=leads, step=f"{step}s") for case in cases]


def coarse_in_time(ds: xr.Dataset, series: Series, every: str) -> Case:
    """Instants are picked from the first whole multiple of `every` on; sums, means and extremes are combined."""
    field, axis, seconds = series.field, series.axis, parse_duration(every)
    gaps = np.diff(axis.seconds)
    ratio = round(seconds / gaps[0])
    if np.ptp(gaps) > 1:
        raise InputError(f"the steps of {field.name} are uneven; choose an unbroken period with --time")
    if ratio < 2 or abs(ratio * gaps[0] - seconds) > 1:
        raise InputError(f"--every {every} must be two or more of the input's steps of {format_duration(gaps[0])}")
    marks = axis.seconds if series.intervals is None else series.intervals[:, 0]
    first = int(np.argmax(marks[:ratio] % seconds == 0))
    count = (len(marks) - first - (series.intervals is None)) // ratio
    if count < (1 if series.intervals is None else 2):
        raise InputError(f"{field.name} is too short to take every {every}; give a longer period")

    units = TimeUnits(calendar=axis.units.calendar)
    attrs = (
        {"units": units.text, "calendar": units.calendar}
        if axis.dated
        else {"units": "seconds", "standard_name": "time"}
    )
    fixed = {
        n: v.isel({axis.dim: 0}, missing_dims="ignore")
        for n, v in ds.variables.items()
        if axis.dim not in v.dims or n in (field.grid.lat_name, field.grid.lon_name)
    }
    coarse = xr.Dataset(
        {
            n: v
            for n, v in fixed.items()
            if not TimeUnits.of(v) and not (set(field.grid.dims) <= set(v.dims) and "coordinates" in v.attrs)
        }
    )
    if series.intervals is None:
        steps = slice(first, first + count * ratio + 1)
        truth = field.variable[steps]
        coarse = coarse.assign({field.name: truth[::ratio], axis.dim: (axis.dim, marks[steps][::ratio], attrs)})
        leads = np.where(np.arange(len(truth)) % ratio, np.arange(len(truth)) % ratio * gaps[0] / HOUR, np.nan)
    else:
        truth, edges = (
            field.variable[first : first + count * ratio],
            marks[first] + seconds * np.arange(count + 1),
        )
        values = derived(
            truth,
            partial(_combined_steps, truth, ratio, series.timing),
            dict(truth.sizes) | {axis.dim: count},
            "f4",
        )
        bounds = (axis.dim, free_name(coarse, "bnds", 2)), np.stack([edges[:-1], edges[1:]], 1)
        coarse = coarse.assign(
            {
                field.name: values,
                axis.dim: (axis.dim, edges[1:], attrs | {"bounds": "time_bnds"}),
                "time_bnds": bounds,
            }
        )
        leads = (np.arange(len(truth)) % ratio + 1) * gaps[0] / HOUR
    return Case(
        field.name,
        coarse,
        (word_for(field.quantity), str(series.timing)),
        truth,
        field.grid,
        leads,
        f"{gaps[0]:.0f}s",
    )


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
