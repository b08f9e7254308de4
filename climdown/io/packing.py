"""Rewriting a finished output smaller: compressed, or packed into 16 bits."""

from __future__ import annotations

import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any

import dask
import numpy as np
import xarray as xr

from climdown.io.cf import as_cf
from climdown.io.netcdf import RAW
from climdown.io.stores import Chunks

_FILL = 65535
_SIDE = 1024


def rewrite(source: Path, target: Path, chunks: Chunks, packed: Collection[str], compress: bool, zarr: bool) -> None:
    with xr.open_dataset(source, engine="netcdf4", **RAW) as opened, dask.config.set(scheduler="synchronous"):
        ds = as_cf(opened)
        for name in chunks:
            variable = ds.variables[name]
            stored = _stored_chunks(variable.shape, chunks[name])
            ds[name] = variable = variable.chunk(dict(zip(variable.dims, stored, strict=True)))
            if zarr:
                settings: dict[str, Any] = {"chunks": stored} | ({} if compress else {"compressors": None})
            else:
                settings = {"chunksizes": stored, "zlib": compress, "complevel": 2, "shuffle": compress}
            ds[name].encoding |= settings | (_packing(variable) if name in packed else {})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            if zarr:
                ds.to_zarr(target, zarr_format=2)
            else:
                ds.to_netcdf(target, engine="netcdf4")


def _stored_chunks(shape: tuple[int, ...], computed: tuple[int, ...]) -> tuple[int, ...]:
    """A map at a time, as most readers want it; several where maps are tiny."""
    if len(shape) < 3 or shape[-1] <= 4:
        return tuple(min(size, _SIDE) for size in shape)
    maps = min(shape[-2], _SIDE), min(shape[-1], _SIDE)
    return (min(computed[0], max(16384 // (maps[0] * maps[1]), 1)), *[1] * (len(shape) - 3), *maps)


def _packing(variable: xr.Variable) -> dict[str, Any]:
    """From the new values' own range. The least value is code 0 and comes back exactly, so dry stays dry."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        low, high = (np.nan_to_num(float(limit)) for limit in dask.compute(variable.min().data, variable.max().data))
    # A shade under the exact step, so that rounding never lifts the largest value above a bound.
    step = np.float32((high - low) / (_FILL - 1) * (1 - 1e-6)) or np.float32(1)
    return {
        "dtype": "u2",
        "scale_factor": step,
        "add_offset": np.float32(low),
        "_FillValue": np.uint16(_FILL),
    }
