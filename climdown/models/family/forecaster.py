"""A pipeline as a forecaster: the last few steps of a whole domain in, the next ones out."""

from __future__ import annotations

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.family.convolutions import Positions, head
from climdown.models.family.layout import Layout, Size
from climdown.models.family.pipeline import Parts, Pipeline
from climdown.models.family.spectral import SpectralLayer, fourier_layers
from climdown.models.family.upsampling import Cubic
from climdown.models.resampling import resample
from climdown.models.wrapped import ClipConv, Pointwise, Residual


class Forecaster(nn.Module):
    """A flow's speed depends on its size, so `mean` and `scale` are the training data's and not the input's own."""

    def __init__(self, pipeline: Pipeline, mean: float, scale: float) -> None:
        super().__init__()
        self.pipeline, self.layout, self.mean, self.scale = pipeline, pipeline.layout, mean, scale

    def forward(self, frames: Tensor, size: Size) -> Tensor:
        """(batch, steps in, rows, columns) to (batch, steps out, *size). Gaps count as the mean."""
        x = ((frames - self.mean) / self.scale).nan_to_num(0.0)
        if self.layout.factor > 1:  # convolutions know one grid, where Fourier layers alone take any
            x = resample(x, self.layout.window, self.layout.periodic)
        change, _ = self.pipeline(x, size)
        return (resample(x[:, -1:], size, self.layout.periodic) + change) * self.scale + self.mean


class TemporalEncoder(nn.Module):
    """Encode: convolutions along time and space; then, with time folded into the channels, residual blocks.

    Each block follows a Fourier layer, since what moves a cell's contents may lie anywhere in the domain.
    """

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.steps, narrow, periodic = layout.inputs, max(layout.width // 4, 1), layout.periodic
        self.clip = nn.Sequential(ClipConv(periodic, 1, narrow), nn.SiLU(), ClipConv(periodic, narrow, narrow, 1))
        self.fold = Pointwise((narrow + 1) * self.steps + Positions.CHANNELS, layout.width)
        self.far = nn.ModuleList(SpectralLayer(layout, layout.width, layout.width) for _ in range(layout.blocks))
        self.near = nn.ModuleList(Residual(layout.periodic, layout.width) for _ in range(layout.blocks))

    def forward(self, x: Tensor) -> Tensor:
        x = self.fold(torch.cat([F.silu(self.clip(x[:, None, : self.steps])).flatten(1, 2), x], 1))
        for far, near in zip(self.far, self.near, strict=True):
            x = near(x + far(x))
        return x


def temporal_parts(inputs: int = 5, outputs: int = 5, blocks: int = 2, **settings: Any) -> Parts:
    layout = Layout(inputs=inputs, outputs=outputs, blocks=blocks, **settings)
    encode = TemporalEncoder(layout)
    return Parts(layout, encode, Cubic(layout), fourier_layers(layout), head(layout), Positions(layout))
