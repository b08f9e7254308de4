"""GeoTIFF in and out."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyproj
import rioxarray
import xarray as xr

from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.grids.grid import Grid, Projected, unit_vectors
from climdown.grids.recognition import role_of
from climdown.io.netcdf import check_sizes, open_netcdf
from climdown.variables.calendars import TimeUnits

_OF_A_DATUM = {
    "crs_wkt",
    "spatial_ref",
    "horizontal_datum_name",
    "geographic_crs_name",
    "semi_major_axis",
    "earth_radius",
}


def open_geotiff(path: Path) -> xr.Dataset:
    """All bands as `band_data`."""
    import rasterio

    with rasterio.open(path) as raster:
        check_sizes(path, (raster.count, raster.height, raster.width))
        if raster.transform.b or raster.transform.d:
            raise InputError(f"{path} is rotated against its map; straighten it with gdalwarp first")
        palette = rasterio.enums.ColorInterp.palette in raster.colorinterp
        raster.read(1, window=((raster.height - 1, raster.height), (raster.width - 1, raster.width)))  # truncated?
    bands = rioxarray.open_rasterio(path.absolute(), mask_and_scale=True, cache=False)
    assert isinstance(bands, xr.DataArray)
    crs = bands.rio.crs
    bands = bands.rio.write_coordinate_system() if crs else bands.drop_vars("spatial_ref")
    ds = bands.to_dataset(name="band_data").reset_coords()
    variable = ds.variables["band_data"]
    variable.encoding = {
        k: v for k, v in variable.encoding.items() if k in ("dtype", "scale_factor", "add_offset", "_FillValue")
    }
    variable.attrs = {k: v for k, v in variable.attrs.items() if not k.startswith("STATISTICS_")}
    if not isinstance(variable.attrs.setdefault("long_name", path.stem), str):
        variable.attrs["long_name"] = ", ".join(map(str, variable.attrs["long_name"]))
    variable.attrs |= ({"grid_mapping": "spatial_ref"} if crs else {}) | ({"LAYER_TYPE": "thematic"} if palette else {})
    ds["band"].attrs["long_name"] = "band"
    return ds


def require_raster(template: xr.Dataset) -> None:
    """Refuse an output that one GeoTIFF cannot hold."""
    grids = _raster_grids(template)
    grid = next(iter(grids.values()))
    if any(other is not grid for other in grids.values()):
        raise InputError(
            "a GeoTIFF holds one grid and the output has several; choose variables with --var, or write NetCDF"
        )
    uneven = any(np.ptp(np.diff(axis.edges)) > axis.step / 100 for axis in (grid.y, grid.x))
    if uneven or not (grid.geographic or isinstance(grid.placement, Projected)):
        raise InputError(
            "a GeoTIFF needs evenly spaced map coordinates; use --resolution, --crs or --like, or write NetCDF"
        )
    if sum(template[name].size for name in grids) // np.prod(grid.shape) > np.iinfo("u2").max:
        raise InputError("a GeoTIFF holds at most 65535 fields; cut the period with --time, or write NetCDF")
    if not _survives(_crs_of(template, grid), grid):
        what = "a rotated pole" if grid.angular and not grid.geographic else "this grid's projection"
        raise InputError(f"a GeoTIFF cannot hold {what}; move to a map with --crs and --resolution, or write NetCDF")


def _crs_of(ds: xr.Dataset, grid: Grid) -> pyproj.CRS:
    """WGS 84 for latitudes and longitudes that state no datum and no figure of the Earth."""
    if isinstance(grid.placement, Projected):
        return grid.placement.crs
    attrs = dict(ds[grid.mapping_name].attrs) if grid.mapping_name else {}
    if attrs.keys() & _OF_A_DATUM:
        with contextlib.suppress(pyproj.exceptions.CRSError, KeyError, ValueError, TypeError):
            crs = pyproj.CRS.from_cf({"grid_mapping_name": "latitude_longitude"} | attrs)
            if crs.is_geographic and (crs.is_bound or not crs.is_derived):
                return crs
    return pyproj.CRS(4326)


def _survives(crs: pyproj.CRS, grid: Grid) -> bool:
    """Whether the reference system that is read back from a GeoTIFF's own keys puts the cells in the same place."""
    import rasterio

    profile = {"driver": "GTiff", "height": 1, "width": 1, "count": 1, "dtype": "uint8", "crs": crs.to_wkt()}
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.MemoryFile() as memory:
        memory.open(**profile, transform=rasterio.Affine.scale(2, -2)).close()
        with memory.open() as raster:
            stored = raster.crs and pyproj.CRS(raster.crs.to_wkt())
    if not stored or not (stored.is_geographic or stored.is_projected):
        return False
    if not isinstance(grid.placement, Projected):
        return True
    cells = [np.linspace(0, size - 1, 5).astype(int) for size in grid.shape]
    again = replace(grid, placement=replace(grid.placement, crs=stored))
    before, after = (unit_vectors(*own.on_own_datum.lat_lon(*cells)) for own in (grid, again))
    return bool(np.allclose(before, after, rtol=0, atol=1e-6, equal_nan=True))


def netcdf_to_geotiff(source: Path, target: Path, compress: bool) -> None:
    """One band for each field, north up, with the attributes as tags."""
    import rasterio

    ds = open_netcdf(source)[0][1]
    grids = _raster_grids(ds)
    grid = next(iter(grids.values()))
    unit = getattr(grid.placement, "unit", 1.0)
    y, x = grid.y.edges * unit, grid.x.edges * unit
    flips = slice(None, None, -1 if y[0] < y[-1] else 1), slice(None, None, -1 if x[0] > x[-1] else 1)
    bands = [(name, index) for name in grids for index in np.ndindex(ds[name].shape[:-2])]
    profile = {
        "driver": "GTiff", "height": grid.shape[0], "width": grid.shape[1], "count": len(bands), "dtype": "float32",
        "crs": _crs_of(ds, grid).to_wkt(),
        "transform": rasterio.transform.from_bounds(x.min(), y.min(), x.max(), y.max(), grid.shape[1], grid.shape[0]),
        "nodata": np.nan, "interleave": "band", "BIGTIFF": "IF_SAFER", "compress": "deflate" if compress else "none",
    }  # fmt: skip
    with rasterio.Env(GDAL_PAM_ENABLED="NO"), rasterio.open(target, "w", **profile) as raster:
        raster.update_tags(
            **{
                key: str(value)
                for key, value in ds.attrs.items()
                if key.startswith(("climdown", "history", "licen", "acknowl"))
            }
        )
        for band, (name, index) in enumerate(bands, 1):
            field = ds[name][index]
            raster.write(field.values[flips].astype("f4"), band)
            labels = [_label(field.coords[dim]) for dim in ds[name].dims[:-2] if dim in field.coords]
            raster.set_band_description(band, " ".join([name, *labels]))
            raster.update_tags(
                band,
                **{k: str(v) for k, v in field.attrs.items() if k not in ("grid_mapping", "coordinates")},
            )
    ds.close()


def _raster_grids(ds: xr.Dataset) -> dict[str, Grid]:
    """By the map coordinates alone: a template's latitudes and longitudes have no values yet."""
    return find_grids(ds.drop_vars([n for n, v in ds.variables.items() if v.ndim > 1 and role_of(str(n), v)]))


def _label(coordinate: xr.DataArray) -> str:
    units = TimeUnits.of(coordinate.variable)
    value = units.format(float(units.seconds(coordinate.values))) if units else coordinate.values
    return f"{coordinate.name}={value}"
