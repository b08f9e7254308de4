"""Training in time: the loss and the validation of an interpolating network."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from climdown.errors import InputError
from climdown.io.checkpoints import Header
from climdown.models.constraints import constrain
from climdown.models.devices import to_device
from climdown.models.interpolator import Guess, Interpolator
from climdown.physics.first_guess import first_guess
from climdown.physics.showers import Showers
from climdown.training.clips import Lesson, Series, draw_real, draw_simulated, require_series
from climdown.training.recipe import Recipe
from climdown.training.showers import fit_showers
from climdown.training.sources import Part, Source, TerrainMaps
from climdown.variables.quantity import Family, Variety

_SOURCES_IN_A_STEP = 3
_STEPS_FOR_A_TIME_SPLIT = 48
_VALIDATION_CELLS = 16384


class InterpolateTask:
    baseline = "linear"

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        return {"families": [str(family) for family in (*Family, Variety.DEW_POINT)]}

    def __init__(
        self,
        network: Interpolator,
        header: Header,
        sources: Sequence[Source],
        recipe: Recipe,
        device: torch.device,
    ) -> None:
        self.network, self.header, self.recipe, self.device = network, header, recipe, device
        self.parts: list[tuple[Series, Part]] = []
        self.held_out: dict[str, Lesson] = {}
        self.series = require_series(list(sources), recipe, TerrainMaps(recipe, ()))
        for series in self.series:
            train, held_out = series.source.split(recipe, _STEPS_FOR_A_TIME_SPLIT)
            if any(len(series.starts(train, ratio)) for ratio in series.ratios) and train.values.size:
                self.parts.append((series, train))
            if (lesson := _validation_lesson(series, held_out)) and self._errors(lesson)[1].any():
                self.held_out[series.source.label] = lesson
        if not self.parts or not self.held_out:
            raise InputError(
                "too little data: training and validation each need a whole coarse interval in which the field changes"
            )
        still = [source for source in sources if all(source is not series.source for series, _ in self.parts)]
        self.patterns = still or list(sources)

    def loss(self, rng: np.random.Generator, progress: float) -> Tensor:
        cells, costs = self.recipe.batch_cells // _SOURCES_IN_A_STEP, []
        weights = np.array([series.source.rule.weight for series, _ in self.parts])
        for _ in range(_SOURCES_IN_A_STEP):
            if progress < self.recipe.pretraining_share or rng.random() < self.recipe.simulated_share:
                lesson = draw_simulated(rng, self.patterns[rng.integers(len(self.patterns))], cells)
            else:
                series, part = self.parts[rng.choice(len(weights), p=weights / weights.sum())]
                lesson = draw_real(rng, series, part, cells, self.recipe)
            guess = first_guess(lesson.clips, self.device, self.network.families)
            error, plain = _compare(self.network(guess), guess, lesson)
            size = plain.square().mean().sqrt()
            error = error / size.clamp_min(1e-20)
            cost = self._cost(error)
            truth_share = self.recipe.truth_share_of(lesson.clips.quantity)
            if truth_share < 1:  # the first guess is the teacher
                taught = _compare(guess.value(), guess, lesson)[0] / size.clamp_min(1e-20)
                cost = torch.lerp(self._cost(error - taught) + self._cost(taught), cost, truth_share)
            costs.append(((cost + 0.05).log() if self.recipe.relative else cost) * (size > 1e-20))
        return torch.stack(costs).mean()

    def validate(self) -> dict[str, float]:
        with torch.no_grad():
            errors = {label: self._errors(lesson) for label, lesson in self.held_out.items()}
        return {label: float(error.double().norm() / plain.double().norm()) for label, (error, plain) in errors.items()}

    def finish(self) -> None:
        """Showers are fitted to any hourly precipitation, and go into the header; else the starting model's stay."""
        if showers := fit_showers(self.series, Showers.of(self.header.training)):
            self.header = replace(self.header, training={**self.header.training, "showers": asdict(showers)})

    def _errors(self, lesson: Lesson) -> tuple[Tensor, Tensor]:
        guess = first_guess(lesson.clips, self.device, self.network.families)
        return _compare(self.network(guess), guess, lesson)

    def _cost(self, error: Tensor) -> Tensor:
        return error.square().mean() if self.recipe.loss == "l2" else error.abs().mean().square()


def _compare(result: Tensor, guess: Guess, lesson: Lesson) -> tuple[Tensor, Tensor]:
    """The errors of `result` and of the plain method, weighted by the root of each cell's area, and 0 where missing."""
    truth, quantity = to_device(lesson.truth, result.device), lesson.clips.quantity
    plain = guess.linear
    if lesson.clips.averaged:
        parts = truth.shape[1]
        early, late = result.chunk(2)
        result, plain = torch.cat([early, late[:, parts % 2 :]], 1), truth.mean(1, keepdim=True)
    valid = (result + truth + plain).isfinite()
    valid = valid & valid.all(1, keepdim=True) if lesson.clips.averaged else valid
    result, truth, plain = (torch.where(valid, x, 0) for x in (result, truth, plain))
    if lesson.clips.averaged:
        unit = plain.abs().max().clamp_min(1e-20)
        mean, share = (
            plain[:, :1].movedim(1, -1) / unit,
            torch.full((1, parts), 1 / parts, device=result.device),
        )
        result = (
            constrain(result.movedim(1, -1) / unit - mean, mean, share, 0 if quantity.lower == 0 else -np.inf).movedim(
                -1, 1
            )
            * unit
        )
    weight = to_device(np.sqrt(lesson.area), result.device)
    return (result - truth) * weight, (plain - truth) * weight


def _validation_lesson(series: Series, part: Part) -> Lesson | None:
    """Held-out intervals at the first step of the recipe.

    The frames around them may be ones trained on; the truth is not.
    """
    ratio, (_, layers, rows, columns) = series.ratios[0], part.values.shape
    starts = series.starts(part, ratio)
    if not len(starts):
        return None
    window = slice(0, min(rows, 96)), slice(part.columns.start, part.columns.start + min(columns, 96))
    count = int(np.clip(_VALIDATION_CELLS // (min(rows, 96) * min(columns, 96)), 4, 32))
    picks = np.random.default_rng(0).permutation(len(starts) * layers)[:count]
    inner = np.tile(np.arange(1, ratio, max(ratio // 6, 1)), (len(picks), 1))
    return series.lesson(
        starts[picks // layers], part.layers.start + picks % layers, ratio, slice(0, len(series.runs)), window, inner
    )
