import json
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

from climdown.io.checkpoints import find_checkpoint
from climdown.research import spacetime as planning
from climdown.research.cdanet import CDAnet
from tests.samples import KELVIN, RAIN, dataset, rms, weather

FINER = "downscale --factor 2 --time-factor 3"


@pytest.fixture
def series(cli):
    """With a model of it, which has barely been trained."""
    moisture = weather((40, 12, 16), 1).clip(0)
    moisture[:, :2, :4] = np.nan
    ds = dataset(time=range(40), tas=(280 + weather((40, 12, 16)), KELVIN), q=(moisture, {"units": "kg kg-1"}))
    ds.to_netcdf("fine.nc")
    Path("small.toml").write_text("steps = 3\nbatch_cells = 64\n[network]\nwidth = 8\nlevels = 2\n")
    cli("train fine.nc --arch cdanet --factor 2 --time-factor 2 --recipe small.toml -o m.safetensors")
    return ds


def test_the_plain_method_is_cubic_in_time(cli):
    def cubic(hours):
        return (280 + (hours / 50) ** 3 - hours / 20)[:, None, None] * np.ones((4, 6))

    ds = dataset(time=range(0, 180, 6), tas=(cubic(np.arange(0, 180, 6)), KELVIN))
    fine = cli.refine(ds, f"{FINER} --model spline")
    np.testing.assert_allclose(fine.tas[:, :4, :6], cubic(np.arange(0, 175, 2)), atol=2e-4)
    assert (fine.time.diff("time") == np.timedelta64(2, "h")).all()


def test_chunks_and_flips_change_nothing_and_gaps_and_bounds_hold(cli, series, monkeypatch):
    job = f"{FINER} --model m.safetensors --members 2 --obs-noise 0.01 --weight-noise 0.01"
    whole = cli.refine(series, job)
    assert whole.q.dims == ("time", "realization", "lat", "lon") and whole.q.min() == 0
    np.testing.assert_array_equal(whole.q.isnull().sum(["lat", "lon"]), 32)
    assert rms(whole.tas.std("realization")) > 1e-3
    monkeypatch.setattr(planning, "_CHUNK_CELLS", 1)
    xr.testing.assert_allclose(cli.refine(series, f"{job} --threads 2"), whole, atol=1e-4)
    upright, flipped = (
        cli.refine(series.isel(lat=slice(None, None, s)), f"{FINER} --model m.safetensors") for s in (1, -1)
    )
    xr.testing.assert_allclose(flipped.tas.sortby("lat"), upright.tas, atol=1e-4)


def test_refusals(cli, series):
    series.drop_vars("q").to_netcdf("one.nc")
    series.isel(time=[0, 1, 3]).to_netcdf("uneven.nc")
    dataset(pr=(np.ones((2, 4, 4), "f4"), RAIN)).to_netcdf("rain.nc")
    for options, cause in {
        "fine.nc --factor 2 --time-factor 2": "space alone",
        "fine.nc --factor 2 --model m.safetensors": "--time-factor",
        "fine.nc --factor 2.5 --time-factor 2 --model m.safetensors": "whole --factor",
        "fine.nc --factor 2 --time-factor 2 --model m.safetensors --members 2": "--obs-noise",
        "one.nc --factor 2 --time-factor 2 --model m.safetensors": "takes tas, q together",
        "uneven.nc --factor 2 --time-factor 2 --model m.safetensors": "uneven",
        "rain.nc --factor 2 --time-factor 2 --model spline": "is a sum",
    }.items():
        cli.refuses(f"downscale {options} -o out.nc", cause)


def test_a_sweep_finds_that_squared_error_grows_with_the_square_of_the_noise(cli, series):
    job = (
        "evaluate fine.nc --var tas --time 2020-06-01T00 2020-06-01T06 --factor 2 --time-factor 2 --members 20 "
        "--model m.safetensors --sweep-obs-noise 0,20,40 --sweep-weight-noise 0,0.01"
    )
    sweep = json.loads(cli(f"{job} --json").out)["variables"]["tas"]["sweeps"]["m"]
    assert sweep["slopes"]["obs_noise"]["total"] == pytest.approx(2, abs=0.05)
    loudest = sweep["levels"][-2]
    assert (loudest["obs_noise"], loudest["weight_noise"], len(sweep["levels"])) == (40, 0, 6)
    assert loudest["rrmse"] == pytest.approx(loudest["member_rrmse"] / 20**0.5, rel=0.15) and loudest["normal"] > 0.85
    assert "slope of log Λ" in cli(f"{job.replace('members 20', 'members 2')} --report r.html").out
    assert "m under noise" in Path("r.html").read_text()
    cli.refuses("evaluate fine.nc --factor 2 --sweep-obs-noise 0,1", "--members")
    cli.refuses("evaluate fine.nc --factor 2 --members 2 --sweep-obs-noise low", "levels of noise")


def test_the_equations_join_the_loss_on_convection(cli):
    cli("simulate rayleigh-benard --grid 24x8 --ra 2e4 --start 8 --until 12 --samples 2 -o rb.nc")
    Path("small.toml").write_text("steps = 20\nbatch_cells = 64\nfactors = 2\n[network]\nwidth = 8\nlevels = 1\n")
    for name, options in {"usual": "", "same": "--pde-weight 0.01", "strong": "--pde-weight 10"}.items():
        cli(f"train rb.nc --arch cdanet --recipe small.toml {options} -o {name}.safetensors")
    usual, same, strong = (find_checkpoint(f"{name}.safetensors") for name in ("usual", "same", "strong"))
    assert usual.header.config["periodic"] == [False, True]
    assert usual.header.training["validation"] == same.header.training["validation"]
    assert usual.header.training["validation"] != strong.header.training["validation"]


def test_the_network_is_smooth_where_it_is_asked():
    """Derivatives by automatic differentiation agree with differences, across the knots too."""
    torch.manual_seed(0)
    network = CDAnet(["a"], [0], [1], [4, 4, 6], [False, True], width=8)
    torch.nn.init.normal_(network.head.weight)
    latent = network.encode(torch.randn(1, 1, 4, 4, 6)).double()
    network.double()

    def along(x):
        return network.query(latent, [x.new_tensor([1.3]), x.new_tensor([0.2]), x]).flatten()

    def slope(x):
        return torch.func.jvp(along, (x,), (torch.ones_like(x),))[1]

    x, h = torch.tensor([0.0, 1.0, 2.4], dtype=torch.float64), 1e-4
    curvature = torch.func.jvp(slope, (x,), (torch.ones_like(x),))[1]
    torch.testing.assert_close(curvature, (along(x + h) - 2 * along(x) + along(x - h)) / h**2, atol=2e-3, rtol=0)
    torch.testing.assert_close(along(x.new_tensor([-0.5])), along(x.new_tensor([5.5])), atol=1e-5, rtol=0)
