from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from climdown.engine import sequential as sequential


@pytest.fixture(autouse=True)
def model(cli):
    cli("simulate navier-stokes --grid 16x16 --until 11 --samples 3 -o fine.nc")
    cli("simulate navier-stokes --grid 16x16 --until 6 --samples 2 --pool 2 -o coarse.nc")
    Path("small.toml").write_text("steps = 30\nlearning_rate = 0.025\nbatch_cells = 128\n[network]\nwidth = 8\n")
    cli("train fine.nc --task forecast --factor 2 --recipe small.toml -o m.safetensors")


def read(name):
    return xr.load_dataset(name, decode_times=False)


def test_a_long_forecast_goes_on_from_its_own_steps_at_any_resolution(cli, monkeypatch):
    cli("forecast coarse.nc --model m.safetensors --steps 5 -o first.nc")
    cli("forecast first.nc --model m.safetensors --steps 2 --factor 3 -o second.nc")
    cli("forecast coarse.nc --model m.safetensors --steps 7 -o whole.nc")
    monkeypatch.setattr(sequential, "CHUNK_CELLS", 1)
    cli("forecast coarse.nc --model m.safetensors --steps 7 --factor 3 --threads 2 -o fine.nc --overwrite")
    fine, second = read("fine.nc").vorticity, read("second.nc").vorticity
    assert fine.shape == (7, 2, 24, 24) and list(fine.time) == list(range(7, 14))
    xr.testing.assert_allclose(fine[5:], second, atol=5e-3)
    xr.testing.assert_allclose(fine.coarsen(y=3, x=3).mean(), read("whole.nc").vorticity, atol=5e-3)
    assert np.abs(fine[6] - fine[0]).max() > 5e-3


def test_gaps_stay_where_they_are(cli):
    ds = read("coarse.nc")
    ds.vorticity[:, :, 2, 3] = np.nan
    ds.isel(y=slice(None, None, -1)).to_netcdf("gaps.nc")
    cli("forecast gaps.nc --model m.safetensors --steps 6 --factor 2 -o out.nc")
    gaps = read("out.nc").vorticity.sortby("y").isnull()
    assert gaps[:, :, 4:6, 6:8].all() and gaps.sum() == 6 * 2 * 4


def test_a_finer_input_is_averaged_to_the_grid_that_the_model_knows(cli):
    assert (
        "another resolution"
        in cli("forecast fine.nc --time 1970 1970-01-01T00:00:06 --model m.safetensors -o a.nc").err
    )
    cli("forecast coarse.nc --model m.safetensors --factor 2 -o b.nc")
    xr.testing.assert_allclose(read("a.nc").vorticity[:, :2], read("b.nc").vorticity, atol=1e-5)


def test_refusals(cli):
    read("coarse.nc").isel(x=slice(4)).to_netcdf("half.nc")
    read("coarse.nc").isel(time=slice(3)).to_netcdf("short.nc")
    read("fine.nc").isel(time=slice(None, None, 2)).to_netcdf("slow.nc")
    for options, cause in {
        "short.nc --model m.safetensors": "starts from 5 steps",
        "slow.nc --model m.safetensors": "steps of 1s",
        "half.nc --model m.safetensors": "8 x 8 cells",
        "coarse.nc --model dfno": "not `forecast`",
    }.items():
        cli.refuses(f"forecast {options} -o out.nc", cause)
    cli.refuses("downscale coarse.nc --factor 2 --model m.safetensors -o out.nc", "for `forecast`")
