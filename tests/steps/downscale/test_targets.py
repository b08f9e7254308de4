from pathlib import Path

import numpy as np
import pyproj
import pytest
import xarray as xr

import climdown
from climdown.dataset import Described
from climdown.grids.detection import find_grids
from climdown.grids.overlap import Overlap
from climdown.steps.downscale.region import find_region
from climdown.version import REVISION
from tests.samples import KELVIN, RAIN, dataset, means_on, rms, rotated, weather


def wave(lat, lon):
    return (280 + 5 * np.sin(np.deg2rad(lat) * 20) * np.cos(np.deg2rad(lon) * 15)).astype("f4")


def waves(lat=None, lon=None):
    lat, lon = (np.arange(36.25, 58, 0.5), np.arange(-4.75, 28, 0.5)) if lat is None else (lat, lon)
    return dataset(lat, lon, tas=(wave(lat[:, None], lon), KELVIN))


@pytest.mark.parametrize(
    ("option", "step"),
    [("--factor 2.5", 0.2), ("--resolution 0.15", 0.15), ("--resolution 0.1", 0.1), ("--resolution 20km", 0.17986)],
)
def test_the_stated_error_is_the_real_one(cli, option, step):
    coarse = dataset(tas=(280 + weather((12, 16)), KELVIN), pr=(weather((12, 16)).clip(0), RAIN))
    fine = cli.refine(coarse, f"downscale {option}")
    np.testing.assert_allclose(np.diff(fine.lon), step, rtol=1e-4)
    for name in ("tas", "pr"):
        assert np.nanmax(abs(means_on(coarse, fine, name) - coarse[name])) == pytest.approx(
            fine[name].conservation_max_error, abs=1e-5
        )
    assert fine.tas.conservation_max_error < 2e-3 and fine.pr.min() == 0


def test_a_global_grid_gets_round_coordinates_and_no_seam(cli):
    fine = cli.refine(waves(np.linspace(90, -90, 73), np.arange(0, 360, 2.5)), "downscale --resolution 1 --no-terrain")
    np.testing.assert_array_equal(fine.lat, np.arange(90, -91, -1))
    np.testing.assert_array_equal(fine.lon, np.arange(360))
    assert fine.tas.notnull().all()


def test_onto_a_rotated_pole(cli):
    rotated(30, 36, 0.15).to_netcdf("like.nc")
    fine = cli.refine(waves(), "downscale --like like.nc --no-terrain")
    pole = pyproj.CRS.from_cf(fine.pole.attrs)
    lon, lat = pyproj.Transformer.from_crs(pole, pole.source_crs, always_xy=True).transform(
        *np.meshgrid(fine.rlon, fine.rlat)
    )
    np.testing.assert_allclose([fine.lat, fine.lon], [lat, lon], atol=1e-6)
    assert rms(fine.tas - wave(lat, lon)) < 0.03


def test_from_a_rotated_pole_cells_outside_are_missing(cli):
    Path("grid.txt").write_text(
        "# by hand\ngridtype = lonlat\nxsize=120\nysize = 90\nxfirst = 0\nxinc = 0.2\nyfirst = 40\nyinc = 0.15\n"
    )
    fine = cli.refine(rotated(), "downscale --like grid.txt")
    assert fine.tas.shape == (90, 120) and "pole" not in fine
    assert fine.tas.sel(lat=47, lon=13, method="nearest").notnull() and fine.tas.sel(lat=40, lon=0).isnull()
    assert fine.tas.min() > 270


@pytest.mark.parametrize(
    ("name", "lat", "lon"),
    [  # as `cdo griddes` gives them
        ("r72x36", np.arange(-87.5, 90, 5), np.arange(0, 360, 5)),
        ("r72x37", np.arange(-90, 91, 5), np.arange(0, 360, 5)),
        ("global_7.5", np.arange(-86.25, 90, 7.5), np.arange(-176.25, 180, 7.5)),
    ],
)
def test_cdo_names_a_global_grid(cli, name, lat, lon):
    fine = cli.refine(dataset(np.arange(-80, 90, 20), np.arange(0, 360, 20)), f"downscale --like {name} --model spline")
    np.testing.assert_allclose(np.r_[fine.lat, fine.lon], np.r_[lat, lon])
    assert fine.tas.notnull().all()


def test_a_file_wins_over_the_grid_of_its_name(cli):
    dataset(44 + np.arange(9) / 9, 6 + np.arange(9) / 9).to_netcdf("r72x36")
    assert cli.refine(dataset(), "downscale --like r72x36 --model spline").tas.shape == (2, 9, 9)


def test_onto_a_curvilinear_grid_and_back(cli):
    row, column = np.mgrid[:40, :50]
    lat, lon = 42 + 0.12 * row + 0.03 * column, 6 + 0.16 * column - 0.04 * row
    xr.Dataset({"nav_lat": (("y", "x"), lat), "nav_lon": (("y", "x"), lon)}).to_netcdf("mesh.nc")
    on_mesh = cli.refine(waves(), "downscale --like mesh.nc --no-terrain")
    assert rms(on_mesh.tas - wave(lat, lon)) < 0.03
    back = cli.refine(on_mesh, "downscale --resolution 0.05 --no-terrain")
    assert rms(back.tas - wave(back.lat.values[:, None], back.lon.values)) < 0.05 and back.tas.count() > 10_000


def test_a_target_that_nests_gives_the_same_as_its_factor(cli):
    by_factor = cli.refine(dataset(), "downscale --factor 3")
    by_factor.isel(lat=slice(6, 24), lon=slice(9, 30)).to_netcdf("like.nc")
    np.testing.assert_allclose(
        cli.refine(dataset(), "downscale --like like.nc").tas, by_factor.tas[:, 6:24, 9:30], atol=1e-3
    )


def test_overlaps_between_projections_add_up_to_the_cells():
    source, target = find_grids(waves())["tas"], find_grids(rotated(30, 36, 0.15))["tas"]
    np.testing.assert_allclose(
        Overlap.between(source, target).onto_target(np.ones(source.shape)), target.areas(), rtol=6e-3
    )


@pytest.mark.parametrize(
    ("box", "first", "last"), [("-10 30 10 50", -10.625, 10.625), ("170 30 -170 50", 169.375, 190.625)]
)
def test_a_box_may_cross_any_seam(cli, box, first, last):
    fine = cli.refine(
        waves(np.linspace(90, -90, 73), np.arange(0, 360, 2.5)), f"downscale --factor 2 --no-terrain --bbox {box}"
    )
    assert (fine.lon[0], fine.lon[-1], fine.lat.min(), fine.lat.max()) == (first, last, 29.375, 50.625)
    assert np.corrcoef(fine.tas.values.ravel(), wave(fine.lat.values[:, None], fine.lon.values).ravel())[0, 1] > 0.97


def climate_model():
    return waves(np.arange(-88.75, 90, 2.5), np.arange(0, 360, 3.75))


@pytest.mark.parametrize(
    ("box", "west", "east"), [("8.1 46.4 8.6 46.9", 5.625, 9.375), ("-1.5 46.4 -1 46.9", -1.875, 1.875)]
)
def test_a_box_within_a_cell_gives_that_cell(cli, box, west, east):
    whole = cli.refine(climate_model(), "downscale --factor 5 --model spline")
    fine = cli.refine(climate_model(), f"downscale --factor 5 --model spline --bbox {box}")
    assert [fine.lat_bnds.min(), fine.lat_bnds.max(), fine.lon_bnds.min(), fine.lon_bnds.max()] == [
        45,
        47.5,
        west,
        east,
    ]
    same = whole.tas.assign_coords(lon=(whole.lon + 180) % 360 - 180).sel(lat=fine.lat, lon=fine.lon)
    np.testing.assert_allclose(fine.tas, same, rtol=0, atol=1e-4)


def test_a_box_within_a_rotated_cell_gives_that_cell(cli):
    coarse = rotated()
    lat, lon = (float(own[6, 9]) for own in find_grids(coarse)["tas"].lat_lon())
    fine = cli.refine(coarse, f"downscale --factor 4 --bbox {lon + 0.02} {lat + 0.02} {lon + 0.08} {lat + 0.08}")
    assert fine.tas.shape == (4, 4) and fine.tas.values.mean() == pytest.approx(coarse.tas.values[6, 9], abs=1e-2)


def valley(west):
    """A target of 1 km cells, 450 times finer than the climate model."""
    lat, lon = 46 + np.arange(60) / 120, west + np.arange(90) / 120
    dataset(lat, lon, height=(np.zeros((60, 90), "f4"), {})).to_netcdf("valley.nc")
    return lat[:, None], lon


def test_a_climate_model_goes_to_a_valley_in_one_step(cli):
    lat, lon = valley(7)
    climate_model().to_netcdf("model.nc")
    cli("downscale model.nc --like valley.nc --model spline -o fine.nc")
    assert rms(xr.load_dataset("fine.nc").tas - wave(lat, lon)) < 0.6
    assert "not checked: the output covers no input cell" in cli("check fine.nc --against model.nc").out


def test_a_target_on_the_seam_needs_only_the_cells_around_it(cli):
    valley(-0.4)
    model = climate_model()
    target = next(iter(find_grids(xr.load_dataset("valley.nc")).values()))
    (own,) = find_region(Described(model), None, None, target, REVISION, True).targets.values()
    assert own.columns.stop - own.columns.start <= 5
    turned = model.assign_coords(lon=(model.lon + 180) % 360 - 180).sortby("lon")
    lazy = climdown.downscale(model.chunk(lon=16), like="valley.nc", model="spline")
    np.testing.assert_allclose(lazy.tas, cli.refine(turned, "downscale --like valley.nc --model spline").tas, atol=1e-4)


def test_a_period_takes_its_last_day_in_full(cli):
    assert (
        cli.refine(dataset(time=range(0, 96, 6)), "downscale --factor 2 --time 2020-06-02 2020-06-03").sizes["time"]
        == 8
    )
