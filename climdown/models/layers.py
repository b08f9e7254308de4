"""What the DFNO learns for one family of quantities: convolutions and Fourier layers on the coarse grid.

A Fourier layer's filter is a function of cycles per cell, so that it means the same on any tile.
"""

from __future__ import annotations

import math

import numpy as np
import torch
import torch.nn.functional as F
from scipy.fft import next_fast_len
from torch import Tensor, nn

from climdown.models.devices import full_precision, mixed_precision
from climdown.models.filters import constant

CUTOFF = 0.25  # cycles per cell; higher modes are dropped
_WIDTH = 2.5  # cells: the filters are Hermite functions of this width, which die out within a halo
_ORDERS = ((0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0))
_PADDING = 10  # cells of zeros, at least, that keep opposite edges apart


class FourierLayer(nn.Module):
    """x + up(relu(local(z) + spectral(z))) with z = down(x), on (batch, rows, columns, width)."""

    def __init__(self, width: int, channels: int) -> None:
        super().__init__()
        self.down = nn.Parameter(torch.randn(channels, width) / math.sqrt(width))
        self.spectral = nn.Parameter(torch.randn(channels, len(_ORDERS) * channels) / math.sqrt(2 * channels))
        self.local = nn.Parameter(torch.eye(channels) / 2)
        self.bias = nn.Parameter(torch.zeros(channels))
        self.up = nn.Parameter(torch.randn(channels, width) * 0.02)

    def forward(self, x: Tensor) -> Tensor:
        batch, rows, columns, width = x.shape
        x = x.reshape(batch, rows * columns, width)
        z = torch.bmm(self.down.expand(batch, -1, -1), x.mT)
        with full_precision(x.device):
            mixed = self._convolve(z.float().view(batch, -1, rows, columns)).flatten(2)
        mixed = torch.baddbmm(mixed, self.local.expand(batch, -1, -1), z).add_(self.bias[:, None]).relu_()
        return torch.baddbmm(x, mixed.mT, self.up.expand(batch, -1, -1)).view(batch, rows, columns, width)

    def _convolve(self, z: Tensor) -> Tensor:
        rows, columns = z.shape[-2:]
        tall, wide = _padded(rows), _padded(columns)
        basis = _basis(tall, wide, z.device)
        highest, kept = basis.shape[-2] // 2, basis.shape[-1]
        modes = torch.fft.fft(torch.fft.rfft(z, wide)[..., :kept], tall, -2)
        modes = torch.cat([modes[..., : highest + 1, :], modes[..., -highest:, :]], -2)
        filtered = torch.view_as_real(modes[:, None] * basis).flatten(1, 2).flatten(2)
        mixed = torch.bmm(self.spectral.expand(len(z), -1, -1), filtered)
        rising, falling = torch.view_as_complex(mixed.view(*modes.shape, 2)).split([highest + 1, highest], -2)
        dropped = rising.new_zeros(*z.shape[:2], tall - 2 * highest - 1, kept)
        modes = torch.fft.ifft(torch.cat([rising, dropped, falling], -2), dim=-2)
        return torch.fft.irfft(modes[..., :rows, :], wide)[..., :columns]


def _padded(size: int) -> int:
    """The next length at which an FFT is fast."""
    return 8 * int(next_fast_len(math.ceil((size + _PADDING) / 8), real=True))


@constant
def _basis(tall: int, wide: int, device: torch.device) -> Tensor:
    """The filters at the modes that are kept: (orders, 1, modes down, modes along), in the order of an FFT."""
    highest = int(CUTOFF * tall)
    ky, kx = np.r_[: highest + 1, -highest:0] / tall, np.arange(int(CUTOFF * wide) + 1) / wide

    def hermite(k: np.ndarray, order: int) -> np.ndarray:
        u = 2 * np.pi * _WIDTH * k
        return (1j * u) ** order * np.exp(-(u**2) / 2)

    basis = np.stack([np.outer(hermite(ky, m), hermite(kx, n)) for m, n in _ORDERS])[:, None]
    return torch.tensor(basis.astype("c8"), device=device)


class ResidualBlock(nn.Module):
    def __init__(self, width: int, hidden: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, hidden, 3, padding=1)
        self.second = nn.Conv2d(hidden, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class Layers(nn.Module):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        families: int,
        width: int,
        blocks: int,
        fourier_layers: int,
        fourier_channels: int,
        hidden: int | None = None,
    ) -> None:
        super().__init__()
        self.stem = nn.Conv2d(inputs, width, 3, padding=1)
        self.family = nn.Embedding(families, width)
        self.blocks = nn.Sequential(*(ResidualBlock(width, hidden or width) for _ in range(blocks)))
        self.fourier = nn.Sequential(*(FourierLayer(width, fourier_channels) for _ in range(fourier_layers)))
        self.head = nn.Linear(width, outputs)
        for parameter in (self.family.weight, self.head.weight, self.head.bias):
            nn.init.zeros_(parameter)

    def layers(self, channels: Tensor, family: Tensor) -> Tensor:
        """Gives (batch, outputs, rows, columns). On CUDA this alone runs in half precision."""
        with mixed_precision(channels.device):
            x = self.stem(channels).add_(self.family(family.to(channels.device))[:, :, None, None])
            x = self.blocks(F.leaky_relu(x, 0.2, inplace=True))
            x = self.fourier(x.permute(0, 2, 3, 1))
            planes = torch.bmm(self.head.weight.expand(len(x), -1, -1), x.flatten(1, 2).mT)
            return planes.add_(self.head.bias[:, None]).unflatten(2, x.shape[1:3]).float()
