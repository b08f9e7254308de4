"""What a new network takes from its data: the size of its window, and the scale of its values."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from climdown.errors import InputError
from climdown.training.sources import Part

_SAMPLE_CELLS = 1 << 22


def common_window(parts: Sequence[Part], factor: int, crop: int) -> dict[str, list[Any]]:
    """The coarse cells that a network sees at once: `crop` a side, or all of a periodic axis up to twice that."""
    window, periodic = [], []
    for axis in (0, 1):
        sizes = {part.values.shape[2 + axis] / factor for part in parts}
        least = max(int(min(sizes)), 1)
        periodic.append(sizes == {least} and least <= 2 * crop and all(part.wraps[axis] for part in parts))
        window.append(least if periodic[-1] else min(least, crop))
    return {"window": window, "periodic": periodic}


def mean_and_scale(parts: Sequence[Part]) -> tuple[float, float]:
    """Of a few million of their values."""
    strides = [math.ceil(part.values.size / _SAMPLE_CELLS) or 1 for part in parts]
    values = np.concatenate([p.values[::s].ravel() for p, s in zip(parts, strides, strict=True)]).astype("f8")
    values = values[np.isfinite(values)]
    if not values.size or not values.std():
        raise InputError(f"{parts[0].source.label} does not vary where it would be trained on; choose with --var")
    return float(values.mean()), float(values.std())
