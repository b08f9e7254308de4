"""Running totals, buckets and means since a start, through both commands."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.steps import accumulation
from climdown.steps.downscale import step as planning
from tests.io.test_grib import message
from tests.samples import dataset, hours, means_on, weather

FELL = 3 * weather((8, 6, 8)).clip(0).astype("f8") ** 2  # in each 3 hours of a day
NCEP = {"centre": "kwbc", "productDefinitionTemplateNumber": 8}
RAIN = NCEP | {"parameterCategory": 1, "parameterNumber": 8, "stepType": "accum"}
LONGWAVE = NCEP | {"parameterCategory": 5, "parameterNumber": 3, "stepType": "avg"}
TOTAL = {"units": "mm", "long_name": "Total precipitation", "GRIB_stepType": "accum"}


def forecast(bucket, keys=RAIN, values=FELL, combine=np.sum):
    """Messages 3 hours apart, each since the start of its bucket of so many hours."""
    ranges = [((end - 1) // bucket * bucket, end) for end in range(3, 25, 3)]
    return [message(combine(values[a // 3 : b // 3], 0), **keys, stepRange=f"{a}-{b}") for a, b in ranges]


def run(cli, line, source, **options):
    cli(f"{line} {source} -o out.nc --overwrite")
    cli("check out.nc" + "".join(f" --against {name}" for name in source.split()))
    return xr.load_dataset("out.nc", **options)


def write(messages, name="in.grib"):
    Path(name).write_bytes(b"".join(messages))
    return name


def by_three(hourly):
    return hourly.values.reshape(-1, 3, *hourly.shape[1:])


@pytest.mark.parametrize(("bucket", "option"), [(6, ""), (6, "--deaccumulate"), (24, "--deaccumulate")])
def test_each_step_keeps_what_fell_in_it(cli, bucket, option):
    fine = run(cli, f"interpolate --step 1h --model physics {option}", write(forecast(bucket)))
    np.testing.assert_allclose(by_three(fine.tp).sum(1), FELL, atol=1e-4)
    np.testing.assert_array_equal(fine.valid_time_bnds[0], hours([0, 1]))
    assert fine.tp.min() == 0 and fine.tp.cell_methods == "valid_time: sum"


def test_nothing_has_fallen_at_a_forecasts_start(cli):
    air = [message(shortName="2t", step=step) for step in range(0, 25, 3)]
    source = write([*air, message(0 * FELL[0], **RAIN, stepRange="0"), *forecast(24)])
    fine = run(cli, "interpolate --step 1h --model physics --deaccumulate", source)
    assert (fine.tp[0] == 0).all() and fine.t2m.notnull().all()
    np.testing.assert_array_equal(fine.valid_time_bnds[:2], [hours([0, 0]), hours([0, 1])])
    np.testing.assert_allclose(by_three(fine.tp[1:]).sum(1), FELL, atol=1e-4)
    alone = run(cli, "interpolate --step 1h --model physics --deaccumulate --var tp", source)
    np.testing.assert_allclose(fine.tp[1:], alone.tp, atol=1e-4)


def test_means_since_a_start_become_each_steps_own(cli):
    flux = 300 + 10 * FELL
    fine = run(cli, "interpolate --step 1h --model physics", write(forecast(6, LONGWAVE, flux, np.mean)))
    (name,) = (name for name, variable in fine.data_vars.items() if variable.ndim == 3)
    np.testing.assert_allclose(by_three(fine[name]).mean(1), flux, atol=1e-3)


def test_a_file_for_each_step_and_a_first_one_without_rain(cli):
    air = [message(shortName="2t", step=step) for step in range(0, 25, 3)]
    names = [write([*own], f"f{i}.grib") for i, own in enumerate([air[:1], *zip(air[1:], forecast(6), strict=True)])]
    fine = run(cli, "interpolate --step 1h --model linear", " ".join(names))
    np.testing.assert_allclose(by_three(fine.tp).sum(1), FELL, atol=1e-4)
    assert len(fine.t2m) == 25 and fine.t2m.notnull().all()


def test_era5_lands_messages_are_totals_whatever_their_ranges_say(cli):
    land = {"setLocalDefinition": 1, "marsClass": "l5", "paramId": 228, "stepType": "accum"}
    totals = enumerate(FELL.cumsum(0) / 1000)
    messages = [message(v, "regular_ll_sfc_grib1", **land, stepRange=f"{3 * i + 2}-{3 * i + 3}") for i, v in totals]
    fine = run(cli, "downscale --factor 1 --model spline --deaccumulate", write(messages))
    np.testing.assert_allclose(fine.tp, FELL / 1000, atol=1e-7)


@pytest.mark.parametrize("step", [1, 3])
def test_one_hour_in_six_gives_the_rate_between(cli, step):
    keys = {"paramId": 228, "stepType": "accum"}
    messages = [
        message(np.full((6, 8), 2e-3), "regular_ll_sfc_grib1", **keys, dataTime=time, stepRange=hour)
        for time in (600, 1800)
        for hour in ("5-6", "11-12")
    ]
    cli(f"downscale {write(messages)} --factor 2 --model spline -o space.nc")
    for source in ("in.grib", "space.nc"):
        assert "only the 1h" in cli(f"interpolate {source} --step {step}h --model linear -o a.nc --overwrite").err
        np.testing.assert_allclose(xr.load_dataset("a.nc").tp, 2e-3 * step, rtol=1e-5)
        assert f"{step}h before its stamp" in cli("info a.nc").out


@pytest.mark.parametrize("order", [("downscale", "interpolate"), ("interpolate", "downscale")])
@pytest.mark.parametrize("bucket", [6, 24])
def test_a_pipe_reads_what_the_first_step_wrote(cli, order, bucket):
    options = {"downscale": "--factor 2 --model spline", "interpolate": "--step 1h --model physics"}
    cli(f"{order[0]} {write(forecast(bucket))} {options[order[0]]} -o half.nc")
    fine = run(cli, f"{order[1]} {options[order[1]]} --deaccumulate", "half.nc")
    assert fine.tp.min() == 0
    np.testing.assert_allclose(fine.tp.sum("valid_time").mean(), FELL.sum(0).mean(), rtol=2e-3)


@pytest.mark.parametrize("target", ["--factor 3", "--resolution 0.21", "--factor 2 --bbox 6 42.5 8 44.5"])
def test_a_total_refined_in_space_never_falls(cli, target):
    coarse = dataset(time=range(3, 25, 3), tp=(FELL.cumsum(0).astype("f4"), TOTAL))
    fine = cli.refine(coarse, f"downscale {target} --model spline")
    assert fine.tp.diff("time").min() == 0
    assert "running-total" in cli("info out.nc").out


@pytest.mark.parametrize(
    "target", ["--factor 3 --var tp", "--resolution 0.21", "--factor 2 --members 2 --obs-noise 0.1"]
)
def test_a_total_that_packing_lets_fall_stays_above_zero(cli, target):
    totals = FELL.cumsum(0).astype("f4")
    totals[4:] = totals[3] * 0.9995
    fine = cli.refine(dataset(time=range(3, 25, 3), tp=(totals, TOTAL)), f"downscale {target} --model spline")
    assert fine.tp.min() == 0 and [name for name in fine.data_vars if "bnds" not in name] == ["tp"]
    np.testing.assert_allclose(fine.tp[4], 0.9995 * fine.tp[3], atol=1e-5)


@pytest.mark.parametrize("room", [0, 1 << 20])
def test_totals_do_not_depend_on_chunks_or_their_order(cli, monkeypatch, room):
    totals = FELL.cumsum(0).astype("f4")
    totals[3, 2, 2] = np.nan
    coarse = dataset(time=range(3, 25, 3), tp=(totals, TOTAL))
    whole = cli.refine(coarse, "downscale --factor 2 --model spline")
    np.testing.assert_allclose(means_on(coarse, whole, "tp"), totals, atol=1e-5)
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 2000)
    monkeypatch.setattr(accumulation, "_ROOM", room)
    np.testing.assert_array_equal(cli.refine(coarse, "downscale --factor 2 --model spline --threads 2").tp, whole.tp)
    lazy = climdown.downscale(coarse, 2, model="spline").tp
    assert len(lazy.chunks[0]) > 2
    for step in (7, 2, 5):
        np.testing.assert_array_equal(lazy[step], whole.tp[step])


def test_differences_are_taken_before_the_period_is_cut(cli):
    coarse = dataset(time=range(3, 25, 3), tp=(FELL.cumsum(0).astype("f4"), TOTAL))
    period = "--time 2020-06-01T09 2020-06-01T15 --factor 1 --model spline"
    np.testing.assert_allclose(cli.refine(coarse, f"downscale {period} --deaccumulate").tp, FELL[2:5], atol=1e-5)
    np.testing.assert_allclose(cli.refine(coarse, f"downscale {period}").tp, coarse.tp[2:5], atol=1e-5)


def test_the_python_twins_deaccumulate(cli):
    coarse = dataset(time=range(3, 25, 3), tp=(FELL.cumsum(0).astype("f4"), TOTAL)).tp
    fine = climdown.interpolate(climdown.downscale(coarse, 1, model="spline"), "1h", model="linear", deaccumulate=True)
    np.testing.assert_allclose(by_three(fine).sum(1), FELL, atol=1e-4)
    np.testing.assert_allclose(climdown.downscale(coarse, 1, model="spline", deaccumulate=True), FELL, atol=1e-4)


def test_deaccumulating_sums_changes_nothing_and_says_so(cli):
    coarse = dataset(time=range(3, 25, 3), tp=(FELL.astype("f4"), TOTAL))
    np.testing.assert_array_equal(
        cli.refine(coarse, "downscale --factor 1 --model spline --deaccumulate").tp, coarse.tp
    )
    assert "no running total" in cli.last.err


def test_a_total_of_unknown_start_has_no_first_amount(cli):
    coarse = dataset(time=range(3, 25, 3), tp=((500 + FELL.cumsum(0)).astype("f4"), TOTAL))
    fine = cli.refine(coarse, "interpolate --step 1h --model linear --deaccumulate")
    np.testing.assert_allclose(by_three(fine.tp).sum(1), FELL[1:], atol=1e-3)


def wrf(day, **variables):
    ds = dataset(time=24 * day + np.arange(0, 24, 3), **{n: (v, {"units": "mm"}) for n, v in variables.items()})
    ds.assign_attrs(SIMULATION_START_DATE=f"2020-06-0{day + 1}_00:00:00", BUCKET_MM=4.0).to_netcdf(f"d{day}.nc")
    return f"d{day}.nc"


def test_wrfs_cold_starts_empty_totals_and_buckets(cli):
    total = np.r_[0 * FELL[:1], FELL[1:]].cumsum(0)
    stored = {"RAINNC": (total % 4).astype("f4"), "I_RAINNC": (total // 4).astype("i4"), "RAINC": 0 * total}
    days = " ".join(wrf(day, **stored) for day in (0, 1))
    fine = run(cli, "interpolate --step 1h --model linear", days)
    np.testing.assert_allclose(fine.RAINNC[::3], np.r_[total, total], atol=1e-5)
    assert list(np.nonzero(fine.RAINNC.isnull().any(["lat", "lon"]).values)[0]) == [22, 23]  # no run covers them
    assert len(fine.RAINC) == 46 and fine.RAINC.max() == 0
    amounts = run(cli, "interpolate --step 1h --model linear --deaccumulate --var RAINNC", days).RAINNC
    np.testing.assert_allclose(amounts.sum("time"), 2 * total[-1], atol=1e-4)


def test_an_output_of_which_someone_took_differences_is_not_trusted(cli):
    coarse = dataset(time=range(3, 25, 3), tp=(FELL.cumsum(0).astype("f4"), TOTAL))
    differences = cli.refine(coarse, "downscale --factor 1 --model spline").tp.diff("time").to_dataset()
    differences.tp.attrs = xr.load_dataset("out.nc").tp.attrs
    fine = cli.refine(differences, "interpolate --step 1h --model linear")
    np.testing.assert_allclose(by_three(fine.tp).sum(1), FELL[1:], atol=1e-4)
    assert "its values fall" in cli.last.err
