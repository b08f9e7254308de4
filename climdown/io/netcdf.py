"""Opening NetCDF, with the checks that its library leaves out."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Literal
from weakref import WeakValueDictionary

import netCDF4
import numpy as np
import xarray as xr
from xarray.backends import CachingFileManager, NetCDF4DataStore, StoreBackendEntrypoint
from xarray.backends.lru_cache import LRUCache
from xarray.backends.netCDF4_ import NETCDF4_PYTHON_LOCK

from climdown.errors import InputError

RAW: dict[str, Any] = {
    "decode_times": False,
    "decode_timedelta": False,
    "decode_coords": False,
    "cache": False,
}
LONGEST_DIMENSION = 20_000_000
LARGEST_FIELD = 2_000_000_000
_CHUNK_CACHE = 8 << 20
_handles: LRUCache[Any, Any] = LRUCache(8, on_evict=lambda _, file: file.close())
_open_files: WeakValueDictionary[tuple[object, ...], CachingFileManager] = WeakValueDictionary()


def open_netcdf(path: Path) -> list[tuple[str, xr.Dataset]]:
    """Each group with its name. A group sees the coordinates of the groups above it."""
    manager = _manager(path)
    with manager.acquire_context() as root:
        inside = list(_groups(root))
        for variable in (variable for group in inside for variable in group.variables.values()):
            check_sizes(path, variable.shape)
        if root.file_format.startswith("NETCDF3") and path.stat().st_size < _classic_size(root):
            raise InputError(f"{path} is truncated: its header promises more data; copy or download it again")
        names = [group.path for group in inside]
    # The backend is named by its class, or xarray would import every other one that is installed.
    stores = {name: NetCDF4DataStore(manager, name, "r") for name in names}
    groups = {name: xr.open_dataset(store, engine=StoreBackendEntrypoint, **RAW) for name, store in stores.items()}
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


class _Manager(CachingFileManager):
    """Keeps few files open, since each holds on to the chunks that were last read from it."""

    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options, cache=_handles)


def _opened(path: str, mode: Literal["r"]) -> netCDF4.Dataset:
    """With less room for each variable's chunks than the library's 64 MB, but enough for one."""
    root = netCDF4.Dataset(path, mode)
    for variable in (variable for group in _groups(root) for variable in group.variables.values()):
        if isinstance(chunks := variable.chunking(), list) and isinstance(variable.dtype, np.dtype):
            room = max(_CHUNK_CACHE, math.prod(chunks) * variable.dtype.itemsize)
            if room < min(math.prod(variable.shape) * variable.dtype.itemsize, variable.get_var_chunk_cache()[0]):
                variable.set_var_chunk_cache(room)
    return root


def _manager(path: Path) -> CachingFileManager:
    """One handle for all readers of a file. HDF5 crashes when one of two is closed that have read its strings."""
    status = path.stat()
    key = path.resolve(), status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    manager = _open_files.get(key)
    if manager is None:
        manager = _open_files[key] = _Manager(_opened, str(path.absolute()), mode="r", lock=NETCDF4_PYTHON_LOCK)
    return manager


def _groups(group: netCDF4.Dataset) -> Iterator[netCDF4.Dataset]:
    yield group
    for child in group.groups.values():
        yield from _groups(child)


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
