"""The parts that are made of convolutions. All take and give (batch, channels, rows, columns)."""

from __future__ import annotations

import math
from collections import OrderedDict

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.family.layout import Layout
from climdown.models.wrapped import Conv, Pointwise, Residual


class Sobel(nn.Module):
    """Preprocess: the first channel is replaced by its two gradients."""

    CHANNELS = 1  # more than it takes

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.periodic = layout.periodic

    def forward(self, x: Tensor) -> Tensor:
        field = F.pad(x[:, :1], (0, 0, 1, 1), "circular" if self.periodic[0] else "replicate")
        field = F.pad(field, (1, 1, 0, 0), "circular" if self.periodic[1] else "replicate")
        along = x.new_tensor([[-1, 0, 1], [-2, 0, 2], [-1, 0, 1]]) / 4
        return torch.cat([F.conv2d(field, torch.stack([along.T, along])[:, None]), x[:, 1:]], 1)


class Positions(nn.Module):
    """Preprocess: adds where each cell lies, since what drives a flow may be tied to the domain."""

    CHANNELS = 4

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.turns = [2 * math.pi if wraps else math.pi for wraps in layout.periodic]

    def forward(self, x: Tensor) -> Tensor:
        axes = [(torch.arange(n).to(x) + 0.5) * turn / n for n, turn in zip(x.shape[-2:], self.turns, strict=True)]
        angles = torch.stack(torch.meshgrid(axes, indexing="ij")).expand(len(x), -1, -1, -1)
        return torch.cat([x, angles.sin(), angles.cos()], 1)


class ResNet(nn.Module):
    """Encode: a convolution, residual blocks, and another convolution."""

    def __init__(self, layout: Layout, inputs: int) -> None:
        super().__init__()
        self.stem = Conv(layout.periodic, inputs, layout.width)
        self.blocks = nn.Sequential(*(Residual(layout.periodic, layout.width) for _ in range(layout.blocks)))
        self.last = Pointwise(layout.width, layout.width)

    def forward(self, x: Tensor) -> Tensor:
        return self.last(self.blocks(self.stem(x.contiguous(memory_format=torch.channels_last))))


class UNet(nn.Module):
    """Operate: double convolutions on grids that halve while their channels double, and back with skips.

    It normalises by groups where the paper does by batches, so that a window's result does not depend on others.
    """

    def __init__(self, layout: Layout, levels: int) -> None:
        super().__init__()
        widths = [layout.width << level for level in range(levels)]

        def double(inputs: int, outputs: int) -> nn.Module:
            def stage(channels: int) -> list[nn.Module]:
                return [Conv(layout.periodic, channels, outputs), nn.GroupNorm(1, outputs), nn.ReLU()]

            return nn.Sequential(*stage(inputs), *stage(outputs))

        self.down = nn.ModuleList(map(double, [layout.inputs, *widths], widths))
        self.grow = nn.ModuleList(nn.ConvTranspose2d(2 * width, width, 2, 2) for width in widths[-2::-1])
        self.up = nn.ModuleList(double(2 * width, width) for width in widths[-2::-1])

    def forward(self, x: Tensor) -> Tensor:
        x, skips = x.contiguous(memory_format=torch.channels_last), []
        for level, block in enumerate(self.down):
            x = block(F.max_pool2d(x, 2, ceil_mode=True) if level else x)
            skips.append(x)
        for grow, block, skip in zip(self.grow, self.up, skips[-2::-1], strict=True):
            x = block(torch.cat([skip, grow(x)[..., : skip.shape[-2], : skip.shape[-1]]], 1))
        return x


class Branches(nn.Module):
    """Reconstruct: convolutions of three sizes side by side, merged by one more."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        width = max(layout.width // 4, 1)
        self.narrow = Pointwise(layout.width, width)
        self.branches = nn.ModuleList(Conv(layout.periodic, width, width, kernel) for kernel in (3, 5, 7))
        self.merge = head(layout, layout.width + 3 * width)

    def forward(self, x: Tensor) -> Tensor:
        narrow = self.narrow(x)
        return self.merge(torch.cat([x, *(F.silu(branch(narrow)) for branch in self.branches)], 1))


def head(layout: Layout, inputs: int | None = None) -> nn.Module:
    """Reconstruct: an MLP in each cell. It starts at zero, so an untrained network gives the spline."""
    hidden, last = Pointwise(inputs or layout.width, layout.width), Pointwise(layout.width, layout.outputs)
    for parameter in last.parameters():
        nn.init.zeros_(parameter)
    return nn.Sequential(OrderedDict(hidden=hidden, activation=nn.SiLU(), head=last))
