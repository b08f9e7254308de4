"""Opening NetCDF, with the checks that its library leaves out."""

from __future__ import annotations

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np
import xarray as xr

from climdown.errors import InputError

RAW: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "cache": False,
}
LONGEST_DIMENSION = 20_000_000
LARGEST_FIELD = 2_000_000_000


def open_netcdf(path: Path) -> list[tuple[str, xr.Dataset]]:
    """Each group with its name. A group sees the coordinates of the groups above it."""
    with netCDF4.Dataset(path) as root:
        _check(path, root)
        if root.file_format.startswith("NETCDF3") and path.stat().st_size < _classic_size(root):
            raise InputError(f"{path} is truncated: its header promises more data; copy or download it again")
    groups = xr.open_groups(path.resolve(), engine="netcdf4", **RAW)
    parts = []
    for name, ds in groups.items():
        for parent in Path(name).parents:
            above = groups[parent.as_posix()]
            ds = ds.assign_coords({d: above.variables[d] for d in ds.dims if d in above and d not in ds})
        parts.append((Path(name).name, ds))
    return parts


def check_sizes(path: Path, shape: Sequence[int]) -> None:
    """Refuse a variable whose coordinates alone, or one field of it, would not fit in memory."""
    if max(shape, default=0) > LONGEST_DIMENSION or math.prod(shape[-2:]) > LARGEST_FIELD:
        raise InputError(
            f"{path} claims a variable of {' x '.join(map(str, shape))} values, beyond the limit of "
            f"{LONGEST_DIMENSION:,} along a dimension and {LARGEST_FIELD:,} in a field; it may be damaged"
        )


def _check(path: Path, group: netCDF4.Dataset) -> None:
    for variable in group.variables.values():
        check_sizes(path, variable.shape)
    for child in group.groups.values():
        _check(path, child)


def _classic_size(root: netCDF4.Dataset) -> int:
    """The least size of a whole NetCDF-3 file. Its library reads zeros from beyond the end of a shorter one."""

    def attributes(owner: Any) -> int:
        values = {name: owner.getncattr(name) for name in owner.ncattrs()}
        return sum(12 + len(n) + (len(v) if isinstance(v, str) else np.asarray(v).nbytes) for n, v in values.items())

    header = 32 + attributes(root) + sum(8 + len(name) for name in root.dimensions)
    return header + sum(
        28 + len(name) + 4 * v.ndim + attributes(v) + math.prod(v.shape) * v.dtype.itemsize
        for name, v in root.variables.items()
    )
