"""Training in space: the loss and the validation of a downscaling network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from climdown.downscaling.plain import plain_detail
from climdown.errors import InputError
from climdown.io.checkpoints import Header
from climdown.models.constraints import constrain
from climdown.models.devices import to_device
from climdown.models.dfno import DFNO, SPREAD_FACTOR, finest_scale
from climdown.models.family.downscaler import Downscaler
from climdown.models.features import Fields
from climdown.models.guides import WHOLE, Guides, join_cells, split_cells
from climdown.training.crops import Crop, Cropper
from climdown.training.pairs import read_pairs
from climdown.training.place import fit_place
from climdown.training.recipe import Recipe
from climdown.training.sizing import common_window
from climdown.training.sources import Part, Source
from climdown.training.teacher import load_teacher, shares_guides
from climdown.training.terrain_maps import TerrainMaps
from climdown.variables.quantity import Family

_SPREAD_WEIGHT = 0.02
_SOFT_WEIGHT = 10.0
_VALIDATION_CELLS = 16384  # coarse ones, for each field


@dataclass(frozen=True)
class Outcome:
    """A batch, cell by cell. `error` and `flat` (the error of repeating the coarse value) are 0 where missing."""

    detail: Tensor
    error: Tensor
    flat: Tensor
    drift: Tensor
    spread: Tensor
    valid: Tensor
    own_loss: Tensor | float


class DownscaleTask:
    baseline = "bicubic"

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        return {"families": [str(family) for family in Family]}

    def __init__(
        self,
        network: DFNO | Downscaler,
        header: Header,
        sources: Sequence[Source],
        recipe: Recipe,
        device: torch.device,
    ) -> None:
        self.network, self.header, self.recipe, self.device = network, header, recipe, device
        self.teacher = load_teacher(recipe, network.predictors, device)
        pairs: dict[Source, np.ndarray] = {}
        if recipe.coarse:
            pairs, factor = read_pairs(sources, recipe)
            self.recipe = recipe = replace(recipe, factors=[factor], pools=[1], simulated_share=0.0)
        self.factor = SPREAD_FACTOR if SPREAD_FACTOR in recipe.factors else recipe.factors[0]
        self.splits = [source.split(recipe) for source in pairs or sources]
        self.cropper = Cropper(
            [train for train, _ in self.splits], recipe, TerrainMaps(recipe, network.predictors), pairs
        )
        held_out = {part.source.label: self._held_out(part) for _, part in self.splits}
        self.held_out = {
            label: (crops, error) for label, crops in held_out.items() if crops and (error := self.plain_error(crops))
        }
        if not self.held_out:
            raise InputError(
                "too little data: no whole coarse cell with any detail is left for validation; "
                "give more steps or a larger area"
            )

    def loss(self, rng: np.random.Generator, progress: float) -> Tensor:
        factor, crops = self.cropper.batch(rng)
        guides = self._guides(crops, factor, self.network)
        outcome = self._outcome(crops, factor, self.network, guides)
        size = outcome.flat.square().mean((1, 2, 3) if self.recipe.relative else (0, 1, 2, 3), keepdim=True).sqrt()
        usable = size.flatten() > 1e-25
        size = size.clamp_min(1e-25)
        error = outcome.error / size
        cost = self._cost(error)
        if self.teacher:
            with torch.no_grad():
                if not shares_guides(self.teacher, self.network):
                    guides = self._guides(crops, factor, self.teacher)
                taught = self._outcome(crops, factor, self.teacher, guides).error / size
            shares = cost.new_tensor([self.recipe.truth_share_of(crop.quantity) for crop in crops])
            # The teacher's own cost has no gradient; it keeps each crop's weight under the logarithm.
            cost = torch.lerp(self._cost(error - taught) + self._cost(taught), cost, shares)
        if self.recipe.constraint == "soft":
            cost = cost + _SOFT_WEIGHT * (outcome.drift / size).square().mean((1, 2, 3))
        # The logarithm makes each crop count by its relative gain, whatever its units and smoothness.
        cost = ((cost if self.recipe.relative else cost.mean()) + 2e-3).log()
        if factor == SPREAD_FACTOR:
            cost = cost + _SPREAD_WEIGHT * _spread_cost(error.detach(), outcome.spread / size, outcome.valid)
        return (cost * usable).mean() + outcome.own_loss

    def validate(self) -> dict[str, float]:
        with torch.no_grad():
            return {
                label: float(self.run(crops, self.factor).error.double().square().sum() / plain) ** 0.5
                for label, (crops, plain) in self.held_out.items()
            }

    def finish(self) -> tuple[dict[str, np.ndarray], dict[str, float]] | None:
        return fit_place(self) if self.recipe.place else None

    def run(self, crops: Sequence[Crop], factor: int) -> Outcome:
        return self._outcome(crops, factor, self.network, self._guides(crops, factor, self.network))

    def _guides(self, crops: Sequence[Crop], factor: int, network: DFNO | Downscaler) -> Guides | None:
        known = next((crop.guides for crop in crops if crop.guides is not None), None)
        if known is None:
            return None
        maps = np.stack([np.zeros_like(known) if crop.guides is None else crop.guides for crop in crops])
        return Guides.of(to_device(maps, self.device), (factor, factor), WHOLE, network.exposure, network.relief)

    def _outcome(
        self, crops: Sequence[Crop], factor: int, network: DFNO | Downscaler, guides: Guides | None
    ) -> Outcome:
        coarse, fine = (
            to_device(np.stack([getattr(crop, key) for crop in crops]), self.device) for key in ("coarse", "fine")
        )
        families = [crop.quantity.family_index(network.families) for crop in crops]
        zero = torch.tensor([crop.quantity.zero for crop in crops], dtype=torch.float32, device=self.device)
        fields = Fields(coarse, coarse.isfinite(), torch.tensor(families), zero)
        fields = replace(fields, truth=fine) if network.training else fields
        detail, spread, own_loss = network(fields, guides, (factor, factor))

        truth, parent = split_cells(fine, (factor, factor)), coarse[..., None]
        valid = (truth + parent).isfinite()
        truth, parent = truth.nan_to_num(0.0), parent.nan_to_num(0.0)
        share = torch.full((1, factor * factor), factor**-2.0, device=self.device)
        # In multiples of each crop's own size, so that the gradients of tiny fluxes stay finite.
        units = parent.abs().amax((1, 2, 3), keepdim=True).clamp_min(1e-20)
        bounds = [
            (c.quantity.lower / u, c.quantity.upper / u) for c, u in zip(crops, units.flatten().tolist(), strict=True)
        ]
        result = units * torch.stack(
            [
                constrain(d, p, share, *b, self.recipe.constraint)
                for d, p, b in zip(detail / units, parent / units, bounds, strict=True)
            ]
        )
        drift = (result - parent).mean(-1, keepdim=True) * valid[..., :1]
        errors = (result - truth) * valid, (parent - truth) * valid
        return Outcome(detail, *errors, drift, spread, valid.all(-1), own_loss)

    def plain_error(self, crops: Sequence[Crop]) -> float:
        """Bicubic's sum of squared errors."""
        coarse, fine = (
            np.stack([c.coarse for c in crops]),
            torch.from_numpy(np.stack([c.fine for c in crops])),
        )
        factor = self.factor, self.factor
        error = plain_detail("bicubic", coarse, factor) + (coarse[..., None] - split_cells(fine, factor).numpy())
        return float(np.nansum(error.astype("f8") ** 2))

    def _cost(self, error: Tensor) -> Tensor:
        return error.square().mean((1, 2, 3)) if self.recipe.loss == "l2" else error.abs().mean((1, 2, 3)).square()

    def _held_out(self, part: Part) -> list[Crop]:
        steps, layers, height, _ = part.values.shape
        pooling = min(self.recipe.pools)
        factor = self.factor * pooling
        first, last = -(-part.columns.start // factor), part.columns.stop // factor
        rows, columns = min(height // factor, 256), min(last - first, 128)
        if min(steps, rows, columns) < 1:
            return []
        top = (height // factor - rows) // 2
        window = slice(top * factor, (top + rows) * factor), slice(first * factor, (first + columns) * factor)
        picks = np.linspace(
            0, steps * layers - 1, min(max(_VALIDATION_CELLS // (rows * columns), 1), steps * layers, 96)
        )
        own = part.source.rule.static_share >= 0.5
        crops = [
            self.cropper.cut(
                part.source, part.steps.start + step, part.layers.start + layer, *window, self.factor, pooling, own
            )
            for step, layer in (divmod(int(pick), layers) for pick in picks)
        ]
        rng = np.random.default_rng(0)
        return [replace(crop, coarse=self.recipe.observed(crop.coarse, rng)) for crop in crops]


class WindowTask(DownscaleTask):
    """For the operator family, whose networks know one size of window."""

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        factor = max(recipe.factors)
        if recipe.coarse:
            pairs, factor = read_pairs(sources, recipe)
            sources = list(pairs)
        parts = [source.split(recipe)[0] for source in sources]
        return {"factor": factor, **common_window(parts, factor * min(recipe.pools), recipe.crop)}

    def __init__(
        self, network: Downscaler, header: Header, sources: Sequence[Source], recipe: Recipe, device: torch.device
    ) -> None:
        super().__init__(
            network, header, sources, replace(recipe, crop=max(8, *header.config["window"]), terrain=False), device
        )


def _spread_cost(error: Tensor, spread: Tensor, valid: Tensor) -> Tensor:
    """The Gaussian negative log-likelihood of each cell's error, in all and at its finest scale."""
    factor = SPREAD_FACTOR, SPREAD_FACTOR
    finest = split_cells(finest_scale(join_cells(error, factor)), factor)
    seen = torch.stack([error.square().mean(-1), finest.square().mean(-1)], 1)
    expected = spread.square() + 1e-6
    # Capped, since one outlier would otherwise swamp the gradient of a whole batch.
    return ((expected.log() + torch.minimum(seen, 50 * expected.detach()) / expected) * valid[:, None]).mean((1, 2, 3))
