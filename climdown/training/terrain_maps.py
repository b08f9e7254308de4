"""The terrain under the training data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from climdown.grids.grid import Grid
from climdown.io.static import read_terrain
from climdown.physics.globe import LATEST_EDITION
from climdown.physics.terrain import Terrain
from climdown.training.recipe import Recipe


class TerrainMaps:
    """The guides on whole grids, worked out once for each grid."""

    def __init__(self, recipe: Recipe, predictors: Sequence[str]) -> None:
        self.own = (
            read_terrain(recipe.static, recipe.terrain_edition or LATEST_EDITION, predictors)
            if recipe.terrain
            else None
        )
        self._maps: dict[tuple[object, ...], np.ndarray | None] = {}

    def on(self, grid: Grid, own: bool = True) -> np.ndarray | None:
        """(guide, rows, columns), from the recipe's static files if `own`, else from the default terrain."""
        if self.own is None:
            return None
        terrain = self.own if own else replace(self.own, height=None, land=None)
        key = (*grid.key, terrain.height, terrain.land)
        if key not in self._maps:
            self._maps[key] = _whole(terrain, grid)
        return self._maps[key]


def _whole(terrain: Terrain, grid: Grid) -> np.ndarray | None:
    if not terrain.reaches(grid):
        return None
    terrain.require_cover(grid)
    return terrain.on(grid)
