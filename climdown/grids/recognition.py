"""Telling which variables of a file are horizontal coordinates, with or without CF attributes."""

from __future__ import annotations

import re
from enum import Enum, auto

import xarray as xr


class Role(Enum):
    """What a coordinate is. Y and X are a map's or a rotated pole's own axes."""

    LATITUDE = auto()
    LONGITUDE = auto()
    Y = auto()
    X = auto()


_STANDARD_NAMES = {
    "latitude": Role.LATITUDE,
    "longitude": Role.LONGITUDE,
    "grid_latitude": Role.Y,
    "grid_longitude": Role.X,
    "projection_y_coordinate": Role.Y,
    "projection_x_coordinate": Role.X,
    "projection_y_angular_coordinate": Role.Y,
    "projection_x_angular_coordinate": Role.X,
}
_UNITS = {Role.LATITUDE: r"degrees?[_ ]?n(orth)?", Role.LONGITUDE: r"degrees?[_ ]?e(ast)?"}
_SUFFIX = r"(_?\d+|_(rho|psi|stag|[uvtfmc]))?"
_NAMES = {
    Role.LATITUDE: rf"(nav_|geo|g\d_|[xtug])?lat(itude)?s?{_SUFFIX}",
    Role.LONGITUDE: rf"(nav_|geo|g\d_|[xtug])?lon(g|gitude)?s?{_SUFFIX}",
    Role.Y: rf"(n?y|y[chqt]|n?j|n?rows?|rlat|srlat|eta|south_north|northing|grid_latitude|ygrid){_SUFFIX}",
    Role.X: rf"(n?x|x[chqt]|n?i|n?col(umn)?s?|rlon|srlon|xi|west_east|easting|grid_longitude|xgrid){_SUFFIX}",
}


def text(variable: xr.Variable | xr.DataArray | xr.Dataset, attribute: str) -> str:
    """An attribute as stripped text, empty if it is not there."""
    return str(variable.attrs.get(attribute, "")).strip()


def role_of_name(name: str) -> Role | None:
    """By the names that producers use, for a coordinate or a bare dimension."""
    return next((role for role, pattern in _NAMES.items() if re.fullmatch(pattern, name.lower())), None)


def role_of(name: str, variable: xr.Variable) -> Role | None:
    """By standard name, then units, then name, then the `axis` attribute."""
    if variable.dtype.kind not in "fiu":
        return None
    if role := _STANDARD_NAMES.get(text(variable, "standard_name").lower()):
        return role
    units = text(variable, "units").lower()
    named = role_of_name(name)
    for role, pattern in _UNITS.items():
        if re.fullmatch(pattern, units) and not name.lower().startswith(("rlat", "rlon")):
            return role
    if variable.ndim == 1:
        if named in (Role.LATITUDE, Role.LONGITUDE) and units in ("m", "km"):
            return Role.Y if named is Role.LATITUDE else Role.X
        return named or {"Y": Role.Y, "X": Role.X}.get(text(variable, "axis").upper())
    return named if named in (Role.LATITUDE, Role.LONGITUDE) else None


def referenced(variable: xr.Variable, *attributes: str) -> list[str]:
    """The names that those attributes of a variable point to."""
    return [word.rstrip(":") for attribute in attributes for word in text(variable, attribute).split()]


def grid_mappings(variable: xr.Variable) -> dict[str, list[str]]:
    """Each grid mapping of a variable, with the coordinates that CF's long form (`crs: x y`) gives it."""
    words = text(variable, "grid_mapping")
    if ":" not in words:
        return {name: [] for name in words.split()}
    return {name: listed.split() for name, listed in re.findall(r"([^\s:]+)\s*:(.*?)(?=[^\s:]+\s*:|$)", words, re.S)}


def bounds_names(ds: xr.Dataset) -> set[str]:
    """Variables that hold the edges of another."""
    named = {name for v in ds.variables.values() for name in referenced(v, "bounds", "climatology", "edges")}
    return named | {str(n) for n in ds.variables if re.search(r"(^|_)(bnds|bounds|vertices)(_|$)", str(n).lower())}
