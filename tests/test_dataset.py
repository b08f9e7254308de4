import netCDF4
import numpy as np
import pytest

from tests.samples import dataset


@pytest.mark.parametrize("command", ["interpolate --step 3h --model linear", "downscale --factor 2 --model spline"])
@pytest.mark.parametrize(("first", "west"), [(0, -22), (-180, 158)])
def test_a_region_across_the_seam_describes_its_own_cells(cli, command, first, west):
    lon = first + np.arange(5.0, 360, 10)
    ds = dataset(lat=np.arange(5.0, 60, 10), lon=lon)
    ds["lon_bnds"] = ("lon", "bnds"), np.stack([lon - 5, lon + 5], 1).astype("f4")
    ds.lon.attrs |= {"bounds": "lon_bnds", "valid_range": [first, first + 360.0]}
    ds.attrs["geospatial_lon_min"] = first
    cut = cli.refine(ds, f"{command} --bbox {west} 0 {west + 44} 60")
    assert (float(cut.lon_bnds.min()), float(cut.lon_bnds.max())) == (west + 2, west + 42)
    np.testing.assert_allclose(cut.lon_bnds.mean("bnds"), cut.lon)
    assert "geospatial_lon_min" not in cut.attrs
    with netCDF4.Dataset("out.nc") as file:
        assert not np.ma.is_masked(file["lon"][:])
