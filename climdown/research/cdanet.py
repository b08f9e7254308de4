"""CDAnet (Hammoud et al.): a U-Net gives features on the coarse clip, and an MLP gives the fields anywhere from them.

Coordinates count coarse steps and cells, from the first step and from the centre of the first cell.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise, product

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor, nn

from climdown.models.filters import constant
from climdown.research.layers import ClipConv, Pointwise, Windows

Lattice = Sequence[Tensor]  # the times, the rows and the columns whose every combination is asked for
_PHASES = 6
_POINTS_AT_ONCE = 1 << 14


class Inception(nn.Module):
    """Branches that reach over one cell, three and five, side by side."""

    def __init__(self, periodic: Sequence[bool], inputs: int, width: int) -> None:
        super().__init__()
        half = width // 2
        self.narrow, self.skip = Pointwise(inputs, half), Pointwise(inputs, width)
        self.near, self.far = ClipConv(periodic, half, half), ClipConv(periodic, half, half)
        self.merge = Pointwise(3 * half, width)

    def forward(self, x: Tensor) -> Tensor:
        """(batch, inputs, steps, rows, columns) to the same with `width` channels."""
        point = F.silu(self.narrow(x))
        near = F.silu(self.near(point))
        return self.skip(x) + self.merge(torch.cat([point, near, F.silu(self.far(near))], 1))


class CDAnet(nn.Module):
    """`window` is the steps, rows and columns of a clip; `periodic` is for rows and columns.

    The variables are standardised by `means` and `scales`, and reach the network together.
    """

    def __init__(
        self,
        variables: Sequence[str],
        means: Sequence[float],
        scales: Sequence[float],
        window: Sequence[int],
        periodic: Sequence[bool],
        width: int = 32,
        levels: int = 3,
        features: int = 24,
        hidden: Sequence[int] = (64, 32),
    ) -> None:
        super().__init__()
        self.variables, self.window, self.periodic = list(variables), tuple(window), tuple(periodic)
        self.means, self.scales, count = list(means), list(scales), len(variables)
        self.stem = ClipConv(self.periodic, 2 * count, width)
        self.down = nn.ModuleList(Inception(self.periodic, width, width) for _ in range(levels))
        self.up = nn.ModuleList(Inception(self.periodic, 2 * width, width) for _ in range(levels - 1))
        self.features = Pointwise(width, features)
        # As in IM-NET, the features and coordinates join every hidden layer, though not the last one's output.
        given = features + _PHASES
        self.layers = nn.ModuleList(nn.Linear(given + a, b) for a, b in zip([0, *hidden], hidden, strict=False))
        self.head = nn.Linear(hidden[-1], count)
        for parameter in self.head.parameters():
            nn.init.zeros_(parameter)

    def encode(self, clip: Tensor) -> Tensor:
        """From (batch, variable, steps, rows, columns), NaN where missing, to spline coefficients of the features."""
        means, scales = (clip.new_tensor(values)[:, None, None, None] for values in (self.means, self.scales))
        fields = _filled((clip - means) / scales)
        x, skips = torch.cat([fields, clip.isfinite().float()], 1), []
        x = self.stem(x.contiguous(memory_format=torch.channels_last_3d))
        for level, block in enumerate(self.down):
            x = block(F.avg_pool3d(x, [min(2, size) for size in x.shape[2:]], ceil_mode=True) if level else x)
            skips.append(x)
        for block, skip in zip(self.up, skips[-2::-1], strict=True):
            x = block(torch.cat([skip, F.interpolate(x, skip.shape[2:])], 1))
        latent = torch.cat([fields, self.features(x)], 1)
        sizes = zip(latent.shape[2:], (False, *self.periodic), (False, True, True), strict=True)
        return _along_axes(latent, [_prefilter(*axis, clip.device) for axis in sizes])

    def query(self, latent: Tensor, lattice: Lattice) -> Tensor:
        """(batch, times, rows, columns, variable), in the variables' units. Twice differentiable in `lattice`."""
        weights = [_b_splines(places, knots) for places, knots in zip(lattice, latent.shape[2:], strict=True)]
        count = len(self.variables)
        base, features = _along_axes(latent, weights).movedim(1, -1).tensor_split([count], -1)
        angles = torch.stack(torch.meshgrid([2 * math.pi * places for places in lattice], indexing="ij"), -1)
        given = torch.cat([features, torch.cat([angles.sin(), angles.cos()], -1).expand(len(base), *[-1] * 4)], -1)
        x = given
        for number, layer in enumerate(self.layers):
            x = F.silu(layer(torch.cat([given, x], -1) if number else given))
        return (base + self.head(x) / 4) * base.new_tensor(self.scales) + base.new_tensor(self.means)

    def refine(self, clip: Tensor, times: Sequence[float], factor: int) -> Tensor:
        """One clip on a grid of any size, window by window, to (variable, times, fine rows, fine columns)."""
        result = clip.new_empty(len(clip), len(times), clip.shape[2] * factor, clip.shape[3] * factor)
        for rows, columns in product(*map(_pieces, clip.shape[2:], self.window[1:])):
            latent = self.encode(clip[None, :, :, rows[0], columns[0]])
            places = [
                centres(own.start - seen.start, own.stop - seen.start, factor).to(clip) for seen, own in (rows, columns)
            ]
            down, along = (slice(own.start * factor, own.stop * factor) for _, own in (rows, columns))
            at_once = max(_POINTS_AT_ONCE // (len(places[0]) * len(places[1])), 1)
            for first in range(0, len(times), at_once):
                values = self.query(latent, [clip.new_tensor(times[first : first + at_once]), *places])
                result[:, first : first + at_once, down, along] = values[0].movedim(-1, 0)
        return result


def _pieces(size: int, length: int) -> list[tuple[slice, slice]]:
    """The cells that each window sees, and those that it supplies."""
    windows = Windows.over(size, min(length, size), length // 8)
    spans = zip(windows.starts.tolist(), pairwise(windows.cuts.tolist()), strict=True)
    return [(slice(start, start + windows.length), slice(*own)) for start, own in spans]


def centres(start: int, stop: int, factor: int) -> Tensor:
    """The coordinates of the fine cells within the coarse cells `start:stop`."""
    return (torch.arange(start * factor, stop * factor) + 0.5) / factor - 0.5


def _filled(fields: Tensor) -> Tensor:
    """Gaps take the mean of their known neighbours, and deeper in that of the training data."""
    known = fields.isfinite()
    if known.all():
        return fields
    total, weight = (
        F.avg_pool3d(F.pad(x, (2, 2, 2, 2)), (1, 5, 5), 1) for x in (fields.nan_to_num(0.0), known.float())
    )
    return torch.where(known, fields, total / weight.clamp_min(1e-6))


def _along_axes(x: Tensor, matrices: Sequence[Tensor]) -> Tensor:
    """A matrix on each of the last three axes; the channels come out last in memory."""
    x = x.movedim(1, -1)
    for axis, matrix in enumerate(matrices, 1):
        lines = x.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)
        x = torch.bmm(matrix.expand(len(lines), -1, -1), lines).view(*x.shape[:axis], -1, *x.shape[axis + 1 :])
    return x.movedim(-1, 1)


def _b_splines(places: Tensor, knots: int) -> Tensor:
    """(places, knots): cubic B-splines, of which the first stands two cells before the clip."""
    offsets = places[:, None] - torch.arange(-2, knots - 2).to(places)
    distances = offsets * (1 - 2 * (offsets < 0))  # unlike abs, this has the right second derivative at a knot
    return (F.relu(2 - distances) ** 3 - 4 * F.relu(1 - distances) ** 3) / 6


@constant
def _prefilter(size: int, periodic: bool, means: bool, device: torch.device) -> Tensor:
    """(size + 4, size): the coefficients of the spline that has those values at the nodes, or those cell means."""
    taps = np.array([1, 76, 230, 76, 1]) / 384 if means else np.array([0, 1, 4, 1, 0]) / 6
    padded = np.pad(np.eye(size), ((2, 2), (0, 0)), "wrap")
    if not periodic:
        padded = np.pad(np.eye(size), ((2, 2), (0, 0)), "reflect", reflect_type="odd")
    system = sum(tap * padded[i : i + size] for i, tap in enumerate(taps))
    return torch.tensor(padded @ np.linalg.inv(system), dtype=torch.float32, device=device)
