from pathlib import Path

import netCDF4
import numpy as np
import pytest

from tests.samples import KELVIN, RAIN, dataset, weather, with_time_bounds

SPACE, TIME = "downscale --factor 2 --model spline", "interpolate --step 2h --model physics"
DAYS = "interpolate --step 3h --model physics"


def six_hourly():
    shape = (5, 12, 16)
    ds = dataset(
        time=6 * np.arange(5),
        tas=(280 + 3 * weather(shape), KELVIN | {"cell_methods": "time: point"}),
        pr=(weather(shape, 1).clip(0) ** 2, RAIN | {"cell_methods": "time: sum"}),
    )
    return with_time_bounds(ds, 6)


def daily():
    mean, half = 280 + 3 * weather((4, 12, 16)), 5 + weather((4, 12, 16), 1)
    fields = {"tasmin": (mean - half, KELVIN), "tas": (mean, KELVIN), "tasmax": (mean + half, KELVIN)}
    return dataset(time=12 + 24 * np.arange(4), **fields)


def chain(cli, ds, steps):
    ds.to_netcdf("0.nc")
    for number, step in enumerate(steps):
        cli(f"{step} {number}.nc -o {number + 1}.nc")
    return f"{len(steps)}.nc"


@pytest.mark.parametrize(
    ("ds", "steps", "name"),
    [
        (six_hourly(), [SPACE, TIME], "pr"),
        (six_hourly(), [TIME, SPACE + " --pack"], "tas"),
        (six_hourly(), [SPACE + " --bbox 6 43 11 47", SPACE], "tas"),
        (six_hourly(), [TIME, "interpolate --step 1h --model linear"], "pr"),
        (six_hourly(), [TIME, SPACE + " --var pr --time 2020-06-01T01 2020-06-01T19 --bbox 6 43 11 47"], "pr"),
        (six_hourly(), ["downscale --resolution 0.2 --model spline", TIME + " --bbox 6 43 11 47"], "tas"),
        (daily(), [SPACE, DAYS], "tasmax"),
        (daily(), [DAYS, SPACE], "tasmax"),
        (daily(), [SPACE + " --true-height", DAYS], "tas"),
    ],
)
def test_a_chain_passes_against_any_of_its_inputs_and_fails_once_it_is_wrong(cli, ds, steps, name):
    out = chain(cli, ds, steps)
    cli(f"check {out} --against 1.nc")
    assert "not checked" not in cli(f"check {out} --against 0.nc").out
    with netCDF4.Dataset(out, "a") as file:
        file[name][:] = file[name][:] + 0.4 * (file[name][:] < file[name][:].max() - 0.5)
    assert name in cli(f"check {out} --against 0.nc", code=1).err


def test_what_cannot_be_recomputed_is_said(cli):
    out = chain(cli, daily(), [DAYS, SPACE + " --true-height"])
    assert "not checked: it was moved in height" in cli(f"check {out} --against 0.nc").out


def test_a_chain_through_sample_is_checked_against_its_job(cli):
    daily().to_netcdf("in.nc")
    job = "input = 'in.nc'\noutput = 'out.nc'\n[sample]\nat-point = [45, 8, 900]\n[interpolate]\nstep = '3h'"
    Path("job.toml").write_text(job)
    cli("run job.toml")
    cli.refuses("check out.nc --against in.nc", "`sample` lies between")
    cli("check out.nc --against job.toml")
    Path("job.toml").write_text(job.replace("900", "1000"))
    cli("check out.nc --against job.toml", code=1)
