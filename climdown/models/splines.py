"""Interpolation kernels as small matrices, in NumPy, so that the plain methods need no torch.

Fine values are held cell by cell: an array (..., rows, columns, parts) has, for each coarse cell, its
`parts` fine cells in row-major order. A `Factor` is the number of fine rows and columns in a cell.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import ndimage

Factor = tuple[int, int]

SPLINE_REACH = 5


@cache
def spline_taps() -> np.ndarray:
    """The filter that turns cell means into the coefficients of the quadratic spline with those means.

    That spline is the derivative of a cubic one through the cumulative sums. Cutting the filter off
    makes it local; the last tap takes up the tail, so that constants and ramps stay exact.
    """
    decay = np.sqrt(3) - 2
    taps = np.sqrt(3) * decay ** np.abs(np.arange(-SPLINE_REACH, SPLINE_REACH + 1))
    taps[[0, -1]] += (1 - taps.sum()) / 2
    return taps


@cache
def spline_weights(factor: int, knots: int = 1) -> np.ndarray:
    """(3 * knots, factor): the mean, over each part of a cell, of the quadratic B-splines of three cells.

    Each cell holds `knots` B-splines, evenly spaced; the middle cell is the one that is split.
    """
    centres = np.arange(-knots, 2 * knots) + 0.5
    edges = np.linspace(0, knots, factor + 1)
    return np.diff(spline_integral(edges - centres[:, None]), axis=1) * factor / knots


def spline_integral(x: np.ndarray) -> np.ndarray:
    """Of the quadratic B-spline, up to `x` cells from its middle."""
    x = np.clip(x, -1.5, 1.5)
    return np.sum([c * np.maximum(x + 1.5 - k, 0) ** 3 for k, c in enumerate((1, -3, 3))], 0) / 6


def resplitting(old: int, new: int) -> np.ndarray:
    """(old, new): from the means of a cell's parts along one axis to the spline's means over more parts."""
    nodes = np.pad(np.eye(old), ((0, 0), (SPLINE_REACH + 1,) * 2), "reflect", reflect_type="odd")
    nodes = ndimage.correlate1d(nodes, spline_taps(), 1)[:, SPLINE_REACH:-SPLINE_REACH]
    edges = np.linspace(0, old, new + 1) - (np.arange(-1, old + 1) + 0.5)[:, None]
    return nodes @ np.diff(spline_integral(edges), axis=1) * new / old


@cache
def cubic_weights(factor: int) -> np.ndarray:
    """(5, factor): Keys' cubic convolution from five cells to the centres of the middle one's parts."""
    return keys_kernel(np.abs((np.arange(factor) + 0.5) / factor - 0.5 - np.arange(-2, 3)[:, None]))


def keys_kernel(d: np.ndarray, a: float = -0.75) -> np.ndarray:
    near = (a + 2) * d**3 - (a + 3) * d**2 + 1
    far = a * (d**3 - 5 * d**2 + 8 * d - 4)
    return np.where(d <= 1, near, np.where(d < 2, far, 0))


@cache
def gaussian_taps(sigma: float) -> np.ndarray:
    reach = max(int(np.ceil(2.5 * sigma)), 1)
    taps = np.exp(-0.5 * (np.arange(-reach, reach + 1) / sigma) ** 2)
    return taps / taps.sum()


def fill_gaps(coarse: np.ndarray) -> np.ndarray:
    """Each gap of (layers, rows, columns) takes the value of its nearest neighbour."""
    gaps = np.isnan(coarse)
    if not gaps.any():
        return coarse
    filled = np.zeros_like(coarse)
    for layer in np.nonzero(~gaps.all((1, 2)))[0]:
        nearest = ndimage.distance_transform_edt(gaps[layer], return_distances=False, return_indices=True)
        filled[layer] = coarse[layer][tuple(nearest)]
    return filled


def spline_nodes(coarse: np.ndarray) -> np.ndarray:
    """The coefficients of the spline with the cell means (layers, rows, columns), and of one more cell on each side."""
    nodes = np.pad(coarse, ((0, 0), *[(SPLINE_REACH + 1,) * 2] * 2), "reflect", reflect_type="odd")
    for axis in (1, 2):
        nodes = ndimage.correlate1d(nodes, spline_taps(), axis)
    return nodes[:, SPLINE_REACH:-SPLINE_REACH, SPLINE_REACH:-SPLINE_REACH]


def point_weights(places: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """(places, 3): the nodes of `spline_nodes` along an axis of `size` cells that count at each place, and how much.

    Places are counted in cells from the axis's first edge.
    """
    places = np.nan_to_num(places).clip(0, size)
    cells = places.astype(int).clip(None, size - 1)
    t = (places - cells).astype("f4")
    return cells[:, None] + np.arange(3), np.stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2], 1)
