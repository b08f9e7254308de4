"""Training in space: the loss and validation of a downscaling network, its teacher, and its local detail."""

from __future__ import annotations

import copy
import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from msgspec import structs
from torch import Tensor

from climdown.errors import InputError
from climdown.grids.tiles import Span, spans
from climdown.io.checkpoints import Header, find_checkpoint
from climdown.io.networks import load_network
from climdown.models.constraints import CONSERVING, constrain
from climdown.models.devices import to_device
from climdown.models.dfno import DFNO, SPREAD_FACTOR, finest_scale
from climdown.models.features import Fields
from climdown.models.predictors import WHOLE, Predictors, join_cells, split_cells
from climdown.steps.downscale.learned import HALO
from climdown.steps.downscale.local_detail import PREFIX, anchors, feature_count, local_features, units_key
from climdown.steps.downscale.operators import plain_detail
from climdown.terrain.globe import LATEST_EDITION, uncorrected
from climdown.training.crops import Crop, Cropper
from climdown.training.recipe import Recipe
from climdown.training.sources import Part, Source, TerrainMaps, read_pairs
from climdown.variables.quantity import Family

_log = logging.getLogger(__name__)
_SPREAD_WEIGHT = 0.02
_SOFT_WEIGHT = 10.0
_VALIDATION_CELLS = 16384  # coarse ones, for each field
_RIDGES = (1e-3, 1e-2, 0.1, 1.0, 10.0)
_MOST_CELL_STEPS = 1 << 21  # bounds the time that a long series takes
_FEWEST_STEPS = 16
_LARGEST_BYTES = 1 << 30


@dataclass(frozen=True)
class Outcome:
    """A batch as (crops, rows, columns, parts), in the fields' units; `valid` lacks the parts.

    `error` and `flat` (the error of repeating the coarse value) are 0 where missing. `residual` is the error of each
    cell's mean, and `spread` the network's estimate of its own error, as (crops, 2, rows, columns).
    """

    detail: Tensor
    error: Tensor
    flat: Tensor
    residual: Tensor
    spread: Tensor
    valid: Tensor
    own_loss: Tensor | float


class DownscaleTask:
    """The `Task` of a network that refines in space: crops of fine fields are averaged, and refined again."""

    baseline = "bicubic"

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        """What a new network takes from the data: the families that it tells apart."""
        return {"families": [str(family) for family in Family]}

    def __init__(
        self,
        network: DFNO,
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
            self.recipe = recipe = structs.replace(recipe, factors=[factor], pools=[1], simulated_share=0.0)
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
        """One batch's mean logarithm of the error, with that of the predicted spread; see `Task.loss`."""
        factor, crops = self.cropper.batch(rng)
        predictors = self._predictors(crops, factor, self.network)
        outcome = self._outcome(crops, factor, self.network, predictors)
        size = outcome.flat.square().mean((1, 2, 3) if self.recipe.relative else (0, 1, 2, 3), keepdim=True).sqrt()
        usable = size.flatten() > 1e-25
        size = size.clamp_min(1e-25)
        error = outcome.error / size
        cost = self._cost(error)
        if self.teacher:
            with torch.no_grad():
                if not shares_predictors(self.teacher, self.network):
                    predictors = self._predictors(crops, factor, self.teacher)
                taught = self._outcome(crops, factor, self.teacher, predictors).error / size
            shares = cost.new_tensor([self.recipe.truth_share_of(crop.quantity) for crop in crops])
            # The teacher's own cost has no gradient; it keeps each crop's weight under the logarithm.
            cost = torch.lerp(self._cost(error - taught) + self._cost(taught), cost, shares)
        if self.recipe.constraint == "soft":
            cost = cost + _SOFT_WEIGHT * (outcome.residual / size).square().mean((1, 2, 3))
        # The logarithm makes each crop count by its relative gain, whatever its units and smoothness.
        cost = ((cost if self.recipe.relative else cost.mean()) + 2e-3).log()
        if factor == SPREAD_FACTOR:
            cost = cost + _SPREAD_WEIGHT * _spread_cost(error.detach(), outcome.spread / size, outcome.valid)
        return (cost * usable).mean() + outcome.own_loss

    def validate(self) -> dict[str, float]:
        """Each field's RMSE on its held-out crops, as a ratio to bicubic's."""
        with torch.no_grad():
            return {
                label: float(self.run(crops, self.factor).error.double().square().sum() / plain) ** 0.5
                for label, (crops, plain) in self.held_out.items()
            }

    def finish(self) -> tuple[dict[str, np.ndarray], dict[str, float]] | None:
        """The local detail's tensors and the scores with them, unless the recipe wants none."""
        return fit_local_detail(self) if self.recipe.place else None

    def run(self, crops: Sequence[Crop], factor: int) -> Outcome:
        """Refine crops of one size by `factor`, constrain them, and compare them with their truth."""
        return self._outcome(crops, factor, self.network, self._predictors(crops, factor, self.network))

    def _predictors(self, crops: Sequence[Crop], factor: int, network: DFNO) -> Predictors | None:
        known = next((crop.predictors for crop in crops if crop.predictors is not None), None)
        if known is None:
            return None
        maps = np.stack([np.zeros_like(known) if crop.predictors is None else crop.predictors for crop in crops])
        return Predictors.of(to_device(maps, self.device), (factor, factor), WHOLE, network.exposure, network.relief)

    def _outcome(self, crops: Sequence[Crop], factor: int, network: DFNO, predictors: Predictors | None) -> Outcome:
        coarse, fine = (
            to_device(np.stack([getattr(crop, key) for crop in crops]), self.device) for key in ("coarse", "fine")
        )
        families = [crop.quantity.family_index(network.families) for crop in crops]
        zero = torch.tensor([crop.quantity.zero for crop in crops], dtype=torch.float32, device=self.device)
        fields = Fields(coarse, coarse.isfinite(), torch.tensor(families), zero)
        fields = replace(fields, truth=fine) if network.training else fields
        detail, spread, own_loss = network(fields, predictors, (factor, factor))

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
        residual = (result - parent).mean(-1, keepdim=True) * valid[..., :1]
        errors = (result - truth) * valid, (parent - truth) * valid
        return Outcome(detail, *errors, residual, spread, valid.all(-1), own_loss)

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


def _spread_cost(error: Tensor, spread: Tensor, valid: Tensor) -> Tensor:
    """The Gaussian negative log-likelihood of each cell's error, in all and at its finest scale."""
    factor = SPREAD_FACTOR, SPREAD_FACTOR
    finest = split_cells(finest_scale(join_cells(error, factor)), factor)
    seen = torch.stack([error.square().mean(-1), finest.square().mean(-1)], 1)
    expected = spread.square() + 1e-6
    # Capped, since one outlier would otherwise swamp the gradient of a whole batch.
    return ((expected.log() + torch.minimum(seen, 50 * expected.detach()) / expected) * valid[:, None]).mean((1, 2, 3))


def load_teacher(recipe: Recipe, predictors: Sequence[str], device: torch.device) -> DFNO | None:
    """In training mode, so that it sees what its pupil sees."""
    if recipe.teacher is None:
        if recipe.taught:
            raise InputError("in space, a truth_share below 1 needs a teacher to give the rest")
        return None
    checkpoint = find_checkpoint(recipe.teacher, "downscale")
    network = load_network(checkpoint, device)
    if not isinstance(network, DFNO):
        raise InputError(
            f"the teacher {checkpoint.name} is a {checkpoint.header.architecture} model; it must be a dfno"
        )
    editions = checkpoint.header.terrain_edition, recipe.terrain_edition or LATEST_EDITION
    if len(set(map(uncorrected, editions))) > 1 or network.predictors != list(predictors):
        raise InputError(f"the teacher {checkpoint.name} has another terrain_edition or other predictors than this run")
    return copy.deepcopy(network).train()


def shares_predictors(teacher: DFNO, pupil: DFNO) -> bool:
    """Whether both make the same of the terrain at present, so that it need be worked out only once."""
    first, second = (list(network.relief.parameters()) if network.relief else [] for network in (teacher, pupil))
    return (teacher.exposure, len(first)) == (pupil.exposure, len(second)) and all(map(torch.equal, first, second))


def fit_local_detail(task: DownscaleTask) -> tuple[dict[str, np.ndarray], dict[str, float]]:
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
        grid = source.field.grid.pooled(factor).upright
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
        features = (local_features(seen, outcome.detail[:, core[0], core[1]], core, level) * valid).double()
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
    window = source.field.grid.pooled(factor).turned_cells(
        slice(rows.first, rows.last), slice(columns.first, columns.last)
    )
    return [slice(cells.start * factor, cells.stop * factor) for cells in window]


def _solve(moments: list[torch.Tensor], ridge: float) -> torch.Tensor:
    """Each feature is held back in proportion to its own size."""
    diagonal = moments[0].diagonal(dim1=-2, dim2=-1)
    return torch.linalg.solve(moments[0] + torch.diag_embed(ridge * diagonal + (diagonal == 0)), moments[1])


def _error(weights: torch.Tensor, moments: list[torch.Tensor]) -> float:
    return float(moments[2] + (weights * (moments[0] @ weights - 2 * moments[1])).sum())
