"""What must not matter: units, tiles and the date line."""

import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.engine.lazy import apply_lazily
from climdown.steps.downscale.step import Downscale
from tests.samples import KELVIN, dataset, rms, weather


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
