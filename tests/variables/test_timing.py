"""What each kind of file is taken to cover in time. The right intervals come from CF and the producers' guides."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from climdown.dataset import Described, Selection
from climdown.io.in_memory import as_stored
from climdown.variables import cell_methods
from climdown.variables.quantity import Timing
from tests.samples import KELVIN, dataset, weather

ECMWF_RAIN = {"units": "m", "long_name": "Total precipitation", "GRIB_stepType": "accum"}
HEAT = {"units": "J m**-2", "long_name": "Surface sensible heat flux"}


def at(times, degrees=0.5, **variables):
    """A dataset with those stamps. A variable that is only attributes gets random values of both signs, or none."""
    shape = len(times), 6, 8
    variables = {n: v if isinstance(v, tuple) else (showers(shape), v) for n, v in variables.items()}
    ds = dataset(45 + degrees * np.arange(6), 7 + degrees * np.arange(8), range(len(times)), **variables)
    return ds.assign_coords(time=pd.to_datetime(times))


def every(freq, count=6, start="2021-03-01"):
    return pd.date_range(start, periods=count, freq=freq)


def showers(shape, seed=0):
    return 0.004 * weather(shape, seed).clip(0) ** 2


def read(ds, name=None, **kinds):
    fields = Described(as_stored(ds), Selection(kinds={n: w.split(",") for n, w in kinds.items()})).fields
    return fields[name or next(iter(fields))].sampling


def span(sampling, step=0):
    """That step's interval, as text."""
    return " ".join(str(pd.Timestamp(t, unit="s"))[:13].replace(" ", "T") for t in sampling.intervals[step])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("area: time: mean", ("mean", None)),
        ("time:point area:mean", ("instant", None)),
        ("area: mean where land time: maximum within days time: mean over days", ("mean", "maximum")),
        ("time: mean within days time: minimum over days", ("minimum", None)),
        ("time: sum within years time: mean over years", ("sum", None)),
        ("time: minimum within days time: mean over days time: mean over years", ("mean", "minimum")),
        ("area: mean (comment: weighted as time: sum) time: maximum (interval: 1 hr)", ("maximum", None)),
        ("area: mean where sea_ice over sea", (None, None)),
    ],
)
def test_every_method_of_time_is_read(text, expected):
    assert cell_methods.in_time(text, ["time"]) == expected


@pytest.mark.parametrize(
    ("text", "timing", "expected"),
    [
        ("area: time: mean", "mean", "area: time: mean"),
        ("area: time: sum", "running-total", "area: sum"),
        ("time: mean (interval: 15 minutes) area: mean where land", "mean", "time: mean area: mean where land"),
        ("area: mean time: maximum within days time: mean over days", "maximum", "area: mean time: maximum"),
        ("time: mean within years time: mean over years", "mean", "time: mean within years time: mean over years"),
        ("", "instant", "time: point"),
    ],
)
def test_only_what_is_said_of_time_is_rewritten(text, timing, expected):
    assert cell_methods.with_timing(text, "time", ["time"], Timing(timing)) == expected


DEKADS = ["2021-02-01", "2021-02-11", "2021-02-21", "2021-03-01", "2021-03-11"]
PENTADS = ["2021-01-16", "2021-01-21", "2021-01-26", "2021-02-01", "2021-02-06"]
SUN = {"units": "W m-2", "standard_name": "surface_downwelling_shortwave_flux_in_air"}


@pytest.mark.parametrize(
    ("times", "variable", "timing", "third"),
    [
        (every("D"), {"rsds": SUN}, "mean", "2021-03-03T00 2021-03-04T00"),
        (every("D", start="2021-03-01T12"), {"tas": KELVIN}, "mean", "2021-03-03T00 2021-03-04T00"),
        (every("D"), {"tmax": {"units": "degC"}}, "maximum", "2021-03-03T00 2021-03-04T00"),
        (every("D"), {"precip": {"units": "mm/day"}}, "mean", "2021-03-03T00 2021-03-04T00"),
        (every("D", start="2021-03-01T09"), {"rr": {"units": "mm"}}, "sum", "2021-03-02T09 2021-03-03T09"),
        (every("D", start="2021-03-01T11:30"), {"rr": {"units": "mm"}}, "sum", "2021-03-03T00 2021-03-04T00"),
        (PENTADS, {"precip": {"units": "mm/pentad"}}, "sum", "2021-01-26T00 2021-02-01T00"),
        (DEKADS, {"precip": {"units": "mm/dekad"}}, "sum", "2021-02-21T00 2021-03-01T00"),
        (every("MS"), {"t2m": KELVIN}, "mean", "2021-05-01T00 2021-06-01T00"),
        (every("ME"), {"pre": {"units": "mm/month"}}, "sum", "2021-05-01T00 2021-06-01T00"),
        (every("QS-DEC"), {"tas": KELVIN}, "mean", "2021-09-01T00 2021-12-01T00"),
        (every("YE"), {"pr": {"units": "mm"}}, "sum", "2023-01-01T00 2024-01-01T00"),
        (every("7D"), {"pr": {"units": "mm"}}, "sum", "2021-03-15T00 2021-03-22T00"),
        (every("3h"), {"pr": {"units": "mm"}}, "sum", "2021-03-01T03 2021-03-01T06"),
        (every("h", start="2021-03-01T00:30"), {"pr": {"units": "mm"}}, "sum", "2021-03-01T02 2021-03-01T03"),
    ],
)
def test_stamps_imply_the_interval(times, variable, timing, third):
    sampling = read(at(times, **variable))
    assert (sampling.timing, span(sampling, 2)) == (timing, third)


@pytest.mark.parametrize(
    ("times", "attrs"),
    [
        (every("6h"), KELVIN),
        (every("D", start="2021-03-01T18"), KELVIN),
        (every("D"), KELVIN | {"cell_methods": "time: point"}),
        (every("D"), KELVIN | {"GRIB_stepType": "instant"}),
        (every("D"), KELVIN | {"online_operation": "instant"}),
        (every("4D"), KELVIN),
    ],
)
def test_instants_stay_instants(times, attrs):
    assert read(at(times, t2m=attrs)).timing is Timing.INSTANT


def test_a_guess_names_the_kind_that_changes_it_and_that_kind_does():
    days = at(every("D"), tas=KELVIN)
    assert "--kind {name}=instant" in read(days).doubt
    assert read(days, tas="instant").timing is Timing.INSTANT
    assert span(read(days, tas="mean,ending")) == "2021-02-28T00 2021-03-01T00"
    assert span(read(at(every("6h"), tp=ECMWF_RAIN), tp="1h"), 1) == "2021-03-01T05 2021-03-01T06"
    assert not read(days.assign_attrs(frequency="day")).doubt


def test_era5_lands_daily_total_is_that_of_the_day_before():
    assert span(read(at(every("D"), 0.1, tp=ECMWF_RAIN))) == "2021-02-28T00 2021-03-01T00"
    assert span(read(at(every("D"), 0.25, tp=ECMWF_RAIN))) == "2021-03-01T00 2021-03-02T00"  # summed by its user
    statistics = at(every("D"), 0.1, tp=ECMWF_RAIN)
    statistics.time.attrs["time_shift"] = "0 days 00:00:00"  # the Climate Data Store's daily statistics
    assert span(read(statistics)) == "2021-03-01T00 2021-03-02T00"


def test_an_era5_download_has_one_hour_of_each_step():
    download = at(every("6h"), 0.25, tp=ECMWF_RAIN).assign_coords(expver=("time", ["0001"] * 6))
    assert span(read(download.assign_attrs(GRIB_centre="ecmf")), 1) == "2021-03-01T05 2021-03-01T06"


@pytest.mark.parametrize(("scale", "timing"), [(1, "mean"), (30, "sum")])
def test_era5s_monthly_rain_is_that_of_a_day_unless_it_is_too_large(scale, timing):
    rain = scale * (0.002 + showers((6, 6, 8)))
    assert read(at(every("MS"), tp=(rain, {"units": "m", "long_name": "Total precipitation"}))).timing == timing


def heat_flux(steps, hours, seed=0):
    """Each step's sum: upward by day, a little downward by night, on days that differ."""
    clock = (np.arange(1, steps + 1) * hours - hours / 2)[:, None, None] % 24
    days = (1 + 0.25 * weather((steps * hours // 24 + 1, 6, 8), seed)).repeat(24 // hours, 0)[:steps]
    return hours * 3600 * (25 - 220 * days * np.cos((clock - 12) * np.pi / 12).clip(0))


def totals(amounts, steps):
    return amounts.reshape(-1, steps, 6, 8).cumsum(1).reshape(amounts.shape)


@pytest.mark.parametrize("hours", [1, 3, 6])
def test_a_total_that_falls_is_told_from_sums(hours):
    steps = 72 // hours
    times, flux = every(f"{hours}h", steps, f"2021-03-01T{hours:02d}"), heat_flux(steps, hours)
    assert read(at(times, sshf=(flux, HEAT))).timing is Timing.SUM
    daily, forecast = (read(at(times, sshf=(totals(flux, n), HEAT))) for n in (24 // hours, steps))
    assert daily.resets and span(daily, -1) == "2021-03-03T00 2021-03-04T00"
    assert forecast.timing is Timing.RUNNING_TOTAL and not forecast.resets
    day = slice(24 // hours)
    assert read(at(times[day], sshf=(flux[day], HEAT))).timing is Timing.SUM
    assert read(at(times[day], sshf=(flux[day].cumsum(0), HEAT))).timing is Timing.RUNNING_TOTAL


@pytest.mark.parametrize("hours", [1, 6, 12])
def test_era5_lands_rain_starts_again_each_day_and_tells_for_its_dry_neighbours(hours):
    steps = 72 // hours
    times, rain = every(f"{hours}h", steps, f"2021-03-01T{hours:02d}"), showers((steps, 6, 8))
    land = at(times, tp=(totals(rain, 24 // hours), ECMWF_RAIN), sf=(0 * rain, ECMWF_RAIN))
    assert read(land, "tp").resets and read(land, "sf").resets
    assert read(at(times, tp=(rain, ECMWF_RAIN))).timing is Timing.SUM


def test_buckets_of_six_hours_are_found_in_netcdf():
    sampling = read(at(every("3h", 8, "2021-03-01T03"), tp=(totals(showers((8, 6, 8)), 2), ECMWF_RAIN)))
    assert [span(sampling, step)[11:13] for step in range(4)] == ["00", "00", "06", "06"]


def test_a_restart_late_in_a_long_simulation_is_found():
    rain = showers((400, 6, 8))
    rain[[0, 200]] = 0
    sampling = read(at(every("h", 400), RAINNC=(totals(rain, 200), {"units": "mm"})))
    assert list(np.nonzero(~sampling.continues)[0]) == [0, 200]


def test_rain_that_only_sets_in_is_no_running_total():
    rain = showers((120, 6, 8))
    rain[:49] = 0
    rain[47:49] = np.array([1, 2])[:, None, None] * 1e-3
    assert read(at(every("h", 120), tp=(rain, ECMWF_RAIN))).timing is Timing.SUM


def test_wrf_totals_of_which_someone_took_differences_are_sums():
    assert read(at(every("h", 12), RAINNC={"units": "mm"})).timing is Timing.SUM


def test_a_climatology_covers_the_months_of_one_year():
    ds = at(every("MS", 12, "1995-01-01") + pd.Timedelta(days=15), pr={"units": "mm"})
    ds.pr.attrs["cell_methods"] = "time: sum within years time: mean over years"
    edges = np.stack([every("MS", 12, "1981-01-01"), every("MS", 12, "2010-02-01")], 1)
    ds["spans"], ds.time.attrs["climatology"] = xr.Variable(("time", "bnds"), edges), "spans"
    sampling = read(ds)
    assert (sampling.timing, span(sampling, 11)) == ("sum", "1995-12-01T00 1996-01-01T00")


def test_a_day_of_era5_land_opens_with_the_total_of_the_day_before():
    lost = totals(heat_flux(48, 1) - 9e4, 24)[23:47]
    assert span(read(at(every("h", 24), slhf=(lost, HEAT))), 1) == "2021-03-01T00 2021-03-01T01"


@pytest.mark.parametrize(("centre", "start"), [("kwbc", "06"), ("edzw", "00"), ("ecmf", "09")])
def test_means_that_lost_their_ranges_begin_as_their_centres_do(centre, start):
    ds = at(every("3h", 6, "2021-03-01T03"), flux={"units": "W m-2", "GRIB_stepType": "avg"})
    ds = ds.assign_coords(start=((), pd.Timestamp("2021-03-01"), {"standard_name": "forecast_reference_time"}))
    assert span(read(ds.assign_attrs(GRIB_centre=centre)), 3) == f"2021-03-01T{start} 2021-03-01T12"


def test_a_day_that_cdo_summed_is_whole():
    ds = at(every("D", start="2021-03-01T09"), pr={"units": "mm", "cell_methods": "time: sum"})
    edges = np.stack([every("D"), every("D", start="2021-03-01T18")], 1)
    ds["time_bnds"], ds.time.attrs["bounds"] = xr.Variable(("time", "bnds"), edges), "time_bnds"
    assert span(read(ds.assign_attrs(history="cdo daysum in.nc out.nc"))) == "2021-03-01T00 2021-03-02T00"
    assert span(read(ds)) == "2021-03-01T00 2021-03-01T18"
