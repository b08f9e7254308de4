"""Fitting a place's fixed detail: one ridge regression for each coarse cell, on the network's error."""

from __future__ import annotations

import logging
from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import torch

from climdown.downscaling.learned import HALO
from climdown.downscaling.place import PREFIX, anchors, feature_count, place_features, units_key
from climdown.grids.tiles import Span, spans
from climdown.models.constraints import CONSERVING
from climdown.training.sources import Part, Source

if TYPE_CHECKING:
    from climdown.training.downscale_task import DownscaleTask

_log = logging.getLogger(__name__)
_RIDGES = (1e-3, 1e-2, 0.1, 1.0, 10.0)
_MOST_CELL_STEPS = 1 << 21  # bounds the time that a long series takes
_FEWEST_STEPS = 16
_LARGEST_BYTES = 1 << 30


def fit_place(task: DownscaleTask) -> tuple[dict[str, np.ndarray], dict[str, float]]:
    """The tensors to store, and the validation scores of the fields that they improve."""
    tensors: dict[str, np.ndarray] = {}
    scores = {}
    uses = Counter(train.source.field.name for train, _ in task.splits)
    for train, held_out in task.splits:
        source, factor = train.source, task.factor
        name, cells = source.field.name, source.values[0, 0].size
        reasons = {
            "it comes on several grids or in several series": uses[name] > 1,
            "it has several levels or members": source.values.shape[1] > 1,
            f"that needs {_FEWEST_STEPS} time steps and validation by time": train.columns != held_out.columns
            or len(train.values) < _FEWEST_STEPS,
            "the grid is too large": cells * feature_count(factor) * 4 > _LARGEST_BYTES,
        }
        if reason := next((reason for reason, holds in reasons.items() if holds), None):
            _log.info("no local detail is learned for %s: %s", name, reason)
            continue
        grid = source.field.grid.pooled(factor).flipped(source.field.grid.flips)
        level = None if task.recipe.constraint in CONSERVING else float(np.nanmean(source.values[0]))
        weights = np.zeros((*grid.shape, feature_count(factor), factor**2), "f4")
        before = after = 0.0
        for rows in spans(len(grid.y), HALO, False, 48):
            for columns in spans(len(grid.x), HALO, False, 48):
                seen, unseen = (_moments(task, part, rows, columns, level) for part in (train, held_out))
                errors = {ridge: _error(_solve(seen, ridge), unseen) for ridge in _RIDGES}
                ridge = min(errors, key=errors.__getitem__)
                before, after = before + float(unseen[2]), after + min(errors[ridge], float(unseen[2]))
                if errors[ridge] < float(unseen[2]):
                    weights[rows.cells, columns.cells] = (
                        _solve([a + b for a, b in zip(seen, unseen, strict=True)], ridge).cpu().numpy()
                    )
        if after < before and source.label in task.held_out:
            key = f"{PREFIX}{name}/{units_key(source.field)}"
            tensors |= {f"{key}/weights": weights, f"{key}/anchors": anchors(grid)}
            tensors |= {} if level is None else {f"{key}/level": np.array([level])}
            scores[source.label] = task.validate()[source.label] * (after / before) ** 0.5
    return tensors, scores


def _moments(task: DownscaleTask, part: Part, rows: Span, columns: Span, level: float | None) -> list[torch.Tensor]:
    """Each cell's features times features and features times error, and the squared error in all."""
    source, factor = part.source, task.factor
    steps = np.arange(part.steps.start, part.steps.stop)
    most = max(_MOST_CELL_STEPS * factor**2 // source.values[0, 0].size, 200)
    steps = np.sort(np.random.default_rng(0).permutation(steps)[:most])
    window, core = _in_file(source, rows, columns, factor), (rows.core, columns.core)
    totals = [torch.zeros((), dtype=torch.float64, device=task.device)] * 3
    for batch in np.array_split(steps, -(-len(steps) // 32)):
        crops = [task.cropper.cut(source, int(step), 0, window[0], window[1], factor) for step in batch]
        with torch.no_grad():
            outcome = task.run(crops, factor)
        seen = torch.from_numpy(np.stack([crop.coarse for crop in crops])).to(task.device)
        valid = outcome.valid[:, core[0], core[1], None]
        features = (place_features(seen, outcome.detail[:, core[0], core[1]], core, level) * valid).double()
        error = -(outcome.error[:, core[0], core[1]] * valid).double()
        sums = (
            torch.einsum("lyxf,lyxg->yxfg", features, features),
            torch.einsum("lyxf,lyxp->yxfp", features, error),
            error.square().sum(),
        )
        totals = [total + new for total, new in zip(totals, sums, strict=True)]
    return totals


def _in_file(source: Source, rows: Span, columns: Span, factor: int) -> list[slice]:
    """The tile's window as fine cells in the file's own orientation."""
    return [
        slice(span.first * factor, span.last * factor)
        if flip.step == 1
        else slice((span.size - span.last) * factor, (span.size - span.first) * factor)
        for span, flip in zip((rows, columns), source.field.grid.flips, strict=True)
    ]


def _solve(moments: list[torch.Tensor], ridge: float) -> torch.Tensor:
    """Each feature is held back in proportion to its own size."""
    diagonal = moments[0].diagonal(dim1=-2, dim2=-1)
    return torch.linalg.solve(moments[0] + torch.diag_embed(ridge * diagonal + (diagonal == 0)), moments[1])


def _error(weights: torch.Tensor, moments: list[torch.Tensor]) -> float:
    return float(moments[2] + (weights * (moments[0] @ weights - 2 * moments[1])).sum())
