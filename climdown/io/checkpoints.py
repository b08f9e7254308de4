"""Checkpoints: one safetensors file, whose metadata says how to rebuild the network and what it saw."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy

from climdown.errors import InputError
from climdown.folders import WEIGHTS
from climdown.io.destination import replacing
from climdown.version import __version__

FORMAT_VERSION = 1
SUFFIX = ".safetensors"
_KEY = "climdown"


@dataclass(frozen=True)
class Header:
    """`config` holds the architecture's constructor arguments; `training` its data, recipe and score."""

    task: str
    architecture: str
    config: Mapping[str, Any]
    training: Mapping[str, Any] = field(default_factory=dict)

    @property
    def terrain_edition(self) -> int:
        return int(self.training.get("recipe", {}).get("terrain_edition") or 1)

    @property
    def all_data(self) -> list[dict[str, Any]]:
        """The records of what it was trained on, and of what its starting model was."""
        earlier, own = (self.training.get("init") or {}).get("data", []), self.training.get("data", [])
        return [*(record for record in earlier if record not in own), *own]

    @property
    def constraint(self) -> str:
        return str(self.training.get("constraint", "softmax"))


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint on disk. It is small and picklable: the tensors are read only when asked for."""

    path: Path
    header: Header
    checksum: str

    @property
    def name(self) -> str:
        return self.path.name.removesuffix(SUFFIX)

    def tensors(self) -> dict[str, np.ndarray]:
        tensors = safetensors.numpy.load_file(self.path)
        if _digest(tensors) != _metadata(self.path).get("tensors_sha256"):
            raise InputError(f"{self.path} is damaged: its weights do not match their checksum; copy it again")
        return tensors


def bundled() -> dict[str, Path]:
    """The checkpoints that ship with climdown, by name."""
    return {path.stem: path for path in sorted(WEIGHTS.glob(f"*{SUFFIX}"))}


def retired(name: str) -> list[Checkpoint]:
    """The bundled models that had that name in earlier releases."""
    paths = bundled()[name].parent.glob(f"retired-*/{name}{SUFFIX}") if name in bundled() else ()
    return [find_checkpoint(path) for path in sorted(paths)]


class _Retired(str):
    """The path of weights that were the bundled ones when a run began."""


def is_bundled(name: object, checkpoint: Checkpoint) -> bool:
    """Whether the model that was asked for by that name is a bundled one, or stands in for it in a resumed run."""
    return isinstance(name, _Retired) or checkpoint.path in map(Path.resolve, bundled().values())


def bundled_as(name: str, checksum: str | None) -> str:
    """The path of the retired model with that name and checksum, if there is one. Else the name."""
    return next((_Retired(model.path) for model in retired(name) if model.checksum == checksum), name)


def find_checkpoint(name: str | os.PathLike[str], task: str | None = None) -> Checkpoint:
    """The bundled checkpoint of that name, or the one at that path; refused unless it serves `task`."""
    path = bundled().get(str(name), Path(name))
    if not path.is_file():
        raise InputError(f"no model {str(name)!r}: give a checkpoint's path, or a name from `climdown models`")
    metadata = _metadata(path)
    try:
        header = Header(*(metadata[key] for key in ("task", "architecture", "config", "training")))
    except KeyError as missing:
        raise InputError(f"{path} is damaged: its metadata lacks {missing}; copy it again") from None
    if task not in (None, header.task):
        raise InputError(f"{name} is a model for `{header.task}`, not `{task}`; see `climdown models`")
    with path.open("rb") as file:
        return Checkpoint(path.resolve(), header, hashlib.file_digest(file, "sha256").hexdigest())


def save_checkpoint(path: Path, header: Header, tensors: Mapping[str, np.ndarray]) -> None:
    """Write under a temporary name and rename, so that a kill never harms the last good checkpoint."""
    arrays = {name: np.asarray(tensor, order="C") for name, tensor in tensors.items()}
    metadata = {
        "format_version": FORMAT_VERSION,
        "climdown_version": __version__,
        "tensors_sha256": _digest(arrays),
        **vars(header),
    }
    with replacing(path) as file:
        file.write(safetensors.numpy.save(arrays, {_KEY: json.dumps(metadata, sort_keys=True)}))


def _metadata(path: Path) -> dict[str, Any]:
    try:
        with safetensors.safe_open(path, "numpy") as file:
            metadata = json.loads((file.metadata() or {})[_KEY])
        version = int(metadata["format_version"])
    except (safetensors.SafetensorError, KeyError, TypeError, ValueError):
        raise InputError(
            f"{path} is damaged or is not a climdown checkpoint; copy it again, or make one with `climdown train`"
        ) from None
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has checkpoint format {version}, and this climdown reads up to {FORMAT_VERSION}; upgrade climdown"
        )
    return dict(metadata)


def _digest(tensors: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256()
    for name in sorted(tensors):
        digest.update(name.encode())
        digest.update(np.ascontiguousarray(tensors[name]).data)
    return digest.hexdigest()
