"""What the DFNO learns for one family of quantities: convolutions and Fourier layers on the coarse grid."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.devices import mixed_precision
from climdown.models.fourier import FourierLayer


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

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
    ) -> None:
        super().__init__()
        self.stem = nn.Conv2d(inputs, width, 3, padding=1)
        self.family = nn.Embedding(families, width)
        self.blocks = nn.Sequential(*(ResidualBlock(width) for _ in range(blocks)))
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
            planes = torch.baddbmm(self.head.bias[:, None], self.head.weight.expand(len(x), -1, -1), x.flatten(1, 2).mT)
            return planes.unflatten(2, x.shape[1:3]).float()
