from pathlib import Path

import pytest

from climdown.errors import InputError
from climdown.io.checkpoints import bundled, find_checkpoint
from climdown.training.recipe import read_recipe

TEXT = (
    'description = "Zürich"\nfine = "data/a.nc"\nfactors = [2, 3]\ntime = [2019-03-01, "2019-03-21"]\nminutes =\xa02\n'
)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_any_editor_will_do(tmp_path, caplog, encoding, line_end):
    (tmp_path / "r.toml").write_bytes(TEXT.replace("\n", line_end).encode(encoding))
    recipe = read_recipe(tmp_path / "r.toml", {"minutes": 9.0})
    assert (recipe.description, recipe.factors, recipe.time, recipe.minutes) == (
        "Zürich",
        [2, 3],
        ["2019-03-01", "2019-03-21"],
        9,
    )
    assert Path(recipe.fine[0]) == tmp_path / "data/a.nc"
    assert ("Windows-1252" in caplog.text) == (encoding == "cp1252")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("minuts = 3", "unknown key 'minuts'; did you mean 'minutes'"),
        ('rules = [{match = "*", wieght = 2}]', "unknown key 'wieght'"),
        ('steps = "many"', "a whole number"),
        ('loss = "l3"', "one of l1, l2"),
        ("factors = [1]", "2 or more"),
        ("steps = -1", "must not be negative"),
        ("steps = ", "not valid TOML"),
        ("format_version = 2", "upgrade climdown"),
    ],
)
def test_mistakes_are_named(tmp_path, text, cause):
    (tmp_path / "r.toml").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_recipe(tmp_path / "r.toml", {})


@pytest.mark.parametrize(
    ("option", "idle", "served", "advice"),
    [
        ({"every": ["6h"]}, {}, {"arch": "modafno"}, "--task interpolate"),
        ({"factors": [4]}, {"task": "interpolate"}, {}, "--task downscale"),
        ({"time_factor": 4}, {"arch": "dfno"}, {"arch": "cdanet"}, "--arch cdanet"),
    ],
)
def test_an_option_of_another_task_is_pointed_out(caplog, option, idle, served, advice):
    read_recipe(None, option | served)
    assert not caplog.text
    read_recipe(None, option | idle)
    assert advice in caplog.text


@pytest.mark.parametrize("name", ["dfno", "modafno"])
def test_each_shipped_model_was_made_by_its_recipe(name):
    recipe, training = read_recipe(bundled()[name].with_suffix(".toml"), {}), find_checkpoint(name).header.training
    assert training["steps"] == recipe.steps and training["recipe"]["rules"] == [vars(rule) for rule in recipe.rules]
    assert all(source["credit"] for source in training["data"])
