"""Grids by CDO's names and descriptions, grid mappings, and where a GeoTIFF lies."""

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from climdown.grids.detection import find_grids
from climdown.io.target_grids import map_target, read_target
from tests.samples import KELVIN, LAT, LON, dataset, rotated, weather

F4 = [73.7992136285632, 52.8129431899943, 31.704091745008, 10.5698823125761]


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("F16", (32, 64)),
        ("n256", (512, 1024)),
        ("t255grid", (384, 768)),
        ("T62grid", (94, 188)),
        ("tl159grid", (160, 320)),
        ("tc21grid", (44, 104)),
        ("r720/360", (360, 720)),
        ("r72_37", (37, 72)),
    ],
)
def test_names_give_the_sizes_that_cdo_gives(name, shape):
    _, grid = read_target(name)
    assert grid.shape == shape and grid.periodic
    assert grid.areas().sum() == pytest.approx(4 * np.pi * 6371000.0**2)


@pytest.mark.parametrize(
    ("keys", "latitudes"),
    [
        ("ysize = 8", [*F4, *(-y for y in F4[::-1])]),
        ("ysize = 8\nxfirst = 0\nxinc = 22.5\nyfirst = -73.8\nylast = 73.8", [*(-y for y in F4), *F4[::-1]]),
        ("ysize = 3\nnumLPE = 4\nyfirst = 10.57\nylast = 52.81", F4[:0:-1]),
    ],
)
def test_a_gaussian_description_need_not_list_its_latitudes(tmp_path, keys, latitudes):
    (tmp_path / "grid").write_text(f"gridtype = gaussian\nxsize = 16\n{keys}\n")
    ds, grid = read_target(tmp_path / "grid")
    np.testing.assert_allclose(ds.lat, latitudes)
    np.testing.assert_allclose(grid.x.centres, 22.5 * np.arange(16))


def on_map(crs, resolution, bbox=(7, 46, 8, 47)):
    ds, grid = map_target(crs, resolution, bbox=bbox)
    return ds.drop_vars("cells").assign(tas=(grid.dims, 280 + weather(grid.shape), KELVIN | {"grid_mapping": "crs"}))


@pytest.mark.parametrize("form", ["wgs: lat lon crs: x y", "crs: x y wgs: lat lon", "wgs:lat lon crs:y x"])
def test_the_long_form_of_grid_mapping_goes_by_its_coordinates(form):
    ds = on_map("EPSG:2056", "10km").assign(wgs=((), 0, pyproj.CRS(4326).to_cf()))
    ds.tas.attrs["grid_mapping"] = form
    grid = find_grids(ds)["tas"]
    assert grid.mapping_name == "crs" and grid.placement.crs.to_epsg() == 2056


def test_a_mapping_that_only_a_later_variable_names_places_the_grid():
    ds = on_map("EPSG:2056", "10km")
    ds = ds.drop_vars("tas").assign(mask=(ds.tas.dims, ds.tas.values), tas=ds.tas)
    assert find_grids(ds)["tas"].placement is not None


@pytest.mark.parametrize(
    ("code", "resolution", "bbox"),
    [
        (4267, "0.25", (-100, 40, -98, 42)),
        (4230, "0.25", (7, 46, 9, 48)),
        (2056, "20km", (7, 46, 8, 47)),
        (2263, "20km", (-74, 40, -73, 41)),
    ],
)
def test_a_geotiff_keeps_its_datum_and_its_place(cli, code, resolution, bbox):
    ds = on_map(f"EPSG:{code}", resolution, bbox)
    ds.to_netcdf("in.nc")
    cli("downscale in.nc --factor 2 --model spline -o out.tif")
    y, x = (ds[f"{dim}_bnds"].values for dim in ds.tas.dims)
    with rasterio.open("out.tif") as raster:
        assert raster.crs.to_epsg() == code
        np.testing.assert_allclose(raster.bounds, (x.min(), y.min(), x.max(), y.max()))


def test_a_geotiff_of_plain_latitudes_is_wgs84_and_one_of_a_rotated_pole_is_refused(cli):
    dataset().to_netcdf("in.nc")
    cli("downscale in.nc --factor 2 --model spline -o out.tif")
    with rasterio.open("out.tif") as raster:
        assert raster.crs.to_epsg() == 4326
    rotated().to_netcdf("pole.nc")
    cli.refuses("downscale pole.nc --factor 2 --model spline -o pole.tif", "rotated pole")


def test_coordinates_that_only_wobble_in_time_can_go_to_another_grid(cli):
    def write(shift):
        lat, lon = np.meshgrid(44 + np.arange(8) / 4, 6 + np.arange(9) / 4, indexing="ij")
        dims = "Time", "south_north", "west_east"
        places = {"XLAT": (dims, [lat, lat + shift], LAT), "XLONG": (dims, [lon, lon], LON)}
        return xr.Dataset({"T2": (dims, 280 + weather((2, 8, 9)), KELVIN)} | places)

    assert cli.refine(write(0.002), "downscale --resolution 0.1 --model spline").T2.dims[-1] == "lon"
    write(0.25).to_netcdf("storm.nc")
    cli.refuses("downscale storm.nc --resolution 0.1 --model spline -o new.nc", "moves with time")
