"""What the first guess works from."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from climdown.variables.quantity import Quantity

BEFORE, AFTER, FRAMES = 3, 4, 8  # a clip's two central frames, and its length


@dataclass(frozen=True)
class Clips:
    """A batch of intervals of one quantity, each with the frames around it. Hours count from frame BEFORE."""

    frames: np.ndarray  # (batch, FRAMES, rows, columns); NaN where missing, or beyond the series
    hours: np.ndarray  # (batch, FRAMES)
    targets: np.ndarray  # (batch, time), in hours
    quantity: Quantity
    averaged: bool  # whether frames are means over intervals, standing at their middles
    days: np.ndarray | None  # (batch,): when frame BEFORE is, as `sun` counts. None if the sun is unknown
    lat: np.ndarray  # these two broadcast to (rows, columns)
    lon: np.ndarray
    terrain: np.ndarray | None  # (2, rows, columns)
    scattered: bool = False  # whether the cells are stations, of which none may bear on another
    travel: np.ndarray | None = None  # (batch, 2, rows, columns): the wind's way between the central frames, in cells
