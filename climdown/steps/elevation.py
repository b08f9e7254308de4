"""What `climdown terrain` does: choose a grid, gather the tiles under it, and plan their averages on it."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path

import numpy as np
import xarray as xr

from climdown.arrays import Region
from climdown.engine.plan import Block, Plan, Producer, placeholder
from climdown.engine.workers import Engine
from climdown.errors import InputError
from climdown.grids.grid import Grid
from climdown.grids.tiles import even_length
from climdown.io.copernicus import CREDIT, LIABILITY, TILE_LIST, Tiles, read_tile, tile_name
from climdown.io.target_grids import map_target, read_target
from climdown.steps.downscale.output import coordinates_of
from climdown.terrain.averaging import Mosaic, Square, land_share, squares_under

MODEL = "Copernicus GLO-90"
USUAL_RESOLUTION = "1km"
_log = logging.getLogger(__name__)
_VARIABLES = {
    "orog": {"standard_name": "surface_altitude", "long_name": "height above the EGM2008 geoid", "units": "m"},
    "sftlf": {"standard_name": "land_area_fraction", "long_name": "share that is neither sea nor lake", "units": "1"},
}
_CONNECTIONS = 4
_WHOLE_LIST = 26_000  # tiles; a shorter list is that of a mirror of some
_LEAST_LAND = 0.002  # of a square: more than one cell of the default shorelines
_CHUNK_METRES, _CHUNK_SIDES = 300e3, (16, 1024)
_WORKING_BYTES = 250 << 20


@dataclass(frozen=True)
class Elevation:
    """`like` alone gives the grid. With any of the others, it and `bbox` give the region to cover."""

    tiles: Tiles
    bbox: Sequence[float] | None = None
    like: str | None = None
    resolution: str | None = None
    crs: str | None = None

    @cached_property
    def _target(self) -> tuple[xr.Dataset, Grid]:
        if self.like is None and self.bbox is None:
            raise InputError("say where with --bbox WEST SOUTH EAST NORTH, or with --like")
        sources = []
        if self.like is not None:
            ds, grid = read_target(self.like)
            if grid.placement is None or grid.travels:
                raise InputError(f"the grid of {self.like} has no fixed place on Earth; use --bbox")
            if not (self.bbox or self.resolution or self.crs):
                return ds, replace(grid, moving=False)
            sources = [grid]
        return map_target(self.crs or "EPSG:4326", self.resolution or USUAL_RESOLUTION, sources, self.bbox)

    @cached_property
    def squares(self) -> set[Square]:
        """Those under the grid, on land or at sea."""
        return squares_under(self._target[1])

    def to_fetch(self) -> int:
        """About how many tiles are not on this machine yet. Nothing is downloaded to tell."""
        return sum(land_share(square) > 0 and not self.tiles.stored(square) for square in self.squares)

    def gather(self, progress: Callable[[int, int], None]) -> Mosaic:
        """Fetch the tiles, and tell the sea from land that the source lacks. That stays a gap, with a warning."""
        tiles, files = self.tiles, dict[Square, Path]()
        sea = {square for square in self.squares if not tiles.stored(square) and tiles.known_as_sea(square)}
        listed = None if all(square in sea or tiles.stored(square) for square in self.squares) else tiles.listed()
        if listed is not None and len(listed) > _WHOLE_LIST:
            sea |= {square for square in self.squares - listed if not tiles.stored(square)}
        wanted = sorted(self.squares - sea)
        results = Engine(_CONNECTIONS).map(lambda square: (square, tiles.fetch(square)), wanted)
        for done, (square, path) in enumerate(results, 1):
            files |= {square: path} if path else {}
            progress(done, len(wanted))

        absent, touched = {*wanted} - {*files}, squares_under(self._target[1], rim=False)
        if broken := sorted(absent & touched & (listed or set())):
            raise InputError(f"{tiles} lacks {_some(broken)}, although its {TILE_LIST} has that; complete it")
        gaps = {square for square in absent if land_share(square) > _LEAST_LAND or square in (listed or ())}
        if lacking := sorted(gaps & touched):
            if not files:
                raise InputError(f"{tiles} has no tile of this land, such as {tile_name(lacking[0])}; check --source")
            _log.warning("%s lacks %s, which is land; it is left missing, not made sea", tiles, _some(lacking))
        elif not files:
            _log.warning("there is only sea here; --bbox is WEST SOUTH EAST NORTH")
        for square in absent - gaps if files else ():
            tiles.note_sea(square)
        return Mosaic(partial(_read, files), set(files), sea | (absent - gaps))

    def plan(self, mosaic: Mosaic | None = None) -> Plan:
        """Height and land fraction from what `gather` gave. Without that, the plan only describes the output."""
        described_by, grid = self._target
        if grid.spacing[0] < 80:
            _log.warning("the cells are finer than the model's 90 m, so several will share one pixel's height")
        coordinates = coordinates_of(grid, described_by, xr.Dataset())
        template = xr.Dataset(
            coordinates.variables,
            attrs={
                "title": "Height and land fraction from the Copernicus GLO-90 elevation model",
                "source": "Copernicus DEM GLO-90, a model of the surface that includes trees and buildings",
                "references": "https://doi.org/10.5270/ESA-c5d3d65",
                "acknowledgement": CREDIT,
                "license": f"Licence for Copernicus WorldDEM-90. {LIABILITY}",
            },
        )
        for name, attrs in _VARIABLES.items():
            attrs = attrs | {"cell_methods": "area: mean"} | coordinates.attributes
            template[name] = xr.Variable(grid.dims, placeholder(grid.shape), attrs)
        side = int(np.clip(_CHUNK_METRES / grid.spacing[0], *_CHUNK_SIDES))
        chunks = tuple(even_length(size, side) for size in grid.shape)
        mosaic = mosaic or Mosaic(partial(_read, {}), (), ())
        producer = Producer(tuple(_VARIABLES), chunks, partial(_averaged, mosaic, grid))
        options = {
            "bbox": self.bbox and list(self.bbox),
            "like": self.like and Path(self.like).name,
            "resolution": self.resolution,
            "crs": self.crs,
            "source": str(self.tiles) if self.tiles.address else self.tiles.folder.name,
            "tiles": len(mosaic.land),
        }
        memory = _WORKING_BYTES + 60 * math.prod(chunks)
        return Plan("terrain", template, [producer, *coordinates.producers], options, MODEL, None, memory)


def _read(files: Mapping[Square, Path], square: Square) -> tuple[Grid, np.ndarray]:
    return read_tile(files[square], square)


def _averaged(mosaic: Mosaic, grid: Grid, region: Region) -> Block:
    return Block(dict(zip(_VARIABLES, mosaic.on(grid.cut(*region)), strict=True)))


def _some(squares: Sequence[Square]) -> str:
    return tile_name(squares[0]) + (f" and {len(squares) - 1} more" if squares[1:] else "")
