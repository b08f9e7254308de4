"""What the DFNO sees of a coarse field: local shapes, divided by their local size.

No statistic of the whole tile enters, so tiles meet without seams, and f(ax + b) = a f(x) + b for a > 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from climdown.models.filters import fill_gaps, gradient, high_pass, window_mean
from climdown.models.guides import RIDGE, WINDOWS, Guides

CHANNELS = 16
CHANNELS_OF_EXPOSURE = 4
CHANNELS_PER_PREDICTOR = 2
_LIMIT = 8.0
Doubt = tuple[float, float]  # the shares of variance at which terrain starts to count, and counts in full
USUAL_DOUBT: Doubt = (0.05, 0.18)
LITTLE_DOUBT: Doubt = (0.0, 0.06)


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
    slopes: Tensor | None  # (batch, guide, rows, columns)
    trust: Tensor | None  # (batch, 1, rows, columns): how far the terrain counts
    exposures: tuple[Tensor, Tensor] | None  # slopes on the ground's tilt, in a wide and a narrow window
    unit: Tensor

    @classmethod
    def of(cls, fields: Fields, guides: Guides | None, count: int, doubts: list[Doubt] | None) -> Features:
        """With `count` channels. `doubts` has one for each field; without them, terrain always counts."""
        predictors = 0 if guides is None else guides.coarse.shape[1] - 2
        field, offset, unit = _standardise(fields)
        high = high_pass(field)
        if fields.valid is not None:
            high = high * fields.valid
        down, along = gradient(field)
        slopes = trust = exposures = None
        if guides is None:
            residual = high
        else:
            (wide, explained), (narrow, _) = guides.regress(high, 0), guides.regress(high, 1)
            r_squared = (explained / (window_mean(high * high, WINDOWS[0]) + 1e-14)).clamp(0, 1)
            trust = _trust(high, guides, doubts) if doubts else torch.ones_like(high[:, None])
            slopes = wide * r_squared.sqrt()[:, None] * trust
            wide, narrow = wide * trust, narrow * trust
            if predictors:
                left = high - (slopes * guides.high[:, :2]).sum(1)
                moments = window_mean(left[:, None] * guides.high[:, 2:], WINDOWS[0])
                slopes = torch.cat([slopes, moments / guides.variance[0][:, 2:] / predictors], 1)
            imprint = slopes * guides.high
            residual = high - imprint.sum(1)
            down, along = (g - (slopes * h).sum(1) for g, h in zip((down, along), guides.gradient, strict=True))

        energy = residual * residual + 0.005 * high * high + 0.02 * (down * down + along * along)
        scale = (window_mean(energy, 1.5) + 1e-12).sqrt()
        per_scale = 1 / scale
        level = ((field + (offset - fields.zero[:, None, None]) / unit) * per_scale).nan_to_num(0.0)
        planes = [residual * per_scale, down * per_scale / 2, along * per_scale / 2, squash(level, 4)]
        planes.append(torch.ones_like(field))
        if guides is not None and slopes is not None and trust is not None:
            spread = guides.variance[0].sqrt()
            per_half = per_scale[:, None] / 2
            planes += [
                *(imprint[:, :2] * per_half).unbind(1),
                *(wide * spread[:, :2] * per_half).unbind(1),
                *((narrow - wide) * spread[:, :2] * per_half).unbind(1),
            ]
            relief = guides.high[:, 0] / spread[:, 0], guides.coarse[:, 1], (guides.variance[0][:, 0] / RIDGE).log() / 4
            planes += [plane * trust[:, 0] for plane in (2 * r_squared, squash(level * spread[:, 1], 2), *relief)]
            if tilt := guides.tilt:
                exposures = tilt.regress(residual, 0) * trust, tilt.regress(residual, 1) * trust
                size = tilt.variance[0].sqrt()
                planes += [*(exposures[0] * size * (4 * per_half)).unbind(1), *(tilt.high / size * trust).unbind(1)]
            for extra in range(2, 2 + predictors):
                planes += [imprint[:, extra] * per_scale, slopes[:, extra] * spread[:, extra] * per_scale]
        planes += [torch.zeros_like(field)] * (count - len(planes))
        channels = torch.stack([plane.expand_as(field) for plane in planes], 1).clamp_(-_LIMIT, _LIMIT)
        if fields.valid is not None:
            channels *= fields.valid[:, None]
        channels = channels.contiguous(memory_format=torch.channels_last)
        return cls(channels, field, scale, slopes, trust, exposures, unit)


def _trust(high: Tensor, guides: Guides, doubts: list[Doubt]) -> Tensor:
    """0 where terrain explains no more of a broad area than chance would, rising to 1 where it clearly does."""
    r_squared = guides.regress(high, 2)[1] / (window_mean(high * high, WINDOWS[2]) + 1e-14)
    start, span = high.new_tensor([(low, full - low) for low, full in doubts]).T[..., None, None]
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
