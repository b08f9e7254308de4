"""From any number of cells to any other over the same extent, as two matrix products."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from climdown.models.filters import constant
from climdown.models.splines import keys_kernel

Method = Literal["nearest", "linear", "cubic", "spline"]
_MANY_CHANNELS = 8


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
