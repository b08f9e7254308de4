"""Preprocess, encode, upsample, operate, reconstruct. The last part, to constrain, is the same for every model."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor, nn

from climdown.models.family.convolutions import Positions, ResNet, Sobel, head
from climdown.models.family.diffusion import Diffusion
from climdown.models.family.layout import Layout, Size
from climdown.models.family.spectral import fourier_layers
from climdown.models.family.upsampling import Cubic, SubPixel
from climdown.models.resampling import resample
from climdown.models.wrapped import Conv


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
