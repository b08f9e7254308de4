"""Outputs that any number of threads, processes and nodes fill at once, each writing its own regions."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import netCDF4
import numpy as np
import xarray as xr

from climdown.arrays import Region

Chunks = Mapping[str, tuple[int, ...]]
Attributes = Mapping[str, Mapping[str, Any]]


class Store(Protocol):
    @property
    def path(self) -> Path: ...

    def write(self, name: str, region: Region, values: np.ndarray) -> None: ...

    def read(self, name: str, region: Region) -> np.ndarray: ...

    def annotate(self, attributes: Attributes) -> None:
        """Add attributes to variables. Only one process may, and only when no other is writing."""


@dataclass(frozen=True)
class NetcdfStore:
    """Contiguous NetCDF-4, whose values are written straight to their offsets in the file.

    HDF5's own structures are finished before any value is written. So a kill cannot damage them, and
    writers need neither HDF5's file lock, which cluster file systems lack, nor its global one.
    """

    path: Path
    layout: Mapping[str, tuple[int, tuple[int, ...], np.dtype]]

    @staticmethod
    def create(path: Path, template: xr.Dataset, chunks: Chunks) -> None:
        with netCDF4.Dataset(path, "w") as file:
            template.drop_vars(chunks).compute().dump_to_store(xr.backends.NetCDF4DataStore(file))
            file.set_fill_off()
            for name in (str(name) for name in template.variables if name in chunks):  # in the template's order
                variable = template.variables[name]
                for dim, size in variable.sizes.items():
                    if dim not in file.dimensions:
                        file.createDimension(str(dim), size)
                fill = variable.encoding.get("_FillValue")
                stored = file.createVariable(
                    name, variable.dtype, tuple(map(str, variable.dims)), contiguous=True, fill_value=fill
                )
                stored.setncatts(variable.attrs)
            for name in chunks:
                file[name][(-1,) * file[name].ndim] = 0  # makes HDF5 set the space aside

    @classmethod
    def open(cls, path: Path, chunks: Chunks) -> NetcdfStore:
        import h5py

        with h5py.File(path, "r", locking=False) as file:
            return cls(
                path,
                {name: (file[name].id.get_offset(), file[name].shape, file[name].dtype) for name in chunks},
            )

    def write(self, name: str, region: Region, values: np.ndarray) -> None:
        values = np.ascontiguousarray(values, self.layout[name][2])
        with self.path.open("r+b") as file:
            for offset, run in self._runs(name, region, values):
                file.seek(offset)
                file.write(run.data)

    def read(self, name: str, region: Region) -> np.ndarray:
        values = np.zeros([part.stop - part.start for part in region], self.layout[name][2])
        with self.path.open("rb") as file:
            for offset, run in self._runs(name, region, values):
                file.seek(offset)
                file.readinto(run.data)
        return values

    def annotate(self, attributes: Attributes) -> None:
        annotate_netcdf(self.path, attributes)

    def _runs(self, name: str, region: Region, values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """The stretches of `values` that lie together in the file, each with its offset."""
        start, shape, dtype = self.layout[name]
        outer = max((axis for axis in range(len(shape)) if values.shape[axis] != shape[axis]), default=0)
        strides = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
        start += sum(part.start * stride for part, stride in zip(region, strides, strict=True))
        for index in np.ndindex(values.shape[:outer]):
            yield (
                start + sum(i * stride for i, stride in zip(index, strides, strict=False)),
                values[index].reshape(-1),
            )


@dataclass(frozen=True)
class ZarrStore:
    """Zarr format 2, which more tools read than 3. Its chunks are the job's own, so writers never share one."""

    path: Path

    @staticmethod
    def create(path: Path, template: xr.Dataset, chunks: Chunks, compress: bool) -> None:
        import dask.array

        empty, encoding = template.copy(), {}
        for name, size in chunks.items():
            variable = template.variables[name]
            empty[name] = variable.copy(data=dask.array.empty(variable.shape, dtype=variable.dtype, chunks=-1))
            encoding[name] = {**variable.encoding, "chunks": size} | ({} if compress else {"compressors": None})
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            empty.to_zarr(path, zarr_format=2, compute=False, encoding=encoding, safe_chunks=False)

    def write(self, name: str, region: Region, values: np.ndarray) -> None:
        self._array(name)[region] = values

    def read(self, name: str, region: Region) -> np.ndarray:
        return np.asarray(self._array(name)[region])

    def annotate(self, attributes: Attributes) -> None:
        import zarr

        for name, attrs in attributes.items():
            self._array(name).attrs.update(attrs)
        zarr.consolidate_metadata(self.path, zarr_format=2)

    def _array(self, name: str) -> Any:
        import zarr

        return zarr.open_array(self.path, path=name, mode="r+", zarr_format=2).with_config({"write_empty_chunks": True})


def annotate_netcdf(path: Path, attributes: Attributes) -> None:
    with netCDF4.Dataset(path, "a") as file:
        for name, attrs in attributes.items():
            file[name].setncatts(attrs)
