"""Grids as real files give them, followed through to the output's coordinates."""

import numpy as np
import pyproj
import pytest
import xarray as xr

from climdown.grids.detection import find_grids
from climdown.grids.grid import EARTH_RADIUS, unit_vectors
from tests.samples import KELVIN, dataset, overlap_means, rotated, weather

GAUSSIAN = np.rad2deg(np.arcsin(np.polynomial.legendre.leggauss(16)[0]))


@pytest.mark.parametrize("lat", [np.linspace(90, -90, 19), np.arange(-85.0, 90, 10), GAUSSIAN])
@pytest.mark.parametrize("factor", [1, 2, 5])
def test_global_cells_cover_the_sphere(lat, factor):
    grid = find_grids(dataset(lat, np.arange(5.0, 360, 10)))["tas"]
    assert grid.periodic
    assert grid.split((factor, factor)).areas().sum() == pytest.approx(4 * np.pi * EARTH_RADIUS**2)


@pytest.mark.parametrize(("factor", "first"), [(2, 87.5), (5, 90)])
def test_a_regular_grid_with_poles_stays_regular(cli, factor, first):
    fine = cli.refine(dataset(np.linspace(90, -90, 19), np.arange(0.0, 360, 10)), f"downscale --factor {factor}")
    np.testing.assert_allclose(fine.lat, np.arange(first, -90.1, -10 / factor))
    assert (fine.lat_bnds.min(), fine.lat_bnds.max()) == (-90, 90)


def test_a_large_output_with_poles_is_cut_without_harm(cli, monkeypatch):
    monkeypatch.setattr("climdown.steps.downscale.step._CHUNK_CELLS", 2000)
    for lat in (np.linspace(90, -90, 37), np.linspace(-30, 90, 25)):
        assert (
            cli.refine(dataset(lat, np.arange(0.0, 360, 10)), "downscale --factor 4 --model spline").tas.notnull().all()
        )


def test_the_files_own_bounds_count(cli):
    edges = np.array([40.0, 41, 43, 44, 47])
    coarse = dataset([40.5, 41.5, 43.8, 45], np.arange(6.0))
    coarse["lat_bnds"], coarse.lat.attrs["bounds"] = (("lat", "nv"), np.stack([edges[:-1], edges[1:]], 1)), "lat_bnds"
    fine = cli.refine(coarse, "downscale --factor 3")
    np.testing.assert_allclose(overlap_means(fine, "tas", edges, np.arange(-0.5, 6)), coarse.tas, atol=1e-4)


def test_a_repeated_column_counts_once(cli):
    once = dataset(np.arange(-40.0, 41, 10), np.arange(0.0, 360, 20))
    twice = xr.concat([once, once.isel(lon=[0]).assign_coords(lon=[360.0])], "lon")
    xr.testing.assert_equal(cli.refine(twice, "downscale --factor 2").tas, cli.refine(once, "downscale --factor 2").tas)


@pytest.mark.parametrize(
    ("lon", "first"), [([358.5, 359.5, 0.5, 1.5], -1.75), ([178.5, 179.5, -179.5, -178.5], 178.25)]
)
def test_longitudes_across_a_seam_come_out_in_order(cli, lon, first):
    np.testing.assert_allclose(
        cli.refine(dataset(np.arange(4.0), lon), "downscale --factor 2").lon, first + np.arange(8) / 2
    )


def test_no_attributes_capitals_and_another_order_give_the_same(cli):
    clean = dataset()
    bare = clean.rename(lat="LATITUDE", lon="Longitude").transpose("Longitude", "time", ...).drop_attrs()
    np.testing.assert_array_equal(
        cli.refine(bare, "downscale --factor 2").tas, cli.refine(clean, "downscale --factor 2").tas
    )


def test_a_projection_in_kilometres_gets_true_places(cli):
    mapping = {
        "grid_mapping_name": "lambert_conformal_conic",
        "standard_parallel": [35.0, 60.0],
        "longitude_of_central_meridian": -97.0,
        "latitude_of_projection_origin": 46.0,
    }
    coarse = xr.Dataset(
        {"tas": (("y", "x"), 280 + weather((8, 9)), KELVIN | {"grid_mapping": "crs"}), "crs": ((), 0, mapping)},
        {"y": ("y", np.arange(8) * 50.0, {"units": "km"}), "x": ("x", np.arange(9) * 50.0, {"units": "km"})},
    )
    fine = cli.refine(coarse, "downscale --resolution 10km")
    lon, lat = pyproj.Proj(pyproj.CRS.from_cf(mapping))(*np.meshgrid(fine.x * 1e3, fine.y * 1e3), inverse=True)
    np.testing.assert_allclose([fine.lat, fine.lon], [lat, lon], atol=1e-8)
    assert fine.tas.shape == (40, 45) and fine.tas.grid_mapping == "crs"


def test_a_curvilinear_grid_over_the_pole_matches_its_projection(cli):
    coarse = rotated()
    coarse.pole.attrs["grid_north_pole_latitude"], coarse["rlon"] = 3.0, coarse.rlon.copy(data=coarse.rlon + 3.1)
    coarse["rlat"] = coarse.rlat.copy(data=coarse.rlat + 6)
    exact = cli.refine(coarse, "downscale --factor 3")
    mesh = cli.refine(coarse, "downscale --factor 1")[["tas"]].drop_vars(["rlat", "rlon"])
    del mesh.tas.attrs["grid_mapping"]
    found = cli.refine(mesh, "downscale --factor 3")
    assert exact.lat.max() > 89.8
    np.testing.assert_allclose(
        unit_vectors(found.lat.values, found.lon.values), unit_vectors(exact.lat.values, exact.lon.values), atol=2e-5
    )


def wrf(shift):
    def places(dims, rows, columns):
        lat, lon = np.meshgrid(
            30 + (np.arange(rows) - rows / 2) / 4, -90 + (np.arange(columns) - columns / 2) / 4, indexing="ij"
        )
        return [
            (("Time", *dims), np.stack([a, a + shift]), {"units": units})
            for a, units in ((lat, "degree_north"), (lon, "degree_east"))
        ]

    mass, staggered = ("south_north", "west_east"), ("south_north", "west_east_stag")
    variables = dict(
        zip(("XLAT", "XLONG", "XLAT_U", "XLONG_U"), (*places(mass, 6, 7), *places(staggered, 6, 8)), strict=True)
    )
    variables["T2"] = ("Time", *mass), 280 + weather((2, 6, 7)), {"units": "K", "coordinates": "XLONG XLAT"}
    variables["U"] = ("Time", *staggered), weather((2, 6, 8)), {"units": "m s-1", "coordinates": "XLONG_U XLAT_U"}
    variables["Times"] = "Time", np.array([b"2005-08-28_00:00:00", b"2005-08-28_06:00:00"])
    return xr.Dataset(variables, attrs={"DX": 30000.0})


@pytest.mark.parametrize("shift", [0, 2])
def test_wrf_with_staggered_variables_and_a_moving_nest(cli, shift):
    fine = cli.refine(wrf(shift), "downscale --factor 2")
    assert fine.U.shape == (2, 12, 16) and fine.T2.shape == (2, 12, 14) and fine.DX == 15000
    assert float(fine.XLONG_U.max() - fine.XLONG_U.min()) == pytest.approx(15 / 8 + shift, abs=1e-3)


def test_wrf_in_time(cli):
    assert cli.refine(wrf(0), "interpolate --step 2h").Times.values[1] == b"2005-08-28_02:00:00"


def test_the_overlap_columns_of_an_ocean_grid_count_once():
    lon, lat = np.meshgrid((np.arange(38) * 10.0 + 250) % 360 - 180, np.arange(-40.0, 40, 10))
    grid = find_grids(
        xr.Dataset(
            {
                name: (("y", "x"), a)
                for name, a in {"nav_lat": lat + np.sin(np.deg2rad(lon)), "nav_lon": lon, "sst": lat}.items()
            }
        )
    )["sst"]
    assert grid.periodic and grid.shape == (8, 36)


def test_a_field_that_took_on_a_coordinates_attributes_is_named(cli):
    dataset(weighted=(weather((2, 12, 16)), {"units": "degrees_north"})).to_netcdf("in.nc")
    cli.refuses("downscale in.nc --factor 2 -o out.nc", "weighted has the units or standard_name of a coordinate")
