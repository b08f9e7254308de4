"""Training in space and time at once: the loss, with the equations' residual, and the validation of CDAnet."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from climdown.errors import InputError
from climdown.flows.files import fluid_of
from climdown.grids.cells import pool
from climdown.io.checkpoints import Header
from climdown.models.cdanet import CDAnet, centres
from climdown.models.devices import to_device
from climdown.simulation.convection import FIELDS, Fluid
from climdown.simulation.residual import convection_residual
from climdown.spacetime.refiners import PlainRefiner
from climdown.spacetime.series import even_step
from climdown.training.recipe import Recipe
from climdown.training.sizing import common_window, mean_and_scale
from climdown.training.sources import Source
from climdown.training.stretches import Stretch, Stretches

_CLIP_STEPS = 8
_USUAL_PDE_WEIGHT = 0.01
_ASKED = (8, 32, 64)  # times, rows and columns of a clip on which its error is taken in one step
_COLLOCATION = (3, 12, 12)  # and its residual
_PDE_SHARE = 0.25  # of the steps: the residual takes as long as all the rest, so it counts more and less often
_VALIDATION_CELLS = 1 << 20


class SpacetimeTask:
    baseline = "cubic"

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        names = list(dict.fromkeys(source.field.name for source in sources))
        for source in sources:
            even_step([source.field])
        shortest = min(len(source.values) for source in sources)
        steps = min(max((shortest // 2 - 1) // recipe.time_factor + 1, 2), _CLIP_STEPS)
        length = (steps - 1) * recipe.time_factor + 1
        parts = {name: [s.split_series(recipe, length)[0] for s in sources if s.field.name == name] for name in names}
        means, scales = zip(*(mean_and_scale(own) for own in parts.values()), strict=True)
        layout = common_window(parts[names[0]], max(recipe.factors), recipe.crop)
        return {"variables": names, "means": means, "scales": scales, **layout, "window": [steps, *layout["window"]]}

    def __init__(
        self, network: CDAnet, header: Header, sources: Sequence[Source], recipe: Recipe, device: torch.device
    ) -> None:
        self.network, self.header, self.recipe, self.device = network, header, recipe, device
        self.factor, self.length = max(recipe.factors), (network.window[0] - 1) * recipe.time_factor + 1
        series = _together(sources, network.variables)
        self.labels = [source.label for source in series[0]]
        steps = [
            even_step([s.field for s in own], {n: recipe.kinds_of(n) for n in network.variables}) for own in series
        ]
        splits = [[source.split_series(recipe, self.length) for source in own] for own in series]
        self.train, held_out = (Stretches([[pair[i] for pair in own] for own in splits], self.length) for i in (0, 1))
        if any(min(pair[1].values.shape[2:]) < 2 * self.factor for own in splits for pair in own):
            raise InputError(f"too little data: at this factor each part needs {2 * self.factor} fine cells a side")
        rng, cells = np.random.default_rng(0), self.length * math.prod(network.window[1:]) * self.factor**2
        count = min(max(_VALIDATION_CELLS // cells, 2), 8)
        self.held_out = [self._crop(rng, stretch) for stretch in held_out.draw(rng, count)]
        self.plain = self._squared_errors(PlainRefiner("bicubic", network.periodic).refine)

        self.fluid = _fluid(series, steps, recipe)
        self.spacing = steps[0] * recipe.time_factor, *(size * self.factor for size in sources[0].field.grid.spacing)

    def loss(self, rng: np.random.Generator, progress: float) -> Tensor:
        count = max(self.recipe.batch_cells // math.prod(self.network.window), 1)
        crops = [self._crop(rng, stretch) for stretch in self.train.draw(rng, count)]
        fine = np.stack([crop for crop in crops if crop.shape == crops[0].shape])
        coarse = self._coarse(fine, rng)
        latent = self.network.encode(to_device(coarse, self.device))

        picks = [np.sort(rng.permutation(size)[:most]) for size, most in zip(fine.shape[2:], _ASKED, strict=True)]
        places = [
            torch.arange(self.length) / self.recipe.time_factor,
            *(centres(0, n, self.factor) for n in coarse.shape[3:]),
        ]
        lattice = [axis[pick].to(self.device) for axis, pick in zip(places, picks, strict=True)]
        truth = to_device(fine[..., picks[0][:, None, None], picks[1][:, None], picks[2]], self.device).movedim(1, -1)
        error = (self.network.query(latent, lattice) - truth.nan_to_num(0.0)) * truth.isfinite()
        cost = self._size(error / error.new_tensor(self.network.scales))
        if self.fluid is not None and rng.random() < _PDE_SHARE:
            cost = cost + (self.recipe.pde_weight or _USUAL_PDE_WEIGHT) / _PDE_SHARE * self._size(
                self._residual(rng, latent, places)
            )
        return (cost + 1e-9).log()

    def validate(self) -> dict[str, float]:
        def refine(clip: np.ndarray, times: np.ndarray, factor: int) -> np.ndarray:
            with torch.no_grad():
                return self.network.refine(to_device(clip, self.device), times.tolist(), factor).cpu().numpy()

        ratios = np.sqrt(self._squared_errors(refine) / np.maximum(self.plain, 1e-300))
        return dict(zip(self.labels, ratios.tolist(), strict=True))

    def finish(self) -> None:
        return None

    def _coarse(self, fine: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return self.recipe.observed(pool(fine[..., :: self.recipe.time_factor, :, :], self.factor), rng)

    def _size(self, error: Tensor) -> Tensor:
        return error.square().mean() if self.recipe.loss == "l2" else error.abs().mean()

    def _residual(self, rng: np.random.Generator, latent: Tensor, places: Sequence[Tensor]) -> Tensor:
        """At random points between the fine ones."""
        assert self.fluid is not None
        draws = [rng.uniform(axis[0], axis[-1], n).astype("f4") for axis, n in zip(places, _COLLOCATION, strict=True)]
        order, query = [self.network.variables.index(name) for name in FIELDS], partial(self.network.query, latent)
        lattice = [to_device(draw, self.device) for draw in draws]
        return convection_residual(lambda points: query(points)[..., order], lattice, self.spacing, self.fluid)

    def _crop(self, rng: np.random.Generator, stretch: Stretch) -> np.ndarray:
        """(variable, steps, rows, columns) of one window; along a periodic axis it may begin anywhere."""
        window, shifts = [], []
        for size, cells, wraps in zip(
            stretch[0].shape[1:], self.network.window[1:], self.network.periodic, strict=True
        ):
            length = min(cells, size // self.factor) * self.factor
            start = int(rng.integers(size - length + 1))
            window.append(slice(start, start + length))
            shifts.append(int(rng.integers(size)) if wraps else 0)
        return np.roll(np.stack([values[:, window[0], window[1]] for values in stretch]), shifts, (2, 3))

    def _squared_errors(self, refine: Any) -> np.ndarray:
        times, rng = np.arange(self.length) / self.recipe.time_factor, np.random.default_rng(0)
        errors = [refine(self._coarse(fine, rng), times, self.factor) - fine for fine in self.held_out]
        return np.asarray(sum(np.nansum(error.astype("f8") ** 2, (1, 2, 3)) for error in errors))


def _together(sources: Sequence[Source], names: Sequence[str]) -> list[list[Source]]:
    """The variables of each series, in the network's order."""
    series: defaultdict[tuple[str, ...], dict[str, Source]] = defaultdict(dict)
    for source in sources:
        series[source.files][source.field.name] = source
    for files, own in series.items():
        if absent := [name for name in names if name not in own]:
            raise InputError(
                f"cdanet takes its variables together, and {files[0]} lacks {absent[0]}; choose with --var"
            )
    return [[own[name] for name in names] for own in series.values()]


def _fluid(series: Sequence[Sequence[Source]], steps: Sequence[float], recipe: Recipe) -> Fluid | None:
    """The fluid whose equations join the loss: by default that of the data, if those are all of one convection."""
    setups = {
        (fluid_of(own[0].dataset), own[0].field.grid.key, round(step, 6))
        for own, step in zip(series, steps, strict=True)
    }
    whole = len(setups) == 1 and set(FIELDS) <= {source.field.name for source in series[0]}
    fluid = setups.pop()[0] if whole and recipe.pde_weight != 0 else None
    if recipe.pde_weight and fluid is None:
        raise InputError(
            "--pde-weight needs u, v, temperature and pressure of one Rayleigh number, grid and time step, "
            "as `climdown simulate rayleigh-benard` writes them"
        )
    return fluid
