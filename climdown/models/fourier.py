"""A Fourier layer whose filter is a function of cycles per cell, so that it means the same on any tile."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from climdown.models.devices import full_precision
from climdown.models.filters import constant

CUTOFF = 0.25  # cycles per cell; higher modes are dropped
_WIDTH = 2.5  # cells: the filters are Hermite functions of this width, which die out within a halo
_ORDERS = ((0, 0), (0, 1), (1, 0), (1, 1), (0, 2), (2, 0))
_PADDING = 10  # cells of zeros that keep opposite edges apart


class _Transform(NamedTuple):
    along: Tensor  # (columns, 2 * modes along): real and imaginary parts interleaved
    down: Tensor  # (modes down, rows)
    down_inverse: Tensor
    along_inverse: Tensor
    basis: Tensor  # (orders, 1, modes down, modes along)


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
        transform = _transform(z.shape[-2], z.shape[-1], z.device)
        modes = transform.down @ torch.view_as_complex((z @ transform.along).unflatten(-1, (-1, 2)))
        filtered = torch.view_as_real(modes[:, None] * transform.basis).flatten(1, 2).flatten(2)
        mixed = torch.bmm(self.spectral.expand(len(z), -1, -1), filtered)
        modes = torch.view_as_complex(mixed.view(*modes.shape, 2))
        return torch.view_as_real(transform.down_inverse @ modes).flatten(-2) @ transform.along_inverse


@constant
def _transform(rows: int, columns: int, device: torch.device) -> _Transform:
    """Truncated DFTs as matrices: with so few modes kept, a product is several times faster than an FFT."""
    tall, wide = rows + _PADDING, columns + _PADDING
    ky = np.arange(-int(CUTOFF * tall), int(CUTOFF * tall) + 1) / tall
    kx = np.arange(int(CUTOFF * wide) + 1) / wide
    down = np.exp(-2j * np.pi * ky[:, None] * np.arange(rows))
    along = np.exp(-2j * np.pi * np.arange(columns)[:, None] * kx).view(np.float64)
    both_signs = np.where(kx > 0, 2, 1).repeat(2)

    def hermite(k: np.ndarray, order: int) -> np.ndarray:
        u = 2 * np.pi * _WIDTH * k
        return (1j * u) ** order * np.exp(-(u**2) / 2)

    basis = np.stack([np.outer(hermite(ky, m), hermite(kx, n)) for m, n in _ORDERS])[:, None]
    matrices = along, down, down.conj().T / tall, (along * both_signs).T / wide, basis
    return _Transform(
        *(torch.tensor(m.astype("c8" if np.iscomplexobj(m) else "f4", order="C"), device=device) for m in matrices)
    )
