"""Random fine detail for ensemble members, as strong and as rough as the network expects its error to be."""

from __future__ import annotations

from functools import cache

import numpy as np
import torch
import torch.nn.functional as F
from scipy import ndimage
from torch import Tensor

from climdown.downscaling.operators import Tile
from climdown.downscaling.plain import plain_detail
from climdown.execution.ensembles import Ensemble
from climdown.grids.cells import join_cells, split_cells
from climdown.models.devices import to_device
from climdown.models.dfno import SPREAD_FACTOR, finest_scale
from climdown.models.guides import interpolate
from climdown.models.splines import SPLINE_REACH, Factor

_WIDTHS = (0.35, 0.1)  # coarse cells: the correlation lengths of a smooth and of a rough noise
_MARGIN = SPLINE_REACH + 2


def texture(ensemble: Ensemble, tile: Tile, part: slice, spread: Tensor, factor: Factor, periodic: bool) -> Tensor:
    """(layers, rows, columns, parts), with no mean in any coarse cell."""
    total, finest = spread.square().unbind(1)
    (smooth_total, smooth_finest), (rough_total, rough_finest) = _variances()
    smooth_ratio, rough_ratio = smooth_finest / smooth_total, rough_finest / rough_total
    rough = ((finest / total.clamp_min(1e-38) - smooth_ratio) / (rough_ratio - smooth_ratio)).clamp(0, 1)
    amplitudes = (
        spread[:, 0] * ((1 - rough) / smooth_total).sqrt(),
        spread[:, 0] * (rough / rough_total).sqrt(),
    )

    rows, columns = (
        np.arange((s.start - _MARGIN) * f, (s.stop + _MARGIN) * f)
        for s, f in zip((tile.rows, tile.columns), factor, strict=True)
    )
    columns = columns % (tile.columns.size * factor[1]) if periodic else columns
    result = spread.new_zeros(())
    for width, amplitude in zip(_WIDTHS, amplitudes, strict=True):
        layers = zip(tile.members[part], tile.layers[part], strict=True)
        white = np.stack(
            [ensemble.noise(f"{tile.name} texture {width}", member, layer, rows, columns) for member, layer in layers]
        )
        envelope = interpolate(F.pad(amplitude, (1, 1, 1, 1), "replicate"), factor)
        result = result + envelope * to_device(_coloured(white, width, factor), spread.device)
    return result


def _coloured(white: np.ndarray, width: float, factor: Factor) -> np.ndarray:
    """The same random process at any factor, less the spline of its cell means, and without the margin."""
    density = np.float32((factor[0] * factor[1]) ** 0.5)
    cells = split_cells(ndimage.gaussian_filter(white, (0, width * factor[0], width * factor[1])) * density, factor)
    means, core = cells.mean(-1), (slice(_MARGIN, -_MARGIN),) * 2
    return np.asarray((cells - means[..., None])[:, core[0], core[1]] - plain_detail("spline", means, factor, core))


@cache
def _variances() -> list[tuple[float, float]]:
    """Of each noise, by the two measures in which the network states its spread."""
    factor = SPREAD_FACTOR, SPREAD_FACTOR
    white = np.random.default_rng(0).standard_normal((1, 96 * SPREAD_FACTOR, 96 * SPREAD_FACTOR), "f4")
    fields = [torch.from_numpy(join_cells(_coloured(white, width, factor), factor)) for width in _WIDTHS]
    return [(float(field.square().mean()), float(finest_scale(field).square().mean())) for field in fields]
