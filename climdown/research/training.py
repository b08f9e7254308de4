"""Training the research models: their windows and scales, and the losses of the forecasters and of CDAnet."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from msgspec import structs
from torch import Tensor

from climdown.dataset import even_step
from climdown.errors import InputError
from climdown.grids.tiles import pool
from climdown.io.checkpoints import Header
from climdown.models.devices import to_device
from climdown.research.cdanet import CDAnet, centres
from climdown.research.convection import FIELDS, Fluid, convection_residual
from climdown.research.layers import resample
from climdown.research.pipeline import Forecaster
from climdown.research.refiners import PlainRefiner
from climdown.research.simulate import fluid_of
from climdown.training.downscale import DownscaleTask
from climdown.training.recipe import Recipe
from climdown.training.sources import Part, Source, read_pairs

_SAMPLE_CELLS = 1 << 22
Sample = list[np.ndarray]  # for each variable, a view of (steps, rows, columns)
_FORECAST_CELLS, _CLIP_CELLS = 1 << 17, 1 << 20  # fine cells to validate on
_CLIP_STEPS = 8
_USUAL_PDE_WEIGHT = 0.01
_ASKED = (8, 32, 64)  # times, rows and columns of a clip on which its error is taken in one step
_COLLOCATION = (3, 12, 12)  # and its residual
_PDE_SHARE = 0.25  # of the steps: the residual takes as long as all the rest, so it counts more and less often


def common_window(parts: Sequence[Part], factor: int, crop: int) -> dict[str, list[Any]]:
    """The coarse cells that a network sees at once: `crop` a side, or all of a periodic axis up to twice that."""
    window, periodic = [], []
    for axis in (0, 1):
        sizes = {part.values.shape[2 + axis] / factor for part in parts}
        least = max(int(min(sizes)), 1)
        periodic.append(sizes == {least} and least <= 2 * crop and all(part.wraps[axis] for part in parts))
        window.append(least if periodic[-1] else min(least, crop))
    return {"window": window, "periodic": periodic}


def mean_and_scale(parts: Sequence[Part]) -> tuple[float, float]:
    """Of a few million of their values."""
    strides = [math.ceil(part.values.size / _SAMPLE_CELLS) or 1 for part in parts]
    values = np.concatenate([p.values[::s].ravel() for p, s in zip(parts, strides, strict=True)]).astype("f8")
    values = values[np.isfinite(values)]
    if not values.size or not values.std():
        raise InputError(f"{parts[0].source.label} does not vary where it would be trained on; choose with --var")
    return float(values.mean()), float(values.std())


class Sequences:
    """Each of `series` holds the same part of every variable."""

    def __init__(self, series: Sequence[Sequence[Part]], length: int) -> None:
        self.series, self.length, self.label = series, length, series[0][0].source.label
        shapes = [parts[0].values.shape for parts in series]
        self.weights = np.array([max(steps - length + 1, 0) * layers for steps, layers, _, _ in shapes], float)
        self.weights *= [parts[0].source.rule.weight for parts in series]
        if not self.weights.any():
            raise InputError(f"too little data: training and validation each need {length} steps in a row")

    def draw(self, rng: np.random.Generator, count: int) -> list[Sample]:
        """They run south to north and west to east."""
        result = []
        for index in rng.choice(len(self.series), count, p=self.weights / self.weights.sum()):
            parts = self.series[index]
            steps, layers = parts[0].values.shape[:2]
            start, layer = rng.integers(steps - self.length + 1), rng.integers(layers)
            grid = parts[0].source.field.grid
            result.append([grid.turned(part.values[start : start + self.length, layer]) for part in parts])
        return result


class ForecastTask:
    """The `Task` of a forecaster: from a few coarse steps of a whole domain to the fine ones that follow."""

    baseline = "persistence"

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        """The domain's size in coarse cells, its periodic axes, and the variable's mean and scale in its units."""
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
        self.train, self.held_out = (Sequences([[pair[i]] for pair in splits], length) for i in (0, 1))

    def loss(self, rng: np.random.Generator, progress: float) -> Tensor:
        """The logarithm of one batch's error; see `Task.loss`."""
        count = max(self.recipe.batch_cells // math.prod(self.network.layout.window), 1)
        error = self._errors(self.train.draw(rng, count), rng)[0] / self.network.scale
        return ((error.square().mean() if self.recipe.loss == "l2" else error.abs().mean().square()) + 1e-7).log()

    def validate(self) -> dict[str, float]:
        """RMSE on held-out sequences, as a ratio to that of repeating the last given step."""
        cells = math.prod(self.network.layout.window) * self.network.layout.factor**2
        samples = self.held_out.draw(np.random.default_rng(0), min(max(_FORECAST_CELLS // cells, 2), 128))
        with torch.no_grad():
            error, plain = self._errors(samples, np.random.default_rng(0))
        return {self.train.label: float(error.double().norm() / plain.double().norm().clamp_min(1e-30))}

    def finish(self) -> None:
        """Nothing is fitted on top."""
        return

    def _errors(self, samples: list[Sample], rng: np.random.Generator) -> tuple[Tensor, Tensor]:
        """Of the network and of persistence, and 0 where the truth or the last given step is missing."""
        layout = self.network.layout
        fine = pool(np.stack([sample[0] for sample in samples]), min(self.recipe.pools))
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


class SpacetimeTask:
    """The `Task` of CDAnet: clips of all variables are coarsened in space and time, and refined again."""

    baseline = "cubic"

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        """The variables with their means and scales, and a clip's coarse steps, rows and columns."""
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
        steps = [even_step([s.field for s in own], instants=True) for own in series]
        splits = [[source.split_series(recipe, self.length) for source in own] for own in series]
        self.train, held_out = (Sequences([[pair[i] for pair in own] for own in splits], self.length) for i in (0, 1))
        if any(min(pair[1].values.shape[2:]) < 2 * self.factor for own in splits for pair in own):
            raise InputError(f"too little data: at this factor each part needs {2 * self.factor} fine cells a side")
        rng, cells = np.random.default_rng(0), self.length * math.prod(network.window[1:]) * self.factor**2
        count = min(max(_CLIP_CELLS // cells, 2), 8)
        self.held_out = [self._crop(rng, sample) for sample in held_out.draw(rng, count)]
        self.plain = self._squared_errors(PlainRefiner("bicubic", network.periodic).refine)

        self.fluid = _fluid(series, steps, recipe)
        self.spacing = steps[0] * recipe.time_factor, *(size * self.factor for size in sources[0].field.grid.spacing)

    def loss(self, rng: np.random.Generator, progress: float) -> Tensor:
        """The logarithm of one batch's error, on convection with the equations' residual; see `Task.loss`."""
        count = max(self.recipe.batch_cells // math.prod(self.network.window), 1)
        crops = [self._crop(rng, sample) for sample in self.train.draw(rng, count)]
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
        """Each variable's RMSE on held-out clips, as a ratio to that of cubics in space and time."""

        def refine(clip: np.ndarray, times: np.ndarray, factor: int) -> np.ndarray:
            with torch.no_grad():
                return self.network.refine(to_device(clip, self.device), times.tolist(), factor).cpu().numpy()

        ratios = np.sqrt(self._squared_errors(refine) / np.maximum(self.plain, 1e-300))
        return dict(zip(self.labels, ratios.tolist(), strict=True))

    def finish(self) -> None:
        """Nothing is fitted on top."""
        return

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

    def _crop(self, rng: np.random.Generator, sample: Sample) -> np.ndarray:
        """(variable, steps, rows, columns) of one window; along a periodic axis it may begin anywhere."""
        window, shifts = [], []
        for size, cells, wraps in zip(sample[0].shape[1:], self.network.window[1:], self.network.periodic, strict=True):
            length = min(cells, size // self.factor) * self.factor
            start = int(rng.integers(size - length + 1))
            window.append(slice(start, start + length))
            shifts.append(int(rng.integers(size)) if wraps else 0)
        return np.roll(np.stack([values[:, window[0], window[1]] for values in sample]), shifts, (2, 3))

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


class WindowTask(DownscaleTask):
    """For the operator family, whose networks know one size of window."""

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        """The factor of training, the window in coarse cells, and its periodic axes."""
        factor = max(recipe.factors)
        if recipe.coarse:
            pairs, factor = read_pairs(sources, recipe)
            sources = list(pairs)
        parts = [source.split(recipe)[0] for source in sources]
        return {"factor": factor, **common_window(parts, factor * min(recipe.pools), recipe.crop)}

    def __init__(
        self, network: Any, header: Header, sources: Sequence[Source], recipe: Recipe, device: torch.device
    ) -> None:
        super().__init__(
            network,
            header,
            sources,
            structs.replace(recipe, crop=max(8, *header.config["window"]), terrain=False),
            device,
        )
