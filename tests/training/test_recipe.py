from pathlib import Path

import pytest

from climdown.errors import InputError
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
        ("factors = [2, 2.5]", "^factors is 2.5; it must be a whole number$"),
        ("fine = 3", "^fine is 3; it must be text in quotes$"),
        ("place = 1", "^place is 1; it must be true or false$"),
        ("network = 3", "^network is 3; it must be a table$"),
        ("task = 3", "^task is 3; use one of downscale, interpolate, forecast$"),
        ('rules = [{match = "*"}, {weight = 2}]', "^a rule of the recipe lacks `match`$"),
        ('rules = [{match = "*", weight = -1}]', "^a rule's weight must not be negative$"),
        ("minutes = nan", "^minutes must be above 0$"),
        ("obs_noise = inf", "^obs_noise must be finite and not negative$"),
        ("bbox = [1, 2, 3]", r"^bbox is \[west, south, east, north\]$"),
        ("crop = 4", "^crop must be 8 or more, and batch_cells 64 or more$"),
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
