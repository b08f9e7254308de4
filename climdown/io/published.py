"""Converting NVIDIA's published ModAFNO package to one climdown checkpoint."""

from __future__ import annotations

import io
import json
import pickle
import tarfile
import zipfile
from pathlib import Path

import numpy as np
import torch

from climdown.errors import InputError
from climdown.io.checkpoints import Header, save_checkpoint
from climdown.io.netcdf import open_netcdf
from climdown.io.networks import build_network

ARCHITECTURE = "modafno-nvidia"
STATE_CHANNELS = 73
_ARGUMENTS = (
    "inp_shape",
    "in_channels",
    "out_channels",
    "patch_size",
    "embed_dim",
    "mod_dim",
    "depth",
    "num_blocks",
    "mlp_ratio",
    "sparsity_threshold",
    "hard_thresholding_fraction",
    "modulate_filter",
    "modulate_mlp",
    "scale_shift_mode",
    "embed_model",
)


def import_published(source: Path, output: Path) -> None:
    """`source` is the .mdlus file or its folder, which also holds the statistics and the two static fields."""
    package = next(iter(sorted(source.glob("*.mdlus"))), source) if source.is_dir() else source
    if not package.is_file():
        raise InputError(f"{source} is not a .mdlus file, nor a folder with one")
    arguments, state = _read_package(package)
    config = {key: value for key, value in arguments.items() if key in _ARGUMENTS}
    if "inp_shape" not in config or (config.get("in_channels", 155), config.get("out_channels", 73)) != (
        155,
        STATE_CHANNELS,
    ):
        raise InputError(
            f"{package} is not the interpolation model, which has a grid, 155 inputs and {STATE_CHANNELS} outputs"
        )
    weights = {
        k.replace("scale_shift.net.layers.", "scale_shift.net."): v
        for k, v in state.items()
        if not k.endswith("device_buffer")
    }
    with torch.device("meta"):
        expected = {name: tensor.shape for name, tensor in build_network(ARCHITECTURE, config).state_dict().items()}
    if odd := sorted(set(expected.items()) ^ {(name, tensor.shape) for name, tensor in weights.items()}):
        raise InputError(f"the weights in {package} do not fit its own arguments, at {odd[0][0]}")

    tensors = {name: tensor.float().numpy() for name, tensor in weights.items()}
    for key, name in (("mean", "global_means.npy"), ("std", "global_stds.npy")):
        values = np.load(_beside(package, name), allow_pickle=False).ravel()
        if len(values) < STATE_CHANNELS:
            raise InputError(f"{name} holds {len(values)} values, and the model needs {STATE_CHANNELS}")
        tensors[f"inputs/{key}"] = values[:STATE_CHANNELS].astype("f4")
    height, land = (
        _static(_beside(package, file), name, config["inp_shape"])
        for file, name in (("orography.nc", "Z"), ("land_sea_mask.nc", "LSM"))
    )
    tensors["inputs/static"] = np.stack([(height - height.mean()) / height.std(ddof=1), land]).astype("f4")
    training = {"description": f"NVIDIA's 73-variable model, imported from {package.name}; under NVIDIA's licence"}
    save_checkpoint(output, Header("interpolate", ARCHITECTURE, config, training), tensors)


def _read_package(path: Path) -> tuple[dict, dict[str, torch.Tensor]]:
    """Members are read into memory, never unpacked, and the weights are loaded without running any code."""
    try:
        if tarfile.is_tarfile(path):  # first, since model.pt is itself a zip and makes a tar pass for one
            with tarfile.open(path) as tar:
                members = {Path(m.name).name: file.read() for m in tar if (file := tar.extractfile(m))}
        else:
            with zipfile.ZipFile(path) as archive:
                members = {Path(name).name: archive.read(name) for name in archive.namelist()}
        state = torch.load(io.BytesIO(members["model.pt"]), map_location="cpu", weights_only=True)
        return json.loads(members["args.json"])["__args__"], state
    except (
        KeyError,
        ValueError,
        RuntimeError,
        EOFError,
        tarfile.TarError,
        zipfile.BadZipFile,
        pickle.UnpicklingError,
    ):
        raise InputError(
            f"{path} is damaged, or is not a .mdlus with args.json and plain tensors in model.pt"
        ) from None


def _beside(package: Path, name: str) -> Path:
    if not (package.parent / name).is_file():
        raise InputError(f"{name} is not beside {package.name}; download it from the same NVIDIA package")
    return package.parent / name


def _static(path: Path, name: str, shape: list[int]) -> np.ndarray:
    with open_netcdf(path)[0][1] as ds:
        values = ds[name].values.squeeze()[: shape[0]] if name in ds else np.empty(0)
    if values.shape != tuple(shape):
        raise InputError(f"{path} has no variable {name} on the model's grid of {shape[0]} x {shape[1]}")
    return np.asarray(values, "f8")
