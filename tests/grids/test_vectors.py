import numpy as np
import pyproj
import pytest
import xarray as xr

from climdown.dataset import Described, Selection
from climdown.grids.vectors import find_pairs, grid_axis_of
from climdown.steps.vectors import facing_east_and_north
from tests.samples import LAT, LON

POLAR = pyproj.CRS("+proj=stere +lat_0=90 +lat_ts=60 +lon_0=0 +R=6371000")
Y, X = -3.0e6 + 5e4 * np.arange(10), 1.5e6 + 5e4 * np.arange(12)
WRF = {"MemoryOrder": "XY ", "units": "m s-1"}


def blowing(y, x):
    """Places, and the map's components of 10 m/s eastward and 3 northward. On this map east lies at the longitude."""
    lon, lat = pyproj.Proj(POLAR)(*np.meshgrid(x, y), inverse=True)
    wind = (10 + 3j) * np.exp(1j * np.deg2rad(lon))
    return lat, lon, wind.real, wind.imag


def projected(y=Y):
    _, _, u, v = blowing(y, X)
    attrs = {"units": "m s-1", "grid_mapping": "crs"}
    return xr.Dataset(
        {
            "u": (("y", "x"), u, attrs | {"standard_name": "x_wind"}),
            "v": (("y", "x"), v, attrs | {"standard_name": "y_wind"}),
            "crs": ((), 0, POLAR.to_cf()),
        },
        {"y": ("y", y, {"units": "m"}), "x": ("x", X, {"units": "m"})},
    )


def staggered():
    ds = xr.Dataset()
    for name, y, x, dims in (
        ("U", Y, np.r_[X - 2.5e4, X[-1] + 2.5e4], ("south_north", "west_east_stag")),
        ("V", np.r_[Y - 2.5e4, Y[-1] + 2.5e4], X, ("south_north_stag", "west_east")),
    ):
        lat, lon, u, v = blowing(y, x)
        ds[f"XLAT_{name}"], ds[f"XLONG_{name}"] = (dims, lat, LAT), (dims, lon, LON)
        ds[name] = dims, u if name == "U" else v, WRF
    return ds


def facing(ds, **selection):
    data = Described(ds, Selection(**selection))
    return [f.variable for f in facing_east_and_north(data, {f.grid for f in data.fields.values()}).values()]


@pytest.mark.parametrize(
    ("ds", "error"),
    [
        (projected(), 1e-3),
        (projected(Y[::-1]), 1e-3),
        (projected().transpose(), 1e-3),
        (staggered(), 0.05),
        (staggered().isel(south_north=slice(None, None, -1), south_north_stag=slice(None, None, -1)), 0.05),
    ],
)
def test_a_steady_wind_comes_back(ds, error):
    east, north = facing(ds)
    np.testing.assert_allclose(east.values, 10, atol=error)
    np.testing.assert_allclose(north[2:5, 3:].values, 3, atol=error)
    assert (east.attrs["standard_name"], north.attrs["standard_name"]) == ("eastward_wind", "northward_wind")
    assert grid_axis_of("U", east) is None


def test_a_counterpart_that_was_not_selected_serves():
    (north,) = facing(projected(), variables=["v"])
    np.testing.assert_allclose(north.values, 3, atol=1e-3)


def test_a_lone_component_is_renamed_with_a_warning(caplog):
    ds = projected().drop_vars("v")
    (alone,) = facing(ds)
    np.testing.assert_array_equal(alone.values, ds.u)
    assert "standard_name" not in alone.attrs and "original grid" in alone.attrs["long_name"]
    assert "cannot be turned" in caplog.text


@pytest.mark.parametrize(
    ("name", "attrs", "axis"),
    [
        ("uas", {"standard_name": "eastward_wind"}, None),
        ("U_10M", {"standard_name": "grid_eastward_wind"}, "x"),
        ("vo", {"standard_name": "sea_water_y_velocity"}, "y"),
        ("tauuo", {"standard_name": "surface_downward_x_stress"}, "x"),
        ("u10", {"standard_name": "eastward_wind", "GRIB_uvRelativeToGrid": 1}, "x"),
        ("u10", {"GRIB_uvRelativeToGrid": 0}, None),
        ("vis", {"GRIB_uvRelativeToGrid": 1}, None),
        ("vo", {"GRIB_uvRelativeToGrid": 1, "standard_name": "atmosphere_relative_vorticity"}, None),
        ("V10", WRF, "y"),
        ("UST", WRF, None),
    ],
)
def test_who_runs_along_the_grid(name, attrs, axis):
    assert grid_axis_of(name, xr.Variable(("y", "x"), np.zeros((1, 1)), attrs)) == axis


def test_pairs_go_by_name_and_else_by_meaning_if_that_leaves_no_doubt():
    def pairs(**names):
        return find_pairs({n: xr.Variable(("y", "x"), [[0]], {"standard_name": s}) for n, s in names.items()})

    assert pairs(u10="x_wind", v100="y_wind", u100="x_wind", v10="y_wind") == {"u10": "v10", "u100": "v100"}
    assert pairs(a="x_wind", b="y_wind", c="sea_ice_y_velocity") == {"a": "b"}
    assert pairs(a="x_wind", b="y_wind", c="y_wind") == {}
