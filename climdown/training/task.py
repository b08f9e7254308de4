"""What the training loop needs to know about a task."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch

from climdown.io.checkpoints import Header
from climdown.training.recipe import Recipe
from climdown.training.sources import Source


class Task(Protocol):
    """A network, with the data to fit it to and the data to judge it by."""

    header: Header  # `training` lists the data; the loop adds the recipe and the score
    baseline: str  # the plain method that scores are a ratio to

    @staticmethod
    def settings(sources: Sequence[Source], recipe: Recipe) -> dict[str, Any]:
        """What a new network takes from the data."""

    @property
    def network(self) -> torch.nn.Module: ...

    def loss(self, rng: np.random.Generator, progress: float) -> torch.Tensor:
        """The loss of one batch, drawn by `rng` alone. `progress` runs from 0 to 1 over the training."""

    def validate(self) -> dict[str, float]:
        """Each field's RMSE on its held-out part as a ratio to the plain method's, with the network as it is now."""

    def finish(self) -> tuple[dict[str, np.ndarray], dict[str, float]] | None:
        """Fit whatever is solved in closed form on top of the best weights.

        Returns the further tensors to store and the validation scores with them, or None if there are none.
        """
