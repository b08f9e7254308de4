"""A model's own output over made-up mountains, where the right value at every height is known."""

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import climdown
from climdown.grids.detection import find_grids
from climdown.physics import air
from climdown.terrain.fields import Terrain
from tests.samples import dataset, rms, weather

FACTOR, ROWS, COLUMNS = 6, 14, 18
LAT, LON = 46.125 + np.arange(ROWS) / 4, 60.125 + np.arange(COLUMNS) / 4
METRES = {"units": "m", "standard_name": "surface_altitude"}
T2M, D2M = ({"units": "K", "long_name": f"2 metre {words}"} for words in ("temperature", "dewpoint temperature"))
SP = {"units": "Pa", "standard_name": "surface_air_pressure"}


def pooled(fine):
    return np.asarray(fine).reshape(*fine.shape[:-2], -1, FACTOR, fine.shape[-1] // FACTOR, FACTOR).mean((-3, -1))


REAL = 1800 + sum(size * weather((ROWS * FACTOR, COLUMNS * FACTOR), 7, s) for size, s in ((350, 5), (200, 1.5)))
OWN = pooled(ndimage.gaussian_filter(REAL, (0.6 * FACTOR, 0.85 * FACTOR), mode="nearest"))
DEM = dataset(
    *(start + (np.arange(n * FACTOR) + 0.5) / 24 for start, n in ((46, ROWS), (60, COLUMNS))), orog=(REAL, METRES)
)
SOURCE = dataset(LAT, LON, z=(OWN * air.GRAVITY, {"units": "m**2 s**-2"}))


def pressure(height):
    return 101325 * (1 - 0.0065 * height / 290) ** (air.GRAVITY / air.GAS_CONSTANT / 0.0065)


def model(rate=-6.5, **others):
    t2m = 290 + rate * OWN / 1000 + weather((2, ROWS, COLUMNS), 3, 4) / 10
    return dataset(LAT, LON, t2m=(t2m, T2M), **{n: (np.broadcast_to(v, t2m.shape), a) for n, (v, a) in others.items()})


def refined(ds, **options):
    return climdown.downscale(ds, **{"factor": FACTOR, "static": DEM} | options).compute()


def applied(fine):
    """Per km, within the input's cells and at the finest scale."""
    change, rise = (np.diff(np.asarray(own), 2, axis=-1) for own in (fine, REAL))
    return 1000 * (change * rise).sum((-2, -1)).mean() / (rise * rise).sum()


@pytest.fixture
def files(cli):
    for name, ds in (("dem", DEM), ("own", SOURCE)):
        ds.to_netcdf(f"{name}.nc")
    return cli


@pytest.mark.parametrize(("rate", "source"), [(-6.5, None), (-9, SOURCE), (0, SOURCE), (5, SOURCE)])
def test_the_models_lapse_rate_reaches_the_real_ground(rate, source):
    fine = refined(given := model(rate), source_terrain=source)
    assert applied(fine.t2m) == pytest.approx(rate, rel=0.12, abs=0.1)
    np.testing.assert_allclose(pooled(fine.t2m), given.t2m, atol=0.01)


@pytest.mark.parametrize(
    ("others", "source", "origin", "kelvins"),
    [
        ({}, SOURCE, "from dataset", 0.15),
        ({"z": (OWN * air.GRAVITY, {"units": "m**2 s**-2"})}, None, "from the input's z", 0.15),
        ({"sp": (pressure(OWN) + 900, SP)}, None, "surface pressure, sp", 0.25),
        ({"z": (55000 + OWN, {"units": "m**2 s**-2"})}, None, "from --static, smoothed", 0.3),
    ],
)
def test_true_height_from_each_source_of_orography(others, source, origin, kelvins):
    fine = refined(model(**others), source_terrain=source, true_height=True, model="spline")
    assert origin in fine.source_orography
    np.testing.assert_allclose(fine.surface_altitude, REAL, atol=0.01)
    assert rms(fine.t2m.values - (290 - 0.0065 * REAL)) < kelvins


@pytest.mark.parametrize("target", [{}, {"factor": None, "like": DEM.isel(lat=slice(7, 50), lon=slice(20, 81))}])
def test_variables_of_one_run_agree(target):
    t2m = model().t2m.values
    saturated = air.specific_humidity(air.saturation_vapour_pressure(t2m), pressure(OWN))
    given = model(
        d2m=(t2m - weather(t2m.shape, 4).clip(0), D2M),
        sp=(pressure(OWN), SP),
        huss=(1000 * saturated * (0.97 + weather(t2m.shape, 5) / 30).clip(0, 1), {"units": "g kg-1"}),
        tp=(2 + weather(t2m.shape, 6).clip(-2), {"units": "mm"}),
        sf=(0 * OWN, {"units": "m of water equivalent"}),
    )
    fine = refined(given, true_height=True, **target)
    height = fine.surface_altitude.values
    assert rms(fine.sp.values - pressure(height)) < 150
    assert (fine.d2m <= fine.t2m).all() and (1000 * fine.sf <= fine.tp + 1e-5).all() and fine.sf.min() >= 0
    assert (fine.huss <= 1000.1 * air.specific_humidity(air.saturation_vapour_pressure(fine.t2m), fine.sp)).all()
    share = 1000 * fine.sf.sum("time") / fine.tp.sum("time")
    assert share.values[height > 2700].mean() > 0.6 and share.values[height < 1500].mean() < 0.01


def test_what_is_selected_does_not_change_a_variable(files):
    model(q=(0.008 * np.exp(-OWN / 2500), {"units": "1", "long_name": "near-surface specific humidity"})).to_netcdf(
        "in.nc"
    )
    for name, options in (("all", ""), ("one", "--var q --time 2020-06-01T06 2020-06-01T06")):
        files(f"downscale in.nc --factor 6 --static dem.nc --true-height {options} -o {name}.nc")
    whole, part = xr.load_dataset("all.nc"), xr.load_dataset("one.nc")
    assert "t2m" not in part and applied(np.log(whole.q)) == pytest.approx(-0.4, abs=0.05)
    np.testing.assert_allclose(part.q[0], whole.q[1], rtol=1e-5)


def test_only_what_is_near_the_ground_follows_it():
    t2m, noise = model().t2m.values, weather((2, ROWS, COLUMNS), 8, 3)
    given = model(
        u10=(5 + noise / 5, {"units": "m s-1"}),
        temp=(t2m, {"units": "K"}),
        t=(250 + noise, {"units": "K", "standard_name": "air_temperature"}),
        u=(20 + noise, {"units": "m s-1", "standard_name": "eastward_wind"}),
        sst=(285 + noise, {"units": "K", "long_name": "Sea surface temperature"}),
        msl=(101000 + 100 * noise, {"units": "Pa"}),
    )
    fine = refined(given, true_height=True)
    assert applied(fine.u10) > 2 and applied(fine.temp) == pytest.approx(-6.5, abs=0.5)
    assert all(abs(applied(fine[name])) < 0.2 * float(given[name].std()) for name in ("t", "u", "sst", "msl"))
    np.testing.assert_array_equal(fine.msl, climdown.downscale(given.msl, FACTOR, terrain=False))


def test_a_field_that_was_averaged_down_is_left_to_the_network():
    averaged = dataset(LAT, LON, t2m=(290 - 0.0065 * pooled(REAL), T2M))
    assert "source_orography" not in refined(averaged).attrs and "source_orography" in refined(model()).attrs


def test_flips_and_gaps_change_little():
    given = model()
    whole = refined(given, true_height=True, source_terrain=SOURCE).t2m
    flipped = refined(given.isel(lat=slice(None, None, -1)), true_height=True, source_terrain=SOURCE)
    np.testing.assert_allclose(flipped.t2m[:, ::-1], whole, atol=1e-4)
    np.testing.assert_allclose(flipped.surface_altitude[::-1], REAL, atol=0.01)
    coastal = refined(given.where(given.lon > 61), true_height=True, source_terrain=SOURCE).t2m
    assert coastal.isnull().mean() == 4 / COLUMNS and abs(coastal - whole).max() < 0.15


@pytest.mark.parametrize("target", ["--factor 6", "--resolution 0.07", "--crs EPSG:32641 --resolution 5km"])
def test_check_verifies_true_height_from_the_two_files(files, target):
    t2m = model().t2m.values
    model(d2m=(t2m - 275, D2M | {"units": "degC"}), sp=(pressure(OWN) / 100, SP | {"units": "hPa"})).to_netcdf("in.nc")
    options = "--static dem.nc --source-terrain own.nc --true-height --bbox 61 47 63 48.5"
    files(f"downscale in.nc {target} {options} -o out.nc")
    for name in ("dem.nc", "own.nc"):
        (files.folder / name).unlink()
    assert "moved from the model's ground" in files("check out.nc --against in.nc").out
    out = xr.load_dataset("out.nc", decode_coords=False)
    assert out.t2m.notnull().all()
    out.t2m[1, 12:18, 12:18] += 0.5
    out.to_netcdf("changed.nc")
    assert "check failed for t2m" in files("check changed.nc --against in.nc", 1).err


@pytest.mark.parametrize("target", ["--factor 6", "--resolution 0.07"])
def test_a_box_is_the_uncut_run(files, target):
    model().to_netcdf("in.nc")
    for name, box in (("whole", ""), ("part", "--bbox 61 47 62.5 48")):
        files(f"downscale in.nc {target} --static dem.nc {box} -o {name}.nc")
    whole, part = xr.load_dataset("whole.nc").t2m, xr.load_dataset("part.nc").t2m
    assert part.size < whole.size / 5
    np.testing.assert_allclose(part, whole.sel(lat=part.lat, lon=part.lon, method="nearest"), atol=0.02)


def test_a_box_across_the_seam_is_the_uncut_run(files):
    lat, lon = np.arange(-57.0, 60, 6), np.arange(0.0, 360, 6)
    dataset(lat, lon, tas=(280 + weather((20, 60)), T2M)).to_netcdf("in.nc")
    for name, box in (("whole", ""), ("part", "--bbox -20 0 20 30")):
        files(f"downscale in.nc --factor 2 --model spline {box} -o {name}.nc")
    files("check part.nc --against in.nc")
    whole, part = xr.load_dataset("whole.nc").tas, xr.load_dataset("part.nc").tas
    same = whole.assign_coords(lon=(whole.lon + 180) % 360 - 180).sel(lat=part.lat, lon=part.lon)
    np.testing.assert_allclose(part, same, atol=1e-4)


def test_a_dem_with_a_hole_and_an_edge_fades_into_the_default_terrain(files):
    level = DEM.assign(orog=DEM.orog * 0 + 700).isel(lon=slice(60))
    level.orog[30:50, 15:40] = np.nan
    level.to_netcdf("part.nc")
    model().to_netcdf("in.nc")
    said = files("downscale in.nc --factor 24 --static part.nc --true-height --model spline -o out.nc").err
    assert "covers 56% of the target" in said and "`climdown terrain`" in said
    height = xr.load_dataset("out.nc").surface_altitude.values
    assert height[10, 10] == pytest.approx(700) and max(height[160, 110], height[160, 400]) < 350
    assert max(abs(np.diff(height, axis=axis)).max() for axis in (0, 1)) < 110


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"true_height": True, "terrain": False, "static": None}, "--no-terrain"),
        ({"source_terrain": dataset()}, "none of them a height"),
        ({"source_terrain": SOURCE.assign_coords(lon=SOURCE.lon.copy(data=LON + 90))}, "covers none of the input"),
        ({"crs": 2056}, "--crs needs"),
    ],
)
def test_refusals(options, words):
    with pytest.raises(climdown.InputError, match=words):
        refined(model(), **options)


def test_a_large_factor_gives_what_a_smaller_one_does():
    """The network then sees the terrain at a smaller factor than the field."""
    given = dataset(LAT[:8], LON[:8] - 53, x=(weather((8, 8)) / 9, {}))
    given["x"] += Terrain().on(find_grids(given)["x"])[0]
    small, large = (climdown.downscale(given, factor).x for factor in (6, 18))
    smooth = climdown.downscale(given, 6, terrain=False).x.values
    assert rms(large.coarsen(lat=3, lon=3).mean().values - small.values) < 0.05 * rms(small.values - smooth)


def test_running_totals_are_moved_step_by_step_and_checked(files):
    steps = np.arange(5)[:, None, None]
    fell = (steps > 0) * (1 + weather((5, ROWS, COLUMNS), 6).clip(-1)) / 1000
    t2m = 283 + 2 * steps - 0.0065 * OWN
    t2m[2, :3] = np.nan
    totals = {"tp": (fell, "m"), "sf": (fell * (t2m < 274), "m of water equivalent"), "strd": (1e9 * fell, "J m-2")}
    fields = {name: (own.cumsum(0), {"units": units}) for name, (own, units) in totals.items()}
    dataset(LAT, LON, 3 * np.arange(5), t2m=(t2m, T2M), **fields).to_netcdf("in.nc")
    kinds = " ".join(f"--kind {name}=running-total" for name in totals)
    files(f"downscale in.nc --factor 6 --static dem.nc --true-height --bbox 60 46 63 48 {kinds} -o out.nc")
    assert files("check out.nc --against in.nc").out.count("moved from") == 3
    out = xr.load_dataset("out.nc")
    assert out.sf.notnull().all() and (out.sf.diff("time") >= 0).all() and (out.sf <= out.tp).all()
