"""Learned forms of terrain: what a field does on a summit, in a valley or at a shore, beyond following height."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.features import squash
from climdown.models.guides import Core, Ground, interpolate, less_spline, split_cells

FORMS = 6
_INPUTS, _HIDDEN = 12, 24
_BAND = 1 << 16  # fine cells at a time, which bounds the memory


class Relief(nn.Module):
    """A small network on each fine cell. It sees terrain alone, so a tile's forms serve all its steps."""

    def __init__(self) -> None:
        super().__init__()
        self.first = nn.Parameter(torch.randn(_HIDDEN, _INPUTS) * _INPUTS**-0.5)
        self.bias = nn.Parameter(torch.zeros(_HIDDEN))
        self.second = nn.Parameter(torch.randn(FORMS, _HIDDEN) * _HIDDEN**-0.5)

    def forward(self, ground: Ground, core: Core) -> Tensor:
        """(batch, form, rows, columns, parts) of the core: what the spline of each form's cell means misses."""
        batch, _, rows, columns, parts = ground.detail.shape
        step = max(_BAND // (columns * parts), 1)
        first, last, _ = core[0].indices(rows)
        logs = F.pad(ground.variance[:, :2], (1, 1, 1, 1), "replicate").log()
        means, bands = [], []
        for start in range(0, rows, step):
            x = _inputs(ground, logs, start, min(start + step, rows))
            hidden = torch.baddbmm(self.bias[:, None], self.first.expand(batch, -1, -1), x.flatten(2))
            hidden = F.silu(hidden, inplace=not hidden.requires_grad)
            band = torch.bmm(self.second.expand(batch, -1, -1), hidden).view(batch, FORMS, *x.shape[2:])
            means.append(band.mean(-1))
            bands.append(band[:, :, max(first - start, 0) : max(last - start, 0), core[1]].contiguous())
        forms = torch.cat(bands, 2)
        del bands
        return less_spline(forms, torch.cat(means, 2), ground.factor, core)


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
