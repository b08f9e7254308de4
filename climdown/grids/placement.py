"""Where on Earth the coordinates of a grid lie."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Protocol

import numpy as np

from climdown.grids.axis import Axis

if TYPE_CHECKING:
    import pyproj
    from scipy.spatial import KDTree

EARTH_RADIUS = 6_371_000.0
Pair = tuple[np.ndarray, np.ndarray]


class Placement(Protocol):
    def to_earth(self, y: np.ndarray, x: np.ndarray) -> Pair:
        """Latitude and longitude of the grid's own coordinates, which broadcast together."""

    def from_earth(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        """The grid's own y and x."""


@dataclass(frozen=True)
class Geographic:
    """y is latitude and x longitude. Nothing is broadcast, so work on such a grid stays separable."""

    def to_earth(self, y: np.ndarray, x: np.ndarray) -> Pair:
        return y.clip(-90, 90), x

    def from_earth(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        return lat, lon


@dataclass(frozen=True)
class Projected:
    """A map projection or a rotated pole. `unit` is the CRS's units in one unit of the coordinates."""

    crs: pyproj.CRS
    unit: float = 1.0

    @cached_property
    def _transformer(self) -> pyproj.Transformer:
        import pyproj

        base = self.crs.source_crs or self.crs.geodetic_crs
        return pyproj.Transformer.from_crs(self.crs, base, always_xy=True)

    def to_earth(self, y: np.ndarray, x: np.ndarray) -> Pair:
        y, x = np.broadcast_arrays(y * self.unit, x * self.unit)
        lon, lat = self._transformer.transform(x, y)
        return _finite(lat), _finite(lon)

    def from_earth(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        lat, lon = np.broadcast_arrays(lat, lon)
        x, y = self._transformer.transform(lon, lat, direction="INVERSE")
        return _finite(y) / self.unit, _finite(x) / self.unit


@dataclass(frozen=True, eq=False)
class Curvilinear:
    """Known at each cell's centre, and interpolated as unit vectors, which have no date line and no pole."""

    y: Axis
    x: Axis
    points: np.ndarray  # (rows, columns, 3)
    periodic: bool

    def to_earth(self, y: np.ndarray, x: np.ndarray) -> Pair:
        return lat_lon_of(self._at(self.y.index_of(y) - 0.5, self.x.index_of(x) - 0.5))

    def from_earth(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        wanted = np.nan_to_num(unit_vectors(lat, lon))
        row, column = (i.astype("f8") for i in np.divmod(self._tree.query(wanted)[1], len(self.x)))
        for _ in range(3):  # Newton steps from the nearest centre
            here = self._at(row, column)
            down, along = ((self._at(row + dy, column + dx) - here) / 1e-3 for dy, dx in ((1e-3, 0), (0, 1e-3)))
            normal = np.cross(down, along)
            size = (normal * normal).sum(-1) + 1e-300
            row = row + ((np.cross(wanted - here, along) * normal).sum(-1) / size).clip(-1, 1)
            column = column + ((np.cross(down, wanted - here) * normal).sum(-1) / size).clip(-1, 1)
        miss = np.linalg.norm(self._at(row, column) - wanted, axis=-1)
        lost = np.where(miss <= np.sqrt(np.sqrt(size)), 0, np.nan)
        return _coordinate(self.y, row + lost + 0.5), _coordinate(self.x, column + lost + 0.5)

    @cached_property
    def _tree(self) -> KDTree:
        from scipy.spatial import KDTree

        return KDTree(np.nan_to_num(self.points.reshape(-1, 3)))

    def _at(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        rows, columns = self.points.shape[:2]
        top = np.floor(np.nan_to_num(row)).clip(0, max(rows - 2, 0)).astype(int)
        left = np.floor(np.nan_to_num(column)).astype(int)
        left = left if self.periodic else left.clip(0, max(columns - 2, 0))
        v, u = (row - top)[..., None], (column - left)[..., None]
        upper, lower = (
            self.points[i % rows, left % columns] * (1 - u) + self.points[i % rows, (left + 1) % columns] * u
            for i in (top, top + 1)
        )
        mixed = upper * (1 - v) + lower * v
        return np.asarray(mixed / np.maximum(np.linalg.norm(mixed, axis=-1, keepdims=True), 1e-300))


def unit_vectors(lat: np.ndarray, lon: np.ndarray) -> np.ndarray:
    phi, lam = np.deg2rad(lat, dtype="f8"), np.deg2rad(lon, dtype="f8")
    return np.stack(np.broadcast_arrays(np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)), -1)


def lat_lon_of(points: np.ndarray) -> Pair:
    x, y, z = np.moveaxis(points, -1, 0)
    return np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def _coordinate(axis: Axis, index: np.ndarray) -> np.ndarray:
    cell = np.floor(np.nan_to_num(index)).clip(0, len(axis) - 1).astype(int)
    return np.asarray(axis.edges[cell] + (index - cell) * np.diff(axis.edges)[cell])


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)
