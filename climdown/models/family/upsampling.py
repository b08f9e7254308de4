"""The parts that carry features from the coarse grid to a fine one of a given size."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.family.layout import Layout, Size
from climdown.models.resampling import Method, resample
from climdown.models.wrapped import Conv, Pointwise


class Cubic(nn.Module):
    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.periodic = layout.periodic

    def forward(self, x: Tensor, size: Size) -> Tensor:
        return resample(x, size, self.periodic, "cubic")


class KernelMixture(nn.Module):
    """Nearest, linear and cubic interpolation, in shares that the features decide from cell to cell."""

    _METHODS: tuple[Method, ...] = ("nearest", "linear", "cubic")

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.periodic, self.shares = layout.periodic, Conv(layout.periodic, layout.width, len(self._METHODS))

    def forward(self, x: Tensor, size: Size) -> Tensor:
        shares = resample(self.shares(x), size, self.periodic, "linear").softmax(1)
        result = x.new_zeros(())
        for method, share in zip(self._METHODS, shares.split(1, 1), strict=True):
            result = torch.addcmul(result, share, resample(x, size, self.periodic, method))
        return result


class SubPixel(nn.Module):
    """At the layout's factor each part of a cell gets features of its own. Other grids take a spline of those."""

    def __init__(self, layout: Layout, outputs: int) -> None:
        super().__init__()
        self.periodic = layout.periodic
        self.factor, self.parts = layout.factor, Pointwise(layout.width, outputs * layout.factor**2)

    def forward(self, x: Tensor, size: Size) -> Tensor:
        cells = self.parts(x).movedim(1, -1).unflatten(-1, (self.factor, -1)).transpose(2, 3)
        fine = cells.reshape(len(x), x.shape[2] * self.factor, x.shape[3] * self.factor, -1).movedim(-1, 1)
        return resample(F.silu(fine), size, self.periodic)
