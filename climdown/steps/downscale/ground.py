"""The ground under a tile or a target: the model's own, the real one, and the rise from one to the other."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol
from weakref import WeakValueDictionary

import numpy as np
from scipy import sparse

from climdown.grids.grid import Grid, shares
from climdown.grids.targets import share_axes
from climdown.grids.tiles import Span, split_cells
from climdown.models.constraints import cell_mean
from climdown.models.splines import SPLINE_REACH, Factor, fill_gaps, point_weights, spline_nodes
from climdown.physics import lapse
from climdown.steps.downscale.caching import TileCache
from climdown.steps.downscale.operators import plain_detail
from climdown.steps.downscale.remapping import Remapping
from climdown.steps.orography import Orography
from climdown.terrain.fields import Terrain

HALO = lapse.REACH + SPLINE_REACH + 2
_SPLINE = SPLINE_REACH + 1
_in_use: WeakValueDictionary[Hashable, TilePatch] = (
    WeakValueDictionary()
)  # shared even if there is no room to keep them


class Patch(Protocol):
    """Coarse cells within their halo, on the upright grid, and the fine cells that they are refined to."""

    @property
    def core(self) -> tuple[slice, slice]:
        """Those cells, within the halo."""

    @property
    def model(self) -> tuple[np.ndarray, np.ndarray]:
        """The model's height (m) and land fraction, with the halo."""

    @property
    def real(self) -> tuple[np.ndarray, np.ndarray]:
        """The real height (m) and land fraction of the fine cells."""

    @property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        """Their means over the coarse cells, with as much of the halo as `spread` needs."""

    @property
    def relief(self) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the standard deviation of the fine cells' height, in each cell of the core."""

    def spread(self, planes: np.ndarray) -> np.ndarray:
        """The spline with the cell means (layers, rows, columns), at the fine cells."""


@dataclass(frozen=True, eq=False)
class Ground:
    """For an input grid that is split by `factor`."""

    orography: Orography
    terrain: Terrain
    factor: Factor
    kept: TileCache[TilePatch]

    @cached_property
    def fine(self) -> Grid:
        return self.orography.coarse.grid.split(self.factor)

    @cached_property
    def _bare(self) -> Ground:
        """What a kept patch refers to. A circle of references would keep the input's files open."""
        return replace(self, kept=TileCache(0))

    def under(self, rows: Span, columns: Span) -> TilePatch:
        key = self._bare, rows, columns
        if (patch := self.kept.get((rows, columns))) is None:
            patch = _in_use.setdefault(key, TilePatch(self._bare, rows, columns))
            cells = (rows.stop - rows.start) * (columns.stop - columns.start) * self.factor[0] * self.factor[1]
            self.kept.offer((rows, columns), patch, 16 * cells + 16 * len(rows.window) * len(columns.window))
        return patch

    def model(self, rows: Span, columns: Span) -> tuple[np.ndarray, np.ndarray]:
        """The model's height (m) and land fraction in that window."""
        window = range(rows.first, rows.last), range(columns.first, columns.last)
        return self.orography.height(*window), self.orography.land(*window)


@dataclass(frozen=True, eq=False)
class TilePatch:
    """A `Patch` whose fine cells nest, as (rows, columns, parts)."""

    ground: Ground
    rows: Span
    columns: Span

    @property
    def core(self) -> tuple[slice, slice]:
        return self.rows.core, self.columns.core

    @cached_property
    def model(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ground.model(self.rows, self.columns)

    @property
    def real(self) -> tuple[np.ndarray, np.ndarray]:
        return self._height[0], self._land[0]

    @property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        return self._height[1], self._land[1]

    @cached_property
    def relief(self) -> tuple[np.ndarray, np.ndarray]:
        share = shares(self.ground.fine, self.ground.factor, self.rows.cells, self.columns.cells)
        return relief_of(self._height[0], share)

    def spread(self, planes: np.ndarray) -> np.ndarray:
        (rows, columns), (down, along) = self._near, self._within
        detail = plain_detail("spline", planes[:, down, along], self.ground.factor, (rows.core, columns.core))
        detail += planes[:, self.rows.core, self.columns.core, None]
        return detail

    def predictors(self) -> tuple[np.ndarray, np.ndarray]:
        """For a network: the terrain's maps on the model's own cells, and the fine detail of all but the height."""
        terrain, grid = self.ground.terrain, self.ground.orography.coarse.grid
        extras = [own.on(grid, self.rows.window, self.columns.window) for own in terrain.predictors]
        fine = [self._land, *(self._map(own.on) for own in terrain.predictors)]
        detail = [cells - self.spread(means[None])[0] for cells, means in fine]
        return np.stack([self.model[0] / np.float32(1000), self.model[1], *extras]), np.stack(detail)

    @cached_property
    def _height(self) -> tuple[np.ndarray, np.ndarray]:
        return self._map(self.ground.terrain.metres_on)

    @cached_property
    def _land(self) -> tuple[np.ndarray, np.ndarray]:
        return self._map(self.ground.terrain.land_on)

    @cached_property
    def _near(self) -> tuple[Span, Span]:
        return narrowed(self.rows, _SPLINE), narrowed(self.columns, _SPLINE)

    @cached_property
    def _within(self) -> tuple[slice, slice]:
        return within(self._near[0], self.rows), within(self._near[1], self.columns)

    def _map(self, on: Callable[[Grid, np.ndarray, np.ndarray], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        (rows, columns), factor = self._near, self.ground.factor
        cells = split_cells(on(self.ground.fine, rows.fine_window(factor[0]), columns.fine_window(factor[1])), factor)
        means = np.zeros((len(self.rows.window), len(self.columns.window)), "f4")
        means[self._within] = cells.mean(-1)
        return np.ascontiguousarray(cells[rows.core, columns.core]), means


@dataclass(frozen=True, eq=False)
class TargetPatch:
    """A `Patch` for a whole target that does not nest. Its fine cells are the target's, in the target's own order."""

    ground: Ground
    remapping: Remapping

    @cached_property
    def spans(self) -> tuple[Span, Span]:
        grid, target = self.remapping.source, self.remapping.target
        return spans_around(grid, target.rows, target.columns, HALO)

    @property
    def core(self) -> tuple[slice, slice]:
        return self.spans[0].core, self.spans[1].core

    @cached_property
    def model(self) -> tuple[np.ndarray, np.ndarray]:
        return self.ground.model(*self.spans)

    @cached_property
    def real(self) -> tuple[np.ndarray, np.ndarray]:
        terrain, grid = self.ground.terrain, self.remapping.target.grid
        return terrain.metres_on(grid), terrain.land_on(grid)

    @cached_property
    def means(self) -> tuple[np.ndarray, np.ndarray]:
        rows, columns = (range(span.first, span.last) for span in self.spans)
        height = self.ground.orography.coarse.heights(rows, columns, (0.0,))[0].copy()
        height[self.core] = np.where(np.isnan(self._relief[0]), height[self.core], self._relief[0])
        return height, self.model[1]

    @property
    def relief(self) -> tuple[np.ndarray, np.ndarray]:
        return self.means[0][self.core], np.nan_to_num(self._relief[1])

    def spread(self, planes: np.ndarray) -> np.ndarray:
        filled = fill_gaps(planes)
        nodes, shape = spline_nodes(filled - filled[:, :1, :1]), self.remapping.target.grid.shape
        if len(self._weights) == 1:
            fine = [(self._weights[0] @ layer.ravel()).reshape(shape) for layer in nodes]
        else:
            fine = [self._weights[0] @ (self._weights[1] @ layer.T).T for layer in nodes]
        return np.stack(fine) + filled[:, :1, :1]

    @cached_property
    def _relief(self) -> tuple[np.ndarray, np.ndarray]:
        mean, spread = self.remapping.relief_of(self.real[0])
        return self.remapping.source.turned(mean), self.remapping.source.turned(spread)

    @cached_property
    def _weights(self) -> list[sparse.csr_array]:
        """From the spline's nodes to the target's centres: along each axis, or for all cells at once."""
        upright, target = self.remapping.source.upright, self.remapping.target.grid
        if share_axes(upright, target):
            places = upright.index_of(target.y.centres, target.x.centres)
        else:
            places = upright.locate(*target.lat_lon())
        separate = places[0].ndim == 1
        sizes = [len(span.window) for span in self.spans]
        (rows, down), (columns, along) = (
            point_weights(place.ravel() - span.first, size)
            for place, span, size in zip(
                places if separate else np.broadcast_arrays(*places), self.spans, sizes, strict=True
            )
        )
        if separate:
            return [_matrix(rows, down, sizes[0] + 2), _matrix(columns, along, sizes[1] + 2)]
        nodes = rows.astype("i4")[:, :, None] * np.int32(sizes[1] + 2) + columns.astype("i4")[:, None]
        return [_matrix(nodes, down[:, :, None] * along[:, None], (sizes[0] + 2) * (sizes[1] + 2))]


def spans_around(grid: Grid, rows: slice, columns: slice, halo: int) -> tuple[Span, Span]:
    """Those cells of a grid, with a halo, on its upright form."""
    rows, columns = grid.turned_cells(rows, columns)
    return (
        Span.around(rows.start, rows.stop, len(grid.y), halo, False),
        Span.around(columns.start, columns.stop, len(grid.x), halo, grid.periodic),
    )


def relief_of(heights: np.ndarray, share: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the standard deviation, by area, of the parts of each cell of (rows, columns, parts)."""
    mean = cell_mean(heights.astype("f8"), share)
    return mean[..., 0], np.sqrt(cell_mean(np.square(heights - mean), share))[..., 0]


def _matrix(nodes: np.ndarray, weights: np.ndarray, size: int) -> sparse.csr_array:
    starts = np.arange(len(nodes) + 1) * nodes[0].size
    return sparse.csr_array((weights.ravel(), nodes.ravel(), starts), (len(nodes), size))


def narrowed(span: Span, halo: int) -> Span:
    """With at most that halo."""
    return replace(span, first=max(span.first, span.start - halo), last=min(span.last, span.stop + halo))


def within(inner: Span, outer: Span) -> slice:
    """Where one window lies in another."""
    return slice(inner.first - outer.first, inner.last - outer.first)
