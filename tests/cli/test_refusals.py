"""Bad input exits 2 with one line that names the cause, and leaves nothing behind."""

import json
import zipfile
from pathlib import Path

import netCDF4
import numpy as np
import pytest
import safetensors.numpy
import torch
import xarray as xr

from climdown.io.checkpoints import bundled
from tests.samples import LAT, LON, dataset


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("downscale in.nc --factor 0.5", "between 1 and"),
        ("downscale in.nc --factor nan", "between 1 and"),
        ("downscale in.nc --factor five", "'--factor'"),
        ("downscale in.nc", "exactly one of --factor"),
        ("downscale in.nc --resolution 2", "coarser than the input"),
        ("downscale in.nc --resolution fine", "not a resolution"),
        ("downscale in.nc --factor 2 --var rain", "no gridded variable 'rain'; the input has tas"),
        ("downscale in.nc --factor 2 --kind tas=warm", "'warm' is no kind"),
        ("downscale in.nc --factor 2 --bbox 100 0 110 10", "none of the input lies in"),
        ("downscale in.nc --factor 2 --time 1999 2001", "runs from 2020-06-01"),
        ("downscale in.nc --factor 2 --time 2020-02-30 2021", "not a date"),
        ("downscale in.nc --factor 2 --model best", "no model 'best'"),
        ("downscale in.nc --factor 2 --model modafno", "a model for `interpolate`"),
        ("downscale in.nc --factor 2 --model in.nc", "not a climdown checkpoint"),
        ("downscale in.nc --factor 2 --device gpu", "unknown device"),
        (f"downscale in.nc --factor 2 --device cuda:{torch.cuda.device_count()}", "use --device cpu"),
        ("downscale in.nc --factor 2 --static in.nc", "none of them a height"),
        ("downscale in.nc --factor 2 --obs-noise 1", "--members"),
        ("downscale in.nc --factor 2 --shard 4/3", "--shard takes"),
        ("downscale in.nc --factor 2 --colour red", "--colour"),
        ("downscale gone.nc --factor 2", "no such file"),
        ("interpolate in.nc --step 12h", "longer than the input's 6h"),
        ("interpolate in.nc --step soon", "not a length of time"),
        ("interpolate in.nc --at 2021-01-01", "within the input"),
        ("interpolate in.nc --step 1h --time 2020-06-01T00 2020-06-01T00", "one time step"),
        ("interpolate in.nc --step 1h --members 3", "--obs-noise"),
    ],
)
def test_bad_options(cli, options, cause):
    dataset().to_netcdf("in.nc")
    cli.refuses(f"{options} -o out.nc", cause)


def points(**attrs):
    return xr.Dataset(
        {
            "pr": (("time", "site"), np.ones((3, 4))),
            "lat": ("site", np.arange(4.0), LAT),
            "lon": ("site", np.arange(4.0), LON),
            "mesh": ((), 0, attrs),
        }
    )


def cut_short(form):
    dataset().to_netcdf("in.nc", format=form)
    Path("in.nc").write_bytes(Path("in.nc").read_bytes()[:-200])


def absurd(*sizes):
    with netCDF4.Dataset("in.nc", "w") as file:
        for dim, size in zip(("time", "y", "x"), sizes, strict=True):
            file.createDimension(dim, size)
        file.createVariable("a", "f4", ("time", "y", "x"), chunksizes=(1, 100, 100))


def bomb():
    with zipfile.ZipFile("in.nc", "w") as archive:
        archive.writestr("data.nc", b"CDF\x01")
        archive.filelist[0].file_size = 1 << 50


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Path("in.nc").touch(), "is empty"),
        (lambda: Path("in.nc").write_text("<html>Please log in</html>"), "is not NetCDF"),
        (lambda: cut_short("NETCDF4"), "truncated"),
        (lambda: cut_short("NETCDF3_64BIT"), "truncated"),
        (lambda: points().to_netcdf("in.nc"), "stations"),
        (lambda: points(cf_role="mesh_topology").to_netcdf("in.nc"), "unstructured mesh"),
        (
            lambda: xr.Dataset({"a": (("time", "depth"), np.ones((3, 4)))}).to_netcdf("in.nc"),
            "no variable lies on a grid",
        ),
        (lambda: dataset([1.0, 3.0, 2.0], [1.0, 2.0]).to_netcdf("in.nc"), "lat is unsorted"),
        (lambda: absurd(1, 10**9, 10**9), "claims a variable"),
        (lambda: absurd(10**7, 1000, 1000), "the output needs 160 TB"),
        (bomb, "claims to unpack"),
    ],
)
def test_bad_files(cli, make, cause):
    make()
    cli.refuses("downscale in.nc --factor 2 -o out.nc", cause)


def test_repeated_and_overlapping_times(cli):
    dataset(time=(0, 6, 6, 12)).to_netcdf("in.nc")
    cli.refuses("interpolate in.nc --step 1h -o out.nc", "2020-06-01T06:00 is repeated")
    dataset(time=(12, 18)).to_netcdf("later.nc")
    cli.refuses("downscale in.nc later.nc --factor 2 -o out.nc", "overlap in time")
    dataset(np.arange(12.0), time=(24, 30)).to_netcdf("elsewhere.nc")
    cli.refuses("downscale later.nc elsewhere.nc --factor 2 -o out.nc", "lat differs")


def test_outputs_that_would_do_harm(cli):
    dataset().to_netcdf("in.nc")
    Path("old.nc").write_text("precious")
    Path("link.nc").symlink_to("in.nc")
    cli.refuses("downscale in.nc --factor 2 -o old.nc", "--overwrite")
    cli.refuses("downscale in.nc --factor 2 -o link.nc --overwrite", "on the input")
    cli.refuses("downscale in.nc --factor 2 -o nowhere/out.nc", "does not exist")
    cli.refuses("downscale in.nc --factor 2 -o out.grib", "does not write")
    assert Path("old.nc").read_text() == "precious"


def test_damaged_and_newer_checkpoints(cli):
    dataset().to_netcdf("in.nc")
    good = bundled()["dfno"].read_bytes()
    Path("short.safetensors").write_bytes(good[:-100])
    Path("flipped.safetensors").write_bytes(good[:-1] + bytes([good[-1] ^ 1]))
    newer = {"climdown": json.dumps({"format_version": 99})}
    safetensors.numpy.save_file({"weight": np.zeros(1)}, "newer.safetensors", newer)
    for name, cause in (
        ("short", "damaged"),
        ("flipped", "do not match their checksum"),
        ("newer", "upgrade climdown"),
    ):
        cli.refuses(f"downscale in.nc --factor 2 --model {name}.safetensors -o out.nc", cause)
