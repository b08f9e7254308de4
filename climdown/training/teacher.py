"""The model that another is distilled from."""

from __future__ import annotations

import copy
from collections.abc import Sequence

import torch

from climdown.errors import InputError
from climdown.io.checkpoints import find_checkpoint
from climdown.io.networks import load_network
from climdown.models.dfno import DFNO
from climdown.models.family.downscaler import Downscaler
from climdown.physics.globe import LATEST_EDITION, uncorrected
from climdown.training.recipe import Recipe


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


def shares_guides(teacher: DFNO, pupil: DFNO | Downscaler) -> bool:
    """Whether both make the same of the terrain at present, so that it need be worked out only once."""
    first, second = (list(network.relief.parameters()) if network.relief else [] for network in (teacher, pupil))
    return (teacher.exposure, len(first)) == (pupil.exposure, len(second)) and all(map(torch.equal, first, second))
