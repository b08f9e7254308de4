import io
from pathlib import Path

import dask.array
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr

import climdown
from tests.samples import KELVIN, RAIN, dataset, rotated, weather, with_time_bounds

OROGRAPHY = {"units": "m", "standard_name": "surface_altitude"}
PRESSURE = {"units": "Pa", "standard_name": "surface_air_pressure"}


def table(cli, ds, sites, options=""):
    ds.to_netcdf("in.nc")
    Path("sites.csv").write_text(f"id,lat,lon,elevation\n{sites}")
    cli.last = cli(f"sample in.nc --points sites.csv {options}")
    return pd.read_csv(io.StringIO(cli.last.out), dtype={"id": str}, keep_default_na=False, na_values=[""])


def mountains(lapse=-0.005):
    """A model's ground, and air that cools with it at a known rate."""
    height = 1500 + 400 * weather((24, 28), smooth=1)
    tas = (290 + lapse * height + np.array([0, 2])[:, None, None]).astype("f4")
    return dataset(tas=(tas, KELVIN), orog=(height, OROGRAPHY))


@pytest.mark.parametrize("lapse", [-0.004, -0.008])
def test_a_site_has_the_temperature_of_its_own_height(cli, lapse):
    out = table(cli, mountains(lapse), "007,46.3,9.1,400\nNA,46.3,9.1,3000\n", "--var tas")
    assert list(out.columns) == ["id", "time", "tas"]
    assert list(out.id + out.time) == [f"{i}2020-06-01T0{h}:00:00" for i in ("007", "NA") for h in (0, 6)]
    np.testing.assert_allclose(out.tas, 290 + lapse * np.array([400, 400, 3000, 3000]) + [0, 2, 0, 2], atol=0.05)


def test_a_site_with_no_elevation_takes_the_terrain_s(cli):
    dem = dataset(np.arange(44, 48, 0.05), np.arange(7, 11, 0.05), dem=(np.full((80, 80), 2200.0), OROGRAPHY))
    dem.to_netcdf("dem.nc")
    out = table(cli, mountains(), "a,46.3,9.1,\n", "--var tas --static dem.nc")
    np.testing.assert_allclose(out.tas, [279, 281], atol=0.05)


def test_a_fine_cell_s_centre_agrees_with_downscale(cli):
    ds = mountains()
    ds["tas"] += 0.5 * weather(ds.tas.shape, seed=3)
    ds["ps"] = ds.tas.dims, np.broadcast_to(101325 * np.exp(-ds.orog / 8200), ds.tas.shape), PRESSURE
    fine = climdown.downscale(ds, factor=6, true_height=True).compute()
    rng = np.random.default_rng(0)
    cells = fine.isel({dim: ("station", rng.integers(fine.sizes[dim], size=40)) for dim in ("lat", "lon")})
    series = climdown.sample(ds, np.stack([cells.lat, cells.lon, cells.surface_altitude], 1))
    np.testing.assert_allclose(series.tas, cells.tas, atol=0.1)
    np.testing.assert_allclose(series.ps, cells.ps, atol=60)


@pytest.mark.parametrize("first", [0, -180])
@pytest.mark.parametrize("step", [1, -1])
def test_longitudes_go_either_way_round_and_across_the_seam(cli, first, step):
    lat, lon = np.arange(-87.5, 90, 5)[::step], first + np.arange(2.5, 360, 5)
    ds = dataset(lat, lon, wave=((lat[:, None] / 10 + np.sin(np.deg2rad(lon)))[None].repeat(2, 0), {}))
    lons = np.array([-0.5, 359.5, 179.9, -179.9, 250, -110])
    out = table(cli, ds, "".join(f"{i},31,{x},\n" for i, x in enumerate(lons)), "--model spline")
    np.testing.assert_allclose(out.wave[::2], 3.1 + np.sin(np.deg2rad(lons)), atol=3e-3)


def test_a_site_is_found_on_a_rotated_grid(cli):
    ds = rotated().rename(tas="ramp")
    ds["ramp"] = (ds.rlat + 2 * ds.rlon).assign_attrs(grid_mapping="pole")
    ds.ramp.attrs = {"grid_mapping": "pole"}
    crs = pyproj.CRS.from_cf(ds.pole.attrs)
    x, y = pyproj.Transformer.from_crs(crs.source_crs, crs, always_xy=True).transform(12.0, 48.0)
    assert table(cli, ds, "a,48,12,\n", "--model spline").ramp[0] == pytest.approx(y + 2 * x, abs=1e-3)


def test_a_coastal_site_takes_the_nearest_valid_cell_and_others_are_left_empty(cli):
    ds = dataset(sos=(30 + weather((2, 12, 16)), {"units": "1e-3"}))
    ds["sos"] = ds.sos.where(ds.lon < 8)
    out = table(cli, ds, "shore,45.3,8.1,\ninland,45.3,10,\naway,10,10,\n", "--model spline").set_index("id").sos
    np.testing.assert_allclose(out["shore"], ds.sos.sel(lat=45.25, lon=7.75), rtol=1e-6)
    assert out[["inland", "away"]].isna().all()
    for words in ("shore", "within 83.4 km", "inland", "outside the grid", "away"):
        assert words in cli.last.err
    further = table(cli, ds, "inland,45.3,10,\n", "--model spline --max-distance 200km").sos
    np.testing.assert_allclose(further, out["shore"])


def test_a_coastal_temperature_is_moved_from_its_neighbour_s_height():
    ds = mountains()
    ds["tas"] = ds.tas.where(ds.lon < 12)
    with pytest.warns(RuntimeWarning, match="nearest valid cell"):
        series = climdown.sample(ds, at_point=(46.3, 12.1, 0)).compute()
    np.testing.assert_allclose(series.tas[:, 0], [290, 292], atol=0.05)


def test_rain_stays_dry_directions_go_the_short_way_and_classes_are_not_blended(cli):
    rain, turning, kinds = np.zeros((3, 2, 12, 16), "f4")
    rain[..., 8:], turning[..., :8], turning[..., 8:], kinds[..., 8:] = 20, 350, 10, 7
    ds = dataset(pr=(rain, RAIN), wdir=(turning, {"units": "degree"}), landuse=(kinds, {}))
    out = table(cli, ds, "dry,45.1,8.99,\nwet,45.1,9.01,\n").set_index("id")
    assert (out.pr["dry"] == 0).all() and (out.pr["wet"] > 0).all()
    assert (np.abs((out.wdir + 180) % 360 - 180) < 5).all()
    assert list(out.landuse) == [0, 0, 7, 7]


def test_the_series_are_a_time_series_that_interpolate_conserves(cli):
    ds = with_time_bounds(dataset(time=(6, 12, 18), pr=(np.abs(weather((3, 12, 16))), RAIN)), 6)
    ds.pr.attrs["cell_methods"] = "time: sum"
    ds.to_netcdf("in.nc")
    cli("sample in.nc --at-point 45.1 8.3 -5 --model spline -o site.nc")
    cli("interpolate site.nc --step 1h --model linear -o hourly.nc")
    site, hourly = xr.load_dataset("site.nc"), xr.load_dataset("hourly.nc")
    assert (site.featureType, site.id.cf_role, site.elevation.item()) == ("timeSeries", "timeseries_id", -5)
    np.testing.assert_allclose(hourly.pr.coarsen(time=6).sum(), site.pr, rtol=1e-5)


def test_only_the_chunks_near_the_sites_are_computed():
    lat, lon, read = np.arange(-59.5, 60), np.arange(0.5, 240), set()

    def chunk(block_id=None):
        read.add(block_id[1:])
        return np.full((1, 40, 40), 1000.0 * block_id[0] + block_id[2], "f4")

    values = dask.array.map_blocks(chunk, chunks=((1, 1), (40,) * 3, (40,) * 6), meta=np.empty((0, 0, 0), "f4"))
    series = climdown.sample(dataset(lat, lon, ozone=(values, {})), [(-40, 20), (40, 220)], model="spline")
    read.clear()
    np.testing.assert_array_equal(series.ozone, [[0, 5], [1000, 1005]])
    assert read == {(0, 0), (2, 5)}


def test_python_gives_what_the_command_does(cli):
    ds = mountains()
    out = table(cli, ds, "007,46.3,9.1,400\nb,45,12,\n", "--var tas")
    sites = pd.DataFrame({"Lat": [46.3, 45], "Lon": [9.1, 12], "elev": [400, None]}, ["007", "b"])
    series = climdown.sample(ds, points=sites).tas
    assert series.chunks
    np.testing.assert_allclose(series.sel(station=["007", "b"]).T.values.ravel(), out.tas, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("", "exactly one of --points"),
        ("--at-point 95 8", "latitude 95.0 is impossible"),
        ("--at-point 45", "LAT LON"),
        ("--points none.csv", "none.csv"),
        ("--at-point 45 8 --max-distance far", "like 30km"),
        ("--at-point 45 8 --id name", "--id names a field of --polygons"),
    ],
)
def test_refusals(cli, options, cause):
    dataset().to_netcdf("in.nc")
    cli.refuses(f"sample in.nc {options} -o out.csv", cause)


def test_a_running_total_never_falls_at_a_site(cli):
    amounts = (weather((6, 12, 16), smooth=0.7) - 0.3).clip(0)
    dataset(time=range(1, 7), tp=(amounts.cumsum(0), RAIN)).to_netcdf("in.nc")
    line = "sample in.nc --at-point 45.1 8.3 --model spline --kind tp=running-total"
    totals, own = (pd.read_csv(io.StringIO(cli(f"{line} {more}").out)).tp for more in ("", "--deaccumulate"))
    assert totals.iloc[-1] > 0 and (np.diff(totals) >= 0).all()
    np.testing.assert_allclose(np.diff(totals), own[1:], atol=1e-5)


def test_values_do_not_depend_on_how_the_input_is_stored():
    ds = dataset(np.arange(-59.5, 60), np.arange(0.5, 240), pr=(np.exp(weather((2, 120, 240))), RAIN))
    sites = [(-40, 20), (-38, 23), (40, 220)]
    apart, together = (climdown.sample(own, sites).pr for own in (ds, ds.chunk(time=1)))
    assert (apart.chunks[1], together.chunks[1]) == ((1, 1, 1), (3,))
    np.testing.assert_allclose(apart, together, rtol=1e-6)
