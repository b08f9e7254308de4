"""Days, months and climatologies in, and an output whose times, units and methods say what it holds."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from tests.io.test_grib import message
from tests.samples import KELVIN, dataset, weather, with_time_bounds
from tests.variables.test_timing import SUN, at, every

PLAIN = "--model physics"


def field(steps, level=0.0):
    return level + abs(weather((steps, 6, 8)))


def test_a_days_sunshine_is_a_mean_without_being_told(cli):
    coarse = at(every("D", 3), rsds=(field(3, 150), SUN))
    fine = cli.refine(coarse, f"interpolate --step 1h {PLAIN}").rsds
    np.testing.assert_allclose(fine.resample(time="D").mean(), coarse.rsds, rtol=1e-5)
    assert fine.max() < 800 and "--kind rsds=instant" in cli.last.err
    assert "1d after its stamp" in cli("info in.nc").out


def test_single_times_are_still_served_from_days_that_say_nothing(cli):
    coarse = at(every("D", 3), tas=(field(3, 280), KELVIN))
    fine = cli.refine(coarse, "interpolate --at 2021-03-01T12 --model linear")
    np.testing.assert_allclose(fine.tas[0], coarse.tas[:2].mean("time"), rtol=1e-6)


def test_the_parts_of_a_sum_lose_its_period_from_their_units(cli):
    coarse = at(every("D", 3), prcp=(field(3), {"units": "mm/day", "cell_methods": "time: sum"}))
    fine = cli.refine(coarse, f"interpolate --step 6h {PLAIN}").prcp
    np.testing.assert_allclose(fine.resample(time="D").sum(), coarse.prcp, atol=1e-5)
    assert fine.units == "mm"


def test_era5s_monthly_rain_stays_an_amount_per_day(cli):
    coarse = at(every("MS", 3), tp=(field(3) / 500, {"units": "m", "long_name": "Total precipitation"}))
    fine = cli.refine(coarse, f"interpolate --step 1d {PLAIN}").tp
    np.testing.assert_allclose(fine.resample(time="MS").mean(), coarse.tp, atol=1e-8)
    assert (fine.units, fine.cell_methods) == ("m day-1", "time: mean")


@pytest.mark.parametrize(("step", "methods"), [("1d", "time: maximum"), ("5d", "within days time: mean over days")])
def test_a_mean_of_daily_maxima_is_kept_as_a_mean(cli, step, methods):
    attrs = KELVIN | {"cell_methods": "area: mean time: maximum within days time: mean over days"}
    coarse = at(every("MS", 3, "2021-04-01"), tasmax=(field(3, 280) + np.array([0, 6, 11])[:, None, None], attrs))
    fine = cli.refine(coarse, f"interpolate --step {step} {PLAIN}").tasmax
    np.testing.assert_allclose(fine.sel(time="2021-04").mean("time"), coarse.tasmax[0], rtol=1e-6)
    assert fine.cell_methods.endswith(methods)


def test_a_climatology_stays_one(cli):
    attrs = KELVIN | {"cell_methods": "time: mean within years time: mean over years"}
    coarse = at(every("MS", 3, "1995-01-01") + pd.Timedelta(days=15), tas=(field(3, 280), attrs))
    edges = np.stack([every("MS", 3, "1981-01-01"), every("MS", 3, "2010-02-01")], 1)
    coarse["spans"], coarse.time.attrs["climatology"] = xr.Variable(("time", "bnds"), edges), "spans"
    coarse.time.encoding = coarse.spans.encoding = {"units": "days since 1981-01-01"}
    assert cli.refine(coarse, "downscale --factor 2 --model spline").time.climatology == "spans"
    fine = cli.refine(coarse, f"interpolate --step 1d {PLAIN}")
    np.testing.assert_allclose(fine.tas.resample(time="MS").mean(), coarse.tas, rtol=1e-6)
    assert fine.tas.cell_methods == attrs["cell_methods"] and "bounds" not in fine.time.attrs
    spans = xr.decode_cf(fine[["spans"]].assign(spans=fine.spans.assign_attrs(units=fine.time.encoding["units"])))
    np.testing.assert_array_equal(spans.spans[40], pd.to_datetime(["1981-02-10", "2010-02-11"]))
    assert "1995-01-01 to 1995-01-02" in cli("info out.nc").out


def test_a_mean_over_daylight_becomes_one_over_the_day(cli):
    sun = {"units": "W/m2", "long_name": "daylight average incident shortwave radiation"}
    coarse = at(every("D", 3), srad=(field(3, 300), sun), dayl=(field(3, 39600), {"units": "s"}))
    fine = cli.refine(coarse, f"interpolate --step 1h {PLAIN}").srad
    np.testing.assert_allclose(fine.resample(time="D").mean(), coarse.srad * coarse.dayl / 86400, rtol=1e-5)
    cli.refine(coarse, f"interpolate --step 1h --var srad {PLAIN}")
    assert "daylight" in cli.last.err


def test_a_seasonal_forecasts_month_ends_at_its_valid_time(cli):
    keys = {"setLocalDefinition": 1, "localDefinitionNumber": 16, "marsType": "fcmean", "paramId": 167}
    keys |= {"timeRangeIndicator": 10}
    months = zip((290, 296), (720, 1464), strict=True)
    messages = [message(np.full(48, t), "regular_ll_sfc_grib1", **keys, P1=h // 256, P2=h % 256) for t, h in months]
    Path("in.grib").write_bytes(b"".join(messages))
    cli(f"interpolate in.grib --step 1d {PLAIN} -o out.nc")
    fine = xr.load_dataset("out.nc")
    assert fine.valid_time_bnds[0, 0] == np.datetime64("2020-06-01") and len(fine.t2m) == 61
    np.testing.assert_allclose([fine.t2m[:30].mean(), fine.t2m[30:].mean()], [290, 296], rtol=1e-6)


def test_a_models_opening_record_covers_no_time(cli):
    coarse = with_time_bounds(dataset(time=[0, 24, 48], TS=(field(3, 280), {"cell_methods": "time: mean"})), 24)
    coarse.time_bnds[0] = coarse.time[0]
    coarse["date"], coarse["datesec"] = ("time", [20200601, 20200602, 20200603]), ("time", [0, 0, 0])
    fine = cli.refine(coarse, f"interpolate --step 12h {PLAIN}")
    np.testing.assert_allclose(fine.TS.coarsen(time=2).mean(), coarse.TS[1:], rtol=1e-6)
    assert list(fine.date % 100) == [1, 2, 2, 3] and list(fine.datesec) == [43200, 0, 43200, 0]


def test_every_other_clock_runs_on(cli):
    coarse = dataset(time=[0, 2], T2=(field(2, 280), KELVIN))
    coarse["Times"] = "time", np.array(["2020-06-01_00:00:00", "2020-06-01_02:00:00"], "S19")
    coarse["valid"] = ("start", "time"), [[0.0, 2.0], [24.0, 26.0]], {"units": "hours since 2020-06-01"}
    fine = cli.refine(coarse, "interpolate --step 1h --model linear", decode_times=False)
    assert fine.Times.values[1] == b"2020-06-01_01:00:00"
    np.testing.assert_array_equal(fine.valid, [[0, 1, 2], [24, 25, 26]])


@pytest.mark.parametrize(
    ("values", "attrs", "days"),
    [
        ([20010227.0, 20010302.0], {"units": "day as %Y%m%d.%f", "calendar": "360_day"}, 6),
        ([20040227.0, 20040302.0], {"units": "day as %Y%m%d.%f", "calendar": "365_day"}, 4),
        ([10227.0, 10302.0], {"units": "day as %Y%m%d.%f", "calendar": "all_leap"}, 5),
        ([492.5, 493.5], {"units": "months since 1960-01-01", "calendar": "360"}, 60),
    ],
)
def test_calendars_hold_however_times_are_written(cli, values, attrs, days):
    coarse = dataset().assign_coords(time=("time", values, attrs))
    assert len(cli.refine(coarse, "interpolate --step 1d --model linear", decode_times=False).time) == days
