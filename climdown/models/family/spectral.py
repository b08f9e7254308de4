"""The parts that are neural operators. Their modes count cycles per window, so they work on a grid of any fineness."""

from __future__ import annotations

import math

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.family.convolutions import head
from climdown.models.family.layout import Layout, Size
from climdown.models.filters import constant
from climdown.models.resampling import along_both, resample
from climdown.models.wrapped import Pointwise


class SpectralLayer(nn.Module):
    """The Fourier layer of Li et al. (2021): a matrix for each of the lowest modes, and one for all cells."""

    def __init__(self, layout: Layout, inputs: int, outputs: int, coarsening: int = 1) -> None:
        super().__init__()
        self.periodic = layout.periodic
        self.kept = tuple(max(min(layout.modes, size // 2) // coarsening, 1) for size in layout.window)
        count = (2 * self.kept[0] - 1) * self.kept[1]
        self.modes = nn.Parameter(torch.randn(count, inputs, 2 * outputs) * (0.2 / math.sqrt(inputs)))
        self.local = Pointwise(inputs, outputs)

    def forward(self, x: Tensor, size: Size | None = None) -> Tensor:
        """The result may lie on a grid of another `size`."""
        batch, channels, rows, columns = x.shape
        size, (tall, wide) = size or (rows, columns), (2 * self.kept[0] - 1, self.kept[1])
        # Real and imaginary parts down times those along, combined into each mode's own: (mode, part, batch, channel)
        spectrum = along_both(x, *_analysis((rows, columns), self.kept, x.device)).permute(0, 2, 3, 1)
        spectrum = spectrum.reshape(batch, 2, tall, 2, wide, channels).permute(1, 3, 2, 4, 0, 5)
        (cos_cos, cos_sin, sin_cos, sin_sin) = spectrum.flatten(0, 1)
        parts = torch.stack([cos_cos - sin_sin, cos_sin + sin_cos], 2).view(tall * wide, 2 * batch, channels)
        products = (parts @ self.modes).view(tall, wide, 2, batch, 2, -1).permute(2, 4, 3, 0, 1, 5).flatten(0, 1)
        real_real, real_imaginary, imaginary_real, imaginary_imaginary = products
        real, imaginary = real_real - imaginary_imaginary, real_imaginary + imaginary_real
        mixed = torch.cat([torch.cat([real, imaginary], 2), torch.cat([imaginary, -real], 2)], 1).permute(0, 3, 1, 2)
        spectral = along_both(mixed, *_synthesis(size, self.kept, x.device))
        return F.silu(spectral + self.local(resample(x, size, self.periodic)))


def fourier_layers(layout: Layout) -> nn.Module:
    return nn.Sequential(*(SpectralLayer(layout, layout.width, layout.width) for _ in range(layout.layers)))


class UShapedOperator(nn.Module):
    """Operate: Fourier layers down to half the coarse grid and up again, with skips (Rahman et al. 2022)."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        width, (rows, columns) = layout.width, layout.window
        self.sizes = (rows, columns), (-(-rows // 2), -(-columns // 2))
        self.down = SpectralLayer(layout, width, width)
        self.deepest = SpectralLayer(layout, width, 2 * width, 2)
        self.up = SpectralLayer(layout, 2 * width, width, 2)
        self.merge, self.last = Pointwise(2 * width, width), SpectralLayer(layout, width, width)
        self.periodic = layout.periodic

    def forward(self, x: Tensor) -> Tensor:
        coarse = self.down(x, self.sizes[0])
        coarse = self.merge(torch.cat([coarse, self.up(self.deepest(coarse, self.sizes[1]), self.sizes[0])], 1))
        return self.last(x + resample(coarse, x.shape[-2:], self.periodic, "cubic"))


class ResidualOperator(nn.Module):
    """Reconstruct: a first answer, plus what a second operator makes of that answer and the features."""

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.first, self.lift = head(layout), Pointwise(layout.width + layout.outputs, layout.width)
        self.operator, self.second = fourier_layers(layout), head(layout)

    def forward(self, x: Tensor) -> Tensor:
        first = self.first(x)
        return first + self.second(self.operator(self.lift(torch.cat([x, first], 1))))


def _waves(size: Size, kept: tuple[int, ...]) -> list[np.ndarray]:
    """For each axis, (real and then imaginary parts of the kept modes, cells). Products beat FFTs at so few modes."""
    numbers = np.arange(1 - kept[0], kept[0]), np.arange(kept[1])
    phases = (2 * np.pi * k[:, None] * (np.arange(n) + 0.5) / n for k, n in zip(numbers, size, strict=True))
    return [np.concatenate([np.cos(phase), -np.sin(phase)]) for phase in phases]


@constant
def _analysis(size: Size, kept: tuple[int, ...], device: torch.device) -> list[Tensor]:
    down, along = _waves(size, kept)
    return [torch.tensor(m, dtype=torch.float32, device=device) for m in (down / size[0], along / size[1])]


@constant
def _synthesis(size: Size, kept: tuple[int, ...], device: torch.device) -> list[Tensor]:
    down, along = _waves(size, kept)
    both_signs = np.tile(np.where(np.arange(kept[1]), 2, 1), 2)[:, None]
    return [torch.tensor(m, dtype=torch.float32, device=device) for m in (down.T, (along * both_signs).T)]
