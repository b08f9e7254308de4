"""The step `downscale`: from its options and a described dataset to the plan of a finer copy."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import xarray as xr

from climdown.dataset import Described, Field
from climdown.engine.plan import Plan, Producer, Step, leading_chunks
from climdown.engine.workers import require_device
from climdown.errors import InputError
from climdown.grids.grid import Grid
from climdown.grids.targets import Target, resolve_targets, share_axes
from climdown.grids.tiles import TILE, even_length
from climdown.io.cf import free_name
from climdown.io.checkpoints import Checkpoint, find_checkpoint
from climdown.io.static import Static, check_terrain_options, read_terrain, static_label
from climdown.io.target_grids import named_grid, read_target
from climdown.models.architectures import Role, find_architecture
from climdown.steps.downscale.nested import Nested
from climdown.steps.downscale.operators import PLAIN_METHODS, Operator, PlainOperator
from climdown.steps.downscale.output import (
    Coordinates,
    carried_over,
    coordinates_of,
    empty_field,
    rescale_global_attributes,
)
from climdown.steps.downscale.remapped import Remapped, Remapping
from climdown.steps.downscale.verifying import verify
from climdown.steps.ensembles import Ensemble, Layers
from climdown.terrain.fields import Terrain, read_ahead
from climdown.variables.conservation import Verdict
from climdown.variables.extremes import Group, find_ordered, joint_groups, single_groups
from climdown.variables.quantity import Kind
from climdown.version import REVISION

_log = logging.getLogger(__name__)
DEFAULT_MODEL = "dfno"
_CHUNK_CELLS = 1 << 22
_KEPT_BYTES = 512 << 20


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

    name: ClassVar[str] = "downscale"

    def __post_init__(self) -> None:
        if sum(option is not None for option in (self.factor, self.resolution, self.like)) != 1:
            raise InputError("say how fine with exactly one of --factor, --resolution and --like")
        check_terrain_options(self.static, self.terrain)
        if self.model in PLAIN_METHODS and (self.ensemble.textured or self.ensemble.weight_noise):
            raise InputError(f"{self.model} has no network to vary; its members need --obs-noise alone")

    def plan(self, data: Described) -> Plan:
        checkpoint = None if self.model in PLAIN_METHODS else find_checkpoint(self.model, "downscale")
        ds, fields = data.ds, data.fields
        described_by, like = (ds, None) if self.like is None else read_target(self.like)
        targets = resolve_targets((f.grid for f in fields.values()), self.factor, self.resolution, like)
        terrain = _terrain(checkpoint, self) if checkpoint else None

        template = carried_over(ds, fields)
        member_dim = free_name(ds, "realization") if self.ensemble.members else None
        if member_dim:
            template[member_dim] = self.ensemble.coordinate(member_dim)
        producers: list[Producer] = []
        coordinates: dict[tuple[str, str], Coordinates] = {}
        shapes: dict[tuple[str, str], tuple[int, int]] = {}
        memory = kept = 0
        for grid, target in targets.items():
            dims = target.grid.dims
            if dims not in coordinates:
                new = coordinates[dims] = coordinates_of(target.grid, described_by, template)
                template = template.drop_vars(new.variables, errors="ignore").assign(new.variables)
                producers += new.producers
            if shapes.setdefault(dims, target.grid.shape) != target.grid.shape:
                raise InputError(
                    "the variables lie on grids that would end up different; choose some with --var, or use --like"
                )
            own = {name: f for name, f in fields.items() if f.grid is grid}
            room = 0 if terrain is None else _room_for_predictors(own, target, self, terrain)
            operator, kept = _operator(checkpoint, self, own, target, terrain, room), kept + room
            remapping, tile = Remapping(grid, target), _tile_shape(grid, target, self.tile)
            for names, order in _groups(own):
                group = {name: own[name] for name in names}
                first = group[names[0]]
                axis = None if member_dim is None else int(first.time is not None)
                sizes = list(first.variable.sizes.items())[:-2]
                if axis is not None:
                    sizes.insert(axis, (member_dim, self.ensemble.members or 1))
                layers = Layers.of(ds, first, self.revision)
                nested = Nested(group, order, operator, target.factor, tile, self.ensemble, axis, layers)
                producer, needs = _producer(nested, remapping, [size for _, size in sizes])
                producers.append(producer)
                memory = max(memory, needs)
                for name, member in group.items():
                    template[name] = empty_field(member, dict(sizes), target, coordinates[dims], operator.conserves)
        rescale_global_attributes(template, next(iter(targets.items())))

        options = {
            "selection": data.selection.recorded(),
            "factor": self.factor,
            "resolution": self.resolution,
            "like": None if self.like is None else static_label(self.like),
            "static": [static_label(source) for source in self.static],
            "terrain": terrain is not None,
            "ensemble": self.ensemble.recorded(),
        } | ({"revision": self.revision} if self.revision > 1 else {})
        packable = [name for name, f in fields.items() if f.quantity.kind is not Kind.CATEGORY]
        name, checksum = (checkpoint.name, checkpoint.checksum) if checkpoint else (str(self.model), None)
        return Plan("downscale", template, producers, options, name, checksum, memory, packable, kept)

    @classmethod
    def verify(cls, output: xr.Dataset, data: Described, options: Mapping[str, Any]) -> list[Verdict]:
        return verify(output, data, options)

    def files(self) -> list[str]:
        like = [] if self.like is None or named_grid(str(self.like)) else [self.like]
        return [str(source) for source in (*self.static, *like) if not isinstance(source, xr.Dataset)]


def _terrain(checkpoint: Checkpoint, step: Downscale) -> Terrain | None:
    header = checkpoint.header
    if step.terrain and not step.static and header.architecture == DEFAULT_MODEL:
        read_ahead(header.terrain_edition)  # while torch is imported
    role = find_architecture(header.architecture).role
    if role is Role.CLIP:
        raise InputError(
            f"{checkpoint.name} refines in space and time together; say how far in time with --time-factor"
        )
    if role is Role.FIELD and step.static:
        _log.warning("%s takes no terrain, so --static does nothing for it", checkpoint.name)
    if role is Role.FIELD or not step.terrain:
        return None
    return read_terrain(step.static, header.terrain_edition, header.config.get("predictors", ()))


def _operator(
    checkpoint: Checkpoint | None,
    step: Downscale,
    fields: Mapping[str, Field],
    target: Target,
    terrain: Terrain | None,
    room: int,
) -> Operator:
    if checkpoint is None:
        if step.device not in ("auto", "cpu"):
            raise InputError(f"{step.model} runs on the CPU alone; leave --device out")
        return PlainOperator(str(step.model), target.factor)
    from climdown.steps.downscale.learned import LearnedOperator, TileCache
    from climdown.steps.downscale.local_detail import find_local_detail

    require_device(step.device)
    grid = next(iter(fields.values())).grid
    if terrain is not None and terrain.reaches(grid):
        terrain.require_cover(grid.cut(target.rows, target.columns))
    else:
        terrain = None
    local_detail = find_local_detail(checkpoint, fields, grid.upright, target.factor)
    fine = grid.split(target.factor).upright
    return LearnedOperator(
        checkpoint,
        step.device,
        fine,
        target.factor,
        terrain,
        step.ensemble,
        local_detail,
        TileCache(room),
        step.revision,
    )


def _room_for_predictors(fields: Mapping[str, Field], target: Target, step: Downscale, terrain: Terrain) -> int:
    """The bytes for keeping tiles' terrain: none for a single layer, and else enough for all tiles, up to a limit."""
    layers = sum(math.prod(f.variable.shape[:-2]) for f in fields.values()) * (step.ensemble.members or 1)
    rows, columns = (cells.stop - cells.start for cells in (target.rows, target.columns))
    maps = 16 + len(terrain.predictors)  # at most, on each fine cell; those on coarse cells take less than 8 more
    return min(4 * maps * (math.prod(target.factor) + 8) * rows * columns + (1 << 20), _KEPT_BYTES) * (layers > 1)


def _groups(fields: Mapping[str, Field]) -> list[Group]:
    orders = find_ordered({name: f.variable for name, f in fields.items() if f.quantity.kind is Kind.CONTINUOUS})
    return single_groups(fields, orders) + joint_groups(orders)


def _tile_shape(grid: Grid, target: Target, tile: int | None) -> tuple[int, int]:
    """Tiles shrink at large factors. A field of a few tiles goes in one piece, which saves their halos."""
    parts = math.prod(target.factor)
    if tile is None and max(grid.shape) <= 3 * TILE and math.prod(grid.shape) * parts <= _CHUNK_CELLS:
        return grid.shape
    side = tile or min(TILE, max(math.isqrt(_CHUNK_CELLS // parts), 8))
    return even_length(len(grid.y), side), even_length(len(grid.x), side)


def _producer(nested: Nested, remapping: Remapping, leading: Sequence[int]) -> tuple[Producer, int]:
    """With the bytes that one of its chunks needs."""
    target = remapping.target
    (down, along), (height, width) = target.factor, target.grid.shape
    tile_cells = math.prod(size + 2 * nested.operator.halo for size in nested.tile)
    working = tile_cells * (700 + 150 * down * along)
    if not target.nests:
        remapped = Remapped(nested, remapping)
        cells = (target.rows.stop - target.rows.start) * (target.columns.stop - target.columns.start) * down * along
        chunks = *leading_chunks(leading, _CHUNK_CELLS // cells), height, width
        needs = working + max(cells, _CHUNK_CELLS) * (30 if share_axes(nested.grid, target.grid) else 90) * len(
            nested.fields
        )
        return Producer(tuple(nested.fields), chunks, remapped, needs=remapped.needs), needs
    if height * width > _CHUNK_CELLS:
        # Chunks are all of one size, so where the first coarse row has lost parts to a pole they span all rows.
        height = height if nested.fine.real_rows.start else min(nested.tile[0] * down, height)
        width = min(max(_CHUNK_CELLS // (height * nested.tile[1] * along), 1) * nested.tile[1] * along, width)
    chunks = *leading_chunks(leading, _CHUNK_CELLS // (height * width + 4 * tile_cells)), height, width
    return Producer(tuple(nested.fields), chunks, nested, needs=nested.needs), working + 20 * math.prod(chunks) * len(
        nested.fields
    )
