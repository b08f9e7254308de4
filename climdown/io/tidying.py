"""Settling the ways in which files hide missing data, and the habits of particular producers."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from climdown.arrays import Region, derived, load
from climdown.grids.recognition import bounds_names, role_of, text

_log = logging.getLogger(__name__)
_HUGE = 1e30  # NetCDF's default fill is 9.97e36, and no physical quantity comes near
_DEFAULT_FILL = {"int16": -32767, "uint16": 65535, "int32": -2147483647}
_RANGE = ("valid_range", "valid_min", "valid_max")
_SPELLINGS = ("units", "standard_name", "long_name", "coordinates", "bounds", "calendar", "cell_methods")


def tidy(ds: xr.Dataset, missing: Sequence[float] = ()) -> xr.Dataset:
    """The dataset with every kind of missing value as NaN, lazily."""
    ds = ds.copy()
    for variable in ds.variables.values():
        for name in [n for n in variable.attrs if n.lower() in _SPELLINGS and n.lower() not in variable.attrs]:
            variable.attrs[name.lower()] = variable.attrs.pop(name)
    edges = bounds_names(ds)
    for name, variable in ds.data_vars.variables.items():
        if (
            variable.ndim >= 2
            and variable.dtype.kind in "fiu"
            and name not in edges
            and not role_of(str(name), variable)
        ):
            ds[name] = _masked(str(name), variable, missing, _land_mask(ds, variable))
    return _merge_experiments(ds) if "expver" in ds.dims else ds


@dataclass(frozen=True)
class _Mask:
    variable: xr.Variable
    low: float
    high: float
    marks: tuple[float, ...]
    slack: float
    sea: xr.Variable | None

    def __call__(self, key: Region) -> np.ndarray:
        part = self.variable[key]
        values = load(part)
        with np.errstate(invalid="ignore", over="ignore"):
            bad = (values < self.low) | (values > self.high)
            for mark in self.marks:
                bad |= np.abs(values - mark) <= self.slack + 1e-7 * abs(mark)
        if self.sea is not None:
            sea = self.sea.isel(dict(zip(part.dims, key, strict=True)), missing_dims="ignore")
            bad |= sea.set_dims(part.dims).values == 0
        return np.where(bad, np.nan, values) if bad.any() else values


def _unpacked(limit: np.typing.ArrayLike, scale: float, offset: float) -> float:
    """CF wants the limits of packed data in the stored type; many producers give unpacked ones."""
    values = np.ravel(limit)
    if values.dtype.kind in "iu":
        return float(values[0]) * scale + offset
    return float(values[0]) if values.dtype.kind == "f" else np.nan


def _masked(name: str, variable: xr.Variable, missing: Sequence[float], sea: xr.Variable | None) -> xr.Variable:
    scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    packed = stored.kind in "iu" and (scale != 1 or offset != 0)
    slack = abs(scale) / 2 if packed else 0.0
    attrs = dict(variable.attrs)

    limits = [attrs.get("valid_min", -_HUGE), attrs.get("valid_max", _HUGE)]
    limits = list(np.ravel(attrs["valid_range"])) if np.size(attrs.get("valid_range", ())) == 2 else limits
    low, high = (_unpacked(limit, scale, offset) for limit in limits)
    if not low < high:
        low, high = -_HUGE, _HUGE
    elif any(key in attrs for key in _RANGE):
        first = load(variable[(0,) * (variable.ndim - 2)])
        first = first[np.abs(first) < _HUGE]
        if first.size and ((first < low - slack) | (first > high + slack)).all() and np.ptp(first) > 0:
            _log.warning("%s lies wholly outside its valid range, so that range is ignored", name)
            low, high = -_HUGE, _HUGE

    marks = list(missing)
    if packed and "flag_values" in attrs:  # flags among measurements mark where there is no measurement
        marks += [float(flag) * scale + offset for flag in np.ravel(attrs.pop("flag_values"))]
        attrs.pop("flag_meanings", None)
    if "_FillValue" not in variable.encoding and stored.name in _DEFAULT_FILL and "units" in attrs and not packed:
        marks.append(_DEFAULT_FILL[stored.name])
    if variable.dtype.kind != "f" and not marks and (low, high) == (-_HUGE, _HUGE):
        return variable
    mask = _Mask(variable, low - slack, high + slack, tuple(marks), slack, sea)
    result = derived(variable, mask, dtype=np.result_type(variable.dtype, np.float32))
    result.attrs = {key: value for key, value in attrs.items() if key not in _RANGE}
    return result


def _land_mask(ds: xr.Dataset, variable: xr.Variable) -> xr.Variable | None:
    """ROMS leaves arbitrary values on land, and says where that is in mask_rho, mask_u and mask_v."""
    for point in ("rho", "u", "v"):
        mask = ds.variables.get(f"mask_{point}")
        if mask is not None and variable.ndim > mask.ndim and set(mask.dims) <= set(variable.dims):
            return mask.compute()
    return None


def _merge_experiments(ds: xr.Dataset) -> xr.Dataset:
    """Old CDS downloads keep final ERA5 (expver 1) and preliminary ERA5T (5) apart: take the first that is there."""
    order = np.argsort(ds["expver"].values) if "expver" in ds else np.arange(ds.sizes["expver"])
    merged = ds.isel(expver=0, drop=True)
    for name, variable in ds.data_vars.variables.items():
        if "expver" in variable.dims and variable.dtype.kind == "f":
            versions = [variable.isel(expver=i) for i in order]
            merged[name] = derived(versions[0], partial(_first_present, versions))
            if "coordinates" in variable.attrs:
                merged[name].attrs["coordinates"] = text(variable, "coordinates").replace("expver", "").strip()
    return merged


def _first_present(versions: Sequence[xr.Variable], key: Region) -> np.ndarray:
    values = load(versions[0][key])
    for version in versions[1:]:
        values = np.where(np.isnan(values), load(version[key]), values)
    return values
