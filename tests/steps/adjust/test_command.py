import json
import re
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy import ndimage

import climdown
from climdown.dataset import Described
from climdown.io.reading import open_input
from climdown.steps.adjust import blocks, places, staging
from climdown.steps.adjust.audit import audit
from climdown.steps.adjust.step import Adjust
from tests.samples import rms, rotated
from tests.steps.adjust.climates import (
    CELSIUS,
    FLUX,
    KELVIN,
    MILLIMETRES,
    anomalies,
    at_stations,
    gridded,
    rain,
    temperature,
    times,
    trio,
    write,
)


@pytest.fixture
def adjusted(cli):
    def run(scenario, reference, historical, options=""):
        run.err = cli(f"{write(scenario, reference, historical)} {options} -o out.nc --overwrite").err
        return xr.load_dataset("out.nc")

    return run


@pytest.fixture
def small_blocks(monkeypatch):
    """Four cells of five years to a block, and a few months to a piece."""
    for module in (blocks, staging):
        monkeypatch.setattr(module, "BLOCK_VALUES", 4 * 365 * 5)
    monkeypatch.setattr(staging, "_PIECE_VALUES", 2000)


def change(run, past):
    return run.mean("time") - past.mean("time")


def test_names_units_calendars_and_the_order_of_dimensions_are_matched(adjusted, cli):
    scenario, reference, historical = trio()
    reference = reference.assign_coords(time=xr.date_range("1980", periods=3650)).isel(lat=slice(None, None, -1))
    scenario, historical = (
        run.isel(time=np.arange(3600) * 365 // 360).assign_coords(time=times(first, 3600, "360_day"))
        for run, first in ((scenario, 2070), (historical, 1980))
    )
    out = adjusted(scenario, reference.transpose("lon", "lat", "time"), historical)
    assert out.tas.units == "K" and out.pr.units == "kg m-2 s-1" and out.time.equals(scenario.time)
    assert out.lat.equals(reference.lat) and not out.to_array().isnull().any()
    assert (
        np.abs(out.tas.mean("time") - 273.15 - reference.tg.mean("time") - change(scenario, historical).tas).max()
        < 0.06
    )
    wetter = scenario.pr.mean("time") / historical.pr.mean("time")
    assert np.abs(86400 * out.pr.mean("time") / reference.rr.mean("time") / wetter - 1).max() < 0.002
    assert (out.pr > 0).mean() == pytest.approx(0.45, abs=0.05)
    assert (out.tas.bias_adjustment_reference, out.tas.bias_adjustment_years) == ("tg of eobs.nc", "1980-1989")
    assert json.loads(out.climdown_options)["match"] == {"tas": "tg", "pr": "rr"}
    assert "warning" not in adjusted.err
    cli("check out.nc --against ssp585.nc")
    out.assign(pr=out.pr.copy(data=out.pr.values - 1e-6)).to_netcdf("broken.nc")
    assert "out of bounds" in cli("check broken.nc --against ssp585.nc", code=1).err


def test_only_the_years_and_months_that_both_cover_are_learned_from(adjusted):
    scenario, reference, historical = trio()
    historical["tas"] = historical.tas.where(historical.time.dt.year > 1983, 400)
    winters = reference.time.dt.season == "DJF"
    out = adjusted(scenario, reference.isel(time=winters).sel(time=slice("1984", None)), historical)
    assert (
        out.time.equals(scenario.time[winters.values])
        and "only Jan, Feb, Dec are written" in adjusted.err
        and "only 6 years" in adjusted.err
    )
    assert out.tas.values.mean() == pytest.approx(scenario.tas.values[winters.values].mean() - 3, abs=0.4)
    assert adjusted(scenario, reference, historical, "--train 1984 1989").tas.max() < 320


def test_a_period_or_a_region_is_that_part_of_the_whole(adjusted):
    inputs = trio(5)
    whole, part = adjusted(*inputs), adjusted(*inputs, "--time 2071-03 2071-04 --bbox 6 45 8 47 --var pr")
    np.testing.assert_array_equal(part.pr, whole.pr.sel(time=slice("2071-03", "2071-04"), lon=slice(6, 8)))


def test_monthly_sums_become_a_flux_by_the_length_of_each_month(adjusted):
    months = times(1980, 240, freq="MS")
    daily = 3 + 0.5 * anomalies(0, 6, 240)
    reference = gridded(months, pre=(daily * months.days_in_month, {"units": "mm/month"}))
    model = gridded(months, pr=(1.5 * daily / 86400, FLUX))
    np.testing.assert_allclose(adjusted(model, reference, model).pr, model.pr / 1.5, rtol=1e-3)


def test_a_range_of_temperature_is_converted_without_an_offset_and_stays_positive(adjusted):
    months, widths = times(1980, 120, freq="MS"), np.exp(anomalies(0, 6, 120))
    past, future = (gridded(months, dtr=(factor * widths, KELVIN)) for factor in (4, 1))
    out = adjusted(future, gridded(months, dtr=(2 * widths, CELSIUS)), past)
    np.testing.assert_allclose(out.dtr, future.dtr / 2, rtol=1e-4)


def test_each_time_of_day_has_its_own_correction(adjusted):
    stamps = times(1980, 4 * 365 * 3, freq="6h")
    truth = anomalies(0, 6, len(stamps)) + 5 * (stamps.hour == 12)
    model = gridded(stamps, tas=(truth - 4 * (stamps.hour == 12), CELSIUS))
    reference = gridded(stamps, t2m=(truth, CELSIUS))
    assert rms(adjusted(model, reference, model).tas - reference.t2m) < 1e-3


def test_a_reference_of_running_totals_is_taken_step_by_step(adjusted):
    stamps = times(1980, 4 * 365 * 3 + 1, freq="6h")[1:]
    amounts = rain(0, 6, len(stamps), 0.5, 2)
    totals = amounts.reshape(6, -1, 4).cumsum(2).reshape(6, -1) / 1000
    model = gridded(stamps, pr=(2 * amounts / 21600, FLUX))
    out = adjusted(model, gridded(stamps, tp=(totals, {"units": "m"})), model)
    assert rms(out.pr - model.pr / 2) < 0.03 * rms(model.pr)


def test_extremes_and_dew_point_keep_their_order(adjusted):
    def day(seed, names, width):
        mean = temperature(seed, 6, 1825)
        gaps = (sign * width * np.abs(anomalies(seed + i, 6, 1825)) for i, sign in enumerate((-1, 0, 1, -1), 5))
        return gridded(times(1980, 1825), **{n: (mean + gap, CELSIUS) for n, gap in zip(names, gaps, strict=True)})

    model = day(0, ["tasmin", "tas", "tasmax", "tdps"], 3)
    out = adjusted(model, day(1, ["tn", "tg", "tx", "d2m"], 0.5), model)
    assert ((out.tasmin <= out.tas) & (out.tas <= out.tasmax) & (out.tdps <= out.tas)).all()
    assert (out.tasmax - out.tasmin).mean() == pytest.approx(0.8, abs=0.3)


def test_members_are_adjusted_each_by_its_own_history(adjusted):
    scenario, reference, historical = trio(5)
    offsets = xr.DataArray([0, 2], {"member": ["r1", "r2"]})
    scenario, historical = (
        (run[["tas"]] + offsets).map(lambda v: v.assign_attrs(KELVIN)) for run in (scenario, historical)
    )
    out = adjusted(scenario, reference, historical.isel(member=[1, 0]))
    assert rms(out.tas.diff("member")) < 0.01


def test_a_rotated_model_comes_out_on_the_references_grid_or_on_its_own(adjusted):
    _, reference, _ = trio(5, (3, 4))
    reference = reference.assign_coords(
        lat=reference.lat.copy(data=[46.5, 47, 47.5]), lon=reference.lon.copy(data=[10, 10.6, 11.2, 11.8])
    )
    reference["tg"][:, 0, 0] = np.nan
    model = rotated().assign_coords(time=reference.time)
    model["tas"] = ("time", "rlat", "rlon"), 280 + anomalies(1, 14 * 18, 1825).T.reshape(-1, 14, 18), model.tas.attrs
    out = adjusted(model, reference, model)
    assert "pole" not in out and "grid_mapping" not in out.tas.attrs
    np.testing.assert_allclose(out.tas.mean("time") - 273.15, reference.tg.mean("time"), atol=0.05)
    own = adjusted(model, reference, model, "--grid model")
    assert own.tas.dims == model.tas.dims and own.tas.grid_mapping == "pole" and 12 < own.tas[0].count() < 36
    assert own.tas.mean() == pytest.approx(283.15, abs=0.2)


def test_a_grid_is_adjusted_to_stations_and_stations_to_stations(adjusted):
    scenario, reference, historical = trio(5)
    names, lat, lon = ["a", "b", "far"], [45.2, 46.7, 10], [5.5, 7.1, 10]
    observed = temperature(0, 3, 1825) - np.array([[0], [6], [0]])
    stations = at_stations(reference.time.values, names, lat, lon, t=(observed, CELSIUS))
    out = adjusted(scenario, stations, historical)
    assert out.tas.dims == ("time", "station") and list(out.name.values) == names and out.featureType == "timeSeries"
    warming = change(scenario, historical).tas.values[[0, 1], [0, 2]]
    np.testing.assert_allclose(out.tas.mean("time")[:2] - 273.15, observed.mean(1)[:2] + warming, atol=0.05)
    assert "pr is left out" in adjusted.err and "no values of the model" in adjusted.err

    def series(run):
        return at_stations(
            run.time.values, ["b", "a"], [46.5, 45.5], [7.5, 5.5], tas=(run.tas.values[:, [1, 0], [2, 0]].T, KELVIN)
        )

    np.testing.assert_array_equal(adjusted(series(scenario), stations, series(historical)).tas, out.tas)
    on_grid = adjusted(scenario, reference, historical).tas.values[:, [1, 0], [2, 0]]
    np.testing.assert_array_equal(adjusted(series(scenario), reference, series(historical)).tas, on_grid)
    lone = (
        run.isel(station=0, drop=True) for run in (series(scenario), stations.isel(station=[1]), series(historical))
    )
    np.testing.assert_array_equal(adjusted(*lone).tas, out.tas[:, 1])
    np.testing.assert_array_equal(adjusted(scenario, stations.isel(station=1), historical).tas, out.tas[:, 1])


def test_a_finer_reference_gives_each_cell_its_climate_and_keeps_the_change(adjusted):
    months, shape = times(1980, 120, freq="MS"), (12, 12)
    hills = 4 * ndimage.gaussian_filter(anomalies(5, *shape), 0.7).reshape(-1, 1)
    reference = gridded(months, shape, 1 / 3, tg=(temperature(0, 144, 120, 12) + hills, CELSIUS))
    reference["tg"][:, :3, :4] = np.nan
    historical = gridded(months, (8, 8), 1, (43, 3), tas=(temperature(1, 64, 120, 12) + 275, KELVIN))
    scenario = historical.assign(tas=historical.tas.copy(data=historical.tas.values + 3))
    out = adjusted(scenario, reference, historical, "--model spline")
    np.testing.assert_allclose(out.tas.mean("time") - 273.15, reference.tg.mean("time") + 3, atol=0.15)
    assert out.climdown_model == "quantile delta mapping and spline"


def test_rain_on_a_finer_reference_differs_between_neighbours(adjusted):
    months = times(1980, 60, freq="MS")
    reference = gridded(months, (6, 6), 1 / 3, rr=(rain(0, 36, 60, 0.9, 60, 2), MILLIMETRES))
    model = gridded(months, (4, 4), 1, (44, 4), pr=(rain(1, 16, 60, 1, 3, 3) / 86400, FLUX))
    out = adjusted(model, reference, model)
    assert out.pr.dims == reference.rr.dims and out.pr.min() >= 0
    np.testing.assert_allclose(out.pr.mean("time") * 86400 * 365 / 12, reference.rr.mean("time"), rtol=0.2)
    assert not out.pr.equals(adjusted(model, reference, model, "--seed 1").pr)


def test_blocks_threads_shards_and_python_agree(adjusted, cli, request):
    inputs = trio(5, (2, 5))
    whole, command = adjusted(*inputs), write(*inputs)
    request.getfixturevalue("small_blocks")
    cli(f"{command} -o threads.zarr --threads 3")
    for shard in range(2):
        cli(f"{command} -o shards.nc --shard {shard}/2")
    lazy = climdown.adjust(inputs[0].chunk(time=500), reference="eobs.nc", historical=inputs[2].chunk(lon=2))
    assert lazy.tas.chunks[0] == (1825,) and lazy.tas.data.npartitions == 4
    for result in (xr.load_dataset("threads.zarr", engine="zarr"), xr.load_dataset("shards.nc"), lazy):
        xr.testing.assert_equal(result[["tas", "pr"]], whole[["tas", "pr"]])
    xr.testing.assert_equal(climdown.adjust(inputs[0].pr, reference=inputs[1].rr, historical=inputs[2].pr), whole.pr)


def test_input_stored_step_by_step_is_read_once(cli, small_blocks, monkeypatch):
    inputs, read = trio(5, (3, 4)), []
    for ds in inputs:
        for variable in ds.data_vars.values():
            variable.encoding = {"zlib": True, "chunksizes": (1, 3, 4)}
    monkeypatch.setattr(places, "load", lambda variable: read.append(len(variable)) or variable.values)
    cli(f"{write(*inputs)} --var tas -o out.nc --threads 2")
    assert sum(read) == 3 * 1825 and max(read) < 200


def test_the_audit_shows_bias_change_and_doubtful_cells(adjusted):
    scenario, reference, historical = trio()
    reference["tg"][:, 1, 2] -= 12
    inputs = scenario, reference.rename(tg="t<b>"), historical
    adjusted(*inputs, "--match tas=t<b>")
    assert "warning: tas: at some cells the correction is too large to trust" in adjusted.err
    adjusted(*inputs, "--match tas=t<b> --report audit.html")
    assert adjusted.err.count("warning") == 1 and "tas: at 1 of 6 cells the correction is too large" in adjusted.err
    page = Path("audit.html").read_text()
    assert "46.50°N 7.50°E" in page and "against t&lt;b&gt;" in page and page.count("<img") == 4
    rows = [(float(a), float(b)) for a, b in re.findall(r"mean \(K\)</th><td>(.*?)</td><td>(.*?)</td>", page)]
    assert rows[0] == pytest.approx((5, 0), abs=0.2) and rows[1] == pytest.approx((4, 4), abs=0.15)
    before, after = map(float, re.search(r"wet days.*?<td>(.*?)</td><td>(.*?)</td>", page).groups())
    assert before > 20 and abs(after) < 2.5


def test_the_audit_is_of_years_left_out(cli):
    scenario, reference, historical = trio()
    reference["tg"][1825:] += 2  # a break in the record, which no earlier year can teach
    write(scenario, reference, historical)
    plan = Adjust("eobs.nc", "historical.nc").plan(Described(open_input([Path("ssp585.nc")])))
    group = plan.producers[0].compute
    (climates,) = (own.climates for own in audit(group, np.ones(group.places.shape, bool)))
    assert (climates["left out"].mean - climates["observed"].mean).mean() == pytest.approx(-2, abs=0.2)


SHORT = trio(5)
REFUSALS = {
    "overlap by 2 years": lambda r: r.sel(time=slice("1983", None)),
    "overlap by 0 years": lambda r: r.assign_coords(time=times(1900, 1825)),
    "do not overlap in space": lambda r: r.assign_coords(lon=r.lon.copy(data=r.lon.values + 40)),
    "time step of 1 month and the input one of 1d": lambda r: r.resample(time="MS").first(),
    "nothing in the reference is known to be tas": lambda r: r.rename(tg="tx")[["tx"]],
    "cannot be converted": lambda r: r.assign(tg=r.tg.assign_attrs(units="m s-1")),
    "could each be tas": lambda r: r.assign(t2m=r.tg),
    "along member": lambda r: r.expand_dims(member=3),
    "no variable along an axis of dates": lambda r: r.isel(time=0, drop=True),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_reference_that_does_not_fit_is_refused(cli, cause):
    scenario, reference, historical = SHORT
    cli.refuses(f"{write(scenario, REFUSALS[cause](reference), historical)} -o out.nc", cause)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--match tas=rr", "another quantity"),
        ("--match tas=tmp", "the reference has no tmp"),
        ("--match tas", "like tas=tg"),
        ("--grid fine", "reference or model"),
        ("--train 1990 1980", "first year and the last"),
        ("--report eobs.nc --overwrite", "would land on the input"),
        ("--report out.nc", "same file"),
    ],
)
def test_bad_options_are_refused(cli, options, cause):
    cli.refuses(f"{write(*SHORT)} {options} -o out.nc", cause)
