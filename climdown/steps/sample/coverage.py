"""How much of each cell of a grid lies in a polygon, by true area.

Shapes are laid out in longitude and the sine of latitude, where equal areas on the sphere are equal.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
import shapely

from climdown.grids.grid import EARTH_RADIUS, Grid, Pair

_SQUARE_METRES = EARTH_RADIUS**2 * math.pi / 180  # in a unit of that plane
_EDGE_DEGREES = 0.05  # a longer edge is cut up, since it curves in that plane
_SLIVER = 1e-9  # of a cell: what rounding leaves where a polygon runs along its edge


class Overlap(NamedTuple):
    """Cells by row and column, with the square metres of each that lie in a shape, and the share of it that this is."""

    rows: np.ndarray
    columns: np.ndarray
    areas: np.ndarray
    shares: np.ndarray


def equal_area(shape: shapely.Geometry) -> shapely.Geometry:
    """A shape in degrees, laid out in the plane."""
    bent = shapely.transform(
        shapely.segmentize(shape, _EDGE_DEGREES), lambda xy: np.stack([xy[:, 0], np.sin(np.deg2rad(xy[:, 1]))], 1)
    )
    return bent if bent.is_valid else shapely.make_valid(bent, method="structure", keep_collapsed=False)


def area_of(shape: shapely.Geometry) -> float:
    """The square metres of a shape from `equal_area`."""
    return float(shape.area * _SQUARE_METRES)


@dataclass(frozen=True, eq=False)
class Coverage:
    """Finds the cells of one grid, or their parts, that shapes from `equal_area` cover."""

    grid: Grid

    def of(self, shape: shapely.Geometry, factor: int = 1) -> Overlap:
        """With each cell split `factor` times each way. Rows and columns count those parts."""
        shapely.prepare(shape)
        (rows, columns), levels = self._near(shape), [factor]
        while levels[0] > 1:
            levels.insert(0, levels[0] // 4 if levels[0] % 4 == 0 else 1)
        within = np.zeros(len(rows), bool)
        # Only the parts of cells on the boundary need to be looked at again.
        for level, finer in itertools.pairwise(levels):
            (unsure,) = np.nonzero(~within)
            cells = _polygons(_corners(self.split(level), rows[unsure], columns[unsure], shape.bounds[0]))
            within[unsure], kept = shapely.contains_properly(shape, cells), np.ones(len(rows), bool)
            kept[unsure] = shapely.intersects(shape, cells) | _beyond(cells, shape) | shapely.is_missing(cells)
            split = finer // level
            down, along = np.divmod(np.arange(split * split), split)
            rows, columns = (rows[kept, None] * split + down).ravel(), (columns[kept, None] * split + along).ravel()
            within = within[kept].repeat(split * split)
        corners = _corners(self.split(factor), rows, columns, shape.bounds[0])
        (x, y), (u, v) = (corners[:, 2] - corners[:, 0]).T, (corners[:, 3] - corners[:, 1]).T
        whole = np.nan_to_num(np.abs(x * v - y * u) / 2)
        inside = whole.copy()
        inside[~within] = _inside(_polygons(corners[~within]), shape, self.grid.geographic)
        kept = (inside > _SLIVER * np.minimum(whole, shape.area)) & (whole > 0)
        return Overlap(rows[kept], columns[kept], inside[kept] * _SQUARE_METRES, inside[kept] / whole[kept])

    @cached_property
    def split(self) -> Callable[[int], Grid]:
        """The grid with its cells split so many times each way."""
        return cache(lambda factor: self.grid.split((factor, factor)))

    def _near(self, shape: shapely.Geometry) -> Pair:
        """The cells that reach into its bounding box."""
        west, south, east, north = shape.bounds
        lowest, highest, start, width = self._extents
        by_latitude = (highest >= south) & (lowest <= north)
        by_longitude = (start + width - west) % 360 <= east - west + width
        if self.grid.geographic:
            rows, columns = np.flatnonzero(by_latitude), np.flatnonzero(by_longitude)
            return rows.repeat(len(columns)), np.tile(columns, len(rows))
        rows, columns = np.nonzero(by_latitude & by_longitude)
        return rows, columns

    @cached_property
    def _extents(self) -> tuple[np.ndarray, ...]:
        """Of each cell, or of each row and each column: its least and greatest sine, its west, and its width."""
        lat, lon = self.grid.corners()
        if self.grid.geographic:
            lat, lon = lat.repeat(2, 1), lon.repeat(2, 0)
        sine, lon = (np.stack([c[:-1, :-1], c[:-1, 1:], c[1:, 1:], c[1:, :-1]]) for c in (np.sin(np.deg2rad(lat)), lon))
        lon = np.unwrap(lon, period=360, axis=0)
        return sine.min(0), sine.max(0), lon.min(0), np.ptp(lon, axis=0)


def _corners(grid: Grid, rows: np.ndarray, columns: np.ndarray, west: float) -> np.ndarray:
    """(cells, 4, 2) in the plane, ending within one turn east of `west`; NaN where a cell has no place."""
    assert grid.placement is not None
    y, x = grid.y_edges[rows[:, None] + (0, 0, 1, 1, 0)], grid.x.edges[columns[:, None] + (0, 1, 1, 0, 0)]
    lat, lon = grid.placement.to_earth(y, x)
    lon = np.unwrap(lon, period=360)
    lon = lon - 360 * np.floor((lon.max(1, keepdims=True) - west) / 360)
    corners = np.stack([lon, np.sin(np.deg2rad(lat))], -1)[:, :4]
    for cell in np.flatnonzero(np.abs(lon[:, 4] - lon[:, 0]) > 180):  # it lies round a pole
        rim, pole = corners[cell, :, 1].mean(), np.sign(lat[cell, 0])
        corners[cell] = (west, rim), (west + 360, rim), (west + 360, pole), (west, pole)
    return corners


def _polygons(corners: np.ndarray) -> np.ndarray:
    placed, cells = np.isfinite(corners).all((1, 2)), np.full(len(corners), None)
    cells[placed] = shapely.polygons(corners[placed])
    return cells


def _beyond(cells: np.ndarray, shape: shapely.Geometry) -> np.ndarray:
    """Those that meet a shape which goes right round the Earth at its other end too."""
    return np.asarray(shapely.bounds(cells)[:, 0] + 360 < shape.bounds[2])


def _inside(cells: np.ndarray, shape: shapely.Geometry, rectangles: bool) -> np.ndarray:
    """The area of each cell that lies in the shape."""
    within = shapely.contains_properly(shape, cells)
    areas = np.where(within, shapely.area(cells), 0.0)
    (crossed,) = np.nonzero(~within & shapely.intersects(shape, cells) & (shapely.area(cells) > 0))
    # Clipping to a rectangle is many times faster than intersecting with a long boundary.
    pieces = np.array([shapely.clip_by_rect(shape, *box) for box in shapely.bounds(cells[crossed])], object)
    if not rectangles:
        pieces = shapely.intersection(
            *(shapely.make_valid(own, method="structure") for own in (pieces, cells[crossed]))
        )
    areas[crossed] = shapely.area(pieces)
    if (beyond := _beyond(cells, shape)).any():
        areas[beyond] += _inside(
            shapely.transform(cells[beyond], lambda xy: xy + np.array([360, 0])), shape, rectangles
        )
    return areas
