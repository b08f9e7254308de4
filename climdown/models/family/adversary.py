"""A discriminator, and the two sides of the adversarial loss."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn
from torch.func import functional_call

from climdown.models.family.layout import Layout

_GAIN = 3.0  # brings the detail to about unit size


class Discriminator(nn.Module):
    """Tells true detail from made detail patch by patch, given the interpolated field."""

    def __init__(self, layout: Layout, weight: float) -> None:
        super().__init__()
        self.weight, width = weight, max(layout.width // 2, 1)
        self.layers = nn.Sequential(
            nn.Conv2d(2, width, 3, 2, 1),
            nn.LeakyReLU(0.2),
            nn.Conv2d(width, 2 * width, 3, 2, 1),
            nn.LeakyReLU(0.2),
            nn.Conv2d(2 * width, 1, 3, 1, 1),
        )

    def forward(self, field: Tensor, made: Tensor, true: Tensor) -> Tensor:
        """The sum of both losses. Each reaches its own network alone, so one step trains the two at once."""
        fake, real = (torch.cat([field, _GAIN * detail], 1) for detail in (made, true))
        own = F.softplus(self.layers(fake.detach())).mean() + F.softplus(-self.layers(real)).mean()
        frozen = {name: parameter.detach() for name, parameter in self.layers.named_parameters()}
        return own + self.weight * F.softplus(-functional_call(self.layers, frozen, fake)).mean()
