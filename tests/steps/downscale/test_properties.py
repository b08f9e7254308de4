"""For random grids, masks, units and factors: what must hold, and what must not matter."""

import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.engine.lazy import apply_lazily
from climdown.steps.downscale.step import Downscale
from tests.samples import KELVIN, RAIN, dataset, means_on, rms, weather

SEEDS = range(8)


def random_case(seed):
    rng = np.random.default_rng(seed)
    rows, columns = rng.integers(3, 24, 2)
    if rng.random() < 0.4:
        lat, lon = np.linspace(-90, 90, rows), rng.choice([0, -180, 7]) + np.arange(columns) * 360 / columns
    else:
        lat, lon = (
            rng.uniform(-60, 30) + np.cumsum(rng.uniform(1, 1 + seed % 2 * 0.2, rows)),
            rng.uniform(-170, 330) + np.arange(columns) * 0.7,
        )
    shape = 2, rows, columns
    variables = {
        "tas": (280 + 5 * weather(shape, seed), KELVIN),
        "pr": (weather(shape, seed + 1).clip(0) ** 2 * np.float32(10.0 ** rng.integers(-8, 3)), RAIN),
        "clt": ((50 + 60 * weather(shape, seed + 2)).clip(0, 100), {"units": "%"}),
    }
    ds = dataset(lat[:: rng.choice([-1, 1])], lon, **variables)
    return ds.where(weather(shape, seed + 3) < rng.choice([0.8, 9])), int(rng.integers(2, 8))


@pytest.mark.parametrize("model", ["dfno", "spline"])
@pytest.mark.parametrize("seed", SEEDS)
def test_means_masks_and_bounds_hold(seed, model):
    coarse, factor = random_case(seed)
    fine = climdown.downscale(coarse, factor, model=model).compute()
    parents = coarse.sel(lat=fine.lat, lon=fine.lon, method="nearest")
    assert abs(fine.lat).max() <= 90
    for name in coarse.data_vars:
        assert fine[name].dtype == "f4"
        np.testing.assert_allclose(
            means_on(coarse, fine, name), coarse[name], atol=1e-6 * float(abs(coarse[name]).max())
        )
        np.testing.assert_array_equal(fine[name].isnull(), parents[name].isnull())
    assert fine.pr.min() >= 0 and fine.clt.min() >= 0 and fine.clt.max() <= 100
    assert (fine.pr.values[parents.pr.values == 0] == 0).all()
    assert rms(fine.tas.values - parents.tas.values) > 0.1


@pytest.mark.parametrize("seed", SEEDS)
def test_flipping_transposing_and_chunking_change_nothing(seed):
    coarse, factor = random_case(seed)
    expected = climdown.downscale(coarse, factor).compute()
    other = (
        coarse.isel(lat=slice(None, None, -1), lon=slice(None, None, -1))
        .transpose("lon", "time", "lat")
        .chunk(lat=2, time=1)
    )
    found = climdown.downscale(other, factor).compute().isel(lat=slice(None, None, -1), lon=slice(None, None, -1))
    for name in coarse.data_vars:
        assert found[name].dims == ("lon", "time", "lat")
        np.testing.assert_allclose(
            found[name].transpose("time", "lat", "lon"), expected[name], atol=1e-5 * float(abs(coarse[name]).max())
        )


@pytest.mark.parametrize(("scale", "offset", "units"), [(1, -273.15, "degC"), (1.8, -459.67, "degF")])
def test_units_do_not_matter(scale, offset, units):
    kelvin = dataset()
    other = kelvin.assign(tas=(kelvin.tas * scale + offset).assign_attrs(units=units))
    np.testing.assert_allclose(
        (climdown.downscale(other, 4).tas - offset) / scale, climdown.downscale(kelvin, 4).tas, atol=5e-4
    )


def globe():
    return dataset(np.arange(-59.5, 60), np.arange(0.5, 360), tas=(280 + 5 * weather((120, 360)), KELVIN))


def detail_of(coarse, fine):
    """What the model adds beyond plain interpolation: the strictest meaning of detail."""
    return rms(fine - climdown.downscale(coarse, 3, model="bicubic").tas.values)


def test_the_tile_layout_does_not_show():
    coarse = globe()
    whole, tiled, other = (apply_lazily(Downscale(3, tile=tile), coarse).tas.values for tile in (None, 128, 37))
    assert 0 < rms(other - whole) < 0.01 * detail_of(coarse, whole)
    assert rms(tiled - whole) < 0.01 * detail_of(coarse, whole)
    assert abs(other - whole).max() < 0.2 * detail_of(coarse, whole)


def test_the_date_line_is_no_edge():
    coarse = globe()
    rolled = coarse.roll(lon=180, roll_coords=True)
    rolled["lon"] = rolled.lon.copy(data=np.arange(-179.5, 180))
    expected, found = (climdown.downscale(ds, 3).tas.values for ds in (coarse, rolled))
    seam = (np.roll(found, 540, 1) - expected)[:, np.r_[-6:6, 534:546]]
    assert rms(seam) < 0.02 * detail_of(coarse, expected)


def test_a_ramp_stays_a_ramp_up_to_the_edges():
    ramp = xr.DataArray(np.add.outer(np.arange(9.0), 2 * np.arange(11.0)) - 9, dims=("y", "x"))
    places = [(np.arange(size * 4) + 0.5) / 4 - 0.5 for size in ramp.shape]
    exact = np.add.outer(places[0], 2 * places[1]) - 9
    np.testing.assert_allclose(climdown.downscale(ramp, 4, model="spline"), exact, atol=1e-4)
    np.testing.assert_allclose(climdown.downscale(ramp, 4), exact, atol=0.5)


def test_the_result_is_lazy_and_the_input_untouched():
    coarse = dataset()
    before = coarse.copy(deep=True)
    fine = climdown.downscale(coarse, 2)
    assert fine.tas.chunks is not None and fine.attrs["climdown_model"] == "dfno"
    xr.testing.assert_identical(coarse, before)
    xr.testing.assert_equal(fine.time, coarse.time)
