"""Finding the grid of each variable of a dataset."""

from __future__ import annotations

import logging
import math
import pickle
import re
from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.grids.grid import EARTH_RADIUS, Axis, Curvilinear, Geographic, Grid, Projected, unit_vectors
from climdown.grids.recognition import Role, bounds_names, grid_mappings, referenced, role_of, role_of_name, text

_log = logging.getLogger(__name__)
_METRES = {"km": 1e3, "kilometer": 1e3, "kilometre": 1e3, "m": 1.0, "meter": 1.0, "metre": 1.0}
_REMAP = "climdown needs rows and columns, so remap it to a grid first (cdo remapcon, remapnn)"
MODULO = "modulo"


def find_grids(ds: xr.Dataset) -> dict[str, Grid]:
    """The grid of each gridded variable; variables on one grid share one object.

    Columns that repeat the first ones of a periodic grid are not part of it: see `without_repeats`.
    """
    edges = bounds_names(ds)
    roles = {str(n): role for n, v in ds.variables.items() if n not in edges and (role := role_of(str(n), v))}
    grids: dict[tuple[str, str], Grid] = {}
    found = {}
    for name, variable in ds.data_vars.variables.items():
        if name in roles or name in edges or variable.dtype.kind not in "fiub":
            continue
        if dims := _horizontal_dims(ds, variable, roles):
            if dims not in grids:
                grids[dims] = _build(ds, variable, dims, roles)
            found[str(name)] = grids[dims]
    if not found:
        raise InputError(_why_no_grid(ds, roles))
    return found


def without_repeats(ds: xr.Dataset, grids: Mapping[str, Grid]) -> xr.Dataset:
    """Without the last columns of a periodic grid that repeat its first ones."""
    return ds.isel({grid.x.dim: slice(len(grid.x)) for grid in grids.values()})


def _horizontal_dims(ds: xr.Dataset, variable: xr.Variable, roles: dict[str, Role]) -> tuple[str, str] | None:
    dims = [str(dim) for dim in variable.dims]

    def along(*wanted: Role) -> list[str]:
        """Dimensions that play one of those roles, by their coordinate or else by their name."""
        marked = {
            ds.variables[name].dims[0]
            for name, role in roles.items()
            if role in wanted and ds.variables[name].ndim == 1
        }
        return [d for d in dims if d in marked or (d not in ds.variables and role_of_name(d) in wanted)]

    rows, columns = along(Role.LATITUDE, Role.Y), along(Role.LONGITUDE, Role.X)
    if rows and columns and rows[-1] != columns[-1]:
        return rows[-1], columns[-1]
    for name, role in roles.items():
        spanned = [str(dim) for dim in ds.variables[name].dims[-2:]]
        if role is Role.LATITUDE and len(spanned) == 2 and set(spanned) <= set(dims):
            return spanned[0], spanned[1]
    if not roles and len(dims) >= 2 and all(re.fullmatch(r"(phony_)?dim_?\d+", dim) for dim in dims[-2:]):
        return dims[-2], dims[-1]
    return None


def _build(ds: xr.Dataset, variable: xr.Variable, dims: tuple[str, str], roles: dict[str, Role]) -> Grid:
    def coordinate(spans: set[str], *wanted: Role) -> str | None:
        names = [n for n, r in roles.items() if r in wanted and set(ds.variables[n].dims[-2:]) == spans]
        names.sort(key=lambda n: (n not in dims, n not in referenced(variable, "coordinates")))
        return names[0] if names else None

    y_name, x_name = (
        coordinate({dims[0]}, Role.LATITUDE, Role.Y),
        coordinate({dims[1]}, Role.LONGITUDE, Role.X),
    )
    lat_name, lon_name = coordinate(set(dims), Role.LATITUDE), coordinate(set(dims), Role.LONGITUDE)
    mapping = _mapping_of(ds, variable, {y_name, x_name} - {None} or {lat_name, lon_name})
    if mapping is None and not lat_name and y_name and roles[y_name] is Role.Y:  # only another variable may name it
        others = (v for v in ds.data_vars.variables.values() if set(dims) <= set(v.dims))
        mapping = next(filter(None, (_mapping_of(ds, v, {y_name, x_name}) for v in others)), None)
    projection = _projection(ds, mapping, x_name) if y_name and x_name and mapping else None
    geographic = bool(y_name and x_name) and projection is None and _in_degrees(ds, y_name, x_name, mapping, roles)
    angular = geographic or (projection is not None and projection.crs.is_geographic)

    y, x = _axis(ds, dims[0], y_name, latitude=angular), _axis(ds, dims[1], x_name, longitude=angular)
    y, x = _widen(ds, y, x), _widen(ds, x, y)
    periodic = False
    if angular:
        x = x.cut(slice(int((np.abs(x.centres - x.centres[0]) < 360 - x.step / 10).sum())))
        periodic = abs(abs(x.edges[-1] - x.edges[0]) - 360) < x.step / 10
    grid = Grid(y, x, Geographic() if geographic else projection, angular, periodic, lat_name, lon_name, mapping)
    if geographic or not (lat_name and lon_name):
        return grid
    points, last = (unit_vectors(*(_at_step(ds, n, dims, step) for n in (lat_name, lon_name))) for step in (0, -1))
    if not np.allclose(points, last, atol=1e-6, equal_nan=True):
        shift, cell = (np.nanmedian(np.linalg.norm(d, axis=-1)) for d in (last - points, np.diff(points, axis=0)))
        grid = replace(grid, moving=True, travels=not shift < cell / 10)
    if projection is not None:
        miss = np.linalg.norm(unit_vectors(*grid.lat_lon()) - points[:, : len(x)], axis=-1)
        steps = np.linalg.norm(np.diff(points, axis=0), axis=-1)
        if np.nanmedian(miss) < (np.nanmedian(steps) if steps.size else grid.spacing[0] / EARTH_RADIUS) / 2:
            return grid
        _log.warning("grid mapping %s disagrees with %s and %s, which are trusted", mapping, lat_name, lon_name)
    return _curvilinear(grid, points[:, : len(x)])


def _mapping_of(ds: xr.Dataset, variable: xr.Variable, axes: set[str | None]) -> str | None:
    """The grid mapping that is stated for those coordinates, or for none in particular."""
    mappings = grid_mappings(variable)
    return next((n for n, own in mappings.items() if n in ds.variables and (not own or axes & set(own))), None)


def _in_degrees(ds: xr.Dataset, y: str | None, x: str | None, mapping: str | None, roles: dict[str, Role]) -> bool:
    if (roles[str(y)], roles[str(x)]) == (Role.LATITUDE, Role.LONGITUDE):
        return True
    return mapping is not None and text(ds[mapping], "grid_mapping_name") == "latitude_longitude"


def _projection(ds: xr.Dataset, mapping: str, x_name: str) -> Projected | None:
    if text(ds[mapping], "grid_mapping_name") == "latitude_longitude":
        return None
    import pyproj

    try:
        crs = _crs_of(pickle.dumps(dict(ds.variables[mapping].attrs)))
    except (pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
        _log.warning("grid mapping %s is not understood, so it is only carried over", mapping)
        return None
    if crs.is_geographic:
        return Projected(crs) if crs.is_derived else None
    if not crs.is_projected or role_of(x_name, ds.variables[x_name]) is Role.LONGITUDE:
        return None
    units = text(ds[x_name], "units").lower().removesuffix("s")
    if units in ("rad", "radian"):  # the scan angles of a geostationary satellite
        return Projected(crs, float(ds[mapping].attrs.get("perspective_point_height", 1)))
    metres = crs.axis_info[0].unit_conversion_factor
    multiple = re.fullmatch(r"(\d+\.?\d*) *(\w+)", units)  # as in `100 km`
    count, units = (float(multiple[1]), multiple[2]) if multiple and multiple[2] in _METRES else (1.0, units)
    return Projected(crs, count * _METRES.get(units, metres) / metres)


@lru_cache(maxsize=16)
def _crs_of(attributes: bytes) -> Any:
    """Kept, since PROJ searches its database for half a second each time."""
    import pyproj

    return pyproj.CRS.from_cf(pickle.loads(attributes))


def _axis(ds: xr.Dataset, dim: str, name: str | None, latitude: bool = False, longitude: bool = False) -> Axis:
    if not ds.sizes[dim]:
        raise InputError(f"dimension {dim} is empty; there is nothing to refine")
    if name is None:
        return Axis.of_indices(dim, ds.sizes[dim])
    centres = ds[name].values
    # Through the shortest decimal, so that 0.1 stored in float32 is read as 0.1.
    centres = centres.astype("U16").astype("f8") if centres.dtype == "f4" else centres.astype("f8")
    if longitude and len(centres) > 1:
        unwrapped = np.unwrap(centres, period=360)
        centres = unwrapped - 360 if unwrapped.max() > max(centres.max(), 360) else unwrapped
    axis = Axis.of_centres(dim, name, centres, _edges(ds, name, centres, longitude), latitude)
    steps = np.abs(np.diff(centres))
    if longitude and len(steps) > 2 and steps.max() > max(20 * np.median(steps), 90):
        raise InputError(
            f"longitude {name} jumps by {steps.max():g}°: a region that was cut in two; join it with cdo sellonlatbox"
        )
    return axis


def _edges(ds: xr.Dataset, name: str, centres: np.ndarray, longitude: bool) -> np.ndarray | None:
    """The file's own edges, if they enclose the centres and leave no gaps."""
    given = next((ds[n].values for n in referenced(ds.variables[name], "bounds", "edges") if n in ds), None)
    if given is not None and given.shape == (len(centres) + 1,):
        given = np.stack([given[:-1], given[1:]], 1)
    if given is None or given.shape != (len(centres), 2):
        return None
    offsets = given.astype("f8") - centres[:, None]
    offsets = np.sort((offsets + 180) % 360 - 180 if longitude else offsets, axis=1)
    widths = offsets[:, 1] - offsets[:, 0]
    pairs = centres[:, None] + (offsets[:, ::-1] if centres[-1] < centres[0] else offsets)
    joined = (np.abs(pairs[1:, 0] - pairs[:-1, 1]) <= widths[1:] / 50).all()
    enclosing = (widths > 0).all() and (offsets[:, 0] <= widths / 50).all() and (offsets[:, 1] >= -widths / 50).all()
    return np.r_[pairs[:, 0], pairs[-1, 1]] if joined and enclosing else None


def _widen(ds: xr.Dataset, axis: Axis, other: Axis) -> Axis:
    """A lone row or column with no bounds is taken to be as wide as the other axis's cells."""
    if len(axis) > 1 or axis.name is None or text(ds[axis.name], "bounds") in ds.variables:
        return axis
    if len(other) == 1:
        raise InputError(f"the grid is a single cell of unknown size; give {axis.name} bounds, or take a larger area")
    return replace(axis, edges=axis.centres[0] + np.array([-0.5, 0.5]) * other.step)


def _at_step(ds: xr.Dataset, name: str, dims: tuple[str, str], step: int) -> np.ndarray:
    """A two-dimensional coordinate, which WRF repeats at every time."""
    variable = ds.variables[name]
    values = variable.isel({d: step for d in variable.dims if d not in dims}).transpose(*dims).values
    return np.where(np.abs(values) <= 720, values, np.nan)


def _curvilinear(grid: Grid, points: np.ndarray) -> Grid:
    if min(points.shape[:2]) < 2:
        raise InputError(f"{grid.lat_name} has a single row or column, so its cells have no known size")

    def apart(a: int, b: int) -> float:
        return float(np.nanmedian(np.linalg.norm(points[:, a] - points[:, b], axis=-1)))

    columns, step = points.shape[1], apart(0, 1)
    repeats = next((n for n in (1, 2, 3) if columns > 4 * n and apart(0, -n) < step / 10), 0)
    periodic = columns > 8 and apart(0, -repeats - 1) < 1.5 * step
    x = grid.x.cut(slice(columns - repeats))
    placement = Curvilinear(grid.y, x, points[:, : len(x)], periodic)
    return replace(grid, x=x, placement=placement, angular=False, periodic=periodic)


def _why_no_grid(ds: xr.Dataset, roles: dict[str, Role]) -> str:
    if any(text(v, "cf_role") == "mesh_topology" for v in ds.variables.values()):
        return f"the input is an unstructured mesh (UGRID), not a grid; {_REMAP}"
    if any(text(v, "CDI_grid_type") == "spectral" for v in ds.variables.values()):
        return "the input holds spectral coefficients, not a grid; convert it with cdo sp2gp"
    lat, lon = (
        {ds.variables[n].dims for n, r in roles.items() if r is role} for role in (Role.LATITUDE, Role.LONGITUDE)
    )
    if shared := [dims for dims in lat & lon if len(dims) == 1]:
        what = ds.attrs.get("featureType", "stations, a track or a mesh")
        return f"the input is a list of points along {shared[0][0]} ({what}), not a grid; {_REMAP}"
    # Arithmetic with a coordinate, as in weighting by latitude, can leave its attributes on a field.
    if marked := [n for n in roles if n in ds.data_vars and ds.variables[n].ndim > 1 and not role_of_name(n)]:
        return (
            f"{marked[0]} has the units or standard_name of a coordinate, and there is no other field; "
            "give it its own (cdo setattribute)"
        )
    dims = ", ".join(map(str, ds.sizes)) or "none"
    return f"no variable lies on a grid (dimensions: {dims}); name the horizontal ones lat and lon, or y and x"


def wraps(ds: xr.Dataset, grid: Grid) -> tuple[bool, bool]:
    """Whether the rows and the columns span the whole period that their coordinate states."""

    def whole(axis: Axis) -> bool:
        period = ds.variables[axis.name].attrs.get(MODULO) if axis.name and grid.placement is None else None
        return isinstance(period, Real) and math.isclose(abs(axis.edges[-1] - axis.edges[0]), period, rel_tol=1e-4)

    return whole(grid.y), whole(grid.x)
