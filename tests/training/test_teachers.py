import copy
from pathlib import Path

import numpy as np
import pytest

from climdown.io.checkpoints import find_checkpoint
from climdown.models.dfno import DFNO
from climdown.training.downscale import shares_predictors
from tests.samples import dataset, weather

QUICK = (
    "steps = 50\nbatch_cells = 512\nlearning_rate = 0.01\nplace = false\nfactors = 2\ninit = 'none'\nterrain = false\n"
)


def train(cli, name, recipe, file="fine.nc"):
    Path("r.toml").write_text(f"{QUICK}{recipe}\n[network]\nwidth = 16\n")
    cli(f"train {file} --recipe r.toml -o {name}.safetensors")
    training = find_checkpoint(f"{name}.safetensors").header.training
    return 1 - training["validation"] / training["validation_at_start"]


@pytest.fixture
def stripes():
    """Of one short wavelength, which the spline that training starts from flattens."""
    values = np.sin(1.25 * np.arange(24) + np.arange(8)[:, None, None]) + weather((8, 24, 24)) / 20
    dataset(time=range(8), a=(values, {})).to_netcdf("fine.nc")


def test_a_pupil_learns_what_its_teacher_knows_and_no_more(cli, stripes):
    assert train(cli, "good", "") > 0.2
    train(cli, "idle", "trained = 'family.weight'")  # its head stays zero
    assert train(cli, "first", "teacher = 'good.safetensors'\ntruth_share = 0") > 0.2
    assert train(cli, "second", "teacher = 'idle.safetensors'\ntruth_share = 0") < 0.05
    assert train(cli, "third", "teacher = 'idle.safetensors'\ntruth_share = 0\nfamily_truth_shares.other = 1") > 0.2


def test_guides_are_shared_only_while_they_are_the_same():
    teacher = DFNO(["other"], exposure=True, relief=True)
    pupil = copy.deepcopy(teacher)
    assert shares_predictors(teacher, pupil) and shares_predictors(DFNO(["other"]), DFNO(["other"], width=8))
    assert not shares_predictors(teacher, DFNO(["other"], exposure=True))
    assert not shares_predictors(DFNO(["other"]), DFNO(["other"], exposure=True))
    pupil.relief.bias.data += 1e-3
    assert not shares_predictors(teacher, pupil)


def test_a_teacher_may_have_the_same_terrain_without_its_corrections(cli, stripes):
    Path("r.toml").write_text("steps = 2\nbatch_cells = 512\nteacher = 'dfno'\ntruth_share = 0.5\nterrain_edition = 2")
    cli("train fine.nc --recipe r.toml --factor 2 -o model.safetensors")
    assert find_checkpoint("model.safetensors").header.terrain_edition == 2


def test_bfloat16_learns_as_well(cli, stripes):
    plain, rounded = (train(cli, name, f"bfloat16 = {name}") for name in ("false", "true"))
    assert plain != rounded == pytest.approx(plain, abs=0.05)


def test_in_time_the_first_guess_is_the_teacher(cli):
    values = weather((1, 10, 12)) + weather((120, 10, 12), 1) / 50 + np.sin(np.arange(120) / 2.2)[:, None, None]
    dataset(time=range(120), a=(values.astype("f4"), {})).to_netcdf("fine.nc")
    little, whole = (train(cli, f"m{s}", f"task = 'interpolate'\nevery = '4h'\ntruth_share = {s}") for s in (0.1, 1))
    assert 0.05 < little < 0.13 and whole > 0.2  # a tenth of the way to the truth removes a tenth of the error


@pytest.mark.parametrize(
    ("recipe", "cause"),
    [
        ("teacher = 'dfno'", "truth_share below 1"),
        ("truth_share = 0.5", "needs a teacher"),
        ("truth_share = 2", "from 0 to 1"),
        ("family_truth_shares.wind = 0.5", "takes these names"),
        ("family_truth_shares.velocity = 'half'", "from 0 to 1"),
        ("teacher = 'modafno'\ntruth_share = 0.5", "not `downscale`"),
        ("teacher = 'dfno'\ntruth_share = 0.5\nterrain_edition = 1", "another terrain_edition"),
        ("teacher = 'dfno'\ntruth_share = 0.5\narch = 'cnn'", "teacher does not serve"),
    ],
)
def test_refusals(cli, stripes, recipe, cause):
    Path("r.toml").write_text(QUICK + recipe)
    cli.refuses("train fine.nc --recipe r.toml -o model.safetensors", cause)
