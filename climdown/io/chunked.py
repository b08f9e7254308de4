"""Reading a file's variable in parts: each compressed chunk is unpacked once, and damage is reported by name.

A file that is chunked for reading series, say 3000 x 10 x 10, must be unpacked whole to give one map. So the chunks
of such a span of time, a band, are kept while its maps are read: in memory if they are few, else in temporary files.
"""

from __future__ import annotations

import math
import os
import shutil
import tempfile
import threading
import uuid
import weakref
from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.arrays import Index, Region, assemble, derived, load
from climdown.errors import InputError
from climdown.folders import scratch_folder

_BLOCK = 8 << 20  # bytes of neighbouring chunks that are read at once
_IN_MEMORY = 64 << 20
_SMALL_BAND = 1 << 20  # HDF5's own cache serves these
_KEPT = ((16, _IN_MEMORY), (6, 4 << 30))  # the oldest band goes when there are more than so many, of so many bytes


def readable(variable: xr.Variable, path: Path, time: Hashable | None) -> xr.Variable:
    """The same values. `time` is the dimension along which it will be read bit by bit, if not its first."""
    encoding, zarr = variable.encoding, "chunks" in variable.encoding
    chunks = encoding.get("chunks" if zarr else "chunksizes")
    axis = variable.dims.index(time) if time in variable.dims else 0
    source = _Source(variable, str(path))
    if not chunks or len(chunks) != variable.ndim or variable.ndim < 3 or not variable.size:
        return derived(variable, source)
    steps = min(chunks[axis], variable.shape[axis])
    packed = any(encoding.get(codec) for codec in ("zlib", "szip", "zstd", "bzip2", "blosc"))
    if steps == 1 or not (zarr or (packed and variable.nbytes // variable.shape[axis] * steps > _SMALL_BAND)):
        return derived(variable, source)
    return derived(variable, _Banded(source, tuple(chunks), axis))


def damaged(path: Path | str, error: Exception) -> InputError:
    """The refusal of a file that a library could not read."""
    cause = " ".join(str(getattr(error, "strerror", None) or error).split())[:160]
    return InputError(f"{path} is truncated or damaged ({cause}); copy or download it again")


@dataclass(frozen=True, eq=False)
class _Source:
    variable: xr.Variable
    path: str

    def __call__(self, region: Region) -> np.ndarray:
        try:
            return load(self.variable[region])
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each codec has exceptions of its own
            raise damaged(self.path, error) from error


@dataclass(frozen=True, eq=False)
class _Banded:
    source: _Source
    chunks: tuple[int, ...]
    axis: int
    token: str = field(default_factory=lambda: uuid.uuid4().hex)

    @cached_property
    def _cuts(self) -> list[np.ndarray]:
        """The edges of blocks: whole chunks, one along time, and as many along the last dimensions as fit."""
        variable, sizes = self.source.variable, list(self.chunks)
        for axis in [axis for axis in reversed(range(variable.ndim)) if axis != self.axis][:2]:
            room = max(_BLOCK // (math.prod(sizes) * variable.dtype.itemsize), 1)
            sizes[axis] = min(sizes[axis] * room, variable.shape[axis])
        return [np.r_[0:size:step, size] for size, step in zip(variable.shape, sizes, strict=True)]

    def __call__(self, region: Region) -> np.ndarray:
        variable, edges = self.source.variable, self._cuts[self.axis]
        steps = range(*region[self.axis].indices(variable.shape[self.axis]))
        if not steps or any((part.step or 1) < 0 for part in region):
            return self.source(region)
        first, stop = steps[0], steps[-1] + 1
        touched = edges[np.searchsorted(edges, stop)] - edges[np.searchsorted(edges, first, "right") - 1]
        if len(steps) > 0.75 * touched:  # a reader of series has no use for these chunks again
            return self.source(region)
        pieces = []
        for band in range(np.searchsorted(edges, first, "right") - 1, np.searchsorted(edges, stop)):
            start, end = edges[band : band + 2]
            if own := steps[len(range(first, start, steps.step)) : len(range(first, end, steps.step))]:
                pieces.append(self._of_band(band, slice(own[0] - start, own[-1] + 1 - start), steps.step, region))
        return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, self.axis)

    def _of_band(self, number: int, steps: slice, stride: int, region: Region) -> np.ndarray:
        """`steps` count from the band's start."""
        band, axis = _bands().get((self.token, number)), self.axis

        def block(index: Index) -> np.ndarray:
            index = (*index[:axis], number, *index[axis + 1 :])
            cells = tuple(slice(int(cuts[i]), int(cuts[i + 1])) for cuts, i in zip(self._cuts, index, strict=True))
            with band.lock:
                if (held := band.blocks.get(index)) is None:
                    held = _Block(np.ascontiguousarray(np.moveaxis(self.source(cells), axis, 0)))
                    if _bands().admit(held):
                        band.blocks[index] = held
            return np.moveaxis(held.read(steps), 0, axis)

        cuts = [*self._cuts[:axis], np.array([0, steps.stop - steps.start]), *self._cuts[axis + 1 :]]
        within = (*region[:axis], slice(None, None, stride), *region[axis + 1 :])
        return assemble(cuts, within, block, self.source.variable.dtype)


class _Block:
    """Unpacked values with time first, in memory or in a file that goes when this does."""

    def __init__(self, values: np.ndarray) -> None:
        self.values: np.ndarray | None = values
        self.shape, self.dtype, self.nbytes, self._file = values.shape, values.dtype, values.nbytes, ""

    def spill(self, folder: Path) -> None:
        assert self.values is not None
        descriptor, self._file = tempfile.mkstemp(dir=folder)
        weakref.finalize(self, Path(self._file).unlink, missing_ok=True)
        with os.fdopen(descriptor, "wb") as file:
            file.write(self.values.data)
        self.values = None

    def read(self, steps: slice) -> np.ndarray:
        if self.values is not None:
            return self.values[steps]
        cells = math.prod(self.shape[1:])
        count, offset = (steps.stop - steps.start) * cells, steps.start * cells * self.dtype.itemsize
        return np.fromfile(self._file, self.dtype, count, offset=offset).reshape(-1, *self.shape[1:])


@dataclass
class _Band:
    blocks: dict[Index, _Block] = field(default_factory=dict)
    lock: threading.Lock = field(default_factory=threading.Lock)


class _Bands:
    """Those that this process has read last."""

    def __init__(self) -> None:
        self._bands: OrderedDict[tuple[str, int], _Band] = OrderedDict()
        self._lock, self._folder = threading.RLock(), scratch_folder()
        self._bytes = {"memory": 0, "files": 0}

    def get(self, key: tuple[str, int]) -> _Band:
        with self._lock:
            band = self._bands.setdefault(key, _Band())
            self._bands.move_to_end(key)
            while any(len(self._bands) > count and sum(self._bytes.values()) > size for count, size in _KEPT):
                self._bands.popitem(last=False)
            return band

    def admit(self, block: _Block) -> bool:
        """Make room for it. False if there is none, not even on disk."""
        place = "memory" if self._bytes["memory"] + block.nbytes <= _IN_MEMORY else "files"
        if place == "files":
            if shutil.disk_usage(self._folder).free < self._bytes["files"] + 2 * block.nbytes:  # half stays free
                with self._lock:
                    if len(self._bands) > 1:
                        self._bands.popitem(last=False)
                return False
            try:
                block.spill(self._folder)
            except OSError:
                return False
        self._count(place, block.nbytes)
        weakref.finalize(block, self._count, place, -block.nbytes)
        return True

    def _count(self, place: str, change: int) -> None:
        with self._lock:
            self._bytes[place] += change


@cache
def _bands() -> _Bands:
    return _Bands()
