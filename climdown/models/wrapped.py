"""Convolutions that close on themselves along periodic axes, and see zeros beyond the others.

They keep channels last in memory, where a CPU is fastest.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.filters import constant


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
    def __init__(self, periodic: Sequence[bool], width: int) -> None:
        super().__init__()
        self.first, self.second = Conv(periodic, width, width), Conv(periodic, width, width)

    def forward(self, x: Tensor) -> Tensor:
        return x + self.second(F.silu(self.first(x)))


@constant
def _wrapped(shape: tuple[int, ...], reaches: tuple[int, ...], device: torch.device) -> Tensor:
    cells = np.arange(np.prod(shape)).reshape(shape)
    return torch.tensor(np.pad(cells, [(reach, reach) for reach in reaches], "wrap"), device=device)
