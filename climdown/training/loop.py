"""The training loop: what it asks of a task, a schedule, averaged weights, the best checkpoint, and resuming."""

from __future__ import annotations

import logging
import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

import msgspec
import numpy as np
import torch

from climdown.errors import InputError, RunError
from climdown.io.checkpoints import Header, find_checkpoint, save_checkpoint
from climdown.io.networks import perturb
from climdown.models.devices import allowing_bfloat16
from climdown.training.optimiser import Optimiser
from climdown.training.ranks import Ranks
from climdown.training.recipe import Recipe
from climdown.training.sources import Source

_log = logging.getLogger(__name__)
DEFAULT_MINUTES = 5.0
_CLEARLY = 0.99  # the trained network wins a near tie, since it serves other grids too
_VALIDATIONS = 20
_SAVE_SECONDS = 30.0
_LOSS_SCALE = 256.0  # keeps half-precision gradients from vanishing; the optimiser does not see scale
_BAD_STEPS_IN_A_ROW = 10


class Task(Protocol):
    """A network, with the data to fit it to and the data to judge it by."""

    header: Header  # `training` lists the data; the loop adds the recipe and the score
    baseline: str  # the plain method that scores are a ratio to

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        """What a new network takes from the data."""

    @property
    def network(self) -> torch.nn.Module:
        """The network, whose weights the loop changes in place."""

    def loss(self, rng: np.random.Generator, progress: float) -> torch.Tensor:
        """The loss of one batch, drawn by `rng` alone. `progress` runs from 0 to 1 over the training."""

    def validate(self) -> dict[str, float]:
        """Each field's RMSE on its held-out part as a ratio to the plain method's, with the network as it is now."""

    def finish(self) -> tuple[dict[str, np.ndarray], dict[str, float]] | None:
        """Fit whatever is solved in closed form on top of the best weights.

        Returns the further tensors to store and the validation scores with them, or None if there are none.
        """


@dataclass
class Status:
    """Scores are validation RMSE as a ratio to the plain method's, as a geometric mean over the fields."""

    baseline: str = ""
    step: int = 0
    seconds: float = 0.0
    progress: float = 0.0
    validations: int = 0
    start: float = math.inf
    latest: float = math.inf
    best: float = math.inf
    by_field: dict[str, float] = field(default_factory=dict)


class Trainer:
    """A batch depends on the seed and the step alone, so a resumed run repeats an unbroken one."""

    def __init__(self, task: Task, recipe: Recipe, output: Path, ranks: Ranks) -> None:
        self.task, self.recipe, self.output, self.ranks = task, recipe, output, ranks
        self.optimiser, self.status = (
            Optimiser(task.network, recipe.optimiser == "muon"),
            Status(baseline=task.baseline),
        )
        self.weights = task.network.state_dict()
        self.average = {name: tensor.clone() for name, tensor in self.weights.items()}
        self.best = {name: tensor.clone() for name, tensor in self.weights.items()}
        self.start = {name: t.clone() for name, t in self.weights.items()} if task.header.training["init"] else {}
        self.minutes = recipe.minutes or (math.inf if recipe.steps else DEFAULT_MINUTES)

    def fit(self, report: Callable[[Status], None], spent: float = 0.0) -> Status:
        """Train to the end and write the best checkpoint. `spent` is the seconds that reading the data took."""
        status, bad_steps = self.status, 0
        began = time.monotonic() - max(status.seconds, min(spent, self.minutes * 30))
        saved = time.monotonic()
        if not status.validations:
            self._validate()
            self._save_state()
        while status.progress < 1 and self.recipe.steps != 0:
            bad_steps = 0 if self._step() else bad_steps + 1
            if bad_steps == _BAD_STEPS_IN_A_ROW:
                raise RunError(
                    f"the loss turned NaN at step {status.step}; {self.output} holds the last good model. "
                    "Lower learning_rate, or look for wild values in the data"
                )
            status.seconds = self.ranks.agree(time.monotonic() - began)
            status.progress = min(
                max(status.step / (self.recipe.steps or math.inf), status.seconds / (self.minutes * 60)), 1.0
            )
            due = status.progress * _VALIDATIONS >= status.validations
            if due or status.progress == 1:
                self._validate()
            if due or time.monotonic() - saved > _SAVE_SECONDS:
                self._save_state()
                saved = time.monotonic()
            report(status)
        self._finish()
        return status

    def resume(self) -> None:
        """Take up the saved state; raises an InputError if the data or the options are not that run's."""
        stored = find_checkpoint(state_path(self.output), "resume")
        earlier, now = stored.header.config, self._identity()
        added = {"terrain_edition": 1}  # options that are newer than the run had their defaults
        if earlier["data"] != now["data"] or msgspec.to_builtins(Recipe()) | added | earlier["recipe"] != now["recipe"]:
            raise InputError(
                f"the data or the options differ from those of the run that wrote {self.output}; repeat them, "
                "or use --overwrite"
            )
        self.status = Status(**{**stored.header.training, "baseline": self.task.baseline})
        tensors = stored.tensors()
        for name, tensor in self._state().items():
            tensor.copy_(torch.tensor(tensors[name]))

    def _step(self) -> bool:
        """One update; False if the batch had to be skipped."""
        status = self.status
        status.step += 1
        rng = np.random.default_rng([self.recipe.seed, status.step, self.ranks.rank])
        with self._noisy(rng.spawn(1)[0]), allowing_bfloat16(self.recipe.bfloat16):
            loss = self.task.loss(rng, status.progress)
            if loss.requires_grad:  # a batch may meet none of the weights that are trained
                (loss * _LOSS_SCALE).backward()
        self.ranks.average_gradients(self.task.network)
        if not torch.nn.utils.clip_grad_norm_(self.task.network.parameters(), _LOSS_SCALE).isfinite():
            self.task.network.zero_grad()
            return False
        self.optimiser.step(self.recipe.learning_rate * min(status.step / 50, 1.02 - status.progress), status.step)
        for name, tensor in self.weights.items():
            self.average[name].lerp_(tensor, max(20 / (status.step + 19), 0.002))
        return True

    def _validate(self) -> None:
        status = self.status
        status.validations = math.floor(status.progress * _VALIDATIONS) + 1
        with self._using(self.average):
            scores = self.task.validate()
        status.latest = self._mean(scores)
        status.start = status.start if status.step else status.latest
        if status.latest < status.best:
            status.best, status.by_field = status.latest, scores
            self.best = {name: tensor.clone() for name, tensor in self.average.items()}
            self._save_best({})

    def _finish(self) -> None:
        if self.ranks.rank:
            return
        extra, scores = self._finished(self.best)
        # A network that has learned a small region by heart leaves errors there that mislead the fit on top of it.
        if extra and self.start and self.status.best < self.status.start and len(set(self.recipe.factors)) == 1:
            other_extra, other_scores = self._finished(self.start)
            if self._mean(other_scores) < _CLEARLY * self._mean(scores):
                _log.info("the starting network is kept: with the local detail it beats the trained one")
                self.best, extra, scores = self.start, other_extra, other_scores
        self.status.by_field, self.status.best = scores, self._mean(scores)
        self._save_best(extra)
        state_path(self.output).unlink(missing_ok=True)

    def _finished(self, weights: Mapping[str, torch.Tensor]) -> tuple[dict[str, np.ndarray], dict[str, float]]:
        """What the task fits on top of those weights, and each field's score with that."""
        with self._using(weights):
            extra, scores = self.task.finish() or ({}, {})
            return extra, (self.status.by_field if weights is self.best else self.task.validate()) | scores

    @contextmanager
    def _noisy(self, rng: np.random.Generator) -> Iterator[None]:
        """Seeds torch's own draws. With weight noise, the gradient is taken at perturbed weights."""
        torch.manual_seed(int(rng.integers(1 << 62)))
        clean = {name: tensor.clone() for name, tensor in self.weights.items()} if self.recipe.weight_noise else {}
        if clean:
            perturb(self.task.network, self.recipe.weight_noise, rng)
        yield
        for name, tensor in clean.items():
            self.weights[name].copy_(tensor)

    @contextmanager
    def _using(self, weights: Mapping[str, torch.Tensor]) -> Iterator[None]:
        current = {name: tensor.clone() for name, tensor in self.weights.items()}
        self.task.network.eval().load_state_dict(weights)
        yield
        self.task.network.train().load_state_dict(current)

    def _save_best(self, extra: Mapping[str, np.ndarray]) -> None:
        if self.ranks.rank:
            return
        status, header = self.status, self.task.header
        result = {
            "steps": status.step,
            "validation": status.best,
            "validation_at_start": status.start,
            "validation_by_field": status.by_field,
        }
        tensors = {name: tensor.cpu().numpy() for name, tensor in self.best.items()}
        save_checkpoint(self.output, replace(header, training={**header.training, **result}), tensors | dict(extra))

    def _save_state(self) -> None:
        if not self.ranks.rank:
            header = Header("resume", self.task.header.architecture, self._identity(), asdict(self.status))
            save_checkpoint(
                state_path(self.output), header, {name: t.cpu().numpy() for name, t in self._state().items()}
            )

    def _state(self) -> dict[str, torch.Tensor]:
        groups = {
            "weights": self.weights,
            "average": self.average,
            "best": self.best,
            "optimiser": self.optimiser.state,
        }
        return {f"{group}.{name}": tensor for group, tensors in groups.items() for name, tensor in tensors.items()}

    def _mean(self, scores: Mapping[str, float]) -> float:
        """Geometric, with each field counting as much as it does in training."""
        weights = [self.recipe.rule_for(*label.rpartition(":")[::2]).weight for label in scores]
        return float(np.exp(np.average(np.log(np.maximum(list(scores.values()), 1e-9)), weights=weights)))

    def _identity(self) -> dict[str, Any]:
        return {key: self.task.header.training[key] for key in ("recipe", "data")}


def state_path(output: Path) -> Path:
    """Where the training of that checkpoint saves its state."""
    return output.with_name(f"{output.name}.resume")
