"""The downscaling Fourier neural operator (Yang et al. 2023), arranged to be fast on a CPU.

A residual network and Fourier layers run on the coarse grid. They yield the coefficients of a smooth
function, which is then averaged over the cells of whatever fine grid is asked for. The paper interpolates
first; a filter that keeps only modes of the coarse grid commutes with that, and costs far less before it.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.devices import mixed_precision
from climdown.models.features import (
    CHANNELS,
    CHANNELS_OF_EXPOSURE,
    CHANNELS_PER_PREDICTOR,
    LITTLE_DOUBT,
    USUAL_DOUBT,
    Features,
    Fields,
)
from climdown.models.filters import constant, spline_coefficients
from climdown.models.fourier import FourierLayer
from climdown.models.guides import WHOLE, Core, Guides, interpolate, with_margin
from climdown.models.splines import Factor, spline_weights

SPREAD_FACTOR = 4  # the factor at which a network states its spread
_KNOTS = 3  # B-splines along each side of a coarse cell
_HEAD = (_KNOTS**2, 2, 4, 2)  # spline coefficients, terrain slopes, weights of terrain forms, log spreads
_HEAD_OF_EXPOSURE = 4  # a gain for each of two regressions on the ground's tilt, and a free slope down and along


class Prediction(NamedTuple):
    detail: Tensor  # (batch, rows, columns, parts): fine minus coarse, before the constraint
    spread: Tensor  # (batch, 2, rows, columns): expected RMS error at factor 4, in all and at its finest scale
    own_loss: Tensor | float = 0.0  # of a discriminator or a denoiser


class ResidualBlock(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first = nn.Conv2d(width, width, 3, padding=1)
        self.second = nn.Conv2d(width, width, 3, padding=1)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class DFNO(nn.Module):
    """`families` names the kinds of quantity it tells apart; `predictors` any guides beyond terrain.

    Each of the families in `specialists` has layers of its own, which adds capacity and costs no time.
    Those in `terrain_bound` usually follow terrain, so less evidence of that is asked of their fields.
    With `exposure`, fields may also follow the ground's tilt, as they do to windward and in the lee.
    """

    noise_factor = None  # its members get their texture from `spread`

    def __init__(
        self,
        families: Sequence[str],
        width: int = 32,
        blocks: int = 2,
        fourier_layers: int = 2,
        fourier_channels: int = 8,
        predictors: Sequence[str] = (),
        specialists: Sequence[str] = (),
        terrain_bound: Sequence[str] = (),
        exposure: bool = False,
    ) -> None:
        super().__init__()
        self.families, self.predictors, self.exposure = list(families), list(predictors), exposure
        self._outputs = [*_HEAD, _HEAD_OF_EXPOSURE * exposure, len(predictors)]
        inputs = CHANNELS + CHANNELS_OF_EXPOSURE * exposure + CHANNELS_PER_PREDICTOR * len(predictors)
        self.stem = nn.Conv2d(inputs, width, 3, padding=1)
        self.family = nn.Embedding(len(families), width)
        self.blocks = nn.Sequential(*(ResidualBlock(width) for _ in range(blocks)))
        self.fourier = nn.Sequential(*(FourierLayer(width, fourier_channels) for _ in range(fourier_layers)))
        self.head = nn.Linear(width, sum(self._outputs))
        for parameter in (self.family.weight, self.head.weight, self.head.bias):
            nn.init.zeros_(parameter)
        if unknown := {"other", *specialists, *terrain_bound} - set(families):
            raise ValueError(f"families lacks {min(unknown)!r}")
        sizes = width, blocks, fourier_layers, fourier_channels
        self.specialists = nn.ModuleDict(
            {name: DFNO(families, *sizes, predictors, exposure=exposure) for name in specialists}
        )
        self._served = [self.families.index(name) for name in specialists]
        self._bound = [self.families.index(name) for name in terrain_bound]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, fields: Fields, guides: Guides | None, factor: Factor, core: Core = WHOLE) -> Prediction:
        """Refine the `core` of each field. Outside training, terrain is faded out where the field ignores it."""
        doubts = [LITTLE_DOUBT if index in self._bound else USUAL_DOUBT for index in fields.family.tolist()]
        features = Features.of(fields, guides, self.stem.in_channels, None if self.training else doubts)
        x = self._by_family(features.channels, fields.family)
        knots, slopes, forms, spread, exposed, extra = x.split(self._outputs, -1)

        unit, scale = features.unit, features.scale * features.unit
        if fields.valid is not None:
            scale = scale * fields.valid
        field = features.field * unit
        local = F.pad(torch.cat([knots * scale[..., None], field[..., None]], -1), (0, 0, 1, 1, 1, 1))
        local = torch.cat([local, spline_coefficients(field)[..., None]], -1).permute(0, 3, 1, 2)
        detail = F.conv2d(with_margin(local, core), _synthesis(factor, x.device)).permute(0, 2, 3, 1)

        if guides is not None and features.slopes is not None and features.trust is not None:
            trust = features.trust.permute(0, 2, 3, 1)
            forms = torch.cat([forms[..., :3], forms[..., 3:] * trust], -1)
            change = torch.cat([slopes * trust, extra], -1).permute(0, 3, 1, 2) * guides.variance[0].rsqrt()
            slopes = features.slopes * unit[:, None] + change * scale[:, None]
            padded = with_margin(F.pad(slopes, (1, 1, 1, 1), "replicate"), core)
            for guide in range(slopes.shape[1]):
                detail.addcmul_(interpolate(padded[:, guide], factor), guides.detail[:, guide])
            sizes = slopes[:, 0], slopes[:, 0], slopes[:, 1], scale * guides.variance[0][:, 0].rsqrt()
            for form, size in enumerate(sizes):
                detail.addcmul_((size * forms[..., form])[:, core[0], core[1], None], guides.forms[:, form])
            if guides.tilt and features.exposures:
                exposed, (wide, narrow) = exposed.permute(0, 3, 1, 2), features.exposures
                free = exposed[:, 2:] * features.trust * features.scale[:, None] * guides.tilt.variance[0].rsqrt()
                slopes = (wide * exposed[:, :1] + narrow * exposed[:, 1:2] + free) * unit[:, None]
                for axis in range(2):
                    detail.addcmul_(slopes[:, axis, core[0], core[1], None], guides.tilt.detail[:, axis])

        spread = (spread[:, core[0], core[1]].clamp(-8, 4).exp() * scale[:, core[0], core[1], None]) / 2
        return Prediction(detail, spread.permute(0, 3, 1, 2))

    def _by_family(self, channels: Tensor, family: Tensor) -> Tensor:
        networks = dict(zip(self._served, self.specialists.values(), strict=True))
        owners: list[Any] = [networks.get(index, self) for index in family.tolist()]
        if len(set(owners)) == 1:
            return owners[0].layers(channels, family)
        groups = {owner: [i for i, other in enumerate(owners) if other is owner] for owner in owners}
        x = torch.cat([owner.layers(channels[items], family[items]) for owner, items in groups.items()])
        return x[np.argsort(np.concatenate(list(groups.values()))).tolist()]

    def layers(self, channels: Tensor, family: Tensor) -> Tensor:
        """All that is learned, giving (batch, rows, columns, outputs). On CUDA this alone runs in half precision."""
        with mixed_precision(channels.device):
            x = self.stem(channels).add_(self.family(family.to(channels.device))[:, :, None, None])
            x = self.blocks(F.leaky_relu(x, 0.2, inplace=True))
            return self.head(self.fourier(x.permute(0, 2, 3, 1))).float()


def finest_scale(field: Tensor) -> Tensor:
    """What a 1-2-1 filter removes from (batch, rows, columns)."""
    padded = F.pad(field, (1, 1, 1, 1), "replicate")
    rows = padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]
    return field - (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16


@constant
def _synthesis(factor: Factor, device: torch.device) -> Tensor:
    """The 3 x 3 convolution from (knots, field, spline coefficient) of each cell to its parts' detail."""
    down, along = (spline_weights(f, _KNOTS).reshape(3, _KNOTS, f) for f in factor)
    knots = np.einsum("aip,bjq->pqijab", down, along).reshape(-1, _KNOTS**2, 3, 3)
    spline = np.einsum("ap,bq->pqab", *map(spline_weights, factor)).reshape(-1, 1, 3, 3)
    parent = np.zeros_like(spline)
    parent[..., 1, 1] = -1
    weight = torch.tensor(np.concatenate([knots, parent, spline], 1), dtype=torch.float32, device=device)
    return weight.contiguous(memory_format=torch.channels_last)
