"""Random fine detail for ensemble members, as strong and as rough as the network expects its error to be."""

from __future__ import annotations

from functools import cache
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from climdown.grids.grid import Grid
from climdown.grids.tiles import join_cells, split_cells
from climdown.models.devices import to_device
from climdown.models.dfno import SPREAD_FACTOR, finest_scale
from climdown.models.predictors import interpolate
from climdown.models.splines import SPLINE_REACH, Factor
from climdown.steps.downscale.operators import Tile, plain_detail
from climdown.steps.ensembles import Ensemble

_WIDTHS = (0.4, 0.28, 0.2, 0.12)  # coarse cells: correlation lengths, from smooth to rough
_STRENGTH = 0.92  # errors have heavier tails than the noise, and then a narrower ensemble has the best CRPS
_CALM = 0.85  # errors also have less power in the finest octave than a noise of the same roughness
_MARGIN = SPLINE_REACH + 4


def with_texture(
    detail: Tensor,
    spread: Tensor,
    ensemble: Ensemble,
    tile: Tile,
    part: slice,
    factor: Factor,
    fine: Grid,
    revision: int,
) -> Tensor:
    """The network's `detail`, (layers, rows, columns, parts), as the members `tile.members[part]` have it."""
    return detail + texture(ensemble, tile, part, spread, factor, fine)


def texture(ensemble: Ensemble, tile: Tile, part: slice, spread: Tensor, factor: Factor, fine: Grid) -> Tensor:
    """(layers, rows, columns, parts), with no mean in any coarse cell."""
    rows, columns = (
        np.arange((s.start - _MARGIN) * f, (s.stop + _MARGIN) * f)
        for s, f in zip((tile.rows, tile.columns), factor, strict=True)
    )
    columns = columns % (tile.columns.size * factor[1]) if fine.periodic else columns
    stretch = _stretch(fine, rows)
    layers = zip(tile.members[part], tile.layers[part], strict=True)
    white = np.stack([ensemble.noise(f"{tile.name} texture", member, layer, rows, columns) for member, layer in layers])

    # Where each cell's roughness falls among those of the noises; it then mixes the two on either side.
    sizes, roughnesses = _statistics()
    roughness = _CALM * spread[:, 1] / spread[:, 0].clamp_min(1e-37)  # a smaller floor is flushed to zero
    place = torch.stack([(roughness - a) / (b - a) for a, b in pairwise(roughnesses)]).clamp(0, 1).sum(0)
    result = spread.new_zeros(())
    for index, (width, size) in enumerate(zip(_WIDTHS, sizes, strict=True)):
        amplitude = spread[:, 0] * (1 - abs(place - index)).clamp_min(0) * (_STRENGTH / size)
        envelope = interpolate(F.pad(amplitude, (1, 1, 1, 1), "replicate"), factor)
        result = result + envelope * to_device(_coloured(white, width, factor, stretch), spread.device)
    return result


def _coloured(white: np.ndarray, width: float, factor: Factor, stretch: np.ndarray) -> np.ndarray:
    """The same random process at any factor, less the spline of its cell means, and without the margin."""
    smooth = _blurred(_blurred(white, width * factor[0] / stretch, 1), width * factor[1] * stretch, 2)
    cells = split_cells(smooth * np.float32((factor[0] * factor[1]) ** 0.5), factor)
    means, core = cells.mean(-1), (slice(_MARGIN, -_MARGIN),) * 2
    return np.asarray((cells - means[..., None])[:, core[0], core[1]] - plain_detail("spline", means, factor, core))


def _blurred(field: np.ndarray, sigmas: np.ndarray, axis: int) -> np.ndarray:
    """A Gaussian filter whose width differs from row to row. What wraps round stays within the margin."""
    offsets = np.arange(-(reach := int(np.ceil(3 * sigmas.max()))), reach + 1)
    taps = np.exp(-0.5 * (offsets[:, None] / sigmas) ** 2)
    result = np.zeros_like(field)
    for offset, tap in zip(offsets, (taps / taps.sum(0)).astype("f4"), strict=True):
        result += np.roll(field, offset, axis) * tap[:, None]
    return result


def _stretch(fine: Grid, rows: np.ndarray) -> np.ndarray:
    """The root of each row's height over its cells' width: weather is round on the ground, not on the grid."""
    aspect = np.full(len(rows), fine.spacing[0] / fine.spacing[1])
    if fine.angular:
        lat = fine.y.centres[rows.clip(0, len(fine.y) - 1)]
        aspect = fine.y.step / fine.x.step / np.cos(np.deg2rad(lat.clip(-89, 89)))
    return np.asarray(aspect.clip(1 / 3, 3) ** 0.5)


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
