"""Sites and polygons as weighted points on a grid, and the patches of cells that are read for them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from climdown.grids.grid import Axis, Grid
from climdown.grids.tiles import Span
from climdown.io.sites import Sites
from climdown.stations import COLUMN, ROW, Listed, Stations
from climdown.terrain.fields import Terrain

if TYPE_CHECKING:
    import shapely

_POINTS_ACROSS = 24  # a polygon, which gives its mean height to a few metres
_BAND = 150.0  # m
_FINEST_SPLIT = 256
_REGION = 15  # degrees
_LONGEST_SIDE = 96  # of a patch, in cells


@dataclass(frozen=True, eq=False)
class Points:
    """Each array has an entry for each point. A site is one point, and a polygon has one for each of its small parts.

    `down` and `along` count cells from the first edges of the upright grid, and `width` is the part's in cells.
    `weight` is the point's share of its `place`, and `of_part` its share of the part. `height` is in metres.
    """

    place: np.ndarray
    down: np.ndarray
    along: np.ndarray
    width: np.ndarray
    weight: np.ndarray
    of_part: np.ndarray
    height: np.ndarray
    land: np.ndarray

    def __len__(self) -> int:
        return len(self.place)

    def __getitem__(self, chosen: np.ndarray | slice) -> Points:
        return Points(*(getattr(self, own.name)[chosen] for own in fields(self)))

    @cached_property
    def rows(self) -> np.ndarray:
        return self.down.astype(int)

    @cached_property
    def columns(self) -> np.ndarray:
        return self.along.astype(int)


@dataclass(frozen=True, eq=False)
class Patch:
    """Points, with the cells that they lie in and a halo round those."""

    points: Points
    rows: Span
    columns: Span


class _Spots(Stations):
    """Places of no extent."""

    @cached_property
    def spacing(self) -> tuple[float, float]:
        return 0.0, 0.0


def ground_at(sites: Sites, terrain: Terrain | None) -> tuple[np.ndarray, np.ndarray]:
    """Each site's own elevation in metres or else the terrain's, and the share of land there."""
    if terrain is None:
        return sites.elevation, np.full(len(sites.ids), np.nan)
    height, land = sites.elevation.copy(), np.empty(len(sites.ids))
    regions = sites.lat // _REGION * 360 + (sites.lon + 180) % 360 // _REGION
    for region in np.unique(regions):  # the maps are prepared over the box round the places
        (own,) = np.nonzero(regions == region)
        spots = _Spots(
            Axis.of_indices(ROW, len(own)), Axis.of_indices(COLUMN, 1), Listed(sites.lat[own], sites.lon[own])
        )
        land[own] = terrain.land_on(spots)[:, 0]
        if np.isnan(height[own]).any():
            height[own] = np.where(np.isnan(height[own]), terrain.metres_on(spots)[:, 0], height[own])
    return height, land


def site_points(sites: Sites, height: np.ndarray, land: np.ndarray, grid: Grid) -> Points:
    """Those of the sites that lie on the upright `grid`."""
    down, along = grid.locate(sites.lat, sites.lon)
    along = along % len(grid.x) if grid.periodic else along
    inside = np.ones(len(down), bool)
    for place, size in zip((down, along), grid.shape, strict=True):
        inside &= np.abs(place - size / 2) <= size / 2 + 1e-6
    if grid.geographic and grid.periodic:  # many global grids stop just short of the poles
        inside |= (np.abs(sites.lat) > 90 - grid.y.step) & (np.abs(down - len(grid.y) / 2) < len(grid.y) / 2 + 1)
    down, along = (place.clip(0, size - 1e-9) for place, size in zip((down, along), grid.shape, strict=True))
    count = len(sites.ids)
    return Points(np.arange(count), down, along, np.zeros(count), np.ones(count), np.ones(count), height, land)[inside]


def polygon_points(shapes: Sequence[shapely.Geometry], grid: Grid, factor: int, terrain: Terrain | None) -> Points:
    """For shapes from `coverage.equal_area`: points in the parts of the upright `grid`'s cells that they cover.

    Cells are split `factor` times. With `terrain`, each part has a point for each band of its real heights.
    """
    from climdown.steps.sample.coverage import Coverage, area_of

    coverage, parts = Coverage(grid), []
    dem = terrain.height if terrain and terrain.height and terrain.height.grid.placement else None
    pixels = dem and Coverage(dem.grid)

    def mean_height(shape: shapely.Geometry) -> float | None:
        """By exact overlap with the user's DEM, for a polygon of so few pixels that interpolating would blunt it."""
        if not (dem and pixels and 1 < area_of(shape) / math.prod(dem.grid.spacing) < (2 * _POINTS_ACROSS) ** 2):
            return None
        rows, columns, areas, _ = pixels.of(shape)
        whole = areas.sum() > 0.999 * area_of(shape)
        return 1000 * float(np.average(dem.values[rows, columns], weights=areas)) if whole else None

    for place, shape in enumerate(shapes):
        area, own = area_of(shape), factor
        while terrain and own < _FINEST_SPLIT:
            if grid.spacing[0] / own <= max(
                math.sqrt(area) / _POINTS_ACROSS, terrain.spacing / (2 if terrain.height else 8)
            ):
                break
            own *= 2
        rows, columns, areas, shares = coverage.of(shape, own)
        height = land = np.full(len(rows), np.nan, "f4")
        if terrain and len(rows):
            (some_rows, i), (some_columns, j) = (np.unique(cells, return_inverse=True) for cells in (rows, columns))
            height, land = (
                on(coverage.split(own), some_rows, some_columns)[i, j] for on in (terrain.metres_on, terrain.land_on)
            )
            if (exact := mean_height(shape)) is not None and areas.sum() > 0.999 * area:
                height = height + (exact - np.average(height, weights=areas))
        # What lies in one part and one band of height changes alike, and becomes one point.
        keys = np.stack([rows * factor // own, columns * factor // own, np.nan_to_num(height) // _BAND]).astype(int)
        band = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        total, share = np.bincount(band, areas), np.bincount(band, shares) * (factor / own) ** 2
        down, along, height, land = (
            np.bincount(band, areas * each) / total
            for each in ((rows + 0.5) / own, (columns + 0.5) / own, height, land)
        )
        parts.append((np.full(len(total), place), down, along, share**0.5 / factor, total / area, share, height, land))
    return Points(*map(np.concatenate, zip(*parts, strict=True)))


def patches_of(points: Points, grid: Grid, halo: int, inner_cost: float) -> list[Patch]:
    """Neighbours share a patch where that is less work. A cell costs 1, and `inner_cost` more if not in the halo."""
    if not len(points):
        return []
    cells, which = np.unique(points.rows * len(grid.x) + points.columns, return_inverse=True)
    places = np.stack(np.divmod(cells, len(grid.x)), 1)

    def cost(sides: np.ndarray) -> float:
        return float((sides + 2 * halo).prod() + inner_cost * sides.prod())

    groups = _grouped(np.arange(len(cells)), places, cost)[1]
    numbers = np.empty(len(cells), int)
    for number, group in enumerate(groups):
        numbers[group] = number
    order = np.argsort(numbers[which], kind="stable")
    patches = []
    for group, own in zip(groups, np.split(order, np.cumsum(np.bincount(numbers[which]))[:-1]), strict=True):
        (top, left), (bottom, right) = places[group].min(0).tolist(), (places[group].max(0) + 1).tolist()
        rows = Span.around(top, bottom, len(grid.y), halo, False)
        patches.append(Patch(points[own], rows, Span.around(left, right, len(grid.x), halo, grid.periodic)))
    return patches


def spanning(spans: Sequence[Span]) -> Span:
    """A window that holds all those."""
    first, last, size = min(s.first for s in spans), max(s.last for s in spans), spans[0].size
    turned = [(s.first + size, s.last + size) if s.start < size / 2 else (s.first, s.last) for s in spans]
    if first < 0 or last > size:  # only a periodic axis is left like this, and it may be shorter across the seam
        first, last = min((first, last), (min(t[0] for t in turned), max(t[1] for t in turned)), key=np.diff)
    if last - first > size / 2 and (first < 0 or last > size):  # one read is faster than two that are joined
        first, last = 0, size
    return replace(spans[0], start=first, stop=last, first=first, last=last)


def _grouped(
    chosen: np.ndarray, places: np.ndarray, cost: Callable[[np.ndarray], float]
) -> tuple[float, list[np.ndarray]]:
    """Those cells as one group or as the best groups of two halves, with what that costs."""
    own = places[chosen]
    sides = np.ptp(own, axis=0) + 1
    small = sides.max() <= _LONGEST_SIDE
    if small and 2 * len(chosen) >= sides.prod():
        return cost(sides), [chosen]
    longer = own[:, sides.argmax()]
    lower = longer < longer.min() + sides.max() / 2
    (first, some), (second, others) = (_grouped(chosen[half], places, cost) for half in (lower, ~lower))
    return (cost(sides), [chosen]) if small and cost(sides) <= first + second else (first + second, some + others)
