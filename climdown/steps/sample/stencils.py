"""From the cells of a patch to its points: by the spline that keeps cell means, by a model, or from a neighbour."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import NamedTuple

import numpy as np

from climdown.grids.grid import EARTH_RADIUS, Grid, shares, unit_vectors
from climdown.models.splines import SPLINE_REACH, spline_taps
from climdown.steps.downscale import operators
from climdown.steps.downscale.ground import narrowed
from climdown.steps.downscale.operators import Operator, Tile
from climdown.steps.sample.points import Patch
from climdown.variables.quantity import Kind, Quantity

_SMOOTH_HALO = 3  # cells; the spline's weights fall to a quarter with each
_FEW_POINTS = 16
_PARTS_AT_ONCE = 1 << 21


class Reach(NamedTuple):
    """A distance, with the most rows and columns that it spans."""

    metres: float
    rows: int
    columns: int

    @classmethod
    def around(cls, patch: Patch, grid: Grid, metres: float) -> Reach:
        height, width = grid.spacing
        if grid.angular:
            lat = np.abs(grid.y.centres[patch.rows.cells]).max()
            width = height * grid.x.step / grid.y.step * math.cos(math.radians(min(lat, 85)))
        return cls(metres, min(math.ceil(metres / height), len(grid.y)), min(math.ceil(metres / width), len(grid.x)))


@dataclass(frozen=True)
class Gaps:
    """Where a field is missing on a patch. Cells are numbered row by row through its window.

    For each pattern of gaps, `fills` has the valid cell that is nearest to each cell, and `donors` the cell whose
    value each point takes: -1 if its own is valid, or if none is near enough, for which it is `empty`.
    """

    pattern: np.ndarray  # of each layer, or one for all
    fills: np.ndarray
    donors: np.ndarray
    empty: np.ndarray


@dataclass(frozen=True, eq=False)
class Stencil:
    """Fields are (layers, rows, columns) of the patch's window on the upright `grid`, and give (layers, points).

    A point in a missing cell takes the nearest valid cell whose centre lies within `reach`.
    """

    patch: Patch
    grid: Grid
    reach: Reach

    @cached_property
    def cells(self) -> np.ndarray:
        """The cell that each point lies in."""
        points, rows, columns = self.patch.points, self.patch.rows, self.patch.columns
        return (points.rows - rows.first) * (columns.last - columns.first) + points.columns - columns.first

    @cached_property
    def inner(self) -> Stencil:
        """On the part of the window that is enough for a smooth field, and for the points' neighbours."""
        patch = self.patch
        rows, columns = (
            narrowed(span, max(cells, _SMOOTH_HALO))
            for span, cells in zip((patch.rows, patch.columns), self.reach[1:], strict=True)
        )
        return replace(self, patch=Patch(patch.points, rows, columns))

    def gaps(self, field: np.ndarray) -> Gaps | None:
        """None if it has none."""
        if field.dtype.kind != "f" or not np.isnan(field.min()):
            return None
        from scipy import ndimage, spatial

        missing = np.isnan(field)
        if (missing == missing[0]).all():
            patterns, pattern = missing[:1], np.zeros(1, int)
        else:
            seen: dict[bytes, int] = {}
            pattern = np.array([seen.setdefault(layer.tobytes(), len(seen)) for layer in missing])
            patterns = missing[np.unique(pattern, return_index=True)[1]]
        fills, donors = np.zeros((len(patterns), missing[0].size), int), np.full((len(patterns), len(self.cells)), -1)
        stranded = patterns.reshape(len(patterns), -1)[:, self.cells]
        for own, fill, donor, lost in zip(patterns, fills, donors, stranded, strict=True):
            if own.all():
                continue
            rows, columns = ndimage.distance_transform_edt(own, return_distances=False, return_indices=True)
            fill[:] = (rows * own.shape[1] + columns).ravel()
            if self.reach.metres and lost.any():
                (valid,) = np.nonzero(~own.ravel())
                places, centres = self._places
                chord, nearest = spatial.KDTree(centres[valid]).query(places[lost])
                donor[lost] = np.where(chord * EARTH_RADIUS <= self.reach.metres, valid[nearest], -1)
        return Gaps(pattern, fills, donors, stranded & (donors < 0))

    def own(self, field: np.ndarray) -> np.ndarray:
        """The value of each point's cell."""
        return field.reshape(len(field), -1)[:, self.cells]

    def spline(self, field: np.ndarray, gaps: Gaps | None = None) -> np.ndarray:
        """The mean of the spline over each point's part, with the field's `gaps` filled from their neighbours."""
        if gaps is not None:
            field = _taken(field, gaps.fills[gaps.pattern]).reshape(-1, *field.shape[1:])
        if len(self.cells) <= _FEW_POINTS:
            return np.asarray(field.reshape(len(field), -1) @ self._weights)
        (down, along), (nodes, weights) = self._filters, self._nodes
        level = field[:, :1, :1]  # smaller numbers keep more of float32's digits
        rows = ((field - level).reshape(-1, field.shape[2]) @ along.T).reshape(len(field), field.shape[1], -1)
        coefficients = (down @ rows).reshape(len(field), -1)
        return np.asarray(level[:, 0] + sum(coefficients[:, i] * w for i, w in zip(nodes, weights, strict=True)))

    def refined(self, name: str, quantity: Quantity, field: np.ndarray, operator: Operator, factor: int) -> np.ndarray:
        """What `downscale` makes of the field with that operator, at the points."""
        rows, columns = self.patch.rows, self.patch.columns
        share = shares(_split(self.grid, factor), (factor, factor), rows.cells, columns.cells).astype("f4")
        parts, weights = self._parts(factor)
        step, result = max(_PARTS_AT_ONCE // (field[0, rows.core, columns.core].size * factor**2), 1), []
        for start in range(0, len(field), step):
            seen = np.ascontiguousarray(field[start : start + step], "f4")
            coarse = np.ascontiguousarray(seen[:, rows.core, columns.core, None])
            tile = Tile(name, quantity, rows, columns, seen, coarse, share, np.zeros(len(seen), int), [])
            near = operators.refine(operator, tile, None).reshape(len(seen), -1)[:, parts]
            offsets = near - near[:, :1]
            if quantity.kind is Kind.DIRECTION:
                offsets = (offsets + quantity.period / 2) % quantity.period - quantity.period / 2
            result.append(near[:, 0] + (offsets * weights).sum(1))
        return np.concatenate(result)

    def borrowed(self, values: np.ndarray, field: np.ndarray, gaps: Gaps | None) -> np.ndarray:
        """`values`, but for the points in `gaps`, which take a neighbour's value of the field or are missing."""
        if gaps is None:
            return values
        donors = gaps.donors[gaps.pattern]
        return np.where(gaps.empty[gaps.pattern], np.nan, np.where(donors < 0, values, _taken(field, donors)))

    def beside(self, plane: np.ndarray, gaps: Gaps | None) -> np.ndarray:
        """What goes with a field that has those gaps, such as the ground's height, where the field is taken from."""
        return self.borrowed(self.spline(plane, gaps), plane, gaps and replace(gaps, empty=np.zeros_like(gaps.empty)))

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        """Of the points and of the cells' centres, as unit vectors."""
        points, grid = self.patch.points, self.grid
        assert grid.placement is not None
        y, x = (
            np.interp(i, np.arange(len(a) + 1), a.edges) for i, a in ((points.down, grid.y), (points.along, grid.x))
        )
        centres = unit_vectors(*grid.lat_lon(self.patch.rows.window, self.patch.columns.window)).reshape(-1, 3)
        return np.nan_to_num(unit_vectors(*grid.placement.to_earth(y, x))), np.nan_to_num(centres)

    @cached_property
    def _filters(self) -> tuple[np.ndarray, np.ndarray]:
        """Along each axis, from the window's cells to the spline's coefficients in and next to the core."""
        rows, columns = (
            _spline_filter(span.last - span.first)[span.core.start : span.core.stop + 2]
            for span in (self.patch.rows, self.patch.columns)
        )
        return rows, columns

    @cached_property
    def _weights(self) -> np.ndarray:
        """(cells, points): all of `spline` as one matrix."""
        nodes, weights = self._nodes
        down, along = (own[i] for own, i in zip(self._filters, np.divmod(nodes, len(self._filters[1])), strict=True))
        return np.asarray(np.einsum("np,npi,npj->ijp", weights, down, along).reshape(-1, len(self.cells)))

    @cached_property
    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        """(9, points): the coefficients that count at each point, and how much."""
        points, rows, columns = self.patch.points, self.patch.rows, self.patch.columns
        curvature = np.array([[1], [-2], [1]]) * points.width**2 / 24  # what a mean over the part adds
        down, along = (
            np.stack([(1 - t) ** 2 / 2, 0.5 + t * (1 - t), t * t / 2]) + curvature
            for t in (points.down % 1, points.along % 1)
        )
        i, j = np.divmod(np.arange(9), 3)
        width = columns.stop - columns.start + 2
        nodes = (points.rows - rows.start + i[:, None]) * width + points.columns - columns.start + j[:, None]
        return nodes, (down[i] * along[j]).astype("f4")

    def _parts(self, factor: int) -> tuple[np.ndarray, np.ndarray]:
        """(parts, points): the part that a polygon's point lies in, or the four of its cell that are round a site."""
        points, rows, columns = self.patch.points, self.patch.rows, self.patch.columns
        cells = (
            (points.rows - rows.start) * (columns.stop - columns.start) + points.columns - columns.start
        ) * factor**2
        down, along = points.down % 1 * factor, points.along % 1 * factor
        if factor == 1 or points.width.any():
            return (cells + down.astype(int) * factor + along.astype(int))[None], np.ones((1, 1), "f4")
        top, left = (np.floor(place - 0.5).clip(0, factor - 2).astype(int) for place in (down, along))
        v, u = down - 0.5 - top, along - 0.5 - left
        parts = cells + top * factor + left + np.array([0, 1, factor, factor + 1])[:, None]
        return parts, np.stack([(1 - v) * (1 - u), (1 - v) * u, v * (1 - u), v * u]).astype("f4")


def _taken(field: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Those cells of each layer. Either may have one layer that stands for all."""
    flat = field.reshape(len(field), -1)
    return flat[:, cells[0]] if len(cells) == 1 else np.take_along_axis(flat, cells, 1)


@lru_cache(8)
def _split(grid: Grid, factor: int) -> Grid:
    return grid.split((factor, factor))


@cache
def _spline_filter(size: int) -> np.ndarray:
    """(size + 2, size): `splines.spline_nodes` along one axis, as a matrix."""
    padded = np.pad(np.eye(size), ((SPLINE_REACH + 1,) * 2, (0, 0)), "reflect", reflect_type="odd")
    return np.asarray(sum(tap * padded[i : i + size + 2] for i, tap in enumerate(spline_taps())), "f4")
