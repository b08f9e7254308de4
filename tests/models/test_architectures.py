import json
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

from climdown.io.checkpoints import find_checkpoint, save_checkpoint
from climdown.io.networks import load_network
from climdown.models.architectures import Role, find_architecture, names
from tests.samples import dataset, rms

TRAINED = [name for name in names() if find_architecture(name).role is not Role.PUBLISHED]


def waves():
    """A short wave that travels, which plain methods flatten in space and misplace in time."""
    t, y, x = np.ogrid[:120, :16, :24]
    return dataset(time=range(120), w=((np.sin(1.15 * x - 0.9 * t + 0.3 * y) + 0 * t).astype("f4"), {}))


@pytest.mark.parametrize("name", TRAINED)
def test_it_learns_is_stored_and_runs_from_the_command_line(cli, name):
    architecture, fine = find_architecture(name), waves()
    fine.to_netcdf("fine.nc")
    sizes = {"modafno": "width = 16\ndepth = 1", "unet": "width = 8", "cdanet": "width = 16\nlevels = 2"}
    Path("small.toml").write_text(
        f"steps = {140 if name == 'cdanet' else 70}\nlearning_rate = 0.015\nbatch_cells = 512\n"
        "place = false\nterrain = false\ninit = 'none'\n"
        f"time_factor = 3\nevery = '3h'\n[network]\n{sizes.get(name, 'width = 12')}\n"
    )
    factor = 1 if name == "fno" else 2
    cli(f"train fine.nc --arch {name} --factor {factor} --recipe small.toml -o model.safetensors")
    checkpoint = find_checkpoint("model.safetensors")
    assert checkpoint.header.training["validation"] < 0.8 * checkpoint.header.training["validation_at_start"]

    weights = load_network(checkpoint, torch.device("cpu")).state_dict()
    save_checkpoint(Path("again.safetensors"), checkpoint.header, {key: t.numpy() for key, t in weights.items()})
    assert find_checkpoint("again.safetensors").checksum == checkpoint.checksum
    assert name in cli("models").out.split()

    if architecture.role is Role.FORECAST:
        fine.isel(time=slice(100)).coarsen(lat=factor, lon=factor).mean().to_netcdf("in.nc")
        cli(f"forecast in.nc --model again.safetensors --steps 2 --factor {factor} -o out.nc")
        made, exact = xr.load_dataset("out.nc").w, fine.w[100:102]
        xr.testing.assert_equal(made.time, exact.time)
        assert rms(made.values - exact.values) < 0.6 * rms(fine.w[99] - exact)
        return
    how = {Role.INTERPOLATE: "--every 3h", Role.CLIP: "--factor 2 --time-factor 3"}.get(architecture.role, "--factor 2")
    scores = json.loads(cli(f"evaluate fine.nc {how} --no-terrain --model again.safetensors --json").out)
    assert scores["variables"]["w"]["models"]["again"]["ratio"] < 0.8
    job = "interpolate --step 20min" if architecture.role is Role.INTERPOLATE else f"downscale {how.replace('2', '3')}"
    assert np.isfinite(cli.refine(fine.isel(time=slice(4)), f"{job} --model again.safetensors").w).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--arch resnet", "no architecture 'resnet'"),
        ("--arch cnn --task forecast", "serves downscale"),
        ("--arch modafno-nvidia", "does not train"),
        ("--arch cnn --init dfno", "cannot start from it"),
        ("--arch duno --static fine.nc", "--static does not serve"),
        ("--arch cdanet --factor 2 --pde-weight 0.1", "--pde-weight needs"),
        ("--task forecast --factor 5", "whose sides the factor divides"),
        ("--task forecast --factor 2 --time 2020-06-01T00 2020-06-01T12", "steps in a row"),
        ("--arch cdanet --time 2020-06-01T00 2020-06-01T00", "one time step"),
        ("--validation sample", "one trajectory"),
        ("--weight-noise -1", "not negative"),
    ],
)
def test_refusals(cli, options, cause):
    waves().to_netcdf("fine.nc")
    cli.refuses(f"train fine.nc {options} --steps 1 -o model.safetensors", cause)
