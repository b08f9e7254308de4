"""Running the first guess, and the network on top of it, over batches of clips."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from climdown.engine.workers import worker_index
from climdown.io.checkpoints import Checkpoint
from climdown.io.networks import load_network, perturbed
from climdown.models.devices import choose_device, in_batches, inference
from climdown.physics.clips import AFTER, Clips
from climdown.physics.first_guess import first_guess
from climdown.steps.ensembles import Ensemble

_TIMES_AT_ONCE = 12


@dataclass(frozen=True)
class Estimator:
    """With no checkpoint, and at stations, the first guess alone."""

    checkpoint: Checkpoint | None
    device_name: str
    ensemble: Ensemble
    once: bool = False  # whether the network runs for the middle of each interval alone, whose weights serve all times

    def __call__(self, clips: Clips, member: int) -> np.ndarray:
        """(batch, time, rows, columns)."""
        device = choose_device(self.device_name, worker_index())
        network = None if self.checkpoint is None or clips.scattered else load_network(self.checkpoint, device)
        if network and self.ensemble.weight_noise:
            network = perturbed(network, self.ensemble.weight_noise, [self.ensemble.seed, member])

        def run(part: slice) -> np.ndarray:
            some = replace(
                clips,
                frames=clips.frames[part],
                hours=clips.hours[part],
                days=None if clips.days is None else clips.days[part],
                travel=None if clips.travel is None else clips.travel[part],
            )
            results = []
            for start in range(0, clips.targets.shape[1], _TIMES_AT_ONCE):
                some = replace(some, targets=clips.targets[part, start : start + _TIMES_AT_ONCE])
                results.append(self._estimate(some, network, device))
            return torch.cat(results, 1).cpu().numpy()

        with inference(device):
            size = clips.frames[0, 0].size * (500 + 400 * min(clips.targets.shape[1], _TIMES_AT_ONCE))
            return np.concatenate(in_batches(len(clips.frames), size, device, run))

    def _estimate(self, clips: Clips, network: Any, device: torch.device) -> torch.Tensor:
        if network is None:
            return first_guess(clips, device).value()
        if not self.once:
            return network(first_guess(clips, device, network.families))
        count, middles = clips.targets.shape[1], clips.hours[:, AFTER, None] / 2
        middle = int(np.argmax(np.r_[(clips.targets == middles).all(0), True]))
        if middle == count:
            clips = replace(clips, targets=np.concatenate([clips.targets, middles], 1))
        return network(first_guess(clips, device, network.families, slice(middle, middle + 1)))[:, :count]
