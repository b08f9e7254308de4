"""A horizontal grid of rows and columns, with its place on Earth and its cells' true areas."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from climdown.grids.axis import Axis
from climdown.grids.placement import EARTH_RADIUS, Curvilinear, Geographic, Pair, Placement, unit_vectors

Cells = slice | np.ndarray
ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Grid:
    """`placement` is None for a grid with no place on Earth.

    `angular` says that y and x are a latitude and a longitude, true or rotated. `lat_name` and `lon_name`
    are the file's two-dimensional coordinates, and `mapping_name` its grid mapping, where it has them.
    A `moving` grid follows a storm; it is placed where it starts.
    """

    y: Axis
    x: Axis
    placement: Placement | None = None
    angular: bool = False
    periodic: bool = False
    lat_name: str | None = None
    lon_name: str | None = None
    mapping_name: str | None = None
    moving: bool = False

    @property
    def dims(self) -> tuple[str, str]:
        return self.y.dim, self.x.dim

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.y), len(self.x)

    @property
    def geographic(self) -> bool:
        return isinstance(self.placement, Geographic)

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for grids that have the same cells."""
        ends = np.array([0, -1])
        places = self.lat_lon(ends, ends) if self.placement else (self.y.centres[ends], self.x.centres[ends])
        return (self.shape, *(np.round(values, 4).tobytes() for values in places))

    def split(self, factor: tuple[float, float]) -> Grid:
        """Finer cells. Rows may come to lie beyond a pole: they have no area, and `real_rows` omits them."""
        return replace(self, y=self.y.split(factor[0]), x=self.x.split(factor[1]))

    def pooled(self, factor: int) -> Grid:
        whole = self.periodic and len(self.x) % factor == 0
        return replace(self, y=self.y.pooled(factor), x=self.x.pooled(factor), periodic=whole)

    def cut(self, rows: slice, columns: slice = ALL) -> Grid:
        x = self.x.cut(columns)
        return replace(self, y=self.y.cut(rows), x=x, periodic=self.periodic and len(x) == len(self.x))

    @cached_property
    def flips(self) -> tuple[slice, slice]:
        """What to index a field by so that it runs south to north and west to east, or back again."""
        rises = [axis.edges[-1] > axis.edges[0] for axis in (self.y, self.x)]
        if isinstance(self.placement, Curvilinear) and min(self.shape) > 1:
            lat, lon = self.lat_lon(*(np.array([(size - 1) // 2, size // 2 + size % 2]) for size in self.shape))
            rises = [lat[1].sum() >= lat[0].sum(), ((lon[:, 1] - lon[:, 0] + 180) % 360 - 180).sum() >= 0]
        return slice(None, None, 1 if rises[0] else -1), slice(None, None, 1 if rises[1] else -1)

    def flipped(self, flips: tuple[slice, slice]) -> Grid:
        y, x = (
            axis.reversed() if flip.step == -1 else axis for axis, flip in zip((self.y, self.x), flips, strict=True)
        )
        return replace(self, y=y, x=x)

    @cached_property
    def real_rows(self) -> slice:
        if not self.angular:
            return slice(0, len(self.y))
        (rows,) = np.nonzero(np.abs(self.y.centres) <= 90 + 1e-3 * self.y.step)
        return slice(int(rows[0]), int(rows[-1]) + 1)

    @cached_property
    def y_edges(self) -> np.ndarray:
        """The rows' edges, ending at the poles."""
        if not self.angular:
            return self.y.edges
        edges, rows = self.y.edges.clip(-90, 90), self.real_rows
        edges[: rows.start + 1], edges[rows.stop :] = edges[0], edges[-1]
        return edges

    def lat_lon(self, rows: Cells = ALL, columns: Cells = ALL) -> Pair:
        """Of the cells' centres, as two arrays that broadcast to (rows, columns)."""
        assert self.placement is not None
        return self.placement.to_earth(self.y.centres[rows, None], self.x.centres[None, columns])

    def corners(self, rows: slice = ALL, columns: slice = ALL) -> Pair:
        """Latitude and longitude that broadcast to (rows + 1, columns + 1)."""
        assert self.placement is not None
        start, stop, _ = rows.indices(len(self.y))
        return self.placement.to_earth(self.y_edges[start : stop + 1, None], self.x.cut(columns).edges[None])

    def locate(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        """Where places lie, in rows and columns from the grid's first edges."""
        assert self.placement is not None
        return self.index_of(*self.placement.from_earth(lat, lon))

    def index_of(self, y: np.ndarray, x: np.ndarray) -> Pair:
        """The same for the grid's own coordinates."""
        if self.angular:
            middle = (self.x.edges[0] + self.x.edges[-1]) / 2
            x = (x - middle + 180) % 360 - 180 + middle
        return self.y.index_of(y), self.x.index_of(x)

    @property
    def separable(self) -> bool:
        """Whether a cell's area is its row's measure times its column's."""
        return self.angular or self.placement is None

    def measures(self) -> Pair:
        """For a separable grid, the edges in coordinates whose differences multiply to an area."""
        if self.angular:
            return np.sin(np.deg2rad(self.y_edges)) * EARTH_RADIUS, np.deg2rad(self.x.edges) * EARTH_RADIUS
        return self.y.edges, self.x.edges

    def areas(self, rows: slice = ALL, columns: slice = ALL) -> np.ndarray:
        """In square metres on a sphere; for a grid with no place, in its own units. Never NaN."""
        if self.separable:
            down, along = (np.abs(np.diff(edges)) for edges in self.measures())
            return np.outer(down[rows], along[columns])
        p = unit_vectors(*self.corners(rows, columns))
        area = np.linalg.norm(np.cross(p[1:, 1:] - p[:-1, :-1], p[1:, :-1] - p[:-1, 1:]), axis=-1) / 2
        return np.nan_to_num(area * EARTH_RADIUS**2)

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """The typical height and width of a cell, in metres (or the grid's own units if it has no place)."""
        if self.placement is None:
            return self.y.step, self.x.step
        rows, columns = (np.linspace(0, size - 1, min(size, 9)).astype(int) for size in self.shape)
        here, below, beside = (
            unit_vectors(*self.placement.to_earth(self.y_edges[rows + i, None], self.x.edges[None, columns + j]))
            for i, j in ((0, 0), (1, 0), (0, 1))
        )
        height, width = (np.nanmedian(np.linalg.norm(p - here, axis=-1)) * EARTH_RADIUS for p in (below, beside))
        return float(height), float(width)

    def describe(self) -> str:
        size = f"{len(self.y)} x {len(self.x)}"
        if self.placement is None:
            return f"{size}, with no place on Earth"
        around = ", periodic" if self.periodic else ""
        if self.angular:
            form = "latitude-longitude" if self.geographic else "rotated pole"
            return f"{size} {form}, {self.y.step:.4g}° x {self.x.step:.4g}°{around}"
        form = "curvilinear" if isinstance(self.placement, Curvilinear) else "projected"
        return f"{size} {form}, about {self.spacing[0] / 1e3:.3g} x {self.spacing[1] / 1e3:.3g} km{around}"


def shares(fine: Grid, factor: tuple[int, int], rows: slice, columns: slice) -> np.ndarray:
    """Each fine cell's share of its parent's area, for the parents `rows` x `columns`.

    The shape is (rows, columns, parts), or (rows, 1, parts) where all columns are alike.
    """
    down, along = factor
    fine_rows = slice(rows.start * down, rows.stop * down)
    if fine.separable:
        area = np.abs(np.diff(fine.measures()[0]))[fine_rows, None].repeat(along, 1)
    else:
        area = fine.areas(fine_rows, slice(columns.start * along, columns.stop * along))
    area = area.reshape(len(area) // down, down, -1, along).swapaxes(1, 2)
    area = area.reshape(*area.shape[:2], down * along)
    area = np.where(area.sum(-1, keepdims=True) > 0, area, 1.0)
    return area / area.sum(-1, keepdims=True)
