"""Choosing how each variable of a grid is refined: by which operator, and whether the physics of height moves it."""

from __future__ import annotations

import logging
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from climdown.dataset import Described, Field
from climdown.engine.workers import require_device
from climdown.errors import InputError
from climdown.grids.grid import Grid
from climdown.grids.targets import Target
from climdown.io.checkpoints import Checkpoint, find_checkpoint, is_bundled
from climdown.io.static import Static, read_terrain
from climdown.models.architectures import Role, find_architecture
from climdown.models.splines import Factor
from climdown.physics.height import PHASES, WINDS
from climdown.steps.downscale import ground
from climdown.steps.downscale.caching import TileCache
from climdown.steps.downscale.ground import Ground
from climdown.steps.downscale.groups import Group
from climdown.steps.downscale.operators import PLAIN_METHODS, Operator, PlainOperator, Smooth
from climdown.steps.ensembles import Ensemble
from climdown.steps.near_surface import SurfaceGroup, is_clear_of_ground, surface_groups
from climdown.steps.orography import Orography, find_orography
from climdown.terrain.fields import Terrain, read_ahead
from climdown.terrain.globe import LATEST_EDITION
from climdown.variables.physical import Physical
from climdown.version import REVISION

if TYPE_CHECKING:
    from climdown.steps.downscale.learned import LearnedOperator

_log = logging.getLogger(__name__)
DEFAULT_MODEL = "dfno"
_RIDGES = 6000.0  # m: larger cells hold ridges and valleys alike, and their mean wind is no stronger for being high
_MODEL_SCALE = 15000.0  # m: for larger cells the network has learned the terrain from global models
_LEARNED_FACTOR = 8  # the largest that it was trained for
_SMOOTH_FACTOR = 24
_TERRAIN_FACTORS = 6, 24  # beyond that, the range of factors at which it sees terrain
_TOO_COARSE = 3.0  # how many times coarser than the target a terrain may be without a warning


@dataclass(frozen=True)
class Method:
    """For the variables of one grid. `near` are those near the ground, which `ground` moves in height if it is given.

    `level` then refines them on the model's own ground, and `smooth` those that need no more than a spline.
    The variables `clear` get no terrain at all.
    """

    operator: PlainOperator | LearnedOperator
    near: Sequence[SurfaceGroup] = ()
    ground: Ground | None = None
    level: Operator | None = None
    smooth: Sequence[Physical] = ()
    clear: Collection[str] = ()

    def operators(self, group: Group) -> dict[str, Operator]:
        result: dict[str, Operator] = dict.fromkeys(group.names, self.operator)
        if not isinstance(self.operator, PlainOperator):
            result |= {name: replace(self.operator, terrain=None) for name in group.names if name in self.clear}
        if self.ground is None or self.level is None:
            return result
        for surface in group.surfaces:
            for name in surface.names:
                physical = surface.measures[name].physical
                if physical in self.smooth:
                    result[name] = Smooth("spline", self.ground.factor, ground.HALO)
                elif physical not in (Physical.PRECIPITATION, *PHASES):  # snow stays a share of its total
                    result[name] = self.level
        return result


@dataclass(frozen=True, eq=False)
class Methods:
    """The options of `Downscale` that decide them."""

    model: str | Path = DEFAULT_MODEL
    static: Sequence[Static] = ()
    use_terrain: bool = True
    source_terrain: Static | None = None
    true_height: bool = False
    device: str = "auto"
    ensemble: Ensemble = Ensemble()  # noqa: RUF009 - it is frozen
    revision: int = REVISION

    @cached_property
    def checkpoint(self) -> Checkpoint | None:
        if self.model in PLAIN_METHODS:
            return None
        checkpoint = find_checkpoint(self.model, "downscale")
        if find_architecture(checkpoint.header.architecture).role is Role.CLIP:
            raise InputError(
                f"{checkpoint.name} refines in space and time together; say how far in time with --time-factor"
            )
        return checkpoint

    @cached_property
    def terrain(self) -> Terrain | None:
        """None if neither the network nor the physics uses any."""
        if not (self.network_takes_terrain or self._asked):
            if self.static and self.checkpoint:
                _log.warning("%s takes no terrain, so --static does nothing for it", self.checkpoint.name)
            return None
        header = self.checkpoint.header if self.checkpoint and self.network_takes_terrain else None
        edition = header.terrain_edition if header else LATEST_EDITION
        if header and not self.static:
            read_ahead(edition)  # while torch is imported
        predictors = header.config.get("predictors", ()) if header else ()
        terrain = read_terrain(self.static, edition, predictors, self._has_physics)
        return terrain.on_own_datum() if self.revision < 2 else terrain

    def economical(self, grid: Grid, target: Target) -> Target:
        """A target far finer than the input needs no split that is twice as fine again: the fields are smooth there."""
        if target.nests or not (self._bundled and self._has_physics) or min(target.factor) < _SMOOTH_FACTOR:
            return target
        if math.prod(target.factor) * math.prod(target.grid.spacing) < 2.5 * math.prod(grid.spacing):
            return target
        return replace(target, factor=(-(-target.factor[0] // 2), -(-target.factor[1] // 2)))

    def choose(self, data: Described, fields: Mapping[str, Field], target: Target, room: int) -> Method:
        """For `fields` of `data`, which share a grid. `room` is the bytes for keeping the terrain of tiles."""
        grid = next(iter(fields.values())).grid
        terrain = self._terrain_for(grid, target)
        operator = self.operator(fields, target.factor, terrain if self.network_takes_terrain else None, room)
        if not self._has_physics:
            return Method(operator)
        if terrain and grid.placement and self._bundled and not isinstance(operator, PlainOperator):
            operator = replace(operator, terrain_factor=_terrain_factor(grid, target, terrain))
        if terrain is None:
            return Method(operator, surface_groups(data, winds=False))
        orography = find_orography(data, grid, terrain, self.source_terrain, target.rows, target.columns)
        size = math.inf if grid.placement is None else math.sqrt(math.prod(target.grid.spacing))
        near = surface_groups(
            data, lambda field: field.grid.dims == grid.dims and orography.followed_by(field), size <= _RIDGES
        )
        near = [group for group in near if group.surface.names[0] in fields]
        clear = self._bundled and size <= _RIDGES
        aloft = {name for name, field in fields.items() if clear and is_clear_of_ground(data.ds, field)}
        aloft -= {name for group in near for name in group.fields}
        if not near or (not self._asked and _left_to_the_network(orography, target, size)):
            return Method(operator, near, clear=aloft)
        return replace(
            self.moving(operator, near, Ground(orography, terrain, target.factor, TileCache(room))), clear=aloft
        )

    def moving(self, operator: PlainOperator | LearnedOperator, near: Sequence[SurfaceGroup], under: Ground) -> Method:
        """The method that moves the variables `near` to the real ground."""
        if isinstance(operator, PlainOperator):
            return Method(operator, near, under, replace(operator, halo=ground.HALO), self.smooth)
        if operator.local_detail:
            _log.warning("the model's local detail is not used for variables that are moved in height")
        return Method(operator, near, under, replace(operator, level=under, local_detail={}), self.smooth)

    @property
    def smooth(self) -> list[Physical]:
        """What takes all its detail from the ground, and none from a network.

        At their true height that is the state of the air, so that a map agrees with a site, which has no factor.
        """
        if self.model == "bicubic" or self.ensemble.obs_noise:
            return []
        if self.model == "spline" or (self.true_height and self._bundled and not self.ensemble.members):
            return [physical for physical in Physical if physical not in (*WINDS, *PHASES, Physical.PRECIPITATION)]
        return [Physical.SURFACE_PRESSURE, Physical.OROGRAPHY]

    def operator(
        self, fields: Mapping[str, Field], factor: tuple[int, int], terrain: Terrain | None, room: int = 0
    ) -> PlainOperator | LearnedOperator:
        """The model's own, for fields that share a grid. Torch is imported only for a network."""
        if self.checkpoint is None:
            if self.device not in ("auto", "cpu"):
                raise InputError(f"{self.model} runs on the CPU alone; leave --device out")
            return PlainOperator(str(self.model), factor)
        from climdown.steps.downscale.learned import LearnedOperator
        from climdown.steps.downscale.local_detail import find_local_detail

        require_device(self.device)
        grid = next(iter(fields.values())).grid
        local_detail = find_local_detail(self.checkpoint, fields, grid.upright, factor)
        own = self.checkpoint, self.device, grid.split(factor).upright, factor, terrain, self.ensemble
        return LearnedOperator(*own, local_detail, TileCache(room), self.revision)

    @property
    def _asked(self) -> bool:
        return self.true_height or self.source_terrain is not None

    @property
    def _bundled(self) -> bool:
        return self.checkpoint is not None and is_bundled(self.model, self.checkpoint)

    @property
    def _has_physics(self) -> bool:
        """A model that the user trained, and the plain methods, get it only when it is asked for."""
        return self._asked or (self._bundled and self.revision > 1)

    @property
    def network_takes_terrain(self) -> bool:
        checkpoint = self.checkpoint if self.use_terrain else None
        return checkpoint is not None and find_architecture(checkpoint.header.architecture).role is not Role.FIELD

    def _terrain_for(self, grid: Grid, target: Target) -> Terrain | None:
        terrain = self.terrain
        if terrain is None or not terrain.reaches(grid) or (self._asked and not (grid.placement or terrain.height)):
            if self._asked:
                raise InputError(
                    "--true-height and --source-terrain need terrain, and a grid that moves or has no place has none"
                )
            return None
        for own in terrain.predictors:
            own.require_cover(target.grid)
        for own in filter(None, (terrain.height, terrain.land)):
            if not (terrain.fades and own.grid.placement and grid.placement and own.cover(target.grid)):
                own.require_cover(target.grid)
            elif (share := own.cover(target.grid)) < 0.98:
                _log.warning(
                    "the static field %s covers %.0f%% of the target; the default terrain serves elsewhere",
                    own.name,
                    100 * share,
                )
        placed = target.grid.placement and (terrain.height is None or terrain.height.grid.placement)
        if placed and self.revision > 1 and terrain.spacing > _TOO_COARSE * target.grid.spacing[0]:
            _log.warning(
                "the target's cells are %.2g km and the terrain's %.2g km, so valleys are lost; "
                "`climdown terrain` makes a finer one for --static",
                target.grid.spacing[0] / 1000,
                terrain.spacing / 1000,
            )
        return terrain


def _left_to_the_network(orography: Orography, target: Target, size: float) -> bool:
    """A field that was averaged down shows its slopes undiluted, and the network was trained on just such fields."""
    if orography.is_ignored():
        return True
    if size >= _MODEL_SCALE:
        return orography.is_averaged(target.factor) is not False
    return max(target.factor) <= _LEARNED_FACTOR and orography.is_averaged(target.factor) is True


def _terrain_factor(grid: Grid, target: Target, terrain: Terrain) -> Factor | None:
    """The network's terrain need be no finer than half the terrain's own cells."""
    if max(target.factor) <= _LEARNED_FACTOR:
        return None
    finest = min(terrain.spacing, terrain.land.grid.spacing[0] if terrain.land else math.inf)
    enough = min(max(round(2 * grid.spacing[0] / finest), _TERRAIN_FACTORS[0]), _TERRAIN_FACTORS[1])
    return min(target.factor[0], enough), min(target.factor[1], enough)
