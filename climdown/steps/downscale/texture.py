"""Random fine detail for ensemble members, as strong and as rough as the network expects its error to be."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import cache, partial
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from scipy import fft, sparse
from torch import Tensor

from climdown.grids.grid import Grid
from climdown.grids.tiles import join_cells, split_cells
from climdown.models import predictors
from climdown.models.constraints import cell_mean, multiplicative
from climdown.models.devices import to_device
from climdown.models.dfno import SPREAD_FACTOR, finest_scale
from climdown.models.splines import SPLINE_REACH, Factor
from climdown.steps.downscale.operators import Tile, plain_detail
from climdown.steps.ensembles import Ensemble
from climdown.variables.calendars import HOUR
from climdown.variables.quantity import Family

_WIDTHS = (0.4, 0.28, 0.2, 0.12)  # coarse cells: correlation lengths, from smooth to rough
_STRENGTH = 0.92  # errors have heavier tails than the noise, and then a narrower ensemble has the best CRPS
_CALM = 0.85  # errors also have less power in the finest octave than a noise of the same roughness
_FINEST = 10  # parts of a cell's side on which noise is drawn. They resolve the roughest; finer ones are interpolated
_MARGIN = SPLINE_REACH + 4
# Shares of the variance, by the seconds in which each is renewed, as the network's errors have them in hourly data.
# None divides an hour or a day, so that no time of day has more memory than another.
_MEMORY = {3.7 * HOUR: 0.7, 37 * HOUR: 0.3}
_RAIN_MEMORY = {0.83 * HOUR: 0.85, 9.1 * HOUR: 0.15}
_RAIN_ROUNDS, _RAIN_GAIN = 4, 1.5  # of the correction that restores the means; a spline passes on only part of each


def add_texture(
    detail: Tensor,
    spread: Tensor,
    constraint: str,
    ensemble: Ensemble,
    tile: Tile,
    part: slice,
    factor: Factor,
    fine: Grid,
    revision: int,
) -> tuple[Tensor, str]:
    """The detail of the members `tile.members[part]`, and the constraint that is to follow in place of the model's.

    `detail` is the network's, (layers, rows, columns, parts), and `spread` the error that it expects, in all and
    at the finest scale, (layers, 2, rows, columns). Both are in the variable's units.
    """
    rain = revision >= 2 and tile.quantity.family is Family.PRECIPITATION and tile.quantity.lower == 0
    drawn = factor if revision < 2 else (min(factor[0], _FINEST), min(factor[1], _FINEST))
    stretch = partial(_stretch, fine, factor[0] / drawn[0], 1 if revision < 2 else factor[0] / factor[1])
    noises = _noises(
        ensemble, tile, part, drawn, fine.periodic, stretch, _RAIN_MEMORY if rain else _MEMORY, spread.device
    )

    def mixed(size: Tensor, roughness: Tensor) -> Tensor:
        noise = _mixed(noises, size, roughness, drawn)
        return noise if drawn == factor else _finer(noise, drawn, factor)

    roughness = spread[:, 1] / spread[:, 0].clamp_min(1e-37)  # a smaller floor is flushed to zero
    if not rain or constraint not in ("softmax", "multiplicative"):
        return detail + mixed(_STRENGTH * spread[:, 0], _CALM * roughness), constraint

    # The network states its spread at one factor, and rain goes on varying at every smaller scale.
    finer = min(math.sqrt(math.prod(factor)) / SPREAD_FACTOR, 3)
    coarse, share = to_device(tile.coarse[part], detail.device), to_device(tile.share, detail.device)
    amount = coarse.nan_to_num(0.0).clamp_min(0)
    size = (amount[..., 0] + spread[:, 0]).sqrt() - amount[..., 0].sqrt()
    root = (amount + detail).clamp_min(0).sqrt()
    root += mixed(finer**0.45 * size, 0.8 * finer**0.25 * roughness)
    return _rain(root, coarse, share, factor), "multiplicative"  # softmax would leave no cell dry


def _rain(root: Tensor, coarse: Tensor, share: Tensor, factor: Factor) -> Tensor:
    """The detail of rain that is the square of `root`, and dry where that is negative, with the means `coarse`.

    Squaring gives rain its heavy cores. The means are restored by a smooth surface, since scaling each cell
    by itself would draw the coarse grid into the rain.
    """
    amount = coarse.nan_to_num(0.0).clamp_min(0)
    for _ in range(_RAIN_ROUNDS):
        top, mean = root.amax(-1, keepdim=True), cell_mean(root.clamp_min(0).square(), share)
        lacking = amount.sqrt() - torch.where(amount > 0, mean.sqrt() + top.clamp_max(0), top.clamp_min(0))
        root = root + _RAIN_GAIN * _smooth((lacking * coarse.isfinite())[..., 0], factor)
    fine = multiplicative(root.clamp_min(0).square(), amount, share)
    return fine - amount * (1 + 1e-4 * (fine == 0))  # just below zero, so that rounding cannot wet a dry cell


def _noises(
    ensemble: Ensemble,
    tile: Tile,
    part: slice,
    factor: Factor,
    periodic: bool,
    stretch_at: Callable[[np.ndarray], np.ndarray],
    memory: Mapping[float, float],
    device: torch.device,
) -> Iterator[Tensor]:
    """For each of `_WIDTHS`, (layers, rows, columns, parts) of noise with no mean in any coarse cell."""
    rows, columns = (
        np.arange((s.start - _MARGIN) * f, (s.stop + _MARGIN) * f)
        for s, f in zip((tile.rows, tile.columns), factor, strict=True)
    )
    columns = columns % (tile.columns.size * factor[1]) if periodic else columns
    stream, stretch = f"{tile.name} texture", stretch_at(rows)
    white = ensemble.lasting_noise(stream, tile.members[part], tile.layers[part], rows, columns, memory)
    return (to_device(_coloured(white, width, factor, stretch), device) for width in _WIDTHS)


def _mixed(noises: Iterable[Tensor], size: Tensor, roughness: Tensor, factor: Factor) -> Tensor:
    """Noise of that RMS and roughness in each cell: a mix of the two noises whose roughnesses lie on either side."""
    own_sizes, roughnesses = _statistics()
    place = torch.stack([(roughness - a) / (b - a) for a, b in pairwise(roughnesses)]).clamp(0, 1).sum(0)
    result = size.new_zeros(())
    for index, (noise, own) in enumerate(zip(noises, own_sizes, strict=True)):
        result = result + noise * _smooth(size * (1 - abs(place - index)).clamp_min(0) / own, factor)
    return result


def _smooth(cells: Tensor, factor: Factor) -> Tensor:
    """From (layers, rows, columns) to their parts, without overshoot."""
    return predictors.interpolate(F.pad(cells, (1, 1, 1, 1), "replicate"), factor)


def _finer(cells: Tensor, old: Factor, new: Factor) -> Tensor:
    """(layers, rows, columns, parts) at a larger factor, by a spline that runs on through each cell's neighbours."""
    field = predictors.join_cells(cells, old)
    for before, after in zip(old, new, strict=True):
        weights = predictors.resplit_weights(3 * before, 3 * after, field.device)[:, after : 2 * after]
        field = (F.pad(field.mT, (before, before), "replicate").unfold(-1, 3 * before, before) @ weights).flatten(-2)
    return predictors.split_cells(field, new)


def _coloured(white: np.ndarray, width: float, factor: Factor, stretch: np.ndarray) -> np.ndarray:
    """The same random process at any factor, less the spline of its cell means, and without the margin."""
    smooth = _blurred_along(_blurred_down(white, width * factor[0] / stretch), width * factor[1] * stretch)
    cells = split_cells(smooth * np.float32((factor[0] * factor[1]) ** 0.5), factor)
    means, core = cells.mean(-1), (slice(_MARGIN, -_MARGIN),) * 2
    return np.asarray((cells - means[..., None])[:, core[0], core[1]] - plain_detail("spline", means, factor, core))


def _taps(sigmas: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The offsets of a Gaussian filter whose width differs from row to row, and its weights, (rows, offsets)."""
    offsets = np.arange(-(reach := int(np.ceil(3 * sigmas.max()))), reach + 1)
    taps = np.exp(-0.5 * (offsets / sigmas[:, None]) ** 2)
    return offsets, (taps / taps.sum(1, keepdims=True)).astype("f4")


def _blurred_down(field: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    """Of (layers, rows, columns). What wraps round stays within the margin."""
    (offsets, taps), rows = _taps(sigmas), np.arange(len(sigmas) + 1)
    matrix = sparse.csr_array((taps.ravel(), ((rows[:-1, None] + offsets) % len(sigmas)).ravel(), rows * len(offsets)))
    return np.stack([matrix @ layer for layer in field])


def _blurred_along(field: np.ndarray, sigmas: np.ndarray) -> np.ndarray:
    (offsets, taps), size = _taps(sigmas), fft.next_fast_len(field.shape[-1], real=True)
    kernels = np.zeros((len(sigmas), size), "f4")
    kernels[:, offsets] = taps
    return np.asarray(fft.irfft(fft.rfft(field, size) * fft.rfft(kernels).real, size)[..., : field.shape[-1]])


def _stretch(fine: Grid, per_row: float, taller: float, rows: np.ndarray) -> np.ndarray:
    """The root of a coarse cell's height over its width: weather is round on the ground, not on the grid.

    Each of the noise's `rows` holds `per_row` fine ones, and coarse cells are `taller` in shape than fine ones.
    """
    aspect = np.full(len(rows), fine.spacing[0] / fine.spacing[1])
    if fine.angular:
        lat = fine.y.centres[((rows + 0.5) * per_row).astype(int).clip(0, len(fine.y) - 1)]
        aspect = fine.y.step / fine.x.step / np.cos(np.deg2rad(lat.clip(-89, 89)))
    return np.asarray((aspect * taller).clip(1 / 3, 3) ** 0.5)


@cache
def _statistics() -> tuple[list[float], list[float]]:
    """Each noise's RMS, and the share of that at the finest scale, measured as the network states its spread."""
    factor = SPREAD_FACTOR, SPREAD_FACTOR
    white = np.random.default_rng(0).standard_normal((1, 96 * SPREAD_FACTOR, 96 * SPREAD_FACTOR), "f4")
    fields = [
        torch.from_numpy(join_cells(_coloured(white, width, factor, np.ones(white.shape[1])), factor))
        for width in _WIDTHS
    ]
    return [float(f.std()) for f in fields], [float(finest_scale(f).std() / f.std()) for f in fields]
