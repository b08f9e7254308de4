"""What release 64ab35f offered still works, and what it stored opens, checks and finishes with the same values.

`stored/release-64ab35f/make.py` says how the files were made. Never change them.
"""

import dataclasses
import inspect
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
import xarray as xr

import climdown
from climdown.cli import options
from climdown.cli.app import app
from climdown.io import checkpoints
from tests.samples import dataset

STORED = Path(__file__).parent / "stored" / "release-64ab35f"
RELEASE = json.loads((STORED / "release.json").read_text())
KILLED = RELEASE["killed"]


@pytest.fixture
def stored(cli):
    """The command line, in a copy of the stored folder."""
    shutil.copytree(STORED, cli.folder, dirs_exist_ok=True)
    for path in cli.folder.glob("*.nc"):
        os.utime(path, ns=(0, 0))
    return cli


@pytest.fixture(params=["today's weights", "later weights"])
def weights(request, retire):
    if request.param == "later weights":
        retire()


@pytest.fixture
def retire(tmp_path_factory, monkeypatch):
    """Each bundled model is retired, and another takes its name."""

    def later():
        folder = tmp_path_factory.mktemp("later") / "weights"
        shutil.copytree(checkpoints.WEIGHTS, folder)
        (folder / "retired-99").mkdir()
        for name in ("dfno.safetensors", "modafno.safetensors"):
            (folder / name).rename(folder / "retired-99" / name)
            old = checkpoints.find_checkpoint(folder / "retired-99" / name)
            tensors = {key: t * t.dtype.type(0.9) if t.dtype.kind == "f" else t for key, t in old.tensors().items()}
            checkpoints.save_checkpoint(folder / name, old.header, tensors)
        monkeypatch.setattr(checkpoints, "WEIGHTS", folder)

    return later


def files_of(output):
    """(output file, its input) for each file that a stored command writes."""
    inputs = [word for word in KILLED[output].split() if word.endswith(".nc")]
    return [(output + name if output.endswith("/") else output, name) for name in inputs]


def assert_same_values(path, expected_path):
    """To what another processor's rounding allows: a thousandth of each variable's spread."""
    found, expected = xr.load_dataset(path), xr.load_dataset(expected_path)
    assert set(found.variables) == set(expected.variables)
    for name, variable in expected.variables.items():
        if variable.ndim >= 3:
            assert found[name].dims == variable.dims
            np.testing.assert_allclose(found[name], variable, rtol=0, atol=1e-3 * float(variable.std()), err_msg=name)
        else:
            np.testing.assert_array_equal(found[name], variable)
    assert found.climdown_model_sha256 == expected.climdown_model_sha256


@pytest.mark.parametrize("output", KILLED)
def test_a_finished_output_passes_its_check(stored, output):
    for name, source in files_of(output):
        stored(f"check finished/{name} --against {source}")


@pytest.mark.parametrize("output", KILLED)
def test_a_killed_run_ends_as_the_unbroken_one_did(stored, weights, output):
    assert "finished earlier" in stored(f"{KILLED[output]} -o killed/{output} --resume").err
    for name, source in files_of(output):
        assert_same_values(f"killed/{name}", f"finished/{name}")
        stored(f"check killed/{name} --against {source}")


@pytest.mark.parametrize("output", KILLED)
def test_resuming_a_finished_output_leaves_it_alone(stored, weights, output):
    said = stored(f"{KILLED[output]} -o finished/{output} --resume").err
    assert said.count("already complete") == len(files_of(output))
    for name, _ in files_of(output):
        assert Path("finished", name).read_bytes() == (STORED / "finished" / name).read_bytes()


@pytest.mark.parametrize("job", ["downscale --factor 3 --true-height", "interpolate --step 1h"])
def test_a_run_of_today_keeps_its_methods_once_its_weights_are_retired(cli, retire, job):
    dataset(time=range(0, 48, 6)).to_netcdf("in.nc")
    cli(f"{job} in.nc -o whole.nc")
    cli(f"{job} in.nc -o late.nc --shard 99/100")
    retire()
    cli(f"{job} in.nc -o late.nc --resume")
    xr.testing.assert_equal(xr.load_dataset("late.nc"), xr.load_dataset("whole.nc"))


@pytest.mark.parametrize("output", RELEASE["begun"])
def test_a_large_run_goes_on_in_the_chunks_that_it_began_with(stored, output):
    """This shard has no chunk of its own, so the job is planned and compared with the stored one, and no more."""
    assert "shard 998/1000 is done" in stored(f"{RELEASE['begun'][output]} -o killed/{output} --shard 998/1000").err


@pytest.mark.parametrize("folder", ["killed", "finished"])
def test_a_later_option_counts_only_where_it_is_not_at_its_default(stored, monkeypatch, folder):
    def with_later_option(value):
        def selection(*arguments, **keywords):
            today = original(*arguments, **keywords)
            later = dataclasses.make_dataclass("Later", [("later", int, 0)], bases=(type(today),), frozen=True)
            return later(**vars(today), later=value)

        monkeypatch.setattr(options, "selection", selection)

    original, line = options.selection, f"{KILLED['mountains.nc']} -o {folder}/mountains.nc --resume"
    with_later_option(1)
    stored.refuses(line, "options changed" if folder == "killed" else "exists")
    with_later_option(0)
    assert ("finished earlier" if folder == "killed" else "already complete") in stored(line).err


def test_a_fine_tuned_checkpoint_gives_what_it_gave(stored):
    stored(f"{KILLED['place.nc']} -o out.nc")
    assert_same_values("out.nc", "finished/place.nc")
    lazy = climdown.downscale(xr.load_dataset("june.nc"), 2, model="local.safetensors")
    np.testing.assert_allclose(lazy.tas, xr.load_dataset("finished/place.nc").tas, rtol=0, atol=2e-3)


def test_a_fine_tuned_checkpoint_is_trained_further(stored):
    stored("train fine.nc --factor 2 --init local.safetensors --steps 1 -o next.safetensors")
    start = checkpoints.find_checkpoint("next.safetensors").header.training["init"]
    assert start["sha256"] == checkpoints.find_checkpoint("local.safetensors").checksum


def leaves(tree, path=()):
    if isinstance(tree, dict | list):
        for key, branch in tree.items() if isinstance(tree, dict) else enumerate(tree):
            yield from leaves(branch, (*path, key))
    else:
        yield path, tree


def test_an_evaluation_has_the_keys_and_scores_that_it_had(stored):
    found = dict(leaves(json.loads(stored(RELEASE["evaluation"]).out)))
    expected = dict(leaves(json.loads(Path("evaluation.json").read_text())))
    assert expected.keys() <= found.keys()
    # The bundled model may improve, and errors of conservation are rounding alone.
    scores = [key for key in expected if key[0] == "variables" and not {"dfno", "violation", "violation_max"} & {*key}]
    for key in scores:
        same = pytest.approx(expected[key], rel=5e-3, abs=1e-4) if isinstance(expected[key], float) else expected[key]
        assert found[key] == same, key


@pytest.mark.parametrize(("words", "flags"), RELEASE["commands"].items(), ids=list(RELEASE["commands"]))
def test_every_command_takes_the_flags_that_it_took(words, flags):
    command = typer.main.get_command(app)
    for word in words.split():
        command = command.get_command(typer.Context(command), word)
        assert command is not None, f"`climdown {words}` is gone"
    offered = [p for p in command.params if p.param_type_name == "option"]
    values = {flag: 0 if p.is_flag else p.nargs for p in offered for flag in p.opts + p.secondary_opts}
    assert {flag: values.get(flag) for flag in flags} == flags


def test_every_public_name_is_still_public():
    assert set(RELEASE["names"]) <= set(climdown.__all__)
    assert issubclass(climdown.InputError, ValueError)


@pytest.mark.parametrize("name", RELEASE["functions"])
def test_every_public_function_takes_the_arguments_that_it_took(name):
    positional, defaults = (RELEASE["functions"][name][key] for key in ("positional", "defaults"))
    parameters = inspect.signature(getattr(climdown, name)).parameters
    assert [p.name for p in parameters.values() if p.kind is p.POSITIONAL_OR_KEYWORD][: len(positional)] == positional
    assert {keyword: parameters[keyword].default for keyword in defaults} == defaults
    assert [p.name for p in parameters.values() if p.default is p.empty] == ["ds"]
