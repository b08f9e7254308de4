"""The step `downscale`: from its options and a described dataset to the plan of a finer copy."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, ClassVar

import xarray as xr

from climdown.arrays import Region
from climdown.dataset import Described, Field
from climdown.engine.plan import Needs, Plan, Producer, Step, leading_chunks
from climdown.errors import InputError
from climdown.grids.grid import ALL, Grid
from climdown.grids.targets import Target, share_axes
from climdown.grids.tiles import TILE, even_length
from climdown.io.cf import free_name
from climdown.io.static import Static, check_terrain_options, static_label
from climdown.io.target_grids import map_target, named_grid, read_target
from climdown.steps.accumulation import by_increments, per_step
from climdown.steps.downscale.ground import TargetPatch
from climdown.steps.downscale.groups import Group, find_groups
from climdown.steps.downscale.methods import DEFAULT_MODEL as DEFAULT_MODEL
from climdown.steps.downscale.methods import Method, Methods
from climdown.steps.downscale.nested import Nested
from climdown.steps.downscale.operators import PLAIN_METHODS
from climdown.steps.downscale.output import (
    Coordinates,
    carried_over,
    coordinates_of,
    empty_field,
    rescale_global_attributes,
)
from climdown.steps.downscale.region import Margin, find_region
from climdown.steps.downscale.remapped import Remapped
from climdown.steps.downscale.remapping import Remapping
from climdown.steps.downscale.true_height import ALTITUDE, record_ground
from climdown.steps.downscale.verifying import verify
from climdown.steps.ensembles import Ensemble, Layers
from climdown.terrain.fields import Terrain
from climdown.variables.conservation import Verdict
from climdown.variables.quantity import Kind
from climdown.version import REVISION

_log = logging.getLogger(__name__)
_CHUNK_CELLS = 1 << 22
_KEPT_BYTES = 512 << 20
_ORIGIN = "source_orography"


@dataclass(frozen=True)
class Downscale(Step):
    """One of `factor`, `resolution` and `like` is given. `tile` is for tests of the tiling."""

    factor: float | None = None
    resolution: str | None = None
    like: str | Path | xr.Dataset | None = None
    model: str | Path = DEFAULT_MODEL
    static: Sequence[Static] = ()
    terrain: bool = True
    device: str = "auto"
    ensemble: Ensemble = field(default_factory=Ensemble)
    tile: int | None = None
    revision: int = REVISION
    source_terrain: Static | None = None
    true_height: bool = False
    crs: str | None = None
    deaccumulate: bool = False

    name: ClassVar[str] = "downscale"

    def __post_init__(self) -> None:
        if self.crs is not None and self.resolution is None:
            raise InputError("--crs needs the size of its cells; give --resolution too, as in --resolution 1km")
        if sum(option is not None for option in (self.factor, self.resolution, self.like)) != 1:
            raise InputError("say how fine with exactly one of --factor, --resolution and --like")
        check_terrain_options(self.static, self.terrain)
        if not self.terrain and (self.true_height or self.source_terrain is not None):
            raise InputError("--true-height and --source-terrain need terrain, and --no-terrain turns it off")
        if self.model in PLAIN_METHODS and (self.ensemble.textured or self.ensemble.weight_noise):
            raise InputError(f"{self.model} has no network to vary; its members need --obs-noise alone")

    def plan(self, data: Described) -> Plan:
        return by_increments(self._plan, data, self.deaccumulate)

    def _plan(self, data: Described) -> Plan:
        own = self.model, self.static, self.terrain, self.source_terrain, self.true_height, self.device
        methods = Methods(*own, self.ensemble, self.revision)
        checkpoint, ds = methods.checkpoint, data.ds
        described_by, like = self._target_grid(data)
        region = find_region(data, self.factor, self.resolution, like, self.revision, self.like is not None)
        terrain = methods.terrain

        job = _Job(self, ds, described_by, carried_over(ds, data.fields))
        for grid, target in region.targets.items():
            fields = {name: f for name, f in region.fields.items() if f.grid is grid}
            margin = region.margins.get(grid)
            made = methods.economical(grid, margin.target if margin else target)
            target, margin = replace(target, factor=made.factor), margin and margin._replace(target=made)
            room = 0 if terrain is None else _room_for_predictors(fields, target, self, terrain)
            job.add(fields, target, margin, methods.choose(region.data, fields, target, room))
            job.kept += room
        if region.turned:
            columns = {grid.x.dim for grid in region.targets}
            job.producers = [replace(p, needs=p.needs and partial(_along_all, columns, p.needs)) for p in job.producers]
        rescale_global_attributes(job.template, next(iter(region.targets.items())))
        job.template.attrs.pop(_ORIGIN, None)
        if job.origins:
            job.template.attrs[_ORIGIN] = "; ".join(dict.fromkeys(job.origins))
        elif self.true_height or self.source_terrain is not None:
            _log.warning("no variable is near the ground and of a kind that changes with height, so none is moved")

        later = {
            "revision": self.revision if self.revision > 1 else None,
            "source_terrain": None if self.source_terrain is None else static_label(self.source_terrain),
            "true_height": self.true_height,
            "heights": job.heights,
            "crs": self.crs,
        }
        options = {
            "selection": data.selection.recorded(),
            "factor": self.factor,
            "resolution": self.resolution,
            "like": None if self.like is None else static_label(self.like),
            "static": [static_label(source) for source in self.static],
            "terrain": terrain is not None,
            "ensemble": self.ensemble.recorded(),
        } | {key: value for key, value in later.items() if value}
        packable = [name for name, f in job.written.items() if f.quantity.kind is not Kind.CATEGORY]
        name, checksum = (checkpoint.name, checkpoint.checksum) if checkpoint else (str(self.model), None)
        masked = not all(target.nests for target in region.targets.values())
        parts = job.template, job.producers, options, name, checksum, job.memory, packable, job.kept
        return Plan("downscale", *parts, masked=masked)

    @classmethod
    def verify(cls, output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
        return verify(output, per_step(data) if options.get("deaccumulate") else data, options)

    def files(self) -> list[str]:
        like = [] if self.like is None or named_grid(str(self.like)) else [self.like]
        sources = (*self.static, *like, self.source_terrain)
        return [str(source) for source in sources if isinstance(source, str | Path)]

    def _target_grid(self, data: Described) -> tuple[xr.Dataset, Grid | None]:
        """The grid that is asked for by name, if one is, with the dataset that describes the output's coordinates."""
        if self.crs is not None and self.resolution is not None:
            grids = dict.fromkeys(field.grid for field in data.select(bbox=None).fields.values())
            return map_target(self.crs, self.resolution, grids, data.selection.bbox)
        return (data.ds, None) if self.like is None else read_target(self.like)


class _Job:
    """Gathers the output's variables and their producers, grid by grid."""

    def __init__(self, step: Downscale, ds: xr.Dataset, described_by: xr.Dataset, template: xr.Dataset) -> None:
        self.step, self.ds, self.described_by, self.template = step, ds, described_by, template
        self.producers: list[Producer] = []
        self.written: dict[str, Field] = {}
        self.origins: list[str] = []
        self.heights: dict[str, list[str]] = {}  # for each variable that tells of moved air, those of its ground
        self.memory = self.kept = 0
        self._coordinates: dict[tuple[str, str], tuple[Coordinates, tuple[int, int]]] = {}
        self._layers: dict[Hashable, Layers] = {}
        self._member_dim = free_name(ds, "realization") if step.ensemble.members else None
        if self._member_dim:
            template[self._member_dim] = step.ensemble.coordinate(self._member_dim)

    def add(self, fields: Mapping[str, Field], target: Target, margin: Margin | None, method: Method) -> None:
        """The fields of one grid."""
        step, grid = self.step, next(iter(fields.values())).grid
        made, crop = margin or (target, (ALL, ALL))
        coordinates, remapping = self._coordinates_of(target.grid), Remapping(grid, made)
        patch = TargetPatch(method.ground, remapping) if method.ground and not target.nests else None
        written = (Remapping(grid, target), crop) if margin else None
        ground: list[str] = []
        if method.ground:
            self.origins.append(method.ground.orography.origin)
        if method.ground and step.true_height:
            fields = {name: field for name, field in fields.items() if name != ALTITUDE}  # the real one replaces it
            ground, producers = record_ground(self.template, method.ground, target, patch, crop, grid, coordinates)
            self.producers += producers
        variables = {}
        for group in find_groups(fields, method.near):
            nested, sizes = self._nested(group, made, method)
            remapped = None if target.nests else Remapped(nested, remapping, patch if group.surfaces else None, written)
            producer, needs = _producer(nested, remapped, target.grid.shape, list(sizes.values()))
            self.producers.append(producer)
            self.memory = max(self.memory, needs)
            self.heights |= {name: ground for own in group.surfaces for name in own.measures if ground}
            for name in group.names:
                field = self.written[name] = group.fields[name]
                moved_to = ground[0] if ground and name in group.movable else None
                variables[name] = empty_field(
                    field, sizes, target, coordinates, nested.operators[name].conserves, moved_to
                )
        self.template = self.template.assign(variables)

    def _nested(self, group: Group, target: Target, method: Method) -> tuple[Nested, dict[Hashable, int]]:
        """With the sizes of the output's dimensions before the grid."""
        step, first, cells = self.step, group.fields[group.names[0]], (target.rows, target.columns)
        axis = None if self._member_dim is None else int(first.time is not None)
        sizes = list(first.variable.sizes.items())[:-2]
        if axis is not None:
            sizes.insert(axis, (self._member_dim, step.ensemble.members or 1))
        key = first.variable.dims, first.variable.attrs.get("coordinates")
        if key not in self._layers:
            self._layers[key] = Layers.of(self.ds, first, step.revision)
        tile = _tile_shape(first.grid.cut(*cells) if step.revision > 1 else first.grid, target, step.tile)
        ground = method.ground if group.surfaces and target.nests else None
        own = group, method.operators(group), target.factor, cells, tile, step.ensemble, axis, self._layers[key]
        return Nested(*own, ground, step.true_height), dict(sizes)

    def _coordinates_of(self, grid: Grid) -> Coordinates:
        if grid.dims not in self._coordinates:
            new = coordinates_of(grid, self.described_by, self.template)
            self.template = self.template.drop_vars(new.variables, errors="ignore").assign(new.variables)
            self.producers += new.producers
            self._coordinates[grid.dims] = new, grid.shape
        coordinates, shape = self._coordinates[grid.dims]
        if shape != grid.shape:
            raise InputError(
                "the variables lie on grids that would end up different; choose some with --var, or use --like"
            )
        return coordinates


def _along_all(dims: Collection[Hashable], needs: Callable[[Region], Needs], region: Region) -> Needs:
    return {name: {d: part for d, part in own.items() if d not in dims} for name, own in needs(region).items()}


def _room_for_predictors(fields: Mapping[str, Field], target: Target, step: Downscale, terrain: Terrain) -> int:
    """The bytes for keeping tiles' terrain: none for a single layer, and else enough for all tiles, up to a limit."""
    layers = sum(math.prod(f.variable.shape[:-2]) for f in fields.values()) * (step.ensemble.members or 1)
    rows, columns = (cells.stop - cells.start for cells in (target.rows, target.columns))
    maps = 16 + len(terrain.predictors)  # at most, on each fine cell; those on coarse cells take less than 8 more
    return min(4 * maps * (math.prod(target.factor) + 8) * rows * columns + (1 << 20), _KEPT_BYTES) * (layers > 1)


def _tile_shape(grid: Grid, target: Target, tile: int | None) -> tuple[int, int]:
    """Tiles shrink at large factors. A field of a few tiles goes in one piece, which saves their halos."""
    parts = math.prod(target.factor)
    if tile is None and max(grid.shape) <= 3 * TILE and math.prod(grid.shape) * parts <= _CHUNK_CELLS:
        return grid.shape
    least = min(max(math.isqrt(5 * _CHUNK_CELLS // (2 * parts)), 1), 8)
    side = tile or min(TILE, max(math.isqrt(_CHUNK_CELLS // parts), least))
    return even_length(len(grid.y), side), even_length(len(grid.x), side)


def _producer(
    nested: Nested, remapped: Remapped | None, shape: tuple[int, int], leading: Sequence[int]
) -> tuple[Producer, int]:
    """For a target of that shape. With the bytes that one of its chunks needs."""
    (down, along), (height, width), names = nested.factor, shape, nested.group.names
    tile_cells = math.prod(size + 2 * nested.halo for size in nested.tile)
    working = tile_cells * (700 + 150 * down * along)
    room = _CHUNK_CELLS // len(names) if nested.group.surfaces else _CHUNK_CELLS  # they share the air's many planes
    if remapped:
        target = remapped.remapping.target
        cells = (target.rows.stop - target.rows.start) * (target.columns.stop - target.columns.start) * down * along
        chunks = *leading_chunks(leading, room // cells), height, width
        each = 30 if share_axes(nested.grid, target.grid) else 90
        return Producer(names, chunks, remapped, needs=remapped.needs), working + max(cells, room) * each * len(names)
    if height * width > _CHUNK_CELLS:
        # Chunks are all of one size, so where the first coarse row has lost parts to a pole they span all rows.
        height = height if nested.real_rows.start % down else min(nested.tile[0] * down, height)
        width = min(max(room // (height * nested.tile[1] * along), 1) * nested.tile[1] * along, width)
    chunks = *leading_chunks(leading, room // (height * width + 4 * tile_cells)), height, width
    return Producer(names, chunks, nested, needs=nested.needs), working + 20 * math.prod(chunks) * len(names)
