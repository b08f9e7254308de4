"""What is sampled, sites or polygons, and how a CF timeSeries describes it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from climdown.grids.grid import Grid
from climdown.io.sites import Sites
from climdown.steps.sample.points import Points, ground_at, polygon_points, site_points
from climdown.terrain.fields import Terrain

if TYPE_CHECKING:
    import shapely

    from climdown.io.areas import Areas

Columns = dict[str, tuple[np.ndarray, dict[str, str]]]
_LAT = {"standard_name": "latitude", "long_name": "latitude", "units": "degrees_north"}
_LON = {"standard_name": "longitude", "long_name": "longitude", "units": "degrees_east"}
_ELEVATION = {"standard_name": "surface_altitude", "units": "m"}
_SITE_FACTORS, _POLYGON_FACTOR = (4, 16), 4
_MOST_NAMED = 50
_MOST_POINTS = 1 << 20


@dataclass(frozen=True, eq=False)
class AtSites:
    """`terrain` is the real ground, or None if heights play no part."""

    sites: Sites
    terrain: Terrain | None

    word: ClassVar[str] = "site"

    @property
    def ids(self) -> Sequence[str]:
        return self.sites.ids

    def factor(self, grid: Grid) -> int:
        """How far a model refines the cells: to the size of the terrain's, within reason."""
        return int(np.clip(round(grid.spacing[0] / self.terrain.spacing) if self.terrain else 0, *_SITE_FACTORS))

    def points(self, grid: Grid, factor: int, heights: bool) -> Points:
        """On the upright `grid`; see `OverPolygons.points`."""
        return site_points(self.sites, *self._ground, grid)

    def columns(self, points: Points) -> Columns:
        """What the output says of each site."""
        height = self._ground[0], _ELEVATION | {"long_name": "elevation of the site"}
        return {"lat": (self.sites.lat, _LAT), "lon": (self.sites.lon, _LON), "elevation": height}

    @cached_property
    def _ground(self) -> tuple[np.ndarray, np.ndarray]:
        return ground_at(self.sites, self.terrain)


@dataclass(frozen=True, eq=False)
class OverPolygons:
    """`terrain` is the real ground, or None if heights play no part."""

    areas: Areas
    terrain: Terrain | None

    word: ClassVar[str] = "polygon"

    @property
    def ids(self) -> Sequence[str]:
        return self.areas.ids

    def factor(self, grid: Grid) -> int:
        """How far a model refines the cells: less where the polygons hold so many that their rims hardly count."""
        cells = min(self._sizes.sum() / math.prod(grid.spacing), math.prod(grid.shape) * len(self.ids))
        return int(np.clip(math.sqrt(_MOST_POINTS / max(cells, 1)), 1, _POLYGON_FACTOR))

    def points(self, grid: Grid, factor: int, heights: bool) -> Points:
        """On the upright `grid`, whose cells are split `factor` times, and further if `heights` are needed."""
        return polygon_points(self._shapes, grid, factor, self.terrain if heights else None)

    def columns(self, points: Points) -> Columns:
        """What the output says of each polygon. Its place is its centroid."""
        lon, sine = np.array([shape.centroid.coords[0] for shape in self._shapes]).T
        total, weight = (np.bincount(points.place, points.weight * own, len(self.ids)) for own in (points.height, 1))
        with np.errstate(invalid="ignore"):
            return {
                "lat": (np.rad2deg(np.arcsin(sine)), _LAT),
                "lon": ((lon + 180) % 360 - 180, _LON),
                "elevation": (total / weight, _ELEVATION | {"long_name": "mean elevation of the polygon"}),
                "area": (self._sizes, {"long_name": "area of the polygon", "units": "m2"}),
            }

    @cached_property
    def _shapes(self) -> list[shapely.Geometry]:
        from climdown.steps.sample.coverage import equal_area

        return [equal_area(shape) for shape in self.areas.shapes]

    @cached_property
    def _sizes(self) -> np.ndarray:
        from climdown.steps.sample.coverage import area_of

        return np.array([area_of(shape) for shape in self._shapes])


Places = AtSites | OverPolygons


def named(ids: Sequence[str]) -> str:
    """As a message lists them."""
    return ", ".join(ids[:_MOST_NAMED]) + f" and {len(ids) - _MOST_NAMED} more" * (len(ids) > _MOST_NAMED)
