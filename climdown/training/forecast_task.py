"""Training to forecast: the loss and the validation of a network that gives the next steps of one variable."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from climdown.errors import InputError
from climdown.grids.cells import pool
from climdown.io.checkpoints import Header
from climdown.models.devices import to_device
from climdown.models.family.forecaster import Forecaster
from climdown.models.resampling import resample
from climdown.spacetime.series import even_step
from climdown.training.recipe import Recipe
from climdown.training.sizing import mean_and_scale
from climdown.training.sources import Part, Source
from climdown.training.stretches import Stretch, Stretches

_VALIDATION_CELLS = 1 << 17  # fine ones


class ForecastTask:
    baseline = "persistence"

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        for source in sources:
            even_step([source.field])
        factor, parts = max(recipe.factors), [_split(source, recipe)[0] for source in sources]
        mean, scale = mean_and_scale(parts)
        window = [size // (factor * min(recipe.pools)) for size in parts[0].values.shape[2:]]
        return {"factor": factor, "window": window, "periodic": list(parts[0].wraps), "mean": mean, "scale": scale}

    def __init__(
        self, network: Forecaster, header: Header, sources: Sequence[Source], recipe: Recipe, device: torch.device
    ) -> None:
        self.network, self.recipe, self.device, layout = network, recipe, device, network.layout
        steps = [even_step([source.field]) for source in sources]
        shape = tuple(size * layout.factor * min(recipe.pools) for size in layout.window)
        if len({source.field.name for source in sources}) > 1 or not np.allclose(steps, steps[0], rtol=0.05):
            raise InputError("a forecast is learned for one variable with one time step; choose it with --var")
        if any(source.field.grid.shape != shape for source in sources):
            raise InputError(
                f"a forecast is learned on a whole domain, here of {shape[0]} x {shape[1]} cells, whose sides the "
                "factor divides; change --factor, or cut the grid with --bbox"
            )
        self.header = replace(header, training={**header.training, "step_seconds": steps[0]})
        length = layout.inputs + layout.outputs
        splits = [_split(source, recipe, length) for source in sources]
        self.train, self.held_out = (Stretches([[pair[i]] for pair in splits], length) for i in (0, 1))

    def loss(self, rng: np.random.Generator, progress: float) -> Tensor:
        count = max(self.recipe.batch_cells // math.prod(self.network.layout.window), 1)
        error = self._errors(self.train.draw(rng, count), rng)[0] / self.network.scale
        return ((error.square().mean() if self.recipe.loss == "l2" else error.abs().mean().square()) + 1e-7).log()

    def validate(self) -> dict[str, float]:
        cells = math.prod(self.network.layout.window) * self.network.layout.factor**2
        stretches = self.held_out.draw(np.random.default_rng(0), min(max(_VALIDATION_CELLS // cells, 2), 128))
        with torch.no_grad():
            error, plain = self._errors(stretches, np.random.default_rng(0))
        return {self.train.label: float(error.double().norm() / plain.double().norm().clamp_min(1e-30))}

    def finish(self) -> None:
        return None

    def _errors(self, stretches: list[Stretch], rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Of the network and of persistence, and 0 where the truth or the last given step is missing."""
        layout = self.network.layout
        fine = pool(np.stack([stretch[0] for stretch in stretches]), min(self.recipe.pools))
        given = self.recipe.observed(pool(fine[:, : layout.inputs], layout.factor), rng)
        frames, truth = to_device(given, self.device), to_device(fine[:, layout.inputs :], self.device)
        size = truth.shape[-2], truth.shape[-1]
        last = resample(frames[:, -1:].nan_to_num(self.network.mean), size, layout.periodic)
        valid, truth = truth.isfinite(), truth.nan_to_num(0.0)
        return (self.network(frames, size) - truth) * valid, (last - truth) * valid


def _split(source: Source, recipe: Recipe, length: int = 1) -> tuple[Part, Part]:
    if recipe.validation == "region":
        raise InputError("a forecast needs the whole domain; hold out by time or by sample")
    return source.split_series(recipe, length)
