"""Coordinates that pandas has and CF lacks: stacked indexes, intervals, categories, and times with a zone."""

from __future__ import annotations

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

_NUMBERS = "fiub"


def without_labels(ds: xr.Dataset) -> xr.Dataset:
    """Times with a zone become UTC, nullable numbers become NumPy's, and the others are set aside."""
    plain = {name: ds[name].to_index().tz_convert(None).to_numpy() for name in _zoned(ds)}
    plain |= {n: c.to_index().to_numpy() for n, c in ds.coords.items() if _of_pandas(c) and c.dtype.kind in _NUMBERS}
    ds = ds.assign_coords({name: (ds[name].dims, values, ds[name].attrs) for name, values in plain.items()})
    return ds.drop_vars(_labels(ds))


def with_labels(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """Those of `given` again, along the dimensions that have not been refined."""
    for name in _zoned(given):
        times = result[name].to_index().tz_localize("UTC").tz_convert(given[name].to_index().tz)
        result = result.assign_coords({name: (name, times, result[name].attrs)})
    labels = [name for name in _labels(given) if name not in _zoned(given)]

    def unchanged(dim: Hashable) -> bool:
        same = dim not in result.indexes or result.indexes[dim].equals(given.indexes.get(dim))
        return same and result.sizes.get(dim) == given.sizes[dim]

    kept = [name for name in labels if all(map(unchanged, given[name].dims))]
    return result.assign_coords(given.drop_vars([name for name in given.variables if name not in kept]).coords)


def _of_pandas(coordinate: xr.DataArray) -> bool:
    return not isinstance(coordinate.dtype, np.dtype)


def _zoned(ds: xr.Dataset) -> list[Hashable]:
    return [dim for dim in ds.dims if dim in ds.coords and isinstance(ds[dim].dtype, pd.DatetimeTZDtype)]


def _labels(ds: xr.Dataset) -> list[Hashable]:
    return [
        name
        for name, coordinate in ds.coords.items()
        if (_of_pandas(coordinate) and coordinate.dtype.kind not in _NUMBERS)
        or isinstance(ds.indexes.get(name), pd.MultiIndex | pd.IntervalIndex | pd.PeriodIndex)
    ]
