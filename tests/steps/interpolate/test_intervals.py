import netCDF4
import numpy as np
import pytest

from climdown.physics.sun import cos_zenith
from climdown.steps.interpolate import step as planning
from tests.samples import KELVIN, RAIN, dataset, hours, rms, weather, with_time_bounds

SUM = {"cell_methods": "time: sum"}
SHAPE = 8, 6, 7
ENDS = range(6, 54, 6)


def showers(shape=SHAPE):
    return weather(shape).clip(0) ** 2


@pytest.mark.parametrize("model", ["modafno", "physics", "linear"])
@pytest.mark.parametrize("cells", [1, 1 << 21])
def test_sums_add_up_and_dry_stays_dry(cli, monkeypatch, model, cells):
    monkeypatch.setattr(planning, "_CHUNK_CELLS", cells)
    coarse = with_time_bounds(dataset(time=ENDS, pr=(showers(), RAIN | SUM)), 6)
    fine = cli.refine(coarse, f"interpolate --step 1h --model {model}")
    parts = fine.pr.values.reshape(8, 6, 6, 7)
    np.testing.assert_allclose(parts.sum(1), coarse.pr, atol=2e-6)
    assert parts.min() == 0 and (parts.max(1)[coarse.pr == 0] == 0).all()
    np.testing.assert_array_equal(fine.time_bnds, np.stack([hours(range(48)), hours(range(1, 49))], 1))
    assert fine.pr.cell_methods == "time: sum" and (model == "linear") == (np.ptp(parts, axis=1).max() < 1e-6)


def test_steps_that_straddle_the_given_intervals(cli):
    coarse = with_time_bounds(dataset(time=ENDS, pr=(showers(), RAIN | SUM)), 6)
    fine = cli.refine(coarse, "interpolate --step 4h")
    np.testing.assert_allclose(
        fine.pr.values.reshape(4, 3, 6, 7).sum(1), coarse.pr.values.reshape(4, 2, 6, 7).sum(1), atol=3e-6
    )


def test_daily_means_are_stamped_in_the_middle_as_their_input(cli):
    coarse = dataset(
        time=np.arange(8) * 24 + 12, pr=(showers() * 1e-5, {"units": "kg m-2 s-1", "cell_methods": "area: time: mean"})
    )
    fine = cli.refine(coarse, "interpolate --step 6h")
    np.testing.assert_array_equal(fine.time, hours(np.arange(32) * 6 + 3))
    np.testing.assert_allclose(fine.pr.coarsen(time=4).mean(), coarse.pr, atol=1e-11)
    assert fine.pr.cell_methods == "area: time: mean"


def test_months_since_are_calendar_months(cli):
    coarse = dataset(time=range(3), tas=(280 + weather((3, 6, 7)), KELVIN | {"cell_methods": "time: mean"}))
    fine = cli.refine(
        coarse.assign_coords(time=("time", [0, 1, 2], {"units": "months since 2020-1-1"})), "interpolate --step 1d"
    )
    assert fine.sizes["time"] == 31 + 29 + 31
    np.testing.assert_allclose(fine.tas.resample(time="MS").mean(), coarse.tas, atol=2e-4)


def test_era5_sums_beside_instants_lose_nothing(cli):
    coarse = dataset(time=ENDS, tp=(showers(), {"units": "m"}), t2m=(280 + weather(SHAPE), KELVIN))
    fine = cli.refine(coarse, "interpolate --step 1h")
    np.testing.assert_allclose(fine.tp.sum("time"), coarse.tp.sum("time"), atol=1e-5)
    np.testing.assert_array_equal(fine.t2m.sel(time=coarse.time), coarse.t2m)
    assert fine.t2m[:5].isnull().all() and fine.t2m[5:].notnull().all()
    assert "5 steps beyond" in cli.last.err and "--kind tp=1h" in cli.last.err
    np.testing.assert_array_equal(cli.refine(coarse, "interpolate --step 1h --kind tp=instant").tp[::6], coarse.tp)


def sun(times, ds):
    return np.stack([cos_zenith(7456.5 + t / 24, ds.lat.values[:, None], ds.lon.values).clip(0) for t in times])


def test_sums_of_sunshine_follow_the_sun(cli):
    truth = 3e6 * sun(np.arange(48 * 6) / 6 + 1 / 12, dataset()).reshape(48, 6, 12, 16).mean(1)
    coarse = dataset(
        time=ENDS, ssrd=(truth.reshape(8, 6, 12, 16).sum(1).astype("f4"), {"units": "J m-2", "GRIB_stepType": "accum"})
    )
    fine = cli.refine(coarse, "interpolate --step 1h").ssrd.values
    assert (fine[truth == 0] == 0).all() and fine.min() == 0
    assert rms(fine - truth) < 0.05 * truth.max()


def test_instants_of_sunshine_are_zero_at_night(cli):
    truth = 900 * sun(range(49), dataset()).astype("f4")
    fine = cli.refine(
        dataset(time=range(0, 49, 6), SWDOWN=(truth[::6], {"units": "W m-2"})), "interpolate --step 1h"
    ).SWDOWN.values
    assert (fine[truth == 0] == 0).all() and rms(fine - truth) < 50


@pytest.mark.parametrize("daily", [False, True])
def test_running_totals_stay_monotonic(cli, daily):
    totals = showers().reshape(2 if daily else 1, -1, 6, 7).cumsum(1).reshape(SHAPE)
    fine = cli.refine(dataset(time=ENDS, tp=(totals, {"units": "m"})), "interpolate --step 1h").tp.values
    np.testing.assert_array_equal(fine[::6], totals)
    falls = np.nonzero((np.diff(fine, axis=0) < 0).any((1, 2)))[0]
    assert list(falls) == ([18] if daily else [])  # from 00 to 01 UTC
    assert ("running-total, reset daily" if daily else "running-total") in cli("info in.nc").out


def test_a_running_total_is_still_one_after_downscaling(cli):
    cli.refine(dataset(time=ENDS, tp=(showers().cumsum(0), {"units": "m"})), "downscale --factor 3")
    assert "running-total" in cli("info out.nc").out
    cli.refine(dataset(time=ENDS, tp=(showers(), {"units": "m"})), "downscale --factor 3")
    assert "nonnegative  sum" in cli("info out.nc").out


@pytest.mark.parametrize("names", [("tasmin", "tas", "tasmax"), ("tmin", None, "tmax")])
def test_a_daily_cycle_honours_minimum_mean_and_maximum(cli, names):
    mean = 290 + 2 * weather((4, 6, 7))
    fields = mean - 4 - abs(weather((4, 6, 7), 1)), mean, mean + 4 + abs(weather((4, 6, 7), 2))
    fine = cli.refine(
        dataset(time=np.arange(4) * 24, **{n: (f, KELVIN) for n, f in zip(names, fields, strict=True) if n}),
        "interpolate --step 1h",
    )
    low, curve, high = (fine[name or names[2]].values.reshape(4, 24, 6, 7) for name in names)
    np.testing.assert_array_equal([low.min(1), high.max(1)], fields[::2])
    assert (low <= curve).all() and (curve <= high).all()
    assert np.isin(curve.argmax(1), range(11, 17)).all() and np.isin(curve.argmin(1), [*range(6), 22, 23]).all()
    if names[1]:
        np.testing.assert_allclose([curve.min(1), curve.mean(1, dtype="f8"), curve.max(1)], fields, atol=1e-3)


def test_a_maximum_is_reached_and_not_passed(cli):
    coarse = with_time_bounds(
        dataset(time=ENDS, gust=(10 + weather(SHAPE), {"units": "m s-1", "cell_methods": "time: maximum"})), 6
    )
    np.testing.assert_array_equal(cli.refine(coarse, "interpolate --step 2h").gust.coarsen(time=3).max(), coarse.gust)


def test_a_missing_interval_stays_missing(cli):
    coarse = with_time_bounds(dataset(time=ENDS, pr=(showers(), RAIN | SUM)), 6).drop_isel(time=3)
    np.testing.assert_array_equal(
        cli.refine(coarse, "interpolate --step 3h").pr.isnull().all(["lat", "lon"]), np.arange(16) // 2 == 3
    )


@pytest.mark.parametrize(("name", "step"), [("pr", 7), ("t2m", 11)])
def test_check_finds_tampering(cli, name, step):
    cli.refine(
        dataset(time=ENDS, pr=(showers(), RAIN | SUM), t2m=(280 + weather(SHAPE), KELVIN)), "interpolate --step 1h"
    )
    with netCDF4.Dataset("out.nc", "a") as file:
        file[name][step, 2, 2] += 0.01
    assert f"failed for {name}" in cli("check out.nc --against in.nc", code=1).err
