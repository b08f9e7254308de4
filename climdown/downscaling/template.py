"""The empty output of a job that refines in space: what is carried over, and the new variables."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Mapping

import xarray as xr

from climdown.downscaling.coordinates import Coordinates
from climdown.downscaling.meaning import METHODS
from climdown.downscaling.nested import output_dtype
from climdown.downscaling.remapped import remapped_dtype
from climdown.execution.plan import placeholder
from climdown.grids.grid import Grid
from climdown.grids.recognition import Role, bounds_names, referenced, role_of, role_of_name
from climdown.grids.targets import Target, share_axes
from climdown.io.cf import refined_attributes
from climdown.io.selecting import Field
from climdown.variables.conservation import METHOD
from climdown.variables.quantity import Kind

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
    field: Field, leading: Mapping[Hashable, int], target: Target, coordinates: Coordinates, conserves: bool
) -> xr.Variable:
    attrs = {
        k: v for k, v in refined_attributes(field.variable.attrs).items() if not str(k).startswith(_OF_THE_OLD_GRID)
    }
    listed = [*referenced(field.variable, "coordinates"), coordinates.attributes["coordinates"]]
    attrs |= coordinates.attributes | {"coordinates": " ".join(listed)}
    method = METHODS[field.quantity.kind]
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
