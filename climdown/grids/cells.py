"""Between fine fields and their coarse cells, in NumPy."""

from __future__ import annotations

from functools import reduce

import numpy as np

from climdown.models.splines import Factor


def split_cells(fine: np.ndarray, factor: Factor) -> np.ndarray:
    """(..., fine rows, fine columns) to (..., rows, columns, parts)."""
    blocks = _blocks(fine, factor).swapaxes(-3, -2)
    return blocks.reshape(*blocks.shape[:-2], factor[0] * factor[1])


def join_cells(cells: np.ndarray, factor: Factor) -> np.ndarray:
    """(..., rows, columns, parts) to (..., fine rows, fine columns)."""
    *leading, rows, columns, _ = cells.shape
    # Each run of `factor[1]` values moves as one item, which is several times faster than one by one.
    runs = np.ascontiguousarray(cells).view(f"V{factor[1] * cells.itemsize}")
    return (
        np.ascontiguousarray(runs.swapaxes(-2, -1))
        .view(cells.dtype)
        .reshape(*leading, rows * factor[0], columns * factor[1])
    )


def pool(fine: np.ndarray, factor: int) -> np.ndarray:
    """The plain mean of each block; missing where any part of it is."""
    if factor == 1:
        return fine
    rows = reduce(np.add, (fine[..., i::factor, :] for i in range(factor)))
    return reduce(np.add, (rows[..., i::factor] for i in range(factor))) / np.float32(factor * factor)


def _blocks(fine: np.ndarray, factor: Factor) -> np.ndarray:
    *leading, rows, columns = fine.shape
    return fine.reshape(*leading, rows // factor[0], factor[0], columns // factor[1], factor[1])
