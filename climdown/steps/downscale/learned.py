"""Running a network on a tile: with terrain, fine-tuned local detail, an ensemble's noise, and the constraint."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from climdown.engine.workers import worker_index
from climdown.grids.grid import Grid
from climdown.io.checkpoints import Checkpoint
from climdown.io.networks import load_network, perturbed
from climdown.models.constraints import CONSERVING, constrain
from climdown.models.devices import choose_device, in_batches, inference, settle, to_device
from climdown.models.features import Fields
from climdown.models.predictors import Predictors
from climdown.models.splines import Factor
from climdown.steps.downscale.caching import TileCache
from climdown.steps.downscale.ground import Ground
from climdown.steps.downscale.local_detail import LocalDetail
from climdown.steps.downscale.operators import Tile
from climdown.steps.downscale.texture import add_texture
from climdown.steps.ensembles import Ensemble
from climdown.terrain.fields import Terrain
from climdown.version import REVISION

HALO = 14


@dataclass(eq=False)
class LearnedOperator:
    """`fine` is the split grid, running south to north and west to east as the tiles do.

    With `level`, the network refines fields on the model's own smooth ground: it adds no detail of height.
    With `terrain_factor`, the terrain's imprint is worked out at that smaller factor, and interpolated.
    """

    checkpoint: Checkpoint
    device_name: str
    fine: Grid
    factor: Factor
    terrain: Terrain | None
    ensemble: Ensemble
    local_detail: Mapping[str, LocalDetail]
    predictors: TileCache[Predictors]
    revision: int = REVISION
    level: Ground | None = None
    terrain_factor: Factor | None = None
    halo: int = HALO

    @property
    def conserves(self) -> bool:
        return self.checkpoint.header.constraint in CONSERVING

    def refine(self, tile: Tile) -> np.ndarray:
        device = choose_device(self.device_name, worker_index())
        network = load_network(self.checkpoint, device)
        with inference(device):
            predictors = self._predictors_for(tile, device, network)
            if self.ensemble.weight_noise:  # each member has a network of its own
                results = [
                    self._run(
                        perturbed(network, self.ensemble.weight_noise, [self.ensemble.seed, member]),
                        tile,
                        slice(i, i + 1),
                        predictors,
                        device,
                    )
                    for i, member in enumerate(tile.members)
                ]
            else:
                layer_bytes = tile.seen[0].size * (700 + 24 * self.factor[0] * self.factor[1])
                results = in_batches(
                    len(tile.seen),
                    layer_bytes,
                    device,
                    lambda part: self._run(network, tile, part, predictors, device),
                )
            return (results[0] if len(results) == 1 else torch.cat(results)).cpu().numpy()

    def _run(
        self, network: Any, tile: Tile, part: slice, predictors: Predictors | None, device: torch.device
    ) -> Tensor:
        seen, coarse, share = (to_device(array, device) for array in (tile.seen[part], tile.coarse[part], tile.share))
        quantity, count = tile.quantity, len(seen)
        draws = self.ensemble.textured and network.noise_factor
        fields = Fields(
            seen,
            seen.isfinite() if np.isnan(tile.seen[part]).any() else None,
            torch.full((count,), quantity.family_index(network.families)),
            torch.full((count,), quantity.zero, device=device),
            to_device(self._noise(tile, part, network.noise_factor), device) if draws else None,
        )
        detail, spread, _ = network(fields, predictors, self.factor, tile.core)
        if tile.name in self.local_detail:
            detail += self.local_detail[tile.name].correction(seen, detail, tile.rows, tile.columns)
        constraint = self.checkpoint.header.constraint
        if self.ensemble.textured and not draws:
            detail, constraint = add_texture(
                detail, spread, constraint, self.ensemble, tile, part, self.factor, self.fine, self.revision
            )
        return constrain(detail, coarse, share, quantity.lower, quantity.upper, constraint)

    def _noise(self, tile: Tile, part: slice, factor: int) -> np.ndarray:
        rows, columns = (span.fine_window(factor) for span in (tile.rows, tile.columns))
        layers = zip(tile.members[part], tile.layers[part], strict=True)
        return np.stack([self.ensemble.noise(f"{tile.name} sample", *layer, rows, columns) for layer in layers])

    @cached_property
    def _terrain_grid(self) -> Grid:
        if self.terrain_factor is None:
            return self.fine
        y, x = (axis.pooled(f) for axis, f in zip((self.fine.y, self.fine.x), self.factor, strict=True))
        return replace(self.fine, y=y, x=x).split(self.terrain_factor)

    def _predictors_for(self, tile: Tile, device: torch.device, network: Any) -> Predictors | None:
        if self.terrain is None:
            return None
        key = tile.rows, tile.columns, self.level is None
        if (predictors := self.predictors.get(key)) is None:
            if self.level:
                coarse, detail = (
                    to_device(a[None], device) for a in self.level.under(tile.rows, tile.columns).predictors()
                )
                predictors = Predictors.level(coarse, detail, network.exposure)
            else:
                factor = self.terrain_factor or self.factor
                cells = tile.rows.fine_window(factor[0]), tile.columns.fine_window(factor[1])
                maps = to_device(self.terrain.on(self._terrain_grid, *cells)[None], device)
                predictors = Predictors.of(maps, factor, tile.core, network.exposure, network.relief)
            settle(device)
            self.predictors.offer(key, predictors, predictors.size)
        return predictors
