"""The modulated adaptive Fourier neural operator (Leinonen et al. 2024).

Parameters are named as in NVIDIA's published checkpoint, so that one loads without renaming.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.devices import full_precision
from climdown.models.filters import constant

_SMALL = 64  # tokens; up to here a Fourier transform is fastest as a matrix product


class ScaleShift(nn.Module):
    """From the time embedding, `runs` vectors of `width` values, shaped to act on (batch, ..., width)."""

    def __init__(self, embedding: int, width: int, runs: int) -> None:
        super().__init__()
        self.runs = runs
        self.net = nn.Sequential(nn.Linear(embedding, runs * width), nn.GELU(), nn.Linear(runs * width, runs * width))

    def forward(self, embedding: Tensor) -> tuple[Tensor, ...]:
        return self.net(embedding)[:, None].chunk(self.runs, -1)


class SpectralFilter(nn.Module):
    """A complex two-layer perceptron, shared by all modes."""

    def __init__(
        self, width: int, groups: int, embedding: int, mode: str | None, threshold: float, fraction: float
    ) -> None:
        super().__init__()
        self.mode, self.threshold, self.fraction = mode, threshold, fraction
        size = width // groups
        self.w1, self.w2 = (nn.Parameter(0.02 * torch.randn(2, groups, size, size)) for _ in range(2))
        self.b1, self.b2 = (nn.Parameter(torch.zeros(2, groups, size)) for _ in range(2))
        if mode:
            self.scale_shift = ScaleShift(embedding, width, 4 if mode == "complex" else 2)

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        """`x` is (batch, ..., rows, columns, width)."""
        rows, columns, width = x.shape[-3:]
        middle = (min(rows, columns) if self.mode else rows) // 2 + 1
        kept = int(middle * self.fraction)
        band = slice(max(middle - kept, 0), middle + kept), slice(kept)
        if rows * columns <= _SMALL:
            forward, inverse = _transform(rows, columns, band[0].start, band[0].stop, kept, x.device)
            squares = x.float().view(-1, rows * columns, width)
            modes = self._perceptron((forward @ squares).view(len(x), -1, 2 * width), embedding)
            return (inverse @ modes.view(len(squares), -1, width)).view_as(x)
        spectrum = torch.view_as_real(torch.fft.rfft2(x.float(), dim=(-3, -2), norm="ortho")).mT
        modes, result = spectrum[..., band[0], band[1], :, :], torch.zeros_like(spectrum)
        result[..., band[0], band[1], :, :] = self._perceptron(modes.reshape(len(x), -1, 2 * width), embedding).view(
            modes.shape
        )
        return torch.fft.irfft2(torch.complex(*result.unbind(-2)), (rows, columns), (-3, -2), "ortho")

    def _perceptron(self, modes: Tensor, embedding: Tensor) -> Tensor:
        """On (batch, modes, real parts then imaginary parts). The scale and shift are folded into the first layer."""
        weight, bias = _block_diagonal(self.w1)[None], torch.complex(*self.b1.flatten(1))[None, None]
        if self.mode == "complex":
            a, b, c, d = self.scale_shift(embedding)
            scale = torch.complex(1 + a, 1 + b)
            weight, bias = weight * scale, bias * scale + torch.complex(c, d)
        elif self.mode:
            scale, shift = self.scale_shift(embedding)
            weight, bias = weight * (1 + scale), bias * (1 + scale) + torch.complex(shift, shift)
        first = _as_real(weight).expand(len(modes), -1, -1)
        hidden = torch.baddbmm(torch.cat([bias.real, bias.imag], -1), modes, first).relu_()
        return F.softshrink(F.linear(hidden, _as_real(_block_diagonal(self.w2)).T, self.b2.flatten()), self.threshold)


class ModulatedMLP(nn.Module):
    def __init__(self, width: int, hidden: int, embedding: int, modulate: bool) -> None:
        super().__init__()
        self.fc1, self.fc2 = nn.Linear(width, hidden), nn.Linear(hidden, width)
        self.scale_shift = ScaleShift(embedding, hidden, 2) if modulate else None

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        tokens = x.flatten(1, -2)
        if self.scale_shift is None:
            hidden = self.fc1(tokens)
        else:  # the scale and shift are folded into each sample's weights, which saves two passes over the tokens
            scale, shift = self.scale_shift(embedding)
            hidden = torch.baddbmm(self.fc1.bias * (1 + scale) + shift, tokens, self.fc1.weight.T * (1 + scale))
        return self.fc2(F.gelu(hidden)).view_as(x)


class Block(nn.Module):
    def __init__(self, width: int, spectral: SpectralFilter, mlp: ModulatedMLP) -> None:
        super().__init__()
        self.norm1, self.norm2 = nn.LayerNorm(width, 1e-6), nn.LayerNorm(width, 1e-6)
        self.filter, self.mlp = spectral, mlp

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        normed = self.norm1(x)
        with full_precision(x.device):
            x = self.filter(normed, embedding.float()).add_(x).add_(normed)
        return self.mlp(self.norm2(x), embedding) + x


class TimeEmbedding(nn.Module):
    def __init__(self, max_time: float = 1.0, dim: int = 64, depth: int = 1, method: str = "sinusoidal") -> None:
        super().__init__()
        if method != "sinusoidal":
            raise ValueError(f"its time embedding is {method!r}, and only 'sinusoidal' is implemented")
        self.max_time = max_time
        self.sinusoid_embed = nn.Module()
        self.sinusoid_embed.register_buffer("freqs", math.pi * torch.arange(1.0, dim // 2 + 1))
        self.mlp = nn.Sequential(*(layer for _ in range(depth) for layer in (nn.Linear(dim, dim), nn.GELU())))

    def forward(self, time: Tensor) -> Tensor:
        angles = time[:, None] / self.max_time * self.sinusoid_embed.get_buffer("freqs")
        return self.mlp(torch.cat([angles.cos(), angles.sin()], 1))


class ModAFNO(nn.Module):
    """The arguments are NVIDIA's, and `window` is ours.

    With `inp_shape`, a position embedding ties the network to one grid, which it transforms whole. With
    `window` instead, it transforms squares of that many tokens, shifted by half in every other block. Its
    spectra then have the same statistics on a grid of any size.
    """

    def __init__(
        self,
        inp_shape: Sequence[int] | None = None,
        in_channels: int = 155,
        out_channels: int = 73,
        patch_size: Sequence[int] = (2, 2),
        embed_dim: int = 512,
        mod_dim: int = 64,
        depth: int = 12,
        num_blocks: int = 1,
        mlp_ratio: float = 2.0,
        sparsity_threshold: float = 0.01,
        hard_thresholding_fraction: float = 1.0,
        modulate_filter: bool = True,
        modulate_mlp: bool = True,
        scale_shift_mode: str = "complex",
        embed_model: dict | None = None,
        window: int | None = None,
    ) -> None:
        super().__init__()
        self.patch, self.window = (patch_size[0], patch_size[1]), window
        tokens = inp_shape and (inp_shape[0] // self.patch[0]) * (inp_shape[1] // self.patch[1])
        self.pos_embed = nn.Parameter(torch.zeros(1, tokens, embed_dim)) if isinstance(tokens, int) else None
        self.patch_embed = nn.ModuleDict({"proj": nn.Conv2d(in_channels, embed_dim, self.patch, self.patch)})
        self.mod_embed_net = TimeEmbedding(**(embed_model or {}))
        self.mod_additive_proj = nn.Linear(mod_dim, embed_dim)
        mode = scale_shift_mode if modulate_filter else None
        self.blocks = nn.ModuleList(
            Block(
                embed_dim,
                SpectralFilter(embed_dim, num_blocks, mod_dim, mode, sparsity_threshold, hard_thresholding_fraction),
                ModulatedMLP(embed_dim, int(embed_dim * mlp_ratio), mod_dim, modulate_mlp),
            )
            for _ in range(depth)
        )
        self.head = nn.Linear(embed_dim, math.prod(self.patch) * out_channels, bias=False)

    def forward(self, x: Tensor, time: Tensor) -> Tensor:
        """Takes (batch, channels, rows, columns) and the fraction of the interval, (batch,)."""
        return self.decode(self.encode(x), self.mod_embed_net(time))

    def encode(self, x: Tensor) -> Tensor:
        """Tokens as (batch, rows, columns, width)."""
        tokens = self.patch_embed["proj"](x).permute(0, 2, 3, 1)
        return tokens if self.pos_embed is None else tokens + self.pos_embed.view(tokens.shape[1:])

    def decode(self, tokens: Tensor, embedding: Tensor) -> Tensor:
        batch, rows, columns, _ = tokens.shape
        tokens = tokens + self.mod_additive_proj(embedding)[:, None, None]
        for number, block in enumerate(self.blocks):
            if self.window is None:
                tokens = block(tokens, embedding)
                continue
            side, lead = self.window, number % 2 * self.window // 2
            padded = F.pad(tokens, (0, 0, lead, -(columns + lead) % side, lead, -(rows + lead) % side))
            squares = block(
                padded.unflatten(2, (-1, side)).unflatten(1, (-1, side)).transpose(2, 3).contiguous(),
                embedding,
            )
            tokens = squares.transpose(2, 3).reshape(padded.shape)[:, lead : lead + rows, lead : lead + columns]
        cells = self.head(tokens).view(batch, rows, columns, *self.patch, -1)
        return cells.permute(0, 5, 1, 3, 2, 4).flatten(4).flatten(2, 3)


def _block_diagonal(weights: Tensor) -> Tensor:
    return torch.complex(torch.block_diag(*weights[0]), torch.block_diag(*weights[1]))


def _as_real(weight: Tensor) -> Tensor:
    """The real matrix that does to (real parts, imaginary parts) what `weight` does to a complex row."""
    return torch.cat([torch.cat([weight.real, weight.imag], -1), torch.cat([-weight.imag, weight.real], -1)], -2)


@constant
def _transform(
    rows: int, columns: int, top: int, bottom: int, kept: int, device: torch.device
) -> tuple[Tensor, Tensor]:
    """The orthonormal real FFT to the modes `top:bottom, :kept`, each as a real and an imaginary row, and back."""
    spectra = np.fft.rfft2(np.eye(rows * columns).reshape(-1, rows, columns), norm="ortho")[:, top:bottom, :kept]
    forward = np.stack([spectra.real, spectra.imag], -1)
    # A mode stands for its mirror image too, except in the columns that are their own.
    inverse = forward * np.where(2 * np.arange(spectra.shape[-1]) % columns, 2, 1)[:, None]
    there, back = (
        torch.tensor(m.reshape(rows * columns, -1), dtype=torch.float32, device=device) for m in (forward, inverse)
    )
    return there.T.contiguous(), back
