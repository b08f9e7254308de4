import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from climdown.io.checkpoints import find_checkpoint
from climdown.training.downscale import DownscaleTask
from tests.samples import KELVIN, RAIN, dataset, means_on, rms, weather

QUICK = "--recipe quick.toml -o model.safetensors"


@pytest.fixture
def fine(cli):
    """Passing weather, and a city that stays."""
    Path("quick.toml").write_text("steps = 4\nbatch_cells = 512\nfactors = 2\n")
    ds = dataset(time=range(60), tas=(280 + 2 * weather((60, 16, 20), smooth=3) + weather((16, 20), 9, 0.3), KELVIN))
    ds.to_netcdf("fine.nc")
    return ds


def coarsened(ds):
    weights = np.cos(np.deg2rad(ds.lat))
    return ((ds * weights).coarsen(lat=2, lon=2).mean() / weights.coarsen(lat=2).mean().values[:, None]).assign(
        tas=lambda d: d.tas.assign_attrs(KELVIN)
    )


def test_a_place_is_learned_and_used_wherever_it_fits(cli, fine):
    cli(f"train fine.nc --time 2020-06-01 2020-06-02 {QUICK}")
    unseen = fine.isel(time=slice(48, None))
    bundled = rms(cli.refine(coarsened(unseen), "downscale --factor 2").tas.values - unseen.tas.values)
    for part in (unseen, unseen.isel(lat=slice(13, 1, -1), lon=slice(4, 18))):
        local = cli.refine(coarsened(part), "downscale --factor 2 --model model.safetensors")
        assert rms(local.tas.values - part.tas.values) < 0.5 * bundled and "warning" not in cli.last.err
    cli.refine(coarsened(unseen), "downscale --factor 3 --model model.safetensors")
    assert "learned for factor 2" in cli.last.err
    cli.refine(coarsened(unseen.isel(lon=slice(1, 19))), "downscale --factor 2 --model model.safetensors")
    assert "does not lie on the grid" in cli.last.err
    assert "trained from dfno for 4 steps" in cli("models show model.safetensors").out


@pytest.mark.parametrize(("with_start", "kept"), [(0.4, True), (0.499, False), (0.6, False)])
def test_the_starting_network_is_kept_if_the_place_fits_it_clearly_better(cli, fine, monkeypatch, with_start, kept):
    start = find_checkpoint("dfno").tensors()

    def untrained(tensors):
        return all(np.array_equal(tensors[name], weights) for name, weights in start.items())

    def finish(task):
        score = with_start if untrained(task.network.state_dict()) else 0.5
        return {"fitted": np.array([score])}, dict.fromkeys(task.held_out, score)

    monkeypatch.setattr(DownscaleTask, "finish", finish)
    assert ("starting network is kept" in cli(f"train fine.nc {QUICK}").err) == kept
    model = find_checkpoint("model.safetensors")
    assert untrained(model.tensors()) == kept
    assert model.header.training["validation"] == pytest.approx(model.tensors()["fitted"][0])


def test_with_no_steps_the_place_alone_is_fitted(cli, fine):
    cli("train fine.nc --factor 2 --steps 0 -o model.safetensors")
    model, start = find_checkpoint("model.safetensors"), find_checkpoint("dfno").tensors()
    assert model.header.training["validation"] < 0.5 * model.header.training["validation_at_start"]
    assert all(np.array_equal(tensor, start[name]) for name, tensor in model.tensors().items() if name in start)


@pytest.mark.parametrize(
    "options",
    ["--loss l1", "--constraint multiplicative", "--constraint additive", "--constraint soft", "--constraint none"],
)
def test_it_learns_from_nothing(cli, options):
    """Stripes of one short wavelength, which the spline that training starts from flattens."""
    Path("quick.toml").write_text(
        "steps = 60\nbatch_cells = 512\nlearning_rate = 0.01\nplace = false\nfactors = [2]\n"
        "[network]\nwidth = 16\nblocks = 1\n"
    )
    stripes = np.sin(1.25 * np.arange(24) + np.arange(8)[:, None, None]) + weather((8, 24, 24)) / 20
    dataset(time=range(8), pr=(5 + stripes, RAIN)).to_netcdf("fine.nc")
    cli(f"train fine.nc --init none --no-terrain {options} {QUICK}")
    training = find_checkpoint("model.safetensors").header.training
    assert training["validation"] < 0.9 * training["validation_at_start"]
    cli("downscale fine.nc --factor 2 --model model.safetensors -o out.nc")
    cli("check out.nc --against fine.nc", code=int(options.endswith(("soft", "none"))))


def test_an_independent_coarse_run_has_its_bias_removed(cli, fine):
    coarse = coarsened(fine).assign(tas=lambda d: (d.tas + 3).assign_attrs(KELVIN)).isel(lat=slice(None, None, -1))
    coarse.to_netcdf("coarse.nc")
    cli(f"train fine.nc --constraint none --coarse coarse.nc {QUICK}")
    cli("downscale coarse.nc --factor 2 --model model.safetensors -o out.nc")
    result = xr.load_dataset("out.nc")
    assert rms(result.tas.values[:, ::-1] - fine.tas.values) < 0.5
    assert rms(means_on(coarse, result, "tas") - coarse.tas) > 2.5


def test_a_further_predictor_is_used_and_then_needed(cli):
    Path("quick.toml").write_text("steps = 2\nbatch_cells = 512\nplace = false\n")
    urban = weather((48, 48), 3, 1)
    dataset(time=range(8), tas=(280 + weather((8, 48, 48), smooth=8) + urban, KELVIN)).to_netcdf("fine.nc")
    dataset(urban=(urban, {})).to_netcdf("urban.nc")
    cli(f"train fine.nc --static urban.nc --predictor urban {QUICK}")
    assert find_checkpoint("model.safetensors").header.training["validation"] < 0.6
    cli.refuses("downscale fine.nc --factor 2 --model model.safetensors -o out.nc", "needs the static predictor urban")
    cli("downscale fine.nc --factor 2 --model model.safetensors --static urban.nc -o out.nc")


def test_masked_cells_do_not_count(cli, fine):
    dataset(keep=((np.arange(20) < 14) * np.ones((16, 1)), {})).to_netcdf("mask.nc")
    fine.where(fine.lon < fine.lon[14], 1e6).to_netcdf("spoiled.nc")
    for name in ("fine", "spoiled"):
        cli(f"train {name}.nc --mask mask.nc --recipe quick.toml -o {name}.safetensors")
    np.testing.assert_equal(*(find_checkpoint(f"{name}.safetensors").tensors() for name in ("fine", "spoiled")))


def test_training_in_time(cli):
    Path("quick.toml").write_text(
        'task = "interpolate"\nsteps = 25\nbatch_cells = 1200\nlearning_rate = 0.01\n'
        'every = "4h"\nsimulated_share = 0.1\n'
    )
    values = (
        weather((1, 10, 12)) + weather((120, 10, 12), 1) / 50 + np.sin(np.arange(120) / 2.2)[:, None, None].astype("f4")
    )
    dataset(time=range(120), a=(values, {}), tp=(values.clip(0), {"units": "m"})).to_netcdf("fine.nc")
    cli(f"train fine.nc {QUICK}")
    scores = json.loads(cli("evaluate fine.nc --every 4h --var a --model model.safetensors --json").out)["variables"][
        "a"
    ]["models"]
    assert scores["model"]["rmse"] < 0.9 * scores["modafno"]["rmse"]


def failing_from(monkeypatch, step, failure):
    original, calls = DownscaleTask.loss, iter(range(1, 1000))
    monkeypatch.setattr(
        DownscaleTask, "loss", lambda *args: original(*args) if next(calls) < step else failure(original(*args))
    )


def test_a_resumed_run_ends_where_an_unbroken_one_does(cli, fine):
    options = "train fine.nc --steps 30 --seed 3 --threads 1 --recipe quick.toml"
    cli(f"{options} -o whole.safetensors")
    dying = (
        "import os, itertools; from climdown.cli.app import main; from climdown.training.loop import Trainer as T;"
        "step, n = T._step, itertools.count(); T._step = lambda self: os.kill(os.getpid(), "
        "9) if next(n) == 16 else step(self); main()"
    )
    assert subprocess.run([sys.executable, "-c", dying, *f"{options} -o model.safetensors".split()]).returncode == -9
    cli.refuses(f"{options} --loss l1 -o model.safetensors --resume", "differ from those of the run")
    assert find_checkpoint("model.safetensors.resume").header.training["step"] == 15
    cli(f"{options} -o model.safetensors --resume")
    assert Path("model.safetensors").read_bytes() == Path("whole.safetensors").read_bytes()
    assert not Path("model.safetensors.resume").exists()


def test_a_loss_that_turns_nan_leaves_the_last_good_model(cli, fine, monkeypatch):
    failing_from(monkeypatch, 4, lambda loss: loss * np.nan)
    assert "turned NaN" in cli(f"train fine.nc --steps 40 {QUICK}", code=1).err
    assert all(np.isfinite(tensor).all() for tensor in find_checkpoint("model.safetensors").tensors().values())


def test_no_gain_is_a_warning(cli, fine):
    Path("quick.toml").write_text("minutes = 0.002\nlearning_rate = 1e-12\nplace = false\nbatch_cells = 512\n")
    assert "no better than where it began" in cli(f"train fine.nc {QUICK}").err


def test_bad_training_data(cli, fine):
    fine.isel(lat=slice(3)).to_netcdf("tiny.nc")
    cli.refuses(f"train tiny.nc {QUICK}", "too little data")
    cli.refuses(f"train fine.nc --task interpolate --every 90min {QUICK}", "too little data")
    coarsened(fine).assign_coords(lon=lambda d: d.lon + 0.2).to_netcdf("shifted.nc")
    cli.refuses(f"train fine.nc --coarse shifted.nc {QUICK}", "grids do not match")
    cli.refuses(f"train fine.nc --var rain {QUICK}", "no gridded variable 'rain'")


def test_two_processes_under_torchrun(cli, fine):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = "train fine.nc --init none --device cpu --threads 1 --recipe quick.toml"
    torchrun = f"-m torch.distributed.run --nproc-per-node 2 --master-addr 127.0.0.1 --master-port {port} -m climdown"
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    done = subprocess.run(
        [sys.executable, *f"{torchrun} {options} -o two.safetensors".split()],
        capture_output=True,
        text=True,
        env=os.environ | loopback,
    )
    assert done.returncode == 0 and done.stderr.count("wrote two.safetensors") == 1, done.stderr
    cli(f"{options} -o one.safetensors")
    one, two = (find_checkpoint(f"{name}.safetensors").tensors()["head.weight"] for name in ("one", "two"))
    assert not np.array_equal(one, two)  # the second process's batches count
    assert np.corrcoef(one.ravel(), two.ravel())[0, 1] > 0.3
