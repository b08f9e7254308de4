"""A pipeline as a downscaler: for fields of any size, in any unit, and with gaps."""

from __future__ import annotations

import math

import torch
from torch import Tensor, nn

from climdown.models.dfno import Prediction
from climdown.models.family.pipeline import Pipeline
from climdown.models.features import Fields
from climdown.models.filters import fill_gaps, high_pass, window_mean
from climdown.models.guides import WHOLE, Core, join_cells, split_cells
from climdown.models.resampling import resample
from climdown.models.splines import Factor
from climdown.models.windows import Windows

_CELLS_AT_ONCE = 1 << 16  # fine ones, outside training


class Downscaler(nn.Module):
    """The papers' modes are tied to the size of their domain, so larger fields are cut into windows of that size."""

    families = ("other",)
    predictors = ()
    exposure = False
    relief = None

    def __init__(self, pipeline: Pipeline) -> None:
        super().__init__()
        self.pipeline = pipeline
        self.log_spread = nn.Parameter(torch.tensor([-0.3, -1.4]))  # in multiples of the field's own local detail

    @property
    def noise_factor(self) -> int | None:
        """If the network draws its own members, how much finer than the field their noise is."""
        return self.pipeline.layout.factor if self.pipeline.generative else None

    def forward(self, fields: Fields, guides: None, factor: Factor, core: Core = WHOLE) -> Prediction:
        valid = fields.values.isfinite()
        offset = fields.values.nanmean((1, 2), keepdim=True).nan_to_num(0.0)
        centred = (fields.values - offset).nan_to_num(0.0)
        unit = centred.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
        field = fill_gaps(centred / unit, valid)
        axes = [Windows.over(n, w, w // 5) for n, w in zip(field.shape[1:], self.pipeline.layout.window, strict=True)]

        noise = truth = None
        if fields.noise is not None and self.noise_factor:
            noise = _cut(fields.noise, axes, (self.noise_factor,) * 2)
        if fields.truth is not None:
            truth = _cut((fields.truth - offset) / unit, axes, factor)
        coarse, known = _cut(field, axes), _cut(valid.float(), axes)
        count = len(coarse) if self.training else max(_CELLS_AT_ONCE // (coarse[0].numel() * math.prod(factor)), 1)
        results = [
            self._refine(factor, *(None if x is None else x[i : i + count] for x in (coarse, known, noise, truth)))
            for i in range(0, len(coarse), count)
        ]
        fine = _join(torch.cat([result for result, _ in results]), axes, factor)
        detail = (fine - field[..., None]) * unit[..., None]
        local = (window_mean(high_pass(field).square(), 1.5) + 1e-12).sqrt() * unit * valid
        spread = local[:, None] * self.log_spread.exp()[:, None, None]
        return Prediction(detail[:, core[0], core[1]], spread[..., core[0], core[1]], results[0][1])

    def _refine(self, factor: Factor, *windows: Tensor | None) -> tuple[Tensor, Tensor]:
        """Each window is centred, and scaled by the size of the steps between its cells."""
        coarse, known, noise, truth = windows
        assert coarse is not None and known is not None
        steps = [coarse.diff(dim=axis).square().mean((1, 2, 3), keepdim=True).nan_to_num(0.0) for axis in (2, 3)]
        scale = (steps[0] + steps[1] + 1e-14).sqrt()
        size = coarse.shape[2] * factor[0], coarse.shape[3] * factor[1]
        spline = resample(coarse, size, self.pipeline.layout.periodic)
        x = torch.cat([(coarse - coarse.mean((1, 2, 3), keepdim=True)) / scale, known], 1)
        result, loss = self.pipeline(x, size, noise, None if truth is None else (truth - spline) / (scale / 2))
        return spline + result * (scale / 2), loss


def _cut(field: Tensor, axes: list[Windows], factor: Factor = (1, 1)) -> Tensor:
    """(batch, rows, columns) to (batch and windows, 1, rows, columns)."""
    rows, columns = (torch.from_numpy(axis.cells).to(field.device) for axis in axes)
    cells = split_cells(field, factor)[:, rows[:, None, :, None], columns[None, :, None, :]]
    return join_cells(cells, factor).flatten(0, 2)[:, None]


def _join(windows: Tensor, axes: list[Windows], factor: Factor) -> Tensor:
    """The other way, to (batch, rows, columns, parts)."""
    cells = split_cells(windows[:, 0], factor).unflatten(0, (-1, *(len(axis.starts) for axis in axes)))
    rows, columns = (torch.from_numpy(axis.sources).to(windows.device) for axis in axes)
    return cells.transpose(2, 3).flatten(3, 4).flatten(1, 2).index_select(1, rows).index_select(2, columns)
