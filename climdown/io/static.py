"""Reading the user's own terrain and other static predictors."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.arrays import load
from climdown.errors import InputError
from climdown.grids.detection import find_grids, without_repeats
from climdown.grids.grid import Grid
from climdown.grids.recognition import text
from climdown.io.reading import input_paths, open_input
from climdown.physics.air import GRAVITY
from climdown.terrain.fields import StaticField, Terrain, mended
from climdown.terrain.globe import LATEST_EDITION

_HEIGHT = (
    r"surface_altitude|(surface_)?geopotential(_height)?|height_above_(mean_sea_level|reference_ellipsoid)|altitude",
    r"orog(raphy)?|z|zs|hgt(_m|sfc)?|hsurf|height|elev(ation)?|topo(graphy)?|dem|alt(itude)?|phis|geopotential.*",
)
_LAND = (
    r"land_area_fraction|land_binary_mask",
    r"lsm|sftlf|land_?(sea_?)?mask|land(_?frac(tion)?)?|fr_land|lsmask",
)

Static = str | Path | xr.Dataset
_Found = tuple[str, xr.Variable, Grid]


def check_terrain_options(sources: Sequence[Static], terrain: bool) -> None:
    if sources and not terrain:
        raise InputError("--static gives terrain and --no-terrain turns it off; choose one")


def read_terrain(
    sources: Sequence[Static], edition: int = LATEST_EDITION, predictors: Sequence[str] = (), fades: bool = False
) -> Terrain:
    """Terrain from those files or datasets, with that edition of the default one for what they lack.

    With `fades`, their holes and edges give way to the default terrain. Without it, holes count as zero.
    """
    labelled = [(found, static_label(source)) for source in sources for found in _fields(source)]
    fields = [found for found, _ in labelled]
    height, land = _find_height(fields), _find(fields, *_LAND)
    names = ", ".join(name for name, _, _ in fields) or "nothing"
    if absent := [name for name in predictors if all(name != found[0] for found in fields)]:
        raise InputError(f"the model needs the static predictor {absent[0]}, and --static gives {names}")
    if sources and height is None and land is None and not predictors:
        raise InputError(f"--static gives {names}, none of them a height or a land fraction; name them orog and sftlf")
    extras = tuple(_predictor(next(found for found in fields if found[0] == name)) for name in predictors)
    maps = [
        own and (mended(own, index, edition) if fades else replace(own, values=np.nan_to_num(own.values)))
        for index, own in enumerate((height and _height(height), land and _land(land)))
    ]
    for index, (found, own) in enumerate(zip((height, land), maps, strict=True)):
        label = next((label for other, label in labelled if other is found), None)
        maps[index] = own and replace(own, name=f"{own.name} of {label}")
    return Terrain(maps[0], maps[1], extras, edition, fades)


def read_orography(source: Static) -> StaticField:
    """A model's own ground in km, from a file or dataset of its height or geopotential. It may have gaps."""
    fields = _fields(source)
    if (found := _find_height(fields) or (fields[0] if len(fields) == 1 and _in_metres(fields[0]) else None)) is None:
        names = ", ".join(name for name, _, _ in fields)
        raise InputError(f"--source-terrain gives {names}, none of them a height or a geopotential; name it orog")
    return _height(found)


def may_be_height(name: str, variable: xr.Variable) -> bool:
    """Whether its names are those of a height or a geopotential, which may be the ground's."""
    return bool(re.fullmatch(_HEIGHT[0], text(variable, "standard_name")) or re.fullmatch(_HEIGHT[1], name.lower()))


def metres_per_unit(variable: xr.Variable, largest: float) -> float:
    """Of a height or a geopotential, whose `largest` value tells which it is if it has no units."""
    units = text(variable, "units").lower()
    if re.search(r"s.*2", units) or (not units and largest > 9000):
        return 1 / GRAVITY
    return {"km": 1000, "ft": 0.3048, "feet": 0.3048}.get(units, 1)


def static_label(source: Static) -> str:
    """How an output's attributes name it."""
    return "dataset" if isinstance(source, xr.Dataset) else Path(source).name


def read_mask(path: str, grid: Grid) -> np.ndarray:
    """The cells of `grid` where the first field of that file is zero or missing."""
    name, _, own = found = _fields(path)[0]
    mask = StaticField(name, own, (np.nan_to_num(_values(found)) != 0).astype("f4"))
    mask.require_cover(grid)
    return mask.on(grid) < 0.5


def _fields(source: Static) -> list[_Found]:
    ds = source if isinstance(source, xr.Dataset) else open_input(input_paths([source]))
    grids = find_grids(ds)
    ds = without_repeats(ds, grids)
    return [(name, ds.variables[name], grid) for name, grid in grids.items()]


def _find(fields: Sequence[_Found], standard_names: str, short_names: str) -> _Found | None:
    by_standard = (f for f in fields if re.fullmatch(standard_names, text(f[1], "standard_name")))
    by_name = (f for f in fields if re.fullmatch(short_names, f[0].lower()))
    return next(by_standard, None) or next(by_name, None)


def _find_height(fields: Sequence[_Found]) -> _Found | None:
    nameless = (found for found in fields if found[0] == "band_data")  # a raster of one band has no name to go by
    return _find(fields, *_HEIGHT) or next(nameless, None)


def _in_metres(found: _Found) -> bool:
    return bool(re.fullmatch(r"m|gpm|met(re|er)s?|m.*2.*s.*2", text(found[1], "units").lower()))


def _values(found: _Found) -> np.ndarray:
    _, variable, grid = found
    return load(variable.isel({d: 0 for d in variable.dims if d not in grid.dims}).transpose(*grid.dims)).astype("f4")


def _height(found: _Found) -> StaticField:
    values = _values(found)
    metres = metres_per_unit(found[1], np.nanmax(values, initial=0))
    # The air does not feel the sea floor. No dry land lies below -450 m, so a field that does is bathymetry.
    values = values.clip(0) if np.nanmin(values, initial=0) * metres < -500 else values
    return StaticField(found[0], found[2], values * np.float32(metres / 1000))


def _land(found: _Found) -> StaticField:
    values = _values(found)
    percent = text(found[1], "units") == "%" or np.nanmax(values, initial=0) > 50
    return StaticField(found[0], found[2], (values / np.float32(100) if percent else values).clip(0, 1))


def _predictor(found: _Found) -> StaticField:
    values = _values(found)
    standard = (values - np.nanmean(values)) / (np.nanstd(values) or 1)
    return StaticField(found[0], found[2], np.nan_to_num(standard))
