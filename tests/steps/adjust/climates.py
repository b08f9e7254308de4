"""Made-up climates of known statistics, as arrays of (cells, days) and as files."""

from functools import cache

import numpy as np
import xarray as xr
from scipy.signal import lfilter

from climdown.steps.adjust.seasons import Dates, Periods
from tests.samples import LAT, LON

KELVIN, CELSIUS = {"units": "K"}, {"units": "degC"}
FLUX, MILLIMETRES = {"units": "kg m-2 s-1"}, {"units": "mm"}


def days(first, years):
    return Dates.of((np.arange(365 * years) + 365 * (first - 1970)) * 86400.0, "noleap")


def periods(years=20, scenario_years=None):
    return Periods(days(1980, years), days(1980, years), days(2040, scenario_years or years))


def anomalies(seed, cells, steps):
    """Of unit spread, with a memory of a few steps."""
    return lfilter([0.8], [1, -0.6], np.random.default_rng(seed).standard_normal((cells, steps))).astype("f4")


def seasons(steps, year=365):
    return -np.cos(2 * np.pi * np.arange(steps) / year).astype("f4")


def temperature(seed, cells, steps, year=365):
    """In °C."""
    return 10 + 8 * seasons(steps, year) + 3 * anomalies(seed, cells, steps)


def rain(seed, cells, steps, wet=0.4, amount=6.0, shape=0.8):
    """In mm a day: `amount` on average on the share `wet` of the days."""
    random = np.random.default_rng(seed)
    amounts = 0.1 + random.gamma(shape, 1, (cells, steps)) * (amount - 0.1) / shape
    return np.where(random.random((cells, steps)) < wet, amounts, 0).astype("f4")


def plain_case(form):
    """A reference, a historical run and a scenario of 30 years, in which no safeguard has anything to do."""
    noises = (anomalies(seed, 2, 365 * 30) for seed in range(3))
    runs = [mean + spread * noise for mean, spread, noise in zip((0, 3, 5), (2, 3, 3.5), noises, strict=True)]
    return runs if form == "additive" else [4 * np.exp(run / 8) for run in runs]


@cache
def times(first, steps, calendar="noleap", freq="D"):
    return xr.date_range(f"{first}-01-01", periods=steps, freq=freq, calendar=calendar, use_cftime=True)


def gridded(time, shape=(2, 3), step=1.0, corner=(45, 5), **variables):
    """Each variable is ((cells, steps), attributes)."""
    lat, lon = (start + step * (np.arange(size) + 0.5) for start, size in zip(corner, shape, strict=True))
    return xr.Dataset(
        {n: (("time", "lat", "lon"), v.T.reshape(-1, *shape).astype("f4"), a) for n, (v, a) in variables.items()},
        {"time": time, "lat": ("lat", lat, LAT), "lon": ("lon", lon, LON)},
    )


def at_stations(time, names, lat, lon, **variables):
    coordinates = {"time": time, "lat": ("station", lat, LAT), "lon": ("station", lon, LON)}
    return xr.Dataset(
        {n: (("station", "time"), v.astype("f4"), a) for n, (v, a) in variables.items()},
        coordinates | {"name": ("station", names, {"cf_role": "timeseries_id"})},
        {"featureType": "timeSeries"},
    )


def trio(years=10, shape=(2, 3)):
    """The scenario, the reference and the historical run. The model is 3 K too warm, drizzles, and warms by 4 K."""
    cells, steps = int(np.prod(shape)), 365 * years

    def run(first, seed, warming, wetter):
        tas = temperature(seed, cells, steps) + 273.15 + 3 + warming
        pr = wetter * rain(seed, cells, steps, 0.9, 3.5) / 86400
        return gridded(times(first, steps), shape, tas=(tas, KELVIN), pr=(pr, FLUX))

    observed = {"tg": (temperature(0, cells, steps), CELSIUS), "rr": (rain(0, cells, steps), MILLIMETRES)}
    return run(2070, 2, 4, 1.2), gridded(times(1980, steps), shape, **observed), run(1980, 1, 0, 1)


def write(scenario, reference, historical):
    """In the current folder. Returns the command that adjusts them."""
    for name, ds in (("ssp585", scenario), ("eobs", reference), ("historical", historical)):
        ds.to_netcdf(f"{name}.nc")
    return "adjust ssp585.nc --reference eobs.nc --historical historical.nc"


def write_manual_samples():
    scenario, reference, historical = trio(5)
    write(scenario, reference, historical)
    gauges = rain(3, 2, reference.sizes["time"]), MILLIMETRES
    at_stations(reference.time.values, ["a", "b"], [45.2, 46.7], [5.5, 7.1], gauge=gauges).to_netcdf("stations.nc")
