"""From a recipe to a checkpoint."""

from __future__ import annotations

import fnmatch
import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import msgspec
import torch
from msgspec import structs

from climdown.errors import InputError
from climdown.io.checkpoints import Checkpoint, Header, bundled, find_checkpoint, retired
from climdown.io.destination import require_writable
from climdown.io.networks import build_network, load_weights
from climdown.io.reading import input_paths
from climdown.models.architectures import Architecture, Role, find_architecture
from climdown.models.devices import choose_device, without_denormals
from climdown.terrain.globe import LATEST_EDITION
from climdown.training.loop import Status, Task, Trainer, state_path
from climdown.training.ranks import join_ranks
from climdown.training.recipe import Recipe
from climdown.training.sources import Source, read_sources

_USUAL = {"downscale": "dfno", "interpolate": "modafno", "forecast": "temp-dfno"}


def train(
    recipe: Recipe, output: Path, device: str, resume: bool, overwrite: bool, report: Callable[[Status], None]
) -> Status | None:
    """Train as the recipe says and write the checkpoint `output`, calling `report` after each step.

    Returns the final status; under torchrun, in the first process alone.
    """
    began = time.monotonic()
    if not recipe.fine:
        raise InputError("no training data: name the fine files, or list them as `fine` in the recipe")
    resume = resume and state_path(output).exists()
    architecture, start = _starting_point(recipe)
    if resume and start and recipe.init in (None, start.name):
        start = _begun_from(start, output)
    if recipe.terrain_edition is None:
        recipe = structs.replace(recipe, terrain_edition=_terrain_edition(start, output if resume else None))
    require_writable(output, [*input_paths(recipe.fine), *([start.path] if start else [])], overwrite or resume)
    with join_ranks(choose_device(device)) as ranks, without_denormals():
        task = make_task(architecture, recipe, start, read_sources(recipe.fine, recipe), ranks.device)
        trainer = Trainer(task, recipe, output, ranks)
        if resume:
            trainer.resume()
        status = trainer.fit(report if not ranks.rank else lambda _: None, time.monotonic() - began)
        return None if ranks.rank else status


def make_task(
    architecture: Architecture, recipe: Recipe, start: Checkpoint | None, sources: list[Source], device: torch.device
) -> Task:
    """Build the network, with the weights of `start` if there is one, and the task that trains it on `sources`."""
    kind = architecture.trainer
    config: dict[str, Any] = dict(start.header.config) if start else kind.settings(sources, recipe)
    config |= recipe.network | ({"predictors": recipe.predictors} if recipe.predictors else {})
    torch.manual_seed(recipe.seed)
    network = build_network(architecture.name, config)
    if start:
        load_weights(network, start, _new_parts(start, config))
    for name, parameter in network.named_parameters():
        parameter.requires_grad_(any(fnmatch.fnmatchcase(name, pattern) for pattern in recipe.trained))
    if not any(parameter.requires_grad for parameter in network.parameters()):
        raise InputError(f"`trained` matches no weights; they have names like {name}")
    training = {
        "description": recipe.description,
        "constraint": recipe.constraint,
        "init": start and {"name": start.name, "sha256": start.checksum, "data": start.header.all_data},
        "data": [source.record() for source in sources],
        "recipe": _without_folders(recipe),
    }
    header = Header(recipe.task, architecture.name, config, json.loads(json.dumps(training)))
    return kind(network.to(device), header, sources, recipe, device)


def _new_parts(start: Checkpoint, config: dict[str, Any]) -> tuple[str, ...]:
    """The parts of a DFNO that cannot grow from those of `start`, by the beginning of their weights' names."""
    before = start.header.config
    changed = [key for key in ("exposure", "relief") if before.get(key, False) != config.get(key, False)]
    if changed and before.get("predictors"):
        raise InputError(f"{start.name} has predictors, so `{changed[0]}` cannot change; keep it, or use --init none")
    old, new = (settings.get("specialist_sizes") or {} for settings in (before, config))
    resized = [f"specialists.{name}." for name in config.get("specialists", ()) if old.get(name) != new.get(name)]
    if "fourier_layers" in before and "families" in before:
        shared = [name for name in config.get("specialists", ()) if "fourier_layers" not in old.get(name, ())]
        added = range(before["fourier_layers"], int(config["fourier_layers"]))
        resized += [f"{own}fourier.{i}." for own in ("", *(f"specialists.{name}." for name in shared)) for i in added]
    return (*resized, "relief.") if "relief" in changed else tuple(resized)


def _starting_point(recipe: Recipe) -> tuple[Architecture, Checkpoint | None]:
    """An architecture that has bundled weights starts from those, unless the recipe says otherwise."""
    start = None if recipe.init in (None, "none") else find_checkpoint(str(recipe.init), recipe.task)
    architecture = find_architecture(recipe.arch or (start.header.architecture if start else _USUAL[recipe.task]))
    name, role = architecture.name, architecture.role
    if role is Role.PUBLISHED:
        raise InputError(f"{start.name if start else 'that'} is a {name} model, which climdown runs but does not train")
    if architecture.task != recipe.task:
        raise InputError(f"the task {recipe.task} has no architecture {name!r}, which serves {architecture.task}")
    if start and start.header.architecture != name:
        raise InputError(f"{start.name} is a {start.header.architecture} model, so a {name} cannot start from it")
    for option, (given, roles) in {
        "--coarse": (recipe.coarse, (Role.TERRAIN, Role.FIELD)),
        "--predictor": (recipe.predictors, (Role.TERRAIN,)),
        "--static": (recipe.static, (Role.TERRAIN, Role.INTERPOLATE)),
        "--obs-noise": (recipe.obs_noise, (Role.TERRAIN, Role.FIELD, Role.CLIP, Role.FORECAST)),
        "--pde-weight": (recipe.pde_weight, (Role.CLIP,)),
        "teacher": (recipe.teacher, (Role.TERRAIN,)),
        "truth_share": (recipe.taught, (Role.TERRAIN, Role.INTERPOLATE)),
    }.items():
        if given and role not in roles:
            raise InputError(f"{option} does not serve the architecture {name}; leave it out")
    return architecture, find_checkpoint(name) if recipe.init is None and name in bundled() else start


def _begun_from(start: Checkpoint, output: Path) -> Checkpoint:
    """Of the bundled models that have had this name, the one whose layers, and then whose terrain, the run has."""
    state, edition = find_checkpoint(state_path(output), "resume").tensors(), _terrain_edition(start, output)
    shapes = {(name.removeprefix("weights."), t.shape) for name, t in state.items() if name.startswith("weights.")}

    def distance(model: Checkpoint) -> tuple[int, bool]:
        own = {(name, tensor.shape) for name, tensor in model.tensors().items()}
        return len(shapes ^ own), model.header.terrain_edition != edition

    return min([start, *retired(start.name)], key=distance)


def _terrain_edition(start: Checkpoint | None, resumed: Path | None) -> int:
    if resumed:
        return int(find_checkpoint(state_path(resumed), "resume").header.config["recipe"].get("terrain_edition", 1))
    return start.header.terrain_edition if start else LATEST_EDITION


def _without_folders(recipe: Recipe) -> dict[str, Any]:
    """Checkpoints get passed around, so they name files but not where those lay."""
    lists = {
        key: sorted({Path(name).name for name in getattr(recipe, key)})[:20] for key in ("fine", "coarse", "static")
    }
    single = {key: Path(name).name for key in ("init", "teacher", "mask") if (name := getattr(recipe, key))}
    return dict(msgspec.to_builtins(structs.replace(recipe, **lists, **single)))
