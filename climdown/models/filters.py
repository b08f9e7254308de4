"""Separable filters on (..., rows, columns), as matrix products: on a CPU those beat thin convolutions."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from climdown.models.devices import constant as constant
from climdown.models.splines import gaussian_taps, spline_taps

_BLOCK = 32  # cells: a filter is a narrow band, so its matrix is applied in pieces of this many rows
_FILL_TAPS = tuple(np.exp(-1.5 * np.abs(np.arange(-5, 6))))


def window_mean(field: Tensor, sigma: float) -> Tensor:
    """A Gaussian mean with weights that are never negative."""
    return _filter(field, tuple(gaussian_taps(sigma)), ramps=False)


def high_pass(field: Tensor, sigma: float = 1.0) -> Tensor:
    """What a Gaussian filter removes: zero for a ramp, at the edges too."""
    return field - _filter(field, tuple(gaussian_taps(sigma)), ramps=True)


def spline_coefficients(field: Tensor) -> Tensor:
    """Coefficients of the mean-preserving spline, with one more cell on every side."""
    return _filter(field, tuple(spline_taps()), ramps=True, margin=1)


def fill_gaps(field: Tensor, valid: Tensor) -> Tensor:
    """Continue `field` a few cells into its gaps, and set it to zero deeper in."""
    field = torch.where(valid, field, 0)
    total, weight = _filter(torch.stack([field, valid.to(field.dtype)]), _FILL_TAPS, ramps=False)
    return torch.where(valid, field, total / weight.clamp_min(1e-20))


def gradient(field: Tensor) -> tuple[Tensor, Tensor]:
    """Centred differences down the rows and along the columns; half as large at the edges."""
    down = torch.cat([field[..., :1, :], field, field[..., -1:, :]], -2)
    along = torch.cat([field[..., :1], field, field[..., -1:]], -1)
    return (down[..., 2:, :] - down[..., :-2, :]) / 2, (along[..., 2:] - along[..., :-2]) / 2


def _filter(field: Tensor, taps: tuple[float, ...], ramps: bool, margin: int = 0) -> Tensor:
    down, along = (_blocks(size, taps, ramps, margin, field.device) for size in field.shape[-2:])
    rows = field.flatten(0, -2)
    field = _joined([rows[:, cells] @ block.T for cells, block in along], -1).unflatten(0, field.shape[:-1])
    return _joined([block @ field[..., cells, :] for cells, block in down], -2)


def _joined(parts: list[Tensor], axis: int) -> Tensor:
    return parts[0] if len(parts) == 1 else torch.cat(parts, axis)


@constant
def _blocks(
    size: int, taps: tuple[float, ...], ramps: bool, margin: int, device: torch.device
) -> list[tuple[slice, Tensor]]:
    """The filter's matrix in runs of rows, each with the columns that are not zero there.

    Beyond the edges the field is mirrored; with `ramps`, through the edge value, so slopes go on.
    """
    reach = len(taps) // 2 + margin
    padded = np.pad(np.eye(size), ((reach, reach), (0, 0)), "reflect", reflect_type="odd" if ramps else "even")
    matrix = np.asarray(sum(tap * padded[i : i + size + 2 * margin] for i, tap in enumerate(taps)))
    side = _BLOCK if device.type == "cpu" and size > 2 * _BLOCK else len(matrix)
    blocks = []
    for start in range(0, len(matrix), side):
        used = np.flatnonzero(matrix[start : start + side].any(0))
        cells = slice(int(used[0]), int(used[-1]) + 1)
        blocks.append((cells, torch.tensor(matrix[start : start + side, cells], dtype=torch.float32, device=device)))
    return blocks
