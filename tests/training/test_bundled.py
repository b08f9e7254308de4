"""The recipes and scripts in `recipes/`, which made the bundled models."""

import importlib
from pathlib import Path

import msgspec
import numpy as np
import pytest
import torch

from climdown.io.checkpoints import find_checkpoint
from climdown.io.networks import load_network
from climdown.training.recipe import read_recipe
from climdown.variables.quantity import Family, Quantity
from tests.samples import KELVIN, dataset, rms, weather

RECIPES = Path(__file__).parents[2] / "recipes"


@pytest.fixture
def build(monkeypatch):
    monkeypatch.syspath_prepend(RECIPES / "dfno")
    return importlib.import_module("build_dfno")


def test_each_stored_model_was_made_by_its_recipe(build):
    made = {RECIPES / "dfno" / f"{stage}.toml": path for stage, path in build.STAGES.items()}
    for recipe_path, path in (made | {RECIPES / "modafno.toml": "modafno"}).items():
        recipe, training = read_recipe(recipe_path, {}), find_checkpoint(path).header.training
        assert training["recipe"]["steps"] == recipe.steps
        assert training["recipe"]["rules"] == msgspec.to_builtins(recipe.rules)
        assert all(source["credit"] for source in training["data"])
        if recipe.init != "none":
            assert training["init"]["sha256"] == find_checkpoint(recipe.init).checksum


def test_the_last_stages_are_rebuilt_one_from_another(build, tmp_path, capsys):
    for folder in ("spatial/train", "hourly/train"):
        (tmp_path / folder).mkdir(parents=True)
    ground = weather((32, 64))
    for name, ds in {
        "hourly/train/era5_arabia_1": dataset(time=range(8), t2m=(280 - ground + weather((8, 32, 64), 1), KELVIN)),
        "spatial/train/era5_msl_1": dataset(time=range(8), msl=(1e5 + 99 * weather((8, 32, 64), 2), {"units": "Pa"})),
        "spatial/train/era5_orography_global": dataset(orog=(500 + 100 * ground, {"units": "m"})),
        "spatial/train/era5_lsm_global": dataset(lsm=(np.ones_like(ground), {"units": "1"})),
    }.items():
        ds.to_netcdf(tmp_path / f"{name}.nc")
    result = find_checkpoint(build.build(tmp_path, tmp_path / "out", first=6, steps=1))
    assert result.header.training["init"]["sha256"] == find_checkpoint(tmp_path / "out/7-terrain.safetensors").checksum
    assert result.header.config == find_checkpoint(build.STAGES["8-prune"]).header.config
    assert result.header.terrain_edition == 3 and capsys.readouterr().out.count("validation") == 3
    build.build(tmp_path, tmp_path / "out", first=6, steps=1)
    assert not capsys.readouterr().out  # nothing is trained twice


def test_the_terrain_fit_finds_what_a_map_lacks(build):
    height, lacking = 1 + weather((41, 64), 1) / 3, np.random.default_rng(0).normal(0, 0.03, (41, 64))
    quantity = Quantity(family=Family.TEMPERATURE)
    fields = [(280 - lapse * (height + lacking) + weather((41, 64), lapse, 3), quantity, 1) for lapse in (5, 7, 9)]
    network = load_network(find_checkpoint(build.fit_terrain.MODEL), torch.device("cpu"))
    found = build.fit_terrain.fit(network, fields, np.stack([height, np.ones_like(height)]))
    assert rms(found[0] - lacking) < 0.6 * rms(lacking) and rms(found[1]) < 0.01
