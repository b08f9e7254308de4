"""The operator family's pipeline (preprocess, encode, upsample, operate, reconstruct), as downscaler or forecaster."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.dfno import Prediction
from climdown.models.features import Fields
from climdown.models.filters import fill_gaps, high_pass, window_mean
from climdown.models.predictors import WHOLE, Core, join_cells, split_cells
from climdown.models.splines import Factor
from climdown.research.layers import ClipConv, Conv, Pointwise, Residual, Windows, resample
from climdown.research.parts import (
    Cubic,
    Diffusion,
    Layout,
    Positions,
    ResNet,
    Size,
    Sobel,
    SpectralLayer,
    SubPixel,
    fourier_layers,
    head,
)

_CELLS_AT_ONCE = 1 << 16  # fine ones, outside training


@dataclass(frozen=True)
class Parts:
    """`upsample` is called with features and a size. `fixed` parts work at the layout's factor alone."""

    layout: Layout
    encode: nn.Module
    upsample: nn.Module
    operate: nn.Module
    reconstruct: nn.Module
    preprocess: nn.Module = field(default_factory=nn.Identity)
    critic: nn.Module | None = None
    fixed: bool = False


def dfno_parts(preprocess: type[Sobel | Positions] | None = None, subpixel: bool = False, **settings: Any) -> Parts:
    """With `subpixel`, the features that are interpolated lie on the grid of training and not on the coarse one."""
    layout = Layout(**settings)
    encode = ResNet(layout, layout.inputs + (preprocess.CHANNELS if preprocess else 0))
    first = preprocess(layout) if preprocess else nn.Identity()
    upsample = SubPixel(layout, layout.width) if subpixel else Cubic(layout)
    return Parts(layout, encode, upsample, fourier_layers(layout), head(layout), first)


def cnn_parts(blocks: int = 4, **settings: Any) -> Parts:
    """Residual blocks on the coarse grid, then a sub-pixel convolution to the layout's factor."""
    layout = Layout(blocks=blocks, **settings)
    narrow = max(layout.width // 2, 1)
    operate = nn.Sequential(Conv(layout.periodic, narrow, narrow), nn.SiLU())
    encode, upsample = ResNet(layout, layout.inputs), SubPixel(layout, narrow)
    return Parts(layout, encode, upsample, operate, head(layout, narrow), fixed=True)


class Pipeline(nn.Module):
    """From (batch, inputs, rows, columns) to what the spline misses, as (batch, outputs, *size)."""

    def __init__(self, parts: Parts) -> None:
        super().__init__()
        self.layout, self.fixed, self.critic = parts.layout, parts.fixed, parts.critic
        self.preprocess, self.encode, self.upsample = parts.preprocess, parts.encode, parts.upsample
        self.operate, self.reconstruct = parts.operate, parts.reconstruct

    @property
    def generative(self) -> bool:
        """Whether it can draw samples."""
        return isinstance(self.upsample, Diffusion)

    def forward(
        self, x: Tensor, size: Size, noise: Tensor | None = None, truth: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Also gives the parts' own losses, if it is shown the `truth`, which is NaN where it is not known.

        With `noise`, a generative network gives a sample. Its departure from the mean goes round the operator,
        which is trained by its error and so would learn to remove it.
        """
        periodic, factor = self.layout.periodic, self.layout.factor
        features = self.encode(self.preprocess(x))
        trained = x.shape[-2] * factor, x.shape[-1] * factor
        own = trained if self.fixed or size < trained else size
        result = resample(self.reconstruct(self.operate(self.upsample(features, own))), size, periodic)
        loss = x.new_zeros(())
        if isinstance(self.upsample, Diffusion) and noise is not None:
            result = result + resample(self.upsample.departure(features, noise), size, periodic)
        if truth is not None:
            known, truth = truth.isfinite().float(), truth.nan_to_num(0.0)
            if isinstance(self.upsample, Diffusion):
                loss = loss + self.upsample.loss(features, truth, known)
            if self.critic is not None:
                loss = loss + self.critic(resample(x[:, :1], size, periodic), result * known, truth)
        return result, loss


class Downscaler(nn.Module):
    """The papers' modes are tied to the size of their domain, so larger fields are cut into windows of that size."""

    families = ("other",)
    predictors = ()
    exposure = False
    relief = None

    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__()
        self.pipeline = pipeline
        self.log_spread = nn.Parameter(torch.tensor([-0.3, -1.4]))  # in multiples of the field's own local detail

    @property
    def noise_factor(self) -> int | None:
        """If the network draws its own members, how much finer than the field their noise is."""
        return self.pipeline.layout.factor if self.pipeline.generative else None

    def forward(self, fields: Fields, predictors: None, factor: Factor, core: Core = WHOLE) -> Prediction:
        """As the DFNO: from (batch, rows, columns) to the `core`'s detail, (batch, rows, columns, parts)."""
        valid = fields.values.isfinite()
        offset = fields.values.nanmean((1, 2), keepdim=True).nan_to_num(0.0)
        centred = (fields.values - offset).nan_to_num(0.0)
        unit = centred.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
        field = fill_gaps(centred / unit, valid)
        axes = [Windows.over(n, w, w // 5) for n, w in zip(field.shape[1:], self.pipeline.layout.window, strict=True)]

        noise = truth = None
        if fields.noise is not None and self.noise_factor:
            noise = _cut(fields.noise, axes, (self.noise_factor,) * 2)
        if fields.truth is not None:
            truth = _cut((fields.truth - offset) / unit, axes, factor)
        coarse, known = _cut(field, axes), _cut(valid.float(), axes)
        count = len(coarse) if self.training else max(_CELLS_AT_ONCE // (coarse[0].numel() * math.prod(factor)), 1)
        results = [
            self._refine(factor, *(None if x is None else x[i : i + count] for x in (coarse, known, noise, truth)))
            for i in range(0, len(coarse), count)
        ]
        fine = _join(torch.cat([result for result, _ in results]), axes, factor)
        detail = (fine - field[..., None]) * unit[..., None]
        local = (window_mean(high_pass(field).square(), 1.5) + 1e-12).sqrt() * unit * valid
        spread = local[:, None] * self.log_spread.exp()[:, None, None]
        return Prediction(detail[:, core[0], core[1]], spread[..., core[0], core[1]], results[0][1])

    def _refine(self, factor: Factor, *windows: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each window is centred, and scaled by the size of the steps between its cells."""
        coarse, known, noise, truth = windows
        assert coarse is not None and known is not None
        steps = [coarse.diff(dim=axis).square().mean((1, 2, 3), keepdim=True).nan_to_num(0.0) for axis in (2, 3)]
        scale = (steps[0] + steps[1] + 1e-14).sqrt()
        size = coarse.shape[2] * factor[0], coarse.shape[3] * factor[1]
        spline = resample(coarse, size, self.pipeline.layout.periodic)
        x = torch.cat([(coarse - coarse.mean((1, 2, 3), keepdim=True)) / scale, known], 1)
        result, loss = self.pipeline(x, size, noise, None if truth is None else (truth - spline) / (scale / 2))
        return spline + result * (scale / 2), loss


def _cut(field: Tensor, axes: list[Windows], factor: Factor = (1, 1)) -> Tensor:
    """(batch, rows, columns) to (batch and windows, 1, rows, columns)."""
    rows, columns = (torch.from_numpy(axis.cells).to(field.device) for axis in axes)
    cells = split_cells(field, factor)[:, rows[:, None, :, None], columns[None, :, None, :]]
    return join_cells(cells, factor).flatten(0, 2)[:, None]


def _join(windows: Tensor, axes: list[Windows], factor: Factor) -> Tensor:
    """The other way, to (batch, rows, columns, parts)."""
    cells = split_cells(windows[:, 0], factor).unflatten(0, (-1, *(len(axis.starts) for axis in axes)))
    rows, columns = (torch.from_numpy(axis.sources).to(windows.device) for axis in axes)
    return cells.transpose(2, 3).flatten(3, 4).flatten(1, 2).index_select(1, rows).index_select(2, columns)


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
    """A DFNO that takes `inputs` steps as its channels, and gives the next `outputs`."""
    layout = Layout(inputs=inputs, outputs=outputs, blocks=blocks, **settings)
    encode = TemporalEncoder(layout)
    return Parts(layout, encode, Cubic(layout), fourier_layers(layout), head(layout), Positions(layout))
