"""An ordinary file gives the same result as a clean one."""

import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import rioxarray
import xarray as xr

from climdown.io.reading import input_paths, open_input
from tests.samples import KELVIN, dataset, hours, weather

CLEAN = dataset(time=(0, 6, 12, 18))


def read(*names, missing=()):
    return open_input(input_paths(names), missing)


def as_zip(ds):
    with zipfile.ZipFile("in.nc", "w") as archive:
        archive.writestr("data_0.nc", bytes(ds.to_netcdf()))
        archive.writestr("data_1.nc", bytes(ds.rename(tas="swh").isel(lat=slice(None, None, 2)).to_netcdf()))


def as_expver(ds):
    final = ds.time < hours(10)
    xr.concat([ds.where(~final | (ds.time == hours(6)), np.nan) + final, ds.where(final)], "expver").assign_coords(
        expver=[5, 1]
    ).to_netcdf("in.nc")


def as_many(ds):
    Path("in.nc").mkdir()
    ds.isel(time=slice(2, 4)).to_netcdf(
        "in.nc/a é.nc", encoding={"time": {"units": "days since 1900-01-01", "dtype": "f8"}}
    )
    ds.isel(time=1).to_netcdf("in.nc/b.nc")
    ds.isel(time=[0]).to_netcdf("in.nc/c.nc")


LANDFORMS = {
    "netcdf3": lambda ds: ds.to_netcdf("in.nc", format="NETCDF3_CLASSIC"),
    "group": lambda ds: ds.to_netcdf("in.nc", group="Grid/deep"),
    "zarr2": lambda ds: ds.to_zarr("in.nc", zarr_format=2),
    "zarr3": lambda ds: ds.to_zarr("in.nc", zarr_format=3, consolidated=False),
    "double": lambda ds: ds.astype("f8").to_netcdf("in.nc"),
    "zip with two grids": as_zip,
    "expver": as_expver,
    "many files": as_many,
}


@pytest.mark.parametrize("form", LANDFORMS)
def test_forms(cli, form):
    expected = cli.refine(CLEAN, "downscale --factor 2")
    Path("in.nc").unlink()
    LANDFORMS[form](CLEAN)
    cli("downscale in.nc --factor 2 -o other.nc")
    cli("check other.nc --against in.nc")
    xr.testing.assert_allclose(xr.load_dataset("other.nc").tas, expected.tas, atol=1e-4)


def test_files_with_different_variables_are_set_side_by_side(cli):
    CLEAN.rename(tas="tasmin").assign(shared=CLEAN.tas).to_netcdf("a.nc")
    CLEAN.rename(tas="tasmax").assign(shared=CLEAN.tas).to_netcdf("b.nc")
    assert set(read("*.nc").data_vars) == {"tasmin", "tasmax", "shared"}
    CLEAN.assign(shared=CLEAN.tas + 1).to_netcdf("c.nc")
    cli.refuses("downscale a.nc c.nc --factor 2 -o out.nc", "both hold shared")


def test_each_file_is_unpacked_by_its_own_scale_and_none_is_inherited(cli):
    for step, offset in ((0, 270.0), (1, 290.0)):
        CLEAN.isel(time=[step]).to_netcdf(
            f"{step}.nc",
            encoding={"tas": {"dtype": "i2", "scale_factor": 1e-3, "add_offset": offset, "_FillValue": -32767}},
        )
    cli("downscale 1.nc 0.nc --factor 1 -o out.nc")
    fine = xr.load_dataset("out.nc")
    np.testing.assert_allclose(fine.tas, CLEAN.tas[:2], atol=1e-3)
    assert fine.tas.encoding["dtype"] == "f4" and "scale_factor" not in fine.tas.encoding


@pytest.mark.parametrize(
    ("dtype", "hidden", "attrs", "option"),
    [
        ("f4", 9.969209968386869e36, {}, ""),
        ("f4", -999, {"missing_value": np.float32(-999)}, ""),
        ("f4", 1e20, {"_FillValue": np.float32(-1), "missing_value": np.float32(1e20)}, ""),
        ("f4", 999, {"valid_range": [0.0, 400.0]}, ""),
        ("f4", np.inf, {"valid_min": 1e20, "valid_max": -1e20}, ""),
        ("i2", 2000, {"scale_factor": 0.2, "flag_values": np.int16(2000), "flag_meanings": "land"}, ""),
        ("i2", 3000, {"scale_factor": 0.2, "valid_max": np.int16(2000)}, ""),
        ("i2", -32767, {}, ""),
        ("f4", 0, {}, "--missing 0"),
    ],
)
def test_missing_data_however_it_hides(cli, dtype, hidden, attrs, option):
    CLEAN.drop_vars("tas").to_netcdf("in.nc")
    with netCDF4.Dataset("in.nc", "a") as file:
        variable = file.createVariable("tas", dtype, ("lat", "lon"), fill_value=attrs.get("_FillValue"))
        variable.setncatts(KELVIN | {k: v for k, v in attrs.items() if k != "_FillValue"})
        variable.set_auto_maskandscale(False)
        variable[:] = CLEAN.tas[0].values / attrs.get("scale_factor", 1)
        variable[3, 4] = hidden
    cli(f"downscale in.nc --factor 2 {option} -o out.nc")
    fine = xr.load_dataset("out.nc").tas
    assert fine[6:8, 8:10].isnull().all() and fine.isnull().sum() == 4
    assert 265 < fine.min() < fine.max() < 295 and "missing_value" not in fine.encoding


def test_the_roms_land_mask_is_applied(cli):
    sea = (weather((12, 16)) < 1).astype("f8")
    fine = cli.refine(CLEAN.assign(mask_rho=(("lat", "lon"), sea)), "downscale --factor 2")
    np.testing.assert_array_equal(fine.tas[0].notnull(), fine.mask_rho)


def test_what_is_not_gridded_is_carried_over(cli):
    extras = {
        "co2": ("time", [410.0, 411, 412, 413], {"units": "1e-6"}),
        "note": ((), "kept"),
        "zonal": CLEAN.tas.mean("lon"),
    }
    coarse = (
        CLEAN.assign(extras)
        .assign_coords(height=((), 2.0, {"units": "m"}))
        .assign_attrs(source="model", history="made")
    )
    fine = cli.refine(
        coarse.assign_coords(time=("time", [0, 1, 13, 25], {"units": "months since 1958-1-1"})),
        "downscale --factor 2",
        decode_times=False,
    )
    assert (
        list(fine.time) == [0, 1, 13, 25] and fine.co2.units == "1e-6" and fine.note == "kept" and fine.tas.height == 2
    )
    assert fine.source == "model" and fine.history.endswith("\nmade") and "zonal" in cli.last.err


@pytest.mark.parametrize("crs", ["EPSG:4326", "EPSG:32632"])
def test_geotiff_in_and_out(cli, crs):
    y, x = (
        (47 - np.arange(12) / 10, 8 + np.arange(16) / 10)
        if crs == "EPSG:4326"
        else (5.2e6 - np.arange(12) * 1e4, 4e5 + np.arange(16) * 1e4)
    )
    raster = xr.DataArray(weather((12, 16)), {"y": y, "x": x}, ("y", "x")).rio.write_crs(crs).rio.write_nodata(-9.0)
    raster[0, 0] = -9
    raster.rio.to_raster("in.tif")
    cli("downscale in.tif --factor 2 -o out.tif --compress")
    fine = rioxarray.open_rasterio("out.tif")
    assert fine.rio.crs == raster.rio.crs and fine[0, :2, :2].isnull().all()
    np.testing.assert_allclose(fine.rio.bounds(), raster.rio.bounds())
    np.testing.assert_allclose(fine[0].coarsen(y=2, x=2).mean()[1:], raster[1:], atol=1e-3)
    assert cli.refine(CLEAN, "downscale --like out.tif").tas.shape == (4, 24, 32)
