"""What lets a network of fixed size run on any grid: periodic convolutions, resampling, and sliding windows.

The convolutions keep channels last in memory, where a CPU is fastest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.filters import constant
from climdown.models.splines import keys_kernel

_MANY_CHANNELS = 8


class Conv(nn.Module):
    """On (batch, channels, rows, columns), keeping the size."""

    def __init__(self, periodic: Sequence[bool], inputs: int, outputs: int, kernel: int = 3) -> None:
        super().__init__()
        self.reaches = tuple(kernel // 2 * wraps for wraps in periodic)
        down, along = (kernel // 2 - reach for reach in self.reaches)
        self.conv = nn.Conv2d(inputs, outputs, kernel, padding=(down, along))

    def forward(self, x: Tensor) -> Tensor:
        if any(self.reaches):  # as one gather of whole runs of channels, whose gradient is as cheap
            cells = _wrapped(tuple(x.shape[2:]), self.reaches, x.device)
            runs = x.movedim(1, -1).flatten(1, 2).index_select(1, cells.flatten())
            x = runs.unflatten(1, cells.shape).movedim(-1, 1)
        return self.conv(x)


class ClipConv(nn.Module):
    """A 3-D convolution over three steps of (batch, channels, steps, rows, columns).

    It runs as a 2-D one with the steps before and after as further channels, which is several times faster.
    """

    def __init__(self, periodic: Sequence[bool], inputs: int, outputs: int, kernel: int = 3) -> None:
        super().__init__()
        self.plane = Conv(periodic, 3 * inputs, outputs, kernel)

    def forward(self, x: Tensor) -> Tensor:
        steps = F.pad(x.movedim(1, -1), (0, 0, 0, 0, 0, 0, 1, 1))
        planes = torch.cat([steps[:, :-2], steps[:, 1:-1], steps[:, 2:]], -1).flatten(0, 1)
        return self.plane(planes.movedim(-1, 1)).unflatten(0, (len(x), -1)).transpose(1, 2)


class Pointwise(nn.Linear):
    """A convolution of size 1, as the matrix product that it is."""

    def forward(self, x: Tensor) -> Tensor:
        return super().forward(x.movedim(1, -1)).movedim(-1, 1)


class Residual(nn.Module):
    """Two convolutions whose result is added to the input, (batch, width, rows, columns)."""

    def __init__(self, periodic: Sequence[bool], width: int) -> None:
        super().__init__()
        self.first, self.second = Conv(periodic, width, width), Conv(periodic, width, width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(F.silu(self.first(x)))


@constant
def _wrapped(shape: tuple[int, ...], reaches: tuple[int, ...], device: torch.device) -> Tensor:
    cells = np.arange(np.prod(shape)).reshape(shape)
    return torch.tensor(np.pad(cells, [(reach, reach) for reach in reaches], "wrap"), device=device)


Method = Literal["nearest", "linear", "cubic", "spline"]


def resample(field: Tensor, size: Sequence[int], periodic: Sequence[bool], method: Method = "spline") -> Tensor:
    """(..., rows, columns) to `size`. The spline keeps means, towards finer cells and towards coarser ones."""
    if tuple(field.shape[-2:]) == tuple(size):
        return field
    down, along = (
        _matrix(old, new, wraps, method, field.device)
        for old, new, wraps in zip(field.shape[-2:], size, periodic, strict=True)
    )
    return along_both(field, down, along)


def along_both(field: Tensor, down: Tensor, along: Tensor) -> Tensor:
    """A matrix on the rows and one on the columns. Many channels stay last in memory, as convolutions like them."""
    if field.ndim != 4 or field.shape[1] < _MANY_CHANNELS:
        return down @ (field @ along.T)
    batch, channels, rows, columns = field.shape
    x = torch.bmm(down.expand(batch, -1, -1), field.permute(0, 2, 3, 1).reshape(batch, rows, -1))
    x = torch.bmm(along.expand(batch * len(down), -1, -1), x.view(-1, columns, channels))
    return x.view(batch, len(down), len(along), channels).permute(0, 3, 1, 2)


@constant
def _matrix(old: int, new: int, periodic: bool, method: Method, device: torch.device) -> Tensor:
    weights = _spline(old, new, periodic) if method == "spline" else _interpolation(old, new, periodic, method)
    return torch.tensor(weights, dtype=torch.float32, device=device)


def _spline(old: int, new: int, periodic: bool) -> np.ndarray:
    """Differences of a cubic spline through the cumulative sums, less their trend so that those are periodic."""
    from scipy.interpolate import CubicSpline

    edges = np.linspace(0, 1, old + 1)
    sums = np.tri(old + 1, old, -1) - edges[:, None]
    spline = CubicSpline(edges, sums, bc_type="periodic" if periodic else "natural")
    return np.asarray((np.diff(spline(np.linspace(0, 1, new + 1)), axis=0) * new + 1) / old)


def _interpolation(old: int, new: int, periodic: bool, method: Method) -> np.ndarray:
    places = (np.arange(new)[:, None] + 0.5) * old / new - 0.5
    nodes = np.floor(places).astype(int) + np.arange(-1, 3)
    offsets = places - nodes
    if method == "cubic":
        taps = keys_kernel(np.abs(offsets))
    else:
        taps = (1 - np.abs(offsets)).clip(0) if method == "linear" else (offsets >= -0.5) & (offsets < 0.5)
    weights = np.zeros((new, old))
    np.add.at(weights, (np.arange(new)[:, None], nodes % old if periodic else nodes.clip(0, old - 1)), taps)
    return weights


@dataclass(frozen=True)
class Windows:
    """Overlapping windows along one axis. Each cell is taken from the window in which it lies deepest."""

    size: int
    length: int
    starts: np.ndarray

    @classmethod
    def over(cls, size: int, length: int, margin: int) -> Windows:
        """Cells lie `margin` or more from their window's ends, but at the ends of the axis."""
        count = math.ceil(max(size - length, 0) / max(length - 2 * margin, 1)) + 1
        return cls(size, length, np.linspace(0, max(size - length, 0), count).round().astype(int))

    @property
    def cells(self) -> np.ndarray:
        """(windows, length). An axis that is too short is continued with its last cell."""
        return np.asarray((self.starts[:, None] + np.arange(self.length)).clip(max=self.size - 1))

    @property
    def cuts(self) -> np.ndarray:
        """Window i supplies the cells from `cuts[i]` to `cuts[i + 1]`."""
        return np.r_[0, (self.starts[:-1] + self.length + self.starts[1:]) // 2, self.size]

    @property
    def sources(self) -> np.ndarray:
        """Where each cell of the axis lies in the flattened `cells`."""
        owners = np.arange(len(self.starts)).repeat(np.diff(self.cuts))
        return np.asarray(owners * self.length + np.arange(self.size) - self.starts[owners])
