import hashlib
import os
import subprocess
import sys
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import xarray as xr

import climdown
from climdown.io.checkpoints import bundled
from tests.samples import RAIN, dataset, means_on, weather

CLIMDOWN = [sys.executable, "-m", "climdown"]


def test_the_output_says_how_it_was_made(cli):
    coarse = dataset()
    fine = cli.refine(coarse, "downscale --factor 5")
    errors = abs(means_on(coarse, fine, "tas") - coarse.tas)
    assert fine.tas.conservation_max_error == pytest.approx(float(errors.max()), rel=0.02)
    assert fine.tas.conservation_mean_error == pytest.approx(float(errors.mean()), rel=0.02)
    assert fine.climdown_model_sha256 == hashlib.sha256(bundled()["dfno"].read_bytes()).hexdigest()
    assert (fine.Conventions, fine.climdown_version) == ("CF-1.11", climdown.__version__)
    assert "climdown downscale in.nc --factor 5" in fine.history and fine.tas.long_name == "air temperature"
    xr.testing.assert_allclose(climdown.downscale(coarse, factor=5).tas, fine.tas, atol=1e-4)


@pytest.mark.parametrize(
    ("name", "place", "change", "cause"),
    [
        ("tas", (1, 5, 5), 0.01, "the file states"),
        ("tas", (1, 5, 5), np.nan, "missing cells"),
        ("lon", slice(None), 1, "its grid"),
    ],
)
@pytest.mark.parametrize("factor", [3, 2.5])
def test_check_finds_tampering(cli, factor, name, place, change, cause):
    cli.refine(dataset(), f"downscale --factor {factor}")
    with netCDF4.Dataset("out.nc", "a") as file:
        file[name][place] = file[name][place] + change
    assert cause in cli("check out.nc --against in.nc", code=1).err


def test_check_does_not_pass_bicubic_or_a_foreign_file(cli):
    dataset().to_netcdf("in.nc")
    cli("downscale in.nc --factor 2 --model bicubic -o out.nc")
    assert "does not conserve" in cli("check out.nc --against in.nc", code=1).err
    cli.refuses("check in.nc --against out.nc", "lacks climdown's attributes")


@pytest.mark.parametrize("job", ["downscale --factor 3", "interpolate --step 2h"])
@pytest.mark.parametrize("output", ["b.zarr", "b.zarr --compress", "b.zarr --pack", "b.nc --compress", "b.nc --pack"])
def test_other_formats_hold_the_same(cli, job, output):
    rain = weather((2, 12, 16)).clip(0)
    rain[:, 0, 0] = np.nan
    plain = cli.refine(dataset(pr=(rain, RAIN)), job)
    cli(f"{job} in.nc -o {output}")
    cli(f"check {output.split()[0]} --against in.nc")
    found = xr.load_dataset(output.split()[0])
    xr.testing.assert_allclose(found.pr, plain.pr, atol=float(plain.pr.max()) / 65000 if "--pack" in output else 0)
    assert (found.pr.values[plain.pr.values == 0] == 0).all()
    assert ("--pack" in output) == (found.pr.conservation_max_error > 2e-6) == (found.pr.encoding["dtype"] == "u2")


def test_a_folder_gets_one_output_for_each_input(cli):
    dataset().to_netcdf("a.nc")
    dataset(np.arange(5.0)).to_netcdf("b.nc")
    cli("downscale a.nc b.nc --factor 2 -o fine/")
    assert [xr.load_dataset(path).sizes["lat"] for path in sorted(Path("fine").iterdir())] == [24, 10]
    assert "already complete" in cli("downscale a.nc b.nc --factor 2 -o fine/ --resume").err


def test_dry_run_info_and_models_write_nothing(cli):
    dataset(tp=(weather((2, 12, 16)).clip(0), {"units": "m"})).to_netcdf("in.nc")
    planned = cli("downscale in.nc --factor 5 -o out.nc --dry-run").out
    assert "time 2 x lat 60 x lon 80" in planned and "38.4 kB" in planned and "memory: about" in planned
    shown = cli("info in.nc --step 1h").out
    assert (
        "12 x 16 latitude-longitude" in shown
        and "every 6h" in shown
        and "nonnegative  sum" in shown
        and "time 12 x" in shown
    )
    assert "ERA5" in cli("models").out and cli("--version").out == f"climdown {climdown.__version__}\n"
    assert [path.name for path in cli.folder.iterdir()] == ["in.nc"]


@pytest.mark.parametrize("job", ["downscale --factor 2", "interpolate --step 1h"])
def test_plot(cli, job):
    cli.refine(dataset(), job)
    cli("plot out.nc --against in.nc -o map.png")
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("order", [1, -1])
def test_pipes(cli, order):
    dataset().to_netcdf("in.nc")
    first, second = (
        ["downscale", "--factor", "2", "--model", "spline"],
        ["interpolate", "--step", "1h", "--model", "linear"],
    )[::order]
    with (
        subprocess.Popen([*CLIMDOWN, *first, "in.nc"], stdout=subprocess.PIPE) as source,
        Path("out.nc").open("wb") as out,
    ):
        subprocess.run([*CLIMDOWN, *second], stdin=source.stdout, stdout=out, check=True)
    fine = xr.load_dataset("out.nc")
    assert fine.tas.shape == (7, 24, 32) and fine.history.count("climdown 0") == 2


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        ("--help", ["torch", "xarray", "numpy"]),
        ("downscale in.nc --factor 2 --model spline -o a.nc", ["torch", "cfgrib", "rasterio"]),
        ("interpolate in.nc --step 1h --model linear -o a.nc", ["torch"]),
    ],
)
def test_what_is_not_needed_is_not_imported(cli, arguments, heavy):
    dataset().to_netcdf("in.nc")
    program = f"import sys; from climdown.cli.app import run; assert run({arguments.split()}) == 0"
    program += f"; assert not {set(heavy)} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", program], capture_output=True).returncode == 0


@pytest.mark.parametrize(
    "command",
    [
        "downscale",
        "interpolate",
        "check",
        "info",
        "train",
        "evaluate",
        "plot",
        "models",
        "models show",
        "models import",
        "forecast",
        "assimilate",
        "simulate",
        "simulate navier-stokes",
        "simulate rayleigh-benard",
    ],
)
def test_help_has_an_example(cli, command):
    assert f"Example: climdown {command}" in cli(f"{command} --help").out


def test_the_shell_completes_commands_and_options():
    for words, expected in {"simulate r": "rayleigh-benard", "downscale --time-f": "--time-factor"}.items():
        asked = {"_CLIMDOWN_COMPLETE": "complete_bash", "COMP_WORDS": f"climdown {words}", "COMP_CWORD": "2"}
        done = subprocess.run(
            [sys.executable, "-m", "climdown"], env=os.environ | asked, capture_output=True, text=True
        )
        assert done.stdout.split() == [expected]


def test_check_takes_the_files_of_a_shell_glob_and_the_output_last(cli):
    dataset(time=(0, 6)).to_netcdf("a.nc")
    dataset(time=(12, 18)).to_netcdf("b.nc")
    cli("downscale a.nc b.nc --factor 2 --model spline -o both.nc")
    assert "ok" in cli("check both.nc --against a.nc b.nc").out
    assert "ok" in cli("check --against a.nc --against b.nc both.nc").out
    cli.refuses("check sites.csv --against a.nc", "a table does not record")
