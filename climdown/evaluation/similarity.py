"""Measures of one field's structure: SSIM, MS-SSIM and the power spectrum."""

from __future__ import annotations

import numpy as np
from scipy import ndimage, signal

from climdown.grids.cells import pool

WINDOW = 7
_SCALE_WEIGHTS = np.array([0.0448, 0.2856, 0.3001, 0.2363, 0.1333])  # Wang et al. 2003
_SEGMENT = 128


def ssim(guess: np.ndarray, truth: np.ndarray, area: np.ndarray) -> tuple[float, float]:
    """SSIM as scikit-image defines it by default, and MS-SSIM over as many scales as fit.

    Both are means by area over the windows that hold no gap, and NaN if there is none.
    """
    span = np.nanmax(truth, initial=-np.inf) - np.nanmin(truth, initial=np.inf)
    scales: list[tuple[float, float]] = []
    while span > 0 and len(scales) < len(_SCALE_WEIGHTS) and (found := _one_scale(guess, truth, area, span)):
        scales.append(found)
        even = np.s_[: len(truth) // 2 * 2, : truth.shape[1] // 2 * 2]
        guess, truth, area = (pool(field[even], 2) for field in (guess, truth, area))
    if not scales:
        return np.nan, np.nan
    factors = np.array([*(structure for _, structure in scales[:-1]), scales[-1][0]]).clip(0)
    weights = _SCALE_WEIGHTS[: len(scales)]
    return scales[0][0], float(np.prod(factors ** (weights / weights.sum())))


def spectrum(field: np.ndarray, area: np.ndarray) -> np.ndarray:
    """Power along the rows at 1/n, 2/n ... 1/2 cycles per cell, summed by area over stretches with no gap."""
    length = min(_SEGMENT, field.shape[1] // 2 * 2)
    stretches, weights = (a[:, : a.shape[1] // length * length].reshape(-1, length) for a in (field, area))
    whole = np.isfinite(stretches).all(1)
    if not whole.any():
        return np.zeros(length // 2)
    power = signal.periodogram(stretches[whole], window="hann", detrend="linear")[1]
    return np.asarray(weights[whole].sum(1) @ power[:, 1:])


def _one_scale(guess: np.ndarray, truth: np.ndarray, area: np.ndarray, span: float) -> tuple[float, float] | None:
    """The whole index, and its part for contrast and structure."""
    valid = np.isfinite(guess + truth)
    weight = area * ndimage.minimum_filter(valid, WINDOW, mode="constant")
    if not weight.any():
        return None
    centre = truth[valid].mean()
    x, y = (np.where(valid, field - centre, 0) for field in (guess, truth))
    mx, my, xx, yy, xy = (ndimage.uniform_filter(field, WINDOW) for field in (x, y, x * x, y * y, x * y))
    unbiased, c1, c2 = WINDOW**2 / (WINDOW**2 - 1), (0.01 * span) ** 2, (0.03 * span) ** 2
    structure = (2 * unbiased * (xy - mx * my) + c2) / (unbiased * (xx - mx * mx + yy - my * my) + c2)
    mx, my = mx + centre, my + centre
    luminance = (2 * mx * my + c1) / (mx * mx + my * my + c1)
    return float(np.average(luminance * structure, weights=weight)), float(np.average(structure, weights=weight))
