"""The description that every step works from: which variables there are, on what grid and times, and what they mean."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.grids.detection import find_grids, without_repeats
from climdown.grids.grid import Axis, Curvilinear, Grid
from climdown.grids.recognition import referenced
from climdown.stations import COLUMN, Stations, as_grid, find_stations
from climdown.variables import timing_revision_1
from climdown.variables.describing import describe
from climdown.variables.intervals import joined_by_default
from climdown.variables.producers import LENGTH, Origin, by_name
from climdown.variables.quantity import Kind, Quantity, Timing, check_kinds, overridden
from climdown.variables.timeaxis import TimeAxis, time_axis
from climdown.variables.timing import Sampling, sampling_of
from climdown.version import REVISION, recorded

SAMPLE = "sample"  # the dimension of independent simulated trajectories
_EXTENT = ("actual_range", "valid_range", "valid_min", "valid_max", "GeoTransform")


@dataclass(frozen=True)
class Selection:
    """What the commands that read have in common. `bbox` is west, south, east, north."""

    variables: Sequence[str] = ()
    bbox: Sequence[float] | None = None
    time: Sequence[str] | None = None
    missing: Sequence[float] = ()
    kinds: Mapping[str, Sequence[str]] = dataclasses.field(default_factory=dict)

    def recorded(self) -> dict[str, Any]:
        """As an output's metadata states it."""
        return recorded(self, always=("variables", "bbox", "time", "missing", "kinds"))


@dataclass(frozen=True, eq=False)
class Field:
    """A gridded variable, with its time dimension first and its grid last."""

    name: str
    variable: xr.Variable
    grid: Grid
    quantity: Quantity
    time: TimeAxis | None
    kinds: Sequence[str] = ()  # the user's words of --kind
    origin: Origin | None = None
    revision: int = REVISION
    given_sampling: Sampling | None = None  # of a field that was made from another

    @property
    def stations(self) -> Stations | None:
        """Its grid, if that is a list of stations: see `Described.with_stations`."""
        return self.grid if isinstance(self.grid, Stations) else None

    @cached_property
    def sampling(self) -> Sampling:
        """How its values relate to its times. Telling may take a look at some of them."""
        assert self.time is not None
        if self.given_sampling is not None:
            return self.given_sampling
        if self.revision == 1:
            return timing_revision_1.sampling_of(self.name, self.variable, self.quantity, self.time, self.kinds)
        return sampling_of(self.name, self.variable, self.quantity, self.time, self.kinds, self.origin)

    def read_as(self, today: Field, in_time: bool) -> bool:
        """Whether a field of an earlier revision is taken for what it is today; `in_time`, also at each step."""
        if (self.quantity.kind, self.quantity.lower) != (today.quantity.kind, today.quantity.lower):
            return False
        if self.time is None or len(self.time.seconds) < 2 or not (in_time or today.sampling.accumulates):
            return True
        old, new = self.sampling, today.sampling
        if old.implied is None or new.intervals is None:
            return old.timing is new.timing and old.resets == new.resets
        return old.timing is new.timing and np.array_equal(
            old.implied(joined_by_default(self.time.seconds)), new.intervals
        )


@dataclass(frozen=True, eq=False)
class Described:
    """An input, cut as `selection` asks, with its gridded variables.

    `source` is the whole of it as CF stores it (see `io.reading`). `known` has the quantities that an earlier step
    has described already, so that their values need not be computed to tell what they are. An earlier
    `revision` reads it as the runs of that one did.
    """

    source: xr.Dataset
    selection: Selection = dataclasses.field(default_factory=Selection)
    known: Mapping[str, Quantity] = dataclasses.field(default_factory=dict)
    revision: int = REVISION

    @property
    def ds(self) -> xr.Dataset:
        """The selected part of `source`."""
        return self._selected[0]

    @property
    def fields(self) -> dict[str, Field]:
        """Its gridded variables, by name."""
        return self._selected[1]

    @property
    def quantities(self) -> dict[str, Quantity]:
        """What its fields are: `known` for another cut or form of it, which then need not look at their values."""
        return {name: field.quantity for name, field in self.fields.items()}

    def select(self, **changes: Any) -> Described:
        """Another cut of the same source; the keywords are those of `Selection`."""
        selection = replace(self.selection, **changes)
        same = all(getattr(self.selection, key) is value for key, value in changes.items())
        return self if same else replace(self, selection=selection)

    def with_stations(self) -> Described:
        """For a step that takes stations as well as grids: their series become fields of (time, ..., station, 1).

        Without this they are refused. The step passes its plan through `steps.listed.as_listed`.
        """
        return self._with_stations or self

    @cached_property
    def _with_stations(self) -> Described | None:
        widened = as_grid(self.source)
        return None if widened is self.source else replace(self, source=widened)

    def cut_in_time(self) -> Described:
        """The same, with a source that has only the selected period."""
        if not self.selection.time:
            return self
        source = _cut_period(self.source, list(self.fields), *self.selection.time)
        return replace(self, source=source, selection=replace(self.selection, time=None))

    def in_time_order(self) -> Described:
        """With its steps sorted by time. Missing and repeated times are refused."""
        ordered = _sorted(self.source)
        return self if ordered is self.source else replace(self, source=ordered)

    @cached_property
    def _selected(self) -> tuple[xr.Dataset, dict[str, Field]]:
        return _select(self.source, self.selection, self.known, self.revision)


def require_gridded(names: Iterable[str], gridded: Collection[str]) -> None:
    """Refuse a name that is not among the gridded variables."""
    for name in names:
        if name not in gridded:
            raise InputError(f"no gridded variable {name!r}; the input has {', '.join(gridded)}")


def even_step(fields: Sequence[Field], instants: bool = False) -> float:
    """The seconds between their steps. They must be alike and continuous, and with `instants` cover no intervals."""
    first = fields[0]
    for field in fields:
        if field.quantity.kind is not Kind.CONTINUOUS:
            raise InputError(f"{field.name} is a {field.quantity.kind}, not a continuous field; choose with --var")
        if field.time is None or len(field.variable) < 2:
            raise InputError(f"{field.name} has one time step or none; choose a series with --var or --time")
        if field.variable.sizes != first.variable.sizes:
            raise InputError(f"{first.name} and {field.name} differ in their dimensions; choose with --var")
        if instants and (timing := field.sampling.timing) is not Timing.INSTANT and not field.sampling.by_spacing:
            raise InputError(
                f"{field.name} is a {timing} over each step, which only `climdown interpolate` conserves; "
                f"leave it out, or say --kind {field.name}=instant"
            )
    assert first.time is not None
    gaps = np.diff(first.time.seconds)
    if gaps.min() <= 0 or np.ptp(gaps) > 0.11 * gaps.min():  # months differ by as much
        raise InputError(f"the steps of {first.name} are uneven or out of order; choose an unbroken period with --time")
    return float(gaps.mean())


def _select(
    ds: xr.Dataset, selection: Selection, known: Mapping[str, Quantity], revision: int
) -> tuple[xr.Dataset, dict[str, Field]]:
    find = find_stations if COLUMN in ds.dims else find_grids
    grids = every = find(ds)
    require_gridded((*selection.variables, *selection.kinds), grids)
    check_kinds(selection.kinds)
    ds = without_repeats(ds, grids)
    if selection.variables:
        needed = {word for v in ds.variables.values() for word in referenced(v, "formula_terms")}
        grids = {name: grid for name, grid in grids.items() if name in (*selection.variables, *needed)}
    if selection.time:
        ds = _cut_period(ds, list(grids), *selection.time)
    totals = {
        name: ds.variables[name].transpose(..., *grid.dims)
        for name, grid in every.items()
        if by_name(name, ds.variables[name]) in (Timing.SUM, Timing.RUNNING_TOTAL)
    }
    if left_out := [name for name in every if name not in grids]:
        ds = ds.drop_vars(
            [*left_out, *(n for name in left_out for n in referenced(ds.variables[name], LENGTH))], errors="ignore"
        )
    if selection.bbox:
        for grid in {grid.dims: grid for grid in grids.values()}.values():
            ds = _cut_region(ds, grid, selection.bbox, bounded=revision > 1)
        grids = find(ds)

    fields, times = {}, {}
    for name, grid in grids.items():
        variable = ds.variables[name]
        if not variable.size:
            raise InputError(f"{name} holds no values: one of its dimensions is empty")
        if (key := _shape(variable)) not in times:
            times[key] = _times(ds, variable, grid, totals)
        axis, origin = times[key]
        variable = variable.transpose(*([axis.dim] if axis else []), ..., *grid.dims)
        words = selection.kinds.get(name, ())
        # A look at three maps tells what a grid holds; at stations it takes whole series.
        seen = variable[..., 0].transpose(..., variable.dims[0]) if isinstance(grid, Stations) else variable
        quantity = overridden(known.get(name) or describe(name, seen, revision), words)
        fields[name] = Field(name, variable, grid, quantity, axis, words, origin, revision)
    return ds, fields


def _shape(variable: xr.Variable) -> tuple[object, ...]:
    """Equal for variables that have the same time axis and grid."""
    return variable.dims, str(variable.attrs.get("coordinates"))


def _times(
    ds: xr.Dataset, variable: xr.Variable, grid: Grid, totals: Mapping[str, xr.Variable]
) -> tuple[TimeAxis | None, Origin | None]:
    if (axis := time_axis(ds, variable)) is None:
        return None, None
    peers = {name: v.transpose(axis.dim, ...) for name, v in totals.items() if axis.dim in v.dims}
    degrees = abs(float(np.median(np.diff(grid.x.edges)))) if grid.geographic else None
    return axis, Origin.of(ds, axis, peers, degrees)


def _cut_period(ds: xr.Dataset, names: Sequence[str], first: str, last: str) -> xr.Dataset:
    """Both ends count in full: `--time 2019-03-01 2019-03-21` takes all of the 21st."""
    shapes = {_shape(ds.variables[name]): ds.variables[name] for name in names}
    axes = {axis.dim: axis for variable in shapes.values() if (axis := time_axis(ds, variable)) and axis.dated}
    if not axes:
        raise InputError("--time needs an axis of dates, and the input has none")
    for dim, axis in axes.items():
        (steps,) = np.nonzero(
            (axis.seconds >= axis.units.period(first)[0]) & (axis.seconds < axis.units.period(last)[1])
        )
        if not steps.size:
            span = " to ".join(axis.units.format(t) for t in (axis.seconds.min(), axis.seconds.max()))
            raise InputError(f"no time step lies between {first} and {last}; the input runs from {span}")
        ds = ds.isel({dim: _indexer(steps)})
    return ds


def _cut_region(ds: xr.Dataset, grid: Grid, box: Sequence[float], bounded: bool) -> xr.Dataset:
    """The rows and columns that have a centre in the box, or else hold it. Longitudes are in the box's convention.

    If `bounded`, a lone row or column gets bounds, since no neighbour tells its width.
    """
    west, south, east, north = box
    if not -90 <= south < north <= 90:
        raise InputError("--bbox is WEST SOUTH EAST NORTH, with -90 <= SOUTH < NORTH <= 90")
    if grid.placement is None:
        raise InputError("--bbox needs a grid with a place on Earth, and this one has no latitude and longitude")
    lat, lon = grid.lat_lon()
    eastward = (lon - west + 1e-6) % 360 - 1e-6
    width = 360 if east - west >= 360 else (east - west) % 360
    inside = (lat >= south - 1e-6) & (lat <= north + 1e-6) & (eastward <= width + 1e-6)
    if not inside.any() and not isinstance(grid, Stations):
        inside = _cells_under(grid, (south, north), (west, west + width))
        eastward = (eastward + grid.x.step / 2) % 360 - grid.x.step / 2
    if not inside.any():
        raise InputError(
            f"none of the input lies in --bbox {west:g} {south:g} {east:g} {north:g} (WEST SOUTH EAST NORTH)"
        )
    rows, columns = (np.nonzero(inside.any(axis))[0] for axis in (1, 0))
    if isinstance(grid, Stations):
        return _without_extent(ds.isel({grid.y.dim: _indexer(rows)}), grid)
    rows = np.arange(rows[0], rows[-1] + 1)
    if grid.geographic:
        columns = columns[np.argsort(eastward[0, columns])][:: 1 if grid.x.edges[-1] > grid.x.edges[0] else -1]
    elif grid.periodic and (np.diff(columns) > 1).any():
        first = columns[np.argmax(np.diff(columns)) + 1]
        columns = np.arange(first, len(grid.x) + columns[np.argmax(np.diff(columns))] + 1) % len(grid.x)
    else:
        columns = np.arange(columns[0], columns[-1] + 1)
    ds = _without_extent(ds.isel({grid.y.dim: _indexer(rows), grid.x.dim: _indexer(columns)}), grid)
    for axis, cells in ((grid.y, rows), (grid.x, columns)):
        if bounded and len(cells) == 1 and not isinstance(grid.placement, Curvilinear):
            ds = _with_bounds(ds, axis, int(cells[0]))
    if grid.geographic and grid.x.name:
        ds = _with_longitudes(ds, grid.x.name, np.round(west + eastward[0, columns], 9))
    return ds


def _cells_under(grid: Grid, lat: tuple[float, float], lon: tuple[float, float]) -> np.ndarray:
    """For a box that is narrower than a cell, as a valley is in a climate model."""
    counts = [2 * size if grid.geographic else 32 for size in grid.shape]
    down, along = (a + (b - a) * np.linspace(1e-6, 1 - 1e-6, n) for (a, b), n in zip((lat, lon), counts, strict=True))
    places = grid.locate(down[:, None], along[None])
    under = np.zeros(grid.shape, bool)
    if grid.geographic:
        within = (
            np.unique(own[(own >= 0) & (own < size)].astype(int)) for own, size in zip(places, grid.shape, strict=True)
        )
        under[np.ix_(*within)] = True
        return under
    rows, columns = np.broadcast_arrays(*places)
    held = (rows >= 0) & (rows < len(grid.y)) & (columns >= 0) & (columns < len(grid.x))
    under[rows[held].astype(int), columns[held].astype(int)] = True
    return under


def _without_extent(ds: xr.Dataset, grid: Grid) -> xr.Dataset:
    """Without what describes the uncut grid. Readers would mask longitudes beyond a valid range, or misplace cells."""
    ds = ds.copy()
    for name in filter(None, (grid.y.name, grid.x.name, grid.mapping_name)):
        ds.variables[name].attrs = {k: v for k, v in ds.variables[name].attrs.items() if k not in _EXTENT}
    ds.attrs = {k: v for k, v in ds.attrs.items() if not re.match(r"geospatial_(l(at|on)_m|bounds)", str(k))}
    return ds


def _with_bounds(ds: xr.Dataset, axis: Axis, cell: int) -> xr.Dataset:
    if axis.name is None or any(name in ds.variables for name in referenced(ds.variables[axis.name], "bounds")):
        return ds
    centre, name = ds.variables[axis.name], f"{axis.name}_bnds"
    bounds = centre.values[:, None] + (axis.edges[cell : cell + 2] - axis.centres[cell])
    return ds.assign({axis.name: ds[axis.name].assign_attrs(bounds=name), name: ((axis.dim, "two_ends"), bounds)})


def _with_longitudes(ds: xr.Dataset, name: str, longitudes: np.ndarray) -> xr.Dataset:
    """Each bound moves by whole turns to lie beside its centre."""
    centres = xr.Variable(ds[name].dims, longitudes, ds[name].attrs)
    bounds = {n: ds.variables[n] for n in referenced(centres, "bounds") if n in ds.variables}
    moved = {n: v.copy(data=(v - 360 * ((v - centres) / 360).round()).values) for n, v in bounds.items()}
    return ds.assign({name: centres, **moved})


def _indexer(indices: np.ndarray) -> slice | np.ndarray:
    return slice(int(indices[0]), int(indices[-1]) + 1) if (np.diff(indices) == 1).all() else indices


def _sorted(ds: xr.Dataset) -> xr.Dataset:
    shapes = {_shape(v): v for v in ds.data_vars.variables.values() if v.ndim >= 3}
    for axis in {axis.dim: axis for variable in shapes.values() if (axis := time_axis(ds, variable))}.values():
        order = np.argsort(axis.seconds, kind="stable")
        if not np.isfinite(axis.seconds).all():
            raise InputError(f"some values of {axis.name} are missing; drop those steps first")
        if (repeated := np.diff(axis.seconds[order]) == 0).any():
            when = axis.units.format(axis.seconds[order][repeated.argmax()])
            raise InputError(f"the time {when} is repeated, so it is unclear which values hold; drop one of them first")
        ds = ds if (np.diff(order) == 1).all() else ds.isel({axis.dim: order})
    return ds
