"""`climdown.open_dataset`."""

from __future__ import annotations

import os
import warnings
from collections.abc import Sequence

import xarray as xr

from climdown.errors import InputError
from climdown.grids.recognition import referenced
from climdown.io.reading import input_paths, open_input


def open_dataset(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], *, missing: float | Sequence[float] = ()
) -> xr.Dataset:
    """Open files as the commands do, lazily.

    Unlike `xarray.open_dataset`, it reads every hypercube of a GRIB file with the interval that each message covers,
    unpacks zipped downloads, joins many files into one series, and masks all kinds of missing value.

    Parameters
    ----------
    paths : path, glob, folder, or a list of those
        NetCDF, GRIB, Zarr, GeoTIFF, or zips of them.
    missing : float or list of float, optional
        Values that mean "no data" although the files do not say so.

    Returns
    -------
    xarray.Dataset
        With decoded times. Values are read when they are used, so the files must stay where they are.

    Raises
    ------
    climdown.InputError
        If a file is absent or damaged, or the files are not one series.

    Examples
    --------
    >>> hourly = climdown.interpolate(climdown.open_dataset("gfs/*.grib2"), step="1h")
    """
    names = [os.fspath(path) for path in ([paths] if isinstance(paths, str | os.PathLike) else paths)]
    if not names:
        raise InputError("open_dataset was given no file")
    ds = open_input(input_paths(names), list(missing) if isinstance(missing, Sequence) else [float(missing)])
    auxiliary = {name for variable in ds.variables.values() for name in referenced(variable, "coordinates")}
    ds = ds.set_coords([name for name in auxiliary if name in ds.variables])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return xr.decode_cf(ds, mask_and_scale=False, concat_characters=False, decode_timedelta=False)
        except ValueError:  # such as months since a date, which climdown reads and xarray does not
            return ds
