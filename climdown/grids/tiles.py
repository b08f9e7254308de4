"""Cutting a grid into tiles that overlap by a halo."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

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
