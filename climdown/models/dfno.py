"""The downscaling Fourier neural operator (Yang et al. 2023), arranged to be fast on a CPU.

A residual network and Fourier layers run on the coarse grid. They yield the coefficients of a smooth
function, which is then averaged over the cells of whatever fine grid is asked for. The paper interpolates
first; a filter that keeps only modes of the coarse grid commutes with that, and costs far less before it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.features import (
    CHANNELS,
    CHANNELS_OF_EXPOSURE,
    CHANNELS_PER_PREDICTOR,
    LANDFORMS,
    LOW_THRESHOLD,
    USUAL_THRESHOLD,
    Features,
    Fields,
    Landforms,
)
from climdown.models.filters import constant, spline_coefficients
from climdown.models.layers import Layers
from climdown.models.predictors import (
    WHOLE,
    Core,
    Predictors,
    interpolate,
    parts_kernel,
    resplit,
    to_parts,
    with_margin,
)
from climdown.models.splines import Factor, spline_weights

SPREAD_FACTOR = 4  # the factor at which a network states its spread
_KNOTS = 3  # B-splines along each side of a coarse cell
_HEAD = (_KNOTS**2, 2, 4, 2)  # spline coefficients, terrain slopes, weights of landforms, log spreads
_HEAD_OF_EXPOSURE = 4  # a gain for each of two regressions on the ground's tilt, and a free slope down and along


class Prediction(NamedTuple):
    detail: Tensor  # (batch, rows, columns, parts): fine minus coarse, before the constraint
    spread: Tensor  # (batch, 2, rows, columns): expected RMS error at factor 4, in all and at its finest scale
    own_loss: Tensor | float = 0.0  # of a discriminator or a denoiser


class DFNO(Layers):
    """`families` names the kinds of quantity it tells apart; `predictors` any static fields beyond height and land.

    `hidden` is the number of channels within a residual block, if that is not `width`.
    Each of the families in `specialists` has layers of its own, which adds capacity and costs no time.
    They have the general layers' sizes, but for those that `specialist_sizes` gives.
    Those in `terrain_bound` usually follow terrain, so less evidence of that is asked of their fields.
    With `exposure`, fields may also follow the ground's tilt, as they do to windward and in the lee.
    With `relief`, they may follow landforms that are learned.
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
        relief: bool = False,
        specialist_sizes: Mapping[str, dict[str, int]] | None = None,
        hidden: int | None = None,
    ) -> None:
        if unknown := {"other", *specialists, *terrain_bound, *(specialist_sizes or ())} - set(families):
            raise ValueError(f"families lacks {min(unknown)!r}")
        if relief and not exposure:
            raise ValueError("relief needs exposure")
        inputs = CHANNELS + CHANNELS_OF_EXPOSURE * exposure + CHANNELS_PER_PREDICTOR * len(predictors)
        outputs = [*_HEAD, _HEAD_OF_EXPOSURE * exposure, LANDFORMS * relief, len(predictors)]
        ends = inputs, sum(outputs), len(families)
        sizes: dict[str, Any] = {
            "width": width,
            "blocks": blocks,
            "fourier_layers": fourier_layers,
            "fourier_channels": fourier_channels,
            "hidden": hidden,
        }
        super().__init__(*ends, **sizes)
        self.families, self.predictors, self.exposure = list(families), list(predictors), exposure
        self._outputs, own = outputs, dict(specialist_sizes or {})
        self.specialists = nn.ModuleDict({name: Layers(*ends, **sizes | own.get(name, {})) for name in specialists})
        self.relief = Landforms() if relief else None
        self._served = [self.families.index(name) for name in specialists]
        self._bound = [self.families.index(name) for name in terrain_bound]
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, fields: Fields, predictors: Predictors | None, factor: Factor, core: Core = WHOLE) -> Prediction:
        """Refine the `core` of each field. Outside training, terrain is faded out where the field ignores it."""
        thresholds = [LOW_THRESHOLD if index in self._bound else USUAL_THRESHOLD for index in fields.family.tolist()]
        features = Features.of(fields, predictors, self.stem.in_channels, None if self.training else thresholds)
        x = self._by_family(features.channels, fields.family)
        knots, changes, landforms, spread, exposed, shaped, extra = x.split(self._outputs, 1)

        unit, field = features.unit[:, None], features.field * features.unit
        scale = features.scale[:, None] * unit
        if fields.valid is not None:
            scale = scale * fields.valid[:, None]
        local = F.pad(torch.cat([knots * scale, field[:, None]], 1), (1, 1, 1, 1))
        local = torch.cat([local, spline_coefficients(field)[:, None]], 1)
        detail = to_parts(with_margin(local, core).permute(0, 2, 3, 1), _synthesis(factor, local.device))

        spread = (spread.clamp(-8, 4).exp() * scale)[:, :, core[0], core[1]] / 2
        if predictors is None or features.slopes is None or (terrain_weight := features.terrain_weight) is None:
            return Prediction(detail, spread)

        per_spread = predictors.variance[0].rsqrt()
        slopes = features.slopes * unit + torch.cat([changes * terrain_weight, extra], 1) * per_spread * scale
        padded = with_margin(F.pad(slopes[:, -predictors.detail.shape[1] :], (1, 1, 1, 1), "replicate"), core)
        own = predictors.factor or factor
        imprint = detail if own == factor else detail.new_zeros(*detail.shape[:-1], own[0] * own[1])
        for predictor in range(padded.shape[1]):
            imprint.addcmul_(interpolate(padded[:, predictor], own), predictors.detail[:, predictor])
        if predictors.landforms is None:
            return Prediction(detail, spread)

        usual = scale * terrain_weight
        sizes = [landforms * torch.cat([slopes[:, :1], slopes[:, :2], usual * per_spread[:, :1]], 1)]
        if predictors.tilt and features.exposures:
            wide, narrow = features.exposures
            free = exposed[:, 2:] * terrain_weight * features.scale[:, None] * predictors.tilt.variance[0].rsqrt()
            sizes.append((wide * exposed[:, :1] + narrow * exposed[:, 1:2] + free) * unit)
        if self.relief:
            imprints = torch.cat([usual, slopes[:, :2] / per_spread[:, :2]], 1)
            sizes.append(shaped * imprints.repeat(1, LANDFORMS // 3, 1, 1))
        imprint += predictors.combine(torch.cat(sizes, 1)[:, :, core[0], core[1]])
        return Prediction(imprint if own == factor else detail.add_(resplit(imprint, own, factor)), spread)

    def _by_family(self, channels: Tensor, family: Tensor) -> Tensor:
        networks = dict(zip(self._served, self.specialists.values(), strict=True))
        owners: list[Any] = [networks.get(index, self) for index in family.tolist()]
        if len(set(owners)) == 1:
            return owners[0].layers(channels, family)
        groups = {owner: [i for i, other in enumerate(owners) if other is owner] for owner in owners}
        x = torch.cat([owner.layers(channels[items], family[items]) for owner, items in groups.items()])
        return x[np.argsort(np.concatenate(list(groups.values()))).tolist()]


def finest_scale(field: Tensor) -> Tensor:
    """What a 1-2-1 filter removes from (batch, rows, columns)."""
    padded = F.pad(field, (1, 1, 1, 1), "replicate")
    rows = padded[:, :-2] + 2 * padded[:, 1:-1] + padded[:, 2:]
    return field - (rows[..., :-2] + 2 * rows[..., 1:-1] + rows[..., 2:]) / 16


@constant
def _synthesis(factor: Factor, device: torch.device) -> Tensor:
    """The kernel that takes a cell's knots, value and spline coefficient to the detail of its parts."""
    down, along = (spline_weights(f, _KNOTS).reshape(3, _KNOTS, f) for f in factor)
    knots = np.einsum("aip,bjq->ijabpq", down, along).reshape(_KNOTS**2, 3, 3, -1)
    spline = np.einsum("ap,bq->abpq", *map(spline_weights, factor)).reshape(1, 3, 3, -1)
    parent = np.zeros_like(spline)
    parent[:, 1, 1] = -1
    return parts_kernel(np.concatenate([knots, parent, spline]), device)
