"""Reading whole series of a few cells from inputs that are stored one time step after another.

Such an input is read once, piece by piece, into temporary files that are ordered by cell. Threads and local workers
share those files and the work of making them. Values do not depend on the way that they take.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import xarray as xr

from climdown.arrays import Index
from climdown.engine.scratch import Scratch
from climdown.steps.adjust.places import Link

BLOCK_VALUES = 1 << 21  # of one series, in a block of cells
_PIECE_VALUES = 1 << 22


@dataclass(frozen=True, eq=False)
class Reader:
    """One variable of one input, at the places of the output and in the units of the work.

    `variable` is (time, ..., *places). Its `steps` are read, multiplied by `scale` (one for each) and shifted by
    `offset`. `layers` gives for each dimension between time and the places the output's dimension that picks from it,
    if any, and the indices. `stored` is the length of the input's own chunks along each dimension. If only some places
    will be read, `wanted` marks them, and the copy holds no others.
    """

    variable: xr.Variable
    link: Link
    steps: np.ndarray
    scale: np.ndarray
    offset: float
    layers: Sequence[tuple[Hashable | None, Sequence[int]]]
    stored: Sequence[int]
    wanted: np.ndarray | None = None
    _scratch: Scratch = field(default_factory=Scratch)

    def narrowed(self, wanted: np.ndarray) -> Reader:
        """For the places that `wanted` (rows, columns) marks."""
        return replace(self, wanted=wanted, _scratch=Scratch())

    def read(self, layer: Mapping[Hashable, int], places: np.ndarray) -> np.ndarray:
        """(places, steps) for those places of the output, which are counted row by row and rise."""
        own = tuple(int(indices[0 if dim is None else layer[dim]]) for dim, indices in self.layers)
        numbers = np.searchsorted(self._served, places)
        served = numbers < np.searchsorted(self._served, places, "right")
        result = np.full((len(places), len(self.steps)), np.nan, "f4")
        if served.any():
            values = (
                self._staged(own, numbers[served]) if self._pieces else self._direct(own, places[served], self.steps)
            )
            values *= self.scale.astype("f4")
            values += np.float32(self.offset)
            result[served] = values
        return result

    @cached_property
    def _served(self) -> np.ndarray:
        served = self.link.served
        return served if self.wanted is None else served[self.wanted.ravel()[served]]

    @cached_property
    def _pieces(self) -> tuple[int, list[slice]] | None:
        """The places in a piece, and each piece's part of `steps`. None if blocks can be read as they are."""
        places, spread = len(self._served), self.link.spread(self.link.served)
        length, chunk = int(self.steps[-1] - self.steps[0] + 1), math.prod(self.stored[-2:])
        if length * max(chunk, spread * BLOCK_VALUES / length) <= 4 * BLOCK_VALUES and 2 * self.stored[0] >= length:
            return None
        spread = self.link.spread(self._served)
        if length * places * spread <= BLOCK_VALUES // 4:
            return None
        steps = max(int(_PIECE_VALUES / (places * spread)) // self.stored[0], 1) * self.stored[0]
        band = places if self.stored[0] == 1 else max(int(4 * _PIECE_VALUES / (min(steps, length) * spread)), 1)
        cuts = np.flatnonzero(np.diff(self.steps // steps, prepend=-1, append=-1))
        return band, [slice(a, b) for a, b in itertools.pairwise(cuts)]

    def _direct(self, layer: Index, places: np.ndarray, steps: np.ndarray) -> np.ndarray:
        values = self.link.read(self.variable[(slice(steps[0], steps[-1] + 1), *layer)], places)
        return values if values.shape[1] == len(steps) else values.take(steps - steps[0], 1)

    def _staged(self, layer: Index, numbers: np.ndarray) -> np.ndarray:
        """`numbers` count among the places that are served."""
        assert self._pieces
        band, periods = self._pieces
        keys = list(itertools.product(np.unique(numbers // band).tolist(), range(len(periods))))

        def piece(key: Index) -> list[np.ndarray]:
            return [self._direct(layer, self._served[key[0] * band : (key[0] + 1) * band], self.steps[periods[key[1]]])]

        values = np.empty((len(numbers), len(self.steps)), "f4")
        for (number, period), path in zip(keys, self._scratch.files([(*k, *layer) for k in keys], piece), strict=True):
            some = slice(*np.searchsorted(numbers, [number * band, (number + 1) * band]))
            rows, length = numbers[some] - number * band, periods[period].stop - periods[period].start
            part = np.fromfile(path, "f4", (rows[-1] - rows[0] + 1) * length, offset=4 * rows[0] * length)
            values[some, periods[period]] = part.reshape(-1, length)[rows - rows[0]]
        return values
