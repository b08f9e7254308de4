import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.physics import air
from climdown.steps.interpolate import step as planning
from tests.samples import KELVIN, LAT, LON, dataset, hours, weather

DAYS, CELLS = 9, (3, 4)
NOONS = np.arange(DAYS) * 24 + 12
AFTERNOON, NIGHT = 14, 3


def daily(values, units, method="mean"):
    return values.astype("f4"), {"units": units, "cell_methods": f"time: {method}"}


def wander(seed):
    return weather((DAYS, *CELLS), seed).clip(-2, 2)


def forcing(**place):
    """Days as a climate model gives them, in June, on land near Greenwich's meridian."""
    tas, humidity = 288 + 1.5 * wander(0), 0.75 + 0.1 * wander(1)
    vapour = humidity * air.saturation_vapour_pressure(tas)
    return dataset(
        **{"lat": 46 + np.arange(3.0), "lon": 1 + np.arange(4.0)} | place,
        time=NOONS,
        tasmin=daily(tas - 5 + wander(2) / 2, "K", "minimum"),
        tas=daily(tas, "K"),
        tasmax=daily(tas + 5 + wander(3) / 2, "K", "maximum"),
        hurs=daily(100 * humidity, "%"),
        huss=daily(air.specific_humidity(vapour, 95000), "1"),
        tdps=daily(air.dew_point(vapour) - 273.15, "degC"),
        ps=daily(95000 + 0 * tas, "Pa"),
        rlds=daily(330 + 5 * wander(4), "W m-2"),
        rsds=daily(220 + 40 * wander(5), "W m-2"),
        sfcWind=daily(3 + 0.2 * wander(6), "m s-1"),
        pr=daily(5 * wander(7).clip(0), "mm day-1"),
    )


def by_day(values):
    return np.asarray(values, "f8").reshape(-1, 24, *values.shape[1:])


@pytest.fixture(scope="module")
def hourly():
    return climdown.interpolate(forcing(), "1h").compute()


def test_each_day_keeps_its_means_and_extremes(hourly):
    given = forcing()
    for name in set(given) - {"tasmin", "tasmax"}:
        np.testing.assert_allclose(by_day(hourly[name]).mean(1), given[name], rtol=1e-6, atol=1e-6)
    for name, reduce in (("tasmin", np.min), ("tasmax", np.max)):
        np.testing.assert_array_equal(reduce(by_day(hourly[name]), 1), given[name])
        np.testing.assert_allclose(reduce(by_day(hourly.tas), 1), given[name], atol=1e-4)


def test_afternoons_are_dry_windy_and_bright_in_the_long_wave(hourly):
    rise = {name: np.diff(by_day(hourly[name])[:, [NIGHT, AFTERNOON]].mean((0, 2, 3))).item() for name in forcing()}
    assert -40 < rise["hurs"] < -20 and 0.4 < rise["sfcWind"] < 1.5 and 20 < rise["rlds"] < 50
    assert rise["tdps"] < rise["tas"] / 2 and (by_day(hourly.rsds)[:, [0, 1, 22, 23]] == 0).all()


def test_the_forms_of_humidity_agree_and_stay_below_saturation(hourly):
    saturation = air.saturation_vapour_pressure(hourly.tas.astype("f8"))
    for vapour in (air.vapour_pressure(hourly.huss, hourly.ps), air.saturation_vapour_pressure(hourly.tdps + 273.15)):
        assert 0.99 < (vapour / saturation).max() < 1.0001
        assert abs(100 * vapour / saturation - hourly.hurs).mean() < 3
    assert hourly.hurs.max() <= 100


@pytest.mark.parametrize("lon", [0, 100, -175])
def test_nothing_jumps_at_midnight(lon):
    fine = climdown.interpolate(forcing(lon=lon + np.arange(4.0)), "10min").compute()
    for name in ("tas", "hurs", "huss", "rlds", "rsds", "sfcWind", "pr"):
        steps = abs(np.diff(fine[name].values, axis=0))
        assert steps[143::144].max() < 1.5 * np.delete(steps, np.s_[143::144], 0).max(), name


def test_in_the_polar_night_the_neighbours_place_the_extremes():
    truth = (270 - 0.2 * np.arange(DAYS * 24))[:, None, None] + np.zeros(CELLS)
    methods = {"tasmin": ("minimum", np.min), "tas": ("mean", np.mean), "tasmax": ("maximum", np.max)}
    given = {name: daily(reduce(by_day(truth), 1), "K", word) for name, (word, reduce) in methods.items()}
    fine = climdown.interpolate(dataset(lat=[-80, -81, -82], time=NOONS, **given), "1h")
    assert abs(fine.tas - truth)[24:-24].max() < 0.5


def test_the_extremes_alone_give_a_temperature(cli):
    fine = cli.refine(forcing()[["tasmin", "tasmax"]], "interpolate --step 1h")
    np.testing.assert_allclose(by_day(fine.tas).max(1), forcing().tasmax, atol=1e-4)
    np.testing.assert_allclose(by_day(fine.tas).min(1), forcing().tasmin, atol=1e-4)
    assert fine.tas.units == "K" and fine.tas.cell_methods == "time: mean" and "guess" not in cli.last.err


def test_a_mean_alone_gets_a_guessed_cycle_over_land_but_not_at_sea_or_aloft(cli):
    flat = np.full((DAYS, 2, 2), 288)
    given = dataset(lat=[46, 47], lon=[-30, 3], time=NOONS, tas=daily(flat, "K"), ta850=daily(flat, "K"))
    given.ta850.attrs |= KELVIN
    fine = cli.refine(given.interp(lon=np.arange(-30, 4.0), kwargs={"fill_value": 288}), "interpolate --step 1h")
    assert np.ptp(fine.tas.values[:, 0, 0]) < 1.5 and 7 < np.ptp(fine.tas.values[:, 0, -1]) < 12
    assert np.ptp(fine.ta850.values) < 1e-3 and "cycle of tas is a guess" in cli.last.err


@pytest.mark.parametrize("step", ["3h", "7h", "90min"])
def test_chunks_change_nothing_and_nothing_crosses_a_hole(cli, monkeypatch, step):
    given = forcing().drop_isel(time=5)
    given["tasmax"][2, 0, 0] = given["hurs"][3, 1, 1] = np.nan
    whole = cli.refine(given, f"interpolate --step {step}")
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 1)
    xr.testing.assert_allclose(cli.refine(given, f"interpolate --step {step}"), whole, rtol=1e-6)
    early = climdown.interpolate(given.isel(time=slice(5)), step).isel(time=slice(-1))
    xr.testing.assert_allclose(early.tas, whole.tas.sel(time=early.time), rtol=1e-6)
    assert whole.huss.isnull().equals(whole.ps.isnull()) and whole.ps.isnull().any()


def stations(given, times):
    """The cells of a grid as a list, scattered over the Earth."""
    count = given.lat.size * given.lon.size
    return xr.Dataset(
        {name: (("time", "station"), v.values.reshape(-1, count), v.attrs) for name, v in given.items()},
        {
            "time": hours(times),
            "id": ("station", [f"s{i}" for i in range(count)], {"cf_role": "timeseries_id"}),
            "lat": ("station", np.linspace(-60, 60, count), LAT),
            "lon": ("station", np.linspace(-170, 170, count), LON),
        },
    )


@pytest.mark.parametrize("every", [24, 6])
def test_a_station_does_not_depend_on_the_others(cli, every):
    given = stations(forcing()[["tas", "tasmin", "tasmax", "hurs", "pr"]], np.arange(DAYS) * every + every / 2)
    every_one = cli.refine(given, "interpolate --step 1h --members 2")
    some = cli.refine(given.isel(station=[7, 2]), "interpolate --step 1h --members 2")
    xr.testing.assert_allclose(some, every_one.isel(station=[7, 2]), rtol=1e-5, atol=1e-5)
    assert some.pr.dims == ("time", "realization", "station") and some.tas.dims == ("time", "station")
