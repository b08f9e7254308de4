"""Ensemble members, and noise that depends on where it is drawn and never on how the work is cut up."""

from __future__ import annotations

import math
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.version import recorded

_BLOCK = 64


@dataclass(frozen=True)
class Ensemble:
    """`obs_noise` is a standard deviation in each variable's units; `weight_noise` one relative to a layer's own."""

    members: int | None = None
    obs_noise: float = 0.0
    weight_noise: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if self.members is not None and not 1 <= self.members <= 10_000:
            raise InputError(f"--members must lie between 1 and 10000, not {self.members}")
        if not all(0 <= value < math.inf for value in (self.obs_noise, self.weight_noise, self.seed)):
            raise InputError("--obs-noise, --weight-noise and --seed must be finite and not negative")
        if self.members is None and (self.obs_noise or self.weight_noise):
            raise InputError("--obs-noise and --weight-noise make an ensemble; say how large with --members")

    @property
    def textured(self) -> bool:
        return self.members is not None and not (self.obs_noise or self.weight_noise)

    def recorded(self) -> dict[str, Any]:
        """As an output's metadata states it."""
        return recorded(self, always=("members", "obs_noise", "weight_noise", "seed"))

    def coordinate(self, dim: str) -> xr.Variable:
        attrs = {"standard_name": "realization", "long_name": "ensemble member", "units": "1"}
        return xr.Variable(dim, np.arange(self.members or 0, dtype="i4"), attrs)

    def noise(self, stream: str, member: int, layer: int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Unit white noise at those rows and columns of an endless field."""
        result = np.empty((len(rows), len(columns)), "f4")
        for i in np.unique(rows // _BLOCK):
            for j in np.unique(columns // _BLOCK):
                key = [self.seed, zlib.crc32(stream.encode()), member, layer, i % 2**32, j % 2**32]
                block = np.random.default_rng(key).standard_normal((_BLOCK, _BLOCK), "f4")
                down, along = np.nonzero(rows // _BLOCK == i)[0], np.nonzero(columns // _BLOCK == j)[0]
                result[np.ix_(down, along)] = block[np.ix_(rows[down] % _BLOCK, columns[along] % _BLOCK)]
        return result
