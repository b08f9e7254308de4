"""A user's decoded dataset in the form that files are read in, and a result in the form that the user gave.

Coordinates that pandas has and CF lacks are set aside meanwhile: stacked indexes, intervals, categories, time zones.
"""

from __future__ import annotations

import warnings
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from climdown.grids.recognition import referenced
from climdown.io.tidying import tidy
from climdown.variables.calendars import TimeUnits

_NUMBERS = "fiub"


def as_stored(ds: xr.Dataset) -> xr.Dataset:
    """A decoded dataset in the form that `io.reading` gives for a file."""
    auxiliary = [name for name in ds.coords if name not in ds.dims]
    least = min(max((variable.ndim for variable in ds.data_vars.variables.values()), default=2), 2)  # of a field
    ds = ds.reset_coords().copy()
    for name, variable in ds.variables.items():
        for key in ("bounds", "climatology", "grid_mapping", "cell_measures", "formula_terms"):
            if key in variable.encoding:
                variable.attrs[key] = variable.encoding[key]
        if name in ds.data_vars and name not in auxiliary and variable.ndim >= max(least, 1):
            own = variable.encoding.get("coordinates", "") or ""
            spanned = [str(n) for n in auxiliary if set(ds.variables[n].dims) <= set(variable.dims)]
            mappings = [n for n in spanned if {"grid_mapping_name", "crs_wkt"} & set(ds.variables[n].attrs)]
            if mappings:
                variable.attrs.setdefault("grid_mapping", mappings[0])
            names = [*own.split(), *(n for n in spanned if n not in mappings)]
            variable.attrs.setdefault("coordinates", " ".join(dict.fromkeys(names)))
    parents = {bounds: name for name, v in ds.variables.items() for bounds in referenced(v, "bounds", "climatology")}
    for name in sorted(ds.variables, key=lambda n: n in parents):
        variable = ds.variables[name]
        if variable.dtype.kind in "mM" or _has_cftime(variable):
            variable = variable.compute().to_base_variable()
            source = ds.variables[parents[name]].attrs if name in parents else variable.encoding
            variable.encoding = {key: source[key] for key in ("units", "calendar") if key in source} | {"dtype": "f8"}
            variable.attrs.pop("units", None)  # `idxmax` and the like leave those of the field that they came from
            ds[name] = xr.conventions.encode_cf_variable(variable)
    return tidy(
        xr.decode_cf(ds, decode_times=False, decode_timedelta=False, decode_coords=False) if _is_packed(ds) else ds
    )


def as_decoded(result: xr.Dataset, given: xr.Dataset) -> xr.Dataset:
    """A stored result with the kind of times, the order of dimensions and the coordinates that `given` has."""
    result = result.assign(
        {
            name: variable.transpose(*given.variables[name].dims)
            for name, variable in result.data_vars.variables.items()
            if name in given.data_vars and set(given.variables[name].dims) == set(variable.dims)
        }
    )
    raw_times = any(TimeUnits.of(variable) for variable in given.variables.values())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = xr.decode_cf(
            result,
            mask_and_scale=False,
            concat_characters=False,
            decode_times=not raw_times and xr.coders.CFDatetimeCoder(use_cftime=_has_cftime(given) or None),
            decode_timedelta={
                str(n): n in given.variables and given.variables[n].dtype.kind == "m" for n in result.variables
            },
        )
    return result.set_coords([name for name in given.coords if name in result])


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


def _is_packed(ds: xr.Dataset) -> bool:
    return any(
        {"scale_factor", "_FillValue", "missing_value"} & set(v.attrs) for v in ds.variables.values() if v.ndim >= 2
    )


def _has_cftime(data: xr.Dataset | xr.Variable) -> bool:
    variables = data.variables.values() if isinstance(data, xr.Dataset) else [data]
    return any(v.dtype == object and v.size and hasattr(v[(0,) * v.ndim].values.item(), "calendar") for v in variables)
