"""What the DFNO sees: a coarse field's local shapes divided by their local size, and learned landforms.

No statistic of the whole tile enters, so tiles meet without seams, and f(ax + b) = a f(x) + b for a > 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.filters import fill_gaps, gradient, high_pass, window_mean
from climdown.models.predictors import RIDGE, WINDOWS, Core, Ground, Predictors, interpolate, less_spline, split_cells

CHANNELS = 16
CHANNELS_OF_EXPOSURE = 4
CHANNELS_PER_PREDICTOR = 2
_LIMIT = 8.0
Threshold = tuple[float, float]  # the shares of variance at which terrain starts to count, and counts in full
USUAL_THRESHOLD: Threshold = (0.05, 0.18)
LOW_THRESHOLD: Threshold = (0.0, 0.06)
LANDFORMS = 6
_INPUTS, _HIDDEN = 12, 24
_BAND = 1 << 16  # fine cells at a time, which bounds the memory


@dataclass(frozen=True)
class Fields:
    """A batch of coarse fields, (batch, rows, columns), and what is known of each, (batch,)."""

    values: Tensor
    valid: Tensor | None  # None where nothing is missing
    family: Tensor  # an index into the network's families; on the CPU, since it picks the layers to run
    zero: Tensor  # the value that means "none of it" (calm, dry), or NaN if there is no such value
    noise: Tensor | None = None  # for a network that draws its own members
    truth: Tensor | None = None  # the fine field, in training, for a network that has losses of its own


@dataclass(frozen=True)
class Features:
    """`field`, `scale` and `slopes` are in multiples of `unit`, which keeps squares within float32's range."""

    channels: Tensor  # (batch, channel, rows, columns), channels last in memory
    field: Tensor  # centred, with its gaps filled
    scale: Tensor  # the local size of what terrain does not explain
    slopes: Tensor | None  # (batch, predictor, rows, columns)
    terrain_weight: Tensor | None  # (batch, 1, rows, columns): how far the terrain counts
    exposures: tuple[Tensor, Tensor] | None  # slopes on the ground's tilt, in a wide and a narrow window
    unit: Tensor

    @classmethod
    def of(
        cls, fields: Fields, predictors: Predictors | None, count: int, thresholds: list[Threshold] | None
    ) -> Features:
        """With `count` channels. `thresholds` has one for each field; without them, terrain always counts."""
        extras = 0 if predictors is None else predictors.coarse.shape[1] - 2
        field, offset, unit = _standardise(fields)
        high = high_pass(field)
        if fields.valid is not None:
            high = high * fields.valid
        down, along = gradient(field)
        slopes = terrain_weight = exposures = None
        if predictors is None:
            residual = high
        else:
            (wide, explained), (narrow, _) = predictors.regress(high, 0), predictors.regress(high, 1)
            r_squared = (explained / (window_mean(high * high, WINDOWS[0]) + 1e-14)).clamp(0, 1)
            terrain_weight = (
                _terrain_weight(high, predictors, thresholds) if thresholds else torch.ones_like(high[:, None])
            )
            slopes = wide * r_squared.sqrt()[:, None] * terrain_weight
            wide, narrow = wide * terrain_weight, narrow * terrain_weight
            if extras:
                left = high - (slopes * predictors.high[:, :2]).sum(1)
                moments = window_mean(left[:, None] * predictors.high[:, 2:], WINDOWS[0])
                slopes = torch.cat([slopes, moments / predictors.variance[0][:, 2:] / extras], 1)
            imprint = slopes * predictors.high
            residual = high - imprint.sum(1)
            down, along = (g - (slopes * h).sum(1) for g, h in zip((down, along), predictors.gradient, strict=True))

        energy = residual * residual + 0.005 * high * high + 0.02 * (down * down + along * along)
        scale = (window_mean(energy, 1.5) + 1e-12).sqrt()
        per_scale = 1 / scale
        level = ((field + (offset - fields.zero[:, None, None]) / unit) * per_scale).nan_to_num(0.0)
        planes = [residual * per_scale, down * per_scale / 2, along * per_scale / 2, squash(level, 4)]
        planes.append(torch.ones_like(field))
        if predictors is not None and slopes is not None and terrain_weight is not None:
            spread = predictors.variance[0].sqrt()
            per_half = per_scale[:, None] / 2
            planes += [
                *(imprint[:, :2] * per_half).unbind(1),
                *(wide * spread[:, :2] * per_half).unbind(1),
                *((narrow - wide) * spread[:, :2] * per_half).unbind(1),
            ]
            orography = (
                predictors.high[:, 0] / spread[:, 0],
                predictors.coarse[:, 1],
                (predictors.variance[0][:, 0] / RIDGE).log() / 4,
            )
            planes += [
                plane * terrain_weight[:, 0] for plane in (2 * r_squared, squash(level * spread[:, 1], 2), *orography)
            ]
            if tilt := predictors.tilt:
                exposures = tilt.regress(residual, 0) * terrain_weight, tilt.regress(residual, 1) * terrain_weight
                size = tilt.variance[0].sqrt()
                planes += [
                    *(exposures[0] * size * (4 * per_half)).unbind(1),
                    *(tilt.high / size * terrain_weight).unbind(1),
                ]
            for extra in range(2, 2 + extras):
                planes += [imprint[:, extra] * per_scale, slopes[:, extra] * spread[:, extra] * per_scale]
        planes += [torch.zeros_like(field)] * (count - len(planes))
        channels = torch.stack([plane.expand_as(field) for plane in planes], 1).clamp_(-_LIMIT, _LIMIT)
        if fields.valid is not None:
            channels *= fields.valid[:, None]
        channels = channels.contiguous(memory_format=torch.channels_last)
        return cls(channels, field, scale, slopes, terrain_weight, exposures, unit)


def _terrain_weight(high: Tensor, predictors: Predictors, thresholds: list[Threshold]) -> Tensor:
    """0 where terrain explains no more of a broad area than chance would, rising to 1 where it clearly does."""
    r_squared = predictors.regress(high, 2)[1] / (window_mean(high * high, WINDOWS[2]) + 1e-14)
    start, span = high.new_tensor([(low, full - low) for low, full in thresholds]).T[..., None, None]
    return ((r_squared - start) / span).clamp(0, 1)[:, None]


def _standardise(fields: Fields) -> tuple[Tensor, Tensor, Tensor]:
    values = fields.values if fields.valid is None else torch.where(fields.valid, fields.values, torch.nan)
    offset = values.nanmean((1, 2), keepdim=True).nan_to_num(0.0)
    centred = (values - offset).nan_to_num(0.0)
    unit = centred.abs().amax((1, 2), keepdim=True).clamp_min(1e-30)
    field = centred / unit
    return field if fields.valid is None else fill_gaps(field, fields.valid), offset, unit


def squash(x: Tensor, knee: float, limit: float = 2) -> Tensor:
    """Tends to `limit`, and is half of it at `knee`."""
    return limit * x / (x.abs() + knee)


class Landforms(nn.Module):
    """A small network on each fine cell. It sees terrain alone, so a tile's landforms serve all its steps."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(_HIDDEN, _INPUTS) * _INPUTS**-0.5)
        self.bias = nn.Parameter(torch.zeros(_HIDDEN))
        self.second = nn.Parameter(torch.randn(LANDFORMS, _HIDDEN) * _HIDDEN**-0.5)

    def forward(self, ground: Ground, core: Core) -> Tensor:
        """(batch, landform, rows, columns, parts) of the core: what the spline of each landform's cell means misses."""
        batch, _, rows, columns, parts = ground.detail.shape
        step = max(_BAND // (columns * parts), 1)
        first, last, _ = core[0].indices(rows)
        logs = F.pad(ground.variance[:, :2], (1, 1, 1, 1), "replicate").log()
        means, bands = [], []
        for start in range(0, rows, step):
            x = _inputs(ground, logs, start, min(start + step, rows))
            hidden = torch.baddbmm(self.bias[:, None], self.first.expand(batch, -1, -1), x.flatten(2))
            hidden = F.silu(hidden, inplace=not hidden.requires_grad)
            band = torch.bmm(self.second.expand(batch, -1, -1), hidden).view(batch, LANDFORMS, *x.shape[2:])
            means.append(band.mean(-1))
            bands.append(band[:, :, max(first - start, 0) : max(last - start, 0), core[1]].contiguous())
        landforms = torch.cat(bands, 2)
        del bands
        return less_spline(landforms, torch.cat(means, 2), ground.factor, core)


def _inputs(ground: Ground, logs: Tensor, start: int, stop: int) -> Tensor:
    """For those rows of cells, continuous and of about unit size. `logs` is the log variance, with a margin."""
    factor = ground.factor
    fine, smooth, rough, slopes = (
        split_cells(maps[:, :, start * factor[0] : stop * factor[0]], factor)
        for maps in (ground.fine[:, :2], ground.smooth, ground.rough, ground.slopes)
    )
    detail = ground.detail[:, :, start:stop]
    logs = interpolate(logs[:, :, start : stop + 2].flatten(0, 1), factor).unflatten(0, logs.shape[:2])
    per_spread = (logs[:, 0] / -2).exp()
    steepness = torch.hypot(slopes[:, 0], slopes[:, 1])
    heights = detail[:, 0] * per_spread, detail[:, 0] * 10, *(rough[:, i] * (2 * per_spread) for i in range(2))
    planes = [squash(x, 4, limit=4) for x in (*heights, steepness * per_spread / 2)]
    planes += [fine[:, 0].clamp(-1, 6) / 2, (logs[:, 0] + 6) / 2]
    planes += [3 * detail[:, 1], 5 * rough[:, 2], 2 * fine[:, 1] - 1, 2 * smooth[:, 1] - 1, (logs[:, 1] + 7) / 2]
    return torch.stack(planes, 1)
