from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from climdown.io.checkpoints import find_checkpoint, save_checkpoint
from tests.samples import dataset, weather

QUICK = "steps = 4\nbatch_cells = 512\nplace = false\nfactors = 2\nterrain = false\n"


@pytest.fixture(autouse=True)
def fine(cli):
    names = {"tas": "K", "u10": "m s-1", "u500": "m s-1"}
    values = np.sin(1.25 * np.arange(24) + np.arange(8)[:, None, None]) + weather((8, 24, 24)) / 20
    dataset(time=range(8), **{name: (values, {"units": units}) for name, units in names.items()}).to_netcdf("fine.nc")


def test_one_specialist_is_trained_and_the_rest_stay(cli):
    Path("r.toml").write_text(f"{QUICK}trained = 'specialists.temperature.*'")
    cli("train fine.nc --recipe r.toml -o tuned.safetensors")
    cli("downscale fine.nc --factor 2 -o before.nc")
    cli("downscale fine.nc --factor 2 --model tuned.safetensors -o after.nc")
    before, after = xr.load_dataset("before.nc"), xr.load_dataset("after.nc")
    assert [name for name in ("tas", "u10", "u500") if not before[name].equals(after[name])] == ["tas"]


def test_surface_wind_is_refined_unlike_wind_aloft(cli):
    cli("downscale fine.nc --factor 2 --no-terrain -o out.nc")
    out = xr.load_dataset("out.nc")
    assert 1e-3 < abs(out.u10 - out.u500).mean() < 0.2


def test_a_resized_specialist_starts_afresh_and_the_rest_carry_over(cli):
    sizes = "network.specialist_sizes.temperature = { width = 8, blocks = 1 }"
    Path("r.toml").write_text(f"{QUICK}trained = 'specialists.temperature.*'\n{sizes}")
    cli("train fine.nc --recipe r.toml -o small.safetensors")
    before, after = (find_checkpoint(name).tensors() for name in ("dfno", "small.safetensors"))
    assert len(after["specialists.temperature.stem.weight"]) == 8
    assert not any(name.startswith("specialists.temperature.blocks.1") for name in after)
    for name in (name for name in before if "temperature" not in name):
        np.testing.assert_array_equal(after[name], before[name])


def test_a_recipe_may_still_ask_for_two_fourier_layers(cli):
    Path("r.toml").write_text(f"{QUICK}network.fourier_layers = 2")
    cli("train fine.nc --recipe r.toml -o two.safetensors")
    assert {"fourier.1.up", "specialists.pressure.fourier.1.up"} <= find_checkpoint("two.safetensors").tensors().keys()


def test_pruning_drops_the_hidden_channels_that_count_least(cli):
    start = find_checkpoint("dfno")
    tensors = {name: weights.copy() for name, weights in start.tensors().items()}
    for name in (name for name in tensors if name.endswith("second.weight")):
        tensors[name][:, np.arange(tensors[name].shape[1]) % 4 != 1] = 0
    save_checkpoint(Path("idle.safetensors"), start.header, tensors)
    Path("r.toml").write_text(f"{QUICK.replace('steps = 4', 'steps = 0')}network.hidden = 8")
    cli("train fine.nc --recipe r.toml --init idle.safetensors -o pruned.safetensors")
    assert len(find_checkpoint("pruned.safetensors").tensors()["blocks.0.first.weight"]) == 8
    for model in ("idle", "pruned"):
        cli(f"downscale fine.nc --factor 2 --model {model}.safetensors -o {model}.nc")
    xr.testing.assert_allclose(xr.load_dataset("pruned.nc"), xr.load_dataset("idle.nc"), atol=1e-5)


@pytest.mark.parametrize(
    ("network", "cause"),
    [
        ("specialists = ['wind']", "families lacks 'wind'"),
        ("specialist_sizes.wind.width = 8", "families lacks 'wind'"),
        ("specialist_sizes.temperature.breadth = 8", "'breadth'"),
        ("specialist_sizes.temperature = 8", "cannot build"),
        ("specialist_sizes = 8", "cannot build"),
        ("specialist_sizes = ['temperature']", "cannot build"),
        ("relief = true\nnetwork.exposure = false", "relief needs exposure"),
    ],
)
def test_settings_that_make_no_network_are_refused(cli, network, cause):
    Path("r.toml").write_text(f"{QUICK}network.{network}")
    cli.refuses("train fine.nc --recipe r.toml -o model.safetensors", cause)


def test_exposure_cannot_take_the_place_of_a_predictor(cli):
    maps = {"orog": (1000 + 300 * weather((24, 24), 1), {"units": "m"}), "urban": (weather((24, 24), 2), {})}
    dataset(**maps).to_netcdf("static.nc")
    recipe = QUICK.replace("terrain = false", "static = 'static.nc'\npredictors = 'urban'")
    Path("r.toml").write_text(f"{recipe}init = 'none'")
    cli("train fine.nc --recipe r.toml -o first.safetensors")
    Path("r.toml").write_text(f"{recipe}init = 'first.safetensors'\nnetwork.exposure = true")
    cli.refuses("train fine.nc --recipe r.toml -o second.safetensors", "`exposure` cannot change")
