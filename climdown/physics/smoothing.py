"""Filtering a global map of terrain, as a model's own terrain lacks the shortest waves that its grid could hold."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

_ORDER, _KEPT = 3, 0.1


@dataclass(frozen=True)
class LowPass:
    """Waves shorter than `cutoff` rows fade away, alike in every direction on the ground."""

    cutoff: float

    def apply(self, means: sparse.csr_array, values: np.ndarray, latitudes: np.ndarray, height: float) -> np.ndarray:
        """Those `means` of whole rows, filtered for cells that are `height` rows tall."""
        from scipy import fft

        cutoff = self.cutoff * filter_share(height)
        if cutoff < 1:
            return np.asarray(means @ values)
        size, offsets = len(values), np.arange(-(reach := math.ceil(2 * cutoff)), reach + 1)
        taps = fft.irfft(_response(fft.rfftfreq(256) * cutoff))[offsets]
        rows = means @ _banded(np.arange(size)[:, None] + offsets, np.tile(taps, (size, 1)), size, False) @ values
        stretch = np.cos(np.deg2rad(means @ latitudes)).clip(0.1)
        response = _response(np.outer(cutoff / stretch, fft.rfftfreq(rows.shape[1])).astype("f4"))
        return np.asarray(fft.irfft(fft.rfft(rows) * response, rows.shape[1]))


def filter_share(height: float) -> float:
    """How far cells that are `height` rows tall are filtered: not at all up to 1 row, and in full from 3."""
    return min(max((height - 1) / 2, 0), 1)


def _response(wavenumbers: np.ndarray) -> np.ndarray:
    """At multiples of the cutoff's wavenumber."""
    return np.asarray(_KEPT + (1 - _KEPT) * np.exp(-(wavenumbers**_ORDER)))


def blur_for(widths: np.ndarray, most: float) -> np.ndarray:
    return np.asarray((widths - 1) * most / 2).clip(0, most)


def box_means(centres: np.ndarray, widths: np.ndarray, size: int, periodic: bool, blur: float) -> sparse.csr_array:
    """Means over boxes, given in cells of the source. A box one cell wide is linear interpolation."""
    widths = np.maximum(widths, 1)[:, None]
    low, high = centres[:, None] - widths / 2, centres[:, None] + widths / 2
    reach, sigma = math.ceil(3 * blur), blur_for(widths, blur) + 1e-6
    cells = np.floor(low).astype(int) + np.arange(-reach, math.ceil(widths.max()) + 1 + reach)

    def below(distance: np.ndarray) -> np.ndarray:
        """A ramp, rounded off by the Gaussian."""
        z = distance / sigma
        return np.asarray(distance * special.ndtr(z) + sigma * np.exp(-z * z / 2) / math.sqrt(2 * math.pi))

    weights = below(high - cells) - below(high - cells - 1) - below(low - cells) + below(low - cells - 1)
    return _banded(cells, weights, size, periodic)


def _banded(cells: np.ndarray, weights: np.ndarray, size: int, periodic: bool) -> sparse.csr_array:
    """Each row is the weighted mean of those cells, which may lie beyond the ends of the axis."""
    weights = weights / weights.sum(1, keepdims=True)
    cells = cells % size if periodic else cells.clip(0, size - 1)
    targets = np.arange(len(cells)).repeat(cells.shape[1])
    return sparse.csr_array((weights.ravel().astype("f4"), (targets, cells.ravel())), (len(cells), size))
