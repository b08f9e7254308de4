"""An upsampler that is a diffusion model of the fine detail, conditional on the coarse features."""

from __future__ import annotations

import math
from itertools import pairwise

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.family.layout import Layout, Size
from climdown.models.resampling import resample
from climdown.models.wrapped import Conv, Pointwise, Residual

_GAIN = 3.0  # brings the detail to about the size of the noise
_FREQUENCIES = 4


class Diffusion(nn.Module):
    """The detail has the layout's factor, and each cell's parts are its channels.

    At the angle a, from 0 to a right one, the noisy detail is cos(a) detail + sin(a) noise. The denoiser predicts
    the velocity (Salimans and Ho 2022), and sampling follows DDIM, so a sample depends on its first noise alone.
    """

    def __init__(self, layout: Layout, steps: int) -> None:
        super().__init__()
        if steps < 2:
            raise ValueError("sampling_steps must be 2 or more")
        self.factor, self.periodic, self.steps = layout.factor, layout.periodic, steps
        width, parts = layout.width, layout.factor**2
        inner = max(width, 2 * parts)
        self.stem, self.condition = Conv(self.periodic, parts, inner), Pointwise(width, inner)
        self.clock = nn.Linear(2 * _FREQUENCIES, 2 * inner)
        self.blocks = nn.Sequential(Residual(self.periodic, inner), Residual(self.periodic, inner))
        self.head, self.merge = Pointwise(inner, parts), Pointwise(1, width)

    def forward(self, x: Tensor, size: Size) -> Tensor:
        """The features, with the expected detail worked in."""
        return resample(x, size, self.periodic, "cubic") + self.merge(resample(self._expected(x), size, self.periodic))

    def departure(self, x: Tensor, noise: Tensor) -> Tensor:
        """A sample less the expected detail, from white `noise` on the grid of the layout's factor."""
        noisy = F.pixel_unshuffle(noise, self.factor)
        for angle, lower in pairwise(torch.linspace(math.pi / 2, 0, self.steps + 1).tolist()):
            velocity = self._velocity(x, noisy, x.new_full((len(x),), angle))
            noisy = math.cos(angle - lower) * noisy - math.sin(angle - lower) * velocity
        return F.pixel_shuffle(noisy, self.factor) / _GAIN - self._expected(x)

    def loss(self, x: Tensor, detail: Tensor, known: Tensor) -> Tensor:
        size = [side * self.factor for side in x.shape[-2:]]
        detail, known = (F.pixel_unshuffle(resample(f, size, self.periodic), self.factor) for f in (detail, known))
        # One in ten is pure noise, where the denoiser gives the expected detail.
        angles = (torch.rand(len(x), device=x.device) / 0.9).clamp_max(1) * (math.pi / 2)
        noise, cos, sin = torch.randn_like(detail), angles.cos()[:, None, None, None], angles.sin()[:, None, None, None]
        error = self._velocity(x, cos * _GAIN * detail + sin * noise, angles) - (cos * noise - sin * _GAIN * detail)
        return (error.square() * known.clamp(0, 1)).mean()

    def _expected(self, x: Tensor) -> Tensor:
        nothing = x.new_zeros(len(x), self.factor**2, *x.shape[-2:])
        return F.pixel_shuffle(self._velocity(x, nothing, x.new_full((len(x),), math.pi / 2)), self.factor) / -_GAIN

    def _velocity(self, x: Tensor, noisy: Tensor, angles: Tensor) -> Tensor:
        phases = angles[:, None] * 2 ** torch.arange(_FREQUENCIES, device=x.device)
        scale, shift = self.clock(torch.cat([phases.sin(), phases.cos()], 1))[..., None, None].chunk(2, 1)
        return self.head(self.blocks(self.stem(noisy) * (1 + scale) + shift + self.condition(x)))
