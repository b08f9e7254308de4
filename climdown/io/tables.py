"""Writing series at stations as CSV in long form."""

from __future__ import annotations

import math
import re
from collections.abc import Hashable, Iterator, Sequence
from pathlib import Path

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from climdown.arrays import load
from climdown.errors import InputError
from climdown.grids.recognition import bounds_names, referenced, text
from climdown.io.netcdf import RAW
from climdown.stations import COLUMN, as_grid, find_stations
from climdown.variables.calendars import EPOCH, TimeUnits, time_name
from climdown.variables.timeaxis import time_axis

_VALUES_AT_ONCE = 1 << 23
_CELLS_AT_ONCE = 1 << 19  # as text


def require_table(ds: xr.Dataset) -> None:
    """Refuse a dataset that is not series at stations."""
    _Table(ds)


def netcdf_to_csv(source: Path, target: Path) -> None:
    """Write the columns `id`, `time`, any other dimension, and each variable, station after station.

    A variable that lacks one of those dimensions is repeated along it. Missing values are empty.
    """
    with (
        xr.open_dataset(source, engine="netcdf4", **RAW) as ds,
        target.open("w", encoding="utf-8", newline="") as file,
    ):
        table = _Table(ds)
        file.write(",".join(map(_cell, [*table.labels, *table.columns])) + "\n")
        for cells in table.rows():
            file.write("\n".join(map(",".join, zip(*cells, strict=True))) + "\n")


class _Table:
    """`labels` has the leading columns, as text along the dimensions `dims`."""

    def __init__(self, ds: xr.Dataset) -> None:
        dim, ids = _stations(ds)
        auxiliary = bounds_names(ds).union(*(referenced(v, "coordinates") for v in ds.variables.values()))
        own = {
            str(name): v
            for name, v in ds.data_vars.variables.items()
            if name not in auxiliary and v.dtype.kind in "fiub" and (dim in v.dims if dim else v.ndim)
        }
        axes = {axis.dim: axis for v in own.values() if (axis := time_axis(ds, v))}
        times = np.unique(np.concatenate([[], *(axis.seconds for axis in axes.values())]))
        self.dims: list[Hashable] = [dim or COLUMN]
        self.labels = {"id": [_cell(name) for name in ids]}
        if axes:  # variables with times of their own share one column of all the times
            first = next(iter(axes.values()))
            self.dims.append(first.dim)
            self.labels["time"] = iso_dates(times, first.units) if first.dated else _numbers(first.units.numbers(times))
        elif stamps := _only_time(ds, own):
            self.dims.append("time")
            self.labels["time"] = stamps
        self._steps: dict[str, np.ndarray] = {}
        self.columns = {}
        for name, variable in own.items():
            if axis := time_axis(ds, variable):
                self._steps[name] = pd.Index(axis.seconds).get_indexer_for(times)[: len(times)]
                variable = variable.to_base_variable().copy(deep=False)
                variable.dims = tuple(self.dims[1] if d == axis.dim else d for d in variable.dims)
            self.columns[name] = variable
            for other in (d for d in variable.dims if d not in self.dims):
                self.dims.append(other)
                self.labels[f"{other}_2" if other in self.labels else str(other)] = _labels(ds, other)

    def rows(self) -> Iterator[list[list[str]]]:
        """The cells of some rows at a time, column by column.

        Variables on unrelated dimensions, such as levels of air and of soil, get rows of their own.
        """
        shared = set(self.dims[: 1 + ("time" in self.labels)])
        spans = dict.fromkeys(frozenset(variable.dims) | shared for variable in self.columns.values())
        for span in spans:
            if not any(span < other for other in spans):
                yield from self._rows_over(span)

    def _rows_over(self, span: frozenset[Hashable]) -> Iterator[list[list[str]]]:
        labels = [
            np.array(own if dim in span else [""], object)
            for dim, own in zip(self.dims, self.labels.values(), strict=True)
        ]
        names = [name for name, variable in self.columns.items() if span.issuperset(variable.dims)]
        step = max(_CELLS_AT_ONCE // (len(labels) + len(self.columns)), 1)
        for region in _blocks([len(own) for own in labels], max(_VALUES_AT_ONCE // len(names), 1)):
            sizes = [part.stop - part.start for part in region]
            values = {name: np.broadcast_to(self._read(name, region), sizes).ravel() for name in names}
            for start in range(0, math.prod(sizes), step):
                stop = min(start + step, math.prod(sizes))
                places, empty = np.unravel_index(np.arange(start, stop), sizes), [""] * (stop - start)
                yield [
                    *(own[part][i].tolist() for own, part, i in zip(labels, region, places, strict=True)),
                    *(_numbers(values[name][start:stop]) if name in values else empty for name in self.columns),
                ]

    def _read(self, name: str, region: Sequence[slice]) -> np.ndarray:
        variable, wanted = self.columns[name], dict(zip(self.dims, region, strict=True))
        steps = self._steps[name][region[1]] if name in self._steps else None
        if steps is not None:
            first = steps[steps >= 0].min(initial=variable.sizes[self.dims[1]] - 1)
            wanted[self.dims[1]] = slice(first, max(steps.max(), first) + 1)
        part = variable.isel(wanted, missing_dims="ignore")
        values = xr.Variable(part.dims, load(part)).set_dims(self.dims).values
        if steps is None:
            return values
        values = values.take((steps - first).clip(0), 1)
        if (steps < 0).any():
            values = values.astype(np.result_type(values, "f4"))
            values[:, steps < 0] = np.nan
        return values


def _stations(ds: xr.Dataset) -> tuple[Hashable | None, Sequence[str]]:
    """Their dimension and ids."""
    for variable in ds.variables.values():
        if text(variable, "cf_role") == "timeseries_id" and variable.ndim == 1:
            return variable.dims[0], _texts(variable)
    widened = as_grid(ds)
    if COLUMN not in widened.dims:
        raise InputError("a table holds series at sites, not a grid; use `climdown sample`, or end the name in .nc")
    stations = next(iter(find_stations(widened).values()))
    return stations.dim, stations.ids or [str(i + 1) for i in range(len(stations.y))]


def _blocks(shape: Sequence[int], room: int) -> Iterator[tuple[slice, ...]]:
    """Regions of about `room` values that cover the shape in its own order."""
    inner = math.prod(shape[1:])
    step = max(room // inner, 1)
    for start in range(0, shape[0], step):
        rests = _blocks(shape[1:], room) if inner > room else [tuple(slice(0, size) for size in shape[1:])]
        yield from ((slice(start, min(start + step, shape[0])), *rest) for rest in rests)


def _only_time(ds: xr.Dataset, variables: dict[str, xr.Variable]) -> list[str] | None:
    """The date of fields that have one time and no dimension for it."""
    name = next(filter(None, (time_name(ds, variable) for variable in variables.values())), None)
    return None if name is None or ds[name].ndim else _labels(ds, name)


def _labels(ds: xr.Dataset, name: Hashable) -> list[str]:
    variable = ds[name].variable
    if units := TimeUnits.of(variable):
        return iso_dates(units.seconds(variable.values.ravel()), units)
    return _numbers(variable.values) if variable.dtype.kind in "fiu" else [_cell(own) for own in _texts(variable)]


def _texts(variable: xr.Variable) -> list[str]:
    return [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in variable.values.tolist()]


def iso_dates(seconds: np.ndarray, units: TimeUnits) -> list[str]:
    """ISO 8601, in the file's own calendar: 2051-02-30T12:00:00."""
    days, within = np.divmod(np.round(seconds).astype("i8"), 86400)
    distinct, which = np.unique(days, return_inverse=True)
    dates = [date.isoformat()[:-9] for date in cftime.num2date(distinct * 86400, EPOCH, units.calendar)]
    return [
        f"{dates[day]}T{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}"
        for day, s in zip(which.tolist(), within.tolist(), strict=True)
    ]


def _numbers(values: np.ndarray) -> list[str]:
    """With the seven digits that float32 holds, or the fifteen of float64."""
    if values.dtype.kind != "f":
        return list(map(str, values.astype("i8").tolist()))
    form = "%.7g," if values.dtype.itemsize <= 4 else "%.15g,"
    return (form * len(values) % tuple((values + 0.0).tolist())).replace("nan", "").split(",")[:-1]


def _cell(value: str) -> str:
    """Quoted as CSV needs, and behind an apostrophe if a spreadsheet would run it as a formula."""
    if re.match(r"\s*[-=+@]|[\t\r]", value) and not re.fullmatch(r"-\d+(\.\d+)?", value):
        value = f"'{value}"
    return '"' + value.replace('"', '""') + '"' if re.search(r'[",;\t\r\n]', value) else value
