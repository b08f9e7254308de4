"""Cutting a grid into tiles that overlap by a halo, and a fine field into the parts of its coarse cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce

import numpy as np

from climdown.models.splines import Factor

TILE = 128


@dataclass(frozen=True)
class Span:
    """Cells `start:stop` of an axis, seen through the wider window `first:last`.

    On a periodic axis the window may reach beyond either end; on any other it stops there.
    """

    start: int
    stop: int
    first: int
    last: int
    size: int

    @classmethod
    def around(cls, start: int, stop: int, size: int, halo: int, periodic: bool) -> Span:
        """Cells `start:stop` of an axis of `size`, with `halo` more on each side."""
        if periodic:
            return cls(start, stop, start - halo, stop + halo, size)
        return cls(start, stop, max(start - halo, 0), min(stop + halo, size), size)

    @property
    def cells(self) -> slice:
        """The tile's own cells, on the axis."""
        return slice(self.start, self.stop)

    @property
    def window(self) -> np.ndarray:
        """The index on the axis of each cell of the window."""
        return np.arange(self.first, self.last) % self.size

    def fine_window(self, factor: int) -> np.ndarray:
        """The same, on the axis that is `factor` times finer."""
        return (self.window[:, None] * factor + np.arange(factor)).ravel()

    @property
    def core(self) -> slice:
        """The tile's own cells, within the window."""
        return slice(self.start - self.first, self.stop - self.first)


def even_length(size: int, longest: int) -> int:
    """The length that cuts `size` into the fewest near-equal parts of at most `longest`."""
    return -(-size // -(-size // longest))


def spans(size: int, halo: int, periodic: bool, tile: int = TILE) -> list[Span]:
    """Near-equal tiles that cover an axis."""
    length = even_length(size, tile)
    return [Span.around(i, min(i + length, size), size, halo, periodic) for i in range(0, size, length)]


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
