"""Variables that are worked out from others when a part of them is read.

These cost nothing until then and the same for any part, however long the file, which a dask graph does not.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

Region = tuple[slice, ...]
Index = tuple[int, ...]  # of a chunk, along each dimension


@dataclass(eq=False)
class _Derived(BackendArray):
    shape: tuple[int, ...]
    dtype: np.dtype
    read: Callable[[Region], np.ndarray]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.BASIC, self._basic)

    def _basic(self, key: tuple[slice | int, ...]) -> np.ndarray:
        slices = tuple(k if isinstance(k, slice) else slice(k, k + 1 or None) for k in key)
        values = np.asarray(self.read(slices), self.dtype)
        return values[tuple(slice(None) if isinstance(k, slice) else 0 for k in key)]


def derived(
    like: xr.Variable,
    read: Callable[[Region], np.ndarray],
    sizes: dict[Hashable, int] | None = None,
    dtype: np.typing.DTypeLike | None = None,
) -> xr.Variable:
    """A variable with the attributes of `like`, whose values for a tuple of slices are `read(slices)`."""
    sizes = dict(like.sizes) if sizes is None else sizes
    array = _Derived(tuple(sizes.values()), np.dtype(like.dtype if dtype is None else dtype), read)
    return xr.Variable(tuple(sizes), indexing.LazilyIndexedArray(array), dict(like.attrs), dict(like.encoding))


def load(variable: xr.Variable) -> np.ndarray:
    """The values, computed in this thread if they are a dask array: callers are workers already."""
    return np.asarray(variable.compute(scheduler="synchronous").values if variable.chunks else variable.values)


def joined(parts: Sequence[xr.Variable], dim: Hashable) -> xr.Variable:
    """The parts one after another along `dim`, which comes first. A part that lacks it is one step."""
    rest = [d for d in parts[0].dims if d != dim]
    starts = np.cumsum([0, *(part.sizes.get(dim, 1) for part in parts)])
    sizes = {dim: int(starts[-1])} | {d: parts[0].sizes[d] for d in rest}
    dtype = np.result_type(*(part.dtype for part in parts))
    return derived(parts[0], partial(_read_joined, tuple(parts), starts, tuple(sizes)), sizes, dtype)


def _read_joined(parts: Sequence[xr.Variable], starts: np.ndarray, dims: Sequence[Hashable], key: Region) -> np.ndarray:
    steps = np.arange(*key[0].indices(int(starts[-1])))
    owners = np.searchsorted(starts, steps, "right") - 1
    pieces = []
    for owner in np.unique(owners):
        own = steps[owners == owner] - starts[owner]
        wanted = dict(zip(dims, (slice(own[0], own[-1] + 1, key[0].step), *key[1:]), strict=True))
        piece = parts[owner].isel(wanted, missing_dims="ignore")
        pieces.append(xr.Variable(piece.dims, load(piece)).set_dims(dims).values)
    return np.concatenate(pieces)


def overlapped(cuts: Sequence[np.ndarray], region: Region) -> list[Index]:
    """The chunks that a region touches. `cuts` has their edges along each dimension, from 0 to its size."""
    return list(itertools.product(*(_pieces(edges, part) for edges, part in zip(cuts, region, strict=True))))


def assemble(
    cuts: Sequence[np.ndarray], region: Region, chunk: Callable[[Index], np.ndarray], dtype: np.typing.DTypeLike
) -> np.ndarray:
    """A copy of a region of an array, from the chunks that it touches."""
    pieces = [_pieces(edges, part) for edges, part in zip(cuts, region, strict=True)]
    result = np.empty([len(range(*part.indices(edges[-1]))) for edges, part in zip(cuts, region, strict=True)], dtype)
    for index in itertools.product(*pieces):
        within, into = ([along[i][side] for along, i in zip(pieces, index, strict=True)] for side in (0, 1))
        result[tuple(into)] = chunk(index)[tuple(within)]
    return result


def _pieces(edges: np.ndarray, part: slice) -> dict[int, tuple[slice, slice]]:
    """By chunk, where a rising slice lies in it, and where that lies in the slice."""
    cells = np.arange(*part.indices(edges[-1]))
    owners, firsts, counts = np.unique(
        np.searchsorted(edges, cells, "right") - 1, return_index=True, return_counts=True
    )
    return {
        int(i): (slice(cells[a] - edges[i], cells[a + n - 1] - edges[i] + 1, part.step), slice(a, a + n))
        for i, a, n in zip(owners, firsts, counts, strict=True)
    }
