"""A horizontal grid of rows and columns: its axes, where on Earth it lies, and its cells' true areas."""

from __future__ import annotations

import re
import warnings
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Protocol

import numpy as np

from climdown.errors import InputError

if TYPE_CHECKING:
    import pyproj
    from scipy.spatial import KDTree

EARTH_RADIUS = 6_371_000.0
Pair = tuple[np.ndarray, np.ndarray]
Cells = slice | np.ndarray
ALL = slice(None)


@dataclass(frozen=True, eq=False)
class Axis:
    """Centres and edges are strictly monotonic. `name` is the coordinate variable, if the file has one.

    The edges of a regular latitude axis may lie beyond a pole, so that splitting keeps it regular.
    """

    dim: str
    centres: np.ndarray
    edges: np.ndarray
    name: str | None = None

    @classmethod
    def of_indices(cls, dim: str, size: int) -> Axis:
        """For a dimension with no coordinate: cells of width 1, from 0."""
        return cls(dim, np.arange(size) + 0.5, np.arange(size + 1.0))

    @classmethod
    def of_edges(cls, dim: str, edges: np.ndarray, name: str | None) -> Axis:
        """With each centre half-way between its edges."""
        return cls(dim, (edges[1:] + edges[:-1]) / 2, edges, name)

    @classmethod
    def of_centres(
        cls, dim: str, name: str, centres: np.ndarray, edges: np.ndarray | None = None, latitude: bool = False
    ) -> Axis:
        """Take the `edges` that the file gives, or else put them half-way between the centres."""
        centres = centres.astype("f8")
        steps = np.diff(centres)
        if not np.isfinite(centres).all() or not ((steps > 0).all() or (steps < 0).all()):
            raise InputError(f"coordinate {name} is unsorted, repeated or missing in places; sort or mend it first")
        if latitude and np.abs(centres).max() > 90.001:
            raise InputError(f"latitude {name} reaches {np.abs(centres).max():g}; mend its values or its units")
        if len(centres) == 1:  # the caller may know a better width
            return cls(dim, centres, centres[0] + np.array([-0.5, 0.5]) if edges is None else edges, name)

        regular = np.linspace(centres[0], centres[-1], len(centres))
        slack = min(2e-3 * abs(steps[0]) + 3e-7 * np.abs(centres).max(), 0.05 * abs(steps[0]))
        even = np.abs(centres - regular).max() <= slack and not (latitude and _is_gaussian(centres))
        centres = regular if even else centres
        inner = (centres[1:] + centres[:-1]) / 2
        guess = np.r_[2 * centres[0] - inner[0], inner, 2 * centres[-1] - inner[-1]]
        limit = 90 if latitude else np.inf
        if edges is not None and np.abs(edges.clip(-limit, limit) - guess.clip(-limit, limit)).max() > slack:
            return cls(dim, centres, edges.clip(-limit, limit), name)
        if latitude and not even:
            for end, step in ((0, steps[0]), (-1, steps[-1])):
                if abs(guess[end]) > 90 - abs(step) / 2:
                    guess[end] = np.copysign(90, guess[end])
        return cls(dim, centres, guess, name)

    def __len__(self) -> int:
        return len(self.centres)

    @property
    def step(self) -> float:
        """The typical width of a cell."""
        return float(np.median(np.abs(np.diff(self.edges))))

    def split(self, factor: float) -> Axis:
        """The same extent in `factor` times as many cells."""
        places = np.linspace(0, len(self), max(round(len(self) * factor), 1) + 1)
        return Axis.of_edges(self.dim, np.interp(places, np.arange(len(self) + 1), self.edges), self.name)

    def pooled(self, factor: int) -> Axis:
        """Each `factor` cells as one; those left over at the end are dropped."""
        return Axis.of_edges(self.dim, self.edges[::factor], self.name)

    def cut(self, cells: slice) -> Axis:
        """Those cells, which must follow each other."""
        start, stop, _ = cells.indices(len(self))
        return replace(self, centres=self.centres[start:stop], edges=self.edges[start : stop + 1])

    def reversed(self) -> Axis:
        """The same cells, last first."""
        return replace(self, centres=self.centres[::-1], edges=self.edges[::-1])

    def index_of(self, values: np.ndarray) -> np.ndarray:
        """Where `values` lie, in cells from the first edge; continued straight beyond either end."""
        sign = np.sign(self.edges[-1] - self.edges[0])
        edges, values = sign * self.edges, sign * values
        before = np.minimum(values - edges[0], 0) / (edges[1] - edges[0])
        after = np.maximum(values - edges[-1], 0) / (edges[-1] - edges[-2])
        return np.asarray(np.interp(values, edges, np.arange(len(edges))) + before + after)


def _is_gaussian(centres: np.ndarray) -> bool:
    """Fine Gaussian latitudes are even to within rounding, but their outer cells reach to the poles."""
    gap = (90 - np.abs(centres[[0, -1]])) / abs(centres[1] - centres[0])
    return bool((np.abs(gap - 0.77) < 0.02).all()) and centres[0] * centres[-1] < 0


class Placement(Protocol):
    """How a grid's own y and x relate to latitude and longitude in degrees. What is off the map is NaN."""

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
    """A map projection or a rotated pole. `unit` is the CRS's units in one unit of the coordinates.

    Latitude and longitude are those of WGS 84, from which a national datum can lie some hundred metres away.
    Without `shifts_datum` they are those of the map's own datum.
    """

    crs: pyproj.CRS
    unit: float = 1.0
    shifts_datum: bool = True

    @cached_property
    def _transformer(self) -> pyproj.Transformer:
        import pyproj

        if self.shifts_datum and (shifting := _onto_wgs84(self.crs)):
            return shifting
        crs = self.crs.source_crs if self.crs.is_bound else self.crs
        assert crs is not None
        return pyproj.Transformer.from_crs(crs, crs.source_crs or crs.geodetic_crs, always_xy=True)

    def to_earth(self, y: np.ndarray, x: np.ndarray) -> Pair:
        y, x = np.broadcast_arrays(y * self.unit, x * self.unit)
        lon, lat = self._transformer.transform(x, y)
        return _finite(lat), _finite(lon)

    def from_earth(self, lat: np.ndarray, lon: np.ndarray) -> Pair:
        lat, lon = np.broadcast_arrays(lat, lon)
        x, y = self._transformer.transform(lon, lat, direction="INVERSE")
        return _finite(y) / self.unit, _finite(x) / self.unit


@lru_cache(maxsize=16)
def _onto_wgs84(crs: pyproj.CRS) -> pyproj.Transformer | None:
    """One transformation for the whole map, so that it has no seams; None if the datum needs none."""
    import pyproj
    from pyproj.transformer import TransformerGroup

    geodetic, ellipsoid = crs.geodetic_crs, crs.ellipsoid
    if geodetic is None or ellipsoid is None or crs.is_geographic:
        return None
    plain = not (crs.prime_meridian and crs.prime_meridian.longitude) and geodetic.axis_info[0].unit_name != "grad"
    if plain and ellipsoid.semi_major_metre == ellipsoid.semi_minor_metre:  # a weather model's sphere
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # that a better one would need a grid of corrections
        known = TransformerGroup(crs, "EPSG:4326", always_xy=True, allow_ballpark=not plain).transformers
    if not known or (plain and not re.search("helmert|gridshift|molo|geogoffset", known[0].definition)):
        return None
    return pyproj.Transformer.from_pipeline(known[0].definition)  # unlike the group's own, safe in threads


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
    """(..., 3): the points on the unit sphere at those latitudes and longitudes, in degrees."""
    phi, lam = np.deg2rad(lat, dtype="f8"), np.deg2rad(lon, dtype="f8")
    return np.stack(np.broadcast_arrays(np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam), np.sin(phi)), -1)


def lat_lon_of(points: np.ndarray) -> Pair:
    """The reverse of `unit_vectors`, with longitudes from -180 to 180."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.rad2deg(np.arctan2(z, np.hypot(x, y))), np.rad2deg(np.arctan2(y, x))


def _coordinate(axis: Axis, index: np.ndarray) -> np.ndarray:
    cell = np.floor(np.nan_to_num(index)).clip(0, len(axis) - 1).astype(int)
    return np.asarray(axis.edges[cell] + (index - cell) * np.diff(axis.edges)[cell])


def _finite(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, np.nan)


@dataclass(frozen=True, eq=False)
class Grid:
    """`placement` is None for a grid with no place on Earth.

    `angular` says that y and x are a latitude and a longitude, true or rotated. `lat_name` and `lon_name`
    are the file's two-dimensional coordinates, and `mapping_name` its grid mapping, where it has them.
    A `moving` grid has coordinates that change with time, and is placed where it starts. It `travels` if they change
    by more than a wobble, as when it follows a storm.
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
    travels: bool = False

    @property
    def dims(self) -> tuple[str, str]:
        """The file's names for rows and columns."""
        return self.y.dim, self.x.dim

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns."""
        return len(self.y), len(self.x)

    @property
    def geographic(self) -> bool:
        """Whether y and x are true latitude and longitude."""
        return isinstance(self.placement, Geographic)

    @cached_property
    def key(self) -> tuple[object, ...]:
        """Equal for grids that have the same cells."""
        ends = np.array([0, -1])
        places = self.lat_lon(ends, ends) if self.placement else (self.y.centres[ends], self.x.centres[ends])
        return (self.shape, *(np.round(values, 4).tobytes() for values in places))

    @cached_property
    def on_own_datum(self) -> Grid:
        """The same cells with no shift to WGS 84, as runs of revision 1 place them."""
        if not isinstance(self.placement, Projected):
            return self
        return replace(self, placement=replace(self.placement, shifts_datum=False))

    def split(self, factor: tuple[float, float]) -> Grid:
        """Finer cells. Rows may come to lie beyond a pole: they have no area, and `real_rows` omits them."""
        return replace(self, y=self.y.split(factor[0]), x=self.x.split(factor[1]))

    def pooled(self, factor: int) -> Grid:
        """Each `factor` x `factor` cells as one; those left over at the ends are dropped."""
        whole = self.periodic and len(self.x) % factor == 0
        return replace(self, y=self.y.pooled(factor), x=self.x.pooled(factor), periodic=whole)

    def cut(self, rows: slice, columns: slice = ALL) -> Grid:
        """A block of cells. It stays periodic only with all its columns."""
        x = self.x.cut(columns)
        return replace(self, y=self.y.cut(rows), x=x, periodic=self.periodic and len(x) == len(self.x))

    @cached_property
    def _flips(self) -> tuple[slice, slice]:
        """What to index a field by so that it runs south to north and west to east, or back again."""
        rises = [axis.edges[-1] > axis.edges[0] for axis in (self.y, self.x)]
        if isinstance(self.placement, Curvilinear) and min(self.shape) > 1:
            lat, lon = self.lat_lon(*(np.array([(size - 1) // 2, size // 2 + size % 2]) for size in self.shape))
            rises = [lat[1].sum() >= lat[0].sum(), ((lon[:, 1] - lon[:, 0] + 180) % 360 - 180).sum() >= 0]
        return slice(None, None, 1 if rises[0] else -1), slice(None, None, 1 if rises[1] else -1)

    @cached_property
    def upright(self) -> Grid:
        """The same cells running south to north and west to east, as all models see them."""
        y, x = (
            axis.reversed() if flip.step == -1 else axis
            for axis, flip in zip((self.y, self.x), self._flips, strict=True)
        )
        return replace(self, y=y, x=x)

    def turned(self, values: np.ndarray) -> np.ndarray:
        """A view of (..., rows, columns), from the file's order to the upright one or back again."""
        return values[..., self._flips[0], self._flips[1]]

    def turned_cells(self, rows: slice, columns: slice) -> tuple[slice, slice]:
        """The same for a block of cells."""
        rows, columns = (
            cells if flip.step == 1 else slice(size - cells.stop, size - cells.start)
            for cells, flip, size in zip((rows, columns), self._flips, self.shape, strict=True)
        )
        return rows, columns

    def turned_indices(self, rows: np.ndarray, columns: np.ndarray) -> Pair:
        """The same for the numbers of rows and columns."""
        return np.arange(len(self.y))[self._flips[0]][rows], np.arange(len(self.x))[self._flips[1]][columns]

    @cached_property
    def real_rows(self) -> slice:
        """The rows whose centres do not lie beyond a pole."""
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
        """Its size, form and spacing, for messages."""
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
