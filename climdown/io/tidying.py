"""Settling the ways in which files hide missing data, and the habits of particular producers."""

from __future__ import annotations

import logging
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import xarray as xr

from climdown.arrays import Region, derived, load
from climdown.grids.recognition import bounds_names, referenced, role_of, text
from climdown.variables.calendars import TimeUnits, time_name
from climdown.variables.conservation import METHOD
from climdown.version import REVISION

_log = logging.getLogger(__name__)
_HUGE = 1e30  # no physical quantity comes near, and many markers of gaps lie beyond
_NETCDF_FILL = 9.969209968386869e36
_DEFAULT_FILL = {"int16": -32767, "uint16": 65535, "int32": -2147483647}
_RANGE = ("valid_range", "valid_min", "valid_max")
_SPELLINGS = ("units", "standard_name", "long_name", "coordinates", "bounds", "calendar", "cell_methods")


def tidy(ds: xr.Dataset, missing: Sequence[float] = (), revision: int = REVISION) -> xr.Dataset:
    """The dataset with every kind of missing value as NaN, lazily, as runs of that `revision` see it."""
    ds = ds.copy()
    for variable in ds.variables.values():
        for name in [n for n in variable.attrs if n.lower() in _SPELLINGS and n.lower() not in variable.attrs]:
            variable.attrs[name.lower()] = variable.attrs.pop(name)
    edges, series = bounds_names(ds), lone_series(ds)
    masked = {
        name: _masked(str(name), variable, missing, _land_mask(ds, variable), revision)
        for name, variable in ds.data_vars.variables.items()
        if (variable.ndim >= 2 or name in series)
        and variable.dtype.kind in "fiu"
        and name not in edges
        and not role_of(str(name), variable)
    }
    ds = ds.assign(masked)
    ds = _with_buckets(ds) if revision > 1 else ds
    return _merge_experiments(ds) if "expver" in ds.dims else ds


def field_names(ds: xr.Dataset) -> list[Hashable]:
    """The variables that hold data, and are no coordinates or bounds."""
    return [n for n, v in _data(ds).items() if v.ndim >= 2] or lone_series(ds)


def lone_series(ds: xr.Dataset) -> list[Hashable]:
    """The variables along time of a dataset that has no more than those, as one station's has."""
    data = _data(ds)
    if any(variable.ndim >= 2 for variable in data.values()) or (time := time_name(ds)) is None:
        return []
    return [n for n, v in data.items() if v.ndim and v.dims == ds.variables[time].dims and not TimeUnits.of(v)]


def _data(ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    auxiliary = bounds_names(ds).union(*(referenced(v, "coordinates") for v in ds.variables.values()))
    return {n: v for n, v in ds.data_vars.variables.items() if n not in auxiliary and not role_of(str(n), v)}


@dataclass(eq=False)
class _Mask:
    name: str
    variable: xr.Variable
    low: float
    high: float
    marks: tuple[float, ...]
    slack: float
    sea: xr.Variable | None
    announced: bool = False

    def __call__(self, key: Region) -> np.ndarray:
        part = self.variable[key]
        values = load(part)
        with np.errstate(invalid="ignore", over="ignore"):
            bad = (values < self.low) | (values > self.high)
            if not self.announced and bad.any():
                self._announce(values[bad].astype("f8"))
            for mark in self.marks:
                bad |= np.abs(values - mark) <= self.slack + 1e-7 * abs(mark)
        if self.sea is not None:
            sea = self.sea.isel(dict(zip(part.dims, key, strict=True)), missing_dims="ignore")
            bad |= sea.set_dims(part.dims).values == 0
        return np.where(bad, np.nan, values) if bad.any() else values

    def _announce(self, outside: np.ndarray) -> None:
        """Of huge values that nothing declares to be missing."""
        huge = outside[(outside > self.high) & (self.high == _HUGE) | (outside < self.low) & (self.low == -_HUGE)]
        if not np.isclose(huge[:, None], [_NETCDF_FILL, *self.marks], rtol=1e-6).any(1).all():
            self.announced = True
            _log.warning(
                "%s has values beyond %g, which are taken for gaps; if they are real, scale it", self.name, _HUGE
            )


def _valid_range(variable: xr.Variable, revision: int) -> tuple[float, float]:
    """Unpacked. CF wants the limits of packed data in the stored type; many producers give unpacked ones."""
    attrs, encoding = variable.attrs, variable.encoding
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    limits = [attrs.get("valid_min"), attrs.get("valid_max")]
    limits = list(np.ravel(attrs["valid_range"])) if np.size(attrs.get("valid_range", ())) == 2 else limits
    unsigned = revision > 1 and str(encoding.get("_Unsigned")).lower() == "true"
    result, turned = [-_HUGE, _HUGE], revision > 1 and scale < 0
    for side, limit in enumerate(limits):
        values = np.ravel(np.asarray(limit))
        if values.dtype.kind in "iu":
            wraps = 256 ** np.dtype(encoding.get("dtype", values.dtype)).itemsize if unsigned and values[0] < 0 else 0
            result[side ^ turned] = (float(values[0]) + wraps) * scale + offset
        elif limit is not None:
            result[side] = float(values[0]) if values.dtype.kind == "f" else np.nan
    return (result[0], result[1]) if result[0] < result[1] else (-_HUGE, _HUGE)


def _masked(
    name: str, variable: xr.Variable, missing: Sequence[float], sea: xr.Variable | None, revision: int
) -> xr.Variable:
    scale, offset = variable.encoding.get("scale_factor", 1), variable.encoding.get("add_offset", 0)
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    packed = stored.kind in "iu" and (scale != 1 or offset != 0)
    slack = float(abs(scale)) / 2 if packed else 0.0
    attrs = dict(variable.attrs)

    low, high = _valid_range(variable, revision)
    if (low, high) != (-_HUGE, _HUGE):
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
        fill = _DEFAULT_FILL[stored.name]
        marks.append(float(fill) if revision > 1 else fill)  # revision 1 overflowed, and so lost each value of 1
    if variable.dtype.kind != "f" and not marks and (low, high) == (-_HUGE, _HUGE):
        return variable
    if METHOD in attrs and (low, high) == (-_HUGE, _HUGE):  # climdown's own gaps are NaN, and its peaks may be higher
        low, high = -_NETCDF_FILL / 2, _NETCDF_FILL / 2
    mask = _Mask(name, variable, low - slack, high + slack, tuple(marks), slack, sea)
    result = derived(variable, mask, dtype=np.result_type(variable.dtype, np.float32))
    result.attrs = {key: value for key, value in attrs.items() if key not in _RANGE}
    return result


def _with_buckets(ds: xr.Dataset) -> xr.Dataset:
    """WRF may empty a running total into buckets of a set size, which `I_RAINNC` and the like count."""
    totals, sizes = {}, {}
    for name, variable in ds.data_vars.variables.items():
        key = "BUCKET_MM" if str(name).startswith("RAIN") else "BUCKET_J"
        if f"I_{name}" in ds.variables and np.ravel(ds.attrs.get(key, -1))[0] > 0:
            read = partial(_filled, variable, ds.variables[f"I_{name}"], float(np.ravel(ds.attrs[key])[0]))
            totals[name], sizes[key] = derived(variable, read, dtype="f8"), np.float32(-1)
    return ds.assign(totals).drop_vars([f"I_{name}" for name in totals]).assign_attrs(sizes) if totals else ds


def _filled(rest: xr.Variable, count: xr.Variable, size: float, key: Region) -> np.ndarray:
    return np.asarray(load(rest[key]) + size * load(count[key]).astype("f8"))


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
    merged = {}
    for name, variable in ds.data_vars.variables.items():
        if "expver" in variable.dims and variable.dtype.kind == "f":
            versions = [variable.isel(expver=i) for i in order]
            merged[name] = derived(versions[0], partial(_first_present, versions))
            if "coordinates" in variable.attrs:
                merged[name].attrs["coordinates"] = text(variable, "coordinates").replace("expver", "").strip()
    return ds.isel(expver=0, drop=True).assign(merged)


def _first_present(versions: Sequence[xr.Variable], key: Region) -> np.ndarray:
    values = load(versions[0][key])
    for version in versions[1:]:
        values = np.where(np.isnan(values), load(version[key]), values)
    return values
