"""NVIDIA's checkpoint format, on a small package built here."""

import io
import json
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
import xarray as xr

import climdown
from climdown.models.modafno import ModAFNO
from climdown.physics.sun import cos_zenith
from tests.samples import LAT, LON, hours, weather

ARGUMENTS = {"inp_shape": [8, 16], "embed_dim": 8, "depth": 1, "mod_dim": 64}
SURFACE = "u10", "v10", "u100", "v100", "t2m", "sp", "msl", "tcwv"
LEVELS = [50, 100, 150, 200, 250, 300, 400, 500, 600, 700, 850, 925, 1000]
MEAN, STD = 100 + np.arange(73.0)[:, None, None], 1 + np.arange(73.0)[:, None, None] / 50
STATE = (MEAN + STD * weather((2, 73, 9, 16))).astype("f4")
STATIC = weather((2, 9, 16), 1)
NORTH, EAST = np.linspace(90, -90, 9), np.arange(16) * 22.5


def package(form):
    torch.manual_seed(0)
    network, weights = ModAFNO(**ARGUMENTS), io.BytesIO()
    spelling = "scale_shift.net.layers." if form == "zip" else "scale_shift.net."
    torch.save(
        {k.replace("scale_shift.net.", spelling): v for k, v in network.state_dict().items()}
        | {"device_buffer": torch.empty(0)},
        weights,
    )
    members = {
        "model.pt": weights.getvalue(),
        "args.json": json.dumps({"__args__": ARGUMENTS | {"drop_rate": 0.0}}).encode(),
    }
    with zipfile.ZipFile("model.mdlus", "w") if form == "zip" else tarfile.open("model.mdlus", "w") as archive:
        for name, data in members.items():
            Path(name).write_bytes(data)
            archive.write(name) if form == "zip" else archive.add(name)
    np.save("global_means.npy", np.r_[MEAN, MEAN[:2]][None])
    np.save("global_stds.npy", np.r_[STD, STD[:2]][None])
    xr.Dataset({"Z": (("time", "a", "b"), STATIC[:1])}).to_netcdf("orography.nc")
    xr.Dataset({"LSM": (("time", "a", "b"), STATIC[1:])}).to_netcdf("land_sea_mask.nc")
    return network


def era5():
    variables = {name: (("time", "lat", "lon"), STATE[:, i]) for i, name in enumerate(SURFACE)}
    variables |= {
        name: (("time", "level", "lat", "lon"), STATE[:, 8 + 13 * i : 21 + 13 * i]) for i, name in enumerate("uvztq")
    }
    return xr.Dataset(
        variables, {"time": hours([0, 6]), "level": LEVELS, "lat": ("lat", NORTH, LAT), "lon": ("lon", EAST, LON)}
    )


@pytest.mark.parametrize("form", ["tar", "zip"])
def test_it_is_fed_as_it_was_trained(cli, form):
    network = package(form)
    cli("models import model.mdlus -o nvidia.safetensors")
    turned = era5().isel(level=slice(None, None, -1), lat=slice(None, None, -1)).assign(other=lambda ds: ds.t2m * 2)
    fine = cli.refine(turned, "interpolate --step 2h --model nvidia.safetensors")
    xr.testing.assert_allclose(climdown.interpolate(turned, "2h", model="nvidia.safetensors").t2m, fine.t2m)

    lat, lon = np.meshgrid(NORTH[:8], EAST, indexing="ij")
    height = STATIC[0, :8]
    channels = [
        *((STATE[:, :, :8] - MEAN) / STD).reshape(146, 8, 16),
        *(cos_zenith(7456.5 + hour / 24, lat, lon) for hour in (0, 6, 2)),
        *(f(np.deg2rad(angle)) for angle in (lat, lon) for f in (np.sin, np.cos)),
        (height - height.mean()) / height.std(ddof=1),
        STATIC[1, :8],
    ]
    expected = (
        network(torch.tensor(np.stack(channels)[None]).float(), torch.tensor([1 / 3]))[0].detach().numpy() * STD + MEAN
    )
    found = fine.isel(time=1).sel(lat=NORTH[:8])
    np.testing.assert_allclose(
        [found.t2m, found.z.sel(level=50), found.q.sel(level=1000)], expected[[4, 34, 72]], atol=1e-3
    )
    assert fine.t2m.notnull().all() and fine.other.notnull().all()


def test_what_is_missing_is_named(cli):
    package("tar")
    cli("models import . -o nvidia.safetensors")
    era5().drop_vars("tcwv").drop_sel(level=925).to_netcdf("in.nc")
    cli.refuses("interpolate in.nc --step 1h --model nvidia.safetensors -o out.nc", "tcwv, u at 925 hPa")
    era5().isel(lon=slice(8)).to_netcdf("in.nc")
    cli.refuses("interpolate in.nc --step 1h --model nvidia.safetensors -o out.nc", "global 22.5° grid")
    Path("global_stds.npy").unlink()
    cli.refuses("models import model.mdlus -o again.safetensors", "global_stds.npy")
