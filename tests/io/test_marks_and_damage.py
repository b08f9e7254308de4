"""Values that only look missing, files that join though they differ a little, and damage that is met late."""

import gc
import os
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

from climdown.dataset import Selection
from climdown.errors import InputError
from climdown.io.destination import require_writable
from climdown.io.reading import describe_input, open_input
from tests.samples import KELVIN, RAIN, dataset, weather

PLAIN = "--factor 2 --model spline"


def read(*names, **options):
    return open_input([Path(name) for name in names], **options)


@pytest.mark.parametrize(
    ("dtype", "stored", "attrs", "expected"),
    [
        ("i1", [10, -56, -2], {"_Unsigned": "true", "valid_range": np.int8([0, -6])}, [10, 200, np.nan]),
        ("i2", [10, -2, 7], {"_Unsigned": "true", "valid_max": np.int16(-1000)}, [10, np.nan, 7]),
        ("i2", [10, 200, 900], {"scale_factor": -0.5, "valid_range": np.int16([0, 250])}, [-5, -100, np.nan]),
        ("i2", [10, 200, -9], {"scale_factor": -0.5, "valid_min": np.int16(0)}, [-5, -100, np.nan]),
        ("i2", [0, 1, -32767], {"units": "m"}, [0, 1, np.nan]),
    ],
)
def test_limits_are_those_of_the_stored_numbers(cli, dtype, stored, attrs, expected):
    with netCDF4.Dataset("in.nc", "w", format="NETCDF3_CLASSIC") as file:
        file.createDimension("y", 1), file.createDimension("x", 3)
        variable = file.createVariable("v", dtype, ("y", "x"))
        variable[:] = [stored]
        variable.setncatts(attrs)
    np.testing.assert_array_equal(read("in.nc").v[0], expected)


def test_zarrs_default_fill_hides_neither_dry_cells_nor_the_equator(cli):
    rain, sea = weather((3, 6, 8)).clip(0), 290 + weather((3, 6, 8))
    rain[:, 0, 0], sea[:, :2] = np.nan, 0
    ds = dataset(np.arange(6.0), np.arange(8.0), (0, 6, 12), pr=(rain, RAIN), sst=(sea, KELVIN))
    ds.to_zarr("in.zarr", zarr_format=2, encoding={name: {"_FillValue": 0.0} for name in ("lat", "lon", "sst")})
    Path("in.zarr/.zmetadata").unlink()
    Path("in.zarr/pr/.zarray").write_text(Path("in.zarr/pr/.zarray").read_text().replace('"NaN"', "0.0"))
    found = read("in.zarr")
    np.testing.assert_array_equal(found.pr, rain)
    np.testing.assert_array_equal(found.sst, np.where(sea == 0, np.nan, sea))
    assert found.lat[0] == 0 and np.isnan(read("in.zarr", revision=1).pr).mean() > 0.3
    said = cli(f"downscale in.zarr {PLAIN} -o out.nc").err
    assert "--missing 0" in said and "sst has a fill_value of 0" in said


def test_huge_values_are_announced_once_and_the_output_still_checks(cli):
    values = 9.9e29 * (weather((2, 12, 16)) > 0).astype("f4")
    values[:, 3, 3] = 2e30
    fine = cli.refine(dataset(n=(values, {"units": "m-3"})), f"downscale {PLAIN}")
    assert cli.last.err.count("beyond 1e+30") == 1
    assert fine.n.max() > 1e30 and fine.n.isnull().sum() == 8
    values[:, 3, 3] = netCDF4.default_fillvals["f4"]
    cli.refine(dataset(n=(values, {"units": "m-3"})), f"downscale {PLAIN}")
    assert "beyond" not in cli.last.err


def test_a_damaged_chunk_is_refused_by_name_whenever_it_is_met(cli):
    ds = dataset(time=range(5))
    ds.to_zarr("in.zarr", zarr_format=2, encoding={"tas": {"chunks": (1, 12, 16)}})
    Path("in.zarr/tas/3.0.0").write_bytes(Path("in.zarr/tas/3.0.0").read_bytes()[:99])
    cli.refuses(f"downscale in.zarr {PLAIN} -o out.nc", "in.zarr is truncated or damaged")


def test_a_name_that_is_not_utf8_is_read(cli):
    dataset().to_netcdf("in.nc")
    name = os.fsdecode("Zürich.nc".encode("latin-1"))
    Path("in.nc").rename(name)
    cli(["downscale", name, *PLAIN.split(), "-o", "out.nc"])
    cli(["check", "out.nc", "--against", name])
    with pytest.raises(InputError, match="not UTF-8"):
        require_writable(Path(name), [], True)


@pytest.mark.parametrize(("shift", "joins"), [(7e-15, True), (4e-6, True), (1e-3, False)])
def test_coordinates_may_differ_by_rounding(cli, shift, joins):
    lat = np.arange(12.0) - 6
    dataset(lat, time=(0, 6)).to_netcdf("a.nc")
    dataset(lat + shift, time=(12, 18)).to_netcdf("b.nc")
    dataset(lat + shift, time=(0, 6)).rename(tas="ts").to_netcdf("c.nc")
    assert (read("a.nc", "c.nc").ts.dims == ("time", "lat", "lon")) == joins
    if joins:
        assert len(read("a.nc", "b.nc").time) == 4
    else:
        cli.refuses(f"downscale a.nc b.nc {PLAIN} -o out.nc", "lat differs")


def test_files_join_by_times_that_are_text(cli):
    for name, day in (("a.nc", 2), ("b.nc", 1)):
        times = np.array([f"2020-06-0{day}_{hour}:00:00" for hour in ("00", "12")], "S19")
        (dataset().drop_vars("time") + day).assign(Times=("time", times)).to_netcdf(name)
    joined = read("a.nc", "b.nc")
    assert joined.Times.values[2] == b"2020-06-02_00:00:00" and (joined.tas[2] > joined.tas[0]).all()
    cli.refuses(f"downscale a.nc a.nc ./b.nc {Path('b.nc').resolve()} {PLAIN} -o out.nc", "overlap in time")


def test_one_stations_series_is_masked_and_joined(cli):
    for name, start in (("a.nc", 0), ("b.nc", 2)):
        times = ("time", [start, start + 1], {"units": "days since 2020-01-01"})
        xr.Dataset({"tas": ("time", [280.0, -99])}, {"time": times}).to_netcdf(name)
    np.testing.assert_array_equal(read("b.nc", "a.nc", missing=[-99]).tas, [280, np.nan, 280, np.nan])


def test_a_file_with_strings_may_be_opened_again_while_it_is_open(cli):
    dataset().assign(label=("time", np.array(["first", "second"], object))).to_netcdf("in.nc")
    first = read("in.nc")
    for _ in range(3):
        assert read("in.nc").label.values[1] == "second"
        gc.collect()
    assert first.label.values[0] == "first"


def test_an_earlier_run_keeps_its_reading_and_says_so(cli, caplog):
    sun = {"units": "W m-2", "standard_name": "surface_downwelling_shortwave_flux_in_air"}
    stated = KELVIN | {"cell_methods": "time: mean"}
    values = 200 + weather((3, 6, 8))
    dataset(time=(0, 24, 48), rsds=(values, sun), tas=(values, stated)).to_netcdf("in.nc")
    assert describe_input([Path("in.nc")], Selection(), 1, in_time=False).fields and not caplog.text
    assert describe_input([Path("in.nc")], Selection(), 1, in_time=True).fields["rsds"].sampling.timing == "instant"
    assert "misread rsds, and" in caplog.text
