"""The grid that `--like` names (any file that climdown reads, or a CDO grid description or name), or `--crs`."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.grids.detection import find_grids
from climdown.grids.grid import Grid
from climdown.grids.maps import map_coordinates
from climdown.grids.recognition import Role, role_of
from climdown.io.netcdf import check_sizes
from climdown.io.reading import input_paths, open_input

_GEOMETRY = re.compile(
    r"grid(type|size)|datatype|numlpe|np|scanningmode|nvertex|uuid|grid_mapping|[xy](size|name|dimname|longname|units|first|last|inc|vals|bounds)"
)
_MOST_GAUSSIAN_ROWS = 20_000


def read_target(like: str | Path | xr.Dataset) -> tuple[xr.Dataset, Grid]:
    """The grid of the first gridded variable, or of the bare coordinates, with the dataset that describes it."""
    if isinstance(like, xr.Dataset):
        ds = like
    elif keys := named_grid(like):
        ds = _from_keys(keys, Path(like))
    else:
        path = input_paths([like])[0]
        ds = _from_keys(_read_keys(path), path) if path.is_file() and _is_description(path) else open_input([path])
    dims = [
        d
        for wanted in ((Role.LATITUDE, Role.Y), (Role.LONGITUDE, Role.X))
        for n, v in ds.variables.items()
        if role_of(str(n), v) in wanted
        for d in v.dims[-2:]
    ]
    try:
        return ds, next(iter(find_grids(ds).values()))
    except InputError:
        if len(set(dims)) != 2:
            raise
    sizes = {dim: ds.sizes[dim] for dim in dims}
    names = [str(name) for name, v in ds.variables.items() if v.attrs.keys() & {"grid_mapping_name", "crs_wkt"}]
    mapping = {"grid_mapping": names[0]} if names else {}
    ds = ds.assign(cells=(tuple(sizes), np.broadcast_to(np.float32(0), tuple(sizes.values())), mapping))
    return ds, find_grids(ds)["cells"]


def map_target(
    crs: str, resolution: str, sources: Iterable[Grid] = (), bbox: Sequence[float] | None = None
) -> tuple[xr.Dataset, Grid]:
    """As `read_target`, for cells of that size in that reference system, with edges at whole multiples of the size.

    They cover the `sources`, or as much of `bbox` (west, south, east, north) as those reach, or with no sources all.
    """
    return read_target(map_coordinates(crs, resolution, list(sources), bbox))


def named_grid(name: str | Path) -> dict[str, str] | None:
    """The description of a global grid that CDO knows by name, unless a file has that name.

    Those are `r360x180` or `r360/180`, `global_0.5`, and the Gaussian `F128`, `n128`, `t255grid` and `tl255grid`.
    """
    word = str(name).lower()
    if match := re.fullmatch(r"r([1-9]\d{0,8})[x/_]([2-9]|[1-9]\d{1,8})", word):
        columns, rows = int(match[1]), int(match[2])
        y = (rows, -90, 180 / (rows - 1)) if rows % 2 else (rows, 90 / rows - 90, 180 / rows)
        keys = _lonlat((columns, 0, 360 / columns), y)
    elif (match := re.fullmatch(r"global_(\d{0,2}\.?\d{1,9})", word)) and (step := float(match[1])):
        keys = _lonlat(*((round(span / step), (step - span) / 2, step) for span in (360, 180)))
    elif match := re.fullmatch(r"[fn]([1-9]\d{0,3})", word):
        keys = {"gridtype": "gaussian", "xsize": str(4 * int(match[1])), "ysize": str(2 * int(match[1]))}
    elif match := re.fullmatch(r"t([lc]?)([1-9]\d{0,3})grid", word):
        rows = 2 * math.ceil(({"l": 2, "": 3, "c": 4}[match[1]] * int(match[2]) + 1) / 4)  # linear, quadratic, cubic
        keys = {"gridtype": "gaussian", "xsize": str(2 * rows + 16 * (match[1] == "c")), "ysize": str(rows)}
    else:
        return None
    return None if Path(name).exists() else keys


def _lonlat(x: tuple[float, ...], y: tuple[float, ...]) -> dict[str, str]:
    keys = "xsize", "xfirst", "xinc", "ysize", "yfirst", "yinc"
    return {"gridtype": "lonlat", **dict(zip(keys, map(str, (*x, *y)), strict=True))}


def _axis_values(keys: dict[str, str], letter: str, size: int) -> np.ndarray:
    """As CDO has it, a global grid need not state its longitudes, nor a Gaussian one its latitudes."""
    form = keys["gridtype"].lower()
    if f"{letter}vals" in keys:
        return _numbers(keys[f"{letter}vals"])
    if form == "gaussian" and letter == "y":
        return _gaussian_latitudes(keys, size)
    if form == "gaussian" or (form == "lonlat" and letter == "x" and not {"xfirst", "xinc"} & keys.keys()):
        keys = {"xfirst": "0", "xinc": str(360 / size)} | keys
    if f"{letter}inc" not in keys and f"{letter}last" in keys:
        return np.linspace(float(keys[f"{letter}first"]), float(keys[f"{letter}last"]), size)
    return float(keys[f"{letter}first"]) + float(keys[f"{letter}inc"]) * np.arange(size)


def _gaussian_latitudes(keys: dict[str, str], size: int) -> np.ndarray:
    """North to south, unless `yfirst` says otherwise. With `numLPE` they may be some rows of the globe's."""
    from scipy.special import roots_legendre

    rows = 2 * int(keys.get("numlpe", keys.get("np", 0))) or size
    if not size <= rows <= _MOST_GAUSSIAN_ROWS:
        raise ValueError(f"a Gaussian grid has from ysize to {_MOST_GAUSSIAN_ROWS:,} rows between the poles")
    latitudes = np.rad2deg(np.arcsin(roots_legendre(rows)[0]))[::-1]
    first = float(keys["yfirst"] if size < rows else keys.get("yfirst", 90))
    northward = first < 0 if size == rows else float(keys.get("ylast", first + float(keys.get("yinc", 0)))) > first
    latitudes = latitudes[::-1] if northward else latitudes
    start = int(np.abs(latitudes - first).argmin()) if size < rows else 0
    return np.asarray(latitudes[start : start + size])


def _is_description(path: Path) -> bool:
    with path.open("rb") as file:
        return bool(re.search(rb"(?im)^\W*gridtype\s*=", file.read(4096)))


def _read_keys(path: Path) -> dict[str, str]:
    text = re.sub(r"#.*", "", path.read_text("utf-8-sig", errors="replace"))
    keys: dict[str, str] = {}
    for key, value in re.findall(r"(\w+)\s*=\s*(\"[^\"]*\"|.*?)(?=\s+\w+\s*=|\s*\Z)", text, re.DOTALL):
        keys.setdefault(key.lower(), value.strip('"'))
    return keys


def _from_keys(keys: dict[str, str], path: Path) -> xr.Dataset:
    form = keys["gridtype"].lower()
    if form not in ("lonlat", "gaussian", "projection", "curvilinear"):
        raise InputError(
            f"{path} describes a {form} grid; climdown needs rows and columns (lonlat, gaussian, projection, "
            "curvilinear)"
        )
    try:
        shape = int(keys["ysize"]), int(keys["xsize"])
        check_sizes(path, shape)
        ds = xr.Dataset()
        for letter, size, name, units in zip(
            "yx", shape, ("lat", "lon"), ("degrees_north", "degrees_east"), strict=True
        ):
            values = _axis_values(keys, letter, size)
            if form == "curvilinear":
                ds[name] = ("y", "x"), values.reshape(shape), {"units": units}
                continue
            attrs = {"units": units}
            if form == "projection":
                rotated = "rotated" in keys.get("grid_mapping_name", "")
                name = f"r{name}" if rotated else letter
                standard = (
                    {"y": "grid_latitude", "x": "grid_longitude"}[letter]
                    if rotated
                    else f"projection_{letter}_coordinate"
                )
                attrs = {
                    "standard_name": standard,
                    "units": keys.get(f"{letter}units", "degrees" if rotated else "m"),
                }
            if f"{letter}bounds" in keys:
                attrs["bounds"] = f"{name}_bnds"
                ds[f"{name}_bnds"] = (name, "bnds"), _numbers(keys[f"{letter}bounds"]).reshape(size, 2)
            ds[name] = name, values.reshape(size), attrs
    except KeyError as key:
        raise InputError(f"the grid description {path} lacks {key}") from None
    except (ValueError, ZeroDivisionError) as error:
        raise InputError(f"the grid description {path} cannot be read: {error}") from None
    if form == "projection":
        ds["crs"] = (), np.int32(0), _mapping({k: v for k, v in keys.items() if not _GEOMETRY.fullmatch(k)})
    return ds


def _mapping(keys: dict[str, str]) -> dict[str, object]:
    if "proj_params" in keys:
        import pyproj

        try:
            return {"grid_mapping_name": "unknown"} | pyproj.CRS(keys["proj_params"]).to_cf()
        except pyproj.exceptions.CRSError:
            raise InputError(f"the grid description's proj_params are no projection: {keys['proj_params']}") from None
    numeric = {key: _numbers(value) for key, value in keys.items() if re.fullmatch(r"[-+\d.eEf,\s]+", value)}
    return {**keys, **{key: values[0] if len(values) == 1 else values for key, values in numeric.items()}}


def _numbers(text: str) -> np.ndarray:
    return np.array([float(word.rstrip("f")) for word in text.replace(",", " ").split()])
