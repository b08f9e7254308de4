"""Averaging an elevation model that comes in one-degree tiles over the cells of any grid, a few tiles at a time."""

from __future__ import annotations

import itertools
import math
import threading
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import ndimage

from climdown.grids.grid import Axis, Geographic, Grid, lat_lon_of, unit_vectors
from climdown.grids.overlap import Overlap
from climdown.terrain import globe

Square = tuple[int, int]  # of one degree, by its south and its west, from -90 to 89 and from -180 to 179

_RIM = 1 / 240  # degrees by which a tile may reach beyond its square: half of its widest pixel
_SAMPLE_METRES = 60.0  # between the points that stand for a cell of a map
_STRAIGHT_METRES = 5000.0  # over which a map's lines may be taken as straight
_SAMPLES_AT_ONCE = 1 << 20
_loading = threading.Lock()


def squares_under(grid: Grid, rim: bool = True) -> set[Square]:
    """The squares that a grid touches; with `rim`, also those whose tiles may reach onto it."""
    north, west = (1 / 2400, _RIM) if rim else (-1e-7, -1e-7)
    if grid.geographic:
        y, x = grid.y_edges, grid.x.edges
        souths = range(max(math.floor(y.min() - north), -90), min(math.ceil(y.max() - 1e-7), 90))
        wests = range(math.floor(x.min() + 1e-7), math.ceil(x.max() + west))
        return {(s, (w + 180) % 360 - 180) for s in souths for w in wests}
    assert grid.placement is not None

    def along(axis: int, metres: float) -> np.ndarray:
        edges = (grid.y_edges, grid.x.edges)[axis]
        return np.linspace(edges[0], edges[-1], math.ceil(grid.shape[axis] * grid.spacing[axis] / metres) + 1)

    y, x = along(0, _STRAIGHT_METRES)[:, None], along(1, _STRAIGHT_METRES)[None]
    sides = (along(0, 100)[:, None], x[:, [0, -1]]), (y[[0, -1]], along(1, 100)[None])
    found: set[Square] = set()
    for points in (*sides, *((band, x) for band in np.array_split(y, len(y) // 64 + 1))):
        lat, lon = grid.placement.to_earth(*points)
        lat, lon = lat[np.isfinite(lat + lon)], lon[np.isfinite(lat + lon)]
        for down, east in itertools.product((0, north * rim), (0, west * rim)):
            codes = np.unique(_codes(lat - down, lon + east))
            found |= {(int(code) // 360 - 90, int(code) % 360 - 180) for code in codes}
    # Near a pole the squares are narrower than the points are apart.
    return found | {(s, (w + i + 180) % 360 - 180) for s, w in found if abs(s + 0.5) > 87 for i in range(-8, 9)}


def land_share(square: Square) -> float:
    """How much of a square is land, by the shorelines of the default terrain."""
    return float(_default_land(square).mean())


@dataclass(frozen=True, eq=False)
class Mosaic:
    """`read` gives the pixels of each square in `land`, and their heights in metres. Others are `sea` or gaps."""

    read: Callable[[Square], tuple[Grid, np.ndarray]]
    land: Collection[Square]
    sea: Collection[Square]

    def on(self, grid: Grid) -> np.ndarray:
        """(2, rows, columns): each cell's mean height in metres, and the share of it that is neither sea nor lake.

        A cell is missing if it has no pixel, or if it is large and half of it has none.
        """
        sums = self._by_overlap(grid) if grid.geographic else self._by_points(grid)
        enough = sums[2] > (0.5 if max(grid.spacing) > _STRAIGHT_METRES else 0)
        return np.asarray(sums[:2] / np.where(enough, sums[2], np.nan), "f4")

    def _tiles(self, squares: Collection[Square]) -> Iterator[tuple[Grid, np.ndarray]]:
        """Their pixels, with height, land and presence as (3, rows, columns). The sea's come first."""
        for south, west in sorted(square for square in squares if square in self.sea):
            y, x = (Axis.of_edges(dim, edge + np.arange(2.0), None) for dim, edge in (("lat", south), ("lon", west)))
            yield Grid(y, x, Geographic(), angular=True), np.array([0, 0, 1], "f4")[:, None, None]
        for square in sorted(square for square in squares if square in self.land):
            pixels, heights = self.read(square)
            present = np.isfinite(heights)
            dry = present & ~_water(square, pixels, heights)
            yield pixels, np.stack([np.where(present, heights, 0), dry, present], dtype="f4")

    def _by_overlap(self, grid: Grid) -> np.ndarray:
        sums = np.zeros((3, *grid.shape))
        for pixels, layers in self._tiles(squares_under(grid)):
            overlap = Overlap.between(pixels, grid)
            for total, layer in zip(sums, layers, strict=True):
                total += overlap.onto_target(layer)
        return sums / np.maximum(grid.areas(), 1e-30)

    def _by_points(self, grid: Grid) -> np.ndarray:
        """Each cell is cut into straight-sided parts, and each of those stands as a lattice of points."""
        parts = [math.ceil(metres / _STRAIGHT_METRES) for metres in grid.spacing]
        points = [max(math.ceil(m / n / _SAMPLE_METRES), 4) for m, n in zip(grid.spacing, parts, strict=True)]
        fine = replace(grid, y=replace(grid.y, edges=grid.y_edges)).split((parts[0], parts[1]))
        sums, side = np.zeros((3, *fine.shape), "f4"), max(math.isqrt(_SAMPLES_AT_ONCE // math.prod(points)), 1)
        for top, left in itertools.product(*(range(0, size, side) for size in fine.shape)):
            block = fine.cut(rows := slice(top, top + side), columns := slice(left, left + side))
            values = self._at_points(block, points)
            sums[:, rows, columns] = values.reshape(3, len(block.y), points[0], -1, points[1]).mean((2, 4))
        return np.asarray(sums.reshape(3, len(grid.y), parts[0], -1, parts[1]).mean((2, 4), "f8"))

    def _at_points(self, block: Grid, points: list[int]) -> np.ndarray:
        vectors = unit_vectors(*block.corners())
        for count in points:  # between the rows of corners, and then between the columns
            shares = ((np.arange(count) + 0.5) / count)[:, None, None]
            vectors = vectors[:-1, None] + np.diff(vectors, axis=0)[:, None] * shares
            vectors = vectors.reshape(-1, *vectors.shape[2:]).swapaxes(0, 1)
        lat, lon = lat_lon_of(vectors)
        values = np.zeros((3, *lat.shape), "f4")
        for pixels, layers in self._tiles(squares_under(block) if np.isfinite(lat).any() else ()):
            y, x = pixels.y.edges, pixels.x.edges
            down = (lat - y[0]) / (y[1] - y[0])
            within = (down >= 0) & (down < len(pixels.y))
            along = (lon[within] - x[0]) % 360 / (x[1] - x[0])
            within[within] = inside = along < len(pixels.x)
            values[:, within] = layers[:, down[within].astype(int), along[inside].astype(int)]
        return values


def _water(square: Square, pixels: Grid, heights: np.ndarray) -> np.ndarray:
    """The model has the sea at exactly 0, and lakes exactly level. Level ground counts only near a known shore."""
    water = heights == 0
    shores = ndimage.maximum_filter(_default_land(square) < 1, 3)
    if shores.any():
        corner = heights[:-1, :-1]
        level = (corner == heights[1:, :-1]) & (corner == heights[:-1, 1:]) & (corner == heights[1:, 1:])
        lake = np.zeros_like(water)
        for rows, columns in itertools.product((slice(-1), slice(1, None)), repeat=2):
            lake[rows, columns] |= level
        places = square[0] + 1 - pixels.y.centres, pixels.x.centres - square[1]
        water |= lake & shores[np.ix_(*((p * len(shores)).astype(int).clip(0, len(shores) - 1) for p in places))]
    return np.asarray(water)


def _codes(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    return np.asarray((np.floor(lat).clip(-90, 89) + 90) * 360 + (np.floor(lon) + 180) % 360)


def _default_land(square: Square) -> np.ndarray:
    with _loading:
        land = _land_map()
    cells = len(land) // 180
    top, left = (89 - square[0]) * cells, (square[1] + 180) * cells
    return land[top : top + cells, left : left + cells]


@cache
def _land_map() -> np.ndarray:
    return globe.read_maps(globe.LATEST_EDITION)[1]
