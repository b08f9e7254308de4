"""Fine static fields (height, land fraction, further predictors), and how a coarse field follows them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from climdown.models.filters import constant, gradient, high_pass, spline_coefficients, window_mean
from climdown.models.splines import SPLINE_REACH, Factor, gaussian_taps, resplitting, spline_weights

Core = tuple[slice, slice]
WHOLE: Core = (slice(0, None), slice(0, None))

# In cells: the regression that is applied, a narrow one that the network also sees, and a broad one that vets it.
WINDOWS = (2.5, 1.2, 4.4)
RIDGE = 0.015**2  # variation under 15 m, or 1.5% of land, tells nothing
_ROUGH = 0.2  # cells: a model's own terrain is smoother than the real one below about this scale
_TILT_RIDGE = 0.05**2  # in km per cell


class Tilt(NamedTuple):
    """The ground's slope down and along. A field that follows it differs between the two sides of a ridge."""

    high: Tensor
    variance: tuple[Tensor, ...]  # of `high`, in the first two of WINDOWS

    def regress(self, high: Tensor, window: int) -> Tensor:
        return window_mean(high[:, None] * self.high, WINDOWS[window]) / self.variance[window]


class Ground(NamedTuple):
    """Height and land at several scales, each (batch, map, ...), over the whole of a tile."""

    factor: Factor
    fine: Tensor
    smooth: Tensor
    rough: Tensor  # what smoothing removes: from height down and along, and from land
    slopes: Tensor  # of the smooth height, down and along
    detail: Tensor  # cell by cell
    variance: Tensor  # on the coarse grid

    def around(self, core: Core) -> tuple[Ground, Core]:
        """No more of it than the spline of the core depends on, and the core within that."""
        ends = [part.indices(size)[:2] for part, size in zip(core, self.variance.shape[-2:], strict=True)]
        near = [slice(max(start - SPLINE_REACH - 2, 0), stop + SPLINE_REACH + 2) for start, stop in ends]
        fine = [slice(part.start * f, part.stop * f) for part, f in zip(near, self.factor, strict=True)]
        maps = (own[:, :, fine[0], fine[1]] for own in (self.fine, self.smooth, self.rough, self.slopes))
        rows, columns = (slice(a - part.start, b - part.start) for part, (a, b) in zip(near, ends, strict=True))
        cells = (own[:, :, near[0], near[1]] for own in (self.detail, self.variance))
        return Ground(self.factor, *maps, *cells), (rows, columns)


@dataclass(frozen=True)
class Predictors:
    """All that depends on the static fields alone, worked out once for a tile.

    Predictor 0 is height in km, predictor 1 land fraction; any others have about unit spread. Tensors are
    (batch or 1, predictor, rows, columns), and those with a last axis of parts cover the core alone.
    """

    coarse: Tensor
    high: Tensor
    gradient: tuple[Tensor, Tensor]
    variance: tuple[Tensor, ...]  # of `high`, in each of WINDOWS
    covariance: tuple[Tensor, ...]  # of height and land
    detail: Tensor  # what the spline of `coarse` misses
    # The finest part of height down and along, that of land, and how far height stands out.
    # Then, for a network that has them, the detail of the tilt down and along, and the learned landforms.
    # It is (batch or 1, rows, columns, landform, parts), so that `combine` reads it from end to end.
    landforms: Tensor | None
    tilt: Tilt | None
    factor: Factor | None = None  # of the parts, if those may be fewer than the fields'

    @classmethod
    def of(
        cls,
        fine: Tensor,
        factor: Factor,
        core: Core = WHOLE,
        tilted: bool = False,
        relief: Callable[[Ground, Core], Tensor] | None = None,
    ) -> Predictors:
        """From (batch or 1, predictor, fine rows, fine columns)."""
        coarse, high, detail = _decompose(fine, factor, WHOLE)
        half = _smooth(fine[:, :2], _ROUGH * factor[0], -2)
        smooth = _smooth(half, _ROUGH * factor[1], -1)
        rough = torch.stack([fine[:, 0] - half[:, 0], half[:, 0] - smooth[:, 0], fine[:, 1] - smooth[:, 1]], 1)
        del half
        slopes = torch.stack([slope * parts for slope, parts in zip(gradient(smooth[:, 0]), factor, strict=True)], 1)
        variance = tuple(window_mean(high * high, sigma) + RIDGE for sigma in WINDOWS)
        inner = detail[:, :, core[0], core[1]].contiguous()
        landforms, tilt = [split_cells(rough, factor)[:, :, core[0], core[1]].contiguous(), inner[:, :1].abs()], None
        if tilted:
            _, tilts, tilt_detail = _decompose(slopes, factor, core)
            tilt = Tilt(tilts, tuple(window_mean(tilts * tilts, sigma) + _TILT_RIDGE for sigma in WINDOWS[:2]))
            landforms.append(tilt_detail)
        if relief:
            landforms.append(relief(*Ground(factor, fine, smooth, rough, slopes, detail, variance[0]).around(core)))
        del smooth, rough, slopes, detail  # large at high factors
        covariance = tuple(window_mean(high[:, 0] * high[:, 1], sigma) for sigma in WINDOWS)
        table = torch.cat([maps.movedim(1, -2) for maps in landforms], -2).contiguous()
        return cls(coarse, high, gradient(coarse), variance, covariance, inner, table, tilt, factor)

    @classmethod
    def level(cls, coarse: Tensor, detail: Tensor, tilted: bool = False) -> Predictors:
        """For ground with no landforms, and no detail of height: `detail` is that of the other predictors."""
        high, slopes, tilt = high_pass(coarse), gradient(coarse), None
        variance = tuple(window_mean(high * high, sigma) + RIDGE for sigma in WINDOWS)
        covariance = tuple(window_mean(high[:, 0] * high[:, 1], sigma) for sigma in WINDOWS)
        if tilted:
            tilts = high_pass(torch.stack([slope[:, 0] for slope in slopes], 1))
            tilt = Tilt(tilts, tuple(window_mean(tilts * tilts, sigma) + _TILT_RIDGE for sigma in WINDOWS[:2]))
        return cls(coarse, high, slopes, variance, covariance, detail, None, tilt)

    @property
    def size(self) -> int:
        """In bytes, roughly."""
        return self.detail.nbytes + (0 if self.landforms is None else self.landforms.nbytes) + 10 * self.coarse.nbytes

    def combine(self, sizes: Tensor) -> Tensor:
        """The sum of the landforms, each times its size in (batch, landform, rows, columns)."""
        assert self.landforms is not None
        table, (batch, count, rows, columns) = self.landforms.flatten(0, -2), sizes.shape
        bags = _bags(batch, len(self.landforms), count, rows * columns, table.device)
        weights = sizes.permute(0, 2, 3, 1).reshape(-1, count)
        return F.embedding_bag(bags, table, mode="sum", per_sample_weights=weights).view(batch, rows, columns, -1)

    def regress(self, high: Tensor, window: int) -> tuple[Tensor, Tensor]:
        """Local ridge regression of a high-passed field on height and land: slopes, and variance explained."""
        moments = window_mean(high[:, None] * self.high[:, :2], WINDOWS[window])
        variance, covariance = self.variance[window][:, :2] * 1.002, self.covariance[window][:, None]
        determinant = variance.prod(1, keepdim=True) - covariance * covariance
        slopes = (variance.flip(1) * moments - covariance * moments.flip(1)) / determinant
        return slopes, (slopes * moments).sum(1)


def split_cells(fine: Tensor, factor: Factor) -> Tensor:
    """(..., fine rows, fine columns) to (..., rows, columns, parts)."""
    return fine.unflatten(-1, (-1, factor[1])).unflatten(-3, (-1, factor[0])).transpose(-3, -2).flatten(-2)


def join_cells(cells: Tensor, factor: Factor) -> Tensor:
    """(..., rows, columns, parts) to (..., fine rows, fine columns)."""
    return cells.unflatten(-1, factor).transpose(-3, -2).flatten(-2).flatten(-3, -2)


def with_margin(padded: Tensor, core: Core) -> Tensor:
    """The core and one cell around it, of a field that has been padded by one cell."""
    rows, columns = (slice(part.start, None if part.stop is None else part.stop + 2) for part in core)
    return padded[..., rows, columns]


def interpolate(coefficients: Tensor, factor: Factor) -> Tensor:
    """The spline of (batch, rows + 2, columns + 2), averaged over each part: (batch, rows, columns, parts)."""
    return to_parts(coefficients[..., None], _spline_kernel(factor, coefficients.device))


def to_parts(planes: Tensor, kernel: Tensor) -> Tensor:
    """Convolve (batch, rows + 2, columns + 2, planes) with a `parts_kernel`, giving (batch, rows, columns, parts)."""
    return F.conv2d(planes.contiguous().permute(0, 3, 1, 2), kernel).permute(0, 2, 3, 1).contiguous()


def parts_kernel(weights: np.ndarray, device: torch.device) -> Tensor:
    """From (planes, 3, 3, parts). Channels lie last in memory, so that the parts come out in place."""
    return torch.tensor(weights.transpose(3, 1, 2, 0).copy(), dtype=torch.float32, device=device).permute(0, 3, 1, 2)


def resplit(cells: Tensor, old: Factor, new: Factor) -> Tensor:
    """(..., parts) at a larger factor, smooth within each cell."""
    down, along = (resplit_weights(*pair, cells.device) for pair in zip(old, new, strict=True))
    return (down.T @ (cells.unflatten(-1, old) @ along)).flatten(-2)


@constant
def resplit_weights(old: int, new: int, device: torch.device) -> Tensor:
    """`splines.resplitting` on that device."""
    return torch.tensor(resplitting(old, new), dtype=torch.float32, device=device)


def less_spline(inner: Tensor, means: Tensor, factor: Factor, core: Core) -> Tensor:
    """The core's parts, (batch, map, rows, columns, parts), less the spline of the whole tile's cell `means`."""
    spline = interpolate(with_margin(spline_coefficients(-means), core).flatten(0, 1), factor)
    return spline.unflatten(0, means.shape[:2]).add_(inner)


@constant
def _spline_kernel(factor: Factor, device: torch.device) -> Tensor:
    return parts_kernel(np.kron(*map(spline_weights, factor)).reshape(1, 3, 3, -1), device)


def _decompose(fine: Tensor, factor: Factor, core: Core) -> tuple[Tensor, Tensor, Tensor]:
    """The cells' means, those high-passed, and what their spline misses in the core."""
    cells = split_cells(fine, factor)
    coarse = cells.mean(-1)
    return coarse, high_pass(coarse), less_spline(cells[:, :, core[0], core[1]], coarse, factor, core)


@constant
def _bags(batch: int, terrains: int, landforms: int, cells: int, device: torch.device) -> Tensor:
    """For each cell of a batch, the places of its landforms."""
    places = torch.arange(terrains * cells * landforms, dtype=torch.int32, device=device)
    return places.view(terrains, cells, landforms).expand(batch, -1, -1).reshape(-1, landforms).contiguous()


def _smooth(fine: Tensor, sigma: float, axis: int) -> Tensor:
    taps = gaussian_taps(sigma)
    reach, size = len(taps) // 2, fine.shape[axis]
    padded = F.pad(fine, (reach, reach, 0, 0) if axis == -1 else (0, 0, reach, reach), "replicate")
    total = torch.zeros_like(fine)
    for offset, tap in enumerate(taps):
        total.add_(padded.narrow(axis, offset, size), alpha=float(tap))
    return total
