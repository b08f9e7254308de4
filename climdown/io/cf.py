"""Making a dataset sound CF, and recording how it was made."""

from __future__ import annotations

import json
from collections.abc import Hashable, Mapping
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.grids.recognition import bounds_names, referenced, role_of, text
from climdown.variables.calendars import TimeUnits
from climdown.variables.conservation import MAX_ERROR, MEAN_ERROR, METHOD
from climdown.version import __version__

OUTPUT_FORMAT = 1
_STORAGE = (
    "_FillValue",
    "missing_value",
    "scale_factor",
    "add_offset",
    "_Unsigned",
    "_ChunkSizes",
    "_NCProperties",
)
_OUTDATED = (
    "actual_range",
    "actual_min",
    "actual_max",
    "least_significant_digit",
    METHOD,
    MAX_ERROR,
    MEAN_ERROR,
)


class Record(NamedTuple):
    """One step as an output or an unfinished run records it. `checksum` is its model's."""

    operation: str
    options: dict[str, Any]
    checksum: str | None


def refined_attributes(attrs: Mapping[Hashable, Any]) -> dict[Hashable, Any]:
    """The attributes that still hold once a variable has new values."""
    return {key: value for key, value in attrs.items() if key not in _OUTDATED}


def as_cf(ds: xr.Dataset) -> xr.Dataset:
    """Without inherited packing, without references to what is not there, and with attributes that NetCDF takes."""
    edges, variables = bounds_names(ds), {}
    auxiliary = {name for v in ds.variables.values() for name in referenced(v, "coordinates")}
    for name, variable in ds.variables.items():
        attrs = {k: _storable(v) for k, v in variable.attrs.items() if k not in _STORAGE and v is not None}
        if attrs.get("standard_name") == "unknown":
            del attrs["standard_name"]
        if name in ds.dims and TimeUnits.of(variable):
            attrs.setdefault("standard_name", "time")
        if variable.ndim >= 2 and name not in edges and "standard_name" not in attrs:
            attrs.setdefault("long_name", str(name))
        for key in ("coordinates", "ancillary_variables", "bounds", "climatology", "edges", "interval_length"):
            kept = [n for n in dict.fromkeys(referenced(variable, key)) if n in ds.variables and n != name]
            if key == "coordinates":
                kept = [
                    n
                    for n in kept
                    if set(ds.variables[n].dims) <= set(variable.dims) and n not in ds.dims and name not in edges
                ]
            attrs = attrs | {key: " ".join(kept)} if kept else {k: v for k, v in attrs.items() if k != key}
        for key in ("grid_mapping", "cell_measures"):
            if key in attrs and not any(n in ds.variables for n in referenced(variable, key)):
                del attrs[key]
        if "flag_values" in attrs and variable.dtype.kind in "fiu" and not isinstance(attrs["flag_values"], str):
            attrs["flag_values"] = np.asarray(attrs["flag_values"], variable.dtype)
        exact = name in edges or name in ds.dims or name in auxiliary or role_of(str(name), variable)
        variables[name] = variable.copy(deep=False)
        variables[name].attrs = attrs
        variables[name].encoding = {"_FillValue": np.nan if variable.dtype.kind == "f" and not exact else None}
        if "char_dim_name" in variable.encoding:
            variables[name].encoding["char_dim_name"] = variable.encoding["char_dim_name"]
    gone = ("coordinates", "external_variables", "tracking_id", "conventions", *_STORAGE)
    attrs = {k: _storable(v) for k, v in ds.attrs.items() if k not in gone and v is not None}
    return xr.Dataset(variables, attrs=attrs | {"Conventions": "CF-1.11"})


def with_provenance(
    ds: xr.Dataset, operation: str, options: Mapping[str, Any], model: str, checksum: str | None, command: str
) -> xr.Dataset:
    """The `climdown_*` attributes describe the latest step, and `climdown_earlier_steps` lists those before it."""
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command} (climdown {__version__}, model {model})"
    attrs = {key: value for key, value in ds.attrs.items() if not str(key).startswith("climdown_")}
    attrs["title"] = attrs.get("title") or f"Output of climdown {operation}"
    attrs |= {
        "history": "\n".join(filter(None, [_storable(line), text(ds, "history")])),
        "climdown_version": __version__,
        "climdown_format_version": np.int32(OUTPUT_FORMAT),
        "climdown_operation": operation,
        "climdown_options": json.dumps(options, sort_keys=True),
        "climdown_model": model,
    } | ({"climdown_model_sha256": checksum} if checksum else {})
    if earlier := read_records(ds.attrs):
        attrs["climdown_earlier_steps"] = json.dumps([record._asdict() for record in earlier], sort_keys=True)
    result = ds.copy()
    result.attrs = attrs
    return result


def read_records(attrs: Mapping[Hashable, Any]) -> list[Record]:
    """Every step that made a dataset with those global attributes, in order; none if climdown did not make it."""
    try:
        earlier = [Record(**record) for record in json.loads(attrs.get("climdown_earlier_steps", "[]"))]
        options = json.loads(attrs["climdown_options"])
        return [*earlier, Record(str(attrs["climdown_operation"]), options, attrs.get("climdown_model_sha256"))]
    except (KeyError, ValueError, TypeError):
        return []


def read_provenance(ds: xr.Dataset, label: str) -> tuple[str, dict[str, Any]]:
    """The operation that made an output, and its options."""
    if int(ds.attrs.get("climdown_format_version", 0)) > OUTPUT_FORMAT:
        raise InputError(
            f"{label} was written by a newer climdown ({ds.attrs.get('climdown_version')}); upgrade this one"
        )
    try:
        return str(ds.attrs["climdown_operation"]), json.loads(ds.attrs["climdown_options"])
    except (KeyError, ValueError):
        raise InputError(
            f"{label} lacks climdown's attributes; give a NetCDF or Zarr output first, and its input after --against"
        ) from None


def free_name(ds: xr.Dataset, wanted: str, size: int | None = None) -> str:
    """`wanted`, or that with a number if it is taken. A dimension of the same `size` may be shared."""
    names = (wanted if i == 1 else f"{wanted}_{i}" for i in range(1, 1000))
    return next(n for n in names if n not in ds.variables and ds.sizes.get(n, size) == size)


def _storable(value: Any) -> Any:
    if isinstance(value, bool | np.bool_ | Mapping):
        return json.dumps(value, default=str)
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if isinstance(value, str):  # a file name that is not valid UTF-8 arrives with surrogates
        return value.encode(errors="replace").decode()
    try:
        array = np.asarray(value)
    except ValueError:
        return str(value)
    return value if array.dtype.kind in "fiuU" and array.ndim <= 1 else str(value)
