"""Opening GRIB: every hypercube, on a grid that CF can describe, with one axis of valid times."""

from __future__ import annotations

import json
import logging
import math
import re
from datetime import datetime, timedelta
from functools import lru_cache, partial
from pathlib import Path

import numpy as np
import pyproj  # before ecCodes, whose wheel brings a second PROJ library that would take its place
import xarray as xr

from climdown.arrays import Region, derived, joined, load
from climdown.errors import InputError
from climdown.folders import scratch_folder
from climdown.variables.calendars import HOUR
from climdown.variables.producers import LENGTH, interval_lengths

_log = logging.getLogger(__name__)
Ranges = dict[tuple[object, ...], float]  # hours, by parameter, step type, level type, date, time and end in seconds
LARGEST_MESSAGE = 200_000_000  # cells; a message is always decoded whole
_KEYS = ["radius", "orientationOfTheGridInDegrees", "southPoleOnProjectionPlane", "startStep", "stepRange"]
_GRID_KEYS = ("GRIB_N", "GRIB_D", "GRIB_La", "GRIB_Lo", "GRIB_la", "GRIB_lo", "GRIB_i", "GRIB_j", "GRIB_pl")
_STALE = ("GRIB_gridType", "GRIB_gridDefinitionDescription", "GRIB_numberOfPoints", "GRIB_missingValue")
_UNITS = {
    r".*code.?table.*|\(0 - 1\)|~|numeric|proportion|fraction|dimensionless|unknown": "1",
    r"degrees? true": "degree",
    r"gpm|m of water equivalent": "m",
}
_NOT_GRIDS = {
    "sh": "spectral coefficients (spherical harmonics); convert them with cdo sp2gp",
    "healpix": "a HEALPix mesh; remap it to rows and columns first (cdo remapcon)",
}


def open_grib(path: Path) -> list[tuple[str, xr.Dataset]]:
    import cfgrib
    import eccodes

    logging.getLogger("cfgrib").setLevel(logging.CRITICAL)
    with path.open("rb") as file:
        messages = 0
        ranges: Ranges = {}
        while (handle := eccodes.codes_grib_new_from_file(file, headers_only=True)) is not None:
            sides = [eccodes.codes_get(handle, key, int) for key in ("Nx", "Ny") if _has(handle, key)]
            points = max(eccodes.codes_get(handle, "numberOfDataPoints", int), math.prod(sides))
            _note_range(handle, ranges)
            eccodes.codes_release(handle)
            if points > LARGEST_MESSAGE:
                raise InputError(
                    f"{path} claims a field of {points:,} cells, and the limit for GRIB is {LARGEST_MESSAGE:,}"
                )
            messages += 1
    options = {"indexpath": str(scratch_folder() / "{short_hash}.idx"), "read_keys": _KEYS}
    cubes = cfgrib.open_datasets(
        str(path.absolute()), backend_kwargs=options, decode_times=False, decode_timedelta=False, cache=False
    )
    parts, fields = [], 0
    for cube in cubes:
        for name in cube.data_vars:  # one by one, since each has its own scalar coordinates
            ds = _one_time_axis(_on_grid(path, cube[[name]].reset_coords(), str(name)), str(name))
            ds = _with_ranges(ds, str(name), ranges)
            variable = ds.variables[name]
            fields += math.prod(variable.shape[:-2])
            variable.encoding = {}
            variable.attrs = {k: v for k, v in variable.attrs.items() if not k.startswith(_GRID_KEYS + _STALE)}
            _mend_units(variable.attrs)
            auxiliary = [str(n) for n in ds.data_vars if n not in (name, "crs")]
            variable.attrs["coordinates"] = " ".join(auxiliary)
            ds.attrs.pop("history", None)
            parts.append((variable.attrs.get("GRIB_typeOfLevel", ""), ds))
    if fields < messages:
        _log.warning(
            "%d of the %d messages of %s are left out: they share their name, level and time with another. "
            "Split them with grib_copy", messages - fields, messages, path.name,
        )  # fmt: skip
    return parts


def _note_range(handle: int, ranges: Ranges) -> None:
    """Of messages that end at the same step, cfgrib reads the first."""
    import eccodes

    get = partial(eccodes.codes_get, handle)
    if (step_type := get("stepType")) not in ("accum", "avg", "max", "min"):
        return
    try:
        eccodes.codes_set(handle, "stepUnits", "s")
        start, end = get("startStep", int), get("endStep", int)
    except eccodes.CodesInternalError:  # steps of months or years have no length in seconds
        return
    if step_type == "accum" and _has(handle, "marsClass") and get("marsClass") == "l5":
        start = 0  # ERA5-Land labels each message with one hour, and accumulates from the forecast's start
    key = get("paramId"), step_type, get("typeOfLevel"), get("dataDate"), get("dataTime"), end
    ranges.setdefault(key, (end - start) / HOUR)


def _with_ranges(ds: xr.Dataset, name: str, ranges: Ranges) -> xr.Dataset:
    """With the length of each message's own interval."""
    variable = ds.variables[name]
    own = tuple(variable.attrs.get(f"GRIB_{key}") for key in ("paramId", "stepType", "typeOfLevel"))
    if "time" not in ds or "step" not in ds or not any(key[:3] == own for key in ranges):
        return ds

    def length(time: float, step: float) -> float:
        start = datetime(1970, 1, 1) + timedelta(seconds=float(time))
        day, clock = (start.year * 100 + start.month) * 100 + start.day, start.hour * 100 + start.minute
        return ranges.get((*own, day, clock, round(step * HOUR)), np.nan)

    times, steps = xr.broadcast(ds["time"], ds["step"])
    hours, dims = np.vectorize(length, otypes=["f8"])(times.values, steps.values), tuple(map(str, times.dims))
    if len(dims) == 2:  # forecasts that overlap, side by side
        hours, dims = np.fmax.reduce(hours, dims.index("time")), ("step",)
    variable.attrs[LENGTH] = f"{name}_interval"
    return ds.assign({f"{name}_interval": interval_lengths(name, dims, hours)})


def _mend_units(attrs: dict) -> None:
    """As UDUNITS spells them. GRIB's own spelling stays in `GRIB_units`."""
    units = str(attrs.get("units", "1"))
    attrs["units"] = next(
        (spelling for pattern, spelling in _UNITS.items() if re.fullmatch(pattern, units, re.I)), units
    )
    if str(attrs.get("standard_name")).startswith("lwe_thickness") and units.startswith("kg"):
        del attrs["standard_name"]


def _has(handle: int, key: str) -> bool:
    import eccodes

    return bool(eccodes.codes_is_defined(handle, key) and not eccodes.codes_is_missing(handle, key))


def _on_grid(path: Path, ds: xr.Dataset, name: str) -> xr.Dataset:
    keys = {key.removeprefix("GRIB_"): value for key, value in ds[name].attrs.items()}
    form = keys["gridType"]
    if form in ("reduced_gg", "reduced_ll") and "values" in ds.dims:
        return _expanded(path, ds, name, np.asarray(keys["pl"]))
    if "values" in ds.dims:
        what = _NOT_GRIDS.get(form, f"a grid of type {form}; remap it to rows and columns first (cdo remapcon)")
        if "Nx" not in keys or keys["Nx"] * keys.get("Ny", 0) != ds.sizes["values"] or "latitude" not in ds:
            raise InputError(f"{path} holds {what}")
    mapping = _grid_mapping(keys)
    if mapping is None or ds["latitude"].ndim != 2:
        return ds
    crs, onto_map = _projection(json.dumps(mapping))
    x, y = onto_map.transform(ds["longitude"].values, ds["latitude"].values)
    x = np.unwrap(x, period=360) if crs.is_geographic else x
    if np.ptp(x, axis=0).max() > abs(x[0, 1] - x[0, 0]) / 10:  # the keys do not describe these points
        return ds
    names = (
        ("grid_latitude", "grid_longitude")
        if crs.is_geographic
        else ("projection_y_coordinate", "projection_x_coordinate")
    )
    units = "degrees" if crs.is_geographic else "m"
    ds = ds.assign_coords(
        y=("y", y.mean(1), {"standard_name": names[0], "units": units}),
        x=("x", x.mean(0), {"standard_name": names[1], "units": units}),
    ).assign(crs=((), np.int32(0), mapping))
    ds[name].attrs["grid_mapping"] = "crs"
    return ds


@lru_cache(8)
def _projection(mapping: str) -> tuple[pyproj.CRS, pyproj.Transformer]:
    """From a grid mapping as JSON. Making it takes half a second, and a file's variables share it."""
    crs = pyproj.CRS.from_cf(json.loads(mapping))
    return crs, pyproj.Transformer.from_crs(crs.source_crs, crs, always_xy=True)


def _grid_mapping(keys: dict) -> dict[str, object] | None:
    sphere = {"earth_radius": float(keys.get("radius", 6371229))}
    if keys["gridType"] == "lambert":
        return sphere | {
            "grid_mapping_name": "lambert_conformal_conic",
            "standard_parallel": [keys["Latin1InDegrees"], keys["Latin2InDegrees"]],
            "longitude_of_central_meridian": keys["LoVInDegrees"],
            "latitude_of_projection_origin": keys["Latin1InDegrees"],
        }
    if keys["gridType"] == "polar_stereographic" and "orientationOfTheGridInDegrees" in keys:
        sign = -1 if keys.get("southPoleOnProjectionPlane") else 1
        return sphere | {
            "grid_mapping_name": "polar_stereographic",
            "straight_vertical_longitude_from_pole": keys["orientationOfTheGridInDegrees"],
            "latitude_of_projection_origin": sign * 90.0,
            "standard_parallel": sign * 60.0,
        }
    if keys["gridType"] == "rotated_ll" and not keys.get("angleOfRotationInDegrees"):
        return {
            "grid_mapping_name": "rotated_latitude_longitude",
            "grid_north_pole_latitude": -keys["latitudeOfSouthernPoleInDegrees"],
            "grid_north_pole_longitude": keys["longitudeOfSouthernPoleInDegrees"] % 360 - 180,
        }
    return None


def _expanded(path: Path, ds: xr.Dataset, name: str, counts: np.ndarray) -> xr.Dataset:
    """A reduced grid as the full one, each row interpolated linearly in longitude."""
    if counts.sum() != ds.sizes["values"]:
        raise InputError(f"{path} is a regional cut of a reduced grid; convert it with cdo setgridtype,regular")
    counts = counts[counts > 0]
    starts = np.cumsum(counts) - counts
    variable, columns = ds.variables[name], int(counts.max())
    sizes = dict(list(variable.sizes.items())[:-1]) | {"latitude": len(counts), "longitude": columns}
    full = derived(variable, partial(_read_rows, variable, starts, counts), sizes)
    return (
        ds.drop_dims("values")
        .assign({name: full})
        .assign_coords(
            latitude=("latitude", ds["latitude"].values[starts], ds["latitude"].attrs),
            longitude=(
                "longitude",
                ds["longitude"].values[0] + np.arange(columns) * 360 / columns,
                ds["longitude"].attrs,
            ),
        )
    )


def _read_rows(variable: xr.Variable, starts: np.ndarray, counts: np.ndarray, key: Region) -> np.ndarray:
    values = load(variable[(*key[:-2], slice(None))])
    start, count = starts[key[-2], None], counts[key[-2], None]
    place = np.arange(counts.max())[key[-1]] * count / counts.max()
    left, weight = place.astype(int), place % 1
    west, east = values[..., start + left], values[..., start + (left + 1) % count]
    nearest, units = np.where(weight < 0.5, west, east), str(variable.attrs.get("units")).lower()
    if "table" in units or "degree" in units:  # classes and directions are not blended
        return nearest
    blend = west + weight * (east - west)
    return np.where(np.isnan(blend), nearest, blend)


def _one_time_axis(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Steps along `valid_time`, unless two forecasts reach the same time."""
    if "valid_time" not in ds or not ds["valid_time"].ndim:
        return ds
    if "step" not in ds.dims and (ds["valid_time"] == ds["time"]).all():  # analyses
        return ds.drop_vars("valid_time").assign_coords(time=ds["time"].assign_attrs(ds["valid_time"].attrs))
    if "step" not in ds.dims:
        return ds.swap_dims(time="valid_time").reset_coords()
    if "time" not in ds.dims:
        return ds.swap_dims(step="valid_time").reset_coords()
    valid = ds["valid_time"].transpose("time", "step").values.ravel()
    if (np.diff(valid) <= 0).any():
        return ds
    runs = [ds.variables[name].isel(time=i).to_base_variable() for i in range(ds.sizes["time"])]
    series = joined(runs, "step")
    times, steps = (a.ravel() for a in np.meshgrid(ds["time"].values, ds["step"].values, indexing="ij"))
    flat = ds.drop_dims(["time", "step"]).assign({name: series}).rename_dims(step="valid_time")
    flat = flat.assign_coords(valid_time=("valid_time", valid, ds["valid_time"].attrs))
    flat = flat.assign(time=("valid_time", times, ds["time"].attrs), step=("valid_time", steps, ds["step"].attrs))

    def absent(index: int) -> bool:  # cfgrib pads the first and last forecast to full length
        return bool(np.isnan(load(series[index])).all())

    first = next((i for i in range(len(valid)) if not absent(i)), 0)
    last = next((i for i in reversed(range(len(valid))) if not absent(i)), len(valid))
    return flat.isel(valid_time=slice(first, last + 1))
