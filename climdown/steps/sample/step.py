"""The step `sample`: from its options and a described dataset to the plan of a CF timeSeries."""

from __future__ import annotations

import logging
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from climdown.dataset import Described, Field
from climdown.engine.plan import Plan, Producer, Step
from climdown.errors import InputError
from climdown.grids.grid import Grid
from climdown.io.sites import Sites, read_sites, site_at
from climdown.io.static import Static, check_terrain_options, static_label
from climdown.steps.accumulation import by_increments
from climdown.steps.downscale.caching import TileCache
from climdown.steps.downscale.ground import Ground
from climdown.steps.downscale.groups import find_groups
from climdown.steps.downscale.methods import DEFAULT_MODEL, Method, Methods
from climdown.steps.near_surface import surface_groups
from climdown.steps.orography import find_orography
from climdown.steps.sample.chunking import chunks_for
from climdown.steps.sample.output import empty_series
from climdown.steps.sample.places import AtSites, OverPolygons, Places, named
from climdown.steps.sample.points import Points
from climdown.steps.sample.sampler import Sampler
from climdown.steps.vectors import facing_east_and_north
from climdown.terrain.fields import Terrain
from climdown.variables.quantity import Kind

if TYPE_CHECKING:
    from climdown.io.areas import Areas

_log = logging.getLogger(__name__)
_USUAL_REACH = 1.5  # cells
_MUCH_WORK = 1e8  # cells through the network
_COARSE_TERRAIN = 3000.0  # m
_KEPT_BYTES = 256 << 20  # for the terrain that a network sees round each place


@dataclass(frozen=True)
class Sample(Step):
    """One of `points`, `at_point` and `polygons` is given. The other options are those of `Downscale`."""

    points: str | Path | Sites | None = None
    at_point: Sequence[float] = ()
    polygons: str | Path | Areas | None = None
    id_field: str | None = None
    model: str | Path = DEFAULT_MODEL
    source_terrain: Static | None = None
    static: Sequence[Static] = ()
    terrain: bool = True
    max_distance: str | None = None
    deaccumulate: bool = False
    device: str = "auto"

    name: ClassVar[str] = "sample"

    def __post_init__(self) -> None:
        if (self.points is not None) + bool(self.at_point) + (self.polygons is not None) != 1:
            raise InputError("say where with exactly one of --points, --at-point and --polygons")
        if self.id_field is not None and self.polygons is None:
            raise InputError("--id names a field of --polygons; in a table of sites, head that column id")
        if self.max_distance is not None and self.polygons is not None:
            raise InputError("--max-distance is for sites; a polygon leaves its missing cells out")
        check_terrain_options(
            [*self.static, *([] if self.source_terrain is None else [self.source_terrain])], self.terrain
        )

    def plan(self, data: Described) -> Plan:
        return by_increments(self._plan, data, self.deaccumulate)

    def _plan(self, data: Described) -> Plan:
        methods = Methods(self.model, self.static, self.terrain, self.source_terrain, self.terrain, self.device)
        grids = list(dict.fromkeys(field.grid for field in data.fields.values()))
        for grid in grids:
            _require_fixed_place(grid)
        checkpoint, places = methods.checkpoint, self._places(methods.terrain)
        fields = facing_east_and_north(data, grids)
        samplers = [sampler for grid in grids for sampler in self._samplers(data, fields, grid, places, methods)]
        points = list(dict.fromkeys(sampler.points for sampler in samplers))
        _report_outside(places, points, grids[0])
        _report_ground(places, samplers, methods.terrain)
        if checkpoint:
            _report_work(samplers)

        template, covered = empty_series(
            data.ds, fields, places, max(points, key=lambda p: np.isfinite(p.height).sum())
        )
        if origins := dict.fromkeys(sampler.orography.origin for sampler in samplers if sampler.orography):
            template.attrs["source_orography"] = "; ".join(origins)
        elif self.source_terrain is not None:
            _log.warning("no variable is near the ground and of a kind that changes with height, so none is moved")
        producers, memory = [], 0
        for sampler in samplers:
            names = sampler.group.names
            sampler = replace(sampler, covered={name: covered[name] for name in names if name in covered})
            chunks, needed = chunks_for(sampler)
            producers.append(Producer((*names, *sampler.covered.values()), chunks, sampler, needs=sampler.needs))
            memory = max(memory, needed)

        options = {
            "selection": data.selection.recorded(),
            "points": _label(self.points),
            "at_point": list(self.at_point),
            "polygons": _label(self.polygons),
            "id": self.id_field,
            "source_terrain": None if self.source_terrain is None else static_label(self.source_terrain),
            "static": [static_label(source) for source in self.static],
            "terrain": self.terrain,
            "max_distance": self.max_distance,
        }
        name, checksum = (checkpoint.name, checkpoint.checksum) if checkpoint else (str(self.model), None)
        kept = _KEPT_BYTES * any(sampler.operators for sampler in samplers)
        return Plan("sample", template, producers, options, name, checksum, memory, kept=kept, masked=True)

    def files(self) -> list[str]:
        names = [str(own) for own in (self.points, self.source_terrain, *self.static) if isinstance(own, str | Path)]
        layer = self.points if _is_layer(self.points) else self.polygons
        if isinstance(layer, str | Path):
            from climdown.io.areas import companions

            names += companions(layer)
        return list(dict.fromkeys(names))

    def _places(self, terrain: Terrain | None) -> Places:
        if self.polygons is not None:
            from climdown.io.areas import Areas, read_areas

            areas = self.polygons if isinstance(self.polygons, Areas) else read_areas(self.polygons, self.id_field)
            return OverPolygons(areas, terrain)
        if self.points is None:
            return AtSites(site_at(self.at_point), terrain)
        if _is_layer(self.points):
            from climdown.io.site_layers import read_site_layer

            return AtSites(read_site_layer(str(self.points)), terrain)
        return AtSites(self.points if isinstance(self.points, Sites) else read_sites(self.points), terrain)

    def _samplers(
        self, data: Described, fields: Mapping[str, Field], grid: Grid, places: Places, methods: Methods
    ) -> Iterator[Sampler]:
        """One for each group of the fields on `grid`."""
        fields = {name: field for name, field in fields.items() if field.grid is grid}
        terrain, factor = methods.terrain, places.factor(grid)
        orography = find_orography(data, grid, terrain, self.source_terrain) if terrain else None
        if orography:
            near = surface_groups(data, lambda field: field.name in fields and orography.followed_by(field))
        else:
            near = surface_groups(data, winds=False)
        points = cache(partial(places.points, grid.upright))
        reach = 0.0 if isinstance(places, OverPolygons) else self._reach(grid)

        @cache
        def method() -> Method:
            """Made on demand, since a network takes seconds to load and the air's own state needs none."""
            operator = methods.operator(
                fields, (factor, factor), terrain if methods.network_takes_terrain else None, _KEPT_BYTES
            )
            if not (terrain and orography):
                return Method(operator, near)
            return methods.moving(operator, near, Ground(orography, terrain, (factor, factor), TileCache(0)))

        for group in find_groups(fields, near):
            under = orography if group.surfaces else None
            whole = group.fields[group.names[0]].quantity.kind in (Kind.TOTAL, Kind.CATEGORY)
            measures = {name: surface.measures[name] for surface in group.surfaces for name in surface.names}
            smooth = [name for name, measure in measures.items() if under and measure.physical in methods.smooth]
            operators = {
                name: method().operators(group)[name] for name in group.names if not whole and name not in smooth
            }
            own = points(1 if whole else factor, under is not None)
            yield Sampler(group, own, places.ids, reach, operators, factor, under)

    def _reach(self, grid: Grid) -> float:
        """In metres."""
        if self.max_distance is None:
            return _USUAL_REACH * max(grid.spacing)
        if match := re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*(k?m)\s*|\s*0\s*", self.max_distance.lower()):
            return float(match[1] or 0) * (1000 if match[2] == "km" else 1)
        raise InputError(f"--max-distance takes a length like 30km or 500m, not {self.max_distance!r}")


def _require_fixed_place(grid: Grid) -> None:
    if grid.placement is None:
        raise InputError("the grid has no latitude and longitude, so no site can be found on it; add them or its CRS")
    if grid.moving:
        raise InputError("the grid moves with time, so a cell is not one place; remap it to a fixed grid first")


def _report_outside(places: Places, points: Sequence[Points], grid: Grid) -> None:
    """Name the places that some variable's grid does not reach."""
    reached = np.all([np.bincount(own.place, minlength=len(places.ids)) > 0 for own in points], 0)
    if outside := [name for name, inside in zip(places.ids, reached, strict=True) if not inside]:
        lat, lon = grid.lat_lon(*(np.linspace(0, size - 1, 33).astype(int) for size in grid.shape))
        _log.warning(
            "outside the grid (latitudes %.4g to %.4g, longitudes %.4g to %.4g), and left empty: %s %s",
            *(end(own) for own in (lat, lon) for end in (np.nanmin, np.nanmax)),
            places.word + "s" * (len(outside) > 1),
            named(outside),
        )


def _report_ground(places: Places, samplers: Sequence[Sampler], terrain: Terrain | None) -> None:
    """Name the sites whose height matters and is no more than a coarse map's."""
    if not isinstance(places, AtSites) or terrain is None or not any(sampler.orography for sampler in samplers):
        return
    unknown = [name for name, height in zip(places.ids, places.sites.elevation, strict=True) if np.isnan(height)]
    if unknown and terrain.spacing > _COARSE_TERRAIN:
        _log.warning(
            "a terrain of %.2g km gives the elevation of %s; in mountains give their own, or a finer --static",
            terrain.spacing / 1000,
            named(unknown),
        )


def _report_work(samplers: Sequence[Sampler]) -> None:
    """Say so if the network will take minutes."""
    cells = 0
    for sampler in (sampler for sampler in samplers if sampler.operators):
        windows = sum(len(p.rows.window) * len(p.columns.window) for p in sampler.patches(slice(0, len(sampler.ids))))
        cells += windows * len(sampler.operators) * math.prod(sampler.first.variable.shape[:-2])
    if cells > _MUCH_WORK:
        names = ", ".join(name for sampler in samplers for name in sampler.operators)
        _log.info("the network refines the surroundings of each place for %s; --model spline is far faster", names)


def _label(source: object) -> str | None:
    """How an output's attributes name it."""
    return Path(source).name if isinstance(source, str | Path) else None if source is None else "table"


def _is_layer(points: object) -> bool:
    return isinstance(points, str | Path) and Path(points).suffix.lower() in (".gpkg", ".geojson", ".json", ".shp")
