"""Reading whole series of a few cells from inputs that are stored one time step after another.

Such an input is read once, piece by piece, into temporary files that are ordered by cell. Threads and local workers
share those files and the work of making them. Values do not depend on the way that they take.
"""

from __future__ import annotations

import itertools
import math
import shutil
import weakref
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr
from filelock import FileLock, Timeout

from climdown.arrays import Index, Region, assemble, derived, overlapped
from climdown.engine.plan import Plan
from climdown.errors import RunError
from climdown.folders import scratch_folder
from climdown.steps.adjust.places import Link

BLOCK_VALUES = 1 << 21  # of one series, in a block of cells
_PIECE_VALUES = 1 << 22


class Scratch:
    """Arrays in temporary files, each made once by whichever thread or process first needs it."""

    def __init__(self) -> None:
        self._folder = scratch_folder()
        weakref.finalize(self, shutil.rmtree, self._folder, ignore_errors=True)

    def files(self, keys: Sequence[Index], make: Callable[[Index], np.ndarray]) -> list[Path]:
        """The file of each key, which holds the bytes of `make(key)`."""
        folder = self._folder if self._folder.is_dir() else _stand_in(self._folder)
        paths = [folder / "-".join(map(str, key)) for key in keys]
        for timeout in (0, -1):  # first all that no one else is making, and then wait for the rest
            for key, path in zip(keys, paths, strict=True):
                if not path.exists():
                    try:
                        with FileLock(path.with_suffix(".lock"), timeout):
                            if not path.exists():
                                _store(make(key), path)
                    except Timeout:
                        continue
        return paths


@cache
def _stand_in(folder: Path) -> Path:
    """On another machine than the one that made the plan."""
    return scratch_folder()


def _store(values: np.ndarray, path: Path) -> None:
    draft = path.with_suffix(".draft")
    try:
        draft.write_bytes(np.ascontiguousarray(values).data)
    except OSError as error:
        raise RunError(
            f"cannot keep a copy of the input, ordered by cell, in {path.parent}: {error.strerror}; "
            "set TMPDIR to a folder with more room"
        ) from error
    draft.replace(path)


@dataclass(frozen=True, eq=False)
class Reader:
    """One variable of one input, at the places of the output and in the units of the work.

    `variable` is (time, ..., *places). Its `steps` are read, multiplied by `scale` (one for each) and shifted by
    `offset`. `layers` gives for each dimension between time and the places the output's dimension that picks from it,
    if any, and the indices. `stored` is the length of the input's own chunks along each dimension.
    """

    variable: xr.Variable
    link: Link
    steps: np.ndarray
    scale: np.ndarray
    offset: float
    layers: Sequence[tuple[Hashable | None, Sequence[int]]]
    stored: Sequence[int]
    _scratch: Scratch = field(default_factory=Scratch)

    def read(self, layer: Mapping[Hashable, int], start: int, stop: int) -> np.ndarray:
        """(places, steps) for the output's places from `start` to `stop`, counted row by row."""
        own = tuple(int(indices[0 if dim is None else layer[dim]]) for dim, indices in self.layers)
        first, last = np.searchsorted(self.link.served, [start, stop])
        result = np.full((stop - start, len(self.steps)), np.nan, "f4")
        if last > first:
            values = (
                self._staged(own, first, last) if self._pieces else self._direct(own, slice(first, last), self.steps)
            )
            values *= self.scale.astype("f4")
            values += np.float32(self.offset)
            result[self.link.served[first:last] - start] = values
        return result

    @cached_property
    def _pieces(self) -> tuple[int, list[slice]] | None:
        """The places in a piece, and each piece's part of `steps`. None if blocks can be read as they are."""
        places, spread = len(self.link.served), self.link.spread
        length, chunk = int(self.steps[-1] - self.steps[0] + 1), math.prod(self.stored[-2:])
        if length * max(chunk, spread * BLOCK_VALUES / length) <= 4 * BLOCK_VALUES and 2 * self.stored[0] >= length:
            return None
        if length * places * spread <= BLOCK_VALUES // 4:
            return None
        steps = max(int(_PIECE_VALUES / (places * spread)) // self.stored[0], 1) * self.stored[0]
        band = places if self.stored[0] == 1 else max(int(4 * _PIECE_VALUES / (min(steps, length) * spread)), 1)
        cuts = np.flatnonzero(np.diff(self.steps // steps, prepend=-1, append=-1))
        return band, [slice(a, b) for a, b in itertools.pairwise(cuts)]

    def _direct(self, layer: Index, served: slice, steps: np.ndarray) -> np.ndarray:
        values = self.link.read(self.variable[(slice(steps[0], steps[-1] + 1), *layer)], self.link.served[served])
        return values if values.shape[1] == len(steps) else values.take(steps - steps[0], 1)

    def _staged(self, layer: Index, first: int, last: int) -> np.ndarray:
        assert self._pieces
        band, periods = self._pieces
        keys = list(itertools.product(range(first // band, (last - 1) // band + 1), range(len(periods))))

        def piece(key: Index) -> np.ndarray:
            return self._direct(layer, slice(key[0] * band, (key[0] + 1) * band), self.steps[periods[key[1]]])

        values = np.empty((last - first, len(self.steps)), "f4")
        for (number, period), path in zip(keys, self._scratch.files([(*k, *layer) for k in keys], piece), strict=True):
            a, b = max(first, number * band), min(last, (number + 1) * band)
            length = periods[period].stop - periods[period].start
            part = np.fromfile(path, "f4", (b - a) * length, offset=4 * (a - number * band) * length)
            values[a - first : b - first, periods[period]] = part.reshape(b - a, length)
        return values


def computed_once(plan: Plan, by_cell: bool) -> xr.Dataset:
    """A plan's output as a lazy dataset, whose chunks wait in temporary files for readers that cut across them.

    With `by_cell`, series are quick to read from those, and otherwise maps.
    """
    ds = plan.described("")
    made: dict[str, xr.Variable] = {}
    for number, producer in enumerate(plan.producers):
        if all(ds.variables[name].dtype == np.float32 for name in producer.names):
            kept = _Kept(plan, number, by_cell)
            made |= {name: derived(ds.variables[name], partial(kept.read, name)) for name in producer.names}
    return ds.assign(made)


@dataclass(frozen=True, eq=False)
class _Kept:
    plan: Plan
    number: int
    by_cell: bool
    scratch: Scratch = field(default_factory=Scratch)

    def read(self, name: str, region: Region) -> np.ndarray:
        producer = self.plan.producers[self.number]
        shape = self.plan.template.variables[name].shape
        cuts = [np.r_[0:size:step, size] for size, step in zip(shape, producer.chunks, strict=True)]

        def make(index: Index) -> np.ndarray:
            values = producer.compute(tuple(slice(c[i], c[i + 1]) for c, i in zip(cuts, index, strict=True))).values
            return np.stack([np.moveaxis(values[n], 0, -1 if self.by_cell else 0) for n in producer.names], dtype="f4")

        def chunk(index: Index) -> np.ndarray:
            steps, *rest = (c[i + 1] - c[i] for c, i in zip(cuts, index, strict=True))
            sizes = (*rest, steps) if self.by_cell else (steps, *rest)
            values = np.memmap(paths[index], "f4", "r", shape=(len(producer.names), *sizes))
            return np.moveaxis(values[producer.names.index(name)], -1 if self.by_cell else 0, 0)

        keys = overlapped(cuts, region)
        paths = dict(zip(keys, self.scratch.files(keys, make), strict=True))
        return assemble(cuts, region, chunk, "f4")
