"""Running a network on a tile: with terrain, a place's own detail, an ensemble's noise, and the constraint."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from climdown.downscaling.operators import Tile
from climdown.downscaling.place import Place
from climdown.downscaling.texture import texture
from climdown.downscaling.tile_cache import TileCache
from climdown.execution.ensembles import Ensemble
from climdown.execution.resources import worker_index
from climdown.grids.grid import Grid
from climdown.io.checkpoints import Checkpoint
from climdown.io.networks import load_network, perturbed
from climdown.models.constraints import CONSERVING, constrain
from climdown.models.devices import choose_device, in_batches, inference, settle, to_device
from climdown.models.features import Fields
from climdown.models.guides import Guides
from climdown.models.splines import Factor
from climdown.physics.terrain import Terrain

HALO = 14


@dataclass(eq=False)
class LearnedOperator:
    """`fine` is the split grid, running south to north and west to east as the tiles do."""

    checkpoint: Checkpoint
    device_name: str
    fine: Grid
    factor: Factor
    terrain: Terrain | None
    ensemble: Ensemble
    places: Mapping[str, Place]
    guides: TileCache[Guides]
    halo: int = HALO

    @property
    def conserves(self) -> bool:
        return self.checkpoint.header.constraint in CONSERVING

    def refine(self, tile: Tile) -> np.ndarray:
        device = choose_device(self.device_name, worker_index())
        network = load_network(self.checkpoint, device)
        with inference(device):
            guides = self._guides_for(tile, device, network)
            if self.ensemble.weight_noise:  # each member has a network of its own
                results = [
                    self._run(
                        perturbed(network, self.ensemble.weight_noise, [self.ensemble.seed, member]),
                        tile,
                        slice(i, i + 1),
                        guides,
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
                    lambda part: self._run(network, tile, part, guides, device),
                )
            return (results[0] if len(results) == 1 else torch.cat(results)).cpu().numpy()

    def _run(self, network: Any, tile: Tile, part: slice, guides: Guides | None, device: torch.device) -> Tensor:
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
        detail, spread, _ = network(fields, guides, self.factor, tile.core)
        if tile.name in self.places:
            detail += self.places[tile.name].correction(seen, detail, tile.rows, tile.columns)
        if self.ensemble.textured and not draws:
            detail += texture(self.ensemble, tile, part, spread, self.factor, self.fine)
        return constrain(detail, coarse, share, quantity.lower, quantity.upper, self.checkpoint.header.constraint)

    def _noise(self, tile: Tile, part: slice, factor: int) -> np.ndarray:
        rows, columns = (span.fine_window(factor) for span in (tile.rows, tile.columns))
        layers = zip(tile.members[part], tile.layers[part], strict=True)
        return np.stack([self.ensemble.noise(f"{tile.name} sample", *layer, rows, columns) for layer in layers])

    def _guides_for(self, tile: Tile, device: torch.device, network: Any) -> Guides | None:
        if self.terrain is None:
            return None
        key = tile.rows.start, tile.rows.stop, tile.columns.start, tile.columns.stop
        if (guides := self.guides.get(key)) is None:
            cells = tile.rows.fine_window(self.factor[0]), tile.columns.fine_window(self.factor[1])
            maps = to_device(self.terrain.on(self.fine, *cells)[None], device)
            guides = Guides.of(maps, self.factor, tile.core, network.exposure, network.relief)
            settle(device)
            self.guides.offer(key, guides, guides.size)
        return guides
