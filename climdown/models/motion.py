"""How the patterns of one field moved to become the next. Fields are (batch, rows, columns)."""

from __future__ import annotations

from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from climdown.models.filters import gradient, window_mean

_REACH = 7  # the search covers displacements of up to 4 * _REACH cells each way
_SHARPNESS = 30.0
_FAR_PENALTY = 0.5
_PACES = (0.0, 0.4, 0.7, 1.0, 1.4)  # as shares of the wind
_CHOOSINESS = 4.0


@dataclass(frozen=True)
class Motion:
    """`shift` is (batch, 2, rows, columns), in cells down and along, of the pattern that is here half-way.

    `explained` is the share of the local change that it accounts for.
    """

    shift: Tensor
    explained: Tensor

    @classmethod
    def between(cls, before: Tensor, after: Tensor, valid: Tensor) -> Motion:
        """A search over all displacements finds fast storms; Lucas-Kanade steps then refine it.

        Both work at half size.
        """
        rows, columns = before.shape[-2:]
        padding = (0, -columns % 8, 0, -rows % 8)
        weight = F.avg_pool2d(F.pad(valid.float(), padding)[:, None], 2)
        pair = F.avg_pool2d(F.pad(torch.stack([before, after], 1) * valid[:, None], padding), 2)
        pair = pair - weight * window_mean(pair, 5.0) / window_mean(weight, 5.0).clamp_min(1e-6)

        half = F.interpolate(_search(window_mean(pair, 0.8)), pair.shape[-2:], mode="bilinear")
        for _ in range(3):
            early, late, inside = _meet(pair, weight, half)
            down, along = (g * inside for g in gradient(early + late))
            change = (late - early) * inside
            a, b, c, u, v = window_mean(
                torch.stack([down * down, down * along, along * along, down * change, along * change]), 4.0
            )
            damping = 0.05 * (a + c) + 1e-9
            a, c = a + damping, c + damping
            step = torch.stack([c * u - b * v, a * v - b * u], 1) / (a * c - b * b)[:, None]
            half = window_mean(half - step.clamp(-1, 1), 1.5)

        early, late, inside = _meet(pair, weight, half)
        still = (pair[:, 1] - pair[:, 0]).square()
        left, change = window_mean(torch.stack([(late - early).square() * inside + still * (1 - inside), still]), 5.0)
        explained = (1 - (left + 1e-9) / (change + 1e-9)).clamp(0, 1)
        full = F.interpolate(torch.cat([4 * half, explained[:, None]], 1), scale_factor=2, mode="bilinear")[
            ..., :rows, :columns
        ]
        return cls(full[:, :2], full[:, 2])

    def blend(self, before: Tensor, after: Tensor, valid: Tensor, fractions: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, time, rows, columns): both fields carried to each fraction of the way, and the confidence in that."""
        fraction = fractions[:, :, None, None]
        total = weight = before.new_zeros(())
        for field, share, travel in ((before, 1 - fraction, -fraction), (after, fraction, 1 - fraction)):
            places = _places(self.shift[:, None] * travel[:, :, None]).flatten(1, 2)
            moved = F.grid_sample(field[:, None], places, "bicubic", "border", align_corners=False)
            inside = F.grid_sample(valid[:, None].float(), places, "bilinear", "zeros", align_corners=False)
            share = share * (2 * inside - 1).clamp_min(0).view(*fractions.shape, *before.shape[1:])
            total, weight = total + share * moved.view_as(share), weight + share
        return total / weight.clamp_min(1e-6), weight


def blown_by(travel: Tensor, before: Tensor, after: Tensor, valid: Tensor, fractions: Tensor) -> Tensor:
    """(batch, time, rows, columns): what carrying both fields with the wind adds to a straight line between them.

    `travel` is the wind's way, as `Motion.shift`. Patterns stand still, lag behind the wind or outrun it, so several
    paces are tried, and each counts by how well it brings the two fields' small scales together.
    """
    travel, weight = window_mean(travel, 1.5), valid.float()[:, None]
    pair = torch.stack([before, after], 1)
    pair = pair - window_mean(pair, 4.0)
    misfits = []
    for pace in _PACES:
        early, late = (
            F.grid_sample(pair[:, i : i + 1], _places(sign * pace / 2 * travel), "bilinear", "border", False)
            for i, sign in ((0, -1), (1, 1))
        )
        misfits.append((late - early).square() * weight)
    misfit = window_mean(torch.cat(misfits, 1), 4.0)
    odds = (-_CHOOSINESS * misfit / (misfit.mean(1, keepdim=True) + 1e-20)).softmax(1)[:, 1:]
    moving = odds.sum(1, keepdim=True)
    shift = travel * (odds * odds.new_tensor(_PACES[1:])[:, None, None]).sum(1, keepdim=True) / (moving + 1e-9)
    near = (2 - shift.square().sum(1, keepdim=True).sqrt() / (4 * _REACH)).clamp(0, 1)  # within a tile's halo
    carried, confidence = Motion(shift, moving[:, 0]).blend(before, after, valid, fractions)
    straight = torch.lerp(before[:, None], after[:, None], fractions[:, :, None, None])
    return (carried - straight) * confidence.clamp_max(0.5) * (2 * moving * near)


def _search(pair: Tensor) -> Tensor:
    """Half the displacement that best correlates the two, on a grid four times coarser than theirs."""
    side = 2 * _REACH + 1
    windows = F.pad(pair, (_REACH,) * 4).unfold(2, side, 2).unfold(3, side, 2).permute(1, 0, 4, 5, 2, 3)
    early, late = windows[0].flip(1, 2).flatten(1, 2), windows[1].flatten(1, 2)
    cross, energy = (
        window_mean(F.avg_pool2d(product, 2), 2.2) for product in (early * late, early * early + late * late)
    )
    steps = torch.arange(-_REACH, _REACH + 1, device=pair.device, dtype=pair.dtype)
    shifts = torch.stack([steps.repeat_interleave(side), steps.repeat(side)])
    score = 2 * cross / (energy + 0.02 * energy.mean(1, keepdim=True) + 1e-10)
    score = score - (_FAR_PENALTY / _REACH**2 * shifts.square().sum(0))[:, None, None]
    return torch.einsum("ds,bsyx->bdyx", shifts, (score * _SHARPNESS).softmax(1))


def _meet(pair: Tensor, weight: Tensor, half: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Both fields carried to the middle, and where both came from within the data."""
    early, late = (
        F.grid_sample(
            torch.cat([pair[:, i : i + 1], weight], 1),
            _places(sign * half),
            "bilinear",
            "zeros",
            align_corners=False,
        )
        for i, sign in ((0, -1), (1, 1))
    )
    return early[:, 0], late[:, 0], early[:, 1] * late[:, 1]


def _places(shift: Tensor) -> Tensor:
    """For grid_sample: each cell's own place plus `shift`, which is (..., 2, rows, columns)."""
    rows, columns = shift.shape[-2:]
    down = (shift[..., 0, :, :] + torch.arange(0.5, rows, device=shift.device)[:, None]) * (2 / rows) - 1
    along = (shift[..., 1, :, :] + torch.arange(0.5, columns, device=shift.device)) * (2 / columns) - 1
    return torch.stack([along, down], -1)
