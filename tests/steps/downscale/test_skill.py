"""That the shipped model is worth running: on real data, and with terrain."""

import json

import iris_sample_data
import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.grids.detection import find_grids
from climdown.terrain.fields import Terrain
from tests.samples import KELVIN, dataset, rms, weather


def coarsened(fine):
    return fine.coarsen(lat=4, lon=4).mean(keep_attrs=True)


def alps():
    return dataset(
        43.0625 + np.arange(48) / 8, 4.0625 + np.arange(96) / 8, tas=(280 + weather((48, 96), smooth=6), KELVIN)
    )


def test_it_beats_bicubic_on_real_temperatures(cli):
    path = f"{iris_sample_data.path}/ostia_monthly.nc"
    scores = json.loads(cli(["evaluate", path, "--factor", "2", "--time", "2008", "2008", "--json"]).out)
    models = scores["variables"]["surface_temperature"]["models"]
    assert models["dfno"]["ratio"] < 0.95 * models["spline"]["ratio"] < 0.95


def test_bundled_terrain_puts_cold_on_the_mountains():
    truth = alps()
    truth["tas"] -= 6.5 * Terrain().on(find_grids(truth)["tas"])[0]
    with_it, without = (
        rms(climdown.downscale(coarsened(truth), 4, terrain=on).tas - truth.tas) for on in (True, False)
    )
    assert with_it < 0.4 * without


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("sign", [1, -1])
def test_wind_is_put_on_the_exposed_side_of_ridges(axis, sign):
    grid = alps()
    height = Terrain().on(find_grids(grid)["tas"])[0]
    tilt = sign * np.gradient(height, axis=axis)
    outputs = []
    for exposure in (0, 4):
        wind = 6 - 2 * height + exposure * tilt + weather((48, 96), smooth=6) / 10
        truth = dataset(grid.lat, grid.lon, u10=(wind, {"units": "m s-1"}))
        outputs.append([climdown.downscale(coarsened(truth), 4, model=name).u10.values for name in ("dfno", "spline")])
    learned, smooth = np.subtract(outputs[1], outputs[0])
    missed = 4 * tilt - smooth
    recovered = np.vdot(learned - smooth, missed) / np.vdot(missed, missed)
    assert 0.25 < recovered < 1
    assert rms(outputs[1][0] - wind) < 0.75 * rms(outputs[1][1] - wind)


def test_terrain_does_no_harm_to_a_field_that_ignores_it():
    truth = alps().assign(tas=lambda ds: ds.tas.copy(data=280 + weather((48, 96), smooth=2.5)))
    with_it, without = (
        rms(climdown.downscale(coarsened(truth), 4, terrain=on).tas - truth.tas) for on in (True, False)
    )
    assert with_it < 1.03 * without


@pytest.mark.parametrize(
    ("name", "attrs", "scale"),
    [
        ("orog", {"units": "m"}, 1),
        ("z", {"units": "m**2 s**-2"}, 9.80665),
        ("h", {"standard_name": "surface_altitude", "units": "km"}, 1e-3),
    ],
)
def test_own_terrain_is_found_and_used(cli, name, attrs, scale):
    height = 1000 + 400 * weather((48, 96), 5, 1.2)
    truth = alps().assign(tas=lambda ds: ds.tas - height * 0.0065)
    dataset(truth.lat, truth.lon, **{name: (height * scale, attrs)}).isel(lat=slice(None, None, -1)).to_netcdf(
        "static.nc"
    )
    own, bundled = (
        rms(cli.refine(coarsened(truth), f"downscale --factor 4 {option}").tas.values - truth.tas.values)
        for option in ("--static static.nc", "")
    )
    assert own < 0.25 * bundled


def test_a_grid_with_no_place_on_earth_gets_no_terrain():
    flow = xr.DataArray(weather((20, 20)), dims=("y", "x"), coords={"y": np.arange(20.0) + 35, "x": np.arange(20.0)})
    xr.testing.assert_equal(climdown.downscale(flow, 3), climdown.downscale(flow, 3, terrain=False))
