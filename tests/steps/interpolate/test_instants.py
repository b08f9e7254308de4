import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.engine.lazy import apply_lazily
from climdown.physics.sun import warmth
from climdown.steps.interpolate import step as planning
from tests.samples import KELVIN, dataset, hours, rms, weather


def vortex(times, speed=(1.0, 2.5), width=3.0):
    """It moves over five of its widths in six hours."""
    y, x = np.mgrid[:64, :96]
    t = np.asarray(times, "f8")[:, None, None]
    return np.exp(-((y - 22 - speed[0] * t) ** 2 + (x - 25 - speed[1] * t) ** 2) / (2 * width**2)).astype("f4")


def storm(times):
    return dataset(-50 + np.arange(64) / 4, 200 + np.arange(96) / 4, times, vo=(vortex(times), {"units": "s-1"}))


@pytest.mark.parametrize("times", [(0, 6), (0, 6, 12, 18)])
def test_a_vortex_moves_instead_of_fading(times):
    ours, linear = (
        climdown.interpolate(storm(times), "3h", model=model).vo.values[1] for model in ("modafno", "linear")
    )
    assert linear.max() == pytest.approx(0.5, abs=0.01)
    assert 0.9 <= ours.max() <= 1.1
    assert ours[vortex([3])[0] < 0.01].max() < 0.1  # there is no second one


def test_times_off_the_hour_match_the_analytic_answer():
    fine = climdown.interpolate(storm((0, 6, 12)), "10min").vo.values
    assert abs(fine - vortex(np.arange(73) / 6)).max() < 0.12
    assert abs(np.diff(fine, 2, axis=0)).max() < 0.06  # no kink anywhere


def test_at_gives_the_same_as_step(cli):
    chosen = cli.refine(storm((0, 6, 12)), "interpolate --at 2020-06-01T07:30 2020-06-01T01:30")
    np.testing.assert_allclose(
        chosen.vo, cli.refine(storm((0, 6, 12)), "interpolate --step 90min").vo[[1, 5]], atol=1e-4
    )


def test_afternoons_are_as_warm_as_they_were():
    lat, lon, times = np.arange(20.0, 30), np.arange(0.0, 14), np.arange(73)
    truth = (290 + 15 * warmth(7456.5 + times / 24, lat[:, None], lon[None]) + weather((10, 14))).astype("f4")
    coarse = dataset(lat, lon, times[::6], tas=(truth[::6], KELVIN))
    ours, linear = (rms(climdown.interpolate(coarse, "1h", model=model).tas - truth) for model in ("modafno", "linear"))
    assert ours < 0.5 * linear


def test_relative_humidity_dips_as_temperature_peaks():
    lat, lon, times = np.arange(20.0, 30), np.arange(0.0, 14), np.arange(19)
    truth = (80 - 50 * warmth(7456.5 + times / 24, lat[:, None], lon[None])).astype("f4")
    coarse = dataset(lat, lon, times[::6], hurs=(truth[::6], {"units": "%"}))
    ours, linear = (
        rms(climdown.interpolate(coarse, "1h", model=model).hurs - truth) for model in ("modafno", "linear")
    )
    assert ours < 0.6 * linear


def test_the_pressure_tide_is_restored():
    lat, lon, times = np.arange(-5.0, 5), np.arange(100.0, 112), np.arange(49)
    solar = np.deg2rad(times[:, None, None] * 15 + lon)
    truth = (101325 + 116 * np.cos(np.deg2rad(lat[:, None])) ** 3 * np.sin(2 * solar + np.deg2rad(158))).astype("f4")
    coarse = dataset(lat, lon, times[::6], msl=(truth[::6], {"units": "Pa"}))
    ours, linear = (rms(climdown.interpolate(coarse, "1h", model=model).msl - truth) for model in ("modafno", "linear"))
    assert ours < 0.35 * linear


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("times", [(0, 3, 6), (0, 12, 24, 36), (0, 24, 48), (0, 3, 9, 12, 24)])
def test_given_steps_come_back_bit_for_bit(cli, times, dtype):
    values = (280 + weather((len(times), 7, 9)).astype(dtype) / 3).astype(dtype)
    values[:, 2, 2], values[1, 4, 4] = np.nan, np.nan
    fine = cli.refine(
        dataset(time=times, tas=(values, KELVIN | {"cell_methods": "time: point"})), "interpolate --step 1h"
    )
    np.testing.assert_array_equal(fine.time, hours(range(times[-1] + 1)))
    np.testing.assert_array_equal(fine.tas[list(times)], values, strict=True)
    assert fine.tas[1].isnull().sum() == 2 and fine.tas.cell_methods == "time: point"


def test_units_flips_and_chunks_change_nothing(monkeypatch):
    coarse = dataset(time=range(0, 90, 6))
    expected = climdown.interpolate(coarse, "2h").tas.values
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 1)
    other = climdown.interpolate(
        (coarse - 273.15).isel(lat=slice(None, None, -1), time=slice(None, None, -1)), "2h"
    ).tas
    assert len(other.chunks[0]) > 5
    np.testing.assert_allclose(other[:, ::-1] + 273.15, expected, atol=5e-3)


def test_tiles_meet_without_a_seam():
    field = weather((96, 192), smooth=3)
    coarse = dataset(
        np.arange(96) / 4,
        np.arange(192) / 4,
        a=(np.stack([field, np.roll(field, 7, 1) + weather((96, 192), 1) / 4]), {}),
    )
    whole, tiled = (apply_lazily(planning.Interpolate("3h", tile=tile), coarse).a.values[1] for tile in (None, 64))
    assert rms(tiled - whole) < 0.03 * rms(whole - coarse.a.mean("time"))


def test_a_hole_is_reported_and_left_missing(cli):
    coarse = dataset(time=(0, 6, 12, 48, 54))
    fine = cli.refine(coarse, "interpolate --step 3h")
    assert "hole from 2020-06-01T12:00 to 2020-06-03T00:00" in cli.last.err
    np.testing.assert_array_equal(fine.tas.isnull().all(["lat", "lon"]), (np.arange(19) > 4) & (np.arange(19) < 16))
    assert cli.refine(coarse, "interpolate --step 3h --max-gap 2d").tas.notnull().all()


@pytest.mark.parametrize(
    ("calendar", "last"), [("360_day", "2001-02-30 00"), ("noleap", "2001-03-02 00"), ("julian", "2001-03-02 00")]
)
def test_any_calendar_is_kept(cli, calendar, last):
    coarse = dataset(time=range(5)).assign_coords(
        time=("time", np.arange(5) / 2, {"units": "days since 2001-02-28", "calendar": calendar})
    )
    fine = cli.refine(coarse, "interpolate --step 1h")
    assert fine.time.dt.calendar == calendar and str(fine.time.values[-1]).startswith(last)
    assert all(time.minute == 0 for time in fine.time.values)
    xr.testing.assert_allclose(climdown.interpolate(xr.load_dataset("in.nc"), "1h").tas, fine.tas)


def test_forecast_steps_from_one_reference_time(cli):
    coarse = dataset(time=(0, 6, 12)).rename(time="step")
    coarse = coarse.assign_coords(
        step=coarse.step.values - hours(0), time=((), hours(0), {"standard_name": "forecast_reference_time"})
    )
    fine = cli.refine(
        coarse.assign_coords(valid_time=coarse.time + coarse.step), "interpolate --step 90min", decode_timedelta=True
    )
    np.testing.assert_array_equal(fine.valid_time, hours(np.arange(9) * 1.5))
    np.testing.assert_array_equal(fine.time + fine.step, fine.valid_time)
    np.testing.assert_allclose(cli.refine(coarse, "interpolate --step 90min").tas, fine.tas)


def test_directions_categories_and_bounds(cli):
    def steps(*values):
        return np.array(values, "f4")[:, None, None] * np.ones((4, 5), "f4")

    coarse = dataset(
        time=(0, 6, 12, 18),
        wdir=(steps(350, 20, 50, 80), {"units": "degree"}),
        ptype=(steps(1, 5, 5, 1), {}),
        r=(steps(0, 100, 100, 0), {"units": "%"}),
    )
    fine = cli.refine(coarse, "interpolate --step 2h").isel(lat=0, lon=0)
    np.testing.assert_allclose(fine.wdir[:4], [350, 0, 10, 20], atol=1e-4)
    np.testing.assert_array_equal(fine.ptype[:4], [1, 1, 5, 5])
    assert fine.r.min() >= 0 and fine.r.max() <= 100


@pytest.mark.parametrize("noise", ["--obs-noise 0.5", "--weight-noise 0.1"])
def test_members_share_the_given_steps(cli, monkeypatch, noise):
    coarse = dataset(time=range(0, 60, 6))
    fine = cli.refine(coarse, f"interpolate --step 3h --members 3 {noise}")
    spread = fine.tas.astype("f8").std("realization").mean(["lat", "lon"]).values
    assert (spread[::2] == 0).all() and (spread[1::2] > 1e-3).all()
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 1)
    np.testing.assert_allclose(
        cli.refine(coarse, f"interpolate --step 3h --members 3 {noise}").tas, fine.tas, atol=2e-3
    )


@pytest.mark.parametrize("name", ["time", "valid_time"])
def test_an_absolute_time_axis_of_any_name(cli, name):
    stamps = "time", [20200228.5, 20200229.0, 20200229.5], {"units": "day as %Y%m%d.%f"}
    ds = dataset(time=range(3)).assign_coords(time=stamps).rename(time=name)
    fine = cli.refine(ds, "interpolate --step 6h --model linear")
    np.testing.assert_array_equal(fine[name], np.datetime64("2020-02-28T12") + 6 * np.arange(5))
