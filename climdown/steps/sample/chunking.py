"""Whether to read the cells round each place apart, or all at once: that depends on how the input is stored."""

from __future__ import annotations

import math

import xarray as xr

from climdown.engine.plan import leading_chunks
from climdown.grids.tiles import Span
from climdown.steps.sample.points import Patch, spanning
from climdown.steps.sample.sampler import Sampler

_CELLS_AT_ONCE = 1 << 24
_VALUES_AT_ONCE = 1 << 21  # of the output
_MOST_APART = 2000
_READ_AHEAD = 1 << 14  # values that HDF5 reads for the sake of one
_WORKING_BYTES = 150 << 20


def chunks_for(sampler: Sampler) -> tuple[tuple[int, ...], int]:
    """The output's chunks, and the bytes that one needs. They hold all the places, or one."""
    variable, count = sampler.first.variable, len(sampler.ids)
    stored, places = _stored_chunks(variable), count
    read, cells = _cost(sampler.patches(slice(0, count)), stored[-2:])
    if 1 < count <= _MOST_APART:
        apart = []
        for place in range(count):
            apart.append(_cost(sampler.patches(slice(place, place + 1)), stored[-2:]))
            if 2 * sum(own for own, _ in apart) > read:
                break
        else:
            places, cells = 1, max(own for _, own in apart)
    cells *= len(sampler.group.fields)
    layers = min(_CELLS_AT_ONCE // max(cells, 1), _VALUES_AT_ONCE // (places * len(sampler.group.names)))
    chunks = list(leading_chunks(variable.shape[:-2], layers))
    if chunks and stored[0] < chunks[0] < len(variable):
        chunks[0] -= chunks[0] % stored[0]
    memory = math.prod(chunks) * (12 * cells + 40 * places * len(sampler.group.names)) + _WORKING_BYTES
    return (*chunks, places), memory


def _stored_chunks(variable: xr.Variable) -> list[int]:
    """The least that can be read along each dimension. What an earlier step or an array holds is read cell by cell."""
    preferred, (rows, columns) = variable.encoding.get("preferred_chunks"), variable.shape[-2:]
    if preferred:
        return [max(own) if isinstance(own := preferred.get(dim, 1), tuple) else own for dim in variable.dims]
    if variable.encoding.get("contiguous"):
        return [1] * (variable.ndim - 2) + [min(max(_READ_AHEAD // columns, 1), rows), columns]
    return [1] * (variable.ndim - 2) + ([rows, columns] if "dtype" in variable.encoding else [1, 1])


def _cost(patches: list[Patch], stored: list[int]) -> tuple[int, int]:
    """The cells of one map that are read for the box round those patches, and the cells in that box."""
    if not patches:
        return 0, 0
    box = spanning([patch.rows for patch in patches]), spanning([patch.columns for patch in patches])

    def read(span: Span, chunk: int) -> int:
        return min(len(set(span.window // chunk)) * chunk, span.size)

    return math.prod(map(read, box, stored)), math.prod(span.last - span.first for span in box)
