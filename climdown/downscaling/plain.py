"""The methods that learn nothing and need no torch: the mean-preserving spline, and bicubic."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from climdown.models.splines import SPLINE_REACH, Factor, cubic_weights, spline_taps, spline_weights

PLAIN_METHODS = ("spline", "bicubic")


def plain_detail(
    method: str, coarse: np.ndarray, factor: Factor, core: tuple[slice, slice] = (slice(None),) * 2
) -> np.ndarray:
    """Fine minus coarse for the `core` of (layers, rows, columns), as (layers, rows, columns, parts)."""
    filled = _fill_gaps(coarse)
    filled = filled - filled[:, :1, :1]  # smaller numbers keep more of float32's digits
    if method == "bicubic":
        nodes, weights = (
            np.pad(filled, ((0, 0), (2, 2), (2, 2)), "edge"),
            np.kron(*map(cubic_weights, factor)),
        )
    else:
        margin = ((0, 0), *[(SPLINE_REACH + 1,) * 2] * 2)
        nodes, weights = (
            np.pad(filled, margin, "reflect", reflect_type="odd"),
            np.kron(*map(spline_weights, factor)),
        )
        for axis in (1, 2):
            nodes = ndimage.correlate1d(nodes, spline_taps(), axis)
        nodes = nodes[:, SPLINE_REACH:-SPLINE_REACH, SPLINE_REACH:-SPLINE_REACH]
    side = nodes.shape[1] - coarse.shape[1] + 1
    around = np.moveaxis(sliding_window_view(nodes, (side, side), (1, 2))[:, core[0], core[1]], (3, 4), (0, 1))
    parents = filled[:, core[0], core[1]]
    offsets = np.subtract(around, parents, order="C").reshape(side * side, -1)
    return np.asarray(offsets.T @ weights.astype("f4")).reshape(*parents.shape, -1)


def _fill_gaps(coarse: np.ndarray) -> np.ndarray:
    """Each gap takes the value of its nearest neighbour."""
    gaps = np.isnan(coarse)
    if not gaps.any():
        return coarse
    filled = np.zeros_like(coarse)
    for layer in np.nonzero(~gaps.all((1, 2)))[0]:
        nearest = ndimage.distance_transform_edt(gaps[layer], return_distances=False, return_indices=True)
        filled[layer] = coarse[layer][tuple(nearest)]
    return filled
