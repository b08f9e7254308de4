"""Opening Zarr."""

from __future__ import annotations

import logging
import math
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.io.netcdf import RAW, check_sizes
from climdown.io.tidying import field_names
from climdown.variables.describing import describe
from climdown.variables.quantity import Family, Kind

_log = logging.getLogger(__name__)


def open_zarr(path: Path, revision: int) -> list[tuple[str, xr.Dataset]]:
    """Each group with its name."""
    import zarr

    root = zarr.open_group(path, mode="r")
    for _, member in root.members(max_depth=None):
        if isinstance(member, zarr.Array):
            check_sizes(path, member.shape)
    groups = xr.open_groups(path.absolute(), engine="zarr", **RAW)
    zeroed = any(v.encoding.get("_FillValue") == 0 for ds in groups.values() for v in ds.variables.values())
    if zeroed and revision > 1 and root.metadata.zarr_format == 2:
        stored = xr.open_groups(path.absolute(), engine="zarr", mask_and_scale=False, **RAW)
        groups = {name: _with_zeros(ds, stored[name]) for name, ds in groups.items()}
    return [(Path(name).name, ds) for name, ds in groups.items()]


def _with_zeros(masked: xr.Dataset, stored: xr.Dataset) -> xr.Dataset:
    """Zarr 2 has one `fill_value` for gaps and for unwritten chunks, and it is 0 unless the writer chose another."""
    fields, variables = field_names(masked), {}
    for name, variable in masked.variables.items():
        if variable.encoding.get("_FillValue") == 0 and variable.encoding.get("missing_value") != 0:
            whole = stored.variables[name].to_base_variable().copy(deep=False)
            del whole.attrs["_FillValue"]
            whole = xr.conventions.decode_cf_variable(name, whole, decode_times=False, decode_timedelta=False)
            if name not in fields or _zero_is_a_value(str(name), variable, whole):
                variables[name] = whole
    return masked.assign(variables)


def _zero_is_a_value(name: str, masked: xr.Variable, whole: xr.Variable) -> bool:
    """It is where the quantity can be none at all, or where values come near it and it marks no fixed land or sea."""
    if masked.ndim < 2 or not masked.size:
        return True
    stride = math.ceil(max(masked.shape[-2:]) / 1000)
    corners = {tuple(round(share * (size - 1)) for size in masked.shape[:-2]) for share in (0, 0.5, 1)}
    keys = [(*corner, slice(None, None, stride), slice(None, None, stride)) for corner in corners]
    others, values = (np.stack([variable[key].values for key in keys]) for variable in (masked, whole))
    zeros, others = np.isnan(others) & ~np.isnan(values.astype("f8")), others[~np.isnan(others)]
    quantity = describe(name, whole)
    can_be_none = quantity.family in (Family.PRECIPITATION, Family.SUNSHINE) or quantity.kind is Kind.CATEGORY
    near = not others.size or others.min() <= np.abs(others).max() / 20
    fixed = len(keys) > 1 and zeros.any() and (zeros == zeros[0]).all()
    is_value = not masked.encoding.get("add_offset") and (
        can_be_none or quantity.upper < np.inf or (near and not fixed)
    )
    if zeros.any() and is_value:
        _log.warning(
            "%s has Zarr's default fill_value of 0, which is read as 0; if it marks gaps, say --missing 0", name
        )
    elif zeros.any():
        _log.warning("%s has a fill_value of 0, so its zeros are read as gaps", name)
    return bool(is_value)
