"""A grid of round coordinates in a named reference system, laid over a box or over other grids."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from climdown.errors import InputError
from climdown.grids.grid import Geographic, Grid, Pair, Placement, Projected, unit_vectors
from climdown.grids.targets import LARGEST_SIDE, METRES_PER_DEGREE, longitude_span, parse_resolution

if TYPE_CHECKING:
    import pyproj

Box = Sequence[float]  # west, south, east, north, in degrees

_log = logging.getLogger(__name__)
_SAMPLES = 201  # along each side of a region, whose edges curve on a map
_FAR = 15.0  # degrees beyond the area that a map is made for


def map_coordinates(name: str, resolution: str, sources: Sequence[Grid], bbox: Box | None) -> xr.Dataset:
    """Coordinates, their bounds and the grid mapping `crs`, for cells whose edges are multiples of their size.

    They cover the `sources`, or as much of `bbox` as those reach, or with no sources all of it.
    """
    crs = parse_crs(name)
    step = _cell_size(crs, name, resolution)
    placement: Placement = Geographic() if crs.is_geographic and not crs.is_derived else Projected(crs)
    lat, lon = _region(crs, name, sources, bbox)
    y, x = placement.from_earth(lat, lon)
    miss = np.linalg.norm(unit_vectors(*placement.to_earth(y, x)) - unit_vectors(lat, lon), axis=-1)
    if not (miss < 1e-4).all():
        raise InputError(f"--crs {name} cannot map all of that region; choose a smaller one with --bbox")
    spans = [(y.min(), y.max()), (x.min(), x.max())]
    if crs.is_geographic and not (bbox and isinstance(placement, Geographic)):
        spans[1] = longitude_span(x)
    y_edges, x_edges = (_round_edges(*span, step) for span in spans)
    if crs.is_geographic:
        y_edges = y_edges[int(y_edges[0] + step / 2 < -90) : len(y_edges) - int(y_edges[-1] - step / 2 > 90)]
        if x_edges[-1] - x_edges[0] > 360 - step / 2:
            x_edges = x_edges[0] + np.linspace(0, 360, max(round(360 / step), 1) + 1)
    return _described(crs, y_edges, x_edges)


def parse_crs(name: str) -> pyproj.CRS:
    """The horizontal reference system that an EPSG code, a PROJ string or WKT names."""
    import pyproj

    try:
        crs = pyproj.CRS.from_user_input(int(name) if str(name).isdecimal() else name)
    except pyproj.exceptions.CRSError:
        raise InputError(f"--crs {name} is no known reference system; write it like EPSG:2056") from None
    crs = crs.sub_crs_list[0] if crs.is_compound else crs
    if not (crs.is_projected or crs.is_geographic):
        raise InputError(f"--crs {name} ({crs.name}) is not a map; name a projected or a geographic system")
    if crs.is_geographic and not crs.is_derived and crs.prime_meridian and crs.prime_meridian.longitude:
        raise InputError(f"--crs {name} counts longitude from {crs.prime_meridian.name}; use EPSG:4326")
    return crs


def check_box(bbox: Box) -> tuple[float, float, float, float]:
    """The box with its east beyond its west, which across the date line is beyond 180°."""
    west, south, east, north = bbox
    if not (np.isfinite(bbox).all() and -90 <= south < north <= 90 and west != east and abs(west) <= 360):
        raise InputError("--bbox is WEST SOUTH EAST NORTH, with -90 <= SOUTH < NORTH <= 90 and WEST apart from EAST")
    return west, south, west + (360 if east - west >= 360 else (east - west) % 360 or 360), north


def _cell_size(crs: pyproj.CRS, name: str, resolution: str) -> float:
    """In the units of the map's axes."""
    size, unit = parse_resolution(resolution)
    if crs.is_geographic:
        return size / METRES_PER_DEGREE if unit == "m" else size
    if unit != "m":
        raise InputError(f"--crs {name} is a map in {crs.axis_info[0].unit_name}; give --resolution like 1km or 500m")
    return size / crs.axis_info[0].unit_conversion_factor


def _region(crs: pyproj.CRS, name: str, sources: Sequence[Grid], bbox: Box | None) -> Pair:
    """Latitudes and longitudes of points all over what is to be covered, its edges included."""
    if any(grid.placement is None for grid in sources):
        raise InputError("--crs needs an input with a place on Earth, and this one has no latitude and longitude")
    if bbox:
        return _common(sources, check_box(bbox), "--bbox")
    lat, lon = np.concatenate([_points_of(grid) for grid in sources], 1)
    if crs.area_of_use is None or crs.is_geographic:
        return lat, lon
    own = check_box(crs.area_of_use.bounds)
    if _in_box(lat, lon, (own[0] - _FAR, own[1] - _FAR, own[2] + _FAR, own[3] + _FAR)).all():
        return lat, lon
    points = _common(sources, own, f"the area of {name} ({crs.name})")
    _log.warning(
        "the input reaches far beyond the area of %s, so only that is made (--bbox %g %g %g %g)",
        name,
        *crs.area_of_use.bounds,
    )
    return points


def _common(sources: Sequence[Grid], box: Box, label: str) -> Pair:
    """Points that lie in the box and, if there are sources, on one of them."""
    west, south, east, north = box
    lat, lon = (p.ravel() for p in np.meshgrid(np.linspace(south, north, _SAMPLES), np.linspace(west, east, _SAMPLES)))
    parts = [] if sources else [np.stack([lat, lon])]
    for grid in sources:
        rows, columns = grid.locate(lat, lon)
        on_grid = (np.abs(rows / len(grid.y) - 0.5) <= 0.5 + 1e-9) & (np.abs(columns / len(grid.x) - 0.5) <= 0.5 + 1e-9)
        own = _points_of(grid)
        own[1] = (own[1] - west) % 360 + west
        parts += [np.stack([lat, lon])[:, on_grid], own[:, _in_box(own[0], own[1], box)]]
    lat, lon = np.concatenate(parts, 1)
    if not lat.size:
        raise InputError(f"the input does not overlap {label}; check its region")
    return lat, lon


def _points_of(grid: Grid) -> np.ndarray:
    """(2, points): latitude and longitude."""
    assert grid.placement is not None
    y, x = (np.linspace(edges[0], edges[-1], _SAMPLES) for edges in (grid.y_edges, grid.x.edges))
    points = np.stack(np.broadcast_arrays(*grid.placement.to_earth(y[:, None], x[None]))).reshape(2, -1)
    return points[:, np.isfinite(points).all(0)]


def _in_box(lat: np.ndarray, lon: np.ndarray, box: Box) -> np.ndarray:
    west, south, east, north = box
    return np.asarray((lat >= south) & (lat <= north) & ((lon - west) % 360 <= east - west))


def _round_edges(low: float, high: float, step: float) -> np.ndarray:
    if (high - low) / step > LARGEST_SIDE:
        raise InputError(f"that resolution needs {(high - low) / step:.3g} cells along one side; ask for a coarser one")
    first = math.floor(low / step + 1e-4)
    return np.arange(first, max(math.ceil(high / step - 1e-4), first + 1) + 1) * step


def _described(crs: pyproj.CRS, y_edges: np.ndarray, x_edges: np.ndarray) -> xr.Dataset:
    if not crs.is_geographic:
        metres = crs.axis_info[0].unit_conversion_factor
        axes = [(a, f"projection_{a}_coordinate", "m" if metres == 1 else f"{metres!r} m") for a in "yx"]
    elif crs.is_derived:
        axes = [("rlat", "grid_latitude", "degrees"), ("rlon", "grid_longitude", "degrees")]
    else:
        axes = [("lat", "latitude", "degrees_north"), ("lon", "longitude", "degrees_east")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # what CF's own attributes cannot say stands in crs_wkt
        ds = xr.Dataset({"crs": ((), np.int32(0), crs.to_cf())})
    for (name, standard_name, units), edges in zip(axes, (y_edges, x_edges), strict=True):
        attrs = {"standard_name": standard_name, "units": units, "bounds": f"{name}_bnds"}
        ds[name] = name, (edges[:-1] + edges[1:]) / 2, attrs
        ds[f"{name}_bnds"] = (name, "bnds"), np.stack([edges[:-1], edges[1:]], 1)
    return ds
