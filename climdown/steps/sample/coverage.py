"""How much of each cell of a grid lies in a polygon, by true area.

Shapes are laid out in longitude and the sine of latitude, where equal areas on the sphere are equal.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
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
        rows, columns = self._near(shape)
        if factor > 1:
            rows, columns, *_ = _overlap(self.grid, rows, columns, shape)
            down, along = np.divmod(np.arange(factor * factor), factor)
            rows, columns = (rows[:, None] * factor + down).ravel(), (columns[:, None] * factor + along).ravel()
        return _overlap(self.grid.split((factor, factor)), rows, columns, shape)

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


def _overlap(grid: Grid, rows: np.ndarray, columns: np.ndarray, shape: shapely.Geometry) -> Overlap:
    cells = _cells(grid, rows, columns, shape.bounds[0])
    whole, inside = shapely.area(cells), _inside(cells, shape, grid.geographic)
    (beyond,) = np.nonzero(shapely.bounds(cells)[:, 0] + 360 < shape.bounds[2])  # of a shape that goes right round
    again = shapely.transform(cells[beyond], lambda xy: xy + np.array([360, 0]))
    inside[beyond] += _inside(again, shape, grid.geographic)
    kept = inside > _SLIVER * np.minimum(whole, shape.area)
    return Overlap(rows[kept], columns[kept], inside[kept] * _SQUARE_METRES, inside[kept] / whole[kept])


def _cells(grid: Grid, rows: np.ndarray, columns: np.ndarray, west: float) -> np.ndarray:
    """As polygons that end within one turn east of `west`; None where a cell has no place."""
    assert grid.placement is not None
    y, x = grid.y_edges[rows[:, None] + (0, 0, 1, 1, 0)], grid.x.edges[columns[:, None] + (0, 1, 1, 0, 0)]
    lat, lon = grid.placement.to_earth(y, x)
    placed = np.isfinite(lat + lon).all(1)
    lat, lon = lat[placed], np.unwrap(lon[placed], period=360)
    lon = lon - 360 * np.floor((lon.max(1, keepdims=True) - west) / 360)
    points = np.stack([lon, np.sin(np.deg2rad(lat))], -1)
    cells = np.full(len(rows), None)
    cells[placed] = shapely.polygons(points[:, :4])
    for index in np.flatnonzero(np.abs(lon[:, 4] - lon[:, 0]) > 180):  # a cell round a pole
        cap = np.average(points[index, :4, 1]), np.sign(lat[index, 0])
        cells[np.flatnonzero(placed)[index]] = shapely.box(west, min(cap), west + 360, max(cap))
    return cells


def _inside(cells: np.ndarray, shape: shapely.Geometry, rectangles: bool) -> np.ndarray:
    """The area of each cell that lies in the shape."""
    shapely.prepare(shape)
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
    return areas
