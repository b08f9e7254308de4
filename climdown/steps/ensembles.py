"""Ensemble members, and noise that depends on where and when it is drawn, never on how the work is cut up."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import xarray as xr

from climdown.dataset import Field
from climdown.errors import InputError
from climdown.variables.calendars import TimeUnits, time_name
from climdown.version import recorded

_BLOCK = 64


@dataclass(frozen=True)
class Layer:
    """One 2-D field of a variable, as noise knows it: by its time, and its number among the fields of that time.

    `seconds` count from the calendar's 1970. Where they are None, `number` counts through the whole variable.
    """

    number: int
    seconds: float | None = None


@dataclass(frozen=True, eq=False)
class Layers:
    """All of a variable's. `shape` is that of its dimensions before the grid; `seconds` run along the first."""

    shape: tuple[int, ...]
    seconds: np.ndarray | float | None = None  # a single number where the time is no dimension

    @classmethod
    def of(cls, ds: xr.Dataset, field: Field, revision: int) -> Layers:
        """Runs of revision 1 number their layers from the start of the file, whatever its times."""
        shape = field.variable.shape[:-2]
        if revision < 2:
            return cls(shape)
        if field.time is not None:
            return cls(shape, np.nan_to_num(field.time.seconds))
        name = time_name(ds, field.variable)
        units = TimeUnits.of(ds.variables[name]) if name and ds.variables[name].size == 1 else None
        return cls(shape, np.nan_to_num(units.seconds(ds.variables[name].values)).item() if units else None)

    def at(self, indices: Sequence[np.ndarray], count: int) -> list[Layer]:
        """The `count` layers at those indices, of which there is one array for each dimension of `shape`."""
        if isinstance(self.seconds, np.ndarray):
            seconds, indices, shape = self.seconds[indices[0]].tolist(), indices[1:], self.shape[1:]
        else:
            seconds, shape = [self.seconds] * count, self.shape
        numbers = np.ravel_multi_index(tuple(indices), shape).tolist() if shape else [0] * count
        return list(map(Layer, numbers, seconds))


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
        """Whether the members are to differ by the model's own texture or showers, and not by added noise."""
        return self.members is not None and not (self.obs_noise or self.weight_noise)

    def recorded(self) -> dict[str, Any]:
        """As an output's metadata states it."""
        return recorded(self, always=("members", "obs_noise", "weight_noise", "seed"))

    def coordinate(self, dim: str) -> xr.Variable:
        """The members' numbers, as the CF coordinate of that dimension."""
        attrs = {"standard_name": "realization", "long_name": "ensemble member", "units": "1"}
        return xr.Variable(dim, np.arange(self.members or 0, dtype="i4"), attrs)

    def noise(self, stream: str, member: int, layer: Layer | int, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """(rows, columns) of an endless field of unit white noise; each stream, member and layer has its own."""
        layer = layer if isinstance(layer, Layer) else Layer(layer)
        when = [] if layer.seconds is None else [1, *divmod(round(layer.seconds) % 2**64, 2**32)]
        result = np.empty((len(rows), len(columns)), "f4")
        for i in np.unique(rows // _BLOCK):
            for j in np.unique(columns // _BLOCK):
                key = [self.seed, zlib.crc32(stream.encode()), member, layer.number, i % 2**32, j % 2**32, *when]
                block = np.random.default_rng(key).standard_normal((_BLOCK, _BLOCK), "f4")
                down, along = np.nonzero(rows // _BLOCK == i)[0], np.nonzero(columns // _BLOCK == j)[0]
                result[np.ix_(down, along)] = block[np.ix_(rows[down] % _BLOCK, columns[along] % _BLOCK)]
        return result

    def lasting_noise(
        self,
        stream: str,
        members: Sequence[int] | np.ndarray,
        layers: Sequence[Layer],
        rows: np.ndarray,
        columns: np.ndarray,
        memory: Mapping[float, float],
    ) -> np.ndarray:
        """(layers, rows, columns) of unit noise that is white in space, and changes smoothly with the layers' times.

        `memory` splits the variance into shares, by the seconds in which each is renewed. Each share turns from one
        draw to the next at fixed times of the calendar, so a layer's noise depends on no other layer or file.
        """

        @lru_cache(4 * len(memory))
        def draw(member: int, number: int, period: float, count: int) -> np.ndarray:
            return self.noise(f"{stream} {period:.0f}", member, Layer(number, count), rows, columns)

        result = np.zeros((len(layers), len(rows), len(columns)), "f4")
        for i in sorted(range(len(layers)), key=lambda i: (members[i], layers[i].number)):  # so that draws are reused
            member, layer = members[i], layers[i]
            if layer.seconds is None:
                result[i] = self.noise(stream, member, layer, rows, columns)
                continue
            for period, share in memory.items():
                count, turn = divmod(layer.seconds / period, 1)
                for later, weight in enumerate((math.cos(turn * math.pi / 2), math.sin(turn * math.pi / 2))):
                    result[i] += math.sqrt(share) * weight * draw(member, layer.number, period, int(count) + later)
        return result
