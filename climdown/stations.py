"""Series at stations, described as a grid of one column, so that a step needs no second way of working.

`as_grid` gives each series a last dimension of size one, and a lone series two. `steps.listed` takes them off again.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import xarray as xr

from climdown.arrays import Region, derived, load
from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.grids.grid import Axis, Grid, Pair
from climdown.grids.recognition import Role, bounds_names, referenced, role_of, text
from climdown.variables.calendars import TimeUnits
from climdown.variables.timeaxis import time_axis
from climdown.variables.units import conversion

ADDED = ROW, COLUMN = "climdown_row", "climdown_column"
_STATION_DIMS = r"n?_?(stations?|stn|sites?|locations?|loc|points?|gauges?|basins?|catchments?)(_?(id|name))?|id|name"
_MEMBER_DIMS = r"realization|member(_id)?|number|ens(emble)?"
_HEIGHTS = r"elev(ation)?|alt(itude)?|(station|surface)_(elevation|altitude|height)"
_WIDTH = 1000.0  # metres: how much of the ground a station stands for


@dataclass(frozen=True, eq=False)
class Listed:
    """The placement of a list of points: y counts them."""

    lat: np.ndarray
    lon: np.ndarray

    def to_earth(self, y: np.ndarray, x: np.ndarray) -> Pair:
        station = np.broadcast_arrays(y, x)[0].astype(int).clip(0, len(self.lat) - 1)
        return self.lat[station], self.lon[station]

    def from_earth(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        raise InputError("stations have no cells in which a place could lie; give a grid")


@dataclass(frozen=True, eq=False)
class Stations(Grid):
    """A row for each station, in the file's order. Rows are not neighbours.

    `ids` is None if the file does not name them. `elevation` is in metres.
    """

    ids: tuple[str, ...] | None = None
    elevation: np.ndarray | None = None

    @property
    def dim(self) -> str | None:
        """The file's dimension of stations; a lone series may have none."""
        return None if self.y.dim == ROW else self.y.dim

    @property
    def lat(self) -> np.ndarray | None:
        return self.placement.lat if isinstance(self.placement, Listed) else None

    @property
    def lon(self) -> np.ndarray | None:
        return self.placement.lon if isinstance(self.placement, Listed) else None

    @cached_property
    def key(self) -> tuple[object, ...]:
        return self.shape, self.ids, *(np.round(v, 4).tobytes() for v in (self.lat, self.lon) if v is not None)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        return _WIDTH, _WIDTH

    def areas(self, rows: slice = slice(None), columns: slice = slice(None)) -> np.ndarray:
        return np.ones(self.shape)[rows, columns]

    def describe(self) -> str:
        return f"{len(self.y)} station{'s' * (len(self.y) > 1)}" + ", with no place on Earth" * (self.placement is None)


def as_grid(ds: xr.Dataset) -> xr.Dataset:
    """A dataset of series at stations, with their added dimensions. Any other is returned as it is."""
    if COLUMN in ds.dims:
        return ds
    try:
        find_grids(ds)
    except InputError:
        dim, names = _find_series(ds)
        added = ADDED if dim is None else (COLUMN,)
        return ds.assign({name: _widened(ds.variables[name], dim, added) for name in names}) if names else ds
    return ds


def find_stations(ds: xr.Dataset) -> Mapping[str, Stations]:
    """The stations of each series of a dataset from `as_grid`. All share one object."""
    series = {str(name): v for name, v in ds.data_vars.variables.items() if COLUMN in v.dims}
    dim = str(next(iter(series.values())).dims[-2])
    own = {str(n): v for n, v in ds.variables.items() if (v.size == 1 if dim == ROW else v.dims == (dim,))}

    def numbers(name: str | None) -> np.ndarray | None:
        return None if name is None else load(own[name]).astype("f8").ravel()

    lat, lon = (
        numbers(next((n for n, v in own.items() if _place(n, v) is role), None))
        for role in (Role.LATITUDE, Role.LONGITUDE)
    )
    height = next((n for n, v in own.items() if _is_elevation(n, v)), None)
    elevation = numbers(height)
    if height is not None and elevation is not None:
        scale = conversion(text(own[height], "units") or "m", "m")
        elevation = None if scale is None else elevation * scale[0]
    stations = Stations(
        Axis.of_indices(dim, ds.sizes[dim]),
        Axis.of_indices(COLUMN, 1),
        None if lat is None or lon is None else Listed(lat, lon),
        ids=_ids(own, dim),
        elevation=elevation,
    )
    return dict.fromkeys(series, stations)


def _find_series(ds: xr.Dataset) -> tuple[Hashable | None, list[Hashable]]:
    """The dimension of stations, if there is one, and the variables that are series at them."""
    if any(text(v, "cf_role") == "mesh_topology" or "CDI_grid_type" in v.attrs for v in ds.variables.values()):
        return None, []
    if text(ds, "featureType").lower() not in ("", "timeseries", "timeseriesprofile"):
        return None, []
    if any({"sample_dimension", "instance_dimension"} & set(v.attrs) for v in ds.variables.values()):
        raise InputError("the stations' series are stored end to end (a CF ragged array); give them one time axis")
    auxiliary = bounds_names(ds).union(
        *(referenced(v, "coordinates", "ancillary_variables") for v in ds.variables.values())
    )
    times = {
        name: axis.dim
        for name, v in ds.data_vars.variables.items()
        if v.dtype.kind in "fiub" and name not in auxiliary and not _place(str(name), v) and not TimeUnits.of(v)
        if (axis := time_axis(ds, v)) and axis.name != name
    }
    others = {dim: None for name, time in times.items() for dim in ds.variables[name].dims if dim != time}
    along = [(str(n), v) for n, v in ds.variables.items() if v.ndim == 1]
    lat, lon = ({v.dims[0] for n, v in along if _place(n, v) is role} for role in (Role.LATITUDE, Role.LONGITUDE))
    if any(ds.sizes[dim] > 1 for dim in lat ^ lon) or (lat | lon) & set(times.values()):
        return None, []  # a zonal mean, a faulty grid or a track
    layers = [dim for dim in others if re.fullmatch(_MEMBER_DIMS, str(dim).lower())]
    candidates = [
        *(v.dims[0] for _, v in along if text(v, "cf_role") == "timeseries_id"),
        *(lat & lon),
        *(dim for dim in others if re.fullmatch(_STATION_DIMS, str(dim).lower())),
        *(v.dims[0] for _, v in along if v.dtype.kind in "SUO" and v.dims[0] not in layers),
    ]
    if (dim := next((dim for dim in candidates if dim in others), None)) is not None:
        return dim, [name for name in times if dim in ds.variables[name].dims]
    placed = any(v.size == 1 and _place(str(n), v) is Role.LATITUDE for n, v in ds.variables.items())
    lone = placed or all(dim in layers or ds.sizes[dim] == 1 for dim in others)
    return None, list(times) if lone else []


def _place(name: str, variable: xr.Variable) -> Role | None:
    role = role_of(name, variable)
    return role if role in (Role.LATITUDE, Role.LONGITUDE) else None


def _is_elevation(name: str, variable: xr.Variable) -> bool:
    named = re.fullmatch(_HEIGHTS, name.lower()) or re.fullmatch(_HEIGHTS, text(variable, "standard_name"))
    return bool(named) and variable.dtype.kind in "fiu"


def _ids(own: dict[str, xr.Variable], dim: str) -> tuple[str, ...] | None:
    names = [
        *(n for n, v in own.items() if text(v, "cf_role") == "timeseries_id"),
        *(n for n, v in own.items() if n == dim and v.dtype.kind in "SUO"),
        *(n for n, v in own.items() if v.dtype.kind in "SUO" and (dim != ROW or re.fullmatch(_STATION_DIMS, n))),
        *(n for n in own if n == dim),
    ]
    if not names:
        return None
    values = load(own[names[0]]).ravel().tolist()
    return tuple((v.decode(errors="replace") if isinstance(v, bytes) else str(v)).strip() for v in values)


def _widened(variable: xr.Variable, dim: Hashable | None, added: tuple[str, ...]) -> xr.Variable:
    variable = variable if dim is None else variable.transpose(..., dim)
    return derived(variable, partial(_read_widened, variable), {**variable.sizes, **dict.fromkeys(added, 1)})


def _read_widened(variable: xr.Variable, key: Region) -> np.ndarray:
    values = load(variable[key[: variable.ndim]])
    return values.reshape(*values.shape, *[1] * (len(key) - variable.ndim))
