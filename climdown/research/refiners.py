"""A refiner turns a coarse clip into fine fields at any times within it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from climdown.engine.workers import worker_index
from climdown.grids.tiles import join_cells
from climdown.io.checkpoints import Checkpoint
from climdown.models.splines import SPLINE_REACH
from climdown.steps.downscale.operators import plain_detail
from climdown.steps.ensembles import Ensemble


class Refiner(Protocol):
    """What `downscale --time-factor` needs of a method."""

    @property
    def steps(self) -> int:
        """The length of the clips that it takes."""

    def refine(self, clip: np.ndarray, times: np.ndarray, factor: int, member: int) -> np.ndarray:
        """From (variable, steps, rows, columns) to (variable, times, fine rows, fine columns). Times count steps."""


@dataclass(frozen=True)
class PlainRefiner:
    """A plain method in space, and a cubic spline in time."""

    method: str
    periodic: Sequence[bool]
    steps: int = 12

    def refine(self, clip: np.ndarray, times: np.ndarray, factor: int, member: int = 0) -> np.ndarray:
        """See `Refiner.refine`. All members are alike."""
        from scipy.interpolate import CubicSpline

        reaches = [(SPLINE_REACH + 1) * wraps for wraps in self.periodic]
        layers = clip.reshape(-1, *clip.shape[2:])
        rows, columns = (slice(reach, reach + size) for reach, size in zip(reaches, clip.shape[2:], strict=True))
        padded = np.pad(layers, [(0, 0), *((reach, reach) for reach in reaches)], "wrap")
        cells = plain_detail(self.method, padded, (factor, factor), (rows, columns)) + layers[..., None]
        fine = join_cells(cells, (factor, factor)).reshape(*clip.shape[:2], -1)
        count = clip.shape[1]
        before, after = (fine[:, rounded(times).astype(int)] for rounded in (np.floor, np.ceil))
        cubic = CubicSpline(np.arange(count), np.eye(count))(times).astype("f4") @ np.nan_to_num(fine)
        linear = before + (after - before) * (times % 1).astype("f4")[:, None]  # where a gap would spoil the cubic
        result = np.where(np.isnan(fine).any(1, keepdims=True), linear, cubic)
        return result.reshape(len(clip), len(times), clip.shape[2] * factor, -1)


@dataclass(frozen=True)
class LearnedRefiner:
    """A CDAnet checkpoint, with each member's weight noise."""

    checkpoint: Checkpoint
    device_name: str
    ensemble: Ensemble

    @property
    def steps(self) -> int:
        """The length of the clips that it was trained on."""
        return int(self.checkpoint.header.config["window"][0])

    def refine(self, clip: np.ndarray, times: np.ndarray, factor: int, member: int) -> np.ndarray:
        """See `Refiner.refine`. The variables come in the order and the units of training."""
        from climdown.io.networks import load_network, perturbed
        from climdown.models.devices import choose_device, inference, to_device

        device = choose_device(self.device_name, worker_index())
        network = load_network(self.checkpoint, device)
        with inference(device):
            if self.ensemble.weight_noise:
                network = perturbed(network, self.ensemble.weight_noise, [self.ensemble.seed, member])
            return np.asarray(network.refine(to_device(clip, device), times.tolist(), factor).cpu().numpy())
