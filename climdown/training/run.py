"""From a recipe to a checkpoint."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import torch

from climdown.errors import InputError
from climdown.io.checkpoints import Checkpoint, Header, find_checkpoint
from climdown.io.destination import require_writable
from climdown.io.networks import build_network, load_weights
from climdown.io.reading import input_paths
from climdown.models.devices import choose_device
from climdown.training.loop import Status, Trainer, state_path
from climdown.training.ranks import join_ranks
from climdown.training.recipe import Recipe
from climdown.training.sources import Source, read_sources
from climdown.training.task import Task
from climdown.variables.quantity import Family

_ARCHITECTURE = {"downscale": "dfno", "interpolate": "modafno"}


def train(
    recipe: Recipe, output: Path, device: str, resume: bool, overwrite: bool, report: Callable[[Status], None]
) -> Status | None:
    """Returns the final status; under torchrun, in the first process alone."""
    began = time.monotonic()
    if not recipe.fine:
        raise InputError("no training data: name the fine files, or list them as `fine` in the recipe")
    resume = resume and state_path(output).exists()
    start = _starting_point(recipe)
    require_writable(output, [*input_paths(recipe.fine), *([start.path] if start else [])], overwrite or resume)
    with join_ranks(choose_device(device)) as ranks:
        task = make_task(recipe, start, read_sources(recipe.fine, recipe), ranks.device)
        trainer = Trainer(task, recipe, output, ranks)
        if resume:
            trainer.resume()
        status = trainer.fit(report if not ranks.rank else lambda _: None, time.monotonic() - began)
        return None if ranks.rank else status


def make_task(recipe: Recipe, start: Checkpoint | None, sources: list[Source], device: torch.device) -> Task:
    architecture = _ARCHITECTURE[recipe.task]
    config: dict[str, Any] = dict(start.header.config) if start else {"families": [str(family) for family in Family]}
    config |= recipe.network | ({"predictors": recipe.predictors} if recipe.predictors else {})
    torch.manual_seed(recipe.seed)
    network = build_network(architecture, config)
    if start:
        load_weights(network, start)
    training = {
        "description": recipe.description,
        "constraint": recipe.constraint,
        "init": start and {"name": start.name, "sha256": start.checksum},
        "data": [source.record() for source in sources],
        "recipe": _without_folders(recipe),
    }
    header = Header(recipe.task, architecture, config, json.loads(json.dumps(training)))
    if recipe.task == "downscale":
        from climdown.training.downscale_task import DownscaleTask

        return DownscaleTask(network.to(device), header, sources, recipe, device)
    from climdown.training.interpolate_task import InterpolateTask

    return InterpolateTask(network.to(device), header, sources, recipe, device)


def _starting_point(recipe: Recipe) -> Checkpoint | None:
    architecture = _ARCHITECTURE[recipe.task]
    if recipe.arch not in (None, architecture):
        raise InputError(f"the task {recipe.task} has no architecture {recipe.arch!r}; use {architecture}")
    if recipe.task == "interpolate" and (recipe.coarse or recipe.predictors):
        raise InputError("--coarse and --predictor serve the task downscale alone")
    start = None if recipe.init == "none" else find_checkpoint(recipe.init or architecture, recipe.task)
    if start and start.header.architecture != architecture:
        raise InputError(f"{start.name} is a {start.header.architecture} model, which climdown runs but does not train")
    return start


def _without_folders(recipe: Recipe) -> dict[str, Any]:
    """Checkpoints get passed around, so they name files but not where those lay."""
    lists = {
        key: sorted({Path(name).name for name in getattr(recipe, key)})[:20] for key in ("fine", "coarse", "static")
    }
    single = {key: Path(name).name for key in ("init", "mask") if (name := getattr(recipe, key))}
    return asdict(replace(recipe, **lists, **single))  # type: ignore[arg-type]
