"""The empty output of a job that refines in space: its coordinates, what is carried over, and the new variables."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import xarray as xr

from climdown.arrays import Region, load
from climdown.dataset import Field
from climdown.engine.plan import Block, Producer, placeholder
from climdown.grids.detection import MODULO
from climdown.grids.grid import Axis, Curvilinear, Grid, unit_vectors
from climdown.grids.recognition import Role, bounds_names, referenced, role_of, role_of_name, text
from climdown.grids.targets import Target, share_axes
from climdown.io.cf import free_name, refined_attributes
from climdown.steps.downscale.nested import output_dtype
from climdown.steps.downscale.operators import METHODS
from climdown.steps.downscale.remapped import remapped_dtype
from climdown.variables.conservation import METHOD
from climdown.variables.quantity import Kind

_GEOGRAPHIC = (
    {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"},
    {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"},
)
_KEPT = ("standard_name", "long_name", "units", "axis")
_CELLS_AT_ONCE = 1 << 19
_log = logging.getLogger(__name__)
_OF_THE_OLD_GRID = (
    "GRIB_N",
    "GRIB_D",
    "GRIB_La",
    "GRIB_Lo",
    "GRIB_la",
    "GRIB_lo",
    "GRIB_i",
    "GRIB_j",
    "GRIB_grid",
    "GRIB_numberOfP",
    "CDI_grid",
    "grid_mapping",
)


@dataclass
class Coordinates:
    """`attributes` are those by which a variable on the grid points to the others."""

    variables: dict[Hashable, xr.Variable] = field(default_factory=dict)
    producers: list[Producer] = field(default_factory=list)
    attributes: dict[str, str] = field(default_factory=dict)


def coordinates_of(grid: Grid, described_by: xr.Dataset, taken: xr.Dataset) -> Coordinates:
    """With the names and attributes that `described_by` uses; new names avoid those in `taken`."""
    result = Coordinates()
    kept = _KEPT if grid.placement else (*_KEPT, MODULO)
    pair = free_name(taken, "bnds", 2)
    for axis, edges, standard, letter in zip(
        (grid.y, grid.x), (grid.y_edges, grid.x.edges), _GEOGRAPHIC, "YX", strict=True
    ):
        if axis.name is None:
            continue
        old = described_by.variables.get(axis.name, xr.Variable((), 0))
        attrs = {key: old.attrs[key] for key in kept if key in old.attrs} | (standard if grid.geographic else {})
        bounds = text(old, "bounds") or f"{axis.name}_bnds"
        centres = np.round(axis.centres, 10).clip(*((-90, 90) if grid.angular and letter == "Y" else (-np.inf, np.inf)))
        result.variables[axis.name] = xr.Variable(
            axis.dim, centres, {"long_name": axis.name} | attrs | {"axis": letter, "bounds": bounds}
        )
        result.variables[bounds] = xr.Variable((axis.dim, pair), np.round(np.stack([edges[:-1], edges[1:]], 1), 10))
    listed = [axis.name for axis in (grid.y, grid.x) if axis.name not in (None, axis.dim)]
    if grid.placement is not None and not grid.geographic:
        names = grid.lat_name or free_name(taken, "lat"), grid.lon_name or free_name(taken, "lon")
        _add_places(result, grid, names, described_by, free_name(taken, "vertices", 4))
        listed += names
    result.attributes["coordinates"] = " ".join(map(str, listed))
    if grid.mapping_name:
        mapping = described_by.variables[grid.mapping_name].copy()
        mapping.attrs.pop("GeoTransform", None)  # it gives the old cells' size, and GDAL would believe it
        result.variables[grid.mapping_name] = mapping
        result.attributes["grid_mapping"] = grid.mapping_name
    return result


def _add_places(result: Coordinates, grid: Grid, names: tuple[str, str], ds: xr.Dataset, vertices: str) -> None:
    rows = min(max(_CELLS_AT_ONCE // len(grid.x), 1), len(grid.y))
    if grid.moving:
        old = [ds.variables[name].transpose(..., *grid.dims) for name in names]
        for name, standard in zip(names, _GEOGRAPHIC, strict=True):
            result.variables[name] = xr.Variable(
                old[0].dims, placeholder(old[0].shape[:-2] + grid.shape, "f8"), standard
            )
        result.producers.append(
            Producer(names, (*[1] * (old[0].ndim - 2), *grid.shape), partial(_moving, grid, names, old))
        )
        return
    west = 0 if names[1] in ds.variables and float(ds[names[1]].max()) > 180 else -180
    bounds = tuple(f"{name}_bnds" for name in names)
    for name, edges, standard in zip(names, bounds, _GEOGRAPHIC, strict=True):
        result.variables[name] = xr.Variable(grid.dims, placeholder(grid.shape, "f8"), standard | {"bounds": edges})
        result.variables[edges] = xr.Variable((*grid.dims, vertices), placeholder((*grid.shape, 4), "f8"))
    result.producers += [
        Producer(names, (rows, len(grid.x)), partial(_centres, grid, names, west)),
        Producer(bounds, (rows, len(grid.x), 4), partial(_vertices, grid, bounds, west)),
    ]


def _centres(grid: Grid, names: tuple[str, ...], west: float, region: Region) -> Block:
    lat, lon = grid.lat_lon(*region)
    return Block(dict(zip(names, (lat, (lon - west) % 360 + west), strict=True)))


def _vertices(grid: Grid, names: tuple[str, ...], west: float, region: Region) -> Block:
    """Anticlockwise seen from above, with longitudes on the same side of the seam as their centre."""
    lat, lon = (np.stack([c[:-1, :-1], c[:-1, 1:], c[1:, 1:], c[1:, :-1]], -1) for c in grid.corners(*region[:2]))
    middle = unit_vectors(*grid.corners(*(slice(size // 2, size // 2 + 1) for size in grid.shape)))
    if np.cross(middle[0, 1] - middle[0, 0], middle[1, 0] - middle[0, 0]) @ middle[0, 0] < 0:
        lat, lon = lat[..., ::-1], lon[..., ::-1]
    centre = _centres(grid, names, west, region[:2]).values[names[1]][..., None]
    return Block(dict(zip(names, (lat, centre + (lon - centre + 180) % 360 - 180), strict=True)))


def _moving(grid: Grid, names: tuple[str, ...], old: list[xr.Variable], region: Region) -> Block:
    points = unit_vectors(*(load(variable[region[:-2]]).reshape(variable.shape[-2:]) for variable in old))
    y, x = (
        Axis.of_edges(a.dim, np.linspace(a.edges[0], a.edges[-1], n + 1), None)
        for a, n in zip((grid.y, grid.x), points.shape, strict=False)
    )
    places = replace(grid, placement=Curvilinear(y, x, points, False)).lat_lon()
    return Block(
        {name: place.reshape(*[1] * len(region[:-2]), *place.shape) for name, place in zip(names, places, strict=True)}
    )


def carried_over(ds: xr.Dataset, fields: Mapping[str, Field]) -> xr.Dataset:
    """All that does not depend on the old grids."""
    dims = {dim for f in fields.values() for dim in f.grid.dims}
    edges = bounds_names(ds)
    tied = [name for name, v in ds.variables.items() if dims & set(v.dims)]
    if lost := [
        str(n)
        for n in tied
        if n not in fields and n not in edges and n not in dims and not role_of(str(n), ds.variables[n])
    ]:
        _log.warning("left out, as tied to the old grid without being numbers on it: %s", ", ".join(lost))
    lines = {dim for dim in ds.dims if dim not in dims and role_of_name(str(dim)) in (Role.LATITUDE, Role.LONGITUDE)}
    if kept := [str(n) for n, v in ds.data_vars.items() if lines & set(v.dims) and n not in edges and n not in tied]:
        _log.warning("carried over unrefined, as lying along one line and not on a grid: %s", ", ".join(kept))
    outdated = {
        n for name in tied for n in referenced(ds.variables[name], "edges", "grid_mapping") if n in ds.variables
    }
    return ds.drop_vars({*tied, *outdated})


def empty_field(
    field: Field,
    leading: Mapping[Hashable, int],
    target: Target,
    coordinates: Coordinates,
    conserves: bool,
    moved_to: str | None = None,
) -> xr.Variable:
    """`moved_to` names the variable with the heights, if the input's cells are moved to those first."""
    attrs = {
        k: v for k, v in refined_attributes(field.variable.attrs).items() if not str(k).startswith(_OF_THE_OLD_GRID)
    }
    listed = [*referenced(field.variable, "coordinates"), coordinates.attributes["coordinates"]]
    attrs |= coordinates.attributes | {"coordinates": " ".join(listed)}
    method = METHODS[field.quantity.kind]
    method += f" once it is moved from the model's ground to {moved_to}" if moved_to else ""
    if not target.nests and field.quantity.kind is not Kind.CATEGORY:
        method += ", by area overlap, for the input cells that the output covers in full"
        method += (
            ""
            if share_axes(field.grid, target.grid)
            else "; the largest error allows for edges that curve between projections"
        )
    attrs[METHOD] = method if conserves or field.quantity.kind is Kind.CATEGORY else "none: the model does not conserve"
    dtype = output_dtype(field) if target.nests else remapped_dtype(field)
    return xr.Variable(
        (*leading, *target.grid.dims), placeholder((*leading.values(), *target.grid.shape), dtype), attrs
    )


def rescale_global_attributes(template: xr.Dataset, first: tuple[Grid, Target]) -> None:
    grid, target = first
    template.attrs = {
        k: v for k, v in template.attrs.items() if not str(k).lower().endswith("resolution") or "time" in str(k).lower()
    }
    for key, old, new in (("DY", grid.y, target.grid.y), ("DX", grid.x, target.grid.x)):  # WRF's cell sizes
        if key in template.attrs and share_axes(grid, target.grid) and not isinstance(template.attrs[key], str):
            template.attrs[key] = template.attrs[key] * new.step / old.step
