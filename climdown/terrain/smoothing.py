"""The real ground, smoothed as a weather model smooths its own."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from climdown.grids.grid import Axis, Grid
from climdown.grids.tiles import pool
from climdown.terrain.fields import Terrain

SMOOTHINGS = (0.0, 0.45, 0.55, 0.65, 0.8, 1.1)  # a Gaussian's σ in cells; 0 is the plain mean of each cell
USUAL_SMOOTHING = 0.65  # ERA5's
_MOST_STRETCH = 2.5
_MARGIN = math.ceil(2.5 * _MOST_STRETCH * SMOOTHINGS[-1])


@dataclass(frozen=True, eq=False)
class CoarseTerrain:
    """`terrain` at the cells of `grid`. Rows and columns are runs of cells, which may pass the grid's edges.

    It looks at the ground beyond those edges too, so a cell's value does not depend on how a file was cut.
    """

    terrain: Terrain
    grid: Grid

    def heights(self, rows: range, columns: range, smoothings: tuple[float, ...]) -> list[np.ndarray]:
        """In metres, for each of those smoothings."""
        stretch = self._stretch(rows)
        margins = [math.ceil(2.5 * max(smoothings) * most) for most in (1, stretch.max())]
        wide = (range(cells.start - m, cells.stop + m) for cells, m in zip((rows, columns), margins, strict=True))
        fine, split = self._sharp.metres_on(*self._parts(*wide)), self._split
        inner = fine[margins[0] * split :, margins[1] * split :][: len(rows) * split, : len(columns) * split]
        result = []
        for sigma in smoothings:
            if not sigma:
                result.append(pool(inner, split))
                continue
            down = _at_centres(fine.T, np.array([sigma]), split, margins[0]).T
            result.append(_at_centres(down, sigma * stretch, split, margins[1]))
        return result

    def ground(self, rows: range, columns: range, smoothing: float) -> np.ndarray:
        """A model's likely height in metres.

        At 0.25° the default terrain's filtered map is a second guess, and the mean of the two beats either.
        """
        (height,) = self.heights(rows, columns, (smoothing,))
        if smoothing != USUAL_SMOOTHING or not self._like_era5:
            return height
        down, along = np.array(rows) + _MARGIN, np.array(columns)
        along = along % len(self.grid.x) if self.grid.periodic else (along + _MARGIN).clip(0, len(self._wider.x) - 1)
        filtered = Terrain().metres_on(self._wider, down.clip(0, len(self._wider.y) - 1), along)
        return (height + filtered) / 2

    def land(self, rows: range, columns: range) -> np.ndarray:
        """The share of land in each cell."""
        return pool(self._sharp.land_on(*self._parts(rows, columns)), self._split)

    @cached_property
    def _sharp(self) -> Terrain:
        """Heights that are not the Earth's, as in an idealised run, would meet the default ones at a cliff."""
        return replace(self.terrain, sharp=True, fades=self.terrain.fades and self.terrain.matches_default())

    @cached_property
    def _split(self) -> int:
        """Cells are halved first, unless the terrain has nothing finer to tell."""
        return 2 if self.grid.placement is None or self.grid.spacing[0] > 1.2 * self.terrain.spacing else 1

    @cached_property
    def _wider(self) -> Grid:
        x = self.grid.x if self.grid.periodic else _continued(self.grid.x)
        return replace(self.grid, y=_continued(self.grid.y), x=x)

    @cached_property
    def _fine(self) -> Grid:
        return self._wider.split((self._split, self._split))

    @cached_property
    def _like_era5(self) -> bool:
        real = self.terrain.height is None or self._sharp.fades
        return real and self.grid.geographic and bool(np.allclose([self.grid.y.step, self.grid.x.step], 0.25, 0.13))

    def _parts(self, rows: range, columns: range) -> tuple[Grid, np.ndarray, np.ndarray]:
        split, (height, width) = self._split, self._fine.shape
        down, along = (np.arange(cells.start * split, cells.stop * split) for cells in (rows, columns))
        along = along % width if self.grid.periodic else (along + _MARGIN * split).clip(0, width - 1)
        return self._fine, (down + _MARGIN * split).clip(0, height - 1), along

    def _stretch(self, rows: range) -> np.ndarray:
        """Each row's height over its cells' width: models smooth alike in every direction on the ground."""
        if not self.grid.angular:
            return np.ones(1)
        lat = self.grid.y.centres[np.clip(rows, 0, len(self.grid.y) - 1)]
        return np.asarray((self.grid.y.step / self.grid.x.step / np.cos(np.deg2rad(lat))).clip(1, _MOST_STRETCH))


def _continued(axis: Axis) -> Axis:
    edges = np.pad(axis.edges, _MARGIN, "reflect", reflect_type="odd")
    return Axis.of_edges(axis.dim, edges, axis.name)


def _at_centres(fine: np.ndarray, sigmas: np.ndarray, split: int, margin: int) -> np.ndarray:
    """Gaussian means along the last axis at each cell's centre, less the margins. Each row may have its own σ."""
    offsets = (np.arange((2 * margin + 1) * split) + 0.5) / split - margin - 0.5
    spread = np.maximum(sigmas**2 - 1 / (12 * split**2), 0.01)  # the parts are means already
    taps = np.exp(-0.5 * offsets[:, None] ** 2 / spread) * (np.abs(offsets[:, None]) <= 2.5 * sigmas + 0.5)
    cells = fine.shape[1] // split - 2 * margin
    result = np.zeros((len(fine), cells), "f4")
    for start, tap in enumerate((taps / taps.sum(0)).astype("f4")):
        if tap.any():
            result += fine[:, start::split][:, :cells] * tap[:, None]
    return result
