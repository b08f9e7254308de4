"""Winds, currents and stresses whose components run along a grid's own axes, and turning them to east and north."""

from __future__ import annotations

import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from climdown.arrays import Region, derived, load
from climdown.grids.grid import Grid, unit_vectors
from climdown.grids.recognition import text

_COMPASS = {"x": "eastward", "y": "northward"}
# CF's standard names for a component along an axis, each with its name for one along the compass.
_STANDARD_NAMES = {
    r"(?P<a>.*_|)(?:(?P<axis>[xy])|grid_(?P<axis2>east|north)ward)_(?P<b>wind.*|stress.*)": "{a}{compass}_{b}",
    r"(?P<a>.*_|)(?P<medium>sea_water|sea_ice)_(?P<axis>[xy])_(?P<b>velocity.*)": "{a}{compass}_{medium}_{b}",
}
_WRF = r"([uv])(10|\1|_pl|_zl)?"
_GRIB = r"(?:max_?|avg_|\d+)?([uv])(\d*[mn]?|flx|stm|gust|ice|oe|on|cur|curr|csh)(_\w+)?"
_ROMS = r"\b([uv])-(momentum|wind)\b"
_COUNTERPARTS = {"u": "v", "U": "V", "x": "y", "X": "Y", "zo": "me", "east": "north"}
_OF_THE_OLD_AXES = ("stagger", "description", "GRIB_cfName", "field")


def grid_axis_of(name: str, variable: xr.Variable) -> str | None:
    """`x` or `y` for a vector's component that the file says runs along that axis of its grid."""
    if named := _by_standard_name(variable):
        return named[0]
    match = None
    if text(variable, "GRIB_uvRelativeToGrid") == "1":  # its standard name may well say eastward
        match = re.fullmatch(_GRIB, name.lower())
    elif re.search("eastward|northward|earth", " ".join(_labels(variable))):
        return None
    elif "MemoryOrder" in variable.attrs:
        match = re.fullmatch(_WRF, name.lower())
    elif any(str(dim).startswith("xi_") for dim in variable.dims):
        match = re.search(_ROMS, text(variable, "long_name"))
    return {"u": "x", "v": "y"}[match[1]] if match else None


def find_pairs(variables: Mapping[str, xr.Variable]) -> dict[str, str]:
    """The y component that belongs to each x component, where there is no doubt. Their grids are last."""
    axes = {name: grid_axis_of(name, variable) for name, variable in variables.items()}
    pairs: dict[str, str] = {}

    def alike(x: str, y: str) -> bool:
        a, b = variables[x], variables[y]
        return list(a.sizes.items())[:-2] == list(b.sizes.items())[:-2] and text(a, "units") == text(b, "units")

    xs, ys = ([name for name, own in axes.items() if own == axis] for axis in "xy")
    for x in xs:
        if named := [y for y in ys if _is_counterpart(x, y) and alike(x, y)]:
            pairs[x] = named[0]
    xs, ys = [x for x in xs if x not in pairs], [y for y in ys if y not in pairs.values()]
    kinds = {name: _by_standard_name(variables[name], "") for name in (*xs, *ys)}
    possible = [(x, y) for x in xs for y in ys if alike(x, y) and (a := kinds[x]) and (b := kinds[y]) and a[1] == b[1]]
    return pairs | {x: y for x, y in possible if sum(x == a or y == b for a, b in possible) == 1}


def bearing(grid: Grid) -> np.ndarray:
    """(rows, columns): the angle from east to the grid's x axis at each cell, anticlockwise, in radians."""
    if grid.geographic or grid.placement is None:
        return np.zeros(grid.shape)
    y, x, to_earth = grid.y.centres[:, None], grid.x.centres[None], grid.placement.to_earth
    lat, lon = np.deg2rad(to_earth(y, x))
    east = np.stack([-np.sin(lon), np.cos(lon), np.zeros_like(lon)], -1)
    north = np.stack([-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)], -1)

    def direction(dy: float, dx: float) -> np.ndarray:
        step = unit_vectors(*to_earth(y + dy, x + dx)) - unit_vectors(*to_earth(y - dy, x - dx))
        return np.exp(1j * np.arctan2((step * north).sum(-1), (step * east).sum(-1)))

    # Where the axes are not quite square, both have a say. Rows that are stored upside down do not turn y round.
    along, across = direction(0, grid.x.step / 4), direction(grid.y.step / 4, 0) / 1j
    return np.nan_to_num(np.angle(along + across * np.sign((across / along).real)))


def turned(name: str, own: xr.Variable, grid: Grid, other: xr.Variable, other_grid: Grid) -> xr.Variable:
    """The eastward component for an x component `own`, or the northward for a y, on its own grid and read lazily.

    `other` is its counterpart, which may lie on a staggered grid. Both have their grid last.
    """
    axis = grid_axis_of(name, own)
    assert axis is not None
    result = derived(own, _Turning(own, grid, other, other_grid, -1 if axis == "x" else 1), dtype="f4")
    result.attrs, result.encoding = _compass_attributes(name, own, axis), {}
    return result


def unturned(name: str, variable: xr.Variable, grid: Grid) -> xr.Variable:
    """A lone component, named so that nobody takes it for one along the axes of another grid."""
    axis, result = grid_axis_of(name, variable), variable.copy(deep=False)
    assert axis is not None
    if grid.geographic:
        result.attrs = _compass_attributes(name, variable, axis)
        return result
    dropped = ("standard_name", "GRIB_uvRelativeToGrid", "MemoryOrder", *_OF_THE_OLD_AXES)
    result.attrs = {key: value for key, value in variable.attrs.items() if key not in dropped}
    result.attrs["long_name"] = f"{name} along the {axis} axis of the original grid, not of this one"
    return result


@dataclass(frozen=True, eq=False)
class _Turning:
    own: xr.Variable
    grid: Grid
    other: xr.Variable
    other_grid: Grid
    sign: int

    @cached_property
    def _bearing(self) -> np.ndarray:
        return bearing(self.grid).astype("f4")

    @cached_property
    def _places(self) -> list[np.ndarray]:
        """Where this grid's centres lie among the other's, in rows and columns."""
        places = np.broadcast_arrays(*self.other_grid.locate(*self.grid.lat_lon()))
        return [np.nan_to_num(p - 0.5).clip(0, n - 1) for p, n in zip(places, self.other_grid.shape, strict=True)]

    def __call__(self, region: Region) -> np.ndarray:
        own, angle = load(self.own[region]), self._bearing[region[-2:]]
        if not own.size:
            return own
        other = load(self.other[region]) if self.other_grid is self.grid else self._interpolated(region)
        # A current is missing across a coast, where nothing flows.
        return np.asarray(own * np.cos(angle) + self.sign * np.nan_to_num(other) * np.sin(angle))

    def _interpolated(self, region: Region) -> np.ndarray:
        from scipy import ndimage

        places = [p[region[-2:]] for p in self._places]
        window = [slice(int(p.min()), int(p.max()) + 2) for p in places]
        values = np.nan_to_num(load(self.other[(*region[:-2], *window)]).astype("f4"))
        within = [p - cells.start for p, cells in zip(places, window, strict=True)]
        layers = values.reshape(-1, *values.shape[-2:])
        result = [ndimage.map_coordinates(layer, within, order=1, mode="nearest") for layer in layers]
        return np.reshape(result, (*values.shape[:-2], *places[0].shape))


def _labels(variable: xr.Variable) -> list[str]:
    return [text(variable, key).lower() for key in ("standard_name", "long_name", "description")]


def _by_standard_name(variable: xr.Variable, compass: str | None = None) -> tuple[str, str] | None:
    """The axis that the standard name gives, and the standard name of the turned component."""
    for pattern, renamed in _STANDARD_NAMES.items():
        if match := re.fullmatch(pattern, _labels(variable)[0]):
            axis = match["axis"] or {"east": "x", "north": "y"}[match["axis2"]]
            return axis, renamed.format(**match.groupdict(), compass=_COMPASS[axis] if compass is None else compass)
    return None


def _is_counterpart(x: str, y: str) -> bool:
    places = ((m.span(), new) for old, new in _COUNTERPARTS.items() for m in re.finditer(old, x))
    return y == x.translate(str.maketrans("uU", "vV")) or any(y == x[:a] + new + x[b:] for (a, b), new in places)


def _compass_attributes(name: str, variable: xr.Variable, axis: str) -> dict[Hashable, Any]:
    attrs = {key: value for key, value in variable.attrs.items() if key not in _OF_THE_OLD_AXES}
    label = text(variable, "long_name") or text(variable, "description") or name
    if named := _by_standard_name(variable):
        attrs["standard_name"] = named[1]
    elif "MemoryOrder" in attrs:
        attrs["standard_name"] = f"{_COMPASS[axis]}_wind"
    if "GRIB_uvRelativeToGrid" in attrs:
        attrs["GRIB_uvRelativeToGrid"] = np.int32(0)
    return attrs | {"long_name": f"{label}, turned {_COMPASS[axis]}"}
