"""Files that a release wrote must open, whole, in every later one. Add to `stored/`; never change what is there."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from climdown.engine import running
from climdown.io import checkpoints
from climdown.io.checkpoints import find_checkpoint, retired
from climdown.models.architectures import Role, find_architecture
from climdown.steps.downscale import step
from climdown.training.loop import Trainer

STORED = Path(__file__).parent / "stored" / "format-1"
JOBS = {"dfno": "downscale coarse.nc --factor 2", "modafno": "interpolate coarse.nc --step 3h"}
RETIRED = [model for name in JOBS for model in retired(name)]


@pytest.fixture(autouse=True)
def copies(cli):
    shutil.copytree(STORED, cli.folder, dirs_exist_ok=True)


@pytest.mark.parametrize(("job", "name"), [("downscale --factor 2", "space"), ("interpolate --step 3h", "time")])
def test_checkpoints_give_what_they_gave_and_outputs_still_pass(cli, job, name):
    cli(f"check {name}.nc --against coarse.nc")
    assert "warning" not in cli(f"{job} coarse.nc --model {name}.safetensors -o out.nc").err
    xr.testing.assert_allclose(xr.load_dataset("out.nc").tas, xr.load_dataset(f"{name}.nc").tas, rtol=0, atol=2e-3)


@pytest.mark.parametrize("name", sorted(path.stem for path in (STORED / "architectures").glob("*.safetensors")))
def test_a_checkpoint_of_each_architecture_gives_what_it_gave(cli, name):
    job = {Role.FORECAST: "forecast --steps 2", Role.CLIP: "downscale --time-factor 2"}.get(
        find_architecture(name).role, "downscale"
    )
    given = "architectures/waves.nc --factor 1" if name == "fno" else "architectures/coarse-waves.nc --factor 2"
    cli(f"{job} {given} --model architectures/{name}.safetensors -o out.nc")
    np.testing.assert_allclose(xr.load_dataset("out.nc").w, np.load("architectures/results.npz")[name], atol=2e-3)


def test_a_stopped_training_resumes_from_its_recipe(cli):
    cli("train --recipe recipe.toml -o stopped.safetensors --resume")
    resumed, whole = (find_checkpoint(f"{name}.safetensors").header.training for name in ("stopped", "space"))
    assert resumed["steps"] == 60 and resumed["validation"] == pytest.approx(whole["validation"], rel=0.02)


def test_an_unfinished_run_resumes(cli, monkeypatch):
    monkeypatch.setattr(step, "_CHUNK_CELLS", 200)
    os.utime("coarse.nc", ns=(0, 0))
    Path("unfinished").rename(".half.nc.partial")
    assert "finished earlier" in cli("downscale coarse.nc --factor 2 --model spline -o half.nc --resume").err
    cli("check half.nc --against coarse.nc")


@pytest.mark.parametrize(
    ("name", "folder", "results"),
    [
        ("dfno", "retired-2", "bundled"),
        ("modafno", "retired-2", "bundled"),
        ("dfno", "retired-3", "bundled-3"),
        ("dfno", "retired-4", "bundled-4"),
    ],
)
def test_retired_weights_give_what_they_gave(cli, name, folder, results):
    (path,) = (model.path for model in retired(name) if model.path.parent.name == folder)
    cli([*JOBS[name].split(), "--model", str(path), "-o", "out.nc"])
    np.testing.assert_allclose(xr.load_dataset("out.nc").tas, np.load(f"{results}.npz")[name], rtol=0, atol=2e-3)


@pytest.mark.parametrize("earlier", RETIRED, ids=lambda c: f"{c.path.parent.name}/{c.name}")
def test_a_training_that_began_from_retired_weights_resumes(cli, monkeypatch, earlier):
    Path("r.toml").write_text(
        f"task = '{earlier.header.task}'\nsteps = 3\nbatch_cells = 512\nfactors = 2\nevery = '3h'"
    )
    job = "train fine.nc --recipe r.toml -o model.safetensors"
    with monkeypatch.context() as patch:
        patch.setattr(checkpoints, "bundled", lambda: {earlier.name: earlier.path})
        patch.setattr(Trainer, "_finish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cli(job)
    cli(f"{job} --resume")
    assert find_checkpoint("model.safetensors").header.training["init"]["sha256"] == earlier.checksum


@pytest.mark.parametrize("earlier", RETIRED, ids=lambda c: f"{c.path.parent.name}/{c.name}")
def test_a_run_that_began_with_retired_weights_ends_with_them(cli, monkeypatch, earlier):
    job = JOBS[earlier.name]
    with monkeypatch.context() as patch:
        patch.setattr(running, "_finish", lambda *_: 1 / 0)
        with pytest.raises(ZeroDivisionError):
            cli([*job.split(), "--model", str(earlier.path), "-o", "half.nc"])
    assert "finished earlier" in cli(f"{job} -o half.nc --resume").err
    assert xr.load_dataset("half.nc").climdown_model_sha256 == earlier.checksum
